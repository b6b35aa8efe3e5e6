"""Several survival families fitted to the same data, from which to choose an extrapolation."""

import copy
import re
import warnings
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from hesimstats.curves.curve import Curve, choose_curve, years_per
from hesimstats.curves.families import as_family
from hesimstats.curves.families.family import Family
from hesimstats.curves.mixing import mixture
from hesimstats.data.frames import as_frame
from hesimstats.data.summary import PrintsSummary, Summary
from hesimstats.errors import (
    ConvergenceError,
    ConvergenceWarning,
    InputError,
    check_choice,
    listing,
    suggest,
    warn,
)
from hesimstats.estimation.core.adjusted import AdjustedData, takes_adjusted
from hesimstats.estimation.core.summary import weights_note
from hesimstats.estimation.survival.response_checks import check_responses
from hesimstats.estimation.survival.results import SurvivalResults
from hesimstats.estimation.survival.standardize import Patients
from hesimstats.estimation.survival.survreg import SurvivalModel
from hesimstats.quantities.evaluation import as_times
from hesimstats.quantities.lookups import StepIndex
from hesimstats.quantities.parameters.distributions import Pair, Parameter
from hesimstats.quantities.parameters.streams import resolve_seed

_STANDARD = ("exponential", "weibull", "gompertz", "gamma", "lognormal", "loglogistic", "gengamma")
_LANDMARK_YEARS = np.array([1, 5, 10, 20])
_OPTIONS = (
    "ancillary",
    "weights",
    "weight_type",
    "background",
    "cure",
    "time_unit",
    "clock",
    "subject",
    "functions",
)
# A family that no draw would pick should not make the averaged mean infinite.
_LEAST_WEIGHT = 1e-9


@takes_adjusted
def compare_survival(
    formula: str,
    data: Any,
    dists: Any = None,
    *,
    times: Any = None,
    source: str | None = None,
    confidential: bool = False,
    **options: Any,
) -> "SurvivalComparison":
    """Fit several families to the same data, and compare their fit and their extrapolation.

    A family that cannot be fitted is warned of, and does not lose the others.

    Parameters
    ----------
    formula, data
        As for `survreg`.
    dists : list or dict, optional
        The families, or ``{label: family}``. By default the exponential, Weibull, Gompertz, gamma,
        log-normal, log-logistic and generalised gamma.
    times : array_like, optional
        The landmarks at which to give survival, in the data's unit of time. By default 1, 5, 10
        and 20 years.
    source, confidential : optional
        Where the data come from, and whether to mark what depends on them, as in a model's ``fit``.
    **options
        Passed to `survreg`: ``ancillary``, ``weights``, ``weight_type``, ``background``, ``cure``,
        ``time_unit``, ``clock``, ``subject`` and ``functions``.

    Examples
    --------
    >>> data = hs.pfs_os(hs.datasets.load("onc3"), subject="patient_id")
    >>> fits = hs.compare_survival("Surv(os_time, os_status) ~ 1", data, ["exponential", "weibull"])
    >>> fits.frame["dist"].tolist()
    ['weibull', 'exponential']
    """
    for option in options:
        check_choice("argument of compare_survival:", option, ("dists", "times", *_OPTIONS))
    families, frame = _labelled(_STANDARD if dists is None else dists), as_frame(data, "data")
    per_year = 1 / years_per(options.get("time_unit", "years"))
    landmarks = np.round(_LANDMARK_YEARS * per_year) if times is None else as_times(times)
    fits: dict[str, SurvivalResults] = {}
    errors: dict[str, Exception] = {}
    rows = None
    for label, family in families.items():
        try:
            model = SurvivalModel(formula, frame, rows, dist=family, **_own(options, family))
            if rows is None:
                check_responses(model._observed)
            rows = model._patients().rows  # Incomplete rows are dropped, and warned of, once.
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", ConvergenceWarning)
                fits[label] = model.fit(source=source, confidential=confidential)
        except Warning:
            raise
        except Exception as error:  # A user's family may fail in any way.
            errors[label] = error
            continue
        for warning in caught:
            warn(f"{label}: {warning.message}", ConvergenceWarning)
    if not fits:
        raise next(iter(errors.values()))
    next(iter(fits.values())).model._doubt_counts()
    for label, failure in errors.items():
        warn(f"{label} could not be fitted, and is left out: {failure}", ConvergenceWarning)
    return SurvivalComparison(fits, {k: str(error) for k, error in errors.items()}, landmarks)


def _own(options: dict[str, Any], family: Family) -> dict[str, Any]:
    """Return the options, less covariates for "every other parameter" if the family has none."""
    has_others = len(family.parameters) > 1 or options.get("cure")
    if has_others or isinstance(options.get("ancillary"), Mapping):
        return options
    return options | {"ancillary": None}


