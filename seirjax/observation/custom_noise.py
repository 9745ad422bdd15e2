"""A noise from a user's function, which gives the log probability of one report.

Fisher's information and the quantiles come from sums over a grid of possible reports.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from seirjax.errors import InputError
from seirjax.model.arrays import Array, namespace
from seirjax.model.flow import hashable
from seirjax.model.parameter import Parameter
from seirjax.observation.noise import ANY_KIND, COUNTS, MOST_PARAMETERS, Noise, Reports

Number = Float[Array, ""]

# Cells on each stretch of the grid: below zero, from there to the mean, and above the mean.
_CELLS, _CELLS_FOR_QUANTILES = 48, 256
# In units of the mean: how far the grid reaches, and how near it comes to the mean and to zero.
_FURTHEST, _LARGEST_COUNT, _NEAREST = 1e6, 1e3, 1e-5
# A function is tried at these means with so many tested, and must sum to 1 within this.
_PROBES, _TRIALS, _TOLERANCE = (0.3, 30.0), 50.0, 0.03
# A parameter is sought within this factor of its default.
_RANGE = 1e4
# NumPy arrays are taken this many numbers at a time, so that one program serves every shape.
_CHUNK = 512
# These name the parameters of a series' reporting.
_TAKEN = ("reporting", "scale", "delay", "weekday", "initial")


class _Cells(NamedTuple):
    edges: Float[Array, " cells+1"]
    reports: Float[Array, " cells"]
    masses: Float[Array, " cells"]


@dataclass(frozen=True)
class CustomNoise:
    """The distribution of one report, as a user's function states it.

    Args:
        traced: What the function computed when it was given, since it may read values that change.
        whole: Whether a report is a count, or a count over its trials.
    """

    function: Callable[..., Number]
    name: str
    own: tuple[Parameter, ...]
    has_trials: bool
    traced: tuple[Any, ...] = ()
    whole: bool = False

    @classmethod
    def of(cls, function: Callable[..., Number]) -> "CustomNoise":
        plain = getattr(function, "func", function)
        name = getattr(plain, "__name__", type(plain).__name__).strip("<>")
        has_trials = "trials" in inspect.signature(function).parameters
        found = cls(hashable(function), name, _own_parameters(function, name), has_trials)
        try:
            with jax.enable_x64(True):
                closed = jax.make_jaxpr(lambda x: found.log_probability(*x))(
                    np.ones(3 + len(found.own))
                )
        except TypeError as error:
            raise InputError(
                f"The likelihood {name} must be pure JAX, and give one number for one report. Use "
                "jax.numpy and jax.scipy in place of numpy, scipy and math, and jnp.where in place "
                "of `if`."
            ) from error
        numbers = (np.asarray(each).tobytes() for each in closed.consts)
        return replace(found, traced=(str(closed), *numbers))

    def log_probability(
        self, observed: Number, mean: Number, trials: Number, *own: Number
    ) -> Number:
        named = {each.name: value for each, value in zip(self.own, own, strict=True)}
        named |= {"trials": trials} if self.has_trials else {}
        return jnp.reshape(self.function(observed, mean, **named), ())

    def step(self, trials: Number) -> Number:
        return 1 / trials if self.has_trials else 1.0

    def loss(self, observed: Number, mean: Number, trials: Number, *own: Number) -> Number:
        if not self.whole:
            return -self.log_probability(observed, mean, trials, *own)
        # A count with a fraction, as cleaning can leave, takes from its two neighbours.
        step = self.step(trials)
        below = jnp.floor(observed / step + 1e-9)
        part = jnp.maximum(observed / step - below, 0.0)
        counts = below, below + (part > 1e-9)
        first, second = (self.log_probability(n * step, mean, trials, *own) for n in counts)
        return -first - part * (second - first)

    def cells(self, count: int, mean: Number, trials: Number, *own: Number) -> _Cells:
        """Cells that grow geometrically from zero and from the mean, since no scale is known."""
        step, along = self.step(trials), np.linspace(0, 1, 2 * count + 1)
        nearest = step / 4 if self.whole else _NEAREST * mean
        furthest = (_LARGEST_COUNT if self.whole else _FURTHEST) * (mean + 1)
        away = nearest * (furthest / nearest) ** along
        logits = (2 * along - 1) * jnp.log(2 + mean / nearest)
        between = mean / (1 + jnp.exp(-logits))
        points = jnp.concatenate([-away[::-1], between[1:-1], mean + away])
        edges, reports = points[::2], points[1::2]
        if self.whole:
            edges = (jnp.floor(edges / step) + 0.5) * step
            reports = jnp.floor((edges[1:] + edges[:-1]) / 2 / step + 0.5) * step
        logs = jax.vmap(lambda y: self.log_probability(y, mean, trials, *own))(reports)
        widths = (edges[1:] - edges[:-1]) / (step if self.whole else 1.0)
        return _Cells(edges, reports, jnp.where(logs > -jnp.inf, jnp.exp(logs) * widths, 0.0))

    def total(self, *arguments: Number) -> Number:
        return self.cells(_CELLS_FOR_QUANTILES, *arguments).masses.sum()

    def information(self, place: int, *arguments: Number) -> Number:
        """The expected square of the score in the logarithm of the argument at `place`."""
        _, reports, masses = self.cells(_CELLS, *arguments)

        def logs(value: Number) -> Float[Array, " cells"]:
            moved = (*arguments[:place], value, *arguments[place + 1 :])
            return jax.vmap(lambda y: self.log_probability(y, *moved))(reports)

        scores = jax.jvp(logs, (arguments[place],), (arguments[place],))[1]
        squares = jnp.where(masses > 0, masses * scores**2, 0.0)
        return squares.sum() / (masses.sum() + 1e-300) + 1e-300

    def variance(self, mean: Number, *rest: Number) -> Number:
        return mean**2 / self.information(0, mean, *rest)

    def quantile(self, level: Number, mean: Number, variance: Number, *rest: Number) -> Number:
        """The noise's own quantile, moved from the mean as far as the larger variance asks."""
        edges, _, masses = self.cells(_CELLS_FOR_QUANTILES, mean, *rest)
        own = jnp.interp(level, jnp.cumsum(jnp.append(0.0, masses)) / masses.sum(), edges)
        stretch = jnp.sqrt(variance / self.variance(mean, *rest))
        least = jnp.where(masses > 0, edges[:-1], jnp.inf).min()
        most = jnp.where(masses > 0, edges[1:], -jnp.inf).max()
        if not self.whole:
            return jnp.clip(mean + (own - mean) * stretch, least, most)
        # Counts are skewed, and their square roots nearly symmetric.
        root, own_root = jnp.sqrt(mean), jnp.sqrt(jnp.maximum(own, 0))
        found = jnp.maximum(root + (own_root - root) * stretch, 0) ** 2
        step = self.step(rest[0])
        return jnp.round(jnp.clip(found, least + step / 2, most - step / 2) / step) * step


