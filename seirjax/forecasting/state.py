"""Setting a projection up from what a fit found."""

from dataclasses import replace

import numpy as np
import pandas as pd

from seirjax.data.cases import Cases
from seirjax.errors import InputError
from seirjax.fitting.drift.task import NO_REPORTS, prepare_chain
from seirjax.fitting.estimate import Estimate
from seirjax.fitting.outcome import tight_method
from seirjax.fitting.settings import Settings
from seirjax.fitting.setup import Task, prepare
from seirjax.forecasting.projection import Habits, Outlook
from seirjax.forecasting.quantiles import Footing
from seirjax.model.drift import drifts, in_segments, with_drift, with_knots, without_knots
from seirjax.model.model import Variation
from seirjax.model.scenario import Scenario
from seirjax.model.schedules import Step
from seirjax.observation.observation import Channel
from seirjax.solvers.methods import FixedSteps

# The hubs' two. The others are for a fit that has neither.
_USUAL = ("cases", "deaths")
TARGETS = {
    "cases": "wk inc case",
    "deaths": "wk inc death",
    "recovered": "wk inc recovery",
    "active": "wk end active",
    "hospitalized": "wk end hospitalized",
    "icu": "wk end icu",
}
# A projection meets faster rates than its fit did.
_FINER = 2


def footing_of(
    found: Estimate,
    given: Scenario,
    cases: Cases,
    settings: Settings,
    scalings: tuple[Variation, ...],
    on_cpu: bool,
) -> Footing:
    """`scalings` are further schedules, which apply after the last report."""
    model = given.model
    task, known, covariance = (_of_chain if drifts(model) else _of_constants)(
        found, given, cases, settings, on_cpu
    )
    # Transmission that was constant so far need not stay so.
    steady = [name for name in model.transmission if name not in [n for n, *_ in drifts(model)]]
    future = with_knots(model, ())
    for name in steady:
        future = with_drift(future, name)
    moving = [drift for _, _, drift in drifts(future)]
    habits = Habits(
        *(np.array([getattr(d, name) for d in moving], float) for name in Habits._fields)
    )
    leaders = np.minimum(np.arange(len(moving)), len(moving) - len(steady)).tolist()
    scalings, numbers = _as_numbers(scalings)
    future = in_segments(replace(future, variations=(*future.variations, *scalings)))

    targets, steps = _targets(task, found.fitted), found.search["steps_a_day"]
    method = FixedSteps(np.asarray(_FINER * steps)) if steps else tight_method(model)
    fitted = pd.DataFrame({t.series: found.fitted[f"{t.series}_fitted"] for t in targets})
    fixed = {**task.inputs.fixed, **numbers}
    inputs = task.inputs._replace(fixed=fixed, method=method, reports=NO_REPORTS, weekdays=None)
    outlook = Outlook(task.problem, future, targets)
    return Footing(outlook, inputs, habits, leaders, known, covariance, cases, fitted)


def _as_numbers(
    scalings: tuple[Variation, ...],
) -> tuple[tuple[Variation, ...], dict[str, np.ndarray]]:
    """Steps with their days and factors taken out, so that another what-if compiles nothing."""
    blank = []
    numbers: dict[str, np.ndarray] = {}
    for target, prefix, step in scalings:
        if isinstance(step, Step):
            own = {name: value for name, value in vars(step).items() if value is not None}
            numbers |= {f"{prefix}.{name}": np.asarray(value, float) for name, value in own.items()}
            step = Step(**dict.fromkeys(own, 1.0))
        blank.append(Variation(target, prefix, step))
    return tuple(blank), numbers


def _of_chain(
    found: Estimate, given: Scenario, cases: Cases, settings: Settings, on_cpu: bool
) -> tuple[Task, np.ndarray, np.ndarray]:
    given = replace(given, parameters=without_knots(given.model, given.parameters))
    task = prepare_chain(given, cases, settings, on_cpu).task
    try:
        known, covariance = (np.array(found.search["last_point"][k], float) for k in ("at", "cov"))
        sound = covariance.shape == known.shape * 2 and np.isfinite(covariance + known).all()
    except (KeyError, TypeError, ValueError):
        sound = False
    if not sound:
        raise InputError("This fit lacks the state on its last day. Run the fit again.")
    return task.with_inputs(days=cases.days[-1:].astype(float)), known, covariance


def _of_constants(
    found: Estimate, given: Scenario, cases: Cases, settings: Settings, on_cpu: bool
) -> tuple[Task, np.ndarray, np.ndarray]:
    task = prepare(given, cases, replace(settings, observe=found.observed), on_cpu)
    names, estimates = [unknown.name for unknown in task.unknowns], found.parameters["estimate"]
    if set(names) != set(found.covariance):
        raise InputError("This fit's parameters are not those of its model. Run the fit again.")
    w = np.array([unknown.working(estimates[unknown.name]) for unknown in task.unknowns])
    # The grid must end on the last report. Its padding goes first, unless a delay would read that.
    days = task.inputs.days[: task.window.stop]
    if not estimates.index.str.startswith("delay.").any():
        days = np.pad(days, (len(task.inputs.days) - len(days), 0), "edge")
    return task.with_inputs(days=days), w, found.covariance.loc[names, names].to_numpy()


def _targets(task: Task, fitted: pd.DataFrame) -> tuple[Channel, ...]:
    model = task.problem.model
    channels = {channel.series: channel for channel in task.problem.channels}
    # A fit of active cases, recoveries and deaths also speaks to their sum.
    if "cases_fitted" in fitted and "cases" not in channels:
        channels["cases"] = Channel("cases", model.outputs["cases"], "new", "negbin")
    names = [name for name in _USUAL if name in channels] or channels
    return tuple(channels[name] for name in names)
