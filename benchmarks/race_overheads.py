"""What mcstat costs beyond its kernels: small calls, threads and the import."""

import statistics
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from race import Contender, near, race

from mcstat import Pricer
from mcstat.models import GBM
from mcstat.payoffs import Asian, Vanilla

CALL, ASIAN = 10.450584, 5.83689


def small_calls(n_calls: int = 200) -> None:
    def entry(name: str, payoff: object, generator: str, truth: float) -> Contender:
        def run(seed: int) -> float:
            pricers = (
                Pricer(GBM(100, 0.05, 0.2), payoff(), generator=generator, random_state=number)
                for number in range(seed * n_calls, (seed + 1) * n_calls)
            )
            return statistics.fmean(pricer.fit_estimate(1024).value for pricer in pricers)

        return Contender(name, run, near(truth, 0.17), n_calls)

    contenders = [
        entry("European, Sobol", lambda: Vanilla(100, 1), "sobol", CALL),
        entry("European, pseudo-random", lambda: Vanilla(100, 1), "pseudo", CALL),
        entry("Asian, Sobol", lambda: Asian(100, 1, fixings=64), "sobol", ASIAN),
    ]
    race("A call with 1,024 samples, construction to result", "ms", contenders)


def asian(seed: int, n_paths: int, n_threads: int, payoff: object = None) -> float:
    payoff = payoff or Asian(100, 1, fixings=64)
    settings = {"generator": "pseudo", "random_state": seed, "n_threads": n_threads}
    return Pricer(GBM(100, 0.05, 0.2), payoff, **settings).fit_estimate(n_paths).value


def two_threads(n_paths: int = 2**21) -> None:
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:

        def processes(seed: int) -> float:
            halves = [pool.submit(asian, 2 * seed + half, n_paths // 2, 1) for half in range(2)]
            return statistics.fmean(half.result() for half in halves)

        runs = {
            "two threads": lambda seed: asian(seed, n_paths, 2),
            "two independent processes": processes,
            "one thread": lambda seed: asian(seed, n_paths, 1),
        }
        contenders = [Contender(*run, near(ASIAN, 0.03), 64 * n_paths) for run in runs.items()]
        race("Threads, on the Asian", "ns a path-step", contenders)


def import_time(rounds: int = 5) -> None:
    print("\nImports after scikit-learn's. An editable install adds a check of the build.")
    for statement in ("import mcstat", "from mcstat import Pricer, models, payoffs"):
        script = (
            f"import time, sklearn.base; began = time.perf_counter(); {statement}; "
            "print(time.perf_counter() - began)"
        )
        command = [sys.executable, "-P", "-c", script]
        seconds = [float(subprocess.check_output(command)) for _ in range(rounds)]
        print(f"  {statement:<46}{min(seconds):.3f} s")


def long_run(n_samples: int = 10**10) -> None:
    import resource  # not on Windows

    pricer = Pricer(GBM(100, 0.05, 0.2), Vanilla(100, 1), generator="pseudo", random_state=0).fit()
    pricer.estimate(2**24)
    before, began = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    result = pricer.estimate(n_samples)
    growth = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / before - 1
    if abs(result.value - CALL) > 5 * result.standard_error:
        raise RuntimeError(f"The long run gave {result}, and the price is {CALL}.")
    print(f"\n{result.n_samples:,} samples in {time.perf_counter() - began:.0f} s: {result}")
    print(f"  The price is {CALL}. Peak memory grew by {growth:.1%}.")
