"""Three ways to minimize the objective of `waves`, from the same start.

    python scripts/drift_optimizers.py

It prints the processor's seconds once compiled, and how far each ends above the lowest value.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from benchmarks.waves import DAYS, many_waves

import seirjax as sj
from seirjax.fitting.drift.chain import first_point, passage
from seirjax.fitting.drift.descent import Noise, descend_chain, objective
from seirjax.fitting.drift.search import first_path
from seirjax.fitting.drift.task import laid_over, prepare_chain
from seirjax.fitting.optimize.gauss_newton import gauss_newton
from seirjax.fitting.problem import prior_local
from seirjax.fitting.settings import Settings
from seirjax.runtime.programs import program
from seirjax.solvers.derivatives import with_jacobian

MOST_SECONDS, CLOSE = 15, 0.1
NOISE = Noise(np.full(2, 0.005), np.array(1e8), np.array(1e8))


def compare(days: int) -> None:
    cases = many_waves(days)
    scenario = laid_over(sj.Scenario(sj.models.waves()), cases)
    chain = prepare_chain(scenario, cases, Settings(), True)
    problem, count, (path, gains) = chain.task.problem, chain.count, first_path(chain)
    arguments = chain.links, NOISE, path, gains, np.array(300), np.array(CLOSE / 10)
    riccati = program(descend_chain, (problem,), arguments, hot=True)
    began, best = time.process_time(), jax.device_get(riccati(*arguments))
    seconds = time.process_time() - began
    print(f"{days} days, Riccati recursion: {best.iterations} steps, {seconds:.2f} s")

    inputs = chain.links.inputs._replace(method=sj.FixedSteps(1))
    reports = jax.tree.map(lambda rows: jnp.asarray(rows[:count]), chain.links.reports)
    links = chain.links._replace(inputs=inputs, times=jnp.array(chain.links.times), reports=reports)
    free = len(path.w)

    def solved(x: Any) -> Any:
        def link(z: Any, at: Any) -> Any:
            return passage(problem, links, at[0], z, at[1])[:2]

        w, changes = x[:free], x[free:].reshape(count, -1)
        _, means = jax.lax.scan(link, first_point(problem, inputs, w), (jnp.arange(count), changes))
        return path._replace(w=w, changes=changes, points=None, means=means)

    def value(x: Any) -> Any:
        return objective(problem, links, NOISE, solved(x))[0]

    def by_lbfgs(x: Any, state: Any) -> Any:
        now, slope = optax.value_and_grad_from_state(value)(x, state=state)
        return now, *lbfgs.update(slope, state, x, value=now, grad=slope, value_fn=value)

    def by_dense(x: Any, state: Any) -> Any:
        here, slopes = with_jacobian(solved)(x)
        now, costs, *_ = objective(problem, links, NOISE, here)
        prior, seen = prior_local(problem, inputs, here.w), slopes.means.reshape(-1, x.size)
        slope = (
            costs.mean_slopes.ravel() @ seen + jnp.r_[prior.gradient, costs.change_slopes.ravel()]
        )
        own = jnp.diag(jnp.r_[jnp.diag(prior.curvature), costs.change_bends.ravel()])
        curvature = seen.T @ (costs.mean_bends.reshape(-1, 1) * seen) + own
        return now, *dense.update(slope, state, x, value=now, curvature=curvature)

    lbfgs, dense = optax.lbfgs(memory_size=20), gauss_newton()
    start = jnp.r_[path.w, path.changes[:count].ravel()]
    for name, step, optimizer in (
        ("dense Gauss-Newton in forward mode", by_dense, dense),
        ("L-BFGS in reverse mode", by_lbfgs, lbfgs),
    ):
        print(f"{days} days, {name}: {race(step, start, optimizer.init(start), best.value)}")


def race(step: Callable[..., Any], x: Any, state: Any, lowest: float) -> str:
    state = jax.tree.map(lambda leaf: np.asarray(leaf), state)
    step = jax.jit(step).lower(x, state).compile()
    began, gap, steps = time.process_time(), np.inf, 0
    while gap > CLOSE and time.process_time() - began < MOST_SECONDS:
        value, updates, state = step(x, state)
        x, gap, steps = x + updates, min(gap, float(value) - lowest), steps + 1
    return f"{steps} steps, {time.process_time() - began:.2f} s, {gap:.3g} above the lowest"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for length in (round(DAYS / 10), DAYS):
        compare(length)
