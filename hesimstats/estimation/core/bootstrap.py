"""The bootstrap: patients are resampled as weights, and the model is refitted from its estimate.

Resamples are numbered, and made in whole blocks whose size depends on the data alone. The result
is the first n that can be fitted. So it is the same for any number of workers, and a short run
is the beginning of a long one.
"""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from hesimstats._memory import require_memory
from hesimstats._parallel import map_tasks
from hesimstats.errors import ConvergenceError, ConvergenceWarning, InputError, listing, warn
from hesimstats.estimation.core.sample import Sample
from hesimstats.quantities.parameters.streams import as_count

# From weights (resample, contribution) and the estimate, to estimates (resample, parameter).
Refit = Callable[[np.ndarray, np.ndarray], np.ndarray]


def require_resamples(n: int, numbers: int) -> None:
    """Refuse more resamples, each of some numbers, than there is memory for."""
    require_memory(n * (150 + 32 * numbers), f"{n:,} resamples", "Use a smaller n.")


def checked_sizes(n: Any, max_failures: Any, numbers: int) -> tuple[int, int]:
    """Return a user's ``n`` and ``max_failures``, for resamples that each give some numbers."""
    n = as_count(n, "n", least=2)
    max_failures = n if max_failures is None else as_count(max_failures, "max_failures", least=0)
    require_resamples(n, numbers)
    return n, max_failures


def too_many_failures(failures: int, kept: int, max_failures: int, cause: str) -> ConvergenceError:
    """Return the error that ends a bootstrap."""
    return ConvergenceError(
        f"{failures:,} resamples failed while {kept:,} could be used, which is too many "
        f"(max_failures={max_failures}). {cause}"
    )


def warn_of_failures(failures: int, n: int, cause: str) -> None:
    """Warn if any resamples were redrawn on the way to n."""
    if failures:
        warn(
            f"{failures:,} of {n + failures:,} resamples failed and were redrawn. They tend to be "
            f"the extreme ones, so the bootstrap may understate the uncertainty. {cause}",
            ConvergenceWarning,
        )


class Resampler:
    """Draws the weights of a likelihood's contributions, by resampling patients within strata."""

    def __init__(self, sample: Sample, strata: Any = None) -> None:
        if sample.needs_subject and sample.subject is None:
            raise InputError(
                "A patient has several rows in these data, and they must be resampled together. "
                "Name the column that identifies patients, as in subject='patient_id'."
            )
        self.unit, self.patients = sample.units()
        self.weights = sample.weights
        stratum = np.zeros(self.unit.max() + 1, dtype=int)
        if strata is not None:
            codes = strata_codes(strata, len(sample.data), sample.codes)
            stratum[self.unit] = codes
            split = stratum[self.unit] != codes
            if split.any():
                raise InputError(
                    "strata must be the same in all of a patient's rows, but it changes in rows "
                    f"{listing(sample.data.index[sample.rows[split]].unique())}."
                )
        self.members = np.split(np.argsort(stratum, kind="stable"), np.bincount(stratum).cumsum())
        self.members.pop()
        self.size = stratum.size
        if len(self.members) == self.size and self.patients is None:
            raise InputError(
                "Every stratum holds one patient, so all resamples would be the same. "
                "Check subject and strata."
            )

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return weights, with a row for each resample and a column for each contribution."""
        times = np.empty((count, self.size))
        for members in self.members:
            size = members.size
            if self.patients is None:
                picks = rng.integers(size, size=(count, size)) + size * np.arange(count)[:, None]
                times[:, members] = np.bincount(picks.ravel(), minlength=picks.size).reshape(
                    -1, size
                )
            else:
                patients = self.patients[members]
                total = patients.sum()
                times[:, members] = rng.multinomial(int(total), patients / max(total, 1), count)
        weights = times.take(self.unit, axis=1)
        if self.patients is None and self.weights is not None:
            weights *= self.weights
        return weights


def strata_codes(strata: Any, rows: int, codes_of: Callable[[Any, str], np.ndarray]) -> np.ndarray:
    """Return a code for each combination of ``strata``: one column of some `rows`, or a list."""
    is_names = isinstance(strata, list | tuple) and 0 < len(strata) != rows
    codes = [codes_of(source, "strata") for source in (strata if is_names else [strata])]
    return np.unique(np.column_stack(codes), axis=0, return_inverse=True)[1].ravel()


@dataclass(frozen=True)
class _Job:
    refit: Refit
    block_size: int
    estimate: np.ndarray
    resampler: Resampler
    seed: int


def _refit_block(job: _Job, block: int) -> np.ndarray:
    rng = np.random.default_rng([job.seed, block])
    return job.refit(job.resampler.draw(job.block_size, rng), job.estimate)


def refit_resamples(
    refit: Refit,
    block_size: int,
    estimate: np.ndarray,
    resampler: Resampler,
    n: int,
    *,
    seed: int,
    max_failures: int,
    threads: int | None,
    executor: Any,
) -> tuple[np.ndarray, int]:
    """Return the estimates from n resamples, and how many others could not be fitted."""
    job = _Job(refit, block_size, estimate, resampler, seed)
    kept: list[np.ndarray] = []
    failures = first = 0
    while len(kept) < n:
        blocks = range(first, first - (len(kept) - n) // block_size)
        first = blocks.stop
        results: Any = map_tasks(
            _refit_block, job, blocks, threads=threads, executor=executor, description="Bootstrap"
        )
        with closing(results):
            for refits in results:
                fitted = np.isfinite(refits).all(axis=1)
                needed = np.cumsum(fitted) - fitted < n - len(kept)
                kept.extend(refits[fitted & needed])
                failures += int(np.count_nonzero(~fitted & needed))
                if failures > max_failures:
                    raise too_many_failures(failures, len(kept), max_failures, _CAUSE)
    warn_of_failures(failures, n, _CAUSE)
    return np.array(kept), failures


_CAUSE = (
    "The usual cause is a level with few patients or events, which a resample can lose. "
    "Resample within its column with strata=, merge rare levels, or simplify the model."
)
