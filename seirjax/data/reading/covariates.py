"""Reading covariates: columns of numbers by region and date, from the data or a file beside it."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seirjax.data.options import Options
from seirjax.data.publishers.formats import PLAIN
from seirjax.data.publishers.sources import Source
from seirjax.data.reading.published import Publication
from seirjax.data.regions.places import Places, find_place_columns
from seirjax.data.tables import layout
from seirjax.data.tables.columns import headers_of
from seirjax.data.tables.grid import Grid, grid_of
from seirjax.data.tables.headers import unit_named_in
from seirjax.data.tables.numbers import NotANumberError, fraction_mark, parse_numbers
from seirjax.data.tables.table import Table, find_table
from seirjax.data.tables.time_column import TimeColumn, find_time_headers, read_time_column
from seirjax.data.timeline import spoken_day, to_index, usual_step
from seirjax.data.words import columns_named, find, is_total, listing
from seirjax.errors import InputError, unknown


class UnknownColumnError(InputError):
    """A covariate was asked for by a name that no column has."""

    name: str


def unknown_column(name: str, columns: Iterable[str]) -> UnknownColumnError:
    known = list(dict.fromkeys(columns))
    message = str(unknown("column", name, known)).partition(" The choices")[0]
    error = UnknownColumnError(f"{message} The columns are: {listing(known, most=80)}.")
    error.name = name
    return error


@dataclass(frozen=True)
class _Columns:
    """The numbers of one table that may be covariates. A fault in one of `wanted` is an error."""

    table: Table
    time: TimeColumn
    places: Places
    options: Options
    headers: list[str]
    wanted: set[str]
    group: str | None = None
    of_periods: bool = False
    """Whether a row's value is the mean of the period that ends on its day."""

    def of(self, region: str | None) -> dict[str, pd.Series]:
        names, rows = self.places.names, np.zeros(0, int)
        if region is None and len(names) > 1:
            raise InputError(
                f"{self.table.name} holds {len(names)} regions: {listing(names)}. Keep one."
            )
        if place := self.places.locate(region):
            rows = place.rows[~np.isnan(self.time.days[place.rows])]
        elif self.wanted:
            raise InputError(
                f"{self.table.name} has no covariates for {region}. It has: {listing(names)}."
            )
        found: dict[str, pd.Series] = {}
        for header in self.headers:
            try:
                found |= self._curves(header, rows)
            except InputError:
                if header in self.wanted:
                    raise
        return found

    def _curves(self, header: str, rows: np.ndarray) -> dict[str, pd.Series]:
        values = pd.Series(self._numbers(header, rows), rows).dropna()
        if (curve := self._by_day(values)) is not None:
            return {header: curve}
        parts = {header: self._of_the_whole(values)}
        if self.group:
            codes, labels = self.table.labels(self.group)
            groups = values.groupby(codes[values.index])
            parts |= {f"{header}_{labels[code]}": part for code, part in groups}
        curves = {name: self._by_day(part) for name, part in parts.items() if len(part)}
        if found := {name: curve for name, curve in curves.items() if curve is not None}:
            return found
        day = values.groupby(self.time.days[values.index]).nunique().idxmax()
        raise InputError(
            f"{self.table.name} has several values of {header!r} for "
            f"{spoken_day(day, self.time.dated)}, and a covariate cannot be added up. Keep "
            "one row for each region and date."
        )

    def _numbers(self, header: str, rows: np.ndarray) -> np.ndarray:
        column = self.table.columns[header]

        def decimal() -> str:
            return self.options.decimal or fraction_mark(column, self.table.separator)

        cells = np.array([cell.rstrip("% ") for cell in column[rows]], object)
        try:
            return parse_numbers(cells, decimal) if len(rows) else np.zeros(0)
        except NotANumberError as error:
            raise InputError(
                f"{self.table.place(rows[np.argmax(cells == error.args[0])])}: "
                f"{error.args[0][:40]!r} under {header!r} is not a number. Correct it, or leave "
                "the cell empty."
            ) from None

    def _by_day(self, values: pd.Series) -> pd.Series | None:
        """Index values by their day, or give None if the rows of some day disagree."""
        days, first, each = np.unique(
            self.time.days[values.index], return_index=True, return_inverse=True
        )
        numbers = values.to_numpy()
        agree = (numbers == numbers[first][each]).all()
        if self.of_periods and len(days):
            days = self._middles[days].to_numpy()
        return pd.Series(numbers[first], to_index(days, self.time.dated)) if agree else None

    @cached_property
    def _middles(self) -> pd.Series:
        """The middle day of the period that ends on each of the table's days."""
        ends = np.unique(self.time.days[~np.isnan(self.time.days)])
        # A gap in the rows makes no period longer.
        lengths = np.minimum(np.diff(ends, prepend=-np.inf), usual_step(ends))
        return pd.Series(ends - np.maximum(lengths - 1, 0) // 2, ends)

    def _of_the_whole(self, values: pd.Series) -> pd.Series:
        """Keep the rows that name no part of the region and no group, or that name a total."""
        whole = np.ones(len(values), bool)
        for header in self.table.text_headers():
            codes, labels = self.table.labels(header)
            if len(set(own := codes[values.index])) > 1:
                whole &= np.array([not label or is_total(label) for label in labels])[own]
        return values[whole]


def _numeric(table: Table, others: Iterable[str | None]) -> list[str]:
    taken = set(others)
    return [
        header for header in table.columns if header not in taken and table.holds_numbers(header)
    ]


def _headers(grid: Grid, options: Options) -> tuple[str, ...]:
    return tuple(layout.gather_dates(find_table(grid_of(grid.name, grid.head), options)).columns)


def _from_file(grid: Grid, options: Options, region: str | None) -> _Columns:
    """Load a file's columns of numbers. Of a large file, load only the named ones, if any."""
    loaded = replace(options, covariates=options.covariates or _headers(grid, options))
    table = layout.keep_where(find_table(grid, loaded), options.where)
    time = read_time_column(table, find_time_headers(table, options), options)
    places = find_place_columns(table, options, region)
    numbers = _numeric(table, [*time.headers, *places.headers])
    wanted = options.covariates_among(table.columns) if options.covariates else numbers
    for header in wanted:
        if (undated := np.isnan(time.days) & (table.columns[header] != "")).any():
            row = undated.argmax()
            raise InputError(
                f"{table.place(row)}: {time.cells[row][:40]!r} is not a time like the others, yet "
                f"it has a value of {header!r}. Correct it or remove it."
            )
    headers = list(dict.fromkeys([*wanted, *numbers]))
    weekly = any(unit_named_in(header) in ("week", "month") for header in time.headers)
    own = headers, set(wanted), None, weekly and time.dated
    return _Columns(table, time, Places(table, places), options, *own)


def _as_source(entry: Any) -> Source:
    if isinstance(entry, pd.Series):
        entry = entry.to_frame()
    if isinstance(entry, pd.DataFrame):
        return Source(entry)
    if not isinstance(entry, str | os.PathLike):
        raise InputError(
            f"covariates takes a file, a DataFrame, a column's name or a list of them, not "
            f"{repr(entry)[:80]}."
        )
    return Source(Path(entry).expanduser())


def _is_name(entry: Any) -> bool:
    return isinstance(entry, str) and entry.isidentifier() and not os.path.isfile(entry)  # noqa: PTH113


def _joined(curves: dict[str, pd.Series]) -> pd.DataFrame | None:
    frame = pd.DataFrame(curves).sort_index()
    return frame if len(frame) else None


def read_covariates(
    file: Any, names: Sequence[str], region: str | None = None
) -> tuple[pd.DataFrame, bool]:
    """Read one region's covariates, and tell whether their times state a unit."""
    options = Options(covariates=tuple(names))
    grid = _as_source(file).grids(options)[0]
    if not options.covariates_among(headers := _headers(grid, options)):
        raise unknown_column(names[0], headers)
    columns = _from_file(grid, options, region)
    if (frame := _joined(columns.of(region))) is None:
        raise InputError(f"{columns.table.name} holds no values of a covariate.")
    return frame, columns.time.unit_stated


def names_and_files(given: Any) -> tuple[tuple[str, ...], list[Source]]:
    """Split `read_cases`'s `covariates` into the names of columns and the files."""
    entries = given if isinstance(given, list | tuple) else [] if given is None else [given]
    files = [_as_source(entry) for entry in entries if not _is_name(entry)]
    return tuple(filter(_is_name, entries)), files


class Covariates:
    """The covariates of case data: a plain table's spare numbers, and any that `options` names.

    A column of `files` outranks the data's.
    """

    def __init__(
        self,
        files: Sequence[Source],
        sources: Sequence[Source],
        publications: Sequence[Publication],
        options: Options,
        region: str | None,
    ) -> None:
        beside = replace(options, sheet=None)
        self._files = [_from_file(file.grids(beside)[0], beside, region) for file in files]
        for each in self._files:
            publications[0].require_same_kind_of_time(each.table, each.time)
        self._publications = [each for each in publications if not each.table.across]
        given = [header for each in self._files for header in each.headers]
        lacking = tuple(name for name in options.covariates if not columns_named(name, given))
        self._options = replace(options, covariates=lacking)
        for name in lacking:
            if not any(columns_named(name, each.table.columns) for each in self._publications):
                seen = [
                    h for source in sources for h in _headers(source.grids(options)[0], options)
                ]
                # A line list has the column, but no one value of it for a date.
                if columns_named(name, seen):
                    raise InputError(
                        f"{name} needs one value for each date. Give --covariates FILE."
                    )
                raise unknown_column(name, [*given, *seen])

    def _in_the_data(self, each: Publication) -> _Columns:
        table, options = each.table, self._options
        wanted = options.covariates_among(table.columns)
        used = headers_of(each.counts)
        others = [*each.time.headers, *each.places.columns.headers, each.population, each.group]
        spare = _numeric(table, [*used, *others, *wanted]) if table.format is PLAIN else []
        headers = [*wanted, *spare]
        periods = "incidence" in each.kinds.values()
        own = headers, {*wanted}, each.group, periods
        return _Columns(table, each.time, each.places, options, *own)

    def of(self, region: str | None) -> pd.DataFrame | None:
        """Tabulate one region's covariates, with NaN on the dates that each lacks."""
        curves: dict[str, pd.Series] = {}
        for each in (*map(self._in_the_data, self._publications), *self._files):
            if each.headers:
                found = each.of(region)
                curves = {name: x for name, x in curves.items() if not find(name, found)} | found
        return _joined(curves)
