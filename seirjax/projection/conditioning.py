"""Random numbers for a stochastic fit's draws, chosen so that each run follows the reports.

A small particle filter picks, for each day, one of several streams of random numbers. A scenario
then replays those streams, so it is the same outbreak with the same luck, but for its changes.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Int

from seirjax.inference.stochastic.particle_filter import systematic_parents
from seirjax.model.arrays import Array
from seirjax.observation.grid import Grid
from seirjax.observation.reports import lay_out
from seirjax.problems.problem import Prediction, Problem, Segment, evaluate
from seirjax.problems.rollout import Chance, Draw, first_run, next_run, with_values
from seirjax.problems.setup import report_parameters
from seirjax.projection.ensemble import Ensemble
from seirjax.projection.readings import Wanted, run
from seirjax.runtime.programs import even_groups
from seirjax.runtime.threads import map_on_cores
from seirjax.solvers.methods import FixedSteps
from seirjax.solvers.stochastic_runs import side_by_side
from seirjax.solvers.variates import uniform

_PARTICLES, _DRAWS_AT_ONCE = 128, 8
# So many draws, without chance, show on which day a scenario first parts from the fit.
_DRAWS_COMPARED = 64


def with_fresh_chance(ensemble: Ensemble, seed: list[int]) -> Ensemble:
    """Make an ensemble stochastic, with random numbers that know nothing of any reports."""
    random, steps = np.random.default_rng([*seed, 1]), Grid(ensemble.days).shape[1]
    seeds = random.integers(2**32, size=(ensemble.count, 2), dtype=np.uint32)
    return replace(ensemble, chance=Chance(seeds, np.zeros((ensemble.count, steps + 1), np.int32)))


def with_chance(ensemble: Ensemble, table: pd.DataFrame, seed: list[int], on_cpu: bool) -> Ensemble:
    """Make a fit's ensemble stochastic. `table` holds its draws, with those of the noise."""
    ensemble, random = with_fresh_chance(ensemble, seed), np.random.default_rng([*seed, 2])
    fit, chance = ensemble.fit, ensemble.chance
    assert fit is not None
    assert chance is not None
    estimates = fit.parameters["estimate"]
    of_noise = report_parameters(ensemble.observations, fit.cases, estimates["N"])[1]
    noise = {
        n: table.get(n, 0 * table.iloc[:, 0] + estimates[n]).to_numpy()
        for n in sorted(of_noise)
        if n in estimates
    }
    past = replace(ensemble, scenario=replace(ensemble.scenario, days=fit.scenario.days))
    grid = Grid(past.days)
    reports, gathering = lay_out(past.observations, past.reports, fit.cases, grid)
    problem = past.problem((), FixedSteps(np.asarray(1)), on_cpu)
    problem = replace(problem, segments=Segment.along(grid, gathering, reports))

    def some(rows: Int[Array, " some"]) -> Array:
        draws = past.draws(rows)
        draws = draws._replace(values={**draws.values, **{n: x[rows] for n, x in noise.items()}})
        return evaluate(_parents, problem, np.asarray(len(grid.days)), draws, hot=True)

    groups = even_groups(ensemble.count, _DRAWS_AT_ONCE)
    parents = np.concatenate(map_on_cores(some, groups))[: ensemble.count]
    chosen, choices = random.integers(_PARTICLES, size=ensemble.count), chance.choices
    for step in reversed(range(len(grid.days))):
        chosen = parents[np.arange(ensemble.count), step, chosen]
        if step + 1 < choices.shape[1]:
            choices[:, step + 1] = chosen
    choices[:, 0] = chosen
    return ensemble


def _parents(problem: Problem, count: Int[Array, ""], draws: Draw) -> Int[Array, "draws steps k"]:
    """For each draw and each of its first `count` steps, the stream that each survivor took."""

    def of_draw(draw: Draw) -> Array:
        own, w, chance = with_values(problem, draw.values), jnp.zeros(0), draw.chance
        assert chance is not None
        first, whole = own.init(w), own.segment(0)
        values, everyone = own.model_values(w), jnp.arange(_PARTICLES, dtype=jnp.int32)

        def step(at: Array, carry: tuple) -> tuple:
            cloud, ancestry = carry
            rest = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, at, 1, -1), whole[1:])
            segment = Segment(jax.lax.dynamic_slice_in_dim(whole.days, at, 2), *rest)

            def move(particle: tuple, choice: Array) -> tuple:
                before, pending = particle
                span = own.times(w, segment.days)
                after = next_run(own, values, before, chance.stream(at + 1, choice), span)
                ends = jax.tree.map(lambda *pair: jnp.stack(pair), before.people, after.people)
                solved = own.observe(first._replace(pending=pending), segment, values, ends)
                prediction = Prediction(solved.means, own.log_noise(w))
                log = own.log_likelihood(prediction, segment.reports)[0].sum()
                sound = (after.fault == 0) & (log > -jnp.inf)
                return (after, solved.state.pending), jnp.where(sound, log, -1e300)

            cloud, logs = side_by_side(move, own.structure.on_cpu)(cloud, everyone)
            offset = uniform(chance.stream(at + 1, _PARTICLES), logs.dtype)[1]
            parents = systematic_parents(jnp.exp(logs - logs.max()), offset).astype(jnp.int32)
            ancestry = jax.lax.dynamic_update_index_in_dim(ancestry, parents, at, 0)
            return jax.tree.map(lambda x: x[parents], cloud), ancestry

        def begin(choice: Array) -> tuple:
            return first_run(own, values, chance.stream(0, choice)), first.pending

        blank = jnp.zeros((len(whole.days) - 1, _PARTICLES), jnp.int32)
        return jax.lax.fori_loop(0, count, step, (jax.vmap(begin)(everyone), blank))[1]

    return jax.lax.map(of_draw, draws) if problem.structure.on_cpu else jax.vmap(of_draw)(draws)


def with_shared_past(changed: Ensemble, factual: Ensemble, on_cpu: bool) -> Ensemble:
    """Have a scenario with further flows keep the fit's own runs, until those flows take effect.

    A flow uses random numbers even while its rate is zero, which would part the runs on day 0.
    """
    if not changed.chance or changed.model.flows == factual.model.flows:
        return changed

    def people(ensemble: Ensemble) -> dict[str, Array]:
        return run(ensemble, Wanted(people=True), lambda found, _: found.people, on_cpu)

    one, other = (
        people(replace(each, chance=None).first(_DRAWS_COMPARED)) for each in (changed, factual)
    )
    alike: list[Array] = [
        np.isclose(one[key], x, rtol=1e-4, atol=1e-6) for key, x in other.items() if key in one
    ]
    by_step = np.all(
        [np.moveaxis(x, 1, 0).reshape(x.shape[1], -1).all(axis=1) for x in alike], axis=0
    )
    known = np.full(changed.count, np.cumprod(by_step).sum())
    return replace(changed, chance=changed.chance._replace(history=people(factual), known=known))
