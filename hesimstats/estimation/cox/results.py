"""The results of a Cox regression, which stand wherever a curve does."""

import copy
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
from scipy import special

from hesimstats.curves.cox import CoxCurve, Steps
from hesimstats.curves.curve import years_per
from hesimstats.data.levels import tails
from hesimstats.errors import InputError, meant
from hesimstats.estimation.core.newdata import checks_newdata
from hesimstats.estimation.core.residuals import from_expected
from hesimstats.estimation.cox.baseline import Baseline, BaselineResults
from hesimstats.estimation.survival.prediction import checked_kind, covariate_rows
from hesimstats.estimation.survival.results import SurvivalResults
from hesimstats.quantities.evaluation import as_times, outside_scope
from hesimstats.quantities.lookups import LevelIndex
from hesimstats.quantities.node import altered, needs
from hesimstats.quantities.parameters.table import ParameterTable
from hesimstats.quantities.quantity import STEP_TOLERANCE, Constant, Quantity
from hesimstats.quantities.regression import DesignMatrix, LinearPredictor, Term
from hesimstats.quantities.variables import covariate

_KINDS = ["survival", "cumhaz", "quantile", "restricted_mean"]


class Profiles(NamedTuple):
    """Some patients as the fit sees them. Their `covariates` are centred, as (row, term)."""

    stratum: np.ndarray
    risk: np.ndarray
    covariates: np.ndarray


class Jumps(NamedTuple):
    """The baseline's steps in each cell: d / W, its variance d / W², and the mean at risk."""

    size: np.ndarray
    variance: np.ndarray
    means: np.ndarray


