# Elementary functions of a row of n numbers, at most MAX_WIDTH. `out` may be the input.
#
# A result depends on its own element alone. The work is cut into short loops, whose iterations the
# CPU overlaps. Edge values, signed zeros among them, are as in NumPy and SciPy.

from libc.math cimport INFINITY, NAN, copysign, cos, expm1, fabs, sin
from libc.stdint cimport uint64_t

from mcstat._kernels.core.polynomials cimport (
    cosine_remainder,
    erf_exponent,
    exp_remainder,
    sine_remainder,
)
from mcstat._kernels.core.stage cimport MAX_WIDTH
from mcstat._kernels.core.vmath cimport (
    as_bits,
    at_least,
    at_most,
    exp,
    exp_plus,
    from_bits,
    log,
    log_of_normal,
    log_one_plus,
    scaled_tail,
)


cdef inline uint64_t outside(double x, double limit) noexcept nogil:
    # Not zero if x is NaN or at least `limit` in size. A loop gathers these with `|`.
    return as_bits(0.0 if fabs(x) < limit else x)


cdef inline void exps(const double* x, double* out, Py_ssize_t n) noexcept nogil:
    # The steps of `exp`, and so its bits, without those that serve overflow and underflow.
    cdef double[MAX_WIDTH] shifted, rest
    cdef double shift = 6755399441055744.0
    cdef double k, r
    cdef uint64_t unusual = 0
    cdef Py_ssize_t i
    for i in range(n):
        unusual |= outside(x[i], 708.0)
        shifted[i] = x[i] * 1.4426950408889634 + shift
        k = shifted[i] - shift
        rest[i] = (x[i] - k * 0.6931471803691238) - k * 1.9082149292705877e-10
    if unusual:
        for i in range(n):
            out[i] = exp(x[i])
    else:
        for i in range(n):
            r = rest[i]
            r = 1.0 + (r + r * r * exp_remainder(r))
            out[i] = from_bits(as_bits(r) + (as_bits(shifted[i]) << 52))


cdef inline void expm1s(const double* x, double* out, Py_ssize_t n) noexcept nogil:
    cdef double[MAX_WIDTH] y
    cdef uint64_t unusual = 0
    cdef Py_ssize_t i
    for i in range(n):
        y[i] = at_least(x[i], -40.0)  # Below that, the result rounds to -1.
        unusual |= outside(y[i], 700.0)
    for i in range(n):
        y[i] = exp_plus(y[i], -1.0)
    if unusual:
        for i in range(n):
            out[i] = copysign(y[i], x[i]) if x[i] < 700.0 else expm1(x[i])
    else:
        for i in range(n):
            out[i] = copysign(y[i], x[i])


cdef inline void logs(const double* x, double* out, Py_ssize_t n) noexcept nogil:
    # The same bits as `log`, which a row needs only if it holds more than normal numbers and +0.
    cdef double value
    cdef uint64_t unusual = 0
    cdef Py_ssize_t i
    for i in range(n):
        # A zero, such as an absorbed path, has no bits to add.
        unusual |= as_bits(0.0 if (x[i] > 2.3e-308) & (x[i] < INFINITY) else x[i])
    if unusual:
        for i in range(n):
            out[i] = log(x[i])
    else:
        for i in range(n):
            value = log_of_normal(x[i])
            out[i] = -INFINITY if x[i] == 0.0 else value


cdef inline void log1ps(const double* x, double* out, Py_ssize_t n) noexcept nogil:
    cdef double[MAX_WIDTH] y
    cdef double value
    cdef Py_ssize_t i
    for i in range(n):
        y[i] = log_one_plus(x[i])
    for i in range(n):
        value = copysign(y[i], x[i])
        value = value if x[i] < INFINITY else x[i]
        value = -INFINITY if x[i] == -1.0 else value
        out[i] = NAN if x[i] < -1.0 else value


