"""Designs: the sets of parameters that a batch runs, from a table, a grid, or draws."""

import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from seirjax.batch.refinement import Columns
from seirjax.batch.runs import R0, parameter_of, sets_r0
from seirjax.data.options import Options
from seirjax.data.publishers.sources import Source
from seirjax.data.tables.grid import Grid
from seirjax.data.tables.numbers import NotANumberError, is_missing, is_number, parse_numbers
from seirjax.data.words import tidy
from seirjax.errors import InputError, unknown
from seirjax.model.model import Model, covariate_parts
from seirjax.model.parameter import Parameter
from seirjax.model.scenarios.scenario import Scenario
from seirjax.projection.marginals import Marginal, quasi_random
from seirjax.runtime.devices import require_memory

# A power of two, at which Sobol' points are the most even.
DEFAULT_SAMPLES = 1024
About: TypeAlias = Callable[[str], Parameter]


@dataclass(frozen=True)
class Design:
    """The parameters of a batch, as a column each. `axes` are those of a grid, if it is one."""

    columns: Columns
    labels: Columns = field(default_factory=dict)
    axes: Columns = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(next(iter((self.columns | self.labels).values()), [None]))


class Rows(NamedTuple):
    """The rows of a batch.

    Args:
        design: As the results show them.
        columns: As they are run, which differs where they are a fit's draws.
        given: The columns that the user chose.
        factual: A stochastic fit's draws as an `Ensemble`, with their random numbers.
    """

    design: Design
    columns: Columns
    given: tuple[str, ...]
    factual: Any = None
    warnings: tuple[str, ...] = ()


def design_of(
    about: About,
    read: Callable[[Any], Any],
    table: Any,
    grid: Any,
    vary: Any,
    samples: Any,
    seed: int,
) -> Design:
    """Lay out the runs. `read` is `read_table`, given all but the table."""
    if sum(given is not None for given in (table, grid, vary)) != 1:
        raise InputError(
            "Say what to run in one way: --table FILE, --grid NAME=LOW:HIGH:N, "
            "--vary NAME=LOW:HIGH, or --draws N of a fit."
        )
    if samples is not None and vary is None:
        raise InputError("samples is the number of draws from ranges. Leave it out, or vary some.")
    if table is not None:
        return Design(*read(table))
    if grid is not None:
        axes = {
            name: _axis(about(name), name, given) for name, given in _by_name("grid", grid).items()
        }
        runs = math.prod(map(len, axes.values()))
        require_memory(8 * runs * len(axes), f"A grid of {runs:,} runs", "Make it coarser.")
        meshes = np.meshgrid(*axes.values(), indexing="ij")
        return Design(dict(zip(axes, map(np.ravel, meshes), strict=True)), axes=axes)
    marginals = marginals_of(about, vary)
    count = whole_number("samples", DEFAULT_SAMPLES if samples is None else samples, 1)
    require_memory(24 * count * len(marginals), f"Drawing {count:,} samples", "Draw fewer.")
    cut = [f"{name} follows {each.text}." for name, each in marginals.items() if each.is_truncated]
    return Design(draws(marginals, count, whole_number("seed", seed, 0)), notes=tuple(cut))


def marginals_of(about: About, vary: Any) -> dict[str, Marginal]:
    given = _by_name("vary", vary)
    return {name: Marginal.of(how, about(name), name) for name, how in given.items()}


def whole_number(name: str, given: Any, least: int) -> int:
    whole = isinstance(given, int | np.integer) or (isinstance(given, float) and given % 1 == 0)
    if isinstance(given, bool) or not whole or given < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {given!r}.")
    return int(given)


def check_names(scenario: Scenario, names: Iterable[str]) -> None:
    """Refuse to vary a parameter whose value a schedule or R0 would replace."""
    model, names = scenario.model, list(names)
    wholes = {parameter_of(model, name).name for name in names}
    for target, prefix, schedule in model.variations:
        if schedule.replaces and target in wholes:
            raise InputError(f"Varying {target} would do nothing, since {prefix} replaces it.")
    if any(sets_r0(model, name) for name in names):
        if not model.transmission:
            raise InputError(
                f"To vary R0, {model.name} must list the parameters to scale as `transmission`."
            )
        if len(model.transmission) == 1 and model.transmission[0] in names:
            raise InputError(f"R0 sets {model.transmission[0]}. Vary one or the other.")


def _by_name(what: str, given: Any) -> Mapping[str, Any]:
    if not (isinstance(given, Mapping) and given):
        raise InputError(f"{what} takes a dict with an entry for each parameter, not {given!r}.")
    return {str(name): value for name, value in given.items()}


def _axis(parameter: Parameter, name: str, given: Any) -> np.ndarray:
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        values = np.empty(0)
    # (0.1, 0.5, 20) is most likely meant as a range and a count.
    like_a_range = isinstance(given, tuple) and len(given) == 3 and type(given[0]) is float
    if values.ndim != 1 or not values.size or (like_a_range and type(given[2]) is int):
        raise InputError(
            f"A grid takes the list of values of {name}, such as np.linspace(0.1, 0.5, 20), not "
            f"{repr(given)[:80]}."
        )
    for end in (values.min(), values.max()):
        parameter.checked(float(end), name)
    return values


