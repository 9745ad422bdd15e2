"""Many descents at once: in threads on a CPU's cores, and as one vectorized program on a GPU."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float

from seirjax.inference.search.optimizers import Bounds, Limits, Minimum
from seirjax.inference.search.paths import quadratic_model
from seirjax.model.arrays import Array
from seirjax.problems.objective import QuadraticModel
from seirjax.problems.problem import Problem, compiled, evaluate
from seirjax.problems.setup import Setup
from seirjax.problems.tilt import Tilt
from seirjax.runtime.threads import map_on_cores

Progress = Callable[[int, int], None]
Starts = Float[Array, "starts size"]
# Of a problem, whatever is given with the start, and a point.
Objective = Callable[[Any, Any, Array], QuadraticModel]
# A prior narrows the range of the starts to this many of its standard deviations.
_PRIOR_SDS = 3.0
# An array's elements start this near their own values, since wide draws give a wild curve.
_ARRAY_RANGE = 0.5
_POLISHED_STARTS = 2
# A fit has converged when a Newton step could gain less than this share of the objective.
_CONVERGED = 1e-5


def choose_starts(setup: Setup, count: int, seed: int) -> Starts:
    """Take the parameters' own values first, and then a Latin hypercube over their ranges.

    The ranges of the initial values come from the first reports. A noise always starts wide, since
    a narrow one makes every other parameter's first steps erratic.
    """
    random, space = np.random.default_rng(seed), setup.problem.space
    starts = np.tile(setup.guess, (count, 1))
    of_arrays = {name for each in setup.model.parameters if each.shape for name in each.elements}
    for index, free in enumerate(setup.free):
        if free.of_noise or free.name.startswith("weekday."):
            continue
        low, high = space.low[index], space.high[index]
        if free.name in of_arrays:
            low, high = np.clip(starts[0, index] + _ARRAY_RANGE * np.array([-1, 1]), low, high)
        elif free.prior and free.prior.family == "lognormal":
            median, width = free.prior.arguments
            near = free.working(median * np.exp([-_PRIOR_SDS * width, _PRIOR_SDS * width]))
            if near[0] < high and near[1] > low:
                low, high = max(low, near[0]), min(high, near[1])
        cells = random.permutation(count - 1) + random.random(count - 1)
        starts[1:, index] = low + (high - low) * cells / max(count - 1, 1)
    return starts


def fit_loop(
    problem: Any,
    objective: Objective,
    optimizer: Any,
    start: Array,
    bounds: Bounds,
    limits: Limits,
    given: Any,
) -> Minimum:
    """Descend from one start on a CPU, so that none waits for a slower one, and elsewhere all."""
    from seirjax.inference.search.descent import descend

    def run(start: Array, bounds: Bounds, given: Any) -> Minimum:
        return descend(partial(objective, problem, given), optimizer, start, bounds, limits)

    return (run if problem.structure.on_cpu else jax.vmap(run))(start, bounds, given)


def descend_all(
    problem: Any,
    optimizer: Any,
    limits: Limits,
    starts: Starts,
    progress: Progress | None = None,
    bounds: Bounds | None = None,
    given: Any = None,
    objective: Objective = quadratic_model,
) -> Minimum:
    """Descend from each row of `starts`. `bounds` may have a row for each, and `given` must."""
    space, static = problem.space, (objective, optimizer)
    ends = tuple(np.broadcast_to(b, starts.shape) for b in bounds or (space.low, space.high))

    def arguments(rows: Any) -> tuple[Any, ...]:
        start, own_bounds, own = jax.tree.map(lambda column: column[rows], (starts, ends, given))
        return start, own_bounds, limits, own

    if not problem.structure.on_cpu:
        return evaluate(fit_loop, problem, *arguments(slice(None)), static=static, hot=True)
    run = compiled(fit_loop, problem, *arguments(0), static=static, hot=True)
    return stacked(map_on_cores(lambda row: run(*arguments(row)), range(len(starts)), progress))


def under_tilts(problem: Problem) -> Callable[..., Any]:
    """Make `run(function, tilt, *arguments)`, which calls `function(problem, *arguments)` tilted.

    It looks each tilted program up only once, since that takes as long as a draw's descent.
    """
    programs: dict[Any, Any] = {}

    def run(function: Callable[..., Any], tilt: Tilt | None, *arguments: Any) -> Any:
        if tilt is None:
            return evaluate(function, problem, *arguments, hot=True)
        if function not in programs:
            how: Any = {"static": (function,), "hot": True}
            programs[function] = compiled(_tilted, problem, tilt, *arguments, **how)
        return programs[function](tilt, *arguments)

    return run


def _tilted(problem: Any, function: Callable[..., Any], tilt: Any, *arguments: Any) -> Any:
    return function(replace(problem, tilt=tilt), *arguments)


def stacked(rows: list[Any]) -> Any:
    return jax.tree.map(lambda *column: np.stack(column), *rows)


@dataclass(frozen=True, kw_only=True)
class Multistart(ABC):
    """A solver with dense linear algebra, which keeps where each start ended and polishes the best.

    `winner` is the row of the best polished start. A rough value may seem a little lower.
    """

    optimizer: Any
    progress: Progress | None = None
    minima: Minimum = None  # type: ignore[assignment]
    winner: int = 0

    @abstractmethod
    def descend(self, starts: Starts, polish: bool, progress: Progress | None = None) -> Minimum:
        """Descend from each start, roughly or to convergence."""

    @property
    def w(self) -> Float[Array, " size"]:
        return self.minima.w[self.winner]

    @property
    def converged(self) -> bool:
        return bool(self.minima.remaining[self.winner] < _CONVERGED)

    def polished(self) -> Self:
        leaders = np.argsort(self.minima.value, kind="stable")[:_POLISHED_STARTS]
        ends = self.descend(self.minima.w[leaders], polish=True)
        winner = int(leaders[np.argmin(ends.value)])
        return replace(self, minima=self.minima.put(leaders, ends), winner=winner)
