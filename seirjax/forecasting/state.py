"""Where a forecast starts, and its rollouts from there while the rates go on drifting."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from seirjax.data.series import Series
from seirjax.fitting.result import Fit
from seirjax.fitting.storage.replay import final_state_of
from seirjax.fitting.summary.stochastic import FINAL
from seirjax.forecasting.reversion import Consensus, pooled
from seirjax.inference.outcome import tight_method
from seirjax.model.analysis.reproduction import effective_r_of
from seirjax.model.arrays import Array, Values, namespace
from seirjax.model.dynamics import compartments
from seirjax.model.model import Model, Variation
from seirjax.model.populations import infections
from seirjax.model.varying.course import courses, on_courses, with_courses
from seirjax.model.varying.drift import WEEK, drifts, with_drift
from seirjax.observation import case_counts
from seirjax.observation.observation import Observation
from seirjax.problems.final_state import from_names
from seirjax.problems.problem import Problem, evaluate
from seirjax.problems.rollout import Chance, Draw, rollout, with_values
from seirjax.projection.ensemble import Ensemble
from seirjax.projection.from_fit import ensemble_of
from seirjax.projection.future_drift import LEAST_R, DriftRule, drift_rule
from seirjax.projection.policy import ForecastPolicy
from seirjax.projection.readings import Wanted, run
from seirjax.solvers.derivatives import with_jacobian
from seirjax.solvers.methods import FixedSteps
from seirjax.solvers.stochastic_runs import side_by_side

# A forecast meets faster rates than its fit did.
_FINER = 2

Changes = Float[Array, "*draws weeks drifts"]


class Start(NamedTuple):
    """A draw on the last report, with each drift's log factor and its change a week there."""

    draw: Draw
    levels: Float[Array, "*draws drifts"]
    slopes: Float[Array, "*draws drifts"]


class Ahead(NamedTuple):
    """Each target's rise or level on each coming day, and the infected from the last report on."""

    targets: Float[Array, "*draws targets days"]
    infected: Float[Array, "*draws days+1"]


@dataclass(frozen=True)
class ForecastState:
    """All that a forecast takes from a fit.

    Args:
        unscaled: The model whose R the drifts are pulled by, if they are.
        leaders: For each drift, the one whose changes it shares.
        final: The state on the last report, by name: its `estimate`, and then its covariance.
        constants: The estimated parameters among those names.
    """

    fit: Fit
    problem: Problem
    unscaled: Model | None
    rule: DriftRule
    leaders: list[int]
    final: pd.DataFrame
    constants: tuple[str, ...]

    def from_estimate(self, changes: Changes) -> tuple[Array, Array, Array]:
        """The targets under each of `changes`, and under none with their Jacobian in `final`."""
        static = self.unscaled, tuple(self.final.index), self.constants
        arguments = self.rule, self.final["estimate"].to_numpy(float), changes
        return evaluate(_from_estimate, self.problem, *arguments, static=static, hot=True)

    def from_draws(
        self, rows: Int[Array, " draws"], changes: Changes, chance: Chance | None = None
    ) -> Ahead:
        """Go on from these rows of a sampled fit's draws, each with its own parameters."""
        fit, on_cpu = self.fit, self.problem.structure.on_cpu
        assert fit.draws is not None
        drawn = fit.draws.iloc[rows]
        known = {name.removeprefix(FINAL): x.to_numpy(float) for name, x in drawn.items()}
        start = _start(self.problem, self.constants, known)
        if not chance:
            past = ensemble_of(fit, drawn.reset_index(drop=True))
            state = run(past, Wanted(), lambda found, _: found.last, on_cpu)
            start = start._replace(draw=start.draw._replace(start=state))
            if knots := past.knots:
                # The regions' consensus moves each draw as it moves the estimate.
                own = [f"{prefix}.level" for prefix in courses(past.model)]
                shift = (self.final - final_state_of(fit, on_cpu))["estimate"][own].to_numpy()
                start.levels[:, : len(own)] = knots.levels[..., -1] + shift
                start.slopes[:, : len(own)] = knots.last_slopes
        start = start._replace(draw=start.draw._replace(chance=chance))
        arguments = self.rule, start, changes
        return evaluate(_from_draws, self.problem, *arguments, static=(self.unscaled,), hot=True)


def target_name(series: Series) -> str:
    """Name a target as the hubs do: `wk inc case`, `wk end icu`, `wk inc admissions 0-4`."""
    name = case_counts.HUB_NAMES.get(series.name, series.name)
    return " ".join(
        ["wk", "inc" if series.accumulates else "end", name, *filter(None, [series.group])]
    )


