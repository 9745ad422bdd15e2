"""`backtest`: forecasts from past dates, scored against what was reported later."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from seirjax import models
from seirjax.data.cases import Cases
from seirjax.data.timeline import Label, parse_moment, spoken, to_days
from seirjax.errors import InputError, NoResultError, SeirjaxError
from seirjax.fitting.plan import Plan, plan_for
from seirjax.forecasting.as_of import as_of
from seirjax.forecasting.forecast import check_weeks, from_cases, in_order
from seirjax.forecasting.regions import ByRegion, run_job
from seirjax.forecasting.result import Forecast, Tabled
from seirjax.forecasting.scores import (
    covers,
    flat_baseline,
    interval_ends,
    weighted_interval_score,
)
from seirjax.forecasting.weeks import labels, past_ends, weekly
from seirjax.model.drift import WEEK
from seirjax.runtime.progress import Progress, stage
from seirjax.runtime.threads import stop_if_abandoned

# A forecast is first tried once reports have come for this many weeks.
_WEEKS_BEFORE = 4
_FEW_DATES = 8


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Tabled):
    """`table` sums up by target and horizon. A relative WIS under 1 beats the flat baseline.

    Attributes:
        scores: A row for each date, target and horizon.
        forecasts: Each date's `Forecast`.
    """

    cases: Cases
    forecasts: dict[Label, Forecast]
    scores: pd.DataFrame
    notes: tuple[str, ...]
    warnings: list[str]

    figure_name = "backtest"

    @property
    def series(self) -> list[str]:
        scored = set(self.scores["target"])
        names = (
            n for one in self.forecasts.values() for n in one.series if one._target(n) in scored
        )
        return list(dict.fromkeys(names))

    @property
    def title(self) -> str:
        first = next(iter(self.forecasts.values()))
        return f"{first.location}: {len(self.forecasts)} past forecasts by {first.fit.model_name}"

    def history(self, series: str) -> pd.Series:
        """What was reported in each complete week."""
        ends = past_ends(self.cases)
        return pd.Series(_reported(self.cases, series, ends), labels(self.cases, ends))

    @property
    def table(self) -> pd.DataFrame:
        return self.headlines().reset_index()

    def headlines(self) -> pd.DataFrame:
        both = pd.concat([self.scores, self.scores.assign(horizon="all")])
        both = both.sort_values("target", kind="stable").groupby(["target", "horizon"], sort=False)
        means = both[["wis", "baseline_wis", "coverage_50", "coverage_95", "baseline_coverage_95"]]
        table = means.mean()
        relative = table["wis"] / table["baseline_wis"].where(table["baseline_wis"] > 0)
        table.insert(0, "relative_wis", relative)
        table.insert(0, "forecasts", both.size())
        return table

    def tables(self) -> dict[str, pd.DataFrame]:
        past = [one.table.assign(date=date) for date, one in self.forecasts.items()]
        return {"backtest": self.table, "scores": self.scores, "past_forecasts": pd.concat(past)}


def backtest(
    source: Any = None,
    cases: Any = None,
    *,
    dates: Any = 16,
    weeks: int = 4,
    all_regions: bool = False,
    cluster: Any = None,
    device: str = "auto",
    progress: Progress = None,
    **settings: Any,
) -> Backtest | ByRegion:
    """Fit and forecast at past dates, each time on the reports up to that date alone.

        backtest(read_cases("sars-hong-kong-2003"), weeks=2)

    Args:
        source: What `fit` takes. Left out, it is the model `waves`, and the cases may come first.
            A fit gives its model, data and settings, and none of its estimates.
        cases: What `read_cases` returns or takes, or what `read_regions` returns.
        dates: How many Saturdays to spread over the data, or a list of dates. Each is the last day
            whose reports its forecast sees.
        all_regions: Do so for every region in the data.
        cluster: A Dask scheduler's address, or a Client, to share the regions out to.
        settings: The other keywords of `fit`.
    """
    check_weeks(weeks)
    source, cases = in_order(source, cases)
    return run_job(
        partial(_backtest_cases, dates=dates, weeks=weeks),
        plan_for(source, settings, cases, models.DEFAULT_FOR_FORECASTS),
        "Forecasting from past dates for",
        all_regions=all_regions,
        cluster=cluster,
        device=device,
        progress=progress,
    )


def _backtest_cases(
    plan: Plan, cases: Cases, dates: Any, weeks: int, device: str, progress: Progress
) -> Backtest:
    chosen, forecasts, errors = _dates(cases, dates, weeks), {}, {}
    with stage(progress, "Forecasting from past dates") as report:
        for done, date in enumerate(chosen, 1):
            stop_if_abandoned()
            try:
                forecasts[date] = from_cases(plan, as_of(cases, date), weeks, None, device)
            except SeirjaxError as error:
                errors[date] = error
            report(done, len(chosen))
    if not forecasts:
        kind = InputError if isinstance(errors[chosen[-1]], InputError) else NoResultError
        raise kind(f"No date gave a forecast. For {spoken(chosen[-1])}: {errors[chosen[-1]]}")
    parts = [p for date, one in forecasts.items() for p in _scored(cases, date, one, plan)]
    scores = pd.concat(parts, ignore_index=True).dropna()
    if scores.empty:
        raise InputError("No week that was forecast has a full report. Choose earlier --dates.")
    notes = ["Earlier counts may have been revised since, so a live forecast has a harder task."]
    if len(forecasts) < _FEW_DATES:
        notes.append("With so few dates, these scores owe much to luck.")
    warnings = [f"No forecast from {spoken(date)}: {error}" for date, error in errors.items()]
    return Backtest(cases, forecasts, scores, tuple(notes), warnings)


def _dates(cases: Cases, dates: Any, weeks: int) -> list[Label]:
    ends, index = past_ends(cases), cases.table.index
    if hasattr(dates, "__index__") and not isinstance(dates, bool):
        if dates < 1:
            raise InputError(f"A backtest needs 1 date or more, not {dates}.")
        begun = cases.days[np.argmax((cases.table > 0).any(axis=1))]
        usable = ends[:-weeks][ends[:-weeks] >= begun + _WEEKS_BEFORE * WEEK]
        if not usable.size:
            raise InputError(
                f"A backtest needs {_WEEKS_BEFORE} weeks of reports to fit and {weeks} more to "
                f"score, which {cases.span} does not hold. Give a longer series, or fewer --weeks."
            )
        places = np.linspace(len(usable) - 1, 0, min(int(dates), len(usable))).round()
        return list(labels(cases, usable[places.astype(int)[::-1]]))
    listed = dates if pd.api.types.is_list_like(dates) else [dates]
    chosen = sorted({parse_moment(date, cases.dated, "--dates") for date in listed})
    if not chosen:
        raise InputError("A backtest needs 1 date or more.")
    for date in chosen:
        if not (ends.size and index[0] < date < labels(cases, ends)[-1]):
            raise InputError(
                f"A forecast from {spoken(date)} cannot be scored: the reports run from "
                f"{cases.span}. Choose --dates with reports before them and a week's end after."
            )
    return chosen


def _reported(cases: Cases, series: str, ends: np.ndarray) -> np.ndarray:
    """A week whose total is negative was revised, and says nothing of a forecast."""
    counts = weekly(cases, series, cases.with_active().table[series], ends)
    return np.where(counts >= 0, counts, np.nan)


def _scored(cases: Cases, date: Label, one: Forecast, plan: Plan) -> Iterator[pd.DataFrame]:
    ends = one.ends[1:]
    for series, quantiles in one.quantiles.items():
        history = one.history(series).where(lambda counts: counts >= 0).to_numpy()
        if np.isnan(history).all():
            continue
        observed = _reported(cases, series, to_days(ends) - to_days(cases.table.index)[0])
        flat = flat_baseline(history, len(ends), np.random.default_rng(plan.settings.seed))
        yield pd.DataFrame(
            {
                "date": date,
                "target": one._target(series),
                "horizon": np.arange(1, len(ends) + 1),
                "target_end_date": ends,
                "observed": observed,
                "median": interval_ends(quantiles, 0)[0],
                "wis": weighted_interval_score(quantiles, observed),
                "baseline_wis": weighted_interval_score(flat, observed),
                "coverage_50": covers(quantiles, observed, 0.5).astype(int),
                "coverage_95": covers(quantiles, observed, 0.95).astype(int),
                "baseline_coverage_95": covers(flat, observed, 0.95).astype(int),
            }
        )
