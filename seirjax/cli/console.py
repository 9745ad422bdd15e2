"""What commands show: results on standard output, notes and progress on standard error."""

import logging
import sys
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import TYPE_CHECKING

from seirjax.runtime.progress import Report, announce, stage

if TYPE_CHECKING:
    import pandas as pd


def show_notes(notes: Iterable[str], quiet: bool) -> None:
    announce(not quiet, notes)


def show_table(table: "pd.DataFrame") -> None:
    """Print a table without its index, with numbers at four significant digits."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    from seirjax.io.readable import readable

    shown = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name, column in table.items():
        numeric = column.dtype.kind in "fiu" or any(isinstance(x, float) and x == x for x in column)
        shown.add_column(Text(str(name)), justify="right" if numeric else "left")
    for row in table.itertuples(index=False):
        shown.add_row(*(Text(readable(cell)) for cell in row))
    # A pipe has no width, and its cells should not be folded to fit one.
    Console(width=None if sys.stdout.isatty() else 1000).print(shown)


def show_warnings(warnings: Iterable[str]) -> None:
    sys.stdout.flush()
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)


def progress(label: str, quiet: bool) -> AbstractContextManager[Report]:
    return stage(not quiet, label)


class _LogLines(logging.StreamHandler):
    def format(self, record: logging.LogRecord) -> str:
        return "warning: " * (record.levelno >= logging.WARNING) + record.getMessage()


@contextmanager
def showing_the_log(verbose: bool) -> Iterator[None]:
    log, handler = logging.getLogger("seirjax"), _LogLines()
    level = log.level
    log.setLevel(logging.INFO if verbose else level)
    handler.setLevel(logging.INFO if verbose else logging.WARNING)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.setLevel(level)
        log.removeHandler(handler)
