"""The picture of a curve outside a model."""

from typing import Any

import numpy as np
import pandas as pd

from hesimstats.curves.clocked import Clocked
from hesimstats.curves.functions import CurveFunction
from hesimstats.data.frames import as_frame
from hesimstats.errors import InputError, check_choice, meant
from hesimstats.quantities.evaluation import as_times, evaluate
from hesimstats.quantities.lookups import LevelIndex
from hesimstats.quantities.node import columns_in, walk
from hesimstats.quantities.variables import Column, time

_LABELS = {"survival": "Survival", "hazard": "Hazard a year", "cumhaz": "Cumulative hazard"}


def plot_curve(
    curve: Clocked, times: Any, kind: str, data: Any, draws: Any, seed: Any, level: float, ax: Any
) -> Any:
    """Draw a function of a curve, with a line for each row of the data."""
    from hesimstats.plotting.lines import plot_lines

    check_choice("kind", kind, _LABELS)
    rows = _listed_levels(curve) if data is None else as_frame(data, "data")
    grid = as_times(_last_time(curve, rows) if times is None else times)
    if len(grid) == 1:
        # A hazard may be infinite at 0 itself.
        grid = np.linspace(0, grid[0], 501)[1 if kind == "hazard" else 0 :]
    frame = evaluate(CurveFunction(curve, kind, time), rows, grid, draws, seed)
    frame = frame[np.isfinite(frame["value"])]
    several = rows is not None and len(rows) > 1
    title = None
    if rows is not None and several:
        title, names = _row_names(rows)
        frame = frame.assign(line=names[frame["row"]])
    return plot_lines(
        frame,
        "time",
        "value",
        hue="line" if several else None,
        styled_as=frame["line"].unique() if several and title != "Row" else None,
        level=level,
        xlabel="Time (years)",
        ylabel=_LABELS[kind],
        ylim=(0, 1.02 if kind == "survival" else None),
        legend_title=title,
        ax=ax,
    )


def _listed_levels(curve: Clocked) -> pd.DataFrame | None:
    """Return a row for each level, if the curve reads only the columns of its look-ups."""
    read = columns_in(curve)
    for node in walk(curve):
        if isinstance(node, LevelIndex):
            names = [key.name if isinstance(key, Column) else "" for key in node.keys]
            if sorted(names) == read:
                return pd.DataFrame(node.levels, columns=names)
    return None


def _last_time(curve: Clocked, rows: pd.DataFrame | None) -> float:
    """Return when few are left, or on a plateau when little more happens."""
    try:
        with meant("far_covariates"):  # The plot itself tells of them.
            at = evaluate(
                CurveFunction(curve, "survival", time), rows, np.geomspace(0.01, 100, 201)
            )
    except InputError:
        ends = [node.sample.last.min() for node in walk(curve) if hasattr(node, "sample")]
        if not ends:
            raise
        return float(min(ends))
    survival = at.groupby("time")["value"].max()
    nearly_done = survival <= survival.iloc[-1] + 0.02 * (1 - survival.iloc[-1])
    return 1.05 * float(nearly_done.idxmax()) if survival.iloc[-1] < 1 else 10.0


def _row_names(rows: pd.DataFrame) -> tuple[str, np.ndarray]:
    """Return the columns that tell the rows apart, and each row's values in them."""
    varying = rows.loc[:, rows.nunique(dropna=False) > 1]
    names = [", ".join(map(str, values)) for values in varying.itertuples(index=False)]
    if len(set(names)) < len(rows):
        return "Row", np.arange(len(rows)).astype(str)
    return ", ".join(map(str, varying.columns)), np.array(names, dtype=object)
