"""The search for a survival likelihood's maximum, with no help from the user.

Parameters come in any units: a Gompertz shape is per day if the times are days, and a spline's
coefficients multiply cubes that are nearly alike. So the search moves along directions that each
change the log hazard at the event times by about 1, and in different ways.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from hesimstats.curves.families.family import LINKS
from hesimstats.curves.families.fracpoly import FracPoly
from hesimstats.curves.families.generalised import GenGamma
from hesimstats.curves.families.piecewise import Piecewise
from hesimstats.curves.families.spline import Spline
from hesimstats.estimation.core.newton import (
    Optimum,
    approach,
    maximize,
    refine_many,
    restricted,
)
from hesimstats.estimation.survival.likelihood import SurvivalLikelihood, directions_at

_ONE_PEAK = (Spline, Piecewise, FracPoly)
_SCOUTING_STEPS = 30
_COSTLY_ROWS = 5000  # With fewer, a step on a few rows takes nearly as long as one on all.
_PLAINLY_HIGHER = 3.32  # In log-likelihood: a likelihood-ratio test at 1%.


def search(
    likelihood: SurvivalLikelihood, weights: np.ndarray, starts: Sequence[Mapping[str, float]]
) -> Optimum:
    """Return the best optimum reached from the starts, each a value for every parameter."""
    links = likelihood.family.parameters
    levels = [
        np.array([LINKS[links[name]].link(start[name]) for name in likelihood.free], dtype=float)
        for start in starts
    ]
    found = [
        climb(likelihood, weights, _first_params(likelihood, weights, level)) for level in levels
    ]
    if best_of(found).is_cut_short:
        return best_of(found)
    if best_of(found).status == "edge":
        inside = _back_from_the_edge(likelihood, weights, best_of(found))
        found += [climb(likelihood, weights, params) for params in inside]
    others: Iterable[np.ndarray] = ()
    if not best_of(found).converged and len(likelihood.free) > 1:
        # An edge reached from one side may hide a higher maximum elsewhere.
        others, steps = _starts_around(likelihood, levels[0]), 12
    elif len(likelihood.free) > 2 and not isinstance(likelihood.family, _ONE_PEAK):
        others, steps = _other_peaks(likelihood, weights, best_of(found)), _SCOUTING_STEPS
    for params in others:
        scout = _climb_along(likelihood.suited(params), weights, params, steps)
        if scout.value > best_of(found).value + 1e-6 * weights.mean():
            found.append(climb(likelihood, weights, scout.params))
    if isinstance(likelihood.family, GenGamma) and not best_of(found).converged:
        return _interior_peak(found, float(weights.mean()))
    return best_of(found)


def _interior_peak(found: Sequence[Optimum], weight: float) -> Optimum:
    """Return a generalised gamma's interior maximum, unless the data plainly prefer an edge.

    As Q runs to infinity the curve ends abruptly at the last event, or begins at the first. With
    few events that is often a little more likely, though no extrapolation can rest on it.
    """
    lowest = best_of(found).value - _PLAINLY_HIGHER * weight
    return best_of([each for each in found if each.converged and each.value > lowest] or found)


def _back_from_the_edge(
    likelihood: SurvivalLikelihood, weights: np.ndarray, edge: Optimum
) -> Iterator[np.ndarray]:
    """Yield a higher point, for each parameter that is stranded far out on its log or logit scale.

    The likelihood is level out there even if it rises with the parameter itself.
    """
    x, weight = likelihood.working(edge.params), float(weights.mean())
    for name, part, unit in zip(
        likelihood.free, likelihood.slices, np.eye(len(likelihood.free)), strict=True
    ):
        is_loose = edge.loose is not None and edge.loose[part].any()
        if not is_loose or likelihood.family.parameters[name] == "identity":
            continue
        move = likelihood.working(likelihood.flat_params(unit))
        inward = -move * np.sign(move @ x)
        best, height = None, edge.value + 1e-6 * weight
        for steps in range(1, min(int(abs(move @ x) / (move @ move)), 100) + 20):
            value = likelihood.value(x + steps * inward, weights)
            if not value > height - 0.01 * weight:
                break
            if value > height:
                best, height = x + steps * inward, value
        if best is not None:
            yield likelihood.transform @ best


def _other_peaks(
    likelihood: SurvivalLikelihood, weights: np.ndarray, peak: Optimum
) -> Iterator[np.ndarray]:
    """Yield starts for other maxima, which a flexible family has if events come in two waves.

    It looks at the profile likelihood far to each side in the last shape parameter: first on a
    few rows, with the covariates' effects held, and on all rows only if that looks promising.
    """
    small = likelihood.thinned(150).suited(peak.params)
    links = [small.family.parameters[name] for name in small.free]
    shapes = [j for j, name in enumerate(small.free) if name != small.family.location]
    shape = max(shapes, key=lambda j: (links[j] == "identity", j))
    shifts, centre, weight = _shifts(small), small.working(peak.params), float(weights.mean())
    for reach in (-2.5, 2.5):
        far = centre + shifts[:, shape] * reach / small.directions[shape, shape]
        x, height = _scout(small, weights, far, np.delete(shifts, shape, axis=1))
        if height > small.value(centre, weights) - 5 * weight:
            height = likelihood.along(small.directions).value(x, weights)
            if height > peak.value - weight * (3 + likelihood.rows / 300):
                yield small.transform @ x


def _first_params(
    likelihood: SurvivalLikelihood, weights: np.ndarray, level: np.ndarray
) -> np.ndarray:
    """Return coefficients with no covariate effects, improved on a few rows if rows are costly."""
    params = likelihood.flat_params(level, less_offsets=True)
    if likelihood.rows < _COSTLY_ROWS or likelihood.has_exact_derivatives:
        return params
    small = likelihood.thinned(150).suited(params)
    better = _scout(small, weights, small.working(params), _shifts(small))[0]
    # The few rows may have allowed what the rest do not, such as a spline that turns.
    is_allowed = np.isfinite(likelihood.along(small.directions).value(better, weights))
    return small.transform @ better if is_allowed else params


def _shifts(likelihood: SurvivalLikelihood) -> np.ndarray:
    """Return, as columns, the change in x that moves every row one step along each direction."""
    moves = likelihood.directions.T
    return np.column_stack([likelihood.working(likelihood.flat_params(move)) for move in moves])


def _scout(
    likelihood: SurvivalLikelihood, weights: np.ndarray, x: np.ndarray, moves: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the point and height reached from x in a few steps along the columns of `moves`."""
    objective = restricted(likelihood.objective(weights), x, moves)
    start, weight = np.zeros(moves.shape[1]), float(weights.mean())
    step, height = approach(objective, start, weight=weight, max_steps=5)
    return x + moves @ step, height


