"""How much better are quasi-random points, and up to what dimension?

Calls on geometric means have exact prices, so the errors can be measured. On 500 five-asset basket
calls, the pseudo-random error falls as n**-0.5. The quasi-random ones head towards 1/n, which the
kink at the strike keeps them from reaching. On 50 Asian calls, their lead shrinks as the dates
multiply, until a Brownian bridge wins it back.
"""

import itertools
import warnings

import matplotlib.pyplot as plt
import numpy as np

from mcstat import Pricer, ReliabilityWarning, analytic
from mcstat.models import GBM
from mcstat.payoffs import Asian, Basket

SPOT, RATE = 100, 0.05
VOLATILITIES = np.linspace(0.21, 0.66, 10)
SIZES = [250, 1250, 6250, 31_250]  # two whole Faure nets each; Sobol rounds them up
STYLES = {
    "pseudo": {"color": "#0072B2", "marker": "o"},
    "halton": {"color": "#D55E00", "marker": "s"},
    "faure": {"color": "#009E73", "marker": "^"},
    "sobol": {"color": "#CC79A7", "marker": "D"},
    "sobol, bridge": {"color": "black", "marker": "v"},
}

# Exact prices stand in for error bars here, so two replicates and tiny runs will do.
warnings.simplefilter("ignore", ReliabilityWarning)


def baskets():
    strikes = np.arange(94, 104)
    for maturity, volatility in itertools.product([0.15, 0.25, 0.5, 1, 2], VOLATILITIES):
        exact = analytic.geometric_basket([SPOT] * 5, strikes, maturity, RATE, volatility)
        payoff = Basket(strikes, maturity, combine="geometric")
        yield GBM([SPOT] * 5, RATE, volatility), payoff, exact


def asians(fixings):
    strikes = np.arange(96, 105, 2)
    for volatility in VOLATILITIES:
        exact = analytic.geometric_asian(SPOT, strikes, 0.25, RATE, volatility, fixings=fixings)
        payoff = Asian(strikes, 0.25, fixings=fixings, average="geometric")
        yield GBM(SPOT, RATE, volatility), payoff, exact


def rms_errors(cases, sizes, generator, construction="incremental"):
    """The samples used and the root-mean-square error over the cases, for each size."""
    seeds, errors = itertools.count(), []
    for model, payoff, exact in cases:
        pricer = Pricer(
            model, payoff, generator=generator, construction=construction, n_replicates=2
        ).fit()
        estimates = [pricer.estimate(size, random_state=next(seeds)) for size in sizes]
        errors.append([estimate.value - exact for estimate in estimates])
    return [e.n_samples for e in estimates], np.sqrt(np.mean(np.square(errors), axis=(0, 2)))


_, (left, right) = plt.subplots(1, 2, figsize=(10, 4.5), layout="constrained")

cases = list(baskets())
print(f"500 basket calls, mean price {np.mean([c[2] for c in cases]):.7f} (known: 5.6167572)")
for name in ["pseudo", "halton", "faure", "sobol"]:
    counts, errors = rms_errors(cases, SIZES, name)
    slope = np.polyfit(np.log(counts), np.log(errors), 1)[0]
    theory = "-0.5" if name == "pseudo" else "towards -1"
    print(f"  {name:<7} error {errors[-1]:.4f} at {counts[-1]:,}; slope {slope:.2f} ({theory})")
    left.loglog(counts, errors, label=f"{name}, slope {slope:.2f}", **STYLES[name])
left.set(title="500 five-asset basket calls", xlabel="samples", ylabel="root-mean-square error")
left.legend()

dimensions = [10, 50, 100]
cases = [list(asians(fixings)) for fixings in dimensions]
print(f"\n50 Asian calls, error at about 2,048 samples\n  {'dates':<14}", end="")
print(*(f"{fixings:8}" for fixings in dimensions))
for name, style in STYLES.items():
    # Two runs of each case steady the result.
    runs = [rms_errors(each, [2**11] * 2, *name.split(", "))[1] for each in cases]
    errors = np.sqrt(np.mean(np.square(runs), axis=1))
    print(f"  {name:<14}", *(f"{error:8.4f}" for error in errors))
    right.semilogy(dimensions, errors, label=name, **style)
right.set(title="50 Asian calls", xlabel="dates (the dimension)", ylabel="root-mean-square error")
right.legend(loc="upper left", bbox_to_anchor=(1, 1))
plt.show()
