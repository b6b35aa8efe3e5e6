"""The adjusted limited dependent variable mixture model for EQ-5D.

Hernández Alava, Wailoo and Ara (2012), Value in Health 15: 550-561. A latent utility comes from a
mixture of normals. It is seen as 1 above the top of the scale's continuous part, and as the floor
below that.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from hesimstats._memory import require_memory
from hesimstats.data.formulas import Design
from hesimstats.errors import InputError
from hesimstats.estimation.core.newton import Optimum
from hesimstats.estimation.regression import densities
from hesimstats.estimation.regression.equations import Regression, estimable
from hesimstats.estimation.regression.outcome_families import Outcome, OutcomeFamily, Predictors
from hesimstats.estimation.regression.probabilities import softmax
from hesimstats.quantities.parameters.streams import as_count

_ROUNDING = 1e-6  # Covers utilities stored in single precision.
_NARROWEST = 1e-4  # Value sets have three decimals, so a narrower component is one value.


class Aldvmm(OutcomeFamily):
    """A mixture of normals with a mass at 1, a gap below it and a floor."""

    has_deviance = False

    def __init__(
        self, outcome: Outcome, components: int = 2, limits: Any = None, membership: str = "1"
    ) -> None:
        as_count(components, "components")
        y = outcome.values
        outcome.refuse(y > 1 + _ROUNDING, "A utility is at most 1, which is full health.")
        require_memory(
            72 * components * (len(y) + 9 * components), f"{components:,} components", "Use fewer."
        )
        fitted, spread = outcome.least_squares(y)
        full = y >= 1 - _ROUNDING
        self.floor, self.top = _limits(limits, y[~full])
        outcome.refuse(
            ~full & ((y < self.floor - _ROUNDING) | (y > self.top + _ROUNDING)),
            f"With these limits, a utility is 1 or lies from {self.floor:g} to {self.top:g}.",
        )
        tail = np.where(full, -1.0, 1.0 * (y <= self.floor + _ROUNDING))
        self.count = components
        self.designs = _designs(outcome, components, membership)
        equation = _Mixture(
            outcome.rows,
            [estimable(design, outcome.frame) for design in self.designs.values()],
            partial(densities.normal_mixture, np.clip(y, self.floor, self.top), tail),
            _starts(fitted, y - fitted, components),
            [spread, 1.0] * components + [1.0] * (components - 1),
            [design.offset_values(outcome.frame) for design in self.designs.values()],
        )
        self.equations = [equation]
        self.note = (
            f"ALDVMM with {components} normal components, from the lowest mean to the highest. "
            f"Values above {self.top:g} are seen as 1 and the floor is {self.floor:g}"
            f"{' (both taken from the data)' * (limits is None)}. Each sd is estimated as a log, "
            "and each share as log odds against component 1."
        )

    def mean(self, predictors: Mapping[str, Any]) -> Any:
        """Return the expected utility, with the masses at 1 and at the floor."""
        numbers = range(1, self.count + 1)
        shares = softmax([0.0, *(predictors[f"share{k}"] for k in numbers[1:])])
        means = [self._mean(predictors[f"mean{k}"], np.exp(predictors[f"sd{k}"])) for k in numbers]
        return sum(share * mean for share, mean in zip(shares, means, strict=True))

    def _mean(self, centre: Any, sd: Any) -> Any:
        low, high = (self.floor - centre) / sd, (self.top - centre) / sd
        at_floor, below_top = special.ndtr(low), special.ndtr(high)
        pull = (np.exp(-(low**2) / 2) - np.exp(-(high**2) / 2)) / np.sqrt(2 * np.pi)
        return self.floor * at_floor + centre * (below_top - at_floor) + sd * pull + 1 - below_top

    def pearson(self, y: np.ndarray, mean: np.ndarray, predictors: Predictors) -> np.ndarray:
        """Return Pearson's residuals."""
        numbers = range(1, self.count + 1)
        odds = [np.zeros(y.size), *(predictors[f"share{k}"] for k in numbers[1:])]
        squares = [
            self._square(predictors[f"mean{k}"], np.exp(predictors[f"sd{k}"])) for k in numbers
        ]
        square = np.sum(special.softmax(odds, axis=0) * squares, axis=0)
        return (y - mean) / np.sqrt(square - mean**2)

    def _square(self, centre: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """Return one component's expected square of the utility."""
        low, high = (self.floor - centre) / sd, (self.top - centre) / sd
        at_floor, below_top = special.ndtr(low), special.ndtr(high)
        pull = (centre + self.floor) * np.exp(-(low**2) / 2)
        pull -= (centre + self.top) * np.exp(-(high**2) / 2)
        between = (centre**2 + sd**2) * (below_top - at_floor) + sd * pull / np.sqrt(2 * np.pi)
        return self.floor**2 * at_floor + between + 1 - below_top


def _limits(limits: Any, below_one: np.ndarray) -> tuple[float, float]:
    if limits is None:
        if np.unique(below_one).size < 3:
            raise InputError("An ALDVMM needs at least three different utilities below 1.")
        return float(below_one.min()), float(below_one.max())
    values = np.sort(np.array(limits, ndmin=1))
    if values.shape != (2,) or values.dtype.kind not in "if" or not -9 < values[0] < values[1] <= 1:
        raise InputError(
            f"limits is {limits!r}; give the lowest utility of the value set and the highest "
            "below 1, as in (-0.594, 0.883)."
        )
    return float(values[0]), float(values[1])


def _designs(outcome: Outcome, count: int, membership: str) -> dict[str, Design]:
    if count == 1 and membership != "1":
        raise InputError("membership needs at least 2 components; with 1, everyone is in it.")
    constant = Design.fit("1", outcome.frame)
    odds = Design.fit(membership, outcome.frame, outcome.functions, takes_offset=True)
    designs: dict[str, Design] = {}
    for k in range(1, count + 1):
        designs |= {f"mean{k}": outcome.design, f"sd{k}": constant}
    return designs | {f"share{k}": odds for k in range(2, count + 1)}


def _starts(fitted: np.ndarray, residuals: np.ndarray, count: int) -> list[list[Any]]:
    """Return rough predictors for several mixtures: side by side, and one inside another."""
    spread = residuals.std()
    starts = []
    for skew in (1.0, 2.5, 0.4, 4.0)[: 1 if count == 1 else None]:
        edges = np.linspace(0, 1, count + 1) ** skew
        groups = np.quantile(residuals, np.linspace(edges[:-1], edges[1:], 50).T)
        shapes = [(fitted + g.mean(), np.log(max(g.std(), spread / 4))) for g in groups]
        odds = np.log(np.diff(edges)[1:] / edges[1])
        starts.append([*(part for shape in shapes for part in shape), *odds])
    for share in (0.3, 0.7)[: 0 if count == 1 else None]:
        centre, widths = fitted + np.quantile(residuals, share), np.linspace(0.4, -1, count)
        shapes = [(centre, np.log(spread) + width) for width in widths]
        starts.append([*(part for shape in shapes for part in shape), *np.zeros(count - 1)])
    return starts


class _Mixture(Regression):
    """A likelihood with several maxima; `start` is a list of places to climb from."""

    def _merit(self, optimum: Optimum) -> tuple[bool, bool, float]:
        # A component that shrinks onto tied values rises without limit, and is no answer.
        predictors = self.predictors(self.working(optimum.params))
        log_sds = [log_sd[0] for log_sd in predictors[1 : 2 * (len(predictors) + 1) // 3 : 2]]
        whole = optimum.converged or min(log_sds) > np.log(_NARROWEST)
        return optimum.status != "failed", bool(whole), optimum.value + 1e-4 * optimum.converged

    def search(self, weights: np.ndarray) -> Optimum:
        """Return the best optimum, with its components in the order of their means."""
        optima = [self.climb(weights, self.nearest(start)) for start in self.start]
        best = max(optima, key=self._merit)
        if best.status == "failed":
            return best
        predictors = self.predictors(self.working(best.params))
        count = (len(predictors) + 1) // 3
        order = np.argsort([predictors[2 * k].mean() for k in range(count)])
        odds = [0.0, *predictors[2 * count :]]
        shapes = [predictors[2 * k + part] for k in order for part in (0, 1)]
        shares = [odds[k] - odds[order[0]] for k in order[1:]]
        return self.climb(weights, self.nearest([*shapes, *shares]))
