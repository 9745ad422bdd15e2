"""Counts by date of event and date of knowledge.

Line lists, reporting triangles, running totals by date of report and files of versions all come
to this. Days are numbers, as `timeline.to_days` gives them.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

_ARRAYS = ("day", "known", "added", "issued")
# Sums of differences are rounded to this many decimals, to give back what was published.
_DECIMALS = 12


@dataclass(frozen=True, eq=False)
class Versions:
    """One column's history, as what each version added to each day's report.

    A report is in the terms of its series' kind: a period's new count for incidence, and else the
    running total or the level. It is the sum of all that was added to its day.

    Attributes:
        day: The day of the event, or its period's last. NaN for a case that has no such date.
        known: The day on which this became known. NaN for a case that has no such date.
        added: Negative for a downward revision. A report that first appears as 0 has a row too.
        issued: The days on which the file has any version or report, in any region.
        now: The day up to which the data are known.
        now_stated: Whether the user gave that day. If not, it is the last of `issued`.
        snapshots: Whether the versions are copies of a table. The first then holds all earlier
            days at once, and a day that one lacks was not published, where otherwise it had 0.
    """

    day: Float[np.ndarray, " additions"]
    known: Float[np.ndarray, " additions"]
    added: Float[np.ndarray, " additions"]
    issued: Float[np.ndarray, " versions"]
    now: float
    now_stated: bool = False
    snapshots: bool = False

    def take(self, chosen: np.ndarray) -> "Versions":
        return replace(
            self, day=self.day[chosen], known=self.known[chosen], added=self.added[chosen]
        )

    def until(self, now: float) -> "Versions":
        """Keep what was known on a day. A case with no date of knowledge is known on its own."""
        kept = self.take(np.where(np.isnan(self.known), self.day, self.known) <= now)
        return replace(kept, issued=self.issued[self.issued <= now], now=now, now_stated=True)

    def reports(self) -> pd.Series:
        """Give the newest report of each day that has had any."""
        return pd.Series(self.added).groupby(self.day).sum().round(_DECIMALS)

    def triangle(self) -> pd.DataFrame:
        """Tabulate each day's report (a row) as each version (a column) had it, or NaN if none."""
        sums = pd.Series(self.added).groupby([self.day, self.known]).sum().unstack()
        stood = sums.reindex(columns=self.issued).cumsum(axis="columns").ffill(axis="columns")
        return stood.round(_DECIMALS).rename_axis(index="day", columns="known")

    def merged(self) -> "Versions":
        """Add up the additions that share both dates, and sort them."""
        sums = pd.Series(self.added).groupby([self.day, self.known], dropna=False).sum()
        day, known = (sums.index.get_level_values(at).to_numpy(float) for at in (0, 1))
        return replace(self, day=day, known=known, added=sums.to_numpy(float))

    def __add__(self, other: "Versions") -> "Versions":
        joined: Any = {n: np.append(getattr(self, n), getattr(other, n)) for n in _ARRAYS}
        joined["issued"] = np.unique(joined["issued"])
        return replace(self, **joined, now=max(self.now, other.now)).merged()

    def rescaled(self, days_per_unit: float) -> "Versions":
        times = ("day", "known", "issued", "now")
        return replace(self, **{name: getattr(self, name) * days_per_unit for name in times})

    def to_dict(self) -> dict[str, Any]:
        def listed(values: np.ndarray) -> list[float | None]:
            return [None if np.isnan(x) else int(x) if x % 1 == 0 else x for x in values.tolist()]

        plain = {"now": float(self.now), "now_stated": self.now_stated, "snapshots": self.snapshots}
        return {name: listed(getattr(self, name)) for name in _ARRAYS} | plain

    @classmethod
    def from_dict(cls, content: dict[str, Any]) -> "Versions":
        arrays: dict[str, Any] = {name: np.array(content[name], float) for name in _ARRAYS}
        opened = cls(**content | arrays)
        if not opened.day.shape == opened.known.shape == opened.added.shape:
            raise ValueError("the versions' lists differ in length")
        return opened
