"""Writing a batch's tables, which may hold tens of millions of numbers."""

from itertools import groupby
from pathlib import Path

import numpy as np
import orjson
import pandas as pd

from seirjax.errors import import_extra, unknown
from seirjax.io.files import as_text, write_csv

FORMATS = ("csv", "parquet")
_ROWS_AT_ONCE = 2**13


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
    kinds = groupby(range(table.shape[1]), lambda position: table.dtypes.iloc[position].kind == "f")
    groups = [(floats, list(positions)) for floats, positions in kinds]
    with path.open("ab") as file:
        for start in range(0, len(table), _ROWS_AT_ONCE):
            rows = table.iloc[start : start + _ROWS_AT_ONCE]
            parts = [(_floats if floats else _others)(rows.iloc[:, at]) for floats, at in groups]
            file.write(b"\n".join(map(b",".join, zip(*parts, strict=True))) + b"\n")


def _floats(rows: pd.DataFrame) -> list[bytes]:
    """Every digit, as pandas would write them, in a twentieth of its time. Not finite is empty."""
    text = orjson.dumps(np.ascontiguousarray(rows, float), option=orjson.OPT_SERIALIZE_NUMPY)
    return text[2:-2].replace(b"null", b"").split(b"],[")


def _others(rows: pd.DataFrame) -> list[bytes]:
    columns = [map(_cell, column.tolist()) for _, column in rows.items()]
    return [",".join(cells).encode(errors="replace") for cells in zip(*columns, strict=True)]


def _cell(value: object) -> str:
    if isinstance(value, int):
        return str(value)
    text = "" if pd.isna(value) is True else as_text(str(value))
    return '"' + text.replace('"', '""') + '"' if set(text) & set(',"\r\n') else text
