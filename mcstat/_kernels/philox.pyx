"""Pseudo-random uniforms."""

from libc.stdint cimport uint32_t, uint64_t

from mcstat._kernels.stage cimport Stage, Tile, row
from mcstat._kernels.streams cimport PHILOX_COUNTERS, PHILOX_DRAWS, fill_uniforms, philox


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


def encrypt(uint64_t key, uint64_t counter, uint32_t word2, uint32_t word3):
    """One raw Philox block as two 64-bit halves, for checking against known answers."""
    cdef uint64_t[PHILOX_DRAWS] bits
    philox(key, counter, word2, word3, bits)
    return bits[0], bits[PHILOX_COUNTERS]
