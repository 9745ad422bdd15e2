"""Finding a setup's mode, by the solver that suits it."""

from typing import Any

import numpy as np
from jaxtyping import Float

from seirjax.inference.search.dense import DenseSolver
from seirjax.inference.search.drifting import RiccatiSolver
from seirjax.inference.search.driver import minimize
from seirjax.inference.search.mode import Mode
from seirjax.inference.search.multistart import Progress, choose_starts
from seirjax.inference.search.optimizers import Minimum
from seirjax.model.arrays import Array
from seirjax.problems.problem import Free
from seirjax.problems.settings import Settings
from seirjax.problems.setup import Setup

ModeSolver = DenseSolver | RiccatiSolver


def start_count(setup: Setup, settings: Settings) -> int:
    return settings.starts or settings.usual_starts(setup.model)


def _solver(setup: Setup, optimizer: Any, **known: Any) -> ModeSolver:
    kind = RiccatiSolver if setup.grid.knots else DenseSolver
    return kind(setup=setup, optimizer=optimizer, **known)


def search(setup: Setup, settings: Settings, progress: Progress | None = None) -> Mode:
    """Find the posterior's mode from many starts."""
    starts = choose_starts(setup, start_count(setup, settings), settings.seed)
    return minimize(_solver(setup, settings.optimizer, progress=progress), starts).mode()


def solver_at(
    mode: Mode, optimizer: Any = "gauss-newton", progress: Progress | None = None
) -> ModeSolver:
    """Make a solver whose best point is this mode, to descend again from there."""
    known: Any = {"minima": mode.minima, "descent": mode.descent}
    if not mode.descent:
        row = int(np.abs(mode.minima.w - mode.w).sum(axis=1).argmin())
        known = {"minima": mode.minima.put([row], Minimum.at(mode.w, mode.value)), "winner": row}
    return _solver(mode.setup, optimizer, progress=progress, **known)


def mode_at(setup: Setup, w: Free, levels: Float[Array, "knots drifts"] = None) -> Mode:
    """Rebuild a mode with no search, from its constants and the log factors on any knots."""
    return _solver(setup, "gauss-newton").mode_at(w, levels)
