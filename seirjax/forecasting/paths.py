"""From a forecast's rollouts to sample paths of what will be reported, week by week."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import expit, logit, ndtri

from seirjax.data.cases import Cases
from seirjax.data.series import Series
from seirjax.errors import NoResultError
from seirjax.fitting.result import Fit
from seirjax.fitting.sampling import has_own_draws
from seirjax.forecasting.reversion import Consensus
from seirjax.forecasting.state import forecast_state
from seirjax.forecasting.weeks import last_complete, on_days, past_ends, share_to_come, weekly
from seirjax.model.arrays import Array
from seirjax.model.model import Variation
from seirjax.model.varying.drift import WEEK
from seirjax.projection.future_drift import stratified, student, weekly_changes
from seirjax.projection.policy import ForecastPolicy
from seirjax.runtime.threads import computing_on

_DRAWS = 2048
# As a logarithm. A draw that is further off is past the outermost quantile.
_FARTHEST = 12.0
# The share of a forecast's draws that may have no solution.
MOST_FAILED = 0.005
# A model's parameter with this before a series' name is the weight of that series' own trend.
_OWN_TREND = "own_trend_"


@dataclass(frozen=True)
class Outlook:
    """All that decides a forecast but its length."""

    fit: Fit
    policy: ForecastPolicy
    scalings: tuple[Variation, ...]
    others: Consensus | None
    seed: int
    device: str

    def paths(self, weeks: int, draws: int = _DRAWS) -> dict[str, np.ndarray]:
        """For each target's column, an array of draws by weeks. All share their draws."""
        random, cases = np.random.default_rng(self.seed), self.fit.cases.with_active()
        weights = {
            name.removeprefix(_OWN_TREND): weight
            for name, weight in self.fit.parameters["estimate"].items()
            if name.startswith(_OWN_TREND) and weight
        }
        with computing_on(self.device) as on_cpu:
            state = forecast_state(self.fit, weeks, self.policy, self.scalings, self.others, on_cpu)
            changes = weekly_changes(self.policy, (draws, weeks, len(state.leaders)), random)
            changes = changes[..., state.leaders]
            daily, central, jacobian = state.from_estimate(changes)
            if has_own_draws(self.fit):
                rows = np.resize(random.permutation(len(self.fit.draws)), draws)  # type: ignore[arg-type]
                daily, jacobian = state.from_draws(rows, changes).targets, 0 * jacobian
            unscaled = central
            if self.scalings and weights:
                # A what-if must not be averaged away, so the trend's shift is the plain forecast's.
                plain = forecast_state(self.fit, weeks, self.policy, (), self.others, on_cpu)
                unscaled = plain.from_estimate(changes)[1]

        targets = [Target.of(self.fit, each.series, weeks) for each in state.problem.observations]
        moves = _moves(targets, central, jacobian, state.final.to_numpy()[:, 1:], draws, random)
        found = {}
        for row, (target, move) in enumerate(zip(targets, moves, strict=True)):
            series, summing = target.series, target.summing
            if series.kind == "proportion":
                # A share moves in its log odds, which are steeper than its log by this much.
                move /= np.maximum(1 - summing @ central[row], 1e-12)[None]
            move += _scatter(cases, target, self.policy) * student(
                self.policy.tails, move.shape, random
            )
            if series.accumulates and (weight := weights.get(series.name)):
                course = summing @ unscaled[row] + target.so_far
                move += weight * np.log(_own_trend(cases, target, self.policy) / (course + 0.5))
            means, move = daily[:, row] @ summing.T, np.clip(move, -_FARTHEST, _FARTHEST)
            if series.kind == "proportion":
                means = expit(logit(means.clip(0, 1)) + move)
            else:
                means = means * np.exp(move)
            found[series.column] = _reports(cases, target, means, random)
        return found


class Target(NamedTuple):
    """A series to forecast by the week.

    Args:
        observed: As reported, with any nowcast of what is still to come.
        summing: Takes the coming days to the weeks.
        so_far: What each week holds already, which only the first can.
    """

    series: Series
    observed: pd.Series
    fitted: pd.Series
    summing: Float[Array, "weeks days"]
    so_far: Float[Array, " weeks"]

    @classmethod
    def of(cls, fit: Fit, series: Series, weeks: int) -> "Target":
        cases, column = fit.cases.with_active(), series.column
        observed, fitted = cases.table[column], fit.fitted[f"{column}_fitted"]
        if f"new_{column}_nowcast" in fit.fitted:
            now, then = (fit.fitted[f"new_{column}_{n}"] for n in ("nowcast", "observed"))
            observed = observed + (now - then).fillna(0).cumsum()
        ends, day = week_ends(cases, weeks)[:, None], np.arange(1, WEEK * weeks + 1)
        summing, so_far = 1.0 * (day == ends), np.zeros(weeks)
        if series.accumulates:
            summing = 1.0 * ((ends - WEEK < day) & (day <= ends))
            summing[0] *= share_to_come(cases, observed) * WEEK / ends[0]
            so_far[0] = _so_far_this_week(cases, observed, fitted)
        return cls(series, observed, fitted, summing, so_far)

    def total_by_then(self, cases: Cases) -> float:
        """Give the running total at the last complete week's end. The fit fills in late days."""
        end = max(last_complete(cases), 0)
        days = np.array([min(cases.days[self.observed.notna()][-1], end), end])
        missing = np.diff(on_days(cases, self.fitted, days))[0]
        return float(np.nansum([on_days(cases, self.observed, days)[0], missing]))


