"""Day 0 of a chain: its first point, and how fast the epidemic would grow from there."""

import jax
import jax.numpy as jnp
import numpy as np

from seirjax.fitting.drift.chain import first_point, on_segment, segments
from seirjax.fitting.parameter_space import Unknown
from seirjax.fitting.problem import Inputs, Problem, model_values
from seirjax.fitting.setup import Task
from seirjax.model.arrays import Numeric
from seirjax.model.populations import infections
from seirjax.model.reproduction import growth_rate_of, r0_of
from seirjax.runtime.programs import program
from seirjax.solvers.derivatives import with_jacobian

# A parameter sets the pace if it moves the growth rate this much, against the one that does most.
_SETS_THE_PACE = 0.1


def _opening(problem: Problem, inputs: Inputs, w: Numeric) -> tuple[Numeric, Numeric, Numeric]:
    model, none = problem.model, jnp.zeros(len(segments(problem.model)), w.dtype)

    def spread(x: Numeric) -> Numeric:
        if not infections(model):
            return jnp.array([1.0, 0.0], w.dtype)
        values, _ = model_values(problem, x[: w.size], inputs)
        values = on_segment(model, values, none[0], x[w.size :], none)
        return jnp.stack([r0_of(model, values), growth_rate_of(model, values)])

    return first_point(problem, inputs, w), *with_jacobian(spread)(jnp.concatenate([w, none]))


def opening(task: Task, w: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first point, R0 and the growth rate, and their slopes in `w` and then in each drift."""
    run = program(_opening, (task.problem,), (task.inputs, w), hot=False)
    return jax.device_get(run(task.inputs, w))


def guesses(task: Task) -> np.ndarray:
    return np.array([unknown.working(unknown.guess) for unknown in task.unknowns], float)


def confounded(task: Task, drifting: list[str]) -> list[Unknown]:
    """The constants that set the pace of growth, if a rate that drifts does so too.

    The drift can give any growth whatever they are. Left free, they would run to the fastest
    epidemic, since that needs the least drift, and R would come out far too close to 1.
    """
    model, free = task.problem.model, len(task.unknowns)
    slopes = np.abs(opening(task, guesses(task))[2][1])
    strong = slopes > _SETS_THE_PACE * slopes.max()
    return [
        unknown
        for unknown, pace in zip(task.unknowns, strong, strict=False)
        if pace and strong[free:].any() and model.parameter(unknown.name).name not in drifting
    ]
