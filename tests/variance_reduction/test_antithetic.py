import numpy as np
import pytest
from support import assert_agrees, assert_covers

from mcstat import Expectation, Integral, Pricer, ReliabilityWarning
from mcstat.models import GBM, BrownianMotion
from mcstat.payoffs import PathPayoff, Vanilla
from mcstat.samplers import MultivariateNormal, Normal, Uniform

PAIRED = {"generator": "pseudo", "variance_reduction": "antithetic", "random_state": 0}
N = 2**18


def of_brownian(function, time):
    payoff = PathPayoff(lambda paths: function(paths.values[:, 0]), [time])
    return Pricer(BrownianMotion(), payoff, **PAIRED)


@pytest.mark.parametrize(
    ("estimator", "mean", "variance", "ratio"),
    [
        (Expectation(np.exp, Uniform(), **PAIRED), np.e - 1, 0.24203560745, 30.93109216),
        (Integral(np.exp, (0, 1), **PAIRED), np.e - 1, 0.24203560745, 30.93109216),
        (of_brownian(lambda w: w**2 + np.sin(w), 5), 5, 50.4999773, 0.505),
        (of_brownian(lambda w: np.exp(2) * np.cos(w), 4), 1, 26.308232836, 0.5),
        (
            Pricer(GBM(88, 0.04, 0.2), Vanilla(100, 10), **PAIRED),
            31.404750963,
            2935.6535411,
            1.5047529582,
        ),
    ],
)
def test_variance_matches_quadrature(estimator, mean, variance, ratio):
    estimate = estimator.fit_estimate(N)
    error = np.sqrt(variance / ratio / N)
    assert estimate.n_samples == N
    assert_agrees(estimate, mean, max_error=1.03 * error)
    assert estimate.standard_error == pytest.approx(error, rel=0.03)
    assert estimator.variance_reduction_[0].variance_ratio_ == pytest.approx(ratio, rel=0.12)


def test_an_odd_function_cancels_at_once():
    def odd(x):
        return x[:, 0] ** 3 + np.sin(x[:, 1]) + x[:, 0] ** 2 * x[:, 1]

    law = MultivariateNormal([0, 0], [[1, 0.65], [0.65, 1]])
    estimate = Expectation(odd, law, **PAIRED).fit_estimate(abs_tol=1e-6)
    assert estimate.converged
    assert estimate.n_samples < 10_000
    assert estimate.value == estimate.standard_error == 0


def test_an_unseen_event_is_not_taken_for_cancellation():
    with pytest.warns(UserWarning, match="unknown, not zero"):
        estimate = Expectation(lambda x: x > 7, Normal(), **PAIRED).fit_estimate(10_000)
    assert not estimate.converged


def test_intervals_cover():
    fitted = Pricer(GBM(100, 0.05, 0.2), Vanilla(100, 1), **PAIRED).fit()
    assert_covers([fitted.estimate(2000, random_state=seed) for seed in range(300)], 10.450583572)


def test_pairs_that_all_straddle_a_jump_beside_the_centre_are_doubted():
    def estimate(edge):
        settings = {"generator": "pseudo", "variance_reduction": "antithetic", "random_state": 0}
        return Expectation(lambda x: x > edge, Uniform(), **settings).fit_estimate(4000)

    assert estimate(0.5).converged
    with pytest.warns(ReliabilityWarning, match="unknown, not zero"):
        assert not estimate(0.50001).converged
