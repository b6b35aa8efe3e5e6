"""Exact derivatives for the families in which log time has a location and a scale.

They are a shortcut, several times as fast as differencing, which matters in a bootstrap. With
z = k (log t - b) and a = log k, a row adds F(z), and a - log t as well if it ends in the event.
F is the log density of the standard distribution for an event, and otherwise its log survival.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from hesimstats.curves.families import FAMILIES
from hesimstats.curves.families.closed_form import normal_log_hazard, softplus
from hesimstats.curves.families.family import Family

# Each row's value, first derivatives by predictor, and second derivatives by pair of predictors.
RowDerivatives = tuple[np.ndarray, Sequence[np.ndarray], Mapping[tuple[int, int], np.ndarray]]
_Standard = Callable[[np.ndarray, bool], tuple[np.ndarray, ...]]

STEP = 1e-4  # Balances truncation against rounding in a second difference.
_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


def at_entry(cumhaz: np.ndarray) -> np.ndarray:
    """Rule out a cumulative hazard at entry so large that what follows is lost in its rounding."""
    return np.where(np.abs(cumhaz) < 1e7, cumhaz, np.nan)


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
            before[0] = at_entry(before[0])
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


class WeibullPHShortcut:
    """The Weibull with H = scale * t**shape, whose long curved ridge blurs differences."""

    def derivatives(
        self, predictors: Sequence[np.ndarray], time: np.ndarray, entry: Any, event: bool
    ) -> RowDerivatives:
        """Return the derivatives of rows that all end in the event, or are all censored."""
        log_shape, log_scale = predictors

        def terms(t: np.ndarray, event: bool) -> np.ndarray:
            u = np.exp(log_shape) * np.log(t)
            value, slope, bend = _extreme_value(log_scale + u, event)
            return np.array([value, slope * u, slope, (slope + bend * u) * u, bend * u, bend])

        sums = terms(time, event)
        if entry is not None:
            before = terms(entry, False)
            before[0] = at_entry(before[0])
            sums -= before
        value = sums[0] + (log_shape - np.log(time)) if event else sums[0]
        second = {(0, 0): sums[3], (0, 1): sums[4], (1, 1): sums[5]}
        return value, [sums[1] + event, sums[2]], second


def _log_gamma(z: np.ndarray, event: bool, q: np.ndarray) -> tuple[np.ndarray, ...]:
    hazards = partial(FAMILIES["gengamma"]._log_hazard_and_cumhaz, 1.0, sigma=1.0, Q=q)
    if event and np.abs(q).min() > 0.1:
        # The density needs no incomplete gamma function. Nearer Q = 0 this form would cancel.
        at_mode, v = np.subtract(*hazards(mu=0.0)), q * z
        growth = np.expm1(v)
        return at_mode + (v - growth) / (q * q), growth / -q, -1 - growth
    log_hazard, cumhaz = hazards(mu=-z)
    slope = -z * special.exprel(q * z)
    if event:
        return log_hazard - cumhaz, slope, -np.exp(q * z)
    hazard = np.exp(log_hazard)
    return -cumhaz, -hazard, np.where(hazard > 0, -hazard * (hazard + slope), 0.0)


class GenGammaShortcut:
    """The generalised gamma: exact in mu and sigma, so that only Q is differenced."""

    def derivatives(
        self, predictors: Sequence[np.ndarray], time: np.ndarray, entry: Any, event: bool
    ) -> RowDerivatives:
        """Return the derivatives of rows that all end in the event, or are all censored."""
        step = STEP * np.maximum(np.abs(predictors[2]), 1.0)
        nearby = predictors[2] + step * np.array([0, 1, -1])[:, None, None]
        at_fixed_q = LocationScale(partial(_log_gamma, q=nearby), (1, -1), (0, 1))
        value, first, second = at_fixed_q.derivatives(predictors, time, entry, event)
        in_q = [(values[1] - values[2]) * (0.5 / step) for values in (*first, value)]
        bends = {pair: bend[0] for pair, bend in second.items()}
        bends |= {(0, 2): in_q[0], (1, 2): in_q[1]}
        bends[2, 2] = (value[1] + value[2] - 2 * value[0]) * (1 / step**2)
        return value[0], [first[0][0], first[1][0], in_q[2]], bends


class GammaShortcut(GenGammaShortcut):
    """The gamma, as the generalised gamma with mu = log(shape / rate), sigma = Q = shape**-0.5."""

    def derivatives(
        self, predictors: Sequence[np.ndarray], time: np.ndarray, entry: Any, event: bool
    ) -> RowDerivatives:
        """Return the derivatives of rows that all end in the event, or are all censored."""
        log_shape, log_rate = predictors
        q = np.exp(-log_shape / 2)
        general = [log_shape - log_rate, -log_shape / 2, q]
        value, first, second = super().derivatives(general, time, entry, event)

        def by_shape(in_mu: np.ndarray, in_sigma: np.ndarray, in_q: np.ndarray) -> np.ndarray:
            return in_mu - 0.5 * in_sigma - (0.5 * q) * in_q

        mixed = [
            by_shape(*(second[(i, j) if (i, j) in second else (j, i)] for i in range(3)))
            for j in range(3)
        ]
        bends = {(0, 0): by_shape(*mixed) + (q / 4) * first[2], (0, 1): -mixed[0]}
        return value, [by_shape(*first), -first[0]], bends | {(1, 1): second[0, 0]}


Shortcut = LocationScale | WeibullPHShortcut | GenGammaShortcut
_SHORTCUTS: dict[type, Shortcut] = {
    type(FAMILIES["weibull_ph"]): WeibullPHShortcut(),
    type(FAMILIES["gamma"]): GammaShortcut(),
    type(FAMILIES["gengamma"]): GenGammaShortcut(),
    type(FAMILIES["exponential"]): LocationScale(_extreme_value, None, (0, -1)),
    type(FAMILIES["weibull"]): LocationScale(_extreme_value, (0, 1), (1, 1)),
    type(FAMILIES["loglogistic"]): LocationScale(_logistic, (0, 1), (1, 1)),
    type(FAMILIES["lognormal"]): LocationScale(_normal, (1, -1), (0, 1)),
}


def shortcut_for(family: Family) -> Shortcut | None:
    """Return the exact derivatives of a family, if there are any. A subclass has none."""
    return _SHORTCUTS.get(type(family))
