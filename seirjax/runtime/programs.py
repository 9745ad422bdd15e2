"""Compiling a function once: as a kernel on a CPU, and by XLA on a GPU or if no kernel can hold it.

Kernels are also kept across processes. The log named `seirjax` says which way each program went.
"""

import logging
import threading
import time
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from seirjax.kernels.ir import UnsupportedError
from seirjax.kernels.native import Kernel, compile_jaxpr, host
from seirjax.runtime import compile_cache, devices
from seirjax.runtime.kernel_trial import kernels_work
from seirjax.runtime.lockstep import Lockstep

# Each program in memory holds its code and scratch, so the least recently used are dropped.
_MOST_PROGRAMS = 64
# XLA's older emitters compile small programs in half the time, and they run no slower.
_XLA_HOT: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
# What runs only a few times is not worth optimizing.
_XLA_COLD: dict[str, Any] = {**_XLA_HOT, "xla_backend_optimization_level": 0}

_lock, _ahead = threading.Lock(), threading.Lock()
_log = logging.getLogger("seirjax")


@dataclass(frozen=True)
class _KernelProgram:
    """A kernel as a function of pytrees."""

    kernel: Kernel
    takes: PyTreeDef
    gives: PyTreeDef

    def __call__(self, *arguments: Any) -> Any:
        return self.gives.unflatten(self.kernel(*self.takes.flatten_up_to(arguments)))


def _uses_kernels(device: jax.Device) -> bool:
    return device.platform == "cpu" and not compile_cache.is_off("SEIRJAX_KERNELS")


@lru_cache(maxsize=_MOST_PROGRAMS)
def _slot(identity: Hashable) -> list[Future]:
    """Give the list that holds a program's future, and is empty until a thread begins on it."""
    return []


