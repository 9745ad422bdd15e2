"""Both modes of differentiation for a function that allows only forward mode."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree


def with_jacobian(function: Callable[..., Any]) -> Callable[..., tuple[Any, Any]]:
    """Make `function` give its Jacobian in its first argument too, in one forward pass."""

    def both(x: Any, *rest: Any) -> tuple[Any, Any]:
        jacobian, value = jax.jacfwd(lambda x: (function(x, *rest),) * 2, has_aux=True)(x)
        return value, jacobian

    return both


def through_jacobian(function: Callable[[Any], Any], inputs: Any) -> Any:
    """Call `function` so that it is differentiated by its Jacobian, formed in forward mode.

    A product with a Jacobian can be transposed, so `grad` works as well as `jacfwd`, and stores
    nothing about the steps. The cost grows with the numbers that vary, whether they are among the
    inputs or the function closes over them.
    """
    closed, like = jax.make_jaxpr(function, return_shape=True)(inputs)

    def run(leaves: list[Any]) -> list[Any]:
        count = len(closed.consts)
        return jax.core.eval_jaxpr(closed.jaxpr, leaves[:count], *leaves[count:])

    def rule(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
        (leaves,), (directions,) = primals, tangents
        moving = [i for i, leaf in enumerate(directions) if not isinstance(leaf, SymbolicZero)]
        flat, unflatten = ravel_pytree([leaves[i] for i in moving])

        def of_flat(x: Any) -> Any:
            moved = dict(zip(moving, unflatten(x), strict=True))
            return run([moved.get(i, old) for i, old in enumerate(leaves)])

        value, jacobian = with_jacobian(of_flat)(flat)
        direction = jnp.concatenate([jnp.ravel(directions[i]) for i in moving])
        return value, [
            (block @ direction).astype(each.dtype)
            for each, block in zip(value, jacobian, strict=True)
        ]

    wrapped = jax.custom_jvp(run)
    wrapped.defjvp(rule, symbolic_zeros=True)
    leaves = wrapped([*closed.consts, *jax.tree.leaves(inputs)])
    return jax.tree.unflatten(jax.tree.structure(like), leaves)
