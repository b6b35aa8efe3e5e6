"""Priors against posteriors: as curves over the evidence, or as limits of coefficients."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from hesimstats.plotting import style
from hesimstats.plotting.lines import draw_line

_MARKERS = {"External": "o", "Opinion": "D"}


def plot_evidence(
    lines: pd.DataFrame,
    marks: Sequence[pd.DataFrame],
    xlabel: str,
    ylabel: str,
    *,
    is_hazard: bool,
    ax: Axes | None,
) -> Any:
    """Draw lines in their bands, with steps or points for the evidence.

    Every frame has ``panel``, ``time`` and ``middle``. `lines` also has ``line``, ``lower`` and
    ``upper``. Each of `marks` has one ``mark``, and is drawn as steps unless it has limits.
    """
    looks = style.line_styles(lines["line"].unique())
    titles = list(lines["panel"].unique())
    axes = style.panels([title or None for title in titles], ax, names=[*looks, "Kaplan–Meier"])
    style.label_panels(axes, xlabel, ylabel)
    handles: dict[Any, Any] = {}
    for title, axis in zip(titles, axes.values(), strict=True):
        for name, look in looks.items():
            line = lines[(lines["panel"] == title) & (lines["line"] == name)].set_index("time")
            line = line[["middle", "lower", "upper"]].clip(1e-30, 1e30)
            # More than two bands would hide one another.
            has_band = len(looks) <= 2 or name == next(iter(looks))
            handles[name] = draw_line(axis, line if has_band else line[["middle"]], False, **look)
        for frame in marks:
            if frame["panel"].iloc[0] == title:
                handles[frame["mark"].iloc[0]] = _draw_mark(axis, frame)
        axis.set_xlim(0, lines["time"].max())
        if is_hazard:
            # A cured curve's hazard falls without limit, and a prior's band spans the page.
            top = lines.loc[lines["line"] == next(iter(looks)), "middle"].clip(1e-30, 1e30).max()
            axis.set(yscale="log", ylim=(top / 1000, top * 10))
            axis.yaxis.set_major_formatter("{x:g}")
        else:
            axis.set_ylim(0, 1.01)
        style.thousands(axis.xaxis)
    style.legend(axes, handles)
    return style.drawn(axes)


def _draw_mark(ax: Axes, frame: pd.DataFrame) -> Any:
    if "lower" not in frame:
        return ax.step(frame["time"], frame["middle"], where="post", color="0.1", linewidth=0.9)[0]
    ax.vlines(frame["time"], frame["lower"], frame["upper"], color="0.1", linewidth=0.9)
    marker = _MARKERS[frame["mark"].iloc[0]]
    face = "0.1" if marker == "o" else "white"
    return ax.plot(frame["time"], frame["middle"], marker, color="0.1", mfc=face, markersize=4.5)[0]


def plot_coefficient_draws(
    draws: Mapping[str, np.ndarray],
    names: Sequence[str],
    limits: tuple[float, float],
    ax: Axes | None,
) -> Axes:
    """Draw the median and the limits of each column, in each set of (draw, coefficient)."""
    size = (5 + style.room_for(names), 1.2 + 0.45 * len(names))
    axis, handles = style.get_axes(ax, size=size, names=draws), {}
    for k, (label, look) in enumerate(style.marker_styles(draws).items()):
        low, middle, high = np.quantile(draws[label], [limits[0], 0.5, limits[1]], axis=0)
        places = np.arange(len(names)) + 0.12 - 0.24 * k
        axis.hlines(places, low, high, color=look["color"])
        handles[label] = axis.scatter(middle, places, zorder=3, **look)
    style.category_ticks(axis.yaxis, names)
    axis.set_ylim(len(names) - 0.5, -0.5)
    style.label_axes(axis, "Coefficient")
    style.legend(axis, handles)
    return axis
