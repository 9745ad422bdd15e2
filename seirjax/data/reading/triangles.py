"""Tables that hold each date several times, as it was known on later days.

A wide triangle is stacked into a long one. A long one becomes the table as it last stood, with the
history of each of its cells beside it.
"""

import re
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from seirjax.data.options import Options
from seirjax.data.publishers.formats import PLAIN
from seirjax.data.reading import running_totals
from seirjax.data.reading.published import History, Publication
from seirjax.data.regions.places import Places
from seirjax.data.reporting.dates import export_date
from seirjax.data.tables import headers, layout
from seirjax.data.tables.columns import headers_of
from seirjax.data.tables.dates import parse_times
from seirjax.data.tables.numbers import is_missing, is_number
from seirjax.data.tables.spellings import readings
from seirjax.data.tables.table import Table, factorized, mostly
from seirjax.data.tables.time_column import find_time_headers
from seirjax.data.timeline import spoken_day, usual_step
from seirjax.data.versions import Versions
from seirjax.data.words import fold, items, listing
from seirjax.errors import InputError

# As in value_0w, value_>80d, d3, delay 2 and a bare 4.
_DELAYED = re.compile(r"(\D*?)[ _.]?(>)?(\d{1,3})\+?[ _]?(d|w|days?|weeks?)?", re.IGNORECASE)
# Running totals lose at most this share of their largest value to revisions. Additions end near 0.
_MOST_REVISED = 0.2


def stack_triangle(table: Table, options: Options) -> Table:
    """Stack a table with a column for each delay or each version. Any other is left as it is."""
    dates = [header for header in table.columns if readings(header)]
    matches = {h: m for h in table.columns if (m := _DELAYED.fullmatch(h)) and h not in dates}
    if table.format is not PLAIN or max(len(dates), len(matches)) < 2:
        return table
    others = [header for header in table.columns if header not in (*dates, *matches)]
    dated = [header for header in others if mostly(table.sample(header), readings)]
    if dates[1:]:
        if len(dated) != 1 or not _is_triangle(table, dates, dated[0]):
            return table
        name = "date" if headers.knowledge_meaning(dated[0]) else "report_date"
        return _stacked(table, name, {header: header for header in dates}, "", options)
    stem, unit = fold(next(iter(matches.values()))[1]), ""
    delays = {h: int(m[3]) + bool(m[2]) for h, m in matches.items() if fold(m[1]) == stem}
    delays = dict(sorted(delays.items(), key=lambda pair: pair[1]))
    first = next(iter(delays))
    if len(delays) < 2 or delays[first] > 1 or (np.diff(list(delays.values())) != 1).any():
        return table
    if said := matches[first][4] or (stem if stem in ("d", "w") else ""):
        unit = "_weeks" if said.lower().startswith("w") else "_days"
    # Sites and doses are numbered too, but only late reports leave a corner of the table empty.
    blanks = [sum(map(is_missing, table.columns[header])) for header in delays]
    cornered = blanks[0] < blanks[-1] and len(set(blanks)) > min(len(blanks), 3) - 1
    named = headers.knowledge_meaning(stem) == "delay" or matches[first][4]
    timed = dated or any(map(headers.time_meaning, others))
    if not (timed and (named or (delays[first] == 0 and cornered and blanks == sorted(blanks)))):
        return table
    count = matches[first][1] if headers.count_meaning(matches[first][1]) else ""
    filled = np.array([[not is_missing(cell) for cell in table.columns[h]] for h in delays])
    if holes := (~filled & np.logical_or.accumulate(filled[::-1])[::-1]).sum():
        note = (
            f"In {holes:,} cells, a delay has no number though a longer one has. They add nothing."
        )
        table = replace(table, notes=[*table.notes, note])
    return _stacked(table, f"delay{unit}", {h: str(n) for h, n in delays.items()}, count, options)


def _is_triangle(table: Table, dates: list[str], dated: str) -> bool:
    """Whether a wide table's rows are dates too, and not regions that each have some date."""
    places = [header for header in table.text_headers() if header not in dates]
    rows = pd.DataFrame({h: table.columns[h] for h in (*places, dated)})
    return len(rows.drop_duplicates()) > (len(rows.drop_duplicates(places)) if places else 1)


def _stacked(
    table: Table, name: str, labels: dict[str, str], count: str, options: Options
) -> Table:
    cells = np.stack([np.asarray(table.columns[header], object) for header in labels], axis=1)
    rows, at = np.nonzero(~np.vectorize(is_missing, [bool])(cells))
    # A pattern or a list that names these columns now names the one that they become.
    given = (
        text
        for text in options.roles.values()
        if all(any(fnmatchcase(h.lower(), n.lower()) for n in items(text)) for h in labels)
    )
    count = next(given, count or layout.VALUE)
    columns = {
        header: column[rows]
        for header, column in table.columns.items()
        # A total beside the triangle only adds up its row.
        if not (header in labels or headers.is_value_header(header) or fold(header) == fold(count))
    }
    columns |= {name: np.array(list(labels.values()), object)[at], count: cells[rows, at]}
    return replace(table, columns=columns, rows=table.rows[rows])


