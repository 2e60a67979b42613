"""Every place that takes a function compiles it, and gets NumPy's results and errors."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from sklearn.linear_model import Ridge
from support import assert_agrees, assert_same_bits

from mcstat import Expectation, Integral, Multilevel, Pricer, config_context, payoffs, risk
from mcstat._engine.integrand import build
from mcstat._engine.liveness import assign_slots
from mcstat._engine.program import PythonStage
from mcstat.exercise import LongstaffSchwartz, RandomTree, TsitsiklisVanRoy
from mcstat.models import GBM, SDE, CustomModel, Heston, ShortRate, Vasicek
from mcstat.samplers import AcceptanceRejection, InverseTransform, Normal, Uniform
from mcstat.variance_reduction import Conditioning, ControlVariates, ImportanceSampling

STOCK, CALL = GBM(100, 0.05, 0.2, real_world_drift=0.1), payoffs.Vanilla(100, 1)
DATES = [0.25, 0.5, 0.75, 1]
PUT = payoffs.Bermudan(payoffs.Vanilla(110, 1, "put"), DATES)
CEV = SDE(100, lambda t, x: 0.05 * x, lambda t, x: 0.8 * np.maximum(x, 0) ** 0.7, rate=0.05)
LOCAL = SDE(
    100,
    lambda t, x: 0.05 * x if t < 0.6 else 0,
    lambda t, x: x * np.interp(x, [70, 100, 130], [0.3 + 0.1 * t, 0.2, 0.25]),
    scheme="milstein",
)
RATE = ShortRate(
    0.03, lambda t, r: 0.05 - r, lambda t, r: 0.01, market_price_of_risk=lambda t, r: 2 * r
)
AVERAGE = payoffs.PathPayoff(lambda p: np.maximum(p.values.mean(axis=1) - 100, 0), DATES)


def loadings(t, x):
    matrix = np.zeros((len(x), 2, 3))
    matrix[:, 0, 0], matrix[:, 1, 1:] = 0.2 * x[:, 0], 0.1 * x
    return matrix


MATRIX = SDE([100, 90], lambda t, x: x @ [[0, 0.1], [0.1, 0]], loadings, correlation=0.3)


class Jumping(CustomModel):
    n_normals, n_uniforms, n_factors = 2, 1, 1

    def __init__(self, size=0.9):
        self.size = size

    def initial_state(self):
        return [100, 0.2]

    def step(self, t, dt, x, normals, uniforms):
        x[:, 0] *= 1 + x[:, 1] * dt**0.5 * normals[:, 0]
        x[uniforms[:, 0] < dt, 0] *= self.size
        x[:, 1] *= np.exp(0.3 * dt**0.5 * normals[:, 1])
        return x


class Counting(Jumping):
    exact = True

    def step(self, t, dt, x, normals, uniforms):
        return x + math.ceil(dt / 0.01)  # This depends on the last digit of each step.


class Coupons(payoffs.CustomPayoff):
    def observation_times(self):
        return DATES

    def payout(self, paths):
        paid = np.zeros(len(paths))
        for k, time in enumerate(paths.times):
            paid += time * (paths.values[:, k] > 0.03) * paths.discount[:, k]
        return paid


def log_features(states):
    return np.column_stack([np.log(110 - states[:, 0]), states[:, 0]])  # only in the money


def price(model, payoff, **options):
    return Pricer(model, payoff, random_state=0, **options).fit_estimate(1024).value


def mean(func, law, **options):
    return Expectation(func, law, random_state=0, **options).fit_estimate(1024).value


def exercise(method, model, payoff, **options):
    return method(model, payoff, n_train=2000, random_state=0, **options).fit()


def draws(sampler):
    return sampler.fit().sample(2000, random_state=0)


def beta(x):
    return x**3 * (1 - x) ** 2


def hedge(paths):
    return special.ndtr(np.log(paths.values[:, -1] / 100) / (0.2 * np.sqrt(1 - paths.times[-1])))


PLACES = {
    "sde": lambda: price(CEV, CALL),
    "sde in time": lambda: price(LOCAL, CALL),
    "sde on uneven steps": lambda: CEV.simulate([0.01, 0.3, 0.77], 50, random_state=0).values,
    "sde barrier": lambda: price(CEV, payoffs.Barrier(100, 1, barrier=90, knock="down-and-out")),
    "sde with a matrix": lambda: price(MATRIX, payoffs.Basket(100, 1)),
    "sde greeks": lambda: (
        Pricer(CEV, CALL, random_state=0).fit().greeks("delta", 512)["delta"].value
    ),
    "sde auto": lambda: price(CEV, CALL, variance_reduction="auto"),
    "multilevel": lambda: Multilevel(CEV, CALL, random_state=0).fit_estimate(abs_tol=0.1).value,
    "short rate": lambda: price(RATE, payoffs.BondOption(0.95, 1, bond=payoffs.Bond(2))),
    "custom model": lambda: price(Jumping(), CALL),
    "length of a step": lambda: Counting().simulate(np.arange(1, 41) / 100, 2).values,
    "path payoff": lambda: price(STOCK, AVERAGE, variance_reduction="antithetic"),
    "factors": lambda: price(
        Heston(100, 0, 0.04, 1, 0.04, 1, 0, scheme="euler"),
        payoffs.PathPayoff(lambda p: np.sqrt(p.factors), DATES),
    ),
    "custom payoff": lambda: price(Vasicek(0.03, 1, 0.03, 0.02), Coupons()),
    "expectation": lambda: mean(lambda x: x[:, None] ** [1, 2], Normal()),
    "ufunc": lambda: mean(np.cos, stats.t(5)),
    "ties": lambda: mean(lambda n: np.floor(0.1 * n + 0.7) + (n / 10 == 0.3), stats.poisson(5)),
    "integral": lambda: (
        Integral(lambda x: x.prod(axis=1), [(0, 1), (1, 2)], random_state=0)
        .fit_estimate(1024)
        .value
    ),
    "pdf": lambda: draws(AcceptanceRejection(beta, Uniform())),
    "logpdf": lambda: draws(
        AcceptanceRejection(None, Normal(), logpdf=lambda x: np.log(1.0 * (x > 0)) - x**2)
    ),
    "ppf": lambda: draws(InverseTransform(ppf=lambda u: np.tan(np.pi * (u - 0.5)))),
    "proposal": lambda: draws(
        AcceptanceRejection(beta, InverseTransform(pdf=lambda x: 1 + x, support=(0, 1)))
    ),
    "sample control": lambda: mean(
        np.exp, Normal(), variance_reduction=ControlVariates([np.square], [1])
    ),
    "path control": lambda: price(
        GBM(100, 0, 0.2),
        CALL,
        variance_reduction=ControlVariates([lambda p: p.values[:, -1]], [100]),
    ),
    "conditional mean": lambda: mean(
        lambda x: x.sum(axis=1) > 0,
        [Normal(), Normal()],
        variance_reduction=Conditioning(lambda x: special.ndtr(x[:, 0])),
    ),
    "importance": lambda: mean(lambda x: x > 4, Normal(), variance_reduction=ImportanceSampling()),
    "hedge": lambda: (
        risk.profit_and_loss(STOCK, CALL, 500, hedge=4, delta=hedge, random_state=0).samples
    ),
    "features": lambda: (
        exercise(LongstaffSchwartz, STOCK, PUT, features=log_features).estimate(1024).value
    ),
    "exercise": lambda: (
        exercise(TsitsiklisVanRoy, STOCK, payoffs.Bermudan(AVERAGE, DATES)).estimate(1024).value
    ),
}


@pytest.mark.parametrize("place", PLACES)
def test_it_compiles_to_the_result_of_numpy(place):
    with config_context(compile="never"), np.errstate(divide="ignore"):
        expected = PLACES[place]()
    with config_context(compile="require"), np.errstate(divide="ignore"):
        assert_allclose(PLACES[place](), expected, rtol=1e-9, atol=1e-12)


def test_no_python_is_left_in_a_nested_simulation(monkeypatch):
    model = SDE(100, CEV.drift, CEV.diffusion, rate=0.05, max_step=0.25)
    policy = exercise(LongstaffSchwartz, model, PUT, features=log_features)
    with config_context(compile="never"):
        expected = policy.bounds(4096, n_outer=256, n_inner=256)
    ran, run = [], PythonStage.run
    monkeypatch.setattr(PythonStage, "run", lambda stage, *a: ran.append(stage) or run(stage, *a))
    found = policy.bounds(4096, n_outer=256, n_inner=256)
    assert [stage for stage in ran if "simulate" in repr(stage.function)] == []
    assert found.lower.value == pytest.approx(expected.lower.value, rel=1e-9)
    assert_agrees(
        found.upper, expected.upper.value, max_error=0.05, slack=4 * expected.upper.standard_error
    )


@pytest.mark.parametrize("regressor", [None, Ridge()])
def test_a_loaded_policy_compiles_its_features_again(regressor):
    policy = exercise(LongstaffSchwartz, STOCK, PUT, features=log_features, regressor=regressor)
    loaded = pickle.loads(pickle.dumps(policy))
    assert "features: compiled" in loaded.explain()
    assert_same_bits(loaded.estimate(1024), policy.estimate(1024))


def test_a_compiled_function_reuses_its_rows():
    def realised_variance(paths):
        return (np.diff(np.log(paths.values), axis=1) ** 2).sum(axis=1)

    payoff = payoffs.PathPayoff(realised_variance, np.arange(1, 101) / 100)
    with config_context(compile="require"):
        fitted = Pricer(STOCK, payoff, generator="pseudo").fit()._fitted
        program, outputs = build(fitted.integrand, fitted.sampling.points)
    # The 100 prices stay for NumPy's sake, and the 300 results need only a few more slots.
    assert assign_slots(program, outputs).n_slots < 110


def test_a_closure_that_is_changed_after_fit_is_seen():
    level = np.array([1.0])
    model = SDE(0, lambda t, x: level[0] + 0 * x, lambda t, x: 1e-9, max_step=0.5)
    last = payoffs.PathPayoff(lambda paths: level * paths.values[:, -1], [1])
    estimators = {
        Expectation(lambda x: level**2 + 1e-9 * x, Uniform()).fit(),
        Pricer(model, last).fit(),
        Multilevel(model, last).fit(),
        RandomTree(model, payoffs.Bermudan(last, [0.5, 1]), n_branches=2).fit(),
        exercise(LongstaffSchwartz, model, payoffs.Bermudan(last, [1])),
    }
    for value in (1.0, 3.0):
        level[0] = value
        for estimator in estimators:
            assert estimator.estimate(512).value == pytest.approx(value**2, rel=1e-6), estimator


class Exploding(Jumping):
    def step(self, t, dt, x, normals, uniforms):
        # A NaN on one step is an error, though the next step would hide it.
        return np.where(x > -np.inf, x + 0 * np.log(4 + normals), 1)


def rare_nan(x):
    with np.errstate(invalid="ignore"):
        return np.sqrt(x + 4)


def rare_infinity(x):
    with np.errstate(divide="ignore"):
        return 1 / (x < 4)


@pytest.mark.parametrize("n_threads", [1, 3])
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Expectation(rare_nan, Normal()), r"func returned nan for the input -4\.\d"),
        (lambda: Expectation(rare_infinity, Normal()), r"func returned inf for the input 4\.\d"),
        (
            lambda: Pricer(SDE(0, lambda t, x: 0, lambda t, x: 1 + 0 * rare_nan(x)), CALL),
            r"diffusion returned nan at t=0\.\d+ for the state -4\.\d",
        ),
        (lambda: Pricer(Exploding(), CALL), r"Exploding.step returned \[.*nan.* at t="),
    ],
)
def test_a_value_that_is_not_finite_is_the_same_error_as_in_numpy(make, message, n_threads):
    estimator = make().set_params(generator="pseudo", random_state=0, n_threads=n_threads).fit()
    assert "not compiled" not in estimator.explain()
    for setting in ("never", "require"):
        with config_context(compile=setting), pytest.raises(ValueError, match=message):
            estimator.estimate(2**18)


def test_an_error_names_the_same_sample_on_any_threads():
    model, messages = SDE(100, lambda t, x: 0, lambda t, x: 8 * x**0.5), set()
    for n_threads in (1, 4, 4, 4):
        with pytest.raises(ValueError, match="diffusion returned nan") as caught:
            Pricer(model, CALL, random_state=0, n_threads=n_threads).fit_estimate(2**15)
        messages.add(str(caught.value))
    assert len(messages) == 1


def test_numpys_warning_comes_with_that_error_and_follows_its_settings():
    estimator = Expectation(
        lambda x: np.log(x + 4), Normal(), generator="pseudo", random_state=0, n_threads=3
    ).fit()
    with pytest.warns(RuntimeWarning, match="in log"), pytest.raises(ValueError, match="nan"):
        estimator.estimate(2**20)
    with np.errstate(invalid="ignore"), pytest.raises(ValueError, match="nan"):
        estimator.estimate(2**20)


def test_a_harmless_nan_far_out_in_an_integral_still_counts_as_zero():
    integral = Integral(lambda x: np.exp(x) * np.exp(-(x**2)), (-np.inf, np.inf), random_state=0)
    with config_context(compile="require"):
        assert_agrees(integral.fit_estimate(2**16), np.sqrt(np.pi) * np.e**0.25, max_error=1e-4)


def test_integers_beyond_a_float_are_left_to_numpy():
    def func(x):
        return np.where(x > 3, 3**25, 1) ** 2 % 1000

    estimator = Expectation(func, Normal(), generator="pseudo", random_state=0).fit()
    assert "func: compiled" in estimator.explain()
    found = estimator.estimate(2**15).value
    with config_context(compile="never"):
        assert found == pytest.approx(estimator.estimate(2**15).value, rel=1e-14)


def test_simulated_paths_have_the_same_bits_on_any_threads():
    one, three = (LOCAL.simulate(DATES, 5000, random_state=0, n_threads=n) for n in (1, 3))
    assert_array_equal(one.values, three.values)
