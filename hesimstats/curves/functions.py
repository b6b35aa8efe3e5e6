"""The quantities that a curve gives: survival, hazard, quantiles, means and cycle probabilities."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hesimstats.compiler.grid import GridFormulas
from hesimstats.compiler.planes import Planes
from hesimstats.curves.clocked import Clocked, refusal_of
from hesimstats.curves.combining import FromOrigin
from hesimstats.curves.hazard import BULKY, EDGES, Hazard, checked
from hesimstats.curves.instants import Instant, Stay, either, never
from hesimstats.curves.per_cycle import accumulated
from hesimstats.errors import InputError
from hesimstats.quantities import variables
from hesimstats.quantities.algebra import ZERO
from hesimstats.quantities.lookups import ChosenQuantity, where
from hesimstats.quantities.node import Node, altered, needs
from hesimstats.quantities.primitives import (
    A_SHARE,
    A_TIME,
    Integral,
    Label,
    Loop,
    Range,
    SinceZero,
    at,
    next_among,
    over,
)
from hesimstats.quantities.quantity import (
    BEFORE_STEP,
    STEP_TOLERANCE,
    Constant,
    Quantity,
    Sum,
    as_quantity,
    fmax,
    maximum,
    minimum,
)
from hesimstats.quantities.roots import LONGEST, UNDEFINED
from hesimstats.quantities.scope import CLOCKS, Scope
from hesimstats.quantities.variables import Variable

# The formulas' own variables. They are not hs.time and its like, so no step's tolerance applies.
_ARGUMENT, _NOW, _SPENT, _LENGTH = map(Variable, ("argument", "now", "spent", "length"))
_LANES = _NOW, _SPENT, variables.entry_time
# With these edges, the area under a curve keeps its precision at short times too.
_FINE_EDGES = np.concatenate([16.0 ** np.arange(-8, 0), EDGES])
# Up to this many steps of a ratio are written out where a curve is read on a grid of times.
_ON_GRID = Stay(most_steps=8, tabled=True)


class CurveFunction(Quantity):
    """A function of a curve, from time 0 on its own clock.

    The stay starts at model time 0, unless the argument is the time in state or the curve's own
    inputs ask when it started.
    """

    _first_entry = 0.0  # A late entry is warned of when the function is made, and not again.

    def __init__(self, curve: Clocked, name: str, argument: Any) -> None:
        self.curve, self.name = curve, name
        if np.ndim(argument) > 0:
            raise InputError(
                f"{name}() takes one number or a quantity, not a list. For several, write "
                f"hs.evaluate(curve.{name}(hs.time), times=[...])."
            )
        self.argument = as_quantity(argument, self._what)
        checked(self.argument, self._what, self._range)

    @property
    def _what(self) -> str:
        return f"The {'probability' if self.name == 'quantile' else 'time'} in {self.name}()"

    @property
    def _range(self) -> Range:
        return A_SHARE if self.name == "quantile" else replace(A_TIME, low=-STEP_TOLERANCE)

    @cached_property
    def _needs(self) -> frozenset[str]:
        in_stay = "time_in_state" in self.argument._needs and self.curve.clock != "forward"
        entry = {"entry_time"} if in_stay and self.curve._reads_model_time else set()
        return (self.curve._needs - CLOCKS) | self.argument._needs | entry

    @cached_property
    def _reading(self) -> Quantity:
        return maximum(checked(self.argument, self._what, self._range), 0.0)

    @cached_property
    def _entry(self) -> Quantity:
        uses_entry = "entry_time" in self._needs - self.argument._needs | self.curve._needs
        return variables.entry_time if uses_entry else ZERO

    def _formula(self, stay: Stay = _ON_GRID) -> Quantity:
        """Return the function of the variable ``argument``."""
        curve, forward = self.curve, self.curve.clock == "forward"
        origin = replace(stay, entry=self._entry).start.origin(forward)
        if self.name == "quantile":
            return _quantile(curve, origin, _ARGUMENT)
        t = origin.at(_ARGUMENT, forward)
        if self.name == "mean":
            is_bounded = isinstance(self.argument, Constant) and float(self.argument) < np.inf
            return _mean(curve, origin, _ARGUMENT, is_bounded)
        if self.name == "hazard":
            return curve._hazard_at(t)
        cumhaz = accumulated(curve, origin, t)
        if self.name == "cumhaz":
            return cumhaz
        return np.exp(-SinceZero(cumhaz, "cumulative hazard", _ARGUMENT))

    def _lower(self, stay: Stay = _ON_GRID) -> Quantity:
        return at(self._formula(stay), argument=self._reading)

    @cached_property
    def _compiled(self) -> GridFormulas:
        return GridFormulas([self._formula()], [_ARGUMENT])

    def _evaluate(self, scope: Scope) -> NDArray[np.float64]:
        x = scope(self._reading)
        if scope.from_left and "time" in self._needs and self.name != "quantile":
            # Past the tolerance of a step, but too short a time to change a smooth curve.
            x = np.maximum(x + (scope.earlier(BEFORE_STEP)(self.argument) - x) / 50, 0.0)
        refusal = partial(refusal_of, self.curve, self.name)
        (values,) = self._compiled.sound(scope.at(argument=x), refusal)
        return np.broadcast_arrays(values, x)[0]

    def __repr__(self) -> str:
        return f"{self.curve!r}.{self.name}({self.argument!r})"


def _quantile(curve: Clocked, origin: Instant, share: Quantity) -> Quantity:
    clock = origin.forward
    years = curve._time_reaching(-np.log1p(-share), origin, never(origin)).on(clock)
    if not curve._has_jumps:
        return years

    def to_the_end(reading: Quantity) -> list[Quantity]:
        """Go from break to break, until the event is certain."""
        t = origin.at(reading, clock)
        is_certain = np.isinf(curve._jump_at(t))
        following = maximum(curve._break_after(t.just_after()).on(clock), t.just_after().on(clock))
        return [where(is_certain, reading, following), ~is_certain & (following < np.inf)]

    return where(share == 1, Loop([ZERO], to_the_end), years)


def _mean(curve: Clocked, origin: Instant, upto: Quantity, is_bounded: bool) -> Quantity:
    clock = origin.forward

    def survival(t: Quantity) -> Quantity:
        return np.exp(-curve._cumhaz_between(origin, origin.at(t, clock)))

    def breaks(t: Quantity) -> Quantity:
        own = curve._break_after(origin.at(t, clock)).on(clock)
        return minimum(own, next_among(_FINE_EDGES, t))

    if is_bounded:
        return Integral(survival, 0.0, upto, breaks=breaks, kind="area")
    # No area that a float can hold lies past this H, or else the tail is a power of time.
    inverse = partial(Hazard._time_reaching, curve) if curve._bulk > BULKY else curve._time_reaching
    last = inverse(as_quantity(400.0), origin, never(origin)).on(clock)
    end = minimum(last, LONGEST)
    excess = end * curve._hazard_at(origin.at(end, clock)) - 1
    tail = where(fmax(excess, 0.0) > 1e-9, end * survival(end) / excess, np.inf)
    tail = where(upto == np.inf, where(last > LONGEST, tail, 0.0), 0.0)
    until = where(upto == np.inf, where(tail == np.inf, 0.0, end), upto)
    return Integral(survival, 0.0, until, breaks=breaks, kind="area") + tail


def _through_choices(function: Callable[[Quantity], Quantity], x: Quantity) -> Quantity:
    """Apply a function to each option of a look-up, where it may vary along fewer axes."""
    if not isinstance(x, ChosenQuantity):
        return function(x)
    return altered(x, options=tuple(_through_choices(function, each) for each in x.options))


class CompetingRisks(Node):
    """The chance of each of some curves' events coming first, in the cycle that starts now.

    The chance of any event is exact, and is shared in proportion to the hazards that the curves
    accumulate over the cycle.
    """

    def __init__(self, curves: Sequence[Clocked]) -> None:
        self.curves = tuple(curves)
        # As children, so that a search for steps in time sees that this varies smoothly.
        self.clocks = tuple(
            variables.time if curve._memoryless else variables.time_in_state
            for curve in curves
            if not curve._is_constant
        )

    @cached_property
    def _has_two_clocks(self) -> bool:
        return any(curve._reads_model_time and not curve._memoryless for curve in self.curves)

    @cached_property
    def _needs(self) -> frozenset[str]:
        keys = (needs(self.curves) - CLOCKS) | needs(self.clocks) | {"cycle_length"}
        return keys | ({"entry_time"} if self._has_two_clocks else set())

    def _spans(self, stay: Stay) -> list[tuple[Hazard, Instant]]:
        """Return each hazard, and the start of the cycle on the clocks that it reads."""
        found: list[tuple[Hazard, Instant]] = []
        for curve in self.curves:
            plain = replace(stay, cycle=None)
            if curve._cycle is not None:
                found.append((curve, _start_of_cycle(curve, plain)))
            elif curve._is_constant:
                found.append((curve, plain.start))
            elif curve._memoryless:
                found.append((FromOrigin(curve, True), plain.instant(_NOW, True)))
            elif curve._entry_free:
                found.append((FromOrigin(curve, False), plain.instant(_SPENT, False)))
            else:
                entered = replace(stay, entry=variables.entry_time)
                found.append((curve, Instant(entered, _NOW, _SPENT, forward=False)))
        return found

    def _formulas(self, stay: Stay = _ON_GRID, whole: bool = True) -> list[Quantity]:
        """Return the chances, in the variables ``now``, ``spent`` and ``length``.

        Unless `whole`, they are NaN where one of several events becomes certain in the cycle.
        """
        spans = self._spans(stay)
        added = [hazard._cumhaz_between(a, a.later(_LENGTH)) for hazard, a in spans]
        if len(added) == 1:
            return [
                _through_choices(lambda x: -np.expm1(-Label(x, "hazard in the cycle")), added[0])
            ]
        added = [Label(each, "hazard in the cycle") for each in added]
        if not whole:
            return _unless_over(spans, added)
        if not any(curve._has_jumps for curve in self.curves):
            return _shared([minimum(each, 1e300) for each in added])
        is_open = Sum(tuple(added)) < np.inf
        pairs = zip(_shared(added), _with_certain_events(spans, added), strict=True)
        return [where(is_open, usual, certain) for usual, certain in pairs]

    @cached_property
    def _variables(self) -> dict[str, Quantity]:
        """The values of the formulas' variables."""
        spent = maximum(variables.time_in_state, 0.0)
        now = variables.time if "time" in self._needs else variables.entry_time + spent
        return {"now": maximum(now, 0.0), "spent": spent, "length": variables.cycle_length}

    @cached_property
    def _quick(self) -> GridFormulas:
        """Formulas that keep the clocks apart, and are NaN at the few points where they cannot."""
        return GridFormulas(self._formulas(replace(_ON_GRID, cycle=_LENGTH), whole=False), _LANES)

    @cached_property
    def _whole(self) -> GridFormulas:
        """Formulas for every point."""
        formulas = self._formulas()
        if self._has_two_clocks and "time_in_state" in self._needs:
            # A grid may have stays longer than the time, which nobody is in.
            formulas = [at(each, now=maximum(_NOW, _SPENT)) for each in formulas]
        return GridFormulas(formulas, _LANES)

    def _is_on_both_clocks(self, scope: Scope) -> bool:
        return (self._has_two_clocks or self._needs >= CLOCKS) and _is_cohort_grid(scope)

    def _leaves(self, scope: Scope) -> dict[str, Any]:
        """Return the values of the formulas' variables."""
        # Outside a model a cycle is a year, unless the data say otherwise.
        leaves = {"length": scope.leaf("cycle_length") if scope.has("cycle_length") else 1.0}
        if self._is_on_both_clocks(scope):
            # The time is the entry plus the time spent, but lies along one axis.
            leaves["now"] = scope.leaf("time")
        for key, reading in self._variables.items():
            if key not in leaves and reading._needs <= self._needs:
                leaves[key] = scope(reading)
        return leaves

    def planes(self, scope: Scope, stack: ExitStack) -> Planes | None:
        """Return the chances a cell at a time, if they differ in every tunnel and every cycle."""
        if not self._is_on_both_clocks(scope):
            return None
        scope = scope.at(self._leaves(scope))
        quick = self._quick.run(scope)
        if not quick.has_both_clocks or quick.is_steady():
            return None
        spent, now = scope.leaf("time_in_state").ravel(), scope.leaf("time").ravel()
        in_use = np.searchsorted(spent, now + STEP_TOLERANCE, side="right")
        return Planes(quick, self._whole.run(scope), in_use, stack)

    def _evaluate(self, scope: Scope) -> list[NDArray[np.float64]]:
        leaves = self._leaves(scope)
        refusal = partial(refusal_of, self.curves[0], "hazard over a cycle")

        def wholly(some: Scope) -> list[NDArray[np.float64]]:
            return self._whole.sound(some, refusal)

        if not (self._has_two_clocks or self.curves[1:]):
            return wholly(scope.at(leaves))
        return self._quick.mended(scope.at(leaves), wholly, {*self._needs, *leaves})


