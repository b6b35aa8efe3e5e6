"""The interpreter's steps that are no vector operation: special functions, tables and splines."""

import numpy as np
from numpy.polynomial import chebyshev

cimport cython
from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer
from libc cimport math
from libc.math cimport INFINITY, NAN, isnan, sqrt
from libc.stdint cimport int32_t, uint32_t
from libc.string cimport memset

from hesimstats._kernels cimport loggamma
from hesimstats._kernels.interpreter cimport LANES, Machine, Register, Step, lane, written
from hesimstats._kernels.vector cimport POINTS, Panel, Stretch, operation_named

# SciPy's compiled functions end with a flag of Cython's own.
ctypedef double (*scipy_1)(double, int) noexcept nogil
ctypedef double (*scipy_2)(double, double, int) noexcept nogil
ctypedef double (*scipy_3)(double, double, double, int) noexcept nogil
ctypedef double (*plain_1)(double) noexcept nogil
ctypedef double (*plain_2)(double, double) noexcept nogil
ctypedef double (*plain_4)(double, double, double, double) noexcept nogil


cdef double remainder(double x, double y) noexcept nogil:
    cdef double rest = math.fmod(x, y)
    return rest + y if rest != 0 and (rest < 0) != (y < 0) else rest


cdef double floor_divide(double x, double y) noexcept nogil:
    return math.rint((x - remainder(x, y)) / y) if y != 0 else x / y


cdef scipy_3 betainc, betaincc


cdef double log_beta_tail(double a, double b, double logit, double log_front) noexcept nogil:
    """Return log I_x(a, b), given logit x and the log of x**a (1 - x)**b / B(a, b)."""
    cdef double x = 1 / (1 + math.exp(-logit)), rest, tail, even, odd, fraction = 1.0
    cdef int m
    if logit > 5:  # Here x has lost the digits of 1 - x, so work from the other end.
        rest = 1 / (1 + math.exp(logit))
        tail = 1 - betainc(b, a, rest, 0)
        if tail < 0.01:  # Only these need the complement, which is ten times as slow.
            tail = betaincc(b, a, rest, 0)
    else:
        tail = betainc(a, b, x, 0)
    if not (tail < 1e-250 or x < 1e-250):
        return math.log(tail)
    for m in range(20, -1, -1):  # The continued fraction of DLMF 8.17.22, from its far end.
        even = (m + 1) * (b - m - 1) * x / ((a + 2 * m + 1) * (a + 2 * m + 2))
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        fraction = 1 + odd / (1 + even / fraction)
    return log_front - math.log(a * fraction)


# The address of each function, by its name and its number of operands.
cdef dict PLAIN = {
    ("sin", 1): <size_t><plain_1>math.sin,
    ("cos", 1): <size_t><plain_1>math.cos,
    ("tan", 1): <size_t><plain_1>math.tan,
    ("arcsin", 1): <size_t><plain_1>math.asin,
    ("arccos", 1): <size_t><plain_1>math.acos,
    ("arctan", 1): <size_t><plain_1>math.atan,
    ("sinh", 1): <size_t><plain_1>math.sinh,
    ("cosh", 1): <size_t><plain_1>math.cosh,
    ("tanh", 1): <size_t><plain_1>math.tanh,
    ("arcsinh", 1): <size_t><plain_1>math.asinh,
    ("arccosh", 1): <size_t><plain_1>math.acosh,
    ("arctanh", 1): <size_t><plain_1>math.atanh,
    ("log2", 1): <size_t><plain_1>math.log2,
    ("log10", 1): <size_t><plain_1>math.log10,
    ("cbrt", 1): <size_t><plain_1>math.cbrt,
    ("stirling_error", 1): <size_t>loggamma._stirling_error,
    ("arctan2", 2): <size_t><plain_2>math.atan2,
    ("hypot", 2): <size_t><plain_2>math.hypot,
    ("fmod", 2): <size_t><plain_2>math.fmod,
    ("copysign", 2): <size_t><plain_2>math.copysign,
    ("nextafter", 2): <size_t><plain_2>math.nextafter,
    ("remainder", 2): <size_t>remainder,
    ("floor_divide", 2): <size_t>floor_divide,
    ("log_beta_tail", 4): <size_t>log_beta_tail,
}


cdef dict scipy_functions():
    """Find SciPy's compiled functions when imported, so that building does not need SciPy."""
    from scipy.special import cython_special

    found = {}
    for key, capsule in cython_special.__pyx_capi__.items():
        signature = PyCapsule_GetName(capsule)
        name = key.removeprefix("__pyx_fuse_").lstrip("0123456789_")
        for count in (1, 2, 3):
            if signature == b"double (" + b"double, " * count + b"int __pyx_skip_dispatch)":
                found[name, count] = <size_t>PyCapsule_GetPointer(capsule, signature)
    return found


