"""General arithmetic on rows, from which larger stages are put together."""

from mcstat._kernels.stage cimport ExclusiveRow, Stage, Tile, row
from mcstat._kernels.vmath cimport at_least, at_most, exp, log, normal_cdf, normal_quantiles

cdef enum Function:
    EXP, LOG, NORMAL_CDF, NORMAL_QUANTILE

FUNCTIONS = {"exp": EXP, "log": LOG, "normal_cdf": NORMAL_CDF, "normal_quantile": NORMAL_QUANTILE}


cdef class Fill(Stage):
    """out[j] = values[j]"""

    cdef const Py_ssize_t* out
    cdef const double* values
    cdef Py_ssize_t n_rows

    def __init__(self, values, out):
        self.values = self.keep_doubles(values)
        self.out = self.keep_rows(out)
        self.n_rows = out.size

    cdef int run(self, const Tile* tile) except -1 nogil:
        cdef Py_ssize_t i, j
        cdef double* y
        cdef double value
        for j in range(self.n_rows):
            y = row(tile, self.out[j])
            value = self.values[j]
            for i in range(tile.n):
                y[i] = value
        return 0


cdef class RowMap(Stage):
    """A stage that turns each of `rows` into the matching row of `out`, which may be the same."""

    cdef const Py_ssize_t* rows
    cdef const Py_ssize_t* out
    cdef Py_ssize_t n_rows

    def __init__(self, rows, out):
        self.rows = self.keep_rows(rows)
        self.out = self.keep_rows(out)
        self.n_rows = out.size

    cdef int run(self, const Tile* tile) except -1 nogil:
        cdef Py_ssize_t j
        for j in range(self.n_rows):
            self.map(tile, j, row(tile, self.rows[j]), row(tile, self.out[j]))
        return 0

    cdef void map(self, const Tile* tile, Py_ssize_t j, const double* x, double* y) noexcept nogil:
        pass


cdef class Apply(RowMap):
    """out[j] = function(rows[j])"""

    cdef Function function

    def __init__(self, function, rows, out):
        super().__init__(rows, out)
        self.function = FUNCTIONS[function]

    cdef void map(self, const Tile* tile, Py_ssize_t j, const double* x, double* y) noexcept nogil:
        cdef Py_ssize_t i
        if self.function == EXP:
            for i in range(tile.n):
                y[i] = exp(x[i])
        elif self.function == LOG:
            for i in range(tile.n):
                y[i] = log(x[i])
        elif self.function == NORMAL_CDF:
            for i in range(tile.n):
                y[i] = normal_cdf(x[i])
        else:
            normal_quantiles(x, y, tile.n)


cdef class Affine(RowMap):
    """out[j] = scales[j] * rows[j] + offsets[j]"""

    cdef const double* scales
    cdef const double* offsets

    def __init__(self, rows, scales, offsets, out):
        super().__init__(rows, out)
        self.scales = self.keep_doubles(scales)
        self.offsets = self.keep_doubles(offsets)

    cdef void map(self, const Tile* tile, Py_ssize_t j, const double* x, double* y) noexcept nogil:
        cdef Py_ssize_t i
        cdef double scale = self.scales[j], offset = self.offsets[j]
        for i in range(tile.n):
            y[i] = scale * x[i] + offset


cdef class Clip(RowMap):
    """out[j] = rows[j], moved into [low, high]"""

    cdef double low, high

    def __init__(self, rows, low, high, out):
        super().__init__(rows, out)
        self.low = low
        self.high = high

    cdef void map(self, const Tile* tile, Py_ssize_t j, const double* x, double* y) noexcept nogil:
        cdef Py_ssize_t i
        cdef double low = self.low, high = self.high
        for i in range(tile.n):
            y[i] = at_most(at_least(x[i], low), high)


cdef class RowPairMap(RowMap):
    """A stage that combines each of `rows` with the matching row of `others`, in order."""

    cdef const Py_ssize_t* others

    def __init__(self, rows, others, out):
        super().__init__(rows, out)
        self.others = self.keep_rows(others)


cdef class Product(RowPairMap):
    """out[j] = rows[j] * others[j]"""

    cdef void map(self, const Tile* tile, Py_ssize_t j, const double* x, double* y) noexcept nogil:
        cdef Py_ssize_t i
        cdef const double* other = row(tile, self.others[j])
        for i in range(tile.n):
            y[i] = x[i] * other[i]


