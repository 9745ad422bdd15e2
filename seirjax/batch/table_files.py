"""Writing a batch's tables, which can have millions of rows, as CSV or Parquet."""

from concurrent.futures import Future, ThreadPoolExecutor
from itertools import groupby
from pathlib import Path

import numpy as np
import orjson
import pandas as pd

from seirjax.errors import import_extra, unknown
from seirjax.io.files import as_text, write_csv

FORMATS = ("csv", "parquet")
# Few enough that their text stays in the CPU's cache.
_ROWS_AT_ONCE = 2**11


def check_format(name: str) -> None:
    if name not in FORMATS:
        raise unknown("format", str(name), FORMATS)
    if name == "parquet":
        import_extra("pyarrow", "parquet", "Writing Parquet")


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write a table without its index, in the format that the path's suffix names."""
    if path.suffix == ".parquet":
        table.to_parquet(path, index=False)
        return
    write_csv(table.iloc[:0], path)
    # A column of pandas's own types, such as dates or integers with gaps, keeps its cells.
    columns = [
        c.to_numpy(None if c.dtype in (float, bool, int) else object) for _, c in table.items()
    ]
    groups = [list(group) for _, group in groupby(columns, _is_float)]
    with path.open("ab") as file, ThreadPoolExecutor(1) as writer:
        # One part is written while the next is formatted.
        writing: Future = writer.submit(int)
        for start in range(0, len(table), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            text = _lines([[column[rows] for column in group] for group in groups])
            writing.result()
            writing = writer.submit(file.write, text)
        writing.result()


def _is_float(column: np.ndarray) -> bool:
    return column.dtype.kind == "f"


def _lines(groups: list[list[np.ndarray]]) -> bytes | memoryview:
    """Format rows as CSV, from groups of adjacent columns that are all floats, or have none."""
    first, *rest = groups
    flags = [column for group in rest for column in group]
    if _is_float(first[0]) and len(flags) == 1 and flags[0].dtype == bool and flags[0].all():
        # Every run is ok, so the lines need not be taken apart. One byte is replaced the fastest.
        text = _floats(first).replace(b"]", b"").replace(b"[", b"True\n")
        return memoryview(text + b",True\n")[2 * len(b"True\n") :]
    parts = [
        _floats(group)[2:-2].split(b"],[") if _is_float(group[0]) else _others(group)
        for group in groups
    ]
    return b"\n".join([*map(b",".join, zip(*parts, strict=True)), b""])


def _floats(columns: list[np.ndarray]) -> bytes:
    """Format floats as JSON's rows, with every digit, in a twentieth of pandas's time.

    A number that is not finite is left empty.
    """
    numbers = np.ascontiguousarray(np.array(columns, float).T)
    text = orjson.dumps(numbers, option=orjson.OPT_SERIALIZE_NUMPY)
    return text if np.isfinite(numbers).all() else text.replace(b"null", b"")


def _others(columns: list[np.ndarray]) -> list[bytes]:
    cells = [map(_cell, column.tolist()) for column in columns]
    return [",".join(row).encode(errors="replace") for row in zip(*cells, strict=True)]


def _cell(value: object) -> str:
    if isinstance(value, int):
        return str(value)
    text = "" if pd.isna(value) is True else as_text(str(value))
    return '"' + text.replace('"', '""') + '"' if set(text) & set(',"\r\n') else text
