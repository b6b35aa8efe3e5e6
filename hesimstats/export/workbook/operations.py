"""NumPy's ufuncs as formulas, with the tolerance of a step in time."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from hesimstats.export.workbook import formulas as f
from hesimstats.export.workbook.formulas import Expr
from hesimstats.quantities.quantity import STEP_TOLERANCE, Operation

if TYPE_CHECKING:
    from hesimstats.export.workbook.translation import Translator

_SYMBOLS = {
    np.less: "<",
    np.less_equal: "<=",
    np.greater: ">",
    np.greater_equal: ">=",
    np.equal: "=",
    np.not_equal: "<>",
}
_FUNCTIONS = {
    np.exp: "EXP",
    np.log: "LN",
    np.log10: "LOG10",
    np.sqrt: "SQRT",
    np.absolute: "ABS",
    np.fabs: "ABS",
    np.sin: "SIN",
    np.cos: "COS",
    np.tanh: "TANH",
    special.ndtr: "NORMSDIST",
    special.ndtri: "NORMSINV",
    special.gammaln: "GAMMALN",
}
_RULES: dict[Any, Callable[..., Expr]] = {
    **{ufunc: partial(f.call, name, ufunc) for ufunc, name in _FUNCTIONS.items()},
    np.subtract: lambda a, b: a - b,
    np.multiply: lambda a, b: a * b,
    np.divide: lambda a, b: a / b,
    np.power: lambda a, b: a**b,
    np.float_power: lambda a, b: a**b,
    np.negative: lambda a: -a,
    np.positive: lambda a: a,
    np.square: lambda a: a**2,
    np.reciprocal: lambda a: 1 / a,
    np.expm1: lambda a: f.exp(a) - 1,
    np.log1p: lambda a: f.log(1 + a),
    np.exp2: lambda a: f.lift(2) ** a,
    np.log2: lambda a: f.log(a) / np.log(2),
    np.logaddexp: lambda a, b: f.log(f.exp(a) + f.exp(b)),
    np.minimum: f.least,
    np.maximum: f.most,
    np.fmin: f.least,
    np.fmax: f.most,
    special.expit: lambda a: 1 / (1 + f.exp(-a)),
    special.logit: lambda a: f.log(a / (1 - a)),
    np.logical_and: lambda a, b: f.flag(f.both(f.truth(a), f.truth(b))),
    np.logical_or: lambda a, b: f.flag(f.either(f.truth(a), f.truth(b))),
    np.logical_xor: lambda a, b: f.absolute(f.flag(f.truth(a)) - f.flag(f.truth(b))),
    np.logical_not: lambda a: f.when(f.truth(a), 0, 1),
}


def _sign(x: Expr, slack: float) -> Expr:
    return f.flag(x > slack) - f.flag(x < -slack)


_ROUNDINGS: dict[Any, Callable[..., Expr]] = {
    np.floor: lambda a, slack: f.floor(a + slack),
    np.ceil: lambda a, slack: -f.floor(slack - a),
    np.trunc: lambda a, slack: _sign(a, 0.0) * f.floor(f.absolute(a) + slack),
    np.sign: _sign,
    np.floor_divide: lambda a, b, slack: f.floor((a + slack) / b),
    np.remainder: lambda a, b, slack: a - b * f.floor((a + slack) / b),
}


def operation(at: "Translator", node: Operation) -> Expr:
    """Return the formula of a ufunc."""
    ufunc, jumps = node.ufunc, node._jumps_with_time
    inner, slack = (at.earlier(), STEP_TOLERANCE) if jumps else (at, 0.0)
    if ufunc in _SYMBOLS:
        left, right = map(inner, node.operands)
        return f.flag(_compared(_SYMBOLS[ufunc], left, right, slack))
    if ufunc in _ROUNDINGS:
        return _ROUNDINGS[ufunc](*map(inner, node.operands), slack)
    if ufunc not in _RULES:
        raise f.Untranslatable
    return _RULES[ufunc](*map(at, node.operands))


def _compared(symbol: str, a: Expr, b: Expr, slack: float) -> Expr:
    if not slack or a.value.dtype == object:
        return f.compare(symbol, a, b)
    if symbol in ("=", "<>"):
        return f.compare("<=" if symbol == "=" else ">", f.absolute(a - b), slack)
    return f.compare(symbol, a, b - slack if symbol in ("<", ">=") else b + slack)
