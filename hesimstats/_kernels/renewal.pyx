"""The Markov renewal equations on a grid of equal cells.

Whoever moves within a cell is shared between its two ends so as to keep their mean time of moving.
Every stay then starts on a node, and what follows it is one *line*: for each lag, in cells, these
channels hold the share still there at the cell's end (STAYING), the mean share there over the cell
(PRESENT) and, for each exit, the share that takes it and the part of that put on the cell's end.
One more channel follows for each value that depends on the stay.

For example, 0.4 fall ill a quarter of the way through cell 0. Then 0.3 start the illness on node 0
and 0.1 on node 1. If its line has PRESENT = (0.9, 0.5), the share ill is 0.3 * 0.9 in cell 0, and
0.3 * 0.5 + 0.1 * 0.9 in cell 1.
"""

from libc.math cimport ceil, expm1, fabs
from libc.stdlib cimport calloc, free

from hesimstats._kernels.vector cimport Loops, chosen_loops

cpdef enum:
    STAYING = 0
    PRESENT = 1
    EXITS = 2

# A wait this close to a node, in cells, ends on it.
cdef double ON_NODE = 1e-7
# A share this small is followed no further, which saves most of the work in a long tail.
cdef double NOBODY = 1e-18


def fill_lines(
    const double[:, :, :, :] cumhaz,
    const double[:, :, :] u,
    const double[:, :] wait,
    const Py_ssize_t[:, :] wait_exit,
    const double[:, :, :, :] weights,
    const Py_ssize_t[::1] weight_exit,
    double instant,
    double[:, :, :, ::1] lines,
    double[:, :, ::1] on_node,
):
    """Fill zeroed lines[row, line, channel, lag] from cumhaz[exit, row, line, point] at times u.

    Times are in cells, sorted, and include every node. Hazards are taken as constant between two
    points. An interval shorter than `instant` holds drops in survival, which the exits take in
    order. Whoever is left at wait[row, line] takes wait_exit; if that falls on a node,
    on_node[row, line] gets its lag (-1 for no wait at all), its exit and its share.

    weights[weight, row, line, point] is a value over the interval after each point, and lastly at
    the wait. It multiplies the moves by weight_exit[weight], or if that is -1, the time present.
    """
    cdef Py_ssize_t exits = cumhaz.shape[0], rows = cumhaz.shape[1], count = cumhaz.shape[2]
    cdef Py_ssize_t points = cumhaz.shape[3], lags = lines.shape[3]
    cdef Py_ssize_t n_weights = weights.shape[0], weighted = EXITS + 2 * exits
    cdef Py_ssize_t row, line, i, d, w, cell
    cdef double left, total, rise, gone, middle, position, share, width, rest, present
    cdef bint in_order
    if not (
        u.shape[0] == wait.shape[0] == wait_exit.shape[0] == lines.shape[0] == rows
        and u.shape[1] == wait.shape[1] == wait_exit.shape[1] == lines.shape[1] == count
        and (on_node.shape[0], on_node.shape[1], on_node.shape[2]) == (rows, count, 3)
        and (weights.shape[1], weights.shape[2], weights.shape[3]) == (rows, count, points)
        and u.shape[2] == points
        and weight_exit.shape[0] == n_weights
        and lines.shape[2] == weighted + n_weights
        and lags > 0
    ):
        raise ValueError("the shapes of the hazards and the lines do not agree")
    with nogil:
        for row in range(rows):
            for line in range(count):
                left = 1.0
                for i in range(points - 1):
                    width = u[row, line, i + 1] - u[row, line, i]
                    if not width > 0:  # Padding, or past the wait.
                        continue
                    cell = max(0, min(<Py_ssize_t>(u[row, line, i] + width / 2), lags - 1))
                    if left < NOBODY:
                        lines[row, line, STAYING, cell] = 0.0
                        break
                    total = 0.0
                    for d in range(exits):
                        rise = cumhaz[d, row, line, i + 1] - cumhaz[d, row, line, i]
                        total += rise if rise > 0 else 0.0
                    gone = -expm1(-total)
                    in_order = width < instant
                    present = left * width * (gone / total if total > 0 and not in_order else 1.0)
                    lines[row, line, PRESENT, cell] += present
                    for w in range(n_weights):
                        if weight_exit[w] < 0:
                            lines[row, line, weighted + w, cell] += (
                                present * weights[w, row, line, i]
                            )
                    if total > 0:
                        # The mean of an exponential time cut at 1; the series avoids cancellation.
                        middle = 0.5 - total / 12 if total < 1e-3 else 1 / total + 1 - 1 / gone
                        position = u[row, line, i] - cell + (1.0 if in_order else middle) * width
                        rest = left
                        for d in range(exits):
                            rise = cumhaz[d, row, line, i + 1] - cumhaz[d, row, line, i]
                            if not rise > 0:
                                continue
                            if in_order:
                                share = -rest * expm1(-rise)
                                rest -= share
                            else:
                                share = left * gone * rise / total
                            lines[row, line, EXITS + 2 * d, cell] += share
                            lines[row, line, EXITS + 2 * d + 1, cell] += share * position
                            for w in range(n_weights):
                                if weight_exit[w] == d:
                                    lines[row, line, weighted + w, cell] += (
                                        share * weights[w, row, line, i]
                                    )
                        left *= 1 - gone
                    lines[row, line, STAYING, cell] = left
                d = wait_exit[row, line]
                if left >= NOBODY and wait[row, line] <= lags + ON_NODE and 0 <= d < exits:
                    cell = max(<Py_ssize_t>ceil(wait[row, line] - ON_NODE) - 1, 0)
                    position = min(wait[row, line] - cell, 1.0)
                    if position >= 1 - ON_NODE or wait[row, line] <= 0:
                        position = position > 0
                        on_node[row, line, 0] = cell if position else -1
                        on_node[row, line, 1] = d
                        on_node[row, line, 2] = left
                    lines[row, line, EXITS + 2 * d, cell] += left
                    lines[row, line, EXITS + 2 * d + 1, cell] += left * position
                    for w in range(n_weights):
                        if weight_exit[w] == d:
                            lines[row, line, weighted + w, cell] += (
                                left * weights[w, row, line, points - 1]
                            )
                    for i in range(cell, lags):
                        lines[row, line, STAYING, i] = 0.0


