"""Draws from the posterior by NumPyro's No-U-Turn sampler, started from the fit."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logit

from seirjax.errors import import_extra
from seirjax.fitting.optimize.multistart import Progress
from seirjax.fitting.optimize.search import MISLEADING, Optimum, with_finer_steps
from seirjax.fitting.outcome import Outcome, exact, step_error, stepped
from seirjax.fitting.posterior.laplace import Laplace
from seirjax.fitting.problem import Inputs, Problem, local
from seirjax.fitting.setup import Task
from seirjax.model.arrays import Numeric
from seirjax.runtime.programs import program
from seirjax.runtime.threads import map_on_cores

CHAINS = 4
_WARMUP = 500
_ACCEPTANCE = 0.9
_SOLVED_DRAWS = 500
_CHECKED_DRAWS = 10


@dataclass(frozen=True)
class Posterior:
    """Arrays of chains by draws, and the model solved at a thinned set of those."""

    w: np.ndarray
    diverging: np.ndarray
    r0: np.ndarray
    outcomes: list[Outcome]


def numpyro() -> Any:
    return import_extra("numpyro", "nuts", "Sampling with NUTS")


def _chain(
    problem: Problem,
    draws: int,
    version: str,
    seed: Numeric,
    start: Numeric,
    mass: Numeric,
    inputs: Inputs,
) -> tuple[Numeric, Numeric]:
    """`version` is NumPyro's, which the compiled program depends on."""

    def bounded(z: Numeric) -> Numeric:
        return inputs.low + (inputs.high - inputs.low) * jax.nn.sigmoid(z)

    # The sampler asks for gradients in reverse mode, and is given the forward-mode one.
    @jax.custom_jvp
    def objective(w: Numeric) -> Numeric:
        return local(problem, inputs, w).value

    @objective.defjvp
    def _(primals: tuple[Numeric], tangents: tuple[Numeric]) -> tuple[Numeric, Numeric]:
        value, gradient, _ = local(problem, inputs, primals[0])
        return value, gradient @ tangents[0]

    def potential(z: Numeric) -> Numeric:
        return objective(bounded(z)) + jnp.sum(jax.nn.softplus(z) + jax.nn.softplus(-z))

    begin, advance = numpyro().infer.hmc.hmc(potential, algo="NUTS")
    state = begin(
        start,
        _WARMUP,
        step_size=0.5,
        inverse_mass_matrix=mass,
        dense_mass=True,
        regularize_mass_matrix=False,
        target_accept_prob=_ACCEPTANCE,
        rng_key=jax.random.key(seed),
    )

    def step(state: Any, _: None) -> tuple[Any, tuple[Numeric, Numeric]]:
        state = advance(state)
        return state, (bounded(state.z), state.diverging)

    w, diverging = jax.lax.scan(step, state, length=_WARMUP + draws)[1]
    return w[_WARMUP:], diverging[_WARMUP:]


def run_chains(
    task: Task, w: np.ndarray, normal: Laplace, draws: int, seed: int, progress: Progress | None
) -> tuple[np.ndarray, np.ndarray]:
    """The draws of `w`, and whether each diverged."""
    random, inputs = np.random.default_rng(seed), task.inputs
    width = inputs.high - inputs.low
    margin = np.minimum(normal.sd / width, 0.25) / 2

    def unbounded(w: np.ndarray) -> np.ndarray:
        return np.clip((w - inputs.low) / width, margin, 1 - margin)

    slope = width * unbounded(w) * (1 - unbounded(w))
    mass = normal.covariance / np.outer(slope, slope)
    # Apart, so that R-hat can tell chains that do not mix, but near, since valleys curve.
    starts = logit(unbounded(w + 0.3 * normal.shifts(CHAINS, random)))
    jobs = [(random.integers(2**31), start, mass, inputs) for start in starts]
    static = (task.problem, draws, numpyro().__version__)
    run = program(_chain, static, jobs[0], hot=True)
    chains = map_on_cores(lambda job: jax.device_get(run(*job)), jobs, progress)
    return np.stack([chain[0] for chain in chains]), np.stack([chain[1] for chain in chains])


def sample(
    optimum: Optimum, normal: Laplace, draws: int, seed: int, progress: Progress | None = None
) -> Posterior:
    task = optimum.task
    while True:
        w, diverging = run_chains(task, optimum.w, normal, draws, seed, progress)
        flat = w.reshape(-1, w.shape[-1])
        # Draws go where the optimum did not, and the steps must be fine enough there too.
        checked = flat[:: len(flat) // _CHECKED_DRAWS]
        error = max(step_error(stepped(task, x), exact(task, x)) for x in checked)
        if error <= MISLEADING:
            break
        task = with_finer_steps(task, error)
    every = max(len(flat) // _SOLVED_DRAWS, 1)
    r0, outcomes = [], []
    for index, x in enumerate(flat):
        outcome = stepped(task, x)
        r0.append(outcome.reproduction[:1].sum() if outcome.reproduction.size else np.nan)
        if index % every == 0:
            outcomes.append(outcome)
    return Posterior(w, diverging, np.reshape(r0, diverging.shape), outcomes)
