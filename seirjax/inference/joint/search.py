"""The solver for the centres and spreads, with the regions integrated out by Laplace's method.

It alternates as Lindstrom and Bates (1990) do: each region descends to its mode, and the linear
mixed model there gives the spreads and a Newton step for the centres. Unlike theirs, the step also
has the gradient of Laplace's determinant. So it ends at the mode of

    prior(centres) ∏ exp(-f(mode)) det(H)^-½,

where f is a region's objective and H its curvature in the region's own parameters and knots.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from jaxtyping import Float

from seirjax.inference.joint.hierarchy import Hierarchy, unit
from seirjax.inference.joint.mixed_model import Joint, LogSpreads, MixedModel
from seirjax.inference.joint.region import Region, Site
from seirjax.inference.search.driver import minimize
from seirjax.inference.search.multistart import Progress
from seirjax.model.arrays import Array
from seirjax.runtime.threads import map_on_cores

_MAX_ITERATIONS, _MAX_CHECKS = 40, 3
# In units of `unit`, and for the logarithm of a spread.
_MAX_STEP, _MAX_SPREAD_STEP = 0.4, 0.7
# It has converged when the centres and the spreads would move by less than this many sds.
_CLOSE, _CLOSE_FOR_SPREADS = 0.05, 0.12
# Still near enough to quote, if steps have stopped gaining.
_NEAR = 0.5


@dataclass(frozen=True)
class JointMode:
    """The centres, the spreads and every region's mode under them, as a `driver.Solver`.

    Args:
        remaining: The length of a Newton step from here, in the centres' sds.
        error: The Newton steps since the regions were last checked. Each checks its own solve.
    """

    accurate: ClassVar[float] = 0
    misleading: ClassVar[float] = np.inf

    hierarchy: Hierarchy
    centres: Joint
    log_spreads: LogSpreads
    regions: Sequence[Region]
    remaining: float = np.inf
    iterations: int = 0
    # Each region's, once they have been worked out.
    sites: Sequence[Site] = ()
    error: float = 0
    checks: int = 0
    progress: Progress | None = None

    @classmethod
    def among(cls, regions: Sequence[Region]) -> "JointMode":
        """Start amid the separate fits, with spreads so wide that they hardly bind."""
        hierarchy = regions[0].hierarchy
        values = np.array([np.where(r.places >= 0, r.w[r.places], np.nan) for r in regions])
        centres = np.clip(np.nanmedian(values, axis=0), *hierarchy.bounds)
        spreads = [
            np.clip(max(sd, each.guess), each.low, each.high)
            for each, sd in zip(
                hierarchy.spreads, np.nanstd(values, axis=0)[hierarchy.pooled], strict=True
            )
        ]
        return cls(hierarchy, centres, np.log(spreads), regions)

    @property
    def converged(self) -> bool:
        return self.remaining < _NEAR

    def each(self, function: Callable[[Region], Region]) -> "JointMode":
        return replace(self, regions=map_on_cores(function, self.regions), sites=())

    def mixed_model(self, sites: Sequence[Site]) -> MixedModel:
        hierarchy, (low, high) = self.hierarchy, self.hierarchy.bounds
        at, gradients, precisions = (np.array(part) for part in list(zip(*sites, strict=True))[:3])
        slopes = [
            each.log_prior_slope(w) for each, w in zip(hierarchy.centres, self.centres, strict=True)
        ]
        pulls = np.vecdot(precisions, (at - self.centres)[:, None]) - gradients
        return MixedModel(hierarchy, self.centres, precisions, pulls, np.array(slopes), low == high)

    def started(self, starts: Joint) -> "JointMode":
        sds = self.hierarchy.sds(self.log_spreads)

        def placed(region: Region) -> Region:
            gaps = np.where(self.hierarchy.pooled, 0.0, starts - region.w[region.places])
            return region.moved(starts, sds, region.w + region.selection @ gaps, afresh=True)

        return replace(self.each(placed), centres=starts, error=1, checks=0).polished()

    def polished(self) -> "JointMode":
        return _newton(self) if self.checks < _MAX_CHECKS else self

    def refined(self) -> "JointMode":
        return replace(self.each(Region.checked), error=0, checks=self.checks + 1)


def joint_search(start: JointMode, progress: Progress | None = None) -> JointMode:
    """Take Newton steps until a new search in each region and its residuals change nothing."""
    return minimize(replace(start, progress=progress), start.centres)


def _newton(found: JointMode) -> JointMode:
    """Descend by Fisher scoring. That misses some curvature, so a secant sets each length."""
    hierarchy, (low, high) = found.hierarchy, found.hierarchy.bounds
    units, length, last = np.array(list(map(unit, hierarchy.centres))), 1.0, None
    for step in range(_MAX_ITERATIONS):
        sites = map_on_cores(Region.site, found.regions)
        model = found.mixed_model(sites)
        change = model.best_spreads(found.log_spreads) - found.log_spreads
        spreads = found.log_spreads + change.clip(-_MAX_SPREAD_STEP, _MAX_SPREAD_STEP)
        gain = model.solve(found.log_spreads).value - model.solve(spreads).value
        solution = model.solve_within_bounds(spreads)
        precision, move = np.linalg.pinv(solution.covariance, hermitian=True), solution.move
        found = replace(found, remaining=float(abs(move @ precision @ move) ** 0.5), sites=sites)
        # Once all has been checked, a small step is not worth another check.
        slack = 3 if found.checks and not step else 1
        settled = 2 * gain < (slack * _CLOSE_FOR_SPREADS) ** 2
        if settled and found.remaining < slack * _CLOSE and not _reweighed(found, slack):
            break
        if last is not None:
            left = move @ precision @ last / max(last @ precision @ last, 1e-300)
            length = min(length / np.clip(1 - left, 0.5, 4), 2.0)
        length = min(length, _MAX_STEP / np.abs(move / units).max(initial=1e-300))
        if settled and step and length * found.remaining < _CLOSE / 50:
            break
        last, centres = move, np.clip(found.centres + length * move, low, high)
        targets = found.centres + solution.of_regions(centres - found.centres)
        found = _moved(found, centres, spreads, sites, targets)
        if found.progress:
            found.progress(found.iterations, found.iterations + 1)
    return found


def _reweighed(found: JointMode, slack: float) -> bool:
    """Whether some region's variance inflation has changed since its mode was found."""
    changes = [np.log(r.inflation / r.given.problem.prior_weight) for r in found.regions]
    return bool(np.abs(changes).max() > 0.1 * slack)


def _moved(
    found: JointMode,
    centres: Joint,
    spreads: LogSpreads,
    sites: Sequence[Site],
    targets: Float[Array, "regions joint"],
) -> JointMode:
    """Move each region to its new mode, from where its quadratic model expects that."""
    sds = found.hierarchy.sds(spreads)

    def move(index: int) -> Region:
        region, site = found.regions[index], sites[index]
        change = site.along @ (targets[index] - site.at)
        units = np.array(list(map(unit, region.stated.free)))
        change /= max(1.0, np.abs(change / units).max())
        return region.moved(centres, sds, region.w + change)

    regions = map_on_cores(move, range(len(sites)))
    moved = replace(found, centres=centres, log_spreads=spreads, regions=regions, sites=())
    return replace(moved, remaining=np.inf, iterations=found.iterations + 1, error=found.error + 1)
