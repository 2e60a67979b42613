"""Quantile tables for the scipy distributions whose own ppf runs a search for each sample."""

import contextlib
import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from mcstat._engine.integrand import Draws
from mcstat._engine.program import Program
from mcstat._engine.user_function import call_user, probing
from mcstat._errors import EvaluationError, NotApplicableError
from mcstat._typing import FloatArray, Rows
from mcstat.samplers._density import DensityFunction
from mcstat.samplers._discrete import DiscreteLaw
from mcstat.samplers._lattice import Lattice
from mcstat.samplers._law import Law
from mcstat.samplers._quantile_law import ArrayFunction, FunctionLaw, QuantileLaw, TabulatedLaw
from mcstat.samplers._tabulate import MIN_CDF_RISE, tabulate_cdf
from mcstat.samplers._tabulate_density import tabulate_density

_TOTAL_MASS_TOLERANCE = 1e-7  # the relative error allowed in the total probability of a table
_CDF_DIFFERENCE_TOLERANCE = 1e-13  # the absolute error allowed in a difference of scipy's cdf
_N_HEAD_VALUES = 2**16  # the values that `_LongTail` lists, before it treats the rest as continuous
_MAX_LOG_PMF_STEP = 1e-2  # the most that the log pmf may then change from one value to the next


def _has_formula(frozen: Any, hook: str) -> bool:
    """Whether a family overrides scipy's generic method `hook`, such as ``_ppf``."""
    from scipy import stats

    generic = (getattr(stats.rv_continuous, hook), getattr(stats.rv_discrete, hook, None))
    return getattr(type(frozen.dist), hook) not in generic


def _mean(frozen: Any) -> float | None:
    """The mean for a control variate: None unless it has a formula and the variance is finite."""
    if not (_has_formula(frozen, "_stats") or _has_formula(frozen, "_munp")):
        return None
    with np.errstate(all="ignore"):
        mean, variance = frozen.stats("mv")
    return float(mean) if np.isfinite(mean) and 0 <= variance < math.inf else None


def continuous_law(title: str, frozen: Any, support: tuple[float, float]) -> Law:
    """The `Law` of a frozen ``rv_continuous``.

    It uses the family's own quantile formula if there is one. Otherwise it takes the first that
    works of a table from the pdf, a table from the cdf, and scipy's generic root search.
    """
    functions = {"cdf": frozen.cdf, "log_density": frozen.logpdf, "support": support}
    functions["find_mean"] = functools.partial(_mean, frozen)
    if not _has_formula(frozen, "_ppf"):
        # A table may fail on a formula that is noisy, or wrong in the far tails. The root search
        # is slow, but better than an error.
        has_pdf = _has_formula(frozen, "_pdf") or _has_formula(frozen, "_logpdf")
        for quick in (True, False) if has_pdf else ():
            with contextlib.suppress(NotApplicableError, EvaluationError), probing():
                table, log_mass = tabulate_density(
                    DensityFunction(frozen.pdf), support, quick=quick
                )
                if abs(log_mass) < _TOTAL_MASS_TOLERANCE:
                    return TabulatedLaw(title, table, **functions)
        with contextlib.suppress(NotApplicableError, EvaluationError), probing():
            low, high = call_user(frozen.ppf, np.array([1e-14, 1 - 1e-14])).tolist()
            if low < high:
                return TabulatedLaw(title, tabulate_cdf(frozen.cdf, (low, high)), **functions)
    return QuantileLaw(title, frozen.ppf, **functions)


def discrete_law(title: str, frozen: Any, loc: float) -> Law:
    """The `Law` of `loc` plus a frozen ``rv_discrete``."""
    if hasattr(frozen.dist, "xk"):  # made from a list of values
        return DiscreteLaw(frozen.dist.xk + loc, frozen.dist.pk * 1.0)
    lattice = Lattice(frozen, loc, *map(float, frozen.support()))
    return lattice_law(title, lattice, frozen.ppf, ppf_is_slow=not _has_formula(frozen, "_ppf"))


def lattice_law(title: str, lattice: Lattice, ppf: ArrayFunction, *, ppf_is_slow: bool) -> Law:
    """The `Law` of a lattice that is not truncated.

    It lists the atoms, if some window holds all the probability. Otherwise it calls `ppf`, which
    returns integers. `ppf_is_slow` says that `ppf` is scipy's slow generic search, in which case
    `_LongTail` replaces it if it can.
    """
    ppf_is_slow = ppf_is_slow and math.isfinite(lattice.first)
    centre = lattice.first if ppf_is_slow else float(ppf(np.array([0.5]))[0])
    for steps in lattice.windows(centre):
        masses = lattice.distribution.pmf(steps)
        if abs(masses.sum() - 1) < _TOTAL_MASS_TOLERANCE:
            listed = DiscreteLaw(lattice.loc + steps, masses)
            return _LatticeLaw(title, listed, lattice, centre, lattice.cdf)
    if ppf_is_slow and lattice.last > lattice.first + _N_HEAD_VALUES:
        with contextlib.suppress(NotApplicableError, EvaluationError), probing():
            tail = _LongTail(lattice)
            ppf = tail.ppf if abs(tail.log_total) < _TOTAL_MASS_TOLERANCE else ppf
    return _LatticeLaw(title, _shifted(title, ppf, lattice), lattice, centre, lattice.cdf)


