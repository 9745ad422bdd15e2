"""The uncertainty of anything that the parameters imply, from a normal approximation or draws."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from seirjax.fitting.optimize.search import Optimum
from seirjax.fitting.outcome import Outcome
from seirjax.fitting.posterior.laplace import TAILS, Laplace
from seirjax.model.arrays import Numeric
from seirjax.observation.noise import LIKELIHOODS

# Picks, or takes differences, along an outcome's leading axes, so it applies to derivatives too.
Pick: TypeAlias = Callable[[Outcome], np.ndarray]
# A straight line in the logarithm is not to be trusted past this.
_FARTHEST = 12.0
_FEWEST_NOISY_DRAWS = 2000


@dataclass(frozen=True)
class Linearized:
    """Moves a quantity's logarithm in a straight line with the parameters.

    Solving the model at normal draws would not do. Where parameters trade off along a curve, a
    normal draw leaves that curve and gives an epidemic that fits nothing.
    """

    optimum: Optimum
    normal: Laplace
    shifts: np.ndarray

    def _slopes(self, pick: Pick, log: bool) -> tuple[np.ndarray, np.ndarray]:
        value, slopes = np.asarray(pick(self.optimum.outcome)), pick(self.optimum.slopes)
        return value, slopes / np.where(value > 0, value, np.inf)[..., None] if log else slopes

    def draws(self, pick: Pick, log: bool = True) -> np.ndarray:
        value, slopes = self._slopes(pick, log)
        return _moved(value, self.shifts @ slopes.T, log)

    def interval(self, pick: Pick, log: bool = True) -> np.ndarray:
        value, slopes = self._slopes(pick, log)
        reach = self.normal.reach * self.normal.sd_of(slopes)
        return _moved(value, np.stack([-reach, reach]), log)


def _moved(value: np.ndarray, moves: np.ndarray, log: bool) -> np.ndarray:
    return value * np.exp(np.clip(moves, -_FARTHEST, _FARTHEST)) if log else value + moves


@dataclass(frozen=True)
class Sampled:
    """Takes a quantity from the model solved at draws of the posterior."""

    outcomes: list[Outcome]

    def draws(self, pick: Pick, log: bool = True) -> np.ndarray:
        return np.stack([pick(outcome) for outcome in self.outcomes])

    def interval(self, pick: Pick, log: bool = True) -> np.ndarray:
        return np.quantile(self.draws(pick), TAILS, axis=0)


Spread: TypeAlias = Linearized | Sampled


def prediction_band(
    optimum: Optimum, normal: Laplace, spread: Spread, row: int, random: np.random.Generator
) -> np.ndarray:
    """Where a channel's report would fall on each day of the window, with noise and all doubt."""
    task = optimum.task
    means = spread.draws(lambda outcome: outcome.means[row, task.window])
    excess, run = normal.scatter[row]
    if isinstance(spread, Sampled):
        times: Numeric
        spreads, times = np.exp(spread.draws(lambda outcome: outcome.log_spreads[row])), excess
    else:
        # Near zero a dispersion's logarithm is anything but normal, so the variance is drawn.
        freedom = max(task.inputs.reports.used[row].sum() / run, 4.0)
        spreads, times = np.exp(optimum.outcome.log_spreads[row]), excess * normal.bias[row]
        if times != 1:
            times = times * freedom / random.chisquare(freedom, len(means))
    copies = -(-_FEWEST_NOISY_DRAWS // len(means))
    spreads, times = (np.resize(each, (copies * len(means), 1)) for each in (spreads, times))
    likelihood = LIKELIHOODS[task.problem.channels[row].likelihood]
    reports = likelihood.draw(random, np.tile(means, (copies, 1)), spreads, times)
    return np.quantile(reports, TAILS, axis=0, method="inverted_cdf").astype(float)
