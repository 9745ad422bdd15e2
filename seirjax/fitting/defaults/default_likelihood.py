"""The default likelihood: a negative binomial on new counts whose curves follow the data.

With the usual variance, which grows with the square of the mean, a day's report of 5 weighs as much
as one of 5,000, and a series reported in lumps hardly weighs at all. That suits a model that is
right. Where it is not, the fitted totals stray far from the reported ones.
"""

from dataclasses import replace

import numpy as np

from seirjax.fitting.diagnostics.misfit import straying
from seirjax.inference.residuals import scatter
from seirjax.inference.search.mode import Mode
from seirjax.observation import case_counts
from seirjax.problems.settings import Settings

_STRAYS = 0.15
# Past this dispersion the likeliest report is zero whatever the mean, which is to say lumps.
_LUMPY = 1.0


def second_try(mode: Mode, settings: Settings) -> Settings | None:
    """Settings that should follow the data better, if the totals stray and noise is not why."""
    observations = mode.setup.observations
    usual = np.array([each.likelihood == "negbin" for each in observations])
    if settings.likelihood != "auto" or not usual.any() or mode.descent:
        return None
    # What a user says of a dispersion is meant for the usual variance.
    if any(name.startswith("dispersion.") for name in (*settings.fix, *settings.asked)):
        return None
    lumpy = (mode.outcome.log_noise[usual, 0] > np.log(_LUMPY)).any()
    in_runs = any(run > 1 for _, run in scatter(mode))
    errors = straying(mode)
    if max(errors.values(), default=0) <= _STRAYS or not (lumpy or in_runs):
        return None
    observe = settings.observe
    if not observe and {each.column for each in observations} == case_counts.TOTALS:
        observe = {series: {} for series in errors}
    return replace(settings, likelihood="negbin-linear", observe=observe)


def follows_better(second: Mode, first: Mode) -> bool:
    return sum(straying(second).values()) < sum(straying(first).values())


def explanation(second: Mode, first: Mode) -> str:
    series, error = max(straying(first).items(), key=lambda pair: pair[1])
    more = len(second.setup.observations) > len(first.setup.observations)
    return (
        f"With the usual negative binomial, the fit of {series} was off by {error:.0%} of its "
        "peak. This fit uses a variance that is linear in the mean (negbin-linear)"
        f"{', and observes active cases too' if more else ''}. --likelihood negbin keeps the first."
    )
