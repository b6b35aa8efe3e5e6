"""The population over which a fit is standardised: distinct profiles, each with its share."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from hesimstats.data.column_names import ARM_NAMES, named
from hesimstats.data.frames import as_frame, distinct_rows
from hesimstats.errors import InputError, listing
from hesimstats.estimation.core.adjusted import AdjustedData
from hesimstats.estimation.core.profiles import simulated_profiles
from hesimstats.estimation.core.sample import row_values
from hesimstats.estimation.core.target import Statistic, looks_like_target, read_target


@dataclass(frozen=True, eq=False)
class Population:
    """Rows of covariates whose `shares` sum to 1. `source` says where they came from."""

    rows: pd.DataFrame
    shares: np.ndarray
    source: str
    target: Sequence[Statistic] = ()

    def without(self, columns: Collection[Hashable]) -> "Population":
        """Return the population less some columns, with rows that are then alike made one."""
        rows = self.rows[[name for name in self.rows if name not in columns]]
        codes, distinct = distinct_rows(rows, sort=False)
        shares = np.bincount(codes, self.shares)
        return replace(self, rows=distinct.reset_index(drop=True), shares=shares)


def of_fit(fit: Any) -> Population:
    """Return the covariates of a fit's own rows, with their weights."""
    if hasattr(fit, "fits"):
        return _over_imputations([of_fit(each) for each in fit.fits])
    sample = fit.model._sample
    if sample is None:
        raise InputError(
            "This fit holds no patient data, which standardising needs. Fit the data with "
            "hs.survreg or hs.regress."
        )
    members = getattr(fit, "_members", slice(None))
    rows = sample.data[list(dict.fromkeys(fit._covariates()))].take(sample.rows[members])
    weights = np.ones(len(rows)) if sample.weights is None else sample.weights[members]
    return Population(rows, weights / weights.sum(), "the rows of the fit")


def _over_imputations(each: Sequence[Population]) -> Population:
    """Return the population of a pooled fit, in which every imputed data set counts alike."""
    rows = pd.concat([one.rows for one in each], ignore_index=True)
    shares = np.concatenate([one.shares for one in each]) / len(each)
    return Population(rows, shares, f"{each[0].source}, in all {len(each)} imputations")


def read_population(fit: Any, profiles: Any, target: Any, weights: Any) -> Population:
    """Return the population that the arguments of ``standardize`` describe."""
    own = of_fit(fit)
    if not len(own.rows.columns):
        raise InputError("This fit has no covariates, so there is nothing to standardise over.")
    if profiles is not None and target is not None:
        raise InputError("Give profiles or a target, and not both.")
    if isinstance(profiles, AdjustedData):
        profiles, weights = profiles._data, profiles._weights if weights is None else weights
    if profiles is not None and not isinstance(profiles, Mapping):
        profiles = as_frame(profiles, "profiles")
    if looks_like_target(profiles, own.rows.columns):
        profiles, target = None, profiles
    if profiles is None:
        if weights is not None:
            raise InputError("weights= gives the weight of each profile, so it needs profiles.")
        if target is not None:
            return _from_target(fit, own, target)
        return _each_patient_once(fit, own)
    frame = as_frame(profiles, "profiles")
    rows = frame[[name for name in own.rows if name in frame]]
    if rows.empty:
        raise InputError(f"profiles has no rows with any of the covariates {listing(own.rows)}.")
    if (gaps := rows.isna()).to_numpy().any():
        raise InputError(
            f"profiles is missing {listing(rows.columns[gaps.any()])} in rows "
            f"{listing(rows.index[gaps.any(axis=1)])}. Fill in those values or remove the rows."
        )
    shares = np.ones(len(rows))
    if weights is not None:
        shares = pd.to_numeric(row_values(frame, weights, "weights"), errors="coerce").to_numpy(
            float
        )
        if not ((shares >= 0).all() and 0 < shares.sum() < np.inf):
            raise InputError("weights must be finite numbers, at least 0, and not all 0.")
    return Population(rows[shares > 0], shares[shares > 0] / shares.sum(), "the profiles given")


def _each_patient_once(fit: Any, own: Population) -> Population:
    """Return the first row of each patient whose follow-up is split, and otherwise every row."""
    if hasattr(fit, "fits"):
        return _over_imputations([_each_patient_once(each, of_fit(each)) for each in fit.fits])
    model = getattr(fit.model, "_plain", fit.model)  # A frailty model's own units are clusters.
    sample, response = model._patients(), getattr(model, "_response", None)
    if sample.subject is None or response is None or model._has_dependent_rows():
        return own
    order = np.argsort(response.entry[fit._members], kind="stable")
    first = order[np.unique(sample.units()[0][fit._members][order], return_index=True)[1]]
    shares = own.shares[first] / own.shares[first].sum()
    return Population(own.rows.take(first), shares, "the patients of the fit")


def _from_target(fit: Any, own: Population, target: Any) -> Population:
    data = fit.model._patients().data
    figures = read_target(target, data)
    if written := [each.covariate for each in figures if each.covariate not in data]:
        raise InputError(
            f"Profiles cannot be made from the expression {listing(written)}. Give the column's "
            "mean and sd, or profiles of your own."
        )
    figures = [each for each in figures if each.covariate in own.rows]
    if not figures:
        raise InputError(f"The target describes none of the covariates {listing(own.rows)}.")
    rows = simulated_profiles(figures, _each_patient_once(fit, own).rows)
    shares = np.full(len(rows), 1 / len(rows))
    return Population(rows, shares, "profiles simulated from the target", figures)


def left_to_the_model(columns: Sequence[Hashable], keep: Any) -> list[Hashable]:
    """Return the covariates that are not to be averaged over: by default, the arm and the state."""
    if keep is None:
        return [*named(columns, ARM_NAMES), "state"]
    kept = [keep] if isinstance(keep, str) else list(keep)
    if unknown := [name for name in kept if name not in columns]:
        raise InputError(f"keep names {listing(unknown)}; the covariates are {listing(columns)}.")
    return kept


def few_that_suffice(errors: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return shares, most of them 0, that give the mean of each row of `errors` to within 1.

    A row holds some prediction for each profile, in units of its tolerance. By Caratheodory's
    theorem, r + 1 profiles can match the mean of any r combinations of the rows, and non-negative
    least squares finds them. The combinations are the leading singular vectors.
    """
    centred = errors - (errors @ shares)[:, None]
    combinations = np.linalg.svd(centred, full_matrices=False)[2]
    for count in range(2, min(len(combinations), shares.size // 2), 2):
        matrix = np.vstack([np.full(shares.size, shares.size**-0.5), combinations[:count]])
        try:
            few = optimize.nnls(matrix, matrix @ shares, maxiter=50 * count)[0]
        except RuntimeError:
            continue
        if np.abs(centred @ few).max() <= few.sum():
            return few / few.sum()
    return shares
