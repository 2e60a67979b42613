"""Backward induction by regression. `LongstaffSchwartz` and `TsitsiklisVanRoy` state it."""

import functools
from dataclasses import dataclass

import numpy as np

from mcstat._engine.executor import Executor, load
from mcstat._engine.program import NO_ROWS, Program
from mcstat._kernels.core import transfer
from mcstat._kernels.exercise import stopping
from mcstat._typing import FloatArray, Rows
from mcstat.exercise._core.features import Features
from mcstat.exercise._core.path_sets import PathSet
from mcstat.exercise._core.policy import Policy
from mcstat.exercise._core.problem import Observed, StoppingProblem
from mcstat.exercise._core.training import require_finite, tile_table
from mcstat.exercise._regression.continuation import (
    ALWAYS_WAIT,
    Continuation,
    Learner,
    RegressionData,
)
from mcstat.exercise._regression.least_squares import RegressionRows
from mcstat.models._core.path_rows import PathRows


@dataclass(frozen=True)
class RegressionSpec:
    """The inputs and the targets of the regressions."""

    features: Features
    # True for Longstaff-Schwartz: regress realised cash flows, over the paths in the money. False
    # for Tsitsiklis-Van Roy: regress the next date's fitted values, over all paths.
    realised: bool
    shows_value: bool  # The exercise value is one more feature.

    def inputs(self, features: Rows, value: Rows) -> Rows:
        return np.append(features, value) if self.shows_value else features


@dataclass(frozen=True)
class RegressionPolicy(Policy):
    """A policy with one fitted continuation value for each date before the last."""

    spec: RegressionSpec
    continuations: list[Continuation]  # for each date before the last

    def emit_continuation(
        self, program: Program, date: int, observed: Observed, wanted: Rows
    ) -> Rows:
        features = self.spec.features.emit(program, observed)
        inputs = self.spec.inputs(features, observed.value)
        return self.continuations[date].emit(program, inputs, wanted)


class Induction:
    """The state of the backward induction on the training paths.

    `features` has shape (n_paths, n_dates, n_features). The exercise `values` and the
    `random_discounts` have shape (n_paths, n_dates), or are empty if the features imply the values
    or the rate is not random. `held` (n_paths,) is the regression's target: each path's value if it
    is held past the date that is next to be decided, discounted to that date.
    """

    def __init__(self, problem: StoppingProblem, spec: RegressionSpec, path_set: PathSet) -> None:
        self.problem = problem
        self.spec = spec
        self.n_paths, self.n_threads = path_set.n_paths, path_set.n_threads
        self.features, self.values, self.random_discounts = path_set.record(self._emit_records)
        self.held = np.zeros(self.n_paths)

    def continuations(self, learner: Learner) -> list[Continuation]:
        """Learn each date before the last, from the end backwards."""
        last = len(self.problem.dates) - 1
        self.step_back(last, None)
        continuations = []
        for date in reversed(range(last)):
            continuations.append(learner.learn(self.training(date)))
            self.step_back(date, continuations[-1])
        return continuations[::-1]

    def value(self) -> float:
        """Today's value on the training paths, once every date is decided."""
        value = float(self.held.mean())
        require_finite(value)
        return value

    def training(self, date: int) -> RegressionData:
        rows = functools.partial(self._emit_rows, date)
        return RegressionData(date, self.n_paths, rows, functools.partial(self._head, date))

    def _emit_records(self, program: Program, path: PathRows) -> tuple[Rows, Rows, Rows]:
        observed, path = self.problem.observe(program, path), path.at(self.problem.dates)
        self.discounts = path.discount / np.append(1, path.discount[:-1])
        feature_set = self.spec.features
        features = np.array(
            [feature_set.emit(program, observed[k]) for k in range(len(path.times))]
        )
        is_implied = feature_set.emit_value(Program(), features[0]) is not None
        random_discounts = NO_ROWS if path.random_discount is None else path.random_discount
        return features, NO_ROWS if is_implied else observed.value, random_discounts

    def _emit_date(self, date: int, program: Program) -> tuple[Rows, Rows, Rows, Rows]:
        """The rows of the inputs, of `held`, of the selection and of the exercise value."""
        features = load(program, self.features[:, date])
        value = self.spec.features.emit_value(program, features)
        if value is None:
            value = load(program, self.values[:, date])
        selected = value if self.spec.realised else program.constant(1)
        return self.spec.inputs(features, value), load(program, self.held), selected, value

    def _emit_rows(self, date: int, program: Program) -> RegressionRows:
        return RegressionRows(*self._emit_date(date, program)[:3])

    def _head(self, date: int, n: int) -> tuple[FloatArray, FloatArray]:
        """The inputs and the targets of the selected paths among the first `n`."""
        features, underlying = self.features[:n, date].T, self.problem.underlying
        if self.values.size:
            values = self.values[:n, date]
        else:
            assert underlying is not None
            values = np.maximum(underlying.terms.sign * (features[0] - underlying.strike), 0)
        if self.spec.shows_value:
            features = np.vstack([features, values])
        held = self.held[:n]
        require_finite(features.max() - features.min() + held.max())
        if not self.spec.realised:
            return features.T, held
        chosen = np.flatnonzero(values > 0)
        return features.take(chosen, axis=1).T, held.take(chosen)

    def step_back(self, date: int, continuation: Continuation | None) -> None:
        """Decide `date` on every path, and discount `held` to the date before."""
        program = Program(traces=False)  # The regressor has just been fitted on NumPy's features.
        inputs, held, selected, value = self._emit_date(date, program)
        fitted = if_waiting = held
        if continuation is not None and (self.problem.is_open(date) or not self.spec.realised):
            fitted = continuation.emit(program, inputs, selected)
            if_waiting = held if self.spec.realised or continuation is ALWAYS_WAIT else fitted
        out = program.allocate()
        low, high = self.problem.window[date]
        program.append(
            stopping.StepBack(value, low, high, fitted, if_waiting, self.discounts[date], out)
        )
        if self.random_discounts.size:
            earlier = self.random_discounts[:, date - 1] if date else 1
            out = program.multiply(out, load(program, self.random_discounts[:, date] / earlier))
        executor = Executor(program, out, self.n_threads)
        sink = transfer.Store(out, self.held[:, None])
        executor.run_all(tile_table(self.n_paths, executor.width), [sink])
