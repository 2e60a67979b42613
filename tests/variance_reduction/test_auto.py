import numpy as np
import pytest
from scipy import stats
from support import assert_agrees, assert_covers, assert_same_bits

from mcstat import Expectation, Integral, Pricer
from mcstat.models import GBM, Heston
from mcstat.payoffs import Asian, Lookback, PathPayoff, Vanilla
from mcstat.samplers import Normal
from mcstat.variance_reduction import Antithetic, ImportanceSampling

AUTO = {"variance_reduction": "auto", "random_state": 0}
MARKET = GBM(100, 0.05, 0.2)
ASIAN = Asian(100, 1, fixings=64)


def picked(estimator):
    return [type(technique) for technique in estimator.variance_reduction_]


def test_the_asian_loses_five_orders_of_variance():
    plain = Pricer(MARKET, ASIAN, generator="pseudo", random_state=0).fit_estimate(2**14)
    estimate = Pricer(MARKET, ASIAN, **AUTO).fit_estimate(2**18)
    allowed = plain.standard_error / np.sqrt(2**4 * 100_000)
    assert_agrees(estimate, 5.83689, max_error=allowed, slack=5e-5)


def test_a_seed_repeats_the_choice():
    first, second = (Pricer(MARKET, Asian(100, 1, fixings=8), **AUTO).fit() for _ in range(2))
    assert picked(first) == picked(second) != []
    assert all(technique.variance_ratio_ > 1 for technique in first.variance_reduction_)
    assert_same_bits(first.estimate(1000), second.estimate(1000))


def test_a_rare_event_is_found():
    tail = Expectation(lambda x: x >= 110, Normal(100, 1), **AUTO)
    assert_agrees(tail.fit_estimate(100_000), stats.norm.sf(10), max_error=4e-26)
    assert ImportanceSampling in picked(tail)


def test_an_even_function_is_not_paired():
    even = Expectation(
        lambda x: np.cos(x).prod(axis=1), Normal([0] * 3), generator="pseudo", **AUTO
    )
    assert Antithetic not in picked(even.fit())
    assert_agrees(even.estimate(), np.exp(-1.5), max_error=0.001)


@pytest.mark.parametrize("generator", ["pseudo", "sobol"])
def test_when_nothing_helps_it_is_the_plain_estimate(generator):
    def noise(x):
        return np.sin(1e4 * x[:, 0] * x[:, 1])

    integral = Integral(noise, [(1, 2), (1, 2)], generator=generator, **AUTO)
    estimate = integral.fit_estimate(4096)
    assert picked(integral) == []
    assert_same_bits(estimate, integral.set_params(variance_reduction=None).fit_estimate(4096))


@pytest.mark.parametrize("generator", ["pseudo", "sobol"])
@pytest.mark.parametrize(
    ("model", "payoff"),
    [
        (Heston(100, 0.05, 0.04, 2, 0.06, 0.7, -0.7, max_step=0.25), Vanilla([90, 120], 1, "put")),
        (MARKET, [Lookback(100, 1, monitoring=4), Asian(None, 1, fixings=4)]),
        (MARKET, PathPayoff(lambda paths: np.ptp(paths.values, axis=1), [0.3, 0.6, 1])),
    ],
)
def test_it_is_no_worse_than_none(generator, model, payoff):
    options = {"generator": generator, "n_replicates": 128}
    plain = Pricer(model, payoff, random_state=1, **options).fit_estimate(2**17)
    estimate = Pricer(model, payoff, **AUTO, **options).fit_estimate(2**17)
    errors = plain.standard_error
    assert_agrees(estimate, plain.value, max_error=1.35 * errors, slack=4 * errors)


def test_a_deterministic_payoff_needs_nothing():
    pricer = Pricer(GBM(100, 0, 0), Vanilla(90, 1), **AUTO)
    assert pricer.fit_estimate(abs_tol=1e-12).value == pytest.approx(10)
    assert picked(pricer) == []


def test_an_error_in_the_function_reaches_the_caller():
    def fragile(x):
        if len(x) > 100:
            raise ValueError("too many")
        return x

    with pytest.raises(ValueError, match="too many"):
        Expectation(fragile, Normal(), **AUTO).fit()


def test_intervals_cover():
    fitted = Expectation(growth, Normal([0, 0]), generator="pseudo", **AUTO).fit()
    assert picked(fitted) != []
    estimates = [fitted.estimate(8192, random_state=seed) for seed in range(200)]
    assert_covers(estimates, (2 * np.exp(0.02) * stats.norm.cdf(0.2)) * np.exp(0.02))


def growth(x):
    return np.exp(0.2 * (np.abs(x[:, 0]) + x[:, 1]))
