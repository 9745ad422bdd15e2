"""Which of a table's columns hold counts, and of what."""

import re
from dataclasses import dataclass, replace
from typing import Literal

import pandas as pd

from seirjax.data.groups import ages_of
from seirjax.data.options import Options
from seirjax.data.publishers.formats import PLAIN, present
from seirjax.data.roles import (
    CASES,
    CUMULATIVE,
    DEATHS,
    ERRATIC,
    LAYOUT_ROLES,
    LEVELS,
    PARTS,
    REST,
    ROLE_HELP,
    Role,
    parse_role,
    rank,
)
from seirjax.data.series import SeriesKind
from seirjax.data.tables import headers
from seirjax.data.tables.headers import Count
from seirjax.data.tables.layout import resolve_groups, split_region, value_header
from seirjax.data.tables.table import Table, mostly
from seirjax.data.words import fold, listing, words
from seirjax.errors import InputError

Authority = Literal["user", "publisher", "header", "guess"]
_WASTEWATER_WORDS = {"copies", "gc", "wastewater", "sewage", "viruslast", "viral", "abwasser"}
_SHARE_WORDS = {"prop", "proportion", "share", "percent", "pct"}
_SEXES = {"male", "female", "men", "women", "males", "females"}


@dataclass(frozen=True)
class Column:
    """Where one series is in a table."""

    headers: dict[str | None, str]
    """By group in a table with a column a group, and else under None."""
    kind: SeriesKind | None
    """None for counts that may be new or running totals."""
    said_by: Authority
    tested: dict[str | None, str] | None = None
    """The headers of a proportion's denominators."""
    is_share: bool = False
    """Whether a proportion is given as such, and not as the number positive."""

    @property
    def header(self) -> str:
        return next(iter(self.headers.values()))

    @property
    def used(self) -> list[str]:
        return [*self.headers.values(), *(self.tested or {}).values()]


def headers_of(counts: dict[str, Column]) -> list[str]:
    """List every header that holds one of these series or its denominators."""
    return [header for column in counts.values() for header in column.used]


def _in_role(role: Role, header: str, said_by: Authority) -> Column:
    return Column({None: header}, role.kind, said_by, is_share=role.is_share)


def find_counts(
    table: Table,
    taken: set[str],
    role: str | None,
    options: Options,
    notes: list[str],
    surveys: bool = True,
) -> dict[str, Column]:
    """Find the column of each series. `taken` have other uses, and `role` is the whole file's.

    If `surveys`, the numbers tested and positive make a proportion, and else positives are cases.
    """
    named = _from_user(table, taken, options)
    taken = taken | set(headers_of(named))
    free = [
        header
        for header, cells in table.columns.items()
        if header not in taken and (cells.ndim > 1 or not table.across)
    ]
    found = {s: column for s, column in _from_format(table).items() if column.header in free}
    settled = options.left_out | set(named)
    own = parse_role(role) if role else None
    if not found:
        found = _from_headers(table, free, own, settled, bool(named), notes)
    counts = {series: found[series] for series in found if series not in settled} | named
    if own:
        counts = _for_role(table, free, own, counts)
    elif not named:
        survey = _proportion(table, free, counts) if surveys or not counts else {}
        counts = survey or counts or _measured(table, free) or _from_title(table, free, notes)
        counts = counts or _by_group(table, free) or _spelled_out(table, free)
    return {
        name: _with_tested(table, free, name, counts[name]) for name in sorted(counts, key=rank)
    }


def _from_user(table: Table, taken: set[str], options: Options) -> dict[str, Column]:
    plain = [name for name in options.columns.values() if "*" not in name]
    spoken_for = taken | set(present(plain, table.columns))
    given = {
        role: found
        for role, name in options.roles.items()
        if name and (found := resolve_groups(name, table, spoken_for))
    }
    return {
        role.name: Column(
            found, role.kind, "user", given.get(Role("tested", role.name)), role.is_share
        )
        for role, found in given.items()
        if not role.is_denominator
    }


def _from_format(table: Table) -> dict[str, Column]:
    return {
        parse_role(role).name: _in_role(parse_role(role), found[0], "publisher")
        for role, choices in table.format.columns.items()
        if role not in (*LAYOUT_ROLES, "value") and (found := present(choices, table.columns))
    }


def _testing(table: Table, free: list[str], meaning: str) -> list[str]:
    return [h for h in free if headers.testing_meaning(h) == meaning and table.holds_numbers(h)]


def _proportion(table: Table, free: list[str], counts: dict[str, Column]) -> dict[str, Column]:
    """Find a survey: the number tested, and the number or share positive, with no other counts."""
    positive = _testing(table, free, "positive")
    values = positive or _testing(table, free, "share")
    others = [column for column in counts.values() if column.header not in values]
    if len(values) != 1 or len(_testing(table, free, "tested")) != 1 or others:
        return {}
    serology = any("sero" in fold(text) for text in (table.name, table.sheet, *free))
    name = "seroprevalence" if serology else "positivity"
    return {name: _in_role(Role("positive" if positive else "share", name), values[0], "header")}


