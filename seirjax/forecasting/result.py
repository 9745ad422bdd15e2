"""`Forecast`: quantiles by week, in the hubverse layout."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seirjax.data.series import Series
from seirjax.data.timeline import plain, spoken
from seirjax.errors import InputError, unknown
from seirjax.fitting.result import Fit
from seirjax.forecasting.hub import Submission
from seirjax.forecasting.paths import Outlook, Target, quantiles_of
from seirjax.forecasting.peak import Peak, peak_of, season_of
from seirjax.forecasting.saved import Issued
from seirjax.forecasting.scores import LEVELS, interval_ends
from seirjax.forecasting.state import target_name
from seirjax.forecasting.weeks import labels, last_complete, past_ends, weekly
from seirjax.io.files import staged, write_csv
from seirjax.io.shown import Shown
from seirjax.model.varying.drift import WEEK
from seirjax.models.seasons import has_seasons
from seirjax.projection.policy import ForecastPolicy

_SAMPLES = 100


class Tabled(Shown):
    """A result that is tables and one figure, which a function of its `figure_name` draws."""

    figure_name: str
    warnings: list[str]

    @property
    @abstractmethod
    def table(self) -> pd.DataFrame:
        """The first of its `tables`."""

    @abstractmethod
    def tables(self) -> dict[str, pd.DataFrame]:
        """What it writes, by the stem of each file's name."""

    def plot(self, series: str | None = None, *, ax: Any = None) -> Any:
        """A panel for each series, or only that of `series`."""
        return _figures().plot_panels(self, series, ax)

    def write(self, folder: Path) -> None:
        from seirjax.plots.style import write_figure

        for name, table in self.tables().items():
            write_csv(table, folder / f"{name}.csv")
        write_figure(_figures().panels_figure(self), folder / f"{self.figure_name}.png")


