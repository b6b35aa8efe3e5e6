"""General-population mortality, by year of age and sex."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from hesimstats.curves.curve import Curve
from hesimstats.curves.hazard import Cumulative, checked, steady, steady_input
from hesimstats.curves.instants import Instant
from hesimstats.curves.mixing import mixture
from hesimstats.data.life_tables import Schedule, plain_sex, read_schedules
from hesimstats.errors import (
    MEANT,
    InputError,
    ModelWarning,
    check_choice,
    listing,
    quoted,
    suggest,
    warn,
)
from hesimstats.quantities.algebra import ZERO
from hesimstats.quantities.lookups import ChosenQuantity, LevelIndex, where
from hesimstats.quantities.node import altered
from hesimstats.quantities.primitives import (
    NOT_NEGATIVE,
    Label,
    Lookup,
    Range,
    Search,
    Table,
    over,
    times,
)
from hesimstats.quantities.quantity import (
    STEP_TOLERANCE,
    Constant,
    Quantity,
    as_quantity,
    maximum,
    minimum,
)
from hesimstats.quantities.scope import CLOCKS, Scope, first
from hesimstats.quantities.variables import column

# An age this close to a birthday has reached it.
_ROUNDING = 1e-12
# A table that goes on to this age leaves nobody out.
_FULL = 105


class LifeTable:
    """Death rates by year of age and sex. `life_table` makes one."""

    def __init__(self, schedules: Mapping[str, Schedule], end_is_meant: bool) -> None:
        self._schedules, self._end_is_meant = dict(schedules), end_is_meant
        # A column called "Males" is also called "male".
        known = {plain_sex(name): each for name, each in schedules.items()}
        columns = self._schedules | {k: x for k, x in known.items() if k not in schedules}
        self._sexes = list(columns)
        self._youngest = youngest = next(iter(columns.values())).youngest
        # A closed table has a last year of certain death, which a probability of 1 brings forward.
        self._rates = np.array(
            [[*x.rates, x.rates[-1] if x.is_open else np.inf] for x in columns.values()]
        )
        is_certain = np.isinf(self._rates)
        self._years = np.where(is_certain.any(axis=1), is_certain.argmax(axis=1), np.inf)
        self._rates[np.arange(self._rates.shape[1]) >= self._years[:, None]] = 0.0
        self._yearly = Table(
            self._rates, [f"Death rate by year from {youngest}, {sex}" for sex in columns]
        )
        self._cumulative = Table(
            np.cumsum(self._rates, axis=1) - self._rates,
            [f"Cumulative hazard, {sex}" for sex in columns],
            self._yearly,
        )

    @property
    def _is_open(self) -> bool:
        """Whether the last rate of any sex goes on for ever."""
        return bool(np.isinf(self._years).any())

    @cached_property
    def _may_be_cut(self) -> bool:
        """Whether it ends at an age that people outlive, and the user has not said it should."""
        is_short = self._youngest + self._years < _FULL
        if self._end_is_meant or not is_short.any():
            return False
        return bool((is_short & np.isinf(self._carried_on()._years)).any())

    def _carried_on(self) -> "LifeTable":
        """Return the table with its last rate for all later ages, where it has one to carry."""
        opened = {}
        for name, each in self._schedules.items():
            rates = each.rates.copy()
            if len(rates) > 1 and np.isinf(rates[-1]):  # As tables give a last, open row.
                rates[-1] = rates[-2]
            opened[name] = Schedule(each.youngest, rates, 0 < rates[-1] < np.inf)
        return LifeTable(opened, True)

    def _many_reach_the_end(self, ages: np.ndarray, years: float) -> bool:
        """Return whether, by this table alone, many of some ages reach its end within a time."""
        start = np.ravel(ages) - self._youngest
        for rates, end in zip(self._rates, self._years, strict=True):
            cumulative = np.cumsum(rates) - rates
            alive = np.exp(np.interp(start, np.arange(len(rates)), cumulative) - cumulative[-1])
            # National tables often stop at 100, which a few in a hundred pass.
            many = 0.1 if self._youngest + end >= 100 else 0.02
            if np.mean(alive * (end - start < years)) > many:
                return True
        return False

    def _end_message(self, effect: str) -> str:
        return (
            f"Many reach the end of the life table, at age {self._youngest + self._years.min():g}, "
            f"where all die at once: {effect}. If its last row is for that age and over, give that "
            "row's yearly rate or probability, and hs.life_table(..., open_ended=True). "
            "Otherwise use a longer table."
        )

    def curve(self, age: Any = "age", sex: Any = None, smr: Any = 1.0) -> Curve:
        """Return the curve of time to death, which is always on the model's clock.

        Parameters
        ----------
        age : float, Quantity or str
            The age at time 0. Text names a column of the patients.
        sex : str, Quantity or dict
            The name of one of the table's columns, or a quantity that gives one, such as
            ``hs.where(hs.column("female"), "female", "male")``; or ``{name: share}`` at time 0
            for a mixed cohort. ``"sex"`` is short for ``hs.column("sex")``. Not needed if the
            table has one column.
        smr : float or Quantity
            The standardised mortality ratio, which multiplies the hazard.

        Examples
        --------
        >>> table = hs.life_table({"age": [60, 61], "male": [0.1, 0.2], "female": [0.05, 0.1]})
        >>> mixed = table.curve(age=60, sex={"male": 0.5, "female": 0.5})
        >>> hs.evaluate(mixed.survival(hs.time), times=[1, 2])["value"].round(4).tolist()
        [0.925, 0.0]
        """
        age = column(age) if isinstance(age, str) else age
        # Converted once, so that the sexes of a mixed cohort share them.
        age, smr = as_quantity(age, "The age in a life table"), as_quantity(smr, "The smr")
        if hasattr(sex, "keys"):
            return mixture({name: self.curve(age, name, smr) for name in dict(sex)}, sex)
        if sex is None:
            if len(self._schedules) > 1:
                raise InputError(
                    f"Give sex= as one of {listing(self._schedules)}, or their shares."
                )
            sex = self._sexes[0]
        elif isinstance(sex, str) and sex == "sex" and sex not in self._sexes:
            sex = column(sex)
        if CLOCKS.isdisjoint(smr._needs):
            return Mortality(self, age, sex, smr)
        return Mortality(self, age, sex, 1.0).hazard_ratio(smr)

    def __repr__(self) -> str:
        oldest = self._youngest + self._rates.shape[1] - 2
        ages = f"{self._youngest} to {oldest}{'+' if self._is_open else ''}"
        return f"life_table(ages {ages}; {', '.join(self._schedules)})"


class _SexIndex(LevelIndex):
    """The position of each patient's column in a life table."""

    def _evaluate(self, scope: Scope) -> np.ndarray:
        names, sexes = np.asarray(scope(self.keys[0])), [name for (name,) in self.levels]
        codes, distinct = pd.factorize(names.ravel(), use_na_sentinel=False)
        labels = [str(name).removesuffix(".0") for name in distinct]  # Sex may be coded 0 and 1.
        position = pd.Index(sexes).get_indexer(labels)[codes].reshape(names.shape)

        def refusal(place: str) -> InputError:
            name = first(position < 0, names)
            return InputError(
                f"The life table has no column for the sex {quoted(name)}{place}. "
                f"{suggest(name, sexes)} For each patient's own, write sex=hs.column('sex') or "
                "sex=hs.where(hs.column('female'), 'female', 'male')."
            )

        return scope.vetted(position, position < 0, refusal)


