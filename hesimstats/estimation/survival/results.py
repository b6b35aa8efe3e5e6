"""The results of a survival regression, which stand wherever a curve does."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from hesimstats.curves.curve import Curve, CurveLike, completed
from hesimstats.curves.families.family import LINKS
from hesimstats.curves.parametric import Parametric
from hesimstats.curves.relative import Relative
from hesimstats.errors import InputError
from hesimstats.estimation.core.contrast import Contrast, contrast_levels
from hesimstats.estimation.core.newdata import checks_newdata
from hesimstats.estimation.core.population import left_to_the_model, read_population
from hesimstats.estimation.core.results import FitResults
from hesimstats.estimation.survival.marginal import StandardizedCurve
from hesimstats.estimation.survival.prediction import checked_kind, predict_curve, started
from hesimstats.estimation.survival.residuals import FittedRows, plot_cox_snell
from hesimstats.quantities.evaluation import as_times
from hesimstats.quantities.node import altered, columns_in
from hesimstats.quantities.quantity import Quantity
from hesimstats.quantities.regression import LinearPredictor

_CONTRASTS = {
    "survival": "Survival",
    "hazard": "Hazard",
    "restricted_mean": "Restricted mean",
    "median": "Median",
}


class SurvivalResults(FitResults, CurveLike):
    """A fitted survival curve: statsmodels-like results, with every method of a curve.

    `predict` and `plot` work in the fit's ``time_unit``. The methods of a curve, such as
    ``survival`` and ``splice``, take years, as a model does.

    Examples
    --------
    >>> data = hs.pfs_os(hs.datasets.load("onc3"), subject="patient_id")
    >>> fit = hs.survreg("Surv(os_time, os_status) ~ age", data, dist="gompertz").fit()
    >>> treated = fit.hazard_ratio(hs.LogNormal(median=0.7, ci=(0.55, 0.89)))
    """

    # The model's rows that are this curve's, which in a joint multi-state fit are not all of them.
    _members: Any = slice(None)
    # A part of a joint fit works out its likelihood only if asked, since building a model does not.
    _defers_llf = False
    _ends_with_data = False  # Whether the curve cannot be read past the last time observed.

    @property
    def llf(self) -> float:
        """The maximised log-likelihood."""
        if self._defers_llf:
            return self.model.loglike(self._estimate.params.to_numpy())
        return super().llf

    def _covariates(self) -> Iterable[str]:
        return [*self.model._covariates(), *columns_in(self.model._life_table)]

    def _parameters(self) -> dict[str, Quantity]:
        links = self.model._likelihood.family.parameters
        parameters = {}
        for name, design in self.model._designs.items():
            if design.terms:
                coefficients = [self.coef(f"{name}:{term}") for term in design.terms]
                linear = LinearPredictor(design, coefficients)
                is_linear = links[name] == "identity"
                parameters[name] = linear if is_linear else LINKS[links[name]].inverse(linear)
        return parameters

    def _as_curve(self) -> Curve:
        model, parameters = self.model, self._parameters()
        theta = parameters.pop("theta") if model._cure else None
        curve: Curve = Parametric(model.family, parameters, model.clock, model.time_unit)
        # A constant hazard is the same from any age, but a life table beside it is not.
        if model._first_entry and (model._life_table is not None or not model._is_exponential):
            curve = altered(curve, _first_entry=model._first_entry)
        if theta is not None:
            curve = curve.cure(theta, kind=model._cure)
        return self._with_given(Relative(curve, model._life_table) if model._is_relative else curve)

    def _held(self) -> "SurvivalResults":
        """Return the fit with a curve that stays level wherever it cannot be read."""
        return self

    def _residual_kinds(self) -> list[str]:
        has_intervals = self.model._response.in_interval.any()
        if self.model._is_relative:  # The others need the background hazard at every time.
            return [] if has_intervals else ["martingale"]
        return ["martingale", "deviance", "cox_snell", *([] if has_intervals else ["schoenfeld"])]

    def _row_frailties(self) -> np.ndarray | float:
        """Return what multiplies each row's hazard in its residuals."""
        return 1.0

    def _residuals(self, kind: str) -> pd.Series | pd.DataFrame:
        return FittedRows(self).residuals(kind)

    def _plot_residuals(self, ax: Any) -> Any:
        return plot_cox_snell({"Residuals": self}, ax)

    def _notes(self) -> list[str]:
        model = self.model
        family = model._likelihood.family
        scales = ", ".join(
            name if link == "identity" else f"{link}({name})"
            for name, link in family.parameters.items()
            if model._designs[name].terms
        )
        clock = f", clock {model.clock}" if model.clock else ""
        notes = [
            f"{model._described()}{clock}.",
            f"Family: {family!r}. Coefficients are for {scales}.",
        ]
        if knots := getattr(model.family, "knots", ()):
            notes.append(f"Knots in log time: {', '.join(f'{knot:.4g}' for knot in knots)}.")
        if model._is_relative:
            notes.append("Relative survival: the log-likelihood leaves out background survival.")
        if model._life_table is not None:
            notes.append(f"A model adds the background: {model._life_table!r}.")
        return notes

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
        """Return a function of the fitted curve for each row of covariates.

        Times run from 0 or from `start`, in the fit's ``time_unit``. A relative-survival fit gives
        relative survival and the excess hazard.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The covariates. By default, the rows of the fit, or one row if there are none.
        times : array_like
            The times; for a restricted mean, its upper limits.
        kind : {"survival", "hazard", "cumhaz", "quantile", "mean", "restricted_mean"}
            What to predict.
        level : float, optional
            Add limits, which are percentiles over draws of the coefficients.
        p : array_like, optional
            For quantiles, the probabilities of having had the event; by default 0.5.
        start : float or str, optional
            Predict for those with no event by this time, such as an age or a landmark, and count
            times from it: survival is S(start + t) / S(start). Text names a column of the data.
        draws, seed : int, optional
            The draws behind the limits: by default 2,000, or every bootstrap resample.

        Returns
        -------
        DataFrame
            ``row`` (the position in `newdata`), ``time`` (``p`` for a quantile), ``estimate``,
            and with `level`, ``lower`` and ``upper``.

        Examples
        --------
        >>> data = {"time": [1, 2, 3, 4], "status": [1, 1, 1, 0]}
        >>> fit = hs.survreg("Surv(time, status) ~ 1", data, dist="exponential").fit()
        >>> fit.predict(times=[1, 5]).round(3)
           row  time  estimate
        0    0   1.0     0.741
        1    0   5.0     0.223
        """
        if draws is None:
            resamples = self._estimate.resamples
            draws = 2000 if resamples is None else len(resamples)
        curve = started(completed(self._as_curve()), start, self.model.time_unit)
        rows = self.model._rows().iloc[self._members] if newdata is None else newdata
        if newdata is None and self.model._sample is not None and start is not None:
            rows = self.model._sample.data.take(self.model._sample.rows[self._members])
        return predict_curve(
            curve,
            rows,
            keep_rows=newdata is not None,
            times=times,
            p=p,
            kind=kind,
            level=level,
            draws=draws,
            seed=seed,
            time_unit=self.model.time_unit,
        )

    def standardize(
        self, profiles: Any = None, *, target: Any = None, weights: Any = None, keep: Any = None
    ) -> StandardizedCurve:
        """Return the survival curve of a population: each profile's fitted survival, averaged.

        With another trial's population, this is a simulated treatment comparison (STC). The curve
        is drawn with the fit's coefficients, and stands in any model.

        Parameters
        ----------
        profiles : DataFrame, dict, path or adjusted data, optional
            A row of covariates for each member. By default, the patients of the fit. A covariate
            that it lacks, such as the arm, is left for a model or `given` to supply.
        target : dict, DataFrame or path, optional
            Published figures, as for `match`, from which 1,024 profiles are made. Each covariate
            keeps the shape and the correlations that it has in the data of the fit.
        weights : str or array, optional
            The weight of each profile.
        keep : str or list of str, optional
            The covariates not to average over, though the profiles have them. By default, any
            named ``arm``, ``trt``, ``treatment``, ``strategy`` or ``state``.

        Examples
        --------
        >>> data = hs.pfs_os(hs.datasets.load("onc3"), subject="patient_id").head(300)
        >>> fit = hs.survreg("Surv(os_time, os_status) ~ strategy_name + age", data).fit()
        >>> older = fit.standardize(target={"age": {"mean": 66, "sd": 7}})
        >>> usual_care = older.given(strategy_name="SOC")
        """
        population = read_population(self, profiles, target, weights)
        return StandardizedCurve(self, population, left_to_the_model([*self._covariates()], keep))

    def contrast(
        self,
        column: str,
        kind: str = "survival",
        times: Any = None,
        data: Any = None,
        *,
        target: Any = None,
        weights: Any = None,
        levels: Any = None,
        level: float = 0.95,
    ) -> Contrast:
        """Compare a population's survival when everyone has each level of a covariate.

        Survival is averaged first, and only then are differences and ratios taken. So they are
        marginal, as published ratios usually are.

        Parameters
        ----------
        column : str
            The covariate, such as the arm.
        kind : {"survival", "hazard", "restricted_mean", "median"}
            What to compare.
        times : array_like, optional
            In the fit's ``time_unit``; for a restricted mean, its upper limits. By default, 20
            times through the follow-up, or for a restricted mean the end of it.
        data, target, weights : optional
            The population, as `standardize` takes `profiles`, `target` and `weights`.
        levels : list, optional
            The values to compare, the reference first. By default, all those in the fit.
        level : float
            That of the limits: by the delta method, or percentiles after `bootstrap`.

        Examples
        --------
        >>> data = hs.pfs_os(hs.datasets.load("onc3"), subject="patient_id").head(300)
        >>> fit = hs.survreg("Surv(os_time, os_status) ~ strategy_name + age", data).fit()
        >>> gained = fit.contrast("strategy_name", kind="restricted_mean", times=10)
        """
        kind = kind if kind == "median" else checked_kind(kind, list(_CONTRASTS))
        if kind == "median" and times is not None:
            raise InputError("A median takes no times=. Leave them out.")
        if kind != "median":
            last, count = self.model._response.time.max(), 1 if kind == "restricted_mean" else 20
            times = as_times(np.linspace(0, last, count + 1)[1:] if times is None else times)
        levels = contrast_levels(self, column, levels)
        average = StandardizedCurve(self, read_population(self, data, target, weights), [column])
        average._warn_of_origin(kind, times)
        return Contrast(
            average,
            column,
            levels,
            kind,
            times,
            level,
            label=_CONTRASTS[kind],
            time_unit=self.model.time_unit,
            is_probability=kind == "survival",
        )

    def plot(
        self,
        newdata: Any = None,
        times: Any = None,
        kind: str = "survival",
        level: float | None = 0.95,
        *,
        ax: Any = None,
    ) -> Any:
        """Draw the fitted curve over the Kaplan-Meier estimate, or predictions for `newdata`.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The covariates, with a line for each row. By default there is one for each level of the
            categorical covariates, averaged over the patients at that level.
        times : array_like, optional
            The times to draw, in the fit's ``time_unit``. By default, across the follow-up.
        kind : {"survival", "hazard", "cumhaz"}
            What to draw.
        level : float or None
            The level of the confidence band. None draws no band.
        ax : Axes, optional
            Where to draw.

        Examples
        --------
        >>> data = hs.pfs_os(hs.datasets.load("onc3"), subject="patient_id")
        >>> fit = hs.survreg("Surv(os_time, os_status) ~ strategy_name", data).fit()
        >>> ax = fit.plot(times=np.linspace(0, 30, 61))
        """
        from hesimstats.estimation.survival.fit_checks import plot_curves

        fits: Mapping[Any, SurvivalResults] = {None: self}
        return plot_curves(fits, newdata, times, kind, level, ax)
