"""An ensemble from a fit: its draws in the scenario's terms, and its drifts carried on."""

import math
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from seirjax.fitting.result import Fit
from seirjax.fitting.storage.replay import recorded_setup
from seirjax.model.arrays import Array
from seirjax.model.parameter import Parameter
from seirjax.model.scenarios.changes import dated_times
from seirjax.model.scenarios.scenario import without_drift_knots
from seirjax.model.values import flatten
from seirjax.model.varying.course import with_courses
from seirjax.model.varying.drift import WEEK, drifts
from seirjax.observation import case_counts
from seirjax.observation.observation import Observation, choose_observations, formulas_of
from seirjax.observation.reports import intervals_of
from seirjax.problems.problem import LEAD, Problem, evaluate
from seirjax.problems.setup import Setup, report_parameters
from seirjax.projection.ensemble import Ensemble, Knots
from seirjax.projection.future_drift import LEAST_R, drift_rule, knot_names, weekly_changes
from seirjax.projection.policy import ForecastPolicy
from seirjax.projection.readings import Wanted, run
from seirjax.runtime.programs import even_groups
from seirjax.solvers.stochastic import TRANSMISSION_NOISE

_DRAWS_AT_ONCE = 256


def reported_series(fit: Fit) -> tuple[Observation, ...]:
    """What the fit observed. One of active cases, recoveries and deaths speaks to their sum too."""
    observe = dict(fit.observed)
    if f"{case_counts.CASES}_fitted" in fit.fitted:
        observe.setdefault(case_counts.CASES, {})
    return choose_observations(fit.stated.model, fit.cases, observe, "auto")


def ensemble_of(fit: Fit, table: pd.DataFrame, weekdays: bool = False) -> Ensemble:
    """Restate rows of a fit's parameters, such as `fit.sample` gives, up to its last report.

    A parameter with no column keeps its estimate. Call it in 64-bit mode.

    Args:
        weekdays: Keep the weekdays' factors, which a whole week cancels.
    """
    setup, estimates = recorded_setup(fit), fit.parameters["estimate"]
    scenario = without_drift_knots(fit.scenario)
    model, observations = with_courses(scenario.model), reported_series(fit)
    scenario = replace(scenario, model=model, series=formulas_of(model, observations))
    of_reports, of_noise = report_parameters(observations, fit.cases, estimates["N"])
    known = [*of_reports, Parameter(LEAD, 0.0, "day"), TRANSMISSION_NOISE]
    outside = {
        name: (float(estimates[name]), about)
        for about in known
        for name in about.elements
        if name in estimates and name not in of_noise and (weekdays or not about.labels)
    }
    drawn = pd.DataFrame({n: table.get(n, estimates[n]) for n in fit.covariance}, table.index)
    columns = _of_model(fit, setup, drawn) | {
        name: drawn[name].to_numpy(float) for name in outside if name in drawn
    }
    lead = estimates.get(LEAD, 0.0)
    reports, _ = intervals_of(observations, fit.cases, lead, fit.settings.complete_rows, True)
    times = {name for name, (each, _) in fit.scenario.model.elements.items() if each.kind == "day"}
    return Ensemble(
        scenario,
        len(table),
        columns,
        fit,
        outside,
        observations,
        tuple(reports),
        _knots(fit, setup, drawn),
        floating=frozenset(times - set(dated_times(fit.scenario))),
    )


def _of_model(fit: Fit, setup: Setup, drawn: pd.DataFrame) -> dict[str, Float[Array, " draws"]]:
    """The model's own values that differ by draw, and those that the fit works out from them."""
    stated, estimates, structure = (
        fit.scenario.parameters,
        fit.parameters["estimate"],
        setup.problem.structure,
    )
    own = {
        each.name: drawn[each.name].to_numpy(float) for each in setup.free if each.name in stated
    }
    for name in own:
        if setup.model.parameter(name).kind == "day":
            # The scenario's day 0 may not be the one that the fit counted from.
            own[name] = own[name] + stated[name] - estimates[name]
    if not (structure.shared_initial or structure.earlier_cases):
        return own
    w = np.transpose([each.working(drawn[each.name]) for each in setup.free])
    parts = [
        evaluate(_initial_values, setup.problem, w[rows])
        for rows in even_groups(len(w), _DRAWS_AT_ONCE)
    ]
    initial = jax.tree.map(lambda *x: np.concatenate(x)[: len(w)], *parts)
    return own | {
        name: x
        for name, x in initial.items()
        if name in stated and (np.ptp(x) or x[0] != stated[name])
    }


def _initial_values(problem: Problem, w: Float[Array, "draws free"]) -> dict[str, Array]:
    model = problem.model
    names = [e for name in model.compartments for e in model.parameter(f"initial.{name}").elements]

    def of_draw(w: Array) -> dict[str, Array]:
        values = flatten(model, problem.model_values(w))
        return {name: values[name] + 0 * w[0] for name in names}

    return jax.lax.map(of_draw, w)


def _knots(fit: Fit, setup: Setup, drawn: pd.DataFrame) -> Knots | None:
    count = len(setup.grid.knots)
    if not count:
        return None
    names = [knot_names(fit, prefix)[-count:] for _, prefix, _ in drifts(fit.stated.model)]
    levels = np.log(np.stack([drawn[own].to_numpy(float) for own in names], axis=1))
    return Knots(np.append(0.0, setup.grid.knots), np.pad(levels, [(0, 0), (0, 0), (1, 0)]))


def carried_on(
    ensemble: Ensemble, days: int, policy: ForecastPolicy, seed: list[int], on_cpu: bool = True
) -> Ensemble:
    """Run a fit's ensemble for so many days. Past the last report its drifts go on by `policy`."""
    fit, knots, random = ensemble.fit, ensemble.knots, np.random.default_rng(seed)
    assert fit is not None
    weeks = math.ceil((days - ensemble.scenario.days) / WEEK)
    if knots and weeks > 0:
        rule, log_r = drift_rule(fit, policy), np.zeros((ensemble.count, 1))
        if rule.pull.any() and "Rt" in fit.fitted:
            last = len(ensemble.days) - 1
            r = run(
                ensemble, Wanted(reproduction=True), lambda x, _: x.reproduction[:, last], on_cpu
            )
            log_r = np.log(np.maximum(r, LEAST_R))[:, None]
        level, slope = knots.levels[..., -1], knots.last_slopes
        changes = weekly_changes(policy, (ensemble.count, weeks, len(rule.sd)), random)
        ahead = rule.daily_levels(level, slope, log_r, random.permutation(changes))[..., WEEK::WEEK]
        later = knots.days[-1] + WEEK * np.arange(1, weeks + 1)
        knots = Knots(np.append(knots.days, later), np.concatenate([knots.levels, ahead], axis=-1))
    return replace(ensemble, scenario=replace(ensemble.scenario, days=days), knots=knots)
