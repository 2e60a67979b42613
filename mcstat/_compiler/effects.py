"""Finds out whether a function does anything besides computing its result.

A compiled function is not called on the samples, so one that counts them, keeps them, prints or
draws random numbers must stay in NumPy. Our own heuristic: collect the objects that its code can
reach by name, and see whether a call changes any of them.
"""

import builtins
import contextlib
import dis
import functools
import gc
import io
import itertools
import pickle
import random
import sys
from collections import deque
from collections.abc import Callable, Mapping, Sequence, Set, Sized
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from mcstat._compiler.refusal import NUMERICAL_LIBRARIES, Place, Refusal, is_library
from mcstat._snapshot import PLAIN, attributes

_MAX_WATCHED_ENTRIES = 2**15  # in all the objects, which are taken nearest first
_MAX_ENTRIES = 2**12  # of one container or array that are compared; of a longer one, its length
_MAX_FOLLOWED_ENTRIES = 64  # of one container that are watched in their turn
_ENTRIES_PER_OBJECT = 16  # what an object counts for, beside its entries

_RANDOM = Refusal("it draws its own random numbers", "Take all randomness from the arguments.")
_RAISES = Refusal("it makes NumPy raise floating-point errors")
_RANDOM_MODULES = ("numpy.random", "random", "secrets")
_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
# What these do leaves no mark on an object, so it is enough that the function names one.
_OUTSIDE_MODULES = ("logging", "os", "posix", "nt", "threading", "_thread", "time")
_OUTSIDE_BUILTINS = (print, open, input, next, breakpoint)


class Names(NamedTuple):
    """The names that some code mentions."""

    globals: frozenset[str]
    imported: frozenset[str]
    # Each attribute, after the global or enclosing variable that it is taken of, or else after "".
    attributes: frozenset[tuple[str, str]]


@functools.lru_cache(maxsize=1024)
def names_in(code: CodeType) -> Names:
    """The names in `code`, and in the functions that are defined inside it."""
    steps = [each for each in dis.get_instructions(code) if each.opname != "EXTENDED_ARG"]
    own = Names(
        frozenset(each.argval for each in steps if each.opname.endswith("_GLOBAL")),
        frozenset(each.argval for each in steps if each.opname == "IMPORT_NAME"),
        frozenset(
            (before.argval if before.opname in ("LOAD_GLOBAL", "LOAD_DEREF") else "", each.argval)
            for before, each in itertools.pairwise(steps)
            if each.opname.endswith(("_ATTR", "_METHOD", "_FROM"))
        ),
    )
    inner = [names_in(each) for each in code.co_consts if isinstance(each, CodeType)]
    return Names(*(frozenset().union(*parts) for parts in zip(own, *inner, strict=True)))


def is_users(function: FunctionType) -> bool:
    return not is_library(function.__globals__.get("__name__"))


