"""Putting a scenario, data and settings together as a `Problem`."""

import datetime
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from enum import StrEnum
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from seirjax.data.cases import Cases
from seirjax.data.timeline import parse_moment, spoken, to_days
from seirjax.errors import InputError
from seirjax.findings import Finding, note
from seirjax.io.readable import listed
from seirjax.model.analysis.dependence import influences
from seirjax.model.arrays import Array, Values
from seirjax.model.distributions import Distribution
from seirjax.model.dynamics import counted_flows
from seirjax.model.formulas.formula import Formula
from seirjax.model.model import DEFAULT_POPULATION, Model, Variation, days_per_unit
from seirjax.model.parameter import Parameter
from seirjax.model.populations import infections
from seirjax.model.scenarios.changes import dated_times, starting_on
from seirjax.model.scenarios.scenario import Scenario, without_drift_knots
from seirjax.model.values import checked
from seirjax.model.varying.covariates import padded
from seirjax.model.varying.drift import WEEK, drifts, in_segments, knot_days, without_knots
from seirjax.model.varying.schedules import Seasonal, Table
from seirjax.observation.expected import (
    LONGEST_DELAY,
    REPORT_DELAY,
    effect_parameters,
    has_weekdays,
)
from seirjax.observation.grid import Grid
from seirjax.observation.late_reports import sd_of_share
from seirjax.observation.observation import Observation, choose_observations, default_series
from seirjax.observation.reports import Intervals, Reports, intervals_of, lay_out
from seirjax.problems.covariates import covariate_values
from seirjax.problems.initial import earlier_cases, from_first_reports, infected_size, sought_around
from seirjax.problems.parameter_space import (
    FreeParameter,
    ParameterSpace,
    choose_free,
    padded_arguments,
)
from seirjax.problems.problem import (
    AT_START,
    HEAVY_TAILS,
    LEAD,
    NO_TAILS,
    SIGNED,
    Drifts,
    Problem,
    Segment,
    Structure,
)
from seirjax.problems.settings import Settings
from seirjax.problems.shared_initial import with_shared_initial
from seirjax.solvers.methods import AdaptiveSteps, FixedSteps
from seirjax.solvers.stochastic import TRANSMISSION_NOISE

_USUAL_LEAD, _LONGEST_LEAD = 120, 3650
_FEWEST_KNOTS = 3
_MOST_POINTS = 50_000
# A model in longer units than days is solved for this many times in each.
_POINTS_A_UNIT = 12
# The sd of the prior that holds a derived quantity at a value: of its log, or if signed its own.
_HELD, _HELD_SIGNED = 3e-4, 1e-5


class Role(StrEnum):
    """What a parameter is to a fit, if it is not one of the model's constants."""

    INITIAL = "initial"
    KNOT = "knot"
    DRIFT_SD = "drift-sd"
    REPORTING = "reporting"
    NOISE = "noise"


class _Settled(Cases):
    """Cases that a fit asks the same of many times. Users' own may be edited, so do not cache."""

    days = cached_property(Cases.days.fget)  # type: ignore[attr-defined]
    _with_active = cached_property(Cases.with_active)

    def with_active(self) -> Cases:
        return self._with_active


@dataclass(frozen=True)
class _MovingTable(Table):
    """A dated table in a fit whose day 0 is estimated. Its days count from the time `since`."""

    def parameters(self, target: Parameter) -> tuple[Parameter, ...]:
        return (*super().parameters(target), Parameter("since", 0.0, "day", fit=False))

    def breaks(self, own: Values) -> list[Array]:
        return [days + own["since"] for days in super().breaks(own)]

    def apply(self, base: Array, t: Float[Array, ""], piece: Int[Array, ""], own: Values) -> Array:
        return super().apply(base, t - own["since"], piece, own)


