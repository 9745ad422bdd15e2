"""The window to fit when the user names none."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from seirjax.data.roles import WAVE_THRESHOLDS, rank
from seirjax.data.series import Series
from seirjax.data.timeline import to_days, usual_step

# A wave is taken to last two months, or longer if that would hold too few reports to fit.
_WAVE_DAYS = 60
_FEWEST_REPORTS = 16
# A record this short is taken to be one outbreak.
_SHORT_DAYS = 120
_SHORT_REPORTS = 40
_RARE_THRESHOLD = 10


def choose_first_wave(table: pd.DataFrame, series: Mapping[str, Series]) -> tuple[int, int, str]:
    """Choose the first and last row of the default window, and give the reason for it."""
    counted = [about for c, about in series.items() if about.is_count and table[c].max() > 0]
    if not counted:
        return 0, len(table) - 1, "the whole series"
    leading = min(counted, key=lambda about: rank(about.name))
    name = leading.name
    groups = [about.column for about in counted if about.name == name]
    values = table[groups].sum(axis="columns", min_count=1).to_numpy()
    days = to_days(table.index)
    begun = int(np.argmax((table[[about.column for about in counted]] > 0).any(axis="columns")))
    if days[-1] - days[begun] < _SHORT_DAYS or len(days) - begun <= _SHORT_REPORTS:
        return begun, len(days) - 1, "the whole outbreak, since the record is short"

    threshold = WAVE_THRESHOLDS.get(name, _RARE_THRESHOLD)
    if np.nanmax(values) < 2 * threshold:
        # Starting at the usual threshold would leave out most of so small an outbreak.
        threshold = max(1, int(np.nanmax(values) / 10))
    first = int(np.argmax(values >= threshold))
    reports = days[first:][~np.isnan(values[first:])]
    length = max(_WAVE_DAYS, _FEWEST_REPORTS * usual_step(reports[:_FEWEST_REPORTS]))
    if days[-1] - days[first] < length - 1:
        first = max(begun, int(np.searchsorted(days, days[-1] - length + 1)))
        return first, len(days) - 1, f"the last {length:g} days, since the outbreak comes late"
    last = int(np.searchsorted(days, days[first] + length)) - 1
    noun = name if leading.accumulates else f"the {name} count"
    return (
        first,
        last,
        f"the first wave, taken as {length:g} days from when {noun} reached {threshold}",
    )
