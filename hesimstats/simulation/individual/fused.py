"""The fused path: hand a block's curves and values to the compiled kernel."""

from collections.abc import Sequence

import numpy as np

from hesimstats._kernels.paths import Exit, State, Walk
from hesimstats._kernels.tallies import Tally
from hesimstats.curves.life_tables import Mortality
from hesimstats.errors import InputError
from hesimstats.simulation.individual.fused_curves import Recipe, Translator, Unfusable, effort
from hesimstats.simulation.individual.graph import Graph
from hesimstats.simulation.individual.racers import Racer
from hesimstats.simulation.individual.roster import Block


class Fused:
    """A graph whose curves are all of kinds that the kernel knows; others raise `Unfusable`."""

    def __init__(self, graph: Graph, by_patient: frozenset[str]) -> None:
        self.graph = graph
        self.recipes = [
            [_recipes(Translator(by_patient, graph.states.can_move(None, k)), way) for way in ways]
            for k, ways in enumerate(graph.racers)
        ]
        # The time that the slowest state's stay takes, in draws of a Weibull.
        self.effort = max(
            1 + sum(effort(way.curve) + 4 * effort(way.less) for way in ways)
            for ways in graph.racers
        )

    def states(self, block: Block) -> list[State] | None:
        """Return the kernel's states, or None if the block's values need the general path."""
        try:
            return [self._state(block, k) for k in range(block.states)]
        except (Unfusable, InputError):
            return None

    def _state(self, block: Block, k: int) -> State:
        graph = self.graph
        pairs = zip(self.recipes[k], graph.racers[k], strict=True)
        return State(
            k,
            [Exit(own(block), way.stream, less and less(block)) for (own, less), way in pairs],
            graph.targets(k),
            ages=graph.ages(k),
            followed=k in graph.states.living,
            revisited=graph.is_revisited(k),
        )


def _recipes(translator: Translator, way: Racer) -> tuple[Recipe, Recipe | None]:
    if way.less is not None and type(way.curve) is not Mortality:
        raise Unfusable
    return translator.recipe(way.curve), None if way.less is None else translator.recipe(way.less)


def walk_fused(block: Block, states: Sequence[State], tallies: Sequence[Tally]) -> None:
    """Walk every path of a block, and show its stays to the tallies."""
    section = block.section
    problem = Walk(
        block.shape,
        states,
        tallies,
        draw_keys=block.keys,
        labels=section.label,
        weights=section.weight,
        limits=section.limit,
        bounds=section.bounds.astype(np.intp),
        first_states=block.first_states,
        horizon=block.horizon,
        most_jumps=block.model._max_jumps,
    ).run()
    if problem:
        raise block.refusal(*problem)
