"""Multi-criteria decision analysis with a linear, additive value."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hesimstats.decision.cea.ratios import with_limits
from hesimstats.decision.checks import amounts, by_name
from hesimstats.decision.draws import conventions_of, pivot, totals_of
from hesimstats.decision.result import Result, keeps_confidence
from hesimstats.errors import DataWarning, InputError, quoted, warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TIE = 1e-12  # Scores run from 0 to 1, so a smaller difference is rounding.


class MCDA(Result):
    """The score and rank of each strategy, as `mcda` returns them.

    Attributes
    ----------
    frame : DataFrame
        `strategy`, its mean `score` with limits, and `prob_best`.
    ranks : DataFrame
        `strategy`, `rank` (1 is best) and its `prob`. Tied strategies share their ranks.
    contributions : DataFrame
        `strategy`, `criterion`, `weight`, the mean scaled `value`, and their product `score`.
    """

    _formats = dict.fromkeys(["score", "score_lower", "score_upper", "prob_best"], ".3f")

    def __init__(
        self, frame: pd.DataFrame, ranks: pd.DataFrame, parts: pd.DataFrame, notes: list[str]
    ) -> None:
        super().__init__(frame, "Multi-criteria decision analysis", notes)
        self.ranks = ranks
        self.contributions = parts

    def plot(self, *, ax: "Axes | None" = None) -> Any:
        """Draw each strategy's mean score, split by criterion.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.
        """
        from hesimstats.plotting.bars import plot_stacked

        return plot_stacked(self.contributions, "strategy", "criterion", "score", "Score", ax=ax)

    def plot_ranks(self, *, ax: "Axes | None" = None) -> Any:
        """Draw the probability that each strategy takes each rank.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.
        """
        from hesimstats.plotting.bars import plot_stacked

        return plot_stacked(self.ranks, "strategy", "rank", "prob", "Probability", ramp=True, ax=ax)


@keeps_confidence
def mcda(outcomes: Any, weights: Any, scales: Any, *, level: float = 0.95) -> MCDA:
    """Score strategies on several criteria, and rank them in each draw.

    Parameters
    ----------
    outcomes : Outcomes or DataFrame
        A model's outcomes, or a table by `draw` and `strategy` with a column for each criterion.
    weights : dict
        The importance of moving each criterion from worst to best. Only their ratios matter.
    scales : dict
        ``{criterion: (worst, best)}``: the levels worth 0 and 1. The line continues beyond them.
    level : float
        The share of the draws between the limits of each score.

    Returns
    -------
    MCDA

    Examples
    --------
    >>> table = {"strategy": ["Old", "New"], "qalys": [4, 6], "cost": [0, 30_000]}
    >>> scales = {"qalys": (0, 10), "cost": (100_000, 0)}
    >>> hs.mcda(table, weights={"qalys": 0.75, "cost": 0.25}, scales=scales).frame["score"].round(3)
    0    0.550
    1    0.625
    Name: score, dtype: float64
    """
    if not isinstance(weights, Mapping | pd.Series):
        raise InputError(f"weights must be a dict of criteria, not {type(weights).__name__}.")
    criteria = list(weights.keys())
    given = amounts([weights[name] for name in criteria], "weights")
    if not given.any():
        raise InputError("All the weights are 0; give some criterion a weight above 0.")
    shares = given / given.sum()
    strategies, labels, levels = pivot(totals_of(outcomes), criteria)
    ends = by_name(scales, criteria, "scales", "criterion")
    values = [_scale(*each, strategies) for each in zip(levels, ends, criteria, strict=True)]
    score = sum(share * value for share, value in zip(shares, values, strict=True))
    chance = _rank_probabilities(np.asarray(score))

    limits = with_limits("score", np.mean(score, axis=1), np.asarray(score), level)
    frame = pd.DataFrame({"strategy": strategies, **limits, "prob_best": chance[:, 0]})
    ranks = _grid(strategies, "rank", range(1, len(strategies) + 1)).assign(prob=chance.ravel())
    parts = _grid(strategies, "criterion", criteria).assign(
        weight=np.tile(shares, len(strategies)), value=np.mean(values, axis=2).T.ravel()
    )
    parts["score"] = parts["weight"] * parts["value"]
    used = ", ".join(f"{name} {share:.3g}" for name, share in zip(criteria, shares, strict=True))
    notes = [f"Weights, as shares of their sum: {used}."]
    if len(labels) > 1:
        notes.append(
            f"Means of {len(labels):,} draws, with the central {100 * level:g}% of the draws."
        )
    return MCDA(frame, ranks, parts, notes + conventions_of(outcomes))


def _grid(strategies: pd.Index, name: str, values: Any) -> pd.DataFrame:
    return pd.DataFrame({"strategy": strategies}).merge(pd.DataFrame({name: values}), how="cross")


def _scale(levels: np.ndarray, ends: Any, criterion: Any, strategies: pd.Index) -> np.ndarray:
    limits = amounts(ends, f"The scale of {quoted(criterion)}", least=-np.inf)
    if len(limits) != 2 or limits[0] == limits[1]:
        raise InputError(
            f"The scale of {quoted(criterion)} is {ends!r}; give two different levels, "
            "(worst, best)."
        )
    values = (levels - limits[0]) / (limits[1] - limits[0])
    outside = np.flatnonzero(np.abs(values.mean(axis=1) - 0.5) > 0.5 + 1e-9)
    if len(outside):
        warn(
            f"The mean {quoted(criterion)} of {quoted(strategies[outside[0]])} is "
            f"{levels[outside[0]].mean():.6g}, outside its scale {ends!r}, so it counts for more "
            "than its weight. Widen the scale.",
            DataWarning,
        )
    return values


def _rank_probabilities(score: np.ndarray) -> np.ndarray:
    """Return the probability of each rank (columns) for each strategy (rows)."""
    ranks = np.arange(len(score))[:, None]
    rows = []
    for own in score:
        ahead = (score > own + _TIE).sum(axis=0)
        tied = (score >= own - _TIE).sum(axis=0) - ahead
        rows.append((((ahead <= ranks) & (ranks < ahead + tied)) / tied).mean(axis=1))
    return np.array(rows)
