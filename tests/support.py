"""Assertions that many tests share."""

import numpy as np
from scipy import stats


def assert_agrees(estimate, truth, *, max_error, slack=0.0):
    """The estimate is within four standard errors of `truth`, and those are at most `max_error`.

    `slack` is the uncertainty of `truth` itself, or a known step bias.
    """
    value, error = np.asarray(estimate.value), np.asarray(estimate.standard_error)
    assert value.shape == np.shape(truth)
    assert np.all(error <= max_error), f"standard error {error} exceeds {max_error}"
    rounding = 1e-12 * np.abs(truth)
    assert np.all(np.abs(value - truth) <= 4 * error + slack + rounding), f"{estimate} vs {truth}"


def assert_mean_agrees(samples, truth, *, max_error):
    """As `assert_agrees`, for the mean of independent samples along the first axis."""
    error = stats.sem(samples)
    assert np.all(error <= max_error), f"standard error {error} exceeds {max_error}"
    assert np.all(np.abs(np.mean(samples, axis=0) - truth) <= 4 * error + 1e-12 * np.abs(truth))


def assert_same_bits(first, second):
    """Two estimates are identical, apart from the time that they took."""
    np.testing.assert_array_equal(first.value, second.value)
    np.testing.assert_array_equal(first.standard_error, second.standard_error)
    assert first.n_samples == second.n_samples


def assert_covers(estimates, truth, *, level=0.95):
    """The share of intervals that hold `truth` is at most four standard errors below `level`."""
    hits = [e.confidence_interval.low <= truth <= e.confidence_interval.high for e in estimates]
    assert len(hits) >= 200, "too few runs to tell"
    assert np.mean(hits) >= level - 4 * np.sqrt(level * (1 - level) / len(hits))
