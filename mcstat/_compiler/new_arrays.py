"""Lets a traced function fill an array that it made with ``np.zeros(len(x))`` or the like.

Such a call has no traced argument, so NumPy's protocols never see it. A copy of the function is
traced instead, in which the names of NumPy and of these functions lead to tracing versions. Neither
NumPy nor the user's function is changed.
"""

import contextlib
import functools
from collections.abc import Callable
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from mcstat._compiler.array_functions import FILLS, filled, has_samples
from mcstat._compiler.effects import Watch, is_users, names_in
from mcstat._compiler.elementwise import dtype_of
from mcstat._compiler.trace import Trace

MAKER_NAMES = frozenset({*FILLS, "full"})


def with_traced_arrays(function: Callable[..., Any], trace: Trace) -> Callable[..., Any]:
    """A copy of `function`, and of those that it calls, whose new arrays are traced."""
    if isinstance(call := type(function).__call__, FunctionType):
        function = MethodType(call, function)
    return _Copier(trace).copy(function)


def _make(trace: Trace, name: str, shape: Any, *rest: Any, **options: Any) -> Any:
    """NumPy's function `name`, but with a traced result if `shape` has an axis of samples."""
    if not has_samples(trace, shape):
        return getattr(np, name)(shape, *rest, **options)
    if name == "full":
        return _full(trace, shape, *rest, **options)
    return filled(trace, shape, FILLS[name], getattr(np, name)((), *rest, **options).dtype)


def _full(trace: Trace, shape: Any, fill_value: Any, dtype: Any = None, order: str = "C") -> Any:
    return filled(trace, shape, fill_value, dtype_of(fill_value) if dtype is None else dtype)


class _Copier:
    def __init__(self, trace: Trace) -> None:
        makers = {name: functools.partial(_make, trace, name) for name in MAKER_NAMES}
        numpy = ModuleType("numpy")
        vars(numpy).update(makers, __getattr__=functools.partial(getattr, np))
        self._copies: dict[int, Any] = {id(np): numpy} | {
            id(getattr(np, name)): makers[name] for name in makers
        }

    def copy(self, value: Any) -> Any:
        if id(value) in self._copies:
            return self._copies[id(value)]
        if type(value) is MethodType:
            return MethodType(self.copy(value.__func__), value.__self__)
        if type(value) is functools.partial:
            return functools.partial(self.copy(value.func), *value.args, **value.keywords)
        is_copied = type(value) is FunctionType and Watch(value).names & MAKER_NAMES
        return self._copy_function(value) if is_copied and is_users(value) else value

    def _copy_function(self, function: FunctionType) -> FunctionType:
        code, old_cells = function.__code__, function.__closure__ or ()
        scope, cells = dict(function.__globals__), tuple(CellType() for _ in old_cells)
        copy = FunctionType(code, scope, function.__name__, function.__defaults__, cells)
        copy.__kwdefaults__, copy.__dict__ = function.__kwdefaults__, function.__dict__
        self._copies[id(function)] = copy  # before its names are followed, since it may call itself
        for name in names_in(code).globals & scope.keys():
            scope[name] = self.copy(scope[name])
        for cell, old in zip(cells, old_cells, strict=True):
            with contextlib.suppress(ValueError):  # The variable has no value yet.
                cell.cell_contents = self.copy(old.cell_contents)
        return copy
