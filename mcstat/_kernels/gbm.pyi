from mcstat._kernels.stage import Stage
from mcstat._typing import FloatArray, Rows

class GbmSteps(Stage):
    def __init__(
        self, increments: Rows, drifts: FloatArray, shocks: FloatArray, exact: bool, values: Rows
    ) -> None: ...
