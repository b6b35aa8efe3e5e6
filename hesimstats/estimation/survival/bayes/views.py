"""Survival under some sets of draws, for groups of patients, as a table or a plot."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import integrate, special

from hesimstats._memory import require_memory
from hesimstats.data.frames import as_frame, distinct_rows
from hesimstats.data.levels import tails
from hesimstats.data.summary import Summary, format_interval
from hesimstats.errors import InputError
from hesimstats.estimation.survival.bayes.curves import CurveAt, Part
from hesimstats.estimation.survival.bayes.sources import Opinion, Registry
from hesimstats.estimation.survival.nonparametric import hazard_jumps
from hesimstats.quantities.quantity import as_number

_MOST_PROFILES = 40  # Averaged over, for one group.
_MOST_GROUPS = 8
_PLOTTED_DRAWS = 2000


class Group(NamedTuple):
    """Patients whose curves are averaged. `rows` are their positions, if they are the fit's."""

    part: Part
    values: dict[str, Any]
    profiles: pd.DataFrame
    weights: np.ndarray
    rows: np.ndarray | None = None

    @property
    def name(self) -> str:
        """The endpoint and the covariates that tell it from the others."""
        told = [v if isinstance(v, str) else f"{key} = {v}" for key, v in self.values.items()]
        return ", ".join(filter(None, [self.part.prefix.removesuffix(":"), *told]))

    def cumhaz(self, draws: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return minus the log of the group's mean survival, as (draw, time)."""
        what = f"The curves of {len(draws):,} draws"
        require_memory(40 * len(draws) * (times.size + 400), what, "Use fewer draws.")
        curve, shares = CurveAt(self.part, self.profiles), self.weights / self.weights.sum()
        with np.errstate(all="ignore"):
            parameters = curve.parameters(draws)
            logs = (np.log(shares) - curve.cumhaz(parameters, np.array(t)) for t in times)
            return -np.column_stack([special.logsumexp(each, axis=1) for each in logs])


def groups_of(part: Part, columns: list[str], newdata: Any) -> Iterator[Group]:
    """Yield each row of `newdata`, or the fit's patients at each level of some columns."""
    model = part.model
    if newdata is not None:
        frame = as_frame(newdata, "newdata")
        if not len(frame):
            raise InputError("newdata has no rows. Give at least one, or leave newdata out.")
        for k in range(len(frame)):
            values = {c: frame[c].iloc[k] for c in model._covariates() if c in frame}
            yield Group(part, values, frame.iloc[[k]], np.ones(1))
        return
    data, weights = model._rows(), model._weights(model._sample.weights)
    found = data.groupby(columns, observed=True).indices if columns else {(): np.arange(len(data))}
    for key, rows in found.items():
        values = dict(zip(columns, key if isinstance(key, tuple) else (key,), strict=True))
        yield Group(part, values, *_profiles(data.take(rows), weights[rows]), rows)


def _profiles(data: pd.DataFrame, weights: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the distinct rows with their weights, or an even spread of them if they are many."""
    if data.columns.empty:
        return data.iloc[:1], np.ones(1)
    kind, distinct = distinct_rows(data)
    totals = np.bincount(kind, weights)
    if len(distinct) <= _MOST_PROFILES:
        return distinct, totals
    marks = (np.arange(_MOST_PROFILES) + 0.5) / _MOST_PROFILES * totals.sum()
    return distinct.take(np.searchsorted(totals.cumsum(), marks)), np.ones(_MOST_PROFILES)


def _as_horizon(horizon: Any) -> float:
    horizon = as_number(horizon, "horizon")
    if horizon <= 0:
        raise InputError(f"horizon is {horizon:g}; it must be above 0.")
    return float(horizon)


def compare(
    groups: Sequence[Group], draws: Mapping[str, np.ndarray], horizon: Any, level: float
) -> Summary:
    """Return the means and limits of survival to a horizon, and of the time lived within it."""
    horizon, limits = _as_horizon(horizon), tails(level)
    # Times are squares, so that they crowd where curves bend most.
    roots = np.linspace(0, 1, 81)
    rows, shown = [], []
    for group in groups:
        for evidence, own in draws.items():
            survival = np.exp(-group.cumhaz(own, horizon * roots**2))
            lived = integrate.simpson(survival * 2 * horizon * roots, x=roots)
            row: dict[str, Any] = {"group": group.name, "evidence": evidence}
            text = dict(row)
            for name, values in (("survival", survival[:, -1]), ("restricted_mean", lived)):
                lower, upper = np.quantile(values, limits)
                figures = values.mean(), lower, upper
                row |= dict(zip([name, f"{name}_lower", f"{name}_upper"], figures, strict=True))
                text[name] = format_interval(*figures, ".3f" if name == "survival" else ",.2f")
            rows.append(row)
            shown.append(text)
    model, unnamed = groups[0].part.model, [] if groups[0].name else ["group"]
    title = f"{_label(groups, 'survival')} to {horizon:g} {model.time_unit}, by source of evidence"
    frame, table = (pd.DataFrame(each).drop(columns=unnamed) for each in (rows, shown))
    return Summary(frame, title, f"Means over draws, with {level:.0%} limits.", shown=table)


def _label(groups: Sequence[Group], kind: str) -> str:
    if any(group.part.model._is_relative for group in groups):
        return "Relative survival" if kind == "survival" else "Excess hazard"
    return kind.title()


def plot(
    groups: Sequence[Group],
    draws: Mapping[str, np.ndarray],
    sources: Sequence[Registry | Opinion],
    horizon: Any,
    kind: str,
    level: float,
    ax: Any,
) -> Any:
    """Draw a panel for each group, with a line for each set of draws, over the evidence."""
    from hesimstats.plotting.posterior import plot_evidence

    if len(groups) > 2 * _MOST_GROUPS:
        raise InputError(
            f"{len(groups):,} panels are too many to read. Give fewer rows of newdata."
        )
    model = groups[0].part.model
    ends = [*(s.stop.max() for s in sources), *(g.part.model._response.time.max() for g in groups)]
    times = np.linspace(0, 2 * max(ends) if horizon is None else _as_horizon(horizon), 101)
    lines, marks = [], []
    for group in groups:
        for label, own in draws.items():
            line = _line(group.cumhaz(own[:_PLOTTED_DRAWS], times), times, kind, level)
            lines.append(line.assign(panel=group.name, line=label))
        found = _evidence(group, next(iter(draws.values())), sources, kind, level)
        marks += [frame.assign(panel=group.name) for frame in found]
    per = f" per {model.time_unit.removesuffix('s')}" if kind == "hazard" else ""
    labels = f"Time ({model.time_unit})", _label(groups, kind) + per
    return plot_evidence(pd.concat(lines), marks, *labels, is_hazard=kind == "hazard", ax=ax)


@np.errstate(all="ignore")
def _line(cumhaz: np.ndarray, times: np.ndarray, kind: str, level: float) -> pd.DataFrame:
    if kind == "survival":
        values = np.exp(-cumhaz)
        middle = np.nanmean(values, axis=0)
    else:  # The mean of a hazard is ruled by its few wildest draws.
        values = np.nan_to_num(np.diff(cumhaz) / np.diff(times), nan=np.inf, posinf=np.inf)
        times, middle = (times[1:] + times[:-1]) / 2, np.median(values, axis=0)
    lower, upper = np.nanquantile(values, tails(level), axis=0, method="inverted_cdf")
    return pd.DataFrame({"time": times, "middle": middle, "lower": lower, "upper": upper})


def _evidence(
    group: Group,
    draws: np.ndarray,
    sources: Sequence[Registry | Opinion],
    kind: str,
    level: float,
) -> Iterator[pd.DataFrame]:
    """Yield what was seen or said of a group, as frames that `plot_evidence` takes."""
    model = group.part.model

    def reached(times: np.ndarray) -> np.ndarray:
        # Those who enter late say nothing of survival until then, so the curve stands in.
        return np.asarray(np.exp(-group.cumhaz(draws[:400], times)).mean(axis=0))

    if group.rows is not None and kind == "survival" and not model._is_relative:
        response, weights = model._response[group.rows], model._weights(model._sample.weights)
        moments, shares = hazard_jumps(response, weights[group.rows])
        begin = response.entry.min(keepdims=True)
        left = reached(begin) * np.cumprod([1, *(1 - shares), 1])
        at = [*begin, *moments, response.time.max()]
        yield pd.DataFrame({"time": at, "middle": left, "mark": "Kaplan–Meier"})
    for source in sources:
        is_own = np.full(source.rows, source.part.prefix == group.part.prefix)
        for name, value in group.values.items():
            is_own &= name in source.frame and (source.frame[name] == value).to_numpy()
        if not is_own.any():
            continue
        if isinstance(source, Registry):
            at_risk, (low, high) = source.alive + source.dead, tails(level)
            ends = special.betaincinv(source.alive + 0.5, source.dead + 0.5, [[low], [high]])
            within = np.vstack([source.alive / at_risk, ends])
        else:
            within = np.array(
                [source.quantiles.mean(), *np.quantile(source.quantiles, tails(level))]
            )
            within = within[:, None].clip(0, 1)
            if kind == "hazard":
                continue
        within = within * np.exp(source.background)
        times, values = source.stop, within * reached(source.start)
        if kind == "hazard":
            with np.errstate(divide="ignore"):
                values = -np.log(within[[0, 2, 1]]) / (source.stop - source.start)
            times = (source.start + source.stop) / 2
        frame = pd.DataFrame(values.T, columns=["middle", "lower", "upper"]).assign(time=times)
        yield frame[is_own].assign(mark="External" if isinstance(source, Registry) else "Opinion")
