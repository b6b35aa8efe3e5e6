"""Linear models of repeated outcomes: a random intercept for each patient, or an MMRM."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from hesimstats.data.covariates import level_codes, observed_levels
from hesimstats.data.formulas import Design
from hesimstats.errors import ConvergenceError, InputError, check_choice, listing, quoted
from hesimstats.estimation.core.estimate import Estimate
from hesimstats.estimation.core.model import FitModel
from hesimstats.estimation.core.newton import Derivatives, Optimum, standardizer, step_limit
from hesimstats.estimation.core.sample import Sample
from hesimstats.estimation.core.search_options import starting_values
from hesimstats.estimation.core.terms import named_predictors
from hesimstats.estimation.regression.covariances import (
    RandomIntercept,
    Solution,
    Structure,
    Unstructured,
)
from hesimstats.estimation.regression.mixed_results import MixedResults
from hesimstats.estimation.regression.outcome_families import Outcome, OutcomeFamily

_MOST_VISITS = 30


class _Linear(OutcomeFamily):
    """A mean that is its linear predictor."""

    has_deviance = False

    def __init__(self, design: Design) -> None:
        self.designs, self.equations = {"mean": design}, []

    def mean(self, predictors: Mapping[str, Any]) -> Any:
        """Return the linear predictor."""
        return predictors["mean"]


class MixedModel(FitModel):
    """A linear model of patients' repeated outcomes, ready to fit. `regress` builds it.

    Its parameters are the coefficients of the mean alone. The variances between and within
    patients set their standard errors, but are no part of a mean, and so are never drawn.
    """

    _results_class = MixedResults
    _title = "Mixed model"
    _reml = True
    _held_in_sampling = "the variances between and within patients"
    _customary = _is_least_squares = False
    _kept: tuple[Sample, bool, Solution] | None = None

    def __init__(
        self,
        outcome: Outcome,
        sample: Sample,
        visit: str | None,
        missed: pd.DataFrame,
        missed_weights: np.ndarray,
        name: str | None,
    ) -> None:
        """Take also the rows that lack only the outcome, with their weights as written."""
        super().__init__([f"mean:{term}" for term in outcome.design.terms], sample, name)
        self._outcome, self._observed, self._design = outcome.name, outcome.values, outcome.design
        self._visit, self._missed = visit, missed
        self._missed_weights = missed_weights / sample.scale
        self._family = _Linear(outcome.design)
        self._first_rows = np.unique(sample.units()[0], return_index=True)[1]
        self._of_patients(sample.weights)
        self._data = outcome
        if visit is not None:
            self._visits = observed_levels(outcome.frame[visit])
            self._title = "Mixed model for repeated measures"
        self._lay_out()

    def _lay_out(self) -> None:
        """Set up the search, in which fixed coefficients are part of the offset."""
        outcome, free, patient = self._data, self._free, self._patients().units()[0]
        self._known = np.array([self._held.get(name, 0.0) for name in self._names])
        # The search sees orthogonal terms and the residuals of least squares, whatever the units.
        self._scaler = np.zeros((free.size, free.sum()))
        self._scaler[free] = standardizer(outcome.matrix[:, free])
        matrix = outcome.matrix @ self._scaler
        y = outcome.values if outcome.offset is None else outcome.values - outcome.offset
        y = y - outcome.matrix @ self._known
        self._centre = np.einsum("np,n->p", matrix, y) / (matrix**2).sum(axis=0)
        columns = np.column_stack([matrix, y - np.einsum("np,p->n", matrix, self._centre)])
        self._structure: Structure
        if self._visit is None:
            self._structure = _random_intercept(columns, patient, outcome.name)
        else:
            visits = outcome.frame[self._visit]
            self._structure = _unstructured(columns, patient, visits, self._visits)

    def _holding(self, values: Mapping[str, float]) -> Self:
        if len(values) == len(self._names):
            raise InputError("fixed names every coefficient of the mixed model. Leave one free.")
        twin = super()._holding(values)
        twin._kept = None
        twin._lay_out()
        return twin

    def _optimum(self, weights: np.ndarray | None, start: np.ndarray | None) -> Optimum:
        return self._maximize(weights, start)

    def _searched(self, start_params: Any, maxiter: int | None) -> Optimum:
        if start_params is not None:  # Given the variances, the mean has a closed form.
            starting_values(start_params, self._names)
        with step_limit(maxiter):
            return self._maximize(None, None)

    def _kind_of_likelihood(self) -> str:
        return f"a mixed model by {'REML' if self._reml else 'maximum likelihood'}"

    def _outcomes(self) -> list[np.ndarray]:
        patient = self._patients().units()[0]
        # A patient is known by their highest outcome, whatever the order of the rows.
        return [
            self._observed,
            pd.Series(self._observed).groupby(patient).transform("max").to_numpy(),
        ]

    def _row_fits(self, params: np.ndarray) -> np.ndarray:
        offset = 0.0 if self._data.offset is None else self._data.offset
        return np.asarray((params @ self._data.matrix.T + offset) / self._observed.std())

    def _require_nested(self, restricted: "MixedModel") -> None:
        if self._reml and (self._names, self._held) != (restricted._names, restricted._held):
            raise InputError(
                "REML likelihoods cannot be compared between models with different terms for the "
                "mean. Fit both with fit(reml=False), or use wald_test_terms()."
            )
        if restricted._visit not in (None, self._visit):
            raise InputError(
                f"The restricted fit's covariance between the visits of {restricted._visit!r} is "
                "not nested in this one's. Give both the same visit=."
            )

    def _of_patients(self, weights: np.ndarray | None) -> np.ndarray:
        """Return each patient's weight, from those of the rows."""
        if weights is None:
            return np.ones(self._first_rows.size)
        sample, own = self._patients(), weights[self._first_rows]
        if (differs := own[sample.units()[0]] != weights).any():
            raise InputError(
                "A mixed model weights whole patients, but the weight changes within a patient in "
                f"rows {listing(sample.data.index[sample.rows[differs]])}. For weights by visit, "
                "give subject= alone, without random= or visit=."
            )
        return np.asarray(own)

    def _solution(self) -> Solution:
        """Return the fit to the data themselves, in the search's coordinates."""
        sample, structure = self._patients(), self._structure
        if self._kept is None or self._kept[0] is not sample or self._kept[1] != self._reml:
            found = structure.fit(self._of_patients(sample.weights), structure.start, self._reml)
            if found is None:
                remedy = "Use fewer terms, or subject= alone."
                if self._visit is not None:
                    remedy = "Leave out or merge the visits with few patients, or use random=True."
                raise ConvergenceError(
                    "The covariance of a patient's outcomes did not settle: the data are too few "
                    "for it, some outcomes follow exactly from others, or maxiter is too small. "
                    f"{remedy}"
                )
            self._kept = sample, self._reml, found
        return self._kept[2]

    def _maximize(self, weights: np.ndarray | None, start: np.ndarray | None) -> Optimum:
        found = self._solution()
        if start is not None and weights is not None:
            refit = self._structure.fit(weights[self._first_rows], found.variances, self._reml)
            if refit is None:
                raise ConvergenceError("The covariance of a resample did not settle.")
            found = refit
        scaler = self._scaler
        value = found.value + self._reml * np.linalg.slogdet(scaler[self._free])[1]
        params = self._known + scaler @ (self._centre + found.coefficients)
        return Optimum(params, float(value), scaler @ found.covariance @ scaler.T)

    def _scores(self, params: np.ndarray) -> np.ndarray:
        structure, inverse = self._structure, np.zeros(self._scaler.T.shape)
        inverse[:, self._free] = np.linalg.inv(self._scaler[self._free])
        to_residual = np.append(self._centre - inverse @ params, 1.0)
        residuals = structure.solved(self._solution().variances) @ to_residual
        return np.asarray(residuals[:, None] * structure.columns[:, :-1] @ inverse)

    def _derivatives(self, params: np.ndarray) -> Derivatives:
        """Return those in the coefficients, with the variances held at their estimates."""
        if self._held:
            return self._holding({})._derivatives(params)
        top = self._maximize(None, None)
        information, distance = np.linalg.inv(top.covariance), params - top.params
        gradient = -information @ distance
        return top.value + gradient @ distance / 2, gradient, -information

    def _predictors(self) -> Iterator[tuple[Design, list[str]]]:
        return named_predictors(self._family.designs)

    def _link_of(self, name: str) -> str:
        return "identity"

    def _has_dependent_rows(self) -> bool:
        return False  # The likelihood allows for a patient's rows being alike.

    def _degrees_of_freedom(self, contrasts: np.ndarray) -> np.ndarray:
        """Return Satterthwaite's for each row of contrasts: 2 v² over the variance of v."""
        found, working = self._solution(), contrasts @ self._scaler
        free = np.ones(found.variances.size, bool)
        if self._visit is None:
            free = found.variances > 0  # A variance at 0 is held there.
        variance = np.einsum("cp,pq,cq->c", working, found.covariance, working)
        slopes = np.einsum("cp,apq,cq->ac", working, found.sensitivity[free], working)
        spread = (slopes * np.linalg.solve(-found.hessian[np.ix_(free, free)], slopes)).sum(axis=0)
        with np.errstate(invalid="ignore"):  # A contrast of nothing is known exactly.
            return np.where(variance > 0, 2 * variance**2 / spread, np.inf)

    def _completed(self, estimate: Estimate) -> Estimate:
        if estimate.clusters is not None:
            return replace(estimate, df=estimate.clusters - 1)
        return replace(estimate, df=self._degrees_of_freedom(np.eye(len(self._names))).min())

    def fit(self, *args: Any, reml: bool = True, **options: Any) -> Any:
        """Fit by restricted maximum likelihood.

        Parameters
        ----------
        *args, **options
            As for any fit. ``cov_type="robust"`` gives a sandwich over patients, which holds even
            if the covariance has another form.
        reml : bool
            False gives plain maximum likelihood, by which to compare formulas.

        Examples
        --------
        >>> visits = {"id": [1, 1, 2, 2, 3, 3], "y": [0.9, 0.8, 0.5, 0.6, 0.7, 0.7]}
        >>> round(hs.regress("y ~ (1|id)", visits).fit(reml=False).sd_patient, 3)
        0.115
        """
        check_choice("value of reml", reml, (True, False))
        model = self if reml == self._reml else copy.copy(self)
        model._reml = reml
        return FitModel.fit(model, *args, **options)


