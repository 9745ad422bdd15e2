"""Scoring a model on the last days of the data, which its fit has not seen."""

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from seirjax.errors import InputError
from seirjax.inference.laplace import laplace
from seirjax.inference.search.search import search
from seirjax.inference.uncertainty import Linearized
from seirjax.model.arrays import Array
from seirjax.observation.reports import Reports
from seirjax.problems.problem import Prediction, Problem, evaluate
from seirjax.problems.settings import Settings
from seirjax.problems.setup import Setup


def _of_draws(
    problem: Problem, draws: Prediction, reports: Reports
) -> Float[Array, "draws rows points"]:
    return jax.vmap(lambda prediction: problem.log_likelihood(prediction, reports)[0])(draws)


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
    normal = Linearized.around(mode, laplace(mode), settings.seed)
    draws = Prediction(
        normal.draws(lambda outcome: outcome.means),
        normal.draws(lambda outcome: outcome.log_noise, log=False),
    )
    each = evaluate(_of_draws, setup.problem, draws, reports._replace(used=unseen))
    score = np.mean(logsumexp(each[:, unseen], axis=0)) - np.log(len(each))
    misses = np.abs(mode.outcome.means - reports.observed)[unseen]
    return float(score), float(misses.sum() / (np.abs(reports.observed[unseen]).sum() or 1.0))
