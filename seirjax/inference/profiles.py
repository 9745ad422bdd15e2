"""Profile likelihoods: each parameter held at a row of values while the others are fitted again."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import ndtri

from seirjax.inference.laplace import TAILS, Laplace, laplace
from seirjax.inference.search.driver import refine
from seirjax.inference.search.mode import Mode
from seirjax.inference.search.multistart import Progress
from seirjax.inference.search.optimizers import Minimum
from seirjax.inference.search.search import ModeSolver, solver_at
from seirjax.model.arrays import Array
from seirjax.problems.settings import Settings

# In standard deviations from the estimate, on each side. The last point is the bound.
_OFFSETS = np.array([0.5, 1, 1.5, 2, 2.5, 3, 4, 6, 10, np.inf])
# The rise in minus the log-likelihood at which an interval ends.
THRESHOLD = float(ndtri(TAILS[1]) ** 2 / 2)
_MAX_RESTARTS = 5


def profile(
    mode: Mode, settings: Settings, progress: Progress | None = None
) -> tuple[Mode, pd.DataFrame, Float[Array, "2 free"]]:
    """Profile every constant. Gives the mode, which may be a better one, the points, and the ends.

    Where rates drift, the variances are not at a joint mode, so they have no profile and NaN ends.
    """
    for restarts_left in range(_MAX_RESTARTS, -1, -1):
        normal, solver = laplace(mode), solver_at(mode, settings.optimizer, progress)
        places = np.flatnonzero(~solver.held)
        held, minima = _scan(solver, normal, places)
        best = np.unravel_index(np.argmin(minima.value), held.shape)
        gain = mode.value - minima.value[best]
        if gain < 0.01 + 1e-5 * abs(mode.value) or not restarts_left:
            break
        if better := solver.tracked(minima.w[best]):
            mode = min(mode, refine(better, better.w[None]).mode(), key=lambda each: each.value)

    rises = np.maximum(minima.value - mode.value, 0) / normal.widening[places, None, None]
    rows, ends = [], np.full((2, len(mode.w)), np.nan)
    for place, points, rise in zip(places, held, rises, strict=True):
        free, centre = mode.setup.free[place], mode.w[place]
        ends[:, place] = [_crossing(centre, *side) for side in zip(points, rise, strict=True)]
        values, first = np.unique(np.append(centre, points), return_index=True)
        shown = np.append(0.0, np.where(np.isfinite(rise), rise, np.nan))[first]
        rows += [(free.name, *pair) for pair in zip(free.natural(values), shown, strict=True)]
    return mode, pd.DataFrame(rows, columns=["parameter", "value", "rise"]), ends


def _scan(
    solver: ModeSolver, normal: Laplace, places: np.ndarray
) -> tuple[Float[Array, "parameters sides points"], Minimum]:
    """Hold each of these parameters at a row of values, and find the minimum at each."""
    w, low, high = solver.w, solver.setup.problem.space.low, solver.setup.problem.space.high
    offsets = normal.sd[:, None, None] * np.array([-_OFFSETS, _OFFSETS])
    held = np.clip(w[:, None, None] + offsets, low[:, None, None], high[:, None, None])[places]
    pinned = np.eye(len(w), dtype=bool)[places, None, None, :]
    low, high = (np.where(pinned, held[..., None], b).reshape(-1, len(w)) for b in (low, high))

    def descend(starts: Array) -> Minimum:
        starts = np.clip(starts.reshape(-1, len(w)), low, high)
        ends = solver.descend_near(starts, (low, high))
        return Minimum(*(column.reshape(*held.shape, *column.shape[1:]) for column in ends))

    # The first starts follow the normal approximation. A valley may curve away from that line, so
    # each point is tried again from its neighbours' answers.
    along = (normal.of_constants / normal.sd[:, None] ** 2)[places]
    best = descend(w + (held - w[places, None, None])[..., None] * along[:, None, None, :])
    for shift in (1, -1):
        neighbours = np.roll(best.w, shift, axis=2)
        neighbours[:, :, 0 if shift > 0 else -1] = w
        again = descend(neighbours)
        better = again.value < best.value
        best = best.put(better, again.take(better))
    return held, best


def _crossing(centre: float, points: np.ndarray, rises: np.ndarray) -> float:
    """Find where one side's profile last passes the threshold, ignoring failed points."""
    solved = np.isfinite(rises)
    at, roots = np.append(centre, points[solved]), np.sqrt(np.append(0.0, rises[solved]))
    inside = np.flatnonzero(roots <= THRESHOLD**0.5)[-1]
    if inside == len(at) - 1:
        return float(points[-1])
    # The root of the rise is straight where the likelihood is normal.
    return float(np.interp(THRESHOLD**0.5, roots[inside : inside + 2], at[inside : inside + 2]))
