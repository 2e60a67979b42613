"""Models written in Python: SDE and CustomModel."""

import numpy as np
import pytest
from support import assert_agrees, assert_mean_agrees

from mcstat import Pricer
from mcstat.models import SDE, CustomModel
from mcstat.payoffs import PathPayoff, Vanilla


def expect(model, func, times, n_samples=2**13):
    payoff = PathPayoff(lambda paths: func(paths.values), times)
    return Pricer(model, payoff, random_state=0).fit_estimate(n_samples)


def test_mean_reverting_state():
    model = SDE(1, lambda t, x: 1 / 5 - x / 2, lambda t, x: 2 / 3)
    result = expect(model, lambda x: np.cbrt(x[:, 0]), [2])
    assert_agrees(result, 0.63983541523, max_error=1e-3, slack=0.1 / 64)


def test_coefficients_that_depend_on_time():
    def noise(t, y):
        return (1 + t**3) / 3

    def mean(step):
        model = SDE(0.75, lambda t, y: 2 * y / (1 + t) + noise(t, y), noise, max_step=step)
        return expect(model, lambda y: y[:, 0], [3], 2**12).value

    # Richardson's extrapolation removes the first-order bias. The noise of each is about 0.005.
    assert 2 * mean(1 / 128) - mean(1 / 64) == pytest.approx(26.180709778, abs=0.05)


def test_one_state_with_two_noises():
    model = SDE(1, lambda t, x: x / 4, lambda t, x: x[:, None] * [1 / 3, -3 / 4])
    result = expect(model, lambda x: np.cbrt(1 + x[:, 0]), [3])
    assert_agrees(result, 1.3369626115, max_error=1e-3)


def test_several_states_and_correlated_noises():
    loadings = np.array([[1, 0, 1], [0, 2, -1.0]])
    correlation = np.array([[1, 0.5, -0.3], [0.5, 1, 0], [-0.3, 0, 1]])
    model = SDE([0, 0], lambda t, x: 0, lambda t, x: loadings, correlation=correlation, max_step=1)
    x = model.simulate([2], 40_000, random_state=0).values[:, 0]
    truth = 2 * loadings @ correlation @ loadings.T
    assert_mean_agrees(x[:, :, None] * x[:, None], truth, max_error=0.08)


def test_coefficients_are_called_once_a_step_and_block():
    sizes = []

    def drift(t, x):
        sizes.append(len(x))
        return -x

    SDE(1, drift, lambda t, x: 1, max_step=0.1).simulate([1], 5000)
    assert sizes[1:] == [5000] * 10  # after one call that checks the shape


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"drift": 0.1}, TypeError, "drift must be a function"),
        ({"drift": lambda t, x: x.T}, ValueError, "drift must return shape"),
        ({"diffusion": lambda t, x: np.sqrt(x)}, ValueError, "diffusion returned .*nan"),
        ({"diffusion": lambda t, x: x[:, ::-1], "scheme": "milstein"}, ValueError, "diagonal"),
        ({"diffusion": lambda t, x: np.eye(2, 3), "scheme": "milstein"}, ValueError, "diagonal"),
        ({"correlation": np.eye(3)}, ValueError, "for 2 noises"),
    ],
)
def test_bad_equations_are_refused(settings, error, message):
    model = SDE([0.01, 0.02], lambda t, x: 0, lambda t, x: x).set_params(**settings)
    with pytest.raises(error, match=message):
        model.simulate([1], 1000, random_state=0)


class Defaultable(CustomModel):
    """A lognormal price that falls to zero at a constant rate. Being alive is its hidden factor."""

    exact, n_uniforms, n_factors, rate = True, 1, 1, 0.02

    def __init__(self, hazard):
        self.hazard = hazard

    def initial_state(self):
        return [100, 1]

    def step(self, t, dt, x, normals, uniforms):
        alive = x[:, 1] * (uniforms[:, 0] < np.exp(-self.hazard * dt))
        growth = np.exp((self.rate + self.hazard - 0.02) * dt + 0.2 * dt**0.5 * normals[:, 0])
        return np.stack([x[:, 0] * growth * alive, alive], axis=-1)


def test_custom_model():
    # A call on it is Black and Scholes's with the hazard added to the rate.
    result = Pricer(Defaultable(0.03), Vanilla(100, 1), random_state=0).fit_estimate(2**15)
    assert_agrees(result, 10.450584, max_error=0.01)
    assert result.bias == "none"
    paths = Defaultable(0.5).simulate([1, 2], 10_000, random_state=0)
    assert_mean_agrees(paths.factors, np.exp([-0.5, -1]), max_error=0.005)
    with pytest.raises(ValueError, match="real_world_step"):
        Defaultable(0.5).simulate([1], 1, measure="real-world")
