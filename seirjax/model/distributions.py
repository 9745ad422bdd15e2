"""Distributions written as text, for priors and for draws."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.scipy.special
import numpy as np
from jaxtyping import Float
from scipy import special

from seirjax.errors import InputError, unknown
from seirjax.model import numpyro_priors
from seirjax.model.arrays import Array, namespace
from seirjax.model.formulas import formula


class _Family(NamedTuple):
    arguments: tuple[str, ...]
    valid: Callable[..., bool]
    requirement: str
    support: Callable[..., tuple[float, float]]
    log_density: Callable[..., Float[Array, "*values"]]
    cdf: Callable[..., Float[Array, "*values"]]
    in_scipy: Callable[..., Any]


def _positive(*numbers: float) -> bool:
    return min(numbers) > 0


def _log(x: Float[Array, "*values"]) -> Float[Array, "*values"]:
    return namespace(x).log(x)


def _log_gamma(x: Float[Array, ""]) -> Float[Array, ""]:
    return (special if namespace(x) is np else jax.scipy.special).gammaln(x)


def _normal(z: Float[Array, "*values"], sd: Float[Array, ""]) -> Float[Array, "*values"]:
    return -((z / sd) ** 2 + math.log(2 * math.pi)) / 2 - _log(sd)


def _laplace(z: Float[Array, "*values"], scale: Float[Array, ""]) -> Float[Array, "*values"]:
    return -abs(z) / scale - _log(2 * scale)


def _laplace_cdf(z: Float[Array, "*values"]) -> Float[Array, "*values"]:
    return (1 - np.sign(z) * np.expm1(-np.abs(z))) / 2


def _gamma(x: Float[Array, "*values"], shape: Array, rate: Array) -> Float[Array, "*values"]:
    return shape * _log(rate * x) - _log(x) - rate * x - _log_gamma(shape)


def _beta(x: Float[Array, "*values"], a: Array, b: Array) -> Float[Array, "*values"]:
    constant = _log_gamma(a + b) - _log_gamma(a) - _log_gamma(b)
    return (a - 1) * _log(x) + (b - 1) * namespace(x).log1p(-x) + constant


_FAMILIES = {
    "normal": _Family(
        ("mean", "sd"),
        lambda mean, sd: sd > 0,
        "sd over 0",
        lambda *_: (-math.inf, math.inf),
        lambda x, mean, sd: _normal(x - mean, sd),
        lambda x, mean, sd: special.ndtr((x - mean) / sd),
        lambda stats, mean, sd: stats.norm(mean, sd),
    ),
    "lognormal": _Family(
        ("median", "sd of the log"),
        _positive,
        "both over 0",
        lambda *_: (0, math.inf),
        lambda x, median, sd: _normal(_log(x / median), sd) - _log(x),
        lambda x, median, sd: special.ndtr(np.log(x / median) / sd),
        lambda stats, median, sd: stats.lognorm(sd, scale=median),
    ),
    "laplace": _Family(
        ("median", "scale"),
        lambda median, scale: scale > 0,
        "a scale over 0",
        lambda *_: (-math.inf, math.inf),
        lambda x, median, scale: _laplace(x - median, scale),
        lambda x, median, scale: _laplace_cdf((x - median) / scale),
        lambda stats, median, scale: stats.laplace(median, scale),
    ),
    "loglaplace": _Family(
        ("median", "scale of the log"),
        _positive,
        "both over 0",
        lambda *_: (0, math.inf),
        lambda x, median, scale: _laplace(_log(x / median), scale) - _log(x),
        lambda x, median, scale: _laplace_cdf(np.log(x / median) / scale),
        lambda stats, median, scale: stats.loglaplace(1 / scale, scale=median),
    ),
    "exponential": _Family(
        ("rate",),
        _positive,
        "a rate over 0",
        lambda *_: (0, math.inf),
        lambda x, rate: _log(rate) - rate * x,
        lambda x, rate: -np.expm1(-rate * x),
        lambda stats, rate: stats.expon(scale=1 / rate),
    ),
    "gamma": _Family(
        ("shape", "rate"),
        _positive,
        "both over 0",
        lambda *_: (0, math.inf),
        _gamma,
        lambda x, shape, rate: special.gammainc(shape, rate * x),
        lambda stats, shape, rate: stats.gamma(shape, scale=1 / rate),
    ),
    "invgamma": _Family(
        ("shape", "scale"),
        _positive,
        "both over 0",
        lambda *_: (0, math.inf),
        lambda x, shape, scale: _gamma(1 / x, shape, scale) - 2 * _log(x),
        lambda x, shape, scale: special.gammaincc(shape, scale / x),
        lambda stats, shape, scale: stats.invgamma(shape, scale=scale),
    ),
    "beta": _Family(
        ("a", "b"),
        _positive,
        "both over 0",
        lambda *_: (0, 1),
        _beta,
        lambda x, a, b: special.betainc(a, b, x),
        lambda stats, a, b: stats.beta(a, b),
    ),
    "uniform": _Family(
        ("low", "high"),
        lambda low, high: low < high,
        "low below high",
        lambda low, high: (low, high),
        lambda x, low, high: 0 * x - _log(high - low),
        lambda x, low, high: (x - low) / (high - low),
        lambda stats, low, high: stats.uniform(low, high - low),
    ),
    "loguniform": _Family(
        ("low", "high"),
        lambda low, high: 0 < low < high,
        "0 < low < high",
        lambda low, high: (low, high),
        lambda x, low, high: -_log(x * _log(high / low)),
        lambda x, low, high: np.log(x / low) / np.log(high / low),
        lambda stats, low, high: stats.loguniform(low, high),
    ),
}


def _family(name: str) -> _Family:
    if name in _FAMILIES:
        return _FAMILIES[name]

    def refuse(_: Any) -> None:
        raise InputError(f"{name} serves only as a prior. Draw from one of SciPy's distributions.")

    support, density, cdf = numpyro_priors.functions_of(name)
    return _Family((), _positive, "", lambda: support, density, cdf, refuse)


def as_text(prior: Any) -> Any:
    """Write a NumPyro distribution as text that gives it back, and leave all else as it is."""
    return numpyro_priors.written(prior) if hasattr(prior, "log_prob") else prior


@dataclass(frozen=True)
class Distribution:
    """A family and its arguments. One of NumPyro's has its whole text as its family."""

    family: str
    arguments: tuple[float, ...]

    @classmethod
    def parse(cls, text: Any) -> "Distribution":
        """Read text such as `normal(2, 1)`, or take a NumPyro distribution."""
        text = as_text(text)
        if isinstance(text, str) and text.startswith(numpyro_priors.PREFIX):
            _family(text)
            return cls(text, ())
        match = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text) if isinstance(text, str) else None
        if not match:
            raise InputError(f"{text!r} is not a distribution. Write it like normal(2, 1).")
        name = match[1].lower()
        if name not in _FAMILIES:
            raise unknown("distribution", name, _FAMILIES)
        family = _FAMILIES[name]
        try:
            numbers = tuple(map(formula.constant, match[2].split(",")))
        except ValueError:
            numbers = ()
        complete = len(numbers) == len(family.arguments) and all(map(math.isfinite, numbers))
        if not (complete and family.valid(*numbers)):
            raise InputError(
                f"Cannot read {text!r}. Write {name}({', '.join(family.arguments)}) "
                f"with {family.requirement}."
            )
        return cls(name, numbers)

    def __str__(self) -> str:
        return self.family + f"({', '.join(map(repr, self.arguments))})" * bool(self.arguments)

    @property
    def support(self) -> tuple[float, float]:
        return _family(self.family).support(*self.arguments)

    def cdf(self, x: Float[Array, "*values"]) -> Float[Array, "*values"]:
        """Give the probability below each of `x`, which lie within the support."""
        return _family(self.family).cdf(x, *self.arguments)

    def in_scipy(self) -> Any:
        """The same distribution as a frozen one of `scipy.stats`, for quantiles and draws."""
        from scipy import stats

        return _family(self.family).in_scipy(stats, *self.arguments)


def log_density(
    family: str, x: Float[Array, "*values"], arguments: Float[Array, "2"]
) -> Float[Array, "*values"]:
    """Give a family's log density at `x`. Its arguments may be traced, and may be padded."""
    count = len(_family(family).arguments)
    return _family(family).log_density(x, *(arguments[index] for index in range(count)))
