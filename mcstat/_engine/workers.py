"""Measures the chunks of a round here, or on joblib's workers. The moments are the same."""

import itertools
from collections.abc import Iterable, Iterator

from mcstat._engine.integrand import Integrand, build
from mcstat._engine.measure import Chunk, ChunkMoments, Meter
from mcstat._engine.moments import Moments
from mcstat._engine.pool import count_workers, on_workers
from mcstat._engine.sampling import Sampling
from mcstat._record import record

_MAX_CHUNKS_PER_TASK = 16  # The most chunks that go to a worker at once.


@record
class Job:
    """All that a worker needs besides its chunks. It builds the program for its own CPU."""

    integrand: Integrand
    sampling: Sampling
    layout: Moments
    key: int
    # Chunks are counted in tiles, so their width must not depend on what a worker can compile.
    width: int

    def __call__(self, chunks: list[Chunk]) -> list[ChunkMoments]:
        program, outputs = build(self.integrand, self.sampling.points)
        meter = Meter(program, outputs, self.layout, self.key, self.sampling.n_threads, self.width)
        return [meter.measure(chunk) for chunk in chunks]


def measure_in_order(
    job: Job, meter: Meter, chunks: Iterator[Chunk], *, watched: bool
) -> Iterable[tuple[Chunk, ChunkMoments]]:
    """Pair each chunk with its moments. A `watched` run keeps its tasks short, to stop promptly."""
    head = list(itertools.islice(chunks, 2))
    chunks = itertools.chain(head, chunks)
    n_workers = count_workers(job.sampling.n_jobs) if len(head) > 1 else 1
    if n_workers <= 1:
        return ((chunk, meter.measure(chunk)) for chunk in chunks)
    return _measure_on_workers(job, chunks, n_workers, 2 if watched else _MAX_CHUNKS_PER_TASK)


def _measure_on_workers(
    job: Job, chunks: Iterator[Chunk], n_workers: int, chunks_per_task: int
) -> Iterator[tuple[Chunk, ChunkMoments]]:
    """Send the tasks in waves, since not every backend can return results as a generator."""
    n_tasks = 2 * n_workers
    with on_workers(job, n_workers) as run_tasks:
        while wave := list(itertools.islice(chunks, n_tasks * chunks_per_task)):
            size = -(-len(wave) // n_tasks)
            results = run_tasks((wave[i : i + size],) for i in range(0, len(wave), size))
            yield from zip(wave, itertools.chain.from_iterable(results), strict=True)
