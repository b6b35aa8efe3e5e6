"""Curves given by a family and its parameters, and the fixed wait."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from hesimstats.curves.combining import Steady
from hesimstats.curves.curve import Curve, checked_clock, years_per
from hesimstats.curves.families import as_family
from hesimstats.curves.families.closed_form import Exponential
from hesimstats.curves.families.family import LINKS, Family
from hesimstats.curves.families.tracing import Traced
from hesimstats.curves.hazard import steady, steady_input
from hesimstats.curves.instants import Instant
from hesimstats.curves.normal import NormalCurve
from hesimstats.curves.own_clock import OnOwnClock
from hesimstats.curves.tabled import TabledCurve
from hesimstats.errors import InputError, check_choice, listing, suggest
from hesimstats.quantities.algebra import ZERO
from hesimstats.quantities.lookups import where
from hesimstats.quantities.node import Node
from hesimstats.quantities.primitives import (
    A_SHARE,
    A_TIME,
    COMPILED,
    FINITE,
    NOT_NEGATIVE,
    POSITIVE,
    Check,
    Location,
    Range,
)
from hesimstats.quantities.quantity import STEP_TOLERANCE, Quantity
from hesimstats.quantities.scope import Scope


class Parametric(OnOwnClock):
    """A family with a quantity for each parameter."""

    def __init__(
        self,
        family: Family,
        parameters: Mapping[str, Any],
        clock: str | None = None,
        time_unit: str = "years",
    ) -> None:
        years_per(time_unit)
        self.family, self.clock, self.time_unit = family, checked_clock(clock), time_unit
        defaults = {
            name: LINKS[family.parameters[name]].inverse(0.0) for name in family._no_intercept
        }
        values = defaults | dict(parameters)
        for name in values:
            if name not in family.parameters:
                raise InputError(
                    f"The {family!r} family has no parameter {name!r}. "
                    f"{suggest(name, family.parameters)}"
                )
        if missing := [name for name in family.parameters if name not in values]:
            raise InputError(f"A {family!r} curve also needs {listing(missing)}.")
        self.parameters = {
            name: steady_input(values[name], self._what(name), self._range(name))
            for name in family.parameters
        }
        if not self._needs:
            for check in self._traced.checks:
                Scope()(check)  # Plain numbers are refused at once.

    def _what(self, name: str) -> str:
        return f"The {name} of the {self.family!r} curve"

    def _range(self, name: str) -> Range:
        link = self.family.parameters[name]
        if link == "log":
            return NOT_NEGATIVE if name in self.family._may_be_zero else POSITIVE
        return A_SHARE if link == "logit" else FINITE

    def _places(self) -> Iterator[tuple[tuple[str, ...], Node]]:
        return (((name,), quantity) for name, quantity in self.parameters.items())

    @property
    def _keeps_time(self) -> bool:
        return type(self.family) is not Exponential

    @cached_property
    def _traced(self) -> Traced:
        values = {
            name: steady(quantity, self._what(name), self._range(name))
            for name, quantity in self.parameters.items()
        }
        if isinstance(values.get(name := self.family.location), Check):
            values[name] = Location(self.parameters[name], self._range(name), self._what(name))
        return Traced(self.family, values, years_per(self.time_unit), self._what, self)

    def _check_inputs(self, scope: Scope) -> None:
        inputs = [*self._traced.values.values(), *self._traced.checks]
        if self._traced.is_own or COMPILED in self._needs:
            super()._check_inputs(scope)
        else:  # A formula of ours can fail in no other way, so it need not be compiled.
            for quantity in inputs:
                scope(quantity)

    @cached_property
    def _steady(self) -> Steady:
        """An exponential's hazard, which need not ask when its clock started."""
        return Steady(self._traced.values["rate"] / self._traced.unit)

    def _hazard_at(self, t: Instant) -> Quantity:
        if self._keeps_time:
            return super()._hazard_at(t)
        return self._steady._hazard_at(t)

    def _cumhaz_between(self, a: Instant, b: Instant) -> Quantity:
        if self._keeps_time:
            return super()._cumhaz_between(a, b)
        return self._steady._cumhaz_between(a, b)

    def _time_reaching(self, cumhaz: Quantity, a: Instant, upto: Instant) -> Instant:
        if self._keeps_time:
            return super()._time_reaching(cumhaz, a, upto)
        return self._steady._time_reaching(cumhaz, a, upto)

    def _cumhaz_of(self, x: Quantity) -> Quantity:
        return self._traced.cumhaz(x)

    def _hazard_of(self, x: Quantity) -> Quantity:
        return self._traced.hazard(x)

    def _inverse_of(self, cumhaz: Quantity, upto: Quantity) -> Quantity:
        return self._traced.inverse(cumhaz, upto)

    def _break_of(self, x: Quantity) -> Quantity:
        return self._traced.next_break(x)

    def __repr__(self) -> str:
        return self._written(repr(self.family), **self.parameters)


