"""Setting a projection up from what a fit found."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from seirjax.data.cases import Cases
from seirjax.data.series import Series
from seirjax.fitting.result import Fit
from seirjax.fitting.storage.replay import final_state_of
from seirjax.forecasting.projection import Pull
from seirjax.forecasting.reversion import Consensus, goal, pooled
from seirjax.inference.outcome import tight_method
from seirjax.model.arrays import Array
from seirjax.model.dynamics import counted_flows
from seirjax.model.model import Model, Variation
from seirjax.model.populations import infections
from seirjax.model.scenarios.scenario import without_drift_knots
from seirjax.model.varying.covariates import padded
from seirjax.model.varying.drift import WEEK, drifts, in_segments, with_drift, without_knots
from seirjax.model.varying.schedules import Step
from seirjax.observation import case_counts
from seirjax.observation.expected import Gathering
from seirjax.observation.observation import Observation, choose_observations
from seirjax.problems.parameter_space import ParameterSpace, padded_arguments
from seirjax.problems.problem import NO_TAILS, Drifts, Problem, Segment, Structure
from seirjax.solvers.methods import FixedSteps

# A projection meets faster rates than its fit did.
_FINER = 2


@dataclass(frozen=True)
class ForecastState:
    """All that a projection takes from a fit. `project` describes the first parts."""

    problem: Problem
    fitted_model: Model | None
    estimates: pd.Series
    covariance: Float[Array, "names names"]
    pull: Pull
    # For each drift, the one whose changes it shares.
    leaders: list[int]
    cases: Cases
    fitted: pd.DataFrame


def target_name(series: Series) -> str:
    """In the manner of the forecast hubs: `wk inc case`, `wk end icu`, `wk inc admissions 0-4`."""
    name = case_counts.HUB_NAMES.get(series.name, series.name)
    return " ".join(
        ["wk", "inc" if series.accumulates else "end", name, *filter(None, [series.group])]
    )


def forecast_state(
    fit: Fit, scalings: tuple[Variation, ...], others: Consensus | None, on_cpu: bool
) -> ForecastState:
    """`scalings` are further schedules, which apply after the last report."""
    scenario = without_drift_knots(fit.scenario)
    model = future = scenario.model
    # Transmission that was constant so far need not stay so.
    steady = [name for name in model.transmission if name not in [n for n, *_ in drifts(model)]]
    for name in steady:
        future = with_drift(future, name)
    moving = [drift for _, _, drift in drifts(future)]
    sd, momentum, pull, trend = (
        np.array([getattr(d, n) for d in moving], float)
        for n in ("sd", "momentum", "pull", "trend")
    )
    estimates = fit.parameters["estimate"]
    for index, (_, prefix, drift) in enumerate(drifts(future)):
        # A trend that has held so far is no promise that it will.
        least = sd[index] if drift.towards == "trend" else 0.0
        sd[index] = max(estimates.get(f"{prefix}.sd", sd[index]), least)
    goals = [goal(fit, prefix, drift) for _, prefix, drift in drifts(fit.stated.model)]
    scalings, numbers = _as_numbers(scalings)
    future = in_segments(replace(future, variations=(*future.variations, *scalings)))

    # A whole week cancels the weekdays' factors.
    constants = without_knots(model, estimates.drop(list(fit.stated.model.elements)).to_dict())
    fixed = {n: x for n, x in constants.items() if not n.startswith("weekday.")}
    fixed |= {**padded(model.covariates, scenario.parameters), **numbers}
    state = pooled(final_state_of(fit, on_cpu), fit, others)
    state = state[~state.index.str.startswith(("initial.", "weekday."))]
    targets, steps = _targets(fit), fit.search["steps_a_day"]
    by_steps = steps and fit.settings.solver is None
    days = fit.cases.days[-1] + np.append(0.0, np.arange(WEEK + 1))
    ones = np.ones((1, len(targets), WEEK + 1))
    problem = Problem(
        Structure(
            future, targets, tuple(counted_flows(each.formula for each in targets)), on_cpu=on_cpu
        ),
        ParameterSpace.of([], fixed),
        Segment(days[None], Gathering(None, ones, ones > 0, 0 * ones)),
        np.asarray(1),
        Drifts(sd, momentum, np.asarray(NO_TAILS), np.asarray(NO_TAILS)),
        FixedSteps(np.asarray(_FINER * steps)) if by_steps else tight_method(model),
        np.asarray(False),
        np.asarray(0.0),
        padded_arguments([]),
    )
    return ForecastState(
        problem,
        in_segments(model) if drifts(model) and infections(model) else None,
        # A dated day counts from the scenario's day 0, which the fit's own may not be.
        pd.Series({name: fixed.get(name, x) for name, x in state["estimate"].items()}),
        state[list(state.index)].to_numpy(),
        Pull(pull, np.array([*goals, *[0.0] * len(steady)]), trend),
        np.minimum(np.arange(len(moving)), len(moving) - len(steady)).tolist(),
        fit.cases,
        fit.fitted,
    )


def _as_numbers(scalings: tuple[Variation, ...]) -> tuple[tuple[Variation, ...], dict[str, float]]:
    """Steps with their days and factors taken out, so that another what-if compiles nothing."""
    blank = []
    numbers: dict[str, float] = {}
    for target, prefix, step in scalings:
        if isinstance(step, Step):
            own = {name: value for name, value in vars(step).items() if value is not None}
            numbers |= {f"{prefix}.{name}": value for name, value in own.items()}
            step = Step(**dict.fromkeys(own, 1.0))
        blank.append(Variation(target, prefix, step))
    return tuple(blank), numbers


def _targets(fit: Fit) -> tuple[Observation, ...]:
    observe = dict(fit.observed)
    # A fit of active cases, recoveries and deaths also speaks to their sum.
    if f"{case_counts.CASES}_fitted" in fit.fitted and case_counts.CASES not in observe:
        observe[case_counts.CASES] = {}
    leading = {name: observe[name] for name in case_counts.FORECAST if name in observe}
    if leading:
        observe = leading | {n: x for n, x in observe.items() if n not in case_counts.REPORTED}
    return choose_observations(fit.stated.model, fit.cases, observe, "auto")
