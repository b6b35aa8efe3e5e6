from libc.stdint cimport int32_t, uint64_t

ctypedef const double* values
ctypedef Py_ssize_t count

cdef extern from "vector.h" nogil:
    const uint64_t GOLDEN "HS_GOLDEN"
    const double HS_SAME_TIME
    uint64_t mix "hs_mix"(uint64_t)

    ctypedef struct Stretch "hs_stretch":
        double origin, width, level, inverse
        double c[4]

    # vector_loops.h says what each does.
    ctypedef struct Loops "hs_loops":
        const char* name
        void (*exp)(double*, count) noexcept nogil
        void (*expm1)(double*, count) noexcept nogil
        void (*log)(double*, count) noexcept nogil
        void (*log1p)(double*, count) noexcept nogil
        void (*path_keys)(uint64_t*, const uint64_t*, uint64_t, count) noexcept nogil
        void (*exponentials)(double*, const uint64_t*, uint64_t, count) noexcept nogil
        void (*log_positive)(double*, count) noexcept nogil
        void (*fill)(double*, double, count) noexcept nogil
        void (*affine)(double*, double, double, count) noexcept nogil
        void (*combine)(double*, double, values, double, double, count) noexcept nogil
        void (*multiply)(double*, values, count) noexcept nogil
        void (*clamp)(double*, values, values, count) noexcept nogil
        void (*race)(double*, double*, values, double, double, count) noexcept nogil
        void (*merge)(double*, double*, values, values, count) noexcept nogil
        bint (*settle)(double*, double*, values, values, double, double, count) noexcept nogil
        void (*annuity)(double*, values, double, double, double, double, count) noexcept nogil
        double (*sum_gaps)(values, values, values, count) noexcept nogil
        double (*sum_where)(values, values, double, count) noexcept nogil
        void (*present)(double*, values, values, values, double, count) noexcept nogil
        void (*cells)(int32_t*, values, double, double, double, count) noexcept nogil
        void (*invert_cubics)(double*, const Stretch*, count, count) noexcept nogil
        void (*divide)(double*, values, double, count) noexcept nogil

cdef const Loops* chosen_loops() noexcept nogil
