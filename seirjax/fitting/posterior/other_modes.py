"""Other optima that fit about as well as the best, which a normal approximation cannot see.

They are common. Swapping the latent and the infectious period, for one, hardly changes a curve of
cases.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from seirjax.fitting.identifiability import DETERMINED, UNDETERMINED, listed
from seirjax.fitting.optimize.search import MISLEADING, Optimum
from seirjax.fitting.outcome import exact, linearized, step_error
from seirjax.fitting.posterior.laplace import Laplace, laplace

_MOST = 3
_MOST_NAMED = 4


class Rival(NamedTuple):
    optimum: Optimum
    # Its reach is cut by how much worse it fits.
    normal: Laplace


def find_rivals(best: Optimum, normal: Laplace) -> list[Rival]:
    """The starts' ends that fit well enough to be inside an interval, and that lie outside one."""
    doubt = np.exp(np.mean([np.log(excess * run) for excess, run in normal.scatter]))
    found = [Rival(best, normal)]
    for index in np.argsort(best.minima.value, kind="stable"):
        w, value = best.minima.w[index], float(best.minima.value[index])
        room = normal.reach**2 - 2 * (value - best.value) / doubt
        if not room > 0 or len(found) > _MOST:
            break
        if all((np.abs(w - known.w) > near.reach * near.sd).any() for known, near in found):
            outcome, slopes = linearized(best.task, w)
            # Steps that are too coarse there can make an optimum that the model does not have.
            if step_error(outcome, exact(best.task, w)) <= MISLEADING:
                other = replace(best, w=w, value=value, outcome=outcome, slopes=slopes)
                reach = min(room**0.5, normal.reach)
                found.append(Rival(other, replace(laplace(other), reach=reach)))
    return found[1:]


def widened(table: pd.DataFrame, others: list[pd.DataFrame]) -> pd.DataFrame:
    """Intervals that take in the rivals' too. What a rival contradicts is not determined."""
    _, lower, upper = _numbers(table, table)
    rivals = np.array([_numbers(other, table) for other in others])
    contradicted = ((rivals[:, 0] < lower) | (rivals[:, 0] > upper)).any(axis=0)
    status = table["status"].to_numpy()
    # An end that is missing stays so: the value is fixed, or its interval is open.
    return table.assign(
        lower=np.minimum(lower, np.fmin.reduce([lower, *rivals[:, 1]])),
        upper=np.maximum(upper, np.fmax.reduce([upper, *rivals[:, 2]])),
        status=np.where(contradicted & (status == DETERMINED), UNDETERMINED, status),
    )


def _numbers(table: pd.DataFrame, like: pd.DataFrame) -> np.ndarray:
    """The estimates and both ends, for the rows of `like`."""
    rows = dict(zip(table.index.tolist(), table.to_numpy()[:, :3], strict=True))
    found = [rows.get(name, [np.nan] * 3) for name in like.index.tolist()]
    return np.array(found, float).reshape(-1, 3).T


def rival_warning(table: pd.DataFrame, other: pd.DataFrame) -> list[str]:
    (_, lower, upper), estimates = _numbers(table, table), _numbers(other, table)[0]
    outside = np.flatnonzero((estimates < lower) | (estimates > upper))[:_MOST_NAMED]
    values = [f"{table.index[row]} {estimates[row]:.3g}" for row in outside]
    if not values:
        return []
    return [
        f"Other values fit about as well, such as {listed(values)}, and the intervals take them "
        "in. To choose between them, fix one of these from other knowledge."
    ]
