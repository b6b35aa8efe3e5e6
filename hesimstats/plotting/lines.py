"""Lines from a tidy frame, with bands that are quantiles of the draws."""

from collections.abc import Hashable, Iterable
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from hesimstats.data.levels import tails
from hesimstats.plotting import style


def plot_lines(
    frame: pd.DataFrame,
    x: str,
    y: str,
    *,
    hue: str | None = None,
    styled_as: Iterable[Hashable] | None = None,
    panel: str | None = None,
    level: float | None = 0.95,
    band: tuple[str, str] | None = None,
    steps: bool = False,
    xlabel: str | None = None,
    ylabel: str | None = None,
    ylim: tuple[float | None, float | None] | None = None,
    legend_title: str | None = None,
    ax: Axes | None = None,
) -> Any:
    """Draw `y` against `x`: a line for each value of `hue`, a panel for each value of `panel`.

    Rows that share an `x` are draws. The line is their mean and the band holds the central `level`
    of them (None for no band). `band` names two columns of ready-made limits instead. With `steps`,
    a value holds until the next `x`. `styled_as` says that the lines are strategies or arms, and
    lists them all, drawn or not. Returns the axes of one panel, or the figure of several.
    """
    names = levels_of(frame, hue)
    styles = style.line_styles(styled(names, hue, styled_as))
    axes = style.panels(levels_of(frame, panel), ax, names=names if hue else ())
    handles = {}
    for title, axis in axes.items():
        in_panel = rows_of(frame, panel, title)
        for name in names:
            line = _summarise(rows_of(in_panel, hue, name), x, y, level, band)
            if len(line):
                handles[name] = draw_line(
                    axis, line, steps, label=name if hue else y, **styles[name]
                )
        style.thousands(axis.xaxis, axis.yaxis)
        axis.margins(x=0)
    style.label_panels(axes, xlabel or x, ylabel or y)
    if ylim is not None:
        next(iter(axes.values())).set_ylim(*ylim)  # The panels share their axes.
    if hue is not None:
        style.legend(axes, {name: handles[name] for name in names}, legend_title)
    return style.drawn(axes)


def styled(
    names: Iterable[Hashable], hue: str | None, styled_as: Iterable[Hashable] | None = None
) -> Iterable[Hashable]:
    """Return the names to give looks to: as strategies, if their column or the caller says so."""
    if styled_as is not None:
        return style.Strategies(styled_as)
    return style.Strategies(names) if hue in ("strategy", "arm", "treatment") else names


def levels_of(frame: pd.DataFrame, column: str | None) -> list[Any]:
    """Return the values of a column in order of appearance, or [None] for no column."""
    return [None] if column is None else list(frame[column].unique())


def rows_of(frame: pd.DataFrame, column: str | None, value: Hashable) -> pd.DataFrame:
    """Return the rows with a value in a column, or all rows for no column."""
    return frame if column is None else frame[frame[column] == value]


def _summarise(
    rows: pd.DataFrame, x: str, y: str, level: float | None, band: tuple[str, str] | None
) -> pd.DataFrame:
    at_x = rows.groupby(x, observed=True)
    line = at_x[y].mean().to_frame("middle")
    if band is not None:
        return line.assign(lower=at_x[band[0]].mean(), upper=at_x[band[1]].mean())
    if level is not None:
        low, high = tails(level)
        if len(line) < len(rows):
            return line.assign(lower=at_x[y].quantile(low), upper=at_x[y].quantile(high))
    return line


def draw_line(ax: Axes, line: pd.DataFrame, steps: bool, **look: Any) -> Any:
    """Draw the column ``middle`` against the index, in a band between any limits."""
    at = line.index.to_numpy()
    if "lower" in line:
        ax.fill_between(
            at,
            line["lower"].to_numpy(float),
            line["upper"].to_numpy(float),
            step="post" if steps else None,
            color=look["color"],
            alpha=0.16,
            linewidth=0,
        )
    return ax.plot(
        at,
        line["middle"].to_numpy(float),
        drawstyle="steps-post" if steps else "default",
        marker="o" if line["middle"].count() == 1 else None,  # One point makes no line.
        linewidth=1.8,
        **look,
    )[0]
