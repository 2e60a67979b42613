"""What is the right to exercise early worth, and does simulation agree with a tree?

A Bermudan put gains value with every exercise date, from the European towards the American. On one
asset a binomial tree gives each price, and the simulated bounds should hold it.
"""

import matplotlib.pyplot as plt
import numpy as np

from mcstat import analytic
from mcstat.exercise import LongstaffSchwartz
from mcstat.models import GBM
from mcstat.payoffs import Bermudan, Vanilla

SPOT, STRIKE, MATURITY, RATE, VOLATILITY = CONTRACT = 36, 40, 1, 0.06, 0.2
COUNTS = [2, 4, 8, 16]

trees, intervals = [], []
print(f"{'dates':>5} {'tree':>8}   simulated 95% interval")
for count in COUNTS:
    dates = MATURITY * np.arange(1, count + 1) / count
    policy = LongstaffSchwartz(
        GBM(SPOT, RATE, VOLATILITY),
        Bermudan(Vanilla(STRIKE, MATURITY, "put"), dates),
        variance_reduction="control-variates",
        random_state=0,
    )
    low, high = policy.fit().bounds(2**17, n_outer=256, n_inner=256).confidence_interval
    intervals.append((low, high))
    trees.append(analytic.binomial_tree(*CONTRACT, "put", exercise_times=dates))
    print(f"{count:>5} {trees[-1]:8.4f}   [{low:.4f}, {high:.4f}]")

lows, highs = np.transpose(intervals)
plt.plot(COUNTS, trees, label="binomial tree")
plt.errorbar(COUNTS, (lows + highs) / 2, (highs - lows) / 2, fmt="o", label="simulated bounds")
plt.axhline(analytic.binomial_tree(*CONTRACT, "put"), color="grey", ls="--", label="American")
plt.xscale("log", base=2)
plt.xlabel("exercise dates")
plt.ylabel("price of the put")
plt.legend()
plt.show()
