"""What is a digital worth when it is ten standard deviations out of the money?

Plain simulation would wait about 1e23 paths for the first one to pay. Importance sampling finds the
paying region by itself, shifts the paths there, and weights each one back.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import norm

from mcstat import Pricer, ReliabilityWarning
from mcstat.models import GBM
from mcstat.payoffs import Digital

SPOT, VOLATILITY, N_SAMPLES = 100, 0.2, 100_000
DISTANCES = np.arange(2, 11, 2)  # in standard deviations


def pricer(distance, variance_reduction):
    strike = SPOT * np.exp(VOLATILITY * distance - VOLATILITY**2 / 2)
    model, payoff = GBM(SPOT, rate=0, volatility=VOLATILITY), Digital(strike, maturity=1)
    return Pricer(model, payoff, variance_reduction=variance_reduction, random_state=0).fit()


plain, weighted = [], []
print(f"{'distance':>8} {'exact':>11} {'plain':>11} {'weighted':>11} {'error':>8} {'shift':>6}")
for distance in DISTANCES:
    with warnings.catch_warnings():
        # The plain runs rightly warn that few of their paths paid, or none.
        warnings.simplefilter("ignore", ReliabilityWarning)
        plain.append(pricer(distance, None).estimate(N_SAMPLES).value)
    shifted = pricer(distance, "importance-sampling")
    estimate = shifted.estimate(N_SAMPLES)
    weighted.append(estimate.value)
    print(
        f"{distance:8} {norm.sf(distance):11.4e} {plain[-1]:11.4e} {estimate.value:11.4e} "
        f"{estimate.standard_error:8.1e} {shifted.variance_reduction_[0].shifts_.item():6.2f}"
    )

grid = np.linspace(1, 10.5, 100)
_, ax = plt.subplots()
ax.semilogy(grid, norm.sf(grid), color="grey", label="exact")
ax.semilogy(DISTANCES, weighted, "o", label="importance sampling")
ax.semilogy(DISTANCES, np.ma.masked_equal(plain, 0), "x", markersize=12, label="plain, if it paid")
ax.set(xlabel="standard deviations out of the money", ylabel="price")
ax.legend()
plt.show()
