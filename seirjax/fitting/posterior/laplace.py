"""The Laplace approximation: a normal distribution of the parameters on their working scale."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from seirjax.fitting.optimize.search import Optimum
from seirjax.fitting.residuals import Scatter, scatter, variances
from seirjax.fitting.setup import Task
from seirjax.observation.noise import LIKELIHOODS

LEVEL = 0.95
TAILS = ((1 - LEVEL) / 2, (1 + LEVEL) / 2)


@dataclass(frozen=True)
class Laplace:
    covariance: np.ndarray
    # The diagonal precision that the priors and the bounds give before any data.
    before: np.ndarray
    # The standard deviations from the estimate to each end of an interval.
    reach: float
    scatter: list[Scatter]
    # For each channel, its reports over what is left of them after fitting.
    bias: np.ndarray
    # What each parameter's variance was multiplied by for its residuals' scatter and runs.
    widening: np.ndarray

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    def sd_of(self, slopes: np.ndarray) -> np.ndarray:
        """That of any quantity with these derivatives, along a last axis."""
        return np.sqrt(np.maximum(np.sum(slopes @ self.covariance * slopes, axis=-1), 0.0))

    def owed_to_priors(self, slopes: np.ndarray) -> np.ndarray:
        """The share of a quantity's variance that would grow in step with the priors' variances."""
        part = (slopes @ self.covariance) ** 2 @ self.before
        return part / np.maximum(self.sd_of(slopes) ** 2, np.finfo(float).tiny)

    def shifts(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Draws of the parameters less their estimates."""
        sizes, directions = np.linalg.eigh(self.covariance / np.outer(self.sd, self.sd))
        root = directions * np.sqrt(np.maximum(sizes, 0.0))
        return random.standard_normal((count, len(sizes))) @ root.T * self.sd


def laplace(optimum: Optimum) -> Laplace:
    """From the Fisher information, corrected for short series and for what the residuals show."""
    before, blocks = _precision_before(optimum.task), _information(optimum)
    found = scatter(optimum)
    plain = _covariance(blocks, np.ones(len(blocks)), before)
    counts = optimum.task.inputs.reports.used.sum(axis=1)
    spent = np.einsum("ij,cji->c", plain, blocks)
    # A spread fitted by maximum likelihood is too small by the parameters that were fitted too.
    free = {unknown.name for unknown in optimum.task.unknowns}
    channels = optimum.task.problem.channels
    has_spread = np.array(
        [f"{LIKELIHOODS[c.likelihood].spread}.{c.series}" in free for c in channels]
    )
    bias = np.where(has_spread, counts / np.maximum(counts - np.maximum(spent - 1, 0), 1), 1.0)
    doubt = np.array([excess * run for excess, run in found])
    independent = np.sum(counts / [run for _, run in found])
    return Laplace(
        _covariance(blocks, doubt * bias, before),
        before,
        float(stdtrit(max(independent - spent.sum(), 4.0), TAILS[1])),
        found,
        bias,
        np.diag(_covariance(blocks, doubt, before)) / np.diag(plain),
    )


def interval_ends(optimum: Optimum, normal: Laplace) -> np.ndarray:
    """Each parameter's lower and upper end, on the working scale."""
    task = optimum.task
    low, high = task.inputs.low, task.inputs.high
    ends = optimum.w + np.outer([-1, 1], normal.reach * normal.sd)
    # Where the bounds are all that holds a parameter, any value within them may be right.
    ends = np.where(normal.sd**2 * 12 > 0.5 * (high - low) ** 2, [low, high], ends)
    for row, index in zip(*np.nonzero(optimum.slopes.log_spreads), strict=True):
        if not task.unknowns[index].prior:
            ends[:, index] = _ends_of_spread(optimum, normal, row, index)
    return ends


def _ends_of_spread(optimum: Optimum, normal: Laplace, row: int, index: int) -> np.ndarray:
    """Measured in its own standard errors along the way, since those grow without end near zero."""
    task, w = optimum.task, optimum.w[index]
    grid = np.linspace(task.inputs.low[index], task.inputs.high[index], 200)
    means = optimum.outcome.means[row, task.inputs.reports.used[row]]
    likelihood = LIKELIHOODS[task.problem.channels[row].likelihood]
    information = likelihood.spread_information(means, np.exp(grid)[:, None]) + 0 * grid[:, None]
    pace = np.sqrt(information.sum(axis=1) / (normal.scatter[row].run * normal.bias[row]))
    distance = np.cumsum(np.append(0, pace[1:] + pace[:-1]) / 2) * (grid[1] - grid[0])
    centre = w + np.log(normal.bias[row]) / (2 if likelihood.spread == "sd" else 1)
    reach = np.array([-1, 1]) * normal.reach
    lower, upper = np.interp(np.interp(centre, grid, distance) + reach, distance, grid)
    return np.array([min(lower, w), upper])


def _information(optimum: Optimum) -> np.ndarray:
    task, outcome, slopes = optimum.task, optimum.outcome, optimum.slopes
    weights = np.where(task.inputs.reports.used, 1 / variances(optimum), 0.0)
    blocks = np.einsum("cdi,cd,cdj->cij", slopes.means, weights, slopes.means, optimize=True)
    for row, channel in enumerate(task.problem.channels):
        means = outcome.means[row, task.inputs.reports.used[row]]
        each = LIKELIHOODS[channel.likelihood].spread_information
        on_spread = each(means, np.exp(outcome.log_spreads[row])).sum()
        blocks[row] += on_spread * np.outer(slopes.log_spreads[row], slopes.log_spreads[row])
    return blocks


def _precision_before(task: Task) -> np.ndarray:
    """The priors' precision, or where they are wider, that of an even spread over the bounds."""
    priors = [unknown.prior_precision for unknown in task.unknowns]
    return np.maximum(priors, 12 / (task.inputs.high - task.inputs.low) ** 2)


def _covariance(blocks: np.ndarray, doubt: np.ndarray, before: np.ndarray) -> np.ndarray:
    """By Godambe's sandwich, where each channel's score has `doubt` times its nominal variance."""
    # In units of the prior's width, a direction that the data leave open has a variance of one.
    scale = np.outer(before, before) ** 0.5
    sizes, directions = np.linalg.eigh(blocks.sum(axis=0) / scale)
    kept = sizes > 1e-14 * max(sizes[-1], 1.0)
    root = directions[:, kept] * np.sqrt(sizes[kept])
    inverse_root = directions[:, kept] / np.sqrt(sizes[kept])
    meat = inverse_root.T @ (np.tensordot(doubt, blocks, 1) / scale) @ inverse_root
    doubts, turn = np.linalg.eigh(meat)
    root = root @ turn / np.sqrt(np.clip(doubts, doubt.min(), doubt.max()))
    directions, strengths, _ = np.linalg.svd(np.hstack([root, np.zeros_like(scale)]), False)
    return (directions / (1 + strengths**2)) @ directions.T / scale
