"""What a network of survival curves says: hazard ratios that change with time, and their checks."""

from collections.abc import Iterable, Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pandas as pd

from hesimstats.curves.curve import years_per
from hesimstats.curves.families.piecewise import finite_numbers
from hesimstats.errors import ConvergenceError, InputError, listing, meant
from hesimstats.estimation.cox.diagnostics import proportional_hazards
from hesimstats.estimation.evidence.arm_likelihood import terms_at
from hesimstats.estimation.evidence.nma_consistency import chi_squared
from hesimstats.estimation.evidence.nma_extrapolation import (
    check_start,
    polynomial_time,
    share_kept,
)
from hesimstats.estimation.evidence.nma_results import NetworkResults
from hesimstats.estimation.survival.kaplan_meier import kaplan_meier
from hesimstats.estimation.survival.response import Response
from hesimstats.quantities.lookups import by
from hesimstats.quantities.quantity import Quantity

_USUAL_POWERS = (-2, -1, -0.5, 0, 0.5, 1, 2, 3)
# What the whole data were warned of is not told again for each study.
_TOLD = ("time_unit", "status", "time_origin", "empty_risk_set")


class CurveNetworkResults(NetworkResults):
    """A fitted network of survival curves.

    Its `params` ``d0:B``, ``d1:B``... are the differences of treatment B's polynomial from the
    reference's, so its log hazard ratio is d0 + d1 f1(t) + ... `aic` and `bic` also count each
    study's baseline. `predict` and the plots work in the fit's ``time_unit``; `ratios` takes
    years, as a model does.

    Examples
    --------
    >>> data = hs.pfs_os(hs.datasets.load("onc3"), subject="patient_id")
    >>> data["study"] = data["patient_id"] % 2
    >>> outcome = "Surv(os_time, os_status)"
    >>> network = hs.nma(data, treatment="strategy_name", outcome=outcome, reference="SOC").fit()
    >>> treated = hs.curve("exponential", rate=0.1).hazard_ratio(network.ratios(hold_after=10))
    """

    def _notes(self) -> list[str]:
        model, steps = self.model, self.model._data.steps
        likelihood = "The likelihood is exact."
        if steps is not None:
            likelihood = (
                f"The hazard is constant in each of {steps.readings.size:,} intervals, and read at "
                f"its {steps.read_at}; the coefficients depend on that choice."
            )
        stages = "All patients are fitted at once."
        if model._two_stage:
            stages = (
                "Studies are fitted alone and then pooled, so the log-likelihood is approximate."
                f"{' Only d0 differs between studies.' * model._random}"
            )
        return [
            f"{model._data.described}.",
            f"Family: {model.family!r}, with a baseline for each study. The coefficients are for "
            f"time in {model._data.time_unit}. {likelihood} {stages}",
            *super()._notes(),
        ]

    def _terms_at(self, times: Any) -> np.ndarray:
        """Return the polynomial's terms at times in the data's unit, as (time, term)."""
        steps, at = self.model._data.steps, np.array(finite_numbers(times, "The times"))
        if not at.size or (at < 0).any() or (steps is None and (at == 0).any()):
            raise InputError(f"The times are [{listing(at)}]; give one or more, each above 0.")
        return terms_at(self.model.family, np.log(at if steps is None else steps.read(at)))

    def ratios(
        self,
        reference: Any = None,
        column: str = "strategy",
        *,
        hold_after: Any = None,
        wane: Sequence[Any] | None = None,
        hold_before: float | None = None,
        clock: str = "forward",
    ) -> Quantity:
        """Return each strategy's hazard ratio over time, with all coefficients drawn jointly.

        A polynomial runs wild beyond its data, so `hold_after` or `wane` must be given.

        Parameters
        ----------
        reference : str, optional
            The treatment whose ratio is 1, which is the one your baseline curve describes.
        column : str
            The column of the strategies that names their treatment, if their own names do not.
        hold_after : float or Quantity, optional
            The years after which each ratio keeps the value that it has reached. With ``np.inf``
            the polynomial continues for ever.
        wane : (start, end), optional
            The years between which each ratio moves in a straight line to 1. It is held from
            `start`, unless `hold_after` says otherwise.
        hold_before : float, optional
            The years before which each ratio is as it is then, for one that is infinite at 0.
        clock : {"forward", "reset"}
            Whether the trials' time is that since the start of the model, or in the state.
        """
        model, data = self.model, self.model._data
        unit = years_per(data.time_unit)
        time = polynomial_time(data, hold_after, wane, hold_before, clock)
        if data.steps is None and hold_before is None:
            others = [arm for arm in model._treatments if arm != self._baseline(reference)]
            term = np.eye(len(model._terms))[model.family._near_zero()[0]]
            rows = [term @ self._difference(arm, reference) for arm in others]
            check_start(model.family, self._estimate, dict(zip(others, rows, strict=True)))
        terms = [1.0, *model.family._basis(np.log(time / unit), capped=False).values()]
        ratios = self._ratios(reference, terms)
        if wane is not None:
            kept = share_kept(wane, clock)
            ratios = {arm: 1 + kept * (ratio - 1) for arm, ratio in ratios.items()}
            ratios[self._baseline(reference)] = 1.0
        return self._with_given(by(column, ratios))

    def predict(  # type: ignore[override]
        self, reference: Any = None, level: float = 0.95, *, times: Any = None
    ) -> pd.DataFrame:
        """Return each ``treatment``'s hazard ratio to a ``baseline``, at each ``time``.

        Parameters
        ----------
        reference : str, optional
            The baseline; by default the network's reference.
        level : float
            The level of the limits ``lower`` and ``upper`` around the ``estimate``.
        times : array_like, optional
            In the fit's ``time_unit``. By default, 100 times across the follow-up.
        """
        if times is None:
            times = np.linspace(0, self.model._data.longest, 101)[1:]
        terms, treatments = self._terms_at(times), self.model._treatments
        labels = {
            "treatment": [arm for arm in treatments for _ in terms],
            "baseline": self._baseline(reference),
            "time": np.tile(np.ravel(times).astype(float), len(treatments)),
        }
        return pd.DataFrame(labels | self._ratio_columns(self._against(reference, terms), level))

    def rank_probabilities(
        self,
        best: str = "lowest",
        draws: int | None = None,
        seed: int | None = 0,
        *,
        time: float | None = None,
    ) -> pd.DataFrame:
        """Return the probability of each rank of the hazard at one time, with rank 1 the best.

        Parameters
        ----------
        best : {"lowest", "highest"}
            Whether a low hazard is good, as for death, or a high one, as for recovery.
        draws, seed : int, optional
            By default 100,000 normal draws, or all the bootstrap's.
        time : float
            In the fit's ``time_unit``.
        """
        if time is None or np.ndim(time):
            raise InputError("Ranks change as the hazard ratios do. Give one time, as in time=1.")
        return self._ranks(self._against(None, self._terms_at(time)), best, draws, seed)

    def inconsistency(self) -> pd.DataFrame:
        """Return tests of whether the designs disagree, as for a network of single ratios.

        A fit of all patients at once has a third row, ``free arms``: the likelihood-ratio test
        against a curve for every arm, which finds heterogeneity and inconsistency together.
        """
        table, model = super().inconsistency(), self.model
        if model._two_stage:
            return table
        q, df = 2 * (model._perfect_llf - self.llf), model._pooling.misfit()[1]
        columns = chi_squared(np.array([q]), np.array([df])) | {"tau2": 0.0}
        return pd.concat([table, pd.DataFrame(columns, index=["free arms"])])

    def proportional_hazards(self) -> pd.DataFrame:
        """Return each ``study``'s test of proportional hazards: ``statistic``, ``df`` and ``p``."""
        rows = []
        for study, arms in self.model._data.arms.items():
            parts = [_frame(arm).assign(arm=f"arm {k}") for k, arm in enumerate(arms.values())]
            with meant(*_TOLD):
                test = proportional_hazards(f"{_SURV} ~ arm", pd.concat(parts, ignore_index=True))
            rows.append({"study": study, **test.frame.iloc[-1][["statistic", "df", "p"]]})
        return pd.DataFrame(rows)

    def compare_powers(self, powers: Iterable[Any] | None = None) -> pd.DataFrame:
        """Refit with other powers, and return ``powers``, ``llf``, ``aic`` and ``bic``, best first.

        A polynomial that cannot be fitted comes last, with the reason as its ``note``.

        Parameters
        ----------
        powers : list of lists, optional
            By default, every one and every pair of -2, -1, -0.5, 0, 0.5, 1, 2 and 3.
        """
        if powers is None:
            powers = [*_USUAL_POWERS, *combinations_with_replacement(_USUAL_POWERS, 2)]
        rows = []
        for each in [finite_numbers(each, "Each set of powers") for each in powers]:
            row: dict[str, Any] = {"powers": each, "note": ""}
            try:
                with meant("few_studies"):
                    fit = self.model._with_powers(each).fit()
                row |= {"llf": fit.llf, "aic": fit.aic, "bic": fit.bic}
            except (ConvergenceError, InputError) as failure:
                row["note"] = str(failure)
            rows.append(row)
        table = pd.DataFrame(rows, columns=["powers", "llf", "aic", "bic", "note"])
        return table.sort_values("aic", kind="stable", ignore_index=True)

    def plot(
        self, reference: Any = None, level: float = 0.95, *, times: Any = None, ax: Any = None
    ) -> Any:
        """Draw each hazard ratio over time, with its band.

        Parameters
        ----------
        reference : str, optional
            The treatment that the others are set against; by default the network's reference.
        level : float
            The level of the bands.
        times : array_like, optional
            The times to draw, in the fit's ``time_unit``. By default, across the follow-up.
        ax : Axes, optional
            Where to draw.
        """
        from hesimstats.plotting.network import plot_ratios

        data = self.model._data
        if times is None and data.steps is not None:
            times = np.append(data.steps.edges[:-1], data.longest * (1 - 1e-6))
        frame = self.predict(reference, level, times=times)
        return plot_ratios(frame, level, data.time_unit, data.steps is not None, ax)

    def plot_forest(  # type: ignore[override]
        self, reference: Any = None, level: float = 0.95, *, time: Any = None, ax: Any = None
    ) -> Any:
        """Draw the forest plot of the hazard ratios at one `time`, and return the axes.

        Parameters
        ----------
        reference : str, optional
            The treatment that the others are set against; by default the network's reference.
        level : float
            The level of the limits, between 0 and 1.
        time : float
            When to compare them, in the fit's ``time_unit``. It must be given.
        ax : Axes, optional
            Where to draw.
        """
        from hesimstats.plotting.network import plot_forest

        if time is None or np.ndim(time):
            raise InputError("These ratios change with time. Give one, as in time=1, or use plot.")
        return plot_forest(self.predict(reference, level, times=time), level, ax)

    def plot_fit(self) -> Any:
        """Draw each study's fitted survival over its Kaplan-Meier curves, and return the figure.

        The curves have the network's ratios, and the baseline that then suits the study best.
        """
        from hesimstats.plotting.fits import plot_fit

        data, fitted, observed = self.model._data, [], []
        for position, (study, arms) in enumerate(data.arms.items()):
            with np.errstate(all="ignore"):
                gammas = self.model._study_at(position, self.params.to_numpy())[0]
            for (treatment, arm), gamma in zip(arms.items(), gammas, strict=True):
                times = np.linspace(arm.entry.min(), arm.lower.max(), 200)
                cumhaz = self._cumhaz(gamma, times)
                with meant(*_TOLD):
                    steps = kaplan_meier(f"{_SURV} ~ 1", _frame(arm)).predict(times=times)
                labels = {"panel": study, "line": treatment, "time": times}
                fitted.append(pd.DataFrame(labels | {"estimate": np.exp(cumhaz[0] - cumhaz)}))
                observed.append(pd.DataFrame(labels | {"estimate": steps["estimate"].to_numpy()}))
        return plot_fit(
            pd.concat(fitted),
            pd.concat(observed),
            "Kaplan–Meier",
            xlabel=f"Time ({data.time_unit})",
            ylabel="Survival",
            ylim=(0, 1.02),
        )

    def _cumhaz(self, gamma: np.ndarray, times: np.ndarray) -> np.ndarray:
        family, steps = self.model.family, self.model._data.steps
        if steps is None:
            return family.cumhaz(times, **dict(zip(family.parameters, gamma, strict=True)))
        by_step = np.exp(terms_at(family, np.log(steps.readings)) @ gamma) * np.diff(steps.edges)
        return np.interp(times, steps.edges, np.r_[0.0, by_step.cumsum()])


_SURV = "Surv(start, stop, status)"


def _frame(arm: Response) -> pd.DataFrame:
    return pd.DataFrame({"start": arm.entry, "stop": arm.lower, "status": arm.event})
