"""Scenario analysis: several models in one table."""

from collections.abc import Mapping
from functools import reduce
from typing import TYPE_CHECKING, Any

import pandas as pd

from hesimstats.data.frames import require_columns
from hesimstats.decision.cea.ratios import icer_table, with_errors_last
from hesimstats.decision.checks import amount, position_of
from hesimstats.decision.draws import Draws, conventions_of, effect_name, model_of, read_draws
from hesimstats.decision.result import Result, is_traced
from hesimstats.decision.sensitivity.batches import check_options
from hesimstats.errors import InputError, ModelWarning, quoted, warn
from hesimstats.quantities.lookups import entries
from hesimstats.quantities.node import walk
from hesimstats.quantities.parameters.streams import resolve_seed
from hesimstats.simulation.model import Model
from hesimstats.simulation.results.estimates import format_error
from hesimstats.simulation.results.layout import Confidential

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BASE_CASE = "Base case"


class Scenarios(Result):
    """The results of each scenario, as `scenarios` returns them.

    Attributes
    ----------
    frame : DataFrame
        By `scenario` and `strategy`, the comparator apart: the mean cost and effect, then the
        columns of ``CEA.icer``, with the Monte Carlo errors of any scenario that has them.
    """

    _error_heading = "MC error"

    def __init__(
        self,
        frame: pd.DataFrame,
        title: str,
        notes: list[str],
        effect: str,
        strategies: list[Any],
        confidential: dict[Any, Confidential] | None = None,
    ) -> None:
        super().__init__(frame, title, notes)
        self._confidential_by_scenario = confidential or {}
        self._confidential = reduce(
            Confidential.joined, self._confidential_by_scenario.values(), Confidential()
        )
        self._effect, self._strategies = effect, strategies

    def _trace(self, models: Mapping[Any, Any], comparator: Any, weight: Any) -> None:
        """Note what a report needs in order to leave out all that is confidential."""
        self._comparator = comparator
        weights = [weight] if isinstance(weight, Result) else []
        self._is_traced = all(map(is_traced, [*models.values(), *weights]))
        self._weight_is_secret = any(each._confidential.marks("qalys") for each in weights)
        secrets = {name: _secrets(model) for name, model in models.items()}
        first = next(iter(secrets.values()))
        self._changing_secrets = {name for name, own in secrets.items() if own != first}
        # The conventions print a discount rate as it was written.
        behind = [each if isinstance(each, Model) else model_of(each) for each in models.values()]
        rates = [model._arguments.get("discount") for model in behind if model is not None]
        self._may_quote_a_rate = None in behind or any(x._about.confidential for x in walk(rates))

    def _shown(self) -> pd.DataFrame:
        shown = self.frame.loc[:, ~self.frame.columns.str.endswith(("_lower", "_upper"))]
        misleading = shown["conclusion"].isin(["dominant", "dominated"])
        shown = shown.assign(icer=shown["icer"].mask(misleading))
        if "mc_error_icer" in shown:
            shown["mc_error_icer"] = shown["mc_error_icer"].mask(misleading)
        if (shown["conclusion"] == "comparator").any():  # A lone strategy has only its totals.
            shown = shown.dropna(axis=1, how="all")
        else:
            totals = ["cost", self._effect, "mc_error_cost", f"mc_error_{self._effect}"]
            shown = shown.drop(columns=totals, errors="ignore")
        columns = []
        for name in shown.columns[~shown.columns.str.startswith("mc_error_")]:
            columns.append(shown[name])
            if f"mc_error_{name}" in shown:
                errors = shown[f"mc_error_{name}"].map(format_error)
                columns.append(errors.rename(self._error_heading))
        return pd.concat(columns, axis=1)

    def plot(self, column: str | None = None, *, ax: "Axes | None" = None) -> Any:
        """Draw a result for each scenario and strategy, as bars.

        Parameters
        ----------
        column : str, optional
            A column of the table. By default ``incremental_nmb`` if there was a `wtp`, or else
            ``icer``.
        ax : Axes, optional
            Where to draw.
        """
        from hesimstats.plotting.bars import plot_grouped

        labels = {
            "incremental_nmb": "Incremental net monetary benefit",
            "icer": f"ICER (cost per {effect_name(self._effect, plural=False)} gained)",
        }
        column = column or next(name for name in labels if name in self.frame)
        require_columns(self.frame, [column], "the scenarios")
        table = self.frame
        if column == "icer":
            # Outside the north-east a ratio reads the wrong way, so the conclusion stands instead.
            other = table["conclusion"].str.contains("domina|equivalent|south-west|comparator")
            table = table.assign(
                icer=table["icer"].mask(other), note=table["conclusion"].where(other)
            )
        label = labels.get(column, column)
        return plot_grouped(
            table, "scenario", "strategy", column, label, styled_as=self._strategies, ax=ax
        )


