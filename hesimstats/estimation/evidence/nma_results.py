"""What a network meta-analysis says: ratios, heterogeneity, consistency and ranks."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from hesimstats.data.levels import tails
from hesimstats.errors import InputError, check_choice, listing, quoted
from hesimstats.estimation.core.results import FitResults
from hesimstats.estimation.evidence import nma_consistency
from hesimstats.quantities.lookups import by
from hesimstats.quantities.parameters.streams import as_count, resolve_seed
from hesimstats.quantities.quantity import Quantity
from hesimstats.quantities.regression import DesignMatrix, Term
from hesimstats.quantities.scope import Scope

_ONE_TERM = np.ones((1, 1))


class NetworkResults(FitResults):
    """A fitted network meta-analysis. Its `params` are log ratios against the reference.

    In a meta-regression they are for the studies' mean covariates, and the slopes follow them.
    ``given(age=62)`` moves `ratios`, `predict`, the ranks and the plot to other covariates.

    Examples
    --------
    >>> trials = {"study": [1, 2], "treatment": ["B", "C"], "baseline": ["A", "B"],
    ...           "effect": np.log([0.8, 0.5]), "se": [0.1, 0.2]}
    >>> ratios = hs.nma(trials).fit().ratios()
    >>> hs.evaluate(ratios, data={"strategy": ["A", "C"]})["value"].round(3).tolist()
    [1.0, 0.4]
    """

    @property
    def tau2(self) -> float:
        """The variance of the true log ratios between studies; 0 with fixed effects."""
        return self.model._tau2

    @property
    def _estimated_count(self) -> int:
        return super()._estimated_count + int(self.model._other_parameters)

    def _covariates(self) -> list[str]:
        covariates = self.model._covariates
        return ["strategy", *(covariates.design.columns if covariates else ())]

    def _notes(self) -> list[str]:
        model, total = self.model, self.heterogeneity().loc["total"]
        effects = f"Random effects, tau² = {self.tau2:.4g} by REML" if model._random else None
        notes = [
            f"Log ratios against {quoted(model._treatments[0])}, from {len(model._studies):,} "
            f"studies. {effects or 'Fixed effects'}."
        ]
        if total["df"]:
            notes.append(
                f"Heterogeneity: Q = {total['Q']:.3f} on {total['df']:.0f} degrees of freedom, "
                f"p = {total['p']:.3f}, I² = {total['I2']:.0%}."
            )
        between = self.inconsistency().loc["random"]
        if np.isfinite(between["p"]):
            notes.append(
                f"Inconsistency, allowing for heterogeneity: Q = {between['Q']:.3f} on "
                f"{between['df']:.0f} degrees of freedom, p = {between['p']:.3f}."
            )
        if covariates := model._covariates:
            centres = zip(covariates.design.terms, covariates.centre, strict=True)
            notes.append(
                "The log ratios are at the studies' mean of "
                f"{', '.join(f'{term} = {mean:.5g}' for term, mean in centres)}. A slope is shared "
                "by every treatment against the reference, and describes studies, not patients."
            )
        if assumed := [study.name for study in model._studies if study.is_assumed]:
            notes.append(f"Arms are taken to be of equal size in {listing(assumed)}.")
        return notes

    def _baseline(self, reference: Any) -> Any:
        """Return the treatment that the others are set against."""
        reference = self.model._treatments[0] if reference is None else reference
        check_choice("reference", reference, self.model._treatments)
        return reference

    def _centred(self) -> list[Quantity]:
        """Return each term of the covariates, less its mean over the studies."""
        covariates = self.model._covariates
        if covariates is None:
            return []
        matrix = DesignMatrix(covariates.design)
        return [Term(matrix, k) - mean for k, mean in enumerate(covariates.centre)]

    def _centred_numbers(self) -> np.ndarray:
        """Return those terms at the given covariates, and 0 for the ones that were not given."""
        given, numbers = {name for columns in self._given for name in columns}, []
        for position, term in enumerate(self._centred()):
            columns = self.model._covariates.design.reads(position)
            term = self._with_given(term)
            if term._needs and given.intersection(columns):
                raise InputError(
                    f"A table or a plot needs one value for each of {listing(columns)}. Put plain "
                    "values in given(), or use hs.evaluate on ratios()."
                )
            numbers.append(0.0 if term._needs else float(Scope()(term)))
        return np.array(numbers)

    def _difference(self, treatment: Any, reference: Any, centred: Any = 0.0) -> np.ndarray:
        """Return the matrix that turns `params` into the terms of one log ratio."""
        baseline = self.model._effect_of(self._baseline(reference), centred)
        return self.model._effect_of(treatment, centred) - baseline

    def _against(self, reference: Any, terms: np.ndarray = _ONE_TERM) -> np.ndarray:
        """Return the matrix that turns `params` into every treatment's log ratio to another.

        `terms` is (time, term), and each treatment has a row for each time.
        """
        centred, treatments = self._centred_numbers(), self.model._treatments
        return np.vstack([terms @ self._difference(arm, reference, centred) for arm in treatments])

    def _ratios(self, reference: Any, terms: Sequence[Any]) -> dict[Any, Any]:
        """Return each treatment's ratio as a quantity, given those that its terms multiply."""
        coefficients, centred = [self.coef(name) for name in self.params.index], self._centred()
        for position, term in enumerate(centred, len(coefficients) - len(centred)):
            coefficients[position] = coefficients[position] * term
        ratios = {}
        for treatment in self.model._treatments:
            log_ratio: Any = 0
            for term, signs in zip(terms, self._difference(treatment, reference, 1.0), strict=True):
                if signs.any():
                    d = sum(s * c for s, c in zip(signs, coefficients, strict=True) if s)
                    log_ratio = log_ratio + d * term if isinstance(term, Quantity) else d
            ratios[treatment] = np.exp(log_ratio)
        return ratios

    def _ratio_columns(self, contrasts: np.ndarray, level: float) -> dict[str, np.ndarray]:
        estimate = contrasts @ self.params.to_numpy()
        if self._estimate.resamples is None:
            variance = np.sum(contrasts @ self._estimate.covariance * contrasts, axis=1)
            limits = estimate + np.outer(special.ndtri(tails(level)), np.sqrt(variance.clip(0)))
        else:
            limits = np.quantile(self._estimate.resamples @ contrasts.T, tails(level), axis=0)
        with np.errstate(over="ignore"):
            ratios = np.exp([estimate, *limits])
        return dict(zip(["estimate", "lower", "upper"], ratios, strict=True))

    def ratios(self, reference: Any = None, column: str = "strategy") -> Quantity:
        """Return each strategy's ratio as a quantity, with the treatments drawn jointly.

        A covariate that was not `given` is read from the model's patients.

        Parameters
        ----------
        reference : str, optional
            The treatment whose ratio is 1, which is the one your baseline curve describes.
        column : str
            The column of the strategies that names their treatment, if their own names do not.
        """
        return self._with_given(by(column, self._ratios(reference, [1.0])))

    def predict(self, reference: Any = None, level: float = 0.95) -> pd.DataFrame:  # type: ignore[override]
        """Return each ``treatment`` against a ``baseline``: ``estimate``, ``lower``, ``upper``.

        A covariate that was not `given` is at its mean over the studies.

        Parameters
        ----------
        reference : str, optional
            The treatment that the others are set against; by default the network's reference.
        level : float
            The level of the limits, between 0 and 1.
        """
        labels = {"treatment": self.model._treatments, "baseline": self._baseline(reference)}
        return pd.DataFrame(labels | self._ratio_columns(self._against(reference), level))

    def heterogeneity(self) -> pd.DataFrame:
        """Return Cochran's ``Q`` about the fixed-effect fit, with its ``df``, ``p`` and ``I2``.

        The ``total`` splits into ``within designs``, among studies of the same arms, and
        ``between designs``, which is inconsistency.
        """
        return nma_consistency.heterogeneity(self.model)

    def inconsistency(self) -> pd.DataFrame:
        """Return tests of whether designs disagree: ``Q``, ``df``, ``p`` and the ``tau2`` assumed.

        Each compares the fit with one in which every design, or set of arms, has its own effects.
        The row ``common`` takes heterogeneity for inconsistency. The row ``random`` allows for it,
        by the method of moments within designs, and so is NaN unless some design is repeated.
        """
        return nma_consistency.inconsistency(self.model)

    def direct_indirect(self, *, refit: bool = False) -> pd.DataFrame:
        """Return direct against indirect evidence, for each pair that some study compares.

        ``direct`` pools those studies, with the network's `tau2`. ``indirect`` is NaN where there
        is no other route. These, ``network`` and the ``difference`` are log ratios, each with a
        ``_se`` column, and ``p`` tests the difference. A network of curves has a row for each
        ``term``, pooled from the studies' own fits, and ``p`` tests a pair's terms together.

        Parameters
        ----------
        refit : bool
            Take ``indirect`` from the network without the direct studies, as is always done with
            curves or covariates. Otherwise it is what must be pooled with ``direct`` to give
            ``network``.
        """
        model = self.model
        must_refit = bool(model._slopes) or len(model._terms) > 1
        return nma_consistency.direct_indirect(model, refit or must_refit)

    def rank_probabilities(
        self, best: str = "lowest", draws: int | None = None, seed: int | None = 0
    ) -> pd.DataFrame:
        """Return the probability of each rank, with a row per treatment and rank 1 the best.

        Parameters
        ----------
        best : {"lowest", "highest"}
            Whether a low ratio is good, as for death, or a high one, as for response.
        draws, seed : int, optional
            By default 100,000 normal draws, or all the bootstrap's.
        """
        return self._ranks(self._against(None), best, draws, seed)

    def _ranks(
        self, contrasts: np.ndarray, best: str, draws: int | None, seed: int | None
    ) -> pd.DataFrame:
        check_choice("best", best, ["lowest", "highest"])
        resamples, treatments = self._estimate.resamples, self.model._treatments
        if draws is None:
            draws = 100_000 if resamples is None else len(resamples)
        effects = self.draw(draws, seed).to_numpy() @ contrasts.T
        order = np.argsort(effects if best == "lowest" else -effects, axis=1)
        counts = [np.bincount(holders, minlength=len(treatments)) for holders in order.T]
        ranks = pd.RangeIndex(1, len(treatments) + 1, name="rank")
        return pd.DataFrame(
            np.transpose(counts) / draws, pd.Index(treatments, name="treatment"), ranks
        )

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
        """Return new results whose uncertainty comes from refits to simulated study results.

        The bootstrap is parametric, because resampling studies would break the network. Each
        refit estimates `tau2` afresh.

        Parameters
        ----------
        n : int
            The number of refits, which is the most draws that a model can then take.
        seed : int, optional
            Fixes the simulated results.
        strata, subject : None
            Refused, since no patients are resampled.
        max_failures, threads, executor : optional
            Not used: no refit can fail, and all run on one thread.
        """
        self._require_maximum("A bootstrap")
        as_count(n, "n", least=2)
        if strata is not None or subject is not None:
            raise InputError(
                "A network's bootstrap simulates every study's results, so it takes neither "
                "strata nor subject. Leave them out."
            )
        rng = np.random.default_rng(resolve_seed(seed))
        refits = self.model._simulate_refits(self.params.to_numpy(), n, rng)
        return self._resampled(refits, failures=0)

    def plot(self, reference: Any = None, level: float = 0.95, *, ax: Any = None) -> Any:
        """Draw the forest plot of every treatment against the reference, and return the axes.

        Parameters
        ----------
        reference : str, optional
            The treatment that the others are set against; by default the network's reference.
        level : float
            The level of the limits, between 0 and 1.
        ax : Axes, optional
            Where to draw.
        """
        from hesimstats.plotting.network import plot_forest

        return plot_forest(self.predict(reference, level), level, ax)

    plot_forest = plot

    def plot_network(self, *, ax: Any = None) -> Any:
        """Draw the treatments, joined by the number of studies that compare them.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.
        """
        from hesimstats.plotting.network import plot_network

        counts = Counter(arm for study in self.model._studies for arm in study.arms)
        nodes = {treatment: counts[treatment] for treatment in self.model._treatments}
        pairs = nma_consistency.comparisons(self.model)
        return plot_network(nodes, {pair: len(studies) for pair, studies in pairs.items()}, ax)
