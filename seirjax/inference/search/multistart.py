"""Many descents at once: in threads on a CPU's cores, and as one vectorized program on a GPU."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from seirjax.inference.search.optimizers import Limits, Minimum
from seirjax.inference.search.paths import Bounds, Guide, quadratic_model
from seirjax.model.arrays import Array
from seirjax.problems.objective import QuadraticModel
from seirjax.problems.problem import Problem, compiled, evaluate
from seirjax.problems.setup import Setup
from seirjax.runtime.threads import map_on_cores

Progress = Callable[[int, int], None]
# Of a problem, a guide and a point.
Objective = Callable[[Any, Any, Array], QuadraticModel]
# A prior narrows the range of the starts to this many of its standard deviations.
_REACH = 3.0
# An array's elements start this near their own values, since wide draws give a wild curve.
_NEAR = 0.5


def choose_starts(setup: Setup, count: int, seed: int) -> Float[Array, "starts free"]:
    """The parameters' own values first, and then a Latin hypercube over their ranges.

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
            low, high = np.clip(starts[0, index] + np.array([-_NEAR, _NEAR]), low, high)
        elif free.prior and free.prior.family == "lognormal":
            median, width = free.prior.arguments
            near = free.working(median * np.exp([-_REACH * width, _REACH * width]))
            if near[0] < high and near[1] > low:
                low, high = max(low, near[0]), min(high, near[1])
        cells = random.permutation(count - 1) + random.random(count - 1)
        starts[1:, index] = low + (high - low) * cells / max(count - 1, 1)
    return starts


def fit_loop(
    problem: Problem,
    objective: Objective,
    optimizer: Any,
    start: Array,
    bounds: Bounds,
    limits: Limits,
    guide: Guide | None,
) -> Minimum:
    """On a CPU it takes one start, so that none waits for a slower one. Elsewhere it takes all."""
    from seirjax.inference.search.descent import descend

    def run(start: Array, bounds: Bounds) -> Minimum:
        return descend(partial(objective, problem, guide), optimizer, start, bounds, limits)

    return (run if problem.structure.on_cpu else jax.vmap(run))(start, bounds)


def descend_all(
    problem: Problem,
    optimizer: Any,
    limits: Limits,
    starts: Float[Array, "starts size"],
    progress: Progress | None = None,
    bounds: Bounds | None = None,
    guide: Guide | None = None,
    objective: Objective = quadratic_model,
) -> Minimum:
    """The minimum from each row of `starts`, stacked. `bounds` may differ from row to row."""
    space, how = problem.space, {"static": (objective, optimizer), "hot": True}
    low, high = (np.broadcast_to(b, starts.shape) for b in bounds or (space.low, space.high))
    shared = limits, guide
    if not problem.structure.on_cpu:
        return evaluate(fit_loop, problem, starts, (low, high), *shared, **how)  # type: ignore[arg-type]
    run = compiled(fit_loop, problem, starts[0], (low[0], high[0]), *shared, **how)  # type: ignore[arg-type]
    minima = map_on_cores(
        lambda index: run(starts[index], (low[index], high[index]), *shared),
        range(len(starts)),
        progress,
    )
    return Minimum(*map(np.stack, zip(*minima, strict=True)))
