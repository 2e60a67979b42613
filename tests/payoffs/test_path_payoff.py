import pickle

import numpy as np
import pytest
from sklearn.base import clone
from support import assert_agrees, assert_same_bits

from mcstat import analytic
from mcstat.models import GBM
from mcstat.payoffs import CustomPayoff, PathPayoff, observation_times

MODEL = GBM(100, 0.05, 0.2)


class ForwardStart(CustomPayoff):
    def __init__(self, start, maturity, delay=0):
        self.start = start
        self.maturity = maturity
        self.delay = delay

    def observation_times(self):
        return [self.start, self.maturity]

    def payment_time(self):
        return self.maturity + self.delay

    def payout(self, paths):
        return np.maximum(paths.values[:, 1] - paths.values[:, 0], 0)


def test_a_function_with_two_outputs_that_is_paid_late(price):
    payoff = PathPayoff(lambda paths: np.maximum(paths.values - 100, 0), [0.5, 1], maturity=3)
    times = np.array([0.5, 1])
    truth = analytic.black_scholes(100, 100, times, 0.05, 0.2) * np.exp(-0.05 * (3 - times))
    assert_agrees(price(MODEL, payoff), truth, max_error=3e-3)


def test_a_function_sees_an_axis_of_assets_and_the_discount(price):
    def early_difference(paths):
        spread = paths.values[:, 0, 1] - paths.values[:, 0, 0]
        return spread * paths.discount[..., 0] / paths.discount[..., -1]

    estimate = price(GBM([100, 130], 0.05, 0.2), PathPayoff(early_difference, [0.5, 1]))
    assert_agrees(estimate, 30, max_error=3e-3)


@pytest.mark.parametrize(
    ("func", "error", "message"),
    [
        (lambda paths: paths.values.mean(), ValueError, "one row for each sample"),
        (lambda paths: paths.values.mean(axis=0), ValueError, "one row for each sample"),
        (lambda paths: np.where(paths.values[:, 0] > 150, np.nan, 1), ValueError, "finite"),
        (lambda paths: None, TypeError, "real numbers"),
        (lambda paths: 1 / 0, ZeroDivisionError, "division"),
    ],
)
def test_a_faulty_function_is_reported(price, func, error, message):
    with pytest.raises(error, match=message):
        price(MODEL, PathPayoff(func, [0.5, 1]))


def test_a_subclass_is_priced_by_its_own_methods(price):
    payoff = ForwardStart(0.5, 1, delay=0.25)
    truth = analytic.black_scholes(100, 100, 0.5, 0.05, 0.2) * np.exp(-0.05 * 0.25)
    assert_agrees(price(MODEL, payoff), truth, max_error=2e-3)
    assert observation_times(payoff).tolist() == [0.5, 1, 1.25]


def test_a_subclass_has_parameters_and_pickles(price):
    changed = pickle.loads(pickle.dumps(clone(ForwardStart(0.2, 1)).set_params(start=0.5)))
    assert_same_bits(price(MODEL, changed, 1024), price(MODEL, ForwardStart(0.5, 1), 1024))


def test_errors_name_the_subclass(price):
    with pytest.raises(ValueError, match=r"ForwardStart.observation_times\(\) must be strictly"):
        price(MODEL, ForwardStart(2, 1))
    with pytest.raises(ValueError, match=r"ForwardStart.payment_time\(\) must not come before"):
        price(MODEL, ForwardStart(0.5, 1, delay=-0.1))
