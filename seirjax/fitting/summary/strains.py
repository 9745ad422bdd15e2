"""What a fit says of competing strains: each one's R, share, advantage and day of majority."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from jaxtyping import Float
from scipy.special import expit, logsumexp

from seirjax.fitting.diagnostics.identifiability import DETERMINED, loose_status
from seirjax.inference.laplace import TAILS
from seirjax.inference.outcome import Outcome
from seirjax.inference.posterior import Posterior
from seirjax.inference.uncertainty import Pick
from seirjax.model.analysis.reproduction import strain_rows
from seirjax.model.analysis.strains import strains
from seirjax.model.arrays import Array

# How far past the last report a majority is looked for, in days.
_HORIZON = 365
# Stands in for no infections at all, whose logarithm is not finite.
_FEWEST = 1e-200


def _of_strain(part: str, strain: int | slice, points: Array, outcome: Outcome) -> Array:
    return getattr(strain_rows(outcome.reproduction), part)[strain, points]


def strain_columns(posterior: Posterior) -> dict[str, Float[Array, " rows"]]:
    """Give each strain's R at every report, with its interval, as columns of the fitted table."""
    setup, columns = posterior.mode.setup, {}
    for place, strain in enumerate(strains(setup.model)):
        pick, name = partial(_of_strain, "r", place, setup.rows), f"Rt_{strain.name}"
        lower, upper = posterior.uncertainty.interval(pick)
        columns[name] = pick(posterior.mode.outcome)
        columns |= {f"{name}_lower": lower, f"{name}_upper": upper}
    return columns


def strain_picks(posterior: Posterior) -> Iterator[tuple[str, Pick, bool]]:
    """Name each strain's last R and growth advantage, with its pick and whether it is positive.

    The advantage is over the strain that is commonest at the first report. It can change with
    transmission, so it is averaged over the days, each by how much its shares say of it.
    """
    setup = posterior.mode.setup
    if not (found := strains(setup.model)):
        return
    incidence = strain_rows(posterior.mode.outcome.reproduction).incidence[:, setup.window]
    shares = (incidence + _FEWEST) / (incidence + _FEWEST).sum(axis=0)
    resident = int(shares[:, 0].argmax())

    def advantage(place: int, outcome: Outcome) -> Array:
        growth = strain_rows(outcome.reproduction).growth[:, setup.window]
        weights = shares[place] * shares[resident] + _FEWEST
        return np.average(growth[place] - growth[resident], axis=0, weights=weights)

    for place, strain in enumerate(found):
        yield f"final.Rt_{strain.name}", partial(_of_strain, "r", place, -1), True
        if place != resident:
            yield f"growth_advantage.{strain.name}", partial(advantage, place), False


def share_rows(posterior: Posterior, days: Float[Array, " window"]) -> Iterator[tuple]:
    """Give each strain's last share of new infections, and the day on which it passes a half.

    Past the last report, every strain keeps the growth rate that it has there.
    """
    setup = posterior.mode.setup
    if not (found := strains(setup.model)):
        return

    def estimate_and_draws(part: str, points: slice, log: bool) -> Array:
        pick = partial(_of_strain, part, slice(None), points)
        return np.stack([pick(posterior.mode.outcome), *posterior.uncertainty.draws(pick, log)])

    logs = np.log(estimate_and_draws("incidence", setup.window, True) + _FEWEST)
    ahead = np.arange(1.0, _HORIZON + 1)
    later = logs[..., -1:] + estimate_and_draws("growth", slice(-1, None), False) * ahead
    logs, last = np.concatenate([logs, later], axis=-1), len(days) - 1
    days = np.append(days, days[-1] + ahead)
    for place, strain in enumerate(found):
        log_odds = logs[:, place] - logsumexp(np.delete(logs, place, axis=1), axis=1)
        share, *drawn = expit(log_odds[:, last])
        lower, upper = np.quantile(drawn, TAILS)
        status = DETERMINED if upper - lower < 0.5 else loose_status(posterior.mode)
        yield f"final.share_{strain.name}", share, lower, upper, status
        if log_odds[0, 0] < 0:
            day, *drawn = _first_over_zero(log_odds, days)
            ends = np.quantile(drawn, TAILS, method="inverted_cdf")
            status = DETERMINED if np.isfinite(ends).all() else loose_status(posterior.mode)
            yield f"majority_day.{strain.name}", day, *ends, status


def _first_over_zero(
    curves: Float[Array, "draws days"], days: Float[Array, " days"]
) -> Float[Array, " draws"]:
    """Find the day on which each curve first rises through zero. It is infinite if none does."""
    after = np.argmax(curves > 0, axis=1)
    before, rows = np.maximum(after - 1, 0), np.arange(len(curves))
    low, high = curves[rows, before], curves[rows, after]
    along = np.divide(low, low - high, out=np.zeros_like(low), where=high > low)
    return np.where(high > 0, days[before] + along * (days[after] - days[before]), np.inf)
