"""Reading case data: the public functions."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seirjax.data.cases import Cases, Oddity, known_until
from seirjax.data.cleaning.totals import Reported, assemble, refuse_negative
from seirjax.data.completeness import completeness_notes, with_nowcast
from seirjax.data.options import Options
from seirjax.data.publishers.formats import PLAIN, disease_of
from seirjax.data.publishers.sources import Data, Source, find_sources, jhu_lookup_beside
from seirjax.data.reading.covariates import Covariates, names_and_files
from seirjax.data.reading.published import Publication
from seirjax.data.reading.understand import understand
from seirjax.data.regions.countries import country_population
from seirjax.data.regions.places import Place
from seirjax.data.regions.populations import Populations
from seirjax.data.roles import PARTS, REST
from seirjax.data.series import Series
from seirjax.data.tables.columns import headers_of
from seirjax.data.timeline import Moment, parse_moment, spoken_day, to_days, to_index, to_label
from seirjax.data.words import listing
from seirjax.errors import InputError, unknown
from seirjax.keywords import either, for_caller

# A line list whose last week has no more cases than this may have come to its end.
_QUIET_WEEK = 20
_KINDS = {
    "incidence": "new ",
    "cumulative": "cumulative ",
    "prevalence": "",
    "proportion": "the proportion ",
    "measurement": "measurements of ",
}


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
    week_system: str | None = None,
    dated_by: str | None = None,
    sum_rows: bool = False,
    absent_zero: bool = False,
    line_list: bool | None = None,
    covariates: Any = None,
    as_of: Moment | None = None,
) -> Cases:
    """Read one region's case data. What was understood and assumed is in the result's `notes`.

    `data` is a file, a folder of JHU files, a DataFrame, an example's name, or `jhu`, `owid` or
    `who` to download; or a list of them, each perhaps as `ROLE=PATH`; or a mapping from role to
    one. With no `data`, the JHU files are downloaded. `country` and `region` mean the same.
    `columns` maps roles to headers, and `where` keeps the rows with the given values.
    `date_order` (`dmy`, `mdy` or `ymd`), `decimal` and `encoding` settle what a file leaves open,
    as do `week_system` (`iso`, `mmwr` or `calendar`), `dated_by` (`start` or `end` of a period)
    and `line_list` (whether a row is a case). `sum_rows` adds the rows that share a date, and
    `absent_zero` takes a date with no number to have had no new counts.
    A plain table's other columns of numbers are kept as covariates. `covariates` adds those of a
    file or a DataFrame, or names a column of a publisher's file. It may be a list of these.
    Of data that say when each count became known, the newest version is read, or that of `as_of`.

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
    options = Options.of(
        sheet,
        columns,
        where,
        date_order=date_order,
        decimal=decimal,
        encoding=encoding,
        week_system=week_system,
        dated_by=dated_by,
        sum_rows=sum_rows,
        absent_zero=absent_zero,
        line_list=line_list,
        as_of=as_of,
    )
    return _Reader(data, options, name, population, covariates).read(name, start, end)


