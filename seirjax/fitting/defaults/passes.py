"""The defaults of a fit, each a pass from one specification to the next."""

from dataclasses import replace

import numpy as np

from seirjax import models
from seirjax.data.cases import Cases, in_days, refuse_mistyped_years, without_weekends
from seirjax.data.groups import sum_groups, without_unknown_groups
from seirjax.data.timeline import spoken
from seirjax.findings import note
from seirjax.fitting.defaults.confounding import confounded
from seirjax.fitting.defaults.imports import with_imports
from seirjax.fitting.defaults.natural_history import known_generation, natural_history
from seirjax.fitting.specification import Specification
from seirjax.inference.stochastic.choices import check_choices, with_own_defaults
from seirjax.model.model import days_per_unit
from seirjax.model.scenarios.scenario import Scenario
from seirjax.model.varying.drift import drifts
from seirjax.models.diseases import NONE, catalogue
from seirjax.observation.expected import REPORT_DELAY
from seirjax.observation.late_reports import lateness, with_report_delay
from seirjax.problems.covariates import covariate_findings, with_what_it_reads
from seirjax.problems.problem import LEAD
from seirjax.problems.setup import Setup, prepare

# Days of zeros before the first case that an outbreak can be growing unseen.
_LONGEST_WAIT = 14


def resolve(spec: Specification, cases: Cases) -> Specification:
    """Apply every default, for one region's data. Call it while `computing_on` a device."""
    return with_model_defaults(with_data_defaults(spec, cases))


def with_data_defaults(spec: Specification, cases: Cases) -> Specification:
    """Choose the window of the data, and arrange them as the model can explain them."""
    model, settings = spec.scenario.model, spec.settings
    # The notes from before were announced. A job over regions says nothing of each one's wave.
    told = len(cases.notes) if cases.windowed or drifts(model) else None
    cases = windowed(in_days(cases, days_per_unit(model)), spec.scenario)
    refuse_mistyped_years(cases)
    cases = _in_its_groups(spec, models.in_its_terms(model, cases))
    # Day 0 must stay where it is if anything counts from it.
    if not (model.variations or LEAD in settings.named or settings.origin is not None):
        cases = from_first_case(cases)
    if settings.report_delay:
        cases = with_report_delay(cases, *settings.report_delay)
    if (sd := lateness(cases)) and REPORT_DELAY not in settings.fix:
        spec = replace(spec, settings=settings.with_uncertain(REPORT_DELAY, 1.0, sd))
    # A week's count on one day is one report, except to the loss on totals.
    if settings.likelihood != "sqrt":
        # A drift pools a week's reports, or has a factor for each weekday.
        cases = (cases if drifts(model) else without_weekends(cases)).with_weekly_gaps()
    untold = () if told is None else cases.notes[told:]
    spec = replace(spec, cases=cases, reading={}, regions=None)
    return spec.with_findings(*(note("data", text) for text in untold))


def with_model_defaults(spec: Specification) -> Specification:
    """Suit the model and the settings to the data, which are final by now."""
    spec = from_the_catalogue(spec, as_written=spec.settings.disease == NONE)
    spec = with_imports(_with_covariates(spec))
    check_choices(spec.scenario.model, spec.settings)
    return replace(spec, history=natural_history(spec.scenario, spec.cases, spec.settings))


def set_up(spec: Specification, on_cpu: bool) -> Setup:
    """Build the problem of a resolved specification."""
    setup = _prepared(spec, on_cpu)
    if spec.settings.stochastic:
        return _prepared(replace(spec, settings=with_own_defaults(setup, spec.settings)), on_cpu)
    return setup


def _prepared(spec: Specification, on_cpu: bool) -> Setup:
    """Hold the constants that a drift would mimic, and put priors on the generation interval."""
    scenario, cases, settings, history = spec.scenario, spec.cases, spec.settings, spec.history
    setup = prepare(scenario, cases, settings, on_cpu, history.defaults)
    held = confounded(setup, settings)
    # With a drift, priors on the generation are needed only for what the user has freed.
    left_free = {each.name for each in setup.free} - set(held)
    priors = history.priors if left_free & set(history.defaults) else {}
    if held or priors:
        settings = replace(
            settings, fix={**settings.fix, **held}, priors={**settings.priors, **priors}
        )
        setup = prepare(scenario, cases, settings, on_cpu, history.defaults)
    return replace(setup, held=tuple(held))


def windowed(cases: Cases, scenario: Scenario) -> Cases:
    """Cut the data to their first wave, unless a window was asked for or the rates drift."""
    whole = cases.windowed or drifts(scenario.model)
    return cases if whole else replace(cases.first_wave(), windowed=True)


def from_first_case(cases: Cases) -> Cases:
    """Drop a long run of zeros at the start, through which no epidemic was growing."""
    first = int(np.argmax((cases.table > 0).any(axis="columns")))
    if first < 2 or cases.days[first - 1] < _LONGEST_WAIT:
        return cases
    cut = cases.window(start=cases.table.index[first - 1])
    said = (
        f"Nothing is reported before {spoken(cases.table.index[first])}, so this uses {cut.span}."
    )
    return replace(cut, notes=(*cut.notes, said))


def _in_its_groups(spec: Specification, cases: Cases) -> Cases:
    model = spec.scenario.model
    if model.strata:
        return without_unknown_groups(cases, model.strata.names)
    for series in {each.name: each for each in cases.series.values() if each.group}.values():
        if f"{spec.settings.curve_of(series.name)}_{series.group}" not in model.outputs:
            said = f"The groups of {series.name} are added up, since {model.name} has no strata."
            cases = sum_groups(replace(cases, notes=(*cases.notes, said)), series.name)
    return cases


def from_the_catalogue(spec: Specification, as_written: bool = False) -> Specification:
    """Let the catalogue suit its model to the series, and to the named or published disease."""
    cases, settings = spec.cases, spec.settings
    known = known_generation(cases, settings)
    disease = settings.disease or (cases.disease if cases.disease in catalogue() else None)
    mean = known.mean if known else None
    found = models.suited(spec.scenario, cases, disease, mean, settings.observe, as_written)
    spec = replace(spec, scenario=found.scenario)
    # What the user says of a parameter wins.
    fix = {name: value for name, value in found.fix.items() if name not in settings.named}
    free = [name for name in found.free if name not in settings.named]
    if not (fix or free):
        return spec
    return spec.with_settings(fix={**settings.fix, **fix}, free=(*settings.free, *free))


def _with_covariates(spec: Specification) -> Specification:
    scenario, cases = with_what_it_reads(spec.scenario, spec.cases, spec.settings)
    spec = replace(spec, scenario=scenario, cases=cases)
    return spec.with_findings(*covariate_findings(scenario, cases, spec.settings))
