"""The posterior's mode, as a search finds it."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from seirjax.inference.outcome import Outcome
from seirjax.inference.search.optimizers import Minimum
from seirjax.inference.search.paths import Descent, Guide
from seirjax.model.arrays import Array
from seirjax.problems.problem import Free
from seirjax.problems.setup import Setup


@dataclass(frozen=True)
class Mode:
    """The best parameters of a setup, with all that they imply and its derivatives.

    Args:
        value: The objective, which is the loss less the log prior.
        minima: Where each start ended.
        derivatives: The outcome's, in the constants and then in the guide's coordinates.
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
        margin = 1.0 if has_likelihood(self.setup) else 0.005 * abs(least) + 0.01
        return int(np.sum(self.minima.value <= least + margin))

    @property
    def failed(self) -> int:
        return int(np.sum(~np.isfinite(self.minima.value)))

    def value_of(self, name: str) -> float:
        """The value of a free parameter, or of a quantity in `AT_START`."""
        is_free = name in self.setup.problem.space.names
        return self.setup.values(self.w)[name] if is_free else self.outcome.on_day_0(name)

    def log_gradient(self, name: str) -> Float[Array, " size"]:
        """The gradient of the logarithm of a positive parameter, or of one in `AT_START`."""
        if name in (names := self.setup.problem.space.names):
            return np.eye(1, self.derivatives.at_start.shape[-1], names.index(name))[0]
        return self.derivatives.on_day_0(name) / self.outcome.on_day_0(name)

    def derived(self) -> tuple[Float[Array, " derived"], Float[Array, "derived size"]]:
        """The derived quantities that have priors, on their working scale, and their gradients."""
        values, gradients = [], []
        for name, _, log in self.setup.problem.structure.derived_priors:
            value = self.value_of(name)
            values.append(np.log(value) if log else value)
            gradients.append(self.log_gradient(name) if log else self.derivatives.on_day_0(name))
        return np.array(values), np.reshape(gradients, (-1, self.derivatives.means.shape[-1]))

    def precision_of_changes(self) -> Float[Array, "size size"]:
        """The precision that the changes' prior gives the coordinates of `derivatives`."""
        assert self.descent is not None
        weights = self.descent.sweep.costs.change_curvature[: self.setup.grid.count]
        return self.changes.T @ (weights.reshape(-1, 1) * self.changes)


def has_likelihood(setup: Setup) -> bool:
    """Whether any series has a likelihood, and not a mere sum of squares."""
    return any(each.noise.is_likelihood for each in setup.observations)
