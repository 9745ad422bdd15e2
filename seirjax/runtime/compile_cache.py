"""Kernels kept on disk, so that a later process neither traces nor compiles them.

Tracing is half of what a second run would pay, so the key is what a kernel was made from and not
its jaxpr. An entry is a digest, a line of JSON and machine code. Any fault here is a miss.
"""

import hashlib
import json
import os
import platform
import stat
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import llvmlite
import numpy as np
from jax.tree_util import PyTreeDef
from platformdirs import user_cache_path

import seirjax
from seirjax.kernels.native import Kernel, MachineCode, host
from seirjax.runtime.checkpoint import write_atomically

_MOST_PROGRAMS = 200
_DIGEST_BYTES = 32
_PACKAGE = Path(__file__).parents[1]
# Traced through, but not imported when every kernel comes from here.
_LIBRARIES = ("diffrax", "equinox", "lineax", "numpyro", "optax", "optimistix")
# A file's times come from a coarser clock than `time.time`.
_TICK = 0.05


class _NoKeyError(Exception):
    """No key can stand for a user's own function, or for code that has changed since its import."""


def is_off(variable: str) -> bool:
    return os.environ.get(variable, "").lower() in ("0", "off", "false", "no")


def is_on(variable: str) -> bool:
    return os.environ.get(variable, "").lower() in ("1", "on", "true", "yes")


def key(*made_from: Any) -> str | None:
    """Name a kernel by what it is made from, or give None if it cannot be kept."""
    if is_off("SEIRJAX_COMPILE_CACHE"):
        return None
    try:
        text = repr((_describe(made_from), _surroundings()))
    except (_NoKeyError, OSError):
        return None
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()


def _describe(value: Any) -> Any:
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple | list):
        return [_describe(item) for item in value]
    if isinstance(value, Mapping):
        return _describe(list(value.items()))
    if is_dataclass(value) and type(value).__module__.startswith("seirjax."):
        parts = [getattr(value, field.name) for field in fields(value) if field.compare]
        return type(value).__name__, _describe(parts)
    if isinstance(value, FunctionType) and str(value.__module__).startswith("seirjax."):
        held = [cell.cell_contents for cell in value.__closure__ or ()]
        return value.__module__, value.__qualname__, value.__code__.co_firstlineno, _describe(held)
    raise _NoKeyError


@cache
def _sources() -> list[Path]:
    """List our source files, and one file of each library, which an upgrade writes again."""
    libraries = [Path(str(spec.origin)) for name in _LIBRARIES if (spec := find_spec(name))]
    return [*sorted(_PACKAGE.rglob("*.py")), *libraries]


def _require_unchanged() -> None:
    """Refuse a key if the source was edited since import, as old and new code may be mixed."""
    for path in _sources():
        status = path.stat()
        if max(status.st_mtime, status.st_ctime) > seirjax._IMPORTED_AT - _TICK:
            raise _NoKeyError


@cache
def _surroundings() -> tuple[Any, ...]:
    """Describe what else a kernel depends on: our source, libraries, settings and processor."""
    source = hashlib.sha256()
    for path in _sources():
        ours = path.is_relative_to(_PACKAGE)
        source.update(path.read_bytes() if ours else str(path.stat().st_ctime_ns).encode())
    _require_unchanged()
    return (
        source.hexdigest(),
        [library.__version__ for library in (jax, llvmlite, np)],
        sorted(pair for pair in os.environ.items() if pair[0].startswith(("JAX_", "EQX_"))),
        platform.python_version(),
        host(),
    )


def _root() -> Path:
    return Path(os.environ.get("SEIRJAX_CACHE") or user_cache_path("seirjax"))


def _folder() -> Path:
    """Give the cache's folder, if nobody else can write to it, since it holds machine code."""
    folder = _root() / "programs"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    _check_private(folder, folder.stat())
    return folder


def _verdict_file() -> Path:
    """Name the file for this processor and compiler. A change elsewhere needs no new trial."""
    compiler = [path.read_bytes() for path in sorted((_PACKAGE / "kernels").glob("*.py"))]
    made_from = (compiler, host(), platform.release(), jax.__version__, llvmlite.__version__)
    name = hashlib.sha256(repr(made_from).encode()).hexdigest()
    return _root() / "trials" / name


def load_verdict() -> str | None:
    """Give the fault that this machine's trial of a kernel found, or None if it has had none."""
    with suppress(OSError, ValueError, TypeError, KeyError):
        return str(json.loads(_verdict_file().read_bytes())["fault"])
    return None


def store_verdict(fault: str) -> None:
    with suppress(Exception):
        (path := _verdict_file()).parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, lambda file: file.write(json.dumps({"fault": fault}).encode()))


def _check_private(path: Path, status: os.stat_result) -> None:
    if hasattr(os, "getuid"):
        mine = status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    else:
        # Windows reports no owner. It keeps other users out of a profile, and out of nothing else.
        mine = path.resolve().is_relative_to(Path.home().resolve())
    if not mine:
        raise PermissionError


def _outline(tree: Any) -> Any:
    """Describe a pytree's containers as JSON, with 0 for each leaf."""
    kind = type(tree)
    if tree is None or kind is int:
        return tree
    if kind is dict and all(isinstance(name, str) for name in tree):
        return {name: _outline(part) for name, part in tree.items()}
    if not isinstance(tree, tuple | list):
        raise _NoKeyError
    return [kind.__module__, kind.__name__, *map(_outline, tree)]


def _tree(outline: Any) -> Any:
    if isinstance(outline, dict):
        return {name: _tree(part) for name, part in outline.items()}
    if not isinstance(outline, list):
        return outline
    module, name, *parts = outline
    kind = getattr(sys.modules[module], name)
    return kind(map(_tree, parts)) if kind in (tuple, list) else kind._make(map(_tree, parts))


def load(name: str) -> tuple[Kernel, PyTreeDef] | None:
    """Load the kernel of this name, and the structure of its results."""
    with suppress(Exception):
        path = _folder() / name
        with path.open("rb") as file:
            _check_private(path, os.fstat(file.fileno()))
            digest, content = file.read(_DIGEST_BYTES), file.read()
        if hashlib.sha256(name.encode() + content).digest() == digest:
            with suppress(OSError):
                path.touch()
            line, _, rest = content.partition(b"\n")
            size, scratch, *types, outline = json.loads(line)
            types = [[(tuple(shape), dtype) for shape, dtype in each] for each in types]
            code = MachineCode(rest[:size], rest[size:], scratch, *types)
            return Kernel(code), jax.tree.structure(_tree(outline))
    return None


def store(name: str, code: MachineCode, gives: PyTreeDef) -> None:
    with suppress(Exception):
        _require_unchanged()
        outline = _outline(gives.unflatten([0] * gives.num_leaves))
        line = json.dumps([len(code.content), *code[2:], outline]).encode()
        content = b"".join([line, b"\n", code.content, code.constants])
        folder = _folder()
        digest = hashlib.sha256(name.encode() + content).digest()
        write_atomically(folder / name, lambda file: file.write(digest + content))
        newest_first = sorted(folder.iterdir(), key=lambda path: -path.stat().st_mtime)
        for old in newest_first[_MOST_PROGRAMS:]:
            old.unlink()
