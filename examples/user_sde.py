"""Stochastic integrals and equations of your own.

Give Brownian motion W two more states, its integrals against dt and against dW, and an `SDE`
simulates all three from one noise. Then `Multilevel` solves an equation to a tolerance that covers
the step bias too.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

from mcstat import Multilevel
from mcstat.models import SDE
from mcstat.payoffs import PathPayoff

END = 2


def drift(t, x):
    return x[:, :1] * [0, 1, 0]


def diffusion(t, x):
    # The last axis is that of the noises, and there is one.
    return (x[:, :1] * [0, 0, 1] + [1, 0, 0])[..., None]


integrals = SDE([0, 0, 0], drift, diffusion, scheme="milstein", max_step=1 / 128)
paths = integrals.simulate([END], 2**13, generator="sobol", random_state=0)
w, against_time, against_w = paths.values[:, 0].T

# By Itô's formula the second integral is (W² - T) / 2, not the W² / 2 of ordinary calculus.
laws = {
    "W dt": (against_time, stats.norm(scale=np.sqrt(END**3 / 3))),
    "W dW": (against_w, stats.chi2(1, loc=-END / 2, scale=END / 2)),
}
for name, (samples, law) in laws.items():
    print(
        f"integral of {name}: mean {samples.mean():.3f} (exact 0), "
        f"variance {samples.var():.3f} (exact {law.var():.3f})"
    )
print(f"largest gap from Itô's formula: {np.abs(against_w - (w**2 - END) / 2).max():.1e}")

reverting = SDE(1, drift=lambda t, x: 1 / 5 - x / 2, diffusion=lambda t, x: 2 / 3)
cube_root = PathPayoff(lambda paths: np.cbrt(paths.values[:, 0]), [END])
result = Multilevel(reverting, cube_root, random_state=0).fit().estimate(abs_tol=0.003)
print(f"mean cube root of a mean-reverting state: {result}; exact 0.63984")

_, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for ax, (name, (samples, law)) in zip(axes, laws.items(), strict=True):
    edges = np.linspace(*law.ppf([1e-3, 0.995]), 50)
    ax.hist(samples, edges, density=True, label="simulated")
    ax.stairs(np.diff(law.cdf(edges)) / np.diff(edges), edges, linewidth=2, label="exact")
    ax.set_xlabel(f"integral of {name}")
    ax.legend()
plt.show()
