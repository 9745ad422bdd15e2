"""The scenarios to compare, from text, from Python, or from a TOML file."""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from seirjax.errors import InputError
from seirjax.io.scenario_file import read_toml
from seirjax.model.entries import entries
from seirjax.projection.changes import listed_changes, spoken_change

BASELINE = "baseline"
FORMAT_VERSION = 1
# A name ends at the first colon that comes before any change.
_NAMED = re.compile(r"([^:=(]*):(.*)", re.DOTALL)


def comparisons(given: Any) -> dict[str, list[Any]]:
    """Each scenario's changes by its name, after the baseline, which has none."""
    found: dict[str, list[Any]] = {BASELINE: []}
    for name, changes in _pairs(given):
        listed = listed_changes(changes)
        name = name.strip() or ", ".join(map(spoken_change, listed))
        if not listed:
            raise InputError(
                f'The scenario {name!r} has no change. Write it like "half: beta*=0.5".'
            )
        if name in found:
            raise InputError(f"Two scenarios are called {name}. Give each a name of its own.")
        found[name] = listed
    return found


def _pairs(given: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(given, Mapping):
        yield from ((str(name), changes) for name, changes in given.items())
    elif isinstance(given, list | tuple):
        yield from (pair for each in given for pair in _pairs(each))
    elif isinstance(given, os.PathLike) or (
        isinstance(given, str) and given.endswith(".toml") and "=" not in given
    ):
        yield from _read(Path(given).expanduser()).items()
    elif isinstance(given, str):
        named = _NAMED.fullmatch(given)
        yield (named[1], named[2]) if named else ("", given)
    elif given is not None:
        raise InputError(f'A scenario to compare is text like "half: beta*=0.5", not {given!r}.')


def _read(path: Path) -> Mapping[str, Any]:
    table = read_toml(path)
    try:
        table = entries(table, "a file of scenarios", {"format_version": int, "scenarios": dict})
        if table.get("format_version", FORMAT_VERSION) > FORMAT_VERSION or not table.get(
            "scenarios"
        ):
            raise InputError(
                f"It needs format_version = {FORMAT_VERSION}, and under [scenarios] a line for "
                'each, like half = ["beta *= 0.5"].'
            )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return table["scenarios"]
