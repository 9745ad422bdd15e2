"""Finished chunks kept in a folder, so that an interrupted run can resume."""

import json
import os
import tempfile
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from seirjax.errors import InputError, NoResultError

FORMAT_VERSION = 1
_MANIFEST = "checkpoint.json"


def write_atomically(path: Path, write: Callable[[Any], object]) -> None:
    """Have `write` fill a scratch file, which then takes the place of `path` whole."""
    handle, scratch = tempfile.mkstemp(prefix=".writing-", dir=path.parent)
    try:
        with os.fdopen(handle, "wb") as file:
            write(file)
        Path(scratch).replace(path)
    finally:
        Path(scratch).unlink(missing_ok=True)


class Checkpoint:
    """The chunks of one run. `digest` and, up to rounding, `behaviour` stand for its inputs.

    `chunk` is the size of the chunks: the one given, or if the folder holds some already, theirs.
    """

    def __init__(
        self, folder: str | os.PathLike[str], digest: str, behaviour: list[float], chunk: int
    ) -> None:
        self.folder, self.digest, self.chunk = Path(folder), digest, chunk
        self.behaviour = behaviour
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            if (self.folder / _MANIFEST).exists():
                self.chunk = self._earlier_chunk()
            else:
                about = {"format_version": FORMAT_VERSION, "inputs": digest, "chunk": chunk}
                content = json.dumps(about | {"behaviour": behaviour}).encode()
                write_atomically(self.folder / _MANIFEST, lambda file: file.write(content))
        except OSError as error:
            raise InputError(
                f"Cannot keep a checkpoint in {folder}: {error.strerror}. Choose another folder."
            ) from error

    def _earlier_chunk(self) -> int:
        try:
            about = json.loads((self.folder / _MANIFEST).read_bytes())
            if about["format_version"] != FORMAT_VERSION:
                raise self._refusal("was written by a newer version of seirjax")
            inputs, chunk = about["inputs"], about["chunk"]
            behaviour = np.array(about["behaviour"], float)
        except InputError:
            raise
        except (ValueError, KeyError, TypeError):
            inputs = chunk = None
        if type(chunk) is not int or chunk < 1:
            raise self._refusal(f"has a damaged {_MANIFEST}")
        alike = behaviour.shape == np.shape(self.behaviour)
        if not (
            inputs == self.digest and alike and np.allclose(behaviour, self.behaviour, 0, 1e-7)
        ):
            raise self._refusal(
                "was made with other inputs (the model, parameters, days, outputs or precision)"
            )
        return chunk

    def _refusal(self, reason: str) -> InputError:
        return InputError(
            f"The checkpoint in {self.folder} {reason}. Delete it, or choose another folder."
        )

    def _path(self, index: int) -> Path:
        return self.folder / f"chunk-{index:06}.npz"

    def _label(self, index: int) -> str:
        return f"{self.digest} {self.chunk} {index}"

    def load(self, index: int) -> list[np.ndarray] | None:
        """Read a chunk's arrays, or give None if it is missing or damaged and must be run."""
        try:
            with self._path(index).open("rb") as file, np.load(file) as stored:
                label, *arrays = (stored[f"arr_{n}"] for n in range(len(stored.files)))
        except (OSError, ValueError, EOFError, KeyError, TypeError, zipfile.BadZipFile):
            return None
        if str(label) != self._label(index):
            raise self._refusal("holds a chunk that was made with other inputs")
        return arrays

    def store(self, index: int, arrays: Sequence[np.ndarray]) -> None:
        try:
            write_atomically(self._path(index), lambda f: np.savez(f, self._label(index), *arrays))
        except OSError as error:
            raise NoResultError(
                f"Cannot write to the checkpoint in {self.folder}: {error.strerror}. Make room, "
                "and run this again to resume."
            ) from error
