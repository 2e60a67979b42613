"""Cheng's rejection method, and inversion for large shapes, for the gamma and beta distributions.

Both draw a variable v, which is ``log(X / a)`` for X ~ Gamma(a), and ``logit(X) - log(a / b)`` for
X ~ Beta(a, b) with a <= b. With ``share = a / (a + b)``, its log density is, up to a constant::

    h(v) = a v - (a + b) log(1 + share (exp(v) - 1))    for the beta
    h(v) = a (v - exp(v) + 1)                           for the gamma, the limit of infinite b
"""

import functools
import math

import numpy as np

from mcstat._engine.program import Program
from mcstat._kernels.random import trials
from mcstat._typing import Rows
from mcstat.samplers._density import DensityFunction
from mcstat.samplers._quantile_table import QuantileTable
from mcstat.samplers._tabulate_density import tabulate_density
from mcstat.samplers._trials import Trial

METHODS = ("auto", "rejection", "inverse")

# The trial clips the shape to this range, outside which its test would overflow or be lost in
# rounding. There, in double precision, the shape changes only the scale of v.
_MIN_TRIAL_SHAPE = 1e-200
_MAX_TRIAL_SHAPE = 1e22
# From this shape up, scipy's distribution functions lose accuracy in the tails, and inversion uses
# the series of `emit_nearly_normal`.
NEARLY_NORMAL_SHAPE = 1e6


class ChengTrial(Trial):
    """One trial of Cheng's rejection method, which proposes v from a logistic distribution.

    It needs a <= b, and an infinite `b` gives the gamma. From uniforms u1 and u2::

        v = log(u1 / (1 - u1)) / sharpness,   accepted if 4 u1 (1 - u1) u2 < exp(h(v))

        sharpness = sqrt((2 a b - a - b) / (a + b - 2))    if a > 1.001
        sharpness = min(a, 1)                              otherwise

    For the gamma the root is ``sqrt(2 a - 1)``. At least a quarter of the proposals are accepted,
    and at least two thirds if a is 1 or more. The caller multiplies the accepted v by `stretch`,
    which is 1 unless a exceeds `_MAX_TRIAL_SHAPE`.

    Source: Cheng (1977) for the gamma with a > 1, as given in Python's ``random.gammavariate``, and
    Cheng (1978) for the beta, as given in R's ``rbeta``, without their squeeze tests. The gamma
    with a smaller shape is the limit of the beta's method.
    """

    def __init__(self, a: float, b: float = math.inf) -> None:
        self._a = min(max(a, _MIN_TRIAL_SHAPE), _MAX_TRIAL_SHAPE)
        self.stretch = math.sqrt(min(self._a / a, 1))
        share = a / (a + b)
        # For a smaller share, h is that of the gamma in double precision, or the sample is 0.
        self._share = share if share > 1e-100 else 0.0
        self._sharpness = min(self._a, 1.0)
        self.acceptance_rate = 0.25
        # The threshold is just above 1 because the root is 0 / 0 at a = b = 1.
        if a > 1.001:
            self._sharpness = math.sqrt((2 * self._a * (1 - share) - 1) / (1 - 2 / (a + b)))
            self.acceptance_rate = 0.7

    def emit(self, program: Program, uniforms: Rows) -> tuple[Rows, Rows]:
        x, margin = uniforms.tolist()
        program.append(
            trials.LogisticTrial(x, margin, self._a, self._share, self._sharpness), cost=10
        )
        return uniforms[0, ...], uniforms[1, ...]


def emit_nearly_normal(program: Program, u: Rows, a: float, b: float = math.inf) -> Rows:
    """Add the stages for the quantile of v at `u`, for shapes from `NEARLY_NORMAL_SHAPE` up.

    Our own heuristic, since scipy's distribution functions lose accuracy there: tabulate the nearly
    normal ``z = v / spread`` on (-10, 10), from the Taylor series of h to the fifth order::

        spread = 1 / sqrt(a (1 - share))
        h = -sum over k = 2..5 of (c[k] / c[2]) spread**(k - 2) z**k / k!

    Here c[k] is the k-th cumulant of Bernoulli(share).
    """
    share = a / (a + b)
    spread = 1 / math.sqrt(a * (1 - share))
    scores = _score_table(share, spread).emit(program, u)
    return program.affine(scores, spread)


@functools.lru_cache(maxsize=64)
def _score_table(share: float, spread: float) -> QuantileTable:
    """The quantile table of z: see `emit_nearly_normal`."""
    skew, variance = 1 - 2 * share, share * (1 - share)
    cumulant_ratios = [0, 0, 1, skew, 1 - 6 * variance, skew * (1 - 12 * variance)]
    terms = [c * spread ** max(k - 2, 0) / math.factorial(k) for k, c in enumerate(cumulant_ratios)]
    density = DensityFunction(lambda z: -np.polyval(terms[::-1], z).astype(np.float64), is_log=True)
    return tabulate_density(density, (-10, 10), quick=True)[0]
