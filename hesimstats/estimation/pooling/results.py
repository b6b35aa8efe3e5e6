"""Pooled results: each kind is its own fit's class, with Rubin's estimates and Student's t."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
import patsy
from scipy import special

from hesimstats.data.summary import Summary
from hesimstats.errors import InputError, meant
from hesimstats.estimation.adapters.from_lifelines import LifelinesResults
from hesimstats.estimation.core.estimate import Estimate
from hesimstats.estimation.core.results import FitResults
from hesimstats.estimation.core.rubin import Pooled, rubins_rules
from hesimstats.estimation.core.summary import as_printed, lower_tail
from hesimstats.estimation.cox.results import CoxResults
from hesimstats.estimation.multistate.frailty import MultiStateFrailtyResults
from hesimstats.estimation.multistate.results import MultiStateResults
from hesimstats.estimation.panel.results import PanelResults
from hesimstats.estimation.pooling.baseline import PooledBaseline
from hesimstats.estimation.regression.mixed_results import MixedResults
from hesimstats.estimation.regression.mlogit import LogitResults
from hesimstats.estimation.regression.results import RegressionResults
from hesimstats.estimation.survival.frailty.results import FrailtyResults, HasFrailty
from hesimstats.estimation.survival.joint import JointResults
from hesimstats.estimation.survival.partsurv import PartSurvResults
from hesimstats.estimation.survival.results import SurvivalResults

_LARGE_DF = 1e9  # Beyond this t is normal, and F is not defined at infinity.


class PooledResults(FitResults):
    """What `pool` adds to the results of a fit. All their other methods stay.

    Attributes
    ----------
    fits : tuple
        The fit to each imputed data set.

    Examples
    --------
    >>> filled = [{"x": [0, 1, 2, 3, x], "y": [1.0, 2.2, 2.9, 4.1, 5.0]} for x in (3.8, 4, 4.3)]
    >>> fit = hs.pool(hs.regress("y ~ x", data).fit() for data in filled)
    >>> len(fit.fits), list(fit.summary().frame)[-2:]
    (3, ['df', 'missing_information'])
    """

    fits: tuple[Any, ...]

    @classmethod
    def _of(cls, fits: Sequence[Any], name: str | None) -> Self:
        pooled = object.__new__(cls)
        pooled.fits = tuple(fits)  # The rules need these, and the results need the rules.
        cls.__init__(pooled, fits[0].model, pooled._pooled_estimate(), name)
        return pooled

    def _complete_df(self, contrasts: np.ndarray) -> np.ndarray:
        """Return the degrees of freedom that each contrast would have if nothing were missing."""
        return np.full(len(contrasts), np.inf)

    def _rules(self, contrasts: np.ndarray | None = None) -> Pooled:
        """Pool some linear combinations of the coefficients; by default, each by itself."""
        estimates = np.array([fit._estimate.params.to_numpy() for fit in self.fits])
        covariances = np.array([fit._estimate.covariance for fit in self.fits])
        matrix = np.eye(estimates.shape[1]) if contrasts is None else contrasts
        if not matrix.size:  # A Cox model with no covariates.
            return Pooled(np.zeros(0), np.zeros((0, 0)), np.zeros(0), np.zeros(0))
        return rubins_rules(
            estimates @ matrix.T, matrix @ covariances @ matrix.T, self._complete_df(matrix)
        )

    def _pooled_estimate(self) -> Estimate:
        estimates, rules = [fit._estimate for fit in self.fits], self._rules()
        least_df = float(rules.df.min(initial=np.inf))
        about, ruled_out = estimates[0].about, dict[str, float]()
        for estimate in estimates:
            about = about.over(estimate.about)  # One confidential part marks the whole.
            ruled_out |= estimate.ruled_out or {}
        # A coefficient that every fit holds at one value stays there, free of rounding.
        first = estimates[0].params
        free = np.any([fit._free | (fit.params != first) for fit in self.fits], axis=0)
        return replace(
            estimates[0],
            params=first.mask(free, rules.params),
            covariance=rules.covariance * np.outer(free, free),
            fixed=tuple(first.index[~free]),
            llf=np.nan,
            nobs=round(np.mean([estimate.nobs for estimate in estimates])),
            resamples=None,
            failures=sum(estimate.failures for estimate in estimates),
            df=least_df if least_df < _LARGE_DF else None,
            ruled_out=ruled_out,
            about=about,
            provenance=None,
            resampling_note="",
        )

    @property
    def _lacks_bootstrap(self) -> bool:
        return any(fit._lacks_bootstrap for fit in self.fits)

    @property
    def df(self) -> pd.Series:
        """Barnard and Rubin's degrees of freedom, for each coefficient."""
        return pd.Series(self._rules().df, self.params.index)

    @property
    def missing_information(self) -> pd.Series:
        """The fraction of the information on each coefficient that the missing values took away."""
        rules = self._rules()
        fraction = rules.missing_share + 2 * (1 - rules.missing_share) / (rules.df + 3)
        return pd.Series(fraction, self.params.index)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values, each on its coefficient's degrees of freedom."""
        return 2 * special.stdtr(self.df, -self.tvalues.abs())

    def conf_int(self, alpha: float = 0.05, *, level: float | None = None) -> pd.DataFrame:
        """Return t limits, in columns 0 and 1, each on its coefficient's degrees of freedom.

        Parameters
        ----------
        alpha, level : float
            They are at `level`, or else at ``1 - alpha``.
        """
        reach = -special.stdtrit(self.df, lower_tail(alpha, level)) * self.bse
        return pd.DataFrame({0: self.params - reach, 1: self.params + reach})

    def _df_of_hypotheses(self, r_matrix: Any) -> np.ndarray:
        contrasts = patsy.DesignInfo(list(self.params.index)).linear_constraint(r_matrix).coefs
        return self._rules(contrasts).df.clip(max=_LARGE_DF)

    def wald_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        """Test linear hypotheses jointly, by F on the least of their degrees of freedom.

        Parameters
        ----------
        r_matrix, *args, **kwargs
            As in statsmodels.
        """
        plain = self._on_arrays()
        plain.df_resid = self._df_of_hypotheses(r_matrix).min()
        return plain.wald_test(r_matrix, *args, **{"scalar": True, **kwargs})

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear hypotheses one by one, each on its own degrees of freedom.

        Parameters
        ----------
        r_matrix, cov_p, use_t
            As in statsmodels.
        """
        plain, df = self._on_arrays(), self._df_of_hypotheses(r_matrix)
        plain.df_resid = df if df.size > 1 else df.item()
        return plain.t_test(r_matrix, cov_p, use_t)

    def summary(self, alpha: float = 0.05, *, level: float | None = None) -> Summary:
        """Return the table of coefficients, with ``df`` and ``missing_information``.

        Parameters
        ----------
        alpha, level : float
            The limits are at `level`, or else at ``1 - alpha``.
        """
        plain, tail = FitResults.summary(self, alpha, level=level), lower_tail(alpha, level)
        frame = plain.frame.assign(df=self.df, missing_information=self.missing_information)
        shown, formats = as_printed(frame, tail, "t", ["df", "fmi"])
        formats["df"] = lambda df: f"{df:,.1f}" if df < 1e5 else ">100,000"
        formats["fmi"] = ".3f"
        return Summary(frame, f"Pooled: {plain._title}", plain._notes, formats, shown=shown)

    def _notes(self) -> list[str]:
        with meant("as_if_observed"):
            return ["Of the first data set:", *self.fits[0]._notes()]

    def _errors(self) -> str:
        within = "a bootstrap" if self.cov_type == "bootstrap" else self.fits[0]._errors()
        return f"Rubin's rules over {len(self.fits)} imputations; within each, {within}"

    def _uncertainty_notes(self) -> list[str]:
        notes = FitResults._uncertainty_notes(self)
        notes = [note for note in notes if not note.startswith("Tests and limits")]
        notes.append(
            "Tests and limits use t on Barnard and Rubin's degrees of freedom (df). fmi is the "
            "fraction of missing information. Draws are normal."
        )
        if len(self.params) and self._rules().missing_share.max() < 1e-12:
            notes.append("The fits are all the same: nothing that they read was imputed.")
        return notes

    def bootstrap(self, n: int = 1000, seed: int | None = None, *args: Any, **options: Any) -> Self:
        """Bootstrap each imputed data set, and pool again with those variances.

        The imputation is not repeated, and the limits and draws are still those of Rubin's rules.

        Parameters
        ----------
        n, seed, *args, **options
            As for the bootstrap of one fit; `n` is the number of resamples of each data set.
        """
        changed = self._of(
            [fit.bootstrap(n, seed, *args, **options) for fit in self.fits], self.name
        )
        for name in {"_given", "_members", "_frailty"} & set(vars(self)):
            setattr(changed, name, getattr(self, name))
        return changed

    def _known_residuals(self) -> NoReturn:
        raise InputError(
            "A pooled fit has no residuals, since each imputed data set has its own. Look at "
            "those of its parts, as in fit.fits[0].resid()."
        )

    def _kind_of_likelihood(self) -> NoReturn:
        raise InputError(
            "A pooled fit has no likelihood, so no likelihood-ratio test. Use wald_test or "
            "wald_test_terms, which allow for the imputation."
        )

    def __repr__(self) -> str:
        return (
            f"<{self.model._title}: {len(self.params)} coefficients, {self.nobs:,} observations, "
            f"pooled over {len(self.fits)} imputations>"
        )


class _Survival(PooledResults, SurvivalResults):
    pass


class _Lifelines(PooledResults, LifelinesResults):
    pass


class _Panel(PooledResults, PanelResults):
    pass


class _Logit(PooledResults, LogitResults):
    pass


class _Cox(PooledResults, CoxResults):
    @property
    def _has_formula_errors(self) -> bool:
        return False  # The formula knows of one data set.

    def _baseline(self) -> PooledBaseline:
        return PooledBaseline([fit.model for fit in self.fits])


class _Joint(PooledResults, JointResults):
    def _part(self, prefix: str) -> SurvivalResults:
        plain = super()._part(prefix)
        part: Any = copy.copy(plain)
        part.__class__ = POOLED[type(plain)]
        part.fits = tuple(fit._part(prefix) for fit in self.fits)
        part._defers_llf = False  # A pooled fit has no likelihood.
        return part


class _PartSurv(_Joint, PartSurvResults):
    pass


class _MultiState(_Joint, MultiStateResults):
    def __getitem__(self, transition: Any) -> SurvivalResults:
        part: Any = super().__getitem__(transition)
        part.fits = tuple(fit[transition] for fit in self.fits)  # Each with its own rows.
        return part


class _HasFrailty(PooledResults, HasFrailty):
    def _why_untested(self) -> str:
        return "A pooled fit has no likelihood. Test each of fit.fits."

    def _notes(self) -> list[str]:
        return [self._frailty_note(), *super()._notes()]

    def frailties(self) -> pd.DataFrame:
        each = pd.concat([fit.frailties() for fit in self.fits])
        clusters = each.assign(sd=each["sd"] ** 2).groupby(level=0, sort=False, observed=True)
        table = clusters.mean()
        return table.assign(sd=np.sqrt(table["sd"] + clusters["mean"].var(ddof=0)))


class _Frailty(_HasFrailty, FrailtyResults):
    pass


class _MultiStateFrailty(_HasFrailty, _MultiState, MultiStateFrailtyResults):
    pass


class _Regression(PooledResults, RegressionResults):
    def _complete_df(self, contrasts: np.ndarray) -> np.ndarray:
        # As in a GLM's residual degrees of freedom, a constant dispersion is not counted.
        designs = self.fits[0].model._family.designs.values()
        spent = max(sum(len(design.terms) for design in designs if design.columns), 1)
        each = []
        for estimate in (fit._estimate for fit in self.fits):
            units = np.inf if estimate.clusters is None else estimate.clusters
            each.append(estimate.df or min(estimate.nobs - spent, units - 1))
        return np.full(len(contrasts), max(np.mean(each), 1))


class _Mixed(PooledResults, MixedResults):
    def _complete_df(self, contrasts: np.ndarray) -> np.ndarray:
        return np.mean([fit._df_of(contrasts) for fit in self.fits], axis=0)

    def _df_of(self, contrasts: np.ndarray) -> np.ndarray:
        return self._rules(contrasts).df

    def _variances(self, name: str, of_visits: bool) -> np.ndarray:
        return np.mean([fit._variances(name, of_visits) for fit in self.fits], axis=0)


POOLED: dict[type, type[PooledResults]] = {
    kind.__bases__[-1]: kind
    for kind in (
        _Survival,
        _Lifelines,
        _Panel,
        _Logit,
        _Cox,
        _PartSurv,
        _MultiState,
        _Frailty,
        _MultiStateFrailty,
        _Regression,
        _Mixed,
    )
}
