"""Where R is headed: back to what its own past suggests, and towards that of other regions."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from seirjax.fitting.result import Fit
from seirjax.inference.laplace import TAILS
from seirjax.model.varying.drift import Drift, drifts

# The days of the past that a mean is taken over.
_MEMORY = 364
_FEWEST_REGIONS = 4


class Consensus(NamedTuple):
    """How far log R lies above its goal in so many regions: the mean, and the sd between them."""

    mean: float
    sd: float
    regions: int


def goal(fit: Fit, prefix: str, drift: Drift) -> float:
    """The log R on the last report that this drift's pull leads to."""
    if drift.towards == "one" or not drift.days or "Rt" not in fit.fitted:
        return 0.0
    days, log_r = fit.cases.days, np.log(fit.fitted["Rt"].to_numpy().clip(1e-3))
    if drift.towards == "trend":
        usual = log_r[days > days[-1] - _MEMORY].mean()
        # R may also return to its mean from as near to it as the data can tell.
        reach = log_r[-1] + np.array([-1, 1]) * np.nan_to_num(_sd_of_log_r(fit), posinf=0)
        return float(np.clip(usual, min(reach[0], 0), max(reach[1], 0)))
    estimates, knots = fit.parameters["estimate"], np.array(drift.days)
    levels = np.log(
        estimates[estimates.index.str.startswith(f"{prefix}.")]
        .drop(f"{prefix}.sd", errors="ignore")
        .to_numpy()
    )
    return float(log_r[-1] - levels[-1] + levels[knots > knots[-1] - _MEMORY].mean())


def _sd_of_log_r(fit: Fit) -> float:
    with np.errstate(all="ignore"):
        low, high = np.log(fit.fitted[["Rt_lower", "Rt_upper"]].to_numpy()[-1])
        return float((high - low) / 2 / ndtri(TAILS[1]))


class _Excess(NamedTuple):
    """Log R over its goal on the last report, for the drift that is pooled."""

    name: str
    prefix: str
    pool: float
    value: float
    variance: float


def _excess(fit: Fit) -> _Excess | None:
    for name, prefix, drift in drifts(fit.stated.model) if "Rt" in fit.fitted else ():
        if drift.pool:
            now, variance = np.log(max(fit.fitted["Rt"].iloc[-1], 1e-3)), _sd_of_log_r(fit) ** 2
            found = _Excess(name, prefix, drift.pool, now - goal(fit, prefix, drift), variance)
            return found if np.isfinite(found[3:]).all() and variance > 0 else None
    return None


def consensus(fits: Iterable[Fit]) -> dict[object, Consensus]:
    """For each last day of reports that enough regions share.

    This is a random-effects mean, whose variance between regions is estimated by moments
    (DerSimonian and Laird 1986), and is at least that of the drift's `pool`.
    """
    by_day: dict[object, list[_Excess]] = {}
    for fit in fits:
        if excess := _excess(fit):
            by_day.setdefault(fit.cases.table.index[-1], []).append(excess)
    found = {}
    for day, regions in by_day.items():
        if len(regions) >= _FEWEST_REGIONS:
            pool, values, variances = np.array([each[2:] for each in regions]).T
            weights = 1 / variances
            scatter = weights @ (values - np.average(values, weights=weights)) ** 2
            scale = weights.sum() - weights @ weights / weights.sum()
            between = max((scatter - len(regions) + 1) / scale, pool.max() ** 2)
            mean = np.average(values, weights=1 / (variances + between))
            found[day] = Consensus(float(mean), float(np.sqrt(between)), len(regions))
    return found


def pooled(state: pd.DataFrame, fit: Fit, others: Consensus | None) -> pd.DataFrame:
    """The final state, given also that its log R is a draw from the regions' distribution.

    It is a Kalman update, so the numbers infected move with R as their covariance says.
    """
    if others is None or (own := _excess(fit)) is None:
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
