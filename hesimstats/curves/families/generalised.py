"""The gamma, generalised gamma and generalised F families.

Each is a standard variable w, with log t = mu + sigma * w. The kernel gives the generalised
gamma's w in logs, smoothly through Q = 0.
"""

# ruff: noqa: D102 (the methods are described on the base class)

from functools import cache

import numpy as np
from scipy import special

from hesimstats._kernels import loggamma
from hesimstats.compiler.grid import on_arrays
from hesimstats.curves.families.closed_form import log_time_start, may_hold, quietly
from hesimstats.curves.families.family import Family, Values, typical_time
from hesimstats.quantities.primitives import Smooth, Special, over, times
from hesimstats.quantities.quantity import Quantity, traced
from hesimstats.quantities.roots import first_time_at

# Below this P the generalised F's survival is within 1e-10 of the generalised gamma's, while near
# Q = 0 the incomplete beta function starts to lose its digits.
_NEGLIGIBLE_P = 1e-9


@cache
def _interpreted(instruction: Special, count: int) -> Values:
    return on_arrays(instruction, count)


def _both_hazards(w: Values, q: Values) -> tuple[np.ndarray, np.ndarray]:
    w, q = (np.array(array, dtype=float, order="C") for array in np.broadcast_arrays(w, q))
    log_hazard, cumhaz = np.empty(w.shape), np.empty(w.shape)
    loggamma.fill_hazards(*(array.reshape(-1) for array in (w, q, log_hazard, cumhaz)))
    return log_hazard, cumhaz


@Special
def gamma_log_hazard(w: Values, q: Values) -> Values:
    """Return the log hazard of the generalised gamma's w."""
    return _both_hazards(w, q)[0]


@Special
def gamma_cumhaz(w: Values, q: Values) -> Values:
    """Return the cumulative hazard of the generalised gamma's w."""
    return _both_hazards(w, q)[1]


@Special
def gamma_inverse(cumhaz: Values, q: Values) -> Values:
    """Return the generalised gamma's w at a cumulative hazard."""
    return _interpreted(gamma_inverse, 2)(cumhaz, q)


@Special
def stirling_error(a: Values) -> Values:
    """Return what Stirling's formula leaves of log gamma(a)."""
    return _interpreted(stirling_error, 1)(a)


@Special
def log_beta_tail(a: Values, b: Values, logit: Values, log_front: Values) -> Values:
    """Return log I_x(a, b), given logit x and the log of x**a (1 - x)**b / B(a, b)."""
    return _interpreted(log_beta_tail, 4)(a, b, logit, log_front)


def _log_gamma(w: Values, q: Values) -> tuple[Values, Values]:
    """Return the log hazard and cumulative hazard of w, which on arrays cost no more than one."""
    if isinstance(w, Quantity) or isinstance(q, Quantity):
        return gamma_log_hazard(w, q), gamma_cumhaz(w, q)
    return _both_hazards(w, q)


def _in_time(log_hazard: Values, t: Values, sigma: Values, power: Values, scale: Values) -> Values:
    """Turn w's log hazard into t's. Near 0, H is proportional to t**power; ``scale`` is h(0)."""
    inside = log_hazard - np.log(t) - np.log(sigma)
    if not may_hold(t == 0):
        return inside
    at_zero = np.where(np.abs(power - 1) < 1e-12, scale, (1 - power) * np.inf)
    return np.where(t == 0, at_zero, inside)


class _BothAtOnce(Family):
    """A family that finds its hazard on the way to its cumulative hazard."""

    def cumhaz(self, t: Values, **parameters: Values) -> Values:
        return self._log_hazard_and_cumhaz(t, **parameters)[1]

    def log_hazard(self, t: Values, **parameters: Values) -> Values:
        return self._log_hazard_and_cumhaz(t, **parameters)[0]


class Gamma(_BothAtOnce):
    """Gamma times, with mean shape / rate."""

    name = "gamma"
    parameters = {"shape": "log", "rate": "log"}
    location = "rate"

    @quietly
    def _log_hazard_and_cumhaz(self, t: Values, **parameters: Values) -> tuple[Values, Values]:
        shape, rate = parameters["shape"], parameters["rate"]
        q = 1 / np.sqrt(shape)
        log_hazard, cumhaz = _log_gamma(np.log(times(rate / shape, t)) / q, q)
        log_hazard = _in_time(log_hazard, t, q, shape, np.log(rate))
        return np.where(rate == 0, -np.inf, log_hazard), cumhaz

    @quietly
    def inverse_cumhaz(self, cumhaz: Values, shape: Values, rate: Values) -> Values:
        q = 1 / np.sqrt(shape)
        return over(shape * np.exp(q * gamma_inverse(cumhaz, q)), rate)

    def start(self, t: np.ndarray, event: np.ndarray) -> dict[str, float]:
        return {"shape": 1.0, "rate": 1 / typical_time(t, event)}


