"""The linear mixed model that the regions' quadratic models make together.

Region r has the joint parameters u = centres + b, where b ~ N(0, diag(sds²)), and an sd of zero
makes a parameter shared. With its own parameters integrated out, its data and priors add
½ uᵀPu - hᵀu to the objective. Integrating b out too is a Schur complement,

    C = (P + diag(sds)⁻²)⁻¹,    P' = P - PCP,    h' = h - PCh,

so the work is linear in the regions. The spreads have the restricted likelihood, in which the
centres are integrated out as well (Harville 1977). It knows nothing of epidemics.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from seirjax.inference.joint.hierarchy import Hierarchy
from seirjax.inference.laplace import TAILS
from seirjax.inference.search.optimizers import active_bounds
from seirjax.model.arrays import Array
from seirjax.problems.parameter_space import FreeParameter

Joint = Float[Array, " joint"]
LogSpreads = Float[Array, " pooled"]

_GRID, _DRAWS_A_SPREAD, _MAX_DRAWS = 41, 60, 400
# A spread is sought where its log density is within this of the highest.
_NEGLIGIBLE = 9.0


class GivenSpreads(NamedTuple):
    """The mixed model's solution at fixed spreads. Moves count from the model's centres."""

    # Minus the log of the spreads' posterior density.
    value: float
    move: Joint
    covariance: Float[Array, "joint joint"]
    # Each region's move given no move of the centres, its gain on theirs, and its covariance then.
    offsets: Float[Array, "regions joint"]
    gains: Float[Array, "regions joint joint"]
    conditional: Float[Array, "regions joint joint"]
    # Each region's h' and P'.
    scores: Float[Array, "regions joint"]
    information: Float[Array, "regions joint joint"]

    def of_regions(self, move: Joint) -> Float[Array, "regions joint"]:
        return self.offsets + self.gains @ move

    @property
    def in_regions(self) -> Float[Array, "regions joint joint"]:
        """The covariance of each region's joint parameters."""
        return self.conditional + self.passed_on(self.covariance)

    def passed_on(self, covariance: Float[Array, "joint joint"]) -> Array:
        """What a covariance of the centres adds to each region's."""
        return self.gains @ covariance @ self.gains.mT


class Marginals(NamedTuple):
    """The covariances with the spreads integrated out, and the spreads' own intervals."""

    of_centres: Float[Array, "joint joint"]
    of_regions: Float[Array, "regions joint joint"]
    spread_ends: Float[Array, "2 pooled"]

    def adding(self, of_centres: Array, of_regions: Array) -> "Marginals":
        return Marginals(
            self.of_centres + of_centres, self.of_regions + of_regions, self.spread_ends
        )