def draws(marginals: Mapping[str, Marginal], count: int, seed: int) -> Columns:
    points = quasi_random(count, len(marginals), seed)
    return {name: marginals[name].at(row) for name, row in zip(marginals, points, strict=True)}


def saltelli(marginals: Mapping[str, Marginal], count: int, seed: int) -> Columns:
    """Draw Saltelli's design: two samples A and B, then A with each parameter in turn from B."""
    size = len(marginals)
    points = quasi_random(count, 2 * size, seed)
    columns = {}
    for index, (name, marginal) in enumerate(marginals.items()):
        a, b = marginal.at(points[index]), marginal.at(points[size + index])
        columns[name] = np.concatenate([a, b, *(b if at == index else a for at in range(size))])
    return columns


# Any other column of numbers may be a misspelt parameter, which must not be passed over.
_LABEL = re.compile(r"|run|draw|chain|id|index|name|label|scenario|unnamed: \d+", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_TOTAL = re.compile(r"(grand )?totals?:?|sum", re.IGNORECASE)
_FRACTION = re.compile(r"(\d+) ?/ ?([1-9]\d*)")
# Text takes ten times the room of numbers, so a large file is read a few columns at a time.
_COLUMNS_AT_ONCE = 3


def read_table(model: Model, given: Any, more: Iterable[str] = ()) -> tuple[Columns, Columns]:
    """Read a table's columns of parameters, as floats, and its columns that label the rows.

    Args:
        more: Names to take as parameters besides the model's.
    """
    known = settable(model) | dict.fromkeys(more)
    if isinstance(given, str | os.PathLike):
        pairs: Any = _from_file(model, known, Path(given).expanduser())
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
        if name in known:
            columns[name] = _as_floats(name, column)
        elif _LABEL.fullmatch(name) or not any(is_number(str(x)) for x in column.ravel()[:100]):
            labels[name] = column
        else:
            raise InputError(
                f"In the table: {unknown(f'parameter of {model.name}', name, known)} A "
                "column that only numbers the rows is named run or id."
            )
    if not columns:
        raise InputError(f"The table has no column named after a parameter of {model.name}.")
    return _broadcast(columns, labels)


def settable(model: Model) -> dict[str, Any]:
    """The names that a column can have, in order."""
    return {**model.all_parameters, **model.elements, **covariate_parts(model), R0: None}


def _as_column(name: str, column: Any) -> np.ndarray:
    try:
        array = np.asarray(column)
    except ValueError:
        array = np.empty((0, 0))
    if array.ndim > 1:
        raise InputError(f"The column {name} must hold one number a run.")
    return array


def _as_floats(name: str, column: np.ndarray) -> np.ndarray:
    try:
        if column.dtype.kind in "fiu":
            return column.astype(float, copy=False)
        if column.dtype.kind in "OU":
            return np.where(pd.isna(column), np.nan, column.astype(object)).astype(float)
    except (ValueError, TypeError):
        pass
    raise InputError(f"The column {name} must hold numbers. A day is counted from day 0.")


def _broadcast(columns: Columns, labels: Columns) -> tuple[Columns, Columns]:
    """Repeat single values for every row, and refuse columns of different lengths."""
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


def _from_file(
    model: Model, known: Mapping[str, Any], path: Path
) -> Iterator[tuple[str, np.ndarray]]:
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
    """Match a header to a parameter, ignoring case unless it tells two parameters apart."""
    alike = [name for name in known if name.casefold() == header.casefold()]
    return alike[0] if len(alike) == 1 else header


def _remarks_and_headers(first_cells: np.ndarray, header: str) -> np.ndarray:
    """Flag the rows that are comments, or the header again where two files were joined."""
    found = (c.startswith(("# ", "```", "\x1a")) or (c == header != "") for c in first_cells)
    return np.fromiter(found, bool, len(first_cells))


def _header_row(grid: Grid, known: Mapping[str, Any]) -> int | None:
    """Find the first row that names a parameter."""
    folded = {name.casefold() for name in known}
    named = (any(tidy(cell).casefold() in folded for cell in row) for row in grid.head)
    return next((index for index, found in enumerate(named) if found), None)


def _decimal_mark(grid: Grid, top: int, positions: list[int]) -> str | None:
    """Find the decimal mark that the first rows prove, by a number such as 0,25 or 1.5."""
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

    plain = np.array([_as_decimal(cell) for cell in cells], object)
    try:
        return parse_numbers(plain, decimal) if len(plain) else plain.astype(float)
    except NotANumberError as error:
        row = top + 2 + int(np.argmax(plain == error.args[0]))
        raise InputError(
            f"{grid.name}, row {row}: {error.args[0]!r} under {name} is not a number. Write it "
            "like 0.25, 1e-3 or 1/7."
        ) from None


def _as_decimal(cell: str) -> str:
    if fraction := _FRACTION.fullmatch(cell.strip()):
        return f"{float(fraction[1]) / float(fraction[2]):.17e}"
    return "" if is_missing(cell) else cell
