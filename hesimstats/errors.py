"""The errors and warnings of the package, and the phrases their messages share."""

import difflib
import sys
import warnings
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent)

# What a user can say is meant. docs/warnings.md has a row for each.
TOPICS = (
    # Survival data.
    "time_unit",
    "status",
    "repeated_subjects",
    "background",
    "time_origin",
    "empty_risk_set",
    "frailty_entry",
    "one_hazard",
    # Estimates.
    "large_counts",
    "few_clusters",
    "imputed_rows",
    "marginal_frailty",
    "normal_draws",
    "likelihood_ratio",
    "far_covariates",
    "mostly_misclassified",
    "event_level",
    "baseline_utility",
    "complete_cases",
    "cost_periods",
    "trial_design",
    "overdispersion",
    "as_if_observed",
    "tied_median",
    "extreme_weights",
    "several_roots",
    "early_switches",
    "late_switches",
    "large_steps",
    "conflicting_evidence",
    #
    # Files and published evidence.
    "missing_codes",
    "eq5d_levels",
    "missing_records",
    "life_table",
    "table_end",
    "log_ratios",
    "few_studies",
    "beyond_follow_up",
    "wide_tables",
    # Models.
    "no_effect",
    "baseline",
    "luck",
    "table_ends",
    "instants",
    "cycle_length",
    "break_in_cycle",
    "dead_states",
    "summed",
    "unmatched_level",
    "not_counts",
    "utility_scale",
    "exact_hazards",
    "crossing",
    "direct_deaths",
    "tails",
    "patient_noise",
    "missed_targets",
)
MEANT: ContextVar[frozenset[str]] = ContextVar("meant", default=frozenset())


class InputError(ValueError):
    """An input that cannot be used. The message names the cause and the remedy.

    Examples
    --------
    >>> try:
    ...     hs.Beta(mean=1.2, se=0.1)
    ... except hs.InputError:
    ...     print("refused")
    refused
    """


class NoAccess(InputError, PermissionError):
    """A file that is locked or protected. Code that expects Python's own error catches it too."""


class ConvergenceError(RuntimeError):
    """A fit or a numerical method that did not reach an answer.

    Examples
    --------
    >>> issubclass(hs.ConvergenceError, RuntimeError)
    True
    """


class HesimstatsWarning(UserWarning):
    """The base of every warning from this package.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", hs.HesimstatsWarning)
    """


class DataWarning(HesimstatsWarning):
    """Rows were dropped, or the data may not be what was meant.

    Examples
    --------
    >>> issubclass(hs.DataWarning, hs.HesimstatsWarning)
    True
    """


class ConvergenceWarning(HesimstatsWarning):
    """An estimate lies at the edge of its range, or some refits failed.

    Examples
    --------
    >>> issubclass(hs.ConvergenceWarning, hs.HesimstatsWarning)
    True
    """


class ModelWarning(HesimstatsWarning):
    """A result needs care, as when survival curves cross.

    Examples
    --------
    >>> issubclass(hs.ModelWarning, hs.HesimstatsWarning)
    True
    """


@contextmanager
def meant(*topics: str) -> Iterator[None]:
    """Say that some doubtful input is meant, so that the calls in this block do not warn of it.

    A model or a fitter that is made in the block remembers it. Other warnings still come.

    Parameters
    ----------
    *topics : str
        As named at the end of each warning, and listed on the manual's page of warnings.

    Examples
    --------
    >>> late = hs.once(500, at=24)
    >>> with hs.meant("no_effect"):
    ...     hs.CohortModel({"Well": {"Dead": 0.1}}, ["A"], costs=late, cycles=20, discount=0)
    <CohortModel: ...>
    """
    if not topics:
        raise InputError(f"hs.meant needs a topic. The choices are {listing(TOPICS, most=99)}.")
    for topic in topics:
        check_choice("topic of hs.meant", topic, TOPICS)
    token = MEANT.set(MEANT.get() | set(topics))
    try:
        yield
    finally:
        MEANT.reset(token)


def warn(message: str, category: type[HesimstatsWarning], topic: str | None = None) -> None:
    """Warn at the user's own line, however deep in the package the cause was found.

    Input that could be meant has a `topic`, by which the user can say so.
    """
    if topic is not None:
        assert topic in TOPICS, topic
        if topic in MEANT.get():
            return
        message += f" If it is meant, put this under `with hs.meant({topic!r}):`."
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def quoted(item: object) -> str:
    """Return an item as the user would type it, without NumPy's ``np.float64(...)`` wrapper."""
    return repr(item.item() if hasattr(item, "dtype") and hasattr(item, "item") else item)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Return the first few items, quoted, with a count of the rest."""
    every = list(items)
    shown = ", ".join(quoted(item) for item in every[:most])
    return shown + (f" and {len(every) - most:,} more" if len(every) > most else "")


def suggest(name: object, known: Iterable[object]) -> str:
    """Return sentences that offer the nearest known name, and list the choices."""
    choices = list(known)
    if not choices:
        return "There are none to choose from."
    plain = {str(choice).strip().casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).strip().casefold(), plain, n=1)
    hint = f"Did you mean {quoted(plain[nearest[0]])}? " if nearest else ""
    return f"{hint}The choices are {listing(choices, most=12)}."


def check_choice(what: str, value: object, choices: Iterable[object]) -> None:
    """Refuse a value that is not one of the choices."""
    known = list(choices)
    if not isinstance(value, Hashable) or value not in set(known):
        raise InputError(f"Unknown {what} {quoted(value)}. {suggest(value, known)}")
