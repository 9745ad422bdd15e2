"""The one optax loop, which runs any optimizer from one start to a minimum within bounds."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Bool

from seirjax.inference.search.gauss_newton import Vector, gauss_newton
from seirjax.inference.search.optimizers import Limits, Minimum
from seirjax.model.analysis.linearization import eliminate
from seirjax.model.arrays import Array
from seirjax.problems.objective import QuadraticModel, with_known_gradient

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