cdef dict SCIPY = scipy_functions()
betainc = <scipy_3><size_t>SCIPY["betainc", 3]
betaincc = <scipy_3><size_t>SCIPY["betaincc", 3]


def has_function(name, count):
    """Return whether `Function` knows a function of so many operands."""
    return (name, count) in PLAIN or (name, count) in SCIPY


@cython.final
cdef class Function(Step):
    """A compiled function of single numbers, called for each lane."""

    cdef size_t address
    cdef bint is_plain

    def __init__(self, Machine machine, out, operands, name):
        super().__init__(machine, out, operands)
        self.is_plain = (name, self.count) in PLAIN
        self.address = (PLAIN if self.is_plain else SCIPY)[name, self.count]

    cdef int run(self, Py_ssize_t n) except -1 nogil:
        cdef bint uniform = self.is_uniform()
        cdef Py_ssize_t i, k
        cdef double x[4]
        for i in range(1 if uniform else n):
            for k in range(self.count):
                x[k] = lane(self.operands[k], i)
            self.out.own[i] = self.of(x)
        written(self.out, uniform)
        self.machine.work += 100 * n
        return 0

    cdef inline double of(self, const double* x) noexcept nogil:
        if self.count == 1:
            if self.is_plain:
                return (<plain_1>self.address)(x[0])
            return (<scipy_1>self.address)(x[0], 0)
        if self.count == 2:
            if self.is_plain:
                return (<plain_2>self.address)(x[0], x[1])
            return (<scipy_2>self.address)(x[0], x[1], 0)
        if self.count == 3:
            return (<scipy_3>self.address)(x[0], x[1], x[2], 0)
        return (<plain_4>self.address)(x[0], x[1], x[2], x[3])


@cython.final
cdef class LogGamma(Step):
    """A function of the generalised gamma's standard variable, and of its shape Q."""

    cdef int kind
    cdef loggamma.Shape shape

    def __init__(self, Machine machine, out, operands, name):
        super().__init__(machine, out, operands, 2)
        self.kind = ["gamma_cumhaz", "gamma_log_hazard", "gamma_inverse"].index(name)
        self.shape.q = NAN

    cdef int run(self, Py_ssize_t n) except -1 nogil:
        cdef bint uniform = self.is_uniform()
        cdef Py_ssize_t i
        cdef double x, q
        cdef loggamma.Hazards at
        for i in range(1 if uniform else n):
            x, q = lane(self.operands[0], i), lane(self.operands[1], i)
            if q != self.shape.q:
                loggamma._set_shape(&self.shape, q)
            if self.kind == 2:
                self.out.own[i] = loggamma._inverse(x, &self.shape)
            else:
                at = loggamma._hazards(x, &self.shape)
                self.out.own[i] = at.log_hazard if self.kind else at.cumhaz
        written(self.out, uniform)
        self.machine.work += 1000 * n
        return 0


cdef enum:
    CELLS = 256


cdef enum:
    UNTRIED
    FITTED
    ROUGH


cdef double NODES[POINTS]  # Between 0 and 2.
cdef double FIT[POINTS + 2][POINTS]  # From values there to powers, and the two highest terms.


cdef derive_fit():
    nodes = chebyshev.chebpts1(POINTS)
    series = np.linalg.inv(chebyshev.chebvander(nodes, POINTS - 1))
    powers = np.transpose([chebyshev.cheb2poly(terms) for terms in series.T])
    NODES[:] = list(nodes + 1)
    FIT[:] = np.vstack([powers, series[POINTS - 2:]]).tolist()


derive_fit()


