import numpy as np
import pytest
from support import assert_agrees, assert_covers, assert_mean_agrees

from mcstat import Expectation, Integral, Pricer
from mcstat.models import GBM
from mcstat.payoffs import Vanilla
from mcstat.samplers import Normal

MATCHED = {"generator": "pseudo", "variance_reduction": "moment-matching", "random_state": 0}
CALL = 10.450583572


def test_two_moments_of_every_coordinate_are_exact():
    law = Normal([1, -2], [3, 0.5])
    estimate = Expectation(lambda x: np.hstack([x, x**2]), law, **MATCHED).fit_estimate(5000)
    np.testing.assert_allclose(estimate.value, [1, -2, 10, 4.25], rtol=1e-12)
    assert estimate.bias == "unknown"


def test_error_is_what_two_hermite_terms_leave():
    # exp(z) has variance e (e - 1), of which z explains e and z**2 explains e / 2.
    n = 2**18
    matched = Expectation(np.exp, Normal(), n_replicates=256, **MATCHED)
    error = np.sqrt(np.e * (np.e - 2.5) / n)
    estimate = matched.fit_estimate(n)
    assert_agrees(estimate, np.exp(0.5), max_error=1.25 * error)
    assert estimate.standard_error > 0.75 * error


def test_small_batches_keep_their_kurtosis():
    # Plain matching of 64 draws would give 3 * 63 / 65, which is 2.908.
    matched = Expectation(lambda x: x**4, Normal(), n_replicates=2**13, **MATCHED)
    assert_agrees(matched.fit_estimate(2**19), 3, max_error=0.01)


@pytest.mark.parametrize(("generator", "count"), [("pseudo", 32 * 32), ("sobol", 32 * 128)])
def test_a_tiny_count_is_rounded_up_to_whole_batches(generator, count):
    matched = Expectation(np.square, Normal(), **(MATCHED | {"generator": generator}))
    estimate = matched.fit_estimate(10)
    assert estimate.n_samples == count
    assert estimate.value == pytest.approx(1, abs=1e-12)


def test_a_jump_on_shifted_points_warns():
    matched = Expectation(lambda x: x > 1, Normal(), **(MATCHED | {"generator": "halton"}))
    with pytest.warns(UserWarning, match="undoes the random shift"):
        matched.fit()
    matched.set_params(generator="sobol").fit()


def test_uniforms_are_matched():
    estimate = Integral(np.exp, (0, 1), **MATCHED).fit_estimate(2**16)
    assert_agrees(estimate, np.e - 1, max_error=np.sqrt(0.242 / 2**16 / 8))


def test_a_long_run_reports_before_it_has_matched_all_its_draws():
    fitted = Pricer(GBM(100, 0.05, 0.2, max_step=1 / 1024), Vanilla(100, 1), **MATCHED).fit()
    assert not fitted.estimate(1e12, callback=lambda running: True).converged


@pytest.mark.parametrize("size", [{"n_samples": 1024}, {"abs_tol": 0.15}])
def test_intervals_cover(size):
    fitted = Pricer(GBM(100, 0.05, 0.2), Vanilla(100, 1), **MATCHED).fit()
    estimates = [fitted.estimate(**size, random_state=seed) for seed in range(200)]
    assert_covers(estimates, CALL)
    assert_mean_agrees([estimate.value for estimate in estimates], CALL, max_error=0.006)
