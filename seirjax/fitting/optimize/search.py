"""The search for the best optimum: many starts, a polish of the best, and a check of the steps."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from seirjax.errors import NoResultError
from seirjax.fitting.optimize.multistart import Progress, descend_all
from seirjax.fitting.optimize.optimizers import Limits, Minimum, effort_of
from seirjax.fitting.optimize.starts import choose_starts
from seirjax.fitting.outcome import (
    Outcome,
    compile_ahead,
    exact,
    linearized,
    step_error,
    tight_method,
)
from seirjax.fitting.settings import Settings
from seirjax.fitting.setup import Task
from seirjax.runtime.threads import map_on_cores
from seirjax.solvers.methods import FixedSteps

_POLISHED = 2
# A fit has converged when a Newton step could gain less than this share of the objective.
_CONVERGED = 1e-5
# Errors of the fixed steps, as a share of each series' peak. Past the first the winner is polished
# with finer steps. Past the second the steps may have decided which start won.
_ACCURATE = 1e-4
MISLEADING = 1e-2
_MOST_STEPS = 128


@dataclass(frozen=True)
class Optimum:
    """The best point found. `task` holds the steps that proved fine enough."""

    task: Task
    w: np.ndarray
    # The objective, which is the loss plus the cost of the priors.
    value: float
    converged: bool
    minima: Minimum
    outcome: Outcome
    slopes: Outcome

    @property
    def agreeing(self) -> int:
        """The starts that ended within 0.5% of a sum of squares, or 1 of a log-likelihood."""
        margin = 0.005 * abs(self.value) + 0.01 if _is_sum_of_squares(self.task) else 1.0
        return int(np.sum(self.minima.value <= self.value + margin))

    @property
    def failed(self) -> int:
        return int(np.sum(~np.isfinite(self.minima.value)))


def _is_sum_of_squares(task: Task) -> bool:
    return all(channel.likelihood == "sqrt" for channel in task.problem.channels)


def _suited(limits: Limits, task: Task) -> Limits:
    if _is_sum_of_squares(task):
        return limits
    # Most of a log-likelihood is a constant, so the same share of it would be far coarser.
    return limits._replace(patience=2 * limits.patience, tolerance=limits.tolerance / 20)


def search(task: Task, settings: Settings, progress: Progress | None = None) -> Optimum:
    optimizer = settings.optimizer
    starts = choose_starts(task, settings.starts, settings.seed)
    limits = _suited(effort_of(optimizer).searching, task)
    compile_ahead(task, starts[0])
    while True:
        minima = descend_all(task, optimizer, limits, starts, progress)
        error = np.inf
        if np.isfinite(minima.value).any():
            optimum, error = _polished(task, optimizer, minima)
        if error <= MISLEADING:
            return _refined(optimum, error, optimizer)
        task = with_finer_steps(task, error)


def adopt(optimum: Optimum, settings: Settings, w: np.ndarray, value: float) -> Optimum:
    """Continue from a better point that was found in some other way."""
    found = Minimum(w[None], np.array([value]), np.array([np.inf]), np.array([0]))
    better, error = _polished(optimum.task, settings.optimizer, found)
    return replace(_refined(better, error, settings.optimizer), minima=optimum.minima)


def _refined(optimum: Optimum, error: float, optimizer: Any) -> Optimum:
    while error > _ACCURATE:
        task = with_finer_steps(optimum.task, error)
        optimum, error = _polished(task, optimizer, optimum.minima)
    return optimum


def _polished(task: Task, optimizer: Any, minima: Minimum) -> tuple[Optimum, float]:
    """The best of the leading minima, taken to convergence, and the error of its steps."""
    leaders = np.argsort(minima.value, kind="stable")[:_POLISHED]
    ends = descend_all(
        task, optimizer, _suited(effort_of(optimizer).polishing, task), minima.w[leaders]
    )
    minima = Minimum(*(column.copy() for column in minima))
    for column, polished in zip(minima, ends, strict=True):
        column[leaders] = polished
    w, value, remaining, _ = (column[np.argmin(ends.value)] for column in ends)
    checks: list[Any] = [linearized, exact]
    (by_steps, slopes), tight = map_on_cores(lambda check: check(task, w), checks)
    outcome = tight._replace(reproduction=by_steps.reproduction, growth_rate=by_steps.growth_rate)
    optimum = Optimum(task, w, float(value), bool(remaining < _CONVERGED), minima, outcome, slopes)
    return optimum, step_error(by_steps, tight) if np.isfinite(value) else np.inf


def with_finer_steps(task: Task, error: float) -> Task:
    """The task with steps that should bring `error` down far enough, or else adaptive ones."""
    method = task.inputs.method
    if not isinstance(method, FixedSteps):
        raise NoResultError(
            "No start gave a finite loss: the model could not be solved within these bounds. "
            "Narrow them with --bounds, and check that `seirjax simulate` runs the model."
        )
    # The error of RK4 falls with the fourth power of the step.
    factor = np.clip(np.ceil(1.2 * (error / _ACCURATE) ** 0.25), 2, 4)
    steps = int(method.steps * factor)
    finer = FixedSteps(np.asarray(steps)) if steps <= _MOST_STEPS else None
    return task.with_inputs(method=finer or tight_method(task.problem.model))
