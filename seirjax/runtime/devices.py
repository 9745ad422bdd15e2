"""Which devices work runs on, and every choice that depends on them."""

import logging
import os
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

import jax

from seirjax.errors import InputError, check_choice

DEVICES = ("auto", "cpu", "gpu")

# The runs of one call on a CPU. XLA takes them in wide blocks, and a kernel a vector at a time.
_CPU_RUNS = 4096
_CPU_WIDTH = 512
# A call's arrays stay within a last-level cache, and a task lasts a fraction of a second.
_CPU_BYTES = 2**25
_CPU_CHUNK = 2**14
# Stiff runs are slow and uneven, so their tasks are small.
_STIFF_CHUNK = 8
# Several tasks a core even out runs that need finer steps.
_CHUNKS_A_CORE = 4
_FEWEST_RUNS = 128
# A GPU's launch costs the same for fewer runs than this.
_NARROWEST_GPU_BLOCK = 2**10
_GPU_CHUNK = 2**19
_GPU_BYTES = 2**30
# For a system that does not report its memory.
_ASSUMED_MEMORY = 2**35

_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
_MEMORY_SETTINGS = (_PREALLOCATE, "XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION")
_starting = threading.Lock()
# The first error of a back end that did not start, if there was one.
_failures: list[str] = []
# During a rehearsal, the function that is told of each call that a GPU would get.
listeners: list[Callable[[Any], None]] = []


def default_device() -> jax.Device:
    return jax.default_device.value or jax.local_devices()[0]


def is_cpu(device: jax.Device | None = None) -> bool:
    """Whether to lay work out for a CPU, on this device or the default one."""
    return (device or default_device()).platform == "cpu" and not listeners


@contextmanager
def rehearsing(listener: Callable[[Any], None]) -> Iterator[None]:
    """Have the CPU run what a GPU would, in every thread, and tell `listener` of each call."""
    listeners.append(listener)
    try:
        yield
    finally:
        listeners.remove(listener)


def select(device: str = "auto") -> list[jax.Device]:
    """Choose the devices that share a batch. `auto` is the GPUs, if there are any."""
    check_choice("device", device, DEVICES)
    start_jax()
    gpus, cpus = _local("gpu"), _local("cpu")
    if found := {"auto": gpus or cpus, "cpu": cpus, "gpu": gpus}[device]:
        if device == "auto" and not gpus and _failures:
            _warn_once(f"{why_no_gpu()} Running on the CPU.")
        return found
    if device == "gpu":
        raise InputError(f"{why_no_gpu()} To run without one, use --device cpu.")
    raise InputError(f"JAX has no CPU, since JAX_PLATFORMS is {_platforms()!r}. Unset it.")


def select_one(device: str = "auto") -> jax.Device:
    """Choose the device for one run or one fit. `auto` is the CPU, unless JAX is kept from it.

    The host drives each step of a GPU's loop, which only a wide batch repays.
    """
    found = select(device)
    return (_local("cpu") or found)[0] if device == "auto" else found[0]


def start_jax() -> None:
    """Have JAX start its back ends, which it does once, and keep the error of any that fails.

    A plugin that cannot load is only logged. A back end that cannot start raises from whatever
    touches JAX first, and is forgotten after that.
    """
    with _starting:
        _start_once()


@cache
def _start_once() -> None:
    def keep(record: logging.LogRecord) -> bool:
        if record.exc_info:
            _keep_failure(record.exc_info[1])
        # JAX goes on to say, wrongly, that it was installed without CUDA.
        return not _failures

    # JAX would claim 75% of every GPU, even for work on the CPU. It reads this only as it starts.
    as_needed = not any(name in os.environ for name in _MEMORY_SETTINGS)
    log = logging.getLogger("jax._src.xla_bridge")
    log.addFilter(keep)
    if as_needed:
        os.environ[_PREALLOCATE] = "false"
    try:
        started = _local("gpu") or _local(None)
    finally:
        log.removeFilter(keep)
        if as_needed:
            del os.environ[_PREALLOCATE]
    if not started:
        cause = _failures[0] if _failures else "no such device is visible"
        raise InputError(
            f"JAX cannot start with JAX_PLATFORMS={_platforms()}: {cause}. Unset JAX_PLATFORMS to "
            "run on the CPU."
        )


def _platforms() -> str:
    return jax.config.values["jax_platforms"] or ""


def _local(backend: str | None) -> list[jax.Device]:
    try:
        return jax.local_devices(backend=backend)
    except AssertionError:
        # JAX_PLATFORMS is `cuda`, and there is no card.
        return []
    except RuntimeError as error:
        if not str(error).startswith("Unknown backend"):
            _keep_failure(error)
        return []


