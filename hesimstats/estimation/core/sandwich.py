"""Robust and clustered standard errors."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hesimstats.errors import (
    DataWarning,
    InputError,
    check_choice,
    warn,
)
from hesimstats.estimation.core.likelihood import by_subject
from hesimstats.estimation.core.newton import Optimum
from hesimstats.estimation.core.sample import Sample


class Units(NamedTuple):
    """Each contribution's independent unit, and the patients a unit stands for if not one."""

    unit: np.ndarray
    patients: np.ndarray | None

    @property
    def size(self) -> int:
        """The number of independent units."""
        return int(self.unit.max() + 1 if self.patients is None else self.patients.sum())


def default_cov_type(sample: Sample, has_dependent_rows: bool) -> str:
    """Return the errors that the weights and the subjects call for."""
    if has_dependent_rows and sample.units()[0].max() > 0:
        return "cluster"
    return "robust" if sample.has_sampling_weights else "nonrobust"


def independent_units(sample: Sample, cov_type: str, groups: Any) -> Units | None:
    """Return the units of a sandwich, if one is asked for."""
    check_choice("cov_type", cov_type, ["nonrobust", "robust", "cluster"])
    if groups is not None and cov_type != "cluster":
        raise InputError("groups is not used unless you give cov_type='cluster'.")
    if cov_type == "nonrobust":
        return None
    if cov_type == "cluster" and groups is None and sample.subject is None:
        raise InputError("cov_type='cluster' needs groups=, the column that names the clusters.")
    unit, patients = sample.units() if groups is None else (sample.codes(groups, "groups"), None)
    if unit.max() == 0:
        raise InputError("All rows are in one cluster; sandwich errors need many. Check groups.")
    return Units(unit, patients)


def warn_of_few_clusters(units: Units, coefficients: int) -> None:
    """Warn if there are no more units than coefficients."""
    if units.size <= coefficients:
        warn(
            f"The sandwich errors of {coefficients} coefficients rest on only {units.size} "
            "patients, so they are too small. Check that subject= names patients, or ask for "
            "fit(cov_type='nonrobust').",
            DataWarning,
            "few_clusters",
        )


def with_sandwich(
    optimum: Optimum, scores: np.ndarray, weights: np.ndarray | None, units: Units
) -> Optimum:
    """Return the optimum with a sandwich, from unweighted scores (contribution, coefficient)."""
    weights = np.ones(len(scores)) if weights is None else weights
    if units.patients is not None:
        weights = np.sqrt(weights)  # A row that stands for w patients adds w squares, not w².
    held = optimum.held_covariance
    firm = optimum.covariance if held is None else held
    influence = by_subject(weights * scores.T, units.unit).T @ firm
    sandwich = influence.T @ influence
    # The scores vanish along a runaway parameter, which would pass for precision.
    covariance = sandwich + (optimum.covariance - firm)
    return replace(
        optimum, covariance=covariance, held_covariance=None if held is None else sandwich
    )
