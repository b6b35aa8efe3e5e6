"""What a trial says of cost-effectiveness, and how far that rests on its missing values."""

import copy
from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from hesimstats.curves.families.piecewise import finite_numbers
from hesimstats.data.levels import tails
from hesimstats.data.summary import format_interval
from hesimstats.errors import InputError, check_choice, quoted
from hesimstats.estimation.core.estimate import Estimate
from hesimstats.estimation.core.resampling import resample
from hesimstats.estimation.core.results import FitResults
from hesimstats.estimation.trials.imputation import DONORS
from hesimstats.estimation.trials.trial_data import OUTCOMES
from hesimstats.quantities.lookups import by
from hesimstats.quantities.quantity import Quantity, as_number

_CAUSE = (
    "The usual cause is a covariate's level with few patients, or a visit that few attended. Merge "
    "rare levels, or resample within their column with strata=."
)


class TrialResults(FitResults):
    """A trial's costs and QALYs, fitted together.

    Its `params` are those of the two regressions, such as ``cost:arm[T.New]`` and
    ``qalys:arm[T.New]``: the differences from the control arm.

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> trial = pd.DataFrame(rng.uniform(size=(40, 3)), columns=["u0", "u12", "cost"])
    >>> trial["arm"] = ["SOC", "New"] * 20
    >>> visits = {0: "u0", 1: "u12"}
    >>> fit = hs.trial_cea(trial, utility=visits, costs={0: "cost"}, adjust="u0").fit()
    >>> fit.draw(100, seed=1).columns.tolist()
    ['draw', 'strategy', 'cost', 'qalys']
    """

    def __init__(self, model: Any, estimate: Estimate, name: str | None, values: np.ndarray):
        super().__init__(model, estimate, name)
        self._values, self._plain_cov_type = values, estimate.cov_type
        # The mean of each term over all the patients, at which every arm is predicted.
        self._centres = [each.mean(axis=(0, 1)) for each in model._matrices(model._rows, values)]

    @property
    def frame(self) -> pd.DataFrame:
        """Each patient's arm, and discounted ``cost`` and ``qalys``, averaged over imputations."""
        model, rows = self.model, self.model._rows
        totals = model._totals(rows, model._shifted(rows, self._values, model._shifts))
        means = {name: total.mean(axis=0) for name, total in zip(OUTCOMES, totals, strict=True)}
        return model._trial.frame[[model._trial.arm_column]].take(rows).assign(**means)

    def _fitted(self) -> pd.DataFrame:
        """Return each patient's fitted ``cost`` and ``qalys``, averaged over imputations."""
        model, rows = self.model, self.model._rows
        matrices = model._matrices(rows, model._shifted(rows, self._values, model._shifts))
        coefficients = np.split(self.params.to_numpy(), [matrices[0].shape[-1]])
        means = [each.mean(axis=0) @ own for each, own in zip(matrices, coefficients, strict=True)]
        return pd.DataFrame(np.column_stack(means), model._trial.frame.index[rows], list(OUTCOMES))

    def _residual_kinds(self) -> list[str]:
        return ["response"]

    def _residuals(self, kind: str) -> pd.DataFrame:
        return self.frame[list(OUTCOMES)] - self._fitted().to_numpy()

    def _plot_residuals(self, ax: Any) -> Any:
        from hesimstats.plotting.residuals import plot_against_fitted

        fitted, residuals = self._fitted(), self._residuals("response")
        frame = pd.DataFrame(
            {
                "panel": np.tile(["Cost", "QALYs"], len(fitted)),
                "fitted": fitted.to_numpy().ravel(),
                "residual": residuals.to_numpy().ravel(),
                "weight": 1.0,
            }
        )
        return plot_against_fitted(frame, "Predicted", "Residual", ax)

    def _means_of(self, outcome: str) -> np.ndarray:
        """Return the matrix that turns `params` into each arm's adjusted mean."""
        arms = len(self.model._trial.arms)
        blocks = [np.zeros((arms, centre.size)) for centre in self._centres]
        own = blocks[OUTCOMES.index(outcome)]
        own[:] = self._centres[OUTCOMES.index(outcome)]
        own[:, 1:arms] = np.eye(arms)[:, 1:]
        return np.hstack(blocks)

    def _columns(self, name: str, matrix: np.ndarray, level: float) -> dict[str, np.ndarray]:
        """Return the estimates of some combinations of `params`, with their errors and limits."""
        estimate, shares = matrix @ self.params.to_numpy(), tails(level)
        se = np.sqrt(np.sum(matrix @ self._estimate.covariance * matrix, axis=1))
        if self._estimate.resamples is None:
            limits = estimate + np.outer([-1, 1], self._reach(shares[0]) * se)
        else:
            limits = np.quantile(self._estimate.resamples @ matrix.T, shares, axis=0)
        names = [name, f"{name}_se", f"{name}_lower", f"{name}_upper"]
        return dict(zip(names, [estimate, se, *limits], strict=True))

    def predict(self, level: float = 0.95) -> pd.DataFrame:  # type: ignore[override]
        """Return each ``strategy``'s mean ``cost`` and ``qalys``, had all the patients taken it.

        Each has the further columns ``_se``, ``_lower`` and ``_upper``, at `level`.

        Parameters
        ----------
        level : float
            The level of the limits, between 0 and 1.
        """
        columns: dict[str, Any] = {"strategy": self.model._trial.arms}
        for outcome in OUTCOMES:
            columns |= self._columns(outcome, self._means_of(outcome), level)
        return pd.DataFrame(columns)

    def increments(self, wtp: float | None = None, level: float = 0.95) -> pd.DataFrame:
        """Return each ``strategy``'s extra ``cost`` and ``qalys`` over the control arm.

        Each has the further columns ``_se``, ``_lower`` and ``_upper``, and ``correlation`` is
        that of the two. For ICERs and dominance, give `draw` to `cea`.

        Parameters
        ----------
        wtp : float, optional
            Add the incremental net monetary benefit ``nmb`` at this threshold, and the
            ``probability`` that it is above 0.
        level : float
            The level of the limits.
        """
        cost, qalys = (means[1:] - means[0] for means in map(self._means_of, OUTCOMES))
        table = pd.DataFrame(
            {"strategy": self.model._trial.arms[1:]}
            | self._columns("cost", cost, level)
            | self._columns("qalys", qalys, level)
        )
        covariance = np.sum(cost @ self._estimate.covariance * qalys, axis=1)
        table["correlation"] = covariance / (table["cost_se"] * table["qalys_se"])
        if wtp is None:
            return table
        if as_number(wtp, "wtp") < 0:
            raise InputError(f"wtp is {quoted(wtp)}; give what a QALY is worth, at least 0.")
        benefit, resamples = wtp * qalys - cost, self._estimate.resamples
        table = table.assign(**self._columns("nmb", benefit, level))
        if resamples is None:
            return table.assign(probability=special.ndtr(table["nmb"] / table["nmb_se"]))
        return table.assign(probability=np.mean(resamples @ benefit.T > 0, axis=0))

    def draw(self, n: int, seed: int | None = None) -> pd.DataFrame:
        """Return n draws of each arm's mean ``cost`` and ``qalys``, as the table that `cea` takes.

        They come from joint normal draws of the coefficients, or the bootstrap's in order.

        Parameters
        ----------
        n : int
            The number of draws. After `bootstrap`, at most as many as were made.
        seed : int, optional
            Fixes the draws.
        """
        coefficients, arms = super().draw(n, seed).to_numpy(), self.model._trial.arms
        labels = {
            "draw": np.arange(len(coefficients)).repeat(len(arms)),
            "strategy": pd.Categorical(arms * len(coefficients), categories=arms),
        }
        means = {name: (coefficients @ self._means_of(name).T).ravel() for name in OUTCOMES}
        return pd.DataFrame(labels | means)

    def means(self, outcome: str, column: str = "strategy") -> Quantity:
        """Return each arm's adjusted mean as a quantity, drawn jointly with all the others.

        Parameters
        ----------
        outcome : {"cost", "qalys"}
            Either is already discounted.
        column : str
            The column of the strategies that names their arm, if their own names do not.
        """
        check_choice("outcome", outcome, OUTCOMES)
        coefficients = [self.coef(name) for name in self.params.index]
        means = {
            arm: sum(x * coefficient for x, coefficient in zip(row, coefficients, strict=True) if x)
            for arm, row in zip(self.model._trial.arms, self._means_of(outcome), strict=True)
        }
        return by(column, means)

    def missingness(self) -> pd.DataFrame:
        """Return each pattern of ``observed``, ``missing`` and ``dead``, with its count by arm."""
        trial = self.model._trial
        seen = np.where(trial.applies, "observed", "dead")
        states = pd.DataFrame(np.where(np.isnan(trial.values), "missing", seen))
        counts = pd.crosstab([states[k] for k in states], trial.arm)
        counts = counts.iloc[np.argsort(-counts.sum(axis=1).to_numpy(), kind="stable")]
        patterns = counts.index.to_frame(index=False).set_axis(trial.columns, axis=1)
        return pd.concat([patterns, pd.DataFrame(counts.to_numpy(), columns=trial.arms)], axis=1)

    def sensitivity(
        self, wtp: float | None = None, shifts: Iterable[float] = (-0.05, -0.1)
    ) -> pd.DataFrame:
        """Return `increments` for each ``analysis``: complete cases, imputed, and shifted.

        Imputation takes values to be missing at random. Each shift asks what follows if those who
        dropped out were worse off than that implies: in every arm, and in each arm alone. All rows
        share the imputations, and have the errors of the formula and not of a bootstrap.

        Parameters
        ----------
        wtp : float, optional
            As in `increments`.
        shifts : list of float
            Amounts to add to the imputed utilities after baseline.
        """
        model, trial = self.model, self.model._trial
        self._require_imputations()
        complete = np.flatnonzero(~np.isnan(trial.values).any(axis=1))
        analyses = {"Imputed": (model._rows, self._values)}
        if np.bincount(trial.arm[complete], minlength=len(trial.arms)).min() > len(self.params):
            analyses = {"Complete cases": (complete, trial.values[None, complete])} | analyses
        targets = {"every arm": np.ones(len(trial.arms))}
        targets |= dict(zip(map(quoted, trial.arms), np.eye(len(trial.arms)), strict=True))
        for shift in finite_numbers(shifts, "shifts"):
            for name, moved in targets.items():
                values = model._shifted(model._rows, self._values, shift * moved)
                analyses[f"Imputed, {shift:+g} in {name}"] = model._rows, values
        tables = {}
        for name, (rows, values) in analyses.items():
            other = copy.copy(self)
            other._estimate = model._estimated(rows, values, self._plain_cov_type)
            other.params = other._estimate.params
            tables[name] = other.increments(wtp).assign(patients=len(rows))
        return pd.concat(tables, names=["analysis"]).reset_index(0).reset_index(drop=True)

    def _require_imputations(self) -> None:
        if not self.model._imputations:
            raise InputError("Nothing was imputed. If values are missing, give impute=50.")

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
        """Return new results whose uncertainty comes from resampling within each arm.

        Patients are resampled, or whole clusters, and each resample is then imputed afresh, up to
        five times.

        Parameters
        ----------
        n : int
            The number of refits, which is the most draws that a model can then take.
        seed : int, optional
            Fixes the resamples and their imputations.
        strata : str or list of str, optional
            Columns that divide the arms further, such as those that stratified the randomisation.
        max_failures : int, optional
            How many resamples may fail and be redrawn; by default `n`.
        subject : None
            Refused. To resample clusters, give `trial_cea` its ``cluster``.
        threads, executor : optional
            The number of threads, or a ``concurrent.futures.Executor`` or Dask client. They do not
            change the result.
        """
        model = self.model
        if subject is not None:
            raise InputError(
                "A trial has a row for each patient, so it takes no subject. To resample clusters, "
                "give hs.trial_cea(..., cluster=)."
            )
        estimates, provenance = resample(
            model._analyse_resamples,
            model._randomised,
            n,
            width=len(self.params),
            block_size=10,
            cause=_CAUSE,
            seed=seed,
            strata=None if strata is None else model._strata(strata),
            max_failures=max_failures,
            threads=threads,
            executor=executor,
        )
        note = f"{'Clusters' if model._is_clustered else 'Patients'} are resampled within arm"
        if model._imputations:
            note += f", and each resample is imputed {model._resample_imputations} times"
        return self._resampled(estimates, provenance.failures, provenance, f"{note}.")

    def _errors(self) -> str:
        source = "generalised least squares" if self.cov_type == "nonrobust" else super()._errors()
        return source + ", pooled by Rubin's rules" * bool(self.model._imputations)

    def _notes(self) -> list[str]:
        model, trial = self.model, self.model._trial
        notes = []
        for _, row in self.increments().iterrows():
            cost, qalys = (
                format_interval(*row[[name, f"{name}_lower", f"{name}_upper"]]) for name in OUTCOMES
            )
            notes.append(
                f"{quoted(row['strategy'])} against {quoted(trial.arms[0])}, with 95% limits: cost "
                f"{cost}, QALYs {qalys}; correlation {row['correlation']:.2f}."
            )
        horizon = trial.schedule.visits[-1]
        notes.append(
            f"QALYs are trapezoids between visits, over {horizon:.4g} years. Discounting is by "
            f"whole years, from the second: {trial.schedule.discounting}."
        )
        if deaths := np.count_nonzero(trial.death <= horizon):
            notes.append(f"{deaths:,} patients died; utility falls in a line to 0 at death.")
        gaps = f"{np.isnan(trial.values).any(axis=1).sum():,} of {trial.arm.size:,} patients"
        if model._imputations:
            notes.append(
                f"{gaps} have missing values, imputed {model._imputations:,} times within arm by "
                f"predictive mean matching, with {DONORS} donors and seed {model._seed}."
            )
        elif len(model._rows) < trial.arm.size:
            notes.append(f"Complete cases only: {gaps} are left out.")
        if model._shifts.any():
            pairs = zip(trial.arms, model._shifts, strict=True)
            moves = ", ".join(f"{shift:+g} in {quoted(arm)}" for arm, shift in pairs)
            notes.append(f"Imputed utilities after baseline are shifted by {moves}.")
        return notes

    def plot(self, wtp: float | None = None, *, ax: Any = None) -> Any:
        """Draw each arm against the control on the cost-effectiveness plane.

        Parameters
        ----------
        wtp : float, optional
            A willingness to pay for a QALY, which is drawn as a line.
        ax : Axes, optional
            Where to draw.
        """
        from hesimstats.plotting.trials import plot_increments

        resamples, arms = self._estimate.resamples, self.model._trial.arms
        draws = self.draw(1000 if resamples is None else min(len(resamples), 1000), seed=0)
        for outcome in OUTCOMES:
            draws[outcome] -= draws.groupby("draw")[outcome].transform("first")
        draws = draws[draws["strategy"] != arms[0]]
        return plot_increments(draws, self.increments(wtp), arms[0], wtp, ax)

    def plot_imputed(self) -> Any:
        """Draw observed beside imputed values, by arm, for each column with gaps."""
        from hesimstats.plotting.trials import plot_imputed

        self._require_imputations()
        model, trial = self.model, self.model._trial
        values, parts = model._shifted(model._rows, self._values, model._shifts), []
        for position in np.flatnonzero(np.isnan(trial.values).any(axis=0)):
            is_missing = np.isnan(trial.values[:, position])
            is_seen = trial.applies[:, position] & ~is_missing
            for kind, rows, copies in (("Observed", is_seen, 1), ("Imputed", is_missing, None)):
                own = values[:copies, rows, position]
                labels = {"column": trial.columns[position], "kind": kind}
                arm = np.tile(trial.arm[rows], len(own))
                parts.append(pd.DataFrame(labels | {"arm": arm, "value": own.ravel()}))
        return plot_imputed(pd.concat(parts, ignore_index=True), trial.arms)

    def __repr__(self) -> str:
        return f"<{self.model._title}: {len(self.model._trial.arms)} arms, {self.nobs:,} patients>"
