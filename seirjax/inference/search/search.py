"""The search for the mode: many starts, a polish of the best, and a check of the steps."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from seirjax.inference.outcome import compile_checks_ahead, exact, linearized, step_error
from seirjax.inference.search import path_search
from seirjax.inference.search.mode import Mode, is_sum_of_squares, with_finer_steps
from seirjax.inference.search.multistart import Progress, choose_starts, descend_all
from seirjax.inference.search.optimizers import Limits, Minimum, effort_of
from seirjax.inference.search.paths import Bounds
from seirjax.model.arrays import Array
from seirjax.problems.problem import Free
from seirjax.problems.settings import Settings
from seirjax.problems.setup import Setup
from seirjax.runtime.threads import map_on_cores

_POLISHED = 2
# A fit has converged when a Newton step could gain less than this share of the objective.
CONVERGED = 1e-5
# Errors of the fixed steps, as a share of each series' peak. Past the first the winner is polished
# with finer steps. Past the second the steps may have decided which start won.
_ACCURATE = 1e-4
MISLEADING = 1e-2


def start_count(setup: Setup, settings: Settings) -> int:
    return settings.starts or settings.usual_starts(setup.model)


def search(setup: Setup, settings: Settings, progress: Progress | None = None) -> Mode:
    optimizer = settings.optimizer
    starts = choose_starts(setup, start_count(setup, settings), settings.seed)
    if setup.grid.knots:
        return path_search.search(setup, optimizer, starts, progress)
    limits = _suited(effort_of(optimizer).searching, setup)
    compile_checks_ahead(setup)
    while True:
        minima = descend_all(setup.problem, optimizer, limits, starts, progress)
        error = np.inf
        if np.isfinite(minima.value).any():
            mode, error = _polished(*_on_one_cycle(setup, minima), optimizer)
        if error <= MISLEADING:
            return _refined(mode, error, optimizer)
        setup = finer_for(setup, error)


def descend_near(
    mode: Mode,
    optimizer: Any,
    starts: Float[Array, "starts free"],
    bounds: Bounds,
    progress: Progress | None,
) -> Minimum:
    """The minimum from each of some other constants, within bounds of its own."""
    if mode.descent:
        return path_search.descend_near(mode, starts, bounds, progress)
    limits = effort_of(optimizer).polishing._replace(tolerance=1e-6)
    return descend_all(mode.setup.problem, optimizer, limits, starts, progress, bounds)


def adopt(mode: Mode, optimizer: Any, w: Free, value: float) -> Mode:
    """Continue from a better point that was found in some other way."""
    if mode.descent:
        return path_search.adopt(mode, w)
    found = Minimum(w[None], np.array([value]), np.array([np.inf]), np.array([0]))
    better = _refined(*_polished(mode.setup, found, optimizer), optimizer)
    return replace(
        better, minima=Minimum(*map(np.concatenate, zip(mode.minima, better.minima, strict=True)))
    )


def finer_for(setup: Setup, error: float) -> Setup:
    """With steps that should bring `error` down far enough. RK4's falls with their fourth power."""
    return with_finer_steps(setup, np.clip(np.ceil(1.2 * (error / _ACCURATE) ** 0.25), 2, 4))


def _suited(limits: Limits, setup: Setup) -> Limits:
    return limits if is_sum_of_squares(setup) else for_likelihood(limits)


def for_likelihood(limits: Limits) -> Limits:
    """Most of a log-likelihood is a constant, so the same share of it would be far coarser."""
    return limits._replace(patience=2 * limits.patience, tolerance=limits.tolerance / 20)


def _on_one_cycle(setup: Setup, minima: Minimum) -> tuple[Setup, Minimum]:
    """A day that recurs is given in its first period, with half a period to move either way."""
    free, w = list(setup.free), minima.w.copy()
    for index, each in enumerate(free):
        if period := each.period:
            low = w[np.argmin(minima.value), index] % period - period / 2
            free[index] = each._replace(low=low, high=low + period)
            w[:, index] = low + (w[:, index] - low) % period
    return setup.with_free(free) if free != list(setup.free) else setup, minima._replace(w=w)


def _refined(mode: Mode, error: float, optimizer: Any) -> Mode:
    while error > _ACCURATE:
        mode, error = _polished(finer_for(mode.setup, error), mode.minima, optimizer)
    return mode


def _polished(setup: Setup, minima: Minimum, optimizer: Any) -> tuple[Mode, float]:
    """The best of the leading minima, taken to convergence, and the error of its steps."""
    leaders = np.argsort(minima.value, kind="stable")[:_POLISHED]
    limits = _suited(effort_of(optimizer).polishing, setup)
    ends = descend_all(setup.problem, optimizer, limits, minima.w[leaders])
    minima = Minimum(*(column.copy() for column in minima))
    for column, polished in zip(minima, ends, strict=True):
        column[leaders] = polished
    w, value, remaining, _ = (column[np.argmin(ends.value)] for column in ends)
    checks: list[Any] = [linearized, exact]
    (by_steps, derivatives), tight = map_on_cores(lambda check: check(setup, w), checks)
    outcome = tight._replace(reproduction=by_steps.reproduction, at_start=by_steps.at_start)
    mode = Mode(setup, w, float(value), bool(remaining < CONVERGED), minima, outcome, derivatives)
    return mode, step_error(setup, by_steps, tight) if np.isfinite(value) else np.inf
