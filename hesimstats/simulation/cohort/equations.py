"""A cohort whose rates depend on its shares, as differential equations.

With infection at β × share("I"), recovery at γ, a utility u in I and a cost c for each infection:

    S' = −β I S        I' = β I S − γ I        R' = γ I
    years' = I d(t)    infections' = β I S d(t)

where d is the discount factor. The last two are solved with the rest, and so meet the same
tolerance. Only then are they multiplied by u and c, so a price never changes a step.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hesimstats.compiler.grid import GridFormulas
from hesimstats.curves.curve import Curve
from hesimstats.curves.functions import CurveFunction
from hesimstats.curves.rates import checked_rate
from hesimstats.errors import InputError, quoted
from hesimstats.quantities.algebra import is_operation
from hesimstats.quantities.breaks import crossings, is_gentle, is_linear, jumps
from hesimstats.quantities.node import Node, rewrite, walk
from hesimstats.quantities.quantity import STEP_TOLERANCE, Operation, Quantity, Sum
from hesimstats.quantities.scope import Scope, first
from hesimstats.quantities.share import share_keys
from hesimstats.quantities.variables import time as model_time
from hesimstats.simulation.cohort.block import Grid, on_grid
from hesimstats.simulation.cohort.chain import CohortSpecification
from hesimstats.simulation.cohort.runge_kutta import MOST_STEPS, STABLE_BELOW, Floats, Mask
from hesimstats.simulation.spec.discount import factor_from
from hesimstats.simulation.spec.rewards import (
    StateReward,
    Term,
    TimeOnTreatment,
    TransitionReward,
)
from hesimstats.simulation.spec.states import ROUNDING

# An epidemic can grow back from any trough, so what a share counts keeps its relative precision
# for as long as floats can. Anything else is negligible below the second.
_FLOOR_IF_COUNTED, _FLOOR = 1e-290, 1e-13
# The longest step, in years, if an input may hide a pulse, and otherwise.
_WARY_STEP, _LONGEST_STEP = 1 / 52, 2.0
# NumPy does about this many operations in the time that a compiled routine takes to start.
_WORTH_COMPILING = 10


class Integrand(NamedTuple):
    """What is integrated: the occupancy of a state or the flow along a move, times an amount."""

    source: int  # A state's position, or the number of states plus a move's.
    varying: Quantity
    reward: Term  # The first that needs it, to name in a refusal.


class Payment(NamedTuple):
    """A part of a reward, which is a fixed amount times an integral."""

    reward: Term
    state: int
    fixed: Quantity
    integrand: int


@dataclass(frozen=True, eq=False, kw_only=True)
class TransmissionSpecification(CohortSpecification):
    """What a cohort adds if its rates depend on shares.

    Attributes
    ----------
    rates : dict
        ``{(origin, destination): rate per year}``, by position.
    """

    rates: dict[tuple[int, int], Quantity]

    @cached_property
    def kinds(self) -> list[str | None]:
        """The distinct kinds of discounting, ending with none."""
        is_one = self.discount.effects is self.discount.rate
        return ["effects", None] if is_one else ["effects", "costs", None]

    @cached_property
    def accounts(self) -> tuple[list[Integrand], list[Payment]]:
        """The distinct integrands, and the parts of the rewards that are paid from each."""
        integrands: list[Integrand] = []
        payments: list[Payment] = []
        places: dict[tuple[int, int, int], int] = {}
        for reward, factors in zip(self.rewards, self.factors, strict=True):
            treated = id(reward) if isinstance(reward, TimeOnTreatment) else 0
            for state, source in self._sources(reward):
                for fixed, varying, _ in factors:
                    place = places.setdefault((source, id(varying), treated), len(integrands))
                    if place == len(integrands):
                        integrands.append(Integrand(source, varying, reward))
                    payments.append(Payment(reward, state, fixed, place))
        return integrands, payments

    def _sources(self, reward: Term) -> Iterator[tuple[int, int]]:
        """Yield each state that a reward accrues to, with its source; nothing if paid at times."""
        if isinstance(reward, StateReward):
            yield reward.state, reward.state
        elif isinstance(reward, TransitionReward):
            for k, (a, b) in enumerate(self.rates):
                if reward.leaving in (None, a) and reward.entering in (None, b):
                    yield reward.state, len(self.states) + k
        elif isinstance(reward, TimeOnTreatment) and reward.times is None:
            yield from ((state, state) for state in reward.states)

    @cached_property
    def changing(self) -> list[Quantity]:
        """The rates and amounts that must be read again for each slope."""
        inputs = [*self.rates.values(), *(each.varying for each in self.accounts[0])]
        return list({id(x): x for x in inputs if "time" in x._needs or share_keys(x)}.values())

    @cached_property
    def formulas(self) -> Callable[[Scope], list[Grid]]:
        """What gives the values of `changing`, with NaN for any that is refused."""
        assert self.mixing is not None
        outputs, shares = self.mixing.with_variables(self.changing)
        work = [x for x in walk(outputs) if x._children and ("time" in x._needs or share_keys(x))]
        if len(work) <= _WORTH_COMPILING and all(isinstance(x, Operation | Sum) for x in work):
            return lambda scope: [scope.or_nan(output) for output in outputs]
        return GridFormulas(outputs, [model_time, *shares])

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "formulas"}

    @cached_property
    def timed_inputs(self) -> list[Quantity]:
        """Whatever the slopes read that changes with time."""
        inputs = list(self.rates.values())
        for _, varying, reward in self.accounts[0]:
            inputs.append(varying)
            if isinstance(reward, TimeOnTreatment):
                inputs.append(CurveFunction(reward.curve, "survival", model_time))
        return list({id(x): x for x in inputs if "time" in x._needs}.values())

    @cached_property
    def longest_step(self) -> float:
        """A step must not pass over a pulse whose times cannot be worked out."""

        def smooth(node: Node) -> Node | None:
            # The error control follows a wave or a curve, so any gentle bend can stand for it.
            if isinstance(node, CurveFunction) or is_operation(node, np.sin, np.cos):
                return np.sqrt(model_time)  # type: ignore[call-overload]
            return None

        is_plain = all(is_gentle(rewrite(x, smooth)) for x in self.timed_inputs)
        by_share = any(share_keys(line) for x in self.timed_inputs for line, _ in crossings(x))
        return _LONGEST_STEP if is_plain and not by_share else _WARY_STEP


def share_treated(reward: TimeOnTreatment, scope: Scope, time: Grid, occupancy: Floats) -> Grid:
    """Return the part of those in a reward's states who are on treatment."""
    treated = np.exp(-reward.curve._cumhaz(scope, time, 0.0))
    present = sum(occupancy[state] for state in reward.states)
    return np.minimum(treated, present) / np.where(present > 0, present, 1.0)


