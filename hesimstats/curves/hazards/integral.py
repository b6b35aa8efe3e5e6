"""Running integrals over time, built once for each distinct case and then looked up.

The integrand is interpolated on panels that end at its breaks, and each panel is halved until its
polynomial fits. A case's panels depend on that case alone and are added only as far as needed, so
no value depends on the other cases or times asked for. The variable is the fourth root of time,
which tames the powers of time that hazards have near 0.
"""

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from hesimstats._kernels import integrals
from hesimstats.curves.family import Values
from hesimstats.curves.hazards.base import Hazard, just_after
from hesimstats.curves.roots import LONGEST
from hesimstats.curves.rows import distinct_rows
from hesimstats.errors import ConvergenceError
from hesimstats.quantities.quantity import STEP_TOLERANCE

_POINTS = 10
_TOLERANCE = 2e-9
_MOST_HALVINGS = 60
_CHUNK = 2048  # Panels at a time, so that their values stay in the processor's cache.
_LEFT, _RIGHT, _JUMP, _TOTAL = range(4)

# Chebyshev's extreme points, moved just inside the panel so that they stay off its breaks.
_NODES = -np.cos(np.linspace(0, np.pi, _POINTS)) * (1 - 1e-7)
_COARSE = np.concatenate([2.0 ** np.arange(8), 16.0 ** np.arange(2, 126)])
_FINE = np.concatenate([16.0 ** np.arange(-8, 0), _COARSE])


def _weights() -> np.ndarray:
    """Return the matrix from values at the nodes to what is kept of a panel on [-1, 1].

    Its rows are the two highest Chebyshev coefficients, the whole integral, and the coefficients
    of the running integral divided by x + 1.
    """
    series = np.linalg.inv(chebyshev.chebvander(_NODES, _POINTS - 1))
    running = chebyshev.chebint(series, lbnd=-1)
    divided = [polynomial.polydiv(chebyshev.cheb2poly(c), [1, 1])[0] for c in running.T]
    return np.ascontiguousarray(
        np.vstack([series[-2:], running.sum(axis=0), np.transpose(divided)])
    )


_WEIGHTS = _weights()


class Integrated(Hazard):
    """A hazard that needs the running integral of its `integrand`.

    A subclass sets its attributes and then calls `tabulate`.
    """

    def integrand(self, t: Values) -> Values:
        """Return what is integrated; NaN counts as 0."""
        raise NotImplementedError

    def jump(self, t: Values) -> Values:
        """Return what the integral gains at once at a break. Used if ``tabulate`` is told so."""
        raise NotImplementedError

    def tabulate(self, *, jumps: bool = False, relative: bool = False) -> None:
        """Prepare the integral. With ``relative``, it keeps its precision at very short times."""
        arrays = self.arrays()
        columns, case = distinct_rows(arrays)
        distinct = {
            id(array): column if array.size != 1 else column[0]
            for array, column in zip(arrays, columns, strict=True)
            if case.size
        }
        cases = self.mapped(lambda array: distinct.get(id(array)))
        self.table = _Table(cases, int(case.max(initial=-1)) + 1, jumps, relative)
        self.case = case

    def integral(self, t: Values) -> np.ndarray:
        """Return the integral from 0 to ``t``."""
        return self.table.at(np.asarray(self.case), np.minimum(t, LONGEST))


def jump_in(hazard: Hazard, t: Values) -> Values:
    """Return the size of a hazard's finite jump at ``t``."""
    before = hazard.cumhaz(np.maximum(t - 2 * STEP_TOLERANCE, 0.0))
    size = hazard.cumhaz(t + STEP_TOLERANCE) - before
    return np.where((size > 1e-6) & (size < np.inf), size, 0.0)