def _shifted(title: str, ppf: ArrayFunction, lattice: Lattice) -> Law:
    return QuantileLaw(title, functools.partial(_add, lattice.loc, ppf))


def _add(loc: float, ppf: ArrayFunction, u: FloatArray) -> FloatArray:
    return loc + ppf(u)


class _ShortenedLaw(FunctionLaw):
    """A discrete distribution sampled through `reachable`, which may omit negligible atoms.

    Its support and its probabilities still cover every atom.
    """

    discrete = True

    def __init__(self, name: str, reachable: Law, **functions: Any) -> None:
        super().__init__(name, **functions)
        self._reachable = reachable
        self.mean = reachable.mean
        self.deterministic = reachable.deterministic

    def emit(self, program: Program, draws: Draws) -> Rows:
        return self._reachable.emit(program, draws)


class _LatticeLaw(_ShortenedLaw):
    """A lattice distribution. It truncates by summing the pmf, which is accurate in any tail."""

    def __init__(
        self,
        name: str,
        reachable: Law,
        lattice: Lattice,
        centre: float,
        cdf: ArrayFunction,
    ) -> None:
        super().__init__(
            name, reachable, cdf=cdf, log_density=lattice.log_mass, support=lattice.support
        )
        self._lattice, self._centre = lattice, centre

    def support_within(self, low: float, high: float) -> tuple[float, float]:
        return self._lattice.within(low, high).support

    def truncate_atoms(self, low: float, high: float, mass: float) -> Law | None:
        """Truncate to a list of atoms, or to a `_LongTail` if they are too many and `mass` is tiny.

        Either is used only if its total probability agrees with `mass`.
        """
        part, name = self._lattice.within(low, high), f"{self.name} on {(low, high)}"

        def law(reachable: Law, log_total: float) -> Law | None:
            if not abs(math.exp(log_total - part.log_total) - mass) < allowed:
                return None
            lattice = replace(part, log_total=log_total)
            return _LatticeLaw(name, reachable, lattice, self._centre, reachable.cdf)

        allowed = _TOTAL_MASS_TOLERANCE * mass + _CDF_DIFFERENCE_TOLERANCE
        for steps in part.windows(self._centre):
            logs = part.log_pmf(steps)
            log_total = float(special.logsumexp(logs))
            if math.isfinite(log_total):
                listed = DiscreteLaw(part.loc + steps, np.exp(logs - log_total))
                if found := law(listed, log_total):
                    return found
        if mass < MIN_CDF_RISE and part.last > part.first + _N_HEAD_VALUES:
            with contextlib.suppress(NotApplicableError, EvaluationError), probing():
                tail = _LongTail(part)
                return law(_shifted(name, tail.ppf, part), tail.log_total)
        return None


class _LongTail:
    """The quantile function of a discrete distribution with too many atoms to list, such as Zipf's.

    Our own heuristic, since scipy's generic search is slow. The first `_N_HEAD_VALUES` atoms are
    listed and inverted exactly. Beyond them the pmf changes so slowly that its linear interpolant
    serves as a density, which is inverted by `tabulate_density`, and the quantile is rounded to the
    nearest integer. If there is no first atom, the list runs down from the last.
    """

    def __init__(self, lattice: Lattice) -> None:
        self._origin, self._direction = lattice.first, 1
        if math.isinf(lattice.first):
            self._origin, self._direction = lattice.last, -1

        def log_pmf(steps: FloatArray) -> FloatArray:
            return lattice.log_pmf(self._origin + self._direction * steps)

        def interpolate(steps: FloatArray) -> FloatArray:
            fraction, whole = np.modf(steps)
            below, above = log_pmf(whole), log_pmf(whole + 1)
            return np.logaddexp(np.log1p(-fraction) + below, np.log(fraction) + above)

        head = log_pmf(np.arange(float(_N_HEAD_VALUES)))
        rest = (_N_HEAD_VALUES - 0.5, lattice.last - lattice.first + 0.5)
        table, log_rest = tabulate_density(DensityFunction(interpolate, is_log=True), rest)
        self.log_total = float(np.logaddexp(special.logsumexp(head), log_rest))
        self._ends = np.exp(head - self.log_total).cumsum()
        self._tail = TabulatedLaw("tail", table)
        self._tail_mass = math.exp(log_rest - self.log_total)
        steps = np.floor(self._tail.quantile(np.linspace(0.1, 0.9, 9)))
        if not (np.abs(log_pmf(steps + 1) - log_pmf(steps)) < _MAX_LOG_PMF_STEP).all():
            raise NotApplicableError("The tail is not smooth enough to stand for a density.")

    def ppf(self, u: FloatArray) -> FloatArray:
        u = u if self._direction > 0 else 1 - u
        steps = np.searchsorted(self._ends, u).astype(np.float64)
        far = steps == _N_HEAD_VALUES
        shares = np.clip(1 - (1 - u[far]) / self._tail_mass, 2**-53, 1 - 2**-53)
        steps[far] = np.floor(self._tail.quantile(shares) + 0.5)
        return self._origin + self._direction * steps
