"""The one door by which a user's table enters the package."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from hesimstats.data.tidy import check_labels, plain_copy, require_columns
from hesimstats.errors import InputError, quoted

__all__ = [
    "as_frame",
    "check_labels",
    "distinct_rows",
    "in_any_case",
    "require_columns",
    "square_if_path",
]


def as_frame(data: Any, what: str = "data") -> pd.DataFrame:
    """Return a private copy of a table, with plain dtypes.

    Numbers become int64 or float64, and booleans bool (float64 if some are missing). Text is
    held as objects, with NaN for a missing value. Categoricals and the index are kept.

    Parameters
    ----------
    data
        A DataFrame, a dict of columns, a list of rows as dicts, a Polars or Arrow table, or a path.
    what
        The argument's name, for messages.
    """
    return plain_copy(_to_pandas(data, what), what)


def in_any_case(frame: pd.DataFrame, names: Iterable[Any]) -> pd.DataFrame:
    """Rename the columns that are the wanted ones but for their case, as AGE is age."""
    absent = {str(name).casefold(): name for name in names if name not in frame.columns}
    spellings = [str(name).strip().casefold() for name in frame.columns]
    renamed = {
        column: absent[spelling]
        for column, spelling in zip(frame.columns, spellings, strict=True)
        if spelling in absent and spellings.count(spelling) == 1
    }
    return frame.rename(columns=renamed) if renamed else frame


def distinct_rows(frame: pd.DataFrame, sort: bool = True) -> tuple[np.ndarray, pd.DataFrame]:
    """Return each row's position among the distinct rows, and those. With no columns, one row."""
    codes = np.zeros(len(frame), int)
    if len(frame.columns):
        codes = frame.groupby(list(frame), observed=True, sort=sort).ngroup().to_numpy()
    return codes, frame.take(np.unique(codes, return_index=True)[1])


def square_if_path(data: Any, what: str) -> Any:
    """Return the matrix in a file, with its rows labelled; anything but a path is left as it is.

    The labels are in the first column. Without them, the rows are in the order of the columns.
    """
    if not isinstance(data, str | os.PathLike):
        return data
    frame = as_frame(data, what)
    if frame.shape[1] > len(frame) and isinstance(frame.index, pd.RangeIndex):
        labels = frame.iloc[:, 0]
        if labels.dtype.kind != "f":
            frame = frame.iloc[:, 1:].set_axis(labels.to_numpy())
    if frame.shape[1] == len(frame) and isinstance(frame.index, pd.RangeIndex):
        return frame.set_axis(frame.columns)
    return frame.rename(index=str)  # As the names of a file's columns are.


def _to_pandas(data: Any, what: str) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | os.PathLike):
        from hesimstats.data.readers.read import read

        return read(data)
    if isinstance(data, pd.Series):
        return data.to_frame()
    if isinstance(data, Mapping):
        return _from_columns(data, what)
    if isinstance(data, list | tuple) and data and all(isinstance(row, Mapping) for row in data):
        return pd.DataFrame(list(data))
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    if hasattr(type(data), "_as_table"):
        return data._as_table(what)
    if hasattr(data, "to_pandas"):
        return _to_pandas(data.to_pandas(), what)
    raise InputError(
        f"{what} must be a DataFrame, a dict of columns or the path of a file, "
        f"not {type(data).__name__}."
    )


def _from_columns(columns: Mapping[Any, Any], what: str) -> pd.DataFrame:
    lengths = {
        name: len(values)
        for name, values in columns.items()
        if pd.api.types.is_list_like(values) and hasattr(values, "__len__")
    }
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{quoted(name)} has {length}" for name, length in lengths.items())
        raise InputError(f"The columns of {what} must be of one length, but {found}.")
    try:
        return pd.DataFrame(dict(columns), index=None if lengths or not columns else [0])
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} cannot be made into a table: {error}.") from error
