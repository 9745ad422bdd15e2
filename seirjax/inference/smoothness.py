"""The posterior of a drift, averaged over how smooth it is.

The mode takes one scale for the drift's changes, and puts each sudden change on one day. Here the
scale, the weight of the tails and the days of sudden change are all integrated out, by Gibbs
sampling in the model linearized at the mode. Student's t is a normal whose precision is a gamma
variate, so given those precisions the drift is normal, and its moments are exact.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg.lapack import dpotrf, dpotri, dpotrs
from scipy.special import gammaln, stdtrit

from seirjax.inference.laplace import TAILS, Laplace, with_cut
from seirjax.inference.search import variances
from seirjax.inference.search.mode import Mode
from seirjax.inference.tempering import Tempered
from seirjax.model.arrays import Array
from seirjax.model.varying.drift import WEEK, segments
from seirjax.problems.problem import HEAVY_TAILS

# The tails' degrees of freedom, from rare jumps among level stretches to steady wandering.
_FREEDOMS = np.array([1.0, 2.0, HEAVY_TAILS])
# A normal with this sd, of a log factor from knot to knot, cuts off the farthest tails.
_LARGEST_CHANGE = 1.0
_SWEEPS, _WARM_UP, _THINNING = 500, 50, 5
# The sd of a Metropolis proposal for the log of the scale.
_PROPOSAL = 0.5

Matrix = Float[Array, "knots knots"]
Vector = Float[Array, " knots"]


class Averaged(NamedTuple):
    """The mode with the posterior mean of R in its outcome, and the posterior's covariance."""

    mode: Mode
    normal: Laplace


def averaged(mode: Mode, normal: Laplace, seed: int) -> Averaged:
    """Average over the smoothness of a model's only drift, if its sd is estimated."""
    setup, tempered = mode.setup, Tempered(mode, normal)
    names, prefixes = setup.problem.space.names, segments(setup.problem.model)
    if len(prefixes) != 1 or f"{prefixes[0]}.sd" not in names:
        return Averaged(mode, normal)
    place, held = names.index(f"{prefixes[0]}.sd"), variances.places(setup)
    knots, sd = slice(-len(setup.grid.knots), None), np.exp(mode.w[place])
    weights = tempered.precisions.changes[knots] / sd**2
    jacobian, changes = sd * mode.changes[knots], sd * tempered.changes[knots]

    # Without the prior of the changes, the data amount to a noisy measurement of each of them.
    least = np.diff(setup.grid.knots, prepend=0) / WEEK / _LARGEST_CHANGE**2
    removed = weights - least
    covariance = np.linalg.inv(tempered.curvature(~held) - jacobian.T * removed @ jacobian)
    across = covariance @ jacobian.T
    noise = jacobian @ across
    measured = changes + noise @ (removed * changes)

    log_prior, random = setup.free[place].log_prior, np.random.default_rng(seed)
    pull, shrinkage = _gibbs(measured, noise, mode.w[place], log_prior, random)
    shift = across @ (removed * changes - pull)
    covariance -= across @ shrinkage @ across.T

    # The variances keep their own uncertainty, along directions that leave the drift as it is.
    directions = np.eye(len(covariance))[np.flatnonzero(held)]
    undoing = -directions @ mode.changes.T
    undoing[np.flatnonzero(held) == place, knots] -= tempered.changes[knots]
    directions[:, len(names) :] = np.linalg.solve(mode.changes[:, len(names) :], undoing.T).T
    covariance += directions.T * normal.sd[held] ** 2 @ directions
    covariance = with_cut(mode, (covariance + covariance.T) / 2)
    return Averaged(_with_mean_r(mode, shift), replace(normal, covariance=covariance))


def _with_mean_r(mode: Mode, shift: Float[Array, " size"]) -> Mode:
    """Move R, and its derivatives with it, in a straight line in its logarithm."""
    outcome, derivatives = mode.outcome, mode.derivatives
    r, slopes = outcome.reproduction.copy(), derivatives.reproduction.copy()
    factors = np.exp(slopes[:1] @ shift / np.where(r[:1] > 0, r[:1], np.inf))
    r[:1] *= factors
    slopes[:1] *= factors[..., None]
    outcome = outcome._replace(
        reproduction=r, at_start=outcome.at_start + derivatives.at_start @ shift
    )
    return replace(mode, outcome=outcome, derivatives=derivatives._replace(reproduction=slopes))


