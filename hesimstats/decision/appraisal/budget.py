"""Budget impact: what adopting a strategy adds to each year's spending."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hesimstats._memory import require_memory
from hesimstats.data.frames import as_frame
from hesimstats.decision.appraisal.yearly_costs import yearly_costs
from hesimstats.decision.cea.ratios import with_limits
from hesimstats.decision.checks import amounts, count, position_of, yearly
from hesimstats.decision.result import Result, keeps_confidence
from hesimstats.errors import InputError, check_choice, listing, quoted
from hesimstats.simulation.results.outcomes import Outcomes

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
        """Draw each year's spending without and with the change.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.
        """
        from hesimstats.plotting.bars import plot_grouped

        table = self.frame.rename(columns={"cost_without": "Without", "cost_with": "With"})
        table["year"] = [
            f"Year {row.year} ({row.impact:+z,.0f})" for row in self.frame.itertuples()
        ]
        long = table.melt("year", ["Without", "With"])
        return plot_grouped(long, "year", "variable", "value", "Undiscounted spending", ax=ax)


@keeps_confidence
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
    uptake : dict or DataFrame
        ``{strategy: share}`` of new patients with the change; a share may be a list by year.
        The comparator takes the rest. With two strategies, the new one's share alone will do.
        A table has a column for each strategy, and may have a column `year`.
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
    names = outcomes._layout.strategies
    reference = position_of(comparator, names)
    given = {"current": {} if current is None else current, "uptake": uptake}
    shares = {what: _shares(mix, names, reference, what) for what, mix in given.items()}
    lists = [amounts(incidence, "incidence"), *(s for mix in shares.values() for s in mix.values())]
    longest = max(map(len, lists))
    span = count(years, "years") if years is not None else longest if longest > 1 else 5
    cells = len(outcomes._job.values) * len(names)
    require_memory(span * (32 * cells + 200), f"A budget of {span:,} years", "Use fewer years.")
    patients = yearly(lists[0], span, "incidence")
    mixes = [_mix(mix, names, reference, span, what) for what, mix in shares.items()]
    each, notes = yearly_costs(outcomes, cost, span)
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


def _shares(given: Any, names: list[Any], reference: int, what: str) -> dict[Any, np.ndarray]:
    """Return the share, or the shares by year, of each strategy that is named."""
    if isinstance(given, str | os.PathLike):
        given = as_frame(given, what)
    if isinstance(given, pd.DataFrame | Mapping) and "year" in given and "year" not in names:
        given = _in_order_of_year(as_frame(given, what), what)
    if isinstance(given, pd.DataFrame) or (
        isinstance(given, pd.Series) and given.index.isin(names).any()
    ):
        given = dict(given.items())
    if not isinstance(given, Mapping):
        if len(names) != 2:
            raise InputError(f"Give {what} as {{strategy: share}}, from among {listing(names)}.")
        given = {names[1 - reference]: given}
    for name in given:
        check_choice(f"strategy in {what},", name, names)
    return {name: amounts(s, f"{what}[{quoted(name)}]", most=1) for name, s in given.items()}


def _in_order_of_year(table: pd.DataFrame, what: str) -> pd.DataFrame:
    """Return the other columns of a table that has a row for each `year`."""
    years = amounts(table["year"], f"The column 'year' of {what}")
    if (np.diff(np.sort(years)) != 1).any():
        raise InputError(
            f"{what} has the years {listing(table['year'])}; give one row for each year in turn."
        )
    return table.iloc[years.argsort()].drop(columns="year")


def _mix(given: dict, names: list[Any], reference: int, span: int, what: str) -> np.ndarray:
    """Return the share of each year's new patients (columns) on each strategy (rows)."""
    shares = np.zeros((len(names), span))
    for name, share in given.items():
        shares[names.index(name)] = yearly(share, span, f"{what}[{quoted(name)}]")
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
