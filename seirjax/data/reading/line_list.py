"""Line lists, which have a row a case: telling one from a table of counts, and counting it.

Rows describe people. Nothing here puts a cell's text into a message or a result, but for the
labels of regions and groups, which many rows share.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from seirjax.data.groups import UNKNOWN_GROUP
from seirjax.data.options import Options
from seirjax.data.publishers.formats import PLAIN
from seirjax.data.reading.published import History, Publication
from seirjax.data.regions.places import PlaceColumns, Places
from seirjax.data.reporting.dates import can_impute, export_date, imputed_onsets
from seirjax.data.roles import CASES, DEATHS, IMPORTED, PARTS, parse_role
from seirjax.data.tables import headers, layout
from seirjax.data.tables.columns import Column
from seirjax.data.tables.numbers import is_missing, is_number
from seirjax.data.tables.periods import every_period
from seirjax.data.tables.spellings import readings
from seirjax.data.tables.table import Table, merge_alike, mostly
from seirjax.data.tables.time_column import TimeColumn, read_time_column, with_year
from seirjax.data.timeline import spoken_day
from seirjax.data.versions import Versions
from seirjax.data.words import find, fold, listing, words
from seirjax.errors import InputError

# What a date is the date of, by a part of its header. The first that matches decides.
_EVENTS = {
    "birth": r"birth|^dob$|nasc|nacim|naiss|geburt|^fechanto$",
    "death": r"death|died|dead|^dod$|deces|obito|defunc|fallec|muerte|sterbe|todes|^fec(ha)?def",
    "outcome": r"outcome|evolu|discharg|recover|releas|exit",
    "onset": r"onset|sympt|sintom|sinpri|erkrank|refdatum|prodrom|illness|^fis$|episode|^reference|"
    r"^inisin$",
    "report": r"report|notif|meld|^fecnot$",
    "diagnosis": r"confirm|diagnos",
    "sample": r"sampl|specimen|test|collect|consult|visit|seen|rash",
    "admission": r"hosp|admi|interna|ingreso|^fechos$",
    "exposure": r"infect|expos|vacc|travel|contact|updat|modif|actualiz",
}
_PREFERRED = ("onset", "diagnosis", "report", "sample", None, "admission")
_IDENTIFIER = re.compile(
    r"(case|patient|person|record|subject|study|unique|epi)?(id|uid|identifier)|"
    r"(case|patient|person|record)(no|num|number|code)?|(patient|first|last|full|sur|family)?name|"
    r"nom|nombre|nome|address|phone|email"
)
_SERIAL = re.compile(r"4\d{4}(\.\d*)?|20[0-3]\d[01]\d[0-3]\d")
_AGE = re.compile(r"(patient)?(age|edad|idade|alter)(in)?(years?|yrs?)?")
_TRAIT = re.compile(r"(patient|cs)?(sex|gender|sexo|sexe|geschlecht|outcome|occupation)")
_YES = {"1", "y", "yes", "true", "t", "si", "sim", "oui", "ja"}
_NO = {"0", "n", "no", "false", "f", "nao", "non", "nein"}
_DIED = re.compile(r"death|dead|died|deceased|fatal|deces|decede|obito|fallecido")
_ORIGIN = re.compile(r"import|origin|classif|acqui|source|^(case)?type$")
_IMPORTED = re.compile(r"imported(case)?|importad[oa]|importe")
_NO_CASE = re.compile(r"discarded|notacase|noncase|negative|descartado|ruledout")
# A date this far from the rest has a mistyped year.
_STRAY_DAYS = 300
# The usual threshold below which published health data are suppressed.
_FEWEST_SHARING_A_LABEL = 5
_AGE_BAND = 10


def _event(header: str) -> str | None:
    return next((name for name, part in _EVENTS.items() if re.search(part, fold(header))), None)


def _is_flag(table: Table, header: str) -> bool:
    """Whether a column says yes or no of each row."""
    return {fold(cell.removesuffix(".0")) for cell in table.sample(header)} <= _YES | _NO


def _date_headers(table: Table, options: Options) -> list[str]:
    named = layout.resolve_header(options.columns.get("date", ""), table)

    def holds_dates(header: str) -> bool:
        sample = table.sample(header)
        if header == named or mostly(sample, readings):
            return True
        # Many rows may say "asymptomatic" or 9999-99-99, and few such texts differ.
        if _event(header) and mostly(list(dict.fromkeys(table.columns[header][:500])), readings):
            return True
        # Day numbers, week numbers, or a spreadsheet's dates.
        timed = headers.time_meaning(header) in ("date", "day", "week", "month") or re.match(
            r"d(ate|t)", fold(header)
        )
        # Deaths may number 45,000, but not in a table whose only other date is a bare onset.
        serial = _event(header) == "onset" or (
            _event(header) and "onset" in map(fold, table.columns)
        )
        spreadsheet = serial and mostly(sample, _SERIAL.fullmatch)
        return (
            bool(timed or spreadsheet) and mostly(sample, is_number) and not _is_flag(table, header)
        )

    found = [h for h in table.columns if _event(h) != "birth" and holds_dates(h)]
    # A date says more than the week or the month that may stand beside it.
    units = {"week": 1, "month": 2}
    return sorted(found, key=lambda header: units.get(headers.time_meaning(header) or "", 0))


def is_line_list(table: Table, options: Options) -> bool:
    """Whether the rows are people: they have dates, and no column of counts."""
    if options.line_list and _names_counts(table, options):
        return False
    if options.line_list is not None or table.format is not PLAIN or table.across:
        return bool(options.line_list) and not table.across
    dates = _date_headers(table, options)
    if not dates:
        return False
    others = [header for header in table.columns if header not in dates]
    numbers = list(filter(table.holds_numbers, others))
    when = table.columns[dates[0]][:5000]
    repeated = len(set(when)) < len(when)
    identifiers = [h for h in others if _identifies(table, h, repeated)]
    traits = [h for h in others if _TRAIT.fullmatch(fold(h))]
    ages = [h for h in numbers if _AGE.fullmatch(fold(h))]
    events = {_event(header) for header in dates}
    several = len(events - {None}) > 1
    personal = bool(identifiers or ages or traits or "onset" in events)

    named = {
        header: role.name
        for role, name in options.roles.items()
        for header in layout.resolve_groups(name, table, set()).values()
    }
    unexplained = []
    for header in numbers:
        meaning = headers.count_meaning(header)
        of_cases = named.get(header, meaning and meaning.series) == CASES
        if header in identifiers and header not in named:
            continue
        flag = (identifiers or ages or several) and _is_flag(table, header)
        if flag and not (of_cases and header in named):
            unexplained.append(header)
            continue
        if header in named or meaning or headers.is_value_header(header):
            return False
        if not (header in ages or headers.time_meaning(header) or headers.place_meaning(header)):
            unexplained.append(header)
    # A column of counts may be spoiled, or empty so far.
    for header in others:
        meaning = headers.count_meaning(header)
        if meaning and (not personal or (meaning.series == CASES and not table.sample(header))):
            return False
    if not unexplained:
        # A table of counts that has lost its numbers has as many rows on each date.
        sizes = pd.Series(when).value_counts()
        return personal or (repeated and (len(sizes) == 1 or sizes.nunique() > 1))
    # In a table of counts, a row's date and labels tell it from every other.
    keys = pd.DataFrame(
        {h: table.columns[h][:5000] for h in (dates[0], *table.text_headers(), *ages)}
    )
    return personal and (
        several or keys.duplicated().any() or bool(identifiers and (repeated or traits or ages))
    )


def _names_counts(table: Table, options: Options) -> bool:
    """Whether a table is a triangle by its delays, or by a column that the user calls totals."""
    named = (
        layout.resolve_header(h, table) for r, h in options.roles.items() if r.prefix == "total"
    )
    dates = _date_headers(table, options)
    delays = "delay" in map(headers.knowledge_meaning, table.columns) and layout.value_header(table)
    return bool(delays) or any(h and h not in dates and table.holds_numbers(h) for h in named)


def _identifies(table: Table, header: str, dates_repeat: bool) -> bool:
    cells = [cell for cell in table.columns[header][:5000] if cell]
    meaning = headers.count_meaning(header)
    if len(set(cells)) <= 0.8 * len(cells) or (meaning and meaning.new):
        return False
    if _IDENTIFIER.fullmatch(fold(header)) and (dates_repeat or fold(header) != "case"):
        return True
    if "id" in words(header) and dates_repeat and not any(map(readings, cells[:3])):
        return not table.holds_numbers(header) or _counts_up(cells)
    return dates_repeat and _counts_up(cells)


def _counts_up(cells: list[str]) -> bool:
    """Whether cells run 1, 2, 3 and so on, and so number the rows and count nothing."""
    steps = np.diff([int(cell) for cell in cells if cell.isdecimal()])
    return len(steps) >= 3 and bool(np.mean(steps == 1) >= 0.75)


def needed_headers(head: Table, options: Options, asked: str | None) -> set[str]:
    """Choose the columns to load of a large line list, by its first rows."""
    named = {header for name in options.named_headers for header in find(name, head.columns)}
    return {*named, *_date_headers(head, options)} | {
        header
        for header in head.columns
        if _event(header) in ("onset", "report", "death", "outcome")
        or (
            headers.place_meaning(header)
            and (asked is not None or len(set(head.columns[header])) == 1)
        )
        or _ORIGIN.search(fold(header))
        or headers.count_meaning(header)
        or headers.is_value_header(header)
        or headers.time_meaning(header)
    }


def count_line_list(
    table: Table, role: str | None, options: Options, asked: str | None
) -> Publication:
    """Count each day's cases, as if they had been published so. `role` says what the rows are."""
    name = parse_role(role).name if role else CASES
    if role and not parse_role(role).accumulates:
        raise InputError(f"{table.name} is a line list, which gives new counts: write new_{name}.")
    table, sizes = _alike_rows_merged(table)
    notes = list(table.notes)
    listed = _LineList(table, sizes * _cases_in_each_row(table, options, notes), options, notes)
    main = listed.main_date(name)
    name = DEATHS if not role and _event(main) == "death" else name
    reported = listed.report_date(main)
    # A filter does not change how far the reports have come.
    now = options.as_of_day(listed.time(main).dated)
    latest = listed.exported(main, reported) if now is None else now
    issued = np.unique(listed.days(reported or main))
    issued = issued[issued <= latest]
    listed.keep_where()
    if now is not None:
        listed.keep_known(reported or main, main, now)
    events = {name: (main, listed.days(main))}
    region = listed.region_header(asked)
    places, place_names = listed.labels(region)
    wanted = [place_names.index(each) for each in find(asked, place_names)] if asked else []
    known, asked_for = listed.days(reported or main), np.isin(places, wanted) | (not wanted)
    report_alone = np.isnan(listed.days(main)) & ~np.isnan(known)
    blank = report_alone & can_impute(listed.days(main), known, listed.sizes)
    listed.note_rows_left_out(main, asked_for & ~blank)
    listed.note_rows_imputed(main, reported, asked_for & blank)
    by_report = {name: (main, known)}
    if role is None:
        events |= listed.other_events(name, main)
        by_report |= listed.other_events(name, reported) if reported and blank.any() else {}

    if now is not None:
        events = {s: (h, np.where(when > now, np.nan, when)) for s, (h, when) in events.items()}

    time = listed.time(main)
    weekly = headers.time_meaning(main) == "week"
    seen = np.unique(np.concatenate([when[~np.isnan(when)] for _, when in events.values()]))
    days = every_period(seen, time.dated, weekly)
    if now is not None and not weekly and (np.diff(days) == 1).all():
        days = np.arange(days[0], now + 1)
    elif blank.any() and not weekly and (np.diff(days) == 1).all():
        days = np.arange(days[0], max(days[-1], known[blank].max()) + 1)
    group = layout.resolve_header(options.columns.get("group", ""), table)
    groups, group_names = listed.labels(group)
    shape = (len(place_names), len(group_names), len(days))
    at = np.indices(shape).reshape(3, -1)
    columns = {
        header: np.array(names, dtype=object)[codes]
        for header, names, codes in ((region, place_names, at[0]), (group, group_names, at[1]))
        if header
    }
    counts, histories, first_cells = {}, {}, (places * shape[1] + groups) * shape[2]
    tallies: dict[str, np.ndarray] = {}
    for series, (header, when) in events.items():
        dated = ~np.isnan(when)
        cells = first_cells[dated] + np.searchsorted(days, when[dated])
        tally = np.bincount(cells, listed.sizes[dated], at.shape[1]).astype(int)
        label = f"{header} ({series})" if header in columns else header
        if reported and name in (series, PARTS.get(series)):
            told = dated.copy()
            if header not in listed.dates or series == name:
                told |= report_alone & ~np.isnan(by_report.get(series, events[series])[1])
            history = Versions(when, known, 1.0 * listed.sizes, issued, latest, now is not None)
            cells = first_cells + np.where(dated, np.searchsorted(days, when), 0)
            histories[label] = History(cells[told], history.take(told))
            if blank.any():
                imputed = _imputed(history.take(told), first_cells[told], days, len(tally))
                # A part's imputed cases must be among its whole's.
                room = imputed if series == name else np.maximum(tallies[name] - tally, 0)
                tally += np.minimum(imputed, room)
        tallies[series] = tally
        distinct, which = np.unique(tally, return_inverse=True)
        columns[label] = distinct.astype(str).astype(object)[which]
        counts[series] = Column({None: label}, "incidence", "user")

    notes.append(f"{table.name} has a row a case, and was counted by {main!r}.")
    if others := listing((header for header in listed.dates if header != main), 8):
        notes[-1] += f" Choose another date with --column date=HEADER: {others}."
    rows = np.arange(at.shape[1])
    counted = Table(table.name, columns, rows, replace(PLAIN, name="a line list"), table.sheet)
    time = replace(time, cells=rows, days=days[at[2]], starts=None, may_be_starts=False)
    return Publication(
        counted,
        time,
        Places(counted, PlaceColumns(region)),
        counts,
        group,
        None,
        options,
        notes,
        by_event=_event(main) not in ("report", "diagnosis"),
        is_list=True,
        histories=histories,
        as_of=now,
    )


