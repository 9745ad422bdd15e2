"""Scoring a model on the last days of the data, which its fit has not seen."""

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from seirjax.errors import InputError
from seirjax.inference.draws import draw
from seirjax.inference.search.search import search
from seirjax.model.arrays import Array
from seirjax.observation.reports import Reports
from seirjax.problems.problem import Free, Prediction, Problem, evaluate
from seirjax.problems.rollout import Draw, rollout
from seirjax.problems.settings import Settings
from seirjax.problems.setup import Setup

# The reports' scores are means over so many draws.
_DRAWS = 256


def _of_draws(
    problem: Problem, draws: Float[Array, "draws free"], reports: Reports
) -> Float[Array, "draws rows steps"]:
    def one(w: Free) -> Array:
        means = rollout(problem, Draw(problem.space.named(w))).means
        return problem.log_likelihood(Prediction(means, problem.log_noise(w)), reports)[0]

    return jax.lax.map(one, draws)


def held_out_scores(setup: Setup, settings: Settings, days: int) -> tuple[float, float]:
    """The mean log predictive probability of the last `days` days' reports, and their error.

    The error is the sum of the misses as a share of the sum of the reports.
    """
    reports, last = setup.reports, setup.cases.days[-1]
    late = setup.grid.days > last - days
    seen, unseen = reports.used & ~late, reports.used & late
    if not unseen.any() or not seen.any(axis=1).all() or seen.sum() <= len(setup.free):
        raise InputError(
            f"Holding out {days} of the {last + 1:g} days leaves too few reports to fit, or none "
            "to score. Choose another --holdout."
        )
    mode = search(setup.with_reports(reports._replace(used=seen)), settings)
    draws, held_out = draw(mode, _DRAWS, [settings.seed]).w, reports._replace(used=unseen)
    only = jax.tree.map(lambda segments: segments[0], held_out.split(setup.grid))
    each = evaluate(_of_draws, mode.setup.problem, draws, only)[..., : unseen.shape[1]]
    score = np.mean(logsumexp(each[:, unseen], axis=0)) - np.log(len(each))
    misses = np.abs(mode.outcome.means - reports.observed)[unseen]
    return float(score), float(misses.sum() / (np.abs(reports.observed[unseen]).sum() or 1.0))
