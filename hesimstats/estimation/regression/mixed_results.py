"""The results of a mixed model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hesimstats.data.levels import tails
from hesimstats.data.summary import Summary
from hesimstats.errors import DataWarning, InputError, listing, warn
from hesimstats.estimation.regression.mixed_tables import (
    Completion,
    Means,
    completion_of,
    means_of,
)
from hesimstats.estimation.regression.results import RegressionResults
from hesimstats.quantities.quantity import Quantity, as_quantity
from hesimstats.quantities.regression import LinearPredictor

_FEW_LEVELS = 8


class MixedResults(RegressionResults):
    """A fitted mixed model. It stands for the mean over patients, wherever a quantity does.

    `params` holds the coefficients of the mean. The variances between and within patients are
    not among them, so they never enter a probabilistic analysis.

    Examples
    --------
    >>> visits = {"id": [1, 1, 2, 2, 3, 3], "y": [0.9, 0.8, 0.5, 0.6, 0.7, 0.7]}
    >>> fit = hs.regress("y ~ 1", visits, subject="id", random=True).fit()
    >>> fit.params.round(3).to_dict(), round(fit.sd_patient, 3), round(fit.sd_residual, 3)
    ({'mean:Intercept': 0.7}, 0.144, 0.058)
    """

    def _variances(self, name: str, of_visits: bool) -> np.ndarray:
        if of_visits != (self.model._visit is not None):
            others = "sd_patient and sd_residual" if of_visits else "cov_visits"
            raise AttributeError(f"This kind of mixed model has no {name}; it has {others}.")
        return np.asarray(self.model._solution().variances)

    @property
    def sd_patient(self) -> float:
        """The standard deviation of the patients' random intercepts."""
        return float(self._variances("sd_patient", False)[1] ** 0.5)

    @property
    def sd_residual(self) -> float:
        """The standard deviation of outcomes about a patient's own random intercept."""
        return float(self._variances("sd_residual", False)[0] ** 0.5)

    @property
    def cov_visits(self) -> pd.DataFrame:
        """An MMRM's covariance of a patient's outcomes between visits."""
        variances = self._variances("cov_visits", True)
        visits = pd.Index(self.model._visits, name=self.model._visit)
        return pd.DataFrame(self.model._structure.matrix(variances), visits, visits)

    @property
    def _estimated_count(self) -> int:
        return super()._estimated_count + int(self.model._solution().variances.size)

    def _residual_kinds(self) -> list[str]:
        return ["response", "pearson", *(["conditional"] if self.model._visit is None else [])]

    def _residuals(self, kind: str) -> pd.Series:
        """Return those about the mean of all patients, or if conditional, about their own."""
        model, residuals = self.model, super()._residuals("response").rename(kind)
        if kind == "response":
            return residuals
        if model._visit is not None:
            return residuals / np.sqrt(np.diag(self.cov_visits))[model._structure.visit]
        within, between = model._solution().variances
        if kind == "pearson":
            return residuals / np.sqrt(within + between)
        patient, counts = model._structure.patient, model._structure.counts
        intercepts = between * np.bincount(patient, residuals) / (within + counts * between)
        return residuals - intercepts[patient]

    @property
    def _is_satterthwaite(self) -> bool:
        return self.cov_type == "nonrobust" and self.use_t

    def _df_of(self, contrasts: np.ndarray) -> np.ndarray:
        """Return the degrees of freedom of each row of contrasts."""
        if self._is_satterthwaite:
            return np.asarray(self.model._degrees_of_freedom(contrasts))
        return np.full(len(contrasts), self._estimate.df or np.inf)

    def _limits_of(self, contrasts: np.ndarray, level: float) -> np.ndarray:
        """Return the lower limits of some contrasts, and then their upper ones."""
        ends, estimate = np.array(tails(level)), self._estimate
        if estimate.resamples is not None:
            return np.quantile(estimate.resamples @ contrasts.T, ends, axis=0)
        error = np.sqrt(np.einsum("cp,pq,cq->c", contrasts, estimate.covariance, contrasts))
        reach = special.stdtrit(self._df_of(contrasts), ends[:, None])
        return np.asarray(contrasts @ estimate.params.to_numpy() + reach * error)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values, each on its coefficient's degrees of freedom."""
        return 2 * special.stdtr(self._df_of(np.eye(len(self.params))), -self.tvalues.abs())

    def conf_int(self, alpha: float = 0.05, *, level: float | None = None) -> pd.DataFrame:
        """Return the lower and upper limits of each coefficient, in columns 0 and 1.

        Parameters
        ----------
        alpha : float
            The probability outside the limits: 0.05 gives 95% limits.
        level : float, optional
            The probability inside them, such as 0.9. It overrules `alpha`.
        """
        limits = super().conf_int(alpha, level=level)
        if self._is_satterthwaite:
            limits[:] = self._limits_of(np.eye(len(limits)), level or 1 - alpha).T
        return limits

    def summary(self, alpha: float = 0.05, *, level: float | None = None) -> Summary:
        """Return the coefficients, with the variances and the records behind each level.

        Its ``.frame`` also has each coefficient's degrees of freedom, ``df``.

        Parameters
        ----------
        alpha : float
            The probability outside the limits: 0.05 gives 95% limits.
        level : float, optional
            The probability inside them, such as 0.9. It overrules `alpha`.
        """
        summary = super().summary(alpha, level=level)
        summary.frame["df"] = self._df_of(np.eye(len(self.params)))
        return summary

    def _errors(self) -> str:
        return "generalised least squares" if self.cov_type == "nonrobust" else super()._errors()

    def _uncertainty_notes(self) -> list[str]:
        notes = super()._uncertainty_notes()
        if not self._is_satterthwaite:
            return notes
        df = self._df_of(np.eye(len(self.params))[self._free])
        span = " to ".join(dict.fromkeys([f"{df.min():,.0f}", f"{df.max():,.0f}"]))
        own = f"Tests and limits use t on Satterthwaite's degrees of freedom ({span})."
        return [own if note.startswith("Tests and limits") else note for note in notes]

    def _notes(self) -> list[str]:
        model = self.model
        method = "Maximum likelihood."
        if model._reml:
            method = "REML: to compare formulas by likelihood or AIC, use fit(reml=False)."
        if model._visit is not None:
            sds = np.sqrt(np.diag(self.cov_visits))
            spread = (
                f"Unstructured covariance between {sds.size} visits ({model._visit}), with "
                f"standard deviations from {sds.min():.4g} to {sds.max():.4g}."
            )
        else:
            spread = (
                f"Random intercept: the standard deviation is {self.sd_patient:.4g} between "
                f"patients and {self.sd_residual:.4g} within them."
            )
            spread += " At 0, the fit is that of least squares." * (self.sd_patient == 0)
        notes = [
            f"Outcome: {model._outcome}, in {model._first_rows.size:,} patients. {method}",
            f"{spread} These stay out of a PSA.",
            "Outcomes that are missing are taken as missing at random, given those seen.",
        ]
        by = self._main_factors()
        if len(by) == 1 and self._new_rows(None)[by[0]].nunique() <= _FEW_LEVELS:
            notes += self.means()._sentences()
        return notes

    def _main_factors(self) -> list[str]:
        """Return the covariates by which to show the means, if the user names none."""
        model, rows = self.model, self._new_rows(None)
        labelled = model._design.levels
        factors = [
            c for c in model._design.columns if c in labelled or rows[c].nunique() <= _FEW_LEVELS
        ]
        factors.sort(key=lambda name: name != "state")
        if model._visit in model._design.columns:
            return [model._visit, *[name for name in factors if name != model._visit][:1]]
        return factors[:1]

    def mean(self, missing_shift: Any = None) -> Quantity:
        """Return the mean over patients, as a quantity of the covariates and the coefficients.

        Parameters
        ----------
        missing_shift : float or Quantity, optional
            A scenario in which outcomes are missing not at random: how far each missed outcome
            lies above what the fit expects of it, as in -0.1. A state's mean then moves by this
            times the share of its visits that were missed. The data need a row for each missed
            visit of a living patient, with its covariates.

        Examples
        --------
        >>> import warnings
        >>> visits = {"id": [1, 1, 2, 2, 3, 3], "y": [0.9, 0.8, 0.5, 0.6, 0.7, 0.7]}
        >>> missed = pd.DataFrame({"id": [2, 3], "y": np.nan})
        >>> with warnings.catch_warnings(action="ignore"):  # It tells of the rows with no outcome.
        ...     fit = hs.regress("y ~ (1|id)", pd.concat([pd.DataFrame(visits), missed])).fit()
        >>> hs.evaluate(fit.mean(missing_shift=-0.2))["value"].round(3).tolist()
        [0.65]
        """
        mean = self._linear("mean", self.model._design)
        if missing_shift is not None:
            mean = mean + as_quantity(missing_shift, "missing_shift") * self._share_missed()
        return self._with_given(mean)

    def _share_missed(self) -> Quantity:
        """Return the chance that a visit was missed, by least squares on the formula's terms."""
        model, sample = self.model, self.model._sample
        design = replace(model._design, offset=None)
        is_known = model._missed[list(design.columns)].notna().all(axis=1).to_numpy()
        if not is_known.any():
            raise InputError(
                "missing_shift needs the missed visits, and the data have none. Add a row for each "
                f"visit that a living patient missed, with its covariates and no {model._outcome}."
            )
        if not is_known.all():
            rows = model._missed.index[~is_known]
            warn(
                f"{len(rows):,} missed visits lack a covariate, so missing_shift leaves them out "
                f"and its effect is too small. Fill in rows {listing(rows)}.",
                DataWarning,
            )
        seen, missed = self._new_rows(None), model._missed[is_known]
        weights = np.ones(len(seen)) if sample.weights is None else sample.weights
        root = np.sqrt(np.r_[weights, model._missed_weights[is_known]])
        matrix = np.vstack([design.matrix(seen), design.matrix(missed)]) @ model._scaler
        is_missed = np.arange(len(matrix)) >= len(seen)
        shares = model._scaler @ np.linalg.lstsq(matrix * root[:, None], is_missed * root)[0]
        return LinearPredictor(design, shares.tolist())

    def means(self, by: str | Sequence[str] | None = None, *, level: float = 0.95) -> Means:
        """Return the patients, records, observed mean and fitted mean at each level of a covariate.

        Parameters
        ----------
        by : str or list of str, optional
            Covariates of the formula. By default ``state``, or else the first categorical one; in
            an MMRM, the visit as well. Other covariates are averaged over the records.
        level : float
            The level of the limits.

        Examples
        --------
        >>> visits = {"id": [1, 1, 2, 2, 3], "state": list("ABABA"), "y": [0.9, 0.8, 0.7, 0.5, 0.4]}
        >>> means = hs.regress("y ~ state + (1|id)", visits).fit().means()
        >>> means.frame.loc["B", ["observed_change", "within_change"]].round(3).tolist()
        [-0.017, -0.15]
        """
        names = self._main_factors() if by is None else [by] if isinstance(by, str) else list(by)
        return means_of(self, names, level)

    def completion(
        self, visit: str | None = None, by: str | None = None, *, until: str | None = None
    ) -> Completion:
        """Return how many patients gave the outcome at each visit, of those who could have.

        Parameters
        ----------
        visit : str, optional
            The column of the scheduled visit. By default an MMRM's own.
        by : str, optional
            A column that is constant within patients, such as the arm.
        until : str, optional
            The column of each patient's death or end of follow-up, in the unit of `visit`. A
            patient is expected at the visits up to then. Without it, all are expected at all.

        Examples
        --------
        >>> visits = {"id": [1, 1, 2, 2, 3], "month": [0, 6, 0, 6, 0], "y": [9, 8, 7, 5, 4]}
        >>> fit = hs.regress("y ~ (1|id)", visits).fit()
        >>> fit.completion("month").frame["completed"].tolist()
        [3, 2]
        """
        visit = self.model._visit if visit is None else visit
        if visit is None:
            raise InputError("Name the column of the scheduled visit, as in completion('month').")
        return completion_of(self, visit, by, until)

    def plot(self, *, level: float = 0.95, ax: Any = None) -> Any:
        """Draw the fitted `means` beside the observed ones; with no factor, the coefficients.

        The two part where those who dropped out were unlike those who stayed. Returns the axes.

        Parameters
        ----------
        level : float
            The level of the limits, between 0 and 1.
        ax : Axes, optional
            Where to draw.

        Examples
        --------
        >>> visits = {"id": [1, 1, 2, 2, 3], "state": list("ABABA"), "y": [0.9, 0.8, 0.7, 0.5, 0.4]}
        >>> hs.regress("y ~ state + (1|id)", visits).fit().plot().get_ylabel()
        'Mean of y'
        """
        if not self._main_factors():
            return self._plot_coefficients(level, ax)
        return self.means(level=level).plot(ax=ax)
