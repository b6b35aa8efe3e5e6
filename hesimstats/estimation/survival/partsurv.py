"""The curves of a partitioned survival model, fitted to the same patients."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from hesimstats.curves.curve import Curve
from hesimstats.data.frames import as_frame
from hesimstats.errors import InputError, quoted, suggest
from hesimstats.estimation.core.adjusted import takes_adjusted
from hesimstats.estimation.core.newdata import checks_newdata
from hesimstats.estimation.survival.joint import JointModel, JointResults, naming, options_for_each
from hesimstats.estimation.survival.response_checks import check_responses
from hesimstats.estimation.survival.results import SurvivalResults
from hesimstats.estimation.survival.survreg import SurvivalModel


class PartSurvResults(JointResults):
    """Fitted endpoints; ``fit["pfs"]`` is one of them, as a survival fit.

    Examples
    --------
    >>> data = hs.pfs_os(hs.datasets.load("onc3"), subject="patient_id")
    >>> formulas = {end: f"Surv({end}_time, {end}_status) ~ female" for end in ("pfs", "os")}
    >>> list(hs.partsurv(formulas, data).fit().curves())
    ['pfs', 'os']
    """

    def __iter__(self) -> Iterator[str]:
        return (prefix.removesuffix(":") for prefix in self.model._parts)

    def __getitem__(self, endpoint: str) -> SurvivalResults:
        if endpoint not in list(self):
            raise InputError(
                f"The fit has no endpoint {quoted(endpoint)}. {suggest(endpoint, self)}"
            )
        return self._part(f"{endpoint}:")

    def curves(self) -> dict[str, Curve]:
        """Return a fresh ``{endpoint: curve}`` to edit and hand to a model."""
        return {endpoint: self[endpoint]._as_curve() for endpoint in self}

    def standardize(self, profiles: Any = None, **options: Any) -> dict[str, Any]:
        """Return ``{endpoint: curve}`` for a population, to hand to a model.

        Parameters
        ----------
        profiles, **options
            As for a survival fit's ``standardize``. An endpoint with no covariates is unchanged.
        """
        fits = {endpoint: self[endpoint] for endpoint in self}
        return {
            endpoint: fit.standardize(profiles, **options) if list(fit._covariates()) else fit
            for endpoint, fit in fits.items()
        }

    def starting_at(self, x: Any) -> dict[str, Curve]:
        """Return `curves` for patients who are x years in, as for fits on age as the time scale.

        Parameters
        ----------
        x : float, Quantity or str
            As for a curve's ``starting_at``.
        """
        return {endpoint: curve.starting_at(x) for endpoint, curve in self.curves().items()}

    @checks_newdata
    def predict(self, newdata: Any = None, *args: Any, **kwargs: Any) -> pd.DataFrame:
        """Return each endpoint's predictions, as a survival fit does, with a column ``curve``.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The covariates. By default, the rows of the fit, or one row if there are none.
        *args, **kwargs
            ``times``, ``kind``, ``level`` and the other arguments of a survival fit's ``predict``.
        """
        return self._predictions(
            {(end,): self[end] for end in self}, ["curve"], newdata, args, kwargs
        )

    @checks_newdata
    def plot(
        self,
        newdata: Any = None,
        times: Any = None,
        kind: str = "survival",
        level: float | None = 0.95,
        *,
        ax: Any = None,
    ) -> Any:
        """Draw each endpoint over its Kaplan-Meier estimate, with a panel for each group.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The covariates, with a panel for each row. By default there is one for each level of the
            categorical covariates, averaged over the patients at that level.
        times : array_like, optional
            The times to draw, in the fit's ``time_unit``. By default, across the follow-up.
        kind : {"survival", "hazard", "cumhaz"}
            What to draw.
        level : float or None
            The level of the confidence band. None draws no band.
        ax : Axes, optional
            One panel for all the lines, in place of a panel for each group.
        """
        from hesimstats.estimation.survival.fit_checks import plot_curves

        return plot_curves({end: self[end] for end in self}, newdata, times, kind, level, ax)

    def _notes(self) -> list[str]:
        if self.posterior is not None:
            told = (
                "The endpoints are drawn independently, and the marginal likelihood takes them so."
            )
            return [*super()._notes(), told]
        if self.cov_type != "nonrobust":
            return super()._notes()
        return [
            *super()._notes(),
            "The endpoints are drawn independently; bootstrap() or cov_type='robust' keeps "
            "their correlation.",
        ]


class PartSurvModel(JointModel):
    """Endpoints and their data, ready to fit. `partsurv` builds it."""

    _results_class = PartSurvResults
    _title = "Partitioned survival curves"
    _are_endpoints = True

    def _has_true_likelihood(self) -> bool:
        # A patient's endpoints are not independent.
        return len(self._parts) == 1 and super()._has_true_likelihood()


@takes_adjusted
def partsurv(
    formulas: Mapping[str, str],
    data: Any,
    dist: Any = "weibull",
    *,
    ancillary: Any = None,
    weights: Any = None,
    weight_type: str | None = None,
    background: Any = None,
    cure: Any = None,
    time_unit: str = "years",
    subject: Any = None,
    functions: Mapping[str, Any] | None = None,
    name: str | None = None,
) -> PartSurvModel:
    """Build a survival model for each endpoint, whose bootstrap resamples patients jointly.

    Parameters
    ----------
    formulas : dict
        ``{endpoint: formula}``, from the earliest endpoint to overall survival.
    data : DataFrame, dict or path
        A row for each patient.
    dist, ancillary, background, cure
        As in `survreg`: one value for all, or ``{endpoint: value}``.
    weights, weight_type, time_unit, subject, functions, name
        As in `survreg`.

    Examples
    --------
    >>> data = hs.pfs_os(hs.datasets.load("onc3"), subject="patient_id")
    >>> fit = hs.partsurv(
    ...     {"pfs": "Surv(pfs_time, pfs_status) ~ 1", "os": "Surv(os_time, os_status) ~ 1"},
    ...     data,
    ...     dist={"pfs": "weibull", "os": "exponential"},
    ... ).fit()
    >>> list(fit.bootstrap(50, seed=1).params.index)
    ['pfs:shape:Intercept', 'pfs:scale:Intercept', 'os:rate:Intercept']
    """
    named = isinstance(formulas, Mapping) and all(isinstance(key, str) for key in formulas)
    if not named or not formulas:
        raise InputError(
            f"formulas is {formulas!r}; give a dict of named endpoints, such as "
            "{'pfs': 'Surv(pfs_time, pfs_status) ~ arm', 'os': 'Surv(os_time, os_status) ~ arm'}."
        )
    frame = as_frame(data, "data")
    own = options_for_each(
        formulas, dist=dist, ancillary=ancillary, background=background, cure=cure
    )
    common = {
        "weights": weights,
        "weight_type": weight_type,
        "time_unit": time_unit,
        "subject": subject,
        "functions": functions,
    }
    parts = {}
    for endpoint, formula in formulas.items():
        with naming(endpoint):
            parts[f"{endpoint}:"] = SurvivalModel(formula, frame, **own[endpoint], **common)
    check_responses(*(part._observed for part in parts.values()))
    return PartSurvModel(parts, needs_subject=False, name=name)
