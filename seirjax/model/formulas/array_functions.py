"""What formulas can do with a parameter that is an array."""

from types import ModuleType

import numpy as np
from jaxtyping import Float

from seirjax.model.arrays import Array, PerStratum, Scalar


def dot(xp: ModuleType, a: Float[Array, "*rows size"], b: Float[Array, " size"]) -> Array:
    """The product of a vector or a matrix with a vector."""
    if np.ndim(a) not in (1, 2) or np.shape(b) != np.shape(a)[-1:]:
        raise ValueError(
            f"dot takes a vector or a matrix, and a vector as long as its rows, not the shapes "
            f"{np.shape(a)} and {np.shape(b)}"
        )
    # A matrix product would be rounded to three digits in float32 on a recent GPU.
    return xp.sum(a * b, axis=-1)


def spline(
    xp: ModuleType, weights: Float[Array, " knots"], x: PerStratum, low: Scalar, high: Scalar
) -> PerStratum:
    """A natural cubic spline in `x`, with a weight for each of evenly spaced knots.

    It is Σ_j w_j B(u - j), where B is the cubic B-spline and u counts knots from `low` (de Boor,
    A Practical Guide to Splines, 1978). One more weight at each end continues the last two in a
    line, so the curve ends on the first and last weights, and never leaves the range of them all.
    Outside `low` and `high` it stays level.
    """
    if np.ndim(weights) != 1 or len(weights) < 2:
        raise ValueError("spline takes a vector of two or more weights first")
    last = len(weights) - 1
    u = xp.clip((x - low) / (high - low), 0, 1) * last
    ends = 2 * weights[:1] - weights[1:2], 2 * weights[-1:] - weights[-2:-1]
    far = xp.abs(xp.expand_dims(u, -1) - np.arange(-1, last + 2).astype(weights.dtype))
    basis = (xp.maximum(2 - far, 0) ** 3 - 4 * xp.maximum(1 - far, 0) ** 3) / 6
    return xp.sum(basis * xp.concatenate([ends[0], weights, ends[1]]), axis=-1)
