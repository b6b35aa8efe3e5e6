"""Cost-effectiveness analysis of a trial's own patients."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hesimstats.data.frames import as_frame
from hesimstats.errors import DataWarning, InputError, check_choice, listing, quoted, warn
from hesimstats.estimation.trials.model import TrialModel
from hesimstats.estimation.trials.schedule import read_schedule
from hesimstats.estimation.trials.trial_data import (
    Trial,
    read_clusters,
    read_trial,
    warn_of_unused_columns,
)
from hesimstats.quantities.parameters.streams import as_count, resolve_seed
from hesimstats.quantities.quantity import as_number


def trial_cea(
    data: Any,
    arm: str = "arm",
    *,
    utility: Mapping[float, str],
    costs: Mapping[float, Any],
    adjust: Any = None,
    discount: Any = None,
    impute: int | None = None,
    control: Any = None,
    death: str | None = None,
    censor: str | None = None,
    cluster: str | None = None,
    auxiliary: Any = None,
    shift: Any = 0.0,
    time_unit: str = "years",
    seed: int | None = 0,
    name: str | None = None,
) -> TrialModel:
    """Set up a within-trial analysis, whose ``fit().draw(n)`` goes into `cea`.

    Each patient's QALYs are the area under straight lines between visits. Cost and QALYs are then
    regressed on the arm together, as seemingly unrelated regressions.

    Parameters
    ----------
    data : DataFrame, dict or path
        A row for each randomised patient.
    arm : str
        The column of the arms, of which there may be two or more.
    utility : dict
        ``{time of a visit: column}``, from baseline at 0.
    costs : dict
        ``{start of a period: column}``, or a list of columns that are imputed apart and added.
    adjust : dict, str or list, optional
        Baseline covariates, as in ``{"qalys": "u0", "cost": "age + C(site)"}``, or the same for
        both. Those of QALYs should include the baseline utility.
    discount : float or Discount, optional
        The yearly rate, applied by whole years from the second. Required beyond one year.
    impute : int, optional
        The number of imputations, such as 50, by chained predictive mean matching within each arm.
        Without it, patients with missing values are dropped, with a warning.
    control : optional
        The arm that the others are set against. By default, the first category; or else one with a
        name such as "SOC", "Control" or "Usual care"; or else the first in sorted order.
    death : str, optional
        The column with the time of death, empty for the living. Utility falls in a line to 0 at
        death, and later periods cost nothing.
    censor : str, optional
        The column with the time at which follow-up ended. It is a check: costs that are censored
        before the last visit are refused.
    cluster : str, optional
        The column of the groups that were randomised. Errors and the bootstrap then go by cluster.
    auxiliary : str or list, optional
        Further columns that help to impute, such as predictors of dropout.
    shift : float or dict, optional
        An amount to add to imputed utilities after baseline, or ``{arm: amount}``.
    time_unit : {"years", "months", "weeks", "days"}
        The unit of the times in `utility`, `costs`, `death` and `censor`.
    seed : int, optional
        Fixes the imputations.
    name : str, optional
        The name of the coefficients among a model's parameters.

    Returns
    -------
    TrialModel
        Its ``fit()`` gives the results.

    Examples
    --------
    >>> trial = {"arm": ["SOC"] * 3 + ["New"] * 3, "u0": [0.5, 0.6, 0.7] * 2,
    ...          "u12": [0.5, 0.7, 0.6, 0.8, 0.7, 0.9], "cost": [100, 300, 200, 900, 600, 600]}
    >>> model = hs.trial_cea(trial, utility={0: "u0", 1: "u12"}, costs={0: "cost"}, adjust="u0")
    >>> model.fit().increments()[["strategy", "cost", "qalys"]].round(3)
      strategy   cost  qalys
    0      New  500.0    0.1
    """
    frame = as_frame(data, "data").copy()
    imputations = 0 if impute is None or impute is False else as_count(impute, "impute", least=0)
    if imputations == 1:
        raise InputError("One imputation would take its values as known. Give impute=50 or so.")
    if auxiliary is not None and not imputations:
        raise InputError("auxiliary columns serve only to impute. Give impute=50, or omit them.")
    trial = read_trial(
        frame,
        read_schedule(utility, costs, discount, time_unit),
        arm=arm,
        control=control,
        adjust=adjust,
        auxiliary=auxiliary,
        death=death,
        censor=censor,
        time_unit=time_unit,
    )
    warn_of_unused_columns(trial, death=death, cluster=cluster, censor=censor)
    units, shifts = read_clusters(trial, cluster), _shifts(shift, trial)
    if shifts.any() and not imputations:
        raise InputError("shift moves imputed utilities, so it needs impute=50.")
    rows = np.arange(len(frame))
    if not np.isnan(trial.values).any():
        imputations = 0
    elif not imputations:
        rows = _complete_cases(trial)
    elif cluster is not None:
        warn(
            "Imputation takes a cluster's patients as independent, so Rubin's rules understate "
            "the errors of a cluster trial. Use fit.bootstrap(1000), which resamples clusters.",
            DataWarning,
            "trial_design",
        )
    return TrialModel(trial, rows, units, imputations, shifts, resolve_seed(seed), name)


def _shifts(shift: Any, trial: Trial) -> np.ndarray:
    by_arm = shift if isinstance(shift, Mapping) else dict.fromkeys(trial.arms, shift)
    for arm in by_arm:
        check_choice("arm in shift:", arm, trial.arms)
    shifts = np.array([as_number(by_arm.get(arm, 0.0), "shift") for arm in trial.arms])
    if (np.abs(shifts) > 1).any():
        raise InputError(f"shift is {shift!r}; give a change in utility, such as -0.05.")
    return shifts


def _complete_cases(trial: Trial) -> np.ndarray:
    """Return the patients with nothing missing, and tell of the rest."""
    missing = np.isnan(trial.values)
    dropped = missing.any(axis=1)
    counts = zip(trial.columns, missing.sum(axis=0), strict=True)
    gaps = ", ".join(f"{count:,} in {quoted(column)}" for column, count in counts if count)
    left = np.bincount(trial.arm[~dropped], minlength=len(trial.arms))
    if left.min() < 2:
        raise InputError(
            f"Arm {quoted(trial.arms[int(left.argmin())])} has {left.min()} patients with no "
            f"missing values ({gaps}). Give impute=50, or leave out a column."
        )
    warn(
        f"Dropped {dropped.sum():,} of {dropped.size:,} patients for missing values ({gaps}): rows "
        f"{listing(trial.frame.index[dropped])}. Complete cases are biased if sicker patients drop "
        "out. Give impute=50.",
        DataWarning,
        "complete_cases",
    )
    return np.flatnonzero(~dropped)