cdef inline void tanhs(const double* x, double* out, Py_ssize_t n) noexcept nogil:
    cdef double[MAX_WIDTH] y
    cdef Py_ssize_t i
    for i in range(n):
        y[i] = 2.0 * at_most(fabs(x[i]), 20.0)  # Above that, the result rounds to 1.
    for i in range(n):
        y[i] = exp_plus(y[i], -1.0)
    for i in range(n):
        out[i] = copysign(y[i] / (y[i] + 2.0), x[i])


cdef inline void erfs(const double* x, double* out, Py_ssize_t n) noexcept nogil:
    # -expm1(log(erfc(|x|))), one formula that keeps its relative accuracy from 0 to infinity.
    # Past the end of the fit, at 4.5, erfc is under 2e-10, so few of its digits count.
    cdef double[MAX_WIDTH] size, y
    cdef Py_ssize_t i
    for i in range(n):
        size[i] = at_most(fabs(x[i]), 6.0)  # Above that, the result rounds to 1.
        y[i] = size[i] / (4.0 + size[i])
    for i in range(n):
        y[i] = -size[i] * (size[i] + erf_exponent(y[i]))
    for i in range(n):
        out[i] = copysign(exp_plus(y[i], -1.0), x[i])


cdef inline void cdfs(const double* x, double* out, Py_ssize_t n) noexcept nogil:
    cdef double[MAX_WIDTH] scaled, density
    cdef double tail
    cdef Py_ssize_t i
    for i in range(n):
        scaled[i] = scaled_tail(x[i])
        density[i] = -0.5 * x[i] * x[i]
    exps(density, density, n)
    for i in range(n):
        tail = density[i] * scaled[i]
        out[i] = 1.0 - tail if x[i] > 0.0 else tail


cdef inline void sines(const double* x, double* out, Py_ssize_t n) noexcept nogil:
    sinusoids(x, False, out, n)


cdef inline void cosines(const double* x, double* out, Py_ssize_t n) noexcept nogil:
    sinusoids(x, True, out, n)


cdef inline void sinusoids(
    const double* x, bint is_cosine, double* out, Py_ssize_t n
) noexcept nogil:
    # Cody and Waite's reduction, |x| = k pi / 2 + r. The first three parts of pi / 2 have 33 bits,
    # so their products with k are exact up to `limit`. The C library serves larger arguments.
    cdef double[MAX_WIDTH] shifted, rest
    cdef double limit = 1.6e6
    # The last bits of `shifted` count quarter turns, and the cosine is one ahead of the sine.
    cdef double shift = 6755399441055744.0 + is_cosine
    cdef uint64_t sign_bit = 0x8000000000000000ULL, sign_of_x = 0 if is_cosine else sign_bit
    cdef uint64_t unusual = 0, turns, odd, bits
    cdef double k, r, square
    cdef Py_ssize_t i
    for i in range(n):
        unusual |= outside(x[i], limit)
        shifted[i] = fabs(x[i]) * 0.6366197723675814 + shift
        k = shifted[i] - shift
        r = (fabs(x[i]) - k * 1.5707963267341256) - k * 6.077100506303966e-11
        rest[i] = (r - k * 2.0222662487111665e-21) - k * 8.4784276603689e-32
    cdef double* result = &rest[0] if unusual else out
    for i in range(n):
        r, turns = rest[i], as_bits(shifted[i])
        # An odd turn takes the cosine of r, and the next bit flips the sign. SSE2 cannot compare
        # 64-bit integers, so a mask makes the choice.
        square, odd = r * r, -(turns & 1)
        bits = as_bits(1.0 + square * cosine_remainder(square)) & odd
        bits |= as_bits(r + r * square * sine_remainder(square)) & ~odd
        result[i] = from_bits(bits ^ (turns << 62 & sign_bit) ^ (as_bits(x[i]) & sign_of_x))
    if unusual:
        for i in range(n):
            out[i] = result[i] if fabs(x[i]) < limit else cos(x[i]) if is_cosine else sin(x[i])