def _figures() -> Any:
    return import_module("seirjax.plots.forecast")


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Tabled):
    """`table` has the hubverse layout, `plot()` draws a fan chart, and `fit` is what it rests on.

    Attributes:
        quantiles: For each series, an array of weeks by the hubs' 23 levels.
        paths: For each series, the sample paths behind them, as an array of draws by weeks.
        submission: With a `hub`, the file for it, which has a `name` and a `table`.
    """

    fit: Fit
    quantiles: dict[str, np.ndarray]
    scale: Any
    notes: tuple[str, ...]
    paths: dict[str, np.ndarray]
    _outlook: Outlook
    submission: Submission | None = None
    _peaks: dict[Any, Peak] = field(default_factory=dict)
    _keywords: dict[str, Any] = field(default_factory=dict)
    _from_data: bool = False

    figure_name = "forecast"

    @property
    def policy(self) -> ForecastPolicy:
        """What was assumed of the coming weeks."""
        return self._outlook.policy

    @property
    def series(self) -> list[str]:
        return list(self.quantiles)

    def _interval(self, series: str, level: float) -> tuple[np.ndarray, np.ndarray]:
        return interval_ends(self.quantiles[series], level)

    @property
    def location(self) -> str:
        return self.fit.cases.region or Path(self.fit.cases.source).name

    @property
    def warnings(self) -> list[str]:  # type: ignore[override]
        return list(self.fit._all_warnings)

    @property
    def ends(self) -> pd.Index:
        """The last day of the last complete week, and then of each week that is forecast."""
        cases, weeks = self.fit.cases, len(self.quantiles[self.series[0]])
        return labels(cases, last_complete(cases) + WEEK * np.arange(weeks + 1))

    @property
    def title(self) -> str:
        last = spoken(self.fit.cases.table.index[-1])
        scaled = self.scale if isinstance(self.scale, list | tuple) else [self.scale]
        what_if = f", if {' and '.join(map(str, scaled))}" if self.scale else ""
        return f"{self.location}: forecast by {self.fit.model_name} from {last}{what_if}"

    def _target(self, series: str) -> str:
        return target_name(self._described(series))

    def _described(self, name: str) -> Series:
        """Describe a column, or the total of a series' groups."""
        known = self.fit.cases.with_active().series
        return known.get(name) or next(
            replace(s, group=None) for s in known.values() if s.name == name
        )

    def history(self, series: str) -> pd.Series:
        """What was reported in each complete week."""
        cases, ends = self.fit.cases, past_ends(self.fit.cases)
        counts = weekly(cases, series, cases.with_active().table[series], ends)
        return pd.Series(counts, labels(cases, ends))

    def peak(self, series: str | None = None, season: pd.DatetimeIndex | None = None) -> Peak:
        """The probability that each `week` is the season's highest, and draws of its `size`.

        `season` holds the days that end its weeks. Left out, it runs from August to May, or
        in the southern hemisphere from February to November.
        """
        series = series or self.series[0]
        if series not in self.series:
            raise unknown("series that was forecast", series, self.series)
        if not self.fit.cases.dated:
            raise InputError("A season needs dates, and these data have day numbers.")
        season = (
            season_of(self._outlook, self.ends[0]) if season is None else pd.DatetimeIndex(season)
        )
        last = self.ends[0]
        alike = len(season) and (season.day_of_week == last.day_of_week).all()
        if not (alike and season.is_monotonic_increasing):
            raise InputError(f"A season is the {last.day_name()}s that end its weeks, in order.")
        if (key := (series, *season)) not in self._peaks:
            self._peaks[key] = peak_of(self._outlook, series, self.history(series), season)
        return self._peaks[key]

    @property
    def table(self) -> pd.DataFrame:
        """`target_end_date` is `horizon` weeks after `reference_date`, the last week's end."""
        return self._by_week("quantile", LEVELS, self._with_totals)

    @property
    def cumulative(self) -> pd.DataFrame | None:
        """The quantiles of each running total, in the layout of `table`. None if there is none."""
        cases, totals = self.fit.cases.with_active(), {}
        for series in (cases.series[name] for name in self.series):
            if series.accumulates:
                start = Target.of(self.fit, series, 1).total_by_then(cases)
                totals[series.column] = np.round(start) + self.paths[series.column].cumsum(axis=1)
        if not totals:
            return None
        totals |= self._over_groups(totals)
        quantiles = {name: quantiles_of(paths, LEVELS, True) for name, paths in totals.items()}
        table = self._by_week("quantile", LEVELS, quantiles)
        return table.assign(target=table["target"].str.replace("wk inc", "wk cum", n=1))

    def _over_groups(self, paths: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Add up the paths of each count that is split by group, draw by draw."""
        groups: dict[str, list[np.ndarray]] = {}
        for series in map(self._described, paths):
            if series.group is not None and series.is_count:
                groups.setdefault(series.name, []).append(paths[series.column])
        return {name: np.sum(own, axis=0) for name, own in groups.items() if own[1:]}

    @property
    def _with_totals(self) -> dict[str, np.ndarray]:
        totals = self._over_groups(self.paths).items()
        return self.quantiles | {name: quantiles_of(paths, LEVELS, True) for name, paths in totals}

    def _by_week(self, kind: str, ids: Any, values: dict[str, np.ndarray]) -> pd.DataFrame:
        ends, counts = self.ends, all(self._described(series).is_count for series in values)
        weeks = np.repeat(np.arange(1, len(ends)), len(ids))
        parts = [
            {
                "reference_date": ends[0],
                "target": self._target(series),
                "horizon": weeks,
                "target_end_date": ends[weeks],
                "location": self.location,
                "output_type": kind,
                "output_type_id": np.tile(ids, len(ends) - 1),
                "value": own.ravel().astype(np.int64 if counts else float),
            }
            for series, own in values.items()
        ]
        return pd.concat(map(pd.DataFrame, parts), ignore_index=True)

    def _peak_table(self) -> pd.DataFrame:
        parts, known = [], self.fit.cases.with_active().series
        for series in self.series:
            (week, size), name = self.peak(series), self._target(series).removeprefix("wk ")
            sizes = quantiles_of(size, LEVELS, known[series].is_count)
            for target, kind, ids, values in (
                (f"peak week {name}", "pmf", list(map(spoken, week.index)), week.to_numpy()),
                (f"peak {name}", "quantile", LEVELS, sizes),
            ):
                labels = {
                    "reference_date": self.ends[0],
                    "target": target,
                    "location": self.location,
                }
                parts.append(labels | {"output_type": kind, "output_type_id": ids, "value": values})
        return pd.concat(map(pd.DataFrame, parts), ignore_index=True)

    def tables(self) -> dict[str, pd.DataFrame]:
        every = self.paths | self._over_groups(self.paths)
        samples = {series: paths[:_SAMPLES].T for series, paths in every.items()}
        found = {
            "forecast": self.table,
            "samples": self._by_week("sample", np.arange(1, _SAMPLES + 1), samples),
        }
        if (cumulative := self.cumulative) is not None:
            found["cumulative"] = cumulative
        seasonal = has_seasons(self.fit.stated.model) and self.fit.cases.dated
        return found | ({"peak": self._peak_table()} if seasonal else {})

    def write(self, folder: Path) -> None:
        super().write(folder)
        self._issued.write(folder)
        if self.submission:
            self.submission.write(folder)

    def save(self, folder: str | Path) -> Path:
        """Write the tables and the figure. A forecast from data saves its fit there too."""
        with staged(folder) as scratch:
            self.write(scratch)
            if self._from_data:
                self.fit._write(scratch, Path(folder), diagnostics=False)
        return Path(folder)

    @property
    def _issued(self) -> Issued:
        return Issued(self.fit, self._keywords, self._from_data, self.ends[1:], self.quantiles)

    def headlines(self) -> pd.DataFrame:
        ends, parts = pd.Index(map(plain, self.ends[1:]), name="target_end_date"), {}
        for series, weeks in self._with_totals.items():
            lower, upper = interval_ends(weeks, 0.95)
            columns = {"median": interval_ends(weeks, 0)[0], "lower": lower, "upper": upper}
            parts[self._target(series)] = pd.DataFrame(columns, ends)
        return pd.concat(parts, names=["target"])
