"""A log hazard that is a fractional polynomial of time."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy import special

from hesimstats.curves.families.closed_form import quietly
from hesimstats.curves.families.family import Family, Values, spread_list, typical_time
from hesimstats.curves.families.piecewise import finite_numbers
from hesimstats.errors import InputError
from hesimstats.quantities.primitives import times
from hesimstats.quantities.quantity import traced

# The hazard is integrated in log time by fixed rules, so that H is smooth in the parameters:
# Gauss-Legendre between the edges, and a double-exponential rule from time 0 to the first.
_EDGES = np.concatenate([np.arange(-12, -2), np.arange(-2, 12, 0.5), np.arange(12, 347)])
_NODES, _WEIGHTS = special.roots_sh_legendre(12)
_STEPS = np.arange(-3.5, 9, 0.2)
DEPTHS = np.exp(_STEPS - np.exp(-_STEPS))
DEPTH_WEIGHTS = 0.2 * DEPTHS * (1 + np.exp(-_STEPS))


class FracPoly(Family):
    """The fractional-polynomial family: log h(t) = gamma0 + gamma1 * t**p1 + gamma2 * t**p2...

    A power of 0 stands for log t, and each repeat of a power multiplies its term by log t. So
    ``[0]`` is the Weibull and ``[1]`` the Gompertz.

    Parameters
    ----------
    powers : list of float
        The powers, usually one or two of -2, -1, -0.5, 0, 0.5, 1, 2 and 3.

    Examples
    --------
    >>> print(hs.FracPoly([1]).cumhaz(2.0, gamma0=0.0, gamma1=1.0).round(4))
    6.3891
    """

    name = "fracpoly"
    location = "gamma0"

    def __init__(self, powers: Iterable[float]) -> None:
        self.powers = finite_numbers(powers, "The powers of a fractional polynomial")
        if not self.powers:
            raise InputError("A fractional polynomial needs at least one power, such as [0].")
        self.parameters = {f"gamma{j}": "identity" for j in range(len(self.powers) + 1)}
        # Each term is t**power * log(t)**logs. They are listed from the weakest near time 0.
        terms = [
            (f"gamma{j + 1}", power, self.powers[:j].count(power) + (power == 0))
            for j, power in enumerate(self.powers)
        ]
        self._terms = sorted(terms, key=lambda term: (-term[1], term[2]))

    def __repr__(self) -> str:
        return f"FracPoly([{', '.join(f'{power:g}' for power in self.powers)}])"

    def _named(self, given: Mapping[str, Any]) -> dict[str, Any]:
        return spread_list(given, ("gamma",), list(self.parameters), self)

    def _basis(self, x: Values, capped: bool = True) -> dict[str, Values]:
        """Return the terms that gamma1, gamma2... multiply, at log time ``x``."""
        # Capped so that opposite terms cannot overflow to inf - inf.
        reach = 600 / max(1e-3, *np.abs(self.powers))
        steepest = np.clip(x, -reach, reach) if capped else x
        terms = {name: np.exp(power * steepest) * x**logs for name, power, logs in self._terms}
        return {name: terms[name] for name in list(self.parameters)[1:]}

    def _near_zero(self) -> tuple[int, int, float]:
        """Return j, a sign and a limit: the hazard is integrable if sign * gamma_j is below it."""
        name, power, logs = self._terms[-1]
        limit = np.inf if power > 0 else 1.0 if (power, logs) == (0, 1) else 0.0
        return list(self.parameters).index(name), (-1) ** logs, limit

    def _polynomial(self, x: Values, gamma: Mapping[str, Values]) -> Values:
        """Return the log hazard less gamma0, at log time ``x``."""
        basis = self._basis(x)
        return sum(times(gamma[name], basis[name]) for name, _, _ in self._terms)

    def _integrable(self, gamma: Mapping[str, Values]) -> Values:
        """Return where the hazard has a finite integral from time 0."""
        finite: Values = True
        for name, power, logs in self._terms:
            if power <= 0:
                growth = gamma[name] * (-1) ** logs
                limit = 1 if (power, logs) == (0, 1) else 0
                finite = np.where(growth == 0, finite, growth < limit)
        return finite

    def _restriction(self, **parameters: Values) -> tuple[str, Values, str]:
        wording = "such that the hazard has a finite integral from time 0"
        return self._terms[-1][0], traced(self._integrable, parameters), wording

    def _between(self, left: Values, right: Values, gamma: Mapping[str, Values]) -> Values:
        total = 0.0
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            x = left + node * (right - left)
            total = total + weight * np.exp(x + self._polynomial(x, gamma))
        return times(right - left, total)

    def _from_zero(self, right: Values, gamma: Mapping[str, Values]) -> Values:
        x = right - DEPTHS
        values = np.exp(x + self._polynomial(x, {name: g[:, None] for name, g in gamma.items()}))
        return np.sum(values * DEPTH_WEIGHTS, axis=-1)

    @quietly
    def cumhaz(self, t: Values, gamma0: Values, **gamma: Values) -> Values:
        """Return the cumulative hazard at ``t``, by fixed rules that suit a fit.

        Parameters
        ----------
        t : float or array
            Times, at least 0, in the unit of the parameters.
        gamma0 : float or array
            The intercept of the log hazard.
        **gamma : float or array
            ``gamma1``, ``gamma2``...: the coefficient of each power, in order.
        """
        x = np.minimum(np.log(t), _EDGES[-1])
        panel = np.maximum(np.searchsorted(_EDGES, x, side="right") - 1, 0)
        edges = _EDGES[: np.max(panel, initial=0) + 1]
        cases = np.stack(np.broadcast_arrays(*gamma.values()), axis=-1)
        columns, row = np.unique(cases.reshape(-1, len(gamma)), axis=0, return_inverse=True)
        row, distinct = row.reshape(cases.shape[:-1]), dict(zip(gamma, columns.T, strict=True))
        whole = self._between(edges[:-1], edges[1:], {k: g[:, None] for k, g in distinct.items()})
        at_edges = np.column_stack([self._from_zero(edges[0], distinct), whole]).cumsum(axis=1)
        total = np.array(at_edges[row, panel] + self._between(edges[panel], x, gamma))

        x, row = np.broadcast_arrays(x, row)
        total[x == -np.inf] = 0.0
        if np.any(early := (x < edges[0]) & (x > -np.inf)):
            of_early = {name: g[row[early]] for name, g in distinct.items()}
            total[early] = self._from_zero(x[early][:, None], of_early)
        return np.exp(gamma0) * np.where(self._integrable(gamma) | (t == 0), total, np.inf)

    @quietly
    def log_hazard(self, t: Values, gamma0: Values, **gamma: Values) -> Values:
        """Return the log of the hazard at ``t``.

        Parameters
        ----------
        t : float or array
            Times, at least 0, in the unit of the parameters.
        gamma0 : float or array
            The intercept of the log hazard.
        **gamma : float or array
            ``gamma1``, ``gamma2``...: the coefficient of each power, in order.
        """
        return gamma0 + self._polynomial(np.log(np.clip(t, 1e-300, 1e300)), gamma)

    def start(self, t: np.ndarray, event: np.ndarray) -> dict[str, float]:
        """Return a nearly constant hazard, inside the range where its integral is finite.

        Parameters
        ----------
        t : array
            Each patient's time of the event or of censoring.
        event : array of bool
            True where that time is an event.
        """
        values = dict.fromkeys(self.parameters, 0.0) | {"gamma0": -np.log(typical_time(t, event))}
        name, power, logs = self._terms[-1]
        if power < 0 or (power == 0 and logs > 1):
            x = np.log(np.min(t[t > 0]))
            values[name] = -0.1 * (-1) ** logs / (np.exp(power * x) * max(abs(x), 1.0) ** logs)
        return values
