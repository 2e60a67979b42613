import numpy as np
import pytest
from support import assert_agrees

from mcstat import analytic
from mcstat.models import GBM
from mcstat.payoffs import Chooser, PathPayoff

MODEL = GBM(100, 0.02, 0.3, dividend=0.07)


def test_a_choice_half_way(price):
    estimate = price(GBM(50, 0.05, 0.3), Chooser(50, 0.5, choice_time=0.25))
    assert_agrees(estimate, 7.1933789817, max_error=2e-3)


@pytest.mark.parametrize("choice_time", [0, 0.4, 1])
def test_any_choice_time_and_several_strikes(price, choice_time):
    strikes = [85, 97, 110]
    truth = analytic.chooser(100, strikes, 1, 0.02, 0.3, choice_time=choice_time, dividend=0.07)
    assert_agrees(price(MODEL, Chooser(strikes, 1, choice_time=choice_time)), truth, max_error=5e-3)


def test_realised_cash_flows_are_those_of_the_more_valuable_option(samples):
    def by_hand(paths):
        early, last = paths.values.T
        call, put = (
            analytic.black_scholes(early, 98, 0.6, 0.02, 0.3, kind, dividend=0.07)
            for kind in ("call", "put")
        )
        return np.maximum(np.where(call > put, last - 98, 98 - last), 0)

    payoffs = [Chooser(98, 1, choice_time=0.4), PathPayoff(by_hand, [0.4, 1])]
    np.testing.assert_allclose(*samples(MODEL, payoffs, realised=True), atol=1e-12)
