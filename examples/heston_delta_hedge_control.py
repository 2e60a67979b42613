"""A Black-Scholes delta hedge as the control for a call under Heston's model.

The hedge uses the wrong model, yet its discounted gains have a mean of zero under any, and they
follow the call closely. They explain less as the volatility of the variance grows.
"""

from mcstat import Pricer, analytic
from mcstat.models import Heston
from mcstat.payoffs import Vanilla
from mcstat.variance_reduction import ControlVariates

market = {"spot": 50, "rate": 0.05, "v0": 0.09, "kappa": 2, "theta": 0.09, "rho": -0.5}
contract = {"strike": 55, "maturity": 0.5}

print(f"{'xi':>4} {'Fourier':>8} {'plain':>16} {'hedged':>16} {'coefficient':>12} {'R²':>7}")
for xi in (0.1, 0.2, 0.3, 0.4, 0.5):
    model = Heston(**market, xi=xi, max_step=0.01)
    pricer = Pricer(model, Vanilla(**contract), generator="pseudo", random_state=0)
    plain = pricer.fit_estimate(10_000)
    pricer.set_params(variance_reduction=ControlVariates("delta-hedge"))
    hedged = pricer.fit_estimate(10_000)
    (control,) = pricer.variance_reduction_
    print(
        f"{xi:4} {analytic.heston(**market, **contract, xi=xi):8.4f}",
        *(f"{estimate.value:7.4f} ± {estimate.standard_error:.4f}" for estimate in (plain, hedged)),
        f"{control.coefficients_[0]:12.3f} {control.r_squared_:7.4f}",
    )
print("± is one standard error, from 10,000 paths of 50 steps.")
