"""Acceptance-rejection: the loop, and the stages that make up one trial."""

from cpython.exc cimport PyErr_CheckSignals
from cpython.pycapsule cimport PyCapsule_GetContext, PyCapsule_GetName, PyCapsule_GetPointer
from cpython.ref cimport PyObject
from cpython.sequence cimport PySequence_Fast_ITEMS
from libc.math cimport copysign, fabs
from libc.stdint cimport uint32_t, uint64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy

from mcstat._kernels.polynomials cimport exp_remainder
from mcstat._kernels.stage cimport MAX_WIDTH, Stage, Tile, row
from mcstat._kernels.streams cimport PHILOX_COUNTERS, PHILOX_DRAWS, unit_interval
from mcstat._kernels.vmath cimport as_bits, at_least, at_most, exp, from_bits, log_of_normal

cdef extern from "philox.h" nogil:
    void philox_at "mcstat_philox_at"(
        uint64_t key, const uint64_t* counters, uint32_t word2, uint32_t word3, uint64_t* out
    )

cdef enum:
    TRIALS_BETWEEN_SIGNALS = 16384

# A sample's first counter is the bits of its seed, and each trial adds this odd number.
cdef uint64_t STEP = 0x9E3779B97F4A7C15ULL
COUNTER_STEP = STEP


