"""Array helpers that the core shares."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

# A float, a NumPy array or a JAX array: the core runs on all three.
# A type says its shape, as in `Float[Array, "rows steps"]`.
Array: TypeAlias = Any
Scalar: TypeAlias = Float[Array, ""]
# A number, or in a stratified model a vector with a number for each stratum.
PerStratum: TypeAlias = Float[Array, "*strata"]
# A parameter's value: a number, or a vector with a number for each of its labels.
Value: TypeAlias = Float[Array, "*labels"]
Values: TypeAlias = Mapping[str, Value]
Times: TypeAlias = Float[Array, " times"]
Curve: TypeAlias = Float[Array, " times"]
Index: TypeAlias = Int[Array, ""]


def namespace(*arrays: Float[Array, "..."]) -> ModuleType:
    """Choose JAX for its arrays and NumPy otherwise, since each eager JAX operation compiles."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def ratio(
    numerator: Float[Array, "*#shape"], denominator: Float[Array, "*#shape"]
) -> Float[Array, "*shape"]:
    """A quotient that is zero, with a finite gradient, where the denominator is zero."""
    empty = denominator == 0
    return jnp.where(empty, 0.0, numerator / jnp.where(empty, 1.0, denominator))
