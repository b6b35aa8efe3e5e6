"""What a visit can record of the true state: itself, another in error, or a code for several."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hesimstats.errors import InputError, listing, quoted, suggest
from hesimstats.estimation.panel.chain import Chain, as_list, right_side_text


@dataclass(frozen=True, eq=False)
class Recording:
    """The values that the column of states may hold, and the true states behind each.

    Attributes
    ----------
    labels
        The chain's states, and then the codes of `partly_known`.
    candidates
        Whether each true state can give each label, as (label, state).
    errors
        The errors that can be made, as moves from the true state to the recorded one.
    formulas
        The right side of each error's formula.
    """

    chain: Chain
    labels: list[Any]
    candidates: np.ndarray
    errors: Chain
    formulas: list[str]

    @classmethod
    def read(
        cls, chain: Chain, misclassified: Any, partly_known: Any, error_covariates: Any
    ) -> "Recording":
        """Check the arguments of `panel_markov` that describe the records."""
        formulas = _read_errors(chain, misclassified, error_covariates)
        codes = _read_codes(chain, partly_known)
        candidates = np.vstack([np.eye(len(chain.states), dtype=bool), *codes.values()])
        for true, recorded in formulas:
            candidates[recorded, true] = True
        moves = [(chain.states[true], chain.states[recorded]) for true, recorded in formulas]
        errors = Chain(chain.states, moves, np.zeros(len(chain.states), bool))
        return cls(chain, [*chain.states, *codes], candidates, errors, list(formulas.values()))

    @property
    def hides_states(self) -> bool:
        """Whether a record can leave the true state in doubt."""
        return bool(self.errors.moves) or len(self.labels) > len(self.chain.states)

    @cached_property
    def fallible(self) -> np.ndarray:
        """Whether each label's likelihood depends on the chances of error. A code's does not."""
        fallible = np.zeros(len(self.labels), bool)
        fallible[self.errors.pairs.ravel()] = True
        return fallible

    @cached_property
    def absorbing(self) -> np.ndarray:
        """Whether each label names a state with no way out, or is a code for such states only."""
        n = len(self.chain.states)
        return np.r_[self.chain.absorbing, ~(self.candidates[n:] & ~self.chain.absorbing).any(1)]

    @cached_property
    def undated(self) -> np.ndarray:
        """Whether each label holds exact states among others, and so gives no time of entry."""
        exact = self.chain.exact
        return (self.candidates & exact).any(axis=1) & (self.candidates & ~exact).any(axis=1)

    def positions(self, values: pd.Series) -> np.ndarray:
        """Return the position of each value among the labels, or -1 where it is missing."""
        codes, found = pd.factorize(values.to_numpy())
        positions = []
        for code, label in enumerate(found):
            positions.append(_position(label, self.labels))
            if positions[-1] is None:
                raise InputError(
                    f"The state {quoted(label)} in rows {listing(values.index[codes == code])} is "
                    "not in transitions, so no true state can give it. "
                    f"{suggest(label, self.labels)} A code for several states goes in partly_known."
                )
        return np.array([*positions, -1], dtype=np.intp)[codes]


def _position(label: Any, labels: list[Any]) -> int | None:
    # States numbered in the data may be named by their numerals in transitions, or the reverse.
    if pd.api.types.is_list_like(label) and not isinstance(label, tuple):
        return None
    position = {str(known): i for i, known in enumerate(labels)}
    position |= {known: i for i, known in enumerate(labels)}
    numeral = f"{label:.15g}" if isinstance(label, float) else str(label)
    return position.get(label, position.get(numeral))


def _state(label: Any, chain: Chain, where: str) -> int:
    position = _position(label, chain.states)
    if position is None:
        raise InputError(
            f"{where} names {quoted(label)}, which is not a state of transitions. "
            f"{suggest(label, chain.states)}"
        )
    return position


def _read_errors(chain: Chain, misclassified: Any, shared: Any) -> dict[tuple[int, int], str]:
    """Return the right side of the formula for each (true, recorded) pair of positions."""
    if not isinstance(misclassified, Mapping | None):
        raise InputError(
            "misclassified must be {true state: [states that may be recorded for it]}, not "
            f"{type(misclassified).__name__}. No starting values are needed."
        )
    formulas: dict[tuple[int, int], str] = {}
    usual = "1" if shared is None else right_side_text(shared, "error_covariates")
    for name, row in (misclassified or {}).items():
        true = _state(name, chain, "misclassified")
        for label in [] if row is None else as_list(row):
            recorded = _state(label, chain, f"misclassified[{quoted(name)}]")
            if recorded == true or (true, recorded) in formulas:
                raise InputError(
                    f"misclassified has {quoted(name)} recorded as {listing(as_list(row))}. List "
                    "each other state at most once; a correct record is always possible."
                )
            for state in (true, recorded):
                if chain.exact[state]:
                    raise InputError(
                        f"misclassified has {quoted(name)} recorded as {quoted(label)}, but exact "
                        f"says that every entry to {quoted(chain.states[state])} is recorded "
                        "truly. Remove that error, or leave the state out of exact."
                    )
            where = f"The formula for {quoted(name)} recorded as {quoted(label)}"
            own = row[label] if isinstance(row, Mapping) else None
            formulas[true, recorded] = usual if own is None else right_side_text(own, where)
    if shared is not None and not formulas:
        raise InputError("error_covariates is not used unless misclassified lists some errors.")
    return formulas


def _read_codes(chain: Chain, partly_known: Any) -> dict[Any, np.ndarray]:
    """Return, for each code, whether it stands for each state."""
    if not isinstance(partly_known, Mapping | None):
        raise InputError(
            "partly_known must be {code: [states that it stands for]}, not "
            f"{type(partly_known).__name__}."
        )
    codes: dict[Any, np.ndarray] = {}
    for code, names in (partly_known or {}).items():
        if pd.isna(code) is True or _position(code, [*chain.states, *codes]) is not None:
            raise InputError(
                f"partly_known has the code {quoted(code)}, which is a missing value, a state or "
                "another code. Give those rows a code of their own, such as 99."
            )
        where = f"partly_known[{quoted(code)}]"
        inside = np.zeros(len(chain.states), bool)
        inside[[_state(name, chain, where) for name in as_list(names)]] = True
        if not inside.any():
            raise InputError(f"{where} is empty, so no true state can give it. List its states.")
        for state in np.flatnonzero(inside & chain.exact & ~chain.absorbing):
            raise InputError(
                f"{where} holds {quoted(chain.states[state])}, but exact says that every entry to "
                "it is recorded, so it is never in doubt. Leave it out of one or the other."
            )
        codes[code] = inside
    return codes
