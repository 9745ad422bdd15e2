"""A sample of stochastic runs in the terms that every fit's tables take."""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from seirjax.inference.laplace import Laplace
from seirjax.inference.outcome import Outcome, along_runs
from seirjax.inference.residuals import Scatter
from seirjax.inference.search.mode import Mode
from seirjax.inference.stochastic.sampler import Sample
from seirjax.model.arrays import Array


def outcomes_of(mode: Mode, sample: Sample) -> Outcome:
    """Each draw's run given all the data, along a first axis.

    Its `means` are given only the reports before each. A run follows the reports so closely that
    its own would show no misfit.
    """
    found = along_runs(mode.setup, sample.w, sample.draws.paths)
    means = sample.draws.predicted[:, : len(mode.setup.grid.days)].swapaxes(1, 2)
    return jax.tree.map(lambda part: np.moveaxis(part, -1, 0), found)._replace(means=means)


def log_likelihood(sample: Sample) -> float:
    """The log-likelihood at the estimate, from the mean of the repeated filters' likelihoods."""
    logs = np.nan_to_num(sample.repeats.log_likelihood, neginf=-1e9)
    return float(logsumexp(logs) - np.log(len(logs)))


def centre_of(mode: Mode, sample: Sample, stacked: Outcome) -> Mode:
    """Put the draws' middle in a mode's place, with their regression on `w` as its derivatives."""
    slopes = np.linalg.pinv(sample.w - sample.w.mean(axis=0))

    def regression(draws: Float[Array, "draws ..."], middle: Array) -> Float[Array, "... free"]:
        # Derivatives are taken as shares of the middle, which may be nobody.
        return np.tensordot(np.where(np.isfinite(draws) & (middle != 0), draws, 0), slopes, (0, 1))

    # People are averaged, so that they add up. A ratio has a long tail, and takes its median.
    middle = jax.tree.map(lambda draws: draws.mean(axis=0), stacked)._replace(
        reproduction=np.median(stacked.reproduction, axis=0),
        at_start=np.median(stacked.at_start, axis=0),
        log_noise=mode.setup.problem.log_noise(sample.estimate),
        losses=np.array([[-log_likelihood(sample)]]),
    )
    return replace(
        mode,
        w=sample.estimate,
        value=middle.loss - float(sample.repeats.log_prior[0]),
        outcome=middle,
        derivatives=jax.tree.map(regression, stacked, middle),
    )


def normal_of(deterministic: Laplace, sample: Sample) -> Laplace:
    """A normal with the draws' covariance. A filter's likelihood allows for correlated errors."""
    rows, free = len(deterministic.scatter), len(sample.estimate)
    return replace(
        deterministic,
        covariance=sample.covariance,
        scatter=[Scatter(1.0, 1.0)] * rows,
        bias=np.ones(rows),
        widening=np.ones(free),
    )
