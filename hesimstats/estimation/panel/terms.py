"""Which coefficient multiplies which term in each move's log rate, or each error's log odds."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hesimstats.data.formulas import Design, split_formula
from hesimstats.errors import InputError, listing, quoted, suggest
from hesimstats.estimation.panel.chain import Chain, as_list, right_side_text


def read_formulas(formula: str, transitions: Any, covariates: Any, chain: Chain) -> list[str]:
    """Return the right side of each move's formula."""
    left, right = split_formula(formula)
    if not isinstance(covariates, Mapping | None):
        raise InputError(
            "covariates must be {(origin, destination): formula}, for the transitions that differ "
            f"from the main formula, not {covariates!r}."
        )
    own: dict[Any, Any] = {}
    nested = {origin: row for origin, row in transitions.items() if isinstance(row, Mapping)}
    for key, value in [*nested.items(), *(covariates or {}).items()]:
        is_row = isinstance(value, Mapping)
        own |= {(key, to): text for to, text in value.items()} if is_row else {key: value}
    sides = [right] * len(chain.moves)
    for move, text in own.items():
        position = chain.position(move, "covariates")
        where = f"The formula for {chain.labels[position]!r}"
        sides[position] = right_side_text(text, where, left)
    return sides


def read_change_points(change_points: Any) -> tuple[float, ...]:
    """Return the time at which each period starts, the first being 0."""
    try:
        starts = np.array([0, *([] if change_points is None else as_list(change_points))], float)
    except (TypeError, ValueError):
        starts = np.array([np.nan])
    if not (np.isfinite(starts).all() and (np.diff(starts) > 0).all()):
        raise InputError(
            f"change_points is {change_points!r}; it must list increasing times, each above 0."
        )
    return tuple(starts.tolist())


def period_terms(starts: tuple[float, ...]) -> list[str]:
    """Return the names of the log ratios of the later periods to the first."""
    return [f"period[{number}]" for number in range(2, len(starts) + 1)]


