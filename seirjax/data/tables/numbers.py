"""Counts written with any decimal mark and any thousands mark."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from functools import cache

import numpy as np
import pandas as pd

from seirjax.data.words import tidy
from seirjax.errors import InputError

_MISSING = re.compile(
    r"[-–—.?*:x/]*|n[./]? ?[adcr]\.?|#n/?[av]|<na>|nan|null|none|nil|missing|unknown|\\n|s/[di]"
    r"|k\. ?a\.|no data|not (reported|available)|suppressed|< ?(lo[dq]|ld|lq)|bdl",
    re.IGNORECASE,
)
_CENSORED = re.compile(r"(<=?|≤) ?(\d.*)")
_FOOTNOTE = re.compile(r"(?<=\d) ?([*†‡¹²³⁴-⁹]+|\[\w{1,2}\]|\([a-z*]\))$")
_GROUPING = re.compile(r"(?<=\d)[ '’_](?=\d{3}(?!\d))")
_PLAIN = re.compile(r"-?\d+(\.\d\d?)?")
_EXPONENT = re.compile(r"-?\d+([.,]\d*)?e[-+]?\d+", re.IGNORECASE)
_EITHER = re.compile(r"-?[1-9]\d{0,2}([.,])\d{3}")
# By decimal mark. Groups of two are how India writes lakhs and crores.
_NUMBER = {
    ".": re.compile(r"-?([1-9]\d{0,2}(,\d{2,3})*,\d{3}|\d+|(?=\.\d))(\.\d*)?"),
    ",": re.compile(r"-?([1-9]\d{0,2}(\.\d{3})+|\d+|(?=,\d))(,\d*)?"),
}
_OTHER = {".": ",", ",": "."}


class NotANumberError(ValueError):
    """A cell, which is the error's argument, cannot be read as a number."""


def _bare(cell: str) -> str:
    """Strip a number of what spreadsheets and authors put around it."""
    text = tidy(cell).lstrip("'=").strip('"').replace("−", "-").removeprefix("+")
    text = _GROUPING.sub("", unicodedata.normalize("NFKC", _FOOTNOTE.sub("", text)))
    return re.sub(r"^\(([\d.,]+)\)$|^([\d.,]+)-$", r"-\1\2", text)


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(tidy(cell)))


def is_censored(cell: str) -> bool:
    """Whether a cell gives only a limit that its value is under, as <5 does."""
    return bool(_CENSORED.fullmatch(cell.strip()))


def is_number(cell: str) -> bool:
    if cell.isdecimal() or not cell:
        return bool(cell)
    text = _bare(cell.lstrip("<=≤ ") if is_censored(cell) else cell)
    return any(form.fullmatch(text) for form in (*_NUMBER.values(), _EXPONENT))


def _value(cell: str, decimal: Callable[[], str]) -> float:
    if _PLAIN.fullmatch(cell):
        return float(cell)
    if is_missing(cell) or is_censored(cell):
        return np.nan
    text = _bare(cell)
    if _EXPONENT.fullmatch(text):
        return float(text.replace(",", "."))
    marks = [mark for mark, form in _NUMBER.items() if form.fullmatch(text)]
    if not marks:
        raise NotANumberError(cell)
    mark = decimal() if _EITHER.fullmatch(text) else marks[0]
    return float(text.replace(_OTHER[mark], "").replace(mark, "."))


def parse_numbers(cells: np.ndarray, decimal: Callable[[], str]) -> np.ndarray:
    """Parse cells as floats, with NaN for no report. `decimal` settles the likes of 1.234."""
    if all(cells) and "".join(cells).isdecimal() and (whole := cells.astype(float)).max() <= 1e15:
        return whole
    codes, distinct = pd.factorize(cells)
    values = np.array([_value(cell, decimal) for cell in distinct], dtype=float)
    if (huge := np.abs(values) > 1e15).any():
        raise NotANumberError(distinct[np.argmax(huge)])
    return values[codes]


