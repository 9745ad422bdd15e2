"""Whole stochastic runs: `solve_stochastic` for one under any transformation, `sample` for many."""

from collections.abc import Callable, Collection
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from seirjax.errors import InputError, NoResultError
from seirjax.model.arrays import Array, Index, PerStratum, Scalar, Times, Values
from seirjax.model.dynamics import (
    State,
    counted_flows,
    initial_state,
    transitions,
    with_one_destination,
)
from seirjax.model.model import Model
from seirjax.model.values import checked, resolve
from seirjax.model.varying.covariates import padded
from seirjax.runtime.precision import call_in_precision, is_traced
from seirjax.runtime.programs import program, vector_lanes
from seirjax.runtime.threads import map_on_cores
from seirjax.solvers.solve import Solution, output_times, solution_of
from seirjax.solvers.stochastic import (
    TOO_FAST,
    TRANSMISSION_NOISE,
    Run,
    advance,
    start,
    transmitting,
)
from seirjax.solvers.variates import stream_of

# A program runs so many days of so many runs, whatever is asked for.
_DAYS_AT_ONCE, _RUNS_AT_ONCE, _RUNS_ON_A_GPU = 32, 128, 4096


def solve_stochastic(
    model: Model,
    parameters: Values | None = None,
    days: int | Times = 100,
    *,
    key: jax.Array,
    transmission_noise: Scalar = None,
    precision: str = "float64",
) -> Solution:
    """Simulate one stochastic run, in whole people.

    This works under `jit` and `vmap`, and has no gradient.

        keys = jax.random.split(jax.random.key(0), 1000)
        jax.vmap(lambda key: solve_stochastic(sir(), {"N": 200}, key=key)["R"][-1])(keys)

    It takes what `solve` takes. Initial values that are not whole are rounded at random. A run is
    NaN from where a rate was negative, not finite or too fast.

    Args:
        key: A JAX random key, which decides the run.
        transmission_noise: The sd of a day's random factor on transmission. One factor is drawn
            from each output time to the next.
        precision: `float32` counts exactly only up to 16 million people.
    """
    parameters = dict(parameters or {})
    if not is_traced(parameters):
        checked(model, parameters)
    if not isinstance(key, jax.Array) or jax.random.key_data(key).ndim != 1:
        raise InputError("key takes one key, such as jax.random.key(0). For many runs, use vmap.")
    parameters = padded(model.covariates, parameters)
    inputs = (parameters, output_times(days), checked_noise(model, transmission_noise))
    return call_in_precision(partial(_solve, model, key), inputs, precision)


def checked_noise(model: Model, noise: Scalar) -> Scalar:
    """Check the transmission noise against the model. None stands for no noise."""
    if noise is None:
        return None
    if not transmitting(model):
        raise InputError(
            f"{model.name} has no flow of infection for {TRANSMISSION_NOISE.name} to act on. List "
            "its infected compartments."
        )
    return noise if is_traced(noise) else TRANSMISSION_NOISE.checked(noise)


@partial(jax.jit, static_argnums=0)
def _solve(model: Model, key: jax.Array, inputs: tuple[Values, Times, Scalar]) -> Solution:
    parameters, times, noise = inputs
    values = jax.tree.map(jnp.asarray, resolve(model, parameters, times.dtype))
    first = start(model, values, stream_of(key, 0), counted_flows(model.outputs.values()))
    later = along(model, values, first, times, noise)[1]
    states = jax.tree.map(lambda y0, ys: jnp.concatenate([y0[None], ys]), first.people, later)
    return solution_of(model, times, states, values)


def along(model: Model, values: Values, run: Run, times: Times, noise: Scalar) -> tuple[Run, State]:
    """Advance a run along `times`, for its end and its people at each later time, or NaN."""

    def step(run: Run, span: tuple[Scalar, Scalar]) -> tuple[Run, State]:
        run = advance(model, values, run, *span, noise)
        return run, {key: jnp.where(run.fault == 0, n, jnp.nan) for key, n in run.people.items()}

    return jax.lax.scan(step, run, (times[:-1], times[1:]))


