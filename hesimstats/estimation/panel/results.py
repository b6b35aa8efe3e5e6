"""What a panel Markov fit says: rates, probabilities, stays, and transitions for a model."""

from collections.abc import Callable, Hashable, Mapping
from functools import wraps
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from hesimstats._memory import require_list, require_memory
from hesimstats.curves.curve import Curve, years_per
from hesimstats.curves.late_entry import warn_if_early
from hesimstats.curves.rates import Rates, Table, exponentiate, time_in_periods
from hesimstats.data.frames import as_frame
from hesimstats.data.levels import tails
from hesimstats.errors import ConvergenceWarning, InputError, check_choice, listing, quoted, warn
from hesimstats.estimation.core.newdata import checks_newdata
from hesimstats.estimation.core.results import FitResults
from hesimstats.estimation.panel.misclassification import error_matrices
from hesimstats.estimation.panel.terms import period_terms
from hesimstats.quantities.evaluation import as_times, evaluate
from hesimstats.quantities.node import altered
from hesimstats.quantities.quantity import Quantity
from hesimstats.quantities.regression import DesignMatrix, LinearPredictor
from hesimstats.quantities.variables import covariate

_NUDGE = 1e-4  # In standard errors, for the delta method.


class PanelResults(FitResults):
    """A fitted panel Markov model. Hand it to a model as its transitions.

    Times are in the unit of the data. Where covariates are left out, each term is at its mean
    over the visits that begin a gap.

    Examples
    --------
    >>> moves = {"Stable": ["Progression", "Death"], "Progression": ["Death"]}
    >>> visits = hs.datasets.load("onc3p")
    >>> fit = hs.panel_markov("state ~ female", visits, moves, "patient_id", exact=True).fit()
    >>> fit.probability_matrix(5, {"female": 1}).sum(axis=1).round(9).tolist()
    [1.0, 1.0, 1.0]
    >>> fit.sojourn_times({"female": [0, 1]}).columns.tolist()
    ['row', 'time', 'state', 'estimate', 'lower', 'upper']
    """

    def _covariates(self) -> list[str]:
        return list(dict.fromkeys(c for d in self.model._terms.designs for c in d.columns))

    def _matrices(self) -> list[DesignMatrix]:
        return [DesignMatrix(design) for design in self.model._terms.designs]

    def _notes(self) -> list[str]:
        chain, starts, visits = self.model._chain, self.model._terms.starts, self.model._visits
        exact = [state for state, known in zip(chain.states, chain.exact, strict=True) if known]
        recording, (before, after) = self.model._recording, visits.records.T
        moves = np.count_nonzero(
            (before != after) & (visits.records.max(axis=1) < len(chain.states))
        )
        ended = np.unique(visits.subject[recording.absorbing[after]]).size
        notes = [
            f"{len(visits.first_gaps):,} subjects, with {len(visits.rows):,} gaps between visits. "
            f"-2 log-likelihood: {-2 * self.llf:.3f}.",
            f"Intercepts are log rates with time in {self.model._time_unit} and covariates at 0; "
            "the rest are log hazard ratios. Covariates hold from one visit to the next.",
            f"Longest follow-up {visits.since_first_visit().max():,.5g} {self.model._time_unit}. "
            f"{moves:,} changes of state were seen; {ended:,} subjects reached an absorbing state, "
            f"and {len(visits.first_gaps) - ended:,} were censored.",
            f"Each gap depends only on the {'true ' * recording.hides_states}state at its start "
            "(the Markov property).",
            f"Entered at known times: {listing(exact) or 'no state'}.",
        ]
        if starts[1:]:
            notes.append(f"Periods start at {listing(starts)}; each is compared with the first.")
        if recording.errors.moves:
            notes.append(
                "Rates are between true states. Coefficients named true->recorded:error are "
                "instead log odds against a correct record. Errors are independent given the true "
                "states, and each subject's first record is taken as true."
            )
        for record in range(len(chain.states), len(recording.labels)):
            inside = [chain.states[k] for k in np.flatnonzero(recording.candidates[record])]
            notes.append(
                f"{np.count_nonzero(after == record):,} later visits have the code "
                f"{quoted(recording.labels[record])}, for any of {listing(inside, 20)}."
            )
        return notes

    def _zero_rates(self) -> list[str]:
        """Return a sentence on the resamples in which a rate is 0, if there are any."""
        resamples = self._estimate.resamples
        if resamples is None or self.posterior is not None:
            return []
        counts = np.sum([self.model._likelihood.vanishing(params) for params in resamples], axis=0)
        errors = [f"{label}:error" for label in self.model._recording.errors.labels]
        moves = zip([*self.model._chain.labels, *errors], counts, strict=True)
        found = ", ".join(f"{label} in {count:,}" for label, count in moves if count)
        note = (
            f"Of the {len(resamples):,} resamples, a rate is 0 for some or all patients: {found}. "
            "They are kept, in draws and percentile limits. The standard errors of those log rates "
            "have no meaning, and a limit may stand for minus infinity."
        )
        return [note] if found else []

    def _uncertainty_notes(self) -> list[str]:
        return [*super()._uncertainty_notes(), *self._zero_rates()]

    @wraps(FitResults.bootstrap)
    def bootstrap(self, *args: Any, **kwargs: Any) -> Self:
        """Resample subjects, and warn of the resamples in which a rate is 0."""
        resampled = super().bootstrap(*args, **kwargs)
        for note in resampled._zero_rates():
            warn(note, ConvergenceWarning)
        return resampled

    def _log_rate(self, move: int, period: int) -> Quantity:
        terms = self.model._terms
        design, names = terms.designs[move], terms.of_move(move)
        total: Quantity = LinearPredictor(design, [self.coef(names[t]) for t in design.terms])
        if period:
            total = total + self.coef(names[period_terms(terms.starts)[period - 1]])
        return total

    def _table(self, entry: Callable[[int], Any]) -> dict[Any, dict[Any, Any]]:
        table: dict[Any, dict[Any, Any]] = {}
        for move, (origin, destination) in enumerate(self.model._chain.moves):
            table.setdefault(origin, {})[destination] = entry(move)
        return table

    def _transitions(self) -> Rates:
        starts, years = self.model._terms.starts, years_per(self.model._time_unit)

        def per_year(period: int) -> Table:
            return self._table(lambda move: np.exp(self._log_rate(move, period)) / years)

        periods = tuple(per_year(period) for period in range(len(starts)))
        rates = Rates(periods, tuple(start * years for start in starts))
        if self.model._first_entry:
            rates = altered(rates, _first_entry=self.model._first_entry)
        return self._with_given(rates)

    def starting_at(self, x: Any) -> Rates:
        """Return the transitions for patients who are x years in, as when change points are ages.

        Parameters
        ----------
        x : float, Quantity or str
            Years, whatever the fit's unit. Text names a column of the patients.

        Examples
        --------
        >>> moves = {"Stable": ["Progression", "Death"], "Progression": ["Death"]}
        >>> visits = hs.datasets.load("onc3p").eval("now = age + time")
        >>> fit = hs.panel_markov(
        ...     "state ~ 1", visits, moves, "patient_id", "now", exact=True, change_points=[65]
        ... ).fit()
        >>> transitions = fit.starting_at(hs.column("age"))
        """
        return self._transitions()._starting_at(x)

    def curves(self) -> dict[Any, dict[Any, Curve]]:
        """Return a fresh ``{origin: {destination: curve}}``, for an individual model or to edit.

        The curves are exponential, or piecewise on the model's clock if there are change points.
        """
        return self._transitions()._curves()

    def probabilities(self) -> Table:
        """Return a fresh ``{origin: {destination: probability}}`` per cycle of a cohort model.

        They come from the matrix exponential, so they include changes that take several moves.
        Staying is left out.
        """
        return self._transitions()._probabilities()

    def __getitem__(self, move: tuple[Hashable, Hashable]) -> Curve:
        chain = self.model._chain
        origin, destination = chain.moves[chain.position(move, "fit[origin, destination]")]
        return self.curves()[origin][destination]

    def _matrix(self, newdata: Any, of_errors: bool = False) -> np.ndarray:
        """Return the terms of the rates or the errors for each row of new data, or their means."""
        sample, errors = self.model._sample, self.model._likelihood.errors
        if newdata is None and of_errors:
            weights = errors.fallible * (1 if sample.weights is None else sample.weights)
            return np.average(errors.matrix, axis=0, weights=weights, keepdims=True)
        if newdata is None:
            matrix = self._matrix(sample.data.iloc[sample.rows])
            return np.average(matrix, axis=0, weights=sample.weights, keepdims=True)
        if isinstance(newdata, pd.Series):
            newdata = newdata.to_dict()
        frame = as_frame(newdata, "newdata")
        if isinstance(newdata, Mapping) and not newdata:
            frame = pd.DataFrame(index=[0])
        if of_errors:
            return errors.terms.matrix(frame)
        replaced = {
            name: evaluate(self._with_given(covariate(name)), data=frame)["value"].to_numpy()
            for columns in self._given
            for name in columns
        }
        return self.model._terms.matrix(frame.assign(**replaced))

    def _misclassification(self, params: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        model = self.model
        coefficients = model._likelihood.errors.terms.by_move(params[len(model._terms.names) :])
        pairs, states = model._recording.errors.pairs, len(model._chain.states)
        return error_matrices(pairs, states, matrix @ coefficients.T)

    def _intensities(self, params: np.ndarray, matrix: np.ndarray, times: np.ndarray) -> np.ndarray:
        chain, n = self.model._chain, len(self.model._chain.states)
        period = np.searchsorted(self.model._terms.starts, times, side="right") - 1
        q = np.zeros((len(matrix), len(times), n, n))
        q[..., *chain.pairs.T] = np.stack(self.model._terms.rates(params, matrix), axis=1)[
            :, period
        ]
        q[..., range(n), range(n)] -= q.sum(axis=-1)
        return q

    def _probabilities(
        self, params: np.ndarray, matrix: np.ndarray, times: np.ndarray, start: Any
    ) -> np.ndarray:
        chain = self.model._chain
        rates = [rate[:, None] for rate in self.model._terms.rates(params, matrix)]
        durations = time_in_periods(self.model._terms.starts, start, times)
        return exponentiate(rates, durations, chain.pairs, len(chain.states))

    def _limits(
        self, function: Callable[[np.ndarray], np.ndarray], level: float, is_share: bool
    ) -> list[np.ndarray]:
        """Return bootstrap percentiles, or delta-method limits on the logit or log scale."""
        low, high = tails(level)
        if self._estimate.resamples is not None:
            values = [function(params) for params in self._estimate.resamples]
            return list(np.quantile(values, [low, high], axis=0))
        params = self.params.to_numpy()
        estimate, se = function(params), self.bse.to_numpy()
        slopes = np.array(
            [function(params + step) - function(params - step) for step in np.diag(_NUDGE * se)]
        ) / (2 * _NUDGE)
        unit = np.where(se > 0, se, 1.0)
        correlation = self._estimate.covariance / np.outer(unit, unit)
        variance = np.sum(slopes * np.tensordot(correlation, slopes, 1), axis=0)
        scale = estimate * (1 - estimate) if is_share else np.abs(estimate)
        reach = self._reach(low) * np.sqrt(variance.clip(0)) / np.where(scale > 0, scale, np.inf)
        with np.errstate(over="ignore"):
            if is_share:
                return [special.expit(special.logit(estimate) + sign * reach) for sign in (-1, 1)]
            return list(np.sort([estimate * np.exp(-reach), estimate * np.exp(reach)], axis=0))

    @checks_newdata
    def predict(  # type: ignore[override]
        self,
        newdata: Any = None,
        times: Any = None,
        kind: str = "probability",
        level: float | None = None,
        *,
        start: float = 0.0,
    ) -> pd.DataFrame:
        """Return transition probabilities, intensities or mean stays as a tidy frame.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The covariates, which are held constant.
        times : float or list, optional
            Times since `start`: by default 1 for probabilities, and otherwise each period's start.
        kind : {"probability", "intensity", "sojourn", "misclassification"}
            ``"sojourn"`` is the mean length of one stay, at the rates in force at that time.
            ``"misclassification"`` is the chance that the true state ``from`` is recorded as
            ``to``, and takes the covariates of the errors.
        level : float, optional
            Adds ``lower`` and ``upper``: by the delta method, or percentiles after `bootstrap`.
        start : float
            When the patient is in the state ``from``. It matters only with change points.

        Returns
        -------
        DataFrame
            ``row``, ``time``, ``from`` and ``to`` (or ``state``), and ``estimate``.
        """
        check_choice("kind", kind, ["probability", "intensity", "sojourn", "misclassification"])
        of_errors = kind == "misclassification"
        if of_errors and self.model._likelihood.errors is None:
            raise InputError("This fit has no errors. Give panel_markov misclassified=.")
        chain, matrix = self.model._chain, self._matrix(newdata, of_errors)
        start = _one_time(start, "start")
        usual = (
            1.0
            if kind == "probability"
            else 0.0
            if start or of_errors
            else self.model._terms.starts
        )
        at = as_times(usual if times is None else times)
        rows, resamples = len(matrix) * len(at) * len(chain.states) ** 2, self._estimate.resamples
        copies = 0 if level is None else len(self.params if resamples is None else resamples)
        require_memory(
            rows * (80 + 24 * copies), f"{rows:,} predictions", "Use fewer rows or times."
        )
        if kind == "probability" and not start:
            warn_if_early(self.model._first_entry, 0.0, "start=, or in a model fit.starting_at")
        living = np.flatnonzero(~chain.absorbing)

        def function(params: np.ndarray) -> np.ndarray:
            if kind == "probability":
                return self._probabilities(params, matrix, at, start)
            if of_errors:
                return self._misclassification(params, matrix)[:, None].repeat(len(at), axis=1)
            q = self._intensities(params, matrix, start + at)
            with np.errstate(divide="ignore"):
                return q if kind == "intensity" else 1 / np.abs(q[..., living, living])

        axes: dict[str, Any] = {"row": range(len(matrix)), "time": at}
        if kind == "sojourn":
            axes["state"] = [chain.states[state] for state in living]
        else:
            axes |= {"from": chain.states, "to": chain.states}
        frame = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
        frame["estimate"] = function(self.params.to_numpy()).ravel()
        if level is not None:
            lower, upper = self._limits(function, level, of_errors or kind == "probability")
            frame["lower"], frame["upper"] = lower.ravel(), upper.ravel()
        return frame

    def state_probs(
        self,
        newdata: Any = None,
        times: Any = None,
        level: float | None = 0.95,
        *,
        from_state: Any = None,
        from_time: float = 0,
    ) -> pd.DataFrame:
        """Return the chance of being in each true state, as ``row``, ``time`` and ``state``.

        Parameters
        ----------
        newdata, level
            As for `predict`.
        times : float or list, optional
            Counted from time 0. By default, 101 over the length of follow-up.
        from_state, from_time : optional
            Where patients are, and when. By default, in the first state at time 0.
        """
        states, start = self.model._chain.states, _one_time(from_time, "from_time")
        from_state = states[0] if from_state is None else from_state
        check_choice("from_state", from_state, states)
        follow_up = self.model._visits.since_first_visit().max()
        at = start + np.linspace(0, follow_up, 101) if times is None else as_times(times)
        if (at < start).any():
            raise InputError(f"times holds {at.min():g}, which is before from_time, {start:g}.")
        table = self.predict(newdata, at - start, level=level, start=start)
        table = table[table["from"] == from_state].drop(columns="from").reset_index(drop=True)
        table["time"] = np.resize(at.repeat(len(states)), len(table))
        return table.rename(columns={"to": "state"})

    def _square(self, tidy: pd.DataFrame) -> pd.DataFrame:
        states = self.model._chain.states
        if len(tidy) != len(states) ** 2:
            raise InputError("A matrix is for one row of covariates. For several, use predict().")
        values = tidy["estimate"].to_numpy().reshape(len(states), -1)
        return pd.DataFrame(values, pd.Index(states, name="from"), pd.Index(states, name="to"))

    def intensity_matrix(self, newdata: Any = None, time: float = 0.0) -> pd.DataFrame:
        """Return the square matrix of rates in force at a time. `predict` gives its intervals.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            One row of covariates. By default, the mean of each term over the data.
        time : float
            In the fit's ``time_unit``, as the rates are. It matters only with change points.
        """
        return self._square(self.predict(newdata, _one_time(time, "time"), "intensity"))

    def probability_matrix(
        self, time: float = 1.0, newdata: Any = None, *, start: float = 0.0
    ) -> pd.DataFrame:
        """Return the square matrix of probabilities over a length of time from `start`.

        Parameters
        ----------
        time : float
            The length of the interval, in the fit's ``time_unit``.
        newdata : DataFrame or dict, optional
            One row of covariates. By default, the mean of each term over the data.
        start : float
            When the interval begins. It matters only with change points.
        """
        return self._square(self.predict(newdata, _one_time(time, "time"), start=start))

    def misclassification_matrix(self, newdata: Any = None) -> pd.DataFrame:
        """Return the chance of each record (column) in each true state (row).

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            One row of the errors' covariates. `predict` takes several, and gives intervals.
        """
        square = self._square(self.predict(newdata, kind="misclassification"))
        return square.rename_axis(index="true", columns="recorded")

    def sojourn_times(self, newdata: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Return the mean length of one stay in each state that can be left, with its interval.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The covariates. By default, the mean of each term over the data.
        level : float
            The level of the limits, between 0 and 1.
        """
        return self.predict(newdata, kind="sojourn", level=level)

    def hazard_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """Return ``from``, ``to``, ``term``, ``estimate``, ``lower`` and ``upper`` by term.

        Parameters
        ----------
        level : float
            The level of the limits, between 0 and 1.
        """
        limits = self.conf_int(level=level)
        with np.errstate(over="ignore"):
            rows = [
                (*move, term, *np.exp([self.params[name], *limits.loc[name]]))
                for position, move in enumerate(self.model._chain.moves)
                for term, name in self.model._terms.of_move(position).items()
                if term != "Intercept"
            ]
        return pd.DataFrame(rows, columns=["from", "to", "term", "estimate", "lower", "upper"])

    def decode(self) -> pd.DataFrame:
        """Return the true state that is likeliest at each visit, given all the subject's records.

        Returns
        -------
        DataFrame
            A row for each visit used, in the order and with the index of the data: ``subject``,
            ``time``, ``recorded``, ``decoded``, and ``prob_<state>`` for the posterior probability
            of each state. ``decoded`` is the single likeliest path (Viterbi's), which need not
            pass through the likeliest state at every visit. The coefficients are taken as known.
        """
        return self.model._histories(self.params.to_numpy()).decode()

    def prevalence(self, times: Any = None, kind: str = "share") -> pd.DataFrame:
        """Return who is observed and expected in each state, by time since the first visit.

        Parameters
        ----------
        times : float or list, optional
            By default, 61 times that span the follow-up.
        kind : {"share", "count"}
            An observed ``"share"`` is the Aalen-Johansen estimate with each change placed at the
            visit where it was seen, so it lags when visits are far apart; it is NaN after the last
            visit. ``"count"`` is msm's table. It carries each state forward to the next visit, and
            counts the living until their last visit but the dead for ever, so it overstates death.

        Returns
        -------
        DataFrame
            ``time``, ``state``, ``observed``, and ``expected``, which runs each subject on from
            the state and covariates of their first visit. With misclassification, both are of the
            recorded state, and ``true`` is expected of the true one. A partly known state is
            observed as `decode` gives it.
        """
        check_choice("kind", kind, ["share", "count"])
        ends, states = self.model._visits.since_first_visit()[:, 1], self.model._chain.states
        at = np.linspace(0, np.quantile(ends, 0.99), 61) if times is None else as_times(times)
        require_list(at, "times", each=400 * len(states))
        columns = self.model._histories(self.params.to_numpy()).prevalence(at, kind == "count")
        frame = pd.MultiIndex.from_product([at, states], names=["time", "state"]).to_frame(False)
        return frame.assign(**{name: values.ravel() for name, values in columns.items()})

    def _residual_kinds(self) -> list[str]:
        entered = self.model._chain.exact[self.model._chain.pairs[:, 1]]
        return ["pearson", "response"] * (not entered.all()) + ["martingale"] * bool(entered.any())

    def _residuals(self, kind: str) -> pd.DataFrame | pd.Series:
        """Return each visit's record less its prediction from the subject's earlier records."""
        return self.model._histories(self.params.to_numpy()).residuals(kind)

    def _plot_residuals(self, ax: Any) -> Any:
        from hesimstats.plotting.prevalence import plot_panel_residuals

        sums = self.model._histories(self.params.to_numpy()).residuals_by_period()
        return plot_panel_residuals(sums, self.model._time_unit, ax)

    def plot(self, times: Any = None, *, ax: Any = None) -> Any:
        """Draw observed against expected `prevalence`, and return the axes.

        Parameters
        ----------
        times : array_like, optional
            Times since the first visit, in the fit's ``time_unit``. By default, across the
            follow-up.
        ax : Axes, optional
            Where to draw, if there is one panel.
        """
        from hesimstats.plotting.prevalence import plot_prevalence

        return plot_prevalence(self.prevalence(times), self.model._time_unit, ax)


def _one_time(value: Any, what: str) -> float:
    times = as_times(value, what)
    if len(times) > 1 or np.isinf(times[0]):
        raise InputError(f"{what} is {value!r}; give one finite time, or use predict(times=).")
    return float(times[0])
