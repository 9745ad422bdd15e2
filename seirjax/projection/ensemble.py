"""`Ensemble`: a scenario, with draws of all that is uncertain in it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from seirjax.fitting.result import Fit
from seirjax.model.arrays import Array
from seirjax.model.formulas.formula import Formula
from seirjax.model.model import Model, Variation, days_per_unit
from seirjax.model.parameter import Parameter
from seirjax.model.scenarios.scenario import Scenario
from seirjax.model.values import checked, flatten, following
from seirjax.model.varying.course import NEVER
from seirjax.model.varying.drift import WEEK
from seirjax.model.varying.schedules import Step
from seirjax.observation.observation import Observation
from seirjax.observation.reports import Intervals
from seirjax.problems.problem import LEAD, Problem
from seirjax.problems.rollout import Chance, Draw, forward_problem
from seirjax.problems.setup import as_solved
from seirjax.solvers.methods import Method

# A drift's days are padded to a multiple of this, so that fits share a program.
_DAYS_AT_ONCE = 128


class Knots(NamedTuple):
    """Each draw's drifts: their log factors on some days since the first report."""

    days: Float[Array, " knots"]
    levels: Float[Array, "draws drifts knots"]

    @property
    def last_slopes(self) -> Float[Array, "draws drifts"]:
        """The change a week up to the last knot."""
        return np.diff(self.levels)[..., -1] * WEEK / np.diff(self.days)[-1]


