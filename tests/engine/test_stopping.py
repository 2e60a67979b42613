import tracemalloc

import numpy as np
import pytest
from scipy import stats
from sklearn.exceptions import NotFittedError
from support import assert_agrees, assert_same_bits

from mcstat import ConvergenceWarning, Pricer, ReliabilityWarning, analytic
from mcstat.generators import Sobol
from mcstat.models import GBM
from mcstat.payoffs import PathPayoff, Vanilla

MODEL = GBM(100, 0.05, 0.2)
CALL = float(analytic.black_scholes(100, 100, 1, 0.05, 0.2))
GENERATORS = ["pseudo", "sobol"]


def pricer(strike=100, model=MODEL, **settings):
    return Pricer(model, Vanilla(strike, 1), **{"random_state": 0} | settings).fit()


def half_width(estimate):
    low, high = estimate.confidence_interval
    return (high - low) / 2


def test_counts():
    assert pricer().estimate().n_samples == 2**17
    assert pricer().estimate(1e5).n_samples == 2**17
    assert pricer(generator="pseudo").estimate(1e5).n_samples == 100_000
    assert pricer(n_replicates=5).estimate(100).n_samples == 160


@pytest.mark.parametrize("generator", GENERATORS)
def test_a_tolerance_holds_for_every_output(generator):
    strikes = [80, 100, 130]
    truth = analytic.black_scholes(100, strikes, 1, 0.05, 0.2)
    absolute = pricer(strikes, generator=generator).estimate(abs_tol=0.02)
    relative = pricer(strikes, generator=generator).estimate(rel_tol=0.005)
    assert absolute.converged
    assert (half_width(absolute) <= 0.02).all()
    assert (half_width(relative) <= 0.005 * relative.value).all()
    assert_agrees(absolute, truth, max_error=0.011)
    assert_agrees(relative, truth, max_error=0.003 * truth)


@pytest.mark.parametrize("generator", GENERATORS)
def test_limits_stop_a_run_and_keep_its_result(generator):
    fitted = pricer(generator=generator)
    with pytest.warns(ConvergenceWarning, match="max_samples=50,000"):
        capped = fitted.estimate(abs_tol=1e-9, max_samples=50_000)
    with pytest.warns(ConvergenceWarning, match="max_seconds"):
        timed = fitted.estimate(2**34, max_seconds=1e-3)
    called_off = fitted.estimate(abs_tol=1e-9, callback=lambda running: running.n_samples > 10**5)
    assert capped.n_samples <= 50_000
    for result in (capped, timed, called_off):
        assert not result.converged
        assert_agrees(result, CALL, max_error=0.1)


def test_watching_does_not_change_the_result(capsys):
    seen = []
    watched = pricer().estimate(2**22, progress=True, callback=seen.append)
    assert_same_bits(watched, pricer().estimate(2**22))
    assert seen[-1].n_samples == 2**22
    assert "10.45" in capsys.readouterr().err


@pytest.mark.parametrize("generator", GENERATORS)
def test_a_rare_payoff_is_not_mistaken_for_zero(generator):
    truth = analytic.black_scholes(100, 220, 1, 0.05, 0.2)
    for seed in range(3):
        result = pricer(220, generator=generator, random_state=seed).estimate(abs_tol=1e-4)
        assert_agrees(result, truth, max_error=6e-5)


def test_a_run_that_saw_nothing_does_not_converge():
    with pytest.warns(ReliabilityWarning, match="unknown, not zero"):
        assert not pricer(1000).estimate().converged


def test_a_constant_that_hides_a_rare_payoff_is_doubted():
    payoff = PathPayoff(lambda paths: 1.0 + (paths.values[:, 0] > 400), [1])
    with pytest.warns(ReliabilityWarning):
        assert not Pricer(MODEL, payoff, random_state=0).fit_estimate(1024).converged


def test_a_few_dominant_samples_raise_a_warning():
    with pytest.warns(ReliabilityWarning, match="make up the variance"):
        pricer(model=GBM(100, 0.05, 4.0), generator="pseudo").estimate(10_000)


@pytest.mark.parametrize("strike", [100, 200])
def test_a_deterministic_payoff_returns_at_once(strike):
    result = pricer(strike, GBM(100, 0.05, 0)).estimate(abs_tol=1e-12)
    assert result.converged
    assert result.n_samples <= 2**13
    assert_agrees(result, max(100 - strike * np.exp(-0.05), 0), max_error=0)


def test_unrandomised_points_have_no_error_bar():
    plain = pricer(generator=Sobol(randomize=None))
    result = plain.estimate(2**16)
    assert np.isnan(result.standard_error)
    assert result.value == pytest.approx(CALL, abs=5e-3)
    with pytest.raises(ValueError, match="unrandomised"):
        plain.estimate(abs_tol=0.1)


def test_memory_does_not_grow_with_the_count():
    def peak(n_samples):
        tracemalloc.start()
        pricer(generator="pseudo").estimate(n_samples)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(2**26) < 1.2 * peak(2**23)


def test_samples_needed_follows_the_variance():
    # The discounted payoff of this call has variance 2935.65.
    call = Pricer(GBM(88, 0.04, 0.2), Vanilla(100, 10), generator="pseudo", random_state=0).fit()
    expected = 2935.6535411 * (stats.norm.isf(0.005) / 0.1) ** 2
    assert call.samples_needed(0.1, confidence_level=0.99) == pytest.approx(expected, rel=0.1)


def test_samples_needed_allows_for_the_faster_rate_of_sobol_points():
    planned = pricer().samples_needed(2e-4)
    assert planned < pricer(generator="pseudo").samples_needed(2e-4) / 100
    assert half_width(pricer().estimate(planned)) < 3e-4


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"n_samples": 10, "abs_tol": 1}, ValueError, "not both"),
        ({"n_samples": 10.5}, ValueError, "n_samples must be a whole number"),
        ({"n_samples": "many"}, TypeError, "n_samples"),
        ({"n_samples": 2**40}, ValueError, "Raise n_replicates"),
        ({"abs_tol": 0}, ValueError, "abs_tol must be greater than 0"),
        ({"rel_tol": np.nan}, ValueError, "rel_tol"),
        ({"confidence_level": 95}, ValueError, "confidence_level must be less than 1"),
        ({"random_state": -1}, ValueError, "random_state"),
        ({"callback": 3}, TypeError, "callback"),
    ],
)
def test_bad_goals_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        pricer().estimate(**arguments)


def test_estimate_needs_fit():
    with pytest.raises(NotFittedError):
        Pricer(MODEL, Vanilla(100, 1)).estimate()


def test_few_replicates_must_meet_a_tolerance_twice():
    pricer = Pricer(GBM(100, 0.05, 0.2), Vanilla(100, 1), random_state=0)
    enough = pricer.fit_estimate(abs_tol=1)
    assert (
        pricer.set_params(n_replicates=8).fit_estimate(abs_tol=1).n_samples == 2 * enough.n_samples
    )


@pytest.mark.parametrize(("n_samples", "drawn"), [(2**10, 2**10), (2**20, 2**18)])
def test_a_callback_stops_even_a_quick_run(n_samples, drawn):
    pricer = Pricer(GBM(100, 0.05, 0.2), Vanilla(100, 1), random_state=0)
    stopped = pricer.fit_estimate(n_samples, callback=lambda running: True)
    assert (stopped.n_samples, stopped.converged) == (drawn, False)
