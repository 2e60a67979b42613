"""Functions that cannot be compiled run in NumPy, and get the results and the calls of NumPy."""

import array
import collections
import functools
import gc
import io
import itertools
import logging
import math
import queue
import random
import re
import sys
import types
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import assert_agrees, assert_same_bits

from mcstat import Expectation, Pricer, config_context
from mcstat._compiler import calls, trace
from mcstat._kernels.compiler.graph import Graph
from mcstat.models import GBM, SDE
from mcstat.payoffs import PathPayoff, Vanilla
from mcstat.samplers import Normal

TABLE = np.arange(9.0)


def fit(func):
    return Expectation(func, Normal(), generator="pseudo", random_state=0).fit()


def branches(x):
    if (x > 9).any():
        raise AssertionError
    return x


def catches_everything(x):
    try:
        return np.asarray(x) ** 2
    except:  # noqa: E722
        return x**2


def rare_event_over_the_count(x):
    return np.maximum(x - 3, 0) / len(x)


def branches_on_the_count(x):
    return np.maximum(x - 3, 0) * (2 if len(x) > 2000 else 1)


def asks_for_the_exact_type(x):
    return x * (2 if type(x) is np.ndarray else 1)


def sets_the_first_samples(x):
    x[:2000] = 0
    return x


def raises_on_overflow(x):
    with np.errstate(over="raise"):
        return np.exp(x)


def writes_to_what_may_be_a_view(x):
    both = np.column_stack([x, x])
    last = both[:, 1].ravel()
    last[last > 3] = 0
    return both.sum(axis=1)


def aliased(x):
    total = other_name = np.repeat(0.0, len(x))
    total += x > 3
    return other_name * 2 + 0 * total


@pytest.mark.parametrize(
    ("func", "reason"),
    [
        (branches, "reduces over samples"),
        (lambda x: x - x.mean(), "reduces over samples"),
        (lambda x: np.cumsum(x), "reduces over samples"),
        (lambda x: x - x[0], "selects among its samples"),
        (lambda x: x * x[::-1], "selects among its samples"),
        (sets_the_first_samples, "selects among its samples"),
        (lambda x: (x > 3) * np.roll(x, 3), "reduces over samples"),
        (lambda x: np.flip(x) * x, "regroups samples"),
        (writes_to_what_may_be_a_view, "may share its memory"),
        (np.errstate(over="raise")(np.errstate(under="ignore")(lambda x: x)), "floating-point"),
        (lambda x: (x[:, None] * x).mean(axis=1), "pairs different samples"),
        (lambda x: np.array([math.exp(each) for each in x]), "loops over samples"),
        (lambda x: x * np.arange(len(x)), "differs between samples"),
        (lambda x: x * len(x[x > 3]), "selects by a condition"),
        (lambda x: np.asarray(x) ** 2, "plain array"),
        (catches_everything, "plain array"),
        (stats.norm.cdf, "plain array"),
        (np.vectorize(math.cos), "plain array"),
        (lambda x: TABLE[(x > 0).astype(int)], "plain array"),
        (special.j0, "uses j0"),
        (np.sort, "uses sort"),
        (lambda x: x.astype(np.float32), "float32"),
        (lambda x: np.exp(x > 0), "float16"),
        (lambda x: (x * 1j).imag, "no plain array of reals|complex"),
        (lambda x: x * np.ma.masked_array(2.0), "MaskedArray"),
        (rare_event_over_the_count, "depends on the number of samples"),
        (branches_on_the_count, "depends on the number of samples"),
        (asks_for_the_exact_type, "its trace gives"),
        (lambda x: (x[:, None] > TABLE / 9) @ np.full(9, 0.1) >= 0.8, "ties are unsafe"),
        (lambda x: ((x[:, None] > TABLE) @ np.full((9, 9), 0.1))[:, 0] >= 0.3, "ties are unsafe"),
        (raises_on_overflow, "floating-point errors"),
        (aliased, "by another name"),
        (lambda x: x + np.random.default_rng(0).normal(size=len(x)), "random numbers"),
    ],
)
@pytest.mark.filterwarnings("ignore::mcstat.ReliabilityWarning")  # Some pay only rarely.
def test_it_runs_in_numpy_with_the_same_bits(func, reason):
    estimator = fit(func)
    assert re.search(f"func: not compiled.*({reason})", estimator.explain())
    found = estimator.estimate(3000)
    with config_context(compile="never"):
        assert_same_bits(found, estimator.estimate(3000))
    with config_context(compile="require"), pytest.raises(ValueError, match=reason):
        fit(func)


