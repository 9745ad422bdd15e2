"""A time column as days: dates, weeks or day numbers, decided from the whole column."""

import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from seirjax.data.options import DATE_ORDERS
from seirjax.data.tables import spellings
from seirjax.data.tables.headers import time_meaning
from seirjax.data.tables.spellings import CERTAIN, Readings
from seirjax.data.timeline import DAYS_IN, DECIMALS, EPOCH, spoken, to_label, usual_step
from seirjax.data.words import fold
from seirjax.errors import InputError

_NUMBERED = re.compile(r"([^\W\d_]*)[ _.]?(-?\d{1,19})([.,]\d*)?")
_YEAR_AND_NUMBER = re.compile(r"(\d{4})[-/_. ]?(\d\d?)|(\d\d?)[-/_. ](\d{4})")
_EXCEL_EPOCH = dt.date(1899, 12, 30).toordinal() - EPOCH
_EXCEL_DAYS = range(20_000, 60_000)
_UNIT_LETTERS = {"d": "day", "w": "week"}
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


@dataclass
class Times:
    days: Sequence[float | None]
    """For each cell, its day, or None if it is not a time."""
    dated: bool = True
    notes: list[str] = field(default_factory=list)
    unit_stated: bool = True


def parse_times(
    cells: Sequence[str], header: str, order: str | None = None, usual_order: str | None = None
) -> Times:
    """Read a column's distinct cells. `order` is the user's word, `usual_order` the publisher's."""
    meaning = time_meaning(header)
    found = [spellings.readings(cell) for cell in cells]
    texts = [spellings.bare(cell) for cell in cells]
    numbered = Times([], dated=False) if all(found) else _from_numbers(texts, meaning or "")
    if _count(numbered.days) > sum(map(bool, found)) and not (numbered.dated and any(found)):
        times = numbered
    else:
        times = _from_readings(found, texts, order, usual_order)
        if any(_YEAR_AND_NUMBER.match(text) and "w" in text.lower() for text in texts):
            times.notes.append("Each ISO week is dated by its last day, a Sunday.")
            return times
        if numbered.dated:
            # A sheet can hold some of its dates as text and others as serial numbers.
            pairs = zip(times.days, numbered.days, strict=True)
            times.days = [number if day is None else day for day, number in pairs]
    if meaning == "week start" and times is not numbered:
        times.days = [None if day is None else day + 6 for day in times.days]
        times.notes.append(f"{header!r} gives each week's first day; it is dated by its last.")
    return times


def _count(days: Sequence[float | None]) -> int:
    return len(days) - days.count(None)


def _from_numbers(texts: list[str], meaning: str) -> Times:
    """Times that are spelled as one number, or as a year and a number."""
    weekly = "week" in meaning
    pairs = [_YEAR_AND_NUMBER.fullmatch(text) for text in texts]
    pairs = [
        pair if pair and (len(pair[0]) > 5 and pair[0][:2] != "00") else None for pair in pairs
    ]
    if sum(map(bool, pairs)) > len(texts) / 2:
        parts = [pair and (int(pair[1] or pair[4]), int(pair[2] or pair[3])) for pair in pairs]
        if meaning == "epiweek":
            end, note = (
                spellings.epiweek_end,
                "Each MMWR week is dated by its last day, a Saturday.",
            )
        elif weekly or any(part and part[1] > 12 for part in parts):
            end, note = spellings.iso_week_end, "Each ISO week is dated by its last day, a Sunday."
        else:
            end, note = (
                spellings.month_end,
                "Times like 2020-03 are months, dated by their last day.",
            )
        return Times([end(*part) if part else None for part in parts], notes=[note])

    unit = "week" if weekly else meaning if meaning in DAYS_IN else None
    exact: list[float | None] = []
    for text in texts:
        match = _NUMBERED.fullmatch(_positional(text))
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
        days = [n and spellings.day_of(n // 10**4, n // 100 % 100, n % 100) for n in numbers]
        return Times([day if n else None for n, day in zip(numbers, days, strict=True)])
    if typical in _EXCEL_DAYS:
        days = [n + _EXCEL_EPOCH if n and n in _EXCEL_DAYS else None for n in numbers]
        return Times(days, notes=[f"Times like {typical} were read as a spreadsheet's dates."])
    if typical >= 10**8:
        per_day = 86_400 * 1000 ** ((len(str(typical)) - 8) // 3)
        days = [n // per_day if n and 0 < n // per_day < 10**5 else None for n in numbers]
        return Times(days, notes=[f"Times like {typical} were read as Unix times, in UTC."])
    scale = DAYS_IN[unit or "day"]
    elapsed = [
        round(scale * n, DECIMALS) if n is not None and abs(n) < _EXCEL_DAYS.start else None
        for n in exact
    ]
    notes = [f"Times are in {unit}s, so {unit} n is day {scale:.6g}n."] if scale != 1 else []
    return Times(elapsed, dated=False, notes=notes, unit_stated=unit is not None)


def _positional(text: str) -> str:
    """1.2E+01 as 12, and .5 as 0.5."""
    if re.fullmatch(r"-?\d(\.\d*)?[eE][-+]?\d\d?|-?\.\d+", text):
        return np.format_float_positional(float(text))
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
            f"--date-order {order} if it is {spoken(to_label(cells[example][order], True))} "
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
    """A spreadsheet set to the other order converts the dates that it can, wrongly, and no more."""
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
