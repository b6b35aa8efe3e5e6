"""The recursions and sums of the models that run in cycles.

Arrays lie on the grid (draw, strategy, patient, time), some with a leading axis of tunnels, and an
axis of length 1 is broadcast. Each cell of the first three axes is worked out on its own, in a
fixed order, so its bits do not depend on the other cells.
"""

import numpy as np

from libc.string cimport memcpy, memset

from hesimstats._kernels.vector cimport Loops, chosen_loops


cdef enum:
    LANES = 8  # Cells that advance together, or partial sums: either way, the loops vectorise.

# Staying below this is what rounding leaves of exits that sum to 1.
cdef double NOTHING = 1e-14

cdef struct Grid:
    const double* data
    Py_ssize_t tunnel, draw, strategy, patient, time  # Strides, in elements.


cdef Grid as_grid(array, tuple shape) except *:
    """Return an array's strides, broadcast to (tunnel, draw, strategy, patient, time)."""
    cdef const double[:, :, :, :, :] view = array[(None,) * (5 - array.ndim) + (...,)]
    cdef Py_ssize_t axis
    cdef Py_ssize_t[5] steps
    for axis in range(5):
        if view.shape[axis] != 1 and view.shape[axis] != shape[axis]:
            raise ValueError(f"shape {array.shape} does not broadcast to {shape}")
        steps[axis] = 0 if view.shape[axis] == 1 else view.strides[axis] // 8
    return Grid(&view[0, 0, 0, 0, 0], steps[0], steps[1], steps[2], steps[3], steps[4])


cdef inline const double* row(
    const Grid* grid, Py_ssize_t d, Py_ssize_t s, Py_ssize_t p
) noexcept nogil:
    return grid.data + d * grid.draw + s * grid.strategy + p * grid.patient


cdef inline double dot(const double* x, const double* y, Py_ssize_t n) noexcept nogil:
    cdef double[LANES] sums
    cdef double total = 0
    cdef Py_ssize_t i, j, whole = n // LANES
    for j in range(LANES):
        sums[j] = 0
    for i in range(whole):
        for j in range(LANES):
            sums[j] += x[i * LANES + j] * y[i * LANES + j]
    for i in range(whole * LANES, n):
        total += x[i] * y[i]
    return total + (
        ((sums[0] + sums[4]) + (sums[2] + sums[6])) + ((sums[1] + sums[5]) + (sums[3] + sums[7]))
    )


def weighted_sum(series, weights):
    """Return the sum of series times weights over tunnels and time, with a time axis of 1."""
    cdef tuple shape = np.broadcast(series, weights).shape
    shape = (1,) * (5 - len(shape)) + shape
    cdef Grid x = as_grid(series, shape), y = as_grid(weights, shape)
    cdef Py_ssize_t u, d, s, p, tunnels = shape[0], n = shape[4]
    if n > 1 and (x.time != 1 or y.time != 1):
        raise ValueError("series and weights must be contiguous in time")
    result = np.zeros(shape[1:4] + (1,))
    cdef double[:, :, :, ::1] out = result
    with nogil:
        for u in range(tunnels):
            for d in range(out.shape[0]):
                for s in range(out.shape[1]):
                    for p in range(out.shape[2]):
                        out[d, s, p, 0] += dot(
                            row(&x, d, s, p) + u * x.tunnel, row(&y, d, s, p) + u * y.tunnel, n
                        )
    return result


def pool(values, const double[::1] weights, const Py_ssize_t[::1] groups, double[:, :, :, :] out):
    """Add each patient's weighted values to out[draw, strategy, group, time]."""
    cdef Py_ssize_t d, s, p, t, patients = weights.shape[0]
    cdef Grid x = as_grid(values, (1, out.shape[0], out.shape[1], patients, out.shape[3]))
    cdef const double* cell
    if groups.shape[0] != patients:
        raise ValueError("weights and groups differ in length")
    for p in range(patients):
        if not 0 <= groups[p] < out.shape[2]:
            raise ValueError(f"there is no group {groups[p]}")
    with nogil:
        for d in range(out.shape[0]):
            for s in range(out.shape[1]):
                for p in range(patients):
                    cell = row(&x, d, s, p)
                    for t in range(out.shape[3]):
                        out[d, s, groups[p], t] += weights[p] * cell[t * x.time]


