"""Points and random variates, written to a new array, on one thread."""

import importlib.util
import math
from collections.abc import Callable

import numpy as np
from race import Contender, race
from scipy import stats
from scipy.stats import qmc

from mcstat.generators import Halton, PseudoRandom, Sobol
from mcstat.samplers import Beta, Normal

N_POINTS, DIMENSION, N_DRAWS = 2**15, 64, 2**21


def follows(law: object) -> Callable[[np.ndarray], bool]:
    def is_right(draws: np.ndarray) -> bool:
        flat = draws.ravel()
        centred = abs(flat.mean() - law.mean()) < 5 * law.std() / math.sqrt(flat.size)
        return centred and stats.kstest(flat[:50_000], law.cdf).pvalue > 1e-6

    return is_right


def _fill(seed: int) -> np.ndarray:
    return np.full((N_POINTS, DIMENSION), float(seed))


def sequences() -> None:
    def entry(name: str, run: Callable[[int], np.ndarray]) -> Contender:
        return Contender(name, run, follows(stats.uniform()), N_POINTS * DIMENSION)

    def ours(name: str, generator: object) -> Contender:
        return entry(
            name, lambda seed: generator.points(N_POINTS, DIMENSION, random_state=seed, n_threads=1)
        )

    def scipys(engine: type) -> Contender:
        return entry("SciPy", lambda seed: engine(DIMENSION, rng=seed).random(N_POINTS))

    unit, running = "ns a coordinate", qmc.Sobol(DIMENSION, rng=0)
    contenders = [
        ours("mcstat", Sobol("linear")),
        scipys(qmc.Sobol),
        entry("SciPy, set up beforehand", lambda seed: running.random(N_POINTS)),
        Contender("filling a new array", _fill, lambda array: array.all(), N_POINTS * DIMENSION),
    ]
    race("Sobol, linear scramble", unit, contenders)
    race("Halton", unit, [ours("mcstat", Halton()), scipys(qmc.Halton)])
    contenders = [ours("Philox", PseudoRandom()), ours("Sobol, Owen scramble", Sobol())]
    race("The default scramble beside pseudo-random points", unit, contenders)


def variates() -> None:
    for title, sampler, law, method, arguments in [
        ("Normals", Normal(), stats.norm(), "standard_normal", ()),
        ("Beta(4, 3)", Beta(4, 3), stats.beta(4, 3), "beta", (4, 3)),
    ]:
        _race_variate(title, sampler, law, method, arguments)


def _race_variate(title: str, sampler: object, law: object, method: str, arguments: tuple) -> None:
    def drawn_by(source: Callable[[int], object]) -> Callable[[int], np.ndarray]:
        return lambda seed: getattr(source(seed), method)(*arguments, N_DRAWS)

    runs = {
        "mcstat": lambda seed: sampler.sample(N_DRAWS, random_state=seed, n_threads=1),
        "NumPy": drawn_by(np.random.default_rng),
    }
    if importlib.util.find_spec("mkl_random"):  # It exists for x86-64 only.
        import mkl_random

        runs["mkl_random"] = drawn_by(lambda seed: mkl_random.MKLRandomState(seed, "SFMT19937"))
    race(title, "ns a draw", [Contender(*run, follows(law), N_DRAWS) for run in runs.items()])
