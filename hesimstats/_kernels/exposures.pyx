"""The years, moves and head counts that the fused kernel adds up, discounted and not."""

import numpy as np

from libc.math cimport INFINITY, exp
from libc.stdint cimport int32_t
from libc.string cimport memcpy

from hesimstats._kernels.batch cimport CHUNK, Batch, Field, item, last_at_most
from hesimstats._kernels.tallies cimport Tally
from hesimstats._kernels.vector cimport HS_SAME_TIME


cdef enum:
    MOST_SCHEDULES = 2  # One for costs and one for effects.


cdef struct Edge:
    # A moment in each stay, and the discounted years from time 0 to it under each schedule.
    const double* time
    const double* years[MOST_SCHEDULES]
    double held[CHUNK]
    double room[MOST_SCHEDULES][CHUNK]


cdef class Meter:
    """One sum over the stays in a state, in which each counts its weight times a factor."""

    cdef Py_ssize_t state
    cdef Field factor

    def __init__(self, state, factor):
        self.state, self.factor = state, factor

    cdef void measure(
        self, Exposures owner, const Batch* batch, const double* weight, double* sums
    ) noexcept nogil:
        pass


cdef class Exposures(Tally):
    """sums[draw, strategy, group, meter, k]: undiscounted for k = 0, then under each schedule.

    A schedule is a pair: the times from which each rate holds, the first being 0, and the
    continuous rates[draw, strategy, step].

    Given the starts of some intervals, timed[draw, strategy, group, meter, interval] holds the same
    sums, split. A spell adds its years since time 0 where it ends, and takes them off where it
    begins; the last column does likewise with its weight.
    """

    cdef readonly object sums, timed
    cdef const double[::1] intervals
    cdef double[:, :, :, :, :, ::1] split
    cdef double* cells  # Those of the meter at work, or NULL if there are no intervals.
    cdef double[:, :, :, :, ::1] out
    cdef tuple meters
    cdef Py_ssize_t schedules
    cdef double[:, ::1] starts
    cdef double[:, :, :, ::1] rates
    cdef Edge start, stop
    cdef Edge inner[2]
    cdef Py_ssize_t latest  # The inner edge set last, which often begins the next window too.
    cdef void* latest_time
    cdef bint latest_from_entry
    cdef double zeros[CHUNK]

    def __init__(self, shape, groups, states, meters, schedules, intervals=None):
        super().__init__(shape, groups, states)
        if len(schedules) > MOST_SCHEDULES:
            raise ValueError(f"there are {len(schedules)} schedules; at most {MOST_SCHEDULES} fit")
        self.meters, self.schedules = tuple(meters), len(schedules)
        for meter in self.meters:
            self.fits((<Meter?>meter).factor)
            if isinstance(meter, Years):
                self.fits((<Years>meter).low)
                self.fits((<Years>meter).high)
        longest = max([len(pair[0]) for pair in schedules], default=1)
        starts = np.full((self.schedules, longest + 1), np.inf)
        rates = np.zeros((shape[0], shape[1], self.schedules, longest))
        for k, (times, values) in enumerate(schedules):
            starts[k, :len(times)], rates[:, :, k, :len(times)] = times, values
        self.starts, self.rates = starts, rates
        self.sums = np.zeros((shape[0], shape[1], groups, len(self.meters), 1 + self.schedules))
        self.out = self.sums
        self.intervals = np.zeros(0) if intervals is None else intervals
        self.timed = np.zeros((*self.sums.shape[:4], len(self.intervals), 2 + self.schedules))
        self.split = self.timed

    cdef int add(self, const Batch* batch, const int32_t* targets) except -1 nogil:
        cdef Py_ssize_t m
        cdef double scratch[CHUNK]
        cdef const double* weight
        cdef void* meter
        self.start.time = self.stop.time = NULL
        self.latest_time = NULL
        for m in range(self.out.shape[3]):
            meter = item(<void*>self.meters, m)
            if (<Meter>meter).state != batch.state:
                continue
            weight = batch.weight
            if (<Meter>meter).factor is not None:
                (<Meter>meter).factor.load(batch, scratch)
                batch.loops.multiply(scratch, batch.weight, batch.n)
                weight = scratch
            if self.intervals.shape[0]:
                self.cells = &self.split[batch.draw, batch.strategy, batch.group, m, 0, 0]
            (<Meter>meter).measure(
                self, batch, weight, &self.out[batch.draw, batch.strategy, batch.group, m, 0]
            )
        return 0

    cdef inline double* cell(self, double time) noexcept nogil:
        """Return the split sums of the interval that holds a time."""
        cdef Py_ssize_t interval = last_at_most(&self.intervals[0], self.intervals.shape[0], time)
        return self.cells + interval * (2 + self.schedules)

    cdef void split_spells(
        self, const Edge* low, const Edge* high, const double* weight, Py_ssize_t n
    ) noexcept nogil:
        cdef Py_ssize_t i, k
        cdef double* first
        cdef double* last
        cdef double w
        for i in range(n):
            w = weight[i] * (high.time[i] > low.time[i])
            first = self.cells if low.time == self.zeros else self.cell(low.time[i])
            last = self.cell(high.time[i])
            first[0] -= w * low.time[i]
            last[0] += w * high.time[i]
            for k in range(self.schedules):
                first[k + 1] -= w * low.years[k][i]
                last[k + 1] += w * high.years[k][i]
            first[self.schedules + 1] -= w
            last[self.schedules + 1] += w

    cdef const Edge* at_start(self, const Batch* batch) noexcept nogil:
        cdef Py_ssize_t k
        if batch.at_zero:
            self.start.time = self.zeros
            for k in range(self.schedules):
                self.start.years[k] = self.zeros
        elif self.start.time == NULL:
            self.place(&self.start, batch, batch.start)
        return &self.start

    cdef const Edge* at_stop(self, const Batch* batch) noexcept nogil:
        if self.stop.time == NULL:
            self.place(&self.stop, batch, batch.stop)
        return &self.stop

    cdef const Edge* within(self, const Batch* batch, Field time, bint from_entry) noexcept nogil:
        """Return the moment in each stay that is nearest to a time. The last two stay valid."""
        cdef Edge* edge
        if self.latest_time != <void*>time or self.latest_from_entry != from_entry:
            self.latest, self.latest_time = 1 - self.latest, <void*>time
            self.latest_from_entry = from_entry
            edge = &self.inner[self.latest]
            memcpy(edge.held, batch.start, batch.n * sizeof(double))
            time.add_to(batch, edge.held, from_entry, 1.0)
            batch.loops.clamp(edge.held, batch.start, batch.stop, batch.n)
            self.place(edge, batch, edge.held)
        return &self.inner[self.latest]

    cdef void place(self, Edge* edge, const Batch* batch, const double* time) noexcept nogil:
        cdef Py_ssize_t k, step
        cdef double factor, rate, start, end
        edge.time = time
        for k in range(self.schedules):
            edge.years[k] = edge.room[k]
            batch.loops.fill(edge.room[k], 0.0, batch.n)
            factor = 1.0
            for step in range(self.rates.shape[3]):
                start, end = self.starts[k, step], self.starts[k, step + 1]
                rate = self.rates[batch.draw, batch.strategy, k, step]
                batch.loops.annuity(edge.room[k], time, start, end, rate, factor, batch.n)
                if end == INFINITY:
                    break
                factor *= exp(-rate * (end - start))

    cdef void discount(
        self, const Batch* batch, Py_ssize_t k, const double* time, double* out, Py_ssize_t n
    ) noexcept nogil:
        """Set out to the discount factors at the times."""
        cdef Py_ssize_t i, step
        cdef double rate, start, end
        batch.loops.fill(out, 0.0, n)
        for step in range(self.rates.shape[3]):
            start, end = self.starts[k, step], self.starts[k, step + 1]
            rate = self.rates[batch.draw, batch.strategy, k, step]
            for i in range(n):
                out[i] -= rate * (min(max(time[i], start), end) - start)
            if end == INFINITY:
                break
        batch.loops.exp(out, n)


