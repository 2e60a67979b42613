"""The array that a function gets while it is traced."""

import functools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, NoReturn, TypeVar

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from mcstat._compiler.trace import UFUNC_OF, Trace
from mcstat._kernels.core.opcodes import Op
from mcstat._typing import IntArray, Symbolic

Rule = TypeVar("Rule", bound=Callable[..., Any])

FLOAT, INTEGER, BOOL = np.dtype(np.float64), np.dtype(np.int64), np.dtype(np.bool_)
_QUICK_OPS = {UFUNC_OF[op]: op for op in (Op.ADD, Op.MULTIPLY, Op.MAXIMUM, Op.MINIMUM)}
_NUMBERS_AND_LISTS = (int, float, np.generic, list, tuple)

# For each function that can be followed, what does its work on traced arrays. A rule raises
# TypeError for arguments that it cannot follow.
RULES: dict[Any, Callable[..., Any]] = {}
# The methods of an array that are NumPy's function of the same name.
_FUNCTION_METHODS = {
    *("all", "any", "cumprod", "cumsum", "dot", "max", "mean", "min", "prod", "ravel", "repeat"),
    *("round", "squeeze", "std", "sum", "swapaxes", "take", "var"),
}


def rule_for(*keys: Any) -> Callable[[Rule], Rule]:
    """A decorator that enters a function in `RULES`."""

    def register(rule: Rule) -> Rule:
        RULES.update(dict.fromkeys(keys, rule))
        return rule

    return register


class Selection(NamedTuple):
    """The condition by which ``x[condition]`` chose some samples, or some entries if `is_flat`."""

    nodes: IntArray
    is_flat: bool


def _quickly(op: Op, x: Any, y: Any) -> "Traced | None":
    """`op` on floats of one shape or Python numbers, which are most of a trace. Otherwise None."""
    lead, other = (x, y) if type(x) is Traced else (y, x)
    trace, nodes = lead.trace, lead.nodes
    if lead.dtype is not FLOAT or lead.selection or trace.replaced:
        return None
    if type(other) is not Traced:
        if not isinstance(other, (float, int)):
            return None
        others = trace.graph.constant(other)
    elif other.trace is trace and other.axis == lead.axis and not other.selection:
        if (others := other.nodes).shape != nodes.shape:
            return None
    else:
        return None
    operands = (nodes, others) if lead is x else (others, nodes)
    return Traced(trace, trace.graph.apply(op, operands, nodes.shape), lead.axis)


def _operator(op: Op, *, is_reflected: bool = False) -> Callable[["Traced", Any], Any]:
    """An operator that goes through NumPy's dispatch only if it must."""

    def method(self: "Traced", other: Any) -> Any:
        x, y = (other, self) if is_reflected else (self, other)
        result = _quickly(op, x, y)
        return UFUNC_OF[op](x, y) if result is None else result

    return method


