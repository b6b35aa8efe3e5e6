"""A slow simulator of one life at a time, which shares only its random numbers with the package.

A curve is a `Hazard`: plain functions of the time on its own clock. Whatever has no closed form
is integrated by `quad`, and every event time is sought by `brentq`.
"""

import bisect
import functools
import itertools
import math
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import integrate, optimize, special

from hesimstats._kernels.vector import exponentials
from hesimstats.simulation.individual.randomness import (
    draw_keys,
    named_stream,
    path_labels,
    transition_stream,
)

# No curve is read later than this on its clock.
REACH = 16
# A thinned risk adds this to its stream for each further random number.
NEXT_NUMBER = 0xBB67AE8584CAA73B


def pieces(start, stop, breaks):
    return itertools.pairwise([start, *sorted({t for t in breaks if start < t < stop}), stop])


def integral(function, start, stop, breaks):
    options = {"epsabs": 1e-12, "epsrel": 1e-11, "limit": 200, "full_output": True}
    spans = [(a, b) for a, b in pieces(start, stop, breaks) if b > a]
    return sum(integrate.quad(function, a, b, **options)[0] for a, b in spans)


def crossings(function, breaks):
    """Yield the times at which a function, smooth between its breaks, changes sign."""
    for start, stop in pieces(0, REACH, breaks):
        if stop - start > 1e-8:
            grid = np.linspace(start + 1e-9, stop - 1e-9, 3 + int(12 * (stop - start))).tolist()
            for (a, f_a), (b, f_b) in itertools.pairwise((t, function(t)) for t in grid):
                if f_a * f_b < 0:
                    yield optimize.brentq(function, a, b, xtol=1e-13)


class Hazard:
    """A hazard `rate(t)`, its integral `total(t)` from 0, and the times where it is not smooth."""

    def __init__(self, rate, total=None, breaks=()):
        self.rate, self.total, self.breaks = rate, total or self._integrate, list(breaks)
        self._known = [(0.0, 0.0)]

    def _integrate(self, t):
        since, total = self._known[bisect.bisect(self._known, (t, math.inf)) - 1]
        total += integral(self.rate, since, t, self.breaks)
        bisect.insort(self._known, (t, total))
        return total

    def survival(self, t):
        return math.exp(-self.total(t))

    def reaches(self, amount, start, latest):
        """Return when the hazard since `start` adds up to `amount`: infinity if after `latest`."""
        goal = self.total(start) + amount
        if self.total(latest) < goal:
            return math.inf
        return optimize.brentq(lambda t: self.total(t) - goal, start, latest, xtol=1e-13)


class FixedWait(NamedTuple):
    """An event that is certain at one time."""

    time: float

    def survival(self, t):
        return float(t < self.time)

    def reaches(self, amount, start, latest):
        return self.time


# Families


def from_survival(survival, density, breaks=()):
    return Hazard(
        lambda t: density(t) / survival(t), lambda t: -math.log(survival(t)) if t else 0.0, breaks
    )


def weibull(shape, scale):
    return Hazard(lambda t: shape / t * (t / scale) ** shape, lambda t: (t / scale) ** shape)


def gompertz(shape, rate):
    return Hazard(lambda t: rate * math.exp(shape * t))


def lomax(shape, scale):
    return Hazard(lambda t: shape / (scale + t))


def loglogistic(shape, scale):
    return Hazard(lambda t: shape / t / (1 + (t / scale) ** -shape))


def lognormal(meanlog, sdlog):
    return spline([-meanlog / sdlog, 1 / sdlog], [0, 1], "normal")


def gamma(shape, rate):
    return from_survival(
        lambda t: special.gammaincc(shape, rate * t),
        lambda t: (rate * t) ** shape * math.exp(-rate * t) / (t * math.gamma(shape)),
    )


def gengamma(mu, sigma, Q):
    k, tail = Q**-2, special.gammaincc if Q > 0 else special.gammainc

    def x(t):
        return k * math.exp(Q * (math.log(t) - mu) / sigma)

    return from_survival(
        lambda t: tail(k, x(t)),
        lambda t: abs(Q) / (sigma * t) * math.exp(k * math.log(x(t)) - x(t) - math.lgamma(k)),
    )


def genf(mu, sigma, Q, P):
    delta = math.sqrt(Q**2 + 2 * P)
    s1, s2 = 2 / (delta**2 + Q * delta), 2 / (delta**2 - Q * delta)

    def odds(t):
        return s1 / s2 * math.exp(delta * (math.log(t) - mu) / sigma)

    def density(t):
        return (
            delta / (sigma * t) * odds(t) ** s1 / (1 + odds(t)) ** (s1 + s2) / special.beta(s1, s2)
        )

    return from_survival(lambda t: special.betainc(s2, s1, 1 / (1 + odds(t))), density)


