"""Holds every stage to the rows that it declares, on the tiles of real programs.

A new stage class fails here until one of the calls in `run_examples` uses it.
"""

import ast
import ctypes
from collections import Counter

import numpy as np
import pytest
from catalogue import CALL, CATALOGUE, DATES, PAIR, PUT, STOCK, price
from kernel_sources import SOURCES, classes, compiled
from scipy import LowLevelCallable

from mcstat import Integral, Multilevel, Pricer, exercise, generators, payoffs, risk, samplers
from mcstat._engine.executor import Executor, collect
from mcstat._engine.program import Program, PythonStage
from mcstat._engine.tiles import Span
from mcstat._kernels.core import arithmetic
from mcstat._kernels.core.liveness import SlotMap
from mcstat._kernels.core.opcodes import Op
from mcstat._kernels.core.stage import Stage, run_tiles
from mcstat._kernels.random import rejection
from mcstat.models import GBM, Heston

MAX_CHECKS = 6  # of one class with one number of rows read and written
MARGIN = 8  # columns beyond the tile, which belong to its neighbour


def rebuilt(stage):
    """A copy of a stage, and the copies of its float arrays, to which it may write results."""
    if isinstance(stage, PythonStage):
        return stage, []
    _, (_, _, arguments, options) = stage.__reduce__()
    arguments = [
        np.copy(argument) if isinstance(argument, np.ndarray) else argument
        for argument in arguments
    ]
    arguments = [rebuilt(each)[0] if isinstance(each, Stage) else each for each in arguments]
    copy = type(stage)(*arguments, **options)
    if isinstance(copy, rejection.PendingSamples):
        copy.start_pass(1)
    return copy, [each for each in arguments if getattr(each, "dtype", None) == np.float64]


class Replay:
    """Runs stages on one tile, in a workspace that the test controls."""

    def __init__(self, tiles, first, key):
        self.tiles, self.first, self.key = tiles, first, key
        self.n = int(tiles[first, 1])

    def __call__(self, stage, slots, workspace):
        """The workspace after a copy of the stage has run, and the stage's own arrays."""
        (stage, arrays), workspace = rebuilt(stage), workspace.copy()
        if isinstance(stage, PythonStage):
            stage.run(workspace[:, : self.n], slots)
        else:
            run_tiles(
                [stage], slots, self.tiles, self.first, self.first + 1, self.key, workspace, 1
            )
        return workspace, arrays


def same_bits(first, second):
    return first.tobytes() == second.tobytes()


def check_stage(replay, stage, before, reads, writes):
    """Hold a stage to `reads` and `writes`. `before` has a slot for each row, and real contents."""
    name, n, identity = type(stage).__name__, replay.n, np.arange(len(before))
    after, arrays = replay(stage, identity, before)
    others = np.setdiff1d(identity, writes)
    assert same_bits(after[others], before[others]), f"{name} changes an undeclared row"
    assert same_bits(after[:, n:], before[:, n:]), f"{name} writes beyond its tile"
    # NaN spreads through arithmetic, and the others flip comparisons.
    for poison in (np.nan, 0.75, -1.0):
        poisoned = np.full_like(before, poison)
        poisoned[reads, :n] = before[reads, :n]
        found, found_arrays = replay(stage, identity, poisoned)
        assert same_bits(found[others], poisoned[others]), f"{name} changes an undeclared row"
        assert same_bits(found[writes, :n], after[writes, :n]), f"{name} needs an undeclared row"
        assert all(map(same_bits, found_arrays, arrays)), f"{name} needs an undeclared row"


def check_reuse(replay, stage, before):
    """The results stand when the stage's rows share memory as far as its declaration allows."""
    n, reads = replay.n, stage.reads
    after, _ = replay(stage, np.arange(len(before)), before)
    # Keeping some inputs alive makes the outputs take the memory of the others.
    kept = [np.append(stage.writes, some) for some in (reads[:0], *np.array_split(reads, 2))]
    for outputs in (*kept, stage.writes[-1:]):
        slot_map = SlotMap([stage], outputs, reads)
        packed = np.full((slot_map.n_slots, before.shape[1]), np.nan)
        packed[slot_map.slots[reads]] = before[reads]
        found = replay(stage, slot_map.slots, packed)[0][slot_map.slots[outputs], :n]
        # Loops over overlapping rows may take a scalar path, which fuses other products.
        np.testing.assert_allclose(
            found, after[outputs, :n], rtol=1e-12, err_msg=f"{type(stage).__name__} in place"
        )


def check_program(replay, stages, checks):
    """Replay a program stage by stage, and check those of a kind that is still new."""
    stages = [(stage, stage.reads, stage.writes) for stage in stages]
    kinds = [
        (type(stage), min(len(reads), 9), min(len(writes), 9)) for stage, reads, writes in stages
    ]
    if all(checks[kind] >= MAX_CHECKS for kind in kinds):
        return
    n_rows = 1 + max(np.append(reads, writes).max(initial=0) for _, reads, writes in stages)
    workspace = np.random.default_rng(0).random((n_rows, replay.n + MARGIN))
    for (stage, reads, writes), kind in zip(stages, kinds, strict=True):
        checks[kind] += 1
        if checks[kind] <= MAX_CHECKS:
            check_stage(replay, stage, workspace, reads, writes)
            check_reuse(replay, stage, workspace)
        if isinstance(stage, rejection.RejectionLoop):
            _, (_, _, (_, _, trial, *_), _) = stage.__reduce__()
            check_program(replay, trial, checks)
        workspace, _ = replay(stage, np.arange(n_rows), workspace)


