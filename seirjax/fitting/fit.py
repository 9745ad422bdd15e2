"""`fit`: estimating a model's parameters from case data."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from seirjax.data.cases import Cases, in_days, refuse_mistyped_years, without_weekends
from seirjax.data.groups import sum_groups, without_unknown_groups
from seirjax.data.timeline import spoken
from seirjax.errors import InputError, import_extra
from seirjax.fitting.defaults.attempts import Found
from seirjax.fitting.defaults.imports import with_imports
from seirjax.fitting.defaults.suited import suited
from seirjax.fitting.plan import Plan, cases_for, data_notes, plan_for
from seirjax.fitting.result import Fit
from seirjax.fitting.storage.record import versions
from seirjax.fitting.summary.estimate import estimate, find_mode
from seirjax.inference.posterior import METHODS, Posterior, by_particles
from seirjax.io.readable import listed
from seirjax.io.scenario_file import names_petab
from seirjax.keywords import either, for_caller
from seirjax.model.model import Model, days_per_unit
from seirjax.model.scenarios.scenario import Scenario
from seirjax.model.varying.drift import drifts
from seirjax.observation.late_reports import with_report_delay
from seirjax.problems.covariates import covariate_remarks, with_what_it_reads
from seirjax.problems.problem import LEAD
from seirjax.problems.settings import Settings
from seirjax.runtime.blas import one_blas_thread
from seirjax.runtime.devices import select_one
from seirjax.runtime.progress import Progress, announce, stage

# Days of zeros before the first case that an outbreak can be growing unseen.
_LONGEST_WAIT = 14


def fit(
    source: Any = None,
    cases: Any = None,
    *,
    likelihood: str | None = None,
    observe: Mapping[str, Any] | Sequence[str] | None = None,
    fix: Mapping[str, float] | None = None,
    free: Sequence[str] | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
    priors: Mapping[str, str] | None = None,
    default_priors: bool | None = None,
    origin: Any = None,
    complete_rows: bool | None = None,
    optimizer: Any = None,
    starts: int | None = None,
    seed: int | None = None,
    intervals: str | None = None,
    draws: int | None = None,
    noise: Mapping[str, str] | None = None,
    solver: Any = None,
    disease: str | None = None,
    generation: Any = None,
    report_delay: Any = None,
    stochastic: bool | None = None,
    particles: int | None = None,
    model: Any = None,
    drift: Any = None,
    device: str = "auto",
    progress: Progress = None,
    **reading: Any,
) -> Fit:
    """Fit a model to case data. No starting values are needed.

        result = fit("seir", read_cases("sars-hong-kong-2003"), fix={"sigma": 1 / 4})
        result.parameters

    Args:
        source: A model, a scenario, or the name of one (`seiqrdp` if left out). A fit file or a
            saved fit brings its own data and settings, which the other arguments override. So
            does a PEtab problem's YAML file, whose result has tables and figures but no scenario.
        cases: What `read_cases` returns or takes. Unless they were read with a start or an end,
            their first wave is fitted, or all of them if the model has a `Drift`.
        likelihood: `auto` (the default), `negbin`, `negbin-linear`, `poisson`, `binomial`,
            `beta-binomial`, `rounded`, `normal`, `lognormal`, `student-t` or `sqrt`. It applies to
            each series whose kind it suits.
        observe: The series to fit. A mapping also says what each observes: a formula, or a table
            with any of `of`, `counts` (`new`, `total` or `level`), `likelihood`, `groups` and
            `columns`.
        fix: Parameters to hold, with their values.
        free: Parameters to estimate that are fixed by default, such as `N`, `lead`,
            `reporting.cases`, `delay.deaths` or `weekday.cases`. Bounds or a prior also free one.
        bounds: For a parameter, its lowest and highest value.
        priors: For a parameter, text such as `"lognormal(0.2, 0.5)"`.
        default_priors: False drops every prior that is not in `priors`.
        origin: The date of the model's day 0, if that is before the first report.
        complete_rows: Use only the rows that report every fitted series.
        optimizer: `gauss-newton` (the default), `lbfgs`, `adam`, or any optax optimizer.
        starts: How many descents to run (64; 8 with a `solver`, and 1 with a drift).
        seed: Decides the starts and all draws (0).
        intervals: `laplace` (the default), `profile` or `nuts`.
        draws: For NUTS, how many in each of four chains (1000). In a stochastic fit, how many.
        noise: For a series, its own likelihood.
        solver: Any diffrax solver, or its name. The fit then differentiates through `diffeqsolve`.
        disease: Such as `influenza`. It sets the generation interval, which R depends on and counts
            cannot tell. Left out, it is that of the data's publisher. `none` assumes nothing.
        generation: In place of a disease, that interval's mean and sd in days.
        report_delay: The mean, or mean and sd, of the days until a case is in the data. The last
            days are then nowcast. A line list with dates of onset and of report needs none.
        stochastic: Fit the model with chance in every flow, by a particle filter. It is for small
            outbreaks. To allow noise in transmission too, free or fix `transmission_noise`.
        particles: In each filter. Left out, as many as the likelihood needs, up to 4,096.
        model: Takes the place of the model of a fit file or a saved fit.
        drift: The rates that vary freely: `"beta"`, a list of names, or `{"beta": 0.2}` to say by
            about how much of its log each changes in a week.
        device: `cpu` or `gpu`. `auto` is the CPU, since one fit is too narrow to fill a GPU.
        progress: True shows notes and progress bars. A function is given `(done, total)`.
        reading: The keywords of `read_cases`, such as `population`, `start` and `end`.
    """
    given = locals()
    choices = {name: given.get(name) for name in (*Settings.names(), "model", "drift")}
    if names_petab(source):
        return _fit_petab(source, choices | reading | {"cases": cases}, device, progress)
    plan = plan_for(source, choices | reading, cases)
    refuse_joint(plan.settings)
    cases = windowed(cases_for(plan), plan.scenario)
    announce(progress, data_notes(cases))
    return fit_cases(plan, cases, device, progress)


def _fit_petab(path: Any, choices: Mapping[str, Any], device: str, progress: Progress) -> Any:
    import_extra("petab", "petab", "A PEtab problem")
    from seirjax.fitting.petab.estimate import fit_petab, petab_settings

    settings = petab_settings(choices)
    with computing_on(device) as on_cpu:
        return fit_petab(Path(path).expanduser(), settings, on_cpu, progress)


@contextmanager
def computing_on(device: str) -> Iterator[bool]:
    """Compute in float64 on that device within the block. Yields whether it is a CPU."""
    chosen = select_one(device)
    with jax.enable_x64(True), jax.default_device(chosen), one_blas_thread():
        yield chosen.platform == "cpu"


def windowed(cases: Cases, scenario: Scenario | None = None) -> Cases:
    """Unless a window was asked for: the first wave, or all of it if the model's rates drift."""
    whole = cases.windowed or (scenario and drifts(scenario.model))
    return cases if whole else replace(cases.first_wave(), windowed=True)


