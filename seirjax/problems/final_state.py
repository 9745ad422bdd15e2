"""The state on the last report by name, as a fit keeps it for its forecasts."""

from collections.abc import Iterator

import jax.numpy as jnp
from jaxtyping import Float

from seirjax.model.arrays import Array, Values, namespace
from seirjax.model.dynamics import state_keys
from seirjax.model.varying.drift import segments
from seirjax.observation.expected import Pending
from seirjax.problems.problem import Problem, State


def _people(problem: Problem) -> Iterator[tuple[str, list[str]]]:
    model = problem.model
    for key in state_keys(model, problem.structure.counted):
        yield key, [f"{key}_{label}" for label in model.strata.names] if model.strata else [key]


def _delayed(problem: Problem) -> Iterator[tuple[str, list[str]]]:
    taking_part = {*problem.space.names, *problem.space.fixed}
    for each in problem.observations:
        if each.find("delay", taking_part):
            yield each.column, [f"delay.{each.column}#{n + 1}" for n in range(each.delay_stages)]


def state_names(problem: Problem) -> list[str]:
    """The free constants, each drift's log factor and its change a week, and then the people."""
    drifting = [f"{p}.{part}" for part in ("level", "slope") for p in segments(problem.model)]
    people = [name for _, names in (*_people(problem), *_delayed(problem)) for name in names]
    return [*problem.space.names[: problem.space.solved], *drifting, *people]


def as_vector(problem: Problem, state: State) -> Float[Array, " names"]:
    """In the order of `state_names`, on the natural scale."""
    named = problem.space.named(state.w)
    return jnp.hstack(
        [
            *(named[name] for name in problem.space.names[: problem.space.solved]),
            state.levels,
            state.slopes,
            *(state.people[key] for key, _ in _people(problem)),
            *(state.pending.delayed[column] for column, _ in _delayed(problem)),
        ]
    )


def from_names(problem: Problem, known: Values) -> State:
    """Gather a forward problem's state from numbers, or arrays of draws. The rest start at zero."""
    xp, zero = namespace(*known.values()), 0 * next(iter(known.values()))

    def gathered(names: list[str]) -> Float[Array, "*draws names"]:
        return xp.stack([zero + known.get(name, 0.0) for name in names], axis=-1)

    people = {
        key: gathered(names) if problem.model.strata else gathered(names)[..., 0]
        for key, names in _people(problem)
    }
    delayed = {column: gathered(names) for column, names in _delayed(problem)}
    nothing = gathered([""] * len(problem.observations))
    return State(*[nothing[..., :0]] * 3, people, Pending(nothing, delayed))  # type: ignore[call-arg]
