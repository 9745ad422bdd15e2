"""What every descent shares: when it stops, what it ends with, and where a bound holds it.

This needs no optax, so a fit whose programs are in the cache never imports it.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from seirjax.model.arrays import Array, namespace

Bounds = tuple[Float[Array, "*starts size"], Float[Array, "*starts size"]]


class Limits(NamedTuple):
    """The conditions that end a descent."""

    iterations: int
    # How many steps in a row may gain less than the tolerance.
    patience: int
    # It is done when a Newton step could gain less than this share of the objective.
    tolerance: float


class Effort(NamedTuple):
    """The limits for all starts, and for the best. Most steps go into a descent's last 0.1%."""

    searching: Limits
    polishing: Limits


class Minimum(NamedTuple):
    """The best point that each start reached. Its value is infinite if none was ever finite."""

    w: Float[Array, "*starts size"]
    value: Float[Array, "*starts"]
    # What a Newton step from there could gain.
    remaining: Float[Array, "*starts"]
    iterations: Int[Array, "*starts"]

    @classmethod
    def at(cls, w: Float[Array, " size"], value: float) -> "Minimum":
        """One row, for a point that was found in some other way."""
        return cls(w[None], np.array([value]), np.zeros(1), np.zeros(1, int))

    def take(self, rows: Any) -> "Minimum":
        return jax.tree.map(lambda column: column[rows], self)

    def put(self, rows: Any, others: "Minimum") -> "Minimum":
        """A copy with `others` in the place of these rows."""
        copy = jax.tree.map(np.array, self)
        for column, other in zip(copy, others, strict=True):
            column[rows] = other
        return copy


class TiltedMinimum(NamedTuple):
    """The end of one descent of a tilted objective. `gain` is what one more step might gain."""

    w: Float[Array, " free"]
    value: float
    gain: float
    means: Float[Array, "segments rows steps"]
    # Each drift's log factor on each knot, and the path that has them.
    levels: Float[Array, "knots drifts"]
    path: Any = None


_EFFORTS = {
    "gauss-newton": Effort(Limits(200, 10, 3e-4), Limits(1000, 60, 2e-6)),
    "lbfgs": Effort(Limits(1000, 20, 1e-5), Limits(3000, 50, 1e-8)),
    "adam": Effort(Limits(5000, 500, 1e-5), Limits(5000, 1000, 1e-7)),
}
# For the optimizer "warm", which descends again from a mode.
WARM = Limits(300, 30, 1e-5)


def effort_of(optimizer: Any, likelihood: bool = False) -> Effort:
    """Look up an optimizer's limits. A user's own gets the patience of a first-order method.

    Most of a log-likelihood is a constant, so it needs a smaller share than a sum of squares.
    """
    effort = _EFFORTS[optimizer if isinstance(optimizer, str) else "adam"]
    finer = (Limits(steps, 2 * patience, share / 20) for steps, patience, share in effort)
    return Effort(*finer) if likelihood else effort


def active_bounds(w: Array, gradient: Array, bounds: Bounds, margin: Any) -> Bool[Array, " size"]:
    """Mark the parameters within `margin` of a bound that a step downhill would cross."""
    low, high = bounds
    return namespace(w, gradient).where(gradient > 0, w <= low + margin, w >= high - margin)
