"""Stochastic simulation, in whole people, from the same flows as the differential equations.

Each run has its own clock. While events are few it takes them one at a time, which is exact
(Gillespie 1977). When they are many it leaps: the people in a slot split multinomially among its
exits, at the rates of the leap's midpoint, so no count can go negative.

JAX evaluates the rates of all runs at once, and NumPy draws: on a CPU its binomials are over ten
times as fast as JAX's, and they need no compiling.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from seirjax.errors import InputError, NoResultError
from seirjax.model.arrays import Array, PerStratum, Scalar, Values
from seirjax.model.dynamics import State, Transition, breaks, counter, slots, transitions
from seirjax.model.model import Model
from seirjax.runtime.programs import program

# Rates that change with time are held at their midpoint value over such a part of a day.
_PARTS_A_DAY = 4
# The most that a leap may change a slot, as a share of it: least where it holds one person.
_LEAST_CHANGE, _MOST_CHANGE = 0.01, 0.1
# A leap of fewer events than this is not worth its error.
_FEW_EVENTS = 3.0
_MOST_STEPS_A_PART = 5000


@dataclass(frozen=True)
class _Network:
    """The transitions between slots. Counts are arrays of slots by strata by runs."""

    model: Model
    keys: tuple[str, ...]
    flows: tuple[str, ...]
    sources: tuple[int | None, ...]
    targets: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, model: Model, values: Values, counted: Collection[str]) -> "_Network":
        keys = [slot for name in model.compartments for slot in slots(model, name)]
        keys += map(counter, counted)
        moves: list[Transition] = []

        def note_moves(count: PerStratum) -> None:
            moves.extend(transitions(model, 0.0, dict.fromkeys(keys, count), values))

        jax.eval_shape(note_moves, values[f"initial.{model.compartments[0]}"])
        gains = [(move.target, move.flow and counter(move.flow.name)) for move in moves]
        return cls(
            model,
            tuple(keys),
            tuple(move.flow.name if move.flow else f"out of {move.source}" for move in moves),
            tuple(keys.index(move.source) if move.source else None for move in moves),
            tuple(tuple(keys.index(key) for key in pair if key in keys) for pair in gains),
        )

    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """Which slots each transition takes from, and which it adds to, as slots by transitions."""
        takes, adds = np.zeros((2, len(self.keys), len(self.flows)))
        for index, (source, targets) in enumerate(zip(self.sources, self.targets, strict=True)):
            takes[[] if source is None else [source], index] = 1
            adds[list(targets), index] = 1
        return takes, adds


def _rates(
    network: _Network,
    values: Values,
    times: Float[Array, " runs"],
    counts: Float[Array, "slots strata runs"],
) -> Float[Array, "transitions strata runs"]:
    def of_run(
        t: Scalar, counts: Float[Array, "slots strata"]
    ) -> Float[Array, "transitions strata"]:
        leaves = counts if network.model.strata else counts[:, 0]
        state = dict(zip(network.keys, leaves, strict=True))
        moves = transitions(network.model, t, state, values)
        rates = [jnp.where(state[m.source] > 0, m.rate, 0.0) if m.source else m.rate for m in moves]
        return jnp.stack(rates).reshape(len(rates), -1)

    return jax.vmap(of_run, -1, -1)(times, counts)


def whole_people(people: PerStratum) -> np.ndarray:
    """Round a count, or counts by stratum so that their sum is rounded too."""
    people = np.atleast_1d(people)
    whole = np.floor(people)
    short = int(np.floor(people.sum() + 0.5) - whole.sum())
    whole[np.argsort(whole - people, kind="stable")[:short]] += 1
    return whole


def _whole_start(model: Model, values: Values) -> dict[str, np.ndarray]:
    """The first compartment takes up the rounding of the others, so that the total is kept."""
    first, *others = model.compartments
    given = {name: np.array(values[f"initial.{name}"]) for name in model.compartments}
    whole = {name: whole_people(given[name]) for name in others}
    rest = sum(given.values()) - sum(whole.values())
    return whole | {first: whole_people(np.maximum(rest, 0))}


def sample(
    model: Model,
    values: Values,
    days: int,
    runs: int,
    generator: np.random.Generator,
    counted: Collection[str] = (),
    progress: Callable[[int, int], None] | None = None,
) -> State:
    """The state of each run on each day, as arrays of days by runs. Call it in 64-bit mode."""
    values = jax.device_put(dict(values))
    network = _Network.of(model, values, counted)
    takes, adds = network.matrices()
    starts = _whole_start(model, values)
    nobody = np.zeros_like(starts[model.compartments[0]])
    counts = np.repeat([starts.get(key, nobody)[:, None] for key in network.keys], runs, axis=-1)
    kept = np.empty((days + 1, runs, *counts.shape[:2]))
    kept[0] = counts[..., 0]

    regular = np.arange(days * _PARTS_A_DAY + 1) / _PARTS_A_DAY
    stops = np.unique(np.hstack([regular, *breaks(model, values)]).clip(0, days))
    clock, part, steps = np.zeros(runs), np.zeros(runs, int), np.zeros(runs, int)
    compiled = program(_rates, (network,), (values, clock, counts), hot=True)

    def rates_at(times: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return _checked(network, times, np.asarray(compiled(values, times, counts)))

    while (going := part < stops.size - 1).any():
        following = np.minimum(part + 1, stops.size - 1)
        end = stops[following]
        middle = (stops[following - 1] + end) / 2
        rates = rates_at(middle, counts)
        total = rates.sum(axis=(0, 1))
        length = _longest_leap(counts, rates, takes, adds)
        leaps = going & (total * length > _FEW_EVENTS)
        with np.errstate(divide="ignore", over="ignore"):
            wait = generator.standard_exponential(runs) / total
        length = np.minimum(np.where(leaps, length, wait), end - clock)

        moved = np.zeros_like(rates)
        if (single := going & ~leaps & (wait < end - clock)).any():
            moved[..., single] = _one_event(generator, rates[..., single])
        if leaps.any():
            halfway = counts + _times(adds - takes, rates) * (length * leaps / 2)
            expected = rates_at(middle, np.maximum(halfway, 0)) * length
            moved[..., leaps] = _leap(generator, network, counts[..., leaps], expected[..., leaps])
        counts = counts + _times(adds - takes, moved)

        arrived = going & (length >= end - clock)
        clock = np.where(arrived, end, clock + length)
        part, steps = part + arrived, np.where(arrived | ~going, 0, steps + 1)
        on_a_day = arrived & (end % 1 == 0)
        kept[end[on_a_day].astype(int), on_a_day] = np.moveaxis(counts[..., on_a_day], -1, 0)
        if steps.max() > _MOST_STEPS_A_PART or counts.max() > 2**53:
            raise NoResultError(
                f"Near day {clock[steps.argmax()]:.0f} the rates of {model.name} are too fast for "
                "stochastic runs. Merge compartments that people pass through within minutes."
            )
        if progress and on_a_day.any():
            progress(int(clock.min()), days)
    leaves = np.moveaxis(kept if model.strata else kept[..., 0], 2, 0)
    return dict(zip(network.keys, leaves, strict=True))


def _times(matrix: np.ndarray, by_transition: np.ndarray) -> np.ndarray:
    return np.tensordot(matrix, by_transition, 1)


def _checked(network: _Network, times: np.ndarray, rates: np.ndarray) -> np.ndarray:
    if rates.min() >= 0 and rates.max() < np.inf:
        return rates
    # A rate that is a difference may miss zero by rounding.
    for transition, _, run in np.argwhere(~(np.isfinite(rates) & (rates > -1e-9)))[:1]:
        raise InputError(
            f"The rate of flow {network.flows[transition]} is negative or not finite on day "
            f"{times[run]:.0f} of a run. Check its formula, also where compartments are empty."
        )
    return np.maximum(rates, 0)


def _longest_leap(
    counts: np.ndarray, rates: np.ndarray, takes: np.ndarray, adds: np.ndarray
) -> np.ndarray:
    """For each run, the time in which no slot that people leave changes by much."""
    left = takes.any(axis=1)
    people = np.maximum(counts[left], 1)
    allowed = people * np.minimum(_LEAST_CHANGE * np.sqrt(people), _MOST_CHANGE)
    traffic = np.maximum(_times(takes[left], rates), _times(adds[left], rates))
    return 1 / (traffic / allowed).max(axis=(0, 1), initial=_PARTS_A_DAY)


def _one_event(generator: np.random.Generator, rates: np.ndarray) -> np.ndarray:
    runs = rates.shape[-1]
    running = rates.reshape(-1, runs).cumsum(axis=0)
    chosen = (running <= generator.random(runs) * running[-1]).sum(axis=0)
    return (np.arange(len(running))[:, None] == chosen).reshape(rates.shape)


def _leap(
    generator: np.random.Generator, network: _Network, counts: np.ndarray, expected: np.ndarray
) -> np.ndarray:
    """How many take each transition. A multinomial is drawn as a binomial for each exit in turn."""
    moved = np.zeros_like(expected)
    staying, expected_to_stay = counts.astype(np.int64), counts.copy()
    for index, source in enumerate(network.sources):
        mean = expected[index]
        if not mean.any():
            continue
        if source is None:
            moved[index] = generator.poisson(mean)
            continue
        probability = mean / np.maximum(expected_to_stay[source], np.maximum(mean, 1e-300))
        moved[index] = leaving = generator.binomial(staying[source], probability)
        staying[source] -= leaving
        expected_to_stay[source] -= mean
    return moved
