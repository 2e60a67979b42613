"""Exercise policies, and the one evaluator that all methods share."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcstat._engine.integrand import Draws, TailDirection, Traits
from mcstat._engine.program import Program, PythonStage, spread
from mcstat._kernels.exercise import stopping
from mcstat._typing import FloatArray, Rows, Symbolic
from mcstat.exercise._core.problem import Observed, StoppingProblem
from mcstat.models._core.path_generator import PathGenerator
from mcstat.models._core.path_rows import PathRows
from mcstat.payoffs._core.path_integrand import OwnControls, PathFunctional
from mcstat.payoffs._core.tails import claim_directions, known_tails

NEVER = -1  # The stopping date of a path that has not been exercised.
EUROPEAN_CONTROL = "european-at-exercise"
UNDERLYING_CONTROL = "underlying-at-exercise"
_MAX_ASSET_CONTROLS = 16  # With more assets, their controls are averaged into one.
_PYTHON_BATCH_SAMPLES = 2**16  # The samples wanted in one call to a user's regressor.
_PYTHON_SAMPLE_COST = 100  # The cost that is assumed for one of its predictions.


class Policy(ABC):
    """A fitted rule: exercise when the exercise value is at least the continuation value.

    The evaluator does the rest: it applies the problem's window, and decides the last date. A
    policy holds no program and no seed, so threads and workers can share it.
    """

    @abstractmethod
    def emit_continuation(
        self, program: Program, date: int, observed: Observed, wanted: Rows
    ) -> Rows:
        """Add the stages for the continuation value on a date before the last, as of that date.

        The result matters only where `wanted` is positive, so a costly policy skips the other
        samples. Infinity means never to exercise. No row of `observed` may be changed.
        """


def where_wanted(
    function: Callable[[FloatArray], ArrayLike], inputs: Rows, wanted: Rows, out: Rows
) -> PythonStage:
    """A stage that calls `function` on large batches of the wanted samples. Others get 0.

    The function maps (n, n_inputs) to (n, *out.shape).
    """
    call = functools.partial(_call_where_wanted, function, out.shape)
    return PythonStage(call, (inputs, wanted), out, _PYTHON_BATCH_SAMPLES)


def emit_where_wanted(
    program: Program, function: Callable[[FloatArray], ArrayLike], inputs: Rows, wanted: Rows
) -> Rows:
    """A new row, from a function that maps the wanted samples (n, n_inputs) to (n,)."""
    out = program.allocate()
    program.append(where_wanted(function, inputs, wanted, out), cost=_PYTHON_SAMPLE_COST)
    return out


def _call_where_wanted(
    function: Callable[[FloatArray], Any],
    shape: tuple[int, ...],
    inputs: FloatArray,
    wanted: FloatArray,
) -> FloatArray:
    if isinstance(wanted, Symbolic):  # Compiled, it is quicker to take all the samples.
        return np.where(wanted > 0, function(inputs.T).T, 0)
    out = np.zeros((*shape, len(wanted)))
    chosen = np.flatnonzero(wanted > 0)
    if chosen.size:
        out.T[chosen] = function(inputs.T[chosen])
    return out


@dataclass(frozen=True)
class Evaluator:
    """Applies a policy along paths.

    A path stops on the first date k on which its exercise value h_k is in the window and at least
    the policy's continuation value. On the last date, it is enough that h_k is in the window.
    """

    problem: StoppingProblem
    policy: Policy

    def on_steps(self, path_generator: PathGenerator) -> "Evaluator":
        """The same policy on another grid through its dates."""
        return replace(self, problem=replace(self.problem, path_generator=path_generator))

    def emit_decision(
        self, program: Program, date: int, observed: Observed, stopped: Rows
    ) -> tuple[Rows, Rows]:
        """Write `date` to `stopped` for the live paths that stop now.

        Returns a row that is 1 for the live paths in the window, and the continuation value.
        """
        low, high = self.problem.window[date]
        undecided = program.allocate()
        program.append(stopping.Undecided(observed.value, low, high, stopped, undecided))
        continuation = observed.value
        if date < len(self.problem.dates) - 1 and low < high:
            continuation = self.policy.emit_continuation(program, date, observed, undecided)
        program.append(stopping.Stop(undecided, observed.value, continuation, date, stopped))
        return undecided, continuation

    def emit_stopping_date(self, program: Program, observed: Observed) -> Rows:
        """The index of the date on which each path stops, or `NEVER`."""
        stopped = program.constant(NEVER)
        for date in filter(self.problem.is_open, range(len(self.problem.dates))):
            self.emit_decision(program, date, observed[date], stopped)
        return stopped

    def emit_cash_flow(
        self, program: Program, path: PathRows, controls: Collection[str] = ()
    ) -> tuple[Rows, dict[str, Rows]]:
        """The policy's cash flow on a path, discounted to today, and the controls named."""
        observed = self.problem.observe(program, path)
        stopped = self.emit_stopping_date(program, observed)
        cash = emit_payment(program, stopped, observed.value, path.at(self.problem.dates))
        rows = {}
        if EUROPEAN_CONTROL in controls and self.problem.european:
            value = _emit_at_stop(program, stopped, observed.value)
            rows[EUROPEAN_CONTROL] = self.problem.european.emit_at_stop(program, stopped, value)
        if UNDERLYING_CONTROL in controls:
            rows[UNDERLYING_CONTROL] = self._emit_stopped_martingale(program, stopped, observed)
        return cash, rows

    def _emit_stopped_martingale(self, program: Program, stopped: Rows, observed: Observed) -> Rows:
        """Each price over its forward, on the stopping date; for many assets, their mean."""
        forwards = self.problem.forwards()
        assert forwards is not None
        ratios = [
            _emit_at_stop(program, stopped, prices, 1 / forward)
            for prices, forward in zip(observed.prices.T, forwards.T, strict=True)
        ]
        if len(ratios) <= _MAX_ASSET_CONTROLS:
            return np.array(ratios)
        return program.linear(np.full(len(ratios), 1 / len(ratios)), np.array(ratios))


