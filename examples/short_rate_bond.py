"""Bonds under a random short rate, and what the market price of risk does to them.

The rate follows dr = u dt + w dW in the real world, and prices use the drift u - λw. With a linear
u and a constant w and λ, that is Vasicek's model with another long-run mean, which checks it.
"""

import matplotlib.pyplot as plt
import numpy as np

from mcstat import Pricer, analytic
from mcstat.models import CIR, ShortRate, Vasicek
from mcstat.payoffs import Bond

R0, KAPPA, THETA, SIGMA, PREMIUM = 0.03, 0.5, 0.04, 0.02, -0.25
MATURITIES = np.array([0.5, 1, 2, 3, 5])

own = ShortRate(
    R0,
    drift=lambda t, r: KAPPA * (THETA - r),
    diffusion=lambda t, r: SIGMA,
    market_price_of_risk=PREMIUM,
)
adjusted = (KAPPA, THETA - PREMIUM * SIGMA / KAPPA, SIGMA)
rough = (0.1, 0.1, 0.5)  # The Feller condition fails, so the rate keeps touching zero.
cases = {
    "ShortRate": (own, analytic.vasicek_bond(R0, MATURITIES, *adjusted)),
    "Vasicek": (Vasicek(R0, *adjusted), analytic.vasicek_bond(R0, MATURITIES, *adjusted)),
    "CIR": (CIR(R0, *rough), analytic.cir_bond(R0, MATURITIES, *rough)),
}

for name, (model, exact) in cases.items():
    bonds = [Bond(maturity) for maturity in MATURITIES]
    prices = Pricer(model, bonds, random_state=0).fit().estimate(2**14)
    print(f"{name}, bias {prices.bias!r}")
    for row in zip(MATURITIES, prices.value, prices.standard_error, exact, strict=True):
        print("  {:3} years: {:.6f} ± {:.6f}, formula {:.6f}".format(*row))
    (line,) = plt.plot(MATURITIES, -np.log(exact) / MATURITIES)
    plt.plot(MATURITIES, -np.log(prices.value) / MATURITIES, "o", c=line.get_color(), label=name)

coupon_bond = Bond(5, coupons=0.04, coupon_times=[1, 2, 3, 4, 5])
zeros = analytic.vasicek_bond(R0, np.arange(1, 6), *adjusted)
price = Pricer(own, coupon_bond, random_state=0).fit().estimate(2**13)
print(f"4% coupon bond: {price}; formula {0.04 * zeros.sum() + zeros[-1]:.5f}")

plt.xlabel("maturity in years")
plt.ylabel("yield: simulated points, and lines from formulas")
plt.legend()
plt.show()
