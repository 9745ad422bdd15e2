"""A tempered and tilted objective, whose minimum is a draw from the posterior.

Each term of the objective gets a weight, and a pull on the quantity that it judges. A pull on an
expected report acts as a change in that report does, and so bends with the model.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float

from seirjax.model.arrays import Array

# The degree of the polynomial pull on a derived quantity.
DEGREE = 8


class ReportTilt(NamedTuple):
    """The power of each report's likelihood, and the pull on its expected value near `centres`."""

    weights: Float[Array, "*segments rows steps"]
    pulls: Float[Array, "*segments rows steps"]
    centres: Float[Array, "*segments rows steps"]

    def distance(self, means: Float[Array, "*segments rows steps"]) -> Array:
        """The means less their centres, levelling off so that no pull can outgrow a likelihood."""
        return 2 * self.centres * (means - self.centres) / (means + self.centres)


class Tilt(NamedTuple):
    """All that changes a problem's objective.

    Args:
        change_weights: The power of the prior on each standardized change of a drift.
        barriers: The weights of a logarithmic barrier at each lower and upper bound.
        derived_pulls: For each derived quantity with a prior, the coefficients of a polynomial in
            its distance from `derived_centres`, from the linear one up.
    """

    reports: ReportTilt
    change_weights: Float[Array, "segments drifts"]
    change_pulls: Float[Array, "segments drifts"]
    own_pulls: Float[Array, " free"]
    barriers: Float[Array, "2 free"]
    derived_pulls: Float[Array, "derived degree"]
    derived_centres: Float[Array, " derived"]

    def on_constants(self, w: Array, low: Array, high: Array) -> Float[Array, ""]:
        """What the pulls and barriers add to the log prior of the free constants."""
        room = jnp.maximum(jnp.stack([w - low, high - w]), 0.0) + 1e-12
        return (self.own_pulls * w).sum() + (self.barriers * jnp.log(room)).sum()

    def on_derived(self, derived: Float[Array, " derived"]) -> Float[Array, ""]:
        """What the pulls add to the log prior of the derived quantities."""
        x, total = derived - self.derived_centres, 0 * derived
        for power in reversed(range(DEGREE)):
            total = x * (total + self.derived_pulls[:, power])
        return total.sum()
