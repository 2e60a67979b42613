import numpy as np
import pytest

from mcstat import Integral
from mcstat.diagnostics import convergence
from mcstat.generators import Halton, Sobol

SIZES = [2**9, 2**11, 2**13, 2**15]


def exponential(generator, **options):
    return Integral(np.exp, (0, 1), generator=generator, **options)


@pytest.mark.parametrize("true_value", [None, np.e - 1])
@pytest.mark.parametrize(("generator", "slope"), [("pseudo", -0.5), ("sobol", -1.5)])
def test_the_slope_is_the_known_rate(generator, slope, true_value):
    study = convergence(exponential(generator), SIZES, true_value=true_value, random_state=0)
    assert abs(study.slope - slope) < 4 * study.slope_se < 0.3


def test_actual_and_reported_errors_are_the_known_ones():
    study = convergence(exponential("pseudo", random_state=0), SIZES, true_value=np.e - 1)
    known = np.sqrt(0.24203560745 / study.n_samples)
    assert np.all(np.abs(study.error - known) < 4 * study.error_se)
    assert np.all(study.error_se < 0.2 * known)
    np.testing.assert_allclose(study.standard_error, known, rtol=0.02)
    line = np.polyfit(np.log(SIZES), np.log(study.error), 1)
    np.testing.assert_allclose([study.slope, study.intercept], line)
    assert str(study).count("Slope -0.") == 1


def test_a_bias_shows_as_a_floor():
    study = convergence(exponential("sobol"), SIZES, true_value=1.7, n_repeats=2, random_state=0)
    np.testing.assert_allclose(study.error, np.e - 1 - 1.7, rtol=0.1)


def test_plain_points_have_the_error_of_a_left_sum():
    plain = exponential(Halton(2, None))
    study = convergence(plain, SIZES, true_value=np.e - 1)
    np.testing.assert_allclose(study.error, (np.e - 1) / (2 * study.n_samples), rtol=1e-3)
    assert study.slope == pytest.approx(-1, abs=1e-3)


def test_a_seed_fixes_the_fit_as_well():
    estimator = exponential("pseudo", variance_reduction="control-variates")
    first, second = (convergence(estimator, SIZES[:2], random_state=3) for _ in range(2))
    np.testing.assert_array_equal(first.error, second.error)
    assert estimator.random_state is None


@pytest.mark.parametrize(
    ("estimator", "sizes", "options", "message"),
    [
        (exponential("pseudo"), [100], {}, "two or more different sizes, got"),
        (exponential("sobol"), [900, 1000], {}, r"rounds them to \[1024, 1024\]"),
        (exponential(Sobol(None)), SIZES, {}, "pass true_value"),
        (exponential("pseudo"), SIZES, {"true_value": [1, 2]}, "true_value must be"),
        (exponential("pseudo"), SIZES, {"n_repeats": 1}, "n_repeats must be at least 2"),
        (Integral(np.ones_like, (0, 1)), SIZES, {}, "exactly 0"),
    ],
)
def test_studies_without_a_slope_are_refused(estimator, sizes, options, message):
    with pytest.raises(ValueError, match=message):
        convergence(estimator, sizes, **options)
