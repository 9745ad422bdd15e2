"""`forecast`: the coming weeks' reports, from a fit or straight from data."""

import json
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seirjax import models
from seirjax.data.cases import Cases
from seirjax.data.timeline import spoken
from seirjax.errors import InputError
from seirjax.findings import Finding, warning
from seirjax.fitting.defaults.passes import from_the_catalogue
from seirjax.fitting.fit import fit_cases
from seirjax.fitting.regions import saved_fits, with_reasons
from seirjax.fitting.result import Fit
from seirjax.fitting.specification import Specification
from seirjax.fitting.specify import are_regions, cases_for, data_notes, regions_for, specify
from seirjax.fitting.storage.asked import record
from seirjax.forecasting.covariates import assumptions, with_future
from seirjax.forecasting.hub import Request, check_hub, submission
from seirjax.forecasting.paths import Outlook, quantiles_of
from seirjax.forecasting.regions import ByRegion, common_notes
from seirjax.forecasting.result import Forecast
from seirjax.forecasting.reversion import Consensus, consensus
from seirjax.forecasting.scores import LEVELS
from seirjax.forecasting.stochastic import stochastic_forecast
from seirjax.model.frozen import Frozen
from seirjax.model.model import Variation, days_per_unit
from seirjax.model.scenarios.changes import with_scalings
from seirjax.model.varying.drift import WEEK, drifts
from seirjax.model.varying.schedules import Step
from seirjax.models.diseases import NONE
from seirjax.models.seasons import calendar_note
from seirjax.observation.late_reports import share_of_the_trend
from seirjax.problems.settings import Settings
from seirjax.projection.policy import ForecastPolicy, policy_of
from seirjax.runtime.progress import Progress, announce, stage
from seirjax.runtime.regions import for_each_region, refuse_cluster

_MOST_WEEKS = 52
_WEEKS_TESTED = 4
# Stands for a keyword that a file cannot keep, such as a DataFrame.
LOST = "not kept"


def forecast(
    source: Any = None,
    cases: Any = None,
    *,
    weeks: int = 4,
    scale: Any = None,
    policy: Any = None,
    seed: int | None = None,
    hub: Any = None,
    hub_model: str | None = None,
    hub_target: str | None = None,
    reference_date: Any = None,
    all_regions: bool = False,
    cluster: Any = None,
    device: str = "auto",
    progress: Progress = None,
    **settings: Any,
) -> Forecast | ByRegion:
    """Forecast the weeks that follow the last complete one.

    Weekly data keep their own weeks, and those of other data run from Sunday to Saturday.

        forecast(read_cases("sars-hong-kong-2003", end=60))
        forecast(saved_fit, scale="beta=0.8")

    Args:
        source: A fit, or its folder, to project. Or else what `fit` takes, to be fitted to all of
            `cases` first. Left out, it is the model `waves`, and the cases may come first.
        cases: What `read_cases` returns or takes. What `read_regions` returns gives a forecast for
            each region, and so do the fits of `fit_regions` as a source.
        scale: What if, as in `simulate`: `"beta=0.8"`, or `"beta=0.8@2021-03-29"`. It never
            applies before the last report.
        policy: What is assumed of the coming weeks: a `ForecastPolicy`, its name (`default` or
            `held`), or its numbers by name.
        seed: Decides the draws (0).
        hub: A forecast hub's `tasks.json`, or its folder. The result then has a `submission`.
        hub_model: The `TEAM-MODEL` in that file's name (`seirjax-waves`).
        hub_target: The hub's target, if its name does not tell which series it is.
        reference_date: The hub's round, if not the one that follows the data's last week.
        all_regions: Do so for every region in the data.
        cluster: A Dask scheduler's address, or a Client, to share the regions out to.
        settings: The other keywords of `fit`. With a fit, `covariates` alone fits nothing anew: it
            gives their future values, as a file, a DataFrame, or names with values.
    """
    check_weeks(weeks)
    policy = policy_of(policy)
    Settings().overridden({"seed": seed})
    request = Request.of(hub, hub_model, hub_target, reference_date, scale)
    source, cases = in_order(source, cases)
    running: Any = {"cluster": cluster, "device": device, "progress": progress}
    future = settings.pop("covariates", None)
    refits = cases is not None or any(value is not None for value in settings.values())
    if from_data := refits or not (fits := saved_fits(source)):
        if not (isinstance(future, Mapping) or isinstance(cases, Cases) or are_regions(cases)):
            settings["covariates"], future = future, None
        plan, fit = forecast_plan(source, settings | {"seed": seed}, cases)
        seed = plan.settings.seed
        if all_regions or plan.regions is not None:
            regions = regions_for(plan, progress)
            check_hub(request, plan, list(regions.values()))
            each = for_each_region(partial(fit, device=device), regions, "Fitting", **running)
            fits, running["cluster"] = with_reasons(*each), None
        else:
            cases = one_region(plan, cluster, progress)
            check_hub(request, plan, [cases])
            fits = fit(cases, device, progress)
    elif isinstance(fits, Fit) and all_regions:
        raise InputError(f"{fits.title} is one region's fit. Leave out --all-regions.")
    project = partial(
        from_fit, weeks=weeks, policy=policy, scale=scale, seed=seed, device=device, future=future
    )
    keywords = {"weeks": int(weeks), "policy": asdict(policy), "scale": scale, "seed": seed}
    keywords |= {"hub": hub, "hub_model": hub_model, "hub_target": hub_target}
    keywords |= {"covariates": future}
    asked: Any = {"_keywords": _as_saved(keywords), "_from_data": from_data}
    if isinstance(fits, Fit):
        refuse_cluster(cluster)
        with stage(progress, "Projecting"):
            one = replace(project(fits), **asked)
        return _submitted(one, [one], request)
    shared = consensus((one for one in fits.values() if isinstance(one, Fit)), policy)
    results, reasons = for_each_region(
        partial(project, shared=shared), fits, "Projecting", **running
    )
    results = {name: replace(one, **asked) for name, one in results.items()}
    found = ByRegion(results, reasons, common_notes(results))
    return _submitted(found, list(results.values()), request)


