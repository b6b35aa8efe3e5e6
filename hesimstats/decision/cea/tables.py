"""The tables of a cost-effectiveness analysis."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from hesimstats.data.summary import PrintsSummary, Summary, format_interval, format_number
from hesimstats.decision.cea.envelope import Envelope, envelope
from hesimstats.decision.cea.ratios import frontier_table, icer_table, with_errors_last, with_limits
from hesimstats.decision.checks import amount, thresholds
from hesimstats.decision.draws import Draws, effect_name
from hesimstats.errors import InputError, ModelWarning, quoted, warn
from hesimstats.simulation.results.estimates import error_note, format_error

_STRATEGIES_ACROSS = 4  # A summary of more has a row for each.


class CEATables(PrintsSummary):
    """The tables of `CEA`."""

    def __init__(
        self,
        groups: dict[Any, Draws],
        wtp: np.ndarray,
        comparator: int,
        effect: str,
        level: float,
        currency: str,
        notes: list[str],
    ) -> None:
        self._groups = groups
        self._wtp = wtp
        self._comparator = comparator
        self._effect = effect
        self._level = level
        self._currency = currency
        self._notes = notes
        self._strategies = next(iter(groups.values())).strategies
        self._others = [row for row in range(len(self._strategies)) if row != comparator]
        self._envelopes: dict[Draws, Envelope] = {}
        self._told: set[float | None] = set()

    @property
    def wtp(self) -> np.ndarray:
        """The values of willingness to pay."""
        return self._wtp.copy()

    @property
    def comparator(self) -> Any:
        """The strategy from which increments are taken."""
        return self._strategies.tolist()[self._comparator]

    def icer(self, wtp: float | None = None, level: float | None = None) -> pd.DataFrame:
        """Return each strategy's mean increments over the comparator, and their ratio.

        Read `conclusion` before `icer`: a dominant and a dominated strategy both have a negative
        ratio, and equal effects have none. In the south-west, a ratio above `wtp` is the good one.
        A limit of the ratio is infinite if too many draws have an effect of the other sign.
        Where the means depend on random numbers, columns starting `mc_error_` give their errors.

        Parameters
        ----------
        wtp : float, optional
            The threshold for `conclusion` and `incremental_nmb`.
        level : float, optional
            The share of the draws between each pair of columns ending `_lower` and `_upper`.
        """
        at, level = self._threshold(wtp), self._level_or(level)
        self._tell_of_noise(at)
        return self._each(
            lambda draws: icer_table(draws, self._comparator, at, self._effect, level)
        )

    def increments(self) -> pd.DataFrame:
        """Return each strategy's differences from the comparator in each draw."""

        def table(draws: Draws) -> pd.DataFrame:
            change = draws.against(self._comparator).only(self._others)
            columns = {"incremental_cost": change.cost, self._gain: change.effect}
            return _tidy("draw", change.labels, change.strategies, columns)

        return self._each(table)

    def frontier(self) -> pd.DataFrame:
        """Return the strategies by rising mean cost, with the ratios along the frontier.

        Among identical strategies the first listed stays. So does one on a line between two others.
        """
        return self._each(lambda draws: frontier_table(draws, self._effect, with_errors=True))

    def ceac(self, pairwise: bool = False, *, wtp: Any = None) -> pd.DataFrame:
        """Return the probability that each strategy is best, with ties shared equally.

        Parameters
        ----------
        pairwise : bool
            Give the probability that each other strategy beats the comparator.
        wtp : float or list of float, optional
            Other values of willingness to pay than the analysis's own.
        """
        if wtp is not None:
            return self._at(wtp).ceac(pairwise)
        _check_switch(pairwise, "pairwise")
        self._tell_of_noise(self._threshold(None))

        def against_comparator(draws: Draws) -> pd.DataFrame:
            pairs = (draws.only([row, self._comparator]) for row in self._others)
            wins = np.array([envelope(pair, self._wtp).probability[0] for pair in pairs])
            return _tidy("wtp", self._wtp, self._strategies[self._others], {"prob": wins})

        if pairwise:
            return self._each(against_comparator)
        return self._by_threshold(lambda draws: {"prob": self._envelope(draws).probability})

    def ceaf(self, *, wtp: Any = None) -> pd.DataFrame:
        """Return the strategy with the highest mean net benefit, and the probability it is best.

        Parameters
        ----------
        wtp : float or list of float, optional
            Other values of willingness to pay than the analysis's own.
        """
        if wtp is not None:
            return self._at(wtp).ceaf()
        self._tell_of_noise(self._threshold(None))

        def table(draws: Draws) -> pd.DataFrame:
            best = draws.mean_nmb(self._wtp).argmax(axis=0)
            prob = self._envelope(draws).probability[best, np.arange(len(best))]
            return pd.DataFrame(
                {"wtp": self._wtp, "strategy": self._strategies[best], "prob": prob}
            )

        return self._each(table)

    def nmb(
        self, incremental: bool = False, level: float | None = None, *, wtp: Any = None
    ) -> pd.DataFrame:
        """Return mean net monetary benefit.

        Parameters
        ----------
        incremental : bool
            Subtract the comparator's.
        level : float, optional
            Add `nmb_lower` and `nmb_upper`, between which this share of the draws lies.
        wtp : float or list of float, optional
            Other values of willingness to pay than the analysis's own.
        """
        if wtp is not None:
            return self._at(wtp).nmb(incremental, level)
        _check_switch(incremental, "incremental")

        def columns(draws: Draws) -> dict[str, np.ndarray]:
            draws = draws.against(self._comparator) if incremental else draws
            mean = draws.mean_nmb(self._wtp)
            if level is None:
                return {"nmb": mean}
            each = [
                with_limits("nmb", mean[:, i], draws.nmb(wtp), level)
                for i, wtp in enumerate(self._wtp)
            ]
            return {name: np.column_stack([one[name] for one in each]) for name in each[0]}

        return self._by_threshold(columns)

    def expected_loss(self, *, wtp: Any = None) -> pd.DataFrame:
        """Return each strategy's mean shortfall in net benefit from the best in each draw.

        Parameters
        ----------
        wtp : float or list of float, optional
            Other values of willingness to pay than the analysis's own.
        """
        if wtp is not None:
            return self._at(wtp).expected_loss()
        return self._by_threshold(lambda draws: {"loss": self._envelope(draws).loss})

    def evpi(self, *, population: float | None = None, wtp: Any = None) -> pd.DataFrame:
        """Return the expected value of perfect information for one person.

        Parameters
        ----------
        population : float, optional
            The discounted number of people affected (see `beneficiaries`). Adds `population_evpi`.
        wtp : float or list of float, optional
            Other values of willingness to pay than the analysis's own.
        """
        if wtp is not None:
            return self._at(wtp).evpi(population=population)
        self._tell_of_noise(self._threshold(None))
        table = self._each(
            lambda draws: pd.DataFrame(
                {"wtp": self._wtp, "evpi": self._envelope(draws).loss.min(axis=0)}
            )
        )
        if population is not None:
            table["population_evpi"] = table["evpi"] * amount(population, "population")
        return table

    def summary(self, wtp: float | None = None, level: float | None = None) -> Summary:
        """Return a printable table of the means, increments and conclusion of each strategy.

        Parameters
        ----------
        wtp : float, optional
            The threshold for net benefit, the conclusion and the probability of being best.
        level : float, optional
            The share of the draws inside each interval.
        """
        at, level = self._threshold(wtp), self._level_or(level)
        frame = self._each(lambda draws: self._overview(draws, at, level))
        size = max(map(len, self._groups.values()))
        title = f"Cost-effectiveness against {self.comparator}"
        if at is not None:
            title += f" at {self._currency}{at:,.10g} per {effect_name(self._effect, False)}"
        notes = ["One draw, so there are no intervals."]
        if size > 1:
            notes = [f"Means of {size:,} draws, with the central {100 * level:g}% of the draws."]
        notes.append("ICER: mean incremental cost over mean incremental effect.")
        if frame["conclusion"].str.contains("south-west").any():
            notes.append("South-west: the ICER is the saving per unit lost, so higher is better.")
        if "mc_error_cost" in frame:
            notes.append(error_note(next(iter(self._groups.values())).estimates[0]))
        notes += self._tell_of_noise(at)
        return Summary(frame, title, [*notes, *self._notes], shown=self._shown(frame, size > 1))

    def _tell_of_noise(self, wtp: float | None) -> list[str]:
        """Return each group's finding, and warn of the first unless that has been done."""
        findings = []
        for group, draws in self._groups.items():
            if finding := draws.noise_finding(wtp, self._comparator):
                findings.append(finding if group is None else f"In {quoted(group)}: {finding}")
        # A table with no threshold has nothing to add to a warning at any threshold.
        is_told = bool(self._told) if wtp is None else wtp in self._told
        if findings and not is_told:
            warn(findings[0], ModelWarning, "patient_noise")
            self._told.add(wtp)
        return findings

    def _overview(self, draws: Draws, wtp: float | None, level: float) -> pd.DataFrame:
        table = pd.DataFrame(
            {
                "strategy": self._strategies,
                **with_limits("cost", draws.mean_cost, draws.cost, level),
                **with_limits(self._effect, draws.mean_effect, draws.effect, level),
            }
        )
        if draws.has_error:
            cost, effect = draws.estimates
            table["mc_error_cost"], table[f"mc_error_{self._effect}"] = cost.error, effect.error
        ratios = icer_table(draws, self._comparator, wtp, self._effect, level)
        table = table.join(ratios.drop(columns="strategy").set_axis(self._others))
        table["conclusion"] = table["conclusion"].astype(object)
        table.loc[self._comparator, "conclusion"] = "comparator"
        status = frontier_table(draws, "effect").set_index("strategy")["status"]
        table["status"] = table["strategy"].map(status)
        if wtp is not None:
            table["prob"] = envelope(draws, np.array([wtp])).probability[:, 0]
        return with_errors_last(table)

    def _shown(self, frame: pd.DataFrame, uncertain: bool) -> pd.DataFrame:
        """Return the summary as text, with the strategies across the page if they are few."""
        unit = effect_name(self._effect)
        measures = {
            "cost": "Cost",
            self._effect: unit[0].upper() + unit[1:],
            "incremental_cost": "Incremental cost",
            self._gain: f"Incremental {unit}",
            "incremental_nmb": "Incremental net benefit",
        }
        shown = frame.filter(["group", "strategy"])
        for name, label in measures.items():
            if name in frame:
                rows = frame[[name, f"{name}_lower", f"{name}_upper"]].to_numpy()
                # In a close decision the mean net benefit is tiny beside its limits.
                is_net = name == "incremental_nmb"
                spec = _decimals(pd.Series(rows.ravel()) if is_net else frame[name])
                shown[label] = [
                    format_interval(mean, low, high, spec)
                    if uncertain
                    else format_number(mean, spec)
                    for mean, low, high in rows
                ]
        has_ratio = ~frame["conclusion"].isin(["dominant", "dominated"])
        ratios = frame.filter(["icer", "icer_lower", "icer_upper"]).where(has_ratio, axis=0)
        shown["ICER"] = [_ratio_text(row, uncertain) for row in ratios.to_numpy()]
        shown["Conclusion"] = frame["conclusion"]
        shown["Among all strategies"] = frame["status"]
        if uncertain and "prob" in frame:
            shown["Probability best"] = frame["prob"].map("{:.3f}".format)
        for name, label in (measures | {"icer": "ICER"}).items():
            if f"mc_error_{name}" in frame:
                errors = frame[f"mc_error_{name}"].where(has_ratio | (name != "icer"))
                shown[f"MC error: {label}"] = errors.map(format_error)
        if len(self._strategies) > _STRATEGIES_ACROSS:
            return shown
        if "group" not in shown:
            return shown.set_index("strategy").T
        groups = shown.set_index("strategy").groupby("group", sort=False)
        return pd.concat({name: rows.drop(columns="group").T for name, rows in groups})

    @property
    def _gain(self) -> str:
        return f"incremental_{self._effect}"

    def _threshold(self, wtp: float | None) -> float | None:
        """Return the threshold asked for, or the analysis's own if it has only one."""
        if wtp is not None:
            return amount(wtp, "wtp")
        return float(self._wtp[0]) if len(self._wtp) == 1 else None

    def _at(self, wtp: Any) -> "CEATables":
        """Return the same analysis at other values of willingness to pay."""
        other = copy.copy(self)
        lines = len(self._groups) * len(self._strategies)
        other._wtp, other._envelopes = thresholds(wtp, lines), {}
        return other

    def _level_or(self, level: float | None) -> float:
        return self._level if level is None else level

    def _envelope(self, draws: Draws) -> Envelope:
        if draws not in self._envelopes:
            self._envelopes[draws] = envelope(draws, self._wtp)
        return self._envelopes[draws]

    def _each(self, table: Callable[[Draws], pd.DataFrame]) -> pd.DataFrame:
        """Return a table for the whole population, or one for each group, stacked."""
        if None in self._groups:
            return table(self._groups[None])
        parts = {group: table(draws) for group, draws in self._groups.items()}
        return pd.concat(parts, names=["group"]).reset_index("group").reset_index(drop=True)

    def _by_threshold(self, columns: Callable[[Draws], dict[str, np.ndarray]]) -> pd.DataFrame:
        return self._each(lambda draws: _tidy("wtp", self._wtp, self._strategies, columns(draws)))


