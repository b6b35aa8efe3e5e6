"""The forest plot and the diagram of a network of trials."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, StrMethodFormatter

from hesimstats.plotting import style


def plot_forest(frame: pd.DataFrame, level: float, ax: Axes | None = None) -> Axes:
    """Draw each ``treatment``'s ratio to the ``baseline``, with its interval, on a log scale."""
    baseline = frame["baseline"].iloc[0]
    rows = frame[frame["treatment"] != baseline].sort_values("estimate")
    size = (6.5 + style.room_for(rows["treatment"]), 1.2 + 0.38 * len(rows))
    ax = style.get_axes(ax, size=size)
    colour, places = style.palette([None])[None], np.arange(len(rows))
    ax.hlines(places, rows["lower"], rows["upper"], color=colour, linewidth=1.8)
    ax.plot(rows["estimate"], places, "s", color=colour)
    style.reference_line(ax, x=1)
    ax.set(xscale="log", ylim=(len(rows) - 0.5, -0.5))
    low, high = ax.get_xlim()
    wide = LogLocator(subs=(1, 2, 5) if high / low < 300 else (1,))
    ax.xaxis.set_major_locator(wide if high / low > 6 else MaxNLocator(6, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_locator(NullLocator())
    style.category_ticks(ax.yaxis, rows["treatment"])
    for place, row in enumerate(rows.itertuples()):
        text = f"{row.estimate:#.3g} ({row.lower:#.3g} to {row.upper:#.3g})"
        ax.text(1.02, place, text, transform=ax.get_yaxis_transform(), va="center")
    style.label_axes(ax, f"Ratio against {baseline}, with {100 * level:g}% interval")
    return ax


def plot_network(
    nodes: Mapping[Any, int], links: Mapping[tuple[Any, Any], int], ax: Axes | None = None
) -> Axes:
    """Draw treatments on a circle. Sizes and widths follow the numbers of studies."""
    side = 4.2 + 0.1 * len(nodes)
    ax = style.get_axes(ax, size=(side + 2 * min(style.room_for(nodes), 2), side))
    angles = np.pi / 2 - 2 * np.pi * np.arange(len(nodes)) / len(nodes)
    place = dict(zip(nodes, np.column_stack([np.cos(angles), np.sin(angles)]), strict=True))
    backing = {"facecolor": "white", "edgecolor": "none", "boxstyle": "round,pad=0.2"}
    for (first, second), count in links.items():
        width = 1 + 4 * (count - 1) / max(max(links.values()) - 1, 2)
        ax.plot(*np.transpose([place[first], place[second]]), color="0.6", linewidth=width)
        # Off centre, because diameters all cross in the middle.
        x, y = 0.58 * place[first] + 0.42 * place[second]
        ax.text(x, y, str(count), ha="center", va="center", bbox=backing)
    sizes = [100 + 500 * count / max(nodes.values()) for count in nodes.values()]
    ax.scatter(np.cos(angles), np.sin(angles), sizes, color=style.palette([None])[None], zorder=3)
    for name, (x, y) in place.items():
        across = "center" if abs(x) < 0.1 else "left" if x > 0 else "right"
        upright = "center" if abs(y) < 0.7 else "bottom" if y > 0 else "top"
        text = style.wrap(name, 24)
        ax.text(1.16 * x, 1.16 * y, text, ha=across, va=upright, **style.LITERAL)
    ax.set(xlim=(-1.35, 1.35), ylim=(-1.35, 1.35), aspect="equal")
    ax.set_axis_off()
    style.label_axes(ax, title="Studies that compare each pair")
    return ax
