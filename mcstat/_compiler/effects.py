"""Finds out whether a function does anything besides computing its result.

A compiled function is not called on the samples, so one that counts them, keeps them, prints or
draws random numbers must stay in NumPy. Our own heuristic: collect the objects that its code can
reach by name, and see whether a call changes any of them.
"""

import builtins
import functools
import gc
import itertools
import pickle
import random
from collections import deque
from collections.abc import Iterator, Mapping, Sized
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from mcstat._compiler.refusal import NUMERICAL_LIBRARIES, Place, Refusal, is_library
from mcstat._snapshot import PLAIN, attributes

_MAX_OBJECTS = 2000  # that are watched, nearest first
_MAX_ENTRIES = 2**12  # of one container or array that are compared; of a longer one, its length
_MAX_FOLLOWED_ENTRIES = 64  # of one container that are watched in their turn

_RANDOM = Refusal("it draws its own random numbers", "Take all randomness from the arguments.")
_RANDOM_MODULES = ("numpy.random", "random", "secrets")
_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
# What these do leaves no mark on an object, so it is enough that the function names one.
_OUTSIDE_MODULES = ("logging", "os", "posix", "nt", "threading", "_thread", "time")
_OUTSIDE_BUILTINS = (print, open, input, next, breakpoint)


@functools.lru_cache(maxsize=1024)
def names_in(code: CodeType) -> frozenset[str]:
    """The global names and attributes that `code` and the functions inside it mention."""
    inner = (names_in(each) for each in code.co_consts if isinstance(each, CodeType))
    return frozenset(code.co_names).union(*inner)


def is_users(function: FunctionType) -> bool:
    return not is_library(function.__globals__.get("__name__"))


class Watch:
    """What `function` can reach, as it stands now. `names` are those that its code mentions."""

    def __init__(self, function: Any) -> None:
        self.names = {"__call__", "__getitem__"}
        self._refusal: Refusal | None = None
        self._place: Place | None = None
        self._watched: list[tuple[str, Any, list[Any]]] = []
        self._namespaces: list[tuple[str, Mapping[str, Any]]] = []  # of objects and modules
        self._waiting: deque[tuple[str, Any]] = deque([("its own state", function)])
        seen: dict[int, Any] = {}
        while self._waiting and len(seen) < _MAX_OBJECTS:
            label, value = self._waiting.popleft()
            if type(value) not in PLAIN and id(value) not in seen:
                seen[id(value)] = value
                self._visit(label, value)

    def refusal(self) -> Refusal | None:
        """The reason not to compile the function, given what has changed since the watch began."""
        found = self._refusal
        for label, value, before in self._watched:
            if found is None and not _are_same(before, _contents(value)):
                found = _RANDOM if isinstance(value, _GENERATORS) else _changes(label)
        return found and Refusal(found.reason, found.remedy, self._place)

    def _visit(self, label: str, value: Any) -> None:
        """Watch `value`, and queue what can be reached through it."""
        kind = type(value)
        if kind is FunctionType:
            if is_users(value):
                self._visit_function(value)
        elif kind is MethodType:
            self._waiting += [(label, value.__func__), ("self", value.__self__)]
        elif kind is ModuleType:
            if value is np or not is_library(value.__name__):
                self._add_namespace(label, value)
            self._check_name(label, value)
        elif isinstance(value, type):
            for base in value.__mro__:
                if not is_library(base.__module__):
                    self._add_namespace(label, base)
        elif isinstance(value, (np.ndarray, itertools.count, *_GENERATORS)):
            self._watch(label, value)
        elif hasattr(kind, "cache_info"):  # Filling a cache changes no result.
            self._waiting.append((label, value.__wrapped__))
        elif kind.__module__.partition(".")[0] not in NUMERICAL_LIBRARIES:
            self._visit_object(label, value)

    def _visit_object(self, label: str, value: Any) -> None:
        kind = type(value)
        if not is_library(kind.__module__):
            self._waiting.append((label, kind))
            if hasattr(value, "__dict__") and not isinstance(value, Sized):
                self._add_namespace(label, value)
                return
        if kind is functools.partial:
            self._waiting.append((label, value.func))
        parts = self._watch(label, value)[:_MAX_FOLLOWED_ENTRIES]
        self._waiting += [(label, part) for part in parts]

    def _visit_function(self, function: FunctionType) -> None:
        code, scope = function.__code__, function.__globals__
        self._place = self._place or Place(code.co_filename, code.co_firstlineno)
        names = names_in(code)
        for owner, namespace in self._namespaces:
            self._look_up(owner, namespace, names - self.names)
        self.names |= names
        for name in sorted(names):
            value = scope.get(name, vars(builtins).get(name))
            self._check_name(name, value)
            if name in scope:
                self._watch(name, _Variable(scope, name))
                self._waiting.append((name, value))
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            for value in self._watch(name, cell):
                self._check_name(name, value)
                self._waiting.append((name, value))
        own = (function.__defaults__, function.__kwdefaults__, vars(function))
        self._waiting += [(f"a default or attribute of {code.co_name}", each) for each in own]
        if {"errstate", "seterr"} & names and "raise" in code.co_consts:
            self._refusal = self._refusal or Refusal("it makes NumPy raise floating-point errors")

    def _add_namespace(self, label: str, owner: Any) -> None:
        if owner is not np:
            self._watch(label, owner)
        self._namespaces.append((label, vars(owner)))
        self._look_up(label, vars(owner), self.names)

    def _look_up(self, owner: str, namespace: Mapping[str, Any], names: Any) -> None:
        for name in sorted(names):
            if name in namespace:
                value = namespace[name]
                self._check_name(f"{owner}.{name}", value)
                self._waiting.append((f"{owner}.{name}", value))

    def _check_name(self, label: str, value: Any) -> None:
        """Note a value that the code names, if any use of it would be a side effect."""
        if type(value) in PLAIN or self._refusal:
            return
        for module in _modules_of(value):
            if module.startswith("numpy.random") or module in _RANDOM_MODULES:
                self._refusal = _RANDOM
            elif module in _OUTSIDE_MODULES or any(value is each for each in _OUTSIDE_BUILTINS):
                self._refusal = Refusal(
                    f"it uses {label}, which would not run for each block of samples",
                    "Move that out of the function.",
                )

    def _watch(self, label: str, value: Any) -> list[Any]:
        self._watched.append((label, value, _contents(value)))
        return self._watched[-1][2]


