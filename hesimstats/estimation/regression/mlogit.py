"""Multinomial logits of the next state, one for each state of origin."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from hesimstats.data.formulas import Design, columns_used, evaluate_expression, split_formula
from hesimstats.data.frames import as_frame, check_labels, require_columns
from hesimstats.errors import InputError, check_choice, listing, quoted, suggest
from hesimstats.estimation.core.adjusted import takes_adjusted
from hesimstats.estimation.core.formula_results import FormulaResults
from hesimstats.estimation.core.newdata import checks_newdata
from hesimstats.estimation.core.sample import Sample
from hesimstats.estimation.core.terms import named_predictors
from hesimstats.estimation.regression.equations import (
    EquationModel,
    Logit,
    complete_rows,
    estimable,
)
from hesimstats.estimation.regression.probabilities import OverInterval, softmax
from hesimstats.quantities.quantity import Quantity, as_number


@takes_adjusted
def mlogit(
    formula: str | Mapping[Any, str],
    data: Any,
    origin: str = "from",
    interval: float = 1,
    *,
    weights: Any = None,
    weight_type: str | None = None,
    subject: Any = None,
    functions: Mapping[str, Any] | None = None,
    name: str | None = None,
) -> "LogitModel":
    """Build a multinomial logit of the next state, for each state of origin.

    Parameters
    ----------
    formula : str or dict
        The next state and its covariates, or ``{origin: formula}``. The moves that are possible
        are those seen in the data. Staying is the reference outcome.
    data : DataFrame, dict or path
        A row for each patient and interval. Incomplete rows are dropped, with a warning.
    origin : str
        The column of the state at the start of the interval.
    interval : float
        The years between the two states. A model with another cycle length refuses the fit.
    weights : str or array, optional
        A weight for each row.
    weight_type : {"frequency", "sampling"}, optional
        Whether the weights count repeated rows, or are survey, matching or inverse-probability
        weights, whose scale changes nothing and whose errors are robust. By default, whole numbers
        are frequencies and any others are sampling weights.
    subject : str, optional
        The column that identifies patients. Errors are then clustered by patient, and the
        bootstrap keeps a patient's rows together; without it, rows are taken as independent.
    functions : dict, optional
        Further functions that the formula may call.
    name : str, optional
        The name of the coefficients among a decision model's parameters.

    Examples
    --------
    >>> moves = {"from": ["Well"] * 10, "to": ["Well"] * 7 + ["Sick"] * 2 + ["Dead"]}
    >>> fit = hs.mlogit("to ~ 1", moves).fit()
    >>> hs.evaluate(fit["Well", "Sick"])["value"].round(3).tolist()
    [0.2]
    """
    data = as_frame(data, "data")
    require_columns(data, [origin])
    formulas = list(formula.values()) if isinstance(formula, Mapping) else [formula]
    sides = [split_formula(text) for text in formulas]
    if len(lefts := {left for left, _ in sides}) != 1:
        raise InputError(f"The formulas need one left side, the next state, not {listing(lefts)}.")
    used = [c for pair in sides for side in pair for c in columns_used(side, data, functions)]
    frame, sample = complete_rows(data, [origin, *used], subject, weights, weight_type)
    before, after = frame[origin], _next_states(sides[0][0], frame, functions)
    sample.doubt_counts(pd.factorize(after)[0])
    outcomes = _outcomes(before, after, sample.weights)
    for state in formula if isinstance(formula, Mapping) else ():
        check_choice("origin", state, outcomes)
    origins, equations, advice = {}, [], []
    for state, ends in outcomes.items():
        if len(ends) == 1:
            origins[state] = Origin(ends, None)
            continue
        here = np.flatnonzero(before == state)
        design, matrix = _design(formula, state, frame.iloc[here], functions)
        codes = pd.Index(ends, dtype=object).get_indexer(after.iloc[here].astype(object))
        origins[state] = Origin(ends, design)
        if design.offset is not None and ends[0] != state:
            raise InputError(
                f"{design.offset.formula} is added to the log odds of each move against staying, "
                f"but nobody stays in {quoted(state)}. Give that origin a formula without it, as "
                "{origin: formula}."
            )
        equations.append(Logit(here, codes, matrix, design.offset_values(frame.iloc[here])))
        advice += _empty_cells(state, origins[state], frame.iloc[here], codes)
    if not equations:
        raise InputError("No state has two different next states, so there is nothing to estimate.")
    model = LogitModel(origins, interval, equations, sample, name)
    model._origin_column, model._observed = origin, after.to_numpy(object)
    model._advice = " ".join([*advice[:3], model._advice])
    return model


@dataclass(frozen=True)
class Origin:
    """The outcomes of one state, the reference first, and their design if there is a choice."""

    outcomes: tuple[Any, ...]
    design: Design | None


def _next_states(left: str, frame: pd.DataFrame, functions: Any) -> pd.Series:
    values = evaluate_expression(left, frame, functions)
    if np.shape(values) != (len(frame),) or pd.isna(values).any():
        raise InputError(f"The left side {left!r} must give the next state in every row.")
    states = pd.Series(values).set_axis(frame.index)
    if states.dtype.kind == "f" and (states % 1 != 0).any():
        raise InputError(
            f"{left} holds {listing(states[states % 1 != 0], 3)}, which are not states. "
            "For a cost or a utility, use regress."
        )
    return states.astype(np.int64) if states.dtype.kind == "f" else states


def _outcomes(
    before: pd.Series, after: pd.Series, weights: np.ndarray | None
) -> dict[Any, tuple[Any, ...]]:
    """Return each origin's outcomes, staying first, in an order that the rows' does not change."""
    origins, ends = before.unique().tolist(), after.unique().tolist()
    check_labels([*origins, *ends], "the states", refuse=True)
    if not set(origins) & set(ends) and len(origins) > 1:
        raise InputError(
            f"The states of origin ({listing(origins)}) and the next states ({listing(ends)}) have "
            "no name in common. Spell them alike in both columns."
        )
    reached = {state: set(after[(before == state).to_numpy()].unique()) for state in origins}
    declared = [s for c in (before, after) if c.dtype == "category" for s in c.cat.categories]
    counts = np.ones(len(before)) if weights is None else weights
    size = {s: counts @ (1 * (before == s) + (after == s)).to_numpy() for s in {*origins, *ends}}

    def rank(state: Any) -> tuple[Any, ...]:
        if state in declared:
            return 0, declared.index(state)
        # A model starts in the first state, which is usually the one with most ways out.
        exits = len(reached.get(state, set()) - {state})
        return (2, -exits, -size[state], state) if isinstance(state, str) else (1, state)

    order = sorted({*ends, *origins}, key=rank)
    return {
        state: tuple(sorted((s for s in order if s in reached[state]), key=lambda s: s != state))
        for state in order
        if state in reached
    }


def _design(
    formula: Any, state: Any, frame: pd.DataFrame, functions: Any
) -> tuple[Design, np.ndarray]:
    if isinstance(formula, Mapping) and state not in formula:
        raise InputError(f"There is no formula for the moves from {quoted(state)}. Add one.")
    text = formula[state] if isinstance(formula, Mapping) else formula
    try:
        design = Design.fit(split_formula(text)[1], frame, functions, takes_offset=True)
        return design, estimable(design, frame)
    except InputError as error:
        raise InputError(
            f"In the moves from {quoted(state)}: {error} Each origin can have its own formula, "
            "as {origin: formula}."
        ) from None


def _empty_cells(state: Any, origin: Origin, frame: pd.DataFrame, codes: np.ndarray) -> list[str]:
    """Describe each level of a covariate in which some outcome never occurs."""
    found = []
    for column in origin.design.columns if origin.design else ():
        level, levels = pd.factorize(frame[column])
        if len(levels) <= 10:
            seen = np.zeros((len(levels), len(origin.outcomes)), dtype=bool)
            seen[level, codes] = True
            found += [
                f"Nobody with {column} = {quoted(levels[i])} goes from {quoted(state)} to "
                f"{quoted(origin.outcomes[j])}."
                for i, j in np.argwhere(~seen)
            ]
    return found


def _prefix(origin: Any, destination: Any) -> str:
    return str(destination) if origin is None else f"{origin}->{destination}"


class LogitResults(FormulaResults):
    """Fitted transition probabilities. A cohort model takes it whole, as its transitions.

    ``fit[origin, destination]`` is one probability, as a quantity.

    Examples
    --------
    >>> moves = {"from": ["Well"] * 10, "to": ["Well"] * 7 + ["Sick"] * 2 + ["Dead"]}
    >>> list(hs.mlogit("to ~ 1", moves).fit().params.index)
    ['Well->Sick:Intercept', 'Well->Dead:Intercept']
    """

    def _covariates(self) -> Iterable[str]:
        designs = (origin.design for origin in self.model._origins.values())
        return (name for design in designs if design for name in design.columns)

    def _notes(self) -> list[str]:
        notes = [f"Coefficients are log odds over a {self.model.interval:g}-year interval."]
        for state, origin in self.model._origins.items():
            first = quoted(origin.outcomes[0])
            start = "The" if state is None else f"From {quoted(state)}, the"
            notes.append(f"{start} {'reference' if origin.design else 'only'} outcome is {first}.")
        return notes

    def _residual_kinds(self) -> list[str]:
        return ["response", "pearson", "deviance"]

    def _moves(self) -> pd.DataFrame:
        """Return `predict` for the rows that had a choice, with whether each move was ``made``."""
        rows = self._as_fitted().predict()
        rows = rows[rows["row"].duplicated(keep=False)]
        rank = {state: k for k, state in enumerate(self.model._origins)}
        rows = rows.sort_values("from", key=lambda states: states.map(rank), kind="stable")
        rows = rows.assign(made=1.0 * (self.model._observed[rows["row"]] == rows["to"]))
        return rows.assign(panel="From " + rows["from"].astype(str)).join(
            self._row_units(), on="row"
        )

    def _residuals(self, kind: str) -> pd.Series | pd.DataFrame:
        """Return a column for each next state, which is NaN where there was no such choice."""
        moves, labels = self._moves(), self._labels()
        if kind == "deviance":
            made, values = moves[moves["made"] > 0], np.zeros(len(labels))
            values[made["row"]] = np.sqrt(-2 * np.log(made["estimate"]))
            return pd.Series(values, labels, name=kind)
        chance, (column, states) = moves["estimate"], pd.factorize(moves["to"])
        spread = np.sqrt(chance * (1 - chance)) if kind == "pearson" else 1.0
        values = np.full((len(labels), len(states)), np.nan)
        values[moves["row"], column] = (moves["made"] - chance) / spread
        return pd.DataFrame(values, labels, pd.Index(states, name="to"))

    def _plot_residuals(self, ax: Any) -> Any:
        from hesimstats.plotting.residuals import plot_against_fitted

        moves = self._moves()
        frame = moves.assign(fitted=moves["estimate"], residual=moves["made"] - moves["estimate"])
        return plot_against_fitted(frame, "Predicted probability", "Response residual", ax)

    def _row(self, state: Any) -> dict[Any, Quantity]:
        """Return the probability of every outcome of one origin, staying included."""
        origin = self.model._origins[state]
        odds = [self._linear(_prefix(state, end), origin.design) for end in origin.outcomes[1:]]
        return {
            end: OverInterval(chance, self.model.interval, f"The probability {_prefix(state, end)}")
            for end, chance in zip(origin.outcomes, softmax([0.0, *odds]), strict=True)
        }

    def _rows(self) -> dict[Any, dict[Any, Quantity]]:
        return self._with_given({state: self._row(state) for state in self.model._origins})

    def _transitions(self) -> dict[Any, dict[Any, Quantity]]:
        return self.probabilities()

    def probabilities(self) -> dict[Any, dict[Any, Quantity]]:
        """Return a fresh ``{origin: {destination: probability}}`` to edit, with staying left out.

        Examples
        --------
        >>> moves = {"from": ["Well"] * 10, "to": ["Well"] * 7 + ["Sick"] * 2 + ["Dead"]}
        >>> p = hs.mlogit("to ~ 1", moves).fit().probabilities()
        >>> p["Well"]["Sick"] *= 0.5
        >>> hs.evaluate(p["Well"]["Sick"])["value"].round(3).tolist()
        [0.1]
        """
        if None in self.model._origins:
            raise InputError(
                "This fit does not say which state its moves start from. "
                "Give it as from_fit(result, origin=...)."
            )
        return {
            state: {end: chance for end, chance in row.items() if end != state}
            for state, row in self._rows().items()
            if set(row) != {state}
        }

    def curves(self) -> NoReturn:
        """Refuse: a multinomial logit knows probabilities over its interval, and no times."""
        raise InputError(
            "A multinomial logit gives probabilities per cycle, not curves. Use probabilities() in "
            "a CohortModel, or fit panel_markov or multistate for an IndividualModel."
        )

    def __getitem__(self, move: tuple[Any, Any]) -> Quantity:
        if not (isinstance(move, tuple) and len(move) == 2):
            raise InputError(f"Name a move as fit[origin, destination], not fit[{move!r}].")
        rows = self._rows()
        check_choice("origin", move[0], rows)
        check_choice(f"destination from {quoted(move[0])}:", move[1], rows[move[0]])
        return rows[move[0]][move[1]]

    @checks_newdata
    def predict(self, newdata: Any = None, *, level: float | None = None) -> pd.DataFrame:
        """Return the probability of each next state, by default for the data of the fit.

        If `newdata` has the column of the origin, each row starts there; if not, from every origin.
        The columns are ``row`` (its position), ``from``, ``to``, ``estimate`` and, with `level`,
        ``lower`` and ``upper``, by the delta method on the log odds.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The covariates, and perhaps the state of origin.
        level : float, optional
            The level of the limits, such as 0.95. By default there are none.

        Examples
        --------
        >>> moves = {"from": ["Well"] * 4, "to": ["Well", "Well", "Well", "Dead"]}
        >>> hs.mlogit("to ~ 1", moves).fit().predict({"from": "Well"}).round(3)
           row  from    to  estimate
        0    0  Well  Well      0.75
        1    0  Well  Dead      0.25
        """
        frame, parts = self._new_rows(newdata), []
        for state, row in self._rows().items():
            here = self._starting_in(state, frame)
            columns = self._predicted(list(row.values()), frame.iloc[here], level, "logit")
            labels = {"row": here.repeat(len(row)), "from": state, "to": list(row) * here.size}
            parts.append(pd.DataFrame(labels | {k: v.ravel() for k, v in columns.items()}))
        every = pd.concat([part for part in parts if len(part)] or parts[:1])
        return every.sort_values("row", kind="stable", ignore_index=True)

    def _starting_in(self, state: Any, frame: pd.DataFrame) -> np.ndarray:
        column, known = self.model._origin_column, list(self.model._origins)
        if column not in frame.columns:
            return np.arange(len(frame))
        for other in frame[column].unique():
            if other not in known:
                raise InputError(
                    f"The fit has no moves from {column} = {quoted(other)}. {suggest(other, known)}"
                )
        return np.flatnonzero(frame[column] == state)

    def plot(self, *, level: float = 0.95, ax: Any = None) -> Any:
        """Draw the observed share of each move against its predicted probability, by origin.

        Rows are put in up to ten groups by their prediction. A model that fits puts every point
        near the diagonal. Returns the axes of one origin, or the figure of several.

        Parameters
        ----------
        level : float
            The level of the limits around each observed share.
        ax : Axes, optional
            Where to draw, if there is one origin.

        Examples
        --------
        >>> moves = {"from": ["Well"] * 10, "to": ["Well"] * 7 + ["Sick"] * 2 + ["Dead"]}
        >>> hs.mlogit("to ~ 1", moves).fit().plot().get_title()
        'From Well'
        """
        from hesimstats.plotting.calibration import plot_calibration

        if self.model._observed is None:
            return self._plot_coefficients(level, ax)
        names = {"to": "hue", "estimate": "predicted", "made": "observed"}
        frame = self._moves().rename(columns=names)
        return plot_calibration(frame, "probability", legend_title="To", level=level, ax=ax)


class LogitModel(EquationModel):
    """Multinomial logits and their data, ready to fit. `mlogit` builds it.

    Attributes
    ----------
    interval : float
        The years between the two states of a row.
    """

    _results_class = LogitResults
    _title = "Multinomial logit"
    _advice = (
        "This is separation or an empty cell: merge rare levels, or remove the covariate that "
        "predicts a move perfectly."
    )
    _origin_column: str | None = None
    _observed: np.ndarray | None = None

    def __init__(
        self,
        origins: Mapping[Any, Origin],
        interval: float,
        equations: Iterable[Logit] = (),
        sample: Sample | None = None,
        name: str | None = None,
    ) -> None:
        self.interval = as_number(interval, "interval")
        if self.interval <= 0:
            raise InputError(f"interval is {self.interval:g}; give the years between two states.")
        self._origins = dict(origins)
        names = [name for _, own in self._predictors() for name in own]
        super().__init__(names, list(equations), sample, name)

    def _predictors(self) -> Iterator[tuple[Design, list[str]]]:
        for state, origin in self._origins.items():
            if origin.design:
                ends = origin.outcomes[1:]
                yield from named_predictors({_prefix(state, end): origin.design for end in ends})

    def _kind_of_likelihood(self) -> str:
        return "the next state"

    def _outcomes(self) -> list[np.ndarray]:
        sample = self._patients()
        return [
            sample.data[self._origin_column].to_numpy()[sample.rows],
            np.asarray(self._observed),
        ]
