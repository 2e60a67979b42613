"""Builds a `QuantileTable` from a density, which need not be normalised.

The search for the mass works on the log density, so a constant factor cannot overflow or underflow.
"""

import math

import numpy as np

from mcstat._errors import NotApplicableError
from mcstat._typing import FloatArray
from mcstat.samplers._density import (
    MAX_UNCERTAIN_MASS,
    SUPPORT_HINT,
    UNREACHABLE_MASS_RATIO,
    DensityFunction,
)
from mcstat.samplers._poles import MIN_POLE_DISTANCE, Pole, find_poles
from mcstat.samplers._quantile_table import QuantileTable, chebyshev_nodes
from mcstat.samplers._tabulate import grid_of_magnitudes

# A piece at an infinite end, or beside a NaN, may hold at most this multiple of the largest mass.
_NEGLIGIBLE_MASS_RATIO = 1e-12
_LOG_SMALLEST_FLOAT = math.log(math.ulp(0))  # bounds the error of a density that underflows
_UNDERFLOW_HINT = "If it underflows, give its logarithm as logpdf."

# The exponents for `grid_of_magnitudes`, in a quick search and in a full one.
_QUICK_GRID_EXPONENTS = np.arange(-4.0, 50)
_FULL_GRID_EXPONENTS = np.append(np.arange(-1000.0, 1001), np.arange(-12, 36, 1 / 16))

# The five-point Gauss-Lobatto rule on [0, 1]. It includes both ends, so it sees a jump beside one.
_LOBATTO_NODES = (1 + np.array([-1, -math.sqrt(3 / 7), 0, math.sqrt(3 / 7), 1])) / 2
_LOBATTO_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180

_MAX_RESOLVED_LOG_DROP = 1e-3  # A peak is refined if the log density falls more to a neighbour.
_MAX_PEAKS_PER_PASS = 64  # Those with the most mass come first.
_MAX_PEAK_PASSES = 3  # The points added about one peak may reveal another.
_MIN_FLOATS_PER_PEAK_PIECE = 256  # the least width of a piece beside a peak, in float spacings
# The grid search for a maximum. Each step narrows it 16-fold, and 15 reach neighbouring floats.
_PEAK_SEARCH_NODES, _N_PEAK_SEARCH_STEPS = np.linspace(0, 1, 33), 15


def tabulate_density(
    density: DensityFunction, support: tuple[float, float], *, quick: bool = False
) -> tuple[QuantileTable, float]:
    """Numerical inversion from a density. Return the table, and the log integral over `support`.

    The mass between neighbouring points of a piece is found by five-point Gauss-Lobatto quadrature,
    or beside a pole from its `PoleSide`. The first pieces come from `_MassSearch`.

    A `quick` search has a coarse grid and does not refine peaks. It may miss mass, so the caller
    must know the integral and check it.

    Source: see `QuantileTable`. The search for the mass and the treatment of poles are our own.
    """
    search = _MassSearch(density, support, _QUICK_GRID_EXPONENTS if quick else _FULL_GRID_EXPONENTS)
    for _ in range(0 if quick else _MAX_PEAK_PASSES):
        if not search.refine_peaks():
            break
    anchors = [x for x in (*support, 0.0) if math.isfinite(x) and support[0] <= x <= support[1]]
    poles = find_poles(density, support, [*anchors, *search.peaks])
    sides = [side for pole in poles for side in pole.sides]
    lefts, rights, log_scale = search.pieces_with_mass(poles)

    def masses(points: FloatArray) -> FloatArray:
        out, regular = np.zeros(points.shape), np.ones(len(points), dtype=bool)
        for side in sides:
            rows = (points[:, 0] >= side.ends[0]) & (points[:, -1] <= side.ends[1])
            shares = side.shares(points[rows])
            out[rows] = math.exp(side.log_mass - log_scale) * (shares - shares[:, :1])
            regular &= ~rows
        if regular.any():
            logs = density.logs(search.nodes(points[regular]), strict=True) - log_scale
            with np.errstate(all="ignore"):
                terms = np.exp(logs + np.log(np.diff(points[regular]))[..., None])
            out[regular, 1:] = (terms @ _LOBATTO_WEIGHTS).cumsum(axis=1)
        return out

    table = QuantileTable(density.name, masses, lefts, rights)
    log_mass = log_scale + math.log(table.mass)
    _check_resolved(density, table, poles, log_mass)
    return table, log_mass


