"""Threshold analysis: the value of a parameter at which the decision turns."""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.optimize import elementwise

from hesimstats.decision.checks import amount, count
from hesimstats.decision.draws import ROUNDING
from hesimstats.decision.result import Result, keeps_confidence
from hesimstats.decision.sensitivity.batches import Batches
from hesimstats.errors import ConvergenceError, ModelWarning, quoted, warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Benefit = Callable[[np.ndarray], np.ndarray]  # From values to net benefit by strategy and value.


class Threshold(Result):
    """The values at which the decision turns, as `threshold` returns them.

    Attributes
    ----------
    value : float
        The turning point nearest the base case; NaN if there is none within the bounds.
    frame : DataFrame
        A row for each turning point: `parameter`, `value`, the strategies preferred `below` and
        `above` it, and the `incremental_nmb` left between them, which is 0 unless it jumps there.
    curve : DataFrame
        `value`, `strategy` and `incremental_nmb` against the comparator, across the bounds.
    """

    _formats = {"value": ",.8g", "incremental_nmb": ",.2f"}

    def __init__(
        self,
        frame: pd.DataFrame,
        curve: pd.DataFrame,
        name: str,
        batches: Batches,
        wtp: float,
        notes: list[str],
    ) -> None:
        at, base = batches.at(wtp), batches.parameter_table.find(name).base
        super().__init__(frame, f"Where the decision turns on {name} {at}", notes + batches.notes)
        self.curve = curve
        self.value = float(min(frame["value"], key=lambda v: abs(v - base), default=np.nan))
        self._name, self._at, self._strategies = name, at, batches.strategies

    def __float__(self) -> float:
        return self.value

    def plot(self, *, ax: "Axes | None" = None) -> Any:
        """Plot incremental net benefit against the parameter, marking each turning point.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.
        """
        from hesimstats.plotting import lines, style

        axes = lines.plot_lines(
            self.curve,
            "value",
            "incremental_nmb",
            hue="strategy",
            styled_as=self._strategies,
            xlabel=self._name,
            ylabel=f"Incremental net benefit\n{self._at}",
            ax=ax,
        )
        for value in self.frame["value"]:
            style.reference_line(axes, x=value)
        turns = "; ".join(f"{value:,.6g}" for value in self.frame["value"])
        style.label_axes(axes, title=f"The decision turns at {turns}" if turns else "No crossing")
        return axes


@keeps_confidence
def threshold(
    model: Any,
    parameter: Any,
    wtp: float,
    bounds: Any = None,
    *,
    comparator: Any = None,
    strategy: Any = None,
    points: int = 33,
    effect: str = "qalys",
    weight: Any = 1,
    **options: Any,
) -> Threshold:
    """Find the values of a parameter at which the best strategy changes.

    If there is none within the bounds, it warns and the result's `value` is NaN.

    Parameters
    ----------
    model : Model
        Any model. Each value tried gives what ``model.set({parameter: value})`` would.
    parameter : str
        The parameter's name.
    wtp : float
        Willingness to pay for a unit of effect, such as 30,000 for a QALY.
    bounds : (float, float), optional
        Where to search; by default, between the parameter's tornado ends.
    comparator, strategy : optional
        With either, find where strategies break even with the comparator, ignoring the rest.
    points : int
        The values first tried. Two turns between neighbouring ones can be missed.
    effect, weight, **options
        As in `one_way`.

    Returns
    -------
    Threshold

    Examples
    --------
    >>> new = hs.column("strategy") == "New"
    >>> price = hs.Fixed(3000, name="price")
    >>> model = hs.DecisionModel(["Old", "New"], qalys=0.2 * new, costs=price * new)
    >>> round(hs.threshold(model, "price", wtp=20_000, bounds=(0, 9000)).value, 6)
    4000.0
    """
    batches, wtp = Batches(model, effect, weight, options), amount(wtp, "wtp")
    name, names = batches.name_of(parameter), batches.strategies
    reference, rivals = batches.rivals(comparator, strategy)
    size = count(points, "points", least=2)
    batches.require_room(size)
    grid = np.linspace(*batches.limits(name, bounds, "bounds"), size)
    benefit = _remembering(
        lambda new: batches.run([batches.as_set({name: v}) for v in new]).nmb(wtp)
    )
    pairwise = comparator is not None or strategy is not None
    contests = [[reference, row] for row in rivals] if pairwise else [[reference, *rivals]]
    change = benefit(grid) - benefit(grid)[reference]
    with warnings.catch_warnings():
        # The grid has given the model's warnings, which each step between its points would repeat.
        warnings.simplefilter("ignore", ModelWarning)
        turns = [turn for rows in contests for turn in _turns(benefit, grid, np.array(rows))]
    frame = pd.DataFrame(
        [(name, value, names[below], names[above], gap) for value, below, above, gap in turns],
        columns=["parameter", "value", "below", "above", "incremental_nmb"],
    )
    curve = pd.concat(
        [
            pd.DataFrame({"value": grid, "strategy": names[row], "incremental_nmb": change[row]})
            for row in sorted([reference, *rivals])
        ],
        ignore_index=True,
    )
    span = f"between {grid[0]:,.6g} and {grid[-1]:,.6g}"
    notes = [f"Searched {span}."]
    if not turns:
        kept = {names[rows[change[rows, 0].argmax()]]: None for rows in contests}
        notes = [
            f"No crossing: the decision does not turn for {quoted(name)} {span}, where "
            f"{' and '.join(map(quoted, kept))} stays preferred. Try wider bounds."
        ]
        warn(notes[0], ModelWarning)
    elif frame["incremental_nmb"].abs().max() > 1e-6 * np.abs(change).max():
        notes.append("Net benefit jumps past zero where incremental_nmb is not 0.")
    return Threshold(frame, curve, name, batches, wtp, notes)


