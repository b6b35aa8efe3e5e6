"""Cox's partial likelihood, with strata, delayed entry and weights.

A row's risk is r = exp(xb). At an event time, W is the weighted sum of r over those at risk, and E
that over the d events. Breslow's rule takes log W from the log-likelihood for each event. Efron's
has the k-th of them, from 0, find a share k / d of E gone, and takes log(W - E k / d).

With weights, each of the d counts with their mean weight, as in R's ``coxph``. Weights that count
patients are instead the same as repeated rows, so that d is their sum.
"""

from typing import NamedTuple

import numpy as np

from hesimstats.estimation.core.likelihood import Likelihood, Working
from hesimstats.estimation.core.newton import Derivatives
from hesimstats.estimation.cox.risk_sets import RiskSets


class Sums(NamedTuple):
    """What the likelihood needs at one value of the coefficients. Most have a row for each cell."""

    value: float
    weights: np.ndarray  # (row,)
    risk: np.ndarray  # (row,): r.
    events: np.ndarray  # The events' weight.
    total: np.ndarray  # W.
    means: np.ndarray  # The sum of r x over those at risk, divided by W.
    event_means: np.ndarray  # That over the events, also divided by W.
    # Sums over a cell's events, where g is the share gone and q is W / (W - g E):
    first: np.ndarray  # (2, cell): of q and g q.
    second: np.ndarray  # (3, cell): of q², g q² and g² q².


