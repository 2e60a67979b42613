"""The base class of models written in plain Python."""

import functools
import itertools
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from mcstat._compiler.calls import append_steps
from mcstat._compiler.function import UserFunction
from mcstat._engine.program import Program, PythonStage
from mcstat._engine.user_function import call_user
from mcstat._labels import labels_of
from mcstat._typing import FloatArray
from mcstat._validation import (
    as_real_array,
    check_array,
    check_count,
    check_flag,
    warn_if_percentage,
)
from mcstat.models._core.base import Model
from mcstat.models._core.coefficient import PYTHON_STEP_COST, example_inputs, require_finite
from mcstat.models._core.curves import Curve
from mcstat.models._core.dynamics import Drivers, Dynamics, ModelTraits, Noise
from mcstat.models._core.path_rows import PathRows, State
from mcstat.models._core.step_rule import StepRule
from mcstat.models._core.steps import allocate_after
from mcstat.models._core.term_structure import DeterministicRates

_MAX_DRAWS_PER_STEP = 10_000  # the most that `n_normals` or `n_uniforms` may be


class CustomModel(Model):
    """Base class for a Markov model of your own, given by its initial state and one step.

    Define `initial_state` and `step`, and a constructor that only stores its arguments under their
    own names. The model then works with every estimator, generator and construction. Override the
    attributes below in the class, set them as parameters, or assign them to an instance. A clone
    keeps whatever was assigned after construction.

    Attributes
    ----------
    n_normals : int, default=1
        The independent standard normals that one step uses. Each is the increment of a Brownian
        motion divided by ``sqrt(dt)``, so the bridge and PCA constructions apply to it.
    n_uniforms : int, default=0
        The uniforms that one step uses, for jumps or switches.
    n_factors : int, default=0
        How many of the state's last entries are hidden. They go to the `factors` of the paths, and
        payoffs see only the others.
    rate : float or Piecewise, default=0
        The rate that discounts payoffs.
    exact : bool, default=False
        Whether a step of any length has the model's own law, so that estimates have no step bias.
    max_step : float, optional
        The longest step in years. By default, from date to date if `exact`, and otherwise 1/64,
        with at least 16 steps to each maturity, however near.

    Examples
    --------
    >>> from mcstat.models import CustomModel
    >>> class Bachelier(CustomModel):
    ...     exact = True
    ...
    ...     def __init__(self, spot, volatility):
    ...         self.spot = spot
    ...         self.volatility = volatility
    ...
    ...     def initial_state(self):
    ...         return self.spot
    ...
    ...     def step(self, t, dt, x, normals, uniforms):
    ...         return x + self.volatility * dt**0.5 * normals[:, 0]
    >>> Bachelier(100, 20).simulate([0.5, 1], n_paths=1000, random_state=0).shape
    (1000, 2)
    """

    n_normals: int = 1
    n_uniforms: int = 0
    n_factors: int = 0
    rate: Any = 0
    exact: bool = False
    max_step: float | None = None

    @abstractmethod
    def initial_state(self) -> ArrayLike:
        """Return today's state: a number, or a vector that ends with the hidden factors."""

    @abstractmethod
    def step(
        self, t: float, dt: float, x: FloatArray, normals: FloatArray, uniforms: FloatArray
    ) -> ArrayLike:
        """Move a block of paths from `t` to ``t + dt`` under the risk-neutral measure.

        Parameters
        ----------
        t, dt : float
            The start and the length of the step.
        x : ndarray of shape (n,) or (n, n_states)
            The states at `t`.
        normals : ndarray of shape (n, n_normals)
        uniforms : ndarray of shape (n, n_uniforms)
            All the randomness that the step may use.

        Returns
        -------
        array-like, shaped like `x`
        """

    def real_world_step(
        self, t: float, dt: float, x: FloatArray, normals: FloatArray, uniforms: FloatArray
    ) -> ArrayLike:
        """As `step`, under the real-world measure. Define it if you need that measure."""
        raise ValueError(f"measure='real-world' needs {type(self).__name__}.real_world_step.")

    def _dynamics(self, measure: str = "risk-neutral") -> Dynamics:
        # The steps read the parameters as they run, so they get a copy that nobody can change.
        model = call_user(clone, self)
        return CustomDynamics(
            model, model.real_world_step if measure == "real-world" else model.step
        )


