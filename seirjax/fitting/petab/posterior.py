"""A PEtab problem's posterior: its log density, and draws by randomized maximum a posteriori.

A noise formula may depend on any parameter, so perturbed measurements would widen the noise. Each
draw instead fits the mode's means and log sigmas, perturbed and weighed by Fisher's information.
For a linear model that gives the fit's normal approximation, and otherwise it follows its valleys.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from seirjax.errors import NoResultError
from seirjax.fitting.petab.evaluation import Evaluation, TightSolve
from seirjax.fitting.petab.problem import (
    Free,
    PetabProblem,
    PseudoData,
    information,
    loss,
    predict,
    pseudo_data_model,
)
from seirjax.fitting.petab.search import FINE
from seirjax.inference.density import Density
from seirjax.inference.laplace import TAILS, Laplace
from seirjax.inference.search.multistart import Progress, descend_all
from seirjax.inference.search.optimizers import WARM
from seirjax.model.arrays import Array
from seirjax.problems.parameter_space import FreeParameter
from seirjax.solvers.derivatives import through_jacobian

# Each block has its own random numbers, so more draws keep the earlier ones.
_BLOCK, _MAX_TRIES = 100, 6
# In log-probability, what a descent may leave to gain, and what an unconverged one could. With
# more left, one that presses on a bound would stop short of it.
_TOLERANCE, _UNCONVERGED = 2e-4, 1.0
# In standard deviations, how near its bound a draw is on it.
_ON_BOUND = 1e-2


def density_at(problem: PetabProblem, w: Free) -> Density:
    """The log posterior of the estimated parameters on their working scale, starting from `w`."""
    space = problem.space
    flat = np.array([not family for family in space.families], bool)

    def log_density(x: Free) -> Float[Array, ""]:
        own = jax.tree.map(jnp.asarray, problem)
        # The solver's loops allow forward mode alone.
        prediction = through_jacobian(lambda x: predict(own, x), x)
        uniform = np.log(space.high - space.low)[flat].sum()
        return own.space.log_prior(x) - uniform - loss(own, prediction)

    return Density(space.names, w, (space.low, space.high), log_density, space.named)


def draw(
    exact: TightSolve, at: Evaluation, count: int, seed: int, progress: Progress | None
) -> tuple[Float[Array, "draws free"], float]:
    """Draw around a mode. Also gives the share of the descents that failed.

    A draw that ends on a bound is drawn again, which truncates the posterior there.
    """
    (normal, inflation), space = exact.laplace(at), exact.problem.space
    problem = replace(exact.problem, tolerance=np.float64(FINE))
    # Student's t, where there are few measurements, widens the fit's intervals so much.
    widening = normal.reach / ndtri(TAILS[1])
    on_rows = np.ravel(information(problem, at.prediction))
    sds = widening * np.sqrt(np.tile(inflation, 2) / on_rows)
    # The fit weighs its series alike, however much each one's variance is inflated.
    weights = np.append(on_rows / np.exp(np.log(inflation).mean()), np.diag(normal.before))
    limits = WARM._replace(tolerance=_TOLERANCE / (1 + sds**2 @ weights[: len(sds)] / 2))
    # On a bound the descent's gradient vanishes, so it starts a little inside.
    inward = np.minimum(normal.sd, (space.high - space.low) / 4) / 2
    origin = np.clip(at.w, space.low + inward, space.high - inward)

    def perturbed(random: np.random.Generator) -> Float[Array, "draws terms"]:
        of_rows = np.ravel(at.prediction) + sds * random.standard_normal((_BLOCK, len(sds)))
        return np.hstack([of_rows, _prior_draws(exact.setup.free, at.w, normal, random)])

    draws, failures, tries = np.full((count, len(at.w)), np.nan), 0, 0
    for first in range(0, count, _BLOCK):
        block, random = draws[first : first + _BLOCK], np.random.default_rng([seed, first])
        pending = np.arange(len(block))
        for _ in range(_MAX_TRIES):
            targets, starts = perturbed(random)[pending], np.tile(origin, (len(pending), 1))
            data = PseudoData(targets, np.broadcast_to(weights, targets.shape))
            ends = descend_all(
                problem, "warm", limits, starts, given=data, objective=pseudo_data_model
            )
            sound = ends.remaining * (1 + np.abs(ends.value)) < _UNCONVERGED
            block[pending[sound]] = ends.w[sound]
            failures, tries = failures + int(np.sum(~sound)), tries + len(pending)
            room = np.minimum(ends.w - space.low, space.high - ends.w) / normal.sd
            pending = pending[~sound | (room < _ON_BOUND).any(axis=1)]
            if not pending.size:
                break
        if progress:
            progress(first + len(block), count)
    solved = np.isfinite(draws[:, 0])
    if 2 * solved.sum() < count:
        raise NoResultError(
            "This fit cannot be sampled: most of its draws failed to follow the data. Fix "
            "parameters that the data do not determine."
        )
    draws[~solved] = np.resize(draws[solved], draws[~solved].shape)
    return draws, failures / tries


def _prior_draws(
    free: list[FreeParameter], w: Free, normal: Laplace, random: np.random.Generator
) -> Float[Array, "draws free"]:
    """Draw each prior's target about the estimate, or with no prior evenly within the bounds."""
    around = w + normal.prior_sd * random.standard_normal((_BLOCK, len(w)))
    low, high = np.transpose([each.working([each.low, each.high]) for each in free])
    return np.where(
        [bool(each.prior) for each in free], around, random.uniform(low, high, around.shape)
    )
