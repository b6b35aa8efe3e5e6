"""A model's strategies over time, with the trial and the general population behind them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter
from numpy.typing import NDArray

from hesimstats.plotting import style
from hesimstats.plotting.lines import draw_line, levels_of


class Overlay(NamedTuple):
    """A line from outside the model, for one `part`. It has the colour of its `arm`, if any."""

    part: Any
    label: str
    arm: Any
    times: NDArray[np.float64]
    heights: NDArray[np.float64]
    has_steps: bool


def plot_courses(
    lines: pd.DataFrame,
    strategies: Sequence[Any],
    ylabel: str,
    ax: Axes | None,
    *,
    overlays: Sequence[Overlay] = (),
    are_ratios: bool = False,
) -> Any:
    """Draw ``estimate`` against ``time`` for each ``strategy``, with a panel for each ``part``.

    A part is a state or a curve. A lone strategy's parts share one panel, as do all lines in the
    caller's axes; dashes then tell the parts apart.
    """
    parts = levels_of(lines, "part")
    arms = [line.arm for line in overlays if line.arm is not None]
    looks = style.line_styles(style.Strategies(dict.fromkeys([*strategies, *arms])))
    part_looks = style.line_styles(parts)
    is_by_part = len(parts) > 1 and len(strategies) == 1
    is_merged = len(parts) > 1 and not is_by_part and ax is not None
    has_panels = len(parts) > 1 and not is_by_part and not is_merged

    courses = []
    for (strategy, part), rows in lines.groupby(["strategy", "part"], sort=False):
        name, look = (part, part_looks[part]) if is_by_part else (strategy, looks[strategy])
        if is_merged:
            name, look = f"{strategy}: {part}", part_looks[part] | {"color": look["color"]}
        courses.append((part, name, look, rows))
    names = dict.fromkeys([*(course[1] for course in courses), *(line.label for line in overlays)])
    # Narrow enough that a row of panels can still be read across a page.
    size = (5.0 if len(parts) in (2, 4) else 3.8, 4.2) if has_panels else style.PANEL
    axes = style.panels(parts if has_panels else [None], ax, size=size, names=names)
    entries, key = {}, {}
    for part, name, look, rows in courses:
        line = rows.set_index("time").rename(columns={"estimate": "middle"})
        entries[name] = draw_line(
            axes[part if has_panels else None], line, False, label=name, **look
        )
    for overlay in overlays:
        colour = "0.2" if overlay.arm is None else looks[overlay.arm]["color"]
        handle = _draw_overlay(axes[overlay.part if has_panels else None], overlay, colour)
        # One grey entry stands for all the arms that have a strategy's colour.
        is_shared = overlay.arm in strategies
        key[overlay.label] = Line2D([], [], color=style.GREY, lw=0.9) if is_shared else handle
    for panel in axes.values():
        _scale(panel, lines["time"].max(), are_ratios)
    style.label_panels(axes, "Time (years)", ylabel)
    if are_ratios:
        drawn = lines.filter(["estimate", "lower", "upper"]).stack()
        panel.set_ylim(min(drawn.min(), 1) / 1.2, max(drawn.max(), 1) * 1.2)
    style.legend(axes, style.with_key(entries, key))
    return style.drawn(axes)


def _draw_overlay(ax: Axes, overlay: Overlay, colour: Any) -> Line2D:
    look: dict[str, Any] = {"color": "0.7", "linewidth": 3, "zorder": 1.5}
    if overlay.has_steps:
        look = {"color": colour, "linewidth": 0.9, "drawstyle": "steps-post"}
    label = overlay.label if overlay.arm is None else f"{overlay.arm}, Kaplan–Meier"
    return ax.plot(overlay.times, overlay.heights, label=label, **look)[0]


def _scale(ax: Axes, end: float, are_ratios: bool) -> None:
    if are_ratios:
        ax.set_yscale("log")
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5, 7)))
        ax.yaxis.set_major_formatter(FormatStrFormatter("%g"))
        ax.yaxis.set_minor_formatter(NullFormatter())
        style.reference_line(ax, y=1)
        ax.set_xlim(0, end)
    else:
        ax.set_ylim(0, 1.02)
        ax.margins(x=0)
    style.thousands(ax.xaxis, ax.yaxis)