def knowledge_header(table: Table, options: Options) -> str | None:
    """Find the column that says when each row was known, if a date has rows that it tells apart."""
    if table.across:
        return None
    if (given := options.columns.get("report_date")) is not None:
        return layout.resolve_header(given, table)
    ranks = {"version": 0, "report": 1, "delay": 2}
    found = {h: ranks[m] for h in table.columns if (m := headers.knowledge_meaning(h))}
    found.pop(layout.resolve_header(options.columns.get("date", ""), table) or "", None)
    for header in sorted(found, key=found.__getitem__):
        sample = table.sample(header)
        # Under a bare "reported", numbers are counts, and no spreadsheet's dates.
        numbered = found[header] != ranks["report"] or "date" in fold(header)
        if not (mostly(sample, readings) or (numbered and mostly(sample, is_number))):
            continue
        rest = without(table, header)
        try:
            cell = [*find_time_headers(rest, options), *_label_headers(rest)]
        except InputError:
            continue
        if _keys(table, [*cell, header]).max() > _keys(table, cell).max():
            return header
    return None


def without(table: Table, header: str | None) -> Table:
    return replace(table, columns={h: x for h, x in table.columns.items() if h != header})


def _label_headers(table: Table) -> list[str]:
    coded = (h for h in table.columns if headers.place_meaning(h) or headers.is_group_header(h))
    return list(dict.fromkeys([*coded, *table.text_headers()]))


def _keys(table: Table, names: list[str], keys: np.ndarray | None = None) -> np.ndarray:
    """Number the distinct combinations of some columns' cells, and of `keys` if given."""
    keys = np.zeros(len(table.rows), np.int64) if keys is None else keys
    for name in names:
        codes, labels = table.labels(name)
        keys = pd.factorize(keys * len(labels) + codes)[0]
    return keys


def as_last_known(every: Publication, header: str) -> Publication:
    """Reduce a table of all versions to its newest, or to that of `--as-of`, with its history.

    The column `header` says when each row was known.
    """
    version, known, dated = _when_known(every, header)
    every = replace(every, table=without(every.table, header))
    table, time, kind = every.table, every.time, headers.knowledge_meaning(header)
    now = every.options.as_of_day(time.dated)
    kept = np.ones(len(known), bool) if now is None or not dated else known <= now
    if not kept.any():
        raise InputError(
            f"{table.name} has nothing as of {spoken_day(now or 0, time.dated)}: its first version "
            f"is of {spoken_day(known.min(), time.dated)}. Give a later --as-of."
        )
    place = _places_in_a_version(every, version)
    order = np.lexsort((version, known))
    order = order[kept[order]]
    counted, stated = headers_of(every.counts), {}
    for name in counted:
        values = every.numbers(name, np.arange(len(known)))
        # In a copy of a table, NA takes a number back. In a triangle it is what is still to come.
        filled = table.columns[name] != "" if kind == "version" else ~np.isnan(values)
        rows = order[filled[order]]
        stated[name] = pd.DataFrame(
            {"row": rows, "place": place[rows], "version": version[rows], "value": values[rows]}
        )
    adding = kind != "version" and _are_additions(every, stated[counted[0]])
    if adding and kind == "report" and dated and time.dated and now is None:
        main = stated[counted[0]]
        exported = export_date(known[main["row"]], main["value"].abs().to_numpy())
        if (beyond := known > exported)[main["row"]].any():
            named = listing(map(str, table.rows[beyond]), 5)
            every.notes.append(
                f"The bulk of the reports ends on {spoken_day(exported)}, which is taken as the "
                f"day of the export. Later rows are taken as mistyped, and are not counted "
                f"({table.row_word} {named}). If the export is later, give its day with --as-of."
            )
            stated = {name: frame[~beyond[frame["row"]]].copy() for name, frame in stated.items()}
            order = order[~beyond[order]]
    for frame in stated.values():
        # Rows that nothing tells apart stay apart, to be added or refused as in any table.
        twin = 0 if adding else frame.groupby(["place", "version"]).cumcount()
        frame["cell"] = frame["place"] * len(known) + twin
    newest = pd.concat(stated.values()).groupby("cell")["row"].last()
    if newest.empty:
        raise InputError(f"{table.name} holds no counts: every cell is empty.")
    newest = newest.sort_values()
    latest, histories = table.take(newest.to_numpy()), {}
    # Covariates may stand in rows of their own, as a hub's other targets do.
    for name in (h for h in table.columns if h not in counted and table.holds_numbers(h)):
        rows = order[table.columns[name][order] != ""]
        last = pd.Series(table.columns[name][rows]).groupby(place[rows]).last()
        latest.columns[name] = last.reindex(place[newest], fill_value="").to_numpy(object)
    for name, frame in stated.items():
        by_cell, rows = frame.groupby("cell"), frame["row"].to_numpy()
        texts = pd.Series(table.columns[name][by_cell["row"].last()], by_cell.size().index)
        if adding:
            texts = by_cell["value"].sum().map(lambda x: f"{x:.0f}" if x % 1 == 0 else f"{x:.15e}")
        latest.columns[name] = texts.reindex(newest.index, fill_value="").to_numpy(object)
        value = frame["value"].fillna(0)
        added = (value if adding else value.groupby(frame["cell"]).diff().fillna(value)).to_numpy()
        first = ~frame["cell"].duplicated() & frame["value"].notna()
        told = (added != 0) | first.to_numpy()
        if dated and len(rows):
            issued = np.unique(known[rows])
            history = Versions(
                time.days[rows], known[rows], added, issued, issued[-1], snapshots=kind == "version"
            ).take(told)
            history = history if now is None else history.until(now)
            histories[name] = History(newest.index.get_indexer(frame["cell"][told]), history)
    every.notes.append(_note(every, header, known[order], dated, adding))
    found = replace(
        every,
        table=latest,
        time=time.take(newest.to_numpy()),
        places=Places(latest, every.places.columns, every.notes),
        by_event=kind != "version",
        histories=histories,
        as_of=now if dated else None,
    )
    return found if kind == "version" else _of_new_counts(found, adding)


