"""The survival curve of a population: the mean of its members' fitted curves."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from hesimstats.curves.curve import Curve, CurveLike, completed, years_per
from hesimstats.curves.functions import CurveFunction
from hesimstats.curves.late_entry import first_entry, warn_if_early
from hesimstats.curves.mixing import Mixture
from hesimstats.data.frames import as_frame
from hesimstats.estimation.core.formula_results import at_shifts
from hesimstats.estimation.core.standardized import Standardized
from hesimstats.estimation.survival.fit_checks import group_name
from hesimstats.estimation.survival.prediction import (
    OVER_TIME,
    checked_kind,
    predict_curve,
    started,
)
from hesimstats.quantities.evaluation import as_times
from hesimstats.quantities.regression import given
from hesimstats.quantities.variables import time

_LIFETIME = 100  # Years.


class StandardizedCurve(Standardized, CurveLike):
    """A population's survival, with every method of a curve. A fit's ``standardize`` makes one.

    It is a mixture, so its hazard ratios change with time even if the fit's do not. `predict` and
    `plot` work in the fit's ``time_unit``; the methods of a curve take years.

    Examples
    --------
    >>> data = hs.pfs_os(hs.datasets.load("onc3"), subject="patient_id").head(300)
    >>> fit = hs.survreg("Surv(os_time, os_status) ~ strategy_name + female", data).fit()
    >>> fit.standardize(target={"female": 0.75}).predict(times=5).shape
    (3, 4)
    """

    def _as_curve(self) -> Curve:
        curve = self._fit._as_curve()
        options = [given(curve, row, strict=False) for row, _ in self._few]
        if len(options) == 1:
            return self._with_given(options[0])
        # Without labels, the coefficients are named after the curve's place and not a profile's.
        return self._with_given(_Profiles(options, [share for _, share in self._few]))

    def _values(
        self, curve: Curve, kind: str, rows: pd.DataFrame, times: np.ndarray, shifts: np.ndarray
    ) -> np.ndarray:
        """Return a function of a curve as (shift, row, time), in the fit's unit of time."""
        unit = years_per(self._fit.model.time_unit)
        if kind in OVER_TIME:
            found = at_shifts(
                self._fit, [CurveFunction(curve, kind, time)], rows, shifts, times * unit
            )
            return found * unit if kind == "hazard" else found
        if kind == "median":
            return (
                at_shifts(self._fit, [CurveFunction(curve, "quantile", 0.5)], rows, shifts) / unit
            )
        means = [CurveFunction(curve, "mean", end * unit) for end in times]
        return at_shifts(self._fit, means, rows, shifts) / unit

    def _probed(self, rows: pd.DataFrame, shifts: np.ndarray, is_base: bool) -> np.ndarray:
        model, curve = self._fit.model, self._fit._as_curve()
        if self._fit._ends_with_data:
            times = np.linspace(0, model._response.time.max(), 61 if is_base else 21)[1:]
            return self._values(self._fit._held()._as_curve(), "survival", rows, times, shifts)
        curve = completed(curve) if model._life_table is None else curve
        events = model._response.time[model._response.event]
        last = max(_LIFETIME / years_per(model.time_unit), 2 * events.max())
        times = np.geomspace(np.quantile(events, 0.05) / 2, last, 60 if is_base else 20)
        survival = self._values(curve, "survival", rows, times, shifts)
        if not is_base:
            return survival
        with np.errstate(invalid="ignore"):
            density = survival * self._values(curve, "hazard", rows, times, shifts) * times
        return np.concatenate([survival, np.where(survival > 0, density, 0)], axis=2)

    def _averaged(
        self, kind: str, times: np.ndarray, setting: Mapping, shifts: np.ndarray, exactly: bool
    ) -> np.ndarray:
        if not exactly:
            whole = completed(self._as_curve())
            return self._values(whole, kind, pd.DataFrame([setting]), times, shifts)[:, 0]
        if kind == "median":
            return self._medians(setting, shifts)
        curve, rows = completed(self._fit._as_curve()), self._population.rows.assign(**setting)
        weights = np.broadcast_to(self._population.shares[:, None], (1, len(rows), 1))
        if kind == "hazard":  # Not the mean of the hazards, but that among the survivors.
            cumhaz = self._values(curve, "cumhaz", rows, times, shifts)
            weights = weights * np.exp(cumhaz.min(axis=1, keepdims=True) - cumhaz)
        values = self._values(curve, kind, rows, times, shifts)
        return (weights * values).sum(axis=1) / weights.sum(axis=1)

    def _medians(self, setting: Mapping, shifts: np.ndarray) -> np.ndarray:
        """Return the median at the estimate, moved to first order by each of some small shifts."""

        def at(kind: str, t: float, moves: np.ndarray = 0 * shifts[:1]) -> np.ndarray:
            return self._averaged(kind, np.array([t]), setting, moves, True)

        end = float(self._fit.model._response.time.max())
        while at("survival", end).item() > 0.5:
            if (end := 8 * end) > 1e9:
                return np.full((len(shifts), 1), np.inf)
        median = optimize.brentq(lambda t: at("survival", t).item() - 0.5, 0, end, rtol=1e-12)
        return median + (at("survival", median, shifts) - 0.5) / (0.5 * at("hazard", median))

    def _warn_of_origin(self, kind: str, times: np.ndarray | None) -> None:
        earliest = 0.0 if times is None or kind not in OVER_TIME else times.min()
        origin, unit = first_entry(self._fit._as_curve()), years_per(self._fit.model.time_unit)
        warn_if_early(origin, earliest * unit, "standardize().predict(..., start=)")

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
        """Return a function of the population's curve, when everyone has each row's covariates.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            By default, each level of what is not averaged over, named in the result.
        times, kind, level, p, start, draws, seed
            As for a fit's ``predict``.
        """
        rows = self._new_rows(None) if newdata is None else as_frame(newdata, "newdata")
        resamples, unit = self._fit._estimate.resamples, self._fit.model.time_unit
        table = predict_curve(
            started(completed(self._opened(rows.columns)._as_curve()), start, unit),
            rows,
            keep_rows=True,
            times=times,
            p=p,
            kind=kind,
            level=level,
            draws=draws or (2000 if resamples is None else len(resamples)),
            seed=seed,
            time_unit=unit,
        )
        named = rows.take(table["row"]).reset_index(drop=True)
        return pd.concat([named, table], axis=1) if newdata is None else table

    def plot(
        self,
        newdata: Any = None,
        times: Any = None,
        kind: str = "survival",
        level: float | None = 0.95,
        *,
        ax: Any = None,
    ) -> Any:
        """Draw the population's curve at each level that is left open, and return the axes.

        Parameters
        ----------
        newdata, times, kind, level, ax
            As for a fit's ``plot``.
        """
        from hesimstats.plotting.contrast import plot_contrast

        kind, model = checked_kind(kind, OVER_TIME), self._fit.model
        grid = np.linspace(0, model._response.time.max(), 61)[kind == "hazard" :]
        rows = self._new_rows(None) if newdata is None else as_frame(newdata, "newdata")
        resamples = self._fit._estimate.resamples
        table = self.predict(
            rows,
            grid if times is None else as_times(times),
            kind,
            None if self._fit._lacks_bootstrap else level,
            draws=400 if resamples is None else min(400, len(resamples)),
        )
        names = np.array([group_name(row) or "All" for row in rows.to_dict("records") or [{}]])
        label = {"cumhaz": "Cumulative hazard"}.get(kind, kind.title()) + ", standardised"
        return plot_contrast(
            table.assign(line=names[table["row"]]), label, None, model.time_unit, ax
        )


class _Profiles(Mixture):
    """A mixture of one curve at many covariates."""

    def __init__(self, options: list[Curve], shares: list[float]) -> None:
        super().__init__(options, shares, range(1, len(options) + 1))

    def _places(self) -> Any:
        return (((), option) for option in self.options)

    def __repr__(self) -> str:
        return f"standardised({len(self.options)} profiles)"
