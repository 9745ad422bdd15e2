"""Which of a table's columns tell the time, and each row's day or period."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from seirjax.data.options import Options
from seirjax.data.publishers.formats import present
from seirjax.data.tables import periods
from seirjax.data.tables.dates import Times, parse_times, positional
from seirjax.data.tables.headers import (
    is_known,
    period_edge,
    time_meaning,
    unit_named_in,
    week_system_in,
)
from seirjax.data.tables.layout import resolve_header
from seirjax.data.tables.spellings import month_number, readings
from seirjax.data.tables.table import Table, factorized, mostly
from seirjax.data.timeline import DAYS_IN, to_days, usual_step
from seirjax.data.words import fold, listing
from seirjax.errors import InputError

_YEAR = re.compile(r"(1[89]|20)\d\d")


@dataclass
class TimeColumn:
    """A table's times, as the day of each row."""

    headers: list[str]
    """Several if the time is spread over them, as with year and week. None in a wide table."""
    cells: np.ndarray
    days: np.ndarray
    """For each row, or each time of a wide table. NaN where the cell is no time."""
    dated: bool
    notes: list[str]
    unit_stated: bool
    starts: np.ndarray | None = None
    """The first day of each period, where the table gives it."""
    may_be_starts: bool = False
    """Whether the days are those on which periods start, if the table counts anything over time."""
    caveat: str = ""
    """What to note if the table has new counts."""

    def take(self, chosen: np.ndarray) -> "TimeColumn":
        starts = None if self.starts is None else self.starts[chosen]
        return replace(self, cells=self.cells[chosen], days=self.days[chosen], starts=starts)

    def as_starts(self, length: float | None = None) -> "TimeColumn":
        """Take each day as the first of a period, and replace it by the period's last."""
        known = ~np.isnan(self.days)
        firsts, at = np.unique(self.days[known], return_inverse=True)
        days = self.days.copy()
        days[known] = periods.last_days(firsts, length)[at]
        note = (
            "The dates are taken as the first days of periods, and each period is dated by its "
            "last. If they are last days already, give --dated-by end."
        )
        notes = self.notes if (days == self.days)[known].all() else [*self.notes, note]
        return replace(self, days=days, notes=notes, may_be_starts=False)


def find_time_headers(table: Table, options: Options) -> list[str]:
    if table.across:
        return []
    by_meaning = _by_meaning(table)
    dates = [header for header in table.columns if mostly(table.sample(header), readings)]
    edges = {period_edge(header): header for header in reversed(dates)}
    ends = [edges["start"], edges["end"]] if {"start", "end"} <= set(edges) else []

    given = resolve_header(options.columns.get("date", ""), table)
    known = present(table.format.columns.get("date", ()), table.columns)
    if named := given or next(iter(known), None):
        return ends if named in ends else with_year(named, table)

    # A column that repeats one date says when the file was made.
    dates.sort(key=lambda h: (len(set(table.sample(h))) == 1, time_meaning(h) in (None, "month")))
    if dates and dates[0] in ends:
        return ends
    if dates and time_meaning(dates[0]) not in (None, "month"):
        return dates[:1]
    meanings = ("date", "day", "week", "fortnight", "month", "quarter", "hour", "year")
    numbered = [
        with_year(by_meaning[meaning], table)
        for meaning in meanings
        if (
            meaning in by_meaning
            and mostly(table.sample(by_meaning[meaning]), re.compile(r"\d").search)
        )
        or (meaning == "month" and {"month", "year"} <= set(by_meaning))
    ]
    # Beside a year and a week, a column of decimal years or of steps says no more. Nor is one a
    # time whose values come back in other weeks, as a duration's do.
    joined = [found for found in numbered if len(found) > 1]
    if joined and (
        _distinct(table, joined[0]) >= (own := _distinct(table, numbered[0]))
        or _distinct(table, joined[0] + numbered[0]) > own
    ):
        numbered = joined
    for found in numbered:
        if not dates or len(set(table.sample(dates[0]))) == 1:
            return found
        if len(found) > 1 and _distinct(table, found) >= _distinct(table, dates[:1]):
            return found
    if dates:
        return dates[:1]
    if "column 1" in table.columns and len(table.columns) > 1 and table.holds_numbers("column 1"):
        return ["column 1"]
    raise InputError(
        f"{table.name} has no column of dates or day numbers that is known by its header. "
        "Name one with --column date=HEADER. If the year and the month or week have a column each, "
        f"head them so in English. Its columns are: {listing(table.columns)}."
    )


