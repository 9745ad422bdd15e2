"""The posterior of a drift, averaged over how smooth it is.

The mode takes one scale for the drift's changes, and puts each sudden change on one day. Here the
scale, the weight of the tails, the days of sudden change and the size of a smooth trend are all
integrated out, by Gibbs sampling in the model linearized at the mode. Student's t is a normal whose
precision is a gamma variate, so given those precisions the drift is normal, with exact moments.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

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
# A smooth trend in the weekly slope: the weeks over which it lasts, and its size's lognormal prior.
_TREND_WEEKS, _USUAL_TREND, _TREND_WIDTH = 1.5, 0.1, 1.5
_SWEEPS, _WARM_UP, _THINNING = 400, 50, 10
# The sd of a Metropolis proposal for the log of each scale.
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
    weeks = np.diff(setup.grid.knots, prepend=0) / WEEK
    removed = weights - weeks / _LARGEST_CHANGE**2
    covariance = np.linalg.inv(tempered.curvature(~held) - jacobian.T * removed @ jacobian)
    across = covariance @ jacobian.T
    noise = jacobian @ across
    measured = changes + noise @ (removed * changes)

    log_prior, random = setup.free[place].log_prior, np.random.default_rng(seed)
    pull, shrinkage = _gibbs(measured, noise, weeks, mode.w[place], log_prior, random)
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


class _Smoothness(NamedTuple):
    """The prior of the changes: independent ones with these precisions, plus a smooth trend."""

    log_scale: float
    log_trend: float
    precisions: Vector

    @property
    def variances(self) -> Vector:
        return np.exp(2 * self.log_scale) / self.precisions


class _Weighed(NamedTuple):
    """A smoothness with its log posterior, and the Cholesky factor and solve that gave it."""

    smoothness: _Smoothness
    value: float
    factor: Matrix
    pull: Vector


def _root(covariance: Matrix) -> Matrix:
    sizes, directions = np.linalg.eigh(covariance)
    return directions * np.sqrt(np.maximum(sizes, 0))


def _gibbs(
    measured: Vector,
    noise: Matrix,
    weeks: Vector,
    log_scale: float,
    log_prior: Callable[[float], float],
    random: np.random.Generator,
) -> tuple[Vector, Matrix]:
    """Sample the changes' prior covariance P, given `measured` = changes + N(0, `noise`).

    With M = (noise + P)⁻¹, it returns the mean of M `measured`, and the mean of M less the
    covariance of that product. These give the posterior's mean and covariance.
    """
    count, apart = len(measured), np.subtract.outer(np.cumsum(weeks), np.cumsum(weeks))
    trend = np.sqrt(np.outer(weeks, weeks)) * np.exp(-((apart / _TREND_WEEKS) ** 2) / 2)
    noise_root, trend_root = _root(noise), _root(trend)
    # The prior is stated for the usual tails. Heavier ones reach as far with a smaller scale.
    offsets = np.log(stdtrit(_FREEDOMS, TAILS[1]) / stdtrit(HEAVY_TAILS, TAILS[1]))
    halves, tails = (_FREEDOMS + 1) / 2, len(_FREEDOMS) - 1
    constants = count * (gammaln(halves) - gammaln(_FREEDOMS / 2) - np.log(_FREEDOMS) / 2)

    def weighed(own: _Smoothness) -> _Weighed:
        matrix = noise + np.exp(2 * own.log_trend) * trend
        matrix.flat[:: count + 1] += own.variances
        factor = dpotrf(matrix.T, lower=True, overwrite_a=True)[0]
        pull = dpotrs(factor, measured, lower=True)[0]
        value = log_prior(own.log_scale + offsets[tails])
        value -= ((own.log_trend - np.log(_USUAL_TREND)) / _TREND_WIDTH) ** 2 / 2
        return _Weighed(
            own, value - measured @ pull / 2 - np.log(factor.diagonal()).sum(), factor, pull
        )

    def metropolis(now: _Weighed, **changes: Any) -> _Weighed:
        proposed = weighed(now.smoothness._replace(**changes))
        return proposed if -random.exponential() < proposed.value - now.value else now

    own, pulls, inverses = _Smoothness(log_scale, np.log(_USUAL_TREND), np.ones(count)), [], []
    for sweep in range(_SWEEPS):
        scale, of_trend = own[:2] + _PROPOSAL * random.normal(size=2)
        now = metropolis(weighed(own), log_scale=scale, log_trend=of_trend)
        own, _, factor, pull = metropolis(
            now, precisions=_with_a_jump_moved(own.precisions, random)
        )
        if sweep >= _WARM_UP:
            pulls.append(pull)
            inverses += [] if sweep % _THINNING else [dpotri(factor, lower=True)[0]]
        # A draw of the prior, corrected by what the data say, is one of the posterior.
        drawn, smooth, errors = random.normal(size=(3, count))
        drawn *= np.sqrt(own.variances)
        rest = np.exp(own.log_trend) * trend_root @ smooth + noise_root @ errors
        drawn += own.variances * dpotrs(factor, measured - drawn - rest, lower=True)[0]
        squares = drawn**2 * np.exp(-2 * own.log_scale)
        logs = constants - halves * np.log1p(squares / _FREEDOMS[:, None]).sum(axis=1)
        logs += [log_prior(own.log_scale + offset) for offset in offsets]
        tails = int(np.argmax(logs + random.gumbel(size=len(logs))))
        own = own._replace(precisions=random.gamma(halves[tails], 2 / (_FREEDOMS[tails] + squares)))
    lower = np.tril(np.mean(inverses, axis=0))
    return np.mean(pulls, axis=0), lower + np.tril(lower, -1).T - np.cov(pulls, rowvar=False)
