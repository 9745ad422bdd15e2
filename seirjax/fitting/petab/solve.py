"""Solving a `System` in every condition: across its switches and events, and to steady states."""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Bool, Float, Int

from seirjax.fitting.petab.expressions import TIME, Expression, Known, evaluate, steady_parts
from seirjax.fitting.petab.system import System, of_condition
from seirjax.model.arrays import Array
from seirjax.solvers.rosenbrock import Scalar, Vector, advance

Truth = Bool[Array, ""]
_FIRST_STEP = 1e-3
# A steady state is sought at this time, and then at ten times the last, up to the second.
_HORIZONS = (1e3, 1e13)
# It is reached when no variable has moved by more than this many tolerances since the last.
_SETTLED = 100.0
# Of switches and events between two measurements, and of events that set each other off.
_MAX_STRETCHES, _MAX_ROUNDS = 2000, 50


class Stops(NamedTuple):
    """The times to solve for, of one condition after another. Infinity is the steady state."""

    time: Float[Array, " stops"]
    condition: Int[Array, " stops"]
    # The solve starts again from time 0 before this stop,
    restarts: Bool[Array, " stops"]
    # and then keeps each variable that the condition does not set.
    keeps: Bool[Array, " stops"]


class Point(NamedTuple):
    """The state of a solve. Each switch keeps its truth until the solve lands on its time."""

    t: Scalar
    variables: dict[str, Scalar]
    switches: tuple[Scalar, ...]
    triggers: tuple[Truth, ...]
    step: Scalar


def _any(truths: Any) -> Truth:
    return reduce(jnp.logical_or, truths, jnp.array(False))


def _stacked(values: Any) -> Vector:
    return jnp.stack(list(values))


def _failed_if(failed: Truth, point: Point) -> Point:
    factor = jnp.where(failed, jnp.nan, 1.0)
    return point._replace(variables={name: x * factor for name, x in point.variables.items()})


