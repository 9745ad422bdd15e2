"""A table that has been understood, and gives any one region's numbers as published."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from seirjax.data.groups import UNKNOWN_GROUP, add_up, find_total, find_totals, in_order
from seirjax.data.options import Options
from seirjax.data.publishers.formats import PLAIN
from seirjax.data.reading import running_totals
from seirjax.data.regions.places import Place, Places
from seirjax.data.roles import ERRATIC, PARTS, Role
from seirjax.data.series import SeriesKind
from seirjax.data.tables import headers
from seirjax.data.tables.columns import Column, headers_of
from seirjax.data.tables.numbers import (
    NotANumberError,
    decimal_finder,
    fraction_mark,
    is_censored,
    is_missing,
    parse_limits,
    parse_numbers,
    parse_population,
)
from seirjax.data.tables.periods import day_of, every_period
from seirjax.data.tables.spellings import readings
from seirjax.data.tables.table import Table, merge_alike
from seirjax.data.tables.time_column import TimeColumn
from seirjax.data.timeline import spoken_day, to_label, usual_step
from seirjax.data.versions import Versions
from seirjax.data.words import is_total, listing, tidy
from seirjax.errors import InputError

# Enough regions to outvote one with odd counts, when telling totals from new counts.
_REGIONS_JUDGED = 12
_MOST_GROUPS = 200
# A mistyped year puts a date at least half a year, and many reports, from all the others.
_STRAY_STEPS, _STRAY_DAYS = 20, 180

# By series and group, an array with a column a day. Its rows are the values, or a proportion's
# positives and its number tested, since those can be added up.
Values = dict[tuple[str, str | None], np.ndarray]
# One such array, with the table's rows that it comes from.
Group = tuple[np.ndarray, np.ndarray]
Groups = dict[str | None, Group]


class History(NamedTuple):
    """What became known when in one column of a table, with the row that each addition is to."""

    rows: np.ndarray
    versions: Versions


@dataclass
class Published:
    """One region's numbers in one table."""

    days: np.ndarray
    values: Values
    population: float | None
    notes: list[str]
    starts: np.ndarray | None = None
    """The first day of each period, where the table gives it."""
    rows: dict[tuple[str, str | None], np.ndarray] = field(default_factory=dict)
    """The table's rows that each of `values` comes from."""


