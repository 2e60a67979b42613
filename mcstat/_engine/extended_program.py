"""A new program that is built around a finished one."""

from collections.abc import Sequence

from mcstat._engine.program import Program
from mcstat._kernels.core.stage import Stage


class ExtendedProgram(Program):
    """The stages `first`, and then those of `body`, which is left as it is.

    A `body` that is built once can so run on many batches, with `first` filling its input rows.
    `cost` is the work for one sample beyond that of `body`: in `first`, and in any stages that are
    given to the executor to collect the results.
    """

    def __init__(self, body: Program, *, first: Sequence[Stage] = (), cost: float = 0.0) -> None:
        super().__init__()
        self.stages = [*first, *body.stages]
        self.n_rows = body.n_rows
        self.cost, self.compiled_work = body.cost + cost, body.compiled_work
