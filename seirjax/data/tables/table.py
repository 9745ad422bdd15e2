"""A grid's table: its header found among title rows, and its columns named."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from seirjax.data.options import Options
from seirjax.data.publishers.formats import PLAIN, Format, present, recognize
from seirjax.data.tables import headers
from seirjax.data.tables.dates import parse_times
from seirjax.data.tables.grid import Grid, grid_of
from seirjax.data.tables.numbers import is_missing, is_number
from seirjax.data.tables.spellings import month_number, readings, week_number
from seirjax.data.words import fold, items, same_label, tidy
from seirjax.errors import InputError

# Enough cells to outvote a column's few typos and footnotes.
_SAMPLED = 24
_EVENT_DATE = re.compile(r"onset$|^date[_ ]\w+$|\w[_ ]date$", re.IGNORECASE)


@dataclass
class Table:
    """Columns of text under their headers."""

    name: str
    columns: dict[str, np.ndarray]
    rows: np.ndarray
    """Where each row stands in the file, for messages."""
    format: Format = PLAIN
    sheet: str = ""
    separator: str = ""
    row_word: str = "row"
    notes: list[str] = field(default_factory=list)
    across: tuple[str, ...] = ()
    """A wide table's times. Each of its columns of counts is then a matrix, of rows by times."""
    headers: tuple[str, ...] = ()
    """The file's own, of which a large one loads only some."""

    def take(self, chosen: np.ndarray) -> "Table":
        columns = {header: cells[chosen] for header, cells in self.columns.items()}
        return replace(self, columns=columns, rows=self.rows[chosen])

    def labels(self, header: str) -> tuple[np.ndarray, list[str]]:
        """Give each row's position among a column's distinct texts, and those texts, tidied."""
        codes, distinct = factorized(self.columns[header])
        merged, names = pd.factorize(np.array(list(map(tidy, distinct)), dtype=object))
        return merged[codes], list(names)

    def sample(self, header: str) -> list[str]:
        """Sample a column's filled cells, from all along it."""
        cells = self.columns[header].ravel()
        thinned = np.asarray(cells[:: 1 + len(cells) // 2000])
        filled = thinned[thinned != ""] if any(thinned) else cells[cells != ""]
        spread = filled[:: max(1, len(filled) // _SAMPLED)]
        return [cell for cell in spread if not is_missing(cell)]

    def holds_numbers(self, header: str) -> bool:
        return mostly(self.sample(header), is_number)

    def text_headers(self) -> list[str]:
        """The columns of labels: those that hold neither numbers nor dates."""
        samples = ((h, self.sample(h)) for h, cells in self.columns.items() if cells.ndim == 1)
        return [header for header, cells in samples if cells and not mostly(cells, _is_time)]

    def place(self, position: int | np.integer) -> str:
        return f"{self.name}, {self.row_word} {self.rows[position]}"


def factorized(cells: Any) -> tuple[np.ndarray, Any]:
    """Give each cell's position among the distinct ones, and those. A Categorical has both."""
    if not isinstance(cells, pd.Categorical):
        return pd.factorize(cells)
    codes, used = cells.codes, np.zeros(len(cells.categories), bool)
    used[codes] = True
    return (np.cumsum(used) - 1).astype(codes.dtype)[codes], cells.categories.to_numpy(object)[used]


def merge_alike(codes: np.ndarray, labels: list[str]) -> tuple[np.ndarray, list[str]]:
    """Merge the labels that differ only by slips of typing, under the first one's spelling."""
    first: dict[str, str] = {}
    same = [first.setdefault(same_label(label), label) for label in labels]
    merged, names = pd.factorize(np.array(same, dtype=object))
    return merged[codes], list(names)


def mostly(cells: list[str], test: Callable[[str], object]) -> bool:
    return sum(bool(test(cell)) for cell in cells) > len(cells) / 2


def find_table(grid: Grid, options: Options, only: set[str] | None = None) -> Table:
    """Find a grid's header, and name its columns.

    `only` are the headers to load of a large grid, if they are known and their values repeat.
    """
    transposed = _is_transposed(grid)
    if transposed:
        turned = grid_of(grid.name, grid.load(range(grid.width)), separator=grid.separator)
        grid = replace(turned, sheet=grid.sheet, notes=grid.notes)
    top = _header_row(grid.head, options)
    names = [tidy(cell) for cell in grid.head[top]] if top >= 0 else [""] * grid.width
    known = recognize(names, grid.head[top + 1 :])
    positions = _needed(grid, top, names, known, options) if grid.large else range(grid.width)
    if only is not None:
        positions = [at for at, name in enumerate(names) if (name or f"column {at + 1}") in only]
    load = (grid.load_categories if only else None) or grid.load
    cells = [column[top + 1 :] for column in load(positions)]
    rows = np.arange(len(cells[0])) + top + 2
    if not len(rows):
        raise InputError(f"{grid.name} has a header and no rows. Give a file with counts.")

    columns: dict[str, np.ndarray] = {}
    seen: Counter[str] = Counter()
    for position, column in zip(positions, cells, strict=True):
        if name := names[position] or (f"column {position + 1}" if any(column) else ""):
            seen[name] += 1
            columns[name if seen[name] == 1 else f"{name} #{seen[name]}"] = column
    word = "column" if transposed else "row"
    table = Table(grid.name, columns, rows, known, grid.sheet, grid.separator, word, grid.notes)
    table.headers = tuple(names)
    if top >= 0 and grid.separator and not transposed:
        _refuse_overflow(table, names)
    return table


def _row_sample(row: list[str]) -> list[str]:
    """Sample a row's filled cells: all of a short row, and the start and some of a long one."""
    filled = [cell for cell in row if cell.strip()]
    return filled[:_SAMPLED] + filled[_SAMPLED :: max(1, len(filled) // _SAMPLED)]


def _is_time(cell: str) -> bool:
    return is_number(cell) or bool(readings(cell))


def _is_transposed(grid: Grid) -> bool:
    """Whether the headers run down the first column, with the times along one row."""
    if recognize(grid.head[0]) is not PLAIN:
        return False
    left = next((at for at in range(grid.width) if any(row[at] for row in grid.head)), 0)
    first = [row[left] for row in grid.head]
    if recognize(first) is not PLAIN:
        return True
    if any(readings(cell) for cell in _row_sample(first[1:])):
        return False
    for row in grid.head:
        rest = _row_sample(row[left + 1 :]) if headers.time_meaning(row[left]) else []
        # Beside weeks or months, a column is a year.
        within = headers.time_meaning(row[left]) in ("week", "month")
        if within and all(re.fullmatch(r"(19|20)\d\d", cell) for cell in rest[:2]):
            continue
        if len(rest) > 1 and all(map(_is_time, rest[:2])):
            return mostly(rest, _is_time) and not mostly(_row_sample(first), is_number)
    return False


def _header_row(head: list[list[str]], options: Options) -> int:
    """The row that looks most like a header, above the first run of data, or -1."""
    asked = {fold(name) for text in options.named_headers for name in (text, *items(text))}
    best, best_score, data_run = -1, (0, 0), 0
    for position, row in enumerate(head):
        cells = _row_sample(row)
        if recognize(row) is not PLAIN:
            return position
        dates, numbers = sum(bool(readings(cell)) for cell in cells), sum(map(is_number, cells))
        timed = any(map(headers.time_meaning, cells))
        timed |= len(cells) > 1 and not numbers and any(map(_EVENT_DATE.search, cells))
        named = any(fold(cell) in asked or headers.count_meaning(cell) for cell in cells)
        if _numbers_are_dates(row):
            dates, numbers = numbers, 0
        # A line list has several dates in a row too, but has more above or below them.
        if dates > 1 and numbers == 0 and not _dates_adjoin(head, position):
            clues = 1 + (dates > 2)
        elif (dates == 0 and numbers == 0) or (timed and len(cells) > 2 and not dates):
            clues = timed + named
        else:
            data_run += 1
            if data_run >= 3 and (best_score[0] or data_run >= 12):
                break
            continue
        score = (clues, len(cells))
        # Of rows that tie, the nearest to the data wins, unless it only repeats the header.
        better = (clues and score > best_score) if data_run else score >= best_score
        if cells and better:
            best, best_score, data_run = position, score, 0
    # A lone cell above rows of several is a title, and the table has no header.
    alone = best_score[1] == 1 and not best_score[0]
    return -1 if alone and max(len(_row_sample(row)) for row in head[best:]) > 2 else best


def _dates_adjoin(head: list[list[str]], position: int) -> bool:
    """Whether the rows around have dates, and no counts, where this one has dates."""
    dated = [at for at, cell in enumerate(head[position][:200]) if readings(cell)]
    near = [*head[max(0, position - 3) : position], *head[position + 1 : position + 4]]
    cells = [row[at] for row in near for at in dated]
    return any(map(readings, cells)) and not any(map(is_number, cells))


def _numbers_are_dates(row: list[str]) -> bool:
    """Whether a row's numbers are evenly spaced years or dates, such as 20200301 or 43891."""
    numbers = list(filter(is_number, row[:_SAMPLED]))
    if len(numbers) >= 3 and all(re.fullmatch(r"(19|20)\d\d", cell) for cell in numbers):
        return set(np.diff(list(map(int, numbers)))) in ({1}, {-1}) and not any(map(readings, row))
    if len(numbers) < 3 or not all(re.fullmatch(r"\d{5}|\d{8}", cell) for cell in numbers):
        return False
    times = parse_times(numbers, "", Options())
    days = [day for day in times.days if day is not None and times.dated]
    return len(days) == len(numbers) and set(np.abs(np.diff(days))) in ({1}, {7})


def _needed(grid: Grid, top: int, names: list[str], known: Format, options: Options) -> list[int]:
    """The columns of a large file that are worth loading: all but numbers with no role."""
    kept = set(present([*options.named_headers, *known.headers], names))
    kept |= set(options.covariates_among(names))
    listed = any(re.search(r"[*,\n]", name) for name in options.columns.values())
    plain = known is PLAIN or not any("cases" in role for role in known.columns)

    def is_needed(position: int) -> bool:
        name = names[position]
        if listed or not name or name in kept or readings(name) or headers.knowledge_meaning(name):
            return True
        if not plain:
            return False
        if headers.is_known(name) or re.search(r"(19|20)\d\d", name):
            return True
        cells = [row[position] for row in grid.head[top + 1 :] if not is_missing(row[position])]
        return bool(week_number(name) or month_number(name)) or not all(map(is_number, cells))

    needed = [position for position in range(grid.width) if is_needed(position)]
    counted = any(headers.count_meaning(names[at]) for at in needed) or options.columns
    return needed if counted or known is not PLAIN else list(range(grid.width))


def _refuse_overflow(table: Table, names: list[str]) -> None:
    """Refuse a number beyond the last header, where a separator has split a cell in two."""
    last = max(position for position, name in enumerate(names) if name)
    beyond = table.columns.get(f"column {last + 2}")
    if beyond is None:
        return
    for position in np.flatnonzero(beyond != ""):
        row = [cells[position] for cells in table.columns.values()]
        if is_number(beyond[position]) and sum(map(_is_time, row)) > 1:
            raise InputError(
                f"{table.place(position)}, has more cells than the header. If a number or a name "
                f"in it holds {table.separator!r}, put that cell in quotes; or add the missing "
                "header."
            )
