"""Case data as they would have been read on an earlier day."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import SequenceMatcher
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from seirjax.data.cases import Cases, known_until
from seirjax.data.cleaning.totals import Reported, assemble
from seirjax.data.completeness import with_nowcast
from seirjax.data.publishers.sources import find_sources
from seirjax.data.reading.read import read_cases, read_regions
from seirjax.data.reporting.dates import imputed_onsets
from seirjax.data.series import Series
from seirjax.data.timeline import Label, spoken, to_days, to_index
from seirjax.errors import InputError
from seirjax.fitting.specification import Specification
from seirjax.model.varying.drift import WEEK

_DATE = re.compile(r"(?<!\d)(\d{4})-?(\d\d)-?(\d\d)(?!\d)")


def as_of(cases: Cases, last: Label) -> Cases:
    """Read the reports up to `last` afresh.

    Cutting them would not do. The reader tells a backlog by the days after it too, and blanks the
    days between weekly reports only once it has seen several such weeks.
    """
    table, days = cases.table, to_days(cases.table.index)
    if weeks := [odd for odd in cases.oddities if odd.kind == "weekly" and odd.series in table]:
        table = table.reindex(to_index(np.union1d(days, np.arange(days[0], days[-1])), cases.dated))
        for odd in weeks:
            table.loc[odd.when : odd.until, odd.series] = table[odd.series].ffill()
    table = table.loc[:last].dropna(how="all").dropna(axis="columns", how="all")

    def as_held(series: Series) -> Series:
        return replace(series, kind="cumulative") if series.accumulates else series

    days = to_days(table.index)
    reported = {as_held(cases.series[c]): Reported(days, table[c].to_numpy()) for c in table}
    fresh = assemble(reported, cases.dated, verbatim=False)
    # Running totals no longer show that a day's new count was missing.
    gaps = [o for o in cases.oddities if o.kind == "gap" and o.spoils_increment and o.when <= last]
    cut = known_until(cases.window(end=last), last)
    now = to_days(pd.Index([last]))[0]
    versions = {column: each.until(now) for column, each in cases.versions.items()}
    oddities = (*fresh.oddities, *gaps)
    return replace(cut, table=fresh.table, oddities=oddities, notes=(), versions=versions)


def as_it_stood(cases: Cases, date: Label) -> Cases:
    """Rebuild the data from their versions as they stood on a date. Columns with none are cut."""
    days, now = to_days(cases.table.index), to_days(pd.Index([date]))[0]
    versions = {column: each.until(now) for column, each in cases.versions.items()}
    reported = {}
    for column, each in versions.items():
        reports = (each + imputed_onsets(each, days)).reports()
        # Where cases are listed as they come, a day with none so far had 0.
        reports = reports if each.snapshots else reports.reindex(days[days <= now], fill_value=0.0)
        if len(reports := reports.loc[days[0] : days[-1]]):
            own = reports.index.to_numpy(float), reports.to_numpy()
            reported[cases.series[column]] = Reported(*own, by_event=not each.snapshots)
    if not reported:
        raise InputError(f"Nothing had been reported by {spoken(date)}.")
    fresh, cut = assemble(reported, cases.dated, verbatim=False), as_of(cases, date)
    others = cut.table.drop(columns=list(versions), errors="ignore")
    table = fresh.table.join(others, how="outer").dropna(how="all")
    stood = replace(
        cut,
        table=table,
        series=cases.series,
        before={c: total for c, total in cut.before.items() if c in others} | fresh.before,
        oddities=(*fresh.oddities, *(odd for odd in cut.oddities if odd.series in others)),
    )
    return with_nowcast(stood, versions)


def version_dates(cases: Cases) -> dict[Label, Label]:
    """List the dates on which copies of the data were issued, each with its last report's."""
    found: dict[Label, Label] = {}
    for each in (each for each in cases.versions.values() if each.snapshots):
        for issued in each.issued[each.issued >= each.known.min(initial=np.inf)]:
            date, last = to_index([issued, each.day[each.known <= issued].max()], cases.dated)
            found[date] = max(last, found.get(date, last))
    return dict(sorted(found.items()))


class Snapshot(NamedTuple):
    """One region's data as they stood on a date, or None if its files do not hold that region."""

    date: pd.Timestamp
    files: str
    cases: Cases | None

    @property
    def last_day(self) -> pd.Timestamp:
        return self.cases.table.index[-1] if self.cases else self.date


