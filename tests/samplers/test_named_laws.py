import numpy as np
import pytest
from scipy import special, stats
from support import assert_mean_agrees

from mcstat.generators import Sobol
from mcstat.samplers import Beta, Discrete, Exponential, Gamma, MultivariateNormal, Normal, Uniform

N = 200_000


@pytest.mark.parametrize(
    ("sampler", "law"),
    [
        (Uniform(-2, 5), stats.uniform(-2, 7)),
        (Exponential(3), stats.expon(scale=3)),
        *[(Normal(1, 2, m), stats.norm(1, 2)) for m in ("inverse", "box-muller", "rejection")],
    ],
)
def test_simple_laws_fit(sampler, law, assert_fits):
    assert_fits(sampler.sample(1e6, random_state=0), law)


@pytest.mark.parametrize("shape", [0.001, 0.05, 0.5, 1, 1.0005, 1.01, 3, 400, 1e5])
def test_gamma_by_rejection_fits(shape, assert_fits):
    assert_fits(Gamma(shape, 2).sample(N, random_state=1), stats.gamma(shape, scale=2))


@pytest.mark.parametrize(
    "shapes", [(4, 3), (0.5, 0.5), (1, 1), (0.02, 5), (50, 0.7), (1, 9), (2, 1e6), (3e4, 1e4)]
)
def test_beta_by_rejection_fits(shapes, assert_fits):
    assert_fits(Beta(*shapes).sample(N, random_state=2), stats.beta(*shapes))


@pytest.mark.parametrize(
    ("sampler", "law"),
    [
        (Gamma(0.1), stats.gamma(0.1)),
        (Gamma(7, 3), stats.gamma(7, scale=3)),
        (Gamma(1e6), stats.gamma(1e6)),
        (Beta(4, 3), stats.beta(4, 3)),
        (Beta(0.3, 2), stats.beta(0.3, 2)),
        (Beta(5e6, 1e6), stats.beta(5e6, 1e6)),
        (Normal(method="rejection"), stats.norm()),
    ],
)
def test_quasi_random_points_are_inverted(sampler, law):
    x = np.sort(sampler.sample(2**12, generator=Sobol(randomize=None)))
    np.testing.assert_allclose(law.cdf(x[1:]), np.arange(1, 2**12) / 2**12, rtol=0, atol=2e-9)
    assert np.isfinite(x[0])


@pytest.mark.parametrize("method", ["rejection", "inverse"])
def test_extreme_shapes_reach_their_limits(method, assert_fits):
    def draw(family, *shapes):
        return family(*shapes, method=method).sample(100_000, random_state=3)

    assert not draw(Gamma, 5e-324).round(300).any()
    assert_fits((draw(Gamma, 1e24) - 1e24) / 1e12, stats.norm())
    assert_fits((draw(Beta, 3e15, 1e15) - 0.75) / np.sqrt(3 / 16 / 4e15), stats.norm())
    assert_fits(draw(Beta, 2, 1e200) * 1e200, stats.gamma(2))
    coin = draw(Beta, 1e-100, 3e-100).round(300)
    assert set(coin) == {0, 1}
    assert_mean_agrees(coin, 0.25, max_error=0.002)


def test_the_sum_of_twelve_uniforms_is_only_nearly_normal():
    x = Normal(method="sum-of-uniforms").sample(1e6, random_state=0)
    assert_mean_agrees(np.column_stack([x, x**2, x**4]), [0, 1, 2.9], max_error=0.01)


def test_vector_parameters_give_independent_coordinates():
    x = Gamma([2, 2, 0.5], [1, 1, 4]).sample(N, random_state=0)
    assert_mean_agrees(x, [2, 2, 2], max_error=0.007)
    assert_mean_agrees((x - 2) * np.roll(x - 2, 1, axis=1), [0, 0, 0], max_error=0.01)


