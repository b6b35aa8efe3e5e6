"""A tidy frame of values as one quantity."""

from typing import Any

import pandas as pd

from hesimstats.data.frames import as_frame, check_labels, require_columns
from hesimstats.errors import InputError, check_choice, listing, quoted
from hesimstats.quantities.lookups import LevelIndex, choose, steps
from hesimstats.quantities.parameters import Beta, Fixed, Gamma, LogNormal, Normal, Uniform
from hesimstats.quantities.quantity import Quantity, as_quantity
from hesimstats.quantities.variables import covariate, time

_DISTRIBUTIONS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "beta": (Beta, ("a", "b", "mean", "se")),
    "gamma": (Gamma, ("shape", "scale", "rate", "mean", "se")),
    "lognormal": (LogNormal, ("meanlog", "sdlog", "median", "mean", "se")),
    "normal": (Normal, ("mean", "se")),
    "uniform": (Uniform, ("low", "high")),
    "fixed": (Fixed, ("value",)),
}


def table(
    frame: Any, value: str | None = None, *, dist: Any = None, name: str | None = None
) -> Quantity:
    """Return a quantity looked up in a tidy frame.

    Parameters
    ----------
    frame : DataFrame or path
        A row for each value. Every column that does not give the value is a key: ``strategy``,
        ``state``, ``time_start`` (model time) or a column of the patients or strategies.
    value : str, default "value"
        The column of numbers or quantities.
    dist : str or class, optional
        Makes each row its own parameter, from the columns named like that distribution's
        arguments (and ``base``): ``"beta"``, ``"gamma"``, ``"lognormal"``, ``"normal"``,
        ``"uniform"`` or ``"fixed"``.
    name : str, optional
        With ``dist``, names the parameters ``name[key]``.

    Examples
    --------
    >>> utilities = {"state": ["Stable", "Progression"], "mean": [0.8, 0.6], "se": [0.02, 0.05]}
    >>> utility = hs.table(utilities, dist="beta")
    >>> hs.evaluate(utility, data={"state": ["Progression"]})["value"].tolist()
    [0.6]
    """
    frame = as_frame(frame, "The table")
    if len(frame) == 0:
        raise InputError("The table has no rows; give at least one.")
    family = None
    if dist is None:
        sources = [value or "value"]
    else:
        label = str(getattr(dist, "__name__", dist)).lower()
        check_choice("dist", label, _DISTRIBUTIONS)
        family, arguments = _DISTRIBUTIONS[label]
        if value is not None:
            require_columns(frame, [value], "The table")
            frame = frame.rename(columns={value: "value" if family is Fixed else "mean"})
        sources = [column for column in (*arguments, "base") if column in frame]
        if family in (Normal, Uniform, Fixed):
            require_columns(frame, arguments, "The table")
    require_columns(frame, sources, "The table")
    keys = [column for column in frame.columns if column not in sources]
    _check_keys(frame, keys)
    levels = [key for key in keys if key != "time_start"]
    cells: dict[tuple, dict[Any, Quantity]] = {}
    for label, row in zip(frame.index, frame.to_dict("records"), strict=True):
        try:
            if family is None:
                cell = as_quantity(row[sources[0]], f"The {sources[0]!r}")
            else:
                own = name and name + "".join(f"[{row[key]}]" for key in keys)
                cell = family(**{k: row[k] for k in sources if not pd.isna(row[k])}, name=own)
        except (InputError, TypeError) as error:
            raise InputError(f"Row {quoted(label)} of the table: {error}") from error
        cells.setdefault(tuple(row[key] for key in levels), {})[row.get("time_start")] = cell
    options = [steps(time, cell) if "time_start" in keys else cell[None] for cell in cells.values()]
    if not levels:
        return options[0]
    index = LevelIndex(tuple(map(covariate, levels)), list(cells), has_default=False)
    return choose(index, options, ["][".join(map(str, level)) for level in cells])


def _check_keys(frame: pd.DataFrame, keys: list[str]) -> None:
    for key in keys:
        missing = frame.index[frame[key].isna()]
        if len(missing):
            raise InputError(
                f"The table's key {key!r} is missing in row {listing(missing)}. Fill it in."
            )
        check_labels(frame[key], f"The table's column {key!r}")
    repeated = frame.duplicated(keys) if keys else pd.Series(range(len(frame))) > 0
    if repeated.any():
        row = frame[repeated.to_numpy()].head(1)
        raise InputError(
            f"Row {quoted(row.index[0])} of the table repeats the key "
            f"({listing(row[keys].iloc[0])}). Give each key one row, or add the column that "
            "tells them apart."
        )
