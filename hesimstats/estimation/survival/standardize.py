"""A fitted curve's survival and mean, averaged over the patients of the fit."""

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from hesimstats.curves.curve import completed
from hesimstats.data.frames import distinct_rows
from hesimstats.estimation.survival.prediction import curve_values
from hesimstats.estimation.survival.results import SurvivalResults
from hesimstats.estimation.survival.survreg import SurvivalModel

_NODES = 41
_TOLERANCE = 1e-5


class Patients:
    """A model's distinct rows of covariates, and the share of the patients that each stands for."""

    def __init__(self, model: SurvivalModel) -> None:
        codes, self.rows = distinct_rows(model._rows())
        sizes = np.bincount(codes, model._patients().weights)
        self.shares = sizes / sizes.sum()

    def survival(self, fit: SurvivalResults, times: np.ndarray) -> np.ndarray:
        """Return the mean of the patients' survival at each time."""
        return self.shares @ _values(fit, self.rows, "survival", times)

    def mean(self, fit: SurvivalResults) -> float:
        """Return the mean of the patients' mean times."""
        means = self._interpolated_means(fit)
        return float(self.shares @ (_means(fit, self.rows) if means is None else means))

    def _interpolated_means(self, fit: SurvivalResults) -> np.ndarray | None:
        """Return each row's mean from those of a few, or None if that would not be accurate.

        Integrating every patient's curve takes longer than the fit. If covariates move only one
        parameter, the mean is a smooth function of the risk at any one time.
        """
        moved = sum(bool(design.columns) for design in fit.model._designs.values())
        if moved != 1 or len(self.rows) < 4 * _NODES:
            return None
        response = fit.model._response
        typical = np.median(response.time[response.event], keepdims=True)
        with np.errstate(divide="ignore"):
            risk = np.log(_values(fit, self.rows, "cumhaz", typical)[:, 0])
        if not np.isfinite(risk).all():
            return None
        distinct, first = np.unique(risk, return_index=True)
        evenly = np.linspace(distinct[0], distinct[-1], _NODES)
        nodes = first[np.unique(np.searchsorted(distinct, evenly))]
        x, y = risk[nodes], np.log(_means(fit, self.rows.take(nodes)))
        if np.isposinf(y).any():
            return np.full(len(risk), np.inf)
        if len(nodes) < 8 or not np.abs(CubicSpline(x[::2], y[::2])(x) - y).max() < _TOLERANCE:
            return None
        return np.exp(CubicSpline(x, y)(risk))


def _values(fit: SurvivalResults, rows: pd.DataFrame, kind: str, times: np.ndarray) -> np.ndarray:
    curve = completed(fit._as_curve())
    blocks = curve_values(curve, rows, kind, times, fit.model.time_unit, draws=None, seed=0)
    return np.concatenate(list(blocks), axis=1)[0]


def _means(fit: SurvivalResults, rows: pd.DataFrame) -> np.ndarray:
    return _values(fit, rows, "mean", np.array([np.inf]))[:, 0]
