"""`rt`: the reproduction number over time, as a fit of the renewal equation."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from seirjax.data.cases import Cases
from seirjax.data.groups import sum_groups
from seirjax.data.roles import IMPORTED
from seirjax.data.timeline import spoken, usual_step
from seirjax.errors import InputError, check_choice
from seirjax.findings import Finding, note, warning, worded
from seirjax.fitting.defaults.natural_history import known_generation
from seirjax.fitting.defaults.passes import from_first_case
from seirjax.fitting.defaults.rhythm import chance_of_rhythm, daily_counts, looks_smoothed
from seirjax.fitting.fit import fit_cases
from seirjax.fitting.regions import RegionFits
from seirjax.fitting.result import Fit
from seirjax.fitting.specification import Specification
from seirjax.fitting.specify import cases_for, data_notes, regions_for, specify
from seirjax.fitting.storage.asked import record
from seirjax.model.entries import listed_numbers
from seirjax.model.parameter import Parameter
from seirjax.model.scenarios.scenario import Scenario
from seirjax.model.varying.drift import WEEK, Drift
from seirjax.models.diseases import Generation, relative_error
from seirjax.models.renewal import SCALE, renewal
from seirjax.observation import case_counts
from seirjax.observation.expected import LONGEST_DELAY
from seirjax.observation.observation import MOST_DELAY_STAGES
from seirjax.problems.problem import LEAD
from seirjax.problems.settings import Settings
from seirjax.runtime.progress import Progress, announce
from seirjax.runtime.regions import for_each_region, refuse_cluster

_MOST_KNOTS, _FEWEST_KNOTS, _MOST_DAYS_APART = 200, 4, 3
# A series of up to this many days has a knot on each, which places a sudden change best.
_DAILY_KNOTS = 120
# The p-values below which a rhythm over the week is clear, and likely.
_CLEAR_RHYTHM, _LIKELY_RHYTHM = 0.01, 0.1
_WIDE_WEEKDAYS, _SHRUNK_WEEKDAYS = "lognormal(1, 1.5)", "lognormal(1, 0.4)"
# With fewer days the test misses strong rhythms, and with fewer cases chance hides them.
_YOUNG, _FEWEST_FOR_WEEKDAYS = 6 * WEEK, 50
# The scale of a week's change in log R, before the data have had their say.
_USUAL_CHANGE = 0.15
# Fewer cases leave R a coefficient of variation over 0.3 (Cori et al. 2013).
_FEWEST_COUNTED = 12
# Above that of measles.
_HIGHEST_R = 20


class _Delay(NamedTuple):
    """The days from infection to report. `uncertainty` is the sd of the log of their mean."""

    mean: float = 0.0
    stages: int | None = None
    uncertainty: float = 0.0


def rt(
    cases: Any = None,
    *,
    disease: str | None = None,
    generation: Any = None,
    delay: Any = None,
    series: str | None = None,
    all_regions: bool = False,
    cluster: Any = None,
    device: str = "auto",
    progress: Progress = None,
    **settings: Any,
) -> Any:
    """Estimate R(t) from counts of new cases. No population is needed.

        result = rt("sars-hong-kong-2003")
        result.rt

    It returns a `Fit`, or for several regions what `fit_regions` does.

    Args:
        cases: What `read_cases` returns or takes, or what `read_regions` returns.
        disease: Gives the generation interval and its uncertainty. Left out, it is that of the
            data's publisher.
        generation: In place of a disease, the interval's mean and sd in days, which are taken as
            exact. A third number is the mean's standard error.
        delay: The mean days from an infection to its report, and optionally their sd and the
            mean's standard error. With none, R is dated by the reports.
        series: The counts to use, if not the cases.
        all_regions: Do so for every region in the data.
        cluster: A Dask scheduler's address, or a Client, to share the regions out to.
        settings: The other keywords of `fit`, and those of `read_cases`.
    """
    if own := [n for n in ("model", "drift", "observe", "origin") if settings.get(n) is not None]:
        raise InputError(f"rt makes its own model, so it takes no {own[0]}. Use fit for that.")
    lag = _Delay() if delay is None else _as_delay(delay)
    choices = settings | {"disease": disease, "generation": generation}
    spec = specify(None, choices, cases)
    keywords: Any = {
        "delay": None if delay is None else list(listed_numbers(delay, "the delay")),
        "series": series,
    }
    asked = partial(record, "rt", spec, **keywords)
    job = partial(_of_region, spec.settings, lag, series, asked, device=device)
    if all_regions or spec.regions is not None:
        running: Any = {"cluster": cluster, "device": device, "progress": progress}
        return RegionFits(
            *for_each_region(job, regions_for(spec, progress), "Estimating R for", **running)
        )
    refuse_cluster(cluster)
    cases = cases_for(spec)
    announce(progress, data_notes(cases))
    return job(cases, progress=progress)


def _as_delay(given: Any) -> _Delay:
    """Parse a mean, and optionally an sd and the mean's standard error."""
    parts = listed_numbers(given, "the delay")
    if not 1 <= len(parts) <= 3:
        raise InputError(f"A delay is MEAN, MEAN,SD or MEAN,SD,SE in days, and not {given!r}.")
    mean = Parameter("The delay", 0.0, "day").checked(parts[0])
    if not 0 <= mean <= LONGEST_DELAY:
        raise InputError(f"The delay must stay between 0 and {LONGEST_DELAY} days.")
    if len(parts) == 1 or not mean:
        return _Delay(mean)
    sd = Parameter("The delay's sd", parts[1], "duration").default
    stages = max(round(min(mean / sd, MOST_DELAY_STAGES**0.5) ** 2), 1)
    return _Delay(mean, stages, relative_error("the delay", mean, *parts[2:]))


