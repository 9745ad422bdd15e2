"""A forecast as a submission to a hub: its targets, locations, dates and outputs."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from seirjax.data.cases import Cases
from seirjax.data.series import Series
from seirjax.data.timeline import parse_moment, spoken
from seirjax.data.words import listing
from seirjax.errors import InputError, unknown
from seirjax.fitting.specification import Specification
from seirjax.forecasting.paths import quantiles_of
from seirjax.forecasting.weeks import last_week
from seirjax.model.varying.drift import WEEK
from seirjax.projection.hubs.config import (
    Output,
    Round,
    Target,
    Task,
    read_rounds,
)
from seirjax.projection.hubs.submission import (
    END_DATES,
    HORIZON,
    LOCATION,
    SHARES,
    Part,
    check_model_id,
    describes,
    finished,
    is_one_to_one,
    location_of,
    of_its_disease,
    table_of,
    week_ending,
    words_in,
)
from seirjax.projection.hubs.submission import Submission as Submission

_USUAL_SAMPLES = 100
_MIDWEEK = 3


class _Chosen(NamedTuple):
    task: Task
    target: Target
    series: str


class Request(NamedTuple):
    """What `forecast` describes as `hub`, `hub_model`, `hub_target` and `reference_date`."""

    rounds: list[Round]
    model_id: str | None
    target: str | None
    reference_date: pd.Timestamp | None

    @classmethod
    def of(cls, hub: Any, model_id: Any, target: Any, date: Any, scale: Any) -> "Request | None":
        """Make a request, and refuse all that can be refused before a fit is run."""
        if hub is None:
            if (model_id, target, date) != (None, None, None):
                raise InputError(
                    "--hub-model, --hub-target and --reference-date describe a submission. Give "
                    "the hub's configuration too: --hub tasks.json."
                )
            return None
        if scale:
            raise InputError("A hub takes forecasts, and --scale is a what-if. Leave out one.")
        check_model_id(model_id)
        date = None if date is None else parse_moment(date, True, "--reference-date")
        return cls(read_rounds(hub), model_id, target, date)


def check_hub(request: Request | None, plan: Specification, regions: Sequence[Any]) -> None:
    """Refuse, before any fit, a hub that would take no forecast of these data."""
    read = [each for each in regions if isinstance(each, Cases)]
    if request is None or not read:
        return
    hub, _ = _round(request, read)
    refusals: list[InputError] = []
    # Which series will be forecast is not known yet, and one that the hub takes is enough.
    every = {
        s.name: replace(s, group=None) for one in read for s in one.with_active().series.values()
    }
    for series in every.values():
        try:
            task = _weekly_targets(hub, replace(plan, cases=read[0]), [series], request.target)[
                0
            ].task
        except InputError as error:
            refusals.append(error)
            continue
        allowed = task.allowed(LOCATION)
        codes = {location_of(one, allowed) for one in read}
        if allowed and codes == {None}:
            raise InputError(_no_location([one.region or Path(one.source).name for one in read]))
        if allowed and (lacking := set(task.task_ids[LOCATION].required or ()) - codes):
            names = listing(sorted(map(str, lacking)))
            raise InputError(
                f"The data lack the required location {names}, so the hub would refuse them."
            )
        return
    raise refusals[0]


def _no_location(names: Sequence[str]) -> str:
    return (
        f"The hub has no location for {listing(names)}. If it should, give the data a column "
        "`location` with the hub's codes."
    )


def submission(forecasts: Sequence[Any], request: Request) -> Submission:
    """Make a submission of each region's `Forecast`."""
    model_id, first = request.model_id, forecasts[0]
    hub, date = _round(request, [each.fit.cases for each in forecasts])
    series = list(map(first._described, first.series))
    ahead = _weekly_targets(hub, first.fit, series, request.target)
    chosen = [*ahead, *_peak_targets(hub, ahead)]
    notes: list[str] = []
    parts: list[Part] = []
    for each in chosen:
        own = list(_rows(each, hub, date, forecasts, notes))
        parts += [Part(each.task, each.target, rows) for rows in own]
        if not own and each.target.is_step_ahead:
            raise InputError(
                f"There is nothing to submit for {each.target.target_id}. {' '.join(notes)}"
            )
    return finished(parts, hub, date, model_id, first.fit.model_name, notes)


