"""One region of a joint fit: its mode given the centres and spreads, and what it says of them.

A shared parameter is held by its bounds, and a pooled one has the regions' distribution as its
prior. Both are numbers in the region's `Problem`, so it descends by the program of its own fit.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from seirjax.errors import NoResultError
from seirjax.inference.joint.hierarchy import Hierarchy, unit
from seirjax.inference.joint.mixed_model import Joint
from seirjax.inference.laplace import laplace
from seirjax.inference.search import variances
from seirjax.inference.search.driver import minimize, refine
from seirjax.inference.search.mode import Mode
from seirjax.inference.search.multistart import choose_starts
from seirjax.inference.search.optimizers import active_bounds
from seirjax.inference.search.search import ModeSolver, solver_at, start_count
from seirjax.model.arrays import Array
from seirjax.model.distributions import Distribution
from seirjax.problems.parameter_space import FreeParameter
from seirjax.problems.problem import Free
from seirjax.problems.settings import Settings
from seirjax.problems.setup import Setup

# The starts of a search with the joint parameters given, which is far easier than the first.
_STARTS = 8
# In units of `unit`, the sd of a prior that says nothing. With none, it would be compiled again.
_FLAT = 100.0
_NUDGE = 1e-4
# A drift with this many times its sd is as good as free.
_LOOSER = 30.0
# As a share of its range, how near its bound a parameter is on it.
_ON_BOUND = 1e-4


class Site(NamedTuple):
    """A region's objective in the joint parameters, with its own integrated out."""

    at: Joint
    gradient: Joint
    precision: Float[Array, "joint joint"]
    # How the mode of all its parameters follows the joint ones.
    along: Float[Array, "free joint"]


