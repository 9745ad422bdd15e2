"""Cells as text, before anything is known of what they mean."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

# The header and the format are looked for in this many rows, which no title block fills.
HEAD_ROWS = 200


@dataclass
class Grid:
    """A file's or a sheet's cells.

    `head` holds the first rows. `load(positions)` gives those columns in full, each with every row
    from the first, so a large file's other columns are never turned into Python objects.
    """

    name: str
    head: list[list[str]]
    load: Callable[[Sequence[int]], list[np.ndarray]]
    width: int
    sheet: str = ""
    separator: str = ""
    large: bool = False
    notes: list[str] = field(default_factory=list)
    load_categories: Callable[[Sequence[int]], list[Any]] | None = None
    """As `load`, but as Categoricals, which is far quicker where a few values repeat."""


def grid_of(
    name: str, rows: Sequence[Sequence[str] | np.ndarray], sheet: str = "", separator: str = ""
) -> Grid:
    width = max(map(len, rows), default=0)
    cells = np.full((len(rows), width), "", dtype=object)
    for position, row in enumerate(rows):
        cells[position, : len(row)] = row
    head = [[*row, *[""] * (width - len(row))] for row in rows[:HEAD_ROWS]]
    return Grid(name, head, lambda at: [cells[:, each] for each in at], width, sheet, separator)
