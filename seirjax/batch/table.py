"""A table of parameter sets: from a file, a DataFrame, or columns by name."""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seirjax.batch.refinement import Columns
from seirjax.batch.runs import R0
from seirjax.data.options import Options
from seirjax.data.publishers.sources import Source
from seirjax.data.tables.grid import Grid
from seirjax.data.tables.numbers import NotANumberError, is_missing, is_number, parse_numbers
from seirjax.data.words import tidy
from seirjax.errors import InputError, unknown
from seirjax.model.model import Model

# Any other column of numbers may be a misspelt parameter, which must not be passed over.
_LABEL = re.compile(r"|run|id|index|name|label|scenario|unnamed: \d+", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_TOTAL = re.compile(r"(grand )?totals?:?|sum", re.IGNORECASE)
_FRACTION = re.compile(r"(\d+) ?/ ?([1-9]\d*)")
# Text takes ten times the room of numbers, so a large file is read a few columns at a time.
_COLUMNS_AT_ONCE = 3


def read_table(model: Model, given: Any) -> tuple[Columns, Columns]:
    """The columns of parameters, as floats, and those that only label the rows."""
    if isinstance(given, str | os.PathLike):
        pairs: Any = _from_file(model, Path(given).expanduser())
    elif isinstance(given, pd.DataFrame | Mapping):
        pairs = ((str(name), _as_column(str(name), column)) for name, column in given.items())
    else:
        raise InputError(
            "A table is a DataFrame, a dict of columns, or the path of a file, not "
            f"{repr(given)[:80]}."
        )
    columns: Columns = {}
    labels: Columns = {}
    for name, column in pairs:
        if name in columns or name in labels:
            raise InputError(f"The table has two columns named {name}. Keep one.")
        if name in _known(model):
            columns[name] = _as_floats(name, column)
        elif _LABEL.fullmatch(name) or not _holds_numbers(column):
            labels[name] = column
        else:
            raise InputError(
                f"In the table: {unknown(f'parameter of {model.name}', name, _known(model))} A "
                "column that only numbers the rows is named run or id."
            )
    if not columns:
        raise InputError(f"The table has no column named after a parameter of {model.name}.")
    return _of_one_length(columns, labels)


def _known(model: Model) -> dict[str, Any]:
    return {**model.all_parameters, **model.elements, R0: None}


def _as_column(name: str, column: Any) -> np.ndarray:
    try:
        array = np.asarray(column)
    except ValueError:
        array = np.empty((0, 0))
    if array.ndim > 1:
        raise InputError(f"The column {name} must hold one number a run.")
    return array


def _holds_numbers(column: np.ndarray) -> bool:
    return any(is_number(str(cell)) for cell in column.ravel()[:100])


def _as_floats(name: str, column: np.ndarray) -> np.ndarray:
    try:
        if column.dtype.kind in "fiu":
            return column.astype(float, copy=False)
        if column.dtype.kind in "OU":
            return np.where(pd.isna(column), np.nan, column.astype(object)).astype(float)
    except (ValueError, TypeError):
        pass
    raise InputError(f"The column {name} must hold numbers. A day is counted from day 0.")


def _of_one_length(columns: Columns, labels: Columns) -> tuple[Columns, Columns]:
    """A single value stands for every row."""
    lengths = {name: len(column) for name, column in (columns | labels).items() if column.ndim}
    if len(set(lengths.values())) > 1:
        listing = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
        raise InputError(
            f"The columns differ in length: {listing}. For every combination, give them as a grid."
        )
    rows = max(lengths.values(), default=1)
    if not rows:
        raise InputError("The table has no rows. Give a row for each run.")
    numbers, names = (
        {name: np.broadcast_to(column, rows) for name, column in part.items()}
        for part in (columns, labels)
    )
    return numbers, names


def _from_file(model: Model, path: Path) -> Iterator[tuple[str, np.ndarray]]:
    known = _known(model)
    headers = [
        (grid, top)
        for grid in Source(path).grids(Options())
        if (top := _header_row(grid, known)) is not None
    ]
    if not headers:
        raise InputError(
            f"{path.name} has no header that names a parameter of {model.name}. Its first row "
            f"should name some of: {', '.join(list(known)[:24])}."
        )
    if len(headers) > 1:
        raise InputError(f"{path.name} has several sheets of parameters. Save one by itself.")
    grid, top = headers[0]
    names = [_as_known(tidy(cell), known) for cell in grid.head[top]]
    mark = _decimal_mark(grid, top, [at for at, name in enumerate(names) if name in known])
    columns, filled, skipped = [], np.False_, None
    for first in range(0, grid.width, _COLUMNS_AT_ONCE):
        group = range(grid.width)[first : first + _COLUMNS_AT_ONCE]
        for position, whole in zip(group, grid.load(group), strict=True):
            cells, name = whole[top + 1 :], names[position]
            if skipped is None:
                skipped = _remarks_and_headers(cells, grid.head[top][0])
            cells = np.where(skipped, "", cells)
            present = np.array([bool(cell.strip()) for cell in cells], bool)
            filled = filled | present
            if name in known:
                columns.append((name, _numbers(grid, top, name, cells, mark)))
            elif position and not name and present.any():
                raise InputError(
                    f"{grid.name}, row {top + 2 + present.argmax()}, has a cell with no header. "
                    "Name its column, or if a comma has split a number, write it with a point."
                )
            elif name or present.any():
                columns.append((name or "index", cells))
    if filled.any() and _TOTAL.fullmatch(str(columns[0][1][filled][-1]).strip()):
        raise InputError(f"The last row of {grid.name} is a total, not a run. Delete it.")
    return ((name, column[filled]) for name, column in columns)


def _as_known(header: str, known: Mapping[str, Any]) -> str:
    """Case matters only where it tells two parameters apart."""
    alike = [name for name in known if name.casefold() == header.casefold()]
    return alike[0] if len(alike) == 1 else header


def _remarks_and_headers(first_cells: np.ndarray, header: str) -> np.ndarray:
    """Rows that are comments, or the header again where two files were joined."""
    found = (c.startswith(("# ", "```", "\x1a")) or (c == header != "") for c in first_cells)
    return np.fromiter(found, bool, len(first_cells))


def _header_row(grid: Grid, known: Mapping[str, Any]) -> int | None:
    """The first row that names a parameter."""
    folded = {name.casefold() for name in known}
    named = (any(tidy(cell).casefold() in folded for cell in row) for row in grid.head)
    return next((index for index, found in enumerate(named) if found), None)


def _decimal_mark(grid: Grid, top: int, positions: list[int]) -> str | None:
    """The mark that the first rows prove, by a number such as 0,25 or 1.5."""
    cells = [row[at].strip() for row in grid.head[top + 1 :] for at in positions]
    clear = (cell for cell in cells if not _THOUSANDS.fullmatch(cell))
    marks = {found[1] for cell in clear if (found := re.fullmatch(r"[-+]?\d*([.,])\d+", cell))}
    return marks.pop() if len(marks) == 1 else None


def _numbers(grid: Grid, top: int, name: str, cells: np.ndarray, mark: str | None) -> np.ndarray:
    if mark == "." or (mark is None and grid.separator != ";"):
        try:
            return np.where(cells == "", "nan", cells).astype(float)
        except ValueError:
            pass

    def decimal() -> str:
        example = next((cell for cell in cells if _THOUSANDS.fullmatch(cell.strip())), "1,234")
        if mark is None and not ("." in example and grid.separator != ";"):
            raise InputError(
                f"In {grid.name}, {example} under {name} could be thousands or a fraction. Write "
                "numbers with no thousands mark, and a fraction with one more digit."
            )
        return mark or "."

    plain = np.array([_worked_out(cell) for cell in cells], object)
    try:
        return parse_numbers(plain, decimal) if len(plain) else plain.astype(float)
    except NotANumberError as error:
        row = top + 2 + int(np.argmax(plain == error.args[0]))
        raise InputError(
            f"{grid.name}, row {row}: {error.args[0]!r} under {name} is not a number. Write it "
            "like 0.25, 1e-3 or 1/7."
        ) from None


def _worked_out(cell: str) -> str:
    if fraction := _FRACTION.fullmatch(cell.strip()):
        return f"{float(fraction[1]) / float(fraction[2]):.17e}"
    return "" if is_missing(cell) else cell
