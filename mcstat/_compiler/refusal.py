"""Why a function is not compiled, and where in it."""

import linecache
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from types import FrameType

# Their code is not the user's: it is neither blamed for a refusal, nor searched for side effects.
NUMERICAL_LIBRARIES = frozenset({"mcstat", "numpy", "pandas", "scipy", "sklearn"})
_LIBRARIES = NUMERICAL_LIBRARIES | sys.stdlib_module_names


def is_library(module: object) -> bool:
    """Whether the module of this name belongs to the standard library or a numerical one."""
    return str(module).partition(".")[0] in _LIBRARIES


@dataclass(frozen=True)
class Place:
    """A line of the user's code."""

    file: str
    line: int

    @classmethod
    def innermost(cls, frames: Iterable[tuple[FrameType, int]]) -> "Place | None":
        """The last of `frames`, each with its line, that runs the user's code."""
        own = [each for each in frames if not is_library(each[0].f_globals.get("__name__"))]
        return cls(own[-1][0].f_code.co_filename, own[-1][1]) if own else None

    def __str__(self) -> str:
        source = linecache.getline(self.file, self.line).strip()
        return f'File "{self.file}", line {self.line}' + (f": {source}" if source else "")


@dataclass(frozen=True)
class Refusal:
    """`reason` completes "It runs in NumPy because ...", and `remedy` is a sentence."""

    reason: str
    remedy: str = ""
    place: Place | None = None

    def __str__(self) -> str:
        lines = (f"{self.reason}.", self.place, self.remedy)
        return "\n    ".join(str(line) for line in lines if line)


class Untraceable(BaseException):
    """Ends a trace. It is not an `Exception`, so that the user's own handlers let it pass."""

    def __init__(self, refusal: Refusal, culprit: object = None) -> None:
        super().__init__(str(refusal))
        self.refusal = refusal
        self.culprit = culprit  # the `UserFunction` at fault, if that is known