def read_regions(
    data: Data | None = None,
    *,
    start: Moment | None = None,
    end: Moment | None = None,
    population: float | None = None,
    only: Sequence[str] | None = None,
    **reading: Any,
) -> dict[str, Cases | InputError]:
    """Read every region's case data, or the reason why that region cannot be read.

    The files are read once. The keywords are those of `read_cases`, less `country` and `region`.
    `only` names the regions to read, if not all.
    """
    if reading.pop("country", None) is not None or reading.pop("region", None) is not None:
        raise InputError("Give one region or all of them, not both.")
    covariates = reading.pop("covariates", None)
    reader = _Reader(data, Options.of(**reading), "", population, covariates)
    if not reader.regions:
        cases = reader.read(None, start, end)
        return {cases.region or Path(cases.source).stem: cases}
    results: dict[str, Cases | InputError] = {}
    reader.reading |= {"only": [only] if isinstance(only, str) else list(only)} if only else {}
    for name in [only] if isinstance(only, str) else only or reader.regions:
        try:
            results[name] = reader.read(name, start, end)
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
        self,
        data: Data | None,
        options: Options,
        asked: str | None,
        population: float | None,
        covariates: Any,
    ) -> None:
        number = isinstance(population, int | float | np.number) and population is not True
        if population is not None and not (number and 1 <= population < math.inf):
            raise InputError(f"The population must be a number of at least 1, not {population!r}.")
        self.population = population
        sources = find_sources("jhu" if data is None else data)
        self.censuses = [source for source in sources if source.role == "population"]
        self.sources = [source for source in sources if source.role != "population"]
        names, files = names_and_files(covariates)
        options = replace(options, covariates=names)
        self.publications = understand(self.sources, options, asked)
        _refuse_clashes(self.publications)
        self.covariates = Covariates(files, self.sources, self.publications, options, asked)
        self.as_of = options.as_of
        if self.as_of is not None and all(each.as_of is None for each in self.publications):
            raise InputError(
                f"{self.publications[0].table.name} does not say when its counts became known, so "
                "it has no version for --as-of. Give --end to cut it, or name the column of dates "
                "of report with --column report_date=HEADER."
            )
        self.reading = _keywords(options, sources, files, population)

    @property
    def regions(self) -> list[str]:
        return next(filter(None, (each.places.names for each in self.publications)), [])

    def read(self, name: str | None, start: Moment | None, end: Moment | None) -> Cases:
        cases = self._whole(name, end)
        # Other files and covariates have no versions, and are cut at that day.
        if self.as_of is not None:
            cases = known_until(cases, parse_moment(self.as_of, cases.dated, "--as-of"))
        reading = self.reading | ({} if name is None else {"region": name})
        return replace(cases, reading=reading).window(start, end)

    def _whole(self, name: str | None, end: Moment | None) -> Cases:
        located = self._locate(name)
        reported: dict[Series, Reported] = {}
        notes, populations, typos, versions, others, margins = [], [], [], {}, {}, {}
        dated = self.publications[0].time.dated
        for each, place in zip(self.publications, located, strict=True):
            if place is None:
                notes.append(f"{each.table.name} has no rows for {name}.")
                continue
            kinds, published = each.kinds, each.published(place)
            censored = each.margins(place, published)
            for (series_name, group), (values, *tested) in published.values.items():
                series = Series(series_name, kinds[series_name], group)
                size = tested[0] if tested else None
                shares = values if size is None else values / size
                report = Reported(published.days, shares, size, published.starts, each.by_event)
                reported[series] = report
                if history := each.versions(published, series_name, group):
                    versions[series.column] = history
                    others[series.column] = partial(
                        each.versions, published, series_name, group, True
                    )
                margin = censored.get((series_name, group), np.zeros((1, len(values))))[0]
                if (inexact := margin > 0).any():
                    on = to_index(published.days[inexact], dated)
                    margins[series.column] = pd.Series(margin[inexact], on)
                notes += each.caveats(series_name, values, not inexact.any())
                if each.table.format is PLAIN and series.kind in ("cumulative", "prevalence"):
                    refuse_negative(series, report, dated)
            typos += each.mistyped_years(place)
            notes += [*each.notes, *published.notes, *each.cell_notes(place)]
            if published.population:
                populations.append((published.population, each.table.name))

        each, place = next((d, p) for d, p in zip(self.publications, located, strict=True) if p)
        if not reported:
            about = f" for {place.name}" if place.name else ""
            raise InputError(f"{each.table.name} holds no counts{about}: every cell is empty.")
        described = _describe(self.publications, list(reported))
        reported = _with_wholes(reported, notes)
        _check_parts(reported, dated)
        cases = assemble(reported, dated, each.table.format.verbatim)
        cases = replace(cases, versions=versions)
        if end is not None and self.as_of is None and all(x.is_list for x in self.publications):
            cases = _listed_until(cases, end)
        cases = with_nowcast(cases, versions, others)
        example = self.sources[0].example
        people, origin = self._population(each, place, populations)
        notes = [example.about if example else described, *notes, *cases.notes]
        notes += completeness_notes(cases)
        if origin:
            notes.append(f"The population, {people:,.0f}, is from {origin}.")
        notes += [source.note for source in self.sources if source.note]
        disease = example.disease if example else self._disease(notes)
        column = cases.table.columns[0]
        mistyped = (Oddity(column, "year", to_label(d, dated), for_caller(t)) for d, t in typos)
        return replace(
            cases,
            oddities=(*cases.oddities, *mistyped),
            region=example.region if example else place.name or None,
            codes=place.codes,
            headers={
                name: column.header
                for each in self.publications
                for name, column in each.counts.items()
                if None in column.headers
            },
            population=people,
            source=", ".join(dict.fromkeys(source.origin for source in self.sources)),
            notes=tuple(map(for_caller, dict.fromkeys(notes))),
            disease=disease,
            margins=pd.DataFrame(margins).sort_index() if margins else None,
            covariates=self.covariates.of(place.name or None),
            unit_stated=any(each.time.unit_stated for each in self.publications),
        )

    def _disease(self, notes: list[str]) -> str | None:
        """Find the disease that the files name, or that their publisher alone reports."""
        paths = {s.content.name: s.content for s in self.sources if isinstance(s.content, Path)}
        for each in self.publications:
            table = each.table
            path = paths.get(table.name, Path(table.name))
            if found := disease_of(table.format, path, table.headers, headers_of(each.counts)):
                return found
        if any(each.table.format.disease for each in self.publications):
            notes.append("This layout serves several diseases, so none is assumed. Give --disease.")
        return None

    def _locate(self, name: str | None) -> list[Place | None]:
        if name is None:
            if len(self.regions) > 1:
                every = either("give --all-regions", "take them all from read_regions")
                raise InputError(
                    f"The data hold {len(self.regions)} regions. Choose one with --region "
                    f"(or --country), or {every}. They are: {listing(self.regions)}."
                )
            name = self.regions[0] if self.regions else None
        located = [each.places.locate(name) for each in self.publications]
        pairs = list(zip(self.publications, located, strict=True))
        if self.regions and not any(place for d, place in pairs if d.places.names):
            countries = self.publications[0].places.are_countries
            error = unknown("country" if countries else "region", str(name), self.regions)
            lister = either("`seirjax data PATH --list-regions`", "read_regions")
            raise InputError(f"{error} {lister} lists them.")
        return located

    @cached_property
    def _population_tables(self) -> list[Populations]:
        jhu = self.publications[0].table.format.lookup_table
        beside = jhu_lookup_beside(self.sources[0]) if jhu else None
        return [Populations(source) for source in (*self.censuses, beside) if source]

    def _population(
        self, each: Publication, place: Place, in_files: list[tuple[float, str]]
    ) -> tuple[float | None, str]:
        """Find the population, and where it is from if that is worth saying."""
        if self.population is not None:
            return float(self.population), ""
        if example := self.sources[0].example:
            return float(example.population), ""
        if in_files and not self.censuses:
            return in_files[0]
        for table in self._population_tables if place.name else ():
            for name in (place.name, *place.codes):
                if people := table.of(name, place.is_country):
                    return people, table.name
        if in_files:
            return in_files[0]
        is_country = each.places.are_countries if place.is_country is None else place.is_country
        if place.name and is_country:
            code = each.places.country(place.rows) or ""
            if people := country_population(place.name) or country_population(code):
                return people, f"the bundled table of countries, for {place.name}"
        return None, ""


