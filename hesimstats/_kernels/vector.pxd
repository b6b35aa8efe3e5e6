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

    enum:
        POINTS "HS_POINTS"
        TERMS "HS_TERMS"

    ctypedef struct Panel "hs_panel":
        double left, right, before, integral, pace
        double c[POINTS]

    ctypedef struct Rule "hs_rule":
        double nodes[POINTS]
        double weights[3 + POINTS][POINTS]
        double lowest
        bint graded

    ctypedef void (*Operation "hs_operation")(
        double*, values, values, values, int, count
    ) noexcept nogil

    ctypedef struct NamedOperation "hs_named_operation":
        const char* name
        Operation run

    # The headers that define these say what each does.
    ctypedef struct Loops "hs_loops":
        const char* name
        const NamedOperation* operations
        void (*exp)(double*, count) noexcept nogil
        void (*path_keys)(uint64_t*, const uint64_t*, uint64_t, count) noexcept nogil
        void (*fill)(double*, double, count) noexcept nogil
        void (*combine)(double*, double, values, double, double, count) noexcept nogil
        void (*multiply)(double*, values, count) noexcept nogil
        void (*accumulate)(double*, values, values, const values*, count, count) noexcept nogil
        count (*matches)(const int32_t*, int32_t, count) noexcept nogil
        double (*sum)(values, count) noexcept nogil
        double (*dot)(values, values, count) noexcept nogil
        void (*cells)(int32_t*, values, double, double, double, int32_t, count) noexcept nogil
        void (*invert_cubics)(double*, const Stretch*, count, count) noexcept nogil
        void (*panel_nodes)(double*, values, values, double, bint, count) noexcept nogil
        void (*panel_sums)(
            double*, double*, values, count, values, values, const Rule*, count
        ) noexcept nogil
        void (*panel_polynomials)(Panel*, const Rule*, count) noexcept nogil
        void (*panel_values)(double*, const Panel*, const int32_t*, count) noexcept nogil
        void (*table_values)(double*, const Panel*, count, double, count) noexcept nogil
        void (*panel_roots)(double*, const Panel*, const int32_t*, count) noexcept nogil
        void (*panel_mix)(Panel*, const Panel*, values) noexcept nogil
        void (*panel_blends)(Panel*, const Panel*, const int32_t*, values, count) noexcept nogil

cdef const Loops* chosen_loops() noexcept nogil
cdef Operation operation_named(str name) except NULL