def _distinct(table: Table, names: list[str]) -> int:
    return len(set(zip(*(table.columns[name] for name in names), strict=True)))


def _by_meaning(table: Table) -> dict[str | None, str]:
    return {time_meaning(header): header for header in reversed(table.columns)}


def _is_short_number(cell: str) -> bool:
    """Whether a cell could number a day, a week or a month within a longer period."""
    return bool(re.fullmatch(r"([^\W\d]+[ .]?)?(\d\d?(\.0*)?)?", positional(cell.strip())))


def with_year(header: str, table: Table) -> list[str]:
    """List the columns that a day of the month, a week or a month needs to make a date."""
    meaning, by_meaning = time_meaning(header) or unit_named_in(header), _by_meaning(table)
    named = (h for h in table.columns if unit_named_in(h) == "year")
    year = by_meaning.get("year") or next(
        (h for h in named if mostly(table.sample(h), _YEAR.fullmatch)), None
    )
    if year is None or year == header or not mostly(table.sample(header), _is_short_number):
        return [header]
    # FluNet's ISO_WEEK goes with ISO_YEAR, and MMWR_WEEK with MMWR_YEAR.
    years = [each for each in table.columns if time_meaning(each) == "year"]
    year = next((each for each in years if week_system_in(each) == week_system_in(header)), year)
    if (meaning == "day" or fold(header) == "date") and "month" in by_meaning:
        return [year, by_meaning["month"], header]
    return [year, header] if meaning in ("week", "fortnight", "month", "quarter") else [header]


def read_time_column(
    table: Table, names: list[str], options: Options, private: bool = False
) -> TimeColumn:
    """Read each row's day. If `private`, rows are people, whose cells no message may show."""
    header = names[-1] if names else ""
    unit = time_meaning(header) or unit_named_in(header)
    notes: list[str] = []
    if table.across:
        cells = np.array(table.across, dtype=object)
    elif len(names) == 1:
        cells = table.columns[header]
    else:
        joined = "/".join if period_edge(names[0]) == "start" else lambda row: _join(row, unit)
        years = _calendar_years(table, names, unit, notes, in_order=not private)
        rows = pd.MultiIndex.from_arrays([years, *(table.columns[name] for name in names[1:])])
        codes, parts = rows.factorize()
        cells = np.array([joined(row) for row in parts], dtype=object)[codes]
    codes, distinct = factorized(cells)
    said = next(filter(None, map(week_system_in, reversed(names))), None)
    times = parse_times(
        distinct, header, options, table.format.date_order, table.format.weeks or said
    )
    days = np.array(times.days, dtype=float)
    if np.isnan(days).all():
        example = next((cell for cell in distinct if cell.strip()), "")
        shown = f"under {header!r}" if private else f"such as {example[:40]!r}"
        raise InputError(
            f"The times in {table.name}, {shown}, are not dates or day numbers. "
            "Write them with their year, best as YYYY-MM-DD, or name another --column date=HEADER."
        )
    starts = None if times.starts is None else np.array(times.starts, dtype=float)[codes]
    time = TimeColumn(
        names, cells, days[codes], times.dated, notes + times.notes, times.unit_stated, starts
    )
    if not (times.dated or table.across):
        time.notes += _unused_years(table, header)
    if private:
        return time
    if not times.dated:
        _refuse_new_year(days[~np.isnan(days)], unit, table.name)
        return time
    return _by_last_day(time, times, table, options)


def _unused_years(table: Table, header: str) -> list[str]:
    """Note a column that looks like years, without which weeks or months would be merged."""

    def all_are(test: Callable[[str], object], name: str) -> bool:
        return len(set(cells := table.sample(name))) > 1 and all(map(test, cells))

    if not all_are(lambda cell: cell.isdecimal() and len(cell) <= 2 and int(cell) <= 53, header):
        return []
    return [
        f"{name!r} looks like years, and is not used. If {header!r} starts again in each, head "
        "the two columns year, and week or month."
        for name in table.columns
        if not is_known(name) and all_are(_YEAR.fullmatch, name)
    ][:1]


