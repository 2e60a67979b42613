from mcstat._kernels.stage import Stage
from mcstat._typing import FloatArray, IntArray, Rows

class GbmSteps(Stage):
    def __init__(
        self, increments: Rows, drifts: FloatArray, shocks: FloatArray, scheme: str, values: Rows
    ) -> None: ...

class JumpCounts(Stage):
    def __init__(
        self, uniforms: Rows, choices: IntArray, least: FloatArray, tables: FloatArray, out: Rows
    ) -> None: ...

class JumpMoves(Stage):
    def __init__(
        self,
        counts: Rows,
        increments: Rows,
        variances: FloatArray,
        jump_mean: float,
        jump_variance: float,
    ) -> None: ...
