"""The log-likelihood of one survival curve, with its derivatives.

A family gives values only. Each row's log-likelihood is differenced in its few linear predictors,
and the chain rule gives XᵀWX, so the cost hardly grows with the number of covariates.

Sums use einsum and not BLAS, whose rounding changes with its number of threads.
"""

import copy
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from hesimstats.curves.families.closed_form import Gompertz
from hesimstats.curves.families.family import LINKS, Family
from hesimstats.estimation.core.likelihood import Likelihood, Working
from hesimstats.estimation.core.newton import Derivatives, Objective, slices_of, standardizer
from hesimstats.estimation.survival.chunks import Chunk, chunks_of
from hesimstats.estimation.survival.location_scale import (
    STEP,
    LocationScale,
    RowDerivatives,
    at_entry,
    shortcut_for,
)
from hesimstats.estimation.survival.response import Response, middles

_PROBES = 200  # The event times, per chunk, at which sensitivity is measured.


class SurvivalLikelihood(Likelihood):
    """A log-likelihood in working coordinates x; the coefficients are ``transform @ x``.

    Parameters
    ----------
    family, response, background
        The distribution, the times, and the background hazard at each row's exit, or None.
    designs
        For each parameter of the family, the names of its terms and its matrix. A parameter
        with no terms stays at 0 on the scale of its link.
    offsets
        What each row adds to the linear predictor, for any parameters that have terms.
    """

    def __init__(
        self,
        family: Family,
        response: Response,
        background: np.ndarray | None,
        designs: Mapping[str, tuple[Sequence[str], np.ndarray]],
        offsets: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self.family = family
        self.free = [name for name, (terms, _) in designs.items() if terms]
        self.terms = [list(designs[name][0]) for name in self.free]
        self.slices = slices_of(map(len, self.terms))
        self.size, self.rows = sum(map(len, self.terms)), len(response.lower)
        self._constant = [terms == ["Intercept"] for terms in self.terms]
        # A constant counts as narrower than one covariate, since it needs no multiplying.
        self._widths = [len(terms) - (terms == ["Intercept"]) for terms in self.terms]
        matrices = [designs[name][1] for name in self.free]
        scalers = [
            np.ones((1, 1)) if constant else standardizer(matrix)
            for constant, matrix in zip(self._constant, matrices, strict=True)
        ]
        self._scaler = block_diag(*scalers)
        added = {self.free.index(name): values for name, values in (offsets or {}).items()}
        self.chunks = list(chunks_of(response, background, matrices, scalers, added))
        is_plain = background is None and not response.in_interval.any()
        self._shortcut = (
            shortcut_for(family) if is_plain and len(self.free) == len(designs) else None
        )
        self._pairs = list(itertools.combinations(range(len(self.free)), 2))
        self._orient(np.eye(len(self.free)))

    @property
    def has_exact_derivatives(self) -> bool:
        """Whether all the derivatives come from formulas, and so are cheap."""
        return isinstance(self._shortcut, LocationScale)

    def along(self, directions: np.ndarray) -> "SurvivalLikelihood":
        """Return this likelihood with x moving the predictors along the columns of `directions`.

        Column j may move predictor k only if k has all the terms that j has.
        """
        turned = copy.copy(self)
        turned._orient(directions)
        return turned

    def suited(self, params: np.ndarray) -> "SurvivalLikelihood":
        """Return the likelihood in working coordinates that suit these coefficients."""
        return self.along(directions_at(self, params))

    def thinned(self, rows: int) -> "SurvivalLikelihood":
        """Return the likelihood of about this many representative rows."""
        small, step = copy.copy(self), min(max(self.rows // rows, 1), 100)
        small.chunks = [chunk.thinned(step) for chunk in self.chunks]
        return small

    def censored(self) -> "SurvivalLikelihood":
        """Return the likelihood had no exact event been seen: minus each row's hazard at risk."""
        twin = copy.copy(self)
        twin.chunks = [replace(chunk, exact=False) for chunk in self.chunks]
        return twin

    def _orient(self, directions: np.ndarray) -> None:
        self.directions = directions
        mixer = np.zeros((self.size, self.size))
        for k, j in np.argwhere(directions):
            targets = [self.slices[k].start + self.terms[k].index(term) for term in self.terms[j]]
            mixer[targets, range(self.size)[self.slices[j]]] = directions[k, j]
        self.transform = mixer @ self._scaler
        self._to_standard = np.linalg.solve(self._scaler, self.transform)
        axes = list(directions.T)
        moves = np.array([*axes, *(axes[i] + axes[j] for i, j in self._pairs)])
        self._stencil = STEP * np.vstack([np.zeros(len(axes)), moves, -moves])

    def working(self, params: np.ndarray) -> np.ndarray:
        """Return the working coordinates of some coefficients."""
        return np.linalg.solve(self.transform, params)

    def flat_params(self, levels: np.ndarray, less_offsets: bool = False) -> np.ndarray:
        """Return the coefficients that come nearest to holding each predictor at a level.

        A start is `less_offsets`, and a step from one place to another is not.
        """
        sums, squares, known = np.zeros((3, self.size))
        for chunk in self.chunks:
            for j, offset in chunk.offsets if less_offsets else ():
                known[self.slices[j]] += np.einsum("pm,m->p", chunk.columns[j], offset)
            for part, columns in zip(self.slices, chunk.columns, strict=True):
                sums[part] += columns.sum(axis=1)
                squares[part] += np.einsum("pm,pm->p", columns, columns)
        every = np.repeat(levels, [len(terms) for terms in self.terms])
        return self._scaler @ ((every * sums - known) / np.maximum(squares, 1e-300))

    def predictors(self, chunk: Chunk, x: np.ndarray) -> list[np.ndarray]:
        """Return each linear predictor, as (row of x, row of data), or one column if constant."""
        standard = np.einsum("pq,bq->bp", self._to_standard, x)
        predictors = [
            standard[:, part] if constant else np.einsum("bp,pm->bm", standard[:, part], columns)
            for part, constant, columns in zip(
                self.slices, self._constant, chunk.columns, strict=True
            )
        ]
        for j, offset in chunk.offsets:
            predictors[j] = predictors[j] + offset
        return predictors

    def parameters(self, predictors: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        """Return the family's parameters on their natural scale."""
        linear = dict(zip(self.free, predictors, strict=True))
        return {
            name: LINKS[link].inverse(linear.get(name, np.zeros(1)))
            for name, link in self.family.parameters.items()
        }

    def _row_values(self, chunk: Chunk, predictors: Sequence[np.ndarray]) -> np.ndarray:
        family, parameters = self.family, self.parameters(predictors)
        time, entry = chunk.time, chunk.entry
        if entry is not None and type(family) is Gompertz:
            # From entry it is another Gompertz. If it falls, H(t) - H(entry) would cancel.
            parameters["rate"] = parameters["rate"] * np.exp(parameters["shape"] * entry)
            time, entry = time - entry, None
        if chunk.exact:
            log_hazard, cumhaz = family._log_hazard_and_cumhaz(time, **parameters)
        else:
            cumhaz = family.cumhaz(time, **parameters)
        value = -cumhaz
        if entry is not None:
            value = value + at_entry(family.cumhaz(entry, **parameters))
            value = np.where(value > 1e-9, np.nan, value)  # A spline's survival must not rise.
        if chunk.upper is not None:
            within = family.cumhaz(chunk.upper, **parameters) - cumhaz
            if chunk.background is not None:  # The event may have come from either cause.
                within = within + chunk.background * (chunk.upper - chunk.time)
            return value + np.log(-np.expm1(-within))
        if not chunk.exact:
            return value
        if chunk.background is not None:
            log_hazard = np.logaddexp(log_hazard, np.log(chunk.background))
        return value + log_hazard

    def _row_derivatives(self, chunk: Chunk, x: np.ndarray) -> RowDerivatives:
        """Return central differences along the directions, or exact derivatives by predictor."""
        if self._shortcut is not None:
            predictors = self.predictors(chunk, x)
            return self._shortcut.derivatives(predictors, chunk.time, chunk.entry, chunk.exact)
        shifted = [
            predictor + shifts[:, None, None]
            for predictor, shifts in zip(self.predictors(chunk, x), self._stencil.T, strict=True)
        ]
        values = self._row_values(chunk, shifted)
        count, moves = len(self.free), len(self._stencil) // 2
        centre, ahead, behind = values[0], values[1 : moves + 1], values[moves + 1 :]
        first = (ahead[:count] - behind[:count]) * (0.5 / STEP)
        bends = (ahead + behind - 2 * centre) * (1 / STEP**2)
        second = {(j, j): bends[j] for j in range(count)}
        for bend, (i, j) in zip(bends[count:], self._pairs, strict=True):
            second[i, j] = (bend - bends[i] - bends[j]) * 0.5
        return centre, list(first), second

    @np.errstate(all="ignore")
    def values(self, params: np.ndarray) -> np.ndarray:
        """Return unweighted log-likelihoods (batch, row), from (batch, coefficient)."""
        values, x = np.zeros((len(params), self.rows)), self.working(params.T).T
        for chunk in self.chunks:
            values[:, chunk.rows] = self._row_values(chunk, self.predictors(chunk, x))
        return values

    def in_working(self, near: np.ndarray, weights: np.ndarray) -> Working:
        """Return the weighted sum, in coordinates that suit coefficients like `near`."""
        suited = self.suited(near)
        return Working(suited.objective(weights), suited.transform)

    def objective(self, weights: np.ndarray) -> Objective:
        """Return the weighted sum and its derivatives, as a function of one x."""

        def at(x: np.ndarray) -> Derivatives:
            value, gradient, hessian = self.derivatives(x[None], weights[None])
            return value[0], gradient[0], hessian[0]

        return at

    def value(self, x: np.ndarray, weights: np.ndarray) -> float:
        """Return the log-likelihood alone."""
        return sum(
            float(np.sum(weights[chunk.rows] * self._row_values(chunk, predictors)))
            for chunk in self.chunks
            for predictors in [self.predictors(chunk, x[None])]
        )

    def derivatives(
        self, x: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a value, gradient and Hessian for each row of weights, at x's matching row."""
        count = len(weights)
        value, gradient = np.zeros(count), np.zeros((count, self.size))
        hessian = np.zeros((count, self.size, self.size))
        for chunk in self.chunks:
            weight, columns = weights.take(chunk.rows, axis=1), chunk.columns
            centre, first, second = self._row_derivatives(chunk, x)
            value += np.einsum("bm,bm->b", weight, centre)
            for j, slope in enumerate(first):
                gradient[:, self.slices[j]] += self._sums(weight * slope, j, columns[j])
            for pair, bend in second.items():
                i, j = sorted(pair, key=self._widths.__getitem__)
                weighted, block = weight * bend, hessian[:, self.slices[i], self.slices[j]]
                for row, column in enumerate(columns[i]):
                    scaled = weighted if self._constant[i] else weighted * column
                    done = row if i == j else 0
                    block[:, row, done:] += self._sums(scaled, j, columns[j][done:])
        # Of each two mirrored entries, only one has been summed.
        hessian += np.where(np.eye(self.size, dtype=bool), 0.0, hessian.transpose(0, 2, 1))
        if self._shortcut is not None:
            turn = self._to_standard
            gradient = np.einsum("bp,pq->bq", gradient, turn)
            hessian = np.einsum("bpr,pq->bqr", np.einsum("bpq,qr->bpr", hessian, turn), turn)
        return value, gradient, hessian

    def _sums(self, values: np.ndarray, j: int, columns: np.ndarray) -> np.ndarray:
        """Return the sums of the values (batch, row) times each of some columns of predictor j."""
        if self._constant[j]:
            return values.sum(axis=1, keepdims=True)
        return np.einsum("bm,pm->bp", values, columns)

    @np.errstate(all="ignore")
    def scores(self, params: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Return the gradient of each row with respect to the coefficients."""
        suited = self.suited(params)
        return suited.slopes(suited.working(params)) @ np.linalg.inv(suited.transform)

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """Return the gradient of each row with respect to x."""
        scores = np.zeros((self.rows, self.size))
        for chunk in self.chunks:
            slopes = self._row_derivatives(chunk, x[None])[1]
            parts = [slope * columns for slope, columns in zip(slopes, chunk.columns, strict=True)]
            scores[chunk.rows] = np.vstack(parts).T
        return scores if self._shortcut is None else scores @ self._to_standard


@np.errstate(all="ignore")
def directions_at(likelihood: SurvivalLikelihood, params: np.ndarray) -> np.ndarray:
    """Return a direction for each predictor, by Gram-Schmidt on the log hazard's sensitivities."""
    slopes = _sensitivities(likelihood, params)
    count, terms = len(likelihood.free), likelihood.terms
    directions = np.eye(count)
    done: list[int] = []
    for j in sorted(range(count), key=lambda k: -len(terms[k])):
        size = np.sqrt(np.mean(slopes[:, j] ** 2))
        if not 0 < size < np.inf:
            continue
        # A log or a logit has a scale of its own: it must stay flat where it runs to an edge.
        has_scale = likelihood.family.parameters[likelihood.free[j]] != "identity"
        if others := [k for k in done if set(terms[j]) <= set(terms[k])]:
            basis = directions[:, others]
            shares = np.linalg.lstsq(slopes @ basis, slopes[:, j], rcond=1e-6)[0]
            directions[:, j] -= basis @ shares
        left = np.sqrt(np.mean((slopes @ directions[:, j]) ** 2))
        directions[:, j] /= max(left, 1e-6 * size, float(has_scale))
        if left > 1e-2 * has_scale:
            done.append(j)
    return directions


def _sensitivities(likelihood: SurvivalLikelihood, params: np.ndarray) -> np.ndarray:
    """Return the slope of the log hazard in each predictor, as (event, predictor)."""
    x, count = likelihood.working(params)[None], len(likelihood.free)
    with_events = [chunk for chunk in likelihood.chunks if chunk.exact or chunk.upper is not None]
    longest = max(chunk.time.max() for chunk in likelihood.chunks)
    parts = []
    for chunk in with_events[:: max(len(with_events) // 4, 1)]:
        times = chunk.time if chunk.upper is None else middles(chunk.time, chunk.upper, longest)
        order = chunk.by_time if chunk.upper is None else np.argsort(times)
        rows = order[np.linspace(0, times.size - 1, min(times.size, _PROBES), dtype=int)]
        centre = [np.broadcast_to(p[0], times.shape)[rows] for p in likelihood.predictors(chunk, x)]
        steps = np.full(count, 1e-4)
        for _ in range(6):  # Shrink any step that is large in its parameter's own units.
            shifts = np.vstack([np.zeros(count), np.diag(steps)])
            moved = [value + shift[:, None] for value, shift in zip(centre, shifts.T, strict=True)]
            logs = likelihood.family.log_hazard(times[rows], **likelihood.parameters(moved))
            changes = np.where(np.isfinite(logs[0]), logs[1:] - logs[0], 0.0)
            large = ~(np.abs(changes).max(axis=1) < 0.01)
            slopes = changes.T / steps
            if not large.any():
                break
            steps[large] /= 100
        parts.append(np.nan_to_num(slopes, posinf=0.0, neginf=0.0))
    return np.vstack(parts)
