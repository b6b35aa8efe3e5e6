"""Cox regression."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from hesimstats._memory import require_memory
from hesimstats.curves.curve import years_per
from hesimstats.data.expressions import OwnFunctions
from hesimstats.data.formulas import Design, check_rank, columns_used, split_formula
from hesimstats.data.frames import as_frame, check_labels, distinct_rows, require_columns
from hesimstats.errors import InputError, check_choice, listing
from hesimstats.estimation.core.adjusted import Resamples, takes_adjusted
from hesimstats.estimation.core.fixed import climb_free
from hesimstats.estimation.core.likelihood import by_subject
from hesimstats.estimation.core.newton import (
    Optimum,
    maximize,
    refine_many,
    standardizer,
)
from hesimstats.estimation.core.sample import Sample
from hesimstats.estimation.cox.likelihood import PartialLikelihood, Sums
from hesimstats.estimation.cox.results import CoxResults
from hesimstats.estimation.cox.risk_sets import RiskSets
from hesimstats.estimation.survival.curve_model import CurveModel
from hesimstats.estimation.survival.observations import extra_columns, take_rows, usable_rows
from hesimstats.estimation.survival.response import Response, read_response
from hesimstats.estimation.survival.response_checks import Observed, check_responses


@takes_adjusted
def cox(
    formula: str,
    data: Any,
    strata: Any = None,
    ties: str = "efron",
    *,
    weights: Any = None,
    weight_type: str | None = None,
    subject: Any = None,
    time_unit: str = "years",
    clock: str | None = None,
    functions: Mapping[str, Any] | None = None,
    name: str | None = None,
) -> "CoxModel":
    """Build a Cox proportional hazards model; its ``.fit()`` gives results that stand for a curve.

    Survival is exp(-H(t) exp(xb)), where H is Breslow's estimate. It is not known past the end of
    follow-up, so a longer model needs ``fit.splice(curve, at=...)``.

    Parameters
    ----------
    formula : str
        On the left, ``Surv(time, status)``, or ``Surv(start, stop, status)`` for delayed entry and
        for covariates that change. On the right, the covariates and any ``offset()``, or ``1``.
    data : DataFrame, dict or path
        Rows with a missing value in a column that is used are dropped, with a warning.
    strata : str or list of str, optional
        Columns whose combinations each have their own baseline hazard.
    ties : {"efron", "breslow"}
        How the partial likelihood treats events at one time.
    weights, weight_type, subject, time_unit, clock, functions, name
        As in `survreg`.

    Examples
    --------
    >>> data = hs.pfs_os(hs.datasets.load("onc3"), subject="patient_id")
    >>> fit = hs.cox("Surv(os_time, os_status) ~ strategy_name + age", data, "female").fit()
    >>> list(fit.params.index)
    ['strategy_name[T.New 1]', 'strategy_name[T.New 2]', 'age']
    """
    model = CoxModel(
        formula,
        as_frame(data, "data"),
        strata=strata,
        ties=ties,
        weights=weights,
        weight_type=weight_type,
        subject=subject,
        time_unit=time_unit,
        clock=clock,
        functions=functions,
        name=name,
    )
    check_responses(model._observed)
    model._doubt_counts()
    return model


class CoxModel(CurveModel):
    """A Cox model and its data, ready to fit. `cox` builds it.

    The terms that read only the columns in `absorbed` are left to the strata's baselines.
    """

    _likelihood: PartialLikelihood
    _results_class = CoxResults
    _title = "Cox regression"
    _advice = (
        "The partial likelihood is monotone if a group has no events, or has all of them before "
        "the others do. Merge that level with another, or make its column one of the strata."
    )

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        rows: np.ndarray | None = None,
        *,
        strata: Any = None,
        ties: str = "efron",
        weights: Any = None,
        weight_type: str | None = None,
        subject: Any = None,
        time_unit: str = "years",
        clock: str | None = None,
        functions: Mapping[str, Any] | None = None,
        name: str | None = None,
        absorbed: tuple[str, ...] = (),
    ) -> None:
        years_per(time_unit)
        check_choice("clock", clock, [None, "reset", "forward"])
        check_choice("ties", ties, ["efron", "breslow"])
        self.formula, self.time_unit, self.clock = formula, time_unit, clock
        self._functions = OwnFunctions(functions or {})
        self._strata_columns, self._absorbed = strata_columns(strata, data), absorbed
        left, right = split_formula(formula)
        if special := re.search(r"(?<![\w.])(strata|cluster)\s*\((.*?)\)", right):
            argument = "strata" if special[1] == "strata" else "subject"
            raise InputError(
                f"Take {special[0]} out of the formula: give {argument}={special[2]!r}."
            )

        needed = [*columns_used(right, data, functions), *self._strata_columns]
        extras = extra_columns(data, weights=weights)
        rows, response = usable_rows(left, needed, data, rows, extras, functions, time_unit)
        if response.in_interval.any():
            raise InputError(
                f"{left} has events known only to an interval, and a Cox model needs their times. "
                "Fit them with hs.survreg, where ancillary covariates let a hazard ratio change."
            )
        sample = Sample.weighted(data, rows, subject, extras.get("weights"), weight_type)
        outcome = columns_used(left, data, functions)
        self._observed = Observed(
            data, rows, response, time_unit, outcome, needed, sample.subject, sample.weights
        )
        self._response, self._first_entry = response.tied(), response.late_entry(time_unit)
        if ties == "efron" and sample.weights is not None and sample.counts_patients:
            events = int(sample.weights[response.event].sum())
            require_memory(160 * events, f"Efron's rule for {events:,} events", "Use 'breslow'.")

        used = take_rows(data, rows)
        self._stratum, self._levels = _strata(used[self._strata_columns])
        design = Design.fit(f"{right} + 1", used, functions, takes_offset=True)
        terms = enumerate(design.terms)
        design = design.select({t: k for k, t in terms if not set(design.reads(k)) <= {*absorbed}})
        self._designs = {"": design}
        matrix, offset = design.matrix(used), design.offset_values(used)
        self._transform = standardizer(self._within_strata(matrix, design.terms))
        # The baseline is that of a patient with the mean covariates, so that no risk overflows.
        self._centre = matrix.mean(axis=0)
        self._mean_offset = 0.0 if offset is None else float(offset.mean())
        self._likelihood = PartialLikelihood(
            RiskSets(self._response, self._stratum),
            (matrix - self._centre) @ self._transform,
            0.0 if offset is None else offset - self._mean_offset,
            ties,
            sample.counts_patients,
            self._transform,
        )
        super().__init__(design.terms, sample, name)

    def _within_strata(self, matrix: np.ndarray, terms: tuple[str, ...]) -> np.ndarray:
        """Return the covariates less their strata's means, refusing any that say nothing there."""
        within, sizes = np.empty_like(matrix), np.bincount(self._stratum)
        where = f" within the strata of {listing(self._strata_columns)}" * (sizes.size > 1)
        for term, column, own in zip(terms, matrix.T, within.T, strict=True):
            own[:] = column - (np.bincount(self._stratum, column) / sizes)[self._stratum]
            if np.abs(own).max() <= 1e-11 * np.abs(column).max():
                raise InputError(
                    f"The term {term!r} does not vary{where}, so its effect is part of the "
                    "baseline hazard. Remove it from the formula."
                )
        check_rank(within, terms, where)
        return within

    @property
    def _design(self) -> Design:
        return self._designs[""]

    def _covariates(self) -> list[str]:
        return list(dict.fromkeys([*self._design.columns, *self._strata_columns]))

    def _predictors(self) -> Iterator[tuple[Design, list[str]]]:
        yield self._design, self._names

    def _kind_of_likelihood(self) -> str:
        columns = sorted(set(self._strata_columns) - set(self._absorbed))
        strata = f", within strata of {listing(columns, 99)}" if columns else ""
        return f"the order of events, with {self._likelihood.ties.title()}'s rule for ties{strata}"

    def _row_fits(self, params: np.ndarray) -> np.ndarray:
        """Return the log hazard ratios against the mean of each stratum."""
        own, stratum = self._likelihood, self._stratum
        linear = self._working(params.T).T @ own.matrix.T + own.offset
        return linear - (by_subject(linear, stratum) / np.bincount(stratum))[:, stratum]

    def _working(self, params: np.ndarray) -> np.ndarray:
        """Return coefficients as those of the likelihood's own matrix."""
        return np.linalg.solve(self._transform, params)

    def _sums(self, params: np.ndarray) -> Sums:
        return self._likelihood.sums(self._working(params), self._weights(self._patients().weights))

    def _climb(self, likelihood: PartialLikelihood, weights: np.ndarray, x: np.ndarray) -> Optimum:
        if not x.size:
            return Optimum(x, likelihood.sums(x, weights).value, np.zeros((0, 0)))
        return maximize(
            lambda at: likelihood.derivatives(at, weights),
            x,
            transform=self._transform,
            weight=weights.mean(),
        )

    def _maximize(self, weights: np.ndarray | None, start: np.ndarray | None) -> Optimum:
        x = np.zeros(len(self._names)) if start is None else self._working(start)
        return self._climb(self._likelihood, self._weights(weights), x)

    @property
    def _refit_width(self) -> int:
        return len(self._names) + self._likelihood.sets.time.size

    def _refit(self, weights: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Return each resample's coefficients, followed by its baseline H in each cell."""
        return self._refit_to(self._likelihood, weights, self._working(start))

    def _refit_to(
        self, likelihood: PartialLikelihood, weights: np.ndarray, x: np.ndarray
    ) -> np.ndarray:
        def objectives(at: np.ndarray, which: np.ndarray) -> Any:
            places = np.broadcast_to(at, (which.size, x.size))
            each = map(likelihood.derivatives, places, weights[which])
            return [np.array(part) for part in zip(*each, strict=True)]

        refined = np.full((len(weights), x.size), np.nan)
        if x.size and not self._held:
            refined = refine_many(objectives, x, len(weights))
        pairs = zip(weights, refined, strict=True)
        return np.array([self._finished(likelihood, row, x, found) for row, found in pairs])

    def _finished(
        self, likelihood: PartialLikelihood, weights: np.ndarray, x: np.ndarray, found: np.ndarray
    ) -> np.ndarray:
        """Return a resample's refit. Where `found` is NaN, its maximum is still to be sought."""
        if self._held:
            start = self._transform @ x
            start[~self._free] = list(self._held.values())
            held = climb_free(likelihood, weights, start, self._free)
            if not held.converged:
                return np.full(self._refit_width, np.nan)
            found = self._working(held.params)
        elif np.isnan(found).any():
            optimum = self._climb(likelihood, weights, x) if weights.any() else None
            if optimum is None or not optimum.converged:
                return np.full(self._refit_width, np.nan)
            found = self._working(optimum.params)
        cumhaz = likelihood.sets.running(likelihood.jumps(found, weights))
        if likelihood is not self._likelihood:  # Its events are at other times.
            own = self._likelihood.sets
            cumhaz = cumhaz[likelihood.sets.cell_at(own.stratum, own.time)]
        return np.concatenate([held.params if self._held else self._transform @ found, cumhaz])

    def _refit_adjusted(self, resamples: Resamples, start: np.ndarray) -> np.ndarray:
        if not self._is_counterfactual:
            return super()._refit_adjusted(resamples, start)
        sample, left, refits = self._patients(), split_formula(self.formula)[0], []
        frames = resamples.frames(sample.data, left)
        for frame, weights in zip(frames, resamples.weights[:, sample.rows], strict=True):
            rows = take_rows(frame, sample.rows)
            response = read_response(left, rows, self._functions, self.time_unit)
            refits.append(
                self._refit_to(self._timed(response), weights[None], self._working(start))
            )
        return np.vstack(refits)

    def _timed(self, response: Response) -> PartialLikelihood:
        """Return the likelihood of the same patients with other times."""
        own, sets = self._likelihood, RiskSets(response.tied(), self._stratum)
        return PartialLikelihood(
            sets, own.matrix, own.offset, own.ties, own.counts_patients, own.transform
        )


def strata_columns(strata: Any, data: pd.DataFrame) -> list[str]:
    """Return the columns that ``strata=`` names."""
    columns = [] if strata is None else strata if isinstance(strata, list | tuple) else [strata]
    if not all(isinstance(column, str) for column in columns):
        raise InputError(
            "strata must name columns, as in strata='centre' or strata=['centre', 'sex'], since "
            "predictions and models read them. Put the groups in a column of the data."
        )
    require_columns(data, columns, "data, for strata=,")
    return list(dict.fromkeys(columns))


def _strata(columns: pd.DataFrame) -> tuple[np.ndarray, pd.DataFrame]:
    """Return each row's stratum, and a row with the values of each stratum."""
    for name in columns:
        check_labels(columns[name].unique(), f"the column {name!r}")
    codes, levels = distinct_rows(columns)
    if len(levels) == len(columns) > 1:
        raise InputError(
            f"Every row is a stratum of {listing(columns)} on its own, so no patients can be "
            "compared. Group the values with pd.cut, or make the column a covariate."
        )
    return codes, levels.reset_index(drop=True)
