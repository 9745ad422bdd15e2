"""How a report scatters around its expected value.

Each function of a `Noise` takes the expected value `mean`, `trials` (a proportion's number tested,
or the share of a count that is reported so far), and then the noise's own parameters. Intervals,
bands, drifts and sampling follow from an entry of `NOISES`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, log_ndtr, logsumexp, xlogy
from jaxtyping import Float
from scipy import special

from seirjax.model.arrays import Array, namespace
from seirjax.model.parameter import Parameter

Reports = Float[Array, "*reports"]
COUNTS = ("incidence", "cumulative", "prevalence")
ANY_KIND = (*COUNTS, "proportion", "measurement")
# Keeps the likelihood of a negative test finite where the model expects none.
_NEARLY_ALL = 1 - 1e-9
# The logistic scale at which one report in 500 is of somebody where there is nobody.
_LEAST_SCALE = 0.08
# How many values of a censored report are added up.
_NODES = 24


class Noise(NamedTuple):
    """A distribution of reports.

    Args:
        kinds: The kinds of series that it suits.
        loss: Minus the log-likelihood. It takes the observed value first.
        variance: The inverse of Fisher's information on the mean, which is usually the variance.
        quantile: Takes a level, a mean, a variance and then the usual arguments after the mean.
            The variance is larger than the noise's where the mean is uncertain.
        parameters: Its own, given the largest report. The first sets the spread.
        information: Fisher's information on the logarithm of each of those.
        power: The variance that the first of them adds goes with this power of it.
        transform: The scale on which the noise is the same for any mean, if there is one.
        extra_curvature: What the curvature in the mean has beyond Fisher's information. It
            steadies the optimizer's steps.
        weekly_prior: A prior on the spread of reports that are pooled by the week.
        is_likelihood: False for a loss that is no probability, and so has no AIC.
        positive: Whether a report of zero is impossible.
        log_below: The log probability of a report under a limit, which it takes first, if that
            has a closed form.
    """

    kinds: tuple[str, ...]
    loss: Callable[..., Reports]
    variance: Callable[..., Reports]
    quantile: Callable[..., Reports]
    parameters: Callable[[float], tuple[Parameter, ...]] = lambda largest: ()
    information: Callable[..., tuple[Reports, ...]] = lambda mean, trials: ()
    power: float = 1.0
    transform: Callable[[Reports], Reports] | None = None
    extra_curvature: Callable[..., Reports] = lambda mean, *_: 0 * mean
    weekly_prior: str | None = None
    is_likelihood: bool = True
    positive: bool = False
    log_below: Callable[..., Reports] | None = None


def is_under_a_limit(observed: Reports, margin: Reports | float) -> Reports:
    """Whether a censored report's range reaches down to zero, as that of a sum need not."""
    return (margin > 0) & (observed <= (1 + 1e-6) * margin)


def censored_loss(
    noise: Noise, observed: Reports, margin: Reports, mean: Reports, *rest: Reports
) -> Reports:
    """Give the loss of reports that are only known to lie within `margin` of `observed`."""
    exact, low = noise.loss(observed, mean, *rest), jnp.maximum(observed - margin, 0)
    if noise.log_below:
        # A mean of replicates that are only partly censored counts as it stands.
        under = is_under_a_limit(observed, margin)
        return jnp.where(under, -noise.log_below(observed + margin, mean, *rest), exact)
    # The probabilities of the counts in range, or the midpoint rule if they are many or no counts.
    whole, nodes = noise.kinds == COUNTS, np.arange(_NODES).reshape(-1, *[1] * observed.ndim)
    width = jnp.where(margin > 0, 2 * margin + whole, 1)
    step = jnp.maximum(width / _NODES, 1.0 * whole)
    inside = nodes * step < width
    values = low + jnp.where(inside, nodes, 0) * step + (step - whole) / 2
    logs = jax.vmap(lambda value: -noise.loss(value, mean, *rest))(values)
    within = logsumexp(jnp.where(inside, logs, -jnp.inf), axis=0) + jnp.log(step)
    return jnp.where(margin > 0, -within, exact)