def _join(parts: tuple[str, ...], unit: str | None) -> str:
    """Join a year and what is numbered within it into one time."""
    year, *rest = (re.sub(r"\.0*$", "", positional(part.strip())) for part in parts)
    if not re.search(r"\d", year):
        return year
    number = re.search(r"(?<![\d/])\d\d?$", rest[-1])
    if unit == "quarter" and number:
        return f"{year}Q{number[0]}"
    if len(rest) == 1 and number:
        return f"{year}-{int(number[0]):02}"
    return "-".join([year, *rest])


def _by_last_day(time: TimeColumn, times: Times, table: Table, options: Options) -> TimeColumn:
    """Date each period by its last day, where single dates stand for periods' first days."""
    days = np.unique(time.days[~np.isnan(time.days)])
    header = time.headers[-1] if time.headers else ""
    edge = options.dated_by or period_edge(header)
    if times.are_periods or edge == "end":
        return time
    unit, step = unit_named_in(header), usual_step(days)
    length = 7 if unit == "week" and (step == 7 or len(days) < 3) else None
    weekdays = set(periods.weekday(days).tolist())
    # No week ends on a Monday.
    mondays = unit == "week" and weekdays == {0}
    if edge == "start" or mondays or (step == 7 and _numbered_from(table, time, weekdays)):
        return time.as_starts(length)
    if (unit == "week" and weekdays == {6}) or (step == 7 and weekdays in ({0}, {6})):
        time.caveat = (
            f"Each date is a {periods.WEEKDAYS[min(weekdays)]}, and is taken as its week's last "
            "day. If it is the first, give --dated-by start."
        )
    if unit == "month" and 28 <= step <= 31:
        firsts = pd.to_datetime(time.days, unit="D").to_period("M").start_time
        return replace(
            time, days=np.where(np.isnan(time.days), np.nan, to_days(firsts))
        ).as_starts()
    if periods.month_numbers(days) is not None and unit in ("quarter", "year"):
        return time.as_starts()
    return replace(time, may_be_starts=times.decimal or periods.month_numbers(days) is not None)


def _numbered_from(table: Table, time: TimeColumn, weekdays: set[int]) -> bool:
    """Whether a column of week numbers shows the dates to be those weeks' first days."""
    others = [h for h in table.columns if time_meaning(h) == "week" and h not in time.headers]
    if not others or weekdays not in ({0}, {6}) or table.across:
        return False
    if weekdays == {0} or week_system_in(others[0]) == "mmwr":
        return True
    # A Sunday ends an ISO week, and starts the MMWR week that has the next Thursday.
    rows = np.flatnonzero(~np.isnan(time.days))[:60]
    numbers = [re.findall(r"\d\d?(?=\D*$)", cell) for cell in table.columns[others[0]][rows]]
    sundays = pd.to_datetime(time.days[rows], unit="D")
    iso, mmwr = sundays.isocalendar().week, ((sundays + pd.Timedelta(days=3)).day_of_year + 6) // 7
    found = [int(number[0]) if number else 0 for number in numbers]
    return found == list(mmwr) != list(iso)


def _refuse_new_year(days: np.ndarray, unit: str | None, name: str) -> None:
    """Refuse weeks such as 51, 52, 1, 2 with no year, which would sort into the wrong order."""
    for each, length, count in (
        ("week", 7, 53),
        ("fortnight", 14, 27),
        ("month", DAYS_IN["month"], 12),
    ):
        steps = np.diff(np.round(days / length))
        wraps = (np.abs(steps) >= count - 3 + 2 * (count == 12)).sum() == 1
        consecutive = wraps and np.mean(abs(steps) == 1) > 0.6
        if unit == each and days.max() <= count * length and consecutive:
            raise InputError(
                f"The {unit} numbers in {name} start again at a new year. Add a year column."
            )


_SEASON = re.compile(r"(?:FY ?)?(\d{4}) ?[-/–] ?(\d\d|\d{4})")
# With nothing else to go by, a season's weeks or months below these belong to its second year.
_MIDYEAR = {"week": 27, "month": 7}
_LAST = {"week": 52, "month": 12}

Rows = Float[np.ndarray, " rows"]


