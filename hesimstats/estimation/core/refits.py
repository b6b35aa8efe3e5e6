"""A fit's bootstrap: of its own patients, or of those from whom its data were adjusted."""

from functools import partial
from typing import Any

import numpy as np

from hesimstats.errors import (
    ConvergenceError,
)
from hesimstats.estimation.core.bootstrap import (
    Resampler,
    refit_resamples,
)
from hesimstats.estimation.core.estimate import Estimate
from hesimstats.estimation.core.newton import CUT_SHORT
from hesimstats.estimation.core.resampling import Provenance
from hesimstats.quantities.parameters.streams import resolve_seed


def refits_of(
    model: Any,
    estimate: Estimate,
    n: int,
    seed: int | None,
    strata: Any,
    subject: Any,
    **options: Any,
) -> tuple[np.ndarray, int, Provenance | None, str]:
    """Return n refits as (resample, estimate), the failures, which they were, and any note."""
    sample, adjusted = model._patients().by(subject), model._adjusted
    resampler = Resampler(sample, strata) if adjusted is None else None
    if estimate.is_cut_short:
        raise ConvergenceError(f"{CUT_SHORT} Raise maxiter before a bootstrap.")
    if not estimate.converged:
        raise ConvergenceError(
            "This fit has a parameter at the edge of its range, so its resamples cannot be "
            "fitted. Bootstrap a simpler model."
        )
    start = estimate.params.to_numpy()
    if resampler is not None:
        refits, failures = refit_resamples(
            model._refit, model._block_size, start, resampler, n, seed=resolve_seed(seed), **options
        )
        return refits, failures, None, ""
    adjusted._require_same_patients(sample.subject, sample.rows)
    refit = partial(model._refit_adjusted, start=start)
    refits, provenance, note = adjusted._bootstrap(
        refit, model._refit_width, n, seed=seed, strata=strata, **options
    )
    return refits, provenance.failures, provenance, note
