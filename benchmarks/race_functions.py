"""Functions written in NumPy, compiled and not, against built-in kernels and other compilers."""

import functools
import math
import statistics
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numba
import numpy as np
from race import Contender, near, race, time_in_turns
from race_overheads import ASIAN, CALL

from mcstat import Pricer, config_context
from mcstat.models import GBM, SDE, Heston
from mcstat.payoffs import Asian, Basket, PathPayoff, Vanilla
from mcstat.samplers import AcceptanceRejection, Uniform

N_STEPS, N_PATHS, N_DRAWS = 64, 2**20, 2**22
ROUNDS = 15  # The ratios here are near 1, so noise matters more than elsewhere.
BETA = 0.7
VOLATILITY = 0.2 * 100 ** (1 - BETA)  # The call at the money is then worth about as under GBM.
HESTON_CALL = 10.0555
PAYOFF_STD, STEP_BIAS = 15, 0.06

CEV = SDE(100, lambda t, x: 0.05 * x, lambda t, x: VOLATILITY * np.maximum(x, 0) ** BETA, rate=0.05)
CEV_IN_TIME = SDE(
    100, CEV.drift, lambda t, x: VOLATILITY * (1 + t / 1000) * np.maximum(x, 0) ** BETA, rate=0.05
)
EULER_GBM = GBM(100, 0.05, 0.2, scheme="euler", max_step=1 / N_STEPS)


def heston_drift(t: float, x: np.ndarray) -> np.ndarray:
    return np.stack([0.05 * x[:, 0], 1.5 * (0.04 - np.maximum(x[:, 1], 0))], axis=-1)


def heston_diffusion(t: float, x: np.ndarray) -> np.ndarray:
    volatility = np.sqrt(np.maximum(x[:, 1], 0))
    return np.stack([volatility * x[:, 0], 0.5 * volatility], axis=-1)


HESTON = SDE([100, 0.04], heston_drift, heston_diffusion, correlation=-0.7, rate=0.05)
ON_PRICE, AT_THE_MONEY = Basket(100, 1, weights=[1, 0]), Vanilla(100, 1)


def price(model: Any, payoff: Any, n_paths: int, seed: int, n_threads: int = 1) -> float:
    pricer = Pricer(model, payoff, generator="pseudo", random_state=seed, n_threads=n_threads)
    return pricer.fit_estimate(n_paths).value


def entry(name: str, run: Callable[[int, int], float], truth: float, n_paths: int) -> Contender:
    is_right = near(truth, 5 * PAYOFF_STD / math.sqrt(n_paths) + STEP_BIAS)
    return Contender(name, lambda seed: run(n_paths, seed), is_right, n_paths * N_STEPS)