def parse_limits(cells: np.ndarray, decimal: Callable[[], str], whole: bool) -> np.ndarray:
    """Give the most that each censored cell can be, and NaN for any other. A count <5 is 4."""

    def most(cell: str) -> float:
        if not (match := _CENSORED.fullmatch(cell.strip())):
            return np.nan
        limit = _value(match[2], decimal)
        return max(np.ceil(limit) - 1, 0) if whole and match[1] == "<" else limit

    codes, distinct = pd.factorize(cells)
    try:
        return np.array([most(cell) for cell in distinct], float)[codes]
    except NotANumberError as error:
        raise NotANumberError(next(c for c in distinct if error.args[0] in c)) from None


def parse_population(cell: str) -> float | None:
    """Parse a number of people. It is whole, so the mark in 1.234 or 1,234 is for thousands."""
    people = _value(cell, lambda: "," if "." in cell else ".") if is_number(cell) else 0
    return float(round(people)) if 1 <= people <= 1e15 else None


def decimal_finder(
    counts: list[np.ndarray], others: Iterable[np.ndarray], separator: str, notes: list[str]
) -> Callable[[], str]:
    """Make a function that works out a table's decimal mark, once and only if it is needed."""

    @cache
    def decimal() -> str:
        texts = [_bare(cell).lstrip("<=≤ ") for column in counts for cell in pd.unique(column)]
        unclear = [match for text in texts if (match := _EITHER.fullmatch(text))]
        proven = _proven_marks(texts)
        if len(proven) == 1:
            return proven.pop()
        example, mark = unclear[0][0], unclear[0][1]
        if not proven and all(match[1] == mark for match in unclear):
            whole = len(unclear) < sum(map(is_number, texts))
            if not whole and all(match[0].endswith("000") for match in unclear):
                return mark
            around = _proven_marks(_bare(c) for column in others for c in pd.unique(column[:2000]))
            # Where the comma is the decimal mark, files are separated by semicolons.
            usual = around == {_OTHER[mark]} or (separator == ";") == (mark == ".")
            if (whole or usual) and _smoother_as_thousands(counts, mark):
                notes.append(
                    f"Numbers like {example} were read as thousands, since counts are whole. "
                    f"If they are fractions, give --decimal {mark}"
                )
                return _OTHER[mark]
        raise InputError(
            f"The count {example} could be {example.replace(mark, '')} or a fraction, and the "
            "other numbers do not settle it. Name the decimal mark: --decimal . or --decimal ,"
        )

    return decimal


def fraction_mark(cells: np.ndarray, separator: str) -> str:
    """Find the decimal mark of numbers that need not be whole, so that 1.234 may be a fraction."""
    proven = _proven_marks(pd.unique(cells.ravel()))
    if len(proven) == 1:
        return proven.pop()
    return "," if separator == ";" else "."


def _proven_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks shown by numbers that can be read in only one way."""
    fitting = ([mark for mark, form in _NUMBER.items() if form.fullmatch(text)] for text in texts)
    return {marks[0] for marks in fitting if len(marks) == 1}


def _smoother_as_thousands(counts: list[np.ndarray], mark: str) -> bool:
    """Whether counts run more smoothly with `mark` for thousands than as a decimal mark.

    987, 1.034, 1.120 runs smoothly as thousands, and 5, 5.143, 6 as fractions.
    """

    def roughness(decimal: str) -> float:
        total = 0.0
        for column in counts:
            cells = np.array([cell for cell in column[:20_000] if is_number(cell)], dtype=object)
            values = np.abs(parse_numbers(cells, lambda: decimal))
            total += float(np.abs(np.diff(np.log(values[values > 0]))).sum())
        return total

    hundreds = any(
        cell.isdecimal() and int(cell) >= 100 for column in counts for cell in column[:20_000]
    )
    return hundreds or mark == "," or roughness(_OTHER[mark]) <= roughness(mark) + 1e-6