def week_ends(cases: Cases, weeks: int) -> Int[Array, " weeks"]:
    """The days from the last report to the end of each coming week."""
    return WEEK * np.arange(1, weeks + 1) - int(cases.days[-1] - last_complete(cases))


def quantiles_of(paths: np.ndarray, levels: np.ndarray, is_count: bool) -> np.ndarray:
    """Take the quantiles of paths, with the levels along the last axis."""
    quantiles = np.quantile(paths, levels, axis=0).T
    return np.round(quantiles).clip(0) if is_count else quantiles


def _moves(
    targets: Sequence[Target],
    central: Float[Array, "targets days"],
    jacobian: Float[Array, "targets days names"],
    covariance: Float[Array, "names names"],
    draws: int,
    random: np.random.Generator,
) -> Float[Array, "targets draws weeks"]:
    """How draws of the final state move the logarithm of each week's value, to first order.

    Solving at normal draws would leave the curve along which parameters trade off.
    """
    summing = np.stack([each.summing for each in targets])
    middle = summing @ central[..., None]
    relative = (summing @ jacobian / np.where(middle > 0, middle, np.inf)).reshape(middle.size, -1)
    # Principal components, so that the stratified draws steady the largest part.
    sizes, directions = np.linalg.eigh(np.nan_to_num(relative @ covariance @ relative.T))
    kept = slice(-min(len(sizes), len(covariance)), None)
    root = directions[:, kept] * np.sqrt(np.maximum(sizes[kept], 0))
    moves = ndtri(stratified((draws, root.shape[1]), random)) @ root.T
    return moves.reshape(draws, len(targets), -1).swapaxes(0, 1)


def _reports(cases: Cases, target: Target, means: Array, random: np.random.Generator) -> Array:
    """Draw each week's report around its mean."""
    series, failed = target.series, ~np.isfinite(means)
    if failed.mean(axis=0).max() > MOST_FAILED:
        raise NoResultError(
            f"The model could not be solved {len(target.so_far)} weeks ahead. Ask for fewer weeks, "
            "or for a milder scaling."
        )
    means = np.clip(np.where(failed, np.inf, means), 0, 1 if series.kind == "proportion" else 1e15)
    if series.kind == "proportion":
        tested = max(round(_tested(cases, series).tail(WEEK).median()), 1)
        return random.binomial(tested, means) / tested
    if not series.is_count:
        return means
    # A logarithm that moves in a straight line knows nothing of the population.
    counts = np.round(random.poisson(means) + target.so_far)
    return counts.clip(0, np.floor(cases.population or np.inf))


def _tested(cases: Cases, series: Series) -> pd.Series:
    """Give the number tested for each report of a proportion."""
    tested = cases.denominators[series.column].reindex(cases.table.index)  # type: ignore[index]
    return tested[cases.table[series.column].notna() & (tested > 0)]


def _own_trend(cases: Cases, target: Target, policy: ForecastPolicy) -> Float[Array, " weeks"]:
    """Carry this series alone on by a damped trend (Gardner and McKenzie 1985)."""
    recent = weekly(cases, target.series.column, target.fitted, past_ends(cases)[-2:])
    before, last = np.nan_to_num(recent).clip(0) + 0.5
    growth, ahead = np.clip(np.log(last / before), -1, 1), np.arange(1, len(target.so_far) + 1)
    return last * np.exp(growth * np.cumsum(policy.trend_damping**ahead))


def _so_far_this_week(cases: Cases, observed: pd.Series, fitted: pd.Series) -> float:
    """The count of the week that has begun. The fit stands in for days with no report."""
    start, last = max(last_complete(cases), 0), cases.days[-1]
    known = np.clip(cases.days[observed.notna()][-1], start, last)
    reported = np.diff(on_days(cases, observed, np.array([start, known])))
    missing = np.diff(on_days(cases, fitted, np.array([known, last])))
    return float(np.nansum([reported, missing]))


def _scatter(cases: Cases, target: Target, policy: ForecastPolicy) -> float:
    """The scale of recent weeks' errors as logarithms, beyond what counting alone would give.

    For a proportion it is that of the log odds.
    """
    (series, observed, fitted, *_), recent = target, slice(-round(policy.recent_weeks), None)
    if series.kind == "proportion":
        tested = _tested(cases, series).iloc[recent]
        seen, expected = (
            (x[tested.index] * tested + 0.5) / (tested + 1) for x in (observed, fitted)
        )
        chance = 1 / (tested * expected * (1 - expected))
        # Each report counts by its precision, so that a few stray positives do not set the scale.
        excess = (((logit(seen) - logit(expected)) ** 2 - chance) / chance).sum() / (
            1 / chance
        ).sum()
        return float(np.hypot(np.sqrt(max(excess, 0.0)), policy.least_scatter))
    if not series.is_count:
        errors = np.log((observed / fitted)[observed > 0].to_numpy()[recent])
        scale = np.sqrt(np.mean(errors**2)) if errors.size else 0.0
        return float(np.hypot(scale, policy.least_scatter))
    seen, expected = (weekly(cases, series.column, x, past_ends(cases)) for x in (observed, fitted))
    sound = (seen >= 0) & (expected >= 0)
    seen, expected = seen[sound][recent] + 1, expected[sound][recent] + 1
    if not seen.size:
        return policy.least_scatter
    errors = np.minimum(np.abs(np.log(seen / expected)), policy.largest_error)
    excess = np.mean(errors) ** 2 - np.mean(2 / np.pi / expected)
    return float(np.hypot(policy.unseen_factor * np.sqrt(max(excess, 0.0)), policy.least_scatter))