def _remembering(benefit: Benefit) -> Benefit:
    known: dict[float, np.ndarray] = {}

    def look_up(values: np.ndarray) -> np.ndarray:
        new = np.array([value for value in np.unique(values) if value not in known])
        if len(new):
            known.update(zip(new, benefit(new).T, strict=True))
        return np.column_stack([known[value] for value in values])

    return look_up


def _turns(benefit: Benefit, grid: np.ndarray, rows: np.ndarray) -> list[tuple]:
    """Return (value, best below, best above, gap left) wherever the best of the rows changes."""

    def gap(values: np.ndarray, below: np.ndarray, above: np.ndarray) -> np.ndarray:
        nmb, each = benefit(values), np.arange(len(values))
        difference = nmb[above.astype(int), each] - nmb[below.astype(int), each]
        return np.where(np.abs(difference) > _rounding(nmb), difference, 0.0)

    for _ in range(4 * len(rows)):
        nmb = benefit(grid)
        best = rows[_leaders(nmb[rows] >= nmb[rows].max(axis=0) - _rounding(nmb))]
        left = np.flatnonzero(best[:-1] != best[1:])
        if not len(left):
            return []
        below, above = best[left], best[left + 1]
        tolerances = {"xatol": 1e-13 * np.ptp(grid), "xrtol": 1e-13}
        brackets = (grid[left], grid[left + 1])
        roots = elementwise.find_root(gap, brackets, args=(below, above), tolerances=tolerances).x
        if np.isnan(roots).any():
            break
        nmb, each = benefit(roots), np.arange(len(roots))
        # A third strategy may be best over a stretch too short for the grid to see.
        lead = nmb[rows].max(axis=0) - np.maximum(nmb[below, each], nmb[above, each])
        if (lead <= _rounding(nmb)).all():
            return list(zip(roots, below, above, gap(roots, below, above), strict=True))
        grid = np.union1d(grid, roots[lead > _rounding(nmb)])
    raise ConvergenceError("The turning points did not settle. Narrow bounds=, or raise points=.")


def _leaders(is_best: np.ndarray) -> np.ndarray:
    """Return the first best row in each column, so that a tie begun on a bound is a turn."""
    leaders = is_best.argmax(axis=0)
    for end, inside in ((0, 1), (-1, -2)):
        joining = is_best[:, end] & ~is_best[:, inside]
        leaders[end] = joining.argmax() if joining.any() else leaders[end]
    return leaders


def _rounding(nmb: np.ndarray) -> np.ndarray:
    return ROUNDING * np.abs(nmb).max(axis=0)
