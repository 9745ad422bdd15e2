"""Computing in float64 without changing the user's JAX settings."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from seirjax.errors import InputError, unknown
from seirjax.runtime.devices import start_jax

PRECISIONS = ("float64", "float32")


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def call_in_precision(function: Callable[[Any], Any], inputs: Any, precision: str) -> Any:
    """Call `function` on `inputs` cast to `precision`.

    While JAX is in its 32-bit mode, float64 is switched on for the call alone and the results are
    NumPy arrays, which keep their digits. That cannot work inside the user's own transformation.
    """
    if precision not in PRECISIONS:
        raise unknown("precision", precision, PRECISIONS)
    start_jax()

    def cast(leaf: Any) -> Any:
        return (jax.numpy if is_traced(leaf) else np).asarray(leaf, precision)

    def call() -> Any:
        return function(jax.tree.map(cast, inputs, is_leaf=lambda leaf: isinstance(leaf, list)))

    if precision == "float32":
        # Not TF32, which recent GPUs would take for products of matrices.
        with jax.default_matmul_precision("highest"):
            return call()
    if jax.enable_x64.value:
        return call()
    if not is_traced(inputs):
        with jax.enable_x64(True):
            result = call()
        if not is_traced(result):
            return jax.device_get(result)
    raise InputError(
        "seirjax computes in float64, but this jit, grad or vmap runs in JAX's 32-bit mode. First "
        'call jax.config.update("jax_enable_x64", True), or pass precision="float32".'
    )