# The curves that are no `Family`: each one's class, its parameters, and help with them.
_UNFITTED: dict[str, tuple[Callable[..., Curve], tuple[str, ...], str]] = {
    "normal": (NormalCurve, ("mean", "sd"), ""),
    "table": (
        TabledCurve,
        ("times", "survival", "between"),
        " From one time to the next, survival falls in a straight line with between='linear', "
        "and at one rate with between='constant_hazard'.",
    ),
}


def curve(
    family: str | Family | type[Family],
    *,
    clock: str | None = None,
    time_unit: str = "years",
    **parameters: Any,
) -> Curve:
    """Return a time-to-event curve from a family and its parameters.

    Parameters
    ----------
    family : str or Family
        ``"exponential"`` (rate), ``"weibull"`` and ``"weibull_ph"`` (shape, scale),
        ``"weibull_nma"`` (a0, a1), ``"gamma"`` and ``"gompertz"`` (shape, rate), ``"lognormal"``
        (meanlog, sdlog), ``"loglogistic"`` (shape, scale), ``"gengamma"`` (mu, sigma, Q),
        ``"genf"`` (mu, sigma, Q, P); a `Spline`, `Piecewise` or `FracPoly`; or your own `Family`.
        Two more are for published inputs, and cannot be fitted. ``"normal"`` (mean, sd) counts
        times below 0 as 0. ``"table"`` (times, survival, between) runs through some points, with
        ``between="linear"`` or ``"constant_hazard"``; after the last, nobody has the event.
    clock : {"reset", "forward"}, optional
        Whether time runs from entering the state or from the start of the model. Needed for any
        curve but an exponential that leaves a state which can be entered after time 0.
    time_unit : {"years", "months", "weeks", "days"}
        The unit of the parameters. Everything else about the curve is in years.
    **parameters : float or Quantity
        On the natural scale, as flexsurv defines them. Numbered ones may be one list, as in
        ``gamma=[...]`` or ``rate=[...]``.

    Examples
    --------
    >>> scale = hs.by("strategy", {"SOC": 4, "New": 5})
    >>> pfs = hs.curve("weibull", shape=1.5, scale=scale)
    >>> hs.evaluate(pfs.survival(2), data={"strategy": ["SOC", "New"]})["value"].round(3).tolist()
    [0.702, 0.776]
    """
    if isinstance(family, str) and family in _UNFITTED:
        kind, names, hint = _UNFITTED[family]
        for name in parameters:
            check_choice(f"parameter of a {family!r} curve,", name, names)
        if missing := [name for name in names if name not in parameters]:
            raise InputError(f"A {family!r} curve also needs {listing(missing)}.{hint}")
        return kind(**parameters, clock=clock, time_unit=time_unit)
    resolved = as_family(family, also=_UNFITTED)
    return Parametric(resolved, resolved._named(parameters), clock, time_unit)


class After(OnOwnClock):
    """An event at a fixed time."""

    _has_jumps = True

    def __init__(self, time: Any, clock: str | None) -> None:
        self.time = steady_input(time, "The time of hs.after", A_TIME)
        self.clock = checked_clock(clock)

    @cached_property
    def _wait(self) -> Quantity:
        return steady(self.time, "The time of hs.after", A_TIME)

    def _is_due(self, x: Quantity) -> Quantity:
        return (x >= self._wait - STEP_TOLERANCE) & (self._wait < np.inf)

    def _cumhaz_of(self, x: Quantity) -> Quantity:
        return where(self._is_due(x) & (x > 0), np.inf, 0.0)

    def _hazard_of(self, x: Quantity) -> Quantity:
        return ZERO

    def _jump_at(self, t: Instant) -> Quantity:
        return where(self._is_due(t.on(self._is_forward)), np.inf, 0.0)

    def _inverse_of(self, cumhaz: Quantity, upto: Quantity) -> Quantity:
        return where(cumhaz > 0, self._wait, 0.0)

    def _break_of(self, x: Quantity) -> Quantity:
        return where(self._wait > x, self._wait, np.inf)

    def __repr__(self) -> str:
        return (
            f"after({self.time!r}{', clock=' + repr(self.clock) if self.clock != 'reset' else ''})"
        )


def after(time: Any, clock: str = "reset") -> Curve:
    """Return the curve of a fixed wait in the state.

    Parameters
    ----------
    time : float or Quantity
        The wait, in years.
    clock : {"reset", "forward"}
        With ``"forward"``, the event is at that model time, or at once for anyone entering later.

    Examples
    --------
    >>> hs.evaluate(hs.after(2).survival(hs.time), times=[1, 2])["value"].tolist()
    [1.0, 0.0]
    """
    return After(time, clock)
