import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from mcstat import _kernels, analytic
from mcstat._engine.executor import collect, load
from mcstat._engine.program import Program
from mcstat._engine.tiles import Span
from mcstat._kernels.core.opcodes import Op

pytestmark = pytest.mark.parametrize("instruction_set", _kernels.available_instruction_sets())
EPSILON = np.finfo(float).eps
TINY = np.finfo(float).smallest_subnormal
RNG = np.random.default_rng(0)


def apply(function, x, instruction_set):
    program = Program()
    rows = load(program, np.asarray(x, dtype=float))
    out, kernel = program.allocate(rows.shape), _kernels.load("core.arithmetic", instruction_set)
    program.append(kernel.Operations(Op[function.upper()], out, [rows]))
    return collect(program, [out], Span.of(len(x)))[0]


def test_exp(instruction_set):
    x = np.concatenate([np.linspace(-750, 709.78, 200_001), RNG.normal(0, 1e-3, 1000)])
    assert_allclose(apply("exp", x, instruction_set), np.exp(x), rtol=2 * EPSILON, atol=TINY)
    edges = [0, 709.79, 1e300, np.inf, -1e300, -np.inf, np.nan]
    expected = [1, np.inf, np.inf, np.inf, 0, 0, np.nan]
    assert_array_equal(apply("exp", edges, instruction_set), expected)


def test_log(instruction_set):
    x = np.concatenate([np.geomspace(TINY, 1.7e308, 200_001), 1 + RNG.normal(0, 1e-3, 1000)])
    assert_allclose(apply("log", x, instruction_set), np.log(x), rtol=3 * EPSILON)
    edges = [1, 0, -0.0, np.inf, -1, -np.inf, np.nan]
    expected = [0, -np.inf, -np.inf, np.inf, np.nan, np.nan, np.nan]
    assert_array_equal(apply("log", edges, instruction_set), expected)


def test_normal_quantile(instruction_set):
    lower = np.concatenate([np.geomspace(TINY, 0.5, 100_001), RNG.uniform(0, 0.5, 100_000)])
    u = np.concatenate([lower, 1 - lower[lower > EPSILON]])
    assert_allclose(apply("normal_quantile", u, instruction_set), special.ndtri(u), rtol=1e-13)
    edges = [0, 1, 0.5, -0.1, 1.1, np.nan]
    expected = [-np.inf, np.inf, 0, np.nan, np.nan, np.nan]
    assert_array_equal(apply("normal_quantile", edges, instruction_set), expected)


def test_normal_cdf(instruction_set):
    x = np.linspace(-37, 9, 200_001)
    assert_allclose(apply("normal_cdf", x, instruction_set), special.ndtr(x), rtol=1e-12)
    edges = [-np.inf, -1e300, 1e300, np.inf, np.nan]
    assert_array_equal(apply("normal_cdf", edges, instruction_set), [0, 0, 1, 1, np.nan])


@pytest.mark.parametrize(("kind", "sign"), [("call", 1), ("put", -1)])
def test_black_formula(instruction_set, kind, sign):
    kernel = _kernels.load("payoffs.black", instruction_set)
    forwards, volatilities = RNG.uniform(50, 200, (99, 1)), np.linspace(0, 1, 99)[:, None]
    strikes = np.array([-1.0, 0, 100])
    program = Program()
    forward = load(program, forwards.repeat(3, axis=1))
    variance = load(program, volatilities.repeat(3, axis=1) ** 2)
    value, delta = program.allocate((2, 3))
    program.append(kernel.BlackValue(forward, strikes, variance, sign, value))
    program.append(kernel.BlackDelta(forward, strikes, variance, sign, delta))
    values, deltas = collect(program, [value, delta], Span.of(99))
    case = (forwards, strikes, 1, 0, volatilities, kind)
    assert_allclose(values, analytic.black_scholes(*case), atol=1e-11)
    assert_allclose(deltas, analytic.black_scholes_greeks(*case)["delta"], atol=1e-13)


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (4, 4), (7, 5), (13, 22), (64, 64)])
@pytest.mark.parametrize("triangular", [False, True])
def test_linear_map(instruction_set, shape, triangular):
    matrix, offsets = RNG.normal(size=shape), RNG.normal(size=shape[0])
    matrix = np.tril(matrix) if triangular else matrix
    x = RNG.normal(size=(1003, 2, shape[1]))
    program = Program()
    rows, out = load(program, x), program.allocate((2, shape[0]))
    program.append(
        _kernels.load("core.linear", instruction_set).LinearMap(matrix, offsets, rows, out)
    )
    assert_allclose(collect(program, [out], Span.of(1003))[0], x @ matrix.T + offsets, atol=1e-12)


def test_box_muller(instruction_set):
    small = np.geomspace(2.0**-53, 0.5, 50_000)
    u = np.concatenate([small, 1 - small, RNG.uniform(size=100_000)])
    v = RNG.permutation(u)
    program = Program()
    rows = load(program, np.column_stack([u, v]))
    program.append(_kernels.load("random.box_muller", instruction_set).BoxMuller(rows))
    normals = collect(program, [rows], Span.of(len(u)))[0]
    directions = np.column_stack([np.cos(2 * np.pi * v), np.sin(2 * np.pi * v)])
    radii = np.sqrt(-2 * np.log(u))[:, None]
    assert_allclose(normals / radii, -directions, rtol=0, atol=4e-15)


@pytest.mark.parametrize("shock", [0, 0.01, 0.08, 0.5])
def test_exact_growth_is_accurate_whatever_its_neighbours(instruction_set, shock):
    def grow(normals):
        program = Program()
        z = load(program, normals[:, None, None])
        values = np.stack([program.constant([3.0]), program.allocate((1,))])
        step = np.full((1, 1), 2.0**-10), np.full((1, 1), shock)
        program.append(
            _kernels.load("models.gbm", instruction_set).GbmSteps(z, *step, "exact", values)
        )
        return collect(program, [values[1, 0]], Span.of(len(normals)))[0]

    z = np.linspace(-40, 40, 20_001)
    exponents = 2.0**-10 + shock * z
    errors = np.abs(grow(z) / (3 * np.exp(exponents)) - 1)
    assert (errors <= (3 + np.abs(exponents)) * EPSILON).all()
    order = RNG.permutation(len(z))
    assert_array_equal(grow(z[order]), grow(z)[order])