@cython.final
cdef class GammaTable(Step):
    """The same where all lanes have one Q, with the cumulative hazard in logs, given or found.

    Each is then smooth in x. The line is cut into cells, and a polynomial is fitted to a cell when
    a lane first falls in it. That takes 11 values of the function, and serves thousands of lanes.
    Where it does not fit to about 1e-10, each lane calls the function.
    """

    cdef int kind
    cdef loggamma.Shape shape
    cdef double width
    cdef Panel panels[CELLS]
    cdef unsigned char states[CELLS]

    def __init__(self, Machine machine, out, operands, name):
        super().__init__(machine, out, operands, 2)
        self.kind = ["gamma_cumhaz", "gamma_log_hazard", "gamma_inverse"].index(name)
        self.shape.q = NAN

    cdef int run(self, Py_ssize_t n) except -1 nogil:
        cdef const Register* x = self.operands[0]
        cdef double q = self.operands[1].data[0]
        cdef int32_t cell[LANES]
        cdef Py_ssize_t i, rough = 0
        cdef double* out = written(self.out, x.uniform)
        n = 1 if x.uniform else n
        if q != self.shape.q:
            loggamma._set_shape(&self.shape, q)
            self.width = 0.625 / math.fmax(math.fabs(q), 1.0)
            memset(self.states, UNTRIED, CELLS)
            self.states[0] = self.states[CELLS - 1] = ROUGH  # These have no end.
        self.machine.loops.cells(cell, x.data, 1 / self.width, CELLS // 2, CELLS - 1, 0, n)
        for i in range(n):
            if self.states[cell[i]] != FITTED:
                if self.states[cell[i]] == UNTRIED:
                    self.fit(cell[i])
                rough += self.states[cell[i]] == ROUGH
            out[i] = x.data[i]
        self.machine.loops.panel_values(out, self.panels, cell, n)
        for i in range(n if rough else 0):
            if self.states[cell[i]] == ROUGH:
                out[i] = self.exact(x.data[i])
        self.machine.work += 1000 * rough
        return 0

    cdef double exact(self, double x) noexcept nogil:
        if self.kind == 2:
            return loggamma._inverse(math.exp(x), &self.shape)
        cdef loggamma.Hazards at = loggamma._hazards(x, &self.shape)
        return at.log_hazard if self.kind else math.log(at.cumhaz)

    cdef void fit(self, Py_ssize_t cell) noexcept nogil:
        cdef Panel* panel = &self.panels[cell]
        cdef double slopes[POINTS]
        cdef double term, error = 0.0
        cdef Py_ssize_t j, k
        panel.left, panel.pace = (cell - CELLS // 2) * self.width, 2 / self.width
        panel.before = self.exact(panel.left)
        for k in range(POINTS):
            slopes[k] = (self.exact(panel.left + NODES[k] / panel.pace) - panel.before) / NODES[k]
        for j in range(POINTS + 2):
            term = 0.0
            for k in range(POINTS):
                term += FIT[j][k] * slopes[k]
            if j < POINTS:
                panel.c[j] = term
            else:
                error += math.fabs(term)
        self.states[cell] = FITTED if error < 1e-9 else ROUGH


cdef class TableStep(Step):
    """A step that reads one row of a table for each lane. The first operand names the row."""

    cdef hold(self, table, Py_ssize_t spare):
        """Keep a copy with NaN after each row and below the last, which no search passes."""
        self.rows, self.columns = table.shape
        self.width = self.columns + spare
        if (self.rows + 1) * self.width >= 2**31:
            raise MemoryError(f"a table of shape {table.shape} is too large")
        key = id(table), spare
        if key not in self.machine.tables:  # Holding the table keeps its id unique.
            copy = np.full((self.rows + 1, self.width), np.nan)
            copy[:self.rows, :self.columns] = table
            self.machine.tables[key] = copy, table
        cdef const double[:, ::1] padded = self.machine.tables[key][0]
        self.table = &padded[0, 0]

    cdef void positions(
        self, int32_t* out, const Register* x, double scale, double shift, Py_ssize_t count,
        Py_ssize_t n,
    ) noexcept nogil:
        """Set out to the whole part of scale * x + shift, below count; or to count for a NaN."""
        cdef Py_ssize_t i
        self.machine.loops.cells(
            out, x.data, scale, shift, count - 1, <int32_t>count, 1 if x.uniform else n
        )
        if x.uniform:
            for i in range(1, n):
                out[i] = out[0]


@cython.final
cdef class Lookup(TableStep):
    """table[row, column], with the column held within the table."""

    def __init__(self, Machine machine, out, operands, table):
        super().__init__(machine, out, operands, 2)
        self.hold(table, 1)

    cdef int run(self, Py_ssize_t n) except -1 nogil:
        cdef int32_t row[LANES]
        cdef int32_t column[LANES]
        cdef bint uniform = self.is_uniform()
        cdef bint is_one_row = self.operands[0].uniform
        cdef Py_ssize_t i, width = self.width
        cdef const double* table = self.table
        n = 1 if uniform else n
        self.positions(row, self.operands[0], 1.0, 0.0, self.rows, 1 if is_one_row else n)
        self.positions(column, self.operands[1], 1.0, 0.0, self.columns, n)
        cdef double* out = written(self.out, uniform)
        if is_one_row:
            table += row[0] * width
            for i in range(n):
                out[i] = table[column[i]]
        else:
            for i in range(n):
                out[i] = table[row[i] * width + column[i]]
        return 0


cdef enum:
    TICKS = 65_536  # The parts into which each step of an even grid is cut.


cdef class Search(TableStep):
    """How many entries of a sorted row are below x or, if `inclusive`, at most x.

    A table of one row has a guide: an even grid whose cells say where to start. The search has no
    branch to mispredict. If the row is itself an even grid, as times= often is, none is needed.
    """

    def __init__(self, Machine machine, out, operands, table, inclusive):
        super().__init__(machine, out, operands, max(len(operands), 2))
        self.inclusive, self.cells, self.scale = inclusive, 1, 0.0
        self.provided = operation_named("provided")
        finite = table[np.isfinite(table)] if len(table) == 1 else []
        if len(finite) > 2 and finite[len(finite) - 1] > finite[0] + 1e-100:
            self.cells = 2 * len(finite)
            self.scale = self.cells / (finite[len(finite) - 1] - finite[0])
            self.shift = -finite[0] * self.scale
        self.guide = <int32_t*>machine.allocate((self.cells + 1) * sizeof(int32_t))
        most = self.draw_guide(table[0]) if len(table) else 0
        self.first_step = 1 << max(int(most).bit_length() - 1, 0)
        self.hold(table, 2 * self.first_step)
        if self.cells > 1 and len(finite) == self.columns < 2**31 // TICKS - 2:
            self.first, self.spacing = finite[0], np.ptp(finite) / (self.columns - 1)
            ticks = ((finite - self.first) / self.spacing - np.arange(self.columns)) * TICKS
            self.is_even = np.abs(ticks).max() < 0.25 and abs(self.first) < 1e6 * self.spacing

    cdef draw_guide(self, row):
        """Count the entries before each cell, and return the most that lie in one."""
        cdef const double[::1] entries = np.append(row, NAN)
        cdef int32_t[::1] cells = np.empty(len(entries), np.int32)
        self.machine.loops.cells(
            &cells[0], &entries[0], self.scale, self.shift, self.cells - 1, 0, len(entries)
        )
        counts = np.bincount(cells[:len(row)], minlength=self.cells + 1)
        cdef const Py_ssize_t[::1] before = np.cumsum(counts) - counts
        cdef Py_ssize_t k
        for k in range(self.cells):
            self.guide[k] = <int32_t>before[k]
        self.guide[self.cells] = 0  # The cell of a NaN.
        return counts.max()

    cdef int run(self, Py_ssize_t n) except -1 nogil:
        cdef int32_t place[LANES]
        cdef bint uniform = self.is_uniform()
        cdef const Register* row = self.operands[0]
        cdef const Register* x = self.operands[1]
        cdef double* out = written(self.out, uniform)
        cdef Py_ssize_t i
        n = 1 if uniform else n
        self.find(place, n)
        for i in range(n):
            out[i] = place[i]
        self.provided(out, out, x.data, x.data, 1 if x.uniform else 3, n)
        if not row.uniform or isnan(row.data[0]):
            self.provided(out, out, row.data, row.data, 1 if row.uniform else 3, n)
        return 0

    cdef void find(self, int32_t* place, Py_ssize_t n) noexcept nogil:
        """Set each lane's count, which is 0 for a NaN."""
        cdef int32_t row[LANES]
        cdef double x[LANES]
        cdef Py_ssize_t i
        cdef int32_t step = <int32_t>self.first_step, width = <int32_t>self.width
        cdef const double* table = self.table - 1
        cdef const int32_t* guide = self.guide
        cdef const double* values = self.operands[1].data
        if self.operands[1].uniform:
            self.machine.loops.fill(x, values[0], n)
            values = x
        if self.is_even:
            self.find_on_grid(place, values, n)
            return
        self.positions(place, self.operands[1], self.scale, self.shift, self.cells, n)
        self.positions(row, self.operands[0], 1.0, 0.0, self.rows, n)
        for i in range(n):
            row[i] *= width
            place[i] = row[i] + guide[place[i]]
        while step:
            if self.inclusive:
                for i in range(n):
                    place[i] += step * (table[place[i] + step] <= values[i])
            else:
                for i in range(n):
                    place[i] += step * (table[place[i] + step] < values[i])
            step >>= 1
        for i in range(n):
            place[i] -= row[i]

    cdef void find_on_grid(self, int32_t* place, const double* x, Py_ssize_t n) noexcept nogil:
        """Count by division. Only an x that is within a tick of an entry is compared with it."""
        cdef double scale = TICKS / self.spacing, entry
        cdef int32_t ticks[LANES]
        cdef int32_t is_close = 0
        cdef Py_ssize_t i
        # Entry k is where ticks turns from (k + 1) * TICKS to one more.
        self.machine.loops.cells(
            ticks, x, scale, TICKS + 1 - self.first * scale, (self.columns + 0.5) * TICKS, 0, n
        )
        for i in range(n):
            place[i] = <uint32_t>ticks[i] // TICKS
            is_close |= <uint32_t>ticks[i] % TICKS < 2
        for i in range(n if is_close else 0):
            if <uint32_t>ticks[i] % TICKS < 2 and place[i]:
                entry = self.table[place[i] - 1]
                place[i] -= not (entry <= x[i] if self.inclusive else entry < x[i])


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
