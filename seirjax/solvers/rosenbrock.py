"""Rodas4, for equations whose stiffness and unit of time are not known beforehand.

A Rosenbrock method is as stable as an implicit one, but solves only linear systems, so a step costs
the same whatever the rates are. diffrax has none. For y' = f(t, y) with the Jacobian J, stage i is

    (I - γ h J) k_i = γ (h f(t + α_i h, y + Σ a_ij k_j) + Σ c_ij k_j + γ_i h² ∂f/∂t).

The coefficients are those of Hairer and Wanner (1996, Solving Ordinary Differential Equations II,
section VI.4): fourth order and L-stable, with the last stage as the estimate of the error.
"""

from collections.abc import Callable
from itertools import zip_longest
from operator import mul
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Bool, Float, Int

from seirjax.model.analysis.linearization import eliminate
from seirjax.model.arrays import Array, Scalar

Vector: TypeAlias = Float[Array, " state"]
Field: TypeAlias = Callable[[Scalar, Vector], Vector]


_GAMMA = 0.25
_ALPHAS = (0.0, 0.386, 0.21, 0.63, 1.0, 1.0)
_GAMMAS = (0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0)
# The sixth stage starts where the fifth ends.
_A = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895),
)
_C = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
    (
        8.083246795921522,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ),
)
# Errors are relative, down to this share of the largest variable: less than one person.
_NEGLIGIBLE = 1e-11
# The most steps across one interval, at a tolerance of 1. Their need grows with its fourth root.
_MOST_STEPS = 100.0


class Reached(NamedTuple):
    """Where a solve has come to, with the `step` to try next. `y` is NaN if it failed."""

    t: Scalar
    y: Vector
    step: Scalar
    interrupted: Bool[Array, ""]


class _Progress(NamedTuple):
    share: Scalar
    y: Vector
    step: Scalar
    count: Int[Array, ""]
    closing_in: Bool[Array, ""]
    interrupted: Bool[Array, ""]


def rodas_step(field: Field, t: Scalar, y: Vector, h: Scalar) -> tuple[Vector, Vector]:
    """Take one step, for the next state and its error. Forward mode gives exact derivatives."""
    _, linear = jax.linearize(field, t, y)
    identity = jnp.eye(y.size, dtype=y.dtype)
    jacobian = jax.vmap(linear, (None, 0), 1)(jnp.zeros_like(t), identity)
    inverse = eliminate(stop_gradient(identity - _GAMMA * h * jacobian), identity)
    by_time = linear(jnp.ones_like(t), jnp.zeros_like(y))

    # Under `jit` the stages are traced, and differentiated, once. A loop over them runs far slower.
    @jax.jit
    def stage(at: Vector, earlier: Vector, alpha: Scalar, gamma: Scalar) -> Vector:
        right = _GAMMA * (h * (field(t + alpha * h, at) + gamma * h * by_time) + earlier)
        k = inverse @ stop_gradient(right)
        # The derivative of W k = r is W⁻¹ (dr - dW k), which spares differentiating the inverse.
        moved = right + _GAMMA * h * linear(jnp.zeros_like(t), k)
        return k + inverse @ (moved - stop_gradient(moved))

    ks: list[Vector] = []
    at = y
    for a, c, alpha, gamma in zip_longest(_A, _C, _ALPHAS, _GAMMAS):
        at = at + ks[-1] if a is None else sum(map(mul, a, ks), y)
        ks.append(stage(at, sum(map(mul, c, ks)) if ks else 0 * y, alpha, gamma))
    return at + ks[-1], ks[-1]


def advance(
    field: Field,
    start: Scalar,
    end: Scalar,
    y: Vector,
    step: Scalar,
    tolerance: Scalar,
    interrupts: Callable[[Scalar, Vector], Bool[Array, ""]] | None = None,
) -> Reached:
    """Solve from `start` to `end`, or by bisection to just past where `interrupts` turns true.

    Steps are shares of the interval, so that even one of no length has derivatives in its ends.
    """
    length = end - start
    span, most = stop_gradient(length), _MOST_STEPS * tolerance**-0.25

    def attempt(now: _Progress) -> _Progress:
        left = 1 - now.share
        parts = jnp.maximum(jnp.ceil(left * span / now.step), 1.0)
        share = jnp.where(parts > 1, now.share + left / parts, 1.0)
        after, error = rodas_step(field, start + now.share * length, now.y, left / parts * length)

        size = stop_gradient(jnp.maximum(jnp.abs(now.y), jnp.abs(after)))
        relative = stop_gradient(error) / (size + _NEGLIGIBLE * size.max() + 1e-300)
        excess = jnp.sqrt(jnp.mean(relative**2)) / tolerance
        taken, accepted = left / parts * span, excess <= 1
        factor = jnp.where(jnp.isfinite(excess), 0.9 / jnp.sqrt(jnp.sqrt(excess)), 0.0)
        step = taken * jnp.clip(factor, 0.2, 5.0)
        # A step that the end of the interval cut short says little of the next.
        step = jnp.where(accepted & (taken < now.step / 2), jnp.maximum(step, now.step), step)
        closing_in, interrupted = now.closing_in, now.interrupted
        if interrupts:
            past = accepted & interrupts(start + share * length, after)
            interrupted = past & (taken <= tolerance * span)
            accepted &= interrupted | ~past
            closing_in |= past
            step = jnp.where(closing_in, jnp.minimum(step, taken / (1 + past)), step)
        share, y = jnp.where(accepted, share, now.share), jnp.where(accepted, after, now.y)
        return _Progress(share, y, step, now.count + 1, closing_in, interrupted)

    def unfinished(now: _Progress) -> Bool[Array, ""]:
        alive = jnp.isfinite(now.y).all() & (now.count < most) & (now.step > 1e-30 * span)
        return alive & (now.share < 1) & ~now.interrupted

    no = jnp.array(False)
    first = _Progress(jnp.zeros_like(span), y, step, jnp.array(0), no, no)
    last = jax.lax.while_loop(unfinished, attempt, first)
    solved = jnp.where((last.share >= 1) | last.interrupted, 1.0, jnp.nan)
    t = jnp.where(last.share >= 1, end, start + last.share * length)
    return Reached(
        t, last.y * solved, jnp.where(last.closing_in, step, last.step), last.interrupted
    )
