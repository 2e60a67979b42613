"""Stochastic differential equations with the user's own coefficients."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from mcstat._compiler.calls import append_steps
from mcstat._compiler.function import UserFunction
from mcstat._engine.program import Program, PythonStage
from mcstat._labels import Labels, labels_of, square_in_order
from mcstat._linalg.checks import check_correlation, check_size
from mcstat._typing import FloatArray, Rows
from mcstat._validation import check_array, check_choice, warn_if_percentage
from mcstat.models._core.assets import align_assets
from mcstat.models._core.base import Model
from mcstat.models._core.capabilities import Crossing
from mcstat.models._core.coefficient import (
    PYTHON_STEP_COST,
    Coefficient,
    CoefficientLike,
    example_inputs,
    probe_block,
)
from mcstat.models._core.curves import Curve, Piecewise
from mcstat.models._core.dynamics import Drivers, Dynamics, ModelTraits, Noise
from mcstat.models._core.path_rows import PathRows, State
from mcstat.models._core.roles import Role
from mcstat.models._core.step_rule import DEFAULT_MAX_STEP, StepRule
from mcstat.models._core.steps import allocate_after
from mcstat.models._core.term_structure import DeterministicRates, TermStructure


class SDE(Model):
    """An Itô stochastic differential equation: ``dX = drift(t, X) dt + diffusion(t, X) dW``.

    The coefficients are written for a whole block of paths, with a float `t` and an
    array `x` of shape (n,), or (n, n_states) if `x0` is a vector. Either may return a constant.
    The paths have shape (n_paths, n_times), with a last axis of states if `x0` is a vector.

    Parameters
    ----------
    x0 : float or array-like of shape (n_states,)
        The state at time 0.
    drift : callable
        ``drift(t, x)`` returns the shape of `x`. Pricing takes it as the risk-neutral drift.
    diffusion : callable
        ``diffusion(t, x)`` returns the shape of `x`, which gives each state its own noise, or that
        shape and a last axis of noises.
    correlation : float or array-like of shape (n_noises, n_noises), optional
        One number for all pairs of noises, or a matrix. By default, independent. If each state has
        its own noise, a DataFrame is matched by label to a Series `x0`.
    rate : float or Piecewise, default=0
        The rate that discounts payoffs. It does not enter the drift.
    real_world_drift : callable, optional
        Replaces `drift` under the real-world measure. By default the two are the same.
    scheme : {"euler", "milstein"}, default="euler"
        Milstein's has strong order 1, against Euler's 1/2. It needs one noise, or one for each
        state with a diffusion that depends on that state alone.
    max_step : float, default=1/64
        The longest step in years. Unless it is above its default, at least 16 steps lead to each
        maturity, however near.

    Notes
    -----
    Let a and b be the drift and the diffusion at (t, X), h the length of the step, and Z standard
    normals with the given `correlation`. If b has an axis of noises, ``b Z`` sums over it. The
    Euler-Maruyama scheme is::

        X' = X + a h + b sqrt(h) Z

    Milstein's scheme adds ``b (db/dx) h (Z**2 - 1) / 2``. It is used here in Platen's
    derivative-free form, which calls `diffusion` a second time, at a supporting value Y::

        Y = X + b sqrt(h)
        X' = X + a h + b sqrt(h) Z + (diffusion(t, Y) - b) sqrt(h) (Z**2 - 1) / 2

    The reference below also adds ``a h`` to Y. The strong order is 1 either way.

    References
    ----------
    Kloeden and Platen (1992), Numerical Solution of Stochastic Differential Equations, Springer:
    the explicit order 1.0 strong scheme, as given in a secondary source.

    Examples
    --------
    >>> from mcstat.models import SDE
    >>> model = SDE(1, drift=lambda t, x: 0.2 - x / 2, diffusion=lambda t, x: 2 / 3)
    >>> paths = model.simulate([2], n_paths=4096, generator="sobol", random_state=0)
    >>> print(paths.values.mean().round(2))
    0.62
    """

    _roles: ClassVar = {
        "x0": Role.SPOT,
        "drift": Role.SETTING,
        "diffusion": Role.SETTING,
        "correlation": Role.DRIVER_CORRELATION,
        "rate": Role.RATE,
        "real_world_drift": Role.REAL_WORLD,
        "scheme": Role.SETTING,
        "max_step": Role.SETTING,
    }

    def __init__(
        self,
        x0: ArrayLike,
        drift: CoefficientLike,
        diffusion: CoefficientLike,
        *,
        correlation: ArrayLike | None = None,
        rate: float | Piecewise = 0,
        real_world_drift: CoefficientLike | None = None,
        scheme: str = "euler",
        max_step: float | None = DEFAULT_MAX_STEP,
    ) -> None:
        self.x0 = x0
        self.drift = drift
        self.diffusion = diffusion
        self.correlation = correlation
        self.rate = rate
        self.real_world_drift = real_world_drift
        self.scheme = scheme
        self.max_step = max_step

    def _dynamics(self, measure: str = "risk-neutral") -> Dynamics:
        """Check the parameters, and call the coefficients at `x0` to find the number of noises."""
        x0 = check_array("x0", self.x0)
        drift = Coefficient.checked("drift", self.drift)
        if self.real_world_drift is not None:
            real_world = Coefficient.checked("real_world_drift", self.real_world_drift)
            drift = real_world if measure == "real-world" else drift
        drift.probe(probe_block(x0))
        diffusion = _with_noise_axis(Coefficient.checked("diffusion", self.diffusion), x0)
        n_noises = math.prod(diffusion.noise_axis or x0.shape)
        check_size("diffusion" if diffusion.noise_axis else "x0", n_noises, "noises")
        milstein = check_choice("scheme", self.scheme, ["euler", "milstein"]) == "milstein"
        if milstein and n_noises > 1:
            _require_diagonal(diffusion, x0)
        if diffusion.noise_axis:
            # These noises need not be named after the states.
            labels = labels_of(self.x0)
            correlation = square_in_order("correlation", self.correlation, labels)
        else:
            labels, aligned = align_assets(x0=self.x0, correlation=self.correlation)
            correlation = aligned["correlation"]
        drivers = Drivers(check_correlation(correlation, n_noises, of="noises"), np.ones(n_noises))
        steps = StepRule.for_biased_scheme(self.max_step)
        rate = Curve.checked("rate", self.rate, None)
        warn_if_percentage("rate", rate.levels, threshold=1)
        return SdeDynamics(
            x0,
            drift,
            diffusion,
            [drift.function, diffusion.function],
            drivers,
            steps,
            DeterministicRates(rate),
            milstein=milstein,
            labels=labels,
        )


def _with_noise_axis(diffusion: Coefficient, x0: FloatArray) -> Coefficient:
    """Learn from one call whether the diffusion has an axis of noises."""
    block = probe_block(x0)
    with np.errstate(all="ignore"):
        shape = diffusion.raw(0.0, block).shape
    is_constant_matrix = len(shape) == block.ndim and shape[:-1] == x0.shape
    if len(shape) == block.ndim + 1 or (is_constant_matrix and shape != block.shape):
        diffusion = replace(diffusion, noise_axis=shape[-1:])
    if diffusion.probe(block).size == 0:
        raise ValueError(f"diffusion must have at least one noise, but returned shape {shape}.")
    return diffusion


def _require_diagonal(diffusion: Coefficient, x0: FloatArray) -> None:
    """Raise an error unless each state has its own noise and a diffusion in that state alone."""
    message = "scheme='milstein' needs diagonal noise, but {}. Use scheme='euler'."
    if diffusion.noise_axis:
        raise ValueError(
            message.format(f"diffusion has an axis of {diffusion.noise_axis[0]} noises")
        )
    # Bump one state at a time. Start a little off x0, where a state of 0 could hide a product.
    bumps = 1e-3 * np.where(x0 == 0, 1, np.abs(x0))
    block = x0 + bumps + np.vstack([np.zeros_like(x0), np.diag(bumps)])
    values = diffusion.probe(block)
    crossed = ~np.isclose(values[1:], values[0], rtol=1e-12, atol=0) & ~np.eye(len(x0), dtype=bool)
    if crossed.any():
        moved, affected = np.argwhere(crossed)[0]
        raise ValueError(message.format(f"the diffusion of state {affected} uses state {moved}"))


class SdeDynamics(Dynamics):
    """The Euler or Milstein steps of `SDE`. `users` are the functions behind the coefficients."""

    name = "SDE"
    traits = ModelTraits(
        quantity="state",
        exact=False,
        deterministic=False,
        positive=False,
        time_homogeneous=False,
        continuous=True,
        smooth=False,
        jump_intensity=0.0,
    )

    def __init__(
        self,
        x0: FloatArray,
        drift: Callable[[float, FloatArray], FloatArray],
        diffusion: Coefficient,
        users: Sequence[UserFunction],
        drivers: Drivers,
        steps: StepRule,
        term_structure: TermStructure,
        *,
        milstein: bool = False,
        labels: Labels | None = None,
    ) -> None:
        self.drift, self.diffusion, self.milstein = drift, diffusion, milstein
        self.users = users
        self.initial_values, self.is_vector, self.labels = x0.ravel(), x0.ndim == 1, labels
        self.drivers, self.steps, self.term_structure = drivers, steps, term_structure
        self.crossing = _SdeCrossing(self)

    def emit(self, program: Program, nodes: FloatArray, noise: Noise, state: State) -> PathRows:
        values = self.emit_values(program, nodes, noise, state)
        return PathRows(nodes, values, values[:, :0], self.discount(nodes), None, self.is_vector)

    def emit_values(self, program: Program, nodes: FloatArray, noise: Noise, state: State) -> Rows:
        """Add the steps, and return the rows (n_steps + 1, n_states) of the state at every node."""
        values = allocate_after(program, state.values, len(nodes) - 1)

        def stage_for(times: list[float], steps: slice) -> PythonStage:
            inputs = values[steps.start], noise.increments[steps]
            return PythonStage(functools.partial(self.simulate, times), inputs, values[1:][steps])

        cost = PYTHON_STEP_COST * values[1:].size
        append_steps(program, nodes, stage_for, self.users, self.examples, cost=cost)
        return values

    def examples(self, times: list[float]) -> list[FloatArray]:
        """Real arguments for `simulate`."""
        return example_inputs(self.initial_values, len(times) - 1, self.n_noises)[:2]

    def simulate(self, nodes: list[float], start: FloatArray, normals: FloatArray) -> FloatArray:
        """From (n_states, n) and (n_steps, n_noises, n), the states (n_steps, n_states, n)."""
        out = np.empty_like(start, shape=(len(normals), *start.shape))
        x, blocks = _as_blocks(start, self.is_vector), _as_blocks(out, self.is_vector)
        draws = _as_blocks(normals, self.is_vector or self.n_noises > 1)
        with np.errstate(all="ignore"):  # A coefficient that is not finite gives a clearer error.
            for k, ((t, end), z) in enumerate(zip(itertools.pairwise(nodes), draws, strict=True)):
                blocks[k] = x = self._step(t, end - t, x, z)
        return out

    def _step(self, t: float, dt: float, x: FloatArray, z: FloatArray) -> FloatArray:
        """One step, as `SDE` sets out. `z` is (n, n_noises), or (n,) for one state and noise."""
        root = math.sqrt(dt)
        expected = x + self.drift(t, x) * dt
        if self.diffusion.noise_axis and self.n_noises > 1:
            return expected + root * np.einsum("n...j,nj->n...", self.diffusion(t, x), z)
        shocks = root * self._loadings(t, x)
        if not self.milstein:
            return expected + shocks * z
        # Platen's form: a finite difference of the diffusion replaces its derivative.
        change = root * self._loadings(t, x + shocks) - shocks
        return expected + shocks * z + change * (z * z - 1) / 2

    def _loadings(self, t: float, x: FloatArray) -> FloatArray:
        """The diffusion in the shape of `x`, where each state has one noise."""
        return self.diffusion(t, x)[..., 0] if self.diffusion.noise_axis else self.diffusion(t, x)


class _SdeCrossing(Crossing):
    """With its diffusion b frozen, an Euler step of length h has the variance ``b**2 h``.

    If b has an axis of noises with correlation C, a state with the row b has ``b C b.T h``.
    """

    log_scale = exact = False

    def __init__(self, dynamics: SdeDynamics) -> None:
        self.diffusion, self.correlation = dynamics.diffusion, dynamics.drivers.correlation
        self.start, self.is_vector = dynamics.initial_values, dynamics.is_vector

    def emit_variances(self, program: Program, path: PathRows) -> Rows:
        out = program.allocate(path.values[1:].shape)

        def stage_for(times: list[float], steps: slice) -> PythonStage:
            variances = functools.partial(self._step_variances, times)
            return PythonStage(variances, (path.values[steps],), out[steps])

        def examples_for(times: list[float]) -> list[FloatArray]:
            # Today's state will do, since the steps' own check has met this function on others.
            return [np.array([probe_block(self.start).T] * (len(times) - 1))]

        users, cost = [self.diffusion.function], PYTHON_STEP_COST * out.size / 2
        append_steps(program, path.times, stage_for, users, examples_for, cost=cost)
        return out

    def _step_variances(self, nodes: list[float], values: FloatArray) -> FloatArray:
        out = np.empty_like(values)
        states, blocks = _as_blocks(values, self.is_vector), _as_blocks(out, self.is_vector)
        for k, (t, end) in enumerate(itertools.pairwise(nodes)):
            with np.errstate(all="ignore"):
                loadings = self.diffusion(t, states[k])
            if self.diffusion.noise_axis:
                rates = np.einsum("n...i,ij,n...j->n...", loadings, self.correlation, loadings)
            else:
                rates = loadings * loadings
            blocks[k] = np.maximum(rates, 0) * (end - t)
        return out


def _as_blocks(rows: FloatArray, is_vector: bool) -> FloatArray:
    """A view of (..., k, n) as users see it: (..., n, k), or (..., n) if it is no vector."""
    return rows.swapaxes(-1, -2) if is_vector else rows[..., 0, :]
