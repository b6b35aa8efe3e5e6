"""Fitted survival curves beside the Kaplan-Meier estimates of their data."""

from collections.abc import Iterator, Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd

from hesimstats._memory import require_list
from hesimstats.curves.curve import Curve, completed
from hesimstats.data.levels import tails
from hesimstats.errors import meant
from hesimstats.estimation.core.estimate import Estimate
from hesimstats.estimation.survival.nonparametric import hazard_jumps
from hesimstats.estimation.survival.prediction import (
    OVER_TIME,
    checked_kind,
    covariate_rows,
    curve_values,
    percentiles,
)
from hesimstats.plotting.fits import plot_fit
from hesimstats.quantities.evaluation import as_times

_MOST_GROUPS = 8
_MOST_PATIENTS = 100  # Averaged over, for one line.
_DRAWS = 400
_LABELS = {"survival": "Survival", "hazard": "Hazard", "cumhaz": "Cumulative hazard"}


class FittedCurve(Protocol):
    """What these plots read of a survival fit."""

    model: Any
    _estimate: Estimate
    _given: tuple[Mapping[str, Any], ...]
    _members: Any  # The rows of the model's sample that this curve was fitted to.

    @property
    def _lacks_bootstrap(self) -> bool: ...

    def _as_curve(self) -> Curve: ...

    def predict(self, newdata: Any, times: Any, kind: str, level: float | None) -> pd.DataFrame:
        """Return the curve at some times, for each row of covariates."""


def plot_curves(
    fits: Mapping[Any, FittedCurve],
    newdata: Any,
    times: Any,
    kind: str,
    level: float | None,
    ax: Any,
) -> Any:
    """Draw one fit with a line for each group, or named fits with a panel for each group."""
    kind = checked_kind(kind, OVER_TIME)
    if any(fit._lacks_bootstrap for fit in fits.values()):
        level = None  # The band would take counterfactual times for observed ones.
    last = max(fit.model._response[fit._members].time.max() for fit in fits.values())
    grid = np.linspace(0, last, 101)[kind == "hazard" :] if times is None else as_times(times)
    require_list(grid, "times", each=48 * (_DRAWS if level else 10))
    fitted, observed = [], []
    for name, fit in fits.items():
        if newdata is None:
            lines = lines_by_group(fit, grouping_columns(fits), grid, kind, level)
        else:
            lines = _by_row(fit, fits, newdata, grid, kind, level)
        for group, line, steps in lines:
            # The caller's axes hold one panel, so they take every line.
            named = {"line": name, "panel": group}
            if name is None or ax is not None:
                named = {"line": ", ".join(filter(None, (name, group))) or "Fitted", "panel": None}
            fitted.append(line.assign(**named))
            observed += [] if steps is None else [steps.assign(**named)]
    models = [fit.model for fit in fits.values()]
    label, unit = _LABELS[kind], models[0].time_unit
    if all(model._is_relative for model in models):
        label = f"{'Relative' if kind == 'survival' else 'Excess'} {label.lower()}"
    midway = any(model._response.in_interval.any() for model in models)
    return plot_fit(
        pd.concat(fitted),
        pd.concat(observed) if observed else None,
        "Kaplan–Meier" + (" (interval midpoints)" if midway else ""),
        xlabel=f"Time ({unit})",
        ylabel=label + (f" per {unit.removesuffix('s')}" if kind == "hazard" else ""),
        ylim=(0, 1.01 if kind == "survival" else None),
        ax=ax,
        are_arms=None in fits and len(fitted) > 1,
    )


_Lines = Iterator[tuple[str | None, pd.DataFrame, pd.DataFrame | None]]


def _by_row(
    fit: FittedCurve,
    fits: Mapping[Any, FittedCurve],
    newdata: Any,
    grid: np.ndarray,
    kind: str,
    level: float | None,
) -> _Lines:
    rows = covariate_rows([completed(other._as_curve()) for other in fits.values()], newdata)
    varying = rows.loc[:, rows.nunique() > 1]
    with meant("time_origin"):  # The plot's axis shows the scale.
        lines = fit.predict(newdata, grid, kind, level)
    for row, line in lines.groupby("row"):
        yield group_name({name: column.iloc[row] for name, column in varying.items()}), line, None


