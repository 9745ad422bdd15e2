"""A forecast or a backtest for each region of a file."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from seirjax.findings import shared
from seirjax.fitting.regions import PerRegion
from seirjax.forecasting.hub import Submission
from seirjax.forecasting.result import Tabled
from seirjax.io.files import write_csv
from seirjax.io.shown import Shown


@dataclass(frozen=True, eq=False, repr=False)
class ByRegion(PerRegion, Shown):
    """`result["Italy"]` is one region's. `reasons` says why any other region has none."""

    results: Mapping[str, Tabled]
    reasons: dict[str, str]
    notes: tuple[str, ...] = ()
    submission: Submission | None = None

    @property
    def title(self) -> str:
        return f"{len(self.results)} regions, and {len(self.reasons)} without a result"

    @property
    def table(self) -> pd.DataFrame:
        """The regions' tables as one, with a `region` column."""
        parts = [result.table.assign(region=name) for name, result in self.results.items()]
        return pd.concat(parts, ignore_index=True)

    def tables(self) -> dict[str, pd.DataFrame]:
        parts: dict[str, list[pd.DataFrame]] = {}
        for region, result in self.results.items():
            for name, table in result.tables().items():
                parts.setdefault(name, []).append(table.assign(region=region))
        return {name: pd.concat(tables, ignore_index=True) for name, tables in parts.items()}

    def headlines(self) -> pd.DataFrame:
        # Each target's last row is its furthest week, or its score over all weeks.
        last = {n: r.headlines().groupby("target").tail(1) for n, r in self.results.items()}
        return pd.concat(last, names=["region"])

    def write(self, folder: Path) -> None:
        for region, own in self._subfolders(folder):
            self.results[region].write(own)
        for name, table in self.tables().items():
            write_csv(table, folder / f"{name}.csv")
        if self.submission:
            self.submission.write(folder)


def common_notes(results: Mapping[str, Tabled]) -> tuple[str, ...]:
    return tuple(shared({region: result.notes for region, result in results.items()}))
