"""Rank the variance reductions on one Asian call, under pseudo-random and Sobol points.

The ratio is plain Monte Carlo's variance over each entry's, at equal samples. It leaves out what a
sample costs, which "auto" does weigh.
"""

from mcstat import Pricer
from mcstat.models import GBM
from mcstat.payoffs import Asian

N_SAMPLES = 2**13
FOR_BOTH = [
    [],
    ["control-variates"],
    ["conditioning"],
    ["conditioning", "control-variates"],
    ["auto"],
]
# Sobol points are already stratified and nearly symmetric, so these add little to them.
FOR_PSEUDO = [
    ["antithetic"],
    ["moment-matching"],
    ["stratified"],
    ["importance-sampling"],
    ["importance-sampling", "stratified"],
]

pricer = Pricer(GBM(100, 0.05, 0.2), Asian(100, 1, fixings=64), random_state=0)
table = []
for generator, entries in (("pseudo", FOR_BOTH + FOR_PSEUDO), ("sobol", FOR_BOTH)):
    for names in entries:
        pricer.set_params(generator=generator, variance_reduction=names)
        estimate = pricer.fit_estimate(N_SAMPLES)
        used = " + ".join(type(technique).__name__ for technique in pricer.variance_reduction_)
        label = f"auto: {used}" if names == ["auto"] else used or "none"
        table.append((estimate.standard_error, estimate.value, generator, label))

plain_error = table[0][0]
print(f"{'ratio':>13} {'price':>8} {'s.e.':>8}  {'points':6}  techniques")
for error, value, generator, label in sorted(table):
    print(f"{(plain_error / error) ** 2:13,.1f} {value:8.5f} {error:8.1e}  {generator:6}  {label}")
print(f"{'known value':>13} {5.83689:8.5f}, good to 0.00005")
