"""Product-limit estimates against which fitted curves are drawn."""

from collections.abc import Mapping

import numpy as np

from hesimstats.estimation.response import Response

# The distinct event times, and the share of those at risk who had the event at each.
Jumps = tuple[np.ndarray, np.ndarray]


def hazard_jumps(response: Response, weights: np.ndarray) -> Jumps:
    """Return the steps of the Nelson-Aalen estimate. An event in an interval is put midway."""
    time, event = response.time, response.event
    moments, moment = np.unique(time[event], return_inverse=True)

    def weight_from(times: np.ndarray) -> np.ndarray:
        order = np.argsort(times)
        later = np.append(weights[order][::-1].cumsum()[::-1], 0.0)
        return later[np.searchsorted(times[order], moments)]

    at_risk = weight_from(time) - weight_from(response.entry)
    return moments, np.minimum(np.bincount(moment, weights[event], moments.size) / at_risk, 1.0)


def aalen_johansen(
    jumps: Mapping[tuple[int, int], Jumps], states: int, times: np.ndarray
) -> np.ndarray:
    """Return the chance of each state, as (time, state), for patients who start in state 0."""
    moments = np.unique(np.concatenate([own for own, _ in jumps.values()]))
    shares = np.zeros((moments.size, len(jumps)))
    flow = np.zeros((len(jumps), states))
    for k, ((origin, destination), (own, share)) in enumerate(jumps.items()):
        shares[np.searchsorted(moments, own), k] = share
        flow[k, [origin, destination]] = -1, 1
    origins = [origin for origin, _ in jumps]
    occupancy = np.zeros((moments.size + 1, states))
    occupancy[0, 0] = 1.0
    for step, share in enumerate(shares):
        occupancy[step + 1] = occupancy[step] + (occupancy[step, origins] * share) @ flow
    return occupancy[np.searchsorted(moments, times, side="right")]
