"""`Projection`: each scenario's outcomes, their differences from the baseline, and daily bands."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seirjax.io.files import staged, write_csv
from seirjax.io.shown import Shown
from seirjax.model.arrays import Array
from seirjax.projection.comparisons import BASELINE
from seirjax.projection.ensemble import Ensemble
from seirjax.projection.hubs.submission import Submission
from seirjax.projection.information import Choice, Criterion
from seirjax.projection.outputs import REPORTED
from seirjax.projection.tables import median_and_ends, outcomes_of
from seirjax.projection.wording import answers


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Projection(Shown):
    """Scenarios that were run on the same draws. The first is `baseline`.

    Attributes:
        changes: Each scenario's own changes.
        common: The changes that all scenarios have.
        draws: For each scenario, its outputs with a row for each draw.
        kinds: Whether each output is an `amount`, a `day`, a `chance` or another `number`.
        inputs: The parameters of each draw.
        bands: Each scenario's curves by day: the median, and the 95% interval.
        held: What the scenarios hold fixed, in words.
        ensembles: What each scenario ran.
        submission: With a `hub`, the file for it, which has a `name` and a `table`.
        criterion: What ranks the scenarios.
    """

    name: str
    changes: dict[str, list[str]]
    common: list[str]
    draws: dict[str, pd.DataFrame]
    kinds: dict[str, str]
    inputs: pd.DataFrame
    bands: pd.DataFrame
    held: list[str]
    notes: tuple[str, ...]
    warnings: list[str]
    ensembles: dict[str, Ensemble]
    criterion: Criterion | None = None
    submission: Submission | None = None

    @cached_property
    def outcomes(self) -> pd.DataFrame:
        """Each output's median and 95% interval, and those of its difference and its ratio.

        Both are of the scenario against the baseline, draw by draw. A condition gives a share of
        the draws, and its interval is only the error of having so few.
        """
        return outcomes_of(self.draws, self.kinds)

    @cached_property
    def choice(self) -> Choice | None:
        """The scenarios as a choice. Unless an output is named, the lowest first one is best."""
        if not self.criterion or len(self.draws) < 2:
            return None
        first, kind = next(iter(self.kinds.items()))
        # Nothing says whether an earlier day is better.
        if kind == "day" and not self.criterion.output:
            return None
        criterion = self.criterion._replace(output=self.criterion.output or first)
        return Choice.between(self.draws, self.inputs, criterion)

    @property
    def best(self) -> pd.DataFrame | None:
        """Each scenario's `mean`, its `chance_best`, and its `expected_loss` against the best."""
        return self.choice and self.choice.best

    @property
    def information(self) -> pd.DataFrame | None:
        """The `value` of knowing everything (EVPI), and then each `parameter` alone (EVPPI)."""
        return self.choice and self.choice.information

    @property
    def answers(self) -> list[str]:
        """What each scenario does to the first output, in a sentence."""
        baseline = self.ensembles[BASELINE]
        when = last_day(baseline), baseline.scenario.start
        asked = self.criterion and (self.criterion.output or self.criterion.costs)
        ranked = self.choice.sentences() if asked and self.choice else ()
        return [*answers(self.outcomes, self.kinds, self.changes, *when), *ranked]

    @property
    def title(self) -> str:
        return f"{self.name}, projected to {last_day(self.ensembles[BASELINE])}"

    def headlines(self) -> pd.DataFrame:
        return headlines_of(self.outcomes, ["scenario", "output"])

    def reports(self) -> dict[str, pd.Series]:
        """What was reported of each curve that has reports, by day. Counts are per day."""
        baseline, found = self.ensembles[BASELINE], dict[str, list[pd.Series]]()
        for each, own in zip(baseline.observations, baseline.reports, strict=True):
            starts, ends, values = (x[own.fair] for x in (own.start, own.end, own.value))
            if each.series.accumulates and each.counts != "new":
                starts, ends, values = ends[:-1], ends[1:], np.diff(values)
            if each.series.accumulates:
                ends, values = (starts + 1 + ends) / 2, values / (ends - starts)
            inside = ends <= baseline.days[-1]
            series = pd.Series(
                values[inside], _times(baseline, ends[inside] + baseline.first_report)
            )
            for name in {each.column, each.series.name}:
                found.setdefault(
                    f"{REPORTED}{'new_' if each.series.accumulates else ''}{name}", []
                ).append(series)
        return {name: sum(parts[1:], parts[0]).dropna() for name, parts in found.items()}

    def plot(self, series: str | None = None, *, ax: Any = None) -> Any:
        """The scenarios over the data: a panel for each curve of `bands`, or that of `series`."""
        return _figures().plot_projection(self, series, ax)

    def save(self, folder: str | Path) -> Path:
        """Write `outcomes.csv`, `bands.csv`, the figure and the report."""
        with staged(folder) as scratch:
            self.write(scratch, page_name(folder))
        return Path(folder)

    def write(self, folder: Path, page: str = "report.html") -> None:
        from seirjax.plots.style import write_figure
        from seirjax.report.projection_page import write_projection

        write_csv(self.outcomes, folder / "outcomes.csv")
        if self.submission:
            self.submission.write(folder)
        if self.choice:
            write_csv(self.choice.best, folder / "best.csv")
            write_csv(self.choice.information, folder / "information.csv")
        if len(self.bands):
            write_csv(self.bands, folder / "bands.csv")
            write_figure(_figures().projection_figure(self), folder / "projection.png")
        write_projection(self, _figures().projection_panels(self), folder / page)


def page_name(folder: str | Path, other: str = "projection.html") -> str:
    """Name a report so that it does not replace that of a fit in the same folder."""
    taken = any(Path(folder, name).is_file() for name in ("fit.json", "regions.csv"))
    return other if taken else "report.html"


def _figures() -> Any:
    return import_module("seirjax.plots.projection")


def headlines_of(outcomes: pd.DataFrame, index: list[str]) -> pd.DataFrame:
    """The outcomes without their ratios, and without columns that say nothing."""
    table = outcomes.set_index(index).filter(regex="^(?!ratio)").copy()
    table.loc[outcomes["scenario"].eq(BASELINE).to_numpy(), "difference":] = np.nan
    return table.dropna(axis="columns", how="all")


def last_day(ensemble: Ensemble) -> str:
    start, days = ensemble.scenario.start, ensemble.scenario.days
    return str(start + datetime.timedelta(days)) if start else f"day {days}"


def _times(ensemble: Ensemble, days: np.ndarray) -> pd.Index:
    start = ensemble.scenario.start
    return pd.Timestamp(start) + pd.to_timedelta(days, "D") if start else pd.Index(days)


def bands_of(baseline: Ensemble, curves: Mapping[str, Mapping[str, Array]]) -> pd.DataFrame:
    """Each scenario's curves as their medians and 95% intervals, from draws of them by day."""
    days, parts = np.arange(baseline.scenario.days + 1), []
    times = {"day": days} | ({"date": _times(baseline, days)} if baseline.scenario.start else {})
    for scenario, own in curves.items():
        for series, draws in own.items():
            numbers = dict(zip(("estimate", "lower", "upper"), median_and_ends(draws), strict=True))
            parts.append(pd.DataFrame({"scenario": scenario, "series": series, **times, **numbers}))
    return (
        pd.concat(parts, ignore_index=True)
        if parts
        else pd.DataFrame(columns=["scenario", "series"])
    )
