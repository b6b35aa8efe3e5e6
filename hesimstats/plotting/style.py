"""The look that every figure shares: axes, colours, number formats and literal labels.

Nothing here touches matplotlib's global settings. A figure of one panel takes ``ax=`` and returns
its `Axes`; a figure of several returns its `Figure`.
"""

import math
import textwrap
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.ticker import Formatter, MaxNLocator

from hesimstats.errors import InputError

# Pass to any call that draws a user's text, so that "$5 to $10" is not read as mathematics.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
GREY = "0.35"
PANEL = (6.0, 4.2)  # Inches.

# Seaborn's colour-blind palette, most distinct first, with black and wine in place of the yellow
# and pink that fade on paper.
_COLOURS = [sns.color_palette("colorblind")[i] for i in (0, 1, 2, 4, 3, 9, 7, 5)]
_COLOURS.insert(5, (0.1, 0.1, 0.1))
_COLOURS.append((0.53, 0.13, 0.33))
# Seven against ten colours: no pair repeats within 70 series, and each survives a grey print.
_DASHES: list[Any] = ["-", (0, (5, 2)), (0, (1, 1.2)), (0, (6, 1.5, 1, 1.5)), (0, (2.5, 2.5))]
_DASHES += [(0, (9, 2)), (0, (4, 1.2, 1, 1.2, 1, 1.2))]
_MARKERS = "os^Dv<>"
_LONGEST_LINE = 72  # Characters.
_CHARACTER = 0.078  # Inches, on average.
_LEGEND_ROWS = 20
_KEPT: dict[Hashable, int] = {}  # The look of each strategy that has been drawn.


class Strategies(tuple[Hashable, ...]):
    """Names of strategies, or of a trial's arms, each of which keeps its look from plot to plot.

    Any other names get their looks by position. A Kaplan-Meier plot knows no model, and a tornado
    no trial, so the looks are remembered by name for as long as Python runs.
    """


def look_numbers(names: Iterable[Hashable]) -> dict[Any, int]:
    """Return the number of each name's look, which picks its colour, dashes and marker."""
    if not isinstance(names, Strategies):
        return {name: number for number, name in enumerate(names)}
    # Names that have never met may share a colour. Once they do meet, the later one gives way.
    period = len(_COLOURS) if len(names) <= len(_COLOURS) else len(_COLOURS) * len(_DASHES)
    here: dict[Hashable, int] = {}
    for name, number in list(_KEPT.items()):
        if name in names and all((number - other) % period for other in here.values()):
            here[name] = number
    for name in names:
        if name not in here:
            here[name] = _KEPT[name] = _least_used(list(here.values()))
    return {name: here[name] for name in names}


def _least_used(in_this_plot: list[int]) -> int:
    """Return a new look, whose colour is the rarest in this plot, and then among all strategies."""
    count = len(_COLOURS)
    near = Counter(number % count for number in in_this_plot)
    anywhere = Counter(number % count for number in list(_KEPT.values()))
    number = min(range(count), key=lambda colour: (near[colour], anywhere[colour]))
    while number in in_this_plot:
        number += count  # The same colour, with other dashes.
    return number


def palette(names: Iterable[Hashable]) -> dict[Any, Any]:
    """Return a colour for each name."""
    return {name: _COLOURS[i % len(_COLOURS)] for name, i in look_numbers(names).items()}


def line_styles(names: Iterable[Hashable]) -> dict[Any, dict[str, Any]]:
    """Return a colour and a dash pattern for each name, as keywords for ``ax.plot``."""
    return {
        name: {"color": _COLOURS[i % len(_COLOURS)], "linestyle": _DASHES[i % len(_DASHES)]}
        for name, i in look_numbers(names).items()
    }


def marker_styles(names: Iterable[Hashable]) -> dict[Any, dict[str, Any]]:
    """Return a colour and a marker for each name, as keywords for ``ax.plot`` or ``ax.scatter``."""
    return {
        name: {"color": _COLOURS[i % len(_COLOURS)], "marker": _MARKERS[i % len(_MARKERS)]}
        for name, i in look_numbers(names).items()
    }


def wrap(name: object, width: int = _LONGEST_LINE) -> str:
    """Return a name as text, on several lines if it is very long."""
    return "\n".join(
        line if len(line) <= width else textwrap.fill(line, width, break_on_hyphens=False)
        for line in str(name).split("\n")
    )


def room_for(names: Iterable[object]) -> float:
    """Return the inches of width that the longest of these names takes."""
    return _CHARACTER * min(max((len(str(name)) for name in names), default=0), _LONGEST_LINE)


def get_axes(
    ax: Axes | None = None, *, size: tuple[float, float] = PANEL, names: Iterable[object] = ()
) -> Axes:
    """Return the caller's axes, or new ones with room beside them for a legend of `names`."""
    return panels([None], ax, size=size, names=names)[None]


def panels(
    titles: Sequence[Hashable],
    ax: Axes | None = None,
    *,
    size: tuple[float, float] = PANEL,
    names: Iterable[object] = (),
    share: bool = True,
) -> dict[Any, Axes]:
    """Return titled axes for each panel. A title of None is left blank."""
    if ax is None:
        grid = _new_grid(len(titles), size, list(names), share)
    elif not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    elif len(titles) > 1:
        raise InputError(
            f"This plot has {len(titles)} panels, so it cannot take ax=. Leave it out."
        )
    else:
        grid = [ax]
    for title, panel in zip(titles, grid, strict=True):
        sns.despine(ax=panel)
        panel.set_axisbelow(True)
        panel.grid(color="0.92", linewidth=0.7)
        if title is not None:
            panel.set_title(wrap(title, 40), fontsize="medium", **LITERAL)
    return dict(zip(titles, grid, strict=True))


