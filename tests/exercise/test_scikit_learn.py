"""The estimators as citizens of scikit-learn, on the user's own paths."""

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import Pipeline
from sklearn.tree import DecisionTreeRegressor
from support import assert_agrees, assert_mean_agrees, assert_same_bits

from mcstat.exercise import LongstaffSchwartz
from mcstat.generators import Sobol
from mcstat.models import GBM, Heston, Paths, PathSimulator, Vasicek
from mcstat.payoffs import American, Basket, Bond, BondOption, Vanilla, observation_times

MODEL = GBM(36, 0.06, 0.2)
PUT = American(Vanilla(40, 1, "put"), 5)
PRICE = 4.3907
TIMES = observation_times(PUT)
PATHS = MODEL.simulate(TIMES, 20_000, random_state=0)
HESTON = Heston(36, 0.06, 0.04, 2, 0.04, 0.3, -0.5, max_step=0.2)
VASICEK = Vasicek(0.05, 0.3, 0.05, 0.02)
BOND_CALL = American(BondOption(0.99, 2, bond=Bond(4, coupons=0.05, coupon_times=[1, 2, 3, 4])), 5)


def estimator(regressor=None, model=MODEL, payoff=PUT):
    return LongstaffSchwartz(model, payoff, regressor, n_train=5000, random_state=0)


@pytest.mark.parametrize(
    ("model", "payoff"),
    [
        (MODEL, PUT),
        (HESTON, PUT),
        (VASICEK, BOND_CALL),
        (GBM([36, 40], 0.06, [0.2, 0.3]), American(Basket(38, 1, "put"), 5)),
    ],
)
def test_estimate_on_paths_is_the_mean_of_what_predict_earns(model, payoff):
    train, test = (model.simulate(observation_times(payoff), 9000, random_state=s) for s in (0, 1))
    lsm = estimator(model=model, payoff=payoff).fit(train)
    given, fresh = lsm.estimate(X=test), lsm.estimate(2**15)
    assert lsm.score(train) == pytest.approx(lsm.in_sample_value_)
    assert given.value == pytest.approx(lsm.score(test))
    assert_agrees(given, fresh.value, max_error=0.015 * fresh.value, slack=4 * fresh.standard_error)
    if payoff is PUT:
        dates = lsm.predict(test)
        cash = (40 - test.values[np.arange(9000), dates]) * np.exp(-0.06 * TIMES[dates])
        cash[dates < 0] = 0
        assert given.value == pytest.approx(cash.mean())
        assert given.standard_error == pytest.approx(stats.sem(cash))


def test_every_form_of_the_paths_gives_the_same_bits():
    table = PATHS.values[:2000].copy()
    table.flags.writeable = False
    later = table[:, 1:]
    forms = [later, later.tolist(), np.asfortranarray(table), pd.DataFrame(table), PATHS[:2000]]
    forms.append(Paths(TIMES[1:], later))
    values = [estimator().fit(X).score(X) for X in [table, *forms]]
    assert len(set(values[:5])) == 1
    assert values == pytest.approx([values[0]] * 7, rel=1e-14)


def test_grid_search_rejects_a_regressor_that_memorises():
    grid = {"regressor__max_depth": [None, 4]}
    search = GridSearchCV(estimator(DecisionTreeRegressor()), grid, cv=2).fit(PATHS[:8000])
    assert search.best_params_ == {"regressor__max_depth": 4}
    assert_agrees(search.best_estimator_.estimate(2**16), PRICE, max_error=0.01, slack=0.05)


def test_grid_search_reaches_the_default_regressor():
    search = GridSearchCV(estimator(), {"regressor__degree": [0, 3]}, cv=2).fit(PATHS.values)
    assert search.best_estimator_.regressors_[1].degree == 3


def test_cross_validation_scores_are_prices():
    assert_mean_agrees(cross_val_score(estimator(), PATHS, cv=10), PRICE, max_error=0.04)


def test_pipeline_runs_from_uniforms():
    train, test = (Sobol().points(2**14, MODEL.dimension(TIMES), random_state=s) for s in (0, 1))
    pipeline = Pipeline([("paths", PathSimulator(MODEL, TIMES)), ("policy", estimator())])
    assert pipeline.fit(train).score(test) == pytest.approx(PRICE, abs=0.02)
    assert set(pipeline.predict(test)) == {-1, 1, 2, 3, 4, 5}
    assert_agrees(pipeline[-1].estimate(2**15), PRICE, max_error=0.005, slack=0.003)


@pytest.mark.parametrize("regressor", [None, Ridge()])
def test_a_fitted_estimator_survives_joblib(regressor, tmp_path):
    lsm = estimator(regressor).fit()
    joblib.dump(lsm, tmp_path / "policy")
    assert_same_bits(joblib.load(tmp_path / "policy").estimate(2**11), lsm.estimate(2**11))
    with pytest.raises(NotFittedError):
        clone(lsm).predict(PATHS)


@pytest.mark.parametrize(
    ("lsm", "X", "message"),
    [
        (estimator(), PATHS.values[:, :3], "column for each of the 5"),
        (estimator(), PATHS.values[:0], "X"),
        (estimator(), np.where(np.eye(6), np.nan, 36), r"X\[0, 0\]"),
        (estimator(), MODEL.simulate([0.2, 1], 10, random_state=0), "no column for time 0.4"),
        (estimator(), np.ones((10, 5, 2)), "1 value"),
        (estimator(model=HESTON), PATHS.values, "hidden state"),
        (estimator(model=VASICEK, payoff=BOND_CALL), PATHS.values, "stochastic discounting"),
    ],
)
def test_bad_paths_are_refused(lsm, X, message):
    with pytest.raises(ValueError, match=message):
        lsm.fit(X)


def test_paths_leave_no_count_to_choose():
    with pytest.raises(ValueError, match="X fixes the paths"):
        estimator().fit().estimate(1000, X=PATHS)


def test_a_boundary_needs_one_factor():
    with pytest.raises(ValueError, match="one-factor"):
        estimator(model=HESTON).fit().exercise_boundary()
