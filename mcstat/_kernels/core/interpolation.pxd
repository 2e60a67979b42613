from mcstat._kernels.core.stage cimport Stage

cdef struct Table:
    const double* nodes
    const double* values
    Py_ssize_t size
    double left, right


cdef inline Table make_table(Stage owner, nodes, values, double left, double right):
    # `nodes` are finite and increasing, and `values` are finite. `owner` keeps the arrays alive.
    return Table(owner.keep_doubles(nodes), owner.keep_doubles(values), len(nodes), left, right)


cdef inline void interpolate(
    const Table* table, const double* x, double* out, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i, k
    for i in range(n):
        if x[i] < table.nodes[0]:
            out[i] = table.left
        elif x[i] > table.nodes[table.size - 1]:
            out[i] = table.right
        elif x[i] == table.nodes[table.size - 1]:
            out[i] = table.values[table.size - 1]
        elif x[i] != x[i]:
            out[i] = x[i]
        else:
            k = 0
            while table.nodes[k + 1] <= x[i]:
                k += 1
            out[i] = table.values[k] + (x[i] - table.nodes[k]) * (
                (table.values[k + 1] - table.values[k]) / (table.nodes[k + 1] - table.nodes[k])
            )
