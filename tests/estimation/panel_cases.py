"""Panel data from a known model, and its likelihood worked out the slow way."""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.linalg import expm

STATES = ["Well", "Sick", "Dead"]
MOVES = {"Well": ["Sick", "Dead"], "Sick": ["Well", "Dead"]}
PAIRS = [(0, 1), (0, 2), (1, 0), (1, 2)]
# For each move, the log rate and the log hazard ratio of x.
TRUTH = np.array([[-1.0, 0.5], [-2.5, 0.0], [-1.2, -0.4], [-1.0, 0.3]])


def rate_matrix(rates):
    q = np.zeros((3, 3))
    q[*np.transpose(PAIRS)] = rates
    return q - np.diag(q.sum(axis=1))


def simulate_visits(patients, seed, exact=("Dead",), years=6.0):
    """Return roughly yearly visits, and a row at each entry to one of the exact states."""
    rng, rows = np.random.default_rng(seed), []
    for patient in range(patients):
        x = patient % 2
        q = rate_matrix(np.exp(TRUTH @ [1, x]))
        now, state, visit = 0.0, int(rng.random() < 0.3), 0.0
        while state != 2:
            waits = rng.exponential(size=3) / np.maximum(q[state], 1e-300)
            now += waits.min()
            while visit < min(now, years):
                rows.append((patient, visit, STATES[state], x))
                visit += rng.uniform(0.5, 1.5)
            if now >= years:
                rows.append((patient, years, STATES[state], x))
                break
            state = int(waits.argmin())
            if STATES[state] in exact:
                rows.append((patient, now, STATES[state], x))
            elif state == 2:
                rows.append((patient, min(visit, years), "Dead", x))
    return pd.DataFrame(rows, columns=["id", "time", "state", "x"])


def slow_contributions(data, rates_of, exact=(), change_points=()):
    """Return each gap's log-likelihood by SciPy. ``rates_of(row, period)`` gives the rates."""
    known = np.isin(STATES, exact)
    values = []
    for earlier, later in pairwise(data.itertuples()):
        if earlier.id != later.id:
            continue
        inside = [point for point in change_points if earlier.time < point < later.time]
        p = np.eye(3)
        for begin, end in pairwise([earlier.time, *inside, later.time]):
            q = rate_matrix(rates_of(earlier, np.searchsorted(change_points, begin, "right")))
            p = p @ expm(np.where(known & ~np.eye(3, dtype=bool), 0, q) * (end - begin))
        r, s = STATES.index(earlier.state), STATES.index(later.state)
        values.append(p[r] @ q[:, s] if known[s] and r != s else p[r, s])
    return np.log(values)
