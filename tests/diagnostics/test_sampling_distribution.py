import pickle

import joblib
import numpy as np
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.covariance import EmpiricalCovariance
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression, Ridge, SGDRegressor
from sklearn.pipeline import make_pipeline

from mcstat.diagnostics import SamplingDistribution
from mcstat.samplers import Exponential, MultivariateNormal, Normal, Uniform


def assert_measures(study, name, truth, *, max_error):
    value, error = getattr(study, name), getattr(study, f"{name}_se")
    assert np.all(error <= max_error), error
    assert np.all(np.abs(value - truth) <= 4 * error), f"{value} ± {error} vs {truth}"


def run(statistic, population, sizes, **options):
    return SamplingDistribution(statistic, population, random_state=0, **options).fit_estimate(
        sizes
    )


def test_the_variance_with_divisor_n():
    n = np.array([2, 5, 20])
    study = run(np.var, Normal(3, 1), n, true_value=1, vectorized=True, n_repeats=1e5)
    assert_measures(study, "bias", -1 / n, max_error=0.003)
    assert_measures(study, "variance", 2 * (n - 1) / n**2, max_error=0.007)
    assert_measures(study, "mse", (2 * n - 1) / n**2, max_error=0.005)


def test_the_bias_of_a_ratio_of_means_fades_as_one_over_n():
    # The mean of n unit exponentials has E[1 / mean] = n / (n - 1).
    def ratio(samples, axis):
        means = samples.mean(axis=axis)
        return means[:, 0] / means[:, 1]

    n, population = np.array([6, 12, 24]), [Uniform(0, 2), stats.expon()]
    study = run(ratio, population, n, true_value=1, vectorized=True, n_repeats=50_000)
    assert_measures(study, "bias", 1 / (n - 1), max_error=0.004)


def test_the_sample_correlation():
    population = MultivariateNormal([0, 0], [[1, 0.7], [0.7, 1]])
    study = run(lambda x: np.corrcoef(x.T)[0, 1], population, 1000, n_repeats=1000)
    assert_measures(study, "mean", 0.69982116893, max_error=6e-4)
    assert_measures(study, "variance", 0.51**2 / 1000, max_error=2e-5)
    assert study.bias is None
    assert list(study.to_dict()) == ["size", "mean", "mean_se", "variance", "variance_se"]


def test_a_normal_interval_covers_as_students_law_says():
    def interval(x, axis):
        half = 1.96 * stats.sem(x, axis=axis)
        return x.mean(axis) - half, x.mean(axis) + half

    n = np.array([3, 30])
    study = run(
        np.mean, Normal(), n, true_value=0, interval=interval, vectorized=True, n_repeats=4e4
    )
    assert_measures(study, "coverage", 2 * stats.t.cdf(1.96, n - 1) - 1, max_error=0.0025)


def test_the_monte_carlo_errors_match_the_spread_of_studies():
    study = SamplingDistribution(
        np.mean,
        Exponential(),
        true_value=1,
        interval=lambda x, axis: (x.mean(axis) - 0.3, x.mean(axis) + 0.3),
        vectorized=True,
    ).fit()
    results = [study.estimate(10, random_state=seed)[0] for seed in range(300)]
    for name in ("bias", "variance", "mse", "coverage"):
        spread = np.std([row[name] for row in results])
        assert np.mean([row[f"{name}_se"] for row in results]) == pytest.approx(spread, rel=0.17)


def test_ridge_shrinks_and_least_squares_does_not():
    design = np.c_[np.tile([-1.0, 1], 10), np.repeat([-1.0, 1], 10)]  # X'X = 20 I

    def population(n, rng):
        return design, design @ [2, -1] + rng.standard_normal(n)

    study = run(Ridge(alpha=5), population, 20, true_value=[2, -1], n_repeats=300)
    assert_measures(study, "bias", [[-0.4, 0.2]], max_error=0.012)
    assert_measures(study, "variance", 20 / 25**2, max_error=0.004)
    assert study["output"].tolist() == [0, 1]
    pairs = MultivariateNormal([0, 0], [[1, 0.6], [0.6, 1]])
    study = run(LinearRegression(), pairs, 20, true_value=0.6, n_repeats=100)
    assert_measures(study, "bias", 0, max_error=0.025)


def test_any_fitted_attribute_can_be_studied():
    options = {"true_value": 1, "n_repeats": 50}
    plain = run(np.var, Normal(), 4, **options)
    for attribute in ("covariance_", lambda fitted: fitted.covariance_[0, 0]):
        study = run(EmpiricalCovariance(), Normal(), 4, attribute=attribute, **options)
        np.testing.assert_allclose(study.values.ravel(), plain.values.ravel())


def test_a_seed_fixes_a_random_estimator_too():
    estimator = make_pipeline(SGDRegressor(max_iter=3, tol=None))
    first, second = (run(estimator, [Normal(), Normal()], 10, n_repeats=5) for _ in range(2))
    np.testing.assert_array_equal(first.values, second.values)
    assert estimator[-1].random_state is None


def test_batches_workers_and_copies_do_not_change_the_values():
    study = SamplingDistribution(np.median, stats.t(5), n_repeats=600, random_state=1)
    expected = study.fit_estimate([3, 8]).values
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(study)).estimate(8).values, expected[1:]
    )
    with joblib.parallel_config(backend="threading"):
        for change in ({"vectorized": True}, {"n_jobs": 2}):
            values = clone(study).set_params(**change).fit_estimate([3.0, 8.0]).values
            np.testing.assert_array_equal(values, expected)


@pytest.mark.parametrize(
    ("statistic", "options", "error", "message"),
    [
        ("mean", {}, TypeError, "statistic must be a function"),
        (lambda x: np.nan, {}, ValueError, "returned nan for the sample"),
        (lambda x: None, {}, TypeError, "must return a number"),
        (lambda x: x[x > -9][: 1 + (x[0] > 0)], {}, ValueError, "same shape"),
        (lambda x, axis: x.mean(), {"vectorized": True}, ValueError, "along axis 1"),
        (np.mean, {"true_value": [0, 1]}, ValueError, "true_value must be a number or match"),
        (np.mean, {"interval": np.sort}, ValueError, "needs a true_value"),
        (np.mean, {"interval": lambda x: (1, 0), "true_value": 0}, ValueError, "low <= high"),
        (np.mean, {"attribute": "coef_"}, ValueError, "applies only"),
        (np.mean, {"n_repeats": 1}, ValueError, "n_repeats must be at least 2"),
        (np.mean, {"n_jobs": 0}, ValueError, "n_jobs"),
        (np.mean, {"n_jobs": "2"}, TypeError, "n_jobs"),
        (LinearRegression(), {}, ValueError, "needs a target"),
        (EmpiricalCovariance(), {"attribute": "cov"}, ValueError, "covariance_"),
    ],
)
def test_bad_settings_are_refused(statistic, options, error, message):
    with pytest.raises(error, match=message):
        run(statistic, Normal(), 5, **options)


def test_bad_calls_are_refused():
    study = SamplingDistribution(np.mean, Normal())
    with pytest.raises(NotFittedError):
        study.estimate(5)
    with pytest.raises(ValueError, match="draws its own data"):
        study.fit([[1.0]])
    with pytest.raises(ValueError, match=r"sizes\[1\] must be a whole number"):
        study.fit_estimate([2, 2.5])
    with pytest.raises(ValueError, match=r"sizes=10,000,000,000,000 needs"):
        study.fit_estimate(1e13)
    with pytest.raises(TypeError, match="population must be a sampler"):
        study.set_params(population="normal").fit()