@dataclass(frozen=True)
class Setup:
    """A problem, with what is needed to put its results into names and dates.

    Args:
        scenario: As stated, with no knots.
        reports: On the points of the grid.
        pooled: Whether counts have one report for each segment.
        unused: The constants that would have been free, had any fitted series depended on them.
        held: The constants that would have been free, had no rate drifted.
        cut: The parameters and derived quantities that the data may not move, each with the sd of
            its log.
    """

    problem: Problem
    scenario: Scenario
    cases: Cases
    free: tuple[FreeParameter, ...]
    derived_priors: Mapping[str, Distribution]
    grid: Grid
    reports: Reports
    pooled: bool
    roles: Mapping[str, Role]
    notes: tuple[Finding, ...]
    unused: tuple[str, ...]
    held: tuple[str, ...] = ()
    cut: Mapping[str, float] = field(default_factory=dict)

    @property
    def model(self) -> Model:
        return self.scenario.model

    @property
    def observations(self) -> tuple[Observation, ...]:
        return self.problem.observations

    @property
    def fixed_derived(self) -> dict[str, float]:
        """The derived quantities that a narrow prior holds at a value."""
        priors, narrow = self.derived_priors.items(), ((_HELD,), (_HELD_SIGNED,))
        return {name: prior.arguments[0] for name, prior in priors if prior.arguments[1:] in narrow}

    @property
    def has_heavy_tails(self) -> bool:
        return bool(self.problem.drifts.report_tails < NO_TAILS)

    @property
    def guess(self) -> Float[Array, " free"]:
        return np.array([each.working(each.guess) for each in self.free], float)

    @property
    def rows(self) -> Int[Array, " rows"]:
        """The grid's point for each row of the data."""
        return self.grid.at(self.cases.days)

    @property
    def window(self) -> slice:
        """The part of the grid from the first report to the last."""
        return slice(int(self.grid.at(0)), None)

    def values(self, w: Float[Array, " free"]) -> dict[str, Any]:
        """Give every fixed and free value, by name."""
        return {n: np.asarray(x).tolist() for n, x in self.problem.space.named(w).items()}

    def changed(self, **numbers: Any) -> "Setup":
        return replace(self, problem=replace(self.problem, **numbers))

    def with_free(self, free: Sequence[FreeParameter]) -> "Setup":
        space = ParameterSpace.of(free, self.problem.space.fixed)
        return replace(self.changed(space=space), free=tuple(free))

    def derived_precision(self, name: str, near: float) -> float:
        """The precision of a derived quantity's prior on its working scale, near a value there."""
        prior = self.derived_priors[name]
        log = _takes_log(name, prior)
        ends = np.exp(near) * np.array([1e-3, 1e3]) if log else (near - 1, near + 1)
        return FreeParameter(name, ends[0], ends[0], ends[1], log, prior).prior_precision

    def with_cut(self, name: str, width: float) -> "Setup":
        """Narrow the lognormal prior of a derived quantity to `width` for the search."""
        median, sd = self.derived_priors[name].arguments
        priors = {**self.derived_priors, name: Distribution("lognormal", (median, width))}
        narrowed = self.changed(derived_arguments=padded_arguments(list(priors.values())))
        return replace(narrowed, derived_priors=priors, cut={**self.cut, name: sd})

    def with_reports(self, reports: Reports) -> "Setup":
        segments = self.problem.segments._replace(reports=reports.split(self.grid))
        return replace(self.changed(segments=segments), reports=reports)


