"""The random tilts of the objective that make its minima draws from the posterior.

For a linear model with normal errors they are exact. Each kind of term is perturbed in the way
that is also exact when that term alone holds a parameter.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtr

from seirjax.inference.search import variances
from seirjax.inference.tempering import Tempered, Terms
from seirjax.model.arrays import Array
from seirjax.model.varying.drift import segments
from seirjax.observation.reports import Reports
from seirjax.problems.parameter_space import FreeParameter
from seirjax.problems.problem import Free, Prediction, Problem, evaluate
from seirjax.problems.tilt import Tilt
from seirjax.runtime.threads import unlocked_property

_GRID_POINTS = 256
# A log density this far under its highest holds next to no mass.
_NEGLIGIBLE = 15.0
# As in a fit's intervals, so many independent reports are always taken to be left over.
_LEAST_FREEDOM = 4.0


class Imposed(NamedTuple):
    """What comes from outside a problem in each draw, as from the other regions of a joint fit.

    Args:
        values: Those of the constants that are held, with NaN for the others.
        pulls: Further pulls on the constants, which move their priors.
    """

    values: Float[Array, "draws free"]
    pulls: Float[Array, "draws free"]

    @classmethod
    def nothing(cls, draws: int, free: int) -> "Imposed":
        return cls(np.full((draws, free), np.nan), np.zeros((draws, free)))

    def take(self, rows: Array) -> "Imposed":
        return Imposed(self.values[rows], self.pulls[rows])


class Perturbation(NamedTuple):
    """One draw's objective.

    Args:
        tilt: What is minimized.
        plain: The same with no random pulls, which is the posterior given what is held.
        held: The values of the constants that the descent holds.
        variances: `held`, with each drift's sd too. That acts through the weights of its changes.
    """

    tilt: Tilt
    plain: Tilt
    held: Free
    variances: Free
    information: Float[Array, " reports"]


@dataclass(frozen=True)
class Perturbations:
    """A source of perturbations. `given` marks the constants whose draws come from elsewhere."""

    tempered: Tempered
    given: Bool[Array, " free"]

    @unlocked_property
    def is_variance(self) -> Bool[Array, " free"]:
        setup = self.tempered.mode.setup
        return variances.places(setup) | [each.of_noise for each in setup.free]

    @unlocked_property
    def moving(self) -> Bool[Array, " free"]:
        space = self.tempered.mode.setup.problem.space
        return ~self.is_variance & ~self.given & (space.high > space.low)

    @unlocked_property
    def covariance(self) -> Float[Array, "size size"]:
        """The linearized covariance of what a descent moves, with no regard to bounds."""
        return np.linalg.inv(self.tempered.curvature(self.moving))

    @unlocked_property
    def leverages(self) -> Terms:
        """How much of each term the fit has used up."""
        pairs = zip(self.tempered.jacobians, self.tempered.precisions, strict=True)
        return Terms(*(np.clip(p * np.vecdot(j @ self.covariance, j), 0, 1) for j, p in pairs))

    @unlocked_property
    def nearness(self) -> Float[Array, "2 free"]:
        """The weight of each bound's barrier: the share of an unbounded normal that lies past it.

        With a random weight, a barrier gives an even spread where the bounds alone hold a
        constant, and an exponential one where the data press it against a bound.
        """
        tempered, mode = self.tempered, self.tempered.mode
        space = mode.setup.problem.space
        room = np.array([mode.w - space.low, space.high - mode.w])
        pressing = np.outer([1, -1], tempered.powers.mean() * tempered.pressure).clip(0)
        return ndtr(pressing * self.sd - room / self.sd) * self.moving

    @unlocked_property
    def sd(self) -> Float[Array, " free"]:
        return np.sqrt(np.diag(self.covariance))[: len(self.moving)]

    @unlocked_property
    def _drift_places(self) -> dict[int, int]:
        """For each drift's sd that is estimated, its place among the constants and the drifts."""
        problem = self.tempered.mode.setup.problem
        names = [f"{prefix}.sd" for prefix in segments(problem.model)]
        return {i: names.index(n) for i, n in enumerate(problem.space.names) if n in names}

    @unlocked_property
    def _variance_quantiles(self) -> dict[int, tuple[Array, Array]]:
        free, places = self.tempered.mode.setup.free, np.flatnonzero(self.is_variance & ~self.given)
        return {index: _quantiles(free[index], self._marginal(index)) for index in places.tolist()}

    def _marginal(self, index: int) -> Callable[[Array], Array]:
        """A variance's restricted log-likelihood, which allows for what the fit has used up."""
        tempered, mode = self.tempered, self.tempered.mode

        def of_drift(grid: Array) -> Array:
            own = slice(self._drift_places[index], None, len(mode.setup.problem.drifts.sd))
            # In the posterior's own directions, each change is measured once and independently.
            roots, jacobian = np.sqrt(tempered.precisions.changes[own]), tempered.jacobians.changes
            whitened = roots[:, None] * jacobian[own]
            left, directions = np.linalg.eigh(whitened @ self.covariance @ whitened.T)
            left = np.clip(left, 1e-12, 1.0)
            scores = (roots * tempered.changes[own]) @ directions / left
            ratios = np.exp(2 * (grid - mode.w[index]))[:, None]
            widening = 1 + ratios * (1 / left - 1)
            return (scores**2 * ratios / widening - np.log(widening)).sum(axis=1) / 2

        def of_noise(grid: Array) -> Array:
            points = np.where(np.arange(len(mode.w)) == index, grid[:, None], mode.w)
            setup, used = mode.setup, tempered.used
            each = evaluate(
                _log_likelihoods, setup.problem, points, mode.outcome.means, setup.reports
            )
            ratios = tempered.precisions.reports / tempered.information(points)
            touched = np.ptp(ratios, axis=0) > 0
            spent, worth = self.leverages.reports * touched, tempered.powers[touched].sum()
            spent *= np.clip((worth - _LEAST_FREEDOM) / max(spent.sum(), 1e-9), 0, 1)
            return each[:, used] @ tempered.powers + np.log(ratios) @ spent / 2

        return of_drift if index in self._drift_places else of_noise

    @unlocked_property
    def _prior_slopes(self) -> list[tuple[Array, Array]]:
        return [_prior_slopes(each) for each in self.tempered.mode.setup.free]

    @unlocked_property
    def _change_root(self) -> Float[Array, "changes changes"]:
        jacobian = self.tempered.jacobians.changes
        sizes, directions = np.linalg.eigh(jacobian @ self.covariance @ jacobian.T)
        return directions * np.sqrt(np.maximum(sizes, 0))

    def draw(self, random: np.random.Generator, imposed: Imposed) -> list[Perturbation]:
        given, outside = imposed
        tempered, mode, count = self.tempered, self.tempered.mode, len(given)
        setup = mode.setup
        w: Array = np.where(self.given, given, mode.w)

        def normal(precisions: Array) -> Array:
            return np.sqrt(precisions) * random.standard_normal((count, precisions.shape[-1]))

        for index, quantiles in self._variance_quantiles.items():
            w[:, index] = np.interp(random.random(count), *quantiles)
        held, scales = w.copy(), np.ones((count, len(setup.problem.drifts.sd)))
        for index, place in self._drift_places.items():
            held[:, index], scales[:, place] = mode.w[index], np.exp(mode.w[index] - w[:, index])

        # Student's t is a normal whose precision is a gamma variate, here drawn given the change.
        tails, squares = setup.problem.drifts.change_tails, np.tile(scales**2, setup.grid.count)
        changes = tempered.changes + normal(1 + 0 * tempered.changes) @ self._change_root.T
        of_changes = squares * random.gamma((tails + 1) / 2, 2 / (tails + squares * changes**2))

        # What the data may not move is put at a draw of its prior, by a pull against what holds it.
        of_derived = tempered.precisions.derived
        cut = normal(np.array([setup.cut.get(name, 0.0) for name in setup.derived_priors]) ** 2)
        steady = Terms(*(np.tile(each, (count, 1)) for each in tempered.centring))
        steady = steady._replace(
            own=steady.own + outside, derived=steady.derived + of_derived * cut
        )
        pulls = Terms(
            normal(information := tempered.information(held)),
            np.transpose([np.interp(random.random(count), *x) for x in self._prior_slopes]),
            normal(of_derived),
            normal(of_changes),
        )
        weights = tempered.powers * tempered.tail_weights, of_changes
        barriers = self.nearness * random.exponential(size=(count, *self.nearness.shape))
        tilts = tempered.tilts(Terms(*map(np.add, steady, pulls)), *weights, barriers)
        plain = tempered.tilts(steady, *weights, 0 * barriers)
        return list(map(Perturbation, tilts, plain, held, w, information))


