"""The variances of a fit with drifts: the spread of each noise, and the sd of each drift.

With a knot for every report, the joint mode would have no noise at all. So a descent holds them.
Between descents each is matched to the degrees of freedom that the knots leave it, which is
restricted maximum likelihood by the Fellner-Schall update (Wood and Fasiolo 2017).
"""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Bool, Float

from seirjax.inference.search import paths
from seirjax.inference.search.paths import Descent
from seirjax.model.arrays import Array
from seirjax.model.varying.drift import segments
from seirjax.observation.noise import student_t_loss
from seirjax.problems.parameter_space import working_density
from seirjax.problems.problem import NO_TAILS, Free
from seirjax.problems.setup import Setup


def places(setup: Setup) -> Bool[Array, " free"]:
    """Mark the free parameters that are the spread of a noise or the sd of a drift."""
    names = setup.problem.space.names
    taking_part = {*names, *setup.problem.space.fixed}
    own = [each.spread_name(taking_part) for each in setup.observations]
    own += [f"{prefix}.sd" for prefix in segments(setup.problem.model)]
    return np.array([name in own for name in names], bool)


def wide(setup: Setup) -> Free:
    """Start each variance wide, so that the drift can at first follow all that the data do."""
    medians = [
        f.prior.arguments[0] if f.prior and f.prior.family == "lognormal" else f.guess
        for f in setup.free
    ]
    logs = np.log(4 * np.where(places(setup), medians, 1.0))
    return np.clip(logs, setup.problem.space.low, setup.problem.space.high)


def drift_sds(setup: Setup, w: Free) -> Float[Array, " drifts"]:
    """Each drift's sd, whether it is estimated, fixed, or stated in the model."""
    values, problem = setup.values(w), setup.problem
    stated = zip(segments(problem.model), problem.drifts.sd, strict=True)
    return np.array([values.get(f"{prefix}.sd", sd) for prefix, sd in stated])


def matched(setup: Setup, descent: Descent) -> Free:
    """Move each variance to the mode of its restricted likelihood and its prior."""
    space, w, restricted = (
        setup.problem.space,
        descent.w.copy(),
        restricted_likelihood(setup, descent),
    )
    for index in np.flatnonzero(places(setup)).tolist():
        grid = np.linspace(
            max(space.low[index], w[index] - 5), min(space.high[index], w[index] + 5), 401
        )
        w[index] = grid[np.argmin(restricted(index, grid)[0])]
    return w


def restricted_likelihood(setup: Setup, descent: Descent) -> Callable[[int, Array], Array]:
    """Make a function from a variance's place and log values to its objective and information.

    The objective is minus the log of its restricted likelihood and its prior. The information is
    that of independent residuals, and so at most the true one.
    """
    problem, count, w = setup.problem, setup.grid.count, descent.w
    space, size = problem.space, len(descent.opening)
    moving = ~places(setup) & (space.high > space.low)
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
