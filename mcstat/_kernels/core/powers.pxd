# Powers of a row of n numbers, at most MAX_WIDTH. `out` may be any of the inputs.
#
# With x = 2^k m and m near 1, x^y = 2^(y k + y log2(m)). The product y k is exact, so the error grows
# like |y| units in the last place, and not like |y log(x)|. The work is cut into short loops, whose
# iterations the CPU overlaps. The C library then replaces the results that those cannot give.

from libc.math cimport INFINITY, NAN, copysign, fabs, floor, pow
from libc.stdint cimport uint64_t

from mcstat._kernels.core.polynomials cimport half_exp2, log2_ratio
from mcstat._kernels.core.stage cimport MAX_WIDTH
from mcstat._kernels.core.vmath cimport as_bits, at_least, exp, from_bits, split_exponent


cdef inline double split_base(double x, double* k) noexcept nogil:
    # The s for which x = 2^k (1 + s) / (1 - s).
    cdef double mantissa
    k[0] = split_exponent(x, &mantissa)
    return (mantissa - 1.0) / (mantissa + 1.0)


cdef inline double split_power(double y, double k, double s, double* shifted) noexcept nogil:
    # The r within 1/2 of zero for which x^y = 2^(j + r). The last bits of `shifted` are j + 1.
    cdef double shift = 6755399441055745.0  # 1.5 * 2^52 + 1
    # Without its last 11 bits, y has an exact product with k, even with no fused multiply-add.
    cdef double head = from_bits(as_bits(y) & 0xFFFFFFFFFFFFF800ULL)
    cdef double rest = y * s * log2_ratio(s * s) + (y - head) * k
    shifted[0] = (head * k + rest) + shift
    return (head * k - (shifted[0] - shift)) + rest


cdef inline double join_power(double r, double shifted) noexcept nogil:
    # 2^(j + r), if that is a normal number.
    return from_bits(as_bits(half_exp2(r)) + (as_bits(shifted) << 52))


cdef inline void fixed_powers(const double* x, double y, double* out, Py_ssize_t n) noexcept nogil:
    cdef double[MAX_WIDTH] whole, part
    # Between these, both x and its power are normal numbers.
    cdef double reach = 707.0 / at_least(fabs(y), 1.0), low = exp(-reach), high = exp(reach)
    cdef double at_zero = 0.0 if y > 0.0 else INFINITY if y < 0.0 else pow(0.0, y)
    cdef double power
    cdef uint64_t unusual = 0
    cdef Py_ssize_t i
    for i in range(n):
        part[i] = split_base(x[i], whole + i)
        # A zero, such as an absorbed path, has no bits to add.
        unusual |= as_bits(0.0 if (low < x[i]) & (x[i] < high) else x[i])
    if y != floor(y):  # Then the sign of a zero does not matter.
        unusual <<= 1
    for i in range(n):
        part[i] = split_power(y, whole[i], part[i], whole + i)
    if unusual:
        for i in range(n):
            part[i] = join_power(part[i], whole[i])
        for i in range(n):
            out[i] = part[i] if low < x[i] < high else pow(x[i], y)
    else:
        for i in range(n):
            power = join_power(part[i], whole[i])
            out[i] = at_zero if x[i] == 0.0 else power


cdef inline void powers(const double* x, const double* y, double* out, Py_ssize_t n) noexcept nogil:
    cdef double[MAX_WIDTH] k, whole, part
    cdef double power
    cdef uint64_t unusual = 0
    cdef Py_ssize_t i
    for i in range(n):
        part[i] = split_base(x[i], k + i)
    for i in range(n):
        part[i] = split_power(y[i], k[i], part[i], whole + i)
    for i in range(n):
        power = join_power(part[i], whole[i])
        # NaN marks where x or its power may not be a normal number. A negative x has a huge k.
        power = power if fabs(k[i]) < 1021.0 else NAN
        part[i] = power if fabs(whole[i] - 6755399441055745.0) < 1021.0 else NAN
    for i in range(n):
        power = part[i]
        power = 0.0 if (copysign(y[i], x[i]) > 0.0) & (y[i] > 0.0) & (x[i] == 0.0) else power
        unusual |= as_bits(1.0 if power != power else 0.0)
        part[i] = power
    if unusual:
        for i in range(n):
            out[i] = part[i] if part[i] == part[i] else pow(x[i], y[i])
    else:
        for i in range(n):
            out[i] = part[i]
