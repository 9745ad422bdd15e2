"""What the user says about how to read a table."""

import codecs
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from seirjax.data.roles import LAYOUT_ROLES, Role, parse_role
from seirjax.data.tables.periods import WEEK_SYSTEMS
from seirjax.data.timeline import Moment, parse_moment, to_days
from seirjax.data.words import columns_named
from seirjax.errors import InputError, unknown

DATE_ORDERS = ("dmy", "mdy", "ymd")
DECIMAL_MARKS = (".", ",")


@dataclass(frozen=True)
class Options:
    """The user's choices about reading, which are the keywords of `read_cases`."""

    sheet: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    where: Mapping[str, str] = field(default_factory=dict)
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    week_system: str | None = None
    dated_by: str | None = None
    sum_rows: bool = False
    absent_zero: bool = False
    line_list: bool | None = None
    covariates: tuple[str, ...] = ()
    as_of: Moment | None = None

    @classmethod
    def of(
        cls, sheet: Any = None, columns: Any = None, where: Any = None, **rest: Any
    ) -> "Options":
        """Build options from Python's or TOML's values, where a number may stand for text."""
        sheet = None if sheet is None else str(sheet)
        pairs = _text_pairs("columns", columns), _text_pairs("where", where)
        return cls(sheet, *pairs, **rest)

    def __post_init__(self) -> None:
        given = [role for role, header in self.roles.items() if header]
        for name in dict.fromkeys(role.name for role in given):
            _check_together([role for role in given if role.name == name])
        if self.date_order not in (None, *DATE_ORDERS):
            raise unknown("date order", str(self.date_order), DATE_ORDERS)
        if self.week_system not in (None, *WEEK_SYSTEMS):
            raise unknown("week system", str(self.week_system), WEEK_SYSTEMS)
        if self.dated_by not in (None, "start", "end"):
            raise InputError(f"--dated-by takes start or end, and not {self.dated_by!r}.")
        for name in ("sum_rows", "absent_zero", "line_list"):
            if getattr(self, name) not in (None, True, False):
                raise InputError(f"{name} is true or false, and not {getattr(self, name)!r}.")
        if self.decimal not in (None, *DECIMAL_MARKS):
            raise InputError(f"--decimal takes . or , and not {self.decimal!r}.")
        try:
            b" ".decode(codecs.lookup(self.encoding or "utf-8").name, errors="ignore")
        except (LookupError, TypeError, ValueError):
            raise InputError(
                f"Unknown encoding {self.encoding!r}. Give one like utf-8, cp1252 or shift_jis."
            ) from None

    @cached_property
    def roles(self) -> dict[Role, str]:
        """The headers that were given for series."""
        return {
            parse_role(role, LAYOUT_ROLES): header
            for role, header in self.columns.items()
            if role not in LAYOUT_ROLES
        }

    @property
    def left_out(self) -> set[str]:
        """The series that were given an empty header, and no other."""
        named = {role.name for role, header in self.roles.items() if header}
        return {role.name for role in self.roles} - named

    def as_of_day(self, dated: bool) -> float | None:
        """Give the last day whose reports are to be used, if one was asked for."""
        if self.as_of is None:
            return None
        return float(to_days(pd.Index([parse_moment(self.as_of, dated, "--as-of")]))[0])

    def covariates_among(self, headers: Collection[str]) -> list[str]:
        return [header for name in self.covariates for header in columns_named(name, headers)]

    @property
    def named_headers(self) -> list[str]:
        filters = [header.removesuffix("!").strip() for header in self.where]
        return [header for header in (*self.columns.values(), *filters) if header]


def _check_together(roles: list[Role]) -> None:
    """Refuse several roles for one series, unless they are a proportion's two."""
    values = [role for role in roles if not role.is_denominator]
    if len(values) > 1 or len({role.kind for role in roles}) > 1:
        first, second = values[:2] if values[1:] else roles[:2]
        raise InputError(f"--column names both {first} and {second}. Give one of them.")


def _text_pairs(name: str, pairs: Any) -> dict[str, str]:
    """Convert a mapping's keys and values to text. A list gets a line for each item."""
    if pairs is not None and not isinstance(pairs, Mapping):
        raise InputError(f"{name} must map names to values, like {{'a': 'b'}}, not be {pairs!r}.")

    def text(value: Any) -> str:
        if isinstance(value, list | tuple):
            return "\n".join(map(str, value))
        return "" if value is None else str(value)

    return {str(key): text(value) for key, value in (pairs or {}).items()}
