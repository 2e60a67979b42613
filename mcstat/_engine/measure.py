"""Measures the moments of a round, chunk by chunk in a fixed order."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mcstat._engine.executor import Executor
from mcstat._engine.moments import Moments
from mcstat._engine.program import Program
from mcstat._engine.tiles import Span
from mcstat._errors import EvaluationError
from mcstat._kernels.core import moments as kernel
from mcstat._record import record
from mcstat._typing import FloatArray, Rows

_MAX_RECORD_DOUBLES = 2**21  # The most that the tiles' records of one chunk may hold.
_MIN_SAMPLES_BETWEEN_PAUSES = 2**17  # A run is not cut finer than this for a callback's sake.


@record
class Chunk:
    """Some tiles of a span: the unit of merging, of stopping and of sending to a worker."""

    span: Span
    first: int
    stop: int
    ends_span: bool  # After it, every replicate and stratum has had its share.


class ChunkMoments(NamedTuple):
    """The records of the streams that a chunk touched, which are consecutive."""

    records: FloatArray
    first_stream: int


class Meter:
    """Turns chunks of one program into moments."""

    def __init__(
        self,
        program: Program,
        outputs: Rows,
        layout: Moments,
        key: int,
        n_threads: int | None,
        width: int | None = None,
    ) -> None:
        self._executor = Executor(program, outputs, n_threads, width)
        self.width = self._executor.width
        self._outputs = outputs
        self._layout = layout
        self._key = key

    def chunks(self, whole: Span) -> Iterator[Chunk]:
        """Cut a round into chunks, in the order in which their moments merge."""
        width = self.width
        affordable = max(_MAX_RECORD_DOUBLES // self._layout.records.shape[1], 1)
        # Even a quick run pauses a few times, for a callback or a progress bar.
        n_tiles = whole.count_tiles(width)
        part = max(n_tiles // 4, _MIN_SAMPLES_BETWEEN_PAUSES // width)
        size = min(self._executor.chunk_tiles, affordable, 1 << (part - 1).bit_length())
        # Short replicates fill little of their tiles, so a chunk can take a few times as many.
        if 0 < n_tiles <= min(8 * size, affordable) and whole.n_samples <= size * width:
            yield Chunk(whole, 0, n_tiles, True)
            return
        for span in whole.split(width, size):
            n_tiles = span.count_tiles(width)
            for first in range(0, n_tiles, size):
                yield Chunk(span, first, min(first + size, n_tiles), first + size >= n_tiles)

    def measure(self, chunk: Chunk) -> ChunkMoments:
        """Run one chunk, and refuse results that are not finite."""
        tiles = chunk.span.tiles(self.width)[chunk.first : chunk.stop]
        records = np.empty((len(tiles), self._layout.records.shape[1]))
        self._executor.run(
            tiles, 0, len(tiles), self._key, [kernel.Accumulate(self._outputs, records)]
        )
        measured = ChunkMoments(*kernel.merge_tiles(records, tiles, self._outputs.size))
        output = kernel.first_not_finite(measured.records, self._outputs.size)
        if output is not None:
            which = f"Output {output}" if self._outputs.ndim else "The result"
            raise EvaluationError(
                f"{which} was NaN or infinite for some samples. Look for a parameter so large that "
                "the values overflow, or a coarse scheme that takes a price below zero."
            )
        return measured
