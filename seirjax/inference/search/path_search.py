"""The search where rates drift: descents that alternate with estimates of the variances.

With a knot for every report, the joint mode would have no noise at all. So a descent holds the
spread of each noise, and the sd of each drift that is estimated. Between descents each is matched
to the degrees of freedom that the knots leave it, which is restricted maximum likelihood by the
Fellner-Schall update (Wood and Fasiolo 2017).
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from seirjax.errors import NoResultError
from seirjax.inference.outcome import linearized_along, opening
from seirjax.inference.search import paths
from seirjax.inference.search.mode import Mode, with_finer_steps
from seirjax.inference.search.multistart import Progress, descend_all
from seirjax.inference.search.optimizers import Minimum, effort_of
from seirjax.inference.search.paths import Bounds, Descent, Guide
from seirjax.inference.search.riccati import Path
from seirjax.model.arrays import Array
from seirjax.model.varying.drift import WEEK, segments
from seirjax.observation.noise import MOST_PARAMETERS, student_t_loss
from seirjax.problems.parameter_space import working_density
from seirjax.problems.problem import NO_TAILS, Free, evaluate
from seirjax.problems.setup import Setup
from seirjax.runtime.threads import map_on_cores
from seirjax.solvers.methods import FixedSteps

_ROUGH_ROUNDS, _MOST_ROUNDS = 2, 12
# The variances have settled when none changes by more than this in its logarithm.
_SETTLED = 0.1
_MOST_STEPS = 300
# How often an optax optimizer is given a new guide.
_MOST_GUIDES = 8
# In units of log-probability: where a round ends, where the last does, and what has converged.
_ROUGH, _FINE, _CONVERGED = 0.3, 0.003, 0.1
_FAR_FROM_A_MODE = 30.0
# Errors of the steps, as a share of an expected report. Past the first the descent goes on with
# finer steps, and past the second it starts again.
_ACCURATE, _MISLEADING = 2e-3, 0.5


class _UnsolvedError(Exception):
    """The steps are so coarse that the solve fails, or that the descent has been misled."""


class _StuckError(_UnsolvedError):
    """And the descent ended far from any mode, which may be the model's fault, not the steps'."""


def search(
    setup: Setup, optimizer: Any, starts: Float[Array, "starts free"], progress: Progress | None
) -> Mode:
    was_stuck = False
    while True:
        try:
            return _search(setup, optimizer, starts, progress)
        except _UnsolvedError as error:
            if was_stuck and isinstance(error, _StuckError):
                raise NoResultError(
                    f"No drift makes {setup.model.name} follow these data. A model of one wave can "
                    "run out of susceptibles. Shorten the window with --start and --end, or take "
                    "--model waves."
                ) from None
            was_stuck = isinstance(error, _StuckError)
            if not isinstance(setup.problem.stepping, FixedSteps):
                raise NoResultError(
                    f"{setup.model.name} could not be solved along these data. Check that "
                    "`seirjax simulate` runs it, or fix some of its parameters with --fix."
                ) from None
            setup = with_finer_steps(setup, 4)


def variances(setup: Setup) -> Bool[Array, " free"]:
    """Which of the free parameters are the spread of a noise or the sd of a drift."""
    names = setup.problem.space.names
    taking_part = {*names, *setup.problem.space.fixed}
    own = [each.spread_name(taking_part) for each in setup.observations]
    own += [f"{prefix}.sd" for prefix in segments(setup.problem.model)]
    return np.array([name in own for name in names], bool)


def _search(setup: Setup, optimizer: Any, starts: Array, progress: Progress | None) -> Mode:
    held = variances(setup)
    # From wide variances the first descent is easy, and the drift can follow all that the data do.
    medians = [
        f.prior.arguments[0] if f.prior and f.prior.family == "lognormal" else f.guess
        for f in setup.free
    ]
    wide = np.log(4 * np.where(held, medians, 1.0))
    starts = np.where(
        held, np.clip(wide, setup.problem.space.low, setup.problem.space.high), starts
    )
    # Heavy tails come later, since from afar they would take whole waves for outliers.
    none = np.asarray(NO_TAILS)
    plain = setup.changed(
        drifts=setup.problem.drifts._replace(report_tails=none, change_tails=none)
    )

    def from_start(start: Free) -> Descent:
        path, start = _first_path(setup, start)
        gains = np.zeros((*path.changes.shape, path.states.shape[1]))
        return _descended(plain, optimizer, path, gains, start, _ROUGH)

    ends = map_on_cores(from_start, list(starts), progress)
    values = np.array([end.value if _sound(end) else np.inf for end in ends])
    minima = Minimum(
        np.stack([end.w for end in ends]), values, 0 * starts[:, 0], np.zeros(len(ends), int)
    )
    best = ends[int(np.argmin(values))]
    tolerance = _ROUGH
    for round_ in range(_MOST_ROUNDS):
        if not _sound(best):
            raise _UnsolvedError
        w = _matched(setup, best)
        settled = np.abs(w - best.w).max() < _SETTLED
        if settled and tolerance == _FINE:
            break
        tolerance = _FINE if settled or round_ >= _ROUGH_ROUNDS else _ROUGH
        best = _continued(setup, optimizer, _rescaled(setup, best, w), w, tolerance)
    return _finished(setup, optimizer, best, minima)


def _finished(setup: Setup, optimizer: Any, best: Descent, minima: Minimum) -> Mode:
    while isinstance(setup.problem.stepping, FixedSteps) and _too_coarse(setup, best):
        setup = with_finer_steps(setup, 2)
        best = _continued(setup, optimizer, best, best.w, _FINE)
    if not _sound(best):
        raise _UnsolvedError
    return _as_mode(setup, best, minima)


def _sound(descent: Descent) -> bool:
    return bool(np.isfinite(descent.value + descent.predicted_decrease))


def _first_path(setup: Setup, w: Free) -> tuple[Path, Free]:
    """No drift, and an R0 of 1, so that the first epidemic neither explodes nor dies out."""
    model, problem, start = setup.model, setup.problem, opening(setup, w)
    spreading = {
        element for name in model.transmission for element in model.parameter(name).elements
    }
    scaled = np.array([each.log and each.name in spreading for each in setup.free])
    if 0 < (r0 := float(start.values[0])) < np.inf:
        w = np.clip(w - np.log(r0) * scaled, problem.space.low, problem.space.high)
    room, rows, steps = problem.segments.reports.used.shape
    states = np.zeros((room + 1, len(start.state)))
    states[0, : len(w)] = w
    predicted = np.ones((room, rows * (steps + MOST_PARAMETERS)))
    return Path(np.zeros((room, len(problem.drifts.sd))), states, predicted), w


def _holding(setup: Setup, w: Free, bounds: Bounds | None = None) -> Bounds:
    low, high = bounds or (setup.problem.space.low, setup.problem.space.high)
    held = variances(setup)
    return np.where(held, w, low), np.where(held, w, high)


def _gauss_newton(
    setup: Setup, path: Path, gains: Array, w: Free, bounds: Bounds, steps: int, tolerance: float
) -> Descent:
    limits = np.asarray(steps), np.asarray(tolerance)
    return evaluate(paths.descend_path, setup.problem, path, gains, w, bounds, *limits, hot=True)


def _descended(
    setup: Setup, optimizer: Any, path: Path, gains: Array, w: Free, tolerance: float
) -> Descent:
    bounds, problem = _holding(setup, w), setup.problem
    steps = _MOST_STEPS if optimizer == "gauss-newton" else 0
    descent = _gauss_newton(setup, path, gains, w, bounds, steps, tolerance)
    for _ in range(0 if steps else _MOST_GUIDES):
        if not _sound(descent) or descent.predicted_decrease < tolerance:
            break
        guide, start = Guide.of(descent, setup.grid.count), paths.with_changes(problem, descent.w)
        limits = effort_of(optimizer).searching._replace(
            tolerance=float(tolerance / 300 / (1 + abs(descent.value)))
        )
        whole = paths.whole_bounds(problem, bounds)
        x = descend_all(problem, optimizer, limits, start[None], None, whole, guide).w[0]
        path = evaluate(paths.guided_path, problem, guide, x)[0]
        descent = _gauss_newton(setup, path, guide.gains, x[: len(w)], bounds, 0, tolerance)
    return descent


def _continued(setup: Setup, optimizer: Any, last: Descent, w: Free, tolerance: float) -> Descent:
    return _descended(setup, optimizer, last.path, last.sweep.rule.gains, w, tolerance)


def _rescaled(setup: Setup, descent: Descent, w: Free) -> Descent:
    """The same drifts, as standardized changes under the sds that `w` holds."""
    before, after = (setup.values(each) for each in (descent.w, w))
    names = [f"{prefix}.sd" for prefix in segments(setup.problem.model)]
    factors = np.array([before.get(name, 1.0) / after.get(name, 1.0) for name in names])
    states = descent.path.states.copy()
    states[:, : len(w)] = w
    rule = descent.sweep.rule._replace(gains=descent.sweep.rule.gains * factors[:, None])
    path = descent.path._replace(changes=descent.path.changes * factors, states=states)
    return descent._replace(path=path, sweep=descent.sweep._replace(rule=rule))


def _matched(setup: Setup, descent: Descent) -> Free:
    """The constants, with each variance at the mode of its restricted likelihood and its prior."""
    space, w, restricted = setup.problem.space, descent.w.copy(), _restricted(setup, descent)
    for index in np.flatnonzero(variances(setup)).tolist():
        grid = np.linspace(
            max(space.low[index], w[index] - 5), min(space.high[index], w[index] + 5), 401
        )
        w[index] = grid[np.argmin(restricted(index, grid)[0])]
    return w


def _restricted(setup: Setup, descent: Descent) -> Callable[[int, Array], Array]:
    """For a variance and values of its log: the objective, and the information on the variance.

    The objective is minus the log of its restricted likelihood and its prior. The information is
    that of independent residuals, and so at most the true one.
    """
    problem, count, w = setup.problem, setup.grid.count, descent.w
    space, size = problem.space, len(descent.opening)
    moving = ~variances(setup) & (space.high > space.low)
    moves = np.ix_(moving, moving)
    # Where the data and the priors are silent, a constant is spread evenly over its bounds.
    even, constants = 12 / (space.high - space.low)[moving] ** 2, np.zeros_like(descent.precision)
    constants[moves] = np.linalg.inv(descent.precision[moves] + np.diag(even))
    joint = paths.covariances_along(descent, constants, count)
    sweep = jax.tree.map(lambda rows: rows[:count], descent.sweep)
    seen, costs = sweep.jacobians[:, size:], sweep.costs
    leverages = np.clip(np.sum(seen @ joint * seen, axis=-1) * costs.curvature, 0, 1)
    means, gradients, leverages = (
        setup.grid.joined(paths.as_prediction(problem, each[:count]).means)
        for each in (descent.path.predicted, costs.gradient, leverages)
    )
    deviances, log_noise = setup.grid.joined(costs.deviances), problem.log_noise(descent.w)
    taking_part = {*space.names, *space.fixed}

    def restricted(index: int, grid: Float[Array, " values"]) -> Float[Array, "2 values"]:
        free, loss, information = setup.free[index], 0 * grid, 0 * grid
        if free.prior:
            density = working_density(free.prior.family, grid, (*free.prior.arguments, 0), True)
            loss -= problem.prior_weight * density
            information += problem.prior_weight * free.prior_precision
        for row, each in enumerate(setup.observations):
            if each.spread_name(taking_part) == free.name:
                used = setup.reports.used[row]
                own = np.exp(log_noise[row, : len(each.noise.parameters(1.0))])
                arguments = means[row, used], setup.reports.trials[row, used]
                now = each.noise.variance(*arguments, *own)
                ratios = each.noise.variance(*arguments, np.exp(grid)[:, None], *own[1:]) / now
                squares = gradients[row, used] ** 2 * now
                if (tails := problem.drifts.report_tails) < NO_TAILS:
                    squares = deviances[row, used] * student_t_loss(deviances[row, used], tails)[1]
                loss += (squares / ratios + (1 - leverages[row, used]) * np.log(ratios)).sum(
                    axis=1
                ) / 2
                slopes = np.gradient(np.log(ratios), axis=0) / (np.ptp(grid[:2]) or 1.0)
                information += (((1 - leverages[row, used]) * slopes) ** 2).sum(axis=1) / 2
        for place, prefix in enumerate(segments(problem.model)):
            if f"{prefix}.sd" == free.name:
                weights = costs.change_curvature[:, place]
                squares = weights @ descent.path.changes[:count, place] ** 2
                freedom = 1 - weights * joint[:, size + place, size + place]
                loss += squares * np.exp(2 * (w[index] - grid)) / 2 + freedom.sum() * grid
                information += 2 * freedom @ freedom
        return np.array([loss, information])

    return restricted


def _too_coarse(setup: Setup, descent: Descent) -> bool:
    """Whether twice the steps change the solve from day 0 with the same knots."""
    path, w, used = descent.path, descent.w, setup.problem.segments.reports.used
    gains = 0 * descent.sweep.rule.gains
    again = _gauss_newton(with_finer_steps(setup, 2), path, gains, w, _holding(setup, w), 0, 0.0)
    before, after = (
        paths.as_prediction(setup.problem, p.predicted).means for p in (path, again.path)
    )
    least = np.array([[1.0 if each.series.is_count else 1e-300] for each in setup.observations])
    error = np.max(np.abs(after - before) / (before + least), where=used, initial=0.0)
    if not (np.isfinite(again.value) and error < _MISLEADING):
        stuck = np.isfinite(again.value) and descent.predicted_decrease > _FAR_FROM_A_MODE
        raise _StuckError if stuck else _UnsolvedError
    return bool(error > _ACCURATE)


def _as_mode(setup: Setup, descent: Descent, minima: Minimum) -> Mode:
    count = setup.grid.count
    guide = Guide.of(descent, count)
    jacobians = paths.jacobians_along(descent, guide, count)
    outcome, derivatives = linearized_along(setup, descent.path, jacobians)
    changes = jacobians[:, len(descent.opening) :].reshape(-1, jacobians.shape[-1])
    found = descent.w, float(descent.value), bool(descent.predicted_decrease < _CONVERGED)
    return Mode(setup, *found, minima, outcome, derivatives, descent, guide, changes)


def descend_near(
    mode: Mode, starts: Float[Array, "starts free"], bounds: Bounds, progress: Progress | None
) -> Minimum:
    """By Gauss-Newton from the mode's path, with the variances as they are there."""
    guide: Any = mode.guide

    def one(row: int) -> tuple[Any, ...]:
        own = _holding(mode.setup, mode.w, (bounds[0][row], bounds[1][row]))
        start = np.clip(starts[row], *own)
        end = _gauss_newton(mode.setup, guide.path, guide.gains, start, own, _MOST_STEPS, _FINE)
        return end.w, end.value if _sound(end) else np.inf, end.predicted_decrease, end.iterations

    ends = map_on_cores(one, range(len(starts)), progress)
    return Minimum(*map(np.stack, zip(*ends, strict=True)))