@dataclass(frozen=True)
class Region:
    """A region, at its mode under the latest centres and spreads.

    Args:
        stated: Its setup alone, with the steps that have proved fine enough.
        places: For each joint parameter its place among the free ones, or -1.
        mode: The last one that was searched for and checked. `w` and `solver` go on from it.
        inflation: How many times more variance its residuals show than the likelihood assumes.
            Its data count that much less.
        derived_weights: The powers of its priors on derived quantities.
        floor: The precision that the bounds add to each prior's.
        solver: Its setup is `given`, under the centres and spreads that `w` is the mode for.
    """

    stated: Setup
    hierarchy: Hierarchy
    settings: Settings
    places: Int[Array, " joint"]
    mode: Mode
    inflation: float
    derived_weights: Float[Array, " derived"]
    floor: Free
    w: Free
    solver: ModeSolver

    @classmethod
    def of(cls, mode: Mode, hierarchy: Hierarchy, settings: Settings) -> "Region":
        """Start a region from its separate fit."""
        setup, w, names = mode.setup, mode.w.copy(), mode.setup.problem.space.names
        places = np.array([names.index(n) if n in names else -1 for n in hierarchy.names])
        free = list(setup.free)
        for place, centre, pooled in zip(places, hierarchy.centres, hierarchy.pooled, strict=True):
            if place >= 0 and centre.period:
                w[place] = centre.low + (w[place] - centre.low) % centre.period
                free[place] = free[place]._replace(low=centre.low, high=centre.high)
            if place >= 0 and not pooled:
                free[place] = centre
        stated = setup.with_free(free)
        even = 12 / (stated.problem.space.high - stated.problem.space.low) ** 2
        floor = np.maximum(even - [each.prior_precision for each in free], 0.0)
        weights = np.ones(len(setup.derived_priors))
        solver = replace(solver_at(mode, settings.optimizer), setup=stated)
        known = places, mode, _inflation(mode), weights, floor, w, solver
        return cls(stated, hierarchy, settings, *known)

    @property
    def given(self) -> Setup:
        return self.solver.setup

    @property
    def selection(self) -> Float[Array, "free joint"]:
        """The matrix that takes the joint parameters to their places."""
        return 1.0 * (np.arange(len(self.w))[:, None] == self.places)

    @property
    def is_joint(self) -> Bool[Array, " free"]:
        return np.isin(np.arange(len(self.w)), self.places)

    def log_gradient(self, derived: str) -> Free:
        """The gradient of a derived quantity's logarithm."""
        return self.mode.log_gradient(derived)[: len(self.w)]

    def _under(self, centres: Joint, sds: Joint, start: Free) -> Setup:
        free = [
            each._replace(guess=each.natural(w), period=None)
            for each, w in zip(self.stated.free, start, strict=True)
        ]
        for place, centre, sd in zip(self.places, centres, sds, strict=True):
            if place >= 0:
                free[place] = _given(free[place], centre, sd)
        weights = {
            "prior_weight": np.asarray(self.inflation),
            "derived_weights": self.derived_weights,
        }
        return self.stated.with_free(free).changed(**weights)

    def moved(self, centres: Joint, sds: Joint, start: Free, afresh: bool = False) -> "Region":
        """Find its mode under these centres and spreads, from `start`, and `afresh` from others."""
        setup = self._under(centres, sds, start)
        start = np.clip(start, setup.problem.space.low, setup.problem.space.high)
        here = replace(self, solver=replace(self.solver, setup=setup), w=start)
        found = None if afresh and self.solver.multimodal else here.solver.tracked(start)
        return replace(here, w=found.w, solver=found) if found else here._searched(afresh=True)

    def checked(self) -> "Region":
        """Make a whole mode, whose steps are fine enough, and measure its variance inflation."""
        found = self._searched(afresh=self.solver.multimodal)
        return replace(found, inflation=_inflation(replace(found.mode, setup=found.stated)))

    def _searched(self, afresh: bool) -> "Region":
        """Check its steps, after a search from here and from other starts if `afresh`."""
        free = [
            f._replace(guess=f.natural(w)) for f, w in zip(self.given.free, self.w, strict=True)
        ]
        setup = self.given.with_free(free)
        count = min(start_count(setup, self.settings), _STARTS)
        starts, solver = (
            choose_starts(setup, count, self.settings.seed),
            replace(self.solver, setup=setup),
        )
        try:
            solver = (minimize if afresh else refine)(solver, starts)
        except NoResultError as error:
            raise NoResultError(
                f"{setup.cases.region or 'A region'} cannot be fitted with the values that the "
                f"regions share. Leave it out, or pool in place of sharing. {error}"
            ) from None
        stated = self.stated.changed(stepping=solver.setup.problem.stepping)
        return replace(self, stated=stated, mode=solver.mode(), w=solver.w, solver=solver)

    def site(self, on_bounds: bool = True) -> Site:
        """The Schur complement of its quadratic model, and the slope of Laplace's volume term.

        With `on_bounds`, a parameter of its own that is pressed against a bound stays there.
        """
        setup, w, is_joint = self.given, self.w, self.is_joint
        space, weight = setup.problem.space, float(setup.problem.prior_weight)
        gradient, curvature = self._quadratic_model()
        curvature = curvature + weight * np.diag(self.floor * ~is_joint)
        for place in np.flatnonzero(is_joint):
            if prior := setup.free[place].prior:
                centre, sd = setup.free[place].working(prior.arguments[0]), prior.arguments[1]
                gradient[place] -= weight * (w[place] - centre) / sd**2
                curvature[place, place] -= weight / sd**2

        margin = _ON_BOUND * (space.high - space.low)
        pressed = active_bounds(w, gradient, (space.low, space.high), margin)
        own, along = ~is_joint & ~(pressed & on_bounds), self.selection
        along[own] = -np.linalg.solve(curvature[np.ix_(own, own)], curvature[own] @ along)
        sizes, directions = np.linalg.eigh(along.T @ curvature @ along / weight)
        precision = directions * np.maximum(sizes, 0.0) @ directions.T
        slopes = self._volume_slopes(along) if on_bounds else 0.0
        return Site(w @ self.selection, gradient @ along / weight + slopes, precision, along)

    def unbound_site(self) -> Site:
        """The site as if nothing had bounds, of which only the precision is of use."""
        return self.site(on_bounds=False)

    def precisions_by_drift(self, names: Sequence[str]) -> Float[Array, "3 names"]:
        """Some parameters' precisions: as fitted, with a far looser drift, and before any data."""
        mode, free = replace(self.mode, setup=self.stated), self.stated.problem.space.names
        normal, of_changes = laplace(mode), mode.precision_of_changes()
        loose = np.linalg.inv(np.linalg.inv(normal.covariance) - (1 - _LOOSER**-2) * of_changes)
        variances = np.array([normal.sd**2, np.diag(loose)[: len(free)], normal.prior_sd**2])
        places = [free.index(name) if name in free else -1 for name in names]
        return np.where(np.array(places) >= 0, 1 / variances[:, places], np.nan)

    def _quadratic_model(self) -> tuple[Free, Float[Array, "free free"]]:
        """The gradient and curvature in its constants. A held variance has its restricted ones."""
        solver: Any = self.solver
        (_, gradient, curvature), held = solver.model_at(self.w)[0], solver.held
        gradient = np.where(held, 0.0, gradient)
        curvature = np.where(held | held[:, None], np.diag(1.0 * held), curvature)
        if places := np.flatnonzero(held & self.is_joint).tolist():
            restricted, step = variances.restricted_likelihood(self.given, solver.descent), 1e-3
            for i in places:
                loss, information = restricted(i, self.w[i] + step * np.arange(-1, 2))
                gradient[i], curvature[i, i] = (loss[2] - loss[0]) / 2 / step, information[1]
        return gradient, curvature

    def _volume_slopes(self, along: Float[Array, "free joint"]) -> Joint:
        """The slopes of ½ log det H, where H is the curvature in all that is integrated out.

        It is what Laplace's method adds to the value at the mode. Of the two one-sided differences
        the smaller is taken, since H jumps where a constraint or a switch comes into play.
        """
        setup, problem = self.given, self.given.problem
        # The spread of a noise is orthogonal to the rest, and its posterior is far from normal.
        inner = (problem.space.high > problem.space.low) & ~variances.places(setup)
        inner &= [not each.of_noise for each in setup.free]
        floor = problem.prior_weight * np.diag(self.floor * ~self.is_joint)

        def volume(w: Free) -> float:
            (_, _, curvature), of_changes = self.solver.model_at(w)
            return (
                np.linalg.slogdet((curvature + floor)[np.ix_(inner, inner)])[1] + of_changes
            ) / 2

        with np.errstate(invalid="ignore"):
            here, slopes = volume(self.w), np.zeros(len(self.places))
            for index in np.flatnonzero(self.places >= 0):
                if self.solver.held[self.places[index]]:
                    # Its restricted likelihood has this term already.
                    continue
                step = _NUDGE / np.abs(along[:, index]).max()
                ahead, behind = (
                    (volume(self.w + h * along[:, index]) - here) / h for h in (step, -step)
                )
                slopes[index] = min(ahead, behind, key=abs) if ahead * behind > 0 else 0.0
        return slopes

    def with_weights(self, split: Collection[str], regions: int) -> "Region":
        """Count each prior on a derived quantity in `split` once, in equal parts by region."""
        weights = [1 / regions if name in split else 1.0 for name in self.stated.derived_priors]
        return replace(self, derived_weights=np.array(weights, float))


def _given(free: FreeParameter, centre: float, sd: float) -> FreeParameter:
    value, family = float(free.natural(centre)), "lognormal" if free.log else "normal"
    if sd:
        return free._replace(prior=Distribution(family, (value, float(sd))))
    flat = free.prior and Distribution(family, (value, _FLAT * unit(free)))
    return free._replace(guess=value, low=value, high=value, prior=flat)


def _inflation(mode: Mode) -> float:
    normal = laplace(mode)
    factors = normal.bias * [excess * run for excess, run in normal.scatter]
    return float(np.exp(np.log(factors).mean()))