def _elementwise(function: Callable[..., Number]) -> Callable[..., Reports]:
    """Extend a function of numbers to arrays that broadcast, in JAX or in NumPy."""
    mapped = jax.jit(jax.vmap(function))

    def call(*arrays: Reports) -> Reports:
        xp = namespace(*arrays)
        arrays = xp.broadcast_arrays(*(xp.asarray(each, float) for each in arrays))
        flat, size = [each.ravel() for each in arrays], arrays[0].size
        if xp is jnp:
            return mapped(*flat).reshape(arrays[0].shape)
        chunks = np.array([np.resize(each, (size // _CHUNK + 1, _CHUNK)) for each in flat])
        with jax.enable_x64(True):
            found = [np.asarray(mapped(*chunk)) for chunk in chunks.swapaxes(0, 1)]
        return np.concatenate(found)[:size].reshape(arrays[0].shape)

    return call


def _own_parameters(function: Callable[..., Number], name: str) -> tuple[Parameter, ...]:
    """The arguments after the report and its mean, but for `trials` and keyword-only ones."""
    signature = inspect.signature(function).parameters.values()
    plain = [each for each in signature if each.kind <= each.POSITIONAL_OR_KEYWORD]
    own = {each.name: each.default for each in plain[2:] if each.name != "trials"}
    if len(plain) < 2 or len(own) > MOST_PARAMETERS:
        raise InputError(
            f"The likelihood {name} must take a report, its expected value and at most "
            f"{MOST_PARAMETERS} parameters, as in f(observed, mean, spread=1.0)."
        )
    for key, default in own.items():
        if key in _TAKEN:
            raise InputError(f"In the likelihood {name}, the name {key} is taken. Choose another.")
        if not (isinstance(default, int | float) and 0 < default < np.inf):
            raise InputError(f"In the likelihood {name}, give {key} a default that is over 0.")
    return tuple(
        Parameter(key, default, "factor", bounds=(default / _RANGE, default * _RANGE))
        for key, default in own.items()
    )


def _normalised(reports: CustomNoise, defaults: list[Any]) -> tuple[CustomNoise, float]:
    """Find whether the function is a density or a probability of counts, and at which mean."""
    ways = [replace(reports, whole=whole) for whole in (False, True)]
    totals = [_elementwise(way.total)(np.array(_PROBES), _TRIALS, *defaults) for way in ways]
    for probe, way in np.argwhere(abs(np.transpose(totals) - 1) < _TOLERANCE):
        if not (reports.has_trials and probe):
            return ways[way], _PROBES[probe]
    raise InputError(
        f"The likelihood {reports.name} must return the log probability of a report, with all its "
        f"constants. With a mean of {_PROBES[0]}, its probabilities do not add up to 1. Check its "
        "sign, and that it takes the report first."
    )


@lru_cache(maxsize=32)
def noise_from(reports: CustomNoise) -> Noise:
    """Derive all that a fit needs of a noise from a user's function."""
    own, has_trials = reports.own, reports.has_trials
    defaults = [each.default for each in own]
    reports, mean = _normalised(reports, defaults)
    loss, variance = _elementwise(reports.loss), _elementwise(reports.variance)
    on_own = [_elementwise(partial(reports.information, 2 + place)) for place in range(len(own))]
    power = np.inf
    if own:
        # Where counts are large, the variance is nearly all the first parameter's.
        large = mean if has_trials or not reports.whole else 1e4
        first, second = variance(large, 1e4, defaults[0] * np.array([1, np.e]), *defaults[1:])
        power = np.log(second / first) if abs(np.log(second / first)) > 0.1 else np.inf
    return Noise(
        ("proportion",) if has_trials else COUNTS if reports.whole else ANY_KIND,
        loss,
        variance,
        _elementwise(reports.quantile),
        lambda _: own,
        lambda *arguments: tuple(each(*arguments) for each in on_own),
        power,
        positive=not np.isfinite(loss(0.0, mean, _TRIALS, *defaults)),
    )
