"""How the cost of a European call grows as the tolerance ε shrinks: multilevel against plain Euler.

Cost is the count of steps taken, on fine and coarse paths alike, with pseudo-random points. Plain
Euler is told its bias in advance, and given the split between bias and noise that suits it best.
"""

import argparse
import math

import numpy as np

from mcstat import Estimate, Multilevel, Pricer, analytic
from mcstat.models import GBM
from mcstat.payoffs import Vanilla

# A high rate makes Euler's bias matter already at tolerances that take seconds.
RATE, VOLATILITY, CALL = 0.15, 0.2, Vanilla(100, 1)
TRUTH = float(analytic.black_scholes(100, 100, 1, RATE, VOLATILITY))


def model(scheme: str, max_step: float | None = None) -> GBM:
    return GBM(100, RATE, VOLATILITY, scheme=scheme, max_step=max_step)


def multilevel(scheme: str, tolerance: float, seed: int) -> tuple[Estimate, int]:
    estimator = Multilevel(model(scheme), CALL, generator="pseudo", random_state=seed)
    result = estimator.fit_estimate(abs_tol=tolerance)
    steps = np.array([level.n_steps for level in result.levels])
    counts = [level.n_samples for level in result.levels]
    return result, (steps + np.append(0, steps[:-1])) @ counts


def plain(bias_of_one_step: float, tolerance: float, seed: int) -> tuple[Estimate, int]:
    # Steps times paths is least when the bias takes a third of the tolerance.
    n_steps = math.ceil(3 * bias_of_one_step / tolerance)
    pricer = Pricer(model("euler", 1 / n_steps), CALL, generator="pseudo", random_state=seed)
    result = pricer.fit_estimate(abs_tol=2 * tolerance / 3)
    return result, n_steps * result.n_samples


def main(smallest: float, n_seeds: int) -> None:
    pilot = Pricer(model("euler", 1 / 16), CALL, random_state=0).fit_estimate(2**18)
    bias = 16 * abs(pilot.value - TRUTH)
    methods = {
        "plain Euler": lambda *goal: plain(bias, *goal),
        "multilevel Euler": lambda *goal: multilevel("euler", *goal),
        "multilevel Milstein": lambda *goal: multilevel("milstein", *goal),
    }
    for name, method in methods.items():
        print(f"\n{name}\n{'ε':>10}{'steps':>12}{'seconds':>10}{'worst error / ε':>18}")
        # Plain Euler stops two halvings early, which spares it 64 times the work.
        tolerances = smallest * 2.0 ** np.arange(5, 1 if name == "plain Euler" else -1, -1)
        costs = []
        for tolerance in tolerances:
            results, steps = zip(*(method(tolerance, seed) for seed in range(n_seeds)), strict=True)
            worst = max(abs(result.value - TRUTH) for result in results) / tolerance
            if worst > 2.5:
                raise RuntimeError(f"{name} missed the price by {worst:.1f} times the tolerance.")
            costs.append(np.mean(steps))
            seconds = np.mean([result.seconds for result in results])
            print(f"{tolerance:10.4f}{costs[-1]:12.2e}{seconds:10.3f}{worst:18.2f}", flush=True)
        slope = np.polyfit(np.log(tolerances[-4:]), np.log(costs[-4:]), 1)[0]
        print(f"  Over the last four, the cost grows as ε^{slope:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--smallest", type=float, default=0.00625, help="the last tolerance")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    main(arguments.smallest, arguments.seeds)
