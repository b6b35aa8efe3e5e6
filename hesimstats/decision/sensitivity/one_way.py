"""One-way sensitivity analysis: the tornado."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from hesimstats.data.summary import Summary
from hesimstats.decision.cea.ratios import NORTH_EAST, ratio
from hesimstats.decision.checks import amount
from hesimstats.decision.draws import read_draws
from hesimstats.decision.result import Result, keeps_confidence
from hesimstats.decision.sensitivity.batches import Batches, Setting
from hesimstats.decision.sensitivity.quadrants import READING, icer_bars
from hesimstats.decision.voi.parameter_sets import columns_of, with_names
from hesimstats.errors import InputError, ModelWarning, check_choice, warn
from hesimstats.simulation.results.estimates import format_error
from hesimstats.simulation.results.outcomes import Outcomes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ENDS = ("low", "high")


class _SimulatedBase(NamedTuple):
    """The base case of an individual model, whose noise is only measured for a summary."""

    outcomes: Outcomes
    effect: str
    weight: Any
    wtp: float
    reference: int
    rivals: list[int]

    def notes(self) -> list[str]:
        """Return the error of each net benefit, and warn if it could turn the decision."""
        draws = read_draws(self.outcomes, self.effect, self.weight, noise=True)
        cost, gain = (each[self.rivals] - each[[self.reference]] for each in draws.estimates)
        errors = zip(draws.strategies[self.rivals], (gain * self.wtp - cost).error, strict=True)
        sizes = "; ".join(f"{format_error(error)} for {name}" for name, error in errors)
        note = f"The Monte Carlo standard error of inmb_base is {sizes}."
        if finding := draws.noise_finding(self.wtp, self.reference):
            warn(finding, ModelWarning, "patient_noise")
            return [note, finding]
        return [note]


class OneWay(Result):
    """Incremental net benefit with each parameter at each end, as `one_way` returns it.

    Attributes
    ----------
    frame : DataFrame
        By `strategy` and `parameter`, widest first: the parameter's `low` and `high` values; the
        incremental net benefit `inmb_low`, `inmb_high` and `inmb_base`; the `swing` between the
        ends; and the ratios `icer_low` and `icer_high`.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        settings: Mapping[tuple[str, str], Setting],
        comparator: Any,
        at: str,
        notes: list[str],
        base: _SimulatedBase | None,
        increments: pd.DataFrame,
        wtp: float,
    ) -> None:
        super().__init__(frame, f"One-way sensitivity against {comparator} {at}", notes)
        self._settings, self._comparator, self._at = settings, comparator, at
        self._base, self._wtp = base, wtp
        # By row of the frame: `cost_low`, `gain_low`, and the same for `high` and `base`.
        self._increments = increments

    def summary(self) -> Summary:
        """Return the table for printing, with any Monte Carlo error and the conventions used."""
        errors = [] if self._base is None else self._base.notes()
        return Summary(self.frame, self._title, [*self._notes, *errors], self._formats)

    def setting(self, parameter: str, end: str) -> dict[str, float]:
        """Return the values behind one end of a bar, for ``model.set``.

        Parameters
        ----------
        parameter : str
            The bar, as named in the table's column ``parameter``.
        end : {"low", "high"}
            The end of the parameter's range.
        """
        check_choice("parameter", parameter, self.frame["parameter"].unique())
        check_choice("end", end, _ENDS)
        return dict(self._settings[parameter, end])

    def plot(
        self, strategy: Any = None, *, kind: str = "inmb", top: int = 40, ax: "Axes | None" = None
    ) -> Any:
        """Draw the tornado of one strategy, and return the matplotlib axes.

        Parameters
        ----------
        strategy : optional
            By default, the one with the highest net benefit.
        kind : {"inmb", "icer"}
            Incremental net benefit, or the ICER. An end whose ICER is in another quadrant of the
            plane than the base case's is hatched and named, as its ratio reads differently; those
            bars come first.
        top : int
            The most bars to draw.
        ax : Axes, optional
            Where to draw.
        """
        from hesimstats.plotting.bars import plot_tornado

        check_choice("kind", kind, ["inmb", "icer"])
        if strategy is None:
            strategy = self.frame["strategy"][self.frame["inmb_base"].idxmax()]
        check_choice("strategy", strategy, self.frame["strategy"].unique())
        rows = self.frame[self.frame["strategy"] == strategy]
        pair = f"{strategy} against {self._comparator}"
        ends = {"Low value": f"{kind}_low", "High value": f"{kind}_high"}
        if kind == "inmb":
            label = f"Incremental net benefit {self._at}\n{pair}"
            return plot_tornado(rows, ends, rows["inmb_base"].iloc[0], label, top=top, ax=ax)
        bars, base, quadrant = icer_bars(self._increments.loc[rows.index], rows["parameter"])
        label = f"ICER of {pair}"
        if quadrant != NORTH_EAST:
            label += f"\nBase case: {quadrant}, so {READING[quadrant]}"
        threshold = (f"Threshold, {self._wtp:,.10g}", self._wtp)
        return plot_tornado(bars, ends, base, label, top=top, ax=ax, turning_point=threshold)


