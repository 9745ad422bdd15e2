"""Draws from the posterior of a stochastic model, with no starting values and no tuning.

A first proposal is the deterministic fit's Laplace approximation, widened. Rounds of small filters
move it to the posterior. The particles are then raised until the likelihood is steady enough, and
rounds are pooled until they are worth enough independent draws.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float

from seirjax.errors import NoResultError
from seirjax.inference.laplace import Laplace
from seirjax.inference.search.mode import Mode
from seirjax.inference.search.multistart import Progress
from seirjax.inference.stochastic import importance
from seirjax.inference.stochastic.importance import Points, Proposal, Weights
from seirjax.inference.stochastic.particle_filter import KEPT, Filtered, guided_rows, run_filters
from seirjax.model.arrays import Array
from seirjax.problems.settings import Settings
from seirjax.problems.setup import Setup

# Each size is a program of its own, so they are few.
_PARTICLES, _BLOCK = (64, 256, 1024, 4096), 16
# The variance of the log-likelihood past which four times the particles cost less than they gain.
_MAX_LOG_VARIANCE = 1.85
_ROUND, _MAX_PILOTS, _PAIRS, _REPEATS = 192, 25, 24, 24
# The variance of the deterministic fit is taken to be so many times too small.
_WIDENING = 16.0
# A proposal that moves less than this in a round has arrived.
_SETTLED = 0.08
# For each draw that is asked for: the effective draws that are sought, and the most filters.
_EFFECTIVE, _MAX_FILTERS = 0.25, 4
# Whole particles' histories, in numbers.
_MAX_HISTORY = 2**24


@dataclass(frozen=True)
class Sample:
    """Equally weighted draws, each with one of the particles that its filter kept.

    Args:
        effective: How many independent draws they are worth.
        filters: How many were run for them.
        repeats: Independent filters at the `estimate`, which is each parameter's median.
    """

    w: Points
    draws: Filtered
    estimate: Float[Array, " free"]
    covariance: Float[Array, "free free"]
    particles: int
    effective: float
    filters: int
    repeats: Filtered


def sample(
    mode: Mode,
    normal: Laplace,
    settings: Settings,
    stages: Callable[[str], AbstractContextManager[Progress | None]],
) -> Sample:
    """Draw the parameters and runs of a stochastic model, starting from its deterministic fit."""
    setup, random = mode.setup, np.random.default_rng(settings.seed)
    space, proposal = setup.problem.space, _first_proposal(mode, normal)
    size = max(_ROUND, 32 * len(mode.w))
    # Particles go through the vector units in whole blocks.
    asked = settings.particles and settings.particles + -settings.particles % _BLOCK
    sizes = [asked] if asked else _affordable(setup)

    def drawn(particles: int) -> tuple[Points, Weights, Filtered]:
        w, density = proposal.draw(size, space.low, space.high, random)
        found = run_filters(setup, particles, w, random)
        logs = found.log_prior + found.log_likelihood - density
        logs = np.where(np.isfinite(logs), logs, -np.inf)
        # From fewer, the next proposal would be too narrow for its weights to show it.
        if np.isfinite(logs).sum() < 4 * len(mode.w):
            raise NoResultError(
                f"Hardly any stochastic run of {setup.model.name} got through these data. See that "
                "`seirjax simulate --runs 100` runs the model, and that no rate can be negative."
            )
        return w, logs, found

    with stages("Finding the stochastic fit"):
        for _ in range(_MAX_PILOTS):
            w, logs, _ = drawn(sizes[0])
            before = proposal
            proposal = Proposal.fitted(w, importance.tempered(logs, size / 5), random)
            near = importance.effective_size(importance.normalized(logs)) > size / 5
            if near or proposal.distance(before) < _SETTLED:
                break
        places = proposal.kernels[:: len(proposal.kernels) // _PAIRS]
        particles = next(
            (n for n in sizes[:-1] if _variance(setup, n, places, random) < _MAX_LOG_VARIANCE),
            sizes[-1],
        )

    wanted, rounds = round(_EFFECTIVE * settings.draws), []
    with stages(f"Sampling with {particles:,} particles") as progress:
        while True:
            rounds.append(drawn(particles))
            w, logs = (np.concatenate([each[part] for each in rounds]) for part in (0, 1))
            weights = importance.truncated(logs)
            effective = importance.effective_size(weights)
            done = max(effective / wanted, len(w) / (_MAX_FILTERS * settings.draws))
            if progress:
                progress(min(int(done * wanted), wanted), wanted)
            if done >= 1:
                break
            proposal = Proposal.fitted(w, importance.tempered(logs, size / 5), random)

    chosen = importance.resample(weights, settings.draws, random)
    # Copies of one draw take different particles.
    order, particle = random.permutation(len(chosen)), np.arange(len(chosen)) % KEPT
    chosen, particle = chosen[order], particle[order]
    found = jax.tree.map(lambda *parts: np.concatenate(parts), *(each[2] for each in rounds))
    draws = jax.tree.map(lambda x: x[chosen, :, particle] if x.ndim > 2 else x[chosen], found)
    estimate = np.median(w[chosen], axis=0)
    repeats = run_filters(setup, particles, np.tile(estimate, (_REPEATS, 1)), random)
    spread = importance.covariance_of(w, importance.tempered(np.log(weights + 1e-300), size / 10))
    return Sample(w[chosen], draws, estimate, spread, particles, effective, len(w), repeats)


def _first_proposal(mode: Mode, normal: Laplace) -> Proposal:
    """Widen the deterministic fit, and mix in the prior in case that fit is far off."""
    # That fit's noise also stood in for chance, so it says nothing of the reports' own.
    told = np.array([not each.of_noise for each in mode.setup.free])
    gained = (np.linalg.inv(normal.covariance) - normal.before) * np.outer(told, told)
    sizes, directions = np.linalg.eigh(gained / _WIDENING)
    precision = normal.before + (directions * sizes.clip(0)) @ directions.T
    near, far = (importance.root_of(np.linalg.inv(each)) for each in (precision, normal.before))
    return Proposal(mode.w[None], near, mode.setup.guess, 0.7 * far)


def _affordable(setup: Setup) -> list[int]:
    model = setup.model
    slots = len(model.columns) * max(model.stages.values(), default=1)
    most = max(_MAX_HISTORY // (slots * setup.grid.shape[1]), _PARTICLES[1])
    # The smallest serves only particles that are guided to every report.
    guided = len(guided_rows(setup.observations)) == len(setup.observations)
    return [
        size for size in _PARTICLES[not (guided and setup.cases.interval <= 1) :] if size <= most
    ]


def _variance(setup: Setup, particles: int, places: Points, random: np.random.Generator) -> float:
    """Estimate the log-likelihood's variance from two filters at each place."""
    pairs = run_filters(setup, particles, np.repeat(places, 2, axis=0), random).log_likelihood
    with np.errstate(invalid="ignore"):
        gaps = np.nan_to_num(np.abs(pairs[::2] - pairs[1::2]), nan=np.inf)
    # A filter that all but loses the data is far too low, and has no weight either way.
    return float(np.mean(np.minimum(gaps, 5) ** 2) / 2)