def run_examples():
    for instance, use in CATALOGUE:
        use(instance)
    seeded = {"random_state": 0}
    heston = Heston(100, 0.05, 0.04, 1.5, 0.04, 0.5, -0.7, max_step=0.25)
    barrier = payoffs.Barrier(100, 1, barrier=90, knock="down-and-in", monitoring=3, rebate=1)
    best = payoffs.Basket(100, 1, combine="max")
    for payoff in (barrier, payoffs.Asian(100, 1, fixings=3)):
        price(STOCK, payoff, variance_reduction="conditioning")
    for payoff in (CALL, payoffs.Digital(100, 1)):
        price(heston, payoff, variance_reduction="conditioning")
    # Steps of this size take a short polynomial, and a few samples fall outside its range.
    price(STOCK, payoffs.Asian(100, 1, fixings=10), generator="pseudo")
    price(STOCK, payoffs.Lookback(100, 1))
    price(STOCK, payoffs.Barrier(100, 1, barrier=90, knock="down-and-out"))
    price(
        STOCK,
        [payoffs.Digital(200, 1), payoffs.Digital(50, 1, "put")],
        variance_reduction="importance-sampling",
    )
    Pricer(PAIR, best, **seeded).fit().greeks(["delta", "vega"], 256, method="pathwise")
    risk.profit_and_loss(GBM(100, 0.05, 0.2, real_world_drift=0.1), CALL, 64, hedge=2, **seeded)
    Multilevel(heston, CALL, **seeded).fit_estimate(abs_tol=1)
    for model, payoff in [(STOCK, PUT), (PAIR, payoffs.Bermudan(best, [0.25, *DATES]))]:
        fitted = exercise.LongstaffSchwartz(model, payoff, n_train=500, **seeded).fit()
        fitted.bounds(256, n_outer=32, n_inner=16)
        exercise.RandomTree(model, payoff, n_branches=4, **seeded).fit().estimate(32)
    generators.Sobol("linear").points(8, 40, **seeded)
    samplers.Normal(method="rejection").sample(8, **seeded)
    density = LowLevelCallable(ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(lambda x: x))
    samplers.AcceptanceRejection(density, samplers.Uniform(), 1.0).sample(8, **seeded)
    # NumPy runs this density, and some tiles of the compiled integrand.
    samplers.AcceptanceRejection(np.asarray, samplers.Uniform(), 1.0).sample(8, **seeded)
    Integral(lambda x: np.exp(x) * np.exp(-x * x), (0, np.inf), **seeded).fit_estimate(4096)
    program = Program()
    x, y = program.constant([[0, 2, 3], [3, 1, 2]])
    extremes = program.maximum(x, y), program.minimum(x, y)
    mixed = program.divide(program.subtract(x, y), program.add(x, y))
    collect(program, [program.where(x, *extremes), program.cumsum(mixed)], Span.of(8))


def stage_classes():
    """The stages that Python can construct, and the base classes that only they use."""
    concrete, bases = set(), set()
    for source in SOURCES:
        stub = ast.parse(source.with_suffix(".pyi").read_text())
        in_stub = {node.name for node in stub.body if isinstance(node, ast.ClassDef)} - {"Stage"}
        for name, cls in classes(compiled(source)).items():
            if issubclass(cls, Stage):
                (concrete if name in in_stub else bases).add(cls)
    return concrete, bases


@pytest.mark.filterwarnings("ignore")
def test_every_stage_keeps_to_its_declaration(monkeypatch):
    run, checks, replaying = Executor.run, Counter(), []

    def check_and_run(executor, tiles, first, stop, key, sinks):
        # A Python stage may run programs of its own. Those are checked in the real run.
        if not replaying:
            replaying.append(executor)
            try:
                check_program(Replay(tiles, first, key), [*executor._stages, *sinks], checks)
            finally:
                replaying.clear()
        run(executor, tiles, first, stop, key, sinks)

    monkeypatch.setattr(Executor, "run", check_and_run)
    run_examples()
    met, (concrete, bases) = {kind[0] for kind in checks}, stage_classes()
    unmet = concrete - met | bases - {base for cls in met for base in cls.__mro__}
    assert not unmet, f"No example runs {sorted(cls.__name__ for cls in unmet)}."
    assert PythonStage in met


@pytest.mark.parametrize(
    ("reads", "writes", "complaint"),
    [
        ([0], [2], "needs an undeclared row"),
        ([0, 1], [], "changes an undeclared row"),
        ([0, 1], [2, 3], "needs an undeclared row"),  # Row 3 keeps what it held.
    ],
)
def test_a_wrong_declaration_is_caught(reads, writes, complaint):
    stage = arithmetic.Operations(Op.ADD, np.array([2]), np.array([[0], [1]]))
    replay, before = Replay(Span.of(8).tiles(8), 0, 0), np.random.default_rng(0).random((4, 16))
    check_stage(replay, stage, before, stage.reads, stage.writes)
    with pytest.raises(AssertionError, match=complaint):
        check_stage(replay, stage, before, reads, writes)


def test_a_recurrence_reads_only_its_start_and_its_terms():
    stage = arithmetic.Operations(Op.ADD, np.array([5, 6, 7]), np.array([[0, 5, 6], [1, 2, 3]]))
    assert (stage.reads.tolist(), stage.writes.tolist()) == ([0, 1, 2, 3], [5, 6, 7])
