"""Which parameters a fit estimates, within what bounds and under what priors.

The free ones are a vector `w` on their working scale: the logarithm of a positive one, and the
value itself of any other. This is the only map between that vector and names.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from seirjax.errors import InputError, unknown
from seirjax.model.arrays import Array, Values, namespace
from seirjax.model.distributions import Distribution, log_density
from seirjax.model.parameter import KINDS, Parameter
from seirjax.problems.settings import Settings

# A default prior puts 95% within a factor of about 20 of the default value.
PRIOR_WIDTH = 1.5
# On a log scale, a lower bound of zero stands for this share of the upper bound.
_NEARLY_ZERO = 1e-9
# The interquartile range of a standard normal.
_QUARTILES_APART = 1.349


class FreeParameter(NamedTuple):
    """A parameter to estimate. The first start is at `guess`. A day recurs after `period`."""

    name: str
    guess: float
    low: float
    high: float
    log: bool
    prior: Distribution | None
    of_noise: bool = False
    period: float | None = None

    def working(self, value: Any) -> Any:
        return np.log(value) if self.log else value

    def natural(self, w: Any) -> Any:
        return np.exp(w) if self.log else w

    def log_prior(self, w: float) -> float:
        """Give the prior's log density on the working scale, up to a constant."""
        if self.prior is None:
            return 0.0
        return float(
            working_density(self.prior.family, np.array(w), self.prior.arguments, self.log)
        )

    def log_prior_slope(self, w: float) -> float:
        low, high = self.working([self.low, self.high])
        ends = np.clip(w + 1e-6 * (high - low) * np.array([-1, 1]), low, high)
        return (self.log_prior(ends[1]) - self.log_prior(ends[0])) / (np.ptp(ends) or 1.0)

    @property
    def prior_mass(self) -> float:
        """The share of its prior that lies within its bounds."""
        if self.prior is None or self.low == self.high:
            return 1.0
        ends = self.prior.cdf(np.array([self.low, self.high]))
        return max(float(ends[1] - ends[0]), 1e-300)

    @property
    def prior_precision(self) -> float:
        """The precision, on the working scale, of a normal as wide as the prior within bounds."""
        if self.prior is None:
            return 0.0
        is_normal = self.prior.family == "normal" and not self.log and self.prior_mass == 1
        if is_normal or (self.prior.family == "lognormal" and self.log):
            return self.prior.arguments[1] ** -2
        grid = np.linspace(self.working(self.low), self.working(self.high), 20_001)
        below = self.prior.cdf(self.natural(grid))
        width = np.ptp(np.interp(below[0] + np.ptp(below) * np.array([0.25, 0.75]), below, grid))
        return float((_QUARTILES_APART / width) ** 2) if width > 0 and np.ptp(below) > 0 else 0.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ParameterSpace:
    """The free and fixed parameters, as a pytree whose leaves are bounds, priors and values.

    The noises' parameters come last, and `solved` counts those before them.
    """

    names: tuple[str, ...] = field(metadata={"static": True})
    logs: tuple[bool, ...] = field(metadata={"static": True})
    families: tuple[str | None, ...] = field(metadata={"static": True})
    solved: int = field(metadata={"static": True})
    fixed: Values
    low: Float[Array, " free"]
    high: Float[Array, " free"]
    prior_arguments: Float[Array, "free 2"]
    log_mass: Float[Array, ""]

    @classmethod
    def of(cls, free: Sequence[FreeParameter], fixed: Values) -> "ParameterSpace":
        return cls(
            tuple(each.name for each in free),
            tuple(each.log for each in free),
            tuple(each.prior and each.prior.family for each in free),  # type: ignore[misc]
            sum(not each.of_noise for each in free),
            {name: np.asarray(value, float) for name, value in fixed.items()},
            np.array([each.working(each.low) for each in free], float),
            np.array([each.working(each.high) for each in free], float),
            padded_arguments([each.prior for each in free]),
            np.log([each.prior_mass for each in free]).sum(),
        )

    def named(self, w: Float[Array, " free"]) -> dict[str, Array]:
        """The fixed values, and the first `len(w)` free ones on their natural scale."""
        xp, logs = namespace(w), np.array(self.logs[: len(w)], bool)
        natural = xp.where(logs, xp.exp(xp.where(logs, w, 0.0)), w)
        free = natural if xp is np else xp.unstack(natural)
        return {**self.fixed, **dict(zip(self.names, free, strict=False))}

    def log_prior(self, w: Float[Array, " free"]) -> Float[Array, ""]:
        """Give the log density of `w`, each prior normalised within its bounds, or else flat."""
        total = 0 * w.sum() - self.log_mass
        for index, (family, log) in enumerate(zip(self.families, self.logs, strict=True)):
            if family:
                total += working_density(family, w[index], self.prior_arguments[index], log)
        return total


