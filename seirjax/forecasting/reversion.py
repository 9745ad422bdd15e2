"""Drawing each region's R towards that of the others, before a forecast of them all."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from seirjax.fitting.result import Fit
from seirjax.model.varying.drift import drifts
from seirjax.projection.future_drift import LEAST_R, goal, sd_of_log_r
from seirjax.projection.policy import ForecastPolicy


class Consensus(NamedTuple):
    """How far log R lies above its goal in so many regions: the mean, and the sd between them."""

    mean: float
    sd: float
    regions: int


class _Excess(NamedTuple):
    """Log R over its goal on the last report, for the drift that is pooled."""

    name: str
    prefix: str
    pool: float
    value: float
    variance: float


def _excess(fit: Fit, policy: ForecastPolicy) -> _Excess | None:
    for name, prefix, drift in drifts(fit.stated.model) if "Rt" in fit.fitted else ():
        if drift.pool:
            now, variance = np.log(max(fit.fitted["Rt"].iloc[-1], LEAST_R)), sd_of_log_r(fit) ** 2
            found = _Excess(
                name, prefix, drift.pool, now - goal(fit, prefix, drift, policy), variance
            )
            return found if np.isfinite(found[3:]).all() and variance > 0 else None
    return None


def consensus(fits: Iterable[Fit], policy: ForecastPolicy) -> dict[object, Consensus]:
    """Pool the regions' R, for each last day of reports that enough of them share.

    This is a random-effects mean, whose variance between regions is estimated by moments
    (DerSimonian and Laird 1986), and is at least that of the drift's `pool`.
    """
    by_day: dict[object, list[_Excess]] = {}
    for fit in fits:
        if excess := _excess(fit, policy):
            by_day.setdefault(fit.cases.table.index[-1], []).append(excess)
    found = {}
    for day, regions in by_day.items():
        if len(regions) >= max(policy.fewest_regions, 2):
            pool, values, variances = np.array([each[2:] for each in regions]).T
            weights = 1 / variances
            scatter = weights @ (values - np.average(values, weights=weights)) ** 2
            scale = weights.sum() - weights @ weights / weights.sum()
            between = max((scatter - len(regions) + 1) / scale, pool.max() ** 2)
            mean = np.average(values, weights=1 / (variances + between))
            found[day] = Consensus(float(mean), float(np.sqrt(between)), len(regions))
    return found


def pooled(
    state: pd.DataFrame, fit: Fit, others: Consensus | None, policy: ForecastPolicy
) -> pd.DataFrame:
    """The final state, given also that its log R is a draw from the regions' distribution.

    It is a Kalman update, so the numbers infected move with R as their covariance says.
    """
    if others is None or (own := _excess(fit, policy)) is None:
        return state
    values, covariance = state["estimate"], state[list(state.index)].to_numpy()
    gradient = 1.0 * (state.index == f"{own.prefix}.level")
    if own.name in values:
        gradient += (state.index == own.name) / values[own.name]
    shared = covariance @ gradient
    gain = shared / (gradient @ shared + others.sd**2)
    step, now = gain * (others.mean - own.value), values.to_numpy()
    # All but a drift's level and slope is positive, and must stay so.
    signed = state.index.str.endswith((".level", ".slope")) | (now <= 0)
    factors = np.exp(np.clip(step / np.where(signed, 1, now), -2, 2))
    numbers = [np.where(signed, now + step, now * factors), covariance - np.outer(gain, shared)]
    return pd.DataFrame(np.column_stack(numbers), state.index, ["estimate", *state.index])
