from collections.abc import Sequence

from numpy.typing import ArrayLike

from mcstat._kernels.core.stage import Stage
from mcstat._typing import FloatArray, Rows

class Fill(Stage):
    def __init__(self, values: FloatArray, out: Rows) -> None: ...

class Operations(Stage):
    def __init__(
        self,
        ops: ArrayLike,
        out: Rows,
        operands: Sequence[Rows] | Rows,
        a: ArrayLike = 0,
        b: ArrayLike = 0,
        c: ArrayLike = 0,
        fixed: ArrayLike = 0,
        tables: Sequence[tuple[FloatArray, FloatArray, float, float]] = (),
    ) -> None: ...
