"""Yearly death rates by sex, from a life table as it is published or typed.

ONS sets men's and women's ``age, mx, qx, lx, dx, ex`` side by side. The Human Mortality Database
has a file for each sex, with those columns under a ``Year``. A table of one's own has ``age`` and
a column for each sex, or a column ``sex``. Each becomes one `Schedule` for each sex.
"""

import os
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hesimstats.data.frames import as_frame, require_columns
from hesimstats.data.readers.numbers import open_age
from hesimstats.data.readers.read import read_table
from hesimstats.errors import DataWarning, InputError, check_choice, listing, quoted, warn

_WHAT = "The life table"
_SEXES = {"male": r"males?|men|man|m", "female": r"females?|women|woman|f"}
_AGE = re.compile(r"(.*\s)?(age|x)(\s.*)?", re.IGNORECASE)
# The demographers' columns, as in "qx", "Males qx", "qx_male", "q(x)" or a numbered "qx 2".
_FUNCTION = re.compile(r"(?<![a-z])n?([mqpldeta])[_(]?x\)?(?![a-z])", re.IGNORECASE)
_RATE = re.compile(r"(?<![a-z])(rates?|hazards?)(?![a-z])", re.IGNORECASE)
_OLD = 100  # From this age, a table may have nobody to take a rate from.


class Schedule(NamedTuple):
    """One sex's death rate in each year of age, and whether the last holds for all later ages."""

    youngest: int
    rates: np.ndarray
    is_open: bool


def plain_sex(label: str) -> str:
    """Return "male" or "female" for any usual spelling of them, and other labels as they are."""
    spelt = label.strip().casefold()
    return next((sex for sex, forms in _SEXES.items() if re.fullmatch(forms, spelt)), label)


def read_schedules(source: Any, kind: str, sheet: str | None, year: Any) -> dict[str, Schedule]:
    """Return the schedule of each sex."""
    check_choice("kind of life table", kind, ("probability", "rate", "survivors"))
    schedules: dict[str, Schedule] = {}
    doubts = []
    for sex, frame in _tables(source, sheet):
        if re.search(r"death rates \((period|cohort) 1x", frame.attrs.get("title", "").lower()):
            kind = "rate"  # The Human Mortality Database's, which has no column to say so.
        for name, rows in _by_sex(_of_one_year(frame, year), sex):
            for label, schedule, doubt in _schedules(rows, name, kind):
                if label in schedules:
                    raise InputError(f"{_WHAT} has {label!r} twice; give each sex once.")
                schedules[label] = schedule
                doubts += [doubt] if doubt else []
    if len({(each.youngest, len(each.rates)) for each in schedules.values()}) > 1:
        raise InputError(f"{_WHAT} has different ages for {listing(schedules)}; give all the same.")
    if doubts:
        warn(doubts[0], DataWarning, "life_table")
    return schedules


def _tables(source: Any, sheet: str | None) -> Iterator[tuple[str | None, pd.DataFrame]]:
    """Yield each table, with the sex that the user gave it."""
    whole = str | os.PathLike | pd.DataFrame
    if (
        isinstance(source, Mapping)
        and source
        and all(isinstance(x, whole) for x in source.values())
    ):
        for sex, table in source.items():
            yield str(sex), next(_tables(table, sheet))[1]
    elif isinstance(source, str | os.PathLike):
        yield None, read_table(source, {} if sheet is None else {"sheet": sheet}, _counts_ages)
    elif sheet is not None:
        raise InputError("sheet= is for the path of a workbook; leave it out.")
    else:
        frame = as_frame(source, _WHAT)
        is_by_age = _AGE.fullmatch(str(frame.index.name)) and not _age_columns(frame)
        yield None, frame.reset_index() if is_by_age else frame


def _counts_ages(cells: list[Any]) -> bool:
    """Return whether a worksheet's column has a heading such as "age", and numbers under it."""
    headings = [k for k, cell in enumerate(cells) if str(cell).strip().casefold() in ("age", "x")]
    return any(str(cell).strip().isdigit() for k in headings for cell in cells[k + 1 : k + 2])


def _named(frame: pd.DataFrame, *names: str) -> Any:
    return next((name for name in frame if str(name).strip().casefold() in names), None)


