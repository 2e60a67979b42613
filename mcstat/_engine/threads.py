"""How many threads and workers a run may use."""

import functools
import os

import joblib

from mcstat._kernels import stage
from mcstat._validation import check_count

MAX_THREADS = 1024

_in_forked_child = False


def _note_fork() -> None:
    global _in_forked_child
    _in_forked_child = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


@functools.cache
def _usable_cores() -> int:
    return int(joblib.cpu_count())  # joblib knows about affinity and container quotas


def check_n_threads(n_threads: object) -> int | None:
    """Validate the user's ``n_threads``."""
    return None if n_threads is None else check_count("n_threads", n_threads, at_most=MAX_THREADS)


def check_n_jobs(n_jobs: object) -> int | None:
    """Validate the user's ``n_jobs``, which counts back from all the cores if it is negative."""
    if n_jobs is None:
        return None
    if count := check_count("n_jobs", n_jobs, at_least=-(2**20), at_most=2**20):
        return count
    raise ValueError("n_jobs must not be 0. Use None for no workers, or -1 for all.")


def count_threads(n_threads: int | None) -> int:
    """The number of threads to use now. None follows OpenMP's limit and the usable cores."""
    limit = stage.openmp_threads()
    # GNU OpenMP hangs when a forked child starts threads after its parent has.
    if limit == 0 or _in_forked_child:
        return 1
    if n_threads is not None:
        return n_threads
    cores = _usable_cores()
    return limit if limit <= cores or os.environ.get("OMP_NUM_THREADS") else cores


def share_threads(n_workers: int) -> int:
    """The threads for one of `n_workers`, which may all be on this machine."""
    return min(count_threads(None), max(_usable_cores() // n_workers, 1))