def prepare(
    scenario: Scenario,
    cases: Cases,
    settings: Settings,
    on_cpu: bool = True,
    defaults: Values | None = None,
) -> Setup:
    """Build the problem exactly as it is stated. `defaults` replace the scenario's values."""
    cases = _Settled(**{part.name: getattr(cases, part.name) for part in fields(Cases)})
    for name in settings.asked & set(settings.fix):
        raise InputError(f"{name} is fixed, so it cannot also be free or have bounds or a prior.")
    settings = with_origin(settings, cases)
    scenario = _on_its_dates(without_drift_knots(scenario), cases, settings)
    model, after_lead = as_solved(scenario, LEAD in settings.asked)
    measured = covariate_values(scenario, cases, settings, settings.fix.get(LEAD, 0.0))
    if LEAD in settings.asked:
        after_lead += tuple(n for n in measured if n.endswith(".start") and n not in after_lead)
    settings = replace(settings, fix={n: x for n, x in settings.fix.items() if n not in measured})
    settings, derived = _derived_priors(settings, model)
    settings, uncertain = _uncertain_parameters(settings)
    derived |= uncertain
    observations = _observations(model, cases, settings)
    named = settings.named
    has_lead = bool(settings.fix.get(LEAD)) or LEAD in settings.asked

    days = {
        name: model.parameter(name).default for name in after_lead if name in model.all_parameters
    }
    stated = {**days, **scenario.parameters, **measured, **(defaults or {}), **settings.fix}
    stated = padded(model.covariates, stated)
    given = {n: x for n, x in stated.items() if n in model.all_parameters or n in model.elements}
    given["N"] = _population(model, cases, given)
    # Once the model starts before the data, the first reports no longer tell its initial values.
    known = {} if has_lead else from_first_reports(model, cases, observations)
    carrying = {
        e
        for name in model.infected
        for e in (name, *(f"{name}_{s}" for s in (model.strata.names if model.strata else ())))
    }
    given = {f"initial.{n}": x for n, x in known.items() if n not in carrying} | given
    size = None if has_lead else infected_size(model, cases, known)
    parameters = _model_parameters(model, cases, given, known, size)
    needed = influences(
        model, [*(each.formula for each in observations), *map(Formula, model.constraints)]
    )
    unused = [each.name for each in parameters if each.fit and each.name not in {*needed, *named}]
    parameters = [replace(each, fit=False) if each.name in unused else each for each in parameters]
    parameters, settings, shared = with_shared_initial(model, parameters, observations, settings)
    of_reports, of_noise = report_parameters(observations, cases, given["N"])
    parameters += [Parameter(LEAD, 14.0, "day", bounds=(0, _USUAL_LEAD), fit=False)]
    parameters += [TRANSMISSION_NOISE] * settings.stochastic
    parameters += [Parameter(REPORT_DELAY, 1.0, "factor", fit=False)] * (REPORT_DELAY in named)
    of_drifts = _drift_parameters(scenario.model, named)
    parameters += [*of_drifts, *of_reports]
    starts = [model.parameter(f"initial.{name}") for name in model.compartments]
    roles = {name: Role.INITIAL for each in starts for name in each.elements}
    roles |= {each.name: Role.INITIAL for each in shared}
    roles |= {each.name: Role.DRIFT_SD for each in of_drifts}
    for each in of_reports:
        roles |= dict.fromkeys(
            each.elements, Role.NOISE if each.name in of_noise else Role.REPORTING
        )
    # A default would say nothing of a measurement's units.
    unitless = [each.name for each in of_reports if each.name.startswith("scale.")]
    free, fixed = choose_free(
        parameters, settings, model.all_parameters, of_noise, [*unitless, *uncertain]
    )
    free = [
        each._replace(guess=uncertain[each.name].arguments[0]) if each.name in uncertain else each
        for each in free
    ]
    free = [_recurring(each, model, given, settings) for each in free]
    fixed |= {n: x for n, x in given.items() if n not in {each.name for each in free}}

    lead = _longest(LEAD, free, fixed, _LONGEST_LEAD)
    for name in [each.name for each in of_reports if each.name.startswith("delay.")]:
        _longest(name, free, fixed, LONGEST_DELAY)
    taking_part = {*fixed, *(each.name for each in free)}
    by_weekday = any(has_weekdays(each, taking_part) for each in observations)
    spacing = 1 if by_weekday else max(int(days_per_unit(model) / _POINTS_A_UNIT), 1)
    if cases.days[-1] > _MOST_POINTS * spacing:
        raise InputError(
            f"The data run from {cases.span}, and {model.name} is fitted to at most "
            f"{_MOST_POINTS * spacing:,} days. Choose a window with --start and --end, or state "
            "the model in a longer time unit."
        )
    knots = _knots(scenario.model, cases)
    robust = bool(knots) and settings.likelihood == "auto"
    pooled = robust and not by_weekday and drifts(scenario.model)[0][2].every % WEEK == 0
    if pooled and settings.default_priors:
        free = [_with_weekly_prior(each, observations, taking_part) for each in free]
    intervals, notes = intervals_of(
        observations, cases, lead, settings.complete_rows, bool(settings.observe), pooled, robust
    )
    grid = Grid.over(
        np.hstack([cases.days, *(own.start[:1] for own in intervals)]), lead, spacing, knots
    )
    reports, gathering = lay_out(observations, intervals, cases, grid, pooled)
    if REPORT_DELAY in uncertain:
        sds = [sd_of_share(cases, x.column, grid.days) * (x.counts == "new") for x in observations]
        gathering = gathering._replace(lateness=-np.array(sds) / settings.cut[REPORT_DELAY])
    # A prior holds these, so they use up no report.
    told = [
        x
        for x in free
        if x.name not in uncertain and not (x.prior and x.name.startswith("weekday."))
    ]
    _check_enough(observations, intervals, told or free, cases)
    _check_knots(grid, reports, scenario.model, cases)

    if unused:
        keep = "they keep their defaults" if unused[1:] else "it keeps its default"
        notes.append(
            note("unused-parameters", f"No fitted series depends on {listed(unused)}, so {keep}.")
        )

    settled = {
        model.parameter(n).name.removeprefix("initial.")
        for n in {*given, *named}
        if n in model.elements or n in model.all_parameters
    }
    earlier, how_many = (
        (None, 0.0) if has_lead else earlier_cases(model, cases, observations, settled)
    )
    # With drifts the search's own states give the curves, so they count for the outputs too.
    formulas = [
        *(each.formula for each in observations),
        *(model.outputs.values() if knots else ()),
    ]
    structure = Structure(
        model,
        observations,
        tuple(counted_flows(formulas)),
        tuple((name, prior.family, _takes_log(name, prior)) for name, prior in derived.items()),
        after_lead,
        earlier,
        settings.solver,
        on_cpu,
        shared_initial=shared,
    )
    moving = [drift for _, _, drift in drifts(scenario.model)]
    steps = 1 if knots or settings.solver is not None else 2
    problem = Problem(
        structure,
        ParameterSpace.of(free, fixed),
        Segment.along(grid, gathering, reports),
        np.asarray(grid.count),
        Drifts(
            np.array([drift.sd for drift in moving], float),
            np.array([drift.momentum for drift in moving], float),
            np.asarray(HEAVY_TAILS if robust else NO_TAILS),
            np.asarray(HEAVY_TAILS),
        ),
        AdaptiveSteps(stiff=True)
        if model.stiff and settings.solver is None
        else FixedSteps(np.asarray(steps)),
        np.asarray(lead > 0),
        np.asarray(how_many),
        padded_arguments(list(derived.values())),
        np.ones(len(derived)),
    )
    return Setup(
        problem,
        scenario,
        cases,
        tuple(free),
        derived,
        grid,
        reports,
        pooled,
        roles,
        tuple(notes),
        tuple(unused),
        cut={name: settings.cut[name] for name in uncertain},
    )


