"""Separated text, such as CSV and TSV, as a grid."""

import csv
import io
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, islice, pairwise
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from seirjax.data.tables.decode import as_utf8
from seirjax.data.tables.grid import HEAD_ROWS, Grid, grid_of
from seirjax.errors import InputError

# Of a larger file, only the first rows and the needed columns become Python objects.
LARGE_BYTES = 4 * 2**20
_HEAD_BYTES = 2**21
_THREADS = min(os.cpu_count() or 1, 8)
_BLOCK = 2**18
_SNIFFED_LINES = 60
# The rarer a separator is inside cells, the earlier it stands.
_SEPARATORS = ("\t", ";", "|", ",")


def read_delimited(content: bytes, name: str, encoding: str | None) -> Grid:
    content, notes = as_utf8(content, name, encoding)
    large = len(content) > LARGE_BYTES
    text = (content[:_HEAD_BYTES] if large else content).decode(errors="ignore")
    _refuse_other_text(text, name)
    # An editor or a transfer can leave two carriage returns to a line.
    text = text.replace("\r\r\n", "\n")
    separator = _find_separator(text)
    if separator == " " and not large:
        text, separator = _columns_of_spaces(text)
    rows = _split(text, separator, name, large)
    if not any(rows):
        raise InputError(f"{name} does not begin with rows of cells. Give a CSV or TSV table.")
    grid = grid_of(name, rows, separator=separator)
    grid.notes = notes
    if large:
        grid.large = True
        # One column more, where a row with too many cells shows.
        grid.width += 1
        grid.head = [[*row, ""] for row in grid.head]
        grid.load = lambda positions: _load_columns(content, grid, positions, "object")
        grid.load_categories = lambda positions: _load_columns(content, grid, positions, "category")
    elif not text.endswith(("\n", "\r")):
        _refuse_cut_off(rows, name)
    return grid


def _refuse_other_text(text: str, name: str) -> None:
    start = text.lstrip()[:200]
    if not start:
        raise InputError(f"{name} is empty. Give a file with a header row and values.")
    if start.startswith("version https://git-lfs"):
        raise InputError(f"{name} is a Git LFS pointer, not the data. Run `git lfs pull`.")
    if re.match(r"<[!?]|<html|<table|%PDF|\{\s*\"|\[\s*[\[{]", start, re.IGNORECASE):
        raise InputError(
            f"{name} is a web page, a PDF or JSON, not a table. Download or save it as CSV."
        )


def _find_separator(text: str) -> str:
    if declared := re.match(r'"?sep=(.)"?\s', text):
        return declared[1]
    filled = (line for line in io.StringIO(text, newline=None) if line.strip() and line[0] != "#")
    lines = [re.sub(r'"[^"]*"', "", line) for line in islice(filled, _SNIFFED_LINES)]

    def agreeing(separator: str) -> int:
        counts = Counter(line.count(separator) for line in lines if separator in line)
        return max(counts.values(), default=0)

    # A header that was typed has spaces where the rows have tabs.
    widths = {len(line.split()) for line in lines}
    if (
        len(widths) == 1 < min(widths)
        and lines[1:]
        and "\t" in lines[1]
        and not re.search("[\t,;|]", lines[0])
    ):
        return " "
    best = max(map(agreeing, _SEPARATORS))
    spaced = sum(len(line.split()) > 1 for line in lines)
    if best < min(2, len(lines)) and not any(sep in "".join(lines[:2]) for sep in _SEPARATORS):
        return " " if spaced > len(lines) / 2 else ","
    separator = next(sep for sep in _SEPARATORS if agreeing(sep) >= 0.6 * best)
    if separator == "," and spaced == len(lines) and not re.search(r"\d", lines[0]):
        # Under a header of spaces, commas that only ever stand between digits belong to numbers.
        return "," if re.search(r"\D,|,\D", "".join(lines)) else " "
    return separator


def _columns_of_spaces(text: str) -> tuple[str, str]:
    """Convert aligned columns to tab-separated text, so that a blank cell keeps its place."""
    lines = text.splitlines()
    filled = [line for line in lines if line.strip()]
    if len({len(line.split()) for line in filled}) > 1 and all("  " in line for line in filled):
        table = pd.read_fwf(io.StringIO(text), header=None, dtype=str, infer_nrows=len(lines))
        return table.to_csv(sep="\t", header=False, index=False), "\t"
    return "".join(f"{' '.join(line.split())}\n" for line in lines), " "


