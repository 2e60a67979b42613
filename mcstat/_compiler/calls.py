"""Appends a stage that calls users' functions: compiled if it can be, and otherwise as it is."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from mcstat._compiler.effects import Watch
from mcstat._compiler.function import UserFunction, Watches, require_no_effects
from mcstat._compiler.refusal import Refusal, Untraceable
from mcstat._engine.program import Program, PythonStage
from mcstat._settings import get_config
from mcstat._typing import FloatArray

if TYPE_CHECKING:
    from mcstat._compiler.compiled import Compiled

MAX_PROGRAM_NODES = 2**20  # of all the traces in one program
# A path is traced in pieces of this many steps: few if one trace can serve many pieces.
_STEPS_PER_SHARED_TRACE, _STEPS_PER_TRACE = 8, 64
_STEP_DIGITS = 12  # Steps whose lengths agree to this many digits are equal but for rounding.

# A compiled part of a stage, with the Python stage that it replaces.
Part: TypeAlias = tuple["Compiled", PythonStage]


class Outcome(NamedTuple):
    """What became of one use of a user's function."""

    user: UserFunction
    refusal: Refusal | None


_OUTCOMES: ContextVar[list[Outcome] | None] = ContextVar("outcomes", default=None)


@contextlib.contextmanager
def recording() -> Iterator[list[Outcome]]:
    """Yield a list that collects the outcomes of the programs that are built inside the block."""
    outcomes: list[Outcome] = []
    token = _OUTCOMES.set(outcomes)
    try:
        yield outcomes
    finally:
        _OUTCOMES.reset(token)


def append_call(
    program: Program,
    stage: PythonStage,
    users: Sequence[UserFunction],
    examples: Sequence[FloatArray],
    *,
    cost: float,
    is_log: bool = False,
) -> None:
    """Append `stage`, which calls `users`. The other arguments are as for `compile_stage`."""

    def compile_all(watches: Watches) -> Iterator[Part]:
        yield _compile(stage, examples, watches, is_log=is_log), stage

    _append(program, stage, users, compile_all, cost)


def append_steps(
    program: Program,
    nodes: FloatArray,
    stage_for: Callable[[list[float], slice], PythonStage],
    users: Sequence[UserFunction],
    examples_for: Callable[[list[float]], Sequence[FloatArray]],
    *,
    cost: float,
    passes_length: bool = False,
) -> None:
    """Append a stage for the steps between `nodes`, in which `users` take the time first.

    ``stage_for(times, steps)`` is the stage for a slice of the steps, which lie between `times`,
    and ``examples_for(times)`` gives real inputs for it. If no function reads the time, one trace
    serves all the pieces of the path whose steps have the same lengths. Those may differ by
    rounding, unless the stage `passes_length` to a function, which could branch on it.
    """
    times = nodes.tolist()

    def compile_all(watches: Watches) -> Iterator[Part]:
        reads_time = any(user.may_read_first_argument for user in users)
        lengths = np.diff(nodes)
        if not passes_length:
            mantissas, exponents = np.frexp(lengths)
            lengths = np.ldexp(mantissas.round(_STEP_DIGITS), exponents)
        known: dict[object, Compiled] = {}
        size = _STEPS_PER_TRACE if reads_time else _STEPS_PER_SHARED_TRACE
        for first in range(0, len(lengths), size):
            steps = slice(first, min(first + size, len(lengths)))
            between = times[first : steps.stop + 1]
            stage = stage_for(between, steps)
            key = first if reads_time else lengths[steps].tobytes()
            if key not in known:
                known[key] = _compile(stage, examples_for(between), watches)
            yield known[key], stage

    _append(program, stage_for(times, slice(0, len(times) - 1)), users, compile_all, cost)


def _compile(*arguments: Any, **options: Any) -> "Compiled":
    # Imported on first use, so that a script with no function of its own does not wait for it.
    from mcstat._compiler.compiled import compile_stage

    return compile_stage(*arguments, **options)


def _append(
    program: Program,
    stage: PythonStage,
    users: Sequence[UserFunction],
    compile_all: Callable[[Watches], Iterator[Part]],
    cost: float,
) -> None:
    """Append all the compiled parts of `stage`, or else `stage` itself."""
    program.calls_user = True
    parts = _attempt(program, users, compile_all) if program.traces else None
    if parts is None:
        program.append(stage, cost=cost)
        return
    for compiled, part in parts:
        compiled.append_to(program, part)
    program.cost += cost


def _attempt(
    program: Program,
    users: Sequence[UserFunction],
    compile_all: Callable[[Watches], Iterator[Part]],
) -> list[Part] | None:
    """The compiled parts, or None if NumPy must serve and the setting allows that."""
    is_required = get_config()["compile"] == "require"
    try:
        parts = _within_limit(program, compile_all(_watch(users)))
    except Untraceable as error:
        culprit = next((user for user in users if user is error.culprit), None)
        if is_required:
            name = culprit.name if culprit else " or ".join(user.name for user in users)
            raise ValueError(
                f"compile='require' is set, but {name} cannot be compiled, because {error.refusal}"
            ) from None
        _record(users, error.refusal, culprit)
    except Exception as error:
        # The examples have met an error of the user's. The run's own samples may meet it too.
        if is_required:
            raise
        _record(users, Refusal(f"on trial samples it raises {error!r}"))
    else:
        _record(users, None)
        return parts
    return None


def _watch(users: Sequence[UserFunction]) -> Watches:
    """Start to watch the functions, unless it is already known that they must run in NumPy."""
    if get_config()["compile"] == "never":
        raise Untraceable(Refusal("compile='never' is set"))
    if "raise" in np.geterr().values():
        raise Untraceable(Refusal("NumPy is set to raise floating-point errors"))
    for user in users:
        if user.refusal:
            raise Untraceable(user.refusal, user)
    watches = {user: Watch(user.function) for user in users}
    require_no_effects(watches)
    return watches


def _within_limit(program: Program, parts: Iterator[Part]) -> list[Part]:
    kept, size = [], program.compiled_size
    for compiled, stage in parts:
        kept.append((compiled, stage))
        size += compiled.size
        if size > MAX_PROGRAM_NODES:
            reason = f"one sample takes more than {MAX_PROGRAM_NODES:,} operations in all"
            raise Untraceable(Refusal(reason, "Use fewer steps, dates or assets."))
    return kept


def _record(
    users: Sequence[UserFunction], refusal: Refusal | None, culprit: UserFunction | None = None
) -> None:
    if (outcomes := _OUTCOMES.get()) is not None:
        shared = Refusal(f"it shares its steps with {culprit.name}") if culprit else refusal
        outcomes += [Outcome(user, refusal if user is culprit else shared) for user in users]
