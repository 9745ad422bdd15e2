"""What daily counts show of how they were reported: a weekly rhythm, or a running mean."""

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from seirjax.model.varying.drift import WEEK

# Second differences of a week's running mean have a correlation of -1/2 at a lag of a week, and
# those of true counts none. It is taken as real below this, and by so many standard errors.
_SMOOTHED, _STANDARD_ERRORS = -0.25, 3.0
# Or sooner, if the counts scatter less than this share of what a Poisson's would.
_TOO_SMOOTH = 0.3


def daily_counts(totals: pd.Series, days: np.ndarray) -> pd.Series:
    """Take the reports that cover one day each, indexed by their day."""
    return pd.Series(np.diff(totals), days[1:])[np.diff(days) == 1].clip(lower=0)


def chance_of_rhythm(daily: pd.Series) -> float:
    """Give the p-value of a weekly rhythm, which is 1 if the counts are too few to test.

    The test is an analysis of variance of the root of each day's count over its week's mean.
    """
    around = daily.rolling(WEEK, center=True).mean()
    ratios = np.sqrt(daily / around)[around >= 1]
    groups = ratios.groupby(ratios.index % WEEK)
    if len(ratios) < 2 * WEEK or groups.ngroups < 2:
        return 1.0
    within = ((ratios - groups.transform("mean")) ** 2).sum()
    between = ((ratios - ratios.mean()) ** 2).sum() - within
    freedom = groups.ngroups - 1, len(ratios) - groups.ngroups
    return float(fdtrc(*freedom, between / freedom[0] / (within / freedom[1] + 1e-12)))


def looks_smoothed(daily: pd.Series) -> bool:
    """Tell whether the counts are running means, or sums, over a week."""
    if len(daily) < 4 * WEEK:
        return False
    bends = np.diff(np.sqrt(daily.to_numpy()), 2)
    # Ranks keep a wave, or one backlog, from deciding it.
    ranks = pd.Series(bends).rank()
    correlation = ranks.autocorr(WEEK) if ranks.std() else 0.0
    # The root of a Poisson count has a variance of 1/4, and a second difference six times that.
    too_smooth = np.mean(bends**2) < _TOO_SMOOTH * 6 / 4 and daily.median() > WEEK
    # Neighbouring second differences are correlated, which about doubles the estimate's variance.
    limit = _SMOOTHED if too_smooth else min(_SMOOTHED, -_STANDARD_ERRORS * np.sqrt(2 / len(bends)))
    return bool(correlation < limit)
