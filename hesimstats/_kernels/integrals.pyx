"""Running integrals held as a polynomial on each of many panels of time."""

from libc.math cimport fabs, isnan

cdef enum:
    POINTS = 10

cdef double LARGEST = 1e30  # Far beyond certain death, and safe from overflow.


def fill_panels(
    const double[:, ::1] weights,
    const double[:, ::1] s,
    const double[:, ::1] values,
    bint only_positive,
    double[:, ::1] panels,
    double[::1] error,
    double[::1] cut,
):
    """Fit each panel to an integrand's values[point, panel] at the times s**4.

    A panel is: left end, right end, jump (all given), integral, then its polynomial. The weights
    give two coefficients that measure the error, then the rest. A panel that has to be split is
    best cut in the middle, or with only_positive at a change of sign.
    """
    cdef Py_ssize_t i, j, k, n = panels.shape[0]
    cdef double by_point[POINTS][POINTS + 3]
    cdef double fitted[POINTS + 3]
    cdef double value, last = 0.0, width, crossing
    if not (
        s.shape[0] == values.shape[0] == weights.shape[1] == POINTS
        and weights.shape[0] == panels.shape[1] - 1 == POINTS + 3
        and s.shape[1] == values.shape[1] == error.shape[0] == cut.shape[0] == n
    ):
        raise ValueError("The arrays differ in shape.")
    with nogil:
        for k in range(POINTS):
            for j in range(POINTS + 3):
                by_point[k][j] = weights[j, k]
        for i in range(n):
            width = panels[i, 1] - panels[i, 0]
            cut[i] = panels[i, 0] + 0.5 * width
            for j in range(POINTS + 3):
                fitted[j] = 0.0
            for k in range(POINTS):
                value = 0.0 if isnan(values[k, i]) else min(max(values[k, i], -LARGEST), LARGEST)
                if only_positive and k and last * value < 0:
                    crossing = s[k - 1, i] + (s[k, i] - s[k - 1, i]) * last / (last - value)
                    if panels[i, 0] + 1e-6 * width < crossing < panels[i, 1] - 1e-6 * width:
                        cut[i] = crossing
                last = value
                if only_positive and value < 0:
                    continue
                value *= 2 * width * s[k, i] * s[k, i] * s[k, i]
                for j in range(POINTS + 3):
                    fitted[j] += by_point[k][j] * value
            error[i] = fabs(fitted[0]) + fabs(fitted[1])
            for j in range(2, POINTS + 3):
                panels[i, j + 1] = fitted[j]


def fill_starts(const Py_ssize_t[::1] row, const double[:, ::1] panels, double[::1] start):
    """Set start[panel] to its row's integral up to and including the jump at its left end."""
    cdef Py_ssize_t i
    if not row.shape[0] == panels.shape[0] == start.shape[0] or panels.shape[1] < 5:
        raise ValueError("The arrays differ in length.")
    with nogil:
        for i in range(row.shape[0]):
            start[i] = panels[i, 2]
            if i and row[i] == row[i - 1]:
                start[i] += start[i - 1] + panels[i - 1, 3]


def fill_values(
    const Py_ssize_t[::1] first,
    const Py_ssize_t[::1] last,
    const double[:, ::1] panels,
    const double[::1] start,
    const Py_ssize_t[:, :] row,
    const double[:, :] root,
    double[:, ::1] value,
):
    """Set value to each row's integral up to root**4. Between its panels the integrand is zero.

    Row r owns panels first[r] to last[r] - 1, in order. Their ends are fourth roots of time.
    """
    cdef Py_ssize_t i, j, k, low, high, middle, r, p = 0
    cdef double s, x, even, odd
    cdef bint outside = False
    if not (
        row.shape[0] == root.shape[0] == value.shape[0]
        and row.shape[1] == root.shape[1] == value.shape[1]
        and first.shape[0] == last.shape[0]
        and panels.shape[0] == start.shape[0]
        and panels.shape[1] == POINTS + 4
    ):
        raise ValueError("The arrays differ in shape.")
    with nogil:
        for i in range(root.shape[0]):
            for j in range(root.shape[1]):
                r, s = row[i, j], root[i, j]
                if not (0 <= r < first.shape[0] and 0 <= first[r] <= last[r] <= start.shape[0]):
                    outside = True
                    break
                low, high = first[r], last[r]
                if low == high or not s >= panels[low, 0]:
                    value[i, j] = 0.0
                    continue
                # Along a grid of times, the last panel is usually the right one again.
                if not (low <= p < high and panels[p, 0] <= s < panels[p, 1]):
                    while high - low > 1:
                        middle = (low + high) // 2
                        if panels[middle, 0] <= s:
                            low = middle
                        else:
                            high = middle
                    p = low
                if s >= panels[p, 1]:
                    value[i, j] = start[p] + panels[p, 3]
                    continue
                s = 2 * (s - panels[p, 0]) / (panels[p, 1] - panels[p, 0])
                x, even, odd = s - 1, 0.0, 0.0
                for k in range(POINTS + 2, 3, -2):  # Two short chains run side by side.
                    even = even * (x * x) + panels[p, k]
                    odd = odd * (x * x) + panels[p, k + 1]
                value[i, j] = start[p] + s * (even + x * odd)
    if outside:
        raise ValueError("A row is outside the table.")
