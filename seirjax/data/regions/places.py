"""A table's regions: which column names them, and which rows a name means."""

import re
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from seirjax.data.options import Options
from seirjax.data.publishers.formats import PLAIN, present
from seirjax.data.regions.countries import are_countries, country_code, country_name, foreign_code
from seirjax.data.tables import headers
from seirjax.data.tables.layout import resolve_header
from seirjax.data.tables.table import Table
from seirjax.data.words import find, listing, same_label
from seirjax.errors import InputError

UNNAMED = "(no name)"


@dataclass(frozen=True)
class PlaceColumns:
    """The headers that name a table's regions, their parts and their codes."""

    region: str | None = None
    part: str | None = None
    codes: tuple[str, ...] = ()
    whole: str | None = None
    """What all the regions add up to."""

    @property
    def headers(self) -> set[str]:
        return {header for header in (self.region, self.part, *self.codes) if header}


@dataclass(frozen=True)
class Place:
    """One region's rows in a table."""

    name: str
    rows: np.ndarray
    pieces: tuple[str, ...]
    """The headers whose labels tell apart the pieces that add up to it."""
    is_country: bool | None
    """None if only the names can tell."""
    codes: tuple[str, ...] = ()


def find_place_columns(table: Table, options: Options, asked: str | None) -> PlaceColumns:
    known = table.format
    name = options.columns.get("region")
    if name == "":
        return PlaceColumns()
    named = resolve_header(name or "", table)
    if known is not PLAIN:
        region = present(known.columns.get("region", ()), table.columns)
        if not region and not named:
            return PlaceColumns()
        if region and named in (None, region[0]):
            part = next(iter(present([known.part or "?"], table.columns)), None)
            codes = tuple(present(known.codes, table.columns))
            return PlaceColumns(region[0], part, codes, known.whole)
    if named:
        return PlaceColumns(named)

    places = [h for h in table.columns if headers.place_meaning(h) and table.sample(h)]
    codes = tuple(h for h in places if headers.is_code_header(h) or table.holds_numbers(h))
    names = [header for header in places if header not in codes] or list(codes)
    if not names:
        return PlaceColumns(_by_content(table, asked))
    if len(names) == 1 and not codes:
        return PlaceColumns(names[0])
    return _arrange(table, names, codes)


def _by_content(table: Table, asked: str | None) -> str | None:
    """Find a column of regions under a header that does not say so."""
    texts = table.text_headers()
    for header in texts:
        labels = [label for label in table.labels(header)[1] if label]
        filled = (table.columns[header] != "").mean() > 0.5
        if (asked and find(asked, labels)) or (filled and are_countries(labels)):
            return header
    return texts[0] if table.across and texts else None


def _arrange(table: Table, names: list[str], codes: tuple[str, ...]) -> PlaceColumns:
    """Choose the region and its part among several columns of places."""
    labels = {header: table.labels(header) for header in (*names, *codes)}
    sizes = {header: sum(map(bool, labels[header][1])) for header in labels}

    def pairs(first: str, second: str) -> int:
        filled = (table.columns[first] != "") | (table.columns[second] != "")
        return len(np.unique((labels[first][0] * len(table.rows) + labels[second][0])[filled]))

    countries = [header for header in names if headers.place_meaning(header) == "country"]
    finest = max(names, key=lambda h: (sizes[h], headers.place_meaning(h) == "district"))
    above = sorted(set(names) - {finest}, key=lambda h: (h in countries, sizes[h], h))
    region, part, whole = finest, None, None
    if countries and pairs(countries[0], finest) == sizes[countries[0]]:
        region = countries[0]
    elif (
        countries and finest == countries[0] and above and pairs(finest, above[-1]) > sizes[finest]
    ):
        part = above[-1]
    elif above and finest not in countries and pairs(above[-1], finest) > sizes[above[-1]]:
        region, part = above[-1], finest
        if sizes[region] == 1 and all(table.columns[part]):
            region, part, whole = finest, None, next(filter(None, labels[region][1]))
    same = [h for h in labels if h not in (region, part) and pairs(h, region) == sizes[h]]
    return PlaceColumns(region, part, tuple(h for h in same if sizes[h] == sizes[region]), whole)


