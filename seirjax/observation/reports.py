"""Each column's reports as intervals of time, and those laid out on a fit's grid."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from seirjax.data.cases import Cases
from seirjax.data.cleaning.oddities import Inspector
from seirjax.data.tables.periods import weekday
from seirjax.data.timeline import to_days, usual_step
from seirjax.errors import InputError
from seirjax.findings import Finding, note
from seirjax.model.arrays import Array
from seirjax.observation import case_counts
from seirjax.observation.expected import Gathering
from seirjax.observation.grid import Grid
from seirjax.observation.late_reports import share_reported
from seirjax.observation.observation import Observation

# What is expected where the model expects nobody. A drift needs more, to find its way back.
_BACKGROUND, _BACKGROUND_OF_A_DRIFT = 1e-9, 1e-3
# A run of zeros is taken as no report if the days before it had this many a day. The longer it
# lasts, the likelier it is that a small outbreak has ended.
_BRISK, _VERY_BRISK, _BRISK_FOR_ONE_DAY = 2.0, 10.0, 30.0
_FORTNIGHT = 14


class Reports(NamedTuple):
    """What was reported at the end of each step. A step with nothing to compare is not `used`."""

    observed: Float[Array, "rows steps"]
    trials: Float[Array, "rows steps"]
    used: Bool[Array, "rows steps"]
    # How far a censored report may lie on either side. None if all are exact.
    margins: Float[Array, "rows steps"] | None = None

    def nearest(self, means: Float[Array, "rows steps"]) -> Float[Array, "rows steps"]:
        """Give what was observed, with each censored report as near its mean as it can be."""
        if self.margins is None:
            return self.observed
        return np.clip(means, self.observed - self.margins, self.observed + self.margins)

    def split(self, grid: Grid) -> "Reports":
        # A report that is not used still needs a finite loss, or it would spoil the gradient.
        observed, trials = grid.split(self.observed, 1), grid.split(self.trials, 1)
        margins = None if self.margins is None else grid.split(self.margins)
        return Reports(observed, trials, grid.split(self.used), margins)


class Intervals(NamedTuple):
    """One column's reports. Days count from the first row, and a level starts where it ends."""

    start: Float[Array, " reports"]
    end: Float[Array, " reports"]
    value: Float[Array, " reports"]
    trials: Float[Array, " reports"]
    # Whether it is a fair count of its interval, as a backlog or a revision is not.
    fair: Bool[Array, " reports"]
    margin: Float[Array, " reports"]


def intervals_of(
    observations: Sequence[Observation],
    cases: Cases,
    lead: float,
    complete_rows: bool,
    chosen_by_user: bool,
    pooled: bool = False,
    robust: bool = False,
) -> tuple[list[Intervals], list[Finding]]:
    """Turn each column's reports into intervals, with notes on those that are left out.

    If `pooled` or `robust`, zeros among counts that are too high for them are taken as no report.
    """
    table, found, notes = cases.with_active().table, [], []
    columns = [each.column for each in observations]
    if complete_rows:
        table = table.where(table[columns].notna().all(axis=1), axis=0)
    if case_counts.RECOVERED not in columns and case_counts.recoveries_stand_still(cases):
        notes.append(
            note(
                "no-recoveries",
                "Recoveries never rise in this window, so they are taken as not reported.",
            )
        )
    both = {case_counts.ACTIVE, case_counts.RECOVERED} <= set(columns) and not chosen_by_user
    for each in observations:
        column = table[each.column].to_numpy(float)
        present = ~np.isnan(column)
        days, values, trials = cases.days[present], column[present], np.ones(present.sum())
        if each.series.kind == "proportion":
            trials = _trials(cases, each.column)[present]
        own = Intervals(days, days, values, trials, trials > 0, 0 * days)
        if each.counts == "new" and days.size:
            brisk = _BRISK if pooled else _BRISK_FOR_ONE_DAY if robust else None
            own = _rises(each.column, cases, days, values, lead, brisk)
        if cases.margins is not None and each.column in cases.margins and each.counts != "total":
            own = own._replace(margin=_margins(cases, each, own))
        if each.series.is_count:
            own = own._replace(fair=own.fair & (own.value >= 0))
        if not own.fair.all():
            notes.append(
                note(
                    "reports-left-out",
                    f"The fit leaves out {np.sum(~own.fair)} of the reports of {each.words} "
                    "(revisions, backlogs or negative values).",
                )
            )
        if each.noise.positive:
            own = _with_zeros_censored(each, own, notes)
        if both and each.column == case_counts.CASES:
            own = own._replace(fair=own.fair & case_counts.unsplit(cases)[present])
        found.append(own)
    return found, notes


def _trials(cases: Cases, column: str) -> Float[Array, " rows"]:
    if cases.denominators is None or column not in cases.denominators:
        raise InputError(f"{column} is a proportion, and the number tested is not known.")
    return np.nan_to_num(cases.denominators[column].reindex(cases.table.index).to_numpy(float))


def _margins(cases: Cases, observation: Observation, own: Intervals) -> Float[Array, " reports"]:
    """Give each report's margin, which for new counts is that of all the days that it covers."""
    frame: Any = cases.margins
    days = np.round(to_days(frame.index) - to_days(cases.table.index)[0], 9)
    sums = np.append(0, frame[observation.column].fillna(0).cumsum())
    start = own.start if observation.counts == "new" else own.end - 1e-6
    return (
        sums[np.searchsorted(days, own.end, "right")] - sums[np.searchsorted(days, start, "right")]
    )


