import numpy as np
import pytest
from support import assert_agrees

from mcstat import analytic
from mcstat.models import GBM
from mcstat.payoffs import Asian, PathPayoff

MODEL = GBM(100, 0.05, 0.2)


def test_arithmetic_average_of_64_fixings(price):
    assert_agrees(price(MODEL, Asian(100, 1, fixings=64)), 5.83689, max_error=1e-3, slack=5e-5)


@pytest.mark.parametrize(
    ("volatility", "count", "truth"),
    [
        (0.21, 10, 2.8803031628),
        (0.21, 50, 2.7101879606),
        (0.21, 100, 2.6889145049),
        (0.66, 10, 7.941080903),
        (0.66, 100, 7.4053216343),
    ],
)
def test_geometric_average(price, volatility, count, truth):
    payoff = Asian(100, 0.25, fixings=count, average="geometric")
    assert_agrees(price(GBM(100, 0.05, volatility), payoff, 2**14), truth, max_error=5e-3)


@pytest.mark.parametrize(("fixings", "truth"), [(12, 5.9402), (np.arange(13) / 12, 5.4476)])
def test_today_is_a_fixing_only_if_it_is_listed(price, fixings, truth):
    payoff = Asian(100, 1, fixings=fixings, average="geometric")
    assert_agrees(price(MODEL, payoff), truth, max_error=1e-3, slack=5e-5)


@pytest.mark.parametrize("average", ["arithmetic", "geometric"])
def test_a_floating_strike_is_compared_with_the_price_at_maturity(price, average):
    payoff = Asian(None, 1, fixings=[0.5], average=average)
    assert_agrees(price(MODEL, payoff), 6.8887, max_error=2e-3, slack=5e-5)


def test_a_running_average_that_ends_before_it_is_paid(price):
    terms = {"fixings": [0.1, 0.35, 0.6], "past_fixings": [95, 108]}
    truth = analytic.geometric_asian(100, [95, 105], 1, 0.05, 0.2, "put", **terms)
    payoff = Asian([95, 105], 1, "put", average="geometric", **terms)
    assert_agrees(price(MODEL, payoff), truth, max_error=1e-3)


@pytest.mark.parametrize("strike", [101, None])
@pytest.mark.parametrize(("kind", "sign"), [("call", 1), ("put", -1)])
def test_an_arithmetic_average_is_its_definition_on_every_path(samples, strike, kind, sign):
    def by_hand(paths):
        mean = (paths.values[:, :3].sum(axis=1) + 95 + 108) / 5
        gain = paths.values[:, -1] - mean if strike is None else mean - strike
        return np.maximum(sign * gain, 0)

    asian = Asian(strike, 1, kind, fixings=[0, 0.35, 0.6], past_fixings=[95, 108])
    ours, theirs = samples(MODEL, [asian, PathPayoff(by_hand, [0, 0.35, 0.6, 1])])
    np.testing.assert_allclose(ours, theirs, atol=1e-12)


@pytest.mark.parametrize("fixings", [0, []])
def test_every_fixing_in_the_past_gives_the_exact_value(price, fixings):
    estimate = price(MODEL, Asian([100, 120], 0.5, fixings=fixings, past_fixings=[104, 112]))
    assert_agrees(estimate, [8 * np.exp(-0.025), 0], max_error=0)


@pytest.mark.parametrize("average", ["arithmetic", "geometric"])
def test_a_floating_strike_fixed_only_at_maturity_is_worthless(price, average):
    estimate = price(MODEL, Asian(None, 1, fixings=1, average=average))
    assert estimate.value == pytest.approx(0, abs=1e-12)
