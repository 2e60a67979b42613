"""A few real paths, on which to try a user's function."""

from typing import Self

import numpy as np

from mcstat._engine.executor import collect
from mcstat._engine.integrand import Draws
from mcstat._engine.program import Program
from mcstat._engine.tiles import Span
from mcstat._record import record
from mcstat._typing import FloatArray
from mcstat.generators._pseudo import PseudoRandomSource
from mcstat.models._core.dynamics import Dynamics
from mcstat.models._core.path_generator import PathGenerator
from mcstat.models._core.path_rows import PathRows
from mcstat.models._core.paths import Paths


@record
class TrialPaths:
    """`arrays` hold the contents of ``path.rows``, with the paths on the first axis."""

    path: PathRows
    arrays: list[FloatArray]

    @classmethod
    def simulate(cls, dynamics: Dynamics, dates: FloatArray) -> Self:
        path_generator = PathGenerator.through(dynamics, dates)
        program = Program(traces=False)
        uniforms = PseudoRandomSource().emit(program, path_generator.dimension)
        draws = Draws.from_uniforms(program, uniforms, path_generator.n_normals)
        path = path_generator.emit(program, draws).at(dates)
        # The count of paths differs from every other axis, so a result along the wrong one shows.
        n_paths = min({7, 11, 13} - set(path.values.shape))
        return cls(path, collect(program, path.rows, Span.of(n_paths)))

    def to_paths(self) -> Paths:
        return self.path.to_paths(*(array.copy() for array in self.arrays))

    def blocks_like(self, path: PathRows) -> list[FloatArray]:
        """Inputs for a Python stage that reads ``path.rows``. Each time takes the next date's."""
        dates = self.path.times
        nearest = np.minimum(dates.searchsorted(path.times), len(dates) - 1)
        blocks = [np.moveaxis(array, 0, -1) for array in self.arrays]
        return [block[nearest] if len(block) else block for block in blocks]
