"""Adaptive importance sampling, with an estimated likelihood in the weights.

An unbiased estimate leaves the posterior exact (Tran, Scharth, Pitt and Kohn 2014). Unlike a chain,
a round of draws needs no order, so its filters run on every core at once. Each round is drawn from
a kernel density of the draws before it, as in population Monte Carlo (Cappé et al. 2004).
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import solve_triangular
from scipy.special import gammaln, logsumexp

from seirjax.errors import NoResultError
from seirjax.model.arrays import Array

Points = Float[Array, "draws free"]
Weights = Float[Array, " draws"]

_KERNELS = 96
# Kernels move this far from the mean to their draws, and have this share of the covariance.
_SHRINKAGE, _BANDWIDTH = 0.9, 0.35
# Student's t takes this share of the draws, so that no weight in the tails is too large.
_DEFENSIVE_SHARE, _FREEDOM = 0.15, 4.0
_MAX_TRIES = 200


@dataclass(frozen=True)
class Proposal:
    """A mixture of normal kernels and a wide Student's t. Roots are Cholesky factors."""

    kernels: Float[Array, "kernels free"]
    root: Float[Array, "free free"]
    centre: Float[Array, " free"]
    wide_root: Float[Array, "free free"]

    @classmethod
    def fitted(cls, w: Points, weights: Weights, random: np.random.Generator) -> "Proposal":
        centre = weights @ w
        root = root_of(covariance_of(w, weights))
        kernels = centre + _SHRINKAGE * (w[resample(weights, _KERNELS, random)] - centre)
        return cls(kernels, _BANDWIDTH**0.5 * root, centre, 1.3 * root)

    def draw(
        self, count: int, low: Array, high: Array, random: np.random.Generator
    ) -> tuple[Points, Weights]:
        """Draw within the bounds, and give the logarithm of each draw's density."""
        found, tried = np.zeros((0, len(low))), 0
        while len(found) < count:
            if tried > _MAX_TRIES * count:
                raise NoResultError(
                    "Too many parameters lie at their bounds to draw a stochastic fit. Fix some "
                    "of them with --fix."
                )
            z = random.standard_normal((count, len(low)))
            near = self.kernels[random.integers(len(self.kernels), size=count)] + z @ self.root.T
            stretch = np.sqrt(_FREEDOM / random.chisquare(_FREEDOM, (count, 1)))
            far = self.centre + stretch * z @ self.wide_root.T
            w = np.where(random.random((count, 1)) < _DEFENSIVE_SHARE, far, near)
            found, tried = (
                np.vstack([found, w[((low < w) & (w < high)).all(axis=1)]]),
                tried + count,
            )
        return found[:count], self.log_density(found[:count]) + np.log(tried / len(found))

    def log_density(self, w: Points) -> Weights:
        size = w.shape[1]
        z, kernels = (solve_triangular(self.root, x.T, lower=True).T for x in (w, self.kernels))
        near = logsumexp(-((z[:, None] - kernels) ** 2).sum(axis=2) / 2, axis=1)
        near -= (
            np.log(len(kernels)) + np.log(np.diag(self.root)).sum() + size / 2 * np.log(2 * np.pi)
        )
        z = solve_triangular(self.wide_root, (w - self.centre).T, lower=True)
        far = -(_FREEDOM + size) / 2 * np.log1p((z**2).sum(axis=0) / _FREEDOM)
        far += gammaln((_FREEDOM + size) / 2) - gammaln(_FREEDOM / 2)
        far -= np.log(np.diag(self.wide_root)).sum() + size / 2 * np.log(_FREEDOM * np.pi)
        return np.logaddexp(np.log1p(-_DEFENSIVE_SHARE) + near, np.log(_DEFENSIVE_SHARE) + far)

    def distance(self, other: "Proposal") -> float:
        """The Kullback-Leibler divergence between two wide parts as normals, per parameter."""
        parts = np.column_stack([self.wide_root, other.centre - self.centre])
        scaled = solve_triangular(other.wide_root, parts, lower=True)
        size = len(scaled)
        return float((scaled**2).sum() - size - 2 * np.log(np.diag(scaled)).sum()) / (2 * size)


def covariance_of(w: Points, weights: Weights) -> Float[Array, "free free"]:
    apart = w - weights @ w
    return (weights * apart.T) @ apart


def root_of(covariance: Float[Array, "free free"]) -> Float[Array, "free free"]:
    return np.linalg.cholesky(covariance + np.diag(1e-10 * np.diag(covariance) + 1e-18))


def effective_size(weights: Weights) -> float:
    return float(1 / (weights @ weights))


def normalized(logs: Weights) -> Weights:
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def truncated(logs: Weights) -> Weights:
    """Cap the weights at √n times their mean, which bounds the variance (Ionides 2008)."""
    return normalized(np.minimum(logs, logsumexp(logs) - np.log(len(logs)) / 2))


def tempered(logs: Weights, least: float) -> Weights:
    """Raise the weights to the highest power, up to 1, that leaves `least` effective draws."""
    for power in np.geomspace(1, 1e-9, 200):
        if effective_size(weights := normalized(power * logs)) >= least:
            break
    return weights


def resample(weights: Weights, count: int, random: np.random.Generator) -> Int[Array, " count"]:
    """Resample systematically, so that the places come in order."""
    marks = (np.arange(count) + random.random()) / count
    return np.searchsorted(np.cumsum(weights)[:-1], marks, "right")
