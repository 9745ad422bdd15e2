"""Which of a table's columns hold counts, and of what."""

from dataclasses import dataclass
from typing import Literal

from seirjax.data.options import Options
from seirjax.data.publishers.formats import PLAIN, present
from seirjax.data.roles import COUNT_ROLES, LEVELS, SERIES, series_of
from seirjax.data.tables import headers
from seirjax.data.tables.headers import Count
from seirjax.data.tables.layout import resolve_header, value_header
from seirjax.data.tables.table import Table
from seirjax.data.words import listing
from seirjax.errors import InputError


@dataclass(frozen=True)
class Column:
    header: str
    new: bool | None
    """Whether each row counts only its own interval, or None if nothing says."""
    said_by: Literal["user", "publisher", "header", "guess"]


def find_counts(
    table: Table, taken: set[str], role: str | None, options: Options, notes: list[str]
) -> dict[str, Column]:
    """The column of each series. `taken` have other uses, and `role` is the whole file's."""
    named = {}
    for given, name in options.columns.items():
        if given in COUNT_ROLES and name and (header := resolve_header(name, table)):
            named[series_of(given)] = Column(header, given.startswith("new_"), "user")
    taken = taken | {column.header for column in named.values()}
    free = [
        header
        for header, cells in table.columns.items()
        if header not in taken and (cells.ndim > 1 or not table.across)
    ]
    found = {s: column for s, column in _from_format(table).items() if column.header in free}
    settled = options.left_out
    if not found:
        wanted = {series_of(role)} if role else set(SERIES)
        found = _from_headers(table, free, wanted - settled - set(named), bool(named), notes)
    counts = {series: found[series] for series in found if series not in settled} | named
    if role:
        counts = _for_role(table, free, role, counts)
    elif not counts:
        counts = _from_title(table, free, notes)
    return {series: counts[series] for series in SERIES if series in counts}


def _from_format(table: Table) -> dict[str, Column]:
    return {
        series_of(role): Column(found[0], role.startswith("new_"), "publisher")
        for role in COUNT_ROLES
        if (found := present(table.format.columns.get(role, ()), table.columns))
    }


def _from_headers(
    table: Table, free: list[str], wanted: set[str], user_chose: bool, notes: list[str]
) -> dict[str, Column]:
    meanings = {
        header: meaning
        for header in free
        if (meaning := headers.count_meaning(header.split(" #")[0])) and table.sample(header)
    }
    counts = {}
    for series in filter(wanted.__contains__, SERIES):
        choices = _best_headers(table, {h: m for h, m in meanings.items() if m.series == series})
        if not choices:
            continue
        if user_chose:
            # Beside --column cases=Guinea_Cases, Total_Deaths is the wrong column of deaths.
            unknown = [header for header in free if header not in meanings]
            choices += [header for header in unknown if series in headers.series_named_in(header)]
        question = f"{series} could be in any of {listing(choices)}"
        remedy = f"Choose with --column {series}=HEADER"
        if len(choices) == 1:
            counts[series] = _column(table, choices[0], meanings[choices[0]])
        elif series in ("cases", "deaths") and not user_chose:
            raise InputError(f"In {table.name}, {question}. {remedy}, or new_{series}=HEADER.")
        else:
            notes.append(f"Left out, since {question}. {remedy}.")
    infected = [header for header, meaning in meanings.items() if meaning.series == "infected"]
    if infected and "cases" in wanted and "cases" not in counts:
        counts["cases"] = Column(infected[0], None, "header")
    return counts


def _best_headers(table: Table, meanings: dict[str, Count]) -> list[str]:
    """Of the well-filled columns of one series, the running totals if there are any."""
    if len(meanings) < 2:
        return list(meanings)
    filled = {header: (table.columns[header] != "").sum() for header in meanings}
    full = [header for header in meanings if filled[header] >= max(filled.values()) / 2]
    ranked = ([h for h in full if meanings[h].new is new] for new in (False, None, True))
    return next(filter(None, ranked))


def _column(table: Table, header: str, count: Count) -> Column:
    if count.new is None and table.format.cumulative:
        return Column(header, False, "publisher")
    return Column(header, count.new, "header")


def _for_role(
    table: Table, free: list[str], role: str, counts: dict[str, Column]
) -> dict[str, Column]:
    series, new = series_of(role), role.startswith("new_")
    if column := counts.get(series):
        return {series: Column(column.header, new, "user") if column.new is None else column}
    numbers = [header for header in free if table.holds_numbers(header)]
    header = value_header(table) or (numbers[0] if len(numbers) == 1 else None)
    return {series: Column(header, new, "user")} if header else {}


def title_count(table: Table) -> Count | None:
    """What the sheet's name, or else the file's, says that it counts."""
    return headers.count_in_title(table.sheet) or headers.count_in_title(table.name)


def _from_title(table: Table, free: list[str], notes: list[str]) -> dict[str, Column]:
    header = value_header(table)
    if header is None and len(free) == 1 and free[0].startswith("column "):
        header = free[0]
    if header not in free or header is None:
        return {}
    count = title_count(table)
    if count is not None and not (count.series in LEVELS and table.format.cumulative):
        return {count.series: _column(table, header, count)}
    if (table.format is PLAIN) == bool(table.across) or table.format.columns.get("value"):
        return {}
    # Of JHU's series, only that of deaths in the US has populations.
    series = "deaths" if table.across and present(["Population"], table.columns) else "cases"
    notes.append(
        f"{table.name} does not say what it counts, and {series} were assumed. "
        "If that is wrong, give it as ROLE=PATH, like recovered=PATH."
    )
    return {series: Column(header, False if table.format.cumulative else None, "guess")}


def note_unused(table: Table, used: set[str], notes: list[str]) -> None:
    """An unfamiliar header must not make a column of counts vanish without a word."""
    unused = [
        header
        for header in table.columns
        if header not in used
        and not (headers.count_meaning(header) or headers.time_meaning(header))
        and not headers.place_meaning(header)
        and table.holds_numbers(header)
    ]
    if unused:
        notes.append(f"Not used: {listing(unused, 8)}. To use one, give --column ROLE=HEADER.")


def no_counts(table: Table) -> InputError:
    if value_header(table):
        return InputError(
            f"{table.name} does not say what its numbers count. Give it as ROLE=PATH, like "
            f"--data new_cases=PATH. The roles are: {', '.join(COUNT_ROLES)}."
        )
    return InputError(
        f"{table.name} holds no counts: no header names cases, deaths, recoveries or patients. "
        "If a column does hold counts, name it, like --column new_cases=HEADER (new counts) or "
        "--column cases=HEADER (running totals), or give --region if each column is a region. "
        f"Its columns are: {listing(table.columns)}."
    )