def _alike_rows_merged(table: Table) -> tuple[Table, np.ndarray]:
    """Merge the identical rows of a large list's few columns, and count each kind."""
    columns = list(table.columns.values())
    kinds = [len(cells.categories) for cells in columns if isinstance(cells, pd.Categorical)]
    if len(kinds) < len(columns) or math.prod(kinds) >= 2**63:
        return table, np.ones(len(table.rows), int)
    keys = np.zeros(len(table.rows), np.int64)
    for cells, count in zip(columns, kinds, strict=True):
        keys *= count
        keys += cells.codes  # type: ignore[attr-defined]
    codes, _ = pd.factorize(keys, size_hint=2**12)
    # Codes count up in the order of their first rows.
    highest = np.maximum.accumulate(codes)
    return table.take(np.searchsorted(highest, np.arange(highest[-1] + 1))), np.bincount(codes)


def _cases_in_each_row(table: Table, options: Options, notes: list[str]) -> np.ndarray:
    """Read how many cases each row stands for, which is 1 unless a column says."""
    dates = _date_headers(table, options)
    for header in (header for header in table.columns if header not in dates):
        meaning = headers.count_meaning(header)
        counts = headers.is_value_header(header) or (meaning and meaning.series == CASES)
        # A row that is marked as not confirmed is still a case.
        counts = counts and not re.fullmatch("confirm.*|positi.*", fold(header))
        if counts and table.holds_numbers(header) and not _identifies(table, header, True):
            codes, labels = table.labels(header)
            sizes = pd.to_numeric(pd.Series(labels), errors="coerce")
            notes.append(f"Each row stands for as many cases as its {header!r} says.")
            if odd := (~sizes.between(0, 1e9) | (sizes % 1 > 0)).to_numpy()[codes].sum():
                notes[-1] += f" In {odd:,} it is no count: a negative one is 0, and a blank one 1."
            return sizes.fillna(1).clip(0, 1e9).to_numpy(int)[codes]
    return np.ones(len(table.rows), int)


