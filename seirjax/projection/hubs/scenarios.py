"""A projection as a submission to a scenario hub: sample paths that are paired across scenarios."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from seirjax.data.groups import ages_of
from seirjax.data.timeline import parse_moment, spoken
from seirjax.data.words import listing
from seirjax.errors import InputError, unknown
from seirjax.fitting.result import Fit
from seirjax.model.varying.drift import WEEK
from seirjax.observation.observation import Observation
from seirjax.projection.comparisons import BASELINE
from seirjax.projection.from_fit import reported_series
from seirjax.projection.hubs.config import Output, Round, Target, Task, Value, read_rounds
from seirjax.projection.hubs.paths import Paths, paired_paths, susceptible_share
from seirjax.projection.hubs.submission import (
    END_DATES,
    HORIZON,
    LOCATION,
    Part,
    Submission,
    check_model_id,
    checked_table,
    describes,
    finished,
    is_one_to_one,
    location_of,
    of_its_disease,
    table_of,
    week_ending,
    words_in,
)

_SCENARIO, _AGES = "scenario_id", "age_group"
_SUSCEPTIBLE = "S0"
# A hub's age group that reaches this age has no upper end.
_OLDEST = 100
# Quantiles are taken over at most this many draws, unless the hub wants more samples.
_MOST_DRAWS = 2048
_KINDS = {"inc", "wk", "week", "cum", "peak", "size", "time"}
_NO_COUNTS = {"percent", "percentage", "proportion", "prop", "fraction", "rate"}


class _Chosen(NamedTuple):
    """A target that can be given, with the data's columns for each of the hub's age groups."""

    task: Task
    target: Target
    columns: dict[Value | None, list[str]]


@dataclass(frozen=True)
class ScenarioRound:
    """One round of a scenario hub.

    Args:
        names: For each of the hub's scenarios, the name of the projection's.
        ends: The last day of each horizon's week.
    """

    hub: Round
    date: pd.Timestamp
    names: dict[Value, str]
    ends: dict[int, pd.Timestamp]
    model_id: str | None
    target: str | None

    @classmethod
    def of(
        cls, hub: Any, model_id: Any, target: Any, date: Any, scenarios: Sequence[str], draws: int
    ) -> "ScenarioRound | None":
        """Find the round that has these scenarios, and refuse all that can be with no fit."""
        if hub is None:
            if (model_id, target, date) != (None, None, None):
                raise InputError(
                    "--hub-model, --hub-target and --reference-date describe a submission. Give "
                    "the hub's configuration too: --hub tasks.json."
                )
            return None
        check_model_id(model_id)
        own, day = _round(read_rounds(hub), scenarios, date)
        horizons = {h for task in own.model_tasks for h in task.allowed(HORIZON)}
        ends = {h: week_ending(day, h) for h in sorted(h for h in horizons if isinstance(h, int))}
        if not ends:
            raise InputError("The hub has no horizons, so it takes no weekly paths.")
        outputs = [task.output_type.get("sample") for task in own.model_tasks]
        least = max((x.sampling.min_samples_per_task for x in outputs if x and x.needed), default=1)
        if draws < least:
            raise InputError(f"The hub takes {least} paths or more. Give --draws {least}.")
        return cls(own, day, _names(own, scenarios), ends, model_id, target)

    def last_date(self, until: Any) -> str:
        """Give the date that the scenarios must run to, or refuse an earlier one."""
        last = max(self.ends.values())
        if until is not None and parse_moment(until, True, "With --hub, --until") < last:
            raise InputError(f"The hub's last week ends on {spoken(last)}. Leave out --until.")
        return spoken(last) if until is None else until

    def check(self, source: Any) -> None:
        """Refuse fits that the hub would refuse, by making a submission of blank paths."""
        fits = list(source.values()) if isinstance(source, Mapping) else [source]
        fits = [each for each in fits if isinstance(each, Fit)]
        if not (fits and all(each.cases.dated for each in fits)):
            raise InputError("A hub takes reports by date, so --hub needs a fit to dated data.")
        notes: list[str] = []
        chosen, located = self._plan(fits, notes)
        blank = Paths(dict.fromkeys(_columns(chosen), np.zeros((1, len(self.ends)))), np.zeros(1))
        paths = {code: dict.fromkeys(self.names.values(), blank) for code in located}
        checked_table(list(self._parts(chosen, paths)), self.hub, notes, counted=False)

    def submission(self, projections: Sequence[Any], seed: int, on_cpu: bool) -> Submission:
        """Make a submission of each region's `Projection`. Call it in 64-bit mode."""
        fits, notes = [each.ensembles[BASELINE].fit for each in projections], list[str]()
        chosen, located = self._plan(fits, notes)
        outputs = [x for each in chosen for x in each.task.output_type.values()]
        most = max(_MOST_DRAWS, *(x.sampling.min_samples_per_task for x in outputs))
        ends, paths = pd.DatetimeIndex(list(self.ends.values())), {}
        for code, place in located.items():
            own = projections[place]
            ensembles = {name: own.ensembles[name].first(most) for name in self.names.values()}
            paths[code] = paired_paths(ensembles, own.inputs, _columns(chosen), ends, seed, on_cpu)
        parts = list(self._parts(chosen, paths))
        return finished(parts, self.hub, self.date, self.model_id, fits[0].model_name, notes)

    def _plan(self, fits: Sequence[Fit], notes: list[str]) -> tuple[list[_Chosen], dict[Any, int]]:
        """Choose the targets, and find the place among `fits` of each of the hub's locations."""
        notes += [f"The baseline is the hub's {x}." for x, n in self.names.items() if n == BASELINE]
        allowed = [code for task in self.hub.model_tasks for code in task.allowed(LOCATION)]
        located: dict[Any, int] = {}
        first = min(self.ends.values()) - pd.Timedelta(days=WEEK)
        for place, fit in enumerate(fits):
            code, region = location_of(fit.cases, allowed), fit.cases.region or "these data"
            if code is None and allowed:
                notes.append(
                    f"The hub has no location for {region}. If it should, give the data a column "
                    "`location` with the hub's codes."
                )
                continue
            if located.setdefault(code, place) != place:
                raise InputError(f"{region} and another region are both the hub's location {code}.")
            if pd.Timestamp(fit.scenario.start) > first:
                raise InputError(
                    f"The hub's first week follows {spoken(first)}, and the fit of {region} starts "
                    f"on {fit.scenario.start}. Fit data that begin earlier."
                )
            if fit.cases.table.index[-1] >= min(self.ends.values()):
                notes.append("The data reach into the hub's weeks, where the paths follow them.")
        if not located:
            raise InputError(f"There is nothing to submit. {' '.join(notes)}")
        return list(self._chosen([fits[place] for place in located.values()])), located

    def _chosen(self, fits: Sequence[Fit]) -> Iterator[_Chosen]:
        each_fits = [reported_series(fit) for fit in fits]
        shared = set.intersection(*({each.column for each in own} for own in each_fits))
        counts = [x for x in each_fits[0] if x.column in shared and x.series.accumulates]
        series = self._series(fits[0], counts)
        for task in self.hub.model_tasks:
            ages: Sequence[Value | None] = task.allowed(_AGES) or (None,)
            for target in task.target_metadata:
                name = series.get(frozenset(words_in(target.target_id) - _KINDS))
                if target.target_id == _SUSCEPTIBLE and susceptible_share(fits[0].scenario.model):
                    everyone = [x for x in ages if x is None or _span(x) == (0, math.inf)]
                    yield _Chosen(task, target, {label: [] for label in everyone})
                elif name and _is_count(target):
                    own = [each for each in counts if each.series.name == name]
                    columns = {x: _making_up(x, own, fits[0]) for x in ages}
                    yield _Chosen(task, target, {x: found for x, found in columns.items() if found})

    def _series(self, fit: Fit, counts: Sequence[Observation]) -> dict[frozenset[str], str]:
        """Match each weekly count that the hub takes to a series, by the words of its name."""
        targets = [each for task in self.hub.model_tasks for each in task.target_metadata]
        weekly = {
            each.target_id: each
            for each in targets
            if each.is_step_ahead and _is_count(each) and "cum" not in words_in(each.target_id)
        }
        if self.target is not None and self.target not in weekly:
            raise unknown("weekly count of this hub", self.target, weekly)
        known = {each.series.name: each.series for each in counts}
        names = [self.target] if self.target else list(weekly)
        pairs = [(name, own) for name in names for own in known if describes(name, known[own])]
        if self.target and not pairs and len(known) == 1:
            pairs = [(self.target, *known)]  # type: ignore[list-item]
        elif pairs and not self.target:
            kept = of_its_disease(fit, [name for name, _ in pairs])
            pairs = [pair for pair in pairs if pair[0] in kept]
        if not is_one_to_one(pairs):
            raise InputError(
                f"It is not clear which of the hub's targets ({listing(list(weekly))}) the fitted "
                f"counts ({listing(list(known)) or 'none'}) are. Name one with --hub-target."
            )
        for name, _ in pairs:
            if (unit := weekly[name].time_unit) not in (None, "week"):
                raise InputError(f"The hub counts {name} by the {unit}, and paths are by the week.")
        return {frozenset(words_in(name) - _KINDS): own for name, own in pairs}

    def _parts(
        self, chosen: Sequence[_Chosen], paths: Mapping[Any, Mapping[str, Paths]]
    ) -> Iterator[Part]:
        for task, target, columns in chosen:
            codes = [x for x in paths if x in task.allowed(LOCATION) or x is None]
            required = task.task_ids[LOCATION].required if LOCATION in task.task_ids else None
            if not (_is_required(task, target) or set(required or ()) <= set(codes)):
                continue
            fixed = self._labels(task, target)
            for code, scenario, ages in (
                (x, y, z) for x in codes for y in self.names for z in columns
            ):
                if scenario not in task.allowed(_SCENARIO):
                    continue
                own = paths[code][self.names[scenario]]
                labels = fixed | {LOCATION: code, _SCENARIO: scenario, _AGES: ages}
                weekly = sum(own.counts[column] for column in columns[ages])
                for rows in self._rows(task, target, labels, weekly, own.susceptible):
                    yield Part(task, target, rows)

    def _labels(self, task: Task, target: Target) -> dict[str, Any]:
        labels: dict[str, Any] = {
            self.hub.round_id: spoken(self.date),
            **(target.target_keys or {}),
        }
        varying = {*labels, LOCATION, HORIZON, _SCENARIO, _AGES, *END_DATES}
        for name in sorted(set(task.task_ids) - varying):
            if len(task.allowed(name)) > 1:
                raise InputError(
                    f"The hub splits {target.target_id} by {name}, which --hub cannot."
                )
            labels[name] = next(iter(task.allowed(name)), None)
        return labels

    def _rows(
        self, task: Task, target: Target, labels: dict[str, Any], weekly: Any, susceptible: Any
    ) -> Iterator[pd.DataFrame]:
        words, weeks = words_in(target.target_id), dict[str, list[Any]]()
        if target.target_id == _SUSCEPTIBLE:
            draws = np.clip(susceptible, 0, 1)[:, None]
        elif target.is_step_ahead:
            places = [at for at, h in enumerate(self.ends) if h in task.allowed(HORIZON)]
            draws = (weekly.cumsum(axis=1) if "cum" in words else weekly)[:, places].astype(int)
            weeks[HORIZON] = [list(self.ends)[at] for at in places]
            for column in filter(task.allowed, END_DATES):
                weeks[column] = [spoken(self.ends[h]) for h in weeks[HORIZON]]
        elif words >= {"peak", "size"}:
            draws = weekly.max(axis=1, keepdims=True).astype(int)
        else:
            names = list(map(_epiweek, self.ends.values()))
            if "peak" in words and "cdf" in task.output_type:
                by_then = weekly.argmax(axis=1)[:, None] <= np.arange(len(names))
                if set(names) == set(task.output_type["cdf"].ids):
                    yield table_of(labels, "cdf", names, by_then.mean(axis=0))
            return
        for kind, output in task.output_type.items():
            if found := _output(kind, output, draws):
                ids, values = found
                when = {name: [x for x in own for _ in ids] for name, own in weeks.items()}
                yield table_of(labels | when, kind, [*ids] * draws.shape[1], values.T.ravel())