def _start_of_cycle(curve: Clocked, stay: Stay) -> Instant:
    """Return the start of the cycle, for a curve that acts on each cycle's hazard."""
    if curve._is_constant:
        return replace(stay, middle=_LENGTH / 2).start
    if curve._memoryless or curve._entry_free:
        now = _NOW if curve._memoryless else _SPENT
        return replace(stay, middle=now + _LENGTH / 2).instant(now, True)
    entered = replace(stay, entry=variables.entry_time, middle=_NOW + _LENGTH / 2)
    return Instant(entered, _NOW, _SPENT, forward=False)


def _is_cohort_grid(scope: Scope) -> bool:
    """Return whether a scope has tunnels on its first axis, and times that its stays add up to."""
    if not all(map(scope.has, ("tunnel", "time", "entry_time"))):
        return False
    time, entry, spent = map(scope.leaf, ("time", "entry_time", "time_in_state"))
    return np.ndim(entry) == np.ndim(spent) == 5 and np.array_equal(entry[0] + spent[0], time)


def _shared(added: Sequence[Quantity]) -> list[Quantity]:
    total = Sum(tuple(added))
    scale = over(-np.expm1(-total), total)
    return [each * scale for each in added]


def _unless_over(spans: Sequence[tuple[Hazard, Instant]], added: list[Quantity]) -> list[Quantity]:
    """Return the shared chances; or all to the first event that is certain from the cycle's start.

    So it is in every cycle after the end of a life table.
    """
    chances = _shared(added)
    for k, (hazard, a) in reversed(list(enumerate(spans))):
        if hazard._has_jumps:
            jump = (hazard.inner if isinstance(hazard, FromOrigin) else hazard)._jump_at(a)
            won = where(added[k] == np.inf, 1.0, UNDEFINED)
            chances = [where(jump == np.inf, won * (j == k), x) for j, x in enumerate(chances)]
    return chances


