"""Adjusted data, which remember how they were made, and the way that a fitter takes them.

An adjustment is a function of how often each patient is counted. With everyone counted once it
gives the adjusted data; with the counts of a resample it gives that resample's. It may change the
rows' weights, as matching does, and their columns, as a counterfactual time does. One adjustment
may be made to the result of another.
"""

import inspect
import re
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, wraps
from typing import Any, NoReturn, TypeVar, cast

import numpy as np
import pandas as pd

from hesimstats.data.frames import as_frame
from hesimstats.data.summary import PrintsSummary, Summary
from hesimstats.errors import InputError, ModelWarning, listing, quoted, warn
from hesimstats.estimation.core.bootstrap import strata_codes
from hesimstats.estimation.core.resampling import Patients, Provenance, resample
from hesimstats.estimation.core.sample import Sample
from hesimstats.quantities.findings import Finding
from hesimstats.quantities.parameters.joint import MultiNormal
from hesimstats.quantities.usage import Usage

Fitter = TypeVar("Fitter", bound=Callable[..., Any])

AS_IF_OBSERVED = (
    "Counterfactual times are not observations: errors that take them as such leave out the "
    "uncertainty of the adjustment, and are too small."
)
USE_BOOTSTRAP = "Use .bootstrap(1000, seed=1), which repeats the adjustment in each resample."


@dataclass(frozen=True, eq=False)
class Resamples:
    """Adjusted data in some resamples.

    Attributes
    ----------
    weights : (resample, row)
        The times that the row's patient was picked, times the row's weight. A resample in which
        the adjustment failed has NaN.
    columns
        The values, as (resample, row), of each column that the adjustment changes.
    estimates
        What the adjustment estimated, such as psi, in each resample.
    """

    weights: np.ndarray
    columns: Mapping[Hashable, np.ndarray] = field(default_factory=dict)
    estimates: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __getitem__(self, which: np.ndarray) -> "Resamples":
        return Resamples(
            self.weights[which],
            {name: values[which] for name, values in self.columns.items()},
            {name: values[which] for name, values in self.estimates.items()},
        )

    def frames(
        self, data: pd.DataFrame, formula: str, also: Sequence[Hashable] = ()
    ) -> Iterator[pd.DataFrame]:
        """Yield the columns that a formula names, and others, as they are in each resample."""
        fixed = {name: data[name].to_numpy() for name in _named(data.columns, formula, also)}
        for k in range(len(self.weights)):
            own = {name: values[k] for name, values in self.columns.items() if name in fixed}
            yield pd.DataFrame(fixed | own, data.index, copy=False)