def _with_a_jump_moved(precisions: Vector, random: np.random.Generator) -> Vector:
    """Swap a knot's precision with a neighbour's, choosing large changes most often.

    Gibbs sampling alone would seldom move a sudden change to the next day. The swap is symmetric.
    """
    knot = np.argmax(random.gumbel(size=len(precisions)) - np.log(precisions) / 2)
    pair = [knot, (knot + (1 if random.random() < 0.5 else -1)) % len(precisions)]
    moved = precisions.copy()
    moved[pair] = precisions[pair[::-1]]
    return moved


def _gibbs(
    measured: Vector,
    noise: Matrix,
    log_scale: float,
    log_prior: Callable[[float], float],
    random: np.random.Generator,
) -> tuple[Vector, Matrix]:
    """Sample the changes' prior variances P, given `measured` = changes + N(0, `noise`).

    With M = (noise + P)⁻¹, it returns the mean of M `measured`, and the mean of M less the
    covariance of that product. These give the posterior's mean and covariance.
    """
    count, (sizes, directions) = len(measured), np.linalg.eigh(noise)
    root = directions * np.sqrt(np.maximum(sizes, 0))
    # The prior is stated for the usual tails. Heavier ones reach as far with a smaller scale.
    offsets = np.log(stdtrit(_FREEDOMS, TAILS[1]) / stdtrit(HEAVY_TAILS, TAILS[1]))
    halves = (_FREEDOMS + 1) / 2
    constants = count * (gammaln(halves) - gammaln(_FREEDOMS / 2) - np.log(_FREEDOMS) / 2)
    tails, precisions = len(_FREEDOMS) - 1, np.ones(count)

    def evidence(
        log_scale: float, precisions: Vector
    ) -> tuple[float, float, Vector, Matrix, Vector]:
        factor = dpotrf(noise + np.diag(np.exp(2 * log_scale) / precisions), lower=True)[0]
        pull = dpotrs(factor, measured, lower=True)[0]
        value = -measured @ pull / 2 - np.log(np.diag(factor)).sum()
        return value + log_prior(log_scale + offsets[tails]), log_scale, precisions, factor, pull

    def metropolis(now: tuple, log_scale: float, precisions: Vector) -> tuple:
        proposed = evidence(log_scale, precisions)
        return proposed if -random.exponential() < proposed[0] - now[0] else now

    pulls, inverses = [], []
    for sweep in range(_SWEEPS):
        now = evidence(log_scale, precisions)
        now = metropolis(now, log_scale + _PROPOSAL * random.normal(), precisions)
        now = metropolis(now, now[1], _with_a_jump_moved(precisions, random))
        _, log_scale, precisions, factor, pull = now
        if sweep >= _WARM_UP:
            pulls.append(pull)
            inverses += [] if sweep % _THINNING else [dpotri(factor, lower=True)[0]]
        # A draw of the prior, corrected by what the data say, is one of the posterior.
        prior = np.exp(2 * log_scale) / precisions
        drawn, errors = np.sqrt(prior) * random.normal(size=count), root @ random.normal(size=count)
        drawn += prior * dpotrs(factor, measured - drawn - errors, lower=True)[0]
        squares = drawn**2 * np.exp(-2 * log_scale)
        logs = constants - halves * np.log1p(squares / _FREEDOMS[:, None]).sum(axis=1)
        logs += [log_prior(log_scale + offset) for offset in offsets]
        tails = int(np.argmax(logs + random.gumbel(size=len(logs))))
        precisions = random.gamma(halves[tails], 2 / (_FREEDOMS[tails] + squares))
    lower = np.tril(np.mean(inverses, axis=0))
    return np.mean(pulls, axis=0), lower + np.tril(lower, -1).T - np.cov(pulls, rowvar=False)