@dataclass(frozen=True, eq=False)
class Ensemble:
    """All that a change can alter, and all that a rollout needs. Its days are the scenario's.

    Args:
        scenario: With a `Course` in the place of each fitted drift.
        columns: The values that differ from draw to draw, by the names that `--set` takes.
        outside: The values that are not the model's, such as `reporting.deaths`, with their kinds.
        reports: For each observation, what was reported. Its days count from the first report.
        floating: The times that count from each draw's own day 0, where the fit estimated that.
        longest_lead: That of the draws which these were picked from, so that their steps line up.
    """

    scenario: Scenario
    count: int
    columns: Mapping[str, Float[Array, " draws"]] = field(default_factory=dict)
    fit: Fit | None = None
    outside: Mapping[str, tuple[float, Parameter]] = field(default_factory=dict)
    observations: tuple[Observation, ...] = ()
    reports: tuple[Intervals, ...] = ()
    knots: Knots | None = None
    chance: Chance | None = None
    floating: frozenset[str] = frozenset()
    longest_lead: float = 0.0

    @property
    def model(self) -> Model:
        return self.scenario.model

    @cached_property
    def first_report(self) -> int:
        """The scenario's day of the first report."""
        return round(self.fit.parameters["estimate"].get(LEAD, 0.0)) if self.fit else 0

    @cached_property
    def days(self) -> Float[Array, " points"]:
        """The days that are solved for, since the first report. Some may precede day 0."""
        lead = self.columns.get(LEAD, self.outside.get(LEAD, (0.0,))[0])
        earliest = max(np.max(lead), self.first_report, self.longest_lead)
        return np.arange(-math.ceil(earliest), self._last + 1.0)

    @property
    def _last(self) -> int:
        return self.scenario.days - self.first_report

    @property
    def window(self) -> slice:
        """The part of `days` from the scenario's day 0 to its last."""
        return slice(len(self.days) - self.scenario.days - 1, len(self.days))

    @cached_property
    def values(self) -> dict[str, Any]:
        """Every single number by name. A drawn one is an array over the draws."""
        own = flatten(self.model, checked(self.model, self.scenario.parameters))
        return {**own, **{name: x for name, (x, _) in self.outside.items()}, **self.columns}

    @cached_property
    def _solved(self) -> tuple[Model, dict[str, float]]:
        """The model that is solved, and the shift of each time that keeps its date."""
        model, anchored = self.model, {}
        if LEAD in self.columns:
            model, moving = as_solved(self.scenario, True)
            times = [name for name, (each, _) in model.elements.items() if each.kind == "day"]
            times += [*moving, *(f"{name}.start" for name in model.covariates)]
            shift = -self.first_report / days_per_unit(model)
            anchored = {name: shift for name in times if name not in self.floating}
        if self.chance and (varied := [p.name for p in model.parameters if p.name != "N"]):
            # A stochastic day is cut into parts only if a rate varies. This has every scenario cut
            # it alike, and so use its random numbers alike.
            never = Variation(varied[0], "never", Step(NEVER, 1.0))
            model = replace(model, variations=(*model.variations, never))
        return model, anchored

    def solved_values(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Restate values of the scenario as its problem takes them."""
        return {name: x + self._solved[1].get(name, 0.0) for name, x in values.items()}

    def problem(
        self, formulas: Sequence[Formula], method: Method, on_cpu: bool = True, days: Any = None
    ) -> Problem:
        """The problem to roll out, by default over `days`. Other numbers compile nothing anew."""
        (model, anchored), stated = self._solved, self.scenario.parameters
        resolved = checked(model, stated)
        moving = {model.parameter(name).name for name in following(model, stated)}
        fixed = {name: x for name, x in resolved.items() if name not in moving}
        fixed |= {name: x for name, x in stated.items() if model.parameter(name).name in moving}
        times = resolved | flatten(model, resolved)
        fixed |= self.solved_values({name: times[name] for name in anchored})
        # A policy that adds compartments restates what each series observes.
        observations = tuple(
            replace(each, formula=Formula(self.scenario.series[each.column].text))
            for each in self.observations
        )
        return forward_problem(
            _without_numbers(model),
            fixed | {name: x for name, (x, _) in self.outside.items()},
            self.days if days is None else days,
            method,
            observations,
            formulas,
            after_lead=tuple(anchored),
            padded=days is None,
            on_cpu=on_cpu,
        )

    def draws(self, rows: Int[Array, " some"]) -> Draw:
        """Stack these draws, as a rollout that maps over them takes them."""
        drifts = None
        if self.knots:
            weights = self._interpolation
            drifts = (self.knots.levels[rows].reshape(-1, len(weights)) @ weights).reshape(
                len(rows), -1, weights.shape[1]
            )
        values = self.solved_values({name: x[rows] for name, x in sorted(self.columns.items())})
        return Draw(values, drifts, None, jax.tree.map(lambda x: x[rows], self.chance))

    @cached_property
    def _interpolation(self) -> Float[Array, "knots days"]:
        """Takes the log factors on the knots to those on each day, up to the last knot or later."""
        assert self.knots
        count = int(max(self.knots.days[-1], self._last) - self.days[0]) + 2
        days = self.days[0] + np.arange(count + -count % _DAYS_AT_ONCE)
        return np.stack([np.interp(days, self.knots.days, x) for x in np.eye(len(self.knots.days))])

    def first(self, count: int) -> "Ensemble":
        """Keep only the first draws."""
        return self.picked(np.arange(min(count, self.count)))

    def picked(self, rows: Int[Array, " some"]) -> "Ensemble":
        """Keep these draws, in this order. A draw may come more than once."""
        columns, chance = jax.tree.map(lambda x: x[rows], (dict(self.columns), self.chance))
        return replace(
            self,
            count=len(rows),
            columns=columns,
            chance=chance,
            knots=self.knots and self.knots._replace(levels=self.knots.levels[rows]),
            longest_lead=-self.days[0],
        )


def _without_numbers(model: Model) -> Model:
    """Blank each step's days and factor, which the values hold, so that others compile nothing."""
    variations = []
    for target, prefix, schedule in model.variations:
        if isinstance(schedule, Step):
            schedule = Step(1.0, 1.0, None if schedule.until is None else 1.0)
        variations.append(Variation(target, prefix, schedule))
    return replace(model, variations=tuple(variations))
