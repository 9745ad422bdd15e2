"""Primitives that are written here in terms of simpler ones."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from seirjax.kernels.ir import UnsupportedError

# Equinox's and Lineax's, in diffrax's loops. Each one's implementation is plain JAX.
_SELF_DESCRIBED = {"unvmap_all", "unvmap_any", "unvmap_max", "select_if_vmap", "maybe_set"}
_SELF_DESCRIBED |= {"vprim", "linear_solve"}


def expansion(equation: JaxprEqn) -> Callable[..., Any]:
    name = equation.primitive.name
    if name == "call_hi_primitive":
        # Later releases of JAX wrap some functions in this, which can spell itself out.
        return partial(equation.primitive.to_lojax, **equation.params)
    if name not in _SELF_DESCRIBED and name not in _EXPANSIONS:
        raise UnsupportedError(name)
    return partial(_EXPANSIONS.get(name, equation.primitive.impl), **equation.params)


def _cumulative(combine: Any, x: jax.Array, *, axis: int, reverse: bool) -> jax.Array:
    def step(total: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
        return (combine(total, row),) * 2

    rows = jnp.moveaxis(x, axis, 0)[:: -1 if reverse else 1]
    if len(rows) > 1:
        rows = jnp.concatenate([rows[:1], jax.lax.scan(step, rows[0], rows[1:])[1]])
    return jnp.moveaxis(rows[:: -1 if reverse else 1], 0, axis)


def _place_of(extreme: Any, x: jax.Array, *, axes: tuple[int], index_dtype: Any) -> jax.Array:
    """Find the first place of the extreme, or of a NaN."""
    found = (x == extreme(x, axes, keepdims=True)) | (x != x)
    places = jax.lax.broadcasted_iota(index_dtype, x.shape, axes[0])
    return jnp.where(found, places, x.shape[axes[0]]).min(axes)


def _tile(x: jax.Array, *, reps: tuple[int, ...]) -> jax.Array:
    pairs = list(zip(reps, x.shape, strict=True))
    shape = [n for pair in pairs for n in pair]
    spread = jax.lax.broadcast_in_dim(x, shape, range(1, len(shape), 2))
    return spread.reshape([times * n for times, n in pairs])


def _row(matrix: jax.Array, index: jax.Array, axis: int = -2) -> jax.Array:
    axis %= matrix.ndim
    return jax.lax.dynamic_index_in_dim(matrix, index, axis, allow_negative_indices=False)


def _lu(matrix: jax.Array) -> tuple[jax.Array, ...]:
    """Gaussian elimination with partial pivoting. Masks stand for indices, to suit batches."""
    size = matrix.shape[-1]
    if matrix.shape[-2] != size or not size:
        raise UnsupportedError("the LU factors of a matrix that is not square")
    rows = jax.lax.broadcasted_iota(jnp.int32, (*matrix.shape[:-1], 1), matrix.ndim - 2)
    columns = jnp.swapaxes(rows, -1, -2)

    def step(carry: Any, k: jax.Array) -> tuple[Any, None]:
        a, pivots, order = carry
        sizes = jnp.where(rows >= k, abs(_row(a, k, -1)), -1)
        pivot = jax.lax.argmax(sizes, a.ndim - 2, jnp.int32)[..., None]

        def swapped(x: jax.Array) -> jax.Array:
            chosen = jnp.where(rows == pivot, x, 0).sum(-2, x.dtype, keepdims=True)
            return jnp.where(rows == k, chosen, jnp.where(rows == pivot, _row(x, k), x))

        a = swapped(a)
        row = _row(a, k)
        corner = _row(row, k, -1)
        factors = _row(a, k, -1) / jnp.where(corner == 0, 1, corner)
        below = jnp.where(columns > k, a - factors * row, jnp.where(columns == k, factors, a))
        pivots = jnp.where(rows == k, pivot, pivots)
        return (jnp.where(rows > k, below, a), pivots, swapped(order)), None

    steps = jnp.arange(size, dtype=jnp.int32)
    a, pivots, order = jax.lax.scan(step, (matrix, rows, rows), steps)[0]
    return a, pivots[..., 0], order[..., 0]


def _permutation(pivots: jax.Array, *, permutation_size: int) -> jax.Array:
    shape = (*pivots.shape[:-1], permutation_size)
    places = jax.lax.broadcasted_iota(pivots.dtype, shape, len(shape) - 1)

    def swap(order: jax.Array, k: jax.Array) -> tuple[jax.Array, None]:
        at_pivot = places == _row(pivots, k, -1)
        chosen = jnp.where(at_pivot, order, 0).sum(-1, order.dtype, keepdims=True)
        return jnp.where(places == k, chosen, jnp.where(at_pivot, _row(order, k, -1), order)), None

    return jax.lax.scan(swap, places, jnp.arange(pivots.shape[-1], dtype=pivots.dtype))[0]


def _triangular_solve(
    a: jax.Array,
    b: jax.Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> jax.Array:
    if transpose_a == left_side:
        a, lower = a.mT, not lower
    b = b if left_side else b.mT
    places = jnp.arange(a.shape[-1], dtype=jnp.int32)
    rows = jax.lax.broadcasted_iota(jnp.int32, b.shape, b.ndim - 2)

    def step(x: jax.Array, k: jax.Array) -> tuple[jax.Array, None]:
        column = _row(a, k, -1)
        known = _row(x, k) if unit_diagonal else _row(x, k) / _row(column, k)
        x = jnp.where(rows > k if lower else rows < k, x - column * known, x)
        return jnp.where(rows == k, known, x), None

    x = jax.lax.scan(step, b, places, reverse=not lower)[0]
    return x if left_side else x.mT


def _cholesky(matrix: jax.Array) -> jax.Array:
    rows, columns = jnp.indices(matrix.shape[-2:], jnp.int32)

    def step(a: jax.Array, k: jax.Array) -> tuple[jax.Array, None]:
        column = _row(a, k, -1)
        column /= jnp.sqrt(_row(column, k))
        return jnp.where(
            columns == k, column, jnp.where(columns > k, a - column * column.mT, a)
        ), None

    found = jax.lax.scan(step, matrix, jnp.arange(matrix.shape[-1], dtype=jnp.int32))[0]
    found = jnp.where(rows >= columns, found, 0)
    return jnp.where(jnp.isnan(found).any((-2, -1), keepdims=True), jnp.nan, found)


def _erf_inv(x: jax.Array) -> jax.Array:
    """Invert erf by Winitzki's approximation, and then three steps of Halley's method."""
    size = abs(x)
    log = jnp.log1p(-size) + jnp.log1p(size)
    half = 2 / (jnp.pi * 0.147) + log / 2
    y = jnp.where(size < 0.01, size, jnp.sqrt(jnp.sqrt(half**2 - log / 0.147) - half))
    for _ in range(3):
        miss = jnp.where(size < 0.5, jax.lax.erf(y) - size, 1 - size - jax.lax.erfc(y))
        y -= miss / (2 / jnp.pi**0.5 * jnp.exp(-y * y) + y * miss)
    return jnp.sign(x) * jnp.where(size == 1, jnp.inf, y)


def _key_of(words: jax.Array, **_: Any) -> jax.Array:
    return words[..., 0].astype("uint64") << 32 | words[..., 1]


def _words_of(key: jax.Array) -> jax.Array:
    return jnp.stack([key >> 32, key], axis=-1).astype("uint32")


_EXPANSIONS: dict[str, Callable[..., Any]] = {
    "cumsum": partial(_cumulative, jnp.add),
    "cumprod": partial(_cumulative, jnp.multiply),
    "cummax": partial(_cumulative, jnp.maximum),
    "cummin": partial(_cumulative, jnp.minimum),
    "argmax": partial(_place_of, jnp.max),
    "argmin": partial(_place_of, jnp.min),
    "tile": _tile,
    "erf_inv": _erf_inv,
    "random_wrap": _key_of,
    "random_unwrap": _words_of,
    "cholesky": _cholesky,
    "lu": _lu,
    "lu_pivots_to_permutation": _permutation,
    "triangular_solve": _triangular_solve,
}
