"""What a report shows of a cost-effectiveness analysis: pairwise, and fully incremental."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hesimstats.decision.cea.analysis import CEA, cea
from hesimstats.decision.cea.ratios import NORTH_EAST, quadrant
from hesimstats.decision.draws import effect_name
from hesimstats.export.report.blocks import (
    Block,
    Cell,
    Paragraph,
    Table,
    figure,
    health,
    label,
    money,
)
from hesimstats.export.report.brief import Brief
from hesimstats.simulation.results.estimates import format_error
from hesimstats.simulation.results.outcomes import Outcomes

_STRATEGIES_ACROSS = 8  # A table of more has a row for each.
ICER_NOTE = (
    "ICER: incremental cost over incremental effect. Dominant: costs less and gains more; "
    "dominated: the reverse. South-west: costs less and gains less, so a higher ICER is better."
)


def icer(cost: float, gain: float, confidential: bool, limits: Any = ()) -> Cell:
    """Return an ICER, or a word in place of a ratio that would mislead."""
    place = quadrant(cost, gain)
    if place not in (NORTH_EAST, "south-west"):
        return figure(place, confidential)
    cell = money(cost / gain, confidential, limits)
    return (
        cell if place == NORTH_EAST else cell._replace(limits=f"{cell.limits} south-west".strip())
    )


def implied_cea(outcomes: Outcomes, brief: Brief) -> Iterator[Block]:
    """Yield a run's cost-effectiveness, unless the report has it, on the terms of any other."""
    names, draws = outcomes._layout.strategies, len(outcomes._job.values)
    alike = [each for each in brief.analyses if list(each._strategies) == names]
    if len(names) < 2 or any(len(next(iter(each._groups.values()))) == draws for each in alike):
        return
    terms: dict[str, Any] = {}
    for other in alike[:1]:
        terms = {"comparator": other.comparator, "currency": other._currency}
        if other._effect in outcomes.totals() and None in other._groups:
            terms |= {"effect": other._effect, "weight": other._weight}
    yield from of_cea(cea(outcomes, **terms), brief)


class _Analysis(NamedTuple):
    """A cost-effectiveness analysis, and what decides how its figures are shown."""

    cea: CEA
    wtp: float | None
    is_psa: bool
    is_in_doubt: bool
    # A severity weight that is to be shown beside the plain results, and whether it is secret.
    weight: float | None
    weight_is_secret: bool

    def cost(self, *strategies: Any) -> bool:
        """Return whether a figure made from these strategies' costs, or anyone's, is secret."""
        return self.is_in_doubt or self.cea._confidential.marks("cost", list(strategies) or None)

    def effect(self, *strategies: Any) -> bool:
        """Return the same for effects. A weight on them may come from any strategy's QALYs."""
        marks = self.cea._confidential.marks
        has_secret_weight = _is_weighted(self.cea) and marks("qalys")
        is_marked = marks(self.cea._effect, list(strategies) or None)
        return self.is_in_doubt or has_secret_weight or is_marked

    def either(self, *strategies: Any) -> bool:
        """Return the same for a figure made from both."""
        return self.cost(*strategies) or self.effect(*strategies)


def _is_weighted(analysis: CEA) -> bool:
    # A severity weight that comes to 1.0 counts, or the layout would give its value away.
    return not (isinstance(analysis._weight, int) and analysis._weight == 1)


def of_cea(analysis: CEA, brief: Brief) -> Iterator[Block]:
    """Yield the decision tables, and those plots that the draws and thresholds allow."""
    secrecy, severity = brief.secrecy, brief.severity
    wtp = analysis._threshold(brief.wtp)
    wtp = brief.fallback_wtp if wtp is None else wtp
    draws = max(map(len, analysis._groups.values()))
    weight, weight_is_secret = None, False
    if severity is not None and analysis._effect == "qalys" and not _is_weighted(analysis):
        weight = severity.weight
        weight_is_secret = severity._confidential.marks("qalys") or secrecy.doubts(severity)
    view = _Analysis(analysis, wtp, draws > 1, secrecy.doubts(analysis), weight, weight_is_secret)

    summary = analysis.summary(wtp)
    unit, currency = effect_name(analysis._effect, plural=False), analysis._currency
    terms = "" if wtp is None else f" at {currency}{wtp:,.10g} per {unit}"
    terms += f", with weighted {effect_name(analysis._effect)}" * _is_weighted(analysis)
    terms += ": probabilistic means" if draws > 1 else ": base case"
    notes = [Paragraph(summary._notes[0])] * (draws > 1) + [Paragraph(ICER_NOTE)]
    if "mc_error_cost" in summary.frame:
        notes.append(Paragraph("MC error: the Monte Carlo standard error of a mean."))
    findings = analysis._tell_of_noise(wtp)
    notes += brief.notes(findings, view.either())
    for note in brief.notes(analysis._notes, secrecy.covers(analysis)):
        is_weight = note.text.startswith(f"All {effect_name(analysis._effect)} are multiplied")
        notes.append(Paragraph(note.text, view.effect()) if is_weight else note)
    for group in analysis._groups:
        frame = summary.frame if group is None else summary.frame[summary.frame["group"] == group]
        where = "" if group is None else f" in {group}"
        caption = f"Cost-effectiveness against {analysis.comparator}{where}{terms}"
        yield Table(caption, _pairwise(frame, view), notes)
        if analysis._others:
            rows = _incremental(frame, view, secrecy.redact)
            yield Table(f"Fully incremental analysis{where}{terms}", rows, _incremental_notes(view))
    if analysis._others:
        yield from _plots(view, brief)


