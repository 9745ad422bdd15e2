"""Putting a scenario with drifts, case data and settings together as a chain."""

from dataclasses import dataclass, replace

import numpy as np

from seirjax.data.cases import Cases
from seirjax.errors import InputError
from seirjax.fitting.drift.chain import Links
from seirjax.fitting.drift.opening import confounded
from seirjax.fitting.drift.pooling import Daily, Pooled, daily, pool
from seirjax.fitting.parameter_space import Unknown
from seirjax.fitting.problem import LEAD
from seirjax.fitting.settings import Settings
from seirjax.fitting.setup import Task, prepare
from seirjax.model.drift import drifts, in_segments, knot_days, with_knots, without_knots
from seirjax.model.model import Model
from seirjax.model.scenario import Scenario
from seirjax.observation.noise import LIKELIHOODS
from seirjax.observation.observation import Reports
from seirjax.solvers.methods import FixedSteps

# Arrays have room for a multiple of this many links, so that five years share one program.
_ROOM = 256
_FEWEST_REPORTS = 3
NO_REPORTS = Reports(None, None, None, None)


@dataclass(frozen=True)
class ChainTask:
    """`task` has only the constants as its unknowns, and segments in the place of the drifts."""

    task: Task
    links: Links
    # The user's model, with its knots laid.
    model: Model
    series: list[Daily]
    # For each channel, its spread: one to estimate, or a fixed number.
    spreads: list[Unknown | float]
    heavy_tails: bool
    # The constants that would have been free, had no rate drifted.
    held: tuple[str, ...] = ()

    @property
    def count(self) -> int:
        return int(self.links.count)


def laid_over(scenario: Scenario, cases: Cases) -> Scenario:
    """The scenario with the knots of its drifts over the data, and no values on them yet."""
    model = scenario.model
    spacings = {drift.every for _, _, drift in drifts(model)}
    if len(spacings) > 1:
        raise InputError("The drifts of one model share their knots. Give each the same `every`.")
    if not spacings:
        return scenario
    model = with_knots(model, knot_days(int(cases.days[-1]), spacings.pop()))
    return replace(scenario, model=model, parameters=without_knots(model, scenario.parameters))


def prepare_chain(scenario: Scenario, cases: Cases, settings: Settings, on_cpu: bool) -> ChainTask:
    """`scenario` is `laid_over` the cases."""
    chain = _prepared(scenario, cases, settings, on_cpu)
    asked = (*settings.free, *settings.bounds, *settings.priors)
    held = {
        unknown.name: unknown.guess
        for unknown in confounded(chain.task, [name for name, *_ in drifts(scenario.model)])
        if not {unknown.name, scenario.model.parameter(unknown.name).name} & set(asked)
    }
    if not held:
        return chain
    settings = replace(settings, fix={**settings.fix, **held})
    return replace(_prepared(scenario, cases, settings, on_cpu), held=tuple(held))


def _prepared(scenario: Scenario, cases: Cases, settings: Settings, on_cpu: bool) -> ChainTask:
    model, moving = scenario.model, [drift for _, _, drift in drifts(scenario.model)]
    _check_settings(model, settings)
    task = prepare(replace(scenario, model=in_segments(model)), cases, settings, on_cpu)
    channels, inputs = task.problem.channels, task.inputs
    if any(channel.counts == "total" for channel in channels):
        raise InputError(
            "A drift would follow the errors that build up in running totals. Fit new counts: "
            "leave out --likelihood sqrt."
        )

    names = [f"{LIKELIHOODS[c.likelihood].spread}.{c.series}" for c in channels]
    free = {unknown.name: unknown for unknown in task.unknowns}
    spreads = [free.get(name) or float(inputs.fixed.get(name, 1.0)) for name in names]
    kept = [index for index, name in enumerate(free) if name not in names]
    inputs = inputs._replace(
        **{part: getattr(inputs, part)[kept] for part in ("low", "high", "prior_arguments")},
        # Links hold the days and the reports, so the program does not depend on their number.
        days=np.zeros(1),
        weekdays=np.zeros(1, int),
        reports=NO_REPORTS,
        method=inputs.method if model.stiff else FixedSteps(np.asarray(1)),
    )
    problem = replace(task.problem, free=tuple(task.problem.free[index] for index in kept))
    unknowns = tuple(task.unknowns[index] for index in kept)
    task = replace(task, problem=problem, inputs=inputs, unknowns=unknowns)

    knots, every = np.array(moving[0].days, int), moving[0].every
    days = np.maximum(knots[:, None] + np.arange(-every, 1), 0)
    series = [daily(cases, channel) for channel in channels]
    pooled = [
        pool(one, channel.counts == "level", days[:, 1:])
        for one, channel in zip(series, channels, strict=True)
    ]
    if max(reports.used.sum() for reports in pooled) < _FEWEST_REPORTS:
        raise InputError(
            f"A rate that drifts needs reports from {_FEWEST_REPORTS} intervals of {every} days, "
            f"and {cases.span} has fewer. Choose a longer window, or a model with constant rates."
        )

    def roomy(rows: np.ndarray, mode: str = "constant") -> np.ndarray:
        return np.pad(rows, [(0, -len(rows) % _ROOM)] + [(0, 0)] * (rows.ndim - 1), mode)  # type: ignore[call-overload]

    links = Links(
        inputs,
        np.array([drift.sd for drift in moving]),
        np.array([drift.momentum for drift in moving]),
        np.asarray(len(knots)),
        roomy(days.astype(float), "edge"),
        Pooled(*(roomy(np.stack(parts, axis=1)) for parts in zip(*pooled, strict=True))),
    )
    return ChainTask(task, links, model, series, spreads, settings.likelihood == "auto")


def _check_settings(model: Model, settings: Settings) -> None:
    def refused(what: str, remedy: str) -> InputError:
        return InputError(f"{model.name} has rates that drift, and such a fit {what}. {remedy}.")

    if settings.intervals != "laplace":
        raise refused("has Laplace intervals only", "Leave out --intervals")
    if settings.optimizer != "gauss-newton":
        raise refused("converges only by Gauss-Newton", "Leave out --optimizer")
    if settings.origin is not None:
        raise refused("starts on the first report", "Leave out --origin")
    if settings.complete_rows:
        raise refused("pools each series on its own", "Leave out complete_rows")
    named = dict.fromkeys([*settings.fix, *settings.free, *settings.bounds, *settings.priors])
    for name in named:
        if name == LEAD:
            raise refused("starts on the first report", f"Leave out {name}")
        if name.startswith("weekday."):
            raise refused("pools the days of the week", f"Leave out {name}")
        if name.startswith("delay."):
            raise refused("takes a delay only as a compartment", f"Leave out {name}")
        if name not in without_knots(model, named):
            raise refused("estimates every knot", f"Leave out {name}")