cdef class Years(Meter):
    """The years spent between two model times or, if from_entry, two times in state.

    An end that is None is open.
    """

    cdef Field low, high
    cdef bint from_entry

    def __init__(self, state, factor, low=None, high=None, from_entry=False):
        super().__init__(state, factor)
        self.low, self.high, self.from_entry = low, high, from_entry

    cdef void measure(
        self, Exposures owner, const Batch* batch, const double* weight, double* sums
    ) noexcept nogil:
        cdef const Edge* low
        cdef const Edge* high
        cdef Py_ssize_t k
        if self.low is None:
            low = owner.at_start(batch)
        else:
            low = owner.within(batch, self.low, self.from_entry)
        if self.high is None:
            high = owner.at_stop(batch)
        else:
            high = owner.within(batch, self.high, self.from_entry)
        sums[0] += batch.loops.sum_gaps(weight, high.time, low.time, batch.n)
        for k in range(owner.schedules):
            sums[k + 1] += batch.loops.sum_gaps(weight, high.years[k], low.years[k], batch.n)
        if owner.cells:
            owner.split_spells(low, high, weight, batch.n)


cdef class Moves(Meter):
    """The departures by one exit."""

    cdef double winner

    def __init__(self, state, factor, winner):
        super().__init__(state, factor)
        self.winner = winner

    cdef void measure(
        self, Exposures owner, const Batch* batch, const double* weight, double* sums
    ) noexcept nogil:
        cdef double scratch[CHUNK]
        cdef Py_ssize_t k
        self.count(owner, batch, weight, sums, 0)
        for k in range(owner.schedules):
            owner.discount(batch, k, batch.stop, scratch, batch.n)
            batch.loops.multiply(scratch, weight, batch.n)
            self.count(owner, batch, scratch, sums, k + 1)

    cdef void count(
        self, Exposures owner, const Batch* batch, const double* worth, double* sums, Py_ssize_t k
    ) noexcept nogil:
        cdef Py_ssize_t i
        sums[k] += batch.loops.sum_where(worth, batch.winner, self.winner, batch.n)
        for i in range(batch.n if owner.cells else 0):
            if batch.winner[i] == self.winner:
                owner.cell(batch.stop[i] * (1.0 + HS_SAME_TIME))[k] += worth[i]


cdef class Presence(Meter):
    """Those in the state at one time."""

    cdef double time

    def __init__(self, state, factor, time):
        super().__init__(state, factor)
        self.time = time

    cdef void measure(
        self, Exposures owner, const Batch* batch, const double* weight, double* sums
    ) noexcept nogil:
        cdef double scratch[CHUNK]
        cdef double present, factor = 1.0
        cdef Py_ssize_t k
        batch.loops.present(scratch, batch.start, batch.stop, batch.winner, self.time, batch.n)
        present = batch.loops.sum_where(weight, scratch, 1.0, batch.n)
        for k in range(1 + owner.schedules):
            if k:
                owner.discount(batch, k - 1, &self.time, &factor, 1)
            sums[k] += present * factor
            if owner.cells:
                owner.cell(self.time)[k] += present * factor
