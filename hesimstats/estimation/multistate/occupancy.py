"""The chance of being in each state, from a multi-state fit and from its data."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from hesimstats._memory import require_list
from hesimstats.curves.curve import years_per
from hesimstats.errors import InputError
from hesimstats.estimation.core.sample import row_values
from hesimstats.estimation.survival.fit_checks import group_name
from hesimstats.estimation.survival.nonparametric import Jumps, aalen_johansen, hazard_jumps
from hesimstats.estimation.survival.response import Response
from hesimstats.estimation.survival.results import SurvivalResults
from hesimstats.plotting.fits import plot_fit
from hesimstats.quantities.evaluation import as_times, outside_scope
from hesimstats.quantities.node import columns_in
from hesimstats.quantities.parameters.table import ParameterTable
from hesimstats.quantities.scope import PATIENT, along

_PATHS = 40_000
_MOST_MOVES = 1000

Pair = tuple[int, int]
# The wait until a transition, from each path's cumulative hazard and its time of entry.
Wait = Callable[[np.ndarray, np.ndarray], np.ndarray]


def plot_occupancy(
    fits: Mapping[tuple[Any, Any], SurvivalResults],
    data: pd.DataFrame,
    times: Any,
    by: Any,
    entry: Any,
    ax: Any,
    variance: float,
) -> Any:
    """Draw what ``MultiStateResults.plot`` describes; `variance` is that of a shared frailty."""
    moves = list(fits)
    states = list(dict.fromkeys([moves[0][0], *(state for move in moves for state in move)]))
    parts = {(states.index(a), states.index(b)): fits[a, b] for a, b in moves}
    first = next(iter(parts.values()))
    stays = {pair: _stays(part, data, entry) for pair, part in parts.items()}
    is_chained = entry is None and not any(
        part.model.clock == "forward" or stays[pair][1].entry.any() for pair, part in parts.items()
    )
    begin = next(iter(stays.values()))[1].entry.min()
    last = max(response.time.max() for _, response, _ in stays.values())
    grid = np.linspace(begin, last, 201) if times is None else np.sort(as_times(times))
    if any(part._ends_with_data for part in parts.values()):
        # The lines end with the data. Until then, a curve stays level as the steps beneath it do.
        grid = grid[grid <= last]
        parts = {move: part._held() for move, part in parts.items()}
    require_list(grid, "times", each=400 * len(states))
    seen = grid[grid <= last]
    groups = pd.Series(0, data.index) if by is None else row_values(data, by, "by")

    lines: dict[str, list[pd.DataFrame]] = {"fitted": [], "observed": []}
    for group in groups.dropna().sort_values().unique():
        inside = (groups == group).to_numpy()
        own = {
            pair: (rows[inside[rows]], response[inside[rows]], weights[inside[rows]])
            for pair, (rows, response, weights) in stays.items()
        }
        jumps = {pair: hazard_jumps(*stay[1:]) for pair, stay in own.items()}
        if is_chained:
            waits = {pair: _observed_wait(steps) for pair, steps in jumps.items()}
            observed = _simulate(waits, len(states), begin, seen)
        else:
            observed = aalen_johansen(jumps, len(states), seen)
        rows, _, weights = next(iter(own.values()))
        waits = _fitted_waits(parts, data.take(rows), weights)
        fitted = _simulate(waits, len(states), begin, grid, variance)
        for source, at, shares in (("fitted", grid, fitted), ("observed", seen, observed)):
            table = pd.DataFrame(shares, pd.Index(at, name="time"), pd.Index(states, name="line"))
            panel = None if by is None else str(group)
            lines[source].append(table.stack().reset_index(name="estimate").assign(panel=panel))
    return plot_fit(
        pd.concat(lines["fitted"]),
        pd.concat(lines["observed"]),
        "Aalen–Johansen" + (", by stay" if is_chained else ""),
        xlabel=f"Time ({first.model.time_unit})",
        ylabel="Probability of being in the state",
        ylim=(0, 1.01),
        ax=ax,
    )


def plot_comparison(
    fitted: pd.DataFrame, other: pd.DataFrame | None, name: str, rows: Any, unit: str, ax: Any
) -> Any:
    """Draw one fit's ``state_probs`` over the steps of another's, with a panel for each row."""
    varying = rows.loc[:, rows.nunique() > 1]
    titles = [group_name(values) for values in varying.to_dict("records")] or [None] * len(rows)

    def lines(table: pd.DataFrame) -> pd.DataFrame:
        panels = [titles[row] for row in table["row"]]
        return table.assign(line=table["state"].astype(object), panel=panels)

    return plot_fit(
        lines(fitted),
        None if other is None else lines(other),
        name,
        xlabel=f"Time ({unit})",
        ylabel="Probability of being in the state",
        ylim=(0, 1.01),
        ax=ax,
    )


def _stays(part: Any, data: pd.DataFrame, entry: Any) -> tuple[np.ndarray, Response, np.ndarray]:
    """Return a transition's positions in the data, with their times and weights."""
    sample, response = part.model._patients(), part.model._response[part._members]
    rows = sample.rows[part._members]
    if entry is not None and part.model.clock != "forward":
        began = row_values(data, entry, "entry").to_numpy(float)[rows]
        if not (began >= 0).all():
            raise InputError("entry must give every row the time, at least 0, when its stay began.")
        response = Response(response.entry + began, response.lower + began, response.upper + began)
    return rows, response, part.model._weights(sample.weights)[part._members]


