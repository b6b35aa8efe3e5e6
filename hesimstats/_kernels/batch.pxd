from libc.stdint cimport int32_t

from hesimstats._kernels.vector cimport Loops


cdef extern from "Python.h" nogil:
    # A tuple that its owner keeps alive can be read without the GIL.
    void* item "PyTuple_GET_ITEM"(void*, Py_ssize_t)


cdef enum:
    CHUNK = 1024  # Paths walked together, few enough that their arrays stay in the cache.


cdef struct Batch:
    # The paths of one chunk that are now in one state, for one draw and strategy.
    const Loops* loops
    Py_ssize_t draw, strategy, group
    Py_ssize_t first, size  # The chunk, among all the paths.
    Py_ssize_t state, n
    const int32_t* who  # Places in the chunk.
    bint in_order  # The batch is the whole chunk, in order.
    bint at_zero  # Every stay starts at time 0.
    const double* weight
    const double* start
    double* stop
    double* winner  # The exit taken; one past the last at the age limit; -1 at the horizon.


cdef inline const double* gathered(
    const Batch* batch, const double* chunk, double* scratch
) noexcept nogil:
    """Return the batch's values from those of its chunk."""
    cdef Py_ssize_t i
    if batch.in_order:
        return chunk
    for i in range(batch.n):
        scratch[i] = chunk[batch.who[i]]
    return scratch


cdef inline Py_ssize_t last_at_most(const double* rising, Py_ssize_t n, double x) noexcept nogil:
    """Return the last place that holds at most x, or 0. The search has no branch to mispredict."""
    cdef Py_ssize_t half, place = 0
    while n > 1:
        half = n >> 1
        place += half * (rising[place + half] <= x)
        n -= half
    return place


cdef class Shaped:
    cdef readonly tuple shape
    cdef fits(self, Shaped other)


cdef class Field(Shaped):
    cdef const double[:, :] offset
    cdef const double[:, :, :] coefficients
    cdef const double[:, :, :, :] columns
    cdef bint by_strategy
    cdef Py_ssize_t held[3]
    cdef double chunk[CHUNK]
    cdef void add_to(self, const Batch* batch, double* x, double keep, double add) noexcept nogil
    cdef void load(self, const Batch* batch, double* x) noexcept nogil
    cdef void sum_columns(self, const Batch* batch) noexcept nogil
