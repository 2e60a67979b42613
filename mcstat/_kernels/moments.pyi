import numpy as np
from numpy.typing import NDArray

from mcstat._kernels.stage import Stage
from mcstat._typing import FloatArray, Rows

class Measure(Stage):
    def __init__(self, rows: Rows, records: FloatArray) -> None: ...

def merge(
    totals: FloatArray, records: FloatArray, targets: NDArray[np.int64], n_outputs: int
) -> None: ...
