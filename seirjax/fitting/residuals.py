"""What the residuals say: whether reports scatter more than assumed, and whether in runs."""

from typing import NamedTuple

import numpy as np

from seirjax.fitting.optimize.search import Optimum
from seirjax.observation.noise import LIKELIHOODS

# In standard errors. A sound model should hardly ever have its intervals widened by chance.
_SIGNIFICANT = 3.0
# Counts scatter at least as a Poisson's do, whose square root has this variance.
_LEAST_SCATTER_OF_ROOTS = 0.25
_WEEK = 7


class Scatter(NamedTuple):
    """How a channel's reports differ from independent ones with the likelihood's variance."""

    # Their variance over the likelihood's.
    excess: float
    # How many reports in a row are worth one independent report.
    run: float


def variances(optimum: Optimum) -> np.ndarray:
    outcome = optimum.outcome
    rows = zip(optimum.task.problem.channels, outcome.means, outcome.log_spreads, strict=True)
    return np.stack([LIKELIHOODS[c.likelihood].variance(mean, np.exp(s)) for c, mean, s in rows])


def pearson(optimum: Optimum) -> np.ndarray:
    """Each report's residual in standard deviations, and NaN on a day with none."""
    reports, means = optimum.task.inputs.reports, optimum.outcome.means
    residuals = (reports.observed - means) / np.sqrt(variances(optimum))
    for row, channel in enumerate(optimum.task.problem.channels):
        if channel.likelihood == "sqrt":
            residuals[row] = np.sqrt(reports.observed[row] + 1) - np.sqrt(means[row] + 1)
    return np.where(reports.used, residuals, np.nan)


def scatter(optimum: Optimum) -> list[Scatter]:
    task = optimum.task
    free = {unknown.name for unknown in task.unknowns}
    spent = len(free) / task.inputs.reports.used.sum()
    found = []
    rows = zip(task.problem.channels, pearson(optimum), optimum.outcome.means, strict=True)
    for channel, row, means in rows:
        residuals = row[~np.isnan(row)]
        # One case where the model expects almost none is no measure of the usual scatter.
        usual = row[~np.isnan(row) & (means >= 1)]
        freedom = max(len(usual) * (1 - spent), 1.0)
        excess = float(usual @ usual / freedom)
        fitted = f"{LIKELIHOODS[channel.likelihood].spread}.{channel.series}" in free
        if channel.likelihood == "sqrt":
            excess = max(excess, _LEAST_SCATTER_OF_ROOTS)
        elif fitted or excess < 1 + _SIGNIFICANT * np.sqrt(2 / freedom):
            excess = 1.0
        found.append(Scatter(excess, run_length(residuals)))
    return found


def run_length(residuals: np.ndarray) -> float:
    """The integrated autocorrelation time, or 1 unless the correlation is plain."""
    count = len(residuals)
    if count < 8:
        return 1.0
    # About zero and not about their mean, since residuals all of one sign are the longest run.
    tame = np.clip(residuals, *np.quantile(np.abs(residuals), 0.95) * np.array([-1, 1]))
    if not tame.any():
        return 1.0
    correlation = np.correlate(tame, tame, "full")[count - 1 :] / (tame @ tame)
    lags = min(_WEEK, count // 8)
    if max(correlation[1], correlation[1 : lags + 1].sum() / lags**0.5) < _SIGNIFICANT / count**0.5:
        return 1.0
    # Geyer's (1992) rule: sum pairs of lags for as long as they are positive.
    pairs = correlation[: count // 2 * 2].reshape(-1, 2).sum(axis=1)
    return float(np.clip(2 * pairs[np.cumprod(pairs > 0) > 0].sum() - 1, 1, count / 2))
