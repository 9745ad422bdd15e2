"""How a drift goes on after the last report: by chance, and back towards a goal for R."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri, stdtrit

from seirjax.fitting.result import Fit
from seirjax.inference.laplace import TAILS
from seirjax.model.arrays import Array, namespace
from seirjax.model.varying.drift import WEEK, Drift, drifts
from seirjax.projection.policy import ForecastPolicy

# In standard deviations. A larger change is past the outermost quantile.
_LARGEST_CHANGE = 10.0
# An R under this is taken as this, so that its logarithm is finite.
LEAST_R = 1e-3

PerDrift = Float[Array, " drifts"]


class DriftRule(NamedTuple):
    """Each week a drift keeps some `momentum`, changes by chance, and moves by its `trend`.

    It also takes back the share `pull` of how far log R lies above its `goal`.
    """

    sd: PerDrift
    momentum: PerDrift
    pull: PerDrift
    trend: PerDrift
    goal: PerDrift

    def daily_levels(
        self,
        level: Float[Array, "*draws drifts"],
        slope: Float[Array, "*draws drifts"],
        log_r: Float[Array, "*draws 1"],
        changes: Float[Array, "*draws weeks drifts"],
    ) -> Float[Array, "*draws drifts days"]:
        """Each log factor on the last report, and then on each day of the coming weeks."""
        xp, levels = namespace(level, changes), [level + 0 * changes[..., 0, :]]
        for week in range(changes.shape[-2]):
            slope = self.momentum * slope + self.sd * changes[..., week, :]
            excess = log_r - self.goal + levels[-1] - level
            levels.append(levels[-1] + slope + self.trend - self.pull * excess)
        knots = xp.stack(levels, axis=-1)
        days = knots[..., :-1, None] + xp.diff(knots)[..., None] * np.arange(1, WEEK + 1) / WEEK
        return xp.concatenate([knots[..., :1], days.reshape(*knots.shape[:-1], -1)], axis=-1)


def drift_rule(fit: Fit, policy: ForecastPolicy, new: int = 0) -> DriftRule:
    """Make the rule for a fit's drifts, and for so many `new` ones of rates that were constant."""
    rows = []
    for _, prefix, drift in drifts(fit.stated.model):
        # A trend that has held so far is no promise that it will.
        least = drift.sd if drift.towards == "trend" else 0.0
        sd = max(fit.parameters["estimate"].get(f"{prefix}.sd", drift.sd), least)
        own = sd, drift.momentum, drift.pull, drift.trend
        given = policy.sd, policy.momentum, policy.pull, policy.trend
        chosen = [old if x is None else x for old, x in zip(own, given, strict=True)]
        rows.append([*chosen, goal(fit, prefix, drift, policy)])
    rows += [[policy.new_drift_sd, 0.0, 0.0, policy.trend or 0.0, 0.0]] * new
    return DriftRule(*np.reshape(rows, (-1, 5)).T.copy())


def goal(fit: Fit, prefix: str, drift: Drift, policy: ForecastPolicy) -> float:
    """The log R on the last report that this drift's pull leads to."""
    if drift.towards == "one" or not drift.days or "Rt" not in fit.fitted:
        return 0.0
    days, log_r = fit.cases.days, np.log(fit.fitted["Rt"].to_numpy().clip(LEAST_R))
    if drift.towards == "trend":
        usual = log_r[days > days[-1] - policy.memory].mean()
        # R may also return to its mean from as near to it as the data can tell.
        near = log_r[-1] + np.array([-1, 1]) * np.nan_to_num(sd_of_log_r(fit), posinf=0)
        return float(np.clip(usual, min(near[0], 0), max(near[1], 0)))
    levels = np.log(fit.parameters["estimate"][knot_names(fit, prefix)].to_numpy())
    recent = np.array(drift.days) > drift.days[-1] - policy.memory
    return float(log_r[-1] - levels[-1] + levels[recent].mean())


def knot_names(fit: Fit, prefix: str) -> list[str]:
    """The names of one drift's factors, in the order of its days."""
    parameters = fit.stated.model.all_parameters
    (own,) = (each for name, each in parameters.items() if name.rpartition(".")[0] == prefix)
    return list(own.elements)


def sd_of_log_r(fit: Fit) -> float:
    """The standard deviation of log R on the last report, as the fit's interval has it."""
    with np.errstate(all="ignore"):
        low, high = np.log(fit.fitted[["Rt_lower", "Rt_upper"]].to_numpy()[-1])
        return float((high - low) / 2 / ndtri(TAILS[1]))


def stratified(shape: Sequence[int], random: np.random.Generator) -> np.ndarray:
    """Uniform draws in mirrored pairs, one in each stratum, which steadies the quantiles."""
    pairs = -(-shape[0] // 2)
    half = (np.arange(pairs) + 0.25) / pairs
    half = random.permuted(np.broadcast_to(half, (*shape[1:], pairs)), axis=-1)
    return np.moveaxis(np.concatenate([half, 1 - half], axis=-1), -1, 0)[: shape[0]]


def student(freedom: float, shape: Sequence[int], random: np.random.Generator) -> np.ndarray:
    """Stratified draws of Student's t."""
    points, places = np.unique(stratified(shape, random), return_inverse=True)
    return stdtrit(freedom, points)[places].reshape(shape)


def weekly_changes(
    policy: ForecastPolicy, shape: Sequence[int], random: np.random.Generator
) -> Float[Array, "draws weeks drifts"]:
    """Draw the drifts' standardized changes."""
    return np.clip(student(policy.tails, shape, random), -_LARGEST_CHANGE, _LARGEST_CHANGE)
