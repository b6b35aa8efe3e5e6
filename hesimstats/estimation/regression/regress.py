"""Regressions of costs and utilities."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hesimstats.data.column_names import SUBJECT_NAMES, named
from hesimstats.data.formulas import Design, columns_used, evaluate_expression, split_formula
from hesimstats.data.frames import as_frame
from hesimstats.errors import DataWarning, InputError, check_choice, listing, warn
from hesimstats.estimation.core.adjusted import takes_adjusted
from hesimstats.estimation.core.estimate import Estimate
from hesimstats.estimation.core.likelihood import by_subject
from hesimstats.estimation.core.newton import Optimum
from hesimstats.estimation.core.sample import Sample
from hesimstats.estimation.core.terms import named_predictors
from hesimstats.estimation.regression import counts, outcome_families
from hesimstats.estimation.regression.aldvmm import Aldvmm
from hesimstats.estimation.regression.equations import EquationModel, complete_rows, estimable
from hesimstats.estimation.regression.mixed import MixedModel
from hesimstats.estimation.regression.outcome_families import Outcome, OutcomeFamily
from hesimstats.estimation.regression.random_terms import read_random
from hesimstats.estimation.regression.results import RegressionResults
from hesimstats.estimation.survival.observations import extra_columns

_FAMILIES: dict[str, Any] = {
    "gaussian": outcome_families.Gaussian,
    "gamma": outcome_families.Gamma,
    "lognormal": outcome_families.LogNormal,
    "beta": outcome_families.Beta,
    "two_part": outcome_families.TwoPart,
    "aldvmm": Aldvmm,
    "binomial": counts.Binomial,
    "poisson": counts.Poisson,
    "negative_binomial": counts.NegativeBinomial,
}


@takes_adjusted
def regress(
    formula: str,
    data: Any,
    family: str = "gaussian",
    *,
    weights: Any = None,
    weight_type: str | None = None,
    subject: Any = None,
    random: bool = False,
    visit: str | None = None,
    components: int | None = None,
    limits: tuple[float, float] | None = None,
    membership: str | None = None,
    functions: Mapping[str, Any] | None = None,
    name: str | None = None,
) -> "RegressionModel | MixedModel":
    """Build a regression of a cost, utility, chance or count; its ``.fit()`` stands as a value.

    Parameters
    ----------
    formula : str
        The outcome and its covariates. In a model, a covariate called ``state`` is the state
        that the patient is in. A term such as ``offset(np.log(years))`` has a coefficient of 1.
    data : DataFrame, dict or path
        Rows with a missing value in a column that is used are dropped, with a warning.
    family : str
        ``"gaussian"``, ``"lognormal"``, ``"beta"`` or one of these.
        ``"gamma"`` has a log link. ``"two_part"`` is a logit for any cost times a gamma.
        ``"aldvmm"`` is for EQ-5D: a mixture of normals with a mass at 1, a gap and a floor.
        ``"binomial"`` is a logistic regression of 0 and 1, or of ``cbind(events, others)``.
        ``"poisson"`` and ``"negative_binomial"`` are for counts, with a log link.
    weights : str or array, optional
        A weight for each row.
    weight_type : {"frequency", "sampling"}, optional
        Whether the weights count repeated rows, or are survey, matching or inverse-probability
        weights, whose scale changes nothing and whose errors are robust. By default, whole numbers
        are frequencies and any others are sampling weights.
    subject : str, optional
        The column that identifies patients with several rows. Errors are then clustered by
        patient, and the bootstrap keeps a patient's rows together.
    random : bool
        Give each `subject` a random intercept, as ``(1|patient_id)`` in the formula does. Unlike
        clustered errors, this allows for dropout that earlier outcomes explain. Gaussian only.
    visit : str, optional
        The column of the scheduled visit, for a mixed model for repeated measures (MMRM): the
        covariance of a subject's outcomes between visits is left free. Gaussian only.
    components : int, default 2
        The number of normals in an ALDVMM.
    limits : (float, float), optional
        An ALDVMM's floor and its highest utility below 1, such as ``(-0.594, 0.883)`` for the UK
        EQ-5D-3L. By default, the lowest and highest such values in the data.
    membership : str, optional
        Covariates for the shares of an ALDVMM's components.
    functions : dict, optional
        Further functions that the formula may call.
    name : str, optional
        The name of the coefficients among a decision model's parameters.

    Examples
    --------
    >>> costs = {"state": ["Well", "Well", "Sick", "Sick"], "cost": [100, 300, 900, 1500]}
    >>> fit = hs.regress("cost ~ state", costs, family="gamma").fit()
    >>> fit.predict({"state": ["Well", "Sick"]})["estimate"].round().tolist()
    [200.0, 1200.0]
    """
    check_choice("family", family, _FAMILIES)
    options: dict[str, Any] = {"components": components, "limits": limits, "membership": membership}
    options = {key: value for key, value in options.items() if value is not None}
    if options and family != "aldvmm":
        raise InputError(f"{listing(options)} is for family='aldvmm', not {family!r}.")
    data = as_frame(data, "data")
    formula, subject, is_mixed = read_random(formula, data, family, subject, random, visit)
    left, right = split_formula(formula)
    sides = [left, right]
    if membership is not None:
        options["membership"] = str(membership).strip().removeprefix("~").strip()
        sides.append(options["membership"])
    used = [column for side in sides for column in columns_used(side, data, functions)]
    used += [] if visit is None else [visit]
    frame, sample = complete_rows(data, used, subject, weights, weight_type)
    design = Design.fit(right, frame, functions, takes_offset=True)
    values, trials = _outcome_values(left, frame, functions, family)
    matrix, offset = estimable(design, frame), design.offset_values(frame)
    outcome = Outcome(left, values, frame, design, matrix, functions, offset, trials)
    outcome.refuse(~np.isfinite(values), "It must be a finite number.")
    sample.doubt_counts(values)
    if is_mixed:
        every = extra_columns(data, weights=weights).get("weights", np.ones(len(data)))
        is_missed = data[columns_used(left, data, functions)].isna().any(axis=1) & (every > 0)
        return MixedModel(outcome, sample, visit, data[is_missed], every[is_missed], name)
    distribution = _FAMILIES[family](outcome, **options)
    observed = values if trials is None else values / trials
    return RegressionModel(left, distribution, sample, observed, name)


def _outcome_values(
    left: str, frame: pd.DataFrame, functions: Any, family: str
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the outcome, and the number of trials if it is written cbind(events, others)."""
    forms = {"cbind": _side_by_side} if family == "binomial" else {}
    values = np.asarray(evaluate_expression(left, frame, functions, forms))
    if forms and values.shape == (len(frame), 2):
        return values[:, 0], values.sum(axis=1)
    if values.shape != (len(frame),):
        raise InputError(f"The left side {left!r} must give one number for each row of the data.")
    numbers = pd.to_numeric(pd.Series(values, frame.index), errors="coerce")
    if values.dtype.kind not in "biuf" and (text := numbers.isna().to_numpy()).any():
        remedy = "For an outcome that is a state, use mlogit."
        if family == "binomial":
            remedy = f"Say which is the event, as in I({left} == {values[text][0]!r})."
        raise InputError(
            f"{left} holds {listing(values[text], 3)} in rows {listing(frame.index[text])}; it "
            f"must hold numbers. {remedy}"
        )
    return numbers.to_numpy(float), None