def _with_tested(table: Table, free: list[str], name: str, column: Column) -> Column:
    if column.kind != "proportion":
        return column
    found = present([f"tested_{name}"], free) or _testing(table, free, "tested")
    tested = column.tested or ({None: found[0]} if len(found) == 1 else {})
    if set(tested) != set(column.headers):
        each = "" if None in column.headers else " in each group"
        raise InputError(
            f"The proportion {name} in {table.name} needs the number tested{each}. Give --column "
            f"tested_{name}=HEADER, or read a share with no denominator as measured_{name}."
        )
    return replace(column, tested=tested)


def _by_group(table: Table, free: list[str]) -> dict[str, Column]:
    """Find a column for each age group or sex, under headers like cases_0-17."""
    found: dict[str, dict[str | None, str]] = {}
    for header in filter(table.holds_numbers, free):
        if (split := split_region(header)) and (ages_of(split[0]) or fold(split[0]) in _SEXES):
            found.setdefault(split[1], {})[split[0]] = header
    counts = {
        text: headers.count_meaning(text) for text, groups in found.items() if len(groups) > 1
    }
    return {
        count.series: replace(_column(table, text, count), headers=found[text])
        for text, count in counts.items()
        if count and not count.may_be_level
    }


def _spelled_out(table: Table, free: list[str]) -> dict[str, Column]:
    """Find series of other names, in a table that has none of the usual ones."""
    numbers = list(filter(table.holds_numbers, free))
    roles = {header: role for header in numbers if (role := headers.role_in(header))}
    # A total may be a sum over places as well as over time.
    roles = {h: role for h, role in roles.items() if role.prefix not in ("tested", "total")}
    return {role.name: _in_role(role, header, "header") for header, role in roles.items()}


def _measured(table: Table, free: list[str]) -> dict[str, Column]:
    """Find a measurement, by its header or by values that cannot be counts, if nothing is new."""
    numbers = list(filter(table.holds_numbers, free))
    if _spelled_out(table, free):
        return {}
    for name, marks in (("wastewater", _WASTEWATER_WORDS), ("share", _SHARE_WORDS)):
        found = [header for header in numbers if marks.intersection(words(header))]
        others = value_header(table) not in (None, "n") or (name == "share" and numbers[1:])
        if len(found) == 1 and not others:
            return {name: _in_role(Role("measured", name), found[0], "header")}
    value = value_header(table)
    filled = [cell for cell in table.sample(value) if cell.strip("0.")] if value in numbers else []
    if table.format.marks:
        # A hub's admissions are whole, and its visits may be a percentage.
        amounts = pd.to_numeric(pd.Series(filled, dtype=object), errors="coerce").dropna()
        is_share = (amounts % 1 > 0).mean() > 0.5 and amounts.max() <= 100
    else:
        is_share = mostly(filled, re.compile(r"0?[.,]\d*[1-9]").match)
    if value and is_share:
        return {"share": _in_role(Role("measured", "share"), value, "guess")}
    return {}


def _from_headers(
    table: Table,
    free: list[str],
    role: Role | None,
    settled: set[str],
    user_chose: bool,
    notes: list[str],
) -> dict[str, Column]:
    meanings = {
        header: meaning
        for header in free
        if (meaning := headers.count_meaning(header.split(" #")[0])) and table.sample(header)
    }
    named = {CASES if m.may_be_level else m.series: None for m in meanings.values()}
    wanted = [name for name in ([role.name] if role else named) if name not in settled]
    counts = {}
    for series in sorted(wanted, key=rank):
        choices = _best_headers(table, {h: m for h, m in meanings.items() if m.series == series})
        if not choices:
            continue
        if user_chose:
            # Beside --column cases=Guinea_Cases, Total_Deaths is the wrong column of deaths.
            unknown = [header for header in free if header not in meanings]
            choices += [header for header in unknown if series in headers.series_named_in(header)]
        question = f"{series} could be in any of {listing(choices)}"
        usual = Role("current" if series in LEVELS else "total", series)
        remedy = f"Choose with --column {usual}=HEADER"
        if series not in LEVELS:
            remedy += f" for running totals, or new_{series}=HEADER"
        if len(choices) == 1:
            counts[series] = _column(table, choices[0], meanings[choices[0]])
        elif series in CUMULATIVE and series not in ERRATIC and not user_chose:
            raise InputError(f"In {table.name}, {question}. {remedy}.")
        else:
            notes.append(f"Left out, since {question}. {remedy}.")
    infected = [header for header, meaning in meanings.items() if meaning.may_be_level]
    if infected and CASES in wanted and CASES not in counts:
        counts[CASES] = Column({None: infected[0]}, None, "header")
    for part, whole in PARTS.items():
        rest = REST[part]
        for name in (part, rest):
            # Such a column may say yes or no of each row.
            if name in counts and not table.holds_numbers(counts[name].header):
                del counts[name]
        held = {*counts, *settled}
        # Without the whole, the part and the rest are of use only together, to make it up.
        if not role and (whole in held or not {part, rest} <= held):
            counts.pop(rest, None)
            if whole not in held:
                counts.pop(part, None)
    return counts


