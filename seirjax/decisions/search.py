"""The search for a plan: many points, then a few descents, then one that is made exact.

Most start days have no gradient, so Sobol' points find where the levers matter. Adam descends from
the best of them side by side, on a few draws. SLSQP then meets the constraints, which a penalty
would only come near. Last, each limit is shifted until the exact solver, on all draws, agrees.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize, nnls

from seirjax.decisions.aims import Aim
from seirjax.decisions.surface import Surface
from seirjax.errors import NoResultError
from seirjax.model.arrays import Array
from seirjax.projection.marginals import quasi_random
from seirjax.runtime.programs import program

Point = Float[Array, " free"]


class Stage(NamedTuple):
    """How many draws a part of the search uses, and how sharp its peaks are."""

    draws: int
    sharpness: float


_ROUGH, _MIDDLE, _FINE = Stage(8, 30.0), Stage(16, 100.0), Stage(512, 1000.0)
_POINTS, _LEVELS, _STARTS = 128, 9, 8
_ADAM_STEPS, _ADAM_RATE, _PENALTY = 40, 0.08, 20.0
# With draws, only so many of the starts are followed to their end.
_FOLLOWED, _FEW_LEVERS = 3, 4
# These are in the units of the scaled aims, and of the levers' ranges.
_MET, _CLOSE, _BINDS, _DISTINCT, _INSIDE = 1e-7, 5e-4, 2e-3, 0.1, 1e-6
_NEARLY, _NEAR, _NEWTON_STEPS = 1e-5, 0.2, 6
# SLSQP is stopped after so many points with no gain in its objective plus this many violations.
_PATIENCE, _EXACT_PENALTY = 20, 10.0
_MOST_SHIFTS, _MOST_POINTS = 8, 400
# The share of a plan's draws that may have no solution, and the value of a plan with more.
_MOST_FAILED, _FAILED = 0.05, 1e6


class Space(NamedTuple):
    """The plans to search: as shares of the levers' ranges, `origin` plus `basis` times a point."""

    origin: Float[Array, " levers"]
    basis: Float[Array, "levers free"]

    @classmethod
    def whole(cls, count: int) -> "Space":
        return cls(np.zeros(count), np.eye(count))


@dataclass(frozen=True)
class Found:
    """The end of a search.

    Args:
        values: Each aim's exact term in each of the search's draws.
        binds: Whether each constraint is at its limit.
        prices: How far the objective falls for each unit by which a constraint's limit is eased.
        idle: The levers that moved no rollout at any point that was tried.
    """

    levers: Float[Array, " levers"]
    values: list[Float[Array, " draws"]]
    binds: Sequence[bool]
    prices: Sequence[float]
    idle: Sequence[bool]


def search(
    surface: Surface, aims: Sequence[Aim], space: Space, known: Sequence[Array] = ()
) -> Found:
    """Minimise the first aim, subject to the others. `known` are levers to start from as well."""
    land = _Landscape(surface, aims, space)
    given = [np.linalg.lstsq(land.basis, levers - land.origin)[0].clip(0, 1) for levers in known]
    points = land.best_points(given)
    # The points alone cover a single lever finely.
    points = land.descended(points) if points.shape[1] > 1 else points
    ends, is_single = list[Point](), surface.count == 1
    for start in _distinct(list(points), None if is_single else _FOLLOWED):
        ends.append(land.solved(start, _MIDDLE, 1e-5 if is_single else 1e-4))
        # Draws are dear, so two starts that end alike will do.
        if not is_single and len(_distinct(ends, None)) < len(ends):
            break
    ends.sort(key=lambda point: land.rank(point, _MIDDLE))
    # One run is cheap, and sharp peaks can change which of its optima is best.
    finalists = _distinct(ends, _FOLLOWED) if is_single else []
    ends = [land.solved(point, _FINE, 1e-9) for point in finalists] or ends[:1]
    return land.made_exact(min(ends, key=lambda point: land.rank(point, _FINE)))


def _distinct(points: Sequence[Point], most: int | None) -> list[Point]:
    kept: list[Point] = []
    for point in points:
        if all(np.sqrt(np.mean((point - other) ** 2)) > _DISTINCT for other in kept):
            kept.append(point)
    return kept[:most]


