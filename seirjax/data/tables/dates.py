"""A time column as days: dates, periods or elapsed time, decided from the whole column."""

import datetime as dt
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from seirjax.data.options import DATE_ORDERS, Options
from seirjax.data.tables import periods, spellings
from seirjax.data.tables.headers import time_meaning, unit_named_in
from seirjax.data.tables.periods import WEEK_SYSTEMS, Period
from seirjax.data.tables.spellings import CERTAIN, Readings
from seirjax.data.timeline import DAYS_IN, DECIMALS, EPOCH, spoken_day, usual_step
from seirjax.data.words import fold
from seirjax.errors import InputError

_NUMBERED = re.compile(r"([^\W\d_]*)[ _.]?(-?\d{1,19})([.,]\d*)?")
_YEAR_AND_NUMBER = re.compile(
    r"([12]\d{3})(?:[-/_. M]|(?=\d\d))(\d\d?)(?:\.0)?|(\d\d?)[-/_. ]([12]\d{3})"
)
_SHORT_WEEK = re.compile(r"\d\d(0[1-9]|[1-4]\d|5[0-3])")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_EXCEL_EPOCH = dt.date(1899, 12, 30).toordinal() - EPOCH
_EXCEL_DAYS = range(20_000, 60_000)
_EXCEL_2000 = 36_526
_UNIT_LETTERS = {"d": "day", "w": "week"}
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


@dataclass
class Times:
    """A time column's distinct cells, read as days."""

    days: Sequence[float | None]
    """For each cell, its day or its period's last, or None if it is not a time."""
    dated: bool = True
    notes: list[str] = field(default_factory=list)
    unit_stated: bool = True
    starts: Sequence[float | None] | None = None
    """Each period's first day, if the cells give ranges or periods of several lengths."""
    are_periods: bool = False
    decimal: bool = False
    """Whether the cells are decimal years."""


def parse_times(
    cells: Sequence[str],
    header: str,
    options: Options,
    usual_order: str | None = None,
    usual_weeks: str | None = None,
) -> Times:
    """Read a column's distinct cells. What is usual comes from the publisher or the headers."""
    unit = time_meaning(header) or unit_named_in(header)
    found = [spellings.readings(cell) for cell in cells]
    if all(_ISO_DATE.fullmatch(cell) for cell in cells if cell):
        return Times([reading.get(CERTAIN) for reading in found])
    texts = [positional(spellings.bare(cell)) for cell in cells]
    if not any(found) and (years := _from_decimal_years(texts, unit)):
        return years
    notes: list[str] = []
    years_meant = unit == "year" or (fold(header) not in ("t", "time") and unit in ("date", None))
    spans = _periods(texts, unit, years_meant, options.week_system, usual_weeks, notes)
    only_periods = sum(bool(s and not r) for s, r in zip(spans, found, strict=True))
    if 0 < only_periods < 3 <= sum(map(bool, found)):
        # Among whole dates, a lone 2020-03 is a typo and no month.
        spans = [s if r else None for s, r in zip(spans, found, strict=True)]
        if not any(map(spellings.year_and_week, texts)):
            notes = []
    numbered = Times([], dated=False) if all(found) else _from_numbers(texts, unit)
    known = sum(bool(reading or span) for reading, span in zip(found, spans, strict=True))
    if len(numbered.days) - numbered.days.count(None) > known and not (numbered.dated and known):
        return numbered

    ranges = [
        spellings.date_range(text) if reading else None
        for text, reading in zip(texts, found, strict=True)
    ]
    firsts = [pair[0] if pair else {} for pair in ranges]
    both = _from_readings(
        [*found, *firsts], [*texts, *(f"{t} " for t in texts)], options.date_order, usual_order
    )
    days, starts = list(both.days[: len(cells)]), list(both.days[len(cells) :])
    for at, span in enumerate(spans):
        if span:
            starts[at], days[at] = span
        elif spellings.year_and_week(texts[at]):
            days[at] = None
        elif days[at] is None and numbered.dated:
            # A sheet can hold some of its dates as text and others as serial numbers.
            days[at] = numbered.days[at]
    if any(ranges):
        days = _inclusive(starts, days)
        notes.append("Each period is dated by its last day.")
    lengths = {round(math.log(b - a + 1)) for a, b in filter(None, spans) if b - a > 1}
    # Weeks numbered 2, 4, 6 are fortnights, so the name of a period does not settle its start.
    stated = any(ranges) or len(lengths) > 1
    are_periods = any(ranges) or any(spans)
    return Times(days, True, [*both.notes, *notes], True, starts if stated else None, are_periods)


