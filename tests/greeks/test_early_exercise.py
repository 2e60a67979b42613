"""Greeks under a frozen policy. test_quantlib.py has the American put."""

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression
from support import assert_agrees, assert_same_bits

from mcstat import analytic
from mcstat.exercise import LongstaffSchwartz
from mcstat.models import GBM, Heston, Vasicek
from mcstat.payoffs import American, Basket, Bermudan, Bond, BondOption, Digital, Vanilla

PUT = Vanilla(40, 1, "put")
DATES = np.array([0.25, 0.5, 0.75, 1])


def fit(model, payoff, **options):
    return LongstaffSchwartz(model, payoff, n_train=2**15, random_state=0, **options).fit()


def tree(spot=38.0, strike=40.0, rate=0.06, volatility=0.2, elapsed=0.0, dividend=0.0):
    market = spot, strike, 1 - elapsed, rate, volatility, "put"
    dates = DATES - elapsed
    return analytic.binomial_tree(*market, exercise_times=dates, n_steps=1000, dividend=dividend)


@pytest.fixture(scope="module")
def truths():
    down, middle, up = tree([37.5, 38, 38.5])
    return {
        "price": middle,
        "delta": up - down,
        "gamma": 4 * (up - 2 * middle + down),
        "vega": 50 * np.diff(tree(volatility=[0.19, 0.21]))[0],
        "rho": 100 * np.diff(tree(rate=[0.055, 0.065]))[0],
        "theta": 10 * (tree(elapsed=0.05) - tree(elapsed=-0.05)),
        "payoff__payoff__strike": np.diff(tree(strike=[39.5, 40.5]))[0],
    }


@pytest.mark.parametrize(
    ("method", "left_out"),
    [
        ("auto", None),
        ("bump", None),
        ("pathwise", "gamma"),
        ("likelihood-ratio", "payoff__payoff__strike"),
    ],
)
def test_a_bermudan_put_against_a_tree(truths, method, left_out):
    names = [name for name in truths if name != left_out]
    found = fit(GBM(38, 0.06, 0.2), Bermudan(PUT, DATES)).greeks(names, method=method)
    for name, estimate in found.items():
        size = abs(truths[name])
        assert_agrees(estimate, truths[name], max_error=0.03 * size, slack=0.02 * size)
        assert estimate.bias == ("low" if name == "price" else "unknown")


def test_a_model_with_hidden_state(truths):
    model = Heston(38, 0.06, 0.04, 1, 0.04, 0, 0, max_step=0.25)
    for name, estimate in fit(model, Bermudan(PUT, DATES)).greeks(["delta", "rho"]).items():
        size = abs(truths[name])
        assert_agrees(estimate, truths[name], max_error=0.005 * size, slack=0.02 * size)


def test_a_basket_has_a_delta_for_each_asset():
    # The geometric mean of two independent assets is one asset with less volatility.
    basket = Bermudan(Basket(40, 1, "put", combine="geometric"), DATES)
    down, up = tree([37.5, 38.5], volatility=0.2 / np.sqrt(2), dividend=0.01)
    delta = fit(GBM([19, 76], 0.06, 0.2), basket).greeks("delta")["delta"]
    assert_agrees(delta, (up - down) * np.array([1, 0.25]), max_error=0.001, slack=0.003)


@pytest.mark.parametrize("method", ["auto", "pathwise", "likelihood-ratio"])
def test_exercise_today_has_the_greeks_of_the_payout(method):
    found = fit(GBM(20, 0.06, 0.2), American(PUT, 4)).greeks(n_samples=1024, method=method)
    for name, estimate in found.items():
        assert_agrees(estimate, -1.0 if name == "delta" else 0.0, max_error=0, slack=1e-9)


def test_a_bond_option_that_is_exercised_today_ages_with_its_bond():
    put = American(BondOption(1.2, 1, "put", bond=Bond(3)), 2)
    theta = fit(Vasicek(0.03, 0.5, 0.05, 0.02), put).greeks("theta", 1024)["theta"]
    truth = 500 * np.diff(analytic.vasicek_bond(0.03, [2.999, 3.001], 0.5, 0.05, 0.02))[0]
    assert_agrees(theta, truth, max_error=0, slack=1e-6)


def test_a_regressor_in_python_gives_the_same_bits_on_any_threads():
    def run(n_threads):
        options = {"regressor": LinearRegression(), "variance_reduction": "antithetic"}
        policy = fit(GBM(38, 0.06, 0.2), American(PUT, 4), n_threads=n_threads, **options)
        return policy.greeks(["delta", "vega"], 2**14).values()

    for one, three in zip(run(1), run(3), strict=True):
        assert_same_bits(one, three)


@pytest.mark.parametrize(
    ("payoff", "name", "method", "message"),
    [
        (PUT, "gamma", "pathwise", "second derivative"),
        (PUT, "payoff__exercise_times", "auto", "fitted on"),
        (Digital(36, 1, "put"), "delta", "pathwise", "may jump"),
        (Digital(36, 1, "put"), "payoff__payoff__strike", "auto", "Fit again"),
    ],
)
def test_invalid_requests_are_refused(payoff, name, method, message):
    with pytest.raises(ValueError, match=message):
        fit(GBM(38, 0.06, 0.2), Bermudan(payoff, DATES)).greeks(name, method=method)
