"""Array helpers that the core shares."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

# A float, a NumPy array or a JAX array: the core runs on all three.
Numeric: TypeAlias = Any
# The same, for a type that says its shape: `Float[Array, "rows steps"]`.
Array: TypeAlias = Any
Values: TypeAlias = Mapping[str, Numeric]


def namespace(*arrays: Numeric) -> ModuleType:
    """NumPy for plain numbers, since each eager JAX operation would compile a program."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def ratio(numerator: Numeric, denominator: Numeric) -> Numeric:
    """A quotient that is zero, with a finite gradient, where the denominator is zero."""
    empty = denominator == 0
    return jnp.where(empty, 0.0, numerator / jnp.where(empty, 1.0, denominator))
