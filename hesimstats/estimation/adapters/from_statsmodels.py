"""statsmodels' OLS, GLM, MixedLM and MNLogit as the results of `regress` and `mlogit`."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.genmod.families import links

from hesimstats.data.formulas import Design, check_rank, split_formula
from hesimstats.data.frames import as_frame
from hesimstats.errors import DataWarning, InputError, listing, warn
from hesimstats.estimation.adapters.foreign import column_design, matching_design, taken_estimate
from hesimstats.estimation.core.estimate import Estimate
from hesimstats.estimation.regression.equations import Logit
from hesimstats.estimation.regression.mlogit import LogitModel, LogitResults, Origin
from hesimstats.estimation.regression.outcome_families import OutcomeFamily, inverse_logit
from hesimstats.estimation.regression.regress import RegressionModel, RegressionResults

_INVERSE_LINKS = {
    "log": np.exp,
    "logit": inverse_logit,
    "probit": special.ndtr,
    "cloglog": lambda x: -np.expm1(-np.exp(x)),
    "loglog": lambda x: np.exp(-np.exp(-x)),
}


# The link that gives 1 - p where another gives p, once the coefficients change sign.
_MIRRORED = {
    "logit": links.Logit,
    "probit": links.Probit,
    "cloglog": links.LogLog,
    "loglog": links.CLogLog,
}


class _Linked(OutcomeFamily):
    """A mean that is a function of one linear predictor, or 1 less that."""

    is_complement = False

    def __init__(self, design: Design, link: Any) -> None:
        self.designs, self.equations = {"mean": design}, []
        self.name = "identity" if link is None else type(link).__name__.lower()
        self.power = getattr(link, "power", 1.0 if link is None else None)
        if self.power is None and self.name not in _INVERSE_LINKS:
            raise InputError(
                f"from_fit does not know the link {self.name!r}. Refit with a power link or one "
                f"of {listing(_INVERSE_LINKS)}."
            )
        self.link = self.name if self.name in ("log", "logit") else "identity"
        self.note = f"Taken from statsmodels; the link of the mean is {self.name}."

    def mean(self, predictors: Mapping[str, Any]) -> Any:
        """Return the inverse of the link, or its complement."""
        value = self._inverse_link(predictors["mean"])
        return 1 - value if self.is_complement else value

    def _inverse_link(self, linear: Any) -> Any:
        if self.power is None:
            return _INVERSE_LINKS[self.name](linear)
        return linear if self.power == 1 else linear ** (1 / self.power)


def from_regression(result: Any, functions: Any, name: str | None) -> RegressionResults:
    """Convert the results of OLS, WLS, GLM, Logit or Probit."""
    model = result.model
    if any(getattr(model, part, None) is not None for part in ("offset", "exposure")):
        raise InputError(
            "This GLM has an offset or an exposure, which new patients would lack. Fit it with "
            "hs.regress, and a term such as offset(np.log(years))."
        )
    if not getattr(result, "mle_retvals", {}).get("converged", getattr(result, "converged", True)):
        raise InputError(
            f"This {type(model).__name__} did not converge. Refit it, or use hs.regress."
        )
    link = model.family.link if hasattr(model, "family") else getattr(model, "link", None)
    outcome, is_reversed = _modelled(model)
    mirror = _MIRRORED.get(type(link).__name__.lower()) if is_reversed else None
    family = _Linked(_design(model, functions), link if mirror is None else mirror())
    ours = RegressionModel(outcome, family)
    estimate = _estimate(ours._names, result)
    if mirror is not None:
        estimate = replace(estimate, params=-estimate.params)
        family.note += " statsmodels fitted the chance of False, so the signs are reversed."
    elif is_reversed:
        family.is_complement, family.link = True, "identity"
        family.note += " The coefficients are statsmodels', for the chance of False."
    return RegressionResults(ours, estimate, name)


def from_mixed(result: Any, functions: Any, name: str | None) -> RegressionResults:
    """Convert the results of MixedLM. Random effects average 0, so the mean is the fixed part."""
    if not result.converged:
        raise InputError("This MixedLM did not converge. Refit it, or use hs.regress(random=True).")
    model = result.model
    family = _Linked(_design(model, functions), None)
    family.note = (
        "The fixed effects of statsmodels' mixed model. Variances between and within patients "
        "stay out of a PSA."
    )
    ours = RegressionModel(str(model.endog_names), family)
    covariance = np.asarray(result.cov_params())[: model.k_fe, : model.k_fe]
    source = "from statsmodels' MixedLM"
    estimate = taken_estimate(
        ours._names, result.fe_params, covariance, result.llf, result.nobs, source
    )
    return RegressionResults(ours, estimate, name)


def _modelled(model: Any) -> tuple[str, bool]:
    """Return what the mean stands for, and whether statsmodels fitted its opposite.

    A formula turns an outcome that is not a number into a column for each level, and a binomial
    GLM takes the first for the successes: False before True, and 'no' before 'yes'.
    """
    names = model.endog_names
    if isinstance(names, str):
        return names, False
    matches = [re.fullmatch(r"(.+?)\[(.*)\]", str(name)) for name in names]
    labelled = [match for match in matches if match]
    if len(labelled) != len(names) or not hasattr(model, "formula"):
        return f"the share of {names[0]} in {' + '.join(map(str, names))}", False
    column, levels = labelled[0][1], [match[2] for match in labelled]
    if levels == ["False", "True"]:
        return f"the chance that {column} is True", True
    if levels != ["True", "False"]:
        warn(
            f"statsmodels took {levels[0]!r}, the first level of {column}, for the event, so this "
            f"fit is the chance of {levels[0]!r} and not of {listing(levels[1:])}. To choose, "
            f"refit with I({column} == {levels[-1]!r}) as the outcome.",
            DataWarning,
            "event_level",
        )
    return f"the chance that {column} is {levels[0]}", False


def from_logit(
    result: Any,
    functions: Any,
    name: str | None,
    origin: Any = None,
    states: Any = None,
    interval: float = 1,
) -> LogitResults:
    """Convert the results of MNLogit."""
    model = result.model
    outcomes = _outcomes(model, states)
    if origin is not None and origin not in outcomes and states is None:
        raise InputError(
            f"origin={origin!r} is not among the outcomes {listing(outcomes)}, so nobody would "
            "stay. Name the outcomes with states=[...], in that order."
        )
    ours = LogitModel({origin: Origin(outcomes, _design(model, functions))}, interval)
    estimate = _estimate(ours._names, result)
    # MNLogit reports success on separated data, so see whether its answer is a maximum.
    equation = Logit(np.arange(len(model.endog)), model.endog, model.exog)
    optimum = equation.search(np.ones(len(model.endog)))
    optimum.report(ours._names, ours._advice)
    if optimum.converged and optimum.value > result.llf + 0.01:
        raise InputError(
            f"This MNLogit stopped at a log-likelihood of {result.llf:.3f}, short of the maximum "
            f"{optimum.value:.3f}. Refit it, or use hs.mlogit."
        )
    return LogitResults(ours, replace(estimate, converged=optimum.converged), name)


def _estimate(names: list[str], result: Any) -> Estimate:
    # MNLogit's covariance runs down one outcome's coefficients, and then the next one's.
    params = np.ravel(result.params, order="F")
    source = f"{result.cov_type}, from statsmodels"
    with np.errstate(all="ignore"):
        taken = taken_estimate(names, params, result.cov_params(), result.llf, result.nobs, source)
    df = getattr(result, "df_resid_inference", result.df_resid)
    return replace(taken, df=float(df)) if result.use_t else taken


def _design(model: Any, functions: Any) -> Design:
    terms = list(model.exog_names)
    check_rank(model.exog, terms)
    formula = getattr(model, "formula", None)
    if not isinstance(formula, str):
        ones = [
            term for term, column in zip(terms, model.exog.T, strict=True) if (column == 1).all()
        ]
        columns = pd.DataFrame(model.exog, columns=map(str, terms))
        return column_design(terms, ones[0] if ones else None, columns)
    frame = as_frame(model.data.frame, "the data of the fit")
    if len(frame) != len(model.exog):
        if not frame.index.is_unique:
            raise InputError(
                "statsmodels dropped rows of data whose index has repeats, so they cannot be "
                "traced. Refit after data.reset_index(drop=True)."
            )
        frame = frame.loc[model.data.row_labels]
    remedy = (
        "If the data were changed or had incomplete rows, refit on complete rows; or compute the "
        "term as a column."
    )
    theirs = pd.DataFrame(model.exog, columns=terms)
    return matching_design(split_formula(formula)[1], frame, theirs, functions, remedy)


def _outcomes(model: Any, states: Any) -> tuple[Any, ...]:
    found = [_plain_label(model._ynames_map[k]) for k in range(model.J)]
    if states is None:
        return tuple(found)
    named = [states.get(code) for code in found] if isinstance(states, Mapping) else list(states)
    reordered = not isinstance(states, Mapping) and set(named) == set(found) and named != found
    if len(named) != len(found) or len(set(named) - {None}) != len(found) or reordered:
        raise InputError(
            f"states is {states!r}; it must give a different name to each of the outcomes "
            f"{listing(found)}, in that order."
        )
    return tuple(named)


def _plain_label(label: Any) -> Any:
    """Return an outcome as it was in the data, where statsmodels has 'y[Sick]' or '2.0'."""
    text = re.sub(r"^[^\[]+\[(.*)\]$", r"\1", str(label))
    return int(float(text)) if re.fullmatch(r"-?\d+(\.0)?", text) else text
