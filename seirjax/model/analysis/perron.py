"""The leading eigenvalue of a matrix with no negative entry off its diagonal.

A general eigensolver is not differentiable to all orders and does not export for a GPU. These
matrices need none.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from seirjax.model.arrays import Array, Scalar


def leading_eigenvalue(matrix: Float[Array, "n n"]) -> Scalar:
    """Find the eigenvalue with the largest real part, by Gelfand's formula.

    The formula is ρ(B) = lim ‖Bⁿ‖^(1/n), where B is the matrix shifted to be non-negative and n
    is doubled until only rounding is left. It needs no gap between eigenvalues, so cycles,
    uncoupled strata and equal rates are no special cases.
    """
    size, dtype = len(matrix), matrix.dtype
    if size == 1:
        return matrix[0, 0]
    scale = jax.lax.stop_gradient(jnp.abs(matrix).max())
    scale = jnp.where(scale > 0, scale, 1.0)
    shift = 2.0

    def square(power: Float[Array, "n n"], weight: Scalar) -> tuple[Float[Array, "n n"], Scalar]:
        norm = power.sum()
        norm = jnp.where(norm == 0, 1.0, norm)
        power = power / norm
        return jnp.matmul(power, power, precision="highest"), weight * jnp.log(norm)

    weights = 0.5 ** jnp.arange(jnp.finfo(dtype).nmant + 6, dtype=dtype)
    _, terms = jax.lax.scan(square, matrix / scale + shift * jnp.eye(size, dtype=dtype), weights)
    return scale * (jnp.exp(terms.sum()) - shift)
