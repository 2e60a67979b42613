"""The base class of compiled stages, and the threaded loop that runs them over tiles."""

from cpython.mem cimport PyMem_Free, PyMem_Malloc
from cpython.ref cimport PyObject
from cpython.sequence cimport PySequence_Fast_ITEMS
from cython.parallel cimport prange, threadid

from contextvars import copy_context

from numpy import array as new_array, ascontiguousarray, dtype as data_type

from mcstat._kernels.core.buffers cimport address
from mcstat._kernels.core.records cimport TileEntry

cdef extern from "machine.h":
    bint mcstat_cpu_has_avx2()
    bint mcstat_cpu_has_avx512()
    int mcstat_openmp_threads()

cdef object DOUBLE = data_type("float64"), INDEX = data_type("intp")

MAX_TILE_WIDTH = MAX_WIDTH


def cpu_instruction_sets():
    supported = {
        "baseline": True, "avx2": mcstat_cpu_has_avx2(), "avx512": mcstat_cpu_has_avx512()
    }
    return [name for name in supported if supported[name]]


def openmp_threads():
    """OpenMP's current thread limit, or 0 in a build without it."""
    return mcstat_openmp_threads()


cdef class Stage:
    """One step of a program: it reads some rows of a tile and writes others.

    Its constructor must declare every row that `run` touches, since only those get memory:

    - `read_rows` and `read_row`: it uses their contents, and leaves them unchanged.
    - `write_rows` and `write_row`: it sets every sample, whatever they held before.
    - `update_rows` and `update_row`: it changes them, and what they held before matters.

    By default no row that it writes shares memory with a row that it reads. `runs_in_parts` lets
    memory be reused sooner. Threads share a stage, so `run` must not change it.
    """

    def __cinit__(self, *args, **kwargs):
        self._arguments = (args, kwargs)
        self._arrays = []
        self.n_parts, self.last_row = 1, -1

    def __dealloc__(self):
        cdef Operand* operand
        while self.operands:
            operand, self.operands = self.operands, self.operands.next
            PyMem_Free(operand)

    def __reduce__(self):
        from mcstat._kernels import rebuild_stage
        return rebuild_stage, (type(self).__module__, type(self).__name__, *self._arguments)

    cdef int run(self, const Tile* tile) except -1 nogil:
        with gil:
            raise NotImplementedError(f"{type(self).__name__} does not define run.")

    @property
    def reads(self):
        """The rows whose contents before the stage matter to it, in increasing order."""
        cdef Py_ssize_t part
        read, written = set(), set()
        for part in range(self.n_parts):
            read |= rows_of_part(self, part, READ) - written
            written |= rows_of_part(self, part, WRITE)
        return new_array(sorted(read), INDEX)

    @property
    def writes(self):
        """The rows that the stage changes, in increasing order."""
        parts = [rows_of_part(self, part, WRITE) for part in range(self.n_parts)]
        return new_array(sorted(set().union(*parts)), INDEX)

    cdef const Py_ssize_t* read_rows(self, rows) except NULL:
        return self._declare_array(READ, rows)

    cdef const Py_ssize_t* write_rows(self, rows) except NULL:
        return self._declare_array(WRITE, rows)

    cdef const Py_ssize_t* update_rows(self, rows) except NULL:
        return self._declare_array(UPDATE, rows)

    cdef Py_ssize_t read_row(self, Py_ssize_t number) except -1:
        return self._declare(READ, &number, 1)[0]

    cdef Py_ssize_t write_row(self, Py_ssize_t number) except -1:
        return self._declare(WRITE, &number, 1)[0]

    cdef Py_ssize_t update_row(self, Py_ssize_t number) except -1:
        return self._declare(UPDATE, &number, 1)[0]

    cdef int runs_in_parts(self, Py_ssize_t n_parts, bint in_place) except -1:
        """Declare that `run` does `n_parts` parts in order. Call it after declaring the rows.

        Each declared array is cut into that many equal slices, and part j touches only slice j of
        each. So a part may read what an earlier one wrote, as a recurrence does, and may write over
        rows that only earlier ones needed. `in_place` declares that it is also correct for a part's
        output to be the very memory of any of that part's inputs.
        """
        cdef const Operand* operand = self.operands
        self.n_parts, self.in_place = max(n_parts, 1), in_place
        while operand:
            if operand.size % self.n_parts:
                raise ValueError(
                    f"{type(self).__name__} cannot cut {operand.size} rows into {n_parts} parts."
                )
            operand = operand.next
        return 0

    cdef const Py_ssize_t* _declare_array(self, Access access, rows) except NULL:
        array = ascontiguousarray(rows, INDEX)
        return self._declare(access, <const Py_ssize_t*> address(array), array.size)

    cdef const Py_ssize_t* _declare(
        self, Access access, const Py_ssize_t* rows, Py_ssize_t size
    ) except NULL:
        """Record an operand and return its own copy of `rows`, as builders edit their arrays."""
        cdef Operand* operand = <Operand*> PyMem_Malloc(sizeof(Operand) + size * sizeof(Py_ssize_t))
        cdef Py_ssize_t k
        if operand == NULL:
            raise MemoryError()
        operand[0] = Operand(self.operands, access, size, <Py_ssize_t*> (operand + 1))
        self.operands = operand
        for k in range(size):
            if rows[k] < 0:
                raise ValueError(f"{type(self).__name__} got the negative row number {rows[k]}.")
            operand.rows[k] = rows[k]
            self.last_row = max(self.last_row, rows[k])
        return operand.rows

    cdef void* keep(self, values, dtype) except NULL:
        """Point at `values` as a C-ordered array that lives as long as the stage."""
        array = ascontiguousarray(values, dtype)
        self._arrays.append(array)
        return address(array)

    cdef const double* keep_doubles(self, values) except NULL:
        return <const double*> self.keep(values, DOUBLE)

    cdef const Py_ssize_t* keep_indices(self, indices) except NULL:
        """Point at a copy of integers that are not row numbers."""
        return <const Py_ssize_t*> self.keep(new_array(indices, INDEX), INDEX)

    cdef double* share(self, array) except NULL:
        """Point at the caller's own float64 array, strides and all, and keep it alive."""
        if array.dtype != DOUBLE or not array.flags.aligned:
            raise TypeError(f"A shared array must be aligned float64, got {array.dtype}.")
        self._arrays.append(array)
        return <double*> address(array, True)


