"""The maximum of any likelihood when some of its coefficients are held at given values.

The search keeps the likelihood's own working coordinates x, where the coefficients are T x. It
moves only along the directions that the held rows of T leave at 0.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hesimstats.errors import InputError, listing, quoted, suggest
from hesimstats.estimation.core.likelihood import Likelihood
from hesimstats.estimation.core.newton import Optimum, maximize, merit, restricted, step_limit


def by_name(given: Any, names: Sequence[str], what: str) -> dict[str, float]:
    """Return the values that a user gave for some coefficients, in the order of `names`."""
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(
            f"{what} is {quoted(given)}; give {{name: value}}, on the scale of fit.params. The "
            f"names are {listing(names, 99)}."
        )
    for name, value in given.items():
        if name not in names:
            raise InputError(
                f"{what} names {quoted(name)}, which is not a coefficient. {suggest(name, names)}"
            )
        if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
            raise InputError(f"{what}[{name!r}] is {quoted(value)}; give a finite number.")
    return {name: float(given[name]) for name in names if name in given}


def search_free(
    likelihood: Likelihood,
    weights: np.ndarray | None,
    free: np.ndarray,
    values: Sequence[float],
    unheld: Callable[[], Optimum],
) -> Optimum:
    """Return the optimum with some `values` held, given the search in which none is."""
    # The free maximum is usually near. But it may lie at an edge, which is a reason to fix.
    with step_limit(0):
        guess = unheld()
    found = []
    for near in (unheld(), guess):
        start = _nearest_with(likelihood, near.params, free, values)
        found.append(climb_free(likelihood, weights, start, free))
    return max(found, key=merit)


@np.errstate(all="ignore")
def _nearest_with(
    likelihood: Likelihood, params: np.ndarray, free: np.ndarray, values: Sequence[float]
) -> np.ndarray:
    """Return coefficients that have the held `values`, but predict as nearly as can be the same.

    So an effect of age that is held at 0.5 moves the intercept too, and nothing overflows.
    """
    transform = likelihood.in_working(params, likelihood.or_ones(None)).transform
    lengths = np.linalg.norm(transform[~free], axis=1)
    step = np.linalg.pinv(transform[~free] / lengths[:, None]) @ (
        (values - params[~free]) / lengths
    )
    moved = params + transform @ step
    moved[~free] = values
    return np.asarray(moved)


@np.errstate(all="ignore")
def climb_free(
    likelihood: Likelihood, weights: np.ndarray | None, params: np.ndarray, free: np.ndarray
) -> Optimum:
    """Return the optimum reached from `params` by moving only the `free` ones."""
    weights = likelihood.or_ones(weights)
    if not free.any():
        value = float(likelihood.total(params[None], weights)[0])
        status: Any = "converged" if np.isfinite(value) else "failed"
        return Optimum(params, value, np.zeros((free.size, free.size)), status)
    working = likelihood.in_working(params, weights)
    for _ in range(3):
        objective, transform = working
        held = transform[~free] / np.linalg.norm(transform[~free], axis=1, keepdims=True)
        moves = np.linalg.svd(held)[2][len(held) :].T
        found = maximize(
            restricted(objective, np.linalg.solve(transform, params), moves),
            np.zeros(moves.shape[1]),
            transform=transform[free] @ moves,
            weight=float(weights.mean()),
        )
        found = _among_all(found, params, free)
        if found.status == "edge" or found.is_cut_short or not np.isfinite(found.value):
            break
        # The verdict holds only if the coordinates still suit the place reached.
        params, working = found.params, likelihood.in_working(found.params, weights)
        stretch = np.linalg.svd(np.linalg.solve(transform, working.transform), compute_uv=False)
        if stretch[0] < 10 and stretch[-1] > 0.1:
            break
    return found


def _among_all(step: Optimum, start: np.ndarray, free: np.ndarray) -> Optimum:
    """Return the optimum of a step in the free coefficients, as one of all the coefficients."""
    place = np.eye(free.size)[:, free]

    def padded(covariance: np.ndarray) -> np.ndarray:
        whole = np.zeros((free.size, free.size))
        whole[np.ix_(free, free)] = covariance
        return whole

    loose = np.ones(free.sum()) if step.loose is None else step.loose
    return replace(
        step,
        params=start + place @ step.params,
        covariance=padded(step.covariance),
        loose=place @ loose > 0,
        held_covariance=None if step.held_covariance is None else padded(step.held_covariance),
        curvatures=tuple((free.size, least) for _, least in step.curvatures),
    )
