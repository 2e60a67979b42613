"""From moments to a mean, its standard error and its confidence interval."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from mcstat._engine.moments import Moments
from mcstat._typing import FloatArray

# Values that agree to this share of their size differ by rounding alone.
_ROUNDING = 2.0**-44


@dataclass(frozen=True)
class Summary:
    """The sampling law of a run's means. Each array has one entry for each output."""

    value: FloatArray
    standard_error: FloatArray
    skewness: FloatArray  # of the mean, not of one sample
    degrees_of_freedom: FloatArray
    # A matrix F such that the errors have covariance F.T @ F, if the run kept enough to know it.
    # Over replicates its rows are their scaled deviations, which also carry the skewness.
    error_factor: FloatArray | None
    over_replicates: bool
    flat: NDArray[np.bool_]  # no sample differed from the others
    effective_count: FloatArray  # about how many samples make up the variance

    def interval(self, level: float) -> tuple[FloatArray, FloatArray]:
        below, above = interval_multipliers(level, self.degrees_of_freedom, self.skewness)
        return self.value - below * self.standard_error, self.value + above * self.standard_error


def interval_multipliers(
    level: float, degrees_of_freedom: FloatArray, skewness: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """How many standard errors the interval reaches below and above the value.

    It is the hull of Student's interval and of the one from Hall's (1992) cubic transformation, in
    Willink's (2005) form, so skewness lengthens one side and never shortens the other.
    """
    t = -special.stdtrit(degrees_of_freedom, (1 - level) / 2)
    a = skewness / 6

    def corrected(quantile: FloatArray) -> FloatArray:
        root = np.cbrt(1 + 6 * a * (quantile - a))
        return 3 * (quantile - a) / (root * root + root + 1)

    return np.maximum(t, corrected(t)), np.maximum(t, -corrected(-t))


def ratio(numerator: FloatArray, denominator: FloatArray, otherwise: float = 0.0) -> FloatArray:
    """``numerator / denominator``, or `otherwise` where the denominator is not positive."""
    out = np.full(np.shape(numerator), otherwise)
    return np.divide(numerator, denominator, out=out, where=denominator > 0)


def summarize(moments: Moments, probabilities: FloatArray, *, independent: bool) -> Summary:
    """Summarise streams that run replicate by replicate, and within one, stratum by stratum.

    One replicate of points that are not `independent` has no error bar, which shows as NaN.
    """
    n_strata = len(probabilities)
    n_replicates = len(moments.records) // n_strata
    strata = moments.pooled(n_strata)
    count, low, high = strata.count, strata.low, strata.high
    flat = (high - low <= _ROUNDING * strata.scale).all(axis=0)
    value = np.clip(probabilities @ strata.mean, low.min(axis=0), high.max(axis=0))

    # What one deviation in each stratum adds to the mean, relative to the largest such weight.
    weights = probabilities[:, None] / count * strata.scale
    unit = weights.max(axis=0)
    weights /= unit
    squares = weights**2 * strata.m2
    effective_count = ratio(squares.sum(axis=0) ** 2, (weights**4 * strata.m4).sum(axis=0))

    factor = None
    if n_replicates > 1:
        means = probabilities @ moments.mean.reshape(n_replicates, n_strata, -1)
        factor = (means - value) / np.sqrt(n_replicates * (n_replicates - 1))
        error, skewness = spread_of_replicates(factor)
        freedom = np.full_like(value, n_replicates - 1)
        # Replicates of a step function can all agree and all be wrong. Allow for a sample or two.
        agree = ~flat & (np.ptp(means, axis=0) <= _ROUNDING * np.abs(value))
        if agree.any():
            jump = (probabilities[:, None] * (high - low) / count).max(axis=0)
            error = np.where(agree, 1.5 * jump, error)
    elif independent:
        variances = squares * count / (count - 1)
        variance = variances.sum(axis=0)
        error = unit * np.sqrt(variance)
        skewness = ratio((weights**3 * strata.m3).sum(axis=0), variance**1.5)
        # Satterthwaite's degrees of freedom, which are n - 1 for one stratum.
        freedom = ratio(variance**2, (variances**2 / (count - 1)).sum(axis=0), 1.0)
        if strata.with_co_moments:
            factor = _error_factor(strata, weights, variance) * error
    else:
        error = skewness = freedom = np.full_like(value, np.nan)
    return Summary(value, error, skewness, freedom, factor, n_replicates > 1, flat, effective_count)


def spread_of_replicates(factor: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The standard error and skewness of a mean, from its replicates' rows of the error factor."""
    n = len(factor)
    unit = np.abs(factor).max(axis=0)
    scaled = ratio(factor, unit)
    squares = scaled * scaled
    variance = squares.sum(axis=0)
    unbiased = np.sqrt(n * (n - 1)) / max(n - 2, 1)
    return unit * np.sqrt(variance), unbiased * ratio((squares * scaled).sum(axis=0), variance**1.5)


def _error_factor(strata: Moments, weights: FloatArray, variance: FloatArray) -> FloatArray:
    """A square root of the correlation matrix of the means."""
    weights = weights * np.sqrt(strata.count / (strata.count - 1))
    covariance = np.einsum("hi,hj,hij->ij", weights, weights, strata.co_moments)
    deviation = np.sqrt(variance)
    eigenvalues, vectors = np.linalg.eigh(ratio(covariance, np.outer(deviation, deviation)))
    return np.sqrt(np.maximum(eigenvalues, 0))[:, None] * vectors.T
