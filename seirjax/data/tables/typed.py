"""Tables whose cells have types (workbooks, Parquet and DataFrames), as grids."""

import datetime as dt
import io
import math
import re
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from seirjax.data.tables.grid import HEAD_ROWS, Grid, grid_of
from seirjax.data.tables.unpack import DAMAGE, ZIP, check_size
from seirjax.data.words import find, listing
from seirjax.errors import InputError, import_extra

# Of a larger DataFrame, only the needed columns are turned into text.
_LARGE_CELLS = 10**6


def cell_text(cell: Any) -> str:
    """Write a typed cell as text that can be read in only one way."""
    if isinstance(cell, str):
        return cell
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return ""
    if isinstance(cell, float | np.floating):
        if math.isnan(cell):
            return ""
        # With an exponent, 1.234 cannot be taken for a thousand and more.
        return str(int(cell)) if cell.is_integer() else np.format_float_scientific(cell)
    if isinstance(cell, pd.Period):
        cell = cell.end_time
    return cell.isoformat()[:10] if isinstance(cell, dt.date) else str(cell)


def read_workbook(content: bytes, name: str, sheet: str | None) -> list[Grid]:
    """Read the sheet that is asked for, or else every visible one that holds anything."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        content, notes = (
            _without_stray_cells(content, name) if content[:4] == ZIP else (content, [])
        )
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if sheet is None:
            shown = SheetVisibleEnum.Visible
            titles = [about.name for about in book.sheets_metadata if about.visible == shown]
        else:
            titles = [_find_sheet(sheet, book.sheet_names, name)]
        grids = [_read_sheet(book.get_sheet_by_name(title), name) for title in titles]
    except (CalamineError, *DAMAGE) as error:
        raise InputError(
            f"{name} cannot be opened as a workbook ({error}). Save it again as .xlsx or CSV."
        ) from error
    grids = [replace(grid, notes=notes) for grid in grids if grid.width]
    if not grids:
        raise InputError(f"{name} is empty. Give a sheet with a header row and counts.")
    return grids


def _find_sheet(sheet: str, titles: list[str], name: str) -> str:
    if found := find(sheet, titles):
        return found[0]
    if sheet.isdecimal() and 1 <= int(sheet) <= len(titles):
        return titles[int(sheet) - 1]
    raise InputError(f"{name} has no sheet {sheet!r}. Give --sheet one of: {listing(titles)}.")


def _read_sheet(sheet: Any, name: str) -> Grid:
    rows = [
        row if row.count("") == len(row) else list(map(cell_text, row))
        for row in sheet.to_python(skip_empty_area=False)
    ]
    # A label merged down several rows belongs to each of them. A merged count does not.
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        if top < len(rows) and left < len(rows[top]) and not rows[top][left].isdigit():
            for row in rows[top + 1 : bottom + 1]:
                row[left] = rows[top][left]
    return grid_of(name, rows, sheet=sheet.name)


def read_parquet(content: bytes, name: str) -> Grid:
    parquet = import_extra("pyarrow.parquet", "parquet", f"Reading {name}")
    from pyarrow import ArrowException

    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        groups = [file.metadata.row_group(n) for n in range(file.metadata.num_row_groups)]
        stored = sum(group.total_byte_size for group in groups)
        # Runs of one value take almost no room in the file, and eight bytes each in memory.
        held = 8 * file.metadata.num_rows * file.metadata.num_columns
        check_size(max(stored, held), name, "is, once decompressed,")
        return read_frame(file.read().to_pandas(), name)
    except (ArrowException, OSError) as error:
        raise InputError(
            f"{name} is a damaged Parquet file ({error}). Get a fresh copy."
        ) from error


def read_frame(frame: pd.DataFrame, name: str) -> Grid:
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(allow_duplicates=True)
    header = [
        " ".join(map(cell_text, label)).strip() if isinstance(label, tuple) else cell_text(label)
        for label in frame.columns
    ]

    def load(positions: Sequence[int]) -> list[np.ndarray]:
        return [_column_text(header[at], frame.iloc[:, at]) for at in positions]

    rows = frame.head(HEAD_ROWS).astype(object).to_numpy()
    head = [header, *(list(map(cell_text, row)) for row in rows)]
    return Grid(name, head, load, len(header), large=frame.size > _LARGE_CELLS)


def _column_text(header: str, column: pd.Series) -> np.ndarray:
    try:
        codes, distinct = pd.factorize(column)
    except TypeError:  # Cells such as lists cannot be hashed.
        codes, distinct = pd.factorize(column.map(str))
    # The code of a missing cell is -1, which picks the last text.
    texts = np.array([*map(cell_text, distinct), ""], dtype=object)
    return np.concatenate([np.array([header], dtype=object), texts[codes]])


# The opening tag of a cell that holds something.
_CELL = re.compile(rb'<((?:\w+:)?c)\b[^<>]{0,200}? r="([A-Z]{1,3})(\d{1,7})"[^<>]{0,200}(?<!/)>')
# Sheets of fewer cells than this, empty ones included, are read as they are.
_HARMLESS, _MOST_CELLS = 2_000_000, 50_000_000
_FAR_ROWS, _FAR_COLUMNS = 1000, 100
# A larger sheet is mostly filled, and searching it would take long.
_LARGEST_SEARCHED = 2**25


def _without_stray_cells(content: bytes, name: str) -> tuple[bytes, list[str]]:
    """Remove the cells far outside each table of an .xlsx, with a note that names the first.

    They would make the reader hold all the empty cells that lie between.
    """
    with zipfile.ZipFile(io.BytesIO(content)) as book:
        mended, notes = {}, []
        for part in book.infolist():
            sheet = re.fullmatch(r"xl/worksheets/[^/]+\.xml", part.filename)
            if sheet and part.file_size <= _LARGEST_SEARCHED:
                text = book.read(part)
                if strays := _strays(text, name):
                    mended[part.filename] = _emptied(text, strays)
                    place = (strays[0][2] + strays[0][3]).decode()
                    notes.append(f"Cells far outside the table, such as {place}, are left out.")
        if not mended:
            return content, []
        with zipfile.ZipFile(copy := io.BytesIO(), "w") as written:
            for part in book.infolist():
                written.writestr(part.filename, mended.get(part.filename) or book.read(part))
    return copy.getvalue(), notes


def _strays(sheet: bytes, name: str) -> list[re.Match[bytes]]:
    cells = list(_CELL.finditer(sheet))
    numbers = {letters: _column_number(letters) for letters in {cell[2] for cell in cells}}
    rows, columns = np.array([[0, 0], *([int(cell[3]), numbers[cell[2]]] for cell in cells)])[1:].T
    if rows.max(initial=0) * columns.max(initial=0) <= _HARMLESS:
        return []
    far = _beyond(rows, _FAR_ROWS) | _beyond(columns, _FAR_COLUMNS)
    if rows[~far].max(initial=0) * columns[~far].max(initial=0) > _MOST_CELLS:
        raise InputError(
            f"A sheet of {name} spans over {_MOST_CELLS:,} cells, most of them empty. Copy the "
            "table to the top left of a new sheet, or save it as CSV."
        )
    return [cell for cell, stray in zip(cells, far, strict=True) if stray]


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def _beyond(places: np.ndarray, gap: int) -> np.ndarray:
    """Flag the few last places that a gap of this size parts from the rest."""
    ordered = np.sort(places)
    few = np.arange(len(places) - 1, 0, -1) <= max(3, len(places) // 100)
    return places > ordered[:-1][(np.diff(ordered) > gap) & few].min(initial=ordered[-1])


def _emptied(sheet: bytes, cells: list[re.Match[bytes]]) -> bytes:
    kept, done = [], 0
    for cell in cells:
        kept.append(sheet[done : cell.start()])
        closing = b"</%b>" % cell[1]
        done = max(sheet.find(closing, cell.end()), cell.end()) + len(closing)
    return b"".join([*kept, sheet[done:]])
