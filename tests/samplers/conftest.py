import numpy as np
import pytest
from scipy import stats

FOUR_ERRORS = 2 * stats.norm.sf(4)
_TAIL = np.array([1e-4, 1e-3, 1e-2])
_LEVELS = np.concatenate([_TAIL, np.linspace(0.05, 0.95, 19), 1 - _TAIL[::-1]])


@pytest.fixture(scope="session")
def assert_fits():
    def check(samples, law):
        """A chi-square test on cells that narrow towards the tails, and a test of each tail."""
        n = len(samples)
        assert n >= 100_000, "too few samples to see the tails"
        assert np.isfinite(samples).all()
        edges = np.unique(law.ppf(_LEVELS))
        edges = edges[(edges > 1e-300) | (edges < -1e-300) | (law.cdf(edges) > law.cdf(-1e-300))]
        edges = edges[law.cdf(edges) < 1]
        counts = np.bincount(np.searchsorted(edges, samples), minlength=len(edges) + 1)
        shares = np.diff(law.cdf(edges), prepend=0, append=1)
        assert stats.chisquare(counts, n * shares).pvalue > FOUR_ERRORS
        for end in (0, -1):
            assert stats.binomtest(counts[end], n, shares[end]).pvalue > FOUR_ERRORS

    return check
