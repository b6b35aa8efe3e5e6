"""Whether hazards are proportional: a Cox model's ratios, a test of each, and plots."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import stats

from hesimstats.curves.kaplan_meier import StepCurve
from hesimstats.data.formulas import Design, columns_used, split_formula
from hesimstats.data.frames import as_frame
from hesimstats.data.summary import PrintsSummary, Summary
from hesimstats.errors import ConvergenceError, InputError, check_choice
from hesimstats.estimation.core.adjusted import (
    AS_IF_OBSERVED,
    USE_BOOTSTRAP,
    AdjustedData,
    takes_adjusted,
)
from hesimstats.estimation.core.results import FitResults
from hesimstats.estimation.core.sample import Sample
from hesimstats.estimation.cox.model import CoxModel
from hesimstats.estimation.cox.trend_test import TrendTest
from hesimstats.estimation.survival.kaplan_meier import KaplanMeier
from hesimstats.estimation.survival.observations import repeated
from hesimstats.estimation.survival.response import Response
from hesimstats.estimation.survival.response_checks import check_responses

_TRANSFORMS = {"km": "1 - Kaplan-Meier survival", "rank": "rank", "log": "log", "identity": "none"}
_MOST_GROUPS = 10


@takes_adjusted
def proportional_hazards(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    weight_type: str | None = None,
    subject: Any = None,
    transform: str = "km",
    time_unit: str = "years",
    functions: Mapping[str, Any] | None = None,
) -> "ProportionalHazards":
    """Test whether each term's hazard ratio stays the same over time.

    A Cox model is fitted. Each term, and then all together, get the score test of a trend in their
    coefficients, as in R's ``cox.zph``.

    Parameters
    ----------
    formula : str
        ``Surv(time, status)`` or ``Surv(start, stop, status)``, and the covariates on the right.
    data : DataFrame, dict or path
        Rows with a missing value in a column that is used are dropped, with a warning.
    weights : str or array, optional
        A weight for each row.
    weight_type : {"frequency", "sampling"}, optional
        As in `survreg`. With sampling weights the limits and the tests are robust ones.
    subject : str, optional
        The column that identifies patients who have several rows.
    transform : {"km", "rank", "log", "identity"}
        The scale of time on which to look for a trend.
    time_unit : {"years", "months", "weeks", "days"}
        The unit of the times, for the plots.
    functions : dict, optional
        Further functions that the formula may call.

    Examples
    --------
    >>> data = hs.pfs_os(hs.datasets.load("onc3"), subject="patient_id").head(300)
    >>> check = hs.proportional_hazards("Surv(os_time, os_status) ~ female + age", data)
    >>> check.frame["term"].tolist()
    ['female', 'age', 'GLOBAL']
    """
    check_choice("transform", transform, _TRANSFORMS)
    frame = as_frame(data, "data")
    columns = columns_used(split_formula(formula)[1], frame, functions)
    if not columns:
        raise InputError(f"{formula!r} has no covariate to test. Name one, such as the trial arm.")
    options: dict[str, Any] = {"time_unit": time_unit, "functions": functions}
    model = CoxModel(
        formula, frame, weights=weights, weight_type=weight_type, subject=subject, **options
    )
    check_responses(model._observed)
    sample = model._patients()
    if sample.weights is not None and sample.counts_patients:  # Each event has its own residual.
        rows, _ = repeated(sample.rows, model._response, sample.weights)
        patients = None if subject is None else Sample(frame, rows).codes(subject, "subject")
        model = CoxModel(formula, frame.take(rows), subject=patients, **options)
    fit, design, response = fit_cox(model), model._design, model._response
    covariates = model._rows()[columns].reset_index(drop=True)
    is_robust = fit.cov_type != "nonrobust"
    test = TrendTest(fit.model, fit.params.to_numpy(), transform, is_robust)
    terms = _terms(design)
    table = pd.DataFrame({"term": [*terms, "GLOBAL"]})
    tested = [*terms.values(), list(range(len(design.terms)))]
    table["statistic"] = [test.statistic(positions) for positions in tested]
    table["df"] = [len(positions) for positions in tested]
    table["p"] = stats.chi2.sf(table["statistic"], table["df"])
    notes = [
        f"{formula}; {response.described(time_unit)}.",
        "Hazard ratios are a Cox model's, with 95% limits; .hazard_ratios has those of each level. "
        f"A small p says that a ratio changes over time ({'robust ' * is_robust}score test; "
        f"transform of time: {_TRANSFORMS[transform]}).",
    ]
    residuals = _scaled_residuals(fit, test)
    check = ProportionalHazards(table, residuals, response, covariates, notes, time_unit)
    check._show(fit)
    return check


def _terms(design: Design) -> dict[str, list[int]]:
    """Return the columns of each term. A term with one column has that column's name."""
    terms: dict[str, list[int]] = {}
    for position in range(len(design.terms)):
        name = ":".join(factor.expression.text for factor, _ in design.parts(position))
        terms.setdefault(name, []).append(position)
    return {name if own[1:] else design.terms[own[0]]: own for name, own in terms.items()}


