"""The stochastic step, in whole people, from the same flows as the differential equations.

While events are few they are taken one at a time, which is exact (Gillespie 1977). When they are
many the run leaps: the people in a slot split multinomially among its exits, at the rates of the
leap's midpoint, so no count can go negative.

It is a pure function of one run. Under `vmap` a loop turns only while some run needs it, so runs
that never leap do not pay for the leaps.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial, reduce
from operator import add, sub
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from seirjax.model.arrays import Array, PerStratum, Scalar, Values, ratio
from seirjax.model.dynamics import (
    State,
    Transition,
    breaks,
    excesses,
    initial_state,
    measure_starts,
    net_change,
    switched,
    tracking_rates,
    transitions,
    with_one_destination,
)
from seirjax.model.flow import Flow
from seirjax.model.model import Model, interventions
from seirjax.model.movement import arrivals
from seirjax.model.parameter import Parameter
from seirjax.model.populations import infections
from seirjax.solvers.variates import Stream, binomial, branch, exponential, gamma_factor, uniform

TRANSMISSION_NOISE = Parameter(
    "transmission_noise",
    0.2,
    "factor",
    bounds=(1e-3, 3),
    fit=False,
    description="sd of a day's factor on transmission",
)
# A fault is this, or else 1 more than the place of a transition whose rate is impossible.
TOO_FAST = -1

# Rates that change with time are held at their midpoint value over such a part of a day.
_PARTS_A_DAY = 4
# The most that a leap may change a slot, as a share of it: least where it holds one person.
_LEAST_CHANGE, _MOST_CHANGE = 0.01, 0.1
# A leap of fewer events than this is not worth its error.
_FEW_EVENTS = 40.0
# After so many single events, a run looks again at whether it can leap.
_EVENTS_IN_A_ROW = 128
_MOST_TURNS_A_DAY = 20_000
_MOST_UNDER_A_QUOTA = 500
# A rate that is a difference may miss zero by rounding.
_LEAST_RATE = -1e-9

Moves = Callable[[State], list[Transition]]


class Quota(NamedTuple):
    """A number of events that must happen in a step, as in Black's (2019) importance sampler.

    They are put at uniform times, and all others happen as usual. `log_weight` corrects for that:
    its exponential is an unbiased estimate of the probability of just so many.

    Args:
        binds: A step lifts it if its events cannot begin, if an earlier quota has some of them,
            or if the run has too many events to take one at a time.
        ways: The product of their rates at their times, times length ** count / count!.
        hazard: The integral of their rate.
    """

    binds: Bool[Array, ""]
    due: Scalar
    ways: Scalar
    hazard: Scalar

    @property
    def log_weight(self) -> Scalar:
        return jnp.log(self.ways) - self.hazard


class _Step(NamedTuple):
    """A step's length and its part still to come, with the transitions that each quota counts."""

    counts: Sequence[Sequence[Bool[Array, "*strata"]]]
    length: Scalar
    beyond: Scalar


class Run(NamedTuple):
    """The state of one stochastic run. After a `fault`, which is otherwise 0, it stands still."""

    people: State
    stream: Stream
    fault: Int[Array, ""]
    quotas: tuple[Quota, ...] = ()


def start(model: Model, values: Values, stream: Stream, counted: Collection[str] = ()) -> Run:
    """Begin a run, rounding the initial values at random, which keeps their means and their sum."""
    people = initial_state(model, values, counted)
    first, *others = model.compartments
    stream, streams = branch(stream, people[first].shape)
    carried = uniform(streams, people[first].dtype)[1]
    for name in (*others, first):
        whole = jnp.floor(people[name])
        carried += people[name] - whole
        people[name] = jnp.maximum(whole + jnp.floor(carried), 0)
        carried -= jnp.floor(carried)
    return Run(people, stream, jnp.int32(0))


def transmitting(model: Model) -> list[Flow]:
    """The flows that noise in transmission acts on: infections, but not arrivals from outside."""
    return [
        flow
        for flow in infections(model)
        if flow.source or set(getattr(flow.rate, "names", ())) & set(model.transmission)
    ]


