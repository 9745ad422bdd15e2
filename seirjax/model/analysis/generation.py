"""A model's generation interval, derived from its flows as R0 is."""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from seirjax.model.analysis.linearization import arising_and_leaving, eliminate, wholly_susceptible
from seirjax.model.arrays import Array, Values, ratio
from seirjax.model.model import Model

_SQUARINGS = 8


def generation_of(model: Model, values: Values) -> Float[Array, "2"]:
    """The mean and sd of the days from an infection to those that it causes, on day 0.

    With the infected following x' = (F - V) x, those caused at age t have the density F exp(-V t),
    whose nth moment is n! F V⁻⁽ⁿ⁺¹⁾. Where infections are of several types, each counts by its
    share of a generation and by its reproductive value (Diekmann, Heesterbeek and Roberts 2010).
    """
    t = jnp.zeros_like(values["N"])
    arising, leaving, begun = arising_and_leaving(
        model, t, wholly_susceptible(model, values), values
    )
    inverse = eliminate(leaving, jnp.eye(len(leaving), dtype=leaving.dtype))
    projection = _perron_projection(arising @ inverse[:, begun])
    # Vectors alone from here on, so that many strata cost no further product of matrices.
    worth, stays, moments = projection.sum(axis=0) @ arising, projection.sum(axis=1), []
    for columns in (inverse[:, begun], inverse, inverse):
        stays = columns @ stays
        moments.append(worth @ stays)
    whole, first, second = moments
    mean = ratio(first, whole)
    return jnp.stack([mean, jnp.sqrt(2 * ratio(second, whole) - mean**2)])


def _perron_projection(matrix: Float[Array, "types types"]) -> Float[Array, "types types"]:
    """The outer product of the leading right and left eigenvectors, up to a factor."""
    if len(matrix) == 1:
        return jnp.ones_like(matrix)

    def square(_: int, power: Array) -> Array:
        return power @ power / power.sum() ** 2

    # The shift keeps a cycle, as of hosts and vectors, from alternating.
    shifted = len(matrix) * ratio(matrix, matrix.sum()) + jnp.eye(len(matrix), dtype=matrix.dtype)
    return jax.lax.fori_loop(0, _SQUARINGS, square, shifted)
