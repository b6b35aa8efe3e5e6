"""A model as its engines see it: everything that the user wrote, read and checked.

This is the interface between the public model classes, whose attributes are private, and the code
that runs or exports them. A model gives its own as ``model._spec``.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hesimstats.curves.curve import Curve
from hesimstats.quantities.parameters.table import ParameterTable
from hesimstats.quantities.quantity import STEP_TOLERANCE, Quantity
from hesimstats.quantities.scope import Scope
from hesimstats.simulation.spec.attributes import Attributes
from hesimstats.simulation.spec.discount import Discount
from hesimstats.simulation.spec.event_rules import EventRule
from hesimstats.simulation.spec.luck import LuckStream
from hesimstats.simulation.spec.measures import Measure
from hesimstats.simulation.spec.population import Population
from hesimstats.simulation.spec.rewards import Term
from hesimstats.simulation.spec.states import States, start_shares


@dataclass(frozen=True, eq=False, kw_only=True)
class Specification:
    """What every model with states and time has.

    Attributes
    ----------
    columns : list of str
        The columns of the patients and strategies that any input reads.
    start : list of Quantity
        The share that starts in each state.
    horizon : float
        In years; infinite if there is none.
    """

    population: Population
    parameters: ParameterTable
    columns: list[str]
    states: States
    start: list[Quantity]
    discount: Discount
    horizon: float
    measures: list[Measure]
    rewards: list[Term]

    def root(self, rows: Any = slice(None), **variables: Any) -> Scope:
        """Return the scope of the strategies and some patients, which all blocks of draws share."""
        return self.population.scope(self.columns, rows, **variables)

    def at_base(self, scope: Scope) -> Scope:
        """Return a scope with every parameter at its base value."""
        return scope.for_draws(self.parameters.base_leaves())

    def start_shares(self, scope: Scope) -> list[NDArray[np.float64]]:
        """Return the share that starts in each state, refusing any that are no distribution."""
        return start_shares(self.start, self.states, scope)


@dataclass(frozen=True, eq=False, kw_only=True)
class IndividualSpecification(Specification):
    """What a model in continuous time adds.

    Attributes
    ----------
    curves : dict
        ``{(origin, destination): curve}``, by the states' positions and in the order listed.
    death : int or None
        Where patients go at ``max_age``, if there is one.
    years_left : (patient,)
        The model time at which each patient reaches ``max_age``, or infinity.
    lucks : dict
        The stream of each ``hs.random`` and ``hs.chance``, by its key.
    """

    curves: dict[tuple[int, int], Curve]
    death: int | None
    years_left: NDArray[np.float64]
    max_jumps: int
    events: list[EventRule]
    attributes: Attributes
    lucks: dict[str, LuckStream]

    def interval_starts(self, times: NDArray[np.float64] | None) -> NDArray[np.float64] | None:
        """Return where the intervals of ``by_time`` start. The last runs to the model's end."""
        if times is None:
            return None
        return np.union1d([0.0], times[times < self.horizon - STEP_TOLERANCE])
