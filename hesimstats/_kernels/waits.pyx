"""The curves that the fused kernel can invert: each turns log(-log U) into the time of a move."""

import numpy as np
from scipy.special import cython_special

from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer
from libc.float cimport DBL_MAX
from libc.math cimport INFINITY, NAN, fabs, sqrt
from libc.string cimport memcpy

from hesimstats._kernels cimport loggamma
from hesimstats._kernels.batch cimport CHUNK, Batch, Field, Shaped, item, last_at_most
from hesimstats._kernels.vector cimport Stretch

ctypedef double (*special)(double, int) noexcept nogil


cdef special from_scipy(name) except NULL:
    """Find a compiled function of SciPy's when imported, so that building does not need SciPy."""
    for key, capsule in cython_special.__pyx_capi__.items():
        signature = PyCapsule_GetName(capsule)
        is_named = key.removeprefix("__pyx_fuse_").lstrip("0123456789") == name
        if is_named and signature.startswith(b"double (double, int"):
            return <special>PyCapsule_GetPointer(capsule, signature)
    raise ImportError(f"scipy.special.cython_special has no {name}")


# The relative step of a central difference, which is then good to about ten digits.
cdef double NUDGE = 1e-5
cdef special log_ndtr = from_scipy("log_ndtr")
cdef special ndtri_exp = from_scipy("ndtri_exp")


cdef class Wait(Shaped):
    """The time to one transition."""

    cdef void draw(self, const Batch* batch, double* y) noexcept nogil:
        """Replace the logs of unit exponentials by the result."""
        batch.loops.fill(y, INFINITY, batch.n)

    cdef void hazard(self, const Batch* batch, double* t) noexcept nogil:
        """Replace model times by the hazard just after them, which leaves out any jumps."""
        batch.loops.fill(t, 0.0, batch.n)


cdef class Fixed(Wait):
    """A set wait from entry or, on the forward clock, a set model time."""

    cdef Field time
    cdef bint forward

    def __init__(self, Field time not None, forward):
        self.shape, self.time, self.forward = time.shape, time, forward

    cdef void draw(self, const Batch* batch, double* y) noexcept nogil:
        cdef Py_ssize_t i
        self.time.load(batch, y)
        for i in range(batch.n):
            y[i] = max(y[i], batch.start[i]) if self.forward else y[i] + batch.start[i]


cdef class Switch(Wait):
    """One of several waits: options[choice[draw, strategy]]."""

    cdef tuple options
    cdef const Py_ssize_t[:, :] choice

    def __init__(self, shape, options, choice):
        self.shape, self.options, self.in_logs = tuple(shape), tuple(options), True
        cdef Wait option
        for option in self.options:
            self.fits(option)
            self.is_random |= option.is_random
            self.in_logs &= option.in_logs
        if not 0 <= np.min(choice) <= np.max(choice) < len(options):
            raise ValueError(f"a choice is not one of the {len(options)} options")
        self.choice = np.broadcast_to(choice, shape[:2])

    cdef void draw(self, const Batch* batch, double* y) noexcept nogil:
        cdef void* option = item(<void*>self.options, self.choice[batch.draw, batch.strategy])
        (<Wait>option).draw(batch, y)
        if (<Wait>option).in_logs and not self.in_logs:
            batch.loops.exp(y, batch.n)
            batch.loops.combine(y, 1.0, batch.start, 1.0, 0.0, batch.n)

    cdef void hazard(self, const Batch* batch, double* t) noexcept nogil:
        (<Wait>item(<void*>self.options, self.choice[batch.draw, batch.strategy])).hazard(batch, t)


cdef class Baseline(Shaped):
    """A cumulative hazard H0, as a function of log time."""

    cdef void cumhaz(self, const Batch* batch, double* x) noexcept nogil:
        """Replace log times by H0."""

    cdef double invert(self, const Batch* batch, double* y) noexcept nogil:
        """Replace log H0 by log times, which the caller must multiply by the number returned."""
        return 1.0