@dataclass(frozen=True)
class MixedModel:
    """The regions' quadratic models about `centres`. `precisions` are P, and `pulls` are h."""

    hierarchy: Hierarchy
    centres: Joint
    precisions: Float[Array, "regions joint joint"]
    pulls: Float[Array, "regions joint"]
    # The gradient of the centres' log prior.
    prior_pull: Joint
    held: Bool[Array, " joint"]

    def solve(self, log_spreads: LogSpreads) -> GivenSpreads:
        hierarchy, unit = self.hierarchy, np.eye(len(self.centres))
        scale = np.outer(*[hierarchy.sds(log_spreads)] * 2)
        whitened, pulls = unit + scale * self.precisions, self.pulls[:, None]
        conditional = scale * np.linalg.inv(whitened)
        gains, offsets = unit - conditional @ self.precisions, np.vecdot(conditional, pulls)
        information, scores = self.precisions @ gains, np.vecdot(gains.mT, pulls)

        moving, covariance = np.ix_(~self.held, ~self.held), 0 * unit
        precision = (information.sum(axis=0) + np.diag(hierarchy.precision))[moving]
        covariance[moving] = np.linalg.inv((precision + precision.T) / 2)
        pull = scores.sum(axis=0) + self.prior_pull
        move = covariance @ pull
        volume = np.linalg.slogdet(whitened)[1].sum() + np.linalg.slogdet(precision)[1]
        value = (volume - np.vdot(self.pulls, offsets) - pull @ move) / 2
        value -= sum(map(FreeParameter.log_prior, hierarchy.spreads, log_spreads))
        return GivenSpreads(
            value, move, covariance, offsets, gains, conditional, scores, information
        )

    def solve_within_bounds(self, log_spreads: LogSpreads) -> GivenSpreads:
        """Solve with each centre held that is on its bound and would cross it."""
        solution = self.solve(log_spreads)
        held = self.held | active_bounds(self.centres, -solution.move, self.hierarchy.bounds, 0.0)
        if (held == self.held).all():
            return solution
        return replace(self, held=held).solve_within_bounds(log_spreads)

    def _spread_bounds(self) -> Float[Array, "pooled 2"]:
        return np.log([[each.low, each.high] for each in self.hierarchy.spreads]).reshape(-1, 2)

    def best_spreads(self, start: LogSpreads) -> LogSpreads:
        """Find the mode of the log spreads, which unlike a joint mode is never at no spread."""
        from scipy.optimize import minimize

        bounds = self._spread_bounds()
        if not np.ptp(bounds, axis=1).any():
            return start
        before = self.solve(start).value
        options = {"eps": 1e-4, "gtol": 1e-2, "ftol": 1e-6}
        return minimize(
            lambda x: self.solve(x).value - before, start, bounds=bounds, options=options
        ).x

    def marginals(self, best: LogSpreads, seed: int) -> Marginals:
        """Integrate the spreads out, by importance sampling from their widened conditionals.

        The draws are a Latin hypercube, so for one spread this is quadrature.
        """
        here, random = self.solve(best), np.random.default_rng(seed)
        free = np.flatnonzero(np.ptp(self._spread_bounds(), axis=1)).tolist()
        count = int(np.clip(_DRAWS_A_SPREAD * len(free) ** 2, 1, _MAX_DRAWS))
        draws, log_weights = np.tile(best, (count, 1)), np.zeros(count)
        for index in free:
            grid, values = self._conditional(best, index)
            values = (values - values.min()) * len(free) / (len(free) + 1)
            density = np.exp(-values)
            below = np.cumsum(np.append(0, (density[1:] + density[:-1]) * np.diff(grid)))
            cells = (random.permutation(count) + 0.5) / count
            draws[:, index] = np.interp(cells * below[-1], below, grid)
            log_weights += np.interp(draws[:, index], grid, values)

        of_centres, of_regions, weights = 0.0, 0.0, np.empty(count)
        for row, draw in enumerate(draws):
            there = self.solve(draw)
            weights[row] = weight = np.exp(log_weights[row] + here.value - there.value)
            shift = there.move - here.move
            shifts = there.of_regions(there.move) - here.of_regions(here.move)
            of_centres += weight * (there.covariance + np.outer(shift, shift))
            of_regions += weight * (there.in_regions + shifts[:, :, None] * shifts[:, None])
        ends = np.reshape([_quantiles(column, weights) for column in draws.T], (-1, 2)).T
        return Marginals(
            of_centres / weights.sum(),
            of_regions / weights.sum(),
            np.array([np.minimum(ends[0], best), np.maximum(ends[1], best)]),
        )

    def _conditional(self, best: LogSpreads, index: int) -> Float[Array, "2 points"]:
        """A grid over one log spread, and minus its log density there with the others held."""

        def value(x: float) -> float:
            return self.solve(np.where(np.arange(len(best)) == index, x, best)).value

        ends, least = [], value(best[index])
        for limit in self._spread_bounds()[index]:
            steps = best[index] + (limit - best[index]) / 2.0 ** np.arange(7, -1, -1)
            ends.append(next((x for x in steps if value(x) > least + _NEGLIGIBLE), limit))
        grid = np.linspace(ends[0], ends[1], _GRID)
        return np.array([grid, list(map(value, grid))])


def _quantiles(draws: Float[Array, " draws"], weights: Float[Array, " draws"]) -> Array:
    order = np.argsort(draws)
    below = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return np.interp(TAILS, below, draws[order])


def disagreement(solution: GivenSpreads) -> tuple[Joint, Joint]:
    """For each centre, how many times more the regions pull it about than their errors explain.

    This is the ratio of the sandwich variance, with regions as clusters, to the nominal one. It
    comes with its degrees of freedom.
    """
    total, covariance = solution.information.sum(axis=0), solution.covariance
    common = np.linalg.pinv(total, hermitian=True) @ solution.scores.sum(axis=0)
    seen = ((solution.scores - solution.information @ common) @ covariance) ** 2
    expected = np.diagonal(covariance @ solution.information @ covariance, 0, 1, 2) + 1e-300
    shares = expected / expected.sum(axis=0)
    freedom = np.maximum(1 / np.sum(shares**2, axis=0) - 1, 1e-9)
    # A region that says nothing still pulls a little, through the priors of its own parameters.
    slack = np.sum(covariance**2, axis=0) * len(seen)
    return seen.sum(axis=0) / (np.sum(expected * (1 - shares), axis=0) + slack + 1e-300), freedom
