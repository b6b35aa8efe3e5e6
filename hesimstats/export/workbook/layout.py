"""Which expressions get cells, where those cells are, and the text of their formulas."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from hesimstats.export.workbook.book import Sheet
from hesimstats.export.workbook.formulas import ATOM, Expr, GridSheet

# A formula shorter than the first is repeated where needed; one longer than the second is split.
_SHORT, _LONG = 40, 300
_REFERENCE = 9
_INLINE = ("literal", "formula", "span", "own span")
# Stand-ins, in the text of a whole column's formula, for the row; the patient's row on their sheet;
# the patient's rows in another column, around its letters and their number; and the cycle's row on
# a sheet that all patients share.
ROW, PATIENT, OWN, CYCLE = "\x01", "\x02", "\x03", "\x04"


def reachable(roots: Iterable[Expr], *, through_values: bool = True) -> dict[bytes, Expr]:
    """Return the distinct expressions that some depend on, each after its arguments."""
    found: dict[bytes, Expr] = {}
    entered: set[bytes] = set()
    waiting = [(root, False) for root in roots][::-1]
    while waiting:
        expr, ready = waiting.pop()
        if ready:
            found[expr.key] = expr
        elif expr.key not in entered:
            entered.add(expr.key)
            if expr.source is not None:  # It depends on this one in turn, so it comes afterwards.
                waiting.insert(0, (expr.source, False))
            waiting.append((expr, True))
            if through_values or expr.kind != "values":
                waiting += [(arg, False) for arg in expr.args[::-1]]
    return found


def letters(column: int) -> str:
    """Return the letters of a column that counts from 0."""
    return (letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


class Place(NamedTuple):
    """A cell, or the first of ``height`` in a column."""

    sheet: Sheet
    row: int
    column: int
    height: int = 1

    @property
    def absolute(self) -> str:
        """The reference to all its cells, without the sheet."""
        name = f"${letters(self.column)}$"
        return f"{name}{self.row + 1}" + (f":{name}{self.row + self.height}" * (self.height > 1))


class Layout:
    """The cells of a model's workbook.

    Attributes
    ----------
    cells : list of Expr
        Those that need cells, in the order in which they were made.
    places, names : dict
        By key, where each is, and the defined names of the inputs. The caller fills these in.
    labels, strategies : dict
        By key, each one's heading, and the strategies that use it.
    """

    def __init__(self, roots: Iterable[Expr], patients: int) -> None:
        self.patients = patients
        every = list(reachable(roots, through_values=False).values())
        self.places: dict[bytes, Place] = {}
        self.names: dict[bytes, str] = {}
        # A formula that has a heading somewhere is read from there.
        self._homes: dict[bytes, Expr] = {}
        for expr in every:
            inner = expr.args[0] if expr.kind == "named" and expr.section != "Results" else None
            if inner and inner.kind == "formula" and _level(inner) == _level(expr):
                self._homes.setdefault(inner.key, expr)
        self._own = self._needing_cells(every)
        self.cells = sorted((x for x in every if x.key in self._own), key=lambda x: x.serial)
        self._label(every)

    def _needing_cells(self, every: list[Expr]) -> set[bytes]:
        uses = Counter(arg.key for expr in every for arg in _written(expr))
        # Worked out once, rather than in every row.
        hoisted = {a.key for x in every for a in _written(x) if _level(a) != _level(x)}
        ranges = {expr.args[0].key for expr in every if "span" in expr.kind}
        results = {expr.args[0].key for expr in every if expr.section == "Results"}
        own: set[bytes] = set()
        sizes: dict[bytes, int] = {}
        for expr in every:
            key = expr.key
            size = len(expr.template) + sum(sizes[arg.key] for arg in _written(expr))
            limit = _SHORT if uses[key] > 1 or key in hoisted else _LONG
            wanted = expr.kind == "formula" and (
                key in ranges or (size > limit and key not in results)
            )
            if expr.kind not in _INLINE or (wanted and key not in self._homes):
                own.add(key)
            reference = min(len(expr.label), 64) if expr.kind == "input" else _REFERENCE
            sizes[key] = reference if key in own or key in self._homes else size
        return own

    def _label(self, every: list[Expr]) -> None:
        """Call each unnamed step after the first thing with a name that it is part of."""
        self.strategies: dict[bytes, set[int]] = {expr.key: set() for expr in every}
        wholes: dict[bytes, str] = {}
        for expr in reversed(every):
            users = self.strategies[expr.key]
            users |= {k for k in (expr.sheet, expr.strategy) if isinstance(k, int)}
            for arg in _written(expr):
                self.strategies[arg.key] |= users
                wholes[arg.key] = expr.label or wholes.get(expr.key, "")
        steps: Counter[tuple] = Counter()
        self.labels: dict[bytes, str] = {}
        for expr in self.cells:
            whole = wholes.get(expr.key, "")
            steps[whole, expr.sheet] += expr.kind == "formula"
            self.labels[expr.key] = expr.label or f"{whole}: step {steps[whole, expr.sheet]}"

    def is_shared(self, expr: Expr) -> bool:
        """Return whether a column of workings by cycle is written once for several patients."""
        in_trace = isinstance(expr.sheet, int) and expr.section == "Workings"
        return in_trace and self.patients > 1 and not expr.by_patient

    def body(self, expr: Expr, sheet: Sheet) -> str:
        """Return the formula in an expression's own cells."""
        if expr.kind in ("named", "carried"):
            (inner,) = expr.args
            is_home = inner.key in self._homes and self._homes[inner.key].key == expr.key
            return self.body(inner, sheet) if is_home else self.text(inner, sheet)
        texts = [self.text(arg, sheet) for arg in expr.args]
        template = expr.template
        for k, arg in enumerate(expr.args):
            if arg.rank < ATOM and (arg.key in self._own or arg.key in self._homes):
                # It has become a reference, which needs no brackets.
                template = re.sub(rf"(?<![A-Z0-9])\((\{{{k}\}})\)", r"\1", template)
        return template.format(*texts)

    def text(self, expr: Expr, sheet: Sheet) -> str:
        """Return how a formula on a sheet refers to an expression."""
        expr = self._homes.get(expr.key, expr)
        if expr.kind == "literal":
            return expr.template
        if expr.kind == "formula" and expr.key not in self._own:
            return self.body(expr, sheet)
        if expr.key in self.names:
            return self.names[expr.key]
        target = expr.args[0] if "span" in expr.kind else expr
        place = self.places[self._homes.get(target.key, target).key]
        column = letters(place.column)
        if expr.kind == "own span":
            cells = f"{OWN}{column}{place.height // self.patients}{OWN}"
        elif expr.is_scalar:
            cells = place.absolute
        elif place.sheet is not sheet and self.is_shared(expr):
            cells = column + CYCLE
        else:
            cells = column + (PATIENT if expr.sheet is None else ROW)
        return cells if place.sheet is sheet else place.sheet.prefix + cells


def _level(expr: Expr) -> tuple[int | GridSheet | None, bool]:
    return expr.sheet, expr.sheet is None and expr.by_patient


def _written(expr: Expr) -> tuple[Expr, ...]:
    return () if expr.kind == "values" else expr.args