def _imputed(history: Versions, cells: np.ndarray, days: np.ndarray, size: int) -> np.ndarray:
    """Count the cases with no onset by their imputed one. `cells` has each row's first cell."""
    tally, pool = np.zeros(size, int), history.merged()
    for cell in np.unique(cells[np.isnan(history.day)]):
        found = imputed_onsets(history.take(cells == cell), days, pool)
        np.add.at(tally, cell + np.searchsorted(days, found.day), found.added.astype(int))
    return tally


@dataclass
class _LineList:
    """A line list while it is counted: its dates, its labels, and the notes so far."""

    table: Table
    all_sizes: np.ndarray
    """How many cases each row stands for."""
    options: Options
    notes: list[str]

    def __post_init__(self) -> None:
        self.dates = _date_headers(self.table, self.options)
        self._whole = self.table
        self._kept: slice | np.ndarray = slice(None)
        self._times: dict[str, TimeColumn] = {}
        self._order = self.options.date_order

    def main_date(self, name: str) -> str:
        roles = {role.name: header for role, header in self.options.roles.items()}
        for given in (self.options.columns.get("date"), roles.get(name)):
            if given and (header := layout.resolve_header(given, self.table)) in self.dates:
                return str(header)
        for event in ("death", *_PREFERRED) if name == DEATHS else (*_PREFERRED, "death"):
            if found := [header for header in self.dates if _event(header) == event]:
                return found[0]
        raise InputError(
            f"{self.table.name} has a row a case, and no date of onset or report. Name the date to "
            f"count by with --column date=HEADER. Its columns are: {listing(self.table.columns)}."
        )

    def report_date(self, main: str) -> str | None:
        """The date on which a row became known, if the cases are counted by an earlier one."""
        if (given := self.options.columns.get("report_date")) is not None:
            return layout.resolve_header(given, self.table)
        if _event(main) in ("report", "death"):
            return None
        later = ("report",) if _event(main) == "diagnosis" else ("report", "diagnosis")
        return next((h for event in later for h in self.dates if _event(h) == event), None)

    def time(self, header: str) -> TimeColumn:
        if header not in self._times:
            options = replace(self.options, date_order=self._order or self._proven_order())
            time = read_time_column(
                self._whole, with_year(header, self._whole), options, private=True
            )
            days = time.days if time.dated else np.ceil(time.days)
            if time.dated and (stray := _strays(days, self.all_sizes)).any():
                self.notes.append(
                    f"Dates under {header!r} that lie most of a year from all the others are taken "
                    f"as mistyped (row {listing(map(str, self._whole.rows[stray]), 5)})."
                )
                days[stray] = np.nan
            self._times[header] = replace(time, days=days)
        return self._times[header]

    def _proven_order(self) -> str | None:
        """Find the order of day and month that any column proves, for all the file's dates."""
        cells = [cell for header in self._whole.columns for cell in self._whole.sample(header)]
        orders = [
            set(found) for cell in cells if "certain" not in (found := readings(cell)) and found
        ]
        possible = set.intersection(*orders) if orders else set()
        return possible.pop() if len(possible) == 1 else None

    def days(self, header: str) -> np.ndarray:
        return self.time(header).days[self._kept]

    @property
    def sizes(self) -> np.ndarray:
        return self.all_sizes[self._kept]

    def exported(self, main: str, reported: str | None) -> float:
        """Find the day of the export, and blank the dates that lie beyond it, naming their rows."""
        own = self.days(main)
        if reported is None or not self.time(main).dated:
            return np.nanmax(self.days(reported or main), initial=-np.inf)
        now = export_date(
            np.where(np.isnan(self.days(reported)), own, self.days(reported)), self.sizes
        )
        # A week or a month is dated by its last day, which may be still to come.
        steps = np.diff(np.unique(own[~np.isnan(own)]))
        period = steps.min() if steps.size else 1
        for header, last in ((reported, now), (main, now + period - 1)):
            if (beyond := self.days(header) > last).any():
                self.notes.append(
                    f"The bulk of the reports ends on {spoken_day(now)}, which is taken as the day "
                    f"of the export. Later dates under {header!r} are taken as mistyped, and as "
                    f"blank ({self._named(beyond)}). If the export is later, give --as-of its day."
                )
                self.time(header).days[beyond] = np.nan
        return now

    def note_rows_imputed(self, main: str, reported: str | None, imputed: np.ndarray) -> None:
        if count := self.sizes[imputed].sum():
            self.notes.append(
                f"{count:,} {'row has' if count == 1 else 'rows have'} no date under {main!r} that "
                f"can be used ({self._named(imputed)}). It is imputed from {reported!r}, by the "
                "delays of the cases that were reported at about the same time."
            )

    def _named(self, chosen: np.ndarray) -> str:
        return f"{self.table.row_word} {listing(map(str, self.table.rows[chosen]), 5)}"

    def keep_where(self) -> None:
        if self.options.where:
            self.table = layout.keep_where(self.table, self.options.where, self._shared_labels)
            self._kept = np.isin(self._whole.rows, self.table.rows)
        if not len(self.table.rows):
            raise InputError(f"--where leaves no row of {self.table.name}.")

    def keep_known(self, reported: str, main: str, now: float) -> None:
        """Keep the rows known on a day. One with no date of report is known on its own date."""
        later = np.where(np.isnan(self.days(reported)), self.days(main), self.days(reported)) > now
        if later.all():
            raise InputError(f"{self.table.name} has no case as of that day. Give a later --as-of.")
        if later.any():
            self.notes.append(
                f"{self.sizes[later].sum():,} cases were reported after the day of --as-of, and "
                "are not counted."
            )
        self.table = self.table.take(~later)
        self._kept = np.isin(self._whole.rows, self.table.rows)

    def _shared_labels(self, header: str) -> list[str]:
        """List a column's values that so many rows share that they identify nobody."""
        if _IDENTIFIER.fullmatch(fold(header)) or mostly(self._whole.sample(header), readings):
            return []
        codes, labels = self._whole.labels(header)
        common = np.bincount(codes, self.all_sizes) >= _FEWEST_SHARING_A_LABEL
        return [label for label, many in zip(labels, common, strict=True) if many and label]

    def note_rows_left_out(self, main: str, wanted: np.ndarray) -> None:
        """Note undated, discarded and repeated rows. `wanted` marks the region asked for."""
        table, undated = self.table, np.isnan(self.days(main))
        if undated[wanted].all():
            raise InputError(
                f"No row{'' if wanted.all() else ' of this region'} has a date under {main!r}. "
                f"Give another --column date=HEADER. The dates are: {listing(self.dates)}."
            )
        undated &= wanted & np.any([cells != "" for cells in table.columns.values()], axis=0)
        lacking, sizes = table.take(undated), self.sizes[undated]
        if count := sizes.sum():
            fuller = [h for h in self.dates if sizes[lacking.columns[h] != ""].sum() > count / 2]
            fuller = [h for h in fuller if h != main and _event(h) in _PREFERRED]
            hint = f" Most of them have {fuller[0]!r}." if fuller else ""
            others = count - len(lacking.rows[:5])
            more = f" and {others} more" if others > 0 else ""
            self.notes.append(
                f"{count:,} {'row has' if count == 1 else 'rows have'} no date under {main!r} that "
                f"can be used, and {'is' if count == 1 else 'are'} not counted "
                f"({table.row_word} {', '.join(map(str, lacking.rows[:5]))}{more}).{hint}"
            )
        for header in table.text_headers():
            if re.search(r"class|status|definition|result", fold(header)) and any(
                _NO_CASE.fullmatch(fold(label)) for label in table.labels(header)[1]
            ):
                self.notes.append(
                    f"{header!r} marks some rows as no cases, and they are counted too. "
                    f'Leave them out with --where "{header}!=VALUE".'
                )
            elif fold(header).endswith("id") and _identifies(table, header, True):
                cells = table.columns[header]
                if twice := pd.Series(cells[cells != ""]).duplicated().sum():
                    self.notes.append(f"{twice:,} rows repeat another's {header!r}, and count too.")

    def other_events(self, name: str, main: str) -> dict[str, tuple[str, np.ndarray]]:
        """Find further series, such as deaths: each one's header, and each row's day in it."""
        table, found = self.table, {}

        def marked(header: str, test: Callable[[str], object]) -> np.ndarray:
            codes, labels = table.labels(header)
            return np.array([bool(test(fold(text.removesuffix(".0")))) for text in labels])[codes]

        def flagged(header: str, series: str) -> tuple[str, np.ndarray]:
            yes = marked(header, lambda text: text in _YES or text == series)
            unclear = ~yes & ~marked(header, lambda text: text in _NO or not text)
            if unclear.any() and not yes.any():
                raise InputError(
                    f"{header!r} holds neither dates nor yes and no, so it cannot count {series}. "
                    f'To count the rows with some value, give --where "{header}=VALUE".'
                )
            if unclear.any():
                self.notes.append(
                    f"{self.sizes[unclear].sum():,} rows say neither yes nor no under {header!r}, "
                    f"and are not counted in {series}."
                )
            return header, np.where(yes, self.days(main), np.nan)

        by_event = {_event(header): header for header in reversed(self.dates)}
        outcomes = [h for h in table.text_headers() if re.search("outcome|status", fold(h))]
        if "death" in by_event:
            found[DEATHS] = by_event["death"], self.days(by_event["death"])
        elif (
            (header := by_event.get("outcome")) and re.search("outcome", fold(header)) and outcomes
        ):
            died = np.any([marked(each, _DIED.fullmatch) for each in outcomes], axis=0)
            if died.any():
                found[DEATHS] = header, np.where(died, self.days(header), np.nan)
                if undated := self.sizes[died & np.isnan(self.days(header))].sum():
                    self.notes.append(
                        f"{undated:,} deaths have no {header!r}, and are not counted."
                    )
        for header in table.columns:
            meaning = headers.count_meaning(header)
            if meaning and PARTS.get(meaning.series) == name and _is_flag(table, header):
                found[meaning.series] = flagged(header, meaning.series)
        for header in [h for h in table.columns if name == CASES and _ORIGIN.search(fold(h))]:
            if (imported := marked(header, _IMPORTED.fullmatch)).any():
                found.setdefault(IMPORTED, (header, np.where(imported, self.days(main), np.nan)))
        for role, given in self.options.roles.items():
            if (header := layout.resolve_header(given, table)) is None or role.name == name:
                continue
            if not role.accumulates:
                raise InputError(f"A line list gives new counts only: write new_{role.name}.")
            dated = header in self.dates
            found[role.name] = (header, self.days(header)) if dated else flagged(header, role.name)
        for series, (header, _) in found.items():
            if header in self.dates and header != main:
                filled = marked(header, lambda text: text and not is_missing(text))
                if unread := self.sizes[filled & np.isnan(self.days(header))].sum():
                    self.notes.append(
                        f"{unread:,} cells under {header!r} are no date that can be used, and are "
                        f"not counted in {series}."
                    )
        return {s: event for s, event in found.items() if s not in (name, *self.options.left_out)}

    def region_header(self, asked: str | None) -> str | None:
        """Find the column of regions. Unless regions are asked for, all rows count as one."""
        table = self.table
        if (given := self.options.columns.get("region")) is not None:
            return layout.resolve_header(given, table)
        places = {h: table.labels(h)[1] for h in table.columns if headers.place_meaning(h)}
        if asked is None:
            return next((h for h, names in places.items() if len(names) == 1 and names[0]), None)
        holding = [h for h, names in places.items() if (find(asked, names) if asked else names[1:])]
        if asked and not places:
            raise InputError(f"{table.name} has no column of places. Give --column region=HEADER.")
        return next(iter(holding or places), None)

    def labels(self, header: str | None) -> tuple[np.ndarray, list[str]]:
        """Give each row's position among a column's labels, and those, with ages in bands."""
        if header is None:
            return np.zeros(len(self.table.rows), dtype=int), [""]
        codes, labels = self.table.labels(header)
        if "age" in words(header) or _AGE.fullmatch(fold(header)):
            if self.table.holds_numbers(header):
                labels = list(map(_age_band, labels))
                self.notes.append(f"Ages under {header!r} are put in bands of {_AGE_BAND} years.")
        elif _IDENTIFIER.fullmatch(fold(header)) or len(labels) > max(20, self.sizes.sum() / 2):
            raise InputError(
                f"{header!r} tells single people apart, and its values would show in the results. "
                "Choose a column whose values many rows share."
            )
        labels = [
            UNKNOWN_GROUP if (is_missing(text) and not text.isalpha()) or text == "NA" else text
            for text in labels
        ]
        return merge_alike(codes, labels)


def _age_band(age: str) -> str:
    if not re.fullmatch(r"\d{1,3}([.,]\d*)?(e[-+]\d+)?", age):
        return ""
    low = int(float(age.replace(",", "."))) // _AGE_BAND * _AGE_BAND
    return f"{low}-{low + _AGE_BAND - 1}" if low < 80 else "80+"


def _strays(days: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Flag the few dates at either end that a long silence parts from the rest."""
    known = ~np.isnan(days)
    distinct, which = np.unique(days[known], return_inverse=True)
    counts = np.bincount(which, sizes[known])
    rows = counts.sum()
    steps, below = np.diff(distinct), np.cumsum(counts)[:-1]
    few = max(1, rows // 100) if rows >= 5 else 0
    # Cases of a rare disease are often that far apart.
    breaks = steps >= max(_STRAY_DAYS, 20 * np.median(steps) if len(steps) else 0)
    first = distinct[1:][breaks & (below <= few)].max(initial=-np.inf)
    last = distinct[:-1][breaks & (rows - below <= few)].min(initial=np.inf)
    return (days < first) | (days > last)
