"""Columns of timedeltas, as times at risk and as numbers in a formula."""

import ast

import numpy as np
import pandas as pd

from hesimstats.data.expressions import disguise, reveal
from hesimstats.data.units import years_per


def in_unit(column: pd.Series, time_unit: str) -> pd.Series:
    """Return durations as numbers of a unit of time. Any other column is left as it is."""
    if column.dtype.kind != "m":
        return column
    days = column / np.timedelta64(1, "D")
    return days / round(365.25 * years_per(time_unit), 6)


def with_times_in_unit(left: str, frame: pd.DataFrame, time_unit: str) -> pd.DataFrame:
    """Return the frame with the durations that a left side takes as times in a unit.

    That is so in ``Surv(stop - start, status)``. It is not in ``Surv(stay / 365.25, status)``,
    whose writer has a unit of their own in mind, and which would be out by that factor.
    """
    durations = {name for name, dtype in frame.dtypes.items() if dtype.kind == "m"}
    if not durations:
        return frame
    try:
        call = ast.parse(disguise(left, frame.columns).strip(), mode="eval").body
    except SyntaxError:  # Whatever evaluates it says so.
        return frame
    if not isinstance(call, ast.Call):
        return frame

    def name_of(node: ast.AST) -> object:
        match node:
            case ast.Name(id=name):
                return reveal(name)
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
                return name
        return None

    def is_duration(node: ast.AST) -> bool:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            return is_duration(node.left) and is_duration(node.right)
        return name_of(node) in durations

    for argument in [*call.args, *(keyword.value for keyword in call.keywords)]:
        if not is_duration(argument) and any(map(is_duration, ast.walk(argument))):
            return frame
    frame = frame.copy(deep=False)
    for name in durations:
        frame[name] = in_unit(frame[name], time_unit)
    return frame
