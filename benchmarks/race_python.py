"""What a function written in NumPy costs, beyond the time that is spent inside it."""

import functools
import time
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from race import Contender, near, race
from race_overheads import ASIAN, asian

from mcstat.payoffs import Asian, PathPayoff
from mcstat.samplers import AcceptanceRejection, Uniform

N_PATHS, N_DRAWS = 2**18, 2**20


class Stopwatch:
    """A function that adds up its own time. Its copies share the total."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function, self.seconds = function, 0.0

    def __call__(self, argument: Any) -> Any:
        began = time.perf_counter()
        result = self.function(argument)
        self.seconds += time.perf_counter() - began
        return result

    def __deepcopy__(self, memo: dict) -> "Stopwatch":
        return self

    def clock_outside(self) -> float:
        """A clock that stops while the function runs."""
        return time.perf_counter() - self.seconds


def payoff() -> None:
    def entry(name: str, claim: object, **options: Any) -> Contender:
        run = functools.partial(asian, n_paths=N_PATHS, n_threads=1, payoff=claim)
        return Contender(name, run, near(ASIAN, 0.08), 64 * N_PATHS, **options)

    payout = Stopwatch(lambda paths: np.maximum(paths.values.mean(axis=1) - 100, 0))
    in_numpy = PathPayoff(payout, np.arange(1, 65) / 64)
    contenders = [
        entry("built in", Asian(100, 1, fixings=64)),
        entry("in NumPy", in_numpy),
        entry("in NumPy, less its own time", in_numpy, clock=payout.clock_outside),
    ]
    race("The Asian's payoff, one thread", "ns a path-step", contenders)


def density() -> None:
    def entry(name: str, pdf: object, **options: Any) -> Contender:
        sampler = AcceptanceRejection(pdf, Uniform()).fit()

        def run(seed: int) -> np.ndarray:
            return sampler.sample(N_DRAWS, random_state=seed, n_threads=1)

        return Contender(name, run, lambda x: abs(x.mean() - 4 / 7) < 1e-3, N_DRAWS, **options)

    def beta(x: Any) -> Any:
        return 60 * x * x * x * (1 - x) * (1 - x)

    in_numpy = Stopwatch(beta)
    contenders = [
        entry("compiled by numba", numba.cfunc("float64(float64)")(beta)),
        entry("in NumPy", in_numpy),
        entry("in NumPy, less its own time", in_numpy, clock=in_numpy.clock_outside),
    ]
    race("Rejection from a Beta(4, 3) density, one thread", "ns a draw", contenders)


def functions() -> None:
    payoff()
    density()
