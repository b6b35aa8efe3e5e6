"""The rows of a survival likelihood, sorted by how they ended."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hesimstats.estimation.survival.response import Response

_CHUNK_ROWS = 4096


@dataclass(frozen=True, eq=False)
class Chunk:
    """Rows that all ended the same way, few enough to stay in the processor's cache."""

    rows: np.ndarray
    exact: bool
    time: np.ndarray
    entry: np.ndarray | None
    upper: np.ndarray | None
    background: np.ndarray | None
    columns: tuple[np.ndarray, ...]  # For each predictor, its standardised design, transposed.
    offsets: tuple[tuple[int, np.ndarray], ...] = ()  # A predictor's position, and what it adds.

    @cached_property
    def by_time(self) -> np.ndarray:
        """The positions of its rows, in order of `time`."""
        return np.argsort(self.time)

    def thinned(self, step: int) -> "Chunk":
        """Return one row in every `step`, evenly spread over the order of their times."""
        kept = self.by_time[min(step, self.time.size) // 2 :: step]
        entry, upper, background = (
            None if values is None else values[kept]
            for values in (self.entry, self.upper, self.background)
        )
        columns = tuple(own.take(kept, axis=1) for own in self.columns)
        offsets = tuple((j, values[kept]) for j, values in self.offsets)
        return Chunk(
            self.rows[kept], self.exact, self.time[kept], entry, upper, background, columns, offsets
        )


def chunks_of(
    response: Response,
    background: np.ndarray | None,
    matrices: Sequence[np.ndarray],
    scalers: Sequence[np.ndarray],
    offsets: Mapping[int, np.ndarray],
) -> Iterator[Chunk]:
    """Yield every row that adds to the likelihood, in chunks."""
    event, in_interval, late = response.event, response.in_interval, response.entry > 0
    # A row censored as it enters adds nothing.
    endings = {
        "exact": event & ~in_interval,
        "interval": in_interval,
        "censored": ~event & (response.lower > response.entry),
    }
    for (ending, ended), is_late in itertools.product(endings.items(), (False, True)):
        alike = np.flatnonzero(ended & (late == is_late))
        for first in range(0, alike.size, _CHUNK_ROWS):
            rows = alike[first : first + _CHUNK_ROWS]
            yield Chunk(
                rows,
                ending == "exact",
                response.lower[rows],
                response.entry[rows] if is_late else None,
                response.upper[rows] if ending == "interval" else None,
                None if background is None else background[rows],
                tuple(
                    scaler.T @ matrix.T.take(rows, axis=1)
                    for matrix, scaler in zip(matrices, scalers, strict=True)
                ),
                tuple((j, values[rows]) for j, values in offsets.items()),
            )
