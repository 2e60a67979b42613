import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from mcstat._engine.executor import load
from mcstat._engine.measure import Meter
from mcstat._engine.moments import Moments
from mcstat._engine.program import Program
from mcstat._engine.summary import summarize
from mcstat._engine.tiles import Span


def measure(samples, cuts=(), order=None):
    """The moments of `samples`, measured in pieces and merged in `order`."""
    program = Program()
    rows = load(program, samples)
    total = Moments(1, rows.size, with_co_moments=True)
    meter = Meter(program, rows, total, 0, 1)
    edges = [0, *cuts, len(samples)]
    for piece in order or range(len(edges) - 1):
        for chunk in meter.chunks(Span.of(edges[piece + 1] - edges[piece], start=edges[piece])):
            measured = meter.measure(chunk)
            total.absorb(*measured)
    return total


@given(st.sets(st.integers(1, 1999), max_size=6), st.randoms(use_true_random=False))
def test_moments_do_not_depend_on_the_merge_order(cuts, random):
    samples = np.random.default_rng(0).lognormal(size=(2000, 2)) @ [[1, 0.5], [0, 3]]
    order = random.sample(range(len(cuts) + 1), len(cuts) + 1)
    moments = measure(samples, sorted(cuts), order)
    scale = moments.scale[0]
    assert_allclose(moments.mean[0], samples.mean(axis=0), rtol=1e-13)
    for power, sums in enumerate([moments.m2, moments.m3, moments.m4], start=2):
        assert_allclose(sums[0] * scale**power / 2000, stats.moment(samples, power), rtol=1e-12)
    assert_allclose(moments.co_moments[0] * np.outer(scale, scale) / 1999, np.cov(samples.T))


@pytest.mark.parametrize(("offset", "unit"), [(1e9, 1), (0, 1e-200), (0, 1e200)])
def test_the_standard_error_survives_large_offsets_and_extreme_units(offset, unit):
    noise = np.random.default_rng(1).normal(size=5000)
    summary = summarize(measure(offset + unit * noise), np.ones(1), independent=True)
    assert_allclose(summary.standard_error, unit * stats.sem(noise), rtol=1e-6)


def test_the_interval_is_students_without_skewness_and_longer_with_it():
    def interval(samples):
        return np.ravel(summarize(measure(samples), np.ones(1), independent=True).interval(0.9))

    def students(samples):
        return stats.ttest_1samp(samples, 0).confidence_interval(0.9)

    symmetric, skewed = np.linspace(-1, 1, 12), np.geomspace(1, 100, 12)
    assert_allclose(interval(symmetric), students(symmetric))
    assert_allclose(interval(skewed)[0], students(skewed).low)
    assert interval(skewed)[1] > students(skewed).high + 0.3 * stats.sem(skewed)


def test_counts_past_two_to_the_32_stay_exact():
    samples = np.random.default_rng(2).normal(5, 1, 1024)
    moments = measure(samples)
    for _ in range(24):
        moments.absorb(moments.records.copy())
    summary = summarize(moments, np.ones(1), independent=True)
    assert moments.count[0, 0] == 2**34
    assert_allclose(summary.standard_error, samples.std() / 2**17, rtol=1e-9)
