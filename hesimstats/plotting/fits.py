"""Fitted curves over the step functions that the data give."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from hesimstats.plotting import style


def plot_fit(
    fitted: pd.DataFrame,
    observed: pd.DataFrame | None,
    estimator: str,
    *,
    xlabel: str,
    ylabel: str,
    ylim: tuple[float, float | None],
    ax: Axes | None = None,
    are_arms: bool = False,
) -> Any:
    """Draw smooth lines, with bands where they have limits, over thin steps named `estimator`.

    Both frames have ``panel``, ``line``, ``time`` and ``estimate``; `fitted` may have ``lower``
    and ``upper``. With `are_arms`, each line has the colour of the strategy of its name. Returns
    the axes of one panel, or the figure of several.
    """
    lines = fitted["line"].unique()
    styles = style.line_styles(style.Strategies(lines) if are_arms else lines)
    names = [*styles, *([] if observed is None else [estimator])]
    titles = list(fitted["panel"].unique())
    axes = style.panels(titles, ax, names=names)
    handles: dict[Any, Any] = {}
    for title, axis in axes.items():
        for name, look in styles.items():
            line, colour = _rows(fitted, title, name), look["color"]
            if line.empty:
                continue
            if "lower" in line:
                band = (line[column].to_numpy(float) for column in ("time", "lower", "upper"))
                axis.fill_between(*band, color=colour, alpha=0.16, linewidth=0)
            at = line["time"].to_numpy(), line["estimate"].to_numpy()
            (handles[name],) = axis.plot(*at, linewidth=1.9, label=str(name), **look)
            if observed is not None:
                steps = _rows(observed, title, name)
                at = steps["time"].to_numpy(), steps["estimate"].to_numpy()
                axis.step(
                    *at, where="post", color=colour, linewidth=0.8, label=f"{name}, {estimator}"
                )
        style.thousands(axis.xaxis, axis.yaxis)
        axis.margins(x=0)
    style.label_panels(axes, xlabel, ylabel)
    axes[titles[0]].set_ylim(*ylim)
    if observed is not None:
        handles[estimator] = Line2D([], [], color=style.GREY, linewidth=0.8)
    style.legend(axes, handles)
    return style.drawn(axes)


def _rows(frame: pd.DataFrame, panel: Any, line: Any) -> pd.DataFrame:
    in_panel = frame["panel"].isna() if panel is None else frame["panel"] == panel
    return frame[in_panel & (frame["line"] == line)]
