import math

import numpy as np
import pytest
from scipy import stats
from scipy.special import zeta
from scipy.stats import sampling
from support import assert_mean_agrees

from mcstat.samplers import InverseTransform, Normal, Uniform

N = 20_000
U = Uniform().sample(N, random_state=0)
POSITIVE = (0, np.inf)


def draw(*distribution, **functions):
    return InverseTransform(*distribution, **functions).sample(N, random_state=0)


@pytest.mark.parametrize(
    ("functions", "law"),
    [
        ({"ppf": lambda u: -np.log1p(-u)}, stats.expon()),
        ({"cdf": lambda x: 1 - np.exp(-x), "support": POSITIVE}, stats.expon()),
        ({"cdf": lambda x: 0.5 + x / (2 * np.sqrt(2 + x * x))}, stats.t(2)),
        ({"cdf": stats.norm(1e4, 0.1).cdf}, stats.norm(1e4, 0.1)),
        ({"cdf": stats.norm.cdf, "support": (1, 2)}, stats.truncnorm(1, 2)),
        ({"pdf": lambda x: 1 / (1 + x * x)}, stats.cauchy()),
        ({"pdf": lambda x: np.exp(-x) / (1 + np.exp(-x)) ** 2}, stats.logistic()),
        ({"pdf": lambda x: x**-0.7 * np.exp(-x), "support": POSITIVE}, stats.gamma(0.3)),
        ({"pdf": lambda x: x**-1.1, "support": (1, np.inf)}, stats.pareto(0.1)),
        ({"pdf": lambda x: np.sqrt(1 - x * x), "support": (-1, 1)}, stats.semicircular()),
        ({"pdf": stats.norm(1000, 1).pdf}, stats.norm(1000, 1)),
    ],
)
def test_functions_are_inverted(functions, law):
    np.testing.assert_allclose(law.cdf(draw(**functions)), U, rtol=0, atol=1e-10)


@pytest.mark.parametrize("given", ["pdf", "cdf"])
def test_tables_fit_in_the_tails(given, assert_fits):
    law = stats.lognorm(1.5)
    sampler = InverseTransform(**{given: getattr(law, given)})
    assert_fits(sampler.sample(1e6, random_state=0), law)


def test_table_agrees_with_unuran():
    class Quartic:
        def pdf(self, x):
            return np.exp(x**2 - x**4)

    expected = sampling.NumericalInversePolynomial(Quartic(), u_resolution=1e-12).ppf(U)
    np.testing.assert_allclose(draw(pdf=Quartic().pdf), expected, atol=1e-7)


def test_jumps_and_flat_stretches():
    np.testing.assert_array_equal(draw(cdf=stats.poisson(4).cdf), stats.poisson(4).ppf(U))
    x = draw(cdf=lambda x: np.where(x < 0, 0, 1 - 0.7 * np.exp(-x)))
    np.testing.assert_array_equal(x == 0, U <= 0.3)
    x = draw(pdf=lambda x: (np.abs(np.abs(x) - 3) < 1) * 1.0)
    np.testing.assert_allclose(x, 4 * U - 4 * (U < 0.5), atol=1e-9)


@pytest.mark.parametrize(
    "law",
    [
        stats.t(3, 1, 2),
        stats.chi2(3),
        stats.exponnorm(1.5),
        stats.vonmises(2),
        stats.rv_histogram(([1, 3, 2], [0, 1, 2, 4]), density=False),
        stats.Normal(mu=1, sigma=2),
        stats.truncate(stats.Normal(), lb=1),
    ],
)
def test_continuous_scipy_laws(law):
    np.testing.assert_allclose(law.cdf(draw(law)), U, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    "law",
    [
        stats.bernoulli(0.3),
        stats.poisson(1e6),
        stats.binom(50, 0.2, loc=-3),
        stats.dlaplace(0.5),
        stats.geom(1e-7),
        stats.poisson_binom([0.1, 0.6, 0.7]),
        stats.rv_discrete(values=([1, 5, 9], [0.2, 0.3, 0.5])),
    ],
)
def test_discrete_scipy_laws(law):
    x, u = draw(law)[:500], U[:500]
    assert np.all((law.cdf(x - 1) < u) & (u <= law.cdf(x)))


def test_a_discrete_tail_too_long_to_list():
    x = draw(stats.zipf(1.5))
    assert x.max() > 1e6
    above, from_x = (zeta(1.5, x + step) / zeta(1.5) for step in (1, 0))
    assert np.all((above - 1e-10 <= 1 - U) & (from_x + 1e-10 >= 1 - U))


@pytest.mark.parametrize(
    "arguments",
    [
        {"distribution": stats.truncnorm(9, np.inf)},
        {"distribution": stats.norm(), "support": (9, np.inf)},
        {"distribution": Normal(), "support": (9, np.inf)},
        {"pdf": lambda x: np.exp(-x * x / 2), "support": (9, np.inf)},
        {"cdf": stats.norm.cdf, "pdf": stats.norm.pdf, "support": (9, np.inf)},
    ],
)
def test_far_tail_of_the_normal(arguments):
    x = draw(**arguments)
    assert x.min() >= 9
    assert_mean_agrees(x, 9.108523, max_error=1e-3)


def test_support_conditions_a_discrete_law():
    x = draw(stats.poisson(3), support=(2, 4))
    assert set(x) == {2, 3, 4}
    assert_mean_agrees(x, 32 / 11, max_error=0.006)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "needs either distribution"),
        ({"distribution": stats.norm(), "cdf": stats.norm.cdf}, "needs either distribution"),
        ({"distribution": stats.t(-1)}, "scipy does not allow"),
        ({"ppf": lambda u: -np.log(u)}, "ppf must never decrease"),
        ({"cdf": lambda x: 1 - np.exp(-x)}, "between 0 and 1.*support="),
        ({"cdf": lambda x: stats.norm.cdf(x) / 2}, "must tend to 1"),
        ({"cdf": stats.norm.cdf, "support": (9, np.inf)}, "Give pdf instead"),
        ({"cdf": stats.norm.cdf, "pdf": stats.norm(0, 2).pdf}, "normalised density"),
        ({"pdf": np.sin, "support": (0, 7)}, "not negative"),
        ({"pdf": lambda x: 1 / x, "support": (1, np.inf)}, "finite integral"),
        ({"pdf": np.zeros_like}, "zero at every point"),
        ({"pdf": np.exp, "support": (1, 0)}, "low < high"),
    ],
)
def test_bad_laws_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        draw(**arguments)


def test_a_function_of_one_number_is_explained():
    with pytest.raises(TypeError, match=r"numpy\.vectorize"):
        draw(pdf=lambda x: math.exp(-x * x))