cdef class Scaled(Wait):
    """H(t) = ratio * H0(t / scale)."""

    cdef Baseline baseline
    cdef Field log_ratio, log_scale

    def __init__(self, Baseline baseline not None, Field log_ratio, Field log_scale, forward):
        self.shape, self.is_random, self.in_logs = baseline.shape, True, not forward
        self.fits(log_ratio)
        self.fits(log_scale)
        self.baseline, self.log_ratio, self.log_scale = baseline, log_ratio, log_scale

    cdef void draw(self, const Batch* batch, double* y) noexcept nogil:
        cdef double factor
        if self.log_ratio is not None:
            self.log_ratio.add_to(batch, y, 1.0, -1.0)
        if not (self.in_logs or batch.at_zero):
            self.add_entry_hazard(batch, y)
        factor = self.baseline.invert(batch, y)
        if self.log_scale is not None:
            self.log_scale.add_to(batch, y, factor, 1.0)
        elif factor != 1.0:
            batch.loops.affine(y, factor, 0.0, batch.n)
        if not self.in_logs:
            batch.loops.exp(y, batch.n)

    cdef void hazard(self, const Batch* batch, double* t) noexcept nogil:
        cdef double before[CHUNK]
        cdef double after[CHUNK]
        cdef Py_ssize_t i
        if self.in_logs:
            batch.loops.combine(t, 1.0, batch.start, -1.0, 0.0, batch.n)
        self.unscaled(batch, t, 1 - NUDGE, before)
        self.unscaled(batch, t, 1 + NUDGE, after)
        for i in range(batch.n):
            t[i] = (after[i] - before[i]) / (2 * NUDGE * t[i])
        apply_ratio(self.log_ratio, batch, t)

    cdef void unscaled(
        self, const Batch* batch, const double* t, double times, double* out
    ) noexcept nogil:
        """Set out to H, but for its ratio, at a multiple of t."""
        memcpy(out, t, batch.n * sizeof(double))
        batch.loops.affine(out, times, 0.0, batch.n)
        batch.loops.log(out, batch.n)
        if self.log_scale is not None:
            self.log_scale.add_to(batch, out, 1.0, -1.0)
        self.baseline.cumhaz(batch, out)

    cdef void add_entry_hazard(self, const Batch* batch, double* y) noexcept nogil:
        cdef double entry[CHUNK]
        self.unscaled(batch, batch.start, 1.0, entry)
        batch.loops.exp(y, batch.n)
        batch.loops.combine(y, 1.0, entry, 1.0, 0.0, batch.n)
        batch.loops.log(y, batch.n)


cdef class Gompertz(Baseline):
    """H0(t) = (exp(growth * t) - 1) / growth."""

    cdef const double[:, :] growth

    def __init__(self, shape, growth):
        self.shape, self.growth = tuple(shape), np.broadcast_to(growth, shape[:2])

    cdef void cumhaz(self, const Batch* batch, double* x) noexcept nogil:
        cdef double growth = self.growth[batch.draw, batch.strategy]
        batch.loops.exp(x, batch.n)
        if fabs(growth) > 1e-200:
            batch.loops.affine(x, growth, 0.0, batch.n)
            batch.loops.expm1(x, batch.n)
            batch.loops.affine(x, 1.0 / growth, 0.0, batch.n)

    cdef double invert(self, const Batch* batch, double* y) noexcept nogil:
        cdef double growth = self.growth[batch.draw, batch.strategy]
        cdef Py_ssize_t i
        if fabs(growth) > 1e-200:
            batch.loops.exp(y, batch.n)
            for i in range(batch.n):
                y[i] = max(growth * y[i], -1.0)
            batch.loops.log1p(y, batch.n)
            batch.loops.affine(y, 1.0 / growth, 0.0, batch.n)
            batch.loops.log(y, batch.n)
        return 1.0


