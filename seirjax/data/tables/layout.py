"""Any layout as a table with a column for each series.

Dates across the header become one `value` column, which is a matrix. A `value` column beside one
that names the series is spread into a column a series. Regions or parts of times are stacked.
"""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from seirjax.data.options import Options
from seirjax.data.publishers.formats import PLAIN, present
from seirjax.data.tables import headers
from seirjax.data.tables.numbers import is_missing, is_number
from seirjax.data.tables.spellings import month_number, readings, week_number
from seirjax.data.tables.table import Table, mostly
from seirjax.data.words import find, fold, is_total, items, listing
from seirjax.errors import InputError

VALUE = "value"
# A column with more labels than this names places or people, and not series.
_MOST_SERIES = 200


def resolve_header(name: str, table: Table) -> str | None:
    """Find the table's own spelling of a header that the user gave."""
    if not name:
        return None
    found = find(name, table.columns) or find(f"column {name}", table.columns)
    if len(found) > 1:
        raise InputError(f"{name!r} could be any of {listing(found)}. Spell it exactly.")
    if found and f"{found[0]} #2" in table.columns:
        raise InputError(f"{table.name} has two columns named {found[0]!r}. Rename one of them.")
    return found[0] if found else None


def resolve_groups(name: str, table: Table, taken: set[str]) -> dict[str | None, str]:
    """Find the header that the user gave, or each group's for a list or a pattern with a *."""
    if "*" in name and name not in table.columns:
        pattern = re.compile("(.+)".join(map(re.escape, name.split("*", 1))), re.IGNORECASE)
        found = (pattern.fullmatch(header) for header in table.columns if header not in taken)
        return {
            match[1].strip(): match[0] for match in found if match and table.holds_numbers(match[0])
        }
    if header := resolve_header(name, table):
        return {None: header}
    listed = [header for item in items(name) if (header := resolve_header(item, table))]
    if len(listed) < len(items(name)):
        return {}
    # Of cases_young and cases_old, the groups are young and old.
    shared = re.match(r"(\D*[ _.:])?", os.path.commonprefix(listed))  # noqa: RUF071
    return {header[shared.end() if shared else 0 :] or header: header for header in listed}


def gather_dates(table: Table) -> Table:
    """Make one column of a wide table's columns of dates. Any other table is left as it is."""
    names = list(table.columns)
    timed = any(headers.time_meaning(name) for name in names[:20] if not name[-1].isdigit())
    dated = [at for at, header in enumerate(names) if _is_time_header(header, timed)]
    if len(dated) < (2 if table.format is PLAIN else 1):
        return table
    # A header among the dates that is no date is a slip, to be reported with the other bad dates.
    times = [header for header in names[dated[0] :] if re.match(r"\d", header)]
    between = {*times, *names[dated[0] : dated[-1] + 1]}
    across = [header for header in names if header in between and not is_total(header)]
    columns = {h: table.columns[h] for h in names if h not in between and fold(h) != VALUE}
    columns[VALUE] = np.stack([table.columns[header] for header in across], axis=1)
    # A repeated header was told apart by a number, which must not hide that it is repeated.
    wide = replace(table, columns=columns, across=tuple(h.split(" #")[0] for h in across))
    # Footnotes and blank rows have no counts, and would otherwise pass for regions.
    filled = np.array([any(map(is_number, row)) for row in columns[VALUE]], dtype=bool)
    # Nor is a last row that is marked only as the total, under a heading of parts, a region.
    labels = [cells[-1] for cells in columns.values() if cells.ndim == 1]
    if table.format is not PLAIN and any(map(is_total, labels)) and not all(labels):
        filled[-1] = False
    return wide if filled.all() else wide.take(filled)