def _of_region(
    chosen: Settings,
    delay: _Delay,
    series: str | None,
    asked: Callable[[Cases], dict[str, Any]],
    cases: Cases,
    device: str,
    progress: Progress = None,
) -> Fit:
    known = known_generation(
        cases, chosen if chosen.default_priors else replace(chosen, default_priors=True)
    )
    if known is None:
        raise InputError(
            "R(t) depends on the generation interval, which counts cannot tell. Name the disease "
            "(such as --disease influenza), or give the interval in days: --generation MEAN,SD."
        )
    name, request = _counted(cases, series), asked(cases)
    cases = _counts_alone(cases, name)
    counts = cases.table[name].dropna()
    days = cases.days[cases.table[name].notna()]
    daily = daily_counts(counts, days)
    smoothed = looks_smoothed(daily)
    every = max(WEEK if smoothed else 1, _days_between_knots(known, days))
    uncertain = chosen.generation is None or len(chosen.generation) > 2
    model = renewal(known.mean, known.sd, uncertain).vary(
        "R", Drift(_USUAL_CHANGE, every, pull=0.5)
    )

    # It starts early enough for the infected to have settled into the ages of steady growth.
    generations = np.clip(0.2 * (known.mean / known.sd) ** 2, 2, 6)
    lead = math.ceil(generations * known.mean + 2 * delay.mean + cases.interval)
    early = min(max(np.searchsorted(days, known.mean), 1), len(days) - 1)
    infected = max(
        (counts.iloc[early] - counts.iloc[0]) / max(days[early] - days[0], 1e-9) * known.mean, 0.5
    )
    priors = {
        "initial.E": f"lognormal({infected:.3g}, {2 * generations:.2g})",
        "R.drift.sd": f"lognormal({_USUAL_CHANGE}, 1)",
    }
    bounds = {"initial.E": (infected * 1e-10, infected * 1e6)}
    if chosen.likelihood in ("auto", "negbin"):
        priors[f"dispersion.{name}"] = "lognormal(0.03, 1.5)"
    weekdays, prior = (
        f"weekday.{name}",
        _weekday_prior(daily, cases.dated) if every % WEEK else None,
    )
    if weekdays in chosen.free:
        prior = prior or _SHRUNK_WEEKDAYS
    if prior:
        priors[weekdays], bounds[weekdays] = prior, (1e-3, 1e3)
    curve: Any = (
        {"of": "infections", "delay_stages": delay.stages} if delay.stages else "infections"
    )
    fix = {LEAD: lead, "initial.I": 0.0}
    own = Settings(observe={name: curve}, fix=fix, bounds=bounds, priors=priors, averaged=True)
    if uncertain:
        own = own.with_uncertain(SCALE, 1.0, known.uncertainty)
    if delay.uncertainty:
        own = own.with_uncertain(f"delay.{name}", delay.mean, delay.uncertainty, LONGEST_DELAY)
    elif delay.mean:
        own = own.overridden({"fix": {f"delay.{name}": delay.mean}})
    said = {name: getattr(chosen, name) for name in chosen.changed}
    # The model has the disease's interval already.
    scenario = Scenario(
        model,
        {n: model.parameter(n).default for n in ("latent_days", "infectious_days")},
        name=model.name,
    )
    dating = (
        f"R is dated by infection, {delay.mean:g} days before a report on average, so its last "
        "days rest on few reports."
        if delay.mean
        else "R is dated by the reports, and lags infection by their delay. Give that with "
        "--delay DAYS."
    )
    spec = Specification(scenario, own.overridden(said)).with_findings(note("rt-dating", dating))
    if weekdays in spec.settings.priors:
        rhythm = (
            "The counts have a weekly rhythm, so each weekday has a factor of its own."
            if prior == _WIDE_WEEKDAYS
            else "The counts may have a weekly rhythm, so each weekday has a factor, shrunk "
            f"towards 1. --fix {weekdays}=1 leaves them out."
        )
        spec = spec.with_findings(note("weekly-rhythm", rhythm))
    if smoothed:
        said_of = (
            f"The {name} look smoothed, as a 7-day mean is, so they are fitted week by week. R "
            "then lags by 3 days more, and its intervals may be too narrow. Give the raw counts if "
            "you have them."
        )
        spec = spec.with_findings(note("smoothed-counts", said_of))
    fit = fit_cases(replace(spec, asked=request), cases, device, progress)
    return replace(fit, warnings=[*fit.warnings, *worded(_doubts(fit, cases, name), "warning")])


