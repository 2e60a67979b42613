import threading

import joblib
import numpy as np
import pytest
from sklearn.exceptions import NotFittedError
from support import assert_same_bits

from mcstat import Expectation, Pricer, config_context, get_config, set_config
from mcstat._compiler.compiled import compile_stage
from mcstat._compiler.refusal import Refusal, Untraceable
from mcstat.models import GBM, SDE
from mcstat.payoffs import Asian, PathPayoff, Vanilla
from mcstat.samplers import AcceptanceRejection, Normal, Uniform


@pytest.fixture(autouse=True)
def _initial_settings():
    yield
    set_config(compile="auto")


def setting_of_a_new_thread():
    seen = []
    thread = threading.Thread(target=lambda: seen.append(get_config()["compile"]))
    thread.start()
    thread.join()
    return seen[0]


def test_set_config_reaches_all_threads_and_a_context_only_its_own():
    set_config(compile="never")
    with config_context(compile="require"):
        assert (get_config()["compile"], setting_of_a_new_thread()) == ("require", "never")


def test_a_context_restores_the_settings_whatever_happens_inside():
    def fail():
        with config_context(compile="never"):
            set_config(compile="require")
            get_config()["compile"] = "auto"
            with config_context():
                raise KeyError(get_config()["compile"])

    with pytest.raises(KeyError, match="require"):
        fail()
    assert get_config() == {"compile": "auto"}


@pytest.mark.parametrize("value", ["always", True, 0])
def test_a_bad_setting_is_refused(value):
    with pytest.raises((TypeError, ValueError), match=r"compile must be .*'never'"):
        set_config(compile=value)
    with pytest.raises((TypeError, ValueError), match="compile"), config_context(compile=value):
        pass
    assert get_config() == {"compile": "auto"}


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_the_setting_reaches_workers(backend):
    def is_never(x):
        return x + (get_config()["compile"] == "never")

    estimator = Expectation(is_never, Uniform(), random_state=0, n_jobs=2)
    with config_context(compile="never"), joblib.parallel_config(backend):
        assert estimator.fit_estimate(2**19).value == pytest.approx(1.5, abs=1e-6)


def test_a_worker_that_alone_compiles_still_runs_the_right_samples(monkeypatch):
    def func(x):  # Compiled, it keeps twice as many rows as its input, so its tiles are narrower.
        sums = x.cumsum(axis=1)
        return (sums / sums[:, -1:]).mean(axis=1)

    here = threading.current_thread()

    def refuse_here(*arguments, **options):
        if threading.current_thread() is here:
            raise Untraceable(Refusal("it is not on a worker"))
        return compile_stage(*arguments, **options)

    monkeypatch.setattr("mcstat._compiler.compiled.compile_stage", refuse_here)
    estimator = Expectation(func, Uniform(np.zeros(200), 1), generator="pseudo", random_state=0)
    alone = estimator.fit_estimate(80_000)
    with joblib.parallel_config("threading", n_jobs=2):
        assert estimator.estimate(80_000).value == pytest.approx(alone.value, rel=1e-13)


def test_explain_lists_the_run():
    pricer = Pricer(GBM(100, 0, 0.2), Asian(100, 1, fixings=12), n_threads=1)
    with pytest.raises(NotFittedError):
        pricer.explain()
    assert pricer.set_params(variance_reduction="antithetic").fit().explain().splitlines() == [
        "Pricer",
        "  steps: 12",
        "  dimension: 12",
        "  generator: Sobol",
        "  construction: pca",
        "  techniques: Antithetic",
        "  workers: 1",
        "  threads: 1",
    ]


def test_explain_blames_the_function_at_fault_even_where_a_run_would_raise():
    model = SDE(100, lambda t, x: 0 * x, lambda t, x: 0.2 * np.asarray(x))
    pricer = Pricer(model, Vanilla(100, 1), random_state=0).fit()
    before = pricer.estimate(256)
    with config_context(compile="require"):
        text = pricer.explain()
        with pytest.raises(ValueError, match="diffusion cannot be compiled"):
            pricer.fit()
    assert (
        "drift: not compiled. It runs in NumPy, because it shares its steps with diffusion" in text
    )
    assert "Leave out np.asarray" in text
    assert "runs in Python on one" in text
    assert_same_bits(pricer.fit().estimate(256), before)


def test_explain_has_a_line_for_each_function_of_one_name():
    functions = lambda paths: paths.values[:, 0], lambda paths: np.sort(paths.values)[:, 0]
    text = Pricer(GBM(100, 0, 0.2), [PathPayoff(each, [1]) for each in functions]).fit().explain()
    assert "func: compiled\n  func: not compiled" in text


def test_explain_follows_the_setting():
    for user in Expectation(np.exp, Normal()), AcceptanceRejection(np.exp, Uniform()):
        assert user.fit().explain().endswith(": compiled")
        with config_context(compile="never"):
            assert user.explain().endswith("because compile='never' is set.")
