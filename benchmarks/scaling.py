"""Time and memory at large sizes, and how long Ctrl-C has to wait."""

import itertools
import signal
import time
import tracemalloc
from collections.abc import Callable

import numpy as np
from race import Contender, near, race

from mcstat import Expectation, Multilevel, Pricer, exercise, risk
from mcstat.generators import Halton
from mcstat.models import GBM, Heston
from mcstat.payoffs import American, Asian, Basket, Vanilla
from mcstat.samplers import Beta

MODEL, PUT = GBM(100, 0.05, 0.2, real_world_drift=0.1), Vanilla(100, 1, "put")


def average(paths: int, steps: int, assets: int) -> None:
    model = GBM([100] * assets, 0.05, 0.2, max_step=1 / steps)
    Pricer(model, Basket(100, 1), generator="pseudo", n_threads=1).fit_estimate(paths)


def policy(paths: int, steps: int, assets: int) -> None:
    payoff = American(Basket(100, 1, combine="max"), steps)
    model = GBM([100] * assets, 0.05, 0.2, dividend=0.1)
    settings = {"n_train": paths, "generator": "pseudo", "n_threads": 1}
    exercise.LongstaffSchwartz(model, payoff, **settings).fit_estimate(paths)


def time_and_memory(run: Callable[..., None], **sizes: int) -> np.ndarray:
    seconds = []
    for _ in range(3):
        began = time.process_time()
        run(**sizes)
        seconds.append(time.process_time() - began)
    tracemalloc.start()
    run(**sizes)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return np.array([min(seconds), peak])


def tenfold() -> None:
    for title, run, usual in [
        ("Pricer", average, {"paths": 2**15, "steps": 64, "assets": 5}),
        ("LongstaffSchwartz", policy, {"paths": 50_000, "steps": 10, "assets": 5}),
    ]:
        base = time_and_memory(run, **usual)
        print(f"\n{title} at {usual}: {base[0]:.2f} s, {base[1] / 1e6:.1f} MB")
        for name, size in usual.items():
            slower, larger = time_and_memory(run, **{**usual, name: 10 * size}) / base
            print(f"  10 times the {name:<8}{slower:6.1f}x the time{larger:6.1f}x the memory")


def long_paths() -> None:
    """What PCA costs beside the other constructions, on paths with very many coordinates."""
    fifty = GBM([100] * 50, 0.05, 0.2, correlation=0.3, max_step=1 / 252)
    cases = [
        ("1,000 dates", MODEL, Asian(100, 1, fixings=1000), 1000, 2**13),
        ("50 assets by 252 dates", fifty, Basket(100, 1), 50 * 252, 2**11),
    ]
    for title, model, payoff, dimension, n_paths in cases:
        reference = Pricer(model, payoff, generator="pseudo", random_state=0).fit_estimate(n_paths)
        is_right = near(reference.value, 5 * reference.standard_error)
        contenders = [
            Contender(name, _seeded(model, payoff, name, n_paths), is_right, dimension * n_paths)
            for name in ("bridge", "auto", "pca")
        ]
        race(f"Constructions at {title}, Sobol, all cores", "ns a coordinate", contenders, rounds=3)


def _seeded(model: GBM, payoff: object, construction: str, n_paths: int) -> Callable[[int], object]:
    pricer = Pricer(model, payoff, construction=construction)
    return lambda seed: pricer.set_params(random_state=seed).fit_estimate(n_paths)


def longest_wait(run: Callable[[], object], seconds: float = 3.0) -> float:
    """The longest time for which a pending signal goes unhandled."""
    times = [time.perf_counter()]

    def note(*_: object) -> None:
        times.append(time.perf_counter())
        if times[-1] - times[0] > seconds:
            signal.setitimer(signal.ITIMER_REAL, 0)
            raise KeyboardInterrupt

    signal.signal(signal.SIGALRM, note)
    signal.setitimer(signal.ITIMER_REAL, 0.01, 0.01)
    try:
        run()
        times.append(time.perf_counter())
    except KeyboardInterrupt:
        pass
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
    return max(later - earlier for earlier, later in itertools.pairwise(times))


def interrupts() -> None:
    heston = Heston(100, 0.05, 0.04, 1.5, 0.04, 0.5, -0.7)
    asian = Pricer(MODEL, Asian(100, 1, fixings=250), n_threads=1).fit()
    put, quarterly = American(PUT, 50), American(PUT, 4)
    policy = exercise.LongstaffSchwartz(heston, put, n_threads=1).fit()
    runs = {
        "estimate": lambda: asian.estimate(1e10),
        "greeks": lambda: asian.greeks(n_samples=1e10),
        "Expectation": lambda: Expectation(np.sqrt, Beta(4, 3)).fit_estimate(1e10),
        "Multilevel": lambda: Multilevel(heston, PUT).fit_estimate(abs_tol=1e-4),
        "points": lambda: Halton().points(4e6, 64),
        "sample": lambda: Beta(4, 3).sample(2e8),
        "simulate": lambda: heston.simulate(np.arange(1, 51), 1e6),
        "profit_and_loss": lambda: risk.profit_and_loss(MODEL, PUT, 2e7, hedge=50),
        "regression": exercise.LongstaffSchwartz(MODEL, put, n_train=3e6).fit,
        "bounds": lambda: policy.bounds(2**14, n_outer=1e5, n_inner=1e4),
        "boundary": exercise.ParametricBoundary(MODEL, put, n_train=1e6).fit,
        "partition": exercise.StatePartition(MODEL, put, n_train=1e6).fit,
        "tree": lambda: exercise.RandomTree(MODEL, quarterly, n_branches=300).fit_estimate(1e5),
        "mesh": exercise.StochasticMesh(MODEL, quarterly, n_nodes=50_000).fit,
    }
    print("\nThe longest wait for Ctrl-C")
    for name, run in runs.items():
        print(f"  {name:<18}{longest_wait(run):6.2f} s", flush=True)