def _keep_failure(error: BaseException | None) -> None:
    # Without JAX's own advice, which ends the message in brackets.
    cause = re.sub(r" \((you may need to|set JAX_PLATFORMS).*", "", " ".join(str(error).split()))
    _failures[:] = _failures or [cause.rstrip(".")]


@cache
def _warn_once(message: str) -> None:
    logging.getLogger("seirjax").warning("warning: %s", message)


def plugins() -> dict[str, str]:
    """The installed packages that give JAX a kind of device, with their versions."""
    found = (point.dist for point in entry_points(group="jax_plugins"))
    return {package.name: package.version for package in found if package}


def gpu_failed() -> bool:
    """Whether JAX tried to start a GPU, and has none."""
    start_jax()
    return not _local("gpu") and bool(_failures)


def why_no_gpu() -> str:
    """Explain why JAX has started with no GPU, and give the remedy."""
    look = "See that `nvidia-smi` lists the card, and that CUDA_VISIBLE_DEVICES does not hide it."
    platforms = _platforms()
    if _failures:
        return f"JAX could not start the GPU: {_failures[0]}. {look}"
    if platforms and not {"gpu", "cuda", "rocm"} & {*platforms.split(",")}:
        return f"JAX looks for no GPU, since JAX_PLATFORMS is {platforms!r}. Unset it to use one."
    if installed := plugins():
        return f"JAX finds no GPU, though {' and '.join(installed)} is installed. {look}"
    return (
        "JAX finds no GPU. With an NVIDIA card, install the `cuda` extra: "
        'pip install ".[cuda]" in the seirjax folder.'
    )


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def lanes(devices: list[jax.Device]) -> list[jax.Device]:
    """A device for each host thread that should feed work: one a GPU, or one a core."""
    return devices * cores() if len(devices) == 1 and is_cpu(devices[0]) else devices


def batch_sizes(
    device: jax.Device, runs: int, bytes_a_run: int, unsolved: int | None = None
) -> tuple[int, int]:
    """Choose the width and number of a program's blocks, to fit CPU caches or GPU memory.

    On a GPU it is as wide as memory allows.

    A GPU's block narrows if only `unsolved` of the runs are left, so that under half is padding.
    """
    if is_cpu(device):
        room = min(max(_CPU_BYTES // bytes_a_run // 64, 1) * 64, _CPU_RUNS)
        return min(room, _CPU_WIDTH), max(room // _CPU_WIDTH, 1)
    # Powers of two, so that batches of like size share a program.
    fitting = 2 ** max(_GPU_BYTES // bytes_a_run, 1).bit_length() // 2
    width = min(fitting, max(2 ** (runs - 1).bit_length(), _NARROWEST_GPU_BLOCK))
    # By eighths, since each width is another program to compile.
    while unsolved is not None and 2 * unsolved <= width > _NARROWEST_GPU_BLOCK:
        width = max(width // 8, _NARROWEST_GPU_BLOCK)
    return width, 1


def adaptive_width(device: jax.Device) -> int:
    """How many adaptive solves to run together. All wait for the slowest, so on a CPU just one."""
    return 1 if is_cpu(device) else _NARROWEST_GPU_BLOCK


def chunk_size(on_gpu: bool, runs: int, workers: int, bytes_a_run: int, stiff: bool) -> int:
    """Size a task: enough runs to repay its overhead, and few enough to share out evenly."""
    if stiff and not on_gpu:
        return min(-(-runs // workers), _STIFF_CHUNK)
    most = _GPU_CHUNK if on_gpu else _CPU_CHUNK
    share = -(-runs // (workers if on_gpu else _CHUNKS_A_CORE * workers))
    whole_blocks = -(-min(share, most) // _FEWEST_RUNS) * _FEWEST_RUNS
    return min(whole_blocks, max((_GPU_BYTES if on_gpu else _CPU_BYTES) // bytes_a_run, 64))


def _memory_caps() -> Iterator[int]:
    """Yield the limits on memory of a container or a cluster's job, and of `ulimit`."""
    with suppress(OSError, ValueError):
        yield int(Path("/sys/fs/cgroup/memory.max").read_text())
    with suppress(ImportError):
        import resource

        caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        yield from (cap for cap in caps if cap > 0)


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse what would take over half of this machine's memory, before any time is spent on it."""
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        memory = _ASSUMED_MEMORY
    memory = min([memory, *_memory_caps()])
    if size > memory / 2:
        raise InputError(
            f"{what} would take {size / 1e9:,.1f} GB, which is over half of the "
            f"{memory / 1e9:,.1f} that there are. {remedy}"
        )
