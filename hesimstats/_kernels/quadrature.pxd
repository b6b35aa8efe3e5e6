from libc.math cimport fabs

from hesimstats._kernels.vector cimport Rule

cdef Rule CHEBYSHEV  # For a hazard.
cdef double TOLERANCE


cdef inline double just_after(double t) noexcept nogil:
    """Return a time late enough that a break at t is behind it, whatever the rounding."""
    return t + 1e-11 * max(fabs(t), min(1e6 * fabs(t), 1.0)) + 1e-300
