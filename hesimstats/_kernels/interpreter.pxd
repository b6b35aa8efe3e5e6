from libc.stdint cimport int32_t

from hesimstats._kernels.vector cimport Loops


cdef enum:
    LANES = 1024  # Cases worked out together, few enough that their rows stay in the cache.
    ROW = LANES + 8  # Rows that were a power of two apart would share their places in the cache.


cdef struct Register:
    const double* data  # A value for each lane or, if uniform, one for all.
    double* own  # Its own row. The data may instead be another register's, or an input's.
    bint uniform


cdef struct Source:
    # Where an input's lanes are now. A stride of 0 makes it uniform.
    double* data
    Py_ssize_t stride


cdef class Machine:
    cdef const Loops* loops
    cdef Register* registers
    cdef Source* sources
    cdef Py_ssize_t register_count, source_count
    cdef double* rows  # One for each register, and then one that each source may use.
    cdef size_t row_bytes
    cdef const int32_t* who  # Each lane's place in the sources, or NULL if they are in order.
    cdef Py_ssize_t cell  # The draw, strategy and group that is being added to.
    cdef Py_ssize_t culprit  # The lane that stopped the run.
    cdef Py_ssize_t work
    cdef bint strict
    cdef readonly Py_ssize_t failed
    cdef double evidence[4]
    cdef list kept
    cdef unsigned char* spare
    cdef Py_ssize_t room
    cdef object poll
    cdef void* allocate(self, Py_ssize_t size) except NULL
    cdef Register* register(self, Py_ssize_t number) except NULL
    cdef Register** register_list(self, numbers) except NULL
    cdef Source* source(self, Py_ssize_t number) except NULL
    cdef void fail(self, Py_ssize_t check, double a, double b, double c, double d) noexcept nogil
    cdef int attend(self) except -1 nogil


cdef class Step:
    cdef Machine machine
    cdef Register* out
    cdef Register** operands
    cdef Py_ssize_t count
    cdef int run(self, Py_ssize_t n) except -1 nogil
    cdef bint is_uniform(self) noexcept nogil


cdef class Routine:
    cdef Machine machine
    cdef list kept
    cdef void** steps
    cdef Register** outer
    cdef Register** inner
    cdef Register** variables
    cdef Register** results
    cdef Py_ssize_t step_count, capture_count, variable_count, result_count
    cdef void enter(self, const int32_t* lanes, Py_ssize_t n) noexcept nogil
    cdef int run(self, Py_ssize_t n) except -1 nogil


cdef inline double lane(const Register* register, Py_ssize_t i) noexcept nogil:
    return register.data[0 if register.uniform else i]


cdef inline double* written(Register* register, bint uniform) noexcept nogil:
    """Return a register's own row, which is about to be filled."""
    register.data, register.uniform = register.own, uniform
    return register.own


cdef inline void gather(
    double* out, const double* values, const int32_t* lanes, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = values[lanes[i]]