def fracpoly(gammas, powers):
    def rate(t):
        terms = [1, *(t**power if power else math.log(t) for power in powers)]
        return math.exp(sum(g * term for g, term in zip(gammas, terms, strict=True)))

    return Hazard(rate)


def piecewise(rates, breaks):
    return Hazard(lambda t: rates[bisect.bisect(breaks, t)], breaks=breaks)


def spline(gammas, knots, scale):
    """Return Royston and Parmar's curve, in which a link of survival is cubic in log time."""
    first, *inner, last = knots

    def bends(t, power):
        total = 0.0
        for weight, knot in zip(gammas[2:], inner, strict=True):
            share = (last - knot) / (last - first)
            own, low, high = (max(math.log(t) - k, 0) ** power for k in (knot, first, last))
            total += weight * (own - share * low - (1 - share) * high)
        return total

    def link(t):
        return gammas[0] + gammas[1] * math.log(t) + bends(t, 3)

    total, slope = {
        "hazard": (math.exp, math.exp),
        "odds": (lambda z: math.log1p(math.exp(z)), special.expit),
        "normal": (
            lambda z: -special.log_ndtr(-z),
            lambda z: math.exp(-z * z / 2 - special.log_ndtr(-z)) / math.sqrt(2 * math.pi),
        ),
    }[scale]
    return Hazard(
        lambda t: slope(link(t)) * (gammas[1] + 3 * bends(t, 2)) / t,
        lambda t: total(link(t)) if t else 0.0,
        map(math.exp, knots),
    )


def life_table(risks, age):
    """Return the hazard by model time, from the chance of dying in each whole year of age."""
    birthdays = [math.floor(age) + 1 + k - age for k in range(2 * REACH)]
    rates = [-math.log1p(-risks[math.floor(age) + k]) for k in range(2 * REACH + 1)]
    return piecewise(rates, birthdays)


# Modifiers


def seen_from(origin, curve):
    """Return a hazard in model time as it is on a clock that starts at `origin`."""
    before = curve.total(origin)
    return Hazard(
        lambda t: curve.rate(origin + t),
        lambda t: curve.total(origin + t) - before,
        (t - origin for t in curve.breaks),
    )


def hazard_ratio(curve, ratio, breaks):
    return Hazard(lambda t: curve.rate(t) * ratio(t), breaks=[*curve.breaks, *breaks])


def time_ratio(curve, ratio, breaks):
    clock = Hazard(lambda t: 1 / ratio(t), breaks=breaks)
    return Hazard(
        lambda t: curve.rate(clock.total(t)) * clock.rate(t),
        lambda t: curve.total(clock.total(t)),
        [*breaks, *(clock.reaches(t, 0, REACH) for t in curve.breaks if t > 0)],
    )


def wane(curve, other, start, end):
    """Return a straight line from one hazard to another. With `start` = `end`, it is a splice."""

    def rate(t):
        if t < start:
            return curve.rate(t)
        if t >= end:
            return other.rate(t)
        return (curve.rate(t) * (end - t) + other.rate(t) * (t - start)) / (end - start)

    return Hazard(rate, breaks=[*curve.breaks, *other.breaks, start, end])


def plus(curve, background):
    return Hazard(
        lambda t: curve.rate(t) + background.rate(t),
        lambda t: curve.total(t) + background.total(t),
        curve.breaks + background.breaks,
    )


def floor(curve, background):
    breaks = curve.breaks + background.breaks
    kinks = crossings(lambda t: curve.rate(t) - background.rate(t), breaks)
    return Hazard(lambda t: max(curve.rate(t), background.rate(t)), breaks=[*breaks, *kinks])


def mixture(curves, weights):
    parts = list(zip(curves, weights, strict=True))
    return from_survival(
        lambda t: sum(weight * curve.survival(t) for curve, weight in parts),
        lambda t: sum(weight * curve.survival(t) * curve.rate(t) for curve, weight in parts),
        [t for curve in curves for t in curve.breaks],
    )


def mixture_cure(curve, fraction):
    return mixture([Hazard(lambda t: 0.0, lambda t: 0.0), curve], [fraction, 1 - fraction])


def nonmixture_cure(curve, fraction):
    return Hazard(
        lambda t: -math.log(fraction) * curve.survival(t) * curve.rate(t),
        lambda t: -math.log(fraction) * (1 - curve.survival(t)),
        curve.breaks,
    )


