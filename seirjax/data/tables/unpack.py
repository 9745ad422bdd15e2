"""A file's bytes: decompressed, and never more than the size limit."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from seirjax.data.words import listing
from seirjax.errors import InputError

# A file is held in memory whole, so a small archive must not unpack without bound.
SIZE_LIMIT = 2 * 10**9
_CHUNK = 2**24
_HELD_WHILE_MEASURING = 16 * _CHUNK
# Deflate cannot compress further, so a gzip file that declares more is damaged.
_DEFLATE_BEST_RATIO = 1032
_GZIP = b"\x1f\x8b"
_STREAMS: dict[bytes, Callable[..., Any]] = {
    _GZIP: gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}
ZIP = b"PK\x03\x04"
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}
DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)


def check_size(size: int, name: str, state: str = "is") -> None:
    if size > SIZE_LIMIT:
        raise InputError(
            f"{name} {state} larger than the size limit of {SIZE_LIMIT / 1e9:g} GB. "
            "Cut it down to the regions and columns that you need."
        )


def read_bytes(path: Path) -> bytes:
    try:
        check_size(path.stat().st_size, path.name)
        with path.open("rb") as file:
            # A pipe has no size to check beforehand.
            content = file.read() if path.is_file() else _read_pipe(file, path.name)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    try:
        return _decompress(content, path.name)
    except DAMAGE as error:
        raise InputError(
            f"{path.name} is a damaged or cut-off archive ({error}). Get a fresh copy."
        ) from error


def _read_pipe(file: io.BufferedReader, name: str) -> bytes:
    content = bytearray()
    while chunk := file.read(_CHUNK):
        content += chunk
        check_size(len(content), name)
    return bytes(content)


def _decompress(content: bytes, name: str) -> bytes:
    if content.startswith(ZIP):
        return _unzip(content, name)
    opener = next((use for magic, use in _STREAMS.items() if content.startswith(magic)), None)
    if opener is None:
        return content
    declared = int.from_bytes(content[-4:], "little")
    if content.startswith(_GZIP) and declared <= _DEFLATE_BEST_RATIO * len(content):
        check_size(declared, name, "is cut off or, once decompressed,")

    # A declared size can be wrong, so measure, and hold little until the size is known to be safe.
    held, size = [], 0
    with opener(io.BytesIO(content)) as stream:
        while chunk := stream.read(_CHUNK):
            size += len(chunk)
            check_size(size, name, "is, once decompressed,")
            if size <= _HELD_WHILE_MEASURING:
                held.append(chunk)
        if size > _HELD_WHILE_MEASURING:
            stream.seek(0)
            held = [stream.read()]
    content = b"".join(held)
    return _unzip(content, name) if content.startswith(ZIP) else content


def _unzip(content: bytes, name: str) -> bytes:
    """Extract the one file in an archive. A workbook, which is an archive too, is only measured."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = archive.infolist()
        check_size(sum(part.file_size for part in parts), name, "is, once decompressed,")
        if _WORKBOOK_PARTS.intersection(archive.namelist()):
            return content
        files = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if len(files) != 1:
            raise InputError(
                f"{name} holds {len(files)} files ({listing(files)}). Unpack it and name one."
            )
        inner = archive.read(files[0])
    if inner.startswith(ZIP):
        with zipfile.ZipFile(io.BytesIO(inner)) as archive:
            size = sum(part.file_size for part in archive.infolist())
        check_size(size, name, "is, once decompressed,")
    return inner