def _best_headers(table: Table, meanings: dict[str, Count]) -> list[str]:
    """Choose among one series' well-filled columns, preferring running totals."""
    if len(meanings) < 2:
        return list(meanings)
    filled = {header: (table.columns[header] != "").sum() for header in meanings}
    full = [header for header in meanings if filled[header] >= max(filled.values()) / 2]
    ranked = ([h for h in full if meanings[h].new is new] for new in (False, None, True))
    return next(filter(None, ranked))


def _column(table: Table, header: str, count: Count) -> Column:
    if count.series in LEVELS:
        return Column({None: header}, "prevalence", "header")
    if count.new is None and table.format.cumulative:
        return Column({None: header}, "cumulative", "publisher")
    if count.new is None and table.format.counted:
        return Column({None: header}, "incidence", "publisher")
    kinds: dict[bool | None, SeriesKind] = {True: "incidence", False: "cumulative"}
    return Column({None: header}, kinds.get(count.new), "header")


def _for_role(
    table: Table, free: list[str], role: Role, counts: dict[str, Column]
) -> dict[str, Column]:
    if role.is_denominator:
        raise InputError(
            f"The number tested goes in one file with the positives. Give it as --data "
            f"positive_{role.name}=PATH, with --column tested_{role.name}=HEADER."
        )
    if column := counts.get(role.name):
        return {
            role.name: column if column.kind else replace(column, kind=role.kind, said_by="user")
        }
    numbers = [header for header in free if table.holds_numbers(header)]
    found = present([str(role), role.name], numbers)
    if role.kind == "proportion":
        found = found or _testing(table, free, role.prefix)
        numbers = [header for header in numbers if headers.testing_meaning(header) != "tested"]
    header = next(iter(found), value_header(table)) or (numbers[0] if len(numbers) == 1 else None)
    if header is None and numbers:
        raise InputError(
            f"In {table.name}, {role.name} could be in any of {listing(numbers)}. "
            f"Choose with --column {role}=HEADER."
        )
    return {role.name: _in_role(role, header, "user")} if header else {}


def title_count(table: Table) -> Count | None:
    """What the sheet's name, or else the file's, says that it counts."""
    return headers.count_in_title(table.sheet) or headers.count_in_title(table.name)


def _from_title(table: Table, free: list[str], notes: list[str]) -> dict[str, Column]:
    header = value_header(table)
    if header is None and len(free) == 1 and free[0].startswith("column "):
        header = free[0]
    count = title_count(table)
    if header is None and table.format.counted:
        numbers = [h for h in free if table.holds_numbers(h) and not re.match("period|org", h)]
        if len(numbers) == 1:
            header, count = numbers[0], headers.count_in_title(numbers[0])
    if header not in free or header is None:
        return {}
    # Beside other numbers, n is as likely to be the size of their sample.
    others = [h for h in free if not headers.is_known(h) and table.holds_numbers(h)]
    if fold(header) == "n" and others and count is None:
        raise InputError(
            f"In {table.name}, the series could be in any of {listing([header, *others])}. Name "
            "it, like --column new_cases=HEADER or --column measured_wastewater=HEADER."
        )
    if count is not None and not (count.series in LEVELS and table.format.cumulative):
        return {count.series: _column(table, header, count)}
    if table.format.counted:
        role = parse_role(table.format.counted)
        return {role.name: _in_role(role, header, "publisher")}
    if (table.format is PLAIN) == bool(table.across) or table.format.columns.get("value"):
        return {}
    # Of JHU's series, only that of deaths in the US has populations.
    series = DEATHS if table.across and present(["Population"], table.columns) else CASES
    notes.append(
        f"{table.name} does not say what it counts, and {series} were assumed. "
        "If that is wrong, give it as ROLE=PATH, like recovered=PATH."
    )
    return {
        series: Column({None: header}, "cumulative" if table.format.cumulative else None, "guess")
    }


def note_unused(table: Table, used: set[str], notes: list[str]) -> None:
    """Note the unused columns of numbers, so that an unfamiliar header hides no counts."""
    unused = [
        header
        for header in table.columns
        if header not in used
        and not (headers.count_meaning(header) or headers.time_meaning(header))
        and not headers.place_meaning(header)
        and table.holds_numbers(header)
    ]
    if unused:
        notes.append(
            f"Not used: {listing(unused, 8)}, unless a formula names one as a covariate. To fit "
            "one as a series, give --column ROLE=HEADER."
        )


def no_counts(table: Table) -> InputError:
    if value_header(table):
        return InputError(
            f"{table.name} does not say what its numbers count. Give it as ROLE=PATH, like "
            f"--data new_cases=PATH. A role is {ROLE_HELP}."
        )
    return InputError(
        f"{table.name} holds no counts: no header names cases, deaths, recoveries or patients. "
        "If a column does hold counts, name it, like --column new_cases=HEADER (new counts) or "
        "--column cases=HEADER (running totals), or give --region if each column is a region. "
        f"A series of any name X is {ROLE_HELP}. If each row is one case, give --line-list. "
        f"Its columns are: {listing(table.columns)}."
    )
