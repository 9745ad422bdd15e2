"""How a varied parameter is spread, and quasi-random points at which to draw it."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from seirjax.errors import InputError
from seirjax.model.distributions import Distribution
from seirjax.model.formulas.formula import constant
from seirjax.model.parameter import KINDS, Parameter

# Cutting off more than this share of a distribution is worth a note, and more than half an error.
_NOTICEABLE = 1e-3


@dataclass(frozen=True)
class Marginal:
    """How one parameter varies: evenly between `low` and `high`, or as a distribution.

    A distribution is used between its quantiles `low` and `high`, which the parameter can take.
    """

    low: float
    high: float
    distribution: Any = None
    text: str = ""
    is_truncated: bool = False

    @classmethod
    def of(cls, given: Any, parameter: Parameter, name: str) -> "Marginal":
        """Parse `(low, high)`, `"low:high"`, `"normal(2, 1)"` or a frozen SciPy distribution."""
        if isinstance(given, str) and ":" in given:
            given = [constant(part) for part in given.split(":")]
        if isinstance(given, tuple | list | np.ndarray) and np.ndim(np.array(given, object)) == 1:
            if len(given) == 2:
                low, high = (parameter.checked(end, f"An end of {name}'s range") for end in given)
                if low >= high:
                    raise InputError(f"The range of {name} must rise, not be {low:g} to {high:g}.")
                return cls(low, high, text=f"{low:.6g} to {high:.6g}")
        elif isinstance(given, str) and "(" in given:
            return _truncated(Distribution.parse(given).in_scipy(), given.strip(), parameter, name)
        elif hasattr(given, "ppf") and hasattr(given, "dist"):
            arguments = [*map(str, given.args), *(f"{k}={v}" for k, v in given.kwds.items())]
            return _truncated(given, f"{given.dist.name}({', '.join(arguments)})", parameter, name)
        raise InputError(
            f"{name} varies over a range, like 0.1:0.5, or a distribution, like "
            f"lognormal(0.3, 0.2), not {given!r}."
        )

    def at(self, shares: np.ndarray) -> np.ndarray:
        """The quantile function."""
        along = self.low + shares * (self.high - self.low)
        return along if self.distribution is None else self.distribution.ppf(along)


def _truncated(distribution: Any, text: str, parameter: Parameter, name: str) -> Marginal:
    kind = KINDS[parameter.kind]
    low = float(distribution.cdf(np.nextafter(kind.limits[0], -math.inf)))
    high = float(distribution.cdf(kind.limits[1]))
    if not high - low >= 0.5:
        raise InputError(
            f"Most of {text} is out of range for {name}, which is {kind.requirement}. Choose "
            "another distribution."
        )
    is_truncated = 1 - (high - low) > _NOTICEABLE
    if is_truncated:
        text += f", less the {1 - (high - low):.1%} of it that {name} cannot take"
    return Marginal(low, high, distribution, text, is_truncated)


def quasi_random(count: int, dimensions: int, seed: int) -> np.ndarray:
    """Scrambled Sobol' points, one row for each dimension, strictly inside the unit cube."""
    from scipy.stats import qmc

    with warnings.catch_warnings():
        # A count that is no power of two is less even, but still more so than random draws.
        warnings.filterwarnings("ignore", "The balance properties")
        points = qmc.Sobol(dimensions, rng=seed).random(count)
    return (points + 2.0**-31).T
