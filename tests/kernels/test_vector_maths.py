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
LARGEST = np.finfo(float).max
RNG = np.random.default_rng(0)


def around(*points):
    points = np.array(points, dtype=float)
    return np.concatenate([np.nextafter(points, 0), points, np.nextafter(points, np.inf)])


SIZES = around(0, 1e-310, np.finfo(float).tiny, 1e-17, 0.5, 1, 2, 3, 6, 20, 40, 700, 708, 745.1)
SIZES = np.concatenate([SIZES, around(np.log(LARGEST), 1.6e6, 2**52, 1e300), [LARGEST, np.inf]])
EDGES = np.concatenate([SIZES, -SIZES, [np.nan, -np.nan]])
OF_ONE_ROW = {
    "copy": np.copy,
    "absolute": np.abs,
    "floor": np.floor,
    "rint": np.rint,
    "sqrt": np.sqrt,
    "cbrt": np.cbrt,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "erf": special.erf,
    "normal_cdf": special.ndtr,
    "normal_quantile": special.ndtri,
    "log2": np.log2,
    "log10": np.log10,
    "tan": np.tan,
    "arcsin": np.arcsin,
    "arccos": np.arccos,
    "arctan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
}
OF_TWO_ROWS = "add subtract multiply divide fmod copysign maximum minimum less less_equal equal"


def apply(function, x, instruction_set, *others, overwrite=None, **settings):
    """One operation on x and the other rows. Its result takes the place of number `overwrite`."""
    program, kernel = Program(), _kernels.load("core.arithmetic", instruction_set)
    rows = [load(program, np.asarray(values, dtype=float)) for values in (x, *others)]
    out = program.allocate(()) if overwrite is None else rows[overwrite]
    program.append(kernel.Operations(Op[function.upper()], out, rows, **settings))
    # As outputs, the operands keep their memory, so the result shares it only on request.
    return collect(program, [out, *rows], Span.of(len(x)))[0]


def apply_every_way(function, x, instruction_set, *others, **settings):
    """The result, which must not change in place, with other neighbours, or at the end of a row."""
    rows = np.array([x, *others], dtype=float)

    def run(rows, overwrite=None):
        return apply(function, rows[0], instruction_set, *rows[1:], overwrite=overwrite, **settings)

    result = run(rows)
    order = np.random.default_rng(1).permutation(len(x))
    for overwrite in range(len(rows)):
        assert_array_equal(run(rows, overwrite), result)
        assert_array_equal(run(rows[:, order], overwrite), result[order])
    for part in np.split(order[:36], [1, 4, 11, 22]):
        assert_array_equal(run(rows[:, part]), result[part])
    return result


def assert_matches(result, function, *arguments, epsilons=0):
    with np.errstate(all="ignore"):
        expected = np.asarray(function(*arguments), dtype=float)
        allowed = epsilons * np.maximum(EPSILON * np.abs(expected), TINY)
        ordinary = np.isfinite(expected) & (expected != 0)
        wrong = ordinary & ~(np.abs(result - expected) <= allowed)
    assert not wrong.any(), (np.flatnonzero(wrong), result[wrong], expected[wrong])
    assert_array_equal(result[~ordinary], expected[~ordinary])
    assert_array_equal(np.signbit(result[expected == 0]), np.signbit(expected[expected == 0]))


def pairs(x, y):
    return [grid.ravel() for grid in np.meshgrid(x, y)]


@pytest.mark.parametrize("name", OF_ONE_ROW)
def test_functions_of_one_row(instruction_set, name):
    rng = np.random.default_rng(2)
    sizes = np.concatenate([rng.uniform(0, 1, 3000), rng.uniform(0, 7, 3000), np.arange(9) + 0.5])
    sizes = np.concatenate([sizes, np.geomspace(TINY, 1e308, 3000), rng.uniform(0, 750, 1000)])
    x = np.concatenate([sizes, -sizes, EDGES])
    if name == "normal_cdf":  # SciPy gives 0 in place of most subnormal results.
        x = x[~((x > -39) & (x < -37.5))]
    # The rounding of x^2 / 2 limits the lower tail of the cdf, here and in SciPy.
    epsilons = {"normal_cdf": 6 + 2 * np.clip(x, -40, 0) ** 2, "normal_quantile": 450}.get(name, 4)
    result = apply_every_way(name, x, instruction_set)
    assert_matches(result, OF_ONE_ROW[name], x, epsilons=epsilons)


@pytest.mark.parametrize("name", OF_TWO_ROWS.split())
def test_functions_of_two_rows(instruction_set, name):
    x, y = pairs(EDGES, EDGES[::-2])
    result = apply_every_way(name, x, instruction_set, y)
    if name in ("maximum", "minimum"):  # NumPy's choice between 0 and -0 depends on the CPU.
        assert_array_equal(result, getattr(np, name)(x, y))
    else:
        assert_matches(result, getattr(np, name), x, y)


def test_where_and_fused_operations(instruction_set):
    # Small integers make each formula exact, with or without a fused multiply-add.
    x, y, z = np.random.default_rng(3).integers(-9, 10, (3, 1003))
    a, b, c = -2, 3, 5
    formulas = {
        "where": np.where(x, y, z),
        "clip": np.clip(x, a, b),
        "affine": a * x + c,
        "weighted_sum": a * x + b * y + c,
        "weighted_sum_of_three": a * x + b * y + c * z,
        "scaled_product": a * x * y + c,
        "multiply_add": a * x * y + b * z + c,
    }
    for name, expected in formulas.items():
        assert_array_equal(apply_every_way(name, x, instruction_set, y, z, a=a, b=b, c=c), expected)
    result = apply("where", EDGES, instruction_set, EDGES, -EDGES)
    assert_matches(result, np.where, EDGES, EDGES, -EDGES)


