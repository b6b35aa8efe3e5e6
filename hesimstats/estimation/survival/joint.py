"""Several survival curves fitted side by side, whose coefficients are one joint parameter."""

import copy
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from hesimstats.curves.late_entry import first_entry
from hesimstats.data.design import Design
from hesimstats.errors import InputError, meant, quoted, suggest
from hesimstats.estimation.core.adjusted import AdjustedData, Resamples
from hesimstats.estimation.core.likelihood import Joined
from hesimstats.estimation.core.model import FitModel
from hesimstats.estimation.core.newton import (
    Optimum,
    join_optima,
    slices_of,
)
from hesimstats.estimation.core.results import FitResults
from hesimstats.estimation.core.sample import Sample
from hesimstats.estimation.survival.bayes.curves import Part
from hesimstats.estimation.survival.bayes.setting import CurveSetting
from hesimstats.estimation.survival.curve_model import CurveModel
from hesimstats.estimation.survival.residuals import plot_cox_snell
from hesimstats.estimation.survival.results import SurvivalResults
from hesimstats.estimation.survival.survreg import SurvivalModel


@contextmanager
def naming(label: str) -> Iterator[None]:
    """Begin any refusal with the curve that it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{label}: {error}") from None


def for_each(value: Any, keys: Iterable[Hashable], what: str) -> dict[Any, Any]:
    """Return an argument for each curve, from a dict with every curve or one value for all."""
    keys = list(keys)
    if not isinstance(value, Mapping):
        return dict.fromkeys(keys, value)
    for key in value:
        if key not in keys:
            raise InputError(
                f"{what} names {quoted(key)}, which is not fitted. {suggest(key, keys)}"
            )
    absent = [key for key in keys if key not in value]
    if absent and what == "dist":
        raise InputError(f"dist gives no family for {quoted(absent[0])}. Give one for each curve.")
    return {key: value.get(key) for key in keys}


def options_for_each(keys: Iterable[Hashable], **options: Any) -> dict[Any, dict[str, Any]]:
    """Return the arguments of `survreg` for each curve."""
    keys = list(keys)
    ancillary = options.get("ancillary")
    if isinstance(ancillary, Mapping) and not any(key in keys for key in ancillary):
        options["ancillary"] = dict.fromkeys(keys, ancillary)  # Keyed by parameter, so for all.
    each = {what: for_each(value, keys, what) for what, value in options.items()}
    return {key: {what: values[key] for what, values in each.items()} for key in keys}


class JointModel(FitModel):
    """Survival models on one data frame that share patients but no coefficients."""

    _advice = SurvivalModel._advice
    _are_endpoints = False  # Whether each curve is a survival that could be seen from outside.

    def __init__(
        self, parts: Mapping[str, CurveModel], needs_subject: bool, name: str | None
    ) -> None:
        """Take the parts by the prefix of their coefficients' names."""
        self._parts = dict(parts)
        samples = [part._patients() for part in parts.values()]
        self._columns = slices_of(len(part._names) for part in parts.values())
        self._contributions = slices_of(sample.rows.size for sample in samples)
        weights = [sample.weights for sample in samples if sample.weights is not None]
        sample = Sample(
            samples[0].data,
            np.concatenate([sample.rows for sample in samples]),
            samples[0].subject,
            np.concatenate(weights) if weights else None,
            needs_subject,
            samples[0].weight_type,
            samples[0].is_declared,
        )
        next(iter(parts.values()))._doubt_counts()
        names = [prefix + own for prefix, part in parts.items() for own in part._names]
        super().__init__(names, sample, name)
        likelihoods = [part._with_data() for part in parts.values()]
        self._likelihood = Joined(likelihoods, self._contributions, sample.rows.size)

    def _pieces(self) -> Iterator[tuple[CurveModel, slice, slice]]:
        return zip(self._parts.values(), self._columns, self._contributions, strict=True)

    def _holding(self, values: Mapping[str, float]) -> Self:
        twin = super()._holding(values)
        twin._parts = {
            prefix: part._holding(
                {n: values[prefix + n] for n in part._names if prefix + n in values}
            )
            for prefix, part in self._parts.items()
        }
        return twin

    def _optimum(self, weights: np.ndarray | None, start: np.ndarray | None) -> Optimum:
        return self._maximize(weights, start)  # Each part holds its own fixed coefficients.

    def _kind_of_likelihood(self) -> str:
        return " and ".join(sorted({part._kind_of_likelihood() for part in self._parts.values()}))

    def _outcomes(self) -> list[np.ndarray]:
        each = zip(*(part._outcomes() for part in self._parts.values()), strict=True)
        return [np.concatenate(columns) for columns in each]

    def _row_fits(self, params: np.ndarray) -> np.ndarray:
        return np.hstack([part._row_fits(params[:, own]) for part, own, _ in self._pieces()])

    def _maximize(self, weights: np.ndarray | None, start: np.ndarray | None) -> Optimum:
        return join_optima(
            [
                part._optimum(
                    None if weights is None else weights[rows],
                    None if start is None else start[columns],
                )
                for part, columns, rows in self._pieces()
            ]
        )

    def _loglike_of(self, part: slice, params: np.ndarray) -> Callable[[np.ndarray], float]:
        return list(self._parts.values())[self._columns.index(part)].loglike

    def _setting(self) -> CurveSetting:
        parts = map(Part, self._parts, self._parts.values(), self._columns)
        parametric = [part for part in parts if isinstance(part.model, SurvivalModel)]
        return CurveSetting(self, parametric, self._are_endpoints)

    def _predictors(self) -> Iterator[tuple[Design, list[str]]]:
        for prefix, part in self._parts.items():
            for design, names in part._predictors():
                yield design, [prefix + name for name in names]

    def _has_dependent_rows(self) -> bool:
        return any(part._has_dependent_rows() for part in self._parts.values())

    def _at_face_value(self) -> Self:
        twin = copy.copy(self)
        parts = {prefix: part._at_face_value() for prefix, part in self._parts.items()}
        JointModel.__init__(twin, parts, self._patients().needs_subject, self._name)
        return twin

    def _check(self, params: np.ndarray) -> None:
        for prefix, (part, columns, _) in zip(self._parts, self._pieces(), strict=True):
            part._check(params[columns], prefix)

    @property
    def _block_size(self) -> int:
        return min(part._block_size for part in self._parts.values())

    @property
    def _refit_width(self) -> int:
        return sum(part._refit_width for part in self._parts.values())

    def _refit(self, weights: np.ndarray, start: np.ndarray) -> np.ndarray:
        return np.hstack(
            [
                part._refit(weights[:, rows], start[columns])
                for part, columns, rows in self._pieces()
            ]
        )

    def _adopt(self, adjusted: AdjustedData, formula: Any) -> None:
        self._remember(adjusted)
        for part in self._parts.values():
            part._adjusted, part._is_counterfactual = adjusted, part._reads_changes(adjusted)
            self._is_counterfactual |= part._is_counterfactual

    def _refit_adjusted(self, resamples: Resamples, start: np.ndarray) -> np.ndarray:
        return np.hstack(
            [part._refit_adjusted(resamples, start[own]) for part, own, _ in self._pieces()]
        )


