"""The interpreter's steps that keep a walk's results: sums, counts of moves, and records."""

import numpy as np

cimport cython
from libc.math cimport isfinite
from libc.stdint cimport int32_t, int64_t
from libc.stdlib cimport free, realloc

from hesimstats._kernels.interpreter cimport LANES, Machine, Register, Step, lane
from hesimstats._kernels.tables cimport SortedTable
from hesimstats._kernels.vector cimport Operation, operation_named


@cython.final
cdef class Tally(Step):
    """Add weight * value to account[cell, bin]. The operands are in that order: weight, value, bin.

    A sum that is no finite number stops the run.
    """

    cdef double* account
    cdef Py_ssize_t cells, bins

    def __init__(self, Machine machine, out, operands, double[:, ::1] account):
        super().__init__(machine, out, operands, 3)
        machine.kept.append(account)
        self.account, self.cells, self.bins = &account[0, 0], account.shape[0], account.shape[1]

    cdef int run(self, Py_ssize_t n) except -1 nogil:
        cdef const Register* weight = self.operands[0]
        cdef const Register* value = self.operands[1]
        cdef const Register* place = self.operands[2]
        cdef double* bins = self.account + min(self.machine.cell, self.cells - 1) * self.bins
        cdef int32_t where[LANES]
        cdef Py_ssize_t i
        cdef double total
        cdef Py_ssize_t places = 1 if place.uniform else n
        self.machine.loops.cells(where, place.data, 1.0, 0.0, self.bins - 1, 0, places)
        if not place.uniform:
            if weight.uniform and value.uniform:
                total = weight.data[0] * value.data[0]
                for i in range(n):
                    bins[where[i]] += total
            else:
                for i in range(n):
                    bins[where[i]] += lane(weight, i) * lane(value, i)
            return 0
        total = self.total(weight, value, n)
        bins[where[0]] += total
        if isfinite(total):
            return 0
        self.machine.culprit = 0  # If only the sum overflowed.
        for i in range(n - 1, -1, -1):
            if not isfinite(lane(weight, i) * lane(value, i)):
                self.machine.culprit = i
        return 1

    cdef inline double total(
        self, const Register* weight, const Register* value, Py_ssize_t n
    ) noexcept nogil:
        if weight.uniform and value.uniform:
            return weight.data[0] * value.data[0] * n
        if weight.uniform:
            return weight.data[0] * self.machine.loops.sum(value.data, n)
        if value.uniform:
            return value.data[0] * self.machine.loops.sum(weight.data, n)
        return self.machine.loops.dot(weight.data, value.data, n)


@cython.final
cdef class Transfer(Step):
    """Move a whole weight between two states, in account[cell, state, k], where k counts the times
    that are before the move. The operands are 0, the time, the weight and the state entered.

    An `origin` of -1 is nowhere, as at the start.
    """

    cdef SortedTable times
    cdef size_t account
    cdef bint is_weighted  # If not, the bins are half the size, and every weight is 1.
    cdef Py_ssize_t account_cells, states, origin

    def __init__(self, Machine machine, out, operands, SortedTable times not None, account, origin):
        super().__init__(machine, out, operands, 4)
        self.account_cells, self.states = account.shape[0], account.shape[1] // (times.columns + 1)
        if account.dtype not in (np.int32, np.int64) or not account.flags.carray:
            raise ValueError("the account must be a plain array of whole numbers")
        if self.states < 1 or not -1 <= origin < self.states:
            raise ValueError("the times or the origin do not fit the account")
        machine.kept.append(account)
        self.times, self.account, self.origin = times, account.ctypes.data, origin
        self.is_weighted = account.dtype == np.int64

    cdef int run(self, Py_ssize_t n) except -1 nogil:
        cdef const Register* weight = self.operands[2]
        cdef const Register* target = self.operands[3]
        cdef Py_ssize_t i, cell = min(self.machine.cell, self.account_cells - 1)
        cdef Py_ssize_t width = self.times.columns + 1
        cdef Py_ssize_t first = cell * self.states * width, left = max(self.origin, 0) * width
        cdef int64_t* weights = <int64_t*>self.account + (first if self.is_weighted else 0)
        cdef int32_t* counts = <int32_t*>self.account + first
        cdef int64_t amount
        cdef int32_t leaves = self.origin >= 0, count = 1
        cdef int32_t place[LANES]
        cdef int32_t entered[LANES]
        if self.is_uniform():
            n, count = 1, <int32_t>n
        self.times.find(place, self.operands[0], self.operands[1], n)
        self.machine.loops.cells(  # Where the bins of the state entered start.
            entered, target.data, width, 0.0, (self.states - 1) * width, 0,
            1 if target.uniform else n,
        )
        for i in range(1, n if target.uniform else 0):
            entered[i] = entered[0]
        if self.is_weighted:
            for i in range(n):
                amount = <int64_t>lane(weight, i) * count
                weights[left + place[i]] -= amount * leaves
                weights[entered[i] + place[i]] += amount
        else:
            for i in range(n):
                counts[left + place[i]] -= count * leaves
                counts[entered[i] + place[i]] += count
        return 0


@cython.final
cdef class Rows:
    """A table that grows as `Record` adds to it."""

    cdef double* data
    cdef Py_ssize_t count, room, width

    def __init__(self, width):
        self.width = width

    def __dealloc__(self):
        free(self.data)

    def array(self):
        """Return a copy, with a row for each record."""
        if self.count == 0:
            return np.empty((0, self.width))
        return np.array(<double[:self.count, :self.width]>self.data)


@cython.final
cdef class Record(Step):
    """Add a row for each lane, with a column for each operand."""

    cdef Rows rows

    def __init__(self, Machine machine, out, operands, Rows rows not None):
        super().__init__(machine, out, operands, rows.width)
        self.rows = rows

    cdef int run(self, Py_ssize_t n) except -1 nogil:
        cdef Py_ssize_t i, k, step, room = 2 * self.rows.room + 16 * LANES, width = self.count
        cdef double* row
        cdef const double* column
        if self.rows.count + n > self.rows.room:
            row = <double*>realloc(self.rows.data, room * width * sizeof(double))
            if row == NULL:
                with gil:
                    raise MemoryError("there is no room for the paths")
            self.rows.data, self.rows.room = row, room
        row = self.rows.data + self.rows.count * width
        for k in range(width):
            column, step = self.operands[k].data, not self.operands[k].uniform
            for i in range(n):
                row[i * width + k] = column[i * step]
        self.rows.count += n
        return 0


ctypedef fused whole:
    int32_t
    int64_t


def running_shares(
    const whole[:, :, :, ::1] changes, const double[::1] totals, double[:, :, :, ::1] out
):
    """Set out[cell, group, state, time] to the running sums of the changes over totals[group].
    The changes have one more time, which is not read. The sums are exact if under 2**53."""
    cdef Py_ssize_t cell, group, state, k, times = out.shape[3]
    cdef const whole* change
    cdef Operation divide = operation_named("divide")
    cdef double* share
    cdef double total
    cdef int64_t present
    shape = out.shape[0], totals.shape[0], out.shape[2], times + 1
    if np.shape(changes) != shape or out.shape[1] != totals.shape[0]:
        raise ValueError("the changes, the totals and the shares do not fit each other")
    with nogil:
        for cell in range(out.shape[0] if times else 0):
            for group in range(out.shape[1]):
                for state in range(out.shape[2]):
                    change, share = &changes[cell, group, state, 0], &out[cell, group, state, 0]
                    present, total = 0, totals[group]
                    for k in range(times):
                        present += change[k]
                        share[k] = present
                    divide(share, share, &total, &total, 1, times)
