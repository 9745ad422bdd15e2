"""What commands show: results on standard output, notes and progress on standard error."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


def show_notes(notes: Iterable[str], quiet: bool) -> None:
    if not quiet:
        for note in notes:
            print(f"note: {note}", file=sys.stderr)


def show_table(table: "pd.DataFrame") -> None:
    """Print a table without its index, with numbers at four significant digits."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    from seirjax.io.readable import readable

    shown = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name, column in table.items():
        shown.add_column(Text(str(name)), justify="right" if column.dtype.kind in "fiu" else "left")
    for row in table.itertuples(index=False):
        shown.add_row(*(Text(readable(cell)) for cell in row))
    # A pipe has no width, and its cells should not be folded to fit one.
    Console(width=None if sys.stdout.isatty() else 1000).print(shown)


@contextmanager
def progress(label: str, quiet: bool) -> Iterator[Callable[[int, int], None]]:
    """Yield `report(done, total)`, which moves a bar in a terminal."""
    if quiet or not sys.stderr.isatty():
        if not quiet:
            print(f"{label}...", file=sys.stderr)
        yield lambda done, total: None
        return

    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress, SpinnerColumn, TimeElapsedColumn

    columns = (SpinnerColumn(), *Progress.get_default_columns()[:3], TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(escape(label), total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