class JointResults(FitResults):
    """The results of a `JointModel`, each part of which is a survival fit."""

    def _covariates(self) -> Iterable[str]:
        return [column for part in self.model._parts.values() for column in part._covariates()]

    def _part(self, prefix: str) -> SurvivalResults:
        """Return one curve's results, whose coefficients are members of this fit's block."""
        model, whole = self.model._parts[prefix], self._estimate
        columns = self.model._columns[list(self.model._parts).index(prefix)]
        params = whole.params.iloc[columns].set_axis(model._names)
        unsettled = tuple(name for name in model._names if prefix + name in whole.unsettled)
        doubted = whole.ruled_out or {}
        estimate = replace(
            whole,
            params=params,
            covariance=whole.covariance[columns, columns],
            llf=np.nan,
            nobs=model._patients().size,
            resamples=None if whole.resamples is None else whole.resamples[:, columns],
            converged=not unsettled,
            unsettled=unsettled,
            held_covariance=None,
            fixed=tuple(name for name in model._names if prefix + name in whole.fixed),
            ruled_out={n: doubted[prefix + n] for n in model._names if prefix + n in doubted},
        )
        part = model._results_class(model, estimate, self.name, block=self._block)
        part._prefix, part._given, part._defers_llf = prefix, self._given, True
        return part

    def _each(self) -> dict[str, SurvivalResults]:
        """Return each curve's results, by its label."""
        return {prefix.removesuffix(":"): self._part(prefix) for prefix in self.model._parts}

    def _residual_kinds(self) -> list[str]:
        each = [fit._residual_kinds() for fit in self._each().values()]
        return [kind for kind in each[0] if all(kind in kinds for kinds in each)]

    def _residuals(self, kind: str) -> pd.Series | pd.DataFrame:
        """Return a column for each curve. Schoenfeld's have the curve as their outer label."""
        each = {name: fit._residuals(kind) for name, fit in self._each().items()}
        if kind == "schoenfeld":
            return pd.concat(each, names=["curve"])
        # By position, since the data's labels may repeat.
        for name, fit in self._each().items():
            each[name] = each[name].set_axis(fit.model._patients().rows[fit._members])
        table = pd.DataFrame(each).sort_index()
        return table.set_axis(self.model._patients().data.index[table.index])

    def _plot_residuals(self, ax: Any) -> Any:
        return plot_cox_snell(self._each(), ax)

    def _notes(self) -> list[str]:
        return [
            prefix.replace(":", ": ") + " ".join(self._part(prefix)._notes())
            for prefix in self.model._parts
        ]

    @staticmethod
    def _predictions(
        fits: Mapping[tuple, SurvivalResults],
        names: list[str],
        newdata: Any,
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
    ) -> pd.DataFrame:
        """Return each curve's predictions in one frame, with columns that name the curve."""
        frames, has_told = {}, False
        for key, fit in fits.items():
            with meant("time_origin") if has_told else nullcontext():
                frames[key] = fit.predict(newdata, *args, **kwargs)
            has_told |= first_entry(fit._as_curve()) > 0
        return pd.concat(frames, names=names).reset_index(names).reset_index(drop=True)