@dataclass
class Publication:
    """One table, with what each of its columns is for."""

    table: Table
    time: TimeColumn
    places: Places
    counts: dict[str, Column]
    group: str | None
    """The header of the groups' labels, in a table with a row a group."""
    population: str | None
    options: Options
    notes: list[str]
    by_event: bool = False
    """Whether the counts are by the date of an event, on which reporting habits leave no mark."""
    is_list: bool = False
    """Whether it was counted from a line list, in which a day with no row had no case."""
    histories: dict[str, History] = field(default_factory=dict)
    """By header, where the table says when its counts became known."""
    as_of: float | None = None
    """The earlier day that the table was taken back to, if any."""
    towards_limit: float = 0.5
    """Where a censored cell is put, between 0 and the most that it can be."""

    def __post_init__(self) -> None:
        counts = [self.table.columns[header].ravel() for header in headers_of(self.counts)]
        others = [cells for cells in self.table.columns.values() if cells.ndim == 1]
        self._count_mark = decimal_finder(counts, others, self.table.separator, self.notes)

    def published(self, place: Place) -> Published:
        days = self.time.days if self.table.across else self.time.days[place.rows]
        self._refuse_bad_times(days, place.rows)
        whole = Published(np.unique(days), {}, None, [])
        if self.options.sum_rows and self.counts[next(iter(self.counts))].kind != "measurement":
            place = replace(place, rows=self._without_rows_of_totals(place, whole))
        parts = {
            group: self._of_rows(replace(place, rows=rows), whole.days)
            for group, rows in self._groups(place.rows).items()
        }
        whole.notes += [note for part in parts.values() for note in part.notes]
        people = {group: part.population for group, part in parts.items()}
        for name, column in self.counts.items():
            by_column: Groups = {}
            for own in column.headers:
                by_row, totals = self._groups_in_rows(name, own, parts, whole)
                people = {group: size for group, size in people.items() if group not in totals}
                if own is None:
                    by_column |= by_row
                elif by_row:
                    by_column[own] = self._added(name, list(by_row.values()), whole.notes)
            if by_column and None not in column.headers:
                kept, _ = self._without_totals(name, by_column, whole.notes)
                by_column = {group: by_column[label] for group, label in kept.items()}
            for group, (values, rows) in by_column.items():
                whole.values[name, group], whole.rows[name, group] = values, rows
        sizes = [size for size in people.values() if size]
        # A table may repeat the whole's population beside each group.
        whole.population = (sizes[0] if len(set(sizes)) == 1 else sum(sizes)) or None
        if self.time.starts is not None:
            whole.starts = self._starts(place.rows, whole.days)
        return self._with_zeros(whole) if self.options.absent_zero else whole

    def versions(
        self, found: Published, name: str, group: str | None, others: bool = False
    ) -> Versions | None:
        """Gather the history of one of a region's columns, or of the `others`, if there is any."""
        column = self.counts[name]
        header = column.headers.get(group) or column.headers.get(None, "")
        if header not in self.histories or column.tested or (name, group) not in found.rows:
            return None
        rows, versions = self.histories[header]
        # A period may have been dated by its last day since its history was taken.
        day = np.where(np.isnan(versions.day), np.nan, self.time.days[rows])
        chosen = np.isin(rows, found.rows[name, group], invert=others)
        return (
            None
            if others and not chosen.any()
            else replace(versions, day=day).take(chosen).merged()
        )

    def require_same_kind_of_time(self, table: Table, time: TimeColumn) -> None:
        """Refuse another table that has dates where this one has day numbers, or the reverse."""
        if time.dated != self.time.dated:
            raise InputError(
                f"One of {self.table.name} and {table.name} has dates, and the other day numbers. "
                "Give them the same kind of time."
            )

    def mistyped_years(self, place: Place) -> list[tuple[float, str]]:
        """Find a first or last day that is far from the rest, but fits them in another year."""
        if self.table.across or self.table.format is not PLAIN or not self.time.dated:
            return []
        days, found = np.unique(self.time.days[place.rows]), []
        for day, rest in ((days[0], days[1:]), (days[-1], days[:-1])) if len(days) > 4 else ():
            step, date = usual_step(rest), pd.Timestamp(to_label(day, True))
            years = {pd.Timestamp(to_label(each, True)).year for each in rest[[0, -1]]}
            meant = [day_of(y, date.month, date.day) for y in range(min(years), max(years) + 1)]
            fitting = [
                each
                for each in meant
                if each and each not in rest and rest[0] - step <= each <= rest[-1] + step
            ]
            if fitting and np.abs(rest - day).min() > max(_STRAY_STEPS * step, _STRAY_DAYS):
                row = place.rows[np.argmax(self.time.days[place.rows] == day)]
                text = (
                    f"{self.table.place(row)}: {spoken_day(day)} is far from all other dates, and "
                    f"may be a slip for {spoken_day(fitting[0])}. Correct it, or leave it out with "
                    f"{'--end' if day > rest[0] else '--start'}."
                )
                found.append((day, text))
        return found

    def _starts(self, rows: np.ndarray, days: np.ndarray) -> np.ndarray:
        """Find each period's first day, and refuse new counts of periods that overlap."""
        at = slice(None) if self.table.across else rows
        periods = pd.Series(np.asarray(self.time.starts)[at]).groupby(self.time.days[at])
        first, latest = (each.reindex(days).to_numpy() for each in (periods.min(), periods.max()))
        overlaps = (first < latest) | (first <= np.append(-np.inf, days[:-1]))
        if overlaps.any() and any(column.kind == "incidence" for column in self.counts.values()):
            start, end = (spoken_day(each[overlaps][0]) for each in (first, days))
            raise InputError(
                f"In {self.table.name}, the period from {start} to {end} overlaps another, so "
                "cases would be counted twice. Keep periods of one kind, with --where HEADER=VALUE."
            )
        return first

    def _with_zeros(self, found: Published) -> Published:
        """Count nothing new in each period of the table's span that has no number."""
        days = np.unique(self.time.days[~np.isnan(self.time.days)])
        # Periods of several lengths follow no one rhythm, and those absent are left as one.
        ends = np.array([]) if found.starts is None else found.starts[1:] - 1
        weekly = any(headers.unit_named_in(header) == "week" for header in self.time.headers)
        days = (
            every_period(days, self.time.dated, weekly)
            if found.starts is None
            else np.union1d(found.days, ends[~np.isnan(ends)])
        )
        values = {}
        for (name, group), own in found.values.items():
            frame = pd.DataFrame(own.T, found.days).reindex(days)
            if self.counts[name].kind in ("incidence", "cumulative"):
                frame = frame.fillna(0) if self.counts[name].kind == "incidence" else frame.ffill()
            values[name, group] = frame.to_numpy().T
        return replace(found, days=days, values=values, starts=None)

    def _without_rows_of_totals(self, place: Place, found: Published) -> np.ndarray:
        """Drop the rows whose label shows them to be a sum already, before adding up."""
        name, column = next(iter(self.counts.items()))
        rows, group = place.rows, next(iter(column.headers))
        values = self._values(name, group, rows)[-1]
        keep = np.ones(len(rows), dtype=bool)
        for header in set(self.table.text_headers()) - {self.group, *self.time.headers}:
            codes, labels = self.table.take(rows).labels(header)
            frame = pd.DataFrame(values).groupby(
                codes if self.table.across else [codes, self.time.days[rows]]
            )
            sums = frame.sum(min_count=1)
            matrix = (sums if self.table.across else sums.unstack()).to_numpy()
            totals = find_totals(labels, matrix) if len(labels) > 1 else []
            if 0 < len(totals) < len(labels):
                keep &= ~np.isin(codes, list(map(labels.index, totals)))
                found.notes.append(
                    f"Under {header!r}, {listing(totals)} only adds up other rows, and is left out."
                )
        return rows[keep]

    def _groups(self, rows: np.ndarray) -> dict[str | None, np.ndarray]:
        if self.group is None:
            return {None: rows}
        codes, labels = self._group_labels
        present = np.unique(codes[rows])
        if len(present) > _MOST_GROUPS:
            raise InputError(
                f"{self.group!r} has {len(present):,} values, and a series can have at most "
                f"{_MOST_GROUPS} groups. Name another --column group=HEADER, or give --sum-rows."
            )
        return {labels[code]: rows[codes[rows] == code] for code in present}

    @cached_property
    def _group_labels(self) -> tuple[np.ndarray, list[str]]:
        return merge_alike(*self.table.labels(self.group or ""))

    def _groups_in_rows(
        self, name: str, own: str | None, parts: dict[str | None, Published], whole: Published
    ) -> tuple[Groups, list[str]]:
        """Give one column's groups, and the labels of those left out since they sum others."""
        found = {
            group: (part.values[name, own], part.rows[name, own])
            for group, part in parts.items()
            if not np.isnan(part.values[name, own]).all()
        }
        if not found or None in found:
            return found, []
        kept, totals = self._without_totals(name, found, whole.notes)
        groups = {group: found[label] for group, label in kept.items()}
        self._fill_omitted(name, groups, whole)
        return groups, totals

    def _without_totals(
        self, name: str, groups: Groups, notes: list[str]
    ) -> tuple[dict[str | None, str], list[str]]:
        """Name and order one series' groups by their labels, and set apart those of totals."""
        labels = in_order([group or "" for group in groups])
        if len(labels) == 1 and (not labels[0] or is_total(labels[0])):
            return {None: labels[0]}, []
        adds_up = self.counts[name].kind != "measurement"
        counts = np.array([groups[label][0][-1] for label in labels]) if adds_up else None
        totals = find_totals(labels, counts)
        if len(totals) == len(labels):
            totals = []
        if totals:
            shown = listing(label or "the one with no name" for label in totals)
            notes.append(f"Of the groups, {shown} only adds up others, and is left out.")
        return {label or UNKNOWN_GROUP: label for label in labels if label not in totals}, totals

    def _fill_omitted(self, name: str, groups: Groups, whole: Published) -> None:
        """Take a group's absent rows as 0, in a table that leaves out every row with a 0."""
        has_zero = any((values == 0).any() for values, _ in groups.values())
        if self.counts[name].kind != "incidence" or self.table.across or has_zero:
            return
        reported = np.any([~np.isnan(values[0]) for values, _ in groups.values()], axis=0)
        for values, rows in groups.values():
            if (absent := reported & ~np.isin(whole.days, self.time.days[rows])).any():
                values[0, absent] = 0
                whole.notes.append("A group with no row on a date that others have is taken as 0.")

    def _added(self, name: str, groups: list[Group], notes: list[str]) -> Group:
        """Add up the groups that the rows give, where the columns give others."""
        if groups[1:]:
            self._refuse_adding(f"the groups of {self.group!r}")
            notes.append(
                f"The columns give the groups of {name}, so those of {self.group!r} are added up. "
                "To keep one, give --where HEADER=VALUE."
            )
        values, rows = zip(*groups, strict=True)
        return np.sum(values, axis=0), np.concatenate(rows)

    def _of_rows(self, place: Place, days: np.ndarray) -> Published:
        """Read the numbers in some rows, added up over the region's parts."""
        rows = place.rows
        slots = np.searchsorted(days, self.time.days if self.table.across else self.time.days[rows])
        pieces, labels = self._pieces(place)
        # Where each cell goes in an array with a row a piece and a column a day.
        slots = len(days) * (pieces[:, None] if self.table.across else pieces) + slots
        shape = (len(labels), len(days))
        notes: list[str] = []
        grids = {
            (name, group): np.array(
                [
                    self._grid(v, name, rows, slots, shape, days, notes)
                    for v in self._values(name, group, rows)
                ]
            )
            for name, column in self.counts.items()
            for group in column.headers
        }
        known = self.table.format is not PLAIN
        total = 0
        if len(labels) > 1:
            leading = next(iter(grids.values()))[-1]
            if (found := find_total(place.name, labels, leading, known)) is None:
                self._refuse_adding(f"the {len(labels)} parts of {place.name}")
                listed = np.isin(np.arange(leading.size), slots).reshape(shape)
                sums = {
                    key: np.array([add_up(layer, listed, known) for layer in grid])
                    for key, grid in grids.items()
                }
                notes.append(f"{place.name} is the sum of its {len(labels)} parts in the file.")
                people = [self._people(rows[pieces == piece]) for piece in range(len(labels))]
                counted = sum(filter(None, people)) if known or all(people) else None
                # A plain table may repeat the whole's population beside each part.
                repeated = people[0] if len(set(people)) == 1 else None
                used = dict.fromkeys(sums, rows)
                return Published(days, sums, repeated or counted or None, notes, rows=used)
            total = found
            notes.append(
                f"The total among the parts of {place.name} is used, and not added to them."
            )
        values = {key: grid[:, total] for key, grid in grids.items()}
        rows = rows[pieces == total]
        return Published(days, values, self._people(rows), notes, rows=dict.fromkeys(values, rows))

    def _refuse_adding(self, what: str) -> None:
        for name, column in self.counts.items():
            if column.kind == "measurement":
                raise InputError(
                    f"The measurements of {name} in {what} cannot be added. Keep one with --where "
                    "HEADER=VALUE, or keep them apart with --column group=HEADER."
                )

    def _pieces(self, place: Place) -> tuple[np.ndarray, list[str]]:
        if not place.pieces:
            return np.zeros(len(place.rows), dtype=int), [""]
        cells = zip(*(self.table.columns[h][place.rows] for h in place.pieces), strict=True)
        seen: dict[tuple[str, ...], int] = {}
        pieces = [seen.setdefault(tuple(map(tidy, row)), len(seen)) for row in cells]
        return np.array(pieces), [labels[-1] for labels in seen]

    def _values(self, name: str, group: str | None, rows: np.ndarray) -> list[np.ndarray]:
        column = self.counts[name]
        header = column.headers[group]
        if column.tested is None:
            return [self.numbers(header, rows)]
        tested = self.numbers(column.tested[group], rows)
        values = self.numbers(header, rows)
        positive = values * tested if column.is_share else values
        blank = np.isnan(values) | np.isnan(tested) | ((tested == 0) & (positive == 0))
        if (np.isnan(tested) & ~np.isnan(values)).any():
            self.notes.append(f"Rows with no {column.tested[group]!r} give no proportion.")
        if (impossible := ~blank & ~((positive >= 0) & (positive <= tested))).any():
            row = np.argwhere(impossible)[0, 0]
            fault = f"{header!r} is not between 0 and the number tested"
            if column.is_share:
                fault = f"{header!r} is not between 0 and 1. For percentages, put % in the header"
            raise InputError(f"{self.table.place(rows[row])}: {fault}.")
        return [np.where(blank, np.nan, positive), np.where(blank, np.nan, tested)]

    def _grid(
        self,
        values: np.ndarray,
        name: str,
        rows: np.ndarray,
        slots: np.ndarray,
        shape: tuple[int, int],
        days: np.ndarray,
        notes: list[str],
    ) -> np.ndarray:
        column, reported = self.counts[name], ~np.isnan(values)
        uses = np.bincount(slots[reported], minlength=shape[0] * shape[1]).reshape(shape)
        if uses.max() > 1:
            shared = reported & (uses.ravel()[slots] > 1)
            labels = self._telling_apart(rows[np.nonzero(shared)[0]], slots[shared])
            if column.kind == "measurement" and not labels:
                notes.append(
                    f"{shared.sum():,} measurements of {name} share their date with another. They "
                    "are taken as replicates, and each date has their geometric mean."
                )
                return _replicates_mean(values[reported], slots[reported], shape)
            if column.kind == "measurement" or not self._adds_rows:
                slot = int(np.argmax(uses > 1))
                clashing = (slots == slot) & reported
                alike = len(set(values[clashing])) == 1
                raise self._two_rows(rows[np.nonzero(clashing)[0]], days[slot % len(days)], alike)
        sums = np.bincount(slots[reported], values[reported], uses.size).reshape(shape)
        # A sum of running totals would fall on a day when one of them is missing.
        owed = np.maximum.accumulate(uses, axis=1) if column.kind == "cumulative" else 1
        if (short := ((uses > 0) & (uses < owed)).any(axis=0)).any():
            when = listing((spoken_day(day, self.time.dated) for day in days[short]), 3)
            notes.append(
                f"Left out, since fewer rows than before have a running total to add: {when}. If "
                f"they are new counts, give --column {_quoted(Role('new', name), column.header)}."
            )
        return np.where((uses > 0) & (uses >= owed), sums, np.nan)

    def numbers(self, header: str, rows: np.ndarray) -> np.ndarray:
        """Parse a column's rows. Of a share, a cell or the header may mark hundredths."""
        cells, scale = self.table.columns[header][rows], np.array(1.0)
        if any(c.is_share and header in c.headers.values() for c in self.counts.values()):
            bare = np.char.rstrip(cells.astype(str), "% ").astype(object)
            said = re.search(r"%|percent|pct", header, re.IGNORECASE) is not None
            cells, scale = bare, np.where(np.char.count(cells.astype(str), "%") | said, 100, 1)
        counted = all(
            c.kind != "measurement" and not c.is_share
            for c in self.counts.values()
            if header in c.headers.values()
        )

        def decimal() -> str:
            if self.options.decimal:
                return self.options.decimal
            return self._count_mark() if counted else fraction_mark(cells, self.table.separator)

        try:
            values = parse_numbers(cells.ravel(), decimal)
            if np.isnan(values).any() and self._keeps_limits(header):
                most = parse_limits(cells.ravel(), decimal, counted)
                values = np.where(np.isnan(most), values, self.towards_limit * most)
            return values.reshape(cells.shape) / scale
        except NotANumberError as error:
            row, *time = np.argwhere(cells == error.args[0])[0]
            under = self.table.across[time[0]] if time else header
            raise InputError(
                f"{self.table.place(rows[row])}: {error.args[0][:40]!r} under {under!r} is not a "
                "count. Correct it, or leave the cell empty if nothing was reported."
            ) from None

    def _keeps_limits(self, header: str) -> bool:
        """Whether a column's censored cells are used. A later total covers a hidden one."""
        own = (column for column in self.counts.values() if header in column.used)
        return all(column.kind not in ("cumulative", "proportion") for column in own)

    def margins(self, place: Place, found: Published) -> Values:
        """Give how far each of a region's censored reports may lie on either side of its value."""
        cells = (self.table.columns[header][place.rows] for header in headers_of(self.counts))
        if not any(is_censored(cell) for column in cells for cell in pd.unique(column.ravel())):
            return {}
        most = replace(self, towards_limit=1.0, notes=[]).published(place).values
        return {key: most[key] - values for key, values in found.values.items() if key in most}

    def cell_notes(self, place: Place) -> Iterator[str]:
        """Count a region's filled cells that give no exact number."""
        for header in headers_of(self.counts):
            cells = pd.Series(self.table.columns[header][place.rows].ravel()).value_counts()
            hidden = cells[[is_censored(cell) for cell in cells.index]]
            unread = cells[[bool(cell.strip()) and is_missing(cell) for cell in cells.index]]
            used = "the value lies below that limit. Tables show the middle of its range"
            for some, meaning in (
                (hidden, used if self._keeps_limits(header) else "nothing was reported"),
                (unread, "nothing was reported"),
            ):
                if count := some.sum():
                    yield (
                        f"Under {header!r}, {count:,} cell{' is' if count == 1 else 's are'} "
                        f"{listing(some.index, 3)}, which is taken to mean that {meaning}."
                    )

    def _people(self, rows: np.ndarray) -> float | None:
        if self.population is None:
            return None
        cells = self.table.columns[self.population][rows]
        if self.options.sum_rows and len(rows):
            days = pd.Series(0 if self.table.across else self.time.days[rows], range(len(rows)))
            sizes = [parse_population(cell) or 0 for cell in cells[days == days.mode()[0]]]
            if len(set(sizes)) > 1:
                return sum(sizes) if all(sizes) else None
        return next(filter(None, map(parse_population, cells)), None)

    def _refuse_bad_times(self, days: np.ndarray, rows: np.ndarray) -> None:
        if np.isnan(days).any():
            at, wide = np.isnan(days).argmax(), bool(self.table.across)
            where = f"{self.table.name}, header" if wide else self.table.place(rows[at])
            cell = self.time.cells[at if wide else rows[at]]
            noun = "date" if self.time.dated else "day number"
            fault = f"{cell[:40]!r} is not a {noun} like the others" if cell else f"no {noun}"
            raise InputError(f"{where}: {fault}, yet it has counts. Correct it or remove it.")

    @property
    def _adds_rows(self) -> bool:
        return self.options.sum_rows or self.table.format.sum_rows

    def _telling_apart(self, rows: np.ndarray, slots: np.ndarray) -> dict[str, list[str]]:
        """Find the labels that differ among rows which share a slot, to choose by."""
        table, found = self.table, {}
        if self._adds_rows and all(c.kind != "measurement" for c in self.counts.values()):
            return {}
        used, texts = {*self.time.headers, *headers_of(self.counts)}, table.text_headers()
        for header, cells in table.columns.items():
            if header in used or cells.ndim > 1 or headers.is_replicate_header(header):
                continue
            codes, labels = table.labels(header)
            named = header in texts or headers.is_part_header(header)
            named = (
                named or bool(headers.knowledge_meaning(header)) or any(map(readings, labels[:3]))
            )
            # What differs in every row is no way to choose, and may be a person's name.
            own = len(labels) == len(table.rows) > pd.Series(slots).value_counts().max()
            if named and not own and pd.Series(codes[rows]).groupby(slots).nunique().max() > 1:
                found[header] = [labels[code] for code in pd.unique(codes[rows])]
        return found

    def _two_rows(self, rows: np.ndarray, day: float, alike: bool) -> InputError:
        """Refuse rows that share a date. Adding is advised only for parts of a whole."""
        table, when = self.table, spoken_day(day, self.time.dated)
        choices = self._telling_apart(rows, np.zeros(len(rows)))
        numbers = listing(map(str, dict.fromkeys(table.rows[rows][:4])))
        problem = f"{table.name} has {len(rows)} rows for {when} ({table.row_word} {numbers})."
        measured = any(column.kind == "measurement" for column in self.counts.values())
        if not choices and not measured:
            if alike:
                return InputError(f"{problem} They repeat one count. Keep one of them.")
            return InputError(
                f"{problem} If one corrects another, keep the later. Only if they are parts of one "
                "whole, give --sum-rows."
            )
        shown = "; ".join(f"{h} is {listing(labels)}" for h, labels in list(choices.items())[:3])
        remedy = f"choose among them with --where HEADER=VALUE: {shown}."
        if dates := [h for h, labels in choices.items() if all(map(readings, labels))]:
            return InputError(
                f"{problem} If {dates[0]!r} says when each became known, give --column "
                f"{_quoted('report_date', dates[0])}. Else {remedy}"
            )
        if measured:
            problem += " Measurements cannot be added."
        elif all(map(headers.is_part_header, choices)):
            return InputError(
                f"{problem} Add them with --sum-rows, keep them apart with --column group=HEADER, "
                f"or {remedy}"
            )
        return InputError(f"{problem} Keep them apart with --column group=HEADER, or {remedy}")

    @cached_property
    def kinds(self) -> dict[str, SeriesKind]:
        """Each series' kind, from its values if nothing else says. All regions are of one kind.

        Recoveries that cannot be told are dropped from `counts`, since cases can do without them.
        """
        found: dict[str, SeriesKind] = {n: c.kind or "cumulative" for n, c in self.counts.items()}
        # A part is counted as its whole is, and is often too small to judge.
        following = [n for n, c in self.counts.items() if not c.kind and PARTS.get(n) in found]
        uncertain = {
            name: column
            for name, column in self.counts.items()
            if found[name] == "cumulative"
            and column.said_by != "publisher"
            and name not in following
        }
        verdicts = {name: running_totals.pooled(self.samples_of(name), name) for name in uncertain}
        is_new = running_totals.agree({n: verdicts[n] for n, c in uncertain.items() if not c.kind})
        for name, column in uncertain.items():
            meaning = headers.count_meaning(column.header)
            level = column.kind is None and meaning is not None and meaning.may_be_level
            ask = (
                f"--column {_quoted(Role('total', name), column.header)} if running totals, or "
                f"--column {_quoted(f'new_{name}', column.header)} if new counts"
            ) + (f", or --column {_quoted('active', column.header)} if ill now" if level else "")
            falls = verdicts[name] == "new"
            if column.said_by == "user":
                if falls:
                    self.notes.append(f"{column.header!r} often falls, unlike a total. Give {ask}.")
            elif is_new.get(name, False) is None or (falls and (level or name not in is_new)):
                question = (
                    f"it is unclear whether {column.header!r} holds running totals (cumulative) "
                    f"or new counts. Give {ask}."
                )
                if ERRATIC.get(name) not in self.counts:
                    raise InputError(f"In {self.table.name}, {question}")
                self.notes.append(f"Left out, since {question}")
                del self.counts[name], found[name]
            elif is_new.get(name):
                found[name] = "incidence"
        if assumed := [name for name in is_new if name in found]:
            self._note_assumption(assumed, any(is_new.values()))
        found |= {name: found[PARTS[name]] for name in following}
        self.counts = {n: replace(c, kind=found[n]) for n, c in self.counts.items()}
        if self.time.may_be_starts and "incidence" in found.values():
            self.time = self.time.as_starts()
        self.notes += self.time.notes
        if self.time.caveat and "incidence" in found.values() and self.table.format is PLAIN:
            self.notes.append(self.time.caveat)
        return found

    def caveats(self, name: str, values: np.ndarray, exact: bool) -> list[str]:
        """Check one region's series against what its header or its publisher says that it is."""
        column, known = self.counts[name], values[~np.isnan(values)]
        leading = name == next(iter(self.counts)) and name not in ERRATIC
        if leading and column.said_by == "publisher" and column.kind == "cumulative":
            # A table of new counts can be derived from a publisher's, and keep its headers.
            samples = self.samples_of(name) if running_totals.judge(known, name) == "new" else []
            if samples and running_totals.pooled(samples, name) == "new":
                raise InputError(
                    f"{self.table.name} is laid out as {self.table.format.name}, which holds "
                    "running totals (cumulative), but its values rise and fall. If they are new "
                    f"counts, give --column {_quoted(Role('new', name), column.header)}."
                )
        notes = []
        headed_new = column.kind == "incidence" and column.said_by == "header"
        if headed_new and running_totals.only_rises(known):
            notes.append(
                f"{column.header!r} is read as new counts, but it never falls. If it holds running "
                f"totals, give --column {_quoted(Role('total', name), column.header)}."
            )
        steps = np.diff(np.unique(self.time.days))
        sparse = column.kind == "incidence" and known.min() == 1 and len(set(steps)) > 2
        if sparse and self.time.starts is None and np.median(known) < 10:
            notes.append(
                "Some dates have no row, and no row has a 0. If absent means 0, give --absent-zero."
            )
        if column.kind not in ("proportion", "measurement") and (known % 1 != 0).any() and exact:
            notes.append(f"{column.header!r} has fractions. Check that it is no rate or share.")
        return notes

    def _note_assumption(self, assumed: list[str], new: bool) -> None:
        names = [self.counts[series].header for series in assumed]
        kind = "new counts, since they rise and fall"
        if not new:
            kind = "running totals (cumulative), since they do not keep falling back"
        other = _quoted(Role("total" if new else "new", assumed[0]), names[0])
        self.notes.append(
            f"The values of {listing(map(repr, names))} are assumed to be {kind}. "
            f"If they are not, give --column {other}."
        )

    def samples_of(self, name: str) -> list[np.ndarray]:
        """Sum one series over its groups, in each of some regions."""
        groups = ([v[0] for (each, _), v in one.items() if each == name] for one in self._samples)
        # A group that skips a report must not look like a fall.
        frames = (pd.DataFrame(values) for values in groups if values)
        return [each.ffill(axis=1).sum().where(each.notna().any()).to_numpy() for each in frames]

    @cached_property
    def _samples(self) -> list[Values]:
        names: list[str | None] = [*self.places.names] or [None]
        samples = []
        for name in names[:: max(1, len(names) // _REGIONS_JUDGED)]:
            # A fault in another region is no reason to refuse this one.
            with suppress(InputError):
                if place := self.places.locate(name):
                    samples.append(self.published(place).values)
        return samples


def _replicates_mean(values: np.ndarray, slots: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Average each slot's values. Errors of measurement multiply, so the mean is geometric."""
    samples = pd.Series(values).groupby(slots)
    logs = pd.Series(np.log(np.where(values > 0, values, 1))).groupby(slots)
    means = samples.mean().where((samples.min() <= 0) | (samples.size() == 1), np.exp(logs.mean()))
    return means.reindex(range(shape[0] * shape[1])).to_numpy().reshape(shape)


def _quoted(role: Role | str, header: str) -> str:
    return f"{role}={header}" if header.isidentifier() else f'"{role}={header}"'