def _calendar_years(
    table: Table, names: list[str], unit: str | None, notes: list[str], in_order: bool
) -> np.ndarray:
    """Give the calendar year of each row's week or month, from the column `names[0]`.

    That column may hold seasons or fiscal years, like 2019/20. Or it may hold the year of one day
    of the week, which around 1 January need not be the year that the week's number belongs to. If
    `in_order`, the rows may follow the time.
    """
    cells = table.columns[names[0]]
    if unit not in _LAST or len(names) != 2:
        return cells
    years = _parse_each(cells, _year)
    seasonal = _parse_each(cells, lambda text: bool(_SEASON.fullmatch(text))) > 0
    numbers = _parse_each(table.columns[names[1]], _number)
    # The newest row may come first.
    steps = np.diff(numbers)
    order = slice(None, None, -1 if (steps == -1).sum() > (steps == 1).sum() else 1)
    turns = (
        _new_year_rows(table, names, years[order], numbers[order], _LAST[unit], order)
        if in_order
        else []
    )
    if seasonal.any():
        if re.search("season|fiscal", names[1], re.IGNORECASE):
            raise InputError(
                f"{names[1]!r} counts from the start of each season, and {table.name} does not say "
                "when that is. Name a column of dates with --column date=HEADER."
            )
        opening = _season_opening(years[order], numbers[order], turns, _MIDYEAR[unit])
        notes.append(f"A season's {unit}s below {opening} are taken to lie in its second year.")
        mended = years + (seasonal & (numbers < opening))
    else:
        mended = years.copy()
        for row in turns:
            _mend_year(mended[order], numbers[order], row, unit, table.name)
        if (mended > years).any() or (mended < years).any():
            notes.append(
                f"Around 1 January, {names[0]!r} is not the year of the week's number. That was "
                "taken from the rows before and after."
            )
    changed = seasonal | (mended > years) | (mended < years)
    if changed.any():
        cells = np.array(cells, object)
        cells[changed] = mended[changed].astype(int).astype(str)
    return cells


def _parse_each(cells: np.ndarray, read: Callable[[str], int | None]) -> Rows:
    codes, distinct = factorized(cells)
    return np.array([read(text.strip()) for text in distinct], float)[codes]


def _year(text: str) -> int | None:
    match = _SEASON.fullmatch(text) or re.fullmatch(r"(\d{4})(\.0*)?", text)
    return int(match[1]) if match else None


def _number(text: str) -> int | None:
    match = re.search(r"(?<![\d/.])(\d\d?)(\.0*)?$", text)
    return int(match[1]) if match else month_number(text)


def _new_year_rows(
    table: Table, names: list[str], years: Rows, numbers: Rows, last: int, order: slice
) -> list[int]:
    """The rows after which the numbers start again, while the year and the place stay the same."""
    found = np.flatnonzero((numbers[:-1] >= last) & (numbers[1:] == 1) & (years[:-1] == years[1:]))
    for header in set(table.text_headers() if len(found) else ()) - set(names):
        labels = table.columns[header][order]
        found = found[labels[found] == labels[found + 1]]
    return found.tolist()


def _season_opening(years: Rows, numbers: Rows, turns: list[int], usual: int) -> int:
    """The first number of a season's first year, as far as the order of the rows shows it."""
    opens = {years[row]: numbers[np.argmax(years == years[row])] for row in turns}
    opens = {year: first for year, first in opens.items() if first > 1}
    if not opens:
        return usual
    latest = max(
        numbers[(years == year) & (numbers < first)].max() for year, first in opens.items()
    )
    return int(min(max(usual, latest + 1), *opens.values()))


def _mend_year(years: Rows, numbers: Rows, row: int, unit: str, name: str) -> None:
    """Give the next year to the row after `row`, or the last year to `row`, in place."""
    year, opens, closes = years[row], row == 0, row + 2 == len(years)
    if unit == "week" and (opens or years[row - 1] == year - 1):
        years[row] -= 1
    elif unit == "week" and (closes or (years[row + 2] == year + 1 and numbers[row + 2] == 2)):
        years[row + 1] += 1
    elif row + 1 == np.argmax((years == year) & (numbers == 1)):
        raise InputError(
            f"In {name}, the {unit}s start again from 1 within the year {year:.0f}. If that names "
            f"a season, write both of its years, like {year:.0f}/{(year + 1) % 100:02.0f}. If not, "
            f"sort the rows by {unit}."
        )
