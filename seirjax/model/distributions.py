"""Distributions written as text, for priors and for draws."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp

from seirjax.errors import InputError, unknown
from seirjax.model.arrays import Numeric


class _Family(NamedTuple):
    arguments: tuple[str, ...]
    valid: Callable[..., bool]
    requirement: str
    support: Callable[..., tuple[float, float]]
    log_density: Callable[..., Numeric]
    in_scipy: Callable[..., Any]


def _positive(*numbers: float) -> bool:
    return min(numbers) > 0


_FAMILIES = {
    "normal": _Family(
        ("mean", "sd"),
        lambda mean, sd: sd > 0,
        "sd over 0",
        lambda *_: (-math.inf, math.inf),
        lambda x, mean, sd: -(((x - mean) / sd) ** 2) / 2,
        lambda stats, mean, sd: stats.norm(mean, sd),
    ),
    "lognormal": _Family(
        ("median", "sd of the log"),
        _positive,
        "both over 0",
        lambda *_: (0, math.inf),
        lambda x, median, sd: -((jnp.log(x / median) / sd) ** 2) / 2 - jnp.log(x),
        lambda stats, median, sd: stats.lognorm(sd, scale=median),
    ),
    "exponential": _Family(
        ("rate",),
        _positive,
        "a rate over 0",
        lambda *_: (0, math.inf),
        lambda x, rate: -rate * x,
        lambda stats, rate: stats.expon(scale=1 / rate),
    ),
    "gamma": _Family(
        ("shape", "rate"),
        _positive,
        "both over 0",
        lambda *_: (0, math.inf),
        lambda x, shape, rate: (shape - 1) * jnp.log(x) - rate * x,
        lambda stats, shape, rate: stats.gamma(shape, scale=1 / rate),
    ),
    "beta": _Family(
        ("a", "b"),
        _positive,
        "both over 0",
        lambda *_: (0, 1),
        lambda x, a, b: (a - 1) * jnp.log(x) + (b - 1) * jnp.log1p(-x),
        lambda stats, a, b: stats.beta(a, b),
    ),
    "uniform": _Family(
        ("low", "high"),
        lambda low, high: low < high,
        "low below high",
        lambda low, high: (low, high),
        lambda x, low, high: 0 * x,
        lambda stats, low, high: stats.uniform(low, high - low),
    ),
    "loguniform": _Family(
        ("low", "high"),
        lambda low, high: 0 < low < high,
        "0 < low < high",
        lambda low, high: (low, high),
        lambda x, low, high: -jnp.log(x),
        lambda stats, low, high: stats.loguniform(low, high),
    ),
}


@dataclass(frozen=True)
class Distribution:
    family: str
    arguments: tuple[float, ...]

    @classmethod
    def parse(cls, text: str) -> "Distribution":
        """Read text such as `normal(2, 1)`."""
        match = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text) if isinstance(text, str) else None
        if not match:
            raise InputError(f"{text!r} is not a distribution. Write it like normal(2, 1).")
        name = match[1].lower()
        if name not in _FAMILIES:
            raise unknown("distribution", name, _FAMILIES)
        family = _FAMILIES[name]
        try:
            numbers = tuple(float(part) for part in match[2].split(","))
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
        return f"{self.family}({', '.join(map(repr, self.arguments))})"

    @property
    def support(self) -> tuple[float, float]:
        return _FAMILIES[self.family].support(*self.arguments)

    def in_scipy(self) -> Any:
        """The same distribution as a frozen one of `scipy.stats`, for quantiles and draws."""
        from scipy import stats

        return _FAMILIES[self.family].in_scipy(stats, *self.arguments)


def log_density(family: str, x: Numeric, arguments: Numeric) -> Numeric:
    """The log density up to a constant. The arguments may be traced, and may be padded."""
    count = len(_FAMILIES[family].arguments)
    return _FAMILIES[family].log_density(x, *(arguments[index] for index in range(count)))
