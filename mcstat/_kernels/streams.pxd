# Random bits as a pure function of (key, stream, coordinate, sample index).

from libc.stdint cimport uint32_t, uint64_t

from mcstat._kernels.vmath cimport from_bits

cdef extern from "philox.h" nogil:
    enum: PHILOX_COUNTERS "MCSTAT_PHILOX_COUNTERS"
    void philox "mcstat_philox"(
        uint64_t key, uint64_t first, uint32_t word2, uint32_t word3, uint64_t* out
    )
    void philox_twice "mcstat_philox_twice"(
        uint64_t key, uint64_t first, uint32_t word2, uint32_t word3, uint64_t* out
    )

# One call of philox gives this many consecutive samples of one coordinate.
cdef enum:
    PHILOX_DRAWS = 32


cdef inline double unit_interval(uint64_t bits) noexcept nogil:
    # The midpoint of the cell that the upper 52 bits name, so never 0 or 1.
    return from_bits((bits >> 12) | 0x3FF0000000000000ULL) - 0.99999999999999988898


cdef inline uint64_t subkey(uint64_t key, uint64_t label) noexcept nogil:
    # An unrelated key for each label: output number `label` of SplitMix64 (Steele, Lea and Flood).
    cdef uint64_t x = key + (label + 1) * 0x9E3779B97F4A7C15ULL
    x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9ULL
    x = (x ^ (x >> 27)) * 0x94D049BB133111EBULL
    return x ^ (x >> 31)


cdef inline uint64_t coordinate_key(
    uint64_t key, uint32_t stream, uint32_t coordinate
) noexcept nogil:
    # The source of one coordinate's randomisation in one replicate.
    return subkey(key, (<uint64_t> stream << 32) | coordinate)


cdef inline void fill_uniforms(
    uint64_t key, uint32_t stream, uint32_t coordinate, uint64_t start, double* out, Py_ssize_t n
) noexcept nogil:
    cdef uint64_t[2 * PHILOX_DRAWS] pair
    cdef uint64_t[PHILOX_DRAWS] bits
    cdef uint64_t counter = start // PHILOX_DRAWS * PHILOX_COUNTERS
    cdef Py_ssize_t skip = start % PHILOX_DRAWS, size, i
    while n > 0:
        if skip == 0 and n >= 2 * PHILOX_DRAWS:
            philox_twice(key, counter, coordinate, stream, pair)
            size = 2 * PHILOX_DRAWS
            for i in range(2 * PHILOX_DRAWS):  # A fixed length keeps the bits in registers.
                out[i] = unit_interval(pair[i])
            counter += 2 * PHILOX_COUNTERS
        else:
            philox(key, counter, coordinate, stream, bits)
            size = min(n, PHILOX_DRAWS - skip)
            for i in range(size):
                out[i] = unit_interval(bits[skip + i])
            counter += PHILOX_COUNTERS
        skip = 0
        out += size
        n -= size
