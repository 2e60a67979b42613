"""Tables for the scipy distributions whose own quantiles take a search for each sample."""

import contextlib
import functools
import math
from typing import Any

import numpy as np

from mcstat._engine.integrand import Draws
from mcstat._engine.program import Program
from mcstat._typing import FloatArray, Rows
from mcstat.samplers._discrete import DiscreteLaw
from mcstat.samplers._law import Law
from mcstat.samplers._quantile_law import FunctionLaw, QuantileLaw, TabulatedLaw
from mcstat.samplers._tabulate import tabulate_cdf, tabulate_pdf

_UNREACHABLE = 1e-20  # No uniform picks a value with this probability.
_MASS_ERROR = 1e-7
_HEAD = 2**16  # values, after which probabilities change so slowly that they make a density


def _has_formula(frozen: Any, hook: str) -> bool:
    """Whether a family defines one of the hooks that scipy documents for subclasses."""
    from scipy import stats

    generic = (getattr(stats.rv_continuous, hook), getattr(stats.rv_discrete, hook, None))
    return getattr(type(frozen.dist), hook) not in generic


def _mean(frozen: Any) -> float | None:
    """The mean, if the family has formulas for its moments and a control could use it."""
    if not (_has_formula(frozen, "_stats") or _has_formula(frozen, "_munp")):
        return None
    with np.errstate(all="ignore"):
        mean, variance = frozen.stats("mv")
    return float(mean) if np.isfinite(mean) and 0 <= variance < math.inf else None


def continuous_law(title: str, frozen: Any, support: tuple[float, float]) -> Law:
    """The law of a frozen ``rv_continuous``."""
    functions = {"cdf": frozen.cdf, "log_density": frozen.logpdf, "support": support}
    functions["find_mean"] = functools.partial(_mean, frozen)
    if not _has_formula(frozen, "_ppf"):
        # Each way may fail on a formula that is rough or wrong far out. Slow beats refused.
        has_pdf = _has_formula(frozen, "_pdf") or _has_formula(frozen, "_logpdf")
        for quick in (True, False) if has_pdf else ():
            with contextlib.suppress(ValueError):
                table = tabulate_pdf(frozen.pdf, support, quick=quick)
                if abs(table.mass - 1) < _MASS_ERROR:
                    return TabulatedLaw(title, table, **functions)
        with contextlib.suppress(ValueError):
            low, high = frozen.ppf([1e-14, 1 - 1e-14]).tolist()
            if low < high:
                return TabulatedLaw(title, tabulate_cdf(frozen.cdf, (low, high)), **functions)
    return QuantileLaw(title, frozen.ppf, **functions)


def discrete_law(title: str, frozen: Any, support: tuple[float, float]) -> Law:
    """The law of a frozen ``rv_discrete``."""
    low, high = support
    functions = {"cdf": frozen.cdf, "log_density": frozen.logpmf, "support": support}
    if hasattr(frozen.dist, "xk"):  # made from a list of values
        return DiscreteLaw(frozen.dist.xk + (low - frozen.dist.xk[0]), frozen.dist.pk * 1.0)
    searches = math.isfinite(low) and not _has_formula(frozen, "_ppf")
    centre = low if searches else float(frozen.ppf(0.5))
    for reach in 4 ** np.arange(3, 11):
        ends = np.array([max(centre - reach, low), min(centre + reach, high)])
        if ((ends == support) | (frozen.pmf(ends) < _UNREACHABLE)).all():
            values = ends[0] + np.arange(round(ends[1] - ends[0]) + 1)
            masses = frozen.pmf(values)
            if abs(masses.sum() - 1) < _MASS_ERROR:
                return _ShortenedLaw(title, DiscreteLaw(values, masses), **functions)
    ppf = frozen.ppf
    if searches and high > low + _HEAD:
        with contextlib.suppress(ValueError):
            ppf = _LongTail(frozen, support).ppf
    law = QuantileLaw(title, ppf, **functions)
    law.discrete = True
    return law


class _ShortenedLaw(FunctionLaw):
    """Samples only the values that a uniform can reach, but knows the probabilities of all."""

    discrete = True

    def __init__(self, name: str, reachable: DiscreteLaw, **functions: Any) -> None:
        super().__init__(name, **functions)
        self._reachable = reachable
        self.mean = reachable.mean
        self.deterministic = reachable.deterministic

    def emit(self, program: Program, draws: Draws) -> Rows:
        return self._reachable.emit(program, draws)


class _LongTail:
    """Quantiles of a law such as Zipf's: its first values from a list, and the rest rounded."""

    def __init__(self, frozen: Any, support: tuple[float, float]) -> None:
        self._low = low = support[0]
        self._ends = frozen.pmf(low + np.arange(_HEAD)).cumsum()
        density = functools.partial(_interpolate_pmf, frozen, low)
        table = tabulate_pdf(density, (_HEAD - 0.5, support[1] - low + 0.5))
        if not abs(self._ends[-1] + table.mass - 1) < _MASS_ERROR:
            raise ValueError("The tail is not smooth enough to stand for a density.")
        self._tail, self._tail_mass = TabulatedLaw("tail", table), table.mass

    def ppf(self, u: FloatArray) -> FloatArray:
        steps = np.searchsorted(self._ends, u).astype(np.float64)
        far = steps == _HEAD
        shares = np.clip(1 - (1 - u[far]) / self._tail_mass, 2**-53, 1 - 2**-53)
        steps[far] = np.floor(self._tail.quantile(shares) + 0.5)
        return self._low + steps


def _interpolate_pmf(frozen: Any, low: float, steps: FloatArray) -> FloatArray:
    fraction, whole = np.modf(steps)
    return (1 - fraction) * frozen.pmf(low + whole) + fraction * frozen.pmf(low + whole + 1)
