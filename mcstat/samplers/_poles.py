"""Integrable singularities (poles) of a density.

Quadrature cannot measure the mass beside a pole: Beta(2, 0.1) has 3% of its mass between 1 and the
float below it. Our own heuristic: at a distance d from the pole, take the density to be
``f(d) = A * d**(power - 1)``, fitted a little further out. The mass within d is then
``f(d) * d / power``.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mcstat._errors import NotApplicableError
from mcstat._typing import FloatArray
from mcstat.samplers._density import DensityFunction

MIN_POLE_DISTANCE = 2.0**-1000  # The fit goes no nearer, which keeps clear of subnormal numbers.
# A formula may round or overflow to infinity this near its pole, in units of max(|centre|, 1).
_MAX_OVERFLOW_DISTANCE = 1e-12
_DISTANCE_RATIO = 4.0  # of each distance at which the density is evaluated to the one before
_N_FIT_DISTANCES = 17  # the most distances that a fit uses
_MIN_POLE_ORDER = 0.01  # A density that grows more slowly than d**-0.01 has no pole.
_MIN_INTEGRABLE_POWER = 1e-6  # A power no larger is taken as 0, for which the integral diverges.


@dataclass(frozen=True)
class PoleSide:
    """The density fitted on one side of the pole at `centre`, out to the point `far`.

    `near` is the closest point at which the density is finite. The mass between `centre` and `near`
    becomes an atom at `near`.
    """

    centre: float
    near: float
    far: float
    power: float
    log_mass: float  # of the mass from centre to far
    log_error: float  # of the estimated error in that mass

    @property
    def ends(self) -> tuple[float, float]:
        return min(self.near, self.far), max(self.near, self.far)

    @property
    def pieces(self) -> list[list[float]]:
        """The ends of two pieces of the table: one for the atom at `near`, and one for the rest."""
        beside = math.nextafter(self.near, self.far)
        return [sorted((self.near, beside)), sorted((beside, self.far))]

    def shares(self, x: FloatArray) -> FloatArray:
        """The distribution function of this side's mass between `ends`, up to an added constant."""
        width = self.far - self.centre
        shares = np.where(x == self.near, 0, ((x - self.centre) / width) ** self.power)
        return math.copysign(1, width) * shares


@dataclass(frozen=True)
class Pole:
    """An interval that quadrature must leave out, and the power laws that hold its mass."""

    low: float
    high: float
    sides: list[PoleSide]


def find_poles(
    density: DensityFunction, support: tuple[float, float], candidates: Iterable[float]
) -> list[Pole]:
    """The poles among `candidates`."""
    poles: list[Pole] = []
    for centre in candidates:
        if any(pole.low <= centre <= pole.high for pole in poles):
            continue
        left, right = (_fit_side(density, centre, end) for end in support)
        if left or right:
            gap = max(math.ulp(centre), MIN_POLE_DISTANCE)
            low, high = left.far if left else centre - gap, right.far if right else centre + gap
            poles.append(Pole(low, high, [side for side in (left, right) if side]))
    return poles


def _fit_side(density: DensityFunction, centre: float, end: float) -> PoleSide | None:
    """The power law on the side of `centre` that faces `end`, or None if there is no pole.

    The density f is evaluated at geometrically growing distances d[i], from the nearest at which it
    is finite. Each neighbouring pair gives a power, and so a mass and an estimate of its error::

        p[i] = 1 + log(f[i + 1] / f[i]) / log(d[i + 1] / d[i])
        mass[i] = f[i] d[i] / p[i]
        error[i] = mass[i] (|p[i] - p[i - 1]| + |p[i + 1] - p[i]| + d[0] / d[i]) / p[i]

    The fit is the one with the least error.
    """
    first, overflow_distance = (
        max(math.ulp(centre), MIN_POLE_DISTANCE),
        _MAX_OVERFLOW_DISTANCE * max(abs(centre), 1),
    )
    n_may_overflow = int(math.log(overflow_distance / first, _DISTANCE_RATIO))
    with np.errstate(over="ignore"):
        distances = first * _DISTANCE_RATIO ** np.arange(n_may_overflow + _N_FIT_DISTANCES)
    x = centre + np.copysign(distances[distances < abs(end - centre) / 2], end - centre)
    if not len(x):
        return None
    logs = density.logs(x)
    start = np.flatnonzero(~(logs[:n_may_overflow] < np.inf)).max(initial=-1) + 1
    x, logs = x[start:][:_N_FIT_DISTANCES], logs[start:][:_N_FIT_DISTANCES]
    usable = np.logical_and.accumulate(np.isfinite(logs))
    x, logs = x[usable], logs[usable]
    log_distances = np.log(np.abs(x - centre))
    powers = 1 + np.diff(logs) / np.diff(log_distances)
    if len(powers) < 5 or powers[1:3].max() > 1 - _MIN_POLE_ORDER:
        return None
    # Rounding spoils the fit near the pole, and the density's other factors spoil it far away.
    # Both make the power change from one distance to the next.
    changes = np.abs(np.diff(powers))
    at = np.flatnonzero(powers[1:-1] > _MIN_INTEGRABLE_POWER) + 1
    if not at.size or np.median(powers[1:6]) <= _MIN_INTEGRABLE_POWER:
        raise NotApplicableError(
            f"{density.name} must have a finite integral, but the density grows as fast as "
            f"1 / distance near {centre:g}. Give a support that leaves this point out."
        )
    log_masses = logs[at] + log_distances[at] - np.log(powers[at])
    relative_errors = (
        changes[at - 1] + changes[at] + _DISTANCE_RATIO ** -at.astype(float)
    ) / powers[at]
    log_errors = log_masses + np.log(relative_errors)
    best = log_errors.argmin()
    return PoleSide(centre, x[0], x[at[best]], powers[at[best]], log_masses[best], log_errors[best])
