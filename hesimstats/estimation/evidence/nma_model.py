"""A network of studies, and the coefficients that its treatments and covariates have."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from hesimstats._memory import require_memory
from hesimstats.data.design import Design
from hesimstats.errors import DataWarning, InputError, listing, quoted, warn
from hesimstats.estimation.core.bootstrap import require_resamples
from hesimstats.estimation.core.model import FitModel
from hesimstats.estimation.core.newton import Derivatives, Optimum
from hesimstats.estimation.core.sample import Sample
from hesimstats.estimation.core.search_options import refuse_search_options
from hesimstats.estimation.evidence.gls import Pooling
from hesimstats.estimation.evidence.nma_covariates import Covariates
from hesimstats.estimation.evidence.nma_data import Study, parts_of
from hesimstats.estimation.evidence.nma_results import NetworkResults

_STUDIES_PER_SLOPE = 5


class NetworkModel(FitModel):
    """A network of studies. Made by `nma`; call `fit` for results.

    Each treatment but the reference has a coefficient for each of `terms`: one for a log ratio,
    or several for a ratio that changes with time. The slopes of any covariates come last.
    """

    _results_class = NetworkResults
    _title = "Network meta-analysis"

    def __init__(
        self,
        studies: list[Study],
        treatments: list[Any],
        sample: Sample,
        random: bool,
        name: str | None,
        covariates: Covariates | None = None,
        terms: Sequence[str] = ("log_ratio",),
    ) -> None:
        self._studies, self._treatments, self._random = studies, treatments, random
        self._covariates, self._terms = covariates, list(terms)
        self._held_in_sampling = "the variance between studies" if random else ""
        self._slopes = [f"slope:{term}" for term in covariates.design.terms] if covariates else []
        effects = [f"{term}:{treatment}" for treatment in treatments[1:] for term in terms]
        super().__init__([*effects, *self._slopes], sample, name)
        rows = sum(len(study.effects) for study in studies)
        what = f"A network of {rows:,} comparisons among {len(treatments):,} treatments"
        require_memory(16 * (rows + len(treatments)) ** 2, what, "Check the column of studies.")
        parts = self._parts(studies)
        if len(parts) > 1:
            raise InputError(
                f"The network is disconnected, with {len(parts)} parts: "
                f"{'; '.join(listing(part, most=30) for part in parts)}. No study links them. Add "
                "one that does, or analyse each part on its own."
            )
        self._designs = [self._design_of(study, k) for k, study in enumerate(studies)]
        self._pooling = Pooling.of(studies, self._designs)
        if self._slopes:
            self._check_slopes()
        if random and np.isnan(self._pooling.moments()):
            raise InputError(
                "No comparison is informed by more than one study"
                f"{', beyond those that the slopes need' if self._slopes else ''}, so the variance "
                "between studies cannot be estimated. Use random=False."
            )

    def _parts(self, studies: Sequence[Study]) -> list[list[Any]]:
        """Return the sets of treatments that some studies link."""
        members = [[arm in study.arms for arm in self._treatments] for study in studies]
        return parts_of(np.reshape(members, (-1, len(self._treatments))) * 1.0, self._treatments)

    def _effect_of(self, treatment: Any, centred: np.ndarray) -> np.ndarray:
        """Return the matrix that turns the coefficients into a treatment's terms.

        They are against the reference, where the covariates are so far from their centre.
        """
        width, position = len(self._terms), self._treatments.index(treatment)
        matrix = np.zeros((width, len(self._names)))
        if position > 0:
            matrix[:, (position - 1) * width : position * width] = np.eye(width)
            matrix[0, len(self._names) - len(self._slopes) :] = centred
        return matrix

    def _arm_effects(self, arms: Sequence[Any], position: int) -> np.ndarray:
        """Return `_effect_of` for arms of the study at a position, as (arm, term, coefficient)."""
        centred = self._covariates.centred[position] if self._covariates else np.empty(0)
        return np.array([self._effect_of(arm, centred) for arm in arms])

    def _design_of(self, study: Study, position: int) -> np.ndarray:
        """Return the matrix that turns the coefficients into a study's effects."""
        by_contrast = np.tensordot(study.contrasts, self._arm_effects(study.arms, position), 1)
        return by_contrast.reshape(len(study.effects), -1)

    def _check_slopes(self) -> None:
        reference = self._treatments[0]
        rank = len(self._pooling.effects) - self._pooling.misfit()[1]
        if rank < len(self._names):
            raise InputError(
                f"{listing(self._slopes)} cannot be told from the treatments' effects, or from one "
                f"another. A slope needs studies against {quoted(reference)} that make the same "
                "comparison, or close a loop, at different values of its covariate. Leave a "
                "covariate out, or add studies."
            )
        informing = sum(reference in study.arms for study in self._studies)
        if informing < _STUDIES_PER_SLOPE * len(self._slopes):
            warn(
                f"{listing(self._slopes)} rest on only {informing} studies with an arm of "
                f"{quoted(reference)}. With fewer than {_STUDIES_PER_SLOPE} for each slope, any "
                "other difference between the studies can pass for a covariate's. Use fewer "
                "covariates, or treat the result as a scenario.",
                DataWarning,
                "few_studies",
            )

    def _predictors(self) -> Iterator[tuple[Design, list[str]]]:
        if self._covariates:
            yield self._covariates.design, self._slopes

    @cached_property
    def _tau2(self) -> float:
        return self._pooling.reml() if self._random else 0.0

    @cached_property
    def _perfect_llf(self) -> float:
        """The log-likelihood if every study's own effects were fitted exactly."""
        return -sum(np.linalg.slogdet(2 * np.pi * s.covariance)[1] for s in self._studies) / 2

    @property
    def _other_parameters(self) -> int:
        """The number of parameters that are estimated, but are not among the coefficients."""
        return int(self._random)

    def _holding(self, values: Mapping[str, float]) -> Self:
        why = "a network's effects all come from its studies. Write a known ratio in the model."
        refuse_search_options(why, fixed=values or None)
        return self

    def _searched(self, start_params: Any, maxiter: int | None) -> Optimum:
        why = "a network starts from the weighted least squares of its studies. Leave it out."
        refuse_search_options(why, start_params=start_params, maxiter=maxiter)
        return self._maximize(None, None)

    def _maximize(self, weights: np.ndarray | None, start: np.ndarray | None) -> Optimum:
        solution = self._pooling.solve(self._tau2)
        llf = float(self._perfect_llf - solution.deviance / 2)
        return Optimum(solution.params, llf, solution.covariance)

    def _derivatives(self, params: np.ndarray) -> Derivatives:
        """Return the normal likelihood's, with the variance between studies at its estimate."""
        design, residuals = self._pooling.design, self._residuals(params)
        there = self._pooling.solve(self._tau2)._replace(residuals=residuals)
        weighted = design.T * there.weights
        return self._perfect_llf - there.deviance / 2, weighted @ residuals, -weighted @ design

    def _residuals(self, params: np.ndarray) -> np.ndarray:
        return self._pooling.effects - self._pooling.design @ params

    def _has_dependent_rows(self) -> bool:
        return False  # The likelihood holds the covariance of a study's contrasts.

    def _scores(self, params: np.ndarray) -> np.ndarray:
        for study in self._studies:
            if len(self._parts([other for other in self._studies if other is not study])) > 1:
                raise InputError(
                    f"Study {quoted(study.name)} is the only link to part of the network, so a "
                    "sandwich would give that link no error. Use random=True instead."
                )
        weights = self._pooling.solve(self._tau2).weights
        return self._pooling.design * (weights * self._residuals(params))[:, None]

    def _simulate_refits(self, params: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        """Return the estimates from n sets of study results drawn from the fitted model."""
        pooling = self._pooling
        require_resamples(n, len(pooling.effects))
        sd = np.sqrt(1 + self._tau2 * pooling.growth)
        refits = []
        for effects in pooling.design @ params + sd * rng.standard_normal((n, len(sd))):
            simulated = replace(pooling, effects=effects)
            refits.append(simulated.solve(simulated.reml() if self._random else 0.0).params)
        return np.array(refits)
