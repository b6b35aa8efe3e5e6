"""The Kaplan-Meier estimate by formula, which stands wherever a curve does."""

import copy
import re
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from hesimstats.curves.curve import Curve, CurveLike, years_per
from hesimstats.curves.kaplan_meier import StepCurve
from hesimstats.data.formulas import columns_used, split_formula
from hesimstats.data.frames import as_frame, check_labels, distinct_rows
from hesimstats.data.summary import Summary
from hesimstats.errors import DataWarning, InputError, check_choice, quoted, warn
from hesimstats.estimation.core.adjusted import (
    AS_IF_OBSERVED,
    USE_BOOTSTRAP,
    AdjustedData,
    NotBootstrapped,
    takes_adjusted,
)
from hesimstats.estimation.core.sample import Sample
from hesimstats.estimation.survival.fit_checks import group_name
from hesimstats.estimation.survival.kaplan_meier_resamples import Reading, bootstrapped
from hesimstats.estimation.survival.nonparametric import product_limit, total_at_risk
from hesimstats.estimation.survival.observations import extra_columns, repeated, usable_rows
from hesimstats.estimation.survival.prediction import checked_kind, predict_curve, started
from hesimstats.estimation.survival.response import ROUNDING, Response
from hesimstats.estimation.survival.response_checks import Observed, check_responses
from hesimstats.estimation.survival.weighting import are_single_histories
from hesimstats.quantities.about import about
from hesimstats.quantities.evaluation import as_times
from hesimstats.quantities.node import altered

_MOST_VALUES = 20  # A column of numbers with more is taken for a measurement, not a grouping.
_BOOTSTRAP_OPTIONS = ("strata", "max_failures", "threads", "executor")
_OWN_COLUMNS = {"row", "time", "p", "at_risk", "events", "censored", "estimate", "lower", "upper"}


@takes_adjusted
def kaplan_meier(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    weight_type: str | None = None,
    start: float | None = None,
    time_unit: str = "years",
    clock: str | None = None,
    subject: Any = None,
    functions: Mapping[str, Any] | None = None,
    name: str | None = None,
    source: str | None = None,
    confidential: bool = False,
) -> "KaplanMeier":
    """Estimate survival without a model, for each group that the formula names.

    Parameters
    ----------
    formula : str
        ``Surv(time, status)`` or ``Surv(start, stop, status)`` on the left. On the right, ``1`` or
        the columns whose combinations are the strata.
    data : DataFrame, dict or path
        Rows with a missing value in a column that is used are dropped, with a warning.
    weights : str or array, optional
        A weight for each row.
    weight_type : {"frequency", "sampling"}, optional
        As in `survreg`. Sampling weights are scaled to a mean of 1 in each stratum, and the limits
        are robust ones.
    start : float, optional
        A landmark, or an age. The estimate is for those with no event by then, and its times count
        from there: S(start + t) / S(start).
    time_unit : {"years", "months", "weeks", "days"}
        The unit of the times in the data and in the tables. A model converts it to years.
    clock : {"reset", "forward"}, optional
        Whether the times run from entering the state or from the start of the model.
    subject : str, optional
        The column that identifies patients with several rows, who are resampled whole. The
        limits are clustered by patient, unless the rows are successive spells of one life.
    functions : dict, optional
        Further functions that the formula may call.
    name : str, optional
        The name, among a decision model's parameters, of the number that picks each resample.
    source, confidential : optional
        Where the data come from, and whether to mark what depends on them, as in a model's ``fit``.

    Examples
    --------
    >>> data = {"time": [1, 2, 3, 4], "status": [1, 0, 1, 0]}
    >>> hs.kaplan_meier("Surv(time, status) ~ 1", data).predict(times=[1, 3.5])
       row  time  estimate
    0    0   1.0     0.750
    1    0   3.5     0.375
    """
    frame = as_frame(data, "data")
    left, right = split_formula(formula)
    columns = _strata_columns(right, frame)
    extras = extra_columns(frame, weights=weights)
    rows, response = usable_rows(left, columns, frame, None, extras, functions, time_unit)
    if response.in_interval.any():
        raise InputError(
            f"{left} has events known only to an interval, and a Kaplan-Meier estimate needs their "
            "times. Fit them with hs.survreg."
        )
    years_per(time_unit)
    outcome = columns_used(left, frame, functions)
    check_responses(Observed(frame, rows, response, time_unit, outcome, columns, subject))
    response = response.tied()
    if start is not None:
        is_kept, response = _since(response, start)
        rows, formula = rows[is_kept], f"{formula}, from time {float(start):g}"
    sample = Sample.weighted(frame, rows, subject, extras.get("weights"), weight_type)
    sample.doubt_counts(response.time)
    fractions = sample.weights
    if fractions is not None and sample.counts_patients:
        (rows, response), fractions = repeated(rows, response, fractions), None
    strata = frame[columns].take(rows).reset_index(drop=True)
    patients = None if subject is None else Sample(frame, rows).codes(subject, "subject")
    curve = StepCurve(
        response.time,
        response.event,
        entry=response.entry if response.entry.any() else None,
        strata=strata,
        subject=patients,
        weights=fractions,
        clock=clock,
        time_unit=time_unit,
        name=name,
    )
    resample = altered(curve.resample, _about=about(source=source, confidential=confidential))
    curve = altered(curve, resample=resample, _first_entry=response.late_entry(time_unit))
    estimate = KaplanMeier(formula, response, strata, curve, time_unit, fractions, patients)
    estimate._check_risk_sets(start or 0)
    estimate._reading = Reading(left, functions, rows, start)
    return estimate


