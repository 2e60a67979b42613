from mcstat._kernels.stage import Stage
from mcstat._typing import FloatArray, IntArray, Rows

class IntoStratum(Stage):
    def __init__(
        self,
        draws: Rows,
        is_normal: IntArray,
        first_box: IntArray,
        befores: FloatArray,
        shares: FloatArray,
        starts: FloatArray,
        widths: FloatArray,
        out: Rows,
    ) -> None: ...

class Indicators(Stage):
    def __init__(self, value: Rows, edges: FloatArray, out: Rows) -> None: ...

class LogSumExp(Stage):
    def __init__(self, rows: Rows, out: Rows) -> None: ...
