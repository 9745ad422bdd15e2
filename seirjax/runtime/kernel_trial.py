"""A small kernel tried against XLA, once on each machine, before any other is trusted.

Wrong machine code can end a process, so the trial runs in another. Its verdict is kept on disk.
"""

import logging
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from seirjax.kernels.native import Kernel, compile_jaxpr, host
from seirjax.runtime import compile_cache

_SECONDS = 300
_CODE = "from seirjax.runtime.kernel_trial import main; main()"
# Printed once XLA has answered. A failure before that says nothing about kernels.
_READY = "XLA has answered"
_SIGKILL = 9
_lock = threading.Lock()


def kernels_work() -> Future[bool]:
    """Begin the trial, unless this machine has had it. A caller can trace in the meantime."""
    with _lock:
        return _begun()


@cache
def _begun() -> Future[bool]:
    pool = ThreadPoolExecutor(1)
    verdict = pool.submit(_verdict)
    pool.shutdown(wait=False)
    return verdict


def _verdict() -> bool:
    if compile_cache.is_on("SEIRJAX_KERNELS"):
        return True
    if (fault := compile_cache.load_verdict()) is None:
        fault, is_final = _in_another_process()
        if is_final:
            compile_cache.store_verdict(fault)
    if fault:
        logging.getLogger("seirjax").warning(
            "note: seirjax's own compiler is not used on this machine, since its trial %s. XLA "
            "gives the same answers more slowly. SEIRJAX_KERNELS=0 silences this note.",
            fault,
        )
    return not fault


def _in_another_process() -> tuple[str, bool]:
    """Run the trial, for its fault, which is empty if none, and whether that would recur."""
    # A frozen application's executable is not Python.
    if not sys.executable or getattr(sys, "frozen", False):
        return "could not start another Python", False
    # The modules must be this process's own, and none from the working folder.
    code = f"import sys; sys.path[:] = sys.argv[1:]; {_CODE}"
    try:
        done = subprocess.run(
            [sys.executable, "-c", code, *map(str, sys.path)],
            env=os.environ | {"JAX_PLATFORMS": "cpu"},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return f"could not run ({type(error).__name__})", False
    began, status = _READY in done.stdout, done.returncode
    last = "".join(done.stderr.strip().splitlines()[-1:])
    if began and not status:
        return "", True
    cause = last if status == 1 else f"exit code {status}"
    # An interruption, or a kill for want of memory, is no fault of the kernel.
    if not began or status in (-signal.SIGINT, -signal.SIGTERM, -_SIGKILL):
        return f"could not run ({cause})", False
    return f"failed ({cause})", True


def _sample(x: jax.Array, seed: jax.Array) -> tuple[jax.Array, ...]:
    """Use what programs are made of: loops, branches, matrices, indices, functions and chance."""
    mixing = jnp.cos(jnp.outer(jnp.arange(9.0), jnp.arange(9.0))) / 9

    def step(y: jax.Array, t: jax.Array) -> tuple[jax.Array, jax.Array]:
        y = jnp.where(y > 0.5, jnp.log1p(y), jnp.exp(-y)) + (mixing @ y) ** 2 + jnp.sin(t * x) ** 2
        return y, jax.lax.lgamma(y[t.astype(int)] + 1) + y.max() ** 1.5

    last, rows = jax.lax.scan(step, jnp.linspace(0.1, 2, 9)[:, None] * x, jnp.arange(6.0))
    halved = jax.lax.while_loop(lambda y: y.sum() > 1, lambda y: y / 2, last)
    chance = jax.random.uniform(jax.random.key(seed), x.shape)
    return rows, halved, chance, jnp.exp(x.astype(jnp.float32))


def main() -> None:
    """Exit with an error unless the kernel's answers are XLA's."""
    with jax.enable_x64(True):
        arguments: Any = np.linspace(0.3, 1.7, host().vector_bytes // 8), np.int32(7)
        traced = jax.jit(_sample).trace(*arguments)
        expected = jax.device_get(traced.lower().compile()(*arguments))
        print(_READY, flush=True)
        found = Kernel(compile_jaxpr(traced.jaxpr))(*arguments)
    for ours, theirs in zip(found, expected, strict=True):
        if not np.allclose(ours, theirs, np.finfo(theirs.dtype).eps ** 0.7, 0):
            sys.exit("its answers differ from XLA's")
