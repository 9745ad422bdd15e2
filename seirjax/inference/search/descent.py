"""The optax loop from one start to a minimum within bounds, and its damped Gauss-Newton step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Bool, Float

from seirjax.inference.search.optimizers import Limits, Minimum
from seirjax.model.analysis.linearization import eliminate
from seirjax.model.arrays import Array
from seirjax.problems.objective import QuadraticModel, with_known_gradient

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


_NAMED = {
    "gauss-newton": gauss_newton(),
    # A start at the mode is near its end, and needs little of the usual first damping.
    "warm": gauss_newton(damping=1e-5),
    "lbfgs": optax.lbfgs(memory_size=20),
    "adam": optax.adam(optax.cosine_decay_schedule(0.05, 5000), b2=0.99),
}


def _bounded(angle: Vector, low: Vector, high: Vector) -> Vector:
    """Map angles into the bounds. Unlike a logistic curve, a sine reaches one and can leave it."""
    return low + (high - low) * (1 + jnp.sin(angle)) / 2


def _angle(w: Vector, low: Vector, high: Vector) -> Vector:
    # Exactly on a bound the gradient vanishes, so a start is kept a little inside.
    along = (w - low) / jnp.where(high > low, high - low, 1.0)
    return jnp.arcsin(2 * jnp.clip(along, 1e-6, 1 - 1e-6) - 1)


def descend(
    objective: Callable[[Vector], QuadraticModel],
    choice: str | optax.GradientTransformation,
    start: Vector,
    bounds: tuple[Vector, Vector],
    limits: Limits,
) -> Minimum:
    """Minimize `objective` within `bounds`, from one start."""
    optimizer = optax.with_extra_args_support(_NAMED[choice] if isinstance(choice, str) else choice)
    low, high = bounds
    iterations, patience, share = limits

    def at(angle: Vector) -> QuadraticModel:
        value, gradient, curvature = objective(_bounded(angle, low, high))
        first, second = (high - low) / 2 * jnp.cos(angle), (high - low) / 2 * jnp.sin(angle)
        # The transform's own curvature is what stops a step at a bound.
        curvature = curvature * jnp.outer(first, first) + jnp.diag(jnp.abs(gradient * second))
        return QuadraticModel(value, gradient * first, curvature)

    value_fn = with_known_gradient(at)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        angle, state, best, idle = carry
        value, gradient, curvature = at(angle)
        size = 1 + jnp.abs(value)
        tolerance = share * size
        better = (value < best.value) & jnp.isfinite(value + gradient.sum())
        idle = jnp.where(better & (value < best.value - tolerance / 10), 0, idle + 1)
        # What a Newton step could gain, with flat directions charged for their length.
        ridge = jnp.diag(1e-13 * jnp.diag(curvature) + 100 * tolerance)
        gain = gradient @ eliminate(curvature + ridge, gradient) / 2
        here = Minimum(_bounded(angle, low, high), value, gain / size, best.iterations)
        best = jax.tree.map(lambda a, b: jnp.where(better, a, b), here, best)
        updates, state = optimizer.update(
            gradient,
            state,
            angle,
            value=value,
            grad=gradient,
            # optax's line searches refuse an argument that this function does not take.
            value_fn=lambda angle, curvature=None: value_fn(angle),
            curvature=curvature,
        )
        best = best._replace(iterations=best.iterations + 1)
        return optax.apply_updates(angle, updates), state, best, idle

    def unfinished(carry: tuple[Any, ...]) -> Bool[Array, ""]:
        angle, _, best, idle = carry
        hopeless = ~jnp.isfinite(angle).all() | ((best.iterations > 0) & jnp.isinf(best.value))
        done = (best.remaining < share) | hopeless
        return ~done & (best.iterations < iterations) & (idle < patience)

    angle = _angle(start, low, high)
    unknown = jnp.full((), jnp.inf, start.dtype)
    nothing = Minimum(start, unknown, unknown, jnp.array(0))
    return jax.lax.while_loop(unfinished, step, (angle, optimizer.init(angle), nothing, 0))[2]
