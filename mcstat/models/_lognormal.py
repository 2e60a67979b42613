"""The law of geometric Brownian motion, for the methods that can use a closed form."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mcstat._typing import FloatArray
from mcstat.models._piecewise import Curve


@dataclass(frozen=True)
class Lognormal:
    """Correlated lognormal prices. Results have the shape of `times` and then an axis of assets."""

    spot: FloatArray  # (n_assets,)
    rate: Curve  # discounts, and has no axis of assets
    total_return: Curve  # the rate, or the real-world drift
    dividend: Curve
    volatility: Curve
    correlation: FloatArray

    def discount(self, times: ArrayLike) -> FloatArray:
        return np.exp(-self.rate.integral(times))

    def growth(self, times: ArrayLike) -> FloatArray:
        """The log of the expected price over the spot."""
        return self.total_return.integral(times) - self.dividend.integral(times)

    def variance(self, times: ArrayLike) -> FloatArray:
        """The variance of the log price."""
        return Curve(self.volatility.starts, self.volatility.levels**2).integral(times)

    def covariance(self, times: ArrayLike) -> FloatArray:
        """The covariance of the log prices, with two axes of assets."""
        levels = self.volatility.levels
        rates = (levels[:, :, None] * levels[:, None, :] * self.correlation).reshape(
            len(levels), -1
        )
        flat = Curve(self.volatility.starts, rates).integral(times)
        return flat.reshape(np.shape(times) + self.correlation.shape)
