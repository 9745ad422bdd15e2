"""Putting a scenario, case data and settings together as a problem with its inputs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from seirjax.data.cases import Cases
from seirjax.data.timeline import parse_moment, spoken, to_days
from seirjax.errors import InputError
from seirjax.fitting.initial import from_first_reports, infected_size, sought_around
from seirjax.fitting.parameter_space import Unknown, choose_unknowns, observation_parameters
from seirjax.fitting.problem import LEAD, Free, Inputs, Problem
from seirjax.fitting.settings import Settings
from seirjax.model.drift import drifts
from seirjax.model.model import DEFAULT_POPULATION, Model
from seirjax.model.parameter import Parameter
from seirjax.model.scenario import Scenario
from seirjax.model.values import checked
from seirjax.observation.observation import LONGEST_DELAY, Channel
from seirjax.observation.reports import choose_channels, grid, lay_out
from seirjax.solvers.methods import AdaptiveSteps, FixedSteps

_LONGEST_LEAD = 3650


class _Settled(Cases):
    """Cases that a fit asks the same of many times. Users' own may be edited, so do not cache."""

    days = cached_property(Cases.days.fget)  # type: ignore[attr-defined]
    _with_active = cached_property(Cases.with_active)

    def with_active(self) -> Cases:
        return self._with_active


@dataclass(frozen=True)
class Task:
    problem: Problem
    inputs: Inputs
    unknowns: tuple[Unknown, ...]
    cases: Cases
    notes: tuple[str, ...]

    @property
    def first(self) -> int:
        """Where the first report's day stands in the grid."""
        return int(-self.inputs.days[0])

    @property
    def window(self) -> slice:
        """The part of the grid from the first report to the last."""
        return slice(self.first, self.first + int(self.cases.days[-1]) + 1)

    def values(self, w: np.ndarray) -> dict[str, float]:
        """Every fixed and free value, by name."""
        free = {u.name: float(u.natural(x)) for u, x in zip(self.unknowns, w, strict=True)}
        return {name: np.asarray(v).tolist() for name, v in self.inputs.fixed.items()} | free

    def with_inputs(self, **changes: Any) -> "Task":
        return replace(self, inputs=self.inputs._replace(**changes))


def prepare(scenario: Scenario, cases: Cases, settings: Settings, on_cpu: bool = True) -> Task:
    model = scenario.model
    if drifts(model):
        raise InputError(
            f"{model.name} has rates that drift, and this needs constant ones. To judge such a "
            "model, use backtest."
        )
    cases = _Settled(**{field.name: getattr(cases, field.name) for field in fields(Cases)})
    settings = _with_origin(settings, cases)
    channels = choose_channels(model, cases, settings)
    has_lead = settings.fix.get(LEAD) or LEAD in {
        *settings.free,
        *settings.bounds,
        *settings.priors,
    }
    given = {
        name: value
        for name, value in {**scenario.parameters, **settings.fix}.items()
        if name in model.all_parameters or name in model.elements
    }
    given["N"] = _population(model, cases, given)
    # Once the model starts before the data, the first reports no longer tell its initial values.
    known = {} if has_lead else from_first_reports(model, cases, channels)
    given = {f"initial.{n}": x for n, x in known.items() if n not in model.infected} | given

    size = 1.0 if has_lead else infected_size(model, cases, known)
    parameters = _model_parameters(model, cases, given, known, size)
    parameters += observation_parameters(channels, cases)
    unknowns, fixed = choose_unknowns(model, parameters, settings)
    free = {unknown.name: unknown for unknown in unknowns}
    fixed |= {name: value for name, value in given.items() if name not in free}

    lead = _longest(LEAD, free, fixed, _LONGEST_LEAD)
    for channel in channels:
        _longest(f"delay.{channel.series}", free, fixed, LONGEST_DELAY)
    reports, notes = lay_out(channels, cases, math.ceil(lead), settings)
    _check_enough(channels, reports, unknowns, cases)

    days = grid(cases, math.ceil(lead))
    # Day 0 of the epoch was a Thursday.
    weekdays = (days.astype(int) + to_days(cases.table.index)[0] + 3) % 7
    problem = Problem(
        model,
        channels,
        tuple(Free(u.name, u.log, u.prior.family if u.prior else None) for u in unknowns),
        on_cpu,
    )
    inputs = Inputs(
        {name: np.asarray(value, float) for name, value in fixed.items()},
        np.array([u.working(u.low) for u in unknowns], float),
        np.array([u.working(u.high) for u in unknowns], float),
        np.array([(*(u.prior.arguments if u.prior else ()), 0.0, 0.0)[:2] for u in unknowns]),
        days,
        weekdays,
        reports,
        AdaptiveSteps(stiff=True) if model.stiff else FixedSteps(np.asarray(2)),
    )
    return Task(problem, inputs, tuple(unknowns), cases, tuple(notes))


