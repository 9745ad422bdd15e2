"""From a projection to the quantiles of what will be reported, week by week."""

from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from seirjax.data.cases import Cases
from seirjax.data.roles import CUMULATIVE
from seirjax.errors import NoResultError
from seirjax.fitting.drift.search import CHANGE_TAILS, REPORT_TAILS
from seirjax.fitting.problem import Inputs
from seirjax.forecasting.projection import Habits, Outlook, project
from seirjax.forecasting.scores import LEVELS
from seirjax.forecasting.weeks import last_complete, on_days, past_ends, share_to_come, weekly
from seirjax.model.drift import WEEK
from seirjax.runtime.programs import program

_DRAWS = 2048
# In standard deviations, and as a logarithm. Beyond them a draw is past the outermost quantile.
_LARGEST_CHANGE, _FARTHEST = 10.0, 12.0
# The scatter of a week's count is judged from so many weeks, and is taken to be at least this.
_RECENT_WEEKS, _LEAST_SCATTER = 12, 0.08
# A fit's errors on weeks that it has not seen are this many times those on weeks that it has.
_UNSEEN = 1.5
# As a logarithm. A week that is further off had no report or a backlog, however far off it is.
_LARGEST_ERROR = 0.5
_MOST_FAILED = 0.005


@dataclass(frozen=True)
class Footing:
    """All that a projection takes from a fit."""

    outlook: Outlook
    inputs: Inputs
    habits: Habits
    # For each drift, the one whose changes it shares.
    leaders: list[int]
    known: np.ndarray
    covariance: np.ndarray
    cases: Cases
    # The fit's curve for each target, on the rows of the data.
    fitted: pd.DataFrame


def forecast_quantiles(footing: Footing, weeks: int, seed: int) -> dict[str, np.ndarray]:
    """For each target's series, an array of weeks by `LEVELS`."""
    random, cases, targets = np.random.default_rng(seed), footing.cases, footing.outlook.targets
    changes = _student(CHANGE_TAILS, (weeks, len(footing.leaders)), random)[..., footing.leaders]
    changes = np.clip(changes, -_LARGEST_CHANGE, _LARGEST_CHANGE)
    arguments = footing.inputs, footing.habits, footing.known, changes
    run = program(project, (footing.outlook,), arguments, hot=True)
    draws, calm, slopes = jax.device_get(run(*arguments))

    found, done = {}, int(cases.days[-1]) - last_complete(cases)
    ends = WEEK * np.arange(1, weeks + 1)[:, None] - done
    day = np.arange(1, WEEK * weeks + 1)
    for row, series in enumerate(target.series for target in targets):
        observed, fitted = cases.with_active().table[series], footing.fitted[series]
        summing, so_far = 1.0 * (day == ends), np.zeros(weeks)
        if series in CUMULATIVE:
            summing = 1.0 * ((ends - WEEK < day) & (day <= ends))
            summing[0] *= share_to_come(cases, observed) / (1 - done / WEEK)
            so_far[0] = _so_far(cases, observed, fitted)
        # Parameters move the logarithm in a straight line. Solving at normal draws would leave the
        # curve along which they trade off, and give epidemics that fit nothing.
        middle = summing @ calm[row]
        relative = summing @ slopes[row] / np.where(middle > 0, middle, np.inf)[:, None]
        doubt = np.sqrt(np.maximum(np.sum(relative @ footing.covariance * relative, axis=1), 0))
        moves = doubt * ndtri(_strata((weeks,), random))
        scatter = _scatter(cases, series, observed, fitted)
        moves += scatter * _student(REPORT_TAILS, (weeks,), random)
        means = draws[:, row] @ summing.T * np.exp(np.clip(moves, -_FARTHEST, _FARTHEST))
        failed = ~np.isfinite(means)
        if failed.mean(axis=0).max() > _MOST_FAILED:
            raise NoResultError(
                f"The model could not be solved {weeks} weeks ahead. Ask for fewer weeks, or for "
                "a milder scaling."
            )
        counts = random.poisson(np.clip(np.where(failed, np.inf, means), 0, 1e15))
        found[series] = np.round(np.quantile(counts + so_far, LEVELS, axis=0).T).clip(0)
    return found


def _strata(shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    """Uniform draws in mirrored pairs, one in each stratum, which steadies the quantiles."""
    half = (np.arange(_DRAWS // 2) + 0.25) / (_DRAWS // 2)
    half = random.permuted(np.broadcast_to(half, (*shape, len(half))), axis=-1)
    return np.moveaxis(np.concatenate([half, 1 - half], axis=-1), -1, 0)


def _student(freedom: float, shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    points, places = np.unique(_strata(shape, random), return_inverse=True)
    return stdtrit(freedom, points)[places].reshape(_DRAWS, *shape)


def _so_far(cases: Cases, observed: pd.Series, fitted: pd.Series) -> float:
    """The count of the week that has begun. The fit stands in for days with no report."""
    start, last = max(last_complete(cases), 0), cases.days[-1]
    known = np.clip(cases.days[observed.notna()][-1], start, last)
    reported = np.diff(on_days(cases, observed, np.array([start, known])))
    missing = np.diff(on_days(cases, fitted, np.array([known, last])))
    return float(np.nansum([reported, missing]))


def _scatter(cases: Cases, series: str, observed: pd.Series, fitted: pd.Series) -> float:
    """The scale of recent weeks' errors as logarithms, beyond what a Poisson count would have."""
    seen, expected = (weekly(cases, series, x, past_ends(cases)) for x in (observed, fitted))
    sound = (seen >= 0) & (expected >= 0)
    seen, expected = seen[sound][-_RECENT_WEEKS:] + 1, expected[sound][-_RECENT_WEEKS:] + 1
    if not seen.size:
        return _LEAST_SCATTER
    errors = np.minimum(np.abs(np.log(seen / expected)), _LARGEST_ERROR)
    excess = np.mean(errors) ** 2 - np.mean(2 / np.pi / expected)
    return float(np.sqrt(_UNSEEN**2 * max(excess, 0.0) + _LEAST_SCATTER**2))
