"""The stages that make up one trial of acceptance-rejection."""

from cpython.pycapsule cimport PyCapsule_GetContext, PyCapsule_GetName, PyCapsule_GetPointer
from libc.math cimport copysign, fabs
from libc.stdint cimport uint64_t
from libc.stdlib cimport free, malloc

from mcstat._kernels.core.stage cimport MAX_WIDTH, Stage, Tile, row
from mcstat._kernels.core.vmath cimport (
    as_bits,
    at_least,
    at_most,
    exp,
    exp_plus,
    log_of_normal,
    log_one_plus,
)


cdef class PairTrial(Stage):
    """A whole trial from the two uniforms in `x` and `margin`.

    It replaces `x` by a proposal, and `margin` by a number that is positive if that is accepted.
    """

    cdef Py_ssize_t x, margin

    def __init__(self, x, margin):
        self.x = self.update_row(x)
        self.margin = self.update_row(margin)


cdef class LaplaceTrial(PairTrial):
    """A standard normal from a Laplace proposal, kept with probability exp(-(|x| - 1)^2 / 2)."""

    cdef int run(self, const Tile* tile) except -1 nogil:
        cdef double* x = row(tile, self.x)
        cdef double* margin = row(tile, self.margin)
        cdef double size
        cdef Py_ssize_t i
        for i in range(tile.n):
            size = -log_of_normal(1.0 - fabs(2.0 * x[i] - 1.0))
            x[i] = copysign(size, x[i] - 0.5)
            margin[i] = -log_of_normal(margin[i]) - 0.5 * (size - 1.0) * (size - 1.0)
        return 0


cdef class LogisticTrial(PairTrial):
    """Cheng's log-logistic rejection for the gamma and beta laws.

    It draws v, the log of a gamma variate over its mean, or of a beta variate's odds over a / b.
    The proposal is v = logit(u) / sharpness. Up to a constant, v has the log density
    a v - (a / share) log(1 + share (exp(v) - 1)), where share = a / (a + b) is at most a half.
    The gamma law is the limit at a share of 0.

    Source: Cheng (1977) and Cheng (1978), as given in the sources of Python's `random` and of R.
    """

    cdef double a, share, sharpness

    def __init__(self, x, margin, a, share, sharpness):
        super().__init__(x, margin)
        self.a, self.share, self.sharpness = a, share, sharpness

    cdef int run(self, const Tile* tile) except -1 nogil:
        cdef double* x = row(tile, self.x)
        cdef double* margin = row(tile, self.margin)
        cdef double[MAX_WIDTH] growth, log_density
        cdef double a = self.a, share = self.share, spread = 1.0 / self.sharpness, total
        cdef Py_ssize_t i
        # Short loops keep their constants in registers, and let iterations overlap.
        for i in range(tile.n):
            margin[i] *= 4.0 * x[i] * (1.0 - x[i])
            x[i] /= 1.0 - x[i]
        for i in range(tile.n):
            x[i] = spread * log_of_normal(x[i])
        for i in range(tile.n):
            growth[i] = exp_plus(at_least(at_most(x[i], 600.0), -600.0), -1.0)
        if share == 0:
            for i in range(tile.n):
                log_density[i] = a * (x[i] - growth[i] - 2.0 * at_least(x[i] - 600.0, 0.0))
        else:
            total = a / share
            for i in range(tile.n):
                # Past the point where exp would overflow, the logarithm grows as v itself.
                log_density[i] = a * x[i] - total * (
                    log_one_plus(share * growth[i]) + at_least(x[i] - 600.0, 0.0)
                )
        for i in range(tile.n):
            margin[i] = exp_plus(at_least(log_density[i], -700.0), -margin[i])
        return 0


cdef class EnvelopeTest(Stage):
    """The acceptance test: replace the uniform u in `margin` by f / (c g) - u.

    f is the target's `density`, c the bound and g the proposal's density. If the ratio is not in
    [0, ceiling], it calls ``complain(point, density, log_proposal)``, which raises.
    """

    cdef const Py_ssize_t* x
    cdef Py_ssize_t n_rows, density, log_proposal, margin
    cdef double log_bound, ceiling
    cdef object complain

    def __init__(self, x, density, log_proposal, margin, log_bound, ceiling, complain):
        self.x = self.read_rows(x)
        self.n_rows = x.size
        self.density = self.read_row(density)
        self.log_proposal = self.read_row(log_proposal)
        self.margin = self.update_row(margin)
        self.log_bound, self.ceiling, self.complain = log_bound, ceiling, complain

    cdef int run(self, const Tile* tile) except -1 nogil:
        cdef const double* density = row(tile, self.density)
        cdef const double* log_proposal = row(tile, self.log_proposal)
        cdef double* margin = row(tile, self.margin)
        cdef double[MAX_WIDTH] ratios
        cdef double log_bound = self.log_bound, ceiling = self.ceiling
        cdef uint64_t faults = 0
        cdef Py_ssize_t i, k
        for i in range(tile.n):
            ratios[i] = density[i] * exp(at_most(-log_bound - log_proposal[i], 709.0))
        for i in range(tile.n):
            margin[i] = ratios[i] - margin[i]
            faults |= as_bits(0.0 if (ratios[i] >= 0.0) & (ratios[i] <= ceiling) else 1.0)
        for i in range(tile.n if faults else 0):
            if not 0.0 <= ratios[i] <= ceiling:
                with gil:
                    point = [row(tile, self.x[k])[i] for k in range(self.n_rows)]
                    self.complain(point, density[i], log_proposal[i])
        return 0


ctypedef double (*OfNumber)(double) noexcept nogil
ctypedef double (*OfNumberAndData)(double, void*) noexcept nogil
ctypedef double (*OfVector)(int, double*) noexcept nogil
ctypedef double (*OfVectorAndData)(int, double*, void*) noexcept nogil


cdef class NativeCall(Stage):
    """out = function(x), for a C function with one of the signatures of scipy's quad."""

    cdef const Py_ssize_t* x
    cdef Py_ssize_t out, n_rows
    cdef void* address
    cdef void* data
    cdef bint takes_vector, takes_data

    def __init__(self, function, x, out):
        capsule = function.capsule
        self.address = PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule))
        self.data = PyCapsule_GetContext(capsule)
        self.takes_vector, self.takes_data = function.takes_vector, function.takes_data
        self.x = self.read_rows(x)
        self.n_rows = x.size
        self.out = self.write_row(out)

    cdef int run(self, const Tile* tile) except -1 nogil:
        cdef double* out = row(tile, self.out)
        cdef const double* x = row(tile, self.x[0])
        cdef double* point
        cdef void* address = self.address
        cdef Py_ssize_t i, k, n = tile.n
        if not self.takes_vector:
            for i in range(n):
                if self.takes_data:
                    out[i] = (<OfNumberAndData> address)(x[i], self.data)
                else:
                    out[i] = (<OfNumber> address)(x[i])
            return 0
        point = <double*> malloc(self.n_rows * sizeof(double))
        if point == NULL:
            with gil:
                raise MemoryError()
        for i in range(n):
            for k in range(self.n_rows):
                point[k] = row(tile, self.x[k])[i]
            if self.takes_data:
                out[i] = (<OfVectorAndData> address)(self.n_rows, point, self.data)
            else:
                out[i] = (<OfVector> address)(self.n_rows, point)
        free(point)
        return 0
