"""The interpreter's integrals: a running integral is read at a time, or solved for one.

Take the integral of a hazard that jumps at time 3, from 0 until 5. The routine `breaks` gives the
segment [0, 3]. A polynomial is fitted to the hazard at ten points; if its highest terms are not
small, the panel is halved, so the segment might end up as [0, 0.75], [0.75, 1.5] and [1.5, 3].
The next segment might be [3, 8], whose polynomial is then read at 5.

The panels depend on the case alone, and never on the time or the value asked for. So when the
lanes are a few cases, such as men and women, each one's panels are laid once and kept as a table,
and the bits are the same.
"""

import numpy as np

from hesimstats._kernels import chebyshev

cimport cython
from libc.math cimport INFINITY, NAN, fabs, fmod, isnan, sqrt
from libc.stdint cimport int32_t, uint64_t
from libc.stdlib cimport free, realloc
from libc.string cimport memcmp, memcpy, memset

from hesimstats._kernels.interpreter cimport (
    LANES, Machine, Register, Routine, Step, lane, written
)
from hesimstats._kernels.vector cimport POINTS, Panel, Rule


cdef enum:
    CASES = 4  # The most in one row of lanes that get tables.
    TABLES = 24  # Kept for each integrand, since strategies take turns.
    MOST_SPLITS = 200_000

MOST_CASES = CASES

# On a panel's two highest terms; the error that is left is tens of times smaller.
TOLERANCE = 1e-8
# A jump this soon after the time asked for has happened, as with any step.
cdef double SLACK = 1e-9
# Later than this counts as never.
cdef double LONGEST = 1e150


CHEBYSHEV.graded, CHEBYSHEV.lowest = True, -1e30
CHEBYSHEV.nodes[:], CHEBYSHEV.weights[:] = chebyshev.integration(POINTS)


cdef struct March:
    # How far one case has got. Positions are times or, if graded, their fourth roots.
    double position, right  # The panel to be tried next.
    double origin, last, stop  # Its segment runs from origin to last, which is the time `stop`.
    double gone, share  # The shares of the segment that are done, and in the panel.
    double total, size  # The integral so far, and the sum of its parts without their signs.
    double until, target, end
    Py_ssize_t splits


cdef struct Table:
    Panel* panels
    Py_ssize_t count, room
    bint is_laid
    March march


@cython.final
cdef class Shelf:
    """The latest tables of one integrand, which all the steps that read it share."""

    cdef Table tables[TABLES]
    cdef double[:, ::1] cases
    cdef Py_ssize_t oldest

    def __init__(self):
        self.cases = None

    def __dealloc__(self):
        cdef Py_ssize_t k
        for k in range(TABLES):
            free(self.tables[k].panels)

    cdef Table* table_of(self, const double* case) noexcept nogil:
        """Return a case's table, or an empty one that is not yet laid."""
        cdef Py_ssize_t k, size = self.cases.shape[1] * sizeof(double)
        for k in range(TABLES):
            if self.tables[k].is_laid and memcmp(&self.cases[k, 0], case, size) == 0:
                return &self.tables[k]
        k, self.oldest = self.oldest, (self.oldest + 1) % TABLES
        memcpy(&self.cases[k, 0], case, size)
        self.tables[k].count, self.tables[k].is_laid = 0, False
        return &self.tables[k]


