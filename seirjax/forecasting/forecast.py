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
from seirjax.fitting.estimate import Stages, silently
from seirjax.fitting.fit import cases_for, computing_on, fit_cases
from seirjax.fitting.optimize.multistart import Progress
from seirjax.fitting.plan import Plan, plan_for
from seirjax.fitting.regions import RegionFits
from seirjax.fitting.result import Fit, load_fit
from seirjax.fitting.settings import Settings
from seirjax.forecasting.quantiles import forecast_quantiles
from seirjax.forecasting.regions import ByRegion, for_each_region
from seirjax.forecasting.result import Forecast
from seirjax.forecasting.state import footing_of
from seirjax.model.changes import with_scalings
from seirjax.model.drift import drifts
from seirjax.model.model import Variation, days_per_unit
from seirjax.model.schedules import Step

_MOST_WEEKS = 52
_WEEKS_TESTED = 4


def forecast(
    source: Any = None,
    cases: Any = None,
    *,
    weeks: int = 4,
    scale: Any = None,
    seed: int | None = None,
    device: str = "auto",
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
        settings: Those of `fit`.
    """
    check_weeks(weeks)
    Settings().overridden({"seed": seed})
    source, cases = in_order(source, cases)
    how = {"weeks": weeks, "scale": scale, "seed": seed, "device": device}
    if cases is None and not settings and (fits := saved_fits(source)):
        return from_fits(fits, **how)
    plan = plan_for(source, settings | {"seed": seed})
    one = partial(from_cases, plan, weeks=weeks, scale=scale, device=device)
    return for_each_region(one, cases) if are_regions(cases) else one(cases_for(plan, cases))


def check_weeks(weeks: Any) -> None:
    if isinstance(weeks, bool) or not hasattr(weeks, "__index__") or not 1 <= weeks <= _MOST_WEEKS:
        raise InputError(f"weeks must be a whole number from 1 to {_MOST_WEEKS}, not {weeks!r}.")


def are_regions(cases: Any) -> bool:
    regions = list(cases.values()) if isinstance(cases, Mapping) else []
    return bool(regions) and all(isinstance(region, Cases | InputError) for region in regions)


def in_order(source: Any, cases: Any) -> tuple[Any, Any]:
    """The source and the cases, when the cases may have come first and alone."""
    if cases is None and (isinstance(source, Cases | pd.DataFrame) or are_regions(source)):
        source, cases = None, source
    return models.DEFAULT_FOR_FORECASTS if source is None else source, cases


def saved_fits(source: Any) -> Fit | Mapping[str, Any] | None:
    """The fit that a source is, or for several regions each one's fit or folder, or else None."""
    if isinstance(source, Fit):
        return source
    if isinstance(source, RegionFits):
        return {**source.fits, **{n: InputError(why) for n, why in source.reasons.items()}}
    named = isinstance(source, str) and source in {*models.CATALOGUE, *models.SCENARIOS}
    if named or not isinstance(source, str | os.PathLike):
        return None
    path = Path(source).expanduser()
    if os.path.isfile(path / "regions.csv") and not (path / "fit.json").is_file():  # noqa: PTH113
        fits = [load_fit(saved) for saved in sorted(path.glob("*/fit.json"))]
        return {fit.cases.region or fit.title: fit for fit in fits} or load_fit(path)
    return load_fit(path) if path.name == "fit.json" or os.path.isdir(path) else None  # noqa: PTH112


def from_fits(
    fits: Fit | Mapping[str, Any], progress: Progress | None = None, **how: Any
) -> Forecast | ByRegion:
    one: Any = partial(from_fit, **how)
    return one(fits) if isinstance(fits, Fit) else for_each_region(one, fits, progress)


def from_cases(
    plan: Plan, cases: Cases, weeks: int, scale: Any, device: str, stages: Stages = silently
) -> Forecast:
    # The first wave, which a fit would choose, is no footing for what comes next.
    whole = replace(cases, windowed=True)
    fit = fit_cases(plan.scenario, whole, plan.settings, device, stages)
    return from_fit(fit, weeks, scale, plan.settings.seed, device)


def from_fit(fit: Fit, weeks: int, scale: Any, seed: int | None, device: str) -> Forecast:
    scalings, notes = _scalings(fit, scale, weeks)
    with computing_on(device) as on_cpu:
        footing = footing_of(fit, fit.stated, fit.cases, fit.settings, scalings, on_cpu)
        quantiles = forecast_quantiles(footing, int(weeks), seed or 0)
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
