"""Residuals beside what a model that fits would give."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from hesimstats.plotting import style
from hesimstats.plotting.calibration import group_codes

_MOST_POINTS = 5000


def plot_against_diagonal(
    steps: Mapping[Any, tuple[np.ndarray, np.ndarray]], ax: Axes | None = None
) -> Axes:
    """Draw each named cumulative hazard of Cox-Snell residuals, over that of a perfect fit."""
    looks = style.line_styles(steps)
    ax = style.get_axes(ax, names=[*looks, "Perfect fit"])
    entries = {}
    for name, (residual, cumhaz) in steps.items():
        (entries[name],) = ax.step(residual, cumhaz, where="post", linewidth=1.4, **looks[name])
    diagonal = ax.axline((0, 0), slope=1, color=style.GREY, linewidth=0.8, zorder=1)
    ax.set(xlim=(0, None), ylim=(0, None))
    style.label_axes(ax, "Cox–Snell residual", "Cumulative hazard of the residuals")
    style.legend(ax, style.with_key(entries, {"Perfect fit": diagonal}))
    return ax


def plot_against_fitted(frame: pd.DataFrame, x: str, y: str, ax: Axes | None = None) -> Any:
    """Draw each ``residual`` against ``fitted``, and their means in groups, by ``weight``.

    There is a plot for each ``panel``, if the frame has that column.
    """
    parts: dict[Any, pd.DataFrame] = {None: frame}
    if "panel" in frame:
        parts = dict(list(frame.groupby("panel", sort=False)))
    axes = style.panels(list(parts), ax, names=["Mean of a group"], share=False)
    looks = list(style.marker_styles(["Row", "Mean"]).values())
    for title, rows in parts.items():
        axis, shown = axes[title], _thinned(rows)
        alpha = float(np.clip(60 / len(shown), 0.2, 0.7))
        axis.plot(shown["fitted"], shown["residual"], ls="", ms=3, mew=0, alpha=alpha, **looks[0])
        axis.plot(*_group_means(rows), linewidth=1.2, markersize=4.5, **looks[1])
        style.reference_line(axis, y=0)
        style.thousands(axis.xaxis, axis.yaxis)
        style.label_axes(axis, x, y)
    entries = {
        "Row": Line2D([], [], linestyle="", markersize=3, **looks[0]),
        "Mean of a group": Line2D([], [], linewidth=1.2, markersize=4.5, **looks[1]),
    }
    style.legend(axes, entries)
    return style.drawn(axes)


def _thinned(rows: pd.DataFrame) -> pd.DataFrame:
    """Return few enough rows to draw: the largest residuals, and an even spread of the rest."""
    order = np.argsort(-rows["residual"].abs().to_numpy())
    step = len(rows) // _MOST_POINTS + 1
    return rows.iloc[np.r_[order[:500], order[500::step]]]


def _group_means(rows: pd.DataFrame) -> list[np.ndarray]:
    codes, weight = group_codes(rows["fitted"]), rows["weight"].to_numpy()
    total = np.bincount(codes, weight)
    return [np.bincount(codes, weight * rows[name]) / total for name in ("fitted", "residual")]
