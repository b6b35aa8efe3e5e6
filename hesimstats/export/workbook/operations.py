"""Elementwise functions as formulas, with the tolerance of a step in time."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from hesimstats.curves.families import generalised
from hesimstats.export.workbook import formulas as f
from hesimstats.export.workbook import special as s
from hesimstats.export.workbook.formulas import Expr
from hesimstats.export.workbook.translator import Translator
from hesimstats.quantities import primitives as p
from hesimstats.quantities.algebra import is_operation
from hesimstats.quantities.quantity import STEP_TOLERANCE, Operation

_SYMBOLS = {ufunc: symbol for symbol, ufunc in f.COMPARISONS.items()}
_FUNCTIONS = {
    np.sqrt: "SQRT",
    np.sin: "SIN",
    np.cos: "COS",
    np.tanh: "TANH",
    special.ndtr: "NORMSDIST",
}
_RULES: dict[Any, Callable[..., Expr]] = {
    **{ufunc: partial(f.call, name, ufunc) for ufunc, name in _FUNCTIONS.items()},
    np.subtract: lambda a, b: a - b,
    np.multiply: lambda a, b: a * b,
    np.divide: s.divide,
    np.power: s.power,
    np.float_power: s.power,
    np.negative: lambda a: -a,
    np.positive: lambda a: a,
    np.square: lambda a: a**2,
    np.reciprocal: lambda a: s.divide(f.lift(1), a),
    np.absolute: f.absolute,
    np.fabs: f.absolute,
    np.exp: s.exp,
    np.log: s.log,
    np.expm1: lambda a: s.exp(a) - 1,
    np.log1p: lambda a: s.log(1 + a),
    np.isinf: lambda a: f.flag(s.is_infinite(a)),
    np.exp2: lambda a: f.lift(2) ** a,
    np.log2: lambda a: s.log(a) / np.log(2),
    np.log10: lambda a: s.unless(a, 0, -np.inf, f.call("LOG10", np.log10, a)),
    np.logaddexp: s.logaddexp,
    special.ndtri: s.ndtri,
    special.gammaln: s.any_gammaln,
    np.minimum: f.least,
    np.maximum: f.most,
    np.fmin: f.least,
    np.fmax: f.most,
    special.expit: lambda a: 1 / (1 + s.exp(-a)),
    special.logit: lambda a: s.unless(a, 1, np.inf, s.log(a / (1 - a))),
    np.logical_and: lambda a, b: f.flag(f.both(f.truth(a), f.truth(b))),
    np.logical_or: lambda a, b: f.flag(f.either(f.truth(a), f.truth(b))),
    np.logical_xor: lambda a, b: f.absolute(f.flag(f.truth(a)) - f.flag(f.truth(b))),
    np.logical_not: lambda a: f.when(f.truth(a), 0, 1),
    special.xlogy: lambda a, b: a * s.log(b),
    special.log_ndtr: s.log_ndtr,
    special.erfcx: s.erfcx,
    p.times: lambda a, b: a * b,
    p.over: s.over,
    generalised.gamma_cumhaz: s.gamma_cumhaz,
    generalised.gamma_log_hazard: s.gamma_log_hazard,
    generalised.stirling_error: s.stirling_error,
    generalised.log_beta_tail: s.log_beta_tail,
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


def operation(at: Translator, node: Operation) -> Expr:
    """Return the formula of a ufunc."""
    ufunc, jumps = node.ufunc, node._jumps_with_time
    inner, slack = (at.earlier(), STEP_TOLERANCE) if jumps else (at, 0.0)
    if ufunc in _SYMBOLS:
        left, right = map(inner, node.operands)
        rows = at.arm.rows
        if rows and ufunc is np.less and (left.key, right.key) == (rows.start.key, rows.end.key):
            return f.lift(1)
        return f.flag(_compared(_SYMBOLS[ufunc], left, right, slack))
    if ufunc in _ROUNDINGS:
        return _ROUNDINGS[ufunc](*map(inner, node.operands), slack)
    if (whole := _as_a_whole(at, node.ufunc, *node.operands)) is not None:
        return whole
    if ufunc not in _RULES:
        raise f.Untranslatable
    return _RULES[ufunc](*[at(operand) for operand in node.operands])


def _as_a_whole(at: Translator, ufunc: Any, a: Any, b: Any = None, *_: Any) -> Expr | None:
    """Return a formula that is shorter, or keeps more digits, than its operations one by one."""
    if ufunc is p.provided:
        return at(a)
    if ufunc is p.gain:
        start = at.named(at(b), "cumulative hazard at the start")
        added = at.named(at(a), "cumulative hazard at the end") - start
        return f.when(s.is_infinite(start), np.inf, added.within(-f.FINITE, np.inf))
    if ufunc is generalised.gamma_cumhaz and at.arm.is_absolute:
        shape = at.named(1 / at(b) ** 2, "shape of the gamma function")
        top, q = a.operands if is_operation(a, np.divide) else (a, None)
        if q is b and is_operation(top, np.log):  # A plain gamma, whose w is log(x) / q.
            return s.minus_log(1 - s.gamma_share(shape * at(top.operands[0]), shape))
        return s.short_gamma_cumhaz(at(a), at(b), shape)
    if ufunc is np.exp and is_operation(a, np.multiply):
        # A power of time is worked out in logs only to be quick.
        power, log = a.operands
        logs = log.operands if is_operation(log, np.subtract) else (log,)
        if all(is_operation(x, np.log) for x in logs) and at(power).low > 0:
            top, *bottom = (at(x.operands[0]) for x in logs)
            return (top / bottom[0] if bottom else top) ** at(power)
    if ufunc is np.divide and is_operation(a, np.expm1):
        x = at(a.operands[0])
        return f.when(f.absolute(x) < 1e-5, x * (1 + x / 2), at(a)) / at(b)
    if ufunc is p.over and is_operation(a, np.negative) and is_operation(*a.operands, np.expm1):
        (x,) = a.operands[0].operands
        if is_operation(x, np.negative) and x.operands[0] is b:
            return f.when(at(b) > 0, at(a) / at(b), 0).within(0, 1)
    return None


def _compared(symbol: str, a: Expr, b: Expr, slack: float) -> Expr:
    if b.low == np.inf and a.kind != "literal" and symbol in ("=", "<"):
        b = f.lift(f.NEAR_ENDLESS if a.high == np.inf else np.inf)
        return a > b if symbol == "=" else a < b
    if not slack or a.value.dtype == object:
        return f.compare(symbol, a, b)
    if symbol in ("=", "<>"):
        return f.compare("<=" if symbol == "=" else ">", f.absolute(a - b), slack)
    return f.compare(symbol, a, b - slack if symbol in ("<", ">=") else b + slack)