def _with_zeros_censored(each: Observation, own: Intervals, notes: list[Finding]) -> Intervals:
    """Take a zero to be below the least report that is not, for a noise that gives no zero."""
    zeros, some = own.fair & (own.value <= 0), own.fair & (own.value > 0)
    if not zeros.any():
        return own
    if not some.any():
        raise InputError(
            f"No report of {each.words} is over zero, which {each.likelihood} noise cannot give. "
            f"Choose another, as in --noise {each.series.name}=student-t."
        )
    limit = (own.value + own.margin)[some].min()
    notes.append(
        note(
            "below-detection",
            f"{zeros.sum()} of the reports of {each.words} are not over zero. They are taken to be "
            f"below the least that is, {limit:.3g}, as under a limit of detection.",
        )
    )
    value, margin = (np.where(zeros, limit / 2, x) for x in (own.value, own.margin))
    return own._replace(value=value, margin=margin)


def _rises(
    column: str,
    cases: Cases,
    days: Float[Array, " reports"],
    totals: Float[Array, " reports"],
    lead: float,
    brisk: float | None,
) -> Intervals:
    oddities = [odd for odd in cases.oddities if odd.series == column]
    if brisk:
        # Jumps are judged within the window, so that later days have no say.
        inspector = Inspector(
            cases.series[column], to_days(cases.table.index)[0] + days, cases.dated
        )
        oddities = [*(odd for odd in oddities if odd.kind == "gap"), *inspector.jumps(totals)]
        reported = ~_silent(days, totals, brisk)
        days, totals = days[reported], totals[reported]
    first = to_days(cases.table.index)[0]
    spoiling = [odd.when for odd in oddities if odd.spoils_increment and odd.resumed is None]
    spoiled = cases.days[cases.table.index.isin(spoiling)]
    # The first report counts too, if the model was already running when its interval began.
    opening = days[0] - usual_step(days[:8])
    if column in cases.before and opening >= -np.ceil(lead):
        days, totals = np.append(opening, days), np.append(cases.before[column], totals)
    elif column not in cases.before and lead:
        days, totals = np.append(-np.ceil(lead), days), np.append(0.0, totals)
    rises = np.diff(totals)
    fair = ~np.isin(days[1:], spoiled) & (rises >= 0)
    starts = days[:-1].astype(float)
    # The report after a gap is of its own days alone.
    for odd in (odd for odd in oddities if odd.resumed is not None):
        resumed, when = to_days(pd.Index([odd.resumed, odd.when])) - first
        after = np.isclose(days[1:], when)
        starts[after] = np.maximum(starts[after], resumed)
    return Intervals(starts, days[1:], rises, np.ones(len(rises)), fair, 0 * rises)


def _silent(
    days: Float[Array, " reports"], totals: Float[Array, " reports"], brisk: float
) -> Bool[Array, " reports"]:
    """The days on which a total stands still after brisk counts, and so was not reported."""
    moved = np.flatnonzero(np.diff(totals, prepend=np.nan) != 0)
    run = np.searchsorted(moved, np.arange(len(days)), "right") - 1
    began, ends = days[moved][run], np.append(days[moved][1:], days[-1])[run]
    before = (totals - np.interp(began - _FORTNIGHT, days, totals)) / _FORTNIGHT
    return (days > began) & (
        before >= np.where(ends - began > _FORTNIGHT, max(brisk, _VERY_BRISK), brisk)
    )


def lay_out(
    observations: Sequence[Observation],
    intervals: Sequence[Intervals],
    cases: Cases,
    grid: Grid,
    pooled: bool = False,
) -> tuple[Reports, Gathering]:
    """Lay the reports out on a grid, and say how each step counts towards them.

    If `pooled`, counts have one report a segment, which cancels the weekdays' effect.
    """
    shape = len(observations), len(grid.days)
    reports = Reports(np.ones(shape), np.ones(shape), np.zeros(shape, bool))
    margins = np.zeros(shape)
    weekdays = weekday(np.ceil(grid.days + to_days(cases.table.index)[0]))
    gathering = Gathering(weekdays, np.ones(shape), np.ones(shape, bool), np.zeros(shape))
    for row, (each, own) in enumerate(zip(observations, intervals, strict=True)):
        counted = each.series.is_count
        gathering.base[row] = _BACKGROUND_OF_A_DRIFT if grid.knots and counted else _BACKGROUND
        if not own.fair.any():
            continue
        ends, values, trials = grid.at(own.end[own.fair]), own.value[own.fair], own.trials[own.fair]
        margin = own.margin[own.fair]
        if pooled and counted:
            last = np.flatnonzero(np.diff(grid.segment[ends], append=-1))
            both = np.stack([values, margin])
            sums = np.add.reduceat(both, np.append(0, last[:-1] + 1), axis=1)
            values, margin = sums if each.counts == "new" else both[:, last]
            ends, trials = ends[last], trials[last]
        if each.counts == "new":
            covering = np.minimum(np.searchsorted(own.end, grid.days - 1e-9), len(own.end) - 1)
            inside = grid.days < own.end[-1] + 1e-9
            inside &= (grid.days > own.start[covering] + 1e-9) & (own.fair[covering] | (not pooled))
            gathering.take[row] = inside * share_reported(cases, each.column, grid.days)
            trials = share_reported(cases, each.column, grid.days[ends])
            gathering.closes[row] = False
            gathering.closes[row, ends if pooled else grid.at(own.end)] = True
        elif each.counts == "total":
            gathering.closes[row] = False
            if grid.days[0] == 0:
                gathering.take[row] = grid.days > own.end[0] + 1e-9
                gathering.base[row] += max(own.value[0], 0)
        reports.observed[row, ends], reports.trials[row, ends] = values, trials
        reports.used[row, ends], margins[row, ends] = True, margin
    return reports._replace(margins=margins if margins.any() else None), gathering
