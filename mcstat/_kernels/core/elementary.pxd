# Elementary functions of a row of n numbers, at most MAX_WIDTH. `out` may be any of the inputs.

from libc cimport math

from mcstat._kernels.core.vmath cimport exp, log, normal_cdf


cdef inline void cube_roots(const double* x, double* out, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = math.cbrt(x[i])


cdef inline void exps(const double* x, double* out, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = exp(x[i])


cdef inline void logs(const double* x, double* out, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = log(x[i])


cdef inline void cdfs(const double* x, double* out, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = normal_cdf(x[i])


cdef inline void expm1s(const double* x, double* out, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = math.expm1(x[i])


cdef inline void log1ps(const double* x, double* out, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = math.log1p(x[i])


cdef inline void sines(const double* x, double* out, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = math.sin(x[i])


cdef inline void cosines(const double* x, double* out, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = math.cos(x[i])


cdef inline void tanhs(const double* x, double* out, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = math.tanh(x[i])


cdef inline void erfs(const double* x, double* out, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = math.erf(x[i])
