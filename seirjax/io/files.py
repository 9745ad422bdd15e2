"""Writing results: whole or not at all, and with users' text kept as text."""

import hashlib
import json
import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from seirjax.errors import InputError, NoResultError
from seirjax.io import earlier_runs
from seirjax.keywords import either

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_WINDOWS_DEVICES = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)


def check_folder(folder: Path) -> None:
    """Refuse, before any long work, a folder that results could not be written to."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    try:
        with tempfile.TemporaryFile(dir=existing):
            pass
    except OSError as error:
        flag = either(" with --out", "")
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Choose another folder{flag}."
        ) from error


@contextmanager
def staged(folder: str | Path, *, whole_run: bool = True) -> Iterator[Path]:
    """Yield a scratch folder whose files move into `folder` only if the block ends well.

    If they are a `whole_run`, what is left of an earlier run that they replace is removed.
    """
    folder = Path(folder)
    scratch = None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".writing-", dir=folder))
        yield scratch
        stale = []
        if whole_run:
            earlier_runs.record_run(scratch)
            stale = earlier_runs.replaced_by(scratch, folder)
        for path in sorted(scratch.rglob("*")):
            target = folder / path.relative_to(scratch)
            if path.is_dir():
                target.mkdir(exist_ok=True)
            else:
                path.replace(target)
        earlier_runs.remove(stale, folder)
    except OSError as error:
        raise NoResultError(f"Cannot write to {folder}: {error.strerror or error}.") from error
    finally:
        if scratch is not None:
            shutil.rmtree(scratch, ignore_errors=True)


def as_text(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{cell}" if risky else cell


def write_csv(table: pd.DataFrame, target: Any) -> None:
    """Write a table without its index, to a path or an open file."""
    safe = table.rename(columns=as_text)
    for name, column in safe.items():
        if column.dtype.kind not in "biufM":
            safe[name] = column.map(as_text)
    safe.to_csv(target, index=False, lineterminator="\n")


def write_json(content: Any, path: Path) -> None:
    text = json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False)
    path.write_text(text + "\n", encoding="utf-8")


def write_toml(table: Mapping[str, Any], path: Path) -> None:
    """Write nested tables of text, numbers and lists. The standard library only reads TOML."""

    def value(given: Any) -> str:
        if isinstance(given, Mapping):
            return "{ " + ", ".join(f"{key(k)} = {value(x)}" for k, x in given.items()) + " }"
        if isinstance(given, list | tuple):
            return f"[{', '.join(map(value, given))}]"
        return json.dumps(given, ensure_ascii=False, allow_nan=False).replace("\x7f", "\\u007f")

    def key(name: str) -> str:
        return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else value(name)

    def lines(table: Mapping[str, Any], path: tuple[str, ...]) -> Iterator[str]:
        inner = {name: x for name, x in table.items() if isinstance(x, Mapping) and len(path) < 2}
        yield from (f"{key(name)} = {value(x)}" for name, x in table.items() if name not in inner)
        for name, part in inner.items():
            yield f"\n[{'.'.join((*path, key(name)))}]"
            yield from lines(part, (*path, key(name)))

    path.write_text("\n".join(lines(table, ())) + "\n", encoding="utf-8")


def folder_name(region: str) -> str:
    """A name for a region's subfolder that stays inside its parent, on any file system.

    A name that had to change ends in a digest of the original, so two regions never collide.
    """
    plain = re.sub(r"[^\w\- ]+", "_", region).strip("_- ")[:50].strip()
    if plain == region and plain and not _WINDOWS_DEVICES.fullmatch(plain):
        return plain
    digest = hashlib.sha256(region.encode(errors="replace")).hexdigest()[:6]
    return f"{plain or 'region'}-{digest}"