def _when_known(every: Publication, header: str) -> tuple[np.ndarray, np.ndarray, bool]:
    """Give each row's version, its day, and whether that is a time like the table's own."""
    time, (codes, distinct) = every.time, factorized(every.table.columns[header])
    if headers.knowledge_meaning(header) == "delay":
        unit = 7 if headers.unit_named_in(header) == "week" else 1 if "day" in fold(header) else 0
        step = unit or usual_step(np.unique(time.days[~np.isnan(time.days)]))
        delays = pd.to_numeric(pd.Series(distinct), errors="coerce").to_numpy(float)
        known, dated = time.days + step * delays[codes], True
    else:
        # A version such as 202501 is a week if the table's times are.
        like = header if any(map(readings, distinct[:5])) else time.headers[-1]
        weeks = every.table.format.weeks or headers.week_system_in(like)
        times = parse_times(distinct, like, every.options, every.table.format.date_order, weeks)
        known, dated = np.array(times.days, float)[codes], times.dated == time.dated
    if (unknown := np.isnan(known) & ~np.isnan(time.days)).any():
        raise InputError(
            f"{every.table.place(unknown.argmax())}: {header!r} does not say when this row was "
            "known. Correct it or remove it."
        )
    # Two versions of one day are in the order of their times of day.
    return np.argsort(np.argsort(distinct))[codes], np.nan_to_num(known, nan=-np.inf), dated


def _places_in_a_version(every: Publication, version: np.ndarray) -> np.ndarray:
    """Number the rows so that those which are versions of one another have one number."""
    table, sure = every.table, [*every.places.columns.headers, *filter(None, [every.group])]
    place = _keys(table, sure, pd.factorize(np.nan_to_num(every.time.days, nan=np.inf))[0])
    # A label such as "provisional" changes between versions, and tells none of a version's apart.
    for header in (h for h in _label_headers(table) if h not in sure):
        within = pd.factorize(place * (version.max() + 1) + version)[0]
        if _keys(table, [header], within).max() > within.max():
            place = _keys(table, [header], place)
    return place


def _are_additions(every: Publication, stated: pd.DataFrame) -> bool:
    """Whether each report holds only what it adds, and not the date's total so far."""
    column = next(iter(every.counts.values()))
    if column.kind not in (None, "incidence") or every.options.line_list is False:
        return False
    if every.options.line_list or stated.empty:
        return True
    by_place = stated.groupby("place")["value"]
    fallen = -by_place.diff().clip(upper=0).sum()
    return bool(fallen > _MOST_REVISED * by_place.max()[by_place.size() > 1].sum())


def _of_new_counts(found: Publication, adding: bool) -> Publication:
    """Take a triangle's counts as each date's own, unless they plainly run on over the dates."""
    counts = {
        name: replace(column, kind="incidence")
        if column.kind in (None, "cumulative")
        and (adding or running_totals.pooled(found.samples_of(name), name) != "totals")
        else column
        for name, column in found.counts.items()
    }
    return replace(found, counts=counts)


def _note(every: Publication, header: str, known: np.ndarray, dated: bool, adding: bool) -> str:
    issued = np.unique(known[np.isfinite(known)])
    last = f", of {spoken_day(issued[-1], every.time.dated)}," if dated else ""
    earlier = " For an earlier one, give --as-of DATE." if dated else ""
    if headers.knowledge_meaning(header) == "version":
        return (
            f"{header!r} gives {len(issued):,} versions. Each date's newest value up to the "
            f"last{last} is used.{earlier}"
        )
    if adding:
        return (
            f"Each date's reports by {header!r} are added up, to the last{last.rstrip(',')}. If "
            "each is the total so far, give --no-line-list."
        )
    return (
        f"Each date's reports by {header!r} are taken as its total so far, and the newest is used. "
        "If each holds only the cases that it adds, give --line-list."
    )