def test_a_refusal_gives_the_line_and_a_remedy():
    message = r"func cannot.*\n.*test_refusals.py\", line \d+: if \(x > 9\).any\(\):\n.*other axes"
    with config_context(compile="require"), pytest.raises(ValueError, match=message):
        fit(branches)


N_SEEN = 0


def counts_in_a_global(x):
    global N_SEEN
    N_SEEN += len(x)
    return x


def counters():
    """Functions that count their samples, each with a way to read the count."""
    yield counts_in_a_global, lambda: N_SEEN
    count, kept, tally, counts = 0, [], collections.Counter(), np.zeros(1)
    waiting, state = (
        queue.SimpleQueue(),
        types.SimpleNamespace(inner={"sizes": collections.deque()}),
    )

    def in_a_cell(x):
        nonlocal count
        count += x.size
        return x

    def in_an_array(x):
        counts[0] += len(x)
        return x

    table = pd.Series({"n": 0})

    def in_a_table(x):
        table["n"] += len(x)
        return x

    def with_argument(sizes, x):
        sizes.append(len(x))
        return x

    class Instance:
        n = 0

        def add(self, x):
            self.n += len(x)

        def __call__(self, x):
            self.add(x)
            return x

        def __deepcopy__(self, memo):
            return self

    instance, spy, sizes = Instance(), mock.Mock(wraps=np.positive), []
    yield in_a_cell, lambda: count
    yield np.errstate(all="ignore")(in_a_cell), lambda: count
    yield in_an_array, lambda: counts[0]
    yield in_a_table, lambda: table["n"]
    yield lambda x: kept.append(x) or x, lambda: len(np.concatenate(kept))
    yield lambda x: tally.update(n=len(x)) or x, lambda: tally["n"]
    yield lambda x: state.inner["sizes"].append(len(x)) or x, lambda: sum(state.inner["sizes"])
    yield lambda x: [waiting.put(1) for _ in range(len(x))] and x, waiting.qsize
    yield lambda x: functools.partial(with_argument, sizes)(x), lambda: sum(sizes)
    yield instance, lambda: instance.n
    yield lambda x: spy(x), lambda: sum(len(call.args[0]) for call in spy.call_args_list)


@pytest.mark.parametrize(("func", "count"), list(counters()))
def test_a_function_that_counts_sees_just_what_it_would_with_no_compiler(func, count):
    fit(func)
    with config_context(compile="never"):
        start = count()
        fit(func).estimate(1000)
        uncompiled = count() - start
    start = count()
    estimator = fit(func)
    at_fit = count() - start
    assert "changes" in estimator.explain()
    estimator.estimate(1000)
    assert count() - start == uncompiled == at_fit + 1000


def test_a_coefficient_that_keeps_late_states_gets_only_arrays():
    kept = []

    def drift(t, x):
        if t > 0.9:
            kept.append(x)
        return 0 * x

    paths = SDE(1, drift, lambda t, x: 1).simulate([63 / 64, 1], 100, random_state=0)
    assert {type(x) for x in kept} == {np.ndarray}
    np.testing.assert_array_equal(kept[-1], paths.values[:, 0])


def other_effects():
    rng, python_rng, ticks = np.random.default_rng(0), random.Random(0), itertools.count()
    logger, system = logging.getLogger("compiled"), random.SystemRandom()
    text, numbers = io.StringIO(), array.array("d")
    yield lambda x: x + 0 * rng.random()
    yield lambda x: x + 0 * python_rng.random()
    yield lambda x: x + 0 * random.random()
    yield lambda x: x + 0 * next(ticks)
    yield lambda x: x + 0 * stats.norm.rvs()
    yield lambda x, source=system: x + 0 * source.random()
    yield lambda x: text.write("") or x
    yield lambda x: sys.stdout.flush() or x
    yield lambda x: numbers.append(1) or x
    yield lambda x: print(end="") or x
    yield lambda x: logger.debug("called") or x


@pytest.mark.parametrize("func", list(other_effects()))
def test_a_function_with_another_side_effect_is_not_compiled(func):
    assert "not compiled" in fit(func).explain()