def fit_cox(model: CoxModel) -> FitResults:
    """Return a Cox model's results, refusing an estimate that runs away."""
    if not model._maximize(None, None).converged:
        raise ConvergenceError(
            "The Cox model has no finite estimate. Look for a group with no events, or one whose "
            "events all come before the others'."
        )
    return model.fit()


def _scaled_residuals(fit: FitResults, test: TrendTest) -> pd.DataFrame:
    """Return each event's estimate of the log hazard ratios, by its time."""
    model = fit.model
    events = model._likelihood.sets.events
    weights = model._weights(model._patients().weights)[events]
    scaled = weights.size * (weights[:, None] * test.residuals) @ np.linalg.inv(test.level)
    estimates = scaled / test.spread + fit.params.to_numpy()
    return pd.DataFrame(estimates, model._response.time[events], list(fit.params.index))


def _errors_before_bootstrap(fit: FitResults) -> tuple[pd.Series, list[str]]:
    """Return what can be said of errors from counterfactual times, with the notes that say so."""
    adjusted = fit.model._adjusted
    z = adjusted._test_statistic(fit.model._columns_of_predictors())
    if z is None:
        note = f"There are no limits yet. {AS_IF_OBSERVED} {USE_BOOTSTRAP}"
        return fit.params * np.nan, [adjusted._described(), note]
    note = f"The limits keep the intention-to-treat p-value. {USE_BOOTSTRAP}"
    return (fit.params / z).abs(), [adjusted._described(), note]


