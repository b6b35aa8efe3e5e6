"""What a user may say about the search for a maximum: ``start_params`` and ``maxiter``."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hesimstats.errors import (
    InputError,
    listing,
)
from hesimstats.estimation.core.fixed import by_name
from hesimstats.estimation.core.newton import Optimum, merit, step_limit


def starting_values(given: Any, names: Sequence[str]) -> dict[str, float]:
    """Return ``start_params`` by name, though they may be given by position."""
    is_series = isinstance(given, pd.Series)
    if not isinstance(given, Mapping) and (not is_series or given.index.dtype.kind == "i"):
        if np.ndim(np.array(given, dtype=object)) != 1 or len(given) != len(names):
            raise InputError(
                f"start_params must be {{name: value}}, or hold a value for each of "
                f"{listing(names, 99)}."
            )
        given = dict(zip(names, given, strict=True))
    return by_name(given, names, "start_params")


def search_from(
    search: Callable[[np.ndarray | None], Optimum],
    names: Sequence[str],
    held: Mapping[str, float],
    start_params: Any,
    maxiter: int | None,
) -> Optimum:
    """Return the optimum from a user's start. `search` takes a start, or None to find its own."""
    if start_params is None:
        with step_limit(maxiter):
            return search(None)
    given = starting_values(start_params, names) | dict(held)
    if len(given) < len(names):
        given = dict(zip(names, search(None).params, strict=True)) | given
    with step_limit(maxiter):
        found = search(np.array([given[name] for name in names], dtype=float))
        if not np.isfinite(found.value):
            raise InputError(
                "The likelihood is 0, or cannot be worked out, at start_params. They are on "
                "the scale of fit.params, such as the log of a rate. None are needed."
            )
        if found.converged or found.is_cut_short:
            return found
        # Far out, a likelihood is level, which would pass for an edge.
        return max(found, search(None), key=merit)


def refuse_search_options(why: str, **options: Any) -> None:
    """Refuse ``start_params``, ``maxiter`` or ``fixed`` for a model that has no use for them."""
    if given := [name for name, value in options.items() if value is not None]:
        raise InputError(f"This fit takes no {listing(given)}: {why}")
