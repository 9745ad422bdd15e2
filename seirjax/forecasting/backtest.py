"""`backtest`: forecasts from past dates, scored against what was reported later."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from seirjax.data.cases import Cases
from seirjax.data.completeness import settled
from seirjax.data.timeline import Label, parse_moment, spoken, to_days
from seirjax.errors import InputError, NoResultError, SeirjaxError
from seirjax.fitting.regions import with_reasons
from seirjax.fitting.result import Fit
from seirjax.fitting.specify import regions_for
from seirjax.forecasting.as_of import (
    Snapshot,
    Snapshots,
    as_it_stood,
    as_of,
    standing_on,
    version_dates,
)
from seirjax.forecasting.forecast import (
    check_weeks,
    forecast_plan,
    from_fit,
    in_order,
    one_region,
)
from seirjax.forecasting.regions import ByRegion, common_notes
from seirjax.forecasting.result import Forecast, Tabled
from seirjax.forecasting.reversion import Consensus, consensus
from seirjax.forecasting.scores import (
    covers,
    flat_baseline,
    interval_ends,
    weighted_interval_score,
)
from seirjax.forecasting.weeks import labels, past_ends, weekly
from seirjax.io.readable import listed
from seirjax.model.varying.drift import WEEK
from seirjax.projection.policy import ForecastPolicy, policy_of
from seirjax.runtime.progress import Progress, stage
from seirjax.runtime.regions import for_each_region
from seirjax.runtime.threads import stop_if_abandoned

# A forecast is first tried once reports have come for this many weeks.
_WEEKS_BEFORE = 4
_USUAL_DATES, _FEW_DATES = 16, 8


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
        return pd.Series(reported_weeks(self.cases, series, ends), labels(self.cases, ends))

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
    dates: Any = None,
    as_of: Any = None,
    weeks: int = 4,
    policy: Any = None,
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
        dates: How many weeks' ends to spread over the data (16), or a list of dates. Each is the
            last day whose reports its forecast sees.
        as_of: A folder of the data's files as they stood on earlier days, each with that day in
            its name, as in `2024-01-13.csv`. Those days are then the default `dates`. Data that
            hold their own versions need none. A date reads those as they stood on that day.
        policy: As in `forecast`.
        all_regions: Do so for every region in the data.
        cluster: A Dask scheduler's address, or a Client, to share the regions out to.
        settings: The other keywords of `fit`.
    """
    check_weeks(weeks)
    policy = policy_of(policy)
    source, cases = in_order(source, cases)
    if as_of is not None and _is_date(as_of):
        settings["as_of"], as_of = as_of, None
    plan, fit = forecast_plan(source, settings, cases)
    folder = None if as_of is None else Snapshots.found_in(as_of)
    several = all_regions or plan.regions is not None
    regions = regions_for(plan, progress) if several else {"": one_region(plan, cluster, progress)}
    known = {name: each for name, each in regions.items() if isinstance(each, Cases)}
    stood = folder.read(plan, known, several) if folder else {}
    tasks: Any = {n: (x, stood.get(n)) if n in known else x for n, x in regions.items()}
    refit = partial(_past_fits, fit=fit, dates=dates, weeks=weeks, device=device)
    score = partial(_backtest, weeks=weeks, policy=policy, seed=plan.settings.seed, device=device)
    if not several:
        return score(refit(tasks[""], progress=progress), shared={})
    running: Any = {"device": device, "progress": progress}
    pasts, reasons = for_each_region(
        refit, tasks, "Fitting at past dates for", cluster=cluster, **running
    )
    # Each is keyed by its last day of reports, so no region learns of a later day from another.
    shared = consensus((one for past in pasts.values() for one in past.fits.values()), policy)
    results, reasons = for_each_region(
        partial(score, shared=shared),
        with_reasons(pasts, reasons),
        "Scoring",
        cluster=None,
        **running,
    )
    return ByRegion(results, reasons, (*common_notes(results), *_overall(results)))


def _is_date(given: Any) -> bool:
    is_folder = isinstance(given, str | Path) and Path(given).expanduser().is_dir()
    return not is_folder and bool(re.fullmatch(r"\d[-\d.: ]*", str(given)))


class _Past(NamedTuple):
    """One region's fit from each date, or why there is none, and the files behind those fits."""

    cases: Cases
    fits: dict[Label, Fit]
    errors: dict[Label, SeirjaxError]
    # None if there is no folder of them, and the data hold no versions.
    files: dict[Label, str] | None


def _past_fits(
    task: tuple[Cases, list[Snapshot] | None],
    fit: Callable[..., Fit],
    dates: Any,
    weeks: int,
    device: str,
    progress: Progress = None,
) -> _Past:
    cases, snapshots = task
    chosen = _dates(settled(cases), dates, weeks, snapshots)
    past = _Past(cases, {}, {}, None if snapshots is None and not cases.versions else {})
    with stage(progress, "Fitting at past dates") as report:
        for done, date in enumerate(chosen, 1):
            stop_if_abandoned()
            try:
                if past.files is not None and (found := standing_on(snapshots or [], date)):
                    past.files[date], seen = found
                elif past.files is not None and cases.versions:
                    past.files[date], seen = spoken(date), as_it_stood(cases, date)
                else:
                    seen = as_of(cases, date)
                past.fits[date] = fit(seen, device)
            except SeirjaxError as error:
                past.errors[date] = error
            report(done, len(chosen))
    return past


