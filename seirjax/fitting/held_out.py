"""Scoring a model on the last days of the data, which its fit has not seen."""

import jax
import numpy as np
from scipy.special import logsumexp

from seirjax.errors import InputError
from seirjax.fitting.optimize.search import search
from seirjax.fitting.posterior.laplace import laplace
from seirjax.fitting.posterior.uncertainty import Linearized
from seirjax.fitting.problem import Problem, losses
from seirjax.fitting.settings import Settings
from seirjax.fitting.setup import Task
from seirjax.model.arrays import Numeric
from seirjax.observation.observation import Reports
from seirjax.runtime.programs import program

_DRAWS = 500


def _each_loss(problem: Problem, reports: Reports, means: Numeric, log_spreads: Numeric) -> Numeric:
    return jax.vmap(lambda *draw: losses(problem, reports, *draw))(means, log_spreads)


def held_out_scores(task: Task, settings: Settings, days: int) -> tuple[float, float]:
    """The mean log predictive probability of the last `days` days' reports, and their error.

    The error is the sum of the misses as a share of the sum of the reports.
    """
    reports = task.inputs.reports
    late = task.inputs.days > task.cases.days[-1] - days
    seen, unseen = reports.used & ~late, reports.used & late
    if not unseen.any() or not seen.any(axis=1).all() or seen.sum() <= len(task.unknowns):
        raise InputError(
            f"Holding out {days} of the {task.cases.days[-1] + 1} days leaves too few reports to "
            "fit, or none to score. Choose another --holdout."
        )
    early = reports._replace(used=seen, observed=np.where(seen, reports.observed, 0.0))
    optimum = search(task.with_inputs(reports=early), settings)
    normal = laplace(optimum)
    spread = Linearized(
        optimum, normal, normal.shifts(_DRAWS, np.random.default_rng(settings.seed))
    )
    rows = range(len(task.problem.channels))
    means = np.stack([spread.draws(lambda outcome, r=row: outcome.means[r]) for row in rows], 1)  # type: ignore[misc]
    log_spreads = spread.draws(lambda outcome: outcome.log_spreads, log=False)
    arguments = (reports._replace(used=unseen), means, log_spreads)
    each = np.asarray(program(_each_loss, (task.problem,), arguments, hot=False)(*arguments))
    score = np.mean(logsumexp(-each[:, unseen], axis=0)) - np.log(_DRAWS)
    misses = np.abs(optimum.outcome.means - reports.observed)[unseen]
    return float(score), float(misses.sum() / max(reports.observed[unseen].sum(), 1.0))
