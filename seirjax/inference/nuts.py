"""Draws from the posterior by NumPyro's No-U-Turn sampler, started from the mode."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import logit

from seirjax.errors import import_extra
from seirjax.inference.draws import cut_profile
from seirjax.inference.laplace import Laplace
from seirjax.inference.outcome import Outcome, linearized_along, opening, stepped
from seirjax.inference.search import paths
from seirjax.inference.search.dense import fine_enough_for
from seirjax.inference.search.drifting import knot_levels
from seirjax.inference.search.mode import Mode
from seirjax.inference.search.multistart import Progress
from seirjax.inference.tempering import Tempered
from seirjax.model.arrays import Array
from seirjax.problems.objective import with_known_gradient
from seirjax.problems.problem import Problem, compiled
from seirjax.problems.setup import Setup
from seirjax.problems.tilt import DEGREE
from seirjax.runtime.threads import map_on_cores

CHAINS = 4
# Chains whose split R-hat is higher have not mixed.
MOST_R_HAT = 1.05
_WARMUP = 500
_ACCEPTANCE = 0.9
_SOLVED_DRAWS = 500
# In standard deviations, how far a quantity that the data may not move is let go.
_CUT_REACH = 3.5

Vector = Float[Array, " size"]


@dataclass(frozen=True)
class Chains:
    """Draws of the constants and the knots, and the model solved at a thinned set of them."""

    w: Float[Array, "chains draws free"]
    levels: Float[Array, "chains draws knots drifts"]
    diverging: Bool[Array, "chains draws"]
    r0: Float[Array, "chains draws"]
    outcomes: list[Outcome]


def numpyro() -> Any:
    return import_extra("numpyro", "nuts", "Sampling with NUTS")


def _chain(
    problem: Problem,
    draws: int,
    version: str,
    seed: Int[Array, ""],
    start: Vector,
    mass: Float[Array, "size size"],
    bounds: paths.Bounds,
    guide: paths.Guide | None,
) -> tuple[Float[Array, "draws size"], Bool[Array, " draws"]]:
    """`version` is NumPyro's, which the compiled program depends on."""
    objective = with_known_gradient(partial(paths.quadratic_model, problem, guide))

    def bounded(z: Vector) -> Vector:
        return bounds[0] + (bounds[1] - bounds[0]) * jax.nn.sigmoid(z)

    def potential(z: Vector) -> Float[Array, ""]:
        return objective(bounded(z)) + jnp.sum(jax.nn.softplus(z) + jax.nn.softplus(-z))

    begin, advance = numpyro().infer.hmc.hmc(potential, algo="NUTS")
    state = begin(
        start,
        _WARMUP,
        step_size=0.5,
        inverse_mass_matrix=mass,
        dense_mass=True,
        # The warm-up is too short to learn a matrix over every knot.
        adapt_mass_matrix=guide is None,
        regularize_mass_matrix=False,
        target_accept_prob=_ACCEPTANCE,
        rng_key=jax.random.key(seed),
    )

    def step(state: Any, _: None) -> tuple[Any, tuple[Vector, Array]]:
        state = advance(state)
        return state, (bounded(state.z), state.diverging)

    x, diverging = jax.lax.scan(step, state, length=_WARMUP + draws)[1]
    return x[_WARMUP:], diverging[_WARMUP:]


def _run_chains(
    setup: Setup, mode: Mode, normal: Laplace, draws: int, seed: int, progress: Progress | None
) -> tuple[Float[Array, "chains draws size"], Bool[Array, "chains draws"]]:
    random, problem = np.random.default_rng(seed), setup.problem
    centre, (low, high) = paths.with_changes(problem, mode.w), paths.whole_bounds(problem)
    margin = np.minimum(np.sqrt(np.diag(normal.covariance)) / (high - low), 0.25) / 2

    def share(x: Array) -> Array:
        return np.clip((x - low) / (high - low), margin, 1 - margin)

    slope = (high - low) * share(centre) * (1 - share(centre))
    mass = normal.covariance / np.outer(slope, slope)
    # Apart, so that R-hat can tell chains that do not mix, but near, since valleys curve.
    starts = logit(share(centre + 0.3 * normal.shifts(CHAINS, random)))
    jobs = [(random.integers(2**31), start, mass, (low, high), mode.guide) for start in starts]
    run = compiled(_chain, problem, *jobs[0], static=(draws, numpyro().__version__), hot=True)
    chains = map_on_cores(lambda job: run(*job), jobs, progress)
    return np.stack([chain[0] for chain in chains]), np.stack([chain[1] for chain in chains])


def _widened(mode: Mode, normal: Laplace) -> Setup:
    """The setup whose posterior is as wide as the fit's intervals.

    A quantity that the data may not move gets its own prior back, and a polynomial cancels what
    they say of it. That is the cut posterior (Plummer 2015).
    """
    setup, tempered = mode.setup, Tempered(mode, normal)
    if not setup.cut and (tempered.powers == 1).all():
        return setup
    (tilt,) = tempered.target(np.zeros((1, len(setup.derived_priors))))
    for name, sd in setup.cut.items():
        offsets, place = sd * np.linspace(-3, 3, 7), list(setup.derived_priors).index(name)
        cubic = np.polynomial.polynomial.polyfit(offsets, cut_profile(tempered, name, offsets), 3)
        tilt.derived_pulls[place, :3] += cubic[1:]
        # A wall, since the cubic holds only where it was fitted.
        tilt.derived_pulls[place, -1] = -((_CUT_REACH * sd) ** -DEGREE)
        setup = setup.with_cut(name, sd)
    return setup.changed(tilt=tilt)


def sample(
    mode: Mode, normal: Laplace, draws: int, seed: int, progress: Progress | None = None
) -> Chains:
    setup, free = _widened(mode, normal), len(mode.w)
    while True:
        x, diverging = _run_chains(setup, mode, normal, draws, seed, progress)
        flat = x.reshape(-1, x.shape[-1])
        if (finer := fine_enough_for(setup, flat)) is setup:
            break
        setup = finer

    setup, levels = setup.changed(tilt=None), np.zeros((*diverging.shape, 0, 0))
    thinned = flat[:: max(len(flat) // _SOLVED_DRAWS, 1)]
    if mode.guide:
        path_at = compiled(paths.guided_path, setup.problem, mode.guide, flat[0], hot=False)
        outcomes = [linearized_along(setup, path_at(mode.guide, draw)[0])[0] for draw in thinned]
        knots = np.stack([knot_levels(setup, path_at(mode.guide, x)[0]) for x in flat])
        levels = knots.reshape(*diverging.shape, *knots.shape[1:])
    else:
        outcomes = [stepped(setup, w) for w in thinned]
    r0 = [opening(setup, draw[:free]).values[0] for draw in flat]
    return Chains(x[..., :free], levels, diverging, np.reshape(r0, diverging.shape), outcomes)
