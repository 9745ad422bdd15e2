"""A projection for each of several regions, and their totals."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pandas as pd

from seirjax.findings import shared
from seirjax.fitting.regions import PerRegion
from seirjax.io.files import staged, write_csv
from seirjax.io.shown import Shown
from seirjax.projection.comparisons import BASELINE
from seirjax.projection.hubs.submission import Submission
from seirjax.projection.result import Projection, headlines_of, last_day, page_name
from seirjax.projection.tables import outcomes_of
from seirjax.projection.wording import answers


@dataclass(frozen=True, eq=False, repr=False)
class RegionProjections(PerRegion, Shown):
    """`result["Italy"]` is one region's `Projection`. `reasons` says why any other has none."""

    results: Mapping[str, Projection]
    reasons: dict[str, str]
    submission: Submission | None = None

    @property
    def title(self) -> str:
        lacking = f", and {len(self.reasons)} without one" if self.reasons else ""
        return f"Projections of {len(self.results)} regions{lacking}"

    @property
    def _first(self) -> Projection:
        return next(iter(self.results.values()))

    @property
    def outcomes(self) -> pd.DataFrame:
        """The regions' outcomes as one table, with a `region` column."""
        return self._stacked("outcomes")

    @property
    def bands(self) -> pd.DataFrame:
        return self._stacked("bands")

    def _stacked(self, table: str) -> pd.DataFrame:
        parts = [getattr(own, table).assign(region=name) for name, own in self.results.items()]
        return pd.concat(parts, ignore_index=True)

    @cached_property
    def _amounts(self) -> dict[str, str]:
        every = [own.kinds for own in self.results.values()]
        return {n: kind for n, kind in every[0].items() if all(x.get(n) == "amount" for x in every)}

    @cached_property
    def totals(self) -> pd.DataFrame:
        """The outcomes of the sum over regions, draw by draw, for the outputs that add up."""
        sums = {
            scenario: sum(own.draws[scenario][list(self._amounts)] for own in self.results.values())
            for scenario in self._first.draws
        }
        return outcomes_of(sums, self._amounts)

    @property
    def answers(self) -> list[str]:
        """What each scenario does to the first of the `totals`, in a sentence."""
        if not self._amounts:
            return []
        ends = {last_day(own.ensembles[BASELINE]) for own in self.results.values()}
        last = ends.pop() if len(ends) == 1 else "each region's last day"
        said = answers(self.totals, self._amounts, self.changes, last, None)
        return [f"Over all {len(self.results)} regions: {x[0].lower()}{x[1:]}" for x in said]

    @property
    def changes(self) -> dict[str, list[str]]:
        return self._first.changes

    @property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        common = shared({name: own.notes for name, own in self.results.items()})
        return (*common, *(self.submission.notes if self.submission else ()))

    def headlines(self) -> pd.DataFrame:
        return headlines_of(self.outcomes, ["region", "scenario", "output"])

    def save(self, folder: str | Path) -> Path:
        """Write the tables and the report, and a subfolder for each region."""
        from seirjax.report.projection_page import write_regions

        with staged(folder) as scratch:
            page, links = page_name(folder), {}
            for region, own in self._subfolders(scratch):
                self.results[region].write(own, page)
                links[region] = f"{own.name}/{page}"
            self.write(scratch)
            write_regions(self, links, scratch / page)
        return Path(folder)

    def write(self, folder: Path) -> None:
        for name in ("outcomes", "bands", "totals"):
            if len(table := getattr(self, name)):
                write_csv(table, folder / f"{name}.csv")
        if self.submission:
            self.submission.write(folder)
