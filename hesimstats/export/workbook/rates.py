"""The matrix exponential of a cycle's rates, as formulas: a short series, squared repeatedly."""

from functools import reduce
from typing import TYPE_CHECKING, Any

from hesimstats.export.workbook import formulas as f
from hesimstats.export.workbook.formulas import Expr

if TYPE_CHECKING:
    from hesimstats.export.workbook.translation import Translator

# With these, the error is below 1e-12 while no state has more expected exits in a cycle.
_SQUARINGS, _TERMS, _MOST_EXITS = 10, 6, 10
# Each matrix is held less the identity, which keeps the digits of its small entries.
Matrix = list[list[Expr]]


def cycle_matrix(at: "Translator", node: Any) -> Matrix:
    """Return the probabilities over a cycle, less the identity."""
    source, length = node.source, at(node.length)
    passed = [f.least(f.most(start - at(node.begin), 0), length) for start in source._starts[1:]]
    ends = zip([0, *passed], [*passed, length], strict=True)
    periods = [
        _exponential(at, source._states, rates, high - low)
        for rates, (low, high) in zip(source._periods, ends, strict=True)
    ]
    return reduce(lambda a, b: _then(source._states, a, b, "All periods"), periods)


def _exponential(at: "Translator", states: list[Any], rates: Any, duration: Expr) -> Matrix:
    step = []
    for a in states:
        row = {
            b: f.named(at(rate) * duration, f"Rate {a} → {b} times the length")
            for b, rate in rates.get(a, {}).items()
        }
        exits = f.total(row.values())
        sentence = f"Every rate is at least 0, with at most {_MOST_EXITS} exits a cycle"
        at.arm.checks.append((sentence, f.least(_MOST_EXITS - exits, *row.values())))
        step.append([(-exits if a == b else row.get(b, f.lift(0))) / 2**_SQUARINGS for b in states])
    step = _shown(states, step, "Rates over a short step")
    matrix = [[entry / _TERMS for entry in row] for row in step]
    for k in range(_TERMS - 1, 0, -1):
        more = _product(step, matrix)
        summed = [
            [(x + y) / k for x, y in zip(*rows, strict=True)]
            for rows in zip(step, more, strict=True)
        ]
        matrix = _shown(states, summed, f"Series from term {k}")
    for k in range(1, _SQUARINGS + 1):
        matrix = _then(states, matrix, matrix, f"Squaring {k}")
    return matrix


def _product(a: Matrix, b: Matrix) -> Matrix:
    return [[f.total(x * b[k][j] for k, x in enumerate(row)) for j in range(len(b))] for row in a]


def _then(states: list[Any], a: Matrix, b: Matrix, label: str) -> Matrix:
    rows = zip(a, b, _product(a, b), strict=True)
    return _shown(states, [list(map(f.total, zip(*each, strict=True))) for each in rows], label)


def _shown(states: list[Any], matrix: Matrix, label: str) -> Matrix:
    return [
        [f.named(x, f"{label}: {a} → {b}") for b, x in zip(states, row, strict=True)]
        for a, row in zip(states, matrix, strict=True)
    ]
