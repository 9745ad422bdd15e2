"""The optimizers by name, when each one's descents end, and what they end with.

This needs no optax, so a fit whose programs are in the cache never imports it.
"""

from typing import Any, NamedTuple

from seirjax.model.arrays import Numeric


class Limits(NamedTuple):
    """When a descent ends."""

    iterations: Numeric
    # How many steps in a row may gain less than the tolerance.
    patience: Numeric
    # It is done when a Newton step could gain less than this share of the objective.
    tolerance: Numeric


class Effort(NamedTuple):
    """Most steps of a descent go into its last 0.1%, so only the best starts are taken that far."""

    searching: Limits
    polishing: Limits


class Minimum(NamedTuple):
    """The best point that a start reached. Its value is infinite if it never had a finite one."""

    w: Numeric
    value: Numeric
    # What a Newton step from there could gain, as a share of the objective.
    remaining: Numeric
    iterations: Numeric


OPTIMIZERS = {
    "gauss-newton": Effort(Limits(200, 10, 3e-4), Limits(1000, 60, 2e-6)),
    "lbfgs": Effort(Limits(1000, 20, 1e-5), Limits(3000, 50, 1e-8)),
    "adam": Effort(Limits(5000, 500, 1e-5), Limits(5000, 1000, 1e-7)),
}


def effort_of(optimizer: Any) -> Effort:
    """A user's own optimizer is given the patience that a first-order method needs."""
    return OPTIMIZERS[optimizer if isinstance(optimizer, str) else "adam"]
