"""What all generators share."""

from abc import ABC, abstractmethod

from mcstat._base import Component
from mcstat._engine.executor import collect
from mcstat._engine.integrand import PointSource
from mcstat._engine.program import Program
from mcstat._engine.seeds import resolve_seed, stream_key
from mcstat._engine.threads import check_n_threads
from mcstat._engine.tiles import Span
from mcstat._typing import FloatArray, RandomStateLike
from mcstat._validation import check_count


class PointGenerator(Component, ABC):
    """A source of points in the unit cube. It holds no seed and no cursor."""

    @abstractmethod
    def _source(self) -> PointSource:
        """Check the settings."""

    def points(
        self,
        n: int,
        d: int,
        *,
        start: int = 0,
        replicate: int = 0,
        random_state: RandomStateLike = None,
        n_threads: int | None = None,
    ) -> FloatArray:
        """Return `n` consecutive points in `d` dimensions.

        Parameters
        ----------
        n, d : int
            The number of points and of coordinates.
        start : int, default=0
            The index of the first point. Any start costs the same.
        replicate : int, default=0
            Which of the seed's independent randomisations to use.
        random_state : int, SeedSequence, Generator or RandomState, optional
            The seed.
        n_threads : int, optional
            The points do not depend on it.

        Returns
        -------
        ndarray of shape (n, d)
        """
        source = self._source()
        n = check_count("n", n, at_least=0)
        start = check_count("start", start, at_least=0)
        if start + n > source.max_points:
            raise ValueError(
                f"start + n must be at most {source.max_points:,}, where the {source.name} "
                f"sequence ends, got start={start:,} and n={n:,}."
            )
        replicate = check_count("replicate", replicate, at_least=0, at_most=2**32 - 1)
        program = Program()
        rows = source.emit(program, check_count("d", d))
        return collect(
            program,
            [rows],
            Span.of(n, start=start, replicate=replicate),
            key=stream_key(resolve_seed(random_state), "sample"),
            n_threads=check_n_threads(n_threads),
        )[0]