def share_informed(
    noise: Noise, observed: Reports, margin: Reports, mean: Reports, *rest: Reports
) -> Reports:
    """Give the share of a report's information that is left once it is censored from above.

    A logistic follows the curvature of the normal's log distribution function to within 0.07.
    """
    xp, limit = namespace(mean, observed, *rest), observed + margin
    under = is_under_a_limit(observed, margin)
    room = mean * xp.log(xp.where(under, limit, mean) / mean) if noise.positive else limit - mean
    sds = xp.clip(room / xp.sqrt(noise.variance(mean, *rest)), -20, 20)
    return xp.where(under, 1 / (1 + xp.exp(1.2 * sds - 0.6)), 1.0)


def count_quantile(level: float, mean: Reports, variance: Reports, *_: Any) -> Reports:
    """Give a quantile of the negative binomial with this mean and variance."""
    odds = np.maximum(variance / mean - 1, 1e-4)
    size, chance = mean / odds, 1 / (1 + odds)
    return np.where(chance**size >= level, 0.0, np.ceil(special.nbdtrik(level, size, chance)))


def _share_quantile(
    level: float, mean: Reports, variance: Reports, trials: Reports, *_: Any
) -> Reports:
    """Give a quantile of the beta with this mean and variance, to the nearest whole test."""
    mean = np.minimum(mean, _NEARLY_ALL)
    size = np.maximum(mean * (1 - mean) / variance - 1, 1e-3)
    return np.round(special.betaincinv(mean * size, (1 - mean) * size, level) * trials) / trials


def _root_quantile(level: float, mean: Reports, variance: Reports, *_: Any) -> Reports:
    root = np.sqrt(mean + 1) + special.ndtri(level) * np.sqrt(variance / (4 * (mean + 1)))
    return np.maximum(root, 1) ** 2 - 1


def _spread(name: str, default: float, low: float, high: float) -> Parameter:
    return Parameter(name, default, "factor", bounds=(low, high))


def _sd(largest: float) -> Parameter:
    return _spread("sd", largest / 10, min(1e-3, 1e-5 * largest), largest)


def _negative_binomial(odds_of: Callable[..., Reports], dispersion: Parameter) -> Noise:
    """Make the negative binomial whose variance is mean (1 + odds_of(mean, dispersion))."""

    def loss(observed: Reports, mean: Reports, _: Reports, dispersion: Reports) -> Reports:
        odds = odds_of(mean, dispersion)
        size = mean / odds
        ways = gammaln(observed + size) - gammaln(size) - gammaln(observed + 1)
        return size * jnp.log1p(odds) + observed * jnp.log1p(1 / odds) - ways

    return Noise(
        COUNTS,
        loss,
        lambda mean, _, dispersion: mean * (1 + odds_of(mean, dispersion)),
        count_quantile,
        lambda _: (dispersion,),
        # As that of a normal distribution with the same variance.
        lambda mean, _, dispersion: ((1 - 1 / (1 + odds_of(mean, dispersion))) ** 2 / 2,),
    )


def _curvature_of_lumps(mean: Reports, _: Reports, dispersion: Reports) -> Reports:
    """Give the curvature that comes from whether there is any report, where most are zero."""
    any_report = -jnp.expm1(-mean / dispersion * jnp.log1p(dispersion))
    return any_report / mean**2 * dispersion / (1 + dispersion)


def with_thinning(dispersion: Reports, share: Reports) -> Reports:
    """Add the binomial scatter of a count of which only a share is reported so far."""
    return dispersion + abs(1 - share)


def squared_scale(mean: Reports, dispersion: Reports) -> Reports:
    """Give the squared scale of a logistic whose variance is dispersion * mean."""
    return 3 / np.pi**2 * dispersion * mean + _LEAST_SCALE**2