def adopt(mode: Mode, w: Free) -> Mode:
    better = _continued(mode.setup, "gauss-newton", mode.descent, w, _FINE)  # type: ignore[arg-type]
    return _as_mode(mode.setup, better, mode.minima) if better.value < mode.value else mode


def followed(setup: Setup, optimizer: Any, last: Descent, w: Free) -> Descent | None:
    """For a setup a little unlike the one of `last`: a descent from `w`, and one round more."""
    found = _continued(setup, optimizer, _rescaled(setup, last, w), w, _FINE)
    if _sound(found) and np.abs((w := _matched(setup, found)) - found.w).max() > _SETTLED / 2:
        found = _continued(setup, optimizer, _rescaled(setup, found, w), w, _FINE)
    return found if _sound(found) else None


def checked(setup: Setup, optimizer: Any, descent: Descent, minima: Minimum) -> Mode | None:
    """The mode where a descent ended, or None if the steps were so coarse as to mislead it."""
    try:
        return _finished(setup, optimizer, descent, minima)
    except _UnsolvedError:
        return None


def of_constants(
    setup: Setup, descent: Descent, wanted: Bool[Array, " free"]
) -> tuple[Free, Float[Array, "free free"]]:
    """The objective's gradient and curvature in the constants, with the changes integrated out.

    The variances stand apart. Those that are `wanted` have their restricted likelihood's.
    """
    held, step = variances(setup), 1e-3
    gradient = np.where(held, 0.0, descent.gradient)
    curvature = np.where(held | held[:, None], np.diag(1.0 * held), descent.precision)
    restricted = _restricted(setup, descent) if (held & wanted).any() else None
    for index in np.flatnonzero(held & wanted).tolist():
        loss, information = restricted(index, descent.w[index] + step * np.arange(-1, 2))  # type: ignore[misc]
        gradient[index], curvature[index, index] = (loss[2] - loss[0]) / 2 / step, information[1]
    return gradient, curvature


