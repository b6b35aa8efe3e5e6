"""One patient's undiscounted costs in each year since starting, from any type of model."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError, ModelWarning, warn
from ..simulation.outcomes import Outcomes
from .draws import model_of, pivot

_SLACK = 1e-9
# Of a year's end: enough that a move or a payment on that day falls in the next year.
_JUST_BEFORE = 1 - 1e-11


def yearly_costs(outcomes: Outcomes, cost: str, span: int) -> tuple[np.ndarray, list[str]]:
    """Return the column `cost` by draw, strategy and year, with any notes."""
    whole = _total(outcomes, cost)
    if outcomes._layout.states is None:
        first_year = whole[:, :, None] * (np.arange(span) == 0)
        return first_year, ["A decision model has no time, so each patient's costs fall at once."]
    model = model_of(outcomes)
    horizon = getattr(model or outcomes, "_horizon", None) or np.inf
    if horizon < span - _SLACK:
        warn(
            f"The model ends after {horizon:.6g} years, so it has no costs for the rest of a "
            f"{span}-year budget. Lengthen the horizon if patients go on costing.",
            ModelWarning,
        )
    if hasattr(model, "solve") and outcomes.error is None:
        # Short runs stay inside the kernel, so they take far less than one run that keeps time.
        so_far = [
            whole if year > horizon - _SLACK else _total(_until(outcomes, year), cost)
            for year in range(1, span + 1)
        ]
        return np.diff(np.stack(so_far, axis=2), prepend=0), []
    timed = _on_a_grid(outcomes, span, horizon).by_time(discounted=False)
    spent = timed[cost].to_numpy().reshape(*whole.shape, -1)
    return _into_years(spent, timed["time"].to_numpy()[: spent.shape[2]], horizon, span)


def _total(outcomes: Outcomes, cost: str) -> np.ndarray:
    """Return an undiscounted total by draw and strategy, with the draws in their own order."""
    totals = outcomes.totals(discounted=False)
    *_, (values,) = pivot(totals.assign(draw=totals["draw"].factorize()[0]), [cost])
    return values.T


def _until(outcomes: Outcomes, year: int) -> Outcomes:
    """Return the same simulated lives, cut off as a year ends."""
    model: Any = copy.copy(outcomes._model)
    model._horizon = year * _JUST_BEFORE
    model._terms = []
    for term in outcomes._model._terms:
        dates = getattr(term, "times", None)
        if dates is None:
            model._terms.append(term)
        elif len(due := dates[dates < year - _SLACK]):
            model._terms.append(replace(term, times=due))
    job = outcomes._job
    job = replace(job, options=job.options | {"times": None, "keep_paths": False})
    return Outcomes(outcomes._layout, model._tally(job), job)


def _on_a_grid(outcomes: Outcomes, span: int, horizon: float) -> Outcomes:
    """Return outcomes whose intervals are cycles or whole years."""
    if hasattr(model_of(outcomes), "solve"):
        return outcomes._rerun(times=np.unique(np.arange(span + 1.0).clip(max=horizon)))
    saved = getattr(outcomes, "_yearly", None)
    if saved is None:
        return outcomes
    last = saved._tallies.starts[-1]
    if span > last and horizon > last + 1:  # The last interval runs to the model's end.
        raise InputError(
            f"These saved outcomes have costs by year for {last:g} years, not {span}. "
            "Shorten the budget, or run the model again."
        )
    return saved


def _into_years(
    spent: np.ndarray, starts: np.ndarray, horizon: float, span: int
) -> tuple[np.ndarray, list[str]]:
    lengths = np.diff(starts, append=horizon).clip(min=_SLACK)
    elapsed = np.arange(span + 1.0)[:, None] - starts
    passed = np.where(
        elapsed > _SLACK, np.where(elapsed > lengths - _SLACK, 1, elapsed / lengths), 0
    )
    split = ((passed > 0) & (passed < 1)).any()
    notes = ["A cycle that spans two years is shared between them by time."] if split else []
    return spent @ np.diff(passed, axis=0).T, notes
