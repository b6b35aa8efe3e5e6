"""A costly survival curve at many times, from its values at few.

The share of 1,000 patients who are still on treatment is wanted at 900 times in a lifetime, and
each time costs 1,000 values. From 2 years on, it is instead worked out at 14 times in each doubling
of time, and read from the polynomial through those. Where that would be wrong by over about 1e-11,
as at a drop or a bend, it is worked out after all. A curve that never rises can hide no pulse.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from hesimstats.simulation.individual.paths import Floats

_POINTS, _FIRST = 14, 2.0
# On the two highest terms; the error that is left is tens of times smaller.
_TOLERANCE = 1e-10
_NODES = chebyshev.chebpts2(_POINTS)
_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _POINTS - 1))
TIMES_AT_ONCE = 128

# Its values by (draw, strategy, pool, time), at times by (draw, 1, 1, time).
Curve = Callable[[Floats], Floats]


def at_many_times(curve: Curve, if_known: Curve, times: Floats) -> Floats:
    """Return a curve's values. A draw's depend on neither the other draws nor the other times.

    `if_known` is the same curve, but is NaN where the other would refuse a time.
    """
    found = _sketched(if_known, times)
    gaps = np.flatnonzero(np.isnan(found).any(axis=(0, 1, 2)))
    for first in range(0, len(gaps), TIMES_AT_ONCE):
        some = gaps[first : first + TIMES_AT_ONCE]
        known = found[..., some]
        found[..., some] = np.where(np.isnan(known), curve(times[..., some]), known)
    return found


def _sketched(curve: Curve, times: Floats) -> Floats:
    """Return a curve's values, or NaN where they have to be worked out."""
    doublings = np.log2(np.maximum(times, _FIRST) / _FIRST)
    spans = np.arange(int(doublings.max()) + 1)
    points = _FIRST * 2 ** (spans[:, None] + (_NODES + 1) / 2)
    known = curve(np.append(0.0, points).reshape(1, 1, 1, -1))
    at_start, values = known[..., :1], known[..., 1:].reshape(*known.shape[:3], -1, 1, _POINTS)
    series = (values * _SERIES).sum(axis=-1)
    is_close = np.abs(series[..., -2:]).sum(axis=-1) <= _TOLERANCE * np.abs(at_start)
    series = np.where(is_close[..., None], series, np.nan)
    span = doublings.astype(np.intp)
    terms = np.take_along_axis(series, span[..., None], axis=3)
    found = (terms * chebyshev.chebvander(2 * (doublings - span) - 1, _POINTS - 1)).sum(axis=-1)
    return np.where(times > _FIRST, found, np.nan)
