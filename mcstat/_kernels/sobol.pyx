"""Sobol points by index, in Gray-code order.

Direction numbers are held with their digits reversed, first digit in the lowest bit. Carries then
run from early digits to late ones, so sums and products are nested scrambles.
"""

from libc.stdint cimport uint32_t, uint64_t

from mcstat._kernels.stage cimport MAX_WIDTH, Stage, Tile, row
from mcstat._kernels.streams cimport coordinate_key, subkey, unit_interval
from mcstat._kernels.vmath cimport from_bits

cdef enum:
    DIGITS = 32
    TILE_DIGITS = 9  # MAX_WIDTH is 2^9.

cdef enum Randomization:
    PLAIN
    OWEN
    LINEAR
    DIGITAL_SHIFT
    SHIFT

ctypedef fused Word:
    uint32_t
    uint64_t


cdef inline uint32_t reverse_digits(uint32_t x) noexcept nogil:
    x = ((x >> 1) & 0x55555555U) | ((x & 0x55555555U) << 1)
    x = ((x >> 2) & 0x33333333U) | ((x & 0x33333333U) << 2)
    x = ((x >> 4) & 0x0F0F0F0FU) | ((x & 0x0F0F0F0FU) << 4)
    return (x >> 24) | ((x >> 8) & 0xFF00U) | ((x << 8) & 0xFF0000U) | (x << 24)


cdef inline Word combine(const Word* columns, uint32_t selection) noexcept nogil:
    # A matrix times a vector, modulo 2.
    cdef Word total = 0
    while selection:
        total ^= columns[0] & (<Word> 0 - (selection & 1U))
        columns += 1
        selection >>= 1
    return total


cdef inline Py_ssize_t fill_run(
    const Word* directions, Word first, uint64_t start, Word* out, Py_ssize_t n
) noexcept nogil:
    # Fill up to `n` points, as far as the aligned run at `start` goes, and return their number.
    # In an aligned run of 2^m points, the second half is the first half XOR one constant.
    cdef Py_ssize_t size = 1, digit = 0, count, i
    cdef Word step, previous = 0
    out[0] = first
    while size < n and not start & size:
        step = directions[digit] ^ previous
        previous = directions[digit]
        count = min(size, n - size)
        for i in range(count):
            out[size + i] = out[i] ^ step
        size += count
        digit += 1
    return size


cdef inline uint32_t reversed_point(const uint32_t* directions, uint64_t index) noexcept nogil:
    return combine(directions, <uint32_t> (index ^ (index >> 1)))


cdef inline void fill_reversed(
    const uint32_t* directions, uint64_t start, uint32_t* out, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t done = 0
    cdef uint32_t first
    while done < n:
        first = reversed_point(directions, start + done)
        done += fill_run(directions, first, start + done, out + done, n - done)


cdef inline void fill_linear(
    const uint32_t* directions, uint64_t key, bint scramble, uint64_t start, uint64_t* out,
    Py_ssize_t n,
) noexcept nogil:
    # Points as 64-bit fractions, times a random triangular matrix (Matousek, 1998) or the identity.
    # Indices below 2^m have m digits, so the matrix needs only m columns.
    cdef uint64_t[DIGITS] columns
    cdef uint64_t[TILE_DIGITS] steps
    cdef uint64_t first
    cdef Py_ssize_t digit = 0, done = 0
    while (start + n - 1) >> digit:
        columns[digit] = ((subkey(key, digit) if scramble else 0) | (1ULL << 63)) >> digit
        if (n - 1) >> digit:
            steps[digit] = combine(&columns[0], directions[digit])
        digit += 1
    while done < n:
        first = combine(&columns[0], reversed_point(directions, start + done))
        done += fill_run(&steps[0], first, start + done, out + done, n - done)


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

    Unrandomised points are exact, the origin included.
    """

    cdef const Py_ssize_t* rows
    cdef const uint32_t* directions
    cdef Py_ssize_t n_rows
    cdef Randomization randomization

    def __init__(self, rows, directions, randomize):
        self.rows = self.keep_rows(rows)
        self.directions = <const uint32_t*> self.keep(directions, "uint32")
        self.n_rows = rows.size
        self.randomization = {
            None: PLAIN, "owen": OWEN, "linear": LINEAR, "digital-shift": DIGITAL_SHIFT,
            "shift": SHIFT,
        }[randomize]

    cdef int run(self, const Tile* tile) except -1 nogil:
        cdef uint32_t[MAX_WIDTH] digits
        cdef uint64_t[MAX_WIDTH] fractions
        cdef const uint32_t* directions
        cdef uint64_t key
        cdef double* out
        cdef Py_ssize_t n = tile.n, i, j
        for j in range(self.n_rows):
            out = row(tile, self.rows[j])
            directions = self.directions + j * DIGITS
            key = coordinate_key(tile.key, tile.stream, j)
            if self.randomization == OWEN:
                fill_reversed(directions, tile.start, digits, n)
                owen_scramble(digits, key, out, n)
                continue
            fill_linear(directions, key, self.randomization == LINEAR, tile.start, fractions, n)
            if self.randomization == PLAIN:
                for i in range(n):
                    out[i] = from_bits((fractions[i] >> 12) | 0x3FF0000000000000ULL) - 1
            elif self.randomization == SHIFT:
                for i in range(n):
                    out[i] = unit_interval(fractions[i] + key)
            else:
                for i in range(n):
                    out[i] = unit_interval(fractions[i] ^ key)
        return 0
