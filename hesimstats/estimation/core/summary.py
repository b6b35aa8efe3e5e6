"""The printed table of a fit's coefficients, and the notes beneath it."""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hesimstats.data.levels import tails
from hesimstats.errors import (
    InputError,
    listing,
    quoted,
)
from hesimstats.estimation.core.adjusted import AS_IF_OBSERVED, USE_BOOTSTRAP
from hesimstats.estimation.core.estimate import Estimate
from hesimstats.estimation.core.newton import CUT_SHORT
from hesimstats.estimation.core.normal_draws import doubt_of
from hesimstats.estimation.core.sample import Sample

_ERRORS = {
    "nonrobust": "inverse observed information",
    "robust": "robust (sandwich)",
    "cluster": "cluster-robust (sandwich)",
}


def as_printed(
    frame: pd.DataFrame, tail: float, statistic: str, more: Sequence[str] = ()
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return a table under statsmodels' headings and any `more`, with each column's format."""
    tests = [statistic, f"P>|{statistic}|"]
    headings = ["coef", "std err", *tests, f"[{tail:g}", f"{1 - tail:g}]", *more]
    formats: dict[str, Any] = dict.fromkeys(headings, _coefficient_text)
    return frame.set_axis(headings, axis=1), formats | dict.fromkeys(tests, ".3f")


def statistics_note(estimate: Estimate, llf: float, aic: float, bic: float) -> str:
    """Return the line that gives the size of the data, and how well the model fits them."""
    figures = {"Log-Likelihood": llf, "AIC": aic, "BIC": bic}
    known = [f"{name}: {value:.3f}" for name, value in figures.items() if np.isfinite(value)]
    if estimate.posterior is not None:
        known = estimate.posterior._statistics()
    return "   ".join([f"No. Observations: {estimate.nobs:,}", *known])


def source_of_errors(estimate: Estimate) -> str:
    """Return the name of the formula behind the standard errors."""
    source, clusters = _ERRORS.get(estimate.cov_type, estimate.cov_type), estimate.clusters
    return source if clusters is None else f"{source}, over {clusters:,} independent units"


def uncertainty_notes(
    estimate: Estimate, model: Any, errors: Callable[[], str], lacks_bootstrap: bool
) -> list[str]:
    """Return the sentences on where the errors come from, and on any reason to doubt them."""
    sample = model._sample
    if estimate.posterior is not None:
        notes = estimate.posterior._notes()
    elif estimate.resamples is None:
        notes = [f"Standard errors: {errors()}."]
    else:
        notes = [
            f"Standard errors and percentile limits: {len(estimate.resamples):,} bootstrap "
            f"resamples; {estimate.failures:,} more failed and were redrawn."
        ]
    if model._adjusted is not None:
        notes.append(model._adjusted._described())
    if lacks_bootstrap:
        notes.append(f"Warning: {AS_IF_OBSERVED} {USE_BOOTSTRAP}")
    if estimate.resampling_note:
        notes.append(estimate.resampling_note)
    if estimate.df is not None:
        notes.append(f"Tests and limits use t on {estimate.df:,.0f} degrees of freedom.")
    if estimate.cov_type == "nonrobust" and sample is not None and model._has_dependent_rows():
        notes.append("They take a subject's rows as independent; cov_type='cluster' does not.")
    if sample is not None and sample.weights is not None:
        notes.append(weights_note(sample))
    if estimate.ruled_out:
        notes.append(doubt_of(estimate.ruled_out))
    if estimate.fixed:
        notes.append(f"Fixed, and not estimated: {listing(estimate.fixed, 99)}.")
    if estimate.is_cut_short:
        notes.append(f"Warning: {CUT_SHORT}")
    elif not estimate.converged:
        blamed = listing(estimate.unsettled) or "some parameters"
        notes.append(
            f"Warning: the likelihood has no interior maximum in {blamed}. "
            "Draws leave out the uncertainty in that direction."
        )
    return notes


def weights_note(sample: Sample) -> str:
    """Return a summary's sentence on the kind of weights, if there are any."""
    if sample.weights is None:
        return ""
    if sample.counts_patients:
        return (
            "Weights count as repeated rows, so their scale matters. For survey or matching "
            "weights, give weight_type='sampling'."
        )
    if not sample.has_sampling_weights:
        return "Weights are taken as frequencies, as written, so their scale matters."
    return (
        f"Sampling weights, with an effective sample size of {sample.effective_size:,.1f} rows. "
        "They are scaled to that sum in the log-likelihood, AIC and BIC."
    )


def _coefficient_text(value: float) -> str:
    return f"{value:.4f}" if 1e-3 <= abs(value) < 1e5 or value == 0 else f"{value:.2e}"


def lower_tail(alpha: float, level: float | None) -> float:
    """Return the probability below the lower limit, from `level` if given and else `alpha`."""
    if level is None and not (isinstance(alpha, Real) and 0 < alpha < 1):
        raise InputError(f"alpha is {quoted(alpha)}; it must lie between 0 and 1, as 0.05 does.")
    return alpha / 2 if level is None else tails(level)[0]