def _is_time_header(header: str, has_time_column: bool) -> bool:
    header = header.split(" #")[0]
    if header.isdecimal():
        # Years, spreadsheet dates and the likes of 20200315. Others could be codes of regions.
        year = len(header) == 4 and header[:2] in ("19", "20")
        return (year or len(header) in (5, 8)) and not has_time_column
    if week_number(header) and not has_time_column:
        return True
    return bool(readings(header) or re.fullmatch(r"(day|week)\d+", fold(header)))


def keep_where(
    table: Table, where: Mapping[str, str], showable: Callable[[str], list[str]] | None = None
) -> Table:
    """Keep the rows that `--where` asks for, ignoring the headers that this table lacks.

    `showable` gives the values of a column that an error may list, if not all.
    """
    for name, wanted in where.items():
        header = resolve_header(name.removesuffix("!").strip(), table)
        if header is None or table.columns[header].ndim > 1:
            continue
        codes, labels = table.labels(header)
        kept: list[int] = []
        # A label may have a comma in it, and is then no list.
        is_label = "\n" not in wanted and any("," in label for label in find(wanted, labels))
        for value in [wanted] if is_label else items(wanted):
            found = find(value, labels)
            if not found and value.isdecimal():
                found = [text for text in labels if text.isdecimal() and int(text) == int(value)]
            if len({label.casefold() for label in found}) != 1:
                shown = listing(showable(header) if showable else filter(None, labels))
                remedy = f"Give --where one of: {shown}." if shown else "Check its spelling."
                raise InputError(f"No row of {table.name} has {header}={value}. {remedy}")
            kept += map(labels.index, found)
        table = table.take(np.isin(codes, kept, invert=name.endswith("!")))
    return table


def value_header(table: Table) -> str | None:
    """The column of numbers whose header does not say what they count."""
    if named := present(table.format.columns.get(VALUE, ()), table.columns):
        return named[0]
    unnamed = [header for header in table.columns if headers.is_value_header(header)]
    return VALUE if VALUE in unnamed else unnamed[0] if len(unnamed) == 1 else None


def spread_series(table: Table, options: Options) -> Table:
    """Spread a table with a row for each series and date into one with a column a series."""
    value = value_header(table)
    counted = [] if table.across else list(filter(headers.count_meaning, table.columns))
    if value is None and len(counted) == 1:
        # As in date, type, cases, where the type is `confirmed` or `death`.
        value = counted[0]
    asked = [name for name in options.columns.values() if name]
    if value is None or counted not in ([], [value]) or any(find(n, [value]) for n in asked):
        return table
    for header in table.text_headers():
        codes, labels = table.labels(header)
        grouping = find(options.columns.get("group", ""), [header])
        if len(labels) > _MOST_SERIES or headers.place_meaning(header) or grouping:
            continue
        known = sum(bool(headers.count_meaning(label)) for label in labels)
        enough = min(2, sum(map(bool, labels))) if counted else 1
        if known >= enough or any(find(name, labels) for name in asked):
            # Each series keeps its own rows, blank in the others' columns, to be joined by date.
            columns = {h: cells for h, cells in table.columns.items() if h not in (header, value)}
            for code, label in enumerate(labels):
                if label and label not in columns:
                    columns[label] = np.where(codes == code, table.columns[value].T, "").T
            return replace(table, columns=columns)
    return table


def _halves(header: str, cut: str | re.Pattern[str]) -> list[tuple[str, str]]:
    """List the ways to cut a header in two at a pattern, and then the same with halves swapped."""
    pairs = [(header[: at.start()], header[at.end() :]) for at in re.finditer(cut, header)]
    return [*pairs, *((after, before) for before, after in reversed(pairs))]


def split_region(header: str) -> tuple[str, str] | None:
    """Split a header like `Guinea_Cases` or `New deaths (Mali)` into its region and its count."""
    for region, count in _halves(header, r"[\W_]+"):
        if fold(region) and headers.count_meaning(count):
            return region.strip("()[] "), count
    return None