def _split(text: str, separator: str, name: str, large: bool) -> list[list[str]]:
    first, newline, rest = text.partition("\n")
    if first.count('"') % 2 and not rest.partition("\n")[0].count('"') % 2:
        # A stray quote in the header would swallow the rows below it.
        text = first.replace('"', "") + newline + rest
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    try:
        rows = list(islice(reader, HEAD_ROWS + 1))[:-1] if large else list(reader)
    except csv.Error as error:
        raise InputError(
            f"{name}, line {reader.line_num}, cannot be split into cells ({error}). "
            "Look for a quote that is never closed."
        ) from error
    if reader.line_num > len(rows) + large:
        _refuse_swallowed_rows(rows, separator, name)
    if separator == " ":
        _refuse_uneven(rows, name)
    return rows


def _refuse_swallowed_rows(rows: list[list[str]], separator: str, name: str) -> None:
    width = max(map(len, rows))
    for number, row in enumerate(rows, 1):
        inner = (line for cell in row for line in cell.splitlines()[1:])
        if any(line.count(separator) >= width - 1 and re.search(r"\d", line) for line in inner):
            raise InputError(
                f"{name}, row {number}, opens a quote that runs over the rows below. Close it."
            )


def _refuse_uneven(rows: list[list[str]], name: str) -> None:
    """Refuse a short row in a table of spaces, where nothing says which cell is blank."""
    counted = [(n, row) for n, row in enumerate(rows, 1) if row and row[-1][-1:].isdigit()]
    for (_, above), (number, row) in pairwise(counted[1:]):
        if len(row) != len(above):
            raise InputError(
                f"{name}, row {number}, has {len(row)} cells between spaces where the row above "
                f"has {len(above)}. Save the table with commas or tabs."
            )


def _refuse_cut_off(rows: list[list[str]], name: str) -> None:
    widths = {len(row) for row in rows[-12:-1] if row}
    last = rows[-1]
    if len(widths) == 1 and 1 < len(last) < widths.pop() and last[-1].strip().isdigit():
        raise InputError(
            f"{name} ends in the middle of row {len(rows)}, so it may be cut off. "
            "Get a fresh copy, or complete that row."
        )


def _load_columns(content: bytes, grid: Grid, positions: Sequence[int], dtype: str) -> list[Any]:
    # pandas takes the width from the first row, which may be a short title.
    # It is slow to pad each row, so the column for overflow is there only if it is asked for.
    width = max(grid.width - 1, max(positions) + 1)
    header = grid.separator.join(map(str, range(width))).encode() + b"\n"
    spaced = f"{grid.separator} ".encode() in content[:_HEAD_BYTES]

    def parse(piece: slice) -> list[Any]:
        table = pd.read_csv(
            _Lines(header, memoryview(content)[piece]),
            sep=grid.separator,
            usecols=list(positions),
            index_col=False,
            dtype=dtype,
            na_filter=False,
            skip_blank_lines=False,
            # Skipping is slow, and a rare stray space is tidied away later.
            skipinitialspace=grid.separator == " " or spaced,
        )
        return [table[str(position)].values for position in positions]

    try:
        try:
            with ThreadPoolExecutor(_THREADS) as pool:
                parts = list(pool.map(parse, _pieces(content)))
        except pd.errors.ParserError:
            # A cut fell inside a quoted cell of several lines, and so left its quote open.
            parts = [parse(slice(None))]
    except pd.errors.ParserError as error:
        raise InputError(
            f"{grid.name} cannot be split into cells ({str(error).strip()}). "
            "Look for a quote that is never closed."
        ) from error
    join: Any = union_categoricals if dtype == "category" else np.concatenate
    return [join(pieces) for pieces in zip(*parts, strict=True)]


class _Lines:
    """A file for pandas to read, which neither copies its bytes nor decodes them."""

    def __init__(self, header: bytes, body: memoryview) -> None:
        blocks = (bytes(body[at : at + _BLOCK]) for at in range(0, len(body), _BLOCK))
        self._blocks = chain([header], blocks)

    def read(self, size: int = -1) -> bytes:
        return next(self._blocks, b"")

    def __iter__(self) -> Iterator[bytes]:
        return self._blocks


def _pieces(content: bytes) -> list[slice]:
    """Cut the content into runs of whole lines, which can be parsed side by side."""
    ends = (content.find(b"\n", len(content) * n // _THREADS) + 1 for n in range(1, _THREADS))
    return [slice(*pair) for pair in pairwise(sorted({0, *ends, len(content)}))]
