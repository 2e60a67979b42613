"""Turns a graph into a list of row operations: chooses the fused ones, and puts them in order."""

from libc.math cimport INFINITY, fabs

from numpy import dtype, empty, zeros

from mcstat._kernels.compiler.graph cimport CONSTANT, NONE, Graph, Node
from mcstat._kernels.core.buffers cimport address
from mcstat._kernels.core.opcodes cimport Op

cdef object INDEX = dtype("intp")
# Factors are merged only while their product is within this of 1, far from overflow and underflow.
cdef double MAX_FACTOR = 1e30

# coefficient * x * y, or coefficient * x if y is NONE
cdef struct Term:
    double coefficient
    Py_ssize_t x, y

# The arguments of `Operations` for one result. An operand that is fixed or unused is NONE.
cdef struct Instruction:
    Py_ssize_t op, fixed
    Py_ssize_t[3] operands
    double[3] numbers

cdef struct Facts:
    Instruction instruction
    Py_ssize_t n_uses, depth
    bint is_needed  # It gets a row.
    bint is_exact  # A jump depends on it.
    bint is_listed


def unimplied(Graph graph, nodes):
    """Those of `nodes` that must be tested, to know that all of them are finite.

    If a sum or a product is finite, then so are its operands, which need no test of their own.
    """
    marks = zeros((2, graph.size), bool)
    marks[0, nodes] = True
    cdef unsigned char* wanted = <unsigned char*> address(marks)
    cdef unsigned char* implied = wanted + graph.size
    cdef Py_ssize_t k
    cdef Node node
    for k in range(graph.size - 1, -1, -1):
        node = graph.nodes[k]
        if wanted[k] or implied[k]:
            if node.op == Op.ADD or node.op == Op.SUBTRACT or node.op == Op.MULTIPLY:
                implied[node.operands[0]] = implied[node.operands[1]] = True
    return graph.in_rows((marks[0] & ~marks[1]).nonzero()[0], False)


