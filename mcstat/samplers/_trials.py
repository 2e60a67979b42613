"""Repeats a trial, for each sample, until it accepts.

One uniform of a sample's draws is the seed of its trials: their uniforms come from Philox, with a
counter made of that seed and the number of the trial. So a sample depends on neither its
neighbours nor the threads, and two distributions in one program are independent.
"""

import functools
import math
from abc import ABC, abstractmethod
from typing import NoReturn

import numpy as np

from mcstat._engine.executor import Executor
from mcstat._engine.extended_program import ExtendedProgram
from mcstat._engine.program import Program, PythonStage
from mcstat._engine.tiles import Span
from mcstat._errors import EvaluationError
from mcstat._kernels.random import rejection
from mcstat._typing import FloatArray, Rows

_MAX_TRIALS_OVER_MEAN = 500  # A sample gives up after this many times the mean number of trials.
_MAX_PYTHON_BATCH = 2**17  # The most samples that the loop in Python takes at once.
_MIN_PYTHON_PASS = 2**12  # The fewest trials that one call of a Python stage should get.


class Trial(ABC):
    """One proposal, and the test of it."""

    shape: tuple[int, ...] = ()
    n_uniforms = 2
    acceptance_rate: float  # It only sets the cost and the limit on trials, so it may be rough.

    @abstractmethod
    def emit(self, program: Program, uniforms: Rows) -> tuple[Rows, Rows]:
        """Return a proposal, and a margin that is positive if it is accepted.

        `program` holds this trial alone, so a stage may update `uniforms`.
        """

    def emit_until_accepted(self, program: Program, seed: Rows) -> Rows:
        """Add the loop of trials, and return new rows that hold the accepted proposal."""
        out = program.allocate(self.shape)
        trial = Program(traces=program.traces)
        counters = trial.allocate()
        uniforms = trial.allocate((self.n_uniforms,))
        trial.append(rejection.TrialUniforms(int(counters), uniforms), cost=2 * self.n_uniforms)
        proposal, margin = self.emit(trial, uniforms)
        cost = trial.cost / self.acceptance_rate
        program.compiled_work += trial.compiled_work / self.acceptance_rate
        program.calls_user |= trial.calls_user
        compiled = [stage for stage in trial.stages if not isinstance(stage, PythonStage)]
        if len(compiled) == len(trial.stages):
            rows = (int(seed.item()), int(counters), compiled, proposal, int(margin), out)
            program.append(
                rejection.RejectionLoop(*rows, self._max_trials, self._give_up), cost=cost
            )
        else:
            batch = math.ceil(_MAX_PYTHON_BATCH * min(16 * self.acceptance_rate, 1))
            loop = functools.partial(self._loop_in_python, trial, counters, proposal, margin)
            program.append(PythonStage(loop, (seed.reshape(()),), out, batch), cost=cost)
        return out

    def _loop_in_python(
        self, trial: Program, counters: Rows, proposal: Rows, margin: Rows, seeds: FloatArray
    ) -> FloatArray:
        """The kernel's loop, with the same result, for a trial that has a Python stage."""
        pending = rejection.PendingSamples(seeds, int(counters))
        program = ExtendedProgram(trial, first=[pending])
        out = np.empty((*self.shape, len(seeds)))
        sinks = [rejection.CollectAccepted(pending, proposal, int(margin), out)]
        executor = Executor(program, np.append(proposal, margin), n_threads=1)
        smallest_pass = _MIN_PYTHON_PASS * (4 if self.acceptance_rate < 0.05 else 1)
        tiles = Span.of(max(len(seeds), smallest_pass)).tiles(executor.width)
        while pending.n_left:
            if pending.n_trials >= self._max_trials:
                self._give_up()
            # The last few samples try many times in one pass, so that each call has a full block.
            width = max(smallest_pass // pending.n_left, 1)
            n_columns = pending.start_pass(min(width, math.ceil(8 / self.acceptance_rate)))
            n_tiles = -(-n_columns // executor.width)
            executor.run_all(tiles[:n_tiles], sinks)
        return out

    @property
    def _max_trials(self) -> int:
        return math.ceil(_MAX_TRIALS_OVER_MEAN / self.acceptance_rate)

    def _give_up(self) -> NoReturn:
        raise EvaluationError(
            f"{self._max_trials:,} proposals in a row were rejected, though the acceptance rate "
            f"was {self.acceptance_rate:.3g} at fit. The density must not change between calls."
        )