def _certain_in_cycle(hazard: Hazard, a: Instant) -> Instant:
    """Return the first break in a cycle at which the event is certain, or else the cycle's end."""
    last = a.on(a.forward) + _LENGTH

    def step(reading: Quantity) -> list[Quantity]:
        following = hazard._break_after(a.at(reading + STEP_TOLERANCE, a.forward)).on(a.forward)
        following = Label(minimum(following, last), "next break in the hazard")
        is_certain = np.isinf(hazard._jump_at(a.at(following, a.forward)))
        return [following, ~is_certain & (following < last)]

    return either(np.isinf(hazard._jump_at(a)), a, a.at(Loop([a.on(a.forward)], step), a.forward))


def _with_certain_events(
    spans: Sequence[tuple[Hazard, Instant]], added: list[Quantity]
) -> list[Quantity]:
    """Let the others compete until the first certain event, which takes everyone left."""
    waits = []
    for (hazard, a), each in zip(spans, added, strict=True):
        # By then no survivor is left, to rounding.
        end = hazard._time_reaching(as_quantity(40.0), a, a.later(_LENGTH))
        if a.stay.most_steps == np.inf:  # A search cannot be written out, but a few breaks can.
            end = _certain_in_cycle(hazard.inner if isinstance(hazard, FromOrigin) else hazard, a)
        wait = minimum(maximum(end.on(a.forward) - a.on(a.forward), 0.0), _LENGTH)
        waits.append(
            where(np.isinf(each), wait, np.inf) if hazard._has_jumps else as_quantity(np.inf)
        )
    soonest = Label(reduce(minimum, [_LENGTH, *waits]), "years until a certain event, or the end")
    taken: Quantity = ZERO
    winners, finite = [], []
    for (hazard, a), wait in zip(spans, waits, strict=True):
        winners.append((wait <= soonest + STEP_TOLERANCE) * (1 - taken))
        taken = taken + winners[-1]
        until = hazard._cumhaz_between(a, a.later(soonest))
        finite.append(where((winners[-1] > 0) | np.isinf(until), 0.0, maximum(until, 0.0)))
    left = np.exp(-Sum(tuple(finite)))
    return [chance + won * left for chance, won in zip(_shared(finite), winners, strict=True)]


class CycleProbability(Quantity):
    """One of the chances of `CompetingRisks`."""

    def __init__(self, risks: CompetingRisks, position: int) -> None:
        self.risks, self.position = risks, position

    @property
    def curve(self) -> Clocked:
        """The curve whose event it is."""
        return self.risks.curves[self.position]

    def _evaluate(self, scope: Scope) -> NDArray[np.float64]:
        return scope(self.risks)[self.position]

    def _lower(self, stay: Stay = _ON_GRID) -> Quantity:
        return at(self.risks._formulas(stay)[self.position], **self.risks._variables)

    def __repr__(self) -> str:
        alone = len(self.risks.curves) == 1
        return f"{self.curve!r}.cycle_probability()" if alone else f"competing({self.curve!r})"


def competing_probabilities(curves: dict[Any, Any]) -> dict[Any, Quantity]:
    """Return, for each destination, the chance that its curve's event comes first in a cycle."""
    risks = CompetingRisks(list(curves.values()))
    return {to: CycleProbability(risks, k) for k, to in enumerate(curves)}
