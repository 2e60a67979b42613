"""Sobol's direction numbers, from the table of Joe and Kuo (2008)."""

import functools
from importlib import resources

import numpy as np
from numpy.typing import NDArray

MAX_DIMENSION = 21_201
DIGITS = 32


def direction_numbers(dimension: int) -> NDArray[np.uint32]:
    """32 numbers for each coordinate, with their first digit in the lowest bit."""
    return _leading_directions(min(1 << max(dimension - 1, 127).bit_length(), MAX_DIMENSION))[
        :dimension
    ]


@functools.cache
def _leading_directions(dimension: int) -> NDArray[np.uint32]:
    path = resources.files(__package__) / "_sobol_table.npz"
    with path.open("rb") as file, np.load(file) as table:
        polynomials = table["polynomials"][:dimension].astype(np.int64)
        initial = table["initial_numbers"][:dimension]
    degrees = np.frexp(polynomials)[1] - 1
    # m[:, k] is the odd number whose k + 1 bits are the digits of direction k.
    m = np.zeros((dimension, DIGITS), dtype=np.int64)
    m[:, : initial.shape[1]] = initial
    for k in range(1, DIGITS):
        recurrence = m[np.arange(dimension), np.maximum(k - degrees, 0)]
        for lag in range(1, min(k, degrees.max()) + 1):
            coefficient = (polynomials >> np.maximum(degrees - lag, 0) & 1) * (lag <= degrees)
            recurrence ^= coefficient * (m[:, k - lag] << lag)
        m[:, k] = np.where(k < degrees, m[:, k], recurrence)
    m[0] = 1  # van der Corput
    directions = np.zeros_like(m)
    for digit in range(DIGITS):
        directions[:, digit:] |= (m[:, digit:] >> np.arange(DIGITS - digit) & 1) << digit
    return directions.astype(np.uint32)
