"""The base of every model that is built from data and then fitted."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from types import MappingProxyType, SimpleNamespace
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from hesimstats.data.design import Design
from hesimstats.errors import (
    MEANT,
    ConvergenceError,
    InputError,
    listing,
)
from hesimstats.estimation.core.adjusted import AdjustedData, Resamples
from hesimstats.estimation.core.bayes.posterior import Posterior
from hesimstats.estimation.core.bayes.problem import Problem, Setting
from hesimstats.estimation.core.estimate import Estimate, posterior_estimate
from hesimstats.estimation.core.fixed import by_name, climb_free, search_free
from hesimstats.estimation.core.likelihood import Likelihood
from hesimstats.estimation.core.newton import Derivatives, Optimum
from hesimstats.estimation.core.normal_draws import share_ruled_out, weak_parts
from hesimstats.estimation.core.results import FitResults
from hesimstats.estimation.core.sample import Sample
from hesimstats.estimation.core.sandwich import (
    Units,
    default_cov_type,
    independent_units,
    warn_of_few_clusters,
    with_sandwich,
)
from hesimstats.estimation.core.search_options import search_from
from hesimstats.quantities.about import about
from hesimstats.quantities.parameters.streams import as_count, resolve_seed


class FitModel(LikelihoodModel):
    """A model whose log-likelihood is a weighted sum of contributions, one for each row used.

    A subclass calls ``super().__init__(names, sample, name=name)`` and supplies:

    - ``_results_class``, a subclass of `FitResults`, and ``_title`` for its summary;
    - ``_maximize(weights, start)``, which serves both the fit and the bootstrap;
    - ``_likelihood``, a `Likelihood` with a contribution for each of the sample's rows;
    - ``_predictors()``, for the tests of terms and the check of new covariates.

    It may also set ``_advice``, which ends a message about convergence, and override
    ``_refit`` and ``_block_size`` to refit many resamples at once. Without patient data,
    `sample` is None and `fit` is not needed: build ``results_class(model, Estimate(...))``.
    """

    _results_class: type[FitResults] = FitResults
    _likelihood: Likelihood | None = None
    _title = "Maximum likelihood"
    _advice = ""
    # Above this curvature a standard error is too short to meet a bend, so draws need no check.
    _firm_curvature = 4.0
    _meant: frozenset[str] = frozenset()
    _adjusted: AdjustedData | None = None
    _is_counterfactual = False  # Whether it reads columns that the adjustment changed.
    # Set by a model that has no `_likelihood` but is quadratic: what its posterior takes as known.
    _held_in_sampling: str | None = None
    _held: Mapping[str, float] = MappingProxyType({})  # The coefficients of fit(fixed=).

    def __init__(self, names: Sequence[str], sample: Sample | None, name: str | None = None):
        # statsmodels' own constructor wants one response and one design matrix.
        self._names = list(names)
        self._sample = sample
        self._name = name
        self._meant = MEANT.get()
        self._data_attr: list[str] = []
        self.data = SimpleNamespace(
            xnames=self._names, param_names=self._names, cov_names=self._names, ynames=None
        )

    def _maximize(self, weights: np.ndarray | None, start: np.ndarray | None) -> Optimum:
        """Return the optimum, with no warning or error if it is a bad one.

        `weights` has one value for each contribution, includes the user's own weights and may
        hold zeros; None means all 1. `start` is the estimate in a refit, and otherwise None.
        """
        raise NotImplementedError

    @property
    def _free(self) -> np.ndarray:
        """Whether each coefficient is estimated, and not fixed."""
        return np.array([name not in self._held for name in self._names], dtype=bool)

    def _holding(self, values: Mapping[str, float]) -> Self:
        """Return the model with these coefficients fixed, and no others."""
        twin = copy.copy(self)
        twin._held = dict(values)
        return twin

    def _optimum(self, weights: np.ndarray | None, start: np.ndarray | None) -> Optimum:
        """Return what `_maximize` does, but with the fixed coefficients held."""
        if not self._held:
            return self._maximize(weights, start)
        likelihood = self._with_data()
        if start is not None:
            return climb_free(likelihood, weights, start, self._free)
        unheld = partial(self._maximize, weights, None)
        return search_free(likelihood, weights, self._free, list(self._held.values()), unheld)

    def _searched(self, start_params: Any, maxiter: int | None) -> Optimum:
        """Return the optimum of the data themselves, from any start that the user gave."""
        search = partial(self._optimum, self._patients().weights)
        return search_from(search, self._names, self._held, start_params, maxiter)

    def _with_data(self) -> Likelihood:
        """Return the likelihood, or refuse if there is none."""
        if self._likelihood is None or self._sample is None:
            raise InputError(
                "This fit holds estimates but no patient data, so it has no likelihood to "
                "evaluate. Use the model that made it, or fit the data with survreg, regress or "
                "mlogit."
            )
        return self._likelihood

    def _scores(self, params: np.ndarray) -> np.ndarray:
        """Return the gradient of each contribution, unweighted, as (contribution, parameter)."""
        return self._with_data().scores(params, self._patients().weights)

    def _derivatives(self, params: np.ndarray) -> Derivatives:
        """Return the weighted log-likelihood, with its gradient and Hessian in the coefficients."""
        return self._with_data().total_derivatives(params, self._patients().weights)

    def _predictors(self) -> Iterator[tuple[Design, list[str]]]:
        """Yield each linear predictor's design, with the names of its coefficients."""
        return iter(())

    def _kind_of_likelihood(self) -> str:
        """Return what the likelihood is of, in words. Only those of one kind can be compared."""
        raise InputError(
            f"compare_lr_test is for fits to patients' data by maximum likelihood, and this "
            f"({self._title}) is not one. Use wald_test or wald_test_terms."
        )

    def _outcomes(self) -> list[np.ndarray]:
        """Return what was observed, as arrays with a value for each contribution."""
        raise NotImplementedError

    def _row_fits(self, params: np.ndarray) -> np.ndarray:
        """Return figures (batch, contribution) that are the same only if two fits are."""
        return self._with_data().values(params)

    def _require_nested(self, restricted: Any) -> None:
        """Refuse a restricted model that differs in a way that `_row_fits` cannot show."""

    def _has_true_likelihood(self) -> bool:
        """Return whether the rows are independent and their weights are counts."""
        is_weighted = self._patients().has_sampling_weights or self._adjusted is not None
        return not (is_weighted or self._has_dependent_rows())

    def _has_dependent_rows(self) -> bool:
        """Return whether the likelihood takes as independent some rows that are one patient's."""
        sample = self._patients()
        return sample.subject is not None and sample.units()[0].max() + 1 < sample.rows.size

    def _at_face_value(self) -> Self:
        """Return the model with its weights as they were written: see `Sample.at_face_value`."""
        twin = copy.copy(self)
        twin._sample = self._patients().at_face_value()
        return twin

    @property
    def _block_size(self) -> int:
        """The number of resamples handed to `_refit` at a time."""
        return 4

    @property
    def _refit_width(self) -> int:
        """The numbers that a refit gives. The results' ``_resampled`` reads any beyond these."""
        return len(self._names)

    def _refit(self, weights: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Return the estimates for each row of weights, with NaN where there is no maximum."""
        refits = np.full((len(weights), start.size), np.nan)
        for refit, row in zip(refits, weights, strict=True):
            try:
                optimum = self._optimum(row, start)
            except (ConvergenceError, np.linalg.LinAlgError):
                continue
            if self._is_estimate(optimum, row, start):
                refit[:] = optimum.params
        return refits

    def _is_estimate(self, optimum: Optimum, weights: np.ndarray, start: np.ndarray) -> bool:
        """Return whether a resample's optimum is kept."""
        return optimum.converged

    def _adopt(self, adjusted: AdjustedData, formula: Any) -> None:
        """Remember that the data were adjusted. Only survival models follow changed columns."""
        if changed := adjusted._changes(formula, self._columns_of_predictors()):
            raise InputError(
                f"The formula reads {listing(changed)}, which the adjustment for switching "
                "changed, and only a survival fit can repeat that in a bootstrap. To take the "
                "adjustment as known, give the adjusted data's .frame."
            )
        self._remember(adjusted)

    def _remember(self, adjusted: AdjustedData) -> None:
        self._adjusted = adjusted
        for step in adjusted._steps():
            step._check_covariates(self._columns_of_predictors())

    def _columns_of_predictors(self) -> set[str]:
        return {column for design, _ in self._predictors() for column in design.columns}

    def _refit_adjusted(self, resamples: Resamples, start: np.ndarray) -> np.ndarray:
        """Return the estimates for each resample of the adjusted data, as `_refit` does."""
        return self._refit(resamples.weights.take(self._patients().rows, axis=1), start)

    def _check(self, params: np.ndarray) -> None:
        """Warn of anything else that is wrong with an estimate."""

    def _as_quantity(self) -> NoReturn:
        """Refuse to stand in a decision model, which asks this first of each input."""
        raise InputError(
            f"This {type(self).__name__} has not been fitted. Call .fit() on it, and use the "
            "results."
        )

    def _in_order(self, params: Any) -> np.ndarray:
        """Return coefficients, given by name or by position, as an array."""
        if isinstance(params, Mapping | pd.Series) and set(self._names) <= set(params.keys()):
            params = [params[name] for name in self._names]
        is_labelled = isinstance(params, pd.Series) and params.index.dtype.kind != "i"
        if is_labelled or np.shape(params) != (len(self._names),):
            raise InputError(f"params must hold a value for each of {listing(self._names, 99)}.")
        return np.asarray(params, dtype=float)

    def loglike(self, params: Any) -> float:
        """Return the log-likelihood.

        Parameters
        ----------
        params : Series, dict or array_like
            Every coefficient, by name or in order, on the scale of a fit's ``params``.

        Examples
        --------
        >>> data = {"time": [1, 2, 3, 4], "status": [1, 1, 1, 0]}
        >>> model = hs.survreg("Surv(time, status) ~ 1", data, dist="exponential")
        >>> round(model.loglike([0]), 6), model.score([0]).round(6).tolist()
        (-10.0, [-7.0])
        """
        values = self._in_order(params)
        if self._likelihood is None:
            return float(self._derivatives(values)[0])
        return float(self._with_data().total(values[None], self._patients().weights)[0])

    def score(self, params: Any) -> np.ndarray:
        """Return the gradient of the log-likelihood.

        Parameters
        ----------
        params : Series, dict or array_like
            Every coefficient, by name or in order, on the scale of a fit's ``params``.
        """
        return self._derivatives(self._in_order(params))[1]

    def hessian(self, params: Any) -> np.ndarray:
        """Return the matrix of the log-likelihood's second derivatives.

        Parameters
        ----------
        params : Series, dict or array_like
            Every coefficient, by name or in order, on the scale of a fit's ``params``.
        """
        return self._derivatives(self._in_order(params))[2]

    def _patients(self) -> Sample:
        """Return the sample, or refuse if the model was not built from patient data."""
        if self._sample is None:
            raise InputError(
                "This fit holds no patient data to resample. Its draws are asymptotic-normal. "
                "For a bootstrap, fit the data with survreg, regress or mlogit."
            )
        return self._sample

    def _sandwich_units(self, cov_type: str, groups: Any) -> Units | None:
        """Return the independent units of a sandwich, if one is asked for."""
        return independent_units(self._patients(), cov_type, groups)

    def _completed(self, estimate: Estimate) -> Estimate:
        """Return the estimate with any conventions of this kind of model applied."""
        return estimate

    def fit(
        self,
        cov_type: str | None = None,
        groups: Any = None,
        *,
        start_params: Any = None,
        maxiter: int | None = None,
        fixed: Any = None,
        name: str | None = None,
        source: str | None = None,
        confidential: bool = False,
    ) -> Any:
        """Fit by maximum likelihood. No starting values or rescaling are needed.

        Parameters
        ----------
        cov_type : {"nonrobust", "robust", "cluster"}, optional
            The inverse observed information, or a sandwich with patients or `groups` as the
            independent units. The sandwich has no small-sample correction. It is the default with
            sampling weights, and where a `subject` has rows that are not one history.
            ``"nonrobust"`` takes weights as frequencies, unless given ``weight_type="sampling"``.
        groups : str or array, optional
            The cluster of each row, for ``cov_type="cluster"``. By default the model's `subject`.
        start_params : dict, Series or array_like, optional
            Where the search begins, on the scale of ``params``: some by name, or all in order.
        maxiter : int, optional
            The most Newton steps from each start; by default 200. If they are too few, a
            `ConvergenceWarning` says so, and the results are those of the place reached.
        fixed : dict, optional
            ``{name: value}`` for coefficients that are held, on the scale of ``params``. They have
            no variance, keep their value in every draw and resample, and do not count in the AIC.
        name : str, optional
            The name of the coefficients among a decision model's parameters.
        source : str, optional
            Where the data come from, for the tables of inputs.
        confidential : bool, default False
            Marks the coefficients, and every result that depends on them, in reports and workbooks.

        Returns
        -------
        results
            If a parameter runs to the edge of its range, a `ConvergenceWarning` names it and
            ``converged`` is False. If no maximum is found, `ConvergenceError` is raised.

        Examples
        --------
        >>> data = {"time": [1, 2, 3, 4], "status": [1, 1, 1, 0]}
        >>> model = hs.survreg("Surv(time, status) ~ 1", data, dist="exponential")
        >>> model.fit(cov_type="robust").bse.round(3).tolist()
        [0.483]
        >>> weibull = hs.survreg("Surv(time, status) ~ 1", data, dist="weibull")
        >>> weibull.fit(fixed={"shape:Intercept": 0}).bse.round(3).tolist()
        [0.0, 0.577]
        """
        model, sample = self, self._patients()
        if cov_type == "nonrobust" and sample.has_sampling_weights and not sample.is_declared:
            model = self._at_face_value()
        if fixed is not None or self._held:
            model = model._holding(by_name({} if fixed is None else fixed, self._names, "fixed"))
        maxiter = None if maxiter is None else as_count(maxiter, "maxiter", least=0)
        estimate = model._estimate_with(cov_type, groups, start_params, maxiter)
        estimate = replace(estimate, about=about(source=source, confidential=confidential))
        name = self._name if name is None else name
        return self._results_class(model, model._completed(estimate), name=name)

    def _estimate_with(
        self, cov_type: str | None, groups: Any, start_params: Any, maxiter: int | None
    ) -> Estimate:
        sample, is_default = self._patients(), cov_type is None
        if cov_type is None:
            usual = default_cov_type(sample, self._has_dependent_rows())
            cov_type = usual if groups is None else "nonrobust"
        units = self._sandwich_units(cov_type, groups)
        optimum = reported = self._searched(start_params, maxiter)
        optimum.report(self._names, self._advice)
        self._check(optimum.params)
        if units is not None:
            if is_default and "few_clusters" not in self._meant:
                warn_of_few_clusters(units, int(self._free.sum()))
            reported = with_sandwich(optimum, self._scores(optimum.params), sample.weights, units)
        return Estimate(
            params=pd.Series(optimum.params, index=self._names),
            covariance=(reported.covariance + reported.covariance.T) / 2,
            llf=optimum.value,
            nobs=sample.size,
            converged=optimum.converged,
            cov_type=cov_type,
            held_covariance=reported.held_covariance,
            unsettled=optimum.blamed(self._names),
            clusters=None if units is None else units.size,
            ruled_out=self._ruled_out(optimum),
            fixed=tuple(self._held),
            is_cut_short=optimum.is_cut_short,
        )

    def sample(
        self,
        draws: int = 2000,
        *,
        priors: Any = None,
        external: Any = None,
        opinions: Any = None,
        seed: int | None = None,
        name: str | None = None,
        source: str | None = None,
        confidential: bool = False,
        threads: int | None = None,
        executor: Any = None,
    ) -> Any:
        """Fit by Bayes' rule, with priors and, for survival, evidence from outside the data.

        Parameters
        ----------
        draws : int
            The number of posterior draws, which is the most that a model can then take.
        priors : dict, optional
            ``{coefficient: distribution}``, named as in ``fit().params``. An `hs.Normal` or
            `hs.Uniform` is for the coefficient. If that is a log or a logit, an `hs.LogNormal`,
            `hs.Gamma` or `hs.Beta` is for the rate, ratio or share itself, as is any prior under
            a parameter's bare name, such as ``"rate"``. An `hs.MultiNormal` covers the
            coefficients that it names. The rest get mild defaults, which the summary lists.
        external : DataFrame, dict or path, optional
            Rows of ``start``, ``stop``, ``at_risk``, ``survivors`` and the model's covariates, in
            the fit's time unit and from its time origin. A column ``source`` names registries.
        opinions : dict or list, optional
            ``{time: distribution of survival}``. With covariates, a list of rows, each a dict of
            ``time``, ``survival`` and the covariates. A list of distributions pools experts.
            For `partsurv`, this and `external` go under the name of their endpoint.
        seed : int, optional
            Fixes the draws.
        name, source, confidential
            As for `fit`.
        threads, executor : optional
            The number of threads, or a ``concurrent.futures.Executor`` or Dask client. They do
            not change the result.

        Returns
        -------
        results
            Of the same class as from `fit`, with ``log_marginal_likelihood`` and ``posterior``.
            ``params`` are posterior means, and all limits and draws are the posterior's.

        Examples
        --------
        >>> data = {"time": [1, 2, 3, 4], "status": [1, 1, 1, 0]}
        >>> model = hs.survreg("Surv(time, status) ~ 1", data, dist="exponential")
        >>> fit = model.sample(seed=1, priors={"rate": hs.Gamma(shape=2, rate=10)})
        >>> print(np.exp(fit.draw(2000)).mean().round(2).item())
        0.25
        """
        if self._held:
            raise InputError(
                f"This model belongs to a fit with {listing(self._held)} fixed, which sample() "
                "cannot hold. Sample the original model, with a narrow prior in its place."
            )
        draws, seed = as_count(draws, "draws", least=2), resolve_seed(seed)
        described = about(source=source, confidential=confidential)
        problem = Problem.of(self._setting(), priors, external, opinions)
        name = self._name if name is None else name
        return self._from_posterior(
            Posterior(problem, draws, seed, name, described, threads=threads, executor=executor)
        )

    def _setting(self) -> Setting:
        """Return what this kind of model adds to a posterior."""
        return Setting(self)

    def _link_of(self, name: str) -> str:
        """Return the scale of a coefficient. Most are logs of rates, odds or ratios."""
        return "log"

    def _from_posterior(self, posterior: Posterior) -> Any:
        estimate = posterior_estimate(posterior, self._names, self._patients().size)
        return self._results_class(self, estimate, name=posterior._name)

    def _ruled_out(self, optimum: Optimum) -> dict[str, float]:
        """Return the coefficients whose normal draws the data rule out, with the share of draws."""
        found: dict[str, float] = {}
        for part in weak_parts(optimum, self._firm_curvature):
            if share := share_ruled_out(self._loglike_of(part, optimum.params), optimum, part):
                found |= {name: share for name in self._names[part] if name not in self._held}
        return found

    def _loglike_of(self, part: slice, params: np.ndarray) -> Callable[[np.ndarray], float]:
        """Return the log-likelihood, up to a constant, as a function of some coefficients."""
        return lambda own: self.loglike(np.r_[params[: part.start], own, params[part.stop :]])