def _inclusive(starts: list[float | None], ends: list[float | None]) -> list[float | None]:
    """Move each period's end back a day, if periods start on the day that another ends."""
    pairs = [(a, b) for a, b in zip(starts, ends, strict=True) if a is not None and b is not None]
    firsts = {first for first, _ in pairs}
    shared = sum(last in firsts and last > first for first, last in pairs)
    return [end and end - 1 for end in ends] if shared >= len(pairs) / 2 else ends


def _periods(
    texts: list[str],
    unit: str | None,
    years_meant: bool,
    system: str | None,
    usual_system: str | None,
    notes: list[str],
) -> list[Period | None]:
    """Read the cells that name a week, a fortnight, a month, a quarter or a year."""
    weeks = [spellings.year_and_week(text) for text in texts]
    if unit == "week" and all(_SHORT_WEEK.fullmatch(text) for text in texts if text):
        # Nobody counts a thousand weeks from an outbreak's start, so 2305 is a week of 2023.
        texts = [text and f"{spellings.full_year(text[:2])}{text[2:]}" for text in texts]
    matches = [_YEAR_AND_NUMBER.fullmatch(text) for text in texts]
    pairs = [(int(m[1] or m[4]), int(m[2] or m[3])) if m else None for m in matches]
    if unit in ("day", "hour"):
        pairs = [None] * len(texts)
    spans = _short_months(texts) or [spellings.named_period(text) for text in texts]
    if unit == "fortnight":
        spans = [periods.fortnight(*pair) if pair else None for pair in pairs]
        if any(spans):
            notes.append("Fortnights count from 1 January, and each is dated by its last day.")
    elif (
        not any(weeks)
        and unit != "month"
        and (unit == "week" or system or any(p and p[1] > 12 for p in pairs))
    ):
        weeks = pairs
    elif any(pairs) or any(spans):
        spans = [periods.months(*p) if p else span for p, span in zip(pairs, spans, strict=True)]
        caveat = " If they are weeks, give --week-system." if any(pairs) and unit != "month" else ""
        kind = "months" if any(pairs) else "periods"
        if any(spans):
            example = next(text for text, span in zip(texts, spans, strict=True) if span)
            notes.append(f"Times like {example} are {kind}, dated by their last day.{caveat}")
    if numbered := {week for week in weeks if week}:
        chosen, reason = periods.choose_week_system(numbered, usual_system)
        if system is None:
            notes.append(
                f"The times are taken as {WEEK_SYSTEMS[chosen]}, since {reason}. Each is dated "
                "by its last day. To choose, give --week-system iso or mmwr."
            )
        elif lacking := [y for y, n in numbered if n == 53 and not periods.week(y, n, system)]:
            raise InputError(
                f"The data have a week 53 in {lacking[0]}, and {WEEK_SYSTEMS[system]}, have none. "
                f"Give --week-system {chosen}."
            )
        spans = [
            periods.week(*w, system or chosen) if w else s
            for w, s in zip(weeks, spans, strict=True)
        ]
    years = [int(t[:4]) if re.fullmatch(r"(1[5-9]|2[01])\d\d(\.0*)?", t) else None for t in texts]
    others = sum(
        bool(re.fullmatch(r"\d+", t)) and not (y or s)
        for t, y, s in zip(texts, years, spans, strict=True)
    )
    if years_meant and any(years) and not others:
        spans = [periods.months(y, 1, 12) if y else s for y, s in zip(years, spans, strict=True)]
        notes.append("Each year is dated by its last day.")
    return spans


