"""Compiled programs kept on disk, so that a later process neither traces nor compiles them.

JAX's own cache is keyed by the traced program, and tracing is most of what a second run would pay.
This one is keyed by what the program was made from. Any fault here is a miss, never an error.
"""

import hashlib
import os
import pickle
import platform
import stat
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
from jax.experimental import serialize_executable
from platformdirs import user_cache_path

_MOST_PROGRAMS = 200
_DIGEST_BYTES = 32


class _UsersCodeError(Exception):
    """No key can stand for a function that its author may edit."""


def key(*made_from: Any) -> str | None:
    """A name for the program, or None if it holds a user's own code or the cache is off."""
    if os.environ.get("SEIRJAX_COMPILE_CACHE", "").lower() in ("0", "off", "false", "no"):
        return None
    try:
        text = repr((_describe(made_from), _surroundings()))
    except (_UsersCodeError, OSError, ImportError):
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
    if isinstance(value, FunctionType) and value.__module__.startswith("seirjax."):
        return value.__module__, value.__qualname__
    raise _UsersCodeError


@cache
def _surroundings() -> tuple[Any, ...]:
    """Our source, the libraries, their settings and the processor."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    processor = platform.node()
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        wanted = ("flags", "Features")
        processor = next((line for line in lines if line.startswith(wanted)), processor)
    return (
        source.hexdigest(),
        [version(name) for name in ("jax", "jaxlib", "diffrax", "optax", "equinox")],
        sorted(pair for pair in os.environ.items() if pair[0].startswith(("JAX_", "XLA_"))),
        platform.python_version(),
        platform.machine(),
        processor,
    )


def _folder() -> Path:
    """The cache holds machine code, so it is used only if nobody else can write to it."""
    folder = Path(os.environ.get("SEIRJAX_CACHE") or user_cache_path("seirjax")) / "programs"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    _check_private(folder.stat())
    return folder


def _check_private(status: os.stat_result) -> None:
    if hasattr(os, "getuid") and (
        status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    ):
        raise PermissionError


def load(name: str, device: jax.Device) -> Any:
    """The program of this name, or None."""
    with suppress(Exception):
        path = _folder() / name
        with path.open("rb") as file:
            _check_private(os.fstat(file.fileno()))
            digest, content = file.read(_DIGEST_BYTES), file.read()
        if hashlib.sha256(name.encode() + content).digest() == digest:
            with suppress(OSError):
                path.touch()
            if b"lapack_" in content:
                _load_lapack()
            code, takes, gives = pickle.loads(content)
            return serialize_executable.deserialize_and_load(
                code, takes, gives, backend=device.client, execution_devices=[device]
            )
    return None


@cache
def _load_lapack() -> None:
    # JAX binds LAPACK when it first lowers a call to it, and a loaded program would crash without.
    jax.jit(jax.numpy.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))


def store(name: str, program: Any) -> None:
    with suppress(Exception):
        content = pickle.dumps(serialize_executable.serialize(program))
        folder = _folder()
        handle, scratch = tempfile.mkstemp(dir=folder)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(hashlib.sha256(name.encode() + content).digest() + content)
            Path(scratch).replace(folder / name)
        finally:
            Path(scratch).unlink(missing_ok=True)
        for old in sorted(folder.iterdir(), key=lambda path: -path.stat().st_mtime)[
            _MOST_PROGRAMS:
        ]:
            old.unlink()
