"""A few simulated lives, each as a bar of states with its events marked on it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from hesimstats.data.summary import format_number
from hesimstats.plotting import style

_LIFE = ["patient", "replicate", "strategy"]
# An event that fills a life, such as a yearly update, is drawn as small ticks.
_FREQUENT = 8


def plot_lives(
    stays: pd.DataFrame,
    events: pd.DataFrame | None,
    dead: Sequence[Any],
    attribute: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw rows of ``Outcomes.paths`` and ``history``; one life's strategies lie together.

    The value of an `attribute` is written wherever an event changes it.
    """
    lives = stays[_LIFE].drop_duplicates().sort_values(_LIFE)
    is_new = ~lives.duplicated(["patient", "replicate"])
    lives["y"] = np.arange(len(lives)) + 0.6 * is_new.cumsum()
    stays = stays.merge(lives)
    states = list(stays["from"].cat.categories)
    names = [] if events is None else list(events["event"].cat.categories)
    height = 1.3 + (0.42 if attribute else 0.3) * lives["y"].max()
    ax = style.get_axes(ax, size=(8.0, max(height, 2.5)), names=[*states, *names])
    colours, entries = style.palette(states), dict[Any, Any]()
    for state, rows in stays.groupby("from", observed=True):
        look = {"color": colours[state], "alpha": 0.35, "linewidth": 0}
        ax.barh(rows["y"], rows["stop"] - rows["start"], 0.55, left=rows["start"], **look)
        entries[state] = Patch(**look)
    deaths = stays[stays["to"].isin(dead)].astype({"to": object})
    if events is not None:
        events = events.merge(lives)
        # An event that always leads to one dead state names the cross, and has no other mark.
        has_one_end = events.groupby("event", observed=True)["state"].transform("nunique") == 1
        is_death = has_one_end & events["state"].isin(dead)
        causes = events[is_death].set_index("y")["event"].astype(object)
        deaths["to"] = deaths["to"].mask(deaths["y"].isin(causes.index), deaths["y"].map(causes))
    for k, (name, rows) in enumerate(deaths.groupby("to", sort=False)):
        look = {"marker": "x+1234"[k % 6], "color": "black", "linestyle": "", "markersize": 9}
        cross = ax.plot(rows["stop"], rows["y"], zorder=4, **look)[0]
        entries = style.with_key(entries, {name: cross})
    if events is not None:
        entries = style.with_key(entries, _mark_events(ax, events[~is_death], names))
        if attribute is not None:
            _write_values(ax, events, attribute)
    ax.set_yticks(lives["y"], _labels(lives), **style.LITERAL)
    ax.yaxis.grid(False)
    ax.set_ylim(lives["y"].max() + 0.7, lives["y"].min() - 0.9)
    ax.set_xlim(-0.01 * stays["stop"].max(), 1.03 * max(stays["stop"].max(), 1e-9))
    style.label_axes(ax, "Time (years)", title=attribute and f"With the value of {attribute}")
    style.legend(ax, entries)
    return ax


def _labels(lives: pd.DataFrame) -> list[str]:
    names = "Patient " + lives["patient"].astype(str)
    if lives["replicate"].any():
        names += ", life " + lives["replicate"].astype(str)
    if lives["strategy"].nunique() > 1:
        names += ": " + lives["strategy"].astype(str)
    return [style.wrap(name) for name in names]


def _mark_events(ax: Axes, events: pd.DataFrame, names: list[str]) -> dict[str, Line2D]:
    looks, handles = style.marker_styles(names), {}
    # Rare events at one instant would hide each other, so they are stacked.
    is_rare = events.groupby(["event", "y"], observed=True)["time"].transform("size") <= _FREQUENT
    together = events[is_rare].groupby(["y", "time"])["time"]
    shift = 0.3 * (together.cumcount() - (together.transform("size") - 1) / 2)
    events = events.assign(height=events["y"].add(shift, fill_value=0))
    for name, rows in events.groupby("event", observed=True):
        look: dict[str, Any] = looks[name] | {
            "markeredgecolor": "white",
            "markersize": 8,
            "zorder": 3,
        }
        if rows.groupby("y").size().max() > _FREQUENT:
            look = {"color": looks[name]["color"], "marker": "|", "markersize": 6, "zorder": 2}
        handles[name] = ax.plot(rows["time"], rows["height"], linestyle="", **look)[0]
    return handles


def _write_values(ax: Axes, events: pd.DataFrame, attribute: str) -> None:
    room = events["time"].max() / 60  # The years that a character takes.
    for y, rows in events.drop_duplicates(["y", "time"], keep="last").groupby("y"):
        shown, free = None, -np.inf
        for time, value in zip(rows["time"], rows[attribute], strict=True):
            text = value if isinstance(value, str) else format_number(float(f"{value:.3g}"))
            if text != shown and time >= free:
                side = "center" if time else "left"
                ax.text(time, y - 0.3, text, fontsize=7, va="bottom", ha=side, **style.LITERAL)
                shown, free = text, time + room * (len(text) + 1) * 0.7
