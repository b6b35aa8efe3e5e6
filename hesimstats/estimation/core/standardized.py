"""A fit's prediction averaged over a population: standardisation, or G-computation.

A model cannot afford a thousand profiles in every step. So it is given a hundred of them
or so, reweighted to have the same mean prediction under each arm, and for coefficients all round
the estimate.
"""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from hesimstats._memory import require_memory
from hesimstats.data.summary import Summary
from hesimstats.errors import InputError, listing
from hesimstats.estimation.core.population import Population, few_that_suffice, of_fit
from hesimstats.estimation.core.target import Statistic
from hesimstats.quantities.evaluation import far_rows
from hesimstats.quantities.regression import given, warn_of_far_covariates

_FEW = 16  # So few profiles are all kept.
_MOST_SETTINGS = 12
# The relative errors allowed in the base case and in a draw.
_BASE_ERROR, _DRAW_ERROR = 1e-7, 1e-4


class Standardized:
    """What a standardised curve and a standardised mean share."""

    # A subclass supplies `_probed` and `_averaged`, which a contrast reads too.

    def __init__(self, fit: Any, population: Population, keep: Sequence[Any]) -> None:
        self._fit, self._given = copy.copy(fit), tuple(fit._given)
        self._fit._given = ()
        self._block = fit._block  # By which a report knows whether it is confidential.
        replaced = [name for columns in self._given for name in columns]
        self._population = population.without([*keep, *replaced])
        if len(self._population.rows.columns):
            warn_of_far_covariates(far_rows(self._fit._matrices(), self._population.rows))

    @property
    def profiles(self) -> pd.DataFrame:
        """The distinct rows of covariates that are averaged over, each with its ``weight``."""
        rows = self._population.rows
        return rows.assign(**{"share" if "weight" in rows else "weight": self._population.shares})

    def _open(self) -> list[Any]:
        """Return the covariates that are not averaged over."""
        return [c for c in dict.fromkeys(self._fit._covariates()) if c not in self._population.rows]

    def _settings(self) -> pd.DataFrame:
        """Return the values of the other covariates in the fit's data: all, or a spread of them."""
        rows = of_fit(self._fit).without(self._population.rows.columns).rows
        rows = rows.sort_values(list(rows)) if len(rows.columns) else rows
        spread = np.unique(np.linspace(0, len(rows) - 1, _MOST_SETTINGS).round().astype(int))
        return rows.take(spread).reset_index(drop=True)

    def _new_rows(self, newdata: Any) -> Any:
        """Return the rows to predict for: by default, each level that is still open."""
        if newdata is not None:
            return newdata
        replaced = [name for columns in self._given for name in columns]
        rows = of_fit(self._fit).without([*self._population.rows, *replaced]).rows
        if len(rows) > _MOST_SETTINGS:
            raise InputError(
                f"The population does not give {listing(rows.columns)}. Add what is missing to "
                "it, or give newdata."
            )
        return rows.sort_values(list(rows)).reset_index(drop=True) if len(rows.columns) else rows

    def _probed(self, rows: pd.DataFrame, shifts: np.ndarray, is_base: bool) -> np.ndarray:
        """Return the predictions that a few profiles must match, as (shift, row, prediction)."""
        raise NotImplementedError

    def _averaged(
        self, kind: str, times: np.ndarray, setting: Mapping, shifts: np.ndarray, exactly: bool
    ) -> np.ndarray:
        """Return the population's value, as (shift of the coefficients, time), at a setting."""
        raise NotImplementedError

    @cached_property
    def _few(self) -> list[tuple[dict[Any, Any], float]]:
        """The profiles that stand for the rest in a model, each with its share."""
        rows, shares = self._population.rows, self._population.shares
        if len(rows) > _FEW:
            estimate = self._fit._estimate
            covariance = estimate.held_covariance
            covariance = estimate.covariance if covariance is None else covariance
            size, settings = len(covariance), self._settings()
            what = f"Standardising over {len(rows):,} profiles"
            require_memory(3000 * (size + 3) * len(settings) * len(rows), what, "Use a sample.")
            rng = np.random.default_rng(0)
            draws = rng.multivariate_normal(np.zeros(size), covariance, 3 * size, "ignore")
            errors = []
            for k in range(len(settings)):
                each = rows.assign(**{name: settings[name].iloc[k] for name in settings})
                for shifts, error in ((0 * draws[:1], _BASE_ERROR), (draws, _DRAW_ERROR)):
                    values = self._probed(each, shifts, error == _BASE_ERROR)
                    values = values.transpose(0, 2, 1).reshape(-1, len(rows))
                    values = values[np.isfinite(values).all(axis=1)]
                    scale = np.abs(values) @ shares
                    errors.append(values / (error * (scale + 0.01 * scale.max(initial=0)))[:, None])
            shares = few_that_suffice(np.nan_to_num(np.vstack(errors)), shares)
        records = rows.to_dict("records") or [{}]
        return [(records[k], float(shares[k])) for k in np.flatnonzero(shares)]

    def _with_given(self, tree: Any) -> Any:
        for columns in self._given:
            tree = given(tree, columns, strict=False)
        return tree

    def _opened(self, columns: Any) -> Self:
        """Return the same, but no longer averaged over any of these columns."""
        changed = copy.copy(self)
        if averaged := [name for name in columns if name in self._population.rows]:
            changed._population = self._population.without(averaged)
            vars(changed).pop("_few", None)
        else:
            changed._few = self._few
        return changed

    def given(self, columns: Mapping[str, Any] | None = None, /, **named: Any) -> Self:
        """Return the average when everyone has these values of some covariates, such as the arm.

        Parameters
        ----------
        columns, **named
            A value or a quantity for each, as for a fit's ``given``.
        """
        values = self._fit._checked_given({**(columns or {}), **named})
        changed = self._opened(values)
        changed._given = (*self._given, values)
        return changed

    def _described(self) -> str:
        rows, source = self._population.rows, self._population.source
        return f"Averaged over {listing(rows.columns) or 'nothing'} in {source}."

    def summary(self) -> Summary:
        """Return the population beside the patients of the fit.

        Its ``.frame`` has ``covariate``, ``figure``, ``fitted``, ``population``, and any
        published ``target``.
        """
        population, own = self._population, of_fit(self._fit)
        published = {(s.covariate, s.kind, s.level): s.value for s in population.target}
        table = []
        for name, values in population.rows.items():
            kinds: list[tuple[str, Any]] = [("mean", None)]
            if values.dtype.kind not in "bif" or (name, "share") in {key[:2] for key in published}:
                kinds = [("share", level) for level in sorted(values.unique(), key=str)]
            elif values.nunique() > 2:
                kinds += [("sd", None), ("median", None)]
            for kind, level in kinds:
                figure = Statistic(name, kind, published.get((name, kind, level), np.nan), level)
                seen = [figure.observed(each.rows, each.shares) for each in (own, population)]
                table.append((figure.label, kind, *seen, figure.value))
        columns = ["covariate", "figure", "fitted", "population", "target"]
        frame = pd.DataFrame(table, columns=columns).drop(columns=[] if published else ["target"])
        notes = [
            f"{self._described()} Results describe that population, which is taken as known.",
            f"Not averaged over: {listing(self._open())}." * bool(self._open()),
        ]
        return Summary(frame, f"{self._fit.model._title}, standardised", notes)

    def __repr__(self) -> str:
        return f"<Standardised over {len(self._population.rows):,} profiles: {self._fit!r}>"