def _adam_step(points: Array, gradients: Array, count: Array, mean: Array, square: Array) -> Any:
    import optax

    adam = optax.scale_by_adam(b1=0.6, b2=0.9)
    change, state = adam.update(gradients, optax.ScaleByAdamState(count, mean, square))
    rate = optax.cosine_decay_schedule(_ADAM_RATE, _ADAM_STEPS)(count)
    return jnp.clip(points - rate * change, 0, 1), *state


class _Landscape:
    """The aims over the unit cube, scaled so that a constraint holds where it is not over 0."""

    def __init__(self, surface: Surface, aims: Sequence[Aim], space: Space) -> None:
        self.surface, self.aims, width = surface, aims, surface.high - surface.low
        self.origin, self.basis = surface.low + width * space.origin, width[:, None] * space.basis
        self.signs = np.array([aim.sign for aim in aims])
        self.limits = self.signs * [aim.limit for aim in aims]
        # Outputs span orders of magnitude, so their limits are met on a scale like the logarithm.
        self.curved = surface.rolled & (np.arange(len(aims)) > 0)
        self.scales, self.shifts = np.ones(len(aims)), np.zeros(len(aims))
        self.idle = np.zeros(len(width), bool)
        self._weights: dict[tuple[int, int], Array] = {}
        self._last: tuple[Any, Any] = None, None

    def levers(self, points: Array) -> Array:
        return (self.origin + points @ self.basis.T).clip(self.surface.low, self.surface.high)

    def summed(self, points: Array, stage: Stage) -> Float[Array, "plans aims levers+1"]:
        """Each signed aim over the draws, followed by its gradient in the levers."""
        count = min(stage.draws, self.surface.count)
        key = points.tobytes(), stage
        if self._last[0] == key:
            return self._last[1]
        found = self.surface.smooth(self.levers(points), count, stage.sharpness)
        found *= self.signs[:, None]
        sound = np.isfinite(found.sum(axis=(2, 3)))
        if not sound.all():
            # The few draws that fail are left out, by giving them the values of one that does not.
            usual = found[np.arange(len(found)), sound.argmax(axis=1)]
            found = np.where(sound[..., None, None], found, usual[:, None])
        weights = np.empty(found.shape[:3])
        for place, aim in enumerate(self.aims):
            if (place, count) not in self._weights:
                self._weights[place, count] = aim.weights(count)
            order = found[:, :, place, 0].argsort(axis=1)
            np.put_along_axis(weights[..., place], order, self._weights[place, count][None], 1)
        summed = np.einsum("pda,pdal->pal", weights, found)
        summed[sound.mean(axis=1) < 1 - _MOST_FAILED] = np.nan
        self._last = key, summed
        return summed

    def scaled(self, points: Array, stage: Stage) -> tuple[Array, Array]:
        """The aims at each point, and their gradients in its coordinates."""
        summed = self.summed(points, stage)
        x, limits = (summed[..., 0] + self.shifts) / self.scales, self.limits / self.scales
        values = np.where(self.curved, np.arcsinh(x) - np.arcsinh(limits), x - limits)
        slopes = np.where(self.curved, 1 / np.hypot(1, x), 1.0) / self.scales
        gradients = slopes[..., None] * summed[..., 1:] @ self.basis
        return np.nan_to_num(values, nan=_FAILED), np.nan_to_num(gradients)

    def at(self, point: Point, stage: Stage) -> tuple[Array, Array]:
        values, gradients = self.scaled(point[None], stage)
        return values[0], gradients[0]

    def rank(self, point: Point, stage: Stage) -> tuple[float, float]:
        values = self.at(point, stage)[0]
        return _violation(values, _NEARLY), values[0]

    def best_points(self, given: Sequence[Point]) -> Float[Array, "starts free"]:
        """Try points all over the cube and along its diagonal, and scale the aims by them."""
        free = self.basis.shape[1]
        count = min(_POINTS * (1 if self.surface.count > 1 else 4), 32 ** min(free, 2))
        levels = np.linspace(0, 1, _LEVELS)[:, None] * np.ones(free)
        # A budget may allow only small values of many levers.
        spread = quasi_random(count - _LEVELS, free, 0).T
        spread[::4] *= np.linspace(0.05, 1, len(spread[::4]))[:, None]
        points = np.vstack([levels, spread, *given])
        summed = self.summed(points, _ROUGH)
        if np.isnan(summed[:, 0, 0]).all():
            raise NoResultError(
                "No plan in these ranges can be solved: a rate becomes negative or not finite, or "
                "an aim has no value or no gradient. Check the ranges and the formulas."
            )
        self.idle = ~np.nan_to_num(summed[:, self.surface.rolled, 1:]).any(axis=(0, 1))
        lowest, middle, highest = np.nanquantile(summed[..., 0], [0, 0.5, 1], axis=0)
        spans = np.where(middle - lowest > 1e-3 * (highest - lowest), middle, highest) - lowest
        spans = np.where(spans > 0, spans, np.abs(middle) + 1.0)
        self.scales = np.where(self.limits != 0, np.abs(self.limits), spans / 10)
        self.scales[0] = spans[0]
        return points[np.argsort(self._merit(points)[0], kind="stable")[:_STARTS]]

    def _merit(self, points: Array) -> tuple[Array, Array]:
        values, gradients = self.scaled(points, _ROUGH)
        over = np.maximum(values[:, 1:], 0)
        pull = np.einsum("pa,paf->pf", 2 * _PENALTY * over, gradients[:, 1:])
        return values[:, 0] + _PENALTY * (over**2).sum(axis=1), gradients[:, 0] + pull

    def descended(self, points: Array) -> Float[Array, "starts free"]:
        """Follow Adam from each point, and give the lowest place on each path, the best first."""
        state = [np.int32(0), np.zeros_like(points), np.zeros_like(points)]
        step = program(_adam_step, (), (points, points, *state), hot=False)
        best, lowest = points.copy(), np.full(len(points), np.inf)
        for _ in range(_ADAM_STEPS):
            merits, gradients = self._merit(points)
            lower = merits < lowest
            best[lower], lowest[lower] = points[lower], merits[lower]
            points, *state = step(points, gradients, *state)
        return best[np.argsort(lowest, kind="stable")]

    def solved(self, start: Point, stage: Stage, tolerance: float) -> Point:
        """Minimise from `start`, or if no point near it is feasible, find the nearest to that."""
        size = abs(self.summed(start[None], stage)[0, 0, 0]) / self.scales[0]
        unit = float(np.clip(np.nan_to_num(size, nan=1.0), 1e-6, 1))

        def objective(point: Point) -> tuple[Array, Array]:
            values, gradients = self.at(point, stage)
            return np.append(values[0] / unit, values[1:]), np.vstack(
                [gradients[0] / unit, gradients[1:]]
            )

        def violation(point: Point) -> tuple[Array, Array]:
            """The squared excess of the outputs, with the plain constraints as they are."""
            values, gradients = self.at(point, stage)
            over, plain = np.maximum(values + _CLOSE, 0) * self.curved, ~self.surface.rolled
            plain[0] = False
            total = np.sqrt(over @ over + _MET**2)
            return np.append(total, values[plain]), np.vstack(
                [over @ gradients / total, gradients[plain]]
            )

        def lowest(start: Point) -> Point:
            ends = _slsqp(objective, self._projected(start, stage), tolerance)
            ends[1] = self._projected(ends[1], stage)
            return min(ends, key=lambda point: self.rank(point, stage))

        point = lowest(start)
        if not self.rank(point, stage)[0]:
            return point
        nearest = _slsqp(violation, point, max(tolerance, 1e-7))[0]
        return nearest if self.rank(nearest, stage)[0] else lowest(nearest)

    def _projected(self, point: Point, stage: Stage) -> Point:
        """Step just inside limits that are just broken, where SLSQP's line search would stall."""
        for _ in range(_NEWTON_STEPS):
            values, gradients = self.at(point, stage)
            if not _MET < values[1:].max(initial=0.0) < _NEAR:
                break
            broken = np.flatnonzero(values[1:] > 0) + 1
            way = -gradients[broken].sum(axis=0)
            free = np.where(way > 0, point < 1, point > 0)
            step = np.linalg.lstsq(gradients[broken] * free, -1.01 * values[broken])[0]
            point = (point + step.clip(-_NEAR, _NEAR)).clip(0, 1)
        return point

    def made_exact(self, point: Point) -> Found:
        """Shift each limit by what smoothing, long steps and few draws hide, and solve again."""
        tried, constraints = [], self.aims[1:]
        misses, close = 0, _CLOSE / 2 if len(point) <= _FEW_LEVERS else 4 * _CLOSE
        is_cheap = self.surface.count == 1 or len(point) <= _FEW_LEVERS
        for turn in range(_MOST_SHIFTS):
            values = self.surface.exact(self.levers(point))
            if not all(map(len, values)):
                lacking = next(aim for aim, x in zip(self.aims, values, strict=True) if not len(x))
                raise NoResultError(f"{lacking.term} has no value in any draw. Check its formula.")
            excess = np.array([aim.excess(x) for aim, x in zip(self.aims, values, strict=True)])
            excess[0], smooth = 0.0, self.at(point, _FINE)[0]
            met = _violation(excess / self.scales, 1e-9)
            binds = (smooth > -_BINDS) | (excess / self.scales > -2 * _BINDS)
            tried.append(
                ((met, self.aims[0].sign * self.aims[0].value(values[0])), point, values, binds)
            )
            slack = (smooth > -_BINDS) & (excess / self.scales < -close * 3**misses)
            settled = not (met or slack[1:].any()) or (turn and _violation(smooth, _BINDS))
            if settled and (turn or self.surface.count == 1):
                break
            # Each miss aims further inside, so that the last turns end there.
            misses += bool(met and turn)
            inside = self.scales * np.where(self.curved, close / 4 * 3**misses, _INSIDE * bool(met))
            shifts = excess + self.limits - self.summed(point[None], _FINE)[0, :, 0] + inside
            self.shifts[1:] = np.nan_to_num(shifts[1:], posinf=0.0, neginf=0.0)
            point = self.solved(point, _FINE, 1e-8 if is_cheap else 1e-5)
        _, point, values, binds = min(tried, key=lambda each: each[0])
        prices = self._prices(point, binds[1:]) if constraints else []
        return Found(self.levers(point), values, list(binds[1:]), list(prices), list(self.idle))

    def _prices(self, point: Point, binds: Array) -> Float[Array, " constraints"]:
        """Lagrange's multipliers: the mix of limits and ends of ranges that holds the plan back."""
        gradients = self.summed(point[None], _FINE)[0, :, 1:] @ self.basis / self.scales[:, None]
        ends = np.diag(1.0 * (point > 1 - _INSIDE) - (point < _INSIDE))
        held = np.nan_to_num(np.vstack([gradients[1:] * binds[:, None], ends]))
        mix = nnls(held.T, -np.nan_to_num(gradients[0]), maxiter=100 * len(held))[0]
        return mix[: len(binds)] * self.scales[0] / self.scales[1:]