def stack_regions(table: Table, meanings: Mapping[str, tuple[str, str]]) -> Table:
    """Make a `region` column of headers, given each one's region and what it counts."""
    regions = list(dict.fromkeys(region for region, _ in meanings.values()))
    columns = {
        header: np.tile(cells, len(regions))
        for header, cells in table.columns.items()
        if header not in meanings and not headers.count_meaning(header)
    }
    size = len(table.rows)
    columns["region"] = np.repeat(np.array(regions, dtype=object), size)
    for header, (region, count) in meanings.items():
        if count not in columns:
            columns[count] = np.full(size * len(regions), "", dtype=object)
        start = size * regions.index(region)
        columns[count][start : start + size] = table.columns[header]
    return replace(table, columns=columns, rows=np.tile(table.rows, len(regions)))


_YEAR = re.compile(r"(?:1[89]|20)\d\d(?: ?[-/–] ?(?:\d\d){1,2})?")
_CUT = re.compile(r"[ _.:(-]+|(?<=[^\W\d])(?=\d)|(?<=\d)(?=[^\W\d])")


# For each header, the time in it and what it counts.
Meanings = dict[str, tuple[str, str]]


def stack_times(table: Table, options: Options) -> Table:
    """Stack a table whose headers hold a part of the time, or a count and a time, into rows.

    That is a column a month or a week beside a year, a column a year beside weeks or months, and
    headers like Cases2007. Any other table is left as it is.
    """
    timed = {headers.time_meaning(h): h for h in reversed(table.columns) if not h[-1].isdigit()}
    timed.pop(None, None)
    if sum(bool(readings(header)) for header in table.columns) > 1:
        return table
    if set(timed) <= {"year"}:
        if months := _in_sequence(table, month_number, fewest=3):
            return _stacked(table if timed else _with_year(table), "month", months, options)
        if timed and (weeks := _in_sequence(table, week_number, fewest=4)):
            said = {"mmwr": "epi week", "iso": "iso week"}
            name = said.get(headers.week_system_in(next(iter(weeks))) or "", "week")
            return _stacked(table, name, weeks, options)
    if not timed:
        found = _counts_at_times(table, lambda text: _YEAR.fullmatch(text) or readings(text))
        dated = any(mostly(table.sample(h), readings) for h in table.columns) if found else False
        return _stacked(table, "period", found, options) if found and not dated else table
    if len(timed) == 1 and (within := timed.get("week") or timed.get("month")):
        years = _time_headers(table, _YEAR.fullmatch) or _counts_at_times(table, _YEAR.fullmatch)
        if len(years) > 1 and not mostly(table.sample(within), re.compile(r"\d{4}").search):
            rows = np.array([not is_total(cell) for cell in table.columns[within]], bool)
            return _stacked(table.take(rows), "year", years, options)
    return table


def _time_headers(table: Table, test: Callable[[str], object]) -> Meanings:
    return {header: (header, VALUE) for header in table.columns if test(header)}


def _in_sequence(table: Table, number: Callable[[str], Any], fewest: int) -> Meanings:
    """Find headers that number months or weeks, most in sequence: MAR and AGO are countries too."""
    found = _time_headers(table, number)
    following = len(found) >= fewest and np.mean(np.diff(list(map(number, found))) == 1) >= 0.5
    return found if following else {}


def _counts_at_times(table: Table, is_time: Callable[[str], object]) -> Meanings:
    """Find headers like Cases2007, 2019_Deaths and Malaria cases January 2023, if several."""

    def split(header: str) -> tuple[str, str] | None:
        for count, time in _halves(header, _CUT):
            named = headers.count_meaning(count) or (table.format.counted and count)
            if named and is_time(time := time.rstrip(")")):
                return time, count
        return None

    found = {h: each for h in table.columns if re.search(r"\d{4}", h) and (each := split(h))}
    return found if len({time for time, _ in found.values()}) > 1 else {}


def _with_year(table: Table) -> Table:
    """Add a column of years from the sheet's or the file's name, which must hold one."""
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
    """Make a row for each time in the headers, under `name`, in the order in which they passed."""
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