def _observed_wait(jumps: Jumps) -> Wait:
    moments, shares = jumps
    with np.errstate(divide="ignore"):
        reached = -np.log1p(-shares).cumsum()
    return lambda cumhaz, entry: np.append(moments, np.inf)[np.searchsorted(reached, cumhaz)]


def _fitted_waits(
    parts: Mapping[Pair, Any], patients: pd.DataFrame, weights: np.ndarray
) -> dict[Pair, Wait]:
    curves = {pair: part._as_curve() for pair, part in parts.items()}
    columns = columns_in(curves)
    if any(curve._lacks_clock for (origin, _), curve in curves.items() if origin):
        raise InputError(
            "The plot needs the fit's clock. Give multistate clock='reset' or 'forward'."
        )
    weights = weights * patients[columns].notna().all(axis=1).to_numpy()
    if not weights.any():
        raise InputError(
            "The plot follows patients from the first state, so it needs rows from that state "
            "with every covariate, in each panel."
        )
    evenly = (np.arange(_PATHS) + 0.5) * weights.sum() / _PATHS
    root, _ = outside_scope(patients[columns].take(np.searchsorted(weights.cumsum(), evenly)))
    scope = root.for_draws(ParameterTable({"fit": list(curves.values())}).base_leaves())
    unit = years_per(next(iter(parts.values())).model.time_unit)

    def wait_on(curve: Any) -> Wait:
        def wait(cumhaz: np.ndarray, entry: np.ndarray) -> np.ndarray:
            years = curve._inverse(scope, along(PATIENT, cumhaz), along(PATIENT, entry * unit))
            return np.ravel(years) / unit

        return wait

    return {pair: wait_on(curve) for pair, curve in curves.items()}


def _simulate(
    waits: Mapping[Pair, Wait], states: int, begin: float, times: np.ndarray, variance: float = 0
) -> np.ndarray:
    """Return the share of paths in each state, as (time, state)."""
    rng = np.random.default_rng(0)
    frailty = rng.gamma(1 / variance, variance, _PATHS).clip(1e-100) if variance else 1.0
    state, now = np.zeros(_PATHS, dtype=int), np.full(_PATHS, float(begin))
    changes = np.zeros((times.size + 1, states))
    changes[0, 0] = _PATHS
    for _ in range(_MOST_MOVES):
        soonest, after = np.full(_PATHS, np.inf), state.copy()
        for (origin, destination), wait in waits.items():
            if (state == origin).any():
                waited = wait(rng.exponential(size=_PATHS) / frailty, now)
                wins = (state == origin) & (waited < soonest)
                soonest[wins], after[wins] = waited[wins], destination
        moves = now + soonest <= times.max(initial=-1)
        if not moves.any():
            return changes.cumsum(axis=0)[:-1] / _PATHS
        now[moves] += soonest[moves]
        step = np.searchsorted(times, now[moves])
        np.add.at(changes, (step, state[moves]), -1)
        np.add.at(changes, (step, after[moves]), 1)
        state = np.where(moves, after, -1)
    raise InputError(
        f"Some patients move over {_MOST_MOVES:,} times. Plot a shorter span of times."
    )