def partition(list cumhazes, list reached, double[:, :, :, :, ::1] out, double[:, :, ::1] excess):
    """Fill out[state] with the shares between curves, each `reached` times exp(-cumhaz).

    A curve is lowered to the next where it lies above; excess gets the sum of those gaps.
    """
    cdef Py_ssize_t k, d, s, p, t, n = out.shape[4], curves = len(cumhazes)
    cdef tuple shape = (1, out.shape[1], out.shape[2], out.shape[3], n)
    if not 0 < curves == len(reached) == out.shape[0] - 1:
        raise ValueError("there must be one state more than there are curves")
    if (excess.shape[0], excess.shape[1], excess.shape[2]) != shape[1:4]:
        raise ValueError("excess must have one element for each cell")
    cdef char[::1] memory = np.empty(2 * curves * sizeof(Grid), np.int8)
    cdef Grid* grids = <Grid*>&memory[0]
    for k, array in enumerate(cumhazes + reached):
        grids[k] = as_grid(array, shape)
    cdef double[::1] ones = np.ones(n), gaps = np.empty(n)
    cdef const Loops* loops = chosen_loops()
    cdef const double* cumhaz
    cdef double* own
    cdef double* later
    cdef double share
    with nogil:
        for d in range(out.shape[1]):
            for s in range(out.shape[2]):
                for p in range(out.shape[3]):
                    excess[d, s, p] = 0
                    memcpy(&out[curves, d, s, p, 0], &ones[0], n * sizeof(double))
                    for k in range(curves - 1, -1, -1):
                        own, later = &out[k, d, s, p, 0], &out[k + 1, d, s, p, 0]
                        cumhaz = row(&grids[k], d, s, p)
                        if grids[k].time == 1:
                            for t in range(n):
                                own[t] = -cumhaz[t]
                        else:
                            for t in range(n):
                                own[t] = -cumhaz[t * grids[k].time]
                        loops.exp(own, n)
                        share = row(&grids[curves + k], d, s, p)[0]
                        lower(own, later, &gaps[0], share, n)
                        excess[d, s, p] += dot(&gaps[0], &ones[0], n)


cdef inline void lower(
    double* own, double* later, double* gaps, double share, Py_ssize_t n
) noexcept nogil:
    """Scale a curve, cap it at the next, and leave in that one's place the share between them."""
    cdef Py_ssize_t t
    cdef double value, cap, lowest
    for t in range(n):
        value, cap = own[t] * share, later[t]
        lowest = cap if cap < value else value
        own[t], later[t], gaps[t] = lowest, cap - lowest, value - lowest


cdef struct Run:
    # One call's inputs and outputs, and the cells now in the lanes.
    Grid* chances
    Grid* flows
    Grid* tunnels
    double* table  # By state, tunnel and exit, with staying last.
    double* shares  # By state and tunnel.
    double* arrivals  # By state.
    double rounding
    Py_ssize_t elapsed, lanes
    Py_ssize_t[LANES] d, s, p