@keeps_confidence
def one_way(
    model: Any,
    wtp: float,
    parameters: Any = None,
    *,
    comparator: Any = None,
    strategy: Any = None,
    effect: str = "qalys",
    weight: Any = 1,
    **options: Any,
) -> OneWay:
    """Move each parameter in turn to its two ends, and rank them by the change in net benefit.

    The ends are a parameter's ``range``, or its 2.5th and 97.5th percentiles. A member of a block
    or a fit takes the others with it, by their covariance.

    Parameters
    ----------
    model : Model
        Any model.
    wtp : float
        Willingness to pay for a unit of effect, such as 30,000 for a QALY.
    parameters : list or dict, optional
        The names to vary, or ``{name: (low, high)}``; by default, all whose ends differ.
    comparator, strategy : optional
        By default, every other strategy is set against the first.
    effect, weight
        As in `cea`.
    **options
        `threads`, `executor` and `seed`; for an individual model, `replicates`, `step` or
        ``method="solve"``. Every run uses the same patients' random numbers.

    Returns
    -------
    OneWay

    Examples
    --------
    >>> new = hs.column("strategy") == "New"
    >>> price = hs.Fixed(3000, range=(2000, 5000), name="price")
    >>> model = hs.DecisionModel(["Old", "New"], qalys=0.2 * new, costs=price * new)
    >>> hs.one_way(model, wtp=20_000).frame[["parameter", "inmb_low", "inmb_high"]]
      parameter  inmb_low  inmb_high
    0     price    2000.0    -1000.0
    """
    batches, wtp = Batches(model, effect, weight, options), amount(wtp, "wtp")
    reference, rivals = batches.rivals(comparator, strategy)
    ranges = _ranges(batches, parameters)
    settings = {
        (name, end): {name: value} | batches.parameter_table.moved(name, value)
        for name, ends in ranges.items()
        for end, value in zip(_ENDS, ends, strict=True)
    }
    outcomes = batches.outcomes([{}, *settings.values()])
    change = read_draws(outcomes, effect, weight).against(reference)
    low, high = np.transpose(list(ranges.values()))
    tables = []
    for row in rivals:
        cost, gain, inmb = change.cost[row], change.effect[row], change.nmb(wtp)[row]
        icer = ratio(cost, gain)
        table = {
            "strategy": batches.strategies[row],
            "parameter": list(ranges),
            "low": low,
            "high": high,
            "inmb_low": inmb[1::2],
            "inmb_high": inmb[2::2],
            "inmb_base": inmb[0],
            "swing": np.abs(inmb[2::2] - inmb[1::2]),
            "icer_low": icer[1::2],
            "icer_high": icer[2::2],
        }
        for end, runs in (("low", np.s_[1::2]), ("high", np.s_[2::2]), ("base", np.s_[0])):
            table |= {f"cost_{end}": cost[runs], f"gain_{end}": gain[runs]}
        tables.append(pd.DataFrame(table).sort_values("swing", ascending=False, kind="stable"))
    notes = ["inmb: incremental net monetary benefit. Trust its sign: an ICER's can mislead."]
    if any(len(setting) > 1 for setting in settings.values()):
        notes.append("A member of a block or a fit takes the other members with it.")
    if not isinstance(parameters, Mapping):  # Ends that were given are the user's own.
        notes += batches.parameter_table.doubt_limits(None if parameters is None else ranges)
    frame = pd.concat(tables, ignore_index=True)
    increments = frame.filter(regex="^(cost|gain)_")
    frame = frame.drop(columns=increments.columns)
    base = None
    if outcomes._tallies.paths_a_draw:
        base = _SimulatedBase(outcomes._first(1), effect, weight, wtp, reference, rivals)
    comparator = batches.strategies[reference]
    notes += batches.notes
    return OneWay(frame, settings, comparator, batches.at(wtp), notes, base, increments, wtp)


def _ranges(batches: Batches, parameters: Any) -> dict[str, tuple[float, float]]:
    entries = batches.parameter_table.entries
    if isinstance(parameters, Mapping):
        given = {batches.name_of(key): ends for key, ends in parameters.items()}
        ranges = {name: batches.limits(name, ends, "the ends") for name, ends in given.items()}
    elif parameters is not None:
        names = columns_of(parameters, with_names(batches.parameter_table.base(), batches.model))
        ranges = {name: batches.limits(name, None, "the ends") for name in names}
    else:
        every = {name: entry._limits() for name, entry in entries.items()}
        ranges = {name: (low, high) for name, (low, high) in every.items() if low < high}
    if not ranges:
        raise InputError(
            "There is no parameter to vary. Give an input a distribution, or write it as "
            "hs.Fixed(value, range=(low, high))."
        )
    return ranges
