"""Budget impact: what adopting a strategy adds to each year's spending."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..errors import InputError, ModelWarning, listing, quoted, warn
from ..simulation.outcomes import Outcomes
from .checks import amounts, count, position_of, yearly
from .draws import model_of, pivot
from .ratios import with_limits
from .result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SLACK = 1e-9


class BudgetImpact(Result):
    """Undiscounted yearly spending with and without a change, as `budget_impact` returns it.

    Attributes
    ----------
    frame : DataFrame
        By `year`, from 1: the new `patients`, the mean `cost_without` and `cost_with`, their
        difference `impact` (with limits, if there are several draws), and its `cumulative` sum.
    """

    def plot(self, *, ax: "Axes | None" = None) -> Any:
        """Draw each year's spending without and with the change."""
        from ..plotting.bars import plot_grouped

        table = self.frame.rename(columns={"cost_without": "Without", "cost_with": "With"})
        table["year"] = [
            f"Year {row.year} ({row.impact:+z,.0f})" for row in self.frame.itertuples()
        ]
        long = table.melt("year", ["Without", "With"])
        return plot_grouped(long, "year", "variable", "value", "Undiscounted spending", ax=ax)


def budget_impact(
    outcomes: Any,
    incidence: Any,
    uptake: Any,
    years: int | None = None,
    *,
    comparator: Any = None,
    current: Any = None,
    cost: str = "cost",
    level: float = 0.95,
) -> BudgetImpact:
    """Work out each year's undiscounted spending with and without a change in practice.

    Each year's new patients start on its first day. They are split between the strategies, and
    then incur that strategy's costs by year since starting.

    Parameters
    ----------
    outcomes : Outcomes
        A base case or a probabilistic analysis. A decision model's costs fall in the first year.
    incidence : float or list of float
        The new patients in every year, or in each.
    uptake : dict
        ``{strategy: share}`` of new patients with the change; a share may be a list by year.
        The comparator takes the rest. With two strategies, the new one's share alone will do.
    years : int, optional
        The length of the budget; by default, that of the lists given, or 5.
    comparator : optional
        By default, the first strategy.
    current : dict, optional
        The shares without the change, like `uptake`; by default, all on the comparator.
    cost : str
        The column to add up, such as one category of cost.
    level : float
        The share of the draws between the limits.

    Returns
    -------
    BudgetImpact

    Examples
    --------
    >>> model = hs.DecisionModel(["Old", "New"], costs=hs.by("strategy", {"Old": 100, "New": 300}))
    >>> budget = hs.budget_impact(model.simulate(), 1000, {"New": [0.25, 0.5]}, years=2)
    >>> budget.frame["impact"].tolist()
    [50000.0, 100000.0]
    """
    if not isinstance(outcomes, Outcomes):
        raise InputError(
            f"A budget impact needs costs over time, so it takes model.simulate(...), not a "
            f"{type(outcomes).__name__}."
        )
    lists = [incidence, *(uptake.values() if isinstance(uptake, Mapping) else [uptake])]
    longest = max(np.size(values) for values in lists)
    span = count(years, "years") if years is not None else longest if longest > 1 else 5
    patients = yearly(incidence, span, "incidence")
    names = outcomes._layout.strategies
    reference = position_of(comparator, names)
    mixes = [
        _mix({} if current is None else current, names, reference, span, "current"),
        _mix(uptake, names, reference, span, "uptake"),
    ]
    each, notes = _yearly_costs(outcomes, cost, span)
    without, with_it = (_spending(mix * patients, each) for mix in mixes)
    impact = with_it - without
    frame = pd.DataFrame(
        {
            "year": np.arange(1, span + 1),
            "patients": patients,
            "cost_without": without.mean(axis=1),
            "cost_with": with_it.mean(axis=1),
            **with_limits("impact", impact.mean(axis=1), impact, level if len(each) > 1 else None),
            "cumulative": impact.mean(axis=1).cumsum(),
        }
    )
    notes.insert(0, "Undiscounted. Each year's new patients start on its first day.")
    if len(each) > 1:
        notes.append(
            f"Means of {len(each):,} draws, with the central {100 * level:g}% of the draws."
        )
    return BudgetImpact(frame, "Budget impact", notes)


