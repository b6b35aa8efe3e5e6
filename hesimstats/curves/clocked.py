"""A curve as the models see it: which clocks it reads, and its values on a scope's grid."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hesimstats.compiler.grid import GridFormulas
from hesimstats.curves.combining import FromOrigin
from hesimstats.curves.hazard import Hazard
from hesimstats.curves.instants import Instant, Stay
from hesimstats.curves.per_cycle import accumulated, running_total
from hesimstats.errors import InputError
from hesimstats.quantities.algebra import ZERO
from hesimstats.quantities.node import Node, altered
from hesimstats.quantities.quantity import Quantity, maximum
from hesimstats.quantities.scope import CLOCKS, Scope
from hesimstats.quantities.variables import Variable, entry_time

_ARGUMENT, _UPTO = Variable("argument"), Variable("upto")


class Clocked(Node, Hazard):
    """A hazard that is a model's input.

    The methods that take a scope give values for a stay entered at model time ``entry``, after
    ``u`` years in it. Both are arrays that broadcast with the scope's.
    """

    clock: str | None = None
    # Under ``hazards="cycle"``, a model gives each floor and waning its cycle length.
    cycle: float | None = None

    @property
    def _keeps_time(self) -> bool:
        """Whether this node, apart from the curves in it, counts time on its clock."""
        return True

    @property
    def _is_forward(self) -> bool:
        return self.clock == "forward"

    def _on_clock(self, clock: str, *, overrule: bool) -> Self:
        """Return the curve on a clock; unless ``overrule``, only its parts that state none."""
        return altered(self, clock=clock) if overrule or self.clock is None else self

    @cached_property
    def _parts(self) -> tuple["Clocked", ...]:  # type: ignore[override]
        return tuple(child for child in self._children if isinstance(child, Clocked))

    @cached_property
    def _cycle(self) -> float | None:  # type: ignore[override]
        return self.cycle or super()._cycle

    @cached_property
    def _is_constant(self) -> bool:
        """Whether the hazard is the same throughout a stay."""
        steady = not self._keeps_time and CLOCKS.isdisjoint(self._needs)
        return steady and all(curve._is_constant for curve in self._parts)

    @cached_property
    def _memoryless(self) -> bool:  # type: ignore[override]
        history = ("entry_time", "time_in_state", "visits:", "last_time:")
        return (
            (self.clock == "forward" or not self._keeps_time)
            and not any(key.startswith(history) for key in self._needs)
            and all(curve._memoryless for curve in self._parts)
        )

    @cached_property
    def _reads_model_time(self) -> bool:
        """Whether H(u | entry) depends on the time of entry."""
        return (
            (self.clock == "forward" and self._keeps_time)
            or not self._needs.isdisjoint(("time", "entry_time"))
            or any(curve._reads_model_time for curve in self._parts)
        )

    @property
    def _entry_free(self) -> bool:
        """Whether H(u | entry) is the same for every time of entry."""
        return not self._reads_model_time

    @cached_property
    def _lacks_clock(self) -> bool:
        """Whether the clock would matter after time 0, and has not been stated."""
        lacking = self.clock is None and self._keeps_time
        return lacking or any(curve._lacks_clock for curve in self._parts)

    def _cumhaz(self, scope: Scope, u: ArrayLike, entry: ArrayLike) -> NDArray[np.float64]:
        """Return H(u | entry)."""
        t = np.asarray(u, dtype=float)
        is_series = t.ndim > 0 and t.size == t.shape[-1] > 1 and np.isfinite(t).all()
        if self._cycle is None or not is_series or np.ndim(entry) or entry:
            return self._on_grid(_cumulative_hazard, scope, u, entry)

        def term(start: NDArray[np.float64], end: NDArray[np.float64]) -> NDArray[np.float64]:
            return self._on_grid(_hazard_in_a_cycle, scope.at(upto=end), start, 0.0)

        return running_total(term, t, self._cycle)

    def _check_inputs(self, scope: Scope) -> None:
        """Refuse any input that is bad from the start of the curve."""
        self._cumhaz(scope, 0.0, 0.0)

    def _hazard(self, scope: Scope, u: ArrayLike, entry: ArrayLike) -> NDArray[np.float64]:
        """Return the derivative of H(u | entry) in u, which leaves out any jumps in H."""
        return self._on_grid(_hazard, scope, u, entry)

    def _inverse(
        self, scope: Scope, cumhaz: ArrayLike, entry: ArrayLike, upto: ArrayLike = np.inf
    ) -> NDArray[np.float64]:
        """Return the first u at which H(u | entry) reaches ``cumhaz``.

        It is infinite if there is none, and may be anything above ``upto`` if it lies beyond that.
        """
        return self._on_grid(_quantile, scope.at(upto=np.asarray(upto, float)), cumhaz, entry)

    def _breaks(self, scope: Scope, entry: ArrayLike, upto: float) -> Sequence[NDArray[np.float64]]:
        """Return the times in state, up to ``upto``, at which H or its slope jumps."""
        found = []
        u = self._on_grid(_next_break, scope, 0.0, entry)
        while np.any(u < upto):
            found.append(np.asarray(np.minimum(u, upto)))
            u = self._on_grid(_next_break, scope, found[-1], entry)
        return found

    @cached_property
    def _compiled(self) -> dict[tuple[Any, bool], GridFormulas]:
        return {}

    def _on_grid(
        self, formula: Callable[..., Quantity], scope: Scope, x: ArrayLike, entry: ArrayLike
    ) -> NDArray[np.float64]:
        # A grid of times and times in state has cells before time 0, which nobody occupies.
        x, since = np.asarray(x, dtype=float), np.maximum(entry, 0.0)
        is_late = self._reads_model_time and bool(since.any())
        if (formula, is_late) not in self._compiled:
            stay = Stay(entry_time if is_late else ZERO, most_steps=8, tabled=True)
            lanes = [_ARGUMENT, _UPTO, entry_time]
            self._compiled[formula, is_late] = GridFormulas([formula(self, stay.start)], lanes)
        scope = scope.at(argument=x, entry_time=since if is_late else np.array(0.0))
        refusal = partial(refusal_of, self, formula.__name__.strip("_").replace("_", " "))
        (values,) = self._compiled[formula, is_late].sound(scope, refusal)
        shape = np.broadcast_shapes(values.shape, x.shape, since.shape)
        return values if shape == values.shape else np.broadcast_to(values, shape)


def _for_all_entries(curve: Clocked) -> Hazard:
    is_tabled = curve._memoryless and not curve._is_constant and curve._cycle is None
    return FromOrigin(curve, True) if is_tabled else curve


def _cumulative_hazard(curve: Clocked, start: Instant) -> Quantity:
    return accumulated(_for_all_entries(curve), start, start.at(_ARGUMENT, False))


def _hazard_in_a_cycle(curve: Clocked, start: Instant) -> Quantity:
    assert curve._cycle is not None
    stay = replace(start.stay, middle=_ARGUMENT + curve._cycle / 2)
    return curve._cumhaz_between(stay.instant(_ARGUMENT, True), stay.instant(_UPTO, True))


def _hazard(curve: Clocked, start: Instant) -> Quantity:
    return curve._hazard_at(start.at(_ARGUMENT, False))


def _quantile(curve: Clocked, start: Instant) -> Quantity:
    hazard = _for_all_entries(curve)
    return hazard._time_reaching(_ARGUMENT, start, start.at(_UPTO, False)).time_in_state


def _next_break(curve: Clocked, start: Instant) -> Quantity:
    after = start.at(_ARGUMENT, False).just_after()
    return maximum(curve._break_after(after).time_in_state, after.time_in_state)


def refusal_of(curve: Clocked, what: str, value: float, place: str) -> InputError:
    """Return the error for a function of a curve that is NaN or negative, for no known cause."""
    return InputError(
        f"The {what} of {curve!r} is {value:.6g}{place}. A family's cumhaz must start at 0, never "
        "fall, and be defined at every time."
    )
