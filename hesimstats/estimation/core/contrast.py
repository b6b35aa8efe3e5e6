"""Differences and ratios between standardised predictions, with their limits."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hesimstats.data.levels import tails
from hesimstats.data.summary import PrintsSummary, Summary
from hesimstats.errors import InputError, check_choice, listing, quoted
from hesimstats.estimation.core.adjusted import AS_IF_OBSERVED, USE_BOOTSTRAP
from hesimstats.estimation.core.population import of_fit
from hesimstats.estimation.core.standardized import Standardized

_STEP = 1e-3  # In standard errors.
_MOST_LEVELS = 10
_Measure = Callable[[np.ndarray, np.ndarray], np.ndarray]
_MEASURES: dict[str, _Measure] = {
    "difference": np.subtract,
    "ratio": np.divide,
    "odds_ratio": lambda p, q: p * (1 - q) / (q * (1 - p)),
}


def contrast_levels(fit: Any, column: Hashable, levels: Any) -> list[Any]:
    """Return the values of a covariate to compare, the reference first."""
    rows = of_fit(fit).rows
    check_choice("covariate", column, rows.columns)
    if fit._given:
        raise InputError(
            "contrast sets the covariates itself. Call it on the fit without given(), and put any "
            "fixed values in data=."
        )
    if levels is None:
        coded = [d.levels[column] for d, _ in fit.model._predictors() if column in d.levels]
        levels = list(coded[0]) if coded else sorted(rows[column].unique().tolist())
        if len(levels) > _MOST_LEVELS:
            raise InputError(
                f"{quoted(column)} has {len(levels):,} values. Say which to compare, the reference "
                f"first, as in levels=[{listing([levels[0], levels[-1]])}]."
            )
    if np.ndim(levels) != 1 or len(set(levels)) != len(levels) or len(levels) < 2:
        raise InputError(f"levels is {levels!r}; give two or more, each once, the reference first.")
    return list(levels)


class Contrast(PrintsSummary):
    """Standardised values under each level of a covariate, and their differences and ratios.

    A fit's ``contrast`` makes one.

    Attributes
    ----------
    frame : DataFrame
        For each ``measure`` (``"value"``, ``"difference"``, ``"ratio"``, and for a probability of
        response ``"odds_ratio"``), ``level`` and any ``time``: the ``estimate``, its ``se`` on
        the same scale, and limits ``lower`` and ``upper``.

    Examples
    --------
    >>> data = hs.pfs_os(hs.datasets.load("onc3"), subject="patient_id").head(300)
    >>> fit = hs.survreg("Surv(os_time, os_status) ~ female + age", data).fit()
    >>> fit.contrast("female", times=5).frame["measure"].tolist()
    ['value', 'value', 'difference', 'ratio']
    """

    def __init__(
        self,
        average: Standardized,
        column: Hashable,
        levels: Sequence[Any],
        kind: str,
        times: np.ndarray | None,
        level: float,
        *,
        label: str,
        time_unit: str = "",
        is_probability: bool = False,
    ) -> None:
        if lacking := [name for name in average._open() if name != column]:
            raise InputError(
                f"The population lacks the covariates {listing(lacking)}. Give all of them but "
                f"{quoted(column)}."
            )
        fit, self._block = average._fit, average._block
        self._column, self._levels, self._label, self._time_unit = column, levels, label, time_unit
        points = np.array([np.nan]) if times is None else times

        def values(shifts: np.ndarray, exactly: bool) -> dict[tuple[str, int], np.ndarray]:
            each = [average._averaged(kind, points, {column: x}, shifts, exactly) for x in levels]
            found = {("value", k): own for k, own in enumerate(each)}
            for name in list(_MEASURES)[: 3 if is_probability and times is None else 2]:
                found |= {(name, k): _MEASURES[name](each[k], each[0]) for k in range(1, len(each))}
            return found

        with np.errstate(all="ignore"):
            tables = _tables(fit, values, level, is_probability)
        frame = pd.concat(
            [
                pd.DataFrame(
                    {"measure": name, "level": [levels[k]] * points.size, "time": points}
                ).join(table)
                for (name, k), table in tables.items()
            ],
            ignore_index=True,
        )
        self.frame = frame.drop(columns=["time"] if times is None else [])
        limits = "by the delta method, on the log or logit scale where that applies"
        if fit._estimate.resamples is not None:
            draws = "bootstrap resamples" if fit.posterior is None else "posterior draws"
            limits = f"percentiles of {len(fit._estimate.resamples):,} {draws}"
        self._notes = [
            f"Everyone is given each level of {quoted(column)} in turn, and differences and ratios "
            f"are against {quoted(levels[0])}. {average._described()}",
            f"There are no limits yet. {AS_IF_OBSERVED} {USE_BOOTSTRAP}"
            if fit._lacks_bootstrap
            else f"The {100 * level:g}% limits are {limits}. The population is taken as known.",
            f"Times are in {time_unit}." * bool(time_unit),
        ]

    def summary(self) -> Summary:
        """Return the table for printing, with its conventions."""
        return Summary(self.frame, f"{self._label}, standardised", self._notes)

    def plot(self, measure: str | None = None, *, ax: Any = None) -> Any:
        """Draw the estimates with their limits, over any times, and return the axes.

        Parameters
        ----------
        measure : {"difference", "ratio", "odds_ratio", "value"}, optional
            What to draw. By default the difference, or for hazards the ratio.
        ax : Axes, optional
            Where to draw.
        """
        from hesimstats.plotting.contrast import plot_contrast

        measure = measure or ("ratio" if self._label.startswith("Hazard") else "difference")
        check_choice("measure", measure, self.frame["measure"].unique())
        rows = self.frame[self.frame["measure"] == measure]
        names = [x if isinstance(x, str) else f"{self._column} = {x}" for x in rows["level"]]
        label = self._label
        if measure != "value":
            names = [f"{name} against {self._levels[0]}" for name in names]
            label = (
                f"{self._label}{'' if self._label == 'Hazard' else ':'} {measure.replace('_', ' ')}"
            )
        no_effect = {"value": None, "difference": 0.0}.get(measure, 1.0)
        return plot_contrast(rows.assign(line=names), label, no_effect, self._time_unit, ax)


def _tables(
    fit: Any,
    values: Callable[[np.ndarray, bool], dict[tuple[str, int], np.ndarray]],
    level: float,
    is_probability: bool,
) -> dict[tuple[str, int], pd.DataFrame]:
    """Return each measure's estimate, standard error and limits, with a row for each time."""
    estimate, limits, tables = fit._estimate, tails(level), {}
    spread = np.sqrt(np.diag(estimate.covariance))
    if estimate.resamples is not None:
        draws = values(estimate.resamples - estimate.params.to_numpy(), False)
        for key, centre in values(np.zeros((1, spread.size)), True).items():
            ends = np.quantile(draws[key], limits, axis=0, method="inverted_cdf")
            tables[key] = _table(centre[0], draws[key].std(axis=0, ddof=1), *ends)
        return tables
    steps, scale = np.diag(_STEP * spread), np.where(spread > 0, spread, 1.0)
    correlation = estimate.covariance / np.outer(scale, scale)
    for key, (centre, *moved) in values(np.vstack([0 * spread, steps, -steps]), True).items():
        slopes = np.subtract(*np.split(np.array(moved), 2)) / (2 * _STEP)
        se = np.sqrt(np.abs(np.einsum("pt,pq,qt->t", slopes, correlation, slopes)))
        reach = fit._reach(limits[0]) * np.array([[-1], [1]]) * se
        ends = centre + reach
        if key[0] == "value" and is_probability:
            ends = special.expit(special.logit(centre) + reach / (centre * (1 - centre)))
        elif key[0] != "difference" and (centre >= 0).all():
            ends = centre * np.exp(reach / centre)
        tables[key] = _table(centre, se, *np.where(se == 0, centre, ends))
        if fit._lacks_bootstrap:
            tables[key][["se", "lower", "upper"]] = np.nan
    return tables


def _table(*columns: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(np.column_stack(columns), columns=["estimate", "se", "lower", "upper"])
