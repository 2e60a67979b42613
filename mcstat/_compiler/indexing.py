"""Indexing of traced arrays, and the other functions that only move entries about."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcstat._compiler.array import (
    BOOL,
    RULES,
    Selection,
    Traced,
    as_traced,
    first_traced,
    rule_for,
)
from mcstat._compiler.elementwise import (
    astype,
    converted,
    nodes_beside,
    operate,
    other_axes,
    require_same_samples,
)
from mcstat._kernels.core.opcodes import Op

_ALL = slice(None)
_N_NUMBERED_SAMPLES = 3  # in the arrays that show where a function puts the samples


class _Kind(NamedTuple):
    """What one item of an index does: the axes that it uses up, and those that it leaves."""

    n_used: int
    n_kept: int
    is_array: bool = False


_ELLIPSIS = _Kind(0, 0)
_BASIC_KINDS: dict[type, _Kind] = {
    **dict.fromkeys([int, np.int32, np.int64, np.longlong], _Kind(1, 0)),
    slice: _Kind(1, 1),
    type(None): _Kind(0, 1),
    type(Ellipsis): _ELLIPSIS,
}


def rearrange(move: Callable[..., np.ndarray], arrays: Sequence[Any]) -> Traced:
    """``move(n_samples, *arrays)``, for a function that moves entries and does not compute.

    It is applied to the nodes. To find where the samples go, it is applied again to arrays that
    hold the number of each entry's sample.
    """
    lead = first_traced(arrays)
    traced = [as_traced(lead.trace, array) for array in arrays]
    for each in traced:
        each.require_axes()
        require_same_samples(lead, each)
    try:
        numbered = move(_N_NUMBERED_SAMPLES, *map(_number_samples, traced))
        nodes = move(1, *(each.nodes for each in traced))
    except (IndexError, ValueError):
        lead.refuse_samples("selects or regroups")
    grown = [k - nodes.ndim for k in range(nodes.ndim) if nodes.shape[k] != numbered.shape[k]]
    dtype = np.result_type(*{each.dtype for each in traced})
    result = lead.with_nodes(nodes, grown[0] if grown else -1, dtype)
    if len(grown) != 1 or not _is_numbered(numbered, result):
        lead.refuse_samples("selects or regroups")
    lead.trace.check_size(nodes.size)
    return result


def _is_numbered(numbers: np.ndarray, x: Traced) -> bool:
    expected = _number_samples(x)
    return numbers.shape == expected.shape and numbers.tobytes() == expected.tobytes()


def _number_samples(x: Traced) -> np.ndarray:
    return _sample_numbers(x.shape_with(_N_NUMBERED_SAMPLES), x.axis)


@functools.lru_cache(maxsize=32)
def _sample_numbers(shape: tuple[int, ...], axis: int) -> np.ndarray:
    numbers = np.arange(_N_NUMBERED_SAMPLES, dtype=np.int8).reshape(-1, *[1] * (-1 - axis))
    return np.broadcast_to(numbers, shape)


def _moving_axes(function: Callable[..., Any]) -> Callable[..., Traced]:
    return lambda x, *rest, **options: rearrange(lambda n, a: function(a, *rest, **options), [x])


def _along_axis(function: Callable[..., Any]) -> Callable[..., Traced]:
    """The rule for ``function(x, argument, axis)``, which must leave the axis of samples alone."""

    def rule(x: Traced, argument: Any, axis: Any = None) -> Traced:
        other_axes(x, axis)
        return rearrange(lambda n, a: function(a, argument, axis), [x])

    return rule


def _joining(function: Callable[..., Any]) -> Callable[..., Traced]:
    def rule(arrays: Any, axis: Any = Ellipsis, *, dtype: Any = None) -> Traced:
        options = {} if axis is Ellipsis else {"axis": axis}
        joined = rearrange(lambda n, *parts: function(parts, **options), list(arrays))
        return joined if dtype is None else astype(joined, dtype)

    return rule


_MOVES: list[Any] = [np.transpose, np.moveaxis, np.swapaxes, np.expand_dims, np.flip, np.tile]
_MOVES += [np.atleast_1d, np.atleast_2d]
_PICKS: list[Any] = [np.roll, np.repeat, np.take, np.delete]
_JOINS: list[Any] = [np.stack, np.column_stack, np.concatenate, np.hstack, np.vstack, np.dstack]
RULES.update({each: _moving_axes(each) for each in _MOVES})
RULES.update({each: _along_axis(each) for each in _PICKS})
RULES.update({each: _joining(each) for each in _JOINS})


@rule_for(np.append)
def _append(x: Any, values: Any, axis: int | None = None) -> Any:
    return np.concatenate([x, values], axis)


def _with_count(x: Traced, shape: Any, n_samples: int) -> list[int]:
    """`shape`, with `n_samples` in the place of the trace's own count."""
    lengths = np.atleast_1d(shape).tolist()
    return [n_samples if length == x.trace.n_samples else length for length in lengths]


