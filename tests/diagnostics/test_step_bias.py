import numpy as np
import pytest

from mcstat import Integral, Pricer, ReliabilityWarning
from mcstat.diagnostics import step_bias
from mcstat.generators import Sobol
from mcstat.models import GBM, Piecewise
from mcstat.payoffs import Basket, Vanilla

RATE, VOLATILITY = 0.2, 0.2
STEPS = 1 / np.array([4, 8, 16, 32])


def euler(payoff=None, **options):
    model = GBM(100, RATE, VOLATILITY, scheme="euler")
    return Pricer(model, payoff or Vanilla(0, 1), random_state=0, **options)


def exact_bias(n_steps):
    """Euler's steps compound the rate, where the discount factor is continuous."""
    return 100 * ((1 + RATE / n_steps) ** n_steps * np.exp(-RATE) - 1)


def test_eulers_bias_is_of_first_order():
    study = step_bias(euler(), STEPS, 2**15, true_value=100)
    assert study.n_steps.tolist() == [4, 8, 16, 32]
    assert np.all(np.abs(study.bias - exact_bias(study.n_steps)) < 4 * study.bias_se)
    assert np.all(study.bias_se < 0.005)
    assert study.order == pytest.approx(1, abs=0.04)  # the next term bends the line a little
    assert study.coefficient == pytest.approx(-100 * RATE**2 / 2, rel=0.1)
    assert "the value at step 0 is 100." in str(study)


@pytest.mark.parametrize("order", [None, 1])
def test_the_limit_is_extrapolated(order):
    study = step_bias(euler(), STEPS / 2, 2**17, order=order)
    assert abs(study.limit - 100) < 4 * study.limit_se < 0.05


def test_the_error_of_the_limit_allows_for_the_next_power():
    # A drift this strong bends the bias, and a free order takes that for a lower power.
    pricer = euler().set_params(model__rate=0.9)
    study = step_bias(pricer, STEPS, 2**15)
    assert 20 * study.standard_error.max() < abs(study.limit - 100) < 2 * study.limit_se
    assert study.limit_se < abs(study.value[-1] - 100) / 2


def test_a_budget_splits_into_cube_roots():
    study = step_bias(euler(generator="pseudo"), 2 * STEPS, 2**18, true_value=100, order=1)
    split = study.split_budget([1e6, 1e9])
    assert split.n_steps[1] / split.n_steps[0] == pytest.approx(10, rel=0.03)
    assert split.n_paths[1] / split.n_paths[0] == pytest.approx(100, rel=0.03)
    # Search every split, with the exact bias and variance.
    n_steps = np.arange(1, 1000)[:, None]
    errors = np.sqrt(
        exact_bias(n_steps) ** 2 + 1e4 * np.expm1(VOLATILITY**2) * n_steps / split.budget
    )
    assert np.all(np.abs(split.n_steps - 1 - errors.argmin(axis=0)) < 4 * split.n_steps_se)
    assert np.all(np.abs(split.rmse - errors.min(axis=0)) < 4 * split.rmse_se)
    assert np.all(split.n_steps_se < 0.04 * split.n_steps)
    assert np.all(split.rmse_se < 0.04 * split.rmse)


def test_steps_are_counted_as_the_model_takes_them():
    # Steps of several assets do not cross a change of volatility.
    model = GBM([100, 100], RATE, Piecewise([0.3, 0.6, 1], [0.1, 0.2, 0.3]), scheme="euler")
    pricer = Pricer(model, Basket(0, 1), random_state=0)
    study = step_bias(pricer, [1, 0.25], 2**12, order=1)
    assert study.n_steps.tolist() == [3, 6]


def test_an_exact_scheme_shows_no_bias():
    exact = Pricer(GBM(100, 0.05, 0.2), Vanilla(100, 1), random_state=0)
    with pytest.warns(ReliabilityWarning, match="stands out"):
        study = step_bias(exact, STEPS, 2**12)
    assert np.isnan(study.order)
    assert "No bias" in str(study)
    with pytest.raises(ValueError, match="nothing to trade"):
        study.split_budget(1e6)


@pytest.mark.parametrize(
    ("estimator", "steps", "error", "message"),
    [
        (Integral(np.exp, (0, 1)), STEPS, TypeError, "a model with a max_step"),
        (euler(), [4, 8, 16], ValueError, r"give \[1, 1, 1\] steps"),
        (euler(), [0.5, 0], ValueError, r"steps\[1\] must be greater than 0"),
        (euler(Vanilla([90, 100], 1)), STEPS, ValueError, "one output"),
        (euler(generator=Sobol(None)), STEPS, ValueError, "randomised points"),
    ],
)
def test_bad_studies_are_refused(estimator, steps, error, message):
    with pytest.raises(error, match=message):
        step_bias(estimator, steps, 1024)
