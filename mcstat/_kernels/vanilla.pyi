from mcstat._kernels.stage import Stage
from mcstat._typing import FloatArray, Rows

class OptionPayout(Stage):
    def __init__(self, underlyings: Rows, strikes: FloatArray, sign: float, out: Rows) -> None: ...

class DigitalPayout(OptionPayout): ...
