"""A fit's reports, and what any run of its model would expect them to be."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float

from seirjax.fitting.result import Fit
from seirjax.fitting.storage.replay import recorded_setup
from seirjax.model.arrays import Array
from seirjax.model.parameter import Parameter
from seirjax.model.scenarios.scenario import Scenario
from seirjax.model.values import checked
from seirjax.observation.grid import Grid
from seirjax.observation.reports import Intervals, intervals_of, lay_out
from seirjax.problems.problem import LEAD, Problem, evaluate
from seirjax.problems.rollout import Draw, forward_problem, rollout
from seirjax.problems.setup import report_parameters
from seirjax.solvers.methods import AdaptiveSteps


def _expected(problem: Problem) -> Float[Array, "segments rows steps"]:
    return rollout(problem, Draw({})).means[None]


def _going_on(own: Intervals, last: float) -> Intervals:
    """Past the last report, reports go on at their last spacing."""
    if not own.end.size:
        return own
    step = own.end[-1] - own.start[-1] or 1.0
    ends = np.arange(own.end[-1] + step, last + 1e-9, step)
    later = Intervals(ends - step, ends, np.nan * ends, 1 + 0 * ends, ends > last, 0 * ends)
    return Intervals(*map(np.concatenate, zip(own, later, strict=True)))


class Overlay:
    """Reports are counted as the fit counted them, so at its estimates the curves are the fit's."""

    def __init__(self, fit: Fit) -> None:
        self.fit, estimates, self._setup = fit, fit.parameters["estimate"], recorded_setup(fit)
        self.observations = self._setup.observations
        self._lead = float(estimates.get(LEAD, 0.0))
        known, of_noise = report_parameters(self.observations, fit.cases, estimates["N"])
        self._effects = [
            (name, about, float(estimates[name]))
            for about in known
            for name in about.elements
            if name in estimates and name not in of_noise
        ]
        self._intervals, _ = intervals_of(
            self.observations, fit.cases, self._lead, fit.settings.complete_rows, True
        )

    def parameters(self) -> Iterator[tuple[str, Parameter, float]]:
        """Those of the reporting that the fit used."""
        yield from self._effects

    def observed(self, row: int) -> pd.Series:
        """By the model's days."""
        own = self._intervals[row]
        return pd.Series(own.value[own.fair], own.end[own.fair] + round(self._lead))

    def expected(self, scenario: Scenario, effects: Mapping[str, float]) -> list[pd.Series]:
        """For each observation, with these values of the reporting's parameters changed."""
        cases, last = (
            self.fit.cases,
            max(scenario.days - round(self._lead), self.fit.cases.days[-1]),
        )
        intervals = [_going_on(own, last) for own in self._intervals]
        days = np.concatenate([[last], *(part for own in intervals for part in own[:2])])
        grid = Grid.over(days, self._lead, 1, ())
        _, gathering = lay_out(self.observations, intervals, cases, grid)
        values = {name: value for name, _, value in self._effects} | {LEAD: self._lead}
        problem = forward_problem(
            scenario.model,
            checked(scenario.model, scenario.parameters) | values | dict(effects),
            grid.days,
            AdaptiveSteps(rtol=1e-7, stiff=scenario.model.stiff),
            self.observations,
            gathering=gathering,
        )
        found = []
        for each, own, means in zip(
            self.observations, intervals, grid.joined(evaluate(_expected, problem)), strict=True
        ):
            points = grid.at(own.end) if each.counts == "new" else slice(None)
            found.append(pd.Series(means[points], grid.days[points] + round(self._lead)))
        return found
