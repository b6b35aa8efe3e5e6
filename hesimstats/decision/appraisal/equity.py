"""Distributional cost-effectiveness analysis (Asaria, Griffin and Cookson, 2016)."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from hesimstats.decision.checks import amounts, by_name, check_total, position_of, positive
from hesimstats.decision.draws import ROUNDING, conventions_of, effect_name, read_groups
from hesimstats.decision.result import Result, keeps_confidence
from hesimstats.errors import InputError, check_choice, quoted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HEALTH = {1: "more health", 0: "same health", -1: "less health"}
_EQUITY = {1: "more equal", 0: "as equal", -1: "less equal"}


class DistributionalCEA(Result):
    """Each strategy's effect on health and on its spread, as `distributional_cea` returns it.

    Attributes
    ----------
    frame : DataFrame
        By `aversion` and `strategy`: the equally distributed equivalent health of one person,
        `ede`; and for the whole population against the comparator, `net_health_benefit`,
        `equity_impact` and their sum `incremental_ede`; with a `conclusion`.
    groups : DataFrame
        By `strategy` and `group`, for one person: `baseline`, `gain`, `opportunity_cost`, `health`.
    """

    _formats = {"ede": ",.6f"}

    def __init__(
        self, frame: pd.DataFrame, groups: pd.DataFrame, notes: list[str], effect: str
    ) -> None:
        super().__init__(frame, "Distributional cost-effectiveness", notes)
        self.groups = groups
        self._unit = effect_name(effect)

    def plot(self, *, ax: "Axes | None" = None) -> Any:
        """Draw the equity-impact plane. Above the dashed line, equivalent health rises.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.
        """
        from hesimstats.plotting.planes import plot_crosses

        table = self.frame
        if table["aversion"].nunique() > 1:
            table = table.assign(group=table["aversion"].map("Aversion {:g}".format))
        return plot_crosses(
            table,
            "equity_impact",
            "net_health_benefit",
            strategies=list(table["strategy"].unique()),
            labels=(f"Equity impact ({self._unit})", f"Net health benefit ({self._unit})"),
            slopes={"No change in welfare": -1},
            ax=ax,
        )

    def plot_groups(self, *, ax: "Axes | None" = None) -> Any:
        """Draw each strategy's net change in the health of one person in each group.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.
        """
        from hesimstats.plotting.bars import plot_grouped

        # Changes are from the comparator, so its own bars would be empty.
        others = self.frame.loc[self.frame["conclusion"] != "comparator", "strategy"]
        table = self.groups[self.groups["strategy"].isin(others)] if len(others) else self.groups
        table = table.assign(net=table["gain"] - table["opportunity_cost"])
        label = f"Net health benefit per person ({self._unit})"
        return plot_grouped(table, "group", "strategy", "net", label, ax=ax)


@keeps_confidence
def distributional_cea(
    outcomes: Any,
    *,
    baseline: Any,
    population: Any,
    wtp: float,
    aversion: Any,
    patients: Any = None,
    opportunity_cost: Any = None,
    comparator: Any = None,
    index: str = "atkinson",
    effect: str = "qalys",
) -> DistributionalCEA:
    """Weigh each strategy's effect on total health against its effect on inequality.

    A group's health is its baseline, plus its patients' mean gain, less its share of the health
    that the extra spending displaces.

    Parameters
    ----------
    outcomes : Outcomes or DataFrame
        Outcomes with groups, or totals for one patient with a column `group`.
    baseline : dict
        Each group's lifetime health per person under the comparator.
    population : dict
        The number of people in each group.
    wtp : float
        The spending that displaces one unit of health.
    aversion : float or list of float
        Aversion to inequality: Atkinson's epsilon or Kolm's alpha. At 0 only the total counts.
    patients : dict, optional
        The number treated in each group; by default, everyone.
    opportunity_cost : dict, optional
        Each group's share of the displaced health; by default, its share of the population.
    comparator : optional
        By default, the first strategy.
    index : {"atkinson", "kolm"}
        Whether relative or absolute differences count as inequality.
    effect : str
        The column of effects.

    Returns
    -------
    DistributionalCEA

    Examples
    --------
    >>> totals = pd.DataFrame({
    ...     "group": ["Poor", "Poor", "Rich", "Rich"],
    ...     "strategy": ["Old", "New", "Old", "New"],
    ...     "cost": [0, 10_000, 0, 10_000],
    ...     "qalys": [5.0, 7.0, 5.0, 5.5],
    ... })
    >>> result = hs.distributional_cea(
    ...     totals,
    ...     baseline={"Poor": 60, "Rich": 75},
    ...     population={"Poor": 1000, "Rich": 1000},
    ...     wtp=20_000,
    ...     aversion=10,
    ... )
    >>> result.frame["conclusion"][1]
    'more health, more equal'
    """
    check_choice("index", index, ["atkinson", "kolm"])
    groups = read_groups(outcomes, effect)
    names, strategies = list(groups), next(iter(groups.values())).strategies
    reference = position_of(comparator, strategies)

    def by_group(values: Any, what: str) -> np.ndarray:
        return amounts(by_name(values, names, what, "group"), what)

    start, people = by_group(baseline, "baseline"), by_group(population, "population")
    treated = people if patients is None else by_group(patients, "patients")
    _check_people(names, people, treated)
    burden = people / people.sum()
    if opportunity_cost is not None:
        burden = by_group(opportunity_cost, "opportunity_cost")
        check_total(burden, "opportunity_cost")

    # By strategy and group.
    gain = np.column_stack([draws.mean_effect for draws in groups.values()])
    cost = np.column_stack([draws.mean_cost for draws in groups.values()])
    gain = (gain - gain[reference]) * treated / people
    displaced = (cost - cost[reference]) @ treated / positive(wtp, "wtp")
    loss = np.outer(displaced, burden / people)
    health = start + gain - loss
    if index == "atkinson":
        _check_health(health, strategies, names)

    detail = pd.MultiIndex.from_product([strategies, names], names=["strategy", "group"])
    columns = {"gain": gain.ravel(), "opportunity_cost": loss.ravel(), "health": health.ravel()}
    by_groups = detail.to_frame(index=False).assign(
        baseline=np.tile(start, len(strategies)), **columns
    )
    tables = [
        _compare(health, people, reference, index, level, strategies)
        for level in pd.unique(amounts(aversion, "aversion"))
    ]
    notes = [
        f"{index.capitalize()} index, on mean outcomes. ede is per person; the other columns are "
        f"for all {people.sum():,.10g} people, against {strategies[reference]}.",
        f"Spending displaces health at {float(wtp):,.10g} per {effect_name(effect, False)}.",
        *conventions_of(outcomes),
    ]
    return DistributionalCEA(pd.concat(tables, ignore_index=True), by_groups, notes, effect)


def _check_people(names: Sequence[Any], people: np.ndarray, treated: np.ndarray) -> None:
    for name, everyone, some in zip(names, people, treated, strict=True):
        if everyone == 0 or some > everyone:
            raise InputError(
                f"Group {quoted(name)} has a population of {everyone:,.10g} and {some:,.10g} "
                "patients. Give both as numbers of people, the population above 0 and no smaller."
            )


def _check_health(health: np.ndarray, strategies: pd.Index, names: Sequence[Any]) -> None:
    row, column = np.unravel_index(health.argmin(), health.shape)
    if health[row, column] <= 0:
        raise InputError(
            f"Health in group {quoted(names[int(column)])} under {quoted(strategies[row])} is "
            f"{health[row, column]:.6g}; the Atkinson index needs it above 0. Check baseline= "
            "and patients=, or use index='kolm'."
        )


def _equivalent(health: np.ndarray, shares: np.ndarray, index: str, aversion: float) -> np.ndarray:
    """Return the health which, if everyone had it, would be as good as each row's."""
    # Atkinson's is Kolm's formula on log health.
    values, rate = (health, aversion) if index == "kolm" else (np.log(health), aversion - 1)
    mean = values @ shares
    if abs(rate) > 1e-8:
        mean -= special.logsumexp(-rate * (values - mean[:, None]), b=shares, axis=1) / rate
    return mean if index == "kolm" else np.exp(mean)


def _compare(
    health: np.ndarray,
    people: np.ndarray,
    reference: int,
    index: str,
    aversion: float,
    strategies: pd.Index,
) -> pd.DataFrame:
    ede = _equivalent(health, people / people.sum(), index, aversion)
    net = (health - health[reference]) @ people
    equity = (ede - ede[reference]) * people.sum() - net
    for values in (net, equity):
        values[np.abs(values) <= ROUNDING / 10 * np.abs(health).max() * people.sum()] = 0.0
    signs = zip(np.sign(net), np.sign(equity), strict=True)
    conclusion = [f"{_HEALTH[total]}, {_EQUITY[spread]}" for total, spread in signs]
    conclusion[reference] = "comparator"
    return pd.DataFrame(
        {
            "aversion": aversion,
            "strategy": strategies,
            "ede": ede,
            "net_health_benefit": net,
            "equity_impact": equity,
            "incremental_ede": net + equity,
            "conclusion": conclusion,
        }
    )
