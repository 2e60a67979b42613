"""Bond prices under any one-factor short rate, from the term-structure equation.

With the risk-neutral drift, the price P(t, r) of a zero-coupon bond solves::

    dP/dt + L P = 0,    L P = drift dP/dr + diffusion**2 / 2 d2P/dr2 - r P,    P = 1 at maturity

Source: Vasicek (1977), "An equilibrium characterization of the term structure".
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_banded

from mcstat._engine.program import Program
from mcstat._typing import FloatArray, Rows
from mcstat.models._core.coefficient import Coefficient
from mcstat.models._core.time_grid import locate, merge_times, subdivide

_N_RATES = 401  # in the finite-difference grid
_N_RANGE_PATHS = 256  # simulated to find the range of rates that the grid must cover
_MAX_TIME_STEP = 1 / 64  # of the solver, in years
_MIN_GRID_MARGIN = 1e-3  # how far the grid extends past those paths, even if they never move


@dataclass(frozen=True)
class BondTable:
    """The logs of bond prices, of shape (n_maturities, n_rates)."""

    rates: FloatArray
    log_prices: FloatArray

    def emit(self, program: Program, rate: Rows) -> Rows:
        """The prices (n_maturities,) at the row `rate`, by linear interpolation of their logs."""
        nodes, logs = self.rates, self.log_prices
        inside = np.array([program.interpolate(rate, nodes, values) for values in logs])
        # The log price is nearly linear in the rate, also beyond the ends of the table.
        slopes = np.diff(logs) / np.diff(nodes)
        below = program.clip(program.affine(rate, 1, -nodes[0]), -np.inf, 0)
        above = program.clip(program.affine(rate, 1, -nodes[-1]), 0, np.inf)
        beyond = program.weighted_sum((slopes[:, 0], below), (slopes[:, -1], above))
        return program.apply("exp", program.add(inside, beyond))


@dataclass(frozen=True)
class BondEquation:
    """The term-structure equation of a short rate. `drift` is the risk-neutral drift."""

    r0: float
    drift: Callable[[float, FloatArray], FloatArray]
    diffusion: Coefficient

    @np.errstate(all="ignore")
    def solve(self, time: float, maturities: FloatArray, range_nodes: FloatArray) -> BondTable:
        """The bond prices at `time`, by the Crank-Nicolson method, backwards from `maturities`.

        With L at the middle of a step of length h, the step is::

            P(t) = (1 - h L / 2)**-1 (1 + h L / 2) P(t + h)
                 = 2 (1 - h L / 2)**-1 P(t + h) - P(t + h)

        `range_nodes` run from today to the last maturity, and serve only to place the grid.
        """
        rates = self._grid(range_nodes)
        nodes = subdivide(merge_times([time, maturities]), _MAX_TIME_STEP)
        ends = locate(maturities, nodes)
        prices = np.ones((len(rates), len(maturities)))
        for k in range(len(nodes) - 1, 0, -1):
            length = nodes[k] - nodes[k - 1]
            bands = -length / 2 * self._operator(float(nodes[k] - length / 2), rates)
            bands[1] += 1
            unmatured = prices[:, ends >= k]
            prices[:, ends >= k] = 2 * solve_banded((1, 1), bands, unmatured) - unmatured
        return BondTable(rates, np.log(np.maximum(prices.T, 1e-300)))

    def _operator(self, t: float, rates: FloatArray) -> FloatArray:
        """L by central differences on uneven `rates`, as the bands (3, n_rates) of a matrix.

        At the two ends, the second derivative is taken as 0 and the first is one-sided.
        """
        drift = np.asarray(self.drift(t, rates))
        variance = self.diffusion(t, rates)[1:-1] ** 2
        gaps = np.diff(rates)
        below, above = gaps[:-1], gaps[1:]
        up = np.append(
            drift[0] / gaps[0], (variance + drift[1:-1] * below) / above / (below + above)
        )
        down = np.append(
            (variance - drift[1:-1] * above) / below / (below + above), -drift[-1] / gaps[-1]
        )
        bands = np.zeros((3, len(rates)))
        bands[0, 1:], bands[2, :-1] = up, down
        bands[1] = -rates - np.append(up, 0) - np.append(0, down)
        return bands

    def _grid(self, nodes: FloatArray) -> FloatArray:
        """The rates of the grid: ``r0 + scale sinh(x)`` for evenly spaced x, so densest near `r0`.

        Our own heuristic: the coefficients are arbitrary, so a few Euler paths on `nodes` find the
        range of the rate, and the grid extends twice as far from `r0` as they do.
        """
        # These paths only place the grid, so their seed is fixed.
        generator = np.random.default_rng(0)
        rates = np.full(_N_RANGE_PATHS, self.r0)
        least = greatest = self.r0
        for t, dt in zip(nodes.tolist(), np.diff(nodes).tolist(), strict=False):
            shocks = self.diffusion(t, rates) * generator.normal(0, math.sqrt(dt), _N_RANGE_PATHS)
            rates = rates + np.multiply(self.drift(t, rates), dt) + shocks
            least, greatest = min(least, rates.min()), max(greatest, rates.max())
        low = least - max(self.r0 - least, _MIN_GRID_MARGIN)
        high = greatest + max(greatest - self.r0, _MIN_GRID_MARGIN)
        if least > 0 and not self.diffusion.raw(0.0, np.zeros(1)).any():
            # The diffusion vanishes at zero, and the coefficients may be undefined below it.
            low = max(low, least / 16)
        scale = min(self.r0 - low, high - self.r0) / 4 + _MIN_GRID_MARGIN
        ends = np.arcsinh(np.array([low - self.r0, high - self.r0]) / scale)
        return self.r0 + scale * np.sinh(np.linspace(ends[0], ends[1], _N_RATES))