def _short_months(texts: list[str]) -> list[Period | None]:
    """Read a spreadsheet's Jan-23, Feb-23 as months, if they then follow each other."""
    found = [re.fullmatch(r"([^\W\d]{3,})[-' ]+(\d\d)", text) for text in texts]
    spans = [m and spellings.named_period(f"{m[1]} {spellings.full_year(m[2])}") for m in found]
    known = sorted(set(filter(None, spans)))
    following = sum(a[1] + 1 == b[0] for a, b in pairwise(known))
    return spans if following >= max(2, 0.9 * (len(known) - 1)) else []


def _from_decimal_years(texts: list[str], unit: str | None) -> Times | None:
    form = re.compile(r"(1[5-9]|2[01])\d\d([.,]\d*)?")
    years = [float(text.replace(",", ".")) if form.fullmatch(text) else None for text in texts]
    known = np.unique([year for year in years if year])
    if unit not in ("year", "date", None) or len(known) < max(2, sum(map(bool, texts)) / 2):
        return None
    step = usual_step(known)
    # 2020.01, 2020.02 are months or weeks.
    numbered = (
        all(re.fullmatch(r"\d{4}\.[0-5]\d", t) for t in texts if t) and round(step, 4) == 0.01
    )
    if numbered or not (known % 1).any() or (step > 0.26 and unit != "year"):
        return None
    monthly = bool((np.abs(known * 12 - np.round(known * 12)) < 0.07).all())
    days = [year and periods.from_decimal_year(year, monthly) for year in years]
    return Times(
        days, notes=[f"Times like {known[1]:.7g} were read as decimal years."], decimal=True
    )


