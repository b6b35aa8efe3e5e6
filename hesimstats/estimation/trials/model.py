"""The analysis of a trial: impute each visit, total costs and QALYs, and regress them on arm."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hesimstats._memory import require_memory
from hesimstats.data.formulas import Design, check_rank, columns_used
from hesimstats.errors import InputError, check_choice, quoted
from hesimstats.estimation.core.bootstrap import Resampler
from hesimstats.estimation.core.estimate import Estimate
from hesimstats.estimation.core.model import FitModel
from hesimstats.estimation.core.resampling import Patients
from hesimstats.estimation.core.rubin import rubins_rules
from hesimstats.estimation.core.sample import Sample
from hesimstats.estimation.core.search_options import refuse_search_options
from hesimstats.estimation.trials.imputation import TooFewDonors, impute
from hesimstats.estimation.trials.results import TrialResults
from hesimstats.estimation.trials.sur import fit_together
from hesimstats.estimation.trials.trial_data import OUTCOMES, Trial
from hesimstats.quantities.about import about

# The noise that is left by averaging so few adds under 5% to a bootstrap's standard error, even
# where half the information is missing.
_IMPUTATIONS_IN_A_RESAMPLE = 5


class TrialModel(FitModel):
    """A trial's costs and QALYs, ready to fit. `trial_cea` builds it.

    `rows` are the patients analysed, and `units` what each patient was randomised in. `shifts` has
    for each arm what is added to its imputed utilities.
    """

    _results_class = TrialResults
    _title = "Within-trial cost-effectiveness"

    def __init__(
        self,
        trial: Trial,
        rows: np.ndarray,
        units: np.ndarray,
        imputations: int,
        shifts: np.ndarray,
        seed: int,
        name: str | None,
    ) -> None:
        self._trial, self._rows, self._shifts, self._seed = trial, rows, shifts, seed
        self._imputations = imputations
        self._resample_imputations = min(imputations, _IMPUTATIONS_IN_A_RESAMPLE)
        self._units, self._is_clustered = units, units.max() + 1 < units.size
        self._qaly_weights = trial.schedule.qaly_weights(trial.death)
        self._known = trial.predictors() if imputations else np.empty(0)
        self._designs = {}
        for outcome in OUTCOMES:
            side = trial.sides[outcome]
            frame = trial.frame[columns_used(side, trial.frame)].take(rows).dropna()
            self._designs[outcome] = Design.fit(f"{side} + 1", frame).without("Intercept")
        arms = ["Intercept", *(f"{trial.arm_column}[T.{arm}]" for arm in trial.arms[1:])]
        self._terms = {outcome: [*arms, *self._designs[outcome].terms] for outcome in OUTCOMES}
        names = [f"{outcome}:{term}" for outcome in OUTCOMES for term in self._terms[outcome]]
        super().__init__(names, Sample(trial.frame, rows), name)
        # A resample picks from all who were randomised, so complete cases vary as they would.
        self._randomised = Patients(trial.arm[np.unique(units, return_index=True)[1]])
        numbers = max(imputations, 1) * len(rows) * (len(trial.columns) + len(names))
        require_memory(64 * numbers, f"{imputations:,} imputations", "Use a smaller impute=.")

    def _predictors(self) -> Iterator[tuple[Design, list[str]]]:
        for outcome, design in self._designs.items():
            yield design, [f"{outcome}:{term}" for term in design.terms]

    def _has_dependent_rows(self) -> bool:
        return bool(self._is_clustered)

    def _imputed(self, rows: np.ndarray, m: int, rng: np.random.Generator) -> np.ndarray:
        """Return some patients' values as (imputation, patient, column), each arm filled alone."""
        trial = self._trial
        filled = np.repeat(trial.values[None, rows], max(m, 1), axis=0)
        for position, arm in enumerate(trial.arms if m else ()):
            members = trial.arm[rows] == position
            own = rows[members]
            try:
                filled[:, members] = impute(
                    trial.values[own], trial.applies[own], self._known[own], m, rng
                )
            except TooFewDonors as few:
                raise InputError(
                    f"In arm {quoted(arm)}, only {few.observed} living patients have "
                    f"{quoted(trial.columns[few.column])}, and imputing it needs {few.needed}. "
                    "Leave that column out, add up periods, or use fewer covariates."
                ) from None
        return filled

    def _shifted(self, rows: np.ndarray, values: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """Return the values with each arm's shift added to imputed utilities after baseline."""
        trial, later = self._trial, slice(1, self._trial.schedule.visits.size)
        moved = values.copy()
        moved[:, :, later] += np.isnan(trial.values[rows, later]) * shifts[trial.arm[rows], None]
        return moved

    def _totals(self, rows: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
        """Return the discounted cost and QALYs, each as (imputation, patient)."""
        schedule = self._trial.schedule
        visits, last = schedule.visits.size, len(schedule.columns)
        cost = values[:, :, visits:last] @ schedule.cost_factors
        return [cost, np.sum(values[:, :, :visits] * self._qaly_weights[rows], axis=2)]

    def _matrices(self, rows: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
        """Return each outcome's design, as (imputation, patient, term)."""
        trial, copies = self._trial, len(values)
        arms = np.eye(len(trial.arms))[trial.arm[rows]]
        arms[:, 0] = 1.0
        matrices = []
        for design in self._designs.values():
            frame = trial.frame[list(design.columns)].take(np.tile(rows, copies))
            for position, column in enumerate(trial.columns):
                if column in design.columns:
                    frame[column] = values[:, :, position].ravel()
            covariates = design.matrix(frame).reshape(copies, len(rows), len(design.terms))
            matrices.append(np.concatenate([np.tile(arms, (copies, 1, 1)), covariates], axis=2))
        return matrices

    def _strata(self, strata: Any) -> np.ndarray:
        """Return a code for each randomised unit, from one column or a list of them."""
        everyone = Sample(self._trial.frame, np.arange(self._units.size), subject=self._units)
        codes = np.zeros(self._units.max() + 1, dtype=int)
        for code, members in enumerate(Resampler(everyone, strata).members):
            codes[members] = code
        return codes

    def _analyse_resamples(
        self, counts: np.ndarray, generators: Sequence[np.random.Generator]
    ) -> np.ndarray:
        """Return the coefficients from each resample of the units, imputing afresh inside it."""
        estimates = np.full((len(counts), len(self._names)), np.nan)
        for estimate, picked, rng in zip(estimates, counts, generators, strict=True):
            rows = self._rows.repeat(picked[self._units[self._rows]].astype(int))
            try:
                values = self._imputed(rows, self._resample_imputations, rng)
                values = self._shifted(rows, values, self._shifts)
                params, _ = fit_together(self._matrices(rows, values), self._totals(rows, values))
            except (InputError, np.linalg.LinAlgError):
                continue
            estimate[:] = params.mean(axis=0)
        return estimates

    def _estimated(self, rows: np.ndarray, values: np.ndarray, cov_type: str) -> Estimate:
        """Return the analysis of some patients' completed values, pooled over the imputations."""
        matrices, arms = self._matrices(rows, values), len(self._trial.arms)
        for outcome, matrix in zip(OUTCOMES, matrices, strict=True):
            check_rank(matrix[0], self._terms[outcome], f" among the patients, for {outcome!r}")
        units = None if cov_type == "nonrobust" else pd.factorize(self._units[rows])[0]
        df = len(rows) - max(map(len, self._terms.values()))
        try:
            params, covariances = fit_together(matrices, self._totals(rows, values), units)
        except np.linalg.LinAlgError:
            raise InputError(
                f"Among the {len(rows):,} patients, cost or QALYs follow exactly from the arm, the "
                "covariates or each other, so their uncertainty cannot be estimated. Check that "
                "the columns hold each patient's own values."
            ) from None
        count = None if units is None else int(units.max() + 1)
        if count is not None:
            # A sandwich is too small by the share of its units that the arms' means use up.
            df = min(df, max(count - arms, 1))
            covariances = covariances * count / df
        estimate, covariance = params[0], covariances[0]
        if len(values) > 1:
            estimate, covariance, each_df, _ = rubins_rules(params, covariances, df)
            second = len(self._terms["cost"])
            df = each_df[np.r_[1:arms, second + 1 : second + arms]].min()
        return Estimate(
            pd.Series(estimate, self._names),
            (covariance + covariance.T) / 2,
            llf=np.nan,
            nobs=len(rows),
            cov_type=cov_type,
            clusters=count,
            df=float(df),
        )

    def _filled(self) -> np.ndarray:
        """Return the imputations of the fit, before any shift. They follow from the seed."""
        return self._imputed(self._rows, self._imputations, np.random.default_rng(self._seed))

    def fit(
        self,
        cov_type: str | None = None,
        groups: Any = None,
        *,
        start_params: Any = None,
        maxiter: int | None = None,
        fixed: Any = None,
        name: str | None = None,
        source: str | None = None,
        confidential: bool = False,
    ) -> TrialResults:
        """Impute, fit cost and QALYs together, and pool by Rubin's rules.

        Parameters
        ----------
        cov_type : {"nonrobust", "robust", "cluster"}, optional
            ``"robust"`` lets the variances differ between arms, which matters if the arms differ
            in size. A trial with `cluster` takes ``"cluster"``.
        groups
            Not used: give `cluster` to `trial_cea`.
        start_params, maxiter, fixed
            Refused, since this is least squares.
        name, source, confidential : optional
            As for any fit.
        """
        why = "a trial's costs and QALYs are fitted by least squares. Leave it out."
        refuse_search_options(why, start_params=start_params, maxiter=maxiter, fixed=fixed)
        if groups is not None or (cov_type == "cluster" and not self._is_clustered):
            raise InputError("Name the clusters in hs.trial_cea(..., cluster=), not in fit().")
        choices = ["cluster"] if self._is_clustered else ["nonrobust", "robust"]
        check_choice("cov_type for this trial:", cov_type or choices[0], choices)
        values = self._filled()
        shifted = self._shifted(self._rows, values, self._shifts)
        estimate = self._estimated(self._rows, shifted, cov_type or choices[0])
        estimate = replace(estimate, about=about(source=source, confidential=confidential))
        return TrialResults(self, estimate, self._name if name is None else name, values)
