"""What holds for the paths of every model."""

import numpy as np
import pytest
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline

from mcstat import McstatWarning, Pricer
from mcstat.generators import Sobol
from mcstat.models import (
    CIR,
    GBM,
    SDE,
    BrownianMotion,
    Heston,
    Merton,
    Paths,
    PathSimulator,
    Piecewise,
    ShortRate,
    Vasicek,
)
from mcstat.payoffs import Vanilla

TIMES = np.array([0, 0.013, 1 / 3, 0.7])
HESTON = (100, 0.05, 0.04, 1.5, 0.04, 0.8, -0.7)
PRICES = [
    GBM(100, 0.05, 0.2, real_world_drift=0.12),
    Merton(100, 0.05, 0.2, 2, -0.1, 0.2, real_world_drift=0.12),
    Heston(*HESTON, real_world_drift=0.12),
    Heston(*HESTON, real_world_drift=0.12, scheme="euler"),
]
EXACT = [*PRICES[:2], Vasicek(0.03, 0.5, 0.05, 0.01), BrownianMotion()]
DISCRETISED = [
    *PRICES[2:],
    GBM(100, 0.05, 0.2, scheme="euler"),
    GBM(100, 0.05, 0.2, scheme="milstein"),
    CIR(0.05, 0.1, 0.1, 0.5),
    SDE(1, lambda t, x: -x, lambda t, x: 1),
    ShortRate(0.03, lambda t, r: -r, lambda t, r: 0.01),
]


@pytest.mark.parametrize("model", EXACT + DISCRETISED)
def test_bias_tells_whether_the_scheme_is_exact(model):
    result = Pricer(model, Vanilla(0, 0.5), random_state=0).fit_estimate(1024)
    assert result.bias == ("none" if model in EXACT else "discretisation")


@pytest.mark.parametrize("model", EXACT + DISCRETISED)
def test_paths_depend_on_the_seed_alone(model):
    paths = model.simulate(TIMES, 700, random_state=0, n_threads=1)
    np.testing.assert_array_equal(paths.times, TIMES)
    assert np.ptp(paths.values[:, 0]) == 0
    longer = model.simulate(TIMES, 1500, random_state=0, n_threads=3)
    np.testing.assert_array_equal(paths.values, longer.values[:700])
    assert model.simulate(TIMES, 0).shape == (0, 4)
    assert model.simulate([0], 3).shape == (3, 1)


@pytest.mark.parametrize("model", EXACT + DISCRETISED)
def test_corners_of_the_cube_give_finite_paths(model):
    corners = np.array([[0.0], [1.0]]).repeat(model.dimension(TIMES), axis=1)
    assert np.isfinite(PathSimulator(model, TIMES).transform(corners).values).all()
    assert np.isfinite(model.simulate(TIMES, 4, generator=Sobol(randomize=None)).values).all()


@pytest.mark.parametrize("model", PRICES)
def test_both_measures_use_the_same_draws(model):
    neutral = model.simulate(TIMES, 200, random_state=0)
    real = model.simulate(TIMES, 200, measure="real-world", random_state=0)
    np.testing.assert_allclose(real.values, neutral.values * np.exp(0.07 * TIMES), rtol=1e-12)
    np.testing.assert_allclose(real.discount, np.exp(-0.05 * TIMES))


@pytest.mark.parametrize("max_step", [0.003, 0.3, 100])
def test_dates_are_hit_whatever_the_step(max_step):
    clock = SDE(0, lambda t, x: 1, lambda t, x: 0, max_step=max_step)
    np.testing.assert_allclose(clock.simulate(TIMES, 1).values[0], TIMES, rtol=1e-13)


def test_an_axis_of_assets_comes_with_a_vector_start():
    assert GBM([100], 0.05, 0.2).simulate([1, 2], 5).shape == (5, 2, 1)
    assert GBM(100, 0.05, 0.2).simulate([1, 2], 5).factors is None
    assert Heston(*HESTON).simulate([1, 2], 5).factors.shape == (5, 2)


def test_simulator_in_a_pipeline_repeats_simulate():
    model = Heston(*HESTON)
    points = Sobol().points(64, model.dimension(TIMES), random_state=3)
    paths = make_pipeline(PathSimulator(model, TIMES)).fit_transform(points)
    direct = model.simulate(TIMES, 64, generator="sobol", random_state=3)
    np.testing.assert_array_equal(paths.values, direct.values)
    with pytest.raises(ValueError, match=r"model\.dimension"):
        PathSimulator(model, TIMES).transform(points[:, 1:])


def test_scikit_learn_splits_paths_with_their_discounts_and_factors():
    values = np.arange(20.0).reshape(10, 2)
    train, test = train_test_split(Paths([1, 2], values, values / 100, -values), test_size=3)
    assert (len(train), np.asarray(test).shape) == (7, (3, 2))
    np.testing.assert_array_equal(test.discount, test.values / 100)
    np.testing.assert_array_equal(test.factors, -test.values)
    np.testing.assert_array_equal(Paths([1, 2], values, [0.9, 0.8])[3].discount, [0.9, 0.8])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Paths([1, 2], np.ones((4, 3))), "values must have"),
        (lambda: Paths([1, 2], np.ones((4, 2)), np.ones(4)), "discount must broadcast"),
        (lambda: GBM(100, 0.05, -0.2).simulate([1], 1), "volatility must be at least 0"),
        (lambda: GBM(np.nan, 0.05, 0.2).simulate([1], 1), "spot must be a finite number"),
        (lambda: GBM([1, 2], 0.05, [0.2] * 3).simulate([1], 1), "one for each asset"),
        (lambda: GBM(100, 0.05, 0.2).simulate([2, 1], 1), "strictly increasing"),
        (lambda: GBM(100, 0.05, 0.2, scheme="eular").simulate([1], 1), "Did you mean 'euler'"),
        (lambda: GBM(100, 0.05, 0.2, max_step=1e-9).simulate([1], 1), "limit is 1,000,000"),
        (lambda: GBM(100, 0.9, 0.2).simulate([1000], 1), "overflow"),
        (lambda: GBM(100, 0, 0.2).simulate([1], 1, measure="real-world"), "real_world_drift"),
        (lambda: GBM(100, Piecewise([1, 2], [0]), 0.2).simulate([1], 1), "one value for each"),
        (lambda: Heston(*HESTON[:-1], 1.1).simulate([1], 1), "rho must be at most 1"),
        (lambda: CIR(-0.01, 1, 0.05, 0.1).simulate([1], 1), "r0 must be at least 0"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_percentage_warns():
    with pytest.warns(McstatWarning, match=r"pass 0\.2"):
        GBM(100, 0.05, 20).simulate([0.01], 1)