@dataclass(frozen=True, eq=False)
class Terms:
    """The layout of a panel model's coefficients.

    Attributes
    ----------
    designs
        The design of each move. Moves with one formula share one object.
    starts
        When each period starts.
    columns
        Every term of any move, starting with the intercept and ending with the periods.
        Offsets are among them, and have no coefficient.
    index
        For each move and column, the position of its coefficient, or -1 if it has none.
    names
        The name of each coefficient.
    """

    designs: list[Design]
    starts: tuple[float, ...]
    columns: list[str]
    index: np.ndarray
    names: list[str]

    @classmethod
    def lay_out(
        cls,
        chain: Chain,
        designs: list[Design],
        starts: tuple[float, ...] = (0.0,),
        constraints: Any = None,
        parameter: str = "rate",
    ) -> "Terms":
        """Give each term of each move a coefficient, shared where `constraints` says so."""
        periods = period_terms(starts)
        columns = list(dict.fromkeys(["Intercept", *(t for d in designs for t in d.terms)]))
        if set(columns) & set(periods):
            raise InputError("Rename the column 'period': change_points uses that name.")
        columns += [*dict.fromkeys(t for d in designs if d.offset for t in d.offset.terms)]
        columns += periods
        present = np.array([[c in (*d.terms, *periods) for c in columns] for d in designs])
        for move in np.flatnonzero(~present.any(axis=1)):
            raise InputError(f"The formula for {chain.labels[move]!r} has no terms. Write ~ 1.")
        owner = np.where(present, np.arange(len(designs))[:, None], -1)
        for column, moves in _equal_sets(constraints, chain, columns, present):
            merged = np.isin(owner[:, column], owner[moves, column])
            owner[merged, column] = owner[merged, column].min()
        index = np.full(owner.shape, -1)
        names: list[str] = []
        for move, column in np.argwhere(owner == np.arange(len(designs))[:, None]):
            sharing = np.flatnonzero(owner[:, column] == move)
            index[sharing, column] = len(names)
            moves_sharing = ",".join(chain.labels[k] for k in sharing)
            names.append(f"{moves_sharing}:{parameter}:{columns[column]}")
        return cls(designs, starts, columns, index, names)

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """Return a column per term for the rows of a frame, in the first period."""
        matrix = np.zeros((len(frame), len(self.columns)))
        matrix[:, 0] = 1
        for design in dict.fromkeys([*self.designs, *(d.offset for d in self.designs if d.offset)]):
            matrix[:, [self.columns.index(term) for term in design.terms]] = design.matrix(frame)
        return matrix

    def in_period(self, matrix: np.ndarray, period: Any) -> np.ndarray:
        """Return the rows of `matrix` moved to a period, or each to its own."""
        moved, later = matrix.copy(), np.arange(1, len(self.starts))
        moved[:, len(self.columns) - len(later) :] = np.reshape(period, (-1, 1)) == later
        return moved

    def by_move(self, params: np.ndarray) -> np.ndarray:
        """Spread coefficients (..., coefficient) out as (..., move, column)."""
        return np.where(self.index >= 0, params[..., self.index], 0.0)

    def offsets(self) -> np.ndarray:
        """Return, as (move, column), 1 for each of a move's offsets and otherwise 0."""
        own = [design.offset.terms if design.offset else () for design in self.designs]
        return np.array([[column in terms for column in self.columns] for terms in own], float)

    def rates(self, params: np.ndarray, matrix: np.ndarray) -> list[np.ndarray]:
        """Return each period's rates as (row, move)."""
        coefficients = (self.by_move(params) + self.offsets()).T
        with np.errstate(over="ignore"):
            periods = range(len(self.starts))
            return [np.exp(self.in_period(matrix, period) @ coefficients) for period in periods]

    def predictors(self) -> Iterator[tuple[Design, list[str]]]:
        """Yield each move's design, with the names of its coefficients."""
        for move, design in enumerate(self.designs):
            names = self.of_move(move)
            yield design, [names[term] for term in design.terms]

    def of_move(self, move: int) -> dict[str, str]:
        """Return the name of the coefficient of each of a move's terms."""
        positions = zip(self.columns, self.index[move], strict=True)
        return {term: self.names[position] for term, position in positions if position >= 0}


def _equal_sets(
    constraints: Any, chain: Chain, columns: list[str], present: np.ndarray
) -> list[tuple[int, list[int]]]:
    """Return each column with a set of moves in which its coefficient is the same."""
    if not isinstance(constraints, Mapping | None):
        raise InputError(
            "constraints must be {term: 'all'}, or {term: [transitions that share its "
            f"coefficient]}}, not {constraints!r}."
        )
    sets = []
    for term, groups in (constraints or {}).items():
        # The name of a categorical covariate, or "period", stands for all of its columns.
        matching = [c for c, name in enumerate(columns) if term in (name, name.rpartition("[")[0])]
        if not matching:
            raise InputError(
                f"constraints names {quoted(term)}, which is not a term. {suggest(term, columns)}"
            )
        for column in matching:
            having = np.flatnonzero(present[:, column]).tolist()
            for moves in _groups(groups, chain, having):
                if len(set(moves)) < 2 or not set(moves) <= set(having):
                    raise InputError(
                        f"The constraint on {quoted(term)} names "
                        f"{listing(chain.labels[k] for k in moves)}; it needs two or more of the "
                        f"transitions with that term: {listing(chain.labels[k] for k in having)}."
                    )
                sets.append((column, moves))
    return sets


def _groups(groups: Any, chain: Chain, having: list[int]) -> list[list[int]]:
    """Read "all", a list of moves, or a list of such lists."""
    if isinstance(groups, str) and groups == "all":
        return [having]

    def is_move(item: Any) -> bool:
        return isinstance(item, str) or not any(
            pd.api.types.is_list_like(part) or part in chain.labels for part in as_list(item)
        )

    items = as_list(groups)
    lists = [items] if all(map(is_move, items)) else map(as_list, items)
    return [[chain.position(move, "constraints") for move in moves] for moves in lists]
