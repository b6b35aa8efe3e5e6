"""Exact derivatives for the families in which log time has a location and a scale.

They are a shortcut, several times as fast as differencing, which matters in a bootstrap. With
z = k (log t - b) and a = log k, a row adds F(z), and a - log t as well if it ends in the event.
F is the log density of the standard distribution for an event, and otherwise its log survival.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from hesimstats.curves.families import FAMILIES
from hesimstats.curves.families.closed_form import normal_log_hazard, softplus
from hesimstats.curves.family import Family

# Each row's value, first derivatives by predictor, and second derivatives by pair of predictors.
RowDerivatives = tuple[np.ndarray, Sequence[np.ndarray], Mapping[tuple[int, int], np.ndarray]]
_Standard = Callable[[np.ndarray, bool], tuple[np.ndarray, np.ndarray, np.ndarray]]

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


def _extreme_value(z: np.ndarray, event: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    fall = -np.exp(z)
    return (z + fall, 1 + fall, fall) if event else (fall, fall, fall)


def _logistic(z: np.ndarray, event: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    fall = -softplus(z)
    slope = -np.exp(z + fall)
    bend = slope * np.exp(fall)
    return (z + 2 * fall, 1 + 2 * slope, 2 * bend) if event else (fall, slope, bend)


def _normal(z: np.ndarray, event: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if event:
        return -0.5 * z * z - _LOG_ROOT_TWO_PI, -z, np.full(z.shape, -1.0)
    hazard = np.exp(normal_log_hazard(z))
    return special.log_ndtr(-z), -hazard, hazard * (z - hazard)


@dataclass(frozen=True)
class LocationScale:
    """A standard distribution, and the position and sign of a and b among the predictors."""

    standard: _Standard
    a: tuple[int, int] | None
    b: tuple[int, int]

    def derivatives(
        self, predictors: Sequence[np.ndarray], time: np.ndarray, entry: Any, event: bool
    ) -> RowDerivatives:
        """Return the derivatives of rows that all end in the event, or are all censored."""
        (i, a_sign), (j, b_sign) = self.a or (0, 0), self.b
        a = a_sign * predictors[i] if a_sign else 0.0
        k, b, log_time = np.exp(a), predictors[j] if b_sign > 0 else -predictors[j], np.log(time)
        sums = self._terms(k * (log_time - b), event)
        if entry is not None:
            before = self._terms(k * (np.log(entry) - b), False)
            sums = [now - then for now, then in zip(sums, before, strict=True)]
        value, slope, bend, slope_z, across, across_z = sums
        if event:
            value, slope_z = value + (a - log_time), slope_z + 1
        first, second = {j: (-b_sign * k) * slope}, {(j, j): (k * k) * bend}
        if a_sign:
            first[i] = slope_z if a_sign > 0 else -slope_z
            second |= {(i, i): across_z, (i, j): (-a_sign * b_sign * k) * across}
        return value, [first[position] for position in sorted(first)], second

    def _terms(self, z: np.ndarray, event: bool) -> list[np.ndarray]:
        """Return F, F', F'', z F', (z F')' and z (z F')'."""
        value, slope, bend = self.standard(z, event)
        across = slope + bend * z
        return [value, slope, bend, slope * z, across, across * z]


_SHORTCUTS = {
    type(FAMILIES["exponential"]): LocationScale(_extreme_value, None, (0, -1)),
    type(FAMILIES["weibull"]): LocationScale(_extreme_value, (0, 1), (1, 1)),
    type(FAMILIES["loglogistic"]): LocationScale(_logistic, (0, 1), (1, 1)),
    type(FAMILIES["lognormal"]): LocationScale(_normal, (1, -1), (0, 1)),
}


def shortcut_for(family: Family) -> LocationScale | None:
    """Return the exact derivatives of a family, if there are any. A subclass has none."""
    return _SHORTCUTS.get(type(family))
