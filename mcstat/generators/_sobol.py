"""Sobol's sequence."""

from mcstat._engine.integrand import PointSource
from mcstat._engine.program import Program
from mcstat._kernels import philox, sobol
from mcstat._typing import Rows
from mcstat._validation import check_choice
from mcstat.generators._base import PointGenerator
from mcstat.generators._sobol_directions import DIGITS, MAX_DIMENSION, direction_numbers


class Sobol(PointGenerator):
    """Sobol's sequence with the direction numbers of Joe and Kuo (2008).

    Parameters
    ----------
    randomize : {"owen", None}, default="owen"
        None gives the plain sequence in SciPy's order, from the origin on.

    Examples
    --------
    >>> from mcstat.generators import Sobol
    >>> Sobol(randomize=None).points(4, 2).tolist()
    [[0.0, 0.0], [0.5, 0.5], [0.75, 0.25], [0.25, 0.75]]
    """

    def __init__(self, randomize: str | None = "owen") -> None:
        self.randomize = randomize

    def _source(self) -> PointSource:
        if self.randomize is not None:
            check_choice("randomize", self.randomize, ["owen"])
        return _SobolSource(self.randomize is not None)


class _SobolSource(PointSource):
    name = "Sobol"
    max_points = 2**DIGITS

    def __init__(self, randomized: bool) -> None:
        self.randomized = randomized

    def emit(self, program: Program, dimension: int) -> Rows:
        rows = program.allocate((dimension,))
        head, tail = rows[:MAX_DIMENSION], rows[MAX_DIMENSION:]
        directions = direction_numbers(head.size)
        program.add(sobol.SobolUniforms(head, directions, self.randomized), cost=dimension)
        if tail.size:
            program.add(philox.PhiloxUniforms(tail, head.size))
        return rows

    def balanced_count(self, n: int, dimension: int) -> int:
        return 1 << (n - 1).bit_length()
