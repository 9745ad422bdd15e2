"""From a projection to sample paths of what will be reported, week by week."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from seirjax.data.cases import Cases
from seirjax.errors import NoResultError
from seirjax.fitting.fit import computing_on
from seirjax.fitting.result import Fit
from seirjax.forecasting.projection import Projection, project
from seirjax.forecasting.reversion import Consensus
from seirjax.forecasting.state import ForecastState, forecast_state
from seirjax.forecasting.weeks import last_complete, on_days, past_ends, share_to_come, weekly
from seirjax.model.model import Variation
from seirjax.model.varying.drift import WEEK
from seirjax.problems.problem import HEAVY_TAILS, evaluate

_DRAWS = 2048
# In standard deviations, and as a logarithm. Beyond them a draw is past the outermost quantile.
_LARGEST_CHANGE, _FARTHEST = 10.0, 12.0
# The scatter of a week's count is judged from so many weeks, and is taken to be at least this.
_RECENT_WEEKS, _LEAST_SCATTER = 12, 0.08
# A fit's errors on weeks that it has not seen are this many times those on weeks that it has.
_UNSEEN = 1.5
# As a logarithm. A week that is further off had no report or a backlog, however far off it is.
_LARGEST_ERROR = 0.5
# The share of a forecast's draws that may have no solution.
MOST_FAILED = 0.005
# A model's parameter with this before a series' name is the weight of that series' own trend.
_OWN_TREND = "own_trend_"
_DAMPING = 0.75


@dataclass(frozen=True)
class Outlook:
    """All that decides a forecast but its length."""

    fit: Fit
    scalings: tuple[Variation, ...]
    others: Consensus | None
    seed: int
    device: str

    def paths(self, weeks: int, draws: int = _DRAWS) -> dict[str, np.ndarray]:
        """For each target's column, an array of draws by weeks."""
        with computing_on(self.device) as on_cpu:
            state = forecast_state(self.fit, self.scalings, self.others, on_cpu)
            weights = {
                name.removeprefix(_OWN_TREND): weight
                for name, weight in self.fit.parameters["estimate"].items()
                if name.startswith(_OWN_TREND) and weight
            }
            # A what-if must not be averaged away, so the shifts are those of the plain forecast.
            plain = self.scalings and weights and forecast_state(self.fit, (), self.others, on_cpu)
            return _paths(state, weeks, draws, self.seed, weights, plain or None)


def quantiles_of(paths: np.ndarray, levels: np.ndarray, is_count: bool) -> np.ndarray:
    """With the levels along the last axis."""
    quantiles = np.quantile(paths, levels, axis=0).T
    return np.round(quantiles).clip(0) if is_count else quantiles


def _projected(state: ForecastState, changes: np.ndarray) -> Projection:
    static, known = (
        (state.fitted_model, tuple(state.estimates.index)),
        state.estimates.to_numpy(float),
    )
    return evaluate(project, state.problem, known, state.pull, changes, static=static, hot=True)