def with_origin(settings: Settings, cases: Cases) -> Settings:
    """Turn the date of an origin into a fixed lead."""
    if settings.origin is None:
        return settings
    if LEAD in settings.named:
        raise InputError(f"The origin sets {LEAD}. Give one or the other.")
    origin = parse_moment(settings.origin, cases.dated, "--origin")
    lead = to_days(cases.table.index)[0] - to_days(pd.Index([origin]))[0]
    if lead < 0:
        raise InputError(
            f"The origin, {spoken(origin)}, is after the first report. Give an earlier one, or "
            "drop the early reports with --start."
        )
    return replace(settings, fix={**settings.fix, LEAD: float(lead)})


def _on_its_dates(scenario: Scenario, cases: Cases, settings: Settings) -> Scenario:
    """Count dates from the model's day 0, or from the first report if that day is estimated."""
    if not scenario.dated:
        return scenario
    if not cases.dated:
        return starting_on(scenario, None)
    lead = Parameter(LEAD, 0.0, "day").checked(settings.fix.get(LEAD, 0.0))
    return starting_on(
        scenario, cases.table.index[0] - datetime.timedelta(round(np.clip(lead, 0, _LONGEST_LEAD)))
    )


def as_solved(scenario: Scenario, free_lead: bool) -> tuple[Model, tuple[str, ...]]:
    """Give the model that is solved, and its parameters that move with a free lead."""
    model = in_segments(scenario.model) if drifts(scenario.model) else scenario.model
    if not (free_lead and scenario.dated):
        return model, ()
    variations, moving = [], dated_times(scenario)
    for target, prefix, schedule in model.variations:
        if isinstance(schedule, Table) and prefix in scenario.dated:
            schedule = _MovingTable(schedule.days, schedule.values, schedule.between)
            moving.append(f"{prefix}.since")
        variations.append(Variation(target, prefix, schedule))
    return replace(model, variations=tuple(variations)), tuple(moving)


