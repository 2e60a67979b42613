"""Pseudo-random uniforms, independent or in a Latin hypercube."""

from libc.stdint cimport int32_t, uint32_t, uint64_t

from mcstat._kernels.permutation cimport permute
from mcstat._kernels.stage cimport MAX_WIDTH, Stage, Tile, row
from mcstat._kernels.streams cimport (
    PHILOX_COUNTERS,
    PHILOX_DRAWS,
    coordinate_key,
    fill_uniforms,
    philox,
    subkey,
)
from mcstat._kernels.vmath cimport at_most


cdef class PhiloxUniforms(Stage):
    """Fill `rows` with consecutive coordinates, from `first_coordinate` on."""

    cdef const Py_ssize_t* rows
    cdef Py_ssize_t n_rows, first_coordinate

    def __init__(self, rows, first_coordinate):
        self.rows = self.keep_rows(rows)
        self.n_rows = rows.size
        self.first_coordinate = first_coordinate

    cdef int run(self, const Tile* tile) except -1 nogil:
        cdef Py_ssize_t j
        for j in range(self.n_rows):
            fill_uniforms(
                tile.key, tile.stream, self.first_coordinate + j, tile.start,
                row(tile, self.rows[j]), tile.n,
            )
        return 0


cdef class LatinUniforms(Stage):
    """Fill `rows` from a Latin hypercube that spans the round, of at most 2^31 samples."""

    cdef const Py_ssize_t* rows
    cdef Py_ssize_t n_rows

    def __init__(self, rows):
        self.rows = self.keep_rows(rows)
        self.n_rows = rows.size

    cdef int run(self, const Tile* tile) except -1 nogil:
        cdef uint32_t[MAX_WIDTH] cells
        cdef uint32_t first = <uint32_t> (tile.start - tile.round_start)
        cdef double n_cells = tile.round_size
        cdef Py_ssize_t n = tile.n, i, j
        cdef uint64_t key
        cdef double* out
        for j in range(self.n_rows):
            for i in range(n):
                cells[i] = first + <uint32_t> i
            key = subkey(coordinate_key(tile.key, tile.stream, j), tile.round_start)
            permute(key, <uint32_t> tile.round_size, cells, n)
            out = row(tile, self.rows[j])
            fill_uniforms(tile.key, tile.stream, j, tile.start, out, n)
            for i in range(n):
                out[i] = at_most((<int32_t> cells[i] + out[i]) / n_cells, 0.99999999999999988898)
        return 0


def encrypt(uint64_t key, uint64_t counter, uint32_t word2, uint32_t word3):
    """One raw Philox block as two 64-bit halves, for checking against known answers."""
    cdef uint64_t[PHILOX_DRAWS] bits
    philox(key, counter, word2, word3, bits)
    return bits[0], bits[PHILOX_COUNTERS]