@cython.final
cdef class Quadrature(Step):
    """The operands are start, end, until and, for an inverse, the target.

    Without a target, the result is the integral from start to until. With one, it is the first
    time at which the integral reaches it, or infinity if that is after until. No panel passes end.

    Parameters
    ----------
    breaks : Routine
        The next time at which a segment ends.
    density, jump : Routine or None
        What is integrated, and what is added at once at the end of each segment.
    hazard : bool
        Work in the fourth root of time, which tames the powers of time that hazards have near 0.
    absolute : bool
        Errors count against 1 as well as against the integral, as suits a cumulative hazard.
    positive : bool
        Count the density only where it is above 0.
    check : int
        What to report as failed if the density is too irregular.
    shelf : Shelf
    """

    cdef Routine breaks, density, jump
    cdef Rule rule
    cdef bint absolute, inverse, tabled
    cdef Py_ssize_t check, case_size
    cdef Shelf shelf
    cdef Table last_panels  # When lanes differ, the panel in which each one finishes.
    cdef Table* table
    cdef Register** inputs  # All that the panels depend on.
    cdef double* case
    cdef int32_t order[LANES]  # The lanes, sorted by case.
    cdef Py_ssize_t case_ends[CASES]
    cdef March* marches
    cdef int32_t finish[LANES]  # Each lane's panel, or -1 if its result is known.
    cdef double* values
    cdef double left[LANES]
    cdef double right[LANES]
    cdef double integral[LANES]
    cdef double error[LANES]
    # The lanes that need a segment, that have a panel to try, and that have ended a segment.
    cdef int32_t fresh[LANES]
    cdef int32_t active[LANES]
    cdef int32_t ended[LANES]
    cdef int32_t tried[LANES]
    cdef Py_ssize_t fresh_count, active_count, ended_count

    def __init__(
        self, Machine machine, out, operands, Routine breaks not None, Routine density,
        Routine jump, hazard, absolute, positive, check, Shelf shelf not None,
    ):
        super().__init__(machine, out, operands, 4 if len(operands) > 3 else 3)
        self.breaks, self.density, self.jump, self.check = breaks, density, jump, check
        self.absolute, self.inverse, self.case_size = absolute, self.count == 4, 2
        self.rule = CHEBYSHEV
        self.rule.graded, self.rule.lowest = hazard, 0.0 if positive else -1e30
        cdef Routine routine
        for routine in (breaks, density, jump):
            if routine is not None:
                if (routine.variable_count, routine.result_count) != (1, 1):
                    raise ValueError("each routine of an integral takes a time, and gives a number")
                self.case_size += routine.capture_count
        # Not in the object, whose memory is cleared: many an integral is never reached.
        self.marches = <March*>machine.allocate(LANES * sizeof(March))
        self.values = <double*>machine.allocate(POINTS * LANES * sizeof(double))
        self.case = <double*>machine.allocate(self.case_size * sizeof(double))
        self.inputs = <Register**>machine.allocate(self.case_size * sizeof(Register*))
        self.inputs[0], self.inputs[1] = self.operands[0], self.operands[1]
        cdef Py_ssize_t k, place = 2
        for routine in (breaks, density, jump):
            for k in range(0 if routine is None else routine.capture_count):
                self.inputs[place] = routine.outer[k]
                place += 1
        if shelf.cases is None:
            shelf.cases = np.empty((TABLES, self.case_size))
        if shelf.cases.shape[1] != self.case_size:
            raise ValueError("the shelf is of another integrand")
        self.shelf = shelf

    def __dealloc__(self):
        free(self.last_panels.panels)

    cdef inline double position_of(self, double time) noexcept nogil:
        return sqrt(sqrt(time if not time < 0 else 0.0)) if self.rule.graded else time

    cdef inline double time_of(self, double s) noexcept nogil:
        return (s * s) * (s * s) if self.rule.graded else s

    cdef inline double until_of(self, Py_ssize_t i) noexcept nogil:
        cdef double until = lane(self.operands[2], i)
        if until <= lane(self.operands[0], i):
            return -INFINITY
        return self.position_of(until if self.jump is None else until + SLACK)

    cdef inline bint is_at(self, double position, double until) noexcept nogil:
        """Return whether only rounding is left. A density need not be defined past `until`."""
        return position > 0 and self.time_of(until) - self.time_of(position) <= 2 * SLACK

    cdef int run(self, Py_ssize_t n) except -1 nogil:
        cdef Py_ssize_t i, first = 0, cases = 0
        cdef bint uniform = self.is_uniform()
        for i in range(self.case_size):
            uniform &= self.inputs[i].uniform
        n = 1 if uniform else n
        if self.machine.strict and self.density is not None and not self.inverse:
            # An input that drifts out of its range is best shown at the time asked for.
            for i in range(n):
                self.tried[i], self.left[i] = <int32_t>i, lane(self.operands[2], i)
            self.call(self.density, self.tried, self.left, n)
        if n <= 3 * CASES or self.sort_cases(3 * CASES):  # A sample, as most rows are all unlike.
            cases = self.sort_cases(n)
        self.tabled = cases > 0
        for i in range(cases):
            self.look_up(self.order + first, self.case_ends[i] - first)
            first = self.case_ends[i]
        if not self.tabled:
            self.integrate_each(n)
        written(self.out, uniform)
        return 0

    cdef Py_ssize_t sort_cases(self, Py_ssize_t n) noexcept nogil:
        """Put like lanes together in `order`. Return the number of cases, or 0 if it is large."""
        cdef uint64_t differs[LANES]
        cdef uint64_t first, any_differs
        cdef const uint64_t* bits
        cdef int32_t* rest = self.fresh
        cdef int32_t* order = self.order
        cdef Py_ssize_t j, k, case, placed = 0, left = n, kept
        cdef int32_t i
        for j in range(n):
            rest[j] = <int32_t>j
        for case in range(CASES):
            memset(differs, 0, left * sizeof(uint64_t))
            for k in range(self.case_size):
                if self.inputs[k].uniform:
                    continue
                bits = <const uint64_t*>self.inputs[k].data
                first = bits[rest[0]]
                if case == 0:  # The lanes are still in order, so this vectorises.
                    for j in range(left):
                        differs[j] |= bits[j] ^ first
                else:
                    for j in range(left):
                        differs[j] |= bits[rest[j]] ^ first
            any_differs = 0
            for j in range(left):
                any_differs |= differs[j]
            if not any_differs:
                memcpy(order + placed, rest, left * sizeof(int32_t))
                self.case_ends[case] = n
                return case + 1
            kept = 0
            for j in range(left):
                i = rest[j]
                order[placed + j - kept] = rest[kept] = i
                kept += differs[j] != 0
            placed, left = placed + left - kept, kept
            self.case_ends[case] = placed
        return 0

    cdef int integrate_each(self, Py_ssize_t n) except -1 nogil:
        """March every lane as far as its own answer."""
        cdef Py_ssize_t i
        self.table = &self.last_panels
        self.table.count = self.fresh_count = self.active_count = self.ended_count = 0
        for i in range(n):
            self.order[i], self.finish[i] = <int32_t>i, -1
            self.begin(i)
            self.ask(i, self.until_of(i), lane(self.operands[self.count - 1], i))
            self.queue(i)
        self.march()
        self.machine.loops.panel_polynomials(self.table.panels, &self.rule, self.table.count)
        for i in range(n):
            if self.finish[i] < 0:
                self.out.own[i] = self.outcome(i, self.marches[i].total)
        self.read_panels(self.order, n)
        return 0

    cdef inline void begin(self, Py_ssize_t i) noexcept nogil:
        cdef March* march = &self.marches[i]
        march.stop, march.end = lane(self.operands[0], i), lane(self.operands[1], i)
        march.position = self.position_of(march.stop)
        march.total = NAN if isnan(march.stop) or isnan(march.end) else 0.0
        march.size, march.splits = 0.0, 0
        # A curve may drop at time 0 itself, so that is the end of a segment too.
        march.gone = 1.0 if self.rule.graded and march.stop == 0 else 2.0

    cdef inline void ask(self, Py_ssize_t i, double until, double target) noexcept nogil:
        self.marches[i].until = until
        self.marches[i].target = target if self.inverse else INFINITY

    cdef inline void queue(self, Py_ssize_t i) noexcept nogil:
        """Put a lane in line for its next piece of work, unless it has its answer."""
        cdef March* march = &self.marches[i]
        cdef double reach
        if not march.total < march.target:
            return
        if march.gone == 1 and self.jump is not None:
            if march.position <= march.until:
                self.ended[self.ended_count] = <int32_t>i
                self.ended_count += 1
        elif not march.position < march.until:
            return
        elif march.gone < 1:
            march.right, reach = march.last, march.gone + march.share
            if reach < 1:
                march.right = march.origin + (march.last - march.origin) * reach
            self.active[self.active_count] = <int32_t>i
            self.active_count += 1
        elif march.stop < march.end and march.stop < LONGEST:
            self.fresh[self.fresh_count] = <int32_t>i
            self.fresh_count += 1

    cdef int march(self) except -1 nogil:
        while self.fresh_count or self.active_count or self.ended_count:
            if self.ended_count:
                self.add_jumps()
            if self.fresh_count:
                self.open_segments()
            if self.active_count:
                self.try_panels()
        return 0

    cdef const Register* call(
        self, Routine routine, const int32_t* lanes, const double* times, Py_ssize_t n
    ) except NULL nogil:
        cdef Py_ssize_t i = 1
        while i < n and times[i] == times[0]:
            i += 1
        routine.enter(lanes, n)
        routine.variables[0].data, routine.variables[0].uniform = times, i == n
        routine.run(n)
        return routine.results[0]

    cdef int add_jumps(self) except -1 nogil:
        cdef Py_ssize_t j, i, n = self.ended_count
        cdef double size
        for j in range(n):
            self.left[j] = self.marches[self.ended[j]].stop
        cdef const Register* sizes = self.call(self.jump, self.ended, self.left, n)
        self.ended_count = 0
        for j in range(n):
            i, size = self.ended[j], lane(sizes, j)
            if size != 0:
                self.accept(i, self.marches[i].position, size, NULL, 0)
            self.marches[i].gone = 2.0
            if self.tabled or self.finish[i] < 0:
                self.queue(i)
        return 0

    cdef int open_segments(self) except -1 nogil:
        cdef Py_ssize_t j, n = self.fresh_count
        cdef March* march
        cdef double following, stop = NAN, last = NAN
        for j in range(n):
            self.left[j] = just_after(self.marches[self.fresh[j]].stop)
        cdef const Register* found = self.call(self.breaks, self.fresh, self.left, n)
        self.fresh_count = 0
        for j in range(n):
            march, following = &self.marches[self.fresh[j]], lane(found, j)
            if isnan(following):
                self.accept(self.fresh[j], INFINITY, NAN, NULL, 0)
                continue
            following = min(max(following, self.left[j]), march.end, LONGEST)
            if following != stop:  # Neighbours often agree, and roots are slow.
                stop, last = following, self.position_of(following)
            self.open_segment(march, stop, last)
            if self.density is None:
                march.position, march.gone = last, 1.0
            self.queue(self.fresh[j])
        return 0

    cdef inline void open_segment(self, March* march, double stop, double last) noexcept nogil:
        march.origin, march.last, march.stop = march.position, last, stop
        march.gone, march.share = 0.0, 1.0

    cdef int try_panels(self) except -1 nogil:
        cdef Py_ssize_t j, n = self.choose_lanes(), stride = self.read_density(n)
        self.machine.loops.panel_sums(
            self.integral, self.error, self.values, stride, self.left, self.right, &self.rule, n
        )
        for j in range(n):
            self.judge(self.tried[j], self.integral[j], self.error[j], self.values + j, stride)
        return 0

    cdef Py_ssize_t choose_lanes(self) noexcept nogil:
        """Move some active lanes to `tried`, and return how many.

        Lanes that share a panel share the times of its nodes, which saves much. So if many are
        behind together, they go alone and catch up.
        """
        cdef Py_ssize_t j, n = self.active_count, chosen = 0, behind = 0, waiting = 0
        cdef const March* march = &self.marches[self.active[0]]
        cdef double left = march.position, right = march.right
        for j in range(n):
            march = &self.marches[self.active[j]]
            if march.position == left and march.right == right:
                behind += 1
            elif march.position < left or (march.position == left and march.right > right):
                left, right, behind = march.position, march.right, 1
        for j in range(n):
            march = &self.marches[self.active[j]]
            if 3 * behind < n or (march.position == left and march.right == right):
                self.tried[chosen] = self.active[j]
                self.left[chosen], self.right[chosen] = march.position, march.right
                chosen += 1
            else:
                self.active[waiting] = self.active[j]
                waiting += 1
        self.active_count = waiting
        return chosen

    cdef Py_ssize_t read_density(self, Py_ssize_t n) except -1 nogil:
        """Fill values[node * stride + lane] for the lanes tried, and return the stride."""
        cdef int32_t repeated[LANES]
        cdef double times[LANES]
        cdef Register* variable = self.density.variables[0]
        cdef Py_ssize_t j = 1, k
        cdef double width
        if n * POINTS <= LANES:  # Few enough for all their nodes to run as one row.
            for k in range(POINTS):
                for j in range(n):
                    width, repeated[k * n + j] = self.right[j] - self.left[j], self.tried[j]
                    times[k * n + j] = self.time_of(self.left[j] + 0.5 * width * self.rule.nodes[k])
            self.keep(self.values, self.call(self.density, repeated, times, n * POINTS), n * POINTS)
            return n
        while j < n and self.left[j] == self.left[0] and self.right[j] == self.right[0]:
            j += 1
        self.density.enter(self.tried, n)
        for k in range(POINTS):
            self.nodes(times, k, 1 if j == n else n)
            variable.data, variable.uniform = times, j == n
            self.density.run(n)
            self.keep(self.values + k * n, self.density.results[0], n)
        return n

    cdef inline void nodes(self, double* out, Py_ssize_t k, Py_ssize_t n) noexcept nogil:
        self.machine.loops.panel_nodes(
            out, self.left, self.right, self.rule.nodes[k], self.rule.graded, n
        )

    cdef inline void keep(self, double* out, const Register* values, Py_ssize_t n) noexcept nogil:
        if values.uniform:
            self.machine.loops.fill(out, values.data[0], n)
        else:
            memcpy(out, values.data, n * sizeof(double))

    cdef inline int judge(
        self, Py_ssize_t i, double integral, double error, const double* values, Py_ssize_t stride
    ) except -1 nogil:
        """Accept a lane's panel, or give it a smaller one."""
        cdef March* march = &self.marches[i]
        cdef double left = march.position, right = march.right, allowed, size = fabs(integral)
        if isnan(integral) and self.time_of(left) > 1e6:
            integral, error, values = 0.0, 0.0, NULL  # A formula may overflow at absurd times.
        if march.total == 0 and size > march.size and march.gone == 0:
            if left == 0 and error > size and not self.rule.graded:  # A pole swamps the sum.
                size = min(size, fabs(values[POINTS // 2 * stride]) * right)
            march.size = max(march.size, size)  # So that a root of time at 0 is not chased.
        if self.absolute:
            allowed = TOLERANCE * (1 + fabs(integral))
        else:
            allowed = TOLERANCE * (march.size + fabs(integral))
            if self.rule.graded and left == 0 and march.share < 0.01:
                allowed *= 1e-5  # At a pole, the highest terms do not overstate the error.
            allowed += 1e-15 * (self.time_of(right) - self.time_of(left))
        if not error <= allowed and right - left > max(1e-14 * fabs(left), 1e-75):
            if march.splits >= MOST_SPLITS:
                self.machine.fail(self.check, NAN, 0.0, 0.0, self.time_of(left))
                integral = NAN
            elif not isnan(values[0]):
                self.split(march, values, stride)
                self.queue(i)
                return 0
        self.accept(i, right, integral, values, stride)
        march.gone += march.share
        while march.share < 0.5 and fmod(march.gone, 2 * march.share) == 0:
            march.share *= 2
        if self.tabled or self.finish[i] < 0:
            self.queue(i)
        return 0

    cdef void split(self, March* march, const double* values, Py_ssize_t stride) noexcept nogil:
        """Halve a panel; or end the segment where a density that counts above 0 changes sign."""
        cdef Py_ssize_t k
        cdef double a, b, cut
        march.splits += 1
        march.share *= 0.5
        for k in range(POINTS - 1 if self.rule.lowest == 0 else 0):
            a, b = values[k * stride], values[(k + 1) * stride]
            if a * b < 0:
                cut = self.rule.nodes[k]
                cut += (self.rule.nodes[k + 1] - cut) * a / (a - b)
                if 1e-5 < cut < 2 - 1e-5:
                    cut = march.position + 0.5 * cut * (march.right - march.position)
                    cut = self.time_of(cut)
                    self.open_segment(march, cut, self.position_of(cut))
                    return

    cdef inline int accept(
        self, Py_ssize_t i, double right, double integral, const double* values, Py_ssize_t stride
    ) except -1 nogil:
        """Add a panel to a lane's integral, and keep it if it may be read. A jump has no values."""
        cdef March* march = &self.marches[i]
        cdef Panel* panel
        cdef Py_ssize_t k
        cdef bint is_last
        if isnan(integral) and not self.tabled and self.is_at(march.position, march.until):
            march.until = -INFINITY
            return 0
        if self.absolute and integral < 0:  # A hazard's is that only by rounding.
            integral = 0.0
        if self.inverse:
            is_last = march.total + integral >= march.target
        else:
            is_last = right > march.until
        if self.tabled or (is_last and not isnan(integral)):
            self.finish[i] = <int32_t>self.table.count
            panel = new_panel(self.table)
            panel.left, panel.right = march.position, INFINITY if isnan(integral) else right
            panel.before, panel.integral = march.total, integral
            for k in range(POINTS):
                panel.c[k] = NAN if isnan(integral) else values[k * stride] if values else 0.0
        march.total += integral
        march.size += fabs(integral)
        if not isnan(integral):
            march.position = right
        return 0

    cdef inline double outcome(self, Py_ssize_t i, double total) noexcept nogil:
        """Return the result of a lane that ends in no panel, with a total so far."""
        cdef double target = lane(self.operands[self.count - 1], i)
        if isnan(total) or isnan(target) or isnan(lane(self.operands[2], i)):
            return NAN
        if not self.inverse:
            return total
        return lane(self.operands[0], i) if target <= 0 else INFINITY

    cdef int look_up(self, const int32_t* lanes, Py_ssize_t n) except -1 nogil:
        """Lay one case's table as far as any of its lanes needs, and read their results."""
        cdef double until[LANES]
        cdef double target[LANES]
        cdef double furthest, highest = 0.0
        cdef Py_ssize_t j, half, span
        cdef int32_t* place = self.finish
        cdef const Panel* panels
        cdef const Panel* panel
        furthest = self.untils(until, lanes, n)
        for j in range(n if self.inverse else 0):
            target[j] = lane(self.operands[3], lanes[j])
            highest = max(highest, target[j])
        self.lay_table(lanes[0], furthest, highest)
        panels, span = self.table.panels, self.table.count + 1
        if not self.inverse and self.jump is None and not isnan(self.table.march.total):
            self.machine.loops.table_values(until, panels, span - 1, self.table.march.total, n)
            for j in range(n):
                self.out.own[lanes[j]] = until[j]
            return 0
        memset(place, 0, n * sizeof(int32_t))
        while span > 1:  # Count the panels that each lane is past, with no branch to mispredict.
            half = span >> 1
            span -= half
            if self.inverse:
                for j in range(n):
                    panel = panels + place[j] + half - 1
                    place[j] += half * (panel.before + panel.integral < target[j])
            else:
                for j in range(n):
                    place[j] += half * (panels[place[j] + half - 1].right <= until[j])
        for j in range(n):
            panel = panels + place[j]
            if place[j] == self.table.count:
                self.out.own[lanes[j]] = self.outcome(lanes[j], self.table.march.total)
            elif not (panel.left < until[j] or panel.right <= until[j]) or (
                self.inverse and not target[j] > 0
            ):
                self.out.own[lanes[j]] = self.outcome(lanes[j], panel.before)
            elif isnan(panel.integral):
                self.out.own[lanes[j]] = NAN
                if self.is_at(panel.left, until[j]):
                    self.out.own[lanes[j]] = self.outcome(lanes[j], panel.before)
            else:
                continue
            place[j] = -1
        self.read_panels(lanes, n)
        return 0

    cdef inline double untils(self, double* out, const int32_t* lanes, Py_ssize_t n) noexcept nogil:
        """Set `until_of` for the lanes of one case, and return the greatest."""
        cdef const double* until = self.operands[2].data
        cdef double start = lane(self.operands[0], lanes[0]), latest = -INFINITY, time
        cdef double slack = 0.0 if self.jump is None else SLACK
        cdef Py_ssize_t j, step = not self.operands[2].uniform
        for j in range(n):
            time = out[j] = until[lanes[j] * step]
            latest = time if time > latest else latest
        for j in range(n):  # Apart, so that it vectorises.
            out[j] = -INFINITY if out[j] <= start else out[j] + slack
        for j in range(n if self.rule.graded else 0):
            out[j] = out[j] if out[j] == -INFINITY else self.position_of(out[j])
        return -INFINITY if latest <= start else self.position_of(latest + slack)

    cdef int lay_table(self, Py_ssize_t i, double until, double target) except -1 nogil:
        """Find the table of a lane's case, or start one, and extend it."""
        cdef Py_ssize_t k, laid
        for k in range(self.case_size):
            self.case[k] = lane(self.inputs[k], i)
        self.table = self.shelf.table_of(self.case)
        if self.table.is_laid:
            self.marches[i] = self.table.march
        else:
            self.begin(i)
        laid = self.table.count
        self.fresh_count = self.active_count = self.ended_count = 0
        self.ask(i, until, target)
        self.queue(i)
        self.march()
        self.table.march, self.table.is_laid = self.marches[i], True
        self.machine.loops.panel_polynomials(
            self.table.panels + laid, &self.rule, self.table.count - laid
        )
        return 0

    cdef void read_panels(self, const int32_t* lanes, Py_ssize_t n) noexcept nogil:
        """Give their results to those of some lanes that end inside a panel, as `finish` has it."""
        cdef Py_ssize_t i, j, m = 0
        cdef double* x = self.left
        cdef double* out = self.out.own
        for j in range(n):
            i = lanes[j]
            self.tried[m], self.active[m] = <int32_t>i, self.finish[j]
            x[m] = lane(self.operands[3], i) if self.inverse else self.until_of(i)
            if self.jump is not None and not self.inverse and self.finish[j] >= 0:
                # The slack is for jumps alone.
                x[m] = self.position_of(lane(self.operands[2], i))
                x[m] = max(x[m], self.table.panels[self.finish[j]].left)
            m += self.finish[j] >= 0
        if not self.inverse:
            self.machine.loops.panel_values(x, self.table.panels, self.active, m)
            for j in range(m):
                out[self.tried[j]] = x[j]
            return
        self.machine.loops.panel_roots(x, self.table.panels, self.active, m)
        for j in range(m):
            i = self.tried[j]
            out[i] = self.time_of(x[j]) if x[j] <= self.until_of(i) else INFINITY


cdef Panel* new_panel(Table* table) except NULL nogil:
    cdef void* grown
    if table.count == table.room:
        grown = realloc(table.panels, (2 * table.room + 64) * sizeof(Panel))
        if grown == NULL:
            with gil:
                raise MemoryError("there is no room for an integral's panels")
        table.panels, table.room = <Panel*>grown, 2 * table.room + 64
    table.count += 1
    return &table.panels[table.count - 1]
