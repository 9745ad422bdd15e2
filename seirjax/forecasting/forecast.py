"""`forecast`: the coming weeks' reports, from a fit or straight from data."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from seirjax import models
from seirjax.data.cases import Cases
from seirjax.data.timeline import spoken
from seirjax.errors import InputError
from seirjax.fitting.fit import computing_on, fit_cases
from seirjax.fitting.plan import Plan, are_regions, plan_for
from seirjax.fitting.regions import RegionFits
from seirjax.fitting.result import Fit, load_fit
from seirjax.fitting.settings import Settings
from seirjax.forecasting.quantiles import forecast_quantiles
from seirjax.forecasting.regions import ByRegion, run_job
from seirjax.forecasting.result import Forecast
from seirjax.forecasting.state import forecast_state
from seirjax.io.scenario_file import names_saved_fit
from seirjax.model.changes import with_scalings
from seirjax.model.drift import drifts
from seirjax.model.model import Variation, days_per_unit
from seirjax.model.schedules import Step
from seirjax.runtime.progress import Progress, stage
from seirjax.runtime.regions import for_each_region, refuse_cluster

_MOST_WEEKS = 52
_WEEKS_TESTED = 4


def forecast(
    source: Any = None,
    cases: Any = None,
    *,
    weeks: int = 4,
    scale: Any = None,
    seed: int | None = None,
    all_regions: bool = False,
    cluster: Any = None,
    device: str = "auto",
    progress: Progress = None,
    **settings: Any,
) -> Forecast | ByRegion:
    """Forecast the weeks, Sunday to Saturday, that follow the last complete one.

        forecast(read_cases("sars-hong-kong-2003", end="2003-04-20"))
        forecast(saved_fit, scale="beta=0.8")

    Args:
        source: A fit, or its folder, to project. Or else what `fit` takes, to be fitted to all of
            `cases` first. Left out, it is the model `waves`, and the cases may come first.
        cases: What `read_cases` returns or takes. What `read_regions` returns gives a forecast for
            each region, and so do the fits of `fit_regions` as a source.
        scale: What if, as in `simulate`: `"beta=0.8"`, or `"beta=0.8@2021-03-29"`. It never
            applies before the last report.
        seed: Decides the draws (0).
        all_regions: Do so for every region in the data.
        cluster: A Dask scheduler's address, or a Client, to share the regions out to.
        settings: The other keywords of `fit`.
    """
    check_weeks(weeks)
    Settings().overridden({"seed": seed})
    source, cases = in_order(source, cases)
    running: Any = {"cluster": cluster, "device": device, "progress": progress}
    refits = cases is not None or any(value is not None for value in settings.values())
    if refits or not (fits := _saved_fits(source)):
        plan = plan_for(source, settings | {"seed": seed}, cases, models.DEFAULT_FOR_FORECASTS)
        job = partial(from_cases, weeks=weeks, scale=scale)
        return run_job(job, plan, "Forecasting for", all_regions=all_regions, **running)
    project = partial(from_fit, weeks=weeks, scale=scale, seed=seed, device=device)
    if not isinstance(fits, Fit):
        return ByRegion(*for_each_region(project, fits, "Projecting", **running))
    if all_regions:
        raise InputError(f"{fits.title} is one region's fit. Leave out --all-regions.")
    refuse_cluster(cluster)
    with stage(progress, "Projecting"):
        return project(fits)


def check_weeks(weeks: Any) -> None:
    if isinstance(weeks, bool) or not hasattr(weeks, "__index__") or not 1 <= weeks <= _MOST_WEEKS:
        raise InputError(f"weeks must be a whole number from 1 to {_MOST_WEEKS}, not {weeks!r}.")


def in_order(source: Any, cases: Any) -> tuple[Any, Any]:
    """The source and the cases, when the cases may have come first and alone."""
    if cases is None and (isinstance(source, Cases | pd.DataFrame) or are_regions(source)):
        return None, source
    return source, cases


def _saved_fits(source: Any) -> Fit | Mapping[str, Any] | None:
    """The fit that a source is, or for several regions each one's fit or folder, or else None."""
    if isinstance(source, Fit):
        return source
    if isinstance(source, RegionFits):
        return {**source.fits, **{n: InputError(why) for n, why in source.reasons.items()}}
    if not names_saved_fit(source):
        return None
    path = Path(source).expanduser()
    if os.path.isfile(path / "regions.csv") and not (path / "fit.json").is_file():  # noqa: PTH113
        fits = [load_fit(saved) for saved in sorted(path.glob("*/fit.json"))]
        return {fit.cases.region or fit.title: fit for fit in fits} or load_fit(path)
    return load_fit(path)


def from_cases(
    plan: Plan, cases: Cases, weeks: int, scale: Any, device: str, progress: Progress = None
) -> Forecast:
    # A forecast needs the latest reports, where a fit would choose the first wave.
    fit = fit_cases(plan, replace(cases, windowed=True), device, progress)
    return from_fit(fit, weeks, scale, plan.settings.seed, device)


def from_fit(fit: Fit, weeks: int, scale: Any, seed: int | None, device: str) -> Forecast:
    scalings, notes = _scalings(fit, scale, weeks)
    with computing_on(device) as on_cpu:
        state = forecast_state(fit, scalings, on_cpu)
        quantiles = forecast_quantiles(state, int(weeks), seed or 0)
    model = fit.stated.model
    if not drifts(model):
        notes.append(
            f"The rates of {model.name} were constant in the fit. From its last day on, "
            + ("transmission drifts." if model.transmission else "they stay so, which is unlikely.")
        )
    if weeks > _WEEKS_TESTED:
        notes.append("Past a month, this says little: no new variant or policy is foreseen.")
    return Forecast(fit, quantiles, scale, (*notes,))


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
