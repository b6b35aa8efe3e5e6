from hesimstats._kernels.batch cimport Batch, Shaped


cdef class Wait(Shaped):
    cdef bint is_random  # It uses its random number.
    cdef bint in_logs  # It gives the log of the wait, not the model time of the event.
    cdef void draw(self, const Batch* batch, double* y) noexcept nogil
    cdef void hazard(self, const Batch* batch, double* t) noexcept nogil
