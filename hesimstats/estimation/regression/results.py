"""The results of `regress`, which stand for the mean of the outcome."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from hesimstats.estimation.core.formula_results import FormulaResults
from hesimstats.estimation.core.newdata import checks_newdata
from hesimstats.estimation.core.standardized_mean import StandardizesMean, StandsForMean
from hesimstats.quantities.quantity import Quantity


class RegressionResults(StandsForMean, StandardizesMean, FormulaResults):
    """A fitted cost or utility. It stands for its `mean` wherever a quantity or a value does.

    Examples
    --------
    >>> fit = hs.regress("utility ~ 1", {"utility": [0.6, 0.7, 0.8]}).fit()
    >>> hs.evaluate(fit)["value"].round(3).tolist()
    [0.7]
    """

    def _covariates(self) -> Iterable[str]:
        return (name for design in self.model._family.designs.values() for name in design.columns)

    def _notes(self) -> list[str]:
        return [f"Outcome: {self.model._outcome}.", self.model._family.note]

    def _errors(self) -> str:
        if self.cov_type == "nonrobust" and self.model._customary:
            return "as in OLS or a GLM, with Pearson's dispersion"
        return super()._errors()

    @property
    def df_resid(self) -> int:
        """The number of rows less the number of parameters, of which OLS does not count the sd."""
        return super().df_resid + self.model._is_least_squares

    def _residual_kinds(self) -> list[str]:
        return ["response", "pearson", *(["deviance"] if self.model._family.has_deviance else [])]

    def _fitted(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return the mean of each row of the data, and its linear predictors."""
        plain, designs = self._as_fitted(), self.model._family.designs
        linear = [plain._linear(name, design) for name, design in designs.items()]
        found = plain._predicted([plain.mean(), *linear], plain._new_rows(None), None, "identity")
        mean, *predictors = found["estimate"].T
        return mean, dict(zip(designs, predictors, strict=True))

    def _residuals(self, kind: str) -> pd.Series:
        model, (mean, predictors) = self.model, self._fitted()
        y, family = model._observed, model._family
        values = y - mean
        if kind != "response":
            scaled = family.pearson(y, mean, predictors)
            if kind == "deviance":
                values = np.sign(scaled) * np.sqrt(family.deviance(y, mean, predictors).clip(0))
            else:  # OLS takes its variance over the degrees of freedom, and not the rows.
                values = scaled * np.sqrt(self.df_resid / self.nobs) ** model._is_least_squares
        return pd.Series(values, self._labels(), name=kind)

    def _plot_residuals(self, ax: Any) -> Any:
        from hesimstats.plotting.residuals import plot_against_fitted

        residuals = self._residuals("pearson").to_numpy()
        frame = self._row_units().assign(fitted=self._fitted()[0], residual=residuals)
        x = f"Predicted mean of {self.model._outcome}"
        return plot_against_fitted(frame, x, "Pearson residual", ax)

    def mean(self) -> Quantity:
        """Return the expected outcome, as a quantity of the covariates and the coefficients.

        Examples
        --------
        >>> fit = hs.regress("cost ~ 1", {"cost": [100, 200, 600]}, family="gamma").fit()
        >>> hs.evaluate(12 * fit.mean())["value"].round().tolist()
        [3600.0]
        """
        family = self.model._family
        predictors = {name: self._linear(name, design) for name, design in family.designs.items()}
        return self._with_given(family.mean(predictors))

    @checks_newdata
    def predict(self, newdata: Any = None, *, level: float | None = None) -> pd.DataFrame:
        """Return the expected outcome for each row, by default of the data of the fit.

        The columns are ``row`` (its position), ``estimate`` and, with `level`, ``lower`` and
        ``upper``: limits for the mean, by the delta method.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The covariates.
        level : float, optional
            The level of the limits, such as 0.95. By default there are none.

        Examples
        --------
        >>> fit = hs.regress("y ~ x", {"x": [0, 1, 2, 3], "y": [1.0, 2.1, 2.9, 4.0]}).fit()
        >>> fit.predict({"x": [10]}, level=0.95).round(1)
           row  estimate  lower  upper
        0    0      10.8    9.3   12.4
        """
        frame = self._new_rows(newdata)
        columns = self._predicted([self.mean()], frame, level, self.model._family.link)
        return pd.DataFrame({"row": range(len(frame))} | {k: v[:, 0] for k, v in columns.items()})

    def plot(self, *, level: float = 0.95, ax: Any = None) -> Any:
        """Draw the observed mean against the predicted one, in up to ten groups of rows.

        A model that fits puts every point near the diagonal. Returns the axes.

        Parameters
        ----------
        level : float
            The level of the limits around each observed mean.
        ax : Axes, optional
            Where to draw.

        Examples
        --------
        >>> fit = hs.regress("y ~ x", {"x": [0, 0, 1, 1], "y": [1.0, 2.0, 3.0, 5.0]}).fit()
        >>> fit.plot().get_ylabel()
        'Observed mean of y'
        """
        from hesimstats.plotting.calibration import plot_calibration

        if self.model._observed is None:
            return self._plot_coefficients(level, ax)
        predicted = self._as_fitted().predict()["estimate"]
        frame = pd.DataFrame({"predicted": predicted, "observed": self.model._observed})
        frame = frame.join(self._row_units())
        return plot_calibration(frame, f"mean of {self.model._outcome}", level=level, ax=ax)
