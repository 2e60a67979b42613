"""Broadcasts the operands of an operation on traced arrays, and converts their types."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from mcstat._compiler.array import (
    BOOL,
    FLOAT,
    INTEGER,
    RULES,
    Selection,
    Traced,
    as_constant,
    as_traced,
    check_dtype,
    first_traced,
    rule_for,
)
from mcstat._kernels.core.opcodes import Op
from mcstat._typing import IntArray

# A float holds whole numbers exactly only below 2**53. This factor makes larger ones infinite.
_INTEGER_OVERFLOW_FACTOR = 2.0 ** (1024 - 53)


def operate(op: Op, *operands: Any, dtype: np.dtype = FLOAT) -> Traced:
    """`op` on traced arrays and constants, which broadcast together."""
    lead = first_traced(operands)
    shape, nodes = lead.nodes.shape, []
    for operand in operands:
        nodes.append(each := nodes_beside(lead, operand))
        if not isinstance(each, int) and each.shape != shape:
            shape = np.broadcast_shapes(shape, each.shape)
            lead.trace.check_size(math.prod(shape))
    return lead.with_nodes(lead.trace.graph.apply(op, nodes, shape), dtype=dtype)


def nodes_beside(lead: Traced, operand: Any) -> IntArray | int:
    """The nodes of `operand`, which must broadcast against `lead` sample by sample."""
    trace = lead.trace
    if type(operand) is not Traced:
        if isinstance(operand, float | int):
            return trace.graph.constant(operand)
        array = as_constant(trace, operand)
        if trace.n_samples not in array.shape:
            if array.size != 1:
                lead.require_axes()
            if array.ndim >= -lead.axis and array.shape[lead.axis] != 1:
                lead.refuse_samples("treats differently its")
            trace.check_size(array.size)
            return trace.graph.constants(array)
        operand = as_traced(trace, array)
    if operand is not lead:
        require_same_samples(lead, operand)
        if operand.axis != lead.axis:
            lead.refuse_samples("pairs different")
    return operand.nodes


def require_same_samples(x: Traced, y: Traced) -> None:
    as_traced(x.trace, y)
    if y.selection is not x.selection and not _is_same(y.selection, x.selection):
        x.refuse_selection()


def other_axes(x: Traced, axis: Any) -> list[int]:
    """`axis` as a list of axes from the end, none of which may be that of the samples."""
    given = range(x.ndim) if axis is None else normalize_axis_tuple(axis, x.ndim)
    axes = sorted(each - x.ndim for each in given)
    if x.axis in axes:
        x.refuse_samples("reduces over")
    return axes


def _is_same(one: Selection | None, other: Selection | None) -> bool:
    if one is None or other is None:
        return False
    return one.is_flat == other.is_flat and np.array_equal(one.nodes, other.nodes)


def dtype_of(operand: Any) -> Any:
    """What NumPy's promotion goes by. A Python number adapts to the other operands."""
    if type(operand) in (int, float):
        return type(operand)
    return operand.dtype if hasattr(operand, "dtype") else np.asarray(operand).dtype


def common_dtype(*operands: Any) -> np.dtype:
    """The type that NumPy gives to a choice among `operands`."""
    kinds = map(dtype_of, operands)
    return np.result_type(*(kind() if isinstance(kind, type) else kind for kind in kinds))


def labelled(x: Traced, dtype: np.dtype) -> Traced:
    """`x` under the type `dtype`, of which its values already are."""
    if dtype == INTEGER:
        x = operate(Op.ADD, x, 0.0)  # An integer is never -0.
        # NumPy's integers wrap around, and give 0 for a division by zero. Leave those to it.
        x.trace.guards.append(operate(Op.MULTIPLY, x, _INTEGER_OVERFLOW_FACTOR).nodes)
    return x.with_nodes(x.nodes, dtype=dtype)


@rule_for(np.astype)
def astype(x: Traced, dtype: Any, *, copy: bool = True) -> Traced:
    dtype = check_dtype(x.trace, dtype)
    if dtype == x.dtype:
        return x.copy() if copy else x
    if dtype == BOOL:
        return RULES[np.not_equal](x, 0)
    if x.dtype == FLOAT:
        return labelled(RULES[np.trunc](x), INTEGER)
    return x.with_nodes(x.nodes.copy(), dtype=dtype)


def converted(value: Any, dtype: np.dtype) -> Any:
    """A traced array or a constant, as assigning it to an array of type `dtype` would leave it."""
    if type(value) is Traced:
        return astype(value, dtype, copy=False)
    return value if dtype == FLOAT else np.asarray(value).astype(dtype)


def broadcast_against(x: Traced, operands: Sequence[Any]) -> list[Traced]:
    """Traced arrays for `operands`, of which some may be constants, with the samples of `x`."""
    nodes = np.broadcast_arrays(x.nodes, *(nodes_beside(x, operand) for operand in operands))
    return [x.with_nodes(each, dtype=FLOAT) for each in nodes[1:]]


@rule_for(np.where)
def where(condition: Any, *choices: Any) -> Traced:
    lead = first_traced((condition, *choices))
    if not choices:
        lead.trace.refuse(
            "it asks which samples meet a condition", "Index by the condition itself."
        )
    dtype = check_dtype(lead.trace, common_dtype(*choices))
    return labelled(operate(Op.WHERE, converted(condition, BOOL), *choices), dtype)