def forecast_state(
    fit: Fit,
    weeks: int,
    policy: ForecastPolicy,
    scalings: tuple[Variation, ...],
    others: Consensus | None,
    on_cpu: bool,
) -> ForecastState:
    """Set a forecast up. `scalings` are further schedules, which apply after the last report."""
    ensemble = ensemble_of(fit, pd.DataFrame(index=range(1)))
    model = future = ensemble.model
    moving = [name for name, *_ in drifts(fit.stated.model)]
    # Transmission that was constant so far need not stay so.
    steady = [] if fit.settings.stochastic else [n for n in model.transmission if n not in moving]
    for name in steady:
        future = with_drift(future, name)
    future = with_courses(replace(future, variations=(*future.variations, *scalings)))
    scenario = replace(ensemble.scenario, model=future)
    ahead: Ensemble = replace(ensemble, scenario=scenario, observations=_targets(ensemble))
    steps = fit.search["steps_a_day"]
    by_steps = steps and fit.settings.solver is None
    method = FixedSteps(np.asarray(_FINER * steps)) if by_steps else tight_method(model)
    final = pooled(final_state_of(fit, on_cpu), fit, others, policy)
    initial = {
        e for name in model.compartments for e in model.parameter(f"initial.{name}").elements
    }
    constants = [name for name in final.index if name in ensemble.columns and name not in initial]
    kept = [name for name in final.index if name in constants or name not in fit.covariance]
    return ForecastState(
        fit,
        ahead.problem((), method, on_cpu, fit.cases.days[-1] + np.arange(WEEK * weeks + 1)),
        model if moving and infections(model) else None,
        drift_rule(fit, policy, len(steady)),
        np.minimum(np.arange(len(moving) + len(steady)), len(moving)).tolist(),
        final.loc[kept, ["estimate", *kept]],
        tuple(constants),
    )


def _targets(ensemble: Ensemble) -> tuple[Observation, ...]:
    """Cases and deaths first, and then in place of their parts only series of other kinds."""
    every = ensemble.observations
    leading = [each for name in case_counts.FORECAST for each in every if each.series.name == name]
    others = [each for each in every if each.series.name not in case_counts.REPORTED]
    return (*leading, *others) if leading else every


def _start(problem: Problem, constants: tuple[str, ...], known: Values) -> Start:
    """Lay out the state that `known` gives by name. What it lacks starts at zero."""
    xp, zero = namespace(*known.values()), 0 * next(iter(known.values()))[..., None]
    levels, slopes = (
        xp.concatenate(
            [
                zero[..., :0],
                *(
                    zero + xp.asarray(known.get(f"{p}.{part}", 0.0))[..., None]
                    for p in courses(problem.model)
                ),
            ],
            -1,
        )
        for part in ("level", "slope")
    )
    draw = Draw({name: known[name] for name in constants}, start=from_names(problem, known))
    return Start(draw, levels, slopes)


def _ahead(
    problem: Problem, unscaled: Model | None, rule: DriftRule, start: Start, changes: Changes
) -> Ahead:
    model, draw, log_r = problem.model, start.draw, jnp.zeros(())
    if unscaled:
        # R is taken before any scaling, which the pull would otherwise undo.
        own, w = with_values(problem, draw.values), jnp.zeros(0)
        now, held = own.times(w, own.segment(0).days[0]), jnp.outer(start.levels, jnp.ones(2))
        values = on_courses(unscaled, own.model_values(w), now, held)
        r = effective_r_of(unscaled, now, draw.start.people, values)  # type: ignore[union-attr]
        log_r = jnp.log(jnp.maximum(r, LEAST_R))
    if courses(model):
        draw = draw._replace(drifts=rule.daily_levels(start.levels, start.slopes, log_r, changes))
    paths = rollout(problem, draw)
    # The first step has no length, and gives the level that the forecast starts from.
    rows = [
        jnp.diff(row) if each.counts == "level" and each.series.accumulates else row[1:]
        for each, row in zip(problem.observations, paths.amounts, strict=True)
    ]
    sizes = compartments(model, paths.people)
    infected = sum((sizes[name] for name in model.infected), 0 * sizes[model.compartments[0]])
    return Ahead(jnp.stack(rows), infected.reshape(len(infected), -1).sum(axis=1))


def _from_estimate(
    problem: Problem,
    unscaled: Model | None,
    names: tuple[str, ...],
    constants: tuple[str, ...],
    rule: DriftRule,
    estimates: Float[Array, " names"],
    changes: Changes,
) -> tuple[Array, Array, Array]:
    def targets(values: Array, changes: Changes) -> Array:
        start = _start(problem, constants, dict(zip(names, values, strict=True)))
        return _ahead(problem, unscaled, rule, start, changes).targets

    central, jacobian = with_jacobian(targets)(estimates, jnp.zeros_like(changes[0]))
    return jax.vmap(partial(targets, estimates))(changes), central, jacobian


def _from_draws(
    problem: Problem, unscaled: Model | None, rule: DriftRule, starts: Start, changes: Changes
) -> Ahead:
    one = partial(_ahead, problem, unscaled, rule)
    return side_by_side(one, problem.structure.on_cpu)(starts, changes)
