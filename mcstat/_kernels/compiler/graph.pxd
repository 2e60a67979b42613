cdef enum:
    NONE = -1  # no node
    # The two kinds of node that are not an `Op`
    INPUT = -1
    CONSTANT = -2

cdef struct Node:
    Py_ssize_t op
    Py_ssize_t[3] operands  # earlier nodes, and then NONE
    double value  # of a constant


cdef class Graph:
    cdef Node* nodes
    cdef readonly Py_ssize_t size
    cdef Py_ssize_t capacity, limit
    cdef dict known
    cdef object evaluate, overflow

    cpdef Py_ssize_t constant(self, double value) except -1
    cdef Py_ssize_t operation(
        self, Py_ssize_t op, Py_ssize_t x, Py_ssize_t y, Py_ssize_t z
    ) except -1
    cdef Py_ssize_t append(self, Node node) except -1
    cdef int check_node(self, Py_ssize_t node) except -1
    cdef bint is_constant(self, Py_ssize_t node) noexcept
    cdef bint holds(self, Py_ssize_t node, double value) noexcept
