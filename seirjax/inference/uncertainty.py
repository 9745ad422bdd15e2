"""The uncertainty of anything that the parameters imply, from a normal approximation or draws."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Int

from seirjax.inference.laplace import TAILS, Laplace
from seirjax.inference.outcome import Outcome
from seirjax.inference.search.mode import Mode
from seirjax.model.arrays import Array

Quantity = Float[Array, "*points"]
# Picks, or takes differences, along an outcome's leading axes, so it applies to derivatives too.
Pick: TypeAlias = Callable[[Outcome], Quantity]
# A straight line in the logarithm is not to be trusted past this.
_FARTHEST = 12.0
_WIDEST_LOG_VARIANCE = 3.0
_NORMAL_DRAWS = 500


@dataclass(frozen=True)
class Linearized:
    """Moves a quantity's logarithm in a straight line with the parameters.

    Solving the model at normal draws would not do. Where parameters trade off along a curve, a
    normal draw leaves that curve and gives an epidemic that fits nothing.
    """

    mode: Mode
    normal: Laplace
    shifts: Float[Array, "draws size"]

    @classmethod
    def around(cls, mode: Mode, normal: Laplace, seed: int) -> "Linearized":
        return cls(mode, normal, normal.shifts(_NORMAL_DRAWS, np.random.default_rng(seed)))

    def _gradients(self, pick: Pick, log: bool) -> tuple[Quantity, Float[Array, "*points size"]]:
        value, gradients = np.asarray(pick(self.mode.outcome)), pick(self.mode.derivatives)
        return value, gradients / np.where(value > 0, value, np.inf)[
            ..., None
        ] if log else gradients

    def draws(self, pick: Pick, log: bool = True) -> Float[Array, "draws ..."]:
        value, gradients = self._gradients(pick, log)
        return _moved(value, np.tensordot(self.shifts, gradients, (1, -1)), log)

    def tops(self, curve: Pick) -> Int[Array, " draws"]:
        """The point at which each draw of a curve is highest."""
        value, gradients = self._gradients(curve, True)
        logs = np.log(value, out=np.full(len(value), -np.inf), where=value > 0)
        return (logs + (self.shifts @ gradients.T).clip(-_FARTHEST, _FARTHEST)).argmax(axis=1)

    def interval(self, pick: Pick, log: bool = True) -> Float[Array, "2 ..."]:
        value, gradients = self._gradients(pick, log)
        reach = self.normal.reach * self.normal.sd_of(gradients)
        up = down = reach
        if not self.mode.descent:
            # The line goes no further than the bounds let the parameters take it.
            space, w = self.mode.setup.problem.space, self.mode.w
            moves = gradients * (space.low - w), gradients * (space.high - w)
            up = np.minimum(reach, np.maximum(*moves).sum(axis=-1))
            down = np.minimum(reach, -np.minimum(*moves).sum(axis=-1))
        return _moved(value, np.stack([-down, up]), log)

    def moments(self, pick: Pick) -> tuple[Quantity, Quantity]:
        """The centre and the variance of a positive quantity."""
        value, gradients = self._gradients(pick, True)
        log_variance = np.minimum(self.normal.sd_of(gradients) ** 2, _WIDEST_LOG_VARIANCE)
        return value, value**2 * np.expm1(log_variance)


def _moved(value: Quantity, moves: Float[Array, "some ..."], log: bool) -> Float[Array, "some ..."]:
    return value * np.exp(np.clip(moves, -_FARTHEST, _FARTHEST)) if log else value + moves


@dataclass(frozen=True)
class Sampled:
    """Takes a quantity from the model solved at draws of the posterior."""

    outcomes: list[Outcome]

    def draws(self, pick: Pick, log: bool = True) -> Float[Array, "draws ..."]:
        return np.stack([pick(outcome) for outcome in self.outcomes])

    def tops(self, curve: Pick) -> Int[Array, " draws"]:
        return self.draws(curve).argmax(axis=1)

    def interval(self, pick: Pick, log: bool = True) -> Float[Array, "2 ..."]:
        return np.quantile(self.draws(pick), TAILS, axis=0)

    def moments(self, pick: Pick) -> tuple[Quantity, Quantity]:
        draws = self.draws(pick)
        return draws.mean(axis=0), draws.var(axis=0)


Uncertainty: TypeAlias = Linearized | Sampled
