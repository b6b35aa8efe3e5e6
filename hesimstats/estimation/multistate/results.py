"""The results of a multi-state fit, which stand for a model's transitions."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from hesimstats.curves.curve import Curve
from hesimstats.curves.functions import competing_probabilities
from hesimstats.errors import InputError, quoted, suggest
from hesimstats.estimation.core.newdata import checks_newdata
from hesimstats.estimation.cox.baseline import BaselineResults
from hesimstats.estimation.cox.results import CoxResults
from hesimstats.estimation.multistate.state_probs import StateProbabilities
from hesimstats.estimation.survival.joint import JointResults
from hesimstats.estimation.survival.prediction import covariate_rows
from hesimstats.estimation.survival.results import SurvivalResults
from hesimstats.quantities.evaluation import as_times
from hesimstats.quantities.quantity import Quantity

Move = tuple[Any, Any]


def label(move: Move) -> str:
    """Return a transition's name."""
    return f"{move[0]}->{move[1]}"


class MultiStateResults(BaselineResults, JointResults):
    """Fitted transitions; ``fit["Stable", "Death"]`` is one of them, as a survival fit.

    Examples
    --------
    >>> data = hs.datasets.load("onc3")
    >>> fit = hs.multistate("Surv(time, status) ~ transition + age", data, clock="reset").fit()
    >>> curves = fit.curves()
    >>> curves["Stable"]["Progression"] = fit["Stable", "Progression"].hazard_ratio(0.7)
    """

    def __iter__(self) -> Iterator[Move]:
        return iter(self.model._prefixes)

    def __getitem__(self, transition: Move | str) -> SurvivalResults:
        moves = {label(move): move for move in self}
        name = "->".join(map(str, transition if isinstance(transition, tuple) else [transition]))
        if name not in moves:
            raise InputError(
                f"The fit has no transition {quoted(name)}; write fit[origin, destination]. "
                f"{suggest(name, moves)}"
            )
        move = moves[name]
        part = self._part(self.model._prefixes[move])
        if fixed := self.model._fixed[move]:
            part._given = (fixed, *part._given)
        part._members = self.model._members[move]
        return part

    def _parts(self) -> Iterator[tuple[str, Any]]:
        return iter(self.model._parts.items())

    def _part(self, prefix: str) -> SurvivalResults:
        part = super()._part(prefix)
        if isinstance(part, CoxResults):  # One number draws the baselines of all transitions.
            part._number, part._refitted = self._number, self._refitted
        return part

    def _each(self) -> dict[str, SurvivalResults]:
        return {label(move): self[move] for move in self}

    def _residuals(self, kind: str) -> pd.Series | pd.DataFrame:
        table = super()._residuals(kind)
        # A row of the data belongs to one transition.
        return table if kind == "schoenfeld" else table.sum(axis=1).rename(kind)

    def _covariates(self) -> Iterable[str]:
        fixed = next(iter(self.model._fixed.values()))
        return [column for column in super()._covariates() if column not in fixed]

    def curves(self) -> dict[Any, dict[Any, Curve]]:
        """Return a fresh ``{origin: {destination: curve}}`` to edit and hand to a model."""
        curves: dict[Any, dict[Any, Curve]] = {}
        for origin, destination in self:
            curves.setdefault(origin, {})[destination] = self[origin, destination]._as_curve()
        return curves

    def starting_at(self, x: Any) -> dict[Any, dict[Any, Curve]]:
        """Return `curves` for patients who are x years in, as for a fit on age as the time scale.

        Parameters
        ----------
        x : float, Quantity or str
            As for a curve's ``starting_at``.

        Examples
        --------
        >>> by_age = "Surv(age + time_start, age + time_stop, status) ~ transition"
        >>> fit = hs.multistate(by_age, hs.datasets.load("onc3"), "gompertz", "forward").fit()
        >>> transitions = fit.starting_at(hs.column("age"))
        """
        if any(part.clock == "reset" for part in self.model._parts.values()):
            raise InputError(
                "This fit has clock='reset', so every stay would begin that far into its curves. "
                "Age runs on through all states: fit it with clock='forward'. To shift one "
                "transition, use fit[origin, destination].starting_at(...)."
            )
        return {
            origin: {destination: curve.starting_at(x) for destination, curve in row.items()}
            for origin, row in self.curves().items()
        }

    def _ways(self, from_state: Any, from_time: Any) -> StateProbabilities:
        return StateProbabilities(self, from_state, from_time)

    def _for_paths(self) -> tuple["MultiStateResults", float]:
        """Return the fit that a plot simulates, and the variance of its paths' frailties."""
        return self, 0.0

    def _transitions(self) -> dict[Any, dict[Any, Curve]]:
        return self.curves()

    def probabilities(self) -> dict[Any, dict[Any, Quantity]]:
        """Return a fresh ``{origin: {destination: probability}}`` for one cycle of a cohort model.

        The ways out of a state compete, a patient makes at most one move in a cycle, and staying
        is left out.
        """
        return {origin: competing_probabilities(row) for origin, row in self.curves().items()}

    @checks_newdata
    def predict(self, newdata: Any = None, *args: Any, **kwargs: Any) -> pd.DataFrame:
        """Return each transition's predictions, as a survival fit does, under ``from`` and ``to``.

        Each curve is taken alone, as if no other transition competed with it. For the chance of
        being in a state, use `state_probs`.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The covariates. By default, the rows of the fit, or one row if there are none.
        *args, **kwargs
            ``times``, ``kind``, ``level`` and the other arguments of a survival fit's ``predict``.
        """
        fits = {move: self[move] for move in self}
        return self._predictions(fits, ["from", "to"], newdata, args, kwargs)

    @checks_newdata
    def state_probs(
        self,
        newdata: Any = None,
        times: Any = None,
        level: float | None = 0.95,
        *,
        from_state: Any = None,
        from_time: float = 0,
        draws: int | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Return the chance of being in each state, for each row of covariates.

        For a state that nobody leaves, it is the cumulative incidence.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The covariates and strata, if the fit has any.
        times : array_like, optional
            Counted from time 0, in the fit's ``time_unit``. By default, 101 over the follow-up.
        level : float or None
            That of the limits; None gives none. If every curve is Cox's, the clock never resets
            and the errors are the default ones, they come by the delta method on the logit scale;
            with no covariates that is Greenwood's formula. Otherwise they are percentiles of draws.
        from_state, from_time : optional
            Where patients are, and when. By default, in the first state at time 0. On the reset
            clock, they have just entered it.
        draws, seed : int, optional
            The draws behind the limits: by default 1,000, or every bootstrap resample.

        Returns
        -------
        DataFrame
            ``row`` (the position in `newdata`), ``time``, ``state``, ``estimate``, and with
            `level`, ``lower``, ``upper`` and ``se``.

        Examples
        --------
        >>> formula = "Surv(time_start, time_stop, status) ~ 1"
        >>> fit = hs.multistate(formula, hs.datasets.load("onc3"), "cox", "forward").fit()
        >>> fit.state_probs(times=5)["state"].tolist()
        ['Stable', 'Progression', 'Death']
        """
        ways = self._ways(from_state, from_time)
        return ways.table(newdata, times, "chance", level, draws, seed)

    @checks_newdata
    def length_of_stay(
        self,
        newdata: Any = None,
        times: Any = None,
        level: float | None = 0.95,
        *,
        from_state: Any = None,
        from_time: float = 0,
        draws: int | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Return the mean time spent in each state up to each time, in the fit's ``time_unit``.

        Parameters
        ----------
        newdata, times, level, from_state, from_time, draws, seed
            As for `state_probs`, whose columns the result has too.

        Examples
        --------
        >>> formula = "Surv(time_start, time_stop, status) ~ 1"
        >>> fit = hs.multistate(formula, hs.datasets.load("onc3"), "cox", "forward").fit()
        >>> float(fit.length_of_stay(times=10)["estimate"].sum().round(6))
        10.0
        """
        ways = self._ways(from_state, from_time)
        return ways.table(newdata, times, "years", level, draws, seed)

    @checks_newdata
    def plot_state_probs(
        self,
        newdata: Any = None,
        times: Any = None,
        level: float | None = 0.95,
        *,
        over: "MultiStateResults | None" = None,
        ax: Any = None,
    ) -> Any:
        """Draw `state_probs` with their bands, in a panel for each row of covariates.

        Parameters
        ----------
        newdata, times, level
            As for `state_probs`.
        over : results of `multistate`, optional
            A fit with ``dist="cox"``, whose steps are drawn beneath as far as its data go.
        ax : Axes, optional
            Where to draw a single panel.

        Examples
        --------
        >>> formula, data = "Surv(time_start, time_stop, status) ~ ", hs.datasets.load("onc3")
        >>> steps = hs.multistate(formula + "1", data, "cox", "forward").fit()
        >>> smooth = hs.multistate(formula + "transition", data, "exponential").fit()
        >>> ax = smooth.plot_state_probs(times=np.linspace(0, 12, 25), level=None, over=steps)
        """
        from hesimstats.estimation.multistate.occupancy import plot_comparison

        ways, steps, name = StateProbabilities(self, None, 0), None, ""
        curves = ways.curves
        if over is not None:
            if not isinstance(over, MultiStateResults) or set(over) != set(self):
                raise InputError("over= must be a fit of hs.multistate with the same transitions.")
            beneath = StateProbabilities(over, ways.states[0], 0)
            if beneath.time_unit != ways.time_unit:
                raise InputError(
                    f"over= is in {beneath.time_unit}, and this fit in {ways.time_unit}. Give both "
                    "the same time_unit."
                )
            times = np.linspace(0, beneath.last_time(), 101) if times is None else times
            grid = np.linspace(0, min(as_times(times).max(), beneath.last_time()), 400)
            steps, curves = over.state_probs(newdata, grid, None), [*curves, *beneath.curves]
            is_cox = all(isinstance(part, CoxResults) for part in beneath.parts)
            name = ("Cox" if len(over.params) else "Aalen–Johansen") if is_cox else "other fit"
        fitted = self.state_probs(
            newdata, None if times is None else np.sort(as_times(times)), level
        )
        rows = pd.DataFrame(index=[0]) if newdata is None else covariate_rows(curves, newdata)
        return plot_comparison(fitted, steps, name, rows, ways.time_unit, ax)

    def plot(
        self, times: Any = None, *, by: str | None = None, entry: str | None = None, ax: Any = None
    ) -> Any:
        """Draw the fitted chance of being in each state over the Aalen-Johansen estimate.

        Patients start in the first state. The fitted lines come from 40,000 simulated paths with
        their covariates.

        Parameters
        ----------
        times : array_like, optional
            The times to draw, in the fit's ``time_unit``; by default, the follow-up.
        by : str, optional
            A column, such as the trial arm, with a panel for each of its values.
        entry : str, optional
            For a fit on the reset clock, the column with the time at which each stay began.
            Without it, the estimates for the separate stays are chained together, which takes
            for granted that the clock resets.
        ax : Axes, optional
            Where to draw a single panel.

        Examples
        --------
        >>> data = hs.datasets.load("onc3")
        >>> formula = "Surv(time_start, time_stop, status) ~ transition"
        >>> ax = hs.multistate(formula, data, ancillary="transition", clock="forward").fit().plot()
        """
        from hesimstats.estimation.multistate.occupancy import plot_occupancy

        fit, variance = self._for_paths()
        fits = {move: fit[move] for move in self}
        return plot_occupancy(fits, self.model._patients().data, times, by, entry, ax, variance)
