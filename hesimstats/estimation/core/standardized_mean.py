"""A regression's mean, or its probability of response, averaged over a population."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from hesimstats.data.frames import as_frame
from hesimstats.estimation.core.contrast import Contrast, contrast_levels
from hesimstats.estimation.core.formula_results import at_shifts
from hesimstats.estimation.core.population import left_to_the_model, read_population
from hesimstats.estimation.core.standardized import Standardized
from hesimstats.quantities.quantity import Quantity, Sum
from hesimstats.quantities.regression import given


def _of_mean(operator: str) -> Any:
    return lambda average, other: getattr(average.mean(), operator)(other)


class StandsForMean:
    """Whatever stands for its ``mean()`` in a model and in arithmetic."""

    mean: Callable[..., Quantity]

    def _as_quantity(self) -> Quantity:
        return self.mean()

    __add__, __radd__ = _of_mean("__add__"), _of_mean("__radd__")
    __sub__, __rsub__ = _of_mean("__sub__"), _of_mean("__rsub__")
    __mul__, __rmul__ = _of_mean("__mul__"), _of_mean("__rmul__")
    __truediv__, __rtruediv__ = _of_mean("__truediv__"), _of_mean("__rtruediv__")


class StandardizedMean(StandsForMean, Standardized):
    """A population's mean outcome. It stands for its `mean` wherever a quantity does.

    A regression's ``standardize`` makes one.

    Examples
    --------
    >>> fit = hs.regress("y ~ x", {"x": [0, 0, 1, 1], "y": [1.0, 2.0, 3.0, 4.0]}).fit()
    >>> fit.standardize({"x": [0, 1, 1, 1]}).predict()["estimate"].round(3).tolist()
    [3.0]
    """

    def _probed(self, rows: pd.DataFrame, shifts: np.ndarray, is_base: bool) -> np.ndarray:
        return at_shifts(self._fit, [self._fit.mean()], rows, shifts)

    def _averaged(
        self, kind: str, times: np.ndarray, setting: Mapping, shifts: np.ndarray, exactly: bool
    ) -> np.ndarray:
        if not exactly:
            return at_shifts(self._fit, [self.mean()], pd.DataFrame([setting]), shifts)[:, 0]
        each = self._probed(self._population.rows.assign(**setting), shifts, True)
        return np.einsum("srt,r->st", each, self._population.shares)

    def mean(self) -> Quantity:
        """Return the mean as a quantity of the coefficients, and of any covariates left open."""
        mean = self._fit.mean()
        terms = [share * given(mean, row, strict=False) for row, share in self._few]
        return self._with_given(Sum(tuple(terms)))

    def predict(self, newdata: Any = None, *, level: float | None = None) -> pd.DataFrame:
        """Return the mean when everyone has each row's covariates, with ``row`` and ``estimate``.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            By default, each level of what is not averaged over, named in the result.
        level : float, optional
            Add ``lower`` and ``upper``, by the delta method.
        """
        rows = self._new_rows(None) if newdata is None else as_frame(newdata, "newdata")
        mean, link = self._opened(rows.columns).mean(), self._fit.model._family.link
        found = self._fit._predicted([mean], rows, level, link)
        table = pd.DataFrame({"row": range(len(rows))} | {k: v[:, 0] for k, v in found.items()})
        return rows.join(table) if newdata is None else table

    def plot(self, *, level: float = 0.95, ax: Any = None) -> Any:
        """Draw the mean at each level that is left open, with its limits, and return the axes.

        Parameters
        ----------
        level : float
            That of the limits.
        ax : Axes, optional
            Where to draw.
        """
        from hesimstats.plotting.contrast import plot_contrast

        names = [", ".join(map(str, row)) or "All" for row in self._new_rows(None).to_numpy(object)]
        table = self.predict(level=level)[["estimate", "lower", "upper"]].assign(line=names)
        return plot_contrast(table, f"Mean of {self._fit.model._outcome}", None, "", ax)


class StandardizesMean:
    """Gives a regression's results `standardize` and `contrast`."""

    model: Any
    _covariates: Any

    def standardize(
        self, profiles: Any = None, *, target: Any = None, weights: Any = None, keep: Any = None
    ) -> StandardizedMean:
        """Return the mean outcome of a population: each profile's prediction, averaged.

        Parameters
        ----------
        profiles, target, weights, keep
            As for a survival fit's ``standardize``.

        Examples
        --------
        >>> fit = hs.regress("y ~ x", {"x": [0, 0, 1, 1], "y": [1.0, 2.0, 3.0, 4.0]}).fit()
        >>> hs.evaluate(fit.standardize(target={"x": 0.25}))["value"].round(3).tolist()
        [2.0]
        """
        population = read_population(self, profiles, target, weights)
        return StandardizedMean(self, population, left_to_the_model([*self._covariates()], keep))

    def contrast(
        self,
        column: str,
        *,
        data: Any = None,
        target: Any = None,
        weights: Any = None,
        levels: Any = None,
        level: float = 0.95,
    ) -> Contrast:
        """Compare a population's mean outcome when everyone has each level of a covariate.

        The result has differences and ratios, and with a logit link the marginal odds ratios.

        Parameters
        ----------
        column, data, target, weights, levels, level
            As for a survival fit's ``contrast``.

        Examples
        --------
        >>> fit = hs.regress("y ~ x", {"x": [0, 0, 1, 1], "y": [1.0, 2.0, 3.0, 4.0]}).fit()
        >>> fit.contrast("x").frame["estimate"].round(2).tolist()
        [1.5, 3.5, 2.0, 2.33]
        """
        levels = contrast_levels(self, column, levels)
        average = StandardizedMean(self, read_population(self, data, target, weights), [column])
        label, is_binary = f"Mean of {self.model._outcome}", self.model._family.link == "logit"
        return Contrast(
            average, column, levels, "mean", None, level, label=label, is_probability=is_binary
        )
