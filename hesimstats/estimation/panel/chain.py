"""The true states of a panel model, and the moves among them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hesimstats.curves.rates import reachable, states_of
from hesimstats.data.frames import check_labels
from hesimstats.errors import InputError, listing, quoted, suggest

Move = tuple[Any, Any]


def as_list(value: Any) -> list[Any]:
    """Return one name, or several, as a list."""
    if isinstance(value, set | frozenset):
        return sorted(value, key=str)
    return list(value) if pd.api.types.is_list_like(value) else [value]


@dataclass(frozen=True, eq=False)
class Chain:
    """The states, the moves allowed among them, and the states entered at known times."""

    states: list[Any]
    moves: list[Move]
    exact: np.ndarray

    @classmethod
    def read(cls, transitions: Any, exact: Any) -> "Chain":
        """Check the arguments of `panel_markov` that describe the model's structure."""
        if not isinstance(transitions, Mapping):
            raise InputError(
                "transitions must list the direct moves as {origin: [destinations]}, not be "
                f"{type(transitions).__name__}."
            )
        rows = {origin: as_list(row) for origin, row in transitions.items() if row is not None}
        for origin, row in rows.items():
            if origin in row or len(set(row)) < len(row):
                raise InputError(
                    f"The destinations from {quoted(origin)} are {listing(row)}. List each other "
                    "state at most once; staying is always allowed."
                )
        states = states_of(rows)
        moves = [(origin, destination) for origin, row in rows.items() for destination in row]
        if not moves:
            raise InputError("transitions must hold at least one move, as {'Well': ['Dead']}.")
        check_labels(states, "the states of transitions", refuse=True)
        if exact is None or isinstance(exact, bool | np.bool_):
            return cls(states, moves, np.full(len(states), bool(exact)))
        named = as_list(exact)
        for state in named:
            if state not in states:
                raise InputError(
                    f"exact names {quoted(state)}, which is not a state. {suggest(state, states)}"
                )
        chain = cls(states, moves, np.array([state in named for state in states]))
        chain._check_returns()
        return chain

    @cached_property
    def pairs(self) -> np.ndarray:
        """The positions of each move's origin and destination."""
        positions = [self.states.index(state) for move in self.moves for state in move]
        return np.array(positions, dtype=np.intp).reshape(-1, 2)

    @cached_property
    def labels(self) -> list[str]:
        """Each move as it is written in the names of coefficients."""
        return [f"{origin}->{destination}" for origin, destination in self.moves]

    @cached_property
    def absorbing(self) -> np.ndarray:
        """Whether each state has no way out."""
        return ~np.isin(np.arange(len(self.states)), self.pairs[:, 0])

    @cached_property
    def passable(self) -> np.ndarray:
        """Whether someone seen in state r and next in s can have been in k, as [r, s, k]."""
        unseen = reachable(self.pairs[~self.exact[self.pairs[:, 1]]], len(self.states))
        finishes = unseen.copy()
        for origin, destination in self.pairs[self.exact[self.pairs[:, 1]]]:
            finishes[:, destination] |= unseen[:, origin]
        return unseen[:, None, :] & finishes.T[None, :, :]

    def _check_returns(self) -> None:
        """Refuse an exact state for which two rows in a row could mean a stay or a return."""
        for state in np.flatnonzero(self.exact):
            through = [self.states[k] for k in np.flatnonzero(self.passable[state, state])]
            through.remove(self.states[state])
            if through:
                raise InputError(
                    f"exact lists {quoted(self.states[state])}, which a patient can leave unseen "
                    f"for {listing(through)} and enter again, so a return cannot be told from a "
                    "stay. List those states in exact too, or leave this one out."
                )

    def position(self, move: Any, what: str) -> int:
        """Return the position of a move written as a pair, or as text: ``1->2`` or ``1-2``."""
        dashed = [f"{origin}-{destination}" for origin, destination in self.moves]
        if isinstance(move, str) and move not in self.labels and dashed.count(move) == 1:
            return dashed.index(move)
        is_pair = isinstance(move, tuple | list) and len(move) == 2
        label = f"{move[0]}->{move[1]}" if is_pair else move
        if label not in self.labels:
            raise InputError(
                f"{what} names {quoted(move)}, which is not one of the model's transitions. "
                f"{suggest(label, self.labels)}"
            )
        return self.labels.index(label)


def right_side_text(text: Any, where: str, left: str = "") -> str:
    """Return a user's covariates, as text or a list, less any ``left ~`` before them."""
    if isinstance(text, list | tuple) and all(isinstance(term, str) for term in text):
        text = " + ".join(text) or "1"
    if not isinstance(text, str):
        raise InputError(
            f"{where} is {text!r}; it must be text such as 'age + female', or '1' for no "
            "covariates. No starting values are needed."
        )
    if "~" in text:
        text = text.strip().removeprefix(left)
    return text.strip().removeprefix("~").strip()
