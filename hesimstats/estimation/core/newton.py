"""A trust-region Newton maximiser that says truthfully how it ended.

It works in coordinates of the caller's choosing, in which a step of 1 should be a large change
(a factor of e in a hazard, say). A likelihood that cannot tell apart points a hundred such steps
away from each other has no useful maximum, and is reported as such.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from hesimstats.errors import ConvergenceError, ConvergenceWarning, listing, warn

Derivatives = tuple[float, np.ndarray, np.ndarray]
Objective = Callable[[np.ndarray], Derivatives]
ManyObjectives = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]
Status = Literal["converged", "edge", "failed"]

FLAT = 1e-4  # The curvature at which the standard error is 100 steps.
_WEAK = 4.0  # The curvature at which it is half a step.
LEAST_CURVATURE = 1e-7
# Squared distances from the maximum, in standard errors.
FINISHED = 1e-11
FINISHED_IN_NOISE = 1e-6
_USUAL_STEPS = 200
CUT_SHORT = "The fit reached maxiter before the maximum, so these are not the estimates."
_MAXITER: ContextVar[int | None] = ContextVar("maxiter", default=None)


@contextmanager
def step_limit(maxiter: int | None) -> Iterator[None]:
    """Give every climb in the block this many steps, in place of the usual number."""
    token = _MAXITER.set(maxiter)
    try:
        yield
    finally:
        _MAXITER.reset(token)


@dataclass(frozen=True)
class Optimum:
    """Where a search ended.

    Attributes
    ----------
    params, value, covariance
        The parameters, the log-likelihood, and the inverse of the observed information.
    status
        ``"converged"`` at an interior maximum; ``"edge"`` if the likelihood has levelled off
        but does not hold some parameters in place; ``"failed"`` if it is still rising.
    loose
        True for each parameter that is to blame when the status is not ``"converged"``.
    held_covariance
        At an edge, the covariance with the loose directions held where they are.
    curvatures
        For each independent part of the parameters, its size and the least curvature of the
        likelihood in any direction, in working coordinates.
    is_cut_short
        Whether it failed only for having reached a `step_limit`.
    """

    params: np.ndarray
    value: float
    covariance: np.ndarray
    status: Status = "converged"
    loose: np.ndarray | None = None
    held_covariance: np.ndarray | None = None
    curvatures: tuple[tuple[int, float], ...] = ()
    is_cut_short: bool = False

    @property
    def converged(self) -> bool:
        """Whether this is an interior maximum."""
        return self.status == "converged"

    def blamed(self, names: Sequence[str]) -> tuple[str, ...]:
        """Return the names of the parameters that did not settle."""
        if self.converged:
            return ()
        return tuple(name for k, name in enumerate(names) if self.loose is None or self.loose[k])

    def report(self, names: Sequence[str], advice: str = "") -> None:
        """Raise if the search failed and warn if it ended at an edge, naming the parameters."""
        if self.converged:
            return
        blamed = listing(self.blamed(names))
        if self.is_cut_short:
            warn(f"{CUT_SHORT} Raise maxiter, or leave it out.", ConvergenceWarning)
            return
        if self.status == "failed":
            raise ConvergenceError(
                f"The fit found no maximum of the likelihood: {blamed} did not settle. "
                "The data may be too few for this model, or the maximum outside its range. "
                f"{advice}".strip()
            )
        warn(
            f"The likelihood has no interior maximum in {blamed}: the estimate runs to the edge "
            "of its range, or the data say nothing about it. Its value and standard error are "
            "not to be relied on, and draws leave out its uncertainty. "
            f"{advice}".strip(),
            ConvergenceWarning,
        )


def merit(optimum: Optimum) -> tuple[bool, float]:
    """Return a key by which the best of several optima is the greatest."""
    return optimum.status != "failed", optimum.value + 1e-6 * optimum.converged


def slices_of(sizes: Iterable[int]) -> list[slice]:
    """Return where each part lies when parts of these sizes are joined end to end."""
    return [slice(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(sizes)])]


def join_optima(parts: Sequence[Optimum]) -> Optimum:
    """Return the optimum of a sum of likelihoods that share no parameter."""
    worst = max((part.status for part in parts), key=("converged", "edge", "failed").index)
    loose = [
        np.full(part.params.size, part.status == worst != "converged")
        & (True if part.loose is None else part.loose)
        for part in parts
    ]
    held = [p.covariance if p.held_covariance is None else p.held_covariance for p in parts]
    return Optimum(
        np.concatenate([part.params for part in parts]),
        sum(part.value for part in parts),
        block_diag(*(part.covariance for part in parts)),
        worst,
        np.concatenate(loose),
        block_diag(*held) if worst == "edge" else None,
        tuple(pair for p in parts for pair in p.curvatures or [(p.params.size, np.inf)]),
        worst == "failed" and all(p.is_cut_short for p in parts if p.status == "failed"),
    )


class _Point(NamedTuple):
    """A point, with its gradient along the principal axes of its curvature (weakest first)."""

    x: np.ndarray
    value: float
    slope: np.ndarray
    curvature: np.ndarray
    axes: np.ndarray

    def distances(self) -> np.ndarray:
        """Return the squared Newton step along each axis, in standard errors."""
        return self.slope**2 / np.maximum(self.curvature, LEAST_CURVATURE)

    def is_within(self, tolerance: float) -> bool:
        levelled_off = (self.curvature < FLAT) & (np.abs(self.slope) < 1e-7)
        return bool(self.curvature[0] > -FLAT and self.distances()[~levelled_off].sum() < tolerance)


def maximize(
    objective: Objective,
    start: np.ndarray,
    *,
    transform: np.ndarray | None = None,
    weight: float = 1.0,
    max_steps: int = _USUAL_STEPS,
) -> Optimum:
    """Maximise a log-likelihood. Nothing is raised or warned of: see `Optimum.report`.

    Parameters
    ----------
    objective
        Gives the value, gradient and Hessian at working coordinates ``x``. Any of them may be
        NaN or infinite where ``x`` is not allowed.
    start
        The first ``x``.
    transform
        The matrix for which the reported parameters are ``transform @ x``.
    weight
        The mean weight of an observation, so that rescaling the weights changes no verdict.
    max_steps
        The most evaluations of the objective to spend on climbing.
    """
    start = np.asarray(start, dtype=float)
    transform = np.eye(start.size) if transform is None else transform
    scaled, limit = _per_weight(objective, weight), _MAXITER.get()
    with np.errstate(all="ignore"):
        first = _visit(scaled, start)
        if first is None:
            unknown = np.full((len(transform),) * 2, np.nan)
            return Optimum(transform @ start, -np.inf, unknown, "failed")
        point, late_gain, steps = _climb(scaled, first, _steps_allowed(max_steps))
        is_cut_short = steps == limit and not point.is_within(FINISHED_IN_NOISE)
        status: Status = "failed"
        loose_axes = point.curvature < FLAT
        if not is_cut_short:
            status, loose_axes = _verdict(scaled, point, late_gain)
        x = point.x
        if status == "converged":
            x = x + point.axes @ (point.slope / point.curvature)
        # What curvature a loose axis shows is rounding, or the bend of a ridge.
        curvature = np.clip(point.curvature, LEAST_CURVATURE, np.where(loose_axes, FLAT, np.inf))
        root = transform @ point.axes / np.sqrt(curvature)
        directions = point.axes[:, loose_axes] if status != "failed" else (x - start)[:, None]
        loose = _parameters_along(directions, transform)
        firm = root[:, ~loose_axes]
        held = firm @ firm.T / weight if status == "edge" else None
        covariance = root @ root.T / weight
    value, least = float(point.value * weight), float(point.curvature[0] * weight)
    curvatures = ((len(transform), least if status == "converged" else np.inf),)
    return Optimum(transform @ x, value, covariance, status, loose, held, curvatures, is_cut_short)


@np.errstate(all="ignore")
def approach(
    objective: Objective, start: np.ndarray, *, weight: float, max_steps: int
) -> tuple[np.ndarray, float]:
    """Return the point and height reached in a few steps, with no verdict on what lies there.

    It stops about a third of a standard error from a maximum, which is near enough for a start.
    """
    scaled = _per_weight(objective, weight)
    first = _visit(scaled, start)
    if first is None:
        return start, -np.inf
    point = _climb(scaled, first, _steps_allowed(max_steps), enough=0.1)[0]
    return point.x, float(point.value * weight)


def _steps_allowed(wanted: int) -> int:
    """Return the steps that a climb may take under any `step_limit`."""
    limit = _MAXITER.get()
    return limit if limit is not None and (limit < wanted or wanted == _USUAL_STEPS) else wanted


def _per_weight(objective: Objective, weight: float) -> Objective:
    def scaled(x: np.ndarray) -> Derivatives:
        value, gradient, hessian = objective(x)
        return value / weight, gradient / weight, hessian / weight

    return scaled


def _visit(objective: Objective, x: np.ndarray) -> _Point | None:
    value, gradient, hessian = objective(x)
    if not (np.isfinite(value) and np.isfinite(gradient).all() and np.isfinite(hessian).all()):
        return None
    curvature, axes = np.linalg.eigh(-hessian)
    return _Point(x, value, axes.T @ gradient, curvature, axes)


def restricted(objective: Objective, x: np.ndarray, moves: np.ndarray) -> Objective:
    """Return the objective at ``x + moves @ z``, as a function of z."""

    def within(z: np.ndarray) -> Derivatives:
        value, gradient, hessian = objective(x + moves @ z)
        return value, gradient @ moves, moves.T @ hessian @ moves

    return within


def in_coefficients(derivatives: Derivatives, transform: np.ndarray) -> Derivatives:
    """Return derivatives in working coordinates x as those in ``transform @ x``."""
    value, gradient, hessian = derivatives
    inverse = np.linalg.inv(transform)
    return value, gradient @ inverse, inverse.T @ hessian @ inverse


def join_derivatives(parts: Iterable[Derivatives]) -> Derivatives:
    """Return the derivatives of a sum of likelihoods that share no parameter."""
    values, gradients, hessians = zip(*parts, strict=True)
    return sum(values), np.concatenate(gradients), block_diag(*hessians)


def _climb(
    objective: Objective, point: _Point, max_steps: int, enough: float = FINISHED
) -> tuple[_Point, float, int]:
    """Return the last point reached, what the last ten steps gained, and the number of steps."""
    radius, values, idle = 2.0, [point.value], 0
    for _ in range(max_steps):
        if point.is_within(enough) or radius < 1e-9 or idle > 5:
            break
        step = _step_within(point, radius)
        promised = step @ (point.slope - point.curvature * step / 2)
        trial = _visit(objective, point.x + point.axes @ step)
        gain = -np.inf if trial is None else trial.value - point.value
        # So near the top that values differ by rounding alone, the gradient is the better guide.
        rounding = 1e-10 + 1e-13 * abs(point.value)
        too_fine = promised < rounding and gain > -rounding
        idle += promised < rounding
        length = float(np.linalg.norm(step))
        if gain < promised / 4 and not too_fine:
            radius = length / 3
        elif gain > promised * 0.75:
            radius = min(max(radius, 2 * length), 50.0)
        if trial is not None and (gain > 0 or too_fine):
            point = trial
        values.append(point.value)
    return point, point.value - values[-11:][0], len(values) - 1


def _step_within(point: _Point, radius: float) -> np.ndarray:
    """Return the step, along the axes, that is best for the local quadratic within the radius."""
    slope, weakest = point.slope, point.curvature[0]
    curvature = np.maximum(point.curvature - (weakest if weakest < -FLAT else 0), 1e-10)
    step = slope / curvature
    if weakest < -FLAT and step @ step < radius**2:  # A saddle: leave along the rising axis.
        step[0] = np.copysign(np.sqrt(radius**2 - step[1:] @ step[1:]), slope[0])
    for _ in range(50):  # Newton's method on 1 / length, which is nearly linear in the damping.
        length = np.linalg.norm(step)
        if not length > 1.01 * radius:
            break
        curvature = curvature + (length / radius - 1) / np.sum((step / length) ** 2 / curvature)
        step = slope / curvature
    return step


def _verdict(objective: Objective, point: _Point, late_gain: float) -> tuple[Status, np.ndarray]:
    """Return the status, and which axes the likelihood leaves loose."""
    loose = point.curvature < FLAT
    if not point.is_within(FINISHED_IN_NOISE):
        # Creeping along a ridge is an edge. Being stuck on a steep slope is not.
        firm = point.curvature > 1
        creeping = late_gain < 0.01 and point.distances()[firm].sum() < 0.01 and not firm[0]
        loose[0] = True
        return ("edge" if creeping else "failed"), loose
    # Rounding can pass for weak curvature, so see that the likelihood really falls both ways.
    for axis in np.flatnonzero(~loose & (point.curvature < 0.1)):
        sides = (_visit(objective, point.x + reach * point.axes[:, axis]) for reach in (-3, 3))
        least_fall = 0.05 * point.curvature[axis]
        loose[axis] = any(s is not None and s.value > point.value - least_fall for s in sides)
    if not loose.any():
        suspect = (np.arange(loose.size) == 0) & (point.curvature < _WEAK) & (loose.size > 1)
        # Rounding that stalls the climb is magnified in the second differences. It can give a
        # level direction any curvature at all, so then only the values are to be believed.
        suspect |= not point.is_within(FINISHED)
        for axis in np.flatnonzero(suspect):
            if _is_on_a_ridge(objective, point, int(axis)):
                loose[axis] = True
                break  # A step along any other axis could climb back on to this same ridge.
    return ("edge" if loose.any() else "converged"), loose


def _is_on_a_ridge(objective: Objective, point: _Point, axis: int) -> bool:
    """Return whether the profile likelihood stays level to one side, along an axis.

    A straight line falls off a ridge that bends, so the other axes must climb back to it.
    """
    reach = min(point.curvature[axis] ** -0.5, 3.0)
    least_fall = 0.005 * point.curvature[axis] * reach**2
    others = np.delete(point.axes, axis, axis=1)
    for side in (-reach, reach):
        across = restricted(objective, point.x + side * point.axes[:, axis], others)
        top = _visit(across, np.zeros(point.x.size - 1))
        if top is not None and others.size:
            top = _climb(across, top, 12, enough=least_fall / 10)[0]
        if top is not None and top.value > point.value - least_fall:
            return True
    return False


def _parameters_along(directions: np.ndarray, transform: np.ndarray) -> np.ndarray:
    """Return which reported parameters move appreciably along the columns of `directions`."""
    share = np.linalg.norm(transform @ directions, axis=1) / np.linalg.norm(transform, axis=1)
    share = np.nan_to_num(share)
    return (share >= 0.2 * share.max()) & bool(directions.size)


def refine_many(objectives: ManyObjectives, start: np.ndarray, count: int) -> np.ndarray:
    """Maximise many like functions at once, by full Newton steps from a start near them all.

    ``objectives(x, which)`` gives the values, gradients and Hessians of the functions numbered
    `which`, where `x` has a row for each, or one row for all. The result has a row per function.
    It is NaN for those that did not go straight to a clear maximum, which need `maximize`.
    """
    found = np.full((count, start.size), np.nan)
    x, which, previous = start[None, :], np.arange(count), np.full(count, -np.inf)
    with np.errstate(all="ignore"):
        for _ in range(8):
            value, gradient, hessian = objectives(x, which)
            sound = (value >= previous) & np.isfinite(hessian).all(axis=(1, 2))
            curvature, axes = np.linalg.eigh(np.where(sound[:, None, None], -hessian, 0.0))
            slope = np.einsum("bpq,bp->bq", axes, gradient)
            step = np.einsum("bpq,bq->bp", axes, slope / curvature)
            length = np.linalg.norm(step, axis=1)
            sound &= (curvature[:, 0] > 100 * FLAT) & (length < 3)
            x = x + step
            # What is left after a Newton step is about the square of its length.
            done = sound & (length < 3e-3) & ((slope**2 / curvature).sum(axis=1) < 1e-3)
            found[which[done]] = x[done]
            going = sound & ~done
            if not going.any():
                break
            x, which, previous = x[going], which[going], value[going]
    return found


def standardizer(matrix: np.ndarray) -> np.ndarray:
    """Return the T for which ``matrix @ T`` has orthogonal columns, each at most 1 in size.

    The matrix must have full column rank. Its coefficients are ``T @ x``, where x are those of
    ``matrix @ T``, which suit `maximize` whatever the units of the covariates.
    """
    if matrix.shape[1] == 0:
        return np.empty((0, 0))
    chunks = [matrix[first : first + 50_000] for first in range(0, len(matrix), 50_000)]
    triangles = [np.linalg.qr(chunk, "r") for chunk in chunks]
    triangle = triangles[0] if len(chunks) == 1 else np.linalg.qr(np.vstack(triangles), "r")
    whitener = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])
    # Transposed, because NumPy is far quicker at the maximum of a long row than of a column.
    return whitener / np.max([np.abs(whitener.T @ chunk.T).max(axis=1) for chunk in chunks], axis=0)
