"""Look-ups by level, step and condition, as formulas."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from hesimstats.export.workbook import formulas as f
from hesimstats.export.workbook.formulas import Expr
from hesimstats.quantities.lookups import LevelIndex, StepIndex, TruthIndex
from hesimstats.quantities.quantity import STEP_TOLERANCE, Quantity
from hesimstats.quantities.scope import CLOCKS

if TYPE_CHECKING:
    from hesimstats.export.workbook.translation import Translator

# More options than this are easier to read as a table than as nested IFs.
_MOST_NESTED = 3
Option = Callable[[int], Expr]


def chosen(at: "Translator", index: Quantity, count: int, option: Option) -> Expr:
    """Return the option that an index picks. Those that it can never pick are not translated."""
    if isinstance(index, TruthIndex):
        return first_of([f.truth(at(index.operand))], option, has_default=True)
    if isinstance(index, LevelIndex):
        keys = [at(key) for key in index.keys]
        tests = [f.both(*map(is_level, keys, level)) for level in index.levels]
        return first_of(tests, option, index.has_default)
    if isinstance(index, StepIndex):
        return _stepped(at, index, option)
    return f.choose(at(index) + 1, [option(k) for k in range(count)])


def is_level(key: Expr, level: Any) -> Expr:
    """Return whether a covariate has a level."""
    if (key.value.dtype == object) != isinstance(level, str):
        if isinstance(level, str):
            return f.lift(0)
        raise f.Untranslatable
    return f.compare("=", key, level)


def first_of(tests: Sequence[Expr], option: Option, has_default: bool = False) -> Expr:
    """Return the option whose test holds; of tests that exclude each other."""
    possible = [k for k, test in enumerate(tests) if not test.equals(0)]
    for k in possible:
        if tests[k].equals(1):
            return option(k)
    rest = option(len(tests)) if has_default else f.lift(np.nan)
    if len(possible) <= _MOST_NESTED:
        return reduce(lambda other, k: f.when(tests[k], option(k), other), possible[::-1], rest)
    position = f.total(f.when(tests[k], n, 0) for n, k in enumerate(possible, start=1))
    return f.when(position > 0, f.choose(position, [option(k) for k in possible]), rest)


def _stepped(at: "Translator", index: StepIndex, option: Option) -> Expr:
    timed = not CLOCKS.isdisjoint(index._needs)
    x = (at.earlier() if timed else at)(index.operand)
    if timed or "entry_time" in index._needs:
        x = x + STEP_TOLERANCE
    starts = index.starts
    if x.kind == "literal":
        passed = int(np.searchsorted(starts, x.value.item(), side="right"))
        return option(passed - 1) if passed else f.lift(np.nan)
    options = [option(k) for k in range(len(starts))]
    if len(starts) <= _MOST_NESTED:
        always = starts[0] == -np.inf or (starts[0] <= 0 and index._needs <= CLOCKS)
        steps = list(zip(starts, options, strict=True))
        below = steps.pop(0)[1] if always else f.lift(np.nan)
        return reduce(lambda rest, step: f.when(x >= step[0], step[1], rest), steps, below)
    position = f.match(x, f.listed(starts, f"From {index.operand!r:.60}"))
    if all(each.is_scalar for each in options):
        return f.index(f.listed(options, at.place), position)
    return f.choose(position, options)
