"""NumPy's functions on traced arrays, written with its ufuncs and indexing."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mcstat._compiler.array import (
    BOOL,
    FLOAT,
    RULES,
    Traced,
    as_constant,
    check_dtype,
    first_traced,
    rule_for,
)
from mcstat._compiler.elementwise import astype, broadcast_against, operate, other_axes, where
from mcstat._compiler.trace import Table, Trace
from mcstat._compiler.ufuncs import accumulate, reduce
from mcstat._kernels.core.opcodes import Op

# What each function fills a new array with. Reading an empty one gives NaN, and so goes to NumPy.
FILLS = {"zeros": 0, "ones": 1, "empty": math.nan}


def _arithmetic(method: Callable[..., Traced], ufunc: np.ufunc) -> Callable[..., Traced]:
    def rule(x: Traced, axis: Any = None, dtype: Any = None, **options: Any) -> Traced:
        return method(ufunc, x, axis, dtype, **options)

    return rule


def _extreme(ufunc: np.ufunc) -> Callable[..., Traced]:
    def rule(x: Traced, axis: Any = None, **options: Any) -> Traced:
        return reduce(ufunc, x, axis, **options)

    return rule


RULES.update(
    {
        np.sum: _arithmetic(reduce, np.add),
        np.prod: _arithmetic(reduce, np.multiply),
        np.max: _extreme(np.maximum),
        np.amax: _extreme(np.maximum),
        np.min: _extreme(np.minimum),
        np.amin: _extreme(np.minimum),
        np.any: _extreme(np.logical_or),
        np.all: _extreme(np.logical_and),
        np.cumsum: _arithmetic(accumulate, np.add),
        np.cumprod: _arithmetic(accumulate, np.multiply),
        np.copy: Traced.copy,
        np.ndim: lambda x: x.ndim,
        np.shape: lambda x: x.shape,
    }
)


@rule_for(np.size)
def _size(x: Traced, axis: int | None = None) -> int:
    return x.size if axis is None else x.shape[axis]


def has_samples(trace: Trace, shape: Any) -> bool:
    return np.atleast_1d(shape).tolist().count(trace.n_samples) == 1


def filled(trace: Trace, shape: Any, value: Any, dtype: Any) -> Any:
    """``np.full(shape, value, dtype)``, which is traced if it has an axis of samples."""
    lengths = np.atleast_1d(shape).tolist()
    if not has_samples(trace, shape):
        return np.full(shape, value, dtype)
    axis = lengths.index(trace.n_samples) - len(lengths)
    lengths[axis] = 1
    trace.check_size(math.prod(lengths))
    array = Traced(trace, np.empty(lengths, np.intp), axis, check_dtype(trace, dtype))
    array[...] = value
    return array


@rule_for(np.full_like)
def _full_like(x: Traced, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> Any:
    dtype = x.dtype if dtype is None else dtype
    if shape is not None:
        return filled(x.trace, shape, fill_value, dtype)
    array = x.with_nodes(x.nodes.copy(), dtype=check_dtype(x.trace, dtype))
    array[...] = fill_value
    return array


def _filled_like(value: float) -> Callable[..., Any]:
    return lambda x, *rest, **options: _full_like(x, value, *rest, **options)


RULES.update({getattr(np, f"{name}_like"): _filled_like(value) for name, value in FILLS.items()})


def _count(x: Traced, axis: Any) -> int:
    return math.prod(x.nodes.shape[k] for k in other_axes(x, axis))


@rule_for(np.mean)
def _mean(x: Traced, axis: Any = None, *, keepdims: bool = False) -> Traced:
    return reduce(np.add, x, axis, FLOAT, keepdims=keepdims) / _count(x, axis)


@rule_for(np.average)
def _average(x: Traced, axis: Any = None, weights: Any = None) -> Traced:
    if weights is None:
        return _mean(x, axis)
    if np.ndim(weights) < np.ndim(x):
        (along,) = other_axes(x, axis)
        weights = np.reshape(weights, (-1,) + (1,) * (-1 - along))
    x, weights = broadcast_against(first_traced((x, weights)), (x, weights))
    return np.sum(x * weights, axis) / np.sum(weights, axis)


@rule_for(np.var)
def _var(x: Traced, axis: Any = None, *, ddof: float = 0, keepdims: bool = False) -> Traced:
    squares = np.square(x - _mean(x, axis, keepdims=True))
    return np.sum(squares, axis, keepdims=keepdims) / max(_count(x, axis) - ddof, 0)


@rule_for(np.std)
def _std(x: Traced, axis: Any = None, **options: Any) -> Any:
    return np.sqrt(_var(x, axis, **options))


@rule_for(np.ptp)
def _ptp(x: Traced, axis: Any = None, *, keepdims: bool = False) -> Traced:
    return np.max(x, axis, keepdims=keepdims) - np.min(x, axis, keepdims=keepdims)


@rule_for(np.count_nonzero)
def _count_nonzero(x: Traced, axis: Any = None, *, keepdims: bool = False) -> Traced:
    return np.sum(astype(x, BOOL), axis, keepdims=keepdims)


@rule_for(np.linalg.norm)
def _norm(x: Traced, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Traced:
    if len(other_axes(x, axis)) > 1 or ord not in (None, 1, 2, math.inf):
        raise TypeError
    sizes = abs(astype(x, FLOAT))
    if ord in (1, math.inf):
        return (np.sum if ord == 1 else np.max)(sizes, axis, keepdims=keepdims)
    return np.sqrt(np.sum(sizes * sizes, axis, keepdims=keepdims))


@rule_for(np.diff)
def _diff(x: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    if type(x) is not Traced:
        raise TypeError
    (along,) = other_axes(x, axis)
    after = (slice(None),) * (-1 - along)
    if n and not (prepend is None and append is None):
        edge = x[..., :1, *after]
        parts = [
            part if np.ndim(part) else _full_like(edge, part, np.asarray(part).dtype)
            for part in (prepend, x, append)
            if part is not None
        ]
        x = np.concatenate(parts, along)
    for _ in range(n):
        x = (np.not_equal if x.dtype == BOOL else np.subtract)(
            x[..., 1:, *after], x[..., :-1, *after]
        )
    return x


@rule_for(np.trapezoid)
def _trapezoid(y: Any, x: Any = None, dx: float = 1.0, axis: int = -1) -> Any:
    y = np.moveaxis(y, axis, -1)
    widths = dx if x is None else np.diff(x if np.ndim(x) == 1 else np.moveaxis(x, axis, -1))
    return np.sum(widths * (y[..., 1:] + y[..., :-1]) / 2, axis=-1)


@rule_for(np.clip)
def _clip(x: Any, a_min: Any = None, a_max: Any = None, out: Any = None, **named: Any) -> Traced:
    low, high = named.pop("min", a_min), named.pop("max", a_max)
    if named:
        raise TypeError
    x = x if low is None else np.maximum(x, low)
    return np.positive(x, out=out) if high is None else np.minimum(x, high, out=out)


@rule_for(np.round, np.around)
def _round(x: Traced, decimals: int = 0) -> Any:
    if x.dtype != FLOAT:
        raise TypeError
    scale = 10.0 ** abs(decimals)
    return np.rint(x * scale) / scale if decimals >= 0 else np.rint(x / scale) * scale


@rule_for(np.select)
def _select(condlist: Sequence[Any], choicelist: Sequence[Any], default: Any = 0) -> Any:
    for condition, choice in zip(condlist[::-1], choicelist[::-1], strict=True):
        default = np.where(condition, choice, default)
    return default


@rule_for(np.nan_to_num)
def _nan_to_num(
    x: Traced, *, nan: float = 0.0, posinf: float | None = None, neginf: float | None = None
) -> Traced:
    if x.dtype != FLOAT:
        return x.copy()
    largest = np.finfo(FLOAT).max
    high, low = (largest if posinf is None else posinf), (-largest if neginf is None else neginf)
    return where(x != x, nan, where(x == math.inf, high, where(x == -math.inf, low, x)))


@rule_for(np.polyval)
def _polyval(p: Any, x: Traced) -> Any:
    coefficients = as_constant(first_traced((p, x)).trace, p)
    return functools.reduce(lambda total, c: total * x + c, coefficients, np.zeros_like(x))


@rule_for(np.interp)
def _interp(
    x: Traced, xp: Any, fp: Any, left: float | None = None, right: float | None = None
) -> Traced:
    trace = first_traced((x, xp, fp)).trace
    nodes, values = (np.array(as_constant(trace, each), FLOAT) for each in (xp, fp))
    if not (np.isfinite([nodes, values]).all() and (nodes[:-1] <= nodes[1:]).all()):
        trace.refuse("it calls np.interp with a table that is not finite and in increasing order")
    ends = (values[0] if left is None else left), (values[-1] if right is None else right)
    jumps = ends != (values[0], values[-1]) or bool((nodes[:-1] == nodes[1:]).any())
    number = trace.add_table(Table(nodes, values, *map(float, ends)))
    return operate(Op.INTERPOLATE, x, number, jumps)