def standing_on(snapshots: Sequence[Snapshot], date: Label) -> tuple[str, Cases] | None:
    """The files of that date, or else the first whose reports end within a week after it."""
    for each in sorted(snapshots, key=lambda each: each.date != date):
        if each.cases and each.date == date:
            return each.files, each.cases
        if each.cases and 0 <= (each.last_day - date).days < WEEK:
            return each.files, as_of(each.cases, date)
    return None


@dataclass(frozen=True)
class Snapshots:
    """A folder's files, by the date in each one's name or in that of its subfolder."""

    files: dict[pd.Timestamp, list[Path]]

    @classmethod
    def found_in(cls, given: Any) -> "Snapshots":
        if not (isinstance(given, str | Path) and (folder := Path(given).expanduser()).is_dir()):
            raise InputError(f"--as-of takes a folder of dated files, and {given} is none.")
        files: dict[pd.Timestamp, list[Path]] = {}
        for path in sorted([*folder.glob("[!.]*"), *folder.glob("[!.]*/[!.]*")]):
            found = _DATE.search(str(path.relative_to(folder)))
            date = pd.to_datetime("-".join(found.groups()), errors="coerce") if found else pd.NaT
            if path.is_file() and date is not pd.NaT:
                files.setdefault(date, []).append(path)
        if not files:
            raise InputError(
                f"No file in {given} has a date in its name. Name each by the day on which the "
                "data stood so, as in 2024-01-13.csv."
            )
        return cls(dict(sorted(files.items())))

    def read(
        self, plan: Specification, regions: Mapping[str, Cases], several: bool
    ) -> dict[str, list[Snapshot]]:
        """Each region's snapshots, read as the plan's own data are."""
        latest = next(iter(regions.values()), None)
        if latest is None:
            return {}
        if not latest.dated:
            raise InputError("--as-of needs data with dates, and these have day numbers.")
        reading = {n: x for n, x in plan.reading.items() if n not in ("data", "region", "end")}
        found: dict[str, list[Snapshot]] = {name: [] for name in regions}
        for date, paths in self.files.items():
            names = ", ".join(path.name for path in paths)
            try:
                data = _with_roles(paths, plan, latest)
                stood = (
                    read_regions(data, **reading) if several else {"": _one(data, latest, reading)}
                )
            except InputError as error:
                raise InputError(f"In --as-of, {names}: {error}") from None
            for name, now in regions.items():
                found[name].append(Snapshot(date, names, _like(stood.get(name), now, date, names)))
        return found


def _one(data: list[str], latest: Cases, reading: Mapping[str, Any]) -> Cases | InputError:
    """A file that cannot be read is an error, while one that lacks the region only says so."""
    try:
        return read_cases(data, region=latest.region, **reading)
    except InputError as error:
        read_regions(data, **reading)
        return error


def _with_roles(paths: list[Path], plan: Specification, latest: Cases) -> list[str]:
    """Each file in the role of the data's file whose name is most like its own."""
    if "data" in plan.reading:
        sources = [s for s in find_sources(plan.reading["data"]) if s.role != "population"]
        wanted = [(each.role, Path(each.origin).name) for each in sources]
    else:
        # The data came already read, so only the series tell what a file is for.
        roles = {f"new_{s.name}": s.name for s in latest.series.values() if s.kind == "incidence"}
        one_each = len(roles) == len(paths) == len({s.name for s in latest.series.values()})
        wanted = list(roles.items()) if one_each else [(None, path.name) for path in paths]

    def likeness(role: str | None, name: str, path: Path) -> float:
        named = bool(role) and str(role).rpartition("_")[2] in path.name.casefold()
        return named + SequenceMatcher(None, name, path.name).ratio()

    chosen = [max(paths, key=lambda path: likeness(*each, path)) for each in wanted]
    if len(set(chosen)) < len(wanted):
        raise InputError(
            f"The data are {len(wanted)} files, so each date needs as many, named alike."
        )
    pairs = zip(wanted, chosen, strict=True)
    return [f"{role}={path}" if role else str(path) for (role, _), path in pairs]


def _like(then: Any, now: Cases, date: pd.Timestamp, files: str) -> Cases | None:
    """With today's population and disease, and with nothing from after its date."""
    if not isinstance(then, Cases) or not then.dated or then.table.index[0] > date:
        return None
    if not set(then.table) & set(now.table):
        raise InputError(
            f"In --as-of, {files} holds {', '.join(then.table)}, and the data hold "
            f"{', '.join(now.table)}. Give --data with the roles, as in new_admissions=FILE."
        )
    if then.covariates is None:
        then = replace(then, covariates=now.covariates)
    then = as_of(then, date) if then.table.index[-1] > date else known_until(then, date)
    return replace(then, population=now.population, disease=now.disease, region=now.region)