def advance(
    model: Model,
    values: Values,
    run: Run,
    since: Scalar,
    until: Scalar,
    noise: Scalar = None,
    gains: Sequence[State] = (),
) -> Run:
    """Advance a run from the time `since` to `until`.

    Given `noise`, infections are multiplied over this step by a gamma variate with mean 1 and
    variance noise² / (until - since). That is the gamma white noise of Bretó et al. (2009).

    Each of the run's quotas is of the events that raise the sum of its people times its `gains`.
    """
    noisy, factor = [], 1.0
    if noise is not None:
        stream, factor = gamma_factor(run.stream, ratio(noise**2, until - since))
        noisy, run = transmitting(model), run._replace(stream=stream)

    def moves_at(t: Scalar, people: State) -> list[Transition]:
        found = []
        for move in with_one_destination(transitions(model, t, people, values)):
            rate = move.rate * factor if move.flow in noisy else move.rate
            rate = jnp.where(people[move.source] > 0, rate, 0) if move.source else rate
            found.append(move._replace(rate=rate))
        return found

    def hold(run: Run, t: Scalar, end: Scalar) -> Run:
        step = _Step(counts, until - since, until - end)
        return _hold(partial(moves_at, (t + end) / 2), step, run, end - t)

    run, counts = _with_quotas_checked(run, moves_at(since, run.people), gains, until - since)
    if not (interventions(model) or _reads_time(moves_at, since, run.people)):
        return hold(run, since, until)
    jumps = jnp.hstack([until, *breaks(model, values)])

    def part(carry: tuple[Scalar, Run]) -> tuple[Scalar, Run]:
        t, run = carry
        regular = (jnp.floor(t * _PARTS_A_DAY) + 1) / _PARTS_A_DAY
        end = jnp.minimum(regular, jnp.where(jumps > t, jumps, until).min())
        rates = tracking_rates(model, (t + end) / 2, run.people, values)
        run = hold(run, t, end)
        tracked = {key: run.people[key] + (end - t) * rate for key, rate in rates.items()}
        return end, reviewed(run._replace(people=run.people | tracked), end)

    def reviewed(run: Run, t: Scalar) -> Run:
        """Measures switch between the parts of a day."""
        if not model.measures:
            return run
        due = (excesses(model, t, run.people, values) >= 0) & (measure_starts(model, values) <= t)
        return run._replace(people=switched(model, run.people, due))

    return jax.lax.while_loop(lambda carry: carry[0] < until, part, (since, reviewed(run, since)))[
        1
    ]


def _reads_time(moves_at: Callable[..., list[Transition]], t: Scalar, people: State) -> bool:
    jaxpr = jax.make_jaxpr(lambda *x: [move.rate for move in moves_at(*x)])(t, people).jaxpr
    used = [*jaxpr.outvars, *(x for equation in jaxpr.eqns for x in equation.invars)]
    return any(x is jaxpr.invars[0] for x in used)


def _with_quotas_checked(
    run: Run, moves: Sequence[Transition], gains: Sequence[State], length: Scalar
) -> tuple[Run, list[list[Bool[Array, "*strata"]]]]:
    """Lift the quotas that cannot bind, and list the transitions that each quota counts."""
    quotas, counts, claimed = [], [], [False] * len(moves)
    for quota, own in zip(run.quotas, gains, strict=True):
        counts.append([_gain(move, own) > 0.5 for move in moves])
        binds = quota.binds & (_total(moves) * length < _MOST_UNDER_A_QUOTA)
        rate: Scalar = 0.0
        for place, counted in enumerate(counts[-1]):
            rate += jnp.sum(moves[place].rate * counted)
            binds &= ~jnp.any(counted & claimed[place])
            claimed[place] |= counted
        quotas.append(quota._replace(binds=binds & (rate > 0)))
    return run._replace(quotas=tuple(quotas)), counts


def _gain(move: Transition, gains: State) -> PerStratum:
    """What one such transition from each stratum adds to the sum of the people times `gains`."""

    def total(count: PerStratum) -> Scalar:
        changes = net_change(gains, [move._replace(rate=count)])
        return sum(jnp.sum(gains[slot] * change) for slot, change in changes.items())

    return jax.grad(total)(jnp.zeros(move.rate.shape, move.rate.dtype))


