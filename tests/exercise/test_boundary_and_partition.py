"""The parametric boundary and the state partition, against their definitions."""

import numpy as np
import pytest
from scipy import stats

from mcstat.exercise import ParametricBoundary, StatePartition
from mcstat.models import GBM
from mcstat.payoffs import American, Basket, Bermudan, Digital, Vanilla

MODEL = GBM(36, 0.06, 0.2)
TIMES = [0.25, 0.5, 1]
PUT = Bermudan(Vanilla(40, 1, "put"), TIMES)
TWO_ASSETS = GBM([100, 100], 0.05, 0.2, dividend=0.1)
BEST_OF = American(Basket(100, 3, combine="max"), 9)  # worth 13.902


def test_thresholds_earn_as_much_as_an_exhaustive_search():
    X = np.asarray(MODEL.simulate(TIMES, 1000, random_state=0))
    rule = ParametricBoundary(MODEL, PUT).fit(X)
    payouts = np.maximum(40 - X, 0)
    cash = payouts * np.exp(-0.06 * np.array(TIMES))
    held = cash[:, -1]
    for date in (1, 0):
        levels = payouts[payouts[:, date] > 0, date, None]
        best = np.where(payouts[:, date] >= levels, cash[:, date], held).mean(axis=1).max()
        held = np.where(payouts[:, date] >= rule.thresholds_[date], cash[:, date], held)
        assert held.mean() == pytest.approx(best, abs=3e-3)
    assert rule.in_sample_value_ == pytest.approx(held.mean())
    assert not rule.slopes_.any()


@pytest.mark.parametrize("method", [ParametricBoundary, StatePartition])
def test_a_payout_with_one_level_is_taken_at_once(method):
    digital = Bermudan(Digital(40, 1, "put"), TIMES)
    rule = method(MODEL, digital, n_train=4000, random_state=0).fit()
    assert rule.predict([[39.9, 30, 30], [41, 39.9, 30], [41, 41, 41]]).tolist() == [0, 1, -1]


def test_a_boundary_has_no_continuation_values():
    with pytest.raises(ValueError, match="not what waiting is worth"):
        ParametricBoundary(MODEL, PUT).continuation_values([[36, 36, 36]])


@pytest.mark.parametrize("method", [ParametricBoundary, StatePartition])
def test_a_best_of_waits_while_its_runner_up_is_close(method):
    estimator = method(TWO_ASSETS, BEST_OF, n_train=2**15, random_state=0).fit()
    X = np.array([[[135, 80]] * 9, [[135, 134]] * 9])
    far, close = estimator.predict(X)
    assert far < 6 < close
    assert estimator.estimate().value > 13.7


def test_transition_probabilities_follow_the_model():
    chain = StatePartition(MODEL, PUT, n_cells=2, n_train=2**16, random_state=0).fit()
    # Sheppard's formula for two normals to fall on the same side of their medians.
    stay = 0.5 + np.arcsin(np.sqrt(0.5)) / np.pi
    for matrix in chain.transition_matrices_:
        np.testing.assert_allclose(
            matrix.toarray(), [[stay, 1 - stay], [1 - stay, stay]], atol=0.01
        )
        np.testing.assert_allclose(matrix.sum(axis=1), 1)


@pytest.mark.parametrize("n_cells", [7, 50])
def test_the_chain_is_that_of_the_textbook(n_cells):
    X = np.asarray(MODEL.simulate(TIMES, 350, random_state=0))
    chain = StatePartition(MODEL, PUT, n_cells=n_cells).fit(X)
    cells = (stats.rankdata(X, axis=0).astype(int) - 1) * n_cells // 350
    payouts = np.sort(np.maximum(40 - X, 0), axis=0)[::-1].reshape(n_cells, -1, 3).mean(axis=1)
    values = payouts[:, -1]
    for date in (1, 0):
        matrix = np.zeros((n_cells, n_cells))
        np.add.at(matrix, (cells[:, date], cells[:, date + 1]), n_cells / 350)
        np.testing.assert_allclose(chain.transition_matrices_[date].toarray(), matrix)
        waiting = np.exp(-0.06 * np.diff(TIMES)[date]) * matrix @ values
        values = np.maximum(payouts[:, date], waiting)
    assert chain.in_sample_value_ == pytest.approx(np.exp(-0.015) * values.mean())


@pytest.mark.parametrize(("n_cells", "message"), [(0, "at least 1"), (10**6, "65,536")])
def test_a_bad_count_of_cells_is_refused(n_cells, message):
    with pytest.raises(ValueError, match=f"n_cells.*{message}"):
        StatePartition(MODEL, PUT, n_cells=n_cells).fit()