cdef struct State:
    const Loops* loops
    const double* lines
    const double* on_node
    const Py_ssize_t* row_of
    const Py_ssize_t* targets
    double* sums
    Py_ssize_t count, channels, lags, exits


cdef inline const double* _line(const State* state, Py_ssize_t row, Py_ssize_t k) noexcept nogil:
    cdef Py_ssize_t line = state.row_of[row] * state.count + min(k, state.count - 1)
    return state.lines + line * state.channels * state.lags


cdef inline const double* _wait(const State* state, Py_ssize_t row, Py_ssize_t k) noexcept nogil:
    return state.on_node + 3 * (state.row_of[row] * state.count + min(k, state.count - 1))


cdef void _pass_through(
    const State* states, Py_ssize_t n, Py_ssize_t row, Py_ssize_t k, Py_ssize_t cells,
    double* share, bint count_moves,
) noexcept nogil:
    """Move on the shares in states that have no wait at node k.

    Their moves count at the end of the cell before, so that those at the very end are paid too.
    """
    cdef const double* wait
    cdef const double* line
    cdef double* sums
    cdef Py_ssize_t _, s, c, way
    cdef bint moved = True
    for _ in range(n):
        if not moved:
            return
        moved = False
        for s in range(n):
            wait = _wait(&states[s], row, k)
            if not (wait[0] < 0 and share[s] != 0):
                continue
            way = <Py_ssize_t>wait[1]
            if count_moves:
                line = _line(&states[s], row, k)
                sums = states[s].sums + row * states[s].channels * cells + k - 1
                for c in range(EXITS, states[s].channels):
                    sums[c * cells] += share[s] * line[c * states[s].lags]
                sums[(EXITS + 2 * way + 1) * cells] += share[s]
            share[states[s].targets[way]] += share[s]
            share[s], moved = 0.0, True


cdef bint _solve(double* matrix, double* vector, Py_ssize_t n) noexcept nogil:
    """Solve in place. Columns are diagonally dominant, so no pivoting is needed."""
    cdef Py_ssize_t i, j, k
    cdef double factor
    for k in range(n):
        if not fabs(matrix[k * n + k]) > 1e-12:
            return False
        for i in range(n):
            if i != k and matrix[i * n + k] != 0:
                factor = matrix[i * n + k] / matrix[k * n + k]
                for j in range(k, n):
                    matrix[i * n + j] -= factor * matrix[k * n + j]
                vector[i] -= factor * vector[k]
    for k in range(n):
        vector[k] /= matrix[k * n + k]
    return True


cdef void _launch(
    const State* state, Py_ssize_t row, Py_ssize_t k, Py_ssize_t cells, double mass, double late
) noexcept nogil:
    """Add the future of those who start a stay on node k, of whom `late` came just after it."""
    cdef const double* line = _line(state, row, k)
    cdef double* sums = state.sums + row * state.channels * cells + k
    cdef Py_ssize_t c, lag, reach = min(state.lags, cells - k)
    cdef Py_ssize_t low = 1, used = reach
    while low < used:  # Bisect for the first lag by which everyone has left.
        lag = (low + used) // 2
        if line[STAYING * state.lags + lag - 1] > 0:
            low = lag + 1
        else:
            used = lag
    for c in range(state.channels):
        state.loops.combine(sums + c * cells, 1.0, line + c * state.lags, mass, 0.0, used)
    cdef const double* wait = _wait(state, row, k)
    lag, c = <Py_ssize_t>wait[0], EXITS + 2 * <Py_ssize_t>wait[1]
    if wait[2] > 0 and 0 <= lag < reach:
        # A fixed wait that began just after a node also ends just after one.
        late *= wait[2]
        sums[STAYING * cells + lag] += late
        sums[c * cells + lag] -= late
        sums[(c + 1) * cells + lag] -= late
        if k + lag + 1 < cells:
            sums[c * cells + lag + 1] += late