def _round(request: Request, regions: Sequence[Cases]) -> tuple[Round, pd.Timestamp]:
    """Find the round that was asked for, or else the one that follows the last complete week."""
    if not regions[0].dated:
        raise InputError("A hub needs dates, and these data have day numbers.")
    last = max(last_week(cases) for cases in regions)
    wanted, listed = request.reference_date, list[str]()
    for hub in request.rounds:
        weekly = [task for task in hub.model_tasks if task.allowed(HORIZON)]
        ends = [str(x) for task in weekly for name in END_DATES for x in task.allowed(name)]
        weekdays = pd.to_datetime(ends, errors="coerce", format="%Y-%m-%d").dropna().day_name()
        if len(weekdays) and last.day_name() not in weekdays:
            raise InputError(
                f"The hub's weeks end on {weekdays[0]}s, and those of these data on "
                f"{last.day_name()}s. Give it counts by its own weeks, and see --dated-by."
            )
        horizons = [h for task in weekly for h in task.allowed(HORIZON) if isinstance(h, int)]
        own = sorted({str(x) for task in weekly for x in task.allowed(hub.round_id)})
        listed += own
        for date in pd.to_datetime(own, errors="coerce", format="%Y-%m-%d").dropna():
            nearest = min((h for h in horizons if h >= _lag(date, last)), default=1)
            next_week = _week_ending(date, nearest, last) == last + pd.Timedelta(days=WEEK)
            if date == wanted if wanted is not None else next_week:
                return hub, date
    span = f"Its rounds run from {min(listed)} to {max(listed)}" if listed else "It has no horizons"
    which = f"on {spoken(wanted)}" if wanted else f"for data whose last week ends on {spoken(last)}"
    raise InputError(f"The hub has no round {which}. {span}. Choose one with --reference-date.")


def _lag(date: pd.Timestamp, end: pd.Timestamp) -> int:
    """Give the horizon of the last week to end by a round's date. `end` is any week's last day.

    tasks.json does not say. It is 0, but RespiCast's rounds are in the middle of a week, and it
    counts the week before, which is not yet reported, as 1.
    """
    return int(end.day_name() == "Sunday" and (date - end).days % WEEK >= _MIDWEEK)


def _week_ending(date: pd.Timestamp, horizon: int, end: pd.Timestamp) -> pd.Timestamp:
    return week_ending(date, horizon - _lag(date, end), end.day_of_week)


def _weekly_targets(hub: Round, fit: Any, series: list[Series], name: str | None) -> list[_Chosen]:
    """Find for each series the target that was its header, or that has the word for it.

    `fit` may be the specification of one.
    """
    known = {each.column: each for each in series}
    targets = {
        each.target_id: (task, each)
        for task in hub.model_tasks
        for each in task.target_metadata
        if each.is_step_ahead and {"quantile", "sample"} & set(task.output_type)
    }
    if name is not None and name not in targets:
        raise unknown("weekly target of this hub", name, targets)
    names = [name] if name else list(targets)
    pairs = [(n, c) for n in names for c in known if fit.cases.headers.get(c) == n]
    pairs = pairs or [(n, c) for n in names for c in known if describes(n, known[c])]
    if name and not pairs and len(series) == 1:
        pairs = [(name, series[0].column)]
        if words_in(name) & SHARES and series[0].is_count:
            raise InputError(
                f"{name} is a proportion, and {series[0].name} was read as a count. Read it with "
                f"--column measured_{series[0].name}=HEADER."
            )
    if not name and pairs:
        own = of_its_disease(fit, [target for target, _ in pairs])
        pairs = [pair for pair in pairs if pair[0] in own]
    if not is_one_to_one(pairs):
        raise InputError(
            f"It is not clear which of the hub's targets ({listing(list(targets))}) the data's "
            f"{listing(known)} are. Forecast one series, and name it with --hub-target."
        )
    for each, _ in pairs:
        if (unit := targets[each][1].time_unit) not in (None, "week"):
            raise InputError(f"The hub counts {each} by the {unit}, and forecasts are by the week.")
        task, target = targets[each]
        for label in _other_labels(hub, task, target):
            if len(task.allowed(label)) > 1:
                raise InputError(f"The hub splits {each} by {label}, which --hub cannot.")
    return [_Chosen(*targets[each], column) for each, column in pairs]


def _other_labels(hub: Round, task: Task, target: Target) -> list[str]:
    usual = {hub.round_id, *(target.target_keys or ()), LOCATION, HORIZON, *END_DATES}
    return sorted(set(task.task_ids) - usual)


def _peak_targets(hub: Round, weekly: list[_Chosen]) -> Iterator[_Chosen]:
    """Yield the targets that are named as a weekly target is, with `peak` for `wk`."""
    filler = {"wk", "week", "peak", "size", "time", "inc"}
    for task in hub.model_tasks:
        for target in task.target_metadata:
            words = words_in(target.target_id)
            for each in weekly if "peak" in words and not target.is_step_ahead else ():
                if words - filler == words_in(each.target.target_id) - filler:
                    yield _Chosen(task, target, each.series)


