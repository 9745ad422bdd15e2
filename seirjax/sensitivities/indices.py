"""Global sensitivity indices from sampled outputs, with bootstrap intervals."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# A dozen resamples then lie beyond each end of the interval.
_RESAMPLES = 500
_INTERVAL = (0.025, 0.975)


class Indices(NamedTuple):
    """A sensitivity index for each parameter, with its 95% interval."""

    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def sobol(outputs: np.ndarray, seed: int) -> tuple[Indices, Indices]:
    """Estimate first-order and total Sobol indices.

    `outputs` has a row for each set of `design.saltelli`.

    With V the variance of the output f, they are mean(f(B) (f(ABᵢ) - f(A))) / V (Saltelli et al.
    2010) and mean((f(ABᵢ) - f(A))²) / 2V (Jansen 1999).
    """
    # Centring keeps a large mean from swamping the first estimator.
    a, b, *mixed = (outputs - outputs[:2].mean()) / np.ptp(outputs)
    moved = np.array(mixed) - a
    terms = np.vstack([(a + b) / 2, (a**2 + b**2) / 2, b * moved, moved**2 / 2])

    def indices(weights: np.ndarray) -> np.ndarray:
        mean, square, *effects = np.einsum("ij,j", terms, weights)
        return np.array(effects) / (square - mean**2)

    first, total = np.split(np.array(bootstrap(indices, outputs.shape[1], seed)), 2, axis=1)
    return Indices(*first), Indices(*total)


def prcc(inputs: np.ndarray, output: np.ndarray, seed: int) -> Indices:
    """Partial rank correlation of the output with each row of `inputs`, given the other rows."""
    levels = [np.unique(row, return_inverse=True)[1] for row in [*inputs, output]]

    def correlations(weights: np.ndarray) -> np.ndarray:
        ranks = np.array([_centred_ranks(level, weights) for level in levels])
        covariance = (ranks * weights) @ ranks.T
        # The ridge keeps this defined where the output's ranks are exactly one input's.
        precision = np.linalg.inv(covariance + 1e-12 * np.eye(len(ranks)))
        return -precision[-1, :-1] / np.sqrt(precision[-1, -1] * precision.diagonal()[:-1])

    return bootstrap(correlations, len(output), seed)


def _centred_ranks(levels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Ranks in a weighted sample, from -1/2 to 1/2, where ties share their mean rank."""
    mass = np.bincount(levels, weights)
    return (np.cumsum(mass) - mass / 2 - 0.5)[levels]


def bootstrap(
    statistic: Callable[[np.ndarray], np.ndarray],
    count: int,
    seed: int,
    resamples: int = _RESAMPLES,
) -> Indices:
    """Bootstrap a statistic that takes a weight for each sample. A resample is a set of weights."""
    random = np.random.default_rng(seed)
    picks = (random.integers(count, size=count) for _ in range(resamples))
    # A resample of an output that is nearly always the same may have no variance.
    with np.errstate(divide="ignore", invalid="ignore"):
        resampled = np.array([statistic(np.bincount(p, minlength=count) / count) for p in picks])
    lower, upper = np.quantile(resampled[np.isfinite(resampled).all(axis=1)], _INTERVAL, axis=0)
    return Indices(statistic(np.full(count, 1 / count)), lower, upper)