@rule_for(np.reshape)
def _reshape(x: Traced, shape: Any) -> Traced:
    result = rearrange(lambda n, a: a.reshape(_with_count(x, shape, n)), [x])
    lengths = [[k for k in each.shape_with(0) if k != 1] for each in (x, result)]
    if lengths[0] != lengths[1]:
        x.trace.freeze(x.nodes, result.nodes)
    return result


@rule_for(np.ravel)
def _ravel(x: Traced) -> Traced:
    result = rearrange(lambda n, a: a.ravel(), [x])
    x.trace.freeze(x.nodes, result.nodes)
    return result


@rule_for(np.broadcast_to)
def _broadcast_to(x: Traced, shape: Any) -> Traced:
    x.trace.check_size(math.prod(_with_count(x, shape, 1)))
    return rearrange(lambda n, a: np.broadcast_to(a, _with_count(x, shape, n)), [x])


@rule_for(np.squeeze)
def _squeeze(x: Traced, axis: Any = None) -> Traced:
    if axis is None:
        axis = tuple(k for k, length in enumerate(x.shape_with(0)) if length == 1)
    return rearrange(lambda n, a: a.squeeze(axis), [x])


@rule_for(operator.getitem)
def _getitem(x: Traced, index: Any) -> Traced:
    if type(index) is int and x.axis > -x.ndim:
        return x.with_nodes(x.nodes[index])
    items, condition = _split_condition(x, index)
    part = _select(x, items)
    if condition is None:
        return part
    selection = Selection(condition.nodes.copy(), condition.ndim > 1)
    return Traced(x.trace, part.nodes.copy(), part.axis, x.dtype, selection)


@rule_for(operator.setitem)
def _setitem(x: Traced, index: Any, value: Any) -> None:
    x.trace.check_writable(x.nodes)
    value = converted(value, x.dtype)
    if index is Ellipsis or (type(index) is int and x.axis > -x.ndim):
        x.nodes[index] = nodes_beside(x, value)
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
    place, condition = places[0], as_traced(x.trace, items[places[0]])
    if condition.dtype != BOOL:
        x.trace.refuse("it indexes by its data", "Use np.where, or a product with a condition.")
    is_whole = len(items) == 1 and (condition.ndim, condition.axis) == (x.ndim, x.axis)
    # NumPy would move the chosen samples to the front if an integer stood apart from them.
    allowed = (slice, int, np.integer, type(Ellipsis)) if place == 0 else slice
    is_simple = all(isinstance(item, allowed) for item in items if item is not condition)
    is_of_samples = condition.ndim == 1 and place == x.ndim + x.axis and is_simple
    if len(places) > 1 or x.selection or condition.selection or not (is_whole or is_of_samples):
        x.refuse_selection()
    return (*items[:place], _ALL, *items[place + 1 :]), condition


def _select(x: Traced, items: tuple[Any, ...]) -> Traced:
    """``x[items]``, for an index that holds no traced array, and must take all the samples."""
    kinds = tuple([_BASIC_KINDS.get(type(item)) or _kind_of(item) for item in items])
    place, axis = _locate_samples(kinds, x.nodes.ndim, x.axis)
    if place is not None and not _takes_all(items[place], x.trace.n_samples):
        x.refuse_samples("selects among its")
    return x.with_nodes(x.nodes[items], axis) if axis else rearrange(lambda n, a: a[items], [x])


@functools.lru_cache(maxsize=1024)
def _locate_samples(
    kinds: tuple[_Kind, ...], ndim: int, axis: int
) -> tuple[int | None, int | None]:
    """The item of an index that meets the axis of samples, if any, and that axis in the result.

    The axis is counted from the end. It is None if the index has an array in it.
    """
    n_unnamed = ndim - sum(kind.n_used for kind in kinds)
    place, used, kept, position = None, 0, 0, 0
    for k, kind in enumerate(kinds if _ELLIPSIS in kinds else (*kinds, _ELLIPSIS)):
        n_used, n_kept = (n_unnamed, n_unnamed) if kind is _ELLIPSIS else kind[:2]
        if used <= ndim + axis < used + n_used:
            place, position = (None if kind is _ELLIPSIS else k), kept + ndim + axis - used
        used, kept = used + n_used, kept + n_kept
    return place, None if any(kind.is_array for kind in kinds) else position - kept


def _kind_of(item: Any) -> _Kind:
    array = np.asarray(item)
    return _Kind(array.ndim if array.dtype == BOOL else 1, 0, is_array=True)


def _takes_all(item: Any, n_samples: int) -> bool:
    return type(item) is slice and (
        item.start in (None, 0) and item.stop in (None, n_samples) and item.step in (None, 1)
    )