def scenarios(
    models: Any,
    comparator: Any = None,
    wtp: float | None = None,
    *,
    draws: Any = None,
    seed: int | None = None,
    effect: str = "qalys",
    weight: Any = 1,
    level: float = 0.95,
    scenarios: Any = None,
    **options: Any,
) -> Scenarios:
    """Run several models with the same random numbers, and put their results in one table.

    Parameters
    ----------
    models : model or dict
        One model, to run its base case and then each other option of each `switch`. Or
        ``{name: model}``, usually made with ``model.set`` and ``model.replace``. Outcomes that
        have already been simulated may stand for a model.
    comparator : optional
        By default, the first strategy of the first scenario.
    wtp : float, optional
        The threshold for net benefit and the conclusions.
    draws : int, optional
        Run a probabilistic analysis of each, in place of its base case.
    seed : int, optional
        The one seed for all the scenarios.
    effect, weight, level
        As in `cea`.
    scenarios : dict, optional
        With one model, ``{name: {input: value}}`` to run after its base case, in place of its
        switches' options. An input is a switch, a parameter, or an argument such as ``horizon``.
    **options
        As in `one_way`.

    Returns
    -------
    Scenarios

    Examples
    --------
    >>> new = hs.column("strategy") == "New"
    >>> price = hs.Fixed(3000, name="price")
    >>> model = hs.DecisionModel(["Old", "New"], qalys=0.25 * new, costs=price * new)
    >>> table = hs.scenarios({"List price": model, "Discounted": model.set({"price": 2000})})
    >>> table.frame[["scenario", "icer"]]
         scenario     icer
    0  List price  12000.0
    1  Discounted   8000.0
    """
    if isinstance(comparator, Mapping) and scenarios is None:  # No strategy's name is a dict.
        comparator, scenarios = None, comparator
    models = scenario_models(models, scenarios)
    at = None if wtp is None else amount(wtp, "wtp")
    seed = seed if draws is None else resolve_seed(seed)
    for name in options:
        # An option is fine if any of the models takes it.
        taker = next((m for m in models.values() if hasattr(m, "solve")), None)
        check_options(taker, {name: options[name]})
    tables, conventions, findings = [], {}, []
    strategies: dict[Any, None] = {}
    confidential = {}
    for name, model in models.items():
        try:
            outcomes = _outcomes(model, draws, seed, options)
            results = read_draws(outcomes, effect, weight, noise=True)
            reference = position_of(comparator, results.strategies)
        except InputError as error:
            raise InputError(f"In the scenario {quoted(name)}: {error}") from None
        comparator = results.strategies[reference]
        strategies |= dict.fromkeys(results.strategies)
        tables.append(_table(name, results, reference, at, effect, level))
        conventions[name] = conventions_of(outcomes, effect, weight)
        confidential[name] = getattr(outcomes, "_confidential", Confidential())
        if finding := results.noise_finding(at, reference):
            findings.append(f"In the scenario {quoted(name)}: {finding}")
    title = f"Scenarios against {comparator}"
    if at is not None:
        title += f" at {at:,.10g} per {effect_name(effect, plural=False)}"
    notes = [] if draws is None else [f"Means over the draws, with seed {seed}."]
    frame = with_errors_last(pd.concat(tables, ignore_index=True))
    if "mc_error_cost" in frame:
        notes.append("MC error: the Monte Carlo standard error of the figure to its left.")
    if findings:
        warn(findings[0], ModelWarning, "patient_noise")
    notes += findings + _notes(conventions)
    result = Scenarios(frame, title, notes, effect, list(strategies), confidential)
    result._trace(models, comparator, weight)
    return result


def scenario_models(models: Any, changes: Any = None) -> Mapping[Any, Any]:
    """Return ``{name: model}``; for one model, its base case and then its scenarios."""
    if not isinstance(models, Model):
        if not isinstance(models, Mapping) or not models or changes is not None:
            raise InputError(
                "Give the scenarios as a dict of {name: model}, or give one model and "
                f"scenarios={{name: {{input: value}}}}; not {models!r:.60}."
            )
        return models
    if changes is None and not (changes := models._inputs.alternatives()):
        raise InputError(
            "This model has no hs.switch with another option to try. Give "
            "scenarios={name: {input: value}}, or a dict of {name: model}."
        )
    found = {}
    for name, values in entries(changes, "scenarios").items():
        try:
            found[name] = values if isinstance(values, Model) else models._varied(values)
        except InputError as error:
            raise InputError(f"In the scenario {quoted(name)}: {error}") from None
    has_base = BASE_CASE in found or any(model is models for model in found.values())
    return found if has_base else {BASE_CASE: models} | found


def _secrets(source: Any) -> set[object]:
    """Return what tells a scenario's confidential inputs from another's, whatever their values."""
    model = source if isinstance(source, Model) else model_of(source)
    if model is None:
        return {id(source)} if getattr(source, "_confidential", Confidential()).inputs else set()
    nodes = [node for node in walk(model._arguments) if node._about.confidential]
    return {getattr(node, "_key", id(node)) for node in nodes}


def _table(
    name: Any, results: Draws, reference: int, wtp: float | None, effect: str, level: float
) -> pd.DataFrame:
    """Return a scenario's rows: all but the comparator's, unless that is its only strategy."""
    means = pd.DataFrame(
        {
            "scenario": [name] * len(results.strategies),
            "strategy": results.strategies,
            "cost": results.mean_cost,
            effect: results.mean_effect,
        }
    )
    if results.has_error:
        means["mc_error_cost"], means[f"mc_error_{effect}"] = (e.error for e in results.estimates)
    ratios = icer_table(results, reference, wtp, effect, level if len(results) > 1 else None)
    if ratios.empty:
        return means.merge(ratios, how="left").assign(conclusion="comparator")
    return means.merge(ratios)


def _outcomes(model: Any, draws: Any, seed: int | None, options: dict[str, Any]) -> Any:
    if not isinstance(model, Model):
        return model
    if not hasattr(model, "solve"):
        options = {name: options[name] for name in ("threads", "executor") if name in options}
    return model._simulate(draws, seed, **options)


def _notes(conventions: dict[Any, list[str]]) -> list[str]:
    """Return the first scenario's conventions, then those in which each of the others differs."""
    first, *others = conventions
    return conventions[first] + [
        f"{name}: {note}"
        for name in others
        for note in conventions[name]
        # A scenario's own name says how its switches stand.
        if note not in conventions[first] and not note.startswith("Switches: ")
    ]