def _takes_log(name: str, prior: Distribution) -> bool:
    """Whether a derived quantity's working scale is its logarithm: it cannot be negative."""
    return name not in SIGNED or prior.support[0] >= 0


def _derived_priors(settings: Settings, model: Model) -> tuple[Settings, dict[str, Distribution]]:
    """Take what the settings say of R0 and the like out of them, and give it as priors."""
    names = [name for name in AT_START if name not in model.all_parameters]
    found = {}
    for name in (name for name in names if name in settings.named):
        if not infections(model):
            raise InputError(f"{model.name} has no flow of infection, and so no {name}.")
        if name in settings.fix and name in SIGNED:
            value = Parameter(name, 0.0, "number").checked(settings.fix[name])
            found[name] = Distribution("normal", (value, _HELD_SIGNED))
        elif name in settings.fix:
            value = Parameter(name, 1.0, "factor").checked(settings.fix[name])
            if value <= 0:
                raise InputError(f"{name} can be held only at a value over 0.")
            found[name] = Distribution("lognormal", (value, _HELD))
        elif name in settings.priors and name not in settings.bounds:
            found[name] = Distribution.parse(settings.priors[name])
        if name not in found or found[name].support[1] < math.inf:
            raise InputError(
                f"{name} follows from the parameters, so it takes no bounds. Fix it, or give it a "
                f'prior with no upper limit, such as "{name}=lognormal(2, 0.3)".'
            )
    fix = {name: value for name, value in settings.fix.items() if name not in found}
    priors = {name: prior for name, prior in settings.priors.items() if name not in found}
    free = [name for name in settings.free if name not in found]
    return replace(settings, fix=fix, priors=priors, free=free), found


def _uncertain_parameters(settings: Settings) -> tuple[Settings, dict[str, Distribution]]:
    """Take the priors that hold the parameters in `cut` out of the settings, which free them."""
    found = {n: Distribution.parse(x) for n, x in settings.priors.items() if n in settings.cut}
    priors = {name: prior for name, prior in settings.priors.items() if name not in found}
    return replace(settings, priors=priors, free=(*settings.free, *found)), found


def _observations(model: Model, cases: Cases, settings: Settings) -> tuple[Observation, ...]:
    observe = dict(settings.observe)
    if settings.noise:
        usual = default_series(model, cases, settings.likelihood)
        observe = observe or {name: {} for name in usual}
        for name, likelihood in settings.noise.items():
            given = observe.get(name, {})
            given = {"of": given} if isinstance(given, str) else given
            observe[name] = (
                {**given, "likelihood": likelihood} if isinstance(given, Mapping) else given
            )
    return choose_observations(model, cases, observe, settings.likelihood)


