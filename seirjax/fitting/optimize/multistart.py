"""Many descents at once: in threads on a CPU's cores, and as one vectorized program on a GPU."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from seirjax.fitting.optimize.optimizers import Limits, Minimum
from seirjax.fitting.problem import Inputs, Problem, local
from seirjax.fitting.setup import Task
from seirjax.model.arrays import Numeric
from seirjax.runtime.kernel import one_kernel
from seirjax.runtime.programs import program
from seirjax.runtime.threads import map_on_cores

Progress = Callable[[int, int], None]


def fit_loop(
    problem: Problem, optimizer: Any, start: Numeric, bounds: Any, limits: Limits, inputs: Inputs
) -> Minimum:
    """On a CPU it takes one start, so that none waits for a slower one. Elsewhere it takes all."""
    from seirjax.fitting.optimize.descent import descend

    def run(start: Numeric, bounds: Any, limits: Limits, inputs: Inputs) -> Minimum:
        objective = partial(local, problem, inputs)
        return descend(objective, optimizer, start, bounds, limits)

    loop = one_kernel(run) if problem.on_cpu else jax.vmap(run, in_axes=(0, 0, None, None))
    return loop(start, bounds, limits, inputs)


def descend_all(
    task: Task,
    optimizer: Any,
    limits: Limits,
    starts: np.ndarray,
    progress: Progress | None = None,
    bounds: tuple[np.ndarray, np.ndarray] | None = None,
) -> Minimum:
    """The minimum from each row of `starts`, stacked. `bounds` may differ from row to row."""
    problem, inputs = task.problem, task.inputs
    low, high = (np.broadcast_to(b, starts.shape) for b in bounds or (inputs.low, inputs.high))
    shared = jax.device_put((limits, inputs))
    if not problem.on_cpu:
        everything = (starts, (low, high), *shared)
        run = program(fit_loop, (problem, optimizer), everything, hot=True)
        return jax.device_get(run(*everything))

    run = program(fit_loop, (problem, optimizer), (starts[0], (low[0], high[0]), *shared), hot=True)

    def one(index: int) -> Minimum:
        return Minimum(*map(np.asarray, run(starts[index], (low[index], high[index]), *shared)))

    minima = map_on_cores(one, range(len(starts)), progress)
    return Minimum(*map(np.stack, zip(*minima, strict=True)))
