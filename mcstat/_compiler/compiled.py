"""Traces a Python stage, turns the trace into row operations, and checks those against it."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mcstat._compiler.array import Traced, as_traced
from mcstat._compiler.function import Watches, require_no_effects
from mcstat._compiler.namespace import has_use_for_copy
from mcstat._compiler.refusal import Refusal, Untraceable
from mcstat._compiler.trace import MatrixProduct, Table, Trace
from mcstat._compiler.tracer import Tracer
from mcstat._engine.executor import collect, load
from mcstat._engine.program import Program, PythonStage
from mcstat._engine.tiles import Span
from mcstat._engine.user_function import call_user
from mcstat._kernels.compiler import fallback
from mcstat._kernels.compiler.fusion import Fusion, unimplied
from mcstat._kernels.core import arithmetic, linear
from mcstat._kernels.core.opcodes import Op
from mcstat._typing import FloatArray, IntArray, Rows

# The numbers of samples that a trace may claim: primes, which no other axis is likely to have.
_SAMPLE_COUNTS = (1021, 1031, 1033, 1039)
# A function that reads that number is traced again with another: as large as a real block,
# unless it has so many inputs that a plain array of such a size could fill the memory.
_LARGE_SAMPLE_COUNT, _SMALL_SAMPLE_COUNT, _MAX_INPUTS_FOR_LARGE_COUNT = 16411, 1049, 128
_CHECK_TOLERANCE = 1e-9  # relative to the largest value of an output among the examples
_NUMBERS_PER_NODE = 16  # A node takes about as much memory as this many entries of a table.

# The work of each operation, in passes over a row.
_WORK = np.ones(len(Op))
_WORK[[*range(Op.SQRT, Op.LOG2), Op.DIVIDE, Op.POWER, Op.EXACT_POWER, Op.CLIPPED_POWER]] = 6
_WORK[[*range(Op.LOG2, Op.ADD), Op.FMOD]] = 60


@dataclass(frozen=True)
class Compiled:
    """The row operations of a trace, on node numbers. The first nodes are the inputs.

    `segments` come from `Fusion.schedule`, and one of the `products` follows each but the last.
    """

    n_nodes: int
    n_numbers: int
    segments: list[tuple[IntArray, FloatArray]]
    products: list[MatrixProduct]
    tables: list[Table]
    outputs: IntArray
    tested: IntArray  # If these are finite, the outputs are as NumPy would have them.

    @classmethod
    def of(
        cls, trace: Trace, outputs: IntArray, must_be_finite: IntArray, inputs: FloatArray
    ) -> Self:
        """Compile the `outputs` of `trace`. `inputs` (n_inputs, n) are real samples."""
        graph = trace.graph
        tested = unimplied(graph, np.concatenate([must_be_finite, *trace.guards], axis=None))
        outputs = graph.in_rows(outputs, True)
        groups = [product.inputs.ravel() for product in trace.products]
        groups.append(np.concatenate([outputs, tested], axis=None))
        fusion = Fusion(graph, np.concatenate(groups))
        _refuse_unknown_ties(trace, fusion, inputs)
        segments = [fusion.schedule(roots) for roots in groups]
        parts = segments, trace.products, trace.tables, outputs, tested
        return cls(graph.size, trace.n_numbers, *parts)

    @property
    def size(self) -> int:
        """The memory that it takes in a program, in nodes."""
        return self.n_nodes + self.n_numbers // _NUMBERS_PER_NODE

    def append_to(self, program: Program, stage: PythonStage) -> None:
        """Append the stages that do the work of `stage`, which is kept for tiles that go wrong."""
        inputs = stage.reads
        rows = self._append_operations(program, inputs, stage.outputs)
        if self.tested.size:
            function = _OnFlatBlock(stage.function, [each.shape for each in stage.inputs])
            program.append(fallback.Fallback(rows[self.tested], function, inputs, stage.writes))

    def _append_operations(self, program: Program, inputs: Rows, outputs: Rows) -> Rows:
        """Append all but the fallback, and return the row of each node."""
        cost = program.cost
        rows = program.allocate((self.n_nodes,))
        rows[: len(inputs)], rows[self.outputs] = inputs, outputs
        for k, (integers, numbers) in enumerate(self.segments):
            ops, fixed, named = integers[0], integers[1], rows[integers[2:]]
            if ops.size:
                a, b, c = numbers
                program.append(
                    arithmetic.Operations(ops, named[0], named[1:], a, b, c, fixed, self.tables)
                )
                program.compiled_work += _WORK[ops].sum()
            for matrix, before, after in self.products[k : k + 1]:
                offsets = np.zeros(len(matrix))
                program.append(linear.LinearMap(matrix, offsets, rows[before], rows[after]))
                program.compiled_work += after.size * (1 + matrix.shape[1] / 16)
        program.cost = cost  # The caller counts a fixed cost, and not these rows.
        program.compiled_size += self.size
        return rows

    def evaluate(self, inputs: FloatArray) -> FloatArray:
        """The outputs (*outputs.shape, n) for `inputs` (n_inputs, n)."""
        program, n = Program(), inputs.shape[1]
        rows, outputs = load(program, inputs.T), program.allocate((self.outputs.size,))
        self._append_operations(program, rows, outputs.reshape(self.outputs.shape))
        (values,) = collect(program, [outputs], Span.of(n), n_threads=1, by_row=True)
        return values.T.reshape(*self.outputs.shape, n)


@dataclass(frozen=True)
class _OnFlatBlock:
    """Calls the `function` of a Python stage on one block that holds all of its inputs."""

    function: Callable[..., Any]
    shapes: list[tuple[int, ...]]

    def __call__(self, block: FloatArray) -> Any:
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes])
        parts = zip(np.split(block, ends[:-1]), self.shapes, strict=True)
        return call_user(self.function, *(a.reshape(*shape, block.shape[1]) for a, shape in parts))


def compile_stage(
    stage: PythonStage, examples: Sequence[FloatArray], watches: Watches, *, is_log: bool = False
) -> Compiled:
    """Compile `stage`, which calls the functions in `watches`, or raise `Untraceable`.

    `examples` are real inputs of a few samples, for the check. If the outputs are logarithms, minus
    infinity is an ordinary value.
    """
    with np.errstate(all="ignore"):
        # The real call comes first, so that a function which keeps its argument gets an array.
        expected = np.asarray(call_user(stage.function, *(each.copy() for each in examples)))
        require_no_effects(watches)
        inputs = np.concatenate([each.reshape(-1, each.shape[-1]) for each in examples])
        try:
            compiled = _trace_and_compile(stage, inputs, watches, {}, is_log)
        except Untraceable:
            require_no_effects(watches)
            copied = {user: watch for user, watch in watches.items() if has_use_for_copy(watch)}
            if not copied:
                raise
            compiled = _trace_and_compile(stage, inputs, watches, copied, is_log)
        _check(compiled.evaluate(inputs), expected)
    return compiled


def _trace_and_compile(
    stage: PythonStage, inputs: FloatArray, watches: Watches, copied: Watches, is_log: bool
) -> Compiled:
    lengths = {length for rows in stage.inputs for length in rows.shape}
    with contextlib.closing(Trace(min(set(_SAMPLE_COUNTS) - lengths))) as trace:
        outputs, count_was_read = _record(trace, stage, copied)
        require_no_effects(watches)
        if count_was_read:
            _require_same_with_another_count(trace, outputs, stage, copied)
        graph, guarded = trace.graph, outputs
        if is_log:
            guarded = graph.apply(Op.MAXIMUM, [outputs, graph.constant(0)], outputs.shape)
        return Compiled.of(trace, outputs, guarded, inputs)


def _record(trace: Trace, stage: PythonStage, copied: Watches) -> tuple[IntArray, bool]:
    """Trace `stage`. Return the nodes of its outputs, and whether a user read the sample count."""
    trace.check_size(sum(rows.size for rows in stage.inputs))
    arrays = [Traced(trace, trace.graph.inputs((*rows.shape, 1)), -1) for rows in stage.inputs]
    tracer = Tracer(trace, copied)
    result = as_traced(trace, tracer.run(stage.function, arrays))
    if result.axis != -1 or result.shape[:-1] != stage.outputs.shape:
        trace.refuse("its result has another shape when it is traced")
    return result.nodes[..., 0], tracer.count_was_read


def _require_same_with_another_count(
    trace: Trace, outputs: IntArray, stage: PythonStage, copied: Watches
) -> None:
    is_small = stage.reads.size <= _MAX_INPUTS_FOR_LARGE_COUNT
    count = _LARGE_SAMPLE_COUNT if is_small else _SMALL_SAMPLE_COUNT
    with contextlib.closing(Trace(count)) as other:
        is_same = np.array_equal(outputs, _record(other, stage, copied)[0])
        if not is_same or other.fingerprint() != trace.fingerprint():
            trace.refuse(
                "its result depends on the number of samples in a block",
                "Use len(x) only for the shapes of arrays.",
            )


def _refuse_unknown_ties(trace: Trace, fusion: Fusion, inputs: FloatArray) -> None:
    """Refuse a jump at a matrix product of discrete fractions, as in ``hits @ weights >= 0.8``.

    A tie then has a positive probability, and falls by the order of a sum in the BLAS library. An
    input counts as discrete if it takes some value twice among the examples.
    """
    suspects = [terms for terms, sums in trace.unordered_sums if fusion.feeds_jump(sums)]
    if suspects:
        repeats = (np.diff(np.sort(inputs)) == 0).any(axis=1)
        given = np.where((inputs == np.floor(inputs)).all(axis=1), 0, np.where(repeats, 1, 2))
        kinds = trace.graph.value_kinds(given)
        if any(kinds[terms].max(initial=0) == 1 for terms in suspects):
            trace.refuse(
                "it compares or rounds a matrix product of discrete values, where ties are unsafe",
                "Compare whole numbers, such as counts, and scale afterwards.",
            )


def _check(found: FloatArray, expected: FloatArray) -> None:
    """Refuse a trace whose values differ from the function's own by more than rounding."""
    sizes = np.where(np.isfinite(expected), abs(expected), 0).max(axis=-1, keepdims=True)
    agree = (abs(found - expected) <= _CHECK_TOLERANCE * sizes) | (found == expected)
    wrong = ~agree & ~(np.isnan(found) & np.isnan(expected))
    if wrong.any():
        raise Untraceable(
            Refusal(
                f"on a trial sample it gives {expected[wrong][0]:.12g}, and its trace gives "
                f"{found[wrong][0]:.12g}",
                "Its result must follow from its arguments alone, and not magnify rounding errors.",
            )
        )
