"""An American put by Longstaff and Schwartz's method, trained and then priced on fresh paths."""

import math

import numpy as np
import quantlib_peer
from race import Contender, near, race

from mcstat.exercise import LongstaffSchwartz
from mcstat.models import GBM
from mcstat.payoffs import American, Vanilla

PRICE, PAYOFF_STD = 4.4778, 2.9
N_PATHS, N_DATES = 100_000, 50


def ours(seed: int) -> object:
    put = American(Vanilla(40, 1, "put"), N_DATES)
    method = LongstaffSchwartz(
        GBM(36, 0.06, 0.2), put, n_train=N_PATHS, generator="pseudo", random_state=seed
    )
    return method.fit().estimate(N_PATHS)


def _moneyness(rng: np.random.Generator) -> np.ndarray:
    """Prices over the strike, with a row for each date."""
    paths = rng.standard_normal((N_DATES, N_PATHS))
    paths *= 0.2 / math.sqrt(N_DATES)
    paths += (0.06 - 0.2**2 / 2) / N_DATES
    paths[0] += math.log(36 / 40)
    for date in range(1, N_DATES):
        paths[date] += paths[date - 1]
    return np.exp(paths, out=paths)


def careful_numpy(seed: int) -> float:
    """A cubic on the paths in the money, by the normal equations."""
    rng = np.random.Generator(np.random.SFC64(seed))
    discount = math.exp(-0.06 / N_DATES)
    coefficients = {}
    for training in (True, False):
        paths = _moneyness(rng)
        cash = np.maximum(1 - paths[-1], 0)
        for date in range(N_DATES - 2, -1, -1):
            cash *= discount
            paying = np.flatnonzero(paths[date] < 1)
            payout = 1 - paths[date, paying]
            if training:
                square = payout * payout
                basis = np.array([np.ones_like(payout), payout, square, square * payout])
                coefficients[date] = np.linalg.solve(basis @ basis.T, basis @ cash[paying])
            a, b, c, d = coefficients[date]
            stop = np.flatnonzero(payout > a + payout * (b + payout * (c + payout * d)))
            cash[paying[stop]] = payout[stop]
    return 40 * discount * cash.mean()


def put() -> None:
    is_right = near(PRICE, 0.01 + 5 * PAYOFF_STD / math.sqrt(N_PATHS))
    contenders = [
        Contender("mcstat", ours, is_right),
        Contender("NumPy", careful_numpy, is_right),
        Contender("QuantLib", lambda seed: quantlib_peer.american_put(N_PATHS, seed), is_right),
    ]
    title = "American put, 50 dates, 100,000 paths to train and 100,000 to price, all cores"
    race(title, "ms", contenders, rounds=5)
