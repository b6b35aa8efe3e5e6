"""The labels of a run's tallies, and the tidy frames made from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hesimstats._memory import on_huge_pages, require_memory
from hesimstats.simulation.spec.measures import Measure
from hesimstats.simulation.spec.population import Population

GROUP_AXIS = 2


class Confidential(NamedTuple):
    """What must be marked in a submission.

    Attributes
    ----------
    inputs : frozenset of str
        The names of the confidential parameters, in any option of a switch.
    results : frozenset of (column, strategy)
        The columns of the totals that depend on a confidential input. If ``life_years`` does, so
        do the strategy's state probabilities and survival.
    """

    inputs: frozenset[str] = frozenset()
    results: frozenset[tuple[Any, Any]] = frozenset()

    def marks(self, columns: Any = None, strategies: Any = None) -> bool:
        """Return whether a figure made from some columns and strategies is confidential.

        Each is one name, a list of them, or None for all. The ICER of New against Old is
        ``marks(["cost", "qalys"], ["New", "Old"])``.
        """
        return any(
            _is_among(column, columns) and _is_among(strategy, strategies)
            for column, strategy in self.results
        )

    def joined(self, other: "Confidential") -> "Confidential":
        """Return all that is confidential in either."""
        return Confidential(self.inputs | other.inputs, self.results | other.results)


def _is_among(name: Any, names: Any) -> bool:
    return names is None or name in (names if isinstance(names, list) else [names])


@dataclass(frozen=True)
class Layout:
    """The names along each axis of the tallies, and the conventions behind them."""

    strategies: list[Any]
    groups: list[Any] | None
    group_shares: list[float]
    measures: list[Measure]
    conventions: list[str]
    states: list[Any] | None
    curves: dict[Any, tuple[int, ...]]
    confidential: Confidential = field(default_factory=Confidential)

    @classmethod
    def of(
        cls,
        population: Population,
        measures: list[Measure],
        conventions: list[str],
        states: list[Any] | None = None,
        curves: dict[Any, tuple[int, ...]] | None = None,
    ) -> "Layout":
        """Return the layout of a model's results."""
        groups = population.groups if population.grouped else None
        shares = population.group_shares.tolist()
        return cls(population.names, groups, shares, measures, conventions, states, curves or {})

    def pooled(self, tallies: np.ndarray) -> np.ndarray:
        """Return a new array of the means over all groups."""
        parts = np.moveaxis(tallies, GROUP_AXIS, 0)
        total = np.multiply(parts[0], self.group_shares[0], out=on_huge_pages(parts.shape[1:]))
        for part, share in zip(parts[1:], self.group_shares[1:], strict=True):
            total += part * share
        return total

    def columns(self, amounts: np.ndarray) -> dict[str, np.ndarray]:
        """Return the columns of the totals, from amounts whose last axis is the measure."""
        columns = {name: np.zeros(amounts.shape[:-1]) for name in ("life_years", "qalys", "cost")}
        for k, measure in enumerate(self.measures):
            if measure.total is not None:
                columns[measure.total] += amounts[..., k]
            if measure.column is not None:
                columns[measure.column] = amounts[..., k].copy()
        return columns


def ordered_sum(array: np.ndarray, axis: int, positions: Sequence[int] | None = None) -> np.ndarray:
    """Sum along an axis one term at a time, so that the bits do not depend on the other axes."""
    parts = np.moveaxis(array, axis, 0)
    total = np.zeros(parts.shape[1:])
    for k in range(len(parts)) if positions is None else positions:
        total += parts[k]
    return total


def tidy(axes: dict[str, Any], columns: dict[str, np.ndarray]) -> pd.DataFrame:
    """Return arrays as a frame with a row for each point of their axes, and without copying them.

    An axis given as a list of names becomes a Categorical, in that order.
    """
    shape = [len(labels) for labels in axes.values()]
    rows = math.prod(shape)
    require_memory(
        8 * rows * (len(columns) + 3), f"A table of {rows:,} rows", "Use fewer draws or times."
    )
    keys: dict[str, Any] = {}
    for position, (name, labels) in enumerate(axes.items()):
        named = isinstance(labels, list)
        codes = (
            np.arange(len(labels), dtype=np.min_scalar_type(-len(labels) - 1)) if named else labels
        )
        column = on_huge_pages(
            (math.prod(shape[:position]), len(labels), math.prod(shape[position + 1 :])),
            codes.dtype,
        )
        column[0] = codes[:, None]
        column[1:] = column[0]
        flat = column.reshape(-1)
        keys[name] = (
            pd.Categorical.from_codes(flat, pd.Index(labels), validate=False) if named else flat
        )
    return pd.DataFrame(
        keys | {name: values.reshape(-1) for name, values in columns.items()}, copy=False
    )
