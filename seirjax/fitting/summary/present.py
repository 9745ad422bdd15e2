"""R at the last report as the data set it, and whether the model's own last R agrees."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from seirjax.data.cases import Cases, without_weekends
from seirjax.data.groups import sum_groups
from seirjax.data.roles import IMPORTED, PARTS
from seirjax.data.timeline import spoken, to_days
from seirjax.findings import Finding, code_of, reworded, warning
from seirjax.fitting.diagnostics.identifiability import DETERMINED, PRIOR, UNDETERMINED
from seirjax.inference.laplace import TAILS
from seirjax.inference.trend import Counts, log_r_draws
from seirjax.io.readable import rounded
from seirjax.model.analysis.generation import generation_of
from seirjax.model.arrays import Array
from seirjax.model.formulas.formula import Formula
from seirjax.model.values import resolve
from seirjax.model.varying.drift import WEEK, drifts
from seirjax.observation import case_counts
from seirjax.observation.late_reports import share_reported
from seirjax.observation.observation import Observation
from seirjax.observation.reports import Intervals, intervals_of
from seirjax.problems.setup import Role
from seirjax.report.present import END_IS_OFF, GROWTH_NOW, R_NOW, Estimate, Present
from seirjax.runtime.threads import one_blas_thread

if TYPE_CHECKING:
    from seirjax.plots.fit_panels import FitLike

_FINAL, _GENERATION, _NUMBERS = "final.Rt", ["generation_mean", "generation_sd"], Estimate._fields
# A smaller difference between two Rs, as a factor, is no contradiction however sure it is.
_NEGLIGIBLE = 1.05
# An R whose interval spans more than this factor rests on its prior.
_WIDEST = 3.0
# The share of cases that is imported is taken from so many last days.
_DAYS_OF_IMPORTS = 14


def present_of(fit: "FitLike", derived: pd.DataFrame, warnings: Sequence[str]) -> Present | None:
    """Find where a fit's epidemic stands, or read that from `derived` if it is there already."""
    if "Rt" not in fit.fitted or derived.empty or math.isnan(_final(fit, derived).estimate):
        return None
    series = None if _follows_its_data(fit) else _leading_series(fit)
    if R_NOW in derived.index:
        said = next((each for each in warnings if code_of(each) == END_IS_OFF), None)
        growth = _row(derived, GROWTH_NOW) if GROWTH_NOW in derived.index else None
        return Present(_row(derived, R_NOW), growth, derived["status"][R_NOW], series, True, said)  # type: ignore[arg-type]
    if series and (generation := _generation(fit, derived)):
        with one_blas_thread():
            return _from_the_trend(fit, derived, series, *generation)
    last = fit.rt.iloc[-1].filter(regex="^growth_rate") if fit.rt is not None else ()
    growth = Estimate(*map(float, last)) if len(last) else None
    final = _final(fit, derived)
    status = derived["status"].get(_FINAL, _status(final))
    return Present(final, growth, status, free=_follows_its_data(fit))


def with_present(derived: pd.DataFrame, present: Present | None) -> pd.DataFrame:
    """Add the present to the derived quantities, and doubt an R that it contradicts."""
    if present is None or not present.free or R_NOW in derived.index:
        return derived
    found = {R_NOW: present.r, GROWTH_NOW: present.growth_rate}
    known = {R_NOW: present.status, GROWTH_NOW: _growth_status(present)}
    rows = pd.DataFrame(
        [(*each, known[name]) for name, each in found.items() if each],
        pd.Index([name for name in found if found[name]], dtype=str, name=derived.index.name),
        [*_NUMBERS, "status"],
    )
    doubted = derived.index.str.startswith(_FINAL) & (derived["status"] == DETERMINED)
    status = derived["status"].mask(doubted & bool(present.contradiction), UNDETERMINED)
    return pd.concat([derived.assign(status=status), rows])


def _row(derived: pd.DataFrame, name: str) -> Estimate:
    return Estimate(*(float(derived[column][name]) for column in _NUMBERS))


def _final(fit: "FitLike", derived: pd.DataFrame) -> Estimate:
    """Give the model's last R, for which the first release had no row."""
    if _FINAL in derived.index:
        return _row(derived, _FINAL)
    return Estimate(*(float(fit.fitted[f"Rt{end}"].iloc[-1]) for end in ("", "_lower", "_upper")))


