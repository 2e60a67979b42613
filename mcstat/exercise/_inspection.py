"""What a policy does: its stopping dates, continuation values and boundary."""

import numpy as np
from numpy.typing import NDArray

from mcstat._engine.program import Program
from mcstat._typing import FloatArray, IntArray, Rows
from mcstat.exercise._policy import NEVER, Evaluator
from mcstat.exercise._problem import Observed, StoppingProblem
from mcstat.exercise._sample import Sample
from mcstat.models._path_rows import PathRows


def stopping_dates(evaluator: Evaluator, sample: Sample) -> IntArray:
    def outputs(program: Program, path: PathRows) -> list[Rows]:
        return [evaluator.emit_stopping_date(program, evaluator.problem.observe(program, path))]

    return sample.record(outputs)[0].astype(np.intp)


def continuation_values(evaluator: Evaluator, sample: Sample) -> FloatArray:
    def outputs(program: Program, path: PathRows) -> list[Rows]:
        seen, everywhere = evaluator.problem.observe(program, path), program.constant(1)
        early = [
            evaluator.policy.emit_continuation(program, date, seen[date], everywhere)
            for date in range(len(seen.value) - 1)
        ]
        return [np.array([*early, program.constant(0)])]

    return sample.record(outputs)[0]


def find_boundary(evaluator: Evaluator, sample: Sample) -> FloatArray:
    """On each date, the level that best parts the states that exercise from those that wait."""
    problem = evaluator.problem

    def outputs(program: Program, path: PathRows) -> list[Rows]:
        seen = problem.observe(program, path)
        levels = _emit_only_factor(program, problem, seen)
        decisions = program.constant(np.full(len(levels), NEVER))
        for date in range(len(levels)):
            evaluator.emit_decision(program, date, seen[date], decisions[date])
        return [levels, decisions]

    levels, decisions = sample.record(outputs)
    boundary = np.array(list(map(_best_split, levels.T, decisions.T != NEVER)))
    underlying = problem.underlying
    if underlying is not None and underlying.powers is not None:
        boundary[-1] = underlying.strike
    return boundary


def boundary_levels(evaluator: Evaluator, sample: Sample) -> FloatArray:
    """Each path on each date, in the units of the boundary."""
    problem = evaluator.problem

    def outputs(program: Program, path: PathRows) -> list[Rows]:
        return [_emit_only_factor(program, problem, problem.observe(program, path))]

    return sample.record(outputs)[0]


def _emit_only_factor(program: Program, problem: StoppingProblem, seen: Observed) -> Rows:
    if problem.european and problem.underlying:
        return problem.underlying.emit(program, seen.prices)
    n_assets, n_factors = seen.prices.shape[1], seen.factors.shape[1]
    remembers = problem.right.claim.memory(problem.dates[-1]).size > 0
    if n_assets + n_factors + remembers > 1:
        raise ValueError(
            "exercise_boundary needs a one-factor problem, but this one has "
            f"{n_assets} asset(s), {n_factors} hidden factor(s) and a payoff that "
            f"{'depends' if remembers else 'does not depend'} on the past. Use predict or "
            "continuation_values."
        )
    return seen.prices[:, 0]


def _best_split(levels: FloatArray, exercised: NDArray[np.bool_]) -> float:
    if exercised.all() or not exercised.any():
        return np.nan
    order = np.argsort(levels)
    levels, exercised = levels[order], exercised[order]
    if levels[exercised].mean() > levels.mean():
        levels, exercised = levels[::-1], exercised[::-1]
    # The run of states in which exercise leads by most ends at the boundary.
    lead = np.where(exercised, 1, -1).cumsum()
    last = min((lead - np.minimum.accumulate(np.append(0, lead))[:-1]).argmax(), len(levels) - 2)
    return float(levels[last : last + 2].mean())
