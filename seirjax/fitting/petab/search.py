"""The solver for a PEtab problem, whose wide bounds need failed starts moved and basin hopping."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from jaxtyping import Float

from seirjax.errors import NoResultError
from seirjax.fitting.petab.problem import PetabProblem, quadratic_model
from seirjax.inference.search.multistart import Multistart, Progress, Starts, descend_all
from seirjax.inference.search.optimizers import Minimum, effort_of
from seirjax.model.arrays import Array

# The ODE solver's relative tolerance: for all starts, for the best of them, and for the results.
ROUGH, FINE, EXACT = 1e-4, 1e-7, 1e-10
# A start that fails is moved halfway to one that did not, up to this many times.
_MAX_MOVES = 6
# A hop takes this share of its values from elsewhere. A round has a hop for every four starts.
_EXCHANGED, _MAX_ROUNDS = 0.25, 4


@dataclass(frozen=True, kw_only=True)
class PetabSolver(Multistart):
    """Finds a PEtab problem's optimum. Its steps are adaptive, and so are never refined."""

    accurate: ClassVar[float] = 0.0
    misleading: ClassVar[float] = 0.0

    problem: PetabProblem
    seed: int

    def descend(self, starts: Starts, polish: bool, progress: Progress | None = None) -> Minimum:
        problem = replace(self.problem, tolerance=np.float64(FINE if polish else ROUGH))
        limits, space = effort_of(self.optimizer, likelihood=True)[polish], problem.space
        bounds = space.low[: space.solved], space.high[: space.solved]
        return descend_all(
            problem, self.optimizer, limits, starts, progress, bounds, objective=quadratic_model
        )

    def started(self, starts: Starts) -> Self:
        minima, starts = self.descend(starts, False, self.progress), starts.copy()
        if np.isinf(minima.value).all():
            return replace(self, minima=minima)
        for _ in range(_MAX_MOVES):
            if (failed := np.isinf(minima.value)).any():
                starts[failed] = (starts[failed] + minima.w[np.argmin(minima.value)]) / 2
                minima = minima.put(failed, self.descend(starts[failed], False))
        found = replace(self, minima=self._hopped(minima, starts)).polished()
        # Where many parameters trade off, the last of the way is a long and curved valley.
        for _ in range(_MAX_ROUNDS):
            if found.minima.iterations[found.winner] == effort_of(self.optimizer).polishing[0]:
                end = self.descend(found.w[None], True)
                found = replace(found, minima=found.minima.put([found.winner], end))
        return found

    @property
    def error(self) -> float:
        return np.inf if np.isinf(self.minima.value).all() else 0.0

    def refined(self) -> Self:
        raise unsolved("at any start")

    def _hopped(self, minima: Minimum, starts: Starts) -> Minimum:
        """Unless half of the starts agree, descend from the best with some values exchanged."""
        random, hops = np.random.default_rng(self.seed), len(starts) // 4
        for turn in range(_MAX_ROUNDS if hops and 2 * agreeing(minima.value) < len(starts) else 0):
            best, *others = np.argsort(minima.value, kind="stable")
            unused = starts[turn::_MAX_ROUNDS][: hops - hops // 2]
            donors = np.vstack([unused, minima.w[others]])[:hops]
            exchanged = random.random(donors.shape) < _EXCHANGED
            found = self.descend(np.where(exchanged, donors, minima.w[best]), False)
            winner, before = found.take(np.argmin(found.value)), minima.value[best]
            minima = minima.put(best, winner) if winner.value < before else minima
            if agreeing(np.array([before, minima.value[best]])) == 2:
                break
        return minima


def agreeing(values: Float[Array, " starts"]) -> int:
    """Count the starts within 1 of the best log-likelihood, or within the rough steps' error."""
    return int(np.sum(values <= values.min() + max(1.0, ROUGH * abs(values.min()))))


def unsolved(where: str) -> NoResultError:
    return NoResultError(
        f"The likelihood is not finite {where}. Either the model cannot be solved or has no steady "
        "state, or a noise or an observable on a log scale is not over 0. Check the nominal values "
        "and the bounds."
    )
