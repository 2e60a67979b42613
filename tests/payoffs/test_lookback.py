import numpy as np
import pytest
from support import assert_agrees

from mcstat import analytic
from mcstat.models import GBM, Piecewise
from mcstat.payoffs import Lookback, PathPayoff, Vanilla

MODEL = GBM(100, 0.05, 0.25, dividend=0.02)


@pytest.mark.parametrize("max_step", [None, 0.3])
@pytest.mark.parametrize("strike", [None, [90, 100, 115]])
@pytest.mark.parametrize("kind", ["call", "put"])
def test_continuous_monitoring_has_no_step_bias(price, kind, strike, max_step):
    model = GBM(100, 0.05, 0.25, dividend=0.02, max_step=max_step)
    estimate = price(model, Lookback(strike, 1, kind))
    truth = analytic.lookback(100, strike, 1, 0.05, 0.25, kind, dividend=0.02)
    assert_agrees(estimate, truth, max_error=0.015)
    assert estimate.bias == "none"


def test_piecewise_parameters_have_no_step_bias(price):
    # The price first falls by a known 10%, so only the rest of the year can set a new low.
    model = GBM(100, 0, Piecewise([0.5, 1], [0, 0.3]), dividend=Piecewise([0.5, 1], [0.2, 0]))
    truth = analytic.lookback(100 * np.exp(-0.1), None, 0.5, 0, 0.3)
    assert_agrees(price(model, Lookback(None, 1)), truth, max_error=0.015)


@pytest.mark.parametrize(
    ("strike", "kind", "by_hand"),
    [
        (102, "call", lambda seen, last: seen.max(axis=1) - 102),
        (102, "put", lambda seen, last: 102 - seen.min(axis=1)),
        (None, "call", lambda seen, last: last - seen.min(axis=1)),
        (None, "put", lambda seen, last: seen.max(axis=1) - last),
    ],
)
def test_discrete_monitoring_sees_only_its_own_dates(samples, strike, kind, by_hand):
    def func(paths):
        return np.maximum(by_hand(paths.values[:, [0, 2]], paths.values[:, -1]), 0)

    lookback = Lookback(strike, 1, kind, monitoring=[0.2, 0.7])
    ours, theirs = samples(MODEL, [lookback, PathPayoff(func, [0.2, 0.5, 0.7, 1])])
    np.testing.assert_allclose(ours, theirs, atol=1e-12)


def test_lookbacks_in_a_list_see_one_maximum(samples):
    model = GBM(100, 0, 0.25)
    payoffs = [
        Lookback(0, 1),
        Lookback(None, 1, "put"),
        Vanilla(0, 1),
        Lookback(0, 0.4),
        Lookback(0, 1, monitoring=7),
    ]
    highest, drawdown, last, highest_earlier, highest_on_dates = samples(model, payoffs)
    np.testing.assert_allclose(drawdown + last, highest, rtol=1e-13)
    assert np.all(highest >= highest_earlier * (1 - 1e-14))
    assert np.all(highest > highest_on_dates)


def test_without_volatility_the_extremes_are_exact(price):
    payoffs = [Lookback(None, 1, "put"), Lookback(None, 1), Lookback(100, 1, "put")]
    truth = [0, 100 - 100 * np.exp(-0.05), 0]
    assert_agrees(price(GBM(100, 0.05, 0), payoffs), truth, max_error=0)


def test_a_floating_strike_watched_only_at_maturity_is_worthless(price):
    assert_agrees(price(MODEL, Lookback(None, 1, monitoring=1)), 0, max_error=0)
