"""The results of any model."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hesimstats._memory import require_memory
from hesimstats.data.levels import tails
from hesimstats.data.summary import PrintsSummary, Summary, format_interval, format_number
from hesimstats.errors import InputError, ModelWarning, quoted, warn
from hesimstats.simulation.results.arrays import DISCOUNTED, UNDISCOUNTED, Job, ResultArrays
from hesimstats.simulation.results.estimates import (
    Estimate,
    error_note,
    format_error,
    noise_finding,
    ratio_error,
)
from hesimstats.simulation.results.layout import Confidential, Layout, ordered_sum, tidy
from hesimstats.simulation.results.lives import chosen_lives
from hesimstats.simulation.results.reruns import patient_noise, require_same

if TYPE_CHECKING:
    from hesimstats.simulation.results.plots import OverTime

# Before noise is measured, this many draws are repeated to see that the model has not changed.
_CHECKED_DRAWS = 20
# The tallies that are only worked out once they are wanted, and the labels of each.
_DETAILS = {"occupancy": "times", "timed": "starts", "attributes": "attribute_names"}
_ERROR_HEADING = "MC error"
_NO_NOISE = "This file does not hold the Monte Carlo error from simulating patients; run it again."


class Outcomes(PrintsSummary):
    """Costs, QALYs and state probabilities by draw and strategy, as means per patient.

    Every model's ``simulate`` returns one. Draws are numbered from 0, and the base case is draw 0.

    Examples
    --------
    >>> gain = hs.by("strategy", {"Old": 1, "New": 2})
    >>> model = hs.DecisionModel(["Old", "New"], qalys=gain, costs=5)
    >>> model.simulate().totals()
       draw strategy  life_years  qalys  cost
    0     0      Old         0.0    1.0   5.0
    1     0      New         0.0    2.0   5.0
    """

    # False for a file that was saved from simulated patients without their noise.
    _knows_noise = True

    def __init__(self, layout: Layout, tallies: ResultArrays, job: Job, model: Any = None) -> None:
        self._layout, self._tallies, self._model = layout, tallies, model
        # An executor may be closed by the time a detail is asked for, and does not pickle.
        self._job = replace(job, executor=None)

    @property
    def parameters(self) -> pd.DataFrame:
        """The draws, with a row for each, and a column for each parameter."""
        return self._job.values.copy()

    @property
    def seed(self) -> int:
        """The seed used, with which the run repeats exactly."""
        return self._job.seed

    @property
    def paths(self) -> pd.DataFrame | None:
        """A row for each stay of an individual model run with ``keep_paths=True``, else None."""
        return None if self._tallies.paths is None else self._tallies.paths.copy()

    @property
    def history(self) -> pd.DataFrame | None:
        """A row for each event of a model run with ``keep_paths=True``, else None.

        It has ``draw``, ``strategy``, ``patient``, ``replicate``, ``time`` and ``event``, and the
        ``state`` and each attribute as they are after the event. Transitions are in `paths`.
        """
        return None if self._tallies.history is None else self._tallies.history.copy()

    @property
    def error(self) -> pd.DataFrame | None:
        """After ``solve``, the estimated absolute error of each discounted total, else None."""
        error = self._tallies.error
        return None if error is None else tidy(self._axes(False), self._layout.columns(error))

    @property
    def _conventions(self) -> list[str]:
        notes = [*self._layout.conventions, *self._tallies.notes]
        return notes if self._knows_noise or _NO_NOISE in notes else [*notes, _NO_NOISE]

    @property
    def _confidential(self) -> Confidential:
        return self._layout.confidential

    @property
    def _has_attributes(self) -> bool:
        given = {} if self._model is None else self._model._arguments
        return self._tallies.attributes is not None or bool(given.get("attributes"))

    def _rerun(self, **options: Any) -> "Outcomes":
        """Run the same draws and patients again, with other options."""
        job = replace(self._job, options=self._job.options | options)
        return Outcomes(self._layout, self._repeat(job), job, self._model)

    def _repeat(self, job: Job) -> ResultArrays:
        """Return the tallies of a job that must give the totals of this run."""
        again = self._source()._tally(job)
        require_same(self._layout, self._tallies, again)
        return again

    def _first(self, draws: int) -> "Outcomes":
        """Return the totals of the first draws, as if no others had been run."""
        job = replace(self._job, values=self._job.values.iloc[:draws])
        dropped: dict[str, Any] = dict.fromkeys(["paths", "history", "noise", *_DETAILS])
        kept = replace(self._tallies, **dropped)
        return Outcomes(self._layout, replace(kept, amounts=kept.amounts[:draws]), job, self._model)

    def _noise(self) -> np.ndarray | None:
        """Return ``ResultArrays.noise``, which is only measured once it is wanted."""
        if self._tallies.noise is None and self._tallies.paths_a_draw:
            self._first(_CHECKED_DRAWS)._rerun(times=None, keep_paths=False)
            self._measure_noise()
        return self._tallies.noise

    def _measure_noise(self) -> None:
        noise = patient_noise(self._source()._tally, self._job, self._tallies)
        self._tallies = replace(self._tallies, noise=noise)

    def _noise_totals(self, by_group: bool = False) -> pd.DataFrame | None:
        """Return the samples of patient noise in the form of `totals`, each as a draw."""
        noise = self._noise()
        if noise is None:
            return None
        return self._amounts(noise, by_group, True, draw=np.arange(len(noise)))

    def _estimates(self, by_group: bool = False, discounted: bool = True) -> dict[str, Estimate]:
        """Return each column of the totals, with a row for each strategy and then group."""

        def columns(amounts: np.ndarray) -> dict[str, np.ndarray]:
            chosen = amounts[..., DISCOUNTED if discounted else UNDISCOUNTED]
            named = self._layout.columns(chosen if by_group else self._layout.pooled(chosen))
            return {name: array.reshape(len(array), -1).T for name, array in named.items()}

        samples = self._noise()
        noise = {} if samples is None else columns(samples)
        totals = columns(ordered_sum(self._tallies.amounts, 3))
        return {name: Estimate.of(values, noise.get(name)) for name, values in totals.items()}

    def _noise_finding(self) -> str | None:
        """Return what to tell of patient noise, whatever the willingness to pay."""
        estimates = self._estimates()
        return noise_finding(self._layout.strategies, estimates["cost"], estimates["qalys"])

    def _source(self) -> Any:
        if self._model is None:
            raise InputError(
                "These outcomes came from a file, which does not hold the model. Run it again."
            )
        return self._model

    def _detail(self, name: str) -> np.ndarray:
        """Return a large tally, which is only worked out, by running again, once it is wanted."""
        self._require_states()
        if getattr(self._tallies, name) is None:
            if self._job.options.get("times", ()) is None:
                raise InputError(
                    "Results over time need a grid: run the model with times=, in years."
                )
            more = self._repeat(replace(self._job, details=frozenset({name})))
            found = {key: getattr(more, key) for key in (name, _DETAILS[name])}
            self._tallies = replace(self._tallies, **found)
        return getattr(self._tallies, name)

    def _require_states(self) -> list[Any]:
        if self._layout.states is None:
            raise InputError("A decision model has no states and no time; use totals().")
        return self._layout.states

    def _axes(self, by_group: bool) -> dict[str, Any]:
        axes = {"draw": self._job.values.index.to_numpy(), "strategy": self._layout.strategies}
        if by_group and self._layout.groups is None:
            raise InputError(
                "by_group=True needs a model with groups=, the name of a column of its patients."
            )
        return axes | ({"group": self._layout.groups} if by_group else {})

    def _amounts(
        self, amounts: np.ndarray, by_group: bool, discounted: bool, **axis: Any
    ) -> pd.DataFrame:
        axes = self._axes(by_group) | axis
        chosen = amounts[..., DISCOUNTED if discounted else UNDISCOUNTED]
        return tidy(axes, self._layout.columns(chosen if by_group else self._layout.pooled(chosen)))

    def _shares(self, shares: np.ndarray, by_group: bool, **axis: Any) -> pd.DataFrame:
        axes = self._axes(by_group) | axis | {"time": self._tallies.times}
        return tidy(axes, {"prob": shares.copy() if by_group else self._layout.pooled(shares)})

    def totals(self, by_group: bool = False, discounted: bool = True) -> pd.DataFrame:
        """Return a row for each draw and strategy.

        Parameters
        ----------
        by_group : bool, default False
            Add the column ``group``, with the means within each group.
        discounted : bool, default True
            Whether life-years, QALYs and costs are discounted. Further outcomes never are.

        Returns
        -------
        DataFrame
            ``draw``, ``strategy``, ``life_years``, ``qalys``, ``cost``, and a column for each
            category and outcome.

        Examples
        --------
        >>> model = hs.CohortModel({"Well": {"Dead": 0.5}}, ["SOC"], cycles=2, discount=0)
        >>> model.simulate().totals()
           draw strategy  life_years  qalys  cost
        0     0      SOC       1.125  1.125   0.0
        """
        return self._amounts(ordered_sum(self._tallies.amounts, 3), by_group, discounted)

    def by_state(self, by_group: bool = False, discounted: bool = True) -> pd.DataFrame:
        """Return the `totals` broken down by a further column, ``state``.

        An amount on a move is booked to the state entered, if it names one, else to the state left.

        Parameters
        ----------
        by_group, discounted : bool
            As in `totals`.

        Examples
        --------
        >>> model = hs.CohortModel({"Well": {"Dead": 0.5}}, ["SOC"], cycles=2, discount=0)
        >>> model.simulate().by_state()
           draw strategy state  life_years  qalys  cost
        0     0      SOC  Well       1.125  1.125   0.0
        1     0      SOC  Dead       0.000  0.000   0.0
        """
        states = self._require_states()
        return self._amounts(self._tallies.amounts, by_group, discounted, state=states)

    def by_time(self, by_group: bool = False, discounted: bool = True) -> pd.DataFrame:
        """Return the `totals` broken down by a further column, ``time``.

        It is the start of each cycle, or of each interval between ``times``; the last interval
        runs to the end of the model.

        Parameters
        ----------
        by_group, discounted : bool
            As in `totals`.

        Examples
        --------
        >>> model = hs.CohortModel({"Well": {"Dead": 0.5}}, ["SOC"], cycles=2, discount=0)
        >>> model.simulate().by_time()
           draw strategy  time  life_years  qalys  cost
        0     0      SOC   0.0       0.750  0.750   0.0
        1     0      SOC   1.0       0.375  0.375   0.0
        """
        timed = self._detail("timed")
        return self._amounts(timed, by_group, discounted, time=self._tallies.starts)

    def state_probs(self, by_group: bool = False) -> pd.DataFrame:
        """Return the share in each state, at each cycle boundary or at each of ``times``.

        Parameters
        ----------
        by_group : bool, default False
            Add the column ``group``, with the means within each group.

        Returns
        -------
        DataFrame
            ``draw``, ``strategy``, ``state``, ``time`` and ``prob``.

        Examples
        --------
        >>> model = hs.CohortModel({"Well": {"Dead": 0.5}}, ["SOC"], cycles=2, discount=0)
        >>> model.simulate().state_probs().query("time == 2")
           draw strategy state  time  prob
        2     0      SOC  Well   2.0  0.25
        5     0      SOC  Dead   2.0  0.75
        """
        return self._shares(self._detail("occupancy"), by_group, state=self._layout.states)

    def survival(self, by_group: bool = False) -> pd.DataFrame:
        """Return survival at the times of `state_probs`.

        The curves are those of a partitioned model; other models have one, ``"overall"``.

        Parameters
        ----------
        by_group : bool, default False
            Add the column ``group``, with the means within each group.

        Returns
        -------
        DataFrame
            ``draw``, ``strategy``, ``curve``, ``time`` and ``prob``.

        Examples
        --------
        >>> model = hs.CohortModel({"Well": {"Dead": 0.5}}, ["SOC"], cycles=2, discount=0)
        >>> model.simulate().survival()["prob"].tolist()
        [1.0, 0.5, 0.25]
        """
        occupancy, curves = self._detail("occupancy"), self._layout.curves
        shares = np.stack([ordered_sum(occupancy, 3, states) for states in curves.values()], axis=3)
        return self._shares(shares, by_group, curve=list(curves))

    def attributes(self, by_group: bool = False) -> pd.DataFrame:
        """Return the mean of each attribute among the living, at each of ``times``.

        Parameters
        ----------
        by_group : bool, default False
            Add the column ``group``, with the means within each group.

        Returns
        -------
        DataFrame
            ``draw``, ``strategy``, ``time``, and a column for each attribute. One that holds
            labels has a column of shares for each, such as ``line[Second]``. At the instant of an
            event, they are as after it. They are NaN once nobody is alive.

        Examples
        --------
        >>> gain = hs.event(every=1, set={"weight": hs.attribute("weight") + 2})
        >>> model = hs.IndividualModel(
        ...     strategies=["SOC"],
        ...     attributes={"weight": 80},
        ...     events={"Gain": gain},
        ...     horizon=5,
        ...     discount=0,
        ... )
        >>> model.simulate(times=[0, 2.5], replicates=1).attributes()["weight"].tolist()
        [80.0, 84.0]
        """
        if not self._has_attributes:
            raise InputError(
                "These outcomes have no attributes. They come from an IndividualModel with "
                "attributes=, simulated with times=."
            )
        sums = self._detail("attributes")
        alive = ordered_sum(self._detail("occupancy"), 3, self._layout.curves["overall"])
        if not by_group:
            sums, alive = self._layout.pooled(sums), self._layout.pooled(alive)
        means = {
            name: np.divide(total, alive, out=np.full(alive.shape, np.nan), where=alive > 0)
            for name, total in zip(
                self._tallies.attribute_names, np.moveaxis(sums, -2, 0), strict=True
            )
        }
        return tidy(self._axes(by_group) | {"time": self._tallies.times}, means)

    def summary(
        self, level: float = 0.95, by_group: bool = False, discounted: bool = True
    ) -> Summary:
        """Return the mean of each total, with the central `level` of its draws and its error.

        The Monte Carlo error is the standard error of a mean, from the number of draws or of
        simulated patients; the notes give that of each increment and ICER. An individual model
        runs again to measure its noise, and warns if that could turn the decision or is much of
        the variance between draws.

        Parameters
        ----------
        level : float, default 0.95
            The share of the draws that each interval holds.
        by_group, discounted : bool
            As in `totals`.

        Returns
        -------
        Summary
            Its ``frame`` has ``strategy``, ``outcome``, ``mean``, ``lower`` and ``upper``; and
            ``mc_error``, unless the means are free of random numbers.

        Examples
        --------
        >>> model = hs.DecisionModel(["Screen"], qalys=hs.Uniform(0, 1), costs=100)
        >>> model.simulate(draws=5000, seed=1).summary(level=0.8).frame.round(1)
          strategy outcome   mean  lower  upper  mc_error
        0   Screen   qalys    0.5    0.1    0.9       0.0
        1   Screen    cost  100.0  100.0  100.0       0.0
        """
        totals = self.totals(by_group, discounted).drop(columns="draw")
        if self._layout.states is None:
            totals = totals.drop(columns="life_years")
        axes = {name: labels for name, labels in self._axes(by_group).items() if name != "draw"}
        names = [name for name in totals.columns if name not in axes]
        count = len(self._job.values)
        draws = totals[names].to_numpy().reshape(count, -1)
        lower, upper = np.quantile(draws, tails(level), axis=0)
        frame = tidy(
            axes | {"outcome": names}, {"mean": draws.mean(axis=0), "lower": lower, "upper": upper}
        )
        notes = [f"Means of {count:,} draws, with {100 * level:g}% intervals." if count > 1 else ""]
        estimates = self._estimates(by_group, discounted)
        if estimates["cost"].has_error:
            frame["mc_error"] = np.column_stack([estimates[name].error for name in names]).ravel()
            notes += [error_note(estimates["cost"]), *self._increment_notes(estimates, by_group)]
        if finding := self._noise_finding():
            warn(finding, ModelWarning, "patient_noise")
            notes.append(finding)
        title = f"{'Discounted' if discounted else 'Undiscounted'} outcomes per patient"
        notes, shown = [*notes, *self._conventions], _shown(frame, count > 1)
        return Summary(frame, title, notes, shown=shown, error_heading=_ERROR_HEADING)

    def _increment_notes(self, estimates: dict[str, Estimate], by_group: bool) -> list[str]:
        """Return each increment with its error, which those of the totals do not give."""
        first, *rivals = self._layout.strategies
        groups = (self._layout.groups if by_group else None) or [None]
        notes = []
        for k, group in enumerate(groups):
            rows = np.arange(len(rivals) + 1) * len(groups) + k
            cost, gain = (estimates[name][rows].against(0) for name in ("cost", "qalys"))
            icer_error = ratio_error(cost, gain)
            for row, rival in enumerate(rivals):
                parts = {"cost": (cost.mean[row], cost.error[row])}
                parts["QALYs"] = gain.mean[row], gain.error[row]
                # A dominant or dominated strategy's ratio would mislead.
                if cost.mean[row] * gain.mean[row] > 0 and not np.isnan(icer_error[row]):
                    parts["ICER"] = cost.mean[row] / gain.mean[row], icer_error[row]
                sizes = ", ".join(
                    f"{name} {format_number(mean)} (MC error {format_error(error)})"
                    for name, (mean, error) in parts.items()
                )
                where = f" in {quoted(group)}" if by_group else ""
                notes.append(f"{rival} against {first}{where}: {sizes}.")
        return notes

    def plot_states(self, level: float | None = 0.95, ax: Any = None) -> Any:
        """Draw the share in each state over time, with bands that hold `level` of the draws.

        Parameters
        ----------
        level : float or None, default 0.95
            None draws no bands.
        ax : matplotlib.axes.Axes, optional
            One panel for all the lines, in place of a panel for each state.

        Returns
        -------
        matplotlib.figure.Figure or matplotlib.axes.Axes
            The axes, if there is one panel.

        Examples
        --------
        >>> model = hs.CohortModel({"Well": {"Dead": 0.5}}, ["SOC"], cycles=2, discount=0)
        >>> ax = model.simulate().plot_states()
        """
        from hesimstats.simulation.results import plots

        return plots.plot_states(self._over_time(), level, ax)

    def plot_survival(
        self,
        level: float | None = 0.95,
        ax: Any = None,
        *,
        observed: Any = None,
        population: Any = None,
    ) -> Any:
        """Draw survival over time, with bands that hold `level` of the draws.

        These are the curves that the model ends with, after any waning, floor or crossing.

        Parameters
        ----------
        level : float or None, default 0.95
            None draws no bands.
        ax : matplotlib.axes.Axes, optional
            One panel for all the lines, in place of a panel for each curve.
        observed : KaplanMeier or dict, optional
            The trial's estimate of overall survival, or ``{curve: estimate}`` with the curves'
            names as in `survival`. An arm has the colour of the strategy of its name.
        population : Curve, optional
            The general population's survival, such as ``life_table.curve(age=62, sex="male")``.
            It is averaged over the model's patients, and drawn beside overall survival.

        Returns
        -------
        matplotlib.figure.Figure or matplotlib.axes.Axes
            The axes, if there is one panel.

        Examples
        --------
        >>> model = hs.CohortModel({"Well": {"Dead": 0.5}}, ["SOC"], cycles=2, discount=0)
        >>> trial = hs.kaplan_meier("Surv(t, d) ~ 1", {"t": [0.5, 1, 1.5], "d": [1, 1, 0]})
        >>> healthy = hs.curve("exponential", rate=0.02)
        >>> ax = model.simulate().plot_survival(observed=trial, population=healthy)
        """
        from hesimstats.simulation.results import plots

        return plots.plot_survival(self._over_time(), level, ax, observed, population)

    def plot_hazard_ratio(
        self, comparator: Any = None, level: float | None = 0.95, ax: Any = None
    ) -> Any:
        """Draw the hazard ratio that the model implies over time, for each curve of `survival`.

        It is the ratio of ``log(S(start) / S(end))`` in each cycle, or between successive
        ``times``, so it shows waning, a floor, and the effect of differences between patients. A
        line has gaps where either hazard is 0, and ends once under one in a million is left.

        Parameters
        ----------
        comparator : optional
            By default, the first strategy.
        level : float or None, default 0.95
            The share of the draws in each band, around their median. None draws no bands.
        ax : matplotlib.axes.Axes, optional
            One panel for all the lines, in place of a panel for each curve.

        Returns
        -------
        matplotlib.figure.Figure or matplotlib.axes.Axes
            The axes, if there is one panel.

        Examples
        --------
        >>> risk = hs.by("strategy", {"Old": 0.2, "New": 0.1})
        >>> model = hs.CohortModel({"Well": {"Dead": risk}}, ["Old", "New"], cycles=9, discount=0)
        >>> ax = model.simulate().plot_hazard_ratio()
        """
        from hesimstats.simulation.results import plots

        return plots.plot_hazard_ratio(self._over_time(), comparator, level, ax)

    def _over_time(self) -> "OverTime":
        from hesimstats.simulation.results.plots import OverTime

        occupancy = self._detail("occupancy")
        # The pooled shares, the curves, their hazards, and a sorted copy for the bands.
        require_memory(4 * occupancy[:, :, 0].nbytes, "This plot", "Use fewer draws or times.")
        shares = self._layout.pooled(occupancy)
        return OverTime(shares, np.asarray(self._tallies.times), self._layout, self._model)

    def plot_history(
        self,
        patients: Any = None,
        *,
        lives: int = 6,
        draw: int | None = None,
        attribute: str | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw a few lives under every strategy, from a run with ``keep_paths=True``.

        Parameters
        ----------
        patients : int or list of int, optional
            Positions among the rows of the model's patients. By default, the first.
        lives : int, default 6
            The most lives to draw. If there are fewer patients, their replicates fill up the rest.
        draw : int, optional
            By default, the first.
        attribute : str, optional
            One whose value is written where events change it.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Examples
        --------
        >>> fall = hs.event(hs.curve("exponential", rate=0.3), to=hs.chance({"Dead": 0.2}))
        >>> model = hs.IndividualModel(strategies=["SOC"], events={"Fall": fall}, discount=0)
        >>> ax = model.simulate(keep_paths=True, replicates=10).plot_history()
        """
        from hesimstats.plotting.lives import plot_lives

        stays, events = chosen_lives(self._tallies, patients, lives, draw, attribute)
        states, living = self._require_states(), self._layout.curves["overall"]
        dead = [name for k, name in enumerate(states) if k not in living]
        return plot_lives(stays, events, dead, attribute, ax)


def _shown(frame: pd.DataFrame, with_limits: bool) -> pd.DataFrame:
    """Return a summary as text, with a column for each strategy and beside it any errors."""
    limits = frame[["lower", "upper"]] if with_limits else frame[["lower", "upper"]] * np.nan
    rows = [name for name in ("group", "outcome") if name in frame]

    def across(cells: Any) -> pd.DataFrame:
        return frame.assign(cell=list(cells)).pivot(index=rows, columns="strategy", values="cell")

    means = across(map(format_interval, frame["mean"], limits["lower"], limits["upper"]))
    if "mc_error" not in frame:
        return means.rename(columns=str)
    errors = across(map(format_error, frame["mc_error"]))
    columns = []
    for name in means:
        columns += [means[name].rename(str(name)), errors[name].rename(_ERROR_HEADING)]
    return pd.concat(columns, axis=1)