def _plots(view: _Analysis, brief: Brief) -> Iterator[Block]:
    analysis, draw = view.cea, partial(brief.secrecy.draw, confidential=view.either())
    if any(analysis is each for each in brief.analyses):
        yield draw(analysis.plot_frontier, "The cost-effectiveness frontier")
    if view.is_psa:
        plane = partial(analysis.plot_plane, view.wtp)
        yield draw(plane, "Each draw on the cost-effectiveness plane")
        if len(analysis.wtp) > 1:
            yield draw(analysis.plot_ceac, "Cost-effectiveness acceptability curves")
            yield draw(analysis.plot_evpi, "The expected value of perfect information")


def _pairwise(frame: pd.DataFrame, view: _Analysis) -> list[list[Cell]]:
    """Return the rows: each strategy's totals, and its increments over the comparator."""
    columns = [_strategy_cells(row, view) for row in frame.to_dict("records")]
    fullest = max(columns, key=len)  # The comparator has no increments.
    measures = list(fullest)
    cells = [[column.get(measure, figure("")) for measure in measures] for column in columns]
    names = list(map(str, frame["strategy"]))
    if len(names) > _STRATEGIES_ACROSS:
        rows = [[label(name), *own] for name, own in zip(names, cells, strict=True)]
        return [[label("Strategy"), *map(figure, measures)], *rows]
    rows = [[label(measure), *own] for measure, *own in zip(measures, *cells, strict=True)]
    return [[label("Result"), *map(figure, names)], *rows]


def _strategy_cells(row: dict[str, Any], view: _Analysis) -> dict[str, Cell]:
    analysis, wtp, name = view.cea, view.wtp, row["strategy"]
    pair, unit = (name, analysis.comparator), effect_name(analysis._effect)
    errors = {}

    def mean(heading: str, column: str, number: Any, secret: bool) -> dict[str, Cell]:
        limits = (row[f"{column}_lower"], row[f"{column}_upper"]) * view.is_psa
        if f"mc_error_{column}" in row:
            errors[f"MC error: {heading}"] = figure(format_error(row[f"mc_error_{column}"]), secret)
        return {heading: number(row[column], secret, limits)}

    cells = mean("Cost", "cost", money, view.cost(name))
    cells |= mean(unit[0].upper() + unit[1:], analysis._effect, health, view.effect(name))
    errors.clear()  # Those of the totals are in the table of outcomes.
    if name != analysis.comparator:
        cost, gain, secret = row["incremental_cost"], row[analysis._gain], view.either(*pair)
        cells |= mean("Incremental cost", "incremental_cost", money, view.cost(*pair))
        cells |= mean(f"Incremental {unit}", analysis._gain, health, view.effect(*pair))
        cells |= mean("ICER", "icer", lambda _, *rest: icer(cost, gain, *rest), secret)
        if cost * gain <= 0 and "MC error: ICER" in errors:
            errors["MC error: ICER"] = figure("", secret)
        if wtp is not None:
            cells |= mean("Incremental net monetary benefit", "incremental_nmb", money, secret)
        if wtp:
            cells[f"Incremental net health benefit ({unit})"] = health(gain - cost / wtp, secret)
        cells["Conclusion"] = figure(row["conclusion"], secret)
        if view.weight is not None:
            cells["Severity weight"] = figure(f"{view.weight:g}", view.weight_is_secret)
            secret, gain = secret or view.weight_is_secret, gain * view.weight
            cells["ICER with the weight"] = icer(cost, gain, secret)
            if wtp is not None:
                cells["Incremental net benefit with the weight"] = money(wtp * gain - cost, secret)
    if view.is_psa and "prob" in row:
        cells["Probability most cost-effective"] = figure(f"{row['prob']:.3f}", view.either())
    return cells | errors


def _incremental(frame: pd.DataFrame, view: _Analysis, redact: bool) -> list[list[Cell]]:
    """Return the rows by rising cost, each on the frontier against the one before it there."""
    effect, unit = view.cea._effect, effect_name(view.cea._effect)
    secret, has_weight = view.either(), view.weight is not None
    heads = ["Cost", unit[0].upper() + unit[1:], "Incremental cost", f"Incremental {unit}", "ICER"]
    heads += ["ICER with the severity weight"] * has_weight
    heads += ["Net monetary benefit"] * (view.wtp is not None)
    rows, last = {}, None
    for k in np.lexsort((-frame[effect], frame["cost"])):
        row = frame.iloc[k]
        name, steps = row["strategy"], [figure("", secret)] * (3 + has_weight)
        if row["status"] != "frontier":
            steps[2] = figure(row["status"], secret)
        elif last is not None:
            cost, gain = row["cost"] - last["cost"], row[effect] - last[effect]
            steps[:3] = money(cost, secret), health(gain, secret), icer(cost, gain, secret)
            steps[3:] = [icer(cost, gain * (view.weight or 1), secret)] * has_weight
        steps[3:] = [x._replace(confidential=secret or view.weight_is_secret) for x in steps[3:]]
        last = row if row["status"] == "frontier" else last
        totals = money(row["cost"], view.cost(name)), health(row[effect], view.effect(name))
        rows[k] = [label(name), *totals, *steps]
        if view.wtp is not None:
            rows[k].append(money(view.wtp * row[effect] - row["cost"], view.either(name)))
    # The order of the rows would rank a confidential cost.
    order = sorted(rows) if redact and secret else list(rows)
    return [[label("Strategy"), *map(figure, heads)], *(rows[k] for k in order)]


def _incremental_notes(view: _Analysis) -> list[Paragraph]:
    text = (
        "Each strategy is set against the next cheapest that is not dominated. Extendedly "
        "dominated: a mix of two others gains as much for less."
    )
    if view.wtp is not None:
        text += " Net monetary benefit: the effect at the threshold, less the cost."
    return [Paragraph(text)]
