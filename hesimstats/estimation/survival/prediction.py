"""Predictions from a fitted curve, through the same quantities that a model evaluates."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hesimstats._memory import require_memory
from hesimstats.curves.curve import Curve, checked_start, years_per
from hesimstats.curves.functions import CurveFunction
from hesimstats.curves.late_entry import first_entry, warn_if_early
from hesimstats.data.frames import as_frame, require_columns
from hesimstats.data.levels import tails
from hesimstats.errors import InputError, check_choice, listing
from hesimstats.quantities.evaluation import as_times, outside_scope
from hesimstats.quantities.node import columns_in
from hesimstats.quantities.parameters.table import ParameterTable, count_of
from hesimstats.quantities.quantity import Quantity
from hesimstats.quantities.scope import Scope, warn_of
from hesimstats.quantities.variables import time

OVER_TIME = ("survival", "hazard", "cumhaz")
_KINDS = (*OVER_TIME, "quantile", "mean", "restricted_mean")
_ALIASES = {"cumulative_hazard": "cumhaz", "rmst": "restricted_mean", "median": "quantile"}
_CELLS = 500_000  # The most values to work out at once.


def predict_curve(
    curve: Curve,
    data: Any,
    *,
    keep_rows: bool,
    times: Any,
    p: Any,
    kind: str,
    level: float | None,
    draws: int,
    seed: int,
    time_unit: str,
) -> pd.DataFrame:
    """Return the tidy frame that ``SurvivalResults.predict`` describes."""
    kind = checked_kind(kind, _KINDS)
    frame = covariate_rows(curve, data)
    if not keep_rows and frame.columns.empty:
        frame = frame.iloc[:1]
    label, points = _points(kind, times, p)
    earliest = points.min() * years_per(time_unit) if kind in OVER_TIME else 0.0
    warn_if_early(first_entry(curve), earliest, "predict(..., start=), or in a model starting_at")
    limits = None if level is None else tails(level)
    rows = len(frame) * points.size
    require_memory(80 * rows, f"{rows:,} predictions", "Use fewer rows or times.")
    result = {"row": np.arange(len(frame)).repeat(points.size), label: np.tile(points, len(frame))}

    def blocks(count: int | None) -> Iterator[np.ndarray]:
        return curve_values(curve, frame, kind, points, time_unit, count, seed)

    result["estimate"] = np.concatenate([block[0] for block in blocks(None)]).ravel()
    if limits is not None:
        ends = np.concatenate([percentiles(block, limits) for block in blocks(draws)], axis=1)
        result["lower"], result["upper"] = ends.reshape(2, -1)
    return pd.DataFrame(result)


def started(curve: Curve, start: Any, time_unit: str) -> Curve:
    """Return the curve from the ``start=`` of a prediction, which is in the unit of the data."""
    if start is None:
        return curve
    if np.ndim(start):
        raise InputError("start is one time. For one in each row, name a column of newdata.")
    return curve.starting_at(checked_start(start) * years_per(time_unit))


def checked_kind(kind: str, known: Sequence[str]) -> str:
    """Return a kind of prediction under its own name."""
    kind = _ALIASES.get(kind, kind) if isinstance(kind, str) else kind
    check_choice("kind", kind, known)
    return kind


def percentiles(draws: np.ndarray, limits: Sequence[float]) -> np.ndarray:
    """Return percentiles over the first axis, without interpolating: a mean may be infinite."""
    return np.quantile(draws, limits, axis=0, method="inverted_cdf")


def covariate_rows(curve: Curve | list[Curve], data: Any) -> pd.DataFrame:
    """Return the columns of the data that a curve reads."""
    frame = as_frame(data.to_dict() if isinstance(data, pd.Series) else data, "newdata")
    if len(frame) == 0:
        raise InputError("newdata has no rows. Give at least one, or leave newdata out.")
    columns = columns_in(curve)
    require_columns(frame, columns, "newdata")
    gaps = frame[columns].isna()
    if gaps.to_numpy().any():
        raise InputError(
            f"newdata is missing {listing(gaps.columns[gaps.any()])} in rows "
            f"{listing(frame.index[gaps.any(axis=1)])}. Fill in those values or remove the rows."
        )
    return frame[[name for name in frame if name in (*columns, "state", "entry_time")]]


def _points(kind: str, times: Any, p: Any) -> tuple[str, np.ndarray]:
    """Return the name and the values of the axis along which predictions are made."""
    if kind == "quantile":
        if p is not None and times is not None:
            raise InputError("A quantile takes probabilities, p=, and not times= as well.")
        chances = as_times(next(x for x in (p, times, 0.5) if x is not None), "p")
        if chances.max() > 1:
            raise InputError(
                f"A quantile takes probabilities, p=, from 0 to 1, not {chances.max():g}."
            )
        return "p", chances
    if p is not None:
        raise InputError(f"p= is for kind='quantile', not kind={kind!r}. Give times=.")
    if times is None and kind != "mean":
        raise InputError(f"kind={kind!r} needs times=, such as times=[1, 2, 5].")
    return "time", as_times(np.inf if times is None else times)


def _quantities(curve: Curve, kind: str, points: np.ndarray, unit: float) -> list[Quantity]:
    if kind in OVER_TIME:
        value = CurveFunction(curve, kind, time)
        return [value * unit if kind == "hazard" else value]
    if kind == "quantile":
        return [CurveFunction(curve, kind, chance) / unit for chance in points]
    return [CurveFunction(curve, "mean", end * unit) / unit for end in points]


def curve_values(
    curve: Curve,
    frame: pd.DataFrame,
    kind: str,
    points: np.ndarray,
    time_unit: str,
    draws: int | None,
    seed: int,
) -> Iterator[np.ndarray]:
    """Yield values as (draw, row, point) for successive rows; with no draws, the base case."""
    unit = years_per(time_unit)
    # One row of the frame is the least that is worked out at once. A mean or a quantile is a tree.
    each = 48 * count_of(draws) + (0 if kind in OVER_TIME else 2000)
    what = f"{count_of(draws):,} draws at {points.size:,} times"
    require_memory(each * points.size, what, "Use fewer draws or times.")
    quantities = _quantities(curve, kind, points, unit)
    parameter_table = ParameterTable({"fit": curve})
    values = parameter_table.values(draws, seed)
    drawn = Scope(parameter_table.leaves(values.to_numpy(), values.index.to_numpy()))
    width = points.size if kind in OVER_TIME else 1
    step = max(_CELLS // (len(values) * points.size), 1)
    for first in range(0, len(frame), step):
        rows = frame.iloc[first : first + step]
        scope, _ = outside_scope(rows, points * unit if kind in OVER_TIME else None, drawn)
        shape = (len(values), 1, len(rows), width)
        yield np.concatenate([np.broadcast_to(scope(q), shape)[:, 0] for q in quantities], axis=2)
    warn_of([drawn.flags], len(values))