class Traced(NDArrayOperatorsMixin, Symbolic):
    """Stands for an array with an axis of samples, and records what is done to it.

    `nodes` has the array's shape, but with one sample: each entry is a node of the trace's graph.
    Views and assignments act on `nodes`, so aliases behave as NumPy's do. `axis` is the axis of
    samples, counted from the end, which broadcasting leaves unchanged. A node holds a float: for
    the `dtype` bool that is 0 or 1, and for int64 a whole number.

    The result of ``x[condition]`` has a `selection`. It is computed for all samples, and can only
    be assigned under the same condition.

    It holds no values, and is no subclass of ndarray, so none can leave the trace unnoticed.
    """

    __slots__ = ("__weakref__", "axis", "dtype", "nodes", "selection", "trace")

    def __init__(
        self,
        trace: Trace,
        nodes: IntArray,
        axis: int,
        dtype: np.dtype = FLOAT,
        selection: Selection | None = None,
    ) -> None:
        self.trace, self.nodes, self.axis = trace, nodes, axis
        self.dtype, self.selection = dtype, selection

    def with_nodes(
        self, nodes: IntArray, axis: int | None = None, dtype: np.dtype | None = None
    ) -> "Traced":
        """An array of the same samples. By default it keeps the `axis` and the `dtype`."""
        dtype = self.dtype if dtype is None else dtype
        return Traced(self.trace, nodes, axis or self.axis, dtype, self.selection)

    def shape_with(self, n_samples: int) -> tuple[int, ...]:
        shape = list(self.nodes.shape)
        shape[self.axis] = n_samples
        return tuple(shape)

    def require_axes(self) -> None:
        """Refuse entries that a condition chose, since NumPy has put them all on one axis."""
        if self.selection and self.selection.is_flat:
            self.refuse_selection()

    def refuse_selection(self) -> NoReturn:
        self.trace.refuse(
            "it selects by a condition, and does more with the result than assign it back under "
            "that condition",
            "Use np.where(condition, a, b).",
        )

    def refuse_samples(self, action: str) -> NoReturn:
        self.trace.refuse(
            f"it {action} samples",
            "No sample may depend on another. Work along other axes, and choose with np.where.",
        )

    # What follows is the interface of an array.

    __add__, __radd__ = _operator(Op.ADD), _operator(Op.ADD, is_reflected=True)
    __sub__, __rsub__ = _operator(Op.SUBTRACT), _operator(Op.SUBTRACT, is_reflected=True)
    __mul__, __rmul__ = _operator(Op.MULTIPLY), _operator(Op.MULTIPLY, is_reflected=True)
    __truediv__ = _operator(Op.DIVIDE)

    def __pow__(self, exponent: Any) -> Any:
        is_plain = type(exponent) is float and self.dtype is FLOAT and not self.trace.replaced
        return (RULES[np.power] if is_plain else np.power)(self, exponent)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return np.ndarray  # A function that asks `isinstance` must take its branch for arrays.

    @property
    def shape(self) -> tuple[int, ...]:
        if self.selection:
            self.refuse_selection()
        self.trace.n_count_reads += 1
        return self.shape_with(self.trace.n_samples)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        self.require_axes()
        return self.nodes.ndim

    @property
    def T(self) -> "Traced":
        return self.with_nodes(self.nodes.T, -1 - self.ndim - self.axis)

    def copy(self, order: str = "C") -> "Traced":
        return self.with_nodes(self.nodes.copy())

    def __copy__(self) -> "Traced":
        return self.copy()

    def __deepcopy__(self, memo: object) -> "Traced":
        return self.copy()

    def flatten(self) -> Any:
        return np.ravel(self.copy()).copy()

    def clip(self, min: Any = None, max: Any = None, out: Any = None) -> Any:
        return np.clip(self, min, max, out)

    def reshape(self, *shape: Any) -> Any:
        return RULES[np.reshape](self, shape[0] if len(shape) == 1 else shape)

    def transpose(self, *axes: Any) -> Any:
        return np.transpose(self, (axes[0] if len(axes) == 1 else axes) or None)

    def astype(self, dtype: Any, *, copy: bool = True) -> Any:
        return RULES[np.astype](self, dtype, copy=copy)

    def fill(self, value: float) -> None:
        self[...] = value

    def __len__(self) -> int:
        return self.shape[0] if self.axis == -self.ndim else len(self.nodes)

    def __iter__(self) -> Iterator["Traced"]:
        if self.axis == -self.ndim:
            self.refuse_samples("loops over")
        return (self.with_nodes(nodes) for nodes in self.nodes)

    def __getitem__(self, index: Any) -> Any:
        return RULES[operator.getitem](self, index)

    def __setitem__(self, index: Any, value: Any) -> None:
        RULES[operator.setitem](self, index, value)

    def __getattr__(self, name: str) -> Any:
        if name in _FUNCTION_METHODS:
            return functools.partial(getattr(np, name), self)
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        self._refuse_call(f"the array's {name}")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        is_plain = ufunc in _QUICK_OPS and method == "__call__" and not options
        if is_plain and (result := _quickly(_QUICK_OPS[ufunc], *inputs)) is not None:
            return result
        rule = RULES.get(getattr(np.ufunc, method))
        if ufunc not in RULES or rule is None:
            self._refuse_call(ufunc.__name__ + ("" if method == "__call__" else f".{method}"))
        return self._follow(ufunc, rule, (ufunc, *inputs), options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function not in RULES:
            self._refuse_call(function.__name__)
        return self._follow(function, RULES[function], arguments, options)

    def _follow(self, function: Any, rule: Any, arguments: Sequence[Any], options: Any) -> Any:
        if self.trace.replaced:
            self.trace.check()
        try:
            return rule(*arguments, **options)
        except TypeError:  # The call has worked on real arrays, so it is the rule that falls short.
            self._refuse_call(f"{function.__name__} with these arguments")

    def _refuse_call(self, name: str) -> NoReturn:
        self.trace.refuse(
            f"it uses {name}, which cannot be compiled",
            "Write it with the functions that the manual lists under 'Compiled functions'.",
        )

    def __array__(self, dtype: Any = None, copy: Any = None) -> NoReturn:
        self.trace.refuse(
            "it puts its samples into a plain array, as np.asarray, np.array, scipy.stats and "
            "indexing a plain array do",
            "Leave out np.asarray, join with np.stack, look up with np.interp, and take ndtr and "
            "ndtri from scipy.special.",
        )

    def __bool__(self) -> NoReturn:
        self.trace.refuse("it branches on its data", "Use np.where(condition, a, b).")

    def __float__(self) -> NoReturn:
        self.trace.refuse(
            "it turns its data into a Python number", "Use NumPy's functions, not those of math."
        )

    def __str__(self) -> NoReturn:
        self.trace.refuse("it turns its data into text")


def as_traced(trace: Trace, value: Any) -> Traced:
    """`value` as a traced array. A plain one must be the same for all of its samples."""
    if type(value) is Traced:
        if value.trace is not trace:
            trace.refuse("it uses an array from an earlier call", "Do not keep the arguments.")
        return value
    array = as_constant(trace, value)
    if array.shape.count(trace.n_samples) != 1:
        trace.refuse("it has an array with no axis of samples where one is needed, or with two")
    first, axis = one_sample(trace, array)
    dtype = check_dtype(trace, array.dtype)
    trace.check_size(first.size)
    return Traced(trace, trace.graph.constants(first), axis - array.ndim, dtype)


def one_sample(trace: Trace, array: np.ndarray) -> tuple[np.ndarray, int]:
    """The first sample of a plain array, which must equal all the others, and their axis."""
    axis = array.shape.index(trace.n_samples)
    first = array[(slice(None),) * axis + (slice(1),)]
    if array.strides[axis] and not np.array_equiv(array, first):
        trace.refuse(
            "it makes an array that differs between samples, and does not come from them",
            "Take all randomness from the arguments, and do not number the samples.",
        )
    return first, axis


def as_constant(trace: Trace, value: Any) -> np.ndarray:
    """`value` as a plain array of real numbers."""
    is_series = hasattr(type(value), "to_numpy") and value.ndim == 1
    if is_series or type(value) is np.ndarray or isinstance(value, _NUMBERS_AND_LISTS):
        array = np.asarray(value)
        if array.dtype.kind in "biuf" and array.itemsize <= FLOAT.itemsize:
            return array
    if type(value) is Traced:
        trace.refuse("it passes its data where only a constant can be compiled")
    trace.refuse(
        f"it combines its data with a {type(value).__name__} that is no plain array of reals",
        "Convert that with np.asarray(..., dtype=float).",
    )


def check_dtype(trace: Trace, dtype: Any) -> np.dtype:
    """Refuse a type of number whose rounding or overflow a float cannot follow."""
    if (checked := np.dtype(dtype)) not in (FLOAT, INTEGER, BOOL):
        trace.refuse(f"it computes in {checked}", "Use float64, int64 or bool.")
    return checked


def first_traced(values: Sequence[Any]) -> Traced:
    for value in values:
        if type(value) is Traced:
            return value
    raise TypeError("None of these arguments is traced.")