class Mortality(Curve, Cumulative):
    """The time to death in a life table. Its ages are counted from the table's youngest."""

    clock = "forward"

    def __init__(self, table: LifeTable, age: Any, sex: Any, smr: Any) -> None:
        self.table = table
        self.age = as_quantity(age, "The age in a life table")
        self.sex = as_quantity(sex, "The sex in a life table", text=True)
        self.smr = steady_input(smr, "The smr", NOT_NEGATIVE)
        self._start  # noqa: B018 (plain numbers are refused at once)

    @property
    def _has_jumps(self) -> bool:
        return bool(np.isfinite(self.table._years).any())

    def _on_clock(self, clock: str, *, overrule: bool) -> Self:
        return self

    def mean(self, upto: Any = None) -> Quantity:
        """Return the mean years to death, or those within ``upto``.

        Parameters
        ----------
        upto : float or Quantity, optional
            The years to which the mean is restricted. By default there is no limit.
        """
        mean = super().mean(upto)
        table = self.table
        if table._may_be_cut and not mean._needs:  # A model looks at the rest, when it is run.
            years = np.inf if upto is None else float(as_quantity(upto))
            if table._many_reach_the_end(np.array(float(self.age)), years):
                short, full = (
                    float(mean),
                    float(altered(self, table=table._carried_on()).mean(upto)),
                )
                if full > 1.01 * short:
                    effect = f"the mean is {short:.4g} years, in place of {full:.4g}"
                    warn(table._end_message(effect), ModelWarning, "table_end")
        return mean

    @cached_property
    def _row(self) -> Quantity:
        index = _SexIndex((self.sex,), [(name,) for name in self.table._sexes], has_default=False)
        return index if index._needs else Constant(float(index))

    @cached_property
    def _end(self) -> Quantity:
        ends = [Constant(float(years)) for years in self.table._years]
        if isinstance(self._row, Constant):
            return ends[int(self._row.value)]
        return ChosenQuantity(self._row, ends, self.table._sexes)

    @cached_property
    def _start(self) -> Quantity:
        if clocks := sorted(self.age._needs & {*CLOCKS, "entry_time"}):
            raise InputError(
                f"The age in a life table uses hs.{clocks[0]}, but it must be the age at time 0: "
                "the table adds the time itself. If given() updates age, call it on the fit "
                "before adding the life table."
            )
        youngest = self.table._youngest
        oldest = youngest + self.table._years.min()
        wording = f"from {youngest} to under {oldest:g}, where the table ends"
        if np.isinf(oldest):
            wording = f"at least {youngest}, where the table starts"
        covered = Range(youngest, self._end + (youngest - _ROUNDING / 10), wording)
        return checked(self.age, "The age in a life table", covered) - youngest

    @cached_property
    def _ratio(self) -> Quantity:
        return steady(self.smr, "The smr", NOT_NEGATIVE)

    @property
    def _may_spare(self) -> bool:
        return not (isinstance(self.smr, Constant) and self.smr.value != 0)

    def _unless_spared(self, is_at_end: Quantity) -> Quantity:
        """Return where the table's end kills. A ratio of 0 means never, as in `hazard_ratio`."""
        return is_at_end & (self._ratio > 0) if self._may_spare else is_at_end

    def _summed(self, age: Quantity) -> Quantity:
        """Return the table's cumulative hazard at an age."""
        age = minimum(age, self._end)
        whole = np.floor(age)
        if self.table._is_open:
            whole = minimum(whole, self.table._rates.shape[1] - 1.0)
        rate = Lookup(self.table._yearly, whole, self._row)
        return Lookup(self.table._cumulative, whole, self._row) + rate * (age - whole)

    def _cumhaz_to(self, t: Instant) -> Quantity:
        age = Label(
            self._start + t.time, f"Life table: years past the age of {self.table._youngest}"
        )
        before = Label(self._summed(self._start), "Life table: cumulative hazard at the start")
        gained = self._summed(age) - before
        cumhaz = times(self._ratio, gained) if self.table._is_open else self._ratio * gained
        if not self._has_jumps:
            return cumhaz
        return where(self._unless_spared(age >= self._end - _ROUNDING), np.inf, cumhaz)

    def _hazard_at(self, t: Instant) -> Quantity:
        age = (self._start + _ROUNDING) + t.time
        rate = self._ratio * Lookup(self.table._yearly, age, self._row)
        if not self._has_jumps:
            return rate
        return where(self._unless_spared(age >= self._end), np.inf, rate)

    def _jump_at(self, t: Instant) -> Quantity:
        if not self._has_jumps:
            return ZERO
        is_at_end = self._start + t.time >= self._end - STEP_TOLERANCE
        return where(self._unless_spared(is_at_end), np.inf, 0.0)

    def _time_of(self, cumhaz: Quantity, origin: Instant, upto: Instant) -> Instant:
        table, row = self.table, self._row
        target = self._summed(self._start) + over(cumhaz, self._ratio)
        whole = maximum(Search(table._cumulative, target, row, inclusive=False) - 1, 0.0)
        part = over(
            target - Lookup(table._cumulative, whole, row), Lookup(table._yearly, whole, row)
        )
        end = self._end
        if self._may_spare:
            end = where(self._ratio > 0, end, np.inf)
        return origin.at(maximum(minimum(whole + part, end) - self._start, 0.0), True)

    def _break_after(self, t: Instant) -> Instant:
        birthday = np.floor((self._start + _ROUNDING) + t.time) + 1
        last = self._end
        if self.table._is_open:
            last = minimum(last, self.table._rates.shape[1] - 1.0)
        return t.at(where(birthday <= last, birthday - self._start, np.inf), True)

    def __repr__(self) -> str:
        return f"life_table.curve(age={self.age!r}, sex={self.sex!r}, smr={self.smr!r})"