def _since(response: Response, start: Any) -> tuple[np.ndarray, Response]:
    """Return the rows at risk after a ``start=``, and their times from it."""
    if isinstance(start, str) or np.ndim(start):
        raise InputError(f"start is {start!r}; a Kaplan-Meier estimate starts at one time.")
    is_kept, later = response.since(float(as_times(start, "start")[0]))
    if not is_kept.any():
        raise InputError(
            f"Nobody is followed beyond start={start:g}: the last time is {response.lower.max():g}."
        )
    return is_kept, later


def _strata_columns(right: str, frame: pd.DataFrame) -> list[str]:
    columns = columns_used(right, frame)
    rest = right
    for column in sorted(columns, key=len, reverse=True):
        rest = re.sub(rf"(?<![\w.]){re.escape(column)}(?![\w.])", "", rest)
    if not re.fullmatch(r"""\s*1\s*|([CQ]\(|[\s+*:()'"`])*""", rest):
        raise InputError(
            f"The strata of a Kaplan-Meier estimate are columns, but the formula has {right!r}. "
            "Put the groups in a column of their own and name that."
        )
    for column in columns:
        values = frame[column]
        if column in _OWN_COLUMNS:
            raise InputError(f"The tables use the name {column!r}; rename that column of strata.")
        if values.dtype.kind in "if" and values.nunique() > _MOST_VALUES and "C(" not in rest:
            raise InputError(
                f"{column!r} has {values.nunique():,} values, each of which would be a stratum. "
                f"Group it with pd.cut, or write C({column}) if that is what you want."
            )
        check_labels(values, f"the column {column!r}")
    return columns