def rounded_loss(observed: Reports, mean: Reports, squared_scale: Reports) -> Reports:
    """Give the loss of a rounded logistic variate, where what is below zero counts as zero.

    The probability is F(upper) - F(lower), which is F(upper) F(-lower) (1 - exp(lower - upper)).
    """
    width, some = jax.lax.rsqrt(squared_scale), observed > 0.5
    lower, upper = (observed - 0.5 - mean) * width, (observed + 0.5 - mean) * width
    below = jnp.where(some, (1 + jnp.exp(-abs(lower))) / -jnp.expm1(-width), 1)
    tails = jnp.where(upper < 0, -upper, jnp.where(some & (lower >= 0), lower, 0))
    return tails + jnp.log((1 + jnp.exp(-abs(upper))) * below)


def _rounded_quantile(level: float, mean: Reports, variance: Reports, *_: Any) -> Reports:
    scale = np.sqrt(np.maximum(variance - 1 / 12, 0) / 3)
    return np.maximum(np.ceil(mean + scale * special.logit(level) - 0.5), 0)


def _log_beta(a: Reports, b: Reports) -> Reports:
    return gammaln(a) + gammaln(b) - gammaln(a + b)


def _log_ways(positive: Reports, trials: Reports) -> Reports:
    return gammaln(trials + 1) - gammaln(positive + 1) - gammaln(trials - positive + 1)


def _binomial_loss(observed: Reports, mean: Reports, trials: Reports) -> Reports:
    positive, mean = observed * trials, jnp.minimum(mean, _NEARLY_ALL)
    chance = positive * jnp.log(mean) + (trials - positive) * jnp.log1p(-mean)
    return -_log_ways(positive, trials) - chance


def _binomial_variance(mean: Reports, trials: Reports) -> Reports:
    return mean * namespace(mean).maximum(1 - mean, 1 - _NEARLY_ALL) / trials


def _beta_binomial_loss(
    observed: Reports, mean: Reports, trials: Reports, dispersion: Reports
) -> Reports:
    positive, mean = observed * trials, jnp.minimum(mean, _NEARLY_ALL)
    a, b = mean / dispersion, (1 - mean) / dispersion
    chance = _log_beta(a + positive, b + trials - positive) - _log_beta(a, b)
    return -_log_ways(positive, trials) - chance


def _design_effect(trials: Reports, dispersion: Reports) -> Reports:
    return (1 + trials * dispersion) / (1 + dispersion)


def _normal_loss(observed: Reports, mean: Reports, _: Reports, sd: Reports) -> Reports:
    return (((observed - mean) / sd) ** 2 + jnp.log(2 * np.pi * sd**2)) / 2


def _student_loss(
    observed: Reports, mean: Reports, _: Reports, sd: Reports, freedom: Reports
) -> Reports:
    scale = jnp.log(sd * jnp.sqrt(freedom)) + _log_beta(freedom / 2, 0.5)
    return scale + student_t_loss(((observed - mean) / sd) ** 2, freedom)[0]


def _student_quantile(
    level: float, mean: Reports, variance: Reports, _: Reports, sd: Reports, freedom: Reports
) -> Reports:
    return mean + special.stdtrit(freedom, level) * np.sqrt(
        variance * (freedom + 1) / (freedom + 3)
    )


def student_t_loss(square: Reports, freedom: Reports) -> tuple[Reports, Reports]:
    """Student's loss for a squared residual, less its constant, and the residual's weight in it."""
    loss = (freedom + 1) / 2 * namespace(square, freedom).log1p(square / freedom)
    return loss, (freedom + 1) / (freedom + square)


