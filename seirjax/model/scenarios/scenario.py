"""A scenario: a model with the numbers for one run of it."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from seirjax.errors import InputError, unknown
from seirjax.model.formulas.formula import Formula
from seirjax.model.model import Model, days_per_unit
from seirjax.model.values import checked
from seirjax.model.varying.covariates import sampled
from seirjax.model.varying.drift import drifts, with_knots, without_knots

_MOST_DAYS = 100_000


@dataclass(frozen=True)
class Scenario:
    """A model with the numbers for one run, from which every simulation starts.

    The numbers stand apart from the model, so that changing them compiles nothing.

    Args:
        parameters: Values that replace the model's defaults, initial values included, and those
            of its covariates.
        start: The date of day 0, if it has one.
        dated: The times that were given as dates, and so stay on their dates when day 0 moves:
            parameters such as `beta.step.at`, or whole schedules such as `beta.table`.
        series: Set by a fit: the model's curve for each series that was fitted. Batches and
            sensitivities take these as outputs.
    """

    model: Model
    parameters: Mapping[str, Any] = field(default_factory=dict)
    days: int = 180
    start: datetime.date | None = None
    name: str = ""
    description: str = ""
    dated: tuple[str, ...] = ()
    series: Mapping[str, Formula] = field(default_factory=dict, compare=False, repr=False)

    def __post_init__(self) -> None:
        checked(self.model, self.parameters)
        times = [name for name, (each, _) in self.model.elements.items() if each.kind == "day"]
        times += [f"{name}.start" for name in self.model.covariates]
        times += [variation.prefix for variation in self.model.variations]
        object.__setattr__(self, "dated", tuple(self.dated))
        for name in self.dated:
            if name not in times:
                raise unknown("time or schedule to keep on its date", str(name), times)
        if type(self.days) is not int or not 1 <= self.days <= _MOST_DAYS:
            raise InputError(
                f"days must be a whole number from 1 to {_MOST_DAYS:,}, not {self.days!r}."
            )
        if self.start is not None and not (
            isinstance(self.start, datetime.date) and 1 < self.start.year < 9700
        ):
            raise InputError(f"start must be a date from year 2 to 9699, not {self.start!r}.")


def covariate_notes(scenario: Scenario) -> list[str]:
    """Notes on the covariates whose values do not cover the run."""
    model, notes = scenario.model, []
    for name in (name for name in model.covariates if name in scenario.parameters):
        days, _ = sampled(name, scenario.parameters, days_per_unit(model))
        # A campaign gives no doses before its covariate's first.
        if len(days) > 1 and days[0] >= 1 and name not in (c.covariate for c in model.campaigns):
            notes.append(f"{name} has no value before day {days[0]:.0f}, and is held at its first.")
        if len(days) > 1 and days[-1] <= scenario.days - 1:
            notes.append(f"{name} has no value after day {days[-1]:.0f}, and is held at its last.")
    return notes


def without_drift_knots(scenario: Scenario) -> Scenario:
    """Remove each drift's knots, so that a fit can lay them anew."""
    if not drifts(scenario.model):
        return scenario
    parameters = without_knots(scenario.model, scenario.parameters)
    return replace(scenario, model=with_knots(scenario.model, ()), parameters=parameters)
