"""What people write, on an array (n_samples, 5 dates, 3 assets), against NumPy itself."""

import copy
import functools
import types

import numpy as np
import pandas as pd
import pytest
from numpy import zeros
from numpy.testing import assert_allclose
from scipy import special
from tracing import compiled, evaluate

RNG = np.random.default_rng(0)
X = RNG.normal(1, 1, (300, 5, 3))
WEIGHTS, MATRIX, LARGE = RNG.random(3), RNG.normal(size=(3, 4)), RNG.normal(size=(15, 9))

FORMULAS = """
x ** 2 + abs(x) ** 0.5 + 2 ** x + abs(x) ** x[:, :1] + x ** -3 + x ** 0
x[:, 0, :1] ** np.arange(4)
np.float64(2) * x - np.float32(0.1) / x + [1, 2, 3]
(x > 0) * 2 + (x < 1) + ((x > 1) + (x > 2)) + ((x > 1) ^ (x > 2))
np.logical_and(x, x > 1) | np.logical_not(x > -1)
(3 * x).astype(int) // 2 + (3 * x).astype(int) % 2 + x.astype(bool)
1 / (1 + 1 / (0 * -(x > 0).astype(int)))
np.round(x, 1) + x.round() + np.round(100 * x, -1)
np.heaviside(np.floor(x), 0.5) + np.sign(x) + np.copysign(2, x)
np.clip(x, 0, None) + np.clip(x, None, x[:, :1]) + x.clip(0, 1) + x.clip(min=1)
np.select([x < 0, x < 1], [x, 2 * x], default=7)
np.log2(abs(x)) + np.log10(abs(x)) + np.exp2(x) + np.tan(x) + np.sinh(x) + np.cosh(x)
np.arcsin(np.tanh(x)) + np.arccos(np.sin(x)) + special.ndtri(special.ndtr(x / 2))
np.nan_to_num(np.log(x)) + np.isnan(np.sqrt(x)) + np.isfinite(1 / np.floor(x))
np.interp(x, [0, 1, 3], [5, 2, 4], left=-1) + np.polyval([1, 2, 3], x)
x[:, -1, 0] + x[..., 1][:, 2] + x[:, ::-2, 1:][:, 0, 0] + x[:, np.int64(1), 0]
x[:, [0, 2, 2]] + x[:, [True, False, True, True, False]] + x[:, [0, 1, 2], [2, 1, 0], None]
x.T[[0, 1], :].T + x[None][0, ..., :2]
np.stack([x[:, 0], 2 * x[:, 1]], axis=-1)
np.stack([x[:, 0, 0], x[:, 1, 1]]).T
np.column_stack([np.ones(len(x)), x[:, 0, 0], x[:, 1]])
np.concatenate([x[:, :1], x[:, 3:] > 1], axis=1)
np.hstack([x[:, 0], x[:, 1]]) + np.vstack([x[:, 0].T, x[:, 1].T]).T
np.append(x, x[:, :1], axis=1)
np.stack([x > 0, x > 1], 1, dtype=float) + np.concatenate([x > 1], dtype=int)[:, None] * 2
10 ** (abs(x) * 4).astype(int) % 7 + np.floor(5.0 ** np.floor(4 * x)) % 3
np.floor(np.floor(40 * x) ** 2 + 0.0) ** 1.5 % 2 + (np.floor(3 * x) ** -2 <= 1 / 25)
np.interp(np.floor(3 * x) / 10, [0, 0.3], [0, 1], right=0)
np.einsum("nij,j,j->ni", x, np.int8([100, 1, 2]), np.int8([100, 1, 2]))
x.reshape(len(x), -1) + x.reshape(-1, 15) + x.transpose(0, 2, 1).reshape(x.shape[0], 15)
x[:, :1, :1].squeeze() + x[:, :1, 0].ravel() + x[:, 0, 0].reshape(-1, 1).flatten()
np.roll(x, 1, axis=1) + np.flip(x, axis=2) + np.take(x, [0], axis=1)
np.broadcast_to(x[:, :1], x.shape) + np.tile(x[:, :1], (1, 5, 1)) + x[:, :1].repeat(5, 1)
np.moveaxis(x, 0, 1).sum(axis=0) + np.expand_dims(x[:, 0, 0], 1) + x.swapaxes(1, 2)[..., 0]
np.zeros_like(x) + np.ones_like(x, dtype=bool) + np.full_like(x, 3)
x.sum(axis=1) + x.mean(1) + np.prod(x, axis=-2) + x.min(axis=1) + np.max(x, 1)
x.sum(axis=(1, 2)) + x.mean(axis=2, keepdims=True).max(axis=(-1, 1))
(x > 2).any(axis=1) + 2 * np.all(x > 0, axis=1) + (x > 1).sum(axis=1) + (x > 1).mean(axis=1)
x[:, :0].sum(axis=1) + x[:, :0].max(axis=1, initial=2) + (x[:, :0] > 0).all(axis=1)
x.std(axis=1) + x.var(axis=1, ddof=1) + np.ptp(x, axis=1) + np.count_nonzero(x > 1, axis=1)
np.average(x, axis=2, weights=WEIGHTS) + np.linalg.norm(x, axis=2) + np.average(x, 2)
np.average(x, axis=1, weights=abs(x)) + np.linalg.norm(x, 1, axis=1)
x.cumsum(axis=1) + np.cumprod(x, axis=2) + (x > 1).cumsum(axis=1)
1 - x / np.maximum.accumulate(x, axis=1) + np.logical_or.accumulate(x > 2, axis=1)
np.diff(x, axis=1) + np.diff(x > 1, axis=1) + np.diff(x, 2, axis=1, prepend=1)
np.diff(x, append=x[..., :1])
x @ WEIGHTS + x.dot(WEIGHTS) + np.dot(WEIGHTS, x[:, 0].T)[:, None]
x @ MATRIX + (MATRIX.T @ x[:, 0].T).T[:, None]
np.exp(x.reshape(-1, 15) @ LARGE) @ LARGE.T + (LARGE @ x.reshape(-1, 15).T[:9]).T
np.array([x[:, 0, 0], x[:, 1, 1]]).T + np.c_[x[:, 0, 1], x[:, 1, :1]]
np.array([[x[:, 0, 0], np.ones(len(x))]], dtype=float).T
np.transpose([x[:, 0, 0], x[:, 0, 1]])
np.max([x, -x], axis=0) + np.sum([x > 0, x > 1], axis=0) + np.array([1, 2, 3]) + np.sum(WEIGHTS)
np.trapezoid(x, [0, 1, 3, 4, 8], axis=1) + np.trapezoid(x, dx=2)[:, :3]
np.inner(x, WEIGHTS)
np.interp(x, pd.Series([0, 1]), pd.Series([3, 2])).sum(axis=(1, 2)) + x[:, 0] @ pd.Series(WEIGHTS)
np.einsum("nij,nj->ni", np.broadcast_to(LARGE.T, (len(x), 9, 15)), x.reshape(-1, 15))
((x > 1) @ [1.0, 2, 3] >= 3) + 2 * (x @ WEIGHTS > 1)
x @ x.transpose(0, 2, 1)
np.einsum("nij,j,ni->n", x, WEIGHTS, x[..., 0]) + np.einsum("...ij,...ij", x, x)
np.outer(x[:, 0, 0], WEIGHTS)
np.divide(1, x, out=np.zeros_like(x), where=x > 0)
sum(x[:, k] * k for k in range(x.shape[1]))
np.full(len(x), 2.5)
x
""".strip().splitlines()


