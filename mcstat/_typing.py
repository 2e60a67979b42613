"""Type aliases shared by the whole package."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

FloatArray: TypeAlias = NDArray[np.float64]
IntArray: TypeAlias = NDArray[np.intp]

# Row numbers in a program's workspace, in any shape. Each row holds one number for each sample.
Rows: TypeAlias = NDArray[np.intp]


class Symbolic:
    """An array with no values, which stands in for samples while a function is traced.

    Checks of values pass over it, since the compiled function makes them as it runs.
    """

    __slots__ = ()


RandomStateLike: TypeAlias = (
    "int | np.integer | np.random.SeedSequence | np.random.Generator | np.random.RandomState | None"
)
