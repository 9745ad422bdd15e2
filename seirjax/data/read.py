"""Reading case data: the public functions."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from seirjax.data.cases import Cases
from seirjax.data.options import Options
from seirjax.data.published import Dataset
from seirjax.data.publishers.formats import PLAIN
from seirjax.data.publishers.sources import Data, find_sources, jhu_lookup_beside
from seirjax.data.regions.countries import country_population
from seirjax.data.regions.places import Place
from seirjax.data.regions.populations import Populations
from seirjax.data.roles import LEVELS
from seirjax.data.timeline import Moment
from seirjax.data.totals import Reported, assemble, refuse_negative
from seirjax.data.understand import understand
from seirjax.data.words import listing
from seirjax.errors import InputError, unknown


def read_cases(
    data: Data | None = None,
    *,
    country: str | None = None,
    region: str | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    population: float | None = None,
    sheet: str | int | None = None,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Cases:
    """Read one region's case data. What was understood and assumed is in the result's `notes`.

    `data` is a file, a folder of JHU files, a DataFrame, an example's name, or `jhu`, `owid` or
    `who` to download; or a list of them, each perhaps as `ROLE=PATH`; or a mapping from role to
    one. With no `data`, the JHU files are downloaded. `country` and `region` mean the same.
    `columns` maps roles to headers, and `where` keeps the rows with the given values.
    `date_order` (`dmy`, `mdy` or `ymd`), `decimal` and `encoding` settle what a file leaves open.

    >>> read_cases("sars-hong-kong-2003").table["cases"].iloc[-1].item()
    1467.0
    """
    if country is not None and region is not None and country != region:
        raise InputError("Give country or region, not both: they are two names for one thing.")
    name = region if country is None else country
    if name is not None and not str(name).strip():
        raise InputError("The region's name is empty. Give one, like --country Italy.")
    if data is None and name is None:
        raise InputError(
            "No data were given. Give --data a file or an example (such as sars-hong-kong-2003), "
            "or give --country to download JHU's series."
        )
    name = None if name is None else str(name)
    options = Options.of(sheet, columns, where, date_order, decimal, encoding)
    return _Reader(data, options, name, population).read(name).window(start, end)


def read_regions(
    data: Data | None = None,
    *,
    start: Moment | None = None,
    end: Moment | None = None,
    population: float | None = None,
    only: Sequence[str] | None = None,
    **reading: Any,
) -> dict[str, Cases | InputError]:
    """Every region's case data, or the reason why that region cannot be read.

    The files are read once. The keywords are those of `read_cases`, less `country` and `region`.
    `only` names the regions to read, if not all.
    """
    if reading.pop("country", None) is not None or reading.pop("region", None) is not None:
        raise InputError("Give one region or --all-regions, not both.")
    reader = _Reader(data, Options.of(**reading), "", population)
    if not reader.regions:
        cases = reader.read(None).window(start, end)
        return {cases.region or Path(cases.source).stem: cases}
    results: dict[str, Cases | InputError] = {}
    for name in [only] if isinstance(only, str) else only or reader.regions:
        try:
            results[name] = reader.read(name).window(start, end)
        except InputError as error:
            results[name] = error
    first = next(iter(results.values()))
    # One reason for all is a fault of the files or the flags, and of no region.
    if isinstance(first, InputError) and all(str(r) == str(first) for r in results.values()):
        raise first
    return results


class _Reader:
    """The sources, read once, from which any region can be taken."""

    def __init__(
        self, data: Data | None, options: Options, asked: str | None, population: float | None
    ) -> None:
        number = isinstance(population, int | float | np.number) and population is not True
        if population is not None and not (number and 1 <= population < math.inf):
            raise InputError(f"The population must be a number of at least 1, not {population!r}.")
        self.population = population
        sources = find_sources("jhu" if data is None else data)
        self.censuses = [source for source in sources if source.role == "population"]
        self.sources = [source for source in sources if source.role != "population"]
        self.datasets = understand(self.sources, options, asked)
        _refuse_clashes(self.datasets)

    @property
    def regions(self) -> list[str]:
        return next(filter(None, (dataset.places.names for dataset in self.datasets)), [])

    def read(self, name: str | None) -> Cases:
        located = self._locate(name)
        reported: dict[str, Reported] = {}
        notes, populations = [], []
        dated = self.datasets[0].time.dated
        for dataset, place in zip(self.datasets, located, strict=True):
            if place is None:
                notes.append(f"{dataset.table.name} has no rows for {name}.")
                continue
            new, published = dataset.new, dataset.published(place)
            for series, values in published.values.items():
                if not np.isnan(values).all():
                    reported[series] = Reported(published.days, values, new[series])
                    notes += dataset.doubts(series, values)
                    if dataset.table.format is PLAIN and not new[series]:
                        refuse_negative(series, reported[series], dated)
            notes += [*dataset.notes, *published.notes]
            if published.population:
                populations.append((published.population, dataset.table.name))

        dataset, place = next((d, p) for d, p in zip(self.datasets, located, strict=True) if p)
        if not reported:
            about = f" for {place.name}" if place.name else ""
            raise InputError(f"{dataset.table.name} holds no counts{about}: every cell is empty.")
        cases = assemble(reported, dated, dataset.table.format.verbatim)
        example = self.sources[0].example
        people, origin = self._people(dataset, place, populations)
        notes = [
            example.about if example else _describe(self.datasets, set(reported)),
            *notes,
            *cases.notes,
        ]
        if origin:
            notes.append(f"The population, {people:,.0f}, is from {origin}.")
        return replace(
            cases,
            region=example.region if example else place.name or None,
            population=people,
            source=", ".join(dict.fromkeys(source.origin for source in self.sources)),
            notes=tuple(dict.fromkeys(notes)),
        )

    def _locate(self, name: str | None) -> list[Place | None]:
        if name is None:
            if len(self.regions) > 1:
                raise InputError(
                    f"The data hold {len(self.regions)} regions. Choose one with --region "
                    f"(or --country), or give --all-regions. They are: {listing(self.regions)}."
                )
            name = self.regions[0] if self.regions else None
        located = [dataset.places.locate(name) for dataset in self.datasets]
        pairs = list(zip(self.datasets, located, strict=True))
        if self.regions and not any(place for d, place in pairs if d.places.names):
            countries = self.datasets[0].places.are_countries
            error = unknown("country" if countries else "region", str(name), self.regions)
            raise InputError(f"{error} `seirjax data PATH --list-regions` lists them.")
        return located

    @cached_property
    def _tables_of_people(self) -> list[Populations]:
        jhu = self.datasets[0].table.format.name.startswith("JHU")
        beside = jhu_lookup_beside(self.sources[0]) if jhu else None
        return [Populations(source) for source in (*self.censuses, beside) if source]

    def _people(
        self, dataset: Dataset, place: Place, in_files: list[tuple[float, str]]
    ) -> tuple[float | None, str]:
        """The population, and where it is from if that is worth saying."""
        if self.population is not None:
            return float(self.population), ""
        if example := self.sources[0].example:
            return float(example.population), ""
        if in_files and not self.censuses:
            return in_files[0]
        for table in self._tables_of_people if place.name else ():
            if people := table.of(place.name, place.is_country):
                return people, table.name
        if in_files:
            return in_files[0]
        is_country = dataset.places.are_countries if place.is_country is None else place.is_country
        if place.name and is_country and (people := country_population(place.name)):
            return people, f"the bundled table of countries, for {place.name}"
        return None, ""


def _refuse_clashes(datasets: list[Dataset]) -> None:
    holders: dict[str, str] = {}
    for dataset in datasets:
        name = dataset.table.name
        if dataset.time.dated != datasets[0].time.dated:
            raise InputError(
                f"One of {datasets[0].table.name} and {name} has dates, and the other day numbers. "
                "Give them the same kind of time."
            )
        for series in dataset.counts:
            if series in holders:
                raise InputError(
                    f"Both {holders[series]} and {name} hold {series}. Give one of them, or say "
                    "what each is for, like --data cases=PATH --data deaths=PATH."
                )
            holders[series] = name


def _describe(datasets: list[Dataset], reported: set[str]) -> str:
    """One sentence that says where each series came from."""
    parts = []
    for dataset in datasets:
        for series, new in dataset.new.items():
            kind = "" if series in LEVELS else "new " if new else "cumulative "
            column = dataset.counts[series]
            many = len(datasets) > 1 or dataset.table.across
            place = dataset.table.sheet or dataset.table.name if many else repr(column.header)
            if series in reported:
                parts.append(f"{kind}{series} from {place}")
    first = datasets[0]
    if first.time.headers and first.table.format is PLAIN:
        times = " and ".join(map(repr, first.time.headers))
        parts.insert(0, f"{'dates' if first.time.dated else 'day numbers'} from {times}")
    formats = " and ".join(dict.fromkeys(dataset.table.format.name for dataset in datasets))
    return f"Read {formats}: {', '.join(parts)}."
