"""The expected value of perfect information on some of the parameters."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from hesimstats.decision.cea.envelope import envelope
from hesimstats.decision.cea.ratios import default_thresholds
from hesimstats.decision.checks import amount, thresholds
from hesimstats.decision.draws import conventions_of, effect_name, read_draws
from hesimstats.decision.result import Result, keeps_confidence
from hesimstats.decision.voi.parameter_sets import as_matrix, named_sets, parameters_for
from hesimstats.decision.voi.smoother import value_of_learning
from hesimstats.errors import check_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class EVPPI(Result):
    """The value of learning each set of parameters, as `evppi` returns it.

    Attributes
    ----------
    frame : DataFrame
        `of`, `wtp`, `evppi`, its standard error `se`, and `evpi` for comparison.
    """

    def __init__(self, frame: pd.DataFrame, notes: list[str], effect: str) -> None:
        super().__init__(frame, "Expected value of partial perfect information, per person", notes)
        self._unit = effect_name(effect, plural=False)

    def plot(self, wtp: float | None = None, *, top: int = 40, ax: "Axes | None" = None) -> Any:
        """Rank the sets of parameters at one threshold, or draw them against the threshold.

        Parameters
        ----------
        wtp : float, optional
            One of the analysis's values of willingness to pay, at which to rank. Without it,
            several values give lines.
        top : int
            The most sets to show. Lines are drawn for at most 10.
        ax : Axes, optional
            Where to draw.
        """
        from hesimstats.plotting import bars, lines

        table = self.frame
        if wtp is not None:
            check_choice("wtp", wtp, table["wtp"].unique())
            table = table[table["wtp"] == wtp]
        if table["wtp"].nunique() == 1:
            ranked = table.sort_values("evppi", ascending=False, kind="stable")
            label = f"EVPPI per person at {table['wtp'].iloc[0]:,.10g} per {self._unit}"
            return bars.plot_ranking(ranked, "of", "evppi", "se", label, top=top, ax=ax)
        largest = table.groupby("of", sort=False)["evppi"].max().nlargest(min(top, 10)).index
        perfect = table.drop_duplicates("wtp").assign(of="All (EVPI)", evppi=lambda t: t["evpi"])
        return lines.plot_lines(
            pd.concat([perfect, table[table["of"].isin(largest)]]),
            "wtp",
            "evppi",
            hue="of",
            xlabel=f"Willingness to pay per {self._unit}",
            ylabel="Value of information per person",
            ylim=(0, None),
            ax=ax,
        )


@keeps_confidence
def evppi(
    outcomes: Any,
    of: Any = None,
    wtp: Any = None,
    *,
    parameters: Any = None,
    population: float | None = None,
    effect: str = "qalys",
    weight: Any = 1,
) -> EVPPI:
    """Estimate what it is worth to learn the exact values of some parameters.

    Each incremental net benefit is regressed on the parameters, so the model is not run again.

    Parameters
    ----------
    outcomes : Outcomes, DataFrame or dict
        A probabilistic analysis, or its totals in any form that `cea` takes.
    of : str, list or dict, optional
        A name, a list (one set, learnt together) or ``{label: names}``. The name of a fit or block
        stands for all its members. So does the object itself, and an expression stands for its
        value. By default every parameter is valued alone, largest first.
    wtp : float or list of float, optional
        Willingness to pay; by default, 21 values over the range that `cea` would choose.
    parameters : DataFrame, optional
        The parameter values, a row per draw. Needed with a table of totals.
    population : float, optional
        The discounted number of people affected (see `beneficiaries`). Adds `population_evppi`.
    effect, weight
        As in `cea`.

    Returns
    -------
    EVPPI

    Examples
    --------
    >>> gain = hs.Normal(0.2, 0.1, name="gain")
    >>> model = hs.DecisionModel(
    ...     ["Old", "New"],
    ...     qalys={"Gain": hs.by("strategy", {"Old": 0, "New": gain})},
    ...     costs={"Drug": hs.by("strategy", {"Old": 0, "New": hs.Normal(3500, 1000)})},
    ... )
    >>> ranking = hs.evppi(model.simulate(draws=2000, seed=1), wtp=20_000)
    >>> ranking.frame["of"][0]
    'gain'
    """
    draws = read_draws(outcomes, effect, weight)
    values = parameters_for(outcomes, parameters, draws)
    sets = named_sets(of, values, outcomes)
    lines = len(draws.strategies) + len(sets)
    grid = default_thresholds(draws, 21) if wtp is None else thresholds(wtp, lines)
    people = None if population is None else amount(population, "population")
    perfect = envelope(draws, grid).loss.min(axis=0)
    parts = []
    for label, learnt in sets.items():
        x = as_matrix(learnt, draws, f"the set {label!r:.60}")
        value, error = value_of_learning(draws, x, grid)
        table = {"of": [label] * len(grid), "wtp": grid, "evppi": value, "se": error}
        parts.append(pd.DataFrame({**table, "evpi": perfect}))
    if of is None:
        parts.sort(key=lambda part: -part["evppi"].max())
    frame = pd.concat(parts, ignore_index=True)
    if people is not None:
        frame["population_evppi"] = people * frame["evppi"]
    notes = [f"By regression on {len(draws):,} draws; se is the Monte Carlo standard error."]
    return EVPPI(frame, notes + conventions_of(outcomes, effect, weight), effect)
