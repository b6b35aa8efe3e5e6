"""A Cox model's baseline hazard, and its uncertainty.

A draw has coefficients and a number. Its baseline is Breslow's estimate at those coefficients, so
that the two vary together as they should, with each patient given a random exponential weight that
the number fixes (the Bayesian bootstrap). Every patient stays in, so the steps keep their times and
none is negative. After ``bootstrap()``, the number picks the baseline of the very refit that gave
the coefficients. The number 0 is the data as they are.
"""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from hesimstats.curves.curve import years_per
from hesimstats.curves.kaplan_meier import Resample
from hesimstats.errors import InputError
from hesimstats.estimation.core.adjusted import AS_IF_OBSERVED, USE_BOOTSTRAP
from hesimstats.estimation.core.estimate import Estimate
from hesimstats.estimation.core.resampling import Provenance, SharedResamples
from hesimstats.estimation.core.results import FitResults
from hesimstats.estimation.core.sample import row_values
from hesimstats.quantities.node import altered
from hesimstats.quantities.parameters.distributions import Pair
from hesimstats.quantities.parameters.joint import Empirical, Member
from hesimstats.quantities.parameters.streams import as_count, uniforms
from hesimstats.quantities.quantity import Quantity

_NUMBER = "(baseline)"  # No term of a formula has this name.


class Baseline:
    """The steps of each stratum, in years. `refitted` has H as (bootstrap resample, cell)."""

    def __init__(self, model: Any, refitted: np.ndarray | None) -> None:
        self.model, self.refitted = model, refitted
        self.sets, unit = model._likelihood.sets, years_per(model.time_unit)
        self.last, self.events = self.sets.last * unit, self.sets.events.size
        self.sizes = np.bincount(self.sets.stratum)

    @cached_property
    def _cells(self) -> np.ndarray:
        """Each stratum's cells as a row, which is padded with its last."""
        place = np.arange(self.sizes.max())
        return self.sets.firsts[:, None] + np.minimum(place, self.sizes[:, None] - 1)

    @cached_property
    def times(self) -> np.ndarray:
        """Time 0 and each event time, as (stratum, step), padded with infinity."""
        is_step = np.arange(self.sizes.max()) < self.sizes[:, None]
        years = self.sets.time[self._cells] * years_per(self.model.time_unit)
        return np.where(is_step, years, np.inf)

    @cached_property
    def _patient(self) -> np.ndarray:
        """Each row's patient, numbered alike in every transition of a multi-state fit."""
        sample = self.model._patients()
        if sample.subject is None:
            return sample.rows
        return pd.factorize(row_values(sample.data, sample.subject, "subject"))[0][sample.rows]

    def _weights(self, number: int) -> np.ndarray:
        sample = self.model._patients()
        weights = self.model._weights(sample.weights)
        if not number:
            return weights
        chances = uniforms(number, "baseline", self._patient.max() + 1)[self._patient]
        if sample.counts_patients and sample.subject is None:
            return special.gammaincinv(weights, chances)  # The sum of that many exponentials.
        return weights * -np.log1p(-chances)

    def cumhaz(self, number: int, coefficients: np.ndarray) -> np.ndarray:
        """Return H at `times` in one draw, for a patient with the mean covariates."""
        if number and self.refitted is not None:
            if number > len(self.refitted):
                raise InputError(
                    f"A Cox curve's baseline is number {number:,}, but its bootstrap has only "
                    f"{len(self.refitted):,} resamples. Use draws of this fit, or 0."
                )
            return self.refitted[number - 1][self._cells]
        x = self.model._working(coefficients)
        jumps = self.model._likelihood.jumps(x, self._weights(number))
        return self.sets.running(jumps)[self._cells]


class _NotBootstrapped(Resample):
    """The number of a baseline from counterfactual times, which refuses to be drawn."""

    def _invert(self, p: np.ndarray) -> np.ndarray:
        raise InputError(
            "A Cox fit to data adjusted for switching cannot be drawn from, for a PSA or for "
            f"limits, until it is bootstrapped. {AS_IF_OBSERVED} {USE_BOOTSTRAP}"
        )


class _RefitNumber(Member):
    _numbers_resamples = True

    def _limits(self) -> Pair:
        return self.base, self.base  # Resamples have no order, so there is no bar in a tornado.


class _Refits(Empirical):
    """A bootstrap's coefficients, and as the last member the number of each refit."""

    _kind = "Empirical"

    def _covariance(self) -> np.ndarray:
        covariance = super()._covariance()
        covariance[-1] = covariance[:, -1] = 0.0  # Moving a coefficient picks no other resample.
        return covariance


class _SharedRefits(_Refits, SharedResamples):
    """The same for adjusted data, whose fits are drawn in step."""


class BaselineResults(FitResults):
    """Results whose model, or some parts of it, may have baseline hazards beside coefficients."""

    _number: Quantity
    # After a bootstrap, each such part's H as (resample, cell), by the prefix of its coefficients.
    _refitted: Mapping[str, np.ndarray] = {}

    def __init__(
        self, model: Any, estimate: Estimate, name: str | None = None, block: Any = None
    ) -> None:
        super().__init__(model, estimate, name, block)
        kind = _NotBootstrapped if self._lacks_bootstrap else Resample
        self._number = altered(kind(name and f"{name}[{_NUMBER}]"), _about=estimate.about)

    def _new_block(self) -> Any:
        estimate = self._estimate
        if not self._refitted or estimate.resamples is None:
            return super()._new_block() if len(estimate.params) else None
        frame = pd.DataFrame(estimate.resamples, columns=estimate.params.index)
        frame[_NUMBER] = np.arange(len(frame)) + 1.0
        base = estimate.params.to_dict() | {_NUMBER: 0.0}
        block: Empirical = _Refits(frame, name=self.name, base=base)
        if estimate.provenance is not None:
            block = _SharedRefits(frame, self.name, base, estimate.provenance)
        return altered(block, _about=estimate.about)

    def _parts(self) -> Iterator[tuple[str, Any]]:
        """Yield the models whose refits are joined end to end, each with its prefix."""
        yield "", self.model

    def _resampled(
        self,
        resamples: np.ndarray,
        failures: int,
        provenance: Provenance | None = None,
        note: str = "",
    ) -> Self:
        coefficients, baselines, first = [], {}, 0
        for prefix, part in self._parts():
            middle, end = first + len(part._names), first + part._refit_width
            coefficients.append(resamples[:, first:middle])
            if end > middle:
                baselines[prefix] = resamples[:, middle:end]
            first = end
        holder = copy.copy(self)
        holder._refitted = baselines
        changed = FitResults._resampled(holder, np.hstack(coefficients), failures, provenance, note)
        if baselines:
            changed._number = _RefitNumber(changed._block, len(self.params))
        if not len(self.params):
            changed._estimate = replace(changed._estimate, covariance=np.zeros((0, 0)))
        return changed

    def draw(self, n: int, seed: int | None = None) -> pd.DataFrame:
        """Return n draws of the coefficients: asymptotic-normal, or the bootstrap's in order.

        Parameters
        ----------
        n : int
            The number of draws.
        seed : int, optional
            Fixes them.

        Examples
        --------
        >>> fit = hs.cox("Surv(time, status) ~ age", hs.datasets.load("onc3")).fit()
        >>> fit.draw(100, seed=1).shape
        (100, 1)
        """
        if self._block is None:
            return pd.DataFrame(
                index=pd.RangeIndex(as_count(n, "The number of draws"), name="draw")
            )
        return super().draw(n, seed)