def _paths(
    state: ForecastState,
    weeks: int,
    count: int,
    seed: int,
    own_trends: Mapping[str, float],
    plain: ForecastState | None,
) -> dict[str, np.ndarray]:
    """`own_trends` weigh each series' own trend in, against the model's course in `plain`."""
    random, cases = np.random.default_rng(seed), state.cases.with_active()
    changes = _student(HEAVY_TAILS, (count, weeks, len(state.leaders)), random)[..., state.leaders]
    changes = np.clip(changes, -_LARGEST_CHANGE, _LARGEST_CHANGE)
    draws, central, jacobian = _projected(state, changes)
    unscaled = _projected(plain, changes).central if plain else central

    found, done = {}, int(cases.days[-1] - last_complete(cases))
    ends = WEEK * np.arange(1, weeks + 1)[:, None] - done
    day = np.arange(1, WEEK * weeks + 1)
    for row, series in enumerate(target.series for target in state.problem.observations):
        observed, fitted = cases.table[series.column], state.fitted[f"{series.column}_fitted"]
        if f"new_{series.column}_nowcast" in state.fitted:
            now, then = (state.fitted[f"new_{series.column}_{n}"] for n in ("nowcast", "observed"))
            observed = observed + (now - then).fillna(0).cumsum()
        summing, so_far = 1.0 * (day == ends), np.zeros(weeks)
        if series.accumulates:
            summing = 1.0 * ((ends - WEEK < day) & (day <= ends))
            summing[0] *= share_to_come(cases, observed) / (1 - done / WEEK)
            so_far[0] = so_far_this_week(cases, observed, fitted)
        # Parameters move the logarithm in a straight line. Solving at normal draws would leave the
        # curve along which they trade off, and give epidemics that fit nothing.
        middle = summing @ central[row]
        relative = summing @ jacobian[row] / np.where(middle > 0, middle, np.inf)[:, None]
        doubt = np.sqrt(np.maximum(np.sum(relative @ state.covariance * relative, axis=1), 0))
        # A path that starts too high stays so.
        moves = doubt * ndtri(_strata((count, weeks), random))[:, -1:]
        scatter = _scatter(cases, series.column, observed, fitted)
        moves += scatter * _student(HEAVY_TAILS, (count, weeks), random)
        if series.accumulates and (weight := own_trends.get(series.name)):
            course = summing @ unscaled[row] + so_far
            moves += weight * np.log(
                _own_trend(cases, series.column, fitted, weeks) / (course + 0.5)
            )
        means = draws[:, row] @ summing.T * np.exp(np.clip(moves, -_FARTHEST, _FARTHEST))
        failed = ~np.isfinite(means)
        if failed.mean(axis=0).max() > MOST_FAILED:
            raise NoResultError(
                f"The model could not be solved {weeks} weeks ahead. Ask for fewer weeks, or for "
                "a milder scaling."
            )
        means = np.clip(
            np.where(failed, np.inf, means), 0, 1 if series.kind == "proportion" else 1e15
        )
        # Doubt that moves the logarithm in a straight line knows nothing of the population.
        counts = np.round(random.poisson(means) + so_far).clip(
            0, np.floor(cases.population or np.inf)
        )
        found[series.column] = counts if series.is_count else means
    return found


def _own_trend(cases: Cases, series: str, fitted: pd.Series, weeks: int) -> np.ndarray:
    """A second structure, of this series alone: a damped trend (Gardner and McKenzie 1985)."""
    before, last = np.nan_to_num(weekly(cases, series, fitted, past_ends(cases)[-2:])).clip(0) + 0.5
    growth = np.clip(np.log(last / before), -1, 1)
    return last * np.exp(growth * np.cumsum(_DAMPING ** np.arange(1, weeks + 1)))


def _strata(shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    """Uniform draws in mirrored pairs, one in each stratum, which steadies the quantiles."""
    half = (np.arange(shape[0] // 2) + 0.25) / (shape[0] // 2)
    half = random.permuted(np.broadcast_to(half, (*shape[1:], len(half))), axis=-1)
    return np.moveaxis(np.concatenate([half, 1 - half], axis=-1), -1, 0)


def _student(freedom: float, shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    points, places = np.unique(_strata(shape, random), return_inverse=True)
    return stdtrit(freedom, points)[places].reshape(shape)


def so_far_this_week(cases: Cases, observed: pd.Series, fitted: pd.Series) -> float:
    """The count of the week that has begun. The fit stands in for days with no report."""
    start, last = max(last_complete(cases), 0), cases.days[-1]
    known = np.clip(cases.days[observed.notna()][-1], start, last)
    reported = np.diff(on_days(cases, observed, np.array([start, known])))
    missing = np.diff(on_days(cases, fitted, np.array([known, last])))
    return float(np.nansum([reported, missing]))


def _scatter(cases: Cases, series: str, observed: pd.Series, fitted: pd.Series) -> float:
    """The scale of recent weeks' errors as logarithms, beyond what a Poisson count would have."""
    if not cases.series[series].is_count:
        errors = np.log((observed / fitted)[observed > 0].to_numpy()[-_RECENT_WEEKS:])
        return float(np.hypot(np.sqrt(np.mean(errors**2)) if errors.size else 0.0, _LEAST_SCATTER))
    seen, expected = (weekly(cases, series, x, past_ends(cases)) for x in (observed, fitted))
    sound = (seen >= 0) & (expected >= 0)
    seen, expected = seen[sound][-_RECENT_WEEKS:] + 1, expected[sound][-_RECENT_WEEKS:] + 1
    if not seen.size:
        return _LEAST_SCATTER
    errors = np.minimum(np.abs(np.log(seen / expected)), _LARGEST_ERROR)
    excess = np.mean(errors) ** 2 - np.mean(2 / np.pi / expected)
    return float(np.sqrt(_UNSEEN**2 * max(excess, 0.0) + _LEAST_SCATTER**2))
