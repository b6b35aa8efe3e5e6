"""A regression beside its data: observed against predicted means, or its coefficients alone."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import special

from hesimstats.data.levels import tails
from hesimstats.plotting import style
from hesimstats.plotting.lines import levels_of, rows_of

_GROUPS = 10


def plot_calibration(
    frame: pd.DataFrame,
    what: str,
    *,
    level: float = 0.95,
    legend_title: str | None = None,
    ax: Axes | None = None,
) -> Any:
    """Draw the mean of ``observed`` against that of ``predicted``, in groups of like predictions.

    The frame also has each row's ``weight``, its independent ``unit``, and the ``count`` of
    patients that the unit stands for. It may have the columns ``hue`` and ``panel``.
    """
    reach = special.ndtri(tails(level)[1])
    hue, panel = (name if name in frame.columns else None for name in ("hue", "panel"))
    names = levels_of(frame, hue)
    looks, handles = style.marker_styles(names), {}
    axes = style.panels(levels_of(frame, panel), ax, names=names if hue else ())
    for title, axis in axes.items():
        for name in names:
            groups = _grouped(rows_of(rows_of(frame, panel, title), hue, name))
            if len(groups):
                x, y, error = groups.to_numpy().T
                handles[name] = axis.errorbar(
                    x, y, reach * error, ls="none", markersize=4.5, elinewidth=1, **looks[name]
                )[0]
        centre = frame["predicted"].mean()
        axis.axline((centre, centre), slope=1, color=style.GREY, linewidth=0.8, zorder=1)
        style.thousands(axis.xaxis, axis.yaxis)
        style.label_axes(axis, f"Predicted {what}", f"Observed {what}")
    if hue:
        style.legend(axes, {name: handles[name] for name in names}, legend_title)
    return style.drawn(axes)


def group_codes(predicted: pd.Series) -> np.ndarray:
    """Return each row's group, in order: by its value if there are few, or else by its rank."""
    few = predicted.nunique() <= _GROUPS
    count = np.clip(len(predicted) // 10, 2, _GROUPS)
    group = predicted if few else np.ceil(predicted.rank(pct=True) * count)
    return pd.factorize(group, sort=True)[0]


def _grouped(rows: pd.DataFrame) -> pd.DataFrame:
    codes, weight = group_codes(rows["predicted"]), rows["weight"].to_numpy()
    total = np.bincount(codes, weight)
    x, y = (np.bincount(codes, weight * rows[name]) / total for name in ("predicted", "observed"))
    # The sandwich error of a weighted mean, over units that may each stand for several patients.
    pull = weight * (rows["observed"].to_numpy() - y[codes]) / total[codes]
    parts = pd.DataFrame({"pull": pull, "count": rows["count"].to_numpy()})
    units = parts.groupby([codes, rows["unit"].to_numpy()]).agg({"pull": "sum", "count": "first"})
    variance = (units["pull"] ** 2 / units["count"]).groupby(level=0).sum().to_numpy()
    size = units["count"].groupby(level=0).sum().to_numpy()
    error = np.sqrt(variance * size / np.where(size > 1, size - 1, np.nan))
    return pd.DataFrame({"x": x, "y": y, "error": error})


def plot_coefficients(params: pd.Series, limits: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw each coefficient with its lower and upper limit."""
    size = (style.PANEL[0] + style.room_for(params.index) - 1, 1.2 + 0.3 * len(params))
    axis, colour = style.get_axes(ax, size=size), style.palette([0])[0]
    positions = np.arange(len(params))
    axis.hlines(positions, limits[0], limits[1], color=colour)
    axis.plot(params.to_numpy(), positions, "o", color=colour)
    style.category_ticks(axis.yaxis, params.index)
    style.reference_line(axis, x=0)
    style.thousands(axis.xaxis)
    style.label_axes(axis, "Coefficient")
    axis.set_ylim(len(params) - 0.5, -0.5)
    return axis
