"""What the residuals say: whether reports scatter more than assumed, and whether in runs."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import log_ndtr

from seirjax.inference.search.mode import Mode
from seirjax.model.arrays import Array
from seirjax.model.varying.drift import WEEK
from seirjax.observation.noise import Noise, is_under_a_limit
from seirjax.observation.observation import by_noise

# In standard errors. A sound model should hardly ever have its intervals widened by chance.
_SIGNIFICANT = 3.0
# Counts scatter at least as a Poisson's do, whose square root has this variance.
_LEAST_SCATTER_OF_ROOTS = 0.25


class Scatter(NamedTuple):
    """How a column's reports differ from independent ones with the noise's variance."""

    # The reports' variance over the noise's.
    excess: float
    # How many reports in a row are worth one independent report.
    run: float


def pearson(mode: Mode) -> Float[Array, "rows points"]:
    """Each report's residual in standard deviations, and NaN where there is none."""
    reports, outcome = mode.setup.reports, mode.outcome

    def residuals(noise: Noise, observed: Array, mean: Array, *rest: Array) -> Array:
        sd = np.sqrt(noise.variance(mean, *rest))
        if noise.transform is None:
            return (observed - mean) / sd
        # A complex step gives the derivative exactly.
        slope = noise.transform(mean + 1e-30j).imag * 1e30
        return (noise.transform(observed) - noise.transform(mean)) / (slope * sd)

    means = np.where(reports.used, outcome.means, 0.5)
    margins = 0.0 if reports.margins is None else reports.margins
    under = is_under_a_limit(reports.observed, margins)
    arrays = reports.observed + under * margins, means, reports.trials
    found = by_noise(mode.setup.observations, residuals, outcome.log_noise, *arrays)
    # Under a limit, it is the mean of a normal residual that lies there.
    limits = found[under]
    found[under] = -np.exp(-(limits**2) / 2 - log_ndtr(limits)) / np.sqrt(2 * np.pi)
    return np.where(reports.used, found, np.nan)


def spread_places(mode: Mode) -> list[int | None]:
    """For each row, the place among the free parameters of its noise's spread, if that is free."""
    space = mode.setup.problem.space
    names = (each.spread_name({*space.names, *space.fixed}) for each in mode.setup.observations)
    return [space.names.index(name) if name in space.names else None for name in names]


def scatter(mode: Mode) -> list[Scatter]:
    setup, found = mode.setup, []
    spent = len(setup.free) / setup.reports.used.sum()
    rows = zip(
        setup.observations, pearson(mode), mode.outcome.means, spread_places(mode), strict=True
    )
    for each, row, means, place in rows:
        # One case where the model expects almost none is no measure of the usual scatter.
        usual = row[~np.isnan(row) & (means >= each.series.is_count)]
        freedom = max(len(usual) * (1 - spent), 1.0)
        excess = float(usual @ usual / freedom)
        if not each.noise.is_likelihood:
            excess = max(excess, _LEAST_SCATTER_OF_ROOTS)
        elif place is not None or not is_significant(excess, freedom):
            excess = 1.0
        # Pooled reports have a knot each, which takes up any run.
        found.append(Scatter(excess, 1.0 if setup.pooled else run_length(row[~np.isnan(row)])))
    return found


def is_significant(excess: float, freedom: float) -> bool:
    """Whether a variance is more times the noise's than chance would make it."""
    return bool(excess >= 1 + _SIGNIFICANT * np.sqrt(2 / freedom))


def run_length(residuals: Float[Array, " reports"], errors: float = _SIGNIFICANT) -> float:
    """The integrated autocorrelation time, or 1 if the correlation is under so many `errors`."""
    count = len(residuals)
    if count < 8:
        return 1.0
    # About zero and not about their mean, since residuals all of one sign are the longest run.
    most = np.interp(0.95 * (count - 1), np.arange(count), np.sort(np.abs(residuals)))
    clipped = residuals.clip(-most, most)
    if not clipped.any():
        return 1.0
    correlation = np.correlate(clipped, clipped, "full")[count - 1 :] / (clipped @ clipped)
    lags = min(WEEK, count // 8)
    if max(correlation[1], correlation[1 : lags + 1].sum() / lags**0.5) < errors / count**0.5:
        return 1.0
    # Geyer's (1992) rule: sum pairs of lags for as long as they are positive.
    pairs = correlation[: count // 2 * 2].reshape(-1, 2).sum(axis=1)
    return float(np.clip(2 * pairs[np.cumprod(pairs > 0) > 0].sum() - 1, 1, count / 2))
