"""Steps of geometric Brownian motion."""

from mcstat._kernels.stage cimport Stage, Tile, row
from mcstat._kernels.vmath cimport exp


cdef class GbmSteps(Stage):
    """Multiply each price, step after step, by exp(a + b z) if `exact`, or else by 1 + a + b z.

    `increments` (z), `drifts` (a) and `shocks` (b) have shape (steps, assets). `values` has one
    more row of assets in front, for the starting prices.
    """

    cdef const Py_ssize_t* increments
    cdef const Py_ssize_t* values
    cdef const double* drifts
    cdef const double* shocks
    cdef Py_ssize_t n_steps, n_assets
    cdef bint exact

    def __init__(self, increments, drifts, shocks, exact, values):
        self.n_steps, self.n_assets = increments.shape
        self.increments = self.keep_rows(increments)
        self.values = self.keep_rows(values)
        self.drifts = self.keep_doubles(drifts)
        self.shocks = self.keep_doubles(shocks)
        self.exact = exact

    cdef int run(self, const Tile* tile) except -1 nogil:
        cdef Py_ssize_t i, j
        cdef const double* z
        cdef const double* before
        cdef double* after
        cdef double drift, shock
        for j in range(self.n_steps * self.n_assets):
            z = row(tile, self.increments[j])
            before = row(tile, self.values[j])
            after = row(tile, self.values[j + self.n_assets])
            drift = self.drifts[j]
            shock = self.shocks[j]
            if self.exact:
                for i in range(tile.n):
                    after[i] = before[i] * exp(drift + shock * z[i])
            else:
                for i in range(tile.n):
                    after[i] = before[i] * (1.0 + drift + shock * z[i])
        return 0
