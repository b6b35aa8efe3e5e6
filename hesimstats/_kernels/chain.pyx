# cython: initializedcheck=False
"""The recursion of a Markov cohort whose states may be split into tunnels.

Several cells of the grid (draw, strategy, patient) advance side by side, so the loops vectorise.
No cell's bits depend on the others. Where exits differ in every tunnel and every cycle, few cells'
exits fit in memory; then each cell goes alone, and the loops run along its tunnels.
"""

import numpy as np

cimport cython
from libc.math cimport NAN, isnan
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memmove, memset

from hesimstats._kernels.grid cimport Grid, as_grid, row
from hesimstats._kernels.vector cimport Loops, chosen_loops


cdef enum:
    MOST_LANES = 128
    # The lanes are fewer if their working arrays would hold more numbers than this.
    WORKING_SET = 4096
    # Boundaries are written out this many at a time, which is a cache line for each cell.
    RECENT = 8

# Staying below this is what rounding leaves of exits that sum to 1.
cdef double NOTHING = 1e-14

cdef struct Weighting:
    # A state's occupancy, with a factor for each of its first `held` tunnels.
    Py_ssize_t state, held
    Grid factors, out
    double* table  # The factors, by tunnel and lane.

cdef struct Run:
    # One call's inputs and outputs. The lanes are the last axis of each working array.
    const Loops* loops
    Grid* chances
    Grid* flows
    Grid* tunnels
    Grid* occupancy
    Weighting* weightings
    const Py_ssize_t* summed  # The state of each sum.
    const char* followed  # Whether anything depends on each state's occupancy.
    const double* weights  # By sum and boundary.
    double* table  # By state, exit (with staying last) and tunnel.
    double* shares  # By state and tunnel.
    double* arrivals  # By state.
    double* recent  # By state and boundary.
    double* sums
    double rounding
    bint singly  # Not the same as having one lane, which the last group of cells may.
    Py_ssize_t elapsed, cycles, count, weighting_count, lanes
    Py_ssize_t[MOST_LANES] d, s, p


cdef inline void add_up(
    const Run* run, double* total, const double* x, Py_ssize_t rows
) noexcept nogil:
    """Set total to the sum of some rows."""
    cdef Py_ssize_t u, j, lanes = run.lanes
    if run.singly:
        total[0] = run.loops.sum(x, rows)
        return
    for j in range(lanes):
        total[j] = x[j]
    for u in range(1, rows):
        for j in range(lanes):
            total[j] += x[u * lanes + j]


cdef inline void add_products(
    double* total, const double* x, const double* y, Py_ssize_t rows, Py_ssize_t lanes
) noexcept nogil:
    """Add every row of x * y to total."""
    cdef Py_ssize_t u, j
    for u in range(rows):
        for j in range(lanes):
            total[j] += x[u * lanes + j] * y[u * lanes + j]


cdef inline double less_exit(double stay, double chance, double lowest) noexcept nogil:
    """Return what an exit leaves, which is negative if it is bad. With no branch, it vectorises."""
    cdef double kept = chance if chance > 0 else 0.0
    return stay - (kept if chance >= lowest else 2.0)


cdef inline double staying(double left, double lowest, double nothing) noexcept nogil:
    """Return the chance of staying, from what the exits leave; NaN if they take too much."""
    cdef double kept = left if left > nothing else 0.0
    return kept if left >= lowest else NAN


cdef inline bint survive(
    double* left, const double* shares, const double* chance, Py_ssize_t n
) noexcept nogil:
    """Find what one exit leaves of some shares, and return whether its chances are from 0 to 1."""
    # The bits of such numbers are in order, and a test of them vectorises.
    cdef uint64_t bits, outside = 0, one = <uint64_t>0x3FF << 52
    cdef Py_ssize_t j
    for j in range(n):
        left[j] = shares[j] * (1.0 - chance[j])
        memcpy(&bits, chance + j, sizeof(bits))
        outside |= bits | (one - bits)
    return not outside >> 63


cdef inline bint fill_staying(
    const Run* run, double* table, Py_ssize_t exits, Py_ssize_t stride, Py_ssize_t n
) noexcept nogil:
    """Follow rows of exits with what they leave; return whether all are probabilities."""
    cdef double* stay = table + exits * stride
    cdef double* chance
    cdef Py_ssize_t k, j
    cdef double lowest = -run.rounding, nothing = NOTHING
    run.loops.fill(stay, 1.0, n)
    for k in range(exits):
        chance = table + k * stride
        for j in range(n):
            stay[j] = less_exit(stay[j], chance[j], lowest)
            chance[j] = max(chance[j], 0.0)
    for j in range(n):
        stay[j] = staying(stay[j], lowest, nothing)
    return not isnan(run.loops.sum(stay, n))


