"""What the results of the decision analyses share: a table that prints."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from hesimstats.data.summary import Format, Summary


class Result:
    """A table in `frame`, with the conventions behind it."""

    _formats: Mapping[Any, Format] = {"wtp": ",.10g", "n": ",", "draws": ","}

    def __init__(self, frame: pd.DataFrame, title: str, notes: Iterable[str]) -> None:
        self.frame = frame
        self._title = title
        self._notes = list(notes)

    def summary(self) -> Summary:
        """Return the table for printing, with the conventions used."""
        return Summary(self.frame, self._title, self._notes, self._formats, shown=self._shown())

    def _shown(self) -> pd.DataFrame:
        return self.frame

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
