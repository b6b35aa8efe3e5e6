"""Tables with a row for each case, and the interpreter's steps that read and search them."""

import numpy as np

cimport cython
from libc.math cimport INFINITY, NAN, isnan
from libc.stdint cimport int32_t, uint32_t

from hesimstats._kernels.interpreter cimport LANES, Machine, Register, Step, written
from hesimstats._kernels.vector cimport Operation, chosen_loops, operation_named


cdef enum:
    TICKS = 65_536  # The parts into which each step of an even grid is cut.


cdef class Table:
    """A copy of some rows, with `spare` NaNs after each and a row of them below the last."""

    def __init__(self, rows, spare=1):
        self.loops = chosen_loops()
        self.rows, self.columns = rows.shape
        self.width = self.columns + spare
        if (self.rows + 1) * self.width >= 2**31:
            raise MemoryError(f"a table of shape {rows.shape} is too large")
        self.padded = np.full((self.rows + 1, self.width), np.nan)
        self.padded[:self.rows, :self.columns] = rows
        cdef const double[:, ::1] padded = self.padded
        self.entries = &padded[0, 0]

    cdef void positions(
        self, int32_t* out, const Register* x, double scale, double shift, Py_ssize_t count,
        Py_ssize_t n,
    ) noexcept nogil:
        """Set out to the whole part of scale * x + shift, below count; or to count for a NaN."""
        cdef Py_ssize_t i
        self.loops.cells(
            out, x.data, scale, shift, count - 1, <int32_t>count, 1 if x.uniform else n
        )
        if x.uniform:
            for i in range(1, n):
                out[i] = out[0]


@cython.final
cdef class SortedTable(Table):
    """It counts the entries of a row that are below x or, if `inclusive`, at most x.

    A table of one row has a guide: an even grid whose cells say where to start. The search has no
    branch to mispredict, and never passes a NaN. If the row is itself an even grid, as times= often
    is, a division does instead.
    """

    def __init__(self, rows, inclusive):
        self.loops, self.inclusive = chosen_loops(), inclusive
        finite = rows[np.isfinite(rows)] if len(rows) == 1 else []
        count = len(finite)
        is_spread = count > 2 and finite[count - 1] > finite[0] + 1e-100
        if is_spread and count == rows.size < 2**31 // TICKS - 2:
            self.first, self.spacing = finite[0], np.ptp(finite) / (count - 1)
            ticks = ((finite - self.first) / self.spacing - np.arange(count)) * TICKS
            self.is_even = np.abs(ticks).max() < 0.25 and abs(self.first) < 1e6 * self.spacing
        if not self.is_even:
            self.draw_guide(rows[:1].ravel(), finite if is_spread else None)
        super().__init__(rows, max(2 * self.first_step, 1))

    cdef draw_guide(self, row, finite):
        """Count the entries before each cell. The most in one cell set the search's first step."""
        self.cells = 1
        if finite is not None:
            self.cells = 2 * len(finite)
            self.scale = self.cells / np.ptp(finite)
            self.shift = -finite[0] * self.scale
        cdef const double[::1] entries = np.append(row, NAN)
        cdef int32_t[::1] cells = np.empty(len(entries), np.int32)
        self.loops.cells(
            &cells[0], &entries[0], self.scale, self.shift, self.cells - 1, 0, len(entries)
        )
        counts = np.bincount(cells[:len(row)], minlength=self.cells + 1)
        self.guide = (np.cumsum(counts) - counts).astype(np.int32)
        self.guide[self.cells] = 0  # The cell of a NaN.
        self.first_step = 1 << max(int(counts.max()).bit_length() - 1, 0)

    cdef void find(
        self, int32_t* place, const Register* row, const Register* x, Py_ssize_t n
    ) noexcept nogil:
        """Set each lane's count, which is 0 for a NaN."""
        cdef int32_t start[LANES]
        cdef double repeated[LANES]
        cdef Py_ssize_t i
        cdef int32_t step = <int32_t>self.first_step, width = <int32_t>self.width
        cdef const double* table = self.entries - 1
        cdef const double* values = x.data
        if x.uniform:
            self.loops.fill(repeated, values[0], n)
            values = repeated
        if self.is_even:
            self.find_on_grid(place, values, n)
            return
        cdef const int32_t* guide = &self.guide[0]
        cdef double highest = -INFINITY
        if step > 8 and self.rows == 1:  # Entries that grow like 2**k mostly lie beyond every lane.
            for i in range(n):
                highest = values[i] if values[i] > highest else highest
            while step and table[step] > highest:
                step >>= 1
        self.positions(place, x, self.scale, self.shift, self.cells, n)
        self.positions(start, row, 1.0, 0.0, self.rows, n)
        for i in range(n):
            start[i] *= width
            place[i] = start[i] + guide[place[i]]
        while step:
            if self.inclusive:
                for i in range(n):
                    place[i] += step * (table[place[i] + step] <= values[i])
            else:
                for i in range(n):
                    place[i] += step * (table[place[i] + step] < values[i])
            step >>= 1
        for i in range(n):
            place[i] -= start[i]

    cdef void find_on_grid(self, int32_t* place, const double* x, Py_ssize_t n) noexcept nogil:
        """Count by division. Only an x that is within a tick of an entry is compared with it."""
        cdef double scale = TICKS / self.spacing, entry
        cdef int32_t ticks[LANES]
        cdef int32_t is_close = 0
        cdef Py_ssize_t i
        # Entry k is where ticks turns from (k + 1) * TICKS to one more.
        self.loops.cells(
            ticks, x, scale, TICKS + 1 - self.first * scale, (self.columns + 0.5) * TICKS, 0, n
        )
        for i in range(n):
            place[i] = <uint32_t>ticks[i] // TICKS
            is_close |= <uint32_t>ticks[i] % TICKS < 2
        for i in range(n if is_close else 0):
            if <uint32_t>ticks[i] % TICKS < 2 and place[i]:
                entry = self.entries[place[i] - 1]
                place[i] -= not (entry <= x[i] if self.inclusive else entry < x[i])


