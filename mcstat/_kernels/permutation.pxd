# Keyed permutations that need no table, so any entry can be had at once.

from libc.stdint cimport uint32_t, uint64_t

from mcstat._kernels.streams cimport subkey

cdef enum:
    PERMUTATION_PASSES = 3


cdef inline uint32_t mix_below(uint32_t x, uint32_t mask, int shift, uint64_t key) noexcept nogil:
    # Permute the numbers up to `mask`, which is one less than a power of two, and leave the rest.
    cdef uint32_t y = (x * (<uint32_t> key | 1U) + <uint32_t> (key >> 32)) & mask
    y ^= y >> shift
    return y if x <= mask else x


cdef inline uint32_t add_modulo(uint32_t x, uint32_t y, uint32_t size) noexcept nogil:
    return min(x + y, x + y - size)


cdef inline void permute(uint64_t key, uint32_t size, uint32_t* values, Py_ssize_t n) noexcept nogil:
    # Apply to `values` the permutation of range(size) that `key` names; size is at most 2^31.
    # A power of two covers over half the range, so mixing from both ends reaches every number
    # without the branches of cycle walking. The closing rotation makes each image uniform.
    cdef uint32_t mask = 0, turn, x
    cdef int bits = 0, shift, step
    cdef uint64_t front, back
    cdef Py_ssize_t i
    while 2 * mask + 1 < size:
        mask = 2 * mask + 1
        bits += 1
    shift = (bits + 1) // 2
    for step in range(PERMUTATION_PASSES):
        front = subkey(key, 3 * step)
        back = subkey(key, 3 * step + 1)
        turn = <uint32_t> (subkey(key, 3 * step + 2) % size)
        for i in range(n):
            x = mix_below(values[i], mask, shift, front)
            x = mix_below(size - 1 - x, mask, shift, back)
            values[i] = add_modulo(x, turn, size)