class _MassSearch:
    """Finds where a density has its mass, from its log at the quadrature nodes of a grid.

    Our own heuristic, since the location, the scale and the number of modes are unknown: start from
    `grid_of_magnitudes`, and refine about each peak that the nodes do not resolve. A peak that
    affects no node is missed.
    """

    def __init__(
        self, density: DensityFunction, support: tuple[float, float], exponents: FloatArray
    ) -> None:
        self._density, self._support = density, support
        low, high = support
        # The density is evaluated strictly inside the support, since an end may be a pole.
        self._inside = (
            max(np.nextafter(low, high), low + MIN_POLE_DISTANCE / 2**10),
            min(np.nextafter(high, low), high - MIN_POLE_DISTANCE / 2**10),
        )
        self._grid = grid_of_magnitudes(support, exponents)
        self._x = np.unique(self.nodes(chebyshev_nodes(self._grid[:-1], self._grid[1:]))[..., :-1])
        self._logs = density.logs(self._x)
        self.peaks: list[float] = []

    def nodes(self, points: FloatArray) -> FloatArray:
        """The Lobatto nodes between neighbouring `points`: shape (m, k) gives (m, k - 1, 5)."""
        x = points[:, :-1, None] + np.diff(points)[..., None] * _LOBATTO_NODES
        return x.clip(*self._inside)

    def _add(self, x: FloatArray) -> None:
        x = np.unique(x)
        at = self._x.searchsorted(x)
        new = self._x.take(at, mode="clip") != x
        if new.any():
            self._logs = np.insert(self._logs, at[new], self._density.logs(x[new]))
            self._x = np.insert(self._x, at[new], x[new])

    def refine_peaks(self) -> bool:
        """Refine the grid about its unresolved peaks. Return whether there were any."""
        logs = np.fmax(self._logs, -np.inf)
        before, here, after = logs[:-2], logs[1:-1], logs[2:]
        at = np.flatnonzero(
            (here > before)
            & (here >= after)
            & (here > np.minimum(before, after) + _MAX_RESOLVED_LOG_DROP)
        )
        lows, highs = self._x[at], self._x[at + 2]
        known = np.sort([0.0, *self.peaks])
        new = known.searchsorted(lows) == known.searchsorted(highs, "right")
        heaviest = np.argsort(-(here[at] + np.log(highs - lows))[new])[:_MAX_PEAKS_PER_PASS]
        lows, highs = lows[new][heaviest], highs[new][heaviest]
        if not len(lows):
            return False
        peaks = self._maximise(lows, highs)
        self.peaks += peaks.tolist()
        # Pieces that double in width away from the peak resolve it, whatever its own width is.
        offsets = (highs - lows)[:, None] * 2.0 ** np.arange(-40, 6)
        offsets = np.maximum(
            offsets, _MIN_FLOATS_PER_PEAK_PIECE * np.spacing(np.abs(peaks))[:, None]
        )
        offsets = np.hstack([-offsets[:, ::-1], np.zeros((len(peaks), 1)), offsets])
        edges = (peaks[:, None] + offsets).clip(self._grid[0], self._grid[-1])
        self._grid = np.union1d(self._grid, edges)
        x = chebyshev_nodes(edges[:, :-1].ravel(), edges[:, 1:].ravel())
        self._add(x.clip(*self._inside))
        return True

    def _maximise(self, lows: FloatArray, highs: FloatArray) -> FloatArray:
        """The maximiser of the density in each interval, by a repeatedly narrowed grid search."""
        rows, best = np.arange(len(lows)), (lows + highs) / 2
        for _ in range(_N_PEAK_SEARCH_STEPS):
            x = lows[:, None] + (highs - lows)[:, None] * _PEAK_SEARCH_NODES
            top = np.fmax(self._density.logs(x), -np.inf).argmax(axis=1)
            best = x[rows, top]
            lows, highs = (
                x[rows, (top + step).clip(0, len(_PEAK_SEARCH_NODES) - 1)] for step in (-1, 1)
            )
        return best

    def pieces_with_mass(self, poles: list[Pole]) -> tuple[FloatArray, FloatArray, float]:
        """The left and right ends of the pieces to tabulate, and the log of the largest one's mass.

        A piece's mass is estimated as its width times the highest density seen on it. It is an
        error if the density is zero everywhere, is invalid beside its mass or is not integrable.
        """
        name, support = self._density.name, self._support
        sides = [side for pole in poles for side in pole.sides]
        lefts, rights, log_maxima = self._regular_pieces(poles)
        invalid = ~(log_maxima < np.inf)
        log_widths = np.log(rights - lefts)
        bounds = np.where(invalid, -np.inf, log_maxima + log_widths)  # on the log of each mass
        log_scale = max([bounds.max(initial=-np.inf), *(side.log_mass for side in sides)])
        if log_scale == -np.inf:
            self._density.logs(self._x, strict=True)
            zero, hint = ("-inf", "") if self._density.is_log else ("zero", _UNDERFLOW_HINT)
            raise NotApplicableError(
                f"{name} is {zero} at every point tried in {support}. If it has a narrow peak, "
                f"give a support that fits it closely. {hint}".rstrip()
            )
        masses = np.exp(bounds - log_scale)
        # A NaN is harmless only if the mass on both sides of it is negligible.
        suspect = invalid & (np.convolve(masses > _NEGLIGIBLE_MASS_RATIO, [1, 1, 1])[1:-1] > 0)
        if suspect.any():
            first = suspect.argmax()
            inside = (self._x >= lefts[first]) & (self._x <= rights[first])
            self._density.logs(self._x[inside], strict=True)
        if suspect.any() or (masses[[0, -1]][np.isinf(support)] > _NEGLIGIBLE_MASS_RATIO).any():
            raise NotApplicableError(
                f"{name} must have a finite integral over {support}. {SUPPORT_HINT}"
            )
        self._check_precision(log_maxima, log_widths, masses, log_scale)
        used = masses > UNREACHABLE_MASS_RATIO
        ends = np.array([side.pieces for side in sides]).reshape(-1, 2)
        return np.append(lefts[used], ends[:, 0]), np.append(rights[used], ends[:, 1]), log_scale

    def _regular_pieces(self, poles: list[Pole]) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The ends of the pieces outside the poles, and the highest log density seen on each."""
        cuts = np.clip([end for pole in poles for end in (pole.low, pole.high)], *self._support)
        grid = np.union1d(self._grid, cuts)
        edges = grid.clip(*self._inside)
        self._add(np.append(cuts.clip(*self._inside), edges[-1]))
        at = self._x.searchsorted(edges)
        log_maxima = np.maximum(np.maximum.reduceat(self._logs, at)[:-1], self._logs[at[1:]])
        regular = np.ones(len(log_maxima), dtype=bool)
        for pole in poles:
            regular &= (grid[1:] <= pole.low) | (grid[:-1] >= pole.high)
        return grid[:-1][regular], grid[1:][regular], log_maxima[regular]

    def _check_precision(
        self, log_maxima: FloatArray, log_widths: FloatArray, masses: FloatArray, log_scale: float
    ) -> None:
        """Refuse a logpdf so large, or a pdf so small, that rounding makes the mass uncertain."""
        if self._density.is_log:
            if math.ulp(log_scale) > MAX_UNCERTAIN_MASS:
                raise NotApplicableError(
                    f"logpdf is about {log_scale:.3g} at its peak, so rounding hides its shape. "
                    "Leave the constant term out of the formula."
                )
            return
        # Each positive value may be in error by the smallest float.
        log_error = np.logaddexp.reduce(log_widths[np.isfinite(log_maxima)]) + _LOG_SMALLEST_FLOAT
        if log_error - log_scale > math.log(MAX_UNCERTAIN_MASS / 100 * masses.sum().clip(1)):
            raise NotApplicableError(
                "pdf is so small that its values have too few digits: the largest is "
                f"{math.exp(log_maxima[np.isfinite(log_maxima)].max()):.3g}. Give its logarithm "
                "as logpdf."
            )


def _check_resolved(
    density: DensityFunction, table: QuantileTable, poles: list[Pole], log_mass: float
) -> None:
    """Refuse a table if too much of its mass is uncertain.

    That is the mass of the pieces at most two floats wide, which quadrature cannot resolve, plus
    the estimated errors of the fits at the poles.
    """
    lefts, rights = table.edges.T
    unresolved = rights - lefts <= 2 * np.spacing(np.abs(rights))
    for pole in poles:
        unresolved &= (rights <= pole.low) | (lefts >= pole.high)
    sides = [side for pole in poles for side in pole.sides]
    places = np.append(rights[unresolved], [side.centre for side in sides])
    errors = np.exp([side.log_error - log_mass for side in sides])
    uncertain_masses = np.append(table.probabilities[unresolved], errors)
    if uncertain_masses.sum() > MAX_UNCERTAIN_MASS:
        raise NotApplicableError(
            f"{density.name} has a pole or a peak at "
            f"{round(places[uncertain_masses.argmax()], 12):g} that is too sharp to integrate. "
            "Move it to 0, where floats lie closer, or give cdf instead."
        )
