"""How much risk is left to the seller of a call who hedges it on a few dates?

A continuous delta hedge would leave none. A discrete one leaves a spread that falls as the square
root of the time between trades, so four times the trading halves it.
"""

import matplotlib.pyplot as plt
import numpy as np

from mcstat import analytic
from mcstat.models import GBM
from mcstat.payoffs import Vanilla
from mcstat.risk import profit_and_loss

SPOT, STRIKE, MATURITY, RATE, VOLATILITY = 100, 100, 1, 0.05, 0.2
COUNTS = np.array([4, 16, 64, 256])

model = GBM(SPOT, RATE, VOLATILITY, real_world_drift=0.08)
call = Vanilla(STRIKE, MATURITY)
results = {
    hedge: profit_and_loss(model, call, 50_000, hedge=hedge, quantity=-1, random_state=0)
    for hedge in [None, *COUNTS]
}

# A rule of thumb for an option at the money.
vega = analytic.black_scholes_greeks(SPOT, STRIKE, MATURITY, RATE, VOLATILITY)["vega"]
rule = dict(zip(COUNTS, np.sqrt(np.pi / 4 / COUNTS) * vega * VOLATILITY, strict=True))

columns = ["mean", "99% value at risk", "99% shortfall", "spread"]
print(f"{'intervals':>9}" + "".join(f"{column:>19}" for column in columns) + "  rule of thumb")
for hedge, result in results.items():
    risks = result.mean(), result.value_at_risk(0.99), result.expected_shortfall(0.99), result.std()
    cells = "".join(f"{risk.value:11.3f} ± {risk.standard_error:.3f}" for risk in risks)
    print(f"{hedge or 'no hedge':>9}{cells}" + (f"{rule[hedge]:15.3f}" if hedge else ""))

spreads = [results[count].std().value for count in COUNTS]
power = np.polyfit(np.log(MATURITY / COUNTS), np.log(spreads), 1)[0]
print(f"The spread goes as the interval to the power {power:.2f}. In the limit it is 0.5.")

plt.loglog(MATURITY / COUNTS, list(rule.values()), label="rule of thumb")
plt.loglog(MATURITY / COUNTS, spreads, "o", label="simulated")
plt.xlabel("years between trades")
plt.ylabel("standard deviation of the result")
plt.legend()
plt.show()
