# Branch-free maths: a plain loop that calls these vectorises, unlike one that calls libm.

from libc.math cimport INFINITY, NAN, copysign, fabs, sqrt
from libc.stdint cimport uint16_t, uint64_t
from libc.string cimport memchr

from mcstat._kernels.core.polynomials cimport (
    central_quantile,
    exp_of_eighth,
    exp_remainder,
    log_remainder,
    scaled_normal_tail,
    tail_quantile,
)

cdef extern from "machine.h" nogil:
    uint64_t as_bits "mcstat_as_bits"(double x)
    double from_bits "mcstat_from_bits"(uint64_t bits)

cdef extern from "avx512.h" nogil:
    bint HAS_AVX512 "MCSTAT_HAS_AVX512"
    void avx512_negative_logs "mcstat_negative_logs"(double* x, Py_ssize_t n)
    void avx512_inverse_roots "mcstat_inverse_roots"(double* x, Py_ssize_t n)
    void avx512_square_roots "mcstat_square_roots"(double* x, Py_ssize_t n)

# A loop that touches a 16-bit value is vectorised 32 samples at a time. The compiler then
# interleaves several vectors, which hides the latency of a long polynomial.
ctypedef uint16_t Flag

cdef enum:
    QUANTILE_RUN = 256  # samples whose normal quantiles are found together


cdef inline double at_least(double x, double low) noexcept nogil:
    # A NaN in x comes through, here and in at_most, so that a fault cannot hide in a payoff.
    return low if low > x else x


cdef inline double at_most(double x, double high) noexcept nogil:
    return high if high < x else x


cdef inline double power_of_two(double shifted) noexcept nogil:
    # 2^k from k + 1.5 * 2^52, a sum whose last bits are k itself.
    return from_bits((as_bits(shifted) + 1023) << 52)


cdef inline double exp(double x) noexcept nogil:
    # 2^k exp(r), where k is the integer nearest to x / log(2), and r is what is left.
    cdef double shift = 6755399441055744.0
    x = at_most(at_least(x, -746.0), 710.0)
    cdef double k = (x * 1.4426950408889634 + shift) - shift
    cdef double r = (x - k * 0.6931471803691238) - k * 1.9082149292705877e-10
    # 2^k comes in two factors, which reach the subnormal numbers and infinity.
    cdef double half = 0.5 * k + shift
    cdef double rest = (k - (half - shift)) + shift
    return (1.0 + (r + r * r * exp_remainder(r))) * power_of_two(half) * power_of_two(rest)


cdef inline double exp_plus(double x, double offset) noexcept nogil:
    # exp(x) + offset for |x| up to 700. With an offset of -1 it keeps the digits of a small x.
    cdef double shift = 6755399441055744.0
    cdef double shifted = x * 1.4426950408889634 + shift
    cdef double k = shifted - shift, scale = power_of_two(shifted)
    cdef double r = (x - k * 0.6931471803691238) - k * 1.9082149292705877e-10
    return scale * (r + r * r * exp_remainder(r)) + (scale + offset)


cdef inline void multiply_by_exp(
    const double* factors, double offset, double slope, const double* x, double* out, Py_ssize_t n
) noexcept nogil:
    # factors * exp(offset + slope * x), for half the work where the exponent is within 1/4 of zero.
    # `out` must not be `x` or `factors`.
    cdef double scaled
    cdef uint64_t seen = 0
    cdef Py_ssize_t i
    offset *= 8.0
    slope *= 8.0
    for i in range(n):
        scaled = offset + slope * x[i]
        seen |= as_bits(scaled)
        out[i] = factors[i] * exp_of_eighth(scaled)
    if seen >> 62 & 1:  # Only numbers of size 2 or more have this bit.
        for i in range(n):
            scaled = offset + slope * x[i]
            out[i] = out[i] if fabs(scaled) < 2.0 else factors[i] * exp(0.125 * scaled)


cdef inline double split_exponent(double x, double* mantissa) noexcept nogil:
    # For finite x from 2.3e-308 up. The offset puts the mantissa between sqrt(1/2) and sqrt(2).
    cdef uint64_t bits = as_bits(x) + 0x00095F619980C433ULL
    mantissa[0] = from_bits((bits & 0x000FFFFFFFFFFFFFULL) + 0x3FE6A09E667F3BCDULL)
    return from_bits((bits >> 52) | 0x4330000000000000ULL) - 4503599627371519.0


cdef inline double log_of_normal(double x) noexcept nogil:
    # log(x) for a normal floating-point number: positive, finite and not subnormal.
    cdef double mantissa
    cdef double k = split_exponent(x, &mantissa)
    cdef double f = mantissa - 1.0
    cdef double s = f / (2.0 + f)
    cdef double square = s * s
    return k * 0.6931471805599453 + (f - s * (f - square * log_remainder(square)))