@dataclass
class Places:
    """A table's regions, and the rows of each."""

    table: Table
    columns: PlaceColumns
    notes: list[str] = field(default_factory=list)

    @cached_property
    def _rows(self) -> dict[str, np.ndarray]:
        if self.columns.region is None:
            return {}
        codes, labels = self.table.labels(self.columns.region)
        if "" in labels and len(labels) > 1:
            named = np.flatnonzero(codes != labels.index(""))
            if len(named) == len(labels) - 1 and named[0] == 0 and not self.table.across:
                self.notes.append(
                    "Each region is named once, and taken to hold for the rows below."
                )
                codes = codes[named[np.searchsorted(named, np.arange(len(codes)), "right") - 1]]
            else:
                self.notes.append(f"Some rows name no region. They are listed as {UNNAMED}.")
        # ITALY and Italy are one region.
        commonest: dict[str, int] = {}
        for at in np.argsort(-np.bincount(codes, minlength=len(labels)), kind="stable"):
            commonest.setdefault(same_label(labels[at]), int(at))
        codes = np.array([commonest[same_label(label)] for label in labels], dtype=np.int32)[codes]
        order = np.argsort(codes, kind="stable")
        groups = np.split(order, np.cumsum(np.bincount(codes, minlength=len(labels)))[:-1])
        pairs = zip(labels, groups, strict=True)
        return {self._mended(label, rows) or UNNAMED: rows for label, rows in pairs if len(rows)}

    def _mended(self, label: str, rows: np.ndarray) -> str:
        """Restore from its code a country's name that a change of encoding has damaged."""
        damaged = self.table.format.countries and re.search("[?\ufffdÃÂ]|ï¿½", label)
        return (country_name(self.country(rows) or "") if damaged else None) or label

    def country(self, rows: np.ndarray) -> str | None:
        """The ISO code that a publisher gives these rows."""
        if not self.table.format.countries:
            return None
        codes = (self.table.columns[header][rows[0]] for header in self.columns.codes)
        return next(filter(None, map(country_code, codes)), None)

    @property
    def names(self) -> list[str]:
        return list(self._rows)

    @property
    def _are_countries(self) -> bool | None:
        kind = headers.place_meaning(self.columns.region or "")
        if self.table.format.countries or kind == "country":
            return True
        return False if self.columns.whole or kind == "district" else None

    @cached_property
    def are_countries(self) -> bool:
        said = self._are_countries
        return are_countries(self.names) if said is None else said

    def locate(self, name: str | None) -> Place | None:
        """Find the rows of the region, part or whole that `name` means, or all for no name."""
        region, part, whole = self.columns.region, self.columns.part, self.columns.whole
        everything = np.arange(len(self.table.rows))
        if region is None or name is None:
            return Place(name or "", everything, (), True)
        found = [name] if name in self._rows else find(name, self._rows) or self._by_code(name)
        if len(found) > 1:
            raise InputError(f"{name!r} could be any of {listing(found)}. Spell it exactly.")
        pieces = (part,) if part else ()
        if found:
            rows = self._rows[found[0]]
            codes = (str(self.table.columns[header][rows[0]]) for header in self.columns.codes)
            return Place(found[0], rows, pieces, self._are_countries, tuple(filter(None, codes)))
        if whole and (find(name, [whole]) or (country_code(name) or "") == country_code(whole)):
            return Place(whole, everything, (region, *pieces), True)
        return self._part(name, part) if part else None

    def _by_code(self, name: str) -> list[str]:
        for header in self.columns.codes:
            cells = self.table.columns[header]
            codes = {label: cells[rows[0]] for label, rows in self._rows.items()}
            if found := [label for label, code in codes.items() if code and find(name, [code])]:
                return found
        if not self.are_countries or (wanted := country_code(name) or foreign_code(name)) is None:
            return []
        return [
            label
            for label, rows in self._rows.items()
            if (country_code(label) or self.country(rows)) == wanted
        ]

    def _part(self, name: str, header: str) -> Place | None:
        """Find a province or a county, named as `Hubei` or as `King, Washington`."""
        codes, labels = self.table.labels(header)
        parts = {
            f"{labels[code]}, {region}": (labels[code], rows, code)
            for region, rows in self._rows.items()
            for code in np.unique(codes[rows])
            if labels[code]
        }
        alone = find(name, labels)
        found = find(name, parts) or [full for full in parts if parts[full][0] in alone]
        if len(found) > 1:
            raise InputError(f"Several places are called {name}. Give one of: {listing(found)}.")
        if not found:
            return None
        _, rows, code = parts[found[0]]
        return Place(found[0], rows[codes[rows] == code], (), False)
