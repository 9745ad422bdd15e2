"""From a source's tables to what they hold: the layout, the columns' roles and the right sheet."""

import glob
import re
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from seirjax.data.options import Options
from seirjax.data.publishers.formats import PLAIN, present
from seirjax.data.publishers.sources import Source
from seirjax.data.reading import line_list, triangles
from seirjax.data.reading.published import Publication
from seirjax.data.regions.countries import country_code
from seirjax.data.regions.places import PlaceColumns, Places, find_place_columns
from seirjax.data.tables import headers, layout
from seirjax.data.tables.columns import (
    Column,
    find_counts,
    headers_of,
    no_counts,
    note_unused,
    title_count,
)
from seirjax.data.tables.grid import Grid, grid_of
from seirjax.data.tables.numbers import is_number
from seirjax.data.tables.table import Table, find_table
from seirjax.data.tables.time_column import TimeColumn, find_time_headers, read_time_column
from seirjax.data.timeline import usual_step
from seirjax.data.words import find, is_total, items, listing
from seirjax.errors import InputError, unknown

# Positives that are reported daily for longer are cases.
_LONGEST_DAILY_SURVEY = 7


def understand(sources: list[Source], options: Options, asked: str | None) -> list[Publication]:
    """Work out what each source's tables hold.

    `asked` is the region that is wanted, "" for all of them, or None if none was named.
    """
    seen: dict[str, None] = {}
    publications, refusal = [], None
    for source in sources:
        try:
            publications += _from_source(source, options, asked, seen)
        except InputError as error:
            refusal = refusal or error
    # A misspelled header explains a refusal better than the refusal does.
    for text in options.named_headers if seen else ():
        for name in [] if find(text, seen) else items(text):
            pattern = "*".join(map(glob.escape, name.lower().split("*")))
            if not (
                find(name, seen)
                or find(f"column {name}", seen)
                or any(fnmatchcase(header.lower(), pattern) for header in seen)
            ):
                misspelled = unknown("column", name, seen)
                more = "" if "choices" in str(misspelled) else f" There are: {listing(seen)}."
                raise InputError(f"{misspelled}{more}")
    if refusal:
        raise refusal
    publications = [each for each in publications if not set(each.counts) <= options.left_out]
    held = {name for each in publications for name in each.counts}
    for role, header in options.roles.items():
        if header and role.name not in held and role.is_denominator:
            raise InputError(
                f"{role} needs --column positive_{role.name}=HEADER (a count) or "
                f"share_{role.name}=HEADER, from the same file."
            )
    if not publications:
        raise InputError("--column leaves out every series that the data hold. Keep one.")
    return publications


def _from_source(
    source: Source, options: Options, asked: str | None, seen: dict[str, None]
) -> list[Publication]:
    """Read the sheets that hold counts, so long as no two hold the same series."""
    grids = source.grids(options)
    found, refusals = [], []
    for grid in grids:
        try:
            table, listed = _load(grid, options, asked, seen)
            if listed:
                found.append(line_list.count_line_list(table, source.role, options, asked))
                continue
            table = layout.spread_series(layout.keep_where(table, options.where), options)
            seen |= dict.fromkeys(table.columns)
            found.append(_from_table(table, source.role, options, asked))
            # Regions in the headers become a column, and what they count another.
            seen |= dict.fromkeys(found[-1].table.columns)
        except InputError as error:
            refusals.append((len(grid.head), error))
    if len(grids) > 1:
        for said_by in ({"user"}, {"publisher", "header"}):
            surer = [d for d in found if any(c.said_by in said_by for c in d.counts.values())]
            if surer:
                found = surer
                break
    sheets = listing(grid.sheet for grid in grids)
    if not found:
        likeliest = max(refusals, key=lambda refusal: refusal[0])[1]
        raise InputError(f"{likeliest} Its sheets are: {sheets}.") if grids[1:] else likeliest
    series = [name for each in found for name in each.counts]
    if len(series) > len(set(series)):
        raise InputError(
            f"Several sheets of {grids[0].name} hold counts. "
            f"Give --sheet one of: {listing(each.table.sheet for each in found)}."
        )
    if len(found) < len(grids):
        used = listing(each.table.sheet for each in found)
        found[0].notes.append(f"Of the sheets {sheets}, read {used}. Choose another with --sheet.")
    return found


def _load(
    grid: Grid, options: Options, asked: str | None, seen: dict[str, None]
) -> tuple[Table, bool]:
    """Find a grid's table, and whether it is a line list. Of a large one, load few columns."""
    if grid.large:
        head = find_table(grid_of(grid.name, grid.head), options)
        seen |= dict.fromkeys(head.columns)
        if line_list.is_line_list(stacked := _by_time(head, options), options):
            return find_table(grid, options, line_list.needed_headers(head, options, asked)), True
        # What has no times at its top is refused before all of it is split into cells.
        find_time_headers(stacked, options)
    table = find_table(grid, options)
    seen |= dict.fromkeys(table.columns)
    table = _by_time(table, options)
    seen |= dict.fromkeys(table.columns)
    return table, not grid.large and line_list.is_line_list(table, options)


def _by_time(table: Table, options: Options) -> Table:
    table = layout.stack_times(triangles.stack_triangle(table, options), options)
    return layout.gather_dates(table)


