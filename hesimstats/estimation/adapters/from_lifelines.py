"""lifelines' parametric fits as the results of `survreg`."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hesimstats.curves.curve import Curve, years_per
from hesimstats.curves.families import as_family
from hesimstats.curves.families.family import LINKS, Family
from hesimstats.curves.families.piecewise import Piecewise
from hesimstats.curves.families.spline import Spline
from hesimstats.curves.parametric import Parametric
from hesimstats.data.covariates import Span
from hesimstats.data.formulas import Design, check_rank
from hesimstats.errors import InputError, check_choice, meant
from hesimstats.estimation.adapters.foreign import column_design, matching_design, taken_estimate
from hesimstats.estimation.core.model import FitModel
from hesimstats.estimation.core.terms import named_predictors
from hesimstats.estimation.survival.prediction import OVER_TIME, checked_kind, covariate_rows
from hesimstats.estimation.survival.response import Response
from hesimstats.estimation.survival.response_checks import Observed, check_responses
from hesimstats.estimation.survival.results import SurvivalResults
from hesimstats.quantities.node import altered
from hesimstats.quantities.regression import LinearPredictor

_WEIBULL = "weibull", {"shape": "rho_", "scale": "lambda_"}
_LOGNORMAL = "lognormal", {"meanlog": "mu_", "sdlog": "sigma_"}
_LOGLOGISTIC = "loglogistic", {"shape": "beta_", "scale": "alpha_"}
# For each fitter, our family, and lifelines' name for each of its parameters.
_FITTERS = {
    "ExponentialFitter": ("exponential", {"rate": "lambda_"}),
    "WeibullFitter": _WEIBULL,
    "WeibullAFTFitter": _WEIBULL,
    "LogNormalFitter": _LOGNORMAL,
    "LogNormalAFTFitter": _LOGNORMAL,
    "LogLogisticFitter": _LOGLOGISTIC,
    "LogLogisticAFTFitter": _LOGLOGISTIC,
    "GeneralizedGammaFitter": ("gengamma", {"mu": "mu_", "sigma": "ln_sigma_", "Q": "lambda_"}),
    "GeneralizedGammaRegressionFitter": (
        "gengamma",
        {"mu": "mu_", "sigma": "sigma_", "Q": "lambda_"},
    ),
}
_PIECEWISE = ("PiecewiseExponentialFitter", "PiecewiseExponentialRegressionFitter")
_PROBE_ROWS = 500


class LifelinesModel(FitModel):
    """The family and the designs of a curve that lifelines fitted."""

    _title = "Parametric survival regression, from lifelines"
    _life_table, _first_entry, _follow_up = None, 0.0, ""

    def __init__(
        self, family: Family, designs: dict[str, Design], time_unit: str, clock: str | None
    ) -> None:
        years_per(time_unit)
        check_choice("clock", clock, [None, "reset", "forward"])
        self.family, self._designs, self.time_unit, self.clock = family, designs, time_unit, clock
        self._typical, self._last_time = pd.DataFrame(), 1.0  # What a plot shows by default.
        super().__init__([f"{p}:{t}" for p, design in designs.items() for t in design.terms], None)

    def _covariates(self) -> list[str]:
        return list(dict.fromkeys(c for design in self._designs.values() for c in design.columns))

    def _predictors(self) -> Iterator[tuple[Design, list[str]]]:
        return named_predictors(self._designs)

    def _rows(self) -> pd.DataFrame:
        if self._covariates():
            raise InputError("lifelines keeps no covariates with its fit. Give newdata.")
        return pd.DataFrame(index=[0])


class LifelinesResults(SurvivalResults):
    """A curve that lifelines fitted, with the parameters and the methods of our own."""

    def _as_curve(self) -> Curve:
        model = self.model
        parameters: dict[str, Any] = dict.fromkeys(model.family._no_intercept, 1.0)
        for name, design in model._designs.items():
            linear = LinearPredictor(design, [self.coef(f"{name}:{t}") for t in design.terms])
            link = model.family.parameters[name]
            parameters[name] = linear if link == "identity" else LINKS[link].inverse(linear)
        curve = Parametric(model.family, parameters, model.clock, model.time_unit)
        if model._first_entry and curve._keeps_time:
            curve = altered(curve, _first_entry=model._first_entry)
        return self._with_given(curve)

    def _notes(self) -> list[str]:
        links = self.model.family.parameters
        scales = (p if links[p] == "identity" else f"{links[p]}({p})" for p in self.model._designs)
        return [
            f"Family: {self.model.family!r}. Coefficients are for {', '.join(scales)}; times are "
            f"in {self.model.time_unit}.",
            self.model._follow_up,
        ]

    def plot(
        self,
        newdata: Any = None,
        times: Any = None,
        kind: str = "survival",
        level: float | None = 0.95,
        *,
        ax: Any = None,
    ) -> Any:
        """Draw the curve for each row of covariates.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The covariates. By default, those of lifelines' typical patient.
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
        >>> from lifelines import WeibullFitter
        >>> ax = hs.from_fit(WeibullFitter().fit([1, 2, 3, 4], [1, 1, 1, 0])).plot()
        """
        from hesimstats.estimation.survival.fit_checks import group_name
        from hesimstats.plotting.lines import plot_lines

        model, kind = self.model, checked_kind(kind, OVER_TIME)
        times = (
            np.linspace(0, model._last_time, 101)[kind == "hazard" :] if times is None else times
        )
        rows = covariate_rows([self._as_curve()], model._typical if newdata is None else newdata)
        with meant("time_origin"):  # The plot's axis shows the scale.
            lines = self.predict(rows, times, kind, level)
        varying = rows.loc[:, rows.nunique() > 1]
        names = [group_name(row) for row in varying.to_dict("records")]
        lines["line"] = lines["row"].map(dict(enumerate(names)))
        return plot_lines(
            lines,
            "time",
            "estimate",
            hue="line" if any(names) else None,
            styled_as=names if any(names) else None,
            band=None if level is None else ("lower", "upper"),
            xlabel=f"Time ({model.time_unit})",
            ylabel=kind.replace("cumhaz", "cumulative hazard").capitalize(),
            ylim=(0, 1.01 if kind == "survival" else None),
            ax=ax,
        )


def from_lifelines(
    fitter: Any,
    functions: Any,
    name: str | None,
    data: pd.DataFrame | None = None,
    time_unit: str = "years",
    clock: str | None = None,
) -> LifelinesResults:
    """Convert a univariate or a regression fitter."""
    family, sources = _family(fitter)
    if hasattr(fitter, "regressors"):
        params, covariance = _regression_estimates(fitter)
        designs = {
            ours: _design(fitter, theirs, list(params[theirs].index), data, functions)
            for ours, theirs in sources.items()
        }
        if data is None:
            designs = {k: _with_likely_spans(v, fitter, sources[k]) for k, v in designs.items()}
        typical = fitter._central_values.iloc[:1]
    else:
        params, covariance = _univariate_estimates(fitter, family, sources)
        designs = dict.fromkeys(sources, column_design(["Intercept"], "Intercept"))
        typical = pd.DataFrame(index=[0])
    model = LifelinesModel(family, designs, time_unit, clock)
    model._typical = typical[[c for c in model._covariates() if c in typical]].copy()
    model._last_time = float(np.max(fitter.timeline[np.isfinite(fitter.timeline)]))
    observed = _observed(fitter, data, model)
    check_responses(observed)
    model._first_entry = observed.response.late_entry(time_unit)
    model._follow_up = f"{observed.response.described(time_unit, np.asarray(fitter.weights))}."
    labels = [(sources[ours], term) for ours, design in designs.items() for term in design.terms]
    order = params.index.get_indexer(labels)
    # Where we have a rate, lifelines has its reciprocal.
    sign = np.array([-1.0 if label.startswith("rate") else 1.0 for label in model._names])
    estimate = taken_estimate(
        model._names,
        sign * params.to_numpy()[order],
        np.outer(sign, sign) * covariance[np.ix_(order, order)],
        fitter.log_likelihood_,
        np.sum(fitter.weights),
        "nonrobust",
    )
    return LifelinesResults(model, estimate, name)


def _observed(fitter: Any, data: pd.DataFrame | None, model: LifelinesModel) -> Observed:
    """Return the times that lifelines keeps, beside their columns if it knows their names."""
    event = np.asarray(fitter.event_observed, dtype=bool)
    censoring = fitter._censoring_type.value
    if censoring == "interval":
        lower, upper = np.maximum(np.asarray(fitter.lower_bound), 0), np.asarray(fitter.upper_bound)
    else:
        time = np.asarray(fitter.durations, dtype=float)
        lower = np.where(event | (censoring == "right"), time, 0.0)
        upper = np.where(event | (censoring == "left"), time, np.inf)
    entry = np.zeros(event.size) if fitter.entry is None else np.asarray(fitter.entry, dtype=float)
    kept = {getattr(fitter, "duration_col", None): lower, getattr(fitter, "event_col", None): event}
    kept.pop(None, None)
    frame = pd.DataFrame(kept, index=range(event.size))
    if data is not None and len(data) == event.size and set(kept) <= set(data.columns):
        frame = data
    covariates = [name for name in model._covariates() if name in frame]
    response, rows = Response(entry, lower, upper), np.arange(event.size)
    return Observed(frame, rows, response, model.time_unit, list(kept), covariates)


def _family(fitter: Any) -> tuple[Family, dict[str, str]]:
    kind = type(fitter).__name__
    known = [*_FITTERS, *_PIECEWISE, "SplineFitter"]
    if kind not in known or not type(fitter).__module__.startswith("lifelines"):
        raise InputError(
            f"from_fit cannot use a {kind}. It takes lifelines' parametric fitters: "
            f"{', '.join(known)}. For other curves, use hs.survreg or hs.kaplan_meier."
        )
    if "variance_matrix_" not in vars(fitter):
        raise InputError(f"This {kind} has not been fitted. Call its .fit(...) first.")
    if kind in _FITTERS:
        return as_family(_FITTERS[kind][0]), _FITTERS[kind][1]
    family: Family
    if kind in _PIECEWISE:
        family = Piecewise([point for point in fitter.breakpoints if np.isfinite(point)])
    else:
        family = Spline(knots=np.log(fitter.knot_locations))
    ours = [name for name in family.parameters if name != "hr"]
    return family, dict(zip(ours, fitter._fitted_parameter_names, strict=True))


def _univariate_estimates(
    fitter: Any, family: Family, sources: dict[str, str]
) -> tuple[pd.Series, np.ndarray]:
    """Return the estimates with positive parameters as logs, by the delta method."""
    names = list(fitter._fitted_parameter_names)
    values = np.array([getattr(fitter, name) for name in names], dtype=float)
    positive = {theirs for ours, theirs in sources.items() if family.parameters[ours] == "log"}
    logged = np.array([name in positive and not name.startswith("ln_") for name in names])
    scale = np.where(logged, values, 1.0)
    index = pd.MultiIndex.from_product([names, ["Intercept"]])
    params = pd.Series(np.where(logged, np.log(scale), values), index)
    return params, np.asarray(fitter.variance_matrix_) / np.outer(scale, scale)


def _regression_estimates(fitter: Any) -> tuple[pd.Series, np.ndarray]:
    if fitter.robust:
        raise InputError(
            "lifelines keeps only the standard errors of a robust fit, and not their covariance. "
            "Refit with robust=False, or use hs.survreg(...).fit(cov_type='robust')."
        )
    # lifelines' Hessian runs through the parameters alphabetically, but variance_matrix_ labels
    # and rescales it as if it were in the order of params_. So go back to the Hessian.
    params = fitter.params_
    alphabetical = np.argsort(params.index.get_level_values(0).to_numpy(str), kind="stable")
    place = np.argsort(alphabetical)
    try:
        covariance = np.linalg.inv(fitter._hessian_)[np.ix_(place, place)]
    except np.linalg.LinAlgError:
        covariance = np.full((len(params),) * 2, np.nan)
    return params, covariance / np.outer(fitter._norm_std, fitter._norm_std)


def _design(
    fitter: Any, parameter: str, terms: list[Any], data: pd.DataFrame | None, functions: Any
) -> Design:
    spec = fitter.regressors.mappings[parameter]
    if isinstance(spec, list):
        return column_design(terms, "Intercept", data)
    remedy = "Compute it as a column of the data and refit, or use hs.survreg."
    if data is None:
        remedy = "Give the data of the fit, as from_fit(fitter, data=...)."
        if spec.transform_state:
            raise InputError(
                f"The term {next(iter(spec.transform_state))!r} learns from data. {remedy}"
            )
        data = _probe(spec, fitter._central_values.iloc[0])
    theirs = pd.DataFrame(spec.get_model_matrix(data))[terms]
    try:
        check_rank(theirs.to_numpy(float), terms)
    except InputError:
        raise InputError(f"The terms of {parameter} cannot be told apart. {remedy}") from None
    return matching_design(_formula(spec), data, theirs, functions, remedy)


def _with_likely_spans(design: Design, fitter: Any, parameter: str) -> Design:
    """Return a design whose ranges are 3 standard deviations each side of the median.

    lifelines keeps no more of the data than that, and only for a column that is a term itself.
    """
    spread = pd.Series(np.asarray(fitter._norm_std), fitter.params_.index)[parameter]
    spans = []
    for name in (span.name for span in design.spans):
        if name in spread.index and name in fitter._central_values:
            centre = float(fitter._central_values[name].iloc[0])
            spans.append(Span(name, centre - 3 * spread[name], centre + 3 * spread[name]))
    return replace(design, spans=tuple(spans))


def _formula(spec: Any) -> str:
    """Return formulaic's terms in patsy's language."""

    def spelled(factor: Any) -> str:
        kind = factor.eval_method.value
        if kind == "lookup":
            return f"Q({factor.expr!r})"
        is_categorical = re.fullmatch(r"C\(.*\)", factor.expr)
        return factor.expr if kind == "literal" or is_categorical else f"I({factor.expr})"

    return " + ".join(["0", *(":".join(map(spelled, term.factors)) for term in spec.formula)])


def _probe(spec: Any, typical: pd.Series) -> pd.DataFrame:
    """Return made-up rows with every level, on which two codings can be compared."""
    rng = np.random.default_rng(0)
    columns: dict[str, Any] = {}
    for name in sorted(spec.variables_by_source.get("data", ())):
        centre = pd.to_numeric(typical.get(name), errors="coerce")
        size = centre if pd.notna(centre) and centre != 0 else 1.0
        columns[str(name)] = size * rng.lognormal(size=_PROBE_ROWS)
    for expression, (_, state) in spec.encoder_state.items():
        name = re.sub(r"^C\(`?([^,()`]+).*\)$", r"\1", expression)
        if "categories" in state and name in columns:
            codes = rng.permutation(_PROBE_ROWS) % len(state["categories"])
            columns[name] = pd.Categorical.from_codes(codes, state["categories"])
    return pd.DataFrame(columns, index=range(_PROBE_ROWS))