class ProportionalHazards(PrintsSummary):
    """Tests of proportional hazards, term by term. `proportional_hazards` makes one.

    Attributes
    ----------
    frame : DataFrame
        A row for each ``term``, and a last, ``GLOBAL``, for all at once. The test of a trend is a
        chi-squared ``statistic`` on ``df`` degrees of freedom, with its ``p``. A term with one
        coefficient also has its Cox ``hazard_ratio``, with 95% limits ``lower`` and ``upper``.
    hazard_ratios : DataFrame
        Those last three for every coefficient, such as each level of a factor.
    params, bse : Series
        The log hazard ratios and their standard errors.

    Examples
    --------
    >>> data = hs.pfs_os(hs.datasets.load("onc3"), subject="patient_id").head(300)
    >>> check = hs.proportional_hazards("Surv(os_time, os_status) ~ strategy_name", data)
    >>> figure, ax = check.plot(), check.plot("loglog")
    """

    _fit: FitResults
    _fit_notes: tuple[str, ...] = ()

    def __init__(
        self,
        frame: pd.DataFrame,
        residuals: pd.DataFrame,
        response: Response,
        covariates: pd.DataFrame,
        notes: list[str],
        time_unit: str,
        hazard_ratios: pd.DataFrame | None = None,
    ) -> None:
        self.frame, self.hazard_ratios = frame, hazard_ratios
        self._residuals, self._response, self._covariates = residuals, response, covariates
        self._notes, self._time_unit = notes, time_unit

    def _show(self, fit: FitResults) -> None:
        """Take the hazard ratios and their limits from a fit."""
        self._fit, self.params = fit, fit.params.copy()
        notes = [] if fit.cov_type == "nonrobust" else fit._uncertainty_notes()
        if fit._lacks_bootstrap:
            self.bse, notes = _errors_before_bootstrap(fit)
            reach = stats.norm.ppf(0.975) * self.bse
            limits = pd.concat([self.params - reach, self.params + reach], axis=1)
        else:
            self.bse, limits = fit.bse, fit.conf_int()
        with np.errstate(over="ignore"):
            ratios = np.exp(np.column_stack([self.params, limits]))
        self.hazard_ratios = pd.DataFrame(ratios, columns=["hazard_ratio", "lower", "upper"])
        self.hazard_ratios.insert(0, "term", self.params.index)
        shown = self.frame[["term"]].merge(self.hazard_ratios, how="left", on="term")
        self.frame, self._fit_notes = shown.join(self.frame[["statistic", "df", "p"]]), tuple(notes)

    def _adopt(self, adjusted: AdjustedData, formula: str) -> None:
        self._fit.model._adopt(adjusted, formula)
        self._show(self._fit)

    def bootstrap(self, n: int = 1000, seed: int | None = None, **options: Any) -> Self:
        """Return the check with percentile limits for its hazard ratios. The tests stay the same.

        With adjusted data, each resample repeats the adjustment.

        Parameters
        ----------
        n, seed, **options
            As for a fit's ``bootstrap``.

        Examples
        --------
        >>> data = hs.pfs_os(hs.datasets.load("onc3"), subject="patient_id").head(300)
        >>> check = hs.proportional_hazards("Surv(os_time, os_status) ~ female", data)
        >>> ratios = check.bootstrap(100, seed=1).hazard_ratios
        """
        changed = copy.copy(self)
        changed._show(self._fit.bootstrap(n, seed, **options))
        return changed

    def summary(self) -> Summary:
        """Return the table for printing, with its conventions."""
        notes = [*self._notes, *self._fit_notes]
        return Summary(self.frame, "Tests of proportional hazards", notes, {"p": ".3f"})

    def plot(self, kind: str = "schoenfeld", *, by: str | None = None, ax: Any = None) -> Any:
        """Draw the evidence, and return the figure, or the axes of a single panel.

        Parameters
        ----------
        kind : {"schoenfeld", "loglog", "qq"}
            Each term's log hazard ratio over time, which should be flat; or each group's
            cumulative hazard on logarithmic axes, where the lines should be parallel; or the
            groups' quantiles of time, which are in line if a time ratio holds instead.
        by : str, optional
            The covariate whose groups the last two draw. By default, the first with few values.
        ax : Axes, optional
            Where to draw, if there is one panel.
        """
        from hesimstats.plotting.extrapolation import plot_residuals

        check_choice("kind", kind, ["schoenfeld", "loglog", "qq"])
        if kind == "schoenfeld" and by is not None:
            raise InputError("by= chooses the groups of kind='loglog'; leave it out, or give both.")
        if kind == "schoenfeld":
            return plot_residuals(self._residuals, self._time_unit, ax)
        grouped = [name for name, v in self._covariates.items() if v.nunique() <= _MOST_GROUPS]
        if not grouped:
            raise InputError("No covariate forms groups to draw. Make some with pd.cut.")
        check_choice("grouping covariate", by or grouped[0], grouped)
        response, strata = self._response, self._covariates[[by or grouped[0]]]
        curve = StepCurve(response.time, response.event, entry=response.entry, strata=strata)
        weights = self._fit.model._patients().weights
        estimate = KaplanMeier("", response, strata, curve, self._time_unit, weights)
        return estimate.plot(kind, None, ax=ax)
