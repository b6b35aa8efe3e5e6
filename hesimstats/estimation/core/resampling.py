"""Resamples of patients that several analyses share, whichever of them fail.

A resample is fixed by a seed, its position and an attempt, and by nothing about the analysis. If
the curve for overall survival cannot be fitted to resample 17, it takes attempt 1 at position 17,
and positions 18 onwards stay in step with every other curve. A model that holds both curves sees
that they differ at 17, and there gives both of them a position at which they agree.
"""

import copy
import hashlib
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from hesimstats._parallel import map_tasks
from hesimstats.errors import InputError
from hesimstats.estimation.core.bootstrap import checked_sizes, too_many_failures, warn_of_failures
from hesimstats.quantities.parameters.joint import Empirical, JointParameter
from hesimstats.quantities.parameters.streams import resolve_seed

# From the times each patient was picked, as (resample, patient), and a generator for each resample,
# to (resample, estimate). A row with a NaN is a failure.
Analysis = Callable[[np.ndarray, Sequence[np.random.Generator]], np.ndarray]

_MOST_ATTEMPTS = 40


@dataclass(frozen=True, eq=False)
class Patients:
    """Who is resampled: `stratum` has a code for each patient, such as that of the arm.

    `key` says that two analyses are of the same people, and `seed` serves if the user gives none.
    """

    stratum: np.ndarray
    key: str = field(default_factory=lambda: uuid.uuid4().hex)
    seed: int = field(default_factory=lambda: resolve_seed(None))

    def joined_by(self, stratum: np.ndarray) -> "Patients":
        """Return these patients and more, in strata of their own. The first keep their picks."""
        return replace(self, stratum=np.r_[self.stratum, stratum + self.stratum.max() + 1])

    @cached_property
    def _pools(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The patients in order of stratum, and where each one's stratum starts, and its size."""
        sizes = np.bincount(self.stratum)
        starts = sizes.cumsum() - sizes
        return np.argsort(self.stratum, kind="stable"), starts[self.stratum], sizes[self.stratum]

    def counts(self, generators: Sequence[np.random.Generator]) -> np.ndarray:
        """Return the times that each patient is picked, as (resample, patient)."""
        order, start, size = self._pools
        places = np.array([generator.random(order.size) for generator in generators])
        picks = order[start + (places * size).astype(np.intp)]
        picks += order.size * np.arange(len(picks))[:, None]
        return np.bincount(picks.ravel(), minlength=picks.size).reshape(picks.shape).astype(float)


@dataclass(frozen=True, eq=False)
class Provenance:
    """Which resamples a bootstrap used. `attempts` counts the failures at each position."""

    key: str
    seed: int
    strata: str
    attempts: np.ndarray

    @property
    def failures(self) -> int:
        """The number of resamples that were redrawn."""
        return int(self.attempts.sum())


@dataclass(frozen=True)
class _Job:
    analysis: Analysis
    patients: Patients
    seed: int
    block_size: int
    most_attempts: int


def _analyse_block(job: _Job, block: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the estimates at a block's positions, and the failures at each."""

    def attempt_at(places: np.ndarray, attempt: int) -> np.ndarray:
        positions = block * job.block_size + places
        generators = [np.random.default_rng([job.seed, k, attempt]) for k in positions]
        return job.analysis(job.patients.counts(generators), generators)

    estimates = attempt_at(np.arange(job.block_size), 0)
    failures = np.zeros(job.block_size, int)
    for attempt in range(1, job.most_attempts + 1):
        failed = np.flatnonzero(np.isnan(estimates).any(axis=1))
        failures[failed] += 1
        if not failed.size or attempt == job.most_attempts:
            break
        estimates[failed] = attempt_at(failed, attempt)
    return estimates, failures


def resample(
    analysis: Analysis,
    patients: Patients,
    n: int,
    *,
    width: int,
    block_size: int,
    cause: str,
    seed: int | None = None,
    strata: np.ndarray | None = None,
    max_failures: int | None = None,
    threads: int | None = None,
    executor: Any = None,
) -> tuple[np.ndarray, Provenance]:
    """Return an analysis of n resamples, as (resample, estimate), and which they were.

    `width` is the number of estimates, and `cause` the sentences that explain a failure. `strata`
    has a code for each patient, by which their own strata are divided further.
    """
    n, max_failures = checked_sizes(n, max_failures, width)
    seed = patients.seed if seed is None else resolve_seed(seed)
    divided = ""
    if strata is not None:
        finer = pd.factorize(patients.stratum * (strata.max() + 1) + strata)[0]
        if finer.max() + 1 > np.unique(patients.stratum).size:
            patients, divided = replace(patients, stratum=finer), hashlib.sha1(finer).hexdigest()
    if np.bincount(patients.stratum).max() == 1:
        raise InputError(
            "Every stratum holds one patient, so all resamples would be the same. "
            "Check the arm and the strata."
        )
    job = _Job(analysis, patients, seed, block_size, min(max_failures + 1, _MOST_ATTEMPTS))
    blocks = range(-(-n // block_size))
    results = map_tasks(
        _analyse_block, job, blocks, threads=threads, executor=executor, description="Bootstrap"
    )
    estimates, attempts = np.empty((n, width)), np.zeros(n, int)
    with closing(results):
        for first, (found, failures) in zip(range(0, n, block_size), results, strict=True):
            own = slice(first, first + block_size)
            estimates[own], attempts[own] = found[: n - first], failures[: n - first]
            if attempts.sum() > max_failures or np.isnan(estimates[own]).any():
                kept = int(np.count_nonzero(~np.isnan(estimates[: own.stop]).any(axis=1)))
                raise too_many_failures(int(attempts.sum()), kept, max_failures, cause)
    provenance = Provenance(patients.key, seed, divided, attempts)
    warn_of_failures(provenance.failures, n, cause)
    return estimates, provenance


class SharedResamples(Empirical):
    """A bootstrap's estimates, drawn in step with every other bootstrap of the same patients."""

    _kind = "Empirical"

    def __init__(
        self, frame: pd.DataFrame, name: str | None, base: Mapping, provenance: Provenance
    ) -> None:
        super().__init__(frame, name=name, base=base)
        self._provenance = provenance

    def _among(self, blocks: Iterable[JointParameter]) -> Self:
        own = self._provenance
        related = [
            block._provenance
            for block in blocks
            if isinstance(block, SharedResamples) and block._provenance.key == own.key
        ]
        if len({(each.seed, each.strata) for each in related}) > 1:
            raise InputError(
                "Fits to the same adjusted data were bootstrapped with different seeds or strata, "
                "so one draw would mix different resamples of the patients. Give every "
                "bootstrap() the same seed and strata, or give none."
            )
        held = min(each.attempts.size for each in related)
        agree = np.all([each.attempts[:held] == own.attempts[:held] for each in related], axis=0)
        if agree.all():
            return self
        if not agree.any():
            raise InputError(
                "No resample of the adjusted data could be used by all their fits. Ask bootstrap() "
                "for more, or simplify the fit that fails."
            )
        apart = np.flatnonzero(~agree)
        in_step = copy.copy(self)
        in_step._values = self._values.copy()
        in_step._values[:, apart] = self._values[:, np.resize(np.flatnonzero(agree), apart.size)]
        return in_step
