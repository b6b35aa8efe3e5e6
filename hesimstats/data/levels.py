"""The level of an interval."""

import numbers

from hesimstats.errors import InputError, quoted


def tails(level: float) -> tuple[float, float]:
    """Return the probabilities at the two ends of a central interval.

    Examples
    --------
    >>> tails(0.5)
    (0.25, 0.75)
    """
    if not isinstance(level, numbers.Real) or not 0 < level < 1:
        raise InputError(
            f"level is {quoted(level)}; it must lie between 0 and 1, as 0.95 for a 95% interval."
        )
    return (1 - level) / 2, (1 + level) / 2