def _status(r: Estimate) -> str:
    return DETERMINED if r.upper <= _WIDEST * r.lower else PRIOR


def _growth_status(present: Present) -> str:
    """Counts can set a week's growth, even where R rests on the generation interval's prior."""
    rate = present.growth_rate
    narrow = rate is not None and WEEK * (rate.upper - rate.lower) <= math.log(_WIDEST)
    return DETERMINED if narrow and present.status == PRIOR else present.status


def _follows_its_data(fit: "FitLike") -> bool:
    """Tell whether the fit's own transmission drifts, so that its last R is the data's."""
    if fit.given is None or Role.KNOT not in fit.search["roles"].values():
        return False
    model = fit.given.model
    drifting = {name for name, *_ in drifts(model)}
    return fit.describes_data and bool(drifting & set(model.transmission))


def _leading_series(fit: "FitLike") -> str | None:
    """Choose the fitted counts that follow infection most closely, of those that go on longest."""
    cases, last_days = fit.cases.with_active(), {}
    for column in _fitted_columns(fit, cases):
        series, reported = cases.series[column], cases.table[column].dropna()
        if series.is_count and series.name != IMPORTED and len(reported):
            last_days[series] = to_days(reported.index)[-1] if reported.any() else -math.inf
    latest = max(last_days.values(), default=0.0)
    current = [series for series, day in last_days.items() if day >= latest - WEEK]
    return min(current, key=case_counts.lateness).name if current else None


def _fitted_columns(fit: "FitLike", cases: Cases) -> list[str]:
    return [column for column in cases.table if f"{column}_fitted" in fit.fitted]


def _generation(fit: "FitLike", derived: pd.DataFrame) -> tuple[float, float, float] | None:
    """Give the fit's generation interval: its mean, its sd, and the sd of its mean's log."""
    if set(_GENERATION) <= set(derived.index):
        mean, lower, upper = _row(derived, _GENERATION[0])
        width = math.log(upper / lower) / 4 if lower > 0 and upper > 0 else 0.0
        sd = derived["estimate"][_GENERATION[1]]
    elif fit.given and fit.given.model.flows:
        # The first release did not record it.
        model, estimates = fit.given.model, fit.parameters["estimate"]
        with jax.enable_x64(True):
            values = resolve(model, {n: x for n, x in estimates.items() if n in model.elements})
            mean, sd, width = *map(float, generation_of(model, values)), 0.0
    else:
        return None
    return (mean, sd, width) if 0 < mean * sd < math.inf else None


def _from_the_trend(
    fit: "FitLike", derived: pd.DataFrame, series: str, mean: float, sd: float, uncertainty: float
) -> Present:
    cases = fit.cases.with_active()
    columns = [c for c in _fitted_columns(fit, cases) if cases.series[c].name == series]
    columns = [series] if series in columns else columns
    whole = without_weekends(sum_groups(replace(cases, table=cases.table[columns]), series))
    reports = _reports(whole.with_weekly_gaps(), series, whole)
    counts = _as_counts(reports, whole, series).recent(mean)
    random = np.random.default_rng(0)
    log_r = log_r_draws(counts, mean, sd)
    local = np.log(_share_local(cases, series, len(log_r), random))
    # Euler and Lotka's equation. A longer generation means a larger R for the same growth.
    growth = np.expm1(((log_r + local) * (sd / mean) ** 2).clip(max=50)) * mean / sd**2
    stretched = log_r * np.exp(uncertainty * random.normal(size=len(log_r))) + local
    r = _summary(np.exp(stretched.clip(-50, 50)))
    present, final = Present(r, _summary(growth), _status(r), series), _final(fit, derived)
    if not _differ(r, final):
        return present

    # Reports lag infection, so a model that is right can be ahead of them. Its own expected
    # reports then show the same R as the real ones.
    curve = fit.fitted[[f"{column}_fitted" for column in columns]].sum(axis=1, skipna=False)
    expected = _expected(reports, whole, series, curve.to_numpy(), counts)
    shown = np.median(log_r_draws(expected, mean, sd) + local)
    if np.abs(shown - np.median(log_r + local)) <= max(np.std(log_r), math.log(_NEGLIGIBLE)):
        return present
    return replace(present, contradiction=_contradiction(fit, present, final))


