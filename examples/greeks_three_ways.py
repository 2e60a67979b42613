"""Three ways to a Greek, on a call and on a digital.

A difference on common random numbers works for anything. The pathwise derivative is exact and
quiet, but needs a payoff without a jump. The likelihood ratio differentiates the density instead,
so it does not mind jumps, and pays for that with noise.
"""

from mcstat import Pricer, analytic
from mcstat.models import GBM
from mcstat.payoffs import Digital, Vanilla

SPOT, STRIKE, MATURITY, RATE, VOLATILITY = 100, 100, 1, 0.05, 0.2
METHODS = ["bump", "pathwise", "likelihood-ratio"]


def differences(formula, step=1e-2):
    down, middle, up = formula([SPOT - step, SPOT, SPOT + step], STRIKE, MATURITY, RATE, VOLATILITY)
    return {"delta": (up - down) / (2 * step), "gamma": (up - 2 * middle + down) / step**2}


def cell(pricer, name, method):
    try:
        greek = pricer.greeks(name, 2**20, method=method)[name]
    except ValueError:
        return "refused"
    return f"{greek.value:.6f} ± {greek.standard_error:.6f}"


print(f"{'':14}{'formula':>10}" + "".join(f"{method:>23}" for method in METHODS))
for payoff, formula in [(Vanilla, analytic.black_scholes), (Digital, analytic.digital)]:
    model = GBM(SPOT, RATE, VOLATILITY)
    pricer = Pricer(model, payoff(STRIKE, MATURITY), generator="pseudo", random_state=0).fit()
    for name, exact in differences(formula).items():
        cells = "".join(f"{cell(pricer, name, method):>23}" for method in METHODS)
        print(f"{payoff.__name__:8}{name:6}{exact:10.6f}{cells}")
print("± is one standard error.")