def curvature_near(
    setup: Setup, descent: Descent, w: Free
) -> tuple[Float[Array, "free free"], float]:
    """At other constants close by: their precision, and the log determinant of the changes'."""
    near = descent
    if (w != descent.w).any():
        near = _gauss_newton(setup, descent.path, descent.sweep.rule.gains, w, (w, w), 0, 0.0)
    return near.precision, -np.linalg.slogdet(near.sweep.covariances[: setup.grid.count])[1].sum()


def mode_through(setup: Setup, w: Free, levels: Float[Array, "knots drifts"]) -> Mode:
    """With no search: the path with these constants, and these log factors on the knots."""
    path, drifts, knots = _first_path(setup, w)[0], setup.problem.drifts, len(levels)
    weeks = np.diff(setup.grid.knots, prepend=0)[:, None] / WEEK
    slopes = np.diff(levels, axis=0, prepend=0) / weeks
    unforeseen = slopes - drifts.momentum**weeks * np.vstack([0 * slopes[0], slopes[:-1]])
    path.changes[setup.grid.count - knots :][:knots] = unforeseen * np.sqrt(weeks) / drifts.sd
    gains = np.zeros((*path.changes.shape, path.states.shape[1]))
    descent = _gauss_newton(setup, path, gains, w, (w, w), 0, 0.0)
    return _as_mode(setup, descent, None)  # type: ignore[arg-type]