def _round(rounds: list[Round], names: Sequence[str], wanted: Any) -> tuple[Round, pd.Timestamp]:
    """Find the round on that date, or else the latest of those with the most of these scenarios."""
    dated = {
        date: hub
        for hub in rounds
        for task in hub.model_tasks
        if task.allowed(_SCENARIO)
        for date in pd.to_datetime(task.allowed(hub.round_id), errors="coerce").dropna()
    }
    if not dated:
        raise InputError(f"This hub has no {_SCENARIO}. For a forecast hub, use `forecast --hub`.")
    if wanted is None:
        date = max(dated, key=lambda date: (len(_matched(dated[date], names)), date))
    elif (date := parse_moment(wanted, True, "--reference-date")) not in dated:
        listed = listing(sorted(map(spoken, dated)))
        raise InputError(f"The hub has no round on {spoken(date)}. Its rounds are on {listed}.")
    return dated[date], date


def _scenario_ids(hub: Round, required: bool = False) -> list[Value]:
    every = [task.task_ids[_SCENARIO] for task in hub.model_tasks if _SCENARIO in task.task_ids]
    listed = (x for each in every for x in ((each.required or ()) if required else each.allowed))
    return list(dict.fromkeys(listed))


def _matched(hub: Round, names: Sequence[str]) -> dict[Value, str]:
    """Match the hub's scenarios to names, by the whole id or by its letter."""
    spellings = ((x, name) for x in _scenario_ids(hub) for name in (str(x).split("-")[0], str(x)))
    return {own: name for own, name in spellings if name in names}


