"""Severity: the QALYs that patients lose against the general population, and the weight for it."""

import numbers
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hesimstats.curves import life_tables
from hesimstats.curves.curve import Curve
from hesimstats.decision.checks import amount, position_of
from hesimstats.decision.draws import model_of, read_draws
from hesimstats.decision.result import Result, keeps_confidence
from hesimstats.decision.voi.beneficiaries import effect_discount
from hesimstats.errors import InputError, ModelWarning, check_choice, warn
from hesimstats.quantities.evaluation import evaluate
from hesimstats.quantities.population_utility import population_utility
from hesimstats.quantities.variables import time
from hesimstats.simulation.spec.discount import as_discount

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# NICE's manual of 2022: a weight, and the absolute or proportional shortfall that earns it.
_BANDS = ((1.7, 18, 0.95), (1.2, 12, 0.85))
_NICE_DISCOUNT = 0.035
_INSTANT = 1e-8  # In years; just beyond the tolerance of a step.
_SLACK = 1e-9  # So that rounding does not drop a shortfall below a boundary it lies on.


class Severity(Result):
    """The shortfalls and their weight, as `severity` returns them.

    Attributes
    ----------
    weight : float
        The multiplier of incremental QALYs, for ``weight=`` in `cea`.
    frame : DataFrame
        One row: `population_qalys`, `comparator_qalys`, `absolute_shortfall`,
        `proportional_shortfall` and `weight`.
    """

    # Enough figures that a shortfall just under a boundary does not print as on it.
    _formats = {"absolute_shortfall": ".4f", "proportional_shortfall": ".5f"}

    def __init__(self, healthy: float, treated: float, title: str, notes: list[str]) -> None:
        absolute = healthy - treated
        proportional = absolute / healthy
        earned = (
            weight
            for weight, least, least_share in _BANDS
            if absolute >= least - _SLACK or proportional >= least_share - _SLACK
        )
        self.weight = next(earned, 1.0)
        row = {
            "population_qalys": healthy,
            "comparator_qalys": treated,
            "absolute_shortfall": absolute,
            "proportional_shortfall": proportional,
            "weight": self.weight,
        }
        super().__init__(pd.DataFrame([row]), title, notes)

    def plot(self, *, ax: "Axes | None" = None) -> Any:
        """Mark the two shortfalls on the bands of each weight.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.
        """
        from hesimstats.plotting.regions import plot_bands

        point = self.frame.loc[0, ["absolute_shortfall", "proportional_shortfall"]]
        corners = {f"Weight {weight:g}": tuple(corner) for weight, *corner in _BANDS[::-1]}
        labels = ("Absolute shortfall (QALYs)", "Proportional shortfall")
        return plot_bands(tuple(point), "Weight 1", corners, labels, ax)