def _violation(values: Array, allowed: float = _MET) -> float:
    over = values[1:][values[1:] > allowed]
    return float(over @ over)


def _slsqp(
    function: Callable[[Point], tuple[Array, Array]], start: Point, tolerance: float
) -> list[Point]:
    """Minimise the first of a function's values, with none of the others over 0.

    It gives the best point that is feasible or nearest to it, and the best of the last few, which
    may lie just outside a limit.
    """
    points, objectives, excesses = list[Point](), list[float](), list[float]()

    def objective(point: Point) -> tuple[float, Array]:
        values, gradients = function(point := point.clip(0, 1))
        points.append(point)
        objectives.append(values[0])
        excesses.append(math.sqrt(_violation(values, max(tolerance, _MET))))
        if _has_stalled(np.array(objectives), np.array(excesses), tolerance):
            raise StopIteration
        return values[0], gradients[0].copy()

    limits = {
        "type": "ineq",
        "fun": lambda point: -function(point.clip(0, 1))[0][1:],
        "jac": lambda point: -function(point.clip(0, 1))[1][1:],
    }
    with suppress(StopIteration):
        minimize(
            objective,
            start,
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * len(start),
            constraints=[limits] if len(function(start)[0]) > 1 else [],
            options={"maxiter": _MOST_POINTS, "ftol": tolerance},
        )
    merits = (objectives + _EXACT_PENALTY * np.array(excesses))[-_PATIENCE:]
    found = [points[np.lexsort([objectives, excesses])[0]], points[merits.argmin() - len(merits)]]
    return [np.where(x < 1e-9, 0.0, np.where(x > 1 - 1e-9, 1.0, x)) for x in found]


def _has_stalled(objectives: Array, excesses: Array, tolerance: float) -> bool:
    """On a kink, or with no feasible point, SLSQP would go on without gaining."""
    if len(objectives) < 2 * _PATIENCE:
        return False
    merits = objectives + _EXACT_PENALTY * excesses
    change = merits[-_PATIENCE:].min() - merits[-2 * _PATIENCE : -_PATIENCE].min()
    is_far = excesses.min() > max(_BINDS, 0.99 * excesses[:-_PATIENCE].min())
    return is_far or abs(change) < _PATIENCE * tolerance or len(merits) > _MOST_POINTS