def against_built_in(built_in: tuple, own: tuple, truth: float) -> list[Contender]:
    """Entries for two pairs of a model and a payoff."""

    def in_numpy(n_paths: int, seed: int) -> float:
        with config_context(compile="never"):
            return price(*own, n_paths, seed)

    return [
        entry("built in", lambda n, seed: price(*built_in, n, seed), truth, N_PATHS),
        entry("compiled", lambda n, seed: price(*own, n, seed), truth, N_PATHS),
        entry("in NumPy", in_numpy, truth, N_PATHS // 8),
    ]


def cev_equation(beta: float) -> None:
    import drjit_peer

    volatility = 0.2 * 100 ** (1 - beta)
    model = SDE(100, CEV.drift, lambda t, x: volatility * np.maximum(x, 0) ** beta, rate=0.05)
    drjit = functools.partial(drjit_peer.cev_call, volatility, beta, N_STEPS)
    contenders = against_built_in((EULER_GBM, AT_THE_MONEY), (model, AT_THE_MONEY), CALL)
    contenders.append(entry("Dr.Jit", drjit, CALL, N_PATHS))
    title = f"CEV with the exponent {beta} against the built-in Euler GBM, one thread"
    race(title, "ns a step", contenders, ROUNDS)


def equations() -> None:
    cev_equation(0.5)
    cev_equation(BETA)
    heston = Heston(100, 0.05, 0.04, 1.5, 0.04, 0.5, -0.7, scheme="euler", max_step=1 / N_STEPS)
    contenders = against_built_in((heston, AT_THE_MONEY), (HESTON, ON_PRICE), HESTON_CALL)
    race("Heston by Euler as a vector SDE, one thread", "ns a step", contenders, ROUNDS)


def payoff() -> None:
    model, dates = GBM(100, 0.05, 0.2), np.arange(1, N_STEPS + 1) / N_STEPS
    own = PathPayoff(lambda paths: np.maximum(paths.values.mean(axis=1) - 100, 0), dates)
    contenders = against_built_in((model, Asian(100, 1, fixings=N_STEPS)), (model, own), ASIAN)
    race("The Asian as a PathPayoff, one thread", "ns a step", contenders, ROUNDS)


def density() -> None:
    def contender(name: str, pdf: object, compile: str) -> Contender:
        sampler = AcceptanceRejection(pdf, Uniform()).fit()

        def run(seed: int) -> np.ndarray:
            with config_context(compile=compile):
                return sampler.sample(N_DRAWS, random_state=seed, n_threads=1)

        return Contender(name, run, lambda x: abs(x.mean() - 4 / 7) < 1e-3, N_DRAWS)

    def beta(x: Any) -> Any:
        return 60 * x**3 * (1 - x) ** 2

    contenders = [
        contender("a numba cfunc", numba.cfunc("float64(float64)")(beta), "require"),
        contender("compiled", beta, "require"),
        contender("in NumPy", beta, "never"),
    ]
    race("Rejection from a Beta(4, 3) density, one thread", "ns a draw", contenders, ROUNDS)


def cev(n_paths: int, seed: int, n_threads: int = 1) -> float:
    return price(CEV, AT_THE_MONEY, n_paths, seed, n_threads)


def two_threads() -> None:
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:

        def processes(n_paths: int, seed: int) -> float:
            halves = [pool.submit(cev, n_paths // 2, 2 * seed + half) for half in range(2)]
            return statistics.fmean(half.result() for half in halves)

        contenders = [
            entry("two threads", lambda n, seed: cev(n, seed, 2), CALL, 2 * N_PATHS),
            entry("two independent processes", processes, CALL, 2 * N_PATHS),
        ]
        race("Threads, on CEV", "ns a step", contenders, ROUNDS)


def tracing(n_paths: int = 64, n_calls: int = 4) -> None:
    """With so few paths, the time is nearly all overhead."""

    def contender(name: str, problem: tuple, truth: float, compile: str = "auto") -> Contender:
        def run(seed: int) -> float:
            seeds = range(seed * n_calls, (seed + 1) * n_calls)
            with config_context(compile=compile):
                return statistics.fmean(price(*problem, n_paths, each) for each in seeds)

        allowed = 5 * PAYOFF_STD / math.sqrt(n_paths * n_calls)
        return Contender(name, run, near(truth, allowed), n_calls)

    contenders = [contender("built-in Euler GBM", (EULER_GBM, AT_THE_MONEY), CALL)]
    for name, *case in [
        ("CEV", (CEV, AT_THE_MONEY), CALL),
        ("Heston as an SDE", (HESTON, ON_PRICE), HESTON_CALL),
        ("CEV that reads t", (CEV_IN_TIME, AT_THE_MONEY), CALL),
    ]:
        contenders += [contender(name, *case), contender("  in NumPy", *case, "never")]
    print("\nTracing: a call with 64 steps and 64 paths, construction to result")
    for each, times in zip(contenders, time_in_turns(contenders, 4 * ROUNDS), strict=True):
        best, median = 1e3 * min(times), 1e3 * statistics.median(times)
        print(f"  {each.name:<34}{best:9.2f} ms at best, {median:.2f} in the median")


def functions() -> None:
    for run in (equations, payoff, density, two_threads, tracing):
        run()
