"""A user's function, which can be called on samples or traced."""

import dis
import functools
import inspect
import traceback
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import replace
from types import CodeType, FunctionType
from typing import Any, NoReturn, TypeAlias

from mcstat._compiler.effects import Watch
from mcstat._compiler.namespace import copy_for
from mcstat._compiler.refusal import Place, Refusal, Untraceable
from mcstat._compiler.trace import Trace

_TRACER: "ContextVar[Tracer | None]" = ContextVar("tracer", default=None)


class UserFunction:
    """Wraps `function`, which messages call `name`.

    Its first call is watched for side effects. If it has any, that is its lasting `refusal`: it is
    never traced, and gets only the calls that it would get with no compiler.
    """

    def __init__(self, name: str, function: Callable[..., Any]) -> None:
        self.name, self.function = name, function
        self.refusal: Refusal | None = None
        self._was_called = False

    def __call__(self, *arguments: Any) -> Any:
        if tracer := _TRACER.get():
            return tracer.call(self, arguments)
        if self._was_called:
            return self.function(*arguments)
        watch = Watch(self.function)
        result = watch.call(self.function, arguments)
        self.refusal, self._was_called = watch.refusal(), True
        return result

    @property
    def may_read_first_argument(self) -> bool:
        """False only if its code shows that it does not, as for a coefficient that ignores t."""
        function: Any = self.function
        position = 0
        while type(function) is not FunctionType:
            if inspect.ismethod(function):
                function, position = function.__func__, position + 1
            elif type(function) is functools.partial and not _has_placeholder(function):
                function, position = function.func, position + len(function.args)
            elif isinstance(call := inspect.getattr_static(function, "__call__"), FunctionType):
                function, position = call, position + 1
            else:
                return True
        return _may_read(function.__code__, position)


def _has_placeholder(partial: functools.partial) -> bool:
    """From Python 3.14, a partial may leave a gap among its arguments."""
    return any(each is getattr(functools, "Placeholder", partial) for each in partial.args)


@functools.lru_cache(maxsize=1024)
def _may_read(code: CodeType, position: int) -> bool:
    if position >= code.co_argcount or {"locals", "vars", "eval", "exec"} & set(code.co_names):
        return True
    name = code.co_varnames[position]
    # One instruction may load two variables.
    used = [each.argval for each in dis.get_instructions(code) if each.opcode in dis.haslocal]
    return name in code.co_cellvars or any(name in _as_tuple(names) for names in used)


def _as_tuple(names: Any) -> tuple[Any, ...]:
    return names if isinstance(names, tuple) else (names,)


Watches: TypeAlias = dict[UserFunction, Watch]


class Tracer:
    """Runs code on the arrays of `trace`, and blames a refusal on the user's function that ran."""

    def __init__(self, trace: Trace, copied: Watches) -> None:
        """The functions in `copied` are traced as the copies of namespace.py."""
        self.trace = trace
        self.count_was_read = False  # A user's function has seen the number of samples.
        self._copies = {
            user: copy_for(trace, user.function, watch) for user, watch in copied.items()
        }

    def run(self, function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
        """Call a function of ours, which may call users' functions."""
        return self._call(function, arguments, None)

    def call(self, user: UserFunction, arguments: Sequence[Any]) -> Any:
        before = self.trace.n_count_reads
        result = self._call(self._copies.get(user, user.function), arguments, user)
        self.count_was_read |= self.trace.n_count_reads > before
        return result

    def _call(self, function: Any, arguments: Sequence[Any], user: UserFunction | None) -> Any:
        # A user's function may run estimators of its own, which are no part of this trace.
        token = _TRACER.set(None if user else self)
        try:
            result = function(*arguments)
            self.trace.check()
        except Untraceable as error:
            _blame(error, user)
        except Exception as error:
            # It has worked on real arrays.
            reason = f"it raises {type(error).__name__} on a traced array: {error}"
            failure = Untraceable(Refusal(reason.rstrip("."))).with_traceback(error.__traceback__)
            _blame(self.trace.refused or failure, user)
        finally:
            _TRACER.reset(token)
        return result


def _blame(error: Untraceable, user: UserFunction | None) -> NoReturn:
    """Raise `error` with its line, and with `user` as the culprit unless it has one."""
    if error.culprit is None:
        place = Place.innermost(traceback.walk_tb(error.__traceback__))
        error.refusal, error.culprit = replace(error.refusal, place=place), user
    raise error