def _age_columns(frame: pd.DataFrame) -> list[Any]:
    if (exact := _named(frame, "age")) is not None:
        return [exact]
    return [name for name in frame if _AGE.fullmatch(str(name).replace("_", " "))]


def _of_one_year(frame: pd.DataFrame, year: Any) -> pd.DataFrame:
    column = _named(frame, "year", "period")
    if column is None:
        if year is not None:
            raise InputError(f"year is {quoted(year)}, but the life table has no column 'year'.")
        return frame
    years = frame[column].astype(str)
    known = list(years.unique())
    if (year is None and len(known) > 1) or (year is not None and str(year) not in known):
        asked = "" if year is None else f", and not {quoted(year)}"
        raise InputError(
            f"{_WHAT} has {len(known)} years, from {known[0]} to {known[-1]}{asked}. Choose one, "
            f"as in hs.life_table(path, year={quoted(frame[column].iloc[-1])})."
        )
    return frame[(years == str(year)) | (year is None)].drop(columns=column)


def _by_sex(frame: pd.DataFrame, given: str | None) -> Iterator[tuple[str | None, pd.DataFrame]]:
    """Yield the rows of each sex, if a column, the title or the user names any."""
    column = _named(frame, "sex", "gender")
    if column is not None and given is None:
        for sex, rows in frame.groupby(column, sort=False, observed=True, dropna=False):
            yield str(sex), rows.drop(columns=column)
    else:
        yield given, frame


def _sex_in_title(frame: pd.DataFrame) -> str:
    words = re.findall(r"\b(?:(?:fe)?males?|(?:wo)?men)\b", frame.attrs.get("title", "").lower())
    sexes = set(map(plain_sex, words))
    return sexes.pop() if len(sexes) == 1 else "total"


def _schedules(
    frame: pd.DataFrame, sex: str | None, kind: str
) -> Iterator[tuple[str, Schedule, str | None]]:
    """Yield each sex in a frame with its schedule, and what is doubtful about that."""
    age_columns = _age_columns(frame)
    require_columns(frame, age_columns or ["age"], _WHAT)
    others = [name for name in frame if name not in age_columns]
    if len(frame) == 0 or not others:
        raise InputError(f"{_WHAT} needs a row for each age, and a column for each sex.")
    ages, is_open = _ages(frame, age_columns)
    frame = frame.set_axis(ages).sort_index()
    groups = _published(others, kind)
    if not groups:
        # A column with no figures is a note, such as the source. Asking for it is refused.
        numeric = [name for name in others if frame[name].astype(str).str.match(r"\W*\d").any()]
        letter = {"probability": "q", "rate": "m", "survivors": "l"}[kind]
        groups = {str(name): {letter: name} for name in numeric or others}
    if sex is not None and len(groups) > 1:
        raise InputError(f"{_WHAT} has {listing(groups)} for {sex!r}; give it one such column.")
    for label, columns in groups.items():
        rates, doubt = _rates(frame, columns, kind, is_open)
        schedule = Schedule(int(ages.min()), rates, is_open)
        yield sex or label or _sex_in_title(frame), schedule, doubt


def _published(names: list[Any], kind: str) -> dict[str, dict[str, Any]]:
    """Return {sex: {"q": the name of its qx, ...}}, if the columns are a demographer's."""
    groups: dict[str, dict[str, Any]] = {}
    for name in names:
        if match := _FUNCTION.search(str(name)):
            label = _FUNCTION.sub(" ", str(name)).strip(" _.,:()")
            groups.setdefault(label, {}).setdefault(match[1].lower(), name)
    usable = {"l"} if kind == "survivors" else {"q", "m"}
    chosen = {label: found for label, found in groups.items() if usable & set(found)}
    if groups and not chosen:
        raise InputError(
            f"{_WHAT} has {listing(names)}, but no {' or '.join(f'{x}x' for x in sorted(usable))}. "
            "For lx, give kind='survivors'; for px, give 1 minus it."
        )
    if len(names) == 1 and "" in chosen:  # A lone qx is asked for by that name.
        return {str(names[0]): chosen[""]}
    if len(chosen) > 1 and all(label.isdigit() for label in chosen):
        raise InputError(
            f"{_WHAT} has {len(chosen)} sets of columns, and does not say whose they are. Write "
            "'Males' and 'Females' in the row above their names."
        )
    return chosen