def _names(hub: Round, scenarios: Sequence[str]) -> dict[Value, str]:
    found, ids = _matched(hub, scenarios), _scenario_ids(hub)
    stray = [name for name in scenarios if name not in (*found.values(), BASELINE)]
    lacking = [x for x in _scenario_ids(hub, required=True) if x not in found]
    if stray or len(lacking) > 1 or len(set(found.values())) < len(found) or not (found or lacking):
        why = f"has no scenario {stray[0]}" if stray else "needs its own scenarios"
        raise InputError(
            f"The hub {why}. It has {listing(list(map(str, ids)))}. Name each in --compare, by its "
            "id or its letter. One can be left out, to be the baseline."
        )
    return {x: found.get(x, BASELINE) for x in ids if x in found or x in lacking}


def _columns(chosen: Sequence[_Chosen]) -> list[str]:
    return sorted({column for each in chosen for own in each.columns.values() for column in own})


def _is_count(target: Target) -> bool:
    return not words_in(f"{target.target_id} {target.target_units}") & _NO_COUNTS


def _is_required(task: Task, target: Target) -> bool:
    keys = (target.target_keys or {}).items()
    return all(
        x in (task.task_ids[name].required or ()) for name, x in keys if name in task.task_ids
    )


def _span(label: Any) -> tuple[float, float] | None:
    """Parse an age group's first and last year. With no label, it is all ages."""
    ages = (0, math.inf) if label is None else ages_of(str(label))
    return ages and (ages[0], ages[1] if ages[1] < _OLDEST else math.inf)