cdef class LogGamma(Baseline):
    """log t / sigma is the generalised gamma's standard variable, of shape q."""

    cdef const double[:, :] sigma, q
    cdef loggamma.Shape current
    # Each path's last question and answer. Its other strategies usually ask the same.
    cdef double asked[CHUNK]
    cdef double answer[CHUNK]

    def __init__(self, shape, sigma, q):
        self.shape, self.current.q = tuple(shape), NAN
        self.sigma, self.q = np.broadcast_to(sigma, shape[:2]), np.broadcast_to(q, shape[:2])

    cdef double prepare(self, const Batch* batch) noexcept nogil:
        """Take the batch's shape, and return its sigma."""
        if self.q[batch.draw, batch.strategy] != self.current.q:
            loggamma._set_shape(&self.current, self.q[batch.draw, batch.strategy])
            batch.loops.fill(self.asked, NAN, CHUNK)
        return self.sigma[batch.draw, batch.strategy]

    cdef void cumhaz(self, const Batch* batch, double* x) noexcept nogil:
        cdef double sigma = self.prepare(batch)
        cdef Py_ssize_t i
        for i in range(batch.n):
            x[i] = loggamma._hazards(x[i] / sigma, &self.current).cumhaz

    cdef double invert(self, const Batch* batch, double* y) noexcept nogil:
        cdef double sigma = self.prepare(batch)
        cdef Py_ssize_t i, path
        batch.loops.exp(y, batch.n)
        for i in range(batch.n):
            path = batch.who[i]
            if self.asked[path] != y[i]:
                self.asked[path], self.answer[path] = y[i], loggamma._inverse(y[i], &self.current)
            y[i] = self.answer[path]
        return sigma


cdef enum:
    HAZARD, ODDS, NORMAL


cdef class Line(Baseline):
    """shift + slope * log t is the log cumulative hazard, the log odds or the probit."""

    cdef int link
    cdef Field shift
    cdef const double[:, :] slope

    def __init__(self, shape, link, slope, Field shift=None):
        self.shape, self.link = tuple(shape), ["hazard", "odds", "normal"].index(link)
        self.fits(shift)
        self.slope, self.shift = np.broadcast_to(slope, shape[:2]), shift

    cdef void rise(self, const Batch* batch, double* x) noexcept nogil:
        batch.loops.affine(x, self.slope[batch.draw, batch.strategy], 0.0, batch.n)

    cdef double run(self, const Batch* batch, double* y) noexcept nogil:
        return 1.0 / self.slope[batch.draw, batch.strategy]

    cdef void cumhaz(self, const Batch* batch, double* x) noexcept nogil:
        cdef double rest[CHUNK]
        cdef Py_ssize_t i, n = batch.n
        self.rise(batch, x)
        if self.shift is not None:
            self.shift.add_to(batch, x, 1.0, 1.0)
        if self.link == HAZARD:
            batch.loops.exp(x, n)
        elif self.link == ODDS:
            for i in range(n):
                rest[i], x[i] = -fabs(x[i]), max(x[i], 0.0)
            batch.loops.exp(rest, n)
            batch.loops.log1p(rest, n)
            batch.loops.combine(x, 1.0, rest, 1.0, 0.0, n)
        else:
            for i in range(n):
                x[i] = -log_ndtr(-x[i], 0)

    cdef double invert(self, const Batch* batch, double* y) noexcept nogil:
        cdef double rest[CHUNK]
        cdef Py_ssize_t i, n = batch.n
        if self.link != HAZARD:
            batch.loops.exp(y, n)
        if self.link == ODDS:  # H + log(1 - exp(-H)), which cannot overflow.
            for i in range(n):
                rest[i] = -y[i]
            batch.loops.expm1(rest, n)
            batch.loops.affine(rest, -1.0, 0.0, n)
            batch.loops.log(rest, n)
            batch.loops.combine(y, 1.0, rest, 1.0, 0.0, n)
        elif self.link == NORMAL:
            for i in range(n):
                y[i] = -ndtri_exp(-y[i], 0)
        if self.shift is not None:
            self.shift.add_to(batch, y, 1.0, -1.0)
        return self.run(batch, y)


cdef inline double cubic(const double* c, double u) noexcept nogil:
    return c[0] + u * (c[1] + u * (c[2] + u * c[3]))