def _identity(function: Callable[..., Any], static: tuple, arguments: Any) -> tuple[Any, ...]:
    leaves, structure = jax.tree.flatten(arguments)
    device = devices.default_device()
    # `jax.typeof` would take as long as many a kernel. A Python number's type stands for itself.
    types = tuple((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves)
    types += (jax.enable_x64.value,)
    return function, static, structure, types, device, _uses_kernels(device)


def program(
    function: Callable[..., Any], static: tuple[Hashable, ...], arguments: Any, *, hot: bool
) -> Callable[..., Any]:
    """Compile `function(*static, *arguments)` for the default device, to take such `arguments`.

    It returns NumPy arrays. `function` is one of this package's, at the top of its module. `hot`
    says that it runs often.
    """
    if devices.is_cpu():
        return _once(function, static, arguments, hot, None)
    return partial(_on_gpu, function, static, hot)


@dataclass(frozen=True)
class Call:
    """A call that a GPU would get. Calls of one program are equal."""

    identity: Hashable
    name: str
    function: Callable[..., Any] = field(compare=False)
    arguments: Any = field(compare=False)


def _on_gpu(function: Callable[..., Any], static: tuple, hot: bool, *arguments: Any) -> Any:
    """Call a program, together with the same call of every task that is in step with this one."""

    def launch(function: Callable[..., Any], static: tuple, *arguments: Any) -> Any:
        for listener in devices.listeners:
            identity = _identity(function, static, arguments)
            listener(Call(identity, _name(function, static), partial(function, *static), arguments))
        return _once(function, static, arguments, hot, None)(*arguments)

    if group := Lockstep.current():
        stacked = in_this_context(partial(launch, _stacked, (function, static)))
        return group.call(_identity(function, static, arguments), stacked, arguments)
    return launch(function, static, *arguments)


def _stacked(function: Callable[..., Any], static: tuple, *arguments: Any) -> Any:
    return jax.vmap(partial(function, *static))(*arguments)


def _name(function: Callable[..., Any], static: tuple) -> str:
    """Name a program. A function that is given another does that one's work."""
    if function is _stacked:
        return _name(*static)
    return getattr(static[0] if static else None, "__name__", function.__name__).strip("_")


def even_groups(count: int, size: int) -> list[np.ndarray]:
    """Split the indices up to `count` into groups of one size, padding with the last index."""
    return [np.minimum(first + np.arange(size), count - 1) for first in range(0, count, size)]


def vector_lanes(precision: str) -> int:
    """How many numbers one of this CPU's instructions works on."""
    return host().vector_bytes // np.dtype(precision).itemsize


def lane_program(
    function: Callable[..., Any], static: tuple[Hashable, ...], arguments: Any, lanes: int
) -> Callable[..., Any] | None:
    """Compile a function that maps over `lanes` runs, with a run in each vector lane.

    None if it cannot be a kernel, since XLA needs far more runs at once.
    """
    return _once(function, static, arguments, True, lanes)


def _once(function: Any, static: tuple, arguments: Any, hot: bool, lanes: int | None) -> Any:
    identity = _identity(function, static, arguments)
    with _lock:
        slot = _slot((identity, lanes))
        if first := not slot:
            slot.append(Future())
        future = slot[0]
    if first:
        try:
            future.set_result(_build(identity, arguments, hot, lanes))
        except BaseException as error:
            slot.clear()
            future.set_exception(error)
    return future.result()


def prepare_program(function: Callable[..., Any], static: tuple, arguments: Any) -> None:
    """Begin compiling a program that is not `hot` in the background. Errors come on its use."""
    with _lock:
        begun = _slot((_identity(function, static, arguments), None))

    def in_turn() -> None:
        # Tracing holds the GIL, so more of these at once would only delay the program needed first.
        with _ahead:
            program(function, static, arguments, hot=False)

    if devices.cores() > 1 and devices.is_cpu() and not begun:
        pool = ThreadPoolExecutor(1)
        pool.submit(in_this_context(in_turn))
        pool.shutdown(wait=False)


def _build(identity: tuple, arguments: Any, hot: bool, lanes: int | None) -> Any:
    function, static, takes, types, device, as_kernel = identity
    began, key, way = time.perf_counter(), None, f"XLA on the {device.platform.upper()}"

    def done(way: str, compiled: Any) -> Any:
        name = _name(function, static)
        _log.info("%s runs as %s (%.2f s).", name, way, time.perf_counter() - began)
        return compiled

    if as_kernel:
        signature = (str(takes), str(types), hot, lanes)
        key = compile_cache.key(function.__module__, function.__name__, static, signature)
    if key and (stored := compile_cache.load(key)):
        return done("a kernel from the cache", _KernelProgram(stored[0], takes, stored[1]))
    if lanes and not as_kernel:
        return None
    trusted = kernels_work() if as_kernel else None
    traced = jax.jit(partial(function, *static)).trace(*arguments)
    if lanes and trusted and not trusted.result():
        return None
    if trusted and trusted.result():
        try:
            kernel = Kernel(compile_jaxpr(traced.jaxpr, lanes, hot))
        except Exception as error:
            # Another release of JAX may give a primitive a form that the lowering does not know.
            known = isinstance(error, UnsupportedError)
            way += f", since no kernel can hold {error if known else f'it ({error!r})'}"
            if lanes:
                return done(way, None)
        else:
            gives = jax.tree.structure(traced.out_info)
            if key:
                compile_cache.store(key, kernel.code, gives)
            return done("a kernel", _KernelProgram(kernel, takes, gives))
    wanted = {} if device.platform != "cpu" else _XLA_HOT if hot else _XLA_COLD
    options = {name: value for name, value in wanted.items() if _is_option(name, value)}
    compiled = traced.lower().compile(options)
    return done(way, lambda *arguments: jax.device_get(compiled(*arguments)))


@cache
def _is_option(name: str, value: Any) -> bool:
    """Whether this release of XLA knows an option, since it refuses those it has dropped."""
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


def in_this_context(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap `function` to run on another thread with this thread's precision and device."""
    wide, device = jax.enable_x64.value, jax.default_device.value

    def call(*arguments: Any) -> Any:
        with jax.enable_x64(wide), jax.default_device(device):
            return function(*arguments)

    return call
