"""The expected value of a study, and its net benefit once paid for."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hesimstats._memory import require_list
from hesimstats.data.frames import require_columns
from hesimstats.decision.cea.ratios import default_thresholds
from hesimstats.decision.checks import amount, amounts, counts, thresholds
from hesimstats.decision.draws import Draws, conventions_of, effect_name, read_draws
from hesimstats.decision.result import Result, keeps_confidence
from hesimstats.decision.voi.parameter_sets import as_matrix, parameters_for
from hesimstats.decision.voi.smoother import value_of_learning
from hesimstats.errors import InputError
from hesimstats.quantities.parameters.streams import resolve_seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Study = Callable[[pd.DataFrame, int, np.random.Generator], Any]

# Keeps the study's random numbers apart from any that made the draws from the same seed.
_STUDY_STREAM = 0x65767369


class EVSI(Result):
    """The value of a study at each sample size, as `evsi` returns it.

    Attributes
    ----------
    frame : DataFrame
        `n`, `wtp`, `evsi` and its standard error `se`; with a population, `population_evsi`; and
        with a cost, `cost` and the expected net benefit of sampling `enbs`.
    seed : int
        The seed of the simulated studies.
    """

    def __init__(self, frame: pd.DataFrame, notes: list[str], effect: str, seed: int) -> None:
        super().__init__(frame, "Expected value of sample information", notes)
        self.seed = seed
        self._unit = effect_name(effect, plural=False)
        if "enbs" in frame and frame["wtp"].nunique() == 1:
            self._notes.insert(0, self._advice())

    def best(self) -> pd.DataFrame:
        """Return, at each threshold, the size tried with the highest `enbs`; 0 if none pays."""
        if "enbs" not in self.frame:
            raise InputError("The best sample size needs population= and cost= in hs.evsi.")
        rows = self.frame.loc[self.frame.groupby("wtp", sort=False)["enbs"].idxmax()]
        rows = rows.reset_index(drop=True)
        rows.loc[rows["enbs"] <= 0, rows.columns != "wtp"] = 0
        return rows

    def _advice(self) -> str:
        size = self.best()["n"].iloc[0]
        if size == 0:
            return "None of these studies is worth its cost."
        edge = size in (self.frame["n"].min(), self.frame["n"].max())
        return f"The best size tried is {size:,}{'; try sizes beyond it' if edge else ''}."

    def plot(self, column: str | None = None, *, ax: "Axes | None" = None) -> Any:
        """Plot the study's value against its size, or against `wtp` if that has more values.

        Parameters
        ----------
        column : {"evsi", "population_evsi", "enbs"}, optional
            What to draw. By default, the last of these that the table has.
        ax : Axes, optional
            Where to draw.
        """
        from hesimstats.plotting import lines, style

        labels = {
            "evsi": "EVSI per person",
            "population_evsi": "Population EVSI",
            "enbs": "Expected net benefit of sampling",
        }
        y = column or [name for name in labels if name in self.frame][-1]
        require_columns(self.frame.filter(list(labels)), [y], "the values of this study")
        table = self.frame
        people = 1 if y == "evsi" else (table["population_evsi"] / table["evsi"]).fillna(0)
        margin = 1.96 * people * table["se"]
        names = {"n": "Sample size", "wtp": f"Willingness to pay per {self._unit}"}
        x, hue = ("n", "wtp") if table["n"].nunique() >= table["wtp"].nunique() else ("wtp", "n")
        axes = lines.plot_lines(
            table.assign(
                lower=table[y] - margin,
                upper=table[y] + margin,
                line=table[hue].map("{:,.10g}".format),
            ),
            x,
            y,
            hue="line",
            band=("lower", "upper"),
            xlabel=names[x],
            ylabel=labels[y],
            legend_title=names[hue].replace(" per", "\nper"),
            ax=ax,
        )
        style.reference_line(axes, y=0)
        if y == "enbs" and x == "n":
            best = self.best().query("n > 0")
            axes.plot(best["n"], best["enbs"], "o", color="black")
        return axes


@keeps_confidence
def evsi(
    outcomes: Any,
    study: Study,
    n: Any,
    wtp: Any = None,
    seed: int | None = None,
    population: float | None = None,
    *,
    cost: Any = None,
    parameters: Any = None,
    effect: str = "qalys",
    weight: Any = 1,
) -> EVSI:
    """Estimate what a study of each size is worth.

    The study is simulated once in each draw, and net benefit is regressed on its summaries.

    Parameters
    ----------
    outcomes : Outcomes or DataFrame
        A probabilistic analysis, or its totals.
    study : callable
        A `binary_study`, `normal_study` or `survival_study`, or ``study(draws, n, rng)``, which
        returns the summaries of a study of size `n`: a row for each row of the frame `draws`.
    n : int or list of int
        The sample sizes.
    wtp : float or list of float, optional
        Willingness to pay; by default, 21 values over the range that `cea` would choose.
    seed : int, optional
        The seed of the simulated studies.
    population : float, optional
        The discounted number of people affected (see `beneficiaries`).
    cost : callable or (float, float), optional
        The study's cost: a function of `n`, or a fixed cost and a cost for each unit of `n`.
    parameters, effect, weight
        As in `evppi`.

    Returns
    -------
    EVSI

    Examples
    --------
    >>> gain = hs.Normal(0.2, 0.1, name="gain")
    >>> model = hs.DecisionModel(
    ...     ["Old", "New"],
    ...     qalys={"Gain": hs.by("strategy", {"Old": 0, "New": gain})},
    ...     costs={"Drug": hs.by("strategy", {"Old": 0, "New": 3500})},
    ... )
    >>> psa = model.simulate(draws=5000, seed=1)
    >>> trial = hs.normal_study("gain", sd=0.5)
    >>> value = hs.evsi(psa, trial, [10, 200, 2000], 20_000, 1, population=8600, cost=(5e5, 2000))
    >>> int(value.best()["n"][0])
    200
    """
    if not callable(study):
        raise InputError(
            f"study is {study!r:.60}; give a function study(draws, n, rng), or a ready-made one "
            "such as hs.binary_study('response')."
        )
    draws = read_draws(outcomes, effect, weight)
    values = parameters_for(outcomes, parameters, draws)
    require_list(n, "n", each=4000)  # Each size has a table of its own.
    sizes = pd.unique(counts(n, "n", least=0)).tolist()
    lines = len(draws.strategies) + len(sizes)
    grid = default_thresholds(draws, 21) if wtp is None else thresholds(wtp, lines)
    people = None if population is None else amount(population, "population")
    costs = _study_costs(cost, sizes, people)
    seed = resolve_seed(seed)
    stream = np.random.SeedSequence(seed, spawn_key=(_STUDY_STREAM,))
    parts = []
    for size in sizes:
        value, error = np.zeros((2, len(grid)))
        if size:
            # Each size starts the stream afresh, so none depends on which others were asked for.
            summaries = study(values.copy(), size, np.random.default_rng(stream))
            value, error = value_of_learning(draws, _summaries(summaries, draws, size), grid)
        parts.append(pd.DataFrame({"n": size, "wtp": grid, "evsi": value, "se": error}))
    frame = pd.concat(parts, ignore_index=True)
    notes = [f"By regression on {len(draws):,} simulated studies; evsi and se are per person."]
    if people is not None:
        frame["population_evsi"] = people * frame["evsi"]
        notes.append(f"The population is {people:,.0f} people.")
    if costs:
        frame["cost"] = frame["n"].map(costs)
        frame["enbs"] = frame["population_evsi"] - frame["cost"]
    notes += conventions_of(outcomes, effect, weight)
    return EVSI(frame, notes, effect, seed)


def _study_costs(cost: Any, sizes: list[int], people: float | None) -> dict[int, float]:
    if cost is None:
        return {}
    if people is None:
        raise InputError("cost= needs population=, the number of people who gain from the study.")
    if callable(cost):
        return {n: amount(cost(n), f"cost({n})") if n else 0.0 for n in sizes}
    parts = amounts(cost, "cost")
    if len(parts) != 2:
        raise InputError(f"cost is {cost!r}; give (fixed cost, cost per unit of n) or a function.")
    return {n: parts[0] + parts[1] * n if n else 0.0 for n in sizes}


def _summaries(result: Any, draws: Draws, size: int) -> np.ndarray:
    """Return what a study gave as draws by summaries."""
    what = f"the study's result for n={size}"
    if isinstance(result, tuple | list) and 0 < len(result) != len(draws):
        result = dict(enumerate(result))  # Several summaries, each with a value per draw.
    try:
        frame = pd.DataFrame(dict(result) if isinstance(result, Mapping) else result)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} is not a table with a row per draw: {error}") from error
    if len(frame) != len(draws) or frame.empty:
        raise InputError(
            f"{what} has {len(frame):,} rows and {frame.shape[1]:,} columns; it needs a row for "
            f"each of the {len(draws):,} draws and a column for each summary."
        )
    is_labelled = frame.index.isin(draws.labels).all() and frame.index.is_unique
    if is_labelled and not frame.index.equals(draws.labels):
        raise InputError(f"{what} has its rows in another order than the draws; keep their order.")
    return as_matrix(frame, draws, what)
