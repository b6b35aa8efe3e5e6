"""A posterior beside what it was made from: its targets, and its prior."""

from typing import Any

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from hesimstats.plotting import style

_BAND = 0.25
_SMALL_PANEL = (4.2, 3.2)
_MISSED: dict[str, Any] = {"marker": "o", "markersize": 12, "ls": "none", "mfc": "none", "mec": "0"}


def plot_targets(frame: pd.DataFrame, *, ax: Axes | None = None) -> Any:
    """Draw a panel for each ``measure``, by ``time`` and ``strategy``.

    Each row has ``observed`` with the limits ``low`` and ``high``, the model's ``mean`` with
    ``lower`` and ``upper``, and whether it is ``missed``.
    """
    strategies = style.Strategies(dict.fromkeys(frame["strategy"]))
    colours = style.palette(strategies)
    shade = style.GREY if len(strategies) > 1 else colours[strategies[0]]
    key: dict[str, Any] = {
        "Target, with 95% limits": Line2D([], [], color=shade, marker="o", ls="none"),
        "Model, with 95% band": (
            Patch(color=shade, alpha=_BAND, lw=0),
            Line2D([], [], color=shade),
        ),
    }
    if frame["missed"].any():
        key["Missed"] = Line2D([], [], **_MISSED)
    entries = {name: Patch(color=colours[name]) for name in strategies if len(strategies) > 1}
    measures = list(dict.fromkeys(frame["measure"]))
    size = style.PANEL if len(measures) == 1 else _SMALL_PANEL
    axes = style.panels(measures, ax, size=size, names=[*entries, *key], share=False)
    for measure, axis in axes.items():
        rows = frame[frame["measure"] == measure]
        has_time = rows["time"].nunique() > 1
        present = list(dict.fromkeys(rows["strategy"]))
        for place, strategy in enumerate(present):
            own = rows[rows["strategy"] == strategy].sort_values("time")
            x = own["time"].to_numpy() if has_time else np.full(len(own), float(place))
            reach = 0.03 * np.ptp(rows["time"]) if has_time else 0.25
            _draw_strategy(axis, x, own, reach, colours[strategy])
        if has_time:
            style.label_axes(axis, "Time (years)")
            style.thousands(axis.xaxis)
        else:
            style.category_ticks(axis.xaxis, present)
            axis.set_xlim(-0.6, len(present) - 0.4)
            if frame["time"].any():
                style.label_axes(axis, f"At year {rows['time'].iloc[0]:g}")
        style.thousands(axis.yaxis)
    style.legend(axes, style.with_key(entries, key))
    return style.drawn(axes)


def _draw_strategy(
    axis: Axes, x: np.ndarray, rows: pd.DataFrame, reach: float, colour: Any
) -> None:
    model, at = rows[["lower", "mean", "upper"]].to_numpy(), x
    if np.ptp(x) == 0:  # One time has no line, so it is drawn as a short bar.
        model, at = model[[0, 0]], x[0] + np.array([-reach, reach])
    axis.fill_between(at, model[:, 0], model[:, 2], color=colour, alpha=_BAND, linewidth=0)
    axis.plot(at, model[:, 1], color=colour)
    observed, missed = rows["observed"].to_numpy(), rows["missed"].to_numpy()
    axis.vlines(x, rows["low"], rows["high"], color=colour, linewidth=1)
    axis.plot(x, observed, "o", color=colour, markersize=4.5 if len(x) < 20 else 2.5)
    axis.plot(x[missed], observed[missed], **_MISSED)


def plot_marginals(prior: pd.DataFrame, posterior: pd.DataFrame, *, ax: Axes | None = None) -> Any:
    """Draw a panel for each column of some draws: the posterior's histogram over the prior's."""
    colour = style.palette([0])[0]
    key = {"Prior": Patch(color="0.8"), "Posterior": Patch(color=colour, alpha=0.7)}
    size = style.PANEL if posterior.shape[1] == 1 else _SMALL_PANEL
    axes = style.panels(list(posterior.columns), ax, size=size, names=key, share=False)
    for name, axis in axes.items():
        low, high = np.quantile(posterior[name], [0.001, 0.999])
        # A vague prior is cut off, or the posterior would be one line.
        reach = 4 * (high - low) * np.array([-1, 1]) + (low, high)
        start, end = np.clip(np.quantile(prior[name], [0.002, 0.998]), *reach)
        layers = (
            (prior, (min(start, low), max(end, high)), "0.8", 1),
            (posterior, (low, high), colour, 0.7),
        )
        for draws, ends, shade, alpha in layers:
            counts, edges = np.histogram(draws[name], 30, ends)
            sns.histplot(
                x=(edges[:-1] + edges[1:]) / 2,
                weights=counts / len(draws) / np.diff(edges),
                bins=list(edges),
                element="step",
                color=shade,
                alpha=alpha,
                linewidth=0,
                ax=axis,
            )
        axis.set(yticks=[], ylabel="", xlim=(min(start, low), max(end, high)))
        style.thousands(axis.xaxis)
    style.legend(axes, key)
    return style.drawn(axes)
