"""Random numbers that are cheap enough to draw for every event of every run.

All are pure functions for one run, which `vmap` puts side by side. JAX's own binomial and gamma
reject draws and hash a key for each attempt, which on a CPU costs far more than a model's rates.
"""

import math
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float, Int, UInt32
from numpy.polynomial import Chebyshev, Polynomial

from seirjax.model.arrays import Array

Numbers = Float[Array, "*shape"]
# From this mean on, the expansion misplaces under a thousandth of the probability.
_SMALL_MEAN = 10.0
_MOST_TERMS = 50
_ROOT_OF_HALF = int(np.float32(0.5**0.5).view(np.int32))
# Those of log(1 + x) / x for 1 + x from √½ to √2, highest first. They are good to two in a million.
_LOG_TERMS = (
    Chebyshev.interpolate(lambda x: np.log1p(x) / x, 6, (0.5**0.5 - 1, 2**0.5 - 1))
    .convert(kind=Polynomial)
    .coef[::-1]
    .tolist()
)


class Stream(NamedTuple):
    """The state of the generator xoroshiro64* (Blackman and Vigna 2021)."""

    first: UInt32[Array, "*shape"]
    second: UInt32[Array, "*shape"]


def stream_of(key: jax.Array, index: Int[Array, ""]) -> Stream:
    """Make one of a key's many independent streams."""
    return Stream(*jax.random.key_data(jax.random.fold_in(key, index))[-2:])


def _rotated(x: UInt32[Array, "*shape"], by: int) -> UInt32[Array, "*shape"]:
    return x << by | x >> (32 - by)


def _bits(stream: Stream) -> tuple[Stream, UInt32[Array, "*shape"]]:
    first, mixed = stream.first, stream.first ^ stream.second
    following = Stream(_rotated(first, 26) ^ mixed ^ (mixed << 9), _rotated(mixed, 13))
    return following, first * jnp.uint32(0x9E3779BB)


def branch(stream: Stream, shape: tuple[int, ...]) -> tuple[Stream, Stream]:
    """Split an array of new streams off a stream, and give it advanced, and them."""
    key = jax.random.wrap_key_data(jnp.stack(stream), impl="threefry2x32")
    words = jax.random.key_data(jax.random.split(key, shape))
    return _bits(stream)[0], Stream(words[..., 0], words[..., 1])


def uniform(stream: Stream, dtype: DTypeLike) -> tuple[Stream, Numbers]:
    """Draw a uniform variate, strictly between 0 and 1."""
    stream, bits = _bits(stream)
    kept = min(jnp.finfo(dtype).nmant, 31)
    # A signed number converts to a float in one instruction on every processor.
    return stream, ((bits >> (32 - kept)).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-kept


def exponential(stream: Stream, dtype: DTypeLike) -> tuple[Stream, Numbers]:
    """Draw an exponential variate in single precision, which is all that a wait needs.

    With u = 2^k (1 + x), log u = k log 2 + x P(x). A call of `log` would be half an event's cost.
    """
    stream, bits = _bits(stream)
    u = ((bits >> 1).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31
    word = jax.lax.bitcast_convert_type(u, jnp.int32) - _ROOT_OF_HALF
    x = jax.lax.bitcast_convert_type((word & (2**23 - 1)) + _ROOT_OF_HALF, jnp.float32) - 1
    series = reduce(lambda total, term: total * x + term, _LOG_TERMS)
    return stream, (-(word >> 23).astype(jnp.float32) * math.log(2) - x * series).astype(dtype)


def _normal(stream: Stream, dtype: DTypeLike) -> tuple[Stream, Numbers]:
    """Draw a normal variate, by Box and Muller (1958)."""
    stream, radius = uniform(stream, dtype)
    stream, angle = uniform(stream, dtype)
    return stream, jnp.sqrt(-2 * jnp.log(radius)) * jnp.cos(2 * jnp.pi * angle)


def binomial(streams: Stream, mean: Numbers, chance: Numbers) -> Numbers:
    """Draw the successes in `mean / chance` trials, from streams that are then spent.

    Where `chance` is 0 it is a Poisson count. A small mean is drawn by inversion, and a large one
    by the Cornish-Fisher expansion of the quantile (Giles 2016).
    """
    trials = jnp.where(chance > 0, jnp.round(mean / jnp.where(chance > 0, chance, 1)), jnp.inf)
    flipped = chance > 0.5
    p = jnp.where(flipped, 1 - chance, chance)
    q, mean = 1 - p, jnp.where(flipped, trials * p, mean)

    streams, z = _normal(streams, mean.dtype)
    sd = jnp.sqrt(jnp.maximum(mean, _SMALL_MEAN) * q)
    skew, tails = (2 + 2 * p + (q - p) * z**2) / 6, (14 * p * q - 2 - (1 + 2 * p * q) * z**2) / 72
    large = jnp.floor(mean + sd * z + skew + tails * z / sd)

    def add_term(carry: tuple) -> tuple:
        k, found, left, mass = carry
        mass *= (mean - k * p) / ((k + 1) * q)
        return k + 1, found + (left > 0), left - jnp.maximum(mass, 0), mass

    none = jnp.exp(mean * jnp.where(p > 0, jnp.log1p(-p) / jnp.where(p > 0, p, 1), -1))
    left = jnp.where(mean < _SMALL_MEAN, uniform(streams, mean.dtype)[1] - none, 0)
    _, small, _, _ = jax.lax.while_loop(
        lambda carry: (carry[2] > 0).any() & (carry[0] < _MOST_TERMS),
        add_term,
        (jnp.zeros((), mean.dtype), 0 * mean, left, none),
    )
    count = jnp.clip(jnp.where(mean < _SMALL_MEAN, small, large), 0, trials)
    return jnp.where(flipped, trials - count, count)


def gamma_factor(stream: Stream, variance: Float[Array, ""]) -> tuple[Stream, Float[Array, ""]]:
    """Draw a gamma variate with mean 1, by Marsaglia and Tsang (2000). No variance gives 1."""
    varies = variance > 1e3 * jnp.finfo(variance.dtype).eps
    shape = 1 / jnp.where(varies, variance, 1)
    # That of shape + 1, times a power of a uniform, serves for a shape under 1 too.
    d = shape + 2 / 3

    def attempt(carry: tuple) -> tuple:
        stream, z = _normal(carry[0], d.dtype)
        stream, u = uniform(stream, d.dtype)
        v = (1 + z / jnp.sqrt(9 * d)) ** 3
        accepted = (v > 0) & (jnp.log(u) < z**2 / 2 + d * (1 - v + jnp.log(jnp.abs(v))))
        return stream, v, ~accepted

    stream, v, _ = jax.lax.while_loop(
        lambda carry: carry[2], attempt, (stream, jnp.ones_like(d), varies)
    )
    stream, u = uniform(stream, d.dtype)
    return stream, jnp.where(varies, d * v * jnp.exp(jnp.log(u) / shape) / shape, 1)
