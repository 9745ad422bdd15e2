"""From a source's tables to datasets: the layout, the columns' roles and the right sheet."""

from dataclasses import replace

import numpy as np

from seirjax.data.options import Options
from seirjax.data.published import Dataset
from seirjax.data.publishers.formats import PLAIN, present
from seirjax.data.publishers.sources import Source
from seirjax.data.regions.countries import country_code
from seirjax.data.regions.places import Places, find_place_columns
from seirjax.data.tables import headers, layout
from seirjax.data.tables.columns import Column, find_counts, no_counts, note_unused, title_count
from seirjax.data.tables.numbers import is_number
from seirjax.data.tables.table import Table, find_table
from seirjax.data.tables.time_column import NO_DAY, TimeColumn, find_time_headers, read_time_column
from seirjax.data.words import find, is_total, listing
from seirjax.errors import InputError, unknown


def understand(sources: list[Source], options: Options, asked: str | None) -> list[Dataset]:
    """`asked` is the region that is wanted, "" for all of them, or None if none was named."""
    seen: dict[str, None] = {}
    datasets, refusal = [], None
    for source in sources:
        try:
            datasets += _from_source(source, options, asked, seen)
        except InputError as error:
            refusal = refusal or error
    # A misspelled header explains a refusal better than the refusal does.
    for name in options.named_headers if seen else ():
        if not (find(name, seen) or find(f"column {name}", seen)):
            misspelled = unknown("column", name, seen)
            more = "" if "choices" in str(misspelled) else f" There are: {listing(seen)}."
            raise InputError(f"{misspelled}{more}")
    if refusal:
        raise refusal
    datasets = [dataset for dataset in datasets if not set(dataset.counts) <= options.left_out]
    if not datasets:
        raise InputError("--column leaves out every series that the data hold. Keep one.")
    return datasets


def _from_source(
    source: Source, options: Options, asked: str | None, seen: dict[str, None]
) -> list[Dataset]:
    """The sheets that hold counts, so long as no two hold the same series."""
    grids = source.grids(options)
    found, refusals = [], []
    for grid in grids:
        try:
            table = layout.gather_dates(find_table(grid, options))
            seen |= dict.fromkeys(table.columns)
            table = layout.spread_series(layout.keep_where(table, options.where), options)
            seen |= dict.fromkeys(table.columns)
            found.append(_from_table(table, source.role, options, asked))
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
    series = [name for dataset in found for name in dataset.counts]
    if len(series) > len(set(series)):
        raise InputError(
            f"Several sheets of {grids[0].name} hold counts. "
            f"Give --sheet one of: {listing(dataset.table.sheet for dataset in found)}."
        )
    if len(found) < len(grids):
        used = listing(dataset.table.sheet for dataset in found)
        found[0].notes.append(f"Of the sheets {sheets}, read {used}. Choose another with --sheet.")
    return found


def _from_table(table: Table, role: str | None, options: Options, asked: str | None) -> Dataset:
    if not len(table.rows):
        raise InputError(f"{table.name} holds no counts: none of its rows has a number.")
    notes = list(table.notes)
    times = find_time_headers(table, options)
    population = _population_header(table, options)
    places = find_place_columns(table, options, asked)
    taken = {*times, *places.headers, population or ""}
    counts = find_counts(table, taken, role, options, notes)
    chosen = any(column.said_by == "user" for column in counts.values())
    if asked is not None and places.region is None and not chosen and not table.across:
        meanings = _regions_in_headers(table, taken, asked, bool(counts), role)
        if meanings:
            return _from_table(layout.stack_regions(table, meanings), role, options, asked)
    if not counts:
        raise no_counts(table)
    if table.format is PLAIN and not table.across and not chosen:
        note_unused(table, taken | {column.header for column in counts.values()}, notes)
    table, time = _without_footnotes(table, read_time_column(table, times, options), counts, notes)
    notes += time.notes
    return Dataset(table, time, Places(table, places, notes), counts, population, options, notes)


def _population_header(table: Table, options: Options) -> str | None:
    if "population" in options.columns:
        name = options.columns["population"]
        return layout.resolve_header(name, table) if name else None
    known = present(table.format.columns.get("population", ()), table.columns)
    return next(iter(known or filter(headers.is_population_header, table.columns)), None)


def _regions_in_headers(
    table: Table, taken: set[str], asked: str, has_counts: bool, role: str | None
) -> dict[str, tuple[str, str]]:
    """For a table with a column a region: each header's region, and what it counts."""
    numbers = [h for h in table.columns if h not in taken and table.holds_numbers(h)]
    others = [h for h in numbers if not headers.count_meaning(h) and not headers.time_meaning(h)]
    split = {header: found for header in others if (found := layout.split_region(header))}
    regions = {region for region, _ in split.values()}
    if find(asked, regions) or sum(bool(country_code(r)) for r in regions if len(r) > 3) > 1:
        return split
    if not has_counts and len(regions) > 1:
        return split
    if not has_counts and len(others) > 1 and (role or title_count(table)):
        return {header: (header, layout.VALUE) for header in others}
    return {}


def _without_footnotes(
    table: Table, time: TimeColumn, counts: dict[str, Column], notes: list[str]
) -> tuple[Table, TimeColumn]:
    """Drop the rows that have no time and no counts, and the totals at the foot of a column."""
    cells = [table.columns[column.header] for column in counts.values()]
    keep = np.ones(len(time.days), dtype=bool)
    if not table.across:
        # A spreadsheet can leave a million blank rows, too many to look at one by one.
        keep = (time.days != NO_DAY) | np.any([column != "" for column in cells], axis=0)
    for at in np.flatnonzero(keep & (time.days == NO_DAY)):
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
    time = replace(time, cells=time.cells[keep], days=time.days[keep])
    if not table.across:
        return table.take(keep), time
    columns = {h: c[:, keep] if c.ndim > 1 else c for h, c in table.columns.items()}
    return replace(table, columns=columns, across=tuple(time.cells)), time
