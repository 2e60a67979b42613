"""Runs a Python stage on traced arrays."""

import traceback
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NoReturn

# Importing these enters their rules for traced arrays.
from mcstat._compiler import array_functions, indexing, products, ufuncs  # noqa: F401
from mcstat._compiler.function import TRACING_CALL, UserFunction, Watches
from mcstat._compiler.namespace import copy_for
from mcstat._compiler.refusal import Place, Refusal, Untraceable
from mcstat._compiler.trace import Trace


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
        token = TRACING_CALL.set(None if user else self.call)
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
            TRACING_CALL.reset(token)
        return result


def _blame(error: Untraceable, user: UserFunction | None) -> NoReturn:
    """Raise `error` with its line, and with `user` as the culprit unless it has one."""
    if error.culprit is None:
        place = Place.innermost(traceback.walk_tb(error.__traceback__))
        error.refusal, error.culprit = replace(error.refusal, place=place), user
    raise error