def _listed_until(cases: Cases, end: Moment) -> Cases:
    """Carry a line list on to the end of a window, with no case on the days that it has no row.

    One that breaks off amid many cases was exported then, and is left as it is.
    """
    days, totals = to_days(cases.table.index), cases.table.sum(axis="columns").to_numpy()
    last = to_days(pd.Index([parse_moment(end, cases.dated, "--end")]))[0]
    exported = max([days[-1], *(each.now for each in cases.versions.values())])
    lately = totals[-1] - (totals[-8] if len(totals) > 7 else 0)
    today = to_days(pd.DatetimeIndex([pd.Timestamp.now().normalize()]))[0]
    last = last if lately <= _QUIET_WEEK and last <= today else min(last, exported)
    if last <= days[-1] or (np.diff(days) != 1).any():
        return cases
    index = to_index(np.arange(days[0], last + 1), cases.dated)
    said = (
        f"The list has no case after {spoken_day(days[-1], cases.dated)}, so the "
        f"{last - days[-1]:.0f} days from then to {spoken_day(last, cases.dated)} count as none. "
        "If it is not kept up to that day, give an earlier --end."
    )
    return replace(
        cases,
        table=cases.table.reindex(index, method="ffill"),
        versions={c: replace(each, now=max(each.now, last)) for c, each in cases.versions.items()},
        notes=(*cases.notes, said),
    )


