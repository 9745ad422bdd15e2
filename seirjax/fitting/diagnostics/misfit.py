"""How closely the fitted curves follow the data, and whether the model describes them at all."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from seirjax.findings import Finding, warning
from seirjax.inference.residuals import run_length
from seirjax.inference.search.mode import Mode
from seirjax.io.readable import some_of
from seirjax.model.arrays import Array
from seirjax.model.varying.drift import WEEK
from seirjax.observation import case_counts
from seirjax.observation.observation import Observation

# A model misses a series if, week by week, it is off by this share of all that was reported.
_MISSED = 0.25
# Past this share, a run counts at these standard errors. Fifteen reports could never reach three.
_GROSSLY_MISSED, _SUGGESTIVE = 0.5, 1.65
# Fewer reports can seldom prove a miss, and a series of fewer people is not judged.
_FEW_REPORTS, _FEWEST_PEOPLE = 30, 20


def fitted_totals(mode: Mode) -> dict[str, Float[Array, " rows"]]:
    """Give each fitted column its curve on the data's rows.

    A running total starts from its first report, unless the model started before the data.
    """
    setup, outcome = mode.setup, mode.outcome
    table, totals = setup.cases.with_active().table, {}
    for each, means, amounts in zip(
        setup.observations, outcome.means, outcome.amounts, strict=True
    ):
        if each.counts == "level" or (each.counts == "total" and setup.problem.from_origin):
            totals[each.column] = means[setup.rows]
        else:
            reported, curve = table[each.column].to_numpy(), np.cumsum(amounts)[setup.rows]
            first = np.argmax(~np.isnan(reported))
            totals[each.column] = curve + reported[first] - curve[first]
    totals |= {n: x for n, x in case_counts.implied(totals).items() if n in setup.model.outputs}
    return {column: totals[column] for column in table if column in totals}


def straying(mode: Mode) -> dict[str, float]:
    """Measure each count's worst error as a share of its peak, less revisions and backlogs."""
    setup, cases = mode.setup, mode.setup.cases.with_active()
    errors = {
        column: curve - cases.table[column].to_numpy()
        for column, curve in fitted_totals(mode).items()
        if cases.series[column].is_count
    }
    missed = np.where(
        setup.reports.used, mode.outcome.means - setup.reports.nearest(mode.outcome.means), 0.0
    )
    for each, row in zip(setup.observations, missed, strict=True):
        if each.counts == "new":
            errors[each.column] = np.cumsum(row)[setup.rows]
    # A series that is zero throughout has no peak to stray from, and may not have been counted.
    errors = {column: error * cases.table[column].any() for column, error in errors.items()}
    # A series that was worked out from the others strays as they do.
    if worked_out := errors.keys() - set(setup.cases.table):
        errors |= case_counts.implied({n: e for n, e in errors.items() if n not in worked_out})
    return {
        column: float(np.nanmax(np.abs(error)) / max(cases.table[column].max(), _FEWEST_PEOPLE))
        for column, error in errors.items()
    }


class _Miss(NamedTuple):
    """How far a series' curve is off: as a share of what was reported, and in each report."""

    series: Observation
    share: float
    roots: Float[Array, " reports"]

    @property
    def is_suggestive(self) -> bool:
        return run_length(self.roots, _SUGGESTIVE) > 1

    @property
    def is_plain(self) -> bool:
        """Whether it is off in runs. Noise alone can put single weeks far off."""
        if self.share > _GROSSLY_MISSED:
            return self.is_suggestive
        return self.share > _MISSED and run_length(self.roots) > 1


def _misses(mode: Mode) -> Iterator[_Miss]:
    setup, reports = mode.setup, mode.setup.reports
    for row, each in enumerate(setup.observations):
        used = reports.used[row]
        days, observed, means = (
            setup.grid.days[used],
            reports.nearest(mode.outcome.means)[row, used],
            mode.outcome.means[row, used],
        )
        if each.counts == "total":
            days, observed, means = days[1:], np.diff(observed), np.diff(means)
        if np.abs(observed).sum() <= (_FEWEST_PEOPLE - 1) * each.series.is_count:
            continue
        weekly = np.bincount(((days - setup.grid.days[0]) // WEEK).astype(int), observed - means)
        share = np.abs(weekly).sum() / np.abs(observed).sum()
        roots = np.sqrt(np.maximum(observed, 0)) - np.sqrt(np.maximum(means, 0))
        # Noise lowers the mean of a root.
        yield _Miss(each, float(share), roots - roots.mean())


def missed_series(mode: Mode) -> dict[Observation, float]:
    """Find the series that the model plainly and persistently misses, and by what share."""
    return {miss.series: miss.share for miss in _misses(mode) if miss.is_plain}


def may_miss(mode: Mode) -> bool:
    """Tell whether a series seems off in runs, and is too short to make that plain."""
    return any(len(miss.roots) < _FEW_REPORTS and miss.is_suggestive for miss in _misses(mode))


def describes_data(mode: Mode, missed: dict[Observation, float]) -> bool:
    deciding = case_counts.deciding({each.series.name for each in mode.setup.observations})
    return not any(each.series.name in deciding for each in missed)


def misfit_warnings(mode: Mode, missed: dict[Observation, float], remedy: str) -> Iterator[Finding]:
    if not missed:
        return
    name = mode.setup.model.name
    parts = [f"{each.words.removeprefix('new ')} by {share:.0%}" for each, share in missed.items()]
    misses = (
        f"week by week it misses {some_of(parts)} of what was reported, and for longer "
        "stretches than noise explains"
    )
    if describes_data(mode, missed):
        yield warning(
            "partial-misfit",
            f"The model {name} follows these data only in part: {misses}. Do not rely on the "
            "parameters that rest on those reports.",
        )
    else:
        yield warning(
            "misfit",
            f"The model {name} does not describe these data: {misses}. Do not rely on its "
            f"parameters. {remedy}",
        )


def falling_totals(mode: Mode) -> list[Finding]:
    """Warn of each running total whose formula falls, as a compartment that empties does."""
    said = {}
    for each, rises in zip(mode.setup.observations, mode.outcome.amounts, strict=True):
        if each.counts != "level" and -rises[rises < 0].sum() > 0.05 * np.abs(rises).sum():
            said[each.series.name] = warning(
                "total-falls",
                f"{each.series.name} counts new events, so it must observe a running total, but "
                f"{each.formula} rises and falls. Observe the total of a flow: cumulative(FLOW).",
            )
    return list(said.values())
