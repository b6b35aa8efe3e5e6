"""The base of every fit's results: estimates, their uncertainty, and the way into a model."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import MultiCompResult, WaldTestResults

from hesimstats.data.summary import Summary
from hesimstats.errors import (
    MEANT,
    InputError,
    ModelWarning,
    meant,
    quoted,
    suggest,
    warn,
)
from hesimstats.estimation.core.adjusted import AS_IF_OBSERVED, USE_BOOTSTRAP
from hesimstats.estimation.core.bayes.posterior import Posterior
from hesimstats.estimation.core.bootstrap import (
    checked_sizes,
)
from hesimstats.estimation.core.estimate import Estimate, joint_distribution
from hesimstats.estimation.core.lr_test import LikelihoodRatio, likelihood_ratio
from hesimstats.estimation.core.newton import CUT_SHORT
from hesimstats.estimation.core.refits import refits_of
from hesimstats.estimation.core.resampling import Provenance
from hesimstats.estimation.core.residuals import residuals_of
from hesimstats.estimation.core.summary import (
    as_printed,
    lower_tail,
    source_of_errors,
    statistics_note,
    uncertainty_notes,
)
from hesimstats.estimation.core.terms import Term, terms_of
from hesimstats.estimation.core.wald import hypotheses_by_term, joint_tests, pairwise_tests
from hesimstats.quantities.node import altered
from hesimstats.quantities.quantity import Quantity, as_quantity
from hesimstats.quantities.regression import (
    DesignMatrix,
    given,
    warn_of_far_constants,
)


class FitResults(LikelihoodModelResults):
    """The estimates of a fitted model, read as those of statsmodels are.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        Estimates, standard errors, z or t statistics and two-sided p-values, indexed
        ``parameter:term`` on the scale of estimation.
    llf, aic, bic : float
        The log-likelihood and the information criteria. Sampling weights are scaled to sum to
        their effective sample size.
    nobs : int
        The number of rows used. Frequency weights count as repeated rows.
    converged : bool
        False if a parameter ran to the edge of its range.
    cov_type : str
        ``"nonrobust"``, ``"robust"``, ``"cluster"``, ``"bootstrap"`` or ``"posterior"``.
    failures : int
        The number of bootstrap resamples that could not be fitted and were redrawn.

    Examples
    --------
    >>> data = {"time": [1, 2, 3, 4], "status": [1, 1, 1, 0]}
    >>> fit = hs.survreg("Surv(time, status) ~ 1", data, dist="exponential").fit()
    >>> np.exp(fit.params).round(3).to_dict()
    {'rate:Intercept': 0.3}
    """

    # For subclasses. Supply `predict`, `plot`, `_covariates` and `_notes`. Build quantities when
    # asked for, from `self.coef(name)`, and pass what you return through `self._with_given`.
    # Store nothing derived from the estimate: `bootstrap` and `given` make shallow copies.

    def __init__(
        self, model: Any, estimate: Estimate, name: str | None = None, block: Any = None
    ) -> None:
        self.model, self._estimate = model, estimate
        self.name = name
        self._given: tuple[Mapping[str, Any], ...] = ()
        self._prefix = ""  # A part of a larger fit finds its coefficients in that fit's block.
        self._block = self._new_block() if block is None else block
        super().__init__(model, estimate.params.copy())

    def _new_block(self) -> Any:
        block = joint_distribution(
            self._estimate,
            self.name,
            lacks_bootstrap=self._lacks_bootstrap,
            meant=MEANT.get() | self.model._meant,
        )
        return altered(block, _about=self._estimate.about)

    @property
    def _lacks_bootstrap(self) -> bool:
        """Whether the errors take counterfactual times for observed ones."""
        return self.model._is_counterfactual and self._estimate.resamples is None

    def _doubt_errors(self) -> None:
        if self._lacks_bootstrap:
            warn(f"{AS_IF_OBSERVED} {USE_BOOTSTRAP}", ModelWarning, "as_if_observed")

    def _covariates(self) -> Iterable[str]:
        """Return the columns that predictions depend on, which are those `given` accepts."""
        return ()

    def _matrices(self) -> list[DesignMatrix]:
        """Return the design of each linear predictor, reading the covariates by their names."""
        return [DesignMatrix(design) for design, _ in self.model._predictors()]

    def _notes(self) -> list[str]:
        """Return sentences for the summary on the model and its conventions."""
        return []

    def _with_given(self, tree: Any) -> Any:
        """Return a quantity or curve with the substitutions of `given` made."""
        for columns in self._given:
            tree = given(tree, columns, strict=False)
        return tree

    @property
    def llf(self) -> float:
        """The maximised log-likelihood."""
        return self._estimate.llf

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._estimate.nobs

    @property
    def converged(self) -> bool:
        """Whether the estimate is an interior maximum of the likelihood."""
        return self._estimate.converged

    @property
    def cov_type(self) -> str:
        """Where the standard errors come from."""
        return self._estimate.cov_type

    @property
    def failures(self) -> int:
        """The number of bootstrap resamples that were redrawn."""
        return self._estimate.failures

    @property
    def posterior(self) -> Posterior | None:
        """After ``sample``, the priors and sources behind the draws, with plots and tables."""
        return self._estimate.posterior

    @property
    def log_marginal_likelihood(self) -> float:
        """After ``sample``, the log of the probability of all the evidence; otherwise NaN."""
        return np.nan if self.posterior is None else self.posterior.log_marginal_likelihood

    def _require_maximum(self, what: str) -> None:
        """Refuse what rests on a maximum of the likelihood, if this is a posterior."""
        if self.posterior is not None:
            raise InputError(
                f"{what} needs a fit by maximum likelihood, and would ignore this posterior's "
                "priors and sources. Use its draws as they are, or start from model.fit()."
            )

    @property
    def _free(self) -> np.ndarray:
        """Whether each coefficient was estimated, and not fixed."""
        return ~self.params.index.isin(self._estimate.fixed)

    @property
    def _estimated_count(self) -> int:
        """The number of parameters that were estimated, with any that are not among `params`."""
        return int(self._free.sum())

    @property
    def df_model(self) -> int:
        """The number of estimated coefficients of covariates. Intercepts do not count."""
        is_effect = self._free & [not str(name).endswith("Intercept") for name in self.params.index]
        constants = 0
        for design, names in self.model._predictors():
            # In 0 + arm, the levels together stand for the intercept.
            terms = terms_of(names, [(design, names)]).values()
            has_all_levels = any(len(term.positions) == len(term.levels) for term in terms)
            constants += has_all_levels and not set(names) & set(self._estimate.fixed)
        return int(np.sum(is_effect)) - constants

    @property
    def df_resid(self) -> int:
        """The number of rows less the number of estimated parameters."""
        return self.nobs - int(self._free.sum())

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * self._estimated_count - 2 * self.llf

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, on `nobs` or the effective size of weighted data."""
        sample = self.model._sample
        size = sample.effective_size if sample and sample.has_sampling_weights else self.nobs
        return float(self._estimated_count * np.log(size) - 2 * self.llf)

    @property
    def use_t(self) -> bool:
        """Whether tests and limits use Student's t, as those of a linear regression do."""
        return self._estimate.df is not None

    def _reach(self, tail: float) -> float:
        """Return the number of standard errors beyond which this much lies in one tail."""
        df = self._estimate.df
        return -float(special.ndtri(tail) if df is None else special.stdtrit(df, tail))

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        self._doubt_errors()
        return pd.Series(np.sqrt(np.diag(self._estimate.covariance)), self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self.params / self.bse.where(self._free)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of the Wald tests against zero."""
        df, below = self._estimate.df, -self.tvalues.abs()
        return 2 * (special.ndtr(below) if df is None else special.stdtr(df, below))

    def _on_arrays(self) -> LikelihoodModelResults:
        """Return statsmodels' own results, whose tests work on arrays and not on Series."""
        self._doubt_errors()
        estimate = self._estimate
        plain = LikelihoodModelResults(self.model, estimate.params.to_numpy(), estimate.covariance)
        plain.df_resid, plain.use_t = estimate.df or self.df_resid, self.use_t
        return plain

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """Return the covariance of the estimates, as a DataFrame.

        Parameters
        ----------
        *args, **kwargs
            Those of statsmodels' ``cov_params``, such as ``r_matrix`` for linear combinations. With
            any, the result is an array.
        """
        if args or kwargs:
            return self._on_arrays().cov_params(*args, **kwargs)
        self._doubt_errors()
        names = self.params.index
        return pd.DataFrame(self._estimate.covariance, names, names, copy=True)

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear hypotheses one by one, as statsmodels does.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The hypotheses: text such as ``"scale:age = 0"``, a matrix R for ``R @ params = 0``, or
            a pair (R, q) for ``R @ params = q``.
        cov_p : array_like, optional
            A covariance of the estimates, in place of the fit's.
        use_t : bool, optional
            Whether to use Student's t, and not the normal distribution. By default, as the fit
            does.
        """
        return self._on_arrays().t_test(r_matrix, cov_p, use_t)

    def wald_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        """Test linear hypotheses jointly, as statsmodels does.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The hypotheses: text such as ``"scale:age = 0"``, a matrix R for ``R @ params = 0``, or
            a pair (R, q) for ``R @ params = q``.
        *args, **kwargs
            The further arguments of statsmodels' ``wald_test``, such as ``cov_p`` and ``use_f``.
            Here ``scalar`` is True by default.
        """
        return self._on_arrays().wald_test(r_matrix, *args, **{"scalar": True, **kwargs})

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of the formulas, taking the coefficients of a factor or a spline together.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one coefficient.
        extra_constraints : list of (str, array), optional
            Further tests, each with its name.
        combine_terms : list of str, optional
            For each text, a joint test of all the terms whose names contain it.
        scalar : bool
            Give each statistic as a number, and not as an array, as in statsmodels.

        Examples
        --------
        >>> data = hs.pfs_os(hs.datasets.load("onc3"), subject="patient_id")
        >>> fit = hs.survreg("Surv(os_time, os_status) ~ strategy_name + age", data).fit()
        >>> fit.wald_test_terms(skip_single=True).table["df_constraint"].to_dict()
        {'scale:strategy_name': 2}
        """
        tests = hypotheses_by_term(self._terms(), self._free, skip_single, combine_terms or ())
        return joint_tests(self, [*tests, *(extra_constraints or ())], scalar)

    def _terms(self) -> dict[str, Term]:
        return terms_of(self.model._names, self.model._predictors())

    def compare_lr_test(self, restricted: "FitResults") -> LikelihoodRatio:
        """Test this fit against a simpler one, by the ratio of their likelihoods.

        Parameters
        ----------
        restricted : results
            A fit to the same rows, with the same weights, of a model that is nested in this one:
            with fewer terms, fixed coefficients, or a family that is a special case.

        Returns
        -------
        statistic, pvalue, df
            The p-value is from chi-squared. It is too large, often twice, if the simpler model
            lies at the edge of this one, as with no cure or no overdispersion.

        Examples
        --------
        >>> data = hs.pfs_os(hs.datasets.load("onc3"), subject="patient_id")
        >>> simple = hs.survreg("Surv(os_time, os_status) ~ age", data, "exponential").fit()
        >>> fit = hs.survreg("Surv(os_time, os_status) ~ age + female", data, "weibull").fit()
        >>> fit.compare_lr_test(simple).df
        2
        """
        if not isinstance(restricted, FitResults):
            raise InputError(
                f"restricted is a {type(restricted).__name__}; give the results of a simpler "
                "model's .fit()."
            )
        return likelihood_ratio(self, restricted)

    def _kind_of_likelihood(self) -> str:
        """Return the model's, or refuse if `llf` is not its maximum."""
        self._require_maximum("compare_lr_test")
        if self._estimate.is_cut_short:
            raise InputError(f"compare_lr_test needs two maxima. {CUT_SHORT}")
        if self.model._sample is None:
            raise InputError(
                "compare_lr_test needs the patients' data, and this fit holds only estimates. Use "
                "wald_test, or the package that made it."
            )
        kind = str(self.model._kind_of_likelihood())
        if np.isnan(self.llf):
            raise InputError(
                "This part of a fit has no likelihood of its own. Give compare_lr_test whole fits."
            )
        return kind

    def _residual_kinds(self) -> Sequence[str]:
        """Return the kinds that `_residuals` gives, the default first."""
        return ()

    def _residuals(self, kind: str) -> pd.Series | pd.DataFrame:
        raise NotImplementedError

    def _plot_residuals(self, ax: Any) -> Any:
        raise NotImplementedError

    def _known_residuals(self) -> Sequence[str]:
        """Return the kinds of residual, or refuse if there are none."""
        if self.model._sample is None:
            raise InputError(
                "This fit holds estimates but no patient data, so it has no residuals. Take them "
                "from the package that made it, or fit the data with survreg, regress or mlogit."
            )
        if not (kinds := self._residual_kinds()):
            raise InputError(
                f"This fit ({self.model._title}) has no residuals. Check it with plot() and "
                "summary()."
            )
        return kinds

    @property
    def resid(self) -> Any:
        """The residuals, labelled as the data's rows are. ``resid(kind)`` gives another kind.

        A survival fit has ``"martingale"``, ``"deviance"``, ``"cox_snell"`` and ``"schoenfeld"``.
        A regression has ``"response"``, ``"pearson"`` and ``"deviance"``. The first is the default,
        and none is weighted. A panel fit has ``"pearson"``, ``"response"`` and ``"martingale"``.

        Examples
        --------
        >>> data = {"time": [1, 2, 3, 4], "status": [1, 1, 1, 0]}
        >>> fit = hs.survreg("Surv(time, status) ~ 1", data, dist="exponential").fit()
        >>> fit.resid.round(3).tolist(), fit.resid("cox_snell").round(3).tolist()
        ([0.7, 0.4, 0.1, -1.2], [0.3, 0.6, 0.9, 1.2])
        """
        return residuals_of(self._residuals, self._known_residuals())

    def plot_residuals(self, *, ax: Any = None) -> Any:
        """Draw the residuals as a check of the model. Returns the axes, or a figure of several.

        For survival, the cumulative hazard of the Cox-Snell residuals should follow the diagonal.
        For a regression, the residuals should average 0 at every fitted value. For a panel fit, a
        line that drifts out of the band shows rates that change with time.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.

        Examples
        --------
        >>> fit = hs.regress("y ~ x", {"x": [0, 0, 1, 1], "y": [1.0, 2.0, 3.0, 5.0]}).fit()
        >>> fit.plot_residuals().get_ylabel()
        'Pearson residual'
        """
        self._known_residuals()
        return self._plot_residuals(ax)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare each pair of a factor's levels; ``.result_frame`` holds the table.

        Parameters
        ----------
        term_name : str
            The factor, as ``"arm"``, or as ``"scale:arm"`` if it is in several equations.
        method : str or list of str
            statsmodels' correction for multiple tests; by default Holm-Sidak.
        alpha : float
            The level at which to reject.
        factor_labels : list of str, optional
            Other names for the levels.

        Examples
        --------
        >>> data = hs.pfs_os(hs.datasets.load("onc3"), subject="patient_id")
        >>> fit = hs.survreg("Surv(os_time, os_status) ~ strategy_name", data).fit()
        >>> len(fit.t_test_pairwise("strategy_name").result_frame)
        3
        """
        return pairwise_tests(self, self._terms(), term_name, method, alpha, factor_labels)

    def conf_int(self, alpha: float = 0.05, *, level: float | None = None) -> pd.DataFrame:
        """Return the lower and upper limits of each coefficient, in columns 0 and 1.

        They are Wald limits, or percentiles after `bootstrap` or ``sample``.

        Parameters
        ----------
        alpha : float
            The probability outside the limits: 0.05 gives 95% limits.
        level : float, optional
            The probability inside them, such as 0.9. It overrules `alpha`.
        """
        tail = lower_tail(alpha, level)
        if self._estimate.resamples is not None:
            limits = np.quantile(self._estimate.resamples, [tail, 1 - tail], axis=0)
            return pd.DataFrame(limits.T, self.params.index)
        reach = self._reach(tail) * self.bse
        return pd.DataFrame({0: self.params - reach, 1: self.params + reach})

    def summary(self, alpha: float = 0.05, *, level: float | None = None) -> Summary:
        """Return the table of coefficients, with the fit's statistics and conventions.

        Its ``.frame`` has the columns ``coef``, ``se``, ``z``, ``p``, ``lower`` and ``upper``.
        For a linear regression, ``z`` holds the t statistic.

        Parameters
        ----------
        alpha : float
            The probability outside the limits: 0.05 gives 95% limits.
        level : float, optional
            The probability inside them, such as 0.9. It overrules `alpha`.
        """
        tail = lower_tail(alpha, level)
        with meant("as_if_observed"):  # A note says it.
            limits = self.conf_int(alpha, level=level)
            columns = [self.params, self.bse, self.tvalues, self.pvalues, limits[0], limits[1]]
        frame = pd.concat(columns, axis=1, keys=["coef", "se", "z", "p", "lower", "upper"])
        shown, formats = as_printed(frame, tail, "t" if self.use_t else "z")
        if self.posterior is not None:  # It has no tests.
            shown = shown.drop(columns=shown.columns[2:4])
        title = self.model._title + (f": {self.name}" if self.name else "")
        statistics = statistics_note(self._estimate, self.llf, self.aic, self.bic)
        notes = [statistics, *self._notes(), *self._uncertainty_notes()]
        return Summary(frame, title, notes, formats, shown=shown)

    def _errors(self) -> str:
        """Return where standard errors come from, if not from the bootstrap."""
        return source_of_errors(self._estimate)

    def _uncertainty_notes(self) -> list[str]:
        return uncertainty_notes(self._estimate, self.model, self._errors, self._lacks_bootstrap)

    def coef(self, name: str) -> Quantity:
        """Return one coefficient as a quantity, drawn jointly with the rest.

        Parameters
        ----------
        name : str
            Its label in ``params``, such as ``"scale:age"``. It is on the scale of estimation.

        Examples
        --------
        >>> fit = hs.survreg("Surv(time, status) ~ age", hs.datasets.load("onc3")).fit()
        >>> time_ratio_per_decade = np.exp(10 * fit.coef("scale:age"))
        """
        known = self._estimate.params.index
        if isinstance(name, str) and name not in known:
            name = name.removeprefix(self._prefix)
        if not isinstance(name, str) or name not in known:
            raise InputError(f"The fit has no coefficient {quoted(name)}. {suggest(name, known)}")
        return self._block[self._member(name)]

    def _member(self, name: str) -> str:
        """Return a coefficient's name in the block, which may be that of a larger fit."""
        return self._prefix + name

    def draw(self, n: int, seed: int | None = None) -> pd.DataFrame:
        """Return n draws of the coefficients: asymptotic-normal, or the bootstrap's in order.

        Parameters
        ----------
        n : int
            The number of draws. After `bootstrap` or ``sample``, at most as many as were made.
        seed : int, optional
            Fixes the draws.

        Examples
        --------
        >>> fit = hs.survreg("Surv(time, status) ~ age", hs.datasets.load("onc3")).fit()
        >>> fit.draw(100, seed=1).shape
        (100, 3)
        """
        names = self.params.index
        self._block._before_drawing(map(self._member, names))
        draws = self._block._sample(n, seed)
        return draws[[*map(self._member, names)]].set_axis(names, axis=1)

    def given(self, columns: Mapping[str, Any] | None = None, /, **named: Any) -> Self:
        """Return the fit with some covariates replaced by values or quantities.

        The coefficients stay the same parameters, with the same draws.

        Parameters
        ----------
        columns : dict, optional
            ``{covariate: value}``, for names that cannot be keywords.
        **named : float, str or Quantity
            For each covariate, a number, a level, or a quantity to read in its place.

        Examples
        --------
        >>> fit = hs.survreg("Surv(time, status) ~ age", hs.datasets.load("onc3")).fit()
        >>> at_entry = fit.given(age=hs.column("age") + hs.entry_time)
        """
        changed = copy.copy(self)
        changed._given = (*self._given, self._checked_given({**(columns or {}), **named}))
        return changed

    def _checked_given(self, replacements: Mapping[str, Any]) -> dict[str, Quantity]:
        """Return the arguments of `given` as quantities, if they name covariates of this fit."""
        known = list(dict.fromkeys(self._covariates()))
        for column in replacements:
            if column not in known:
                raise InputError(
                    f"given: the fit has no covariate {quoted(column)}. {suggest(column, known)}"
                )
        values = {
            column: as_quantity(value, f"The given {column}", text=True)
            for column, value in replacements.items()
        }
        warn_of_far_constants(self._with_given(self._matrices()), values)
        return values

    def bootstrap(
        self,
        n: int = 1000,
        seed: int | None = None,
        strata: Any = None,
        max_failures: int | None = None,
        *,
        subject: Any = None,
        threads: int | None = None,
        executor: Any = None,
    ) -> Self:
        """Return new results whose uncertainty comes from refits to resampled patients.

        The estimates stay the same. `bse`, `conf_int`, `draw` and every model use the refits.

        With adjusted data, the original patients are resampled within arm, and the adjustment is
        repeated before each refit. All fits to those data share their resamples, if they are given
        the same `seed` or none.

        Parameters
        ----------
        n : int
            The number of refits, which is the most draws that a model can then take.
        seed : int, optional
            Fixes the resamples. The first 100 of 1,000 are those of a run of 100.
        strata : str or list of str, optional
            Columns within whose levels patients are resampled, such as the trial arm.
        max_failures : int, optional
            How many resamples may fail and be redrawn; by default `n`. Any failure is warned
            of, and more than this raise `ConvergenceError`.
        subject : str, optional
            The column that identifies patients, if the model was not told.
        threads, executor : optional
            The number of threads, or a ``concurrent.futures.Executor`` or Dask client. They do
            not change the result.

        Examples
        --------
        >>> data = hs.pfs_os(hs.datasets.load("onc3"), subject="patient_id")
        >>> fit = hs.survreg("Surv(os_time, os_status) ~ female", data).fit()
        >>> fit.bootstrap(50, seed=1).cov_type
        'bootstrap'
        """
        self._require_maximum("A bootstrap")
        n, max_failures = checked_sizes(n, max_failures, self.model._refit_width)
        options = {"max_failures": max_failures, "threads": threads, "executor": executor}
        return self._resampled(
            *refits_of(self.model, self._estimate, n, seed, strata, subject, **options)
        )

    def _resampled(
        self,
        resamples: np.ndarray,
        failures: int,
        provenance: Provenance | None = None,
        note: str = "",
    ) -> Self:
        """Return the results with their uncertainty taken from these refits."""
        changed, free = copy.copy(self), self._free
        assert (resamples[:, ~free] == self._estimate.params.to_numpy()[~free]).all()
        changed._estimate = replace(
            self._estimate,
            covariance=np.cov(resamples, rowvar=False) * np.outer(free, free),
            cov_type="bootstrap",
            resamples=resamples,
            failures=failures,
            df=None,
            ruled_out=None,
            provenance=provenance,
            resampling_note=note,
        )
        changed._prefix, changed._block = "", changed._new_block()
        return changed

    def __repr__(self) -> str:
        return (
            f"<{self.model._title}: {len(self.params)} coefficients, {self.nobs:,} observations, "
            f"log-likelihood {self.llf:.3f}>"
        )