def _random_intercept(columns: np.ndarray, patient: np.ndarray, outcome: str) -> RandomIntercept:
    structure = RandomIntercept(columns, patient)
    patients, deviations = structure.counts.size, structure.deviations
    if patients == patient.size:
        raise InputError(
            "Every patient has one row, so variation between patients cannot be told from that "
            "within them. Check subject=, or leave out the random effect."
        )
    axes, sizes, _ = np.linalg.svd(deviations[:, :-1], full_matrices=False)
    within = axes[:, sizes > 1e-9]  # The terms are at most 1 in size.
    left = deviations[:, -1] - within @ (within.T @ deviations[:, -1])
    if np.abs(left).max() <= 1e-9 * np.abs(columns[:, -1]).max():
        raise InputError(
            f"{outcome} does not vary within patients, beyond what the formula fits exactly. "
            "Keep one row for each patient, and leave out the random effect."
        )
    if patients <= (between := sizes.size - within.shape[1]):
        raise InputError(
            f"The formula has {between:,} terms that are constant within patients, for "
            f"{patients:,} patients, so nothing is left for a random intercept. Check subject=, "
            "and leave the patients' identifier out of the terms."
        )
    return structure


def _unstructured(
    columns: np.ndarray, patient: np.ndarray, visits: pd.Series, levels: tuple[Any, ...]
) -> Unstructured:
    name = quoted(visits.name)
    if not 2 <= len(levels) <= _MOST_VISITS:
        raise InputError(
            f"visit={name} has {len(levels):,} different values ({listing(levels, 4)}); an MMRM "
            f"takes from 2 to {_MOST_VISITS}. Give the scheduled visit, not the day on which it "
            "fell, or use random=True."
        )
    visit = level_codes(visits, levels, f"Column {name}")
    if (again := pd.Index(patient * len(levels) + visit).duplicated()).any():
        raise InputError(
            f"A patient has the same {name} twice, in rows {listing(visits.index[again])}. An MMRM "
            "takes one row for each patient and visit: keep one, or use random=True."
        )
    structure = Unstructured(columns, patient, visit)
    together = structure.patterns.T @ structure.patterns
    for first, second in np.argwhere(~together)[:1]:
        raise InputError(
            f"No patient has both {name} {quoted(levels[first])} and {quoted(levels[second])}, so "
            "their covariance cannot be estimated. Merge visits, or use random=True."
        )
    return structure