def side_by_side(function: Callable[..., Array], on_cpu: bool) -> Callable[..., Array]:
    """Vectorize like `vmap`, but on a CPU in independent blocks that fit the registers."""

    def blockwise(*arguments: Array) -> Array:
        lanes = 2 * vector_lanes("float64")
        blocks = jax.tree.map(lambda x: x.reshape(len(x) // lanes, lanes, *x.shape[1:]), arguments)
        found = jax.lax.map(lambda block: jax.vmap(function)(*block), blocks)
        return jax.tree.map(lambda x: x.reshape(len(x) * lanes, *x.shape[2:]), found)

    return blockwise if on_cpu else jax.vmap(function)


def whole_people(people: PerStratum) -> np.ndarray:
    """Round a count, or counts by stratum so that their sum is rounded too."""
    people = np.atleast_1d(people)
    whole = np.floor(people)
    short = int(np.floor(people.sum() + 0.5) - whole.sum())
    whole[np.argsort(whole - people, kind="stable")[:short]] += 1
    return whole


def _with_whole_start(model: Model, values: Values) -> dict[str, np.ndarray]:
    """Round the initial values. The first compartment takes up the rest, to keep the total."""
    first, *others = (f"initial.{name}" for name in model.compartments)
    whole = {name: whole_people(values[name]) for name in others}
    rest = sum(values[name] for name in (first, *others)) - sum(whole.values())
    whole[first] = whole_people(np.maximum(rest, 0))
    return {**values, **{name: x.reshape(np.shape(values[name])) for name, x in whole.items()}}


def _first_runs(
    model: Model, counted: tuple[str, ...], values: Values, seed: Array, runs: Int[Array, " runs"]
) -> Run:
    def first(run: Index) -> Run:
        people = initial_state(model, values, counted, whole=True)
        return Run(people, stream_of(jax.random.wrap_key_data(seed), run), jnp.int32(0))

    return jax.vmap(first)(runs)


def _later_days(
    model: Model, on_cpu: bool, values: Values, noise: Scalar, runs: Run, times: Times
) -> tuple[Run, State]:
    return side_by_side(lambda run: along(model, values, run, times, noise), on_cpu)(runs)


def sample(
    model: Model,
    values: Values,
    days: int,
    runs: int,
    seed: int,
    counted: Collection[str] = (),
    progress: Callable[[int, int], None] | None = None,
    noise: float | None = None,
    on_cpu: bool = True,
) -> State:
    """Simulate many runs, as arrays of days by runs. Call it in 64-bit mode."""
    values, words = _with_whole_start(model, values), np.random.SeedSequence(seed).generate_state(2)
    size = _RUNS_AT_ONCE if on_cpu else _RUNS_ON_A_GPU

    def some(first: int) -> State:
        arguments: tuple = values, words, first + np.arange(size)
        now = program(_first_runs, (model, tuple(counted)), arguments, hot=False)(*arguments)
        parts = [{key: count[:, None] for key, count in now.people.items()}]
        for day in range(0, days, _DAYS_AT_ONCE):
            arguments = values, noise, now, np.minimum(day + np.arange(_DAYS_AT_ONCE + 1.0), days)
            now, later = program(_later_days, (model, on_cpu), arguments, hot=True)(*arguments)
            _check(model, values, now, later, day)
            parts.append(later)
        return jax.tree.map(lambda *xs: np.concatenate(xs, 1)[: runs - first, : days + 1], *parts)

    found = map_on_cores(some, range(0, runs, size), progress)
    return jax.tree.map(lambda *xs: np.concatenate(xs).swapaxes(0, 1), *found)


def _check(model: Model, values: Values, runs: Run, later: State, day: int) -> None:
    counts: Float[Array, "runs days"] = sum(np.atleast_3d(x).sum(axis=2) for x in later.values())
    if (failed := ~(counts < 2**53)).any():
        run, step = np.argwhere(failed)[0]
        fault = int(runs.fault[run])
        if fault in (0, TOO_FAST):
            raise NoResultError(
                f"Near day {day + step} the rates of {model.name} are too fast for stochastic "
                "runs. Merge compartments that people pass through within minutes."
            )
        moves = transitions(model, 0.0, initial_state(model, values), values)
        move = with_one_destination(moves)[fault - 1]
        name = move.flow.name if move.flow else f"out of {move.source}"
        raise InputError(
            f"The rate of flow {name} is negative or not finite on day {day + step} of a run. "
            "Check its formula, also where compartments are empty."
        )