@pytest.mark.parametrize("y", [0.7, -0.3, 1e-3, 1.5, -2.5, 11, -12, 100.1, 1500, 3650])
def test_powers(instruction_set, y):
    rng = np.random.default_rng(4)
    reach = 760 / abs(y) if abs(y) > 1.1 else 709.7  # past overflow and underflow, if any x is
    x = np.exp(np.sort(rng.uniform(-reach, reach, 4000)))
    x = np.concatenate([x[:2000] * (rng.uniform(size=2000) < 0.9), x, -x[::9], EDGES])
    fixed = apply_every_way("clipped_power", x, instruction_set, a=-np.inf, b=y)
    varying = apply_every_way("power", x, instruction_set, np.full_like(x, y))
    for result in fixed, varying:
        assert_matches(result, np.power, x, y, epsilons=3 + 1.5 * abs(y))


def test_powers_of_edge_values(instruction_set):
    x, y = pairs(EDGES, EDGES)
    epsilons = 3 + 1.5 * np.fmin(np.abs(y), 2000)
    result = apply_every_way("power", x, instruction_set, y)
    assert_matches(result, np.power, x, y, epsilons=epsilons)
    fixed = [apply("clipped_power", EDGES, instruction_set, a=-np.inf, b=b) for b in EDGES]
    assert_matches(np.concatenate(fixed), np.power, x, y, epsilons=epsilons)


@pytest.mark.parametrize("y", [0.7, 3, -3, -0.5, 0])
def test_powers_of_a_row_of_zeros(instruction_set, y):
    x = np.array([0.0, -0.0, 1.0] * 7)
    assert_matches(
        apply("clipped_power", x, instruction_set, a=-np.inf, b=y), np.power, x, np.full(21, y)
    )


@pytest.mark.parametrize("low", [0, 1e-8, -1])
def test_a_power_of_a_maximum(instruction_set, low):
    result = apply_every_way("clipped_power", EDGES, instruction_set, a=low, b=0.7)
    assert_matches(result, np.power, np.maximum(EDGES, low), 0.7, epsilons=4)


def test_exact_powers_and_roots(instruction_set):
    k = np.arange(-1074, 1024)
    assert_array_equal(apply("power", np.full(k.size, 2), instruction_set, k), np.ldexp(1.0, k))
    ones = np.ones_like(EDGES)
    assert_array_equal(apply("power", ones, instruction_set, EDGES), 1)
    assert_array_equal(apply("power", EDGES, instruction_set, 0 * ones), 1)
    assert_array_equal(apply("clipped_power", EDGES, instruction_set, a=-np.inf, b=0), 1)
    for y in -1000, -7, 13, 1000:
        assert_array_equal(
            apply("clipped_power", [1, 2], instruction_set, a=-np.inf, b=y), [1, 2.0**y]
        )
    roots = np.arange(1.0, 208_064)  # all whose cubes fit in 53 bits
    for scale in 1, -(2.0**-358), 2.0**323:
        cubes = roots * roots * roots * scale**3
        assert_array_equal(apply("cbrt", cubes, instruction_set), roots * scale)


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_sinusoids_near_their_zeros_and_peaks(instruction_set, name):
    x = np.concatenate([np.arange(20_000), np.arange(20_000, 1_100_000, 37)]) * (np.pi / 2)
    result = apply(name, x, instruction_set)
    assert_matches(result, OF_ONE_ROW[name], x, epsilons=3)
    assert np.abs(result).max() == 1


NODES = {
    "one": [1.0],
    "two": [-1.0, 2.0],
    "even": np.linspace(0, 1, 11),
    "uneven": np.geomspace(40, 250, 30),
    "repeated": [0.0, 0, 1, 1, 1, 2, 3, 3],
    "coincident": [2.0, 2, 2],
    "steep": [-1, 0, TINY, 3 * TINY, 1],
    "narrow": [0, TINY, 2 * TINY],
    "wide": [-LARGEST, -1, 0, 1, LARGEST],
    "clustered": [-1e9, *np.linspace(0, 1, 100), 1e12],
    "long": np.sort(np.random.default_rng(5).normal(size=100_000)),
}


@pytest.mark.parametrize(("nodes", "values"), [([], []), ([1, 2], [3])])
def test_a_table_needs_a_value_for_each_node(instruction_set, nodes, values):
    with pytest.raises(ValueError, match="a value for each"):
        apply("interpolate", [0], instruction_set, tables=[(nodes, values, 0, 0)])


@pytest.mark.parametrize("name", NODES)
@pytest.mark.parametrize("ends", [(-3.0, 4.0), (np.nan, np.inf)])
def test_interpolation(instruction_set, name, ends):
    rng, nodes = np.random.default_rng(6), np.array(NODES[name])
    values = rng.uniform(1, 2, nodes.size)
    k, share = rng.integers(nodes.size, size=1000), rng.uniform(size=1000)
    with np.errstate(over="ignore"):
        x = np.concatenate(
            [around(*nodes[k]), share * nodes[k] + (1 - share) * nodes[k - 1], EDGES]
        )
    result = apply_every_way("interpolate", x, instruction_set, tables=[(nodes, values, *ends)])
    assert_matches(result, np.interp, x, nodes, values, *ends, epsilons=2)
    at_node = np.isin(x, nodes)
    assert_array_equal(result[at_node], values[np.searchsorted(nodes, x[at_node], "right") - 1])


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