cdef class Chain:
    """The structure of a Markov chain whose states may be split into tunnels.

    Parameters
    ----------
    moves : (move, 2)
        Origins, in rising order, and destinations.
    depths : (state,)
        The number of tunnels of each state, at least 1. The last leads to itself.
    """

    cdef Py_ssize_t states, moves, slots
    cdef Py_ssize_t[::1] destination, depth, first_move, first_slot, first_entry

    def __init__(self, moves, depths):
        pairs = np.array(moves, dtype=np.intp).reshape(-1, 2)
        counts = np.array(depths, dtype=np.intp)
        self.states, self.moves, self.slots = len(counts), len(pairs), counts.sum()
        if (counts < 1).any() or ((pairs < 0) | (pairs >= self.states)).any():
            raise ValueError("a depth is below 1, or a move names no state")
        if (np.diff(pairs[:, 0]) < 0).any():
            raise ValueError("moves must be sorted by origin")
        exits = np.bincount(pairs[:, 0], minlength=self.states)
        self.destination, self.depth = pairs[:, 1].copy(), counts
        self.first_move, self.first_slot, self.first_entry = [
            np.cumsum([0, *sizes], dtype=np.intp) for sizes in (exits, counts, counts * (exits + 1))
        ]

    def advance(
        self,
        list probabilities,
        double[:, :, :, ::1] current,
        Py_ssize_t elapsed,
        double[:, :, :, :, ::1] occupancy,
        dict flows,
        dict tunnels,
        double rounding,
    ):
        """Run some cycles on from current[draw, strategy, patient, slot], which is updated.

        ``probabilities`` has an array for each move, and ``elapsed`` cycles have already run. It
        fills occupancy[state] at each boundary, flows[move] in each cycle, and tunnels[state] at
        each boundary; the last must arrive as zeros. Return the first state whose exits are not
        probabilities, give or take ``rounding``, else -1.
        """
        cdef Py_ssize_t k, i, n = occupancy.shape[4] - 1
        cdef tuple cells = (current.shape[0], current.shape[1], current.shape[2])
        if len(probabilities) != self.moves or current.shape[3] != self.slots:
            raise ValueError("probabilities or current do not fit the chain")
        if [occupancy.shape[k] for k in range(4)] != [self.states, *cells]:
            raise ValueError("occupancy does not fit the chain")
        cdef char[::1] memory = np.zeros((2 * self.moves + self.states) * sizeof(Grid), np.int8)
        cdef Run run
        run.chances = <Grid*>&memory[0]
        run.flows, run.tunnels = run.chances + self.moves, run.chances + 2 * self.moves
        for i in range(self.states):
            held = min(self.depth[i], elapsed + n + 1)
            if i in tunnels:
                run.tunnels[i] = as_output(tunnels[i], (held, *cells, n + 1))
            for k in range(self.first_move[i], self.first_move[i + 1]):
                reach = min(held, elapsed + n)
                run.chances[k] = as_grid(probabilities[k], (reach, *cells, n))
                if k in flows:
                    run.flows[k] = as_output(flows[k], (*cells, n))
        sizes = [self.first_entry[self.states], self.slots, self.states]
        cdef double[:, ::1] work = np.zeros((sum(sizes), LANES))
        run.table = &work[0, 0]
        run.shares = run.table + self.first_entry[self.states] * LANES
        run.arrivals = run.shares + self.slots * LANES
        run.rounding, run.elapsed = rounding, elapsed
        with nogil:
            k = self.run_cells(&run, current, occupancy)
        return k

    cdef Py_ssize_t run_cells(
        self, Run* run, double[:, :, :, ::1] current, double[:, :, :, :, ::1] occupancy
    ) noexcept nogil:
        cdef Py_ssize_t group, j, k, t, cell, bad, n = occupancy.shape[4] - 1
        cdef Py_ssize_t cells = current.shape[0] * current.shape[1] * current.shape[2]
        cdef double* carried
        for group in range((cells + LANES - 1) // LANES):
            run.lanes = min(LANES, cells - group * LANES)
            carried = &current[0, 0, 0, 0] + group * LANES * self.slots
            for j in range(run.lanes):
                cell = group * LANES + j
                run.p[j] = cell % current.shape[2]
                run.s[j] = cell // current.shape[2] % current.shape[1]
                run.d[j] = cell // current.shape[2] // current.shape[1]
                for k in range(self.slots):
                    run.shares[k * LANES + j] = carried[j * self.slots + k]
            for t in range(n + 1):
                self.record(run, t, &occupancy[0, 0, 0, 0, t] + group * LANES * (n + 1), cells, n)
                if t < n:
                    bad = self.step(run, t)
                    if bad >= 0:
                        return bad
            for j in range(run.lanes):
                for k in range(self.slots):
                    carried[j * self.slots + k] = run.shares[k * LANES + j]
        return -1

    cdef inline void record(
        self, Run* run, Py_ssize_t t, double* out, Py_ssize_t cells, Py_ssize_t n
    ) noexcept nogil:
        cdef Py_ssize_t i, u, j, held
        cdef double[LANES] total
        cdef const double* shares
        cdef double* cell
        for i in range(self.states):
            shares = run.shares + self.first_slot[i] * LANES
            held = min(self.depth[i], run.elapsed + t + 1)
            for j in range(LANES):
                total[j] = shares[j]
            for u in range(1, held):
                for j in range(LANES):
                    total[j] += shares[u * LANES + j]
            for j in range(run.lanes):
                out[(i * cells + j) * (n + 1)] = total[j]
            if run.tunnels[i].data != NULL:
                for j in range(run.lanes):
                    cell = <double*>row(&run.tunnels[i], run.d[j], run.s[j], run.p[j]) + t
                    for u in range(held):
                        cell[u * run.tunnels[i].tunnel] = shares[u * LANES + j]

    cdef inline bint read_exits(
        self, Run* run, Py_ssize_t i, Py_ssize_t t, Py_ssize_t held
    ) noexcept nogil:
        """Bring a state's part of the table up to date, and return whether it is valid."""
        cdef Py_ssize_t first = self.first_move[i], exits = self.first_move[i + 1] - first
        cdef Py_ssize_t k, u, j, width = (exits + 1) * LANES
        # Exits that do not change with time need reading only in the tunnel newly reached.
        cdef Py_ssize_t fresh = 0 if t == 0 else run.elapsed + t
        cdef double* table = run.table + self.first_entry[i] * LANES
        cdef double* entry
        cdef const Grid* grid
        cdef const double* cell
        cdef double stay
        cdef bint valid = True
        for k in range(exits):
            if run.chances[first + k].time:
                fresh = 0
        if fresh >= held:
            return True
        for k in range(exits):
            grid = &run.chances[first + k]
            for j in range(run.lanes):
                cell = row(grid, run.d[j], run.s[j], run.p[j]) + t * grid.time
                for u in range(fresh, held):
                    table[u * width + k * LANES + j] = cell[u * grid.tunnel]
        for u in range(fresh, held):
            for j in range(run.lanes):
                entry, stay = table + u * width + j, 1.0
                for k in range(exits):
                    valid &= entry[k * LANES] >= -run.rounding
                    entry[k * LANES] = max(entry[k * LANES], 0.0)
                    stay -= entry[k * LANES]
                valid &= stay >= -run.rounding
                entry[exits * LANES] = stay if stay > NOTHING else 0.0
        return valid

    cdef inline Py_ssize_t step(self, Run* run, Py_ssize_t t) noexcept nogil:
        cdef Py_ssize_t i, k, u, j, first, exits, held, last
        cdef double[LANES] flow
        cdef double[LANES] staying
        cdef double* shares
        cdef double* into
        cdef const double* table
        memset(run.arrivals, 0, self.states * LANES * sizeof(double))
        for i in range(self.states):
            held, last = min(self.depth[i], run.elapsed + t + 1), self.depth[i] - 1
            if not self.read_exits(run, i, t, held):
                return i
            first, exits = self.first_move[i], self.first_move[i + 1] - self.first_move[i]
            shares = run.shares + self.first_slot[i] * LANES
            table = run.table + self.first_entry[i] * LANES
            for k in range(exits):
                for j in range(LANES):
                    flow[j] = shares[j] * table[k * LANES + j]
                for u in range(1, held):
                    for j in range(LANES):
                        flow[j] += shares[u * LANES + j] * table[(u * (exits + 1) + k) * LANES + j]
                into = run.arrivals + self.destination[first + k] * LANES
                for j in range(LANES):
                    into[j] += flow[j]
                if run.flows[first + k].data != NULL:
                    for j in range(run.lanes):
                        into = <double*>row(&run.flows[first + k], run.d[j], run.s[j], run.p[j])
                        into[t] = flow[j]
            for u in range(held - 1, -1, -1):
                into = shares + min(u + 1, last) * LANES
                for j in range(LANES):
                    staying[j] = shares[u * LANES + j] * table[(u * (exits + 1) + exits) * LANES + j]
                for j in range(LANES):
                    shares[u * LANES + j] = 0
                for j in range(LANES):
                    into[j] += staying[j]
        for i in range(self.states):
            shares = run.shares + self.first_slot[i] * LANES
            for j in range(LANES):
                flow[j] = run.arrivals[i * LANES + j]
            for j in range(LANES):
                shares[j] += flow[j]
        return -1


cdef Grid as_output(array, tuple shape) except *:
    if array.shape != shape or not array.flags.c_contiguous or not array.flags.writeable:
        raise ValueError(f"an output must be a contiguous array of shape {shape}")
    return as_grid(array, (1,) * (5 - len(shape)) + shape)
