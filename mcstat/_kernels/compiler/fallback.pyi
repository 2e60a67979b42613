from collections.abc import Callable

from numpy.typing import ArrayLike

from mcstat._kernels.core.stage import Stage
from mcstat._typing import FloatArray, Rows

class Fallback(Stage):
    def __init__(
        self, tested: Rows, function: Callable[[FloatArray], ArrayLike], inputs: Rows, out: Rows
    ) -> None: ...