def best_of(found: Sequence[Optimum]) -> Optimum:
    """Return the highest; among those as high, the one that ended best."""
    margins = {"converged": 1e-6, "edge": 0.0, "failed": -1e-2}
    return max(found, key=lambda optimum: optimum.value + margins[optimum.status])


def _starts_around(likelihood: SurvivalLikelihood, level: np.ndarray) -> Iterator[np.ndarray]:
    directions = directions_at(likelihood, likelihood.flat_params(level, less_offsets=True))
    shapes = [j for j, name in enumerate(likelihood.free) if name != likelihood.family.location]
    for j in shapes[-2:]:
        for reach in (-1.5, 1.5):
            yield likelihood.flat_params(level + reach * directions[:, j], less_offsets=True)


def climb(likelihood: SurvivalLikelihood, weights: np.ndarray, params: np.ndarray) -> Optimum:
    """Return the optimum reached from some coefficients."""
    directions = directions_at(likelihood, params)
    optimum = _climb_along(likelihood.along(directions), weights, params)
    for turns_left in (2, 1, 0):
        if optimum.is_cut_short or not np.isfinite(optimum.value):
            break
        # Differences, and so the verdict, hold only if the directions still suit the place reached.
        at_edge = optimum.status == "edge"
        before, directions = directions, directions_at(likelihood, optimum.params)
        if at_edge:  # Longer steps along a flat direction would make it pass for a curved one.
            directions *= np.minimum(np.diag(before) / np.diag(directions), 1.0)
        stretch = np.linalg.svd(np.linalg.solve(before, directions), compute_uv=False)
        if stretch[0] < 10 and stretch[-1] > 0.1:
            break
        if not turns_left or not stretch[-1] > 1e-12 * stretch[0]:
            collapsing = stretch[-1] < 0.1 and not at_edge  # Still narrowing onto single times.
            return replace(optimum, status="failed", loose=None) if collapsing else optimum
        steps = _SCOUTING_STEPS if at_edge else 200
        further = _climb_along(likelihood.along(directions), weights, optimum.params, steps)
        if at_edge and further.status == "failed":
            break
        optimum = further
    return optimum


def _climb_along(
    likelihood: SurvivalLikelihood, weights: np.ndarray, params: np.ndarray, max_steps: int = 200
) -> Optimum:
    objective = likelihood.objective(weights)
    start, weight = likelihood.working(params), float(weights.mean())
    return maximize(
        objective, start, transform=likelihood.transform, weight=weight, max_steps=max_steps
    )


def refit(likelihood: SurvivalLikelihood, weights: np.ndarray, params: np.ndarray) -> np.ndarray:
    """Return the coefficients for each row of weights, or NaN where there is no maximum.

    The likelihood should be `suited` to `params`, which should be near every answer.
    """
    scaled = weights * (weights.size / max(weights.sum(), 1e-300))

    def objectives(x: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return likelihood.derivatives(x, scaled if which.size == len(scaled) else scaled[which])

    found = refine_many(objectives, likelihood.working(params), len(weights))
    refits = np.einsum("pq,bq->bp", likelihood.transform, found)
    for row in np.flatnonzero(np.isnan(refits[:, 0]) & weights.any(axis=1)):
        optimum = _climb_along(likelihood, weights[row], params)
        if optimum.converged:
            refits[row] = optimum.params
    return refits
