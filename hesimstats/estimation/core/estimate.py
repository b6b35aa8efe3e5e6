"""The numbers that a fit produced, and the distribution from which a model draws them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hesimstats.estimation.core.adjusted import NotBootstrapped
from hesimstats.estimation.core.bayes.posterior import Posterior
from hesimstats.estimation.core.normal_draws import DoubtfulNormal
from hesimstats.estimation.core.resampling import Provenance, SharedResamples
from hesimstats.quantities.about import About
from hesimstats.quantities.parameters.joint import Empirical, JointParameter, MultiNormal


@dataclass(frozen=True, eq=False)
class Estimate:
    """The numbers that a fit produced.

    `resamples` has a row for each bootstrap refit. `clusters` counts a sandwich's independent
    units. `df` is set if tests and limits use Student's t. `ruled_out` holds the coefficients
    whose normal draws misrepresent the likelihood, with the share of draws affected. A bootstrap
    that other fits may share has a `provenance`, and a `resampling_note` for the summary.
    """

    params: pd.Series
    covariance: np.ndarray
    llf: float
    nobs: int
    converged: bool = True
    cov_type: str = "nonrobust"
    resamples: np.ndarray | None = None
    failures: int = 0
    unsettled: tuple[str, ...] = ()
    held_covariance: np.ndarray | None = None
    clusters: int | None = None
    df: float | None = None
    ruled_out: Mapping[str, float] | None = None
    about: About = field(default_factory=About)
    provenance: Provenance | None = None
    resampling_note: str = ""
    posterior: Posterior | None = None  # If set, `resamples` are its draws.
    fixed: tuple[str, ...] = ()  # The coefficients that were held, which have no variance.
    is_cut_short: bool = False  # Whether maxiter ended the search.


def joint_distribution(
    estimate: Estimate, name: str | None, *, lacks_bootstrap: bool, meant: frozenset[str]
) -> JointParameter:
    """Return the coefficients as one parameter: normal, or a bootstrap's or posterior's draws."""
    params = estimate.params
    if estimate.resamples is not None:
        frame = pd.DataFrame(estimate.resamples, columns=params.index)
        if estimate.provenance is not None:
            return SharedResamples(frame, name, params.to_dict(), estimate.provenance)
        return Empirical(frame, name=name, base=params.to_dict())
    # Normal draws along a runaway direction would reach absurd values on its other side.
    held = estimate.held_covariance
    covariance = estimate.covariance if held is None else held
    if lacks_bootstrap:
        return NotBootstrapped(params, covariance, name=name)
    if estimate.ruled_out and "normal_draws" not in meant:
        return DoubtfulNormal(params, covariance, name, estimate.ruled_out)
    return MultiNormal(params, covariance, name=name)


def posterior_estimate(posterior: Posterior, names: list[str], nobs: int) -> Estimate:
    """Return a posterior's means and covariance, with its draws in the place of resamples."""
    return Estimate(
        params=pd.Series(posterior._base, index=names),
        covariance=np.atleast_2d(np.cov(posterior._draws, rowvar=False)),
        llf=float(posterior._problem.log_likelihood(posterior._base[None])[0]),
        nobs=nobs,
        cov_type="posterior",
        resamples=posterior._draws,
        about=posterior._about,
        posterior=posterior,
    )
