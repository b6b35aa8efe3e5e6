"""A cumulative hazard for many patients who differ in one number, their linear predictor x.

Say that a log-normal's effect wanes from 2 to 5 years, and that 1,000 patients have x from -0.4 to
0.7. In place of 1,000 integrals, there is a sheet for x from -1 to 0, and one from 0 to 1. A sheet
integrates at ten values of x, on the same panels of time. Each number in a panel is then a
polynomial in x, from which a patient gets a panel of their own, to read or to invert.

Where a sheet does not fit, a narrower one is tried. After that the result is NaN, and the program
turns to `quadrature`. A sheet never depends on who asks, so neither do the bits.
"""

from hesimstats._kernels import chebyshev

cimport cython
from libc.math cimport INFINITY, NAN, fabs, floor, sqrt
from libc.stdint cimport int32_t
from libc.stdlib cimport free, realloc
from libc.string cimport memcmp, memcpy, memset

from hesimstats._kernels.interpreter cimport LANES, Machine, Register, Routine, Step, lane, written
from hesimstats._kernels.quadrature cimport CHEBYSHEV, TOLERANCE, just_after
from hesimstats._kernels.vector cimport POINTS, Operation, Panel, operation_named


cdef enum:
    SHEETS = 48  # Kept for each instruction, since strategies take turns.
    MOST_TRIES = 400  # Of panels, in one sheet.
    GRID = POINTS * POINTS

# A number that is larger than this is no log, and would need too many sheets.
cdef double LARGEST_X = 32
cdef double NARROWEST = 0.25
cdef double LATEST = 1e6  # In years. No sheet goes on for ever, as `quadrature` may.
cdef double ROUNDING = 1e-12

cdef double NODES[POINTS]
cdef double FIT[POINTS + 2][POINTS]
NODES[:], FIT[:] = chebyshev.interpolation(POINTS, with_ends=True)  # So no bend hides there.


cdef struct Sheet:
    double* case  # Its least x, its width, the start, and all that the routines capture.
    Panel* panels  # For each stretch of time, one for each power of x.
    Py_ssize_t count, room, tries
    bint is_spent  # It cannot be laid further.
    double position, stride  # How far it is laid, and the next panel's length: in fourth roots.
    double stop  # The time of the next break.
    double totals[POINTS]  # The integral so far, at each node.


