"""The columns of a fit's design matrix, as formulas of the covariates."""

import ast
import operator
from collections.abc import Mapping
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hesimstats.errors import InputError
from hesimstats.export.workbook import formulas as f
from hesimstats.export.workbook.formulas import Expr
from hesimstats.export.workbook.lookups import first_of, is_level
from hesimstats.quantities.functions import Applied
from hesimstats.quantities.quantity import Quantity, as_quantity, is_quantity_like, operate
from hesimstats.quantities.regression import Term

if TYPE_CHECKING:
    from hesimstats.export.workbook.translation import Translator

_UFUNCS = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}


def design_column(at: "Translator", term: Term) -> Expr:
    """Return a column of a design: a product of covariates and of weights for their levels."""
    design = term.matrix.design
    parts = (
        _part(at, design._factors[owner], part, term.matrix.inputs)
        for owner, part in design._products[term.position]
    )
    return reduce(operator.mul, parts, f.lift(1))


def _part(at: "Translator", factor: Any, part: Any, inputs: Mapping[str, Quantity]) -> Expr:
    try:
        value = at(_read(ast.parse(factor.expression.code, mode="eval").body, factor, inputs))
        if isinstance(part, int):
            return value
        tests = [is_level(value, level) for level in factor.levels]
        return first_of(tests, lambda k: f.lift(part[k]))
    except (f.Untranslatable, InputError):
        return at(_computed(factor, part, inputs))


def _read(tree: ast.expr, factor: Any, inputs: Mapping[str, Quantity]) -> Quantity:
    """Return a term of a formula as a quantity, if it is plain arithmetic."""

    def of(ufunc: Any, *operands: ast.expr) -> Quantity:
        if not isinstance(ufunc, np.ufunc):
            raise f.Untranslatable
        return operate(ufunc, *(_read(each, factor, inputs) for each in operands))

    match tree:
        case ast.Constant(value=value):
            return as_quantity(value, text=True)
        case ast.Subscript(value=ast.Name(id="_data"), slice=ast.Constant(value=str(name))):
            return inputs[name]
        case ast.BinOp(left=left, op=op, right=right):
            return of(_UFUNCS.get(type(op)), left, right)
        case ast.Compare(left=left, ops=[test], comparators=[right]):
            return of(_UFUNCS.get(type(test)), left, right)
        case ast.UnaryOp(op=sign, operand=operand):
            return of(_UFUNCS.get(type(sign)), operand)
        case ast.Call(func=ast.Name(id="I" | "C" | "_real"), args=[first, *_]):
            return _read(first, factor, inputs)
        case ast.Name(id=name) if is_quantity_like(factor.expression.kept.get(name)):
            return as_quantity(factor.expression.kept[name])
        case ast.Call(func=ast.Name(id=name), args=[only], keywords=[]) if _is_linear(factor, name):
            at_0, at_1 = factor.expression.kept[name](np.array([0.0, 1.0]))
            return (at_1 - at_0) * _read(only, factor, inputs) + at_0
        case ast.Call(func=ast.Attribute(value=ast.Name(id="np"), attr=name), keywords=[]):
            return of(getattr(np, name, None), *tree.args)
    raise f.Untranslatable


def _is_linear(factor: Any, name: str) -> bool:
    kind = getattr(factor.expression.kept.get(name), "kind", None)
    return getattr(kind, "__name__", "") in ("Center", "Standardize")


def _computed(factor: Any, part: Any, inputs: Mapping[str, Quantity]) -> Quantity:
    """Return a term that only Python can work out, as a function of its own covariates alone."""
    names = factor.expression.columns

    def term(*columns: np.ndarray) -> np.ndarray:
        values = factor.values(pd.DataFrame(dict(zip(names, columns, strict=True))))
        return values[:, part] if isinstance(part, int) else part[values]

    term.__name__ = factor.expression.text
    return Applied(term, tuple(inputs[name] for name in names))
