"""What all the deltas and vegas of a 50-asset basket cost, as a multiple of its price.

Run ``python benchmarks/basket_greeks.py [n_samples]``. The aim is at most 4.
"""

import sys

import numpy as np
from race import Contender, race

import mcstat
from mcstat import Pricer
from mcstat.models import GBM
from mcstat.payoffs import Basket

N_ASSETS, STRIKE = 50, 100
SPOTS = np.linspace(90, 110, N_ASSETS)
MODEL = GBM(SPOTS, 0.05, np.linspace(0.2, 0.3, N_ASSETS), correlation=0.3)


def compare(generator: str, combine: str, n_samples: int) -> None:
    basket = Basket(STRIKE, 1, combine=combine)
    pricer = Pricer(MODEL, basket, generator=generator, random_state=0, n_threads=1).fit()
    truth = pricer.greeks(["price", "payoff__strike"], n_samples, method="bump")
    # A price is homogeneous in the spots and the strike, which ties the deltas to the other two.
    price = truth["price"].value
    exposure = price - STRIKE * truth["payoff__strike"].value
    allowed = 10 / np.sqrt(n_samples)
    contenders = [
        Contender(
            "price",
            lambda seed: pricer.estimate(n_samples, random_state=seed),
            lambda found: abs(found.value / price - 1) < allowed,
        ),
        Contender(
            "price, 50 deltas and 50 vegas",
            lambda seed: pricer.greeks(["price", "delta", "vega"], n_samples, random_state=seed),
            lambda found: abs(found["delta"].value @ SPOTS / exposure - 1) < allowed,
        ),
    ]
    race(f"Basket by {combine}, {n_samples:,} {generator} samples, one thread", "ms", contenders)


if __name__ == "__main__":
    mcstat.show_config()
    for generator in ("sobol", "pseudo"):
        for combine in ("mean", "max"):
            compare(generator, combine, int(float(sys.argv[1])) if sys.argv[1:] else 2**18)