def _mix(given: Any, names: list[Any], reference: int, span: int, what: str) -> np.ndarray:
    """Return the share of each year's new patients (columns) on each strategy (rows)."""
    if isinstance(given, pd.DataFrame) or (
        isinstance(given, pd.Series) and given.index[0] in names
    ):
        given = dict(given.items())
    if not isinstance(given, Mapping):
        if len(names) != 2:
            raise InputError(f"Give {what} as {{strategy: share}}, from among {listing(names)}.")
        given = {names[1 - reference]: given}
    shares = np.zeros((len(names), span))
    for name, share in given.items():
        label = f"{what}[{quoted(name)}]"
        row = position_of(name, names, f"strategy in {what},")
        shares[row] = yearly(amounts(share, label, most=1), span, label)
    rest = 1 - shares.sum(axis=0)
    complete = names[reference] in given
    bad = np.abs(rest) > _SLACK if complete else rest < -_SLACK
    if bad.any():
        raise InputError(
            f"The shares in {what} sum to {1 - rest[bad][0]:.10g} in year {bad.argmax() + 1}; they "
            f"must sum to {'1 when the comparator is listed' if complete else 'at most 1'}."
        )
    shares[reference] += rest.clip(min=0)
    return shares


def _spending(starters: np.ndarray, each: np.ndarray) -> np.ndarray:
    """Return spending by year and draw, from starters by strategy and year."""
    span = starters.shape[1]
    return np.array(
        [(each[:, :, year::-1] * starters[:, : year + 1]).sum(axis=(1, 2)) for year in range(span)]
    )


def _yearly_costs(outcomes: Outcomes, cost: str, span: int) -> tuple[np.ndarray, list[str]]:
    """Return one patient's cost by draw, strategy and year since starting, with any notes."""
    totals = outcomes.totals(discounted=False)
    strategies, labels, (whole,) = pivot(totals, [cost])
    if outcomes._layout.states is None:
        first_year = whole.T[:, :, None] * (np.arange(span) == 0)
        return first_year, ["A decision model has no time, so each patient's costs fall at once."]
    model = model_of(outcomes)
    horizon = getattr(model or outcomes, "_horizon", None) or np.inf
    wanted = np.arange(span + 1.0)
    if hasattr(model, "solve"):
        outcomes = outcomes._rerun(times=np.unique(wanted.clip(max=horizon)), keep_paths=False)
    elif saved_by_year := getattr(outcomes, "_yearly", None):
        outcomes, last = saved_by_year, saved_by_year._tallies.starts[-1]
        if span > last and horizon > last + 1:  # The last interval runs to the model's end.
            raise InputError(
                f"These saved outcomes have costs by year for {last:g} years, not {span}. "
                "Shorten the budget, or run the model again."
            )
    timed = outcomes.by_time(discounted=False)
    spent = timed[cost].to_numpy().reshape(len(labels), len(strategies), -1)
    starts = timed["time"].to_numpy()[: spent.shape[2]]
    if horizon < span - _SLACK:
        warn(
            f"The model ends after {horizon:.6g} years, so it has no costs for the rest of a "
            f"{span}-year budget. Lengthen the horizon if patients go on costing.",
            ModelWarning,
        )
    lengths = np.diff(starts, append=horizon).clip(min=_SLACK)
    elapsed = wanted[:, None] - starts
    passed = np.where(
        elapsed > _SLACK, np.where(elapsed > lengths - _SLACK, 1, elapsed / lengths), 0
    )
    split = ((passed > 0) & (passed < 1)).any()
    notes = ["A cycle that spans two years is shared between them by time."] if split else []
    return spent @ np.diff(passed, axis=0).T, notes