def _labelled(dists: Any) -> dict[str, Any]:
    if isinstance(dists, Mapping):
        labels, families = [str(label) for label in dists], list(dists.values())
    else:
        families = list(dists) if pd.api.types.is_list_like(dists) else [dists]
        labels = [each if isinstance(each, str) else repr(as_family(each)) for each in families]
    if not labels or len(set(labels)) < len(labels):
        raise InputError(
            f"dists has {listing(labels) or 'no family'}; give each family once, or tell them "
            "apart with {label: family}."
        )
    return {label: as_family(family) for label, family in zip(labels, families, strict=True)}


class PickedFamily(Parameter):
    """The number, from 1, of the family that a draw uses; 0, its base, is all of them mixed."""

    def __init__(self, weights: Mapping[str, float], name: str | None) -> None:
        self._support = (0, len(weights))
        super().__init__(dict(weights), 0.0, name, None, None)

    def _invert(self, p: np.ndarray) -> np.ndarray:
        return 1.0 + np.searchsorted(np.cumsum(list(self._shown.values()))[:-1], p)

    def _limits(self) -> Pair:
        return self.base, self.base  # Families have no order, so there is no bar in a tornado.


class SurvivalComparison(PrintsSummary):
    """Fits of several families, each found as ``comparison[name]``. `compare_survival` makes one.

    Examples
    --------
    >>> data = hs.pfs_os(hs.datasets.load("onc3"), subject="patient_id")
    >>> fits = hs.compare_survival("Surv(os_time, os_status) ~ 1", data, ["gamma", "weibull"])
    >>> list(fits["weibull"].params.index)
    ['shape:Intercept', 'scale:Intercept']
    """

    def __init__(
        self, fits: Mapping[str, SurvivalResults], failures: Mapping[str, str], times: np.ndarray
    ) -> None:
        self._fits = dict(sorted(fits.items(), key=lambda entry: entry[1].aic))
        self._failures, self._times = dict(failures), times
        self._model = next(iter(fits.values())).model
        self._patients = Patients(self._model)

    def _adopt(self, adjusted: AdjustedData, formula: str) -> None:
        self._model._adopt(adjusted, formula)
        for fit in self._fits.values():
            fit.model._adjusted = adjusted
            fit.model._is_counterfactual = self._model._is_counterfactual
            fit._block = fit._new_block()

    def bootstrap(self, n: int = 1000, seed: int | None = None, **options: Any) -> Self:
        """Return the comparison with every sound fit bootstrapped on the same resamples.

        Parameters
        ----------
        n, seed, **options
            As for a fit's ``bootstrap``.

        Examples
        --------
        >>> data = hs.pfs_os(hs.datasets.load("onc3"), subject="patient_id").head(200)
        >>> fits = hs.compare_survival("Surv(os_time, os_status) ~ 1", data, ["exponential"])
        >>> fits.bootstrap(20, seed=1)["exponential"].cov_type
        'bootstrap'
        """
        if self._model._adjusted is None:
            seed = resolve_seed(seed)
        changed = copy.copy(self)
        changed._fits = {
            label: fit if label in self._faults else fit.bootstrap(n, seed, **options)
            for label, fit in self._fits.items()
        }
        return changed

    def __getitem__(self, name: str) -> SurvivalResults:
        if name in self._failures:
            raise ConvergenceError(f"{name} could not be fitted: {self._failures[name]}")
        if name not in self._fits:
            raise InputError(f"The comparison has no fit {name!r}. {suggest(name, self._fits)}")
        return self._fits[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @cached_property
    def frame(self) -> pd.DataFrame:
        """A row for each family, the lowest AIC first.

        The columns are ``dist``, ``parameters``, ``llf``, ``aic``, ``bic``, the Akaike ``weight``,
        survival at each landmark (such as ``survival_5``), ``mean``, ``converged`` and ``note``.
        With covariates, survival and the mean are averaged over the patients of the fit.
        """
        weights = self._weights(list(self._fits))
        rows = [
            {
                "dist": label,
                "parameters": fit._estimated_count,
                "llf": fit.llf,
                "aic": fit.aic,
                "bic": fit.bic,
                "weight": weights.get(label, 0.0),
                **self._extrapolation(label),
                "converged": fit.converged,
                "note": self._faults.get(label, ""),
            }
            for label, fit in self._fits.items()
        ]
        for label, failure in self._failures.items():
            rows.append({"dist": label, "weight": 0.0, "converged": False, "note": failure})
        return pd.DataFrame(rows)

    @cached_property
    def _landmarks(self) -> dict[str, np.ndarray | InputError]:
        """Each family's survival at the landmarks, or its refusal, as of a spline that rises."""
        found: dict[str, np.ndarray | InputError] = {}
        for label, fit in self._fits.items():
            try:
                found[label] = self._patients.survival(fit, self._times)
            except InputError as refusal:
                found[label] = refusal
        return found

    @cached_property
    def _faults(self) -> dict[str, str]:
        """Why some fits cannot be drawn from."""
        unsettled = {
            label: f"No interior maximum in {listing(fit._estimate.unsettled) or 'the fit'}."
            for label, fit in self._fits.items()
            if not fit.converged
        }
        refused = {k: str(v) for k, v in self._landmarks.items() if isinstance(v, InputError)}
        return unsettled | refused

    def _extrapolation(self, label: str) -> dict[str, float]:
        names = [*(f"survival_{time:g}" for time in self._times), "mean"]
        survival = self._landmarks[label]
        if isinstance(survival, InputError):
            return dict.fromkeys(names, np.nan)
        return dict(zip(names, [*survival, self._patients.mean(self[label])], strict=True))

    def _weights(self, labels: list[str]) -> dict[str, float]:
        aic = pd.Series({k: self[k].aic for k in labels if k not in self._faults}, dtype=float)
        support = np.exp((aic.min() - aic) / 2)
        return (support / support.sum()).to_dict()

    def average(self, dists: Any = None, *, name: str | None = None) -> Curve:
        """Return a curve that uses one family in each draw, picked by its Akaike weight.

        The base case is the mean of the families' survival, with the same weights.

        Parameters
        ----------
        dists : list of str, optional
            The families to average; by default, all. A fit that did not converge is left out, with
            a warning.
        name : str, optional
            The name, among a decision model's parameters, of the number that picks the family.

        Examples
        --------
        >>> data = hs.pfs_os(hs.datasets.load("onc3"), subject="patient_id")
        >>> fits = hs.compare_survival("Surv(os_time, os_status) ~ 1", data, ["gamma", "weibull"])
        >>> draws = hs.evaluate(fits.average().survival(20), draws=100, seed=1)
        """
        labels = [dists] if isinstance(dists, str) else list(self._fits if dists is None else dists)
        weights = {k: w for k, w in sorted(self._weights(labels).items()) if w > _LEAST_WEIGHT}
        faults = " ".join(f"{k}: {self._faults[k]}" for k in labels if k in self._faults)
        if not weights:
            raise InputError(f"There is no sound fit to average. {faults}".strip())
        if faults:
            warn(f"Some fits are left out of the average. {faults}", ConvergenceWarning)
        weights = self._weights(list(weights))
        curves = {label: self[label]._as_curve() for label in weights}
        index = StepIndex(PickedFamily(weights, name), range(len(curves) + 1))
        return choose_curve(index, [mixture(curves, weights), *curves.values()], ["", *curves])

    def summary(self) -> Summary:
        """Return the table for printing, with its conventions.

        Examples
        --------
        >>> data = {"time": [1, 2, 3, 4], "status": [1, 1, 1, 0]}
        >>> fits = hs.compare_survival("Surv(time, status) ~ 1", data, ["exponential"])
        >>> fits.summary().frame["mean"].round(3).tolist()
        [3.333]
        """
        frame, model = self.frame, self._model
        shown = frame.drop(columns=["llf", "converged", "note"])
        shown.columns = [re.sub("survival_(.*)", r"S(\1)", column) for column in shown]
        formats = dict.fromkeys(shown, ".3f") | {"parameters": ".0f", "mean": ",.2f"}
        notes = [
            f"{model._described()}.",
            f"S(t) is {'relative ' * model._is_relative}survival. The mean has no horizon and no "
            "discount. The weight is Akaike's.",
            weights_note(model._patients()),
            "" if model._adjusted is None else model._adjusted._described(),
            "S(t) and the mean are averaged over the patients." * bool(model._covariates()),
            "They count from time 0, long before the data begin; for a patient who starts later, "
            "use a fit's predict(start=)." * bool(model._first_entry),
            *(f"{row.dist}: {row.note}" for row in frame.itertuples() if row.note),
        ]
        formats |= {"aic": ",.1f", "bic": ",.1f"}
        return Summary(frame, "Survival families compared", notes, formats, shown=shown)

    def plot(self, times: Any = None, kind: str | None = None, *, ax: Any = None) -> Any:
        """Draw the curves over the Kaplan-Meier estimate, and their hazards over a smoothed one.

        There is a row of panels for each level of the categorical covariates, in which the curves
        are averaged over the patients at that level.

        Parameters
        ----------
        times : array_like or float, optional
            The times to draw, or the last of them. By default, to twice the follow-up.
        kind : {"survival", "hazard"}, optional
            Draw only one of the two.
        ax : Axes, optional
            Where to draw, if there is one panel.

        Returns
        -------
        Figure, or the Axes of a single panel

        Examples
        --------
        >>> data = hs.pfs_os(hs.datasets.load("onc3"), subject="patient_id")
        >>> fits = hs.compare_survival("Surv(os_time, os_status) ~ 1", data, ["gamma", "weibull"])
        >>> figure = fits.plot(times=40)
        """
        from hesimstats.estimation.survival.compare_checks import plot_families

        check_choice("kind", kind, [None, "survival", "hazard"])
        drawable = {
            label: fit
            for label, fit in self._fits.items()
            if not isinstance(self._landmarks[label], InputError)
        }
        if not drawable:
            raise InputError(f"There is no sound fit to draw. {' '.join(self._faults.values())}")
        if kind is None and ax is not None:
            kind = "survival"
        return plot_families(drawable, times, [kind] if kind else ["survival", "hazard"], ax)
