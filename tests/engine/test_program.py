"""Row arithmetic, the reuse of memory, and batches that pass from compiled stages to Python."""

import numpy as np
import pytest

from mcstat import Pricer
from mcstat._engine.executor import Executor, collect, load
from mcstat._engine.liveness import assign_slots
from mcstat._engine.program import Program, PythonStage
from mcstat._engine.tiles import Span
from mcstat._kernels.core import transfer
from mcstat.models import GBM
from mcstat.payoffs import Asian, Barrier, PathPayoff, Vanilla

DATES = np.arange(1, 129) / 128
IN_NUMPY = PathPayoff(lambda paths: np.maximum(paths.values.mean(axis=1) - 100, 0), DATES)
BUILT_IN = Asian(100, 1, fixings=128)
BARRIER = Barrier(100, 1, barrier=80, knock="down-and-out")


def test_shared_rows_are_emitted_once():
    program = Program()
    kept = program.share("kept", lambda: program.constant([1.0, 2.0]))
    program.affine(kept, -1)
    assert program.share("kept", lambda: pytest.fail("emitted twice")) is kept
    assert collect(program, [kept], Span.of(1))[0].tolist() == [[1.0, 2.0]]


def random_samples(shapes, n=70):
    """An array (n, *shape) for each shape, with many zeros, infinities and NaNs."""
    rng = np.random.default_rng(0)
    values = [0.0, 0.0, np.inf, -np.inf, np.nan, *rng.standard_normal(10)]
    return [rng.choice(values, (n, *shape)) for shape in shapes]


def on_rows(method, arrays, **options):
    program = Program()
    out = getattr(program, method)(*(load(program, array) for array in arrays), **options)
    return collect(program, [out], Span.of(len(arrays[0])))[0]


def for_each_sample(function, arrays, **options):
    with np.errstate(all="ignore"):
        samples = zip(*arrays, strict=True)
        return np.array([getattr(np, function)(*sample, **options) for sample in samples])


@pytest.mark.parametrize(
    "shapes", [[(), (), ()], [(3,), (), (3,)], [(2, 1), (3,), ()], [(), (2, 3), (3,)], [(0,)] * 3]
)
@pytest.mark.parametrize(
    "name", ["add", "subtract", "multiply", "divide", "maximum", "minimum", "where"]
)
def test_elementwise_arithmetic_is_numpys(name, shapes):
    arrays = random_samples(shapes if name == "where" else shapes[:2])
    np.testing.assert_array_equal(on_rows(name, arrays), for_each_sample(name, arrays), strict=True)


@pytest.mark.parametrize(
    "shapes", [[()] * 5, [(3,), (2, 1), (), (2, 1), ()], [(), (), (2, 1), (), (3,)], [(0,)] * 5]
)
def test_a_weighted_sum_broadcasts_its_rows_and_its_numbers(shapes):
    rng, program = np.random.default_rng(0), Program()
    a, b, c = (rng.standard_normal(shape) for shape in shapes[::2])
    xs, ys = (rng.standard_normal((70, *shape)) for shape in shapes[1::2])
    out = program.weighted_sum((a, load(program, xs)), (b, load(program, ys)), c)
    (found,) = collect(program, [out], Span.of(70))
    expected = np.array([a * x + b * y + c for x, y in zip(xs, ys, strict=True)])
    assert found.shape == expected.shape
    np.testing.assert_allclose(found, expected, atol=1e-14)


@pytest.mark.parametrize(
    ("shape", "axis"),
    [((), None), ((2, 0), 1), *(((2, 3, 4), axis) for axis in [None, 0, -1, (2, 0), ()])],
)
def test_sums_are_numpys(shape, axis):
    arrays = random_samples([shape])
    found, expected = on_rows("sum", arrays, axis=axis), for_each_sample("sum", arrays, axis=axis)
    assert found.shape == expected.shape
    np.testing.assert_allclose(found, expected, atol=1e-14)


@pytest.mark.parametrize("shape", [(1,), (5,), (4, 2)])
def test_running_sums_are_numpys(shape):
    arrays = random_samples([shape])
    expected = for_each_sample("cumsum", arrays, axis=0)
    np.testing.assert_array_equal(on_rows("cumsum", arrays), expected, strict=True)


def test_arithmetic_refuses_plain_numbers_and_shapes_that_do_not_broadcast():
    program = Program()
    rows = program.constant([1, 2, 3])
    for number in (2, np.float64(2), np.ones(3)):
        with pytest.raises(TypeError, match="`affine` or `constant`"):
            program.multiply(rows, number)
        with pytest.raises(TypeError, match="`affine` or `constant`"):
            program.weighted_sum((1, rows), (rows, number))
    with pytest.raises(ValueError, match="broadcast"):
        program.add(rows, rows[:2])