class _Solver(NamedTuple):
    """Solves a system in one condition, whose numbers are `inputs`."""

    system: System
    inputs: Known
    tolerance: Scalar

    def begin(self, before: Point | None = None, keeps: Truth = False) -> Point:
        system, known = self.system, self.inputs | {TIME: jnp.zeros(())}
        variables = {name: jnp.asarray(evaluate(x, known)) for name, x in system.initial}
        for name in variables if before else ():
            unset = jnp.isnan(known.get(of_condition(name), jnp.nan))
            variables[name] = jnp.where(keeps & unset, before.variables[name], variables[name])  # type: ignore[union-attr]
        return Point(
            known[TIME],
            variables,
            tuple(evaluate(switch.relation, known) for switch in system.switches),
            tuple(jnp.array(event.true_before_start) for event in system.events),
            jnp.array(_FIRST_STEP),
        )

    def known_at(self, point: Point) -> Known:
        held = zip((each.relation for each in self.system.switches), point.switches, strict=True)
        return {**self.inputs, **point.variables, **dict(held), TIME: point.t}

    def triggers(self, point: Point) -> tuple[Truth, ...]:
        known = self.known_at(point)
        return tuple(jnp.asarray(evaluate(e.trigger, known) != 0) for e in self.system.events)

    def is_due(self, point: Point) -> Truth:
        return _any(map(jnp.not_equal, self.triggers(point), point.triggers))

    def fire(self, point: Point) -> Point:
        """Make the assignments of the events that are due, and of those that they set off."""

        def one_round(carry: tuple[Point, Array]) -> tuple[Point, Array]:
            point, count = carry
            before, now, variables = self.known_at(point), self.triggers(point), point.variables
            for event, was, holds in zip(self.system.events, point.triggers, now, strict=True):
                latest = self.known_at(point._replace(variables=variables))
                known = before if event.from_trigger_time else latest
                variables = variables | {
                    name: jnp.where(holds & ~was, evaluate(value, known), variables[name])
                    for name, value in event.assignments
                }
            return point._replace(variables=variables, triggers=now), count + 1

        point, count = jax.lax.while_loop(
            lambda carry: self.is_due(carry[0]) & (carry[1] < _MAX_ROUNDS), one_round, (point, 0)
        )
        return _failed_if(count == _MAX_ROUNDS, point)

    def coming(self, point: Point) -> list[Scalar]:
        """The time of each switch, or infinity if it is not to come."""
        times, known = [], dict(self.inputs)
        for switch, truth in zip(self.system.switches, point.switches, strict=True):
            time, after = evaluate(switch.time, known), evaluate(switch.after, known)
            times.append(jnp.where((truth != after) & (time >= 0), time, jnp.inf))
        return times

    def stretch(self, point: Point, target: Scalar) -> tuple[Point, Truth]:
        """Solve on to the next switch, event or `target`, and say whether it was `target`."""
        system, end, coming = self.system, target, self.coming(point)
        for time in coming:
            end = jnp.where(time <= end, time, end)
        moving, rates = [name for name, _ in system.rates], [rate for _, rate in system.rates]
        known = self.known_at(point)
        steady = steady_parts(rates, [TIME, *moving], [each.relation for each in system.switches])
        fixed = {part: evaluate(part, known) for part in steady}

        def moved(t: Scalar, y: Vector) -> Point:
            variables = point.variables | dict(zip(moving, jnp.unstack(y), strict=True))
            return point._replace(t=t, variables=variables)

        def values(expressions: Any, t: Scalar, y: Vector) -> Vector:
            known = fixed | self.known_at(moved(t, y))
            return _stacked(evaluate(each, known) for each in expressions)

        t, y, step, interrupted = advance(
            jax.jit(lambda t, y: values(rates, t, y)),
            point.t,
            end,
            _stacked(point.variables[name] for name in moving),
            point.step,
            self.tolerance,
            (lambda t, y: self.is_due(moved(t, y))) if system.gaps else None,
        )
        if system.gaps:
            # The time of the event moves with the parameters, so as to keep its gap at zero.
            slope = stop_gradient(values(rates, t, y))
            gaps, paces = jax.jvp(lambda *at: values(system.gaps, *at), (t, y), (1 + 0 * t, slope))
            nearest = jnp.argmin(jnp.where(paces != 0, jnp.abs(gaps / paces), jnp.inf))
            gap, pace = gaps[nearest], stop_gradient(paces[nearest])
            shift = jnp.where(interrupted & (pace != 0), (stop_gradient(gap) - gap) / pace, 0.0)
            t, y = t + shift, y + shift * slope
        passed = [time <= t for time in coming]
        switches = tuple(map(jnp.where, passed, [1 - x for x in point.switches], point.switches))
        point = moved(t, y)._replace(switches=switches, step=step)
        return point, ~(interrupted | _any(passed))

    def has_settled(self, point: Point, before: Vector) -> Truth:
        y = _stacked(point.variables.values())
        size = jnp.abs(y) + 1e-6 * jnp.maximum(jnp.abs(y), jnp.abs(before)).max() + 1e-30
        still = (jnp.abs(y - before) <= _SETTLED * self.tolerance * size).all()
        return still & ~_any(map(jnp.isfinite, self.coming(point)))

    def reach(self, point: Point, time: Scalar, settles: bool) -> Point:
        """Solve until `time`, and make any events there. It can be infinite if `settles`."""

        def onward(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            point, target, before, count, _ = carry
            point = self.fire(point) if self.system.events else point
            point, done = self.stretch(point, target)
            y = stop_gradient(_stacked(point.variables.values()))
            if settles:
                further = done & jnp.isinf(time) & ~self.has_settled(point, before)
                target, before = jnp.where(further, 10 * target, target), jnp.where(done, y, before)
                done &= ~further
            lost = (count == _MAX_STRETCHES) | (jnp.isinf(time) & (target > _HORIZONS[1]))
            done |= lost | ~jnp.isfinite(y).all()
            return _failed_if(lost, point), target, before, count + 1, done

        target = jnp.where(jnp.isinf(time), _HORIZONS[0] + 10 * stop_gradient(point.t), time)
        before = stop_gradient(_stacked(point.variables.values()))
        first = point, target, before, 0, jnp.array(False)
        return jax.lax.while_loop(lambda carry: ~carry[-1], onward, first)[0]


def solve(
    system: System,
    parameters: Known,
    conditions: dict[Expression, Float[Array, " conditions"]],
    stops: Stops,
    tolerance: Scalar,
    settles: bool,
) -> dict[str, Float[Array, " stops"]]:
    """Solve for each variable at each stop, which is NaN where the solve failed."""

    def solver(condition: Int[Array, ""]) -> _Solver:
        cells = {name: column[condition] for name, column in conditions.items()}
        return _Solver(system, parameters | cells, tolerance)

    def to_stop(point: Point, stop: Stops) -> tuple[Point, dict[str, Scalar]]:
        here = solver(stop.condition)
        point = jax.lax.cond(stop.restarts, here.begin, lambda same, _: same, point, stop.keeps)
        point = here.reach(point, stop.time, settles)
        return point, point.variables

    if not system.initial:
        return {}
    return jax.lax.scan(to_stop, solver(stops.condition[0]).begin(), stops)[1]
