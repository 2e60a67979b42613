# Powers and cube roots of a row of n numbers, at most MAX_WIDTH. `out` may be any of the inputs.
#
# With x = 2^k m and m near 1, x^y = 2^(y k + y log2(m)). The product y k is exact, so the error
# grows like |y| units in the last place, and not like |y log(x)|. The work is cut into short loops,
# whose iterations the CPU overlaps. The C library replaces the results that those cannot give.

from libc.math cimport INFINITY, NAN, copysign, fabs, floor, pow
from libc.stdint cimport uint64_t

from mcstat._kernels.core.polynomials cimport half_exp2, log2_ratio, rough_cube_root
from mcstat._kernels.core.stage cimport MAX_WIDTH
from mcstat._kernels.core.vmath cimport as_bits, at_least, from_bits, power_of_two, split_exponent


cdef inline uint64_t binary_logs(
    const double* x, double low, double limit, double* k, double* log_m, Py_ssize_t n
) noexcept nogil:
    # log2(max(x, low)) = k + log_m. For x that is not a positive normal number, |k| is 1022 or
    # more. Returns the union of the bits of each x whose |k| reaches `limit`. A zero adds none.
    cdef double base, m
    cdef uint64_t unusual = 0
    cdef Py_ssize_t i
    for i in range(n):
        base = at_least(x[i], low)
        k[i] = split_exponent(base, &m)
        unusual |= as_bits(0.0 if fabs(k[i]) < limit else base)
        log_m[i] = (m - 1.0) / (m + 1.0)
    for i in range(n):
        log_m[i] *= log2_ratio(log_m[i] * log_m[i])
    return unusual


cdef inline double split_power(double y, double k, double log_m, double* scale) noexcept nogil:
    # The r within 1/2 of zero for which x^y = scale * 2^r / 2, if that is a normal number.
    cdef double shift = 6755399441055745.0  # 1.5 * 2^52 + 1
    # Without its last 11 bits, y has an exact product with k, even with no fused multiply-add.
    cdef double head = from_bits(as_bits(y) & 0xFFFFFFFFFFFFF800ULL)
    cdef double shifted = y * (k + log_m) + shift
    scale[0] = power_of_two(shifted)
    return ((head * k - (shifted - shift)) + (y - head) * k) + y * log_m


cdef inline void clipped_powers(
    const double* x, double low, double y, double* out, Py_ssize_t n
) noexcept nogil:
    # max(x, low)^y, since models guard their powers so, and here that costs almost nothing.
    cdef double[MAX_WIDTH] k, scales, rest
    # While |k| is under this, both x and its power are normal numbers.
    cdef double limit = 1020.0 / at_least(fabs(y), 1.0) - 0.5
    cdef double at_zero = 0.0 if y > 0.0 else INFINITY if y < 0.0 else pow(0.0, y)
    cdef double scale
    cdef uint64_t unusual = binary_logs(x, low, limit, k, rest, n)
    cdef Py_ssize_t i
    if y != floor(y):  # Then the sign of a zero does not matter.
        unusual <<= 1
    unusual |= not limit > 0.0  # y is so large that even a zero needs the C library.
    for i in range(n):
        rest[i] = split_power(y, k[i], rest[i], &scale)
        scales[i] = at_zero if at_least(x[i], low) == 0.0 else scale
    cdef double* result = &rest[0] if unusual else out
    for i in range(n):
        result[i] = scales[i] * half_exp2(rest[i])
    if unusual:
        for i in range(n):
            out[i] = result[i] if fabs(k[i]) < limit else pow(at_least(x[i], low), y)


cdef inline void powers(const double* x, const double* y, double* out, Py_ssize_t n) noexcept nogil:
    cdef double[MAX_WIDTH] k, scales, rest, known
    cdef double power, size
    cdef uint64_t unusual = 0
    cdef Py_ssize_t i
    binary_logs(x, -INFINITY, INFINITY, k, rest, n)
    for i in range(n):
        # `known` is 1 where x and its power are normal numbers, 0 for +0 to a positive power, and
        # NaN where the C library must serve.
        power = 0.0 if (x[i] == 0.0) & (copysign(1.0, x[i]) > 0.0) & (y[i] > 0.0) else NAN
        size = fabs(y[i] * (k[i] + rest[i]))
        known[i] = 1.0 if (fabs(k[i]) < 1020.0) & (size < 1020.0) else power
        unusual |= as_bits(known[i])
    unusual &= ~as_bits(1.0)  # Only a NaN leaves bits.
    for i in range(n):
        rest[i] = split_power(y[i], k[i], rest[i], scales + i)
    cdef double* result = &rest[0] if unusual else out
    for i in range(n):
        power = scales[i] * half_exp2(rest[i])
        result[i] = 0.0 if known[i] == 0.0 else power
    if unusual:
        for i in range(n):
            out[i] = result[i] if known[i] == known[i] else pow(x[i], y[i])


cdef inline void exact_powers(
    const double* x, const double* y, const double* varied, double* out, Py_ssize_t n
) noexcept nogil:
    # The C library's result wherever the row `varied`, which is x or y, has at most 21 binary
    # digits. Whole numbers do, and their powers may be whole too. Continuous samples almost never.
    cdef double[MAX_WIDTH] result
    cdef Py_ssize_t i
    powers(x, y, result, n)
    for i in range(n):
        out[i] = result[i] if as_bits(varied[i]) << 32 else pow(x[i], y[i])


cdef inline void cube_roots(const double* x, double* out, Py_ssize_t n) noexcept nogil:
    cdef double[MAX_WIDTH] cubes, roots
    cdef double shift = 6755399441055744.0
    cdef double mantissa, k, shifted, left, root, error
    cdef Py_ssize_t i
    for i in range(n):
        # A factor of 2^54 or its inverse leads away from underflow and overflow.
        cubes[i] = fabs(x[i]) * (18014398509481984.0 if fabs(x[i]) < 1.0 else 5.551115123125783e-17)
    for i in range(n):
        k = split_exponent(cubes[i], &mantissa)
        shifted = k * 0.3333333333333333 + shift
        left = k - 3.0 * (shifted - shift)
        # The quadratic is 2^(left / 3) at -1, 0 and 1.
        root = rough_cube_root(mantissa) * (1.0 + left * (0.23311026196 + left * 0.02681078794))
        # A root that is rounded to 17 bits has an exact cube.
        roots[i] = from_bits(
            (as_bits(root) + (as_bits(shifted) << 52) + 0x800000000ULL) & 0xFFFFFFF000000000ULL
        )
    for i in range(n):
        # The binomial series of root (1 - error)^(-1/3).
        root = roots[i]
        error = (cubes[i] - root * root * root) / cubes[i]
        roots[i] = root + root * error * (1.0 / 3.0 + error * (2.0 / 9.0 + error * (14.0 / 81.0)))
    for i in range(n):
        root = copysign(roots[i] * (3.814697265625e-06 if fabs(x[i]) < 1.0 else 262144.0), x[i])
        out[i] = root if (x[i] != 0.0) & (fabs(x[i]) < INFINITY) else x[i]
