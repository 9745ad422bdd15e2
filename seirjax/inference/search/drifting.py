"""The solver for rates that drift: Riccati descents, which alternate with `variances.matched`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Bool, Float

from seirjax.errors import NoResultError
from seirjax.inference.outcome import linearized_along, opening, with_finer_steps
from seirjax.inference.search import paths, variances
from seirjax.inference.search.mode import Mode
from seirjax.inference.search.multistart import Progress, Starts, descend_all, stacked, under_tilts
from seirjax.inference.search.optimizers import Bounds, Minimum, TiltedMinimum, effort_of
from seirjax.inference.search.paths import Descent, Guide
from seirjax.inference.search.riccati import Path
from seirjax.model.arrays import Array
from seirjax.model.varying.drift import WEEK
from seirjax.observation.noise import MOST_PARAMETERS
from seirjax.problems.objective import QuadraticModel
from seirjax.problems.problem import NO_TAILS, Free, evaluate
from seirjax.problems.setup import Setup
from seirjax.problems.tilt import Tilt
from seirjax.runtime.threads import map_on_cores, unlocked_property
from seirjax.solvers.methods import FixedSteps

_ROUGH_ROUNDS, _MAX_ROUNDS, _MAX_ITERATIONS = 2, 12, 300
# The variances have settled when none changes by more than this in its logarithm.
_SETTLED = 0.1
# How often an optax optimizer is given a new guide.
_MAX_GUIDES = 8
# In units of log-probability: where a round ends, where the last does, and what has converged.
_ROUGH, _FINE, _CONVERGED = 0.3, 0.003, 0.1
_FAR_FROM_A_MODE = 30.0


@dataclass(frozen=True, kw_only=True)
class RiccatiSolver:
    """Finds the mode of a setup with drifts. Its errors are shares of each expected report."""

    accurate: ClassVar[float] = 2e-3
    misleading: ClassVar[float] = 0.5
    multimodal: ClassVar[bool] = False

    setup: Setup
    optimizer: Any
    progress: Progress | None = None
    minima: Minimum = None  # type: ignore[assignment]
    descent: Descent = None  # type: ignore[assignment]
    # Whether the search before this one ended far from any mode.
    was_stuck: bool = False

    @property
    def w(self) -> Free:
        return self.descent.w

    @unlocked_property
    def held(self) -> Bool[Array, " free"]:
        """The free parameters that no descent moves, which are the variances."""
        return variances.places(self.setup)

    def started(self, starts: Starts) -> Self:
        # Heavy tails come later, since from afar they would take whole waves for outliers.
        setup, none = self.setup, np.asarray(NO_TAILS)
        tails = setup.problem.drifts._replace(report_tails=none, change_tails=none)
        plain = replace(self, setup=setup.changed(drifts=tails))
        ends = map_on_cores(
            lambda start: plain._descend(*_first_path(setup, start), _ROUGH),
            list(np.where(self.held, variances.wide(setup), starts)),
            self.progress,
        )
        minima = stacked(list(map(_minimum, ends)))
        found, tolerance = replace(self, minima=minima, descent=ends[minima.value.argmin()]), _ROUGH
        for turn in range(_MAX_ROUNDS):
            if not _is_finite(found.descent):
                break
            w = variances.matched(setup, found.descent)
            settled = np.abs(w - found.w).max() < _SETTLED
            if settled and tolerance == _FINE:
                break
            tolerance = _FINE if settled or turn >= _ROUGH_ROUNDS else _ROUGH
            found = found._continued(w, tolerance)
        return found

    def polished(self) -> Self:
        return self._continued(self.w)

    @unlocked_property
    def error(self) -> float:
        """How far twice the steps move the solve from day 0 with the same knots."""
        problem, path = self.setup.problem, self.descent.path
        if not _is_finite(self.descent):
            return np.inf
        if not isinstance(problem.stepping, FixedSteps):
            return 0.0
        finer = replace(self, setup=with_finer_steps(self.setup, 2))
        again = finer._gauss_newton(path, None, self.w, (self.w, self.w), np.inf)
        before, after = (
            paths.as_prediction(problem, p.predicted).means for p in (path, again.path)
        )
        least = [[1.0 if each.series.is_count else 1e-300] for each in problem.observations]
        errors = np.abs(after - before) / (before + least)
        error = np.max(errors, where=problem.segments.reports.used, initial=0.0)
        return float(error) if np.isfinite(again.value + error) else np.inf

    def refined(self) -> Self:
        setup, name = self.setup, self.setup.model.name
        if self.error <= self.misleading:
            return replace(self, setup=with_finer_steps(setup, 2))
        # Once that may be the steps' fault. Twice running, it is the model's.
        stuck = self.error < np.inf and self.descent.predicted_decrease > _FAR_FROM_A_MODE
        if stuck and self.was_stuck:
            raise NoResultError(
                f"No drift makes {name} follow these data. A model of one wave can run out of "
                "susceptibles. Shorten the window with --start and --end, or take --model waves."
            )
        if not isinstance(setup.problem.stepping, FixedSteps):
            raise NoResultError(
                f"{name} could not be solved along these data. Check that `seirjax simulate` runs "
                "it, or fix some of its parameters with --fix."
            )
        return replace(self, setup=with_finer_steps(setup, 4), was_stuck=stuck)

    def mode(self) -> Mode:
        descent, count = self.descent, self.setup.grid.count
        guide = Guide.of(descent, count)
        jacobians = paths.jacobians_along(descent, guide, count)
        outcomes = linearized_along(self.setup, descent.path, jacobians)
        changes = jacobians[:, len(descent.opening) :].reshape(-1, jacobians.shape[-1])
        best = self.w, float(descent.value), bool(descent.predicted_decrease < _CONVERGED)
        return Mode(self.setup, *best, self.minima, *outcomes, descent, guide, changes)

    def mode_at(self, w: Free, levels: Float[Array, "knots drifts"]) -> Mode:
        """Describe these constants and log factors on the knots as a mode, with no descent."""
        setup, drifts = self.setup, self.setup.problem.drifts
        path, count = _first_path(setup, w)[0], setup.grid.count
        weeks = np.diff(setup.grid.knots, prepend=0)[:, None] / WEEK
        slopes = np.diff(levels, axis=0, prepend=0) / weeks
        innovations = slopes - drifts.momentum**weeks * np.vstack([0 * slopes[0], slopes[:-1]])
        sds = variances.drift_sds(setup, w)
        path.changes[count - len(levels) : count] = innovations * np.sqrt(weeks) / sds
        descent = self._gauss_newton(path, None, w, (w, w), np.inf)
        return replace(self, descent=descent, minima=Minimum.at(w, descent.value)).mode()

    def descend_near(self, starts: Starts, bounds: Bounds) -> Minimum:
        """Descend from the best path at other constants, each within its own bounds."""
        path, gains = self.descent.path, self.descent.sweep.rule.gains

        def one(row: tuple[Free, Free, Free]) -> Minimum:
            return _minimum(self._gauss_newton(path, gains, np.clip(*row), row[1:], _FINE))

        rows = list(zip(starts, *self._holding(self.w, bounds), strict=True))
        return stacked(map_on_cores(one, rows, self.progress))

    def tilted(self, tilt: Tilt, start: Free, bounds: Bounds, tolerance: float) -> TiltedMinimum:
        """Descend a tilted objective from the best path, until little is left to gain."""
        setup, gains = self.setup, self.descent.sweep.rule.gains
        end = self._gauss_newton(self.descent.path, gains, start, bounds, tolerance, tilt)
        means = paths.as_prediction(setup.problem, end.path.predicted).means
        levels = knot_levels(setup, end.path)
        return TiltedMinimum(end.w, end.value, end.predicted_decrease, means, levels, end.path)

    def _continued(self, w: Free, tolerance: float = _FINE) -> Self:
        """Descend from the best path's drifts at other constants, whose variances are held."""
        path, gains = self.descent.path, self.descent.sweep.rule.gains
        if (w != self.w)[self.held].any():
            # The changes are standardized, so they grow as their sds shrink.
            factors = np.divide(*(variances.drift_sds(self.setup, x) for x in (self.w, w)))
            states = path.states.copy()
            states[:, : len(w)] = w
            path = Path(path.changes * factors, states, path.predicted)
            gains = gains * factors[:, None]
        return replace(self, descent=self._descend(path, w, tolerance, gains))

    def tracked(self, w: Free) -> Self | None:
        """Descend from `w`, and match the variances once. None if the solve fails."""
        found = self._continued(w)
        if _is_finite(found.descent):
            w = variances.matched(self.setup, found.descent)
            found = found._continued(w) if np.abs(w - found.w).max() > _SETTLED / 2 else found
        return found if _is_finite(found.descent) else None

    def model_at(
        self, w: Free, tilt: Tilt | None = None, path: Path | None = None
    ) -> tuple[QuadraticModel, float]:
        """The objective near `w` with the changes at their best, and their precision's log det."""
        setup, near, gains = self.setup, self.descent, self.descent.sweep.rule.gains
        if tilt or path or (w != near.w).any():
            near = self._gauss_newton(path or near.path, gains, w, (w, w), np.inf, tilt)
        model = QuadraticModel(near.value - near.predicted_decrease, near.gradient, near.precision)
        return model, -np.linalg.slogdet(near.sweep.covariances[: setup.grid.count])[1].sum()

    @unlocked_property
    def _run(self) -> Callable[..., Any]:
        return under_tilts(self.setup.problem)

    def _gauss_newton(
        self, path: Path, gains: Array, w: Free, bounds: Bounds, tolerance: float, tilt: Any = None
    ) -> Descent:
        """Run `paths.descend_path`. With an infinite tolerance it only solves and linearizes."""
        gains = np.zeros((*path.changes.shape, path.states.shape[1])) if gains is None else gains
        limits = np.asarray(_MAX_ITERATIONS), np.asarray(tolerance)
        return self._run(paths.descend_path, tilt, path, gains, w, bounds, *limits)

    def _holding(self, w: Free, bounds: Bounds | None = None) -> Bounds:
        low, high = bounds or (self.setup.problem.space.low, self.setup.problem.space.high)
        return np.where(self.held, w, low), np.where(self.held, w, high)

    def _descend(self, path: Path, w: Free, tolerance: float, gains: Array = None) -> Descent:
        """Descend by Gauss-Newton, or by an optax optimizer in the coordinates of guides."""
        setup, problem, bounds = self.setup, self.setup.problem, self._holding(w)
        if self.optimizer == "gauss-newton":
            return self._gauss_newton(path, gains, w, bounds, tolerance)
        descent = self._gauss_newton(path, gains, w, bounds, np.inf)
        for _ in range(_MAX_GUIDES):
            if not _is_finite(descent) or descent.predicted_decrease < tolerance:
                break
            guide = Guide.of(descent, setup.grid.count)
            start = paths.with_changes(problem, descent.w)
            share = float(tolerance / 300 / (1 + abs(descent.value)))
            limits = effort_of(self.optimizer).searching._replace(tolerance=share)
            whole, guides = paths.whole_bounds(problem, bounds), stacked([guide])
            x = descend_all(problem, self.optimizer, limits, start[None], None, whole, guides).w[0]
            path = evaluate(paths.guided_path, problem, guide, x)[0]
            descent = self._gauss_newton(path, guide.gains, x[: len(w)], bounds, np.inf)
        return descent