def _columns(count: int) -> int:
    return 2 if count == 4 else min(count, 3)


def _new_grid(count: int, size: tuple[float, float], names: list, share: bool) -> list[Axes]:
    columns = _columns(count)
    rows = math.ceil(count / columns)
    shrink = 1.0 if count == 1 else 0.75
    legend_width = math.ceil(len(names) / _LEGEND_ROWS) * (room_for(names) + 0.7)
    legend_lines = sum(wrap(name).count("\n") + 1 for name in names[:_LEGEND_ROWS])
    figure, grid = plt.subplots(
        rows,
        columns,
        figsize=(
            size[0] * shrink * columns + legend_width,
            max(size[1] * shrink * rows, 0.22 * legend_lines + 0.9),
        ),
        sharex=share,
        sharey=share,
        squeeze=False,
        layout="constrained",
    )
    used = list(grid.flat[:count])
    for position in range(count, rows * columns):
        figure.delaxes(grid.flat[position])
        used[position - columns].tick_params(labelbottom=True)
    return used


def drawn(axes: Mapping[Any, Axes]) -> Any:
    """Return what a plot method hands back: the axes of one panel, or the figure of several."""
    first = next(iter(axes.values()))
    return first if len(axes) == 1 else first.figure


def label_axes(
    ax: Axes, x: str | None = None, y: str | None = None, title: str | None = None
) -> None:
    """Set the labels that are given, as typed."""
    if x is not None:
        ax.set_xlabel(wrap(x, 60), **LITERAL)
    if y is not None:
        ax.set_ylabel(wrap(y, 48), **LITERAL)
    if title is not None:
        ax.set_title(wrap(title, 60), fontsize="medium", **LITERAL)


def label_panels(axes: Mapping[Any, Axes], x: str, y: str) -> None:
    """Label panels that share their axes, along the edges where those are numbered."""
    columns = _columns(len(axes))
    for position, panel in enumerate(axes.values()):
        is_lowest, is_first = position + columns >= len(axes), position % columns == 0
        label_axes(panel, x if is_lowest else None, y if is_first else None)


def category_ticks(axis: Axis, names: Iterable[object], **text: Any) -> None:
    """Name the positions 0, 1, 2... of an axis, as typed."""
    labels = [wrap(name) for name in names]
    axis.set_ticks(range(len(labels)), labels, **LITERAL, **text)
    axis.grid(False)


def legend(
    owner: Axes | Figure | Mapping[Any, Axes],
    entries: Mapping[Any, Any],
    title: str | None = None,
) -> Legend:
    """Add a legend of {name: artist} beside the plot, with each name as typed."""
    target = drawn(owner) if isinstance(owner, Mapping) else owner
    place: dict[str, Any] = {"loc": "outside right upper"}
    if isinstance(target, Axes):
        # Only a layout engine makes room beside the axes; without one it would be cut off.
        has_room = target.figure.figure.get_layout_engine() is not None
        place = {"loc": "upper left", "bbox_to_anchor": (1.01, 1)} if has_room else {"loc": "best"}
    # Names go in afterwards, because matplotlib drops a label that starts with an underscore.
    box = target.legend(
        list(entries.values()),
        ["name"] * len(entries),
        title=title,
        frameon=False,
        alignment="left",
        handlelength=2.6,
        ncols=max(1, math.ceil(len(entries) / _LEGEND_ROWS)),
        **place,
    )
    for text, name in zip(box.get_texts(), entries, strict=True):
        text.set(text=wrap(name), **LITERAL)
    box.get_title().set(**LITERAL)
    return box


def with_key(entries: dict[Any, Any], key: Mapping[str, Any]) -> dict[Any, Any]:
    """Add further entries to a legend's, without replacing a user's name that is the same."""
    return entries | {f"{name} " if name in entries else name: key[name] for name in key}


class _Thousands(Formatter):
    """Ticks in full, with separators and the fewest decimals that show them all."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.format_ticks([x])[0]

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        spread = (max(values) - min(values)) or abs(values[0]) if len(values) else 0
        exact = (
            places
            for places in range(12)
            if all(abs(round(value, places) - value) <= 1e-4 * spread for value in values)
        )
        places = next(exact, 12)
        return [self.fix_minus(f"{value:z,.{places}f}") for value in values]


class _Roomy(MaxNLocator):
    """As many ticks as fit the width that the axis has when it is drawn."""

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        assert isinstance(self.axis, Axis)
        inches = self.axis.axes.bbox.width / self.axis.axes.figure.dpi
        label = 0.1 * len(f"{max(abs(vmin), abs(vmax)):,.0f}") + 0.2
        self.set_params(nbins=min(max(int(inches / max(label, 0.6)), 2), 6))
        return super().tick_values(vmin, vmax)


def thousands(*axes: Axis) -> None:
    """Write the ticks of each linear axis as 250,000, never as 2.5e5 or with an offset."""
    for axis in axes:
        if axis.get_scale() != "linear":
            continue
        axis.set_major_formatter(_Thousands())
        if isinstance(axis, XAxis):  # Numbers in full are wide.
            axis.set_major_locator(_Roomy(steps=[1, 2, 2.5, 5, 10]))


def reference_line(ax: Axes, *, x: float | None = None, y: float | None = None) -> None:
    """Draw a thin grey line behind the data, at a value of either axis."""
    if x is not None:
        ax.axvline(x, color=GREY, linewidth=0.8, zorder=1)
    if y is not None:
        ax.axhline(y, color=GREY, linewidth=0.8, zorder=1)