def _doubts(fit: Fit, cases: Cases, name: str) -> Iterator[Finding]:
    """Warn of counts that give a curve of R, but no ground to believe it."""
    total = cases.table[name].max() - cases.before.get(name, cases.table[name].iloc[0])
    if total < _FEWEST_COUNTED:
        yield warning(
            "few-cases",
            f"The {name} number only {total:,.0f}, so R rests on its prior more than on them.",
        )
    if (highest := fit.fitted["Rt"].max()) > _HIGHEST_R:
        yield (
            warning(
                "rt-jump",
                f"R reaches {highest:,.0f} on {spoken(fit.fitted['Rt'].idxmax())}. Such a jump is "
                "likelier to come from late reports, imported cases or one large event than to "
                "last.",
            )
        )


def _counted(cases: Cases, series: str | None) -> str:
    names = list(dict.fromkeys(each.name for each in cases.series.values() if each.accumulates))
    if not names:
        raise InputError(
            f"R(t) needs counts of new cases or their running total, and the data hold only "
            f"{', '.join(cases.table)}. If a column does count new cases, give --column "
            "new_cases=HEADER. Otherwise fit a model."
        )
    if series is not None:
        check_choice("series of new counts in these data", series, names)
    return series or (case_counts.CASES if case_counts.CASES in names else names[0])


def _counts_alone(cases: Cases, name: str) -> Cases:
    """Keep one series from its first case, less a first total that could be of any age."""
    cases = sum_groups(sum_groups(cases, name), IMPORTED)
    imported = [IMPORTED] if name == case_counts.CASES and IMPORTED in cases.table else []
    table = cases.table[[name, *imported]].dropna(subset=name)
    cases = from_first_case(replace(cases, table=table, population=None, windowed=True))
    if len(cases.table) <= _FEWEST_KNOTS:
        raise InputError(
            f"R(t) needs {_FEWEST_KNOTS + 1} reports or more, and {cases.span} has fewer."
        )
    return cases if name in cases.before else cases.window(start=cases.table.index[1])


def _days_between_knots(known: Generation, days: np.ndarray) -> int:
    """Space the knots a few to a generation, as far as the reports and their length allow."""
    every = min(known.mean / 2.5, _MOST_DAYS_APART, math.ceil(days[-1] / _DAILY_KNOTS))
    every = max(round(every), math.ceil(days[-1] / _MOST_KNOTS), round(usual_step(days)), 1)
    # Whole weeks cancel a weekly rhythm.
    return every if every < WEEK - 2 else WEEK * min(round(every / WEEK), 13)


def _weekday_prior(daily: pd.Series, dated: bool) -> str | None:
    """Choose the prior of the weekdays' factors: wide for a clear rhythm, and none for none.

    A young outbreak is too short to test, and a missed rhythm would bend its last R. There, and
    where a rhythm is only likely, the factors are shrunk towards 1.
    """
    chance = chance_of_rhythm(daily)
    if chance < _CLEAR_RHYTHM:
        return _WIDE_WEEKDAYS
    young = WEEK < len(daily) < _YOUNG and daily.sum() >= _FEWEST_FOR_WEEKDAYS
    return _SHRUNK_WEEKDAYS if dated and (young or chance < _LIKELY_RHYTHM) else None
