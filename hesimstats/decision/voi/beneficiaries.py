"""The number of people for whom information has value."""

from typing import Any

import numpy as np

from hesimstats.decision.checks import amounts, count, yearly
from hesimstats.quantities.parameters.table import ParameterTable
from hesimstats.quantities.scope import Scope
from hesimstats.simulation.spec.discount import as_discount


def beneficiaries(
    incidence: Any, years: int | None = None, *, discount: Any, delay: int = 0
) -> float:
    """Return the discounted number of people whom a decision will affect.

    Parameters
    ----------
    incidence : float or list of float
        The people affected in every year, or in each. The first year is not discounted.
    years : int, optional
        How long the decision stands; by default, the length of `incidence`.
    discount : float or Discount
        As in a model; of two rates, that for effects.
    delay : int
        Leave out the first years, as those pass before a study reports.

    Examples
    --------
    >>> round(hs.beneficiaries(1000, years=10, discount=0.035))
    8608
    """
    given = amounts(incidence, "incidence")
    span = len(given) if years is None and np.ndim(incidence) else count(years, "years")
    people = yearly(given, span, "incidence") * effect_discount(discount, np.arange(span))
    return float(people[count(delay, "delay", least=0) :].sum())


def effect_discount(discount: Any, times: np.ndarray) -> np.ndarray:
    """Return the discount factor for effects at some times, with any parameters at base."""
    rates = as_discount(discount)
    scope = Scope().for_draws(ParameterTable({"discount": rates}).base_leaves())
    return rates._factor(scope, "effects", times).ravel()