def _log_likelihoods(
    problem: Problem, points: Float[Array, "values free"], means: Array, reports: Reports
) -> Float[Array, "values rows points"]:
    def at(w: Free) -> Array:
        return problem.log_likelihood(Prediction(means, problem.log_noise(w)), reports)[0]

    return jax.lax.map(at, points)


def _quantiles(
    free: FreeParameter, log_likelihood: Callable[[Array], Array]
) -> tuple[Float[Array, " points"], Float[Array, " points"]]:
    """The levels and quantiles of one constant's posterior, on a grid that closes in on it."""
    grid = np.linspace(free.working(free.low), free.working(free.high), _GRID_POINTS)
    for last in (False, True):
        logs = np.nan_to_num(log_likelihood(grid) + np.vectorize(free.log_prior)(grid), nan=-np.inf)
        if not last:
            first, end = np.flatnonzero(logs > logs.max() - _NEGLIGIBLE)[[0, -1]] + [-1, 1]
            grid = np.linspace(grid[max(first, 0)], grid[min(end, len(grid) - 1)], len(grid))
    density = np.exp(logs - logs.max())
    below = np.append(0, np.cumsum(density[1:] + density[:-1]))
    return below / below[-1], grid


def _prior_slopes(free: FreeParameter) -> tuple[Float[Array, " points"], Float[Array, " points"]]:
    """Levels, and the slope of minus the log prior at its quantiles of those levels.

    A pull of the slope at a draw of the prior moves the prior's own mode to that draw.
    """
    if free.prior is None:
        return np.array([0.0, 1.0]), np.zeros(2)
    low, high = free.working([free.low, free.high])
    grid = np.linspace(2 * low - high, 2 * high - low, 20_001)
    least, most = free.prior.support
    with np.errstate(over="ignore"):
        grid = grid[(free.natural(grid) > least) & (free.natural(grid) < most)]
    for last in (False, True):
        below = free.prior.cdf(free.natural(grid))
        below = (below - below[0]) / np.ptp(below)
        if not last:
            first, end = np.interp([1e-4, 1 - 1e-4], below, grid)
            grid = np.linspace(first, end, _GRID_POINTS)
    shares = np.maximum(np.diff(below), 1e-300)
    slopes = -np.gradient(np.log(shares), grid[1] - grid[0])
    return below[1:] - shares / 2, slopes - shares @ slopes