@cython.final
cdef class Surface(Step):
    """The operands are x, start, until and, for an inverse, the target, as in `Quadrature`.

    Both routines take the time and x. The start, and all that they capture, is the same in every
    lane.
    """

    cdef Routine breaks, density
    cdef Operation multiply_add
    cdef bint is_inverse
    cdef Py_ssize_t case_size, next_sheet
    cdef double* case
    cdef Sheet sheets[SHEETS]
    cdef Panel* own  # Each lane's.
    cdef int32_t first_lane[GRID]
    cdef int32_t in_order[LANES]
    cdef int32_t unanswered[LANES]
    cdef Py_ssize_t unanswered_count

    def __init__(
        self, Machine machine, out, operands, Routine breaks not None, Routine density not None
    ):
        super().__init__(machine, out, operands, 4 if len(operands) > 3 else 3)
        cdef Routine routine
        for routine in (breaks, density):
            if (routine.variable_count, routine.result_count) != (2, 1):
                raise ValueError("each routine of a surface takes a time and x, and gives a number")
        self.breaks, self.density, self.is_inverse = breaks, density, self.count == 4
        self.multiply_add = operation_named("multiply_add")
        self.case_size = 3 + breaks.capture_count + density.capture_count
        self.own = <Panel*>machine.allocate(LANES * sizeof(Panel))
        self.case = <double*>machine.allocate((SHEETS + 1) * self.case_size * sizeof(double))
        memset(self.case, 0, (SHEETS + 1) * self.case_size * sizeof(double))
        cdef Py_ssize_t k
        for k in range(SHEETS):
            self.sheets[k].case = self.case + (k + 1) * self.case_size
        for k in range(LANES):
            self.in_order[k] = <int32_t>k

    def __dealloc__(self):
        cdef Py_ssize_t k
        for k in range(SHEETS):
            free(self.sheets[k].panels)

    cdef int run(self, Py_ssize_t n) except -1 nogil:
        cdef int32_t waiting[LANES]
        cdef const Register* x = self.operands[0]
        cdef double width = 1.0
        cdef Py_ssize_t i, count = 0
        self.machine.loops.fill(written(self.out, False), NAN, n)
        self.case[2] = self.operands[1].data[0]
        for i in range(self.breaks.capture_count):
            self.case[3 + i] = self.breaks.outer[i].data[0]
        for i in range(self.density.capture_count):
            self.case[self.case_size - 1 - i] = self.density.outer[i].data[0]
        for i in range(n):
            waiting[count] = <int32_t>i
            count += fabs(lane(x, i)) < LARGEST_X
        while count and width >= NARROWEST:
            self.unanswered_count = 0
            while count:
                count = self.serve_a_sheet(waiting, count, width)
            count, width = self.unanswered_count, width / 2
            memcpy(waiting, self.unanswered, count * sizeof(int32_t))
        return 0

    cdef Py_ssize_t serve_a_sheet(
        self, int32_t* waiting, Py_ssize_t n, double width
    ) except -1 nogil:
        """Take the first lane, and all that share its sheet. Return how many still wait."""
        cdef int32_t lanes[LANES]
        cdef const Register* x = self.operands[0]
        cdef double least = floor(lane(x, waiting[0]) / width) * width, most = least + width
        cdef Py_ssize_t j, taken = 0, inside
        for j in range(n):
            lanes[taken] = waiting[j - taken] = waiting[j]
            inside = (least <= lane(x, lanes[taken])) & (lane(x, lanes[taken]) < most)
            taken += inside
        self.read(self.sheet_from(least, width), lanes, taken)
        return n - taken

    cdef Sheet* sheet_from(self, double least, double width) noexcept nogil:
        cdef Py_ssize_t k, size = self.case_size * sizeof(double)
        self.case[0], self.case[1] = least, width
        for k in range(SHEETS):
            if memcmp(self.sheets[k].case, self.case, size) == 0:
                return &self.sheets[k]
        cdef Sheet* sheet = &self.sheets[self.next_sheet]
        self.next_sheet = (self.next_sheet + 1) % SHEETS
        memcpy(sheet.case, self.case, size)
        memset(sheet.totals, 0, sizeof(sheet.totals))
        sheet.count, sheet.tries, sheet.is_spent = 0, 0, False
        sheet.stop, sheet.stride = self.case[2], INFINITY
        sheet.position = sqrt(sqrt(sheet.stop))
        return sheet

    cdef int read(self, Sheet* sheet, int32_t* lanes, Py_ssize_t n) except -1 nogil:
        """Give some lanes their results, or list them as unanswered."""
        cdef double x[LANES]
        cdef double until[LANES]
        cdef double target[LANES]
        cdef int32_t stretch[LANES]
        cdef double* out = self.out.own
        cdef double start = sqrt(sqrt(sheet.case[2])), scale = 2 / sheet.case[1]
        cdef bint inverse = self.is_inverse
        cdef Py_ssize_t j, m = 0
        for j in range(n):
            x[j] = (lane(self.operands[0], lanes[j]) - sheet.case[0]) * scale - 1
            until[j] = lane(self.operands[2], lanes[j])
            target[j] = lane(self.operands[3], lanes[j]) if inverse else INFINITY
        for j in range(n):  # Apart, so that it vectorises.
            until[j] = sqrt(sqrt(until[j]))
        self.find_stretches(stretch, sheet, x, until, target, n)
        for j in range(n):
            if until[j] <= start and target[j] > 0:
                out[lanes[j]] = INFINITY if inverse else 0.0
            elif stretch[j] < sheet.count and until[j] > start and target[j] > 0:
                lanes[m], stretch[m], x[m] = lanes[j], stretch[j], x[j]
                until[m], target[m], m = until[j], target[j], m + 1
            else:
                self.unanswered[self.unanswered_count] = lanes[j]
                self.unanswered_count += 1
        self.machine.loops.panel_blends(self.own, sheet.panels, stretch, x, m)
        self.read_own_panels(lanes, until, target, m)
        return 0

    cdef void read_own_panels(
        self, const int32_t* lanes, const double* until, const double* target, Py_ssize_t n
    ) noexcept nogil:
        cdef double found[LANES]
        cdef double most
        cdef Py_ssize_t j
        memcpy(found, target if self.is_inverse else until, n * sizeof(double))
        if self.is_inverse:
            self.machine.loops.panel_roots(found, self.own, self.in_order, n)
            for j in range(n):
                most = self.own[j].before + self.own[j].integral + ROUNDING
                if found[j] > until[j] or target[j] > most:
                    found[j] = INFINITY
                found[j] = (found[j] * found[j]) * (found[j] * found[j])
        else:
            self.machine.loops.panel_values(found, self.own, self.in_order, n)
        for j in range(n):
            self.out.own[lanes[j]] = found[j]

    cdef int find_stretches(
        self, int32_t* stretch, Sheet* sheet, const double* x, const double* until,
        const double* target, Py_ssize_t n,
    ) except -1 nogil:
        """Count the stretches that each lane passes, and lay as many as they need."""
        cdef double total[LANES]
        cdef const Panel* powers
        cdef Py_ssize_t j
        cdef int32_t k = 0, passes, is_passed = 1
        memset(stretch, 0, n * sizeof(int32_t))
        memset(total, 0, n * sizeof(double))
        while is_passed and self.is_laid(sheet, k):
            powers, is_passed = sheet.panels + k * POINTS, 0
            if self.is_inverse:
                self.totals_after(total, powers, x, n)
            for j in range(n):
                passes = (stretch[j] == k) & (total[j] < target[j]) & (powers.right < until[j])
                stretch[j] += passes
                is_passed |= passes
            k += 1
        return 0

    cdef void totals_after(
        self, double* total, const Panel* powers, const double* x, Py_ssize_t n
    ) noexcept nogil:
        """Set each lane's integral at the end of a stretch."""
        cdef double term = powers[POINTS - 1].before + powers[POINTS - 1].integral
        cdef Py_ssize_t power
        self.machine.loops.fill(total, term, n)
        for power in range(POINTS - 2, -1, -1):
            term = powers[power].before + powers[power].integral
            self.multiply_add(total, total, x, &term, 3, n)

    cdef int is_laid(self, Sheet* sheet, Py_ssize_t stretch) except -1 nogil:
        """Return whether a sheet has a stretch, which it lays if that is the next."""
        if stretch == sheet.count and not sheet.is_spent:
            sheet.is_spent = not self.extend(sheet)
        return stretch < sheet.count

    cdef int extend(self, Sheet* sheet) except -1 nogil:
        """Lay one more stretch of time, and return whether that could be done."""
        cdef double values[GRID]
        cdef double integral[POINTS]
        cdef double right
        if sheet.position == sqrt(sqrt(sheet.stop)):
            right = just_after(sheet.stop)
            right = max(self.call(self.breaks, &right, &right, 1).data[0], right)
            sheet.stop, sheet.stride = right, INFINITY
        while sheet.tries < MOST_TRIES and sheet.stop < LATEST:
            sheet.tries += 1
            right = min(sheet.position + sheet.stride, sqrt(sqrt(sheet.stop)))
            sheet.stride = right - sheet.position
            if self.is_resolved(sheet, right, values, integral):
                sheet.stride *= 1.5
                return self.add_stretch(sheet, right, values, integral)
            sheet.stride *= 0.5
            if not sheet.stride > 1e-9 * right:  # There is a NaN, or a jump that no break marks.
                break
        return False

    cdef const Register* call(
        self, Routine routine, const double* times, const double* x, Py_ssize_t n
    ) except NULL nogil:
        routine.enter(self.first_lane, n)
        routine.variables[0].data, routine.variables[0].uniform = times, n == 1
        routine.variables[1].data, routine.variables[1].uniform = x, n == 1
        routine.run(n)
        return routine.results[0]

    cdef int is_resolved(
        self, const Sheet* sheet, double right, double* values, double* integral
    ) except -1 nogil:
        """Set a panel's values[time, x] and integral[x], and return whether they are accurate."""
        cdef double times[GRID]
        cdef double x[GRID]
        cdef double lefts[POINTS]
        cdef double rights[POINTS]
        cdef double error[POINTS]
        cdef Py_ssize_t j, k
        cdef bint is_accurate = True
        for j in range(POINTS):
            lefts[j], rights[j] = sheet.position, right
            x[j] = sheet.case[0] + 0.5 * sheet.case[1] * NODES[j]
        for k in range(POINTS):
            self.machine.loops.panel_nodes(
                times + k * POINTS, lefts, rights, CHEBYSHEV.nodes[k], True, POINTS
            )
            for j in range(POINTS):
                x[k * POINTS + j] = x[j]
        cdef const Register* found = self.call(self.density, times, x, GRID)
        for j in range(GRID):
            values[j] = lane(found, j)
        self.machine.loops.panel_sums(
            integral, error, values, POINTS, lefts, rights, &CHEBYSHEV, POINTS
        )
        for j in range(POINTS):
            is_accurate &= error[j] <= TOLERANCE * (1 + fabs(integral[j]))
        return is_accurate

    cdef int add_stretch(
        self, Sheet* sheet, double right, const double* values, const double* integral
    ) except -1 nogil:
        """Turn the nodes' panels into one for each power of x, and return whether they fit."""
        cdef Panel at_nodes[POINTS]
        cdef Panel terms[POINTS + 2]
        cdef double least = INFINITY, error = 0.0
        cdef Py_ssize_t j, k
        for j in range(POINTS):
            at_nodes[j].left, at_nodes[j].right = sheet.position, right
            at_nodes[j].before, at_nodes[j].integral = sheet.totals[j], integral[j]
            for k in range(POINTS):
                at_nodes[j].c[k] = values[k * POINTS + j]
            sheet.totals[j] += integral[j]
            least = min(least, sheet.totals[j])
        self.machine.loops.panel_polynomials(at_nodes, &CHEBYSHEV, POINTS)
        for k in range(POINTS + 2):
            self.machine.loops.panel_mix(&terms[k], at_nodes, FIT[k])
        for k in range(POINTS, POINTS + 2):  # At the panel's middle, and at its end.
            error += fabs(terms[k].before + terms[k].c[0])
            error += fabs(terms[k].before + terms[k].integral)
        if not error <= TOLERANCE * (1 + least):
            return False
        memcpy(new_stretch(sheet), terms, POINTS * sizeof(Panel))
        sheet.position = right
        return True


cdef Panel* new_stretch(Sheet* sheet) except NULL nogil:
    cdef void* grown
    if sheet.count == sheet.room:
        grown = realloc(sheet.panels, (2 * sheet.room + 8) * POINTS * sizeof(Panel))
        if grown == NULL:
            with gil:
                raise MemoryError("there is no room for an integral's panels")
        sheet.panels, sheet.room = <Panel*>grown, 2 * sheet.room + 8
    sheet.count += 1
    return sheet.panels + (sheet.count - 1) * POINTS
