"""Inner paths: what following a policy is worth, from a state on an outer path."""

import copy
import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcstat._engine.executor import store
from mcstat._engine.integrand import Draws
from mcstat._engine.program import NO_ROWS, Program, PythonStage
from mcstat._engine.tiles import Span
from mcstat._kernels import stopping, transfer
from mcstat._typing import FloatArray, Rows
from mcstat._validation import TIME_TOLERANCE
from mcstat.exercise._policy import NEVER, Evaluator
from mcstat.exercise._problem import Observed
from mcstat.generators._pseudo import PseudoRandomSource
from mcstat.models._path_rows import PathRows, State
from mcstat.models._source import PathSource
from mcstat.models._timeline import merge_times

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


class InnerPaths:
    """The steps of an evaluator's inner paths.

    A path carries its state and its discount factor from step to step, and the contract's memory.
    If the contract cannot resume from that, it carries all the past that the contract looks at.
    """

    def __init__(self, evaluator: Evaluator, template: PathRows, n_memory: int) -> None:
        self.evaluator = evaluator
        self.problem = evaluator.problem
        self.claim = self.problem.right.claim
        self.template = template
        self.n_memory = n_memory if self.claim.resumes else 0
        self.remembered = self.claim.memory(self.problem.dates[-1])
        self.steps = [self._step(date) for date in range(len(self.problem.dates) - 1)]
        stages = [stage for step in self.steps for stage in step.program.stages]
        self.is_compiled = not any(isinstance(stage, PythonStage) for stage in stages)

    def carried(self, date: int, path: PathRows, memory: Rows) -> Rows:
        """The rows that inner paths take from `path` on `date`."""
        past = path.at(self._past_times(date))
        return np.concatenate([*(rows.ravel() for rows in past.rows), memory[: self.n_memory]])

    def emit_outcome(
        self, program: Program, date: int, path: PathRows, value: Rows, stopped: Rows
    ) -> Rows:
        """Today's worth of stopping on `date`, less the European value if that is known.

        The European value is a martingale, so taking it from every outcome changes no difference
        between them, and removes nearly all their noise.
        """
        cash = path.discounted(program, value, self.problem.dates[date])
        if self.problem.european is None:
            return cash
        control = self.problem.european.emit_at_stop(program, stopped, value)
        return program.linear([1, -1], np.array([cash, control]))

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

    def _past_times(self, date: int) -> FloatArray:
        now = self.problem.dates[date]
        past = self.remembered[self.remembered < now - TIME_TOLERANCE]
        return np.append(past[:0] if self.claim.resumes else past, now)

    def _step(self, date: int) -> Step:
        program, dates = Program(), self.problem.dates
        past, memory = self._allocate_past(program, date), program.allocate((self.n_memory,))
        path = self._extend(program, past, dates[date + 1])
        if self.claim.resumes:
            exercise = self.claim.emit_resumed(program, path, dates[date], dates[date + 1], memory)
        else:
            exercise = self.claim.emit_exercise(program, path, dates[date + 1 : date + 2])
        seen = Observed.of(path.at(dates[date + 1]), exercise)[0]
        stopped = program.constant(NEVER)
        self.evaluator.emit_decision(program, date + 1, seen, stopped)
        outcome = self.emit_outcome(program, date + 1, path, seen.value, stopped)
        before = self.carried(date, past, memory)
        if date + 2 < len(dates):
            return Step(
                program, before, self.carried(date + 1, path, seen.memory), stopped, outcome
            )
        # Every path ends here, and those that were not exercised get nothing.
        outcome = program.clip(outcome, 0, np.inf)
        return Step(program, before, NO_ROWS, program.constant(date + 1), outcome)

    def _allocate_past(self, program: Program, date: int) -> PathRows:
        past = self.template.at(self._past_times(date))
        values, factors, discounts = (program.allocate(rows.shape) for rows in past.rows)
        random_discount = None if past.random_discount is None else discounts
        return replace(past, values=values, factors=factors, random_discount=random_discount)

    def _extend(self, program: Program, past: PathRows, end: float) -> PathRows:
        """Simulate on from the end of `past`, through the same nodes as the outer paths."""
        start, nodes = past.times[-1], self.problem.source.nodes
        inside = (nodes > start + TIME_TOLERANCE) & (nodes < end + TIME_TOLERANCE)
        source = PathSource(self.problem.dynamics, np.append(start, nodes[inside]), "incremental")
        uniforms = PseudoRandomSource().emit(program, source.n_normals + source.n_uniforms)
        draws = Draws.from_uniforms(program, uniforms, source.n_normals)
        future = source.emit(program, draws, State(past.values[-1], past.factors[-1]))
        random_discount = None
        if past.random_discount is not None and future.random_discount is not None:
            later = program.product(future.random_discount[1:], past.random_discount[-1])
            random_discount = np.append(past.random_discount, later)
        times = merge_times([past.times, future.times])
        discount = self.template.at(times).discount
        if random_discount is not None:
            # The number beside a random discount factor need not be the same from every start.
            drift = past.discount[-1] * future.discount[1:] / discount[len(past.times) :]
            program.affine(later, drift, out=later)
        return replace(
            past,
            times=times,
            values=np.concatenate([past.values, future.values[1:]]),
            factors=np.concatenate([past.factors, future.factors[1:]]),
            discount=discount,
            random_discount=random_discount,
        )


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
