"""What one set of parameters implies: its curves, its expected reports, and their derivatives."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from seirjax.inference.search.paths import packed, unpacked
from seirjax.inference.search.riccati import Path
from seirjax.model.analysis.reproduction import reproduction_rows
from seirjax.model.arrays import Array
from seirjax.model.dynamics import compartments, counted_flows
from seirjax.model.model import Model
from seirjax.model.populations import infections
from seirjax.problems.final_state import as_vector
from seirjax.problems.problem import (
    AT_START,
    Free,
    Prediction,
    Problem,
    Segment,
    Solved,
    State,
    compile_ahead,
    compiled,
    evaluate,
    traced_once,
)
from seirjax.problems.setup import Setup
from seirjax.runtime.programs import even_groups
from seirjax.runtime.threads import map_on_cores
from seirjax.solvers.derivatives import with_jacobian
from seirjax.solvers.march import read_along
from seirjax.solvers.methods import AdaptiveSteps, FixedSteps

# Far below anything that a fit can tell, and well above the error of the adaptive solve.
_TIGHT = 1e-9
# Past this many fixed steps a day, adaptive ones are cheaper.
_MAX_STEPS_A_DAY = 128
_SEGMENTS_AT_ONCE, _RUNS_AT_ONCE = 16, 20


class Outcome(NamedTuple):
    """The model's results on the points of the grid. As derivatives, each has one axis more."""

    means: Float[Array, "rows points"]
    # Each row's rise or level, as it would be reported.
    amounts: Float[Array, "rows points"]
    curves: Float[Array, "curve_names points"]
    # The whole's R, and then any strains' numbers. It has no row if the model has no R.
    reproduction: Float[Array, "reproduction_rows points"]
    deviances: Float[Array, "rows points"]
    losses: Float[Array, "rows points"]
    # After each segment, in the order of `state_names`.
    states: Float[Array, "segments names"]
    log_noise: Float[Array, "rows parameters"]
    # The quantities in `AT_START`, which are NaN if the model has no R.
    at_start: Float[Array, "4"]

    @property
    def loss(self) -> float:
        return float(self.losses.sum())

    def on_day_0(self, name: str) -> Float[Array, "..."]:
        """Look up a quantity in `AT_START` by name."""
        return self.at_start[list(AT_START).index(name)]


def curve_names(model: Model) -> list[str]:
    return [*model.compartments, *(model.columns if model.strata else ()), *model.outputs]


def _of_segment(
    problem: Problem, with_r: bool, state: State, segment: Segment, changes: Array
) -> Outcome:
    return _of_solved(problem, with_r, segment, problem.step(state, segment, changes))


def _of_solved(problem: Problem, with_r: bool, segment: Segment, solved: Solved) -> Outcome:
    model = problem.model
    times, states = solved.times[1:], jax.tree.map(lambda curve: curve[1:], solved.people)
    people = list(compartments(model, states).values())
    if model.strata:
        people = [
            *(each.sum(axis=1) for each in people),
            *(part for each in people for part in each.T),
        ]
    outputs = read_along(model, list(model.outputs.values()), times, states, solved.values)
    r = jnp.zeros((0, len(times)))
    if with_r and infections(model):
        r = jax.vmap(partial(traced_once(reproduction_rows), model, values=solved.values))(
            times, states
        ).T
    prediction = Prediction(solved.means, problem.log_noise(solved.state.w))
    likelihoods, deviances = problem.log_likelihood(
        jax.lax.stop_gradient(prediction), segment.reports
    )
    curves, after = jnp.stack([*people, *outputs]), as_vector(problem, solved.state)
    return Outcome(
        solved.means,
        solved.amounts,
        curves,
        r,
        deviances,
        -likelihoods,
        after,
        prediction.log_noise,
        None,
    )


def counting_outputs(problem: Problem) -> Problem:
    """Also count the flows that outputs need. The search counts only those that data observe."""
    counted = {*problem.structure.counted, *counted_flows(problem.model.outputs.values())}
    return replace(problem, structure=replace(problem.structure, counted=tuple(sorted(counted))))


def _whole(problem: Problem, with_r: bool, w: Free) -> Outcome:
    """Solve a problem of one segment."""
    state = counting_outputs(problem).init(w)
    return _of_segment(problem, with_r, state, problem.segment(0), w[:0])


def _of_runs(problem: Problem, w: Float[Array, "runs free"], people: dict[str, Array]) -> Outcome:
    def one(run: tuple[Free, dict[str, Array]]) -> Outcome:
        state, segment = problem.init(run[0]), problem.segment(0)
        solved = problem.solve_segment(state, segment, state.slopes, run[1])
        at_start = _opening(problem, run[0])[1]
        return _of_solved(problem, True, segment, solved)._replace(at_start=at_start)

    return jax.lax.map(one, (w, people))


def _whole_linearized(problem: Problem, w: Free) -> tuple[Outcome, Outcome]:
    return with_jacobian(partial(_whole, problem, True))(w)


def _segments_linearized(
    problem: Problem, indices: Int[Array, " some"], starts: Float[Array, "some state+drifts"]
) -> tuple[Outcome, Outcome]:
    def one(start: Array, index: Array) -> Outcome:
        state, changes = jnp.split(start, [len(start) - len(problem.drifts.sd)])
        return _of_segment(problem, True, unpacked(problem, state), problem.segment(index), changes)

    return jax.vmap(with_jacobian(one))(starts, indices)


