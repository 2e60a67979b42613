"""European options under Black and Scholes's model."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from mcstat._typing import FloatArray
from mcstat._validation import check_choice
from mcstat.analytic._black import black, black_scores, normal_pdf
from mcstat.analytic._inputs import check_option


def black_scholes(
    spot: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    rate: ArrayLike,
    volatility: ArrayLike,
    kind: str = "call",
    *,
    dividend: ArrayLike = 0,
) -> FloatArray:
    """The price of a European call or put.

    Parameters
    ----------
    spot, strike : array-like
        Today's price of the asset, and the strike.
    maturity : array-like
        In years.
    rate, volatility : array-like
        0.05 means 5% a year.
    kind : {"call", "put"}, default="call"
    dividend : array-like, default=0
        The continuous dividend yield.

    Returns
    -------
    float or ndarray
        Of the shape that the arguments broadcast to.

    Examples
    --------
    >>> from mcstat.analytic import black_scholes
    >>> black_scholes(100, [90, 100], 1, 0.05, 0.2).round(4).tolist()
    [16.6994, 10.4506]
    """
    option, _ = check_option(spot, strike, maturity, rate, volatility, kind, dividend)
    return option.discounted(black(option.forward, option.strike, option.variance, option.sign))


def black_scholes_greeks(
    spot: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    rate: ArrayLike,
    volatility: ArrayLike,
    kind: str = "call",
    *,
    dividend: ArrayLike = 0,
) -> dict[str, FloatArray]:
    """The Greeks of a European call or put, with the arguments of `black_scholes`.

    Returns
    -------
    dict
        "delta", "gamma", "vega" and "rho", each per unit of its parameter, and "theta", per year
        of passing time. Exactly at the money with no variance left, gamma is infinite.

    Examples
    --------
    >>> from mcstat.analytic import black_scholes_greeks
    >>> print(f"{black_scholes_greeks(100, 100, 1, 0.05, 0.2)['delta']:.4f}")
    0.6368
    """
    option, _ = check_option(spot, strike, maturity, rate, volatility, kind, dividend)
    sign = option.sign
    d1, d2 = black_scores(option.forward, option.strike, option.variance)
    asset_leg = sign * option.discounted(option.forward * ndtr(sign * d1))
    cash_leg = sign * option.discounted(option.strike * ndtr(sign * d2))
    density = option.discounted(option.forward * normal_pdf(d1))
    with np.errstate(divide="ignore", invalid="ignore"):
        convexity = np.where(density > 0, density / np.sqrt(option.variance), 0.0)
        decay = np.where(option.volatility > 0, convexity * option.volatility**2 / 2, 0.0)
    return {
        "delta": asset_leg / option.spot,
        "gamma": convexity / option.spot / option.spot,
        "vega": density * np.sqrt(option.maturity),
        "rho": cash_leg * option.maturity,
        "theta": option.dividend * asset_leg - option.rate * cash_leg - decay,
    }


def digital(
    spot: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    rate: ArrayLike,
    volatility: ArrayLike,
    kind: str = "call",
    *,
    pays: str = "cash",
    dividend: ArrayLike = 0,
) -> FloatArray:
    """The price of one unit of "cash" or of the "asset", paid if the option ends in the money.

    The other arguments are those of `black_scholes`.

    Examples
    --------
    >>> from mcstat.analytic import digital
    >>> print(f"{digital(100, 100, 1, 0.05, 0.2):.4f}")
    0.5323
    """
    option, _ = check_option(spot, strike, maturity, rate, volatility, kind, dividend)
    d1, d2 = black_scores(option.forward, option.strike, option.variance)
    in_cash = check_choice("pays", pays, ["cash", "asset"]) == "cash"
    value = ndtr(option.sign * d2) if in_cash else option.forward * ndtr(option.sign * d1)
    at_the_strike = (option.variance == 0) & (option.forward == option.strike)
    return option.discounted(np.where(at_the_strike, 0.0, value))


def chooser(
    spot: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    rate: ArrayLike,
    volatility: ArrayLike,
    *,
    choice_time: ArrayLike,
    dividend: ArrayLike = 0,
) -> FloatArray:
    """The price of the right to pick, at `choice_time`, a call or a put with the same terms.

    The other arguments are those of `black_scholes`.

    Examples
    --------
    >>> from mcstat.analytic import chooser
    >>> print(f"{chooser(50, 50, 0.5, 0.05, 0.3, choice_time=0.25):.4f}")
    7.1934
    """
    option, (choice,) = check_option(
        spot, strike, maturity, rate, volatility, "call", dividend, choice_time=choice_time
    )
    if (late := choice > option.maturity).any():
        raise ValueError(
            f"choice_time must not come after maturity={option.maturity[late][0]:g}, got "
            f"{choice[late][0]:g}."
        )
    # By put-call parity, the choice is a call and a put on the forward that expires early.
    call = black(option.forward, option.strike, option.variance, 1)
    switch = black(option.forward, option.strike, option.volatility**2 * choice, -1)
    return option.discounted(call + switch)