class Equations:
    """The `System` of a block of draws.

    Its components are the occupancy of each state, and then each integrand's integral under each
    kind of discounting.
    """

    def __init__(
        self, spec: TransmissionSpecification, scope: Scope, cells: tuple[int, ...]
    ) -> None:
        assert spec.mixing is not None
        self.spec, self.scope, self.mixing = spec, scope, spec.mixing
        self.horizon, self.longest_step = spec.horizon, spec.longest_step
        self.driving, self.integrands = len(spec.states), spec.accounts[0]
        self.shape = (self.driving + len(spec.kinds) * len(self.integrands), *cells, 1)
        self.floor = np.full((self.shape[0], 1, 1, 1, 1), _FLOOR)
        self.floor[list(self.mixing.counted)] = _FLOOR_IF_COUNTED
        self.pieces = [spec.discount._pieces(scope, kind) for kind in spec.kinds[:-1]]
        self.sources = np.array([each.source for each in self.integrands], dtype=np.intp)
        self.origins = np.array([origin for origin, _ in spec.rates], dtype=np.intp)
        self.steady = {
            move: self._rate(move, scope)
            for move, rate in spec.rates.items()
            if "time" not in rate._needs and not share_keys(rate)
        }
        self._refuse_stiffness()
        self._common_jumps, self._own_jumps = self._jumps()

    def start(self) -> Floats:
        """Return the components at time 0."""
        values = np.zeros(self.shape)
        for state, share in enumerate(self.spec.start_shares(self.scope)):
            values[state] = share
        return values

    def _rate(self, move: tuple[int, int], scope: Scope) -> Grid:
        rate, names = scope(self.spec.rates[move]), self.spec.states.names
        if rate.dtype != object:
            rate = np.where(rate >= -ROUNDING, np.maximum(rate, 0.0), rate)
        return checked_rate(rate, names[move[0]], names[move[1]], scope)

    def _scope_at(self, time: Floats, values: Floats) -> Scope:
        return self.scope.at(self.mixing.leaves(values), time=time)

    def _refuse_inputs(self, scope: Scope) -> None:
        for move in self.spec.rates:
            self._rate(move, scope)
        for _, varying, reward in self.integrands:
            reward.checked(scope, scope(varying))

    def slopes(self, time: Floats, reading: Floats, values: Floats, strict: bool) -> Floats:
        """Return the slope of every component."""
        spec, scope = self.spec, self._scope_at(reading, values)
        if strict:
            self._refuse_inputs(scope)
        found = dict(zip(map(id, spec.changing), spec.formulas(scope), strict=True))
        states, count = self.driving, len(self.integrands)
        sources = np.empty((states + len(spec.rates), *self.shape[1:]))
        sources[:states], flows = values, sources[states:]
        for k, (move, rate) in enumerate(spec.rates.items()):
            flows[k] = self.steady[move] if move in self.steady else found[id(rate)]
        if not flows.min() >= 0:  # A rate such as 1 − share − share may be so by rounding alone.
            flows[:] = np.where(flows >= -ROUNDING, np.maximum(flows, 0.0), np.nan)
        flows *= values[self.origins]
        slopes = np.empty(self.shape)
        slopes[:states] = 0.0
        for flow, (origin, destination) in zip(flows, spec.rates, strict=True):
            slopes[origin] -= flow
            slopes[destination] += flow

        undiscounted, treated = slopes[len(slopes) - count :], {}
        undiscounted[:] = sources[self.sources]
        for k, (_, varying, reward) in enumerate(self.integrands):
            if varying._needs:
                undiscounted[k] *= found[id(varying)]
            if isinstance(reward, TimeOnTreatment):
                if id(reward) not in treated:
                    treated[id(reward)] = share_treated(reward, self.scope, reading, values)
                undiscounted[k] *= treated[id(reward)]
        for k, pieces in enumerate(self.pieces):
            rows = slice(states + k * count, states + (k + 1) * count)
            np.multiply(undiscounted, factor_from(pieces, time), out=slopes[rows])
        return slopes

    def _jumps(self) -> tuple[Floats, Floats]:
        """Return the times at which any input jumps: those of all systems, and each one's own."""
        found = [starts.reshape(1, 1, 1, -1) for starts, _ in self.pieces]
        for quantity in self.spec.timed_inputs:
            found += jumps(quantity, self.scope, 0.0, self.horizon, but=share_keys(quantity))
            for node in walk(quantity):
                if isinstance(node, CurveFunction) and "time" in node._needs:
                    found += self._breaks_of(node)
        common, own = [np.array([self.horizon])], [np.full((*self.shape[1:3], 1), self.horizon)]
        for times in map(on_grid, found):
            times = np.where(times < self.horizon - STEP_TOLERANCE, times, self.horizon)
            if times.shape[:2] == (1, 1):
                common.append(times.ravel())
            else:
                rows = times.reshape(*times.shape[:2], -1)
                own.append(np.broadcast_to(rows, (*self.shape[1:3], rows.shape[-1])))
        return np.unique(np.concatenate(common)), np.concatenate(own, axis=-1)[:, :, None, :]

    def _breaks_of(self, node: CurveFunction) -> list[Floats]:
        """Return when a function of a curve jumps or bends, as a life table does at birthdays."""
        curve = node.curve
        if share_keys(node) or not isinstance(curve, Curve) or not is_linear(node.argument):
            return []
        begin, end = (self.scope.at(time=np.array(t))(node.argument) for t in (0.0, self.horizon))
        breaks = curve._breaks(self.scope, 0.0, float(end.max()))
        span = np.where(end > begin, end - begin, np.inf)
        return [(each - begin) / span * self.horizon for each in breaks]

    def next_jump(self, time: Floats) -> Floats:
        """Return when the inputs next jump, or the horizon."""
        passed, own = time + STEP_TOLERANCE, self._own_jumps
        place = np.searchsorted(self._common_jumps, passed, side="right")
        common = self._common_jumps.take(place, mode="clip")
        return np.minimum(common, np.where(own > passed, own, np.inf).min(axis=-1, keepdims=True))

    def _refuse_stiffness(self) -> None:
        for move, rate in self.steady.items():
            if (bad := rate * self.horizon > STABLE_BELOW * MOST_STEPS).any():
                raise self._too_stiff(move, first(bad, rate), self.scope.locate(bad))

    def _too_stiff(self, move: tuple[int, int], rate: float, place: str) -> InputError:
        origin, destination = (quoted(self.spec.states.names[k]) for k in move)
        return InputError(
            f"The rate from {origin} to {destination} is {rate:,.6g} a year{place}. Over "
            f"{self.horizon:g} years that makes the equations too stiff to solve in {MOST_STEPS:,} "
            f"steps. Leave out a state as short-lived as {origin}, or shorten the horizon."
        )

    def too_slow(self, stuck: Mask, time: Floats, values: Floats) -> Exception:
        """Return the refusal for systems that would take too many steps."""
        scope = self._scope_at(time, values)
        rates = {
            move: first(stuck, on_grid(self._rate(move, scope)).max(axis=2, keepdims=True))
            for move in self.spec.rates
        }
        fastest = max(rates, key=rates.__getitem__)
        if rates[fastest] * self.horizon > MOST_STEPS:
            return self._too_stiff(fastest, rates[fastest], scope.locate(stuck))
        return InputError(
            f"The equations of this model cannot be solved in {MOST_STEPS:,} steps"
            f"{scope.locate(stuck)}, as a rate or a value changes too often. If it switches at a "
            "level of hs.share, as in hs.where(hs.share('I') > 0.01, ...), it may be switching on "
            "and off without end: let it change smoothly, or give the moves as probabilities, "
            "which are read once a cycle. If it steps with each patient's age, round the ages."
        )