cdef set rows_of_part(Stage stage, Py_ssize_t part, Access access):
    cdef const Operand* operand = stage.operands
    cdef Py_ssize_t size, k
    cdef set rows = set()
    while operand:
        if operand.access & access:
            size = operand.size // stage.n_parts
            for k in range(part * size, (part + 1) * size):
                rows.add(operand.rows[k])
        operand = operand.next
    return rows


cdef int run_tile(
    PyObject** stages, Py_ssize_t n_stages, const TileEntry* entry, Py_ssize_t number,
    uint64_t key, double* data, Py_ssize_t stride, const Py_ssize_t* slots, Py_ssize_t n_rows,
    void* context,
) except -1 nogil:
    """Run the stages on the tile that `entry` describes, in the workspace at `data`."""
    cdef Tile tile
    cdef Py_ssize_t i
    tile.data = data
    tile.stride = stride
    tile.slots = slots
    tile.n_rows = n_rows
    tile.n = entry.n
    tile.number = number
    tile.column = entry.column
    tile.start = entry.start
    tile.round_start = entry.round_start
    tile.round_size = entry.round_size
    tile.key = key
    tile.stream = <uint32_t> entry.stream
    tile.stratum = <uint32_t> entry.stratum
    tile.context = context
    for i in range(n_stages):
        (<Stage> stages[i]).run(&tile)
    return 0


def run_tiles(
    list stages, slots, tiles, Py_ssize_t first, Py_ssize_t stop, uint64_t key, workspace,
    int n_threads,
):
    """Run compiled stages over ``tiles[first:stop]``. Row r lives in the slot ``slots[r]``.

    A workspace of shape (threads, slots, width) gives each thread one tile's memory. In one of
    shape (slots, samples) the tiles lie side by side, and their rows outlast the call.
    """
    for stage in stages:
        if not isinstance(stage, Stage):
            raise TypeError(f"Expected a compiled stage, got {stage!r}.")
    cdef PyObject** pointers = PySequence_Fast_ITEMS(stages)
    cdef Py_ssize_t n_stages = len(stages), i
    cdef const TileEntry* entries = <const TileEntry*> address(tiles)
    cdef double* data = <double*> address(workspace, True)
    cdef bint side_by_side = workspace.ndim == 2
    cdef Py_ssize_t stride = workspace.strides[workspace.ndim - 2] // sizeof(double)
    cdef Py_ssize_t thread_stride = workspace.strides[0] // sizeof(double)
    cdef const Py_ssize_t* slot_of = <const Py_ssize_t*> address(slots)
    cdef Py_ssize_t n_rows = len(slots), offset
    context = copy_context()
    # Small shares, so that a thread that wakes late or runs slowly holds up the others little.
    cdef Py_ssize_t share = 1 + (stop - first) // (32 * n_threads)
    for i in prange(
        first, stop, nogil=True, schedule="dynamic", chunksize=share, num_threads=n_threads
    ):
        if side_by_side:
            offset = entries[i].column - entries[first].column
        else:
            offset = threadid() * thread_stride
        run_tile(
            pointers, n_stages, entries + i, i, key, data + offset, stride, slot_of, n_rows,
            <void*> context,
        )
