from libc.stdint cimport int32_t

from hesimstats._kernels.interpreter cimport Register
from hesimstats._kernels.vector cimport Loops


cdef class Table:
    cdef const Loops* loops
    cdef object padded
    cdef const double* entries
    cdef Py_ssize_t rows, columns, width
    cdef void positions(
        self, int32_t* out, const Register* x, double scale, double shift, Py_ssize_t count,
        Py_ssize_t n,
    ) noexcept nogil


cdef class SortedTable(Table):
    cdef int32_t[::1] guide
    cdef Py_ssize_t cells, first_step
    cdef double scale, shift
    cdef bint inclusive, is_even
    cdef double first, spacing
    cdef draw_guide(self, row, finite)
    cdef void find(
        self, int32_t* place, const Register* row, const Register* x, Py_ssize_t n
    ) noexcept nogil
    cdef void find_on_grid(self, int32_t* place, const double* x, Py_ssize_t n) noexcept nogil
