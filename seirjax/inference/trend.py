"""R at the end of one series of counts, from its smooth trend and no model of the epidemic.

The log of the expected count is a spline whose slope takes a random walk (Eilers and Marx 1996),
and the counts are negative binomial around it. Laplace's approximation weighs each smoothness and
dispersion on a grid, as INLA does (Rue, Martino and Chopin 2009). R is the last value of that curve
over its past values, weighed by the generation interval: the renewal equation.

It is a regression in NumPy, since compiling a fit of the renewal model would add about half to
the time of a first command.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import gammaln, logsumexp, roots_genlaguerre, softmax

from seirjax.model.arrays import Array


@dataclass(frozen=True)
class TrendSettings:
    """The numbers that the trend assumes."""

    # The window is the longest of so many days, generations and reports.
    days: float = 35.0
    generations: float = 6.0
    reports: int = 8
    # Knots lie at most so many generations apart, and number within these limits.
    spacing: float = 1.5
    knots: tuple[int, int] = (7, 24)
    # The sd of the change in log R over a generation, and the counts' squared coefficient of
    # variation beyond Poisson's: each as a lognormal's median and the sd of its log.
    change: tuple[float, float] = (0.17, 0.5)
    dispersion: tuple[float, float] = (0.03, 2.5)
    # Conduct changes by the week, so a generation of fewer days than this sees less change.
    short_generation: float = 3.0
    # The sds of log R at the end, and of the log of a weekday's factor.
    log_r: float = 0.6
    weekday: float = 0.25
    draws: int = 4000


SETTINGS = TrendSettings()
# The grid of each prior, in its own standard deviations.
_CHANGES, _DISPERSIONS = np.linspace(-3, 4, 8), np.linspace(-3, 2, 15)
_LAGS, _MOST_SHAPE = 12, 100.0
_MOST_ITERATIONS, _LARGEST_STEP, _TOLERANCE = 60, 2.0, 1e-3


class Counts(NamedTuple):
    """Reports, each at the middle of the time that it covers. The present is time 0.

    Attributes:
        exposure: The days that it covers, times the share that is reported so far.
        weekdays: The share of that time on each day of the week, or no columns if it is unknown.
    """

    times: Float[Array, " reports"]
    values: Float[Array, " reports"]
    exposure: Float[Array, " reports"]
    weekdays: Float[Array, "reports weekdays"]

    def recent(self, generation: float) -> "Counts":
        """Keep the reports that bear on the present."""
        kept = self.times >= -max(SETTINGS.days, SETTINGS.generations * generation)
        kept[-SETTINGS.reports :] = True
        return Counts(*(part[kept] for part in self))


def log_r_draws(counts: Counts, mean: float, sd: float, seed: int = 0) -> Float[Array, " draws"]:
    """Draw log R at time 0, for a gamma generation interval with this mean and sd."""
    span = max(-counts.times.min(initial=0.0), mean)
    count = np.clip(math.ceil(span / mean / SETTINGS.spacing) + 1, *SETTINGS.knots)
    knots = np.linspace(-span, 0.0, count)
    design = np.hstack([_hats(counts.times, knots), counts.weekdays])
    changes, dispersions = (x.ravel() for x in np.meshgrid(_CHANGES, _DISPERSIONS))
    scales = _lognormal(SETTINGS.change, changes) * min(mean / SETTINGS.short_generation, 1.0)
    precision, log_determinant = _prior(knots, design.shape[1], mean, scales)
    size = 1 / _lognormal(SETTINGS.dispersion, dispersions)[:, None]
    x, curvature, log_likelihood = _modes(counts, design, precision, size)

    evidence = log_likelihood - np.einsum("gi,gij,gj->g", x, precision, x) / 2
    evidence += (log_determinant - np.linalg.slogdet(curvature)[1]) / 2
    evidence -= (changes**2 + dispersions**2) / 2
    centre, gradient = _renewal(x[:, : len(knots)], knots, mean, sd)
    gradient = np.pad(gradient, [(0, 0), (0, counts.weekdays.shape[1])])[..., None]
    spread = np.sqrt((gradient * np.linalg.solve(curvature, gradient)).sum(axis=(1, 2)))
    # The last slope is an average over its stretch, from which a random walk's end strays.
    stretch = min((knots[1] - knots[0]) / mean, 1.0)
    spread = np.hypot(spread, scales * np.sqrt(stretch / 6))
    random = np.random.default_rng(seed)
    points = random.choice(len(x), SETTINGS.draws, p=softmax(evidence))
    return centre[points] + spread[points] * random.normal(size=SETTINGS.draws)


def _lognormal(prior: tuple[float, float], deviates: Array) -> Array:
    return prior[0] * np.exp(prior[1] * deviates)


def _hats(times: Array, knots: Array) -> Float[Array, "times knots"]:
    """Weigh the knots so as to join them by straight lines, which go on before the first."""
    places = (times - knots[0]) / (knots[1] - knots[0])
    left = np.floor(places).clip(0, len(knots) - 2).astype(int)
    unit, along = np.eye(len(knots)), (places - left)[:, None]
    return (1 - along) * unit[left] + along * unit[left + 1]


def _prior(
    knots: Array, size: int, generation: float, scales: Float[Array, " grid"]
) -> tuple[Float[Array, "grid size size"], Float[Array, " grid"]]:
    """Give the precision of the knots and weekdays, and its log determinant up to a constant."""
    step, count = (knots[1] - knots[0]) / generation, len(knots)
    # A slope over a generation is about log R.
    slopes = np.diff(np.eye(count, size), axis=0) / step
    bends = np.diff(slopes, axis=0)
    variances = step * scales**2
    # The level's prior only keeps a series of zeros finite.
    alone = np.where(np.arange(size) < count, 0.0, SETTINGS.weekday**-2)
    alone[count - 1] = 1e-2
    rest = np.diag(alone) + np.outer(slopes[-1], slopes[-1]) / SETTINGS.log_r**2
    return rest + bends.T @ bends / variances[:, None, None], -len(bends) * np.log(variances)


def _modes(
    counts: Counts, design: Array, precision: Array, size: Float[Array, "grid 1"]
) -> tuple[Float[Array, "grid size"], Float[Array, "grid size size"], Float[Array, " grid"]]:
    """Find each grid point's mode by Newton's method, with its curvature and log-likelihood."""
    y, offset = counts.values, np.log(counts.exposure)

    def curvature_with(weights: Array) -> Array:
        return precision + design.T * weights[:, None] @ design

    weights = (y + 0.5) * size / (y + 0.5 + size)
    pull = (weights * (np.log(y + 0.5) - offset)) @ design
    x = np.linalg.solve(curvature_with(weights), pull[..., None])[..., 0]
    for _ in range(_MOST_ITERATIONS):
        means = np.exp((x @ design.T + offset).clip(-200, 200))
        share = size / (size + means)
        curvature = curvature_with(share * means * np.maximum((size + y) / (size + means), 1))
        gradient = (share * (y - means)) @ design - np.einsum("gij,gj->gi", precision, x)
        step = np.linalg.solve(curvature, gradient[..., None])[..., 0]
        x += step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / _LARGEST_STEP, 1)
        if (step * gradient).sum(axis=1).max() < _TOLERANCE:
            break
    logs = gammaln(y + size) - gammaln(size) + size * np.log(share) - y * np.log1p(size / means)
    return x, curvature, logs.sum(axis=1)


def _renewal(
    x: Float[Array, "grid knots"], knots: Array, mean: float, sd: float
) -> tuple[Float[Array, " grid"], Float[Array, "grid knots"]]:
    """Give log R at the last knot and its gradient, by Gauss-Laguerre quadrature over the past."""
    shape = min((mean / sd) ** 2, _MOST_SHAPE)
    lags, weights = roots_genlaguerre(_LAGS, shape - 1)
    past = _hats(-lags * mean / shape, knots)
    terms = x @ past.T + np.log(weights / weights.sum())
    total = logsumexp(terms, axis=1, keepdims=True)
    return x[:, -1] - total[:, 0], np.eye(len(knots))[-1] - np.exp(terms - total) @ past
