"""What `data` stands for: files, folders, DataFrames, examples and downloads."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from seirjax.data.options import Options
from seirjax.data.publishers.download import DOWNLOADS, JHU_LOOKUP, fetch
from seirjax.data.publishers.examples import EXAMPLES, Example
from seirjax.data.roles import parse_role
from seirjax.data.tables import typed
from seirjax.data.tables.delimited import read_delimited
from seirjax.data.tables.grid import Grid
from seirjax.data.tables.headers import count_in_title
from seirjax.data.tables.unpack import ZIP, read_bytes
from seirjax.errors import InputError, unknown

Entry: TypeAlias = str | os.PathLike[str] | pd.DataFrame
Data: TypeAlias = Entry | Sequence[Entry] | Mapping[str, Entry]

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_JHU_FOLDERS = ("", "csse_covid_19_time_series", "csse_covid_19_data/csse_covid_19_time_series")
_JHU_PATTERNS = ("time_series*global*", "time_series*US*", "time_series*", "*")
_TABLE_SUFFIXES = {".csv", ".tsv", ".xlsx", ".xls", ".parquet"}


@dataclass(frozen=True)
class Source:
    """One file or DataFrame of the data, and the role that the user gave it."""

    content: Path | pd.DataFrame
    role: str | None = None
    origin: str = ""
    """What the user called it."""
    example: Example | None = None
    note: str = ""

    def grids(self, options: Options) -> list[Grid]:
        """Read the cells, as a grid for each sheet. A file's content tells its kind."""
        if isinstance(self.content, pd.DataFrame):
            if self.content.empty:
                raise InputError("The DataFrame is empty. Give one with dates and counts.")
            return [typed.read_frame(self.content, "the DataFrame")]
        content, name = read_bytes(self.content), self.content.name
        if content.startswith((ZIP, _OLD_EXCEL)):
            return typed.read_workbook(content, name, options.sheet)
        if content.startswith(b"PAR1"):
            return [typed.read_parquet(content, name)]
        return [read_delimited(content, name, options.encoding)]


def split_role(entry: str) -> tuple[str | None, str]:
    """Split ROLE=PATH in two. A file whose name holds an equals sign is just a path."""
    role, equals, path = entry.partition("=")
    if not equals or not role.strip().isidentifier() or _exists(Path(entry)):
        return None, entry
    return role.strip(), path.strip()


def relative_to(entry: str, folder: Path) -> str:
    """Make an entry of `data`, as written in a file in `folder`, readable from anywhere."""
    role, name = split_role(entry)
    path = folder / Path(name).expanduser()
    if _exists(path) or name not in (*EXAMPLES, *DOWNLOADS):
        name = str(path.absolute())
    return f"{role}={name}" if role else name


def find_sources(data: Data) -> list[Source]:
    entries: list[tuple[str | None, Entry]]
    if isinstance(data, Mapping):
        entries = list(data.items())
    else:
        listed = data if isinstance(data, list | tuple) else [data]
        entries = [split_role(item) if isinstance(item, str) else (None, item) for item in listed]
    sources = [source for role, entry in entries for source in _expand(entry, role)]
    if all(source.role == "population" for source in sources):
        raise InputError("No case data were given. Give --data a file, a folder or an example.")
    return sources


def _expand(entry: Entry, role: str | None) -> list[Source]:
    if role is not None and role != "population":
        parse_role(role, ("population",))
    if isinstance(entry, pd.Series):
        entry = entry.to_frame(entry.name or "value")
    if isinstance(entry, pd.DataFrame):
        return [Source(entry, role, "DataFrame")]
    if not isinstance(entry, str | os.PathLike) or not os.fspath(entry):
        raise InputError(f"Data must be a path, an example's name or a DataFrame, not {entry!r}.")
    name = os.fspath(entry)
    path = Path(os.path.expanduser(name))  # noqa: PTH111 (Path's raises for an unknown user)
    # A folder of results named after an example must not hide the example.
    if name in EXAMPLES and not path.is_file():
        return [Source(EXAMPLES[name].path, role, name, EXAMPLES[name])]
    if not _exists(path) and name.lower() not in DOWNLOADS:
        raise _no_such_file(name, path)
    paths, note = ([path], "") if path.exists() else fetch(name.lower())
    if path.is_dir():
        paths = _series_in(path)
    if role and len(paths) > 1:
        raise InputError(f"{role}={name} names several files. Give one file for a role.")
    return [Source(file, role, name, note=note) for file in paths]


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except (OSError, ValueError):
        return False


def _no_such_file(name: str, path: Path) -> InputError:
    if "://" in name:
        return InputError(f"{name} is a web address. Download the file, and give its path.")
    if len(path.parts) == 1 and not path.suffix:
        error = unknown("file, example or download", name, [*EXAMPLES, *DOWNLOADS])
        return InputError(f"{error} Or give the path of a file.")
    return InputError(f"There is no file or folder {name}. Check the path.")


def _series_in(folder: Path) -> list[Path]:
    """Find the files in a folder that are each named after one series, as JHU's are."""
    for pattern in _JHU_PATTERNS:
        for inner in _JHU_FOLDERS:
            found = [
                path
                for path in sorted((folder / inner).glob(pattern))
                if _TABLE_SUFFIXES.intersection(path.suffixes)
                and not path.name.startswith((".", "~"))
                and count_in_title(path.name)
            ]
            if found:
                return found
    raise InputError(
        f"The folder {folder} holds no JHU series (time_series_covid19_confirmed_global.csv and "
        "the like). Give the path of a file."
    )


def jhu_lookup_beside(source: Source) -> Source | None:
    """Find JHU's table of populations, which lies with its series or in the folder above."""
    if isinstance(source.content, Path):
        for folder in source.content.absolute().parents[:2]:
            if (folder / JHU_LOOKUP).is_file():
                return Source(folder / JHU_LOOKUP)
    return None
