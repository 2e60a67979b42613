"""Indexing of traced arrays, and the other functions that only move entries about."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mcstat._compiler.array import (
    BOOL,
    RULES,
    Mask,
    Traced,
    as_traced,
    check_dtype,
    first_traced,
    rule_for,
)
from mcstat._compiler.elementwise import converted, nodes_beside, operate
from mcstat._kernels.core.opcodes import Op

_ALL = slice(None)
_N_NUMBERED_SAMPLES = 3  # the fewest that tell a reversal or a rotation from no change


def rearrange(move: Callable[..., np.ndarray], arrays: Sequence[Any]) -> Traced:
    """``move(n_samples, *arrays)``, for a function that moves entries and does not compute.

    It is applied to the nodes. To find where the samples go, it is applied again to arrays that
    hold the number of each entry's sample.
    """
    lead = first_traced(arrays)
    traced = [as_traced(lead.trace, array) for array in arrays]
    for each in traced:
        each.require_axes()
        nodes_beside(lead.with_nodes(lead.nodes, each.axis), each)  # Their masks must agree.
    try:
        numbered = move(_N_NUMBERED_SAMPLES, *map(_number_samples, traced))
        nodes = move(1, *(each.nodes for each in traced))
    except (IndexError, ValueError):
        lead.refuse_samples("selects or regroups")
    grown = [k - nodes.ndim for k in range(nodes.ndim) if nodes.shape[k] != numbered.shape[k]]
    dtype = check_dtype(lead.trace, np.result_type(*(each.dtype for each in traced)))
    result = lead.with_nodes(nodes, grown[0] if grown else -1, dtype)
    if len(grown) != 1 or not np.array_equal(numbered, _number_samples(result)):
        lead.refuse_samples("selects or regroups")
    lead.trace.check_size(nodes.size)
    return result


def _number_samples(x: Traced) -> np.ndarray:
    numbers = np.empty(x.shape_with(_N_NUMBERED_SAMPLES), np.int8)
    numbers.swapaxes(x.axis, -1)[...] = range(_N_NUMBERED_SAMPLES)
    return numbers


def _moving_one(function: Callable[..., Any]) -> Callable[..., Traced]:
    return lambda x, *rest, **options: rearrange(lambda n, a: function(a, *rest, **options), [x])


def _joining(function: Callable[..., Any]) -> Callable[..., Traced]:
    return lambda arrays, *rest, **options: rearrange(
        lambda n, *parts: function(parts, *rest, **options), list(arrays)
    )


for _function in (np.transpose, np.moveaxis, np.swapaxes, np.expand_dims, np.ravel, np.flip):
    RULES[_function] = _moving_one(_function)
for _function in (np.atleast_1d, np.atleast_2d, np.roll, np.repeat, np.tile, np.take, np.delete):
    RULES[_function] = _moving_one(_function)
for _function in (np.stack, np.column_stack, np.concatenate, np.hstack, np.vstack, np.dstack):
    RULES[_function] = _joining(_function)


@rule_for(np.append)
def _append(x: Any, values: Any, axis: int | None = None) -> Traced:
    return np.concatenate([x, values], axis)


def _with_count(x: Traced, shape: Any, n_samples: int) -> list[int]:
    """`shape`, with `n_samples` in the place of the trace's own count."""
    lengths = np.atleast_1d(shape).tolist()
    return [n_samples if length == x.trace.n_samples else length for length in lengths]


@rule_for(np.reshape)
def _reshape(x: Traced, shape: Any) -> Traced:
    if not x.mask and shape == x.shape_with(x.trace.n_samples):
        return x
    return rearrange(lambda n, a: a.reshape(_with_count(x, shape, n)), [x])


@rule_for(np.broadcast_to)
def _broadcast_to(x: Traced, shape: Any) -> Traced:
    x.trace.check_size(math.prod(_with_count(x, shape, 1)))
    return rearrange(lambda n, a: np.broadcast_to(a, _with_count(x, shape, n)), [x])


