"""Tables whose headers hold a part of the time, or a count and a time, as long tables.

That is a column a month or a week beside a year, a column a year beside weeks or months, and
headers like Cases2007. Headers that are whole times and nothing more are left to `layout`.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from seirjax.data.reading.options import Options
from seirjax.data.tables import headers
from seirjax.data.tables.layout import VALUE
from seirjax.data.tables.numbers import is_missing
from seirjax.data.tables.spellings import month_number, readings, week_number
from seirjax.data.tables.table import Table, mostly
from seirjax.data.words import find, is_total
from seirjax.errors import InputError

_YEAR = re.compile(r"(?:1[89]|20)\d\d(?: ?[-/–] ?(?:\d\d){1,2})?")
_CUT = re.compile(r"[ _.:(-]+|(?<=[^\W\d])(?=\d)|(?<=\d)(?=[^\W\d])")
_FEWEST_MONTHS, _FEWEST_WEEKS = 3, 4

# For each header, the time in it and what it counts.
Meanings = dict[str, tuple[str, str]]


def stack_times(table: Table, options: Options) -> Table:
    """A row for each time that the headers name. Any other table is left as it is."""
    timed = {headers.time_meaning(h): h for h in reversed(table.columns) if not h[-1].isdigit()}
    timed.pop(None, None)
    if sum(bool(readings(header)) for header in table.columns) > 1:
        return table
    if set(timed) <= {"year"}:
        if months := _in_sequence(table, month_number, _FEWEST_MONTHS):
            return _stacked(table if timed else _with_year(table), "month", months, options)
        if timed and (weeks := _in_sequence(table, week_number, _FEWEST_WEEKS)):
            said = {"mmwr": "epi week", "iso": "iso week"}
            name = said.get(headers.week_system_in(next(iter(weeks))) or "", "week")
            return _stacked(table, name, weeks, options)
    if not timed:
        found = _counts_at_times(table, lambda text: _YEAR.fullmatch(text) or readings(text))
        dated = any(mostly(table.sample(h), readings) for h in table.columns) if found else False
        return _stacked(table, "period", found, options) if found and not dated else table
    if len(timed) == 1 and (within := timed.get("week") or timed.get("month")):
        years = _parts(table, _YEAR.fullmatch) or _counts_at_times(table, _YEAR.fullmatch)
        if len(years) > 1 and not mostly(table.sample(within), re.compile(r"\d{4}").search):
            rows = np.array([not is_total(cell) for cell in table.columns[within]], bool)
            return _stacked(table.take(rows), "year", years, options)
    return table


def _parts(table: Table, test: Callable[[str], object]) -> Meanings:
    return {header: (header, VALUE) for header in table.columns if test(header)}


def _in_sequence(table: Table, number: Callable[[str], Any], fewest: int) -> Meanings:
    """Only if most follow each other, since MAR and AGO are countries too."""
    found = _parts(table, number)
    following = len(found) >= fewest and np.mean(np.diff(list(map(number, found))) == 1) >= 0.5
    return found if following else {}


def _counts_at_times(table: Table, is_time: Callable[[str], object]) -> Meanings:
    """The likes of Cases2007, 2019_Deaths and Malaria cases January 2023, if there are several."""

    def split(header: str) -> tuple[str, str] | None:
        cuts = [(header[: cut.start()], header[cut.end() :]) for cut in _CUT.finditer(header)]
        for count, time in (*cuts, *((after, before) for before, after in reversed(cuts))):
            named = headers.count_meaning(count) or (table.format.counted and count)
            if named and is_time(time := time.rstrip(")")):
                return time, count
        return None

    found = {h: each for h in table.columns if re.search(r"\d{4}", h) and (each := split(h))}
    return found if len({time for time, _ in found.values()}) > 1 else {}


def _with_year(table: Table) -> Table:
    """A table of one year often has that only in its name."""
    for title in (table.sheet, table.name):
        if len(years := re.findall(rf"(?<!\d){_YEAR.pattern}(?!\d)", title)) == 1:
            note = f"The year, {years[0]}, is from the name {title!r}."
            columns = {"year": np.full(len(table.rows), years[0], object), **table.columns}
            return replace(table, columns=columns, notes=[*table.notes, note])
    raise InputError(
        f"{table.name} has a column a month, and does not say of which year. Add a column named "
        "year, or put the year in the name of the file or the sheet."
    )


def _stacked(table: Table, name: str, meanings: Meanings, options: Options) -> Table:
    """With the times under `name`, in the order in which they passed."""
    times = {time: at for at, time in enumerate(dict.fromkeys(t for t, _ in meanings.values()))}
    shape = (len(table.rows), len(times))
    counts = {count: np.full(shape, "", object) for _, count in meanings.values()}
    for header, (time, count) in meanings.items():
        counts[count][:, times[time]] = table.columns[header]
    # A year that has no week 53 leaves that cell empty.
    filled = ~np.all([np.vectorize(is_missing, [bool])(cells) for cells in counts.values()], axis=0)
    rows, at = np.nonzero(filled.T)[::-1] if name == "year" else np.nonzero(filled)

    def is_kept(header: str) -> bool:
        if header in meanings or is_total(header) or headers.count_meaning(header):
            return False
        asked = any(find(each, [header]) for each in options.named_headers)
        return asked or headers.is_known(header) or not table.holds_numbers(header)

    columns = {header: cells[rows] for header, cells in table.columns.items() if is_kept(header)}
    columns[name] = np.array(list(times), object)[at]
    columns |= {count: cells[rows, at] for count, cells in counts.items()}
    stacked = replace(table, columns=columns, rows=table.rows[rows])
    years = [h for h in columns if headers.time_meaning(h) == "year"]
    return stacked.take(~np.vectorize(is_total, [bool])(columns[years[0]])) if years else stacked
