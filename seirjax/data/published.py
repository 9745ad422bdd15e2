"""A table that has been understood, and gives any one region's numbers as published."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from seirjax.data import running_totals as kinds
from seirjax.data.options import Options
from seirjax.data.publishers.formats import PLAIN
from seirjax.data.regions import parts
from seirjax.data.regions.places import Place, Places
from seirjax.data.roles import CUMULATIVE
from seirjax.data.tables import headers
from seirjax.data.tables.columns import Column
from seirjax.data.tables.numbers import (
    NotANumberError,
    decimal_finder,
    parse_numbers,
    parse_population,
)
from seirjax.data.tables.table import Table
from seirjax.data.tables.time_column import NO_DAY, TimeColumn
from seirjax.data.timeline import spoken, to_label
from seirjax.data.words import listing, tidy
from seirjax.errors import InputError

_REGIONS_JUDGED = 12


@dataclass
class Published:
    """One region's numbers in one table."""

    days: np.ndarray
    values: dict[str, np.ndarray]
    population: float | None
    notes: list[str]


@dataclass
class Dataset:
    table: Table
    time: TimeColumn
    places: Places
    counts: dict[str, Column]
    population: str | None
    options: Options
    notes: list[str]

    def __post_init__(self) -> None:
        used = [column.header for column in self.counts.values()]
        counts = [self.table.columns[header].ravel() for header in used]
        others = [cells for cells in self.table.columns.values() if cells.ndim == 1]
        found = decimal_finder(counts, others, self.table.separator, self.notes)
        self._decimal = (lambda: self.options.decimal or "") if self.options.decimal else found

    def published(self, place: Place) -> Published:
        rows, notes = place.rows, []
        days = self.time.days if self.table.across else self.time.days[rows]
        self._refuse_bad_times(days, rows)
        distinct, slots = np.unique(days, return_inverse=True)
        pieces, labels = self._pieces(place)
        # Where each cell goes in an array with a row a piece and a column a day.
        slots = len(distinct) * (pieces[:, None] if self.table.across else pieces) + slots
        shape = (len(labels), len(distinct))
        grids = {name: self._grid(name, rows, slots, shape, distinct) for name in self.counts}

        known = self.table.format is not PLAIN
        total = 0
        if len(labels) > 1:
            leading = next(iter(grids.values()))
            if (found := parts.find_total(place.name, labels, leading, known)) is None:
                listed = np.isin(np.arange(leading.size), slots).reshape(shape)
                sums = {name: parts.add_up(grid, listed, known) for name, grid in grids.items()}
                notes.append(f"{place.name} is the sum of its {len(labels)} parts in the file.")
                people = [self._people(rows[pieces == piece]) for piece in range(len(labels))]
                counted = sum(filter(None, people)) if known or all(people) else None
                # A plain table may repeat the whole's population beside each part.
                repeated = people[0] if len(set(people)) == 1 else None
                return Published(distinct, sums, repeated or counted or None, notes)
            total = found
            notes.append(
                f"The total among the parts of {place.name} is used, and not added to them."
            )
        values = {name: grid[total] for name, grid in grids.items()}
        return Published(distinct, values, self._people(rows[pieces == total]), notes)

    def _pieces(self, place: Place) -> tuple[np.ndarray, list[str]]:
        if not place.pieces:
            return np.zeros(len(place.rows), dtype=int), [""]
        cells = zip(*(self.table.columns[h][place.rows] for h in place.pieces), strict=True)
        seen: dict[tuple[str, ...], int] = {}
        pieces = [seen.setdefault(tuple(map(tidy, row)), len(seen)) for row in cells]
        return np.array(pieces), [labels[-1] for labels in seen]

    def _grid(
        self,
        name: str,
        rows: np.ndarray,
        slots: np.ndarray,
        shape: tuple[int, int],
        days: np.ndarray,
    ) -> np.ndarray:
        values = self._numbers(self.counts[name].header, rows)
        reported = ~np.isnan(values)
        uses = np.bincount(slots[reported], minlength=1)
        if uses.max() > 1:
            slot = int(np.argmax(uses > 1))
            clashing = rows[np.nonzero((slots == slot) & reported)[0]]
            raise self._two_rows(clashing, days[slot % len(days)])
        grid = np.full(shape[0] * shape[1], np.nan)
        grid[slots[reported]] = values[reported]
        return grid.reshape(shape)

    def _numbers(self, header: str, rows: np.ndarray) -> np.ndarray:
        cells = self.table.columns[header][rows]
        try:
            return parse_numbers(cells.ravel(), self._decimal).reshape(cells.shape)
        except NotANumberError as error:
            row, *time = np.argwhere(cells == error.args[0])[0]
            under = self.table.across[time[0]] if time else header
            raise InputError(
                f"{self.table.place(rows[row])}: {error.args[0][:40]!r} under {under!r} is not a "
                "count. Correct it, or leave the cell empty if nothing was reported."
            ) from None

    def _people(self, rows: np.ndarray) -> float | None:
        if self.population is None:
            return None
        cells = self.table.columns[self.population][rows]
        return next(filter(None, map(parse_population, cells)), None)

    def _refuse_bad_times(self, days: np.ndarray, rows: np.ndarray) -> None:
        for at in np.flatnonzero(days == NO_DAY)[:1]:
            wide = bool(self.table.across)
            where = f"{self.table.name}, header" if wide else self.table.place(rows[at])
            cell = self.time.cells[at if wide else rows[at]]
            noun = "date" if self.time.dated else "whole day number"
            fault = f"{cell[:40]!r} is not a {noun} like the others" if cell else f"no {noun}"
            raise InputError(f"{where}: {fault}, yet it has counts. Correct it or remove it.")

    def _two_rows(self, rows: np.ndarray, day: int) -> InputError:
        table, when = self.table, spoken(to_label(day, self.time.dated))
        used = {*self.time.headers, *(column.header for column in self.counts.values())}
        texts = table.text_headers()
        choices = {
            header: labels
            for header, cells in table.columns.items()
            if header not in used
            and cells.ndim == 1
            and len(labels := list(dict.fromkeys(map(tidy, cells[rows])))) > 1
        }
        choices = {h: choices[h] for h in choices if h in texts} or choices
        numbers = listing(map(str, dict.fromkeys(table.rows[rows][:4])))
        problem = f"{table.name} has {len(rows)} rows for {when} ({table.row_word} {numbers})."
        if not choices:
            return InputError(f"{problem} Keep one row for each date.")
        shown = "; ".join(f"{h} is {listing(labels)}" for h, labels in list(choices.items())[:3])
        return InputError(f"{problem} Choose among them with --where HEADER=VALUE: {shown}.")

    @cached_property
    def new(self) -> dict[str, bool]:
        """Whether each series is published as new counts. All regions are of one kind.

        Recoveries that cannot be told are dropped from `counts`, since cases can do without them.
        """
        new = {name: bool(column.new) for name, column in self.counts.items()}
        doubted = {
            name: column
            for name, column in self.counts.items()
            if name in CUMULATIVE and not column.new and column.said_by != "publisher"
        }
        samples = self._samples() if doubted else []
        verdicts = {name: kinds.pooled([s[name] for s in samples], name) for name in doubted}
        open_ = kinds.agree({n: verdicts[n] for n, column in doubted.items() if column.new is None})
        for name, column in doubted.items():
            meaning = headers.count_meaning(column.header)
            level = column.new is None and meaning is not None and meaning.series == "infected"
            ask = (
                f"--column {_quoted(name, column.header)} if running totals, or "
                f"--column {_quoted(f'new_{name}', column.header)} if new counts"
            ) + (f", or --column {_quoted('active', column.header)} if ill now" if level else "")
            falls = verdicts[name] == "new"
            if column.said_by == "user":
                if falls:
                    self.notes.append(f"{column.header!r} often falls, unlike a total. Give {ask}.")
            elif open_.get(name, False) is None or (falls and (level or name not in open_)):
                question = (
                    f"it is unclear whether {column.header!r} holds running totals (cumulative) "
                    f"or new counts. Give {ask}."
                )
                if name != "recovered" or "cases" not in self.counts:
                    raise InputError(f"In {self.table.name}, {question}")
                self.notes.append(f"Left out, since {question}")
                del self.counts[name], new[name]
            elif name in open_:
                new[name] = bool(open_[name])
        if assumed := [name for name in open_ if name in new]:
            self._note_assumption(assumed, any(open_.values()))
        return new

    def doubts(self, name: str, values: np.ndarray) -> list[str]:
        """Check one region's series against what its header or its publisher says that it is."""
        column, known = self.counts[name], values[~np.isnan(values)]
        if name == "cases" and column.said_by == "publisher" and not column.new:
            # A table of new counts can be derived from a publisher's, and keep its headers.
            samples = self._samples() if kinds.judge(known, name) == "new" else []
            if samples and kinds.pooled([sample[name] for sample in samples], name) == "new":
                raise InputError(
                    f"{self.table.name} is laid out as {self.table.format.name}, which holds "
                    "running totals (cumulative), but its values rise and fall. If they are new "
                    f"counts, give --column {_quoted('new_cases', column.header)}."
                )
        notes = []
        if column.new and column.said_by == "header" and kinds.only_rises(known):
            notes.append(
                f"{column.header!r} is read as new counts, but it never falls. If it holds running "
                f"totals, give --column {_quoted(name, column.header)}."
            )
        if (known % 1 != 0).any():
            notes.append(f"{column.header!r} has fractions. Check that it is no rate or share.")
        return notes

    def _note_assumption(self, assumed: list[str], new: bool) -> None:
        names = [self.counts[series].header for series in assumed]
        kind = "new counts, since they rise and fall"
        if not new:
            kind = "running totals (cumulative), since they do not keep falling back"
        other = _quoted(assumed[0] if new else f"new_{assumed[0]}", names[0])
        self.notes.append(
            f"The values of {listing(map(repr, names))} are assumed to be {kind}. "
            f"If they are not, say so like --column {other}."
        )

    def _samples(self) -> list[dict[str, np.ndarray]]:
        names: list[str | None] = [*self.places.names] or [None]
        samples = []
        for name in names[:: max(1, len(names) // _REGIONS_JUDGED)]:
            # A fault in another region is no reason to refuse this one.
            with suppress(InputError):
                if place := self.places.locate(name):
                    samples.append(self.published(place).values)
        return samples


def _quoted(role: str, header: str) -> str:
    return f"{role}={header}" if header.isidentifier() else f'"{role}={header}"'