def _population(model: Model, cases: Cases, given: Mapping[str, Any]) -> float:
    own = model.parameter("N")
    stated = None if own.default == DEFAULT_POPULATION and not model.strata else own.default
    population = given.get("N", cases.population or stated)
    if population is None:
        raise InputError("The population is not known. Give it with --population.")
    population = own.checked(population)
    # Where people can be infected again, or are born, a total can outnumber them.
    renewed = any(
        flow.target == model.compartments[0]
        for flow in model.flows
        if flow.source or _born(model, flow, given)
    )
    largest = _largest_counts(cases, totals=not renewed)
    if largest.max() > population:
        raise InputError(
            f"There are more {largest.idxmax()} ({largest.max():,.0f}) than people "
            f"({population:,.0f}). Check --population."
        )
    return population


def _born(model: Model, flow: Any, given: Mapping[str, Any]) -> bool:
    """Tell whether a flow from outside is switched on: none of its parameters is zero."""
    names = set(getattr(flow.rate, "names", ())) & set(model.all_parameters)
    return all(np.any(given.get(name, model.parameter(name).default)) for name in names)


def _largest_counts(cases: Cases, totals: bool = True) -> pd.Series:
    columns = [c for c, s in cases.series.items() if s.is_count and (totals or not s.accumulates)]
    largest = [np.fmax.reduce(cases.table[column].to_numpy(float)) for column in columns]
    return pd.Series(largest, columns, float)


def _model_parameters(
    model: Model, cases: Cases, given: Values, known: Mapping[str, float], size: float | None
) -> list[Parameter]:
    """List the model's parameters, with defaults and bounds that suit these data."""
    values = checked(model, given)
    replaced = {target for target, _, schedule in model.variations if schedule.replaces}
    parameters, largest = [], _largest_counts(cases)
    for name, parameter in model.all_parameters.items():
        if not parameter.elements:
            continue
        compartment = name.removeprefix("initial.")
        stated = any(element in given for element in (name, *parameter.elements))
        fit = parameter.fit and name not in replaced
        parameter = replace(parameter, default=values[name].tolist(), fit=fit)
        if compartment in model.compartments:
            around = values[name].sum() if stated else known.get(compartment, size or 1.0)
            unknown_size = size is None or not largest.size
            sought = sought_around(parameter, max(around, 1.0), model, given["N"], unknown_size)
            parameter = replace(sought, default=parameter.default) if stated else sought
        elif name == "N" and parameter.bounds is None:
            least = min(max([1.0, *largest.dropna()]), given["N"] / 2)
            parameter = replace(parameter, bounds=(least, max(given["N"], cases.population or 0)))
        elif parameter.kind == "day" and parameter.bounds is None:
            time, last = float(values[name].max()), cases.days[-1] / days_per_unit(model)
            parameter = replace(parameter, bounds=(min(time, 0), max(2 * time, last, 1)))
        parameters.append(parameter)
    return parameters


def _recurring(
    free: FreeParameter, model: Model, given: Values, settings: Settings
) -> FreeParameter:
    """Seek a season's peak over two periods, so that no peak lies on a bound alone."""
    for _, prefix, schedule in model.variations:
        name = f"{prefix}.period"
        if (
            isinstance(schedule, Seasonal)
            and free.name == f"{prefix}.peak"
            and not (free.prior or free.name in settings.bounds or name in settings.asked)
        ):
            period = float(given.get(name, schedule.period))
            return free._replace(
                guess=free.guess % period, low=-period / 2, high=1.5 * period, period=period
            )
    return free


def report_parameters(
    observations: Sequence[Observation], cases: Cases, population: float
) -> tuple[list[Parameter], set[str]]:
    """List the parameters of the reporting and the noise, and name the latter."""
    found: dict[str, Parameter] = {}
    of_noise = set()
    table = cases.with_active().table
    for each in observations:
        columns = [other.column for other in observations if other.series.name == each.series.name]
        reports = [table[column].to_numpy(float) for column in columns]
        largest = float(np.nanmax(np.abs(reports), initial=0.0))
        largest = max(largest, 1.0) if each.series.is_count else largest or 1.0
        noise = [owned for own in each.noise.parameters(largest) for owned in each.owning(own)]
        effects = (
            p for own in effect_parameters(each, largest, population) for p in each.owning(own)
        )
        found |= {parameter.name: parameter for parameter in (*noise, *effects)}
        of_noise |= {parameter.name for parameter in noise}
    return list(found.values()), of_noise