def _from_table(table: Table, role: str | None, options: Options, asked: str | None) -> Publication:
    if not len(table.rows):
        raise InputError(f"{table.name} holds no counts: none of its rows has a number.")
    table, notes = _with_publisher_conventions(table), list(table.notes)
    knowledge = triangles.knowledge_header(table, options)
    times = find_time_headers(triangles.without(table, knowledge), options)
    population = _population_header(table, options)
    group = layout.resolve_header(options.columns.get("group", ""), table)
    others = {header: cells for header, cells in table.columns.items() if header != group}
    places = find_place_columns(replace(table, columns=others), options, asked)
    adding = options.sum_rows and asked is None and places.region is not None
    if adding and len(table.labels(places.region or "")[1]) > 1:
        places = PlaceColumns()
    taken = {*times, *places.headers, population or "", group or "", knowledge or ""}
    counts = find_counts(table, taken, role, options, notes)
    chosen = any(column.said_by == "user" for column in counts.values())
    wide = places.region is None and not chosen and not table.across and not adding
    if wide and (asked is not None or not counts):
        meanings = _regions_in_headers(table, taken, asked or "", bool(counts), role)
        if meanings:
            return _from_table(layout.stack_regions(table, meanings), role, options, asked)
    if not counts:
        raise no_counts(table)
    table, time = _without_footnotes(table, read_time_column(table, times, options), counts, notes)
    days = np.unique(time.days[~np.isnan(time.days)])
    survey = any(c.kind == "proportion" and c.said_by == "header" for c in counts.values())
    if survey and len(days) > _LONGEST_DAILY_SURVEY and usual_step(days) == 1:
        counts = find_counts(table, taken, role, options, [], surveys=False)
    taken |= set(headers_of(counts))
    if "group" not in options.columns and not options.sum_rows:
        group = _obvious_group(table, taken, time, places.headers)
    if table.format is PLAIN and not table.across and not chosen:
        note_unused(table, taken | {group or "", *options.covariates_among(table.columns)}, notes)
    regions = Places(table, places, notes)
    found = Publication(table, time, regions, counts, group, population, options, notes)
    return triangles.as_last_known(found, knowledge) if knowledge else found


def _with_publisher_conventions(table: Table) -> Table:
    """Fill a publisher's empty cells that mean a sum, and blank its zeros that mean no report."""
    columns, known = dict(table.columns), table.format
    for total, parts in known.sums.items():
        if len(found := present([total, *parts], columns)) > len(parts):
            sums = sum(pd.to_numeric(columns[part], errors="coerce") for part in found[1:])
            texts = pd.Series(sums).map("{:.0f}".format, na_action="ignore").fillna("")
            columns[found[0]] = np.where(columns[found[0]] == "", texts, columns[found[0]])
    for count, base in known.out_of.items():
        if len(found := present([count, base], columns)) == 2:
            columns[found[0]] = np.where(columns[found[1]] == "0", "", columns[found[0]])
    return replace(table, columns=columns)


def _obvious_group(table: Table, taken: set[str], time: TimeColumn, places: set[str]) -> str | None:
    """The one column headed like age_group that tells apart the rows of one time and place."""
    found = [h for h in table.columns if h not in taken and headers.is_group_header(h)]
    if not found:
        return None
    keys = pd.DataFrame({header: table.labels(header)[0] for header in (*places, *found)})
    keys[""] = 0 if table.across else time.days
    distinct = len(keys.drop_duplicates(["", *places]))
    found = [h for h in found if len(keys.drop_duplicates(["", *places, h])) > distinct]
    return found[0] if len(found) == 1 else None


def _population_header(table: Table, options: Options) -> str | None:
    if "population" in options.columns:
        return layout.resolve_header(options.columns["population"], table)
    known = present(table.format.columns.get("population", ()), table.columns)
    return next(iter(known or filter(headers.is_population_header, table.columns)), None)


def _regions_in_headers(
    table: Table, taken: set[str], asked: str, has_counts: bool, role: str | None
) -> dict[str, tuple[str, str]]:
    """Find each header's region and what it counts, in a table with a column a region."""
    numbers = [h for h in table.columns if h not in taken and table.holds_numbers(h)]
    others = [h for h in numbers if not headers.count_meaning(h) and not headers.time_meaning(h)]
    split = {header: found for header in others if (found := layout.split_region(header))}
    regions = {region for region, _ in split.values()}
    if find(asked, regions) or sum(bool(country_code(r)) for r in regions if len(r) > 3) > 1:
        return split
    if not has_counts and len(regions) > 1:
        return split
    if table.format.counted:
        others = [header for header in others if not re.match("period|org", header)]
    said = role or title_count(table) or table.format.counted
    if not has_counts and len(others) > 1 and said:
        return {header: (header, layout.VALUE) for header in others}
    return {}


def _without_footnotes(
    table: Table, time: TimeColumn, counts: dict[str, Column], notes: list[str]
) -> tuple[Table, TimeColumn]:
    """Drop the rows that have no time and no counts, and the totals at the foot of a column."""
    cells = [table.columns[header] for header in headers_of(counts)]
    keep = np.ones(len(time.days), dtype=bool)
    if not table.across:
        # A spreadsheet can leave a million blank rows, too many to look at one by one.
        keep = ~np.isnan(time.days) | np.any([column != "" for column in cells], axis=0)
    for at in np.flatnonzero(keep & np.isnan(time.days)):
        if table.across:
            keep[at] = any(any(map(is_number, matrix[:, at])) for matrix in cells)
        elif not any(is_number(column[at]) for column in cells):
            keep[at] = False
        elif any(is_total(column[at]) for column in table.columns.values()):
            keep[at] = bool(np.any([c.isdigit() for c in time.cells[at]]))
            if not keep[at] and not any("a row of totals" in note for note in notes):
                notes.append(f"{table.place(at)}, is a row of totals, and is left out.")
    if keep.all():
        return table, time
    time = time.take(keep)
    if not table.across:
        return table.take(keep), time
    columns = {h: c[:, keep] if c.ndim > 1 else c for h, c in table.columns.items()}
    return replace(table, columns=columns, across=tuple(time.cells)), time
