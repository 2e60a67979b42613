"""Sobol points by index, in Gray-code order.

Direction numbers and points are held with their digits reversed, first digit in the lowest bit.
Carries then run from early digits to late ones, so sums and products are nested scrambles.
"""

from libc.stdint cimport uint32_t, uint64_t

from mcstat._kernels.stage cimport MAX_WIDTH, Stage, Tile, row
from mcstat._kernels.streams cimport coordinate_key, subkey, unit_interval

cdef enum:
    DIGITS = 32


cdef inline uint32_t reverse_digits(uint32_t x) noexcept nogil:
    x = ((x >> 1) & 0x55555555U) | ((x & 0x55555555U) << 1)
    x = ((x >> 2) & 0x33333333U) | ((x & 0x33333333U) << 2)
    x = ((x >> 4) & 0x0F0F0F0FU) | ((x & 0x0F0F0F0FU) << 4)
    return (x >> 24) | ((x >> 8) & 0xFF00U) | ((x << 8) & 0xFF0000U) | (x << 24)


cdef inline void fill_digits(
    const uint32_t* directions, uint64_t start, uint32_t* out, Py_ssize_t n
) noexcept nogil:
    # In an aligned run of 2^m points, the second half is the first half XOR one constant.
    cdef uint32_t gray, step
    cdef Py_ssize_t digit, size, count, i
    while n > 0:
        gray = <uint32_t> (start ^ (start >> 1))
        step = 0
        for digit in range(DIGITS):
            step ^= directions[digit] & (0U - ((gray >> <uint32_t> digit) & 1U))
        out[0] = step
        size = 1
        digit = 0
        while size < n and not start & size:
            step = directions[digit] ^ (directions[digit - 1] if digit else 0U)
            count = min(size, n - size)
            for i in range(count):
                out[size + i] = out[i] ^ step
            size += count
            digit += 1
        start += size
        out += size
        n -= size


cdef inline void owen_scramble(
    uint32_t* digits, uint64_t key, double* out, Py_ssize_t n
) noexcept nogil:
    # Hashed nested scrambling, after Laine and Karras (2011). The random odd multiple and sum give
    # every pair of points exactly the law that Owen's scramble gives it, and so the same variance.
    # The rounds after that break up the lattice that would be left among three or more points.
    cdef uint64_t second = subkey(key, 0), third = subkey(key, 1)
    cdef uint32_t x, late
    cdef uint32_t[MAX_WIDTH] late_digits
    cdef Py_ssize_t i
    for i in range(n):
        x = digits[i] * (<uint32_t> key | 1U) + <uint32_t> (key >> 32)
        x ^= x * 0x9E3779B6U
        x = x * (<uint32_t> second | 1U) + <uint32_t> (second >> 32)
        x ^= x * 0x6A09E666U
        x ^= x * 0xBB67AE84U
        late = (x ^ (x >> 15)) * (<uint32_t> third | 1U) + <uint32_t> (third >> 32)
        digits[i] = reverse_digits(x)
        late_digits[i] = late
    for i in range(n):
        out[i] = unit_interval((<uint64_t> digits[i] << 32) | late_digits[i])


cdef class SobolUniforms(Stage):
    """Fill `rows` with Sobol coordinates; `directions` has 32 reversed numbers for each.

    Unscrambled points are exact, the origin included.
    """

    cdef const Py_ssize_t* rows
    cdef const uint32_t* directions
    cdef Py_ssize_t n_rows
    cdef bint scramble

    def __init__(self, rows, directions, scramble):
        self.rows = self.keep_rows(rows)
        self.directions = <const uint32_t*> self.keep(directions, "uint32")
        self.n_rows = rows.size
        self.scramble = scramble

    cdef int run(self, const Tile* tile) except -1 nogil:
        cdef uint32_t[MAX_WIDTH] digits
        cdef double* out
        cdef Py_ssize_t n = tile.n, i, j
        for j in range(self.n_rows):
            out = row(tile, self.rows[j])
            fill_digits(self.directions + j * DIGITS, tile.start, digits, n)
            if self.scramble:
                owen_scramble(digits, coordinate_key(tile.key, tile.stream, j), out, n)
            else:
                for i in range(n):
                    out[i] = reverse_digits(digits[i]) * 2.3283064365386963e-10
        return 0
