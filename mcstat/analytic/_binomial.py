"""A binomial tree with early exercise."""

import math
from collections.abc import Container
from dataclasses import replace
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from mcstat._typing import FloatArray
from mcstat._validation import check_count, check_times
from mcstat.analytic._black import black
from mcstat.analytic._inputs import Option, check_option

MAX_TREE_STEPS = 100_000


def binomial_tree(
    spot: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    rate: ArrayLike,
    volatility: ArrayLike,
    kind: str = "call",
    *,
    exercise_times: ArrayLike | None = None,
    n_steps: int = 5000,
    dividend: ArrayLike = 0,
) -> FloatArray:
    """The price of an American or Bermudan call or put.

    The last step is taken by Black's formula, so the error falls about as ``1 / n_steps``.

    Parameters
    ----------
    spot, strike, maturity, rate, volatility, kind, dividend
        As for `black_scholes`.
    exercise_times : array-like of shape (n_dates,), optional
        The only times of exercise. By default, any time from today to maturity.
    n_steps : int, default=5000
        It is raised, at most doubled, if that puts every exercise time on a step. Otherwise each
        moves to the nearest step.

    Examples
    --------
    >>> from mcstat.analytic import binomial_tree
    >>> print(f"{binomial_tree(36, 40, 1, 0.06, 0.2, 'put'):.3f}")
    4.487
    """
    option, _ = check_option(spot, strike, maturity, rate, volatility, kind, dividend)
    n = check_count("n_steps", n_steps, at_most=MAX_TREE_STEPS)
    if exercise_times is None:
        return _roll_back(option, n, range(n))
    times = check_times("exercise_times", exercise_times, maturity=option.maturity.min())
    option = replace(option, maturity=np.full_like(option.maturity, times[-1]))
    shares = times / (times[-1] or 1)
    period = math.lcm(*(Fraction(share).limit_denominator(n).denominator for share in shares))
    n += -n % period if period <= n else 0
    # A date after today must not round to today.
    steps = np.maximum(np.rint(shares * n), shares > 0).astype(int)
    return _roll_back(option, n, set(steps))


def _roll_back(option: Option, n_steps: int, exercisable: Container[int]) -> FloatArray:
    """Moves up and down are equally likely and centred on the forward, so any volatility works."""
    step = option.maturity / n_steps
    jump = option.volatility * np.sqrt(step)
    growth = (option.rate - option.dividend) * step
    log_down = growth - np.logaddexp(0, 2 * jump) + np.log(2)
    discount = np.exp(-option.rate * step)
    ups = np.arange(n_steps).reshape(-1, *[1] * step.ndim)

    def prices(level: int) -> FloatArray:
        # The cap acts only on nodes whose probability underflows.
        return option.spot * np.exp(np.minimum(level * log_down + 2 * jump * ups[: level + 1], 500))

    forwards = prices(n_steps - 1) * np.exp(growth)
    values = discount * black(forwards, option.strike, jump**2, option.sign)
    for level in range(n_steps - 1, -1, -1):
        if level in exercisable:
            values = np.maximum(values, option.sign * (prices(level) - option.strike))
        if level:
            values = discount / 2 * (values[1:] + values[:-1])
    return values[0]