@pytest.mark.parametrize("seed", range(20))
def test_random_programs_agree_with_numpy_though_rows_share_memory(seed):
    rng, program = np.random.default_rng(seed), Program()
    x = rng.standard_normal((40, 6))
    rows, values = load(program, x), x.T
    for _ in range(40):
        # Recent rows are likelier, and may be picked twice.
        picks = np.maximum(len(rows) - rng.geometric(0.15, (2, 3)), 0)
        name = rng.choice(["add", "subtract", "maximum", "cumsum", "python", "linear"])
        if name == "python":
            out, new = program.allocate((3,)), np.hypot(*values[picks])
            program.append(PythonStage(np.hypot, tuple(rows[picks]), out))
        elif name == "linear":
            matrix = rng.standard_normal((3, 3))
            out, new = program.linear(matrix, rows[picks[0]]), matrix @ values[picks[0]]
        elif name == "cumsum":
            out, new = program.cumsum(rows[picks[0]]), values[picks[0]].cumsum(axis=0)
        else:
            out, new = getattr(program, name)(*rows[picks]), getattr(np, name)(*values[picks])
        rows, values = np.append(rows, out), np.vstack([values, new])
    kept = np.append(rng.choice(len(rows), 5), -1)
    (found,) = collect(program, [rows[kept]], Span.of(40))
    np.testing.assert_allclose(found, values[kept].T, atol=1e-12 * np.abs(values).max())
    assert assign_slots(program, rows[kept]).n_slots < program.n_rows / 3


def test_a_chain_of_elementwise_stages_runs_in_place():
    program = Program()
    rows = program.constant(np.arange(50))
    for _ in range(2000):
        rows = program.affine(rows, 1, 1)
    assert (program.n_rows, assign_slots(program, rows).n_slots) == (100_050, 50)
    assert collect(program, [rows], Span.of(1))[0].tolist() == [list(range(2000, 2050))]


def test_a_row_that_nothing_wrote_is_refused():
    program = Program()
    empty = program.allocate()
    with pytest.raises(ValueError, match="Row 0 is read by the program's caller"):
        assign_slots(program, empty)
    out = program.affine(empty, 2)
    with pytest.raises(ValueError, match=r"Row 0 is read by stage 0 \(Operations\)"):
        assign_slots(program, out)
    assert assign_slots(program, out, inputs=empty).n_slots == 1


def test_a_sink_may_read_only_outputs():
    program = Program()
    first = program.constant(1.0)
    executor = Executor(program, program.affine(first, 2), 1)
    sink = transfer.Store(first, np.empty((1, 1)))
    with pytest.raises(ValueError, match="must be among the outputs"):
        executor.run(Span.of(1).tiles(executor.width), 0, 1, 0, [sink])


def test_the_limit_on_memory_counts_the_rows_that_are_live_together(monkeypatch):
    monkeypatch.setattr("mcstat._engine.liveness.MAX_LIVE_ROWS", 15)
    program = Program()
    first = program.constant(np.arange(10))
    second = program.affine(first, 2)
    assert assign_slots(program, second).n_slots == 10
    with pytest.raises(MemoryError, match="at least 20 numbers"):
        assign_slots(program, np.append(first, second))


@pytest.mark.parametrize("n_threads", [1, 2])
@pytest.mark.parametrize("n_samples", [5, 20_001])
def test_rows_from_before_a_python_stage_reach_the_stages_after_it(n_samples, n_threads):
    x = np.random.default_rng(0).random((n_samples, 100))
    program = Program()
    rows = load(program, x)
    total, gap = program.allocate(), program.allocate()
    program.append(PythonStage(lambda block: block.sum(axis=0), (rows[:90],), total))
    scaled = program.multiply(total, rows[95])
    program.append(PythonStage(np.subtract, (scaled, rows[96, ...]), gap))
    found = collect(program, [gap, rows[97:]], Span.of(n_samples), n_threads=n_threads)
    np.testing.assert_allclose(found[0], x[:, :90].sum(axis=1) * x[:, 95] - x[:, 96], atol=1e-12)
    np.testing.assert_array_equal(found[1], x[:, 97:])


@pytest.mark.parametrize("technique", [None, "antithetic"])
@pytest.mark.parametrize("after", [[], [Vanilla(100, 1)], [BARRIER]])
def test_a_long_path_pays_the_same_in_numpy_as_built_in(after, technique):
    settings = {"generator": "pseudo", "variance_reduction": technique, "random_state": 0}
    in_numpy, built_in = (
        Pricer(GBM(100, 0.05, 0.2), [Vanilla(90, 0.5), asian, *after], **settings).fit_estimate(3e4)
        for asian in (IN_NUMPY, BUILT_IN)
    )
    np.testing.assert_allclose(in_numpy.value, built_in.value, rtol=1e-12)
    np.testing.assert_allclose(in_numpy.standard_error, built_in.standard_error, rtol=1e-10)


@pytest.mark.parametrize(("n_replicates", "n_calls"), [(32, 1), (1024, 64)])
def test_short_replicates_share_a_call_but_very_many_do_not(n_replicates, n_calls):
    sizes = []

    def final_price(paths):
        sizes.append(len(paths))
        return paths.values[:, -1]

    payoff = PathPayoff(final_price, [1])
    pricer = Pricer(GBM(100, 0.05, 0.2), payoff, n_replicates=n_replicates, random_state=0).fit()
    pricer.estimate(1024)  # The first run also searches for jumps.
    sizes.clear()
    pricer.estimate(1024)
    assert sum(sizes) == 1024
    assert len(sizes) == n_calls
