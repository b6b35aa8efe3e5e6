from libc.stdint cimport int32_t

from hesimstats._kernels.batch cimport Batch, Shaped


cdef class Tally(Shaped):
    cdef Py_ssize_t groups, states
    cdef void begin(self, const Batch* batch) noexcept nogil
    cdef int add(self, const Batch* batch, const int32_t* targets) except -1 nogil
    cdef void close(self, const Batch* batch) noexcept nogil