class Watch:
    """What `function` can reach, as it stands now.

    `reached` holds those objects by their ids, and `attributes` the names by which its code asks
    for parts of them.
    """

    def __init__(self, function: Any) -> None:
        self.attributes = {"__call__", "__getitem__", "__getattr__"}
        self._refusal: Refusal | None = None
        self._place: Place | None = None
        self._watched: list[tuple[str, Any, list[Any]]] = []
        self._namespaces: list[tuple[str, Mapping[str, Any]]] = []  # of objects and modules
        self._waiting: deque[tuple[str, Any]] = deque([("its own state", function)])
        self._n_entries = 0
        self.reached: dict[int, Any] = {}
        while self._waiting and self._n_entries < _MAX_WATCHED_ENTRIES and not self._refusal:
            label, value = self._waiting.popleft()
            if type(value) not in PLAIN and id(value) not in self.reached:
                self.reached[id(value)] = value
                self._n_entries += _ENTRIES_PER_OBJECT
                try:
                    self._visit(label, value)
                except Exception:  # Any object may be met, and looking must not break the run.
                    self._refusal = Refusal(f"it uses {label}, which cannot be examined")

    def refusal(self) -> Refusal | None:
        """The reason not to compile the function, given what has changed since the watch began."""
        found = self._refusal
        for label, value, before in self._watched:
            if found is None and not _are_same(before, _contents(value)):
                found = Refusal(
                    f"it changes {label} when it is called, as when it counts or keeps its samples",
                    "Make it compute its result and nothing else.",
                )
        return found and Refusal(found.reason, found.remedy, self._place)

    def call(self, function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
        """Call `function`. If it may draw through SciPy or pandas, watch their generator too."""
        packages = {_module_of(value).partition(".")[0] for value in self.reached.values()}
        if packages.isdisjoint(NUMERICAL_LIBRARIES - {"numpy"}):
            return function(*arguments)  # Reading the generator's state is slow.
        before = _global_random_state()
        result = function(*arguments)
        if _global_random_state() != before:
            self._refusal = _RANDOM
        return result

    def _visit(self, label: str, value: Any) -> None:
        """Watch `value`, and queue what can be reached through it."""
        kind = type(value)
        if kind is FunctionType and is_users(value):
            self._visit_function(value)
        elif kind is FunctionType:  # A library's decorator holds the user's function in a cell.
            self._waiting += [(label, cell) for cell in value.__closure__ or ()]
        elif kind is MethodType:
            self._waiting += [(label, value.__func__), ("self", value.__self__)]
        elif kind is BuiltinFunctionType and type(value.__self__) is ModuleType:
            pass
        elif kind is ModuleType:
            if not is_library(value.__name__):
                self._add_namespace(label, value)
        elif issubclass(kind, type):
            for base in value.__mro__:
                if not is_library(base.__module__):
                    self._add_namespace(label, base)
        elif issubclass(kind, _GENERATORS):
            self._refusal = _RANDOM
        elif kind is np.errstate and "raise" in gc.get_referents(value):
            self._refusal = _RAISES
        elif issubclass(kind, np.ndarray) or hasattr(kind, "to_numpy"):
            self._watch(label, value)
        elif hasattr(kind, "cache_info"):  # Filling a cache changes no result.
            self._waiting.append((label, value.__wrapped__))
        elif kind.__module__.partition(".")[0] not in NUMERICAL_LIBRARIES:
            self._visit_object(label, value)

    def _visit_object(self, label: str, value: Any) -> None:
        kind = type(value)
        if not is_library(kind.__module__):
            self._waiting.append((label, kind))
            if is_record(value):
                self._add_namespace(label, value)
                return
        parts = self._watch(label, value)[:_MAX_FOLLOWED_ENTRIES]
        self._waiting += [(label, part) for part in parts]

    def _visit_function(self, function: FunctionType) -> None:
        code, scope = function.__code__, function.__globals__
        self._place = self._place or Place(code.co_filename, code.co_firstlineno)
        names, variables = names_in(code), {}
        # A name that is no identifier was put there by a tool, as pytest does for assertions.
        for name in sorted(filter(str.isidentifier, names.globals)):
            self._watch(name, _Variable(scope, name))
            variables[name] = scope.get(name, vars(builtins).get(name))
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            variables |= dict.fromkeys([name], *self._watch(name, cell))
        imported = {name: sys.modules.get(name) for name in names.imported}
        for name, value in (variables | imported).items():
            self._add_named(name, value)
        new = set()
        for name, attribute in sorted(names.attributes):
            # The log of ``np.log`` is not to be taken for that of ``self.log``.
            if type(module := variables.get(name)) is ModuleType and is_library(module.__name__):
                self._add_named(f"{name}.{attribute}", vars(module).get(attribute))
            elif attribute not in self.attributes:
                new.add(attribute)
        for owner, namespace in self._namespaces:
            self._look_up(owner, namespace, new)
        self.attributes |= new
        own = (function.__defaults__, function.__kwdefaults__, vars(function))
        self._waiting += [
            (f"a default or attribute of {code.co_name}", each) for each in own if each
        ]
        if {"errstate", "seterr"}.intersection(code.co_names) and "raise" in code.co_consts:
            self._refusal = _RAISES

    def _add_namespace(self, label: str, owner: Any) -> None:
        self._watch(label, owner)
        self._namespaces.append((label, vars(owner)))
        self._look_up(label, vars(owner), self.attributes)

    def _look_up(self, owner: str, namespace: Mapping[str, Any], names: Set[str]) -> None:
        for name in sorted(namespace.keys() & names):
            self._add_named(f"{owner}.{name}", namespace[name])

    def _add_named(self, label: str, value: Any) -> None:
        """Queue a value that the code names, and refuse it if any use would be a side effect."""
        if type(value) in PLAIN:
            return
        self._waiting.append((label, value))
        module = _module_of(value)
        is_builtin = any(value is each for each in _OUTSIDE_BUILTINS)
        if module.startswith("numpy.random") or module in _RANDOM_MODULES:
            self._refusal = _RANDOM
        elif module in _OUTSIDE_MODULES or is_builtin or issubclass(type(value), io.IOBase):
            self._refusal = Refusal(
                f"it uses {label}, which would not run for each block of samples",
                "Move that out of the function.",
            )

    def _watch(self, label: str, value: Any) -> list[Any]:
        contents = _contents(value)
        self._watched.append((label, value, contents))
        self._n_entries += len(contents)
        return contents


class _Variable(NamedTuple):
    """One global variable."""

    scope: dict[str, Any]
    name: str


def _global_random_state() -> bytes:
    return pickle.dumps(np.random.get_state(legacy=False))  # noqa: NPY002


def _module_of(value: Any) -> str:
    """The name of a module, or of the one that a function or an object's class comes from."""
    if type(value) is ModuleType:
        return value.__name__
    if type(value) in (FunctionType, BuiltinFunctionType) and value.__module__:
        return value.__module__
    is_method = type(value) in (MethodType, BuiltinFunctionType)
    return str(type(value.__self__ if is_method else value).__module__)


def is_record(value: Any) -> bool:
    """Whether all of the state of `value` is in its attributes."""
    kind = type(value)
    return kind.__dictoffset__ != 0 and not issubclass(kind, Sized | functools.partial)


def _contents(value: Any) -> list[Any]:
    """What `value` holds directly. A change to it changes one of these, or their number."""
    kind = type(value)
    if kind is _Variable:
        return [value.scope.get(value.name)]
    if issubclass(kind, np.ndarray):
        array = np.asarray(value)
        return [(array.ravel("K") if array.flags.forc else array.flat)[:_MAX_ENTRIES].tobytes()]
    if hasattr(kind, "to_numpy"):  # pandas
        entries = value.to_numpy().tolist() if np.prod(value.shape) <= _MAX_ENTRIES else None
        return [repr((value.shape, entries)).encode()]
    if issubclass(kind, type | ModuleType):
        return list(vars(value).values())
    if issubclass(kind, list | tuple | dict | Set | deque) and len(value) > _MAX_ENTRIES:
        return [str(len(value)).encode()]
    with contextlib.suppress(TypeError), memoryview(value) as buffer:
        return [buffer.nbytes.to_bytes(8) + buffer.cast("B")[: 8 * _MAX_ENTRIES].tobytes()]
    return list(attributes(value).values()) if is_record(value) else gc.get_referents(value)


def _are_same(before: list[Any], after: list[Any]) -> bool:
    return len(before) == len(after) and all(
        old is new or (type(old) is bytes is type(new) and old == new)
        for old, new in zip(before, after, strict=True)
    )
