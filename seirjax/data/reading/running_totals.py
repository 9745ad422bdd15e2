"""Whether counts are running totals or new counts, from their values."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from seirjax.data.roles import ERRATIC

Verdict = Literal["totals", "new", "either", "unclear"]

# New counts seldom rise this often without one fall.
_CONVINCING_RISES = 8


def judge(values: np.ndarray, series: str) -> Verdict:
    """Judge whether one region's values are totals. `either` never falls, but is too short."""
    values = values[~np.isnan(values)]
    if series in ERRATIC:
        # Publishers write 0 when they stop counting recoveries.
        values = np.trim_zeros(values, "b")
    steps = np.diff(values)
    falling = steps < 0
    falls, rises = int(falling.sum()), int((steps > 0).sum())
    if not falls:
        return "totals" if rises >= _CONVINCING_RISES else "either"
    share = falls / (falls + rises)
    fallen = -steps[falling].sum() / max(np.abs(values).max(), 1e-9)
    if share >= 0.2 and falls >= 2 and fallen >= (0.1 if falls >= 4 else 0.3):
        return "new"
    # A total is not revised by half and left there.
    if len(values) >= 4 and falling[-1] and 0 < values[-1] <= values[-2] / 2 and share >= 0.2:
        return "new"
    if falls >= 5 and fallen >= 0.5 and share >= 0.1:
        return "new"
    # New counts just past their peak fall at the end, and revisions come singly.
    turning = falling[-2:].all() or (falling[:-2] & falling[1:-1] & falling[2:]).any()
    if fallen <= 0.02 and share <= 0.1 and not falling[-2:].all():
        return "totals"
    few = share <= 0.1 or (falls == 1 and rises >= 4)
    if few and not turning and fallen <= (0.25 if rises < 30 else 0.5):
        return "totals" if rises >= _CONVINCING_RISES else "either"
    return "unclear"


def only_rises(values: np.ndarray) -> bool:
    """Whether new counts rise for so long that they may be totals under the wrong header."""
    steps = np.diff(values)
    return bool((steps >= 0).all() and (steps > 0).sum() >= 2 * _CONVINCING_RISES)


def pooled(samples: Sequence[np.ndarray], series: str) -> Verdict:
    """Judge a column from several regions' values in it."""
    votes = Counter(judge(values, series) for values in samples)
    if votes["new"] > 2 * votes["totals"]:
        return "new"
    if votes["totals"] > 2 * votes["new"] and votes["totals"] >= votes["unclear"]:
        return "totals"
    return "either" if set(votes) <= {"either"} else "unclear"


def agree(verdicts: Mapping[str, Verdict]) -> dict[str, bool | None]:
    """Whether each of a table's series is new counts, or None if the user must be asked.

    Columns with headers alike are of one kind, so a series that is hard to tell follows the rest.
    """
    clear = set(verdicts.values()) & {"totals", "new"}
    if len(clear) == 2:
        return dict.fromkeys(verdicts)
    if clear == {"new"}:
        return dict.fromkeys(verdicts, True)
    return {name: None if verdict == "unclear" else False for name, verdict in verdicts.items()}
