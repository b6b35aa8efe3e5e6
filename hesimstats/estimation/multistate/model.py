"""Multi-state survival models: a curve for each transition."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hesimstats.curves.rates import reachable
from hesimstats.data.frames import as_frame, check_labels, require_columns
from hesimstats.errors import DataWarning, InputError, ModelWarning, listing, quoted, suggest, warn
from hesimstats.estimation.core.adjusted import takes_adjusted
from hesimstats.estimation.core.sample import row_values
from hesimstats.estimation.cox.model import CoxModel, strata_columns
from hesimstats.estimation.multistate.frailty import MultiStateFrailtyResults
from hesimstats.estimation.multistate.results import Move, MultiStateResults, label
from hesimstats.estimation.survival.curve_model import CurveModel
from hesimstats.estimation.survival.frailty.model import SharedFrailty
from hesimstats.estimation.survival.joint import JointModel, naming, options_for_each
from hesimstats.estimation.survival.response_checks import check_responses
from hesimstats.estimation.survival.survreg import SurvivalModel


@takes_adjusted
def multistate(
    formulas: Mapping[Any, Any] | str,
    data: Any,
    dist: Any = "weibull",
    clock: str | None = None,
    *,
    origin: str = "from",
    destination: str = "to",
    subject: Any = None,
    ancillary: Any = None,
    weights: Any = None,
    weight_type: str | None = None,
    background: Any = None,
    cure: Any = None,
    strata: Any = None,
    ties: str | None = None,
    time_unit: str = "years",
    functions: Mapping[str, Any] | None = None,
    name: str | None = None,
    frailty: Any = None,
) -> "MultiStateModel":
    """Build a multi-state model; its ``.fit()`` gives results that stand for a model's transitions.

    Parameters
    ----------
    formulas : dict or str
        ``{origin: {destination: formula}}`` for a separate curve per transition. One formula is
        a joint fit to all rows, in which the column ``transition`` tells them apart.
    data : DataFrame, dict or path
        For each stay in a state, a row for every transition that could have ended it, with
        status 1 for the one that did. `to_multistate` makes this layout.
    dist, ancillary, background, cure
        As in `survreg`: one value for all, or ``{origin: {destination: value}}``.
        ``dist="cox"`` gives each transition a baseline hazard of any shape, and with ``~ 1`` the
        Aalen-Johansen estimate.
    strata, ties : optional
        As in `cox`, for the transitions that have ``dist="cox"``.
    clock : {"reset", "forward"}
        ``"reset"`` goes with ``Surv(time_in_state, status)``, and ``"forward"`` with
        ``Surv(start, stop, status)``. A model needs it unless the later curves are exponential.
    origin, destination : str
        The columns that hold each row's two states.
    subject : str, optional
        The column that identifies patients. The bootstrap needs it. Errors are clustered by
        patient if anyone is at risk of a transition again after making it, or twice at once.
    weights, weight_type, time_unit, functions, name
        As in `survreg`.
    frailty : str or array, optional
        The column of clusters, such as patients or centres. One gamma frailty multiplies the
        hazards of all a cluster's transitions.

    Examples
    --------
    >>> arms = "Surv(time, status) ~ strategy_name + age"
    >>> fit = hs.multistate(
    ...     {"Stable": {"Progression": arms, "Death": arms},
    ...      "Progression": {"Death": "Surv(time, status) ~ age"}},
    ...     hs.datasets.load("onc3"), dist="weibull", clock="reset",
    ... ).fit()
    >>> fit.params.index[-1]
    'Progression->Death:scale:age'
    """
    frame = as_frame(data, "data")
    in_data = _rows_by_move(frame, origin, destination)
    own = {"dist": dist, "ancillary": ancillary, "background": background, "cure": cure}
    common = {"weights": weights, "time_unit": time_unit, "clock": clock, "subject": subject}
    common |= {"functions": functions, "weight_type": weight_type}
    of_cox = {"strata": strata_columns(strata, frame), "ties": "efron" if ties is None else ties}
    if isinstance(formulas, str):
        if isinstance(dist, Mapping):
            raise InputError("A joint fit has one family. For several, give a dict of formulas.")
        rows = _from_first_state(in_data)
        if "transition" not in frame:
            frame["transition"] = _labels(rows, len(frame))
        # Each transition has its own baseline, in place of a coefficient for `transition`.
        of_cox["strata"] = [origin, destination, *of_cox["strata"]]
        of_cox["absorbed"] = _naming_moves(frame, rows, ["transition", origin, destination])
        joint = _curve_model(formulas, frame, None, own | common, of_cox)
        joint._sample = replace(joint._patients(), needs_subject=len(rows) > 1)
        parts = {"": joint}
    else:
        by_move = _flattened(formulas, "formulas")
        rows = _matched(list(by_move), in_data)
        each = options_for_each(
            map(label, rows), **{what: _by_label(value, what, rows) for what, value in own.items()}
        )
        parts = {}
        for move, formula in by_move.items():
            with naming(label(move)):
                options = each[label(move)] | common
                parts[f"{label(move)}:"] = _curve_model(formula, frame, rows[move], options, of_cox)
    has_cox = any(isinstance(part, CoxModel) for part in parts.values())
    if not has_cox and (strata is not None or ties is not None):
        raise InputError("strata= and ties= are for dist='cox', which no transition has.")
    _check_layout(rows)
    check_responses(*(replace(part._observed, has_states=True) for part in parts.values()))
    model = MultiStateModel(parts, rows, name)
    return model if frailty is None else MultiStateFrailtyModel(model, frailty)


def _curve_model(
    formula: str,
    frame: pd.DataFrame,
    rows: np.ndarray | None,
    options: dict[str, Any],
    of_cox: dict[str, Any],
) -> CurveModel:
    """Return the model of one transition, or of them all in a joint fit."""
    if not (isinstance(options["dist"], str) and options["dist"].casefold() == "cox"):
        return SurvivalModel(formula, frame, rows, **options)
    parametric = ("ancillary", "background", "cure")
    for what in parametric:
        if options[what] is not None:
            raise InputError(
                f"{what}= needs a parametric family, not dist='cox'. Leave it out, or give it for "
                "the other transitions only, as {origin: {destination: value}}."
            )
    shared = {what: value for what, value in options.items() if what not in ("dist", *parametric)}
    return CoxModel(formula, frame, rows, **shared, **of_cox)


def _naming_moves(
    frame: pd.DataFrame, rows: Mapping[Move, np.ndarray], columns: list[str]
) -> tuple[str, ...]:
    """Return those of some columns that have one value in the rows of each transition."""
    return tuple(
        name
        for name in columns
        if all(frame[name].iloc[own].nunique() == 1 for own in rows.values())
    )


class MultiStateModel(JointModel):
    """Transitions and their data, ready to fit. `multistate` builds it."""

    _results_class = MultiStateResults
    _title = "Multi-state survival model"

    def __init__(
        self,
        parts: Mapping[str, CurveModel],
        rows: Mapping[Move, np.ndarray],
        name: str | None,
    ) -> None:
        super().__init__(parts, needs_subject=len(rows) > 1, name=name)
        self._prefixes = {move: "" if "" in parts else f"{label(move)}:" for move in rows}
        # Which of its part's contributions belong to each transition.
        self._members = {
            move: np.flatnonzero(np.isin(parts[prefix]._patients().rows, rows[move]))
            for move, prefix in self._prefixes.items()
        }
        self._fixed = self._transition_columns(parts[""]) if "" in parts else {m: {} for m in rows}
        # A later state is always entered late. It is the first entry of all that shows the scale.
        first_entry = min(part._first_entry for part in parts.values())
        for part in parts.values():
            part._first_entry = first_entry
        if any(isinstance(part, CoxModel) for part in parts.values()):
            self._advice = CoxModel._advice
        self._check_clock()
        self._check_life_tables()
        self._check_one_move_a_stay()
        self._check_no_move_twice()

    def _has_dependent_rows(self) -> bool:
        return any(
            self._parts[prefix]._has_dependent_rows(self._members[move])
            for move, prefix in self._prefixes.items()
        )

    def _transition_columns(self, joint: CurveModel) -> dict[Move, dict[str, Any]]:
        """Return, for each transition of a joint fit, the covariates that merely identify it."""
        for move, members in self._members.items():
            if not members.size:
                raise InputError(f"The transition {label(move)} has no usable rows to fit.")
        fixed: dict[Move, dict[str, Any]] = {move: {} for move in self._members}
        is_told_apart = isinstance(joint, CoxModel) or len(fixed) == 1
        for name, column in joint._rows().items():
            values = {move: column.iloc[own].unique() for move, own in self._members.items()}
            constant = [move for move, distinct in values.items() if len(distinct) == 1]
            is_told_apart |= bool(constant) and column.nunique() > 1
            if len(constant) == len(values):
                for move, distinct in values.items():
                    fixed[move][str(name)] = pd.Series(distinct).tolist()[0]
            elif constant:
                warn(
                    f"{name!r} has one value in all rows of {listing(map(label, constant))}, but "
                    "predictions and models will give each patient's own value to every "
                    "transition. If it is meant for some transitions only, write an interaction "
                    f"such as transition:{name}, or a formula for each.",
                    DataWarning,
                )
        if not is_told_apart:
            warn(
                f"The formula has nothing that tells the {len(fixed)} transitions apart, so they "
                "all get the same hazard. Add transition to it, as in ~ transition + age, or give "
                "{origin: {destination: formula}}.",
                ModelWarning,
                "one_hazard",
            )
        return fixed

    def _check_one_move_a_stay(self) -> None:
        """Warn of a patient who is recorded as leaving a state by two ways at once."""
        sample, moves = self._patients(), []
        if sample.subject is None:
            return
        subjects = row_values(sample.data, sample.subject, "subject").to_numpy()
        for (origin, destination), prefix in self._prefixes.items():
            part, members = self._parts[prefix], self._members[origin, destination]
            response, rows = part._response[members], part._patients().rows[members]
            stays = {"subject": subjects[rows], "from": origin, "to": destination}
            moves.append(pd.DataFrame(stays | vars(response))[response.event])
        made = pd.concat(moves).drop_duplicates()
        # On a reset clock, two stays of a patient who can return may simply be equally long.
        can_return = made["from"].isin(made["to"]) & (made["entry"] == 0)
        twice = made[made.drop(columns="to").duplicated() & ~can_return]
        if len(twice):
            who, state = (listing(twice[name].unique()) for name in ("subject", "from"))
            warn(
                f"Patients {who} leave {state} by two transitions at once. Only the one that was "
                "made should have status 1; otherwise the hazards are too high.",
                DataWarning,
            )

    def _check_no_move_twice(self) -> None:
        """Warn of a patient who makes one move twice, from a state that nobody comes back to."""
        sample = self._patients()
        if sample.subject is None:
            return
        subjects = row_values(sample.data, sample.subject, "subject").to_numpy()
        revisited = self._revisited()
        for move, prefix in self._prefixes.items():
            part, members = self._parts[prefix], self._members[move]
            moved = pd.Index(
                subjects[part._patients().rows[members[part._response.event[members]]]]
            )
            if move[0] not in revisited and not moved.is_unique:
                who = moved[moved.duplicated()].unique()
                warn(
                    f"{len(who):,} subjects ({listing(who, 4)}) make the move {label(move)} twice, "
                    "though no transition leads back, and each is counted. Remove the repeated "
                    "rows, or check subject=.",
                    DataWarning,
                    "repeated_subjects",
                )
                return

    def _revisited(self) -> list[Any]:
        """Return the states that a patient can come back to."""
        states = list(dict.fromkeys(state for move in self._prefixes for state in move))
        pairs = np.array([[states.index(state) for state in move] for move in self._prefixes])
        leads = reachable(pairs, len(states))
        return [states[origin] for origin, destination in pairs if leads[destination, origin]]

    def _check_life_tables(self) -> None:
        """Refuse a life table for a later state whose times do not say how old its patients are."""
        first = next(iter(self._prefixes))[0]
        for move, prefix in self._prefixes.items():
            part = self._parts[prefix]
            is_reset = not part._response.entry[self._members[move]].any()
            if part._life_table is not None and move[0] != first and is_reset:
                raise InputError(
                    f"The times of {label(move)} run from entering the state, so they do not give "
                    "the age at which to read the life table. Write Surv(start, stop, status) with "
                    "clock='forward', or give background= as a column of hazards."
                )

    def _check_clock(self) -> None:
        """Warn of a later state whose times seem to be on the other clock."""
        reached = {str(destination) for _, destination in self._prefixes}
        first = next(iter(self._prefixes))[0]
        for move, prefix in self._prefixes.items():
            part = self._parts[prefix]
            if str(move[0]) not in reached or move[0] == first or part._is_exponential:
                continue
            late = part._response.entry[self._members[move]] > 0
            if late.all() if part.clock == "reset" else part.clock == "forward" and not late.any():
                share = "all" if late.all() else "none"
                warn(
                    f"{label(move)} has clock={part.clock!r}, but {share} of its rows start after "
                    "time 0. With clock='forward' write Surv(start, stop, status); with "
                    "clock='reset', Surv(stop - start, status).",
                    ModelWarning,
                )


class MultiStateFrailtyModel(SharedFrailty, MultiStateModel):
    """Transitions whose clusters of rows each share a frailty."""

    _results_class = MultiStateFrailtyResults


def _rows_by_move(frame: pd.DataFrame, origin: str, destination: str) -> dict[Move, np.ndarray]:
    require_columns(frame, [origin, destination], "data (see origin= and destination=)")
    states = frame[[origin, destination]]
    gaps = states.isna().any(axis=1)
    if gaps.any() or frame.empty:
        raise InputError(
            f"Every row needs its states in {origin!r} and {destination!r}, a censored row too; "
            f"they are missing in rows [{listing(frame.index[gaps])}]."
        )
    check_labels([*states[origin].unique(), *states[destination].unique()], "the states")
    groups: dict[Any, Any] = states.groupby([origin, destination], observed=True, sort=True).indices
    plain = {(np.array(a).item(), np.array(b).item()): rows for (a, b), rows in groups.items()}
    for start, end in plain:
        if start == end:
            raise InputError(
                f"Some rows go from {quoted(start)} to itself. Record a censored stay as a row "
                "for each state it could have moved to, with status 0."
            )
    return plain


def _from_first_state(
    rows: Mapping[Move, np.ndarray],
) -> dict[Move, np.ndarray]:
    """Order transitions so that patients start in the first state, however the rows are sorted."""
    reached = {destination for _, destination in rows}
    origins = {origin for origin, _ in rows}
    return {
        move: rows[move]
        for move in sorted(rows, key=lambda move: (move[0] in reached, move[1] not in origins))
    }


def _labels(rows: Mapping[Move, np.ndarray], count: int) -> pd.Categorical:
    codes = np.empty(count, dtype=int)
    for code, own in enumerate(rows.values()):
        codes[own] = code
    return pd.Categorical.from_codes(codes, [label(move) for move in rows])


def _flattened(nested: Any, what: str) -> dict[Move, Any]:
    """Return ``{(origin, destination): value}`` from that or from the nested form."""
    flat = {}
    for key, value in nested.items() if isinstance(nested, Mapping) else ():
        if isinstance(key, tuple) and len(key) == 2:
            flat[key] = value
        elif isinstance(value, Mapping):
            flat |= {(key, destination): inner for destination, inner in value.items()}
        else:
            flat = {}
            break
    if not flat:
        raise InputError(f"{what} is {nested!r}; give {{origin: {{destination: value}}}}.")
    return flat


def _by_label(value: Any, what: str, moves: Mapping[Move, Any]) -> Any:
    """Return an argument that is given by transition with keys such as ``"Well->Dead"``."""
    if not isinstance(value, Mapping):
        return value
    labelled: dict[Any, Any] = {}
    for key, inner in value.items():
        own = [move for move in moves if str(move[0]) == str(key)]
        if isinstance(key, tuple) or (own and isinstance(inner, Mapping)):
            labelled |= {label(move): v for move, v in _flattened({key: inner}, what).items()}
        else:  # One value for every way out of a state, or a key that is used as it stands.
            labelled |= dict.fromkeys(map(label, own) if own else [key], inner)
    return labelled


def _matched(moves: list[Move], in_data: Mapping[Move, np.ndarray]) -> dict[Move, np.ndarray]:
    """Return the rows of each transition that has a formula. States are compared as text."""
    by_label = {label(move): rows for move, rows in in_data.items()}
    for move in moves:
        if label(move) not in by_label:
            raise InputError(
                f"The data have no rows for the transition {label(move)!r}. "
                f"{suggest(label(move), by_label)}"
            )
    matched = {move: by_label.pop(label(move)) for move in moves}
    if left_out := sum(map(len, by_label.values())):
        warn(
            f"No formula was given for {listing(by_label)}, so {left_out:,} rows are left out, "
            "and a model built from this fit will lack those transitions.",
            DataWarning,
        )
    return matched


def _check_layout(rows: Mapping[Move, np.ndarray]) -> None:
    """Warn if the ways out of a state do not share their stays, which biases every hazard."""
    for origin in dict.fromkeys(origin for origin, _ in rows):
        counts = {move[1]: own.size for move, own in rows.items() if move[0] == origin}
        if len(set(counts.values())) > 1:
            found = ", ".join(f"{count:,} to {quoted(end)}" for end, count in counts.items())
            warn(
                f"The transitions from {quoted(origin)} have different numbers of rows ({found}). "
                "Each stay needs a row for every transition that could have ended it, with "
                "status 0 for those that did not; otherwise the hazards are too high.",
                DataWarning,
            )
