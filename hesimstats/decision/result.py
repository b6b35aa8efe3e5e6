"""What the results of the decision analyses share: a table that prints."""

from collections.abc import Callable, Iterable, Mapping
from functools import wraps
from typing import Any, TypeVar, cast

import pandas as pd

from hesimstats.data.summary import Format, PrintsSummary, Summary
from hesimstats.quantities.node import walk
from hesimstats.simulation.results.layout import Confidential

Analysis = TypeVar("Analysis", bound=Callable[..., Any])


def is_traced(source: Any) -> bool:
    """Return whether a model, its outcomes or an analysis knows all that is confidential in it."""
    return hasattr(type(source), "_confidential") and getattr(source, "_is_traced", True)


def keeps_confidence(analysis: Analysis) -> Analysis:
    """Make an analysis's result know what is confidential in the model or outcomes behind it."""

    @wraps(analysis)
    def marked(*arguments: Any, **named: Any) -> Any:
        result, confidential = analysis(*arguments, **named), Confidential()
        given = (*arguments, *named.values())
        sources = [source for source in given if hasattr(type(source), "_confidential")]
        for source in sources:
            confidential = confidential.joined(source._confidential)
        result._confidential = confidential
        # A plain table of totals does not say what it was made from, and a weight has no totals.
        has_origin = any(not isinstance(source, Result) for source in sources)
        is_hidden = any(node._about.confidential for node in walk(given))
        result._is_traced = has_origin and not is_hidden and all(map(is_traced, sources))
        return result

    return cast(Analysis, marked)


class Result(PrintsSummary):
    """A table in `frame`, with the conventions behind it."""

    _formats: Mapping[Any, Format] = {"wtp": ",.10g", "n": ",", "draws": ","}
    _confidential = Confidential()
    _is_traced = False
    _error_heading: str | None = None

    def __init__(self, frame: pd.DataFrame, title: str, notes: Iterable[str]) -> None:
        self.frame = frame
        self._title = title
        self._notes = list(notes)

    def summary(self) -> Summary:
        """Return the table for printing, with the conventions used."""
        return Summary(
            self.frame,
            self._title,
            self._notes,
            self._formats,
            shown=self._shown(),
            error_heading=self._error_heading,
        )

    def _shown(self) -> pd.DataFrame:
        return self.frame
