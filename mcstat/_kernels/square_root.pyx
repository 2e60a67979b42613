"""Steps of dv = (pull - kappa v) dt + xi sqrt(v) dW, alone (CIR) or as Heston's variance.

The quadratic-exponential (QE) scheme and its martingale correction are Andersen's (2008). They are
rearranged here so that nothing is divided by xi, which keeps them accurate down to xi = 0.
"""

from libc.math cimport sqrt
from libc.stdint cimport uint64_t

from mcstat._kernels.stage cimport MAX_WIDTH, ExclusiveRow, Stage, Tile, row
from mcstat._kernels.vmath cimport as_bits, at_least, exp, log_of_normal, normal_cdf

# One row of the table of steps. From v, the next level has mean m = decay * v + floor and variance
# xi^2 * span * (m - floor / 2).
cdef struct Step:
    double decay
    double floor
    double span
    double critical  # Below this mean, the exponential law takes over from the quadratic one.
    double length
    double tilt  # xi times the weight of the next level in the log price
    double growth  # the log of the price's mean growth


cdef inline void quadratic_step(
    Step step, double xi, bint priced, const double* v, const double* z,
    ExclusiveRow after, ExclusiveRow shift, ExclusiveRow scale, Py_ssize_t n,
) noexcept nogil:
    # The next level is (c + xi e z)^2. With A = tilt / xi, the price gains the factor
    # exp(A after) over its mean, which is scale * exp(shift).
    cdef double mean, spread, c2, e2, ce, surprise, room
    cdef Py_ssize_t i
    for i in range(n):
        mean = step.decay * v[i] + step.floor
        spread = 0.5 * step.span * (mean - 0.5 * step.floor)
        c2 = sqrt(at_least(mean * mean - xi * xi * spread, 0.0))
        e2 = spread / (mean + c2 + 1e-300)
        ce = sqrt(c2 * e2)
        surprise = (2.0 * ce + xi * e2 * z[i]) * z[i]
        after[i] = at_least(c2 + xi * surprise, 0.0)
        if priced:
            room = 1.0 - 2.0 * step.tilt * xi * e2
            shift[i] = step.tilt * (surprise - 2.0 * step.tilt * c2 * e2 / room)
            scale[i] = sqrt(room)


cdef inline void exponential_step(
    Step step, double xi, const double* v, const double* z,
    ExclusiveRow after, ExclusiveRow shift, ExclusiveRow scale, Py_ssize_t n,
) noexcept nogil:
    # It costs more than the quadratic step and few samples need it, so they are packed first.
    cdef int[MAX_WIDTH] chosen
    cdef double[MAX_WIDTH] means, levels, scales
    cdef double mean, size, odds, weight = step.tilt / xi
    cdef Py_ssize_t i, count = 0
    for i in range(n):
        chosen[count] = <int> i
        count += step.decay * v[i] + step.floor < step.critical
    for i in range(count):
        means[i] = step.decay * v[chosen[i]] + step.floor + 1e-300
        levels[i] = z[chosen[i]]
    for i in range(count):
        mean = means[i]
        # With probability mean / size the next level is exponential with mean `size`, else zero.
        size = 0.5 * (mean + xi * xi * step.span * (1.0 - 0.5 * step.floor / mean))
        odds = mean / (size * normal_cdf(-levels[i]) + 1e-300)
        levels[i] = size * log_of_normal(at_least(odds, 1.0))
        scales[i] = (1.0 - weight * size) / (1.0 - weight * (size - mean))
    for i in range(count):
        after[chosen[i]] = levels[i]
        shift[chosen[i]] = weight * levels[i]
        scale[chosen[i]] = scales[i]


cdef inline bint any_below_critical(Step step, const double* v, Py_ssize_t n) noexcept nogil:
    cdef uint64_t signs = 0
    cdef Py_ssize_t i
    if step.critical > step.floor:
        for i in range(n):
            signs |= as_bits(step.decay * v[i] + step.floor - step.critical)
    return signs >> 63