def accumulator(x):
    total, alive = np.zeros(len(x)), np.ones(len(x), dtype=bool)
    for k in range(x.shape[1]):
        called = alive & (x[:, k].min(axis=1) > 0.5)
        total += called * (1 + 0.1 * k)
        alive &= ~called
    return total + alive * x[:, -1, 0]


def masked_assignment(x):
    paid, last = np.zeros(x.shape[0]), x[:, -1, 0]
    paid[last > 1] = last[last > 1] ** 2
    paid[last < 0] += 5
    x[x < 0] = 0
    x[x > 2] *= 0.5
    x[paid == 0] = x[paid == 0].mean(axis=1, keepdims=True)
    x[paid > 2, 0] = WEIGHTS
    return x + paid[:, None, None]


def columns_assigned(x):
    out, counts = np.empty((len(x), 3)), zeros(len(x), int)
    first, second, _ = x[:, 0].T
    out[:, 0], out[:, 1:] = first, np.exp(second)[:, None]
    out[:, [0, 2]] += 1
    counts[:] = 2.9 * first
    return out + counts[:, None]


def aliases(x):
    view, separate = x[:, 0], x[:, [0]]
    view *= 2
    np.exp(x, out=x)
    return view + separate[:, 0] + x[:, 0]


def copies(x):
    shallow, deep, weight = copy.copy(x), copy.deepcopy(x), np.zeros(1, dtype=None)
    weight[0] = 0.5
    shallow[shallow > 3], deep[deep < -1] = 3, -1
    return 2 * x - shallow - weight * deep


