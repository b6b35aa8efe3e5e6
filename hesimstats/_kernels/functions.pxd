from libc.stdint cimport int32_t

from hesimstats._kernels.interpreter cimport Register, Step
from hesimstats._kernels.vector cimport Operation


cdef class TableStep(Step):
    cdef const double* table
    cdef Py_ssize_t rows, columns, width
    cdef hold(self, table, Py_ssize_t spare)
    cdef void positions(
        self, int32_t* out, const Register* x, double scale, double shift, Py_ssize_t count,
        Py_ssize_t n,
    ) noexcept nogil


cdef class Search(TableStep):
    cdef int32_t* guide
    cdef Py_ssize_t cells, first_step
    cdef double scale, shift
    cdef bint inclusive, is_even
    cdef double first, spacing
    cdef Operation provided
    cdef draw_guide(self, row)
    cdef void find_on_grid(self, int32_t* place, const double* x, Py_ssize_t n) noexcept nogil
    cdef void find(self, int32_t* place, Py_ssize_t n) noexcept nogil