def life_table(
    frame: Any,
    kind: str = "probability",
    *,
    open_ended: bool | None = None,
    sheet: str | None = None,
    year: int | str | None = None,
) -> LifeTable:
    """Return a life table, whose ``curve`` method gives general-population mortality.

    The hazard is constant within each year of age. Everyone dies at the end of the last, unless
    the table is open-ended.

    Parameters
    ----------
    frame : DataFrame, dict or path
        A column ``age`` with every whole year in its range, and a column for each sex. Or a table
        with ``qx`` or ``mx``, as ONS and the Human Mortality Database publish them; or
        ``{sex: table}``, if each sex has its own.
    kind : {"probability", "rate", "survivors"}
        Whether to read the probability of dying within the year (``qx``), the rate per person-year
        (``mx``), or the number or share still alive (``lx``).
    open_ended : bool, optional
        True carries the last rate on to all later ages. False says that the table is meant to end.
        By default it is open if its last age is written as in ``85+`` or ``85 and over``.
    sheet : str, optional
        The worksheet, if a workbook has the tables of several periods.
    year : int or str, optional
        The year, if a column ``Year`` has several.

    Examples
    --------
    >>> table = hs.life_table({"age": [60, 61, 62], "male": [0.1, 0.2, 0.3]})
    >>> hs.evaluate(table.curve(age=60, sex="male").survival(2))["value"].round(4).tolist()
    [0.72]
    >>> table = hs.life_table({"age": ["84", "85+"], "all": [0.1, 0.2]}, kind="rate")
    >>> round(float(table.curve(age=90).mean()), 4)
    5.0
    """
    check_choice("value of open_ended", open_ended, (None, True, False))
    if isinstance(frame, LifeTable):
        if open_ended is None:
            return frame
        schedules = dict(frame._schedules)
    else:
        schedules = read_schedules(frame, kind, sheet, year)
    for sex, each in schedules.items():
        is_open = each.is_open if open_ended is None else open_ended
        oldest, last = each.youngest + len(each.rates) - 1, each.rates[-1]
        if is_open and not 0 < last < np.inf:
            # Few enough are that old for a table to have no deaths among them, or no survivors.
            if oldest < _FULL and (open_ended or last == 0):
                outcome = "nobody would ever die" if last == 0 else "all die at once"
                raise InputError(
                    f"The life table is open from age {oldest}, but at that age under {sex!r} "
                    f"{outcome}. Give the yearly rate or probability of death for all that old."
                )
            is_open = False
        schedules[sex] = each._replace(is_open=bool(is_open))
    return LifeTable(schedules, open_ended is False or "table_end" in MEANT.get())
