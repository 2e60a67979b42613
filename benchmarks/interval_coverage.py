"""How often the 95% interval holds the truth: ``python benchmarks/interval_coverage.py [seeds]``.

It prints a Markdown table. Each payoff looks at the price on at most two dates, so its value is a
one-dimensional integral of a closed form.
"""

import sys
import warnings
from collections.abc import Callable

import joblib
import numpy as np
from scipy import integrate, stats

from mcstat import McstatWarning, Pricer, analytic
from mcstat.models import GBM
from mcstat.payoffs import Asian, Barrier, Digital

RATE, VOLATILITY = 0.05, 0.2
MODEL = GBM(100, RATE, VOLATILITY)
COUNT = 2**12
TOLERANCE_COUNT = 12_000  # A tolerance is the half-width that about this many samples give.
SEEDS_PER_FIT = 20


def value_from_half_time(later: Callable[[float], float], below: float = 400.0) -> float:
    """Today's value of what is worth ``later(price)`` in half a year, if the price is `below`."""
    law = stats.lognorm(VOLATILITY * 0.5**0.5, scale=100 * np.exp((RATE - VOLATILITY**2 / 2) / 2))
    area, _ = integrate.quad(lambda s: later(s) * law.pdf(s), 25, below, epsabs=1e-12, epsrel=1e-12)
    return np.exp(-RATE / 2) * area


def call(spot: float, strike: float) -> float:
    forward = max(-strike, 0) * np.exp(-RATE / 2)
    return analytic.black_scholes(spot, max(strike, 0), 0.5, RATE, VOLATILITY) + forward


def asian(strike: float) -> tuple[Asian, float]:
    return Asian(strike, 1, fixings=2), value_from_half_time(lambda s: call(s, 2 * strike - s) / 2)


def barrier(level: float) -> tuple[Barrier, float]:
    def later(spot: float) -> float:
        beyond = analytic.digital(spot, level, 0.5, RATE, VOLATILITY)
        return call(spot, 100) - call(spot, level) - (level - 100) * beyond

    payoff = Barrier(100, 1, barrier=level, knock="up-and-out", monitoring=2)
    return payoff, value_from_half_time(later, level)


PAYOFFS = {
    "smooth": asian(0),
    "kinked": asian(100),
    "barrier": barrier(130),
    "digital": (Digital(105, 1), analytic.digital(100, 105, 1, RATE, VOLATILITY)),
    "rare": asian(165),
}
GENERATORS = ["pseudo", "sobol", "halton", "faure", "latin-hypercube"]
TECHNIQUES = [
    *("antithetic", "moment-matching", "control-variates", "stratified"),
    *("importance-sampling", "conditioning", "auto"),
]
METHODS = [(generator, None) for generator in GENERATORS] + [
    (generator, technique) for technique in TECHNIQUES for generator in GENERATORS[:2]
]


def tolerance(fitted: Pricer) -> float:
    return max(2 * fitted.estimate(TOLERANCE_COUNT).standard_error, 1e-9)


def trials(
    generator: str, technique: str | None, kind: str, *, by_tolerance: bool, n_seeds: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each seed, whether the interval held the truth, and whether mcstat warned."""
    payoff, truth = PAYOFFS[kind]
    pricer = Pricer(MODEL, payoff, generator=generator, variance_reduction=technique, n_threads=1)
    goal: dict[str, float] = {"n_samples": COUNT}
    covered, warned = np.zeros((2, n_seeds), dtype=bool)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", McstatWarning)
        if by_tolerance:
            usual = tolerance(pricer.set_params(random_state=n_seeds).fit())
        for seed in range(n_seeds):
            if seed % SEEDS_PER_FIT == 0:
                pricer.set_params(random_state=seed).fit()
                if by_tolerance:
                    # Where "auto" picks weaker techniques, the usual tolerance would take hours.
                    own = tolerance(pricer) if technique == "auto" else usual
                    goal = {"abs_tol": own if own > 10 * usual else usual}
            caught.clear()
            low, high = pricer.estimate(**goal, random_state=seed).confidence_interval
            covered[seed] = low - 1e-10 <= truth <= high + 1e-10  # the quadrature's own error
            warned[seed] = bool(caught)
    return covered, warned


def cell(generator: str, technique: str | None, kind: str, n_seeds: int) -> str:
    entries = []
    for by_tolerance in (False, True):
        covered, warned = trials(
            generator, technique, kind, by_tolerance=by_tolerance, n_seeds=n_seeds
        )
        entries.append(f"{100 * covered.mean():.1f}" + "w" * int(warned.mean() > 0.5))
    return " / ".join(entries)


if __name__ == "__main__":
    n_seeds = int(sys.argv[1]) if sys.argv[1:] else 1000
    cells = joblib.Parallel(-1, return_as="generator")(
        joblib.delayed(cell)(*method, kind, n_seeds) for method in METHODS for kind in PAYOFFS
    )
    print("Coverage in per cent, by count / by tolerance. w: most runs warned.\n")
    print(f"| Generator | Technique | {' | '.join(PAYOFFS)} |\n{'|---' * (len(PAYOFFS) + 2)}|")
    for generator, technique in METHODS:
        row = [generator, technique or "none", *(next(cells) for _ in PAYOFFS)]
        print(f"| {' | '.join(row)} |", flush=True)