def emit_payment(program: Program, stopped: Rows, values: Rows, path: PathRows) -> Rows:
    """`values` on the date `stopped`, discounted. `path` holds the exercise dates alone."""
    # A path that never stops picks the last entry, which is zero.
    amounts = np.append(values, program.constant(0))
    cash = _emit_at_stop(program, stopped, amounts, np.append(path.discount, 1))
    if path.random_discount is not None:
        cash = program.multiply(cash, _emit_at_stop(program, stopped, path.random_discount))
    return cash


def _emit_at_stop(program: Program, stopped: Rows, rows: Rows, factors: ArrayLike = 1) -> Rows:
    out = program.allocate()
    program.append(stopping.AtStop(stopped, rows, spread(factors, rows.shape), out))
    return out


class _MartingalesAtExercise(OwnControls):
    """Control variates: martingales at the stopping date tau, whose means optional stopping gives.

    The control is the discounted European value, with ``E[D_tau * E_tau] = E_0``, if that has a
    formula. Otherwise it is each price S over its forward F, with ``E[S_tau / F_tau] = 1``.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator, problem = evaluator, evaluator.problem
        self.means = {}
        if problem.european:
            self.means = {EUROPEAN_CONTROL: np.array(problem.european.price)}
        elif problem.forwards() is not None:
            n_assets = problem.dynamics.n_assets
            shape = (n_assets,) if n_assets <= _MAX_ASSET_CONTROLS else ()
            self.means = {UNDERLYING_CONTROL: np.ones(shape)}

    def emit(
        self, program: Program, path: PathRows, names: Collection[str]
    ) -> tuple[Rows, Mapping[str, Rows]]:
        return self.evaluator.emit_cash_flow(program, path, names)


class PolicyValue(PathFunctional):
    """A policy's discounted cash flow. Its mean is a lower bound on the price."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator = evaluator
        problem = evaluator.problem
        self.path_generator = problem.path_generator
        self.n_normals, self.n_uniforms = (
            self.path_generator.n_normals,
            self.path_generator.n_uniforms,
        )
        self.traits = Traits(
            bias="low",
            has_step_bias=not problem.exact,
            deterministic=problem.dynamics.traits.deterministic or not problem.dates[-1],
            is_continuous=False,
            tails=known_tails(self.path_generator, [problem.right.claim]),
        )
        self.terms = problem.underlying.terms if problem.underlying else None
        self.own_controls = _MartingalesAtExercise(evaluator)

    @property
    def dates(self) -> FloatArray:
        return self.evaluator.problem.right.times

    def on_steps(self, path_generator: PathGenerator) -> "PolicyValue":
        return PolicyValue(self.evaluator.on_steps(path_generator))

    def tail_directions(self) -> list[TailDirection]:
        return claim_directions(self.path_generator, [self.evaluator.problem.right.claim])

    def emit_on(self, program: Program, path: PathRows, draws: Draws) -> Rows:
        return self.evaluator.emit_cash_flow(program, path)[0]
