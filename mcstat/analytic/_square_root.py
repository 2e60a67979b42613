"""The Laplace transform of an integrated square-root process, for CIR bonds and Heston."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special


def square_root_exponents(
    load: ArrayLike, reversion: ArrayLike, volatility: ArrayLike, time: ArrayLike
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Solve ``b' = load - reversion b - (volatility b)^2 / 2`` from 0; return its integral and b.

    The arguments may be complex. Nothing is divided by the volatility or by the reversion, so both
    may vanish, except that the integral is then not meaningful when they vanish together.
    """
    load, reversion, volatility, time = np.broadcast_arrays(load, reversion, volatility, time)
    root = np.sqrt(reversion**2 + 2 * volatility**2 * load)
    span = time * _over(-special.expm1(-root * time), root * time)
    limit = _over(2 * load, reversion + root)
    bend = -(volatility**2) * limit * span / 2
    return limit * (time - span * _over(special.log1p(bend), bend)), load * span / (1 + bend)


def _over(numerator: NDArray[Any], denominator: NDArray[Any]) -> NDArray[Any]:
    """The ratio, or 1 where the denominator vanishes."""
    vanishes = np.abs(denominator) < 1e-150
    return np.where(vanishes, 1.0, numerator / np.where(vanishes, 1.0, denominator))
