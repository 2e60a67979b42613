"""Black's formula: options on a lognormal variable, undiscounted and unchecked."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from mcstat._typing import FloatArray


def black_scores(
    forward: ArrayLike, strike: ArrayLike, variance: ArrayLike
) -> tuple[FloatArray, FloatArray]:
    """The usual d1 and d2. With no variance they are infinite, or zero at the money."""
    deviation = np.sqrt(variance)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        log_moneyness = np.log(np.divide(forward, np.maximum(strike, 0.0)))
        centre = np.where(log_moneyness == 0, 0.0, log_moneyness / deviation)
    centre = np.where(np.less_equal(strike, 0), np.inf, centre)
    return centre + deviation / 2, centre - deviation / 2


def black(forward: ArrayLike, strike: ArrayLike, variance: ArrayLike, sign: float) -> FloatArray:
    """The mean payout of a call (`sign` 1) or a put (-1), given the variance of the log price."""
    d1, d2 = black_scores(forward, strike, variance)
    return np.maximum(sign * (ndtr(sign * d1) * forward - ndtr(sign * d2) * strike), 0.0)


def normal_pdf(x: FloatArray) -> FloatArray:
    return np.exp(-0.5 * np.clip(x, -40, 40) ** 2) / np.sqrt(2 * np.pi)