def compares_functions(x, method=np.exp, other=aliases):
    return np.zeros(len(x))[:, None, None] + (other is aliases and method is np.exp) * x


def asks_for_an_array(x):
    return x * (2 if isinstance(x, np.ndarray) and not np.isscalar(x) and np.ndim(x) == 3 else 1)


def through_a_helper(x):
    return masked_assignment(x) + 1


class Callable:
    def __call__(self, x):
        out = np.full(len(x), 1.0)
        out[x[:, 0, 0] > 1] = 2
        return out + self.total(x)

    def total(self, x):
        total = np.zeros(len(x))
        total[x[:, 0, 0] > 0] = 3
        return total * LIBRARY.accumulator(x) + LIBRARY.masked_assignment(x)[:, 0, 0]


LIBRARY = types.ModuleType("library")
LIBRARY.accumulator, LIBRARY.masked_assignment = accumulator, masked_assignment


@np.errstate(all="ignore")
def decorated(x):
    return accumulator(x)


FUNCTIONS = [accumulator, masked_assignment, columns_assigned, aliases, asks_for_an_array]
FUNCTIONS += [
    decorated,
    copies,
    compares_functions,
    through_a_helper,
    Callable(),
    functools.partial(columns_assigned),
]


def assert_compiles_to_numpy(function):
    with np.errstate(all="ignore"):
        expected = function(X.copy())
    found = evaluate(compiled(function, X[:7]), X)
    assert found.shape == expected.shape
    assert_allclose(found, expected, rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize("formula", FORMULAS)
def test_a_formula(formula):
    assert_compiles_to_numpy(
        eval(f"lambda x: {formula}", globals() | {"special": special, "pd": pd})
    )


@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_function_with_statements(function):
    assert_compiles_to_numpy(function)


def count_operations(function):
    ((integers, _),) = compiled(function, X[:7, 0]).segments
    return integers.shape[1]


def test_constants_are_folded_and_repeats_shared():
    assert count_operations(lambda x: x[:, 0] * np.exp(np.ones_like(x[:, 0]) + 1)) == 1
    assert count_operations(lambda x: np.sin(x[:, 0]) / np.sin(x[:, 0])) == 2
    assert count_operations(lambda x: np.exp(x)[:, 0]) == 1


def test_an_euler_step_is_fused():
    def step(x):
        return x[:, 0] + 0.05 * x[:, 0] * 0.01 + 0.1 * (0.2 * x[:, 1]) * x[:, 2]

    assert count_operations(step) == 1


def test_a_result_that_is_used_twice_is_one_number():
    def shortfall(x):
        value = 0.3 * x[:, 0] * x[:, 1]
        return np.maximum(value, 0) - value

    found = evaluate(compiled(shortfall, X[:7, 0]), X[:, 0])
    assert (found[X[:, 0, 0] * X[:, 0, 1] > 0] == 0).all()
