"""From a function's values at some nodes to a polynomial in x, from -1 to 1.

Each rule is its nodes, given as x + 1, and rows of weights on the values there. The two highest
terms of the Chebyshev series measure the error.
"""

import numpy as np
from numpy.polynomial import chebyshev, polynomial
from numpy.typing import NDArray

Rule = tuple[list[float], list[list[float]]]


def _series(nodes: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the weights of each Chebyshev term, by (term, node)."""
    return np.linalg.inv(chebyshev.chebvander(nodes, len(nodes) - 1)).astype(float)


def interpolation(points: int, with_ends: bool = False) -> Rule:
    """Return the rule whose rows give each power of x, and then the two highest terms."""
    nodes = chebyshev.chebpts2(points) if with_ends else chebyshev.chebpts1(points)
    series = _series(nodes)
    powers = np.transpose([chebyshev.cheb2poly(terms) for terms in series.T])
    return list(nodes + 1), np.vstack([powers, series[-2:]]).tolist()


def integration(points: int) -> Rule:
    """Return the rule whose rows give the two highest terms, the integral, and then some powers.

    Those are of the running integral divided by x + 1.
    """
    # The extreme points, moved just inside the panel so that they stay off its breaks.
    nodes = -np.cos(np.linspace(0, np.pi, points)) * (1 - 1e-7)
    series = _series(nodes)
    running = chebyshev.chebint(series, lbnd=-1)
    divided = [polynomial.polydiv(chebyshev.cheb2poly(c), [1, 1])[0] for c in running.T]
    rows = [series[-2:], running.sum(axis=0), np.transpose(divided)]
    return list(nodes + 1), np.vstack(rows).tolist()
