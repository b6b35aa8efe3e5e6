"""What reviewers ask of repeated outcomes: the means by state or visit, and who gave them."""

from typing import Any

import numpy as np
import pandas as pd

from hesimstats.data.covariates import observed_levels
from hesimstats.data.frames import require_columns
from hesimstats.data.summary import PrintsSummary, Summary
from hesimstats.errors import InputError, listing, quoted, suggest
from hesimstats.estimation.core.sample import row_values

_MOST_ROWS = 200


class _Table(PrintsSummary):
    """A table about a fit, which prints as its summary."""

    def __init__(self, fit: Any, summary: Summary) -> None:
        self._summary, self._outcome = summary, fit.model._outcome
        self._block = fit._block  # By which a report knows whether the fit is confidential.
        self.frame = summary.frame

    def summary(self) -> Summary:
        """Return the table, with its notes."""
        return self._summary


class Means(_Table):
    """The means of a mixed model by state or visit. A fit's ``means()`` makes it.

    Attributes
    ----------
    frame : DataFrame
        For each level: ``patients``, ``records``, the ``observed`` mean of those records, and the
        model's ``estimate`` with its ``lower`` and ``upper`` limits. By one covariate, also three
        changes from the first level: ``observed_change``, the model's ``change``, and
        ``within_change``, which compares each patient only with themselves.
    """

    def _sentences(self) -> list[str]:
        """Return the table in words, for the notes of the fit's summary."""
        frame, found = self.frame, []
        for k, (level, row) in enumerate(frame.iterrows()):
            text = (
                f"{frame.index.name} {quoted(level)}: {row['patients']:,.0f} patients and "
                f"{row['records']:,.0f} records; mean {row['estimate']:.4g}, observed "
                f"{row['observed']:.4g}."
            )
            if k and np.isfinite(row["within_change"]):
                text += (
                    f" From {quoted(frame.index[0])}, that is {row['change']:+.3g}, observed "
                    f"{row['observed_change']:+.3g}, and within patients "
                    f"{row['within_change']:+.3g}."
                )
            found.append(text)
        return found

    def plot(self, *, ax: Any = None) -> Any:
        """Draw each fitted mean with its limits, beside the observed mean. Returns the axes.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.
        """
        from hesimstats.plotting.repeated import plot_means

        return plot_means(self.frame, f"Mean of {self._outcome}", ax=ax)


