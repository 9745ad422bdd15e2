"""A discrete-time hazard with pooled effects: a logistic regression with random terms."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

# On the logit scale. A wider effect than this is as good as all or nothing.
_WIDEST = 5.0
_LONGEST_STEP, _TOLERANCE, _MOST_ITERATIONS = 3.0, 0.02, 40
# Huber's limit in sd, and a variance that is added so that a single late case is no outlier.
_OUTLYING, _FEW = 2.0, 4.0


class Effect(NamedTuple):
    """One term of the logit, whose levels are shrunk by as much as the data say they are alike.

    Attributes:
        levels: Each cell's level, or -1 where the term does not apply.
        sd: A guess of the levels' spread, which has the weight of one level.
        ordered: Whether the levels are a random walk, and `sd` is that of its steps.
    """

    levels: Int[np.ndarray, " cells"]
    sd: float
    ordered: bool = False


class Estimate(NamedTuple):
    """The coefficients with their covariance, each effect's variance, and the overdispersion."""

    coefficients: Float[np.ndarray, " size"]
    covariance: Float[np.ndarray, "size size"]
    variances: Float[np.ndarray, " effects"]
    dispersion: float


class Hazard:
    """The chance of an event in each cell, as a sum of effects on the logit scale.

    If `robust`, cells that lie far off count for less, by Huber's weights.
    """

    def __init__(
        self, effects: Sequence[Effect], offset: Float[np.ndarray, " cells"], robust: bool
    ) -> None:
        self.robust = robust
        effects = [Effect(np.zeros(len(offset), int), _WIDEST), *effects]
        self.offset, self.guesses = offset, np.array([each.sd for each in effects]) ** 2
        self.sizes = np.array([each.levels.max() + 1 for each in effects])
        self.size, starts = self.sizes.sum(), np.cumsum(self.sizes) - self.sizes
        self.owner = np.repeat(np.arange(len(effects)), self.sizes)
        # A term that does not apply points past the last coefficient.
        self.places = np.column_stack(
            [
                np.where(each.levels < 0, self.size, start + each.levels)
                for each, start in zip(effects, starts, strict=True)
            ]
        )
        walks = np.array([each.ordered for each in effects])[self.owner]
        steps = np.eye(self.size) - np.diag(walks[1:] & (np.diff(self.owner) == 0), -1)
        self.roughness = steps.T @ steps

    def chances(self, coefficients: np.ndarray, cells: np.ndarray) -> Float[np.ndarray, " cells"]:
        logits = self.offset[cells] + np.append(coefficients, 0.0)[self.places[cells]].sum(axis=1)
        return 1 / (1 + np.exp(-np.clip(logits, -30, 30)))

    def log_survival(
        self, estimate: Estimate, cells: np.ndarray, rows: np.ndarray, count: int
    ) -> tuple[Float[np.ndarray, " rows"], ...]:
        """Sum log(1 - chance) over each row's cells. Add its variance, and the summed chances."""
        chances = self.chances(estimate.coefficients, cells)
        slopes = self._tally(rows[:, None], self.places[cells], chances, count)
        variances = np.vecdot(slopes @ estimate.covariance, slopes)
        logs = np.bincount(rows, np.log1p(-chances), count)
        return logs, variances, np.bincount(rows, chances, count)

    def fit(
        self,
        cells: np.ndarray,
        events: Float[np.ndarray, " cells"],
        trials: Float[np.ndarray, " cells"],
        like: Estimate | None = None,
    ) -> Estimate:
        """Find the mode by Newton's method, with the variances of `like` or else estimating them.

        The variances follow the Fellner-Schall update (Wood and Fasiolo 2017).
        """
        coefficients, _, variances, dispersion = like or (np.zeros(self.size), 0, self.guesses, 1.0)
        places, terms = self.places[cells], len(self.sizes)
        left, right = np.repeat(places, terms, axis=1), np.tile(places, terms)
        near = like is not None
        for _ in range(_MOST_ITERATIONS):
            chances = self.chances(coefficients, cells)
            residuals, weights = events - trials * chances, trials * chances * (1 - chances)
            if self.robust and near:
                sizes = np.abs(residuals) / np.sqrt(dispersion * (weights + _FEW))
                trust = _OUTLYING / np.maximum(sizes, _OUTLYING)
                residuals, weights = trust * residuals, trust * weights
            prior = self.roughness / variances[self.owner]
            information = self._tally(left, right, weights, self.size + 1)[:-1]
            covariance = np.linalg.inv(information / dispersion + prior)
            score = self._tally(0, places, residuals, 1)[0] / dispersion - prior @ coefficients
            step = covariance @ score
            longest = np.abs(np.append(step, 0.0)[places].sum(axis=1)).max(initial=0.0)
            coefficients = coefficients + step / max(longest / _LONGEST_STEP, 1.0)
            near |= longest < 1
            if longest < _TOLERANCE:
                break
            # Far from the mode, the residuals say nothing of the scatter.
            if like is None and longest < 1:
                spent = self.sizes - np.bincount(self.owner, (covariance * prior).sum(axis=1))
                squares = np.bincount(self.owner, coefficients * (self.roughness @ coefficients))
                variances = np.minimum((squares + self.guesses) / (spent + 1), _WIDEST**2)
                unspent = max(1 - spent.sum() / len(events), 0.25)
                dispersion = max(residuals @ residuals / (weights.sum() + 1) / unspent, 1.0)
        return Estimate(coefficients, covariance, variances, dispersion)

    def _tally(
        self, rows: np.ndarray | int, places: np.ndarray, weights: np.ndarray, count: int
    ) -> Float[np.ndarray, "count size"]:
        """Add each cell's weight to a matrix, at each of its rows and coefficients."""
        width, each = self.size + 1, np.repeat(weights, places.shape[1])
        sums = np.bincount((rows * width + places).ravel(), each, count * width)
        return sums.reshape(count, width)[:, :-1].astype(float)
