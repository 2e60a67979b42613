"""Runs tasks on joblib's workers. All of mcstat's use of workers goes through here."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import joblib
from sklearn.utils.parallel import Parallel, delayed

from mcstat._engine.openmp import unpinned
from mcstat._engine.threads import sharing_cores
from mcstat._settings import config_context, get_config


def count_workers(n_jobs: int | None) -> int:
    """How many tasks run at once. None follows ``joblib.parallel_config``."""
    with unpinned():
        offered = int(joblib.effective_n_jobs(n_jobs))
    if offered == 1:
        return 1
    # The Dask backend reports all its threads, however few n_jobs asks for.
    asked = joblib.Parallel(n_jobs).n_jobs
    return min(offered, asked) if asked > 0 else offered


@contextlib.contextmanager
def on_workers(
    function: Callable[..., Any], n_workers: int
) -> Iterator[Callable[[Iterable[tuple[Any, ...]]], list[Any]]]:
    """Yield a function that calls `function` on each tuple of arguments, and lists the results.

    `n_workers` is from `count_workers`. On any backend, `function` may hold lambdas, sees
    mcstat's and scikit-learn's configuration, and takes only its share of the cores.
    """
    if n_workers == 1:
        yield lambda tasks: [function(*arguments) for arguments in tasks]
        return
    portable = joblib.wrap_non_picklable_objects(function, keep_wrapper=False)
    settings = get_config()
    # Queue a second task for each worker, so that none waits. But a backend with more workers than
    # were asked for would start the queued tasks at once, so it gets none.
    n_sent = n_workers if joblib.effective_n_jobs(n_workers) > n_workers else 2 * n_workers
    with unpinned(), Parallel(n_workers, batch_size=1, pre_dispatch=n_sent) as parallel:
        yield lambda tasks: parallel(
            delayed(_run_task)(portable, arguments, n_workers, settings) for arguments in tasks
        )


def _run_task(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    n_workers: int,
    settings: dict[str, str],
) -> Any:
    # With thread binding on, every worker would otherwise be pinned to the same CPUs.
    with unpinned(), sharing_cores(n_workers), config_context(**settings):
        return function(*arguments)
