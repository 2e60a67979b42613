"""The stage that runs row operations: `Program`'s arithmetic, and users' compiled functions."""

from libc cimport math

from numpy import empty

from mcstat._kernels.core cimport elementary
from mcstat._kernels.core.interpolation cimport Table, interpolate, make_table
from mcstat._kernels.core.opcodes cimport Op
from mcstat._kernels.core.powers cimport clipped_powers, cube_roots, exact_powers, powers
from mcstat._kernels.core.stage cimport MAX_WIDTH, Stage, Tile, row
from mcstat._kernels.core.vmath cimport as_bits, at_least, at_most, normal_quantiles

# Stands in for a row where an operand is one number for all samples.
cdef struct ConstantRow:
    double[MAX_WIDTH] values
    bint is_filled


cdef class Fill(Stage):
    """out[j] = values[j]"""

    cdef const Py_ssize_t* out
    cdef const double* values
    cdef Py_ssize_t n_rows

    def __init__(self, values, out):
        self.values = self.keep_doubles(values)
        self.out = self.write_rows(out)
        self.n_rows = out.size

    cdef int run(self, const Tile* tile) except -1 nogil:
        cdef Py_ssize_t j
        for j in range(self.n_rows):
            fill(self.values[j], row(tile, self.out[j]), tile.n)
        return 0


cdef class Operations(Stage):
    """out[j] = ops[j](x[j], y[j], z[j]), in order, so an operand may be an earlier result.

    opcodes.pxd defines the operations. `operands` holds x, y and z, or as many as they use, each
    shaped like `out`. `ops` and the numbers a, b and c broadcast to that shape.

    Bit 0, 1 or 2 of ``fixed[j]`` puts the number a, b or c in the place of the row x, y or z, which
    must still be a row with contents. `tables` holds (nodes, values, left, right) for each look-up.
    """

    cdef const Py_ssize_t* out
    cdef const Py_ssize_t* operands_of[3]
    cdef const double* ops
    cdef const double* fixed
    cdef const double* numbers[3]
    cdef Table* tables
    cdef Py_ssize_t n_operations

    def __init__(self, ops, out, operands, a=0, b=0, c=0, fixed=0, tables=()):
        cdef Py_ssize_t n = out.size, k
        self.n_operations, self.out = n, self.write_rows(out)
        for k in range(3):
            self.operands_of[k] = self.read_rows(operands[k]) if k < len(operands) else self.out
        self.runs_in_parts(n, in_place=True)
        # One array for all five, since each call to NumPy shows in a small run.
        settings = empty((5, *out.shape))
        self.numbers[0] = self.keep_doubles(settings)
        for k, given in enumerate((a, b, c, ops, fixed)):
            if isinstance(given, (int, float)):
                fill(given, <double*> self.numbers[0] + k * n, n)
            else:
                settings[k] = given
        self.numbers[1], self.numbers[2] = self.numbers[0] + n, self.numbers[0] + 2 * n
        self.ops, self.fixed = self.numbers[0] + 3 * n, self.numbers[0] + 4 * n
        if tables:
            self.tables = <Table*> self.keep(empty(len(tables) * sizeof(Table), "u1"), "u1")
            for k in range(len(tables)):
                nodes, values, left, right = tables[k]
                self.tables[k] = make_table(self, nodes, values, left, right)

    cdef int run(self, const Tile* tile) except -1 nogil:
        cdef ConstantRow[3] constants
        cdef const double* rows[3]
        cdef double* out
        cdef double a, b, c
        cdef Py_ssize_t n = tile.n, j, k
        cdef int fixed
        cdef Op op
        for k in range(3):
            constants[k].is_filled = False
        for j in range(self.n_operations):
            op, fixed = <Op> <int> self.ops[j], <int> self.fixed[j]
            a, b, c = self.numbers[0][j], self.numbers[1][j], self.numbers[2][j]
            out = row(tile, self.out[j])
            for k in range(3):
                if fixed >> k & 1:
                    rows[k] = constant_row(constants + k, self.numbers[k][j], n)
                else:
                    rows[k] = row(tile, self.operands_of[k][j])
            if op >= Op.CLIP:
                run_fused(op, a, b, c, rows[0], rows[1], rows[2], out, n)
            elif op == Op.WHERE:
                choose(rows[0], rows[1], rows[2], out, n)
            elif op == Op.EXACT_POWER:
                exact_powers(rows[0], rows[1], rows[0] if fixed & 2 else rows[1], out, n)
            elif op >= Op.ADD:
                run_binary(op, rows[0], rows[1], out, n)
            elif op >= Op.LOG2:
                run_from_library(op, rows[0], out, n)
            elif op == Op.INTERPOLATE:
                interpolate(self.tables + <Py_ssize_t> b, rows[0], out, n)
            else:
                run_unary(op, rows[0], out, n)
        return 0


