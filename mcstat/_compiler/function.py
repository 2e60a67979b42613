"""A user's function, which can be called on samples or traced."""

import dis
import functools
import inspect
from collections.abc import Callable
from contextvars import ContextVar
from types import CodeType, FunctionType
from typing import Any, TypeAlias

from mcstat._compiler.effects import Watch
from mcstat._compiler.refusal import Refusal, Untraceable

# While a stage is traced, what calls a user's function in its place: ``(user, arguments)``.
TRACING_CALL: ContextVar[Callable[..., Any] | None] = ContextVar("tracing_call", default=None)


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
        if tracing_call := TRACING_CALL.get():
            return tracing_call(self, arguments)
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


def require_no_effects(watches: Watches) -> None:
    """Refuse a function with a side effect, now and from now on."""
    for user, watch in watches.items():
        user.refusal = user.refusal or watch.refusal()
        if user.refusal:
            raise Untraceable(user.refusal, user)