cdef class Sum(RowPairMap):
    """out[j] = rows[j] + others[j]. With rows[j] = out[j - 1], that is a running sum."""

    cdef void map(self, const Tile* tile, Py_ssize_t j, const double* x, double* y) noexcept nogil:
        cdef Py_ssize_t i
        cdef const double* other = row(tile, self.others[j])
        for i in range(tile.n):
            y[i] = x[i] + other[i]


cdef inline void add_four_to_four(
    const double* a, Py_ssize_t stride, const double** x,
    ExclusiveRow y0, ExclusiveRow y1, ExclusiveRow y2, ExclusiveRow y3, Py_ssize_t n,
) noexcept nogil:
    # Sixteen multiply-adds for eight loads, with the coefficients held in registers.
    cdef double[16] c
    cdef const double* x0 = x[0]
    cdef const double* x1 = x[1]
    cdef const double* x2 = x[2]
    cdef const double* x3 = x[3]
    cdef Py_ssize_t i
    for i in range(16):
        c[i] = a[i // 4 * stride + i % 4]
    for i in range(n):
        y0[i] = y0[i] + c[0] * x0[i] + c[1] * x1[i] + c[2] * x2[i] + c[3] * x3[i]
        y1[i] = y1[i] + c[4] * x0[i] + c[5] * x1[i] + c[6] * x2[i] + c[7] * x3[i]
        y2[i] = y2[i] + c[8] * x0[i] + c[9] * x1[i] + c[10] * x2[i] + c[11] * x3[i]
        y3[i] = y3[i] + c[12] * x0[i] + c[13] * x1[i] + c[14] * x2[i] + c[15] * x3[i]


cdef class LinearMap(Stage):
    """out[g] = matrix @ rows[g] + offsets for each group g. `out` must not overlap `rows`.

    Zeros at the end of a row of the matrix cost nothing, so a triangular one takes half the time.
    """

    cdef const Py_ssize_t* rows
    cdef const Py_ssize_t* out
    cdef const Py_ssize_t* lengths
    cdef const double* matrix
    cdef const double* offsets
    cdef Py_ssize_t n_groups, n_in, n_out

    def __init__(self, matrix, offsets, rows, out):
        self.n_out, self.n_in = matrix.shape
        self.n_groups = out.size // self.n_out
        self.rows = self.keep_rows(rows)
        self.out = self.keep_rows(out)
        self.matrix = self.keep_doubles(matrix)
        self.offsets = self.keep_doubles(offsets)
        self.lengths = self.keep_rows(self.n_in - (matrix[:, ::-1] != 0).argmax(axis=1))

    cdef int run(self, const Tile* tile) except -1 nogil:
        cdef Py_ssize_t group, first
        for group in range(self.n_groups):
            for first in range(0, self.n_out, 4):
                self.map_band(
                    tile, self.rows + group * self.n_in, self.out + group * self.n_out,
                    first, min(first + 4, self.n_out),
                )
        return 0

    cdef void map_band(
        self, const Tile* tile, const Py_ssize_t* rows, const Py_ssize_t* out,
        Py_ssize_t first, Py_ssize_t stop,
    ) noexcept nogil:
        cdef const double* x[4]
        cdef double* y[4]
        cdef double* total
        cdef const double* term
        cdef double coefficient
        cdef Py_ssize_t n = tile.n, length = 0, done = 0, i, j, k
        for k in range(first, stop):
            y[k - first] = total = row(tile, out[k])
            length = max(length, self.lengths[k])
            coefficient = self.offsets[k]
            for i in range(n):
                total[i] = coefficient
        while stop - first == 4 and done + 4 <= length:
            for j in range(4):
                x[j] = row(tile, rows[done + j])
            add_four_to_four(
                self.matrix + first * self.n_in + done, self.n_in, x, y[0], y[1], y[2], y[3], n
            )
            done += 4
        for k in range(first, stop):
            total = y[k - first]
            for j in range(done, self.lengths[k]):
                term = row(tile, rows[j])
                coefficient = self.matrix[k * self.n_in + j]
                for i in range(n):
                    total[i] += coefficient * term[i]
