"""Hands a tile back to NumPy if its compiled function gave NaN or infinity."""

from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from numpy import ascontiguousarray, empty

from mcstat._kernels.core.buffers cimport address
from mcstat._kernels.core.stage cimport Stage, Tile, row
from mcstat._kernels.core.vmath cimport as_bits


cdef class Fallback(Stage):
    """If any of the rows `tested` is not finite, replace `out` by ``function(inputs)``.

    `function` maps an array (inputs.size, n) to one (out.size, n), or raises. So such a tile
    gets NumPy's own warnings and errors.
    """

    cdef const Py_ssize_t* tested
    cdef const Py_ssize_t* inputs
    cdef const Py_ssize_t* out
    cdef Py_ssize_t n_tested, n_inputs, n_out
    cdef object function

    def __init__(self, tested, function, inputs, out):
        self.tested, self.n_tested = self.read_rows(tested), tested.size
        self.inputs, self.n_inputs = self.read_rows(inputs), inputs.size
        self.out, self.n_out = self.update_rows(out), out.size
        self.function = function

    cdef int run(self, const Tile* tile) except -1 nogil:
        cdef uint64_t seen = 0
        cdef const double* x
        cdef Py_ssize_t i, j
        for j in range(self.n_tested):
            x = row(tile, self.tested[j])
            for i in range(tile.n):
                seen |= as_bits(x[i] - x[i])  # 0 for a finite number, and NaN otherwise
        if seen:
            with gil:
                self.recompute(tile)
        return 0

    cdef int recompute(self, const Tile* tile) except -1:
        cdef Py_ssize_t size = tile.n * sizeof(double), j
        block = empty((self.n_inputs, tile.n))
        cdef double* data = <double*> address(block)
        for j in range(self.n_inputs):
            memcpy(data + j * tile.n, row(tile, self.inputs[j]), size)
        result = (<object> tile.context).copy().run(self.function, block)
        block = ascontiguousarray(result, float).reshape(self.n_out, tile.n)
        data = <double*> address(block)
        for j in range(self.n_out):
            memcpy(row(tile, self.out[j]), data + j * tile.n, size)
        return 0
