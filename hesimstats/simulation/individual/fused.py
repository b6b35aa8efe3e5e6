"""The fused path: hand a block's curves and values to the compiled kernel."""

from collections.abc import Sequence

import numpy as np

from hesimstats._kernels.paths import Exit, State, Walk
from hesimstats._kernels.tallies import Tally
from hesimstats.errors import InputError
from hesimstats.simulation.individual.fused_curves import Translator, Unfusable
from hesimstats.simulation.individual.graph import Graph
from hesimstats.simulation.individual.roster import Block


class Fused:
    """A graph whose curves are all of kinds that the kernel knows; others raise `Unfusable`."""

    def __init__(self, graph: Graph, by_patient: frozenset[str]) -> None:
        self.graph = graph
        self.recipes = [
            [
                Translator(by_patient, graph.states.can_move(None, state)).recipe(way.curve)
                for way in exits
            ]
            for state, exits in enumerate(graph.exits)
        ]

    def states(self, block: Block) -> list[State] | None:
        """Return the kernel's states, or None if the block's values need the general path."""
        try:
            return [self._state(block, k) for k in range(block.states)]
        except (Unfusable, InputError):
            return None

    def _state(self, block: Block, k: int) -> State:
        graph = self.graph
        pairs = zip(self.recipes[k], graph.exits[k], strict=True)
        return State(
            k,
            [Exit(recipe(block), way.stream) for recipe, way in pairs],
            graph.targets(k),
            ages=graph.ages(k),
            followed=k in graph.states.living,
            revisited=graph.is_revisited(k),
        )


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