class AdjustedData(PrintsSummary):
    """Patient data after an adjustment. They stand wherever a fitter takes `data`."""

    # For subclasses. Call `_start_from`, and `_keep` or `_append` if rows go or come; supply
    # `_repeat`, `_title`, `_failure`, `summary` and `plot`; and end with `_settle`.

    _title = "adjusted"
    _failure = ""  # Why the adjustment fails in a resample, and what to do.
    _is_weighted = False

    def _start_from(self, data: Any, subject: Any, arm: Any) -> None:
        """Take the rows and the patients of a table, or those of an earlier adjustment."""
        self._earlier = data if isinstance(data, AdjustedData) else None
        self._data: pd.DataFrame = as_frame(data) if self._earlier is None else data._data.copy()
        if not len(self._data):
            raise InputError("data has no rows.")
        self._rows = np.arange(len(self._data))  # Among the earlier rows; -1 for a new one.
        sample = Sample(self._data, self._rows, subject)
        self._subject, self._patient = sample.subject, sample.units()[0]
        if self._earlier is None:
            self._patients = Patients(np.zeros(self._patient.max() + 1, int))
        else:
            self._patients, self._patient = data._patients, data._patient
            self._is_weighted |= data._is_weighted
            self._require_same_patients(subject)
            self._subject = data._subject if subject is None else self._subject
        if arm is not None:
            self._stratify(arm)

    def _stratify(self, arm: Any) -> None:
        """Resample within arm, unless an earlier adjustment has settled that."""
        arms = self._of_patients(arm, "arm")
        if not self._patients.stratum.any() and arms.any():
            # Resamples within arm are not those of an earlier step that knew no arm.
            self._patients = Patients(arms)

    def _keep(self, rows: np.ndarray) -> None:
        """Keep the rows at these positions. The others' patients are still resampled."""
        self._data = self._data.take(rows)
        self._rows, self._patient = self._rows[rows], self._patient[rows]
        if np.ndim(self._subject):
            self._subject = self._subject[rows]

    def _append(self, rows: pd.DataFrame, patient: np.ndarray, stratum: np.ndarray) -> None:
        """Add the rows of other patients, who are numbered from 0 and each have a stratum."""
        self._patient = np.r_[self._patient, patient + self._patients.stratum.size]
        self._patients = self._patients.joined_by(stratum)
        self._rows = np.r_[self._rows, np.full(len(rows), -1)]
        self._data = pd.concat([self._data, rows], ignore_index=True)
        if self._subject is not None:
            self._subject = self._patient

    def _inherited(self, counts: np.ndarray | None) -> Resamples:
        """Return the rows before this adjustment, given counts as (resample, patient).

        With no counts, they are the data as they are.
        """
        picked = np.ones((1, len(self._data))) if counts is None else counts[:, self._patient]
        if self._earlier is None:
            return Resamples(picked)
        before = self._earlier._settled
        if counts is not None:
            before = self._earlier._repeat(counts[:, : self._earlier._patients.stratum.size])
        is_new = self._rows < 0
        columns = {
            name: np.where(is_new, self._data[name].to_numpy(), values[:, self._rows])
            for name, values in before.columns.items()
        }
        weights = np.where(is_new, picked, before.weights[:, self._rows])
        return Resamples(weights, columns, before.estimates)

    def _repeat(self, counts: np.ndarray) -> Resamples:
        """Return the adjusted data of each resample, with no warning or error if one fails."""
        raise NotImplementedError

    def _settle(self, found: Resamples) -> None:
        """Keep the result of adjusting the data as they are."""
        self._settled, self._weights = found, found.weights[0]
        for name, values in found.columns.items():
            self._data[name] = values[0]

    def _steps(self) -> list["AdjustedData"]:
        """Return every adjustment that was made, the first first."""
        return [self] if self._earlier is None else [*self._earlier._steps(), self]

    def _described(self) -> str:
        """Return a summary's sentence on where the data came from."""
        return f"The data are {', then '.join(step._title for step in self._steps())}."

    def _check_covariates(self, columns: Collection[Hashable]) -> None:
        """Warn if an outcome model with these covariates does not suit this adjustment."""

    def _unit_of(self, formula: Any) -> str | None:
        """Return the unit of a formula's times, if this adjustment was told it."""
        return None

    def _test_statistic(self, columns: Collection[Hashable]) -> float | None:
        """Return the Z that a comparison by these covariates must keep, if the method has one."""
        return None

    @cached_property
    def frame(self) -> pd.DataFrame:
        """A copy of the adjusted rows, with a column ``weight`` if they are weighted.

        It is a plain table, so a fit to it takes the adjustment as known. If the data have a
        ``weight`` of their own, the new column is ``adjustment_weight``.
        """
        frame = self._data.copy()
        if self._is_weighted:
            frame["adjustment_weight" if "weight" in frame else "weight"] = self._weights
        return frame

    @property
    def weights(self) -> pd.Series:
        """The weight of each row of `frame`."""
        return pd.Series(self._weights, self._data.index, name="weight", copy=True)

    def summary(self) -> Summary:
        """Return what the adjustment did."""
        raise NotImplementedError

    def _as_table(self, what: str) -> NoReturn:
        """Refuse to pass for a plain table, which would lose the adjustment in silence."""
        raise InputError(
            f"{what} is adjusted data, whose weights and uncertainty would be lost here. To take "
            "the adjustment as known, give its .frame. Reshape data before adjusting them."
        )

    def _of_patients(self, source: Any, what: str) -> np.ndarray:
        """Return a code for each patient, from a column that must not change within one."""
        codes = Sample(self._data, np.arange(len(self._data))).codes(source, what)
        found = np.zeros(self._patients.stratum.size, int)
        found[self._patient] = codes
        if (split := found[self._patient] != codes).any():
            raise InputError(
                f"{what} must be the same in all of a patient's rows, but it changes in rows "
                f"{listing(self._data.index[split])}."
            )
        return found

    def _require_same_patients(self, subject: Any, rows: np.ndarray | None = None) -> None:
        """Refuse a `subject` that joins rows which the adjustment took for different patients."""
        if subject is None:
            return
        rows = np.arange(len(self._data)) if rows is None else rows
        named = Sample(self._data, rows).codes(subject, "subject")
        if pd.Series(self._patient[rows]).groupby(named).nunique().max() > 1:
            raise InputError(
                "subject= joins rows that the adjustment took for different patients. Give the "
                "same subject= to the first call of hs.match or hs.adjust_switching."
            )

    def _arguments(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the `data`, `weights`, `weight_type` and `subject` that stand for these data."""
        for name in ("weights", "weight_type"):
            if given.get(name) is not None:
                raise InputError(
                    f"Adjusted data bring their own weights, so leave out {name}=. To use others, "
                    "fit the plain table .frame, which takes the adjustment as known."
                )
        subject = given.get("subject")
        found = {"data": self._data, "subject": self._subject if subject is None else subject}
        if self._is_weighted:
            found |= {"weights": self._weights, "weight_type": "sampling"}
        return found

    def _changes(self, formula: Any, columns: Iterable[Hashable] = ()) -> list[Hashable]:
        """Return the changed columns that a formula names, or that are among some others."""
        return _named(self._settled.columns, str(formula), columns)

    def _bootstrap(
        self,
        refit: Callable[[Resamples], np.ndarray],
        width: int,
        n: int,
        *,
        strata: Any = None,
        **options: Any,
    ) -> tuple[np.ndarray, Provenance, str]:
        """Return `width` estimates from each of n resamples, which they were, and a note."""
        if strata is not None:
            strata = strata_codes(strata, len(self._data), self._of_patients)
        causes = [step._failure for step in self._steps()]
        found, provenance = resample(
            _AdjustThenFit(self, refit, width),
            self._patients,
            n,
            width=width + len(self._settled.estimates),
            block_size=int(np.clip(32_000 // len(self._data), 1, 50)),
            cause=" ".join(
                [*causes, "A fit fails if a resample loses a rare level or its events."]
            ),
            strata=strata,
            **options,
        )
        note = "Each resample repeats the adjustment."
        for name, values in zip(self._settled.estimates, found[:, width:].T, strict=True):
            low, high = np.quantile(values, [0.025, 0.975])
            note += (
                f" Over them, {name} has a standard deviation of {values.std(ddof=1):.4g}, and 95% "
                f"lie from {low:.4g} to {high:.4g}."
            )
        return found[:, :width], provenance, note

    def __len__(self) -> int:
        return len(self._data)


def _named(names: Iterable[Hashable], formula: str, also: Iterable[Hashable]) -> list[Hashable]:
    others = set(also)
    return [
        name
        for name in names
        if name in others or re.search(rf"(?<![\w.]){re.escape(str(name))}(?![\w.])", formula)
    ]


@dataclass(frozen=True)
class _AdjustThenFit:
    data: AdjustedData
    refit: Callable[[Resamples], np.ndarray]
    width: int

    def __call__(self, counts: np.ndarray, _: Sequence[np.random.Generator]) -> np.ndarray:
        with np.errstate(all="ignore"):
            resamples = self.data._repeat(counts)
            is_sound = np.isfinite(resamples.weights).all(axis=1)
            refits = np.full((len(counts), self.width), np.nan)
            if is_sound.any():
                refits[is_sound] = self.refit(resamples[is_sound])
        return np.column_stack([refits, *resamples.estimates.values()])


def takes_adjusted(fitter: Fitter) -> Fitter:
    """Let a fitter's `data` be adjusted data. What it returns is told so, through ``_adopt``.

    The formula must be the fitter's first argument.
    """
    signature = inspect.signature(fitter)

    @wraps(fitter)
    def fit(*args: Any, **kwargs: Any) -> Any:
        data = args[1] if len(args) > 1 else kwargs.get("data")
        if not isinstance(data, AdjustedData):
            return fitter(*args, **kwargs)
        call = signature.bind(*args, **kwargs)
        rest = call.arguments.setdefault("options", {}) if "options" in signature.parameters else {}
        given = {**call.arguments, **rest}
        found = data._arguments(given)
        for step in () if "time_unit" in given else data._steps():
            if unit := step._unit_of(call.args[0]):
                found["time_unit"] = unit
        for name, value in found.items():
            (call.arguments if name in signature.parameters else rest)[name] = value
        built = fitter(*call.args, **call.kwargs)
        built._adopt(data, call.args[0])
        return built

    return cast(Fitter, fit)


class NotBootstrapped(MultiNormal):
    """Estimates from counterfactual times, which give a base case but refuse to be drawn."""

    _kind = "MultiNormal"

    def _findings(self, usage: Usage) -> Iterator[Finding]:
        # For check() alone: a model's base case is sound.
        yield Finding(f"{AS_IF_OBSERVED} {USE_BOOTSTRAP}", "as_if_observed", told=True)

    def _before_ranging(self) -> str:
        doubt = f"The bars of a fit to data adjusted for switching are too short. {AS_IF_OBSERVED}"
        warn(f"{doubt} {USE_BOOTSTRAP}", ModelWarning, "as_if_observed")
        return doubt

    def _before_drawing(self, members: Iterable[Any]) -> None:
        fit = f"The fit {quoted(self.name)}" if self.name else "A fit"
        raise InputError(
            f"{fit} to data adjusted for switching cannot be drawn from, for a PSA or for limits, "
            f"until it is bootstrapped. {AS_IF_OBSERVED} {USE_BOOTSTRAP}"
        )
