from libc.stdint cimport uint32_t, uint64_t
from libc.stdlib cimport malloc

cdef extern from "machine.h":
    # A row that no other argument of the function overlaps.
    ctypedef double* ExclusiveRow "mcstat_exclusive_row"
    void check_index "mcstat_check_index"(Py_ssize_t index, Py_ssize_t size) nogil

cdef enum:
    MAX_WIDTH = 512  # samples in a tile, so that a stage can keep temporary rows on its stack

# Consecutive samples of one stream, and the workspace that holds their rows.
cdef struct Tile:
    double* data
    Py_ssize_t stride  # doubles from one slot of the workspace to the next
    const Py_ssize_t* slots  # the slot of each row
    Py_ssize_t n_rows
    Py_ssize_t n  # samples in the tile
    Py_ssize_t number  # position in the table of tiles
    Py_ssize_t column  # samples in the table before this tile
    uint64_t start  # index of the first sample in its stream
    uint64_t round_start  # the stream's samples in this round, for designs that depend on n
    uint64_t round_size
    uint64_t key  # from the seed and the purpose
    uint32_t stream  # one for each replicate and stratum
    uint32_t stratum
    void* context  # the caller's `contextvars.Context`, which OpenMP's threads do not inherit

cdef enum Access:
    READ = 1
    WRITE = 2
    UPDATE = 3  # both

# One array of rows that a stage has declared, in a linked list.
cdef struct Operand:
    Operand* next
    Access access
    Py_ssize_t size
    Py_ssize_t* rows


cdef class Stage:
    cdef tuple _arguments
    cdef list _arrays
    cdef Operand* operands
    cdef Py_ssize_t n_parts, last_row
    cdef bint in_place

    cdef int run(self, const Tile* tile) except -1 nogil

    cdef const Py_ssize_t* read_rows(self, rows) except NULL
    cdef const Py_ssize_t* write_rows(self, rows) except NULL
    cdef const Py_ssize_t* update_rows(self, rows) except NULL
    cdef Py_ssize_t read_row(self, Py_ssize_t number) except -1
    cdef Py_ssize_t write_row(self, Py_ssize_t number) except -1
    cdef Py_ssize_t update_row(self, Py_ssize_t number) except -1
    cdef int runs_in_parts(self, Py_ssize_t n_parts, bint in_place) except -1
    cdef const Py_ssize_t* _declare_array(self, Access access, rows) except NULL
    cdef const Py_ssize_t* _declare(
        self, Access access, const Py_ssize_t* rows, Py_ssize_t size
    ) except NULL

    cdef void* keep(self, values, dtype) except NULL
    cdef const double* keep_doubles(self, values) except NULL
    cdef const Py_ssize_t* keep_indices(self, indices) except NULL
    cdef double* share(self, array) except NULL


cdef inline double* row(const Tile* tile, Py_ssize_t number) noexcept nogil:
    check_index(number, tile.n_rows)
    check_index(tile.slots[number], tile.n_rows)
    return tile.data + tile.slots[number] * tile.stride


cdef inline void* allocate_workspace(
    Tile* tile, Py_ssize_t width, Py_ssize_t n_slots, Py_ssize_t n_spare
) except NULL nogil:
    # Give the tile of a nested program its own slots, with `n_spare` doubles after them. The caller
    # frees the result. As in layout.pyx, a slot is an odd number of whole cache lines.
    tile.stride = ((width + 7) // 8 | 1) * 8
    cdef void* memory = malloc((n_slots * tile.stride + n_spare + 8) * sizeof(double))
    if memory == NULL:
        with gil:
            raise MemoryError("There is no memory for the rows of a nested program.")
    tile.data = <double*> ((<size_t> memory + 63) & ~(<size_t> 63))
    return memory
