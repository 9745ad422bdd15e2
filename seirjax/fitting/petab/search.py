"""The search for a PEtab problem's optimum: many starts, hops from the best, and a polish."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from seirjax.errors import NoResultError
from seirjax.fitting.petab.problem import PetabProblem, quadratic_model
from seirjax.inference.search.multistart import Progress, descend_all
from seirjax.inference.search.optimizers import Limits, Minimum, effort_of
from seirjax.inference.search.search import for_likelihood
from seirjax.model.arrays import Array

# The solver's relative tolerance: for all starts, for the best of them, and for the results.
ROUGH, FINE, EXACT = 1e-4, 1e-7, 1e-10
_POLISHED = 2
# A start that fails is moved halfway to one that did not, up to this many times.
_MOST_MOVES = 6
# A hop takes this share of its values from elsewhere. A round has a hop for every four starts.
_EXCHANGED, _MOST_ROUNDS = 0.25, 4


def agreeing(values: Float[Array, " starts"]) -> int:
    """The starts that ended within 1 of the best log-likelihood, or the rough steps' error."""
    return int(np.sum(values <= values.min() + max(1.0, ROUGH * abs(values.min()))))


def search(
    problem: PetabProblem,
    optimizer: Any,
    starts: Float[Array, "starts solved"],
    seed: int,
    progress: Progress | None = None,
) -> Minimum:
    """Where each start ended, best first.

    Unless half of them agree, the best goes on by basin hopping: descents from its values with some
    exchanged for those of another start, or of another minimum.
    """
    effort, starts = effort_of(optimizer), starts.copy()
    bounds = problem.space.low[: starts.shape[1]], problem.space.high[: starts.shape[1]]

    def descend(starts: Array, limits: Limits, tolerance: float, progress: Any = None) -> Minimum:
        at: Any = replace(problem, tolerance=np.float64(tolerance))
        limits = for_likelihood(limits)
        found = descend_all(at, optimizer, limits, starts, progress, bounds, None, quadratic_model)
        return Minimum(*map(np.array, found))

    def keep(which: Array, found: Minimum) -> None:
        for column, part in zip(minima, found, strict=True):
            column[which] = part

    minima = descend(starts, effort.searching, ROUGH, progress)
    for _ in range(_MOST_MOVES):
        if not (failed := np.isinf(minima.value)).any() or failed.all():
            break
        starts[failed] = (starts[failed] + minima.w[np.argmin(minima.value)]) / 2
        keep(failed, descend(starts[failed], effort.searching, ROUGH))
    if np.isinf(minima.value).all():
        raise unsolved("at any start")

    random, hops = np.random.default_rng(seed), len(starts) // 4
    for turn in range(_MOST_ROUNDS if hops and 2 * agreeing(minima.value) < len(starts) else 0):
        best, *others = np.argsort(minima.value, kind="stable")
        donors = np.vstack([starts[turn::_MOST_ROUNDS][: hops - hops // 2], minima.w[others]])[
            :hops
        ]
        exchanged = random.random(donors.shape) < _EXCHANGED
        found = descend(np.where(exchanged, donors, minima.w[best]), effort.searching, ROUGH)
        winner, before = np.argmin(found.value), minima.value[best]
        if found.value[winner] < before:
            keep(best, Minimum(*(column[winner] for column in found)))
        if agreeing(np.array([before, minima.value[best]])) == 2:
            break
    leaders = np.argsort(minima.value, kind="stable")[:_POLISHED]
    keep(leaders, descend(minima.w[leaders], effort.polishing, FINE))
    first = leaders[[np.argmin(minima.value[leaders])]]
    # Where many parameters trade off, the last of the way is a long and curved valley.
    for _ in range(_MOST_ROUNDS):
        if minima.iterations[first] < effort.polishing.iterations:
            break
        keep(first, descend(minima.w[first], effort.polishing, FINE))
    # The others' values are rough, and may seem a little lower.
    order = np.lexsort([minima.value, np.arange(len(starts)) != first])
    return Minimum(*(column[order] for column in minima))


def unsolved(where: str) -> NoResultError:
    return NoResultError(
        f"The likelihood is not finite {where}. Either the model cannot be solved or has no steady "
        "state, or a noise or an observable on a log scale is not over 0. Check the nominal values "
        "and the bounds."
    )
