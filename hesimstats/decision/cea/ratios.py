"""Cost-effectiveness ratios: against one comparator, and along the frontier."""

import numpy as np
import pandas as pd

from hesimstats.data.levels import tails
from hesimstats.decision.draws import ROUNDING, Draws
from hesimstats.simulation.results.estimates import ratio_error

_UNBOUNDED = 1e300  # For infinity, which quantiles cannot interpolate.

NORTH_EAST = "north-east"


def frontier_table(draws: Draws, effect: str, with_errors: bool = False) -> pd.DataFrame:
    """Return the strategies by rising cost, with their status and the ratios along the frontier."""
    cost, gain = draws.mean_cost, draws.mean_effect
    order = np.lexsort((-gain, cost))  # Stable, so the first of identical strategies comes first.
    status = np.full(len(cost), "dominated", dtype=object)
    kept: list[int] = []
    for new in order:
        if kept and gain[new] <= gain[kept[-1]]:
            continue
        while len(kept) > 1 and _lies_above(cost, gain, kept[-2], kept[-1], new):
            status[kept.pop()] = "extendedly dominated"
        kept.append(new)
    status[kept] = "frontier"
    icer = np.full(len(cost), np.nan)
    icer[kept[1:]] = np.diff(cost[kept]) / np.diff(gain[kept])
    table = {"strategy": draws.strategies, "cost": cost, effect: gain, "icer": icer}
    table["status"] = status
    if with_errors and draws.has_error:
        steps = (each[kept[1:]] - each[kept[:-1]] for each in draws.estimates)
        table["mc_error_icer"] = np.full(len(cost), np.nan)
        table["mc_error_icer"][kept[1:]] = ratio_error(*steps)
    return pd.DataFrame(table).iloc[order].reset_index(drop=True)


def _lies_above(cost: np.ndarray, gain: np.ndarray, left: int, middle: int, right: int) -> bool:
    """Return whether a mix of two strategies gives the middle one's effect for less."""
    slope = (cost[right] - cost[left]) / (gain[right] - gain[left])
    excess = cost[middle] - cost[left] - slope * (gain[middle] - gain[left])
    ends = [left, right]
    return excess > ROUNDING * (np.abs(cost[ends]).max() + slope * np.abs(gain[ends]).max())


def icer_table(
    draws: Draws, comparator: int, wtp: float | None, effect: str, level: float | None
) -> pd.DataFrame:
    """Return each other strategy's mean increments and ratio, with intervals and errors."""
    others = [row for row in range(len(draws.strategies)) if row != comparator]
    change = draws.against(comparator).only(others)
    cost = draws.mean_cost[others] - draws.mean_cost[comparator]
    gain = draws.mean_effect[others] - draws.mean_effect[comparator]
    table = {
        "strategy": change.strategies,
        **with_limits("incremental_cost", cost, change.cost, level),
        **with_limits(f"incremental_{effect}", gain, change.effect, level),
    }
    if wtp is not None:
        table |= with_limits("incremental_nmb", wtp * gain - cost, change.nmb(wtp), level)
    table["icer"] = icer = ratio(cost, gain)
    if level is not None:
        each = zip(change.cost, change.effect, icer, np.sign(gain), strict=True)
        limits = np.reshape([_ratio_limits(*strategy, level) for strategy in each], (-1, 2))
        table |= {"icer_lower": limits[:, 0], "icer_upper": limits[:, 1]}
    table["conclusion"] = [_conclusion(*pair, wtp) for pair in zip(cost, gain, strict=True)]
    if draws.has_error:
        extra, more = (each[others] - each[[comparator]] for each in draws.estimates)
        table["mc_error_incremental_cost"] = extra.error
        table[f"mc_error_incremental_{effect}"] = more.error
        if wtp is not None:
            table["mc_error_incremental_nmb"] = (more * wtp - extra).error
        table["mc_error_icer"] = ratio_error(extra, more)
    return pd.DataFrame(table)


def with_errors_last(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table whose other columns stand where they do when it has no errors."""
    return table[sorted(table.columns, key=lambda name: str(name).startswith("mc_error_"))]


def ratio(cost: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """Return cost over effect, or NaN where there is no effect."""
    return np.divide(cost, gain, out=np.full(len(cost), np.nan), where=gain != 0) + 0.0


def _ratio_limits(
    cost: np.ndarray, gain: np.ndarray, icer: float, side: float, level: float
) -> np.ndarray:
    """Return quantiles of the draws' ratios, taken in order round the cost-effectiveness plane.

    A draw whose effect is not on the `side` of the mean's has passed the vertical axis. Its ratio
    would put it at the wrong end, so it counts as infinite.
    """
    if np.isnan(icer):
        return np.full(2, np.nan)
    differs = (cost != 0) | (gain != 0)
    cost, gain = side * cost[differs], side * gain[differs]
    ratios = np.where(gain > 0, ratio(cost, gain), np.copysign(_UNBOUNDED, cost - icer * gain))
    low, high = tails(level)
    limits = np.quantile(ratios, [low, high])
    # Between a finite ratio and an infinite one, a limit takes the outer of the two.
    outer = [np.quantile(ratios, low, method="lower"), np.quantile(ratios, high, method="higher")]
    limits = np.where(np.abs(limits) > np.sqrt(_UNBOUNDED), outer, limits)
    return np.where(np.abs(limits) > np.sqrt(_UNBOUNDED), np.copysign(np.inf, limits), limits)


def with_limits(
    name: str, mean: np.ndarray, values: np.ndarray, level: float | None
) -> dict[str, np.ndarray]:
    """Return a column of means and, unless `level` is None, the quantiles of each row of values."""
    if level is None:
        return {name: mean}
    lower, upper = np.quantile(values, tails(level), axis=-1)
    return {name: mean, f"{name}_lower": lower, f"{name}_upper": upper}


def quadrant(cost: float, gain: float) -> str:
    """Return where an incremental cost and effect lie on the cost-effectiveness plane."""
    if cost == 0 and gain == 0:
        return "equivalent"
    if cost <= 0 <= gain:
        return "dominant"
    if gain <= 0 <= cost:
        return "dominated"
    return NORTH_EAST if gain > 0 else "south-west"


def _conclusion(cost: float, gain: float, wtp: float | None) -> str:
    place = quadrant(cost, gain)
    if place not in (NORTH_EAST, "south-west"):
        return place
    if wtp is None:
        verdict = "more costly, more effective" if gain > 0 else "less costly, less effective"
    else:
        pays = wtp * gain - cost >= -ROUNDING * abs(cost)
        verdict = "cost-effective" if pays else "not cost-effective"
    return verdict if gain > 0 else f"{verdict} (south-west)"


def default_thresholds(draws: Draws, points: int) -> np.ndarray:
    """Return a round grid from 0 to 100,000, or on to twice the frontier's middle ratio."""
    ratios = frontier_table(draws, "effect")["icer"].dropna()
    reach = max(100_000, 2 * ratios.median() if len(ratios) else 0)
    power = 10 ** np.floor(np.log10(reach))
    top = next(power * step for step in (1, 2, 2.5, 5, 10) if power * step >= reach)
    return np.linspace(0, top, points)
