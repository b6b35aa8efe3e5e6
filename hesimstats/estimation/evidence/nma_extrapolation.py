"""How a network's hazard ratios go on outside the data: near time 0, and after follow-up."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from hesimstats.curves.curve import years_per
from hesimstats.curves.families.fracpoly import FracPoly
from hesimstats.curves.hazard import steady, steady_input
from hesimstats.errors import InputError, ModelWarning, check_choice, quoted, warn
from hesimstats.estimation.core.estimate import Estimate
from hesimstats.quantities import variables
from hesimstats.quantities.lookups import steps, where
from hesimstats.quantities.primitives import LARGEST, NOT_NEGATIVE, Range
from hesimstats.quantities.quantity import Quantity, as_quantity, maximum, minimum

_CLOCKS = {"forward": variables.time, "reset": variables.time_in_state}
_A_HOLD = Range(1e-6, np.inf, "above 0")
# Years. A ratio with log t in it is 0 or infinite at time 0 itself, where a model may read it.
_INSTANT = 1e-14


def polynomial_time(
    data: Any, hold_after: Any, wane: Any, hold_before: Any, clock: str
) -> Quantity:
    """Return the years at which the polynomial is read, as a function of a model's clock."""
    check_choice("clock", clock, _CLOCKS)
    unit = years_per(data.time_unit)
    longest: float = data.longest * unit
    if hold_after is None and wane is None:
        raise InputError(
            f"Follow-up ends at {longest:.3g} years, after which these ratios can grow or shrink "
            f"without limit. Choose to hold them, as with hold_after={longest:.2g}; to wane them "
            f"to 1, as with wane=({longest:.2g}, {2 * longest:.2g}); or to continue them, with "
            "hold_after=np.inf."
        )
    what = "hold_after" if hold_after is not None else "The start of wane"
    asked = hold_after if hold_after is not None else _period(wane)[0]
    if isinstance(asked, Real) and 2 * longest < float(asked) < float("inf"):
        warn(
            f"{what} is {asked:g} years, but follow-up ends at {longest:.3g} years, so the "
            "polynomial is extrapolated far beyond the data. Give it in years, and hold the ratios "
            "where the data end.",
            ModelWarning,
            "beyond_follow_up",
        )
    hold = steady(as_quantity(asked, what), what, _A_HOLD)
    time: Quantity = _CLOCKS[clock]
    if hold_before is not None:
        last = float(asked) if isinstance(asked, Real) else longest
        if not (isinstance(hold_before, Real) and 0 < float(hold_before) < min(last, longest)):
            raise InputError(
                f"hold_before is {quoted(hold_before)}; give years above 0, before both the end of "
                "follow-up and hold_after."
            )
        time = maximum(time, hold_before)
    if data.steps is None:
        return minimum(time, hold) + _INSTANT

    edges, readings = data.steps.edges * unit, data.steps.readings * unit
    stepped = dict(zip(edges[:-1], readings, strict=True))
    if isinstance(asked, Real) and asked <= edges[-1] * (1 + 1e-9):
        # Steps alone are integrated in closed form. The last one before the hold goes on.
        return steps(time, {at: read for at, read in stepped.items() if at < asked * (1 - 1e-9)})
    continued = steps(time, stepped | {edges[-1]: time})
    if isinstance(asked, Real) and asked == np.inf:
        return continued
    return where(time < hold, continued, steps(hold * (1 - 1e-8), stepped | {edges[-1]: hold}))


def _period(wane: Any) -> tuple[Any, Any]:
    if not isinstance(wane, list | tuple) or len(wane) != 2:
        raise InputError(f"wane is {wane!r}; give its start and end in years, as in wane=(3, 5).")
    return wane[0], wane[1]


def share_kept(wane: Any, clock: str) -> Quantity:
    """Return the share of the effect that is left: 1 until waning starts, and 0 from its end."""
    first, last = _period(wane)
    start, time = steady_input(first, "The start of wane", NOT_NEGATIVE), _CLOCKS[clock]
    allowed = Range(start, maximum(start, LARGEST), "finite, and no earlier than its start")
    end = steady(as_quantity(last, "The end of wane"), "The end of wane", allowed)
    return where(time < start, 1.0, maximum(end - time, 0.0) / maximum(end - start, 1e-12))


def check_start(family: FracPoly, estimate: Estimate, rows: Mapping[Any, np.ndarray]) -> None:
    """Refuse or warn of ratios that, in some draws, have no finite integral from time 0.

    Each treatment's row turns the coefficients into that of the term which rules near time 0.
    """
    term, sign, limit = family._near_zero()
    chances = {}
    for treatment, row in rows.items():
        growth = sign * row @ estimate.params.to_numpy()
        chances[treatment] = special.ndtr(
            (growth - limit) / np.sqrt(row @ estimate.covariance @ row)
        )
    worst = max(chances, key=lambda treatment: chances[treatment])
    message = (
        f"Under {family!r}, d{term} makes the hazard ratio of {quoted(worst)} rise so fast towards "
        f"time 0 that it has no finite integral in {100 * chances[worst]:.2g}% of draws, where "
        "everyone would have the event at once. Fit with intervals=, or give hold_before=, such as "
        "the time of the first events."
    )
    # With log t alone, a baseline hazard that starts from 0 may yet keep the product finite.
    if chances[worst] > (1e-6 if limit == 0 else 0.5):
        raise InputError(message)
    if chances[worst] > 1e-3:
        warn(message, ModelWarning, "tails")
