"""Options on a continuously watched maximum or minimum, by the reflection principle."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, ndtr

from mcstat._typing import FloatArray
from mcstat._validation import check_choice
from mcstat.analytic._black import black, black_scores, normal_pdf
from mcstat.analytic._inputs import Option, check_option

_KNOCKS = ["down-and-out", "down-and-in", "up-and-out", "up-and-in"]
# With less variance than this, a path is its forward curve to rounding.
_NO_VARIANCE = 1e-20


def barrier(
    spot: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    rate: ArrayLike,
    volatility: ArrayLike,
    kind: str = "call",
    *,
    barrier: ArrayLike,
    knock: str,
    rebate: ArrayLike = 0,
    dividend: ArrayLike = 0,
) -> FloatArray:
    """The price of a continuously monitored barrier option.

    `knock` is "down-and-out", "down-and-in", "up-and-out" or "up-and-in". The `rebate` is paid at
    maturity if the option is then not alive. A spot at or past the `barrier` has touched it. The
    other arguments are those of `black_scholes`.

    Examples
    --------
    >>> from mcstat.analytic import barrier
    >>> print(f"{barrier(100, 100, 1, 0.05, 0.2, barrier=90, knock='down-and-out'):.4f}")
    8.6655
    """
    option, (level, refund) = check_option(
        spot, strike, maturity, rate, volatility, kind, dividend, barrier=barrier, rebate=rebate
    )
    direction, _, effect = check_choice("knock", knock, _KNOCKS).split("-")
    side = 1.0 if direction == "down" else -1.0  # where the prices that have not touched lie

    # The untouched paths that end past the strike, as seen from the barrier, and all of them.
    far_edge = np.where(side * (option.strike - level) > 0, option.strike, level)
    chance, asset = _untouched_beyond(option, level, side, far_edge)
    survival, surviving_asset = _untouched_beyond(option, level, side, level)
    if side != option.sign:
        chance, asset = survival - chance, surviving_asset - asset
    untouched = np.maximum(option.sign * (asset - option.strike * chance), 0)
    if effect == "out":
        return option.discounted(untouched + refund * (1 - survival))
    vanilla = black(option.forward, option.strike, option.variance, option.sign)
    return option.discounted(np.maximum(vanilla - untouched, 0) + refund * survival)


def _untouched_beyond(
    option: Option, level: FloatArray, side: float, edge: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The chance of never touching `level` and ending beyond `edge`, and the mean price there."""
    random = option.variance > _NO_VARIANCE
    variance = np.where(random, option.variance, 1.0)
    starts_clear = side * (option.spot - level) > 0
    gap = np.where(starts_clear, np.log(level / option.spot), 0.0)
    exponent = 2 * np.log(option.forward / option.spot) / variance

    def surviving(score: FloatArray, power: FloatArray) -> FloatArray:
        # In logs, because the image's weight overflows where its probability underflows.
        image = power * gap + log_ndtr(side * (score + 2 * gap / np.sqrt(variance)))
        chance = ndtr(side * score) - np.exp(np.minimum(image, 0))
        return np.where(
            starts_clear, np.where(random, chance, side * (option.forward - edge) > 0), 0
        )

    d1, d2 = black_scores(option.forward, edge, variance)
    return surviving(d2, exponent - 1), option.forward * surviving(d1, exponent + 1)


def lookback(
    spot: ArrayLike,
    strike: ArrayLike | None,
    maturity: ArrayLike,
    rate: ArrayLike,
    volatility: ArrayLike,
    kind: str = "call",
    *,
    dividend: ArrayLike = 0,
) -> FloatArray:
    """The price of a continuously monitored lookback option that starts today.

    A call pays the excess of the maximum over the strike, and a put that of the strike over the
    minimum. With ``strike=None``, a call buys at the minimum and a put sells at the maximum. The
    other arguments are those of `black_scholes`.

    Examples
    --------
    >>> from mcstat.analytic import lookback
    >>> print(f"{lookback(100, None, 1, 0.05, 0.2):.4f}")
    17.2168
    """
    fixed = 0 if strike is None else strike
    option, _ = check_option(spot, fixed, maturity, rate, volatility, kind, dividend)
    sign = option.sign
    if strike is None:
        gain = sign * (option.forward - option.spot)
        return option.discounted(gain + _overshoot(option, option.spot, -sign))
    locked_in = np.maximum(sign * (option.spot - option.strike), 0)
    level = np.where(locked_in > 0, option.spot, option.strike)
    return option.discounted(locked_in + _overshoot(option, level, sign))


def _overshoot(option: Option, level: FloatArray, sign: float) -> FloatArray:
    """How far the maximum (`sign` 1) or the minimum (-1) goes past `level`, on average."""
    reachable = (option.variance > _NO_VARIANCE) & (level > 0)
    variance = np.where(reachable, option.variance, 1.0)
    edge = np.where(reachable, level, option.spot)
    deviation = np.sqrt(variance)
    tilt = 2 * (option.rate - option.dividend) * option.maturity / deviation
    driftless = np.abs(tilt) < 1e-8  # where the general form cancels
    score = sign * black_scores(option.forward, edge, variance)[0]
    image = tilt / deviation * np.log(edge / option.spot) + log_ndtr(score - sign * tilt)
    difference = option.forward / option.spot * ndtr(score) - np.exp(image)
    extra = np.where(
        driftless,
        score * ndtr(score) + normal_pdf(score),
        sign * difference / np.where(driftless, 1.0, tilt),
    )
    at_maturity = black(option.forward, level, option.variance, sign)
    return at_maturity + reachable * option.spot * deviation * extra