def test_what_is_no_side_effect_does_not_stop_a_function():
    class Payoff:
        def __init__(self):
            self.rng, self.log = np.random.default_rng(0), logging.getLogger("unused")

        @functools.cached_property
        def strikes(self):
            return [0, 1]

        def report(self):
            print(self.strikes)

        def __call__(self, x):
            columns = []
            for strike in self.strikes:
                columns.append(np.log(2 + np.maximum(x - strike, 0)) * scale(2))
            return np.column_stack(columns)

    scale = functools.cache(lambda t: math.exp(-t))
    assert "func: compiled" in fit(Payoff()).explain()


def test_an_assertion_on_shapes_does_not_stop_a_function():
    def func(x):
        assert isinstance(x, np.ndarray)
        assert (x.ndim, x.dtype) == (1, np.float64), "pytest rewrites this to call its own code"
        return x

    assert "func: compiled" in fit(func).explain()


def test_parameters_may_live_in_any_object():
    class Parameters:
        def __init__(self):
            self.values = {"open": 1.0, "time": 2.0}

        def __getattr__(self, name):
            return self.values[name]

        def __call__(self, x):
            return self.open * x

    parameters, large = Parameters(), frozenset(range(10_000))
    assert "func: compiled" in fit(lambda x: parameters(x) + parameters.time * len(large)).explain()


def test_a_negative_integer_power_is_numpys_error():
    estimator = fit(lambda x: 2 ** np.where(x > 3, -1, 1))
    assert "func: compiled" in estimator.explain()
    with pytest.raises(ValueError, match="negative integer powers"):
        estimator.estimate(10_000)


@pytest.mark.parametrize("func", [np.square, lambda x: np.zeros(len(x)) + x, branches])
def test_no_graph_waits_for_the_garbage_collector(func):
    estimator = fit(func)
    gc.collect()
    gc.disable()
    try:
        estimator.estimate(100)
        assert not [each for each in gc.get_objects() if type(each) is Graph]
    finally:
        gc.enable()


def test_a_function_that_runs_an_estimator_of_its_own_compiles():
    def func(x):
        return x + Expectation(np.square, Normal(), random_state=0).fit_estimate(256).value

    assert "func: compiled" in fit(func).explain()


def test_numpy_that_is_set_to_raise_still_does():
    estimator = fit(lambda x: np.where(x > -3, np.sqrt(x + 3), 0))
    with np.errstate(invalid="raise"), pytest.raises(FloatingPointError):
        estimator.estimate(10_000)


def test_a_trace_past_its_limit_runs_in_numpy(monkeypatch):
    monkeypatch.setattr(trace, "MAX_NODES", 50)
    payoff = PathPayoff(lambda paths: np.log(paths.values).mean(axis=1), np.arange(1, 21) / 20)
    pricer = Pricer(GBM(100, 0, 0.2), payoff, random_state=0).fit()
    assert "more than 50 operations" in pricer.explain()
    assert_agrees(pricer.estimate(1024), math.log(100) - 0.02 * 0.525, max_error=1e-3)


def test_tables_past_their_limit_run_in_numpy(monkeypatch):
    monkeypatch.setattr(trace, "MAX_NUMBERS", 30)
    assert (
        "func: compiled"
        in fit(lambda x: sum(np.interp(x + k, TABLE, TABLE) for k in (0, 1))).explain()
    )
    two_tables = fit(lambda x: sum(np.interp(x, TABLE, TABLE + k) for k in (0, 1)))
    assert "more than 30 numbers" in two_tables.explain()


def test_an_array_past_the_limit_is_refused_before_it_is_made():
    def pairs(paths):
        return np.abs(paths.values[:, :, None] - paths.values[:, None]).max(axis=(1, 2))

    pricer = Pricer(GBM(100, 0, 0.2), PathPayoff(pairs, np.arange(1, 601) / 600)).fit()
    assert "more than 262,144 operations" in pricer.explain()


def test_a_program_past_its_limit_runs_in_numpy(monkeypatch):
    model = SDE(100, lambda t, x: 0 * x, lambda t, x: 0.2 * x)
    pricer = Pricer(model, Vanilla(100, 1), random_state=0).fit()
    expected = pricer.estimate(256).value
    monkeypatch.setattr(calls, "MAX_PROGRAM_NODES", 200)
    assert pricer.explain().count("more than 200 operations") == 2
    assert pricer.estimate(256).value == pytest.approx(expected, rel=1e-12)