def _from_numbers(texts: list[str], unit: str | None) -> Times:
    """Read times that are spelled as one number."""
    unit = unit if unit in DAYS_IN else None
    exact: list[float | None] = []
    for text in texts:
        match = _NUMBERED.fullmatch(text)
        word = match and (_UNIT_LETTERS.get(fold(match[1])) or time_meaning(match[1]))
        unit = word if word in DAYS_IN else unit
        counted = match and (word or not match[1])
        exact.append(
            float(match[2] + (match[3] or "").replace(",", ".")) if match and counted else None
        )
    # A spreadsheet's 43891.75 has a time of day.
    numbers = [None if number is None else int(number) for number in exact]
    known = [number for number in numbers if number is not None]
    typical = sorted(known)[len(known) // 2] if known else 0

    if 10**7 <= typical < 10**8:
        days = [n and periods.day_of(n // 10**4, n // 100 % 100, n % 100) for n in numbers]
        return Times([day if n else None for n, day in zip(numbers, days, strict=True)])
    # Elapsed days reach such numbers too, but run up to them from lower ones.
    crossing = any(0.9 * _EXCEL_DAYS.start < n < _EXCEL_DAYS.start for n in known)
    elapsed_time = unit is not None and (crossing or typical < _EXCEL_2000)
    if typical in _EXCEL_DAYS and not elapsed_time:
        days = [n + _EXCEL_EPOCH if n and n in _EXCEL_DAYS else None for n in numbers]
        return Times(days, notes=[f"Times like {typical} were read as a spreadsheet's dates."])
    if typical >= 10**8:
        per_day = 86_400 * 1000 ** ((len(str(typical)) - 8) // 3)
        days = [n // per_day if n and 0 < n // per_day < 10**5 else None for n in numbers]
        return Times(days, notes=[f"Times like {typical} were read as Unix times, in UTC."])
    scale = DAYS_IN[unit or "day"]
    longest = max(_EXCEL_DAYS.start, 4 * typical)
    elapsed = [
        round(scale * n, DECIMALS) if n is not None and abs(n) < longest else None for n in exact
    ]
    notes = [f"Times are in {unit}s, so {unit} n is day {scale:.6g}n."] if scale != 1 else []
    return Times(elapsed, dated=False, notes=notes, unit_stated=unit is not None)


def positional(text: str) -> str:
    """Write a number with no exponent: 1.2E+01 as 12, and .5 as 0.5."""
    if re.fullmatch(r"-?\d(\.\d*)?[eE][-+]?\d\d?|-?\.\d+", text):
        return np.format_float_positional(float(text), trim="-")
    return text


def _from_readings(
    found: list[Readings], texts: list[str], order: str | None, usual_order: str | None
) -> Times:
    open_cells = {t: r for t, r in zip(texts, found, strict=True) if r and CERTAIN not in r}
    notes: list[str] = []
    if open_cells and order is None:
        order = _choose_order(open_cells, usual_order, notes)
    days = [reading.get(CERTAIN, reading.get(order or "")) for reading in found]
    if open_cells and order in ("dmy", "mdy"):
        _refuse_swapped(found, days)
    return Times(days, notes=notes)


def _choose_order(cells: dict[str, Readings], usual_order: str | None, notes: list[str]) -> str:
    fitting = {
        order: np.unique([reading[order] for reading in cells.values()])
        for order in DATE_ORDERS
        if all(order in reading for reading in cells.values())
    }
    if "ymd" in fitting and len(fitting) > 1:
        # Taking days for years, or years for days, spreads a series over decades.
        others = min(np.ptp(days) for order, days in fitting.items() if order != "ymd")
        if np.ptp(fitting["ymd"]) * 10 < others:
            fitting = {"ymd": fitting["ymd"]}
        elif np.ptp(fitting["ymd"]) >= others:
            del fitting["ymd"]
    elif "ymd" in fitting and np.ptp(fitting["ymd"]) > 366 * 5 and usual_step(fitting["ymd"]) > 31:
        fitting = {}
    if not fitting:
        day_first = next((text for text, r in cells.items() if "mdy" not in r), "")
        month_first = next((text for text, r in cells.items() if "dmy" not in r), "")
        raise InputError(
            f"The dates mix day first ({day_first}) and month first ({month_first}). "
            "Write them all one way, best as YYYY-MM-DD."
        )
    differing = [text for text, r in cells.items() if len({r[order] for order in fitting}) > 1]
    if not differing:
        return next(iter(fitting))

    example = differing[0]
    even = [order for order, days in fitting.items() if _is_even(days)]
    daily = usual_order in fitting and usual_step(fitting[usual_order or ""]) == 1
    if len(even) == 1:
        order, reason = even[0], "only then are they evenly spaced"
    elif usual_order and daily:
        order, reason = usual_order, "the publisher writes them so"
    elif "dmy" in fitting and "." in example and usual_step(fitting["dmy"]) <= 7:
        order, reason = "dmy", "they are written with dots"
    else:
        choices = " or ".join(
            f"--date-order {order} if it is {spoken_day(cells[example][order])} "
            f"({_ORDER_NAMES[order]})"
            for order in fitting
        )
        raise InputError(f"The date {example} is ambiguous, as are all the others. Give {choices}.")
    notes.append(
        f"Dates like {example} were read {_ORDER_NAMES[order]}, since {reason}. "
        "If that is wrong, give --date-order."
    )
    return order


def _is_even(days: np.ndarray) -> bool:
    steps = np.diff(days)
    return bool(len(steps) < 2 or np.ptp(steps) == 0 or ((steps >= 28) & (steps <= 31)).all())


def _refuse_swapped(found: list[Readings], days: list[int | None]) -> None:
    """Refuse dates whose day and month a spreadsheet has swapped wherever it could."""
    converted = [dt.date.fromordinal(EPOCH + r[CERTAIN]) for r in found if CERTAIN in r]
    left = [day for r, day in zip(found, days, strict=True) if day and CERTAIN not in r]
    if not converted or not left or any(date.day > 12 for date in converted):
        return
    as_given = [date.toordinal() - EPOCH for date in converted]
    swapped = [dt.date(d.year, d.day, d.month).toordinal() - EPOCH for d in converted]
    if 2 * np.ptp(swapped + left) < np.ptp(as_given + left):
        raise InputError(
            "A spreadsheet seems to have swapped day and month in the dates up to the 12th, and "
            "left the others as text. Import the original file again with its dates as text."
        )