def _ages(frame: pd.DataFrame, names: list[Any]) -> tuple[np.ndarray, bool]:
    """Return each row's age, and whether the oldest stands for all later ones."""
    cells = frame[names[0]].astype(object)
    for other in names[1:]:
        if not cells.astype(str).equals(frame[other].astype(object).astype(str)):
            raise InputError(f"{_WHAT} has different ages in {names[0]!r} and {other!r}.")
    opened = cells.map(open_age).astype(float)
    # The US tables write the year from 60 as 60-61.
    starts = cells.map(lambda cell: re.sub(r"^(\d+)\s*[-–]\s*\d+$", r"\1", str(cell)))
    ages = pd.to_numeric(starts, errors="coerce").fillna(opened).to_numpy(float)
    with np.errstate(invalid="ignore"):
        bad = ~((ages >= 0) & (ages % 1 == 0)) | (opened.notna().to_numpy() & (ages < ages.max()))
    if bad.any():
        row = int(bad.argmax())
        raise InputError(
            f"{_WHAT}'s {names[0]!r} is {quoted(cells.iloc[row])} in row "
            f"{quoted(frame.index[row])}; it must be a whole number from 0 up. Only the oldest "
            "may be open, as '85+' is."
        )
    ordered = np.sort(ages)
    gaps = np.diff(ordered)
    if np.any(gaps == 0):
        raise InputError(
            f"{_WHAT} has more than one row for age {ordered[1:][gaps == 0][0]:g}. Give "
            "each age one row, with a column for each sex."
        )
    if np.any(gaps > 1):
        raise InputError(
            f"{_WHAT} has no row for age {ordered[:-1][gaps > 1][0] + 1:g}. Give every "
            "year of age; for a table in bands, repeat each band's yearly value."
        )
    return ages.astype(int), bool(opened.notna().any())


def _rates(
    frame: pd.DataFrame, columns: Mapping[str, Any], kind: str, is_open: bool
) -> tuple[np.ndarray, str | None]:
    """Return one sex's rates from a frame indexed by age, and what is doubtful about them."""
    if kind == "survivors":
        name = columns["l"]
        rates = _from_survivors(frame, name)
        # Nothing says how long those at the last age live on.
        return np.r_[rates, rates[-1] if is_open else np.inf], None
    if "m" in columns and (kind == "rate" or "q" not in columns):
        name = columns["m"]
        # No population has a higher rate.
        wording = "a rate per person-year, from 0 to 10. Divide a rate per 1,000 by 1,000"
        rates = _numbers(frame, name, wording, lambda x: (x >= 0) & (x <= 10))
    else:
        name = columns["q"]
        wording = (
            "a probability of death from 0 to 1. Divide percentages by 100; for rates give "
            "kind='rate', and for the numbers alive kind='survivors'"
        )
        with np.errstate(divide="ignore"):
            rates = 0.0 - np.log1p(-_numbers(frame, name, wording, lambda x: (x >= 0) & (x <= 1)))
    rates = np.where(np.isnan(rates), np.inf, rates)  # A copy: pandas 3 lends read-only arrays.
    if is_open and np.isinf(rates[-1]):
        # An open group's qx is 1 by definition. Its rate is its mx, which is 1 / ex.
        letter = next((letter for letter in "me" if letter in columns), None)
        last = pd.to_numeric(frame[columns[letter]].iloc[-1], errors="coerce") if letter else 0
        if last > 0:
            rates[-1] = last if letter == "m" else 1 / last
    doubt = _doubt(frame.index.to_numpy(), rates, name)
    is_named_otherwise = _RATE.search(str(name)) and not _FUNCTION.search(str(name))
    if doubt is None and kind == "probability" and is_named_otherwise:
        doubt = (
            f"{_WHAT}'s {name!r} is read as probabilities of dying within the year, though its "
            "name says otherwise. For rates per person-year give kind='rate'; if they are "
            "probabilities, name the column 'qx'."
        )
    return rates, doubt


