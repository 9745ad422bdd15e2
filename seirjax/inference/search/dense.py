"""The solver for constant rates: a dense Jacobian, and steps checked against a tight solve."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jaxtyping import Bool, Float

from seirjax.errors import NoResultError
from seirjax.inference import outcome
from seirjax.inference.search.mode import Mode, has_likelihood
from seirjax.inference.search.multistart import (
    Multistart,
    Progress,
    Starts,
    descend_all,
    under_tilts,
)
from seirjax.inference.search.optimizers import WARM, Bounds, Minimum, TiltedMinimum, effort_of
from seirjax.model.arrays import Array
from seirjax.problems.objective import QuadraticModel, dense_model, prior_model
from seirjax.problems.problem import Free, Problem, evaluate
from seirjax.problems.setup import Setup
from seirjax.problems.tilt import Tilt
from seirjax.runtime.threads import unlocked_property
from seirjax.solvers.methods import FixedSteps

_CHECKED_DRAWS = 10


@dataclass(frozen=True, kw_only=True)
class DenseSolver(Multistart):
    """Finds the mode of a setup with no drift. Its errors are shares of each series' peak."""

    accurate: ClassVar[float] = 1e-4
    misleading: ClassVar[float] = 1e-2
    multimodal: ClassVar[bool] = True

    setup: Setup

    @property
    def held(self) -> Bool[Array, " free"]:
        """The free parameters that no descent moves, of which there are none."""
        return np.zeros(len(self.setup.free), bool)

    def descend(self, starts: Starts, polish: bool, progress: Progress | None = None) -> Minimum:
        limits = effort_of(self.optimizer, has_likelihood(self.setup))[polish]
        return descend_all(self.setup.problem, self.optimizer, limits, starts, progress)

    def started(self, starts: Starts) -> Self:
        outcome.compile_checks_ahead(self.setup)
        minima = self.descend(_within_cycles(self.setup, starts), False, self.progress)
        if np.isinf(minima.value).all():
            return replace(self, minima=minima)
        setup = _centred_cycles(self.setup, minima.w[np.argmin(minima.value)])
        minima = minima._replace(w=_within_cycles(setup, minima.w))
        return replace(self, setup=setup, minima=minima).polished()

    @unlocked_property
    def _run(self) -> Callable[..., Any]:
        return under_tilts(self.setup.problem)

    @unlocked_property
    def _solves(self) -> list[Any]:
        return outcome.solved_both_ways(self.setup, self.w)

    @unlocked_property
    def error(self) -> float:
        if not np.isfinite(self.minima.value[self.winner]):
            return np.inf
        (by_steps, _), tight = self._solves
        return outcome.step_error(self.setup, by_steps, tight)

    def refined(self) -> Self:
        return replace(self, setup=finer_for(self.setup, self.error))

    def mode(self) -> Mode:
        (by_steps, derivatives), tight = self._solves
        found = tight._replace(reproduction=by_steps.reproduction, at_start=by_steps.at_start)
        value = float(self.minima.value[self.winner])
        return Mode(self.setup, self.w, value, self.converged, self.minima, found, derivatives)

    def mode_at(self, w: Free, levels: Any) -> Mode:
        """Describe these constants as a mode, with no descent."""
        found, derivatives = outcome.linearized(self.setup, w)
        value = found.loss + float(evaluate(prior_model, self.setup.problem, w).value)
        return Mode(self.setup, w, value, True, Minimum.at(w, value), found, derivatives)

    def descend_near(self, starts: Starts, bounds: Bounds | None = None) -> Minimum:
        """Descend from starts near the best point, each within its own bounds."""
        limits = effort_of(self.optimizer).polishing._replace(tolerance=1e-6)
        return descend_all(
            self.setup.problem, self.optimizer, limits, starts, self.progress, bounds
        )

    def tilted(self, tilt: Tilt, start: Free, bounds: Bounds, tolerance: float) -> TiltedMinimum:
        """Descend a tilted objective from near the best point, until little is left to gain."""
        found, means = self._run(_descend_tilted, tilt, start, bounds, tolerance)
        gain = found.remaining * (1 + abs(found.value))
        return TiltedMinimum(found.w, found.value, gain, means[None], np.zeros((0, 0)))

    def tracked(self, w: Free) -> Self | None:
        """Descend from `w`, as one start more that then wins. None if the solve fails."""
        end = self.descend_near(w[None])
        minima = jax.tree.map(lambda *parts: np.concatenate(parts), self.minima, end)
        return replace(self, minima=minima, winner=-1) if np.isfinite(end.value[0]) else None

    def model_at(
        self, w: Free, tilt: Tilt | None = None, path: None = None
    ) -> tuple[QuadraticModel, float]:
        """The objective near `w`, and the log determinant of the changes' precision, which is 0."""
        return self._run(dense_model, tilt, w), 0.0


def _descend_tilted(
    problem: Problem, start: Free, bounds: Bounds, tolerance: float
) -> tuple[Minimum, Float[Array, "rows steps"]]:
    from seirjax.inference.search.descent import descend

    objective = partial(dense_model, problem)
    limits = WARM._replace(tolerance=tolerance / (1 + abs(objective(start).value)))
    found = descend(objective, "warm", start, bounds, limits)
    return found, problem.step(problem.init(found.w), problem.segment(0), start[:0]).means


def fine_enough_for(setup: Setup, draws: Float[Array, "draws size"]) -> Setup:
    """The same setup, or one with finer steps if draws go where its own would mislead.

    A drift keeps every draw's path near the mode's, and needs no check.
    """
    checked = [] if setup.grid.knots else draws[:: -(-len(draws) // _CHECKED_DRAWS)]
    solves = [(outcome.linearized(setup, w)[0], outcome.exact(setup, w)) for w in checked]
    error = max((outcome.step_error(setup, *both) for both in solves), default=0.0)
    return setup if error <= DenseSolver.misleading else finer_for(setup, error)


def finer_for(setup: Setup, error: float) -> Setup:
    """Take enough more steps to make `error` acceptable. RK4's falls with their fourth power."""
    if not isinstance(setup.problem.stepping, FixedSteps):
        raise NoResultError(
            "No start gave a finite loss: the model could not be solved within these bounds. "
            "Narrow them with --bounds, and check that `seirjax simulate` runs the model."
        )
    factor = np.ceil(1.2 * (error / DenseSolver.accurate) ** 0.25)
    return outcome.with_finer_steps(setup, np.clip(factor, 2, 4))


def _centred_cycles(setup: Setup, w: Free) -> Setup:
    """Bound each day that recurs to half a period either side of `w`, in its first period."""
    free = list(setup.free)
    for index, each in enumerate(free):
        if period := each.period:
            low = w[index] % period - period / 2
            free[index] = each._replace(low=low, high=low + period)
    return setup.with_free(free) if free != list(setup.free) else setup


def _within_cycles(setup: Setup, w: Starts) -> Starts:
    """Move each day that recurs by whole periods, until it is within its bounds."""
    w = w.copy()
    for days, each in zip(w.T, setup.free, strict=True):
        if each.period:
            outside = (days < each.low) | (days > each.high)
            days[outside] = each.low + (days[outside] - each.low) % each.period
    return w
