"""A hazard that is constant between given times."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from hesimstats.curves.families.closed_form import quietly
from hesimstats.curves.families.family import Family, Values, spread_list
from hesimstats.errors import InputError
from hesimstats.quantities.primitives import over, times


def finite_numbers(values: Any, what: str, increasing: bool = False) -> tuple[float, ...]:
    """Return a private copy of a list of numbers that defines a family."""
    try:
        numbers = np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a list of plain numbers, not {values!r}.") from None
    if numbers.ndim != 1 or not np.isfinite(numbers).all():
        raise InputError(f"{what} must be a list of finite numbers, not {numbers.tolist()}.")
    if increasing and np.any(np.diff(numbers) <= 0):
        raise InputError(f"{what} must be strictly increasing, but are {numbers.tolist()}.")
    return tuple(numbers.tolist())


class Piecewise(Family):
    """The piecewise exponential family: a constant rate in each interval of time.

    Its parameters are ``rate1``, ``rate2``... (or ``rate=[...]`` in :func:`curve`), and a hazard
    ratio ``hr``, 1 by default, on which covariates act in a fit. In a fit, an event on a break
    belongs to the piece that ends there, as its time at risk does.

    Parameters
    ----------
    breaks : list of float
        The increasing times at which each new rate starts. A leading 0 is optional.

    Examples
    --------
    >>> hs.Piecewise([1, 5]).parameters
    {'rate1': 'log', 'rate2': 'log', 'rate3': 'log', 'hr': 'log'}
    """

    name = "piecewise"
    location = "hr"
    _no_intercept = ("hr",)

    def __init__(self, breaks: Iterable[float]) -> None:
        given = finite_numbers(breaks, "The breaks of a piecewise curve", increasing=True)
        if given and given[0] < 0:
            raise InputError(f"The breaks of a piecewise curve cannot be negative: {given[0]:g}.")
        self._breaks = tuple(time for time in given if time > 0)
        self._starts = (0.0, *self._breaks)
        self._rates = [f"rate{j + 1}" for j in range(len(self._starts))]
        self.parameters = dict.fromkeys([*self._rates, "hr"], "log")
        self._may_be_zero = tuple(self.parameters)

    def __repr__(self) -> str:
        return f"Piecewise([{', '.join(f'{start:g}' for start in self._starts)}])"

    def _pieces(self) -> list[tuple[str, float, float]]:
        widths = np.diff([*self._starts, np.inf])
        return list(zip(self._rates, self._starts, widths, strict=True))

    @quietly
    def cumhaz(self, t: Values, hr: Values = 1.0, **rates: Values) -> Values:
        """Return the cumulative hazard at ``t``.

        Parameters
        ----------
        t : float or array
            Times, at least 0, in the unit of the parameters.
        hr : float or array
            A hazard ratio that multiplies every rate.
        **rates : float or array
            ``rate1``, ``rate2``...: the hazard in each interval, in order.
        """
        total = sum(
            times(rates[name], np.clip(t - start, 0.0, width))
            for name, start, width in self._pieces()
        )
        return times(hr, total)

    @quietly
    def log_hazard(self, t: Values, hr: Values = 1.0, **rates: Values) -> Values:
        """Return the log of the hazard at ``t``; at a break, that of the new rate.

        Parameters
        ----------
        t : float or array
            Times, at least 0, in the unit of the parameters.
        hr : float or array
            A hazard ratio that multiplies every rate.
        **rates : float or array
            ``rate1``, ``rate2``...: the hazard in each interval, in order.
        """
        log_rate = np.log(rates[self._rates[0]]) + np.zeros(np.shape(t))
        for name, start, _ in self._pieces()[1:]:
            log_rate = np.where(t >= start, np.log(rates[name]), log_rate)
        return log_rate + np.log(hr)

    @quietly
    def inverse_cumhaz(self, cumhaz: Values, hr: Values = 1.0, **rates: Values) -> Values:
        """Return the first time at which the cumulative hazard is ``cumhaz``.

        Parameters
        ----------
        cumhaz : float or array
            Values of the cumulative hazard, at least 0.
        hr : float or array
            A hazard ratio that multiplies every rate.
        **rates : float or array
            ``rate1``, ``rate2``...: the hazard in each interval, in order.
        """
        left = over(cumhaz, hr)
        t: Values = 0.0
        for name, start, width in self._pieces():
            t = np.where(left > 0, start + left / rates[name], t)
            left = left - rates[name] * width
        return t

    def start(self, t: np.ndarray, event: np.ndarray) -> dict[str, float]:
        """Return each interval's events over its time at risk.

        Parameters
        ----------
        t : array
            Each patient's time of the event or of censoring.
        event : array of bool
            True where that time is an event.
        """
        ended = t[np.asarray(event, dtype=bool)]
        values = {"hr": 1.0}
        for name, start, width in self._pieces():
            events = np.count_nonzero((ended > start) & (ended <= start + width))
            values[name] = max(events, 0.5) / (np.clip(t - start, 0.0, width).sum() or t.sum())
        return {name: float(values[name]) for name in self.parameters}

    def _named(self, given: Mapping[str, Any]) -> dict[str, Any]:
        return spread_list(given, ("rate", "rates"), self._rates, self)
