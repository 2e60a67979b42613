"""A short rate with the user's own coefficients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from mcstat._compiler.function import UserFunction
from mcstat._engine.program import Program
from mcstat._typing import FloatArray, Rows
from mcstat._validation import check_float, warn_if_percentage
from mcstat.models._core.affine_rate import emit_interest, emit_rate_path
from mcstat.models._core.base import Model
from mcstat.models._core.bond_pde import BondEquation, BondTable
from mcstat.models._core.coefficient import (
    Coefficient,
    CoefficientLike,
    probe_block,
)
from mcstat.models._core.dynamics import ONE_BROWNIAN_MOTION, Dynamics, Noise
from mcstat.models._core.path_rows import PathRows, State
from mcstat.models._core.roles import Role
from mcstat.models._core.step_rule import DEFAULT_MAX_STEP, StepRule
from mcstat.models._core.term_structure import TermStructure
from mcstat.models._core.time_grid import merge_times, subdivide
from mcstat.models._sde import SdeDynamics


class ShortRate(Model):
    """A one-factor short rate, ``dr = u(t, r) dt + w(t, r) dW`` under the real-world measure.

    Prices use the risk-adjusted drift ``u - λ w``, where λ is the market price of risk. The
    `values` of its paths are the rate. They and the `discount` have shape (n_paths, n_times).

    Parameters
    ----------
    r0 : float
        Today's rate.
    drift, diffusion : callable
        u and w, called as ``drift(t, r)`` with a float `t` and a block of rates of shape (n,). Each
        returns that shape, or a constant.
    market_price_of_risk : float or callable, default=0
        λ, as a number or a function like the others.
    max_step : float, default=1/64
        The longest step in years. Unless it is above its default, at least 16 steps lead to each
        maturity, however near.

    Notes
    -----
    The rate takes Euler steps, and the discount factor D integrates it by the trapezoid rule. With
    a step of length h and a standard normal Z, and without λ under the real-world measure::

        r' = r + (u - λ w) h + w sqrt(h) Z
        D' = D exp(-(r + r') h / 2)

    Caps and bond options need the price P(t, r) of a zero-coupon bond at future rates. It comes
    from the term-structure equation, which the Crank-Nicolson method solves on 401 rates::

        dP/dt + (u - λ w) dP/dr + w**2 / 2 d2P/dr2 = r P,    P = 1 at maturity

    References
    ----------
    Vasicek (1977), "An equilibrium characterization of the term structure", Journal of Financial
    Economics 5(2).

    Examples
    --------
    >>> from mcstat.models import ShortRate
    >>> model = ShortRate(0.03, lambda t, r: 0.5 * (0.05 - r), lambda t, r: 0.01)
    >>> print(model.simulate([5], n_paths=1000, random_state=0).discount.mean().round(2))
    0.81
    """

    _roles: ClassVar = {
        "r0": Role.SHORT_RATE,
        "drift": Role.SETTING,
        "diffusion": Role.SETTING,
        "market_price_of_risk": Role.COEFFICIENT,  # It enters the risk-neutral drift.
        "max_step": Role.SETTING,
    }

    def __init__(
        self,
        r0: float,
        drift: CoefficientLike,
        diffusion: CoefficientLike,
        *,
        market_price_of_risk: float | CoefficientLike = 0,
        max_step: float | None = DEFAULT_MAX_STEP,
    ) -> None:
        self.r0 = r0
        self.drift = drift
        self.diffusion = diffusion
        self.market_price_of_risk = market_price_of_risk
        self.max_step = max_step

    def _dynamics(self, measure: str = "risk-neutral") -> Dynamics:
        """Check the parameters, and call each function once at `r0` to check its result."""
        r0 = check_float("r0", self.r0)
        warn_if_percentage("r0", r0, threshold=1)
        drift = Coefficient.checked("drift", self.drift)
        diffusion = Coefficient.checked("diffusion", self.diffusion)
        premium: float | Coefficient
        if callable(self.market_price_of_risk):
            premium = Coefficient.checked("market_price_of_risk", self.market_price_of_risk)
        else:
            premium = check_float("market_price_of_risk", self.market_price_of_risk)
        equation = BondEquation(r0, _RiskAdjustedDrift(drift, diffusion, premium), diffusion)
        coefficients = [
            each for each in (drift, diffusion, premium) if isinstance(each, Coefficient)
        ]
        for coefficient in coefficients:
            coefficient.probe(probe_block(np.array(r0)))
        steps = StepRule.for_biased_scheme(self.max_step)
        users = [coefficient.function for coefficient in coefficients]
        if measure == "real-world":
            return ShortRateDynamics(drift, users[:2], equation, steps)
        return ShortRateDynamics(equation.drift, users, equation, steps)


@dataclass(frozen=True)
class _RiskAdjustedDrift:
    """The risk-neutral drift ``u - λ w``, where λ is `premium`."""

    drift: Coefficient
    diffusion: Coefficient
    premium: float | Coefficient

    def __call__(self, t: float, rates: FloatArray) -> FloatArray:
        if not self.premium:
            return self.drift(t, rates)
        premium = self.premium(t, rates) if callable(self.premium) else self.premium
        return self.drift(t, rates) - premium * self.diffusion(t, rates)


class ShortRateDynamics(SdeDynamics):
    """The Euler steps of `ShortRate`, with the `drift` of the chosen measure."""

    name = "ShortRate"
    traits = replace(SdeDynamics.traits, quantity="short rate")

    def __init__(
        self,
        drift: Callable[[float, FloatArray], FloatArray],
        users: Sequence[UserFunction],
        equation: BondEquation,
        steps: StepRule,
    ) -> None:
        bonds, r0 = _TabulatedBonds(equation, steps), np.array(equation.r0)
        super().__init__(r0, drift, equation.diffusion, users, ONE_BROWNIAN_MOTION, steps, bonds)

    def emit(self, program: Program, nodes: FloatArray, noise: Noise, state: State) -> PathRows:
        rates = self.emit_values(program, nodes, noise, state)
        return emit_rate_path(program, nodes, rates, emit_interest(program, nodes, rates))


class _TabulatedBonds(TermStructure):
    """Bond prices from a numerical solution of the term-structure equation."""

    def __init__(self, equation: BondEquation, steps: StepRule) -> None:
        self.equation = equation
        # Cached, since each run builds its program again, and solving is by far the slowest part.
        self._tables: dict[tuple[float, bytes], BondTable] = {}
        # For the paths that find the range of rates to tabulate. Longer steps may be unstable.
        self._range_step = min(steps.max_step or DEFAULT_MAX_STEP, DEFAULT_MAX_STEP)

    def emit_bonds(
        self, program: Program, state: State, time: float, maturities: FloatArray
    ) -> Rows:
        maturities = np.maximum(maturities, float(time))
        key = (float(time), maturities.tobytes())
        if key not in self._tables:
            range_nodes = subdivide(merge_times([0, time, maturities]), self._range_step)
            self._tables[key] = self.equation.solve(time, maturities, range_nodes)
        return self._tables[key].emit(program, np.asarray(state.values[0]))
