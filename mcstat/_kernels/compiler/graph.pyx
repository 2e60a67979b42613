"""The graph of the operations that a function does on one sample.

This is compiled because a trace has thousands of nodes, and is made again for every run.
"""

from cpython.mem cimport PyMem_Free, PyMem_Realloc
from libc.math cimport floor

from numpy import array as new_array, dtype, empty

from mcstat._kernels.core.buffers cimport address
from mcstat._kernels.core.opcodes cimport Op
from mcstat._kernels.core.vmath cimport as_bits

cdef object DOUBLE = dtype("float64"), INDEX = dtype("intp")


cdef class Graph:
    """Nodes in the order of their making. Each is an input, a constant, or an `Op` on earlier ones.

    No operation is fused yet, so each has a simple derivative. Two things are done on the way in:

    - Constant folding: ``evaluate(op, *numbers)`` gives the value of an operation on constants.
    - Value numbering: an operation that is already in the graph gives the same node again.

    The methods take and return arrays of node numbers. `overflow` is called, and must raise, if
    there would be more than `limit` nodes.
    """

    def __cinit__(self, evaluate, limit, overflow):
        self.known = {}
        self.evaluate, self.limit, self.overflow = evaluate, limit, overflow

    def __dealloc__(self):
        PyMem_Free(self.nodes)

    def to_bytes(self):
        """All the nodes, to compare two graphs."""
        return (<char*> self.nodes)[:self.size * sizeof(Node)]

    def inputs(self, shape):
        """New nodes, whose values come from outside."""
        out = empty(shape, INDEX)
        cdef Py_ssize_t* made = <Py_ssize_t*> address(out)
        cdef Py_ssize_t k
        for k in range(out.size):
            made[k] = self.append(Node(INPUT, [NONE, NONE, NONE], 0))
        return out

    cpdef Py_ssize_t constant(self, double value) except -1:
        key = as_bits(value)  # It tells -0 from 0, and finds NaN.
        if key not in self.known:
            self.known[key] = self.append(Node(CONSTANT, [NONE, NONE, NONE], value))
        return self.known[key]

    def constants(self, values):
        numbers = new_array(values, DOUBLE, order="C")
        out = empty(numbers.shape, INDEX)
        cdef const double* given = <const double*> address(numbers)
        cdef Py_ssize_t* made = <Py_ssize_t*> address(out)
        cdef Py_ssize_t k
        for k in range(out.size):
            made[k] = self.constant(given[k])
        return out

    def apply(self, Py_ssize_t op, operands, tuple shape):
        """`op` on one to three `operands`, which broadcast to `shape`."""
        cdef Py_ssize_t n_operands = len(operands), size, k
        cdef Py_ssize_t[3] single
        cdef const Py_ssize_t* x = single
        out = empty(shape, INDEX)
        cdef Py_ssize_t* made = <Py_ssize_t*> address(out)
        size = out.size
        if size == 1:  # This is the usual case, and much quicker without NumPy.
            for k in range(n_operands):
                given = operands[k]
                single[k] = given if type(given) is int else (<Py_ssize_t*> address(given, True))[0]
        else:
            table = empty((n_operands, *shape), INDEX)
            for k in range(n_operands):
                table[k] = operands[k]
            x = <const Py_ssize_t*> address(table)
        for k in range(size):
            made[k] = self.operation(
                op,
                x[k],
                x[size + k] if n_operands > 1 else NONE,
                x[2 * size + k] if n_operands > 2 else NONE,
            )
        return out

    def accumulate(self, Py_ssize_t op, nodes):
        """The running results of an `op` of two operands, along the last axis."""
        out = new_array(nodes, INDEX, order="C")
        cdef Py_ssize_t* made = <Py_ssize_t*> address(out)
        cdef Py_ssize_t length = out.shape[out.ndim - 1], k
        for k in range(out.size):
            if k % length:
                made[k] = self.operation(op, made[k - 1], made[k], NONE)
        return out

    def in_rows(self, nodes, bint own):
        """`nodes`, with a copy in place of each constant, since a constant gets no row.

        With `own`, inputs and repeats are copied too, so that each has a new row of its own.
        """
        out = new_array(nodes, INDEX, order="C")
        cdef Py_ssize_t* made = <Py_ssize_t*> address(out)
        cdef Py_ssize_t op, k
        cdef set seen = set()
        for k in range(out.size):
            self.check_node(made[k])
            op = self.nodes[made[k]].op
            if op == CONSTANT or own and (op == INPUT or made[k] in seen):
                made[k] = self.append(Node(Op.COPY, [made[k], NONE, NONE], 0))
            seen.add(made[k])
        return out

    def value_kinds(self, given):
        """For each node: 0 if it is always a whole number, 1 if it is discrete, and otherwise 2.

        `given` holds these for the first nodes. Any later input counts as 2.
        """
        out = empty(self.size, INDEX)
        out[:len(given)] = given
        cdef Py_ssize_t* kind = <Py_ssize_t*> address(out)
        cdef Py_ssize_t k, j
        cdef Node node
        for k in range(len(given), self.size):
            node = self.nodes[k]
            if node.op == INPUT:
                kind[k] = 2
            elif node.op == CONSTANT:
                kind[k] = node.value != floor(node.value)
            elif node.op in (Op.LESS, Op.LESS_EQUAL, Op.EQUAL, Op.FLOOR, Op.RINT):
                kind[k] = 0
            else:
                kind[k] = node.op not in (
                    Op.COPY, Op.ABSOLUTE, Op.ADD, Op.SUBTRACT, Op.MULTIPLY, Op.COPYSIGN,
                    Op.MAXIMUM, Op.MINIMUM, Op.WHERE,
                )
                for j in range(3):
                    if node.operands[j] != NONE:
                        kind[k] = max(kind[k], kind[node.operands[j]])
        return out

    cdef Py_ssize_t operation(
        self, Py_ssize_t op, Py_ssize_t x, Py_ssize_t y, Py_ssize_t z
    ) except -1:
        self.check_node(x)
        if y != NONE:
            self.check_node(y)
        if z != NONE:
            self.check_node(z)
        # Each of these rules holds for every number, NaN and -0 included.
        if op == Op.WHERE and self.is_constant(x):
            return y if self.nodes[x].value else z
        if op == Op.WHERE and y == z:
            return y
        if (op == Op.MULTIPLY or op == Op.DIVIDE) and self.holds(y, 1):
            return x
        if op == Op.MULTIPLY and self.holds(x, 1):
            return y
        if (op == Op.ADD or op == Op.MULTIPLY or op == Op.EQUAL) and y < x:
            x, y = y, x
        key = (op, x, y, z)
        node = self.known.get(key)
        if node is not None:
            return node
        if self.is_constant(x) and (y == NONE or self.is_constant(y)):
            numbers = (self.nodes[x].value,) + (() if y == NONE else (self.nodes[y].value,))
            node = self.constant(self.evaluate(op, *numbers))
        else:
            node = self.append(Node(op, [x, y, z], 0))
        self.known[key] = node
        return node

    cdef Py_ssize_t append(self, Node node) except -1:
        cdef Node* larger
        if self.size == self.limit:
            self.overflow()
        if self.size == self.capacity:
            larger = <Node*> PyMem_Realloc(self.nodes, (2 * self.size + 64) * sizeof(Node))
            if larger == NULL:
                raise MemoryError()
            self.nodes, self.capacity = larger, 2 * self.size + 64
        self.nodes[self.size] = node
        self.size += 1
        return self.size - 1

    cdef int check_node(self, Py_ssize_t node) except -1:
        if not 0 <= node < self.size:
            raise IndexError(f"A graph of {self.size} nodes has no node {node}.")
        return 0

    cdef bint is_constant(self, Py_ssize_t node) noexcept:
        return self.nodes[node].op == CONSTANT

    cdef bint holds(self, Py_ssize_t node, double value) noexcept:
        return self.is_constant(node) and self.nodes[node].value == value