cdef class Fusion:
    """Instruction selection by maximal munch, for the nodes that `roots` depend on.

    From the last node back, each takes in as many of the sums and products under it as one fused
    operation holds. That rounds differently from NumPy, so our own rules keep it harmless:

    - Only constant factors are regrouped. Sums keep their order, so none loses a cancellation.
    - A node with two uses is computed once, so that both see the same number.
    - Nothing that a comparison or a rounding depends on is fused, so that its arithmetic has
      NumPy's very bits, and a tie falls on the same side.
    """

    cdef Graph graph
    cdef const Node* nodes
    cdef Facts* facts
    cdef object memory

    def __init__(self, Graph graph, roots):
        self.graph, self.nodes = graph, graph.nodes
        self.memory = zeros(graph.size * sizeof(Facts), "u1")
        self.facts = <Facts*> address(self.memory)
        cdef Py_ssize_t node, operand, depth
        for node in roots.tolist():
            self.facts[node].is_needed = True
            self.facts[node].n_uses += 1
        for node in range(graph.size - 1, -1, -1):
            if self.facts[node].n_uses:
                self.count_uses(node)
        for node in range(graph.size - 1, -1, -1):
            if self.facts[node].is_needed and self.nodes[node].op >= 0:
                self.facts[node].instruction = self.select(node)
                for operand in self.facts[node].instruction.operands:
                    if operand != NONE:
                        self.facts[operand].is_needed = True
        for node in range(graph.size):
            for operand in self.nodes[node].operands:
                if operand != NONE:
                    depth = self.facts[operand].depth + 1
                    self.facts[node].depth = max(self.facts[node].depth, depth)

    def feeds_jump(self, nodes):
        """Whether a comparison or a rounding depends on any of `nodes`."""
        cdef Py_ssize_t node
        for node in nodes.ravel().tolist():
            if self.facts[node].is_exact:
                return True
        return False

    def schedule(self, roots):
        """The operations that `roots` need, apart from those that an earlier call returned.

        Return integers (6, n) for op, fixed, out, x, y and z, and numbers (3, n) for a, b and c.
        The order is depth first, deepest operand first, which keeps few rows live: a sum over dates
        finishes each date before it starts the next.
        """
        cdef list order = [], stack = roots.tolist()[::-1]
        cdef Py_ssize_t node, operand
        while stack:
            node = stack[len(stack) - 1]
            operand = self.deepest_unlisted(node)
            if operand != NONE:
                stack.append(operand)
                continue
            stack.pop()
            if not self.facts[node].is_listed and self.nodes[node].op >= 0:
                order.append(node)
            self.facts[node].is_listed = True
        return self.tabulate(order)

    cdef tuple tabulate(self, list order):
        cdef Py_ssize_t n = len(order), j, k
        integers, numbers = empty((6, n), INDEX), empty((3, n))
        cdef Py_ssize_t* whole = <Py_ssize_t*> address(integers)
        cdef double* real = <double*> address(numbers)
        cdef Instruction each
        for j in range(n):
            each = self.facts[<Py_ssize_t> order[j]].instruction
            whole[j], whole[n + j], whole[2 * n + j] = each.op, each.fixed, order[j]
            for k in range(3):
                # The stage wants some row here. Node 0 is an input, so it always has contents.
                whole[(3 + k) * n + j] = max(each.operands[k], 0)
                real[k * n + j] = each.numbers[k]
        return integers, numbers

    cdef Py_ssize_t deepest_unlisted(self, Py_ssize_t node) noexcept:
        cdef Py_ssize_t best = NONE, operand
        if self.nodes[node].op < 0:
            return NONE
        for operand in self.facts[node].instruction.operands:
            if operand != NONE and not self.facts[operand].is_listed:
                if best == NONE or self.facts[operand].depth > self.facts[best].depth:
                    best = operand
        return best

    cdef void count_uses(self, Py_ssize_t node) noexcept:
        cdef Py_ssize_t op = self.nodes[node].op, operand
        cdef bint jumps = op in (
            Op.LESS, Op.LESS_EQUAL, Op.EQUAL, Op.FLOOR, Op.RINT, Op.FMOD, Op.COPYSIGN
        )
        if op == Op.INTERPOLATE:  # Its third operand says whether the table has a jump.
            jumps = self.nodes[self.nodes[node].operands[2]].value != 0
        for operand in self.nodes[node].operands:
            if operand != NONE:
                self.facts[operand].n_uses += 1
                self.facts[operand].is_exact |= jumps or self.facts[node].is_exact

    cdef Instruction select(self, Py_ssize_t node) noexcept:
        cdef Node given = self.nodes[node]
        cdef Term term
        cdef Py_ssize_t k
        if given.op == Op.ADD or given.op == Op.SUBTRACT:
            return self.select_sum(node)
        term = self.open_product(Term(1, node, NONE))
        if term.x != node:
            return sum_of(&term, 1, -0.0)
        cdef Instruction plain = Instruction(given.op, 0, given.operands, [0, 0, 0])
        for k in range(3):
            if given.operands[k] != NONE and self.is_constant(given.operands[k]):
                plain.fixed |= 1 << k
                plain.operands[k], plain.numbers[k] = NONE, self.nodes[given.operands[k]].value
        if given.op == Op.POWER and self.facts[node].is_exact:
            plain.op = Op.EXACT_POWER
        elif given.op == Op.POWER and plain.fixed == 2:
            return self.select_power(plain.operands[0], plain.numbers[1])
        return plain

    cdef Instruction select_power(self, Py_ssize_t base, double exponent) noexcept:
        """A constant power, which takes in a maximum with a number."""
        cdef Node node = self.nodes[base]
        cdef double low = -INFINITY
        if node.op == Op.MAXIMUM and self.is_fusible(base) and self.is_constant(node.operands[1]):
            if self.nodes[node.operands[1]].value > low:  # It is not NaN.
                base, low = node.operands[0], self.nodes[node.operands[1]].value
        return Instruction(Op.CLIPPED_POWER, 0, [base, NONE, NONE], [low, exponent, 0])

    cdef Instruction select_sum(self, Py_ssize_t node) noexcept:
        cdef Term[3] terms
        cdef Term swapped
        self.split(Term(1, node, NONE), terms)
        if self.is_constant(terms[0].x) or self.is_fusible_sum(terms[1].x):
            if not self.is_constant(terms[1].x):
                swapped = terms[0]
                terms[0], terms[1] = terms[1], swapped
        # Now a constant is second, and a sum that could be taken in is first.
        cdef Term last = terms[1]
        cdef double offset = -0.0  # Adding this changes no number, not even -0.
        cdef Py_ssize_t n_terms = 2
        if self.is_constant(last.x):
            offset = last.coefficient * self.nodes[last.x].value
            if self.is_fusible_sum(terms[0].x):
                self.split(terms[0], terms)
            else:
                n_terms = 1
        elif self.is_fusible_sum(terms[0].x) and self.product(last).y == NONE:
            self.split(terms[0], terms)
            terms[0], terms[1] = self.linear(terms[0]), self.linear(terms[1])
            terms[2] = self.linear(last)
            return sum_of(terms, 3, offset)
        # One of two terms may be a product, which then goes first.
        terms[0] = self.product(terms[0])
        if n_terms == 2 and terms[0].y == NONE:
            swapped = self.product(terms[1])
            terms[1], terms[0] = terms[0], swapped
        elif n_terms == 2:
            terms[1] = self.linear(terms[1])
        return sum_of(terms, n_terms, offset)

    cdef void split(self, Term whole, Term* parts) noexcept:
        """The two terms of a sum or a difference."""
        cdef Node node = self.nodes[whole.x]
        cdef double sign = -1 if node.op == Op.SUBTRACT else 1
        parts[0] = Term(whole.coefficient, node.operands[0], NONE)
        parts[1] = Term(whole.coefficient * sign, node.operands[1], NONE)

    cdef Term product(self, Term term) noexcept:
        """`term` with its constant factors taken in, and one product of two nodes."""
        term = self.linear(term)
        return self.open_product(term) if self.is_fusible(term.x) else term

    cdef Term open_product(self, Term term) noexcept:
        """As `product`, for a node that may have other uses. Unchanged if it is not a product."""
        cdef Node node = self.nodes[term.x]
        cdef Term opened = self.without_factor(term), second
        if opened.x != term.x:
            opened = self.linear(opened)
            node = self.nodes[opened.x]
            if not self.is_fusible(opened.x):
                return opened
            term = opened
        if node.op != Op.MULTIPLY or self.has_constant(term.x):
            return term
        opened = self.linear(Term(term.coefficient, node.operands[0], NONE))
        second = self.linear(Term(opened.coefficient, node.operands[1], NONE))
        return Term(second.coefficient, opened.x, second.x)

    cdef Term linear(self, Term term) noexcept:
        """`term` with its constant factors taken in, and with a x + b x as (a + b) x."""
        cdef Term[2] parts
        term = self.without_factors(term)
        if self.is_fusible_sum(term.x):
            self.split(term, parts)
            parts[0], parts[1] = self.without_factors(parts[0]), self.without_factors(parts[1])
            if parts[0].x == parts[1].x and parts[0].coefficient * parts[1].coefficient > 0:
                return Term(parts[0].coefficient + parts[1].coefficient, parts[0].x, NONE)
        return term

    cdef Term without_factors(self, Term term) noexcept:
        cdef Py_ssize_t before = NONE
        while term.x != before and self.is_fusible(term.x):
            before, term = term.x, self.without_factor(term)
        return term

    cdef Term without_factor(self, Term term) noexcept:
        """`term` with one constant factor or divisor moved into its coefficient, if it has one."""
        cdef Node node = self.nodes[term.x]
        cdef Py_ssize_t x = node.operands[0], y = node.operands[1]
        cdef double coefficient
        if node.op == Op.MULTIPLY and self.is_constant(x):
            x, y = y, x
        if node.op == Op.MULTIPLY and self.is_constant(y):
            coefficient = term.coefficient * self.nodes[y].value
        elif node.op == Op.DIVIDE and self.is_constant(y) and not self.facts[term.x].is_exact:
            coefficient = term.coefficient / self.nodes[y].value
        else:
            return term
        if not 1 / MAX_FACTOR < fabs(coefficient) < MAX_FACTOR:
            return term
        return Term(coefficient, x, NONE)

    cdef bint is_constant(self, Py_ssize_t node) noexcept:
        return self.nodes[node].op == CONSTANT

    cdef bint has_constant(self, Py_ssize_t node) noexcept:
        """Whether either of the two operands of `node` is a constant."""
        cdef const Py_ssize_t* operands = self.nodes[node].operands
        return self.is_constant(operands[0]) or self.is_constant(operands[1])

    cdef bint is_fusible(self, Py_ssize_t node) noexcept:
        return self.facts[node].n_uses == 1 and not self.facts[node].is_exact

    cdef bint is_fusible_sum(self, Py_ssize_t node) noexcept:
        """Whether `node` is a sum or a difference of two rows, which its one user may take in."""
        cdef bint is_sum = self.nodes[node].op in (Op.ADD, Op.SUBTRACT)
        return is_sum and self.is_fusible(node) and not self.has_constant(node)


cdef Instruction sum_of(const Term* terms, Py_ssize_t n_terms, double offset) noexcept:
    """The fused operation for these terms, of which only the first may be a product."""
    cdef Term first = terms[0], second = terms[1] if n_terms > 1 else Term(0, NONE, NONE)
    cdef double[3] numbers = [first.coefficient, second.coefficient, offset]
    if n_terms == 3:
        numbers[2] = terms[2].coefficient
        return Instruction(Op.WEIGHTED_SUM_OF_THREE, 0, [first.x, second.x, terms[2].x], numbers)
    if first.y == NONE:
        op = Op.AFFINE if n_terms == 1 else Op.WEIGHTED_SUM
        return Instruction(op, 0, [first.x, second.x, NONE], numbers)
    op = Op.SCALED_PRODUCT if n_terms == 1 else Op.MULTIPLY_ADD
    return Instruction(op, 0, [first.x, first.y, second.x], numbers)