cdef class TrialUniforms(Stage):
    """Fill `out` with uniforms from Philox, whose counters are the bits of the row `counters`."""

    cdef Py_ssize_t counters, n_rows
    cdef const Py_ssize_t* out

    def __init__(self, counters, out):
        self.counters = counters
        self.out = self.keep_rows(out)
        self.n_rows = out.size

    cdef int run(self, const Tile* tile) except -1 nogil:
        cdef uint64_t[MAX_WIDTH] counters
        cdef uint64_t[PHILOX_DRAWS] bits
        cdef double* out
        cdef Py_ssize_t pair, block, half, first, size, i
        memcpy(counters, row(tile, self.counters), tile.n * sizeof(double))
        for i in range(tile.n, (tile.n + PHILOX_COUNTERS - 1) // PHILOX_COUNTERS * PHILOX_COUNTERS):
            counters[i] = 0
        for pair in range((self.n_rows + 1) // 2):
            for block in range((tile.n + PHILOX_COUNTERS - 1) // PHILOX_COUNTERS):
                first = block * PHILOX_COUNTERS
                size = min(tile.n - first, <Py_ssize_t> PHILOX_COUNTERS)
                philox_at(STEP, &counters[first], pair, 0, bits)
                for half in range(min(self.n_rows - 2 * pair, 2)):
                    out = row(tile, self.out[2 * pair + half]) + first
                    if size == PHILOX_COUNTERS:
                        for i in range(PHILOX_COUNTERS):
                            out[i] = unit_interval(bits[half * PHILOX_COUNTERS + i])
                    else:
                        for i in range(size):
                            out[i] = unit_interval(bits[half * PHILOX_COUNTERS + i])
        return 0


cdef class RejectionLoop(Stage):
    """Run the `stages` of a trial until every sample has a proposal whose `margin` is positive.

    After each pass the rejected samples move to the front of the tile, so that the next pass is
    as dense as the first, and the stages vectorise like any others.
    """

    cdef list stages
    cdef PyObject** pointers
    cdef object give_up
    cdef const Py_ssize_t* proposal
    cdef const Py_ssize_t* out
    cdef Py_ssize_t seeds, counters, margin, n_stages, n_rows, max_trials

    def __init__(self, seeds, counters, stages, proposal, margin, out, max_trials, give_up):
        self.seeds, self.counters, self.margin = seeds, counters, margin
        self.stages = list(stages)
        self.pointers = PySequence_Fast_ITEMS(self.stages)
        self.n_stages = len(stages)
        self.proposal = self.keep_rows(proposal)
        self.out = self.keep_rows(out)
        self.n_rows = out.size
        self.max_trials = max_trials
        self.give_up = give_up

    cdef int run(self, const Tile* tile) except -1 nogil:
        cdef Tile waiting = tile[0]
        cdef Py_ssize_t[MAX_WIDTH] places
        cdef double* counters = row(tile, self.counters)
        cdef const double* margin = row(tile, self.margin)
        cdef Py_ssize_t trial, i, n_left, unchecked = 0
        memcpy(counters, row(tile, self.seeds), tile.n * sizeof(double))
        for i in range(tile.n):
            places[i] = i
        for trial in range(self.max_trials):
            for i in range(self.n_stages):
                (<Stage> self.pointers[i]).run(&waiting)
            self.deliver(&waiting, places, trial == 0)
            n_left = 0
            for i in range(waiting.n):
                places[n_left] = places[i]
                counters[n_left] = from_bits(as_bits(counters[i]) + STEP)
                n_left += not margin[i] > 0.0
            if n_left == 0:
                return 0
            waiting.n = n_left
            unchecked += n_left
            if unchecked > TRIALS_BETWEEN_SIGNALS:
                unchecked = 0
                with gil:
                    PyErr_CheckSignals()
        with gil:
            self.give_up()
        return 0

    cdef void deliver(self, const Tile* tile, const Py_ssize_t* places, bint first) noexcept nogil:
        # Rejected proposals go too. A later pass overwrites them, which is cheaper than a branch.
        cdef Py_ssize_t i, k
        cdef const double* x
        cdef double* out
        for k in range(self.n_rows):
            x = row(tile, self.proposal[k])
            out = row(tile, self.out[k])
            if first:
                memcpy(out, x, tile.n * sizeof(double))
            else:
                for i in range(tile.n):
                    out[places[i]] = x[i]


cdef class PairTrial(Stage):
    """A whole trial from two uniforms: it overwrites `x` with a proposal, and `margin` likewise."""

    cdef Py_ssize_t x, margin

    def __init__(self, x, margin):
        self.x, self.margin = x, margin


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


cdef inline double exp_minus_one(double x) noexcept nogil:
    cdef double near = x + x * x * exp_remainder(x), far = exp(x) - 1.0
    return near if fabs(x) < 0.34 else far


cdef inline double log_one_plus(double x) noexcept nogil:
    cdef double total = 1.0 + x
    # The second term restores what the sum rounded away, which matters only where x is small.
    return log_of_normal(total) + (x - (total - 1.0)) * at_least(1.0 - fabs(x), 0.0)


cdef class LogisticTrial(PairTrial):
    """The log of a gamma variate over its mean, or of a beta's odds over a / b (Cheng, 1977-78).

    The proposal is v = logit(u) / sharpness. Up to a constant, v has the log density
    a v - (a / share) log(1 + share (exp(v) - 1)), where share = a / (a + b) is at most a half.
    The gamma law is the limit at a share of 0.
    """

    cdef double a, share, sharpness

    def __init__(self, x, margin, a, share, sharpness):
        super().__init__(x, margin)
        self.a, self.share, self.sharpness = a, share, sharpness

    cdef int run(self, const Tile* tile) except -1 nogil:
        cdef double* x = row(tile, self.x)
        cdef double* margin = row(tile, self.margin)
        cdef double[MAX_WIDTH] growth
        cdef double a = self.a, share = self.share, spread = 1.0 / self.sharpness, total
        cdef Py_ssize_t i
        # Short loops keep their constants in registers, and let iterations overlap.
        for i in range(tile.n):
            margin[i] = log_of_normal(4.0 * x[i] * (1.0 - x[i]) * margin[i])
        for i in range(tile.n):
            x[i] = spread * log_of_normal(x[i] / (1.0 - x[i]))
        for i in range(tile.n):
            growth[i] = exp_minus_one(at_most(x[i], 600.0))
        if share == 0:
            for i in range(tile.n):
                margin[i] = a * (x[i] - growth[i] - 2.0 * at_least(x[i] - 600.0, 0.0)) - margin[i]
            return 0
        total = a / share
        for i in range(tile.n):
            # Past the point where exp would overflow, the logarithm grows as v itself.
            margin[i] = a * x[i] - margin[i] - total * (
                log_one_plus(share * growth[i]) + at_least(x[i] - 600.0, 0.0)
            )
        return 0


cdef class EnvelopeTest(Stage):
    """Replace the uniform in `margin` by density / (bound * proposal's density) less that uniform.

    If the ratio is not in [0, ceiling], call ``complain(point, density, log_proposal)``.
    """

    cdef const Py_ssize_t* x
    cdef Py_ssize_t n_rows, density, log_proposal, margin
    cdef double log_bound, ceiling
    cdef object complain

    def __init__(self, x, density, log_proposal, margin, log_bound, ceiling, complain):
        self.x = self.keep_rows(x)
        self.n_rows = x.size
        self.density, self.log_proposal, self.margin = density, log_proposal, margin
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
        self.x = self.keep_rows(x)
        self.n_rows = x.size
        self.out = out

    cdef int run(self, const Tile* tile) except -1 nogil:
        cdef double* out = row(tile, self.out)
        cdef double* point = <double*> malloc(self.n_rows * sizeof(double))
        cdef Py_ssize_t i, k
        if point == NULL:
            with gil:
                raise MemoryError()
        for i in range(tile.n):
            for k in range(self.n_rows):
                point[k] = row(tile, self.x[k])[i]
            if self.takes_vector and self.takes_data:
                out[i] = (<OfVectorAndData> self.address)(self.n_rows, point, self.data)
            elif self.takes_vector:
                out[i] = (<OfVector> self.address)(self.n_rows, point)
            elif self.takes_data:
                out[i] = (<OfNumberAndData> self.address)(point[0], self.data)
            else:
                out[i] = (<OfNumber> self.address)(point[0])
        free(point)
        return 0
