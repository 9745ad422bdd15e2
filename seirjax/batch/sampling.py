"""Designs: which sets of parameters to run."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from seirjax.batch.refinement import Columns
from seirjax.errors import InputError
from seirjax.model.distributions import Distribution
from seirjax.model.formula import constant
from seirjax.model.parameter import KINDS, Parameter

# Cutting off more than this share of a distribution is worth a note, and more than half an error.
_NOTICEABLE = 1e-3


@dataclass(frozen=True)
class Spread:
    """How one parameter varies: evenly between `low` and `high`, or as a distribution.

    A distribution is used between its quantiles `low` and `high`, which the parameter can take.
    """

    low: float
    high: float
    distribution: Any = None
    text: str = ""
    is_cut: bool = False

    @classmethod
    def of(cls, given: Any, parameter: Parameter, name: str) -> "Spread":
        """From `(low, high)`, `"low:high"`, `"normal(2, 1)"` or a frozen SciPy distribution."""
        if isinstance(given, str) and ":" in given:
            given = [constant(part) for part in given.split(":")]
        if isinstance(given, tuple | list | np.ndarray) and np.ndim(np.array(given, object)) == 1:
            if len(given) == 2:
                low, high = (parameter.checked(end, f"An end of {name}'s range") for end in given)
                if low >= high:
                    raise InputError(f"The range of {name} must rise, not be {low:g} to {high:g}.")
                return cls(low, high, text=f"{low:.6g} to {high:.6g}")
        elif isinstance(given, str) and "(" in given:
            return cls._within(Distribution.parse(given).in_scipy(), given.strip(), parameter, name)
        elif hasattr(given, "ppf") and hasattr(given, "dist"):
            arguments = [*map(str, given.args), *(f"{k}={v}" for k, v in given.kwds.items())]
            return cls._within(given, f"{given.dist.name}({', '.join(arguments)})", parameter, name)
        raise InputError(
            f"{name} varies over a range, like 0.1:0.5, or a distribution, like "
            f"lognormal(0.3, 0.2), not {given!r}."
        )

    @classmethod
    def _within(cls, distribution: Any, text: str, parameter: Parameter, name: str) -> "Spread":
        kind = KINDS[parameter.kind]
        low = float(distribution.cdf(np.nextafter(kind.limits[0], -math.inf)))
        high = float(distribution.cdf(kind.limits[1]))
        if not high - low >= 0.5:
            raise InputError(
                f"Most of {text} is out of range for {name}, which is {kind.requirement}. Choose "
                "another distribution."
            )
        is_cut = 1 - (high - low) > _NOTICEABLE
        if is_cut:
            text += f", less the {1 - (high - low):.1%} of it that {name} cannot take"
        return cls(low, high, distribution, text, is_cut)

    def at(self, shares: np.ndarray) -> np.ndarray:
        """The values below which these shares of it lie."""
        along = self.low + shares * (self.high - self.low)
        return along if self.distribution is None else self.distribution.ppf(along)


def grid(axes: Mapping[str, np.ndarray]) -> Columns:
    """Every combination, with the last name changing fastest."""
    meshes = np.meshgrid(*axes.values(), indexing="ij")
    return {name: mesh.ravel() for name, mesh in zip(axes, meshes, strict=True)}


def quasi_random(count: int, dimensions: int, seed: int) -> np.ndarray:
    """Scrambled Sobol' points, one row for each dimension, strictly inside the unit cube."""
    from scipy.stats import qmc

    with warnings.catch_warnings():
        # A count that is no power of two is less even, but still more so than random draws.
        warnings.filterwarnings("ignore", "The balance properties")
        points = qmc.Sobol(dimensions, rng=seed).random(count)
    return (points + 2.0**-31).T


def draws(spreads: Mapping[str, Spread], count: int, seed: int) -> Columns:
    points = quasi_random(count, len(spreads), seed)
    return {name: spreads[name].at(row) for name, row in zip(spreads, points, strict=True)}


def saltelli(spreads: Mapping[str, Spread], count: int, seed: int) -> Columns:
    """Two sets of `count` draws, A and B, then for each parameter A with that one from B."""
    size = len(spreads)
    points = quasi_random(count, 2 * size, seed)
    columns = {}
    for index, (name, spread) in enumerate(spreads.items()):
        a, b = spread.at(points[index]), spread.at(points[size + index])
        columns[name] = np.concatenate([a, b, *(b if at == index else a for at in range(size))])
    return columns