def _side_by_side(events: Any, others: Any) -> np.ndarray:
    return np.column_stack([events, others]).astype(float)


# With this many patients, chance alone seldom widens a clustered error by this much.
_ENOUGH_PATIENTS, _WIDER = 30, 1.3


class RegressionModel(EquationModel):
    """A regression of a cost or a utility, with its data, ready to fit. `regress` builds it."""

    _results_class = RegressionResults
    _title = "Regression"
    _advice = (
        "Look for a group whose values are all 0, all above 0 or all 1; in a mixture, use fewer "
        "components."
    )

    def __init__(
        self,
        outcome: str,
        family: OutcomeFamily,
        sample: Sample | None = None,
        observed: np.ndarray | None = None,
        name: str | None = None,
    ) -> None:
        self._outcome, self._family, self._observed = outcome, family, observed
        self._advice = family.advice or self._advice
        self._customary = any(hasattr(equation, "customary") for equation in family.equations)
        names = [f"{p}:{term}" for p, design in family.designs.items() for term in design.terms]
        super().__init__(names, family.equations, sample, name)

    @property
    def _is_least_squares(self) -> bool:
        """Whether it is a linear regression whose standard deviation is estimated."""
        kinds = (isinstance(each, outcome_families.LeastSquares) for each, _ in self._equations)
        return any(kinds) and self._names[-1] not in self._held

    def _kind_of_likelihood(self) -> str:
        return "a regression"

    def _outcomes(self) -> list[np.ndarray]:
        return [np.asarray(self._observed)]

    def _predictors(self) -> Iterator[tuple[Design, list[str]]]:
        return named_predictors(self._family.designs)

    def _doubt_independence(self, estimate: Estimate) -> None:
        """Warn if a column of patients repeats, and clustering on it would widen an error."""
        sample = self._patients()
        columns = named(sample.data.columns, SUBJECT_NAMES)
        if not columns or sample.weights is not None:
            return
        column = columns[0]
        patient, found = pd.factorize(sample.data[column].take(sample.rows))
        # Nothing says that rows with no identifier are one patient's, so each stands alone.
        is_known = patient >= 0
        patient[~is_known] = len(found) + np.arange(np.count_nonzero(~is_known))
        if not _ENOUGH_PATIENTS <= len(found) < is_known.sum():
            return
        influence = (self._scores(estimate.params.to_numpy()) @ estimate.covariance).T
        clustered = (by_subject(influence, patient) ** 2).sum(axis=1)
        ratio = np.sqrt(np.max(clustered / np.maximum((influence**2).sum(axis=1), 1e-300)))
        if ratio > _WIDER:
            which = "they" if is_known.all() else f"{is_known.sum():,} of them"
            warn(
                f"The {len(patient):,} rows are taken as independent, but {which} belong to "
                f"{len(found):,} patients in {column!r}. Allowing for that makes a standard "
                f"error {ratio:.2g} times as large. Give subject={column!r}.",
                DataWarning,
                "repeated_subjects",
            )

    def _link_of(self, name: str) -> str:
        if name.startswith("mean"):
            return self._family.link
        return "logit" if name.startswith("any:") else "log"

    def _completed(self, estimate: Estimate) -> Estimate:
        """Return the estimate with the errors of statsmodels' OLS and GLM, and OLS's t."""
        sample = self._patients()
        is_doubted = estimate.cov_type == "nonrobust" and "overdispersion" not in self._meant
        if is_doubted and estimate.converged and isinstance(self._family, counts.Poisson):
            self._family.doubt_dispersion(estimate.params.to_numpy(), sample.weights)
        is_plain = estimate.cov_type == "nonrobust" and sample.subject is None
        if is_plain and estimate.converged and "repeated_subjects" not in self._meant:
            self._doubt_independence(estimate)
        if self._is_least_squares:
            df = sample.size - (int(self._free.sum()) - 1)
            if estimate.clusters is not None:
                df = min(df, estimate.clusters - 1)
            estimate = replace(estimate, df=df)
        if estimate.cov_type != "nonrobust" or not self._customary:
            return estimate
        params, covariance = estimate.params.to_numpy(), estimate.covariance.copy()
        weights = np.ones(sample.rows.size) if sample.weights is None else sample.weights
        for equation, part in self._equations:
            # A spread that is fixed is known, and takes no correction.
            if hasattr(equation, "customary") and self._free[part][-1]:
                own = weights[equation.positions]
                size = own.sum() if sample.counts_patients else own.size
                optimum = Optimum(params[part], estimate.llf, covariance[part, part])
                covariance[part, part] = equation.customary(optimum, own, size, self._free[part])
        return replace(estimate, covariance=(covariance + covariance.T) / 2)
