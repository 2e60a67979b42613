"""What a problem may declare, so that techniques can reach inside it."""

from collections.abc import Collection, Mapping
from typing import Protocol, runtime_checkable

from mcstat._engine.integrand import Draws
from mcstat._engine.program import Program
from mcstat._typing import FloatArray, Rows
from mcstat.models._path_rows import PathRows
from mcstat.models._source import PathSource


@runtime_checkable
class OnPaths(Protocol):
    """A problem that is a function of one path: a price, or the value of an exercise policy."""

    source: PathSource

    def emit_on(self, program: Program, path: PathRows, draws: Draws) -> Rows:
        """The outputs, on the path that `source` made from `draws`."""


@runtime_checkable
class OffersControls(OnPaths, Protocol):
    """A problem on paths with controls of its own, such as the European value at exercise."""

    control_means: Mapping[str, FloatArray]  # by name; exact for the scheme, shaped () or (m,)

    def emit_with_controls(
        self, program: Program, path: PathRows, draws: Draws, names: Collection[str]
    ) -> tuple[Rows, Mapping[str, Rows]]:
        """The outputs, and the rows of at least the controls in `names`."""
