"""Which of a table's columns tell the time, and each row's day."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from seirjax.data.options import Options
from seirjax.data.publishers.formats import present
from seirjax.data.tables.dates import parse_times
from seirjax.data.tables.headers import time_meaning
from seirjax.data.tables.layout import resolve_header
from seirjax.data.tables.spellings import readings
from seirjax.data.tables.table import Table, mostly
from seirjax.data.words import listing
from seirjax.errors import InputError


@dataclass
class TimeColumn:
    headers: list[str]
    """Several if the time is spread over them, as with year and week. None in a wide table."""
    cells: np.ndarray
    days: np.ndarray
    """For each row, or each time of a wide table. NaN where the cell is no time."""
    dated: bool
    notes: list[str]
    unit_stated: bool


def find_time_headers(table: Table, options: Options) -> list[str]:
    if table.across:
        return []
    by_meaning: dict[str | None, str] = {}
    for header in table.columns:
        by_meaning.setdefault(time_meaning(header), header)
    name = options.columns.get("date")
    if named := resolve_header(name, table) if name else None:
        return _with_year(named, by_meaning, table)
    if known := present(table.format.columns.get("date", ()), table.columns):
        return known[:1]

    dates = [header for header in table.columns if mostly(table.sample(header), readings)]
    # A column that repeats one date says when the file was made.
    dates.sort(key=lambda h: (len(set(table.sample(h))) == 1, time_meaning(h) in (None, "month")))
    if dates and time_meaning(dates[0]) not in (None, "month"):
        return dates[:1]
    for meaning in ("date", "day", "epiweek", "week", "week start", "month", "hour", "year"):
        meant = by_meaning.get(meaning)
        if meant and mostly(table.sample(meant), re.compile(r"\d").search):
            found = _with_year(meant, by_meaning, table)
            if len(found) > 1 or not dates or len(set(table.sample(dates[0]))) == 1:
                return found
    if dates:
        return dates[:1]
    if "column 1" in table.columns and len(table.columns) > 1 and table.holds_numbers("column 1"):
        return ["column 1"]
    raise InputError(
        f"{table.name} has no column of dates or day numbers that is known by its header. "
        f"Name one with --column date=HEADER. Its columns are: {listing(table.columns)}."
    )


def _with_year(header: str, by_meaning: dict[str | None, str], table: Table) -> list[str]:
    """The columns that a day of the month, a week or a month needs beside it to be a date."""
    meaning = time_meaning(header)
    if not mostly(table.sample(header), lambda cell: re.fullmatch(r"\s*\d\d?(\.0*)?\s*", cell)):
        return [header]
    if meaning in ("day", "date") and {"year", "month"} <= set(by_meaning):
        return [by_meaning["year"], by_meaning["month"], header]
    if meaning in ("week", "epiweek", "month") and "year" in by_meaning:
        return [by_meaning["year"], header]
    return [header]


def read_time_column(table: Table, names: list[str], options: Options) -> TimeColumn:
    if table.across:
        cells = np.array(table.across, dtype=object)
    elif len(names) == 1:
        cells = table.columns[names[0]]
    else:
        rows = zip(*(table.columns[name] for name in names), strict=True)
        parts = ((re.sub(r"\.0*$", "", cell.strip()) for cell in row) for row in rows)
        cells = np.array(["-".join(row) for row in parts], dtype=object)
    codes, distinct = pd.factorize(cells)
    header = names[-1] if names else ""
    times = parse_times(distinct, header, options.date_order, table.format.date_order)
    days = np.array(times.days, dtype=float)
    if np.isnan(days).all():
        example = next((cell for cell in distinct if cell.strip()), "")
        raise InputError(
            f"The times in {table.name}, such as {example[:40]!r}, are not dates or day numbers. "
            "Write them with their year, best as YYYY-MM-DD, or name another --column date=HEADER."
        )
    if not times.dated and "week" in (time_meaning(header) or ""):
        _refuse_new_year(days[~np.isnan(days)] // 7, table.name)
    return TimeColumn(names, cells, days[codes], times.dated, times.notes, times.unit_stated)


def _refuse_new_year(weeks: np.ndarray, name: str) -> None:
    """Weeks 51, 52, 1, 2 would be sorted into the wrong order."""
    steps = np.diff(weeks)
    if weeks.max() <= 53 and (np.abs(steps) >= 50).sum() == 1 and np.mean(np.abs(steps) == 1) > 0.6:
        raise InputError(
            f"The week numbers in {name} start again at a new year. "
            "Add a year column, or write them like 2020-W52."
        )