class _Table:
    """The panels of every case, in order of case and time."""

    def __init__(self, cases: Integrated, count: int, jumps: bool, relative: bool) -> None:
        self.cases, self.jumps, self.relative = cases, jumps, relative
        self.reach = np.zeros(count)
        self.owner = np.empty(0, dtype=np.intp)
        self.panels = np.empty((0, 4 + _POINTS))
        self.first, self.start = np.zeros(count + 1, dtype=np.intp), np.empty(0)

    def at(self, case: np.ndarray, t: Values) -> np.ndarray:
        t = np.asarray(t + STEP_TOLERANCE * (t > 0) if self.jumps else t, dtype=float)
        shape = np.broadcast_shapes(case.shape, t.shape)
        value = np.empty(shape)
        if value.size == 0:
            return value
        self._extend(self._furthest(case, t, shape))
        wide = shape or (1,)
        integrals.fill_values(
            self.first,
            self.panels,
            self.start,
            _as_matrix(case, wide),
            _as_matrix(t, wide),
            value.reshape(-1, wide[-1]),
        )
        return value

    def _furthest(self, case: np.ndarray, t: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        case, t = (x.reshape((1,) * (len(shape) - x.ndim) + x.shape) for x in (case, t))
        shared = tuple(axis for axis, length in enumerate(case.shape) if length == 1)
        latest = np.broadcast_to(np.fmax.reduce(t, axis=shared, keepdims=True), case.shape)
        furthest = np.zeros_like(self.reach)
        np.maximum.at(furthest, case.ravel(), np.nan_to_num(latest).ravel())
        return furthest

    def _extend(self, furthest: np.ndarray) -> None:
        short = np.flatnonzero(furthest > self.reach)
        if short.size == 0:
            return
        owner, left, right = self._lay_out(short, furthest)
        # Any tables inside the integrand then grow once, and not for each chunk.
        self.cases.take(short).integrand(self.reach[short] * (1 - 1e-9))
        jump = self.cases.take(owner).jump(left) if self.jumps else 0.0
        ends = np.sqrt(np.sqrt([left, right]))
        owners, panels = self._refined(owner, *ends, np.broadcast_to(jump, left.shape))
        owner, panels = np.concatenate([self.owner, *owners]), np.vstack([self.panels, *panels])
        order = np.lexsort((panels[:, _LEFT], owner))
        self.owner, self.panels = owner[order], panels.take(order, axis=0)
        self.first[1:] = np.bincount(owner, minlength=len(self.reach)).cumsum()
        self.start = np.empty(len(owner))
        integrals.fill_starts(self.owner, self.panels, self.start)

    def _lay_out(self, owner: np.ndarray, furthest: np.ndarray) -> list[np.ndarray]:
        """Return the next panels, each ending at a break or a fixed edge, and note their reach."""
        edges, laid = _FINE if self.relative else _COARSE, []
        while owner.size:
            left = self.reach[owner]
            after = just_after(left)
            right = edges[np.searchsorted(edges, after, side="right")]
            right = np.maximum(np.fmin(right, self.cases.take(owner).next_break(after)), after)
            laid.append((owner, left, right))
            self.reach[owner] = right
            owner = owner[right < furthest[owner]]
        return [np.concatenate(part) for part in zip(*laid, strict=True)]

    def _refined(
        self, owner: np.ndarray, left: np.ndarray, right: np.ndarray, jump: np.ndarray
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Halve the panels until each fits, and return those that add anything."""
        owners, panels = [], []
        most = 100_000 + 200 * len(owner)
        for halvings in range(_MOST_HALVINGS + 1):
            rough = np.zeros(len(owner), dtype=bool)
            for begin in range(0, len(owner), _CHUNK):
                part = slice(begin, begin + _CHUNK)
                used, fitted = self._fit(owner[part], left[part], right[part], jump[part])
                used += begin
                scale = np.minimum(right[used] ** 4, 1.0) if self.relative else 1.0
                error = np.abs(fitted[0]) + np.abs(fitted[1])
                poor = error > _TOLERANCE * (scale + np.abs(fitted[2]))
                poor &= (right[used] - left[used] > 1e-14 * right[used]) & (
                    halvings < _MOST_HALVINGS
                )
                rough[used], kept = poor, used[~poor]
                owners.append(owner[kept])
                panels.append(np.vstack([left[kept], right[kept], jump[kept], fitted[2:, ~poor]]).T)
            if not rough.any():
                break
            owner, left, right, jump = (array[rough] for array in (owner, left, right, jump))
            if len(owner) > most:
                raise ConvergenceError(
                    f"A curve is too irregular to integrate near time {left[0] ** 4:.4g}. Make its "
                    "hazard smooth, or write its changes with hs.steps."
                )
            middle = 0.5 * (left + right)
            owner, jump = np.tile(owner, 2), np.concatenate([jump, np.zeros_like(jump)])
            left, right = np.concatenate([left, middle]), np.concatenate([middle, right])
        return owners, panels

    def _fit(
        self, owner: np.ndarray, left: np.ndarray, right: np.ndarray, jump: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return which panels add anything, and for those the rows of `_weights`."""
        half = 0.5 * (right - left)
        s = (left + half) + half * _NODES[:, None]
        square = s * s
        values = np.broadcast_to(self.cases.take(owner).integrand(square * square), s.shape)
        used = np.flatnonzero(values.any(axis=0) | (jump != 0))
        if len(used) < len(owner):
            values, s, square, half = values[:, used], s[:, used], square[:, used], half[used]
        values = np.ascontiguousarray(np.clip(values, -1e30, 1e30) * (square * s) * (4 * half))
        values[np.isnan(values)] = 0.0
        fitted = np.empty((len(_WEIGHTS), len(used)))
        integrals.fill_product(_WEIGHTS, values, fitted)
        return used, fitted


def _as_matrix(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return an array broadcast to (everything else, last axis), with as little copying as can be."""
    width = array.shape[-1] if array.ndim else 1
    rows = np.broadcast_to(array, (*shape[:-1], width)).reshape(-1, width)
    return np.broadcast_to(rows, (len(rows), shape[-1]))
