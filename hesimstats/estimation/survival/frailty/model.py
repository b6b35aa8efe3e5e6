"""A survival or multi-state model, given a frailty that each cluster of its rows shares."""

from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

import numpy as np

from hesimstats.errors import InputError
from hesimstats.estimation.core.adjusted import AdjustedData
from hesimstats.estimation.core.bayes.priors import Stated
from hesimstats.estimation.core.model import FitModel
from hesimstats.estimation.core.newton import Optimum, maximize
from hesimstats.estimation.core.sample import row_values
from hesimstats.estimation.core.sandwich import Units
from hesimstats.estimation.survival.bayes.setting import CurveSetting
from hesimstats.estimation.survival.frailty import clusters
from hesimstats.estimation.survival.frailty.likelihood import FrailtyLikelihood
from hesimstats.estimation.survival.frailty.results import VARIANCE, FrailtyResults
from hesimstats.estimation.survival.search import best_of
from hesimstats.quantities.parameters.distributions import Normal

_FIRST_VARIANCES = 0.3, 2.0
_NO_VARIANCE = 1e-4


class SharedFrailty(FitModel):
    """What a frailty changes in a model. A subclass also has the class of the model itself."""

    _results_class: type[Any] = FrailtyResults
    _likelihood: Any
    _advice = (
        f"If it is {VARIANCE!r}, the clusters may differ no more than by chance: see "
        "frailty_test(), and leave frailty= out. Otherwise choose a simpler family."
    )

    def __init__(self, plain: Any, frailty: Any) -> None:
        curves = list(getattr(plain, "_parts", {"": plain}).values())
        for curve in curves:
            clusters.require_suitable(curve)
        sample = plain._patients()
        cluster, self._clusters = clusters.read_clusters(sample, frailty)
        spells = clusters.spells_of([curve._response for curve in curves], cluster)
        clusters.doubt_late_entry(spells, sample)

        self.__dict__.update(vars(plain))
        self._plain = plain
        # The clusters are the independent units, of a sandwich and of the bootstrap.
        values = row_values(sample.data, frailty, "frailty").to_numpy()
        FitModel.__init__(self, [*plain._names, VARIANCE], sample.by(values), plain._name)
        self._title = f"{plain._title} with shared gamma frailty"
        self._is_recurrent = bool(clusters.continues(spells, spells[spells["event"]]).any())
        counts = sample.weights if sample.counts_patients else np.ones(cluster.size)
        self._likelihood = FrailtyLikelihood(
            [curve._likelihood for curve in curves], cluster, spells["event"].to_numpy(), counts
        )

    # The rows of different curves are no longer fitted apart.
    _refit, _refit_adjusted = FitModel._refit, FitModel._refit_adjusted
    _loglike_of, _at_face_value = FitModel._loglike_of, FitModel._at_face_value
    _optimum, _row_fits = FitModel._optimum, FitModel._row_fits

    @property
    def _block_size(self) -> int:
        return 4

    @property
    def _refit_width(self) -> int:
        return len(self._names)

    def _has_dependent_rows(self, members: Any = None) -> bool:
        return False  # The likelihood allows for what a cluster's rows share.

    def _check(self, params: np.ndarray, *prefix: str) -> None:
        self._plain._check(params[:-1], *prefix)

    def _sandwich_units(self, cov_type: str, groups: Any) -> Units | None:
        units = super()._sandwich_units(cov_type, groups)
        if units is not None and not clusters.is_nested(self._likelihood.cluster, units.unit):
            raise InputError(
                "groups= splits a cluster of frailty=, whose rows are not independent. Leave it "
                "out, or name groups that hold whole clusters."
            )
        return units

    def _adopt(self, adjusted: AdjustedData, formula: Any) -> None:
        super()._adopt(adjusted, formula)
        if self._is_counterfactual:
            raise InputError(
                "frailty= cannot be fitted to counterfactual times, since their bootstrap "
                "resamples patients and not clusters. Leave frailty= out."
            )

    def _setting(self) -> "_FrailtySetting":
        parts = self._plain._setting().parts
        if not hasattr(self._plain, "_parts"):
            parts = [parts[0]._replace(columns=slice(-1))]
        # A registry or an expert would speak of the marginal curve, and the sources read another.
        return _FrailtySetting(self, parts, has_curves=False)

    def _is_estimate(self, optimum: Optimum, weights: np.ndarray, start: np.ndarray) -> bool:
        # To redraw the resamples in which the variance is 0 would bias its limits upwards.
        return optimum.converged or _rests_at_zero(optimum)

    def _climb(self, weights: np.ndarray, start: np.ndarray) -> Optimum:
        objective, transform = self._likelihood.in_working(start, weights)
        x = np.linalg.solve(transform, start)
        return maximize(objective, x, transform=transform, weight=float(weights.mean()))

    def _maximize(self, weights: np.ndarray | None, start: np.ndarray | None) -> Optimum:
        every = self._likelihood.or_ones(weights)
        if start is not None:
            return self._climb(every, start)
        plain, found = self._plain._maximize(weights, None).params, []
        for variance in _FIRST_VARIANCES:
            optimum = self._climb(every, np.append(plain, np.log(variance)))
            if np.isfinite(optimum.value):  # Again, in coordinates that suit the place reached.
                optimum = self._climb(every, optimum.params)
            found.append(optimum)
            if optimum.converged:
                break
        return best_of(found)


class _FrailtySetting(CurveSetting):
    """The curves' default priors, and one for the variance."""

    def default_priors(self, missing: Sequence[str]) -> Iterator[Stated]:
        """Yield them. The likelihood levels off as log θ falls, so its prior must not be wide."""
        yield from super().default_priors(missing)
        if VARIANCE in missing:  # Within 95%, θ lies between 0.02 and 7.
            yield Stated([VARIANCE], Normal(-1.0, 1.5), "Normal(-1, 1.5)", is_default=True)

    def _refuse(self, opening: str) -> NoReturn:
        raise InputError(f"{opening} a fit without frailty=. With it, sample takes priors= alone.")


def _rests_at_zero(optimum: Optimum) -> bool:
    """Return whether the variance has run to 0, and all else has settled."""
    if optimum.status != "edge" or optimum.loose is None:
        return False
    return bool(optimum.params[-1] < np.log(_NO_VARIANCE) and not optimum.loose[:-1].any())
