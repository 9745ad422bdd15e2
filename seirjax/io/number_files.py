"""The small tables that a scenario file points to: contacts, sizes of strata, values by day."""

import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from seirjax.data.tables.delimited import read_delimited
from seirjax.data.tables.unpack import read_bytes
from seirjax.errors import InputError
from seirjax.model.formulas.formula import constant

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
# A spreadsheet stores the dates of 1982 to 2064 as these numbers.
_SERIAL_DATE = re.compile(r"[345]\d{4}(\.0*)?")


class _Cells:
    """A file's rows that hold anything, each with its line number."""

    def __init__(self, path: Path) -> None:
        self.name = path.name
        grid = read_delimited(read_bytes(path), path.name, None)
        columns = [[cell.strip() for cell in column] for column in grid.load(range(grid.width))]
        rows = enumerate(zip(*filter(any, columns), strict=True), 1)
        self.rows = [(line, row) for line, row in rows if any(row) and not _is_comment(row)]
        while self.rows and _is_title(self.rows[0][1]):
            del self.rows[0]
        if not self.rows or len(self.rows[0][1]) < 2:
            raise InputError(f"{self.name} holds no table of two or more columns.")
        cells = [cell for _, row in self.rows for cell in row]
        clear = [cell for cell in cells if not _MAYBE_THOUSANDS.fullmatch(cell)]
        marks = {match[1] for cell in clear if (match := re.fullmatch(r"\d+([.,])\d+", cell))}
        self._comma_is_decimal = grid.separator != "," and marks == {","}
        # Where semicolons separate, a point may well mark thousands.
        self._unclear = grid.separator == ";" and not marks

    def value(self, cell: str) -> float:
        if self._unclear and _MAYBE_THOUSANDS.fullmatch(cell):
            return math.nan
        if self._comma_is_decimal:
            cell = "" if "." in cell else cell.replace(",", ".")
        # A fraction, but no other arithmetic, since 0-4 is an age group.
        if all(map(_NUMBER.fullmatch, cell.split("/", 1))) and "/" in cell:
            with suppress(InputError):
                return constant(cell)
        return float(cell) if _NUMBER.fullmatch(cell) else math.nan

    def number(self, line: int, cell: str) -> float:
        if not math.isfinite(value := self.value(cell)):
            raise InputError(
                f"{self.name}, line {line}: {cell!r} stands where a plain number should. Write it "
                "like 1234.5, with no mark for thousands, and leave no cell empty."
            )
        return value


def _is_comment(row: tuple[str, ...]) -> bool:
    return row[0].startswith("#") and not row[0].endswith(("!", "N/A", "?"))


def _is_title(row: tuple[str, ...]) -> bool:
    return not any(row[1:]) and not row[0][0].isdigit()


def read_contacts(path: Path) -> Any:
    """Read a square matrix: a DataFrame if the file names its strata, and else plain rows."""
    cells = _Cells(path)
    first = cells.rows[0][1]
    # Labels may be numbers, such as ages. Then the header shows by its corner, or as a row extra.
    numeric = [math.isfinite(cells.value(cell)) for cell in first]
    below = cells.rows[1][1][0] if len(cells.rows) > 1 else ""
    cornered = not numeric[0] and below in first[1:]
    has_header = not any(numeric) or cornered or len(cells.rows) == len(first) + 1
    body = cells.rows[has_header:]
    labelled = has_header and len(first) == len(body) + 1
    if len(first) - labelled != len(body):
        raise InputError(
            f"{cells.name} is not a square matrix: it has {len(body)} rows of {len(first)} cells. "
            "Keep a row and a column for each stratum, and at most a header and a column of labels."
        )
    matrix = [[cells.number(line, cell) for cell in row[labelled:]] for line, row in body]
    if not has_header:
        return matrix
    names = list(first[labelled:])
    index = [row[0] for _, row in body] if labelled else names
    if sorted(index) != sorted(names):
        raise InputError(
            f"The rows of {cells.name} are {index}, but its columns are {names}. Label both alike."
        )
    return pd.DataFrame(matrix, index=index, columns=names)


def read_sizes(path: Path) -> dict[str, float]:
    """Read the number of people in each stratum."""
    pairs = _pairs(path, "the stratum", "its people")
    sizes = dict(pairs)
    if len(sizes) < len(pairs):
        raise InputError(f"{path.name} lists a stratum twice. Give each once.")
    for name in sizes:
        if name.lower() in ("total", "sum", "all"):
            raise InputError(f"{path.name} has a row {name!r}, which would count everyone twice.")
    return sizes


def read_values_by_day(path: Path) -> dict[str, list[Any]]:
    """Read a table schedule's `days`, as text that is a number or a date, and its `values`."""
    pairs = _pairs(path, "the day or date", "the value")
    if _SERIAL_DATE.fullmatch(pairs[0][0]):
        raise InputError(
            f"{path.name} starts on day {pairs[0][0]}, which looks like a spreadsheet's number for "
            "a date. Format that column as dates, like 2020-03-22."
        )
    return {"days": [day for day, _ in pairs], "values": [value for _, value in pairs]}


def _pairs(path: Path, first: str, second: str) -> list[tuple[str, float]]:
    """Read two columns, with or without a header: a label as text, and a number."""
    cells = _Cells(path)
    top = cells.rows[0][1]
    has_header = top[1][:1].isalpha() and not top[0][:1].isdigit()
    if len(top) != 2 or len(cells.rows) == has_header:
        raise InputError(f"{cells.name} must have rows of two columns: {first}, then {second}.")
    return [(label, cells.number(line, cell)) for line, (label, cell) in cells.rows[has_header:]]
