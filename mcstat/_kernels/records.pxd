# The layout of the records of moments, which moments.pyx describes.

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer

cdef struct Moments:
    double count
    double mean
    double m2
    double m3
    double m4
    double low
    double high
    double scale


cdef inline void* address(array) except NULL:
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS)
    PyBuffer_Release(&view)
    return view.buf
