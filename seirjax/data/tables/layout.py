"""Any layout as a table with a column for each series.

Dates across the header become one `value` column, which is a matrix. A `value` column beside one
that names the series is spread into a column a series. Regions across the header are stacked.
"""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from seirjax.data.publishers.formats import PLAIN, present
from seirjax.data.reading.options import Options
from seirjax.data.tables import headers
from seirjax.data.tables.numbers import is_number
from seirjax.data.tables.spellings import readings, week_number
from seirjax.data.tables.table import Table
from seirjax.data.words import find, fold, is_total, items, listing
from seirjax.errors import InputError

VALUE = "value"
_MOST_SERIES = 200


def resolve_header(name: str, table: Table) -> str | None:
    """The table's own spelling of a header that the user gave."""
    if not name:
        return None
    found = find(name, table.columns) or find(f"column {name}", table.columns)
    if len(found) > 1:
        raise InputError(f"{name!r} could be any of {listing(found)}. Spell it exactly.")
    if found and f"{found[0]} #2" in table.columns:
        raise InputError(f"{table.name} has two columns named {found[0]!r}. Rename one of them.")
    return found[0] if found else None


def resolve_groups(name: str, table: Table, taken: set[str]) -> dict[str | None, str]:
    """The header that the user gave, or each group's if they gave a list or a pattern with a *."""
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
    """The rows that `--where` asks for, by those of its headers that this table has.

    `showable` gives the values of a column that an error may list, if not all.
    """
    for name, wanted in where.items():
        header = resolve_header(name.removesuffix("!").strip(), table)
        if header is None or table.columns[header].ndim > 1:
            continue
        codes, labels = table.labels(header)
        kept: list[int] = []
        for value in (
            [wanted] if "\n" not in wanted and _is_label(wanted, labels) else items(wanted)
        ):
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


def _is_label(text: str, labels: list[str]) -> bool:
    """Whether a text with commas is one label, and no list."""
    return any("," in label for label in find(text, labels))


def value_header(table: Table) -> str | None:
    """The column of numbers whose header does not say what they count."""
    if named := present(table.format.columns.get(VALUE, ()), table.columns):
        return named[0]
    unnamed = [header for header in table.columns if headers.is_value_header(header)]
    return VALUE if VALUE in unnamed else unnamed[0] if len(unnamed) == 1 else None


def spread_series(table: Table, options: Options) -> Table:
    """A table with a row for each series and date, made into one with a column for each series."""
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


def split_region(header: str) -> tuple[str, str] | None:
    """The region and the count in the likes of `Guinea_Cases` and `New deaths (Mali)`."""
    cuts = [(header[: cut.start()], header[cut.end() :]) for cut in re.finditer(r"[\W_]+", header)]
    for region, count in (*cuts, *((after, before) for before, after in reversed(cuts))):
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