@keeps_confidence
def severity(
    outcomes: Any,
    comparator: Any = None,
    life_table: Any = None,
    age: float | None = None,
    male: float | None = None,
    *,
    discount: Any = None,
    utility: Any = None,
    method: str = "continuous",
) -> Severity:
    """Find the QALY shortfalls under the comparator, and the weight that NICE gives them.

    Parameters
    ----------
    outcomes : Outcomes or DataFrame
        Outcomes with discounted lifetime QALYs, or their totals.
    comparator : optional
        Current care; by default, the first strategy.
    life_table : life table or DataFrame
        With the columns `male` and `female`. A frame holds yearly probabilities of death.
    age : float
        The patients' age at the start.
    male : float
        The share who are male.
    discount : float or Discount, optional
        For the general population's QALYs; by default the model's, or 3.5% if there is none.
    utility : float or DataFrame, optional
        The general population's utility: a number, or a table as in `population_utility`. By
        default, the formula of Ara and Brazier (2010).
    method : {"continuous", "calculator"}
        Whether the population's QALYs are integrated over time; or summed as in the QALY Shortfall
        Calculator, where those who die in a year live half of it, and the year is valued and
        discounted at its start. That takes whole years of age, so `age` is rounded.

    Returns
    -------
    Severity

    Examples
    --------
    >>> table = pd.DataFrame({"age": range(60, 80), "male": 0.0, "female": 0.0})
    >>> totals = {"strategy": ["Care"], "cost": [0], "qalys": [3.0]}
    >>> hs.severity(totals, life_table=table, age=60, male=0.5, discount=0).weight
    1.2
    """
    if life_table is None or age is None or male is None:
        raise InputError("severity needs life_table=, age= and male= for the general population.")
    check_choice("method", method, ["continuous", "calculator"])
    draws = read_draws(outcomes)
    reference = position_of(comparator, draws.strategies)
    start = amount(age, "age")
    by_year = method == "calculator"
    rounded = f" (rounded from {start:g})" * (by_year and not start.is_integer())
    start = float(np.floor(start + 0.5)) if by_year else start
    men = amount(
        float(male) if isinstance(male, bool | np.bool_) else male, "male (a share)", most=1
    )
    if discount is None:
        discount = getattr(model_of(outcomes) or outcomes, "_discount", _NICE_DISCOUNT)
    table = life_tables.life_table(life_table)

    def expected(mortality: life_tables.LifeTable) -> float:
        return sum(
            share * _expected_qalys(mortality, start, sex, discount, utility, by_year)
            for sex, share in (("male", men), ("female", 1 - men))
            if share > 0
        )

    healthy = expected(table)
    if table._may_be_cut and table._many_reach_the_end(np.array(start), np.inf):
        full = expected(table._carried_on())
        if full > 1.01 * healthy:
            effect = f"they have {healthy:.4g} QALYs, and {full:.4g} if the last rate went on"
            warn(table._end_message(effect), ModelWarning, "table_end")
    if not healthy > 0:
        raise InputError(f"The general population has {healthy:g} QALYs; check utility= and age=.")
    notes = [
        f"General population: aged {start:g}{rounded}, {100 * men:g}% male. Discounting: "
        f"{as_discount(discount)._describe()}.",
        "The weight is 1.7 from a shortfall of 18 QALYs or 0.95, and 1.2 from 12 or 0.85 "
        "(NICE, 2022).",
    ]
    if by_year:
        notes.append("Its QALYs are summed by whole years, as in the QALY Shortfall Calculator.")
    if horizon := getattr(model_of(outcomes) or outcomes, "_horizon", None):
        notes.append(
            f"The comparator's QALYs end at the horizon of {horizon:.6g} years. If patients "
            "outlive it, the shortfalls are overstated."
        )
    title = f"Severity under {draws.strategies[reference]}"
    return Severity(healthy, draws.mean_effect[reference], title, notes)


def _expected_qalys(
    table: life_tables.LifeTable, age: float, sex: str, discount: Any, utility: Any, by_year: bool
) -> float:
    """Return discounted quality-adjusted life expectancy, for one sex."""
    curve = table.curve(age=age, sex=sex if len(table._schedules) > 1 else None)
    # An open table is followed until next to nobody is left.
    beyond = min(25 / table._rates[np.isinf(table._years), -1].min(initial=np.inf), 1000)
    whole = np.arange(table._rates.shape[1] + beyond + 1)
    times, years = (_whole_years if by_year else _between_birthdays)(curve, age, whole)
    times, years = times[years > 0], years[years > 0]
    if isinstance(utility, numbers.Real):
        quality = amount(utility, "utility", most=1)
    else:
        norm = population_utility(age + time, float(sex == "male"), table=utility)
        quality = evaluate(norm, times=times)["value"].to_numpy()
    return float((years * quality * effect_discount(discount, times)).sum())


def _between_birthdays(
    curve: Curve, age: float, whole: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the times of a quadrature between birthdays, and the person-years at each."""
    edges = np.union1d(whole, whole + -age % 1)
    nodes, weights = np.polynomial.legendre.leggauss(8)
    halves = np.diff(edges)[:, None] / 2
    times = (edges[:-1, None] + halves * (1 + nodes)).ravel()
    alive = evaluate(curve.survival(time), times=times)["value"].to_numpy()
    return times, (halves * weights).ravel() * alive


def _whole_years(curve: Curve, age: float, whole: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the start of each year, and the mean of the shares alive at its two ends."""
    starting = evaluate(curve.survival(time), times=whole)["value"].to_numpy()
    # Those who outlive a table die as it ends, and have lived the whole of its last year.
    ending = evaluate(curve.survival(time), times=whole[1:] - _INSTANT)["value"].to_numpy()
    return whole[:-1], (starting[:-1] + ending) / 2