class PartialLikelihood(Likelihood):
    """The likelihood of rows whose covariates are the columns of `matrix`, which are centred.

    Their coefficients are x, and those reported are ``transform @ x``. It has no `values`, since
    a row's part depends on who else is at risk.
    """

    def __init__(
        self,
        sets: RiskSets,
        matrix: np.ndarray,
        offset: np.ndarray | float = 0.0,
        ties: str = "efron",
        counts_patients: bool = False,
        transform: np.ndarray | None = None,
    ) -> None:
        self.sets, self.matrix, self.offset = sets, np.ascontiguousarray(matrix), offset
        self.ties, self.counts_patients = ties, counts_patients
        self.rows, self.size = matrix.shape
        self.transform = np.eye(self.size) if transform is None else transform
        self._had_event = np.bincount(sets.events, minlength=self.rows).astype(float)

    @np.errstate(all="ignore")
    def total(self, params: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Return the weighted log partial likelihood (batch,), from (batch, coefficient)."""
        batch, weights = np.linalg.solve(self.transform, params.T).T, self.or_ones(weights)
        return np.array([self.sums(x, weights).value for x in batch])

    def scores(self, params: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Return unweighted gradients (row, coefficient)."""
        sums = self.sums(np.linalg.solve(self.transform, params), self.or_ones(weights))
        return self.score_residuals(sums) @ np.linalg.inv(self.transform)

    def in_working(self, near: np.ndarray, weights: np.ndarray) -> Working:
        """Return the weighted sum, as a function of x."""
        return Working(lambda x: self.derivatives(x, weights), self.transform)

    def _events_and_total(
        self, weights: np.ndarray, weighted_risk: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        events = self.sets.of_events(weights)
        # A cell with no event, as in a resample, may have nobody at risk.
        return events, np.where(events > 0, self.sets.at_risk(weighted_risk), 1.0)

    def jumps(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return Breslow's estimate of the hazard in each cell, at covariates of 0."""
        weighted_risk = weights * np.exp(self.matrix @ x + self.offset)
        events, total = self._events_and_total(weights, weighted_risk)
        # With delayed entry, rounding could leave less at risk than the events themselves.
        return events / np.maximum(total, self.sets.of_events(weighted_risk))

    def sums(self, x: np.ndarray, weights: np.ndarray) -> Sums:
        """Return the sums over the risk sets, at some coefficients."""
        sets, linear = self.sets, self.matrix @ x + self.offset
        risk = np.exp(linear)
        weighted_risk = weights * risk
        events, total = self._events_and_total(weights, weighted_risk)
        weighted = weighted_risk[:, None] * self.matrix
        means = sets.at_risk(weighted) / total[:, None]
        value = (weights * linear)[sets.events].sum() - events @ np.log(total)

        first, second = np.zeros((2, events.size)), np.zeros((3, events.size))
        first[0] = second[0] = events
        event_means = np.zeros((events.size, 0))
        sizes = events if self.counts_patients else sets.of_events((weights > 0) * 1.0)
        if self.ties == "efron" and (tied := np.flatnonzero(sizes > 1)).size:
            event_means = sets.of_events(weighted) / total[:, None]
            size = np.rint(sizes[tied]).astype(int)
            starts, cell = size.cumsum() - size, tied.repeat(size)
            gone = (np.arange(cell.size) - starts.repeat(size)) / size.repeat(size)
            q = 1 / (1 - gone * (sets.of_events(weighted_risk) / total)[cell])
            terms = np.array([np.log(q), q, gone * q, q**2, gone * q**2, (gone * q) ** 2])
            summed = np.add.reduceat(terms, starts, axis=1) * events[tied] / size
            value += summed[0].sum()
            first[:, tied], second[:, tied] = summed[1:3], summed[3:]
        return Sums(float(value), weights, risk, events, total, means, event_means, first, second)

    def _exposure(self, sums: Sums, whole: np.ndarray, gone: np.ndarray) -> np.ndarray:
        """Return each row's sum of `whole` while at risk, less `gone` at its own event, times r/W.

        Both are (cell, column).
        """
        sets, total = self.sets, sums.total[:, None]
        exposure = sets.while_at_risk(whole / total)
        if sums.first[1].any():
            exposure[sets.events] -= (gone / total)[sets.leaves[sets.events]]
        return exposure * sums.risk[:, None]

    def expected(self, sums: Sums, factor: np.ndarray | float = 1.0) -> np.ndarray:
        """Return each row's cumulative hazard while at risk, with each cell's times a factor."""
        return self._exposure(sums, *(sums.first * factor)[:, :, None])[:, 0]

    @staticmethod
    def _mixed(sums: Sums, whole: np.ndarray, gone: np.ndarray) -> np.ndarray:
        """Return `whole` times each cell's means, less `gone` times those of its events."""
        mixed = whole[:, None] * sums.means
        return mixed - gone[:, None] * sums.event_means if sums.event_means.size else mixed

    def information(self, sums: Sums, factor: np.ndarray | float = 1.0) -> np.ndarray:
        """Return the sum over events of their cell's factor times the covariance at risk."""
        return self._information(sums, factor, self.expected(sums, factor))

    def _information(
        self, sums: Sums, factor: np.ndarray | float, expected: np.ndarray
    ) -> np.ndarray:
        scaled = (sums.weights * expected)[:, None] * self.matrix
        second = sums.second * factor
        information = scaled.T @ self.matrix - self._mixed(sums, *second[:2]).T @ sums.means
        if sums.event_means.size:
            information += self._mixed(sums, *second[1:]).T @ sums.event_means
        return information

    def derivatives(self, x: np.ndarray, weights: np.ndarray) -> Derivatives:
        """Return the value, the gradient and the Hessian."""
        sums = self.sums(x, weights)
        expected = self.expected(sums)
        gradient = (weights * (self._had_event - expected)) @ self.matrix
        return sums.value, gradient, -self._information(sums, 1.0, expected)

    def martingale(self, sums: Sums) -> np.ndarray:
        """Return each row's events less those expected."""
        return self._had_event - self.expected(sums)

    def schoenfeld(self, sums: Sums) -> np.ndarray:
        """Return each event's covariates less their mean among those at risk, in order of cell."""
        events = self.sets.events
        cell = self.sets.leaves[events]
        return self.matrix[events] - self._mixed(sums, *sums.first)[cell] / sums.events[cell, None]

    def score_residuals(self, sums: Sums, factor: np.ndarray | float = 1.0) -> np.ndarray:
        """Return each row's unweighted part in the gradient, with each cell's times a factor."""
        second, events = sums.second * factor, self.sets.events
        whole, gone = self._mixed(sums, *second[:2]), self._mixed(sums, *second[1:])
        scores = self._exposure(sums, whole, gone)
        scores -= self.expected(sums, factor)[:, None] * self.matrix
        at_event = np.broadcast_to(factor, sums.total.shape)[self.sets.leaves[events]]
        scores[events] += at_event[:, None] * self.schoenfeld(sums)
        return scores
