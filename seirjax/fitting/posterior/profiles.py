"""Profile likelihoods: each parameter held at a row of values while the others are fitted again."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from seirjax.fitting.optimize.multistart import Progress, descend_all
from seirjax.fitting.optimize.optimizers import Minimum, effort_of
from seirjax.fitting.optimize.search import Optimum, adopt
from seirjax.fitting.posterior.laplace import TAILS, Laplace, laplace
from seirjax.fitting.settings import Settings

# In standard deviations from the estimate, on each side. The last point is the bound.
_OFFSETS = np.array([0.5, 1, 1.5, 2, 2.5, 3, 4, 6, 10, np.inf])
# The rise in minus the log-likelihood at which an interval ends.
THRESHOLD = float(ndtri(TAILS[1]) ** 2 / 2)
_MOST_RESTARTS = 5


def profile(
    optimum: Optimum, settings: Settings, progress: Progress | None = None
) -> tuple[Optimum, pd.DataFrame, np.ndarray]:
    """The optimum, which may be a better one, every profile's points, and the intervals in `w`."""
    for restarts_left in range(_MOST_RESTARTS, -1, -1):
        normal = laplace(optimum)
        held, minima = _scan(optimum, normal, settings, progress)
        best = np.unravel_index(np.argmin(minima.value), held.shape)
        gain = optimum.value - minima.value[best]
        if gain < 0.01 + 1e-5 * abs(optimum.value) or not restarts_left:
            break
        optimum = adopt(optimum, settings, minima.w[best], minima.value[best])

    rises = np.maximum(minima.value - optimum.value, 0) / normal.widening[:, None, None]
    rows, ends = [], []
    for unknown, centre, points, rise in zip(
        optimum.task.unknowns, optimum.w, held, rises, strict=True
    ):
        ends.append([_crossing(centre, *side) for side in zip(points, rise, strict=True)])
        values, first = np.unique(np.append(centre, points), return_index=True)
        shown = np.append(0.0, np.where(np.isfinite(rise), rise, np.nan))[first]
        rows += [(unknown.name, *pair) for pair in zip(unknown.natural(values), shown, strict=True)]
    return optimum, pd.DataFrame(rows, columns=["parameter", "value", "rise"]), np.array(ends).T


def _scan(
    optimum: Optimum, normal: Laplace, settings: Settings, progress: Progress | None
) -> tuple[np.ndarray, Minimum]:
    """The held values and the minimum at each, as arrays of parameters by sides by points."""
    task, w = optimum.task, optimum.w
    low, high = task.inputs.low, task.inputs.high
    offsets = normal.sd[:, None, None] * np.array([-_OFFSETS, _OFFSETS])
    held = np.clip(w[:, None, None] + offsets, low[:, None, None], high[:, None, None])
    pinned = np.eye(len(w), dtype=bool)[:, None, None, :]
    bounds = [np.where(pinned, held[..., None], b).reshape(-1, len(w)) for b in (low, high)]

    def descend(starts: np.ndarray) -> Minimum:
        starts = np.clip(starts.reshape(-1, len(w)), *bounds)
        limits = effort_of(settings.optimizer).polishing._replace(tolerance=1e-6)
        ends = descend_all(
            task, settings.optimizer, limits, starts, progress, (bounds[0], bounds[1])
        )
        return Minimum(*(column.reshape(*held.shape, *column.shape[1:]) for column in ends))

    # The first starts follow the normal approximation. A valley may curve away from that line, so
    # each point is tried again from its neighbours' answers.
    along = normal.covariance / normal.sd[:, None] ** 2
    best = descend(w + (held - w[:, None, None])[..., None] * along[:, None, None, :])
    for shift in (1, -1):
        neighbours = np.roll(best.w, shift, axis=2)
        neighbours[:, :, 0 if shift > 0 else -1] = w
        again = descend(neighbours)
        better = again.value < best.value
        for column, other in zip(best, again, strict=True):
            column[better] = other[better]
    return held, best


def _crossing(centre: float, points: np.ndarray, rises: np.ndarray) -> float:
    """Where one side's profile last passes the threshold. Failed points are passed over."""
    solved = np.isfinite(rises)
    at, roots = np.append(centre, points[solved]), np.sqrt(np.append(0.0, rises[solved]))
    inside = np.flatnonzero(roots <= THRESHOLD**0.5)[-1]
    if inside == len(at) - 1:
        return float(points[-1])
    # The root of the rise is straight where the likelihood is normal.
    return float(np.interp(THRESHOLD**0.5, roots[inside : inside + 2], at[inside : inside + 2]))
