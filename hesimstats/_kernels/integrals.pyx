"""Running integrals held as a polynomial on each of many panels of time."""

from libc.math cimport sqrt


def fill_product(const double[:, ::1] matrix, const double[:, ::1] values, double[:, ::1] product):
    """Set product to matrix @ values. Unlike in BLAS, a column's bits ignore its position."""
    cdef Py_ssize_t i, j, k, n = values.shape[1]
    cdef double factor
    if (
        matrix.shape[1] != values.shape[0]
        or product.shape[0] != matrix.shape[0]
        or product.shape[1] != n
    ):
        raise ValueError("The matrices do not conform.")
    with nogil:
        product[:, :] = 0.0
        for i in range(matrix.shape[0]):
            for k in range(matrix.shape[1]):
                factor = matrix[i, k]
                for j in range(n):
                    product[i, j] += factor * values[k, j]


def fill_starts(const Py_ssize_t[::1] row, const double[:, ::1] panels, double[::1] start):
    """Set start[panel] to its row's integral up to and including the jump at its left end.

    A panel is: left end, right end, jump, integral, then the coefficients of its polynomial.
    """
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
    const double[:, ::1] panels,
    const double[::1] start,
    const Py_ssize_t[:, :] row,
    const double[:, :] t,
    double[:, ::1] value,
):
    """Set value to each row's integral up to t. Between its panels the integrand is zero.

    Row r owns panels first[r] to first[r + 1] - 1, in order. Their ends are fourth roots of time.
    """
    cdef Py_ssize_t i, j, k, low, high, middle, r, p = 0, last = panels.shape[1] - 1
    cdef double s, x, total
    cdef bint outside = False
    if not (
        row.shape[0] == t.shape[0] == value.shape[0]
        and row.shape[1] == t.shape[1] == value.shape[1]
        and first[first.shape[0] - 1] == panels.shape[0] == start.shape[0]
    ):
        raise ValueError("The arrays differ in shape.")
    with nogil:
        for i in range(t.shape[0]):
            for j in range(t.shape[1]):
                r, s = row[i, j], sqrt(sqrt(t[i, j]))
                if not 0 <= r < first.shape[0] - 1:
                    outside = True
                    break
                low, high = first[r], first[r + 1]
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
                x, total = s - 1, 0.0
                for k in range(last, 3, -1):
                    total = total * x + panels[p, k]
                value[i, j] = start[p] + s * total
    if outside:
        raise ValueError("A row is outside the table.")
