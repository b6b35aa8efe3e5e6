"""Residuals that read as an attribute, as in statsmodels, and can be called for another kind."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from hesimstats.errors import check_choice

Table: TypeAlias = pd.Series | pd.DataFrame


class _Callable:
    _of_kind: Callable[[Any], Table]

    def __call__(self, kind: Any = None) -> Table:
        """Return the residuals of this kind.

        Parameters
        ----------
        kind : str, optional
            One of the kinds that the fit's ``resid`` lists. By default the first.
        """
        # pandas calls whatever it can with the table in hand, as in data.assign(r=fit.resid).
        return self._plain() if isinstance(kind, Table) else self._of_kind(kind)

    def _plain(self: Any) -> Table:
        return self.copy()  # What pandas makes from a subclass is its own Series or DataFrame.

    def __reduce_ex__(self, protocol: Any) -> Any:
        return _same, (self._plain(),)


def _same(table: Table) -> Table:
    return table


class ResidualSeries(_Callable, pd.Series):
    """A residual for each row."""


class ResidualFrame(_Callable, pd.DataFrame):
    """Several residuals for each row."""


def residuals_of(compute: Callable[[str], Table], kinds: Sequence[str], kind: Any = None) -> Any:
    """Return one of the `kinds`, by default the first, as a table that can be called for others."""
    kind = kinds[0] if kind is None else kind
    check_choice("kind of residual for this fit:", kind, kinds)
    table = compute(kind)
    residuals = ResidualSeries(table) if isinstance(table, pd.Series) else ResidualFrame(table)
    object.__setattr__(residuals, "_of_kind", partial(residuals_of, compute, kinds))
    return residuals


def from_expected(kind: str, event: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Return Cox-Snell, martingale or deviance residuals, from each row's expected events."""
    if kind == "cox_snell":
        return expected
    excess = event - expected
    if kind == "martingale":
        return np.asarray(excess)
    halved = -excess - special.xlogy(event, expected)
    return np.asarray(np.sign(excess) * np.sqrt(2 * np.maximum(halved, 0)))
