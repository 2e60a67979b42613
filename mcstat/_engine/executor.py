"""Runs a program over tiles, on this process's threads."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from mcstat._engine.liveness import assign_slots
from mcstat._engine.memory import check_allocation
from mcstat._engine.program import NO_ROWS, Program, PythonStage
from mcstat._engine.threads import count_threads
from mcstat._engine.tiles import Span, TileTable
from mcstat._engine.user_function import call_user
from mcstat._kernels.core import layout, transfer
from mcstat._kernels.core.stage import MAX_TILE_WIDTH, Stage, run_tiles
from mcstat._typing import FloatArray, Rows

_TILE_DOUBLES = 2**16  # The most that a tile should hold, to stay in the second-level cache.
_MIN_TILE_WIDTH = 32  # The cache never narrows a tile below this; only a very costly sample does.
_CHUNK_COST = 2**26  # The work of a chunk: about 0.1 s on one thread, and then Python has control.
_MIN_CHUNK_TILES = 4  # The fewest tiles in a compiled chunk.
_MAX_CHUNK_TILES = 2**12  # The most tiles in any chunk.
_BATCH_DOUBLES = 2**23  # The most that a batch for Python stages may hold.
_CACHE_DOUBLES = 2**18  # A larger batch does not fit in the cache, so it is slow to write and read.
_MAX_CARRIED_SHARE = 0.25  # The most of a batch that is worth copying past the first Python stage.
_THREAD_COST = 2**15  # The least work that pays for waking a thread.


def _power_of_two_below(limit: float, low: int, high: int) -> int:
    return min(max(1 << max(int(limit).bit_length() - 1, 0), low), high)


class Executor:
    """Runs one program, a chunk of tiles at a time. It owns a workspace, so threads don't share it.

    Only the rows `outputs` are still there after the program, for the stages that collect its
    results. `width` and `chunk_tiles` depend on the program and the outputs alone, which is why any
    number of threads or workers gives the same bits. A given `width` replaces its own.
    """

    def __init__(
        self, program: Program, outputs: Rows, n_threads: int | None, width: int | None = None
    ) -> None:
        self._stages = program.stages
        self._slot_map = assign_slots(program, outputs)
        self._n_threads = count_threads(n_threads)
        self._scratch = self._batch = np.empty(0)
        self._n_slots = n_slots = max(self._slot_map.n_slots, 1)
        self._cost = cost = max(program.work, 1.0)
        self.width = _power_of_two_below(_TILE_DOUBLES / n_slots, _MIN_TILE_WIDTH, MAX_TILE_WIDTH)
        self.width = _power_of_two_below(_CHUNK_COST / (cost * _MIN_CHUNK_TILES), 1, self.width)
        batches = [stage.batch for stage in program.stages if isinstance(stage, PythonStage)]
        self._compiled = not batches
        if self._compiled:
            affordable = _CHUNK_COST / (cost * self.width)
            self.chunk_tiles = _power_of_two_below(affordable, _MIN_CHUNK_TILES, _MAX_CHUNK_TILES)
        else:
            batch = min(max(batches), _BATCH_DOUBLES / n_slots, 2 * _CHUNK_COST / cost)
            self.width = _power_of_two_below(batch, 1, self.width)
            self.chunk_tiles = _power_of_two_below(batch / self.width, 1, _MAX_CHUNK_TILES)
        self.width = width or self.width

    def run(
        self, tiles: TileTable, first: int, stop: int, key: int, sinks: Sequence[Stage]
    ) -> None:
        """Run the program and then `sinks` over ``tiles[first:stop]``, which is at most a chunk."""
        self._slot_map.check_sinks(sinks)
        slots = self._slot_map.slots
        first_column, n_samples = layout.columns(tiles, first, stop)
        worthwhile = max(int(n_samples * self._cost / _THREAD_COST), 1)
        n_threads = min(self._n_threads, stop - first, worthwhile)

        def run_compiled(stages: list, workspace: FloatArray) -> None:
            run_tiles(stages, slots, tiles, first, stop, key, workspace, n_threads)

        def run_in_scratch(stages: list) -> None:
            scratch = self._reserve_scratch(n_threads)
            try:
                run_compiled(stages, scratch)
            except Exception as error:
                fault = error
            else:
                return
            if n_threads > 1:  # Threads meet errors in any order. One alone meets the first.
                run_tiles(stages, slots, tiles, first, stop, key, scratch, 1)
            raise fault

        stages: list = [*self._stages, *sinks]
        if self._compiled:
            run_in_scratch(stages)
            return
        batch = self._reserve_batch(n_samples)
        if self._n_slots * n_samples > _CACHE_DOUBLES:
            stages = self._run_opening(stages, run_in_scratch, batch, first_column)
        for compiled, group in itertools.groupby(stages, lambda stage: isinstance(stage, Stage)):
            if compiled:
                run_compiled(list(group), batch)
            else:
                for stage in group:
                    stage.run(batch, slots)

    def run_all(self, tiles: TileTable, sinks: Sequence[Stage], key: int = 0) -> None:
        """As `run`, over all of `tiles`, a chunk at a time. `key` seeds any draws."""
        for first in range(0, len(tiles), self.chunk_tiles):
            self.run(tiles, first, min(first + self.chunk_tiles, len(tiles)), key, sinks)

    def _run_opening(
        self,
        stages: list,
        run_in_scratch: Callable[[list], None],
        batch: FloatArray,
        first_column: int,
    ) -> list:
        """Run `stages` through the first Python one if that pays, and return those that are left.

        The compiled stages before it then run tile by tile in the cache. Only its inputs, and the
        rows that are carried past it to later stages, are written out.
        """
        opening = list(itertools.takewhile(lambda stage: isinstance(stage, Stage), stages))
        python, *later = stages[len(opening) :]
        carried, slots = self._slot_map.live_across(len(opening)), self._slot_map.slots
        if len(carried) > _MAX_CARRIED_SHARE * self._n_slots:
            return stages
        groups, n_samples = [*python.inputs, carried], batch.shape[1]
        arrays = [np.empty((*rows.shape, n_samples)) for rows in groups]
        stores = [
            transfer.Store(rows, array.reshape(rows.size, n_samples).T, first_column)
            for rows, array in zip(groups, arrays, strict=True)
            if rows.size
        ]
        run_in_scratch([*opening, *stores])
        batch[slots[carried]] = arrays.pop()
        batch[slots[python.outputs]] = call_user(python.function, *arrays)
        return later

    def _reserve_scratch(self, n_threads: int) -> FloatArray:
        """One tile's slots for each thread."""
        if len(self._scratch) < n_threads:
            self._scratch = layout.aligned_workspace((n_threads, self._n_slots), self.width)
        return self._scratch

    def _reserve_batch(self, n_samples: int) -> FloatArray:
        """The slots of many tiles, side by side."""
        if self._batch.shape[-1] < n_samples:
            self._batch = layout.aligned_workspace((self._n_slots,), n_samples)
        return self._batch[:, :n_samples]


