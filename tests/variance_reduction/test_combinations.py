import itertools
import pickle

import joblib
import numpy as np
import pytest
from support import assert_agrees, assert_same_bits

from mcstat import Expectation, Integral, Pricer, analytic
from mcstat.models import GBM
from mcstat.payoffs import Asian, Vanilla
from mcstat.samplers import Normal
from mcstat.variance_reduction import Antithetic, Conditioning, ControlVariates

NAMES = [
    "antithetic",
    "moment-matching",
    "control-variates",
    "stratified",
    "importance-sampling",
    "conditioning",
]
RIVALS = ("moment-matching", "stratified")
PAIRS = [pair for pair in itertools.combinations(NAMES, 2) if pair != RIVALS]
MOST = [name for name in NAMES if name != "moment-matching"]
MARKET = GBM(100, 0.05, 0.2)
ASIAN = Asian(100, 1, fixings=4)
PSEUDO = {"generator": "pseudo", "random_state": 0}


def with_formula(names, conditional_mean):
    return [Conditioning(conditional_mean) if name == "conditioning" else name for name in names]


def growth(x):
    return np.exp(x.sum(axis=1) / 2)


def expectation(names, **options):
    techniques = with_formula(names, lambda x: np.exp(x[:, 0] / 2 + 1 / 8))
    estimator = Expectation(growth, Normal([0, 0]), variance_reduction=techniques, **options)
    return estimator, np.exp(1 / 4), 0.01


def integral(names, **options):
    techniques = with_formula(names, lambda x: np.exp(x[:, 0] / 2) * (np.e - 1))
    estimator = Integral(growth, [(0, 1), (0, 2)], variance_reduction=techniques, **options)
    return estimator, 4 * (np.exp(0.5) - 1) * (np.e - 1), 0.015


# Pairs within strata leave the variance of an exponential to a few samples of the last stratum.
@pytest.mark.filterwarnings("ignore:About . of the .* samples make up the variance")
@pytest.mark.parametrize("names", [*PAIRS, MOST], ids="+".join)
@pytest.mark.parametrize("problem", [expectation, integral])
def test_combinations_give_the_mean(problem, names):
    estimator, truth, max_error = problem(names, **PSEUDO)
    assert_agrees(estimator.fit_estimate(2**14), truth, max_error=max_error)


@pytest.mark.parametrize("names", [*PAIRS, MOST], ids="+".join)
@pytest.mark.parametrize("generator", ["pseudo", "sobol"])
# What five techniques leave of the variance can lie in a few samples, which rightly warns.
@pytest.mark.filterwarnings("ignore:.*make up the variance")
def test_combinations_give_the_price(generator, names):
    # Two fixings leave one integral over Black's formula, here by Gauss-Hermite quadrature.
    z, weights = np.polynomial.hermite_e.hermegauss(200)
    first, strikes = 100 * np.exp(0.015 + np.sqrt(0.02) * z), np.array([95, 110])
    rest = np.maximum(2 * strikes[:, None] - first, 1e-9)
    calls = analytic.black_scholes(spot=first, strike=rest, maturity=0.5, rate=0.05, volatility=0.2)
    calls -= np.minimum(2 * strikes[:, None] - first, 0) * np.exp(-0.025)
    truth = np.append(np.exp(-0.025) * calls @ weights / weights.sum() / 2, 6.888728578)
    payoffs = [Asian(strikes, 1, fixings=2), Vanilla(100, 0.5)]
    pricer = Pricer(MARKET, payoffs, generator=generator, variance_reduction=names, random_state=0)
    assert_agrees(pricer.fit_estimate(2**14), truth, max_error=0.1, slack=1e-8)


@pytest.mark.parametrize("generator", ["halton", "faure", "latin-hypercube"])
@pytest.mark.parametrize("name", NAMES[:3])
def test_other_generators_give_the_mean(generator, name):
    estimator, truth, _ = expectation([name], generator=generator, random_state=0)
    assert_agrees(estimator.fit_estimate(2**14), truth, max_error=0.005)


def test_order_does_not_matter():
    forward, backward = (
        Pricer(MARKET, ASIAN, variance_reduction=names, **PSEUDO).fit()
        for names in (MOST, MOST[::-1])
    )
    assert_same_bits(forward.estimate(4096), backward.estimate(4096))
    assert isinstance(forward.variance_reduction_[0], Antithetic)
    assert isinstance(backward.variance_reduction_[-1], Antithetic)


@pytest.mark.parametrize("names", [MOST, NAMES[:3], "auto"])
def test_threads_workers_and_pickling_keep_the_bits(names):
    def fitted(**options):
        model = GBM(100, 0.05, 0.2, max_step=1 / 64)
        return Pricer(model, ASIAN, variance_reduction=names, **PSEUDO, **options).fit()

    serial = fitted(n_threads=1).estimate(2**17)
    spread = pickle.loads(pickle.dumps(fitted(n_threads=2, n_jobs=2)))
    with joblib.parallel_config(backend="threading"):
        assert_same_bits(serial, spread.estimate(2**17))


def test_the_given_techniques_stay_unfitted():
    controls = ControlVariates()
    Pricer(MARKET, ASIAN, variance_reduction=controls, **PSEUDO).fit()
    assert not hasattr(controls, "coefficients_")


@pytest.mark.parametrize(
    ("techniques", "error", "message"),
    [
        (RIVALS, ValueError, "would undo the other"),
        (["antithetic", Antithetic()], ValueError, "Antithetic twice"),
        (["auto", "antithetic"], ValueError, "cannot combine 'auto'"),
        ("antithetc", ValueError, "Did you mean 'antithetic'"),
        (Antithetic, TypeError, "Call the class"),
        ([None], TypeError, "must be a technique"),
    ],
)
def test_bad_lists_say_why(techniques, error, message):
    with pytest.raises(error, match=message):
        Pricer(MARKET, ASIAN, variance_reduction=techniques).fit()
