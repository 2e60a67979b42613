"""NumPy's ufuncs on traced arrays: calls, reductions and accumulations."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from mcstat._compiler.array import (
    BOOL,
    FLOAT,
    INTEGER,
    RULES,
    Traced,
    as_traced,
    check_dtype,
    first_traced,
    rule_for,
)
from mcstat._compiler.elementwise import (
    astype,
    broadcast_against,
    converted,
    dtype_of,
    labelled,
    operate,
    other_axes,
    where,
)
from mcstat._compiler.trace import UFUNC_OF
from mcstat._kernels.core.opcodes import Op

_MAX_MULTIPLIED_POWER = 16  # Whole powers up to this are products, which are exact on integers.
# Logic on 0 and 1 is arithmetic.
_ACCUMULATIONS = {
    np.add: Op.ADD,
    np.multiply: Op.MULTIPLY,
    np.maximum: Op.MAXIMUM,
    np.minimum: Op.MINIMUM,
    np.logical_or: Op.MAXIMUM,
    np.logical_and: Op.MULTIPLY,
}


def _power(x: Any, y: Any) -> Any:
    if type(y) is Traced:
        return operate(Op.POWER, x, y)
    if not isinstance(y, float | int):
        exponents = np.unique(y).tolist()
        if not 0 < len(exponents) <= _MAX_MULTIPLIED_POWER:
            return operate(Op.POWER, x, y)
        # As in x[:, None] ** [0, 1, 2]. The conditions are constant, so they cost nothing.
        powers = [_power(x, exponent) for exponent in exponents]
        return np.select([np.equal(y, exponent) for exponent in exponents], powers, math.nan)
    if y == 0.5:
        return operate(Op.SQRT, x)
    if not (abs(y) <= _MAX_MULTIPLIED_POWER and y == round(y)):
        return operate(Op.POWER, x, y)
    if y == 0:
        return np.ones_like(x, FLOAT)
    result = x.copy()  # Binary exponentiation
    for digit in f"{abs(int(y)):b}"[1:]:
        result = operate(Op.MULTIPLY, result, result)
        if digit == "1":
            result = operate(Op.MULTIPLY, result, x)
    return result if y > 0 else operate(Op.DIVIDE, 1, result)


def _integer_power(x: Any, y: Any) -> Traced:
    if type(y) is Traced:  # NumPy raises an error for a negative one.
        y.trace.guards.append(operate(Op.DIVIDE, 1, operate(Op.LESS_EQUAL, 0, y)).nodes)
    return operate(Op.RINT, _power(x, y))


def _unsupported(*operands: Any) -> Traced:
    raise TypeError


def _not(x: Traced) -> Traced:
    return operate(Op.SUBTRACT, 1, x, dtype=BOOL)


def _logical(op: Op, x: Any, y: Any) -> Traced:
    return operate(op, converted(x, BOOL), converted(y, BOOL), dtype=BOOL)


def _divmod(x: Traced, y: Traced) -> tuple[Any, Any]:
    """Python's floored division, from C's truncated remainder."""
    rest = np.fmod(x, y)
    is_across = (rest != 0) & ((rest < 0) != (y < 0))
    nearly = (x - rest) / y - is_across  # a whole number, but for rounding
    quotient = np.floor(nearly) + (nearly - np.floor(nearly) > 0.5)
    quotient = where((y == 0) | (quotient == 0), where(y == 0, x / y, 0.0 * (x / y)), quotient)
    return quotient, np.copysign(where(is_across, rest + y, rest), y)


def _hypot(x: Traced, y: Traced) -> Traced:
    # A power of two keeps the squares from overflow and underflow, and changes no digit.
    size = np.fmax(abs(x), abs(y))
    scale = where(size > 2.0**500, 2.0**-600, where(size < 2.0**-500, 2.0**600, 1.0))
    return where(size == math.inf, size, np.sqrt((x * scale) ** 2 + (y * scale) ** 2) / scale)


def _logaddexp(x: Traced, y: Traced) -> Any:
    # Equal infinities have no difference.
    return np.maximum(x, y) + np.log1p(np.exp(where(x == y, 0, -abs(x - y))))


def _on_floats(formula: Callable[..., Traced]) -> Callable[..., Traced]:
    """`formula`, with all of its operands as traced floats."""
    return lambda *operands: formula(*broadcast_against(first_traced(operands), operands))


RULES.update({ufunc: functools.partial(operate, Op(op)) for op, ufunc in UFUNC_OF.items()})
RULES.update(
    {
        np.power: _power,
        np.float_power: _power,
        np.square: lambda x: operate(Op.MULTIPLY, x, x),
        np.reciprocal: lambda x: operate(Op.DIVIDE, 1, x),
        np.exp2: lambda x: operate(Op.POWER, 2, x),
        np.positive: lambda x: x.copy(),
        np.negative: lambda x: operate(Op.MULTIPLY, x, -1),
        np.fabs: RULES[np.absolute],
        np.greater: lambda x, y: operate(Op.LESS, y, x),
        np.greater_equal: lambda x, y: operate(Op.LESS_EQUAL, y, x),
        np.not_equal: lambda x, y: _not(operate(Op.EQUAL, x, y)),
        np.logical_not: lambda x: _not(converted(x, BOOL)),
        np.logical_and: functools.partial(_logical, Op.MULTIPLY),
        np.logical_or: functools.partial(_logical, Op.MAXIMUM),
        np.logical_xor: lambda x, y: _not(_logical(Op.EQUAL, x, y)),
    }
)
_FORMULAS: dict[np.ufunc, Callable[..., Traced]] = {
    np.ceil: lambda x: -np.floor(-x),
    np.trunc: lambda x: np.copysign(np.floor(abs(x)), x),
    np.sign: lambda x: where(x > 0, 1.0, where(x < 0, -1.0, abs(x))),
    np.heaviside: lambda x, at_zero: where(x == 0, at_zero, np.maximum(np.sign(x), 0)),
    np.isnan: lambda x: x != x,
    np.isinf: lambda x: abs(x) == math.inf,
    np.isfinite: lambda x: abs(x) < math.inf,
    np.fmax: lambda x, y: where((x > y) | (y != y), x, y),
    np.fmin: lambda x, y: where((x < y) | (y != y), x, y),
    np.floor_divide: lambda x, y: _divmod(x, y)[0],
    np.remainder: lambda x, y: _divmod(x, y)[1],
    np.hypot: _hypot,
    np.logaddexp: _logaddexp,
    special.erfc: lambda x: 2 * special.ndtr(x * -math.sqrt(2)),
    special.expit: lambda x: 1 / (1 + np.exp(-x)),
}
RULES.update({ufunc: _on_floats(formula) for ufunc, formula in _FORMULAS.items()})
# What these are on truth values
_ON_BOOLS = {
    np.add: np.logical_or,
    np.invert: np.logical_not,
    np.bitwise_and: np.logical_and,
    np.bitwise_or: np.logical_or,
    np.bitwise_xor: np.logical_xor,
}
RULES.update({ufunc: _unsupported for ufunc in _ON_BOOLS if ufunc not in RULES})
_ON_INTEGERS: dict[np.ufunc, Any] = {np.power: _integer_power, np.reciprocal: _unsupported}


@functools.cache
def _resolve(ufunc: np.ufunc, *dtypes: Any) -> tuple[Any, np.dtype]:
    """The rule for a call with operands of these types, and the type of its result."""
    dtype = ufunc.resolve_dtypes((*dtypes, None))[-1]
    if dtype == INTEGER and ufunc in _ON_INTEGERS:
        return _ON_INTEGERS[ufunc], dtype
    return RULES[_ON_BOOLS.get(ufunc, ufunc) if dtype == BOOL else ufunc], dtype


@rule_for(np.ufunc.__call__)
def _call(ufunc: np.ufunc, *inputs: Any, out: Any = None, where: Any = True) -> Traced:
    if type(inputs[0]) is not Traced and type(inputs[-1]) is not Traced:
        result = ufunc(*inputs)  # Only `out` or `where` is traced.
    else:
        rule, dtype = _resolve(ufunc, *map(dtype_of, inputs))
        result = rule(*inputs)
        if dtype is not result.dtype or dtype is not FLOAT:
            result = labelled(result, check_dtype(result.trace, dtype))
    if out is None and where is True:
        return result
    (target,) = out
    if where is not True and target.dtype != result.dtype:
        raise TypeError  # NumPy then converts the entries that it skips, too.
    trace = first_traced((target, result, where)).trace
    if type(target) is not Traced and target.base is not None:
        np.asarray(result)  # This refuses: the view's base would keep its old values.
    # ``array += x`` binds its name to what is returned, so a traced array can replace a plain one.
    traced = as_traced(trace, target)
    traced[...] = result if where is True else np.where(where, result, traced)
    if traced is not target:
        trace.replace(target, traced)
    return traced


def _prepare(ufunc: np.ufunc, x: Traced, dtype: Any) -> tuple[Op, Traced]:
    """The operation that `ufunc` repeats, and `x` in the type of the result."""
    if x.dtype == BOOL and dtype is None:
        dtype = INTEGER if ufunc in (np.add, np.multiply) else BOOL
    if ufunc in (np.logical_or, np.logical_and):
        dtype = BOOL
    x = astype(x, x.dtype if dtype is None else dtype, copy=False)
    repeated = _ON_BOOLS.get(ufunc, ufunc) if x.dtype == BOOL else ufunc
    if repeated not in _ACCUMULATIONS:
        raise TypeError
    return _ACCUMULATIONS[repeated], x


@rule_for(np.ufunc.reduce)
def reduce(
    ufunc: np.ufunc,
    x: Traced,
    axis: Any = 0,
    dtype: Any = None,
    *,
    keepdims: bool = False,
    initial: float | None = None,
) -> Traced:
    (op, x), axes = _prepare(ufunc, x, dtype), other_axes(x, axis)
    graph, n_kept = x.trace.graph, x.ndim - len(axes)
    terms = np.moveaxis(x.nodes, axes, range(n_kept, x.ndim))
    terms = terms.reshape(*terms.shape[:n_kept], math.prod(terms.shape[n_kept:]))
    if initial is not None or not terms.shape[-1]:
        start = graph.constant(x.dtype.type(ufunc.identity if initial is None else initial))
        terms = np.insert(terms, 0, start, axis=-1)
    nodes = graph.accumulate(op, terms)[..., -1]
    if keepdims:
        return labelled(x.with_nodes(np.expand_dims(nodes, axes)), x.dtype)
    return labelled(x.with_nodes(nodes, x.axis + sum(k > x.axis for k in axes)), x.dtype)


@rule_for(np.ufunc.accumulate)
def accumulate(ufunc: np.ufunc, x: Traced, axis: int | None = 0, dtype: Any = None) -> Traced:
    (op, x), (along,) = _prepare(ufunc, x, dtype), other_axes(x, axis)
    nodes = x.trace.graph.accumulate(op, x.nodes.swapaxes(along, -1))
    return labelled(x.with_nodes(nodes.swapaxes(along, -1)), x.dtype)
