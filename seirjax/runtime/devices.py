"""Which devices work runs on, and every choice that depends on them."""

import os
from typing import NamedTuple

import jax
import numpy as np

from seirjax.errors import InputError, unknown

DEVICES = ("auto", "cpu", "gpu")

# XLA unrolls a shorter row of numbers and then leaves it unvectorized.
_CPU_BLOCK_BYTES = 512
_CPU_BLOCKS = 64
_CPU_BYTES = 2**25
_CPU_CHUNK = 2**14
_STIFF_CHUNK = 8
_CHUNKS_A_CORE = 4
_FEWEST_RUNS = 128
_NARROWEST_GPU_BLOCK = 2**10
_GPU_CHUNK = 2**19
_GPU_BYTES = 2**30
_ASSUMED_MEMORY = 2**35


def select(device: str = "auto") -> list[jax.Device]:
    """The devices that `auto`, `cpu` or `gpu` stands for."""
    if device not in DEVICES:
        raise unknown("device", device, DEVICES)
    if device != "cpu":
        try:
            return jax.local_devices(backend="gpu")
        except RuntimeError:
            if device == "gpu":
                raise InputError(
                    "JAX finds no GPU. With an NVIDIA card, install the `cuda` extra: "
                    'pip install ".[cuda]" in the seirjax folder. Otherwise use --device cpu.'
                ) from None
    return jax.local_devices(backend="cpu")


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def lanes(devices: list[jax.Device]) -> list[jax.Device]:
    """A device for each host thread that should feed work: one a GPU, or one a core."""
    return devices * cores() if len(devices) == 1 and devices[0].platform == "cpu" else devices


class Sizes(NamedTuple):
    """A program solves up to `blocks` blocks of `width` runs, and a block's runs move together."""

    width: int
    blocks: int


def batch_sizes(
    device: jax.Device, runs: int, bytes_a_run: int, precision: str, unsolved: int | None = None
) -> Sizes:
    """On a CPU a block fits the first-level cache. On a GPU it is as wide as memory allows.

    A GPU's block narrows if only `unsolved` of the runs are left, so that under half is padding.
    """
    if device.platform == "cpu":
        width = _CPU_BLOCK_BYTES // np.dtype(precision).itemsize
        return Sizes(width, min(max(_CPU_BYTES // (width * bytes_a_run), 1), _CPU_BLOCKS))
    # Powers of two, so that batches of like size share a program.
    fitting = 2 ** max(_GPU_BYTES // bytes_a_run, 1).bit_length() // 2
    width = min(fitting, max(2 ** (runs - 1).bit_length(), _NARROWEST_GPU_BLOCK))
    # By eighths, since each width is another program to compile.
    while unsolved is not None and 2 * unsolved <= width > _NARROWEST_GPU_BLOCK:
        width = max(width // 8, _NARROWEST_GPU_BLOCK)
    return Sizes(width, 1)


def adaptive_width(device: jax.Device) -> int:
    """How many adaptive solves to run together. All wait for the slowest, so on a CPU just one."""
    return 1 if device.platform == "cpu" else _NARROWEST_GPU_BLOCK


def chunk_size(on_gpu: bool, runs: int, workers: int, bytes_a_run: int, stiff: bool) -> int:
    """The runs in one task: enough to repay its overhead, and few enough to share out evenly."""
    if stiff and not on_gpu:
        return min(-(-runs // workers), _STIFF_CHUNK)
    most = _GPU_CHUNK if on_gpu else _CPU_CHUNK
    share = -(-runs // (workers if on_gpu else _CHUNKS_A_CORE * workers))
    whole_blocks = -(-min(share, most) // _FEWEST_RUNS) * _FEWEST_RUNS
    return min(whole_blocks, max((_GPU_BYTES if on_gpu else _CPU_BYTES) // bytes_a_run, 64))


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse what would take over half of this machine's memory, before any time is spent on it."""
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        memory = _ASSUMED_MEMORY
    if size > memory / 2:
        raise InputError(
            f"{what} would take {size / 1e9:,.1f} GB, and this machine has {memory / 1e9:,.1f}. "
            f"{remedy}"
        )
