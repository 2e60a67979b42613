"""Inner paths: what following a policy is worth, from a state on an outer path."""

import copy
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcstat._engine.executor import store
from mcstat._engine.program import NO_ROWS, Program, PythonStage
from mcstat._engine.tiles import Span
from mcstat._kernels import stopping, transfer
from mcstat._typing import FloatArray, Rows
from mcstat.exercise._policy import NEVER, Evaluator
from mcstat.exercise._stepping import Stepper
from mcstat.generators._pseudo import PseudoRandomSource
from mcstat.models._path_rows import PathRows

_TILE_DOUBLES = 2**13
_POOL_DOUBLES = 2**22  # the most that the inner paths of one batch should hold, under Python


@dataclass(frozen=True)
class Step:
    """The program that takes inner paths from one exercise date to the next."""

    program: Program
    before: Rows
    after: Rows
    stopped: Rows
    outcome: Rows


class InnerPaths(Stepper):
    """The steps of an evaluator's inner paths."""

    def __init__(self, evaluator: Evaluator, template: PathRows, n_memory: int) -> None:
        super().__init__(evaluator.problem, template, n_memory)
        self.evaluator = evaluator
        self.steps = [self._step(date) for date in range(len(self.problem.dates) - 1)]
        stages = [stage for step in self.steps for stage in step.program.stages]
        self.is_compiled = not any(isinstance(stage, PythonStage) for stage in stages)

    def emit_means(
        self,
        program: Program,
        wanted: Rows,
        starts: list[Rows],
        seed: Rows,
        n_inner: int,
        n_threads: int | None,
    ) -> Rows:
        """For each date before the last, the mean outcome of waiting, where it is wanted."""
        out = program.allocate(wanted.shape)
        steps, sizes = self.steps, np.array([len(rows) for rows in starts] + [0])
        if not self.is_compiled:
            batch = max(_POOL_DOUBLES // (n_inner * len(steps) * (sizes.max() + 2)), 1)
            sweep = functools.partial(_sweep, steps, n_inner, n_threads)
            program.add(PythonStage(sweep, (wanted, seed, *starts), out, batch))
            return out
        stages: list[Any] = [stage for step in steps for stage in step.program.stages]
        n_rows = max(step.program.n_rows for step in steps)
        verdicts = np.array([[step.stopped, step.outcome] for step in steps])
        stage = stopping.Nested(
            wanted,
            _padded(starts, sizes.max()),
            seed,
            stages,
            np.cumsum([0] + [len(step.program.stages) for step in steps]),
            _padded([step.before for step in steps], sizes.max()),
            np.hstack([_padded([step.after for step in steps], sizes.max()), verdicts]),
            sizes,
            n_inner,
            n_rows,
            int(np.clip(_TILE_DOUBLES // n_rows // 32, 2, 16)) * 32,
            out,
        )
        program.add(stage)
        return out

    def _step(self, date: int) -> Step:
        program, dates = Program(), self.problem.dates
        before, path, seen = self.emit_step(program, date, PseudoRandomSource().emit, "incremental")
        stopped = program.constant(NEVER)
        self.evaluator.emit_decision(program, date + 1, seen, stopped)
        outcome = self.emit_outcome(program, date + 1, path, seen.value, stopped)
        if date + 2 < len(dates):
            return Step(
                program, before, self.carried(date + 1, path, seen.memory), stopped, outcome
            )
        # Every path ends here, and those that were not exercised get nothing.
        outcome = program.clip(outcome, 0, np.inf)
        return Step(program, before, NO_ROWS, program.constant(date + 1), outcome)


def _padded(groups: list[Rows], size: int) -> Rows:
    table = np.zeros((len(groups), size), dtype=np.intp)
    for padded, rows in zip(table, groups, strict=True):
        padded[: len(rows)] = rows
    return table


def _sweep(
    steps: list[Step],
    n_inner: int,
    n_threads: int | None,
    wanted: FloatArray,
    seeds: FloatArray,
    *starts: FloatArray,
) -> FloatArray:
    """Move all inner paths of a batch forward together, so that Python is called once a date.

    Paths join the pool on the date where they branch, and leave it when they stop.
    """
    totals = np.zeros(wanted.size)
    pool, owners = starts[0][:, :0], np.empty(0, dtype=np.intp)
    key = int(seeds[0] * 2**53)
    for date, step in enumerate(steps):
        joining = np.flatnonzero(wanted[date] > 0)
        pool = np.hstack([pool, starts[date][:, joining].repeat(n_inner, axis=1)])
        owners = np.append(owners, (date * len(seeds) + joining).repeat(n_inner))
        results = _advance(step, pool, Span.of(len(owners), replicate=date), key, n_threads)
        stops = results[-2] != NEVER
        totals += np.bincount(owners[stops], results[-1, stops], minlength=totals.size)
        pool, owners = results[:-2].compress(~stops, axis=1), owners[~stops]
    return totals.reshape(wanted.shape) / n_inner


def _advance(
    step: Step, pool: FloatArray, span: Span, key: int, n_threads: int | None
) -> FloatArray:
    outputs = np.append(step.after, [step.stopped, step.outcome])
    results = np.empty((len(outputs), span.n_samples))
    if span.n_samples:
        program = copy.copy(step.program)
        program.stages = [transfer.Load(step.before, pool.T), *program.stages]
        store(program, [(outputs, results.T)], span, key=key, n_threads=n_threads)
    return results
