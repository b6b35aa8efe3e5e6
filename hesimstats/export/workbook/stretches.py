"""The stretches of time over which a hazard ratio or a discount rate is constant."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from hesimstats.export.workbook import formulas as f
from hesimstats.export.workbook.formulas import Expr
from hesimstats.quantities.lookups import StepIndex
from hesimstats.quantities.node import Node
from hesimstats.quantities.quantity import COMPARISONS, Operation
from hesimstats.quantities.scope import CLOCKS
from hesimstats.quantities.variables import Variable

if TYPE_CHECKING:
    from hesimstats.export.workbook.translation import Translator


def cuts_of(at: "Translator", node: Node) -> list[tuple[str, Expr]]:
    """Return each clock and reading at which a quantity may jump; it must otherwise be constant."""
    if CLOCKS.isdisjoint(node._needs):
        return []
    if isinstance(node, StepIndex) and isinstance(node.operand, Variable):
        return [(node.operand.key, f.lift(start)) for start in node.starts[1:]]
    if isinstance(node, Operation) and node.ufunc in COMPARISONS:
        for clock, level in (node.operands, node.operands[::-1]):
            if isinstance(clock, Variable) and CLOCKS.isdisjoint(level._needs):
                return [(clock.key, at(level))]
    if isinstance(node, Variable) or not node._children:
        raise f.Untranslatable
    return [cut for child in node._children for cut in cuts_of(at, child)]


def stretches(cuts: list[Expr], t: Expr) -> Iterator[tuple[Expr, Expr, Expr]]:
    """Yield a time inside each stretch between some cuts, and its two ends, none later than t."""
    edges = [f.lift(0)]
    for cut in {cut.key: cut for cut in cuts}.values():
        # Sorted by formulas, as a cut may be an input.
        rising = f.most(cut, 0)
        for k in range(1, len(edges)):
            edges[k], rising = f.least(edges[k], rising), f.most(edges[k], rising)
        edges.append(rising)
    reached = [edges[0], *(f.least(edge, t) for edge in edges[1:]), t]
    for k, (start, end) in enumerate(zip(edges, [*edges[1:], edges[-1] + 2], strict=True)):
        yield (start + end) / 2, reached[k], reached[k + 1]