class KaplanMeier(CurveLike):
    """A Kaplan-Meier estimate, with every method of a curve. `kaplan_meier` makes one.

    In a model it reads the columns of its strata, and each draw uses a bootstrap resample. Past its
    last time it is refused, unless another curve is spliced on. Its tables and plots are in its
    ``time_unit``; the methods of a curve, such as ``splice``, take years.

    Attributes
    ----------
    frame : DataFrame
        The strata, then ``time``, ``at_risk``, ``events``, ``censored``, the survival ``estimate``,
        and its 95% limits ``lower`` and ``upper`` (Greenwood's, on the log-log scale).

    Examples
    --------
    >>> data = hs.pfs_os(hs.datasets.load("onc3"), subject="patient_id")
    >>> km = hs.kaplan_meier("Surv(os_time, os_status) ~ strategy_name", data)
    >>> tail = hs.survreg("Surv(os_time, os_status) ~ strategy_name", data).fit()
    >>> lifetime = km.splice(tail, at=10)
    """

    _subject: np.ndarray | None = None
    _is_clustered = False
    _reading: Reading
    _adjusted: AdjustedData | None = None
    _lacks_bootstrap = False  # Whether its limits would take counterfactual times for observed.
    _resampling_note = ""

    def __init__(
        self,
        formula: str,
        response: Response,
        strata: pd.DataFrame,
        curve: Curve,
        time_unit: str,
        weights: np.ndarray | None = None,
        subject: np.ndarray | None = None,
    ) -> None:
        self._formula, self._response = formula, response
        self._curve: Any = curve
        self._time_unit, self._weights = time_unit, weights
        self._codes, levels = distinct_rows(strata)
        self._subject = subject
        if subject is not None:  # A patient may have a life in each stratum, as with two eyes.
            lives = subject * (self._codes.max() + 1) + self._codes
            self._is_clustered = not are_single_histories(response, lives)
        self._strata = levels.reset_index(drop=True)
        self.frame = self._with_strata(self._tables(0.95)).drop(columns="row")

    def _as_curve(self) -> Curve:
        return self._curve

    def _adopt(self, adjusted: AdjustedData, formula: str) -> None:
        self._adjusted = adjusted
        for step in adjusted._steps():
            step._check_covariates(list(self._strata))
        if adjusted._changes(formula):
            block = NotBootstrapped({"resample": 0}, [[0]], name=self._curve.resample.name)
            self._curve = altered(self._curve, resample=block["resample"])
            self._lacks_bootstrap = True
            self.frame[["lower", "upper"]] = np.nan

    def bootstrap(self, n: int = 1000, seed: int | None = None, **options: Any) -> Self:
        """Return an estimate of adjusted data whose draws and limits repeat the adjustment.

        It shares its resamples with the other fits to those data. Each resample's curve is read at
        the event times of the data, and is level beyond its own follow-up.

        Parameters
        ----------
        n, seed, **options
            As for a fit's ``bootstrap``: ``strata``, ``max_failures``, ``threads``, ``executor``.

        Examples
        --------
        >>> data = hs.pfs_os(hs.datasets.load("onc3"), subject="patient_id").head(200)
        >>> km = hs.kaplan_meier("Surv(os_time, os_status) ~ 1", hs.match(data, {"age": 62}))
        >>> limits = km.bootstrap(50, seed=1).predict(times=5, level=0.95)
        """
        if self._adjusted is None:
            raise InputError(
                "This estimate is not of adjusted data, so it needs no bootstrap(): a model "
                "already resamples its patients in each draw."
            )
        for option in options:
            check_choice("argument of bootstrap:", option, _BOOTSTRAP_OPTIONS)
        changed = copy.copy(self)
        changed._curve, changed._resampling_note = bootstrapped(
            self._curve,
            self._adjusted,
            self._reading,
            self._response,
            self._time_unit,
            n,
            seed=seed,
            **options,
        )
        changed._lacks_bootstrap = False
        changed.frame = changed._with_strata(changed._tables(0.95)).drop(columns="row")
        return changed

    def _tables(self, level: float, start: float | None = None) -> pd.DataFrame:
        """Return the estimate of each stratum, whose position is in the column ``row``."""
        response, kept = self._response, np.arange(self._codes.size)
        if start is not None:
            is_kept, response = _since(response, start)
            kept = kept[is_kept]
        tables = []
        for row in self._strata.index:
            own = self._codes[kept] == row
            table = self._table(response[own], kept[own], level).assign(row=row)
            if self._lacks_bootstrap:
                table[["lower", "upper"]] = np.nan
            elif self._resampling_note:
                stored, unit = self._curve.sample, years_per(self._time_unit)
                stratum, years = stored.stratum[self._codes == row][0], table["time"] * unit
                table[["lower", "upper"]] = stored.limits(
                    stratum, years, (start or 0) * unit, level
                )
            tables.append(table)
        return pd.concat(tables, ignore_index=True)

    def _table(self, response: Response, rows: np.ndarray, level: float) -> pd.DataFrame:
        if not rows.size or (self._weights is None and not self._is_clustered):
            return product_limit(response, None, level)
        weights = np.ones(rows.size) if self._weights is None else self._weights[rows]
        subject = None if self._subject is None else self._subject[rows]
        return product_limit(response, weights / weights.mean(), level, subject)

    def _check_risk_sets(self, start: float) -> None:
        """Warn if survival falls to 0 while patients are still to enter."""
        entry = self._response.entry
        if not entry.any() or self.frame["estimate"].all():
            return
        emptied, ignored = [], 0
        for row, table in self._tables(0.95).query("events > 0").groupby("row"):
            entries = entry[self._codes == row]
            all_died = table["time"][table["events"] >= table["at_risk"] * (1 - 1e-9)]
            emptied += all_died[all_died <= entries.max()].tolist()
            ignored += int(np.count_nonzero(entries >= all_died.min()))
        if emptied:
            warn(
                f"Everyone at risk has the event at time {start + min(emptied):.6g}, so survival "
                f"is 0 from then, and {ignored:,} rows that enter later count for nothing. Begin "
                f"where more are at risk, with start={start + max(emptied):.12g} or later.",
                DataWarning,
                "empty_risk_set",
            )

    def _with_strata(self, table: pd.DataFrame) -> pd.DataFrame:
        return pd.concat([self._strata.take(table["row"]).reset_index(drop=True), table], axis=1)

    def predict(
        self,
        newdata: Any = None,
        times: Any = None,
        kind: str = "survival",
        level: float | None = None,
        *,
        p: Any = None,
        start: float | None = None,
        draws: int = 1000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Return the estimate at some times, or a quantile or a restricted mean.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The stratum of each row. By default each stratum once, named in the result.
        times : array_like
            The times; for a restricted mean, its upper limits.
        kind : {"survival", "cumhaz", "quantile", "restricted_mean"}
            What to give. The cumulative hazard is minus the logarithm of survival.
        level : float, optional
            Add limits: Greenwood's for the first two kinds, and bootstrap percentiles for the rest.
        p : array_like, optional
            For quantiles, the probabilities of having had the event; by default 0.5.
        start : float, optional
            Predict for those with no event by this time, and count times from it.
        draws, seed : int, optional
            The bootstrap resamples.

        Returns
        -------
        DataFrame
            ``row``, ``time`` (``p`` for a quantile), ``estimate``, and with `level`, ``lower`` and
            ``upper``.

        Examples
        --------
        >>> km = hs.kaplan_meier("Surv(t, d) ~ 1", {"t": [1, 2, 3, 4], "d": [1, 0, 1, 0]})
        >>> km.predict(times=4, kind="restricted_mean")["estimate"].round(3).tolist()
        [2.875]
        """
        kind = checked_kind(kind, ["survival", "cumhaz", "quantile", "restricted_mean"])
        rows = self._strata if newdata is None else newdata
        over_time = kind in ("survival", "cumhaz")
        if self._lacks_bootstrap and level is not None:
            self._curve.resample.block._before_drawing(())
        if self._resampling_note:
            draws = min(draws, len(self._curve.sample.estimates) - 1)
        result = predict_curve(
            started(self._curve, start, self._time_unit),
            rows,
            keep_rows=True,
            times=times,
            p=p,
            kind=kind,
            level=None if over_time else level,
            draws=draws,
            seed=seed,
            time_unit=self._time_unit,
        )
        if over_time and level is not None:
            limits = self._limits(result, as_frame(rows, "newdata"), self._tables(level, start))
            with np.errstate(divide="ignore"):
                limits = limits if kind == "survival" else 0.0 - np.log(limits[:, ::-1])
            result[["lower", "upper"]] = limits
        return self._with_strata(result) if newdata is None else result

    def _limits(self, result: pd.DataFrame, rows: pd.DataFrame, tables: pd.DataFrame) -> np.ndarray:
        strata = self._strata.to_numpy(object).tolist()
        wanted = rows[list(self._strata)].to_numpy(object).tolist()
        stratum = np.array([strata.index(values) for values in wanted])[result["row"]]
        limits = np.empty((len(result), 2))
        for row, table in tables.groupby("row"):
            reached = result["time"][stratum == row] * (1 + ROUNDING)
            step = np.searchsorted(table["time"], reached, side="right") - 1
            limits[stratum == row] = table[["lower", "upper"]].to_numpy()[step]
        return limits

    def summary(self, level: float = 0.95) -> Summary:
        """Return each stratum's size, events, last time and median, with a log-rank test.

        Parameters
        ----------
        level : float
            The level of the median's limits, between 0 and 1.

        Examples
        --------
        >>> km = hs.kaplan_meier("Surv(t, d) ~ 1", {"t": [1, 2, 3, 4], "d": [1, 0, 1, 0]})
        >>> km.summary().frame["median"].tolist()
        [3.0]
        """
        rows = [
            {
                "row": row,
                "n": table["events"].sum() + table["censored"].sum(),
                "events": table["events"].sum(),
                "last_time": table["time"].max(),
                "median": _halfway(table, "estimate"),
                "lower": _halfway(table, "lower"),
                "upper": _halfway(table, "upper"),
            }
            for row, table in self._tables(level).groupby("row")
        ]
        band = "Greenwood's" if self._weights is None else "a robust"
        band = "a cluster-robust" if self._is_clustered else band
        is_resampled = self._resampling_note or self._lacks_bootstrap
        band = "a bootstrap's" if is_resampled else f"{band} log-log"
        notes = [
            f"{self._formula}; {self._response.described(self._time_unit)}.",
            ""
            if self._weights is None
            else "The counts are sums of sampling weights, scaled to a mean of 1 in each stratum.",
            f"The median is the first time at which survival is a half or less, with "
            f"{100 * level:g}% limits from {band} band. A blank was not reached.",
            self._log_rank() if self._adjusted is None else self._adjusted._described(),
            f"There are no limits yet. {AS_IF_OBSERVED} {USE_BOOTSTRAP}" * self._lacks_bootstrap,
            self._resampling_note,
        ]
        frame = self._with_strata(pd.DataFrame(rows)).drop(columns="row")
        return Summary(frame, "Kaplan-Meier estimate", notes)

    def _log_rank(self) -> str:
        from lifelines.statistics import multivariate_logrank_test

        response = self._response
        # lifelines' test ignores entry, and takes weights for counts.
        if len(self._strata) < 2 or response.entry.any() or self._weights is not None:
            return ""
        if self._subject is not None and np.unique(self._subject).size < self._subject.size:
            return ""  # It also takes the rows as independent.
        test = multivariate_logrank_test(response.time, self._codes, response.event)
        return (
            f"Log-rank test of equal survival: chi-squared {test.test_statistic:.2f} on "
            f"{len(self._strata) - 1} df, p = {test.p_value:.3g}."
        )

    def plot(
        self,
        kind: str = "survival",
        level: float | None = 0.95,
        *,
        at_risk: Any = False,
        ax: Any = None,
    ) -> Any:
        """Draw each stratum's steps with their limits, and return the matplotlib axes.

        Parameters
        ----------
        kind : {"survival", "cumhaz", "loglog", "qq"}
            ``"loglog"`` is the cumulative hazard against time on logarithmic axes, where
            proportional hazards give parallel lines. ``"qq"`` is each stratum's quantiles of time
            against the first's, where a constant time ratio gives a line through the origin.
        level : float or None
            That of the limits; None draws none.
        at_risk : bool or array_like
            Write the numbers at risk under the plot: at round times, or at the times given. Those
            who leave at a time are counted at it.
        ax : Axes, optional
            Where to draw.

        Examples
        --------
        >>> data = hs.pfs_os(hs.datasets.load("onc3"), subject="patient_id")
        >>> km = hs.kaplan_meier("Surv(os_time, os_status) ~ strategy_name", data)
        >>> steps, quantiles = km.plot(at_risk=True), km.plot("qq")
        """
        from hesimstats.estimation.survival.kaplan_meier_plots import plot_estimate

        check_choice("kind", kind, ["survival", "cumhaz", "loglog", "qq"])
        level = None if self._lacks_bootstrap else level
        table = self._tables(0.95 if level is None else level)
        table = table.drop(columns=["lower", "upper"]) if level is None else table
        names = self._names()
        return plot_estimate(table, names, kind, at_risk, self._at_risk, self._time_unit, ax)

    def _names(self) -> list[str | None]:
        return [group_name(row) for row in self._strata.to_dict("records")] or [None]

    def _at_risk(self, times: np.ndarray) -> np.ndarray:
        """Return the numbers at risk just before each time, shaped (time, stratum)."""
        weights = np.ones(self._codes.size) if self._weights is None else self._weights
        by_stratum = (self._codes[:, None] == self._strata.index.to_numpy()) * weights[:, None]
        by_stratum *= np.bincount(self._codes) / by_stratum.sum(axis=0)  # As in `frame`.
        counts = total_at_risk(self._response, by_stratum, times * (1 - ROUNDING))
        counts[times == 0] = by_stratum[self._response.entry == 0].sum(axis=0)
        return counts

    def __repr__(self) -> str:
        return f"<Kaplan-Meier: {quoted(self._formula)}, {self._response.event.sum():,} events>"


def _halfway(table: pd.DataFrame, column: str) -> float:
    return table["time"][table[column] <= 0.5 + 1e-12].min()
