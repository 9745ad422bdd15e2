"""Smooth stand-ins for peaks, counts of days and conditions, which a search can follow.

Each nears the exact value as its sharpness grows. No result is ever reported from them.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from seirjax.model.arrays import Array

Daily = Float[Array, "*draws days"]
Numbers = Float[Array, "*draws"]

# A sharper step would have a gradient on too few days, or in too few draws.
_SHARPEST_STEP = 60.0
_TINY = 1e-30


def _log_weights(values: Daily, sharpness: Array) -> tuple[Numbers, Daily]:
    """The highest value, and the log of each day's share of it to the power `sharpness`."""
    top = values.max(axis=-1)
    shares = values / jnp.where(top > _TINY, top, 1.0)[..., None]
    return top, sharpness * jnp.log(jnp.where(shares > _TINY, shares, _TINY))


def peak(values: Daily, sharpness: Array) -> Numbers:
    """The p-norm of the days. It is too high by at most log(days) / sharpness of the peak."""
    top, logs = _log_weights(values, sharpness)
    return top * jnp.where(top > _TINY, jnp.exp(jax.nn.logsumexp(logs, axis=-1) / sharpness), 1.0)


def peak_day(values: Daily, sharpness: Array) -> Numbers:
    weights = jax.nn.softmax(_log_weights(values, sharpness)[1], axis=-1)
    return (weights * jnp.arange(values.shape[-1])).sum(axis=-1)


def exceeds(one: Array, other: Array, sharpness: Array) -> Array:
    """Near 1 where `one` is the larger, by a step whose width is relative to the two."""
    gap = (one - other) / (jnp.abs(one) + jnp.abs(other) + _TINY)
    return jax.nn.sigmoid(jnp.minimum(sharpness, _SHARPEST_STEP) * gap)


def days_over(use: Daily, sharpness: Array) -> Numbers:
    """The days on which `use` is over 1."""
    return exceeds(use, 1.0, sharpness).sum(axis=-1)


def first_day_over(use: Daily, sharpness: Array) -> Numbers:
    """The days before `use` is first over 1, which are all of them if it never is."""
    under = jnp.log(exceeds(1.0, use, sharpness) + _TINY)
    return jnp.exp(jnp.cumsum(under, axis=-1)).sum(axis=-1)
