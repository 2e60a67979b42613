"""Price a European, an Asian and an American option, and compare each with a known value."""

import time

import numpy as np

from mcstat import Pricer, analytic
from mcstat.exercise import LongstaffSchwartz
from mcstat.models import GBM
from mcstat.payoffs import American, Asian, Vanilla

model = GBM(spot=100, rate=0.05, volatility=0.2)
european = Pricer(model, Vanilla(strike=100, maturity=1), random_state=0)
asian = Pricer(model, Asian(100, 1, fixings=64), variance_reduction="auto", random_state=0)
put = American(Vanilla(strike=110, maturity=1, kind="put"), n_dates=50)
american = LongstaffSchwartz(model, put, random_state=0)

tree = analytic.binomial_tree(100, 110, 1, 0.05, 0.2, "put", exercise_times=np.linspace(0, 1, 51))
cases = [
    ("European call", european, 1e-3, analytic.black_scholes(100, 100, 1, 0.05, 0.2)),
    ("Asian call, 64 fixings", asian, 1e-4, 5.83689),  # computed independently, to 0.00005
    ("American put, 50 dates", american, 5e-3, tree),
]

print(f"{'Contract':<24}{'Price':>10}{'Std error':>11}{'Reference':>11}{'Time':>10}")
for name, estimator, tolerance, reference in cases:
    began = time.perf_counter()
    price = estimator.fit().estimate(abs_tol=tolerance)
    milliseconds = 1000 * (time.perf_counter() - began)
    numbers = f"{price.value:10.5f}{price.standard_error:11.5f}{reference:11.5f}"
    print(f"{name:<24}{numbers}{milliseconds:7.0f} ms")
print("The American price is that of a fitted exercise policy, so it is biased slightly low.")