def padded_arguments(priors: Sequence[Distribution | None]) -> Float[Array, "priors 2"]:
    padded = [(*(prior.arguments if prior else ()), 0.0, 0.0)[:2] for prior in priors]
    return np.reshape(padded, (-1, 2))


def working_density(
    family: str, w: Float[Array, "*values"], arguments: Any, log: bool
) -> Float[Array, "*values"]:
    """A prior's log density on the working scale."""
    return (
        log_density(family, namespace(w).exp(w), arguments) + w
        if log
        else log_density(family, w, arguments)
    )


def _by_element(known: Mapping[str, Parameter], given: Mapping[str, Any]) -> dict[str, Any]:
    """Spread what is said of a vector over its elements. What is said of an element wins."""
    elements = [name for parameter in known.values() for name in parameter.elements]
    spread: dict[str, Any] = {}
    for name, value in given.items():
        if name not in known and name not in elements:
            raise unknown("parameter", name, dict.fromkeys([*known, *elements]))
        if name in known:
            spread |= dict.fromkeys(known[name].elements, value)
    return spread | {name: value for name, value in given.items() if name in elements}


def choose_free(
    parameters: Sequence[Parameter],
    settings: Settings,
    of_model: Collection[str],
    of_noise: Collection[str],
    no_default_prior: Collection[str],
) -> tuple[list[FreeParameter], dict[str, float]]:
    """The free ones of `parameters`, and the fixed values of those that are not the model's."""
    known = {parameter.name: parameter for parameter in parameters}
    fix, bounds, priors = (
        _by_element(known, given) for given in (settings.fix, settings.bounds, settings.priors)
    )
    asked = {*_by_element(known, dict.fromkeys(settings.free)), *bounds, *priors}
    free, fixed = [], {}
    for parameter in parameters:
        named = any(name in asked or name in fix for name in parameter.elements)
        for name, default in zip(parameter.elements, np.ravel(parameter.default), strict=True):
            if name not in fix and (parameter.fit or name in asked):
                single = replace(parameter, name=name, default=float(default), labels=())
                wide = settings.default_priors and name not in no_default_prior
                prior = priors.get(name) or (single.prior if settings.default_priors else None)
                found = _free(single, bounds.get(name), prior, wide and name not in of_noise)
                free.append(found._replace(of_noise=name in of_noise))
            elif named and parameter.name not in of_model:
                fixed[name] = parameter.checked(fix.get(name, default), name)
    return sorted(free, key=lambda each: each.of_noise), fixed


def _free(parameter: Parameter, bounds: Any, prior: str | None, wide: bool) -> FreeParameter:
    name, guess = parameter.name, float(np.ravel(parameter.default)[0])
    kind = KINDS[parameter.kind]
    log = kind.limits[0] >= 0
    if bounds is not None:
        low, high = parameter.checked_bounds(bounds)
    elif parameter.bounds:
        low, high = parameter.bounds
    elif log and guess > 0:
        low, high = min(kind.bounds[0], guess / 100), max(kind.bounds[1], guess * 10)
        high = min(high, kind.limits[1])
    else:
        low, high = min(kind.bounds[0], 2 * guess), max(kind.bounds[1], 2 * guess)

    distribution = Distribution.parse(prior) if prior else None
    if distribution:
        least, most = distribution.support
        # Just inside, since a density may be zero or infinite at the edge of its support.
        inner = (
            low if low > least else least + 1e-9 * abs(least or high),
            high if high < most else most * (1 - 1e-9 * np.sign(most)),
        )
        if inner[0] >= inner[1]:
            raise InputError(
                f"The prior {distribution} gives no weight to the bounds of {name}, {low:g} to "
                f"{high:g}. Change the prior or the bounds."
            )
        low, high = inner
    if log:
        low = low or _NEARLY_ZERO * high
    if not low < guess < high:
        guess = float(np.sqrt(max(low, high / 1000) * high)) if log else (low + high) / 2
    if distribution is None and log and wide:
        distribution = Distribution("lognormal", (guess, PRIOR_WIDTH))
    return FreeParameter(name, guess, low, high, log, distribution)