def _hold(moves_of: Moves, step: _Step, run: Run, length: Scalar) -> Run:
    """Advance a run across a stretch in which the rates depend on the people alone."""

    def leap_if_worth_it(carry: tuple) -> tuple:
        people, stream, left, _ = carry
        moves = moves_of(people)
        leap = jnp.minimum(_longest_leap(people, moves), left)
        people, stream, left, _ = jax.lax.while_loop(
            lambda carry: carry[3],
            lambda carry: (*_leap(moves_of, *carry[:2], leap), left - leap, False),
            (people, stream, left, _total(moves) * leap > _FEW_EVENTS),
        )
        return people, stream, left, False

    def turn(carry: tuple) -> tuple:
        run, left, turns = carry
        moves = moves_of(run.people)
        fault = jnp.where(turns > _MOST_TURNS_A_DAY * jnp.maximum(length, 0.25), TOO_FAST, 0)
        for place, move in enumerate(moves, 1):
            fault = jnp.where(_is_possible([move]), fault, place)
        many = (fault == 0) & (_total(moves) * left > _FEW_EVENTS)
        for quota in run.quotas:
            many &= ~quota.binds
        # These loops turn once or not at all. Under `vmap`, a `cond` would leap for every run.
        people, stream, after, _ = jax.lax.while_loop(
            lambda carry: carry[3],
            leap_if_worth_it,
            (run.people, run.stream, left, many),
        )
        events = jnp.where((after < left) | (fault != 0), 0, _EVENTS_IN_A_ROW).astype(left.dtype)
        run, left, _ = jax.lax.while_loop(
            lambda carry: (carry[1] > 0) & (carry[2] > 0),
            lambda carry: _event(moves_of, step, *carry),
            (Run(people, stream, fault.astype(jnp.int32), run.quotas), after, events),
        )
        return run, left, turns + 1

    return jax.lax.while_loop(
        lambda carry: (carry[1] > 0) & (carry[0].fault == 0),
        turn,
        (run, length, jnp.zeros_like(length)),
    )[0]


def _total(moves: Sequence[Transition]) -> Scalar:
    return reduce(add, (move.rate for move in moves)).sum()


def _least(numbers: Iterable[PerStratum]) -> PerStratum:
    # One instruction, where `minimum` takes three to pass a NaN on.
    return reduce(lambda a, b: jnp.where(a < b, a, b), numbers)


def _is_possible(moves: Sequence[Transition]) -> Bool[Array, ""]:
    return (_least(move.rate for move in moves) > _LEAST_RATE).all() & (_total(moves) < jnp.inf)


def _with_rates(moves: Sequence[Transition], rates: Iterable[PerStratum]) -> list[Transition]:
    return [move._replace(rate=rate) for move, rate in zip(moves, rates, strict=True)]


def _moved(people: State, moves: Sequence[Transition], counts: Iterable[PerStratum]) -> State:
    return jax.tree.map(add, people, net_change(people, _with_rates(moves, counts)))


def _event(
    moves_of: Moves, step: _Step, run: Run, left: Scalar, events: Scalar
) -> tuple[Run, Scalar, Scalar]:
    """Take the next event, if it comes in the time `left`. An impossible rate ends the row."""
    moves = moves_of(run.people)
    possible = _is_possible(moves)
    if run.quotas:
        run, moves, wait = _under_quotas(step, run, moves, left)
    else:
        run, wait = _wait(run, moves)
    happens = possible & (wait < left)
    stream, share = uniform(run.stream, left.dtype)
    mark = jnp.where(happens, share * _total(moves), jnp.inf)
    below, counts = jnp.zeros_like(left), []
    for move in moves:
        if move.rate.ndim:
            ends = below + jnp.cumsum(move.rate)
            starts, below = jnp.hstack([below, ends[:-1]]), ends[-1]
        else:
            starts, ends = below, below + move.rate
            below = ends
        counts.append(((starts <= mark) & (mark < ends)).astype(left.dtype))
    left = jnp.where(happens, left - wait, jnp.where(possible, 0, left))
    run = run._replace(people=_moved(run.people, moves, counts), stream=stream)
    return run, left, jnp.where(possible, events - 1, 0)


