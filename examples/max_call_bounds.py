"""How good is a policy? Hold the price of a Bermudan max-call between two bounds.

A line in the prices makes a poor policy, and the gap between the bounds says so. The default cubic
in the sorted prices nearly closes it.
"""

from mcstat.exercise import LongstaffSchwartz, PolynomialRegressor
from mcstat.models import GBM
from mcstat.payoffs import American, Basket

model = GBM(spot=[100] * 5, rate=0.05, volatility=0.2, dividend=0.1)
max_call = American(Basket(strike=100, maturity=3, combine="max"), n_dates=9)

for name, regressor in {"line": PolynomialRegressor(degree=1), "default": None}.items():
    policy = LongstaffSchwartz(
        model, max_call, regressor, variance_reduction="control-variates", random_state=0
    )
    bounds = policy.fit().bounds(2**17, n_outer=600, n_inner=500)
    print(f"{name:>9}: {bounds}")
print("published: [26.138, 26.174] (Becker, Cheridito and Jentzen, 2019)")
