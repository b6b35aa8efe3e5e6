"""The quantities that complete one row of a transition matrix."""

from functools import cached_property, reduce
from typing import Any

import numpy as np

from hesimstats.curves.base import Curve, known_to
from hesimstats.curves.hazards.base import Hazard, gain
from hesimstats.errors import InputError, quoted
from hesimstats.quantities.node import Node
from hesimstats.quantities.quantity import Quantity
from hesimstats.quantities.scope import CLOCKS, Scope, first
from hesimstats.simulation.states import ROUNDING


def total_of(origin: Any, row: dict[Any, np.ndarray], scope: Scope, whole: bool) -> np.ndarray:
    """Return the sum of some probabilities, which must be 1 if ``whole`` and else at most 1."""
    for destination, values in row.items():
        text = values.dtype == object
        bad = np.ones(values.shape, bool) if text else ~(values >= -ROUNDING)
        if bad.any():
            raise InputError(
                f"The probability from {quoted(origin)} to {quoted(destination)} is "
                f"{quoted(first(bad, values))}{scope.locate(bad)}; it must be between 0 and 1."
            )
    total = np.asarray(sum(row.values(), 0.0))
    bad = np.abs(total - 1) > ROUNDING if whole else total > 1 + ROUNDING
    if not bad.any():
        return total
    parts = ", ".join(f"{quoted(to)}: {first(bad, values):.6g}" for to, values in row.items())
    found = f"{quoted(origin)} sum to {first(bad, total):.10g}{scope.locate(bad)}: {{{parts}}}"
    if whole:
        raise InputError(
            f"The probabilities from {found}. With staying among them they must sum to 1. Leave "
            "staying out, to give it the rest; if they are counts, use hs.Dirichlet."
        )
    raise InputError(
        f"The exits from {found}. They must sum to at most 1. If they are rates, give each as "
        "hs.curve('exponential', rate=...), or all as hs.from_rates(...)."
    )


class Remainder(Quantity):
    """What the entries of a row leave of 1. If the row is ``whole``, anything but 0 is refused."""

    def __init__(self, origin: Any, row: dict[Any, Quantity], whole: bool) -> None:
        self.origin, self.row, self.whole = origin, row, whole

    def _evaluate(self, scope: Scope) -> np.ndarray:
        values = {destination: scope(entry) for destination, entry in self.row.items()}
        total = total_of(self.origin, values, scope, self.whole)
        return np.array(0.0) if self.whole else np.where(total < 1 - 1e-14, 1 - total, 0.0)

    def __repr__(self) -> str:
        return f"(1 - {' - '.join(map(repr, self.row.values())) or 0})"


class CompetingRisks(Node):
    """The chance of each of several curves' events coming first, within one cycle.

    The chance of any event is exact, and is shared in proportion to the hazards that the curves
    accumulate over the cycle.
    """

    def __init__(self, curves: tuple[Curve, ...]) -> None:
        self.curves = curves
        # Each says which clocks its curve reads.
        self.alone = tuple(curve.cycle_probability() for curve in curves)

    @cached_property
    def _needs(self) -> frozenset[str]:
        return frozenset().union(*(alone._needs for alone in self.alone))

    def _stays(self, scope: Scope) -> list[tuple[Hazard, np.ndarray]]:
        """Return each curve's hazard, and the time on its clock at the start of the cycle."""
        stays = []
        for curve, alone in zip(self.curves, self.alone, strict=True):
            entry = scope.leaf("entry_time") if "entry_time" in alone._needs else 0.0
            start = next((scope.leaf(key) for key in CLOCKS & alone._needs), np.zeros(()))
            end = start + scope.leaf("cycle_length")
            stays.append((known_to(curve._stay(scope, entry, end), end), start))
        return stays

    @np.errstate(all="ignore")
    def _evaluate(self, scope: Scope) -> list[np.ndarray]:
        stays, length = self._stays(scope), scope.leaf("cycle_length")
        added = [
            curve._sound(_added(hazard, start, length), scope, "hazard over a cycle")
            for curve, (hazard, start) in zip(self.curves, stays, strict=True)
        ]
        if all(np.isfinite(each).all() for each in added):
            return _shared(added)
        return _with_certain_events(stays, added, length)


def _added(hazard: Hazard, start: np.ndarray, length: Any) -> np.ndarray:
    return gain(hazard.cumhaz(start + length), hazard.cumhaz(start))


def _shared(added: list[np.ndarray]) -> list[np.ndarray]:
    total = np.maximum(reduce(np.add, added), np.finfo(float).tiny)
    scale = np.expm1(-total) / -total
    return [np.asarray(each * scale) for each in added]


def _with_certain_events(
    stays: list[tuple[Hazard, np.ndarray]], added: list[np.ndarray], length: np.ndarray
) -> list[np.ndarray]:
    """Let the others compete until the first certain event, which takes everyone left."""
    waits = []
    for (hazard, start), each in zip(stays, added, strict=True):
        wait: Any = np.inf
        if np.isinf(each).any():
            before = hazard.cumhaz(start)
            # By then no survivor is left, to rounding.
            wait = hazard.inverse(np.where(np.isinf(before), 0.0, before + 40.0)) - start
        waits.append(np.where(np.isinf(each), np.clip(wait, 0.0, length), np.inf))
    soonest = reduce(np.minimum, waits)
    until = [_added(hazard, start, np.minimum(soonest, length)) for hazard, start in stays]
    taken, winners = np.isinf(soonest), []
    for wait in waits:
        winners.append(~taken & (wait <= soonest + ROUNDING))
        taken = taken | winners[-1]
    finite = [
        np.where(won | np.isinf(each), 0.0, np.maximum(each, 0.0))
        for won, each in zip(winners, until, strict=True)
    ]
    left = np.exp(-reduce(np.add, finite))
    return [chance + won * left for chance, won in zip(_shared(finite), winners, strict=True)]


class FirstEvent(Quantity):
    """One of the chances of `CompetingRisks`."""

    def __init__(self, risks: CompetingRisks, position: int) -> None:
        self.risks, self.position = risks, position

    def _evaluate(self, scope: Scope) -> np.ndarray:
        return scope(self.risks)[self.position]

    def __repr__(self) -> str:
        return f"competing({self.risks.curves[self.position]!r})"