def _from_survivors(frame: pd.DataFrame, name: Any) -> np.ndarray:
    def never_rises(alive: np.ndarray) -> np.ndarray:
        return np.isfinite(alive) & (alive >= 0) & (np.diff(alive, prepend=np.inf) <= 0)

    alive = np.nan_to_num(_numbers(frame, name, "a number alive, which never rises", never_rises))
    if len(alive) < 2 or alive[0] == 0:
        raise InputError(f"{_WHAT}'s {name!r} needs survivors at two ages or more.")
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(alive[1:] > 0, np.log(alive[:-1] / alive[1:]), np.inf)


def _numbers(
    frame: pd.DataFrame, name: Any, wording: str, holds: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Return a column, which may stop short among the very old."""
    values = pd.to_numeric(frame[name].astype(object), errors="coerce").to_numpy(float)
    has_ended = np.logical_and.accumulate(frame[name].isna().to_numpy()[::-1])[::-1]
    with np.errstate(invalid="ignore"):
        bad = ~holds(values) & ~(has_ended & (frame.index > _OLD))
    if bad.any():
        row = int(bad.argmax())
        raise InputError(
            f"{_WHAT}'s {name!r} is {quoted(frame[name].iloc[row])} at age {frame.index[row]}; it "
            f"must be {wording}. The table takes 'age' and a column for each sex, or 'qx' or 'mx'."
        )
    return values


def _doubt(ages: np.ndarray, rates: np.ndarray, name: Any) -> str | None:
    """Return why some rates are unlike those of any population, if they are."""
    risks = -np.expm1(-rates)
    falls = risks[-1] < risks[0] and (np.diff(risks) <= 0).mean() > 0.9
    starts_high = ages[0] < _OLD and risks[0] > 0.5 and risks[-1] <= risks[0]
    starts_high = starts_high and (falls or np.median(risks) > 0.9)
    if (starts_high and len(ages) > 1) or (falls and len(ages) >= 10 and ages[-1] >= 60):
        return (
            f"{_WHAT}'s {name!r} gives a {100 * risks[0]:.3g}% chance of dying within the year at "
            f"age {ages[0]}, and {100 * risks[-1]:.3g}% at {ages[-1]}. If it holds the chance of "
            "surviving each year, give 1 minus it; if the share still alive (lx), give "
            "kind='survivors'."
        )
    # Roughly the rates of a rich country. Percentages are 100 times too high.
    usual = 2e-4 + 3e-5 * np.exp(0.093 * np.minimum(ages, 120))
    ratio = np.median(rates / usual)
    if len(ages) < 10:
        return None
    middle = len(ages) // 2
    if 5 < ratio < np.inf and ages[-1] >= 80 and _are_cumulative(risks, usual):
        return (
            f"{_WHAT}'s {name!r} gives a {100 * risks[middle]:.3g}% chance of dying within the "
            f"year at age {ages[middle]}. If it holds the share who have died by each age, give 1 "
            "minus it, and kind='survivors'."
        )
    # Made-up tables are often low, but do not rise in step with a population's.
    is_in_step = ages[-1] >= 90 and np.ptp(ages) >= 30 and rates[-2] > 10 * rates[0]
    if 0 < ratio < 0.13 and is_in_step and rates[-2] / usual[-2] < 0.13:
        return (
            f"{_WHAT}'s {name!r} gives a {100 * risks[middle]:.3g}% chance of dying within the "
            f"year at age {ages[middle]}, and is about {1 / ratio:.0f} times lower than a general "
            "population's. Give yearly values, whatever the model's cycle, as fractions of 1."
        )
    if 30 < ratio < np.inf:
        return (
            f"{_WHAT}'s {name!r} gives a {100 * risks[middle]:.3g}% chance of dying within the "
            f"year at age {ages[middle]}, and is about {ratio:.0f} times as high as a general "
            "population's. Divide percentages by 100, and rates per 1,000 by 1,000."
        )
    return None


def _are_cumulative(risks: np.ndarray, usual: np.ndarray) -> bool:
    """Return whether some risks, if read as the share dead so far, have a population's rates."""
    if not (np.diff(risks) > 0).all() or risks[-2] >= 1 or risks[0] > 4 * usual[0]:
        return False
    ratios = np.diff(-np.log1p(-risks[:-1])) / usual[:-2]
    return bool(np.mean((ratios > 0.25) & (ratios < 4)) > 0.8)
