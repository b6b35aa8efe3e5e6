"""Bars for a tornado on the ICER, which only has an order within one quadrant of the plane."""

import numpy as np
import pandas as pd

from hesimstats.data.summary import format_number
from hesimstats.decision.cea.ratios import NORTH_EAST, quadrant
from hesimstats.errors import InputError

READING = {
    "south-west": "higher is better",
    "dominant": "the ratio has no meaning",
    "dominated": "the ratio has no meaning",
}


def ratio_text(cost: float, gain: float) -> str:
    """Return an ICER for reading: a word in place of a ratio that would mislead."""
    place = quadrant(cost, gain)
    if place == "south-west":
        return f"{format_number(cost / gain)} (south-west)"
    return format_number(cost / gain) if place == NORTH_EAST else place


def icer_bars(increments: pd.DataFrame, parameters: pd.Series) -> tuple[pd.DataFrame, float, str]:
    """Return the bars with the widest first, and the ICER and quadrant of the base case.

    Take a base case of +1,000 for +0.1 QALYs. An end of -200 for +0.1 is dominant: the ratio fell
    through 0, where its bar stops. An end of +1,000 for -0.02 is dominated: the ratio rose through
    infinity as the gain vanished, so its bar runs off to the right, and not to -50,000.
    """
    cost, gain = increments[["cost_base", "gain_base"]].iloc[0]
    if gain == 0:
        raise InputError(
            "The strategies have the same effect in the base case, so there is no ICER. Draw net "
            "benefit, with kind='inmb'."
        )
    base, home = cost / gain, quadrant(cost, gain)
    bars = pd.DataFrame({"parameter": parameters})
    for end in ("low", "high"):
        reached, notes = [], []
        for end_cost, end_gain in increments[[f"cost_{end}", f"gain_{end}"]].to_numpy():
            has_moved = quadrant(end_cost, end_gain) != home
            if end_gain * gain > 0:
                icer = end_cost / end_gain
                reached.append(max(icer, 0.0) if has_moved else icer)
            else:
                # The sign of the cost where the straight path from the base case has no gain.
                reached.append(np.copysign(np.inf, end_cost - base * end_gain) * np.sign(gain))
            notes.append(ratio_text(end_cost, end_gain) if has_moved else "")
        bars[f"icer_{end}"], bars[f"icer_{end}_note"] = reached, notes
    ends = bars[["icer_low", "icer_high"]].assign(base=base)
    keys = bars.assign(
        has_moved=(bars["icer_low_note"] + bars["icer_high_note"]) != "",
        width=ends.max(axis=1) - ends.min(axis=1),
    )
    return keys.sort_values(["has_moved", "width"], ascending=False, kind="stable"), base, home
