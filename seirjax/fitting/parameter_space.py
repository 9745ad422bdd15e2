"""Which parameters a fit estimates, within what bounds and under what priors."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from seirjax.data.cases import Cases
from seirjax.errors import InputError, unknown
from seirjax.fitting.problem import LEAD
from seirjax.fitting.settings import Settings
from seirjax.model.distributions import Distribution
from seirjax.model.model import Model
from seirjax.model.parameter import KINDS, Parameter
from seirjax.observation.noise import LIKELIHOODS
from seirjax.observation.observation import LONGEST_DELAY, WEEKDAYS, Channel

# A default prior puts 95% within a factor of about 20 of the default value.
PRIOR_WIDTH = 1.5
# On a log scale, a lower bound of zero stands for this share of the upper bound.
_NEARLY_ZERO = 1e-9
_LONGEST_LEAD = 120
_QUARTILES = np.array([0.25, 0.75])
# Those of a standard normal.
_QUARTILES_APART = 1.349


class Unknown(NamedTuple):
    """A free parameter. `guess` is where the first start begins."""

    name: str
    guess: float
    low: float
    high: float
    log: bool
    prior: Distribution | None

    def working(self, value: Any) -> Any:
        return np.log(value) if self.log else value

    def natural(self, w: Any) -> Any:
        return np.exp(w) if self.log else w

    @property
    def prior_precision(self) -> float:
        """That of a normal as wide as the prior within the bounds, on the working scale."""
        if self.prior is None:
            return 0.0
        if self.prior.family == "lognormal" and self.log:
            return self.prior.arguments[1] ** -2
        prior = self.prior.in_scipy()
        quartiles = prior.ppf(
            prior.cdf(self.low) + np.ptp(prior.cdf([self.low, self.high])) * _QUARTILES
        )
        width = np.ptp(self.working(quartiles)) / _QUARTILES_APART
        return float(width**-2) if np.isfinite(width) and width > 0 else 0.0


def observation_parameters(channels: tuple[Channel, ...], cases: Cases) -> list[Parameter]:
    """Those of the reporting. All but the spreads take part only when a user names them."""
    found = [Parameter(LEAD, 14.0, "day", bounds=(0, _LONGEST_LEAD), fit=False)]
    for channel in channels:
        series = channel.series
        spread = LIKELIHOODS[channel.likelihood].spread
        if spread == "sd":
            largest = max(float(cases.with_active().table[series].max()), 1.0)
            found.append(Parameter(f"sd.{series}", largest / 10, "people", bounds=(1e-3, largest)))
        elif spread:
            linear = channel.likelihood == "negbin-linear"
            guess, bounds = (10.0, (1e-2, 1e7)) if linear else (0.3, (1e-5, 1e3))
            found.append(Parameter(f"dispersion.{series}", guess, "factor", bounds=bounds))
        found += [
            Parameter(
                f"reporting.{series}", 0.5, "share", bounds=(1e-3, 1), prior="beta(1, 2)", fit=False
            ),
            Parameter(f"delay.{series}", 5.0, "duration", bounds=(0.1, LONGEST_DELAY), fit=False),
            Parameter(f"weekday.{series}", 1.0, "factor", fit=False, labels=WEEKDAYS[1:]),
        ]
    return found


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


def choose_unknowns(
    model: Model, parameters: list[Parameter], settings: Settings
) -> tuple[list[Unknown], dict[str, float]]:
    """The free ones of `parameters`, and the fixed values of those that are not the model's."""
    known = {parameter.name: parameter for parameter in parameters}
    fix, bounds, priors = (
        _by_element(known, given) for given in (settings.fix, settings.bounds, settings.priors)
    )
    asked = {*_by_element(known, dict.fromkeys(settings.free)), *bounds, *priors}
    for name in {*settings.free, *settings.bounds, *settings.priors} & set(settings.fix):
        raise InputError(f"{name} is fixed, so it cannot also be free or have bounds or a prior.")
    replaced = {target for target, _, schedule in model.variations if schedule.replaces}

    unknowns, fixed = [], {}
    for parameter in parameters:
        own = parameter.name in model.all_parameters
        named = any(name in asked or name in fix for name in parameter.elements)
        for name, default in zip(parameter.elements, np.ravel(parameter.default), strict=True):
            usual = parameter.fit and parameter.name not in replaced
            if name not in fix and (usual or name in asked):
                single = replace(parameter, name=name, default=float(default), labels=())
                wide = settings.default_priors and not name.startswith(("dispersion.", "sd."))
                prior = priors.get(name) or (single.prior if settings.default_priors else None)
                unknowns.append(_unknown(single, bounds.get(name), prior, wide))
            elif named and not own:
                fixed[name] = parameter.checked(fix.get(name, default), name)
    return unknowns, fixed


def _unknown(parameter: Parameter, bounds: Any, prior: str | None, wide: bool) -> Unknown:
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
            max(low, least + 1e-9 * abs(least or high)),
            min(high, most * (1 - 1e-9 * np.sign(most))),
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
    return Unknown(name, guess, low, high, log, distribution)