cdef inline double* output(const Run* run, const Grid* grid, Py_ssize_t lane) noexcept nogil:
    return <double*>row(grid, run.d[lane], run.s[lane], run.p[lane])


cdef inline void write(
    const Run* run, Py_ssize_t state, Py_ssize_t first, Py_ssize_t count
) noexcept nogil:
    """Store a state's occupancy at the recent boundaries."""
    cdef Py_ssize_t j, t, lanes = run.lanes
    cdef const double* recent = run.recent + state * RECENT * lanes
    cdef double* cell
    for j in range(lanes):
        cell = output(run, &run.occupancy[state], j) + first
        if count == RECENT:  # A known length, so that it unrolls.
            for t in range(RECENT):
                cell[t] = recent[t * lanes + j]
        else:
            for t in range(count):
                cell[t] = recent[t * lanes + j]


cdef inline void read_factors(const Run* run, Weighting* weighting) noexcept nogil:
    cdef Py_ssize_t u, j
    cdef const double* factors
    for j in range(run.lanes):
        factors = output(run, &weighting.factors, j)
        for u in range(weighting.held):
            weighting.table[u * run.lanes + j] = factors[u * weighting.factors.tunnel]


cdef inline void weigh(
    const Run* run, const Weighting* weighting, const double* shares, Py_ssize_t t
) noexcept nogil:
    """Store the sum of a state's tunnels times their factors, at a boundary."""
    cdef Py_ssize_t j, held = min(weighting.held, run.elapsed + t + 1)
    cdef double[MOST_LANES] total
    if run.singly:
        total[0] = run.loops.dot(shares, weighting.table, held)
    else:
        memset(total, 0, run.lanes * sizeof(double))
        add_products(total, shares, weighting.table, held, run.lanes)
    for j in range(run.lanes):
        output(run, &weighting.out, j)[t] = total[j]


cdef Grid as_output(array, tuple shape) except *:
    if array.shape != shape or not array.flags.c_contiguous or not array.flags.writeable:
        raise ValueError(f"an output must be a contiguous array of shape {shape}")
    return as_grid(array, (1,) * (5 - len(shape)) + shape)


