"""The optimizers by name, when each one's descents end, and what they end with.

This needs no optax, so a fit whose programs are in the cache never imports it.
"""

from typing import Any, NamedTuple

from jaxtyping import Float, Int

from seirjax.model.arrays import Array


class Limits(NamedTuple):
    """When a descent ends."""

    iterations: Int[Array, "*starts"]
    # How many steps in a row may gain less than the tolerance.
    patience: Int[Array, "*starts"]
    # It is done when a Newton step could gain less than this share of the objective.
    tolerance: Float[Array, "*starts"]


class Effort(NamedTuple):
    """Most steps of a descent go into its last 0.1%, so only the best starts are taken that far."""

    searching: Limits
    polishing: Limits


class Minimum(NamedTuple):
    """The best point that a start reached. Its value is infinite if it never had a finite one."""

    w: Float[Array, "*starts size"]
    value: Float[Array, "*starts"]
    # What a Newton step from there could gain, as a share of the objective.
    remaining: Float[Array, "*starts"]
    iterations: Int[Array, "*starts"]


_EFFORTS = {
    "gauss-newton": Effort(Limits(200, 10, 3e-4), Limits(1000, 60, 2e-6)),
    "lbfgs": Effort(Limits(1000, 20, 1e-5), Limits(3000, 50, 1e-8)),
    "adam": Effort(Limits(5000, 500, 1e-5), Limits(5000, 1000, 1e-7)),
}


def effort_of(optimizer: Any) -> Effort:
    """A user's own optimizer is given the patience that a first-order method needs."""
    return _EFFORTS[optimizer if isinstance(optimizer, str) else "adam"]
