"""The index that lets a kernel search cumulative probabilities in constant time."""

import numpy as np

from mcstat._typing import FloatArray, IntArray


def guide_table(ends: FloatArray) -> IntArray:
    """For each of many evenly spaced u from 0 to 1, the first j with ``u <= ends[j]``."""
    n_cells = 1 << max(len(ends).bit_length() + (len(ends) < 2**14), 6)  # so u * n_cells is exact
    guide = np.searchsorted(ends, np.arange(n_cells + 1) / n_cells)
    return np.minimum(guide, len(ends) - 1)
