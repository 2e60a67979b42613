"""Finds where a distribution function or a density has its mass, and tabulates the quantiles."""

import math
from typing import NoReturn

import numpy as np

from mcstat._typing import FloatArray
from mcstat._validation import as_real_array
from mcstat.samplers._blocks import call_on_block
from mcstat.samplers._quantile_law import ArrayFunction
from mcstat.samplers._quantile_table import QuantileTable, spread_nodes

LEAST_MASS = 1e-6  # Differences of a distribution function below this have lost too many digits.
_ROUNDING = 1e-7
_NEGLIGIBLE = 1e-12
_FAR = 1e30
_HINT = "If the formula holds on an interval only, give it as support=(low, high)."

_OCTAVES = np.arange(-1074.0, 1001)
_FEW_OCTAVES = np.arange(-4.0, 50)
_FINE_OCTAVES = np.append(_OCTAVES[74:], np.arange(-12, 36, 1 / 16))

# Lobatto's rule looks at both ends, so a jump in the density cannot hide beside one.
_LOBATTO_NODES = (1 + np.array([-1, -math.sqrt(3 / 7), 0, math.sqrt(3 / 7), 1])) / 2
_LOBATTO_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180


def _call(name: str, function: ArrayFunction, x: FloatArray) -> FloatArray:
    """Evaluate anywhere: a formula may overflow far beyond its mass, and no harm is done."""
    with np.errstate(all="ignore"):
        values = as_real_array(name, np.array(call_on_block(name, function, x.flatten())))
    if values.shape != (x.size,):
        raise ValueError(
            f"{name} must return one number for each point, so shape ({x.size},), but returned "
            f"shape {values.shape}."
        )
    return values.reshape(x.shape)


def _grid(support: tuple[float, float], octaves: FloatArray) -> FloatArray:
    """Points of every magnitude, about zero and about each finite end."""
    low, high = support
    offsets = np.concatenate([-(2**octaves), [0], 2**octaves])
    points = [anchor + offsets for anchor in {0.0, low, high} if math.isfinite(anchor)]
    if math.isfinite(high - low):
        points.append(np.linspace(low, high, 129))
    grid = np.unique(np.concatenate(points))
    return grid[(grid >= low) & (grid <= high)]


def _refuse(name: str, need: str, x: FloatArray, values: FloatArray, bad: np.ndarray) -> NoReturn:
    # The fault nearest to zero is the easiest to recognise.
    i = np.where(bad, np.abs(np.abs(x) - 1), np.inf).argmin()
    raise ValueError(f"{name} must be {need}, but {name}({x.flat[i]}) = {values.flat[i]}. {_HINT}")


def tabulate_cdf(cdf: ArrayFunction, support: tuple[float, float]) -> QuantileTable:
    """The generalised inverse of `cdf`, given that the sample is in `support`."""
    low, high = support
    x = _grid(support, _OCTAVES)
    x, values = _drop_overflow(x, _call("cdf", cdf, x))
    if math.isfinite(low):
        before = np.nextafter([low], -np.inf)
        value_before = _call("cdf", cdf, before)
        if 0 <= value_before[0] < values[0] - _ROUNDING:  # an atom on the end
            x, values = np.append(before, x), np.append(value_before, values)
    if (bad := np.abs(values - 0.5) > 0.5 + _ROUNDING).any():
        _refuse("cdf", "between 0 and 1", x, values, bad)
    known = np.flatnonzero(~np.isnan(values))
    if not known.size:
        _refuse("cdf", "a number", x, values, np.isnan(values))
    _check_increasing(x[known][None], values[known][None])
    for end, index, limit, last in ((low, known[0], 0, 0), (high, known[-1], 1, len(x) - 1)):
        if (math.isinf(end) or index != last) and abs(values[index] - limit) > _ROUNDING:
            raise ValueError(
                f"cdf must tend to {limit}, but gets no nearer than cdf({x[index]:g}) = "
                f"{values[index]}. {_HINT}"
            )
    x, values = x[known], values[known]
    mass = values[-1] - values[0]
    if mass < LEAST_MASS:
        raise ValueError(
            f"cdf rises by only {mass:g} over support={support}, which leaves too few digits to "
            "invert. Give pdf instead."
        )
    first = np.flatnonzero(values <= values[0] + 1e-17 * mass)[-1]
    last = np.flatnonzero(values >= values[-1])[0]

    def masses(points: FloatArray) -> FloatArray:
        heights = _call("cdf", cdf, points)
        if (bad := ~np.isfinite(heights)).any():
            _refuse("cdf", "a number", points, heights, bad)
        _check_increasing(points, heights)
        return heights - heights[:, :1]

    return QuantileTable("cdf", masses, x[first:last], x[first + 1 : last + 1])