def _with_origin(settings: Settings, cases: Cases) -> Settings:
    """An origin is a fixed lead, given as a date."""
    if settings.origin is None:
        return settings
    if LEAD in {*settings.fix, *settings.free, *settings.bounds, *settings.priors}:
        raise InputError(f"The origin sets {LEAD}. Give one or the other.")
    origin = parse_moment(settings.origin, cases.dated, "--origin")
    lead = to_days(cases.table.index)[0] - to_days(pd.Index([origin]))[0]
    if lead < 0:
        raise InputError(
            f"The origin, {spoken(origin)}, is after the first report. Give an earlier one, or "
            "drop the early reports with --start."
        )
    return replace(settings, fix={**settings.fix, LEAD: float(lead)})


def _population(model: Model, cases: Cases, given: Mapping[str, Any]) -> float:
    own = model.parameter("N")
    stated = None if own.default == DEFAULT_POPULATION else own.default
    population = given.get("N", cases.population or stated)
    if population is None:
        raise InputError("The population is not known. Give it with --population.")
    population = own.checked(population)
    largest = cases.table.max()
    # Where people can be infected again, cases can outnumber them.
    if any(flow.target == model.compartments[0] and flow.source for flow in model.flows):
        largest = largest.drop(["cases", "recovered"], errors="ignore")
    if largest.max() > population:
        raise InputError(
            f"There are more {largest.idxmax()} ({largest.max():,.0f}) than people "
            f"({population:,.0f}). Check --population."
        )
    return population


def _model_parameters(
    model: Model, cases: Cases, given: Mapping[str, Any], known: Mapping[str, float], size: float
) -> list[Parameter]:
    """The model's parameters, with defaults and bounds that suit these data."""
    values = checked(model, given)
    parameters = []
    for name, parameter in model.all_parameters.items():
        compartment = name.removeprefix("initial.")
        stated = any(element in given for element in (name, *parameter.elements))
        parameter = replace(parameter, default=values[name].tolist())
        if compartment in model.compartments:
            around = values[name].sum() if stated else known.get(compartment, size)
            sought = sought_around(parameter, max(around, 1.0), model, given["N"])
            parameter = replace(sought, default=parameter.default) if stated else sought
        elif name == "N" and parameter.bounds is None:
            least = min(max(float(cases.table.max().max()), 1.0), given["N"] / 2)
            parameter = replace(parameter, bounds=(least, max(given["N"], cases.population or 0)))
        elif parameter.kind == "day" and parameter.bounds is None:
            day = float(values[name].max())
            parameter = replace(parameter, bounds=(min(day, 0), max(2 * day, cases.days[-1], 1)))
        parameters.append(parameter)
    return parameters


def _longest(name: str, free: Mapping[str, Unknown], fixed: Mapping[str, Any], most: int) -> float:
    """The most days that a parameter can take, if that can be handled."""
    low, high = (free[name].low, free[name].high) if name in free else (fixed.get(name, 0),) * 2
    if low < 0 or high > most:
        raise InputError(f"{name} must stay between 0 and {most} days.")
    return high


def _check_enough(
    channels: tuple[Channel, ...], reports: Any, unknowns: list[Unknown], cases: Cases
) -> None:
    if not unknowns:
        raise InputError("Every parameter is fixed, so there is nothing to fit. Use simulate.")
    for channel, used in zip(channels, reports.used, strict=True):
        if not used.any():
            others = " ".join(f"--observe {c.series}" for c in channels if c != channel)
            instead = f", or fit the other series with {others}" if others else ""
            raise InputError(
                f"There is no usable report of {channel.words} from {cases.span}. "
                f"Choose a longer window{instead}."
            )
    if not (reports.observed != reports.base)[reports.used].any():
        raise InputError(
            f"No new counts are reported from {cases.span}, so there is nothing to fit. Choose "
            "another window with --start and --end."
        )
    if reports.used.sum() <= len(unknowns):
        raise InputError(
            f"{reports.used.sum()} reports cannot tell {len(unknowns)} parameters. Choose a longer "
            "window, or fix some with --fix."
        )