def _opening(problem: Problem, w: Free) -> tuple[Array, Array, Array]:
    def at_start(x: Array) -> Array:
        if not infections(problem.model):
            return jnp.full(len(AT_START), jnp.nan) + 0 * x.sum()
        return jnp.stack([problem.at_start(name, x[: w.size], x[w.size :]) for name in AT_START])

    first = packed(problem.init(w)) if len(problem.drifts.sd) else w
    return first, *with_jacobian(at_start)(jnp.concatenate([w, 0 * problem.drifts.sd]))


class Opening(NamedTuple):
    """The packed state on day 0, and `AT_START` with its Jacobian in `w` and the drifts' levels."""

    state: Float[Array, " state"]
    values: Float[Array, "4"]
    jacobian: Float[Array, "4 free+drifts"]


def opening(setup: Setup, w: Free) -> Opening:
    return Opening(*evaluate(_opening, setup.problem, w))


def _joined(setup: Setup, parts: Outcome, at_start: Array) -> Outcome:
    """Join the outcomes of segments, which lie along a first axis."""
    on_points = map(setup.grid.joined, parts[:6])
    return Outcome(*on_points, parts.states, parts.log_noise[0], at_start)  # type: ignore[call-arg]


def _single(setup: Setup, outcome: Outcome, at_start: Array) -> Outcome:
    return _joined(setup, jax.tree.map(lambda part: part[None], outcome), at_start)


def linearized(setup: Setup, w: Free) -> tuple[Outcome, Outcome]:
    """Solve constant rates by the fit's own steps, with the outcome's derivatives in `w`."""
    outcome, derivatives = evaluate(_whole_linearized, setup.problem, w)
    start = opening(setup, w)
    return _single(setup, outcome, start.values), _single(setup, derivatives, start.jacobian)


def linearized_along(
    setup: Setup, path: Path, jacobians: Float[Array, "count state+drifts size"] | None = None
) -> tuple[Outcome, Any]:
    """Solve along a drift's path, with derivatives if those of each segment's start are given."""
    count, starts = setup.grid.count, np.hstack([path.states[:-1], path.changes])
    batches = even_groups(count, _SEGMENTS_AT_ONCE)
    run = compiled(_segments_linearized, setup.problem, batches[0], starts[batches[0]], hot=False)
    found = [run(indices, starts[indices]) for indices in batches]
    outcome, local = jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *found)
    free = len(setup.free)
    start = opening(setup, path.states[0, :free])
    if jacobians is None:
        return _joined(setup, outcome, start.values), None

    def chained(part: Array) -> Array:
        flat = part.reshape(count, part[0, ..., 0].size, part.shape[-1]) @ jacobians
        return flat.reshape(*part.shape[:-1], jacobians.shape[-1])

    # No derivative of these two is taken.
    local = local._replace(deviances=local.deviances[:, :0], losses=local.losses[:, :0])
    of_start = np.pad(start.jacobian[:, :free], [(0, 0), (0, jacobians.shape[-1] - free)])
    return _joined(setup, outcome, start.values), _joined(
        setup, jax.tree.map(chained, local), of_start
    )


def stepped(setup: Setup, w: Free) -> Outcome:
    """Solve constant rates by the fit's own steps."""
    return _single(
        setup, evaluate(_whole, setup.problem, w, static=(True,)), opening(setup, w).values
    )


def along_runs(setup: Setup, w: Float[Array, "runs free"], people: dict[str, Array]) -> Outcome:
    """The outcomes of stochastic runs at constant rates, with a last axis over the runs."""
    parts = []
    for rows in even_groups(len(w), _RUNS_AT_ONCE):
        some = {key: runs[rows] for key, runs in people.items()}
        parts.append(evaluate(_of_runs, setup.problem, w[rows], some))
    found = jax.tree.map(lambda *xs: np.moveaxis(np.concatenate(xs)[: len(w)], 0, -1), *parts)
    return _single(setup, found, found.at_start)


def tight_method(model: Model) -> AdaptiveSteps:
    return AdaptiveSteps(rtol=_TIGHT, stiff=model.stiff)


def _tight(setup: Setup) -> Problem:
    return replace(setup.problem, stepping=tight_method(setup.model))


def exact(setup: Setup, w: Free) -> Outcome:
    """Solve constant rates by tight adaptive steps, without the reproduction numbers."""
    return _single(setup, evaluate(_whole, _tight(setup), w, static=(False,)), None)


def solved_both_ways(setup: Setup, w: Free) -> list[Any]:
    """Run `linearized` and `exact` side by side."""
    solves: list[Any] = [linearized, exact]
    return map_on_cores(lambda solve: solve(setup, w), solves)


def with_finer_steps(setup: Setup, factor: float) -> Setup:
    """Multiply a setup's fixed steps, or past a limit replace them with adaptive ones."""
    steps = int(setup.problem.stepping.steps * factor)  # type: ignore[union-attr]
    too_many = steps > _MAX_STEPS_A_DAY
    finer = tight_method(setup.model) if too_many else FixedSteps(np.asarray(steps))
    return setup.changed(stepping=finer)


def step_error(setup: Setup, by_steps: Outcome, tight: Outcome) -> float:
    """The worst error of the expected reports, as a share of each series' peak."""
    used = setup.reports.used
    least = np.array([1.0 if each.series.is_count else 1e-300 for each in setup.observations])
    peaks = np.maximum(np.max(tight.means * used, axis=1), least)[:, None]
    error = np.max(used * np.abs(by_steps.means - tight.means) / peaks)
    return float(error) if np.isfinite(error) else np.inf


def compile_checks_ahead(setup: Setup) -> None:
    """Start on the programs that check a winner, while the fit loop is compiled on another core."""
    compile_ahead(_whole_linearized, setup.problem, setup.guess)
    compile_ahead(_whole, _tight(setup), setup.guess, static=(False,))
    compile_ahead(_opening, setup.problem, setup.guess)