def _wait(run: Run, moves: Sequence[Transition]) -> tuple[Run, Scalar]:
    total = _total(moves)
    stream, wait = exponential(run.stream, total.dtype)
    return run._replace(stream=stream), jnp.where(total > 0, wait / total, jnp.inf)


def _under_quotas(
    step: _Step, run: Run, moves: Sequence[Transition], left: Scalar
) -> tuple[Run, list[Transition], Scalar]:
    """The transitions that the next event is one of, and the wait for it."""
    rates, stream, held, waits = [move.rate for move in moves], run.stream, [], []
    for quota, counts in zip(run.quotas, step.counts, strict=True):
        held.append([jnp.where(quota.binds & c, r, 0) for r, c in zip(rates, counts, strict=True)])
        rates = list(map(sub, rates, held[-1]))
        # The earliest of as many uniform times as are due.
        stream, spacing = exponential(stream, left.dtype)
        wait = (left + step.beyond) * (1 - jnp.exp(-spacing * (1 / quota.due)))
        waits.append(jnp.where(quota.binds & (quota.due > 0), wait, left))
    run, free = _wait(run._replace(stream=stream), _with_rates(moves, rates))
    wait, quotas = _least([free, left, *waits]), []
    for (binds, due, ways, hazard), own, own_wait in zip(run.quotas, held, waits, strict=True):
        taken, rate = (own_wait == wait) & (wait < left), reduce(add, own).sum()
        ways = jnp.where(taken, ways * (rate * step.length * (1 / due)), ways)
        quotas.append(Quota(binds, due - taken, ways, hazard + rate * wait))
        rates = [jnp.where(taken, *pair) for pair in zip(own, rates, strict=True)]
    return run._replace(quotas=tuple(quotas)), _with_rates(moves, rates), wait


def _longest_leap(people: State, moves: Sequence[Transition]) -> Scalar:
    """The time in which no slot that people leave changes by much."""
    fastest: Scalar = 1.0
    for slot in dict.fromkeys(move.source for move in moves if move.source):
        size = jnp.maximum(people[slot], 1)
        allowed = size * jnp.minimum(_LEAST_CHANGE * jnp.sqrt(size), _MOST_CHANGE)
        out = sum(move.rate for move in moves if move.source == slot)
        into = sum(arrivals(move.rate, move.to) for move in moves if move.target == slot)
        fastest = jnp.maximum(fastest, (jnp.maximum(out, into) / allowed).max())
    return 1 / fastest


def _leap(moves_of: Moves, people: State, stream: Stream, length: Scalar) -> tuple[State, Stream]:
    """Take one tau-leap, drawing each multinomial as a binomial for each exit in turn."""
    moves = moves_of(people)
    halfway = _moved(people, moves, [move.rate * length / 2 for move in moves])
    moves = moves_of({slot: jnp.maximum(count, 0) for slot, count in halfway.items()})
    exits: Counter[str | None] = Counter()
    ranks = []
    for move in moves:
        ranks.append(exits[move.source])
        exits[move.source] += move.source is not None

    staying, expected_to_stay = dict(people), dict(people)
    counts: dict[int, Float[Array, "*strata"]] = {}
    for rank in range(max(ranks) + 1):
        places = [place for place, own in enumerate(ranks) if own == rank]
        means, chances = [], []
        for place in places:
            source, mean = moves[place].source, jnp.maximum(moves[place].rate * length, 0)
            chance = 0 * mean
            if source:
                chance = ratio(mean, jnp.maximum(expected_to_stay[source], mean))
                expected_to_stay[source] -= mean
                mean = staying[source] * chance
            means.append(mean)
            chances.append(chance)
        stream, streams = branch(stream, (len(places), *means[0].shape))
        drawn = binomial(streams, jnp.stack(means), jnp.stack(chances))
        for place, count in zip(places, drawn, strict=True):
            counts[place] = count
            if source := moves[place].source:
                staying[source] -= count
    return _moved(people, moves, [counts[place] for place in range(len(moves))]), stream