def group_name(values: Mapping[Any, Any]) -> str | None:
    """Return a legend's name for the patients with these values, or None if there are none."""

    def text(name: Any, value: Any) -> str:
        if isinstance(value, str):
            return value
        return f"{name} = {value:g}" if isinstance(value, float) else f"{name} = {value}"

    return ", ".join(text(name, value) for name, value in values.items()) or None


def grouping_columns(fits: Mapping[Any, FittedCurve]) -> list[str]:
    """Return the first few categorical covariates, or failing those the first with two values."""
    fit = next(iter(fits.values()))
    rows = fit.model._rows().iloc[fit._members]
    replaced = {name for columns in fit._given for name in columns}
    counts = {name: rows[name].nunique() for name in rows if name not in replaced}
    labelled = {name for design in fit.model._designs.values() for name in design.levels}
    chosen: list[str] = []
    for name, count in counts.items():
        if name in labelled and count * np.prod([counts[c] for c in chosen]) <= _MOST_GROUPS:
            chosen.append(name)
    return chosen or [name for name, count in counts.items() if count == 2][:1]


def lines_by_group(
    fit: FittedCurve, columns: list[str], grid: np.ndarray, kind: str, level: float | None
) -> _Lines:
    """Yield each group's name, its mean fitted curve, and its Kaplan-Meier steps if they apply."""
    model, sample = fit.model, fit.model._patients()
    data = sample.data.take(sample.rows[fit._members])
    response, weights = model._response[fit._members], model._weights(sample.weights)[fit._members]
    groups = data.groupby(columns, observed=True).indices if columns else {(): np.arange(len(data))}
    for key, rows in groups.items():
        values = key if isinstance(key, tuple) else (key,)
        begin = response.entry[rows].min()
        averaged = _Average(fit, data.take(rows), weights[rows])
        line = pd.DataFrame({"time": grid, "estimate": averaged(grid, kind, None)[0]})
        if level is not None:
            resamples = fit._estimate.resamples
            draws = averaged(
                grid, kind, _DRAWS if resamples is None else min(len(resamples), _DRAWS)
            )
            line["lower"], line["upper"] = percentiles(draws, tails(level))
        steps = None
        if kind != "hazard" and not model._is_relative:
            moments, shares = hazard_jumps(response[rows], weights[rows])
            # With delayed entry the data say nothing of survival before the first entry.
            left = averaged(np.array([begin]), "survival", None).item() * np.cumprod(
                [1, *(1 - shares)]
            )
            at = np.array([begin, *moments, response.time[rows].max()])
            with np.errstate(divide="ignore"):
                height = np.append(left, left[-1])
                height = height if kind == "survival" else -np.log(height)
            steps = pd.DataFrame({"time": at, "estimate": height})[at <= grid.max()]
        yield group_name(dict(zip(columns, values, strict=True))), line, steps


class _Average:
    """The curve of a group of patients: their mean survival, and the hazard that goes with it."""

    def __init__(self, fit: FittedCurve, data: pd.DataFrame, weights: np.ndarray) -> None:
        self.curve, self.time_unit = completed(fit._as_curve()), fit.model.time_unit
        rows = covariate_rows(self.curve, data)
        if rows.columns.empty or len(rows) > _MOST_PATIENTS:
            # Patients at even steps of risk stand for the rest.
            typical = np.array([np.median(fit.model._response.time)])
            order = np.argsort(self._values(rows, typical, "cumhaz", None).ravel())
            count = 1 if rows.columns.empty else _MOST_PATIENTS
            evenly = (np.arange(count) + 0.5) * weights.sum() / count
            rows = rows.take(order[np.searchsorted(weights[order].cumsum(), evenly)])
            weights = np.ones(count)
        self.rows, self.shares = rows, weights[:, None] / weights.sum()

    def _values(
        self, rows: pd.DataFrame, times: np.ndarray, kind: str, draws: int | None
    ) -> np.ndarray:
        blocks = curve_values(self.curve, rows, kind, times, self.time_unit, draws, seed=0)
        return np.concatenate(list(blocks), axis=1)

    def __call__(self, times: np.ndarray, kind: str, draws: int | None) -> np.ndarray:
        alive = self._values(self.rows, times, "survival", draws) * self.shares
        survival = alive.sum(axis=1)
        with np.errstate(all="ignore"):  # Where nobody is left there is nothing to draw.
            if kind == "hazard":
                return (alive * self._values(self.rows, times, kind, draws)).sum(axis=1) / survival
            return survival if kind == "survival" else -np.log(survival)