def store(
    program: Program,
    targets: Sequence[tuple[Rows, FloatArray]],
    span: Span,
    *,
    key: int = 0,
    n_threads: int | None = None,
) -> None:
    """Run `program` over `span`, and copy rows into arrays of shape (n_samples, rows.size)."""
    for rows, array in targets:
        if array.shape != (span.n_samples, rows.size):
            raise ValueError(f"Cannot store {rows.size} rows in an array of shape {array.shape}.")
    outputs = np.concatenate([NO_ROWS, *(rows for rows, _ in targets)], axis=None)
    executor = Executor(program, outputs, n_threads)
    tiles = span.tiles(executor.width)
    sinks = [transfer.Store(rows, array) for rows, array in targets]
    executor.run_all(tiles, sinks, key)


def collect(
    program: Program,
    outputs: Sequence[Rows],
    span: Span,
    *,
    key: int = 0,
    n_threads: int | None = None,
    by_row: bool = False,
    count_name: str = "n_samples",
) -> list[FloatArray]:
    """Run `program` over `span`, and return an array (n_samples, *rows.shape) for each output.

    With `by_row`, the samples of one row lie together in memory, which is faster to write and to
    load again. Otherwise the arrays are C-ordered. `count_name` is the argument to blame if they
    cannot fit in memory.
    """
    n = span.n_samples
    check_allocation(count_name, n, sum(rows.size for rows in outputs))
    flat = [np.empty((rows.size, n)).T if by_row else np.empty((n, rows.size)) for rows in outputs]
    store(program, list(zip(outputs, flat, strict=True)), span, key=key, n_threads=n_threads)
    return [array.reshape(n, *rows.shape) for rows, array in zip(outputs, flat, strict=True)]


def load(program: Program, array: FloatArray) -> Rows:
    """New rows filled from `array`, whose first axis is the sample index. Spans must fit in it."""
    rows = program.allocate(array.shape[1:])
    flat = np.require(array, np.float64, "A").reshape(len(array), rows.size)
    program.append(transfer.Load(rows, flat))
    return rows
