"""The damped Gauss-Newton step, as an optax transformation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Float

from seirjax.model.analysis.linearization import eliminate
from seirjax.model.arrays import Array

Scalar = Float[Array, ""]
Vector = Float[Array, " size"]
Matrix = Float[Array, "size size"]


class GaussNewtonState(NamedTuple):
    """The last accepted point, what is known there, and the decrease predicted of its step."""

    params: Vector
    value: Scalar
    gradient: Vector
    curvature: Matrix
    predicted: Scalar
    damping: Scalar
    growth: Scalar
    # A fading memory of earlier values, which a step must stay under.
    ceiling: Scalar


def gauss_newton(
    damping: float = 0.1, longest_step: float = 0.5, memory: float = 0.95
) -> optax.GradientTransformationExtraArgs:
    """Levenberg-Marquardt for a vector of parameters: solve (H + λ I) step = -gradient.

    `update` takes the objective's `value` and `curvature` H as extra arguments. It first judges the
    previous step by them. A step that failed is taken back and tried again with more damping, by
    Nielsen's (1999) rule. So each step costs one evaluation.

    A step may climb, so long as it stays under a running mean of earlier values (Zhang and Hager,
    2004). Where parameters trade off along a curved valley, that halves the number of steps.

    Args:
        damping: The first λ, as a share of the largest diagonal entry of H.
        longest_step: The most that any parameter moves in one step.
        memory: The weight of the past in that mean. With 0, every step must descend.
    """

    def init(params: Vector) -> GaussNewtonState:
        one = jnp.ones((), params.dtype)
        flat = jnp.zeros((params.size, params.size), params.dtype)
        unknown = jnp.inf * one
        return GaussNewtonState(params, unknown, 0 * params, flat, one, one, 2 * one, unknown)

    def update(
        updates: Vector,
        state: GaussNewtonState,
        params: Vector,
        *,
        value: Scalar,
        curvature: Matrix,
        **_: Any,
    ) -> tuple[Vector, GaussNewtonState]:
        first, room = jnp.isinf(state.value), state.ceiling - state.value
        accepted = (value < state.ceiling) & jnp.isfinite(value + updates.sum() + curvature.sum())
        fall = state.value - value
        gain = jnp.maximum(fall / state.predicted, (fall + room) / (state.predicted + room))
        eased = state.damping * jnp.clip(1 - (2 * gain - 1) ** 3, 1 / 3, 2)
        eased = jnp.where(first, damping * jnp.diag(curvature).max(), eased)
        ceiling = value + jnp.where(first, 0, memory * jnp.minimum(fall + room, jnp.abs(value)))
        moved = GaussNewtonState(
            params, value, updates, curvature, state.predicted, eased, 2 + 0 * value, ceiling
        )
        stayed = state._replace(damping=state.damping * state.growth, growth=2 * state.growth)
        state = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), moved, stayed)

        # The floor keeps the matrix definite where the data say nothing of some direction.
        floor = 1e-13 * jnp.diag(state.curvature) + 1e-12
        damped = state.curvature + jnp.diag(state.damping + floor)
        step = -eliminate(damped, state.gradient)
        step *= jnp.minimum(1, longest_step / jnp.abs(step).max())
        predicted = -step @ (state.gradient + state.curvature @ step / 2)
        return state.params + step - params, state._replace(predicted=predicted)

    return optax.GradientTransformationExtraArgs(init, update)
