"""The cumulative hazard of each family that a spreadsheet can express, at times above 0."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from hesimstats.curves.families import closed_form, generalised
from hesimstats.curves.families.piecewise import Piecewise
from hesimstats.curves.families.spline import Spline
from hesimstats.export.workbook import formulas as f
from hesimstats.export.workbook.formulas import Expr

_FRACTION_DEPTH = 12


def from_survival(survival: Expr) -> Expr:
    """Return a cumulative hazard, kept finite."""
    return -f.log(f.most(survival, 1e-300))


def _normal(z: Expr) -> Expr:
    return from_survival(f.call("NORMSDIST", special.ndtr, -z))


def _gamma_share(x: Expr, shape: Expr) -> Expr:
    return f.formula("GAMMADIST({0},{1},1,TRUE)", lambda x, a: special.gammainc(a, x), [x, shape])


def _gamma(x: Expr, shape: Expr) -> Expr:
    """Far in the tail 1 - GAMMADIST has no digits left, so a continued fraction takes over."""
    share, gap = _gamma_share(x, shape), x - shape
    fraction = gap + (2 * _FRACTION_DEPTH + 1)
    for k in range(_FRACTION_DEPTH, 0, -1):
        fraction = gap + (2 * k - 1) - k * (k - shape) / fraction
    tail = x - shape * f.log(x) + f.call("GAMMALN", special.gammaln, shape) + f.log(fraction)
    return f.when(share < 0.9999, -f.log(1 - share), tail)


def _gengamma(t: Expr, mu: Expr, sigma: Expr, Q: Expr) -> Expr:
    w, shape = (f.log(t) - mu) / sigma, 1 / Q**2
    x = shape * f.exp(f.least(Q * w, 600))
    falling = f.when(Q < 0, from_survival(_gamma_share(x, shape)), _normal(w))
    return f.when(Q > 0, _gamma(x, shape), falling)


def _genf(t: Expr, mu: Expr, sigma: Expr, Q: Expr, P: Expr) -> Expr:
    d = f.call("SQRT", np.sqrt, Q**2 + 2 * P)
    s1, s2 = 2 / (d * (d + Q)), 2 / (d * (d - Q))
    x = s2 / (s2 + s1 * f.exp(d * (f.log(t) - mu) / sigma))
    return from_survival(f.call("BETADIST", lambda x, a, b: special.betainc(a, b, x), x, s2, s1))


def _gompertz(t: Expr, shape: Expr, rate: Expr) -> Expr:
    x = shape * t
    return rate * f.when(f.absolute(x) < 1e-5, t * (1 + x / 2), (f.exp(x) - 1) / shape)


_FORMULAS: dict[type, Callable[..., Expr]] = {
    closed_form.Exponential: lambda t, rate: rate * t,
    closed_form.Weibull: lambda t, shape, scale: (t / scale) ** shape,
    closed_form.WeibullPH: lambda t, shape, scale: scale * t**shape,
    closed_form.WeibullNMA: lambda t, a0, a1: f.exp(a0) * t ** (a1 + 1) / (a1 + 1),
    closed_form.Gompertz: _gompertz,
    closed_form.LogLogistic: lambda t, shape, scale: f.log(1 + (t / scale) ** shape),
    closed_form.LogNormal: lambda t, meanlog, sdlog: _normal((f.log(t) - meanlog) / sdlog),
    generalised.Gamma: lambda t, shape, rate: _gamma(rate * t, shape),
    generalised.GenGamma: _gengamma,
    generalised.GenF: _genf,
}
_NEED_LOG_TIME = (closed_form.LogNormal, generalised.Gamma, generalised.GenGamma, generalised.GenF)


def _piecewise(family: Piecewise, t: Expr, values: dict[str, Expr]) -> Expr:
    def spent(start: float, width: float) -> Expr:
        since = f.most(t - start, 0) if start else t
        return since if np.isinf(width) else f.least(since, width)

    pieces = (values[name] * spent(start, width) for name, start, width in family._pieces())
    return values["hr"] * f.total(pieces)


def _spline(family: Spline, t: Expr, gamma: dict[str, Expr]) -> Expr:
    x, (first, *interior, last) = f.log(t), family.knots
    terms = [gamma["gamma0"], gamma["gamma1"] * x]
    for j, knot in enumerate(interior, start=2):
        weight = (last - knot) / (last - first)
        own, low, high = (f.most(x - each, 0) ** 3 for each in (knot, first, last))
        terms.append(gamma[f"gamma{j}"] * (own - weight * low - (1 - weight) * high))
    eta = f.total(terms)
    if family.scale == "normal":
        return _normal(eta)
    return f.exp(eta) if family.scale == "hazard" else f.log(1 + f.exp(eta))


def family_cumhaz(family: Any, t: Expr, values: dict[str, Expr]) -> Expr:
    """Return a family's cumulative hazard. A user's subclass may differ, so it has none."""
    kind = type(family)
    if kind is Piecewise:
        return _piecewise(family, t, values)
    if kind is Spline:
        return f.when(t > 0, _spline(family, t, values), 0)
    if kind not in _FORMULAS:
        raise f.Untranslatable
    cumhaz = _FORMULAS[kind](t, **values)
    return f.when(t > 0, cumhaz, 0) if kind in _NEED_LOG_TIME else cumhaz