def test_discrete_is_the_generalised_inverse():
    law = Discrete([7, 0, 3, 9, 5, 3], [0.25, 0, 0.125, 0, 0.5, 0.125])
    x = law.sample(8, generator=Sobol(randomize=None))
    assert x.tolist() == [3, 5, 5, 3, 5, 7, 5, 3]  # at 0, 4, 6, 2, 3, 7, 5 and 1 eighths


def test_discrete_with_a_million_values():
    weights = np.random.default_rng(0).random(10**6) ** 8
    weights[::3] = 0
    x = Discrete(np.arange(10**6), weights / weights.sum()).sample(N, random_state=0)
    u = Uniform().sample(N, random_state=0)
    np.testing.assert_array_equal(x, np.searchsorted(weights.cumsum() / weights.sum(), u))


def test_discrete_draws_whole_rows():
    x = Discrete([[1, 10], [2, 20]], [0.3, 0.7]).sample(N, random_state=0)
    np.testing.assert_array_equal(x[:, 1], 10 * x[:, 0])
    assert_mean_agrees(x[:, 0], 1.7, max_error=0.002)


@pytest.mark.parametrize("factor", ["cholesky", "pca"])
def test_singular_covariance_keeps_to_its_subspace(factor, assert_fits):
    cov = np.array([[1, 0.5, 1.5, 0], [0.5, 4, 4.5, 0], [1.5, 4.5, 6, 0], [0, 0, 0, 0]])
    x = MultivariateNormal([1, 2, 3, 4], cov, factor).sample(N, random_state=0) - [1, 2, 3, 4]
    np.testing.assert_allclose(x[:, 0] + x[:, 1], x[:, 2], atol=1e-12)
    assert_mean_agrees(x[:, :, None] * x[:, None], cov, max_error=0.02)
    assert_fits(x[:, 2], stats.norm(0, np.sqrt(6)))


def test_cholesky_factor_of_three_correlations():
    a, b, c = 0.5, -0.3, 0.4
    s = np.sqrt(1 - a**2)
    t = (c - a * b) / s
    factor = np.array([[1, 0, 0], [a, s, 0], [b, t, np.sqrt(1 - b**2 - t**2)]])
    x = MultivariateNormal(0, [[1, a, b], [a, 1, c], [b, c, 1]]).sample(50, random_state=0)
    z = special.ndtri(Uniform(np.zeros(3)).sample(50, random_state=0))
    np.testing.assert_allclose(x, z @ factor.T, atol=1e-12)


def test_law_of_the_sample_correlation():
    pairs = MultivariateNormal(0, [[1, 0.7], [0.7, 1]]).sample(1e6, random_state=0)
    x, y = stats.zscore(pairs.reshape(1000, 1000, 2), axis=1).T
    correlations = (x * y).mean(axis=0)
    assert_mean_agrees(correlations, 0.69982116893, max_error=6e-4)
    assert correlations.std() == pytest.approx(0.0161, rel=4 / np.sqrt(2000))


@pytest.mark.parametrize(
    ("sampler", "message"),
    [
        (Uniform(2, 1), "low must not exceed high"),
        (Exponential(0), "scale must be greater than 0"),
        (Normal(std=-1), "std must be at least 0"),
        (Normal(np.nan), "mean must be a finite number"),
        (Normal(method="box-miller"), "Did you mean 'box-muller'"),
        (Normal([0, 0], [1, 1, 1]), "must match"),
        (Beta(0, 1), "a must be greater than 0"),
        (Gamma([1, -1]), r"shape\[1\] must be greater than 0"),
        (Discrete([1, 2], [1, 2]), "must sum to 1"),
        (Discrete([1, 2], [1]), "same length"),
        (MultivariateNormal(0, np.where(np.eye(3), 1, -0.9)), "negative eigenvalue -0.8"),
        (MultivariateNormal([0, 0, 0], np.eye(2)), r"cov must have shape \(3, 3\)"),
    ],
)
def test_bad_parameters_are_named(sampler, message):
    with pytest.raises(ValueError, match=message):
        sampler.sample(1)