cdef inline void euler_step(
    Step step, double xi, double rho, const double* v, const double* z,
    ExclusiveRow after, ExclusiveRow shift, ExclusiveRow scale, Py_ssize_t n,
) noexcept nogil:
    # Full truncation: the level may fall below zero, and only its positive part acts.
    cdef double level, shock
    cdef Py_ssize_t i
    for i in range(n):
        level = at_least(v[i], 0.0)
        shock = sqrt(level * step.length) * z[i]
        after[i] = v[i] + step.floor + (step.decay - 1.0) * level + xi * shock
        shift[i] = rho * (shock - 0.5 * rho * step.length * level)
        scale[i] = 1.0


cdef class SquareRootSteps(Stage):
    """QE steps. `table` has a row for each step, and `levels` starts with the present one."""

    cdef const Step* table
    cdef const Py_ssize_t* normals
    cdef const Py_ssize_t* levels
    cdef double xi
    cdef Py_ssize_t n_steps

    def __init__(self, table, xi, normals, levels):
        self.table = <const Step*> self.keep_doubles(table)
        self.xi = xi
        self.normals = self.keep_rows(normals)
        self.levels = self.keep_rows(levels)
        self.n_steps = normals.size

    cdef int run(self, const Tile* tile) except -1 nogil:
        cdef double[MAX_WIDTH] shift, scale
        cdef const double* v
        cdef const double* z
        cdef double* after
        cdef Py_ssize_t j
        for j in range(self.n_steps):
            v = row(tile, self.levels[j])
            z = row(tile, self.normals[j])
            after = row(tile, self.levels[j + 1])
            quadratic_step(self.table[j], self.xi, False, v, z, after, shift, scale, tile.n)
            if any_below_critical(self.table[j], v, tile.n):
                exponential_step(self.table[j], self.xi, v, z, after, shift, scale, tile.n)
        return 0


cdef class HestonSteps(SquareRootSteps):
    """Steps of the variance and of `prices`, by QE or else by Euler.

    `own` holds the price's own normals, independent of the variance's. If it is None they are
    integrated out, and `prices` are conditional means.
    """

    cdef const Py_ssize_t* own
    cdef const Py_ssize_t* prices
    cdef double rho
    cdef bint qe

    def __init__(self, table, xi, normals, levels, rho, qe, own, prices):
        super().__init__(table, xi, normals, levels)
        self.rho = rho
        self.qe = qe
        if own is not None:
            self.own = self.keep_rows(own)
        self.prices = self.keep_rows(prices)

    cdef int run(self, const Tile* tile) except -1 nogil:
        cdef double[MAX_WIDTH] shift, scale
        cdef const double* v
        cdef const double* z
        cdef const double* before
        cdef double* after
        cdef double* price
        cdef double variance, first, last
        cdef Step step
        cdef Py_ssize_t i, j, n = tile.n
        for j in range(self.n_steps):
            step = self.table[j]
            v = row(tile, self.levels[j])
            z = row(tile, self.normals[j])
            after = row(tile, self.levels[j + 1])
            if self.qe:
                quadratic_step(step, self.xi, True, v, z, after, shift, scale, n)
                if any_below_critical(step, v, n):
                    exponential_step(step, self.xi, v, z, after, shift, scale, n)
            else:
                euler_step(step, self.xi, self.rho, v, z, after, shift, scale, n)
            if self.own != NULL:
                z = row(tile, self.own[j])
                first = (1.0 - self.rho * self.rho) * step.length * (0.5 if self.qe else 1.0)
                last = first if self.qe else 0.0
                for i in range(n):
                    variance = at_least(first * v[i] + last * after[i], 0.0)
                    shift[i] += sqrt(variance) * z[i] - 0.5 * variance
            before = row(tile, self.prices[j])
            price = row(tile, self.prices[j + 1])
            for i in range(n):
                price[i] = before[i] * scale[i] * exp(step.growth + shift[i])
        return 0