cdef inline double log(double x) noexcept nogil:
    cdef bint tiny = x < 2.2250738585072014e-308
    cdef double y = log_of_normal(x * (18014398509481984.0 if tiny else 1.0))
    y -= 37.42994775023705 if tiny else 0.0
    y = y if x < INFINITY else x
    y = -INFINITY if x == 0.0 else y
    return NAN if x < 0.0 else y


cdef inline double log_one_plus(double x) noexcept nogil:
    # For finite x above -1.
    cdef double total = 1.0 + x
    # The second term restores what the sum rounded away, which matters only where x is small.
    return log_of_normal(total) + (x - (total - 1.0)) * at_least(1.0 - fabs(x), 0.0)


cdef inline void negative_logs(double* x, Py_ssize_t n) noexcept nogil:
    # In place, for x from 2.3e-308 up. Above 1, only the absolute error is small.
    cdef Py_ssize_t i
    if HAS_AVX512:
        avx512_negative_logs(x, n)
    else:
        for i in range(n):
            x[i] = -log_of_normal(x[i])


cdef inline void square_roots(double* x, Py_ssize_t n) noexcept nogil:
    # In place, for finite x. A negative one gives zero.
    cdef Py_ssize_t i
    if HAS_AVX512:
        avx512_square_roots(x, n)
    else:
        for i in range(n):
            x[i] = sqrt(at_least(x[i], 0.0))


cdef inline void inverse_roots(double* x, Py_ssize_t n) noexcept nogil:
    # In place, for finite x above zero.
    cdef Py_ssize_t i
    if HAS_AVX512:
        avx512_inverse_roots(x, n)
    else:
        for i in range(n):
            x[i] = 1.0 / sqrt(x[i])


cdef inline double normal_pdf(double x) noexcept nogil:
    return 0.3989422804014327 * exp(-0.5 * x * x)


cdef inline double scaled_tail(double x) noexcept nogil:
    # cdf(-|x|) exp(x^2 / 2)
    cdef double t = 5.0 / (5.0 + at_most(fabs(x), 40.0))
    return t * scaled_normal_tail(t)


cdef inline double cdf_from_tail(double x, double scaled) noexcept nogil:
    cdef double tail = exp(-0.5 * x * x) * scaled
    return 1.0 - tail if x > 0.0 else tail


cdef inline double normal_cdf(double x) noexcept nogil:
    # The lower tail keeps its relative accuracy until it underflows.
    return cdf_from_tail(x, scaled_tail(x))


cdef inline void normal_cdfs(
    double offset, double slope, const double* x, double* out, Py_ssize_t n
) noexcept nogil:
    # At offset + slope * x, in two short loops, which run faster than one. `out` must not be `x`.
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = scaled_tail(offset + slope * x[i])
    for i in range(n):
        out[i] = cdf_from_tail(offset + slope * x[i], out[i])


cdef inline double tail_normal_quantile(double u) noexcept nogil:
    cdef double w = -log(4.0 * u * (1.0 - u))
    if w == INFINITY:
        return copysign(INFINITY, u - 0.5)
    return copysign(sqrt(w) * tail_quantile(log(w)), u - 0.5)


cdef inline void central_quantiles(
    const double* u, double* out, Flag* in_tail, Py_ssize_t n
) noexcept nogil:
    # One polynomial in w = -log(4u(1 - u)) serves 99.9% of draws. The others keep their u.
    cdef double[QUANTILE_RUN] w
    cdef double quantile
    cdef Py_ssize_t i
    for i in range(n):
        w[i] = 4.0 * u[i] * (1.0 - u[i])
        in_tail[i] = not w[i] >= 0.0019304541362277093  # exp(-6.25)
    negative_logs(w, n)
    for i in range(n):
        quantile = (2.0 * u[i] - 1.0) * central_quantile(w[i])
        out[i] = u[i] if in_tail[i] else quantile


cdef inline void normal_quantiles(const double* u, double* out, Py_ssize_t n) noexcept nogil:
    # The central polynomial for all, and then the few in the tails one by one. `out` may be `u`.
    cdef Flag[QUANTILE_RUN] in_tail
    cdef char* flags = <char*> in_tail
    cdef char* found
    cdef Py_ssize_t i, size
    while n > 0:
        size = min(n, <Py_ssize_t> QUANTILE_RUN)
        central_quantiles(u, out, in_tail, size)
        found = <char*> memchr(flags, 1, size * sizeof(Flag))
        while found:
            i = (found - flags) // sizeof(Flag)
            out[i] = tail_normal_quantile(out[i])
            found = <char*> memchr(in_tail + i + 1, 1, (size - i - 1) * sizeof(Flag))
        u += size
        out += size
        n -= size
