"""Lets a traced function make arrays, as in ``np.zeros(len(x))`` and ``np.array([a, b])``.

Such a call has no traced array among its arguments, so NumPy's protocols never see it. If that
stops a trace, a copy of the function is traced, in whose namespace these names lead to tracing
versions. Neither NumPy nor the user's function is changed.
"""

import contextlib
import functools
from collections.abc import Callable
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from mcstat._compiler.array import Traced
from mcstat._compiler.array_functions import FILLS, filled, has_samples
from mcstat._compiler.effects import Watch, is_record, is_users, names_in
from mcstat._compiler.elementwise import dtype_of
from mcstat._compiler.refusal import is_library
from mcstat._compiler.trace import Trace


def _new_array(name: str, trace: Trace, shape: Any, *rest: Any, **options: Any) -> Any:
    if not has_samples(trace, shape):
        return getattr(np, name)(shape, *rest, **options)
    if name == "full":
        return _full(trace, shape, *rest, **options)
    return filled(trace, shape, FILLS[name], getattr(np, name)((), *rest, **options).dtype)


def _full(trace: Trace, shape: Any, fill_value: Any, dtype: Any = None, order: str = "C") -> Any:
    return filled(trace, shape, fill_value, dtype_of(fill_value) if dtype is None else dtype)


def _on_list(name: str, trace: Trace, given: Any, *rest: Any, **options: Any) -> Any:
    """NumPy's function `name`, which starts by making one array of a list."""
    stacked = _stacked(given)
    if stacked is given or name not in ("array", "asarray"):
        return getattr(np, name)(stacked, *rest, **options)
    return stacked.astype(*rest, **options) if rest or options else stacked


def _stacked(given: Any) -> Any:
    """One traced array for nested lists that hold any, and otherwise `given` itself."""
    if type(given) not in (list, tuple):
        return given
    parts = list(map(_stacked, given))
    return np.stack(parts) if any(type(part) is Traced for part in parts) else given


class _Columns:
    """``np.c_``"""

    def __getitem__(self, parts: Any) -> Any:
        is_traced = type(parts) is tuple and any(type(part) is Traced for part in parts)
        is_flat = is_traced and max(map(np.ndim, parts)) <= 2
        return np.column_stack(parts) if is_flat else np.c_[parts]


_ON_LISTS = ("array", "asarray", "transpose", "sum", "mean", "prod", "max", "min", "any", "all")
_VERSIONS = dict.fromkeys((*FILLS, "full"), _new_array) | dict.fromkeys(_ON_LISTS, _on_list)
_REPLACED = {id(getattr(np, name)) for name in (*_VERSIONS, "c_")}


def has_use_for_copy(watch: Watch) -> bool:
    """Whether the watched function can reach one of the NumPy functions that are replaced."""
    return not _REPLACED.isdisjoint(watch.reached)


def copy_for(trace: Trace, function: Callable[..., Any], watch: Watch) -> Callable[..., Any]:
    """A copy of `function`, in which the new arrays of samples belong to `trace`."""
    if isinstance(call := type(function).__call__, FunctionType):
        function = MethodType(call, function)
    return _Copier(trace, watch).copy(function)


class _Copier:
    """Copies only what leads to a replaced function, so that all else keeps its identity."""

    def __init__(self, trace: Trace, watch: Watch) -> None:
        versions: dict[str, Any] = {"c_": _Columns()}
        versions |= {name: functools.partial(each, name, trace) for name, each in _VERSIONS.items()}
        numpy = ModuleType("numpy")
        vars(numpy).update(versions, __getattr__=functools.partial(getattr, np))
        self._copies = {id(getattr(np, name)): each for name, each in versions.items()}
        self._copies[id(np)], self._attributes = numpy, watch.attributes

    def copy(self, value: Any) -> Any:
        kind = type(value)
        if id(value) in self._copies:
            return self._copies[id(value)]
        if kind is MethodType:
            return MethodType(self.copy(value.__func__), self.copy(value.__self__))
        if kind is functools.partial:
            return functools.partial(self.copy(value.func), *value.args, **value.keywords)
        if kind is FunctionType:
            is_copied = is_users(value) and has_use_for_copy(Watch(value))
            return self._copy_function(value) if is_copied else value
        module = value.__name__ if kind is ModuleType else kind.__module__
        is_copied = not is_library(module) and is_record(value) and not issubclass(kind, type)
        return self._copy_namespace(value) if is_copied else value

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

    def _copy_namespace(self, owner: Any) -> Any:
        """A module or an object of the user's, with copies of the functions that it holds."""
        self._copies[id(owner)] = owner  # until it is known whether it has any
        methods = {
            name: each for base in type(owner).__mro__[::-1] for name, each in vars(base).items()
        }
        members = methods | vars(owner)
        functions = {name for name in self._attributes if type(members.get(name)) is FunctionType}
        copies = {name: self.copy(members[name]) for name in functions}
        if all(copies[name] is members[name] for name in functions):
            return owner
        copy = (
            ModuleType(owner.__name__) if type(owner) is ModuleType else object.__new__(type(owner))
        )
        vars(copy).update(vars(owner))
        for name, function in copies.items():
            vars(copy)[name] = function if name in vars(owner) else MethodType(function, copy)
        self._copies[id(owner)] = copy
        return copy