def _summary(draws: Float[Array, " draws"]) -> Estimate:
    return Estimate(*np.quantile(draws, [0.5, *TAILS]).tolist())


def _differ(now: Estimate, final: Estimate) -> bool:
    """Tell whether each estimate lies outside the other's interval, and not negligibly."""
    apart = not 1 / _NEGLIGIBLE < final.estimate / now.estimate < _NEGLIGIBLE
    inside = now.lower <= final.estimate <= now.upper or final.lower <= now.estimate <= final.upper
    return apart and not inside


def _reports(cases: Cases, series: str, whole: Cases) -> Intervals:
    """Take the fair reports of a series, with days counted from the first row of `whole`."""
    about = cases.series[series]
    counted = Observation(about, Formula("0"), "new" if about.accumulates else "level", "negbin")
    own = intervals_of([counted], cases, 0.0, False, True, pooled=True)[0][0]
    shift = to_days(cases.table.index)[0] - to_days(whole.table.index)[0]
    own = own._replace(start=own.start + shift, end=own.end + shift)
    return Intervals(*(part[own.fair] for part in own))


def _as_counts(reports: Intervals, cases: Cases, series: str) -> Counts:
    lengths = reports.end - reports.start
    exposure = np.where(lengths > 0, lengths, 1.0) * share_reported(cases, series, reports.end)
    weekdays = np.zeros((len(lengths), 0))
    if cases.dated and lengths.any():
        # How many times each day of the week has come round, by the start and by the end.
        start, end = (np.floor((x[:, None] - np.arange(WEEK)) / WEEK) for x in reports[:2])
        weekdays = (end - start) / lengths[:, None] - 1 / WEEK
    times = (reports.start + reports.end) / 2 - cases.days[-1]
    return Counts(times, reports.value, np.maximum(exposure, 1e-9), weekdays)


def _expected(
    reports: Intervals, cases: Cases, series: str, curve: Float[Array, " rows"], like: Counts
) -> Counts:
    """Give what a fitted level or running total expects of the reports in `like`."""
    known = np.isfinite(curve)
    start, end = (np.interp(days, cases.days[known], curve[known]) for days in reports[:2])
    values = end - start if cases.series[series].accumulates else end
    values = values * share_reported(cases, series, reports.end)
    return like._replace(values=values[len(values) - len(like.values) :].clip(0))


def _share_local(
    cases: Cases, series: str, count: int, random: np.random.Generator
) -> Float[Array, " draws"]:
    """Draw the share of the last cases that were infected locally. Only those add to R."""
    table = sum_groups(sum_groups(cases, IMPORTED), series).table
    if series != PARTS[IMPORTED] or IMPORTED not in table:
        return np.ones(count)
    totals = table[[series, IMPORTED]].dropna()
    if len(totals) < 2:
        return np.ones(count)
    days = to_days(totals.index)
    first = min(np.searchsorted(days, days[-1] - _DAYS_OF_IMPORTS), len(days) - 2)
    every, imported = (totals.iloc[-1] - totals.iloc[first]).clip(lower=0)
    if not imported:
        return np.ones(count)
    return random.beta(max(every - imported, 0) + 0.5, imported + 0.5, count)


def _contradiction(fit: "FitLike", present: Present, final: Estimate) -> Finding:
    now, lower, upper = map(rounded, present.r)
    rates = fit.given.model.transmission if fit.given else ()
    drift = " ".join(f"--drift {rate}" for rate in rates)
    remedy = f"Let transmission change over time: give {drift}." if drift else "Let a rate drift."
    if Role.KNOT in fit.search["roles"].values():
        remedy = "Look for backlogs in the figure, or let more rates drift."
    said = (
        f"The model's end is off, so it is unfit to project. Its R on "
        f"{spoken(fit.cases.table.index[-1])} is {rounded(final.estimate)}, where the last reports "
        f"of {case_counts.spoken(str(present.series))} give {now} ({lower} to {upper}). {remedy}"
    )
    return reworded(warning(END_IS_OFF, said))  # type: ignore[return-value]