cdef class Cubics(Line):
    """As Line, with a natural cubic spline in log t. Where it would fall, it stays level.

    cubics[draw, strategy, interval] holds the four coefficients in log t less the interval's
    first knot.
    """

    cdef const double[::1] knots
    cdef const double[:, :, :, :] cubics
    cdef unsigned char[::1] room
    cdef Stretch* stretches
    cdef Py_ssize_t count, held_draw, held_strategy

    def __init__(self, shape, link, knots, cubics, Field shift=None):
        super().__init__(shape, link, 1.0, shift)
        if len(knots) < 2:
            raise ValueError("a spline needs two knots")
        self.knots = np.array(knots, dtype=float)
        self.cubics = np.broadcast_to(cubics, (*shape[:2], len(knots) - 1, 4))
        self.room = np.zeros(3 * len(knots) * sizeof(Stretch), dtype=np.uint8)
        self.stretches, self.held_draw = <Stretch*>&self.room[0], -1

    cdef void divide(self, const Batch* batch) noexcept nogil:
        """Cut the spline at its turning points, and keep the stretches that reach new heights."""
        cdef Py_ssize_t k, j, last = self.knots.shape[0] - 1
        cdef double c[4]
        cdef double cuts[4]
        cdef double width = 0.0, highest = self.cubics[batch.draw, batch.strategy, 0, 0]
        cdef double slope = self.cubics[batch.draw, batch.strategy, 0, 1]
        if self.held_draw == batch.draw and self.held_strategy == batch.strategy:
            return
        self.held_draw, self.held_strategy, self.count = batch.draw, batch.strategy, 0
        self.add_line(self.knots[0], highest, slope, highest)
        for k in range(last):
            for j in range(4):
                c[j] = self.cubics[batch.draw, batch.strategy, k, j]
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
        cdef Stretch* s = &self.stretches[self.count]
        s.origin, s.width, s.level = origin, INFINITY, level
        s.c[0], s.c[1], s.c[2], s.c[3] = height, max(slope, 0.0), 0.0, 0.0
        s.inverse = 1.0 / slope if slope > 0 else INFINITY
        self.count += 1

    cdef void add_curve(
        self, double knot, const double* c, double low, double high, double level
    ) noexcept nogil:
        cdef Stretch* s = &self.stretches[self.count]
        s.origin, s.width, s.level = knot + low, high - low, level
        s.c[0], s.c[1] = cubic(c, low), c[1] + low * (2 * c[2] + 3 * low * c[3])
        s.c[2], s.c[3] = c[2] + 3 * low * c[3], c[3]
        s.inverse = s.width / (cubic(c, high) - s.c[0])
        self.count += 1

    cdef void rise(self, const Batch* batch, double* x) noexcept nogil:
        cdef Py_ssize_t i, k
        cdef const Stretch* s
        self.divide(batch)
        for i in range(batch.n):
            k = self.count - 1
            while k > 0 and x[i] < self.stretches[k].origin:
                k -= 1
            s = &self.stretches[k]
            if k > 0:
                x[i] = max(cubic(s.c, min(x[i] - s.origin, s.width)), s.level)
            elif x[i] > -INFINITY:
                x[i] = s.c[0] + s.c[1] * min(x[i] - s.origin, 0.0)

    cdef double run(self, const Batch* batch, double* y) noexcept nogil:
        self.divide(batch)
        batch.loops.invert_cubics(y, self.stretches, self.count, batch.n)
        return 1.0


cdef void turning_points(const double* c, double width, double* cuts) noexcept nogil:
    """Set cuts to 0, the two roots of the cubic's slope held within its interval, and width."""
    cdef double q, first, second, square = c[2] * c[2] - 3 * c[3] * c[1]
    cuts[0], cuts[1], cuts[2], cuts[3] = 0.0, 0.0, 0.0, width
    if square > 0:
        q = -(c[2] + sqrt(square)) if c[2] > 0 else sqrt(square) - c[2]
        first, second = c[1] / q, q / (3 * c[3]) if c[3] != 0 else INFINITY
        cuts[1] = min(max(min(first, second), 0.0), width)
        cuts[2] = min(max(max(first, second), 0.0), width)


