"""The text of ``explain()``."""

from collections.abc import Callable, Mapping

from mcstat._compiler.calls import recording
from mcstat._engine.program import Program, PythonStage
from mcstat._engine.threads import count_threads
from mcstat._settings import config_context, get_config


def explanation(
    title: str, facts: Mapping[str, object], build: Callable[[], Program], n_threads: int | None
) -> str:
    """List `facts`, the threads, and the fate of each user's function in the program of `build`."""
    # Under "require" a run would raise, which is when a user most wants to know why.
    setting = "never" if get_config()["compile"] == "never" else "auto"
    with config_context(compile=setting), recording() as outcomes:
        program = build()
    threads = str(count_threads(n_threads))
    if any(isinstance(stage, PythonStage) for stage in program.stages):
        threads += ", but part of the work runs in Python on one"
    lines = [title, *(f"  {name}: {value}" for name, value in facts.items())]
    lines.append(f"  threads: {threads}")
    for user in dict.fromkeys(outcome.user for outcome in outcomes):
        refusals = dict.fromkeys(each.refusal for each in outcomes if each.user is user)
        reasons = [f"not compiled. It runs in NumPy, because {why}" for why in refusals if why]
        lines += [f"  {user.name}: {fate}" for fate in reasons or ["compiled"]]
    return "\n".join(lines)