@rule_for(np.squeeze)
def _squeeze(x: Traced, axis: Any = None) -> Traced:
    if axis is None:
        axis = tuple(k for k, length in enumerate(x.shape_with(0)) if length == 1)
    return rearrange(lambda n, a: a.squeeze(axis), [x])


@rule_for("getitem")
def _getitem(x: Traced, index: Any) -> Traced:
    if index is Ellipsis:
        return x
    items, condition = _split_condition(x, index)
    part = _select(x, items)
    if condition is None:
        return part
    mask = Mask(condition.nodes.copy(), condition.ndim > 1)
    return Traced(x.trace, part.nodes.copy(), part.axis, x.dtype, mask)


@rule_for("setitem")
def _setitem(x: Traced, index: Any, value: Any) -> None:
    value = converted(value, x.dtype)
    if index is Ellipsis:
        x.nodes[...] = nodes_beside(x, value)
        return
    items, condition = _split_condition(x, index)
    part = _select(x, items)
    nodes = nodes_beside(part if condition is None else _getitem(x, index), value)
    if condition is not None:
        # A condition on the samples alone broadcasts, and any other has the shape of `x`.
        shape = condition.nodes.shape if condition.ndim > 1 else (1,) * -part.axis
        chosen = part.with_nodes(condition.nodes.reshape(shape))
        new = part.with_nodes(np.broadcast_to(nodes, part.nodes.shape))
        nodes = operate(Op.WHERE, chosen, new, part).nodes
    x.nodes[items] = nodes


def _split_condition(x: Traced, index: Any) -> tuple[tuple[Any, ...], Traced | None]:
    """`index` with a full slice in the place of a traced condition, and that condition if any."""
    x.require_axes()
    items = index if type(index) is tuple else (index,)
    places = [k for k, item in enumerate(items) if type(item) is Traced]
    if not places:
        return items, None
    place, condition = places[0], items[places[0]]
    if condition.dtype != BOOL:
        x.trace.refuse("it indexes by its data", "Use np.where, or a product with a condition.")
    is_whole = len(items) == 1 and (condition.ndim, condition.axis) == (x.ndim, x.axis)
    # NumPy would move the chosen samples to the front if an integer stood apart from them.
    allowed = (slice, int, np.integer, type(Ellipsis)) if place == 0 else slice
    is_simple = all(isinstance(item, allowed) for item in items if item is not condition)
    is_of_samples = condition.ndim == 1 and place == x.ndim + x.axis and is_simple
    if len(places) > 1 or x.mask or condition.mask or not (is_whole or is_of_samples):
        x.refuse_mask()
    return (*items[:place], _ALL, *items[place + 1 :]), condition


def _select(x: Traced, items: tuple[Any, ...]) -> Traced:
    """``x[items]``, for an index that holds no traced array, and must take all the samples."""
    widths = [_count_axes(item) for item in items]
    n_unnamed = x.nodes.ndim - sum(widths)  # the axes of an Ellipsis, or else the last ones
    axis = position = 0  # in `x`, and in the result
    own, is_basic = x.nodes.ndim + x.axis, True
    for item, width in zip(items, widths, strict=True):
        if item is Ellipsis:
            width = n_unnamed
        elif axis <= own < axis + width and not _takes_all(item, x.trace.n_samples):
            x.refuse_samples("selects among its")
        is_kept = item is None or item is Ellipsis or type(item) is slice
        is_basic &= is_kept or (isinstance(item, int | np.integer) and width == 1)
        if axis <= own:
            position += (item is None) + is_kept * min(width, own - axis)
        axis += width
    if not is_basic:
        return rearrange(lambda n, a: a[items], [x])
    nodes = x.nodes[items]
    return x.with_nodes(nodes, position + max(own - axis, 0) - nodes.ndim)


def _count_axes(item: Any) -> int:
    """The axes that one item of an index uses up."""
    if type(item) in (int, slice):
        return 1
    if item is None or item is Ellipsis:
        return 0
    array = np.asarray(item)
    return array.ndim if array.dtype == BOOL else 1


def _takes_all(item: Any, n_samples: int) -> bool:
    return type(item) is slice and (
        item.start in (None, 0) and item.stop in (None, n_samples) and item.step in (None, 1)
    )