def _check_switch(value: Any, what: str) -> None:
    """Refuse a threshold given by position, as to `icer`, which would otherwise count as true."""
    if np.ndim(value) or value not in (False, True):
        raise InputError(
            f"{what} must be True or False, not {value!r:.60}. "
            "Give thresholds by name, as in hs.cea(..., wtp=)."
        )


def _tidy(key: str, at: Any, strategies: pd.Index, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    """Return arrays by strategy and `at` as a long table."""
    names = strategies[np.tile(np.arange(len(strategies)), len(at))]
    flat = {name: values.T.ravel() for name, values in columns.items()}
    return pd.DataFrame({key: at.repeat(len(strategies)), "strategy": names, **flat})


def _ratio_text(row: np.ndarray, uncertain: bool) -> str:
    """Return a ratio with its limits if there are several draws."""
    icer, low, high = ("no limit" if np.isinf(value) else format_number(value) for value in row)
    return f"{icer} ({low} to {high})" if icer and uncertain else icer


def _decimals(values: pd.Series) -> str:
    """Return a format that gives the largest value three or four figures."""
    largest = values.abs().max()
    places = 2 - int(np.floor(np.log10(largest))) if largest > 0 else 0
    return f",.{0 if places <= 0 else min(max(places, 3 if largest < 100 else 0), 10)}f"
