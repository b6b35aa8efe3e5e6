"""Results whose predictions are quantities of the covariates, as in `regress` and `mlogit`."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from hesimstats._memory import require_memory
from hesimstats.curves.families.family import LINKS
from hesimstats.data.formulas import Design
from hesimstats.data.frames import as_frame
from hesimstats.data.levels import tails
from hesimstats.errors import InputError
from hesimstats.estimation.core.results import FitResults
from hesimstats.quantities.evaluation import outside_scope
from hesimstats.quantities.node import needs
from hesimstats.quantities.parameters.table import ParameterTable
from hesimstats.quantities.quantity import Quantity
from hesimstats.quantities.regression import LinearPredictor
from hesimstats.quantities.scope import DRAW, along

_STEP = 1e-4  # In standard errors.
_CHUNK_ROWS = 10_000


class FormulaResults(FitResults):
    """Results that predict by evaluating the very quantities that a model would."""

    def _linear(self, prefix: str, design: Design) -> Quantity:
        return LinearPredictor(design, [self.coef(f"{prefix}:{term}") for term in design.terms])

    def _new_rows(self, newdata: Any) -> pd.DataFrame:
        """Return the rows to predict for: by default, those of the fit."""
        if newdata is not None:
            return as_frame(newdata, "newdata")
        sample = self.model._sample
        if sample is not None:
            return sample.data.iloc[sample.rows]
        if list(self._covariates()):
            raise InputError("This fit holds no data of its own. Give newdata.")
        return pd.DataFrame(index=[0])

    def _labels(self) -> pd.Index:
        """Return the labels of the rows of the fit."""
        sample = self.model._sample
        return sample.data.index[sample.rows]

    def _row_units(self) -> pd.DataFrame:
        """Return each row's ``weight``, its independent ``unit``, and the ``count`` of those."""
        sample = self.model._sample
        unit, patients = sample.units()
        weight = 1.0 if sample.weights is None else sample.weights
        count = 1.0 if patients is None else patients[unit]
        return pd.DataFrame({"unit": unit, "weight": weight, "count": count})

    def _predicted(
        self, quantities: Sequence[Quantity], frame: pd.DataFrame, level: float | None, link: str
    ) -> dict[str, np.ndarray]:
        """Return estimates as (row, quantity), and limits by the delta method on a link's scale."""
        if needs(quantities) & {"time", "time_in_state"} and "time" not in frame.columns:
            frame = frame.assign(time=0.0, time_in_state=0.0)
        if level is None:
            return {
                "estimate": at_shifts(self, quantities, frame, np.zeros((1, len(self.params))))[0]
            }
        reach = self._reach(tails(level)[0])
        spread = self.bse.to_numpy()
        steps = np.diag(_STEP * spread)
        values = at_shifts(self, quantities, frame, np.vstack([0 * spread, steps, -steps]))
        scale = np.where(spread > 0, spread, 1.0)
        correlation = self._estimate.covariance / np.outer(scale, scale)
        with np.errstate(all="ignore"):
            centre, *moved = LINKS[link].link(values)
            slopes = np.subtract(*np.split(np.array(moved), 2)) / (2 * _STEP)
            slopes[~np.isfinite(slopes)] = 0  # A probability that is exactly 0 or 1.
            error = np.sqrt(np.abs(np.einsum("prq,ps,srq->rq", slopes, correlation, slopes)))
            lower, upper = (LINKS[link].inverse(centre + z * error) for z in (-reach, reach))
        return {"estimate": values[0], "lower": lower, "upper": upper}

    def _as_fitted(self) -> Self:
        """Return the results without the substitutions of `given`, to set beside the data."""
        plain = copy.copy(self)
        plain._given = ()
        return plain

    def _plot_coefficients(self, level: float, ax: Any) -> Any:
        """Draw what can be shown of a fit that has no data."""
        from hesimstats.plotting.calibration import plot_coefficients

        return plot_coefficients(self.params, self.conf_int(level=level), ax=ax)


def at_shifts(
    fit: FitResults,
    quantities: Sequence[Quantity],
    frame: pd.DataFrame,
    shifts: np.ndarray,
    times: np.ndarray | None = None,
) -> np.ndarray:
    """Return values as (shift, row, quantity), with a fit's coefficients moved by each shift.

    With `times`, each quantity has a column for each of them.
    """
    leaves = ParameterTable({"value": list(quantities)}).base_leaves()
    del leaves["draw"]
    for name, shift in zip(fit.params.index, shifts.T, strict=True):
        coefficient: Any = fit.coef(name)
        leaves[coefficient._key] = along(DRAW, coefficient.base + shift)
    width = 1 if times is None else len(times)
    shape = (len(shifts), len(frame), len(quantities), width)
    require_memory(
        32 * int(np.prod(shape)), f"{np.prod(shape):,} predictions", "Use fewer rows or times."
    )
    values, step = np.empty(shape), max(_CHUNK_ROWS // width, 1)
    for first in range(0, len(frame), step):
        rows = slice(first, first + step)
        part = frame.iloc[rows]
        labels = part.index.to_numpy().reshape(1, 1, -1, 1)
        scope = outside_scope(part, times)[0].at(leaves, row=labels).at(draw=np.array(0))
        for k, quantity in enumerate(quantities):
            grid = np.broadcast_to(scope(quantity), (len(shifts), 1, len(part), width))
            values[:, rows, k] = grid[:, 0]
    return values.reshape(len(shifts), len(frame), len(quantities) * width)
