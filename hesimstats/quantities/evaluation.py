"""Showing a quantity outside a model."""

import math
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from hesimstats._memory import require_list, require_memory
from hesimstats.data.frames import as_frame
from hesimstats.errors import MEANT, InputError
from hesimstats.quantities.findings import Finding
from hesimstats.quantities.node import walk
from hesimstats.quantities.parameters.joint import JointParameter
from hesimstats.quantities.parameters.streams import resolve_seed
from hesimstats.quantities.parameters.table import ParameterTable, count_of
from hesimstats.quantities.quantity import as_quantity
from hesimstats.quantities.regression import DesignMatrix, warn_of_far_covariates
from hesimstats.quantities.scope import CLOCKS, PATIENT, TIME, Scope, along, column_leaves, warn_of
from hesimstats.quantities.switch import turned

_VARIABLES = ("state", "time", "time_in_state", "time_to_death", "entry_time", "cycle_length")


def as_times(times: Any, what: str = "times") -> np.ndarray:
    """Return one or more times as a flat array of the caller's values."""
    require_list(times, what, each=48)
    try:
        values = np.array(times, dtype=float, ndmin=1)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be numbers of years, not {times!r}.") from error
    if values.ndim != 1 or len(values) == 0:
        raise InputError(f"{what} must be a number, or a flat list with at least one.")
    if not (values >= 0).all():
        raise InputError(f"{what} includes {values[~(values >= 0)][0]:g}; each must be at least 0.")
    return values


def outside_scope(
    data: Any = None, times: Any = None, within: Scope | None = None
) -> tuple[Scope, dict[str, np.ndarray]]:
    """Return a scope with rows of data and times, and the labels of those two axes.

    What needs neither is left to the scope that it is `within`, and so is worked out only once.
    """
    leaves: dict[str, Any] = {"entry_time": np.array(0.0)}
    labels = {}
    if data is not None:
        is_row = isinstance(data, pd.Series) and data.index.inferred_type == "string"
        if is_row or (isinstance(data, dict) and not any(map(np.ndim, data.values()))):
            data = {key: [value] for key, value in data.items()}
        frame = as_frame(data, "data")
        labels["row"] = along(PATIENT, np.arange(len(frame)))
        leaves |= column_leaves(frame, PATIENT) | labels
        for key in map(str, frame.columns):
            if key in _VARIABLES or key.startswith(("visits:", "last_time:", "attribute:")):
                leaves[key] = leaves[f"column:{key}"]
    if times is not None:
        leaves["time"] = labels["time"] = along(TIME, as_times(times))
        if "column:time_in_state" not in leaves:
            leaves["time_in_state"] = leaves["time"] - leaves["entry_time"]
    return Scope(leaves) if within is None else within.at(leaves), labels


def far_rows(tree: object, data: Any) -> list[Finding]:
    """Return the covariates that these rows put far outside the data of the fits in a tree."""
    matrices = [node for node in walk(tree) if isinstance(node, DesignMatrix) and node.design.spans]
    if not matrices or "far_covariates" in MEANT.get():
        return []
    try:
        scope = outside_scope(data)[0]
    except InputError:  # The caller refuses such data in its own words.
        return []
    parameter_table = ParameterTable({"value": matrices})
    base = {item._key: np.array(item.base) for item in parameter_table.entries.values()}
    start = scope.at(base | {key: np.array(0.0) for key in CLOCKS if not scope.has(key)})
    findings = (finding for matrix in matrices for finding in matrix.far_covariates(start))
    return [finding for finding in findings if not finding.told]


def evaluate(
    x: Any, data: Any = None, times: Any = None, draws: Any = None, seed: int | None = None
) -> pd.DataFrame:
    """Show a quantity as a tidy frame, outside a model.

    Parameters
    ----------
    x : Quantity, float or joint parameter
        What to evaluate.
    data : DataFrame, dict or path, optional
        Rows with the columns it reads. Columns called ``strategy``, ``state``, ``entry_time``,
        ``time_to_death``, ``cycle_length``, ``visits:<name>``, ``last_time:<name>`` or
        ``attribute:<name>`` give those variables.
    times : array_like, optional
        Years, for ``hs.time`` and ``hs.time_in_state``.
    draws : int or DataFrame, optional
        The number of draws; by default, the base case.
    seed : int, optional
        With it, a named parameter has the draws it has in a model.

    Returns
    -------
    DataFrame
        The columns ``draw``, ``row`` (with ``data``), ``time`` (with ``times``), ``name`` (for a
        joint parameter) and ``value``.

    Examples
    --------
    >>> hs.evaluate(100 * 0.9**hs.time, times=[0, 1])
       draw  time  value
    0     0   0.0  100.0
    1     0   1.0   90.0
    """
    if hasattr(x, "_as_curve"):
        raise InputError(
            "hs.evaluate takes a quantity, not a curve. Give it one of the curve's functions, as "
            "in hs.evaluate(curve.survival(hs.time), times=[...])."
        )
    parts = dict(x) if isinstance(x, JointParameter) else {None: as_quantity(x, "What to evaluate")}
    parts = turned(parts, {})
    parameter_table = ParameterTable({"value": list(parts.values())})
    data = as_frame(data, "data") if isinstance(data, str | PathLike) else data
    root, labels = outside_scope(data, times)
    rows = count_of(draws) * len(parts) * math.prod(label.size for label in labels.values())
    size = 8 * rows * (2 * len(labels) + 6)
    require_memory(size, f"A table of {rows:,} values", "Use fewer draws, rows or times.")
    values = parameter_table.values(draws, resolve_seed(seed))
    scope = root.for_draws(parameter_table.leaves(values.to_numpy(), values.index.to_numpy()))
    labels = {"draw": scope.leaf("draw"), **labels}
    shape = np.broadcast_shapes(*(label.shape for label in labels.values()))
    warn_of_far_covariates(far_rows(list(parts.values()), data))
    results = [np.broadcast_to(scope(part), shape) for part in parts.values()]
    for result in results:
        if pd.isna(result).any():
            raise InputError(
                f"{x!r} is undefined (NaN){scope.locate(pd.isna(result))}. Look for 0 / 0, or a "
                "logarithm or root of a negative number."
            )
    warn_of([scope.findings()], len(values))
    columns = {k: np.repeat(np.broadcast_to(v, shape), len(parts)) for k, v in labels.items()}
    if isinstance(x, JointParameter):
        columns["name"] = np.tile(np.array(list(parts), dtype=object), results[0].size)
    return pd.DataFrame(columns | {"value": np.stack(results, axis=-1).ravel()})
