"""`rollout`: the one way forward from a draw of a posterior.

A forecast is a rollout from the last state, and a counterfactual one from day 0. A difference is
two rollouts of one draw, and the best plan follows a rollout's gradient.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, UInt32

from seirjax.model import dynamics
from seirjax.model.arrays import Array, Times, Values
from seirjax.model.formulas.formula import Formula
from seirjax.model.model import Model
from seirjax.model.varying.course import courses, on_courses
from seirjax.observation.expected import Gathering, Pending
from seirjax.observation.grid import Grid
from seirjax.observation.observation import Observation
from seirjax.problems.parameter_space import ParameterSpace
from seirjax.problems.problem import LEAD, Drifts, Problem, Segment, State, Structure
from seirjax.solvers import stochastic
from seirjax.solvers.march import march
from seirjax.solvers.methods import Method
from seirjax.solvers.variates import Stream, stream_of


class Chance(NamedTuple):
    """The random numbers of a stochastic run. Each step has its own, so runs stay paired.

    Args:
        seed: The data of a key.
        choices: Which of its streams the first state takes, and then each step.
        history: People that the run takes as given for its first `known` steps, if any.
    """

    seed: UInt32[Array, "2"]
    choices: Int[Array, " steps+1"]
    history: dynamics.State | None = None
    known: Int[Array, ""] = None

    def stream(self, step: Int[Array, ""], choice: Int[Array, ""]) -> Stream:
        return stream_of(jax.random.fold_in(jax.random.wrap_key_data(self.seed), step), choice)


class Draw(NamedTuple):
    """One draw: all that tells one rollout of a problem from another.

    Args:
        values: Values by name, which take the place of the problem's own.
        drifts: Each drift's log factor on each day from the problem's first.
        start: Where to go on from. Left out, it is the model's initial values.
        chance: Makes the run stochastic.
    """

    values: Values
    drifts: Float[Array, "drifts days"] = None
    start: State | None = None
    chance: Chance | None = None


class Paths(NamedTuple):
    """A rollout, at the end of each of the problem's steps.

    Args:
        amounts: For each observation, its rise in the step or its level, as it would be reported.
        means: The same, gathered into the problem's reports.
        values: The model's, resolved.
        end: The state after the last step.
    """

    times: Times
    people: dynamics.State
    amounts: Float[Array, "rows steps"]
    means: Float[Array, "rows steps"]
    values: Values
    end: State


def forward_problem(
    model: Model,
    values: Values,
    days: Float[Array, " points"],
    method: Method,
    observations: tuple[Observation, ...] = (),
    formulas: Sequence[Formula] = (),
    *,
    after_lead: tuple[str, ...] = (),
    gathering: Gathering | None = None,
    padded: bool = True,
    on_cpu: bool = True,
) -> Problem:
    """Set up a problem to roll out, with nothing free and no reports to compare with.

    Args:
        days: Since the first report. The first step ends on the first of them, and has no length.
        formulas: What else will be read from its paths, whose flows must be counted.
        gathering: How steps add up to reports. Left out, each step is a report.
        padded: Add steps of no length, so that runs of other lengths share a program.
    """
    ones = np.ones((len(observations), len(days)))
    gathering = gathering or Gathering(np.zeros(len(days), int), ones, ones > 0, 0 * ones)
    counted = dynamics.counted_flows([*formulas, *(each.formula for each in observations)])
    none, days = np.zeros(0), np.asarray(days, float)
    segment = Segment.along(Grid(days), gathering)
    if not padded:
        cut = jax.tree.map(lambda x: x[..., : len(days)], segment.gathering)
        segment = Segment(segment.days[:, : len(days) + 1], cut)
    return Problem(
        Structure(model, observations, tuple(counted), after_lead=after_lead, on_cpu=on_cpu),
        ParameterSpace.of([], values),
        segment,
        np.asarray(1),
        Drifts(none, none, np.zeros(()), np.zeros(())),
        method,
        np.asarray(np.any(values.get(LEAD, 0.0))),
        np.zeros(()),
        np.zeros((0, 2)),
    )


def with_values(problem: Problem, values: Values) -> Problem:
    """Lay these values over a forward problem's own."""
    return replace(problem, space=replace(problem.space, fixed={**problem.space.fixed, **values}))


def rollout(problem: Problem, draw: Draw) -> Paths:
    """Solve a forward problem for one draw. It is pure, so `jit`, `vmap` and `grad` all work."""
    problem = with_values(problem, draw.values)
    model, segment, w = problem.model, problem.segment(0), jnp.zeros(0)
    named, times = problem.space.named(w), problem.times(w, segment.days)
    values = jax.tree.map(jnp.asarray, problem.model_values(w))
    if courses(model):
        values = on_courses(model, values, segment.days[0] + named.get(LEAD, 0.0), draw.drifts)
    first = draw.start or _first_state(problem, w, values)
    if draw.chance is None:
        people = march(model, values, times, problem.method, first=first.people, daily=True)
    else:
        people = _by_chance(problem, values, times, draw)
    later = jax.tree.map(lambda curve: curve[1:], people)
    if not problem.observations:
        none, end = jnp.zeros((0, len(times) - 1)), jax.tree.map(lambda curve: curve[-1], people)
        return Paths(times[1:], later, none, none, values, first._replace(people=end))
    solved = problem.observe(first, segment, values, people)
    return Paths(times[1:], later, solved.amounts, solved.means, values, solved.state)


def _first_state(problem: Problem, w: Array, values: Values) -> State:
    if problem.observations:
        return problem.init(w)
    people = dynamics.initial_state(problem.model, values, problem.structure.counted)
    return State(w, w, w, people, Pending(w, {}))


def first_run(problem: Problem, values: Values, stream: Stream) -> stochastic.Run:
    """Start a stochastic run from the initial values, in whole people."""
    return stochastic.start(problem.model, values, stream, problem.structure.counted)


def next_run(
    problem: Problem, values: Values, run: stochastic.Run, stream: Stream, span: Array
) -> stochastic.Run:
    """Advance a stochastic run over a span of time, with the random numbers of `stream`."""
    noise = problem.space.fixed.get(stochastic.TRANSMISSION_NOISE.name)
    run = run._replace(stream=stream)
    return stochastic.advance(problem.model, values, run, span[0], span[1], noise)


def _by_chance(problem: Problem, values: Values, times: Times, draw: Draw) -> dynamics.State:
    """The people at each of `times`, which are NaN from where the run failed."""
    chance = draw.chance
    assert chance is not None

    def step(run: stochastic.Run, index: Array) -> tuple[stochastic.Run, dynamics.State]:
        stream = chance.stream(index + 1, chance.choices[index + 1])
        run = next_run(problem, values, run, stream, (times[index], times[index + 1]))
        if history := chance.history:
            given = {key: history[key][index] for key in history if key in run.people}
            kept = {
                key: jnp.where(index < chance.known, n, run.people[key]) for key, n in given.items()
            }
            run = run._replace(people=run.people | kept)
        return run, {key: jnp.where(run.fault == 0, n, jnp.nan) for key, n in run.people.items()}

    first = first_run(problem, values, chance.stream(0, chance.choices[0]))
    if draw.start:
        first = first._replace(people=draw.start.people)
    later = jax.lax.scan(step, first, jnp.arange(len(times) - 1))[1]
    return jax.tree.map(lambda y, ys: jnp.concatenate([y[None], ys]), first.people, later)