def _making_up(label: Any, observations: Sequence[Observation], fit: Fit) -> list[str]:
    """Find the columns that add up to exactly one of the hub's age groups, if any do."""
    wanted, spans = _span(label), {each.column: _span(each.series.group) for each in observations}
    if not wanted:
        return []
    strata = fit.stated.model.strata
    covered = sorted(place for each in observations for place in each.strata)
    if strata and wanted == (0, math.inf) and covered == list(range(len(strata.names))):
        return list(spans)
    inside = {n: x for n, x in spans.items() if x and wanted[0] <= x[0] and x[1] <= wanted[1]}
    starts, ends = (sorted(x[side] for x in inside.values()) for side in (0, 1))
    return list(inside) if [*starts, wanted[1] + 1] == [wanted[0], *(x + 1 for x in ends)] else []


def _epiweek(saturday: pd.Timestamp) -> str:
    """Name a week as the CDC does. It belongs to the year that holds its Wednesday."""
    wednesday = saturday - pd.Timedelta(days=3)
    return f"EW{wednesday.year}{(wednesday.day_of_year - 1) // WEEK + 1:02}"


def _output(kind: str, output: Output, draws: np.ndarray) -> tuple[Sequence[Any], Any] | None:
    """Give the ids of one output type, and its values by id and week, if paths can give it."""
    ids: Sequence[Any] = [None]
    if kind == "sample":
        values = draws[: output.sampling.max_samples_per_task]
        ids = range(len(values))
    elif kind == "quantile" and all(isinstance(x, float | int) and 0 <= x <= 1 for x in output.ids):
        ids = sorted(set(output.ids))
        values = np.quantile(draws, ids, axis=0, method="inverted_cdf")
    elif kind in ("median", "mean"):
        values = getattr(np, kind)(draws, axis=0, keepdims=True)
    else:
        return None
    return ids, np.round(values).astype(int) if output.value.type == "integer" else values