@cython.final
cdef class Lookup(Step):
    """table[row, column], with the column held within the table."""

    cdef Table table

    def __init__(self, Machine machine, out, operands, Table table not None):
        super().__init__(machine, out, operands, 2)
        self.table = table

    cdef int run(self, Py_ssize_t n) except -1 nogil:
        cdef int32_t row[LANES]
        cdef int32_t column[LANES]
        cdef bint uniform = self.is_uniform(), is_one_row = self.operands[0].uniform
        cdef Py_ssize_t i, width = self.table.width
        cdef const double* entries = self.table.entries
        n = 1 if uniform else n
        self.table.positions(row, self.operands[0], 1, 0, self.table.rows, 1 if is_one_row else n)
        self.table.positions(column, self.operands[1], 1, 0, self.table.columns, n)
        cdef double* out = written(self.out, uniform)
        if is_one_row:
            entries += row[0] * width
            for i in range(n):
                out[i] = entries[column[i]]
        else:
            for i in range(n):
                out[i] = entries[row[i] * width + column[i]]
        return 0


@cython.final
cdef class Search(Step):
    """A sorted table's count, for a row and an x."""

    cdef SortedTable table
    cdef Operation provided

    def __init__(self, Machine machine, out, operands, SortedTable table not None):
        super().__init__(machine, out, operands, 2)
        self.table, self.provided = table, operation_named("provided")

    cdef int run(self, Py_ssize_t n) except -1 nogil:
        cdef int32_t place[LANES]
        cdef bint uniform = self.is_uniform()
        cdef const Register* row = self.operands[0]
        cdef const Register* x = self.operands[1]
        cdef double* out = written(self.out, uniform)
        cdef Py_ssize_t i
        n = 1 if uniform else n
        self.table.find(place, row, x, n)
        for i in range(n):
            out[i] = place[i]
        self.provided(out, out, x.data, x.data, 1 if x.uniform else 3, n)
        if not row.uniform or isnan(row.data[0]):
            self.provided(out, out, row.data, row.data, 1 if row.uniform else 3, n)
        return 0
