"""The value of learning some variables, by regression (Strong, Oakley and Brennan, 2014)."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from .basis import terms
from .draws import Draws
from .envelope import envelope

_STEPS = 30
_SETTLED = 0.02  # In degrees of freedom.
_LEAST_NOISE = 1e-9  # Of the variance, so that an exact fit stays well conditioned.


class Smoother:
    """Penalised regression on fixed terms, with each block's penalty by marginal likelihood."""

    def __init__(self, linear: np.ndarray, blocks: list[np.ndarray]) -> None:
        self.linear = linear
        columns = np.column_stack([linear[:, :0], *blocks])
        self.block = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
        self.columns = columns - self._linear_fit(columns)
        self.gram = self.columns.T @ self.columns

    def tuned_to(self, y: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return the linear map from values to fitted values, with the penalties that suit `y`."""
        residual = y - self._linear_fit(y)
        spread = residual.std()
        if not len(self.block) or spread <= 1e-12 * np.abs(y).max():
            return self._linear_fit
        root = self._inverse_root(residual / spread)
        return lambda v: self._linear_fit(v) + self.columns @ (root @ (v @ self.columns @ root))

    def _linear_fit(self, y: np.ndarray) -> np.ndarray:
        return y.mean(axis=0) + self.linear @ (self.linear.T @ y)

    def _inverse_root(self, y: np.ndarray) -> np.ndarray:
        """Return a root of the inverse penalised Gram matrix, tuned by MacKay's updates."""
        moments, total = self.columns.T @ y, y @ y
        free = len(y) - 1 - self.linear.shape[1]
        penalty = np.full(self.block[-1] + 1, 10.0)
        least = 1e-10 * np.bincount(self.block, np.diag(self.gram)) + 1e-12
        previous = np.full(len(penalty), np.inf)
        for _ in range(_STEPS):
            ridge = penalty[self.block]
            root = linalg.cholesky(self.gram + np.diag(ridge), check_finite=False)
            inverse_root = linalg.lapack.dtrtri(root)[0]
            beta = inverse_root @ (moments @ inverse_root)
            used = np.bincount(self.block, 1 - ridge * (inverse_root**2).sum(axis=1))
            if np.abs(used - previous).max() < _SETTLED:
                break
            previous = used
            unexplained = total - 2 * beta @ moments + beta @ self.gram @ beta
            noise = max(unexplained / max(free - used.sum(), 1), _LEAST_NOISE)
            size = np.bincount(self.block, beta**2) + 1e-100
            penalty = np.clip(noise * np.maximum(used, 1e-9) / size, least, 1e12)
        return inverse_root


def value_of_learning(
    draws: Draws, x: np.ndarray, wtp: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the value of knowing `x` (draws by variables) at each threshold, and its error.

    The standard error comes from each draw's influence, on the mean and through the fit.
    """
    change = draws.against(0)
    smoother = Smoother(*terms(x, np.concatenate([change.cost, change.effect]).T))
    perfect = envelope(draws, wtp).loss.min(axis=0)
    value, error = np.zeros((2, len(wtp)))
    for i in np.flatnonzero(perfect > 0):
        benefit = change.nmb(wtp[i])
        benefit -= benefit[benefit.mean(axis=1).argmax()]
        fits = [smoother.tuned_to(row) for row in benefit]
        expected = np.array([fit(row) for fit, row in zip(fits, benefit, strict=True)])
        choice, influence = expected.argmax(axis=0), expected.max(axis=0)
        value[i] = influence.mean()
        for row, fit in enumerate(fits):
            influence += fit(1.0 * (choice == row)) * (benefit[row] - expected[row])
        error[i] = influence.std(ddof=1) / np.sqrt(len(draws))
    return np.minimum(value, perfect), error