NOISES = {
    "negbin": _negative_binomial(
        lambda mean, dispersion: dispersion * mean,
        _spread("dispersion", 0.3, 1e-5, 1e3),
        # A dispersion of 0.0015, with the weight of 30 reports.
    )._replace(weekly_prior="invgamma(15, 0.0225)"),
    "negbin-linear": _negative_binomial(
        lambda mean, dispersion: dispersion + 0 * mean, _spread("dispersion", 10.0, 1e-2, 1e7)
    )._replace(extra_curvature=_curvature_of_lumps),
    "poisson": Noise(
        COUNTS,
        lambda observed, mean, _: mean - xlogy(observed, mean) + gammaln(observed + 1),
        lambda mean, _: mean,
        count_quantile,
    ),
    # It can scatter less than a Poisson, down to counts that are exact.
    "rounded": Noise(
        COUNTS,
        lambda y, mean, share, d: rounded_loss(
            y, mean, squared_scale(mean, with_thinning(d, share))
        ),
        lambda mean, share, d: 3 * squared_scale(mean, with_thinning(d, share)) + 1 / 12,
        _rounded_quantile,
        lambda _: (_spread("dispersion", 1.0, 1e-3, 1e7),),
        lambda mean, share, d: (
            (np.pi**2 + 3) / 36 * (d * mean / (with_thinning(d, share) * mean + 1 / 12)) ** 2,
        ),
    ),
    "binomial": Noise(("proportion",), _binomial_loss, _binomial_variance, _share_quantile),
    "beta-binomial": Noise(
        ("proportion",),
        _beta_binomial_loss,
        lambda mean, trials, d: _binomial_variance(mean, trials) * _design_effect(trials, d),
        _share_quantile,
        lambda _: (_spread("dispersion", 0.02, 1e-7, 10),),
        lambda mean, trials, d: (
            (trials * d / (1 + trials * d) - d / (1 + d)) ** 2 / 2 + 0 * mean,
        ),
    ),
    "normal": Noise(
        ANY_KIND,
        _normal_loss,
        lambda mean, _, sd: sd**2 + 0 * mean,
        lambda level, mean, variance, *_: mean + special.ndtri(level) * np.sqrt(variance),
        lambda largest: (_sd(largest),),
        lambda mean, *_: (2 + 0 * mean,),
        power=2,
        log_below=lambda limit, mean, _, sd: log_ndtr((limit - mean) / sd),
    ),
    # The expected value is its median.
    "lognormal": Noise(
        ANY_KIND,
        lambda y, mean, n, sd: _normal_loss(jnp.log(y), jnp.log(mean), n, sd) + jnp.log(y),
        lambda mean, _, sd: (sd * mean) ** 2,
        lambda level, mean, variance, *_: (
            mean * np.exp(special.ndtri(level) * variance**0.5 / mean)
        ),
        lambda _: (_spread("sd", 1.0, 1e-3, 10),),
        lambda mean, *_: (2 + 0 * mean,),
        power=2,
        transform=np.log,
        positive=True,
        log_below=lambda limit, mean, _, sd: log_ndtr(jnp.log(limit / mean) / sd),
    ),
    "student-t": Noise(
        ANY_KIND,
        _student_loss,
        lambda mean, _, sd, freedom: sd**2 * (freedom + 3) / (freedom + 1) + 0 * mean,
        _student_quantile,
        lambda largest: (
            _sd(largest),
            Parameter("freedom", 4, "factor", bounds=(1, 100), fit=False),
        ),
        # The second is within 15% of the exact one.
        lambda mean, _, sd, f: (2 * f / (f + 3) + 0 * mean, 3.5 / (f + 1.3) ** 2 + 0 * mean),
        power=2,
    ),
    # It acts as a normal likelihood of unit variance on the square roots.
    "sqrt": Noise(
        COUNTS,
        lambda observed, mean, _: (jnp.sqrt(mean + 1) - jnp.sqrt(observed + 1)) ** 2 / 2,
        lambda mean, _: 4 * (mean + 1),
        _root_quantile,
        transform=lambda x: np.sqrt(x + 1),
        is_likelihood=False,
    ),
}

DEFAULT_NOISE = dict.fromkeys(COUNTS, "negbin") | {
    "proportion": "binomial",
    "measurement": "lognormal",
}
MOST_PARAMETERS = max(len(noise.parameters(1.0)) for noise in NOISES.values())