@cython.final
cdef class Chain:
    """The structure of a Markov chain.

    Parameters
    ----------
    moves : (move, 2)
        Origins, in rising order, and destinations.
    depths : (state,)
        The number of tunnels of each state, at least 1. The last leads to itself.
    singly : bool
        Advance one cell at a time. This is quickest if the exits' tunnels lie side by side.
    """

    cdef bint singly
    cdef Py_ssize_t states, moves, slots
    cdef Py_ssize_t[::1] destination, depth, entered, first_move, first_slot, first_entry

    def __init__(self, moves, depths, singly=False):
        self.singly = singly
        pairs = np.array(moves, dtype=np.intp).reshape(-1, 2)
        counts = np.array(depths, dtype=np.intp)
        self.states, self.moves, self.slots = len(counts), len(pairs), counts.sum()
        if (counts < 1).any() or ((pairs < 0) | (pairs >= self.states)).any():
            raise ValueError("a depth is below 1, or a move names no state")
        if (np.diff(pairs[:, 0]) < 0).any():
            raise ValueError("moves must be sorted by origin")
        exits = np.bincount(pairs[:, 0], minlength=self.states)
        self.destination, self.depth = pairs[:, 1].copy(), counts
        self.entered = np.bincount(pairs[:, 1], minlength=self.states)
        self.first_move, self.first_slot, self.first_entry = [
            np.cumsum([0, *sizes], dtype=np.intp) for sizes in (exits, counts, counts * (exits + 1))
        ]

    def advance(
        self,
        list probabilities,
        double[:, :, :, ::1] current,
        Py_ssize_t elapsed,
        const Py_ssize_t[::1] summed,
        const double[:, ::1] weights,
        double[:, :, :, ::1] sums,
        dict occupancy,
        dict tunnels,
        dict flows,
        list weighted,
        double rounding,
        prepare=None,
    ):
        """Run some cycles on from current[draw, strategy, patient, slot], which is updated.

        ``probabilities`` has an array for each move, and ``elapsed`` cycles have already run.
        sums[k] gets the occupancy of state summed[k], added up with weights[k, boundary]. Of the
        series, only those asked for are stored: occupancy[state] and tunnels[state] (which must
        arrive as zeros) at each boundary, and flows[move] in each cycle. Arrivals in an absorbing
        state are left out of ``current`` if nothing is asked of that state. For each (state,
        factors, out) in ``weighted``, out gets the state's tunnels at each boundary, added up with
        factors[tunnel, draw, strategy, patient, 0].

        A chain that takes cells singly calls ``prepare(draw, strategy, patient)`` before each,
        which may rewrite ``probabilities``.

        Return the first state whose exits are not probabilities, within ``rounding``, else -1.
        """
        cdef Py_ssize_t k, i, n = weights.shape[1] - 1, count = summed.shape[0]
        cdef tuple cells = (current.shape[0], current.shape[1], current.shape[2])
        if len(probabilities) != self.moves or current.shape[3] != self.slots:
            raise ValueError("probabilities or current do not fit the chain")
        if [sums.shape[k] for k in range(4)] != [count, *cells] or weights.shape[0] != count:
            raise ValueError("summed, weights and sums do not fit each other")
        if not all([0 <= summed[k] < self.states for k in range(count)]):
            raise ValueError("summed names no state")
        cdef char[::1] memory = np.zeros(2 * (self.moves + self.states) * sizeof(Grid), np.int8)
        cdef Run run
        run.loops = chosen_loops()
        run.chances = <Grid*>&memory[0]
        run.flows, run.tunnels = run.chances + self.moves, run.chances + 2 * self.moves
        run.occupancy = run.tunnels + self.states
        cdef char[::1] followed = np.zeros(self.states, np.int8)
        run.followed = &followed[0]
        for k in range(count):
            followed[summed[k]] = True
        for i in range(self.states):
            if self.first_move[i] < self.first_move[i + 1] or i in occupancy or i in tunnels:
                followed[i] = True
            held = min(self.depth[i], elapsed + n + 1)
            if i in occupancy:
                run.occupancy[i] = as_output(occupancy[i], (*cells, n + 1))
            if i in tunnels:
                run.tunnels[i] = as_output(tunnels[i], (held, *cells, n + 1))
            for k in range(self.first_move[i], self.first_move[i + 1]):
                run.chances[k] = as_grid(probabilities[k], (min(held, elapsed + n), *cells, n))
                if k in flows:
                    run.flows[k] = as_output(flows[k], (*cells, n))
        cdef Py_ssize_t rows = self.first_entry[self.states] + self.slots + self.states + count
        cdef Py_ssize_t lanes = min(max(WORKING_SET // rows // 8 * 8, 16), MOST_LANES)
        lanes, run.singly = 1 if self.singly else lanes, self.singly
        cdef char[::1] more = np.zeros(len(weighted) * sizeof(Weighting) + 1, np.int8)
        cdef double[:, ::1] tables = np.empty((len(weighted), max(self.depth) * lanes))
        run.weightings, run.weighting_count = <Weighting*>&more[0], len(weighted)
        for k, (i, factors, out) in enumerate(weighted):
            if not (0 <= i < self.states and len(factors) <= self.depth[i]):
                raise ValueError("a weighting does not fit its state")
            followed[i] = True
            run.weightings[k] = Weighting(
                i,
                len(factors),
                as_grid(factors, (len(factors), *cells, 1)),
                as_output(out, (*cells, n + 1)),
                &tables[k, 0],
            )
        cdef double[:, ::1] work = np.empty((rows + self.states * RECENT, lanes))
        run.table = &work[0, 0]
        run.shares = run.table + self.first_entry[self.states] * lanes
        run.arrivals = run.shares + self.slots * lanes
        run.sums, run.recent = run.arrivals + self.states * lanes, &work[rows, 0]
        run.summed, run.weights, run.count = &summed[0], &weights[0, 0], count
        run.rounding, run.elapsed, run.cycles = rounding, elapsed, n
        with nogil:
            k = self.run_cells(&run, current, sums, lanes, prepare)
        return k

    cdef Py_ssize_t run_cells(
        self,
        Run* run,
        double[:, :, :, ::1] current,
        double[:, :, :, ::1] sums,
        Py_ssize_t lanes,
        prepare,
    ) except -2 nogil:
        cdef Py_ssize_t group, j, k, t, cell, bad
        cdef Py_ssize_t cells = current.shape[0] * current.shape[1] * current.shape[2]
        for group in range((cells + lanes - 1) // lanes):
            run.lanes = min(lanes, cells - group * lanes)
            memset(run.sums, 0, run.count * lanes * sizeof(double))
            memset(run.arrivals, 0, self.states * lanes * sizeof(double))
            for j in range(run.lanes):
                cell = group * lanes + j
                run.p[j] = cell % current.shape[2]
                run.s[j] = cell // current.shape[2] % current.shape[1]
                run.d[j] = cell // current.shape[2] // current.shape[1]
                for k in range(self.slots):
                    run.shares[k * run.lanes + j] = current[run.d[j], run.s[j], run.p[j], k]
            if run.singly and prepare is not None:
                with gil:
                    prepare(run.d[0], run.s[0], run.p[0])
            for k in range(run.weighting_count):
                read_factors(run, &run.weightings[k])
            for t in range(run.cycles + 1):
                self.record(run, t)
                bad = self.step(run, t) if t < run.cycles else -1
                if bad >= 0:
                    return bad
            for j in range(run.lanes):
                for k in range(self.slots):
                    current[run.d[j], run.s[j], run.p[j], k] = run.shares[k * run.lanes + j]
                for k in range(run.count):
                    sums[k, run.d[j], run.s[j], run.p[j]] = run.sums[k * run.lanes + j]
        return -1

    cdef inline void record(self, Run* run, Py_ssize_t t) noexcept nogil:
        cdef Py_ssize_t i, k, u, j, held, lanes = run.lanes
        cdef const double* shares
        cdef double* cell
        cdef double* total
        cdef double weight
        for i in range(self.states):
            shares = run.shares + self.first_slot[i] * lanes
            held = min(self.depth[i], run.elapsed + t + 1)
            total = run.recent + (i * RECENT + t % RECENT) * lanes
            if self.depth[i] > 1 or run.occupancy[i].data != NULL:
                add_up(run, total, shares, held)
            if run.occupancy[i].data != NULL and (t % RECENT == RECENT - 1 or t == run.cycles):
                write(run, i, t - t % RECENT, t % RECENT + 1)
            if run.tunnels[i].data != NULL:
                for j in range(lanes):
                    cell = output(run, &run.tunnels[i], j) + t
                    for u in range(held):
                        cell[u * run.tunnels[i].tunnel] = shares[u * lanes + j]
        for k in range(run.weighting_count):
            shares = run.shares + self.first_slot[run.weightings[k].state] * lanes
            weigh(run, &run.weightings[k], shares, t)
        for k in range(run.count):
            i, weight = run.summed[k], run.weights[k * (run.cycles + 1) + t]
            shares, total = run.shares + self.first_slot[i] * lanes, run.sums + k * lanes
            if self.depth[i] > 1:
                shares = run.recent + (i * RECENT + t % RECENT) * lanes
            run.loops.combine(total, 1.0, shares, weight, 0.0, lanes)

    cdef inline bint read_exits(
        self, Run* run, Py_ssize_t i, Py_ssize_t t, Py_ssize_t held
    ) noexcept nogil:
        """Bring a state's part of the table up to date, and return whether it is valid."""
        cdef Py_ssize_t first = self.first_move[i], exits = self.first_move[i + 1] - first
        cdef Py_ssize_t k, u, j, lanes = run.lanes, stride = self.depth[i] * lanes
        # Exits that do not change with time need reading only in the tunnel newly reached.
        cdef Py_ssize_t fresh = 0 if t == 0 else run.elapsed + t
        cdef double* table = run.table + self.first_entry[i] * lanes
        cdef const Grid* grid
        cdef const double* cells[MOST_LANES]
        for k in range(exits):
            if run.chances[first + k].time:
                fresh = 0
        if fresh >= held:
            return True
        for k in range(exits):
            grid = &run.chances[first + k]
            if t and not grid.time and held <= run.elapsed + t:
                continue
            for j in range(lanes):
                cells[j] = row(grid, run.d[j], run.s[j], run.p[j]) + t * grid.time
            for u in range(fresh, held):
                for j in range(lanes):
                    table[k * stride + u * lanes + j] = cells[j][u * grid.tunnel]
        return fill_staying(run, table + fresh * lanes, exits, stride, (held - fresh) * lanes)

    cdef inline bint leave_singly(
        self, Run* run, Py_ssize_t i, Py_ssize_t t, Py_ssize_t held
    ) noexcept nogil:
        """Take one cell's exits and move the rest on; return whether the exits are valid."""
        cdef Py_ssize_t k, u, last = self.first_move[i + 1] - 1
        cdef double* shares = run.shares + self.first_slot[i]
        cdef double* copied = run.table + self.first_entry[i]
        cdef double* stay = copied + self.depth[i]
        cdef const double* chance
        cdef double flow, lowest = -run.rounding, nothing = NOTHING
        for k in range(self.first_move[i], last + 1):
            chance = row(&run.chances[k], run.d[0], run.s[0], run.p[0]) + t * run.chances[k].time
            if run.chances[k].tunnel != 1:
                for u in range(held):
                    copied[u] = chance[u * run.chances[k].tunnel]
                chance = copied
            if run.followed[self.destination[k]] or run.flows[k].data != NULL:
                flow = max(run.loops.dot(shares, chance, held), 0.0)
                run.arrivals[self.destination[k]] += flow
                if run.flows[k].data != NULL:
                    output(run, &run.flows[k], 0)[t] = flow
            if k == self.first_move[i]:
                if k == last and held < self.depth[i] and survive(stay, shares, chance, held):
                    memcpy(shares + 1, stay, held * sizeof(double))
                    shares[0] = 0.0
                    return True
                for u in range(held):
                    stay[u] = less_exit(1.0, chance[u], lowest)
            elif k < last:
                for u in range(held):
                    stay[u] = less_exit(stay[u], chance[u], lowest)
            else:
                for u in range(held):
                    shares[u] *= staying(less_exit(stay[u], chance[u], lowest), lowest, nothing)
        for u in range(held if self.first_move[i] == last else 0):
            shares[u] *= staying(stay[u], lowest, nothing)
        if isnan(run.loops.sum(shares, held)):
            return False
        move_on(shares, held, self.depth[i], 1)
        return True

    cdef inline Py_ssize_t step(self, Run* run, Py_ssize_t t) noexcept nogil:
        cdef Py_ssize_t i, k, j, held, stride, lanes = run.lanes
        cdef double[MOST_LANES] flow
        cdef double* shares
        cdef double* into
        cdef const double* table
        for i in range(self.states):
            if self.first_move[i] == self.first_move[i + 1] and self.depth[i] == 1:
                continue
            held, stride = min(self.depth[i], run.elapsed + t + 1), self.depth[i] * lanes
            shares = run.shares + self.first_slot[i] * lanes
            if run.singly and self.depth[i] > 1:
                if not self.leave_singly(run, i, t, held):
                    return i
                continue
            if not self.read_exits(run, i, t, held):
                return i
            table = run.table + self.first_entry[i] * lanes
            for k in range(self.first_move[i], self.first_move[i + 1]):
                if run.followed[self.destination[k]]:
                    into = run.arrivals + self.destination[k] * lanes
                    add_products(into, shares, table, held, lanes)
                if run.flows[k].data != NULL:
                    memset(flow, 0, lanes * sizeof(double))
                    add_products(flow, shares, table, held, lanes)
                    for j in range(lanes):
                        output(run, &run.flows[k], j)[t] = flow[j]
                table += stride
            run.loops.multiply(shares, table, held * lanes)
            if self.depth[i] > 1:
                move_on(shares, held, self.depth[i], lanes)
        for i in range(self.states):
            if self.entered[i] and run.followed[i]:
                shares, into = run.shares + self.first_slot[i] * lanes, run.arrivals + i * lanes
                run.loops.combine(shares, 1.0, into, 1.0, 0.0, lanes)
                memset(into, 0, lanes * sizeof(double))
        return -1


cdef inline void move_on(
    double* shares, Py_ssize_t held, Py_ssize_t depth, Py_ssize_t lanes
) noexcept nogil:
    """Move a state's shares one tunnel on."""
    cdef Py_ssize_t j, last = (depth - 1) * lanes
    if held == depth:
        for j in range(lanes):
            shares[last - lanes + j] += shares[last + j]
    memmove(shares + lanes, shares, min(held, depth - 1) * lanes * sizeof(double))
    memset(shares, 0, lanes * sizeof(double))
