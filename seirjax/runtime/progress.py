"""Showing how far a long job has come, on standard error."""

import datetime
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

from seirjax.errors import InputError
from seirjax.keywords import for_caller

# Called with how much is done, and how much there is.
Report: TypeAlias = Callable[[int, int], None]
# What a job's `progress` takes: a function to report to, or True to show notes and bars.
Progress: TypeAlias = Report | bool | None

_FIRST_LINE_SECONDS, _MOST_SILENT_SECONDS = 5.0, 300.0  # A short job logs nothing.


def announce(progress: Progress, notes: Iterable[str]) -> None:
    if progress is True:
        for note in notes:
            print(f"note: {for_caller(note)}", file=sys.stderr)


@contextmanager
def stage(progress: Progress, label: str) -> Iterator[Report]:
    """Yield `report(done, total)` for one stage of a job. With True, it moves a bar."""
    label = for_caller(label)
    if callable(progress):
        yield progress
    elif not isinstance(progress, bool | None):
        raise InputError(f"progress is True or a function of done and total, not {progress!r}.")
    elif progress and sys.stderr.isatty():
        yield from _bar(label)
    else:
        if progress:
            print(f"{label}...", file=sys.stderr)
        yield _lines(label) if progress else lambda done, total: None


def _lines(label: str) -> Report:
    """Report in lines, for a log that cannot hold a bar: an early estimate, then ever fewer."""
    first: list[tuple[float, int]] = []
    due = _FIRST_LINE_SECONDS

    def report(done: int, total: int) -> None:
        nonlocal due
        # Time counts from the first report, since compiling comes before it.
        first[:] = first or [(time.monotonic(), done)]
        spent, since = time.monotonic() - first[0][0], done - first[0][1]
        if spent >= due and since > 0 and done < total:
            due = spent + min(3 * spent, _MOST_SILENT_SECONDS)
            left = datetime.timedelta(seconds=round(spent * (total - done) / since))
            print(f"{label}: {done:,} of {total:,} done, about {left} to go.", file=sys.stderr)

    return report


def _bar(label: str) -> Iterator[Report]:
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress as Bar
    from rich.progress import SpinnerColumn, TimeElapsedColumn

    columns = (SpinnerColumn(), *Bar.get_default_columns(), TimeElapsedColumn())
    with Bar(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(escape(label), total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