def _with_weekly_prior(
    free: FreeParameter, observations: Sequence[Observation], names: set[str]
) -> FreeParameter:
    """Give a noise its weekly prior, since a knot for every report leaves little to go on."""
    for each in observations:
        if free.prior is None and each.noise.weekly_prior and each.spread_name(names) == free.name:
            prior = Distribution.parse(each.noise.weekly_prior)
            guess = float(np.clip(prior.arguments[1] / prior.arguments[0], free.low, free.high))
            return free._replace(prior=prior, guess=guess)
    return free


def _drift_parameters(model: Model, named: set[str]) -> list[Parameter]:
    found = [
        Parameter(
            f"{prefix}.sd", drift.sd, "factor", bounds=(min(1e-3, drift.sd / 2), 2), fit=False
        )
        for _, prefix, drift in drifts(model)
    ]
    for name in named - {
        *without_knots(model, dict.fromkeys(named)),
        *(each.name for each in found),
    }:
        raise InputError(f"A fit estimates every knot of a drift. Leave out {name}.")
    return found


def _knots(model: Model, cases: Cases) -> tuple[float, ...]:
    spacings = {drift.every for _, _, drift in drifts(model)}
    if len(spacings) > 1:
        raise InputError("The drifts of one model share their knots. Give each the same `every`.")
    return knot_days(cases.days[-1].item(), spacings.pop()) if spacings else ()


def _check_knots(grid: Grid, reports: Reports, model: Model, cases: Cases) -> None:
    for _, _, drift in drifts(model)[:1]:
        later = reports.used & (grid.days > 0)
        if max(len(np.unique(grid.segment[used])) for used in later) < _FEWEST_KNOTS:
            raise InputError(
                f"A rate that drifts needs reports from {_FEWEST_KNOTS} intervals of {drift.every} "
                f"days, and {cases.span} has fewer. Choose a longer window, or a model with "
                "constant rates."
            )


def _longest(name: str, free: Sequence[FreeParameter], fixed: Values, most: int) -> float:
    """Give the most days that a parameter can take, and refuse too many."""
    ends = [(each.low, each.high) for each in free if each.name == name]
    low, high = ends[0] if ends else (fixed.get(name, 0),) * 2
    if low < 0 or high > most:
        raise InputError(f"{name} must stay between 0 and {most} days.")
    return high


def _check_enough(
    observations: Sequence[Observation],
    intervals: Sequence[Intervals],
    free: Sequence[FreeParameter],
    cases: Cases,
) -> None:
    if not free:
        raise InputError("Every parameter is fixed, so there is nothing to fit. Use simulate.")
    names = list(dict.fromkeys(each.series.name for each in observations))
    for name in names:
        own = [
            (o, i) for o, i in zip(observations, intervals, strict=True) if o.series.name == name
        ]
        if not any(reports.fair.any() for _, reports in own):
            others = " ".join(f"--observe {other}" for other in names if other != name)
            instead = f", or fit the other series with {others}" if others else ""
            raise InputError(
                f"There is no usable report of {own[0][0].words} from {cases.span}. "
                f"Choose a longer window{instead}."
            )
    values = [own.value[own.fair] for own in intervals]
    bases = [
        x[:1].sum() * (each.counts == "total") for each, x in zip(observations, values, strict=True)
    ]
    if not any((x != base).any() for x, base in zip(values, bases, strict=True)):
        raise InputError(
            f"No new counts are reported from {cases.span}, so there is nothing to fit. Choose "
            "another window with --start and --end."
        )
    if (count := sum(map(len, values))) <= len(free):
        raise InputError(
            f"{count} reports cannot tell {len(free)} parameters. Choose a longer window, or fix "
            "some with --fix."
        )
