"""The posterior's mode, as a search finds it, and the steps that it proved fine enough."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from seirjax.errors import NoResultError
from seirjax.inference.outcome import Outcome, tight_method
from seirjax.inference.search.optimizers import Minimum
from seirjax.inference.search.paths import Descent, Guide
from seirjax.model.arrays import Array
from seirjax.problems.problem import Free
from seirjax.problems.setup import Setup
from seirjax.solvers.methods import FixedSteps

_MOST_STEPS = 128


@dataclass(frozen=True)
class Mode:
    """
    Args:
        value: The objective, which is the loss less the log prior.
        minima: Where each start ended.
        derivatives: Those of the outcome in the constants, and then in the guide's coordinates.
        descent: Where rates drift, the Riccati solver's last. `guide` is made from it, and
            `changes` holds the derivatives of the drifts' changes.
    """

    setup: Setup
    w: Free
    value: float
    converged: bool
    minima: Minimum
    outcome: Outcome
    derivatives: Outcome
    descent: Descent | None = None
    guide: Guide | None = None
    changes: Float[Array, "changes size"] = None

    @property
    def agreeing(self) -> int:
        """The starts that ended within 0.5% of a sum of squares, or 1 of a log-likelihood."""
        least = self.minima.value.min()
        margin = 0.005 * abs(least) + 0.01 if is_sum_of_squares(self.setup) else 1.0
        return int(np.sum(self.minima.value <= least + margin))

    @property
    def failed(self) -> int:
        return int(np.sum(~np.isfinite(self.minima.value)))

    def log_gradient(self, name: str) -> Float[Array, " size"]:
        """That of the logarithm of one of `AT_START`."""
        return self.derivatives.on_day_0(name) / self.outcome.on_day_0(name)

    def precision_of_changes(self) -> Float[Array, "size size"]:
        """What the prior on the drifts' changes says of the coordinates of `derivatives`."""
        assert self.descent is not None
        weights = self.descent.sweep.costs.change_curvature[: self.setup.grid.count]
        return self.changes.T @ (weights.reshape(-1, 1) * self.changes)


def is_sum_of_squares(setup: Setup) -> bool:
    return not any(each.noise.is_likelihood for each in setup.observations)


def with_finer_steps(setup: Setup, factor: float) -> Setup:
    """With so many times the steps, or past a limit with adaptive ones."""
    stepping = setup.problem.stepping
    if not isinstance(stepping, FixedSteps):
        raise NoResultError(
            "No start gave a finite loss: the model could not be solved within these bounds. "
            "Narrow them with --bounds, and check that `seirjax simulate` runs the model."
        )
    steps = int(stepping.steps * factor)
    finer = FixedSteps(np.asarray(steps)) if steps <= _MOST_STEPS else tight_method(setup.model)
    return setup.changed(stepping=finer)