cdef bint _march_row(
    const State* states, Py_ssize_t n, Py_ssize_t row, Py_ssize_t cells,
    const double* start, double* occupancy, double* work,
) noexcept nogil:
    cdef double* early = work
    cdef double* mass = work + n
    cdef double* seen = work + 2 * n
    cdef double* matrix = work + 3 * n
    cdef const double* line
    cdef const double* sums
    cdef const State* state
    cdef Py_ssize_t k, s, d, c
    for k in range(cells + 1):
        for s in range(n):
            early[s] = start[s] if k == 0 else 0.0
        for s in range(n if k else 0):
            sums = states[s].sums + row * states[s].channels * cells
            for d in range(states[s].exits):
                early[states[s].targets[d]] += sums[(EXITS + 2 * d + 1) * cells + k - 1]
        for s in range(n):
            sums = states[s].sums + row * states[s].channels * cells
            seen[s] = early[s] + (sums[STAYING * cells + k - 1] if k else 0)
            if states[s].lags == 1:  # With no memory, whoever stays starts afresh.
                early[s] = seen[s]
            mass[s] = early[s]
        _pass_through(states, n, row, k, cells, seen, False)
        _pass_through(states, n, row, k, cells, early, k > 0)
        for s in range(n):
            occupancy[s * (cells + 1) + k] = seen[s]
            if k:  # At time 0 there is no cell before, so those with no wait move in the first.
                mass[s] = early[s]
            for d in range(n):
                matrix[s * n + d] = s == d
        if k == cells:
            break
        for s in range(n):
            state = &states[s]
            sums, line = state.sums + row * state.channels * cells, _line(state, row, k)
            for d in range(state.exits):
                c = EXITS + 2 * d
                mass[state.targets[d]] += sums[c * cells + k] - sums[(c + 1) * cells + k]
                matrix[state.targets[d] * n + s] -= (
                    line[c * state.lags] - line[(c + 1) * state.lags]
                )
        if not _solve(matrix, mass, n):
            return False
        for s in range(n):
            if fabs(mass[s]) > NOBODY:
                _launch(&states[s], row, k, cells, mass[s], mass[s] - early[s])
    return True


def march(list stays, const double[:, ::1] start, double[:, :, ::1] occupancy):
    """Fill occupancy[row, state, node] from start[row, state], and each state's sums.

    stays has (lines, on_node, row_of, targets, sums) for each state. Lines of a single lag mean
    that the state has no memory. Zeroed sums[row, channel, cell] gets each channel added up over
    all stays. Return False if patients circle between states in no time at all.
    """
    cdef Py_ssize_t n = len(stays), rows = start.shape[0], cells = occupancy.shape[2] - 1, s, row
    cdef const double[:, :, :, ::1] lines
    cdef const double[:, :, ::1] on_node
    cdef const Py_ssize_t[::1] row_of, targets
    cdef double[:, :, ::1] sums
    cdef bint solved = True
    if (start.shape[1], occupancy.shape[0], occupancy.shape[1]) != (n, rows, n) or cells < 2:
        raise ValueError("the shapes of the start and the occupancy do not agree")
    cdef State* states = <State*>calloc(n, sizeof(State))
    cdef double* work = <double*>calloc(n * (n + 3), sizeof(double))
    try:
        if not states or not work:
            raise MemoryError
        for s in range(n):
            lines, on_node, row_of, targets, sums = stays[s]
            if not (
                lines.shape[1] in (1, cells)
                and 1 <= lines.shape[3] <= cells
                and lines.shape[2] >= EXITS + 2 * targets.shape[0]
                and (on_node.shape[0], on_node.shape[1]) == (lines.shape[0], lines.shape[1])
                and (sums.shape[0], sums.shape[1], sums.shape[2]) == (rows, lines.shape[2], cells)
                and row_of.shape[0] == rows
                and 0 <= min(row_of) <= max(row_of) < lines.shape[0]
                and all([0 <= target < n for target in targets])
            ):
                raise ValueError(f"the shapes of state {s} do not agree")
            states[s] = State(
                chosen_loops(),
                &lines[0, 0, 0, 0], &on_node[0, 0, 0], &row_of[0], NULL, &sums[0, 0, 0],
                lines.shape[1], lines.shape[2], lines.shape[3], targets.shape[0],
            )
            if targets.shape[0]:
                states[s].targets = &targets[0]
        with nogil:
            for row in range(rows):
                solved = solved and _march_row(
                    states, n, row, cells, &start[row, 0], &occupancy[row, 0, 0], work
                )
    finally:
        free(states)
        free(work)
    return solved
