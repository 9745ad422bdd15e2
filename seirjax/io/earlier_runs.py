"""What earlier runs wrote into a folder, so that none of it passes for a later run's result.

Each run leaves a hidden list of its files, with a digest of each. A run that overwrites much of
an earlier one replaces it, and the rest of that one's files go. A file that no run wrote, or that
has changed since, is the user's, and is never touched.
"""

import hashlib
import json
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path, PurePosixPath

FORMAT_VERSION = 1
_LISTS = ".seirjax-*.json"
# Of a larger file, only the size and this much of each end go into the digest.
_ENDS = 2**22
# The first release kept no lists. By the file that marks each kind of its runs, those that a
# later run of that kind may not write.
_BEFORE_LISTS = {
    "fit.json": "derived.csv profiles.csv profiles.png draws.csv draws.nc pairs.png residuals.png",
    "batch.png": "summaries.csv bands.csv trajectories.csv "
    "summaries.parquet bands.parquet trajectories.parquet",
    "sensitivity.csv": "sensitivity_curves.csv",
}


def record_run(scratch: Path) -> None:
    """Write a list of the files in `scratch`, with their digests, into that folder."""
    paths = sorted(path for path in scratch.rglob("*") if path.is_file())
    files = {path.relative_to(scratch).as_posix(): _digest(path) for path in paths}
    key = hashlib.sha256(json.dumps(sorted(_stems(files))).encode()).hexdigest()[:8]
    content = {"format_version": FORMAT_VERSION, "files": files}
    (scratch / _LISTS.replace("*", key)).write_text(json.dumps(content, indent=1) + "\n", "ascii")


def replaced_by(scratch: Path, folder: Path) -> list[Path]:
    """The files of `folder` that the recorded run in `scratch` makes stale."""
    (new,), stale = map(_listed, scratch.glob(_LISTS)), []
    runs = {run: _listed(run) for run in folder.glob(_LISTS)}
    listed = {name for old in runs.values() for name in old}
    for mark in _BEFORE_LISTS.keys() & new.keys() - listed:
        if (folder / mark).is_file():
            names = set(_BEFORE_LISTS[mark].split()) - listed
            stale += [folder / name for name in names if (folder / name).is_file()]
    for run, old in runs.items():
        before, after = _stems(old), _stems(new)
        if old and 2 * len(before & after) >= min(len(before), len(after)):
            stale += [run, *(folder / name for name in _unchanged(folder, old))]
    return [path for path in stale if not (scratch / path.relative_to(folder)).exists()]


def remove(stale: Iterable[Path], folder: Path) -> None:
    """Delete stale files, and the subfolders that they leave empty."""
    for path in stale:
        path.unlink(missing_ok=True)
        for parent in path.relative_to(folder).parents[:-1]:
            with suppress(OSError):
                (folder / parent).rmdir()


def runs_in(folder: Path) -> set[tuple[Path, int, int]]:
    """Find each run's list, with the inode and time that tell it from a later one."""
    with suppress(OSError, ValueError):
        return {(run, run.stat().st_ino, run.stat().st_mtime_ns) for run in folder.glob(_LISTS)}
    return set()


def left_by(runs: set[tuple[Path, int, int]], folder: Path) -> list[str]:
    """What these runs still have in the folder, with a subfolder named once."""
    now = runs_in(folder)
    later = {name for run, *_ in now - runs for name in _listed(run)}
    names = [name for run, *_ in runs & now for name in _unchanged(folder, _listed(run))]
    return sorted({name.partition("/")[0] for name in names if name not in later})


def _listed(run: Path) -> dict[str, str]:
    """Read a run's files and digests, or nothing if its list is damaged or of a later format."""
    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        content = json.loads(run.read_bytes())
        if content["format_version"] == FORMAT_VERSION:
            return dict(content["files"].items())
    return {}


def _stems(files: Iterable[str]) -> set[str]:
    """The top-level files' names without their formats, by which two runs are compared."""
    return {PurePosixPath(name).stem for name in files if "/" not in name}


def _unchanged(folder: Path, files: dict[str, str]) -> list[str]:
    def is_as_written(name: str) -> bool:
        with suppress(OSError, ValueError, RuntimeError):
            path = folder / name
            inside = path.resolve().relative_to(folder.resolve()).as_posix() == name
            return inside and path.is_file() and _digest(path) == files[name]
        return False

    return list(filter(is_as_written, files))


def _digest(path: Path) -> str:
    size = path.stat().st_size
    with path.open("rb") as file:
        digest = hashlib.sha256(b"%d" % size + file.read(_ENDS))
        file.seek(max(_ENDS, size - _ENDS))
        digest.update(file.read())
    return digest.hexdigest()[:32]
