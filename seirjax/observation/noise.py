"""How a report scatters around its expected value.

Each function takes the expected value `mean` and the series' `spread`, which is its dispersion or
its standard deviation. Fisher scoring needs only the variance and the information on the spread.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlogy

from seirjax.model.arrays import Numeric


class Likelihood(NamedTuple):
    # The negative log-likelihood of `observed`.
    loss: Callable[[Numeric, Numeric, Numeric], Numeric]
    variance: Callable[[Numeric, Numeric], Numeric]
    # Its last argument multiplies the variance, for reports that scatter more than it assumes.
    draw: Callable[[np.random.Generator, Numeric, Numeric, Numeric], Numeric]
    # The name of its spread parameter, if it has one.
    spread: str | None = None
    # The Fisher information on the log of the spread, as that of a normal with the same variance.
    spread_information: Callable[[Numeric, Numeric], Numeric] = lambda mean, spread: 0 * mean
    # What the curvature in the mean has beyond 1 / variance. It steadies the optimizer's steps.
    extra_curvature: Callable[[Numeric, Numeric], Numeric] = lambda mean, spread: 0 * mean


def _counts(random: np.random.Generator, mean: Numeric, odds: Numeric) -> Numeric:
    """Draws whose variance is mean (1 + odds)."""
    odds = np.maximum(odds, 1e-12)
    return random.poisson(np.minimum(random.gamma(mean / odds, odds), 1e18))


def _roots(random: np.random.Generator, mean: Numeric, _: Numeric, times: Numeric) -> Numeric:
    return np.maximum(random.normal(np.sqrt(mean + 1), times**0.5), 1) ** 2 - 1


def _negative_binomial(excess: Callable[[Numeric, Numeric], Numeric]) -> Likelihood:
    """The one whose variance is mean (1 + excess(mean, dispersion))."""

    def loss(observed: Numeric, mean: Numeric, dispersion: Numeric) -> Numeric:
        odds = excess(mean, dispersion)
        size = mean / odds
        ways = gammaln(observed + size) - gammaln(size) - gammaln(observed + 1)
        return size * jnp.log1p(odds) + observed * jnp.log1p(1 / odds) - ways

    def draw(
        random: np.random.Generator, mean: Numeric, spread: Numeric, times: Numeric
    ) -> Numeric:
        return _counts(random, mean, times * excess(mean, spread) + times - 1)

    return Likelihood(
        loss,
        lambda mean, dispersion: mean * (1 + excess(mean, dispersion)),
        draw,
        "dispersion",
        lambda mean, dispersion: (1 - 1 / (1 + excess(mean, dispersion))) ** 2 / 2,
    )


def _curvature_of_lumps(mean: Numeric, dispersion: Numeric) -> Numeric:
    """Where most reports are zero, whether there is one at all tells much of the mean."""
    any_report = -jnp.expm1(-mean / dispersion * jnp.log1p(dispersion))
    return any_report / mean**2 * dispersion / (1 + dispersion)


LIKELIHOODS = {
    "negbin": _negative_binomial(lambda mean, dispersion: dispersion * mean),
    "negbin-linear": _negative_binomial(lambda mean, dispersion: dispersion + 0 * mean)._replace(
        extra_curvature=_curvature_of_lumps
    ),
    "poisson": Likelihood(
        lambda observed, mean, _: mean - xlogy(observed, mean) + gammaln(observed + 1),
        lambda mean, _: mean,
        lambda random, mean, _, times: _counts(random, mean, times - 1),
    ),
    "normal": Likelihood(
        lambda observed, mean, sd: (((observed - mean) / sd) ** 2 + jnp.log(2 * np.pi * sd**2)) / 2,
        lambda mean, sd: sd**2 + 0 * mean,
        lambda random, mean, sd, times: random.normal(mean, sd * times**0.5),
        "sd",
        lambda mean, sd: 2 + 0 * mean,
    ),
    # A loss, not a likelihood. It acts as a normal one of unit variance on the square roots.
    "sqrt": Likelihood(
        lambda observed, mean, _: (jnp.sqrt(mean + 1) - jnp.sqrt(observed + 1)) ** 2 / 2,
        lambda mean, _: 4 * (mean + 1),
        _roots,
    ),
}