# Lives


class Stay(NamedTuple):
    """All that a curve or a value may read, and at the end, how the stay ended."""

    draw: dict
    strategy: str
    patient: dict
    state: str
    entry: float
    visits: Counter
    exit: float | None = None
    destination: str | None = None


class Risk(NamedTuple):
    """A hazard, or with `less`, what it has above another. Both are functions of a `Stay`.

    `table` names the life table that the hazard is, if it is one.
    """

    clock: str
    hazard: Callable
    less: Callable | None = None
    table: str | None = None


def event_time(risk, stay, stream, number, since, latest):
    """Return the model time of a risk's event, or infinity if it is after `latest`.

    Times are proposed from `since`, and those before the stay are passed over.
    """
    hazard, less = risk.hazard(stay), risk.less and risk.less(stay)
    origin = stay.entry if risk.clock == "reset" else 0.0
    t = since - origin
    while True:
        t = hazard.reaches(number(stream), t, latest - origin)
        if t == math.inf:
            return t
        offered = less and math.exp(-number(stream + NEXT_NUMBER)) * hazard.rate(t)
        if origin + t >= stay.entry and (less is None or offered >= less.rate(t)):
            return origin + t
        stream += 2 * NEXT_NUMBER


def streams_for_life(transitions):
    """Return {(state, target, k): stream} for each life table that several states have.

    Such a table makes one series of proposals in a life, if there is no way back from its target.
    """

    def onward(state, seen=frozenset()):
        new = set(transitions.get(state, ())) - seen
        return new.union(*(onward(each, seen | new) for each in new))

    users, streams, ranks = {}, {}, Counter()
    for state, row in transitions.items():
        for target, risks in row.items():
            met = Counter()
            for k, risk in enumerate(risks):
                if risk.table and state not in onward(target):
                    key = target, risk.table, met[risk.table]
                    users.setdefault(key, []).append((state, target, k))
                    met[risk.table] += 1
    for (target, *_), places in users.items():
        if len(places) > 1:
            streams |= dict.fromkeys(places, named_stream(f"to {target}#{ranks[target]}"))
            ranks[target] += 1
    return streams


def random_numbers(seed, draw, row, replicate):
    """Return one life's unit exponentials, as a function of the stream and the visit."""
    key = draw_keys(seed, np.array([draw]))
    label = path_labels(np.array([row]), np.array([replicate]))
    return lambda stream, visit: exponentials(key, label, stream % 2**64, np.array([visit]))[0]


def live(transitions, stay, numbers, horizon, max_age):
    """Yield a life's stays, from its first. `transitions` is {origin: {destination: risks}}."""
    oldest, for_life = max_age - stay.patient["age"], streams_for_life(transitions)
    while stay.state in transitions:
        stay = stay._replace(visits=stay.visits + Counter([stay.state]))
        visit = stay.visits[stay.state]
        earliest, destination = (oldest, "Dead") if oldest <= horizon else (horizon, None)
        for target, risks in transitions[stay.state].items():
            for k, risk in enumerate(risks):
                stream, turn, since = transition_stream(stay.state, target, k), visit, stay.entry
                if (stay.state, target, k) in for_life:
                    stream, turn, since = for_life[stay.state, target, k], 1, 0.0
                number = functools.partial(numbers, visit=turn)
                time = event_time(risk, stay, stream, number, since, earliest)
                if time < earliest:
                    earliest, destination = time, target
        yield stay._replace(exit=earliest, destination=destination)
        stay = stay._replace(state=destination, entry=earliest)


# Values: each gives a function of a finished stay and of the discount factor by model time.


def yearly(amount, breaks=lambda stay: ()):
    """Return the worth of `amount(stay, time)` a year."""

    def worth(stay, discount):
        cuts = [*breaks(stay), *discount.breaks]
        return integral(
            lambda t: amount(stay, t) * discount.survival(t), stay.entry, stay.exit, cuts
        )

    return worth


def on_entering(state, amount):
    def worth(stay, discount):
        if stay.destination != state:
            return 0.0
        # The entry that is paid for counts as a visit.
        entered = stay._replace(visits=stay.visits + Counter([state]))
        return amount(entered, stay.exit) * discount.survival(stay.exit)

    return worth


def at_times(times, amount):
    def worth(stay, discount):
        due = [t for t in times if stay.entry <= t < stay.exit]
        return sum(amount(stay, t) * discount.survival(t) for t in due)

    return worth
