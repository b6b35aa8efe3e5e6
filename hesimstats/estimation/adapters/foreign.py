"""What the conversions of other packages' fits share: their designs and their estimates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hesimstats.data.formulas import Design
from hesimstats.errors import InputError, listing
from hesimstats.estimation.core.estimate import Estimate

# The formulaic package, which lifelines and statsmodels may use, has these without "np.".
_BARE = {name: getattr(np, name) for name in ("log", "log2", "log10", "exp", "exp2", "sqrt")}


def matching_design(
    formula: str, frame: pd.DataFrame, theirs: pd.DataFrame, functions: Any, remedy: str
) -> Design:
    """Return our design of a formula, once it has reproduced another package's matrix.

    Columns are paired by value, since packages name and order them differently.
    """
    design = Design.fit(formula, frame, {**_BARE, **(functions or {})})
    ours, positions = design.matrix(frame), {}
    for term, column in theirs.astype(float).items():
        tolerance = 1e-9 * column.abs().max()
        (same,) = np.nonzero(np.abs(ours - column.to_numpy()[:, None]).max(axis=0) <= tolerance)
        if same.size != 1:
            raise InputError(
                f"The term {term!r} of the fit cannot be rebuilt for new data. {remedy}"
            )
        positions[str(term)] = int(same[0])
    return design.select(positions)


def column_design(terms: Sequence[Any], intercept: Any, data: pd.DataFrame | None = None) -> Design:
    """Return the design of a fit to plain numeric columns, of which one may be the intercept."""
    names = ["Intercept" if term == intercept else str(term) for term in terms]
    columns = [name for name in names if name != "Intercept"]
    formula = " + ".join(["1", *(f"Q({name!r})" for name in columns)])
    rows = data[columns].astype(float) if data is not None and set(columns) <= set(data) else None
    design = Design.fit(formula, pd.DataFrame(0.0, [0], columns) if rows is None else rows)
    return design.select({name: ["Intercept", *columns].index(name) for name in names})


def taken_estimate(
    names: Sequence[str], params: Any, covariance: Any, llf: float, nobs: float, source: str
) -> Estimate:
    """Return another package's numbers, refusing those that show its fit to have failed."""
    params, covariance = np.array(params, dtype=float), np.array(covariance, dtype=float)
    bad = ~(np.isfinite(params) & np.isfinite(covariance).all(axis=0) & (covariance.diagonal() > 0))
    if bad.any():
        raise InputError(
            f"The fit did not converge: {listing(np.array(names)[bad])} has no finite estimate or "
            "standard error. Look for separation or collinear terms; the fitters of hesimstats "
            "name the cause."
        )
    symmetric = (covariance + covariance.T) / 2
    return Estimate(pd.Series(params, names), symmetric, float(llf), round(nobs), cov_type=source)