def _drop_overflow(x: FloatArray, values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Cut off the far points past those where a distribution function has reached its limits."""
    first = np.flatnonzero((x < -_FAR) & (np.abs(values) < 1e-16)).max(initial=0)
    last = np.flatnonzero((x > _FAR) & (np.abs(values - 1) < 1e-15)).min(initial=len(x))
    return x[first : last + 1], values[first : last + 1]


def _check_increasing(x: FloatArray, values: FloatArray) -> None:
    falls = np.maximum.accumulate(values, axis=1) - values
    row, j = np.unravel_index(falls.argmax(), falls.shape)
    if falls[row, j] > _ROUNDING:
        i = values[row, :j].argmax()
        raise ValueError(
            f"cdf must never decrease, but cdf({x[row, i]}) = {values[row, i]} and "
            f"cdf({x[row, j]}) = {values[row, j]}. {_HINT}"
        )


def tabulate_pdf(
    pdf: ArrayFunction, support: tuple[float, float], *, quick: bool = False
) -> QuantileTable:
    """The quantiles of the law on `support` whose density is proportional to `pdf`.

    A `quick` search may miss mass, so the caller must know the integral and check it.
    """
    low, high = support

    def integrate(points: FloatArray, *, strict: bool = True) -> FloatArray:
        widths = np.diff(points)
        x = points[:, :-1, None] + widths[..., None] * _LOBATTO_NODES
        x = x.clip(np.nextafter(low, high), np.nextafter(high, low))  # An end may be a pole.
        values = _call("pdf", pdf, x)
        if (bad := (values < 0) | (strict & ~np.isfinite(values))).any():
            _refuse("pdf", "finite and not negative", x, values, bad)
        with np.errstate(all="ignore"):
            return np.pad((widths * (values @ _LOBATTO_WEIGHTS)).cumsum(axis=1), [(0, 0), (1, 0)])

    grid = _grid(support, _FEW_OCTAVES if quick else _FINE_OCTAVES)
    nodes = spread_nodes(grid[:-1], grid[1:])
    masses = integrate(nodes, strict=False)[:, -1]
    broken = ~np.isfinite(masses)
    masses[broken] = 0
    largest = masses.max()
    # A NaN is harmless only where the density has died away on both sides.
    beside_mass = np.convolve(masses > _NEGLIGIBLE * largest, [1, 1, 1])[1:-1] > 0
    suspect = broken & beside_mass if largest > 0 else broken
    if suspect.any():
        integrate(nodes[suspect])
    if largest == 0:
        raise ValueError(
            f"pdf is zero at every point tried in {support}. If it has a narrow peak, give a "
            "support that fits it closely."
        )
    for end, mass in ((low, masses[0]), (high, masses[-1])):
        if suspect.any() or (math.isinf(end) and mass > _NEGLIGIBLE * largest):
            raise ValueError(f"pdf must have a finite integral over {support}. {_HINT}")
    used = masses > 1e-20 * largest
    table = QuantileTable("pdf", integrate, grid[:-1][used], grid[1:][used])
    lefts, rights = table.edges.T
    unresolved = (rights - lefts <= 2 * np.spacing(np.abs(rights))) | (lefts == 0) & (
        rights < 1e-300
    )
    if table.probabilities[unresolved].sum() > 1e-5:
        pole = rights[np.where(unresolved, table.probabilities, 0).argmax()]
        raise ValueError(
            f"pdf has a pole at {round(pole, 12):g} that is too sharp to integrate. If the "
            "integral is finite, give cdf instead."
        )
    return table