class CustomDynamics(Dynamics):
    """Takes the steps of a `CustomModel`, after checking its attributes."""

    def __init__(self, model: CustomModel, step: Callable[..., ArrayLike]) -> None:
        self.name = type(model).__name__
        self._step = UserFunction(f"{self.name}.step", step)
        given = call_user(model.initial_state)
        start = check_array(f"{self.name}.initial_state()", given)
        self._state_is_vector = start.ndim == 1
        n_factors = check_count("n_factors", model.n_factors, at_least=0, at_most=start.size - 1)
        self.initial_values, self.initial_factors = np.split(
            start.ravel(), [start.size - n_factors]
        )
        self.labels = (labels := labels_of(given)) and labels[: self.n_assets]
        self.is_vector = self.n_assets > 1 if n_factors else self._state_is_vector
        n_normals, n_uniforms = (
            check_count(name, getattr(model, name), at_least=0, at_most=_MAX_DRAWS_PER_STEP)
            for name in ("n_normals", "n_uniforms")
        )
        self.drivers = Drivers(np.eye(n_normals), np.ones(n_normals), n_uniforms)
        exact = check_flag("exact", model.exact)
        # The user's max_step may be the model's own unit of time, as in GARCH, so never refine it.
        keeps_max_step = exact or model.max_step is not None
        rule = StepRule.for_exact_scheme if keeps_max_step else StepRule.for_biased_scheme
        self.steps = rule(model.max_step)
        rate = Curve.checked("rate", model.rate, None)
        warn_if_percentage("rate", rate.levels, threshold=1)
        self.term_structure = DeterministicRates(rate)
        self.traits = ModelTraits(
            quantity="state",
            exact=exact,
            deterministic=n_normals == n_uniforms == 0,
            positive=False,
            time_homogeneous=False,
            continuous=not n_uniforms,
            smooth=False,
            jump_intensity=None if n_uniforms else 0.0,
        )

    def emit(self, program: Program, nodes: FloatArray, noise: Noise, state: State) -> PathRows:
        rows = allocate_after(program, np.append(state.values, state.factors), len(nodes) - 1)

        def stage_for(times: list[float], steps: slice) -> PythonStage:
            inputs = rows[steps.start], noise.increments[steps], noise.uniforms[steps]
            return PythonStage(functools.partial(self._simulate, times), inputs, rows[1:][steps])

        cost = PYTHON_STEP_COST * rows[1:].size
        append_steps(
            program, nodes, stage_for, [self._step], self._examples, cost=cost, passes_length=True
        )
        values, factors = rows[:, : self.n_assets], rows[:, self.n_assets :]
        return PathRows(nodes, values, factors, self.discount(nodes), None, self.is_vector)

    def _examples(self, times: list[float]) -> list[FloatArray]:
        start = np.append(self.initial_values, self.initial_factors)
        return example_inputs(start, len(times) - 1, self.n_noises, self.drivers.uniforms_per_step)

    def _simulate(
        self, nodes: list[float], start: FloatArray, normals: FloatArray, uniforms: FloatArray
    ) -> FloatArray:
        """The states (n_steps, n_states, n) of n paths after each step, from `start` (n_states, n).

        `normals` is (n_steps, n_normals, n) and `uniforms` is (n_steps, n_uniforms, n). The user's
        step sees them with the paths on the first axis.
        """
        name, out = self._step.name, np.empty_like(start, shape=(len(normals), *start.shape))
        x = start.T if self._state_is_vector else start[0]
        for k, (t, end) in enumerate(itertools.pairwise(nodes)):
            with np.errstate(all="ignore"):
                moved = self._step(t, end - t, x.copy(order="K"), normals[k].T, uniforms[k].T)
            after = as_real_array(name, moved)
            if after.shape != x.shape:
                raise ValueError(
                    f"{name} must return the shape of x, {x.shape}, but returned {after.shape}. "
                    "The draws have a last axis, so take normals[:, 0] for the first."
                )
            require_finite(name, after, t, x)
            out[k], x = after.T, after
        return out