def knot_levels(setup: Setup, path: Path) -> Float[Array, "knots drifts"]:
    """Each drift's log factor on each knot."""
    after, free = path.states[1 : setup.grid.count + 1][-len(setup.grid.knots) :], len(setup.free)
    return after[:, free : free + len(setup.problem.drifts.sd)].copy()


def _is_finite(descent: Descent) -> bool:
    return bool(np.isfinite(descent.value + descent.predicted_decrease))


def _minimum(end: Descent) -> Minimum:
    value = end.value if _is_finite(end) else np.inf
    return Minimum(end.w, value, end.predicted_decrease, end.iterations)


def _first_path(setup: Setup, w: Free) -> tuple[Path, Free]:
    """Start with no drift and an R0 of 1, so that the epidemic neither explodes nor dies out."""
    model, problem, start = setup.model, setup.problem, opening(setup, w)
    spreading = {each for name in model.transmission for each in model.parameter(name).elements}
    scaled = np.array([each.log and each.name in spreading for each in setup.free])
    if 0 < (r0 := float(start.values[0])) < np.inf:
        w = np.clip(w - np.log(r0) * scaled, problem.space.low, problem.space.high)
    room, rows, steps = problem.segments.reports.used.shape
    states = np.zeros((room + 1, len(start.state)))
    states[0, : len(w)] = w
    predicted = np.ones((room, rows * (steps + MOST_PARAMETERS)))
    return Path(np.zeros((room, len(problem.drifts.sd))), states, predicted), w
