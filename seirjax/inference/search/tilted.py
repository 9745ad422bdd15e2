"""Descending again from a mode, under a tilt of the objective and with some constants held."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import log_ndtr

from seirjax.inference.search import paths
from seirjax.inference.search.mode import Mode
from seirjax.inference.search.optimizers import Limits, Minimum
from seirjax.inference.search.riccati import Path
from seirjax.model.arrays import Array
from seirjax.problems.objective import QuadraticModel, dense_model
from seirjax.problems.problem import Free, Problem, compiled
from seirjax.problems.setup import Setup
from seirjax.problems.tilt import Tilt

# In log-probability, what a descent may leave to gain.
_TOLERANCE = 0.02
_MOST_ITERATIONS, _PATIENCE = 300, 30
# A start at the mode is near its end, and needs little of the usual first damping.
_FIRST_DAMPING = 1e-5


class End(NamedTuple):
    """Where a descent ended. `gain` is what one more step might."""

    w: Free
    value: float = np.nan
    gain: float = np.nan
    means: Float[Array, "segments rows steps"] = None
    levels: Float[Array, "knots drifts"] = None
    path: Any = None


@dataclass
class TiltedSolver:
    """Gauss-Newton by the whole Jacobian, for constant rates."""

    mode: Mode
    moving: Bool[Array, " free"]

    def __post_init__(self) -> None:
        self._programs: dict[Any, Any] = {}

    def _run(self, function: Any, *arguments: Any) -> Any:
        if function not in self._programs:
            problem = self.mode.setup.problem
            self._programs[function] = compiled(function, problem, *arguments, hot=True)
        return self._programs[function](*arguments)

    def _bounds(self, w: Free) -> paths.Bounds:
        space = self.mode.setup.problem.space
        return np.where(self.moving, space.low, w), np.where(self.moving, space.high, w)

    def _precision(self, curvature: Array) -> Array:
        """The curvature in the constants that move, each at least as sure as its bounds make it."""
        space, both = self.mode.setup.problem.space, np.ix_(self.moving, self.moving)
        return curvature[both] + np.diag(12 / (space.high - space.low)[self.moving] ** 2)

    def at(self, w: Free) -> End:
        """The mode's path with these constants, and no descent."""
        return End(w, path=self.mode.descent and self.mode.descent.path)

    def descend(self, tilt: Tilt, start: Free) -> End:
        found, means = self._run(_descend_dense, tilt, start, self._bounds(start))
        gain = found.remaining * (1 + abs(found.value))
        return End(found.w, found.value, gain, means[None], np.zeros((0, 0)))

    def log_evidence(self, tilt: Tilt, end: End) -> float:
        """The log of the posterior's mass, by Laplace's method from the quadratic model here."""
        value, gradient, curvature = self._run(_dense_model, tilt, end.w)
        precision, gradient = self._precision(curvature), gradient[self.moving]
        covariance, space = np.linalg.inv(precision), self.mode.setup.problem.space
        step = -covariance @ gradient
        room = np.array([end.w - space.low, space.high - end.w])[:, self.moving] + [step, -step]
        # The bound that cuts off the most stands for all, since those cut off much the same.
        within = log_ndtr(np.min(room / np.sqrt(np.diag(covariance)), initial=np.inf))
        return float(within - gradient @ step / 2 - value - np.linalg.slogdet(precision)[1] / 2)


class _RiccatiSolver(TiltedSolver):
    def _descent(self, tilt: Tilt, start: End, steps: int) -> paths.Descent:
        assert self.mode.guide
        gains = self.mode.guide.gains * bool(steps)
        limits = self._bounds(start.w), np.asarray(steps), np.asarray(_TOLERANCE)
        return self._run(_descend_path, tilt, start.path, gains, start.w, *limits)

    def descend(self, tilt: Tilt, start: Free) -> End:
        found, setup = self._descent(tilt, self.at(start), _MOST_ITERATIONS), self.mode.setup
        means = paths.as_prediction(setup.problem, found.path.predicted).means
        levels = knot_levels(setup, found.path)
        return End(found.w, found.value, found.predicted_decrease, means, levels, found.path)

    def log_evidence(self, tilt: Tilt, end: End) -> float:
        found = self._descent(tilt, end, 0)
        of_changes = np.linalg.slogdet(found.sweep.covariances[: self.mode.setup.grid.count])[1]
        of_constants = np.linalg.slogdet(self._precision(found.precision))[1]
        return float(found.predicted_decrease - found.value + (of_changes.sum() - of_constants) / 2)


def knot_levels(setup: Setup, path: Path) -> Float[Array, "knots drifts"]:
    """Each drift's log factor on each knot."""
    after, free = path.states[1 : setup.grid.count + 1][-len(setup.grid.knots) :], len(setup.free)
    return after[:, free : free + len(setup.problem.drifts.sd)].copy()


def tilted_solver(mode: Mode, moving: Bool[Array, " free"]) -> TiltedSolver:
    return (_RiccatiSolver if mode.descent else TiltedSolver)(mode, moving)


def _dense_model(problem: Problem, tilt: Tilt, w: Free) -> QuadraticModel:
    return dense_model(replace(problem, tilt=tilt), w)


def _descend_dense(
    problem: Problem, tilt: Tilt, start: Free, bounds: paths.Bounds
) -> tuple[Minimum, Float[Array, "rows steps"]]:
    from seirjax.inference.search.descent import descend
    from seirjax.inference.search.gauss_newton import gauss_newton

    objective = partial(_dense_model, problem, tilt)
    limits = Limits(_MOST_ITERATIONS, _PATIENCE, _TOLERANCE / (1 + abs(objective(start).value)))
    found = descend(objective, gauss_newton(_FIRST_DAMPING), start, bounds, limits)
    return found, problem.step(problem.init(found.w), problem.segment(0), start[:0]).means


def _descend_path(problem: Problem, tilt: Tilt, *arguments: Any) -> paths.Descent:
    return paths.descend_path(replace(problem, tilt=tilt), *arguments)