def _backtest(
    past: _Past,
    weeks: int,
    policy: ForecastPolicy,
    seed: int,
    device: str,
    shared: Mapping[Any, Consensus],
) -> Backtest:
    cases, forecasts, errors = past.cases, {}, dict(past.errors)
    for date, fit in past.fits.items():
        try:
            forecasts[date] = from_fit(fit, weeks, policy, None, seed, device, shared)
        except SeirjaxError as error:
            errors[date] = error
    if not forecasts:
        date = max(errors)
        kind = InputError if isinstance(errors[date], InputError) else NoResultError
        raise kind(f"No date gave a forecast. For {spoken(date)}: {errors[date]}")
    truth = settled(cases)
    parts = [p for date, one in forecasts.items() for p in _scored(truth, date, one, seed)]
    scores = pd.concat(parts, ignore_index=True).dropna()
    if scores.empty:
        raise InputError("No week that was forecast has a full report. Choose earlier --dates.")
    warnings = [f"No forecast from {spoken(date)}: {error}" for date, error in errors.items()]
    notes = [
        "These forecasts saw the counts as last revised, so a live forecast has a harder task. "
        "With a folder of the files as they stood, give --as-of FOLDER."
    ]
    if past.files is not None:
        scores["as_of"] = [past.files.get(date, "") for date in scores["date"]]
        revised = [spoken(date) for date in forecasts if date not in past.files]
        stood = len(forecasts) - len(revised)
        notes = [f"{stood} of the {len(forecasts)} forecasts saw the data as they stood."]
        if revised:
            warnings.append(
                f"No file holds the data as they stood on {listed(revised)}, so the counts as "
                "last revised were used, which flatters a forecast."
            )
    if truth is not cases:
        notes.append(
            f"Weeks that end after {spoken(truth.table.index[-1])} are not scored, since their "
            "counts are not final yet."
        )
    if len(forecasts) < _FEW_DATES:
        notes.append("With so few dates, these scores owe much to luck.")
    return Backtest(cases, forecasts, scores, tuple(notes), warnings)


def _overall(results: Mapping[str, Backtest]) -> Iterator[str]:
    scores = pd.concat([each.scores for each in results.values()])
    for target, mean in (
        scores.groupby("target")[["wis", "baseline_wis", "coverage_95"]].mean().iterrows()
    ):
        if mean["baseline_wis"] > 0:
            yield (
                f"Over all regions, {target} has a relative WIS of "
                f"{mean['wis'] / mean['baseline_wis']:.3f} and 95% coverage of "
                f"{mean['coverage_95']:.2f}."
            )


def _dates(cases: Cases, dates: Any, weeks: int, snapshots: list[Snapshot] | None) -> list[Label]:
    ends, index = past_ends(cases), cases.table.index
    is_count = hasattr(dates, "__index__") and not isinstance(dates, bool)
    if is_count and dates < 1:
        raise InputError(f"A backtest needs 1 date or more, not {dates}.")
    reach = {each.date: each.last_day for each in snapshots} if snapshots else version_dates(cases)
    last = labels(cases, ends)[-1] if ends.size else index[0]
    if snapshots is not None and (is_count or dates is None):
        own = [each.date for each in snapshots if index[0] < each.last_day < last]
        if not own:
            raise InputError(
                f"No file of --as-of has a whole week after it in the data, which run from "
                f"{cases.span}. Give --data the latest file."
            )
        return [own[place] for place in _spread(len(own), dates or len(own))]
    if is_count or dates is None:
        begun = cases.days[np.argmax((cases.table > 0).any(axis=1))]
        enough = labels(cases, np.array([begun + _WEEKS_BEFORE * WEEK]))[0]
        if own := [date for date, until in reach.items() if enough <= until < last]:
            return [own[place] for place in _spread(len(own), dates or _USUAL_DATES)]
        usable = ends[:-weeks][ends[:-weeks] >= begun + _WEEKS_BEFORE * WEEK]
        if not usable.size:
            raise InputError(
                f"A backtest needs {_WEEKS_BEFORE} weeks of reports to fit and {weeks} more to "
                f"score, which {cases.span} does not hold. Give a longer series, or fewer --weeks."
            )
        return list(labels(cases, usable[_spread(len(usable), dates or _USUAL_DATES)]))
    given = dates if pd.api.types.is_list_like(dates) else [dates]
    chosen = sorted({parse_moment(date, cases.dated, "--dates") for date in given})
    if not chosen:
        raise InputError("A backtest needs 1 date or more.")
    for date in chosen:
        if not (ends.size and index[0] < reach.get(date, date) < last):
            raise InputError(
                f"A forecast from {spoken(date)} cannot be scored: the reports run from "
                f"{cases.span}. Choose --dates with reports before them and a week's end after."
            )
    return chosen


def _spread(available: int, wanted: int) -> np.ndarray:
    """Evenly spaced places, of which the last is always one."""
    return np.linspace(available - 1, 0, min(int(wanted), available)).round().astype(int)[::-1]


def reported_weeks(cases: Cases, series: str, ends: np.ndarray) -> np.ndarray:
    """Give each week's report. A negative total was revised, and says nothing of a forecast."""
    counts = weekly(cases, series, cases.with_active().table[series], ends)
    return np.where(counts >= 0, counts, np.nan)


def _scored(cases: Cases, date: Label, one: Forecast, seed: int) -> Iterator[pd.DataFrame]:
    ends = one.ends[1:]
    for series, quantiles in one.quantiles.items():
        history = one.history(series).where(lambda counts: counts >= 0).to_numpy()
        if np.isnan(history).all():
            continue
        observed = reported_weeks(cases, series, to_days(ends) - to_days(cases.table.index)[0])
        flat = flat_baseline(history, len(ends), np.random.default_rng(seed))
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
