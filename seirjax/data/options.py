"""What the user says about how to read a table."""

import codecs
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from seirjax.data.roles import CUMULATIVE, ROLES, series_of
from seirjax.errors import InputError, unknown

DATE_ORDERS = ("dmy", "mdy", "ymd")
DECIMAL_MARKS = (".", ",")


@dataclass(frozen=True)
class Options:
    sheet: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    where: Mapping[str, str] = field(default_factory=dict)
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    @classmethod
    def of(
        cls,
        sheet: Any = None,
        columns: Any = None,
        where: Any = None,
        date_order: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> "Options":
        """From values as Python or a TOML file gives them, where a number may stand for text."""
        sheet = None if sheet is None else str(sheet)
        pairs = _text_pairs("columns", columns), _text_pairs("where", where)
        return cls(sheet, *pairs, date_order, decimal, encoding)

    def __post_init__(self) -> None:
        for role in self.columns:
            if role not in ROLES:
                raise unknown("role", role, ROLES)
        for name in CUMULATIVE:
            if self.columns.get(name) and self.columns.get(f"new_{name}"):
                raise InputError(f"--column names both {name} and new_{name}. Give one of them.")
        if self.date_order not in (None, *DATE_ORDERS):
            raise unknown("date order", str(self.date_order), DATE_ORDERS)
        if self.decimal not in (None, *DECIMAL_MARKS):
            raise InputError(f"--decimal takes . or , and not {self.decimal!r}.")
        try:
            b" ".decode(codecs.lookup(self.encoding or "utf-8").name, errors="ignore")
        except (LookupError, TypeError, ValueError):
            raise InputError(
                f"Unknown encoding {self.encoding!r}. Give one like utf-8, cp1252 or shift_jis."
            ) from None

    @property
    def left_out(self) -> set[str]:
        """The series that were given an empty header, and no other."""
        named = {series_of(role) for role, header in self.columns.items() if header}
        return set(map(series_of, self.columns)) - named

    @property
    def named_headers(self) -> list[str]:
        return [header for header in (*self.columns.values(), *self.where) if header]


def _text_pairs(name: str, pairs: Any) -> dict[str, str]:
    if pairs is not None and not isinstance(pairs, Mapping):
        raise InputError(f"{name} must map names to values, like {{'a': 'b'}}, not be {pairs!r}.")
    return {str(key): "" if value is None else str(value) for key, value in (pairs or {}).items()}