class _Variable:
    """One global variable."""

    def __init__(self, scope: dict[str, Any], name: str) -> None:
        self.scope, self.name = scope, name


def _modules_of(value: Any) -> Iterator[str]:
    """The name of a module, or of those that a function, a class or an object comes from."""
    if isinstance(value, ModuleType):
        yield value.__name__
    else:
        yield type(value).__module__
        if callable(value):
            yield str(getattr(value, "__module__", ""))
            yield type(getattr(value, "__self__", None)).__module__


def _contents(value: Any) -> list[Any]:
    """What `value` holds directly. A change to it changes one of these, or their number."""
    if type(value) is _Variable:
        return [value.scope.get(value.name)]
    if isinstance(value, np.ndarray):
        return [value.flat[:_MAX_ENTRIES].tobytes()]
    if isinstance(value, _GENERATORS):
        return [pickle.dumps(value)]
    if isinstance(value, itertools.count):
        return [repr(value).encode()]
    if isinstance(value, type | ModuleType):
        return list(vars(value).values())
    if isinstance(value, list | tuple | dict | set | deque) and len(value) > _MAX_ENTRIES:
        return [str(len(value)).encode()]
    if hasattr(value, "__dict__") and not isinstance(value, Sized | functools.partial):
        return list(attributes(value).values())
    return gc.get_referents(value)


def _are_same(before: list[Any], after: list[Any]) -> bool:
    return len(before) == len(after) and all(
        old is new or (type(old) is bytes is type(new) and old == new)
        for old, new in zip(before, after, strict=True)
    )


def _changes(label: str) -> Refusal:
    return Refusal(
        f"it changes {label} when it is called, as when it counts or keeps its samples",
        "Make it compute its result and nothing else.",
    )