class Completion(_Table):
    """The patients who gave an outcome at each visit. A fit's ``completion()`` makes it.

    Attributes
    ----------
    frame : DataFrame
        For each visit and group: the patients ``expected``, those who ``completed``, and their
        ``share``.
    """

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the share who completed each visit. Returns the axes.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.
        """
        from hesimstats.plotting.repeated import plot_completion

        return plot_completion(self.frame, f"Patients who gave {self._outcome}", ax=ax)


def _require_few(count: int, names: list[str]) -> None:
    if count > _MOST_ROWS:
        raise InputError(
            f"A table by {listing(names)} would have {count:,} rows. Name columns with few values, "
            "such as the state, or the scheduled visit and not the day on which it fell."
        )


def means_of(fit: Any, by: list[str], level: float) -> Means:
    """Return the table that ``MixedResults.means`` describes."""
    model, rows = fit.model, fit._new_rows(None)
    design, sample, params = model._design, model._sample, fit.params.to_numpy()
    if not by:
        raise InputError(
            "The formula has no categorical covariate. Name one with by=, or use predict."
        )
    for name in by:
        if name not in design.columns:
            raise InputError(
                f"by must name covariates of the formula, not {quoted(name)}. "
                f"{suggest(name, design.columns)}"
            )
    rows = rows[list(design.columns)].reset_index(drop=True)
    weights = np.ones(len(rows)) if sample.weights is None else sample.weights
    groups = rows.groupby(list(dict.fromkeys(by)), observed=True)
    _require_few(groups.ngroups, by)
    patient, table, terms, offsets = sample.units()[0], [], [], []
    for levels, own in groups:
        here = own.index.to_numpy()
        observed = np.average(model._observed[here], weights=weights[here])
        table.append((np.unique(patient[here]).size, here.size, observed))
        everyone = rows.assign(**dict(zip(groups.keys, levels, strict=True)))
        terms.append(np.average(design.matrix(everyone), axis=0, weights=weights))
        offset = design.offset_values(everyone)
        offsets.append(0.0 if offset is None else np.average(offset, weights=weights))
    frame = pd.DataFrame(table, groups.size().index, ["patients", "records", "observed"])
    contrasts, known = np.array(terms), np.array(offsets)
    frame["estimate"] = contrasts @ params + known
    frame["lower"], frame["upper"] = fit._limits_of(contrasts, level) + known
    notes = [
        "observed is the mean of the records, which favours patients who stay longest. estimate is "
        f"the model's mean, with {100 * level:g}% limits; other covariates are averaged over all."
    ]
    if frame.index.nlevels == 1:
        frame["observed_change"] = frame["observed"] - frame["observed"].iloc[0]
        frame["change"] = frame["estimate"] - frame["estimate"].iloc[0]
        within = _within_patients(model, contrasts - contrasts[0], weights)
        frame["within_change"] = within + known - known[0]
        notes.append(
            "Changes are from the first row. within_change compares each patient only with "
            "themselves. If sicker patients reach a level sooner, its mean differs by more."
        )
    return Means(fit, Summary(frame, f"Means of {model._outcome}", notes))


def _within_patients(model: Any, contrasts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return contrasts from a fit with a free intercept for each patient; NaN if it has none."""
    columns, patient = model._structure.columns, model._structure.patient
    means = pd.DataFrame(columns).groupby(patient).transform("mean").to_numpy()
    deviations = (columns - means) * np.sqrt(weights / weights.mean())[:, None]
    left, sizes, right = np.linalg.svd(deviations[:, :-1], full_matrices=False)
    varies = sizes > 1e-9  # The terms are at most 1 in size.
    coefficients = (deviations[:, -1] @ left[:, varies] / sizes[varies]) @ right[varies]
    working = contrasts @ model._scaler
    is_unknown = np.abs(working @ right[~varies].T).sum(axis=1) > 1e-7
    return np.where(is_unknown, np.nan, working @ (model._centre + coefficients))


def completion_of(fit: Any, visit: str, by: str | None, until: str | None) -> Completion:
    """Return the table that ``MixedResults.completion`` describes."""
    sample = fit.model._sample
    data = sample.data
    require_columns(data, [name for name in (visit, by, until) if name is not None])
    # Patients with no usable row were expected too.
    patient = pd.factorize(row_values(data, sample.subject, "subject"))[0]
    visits = observed_levels(data[visit])
    group = pd.Series("", range(patient.max() + 1)) if by is None else _fixed(data[by], patient)
    groups = observed_levels(group)
    _require_few(len(visits) * len(groups), [visit] if by is None else [visit, by])
    last = None if until is None else _fixed(data[until], patient)
    if last is not None and not {last.dtype.kind, data[visit].dtype.kind} <= set("if"):
        raise InputError(f"With until=, {visit!r} and {until!r} must be numbers, in one unit.")
    used, table = data[visit].iloc[sample.rows], []
    for each in visits:
        completed = np.isin(group.index, patient[sample.rows][(used == each).to_numpy()])
        expected = completed | (True if last is None else (last >= each).to_numpy())
        for name in groups:
            own = (group == name).to_numpy()
            table.append((each, name, (expected & own).sum(), (completed & own).sum()))
    frame = pd.DataFrame([row[2:] for row in table], columns=["expected", "completed"])
    frame.index = pd.MultiIndex.from_tuples([row[:2] for row in table], names=[visit, by])
    frame = frame.droplevel(1) if by is None else frame
    frame["share"] = frame["completed"] / frame["expected"]
    note = "Every patient is expected at every visit, even after death; until= stops that."
    if until is not None:
        note = f"A patient is expected at the visits up to {until}."
    title = f"Completion of {fit.model._outcome}"
    return Completion(fit, Summary(frame, title, note, {"share": ".0%"}))


def _fixed(column: pd.Series, patient: np.ndarray) -> pd.Series:
    """Return each patient's one value of a column."""
    values = column[patient >= 0].groupby(patient[patient >= 0])
    if (wrong := values.nunique() != 1).any():
        raise InputError(
            f"{quoted(column.name)} must have one value for each patient, but it changes or is "
            f"missing in rows {listing(column.index[np.isin(patient, wrong.index[wrong])])}."
        )
    return values.first()
