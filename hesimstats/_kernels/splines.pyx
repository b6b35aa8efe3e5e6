"""The interpreter's step that inverts a spline."""

import numpy as np

cimport cython
from libc.math cimport INFINITY, NAN, isnan, sqrt

from hesimstats._kernels.interpreter cimport Machine, Step, lane, written
from hesimstats._kernels.vector cimport Stretch


cdef inline double cubic(const double* c, double u) noexcept nogil:
    return c[0] + u * (c[1] + u * (c[2] + u * c[3]))


@cython.final
cdef class SplineRoot(Step):
    """The first x at which a natural cubic spline has reached the first operand.

    The other operands are its coefficients. basis[coefficient, interval] holds the four terms of
    each basis function in x less the interval's first knot. Where the spline falls, it counts as
    level.
    """

    cdef const double[::1] knots
    cdef const double[:, :, ::1] basis
    cdef double* held
    cdef Stretch* stretches
    cdef Py_ssize_t stretch_count

    def __init__(self, Machine machine, out, operands, knots, basis):
        super().__init__(machine, out, operands, len(basis) + 1)
        if len(knots) < 2 or basis.shape[1:] != (len(knots) - 1, 4):
            raise ValueError("the basis does not fit the knots")
        self.knots, self.basis = np.array(knots, dtype=float), np.ascontiguousarray(basis)
        self.stretches = <Stretch*>machine.allocate(3 * len(knots) * sizeof(Stretch))
        self.held = <double*>machine.allocate(self.count * sizeof(double))
        machine.loops.fill(self.held, NAN, self.count)

    cdef int run(self, Py_ssize_t n) except -1 nogil:
        cdef bint uniform = self.is_uniform(), shared = True
        cdef Py_ssize_t i, k, size
        cdef double* out = self.out.own
        n = 1 if uniform else n
        for k in range(1, self.count):
            shared &= self.operands[k].uniform
        for i in range(n):
            out[i] = lane(self.operands[0], i)
        size = n if shared else 1
        for i in range(n // size):
            if self.prepare(i):
                self.machine.loops.invert_cubics(out + i, self.stretches, self.stretch_count, size)
            else:
                self.machine.loops.fill(out + i, NAN, size)
        written(self.out, uniform)
        return 0

    cdef bint prepare(self, Py_ssize_t i) noexcept nogil:
        """Take a lane's coefficients, and return whether all are numbers."""
        cdef Py_ssize_t k
        cdef bint changed = False, sound = True
        for k in range(1, self.count):
            changed |= self.held[k] != lane(self.operands[k], i)
            self.held[k] = lane(self.operands[k], i)
            sound &= not isnan(self.held[k])
        if changed and sound:
            self.divide()
        return sound

    cdef void divide(self) noexcept nogil:
        """Cut the spline at its turning points, and keep the stretches that reach new heights."""
        cdef Py_ssize_t k, j, term, last = self.knots.shape[0] - 1
        cdef double c[4]
        cdef double cuts[4]
        cdef double width = 0.0, highest = 0.0
        self.stretch_count = 0
        for k in range(last):
            for j in range(4):
                c[j] = 0.0
                for term in range(1, self.count):
                    c[j] += self.held[term] * self.basis[term - 1, k, j]
            if k == 0:
                highest = c[0]
                self.add_line(self.knots[0], c[0], c[1], highest)
            width = self.knots[k + 1] - self.knots[k]
            turning_points(c, width, cuts)
            for j in range(3):
                if cuts[j + 1] > cuts[j] and cubic(c, cuts[j + 1]) > highest:
                    self.add_curve(self.knots[k], c, cuts[j], cuts[j + 1], highest)
                    highest = cubic(c, cuts[j + 1])
        self.add_line(
            self.knots[last], cubic(c, width), c[1] + width * (2 * c[2] + 3 * width * c[3]), highest
        )

    cdef void add_line(
        self, double origin, double height, double slope, double level
    ) noexcept nogil:
        cdef Stretch* s = &self.stretches[self.stretch_count]
        s.origin, s.width, s.level = origin, INFINITY, level
        s.c[0], s.c[1], s.c[2], s.c[3] = height, max(slope, 0.0), 0.0, 0.0
        s.inverse = 1.0 / slope if slope > 0 else INFINITY
        self.stretch_count += 1

    cdef void add_curve(
        self, double knot, const double* c, double low, double high, double level
    ) noexcept nogil:
        cdef Stretch* s = &self.stretches[self.stretch_count]
        s.origin, s.width, s.level = knot + low, high - low, level
        s.c[0], s.c[1] = cubic(c, low), c[1] + low * (2 * c[2] + 3 * low * c[3])
        s.c[2], s.c[3] = c[2] + 3 * low * c[3], c[3]
        self.stretch_count += 1


cdef void turning_points(const double* c, double width, double* cuts) noexcept nogil:
    """Set cuts to 0, the two roots of the cubic's slope held within its interval, and width."""
    cdef double q, first, second, square = c[2] * c[2] - 3 * c[3] * c[1]
    cuts[0], cuts[1], cuts[2], cuts[3] = 0.0, 0.0, 0.0, width
    if square > 0:
        q = -(c[2] + sqrt(square)) if c[2] > 0 else sqrt(square) - c[2]
        first, second = c[1] / q, q / (3 * c[3]) if c[3] != 0 else INFINITY
        cuts[1] = min(max(min(first, second), 0.0), width)
        cuts[2] = min(max(max(first, second), 0.0), width)
