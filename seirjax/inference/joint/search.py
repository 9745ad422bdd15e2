"""The search for the centres and spreads, with the regions integrated out by Laplace's method.

It alternates as Lindstrom and Bates (1990) do: each region descends to its mode, and the linear
mixed model there gives the spreads and a Newton step for the centres. Unlike theirs, the step also
has the gradient of Laplace's determinant. So it ends at the mode of

    prior(centres) ∏ exp(-f(mode)) det(H)^-½,

where f is a region's objective and H its curvature in the region's own parameters and knots.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from seirjax.inference.joint.hierarchy import Hierarchy, unit
from seirjax.inference.joint.mixed_model import GivenSpreads, Joint, LogSpreads, MixedModel
from seirjax.inference.joint.region import Region, Site
from seirjax.inference.search.multistart import Progress
from seirjax.model.arrays import Array
from seirjax.runtime.threads import map_on_cores

_MOST_STEPS, _MOST_CHECKS = 40, 3
# In units of `unit`, and for the logarithm of a spread.
_LONGEST_STEP, _LONGEST_FOR_SPREADS = 0.4, 0.7
# It has converged when the centres and the spreads would move by less than this many sds.
_CLOSE, _CLOSE_FOR_SPREADS = 0.05, 0.12
# Still near enough to quote, if steps have stopped gaining.
_NEAR = 0.5


@dataclass(frozen=True)
class JointMode:
    """`remaining` is the length of a Newton step from here, in the centres' sds."""

    hierarchy: Hierarchy
    centres: Joint
    log_spreads: LogSpreads
    regions: Sequence[Region]
    remaining: float = np.inf
    iterations: int = 0
    # The regions', once they have been worked out.
    sites: Sequence[Site] = ()

    @classmethod
    def among(cls, regions: Sequence[Region]) -> "JointMode":
        """A start amid the separate fits, with spreads so wide that they hardly bind."""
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


def joint_search(start: JointMode, progress: Progress | None = None) -> JointMode:
    """Newton's steps, until a new search in each region and its residuals change nothing."""
    sds = start.hierarchy.sds(start.log_spreads)

    def placed(region: Region) -> Region:
        gaps = np.where(start.hierarchy.pooled, 0.0, start.centres - region.w[region.places])
        return region.moved(start.centres, sds, region.w + region.selection @ gaps, afresh=True)

    found = start.each(placed)
    for check in range(_MOST_CHECKS):
        before, found = found, _stepped(found, bool(check), progress)
        if check and found.iterations == before.iterations:
            break
        found = found.each(Region.checked)
    return found


def _stepped(found: JointMode, was_checked: bool, progress: Progress | None) -> JointMode:
    """The Fisher information is not the whole curvature, so a secant sets each step's length."""
    hierarchy, (low, high) = found.hierarchy, found.hierarchy.bounds
    units, length, last = np.array(list(map(unit, hierarchy.centres))), 1.0, None
    for step in range(_MOST_STEPS):
        sites = map_on_cores(Region.site, found.regions)
        model = found.mixed_model(sites)
        change = model.best_spreads(found.log_spreads) - found.log_spreads
        spreads = found.log_spreads + change.clip(-_LONGEST_FOR_SPREADS, _LONGEST_FOR_SPREADS)
        gain = model.solve(found.log_spreads).value - model.solve(spreads).value
        solution = _within_bounds(model, spreads)
        precision, move = np.linalg.pinv(solution.covariance, hermitian=True), solution.move
        found = replace(found, remaining=float(abs(move @ precision @ move) ** 0.5), sites=sites)
        # Once all has been checked, a small step is not worth another check.
        slack = 3 if was_checked and not step else 1
        settled = 2 * gain < (slack * _CLOSE_FOR_SPREADS) ** 2
        if settled and found.remaining < slack * _CLOSE and not _reweighed(found, slack):
            break
        if last is not None:
            left = move @ precision @ last / max(last @ precision @ last, 1e-300)
            length = min(length / np.clip(1 - left, 0.5, 4), 2.0)
        length = min(length, _LONGEST_STEP / np.abs(move / units).max(initial=1e-300))
        if settled and step and length * found.remaining < _CLOSE / 50:
            break
        last, centres = move, np.clip(found.centres + length * move, low, high)
        targets = found.centres + solution.of_regions(centres - found.centres)
        found = _moved(found, centres, spreads, sites, targets)
        if progress:
            progress(found.iterations, found.iterations + 1)
    return found


def _within_bounds(model: MixedModel, spreads: LogSpreads) -> GivenSpreads:
    """With each centre held that is on its bound and would cross it."""
    low, high = model.hierarchy.bounds
    while True:
        solution = model.solve(spreads)
        crossing = np.where(solution.move < 0, model.centres <= low, model.centres >= high)
        if not (crossing & ~model.held).any():
            return solution
        model = replace(model, held=model.held | crossing)


def _reweighed(found: JointMode, slack: float) -> bool:
    """Whether some region's doubt is no longer the one that its mode was found with."""
    changes = [np.log(r.doubt / r.given.problem.prior_weight) for r in found.regions]
    return bool(np.abs(changes).max() > 0.1 * slack)


def _moved(
    found: JointMode,
    centres: Joint,
    spreads: LogSpreads,
    sites: Sequence[Site],
    targets: Float[Array, "regions joint"],
) -> JointMode:
    """Each region starts where its quadratic model expects its mode."""
    sds = found.hierarchy.sds(spreads)

    def move(index: int) -> Region:
        region, site = found.regions[index], sites[index]
        change = site.along @ (targets[index] - site.at)
        units = np.array(list(map(unit, region.stated.free)))
        change /= max(1.0, np.abs(change / units).max())
        return region.moved(centres, sds, region.w + change)

    regions = map_on_cores(move, range(len(sites)))
    return JointMode(found.hierarchy, centres, spreads, regions, iterations=found.iterations + 1)