cdef class Piecewise(Wait):
    """A hazard of ratio * rates[draw, strategy, table, k] once a clock has reached starts[k].

    The clock reads `offset` at time 0, as an age does, or on entry if it is not forward. Each
    path uses the table that `table` gives it. A rate may be infinite.
    """

    cdef const double[::1] starts
    cdef const double[:, :, :, :] rates, cumhaz
    cdef Field log_ratio, offset, table
    cdef bint forward

    def __init__(
        self, shape, starts, rates, forward, Field log_ratio, Field offset=None, Field table=None
    ):
        self.shape, self.is_random, self.forward = tuple(shape), True, forward
        if not 0 < len(starts) == rates.shape[3] or not rates.shape[2]:
            raise ValueError(f"there are {len(starts)} starts, and rates has shape {rates.shape}")
        for field in (log_ratio, offset, table):
            self.fits(field)
        self.log_ratio, self.offset, self.table = log_ratio, offset, table
        self.starts = np.array(starts, dtype=float)
        cumhaz = np.zeros(rates.shape)
        np.cumsum(rates[..., :-1] * np.diff(starts), axis=-1, out=cumhaz[..., 1:])
        full = (*shape[:2], *rates.shape[2:])
        self.rates = np.broadcast_to(np.ascontiguousarray(rates), full)
        self.cumhaz = np.broadcast_to(cumhaz, full)

    cdef void draw(self, const Batch* batch, double* y) noexcept nogil:
        cdef double offset[CHUNK]
        cdef double table[CHUNK]
        cdef Py_ssize_t i, row
        cdef double entry
        if self.log_ratio is not None:
            self.log_ratio.add_to(batch, y, 1.0, -1.0)
        batch.loops.exp(y, batch.n)
        load_or_zero(self.offset, batch, offset)
        load_or_zero(self.table, batch, table)
        for i in range(batch.n):
            row = <Py_ssize_t>table[i] if 0 < table[i] < self.rates.shape[2] else 0
            entry = batch.start[i] if self.forward else 0.0
            y[i] = self.reading_after(
                &self.rates[batch.draw, batch.strategy, row, 0],
                &self.cumhaz[batch.draw, batch.strategy, row, 0],
                offset[i] + entry,
                y[i],
            ) - offset[i] + (batch.start[i] - entry)
            y[i] = max(y[i], batch.start[i])

    cdef void hazard(self, const Batch* batch, double* t) noexcept nogil:
        cdef double reading[CHUNK]
        cdef double table[CHUNK]
        cdef Py_ssize_t i, row, k
        load_or_zero(self.offset, batch, reading)
        load_or_zero(self.table, batch, table)
        # A little later, so that rounding cannot put a time at a start before it.
        batch.loops.combine(reading, 1.0, t, 1.0, 1e-10, batch.n)
        if not self.forward:
            batch.loops.combine(reading, 1.0, batch.start, -1.0, 0.0, batch.n)
        for i in range(batch.n):
            row = <Py_ssize_t>table[i] if 0 < table[i] < self.rates.shape[2] else 0
            k = last_at_most(&self.starts[0], self.starts.shape[0], reading[i])
            t[i] = self.rates[batch.draw, batch.strategy, row, k]
        apply_ratio(self.log_ratio, batch, t)

    cdef inline double reading_after(
        self, const double* rates, const double* cumhaz, double reading, double hazard
    ) noexcept nogil:
        """Return the clock's reading once this much more hazard has built up."""
        cdef const double* starts = &self.starts[0]
        cdef Py_ssize_t n = self.starts.shape[0], k = last_at_most(starts, n, reading)
        if rates[k] == INFINITY:
            return reading
        hazard += cumhaz[k] + rates[k] * (reading - starts[k])
        k = last_at_most(cumhaz, n, min(hazard, DBL_MAX))
        if rates[k] == INFINITY:
            return starts[k]
        return starts[k] + (hazard - cumhaz[k]) / rates[k] if rates[k] > 0 else INFINITY


cdef void load_or_zero(Field field, const Batch* batch, double* out) noexcept nogil:
    if field is None:
        batch.loops.fill(out, 0.0, batch.n)
    else:
        field.load(batch, out)


cdef void apply_ratio(Field log_ratio, const Batch* batch, double* x) noexcept nogil:
    cdef double ratio[CHUNK]
    if log_ratio is not None:
        log_ratio.load(batch, ratio)
        batch.loops.exp(ratio, batch.n)
        batch.loops.multiply(x, ratio, batch.n)