def _as_saved(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Make plain values of a forecast's keywords, with paths that hold from anywhere."""

    def plain(name: str, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [plain(name, each) for each in value]
        is_path = name in ("hub", "covariates") and isinstance(value, str | Path)
        if is_path and (path := Path(value).expanduser()).exists():
            return str(path.absolute())
        return value

    found = {}
    for name, value in keywords.items():
        try:
            found[name] = json.loads(json.dumps(plain(name, value), default=lambda x: x.item()))
        except (AttributeError, TypeError, ValueError):
            found[name] = LOST
    return found


def _submitted(result: Any, forecasts: list[Forecast], request: Request | None) -> Any:
    if request is None:
        return result
    file = submission(forecasts, request)
    return replace(result, submission=file, notes=(*result.notes, *file.notes))


def forecast_plan(
    source: Any, choices: Mapping[str, Any], cases: Any
) -> tuple[Specification, Callable[..., Fit]]:
    """The plan, and its `fit(cases, device, progress)`."""
    plan = specify(source, choices, cases, models.DEFAULT_FOR_FORECASTS)
    # `none` keeps a model as it is written, but one that nobody chose must not be a disease's.
    plain = source is None and choices.get("model") is None and plan.settings.disease == NONE
    return plan, partial(_fit, plan, plain or plan.asked.get("plain", False))


def one_region(plan: Specification, cluster: Any, progress: Progress) -> Cases:
    refuse_cluster(cluster)
    cases = cases_for(plan)
    announce(progress, data_notes(cases))
    return cases


def check_weeks(weeks: Any) -> None:
    if isinstance(weeks, bool) or not hasattr(weeks, "__index__") or not 1 <= weeks <= _MOST_WEEKS:
        raise InputError(f"weeks must be a whole number from 1 to {_MOST_WEEKS}, not {weeks!r}.")


def in_order(source: Any, cases: Any) -> tuple[Any, Any]:
    """The source and the cases, when the cases may have come first and alone."""
    if cases is None and (isinstance(source, Cases | pd.DataFrame) or are_regions(source)):
        return None, source
    return source, cases


def _fit(
    plan: Specification, plain: bool, cases: Cases, device: str, progress: Progress = None
) -> Fit:
    warnings: list[Finding] = []
    plan = replace(plan, asked=record("forecast", plan, cases, plain=plain))
    # The publishers whose disease is known date a count by its report, so none of it is to come.
    if not (plan.settings.report_delay or cases.disease):
        cases, warnings = _without_late_days(cases)
    if plain:
        plan = from_the_catalogue(replace(plan, cases=cases))
    # A forecast needs the latest reports, where a fit would choose the first wave.
    return fit_cases(plan.with_findings(*warnings), replace(cases, windowed=True), device, progress)


def _without_late_days(cases: Cases) -> tuple[Cases, list[Finding]]:
    """Last days that fall away from the trend would be forecast as the end of the epidemic."""
    table, warnings = cases.table.astype(float), []
    for column, series in cases.series.items():
        open_ = series.accumulates and column not in cases.completeness
        if open_ and (share := share_of_the_trend(cases, column)) is not None:
            # Growth that only stops falls short of its trend too.
            rises = np.diff(table[column].to_numpy())
            if rises[-1] > rises[-1 - WEEK] / 2:
                continue
            table.loc[table.index[-WEEK:], column] = np.nan
            warnings.append(
                warning(
                    "late-days-left-out",
                    f"The last days of {column} hold {share:.0%} of what the weeks before lead to "
                    "expect, as when reports are still to come, so this forecast leaves out the "
                    f"last {WEEK}. To use them, give --report-delay MEAN,SD, or --report-delay "
                    "0.01 if they are complete.",
                )
            )
    return (replace(cases, table=table) if warnings else cases), warnings


def from_fit(
    fit: Fit,
    weeks: int,
    policy: ForecastPolicy,
    scale: Any,
    seed: int | None,
    device: str,
    shared: Mapping[Any, Consensus] = Frozen(),
    future: Any = None,
) -> Forecast:
    """Forecast from one fit. `shared` is the regions' consensus on each last day of reports."""
    scalings, notes = _scalings(fit, scale, weeks)
    others = shared.get(fit.cases.table.index[-1])
    ahead = with_future(fit, future)
    notes += assumptions(ahead, weeks)
    outlook, model = Outlook(ahead, policy, scalings, others, seed or 0, device), fit.stated.model
    if fit.settings.stochastic:
        return stochastic_forecast(fit, outlook, int(weeks), scale, notes)
    paths, known = outlook.paths(int(weeks)), fit.cases.with_active().series
    quantiles = {n: quantiles_of(x, LEVELS, known[n].is_count) for n, x in paths.items()}
    notes += calendar_note(model, fit.parameters["estimate"])
    if others:
        notes.append(f"R is drawn towards that of all {others.regions} regions.")
    if not drifts(model):
        notes.append(
            f"The rates of {model.name} were constant in the fit. From its last day on, "
            + (
                "transmission drifts."
                if model.transmission and policy.new_drift_sd
                else "they stay so, which is unlikely."
            )
        )
    if weeks > _WEEKS_TESTED:
        notes.append("Past a month, this says little: no new variant or policy is foreseen.")
    return Forecast(fit, quantiles, scale, (*notes,), paths, outlook)


def _scalings(fit: Fit, scale: Any, weeks: int) -> tuple[tuple[Variation, ...], list[str]]:
    if not scale:
        return (), []
    scenario, notes = fit.scenario, []
    added = with_scalings(scenario, scale).model.variations[len(scenario.model.variations) :]
    last = f"{spoken(fit.cases.table.index[-1])}, which is day {scenario.days} of the fit"
    for name, _, step in added:
        if not isinstance(step, Step):
            continue
        unit = days_per_unit(scenario.model)
        at, until = unit * step.at, unit * (float("inf") if step.until is None else step.until)
        if until <= scenario.days or at >= scenario.days + 7 * weeks:
            raise InputError(
                f"The scaling of {name} lies outside the forecast, which covers {weeks} weeks from "
                f"{last}. Give days or dates within it."
            )
        if round(at, 6) < scenario.days:
            notes.append(f"The scaling of {name} starts after the last report, on {last}.")
    return added, notes
