"""Random expressions, compiled and in NumPy."""

import itertools
import operator

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import special
from tracing import compiled, evaluate

import mcstat._compiler.compiled
from mcstat import Expectation, _kernels, config_context
from mcstat.samplers import MultivariateNormal

NODES, VALUES = [-1, 0, 0.3, 2], [2, -1, 0.5, 4]
# These round once or not at all, so they can agree with NumPy to the bit.
EXACT = [
    *[operator.add, operator.sub, operator.mul] * 5,
    *(operator.truediv, operator.floordiv, operator.mod, np.maximum, np.minimum, np.fmax),
    *(operator.neg, np.abs, np.sqrt, np.square, np.sign, np.floor, np.ceil, np.rint, np.trunc),
    lambda x, y: 1.0 * (x < y),
    lambda x, y: 1.0 * ((x >= y) | (x == 1)),
    lambda x, y, z: np.where((x != y) & ~(z > 0), y, z),
    lambda x: np.clip(x, -1, 0.7),
]
ROUNDED = [
    *(np.exp, np.log, np.expm1, np.log1p, np.cbrt, np.sin, np.cos, np.tanh, np.arctan),
    *(special.ndtr, special.erf, special.erfc, special.expit, operator.pow, np.logaddexp, np.hypot),
    *(lambda x, p=p: x**p for p in (-2, 0.7, 3)),
    *(lambda x, low=low: np.maximum(x, low) ** 0.7 for low in (0, -1, 1e-8, np.nan)),
    lambda x: np.interp(x, NODES, VALUES),
]
CONSTANTS = [0.0, -0.0, 1.0, -1.0, 0.1, 0.5, 2.0, 3.0, -0.3, 1e-3, 100.0]
EDGES = [0.0, -0.0, 1.0, -1.0, 0.5, 3.0, np.inf, -np.inf, np.nan, 1e-30, -1e30, 750.0]


@pytest.fixture(params=_kernels.available_instruction_sets())
def _each_instruction_set(request, monkeypatch):
    kernel = _kernels.load("core.arithmetic", request.param)
    monkeypatch.setattr(mcstat._compiler.compiled, "arithmetic", kernel)
    # These tests make their own comparison, which allows for ill-conditioned expressions.
    monkeypatch.setattr(mcstat._compiler.compiled, "_check", lambda found, expected: None)


def count_operands(function):
    if isinstance(function, np.ufunc):
        return function.nin
    if hasattr(function, "__code__"):
        return function.__code__.co_argcount - len(function.__defaults__ or ())
    return 1 if function is operator.neg else 2


def random_expression(rng, functions, size):
    """A function of three columns. Each step uses recent results, so that some are used twice."""
    steps = []
    for count in range(3, 3 + size):
        function = functions[rng.integers(len(functions))]
        operands = [max(count - rng.geometric(0.4), 0) for _ in range(count_operands(function))]
        if len(operands) > 1 and rng.random() < 0.5:
            operands[rng.integers(len(operands))] = np.float64(rng.choice(CONSTANTS))
        steps.append((function, operands))

    def expression(x, disturb=lambda value: value):
        results = [x[:, 0], x[:, 1], x[:, 2]]
        for function, operands in steps:
            arguments = [each if isinstance(each, float) else results[each] for each in operands]
            if function in ROUNDED:  # Near a root, as of `interp`, only a backward error is small.
                arguments[0] = disturb(arguments[0])
            results.append(disturb(function(*arguments)))
        return results[-1]

    return expression


def rounding_range(expression, x, rng):
    """With errors of up to 16 ulp in every step: the spread of results, and if they are alike."""

    def disturb(value):
        return value * (1 + 2.0**-48 * rng.uniform(-1, 1, value.shape))

    results = np.array([expression(x), *(expression(x, disturb) for _ in range(8))])
    kinds = np.where(np.isfinite(results), 0, np.nan_to_num(results, nan=1))
    return np.ptp(results, axis=0), (kinds == kinds[0]).all(axis=0)


@pytest.mark.usefixtures("_each_instruction_set")
def test_an_expression_equals_numpys_to_rounding():
    rng, n_compared, n_all = np.random.default_rng(0), 0, 0
    edges = np.array(list(itertools.product(EDGES, repeat=3)))
    with np.errstate(all="ignore"):
        for number in range(300):
            expression = random_expression(rng, EXACT + ROUNDED, rng.integers(1, 12))
            x = np.vstack([rng.normal(0.5, 2, (100, 3)), edges[rng.integers(len(edges), size=201)]])
            found, expected = evaluate(compiled(expression, x[:5]), x), expression(x)
            spread, is_stable = rounding_range(expression, x, rng)
            agree = (found == expected) | (abs(found - expected) <= 8 * spread + 1e-300)
            agree |= np.isnan(found) & np.isnan(expected)
            assert agree[is_stable].all(), (number, x[is_stable & ~agree][0])
            n_compared += (is_stable & ~(spread > 1e-12 * abs(expected))).sum()
            n_all += len(x)
    assert n_compared > 0.9 * n_all


@pytest.mark.usefixtures("_each_instruction_set")
def test_what_a_comparison_depends_on_has_numpys_very_bits():
    rng = np.random.default_rng(1)
    with np.errstate(all="ignore"):
        for _ in range(300):
            expression = random_expression(rng, EXACT, rng.integers(1, 12))
            x = np.vstack([rng.integers(-20, 20, (100, 3)) / 10, rng.choice(EDGES, (51, 3))])
            x = np.column_stack([x, expression(x)])

            def is_equal(x, expression=expression):
                return expression(x) == x[:, 3]

            assert_array_equal(evaluate(compiled(is_equal, x[:5]), x), ~np.isnan(x[:, 3]))


def test_any_threads_and_workers_give_the_same_bits():
    rng = np.random.default_rng(2)
    expressions = [random_expression(rng, EXACT + ROUNDED, 8) for _ in range(20)]

    def func(x):
        return np.stack([x[:, 0] + np.tanh(np.nan_to_num(each(x))) for each in expressions], axis=1)

    law, values = MultivariateNormal(np.zeros(3), np.eye(3)), []
    with config_context(compile="require"), np.errstate(all="ignore"):
        for options in ({"n_threads": 1}, {"n_threads": 3}, {"n_jobs": 2}):
            estimator = Expectation(func, law, generator="pseudo", random_state=0, **options)
            values.append(estimator.fit_estimate(300_000).value)
    assert_array_equal(values[1], values[0])
    assert_array_equal(values[2], values[0])