def as_fitted(cases: Cases, scenario: Scenario, settings: Settings) -> Cases:
    """The data as the model can explain them.

    A week's count on one day is one report, except to the loss on totals.
    """
    model = scenario.model
    cases = windowed(in_days(cases, days_per_unit(model)), scenario)
    refuse_mistyped_years(cases)
    cases = _in_its_groups(cases, model, settings)
    # Day 0 must stay where it is if anything counts from it.
    counts_days = (
        model.variations or LEAD in {*settings.fix, *settings.asked} or settings.origin is not None
    )
    cases = cases if counts_days else from_first_case(cases)
    if settings.report_delay:
        cases = with_report_delay(cases, *settings.report_delay)
    if settings.likelihood == "sqrt":
        return cases
    # A drift pools a week's reports, or has a factor for each weekday.
    return (cases if drifts(model) else without_weekends(cases)).with_weekly_gaps()


def _in_its_groups(cases: Cases, model: Model, settings: Settings) -> Cases:
    if model.strata:
        return without_unknown_groups(cases, model.strata.names)
    for series in {each.name: each for each in cases.series.values() if each.group}.values():
        if f"{settings.curve_of(series.name)}_{series.group}" not in model.outputs:
            note = f"The groups of {series.name} are added up, since {model.name} has no strata."
            cases = sum_groups(replace(cases, notes=(*cases.notes, note)), series.name)
    return cases