def _rows(
    chosen: _Chosen, hub: Round, date: pd.Timestamp, forecasts: Sequence[Any], notes: list[str]
) -> Iterator[pd.DataFrame]:
    task, target, series = chosen
    labels: dict[str, Any] = {hub.round_id: spoken(date), **(target.target_keys or {})}
    if spoken(date) not in task.allowed(hub.round_id):
        notes.append(f"The hub does not take {target.target_id} in this round.")
        return
    labels |= {n: next(iter(task.allowed(n)), None) for n in _other_labels(hub, task, target)}
    season = _season(hub, date, forecasts[0].ends[0].day_of_week)
    if target.target_type == "date" and season is None:
        notes.append(
            f"The hub's weeks for {target.target_id} are another season's, so it is left out."
        )
        return
    lacking, reach = [], {}
    for forecast in forecasts:
        code = location_of(forecast.fit.cases, task.allowed(LOCATION))
        if series not in forecast.series or (code is None and task.allowed(LOCATION)):
            lacking.append(forecast.location)
            continue
        own = labels | ({} if code is None else {LOCATION: code})
        is_count = forecast.fit.cases.with_active().series[series].is_count
        if target.is_step_ahead:
            units = list(_weeks(task, date, forecast, series))
            if units:
                reach[forecast.location] = units[-1][0][HORIZON]
            else:
                notes.append(
                    f"The forecast of {forecast.location} reaches none of the hub's weeks."
                )
        elif target.target_type == "date":
            weeks = forecast.peak(series, season).week
            yield table_of(own, "pmf", list(map(spoken, weeks.index)), weeks.to_numpy())
            continue
        else:
            units = [({}, forecast.peak(series, season).size)]
        for kind, output in task.output_type.items():
            for when, draws in units:
                if found := _output(kind, output, draws, is_count):
                    yield table_of(own | when, kind, *found)
    if short := [name for name, horizon in reach.items() if horizon < max(reach.values())]:
        weeks = len(forecasts[0].ends) - 1 + max(reach.values()) - min(reach.values())
        notes.append(
            f"The data of {listing(short)} end early, so the submission lacks their last horizons. "
            f"To reach them, give --weeks {weeks}."
        )
    if lacking:
        notes.append(_no_location(lacking))


def _season(hub: Round, date: pd.Timestamp, weekday: int) -> pd.DatetimeIndex | None:
    """The weeks that the hub lists for the peak, if they are this season's."""
    for task in hub.model_tasks:
        if "pmf" in task.output_type and any(t.target_type == "date" for t in task.target_metadata):
            ids = sorted(map(str, task.output_type["pmf"].ids))
            weeks = pd.to_datetime(ids, errors="coerce", format="%Y-%m-%d")
            alike, reach = (
                len(weeks) and (weeks.day_of_week == weekday).all(),
                pd.Timedelta(weeks=44),
            )
            if alike and weeks[-1] - reach < date < weeks[0] + reach:
                return weeks
    return None


def _weeks(
    task: Task, date: pd.Timestamp, forecast: Any, series: str
) -> Iterator[tuple[dict[str, Any], np.ndarray]]:
    """Each horizon that the forecast reaches, with its draws."""
    column = next((name for name in END_DATES if task.allowed(name)), None)
    ends = {end: place for place, end in enumerate(forecast.ends[1:])}
    for horizon in sorted(h for h in task.allowed(HORIZON) if isinstance(h, int)):
        end = _week_ending(date, horizon, forecast.ends[0])
        if end in ends and (column is None or spoken(end) in task.allowed(column)):
            when = {HORIZON: horizon} | ({column: spoken(end)} if column else {})
            yield when, forecast.paths[series][:, ends[end]]


def _output(
    kind: str, output: Output, draws: np.ndarray, is_count: bool
) -> tuple[Sequence[Any], np.ndarray] | None:
    """Give the ids and values of one output type, if a forecast can. Samples count from 0."""
    ids: Sequence[Any] = [None]
    if kind == "quantile" and all(isinstance(x, float | int) and 0 <= x <= 1 for x in output.ids):
        ids = sorted(set(output.ids))
        values = quantiles_of(draws, np.array(ids), is_count)
    elif kind in ("median", "mean"):
        values = np.array([np.median(draws) if kind == "median" else draws.mean()])
    elif kind == "sample":
        sampling = output.sampling
        apart = sampling.compound_taskid_set or [LOCATION]
        count = min(
            max(_USUAL_SAMPLES, sampling.min_samples_per_task), sampling.max_samples_per_task
        )
        # Paths run over the weeks of one region, and not across regions.
        if LOCATION not in apart or count > len(draws):
            return None
        ids, values = range(count), draws[:count]
    else:
        return None
    whole = output.value.type == "integer" or (is_count and kind != "mean")
    return ids, np.round(values).astype(np.int64) if whole else values