class CoxResults(BaselineResults, SurvivalResults):
    """A fitted Cox model: statsmodels-like results, with every method of a curve.

    The coefficients are log hazard ratios, and ``llf`` is the log partial likelihood. In a model,
    each draw has its own coefficients and its own baseline. Past the end of follow-up the curve is
    refused, unless another is spliced on.

    Examples
    --------
    >>> data = hs.pfs_os(hs.datasets.load("onc3"), subject="patient_id")
    >>> formula = "Surv(os_time, os_status) ~ strategy_name + age"
    >>> lifetime = hs.cox(formula, data).fit().splice(hs.survreg(formula, data).fit(), at=10)
    """

    _ends_with_data = True
    _is_held = False  # Whether the curve stays level past its data, for a plot that stops there.

    def _as_curve(self) -> CoxCurve:
        model = self.model
        coefficients = [self.coef(name) for name in model._names]
        linear: Quantity = Constant(0.0)
        if coefficients or model._design.offset is not None:
            centre = sum(b * mean for b, mean in zip(coefficients, model._centre, strict=True))
            linear = LinearPredictor(model._design, coefficients) - (centre + model._mean_offset)
        stratum: Quantity = Constant(0.0)
        if model._strata_columns:
            levels = list(model._levels.itertuples(index=False, name=None))
            stratum = LevelIndex(tuple(map(covariate, model._levels)), levels, has_default=False)
        curve = CoxCurve(self._baseline(), linear, stratum, coefficients, self._number, model.clock)
        ends = np.full_like(curve.ends, np.inf) if self._is_held else curve.ends
        return self._with_given(altered(curve, _first_entry=model._first_entry, ends=ends))

    def _baseline(self) -> Steps:
        return Baseline(self.model, self._refitted.get(self._prefix))

    def _held(self) -> "CoxResults":
        held = copy.copy(self)
        held._is_held = True
        return held

    def _profiles(self, rows: pd.DataFrame) -> Profiles:
        """Return what the estimate makes of some rows of covariates."""
        curve, matrix = self._as_curve(), DesignMatrix(self.model._design)
        terms = self._with_given([Term(matrix, k) for k in range(len(self.params))])
        leaves = ParameterTable({"fit": curve}).base_leaves()
        scope = outside_scope(rows)[0].for_draws(leaves)
        values = np.array(
            [
                np.broadcast_to(scope(quantity), (1, 1, len(rows), 1)).ravel()
                for quantity in (curve.stratum, curve._risk, *terms)
            ]
        )
        return Profiles(values[0].astype(int), values[1], values[2:].T - self.model._centre)

    def _jumps(self) -> Jumps:
        sums = self.model._sums(self._estimate.params.to_numpy())
        size = sums.events / sums.total
        return Jumps(size, size / sums.total, sums.means @ np.linalg.inv(self.model._transform))

    @property
    def _has_formula_errors(self) -> bool:
        """Whether the delta method applies, as it does with the errors of the information."""
        is_given_fixed = "draw" not in needs(self._given)
        return self.cov_type == "nonrobust" and is_given_fixed and not self._lacks_bootstrap

    def _notes(self) -> list[str]:
        model = self.model
        clock = f", clock {model.clock}" if model.clock else ""
        strata = ", ".join(model._strata_columns)
        each = f" for each of {len(model._levels):,} strata ({strata})" if strata else ""
        notes = [f"{model._described()}{clock}.", f"Breslow's baseline hazard{each}."]
        if len(self.params):
            notes.append(
                "Coefficients are log hazard ratios, by the partial likelihood with "
                f"{model._likelihood.ties.title()}'s rule for ties."
            )
        return notes

    def contrast(self, *arguments: Any, **options: Any) -> NoReturn:
        """Refuse, since its limits would leave out the error of the baseline.

        Parameters
        ----------
        *arguments, **options
            Not used: every call raises `InputError`.
        """
        raise InputError(
            "contrast() takes its limits from the coefficients, which leave out a Cox fit's "
            "baseline. Fit survreg(dist=hs.Spline(k=3)), or use standardize().predict(level=)."
        )

    def hazard_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """Return each ``term``'s ``hazard_ratio``, with its ``lower`` and ``upper`` limits.

        Parameters
        ----------
        level : float
            That of the limits.

        Examples
        --------
        >>> fit = hs.cox("Surv(time, status) ~ age", hs.datasets.load("onc3")).fit()
        >>> list(fit.hazard_ratios())
        ['term', 'hazard_ratio', 'lower', 'upper']
        """
        with np.errstate(over="ignore"):
            ratios = np.exp(np.column_stack([self.params, self.conf_int(level=level)]))
        table = pd.DataFrame(ratios, self.params.index, ["hazard_ratio", "lower", "upper"])
        return table.reset_index(names="term")

    def _residuals(self, kind: str) -> pd.Series | pd.DataFrame:
        model, sample = self.model, self.model._patients()
        likelihood, sums = model._likelihood, model._sums(self._estimate.params.to_numpy())
        labels, own = sample.data.index[sample.rows], np.arange(sample.rows.size)[self._members]
        if kind == "schoenfeld":
            events = likelihood.sets.events
            values = likelihood.schoenfeld(sums) @ np.linalg.inv(model._transform)
            return pd.DataFrame(values, labels[events], self.params.index)[np.isin(events, own)]
        values = from_expected(kind, model._response.event, likelihood.expected(sums))
        return pd.Series(values[own], labels[own], name=kind)

    @checks_newdata
    def predict(
        self,
        newdata: Any = None,
        times: Any = None,
        kind: str = "survival",
        level: float | None = None,
        *,
        p: Any = None,
        start: Any = None,
        draws: int | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Return a function of the curve for each row of covariates, within the follow-up.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The covariates and strata. By default, the rows of the fit, or one if there are none.
        times : array_like
            The times, in the fit's ``time_unit``; for a restricted mean, its upper limits.
        kind : {"survival", "cumhaz", "quantile", "restricted_mean"}
            What to predict. A step function has no hazard, and its tail no mean.
        level : float, optional
            Add limits. For the first two kinds and the default errors they come by the delta
            method, on the scale of log H, with a column ``se``. Otherwise they are percentiles of
            draws.
        p, start, draws, seed : optional
            As for the results of `survreg`.

        Returns
        -------
        DataFrame
            ``row``, ``time`` (``p`` for a quantile), ``estimate``, and any limits.

        Examples
        --------
        >>> fit = hs.cox("Surv(t, d) ~ 1", {"t": [1, 2, 3, 4], "d": [1, 0, 1, 0]}).fit()
        >>> fit.predict(times=[1, 3], kind="cumhaz")["estimate"].tolist()
        [0.25, 0.75]
        """
        kind = checked_kind(kind, _KINDS)
        by_formula = kind in _KINDS[:2] and start is None and self._has_formula_errors
        drawn = None if by_formula else level
        result = super().predict(
            newdata, times, kind, drawn, p=p, start=start, draws=draws, seed=seed
        )
        if level is None or not by_formula:
            return result
        rows = self.model._rows().iloc[self._members] if newdata is None else newdata
        rows = covariate_rows(self._as_curve(), rows).iloc[: result["row"].max() + 1]
        cumhaz, se = self._cumhaz_and_error(self._profiles(rows), as_times(times))
        reach = special.ndtri(tails(level)[1]) * se / np.where(cumhaz > 0, cumhaz, 1.0)
        with np.errstate(over="ignore"):
            low, high = cumhaz * np.exp(-reach), cumhaz * np.exp(reach)
        if kind == "survival":
            se, low, high = se * np.exp(-cumhaz), np.exp(-high), np.exp(-low)
        return result.assign(lower=low.ravel(), upper=high.ravel(), se=se.ravel())

    def _cumhaz_and_error(
        self, patients: Profiles, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return H and its standard error as (row, time): its steps' own, and the coefficients'."""
        sets, jumps = self.model._likelihood.sets, self._jumps()
        reach = times + (times > 0) * STEP_TOLERANCE / years_per(self.model.time_unit)
        baseline, own = sets.running(jumps.size), sets.running(jumps.variance)
        drift = sets.running(jumps.size[:, None] * jumps.means)
        cells = sets.cell_at(patients.stratum[:, None], reach)
        variance = own[cells]
        for column, cell in zip(variance.T, cells.T, strict=True):
            gradient = baseline[cell, None] * patients.covariates - drift[cell]
            column += ((gradient @ self._estimate.covariance) * gradient).sum(axis=1)
        risk = patients.risk[:, None]
        return risk * baseline[cells], risk * np.sqrt(variance)

    def plot(
        self,
        newdata: Any = None,
        times: Any = None,
        kind: str = "survival",
        level: float | None = 0.95,
        *,
        ax: Any = None,
    ) -> Any:
        """Draw the fitted curves over the Kaplan-Meier estimates, or predictions for `newdata`.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            A line for each row. By default there is one for each group, averaged over its patients.
        times : array_like, optional
            The times to draw; by default, the follow-up, where every line ends in any case.
        kind : {"survival", "cumhaz"}
            What to draw.
        level : float or None
            That of the bands; None draws none.
        ax : Axes, optional
            Where to draw.

        Examples
        --------
        >>> data = hs.pfs_os(hs.datasets.load("onc3"), subject="patient_id").head(300)
        >>> ax = hs.cox("Surv(os_time, os_status) ~ female", data).fit().plot()
        """
        from hesimstats.estimation.cox.plots import plot_cox

        kind = checked_kind(kind, _KINDS[:2])
        with meant("time_origin"):  # The plot's axis shows the scale.
            return plot_cox(self._held(), newdata, times, kind, level, ax)