cdef inline void fill(double value, double* out, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = value


cdef inline const double* constant_row(
    ConstantRow* kept, double value, Py_ssize_t n
) noexcept nogil:
    # A loop over dates tends to use one number again and again.
    if not kept.is_filled or as_bits(kept.values[0]) != as_bits(value):
        fill(value, kept.values, n)
        kept.is_filled = True
    return kept.values


cdef void run_unary(Op op, const double* x, double* out, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    if op == Op.COPY:
        for i in range(n):
            out[i] = x[i]
    elif op == Op.ABSOLUTE:
        for i in range(n):
            out[i] = math.fabs(x[i])
    elif op == Op.FLOOR:
        for i in range(n):
            out[i] = math.floor(x[i])
    elif op == Op.RINT:
        for i in range(n):
            out[i] = math.rint(x[i])
    elif op == Op.SQRT:
        for i in range(n):
            out[i] = math.sqrt(x[i])
    elif op == Op.CBRT:
        cube_roots(x, out, n)
    elif op == Op.EXP:
        elementary.exps(x, out, n)
    elif op == Op.EXPM1:
        elementary.expm1s(x, out, n)
    elif op == Op.LOG:
        elementary.logs(x, out, n)
    elif op == Op.LOG1P:
        elementary.log1ps(x, out, n)
    elif op == Op.SIN:
        elementary.sines(x, out, n)
    elif op == Op.COS:
        elementary.cosines(x, out, n)
    elif op == Op.TANH:
        elementary.tanhs(x, out, n)
    elif op == Op.ERF:
        elementary.erfs(x, out, n)
    elif op == Op.NORMAL_CDF:
        elementary.cdfs(x, out, n)
    elif op == Op.NORMAL_QUANTILE:
        normal_quantiles(x, out, n)


cdef void run_from_library(Op op, const double* x, double* out, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        if op == Op.LOG2:
            out[i] = math.log2(x[i])
        elif op == Op.LOG10:
            out[i] = math.log10(x[i])
        elif op == Op.TAN:
            out[i] = math.tan(x[i])
        elif op == Op.ARCSIN:
            out[i] = math.asin(x[i])
        elif op == Op.ARCCOS:
            out[i] = math.acos(x[i])
        elif op == Op.ARCTAN:
            out[i] = math.atan(x[i])
        elif op == Op.SINH:
            out[i] = math.sinh(x[i])
        elif op == Op.COSH:
            out[i] = math.cosh(x[i])


cdef void run_binary(
    Op op, const double* x, const double* y, double* out, Py_ssize_t n
) noexcept nogil:
    cdef double extreme
    cdef Py_ssize_t i
    if op == Op.ADD:
        for i in range(n):
            out[i] = x[i] + y[i]
    elif op == Op.SUBTRACT:
        for i in range(n):
            out[i] = x[i] - y[i]
    elif op == Op.MULTIPLY:
        for i in range(n):
            out[i] = x[i] * y[i]
    elif op == Op.DIVIDE:
        for i in range(n):
            out[i] = x[i] / y[i]
    elif op == Op.POWER:
        powers(x, y, out, n)
    elif op == Op.FMOD:
        for i in range(n):
            out[i] = math.fmod(x[i], y[i])
    elif op == Op.COPYSIGN:
        for i in range(n):
            out[i] = math.copysign(x[i], y[i])
    elif op == Op.MAXIMUM:
        for i in range(n):
            extreme = x[i] if x[i] > y[i] else y[i]
            out[i] = extreme if x[i] == x[i] else x[i]
    elif op == Op.MINIMUM:
        for i in range(n):
            extreme = x[i] if x[i] < y[i] else y[i]
            out[i] = extreme if x[i] == x[i] else x[i]
    elif op == Op.LESS:
        for i in range(n):
            out[i] = 1.0 if x[i] < y[i] else 0.0
    elif op == Op.LESS_EQUAL:
        for i in range(n):
            out[i] = 1.0 if x[i] <= y[i] else 0.0
    elif op == Op.EQUAL:
        for i in range(n):
            out[i] = 1.0 if x[i] == y[i] else 0.0


cdef void choose(
    const double* x, const double* y, const double* z, double* out, Py_ssize_t n
) noexcept nogil:
    cdef double if_true, if_false
    cdef Py_ssize_t i
    for i in range(n):
        # Loading both first leaves the loop without a branch.
        if_true, if_false = y[i], z[i]
        out[i] = if_true if x[i] != 0.0 else if_false


cdef void run_fused(
    Op op, double a, double b, double c, const double* x, const double* y, const double* z,
    double* out, Py_ssize_t n,
) noexcept nogil:
    cdef Py_ssize_t i
    if op == Op.CLIP:
        for i in range(n):
            out[i] = at_most(at_least(x[i], a), b)
    elif op == Op.CLIPPED_POWER:
        clipped_powers(x, a, b, out, n)
    elif op == Op.AFFINE:
        for i in range(n):
            out[i] = a * x[i] + c
    elif op == Op.WEIGHTED_SUM:
        for i in range(n):
            out[i] = a * x[i] + b * y[i] + c
    elif op == Op.WEIGHTED_SUM_OF_THREE:
        for i in range(n):
            out[i] = a * x[i] + b * y[i] + c * z[i]
    elif op == Op.SCALED_PRODUCT:
        for i in range(n):
            out[i] = a * x[i] * y[i] + c
    elif op == Op.MULTIPLY_ADD:
        for i in range(n):
            out[i] = a * x[i] * y[i] + b * z[i] + c
