"""The season's peak: in which week it falls, and how many that week holds."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from seirjax.forecasting.paths import Outlook
from seirjax.model.varying.drift import WEEK
from seirjax.models.seasons import NORTH

_DRAWS = 512
# The month in which a season opens, in the north and in the south, and how many it lasts.
_OPENS, _MONTHS = {True: 8, False: 2}, 10
# The sd of the log of what revisions may yet do to a week that is reported.
_REVISION = 0.03
# No week is ruled out: each has this share of a draw before the draws are counted.
_PRIOR_DRAWS = 0.1


class Peak(NamedTuple):
    """The probability of each week, by its last day, and draws of the highest week's count."""

    week: pd.Series
    size: np.ndarray


def season_of(outlook: Outlook, last: pd.Timestamp) -> pd.DatetimeIndex:
    """The weeks' ends from August to May, or in the south from February to November."""
    opens = _OPENS[bool(outlook.fit.parameters["estimate"].get(NORTH, 1) >= 0)]
    first = pd.Timestamp(last.year - (last.month < opens), opens, 1)
    end = first + pd.DateOffset(months=_MONTHS, days=-1)
    return pd.date_range(first, end, freq=pd.offsets.Week(weekday=last.day_of_week))


def peak_of(outlook: Outlook, series: str, history: pd.Series, season: pd.DatetimeIndex) -> Peak:
    """Each path is the weeks reported so far, and then a projection to the season's end."""
    last, random = history.index[-1], np.random.default_rng(outlook.seed)
    past = history.reindex(season[season <= last]).fillna(0).clip(lower=0).to_numpy()
    paths = past * np.exp(_REVISION * random.standard_normal((_DRAWS, len(past))))
    if (ahead := (season[season > last] - last).days // WEEK).size:
        paths = np.hstack([paths, outlook.paths(int(ahead[-1]), _DRAWS)[series][:, ahead - 1]])
    highest = paths == paths.max(axis=1, keepdims=True)
    counts = (highest / highest.sum(axis=1, keepdims=True)).sum(axis=0) + _PRIOR_DRAWS
    return Peak(pd.Series(counts / counts.sum(), season), paths.max(axis=1))
