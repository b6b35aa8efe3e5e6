"""Royston-Parmar splines: a transform of survival that is a natural cubic spline in log time."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
from scipy import special

from hesimstats._memory import require_memory
from hesimstats.curves.families.closed_form import (
    log_time_start,
    may_hold,
    normal_log_hazard,
    quietly,
    softplus,
)
from hesimstats.curves.families.family import Family, Values, spread_list, typical_time
from hesimstats.curves.families.piecewise import finite_numbers
from hesimstats.errors import InputError, check_choice
from hesimstats.quantities.primitives import SplineRoot, times
from hesimstats.quantities.quantity import Quantity

# For each scale, H as a function of the spline, and the log of that function's slope.
_SCALES: dict[str, tuple[Callable[[Values], Values], Callable[[Values], Values]]] = {
    "hazard": (np.exp, np.positive),
    "odds": (softplus, lambda eta: -softplus(-eta)),
    "normal": (lambda eta: 0.0 - special.log_ndtr(-eta), normal_log_hazard),
}
# The spline as a function of H.
_HEIGHTS: dict[str, Callable[[Values], Values]] = {
    "hazard": np.log,
    "odds": lambda cumhaz: cumhaz + np.log(-np.expm1(-cumhaz)),
    "normal": lambda cumhaz: -special.ndtri_exp(-cumhaz),
}


class Spline(Family):
    """The Royston-Parmar family, with parameters ``gamma0``, ``gamma1``..., one for each knot.

    Parameters
    ----------
    k : int, optional
        For a fit, the number of interior knots, placed at quantiles of the log event times.
    knots : list of float, optional
        The knots in log time, both boundary knots included.
    scale : {"hazard", "odds", "normal"}
        What the spline models: the log cumulative hazard, the log odds of the event, or its
        probit. With no interior knots these are the Weibull, log-logistic and log-normal.

    Examples
    --------
    >>> list(hs.Spline(knots=[-1.6, 0.6, 1.9], scale="odds").parameters)
    ['gamma0', 'gamma1', 'gamma2']
    """

    name = "spline"
    location = "gamma0"
    k: int
    _is_levelled = False
    _given_peaks: Any = None

    def __init__(
        self, k: int | None = None, knots: Iterable[float] | None = None, scale: str = "hazard"
    ) -> None:
        check_choice("spline scale", scale, _SCALES)
        self.scale = scale
        self.knots: tuple[float, ...] = ()
        if knots is not None:
            self.knots = finite_numbers(knots, "The knots of a spline", increasing=True)
            if len(self.knots) < 2 or k not in (None, len(self.knots) - 2):
                raise InputError(
                    f"The knots {list(self.knots)} must be the two boundary knots and the "
                    f"{'' if k is None else f'k={k} '}interior ones, all in log time."
                )
            k = len(self.knots) - 2
        if not isinstance(k, Integral) or k < 0:
            raise InputError(
                f"A spline needs knots=[...] in log time, or k, a whole number of interior knots "
                f"from 0 up; k is {k!r}."
            )
        self.k = int(k)
        require_memory(32 * self.k**2, f"A spline with {self.k:,} knots", "Use fewer knots.")
        self.parameters = {f"gamma{j}": "identity" for j in range(self.k + 2)}
        self._breaks = tuple(np.exp(np.minimum(self.knots, 700.0)))

    def __repr__(self) -> str:
        return f"Spline(k={self.k}, scale={self.scale!r})"

    def _for_data(self, t: np.ndarray, event: np.ndarray) -> "Spline":
        if self.knots:
            return self
        logs = np.log(t[np.asarray(event, dtype=bool) & (t > 0)])
        knots = np.quantile(logs, np.linspace(0, 1, self.k + 2)) if logs.size else np.zeros(2)
        if np.any(np.diff(knots) <= 0):
            raise InputError(
                f"The {np.unique(logs).size} distinct event times are too few or too tied to "
                f"place {self.k + 2} knots. Use a smaller k, or give knots=[...] in log time."
            )
        return Spline(knots=knots, scale=self.scale)

    def _named(self, given: Mapping[str, Any]) -> dict[str, Any]:
        if not self.knots:
            raise InputError(
                "A spline with given coefficients needs its knots: hs.Spline(knots=[...]), in "
                "log time with both boundary knots. k= alone is for fitting."
            )
        return spread_list(given, ("gamma",), list(self.parameters), self)

    def _spline(self, x: Values, gamma: Mapping[str, Values]) -> tuple[Values, Values]:
        """Return the spline less gamma0, and its slope, at log time ``x``."""
        first, *interior, last = self.knots
        # Past the last knot the cubes cancel to a line, so extend that line and keep the digits.
        inside = np.clip(x, first, last)
        from_first = inside - first
        square = from_first * from_first
        eta, slope = gamma["gamma1"] * inside, gamma["gamma1"]
        for j, knot in enumerate(interior, start=2):
            weight, past = (last - knot) / (last - first), np.maximum(inside - knot, 0.0)
            eta = eta + gamma[f"gamma{j}"] * (past * past * past - weight * square * from_first)
            slope = slope + gamma[f"gamma{j}"] * (3 * (past * past - weight * square))
        return eta + times(slope, x - inside), slope

    def _cubics(self, gamma: Mapping[str, Values]) -> Iterator[tuple[Values, ...]]:
        """Yield each interval's ends, and the terms of its cubic in x - left, less gamma0."""
        first, *interior, last = self.knots
        third = sum(
            -gamma[f"gamma{j}"] * ((last - knot) / (last - first))
            for j, knot in enumerate(interior, start=2)
        )
        height, slope, second = gamma["gamma1"] * first, gamma["gamma1"], 0.0
        for j, (left, right) in enumerate(pairwise(self.knots), start=2):
            yield left, right, height, slope, second, third
            if right < last:  # Only the third derivative jumps at a knot.
                width = right - left
                height = height + width * (slope + width * (second + width * third))
                slope = slope + width * (2 * second + 3 * width * third)
                second, third = second + 3 * width * third, third + gamma[f"gamma{j}"]

    @quietly
    def _rises(self, **parameters: Values) -> Values:
        rises = False
        for left, right, _, a, b, c in self._cubics(parameters):
            width = right - left
            u = np.where(c > 0, np.minimum(np.maximum(np.divide(-b, 3 * c), 0.0), width), width)
            rises = rises | (np.minimum(a, a + u * (2 * b + 3 * u * c)) < -1e-12)
        return rises

    @quietly
    def _peaks(self, gamma: Mapping[str, Values]) -> list[tuple[Values, Values]]:
        """Return each log time at which the spline may turn down, and its height less gamma0."""
        peaks = []
        for left, right, height, a, b, c in self._cubics(gamma):
            # Where the slope turns from rising to falling, by the stable form of that root.
            root = np.sqrt(b * b - 3 * a * c)
            u = np.where(b > 0, np.divide(-(b + root), 3 * c), np.divide(a, root - b))
            u = np.fmin(np.fmax(u, 0.0), right - left)
            peaks += [(left, height), (left + u, height + u * (a + u * (b + u * c)))]
        return peaks

    def _levelled(self, peaks: Any = None) -> "Spline":
        levelled = copy.copy(self)
        levelled._is_levelled, levelled._given_peaks = True, peaks
        return levelled

    def _curve(self, x: Values, gamma: Mapping[str, Values]) -> tuple[Values, Values]:
        """Return the spline and its slope; if levelled, its highest value since the first knot."""
        if not self._is_levelled:
            eta, slope = self._spline(x, gamma)
            return eta + gamma["gamma0"], slope
        falling_start = (gamma["gamma1"] < 0) & (x < self.knots[0])
        eta, slope = self._spline(np.where(falling_start, self.knots[0], x), gamma)
        for peak, height in self._given_peaks or self._peaks(gamma):
            held = (x > peak) & (height > eta)
            eta, slope = np.where(held, height, eta), np.where(held, 0.0, slope)
        return eta + gamma["gamma0"], slope

    def _inverse_formula(self, cumhaz: Quantity, **gamma: Quantity) -> Quantity | None:
        if type(self).cumhaz is not Spline.cumhaz:
            return None
        # Each coefficient's own spline, as a cubic in each interval.
        names = list(self.parameters)[1:]
        units = dict(zip(names, np.eye(len(names)), strict=True))
        cubics = [np.broadcast_arrays(*terms) for _, _, *terms in self._cubics(units)]
        height = _HEIGHTS[self.scale](cumhaz) - gamma["gamma0"]
        coefficients = [gamma[name] for name in names]
        return np.exp(SplineRoot(height, coefficients, self.knots, np.transpose(cubics, (2, 0, 1))))

    @quietly
    def cumhaz(self, t: Values, **gamma: Values) -> Values:
        """Return the cumulative hazard at ``t``.

        Parameters
        ----------
        t : float or array
            Times, at least 0, in the unit of the parameters.
        **gamma : float or array
            ``gamma0``, the intercept; ``gamma1``, the slope in log time; and then one for each
            interior knot.
        """
        cumhaz = _SCALES[self.scale][0](self._curve(np.log(t), gamma)[0])
        return np.where(t == 0, 0.0, cumhaz) if may_hold(t == 0) else cumhaz

    @quietly
    def log_hazard(self, t: Values, **gamma: Values) -> Values:
        """Return the log of the hazard at ``t``, which is minus infinity where survival rises.

        Parameters
        ----------
        t : float or array
            Times, at least 0, in the unit of the parameters.
        **gamma : float or array
            ``gamma0``, the intercept; ``gamma1``, the slope in log time; and then one for each
            interior knot.
        """
        x = np.log(np.clip(t, 1e-300, 1e300))
        eta, slope = self._curve(x, gamma)
        return _SCALES[self.scale][1](eta) + np.log(np.maximum(slope, 0.0)) - x

    def start(self, t: np.ndarray, event: np.ndarray) -> dict[str, float]:
        """Return a straight line in log time, whose hazard is positive everywhere.

        Parameters
        ----------
        t : array
            Each patient's time of the event or of censoring.
        event : array of bool
            True where that time is an event.
        """
        centre, spread = log_time_start(t, event)
        slope = {"hazard": 1.0, "odds": 1.7 / spread, "normal": 1 / spread}[self.scale]
        if self.scale == "hazard":
            centre = np.log(typical_time(t, event))
        return dict.fromkeys(self.parameters, 0.0) | {"gamma0": -slope * centre, "gamma1": slope}
