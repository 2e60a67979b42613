# Linear interpolation in a table, as `numpy.interp` does it.
#
# A uniform grid of cells covers the nodes. A point's cell leaves only a few nodes that can be the
# last one at or below it, and a bisection without branches picks among those. So a look-up takes
# one step if the nodes are roughly even, and log2(size) steps at worst.

from libc.stdint cimport int32_t

from mcstat._kernels.core.stage cimport MAX_WIDTH, Stage
from mcstat._kernels.core.vmath cimport at_most

cdef enum:
    CELLS_PER_NODE = 4  # Nodes a quarter of their mean gap apart still have a cell each.

cdef struct Table:
    const double* nodes
    const double* values
    double* slopes  # from each node to the next
    int32_t* first  # for each cell, the first of `n_candidates` consecutive nodes
    Py_ssize_t size, n_candidates
    double left, right
    double scale, last_cell


cdef inline int32_t cell_of(const Table* table, double x) noexcept nogil:
    # This never decreases with x, whatever the rounding. NaN gets the last cell.
    cdef double cell = (x - table.nodes[0]) * table.scale
    cell = cell if cell < table.last_cell else table.last_cell
    return <int32_t> (cell if cell > 0.0 else 0.0)


cdef inline Table make_table(Stage owner, nodes, values, double left, double right):
    # `nodes` are finite and do not decrease, and `values` are finite. `owner` keeps the arrays.
    cdef Table table
    cdef Py_ssize_t size = len(nodes), k, cell
    cdef Py_ssize_t n_cells = min(CELLS_PER_NODE * size, 1 << 30)
    if size == 0 or len(values) != size:
        raise ValueError("A table needs at least one node, and a value for each.")
    table.nodes, table.values = owner.keep_doubles(nodes), owner.keep_doubles(values)
    memory = bytearray(size * sizeof(double) + n_cells * sizeof(int32_t))
    table.slopes = <double*> owner.keep(memory, "u1")
    table.first = <int32_t*> (table.slopes + size)
    table.size, table.left, table.right = size, left, right
    # The limit keeps the scale finite where all nodes coincide.
    table.scale = at_most(n_cells / abs(table.nodes[size - 1] - table.nodes[0]), 1e300)
    table.last_cell = n_cells - 1
    for k in range(size - 1):
        table.slopes[k] = (
            (table.values[k + 1] - table.values[k]) / (table.nodes[k + 1] - table.nodes[k])
        )
    table.slopes[size - 1] = 0.0

    # The candidates of a cell are the last node before it, and the nodes in it. Until the last
    # loop, `first` counts the latter.
    cdef int32_t before = 0, inside
    for k in range(1, size):
        table.first[cell_of(&table, table.nodes[k])] += 1
    table.n_candidates = 1
    for cell in range(n_cells):
        table.n_candidates = max(table.n_candidates, table.first[cell] + 1)
    for cell in range(n_cells):
        inside = table.first[cell]
        table.first[cell] = min(before, size - table.n_candidates)
        before += inside
    return table


cdef inline void find_segments(
    const Table* table, const double* x, Py_ssize_t* found, Py_ssize_t n
) noexcept nogil:
    # The last node at or below each x, or else node 0. The table has two nodes or more.
    cdef int32_t[MAX_WIDTH] cells
    cdef const double* nodes = table.nodes
    cdef const int32_t* first = table.first
    cdef Py_ssize_t half = table.n_candidates // 2, remaining = table.n_candidates - half, i, k
    for i in range(n):
        cells[i] = cell_of(table, x[i])
    for i in range(n):
        k = first[cells[i]]
        found[i] = k + (half if nodes[k + half] <= x[i] else 0)
    while remaining > 1:
        half = remaining // 2
        remaining -= half
        for i in range(n):
            k = found[i]
            found[i] = k + (half if nodes[k + half] <= x[i] else 0)


cdef inline void interpolate(
    const Table* table, const double* x, double* out, Py_ssize_t n
) noexcept nogil:
    # For n up to MAX_WIDTH. `out` may be `x`.
    cdef Py_ssize_t[MAX_WIDTH] found
    cdef double[MAX_WIDTH] inside
    cdef double low = table.nodes[0], high = table.nodes[table.size - 1]
    cdef double left = table.left, right = table.right, value, gap, between
    cdef Py_ssize_t i, k
    if table.size == 1:
        for i in range(n):
            inside[i] = table.values[0]  # NumPy gives this even for NaN.
    else:
        find_segments(table, x, found, n)
        for i in range(n):
            k = found[i]
            gap, value = x[i] - table.nodes[k], table.values[k]
            between = value + gap * table.slopes[k]
            # A slope may be infinite, and a node must still give its value.
            inside[i] = value if gap == 0.0 else between
    for i in range(n):
        value = inside[i]
        value = left if x[i] < low else value
        out[i] = right if x[i] > high else value
