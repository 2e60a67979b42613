"""A ratio of two sample means is biased, and the bias fades as 1/n.

Here the numerator is uniform on (0, 2) and the denominator exponential with mean 1, so the true
ratio is 1 and the bias is exactly 1 / (n - 1). The standard deviation falls only as the root of n,
which is why the delta method can ignore the bias of a long run.
"""

import matplotlib.pyplot as plt
import numpy as np

from mcstat import Expectation
from mcstat.diagnostics import SamplingDistribution
from mcstat.samplers import Exponential, Uniform

POPULATION = [Uniform(0, 2), Exponential()]
SIZES = np.array([5, 10, 20, 40, 80])


def ratio_of_means(samples, axis):
    means = samples.mean(axis=axis)
    return means[:, 0] / means[:, 1]


study = SamplingDistribution(
    ratio_of_means, POPULATION, true_value=1, vectorized=True, n_repeats=100_000, random_state=0
).fit_estimate(SIZES)
print(study)
print("Exact bias:", *(f"{1 / (n - 1):.4f}" for n in SIZES))

means = Expectation(lambda x: x, POPULATION, random_state=0).fit_estimate()
print("One long run:", means.apply(lambda m: m[0] / m[1]), "against 1")

plt.loglog(SIZES, np.sqrt(study.variance), "s-", color="#D55E00", label="standard deviation")
plt.loglog(SIZES, 1 / (SIZES - 1), color="#0072B2", label="exact bias, 1 / (n - 1)")
plt.errorbar(SIZES, study.bias, study.bias_se, fmt="o", color="#0072B2", label="simulated bias")
plt.xticks(SIZES, SIZES)
plt.xticks([], minor=True)
plt.xlabel("sample size n")
plt.ylabel("error of the ratio of means")
plt.legend()
plt.show()
