"""The one root finder: where many rising functions of time reach their targets."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

# Times beyond this count as never, and times below its inverse as at once.
LONGEST = 1e150
_EDGE = np.log(LONGEST)
# Relative tolerances: on the value, and on the time where the function jumps past its target.
_NEAR, _NARROW = 1e-12, 1e-10


@np.errstate(all="ignore")
def first_time_at(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray],
    target: np.ndarray,
    guess: ArrayLike = 1.0,
) -> np.ndarray:
    """Return the first time at which each function reaches its target, or infinity.

    ``function(t, rows)`` gives the values at ``t`` for those positions of the flat ``target``;
    it is non-negative and never falls. The search takes secant steps in log time and log value,
    where cumulative hazards are nearly straight, and bisects when they stall. A root does not
    depend on the other rows.
    """
    root = np.where(target <= 0, 0.0, target)
    rows = np.flatnonzero((target > 0) & (target < np.inf))
    x = np.clip(np.log(np.broadcast_to(guess, target.shape)[rows]), -_EDGE, _EDGE)
    low, high = np.full_like(x, -np.inf), np.full_like(x, np.inf)
    last_x = last_gap = np.full_like(x, np.nan)
    last_step = earlier_step = high
    reach = 1.0
    while rows.size:
        gap = np.log(np.maximum(function(np.exp(x), rows), 0.0) / target[rows])
        short = gap < 0
        low, high = np.where(short, x, low), np.where(short, high, x)
        if reach == 1:  # A guess at which all have died is most likely the very time they do.
            step = np.where(gap == np.inf, -0.5 * _NARROW, -gap)
        else:
            step = gap * (last_x - x) / (gap - last_gap)
        step = np.clip(step, -reach, reach)
        following = x + step
        is_open = np.isinf(high - low)
        # Written so that a NaN step counts as stalled.
        sound = (following > low) & (following < high) & (np.abs(step) < 0.5 * earlier_step)
        fallback = np.where(is_open, x + np.where(short, reach, -reach), 0.5 * (low + high))
        following = np.clip(np.where(sound, following, fallback), -_EDGE, _EDGE)

        met = np.abs(gap) < _NEAR
        undefined = np.isnan(gap)
        done = met | undefined | (high - low < _NARROW)
        done |= (low >= _EDGE) | (high <= -_EDGE)
        earlier_step, last_step = last_step, np.where(sound & (gap < np.inf), np.abs(step), np.inf)
        if done.any():
            found = np.where(met, x, high)[done]
            found[found <= -_EDGE] = -np.inf
            # A formula may overflow to NaN at absurd times, where "never" is the answer.
            found = np.where(undefined[done], np.where(x[done] > 20, np.inf, np.nan), found)
            root[rows[done]] = np.exp(found)
            keep = np.flatnonzero(~done)
            rows, x, gap, following, low, high, last_step, earlier_step = (
                array[keep]
                for array in (rows, x, gap, following, low, high, last_step, earlier_step)
            )
        last_x, last_gap, x = x, gap, following
        reach = min(1.6 * reach, _EDGE)
    return root