def from_first_case(cases: Cases) -> Cases:
    """Without a long run of zeros at the start, through which no epidemic was growing."""
    first = int(np.argmax((cases.table > 0).any(axis="columns")))
    if first < 2 or cases.days[first - 1] < _LONGEST_WAIT:
        return cases
    cut = cases.window(start=cases.table.index[first - 1])
    note = (
        f"Nothing is reported before {spoken(cases.table.index[first])}, so this uses {cut.span}."
    )
    return replace(cut, notes=(*cut.notes, note))


def refuse_joint(settings: Settings) -> None:
    """For a job that fits each region alone."""
    if settings.joint:
        how = either("`seirjax fit --all-regions`", "fit_regions")
        raise InputError(
            f"To share or pool {listed(list(settings.joint))}, all regions must be fitted "
            f"together. Use {how} on their data, or on the whole folder of a joint fit. Its result "
            "can then be forecast."
        )


class Searched(NamedTuple):
    """One region's fit as far as its mode, and what there is to say of its data."""

    found: Found
    cases: Cases
    settings: Settings
    first_notes: Sequence[str]
    last_notes: Sequence[str]
    warnings: Sequence[str]


def fit_cases(plan: Plan, cases: Cases, device: str, progress: Progress = None) -> Fit:
    """One region's fit, which every job that fits goes through."""
    settings = plan.settings
    refuse_joint(settings)
    searched = search_cases(plan, cases, device, progress)
    with computing_on(device):
        method = by_particles if settings.stochastic else METHODS[settings.intervals]
        return as_fit(searched, method(searched.found.mode, settings, partial(stage, progress)))


def search_cases(plan: Plan, cases: Cases, device: str, progress: Progress = None) -> Searched:
    scenario, settings = plan.scenario, plan.settings
    cases, told = (
        as_fitted(cases, scenario, settings),
        cases.notes if cases.windowed or drifts(scenario.model) else None,
    )
    scenario, settings = suited(scenario, cases, settings)
    scenario, cases = with_what_it_reads(scenario, cases, settings)
    on_gaps, on_ends = covariate_remarks(scenario, cases, settings)
    with computing_on(device) as on_cpu:
        scenario, settings, on_imports = with_imports(scenario, cases, settings)
        found = find_mode(scenario, cases, settings, on_cpu, partial(stage, progress))
    untold = () if told is None else cases.notes[len(told) :]
    return Searched(found, cases, settings, untold, [*on_gaps, *on_imports], on_ends)


def as_fit(searched: Searched, posterior: Posterior) -> Fit:
    """Call it while `computing_on` a device."""
    cases, scenario = searched.cases, posterior.mode.setup.scenario
    found = estimate(searched.found, posterior, cases, searched.settings)
    found.notes[:] = [*searched.first_notes, *found.notes, *searched.last_notes]
    found.warnings.extend(searched.warnings)
    people = found.parameters["estimate"]["N"]
    if "N" in scenario.parameters and cases.population not in (None, people):
        found.notes.append(
            f"N is {people:,.0f}, as the scenario says, though the data's population is "
            f"{cases.population:,.0f}."
        )
    for messages in (found.notes, found.warnings):
        messages[:] = map(for_caller, messages)
    return Fit(**vars(found), versions=versions())
