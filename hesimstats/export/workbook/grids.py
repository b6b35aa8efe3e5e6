"""Running totals over short steps of time, on sheets of their own, that a trace looks up."""

from typing import Any, NamedTuple

import numpy as np

from hesimstats.export.workbook import formulas as f
from hesimstats.export.workbook.formulas import Expr, GridSheet

SECTION = "Steps"
# Steps grow from almost nothing, as hazards are powers of time near 0, up to a quarter of a year.
_EARLY, _STEP = np.geomspace(1e-8, 1, 80, endpoint=False), 0.25
_MOST_ROWS = 12_000


class Breaks(NamedTuple):
    """Times at which a hazard is not smooth: some fixed ones, all moved by ``shift``."""

    shift: Expr
    times: Any = (0.0,)


class Grid:
    """Steps from 0 to ``reach`` years, each with a ``start`` and an ``end``, that avoid breaks."""

    def __init__(
        self, name: str, notes: list[str], reach: int, breaks: list[Breaks], patients: int
    ) -> None:
        if patients * reach / _STEP > _MOST_ROWS:
            raise f.Untranslatable
        regular = Breaks(f.lift(0), [0, *_EARLY, *np.arange(1, reach + _STEP, _STEP)])
        kinds = list({(x.shift.key, *x.times): x for x in (regular, *breaks)}.values())
        counts = [len(kind.times) for kind in kinds]
        self.reach, self.sheet = reach, GridSheet(name, notes, sum(counts), patients)
        number = self._data(np.arange(sum(counts)) + 1, "Step")
        times = self._data(np.concatenate([kind.times for kind in kinds]), "Fixed time")
        if len(kinds) > 1:
            kind = self._data(np.repeat(np.arange(len(kinds)) + 1, counts), "Kind of time")
            moved = times + f.choose(kind, [each.shift for each in kinds])
            times = self.column(f.least(f.most(moved, 0), reach), "Times, with the hazards' breaks")
        self.start = self.column(self._smallest(times, number), "Start (years)")
        following = f.least(number + 1, sum(counts))
        self.end = self.column(self._smallest(times, following), "End (years)")

    def _data(self, values: np.ndarray, label: str) -> Expr:
        row = values.astype(float)[None]
        return f.leaf("data", row, label=label, section=SECTION, sheet=self.sheet)

    def column(self, value: Any, label: str) -> Expr:
        """Return a column under a heading."""
        return f.named(value, label, SECTION, sheet=self.sheet)

    def before(self, added: Expr, label: str) -> Expr:
        """Return the column with the sum of another over the earlier steps."""
        values = np.zeros((len(added.value), self.sheet.steps))
        values[:, 1:] = np.cumsum(added.value, axis=1)[:, :-1]
        where = {"section": SECTION, "sheet": self.sheet, "by_patient": added.by_patient}
        total = f.leaf("carried", values, [f.lift(0)], label=f"{label}, to the start", **where)
        return total.having(source=self.column(total + added, f"{label}, to the end"))

    def _range(self, column: Expr) -> Expr:
        if self.sheet.patients == 1:
            return f.span(column)
        return f.own_span(column).having(by_patient=True)

    def _smallest(self, column: Expr, rank: Expr) -> Expr:
        def ranked(values: np.ndarray, ranks: np.ndarray) -> np.ndarray:
            ordered = np.sort(values, axis=1) + 0 * values.sum(axis=1, keepdims=True)
            return ordered[:, ranks[0].astype(int) - 1]

        return f.call("SMALL", ranked, self._range(column), rank)

    def step(self, t: Expr) -> Expr:
        """Return the number of the step that a time is in; past the last, an error."""

        def position(times: np.ndarray, starts: np.ndarray) -> np.ndarray:
            times, starts = _by_patient(times, starts)
            pairs = zip(starts, times, strict=True)
            return np.array([np.searchsorted(row, x, side="right") for row, x in pairs])

        found = f.formula("MATCH({0},{1},1)", position, [t, self._range(self.start)])
        return f.when(t <= self.reach, found, np.nan)

    def read(self, column: Expr, step: Expr) -> Expr:
        """Return a column's entry in a step."""

        def entry(values: np.ndarray, steps: np.ndarray) -> np.ndarray:
            values, steps = _by_patient(values, steps)
            rows = np.nan_to_num(steps, nan=1).astype(int) - 1
            return np.take_along_axis(values, rows, axis=1) + 0 * steps

        return f.call("INDEX", entry, self._range(column), step)


def _by_patient(*arrays: np.ndarray) -> list[np.ndarray]:
    patients = max(map(len, arrays))
    return [np.broadcast_to(array, (patients, array.shape[1])) for array in arrays]