class GenGamma(_BothAtOnce):
    """Prentice's generalised gamma: log-normal at Q = 0, Weibull at Q = 1, gamma at Q = sigma."""

    name = "gengamma"
    parameters = {"mu": "identity", "sigma": "log", "Q": "identity"}
    location = "mu"

    @quietly
    def _log_hazard_and_cumhaz(self, t: Values, **parameters: Values) -> tuple[Values, Values]:
        mu, sigma, q = parameters["mu"], parameters["sigma"], parameters["Q"]
        log_hazard, cumhaz = _log_gamma((np.log(t) - mu) / sigma, q)
        if not may_hold(t == 0):
            return log_hazard - np.log(t) - np.log(sigma), cumhaz
        a, power = np.divide(1, q * q), np.divide(1, sigma * np.maximum(q, 0.0))
        at_zero = a * np.log(a) - special.gammaln(a + 1) - mu
        return _in_time(log_hazard, t, sigma, power, at_zero), cumhaz

    @quietly
    def inverse_cumhaz(self, cumhaz: Values, mu: Values, sigma: Values, Q: Values) -> Values:
        return np.exp(mu + sigma * gamma_inverse(cumhaz, Q))

    def start(self, t: np.ndarray, event: np.ndarray) -> dict[str, float]:
        centre, spread = log_time_start(t, event)
        return {"mu": centre + 0.2, "sigma": 0.85 * spread, "Q": 0.5}


class GenF(_BothAtOnce):
    """Prentice's generalised F, which is the generalised gamma at P = 0."""

    name = "genf"
    parameters = {"mu": "identity", "sigma": "log", "Q": "identity", "P": "log"}
    location = "mu"
    _may_be_zero = ("P",)

    @quietly
    def _log_hazard_and_cumhaz(self, t: Values, **parameters: Values) -> tuple[Values, Values]:
        mu, sigma, q, p = (parameters[name] for name in self.parameters)
        # Time 0 is read just after it, where the hazard is at its limit for any practical purpose.
        x = np.log(np.maximum(t, 1e-300))
        w = (x - mu) / sigma
        log_hazard, cumhaz = _smooth_log_f(w, q, np.maximum(p, _NEGLIGIBLE_P))
        if may_hold(is_limit := p <= _NEGLIGIBLE_P):
            limits = _log_gamma(w, q)
            log_hazard = np.where(is_limit, limits[0], log_hazard)
            cumhaz = np.where(is_limit, limits[1], cumhaz)
        return log_hazard - x - np.log(sigma), np.where(t == 0, 0.0, cumhaz)

    def _inverse_formula(self, cumhaz: Quantity, **parameters: Quantity) -> Quantity | None:
        if type(self) is not GenF:
            return super()._inverse_formula(cumhaz, **parameters)

        def at_mu_0(t: Quantity) -> Quantity | None:
            return traced(self.cumhaz, t, **parameters | {"mu": 0.0})

        def searched(log_cumhaz: Quantity) -> Quantity:
            return first_time_at(at_mu_0, np.exp(log_cumhaz))

        width = _width(parameters["Q"], parameters["P"])
        return np.exp(parameters["mu"]) * Smooth(searched, np.log(cumhaz), width, in_logs=True)

    def start(self, t: np.ndarray, event: np.ndarray) -> dict[str, float]:
        centre, spread = log_time_start(t, event)
        return {"mu": centre, "sigma": 0.7 * spread, "Q": 0.3, "P": 1.0}


def _width(q: Values, p: Values) -> Values:
    """Return about how far the generalised F's functions go before they bend."""
    return 0.625 / np.sqrt(np.maximum(q * q + 2 * p, 1.0))


def _smooth_log_f(w: Values, q: Values, p: Values) -> tuple[Values, Values]:
    if not isinstance(w, Quantity):
        return _log_f(w, q, p)
    log_hazard = Smooth(lambda w: _log_f(w, q, p)[0], w, _width(q, p))
    return log_hazard, Smooth(lambda w: _log_f(w, q, p)[1], w, _width(q, p), in_logs=True)


def _log_f(w: Values, q: Values, p: Values) -> tuple[np.ndarray, np.ndarray]:
    """Return the log hazard and cumulative hazard of the generalised F's w."""
    d = np.sqrt(q * q + 2 * p)
    # The degrees of freedom, in forms that do not cancel as P nears 0.
    few, many = 2 / (d * (d + np.abs(q))), (d + np.abs(q)) / (d * p)
    s1, s2 = np.where(q >= 0, few, many), np.where(q >= 0, many, few)
    v = np.where(q >= 0, d, -d) * w
    share = few / (few + many)
    spread = np.where(v < 500, np.log1p(share * np.expm1(v)), v + np.log(share))
    errors = stirling_error(few + many) - stirling_error(few) - stirling_error(many)
    constant = errors - 0.5 * np.log(2 * np.pi)
    log_density = np.where(np.isinf(w), -np.inf, few * v - (few + many) * spread + constant)

    upper = w > 0
    a, b = np.where(upper, s2, s1), np.where(upper, s1, s2)
    log_tail = log_beta_tail(a, b, np.log(a / b) - d * np.abs(w), log_density - np.log(d))
    cumhaz = np.where(upper, -log_tail, -np.log1p(-np.exp(log_tail)))
    return log_density + cumhaz, cumhaz