def _keywords(
    options: Options, sources: list[Source], covariates: list[Source], population: float | None
) -> dict[str, Any]:
    """Record how data were read, as plain values. `data` has each source's role and its path."""

    def origin(source: Source) -> str:
        if not isinstance(source.content, Path):
            return ""
        path = Path(source.origin or source.content).expanduser()
        # An example or a download keeps its name.
        return str(path.absolute()) if path.exists() and not source.example else source.origin

    given = {each.name: getattr(options, each.name) for each in fields(options)}
    given |= {
        "data": [list(pair) for pair in dict.fromkeys((s.role, origin(s)) for s in sources)],
        "covariates": [*options.covariates, *filter(None, map(origin, covariates))],
        "population": population and float(population),
        "as_of": options.as_of and str(options.as_of),
    }
    return {name: x for name, x in given.items() if x or (name == "line_list" and x is False)}


def _refuse_clashes(publications: list[Publication]) -> None:
    holders: dict[str, str] = {}
    for each in publications:
        name = each.table.name
        publications[0].require_same_kind_of_time(each.table, each.time)
        for series in each.counts:
            if series in holders:
                raise InputError(
                    f"Both {holders[series]} and {name} hold {series}. Give one of them, or say "
                    "what each is for, like --data cases=PATH --data deaths=PATH."
                )
            holders[series] = name


def _with_wholes(reported: dict[Series, Reported], notes: list[str]) -> dict[Series, Reported]:
    """Add up a missing whole from its parts, such as cases from local and imported ones."""
    names, found = {series.name for series in reported}, dict(reported)
    for part, some in reported.items():
        rest = replace(part, name=REST.get(part.name, ""))
        if rest in reported and (whole := PARTS[part.name]) not in names:
            others = found.pop(rest)
            added = pd.Series(some.values, some.days).reindex(others.days)
            # Imported cases are few, and a day with none is often left empty.
            added = (added if part.kind == "incidence" else added.ffill()).fillna(0)
            added = added.where(~np.isnan(others.values)).to_numpy()
            found[part] = replace(others, values=added)
            found[replace(part, name=whole)] = replace(others, values=others.values + added)
            notes.append(f"The {whole} are the sum of the {rest.name} and the {part.name} ones.")
    return found


def _check_parts(reported: Mapping[Series, Reported], dated: bool) -> None:
    """Refuse a part, such as imported cases, that has no whole or exceeds it."""
    for part, report in reported.items():
        if part.name not in PARTS:
            continue
        name = PARTS[part.name]
        if not any(series.name == name for series in reported):
            raise InputError(
                f"{part.name} counts a part of {name}, and the data have no {name}. "
                f"Give --column new_{name}=HEADER too."
            )
        if (whole := reported.get(replace(part, name=name))) is None:
            continue
        days, own, others = np.intersect1d(report.days, whole.days, return_indices=True)
        some, everyone = report.values[own], whole.values[others]
        if (too_many := (some > everyone) & (everyone >= 0)).any():
            at = too_many.argmax()
            raise InputError(
                f"On {spoken_day(days[at], dated)} there are {some[at]:g} {part.name} and "
                f"{everyone[at]:g} {name}, but {name} must include the {part.name} ones. Add them "
                f"to the {name}, or leave them out with --column new_{part.name}="
            )


def _describe(publications: list[Publication], reported: list[Series]) -> str:
    """Say in one sentence where each series came from."""
    parts = []
    for each in publications:
        for name, kind in each.kinds.items():
            column, groups = each.counts[name], [s.group for s in reported if s.name == name]
            many = len(publications) > 1 or each.table.across
            named = listing(map(repr, column.used), 3)
            place = each.table.sheet or each.table.name if many else named
            split = f" in the groups {listing(map(str, groups), 20)}" if any(groups) else ""
            if groups:
                parts.append(f"{_KINDS[kind]}{name} from {place}{split}")
    first = publications[0]
    if first.time.headers and first.table.format is PLAIN:
        times = " and ".join(map(repr, first.time.headers))
        parts.insert(0, f"{'dates' if first.time.dated else 'day numbers'} from {times}")
    formats = " and ".join(dict.fromkeys(each.table.format.name for each in publications))
    return f"Read {formats}: {', '.join(parts)}."
