"""Zero-coupon bonds under affine short-rate models."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import exprel

from mcstat._typing import FloatArray
from mcstat._validation import check_array
from mcstat.analytic._inputs import broadcast
from mcstat.analytic._square_root import square_root_exponents

_VARIANCE_SERIES = [(-1) ** n * (2 ** (n + 2) - 2) / math.factorial(n + 3) for n in range(18)]


def vasicek_bond(
    r0: ArrayLike, maturity: ArrayLike, kappa: ArrayLike, theta: ArrayLike, sigma: ArrayLike
) -> FloatArray:
    """The price of 1 paid at `maturity`, when ``dr = kappa (theta - r) dt + sigma dW``.

    Examples
    --------
    >>> from mcstat.analytic import vasicek_bond
    >>> print(f"{vasicek_bond(r0=0.03, maturity=10, kappa=0, theta=0.05, sigma=0.01):.6f}")
    0.753269
    """
    rate, *parameters = broadcast(r0=r0, maturity=maturity, kappa=kappa, theta=theta, sigma=sigma)
    a, b = vasicek_coefficients(*parameters)
    return np.exp(a - b * rate)


def cir_bond(
    r0: ArrayLike, maturity: ArrayLike, kappa: ArrayLike, theta: ArrayLike, sigma: ArrayLike
) -> FloatArray:
    """The price of 1 paid at `maturity`, when ``dr = kappa (theta - r) dt + sigma sqrt(r) dW``.

    Examples
    --------
    >>> from mcstat.analytic import cir_bond
    >>> print(f"{cir_bond(r0=0.05, maturity=10, kappa=0.1, theta=0.1, sigma=0.5):.5f}")
    0.72369
    """
    for name, value in (("r0", r0), ("theta", theta)):
        check_array(name, value, ndim=None, at_least=0)
    rate, *parameters = broadcast(r0=r0, maturity=maturity, kappa=kappa, theta=theta, sigma=sigma)
    a, b = cir_coefficients(*parameters)
    return np.exp(a - b * rate)


def vasicek_coefficients(
    tenor: ArrayLike, kappa: ArrayLike, theta: ArrayLike, sigma: ArrayLike
) -> tuple[FloatArray, FloatArray]:
    """The a and b for which a bond with `tenor` years to run is worth ``exp(a - b r)``."""
    b = exprel(-np.multiply(kappa, tenor)) * tenor
    return np.square(sigma) * integrated_variance(tenor, kappa) / 2 + (b - tenor) * theta, b


def integrated_variance(tenor: ArrayLike, kappa: ArrayLike) -> FloatArray:
    """The variance of the integral of a Vasicek rate of unit volatility over `tenor` years."""
    x = np.multiply(kappa, tenor)
    large = np.maximum(x, 0.5)
    closed_form = (1 - 2 * exprel(-large) + exprel(-2 * large)) / large**2
    series = np.polynomial.polynomial.polyval(np.minimum(x, 0.5), _VARIANCE_SERIES)
    return np.where(x < 0.5, series, closed_form) * np.power(tenor, 3)


def cir_coefficients(
    tenor: ArrayLike, kappa: ArrayLike, theta: ArrayLike, sigma: ArrayLike
) -> tuple[FloatArray, FloatArray]:
    """As `vasicek_coefficients`, for the square-root model."""
    integral, b = square_root_exponents(1.0, kappa, sigma, tenor)
    return -integral * kappa * theta, b
