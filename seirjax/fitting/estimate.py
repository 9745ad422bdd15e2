"""One whole fit, from a scenario, data and settings to tables."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from seirjax.data.cases import Cases
from seirjax.errors import InputError, NoResultError
from seirjax.fitting import default_likelihood, tables
from seirjax.fitting.derived import derived_table
from seirjax.fitting.identifiability import findings, listed
from seirjax.fitting.misfit import describes_data, misfit_warning, missed_series
from seirjax.fitting.optimize.multistart import Progress
from seirjax.fitting.optimize.search import Optimum, search
from seirjax.fitting.posterior import nuts
from seirjax.fitting.posterior.laplace import TAILS, Laplace, laplace
from seirjax.fitting.posterior.other_modes import find_rivals, rival_warning, widened
from seirjax.fitting.posterior.profiles import profile
from seirjax.fitting.posterior.uncertainty import Linearized, Sampled, Spread
from seirjax.fitting.settings import Settings
from seirjax.fitting.setup import prepare
from seirjax.model.scenario import Scenario
from seirjax.model.values import checked
from seirjax.solvers.methods import FixedSteps

# Given a stage's name, a context that yields what to report its progress to.
Stages: TypeAlias = Callable[[str], AbstractContextManager[Progress | None]]
_NORMAL_DRAWS = 500


def silently(stage: str) -> AbstractContextManager[None]:
    return nullcontext()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimate:
    """What a fit found, as plain data. `seirjax.Fit` describes each part."""

    loss: float
    converged: bool
    describes_data: bool
    observed: dict[str, dict[str, str]]
    search: dict[str, Any]
    parameters: pd.DataFrame
    derived: pd.DataFrame
    fitted: pd.DataFrame
    covariance: pd.DataFrame
    profiles: pd.DataFrame | None = None
    draws: pd.DataFrame | None = None
    final_state: pd.DataFrame | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def best_fit(
    scenario: Scenario, cases: Cases, settings: Settings, on_cpu: bool, stages: Stages = silently
) -> tuple[Optimum, list[str]]:
    """The optimum, and notes on how it was set up."""
    with stages(f"Fitting from {settings.starts} starts") as progress:
        first = search(prepare(scenario, cases, settings, on_cpu), settings, progress)
    if other := default_likelihood.second_try(first, settings):
        with stages("Fitting again, since the totals stray") as progress:
            second = search(prepare(scenario, cases, other, on_cpu), other, progress)
        if default_likelihood.follows_better(second, first):
            return second, [*second.task.notes, default_likelihood.explanation(second, first)]
    return first, list(first.task.notes)


def estimate(
    scenario: Scenario, cases: Cases, settings: Settings, on_cpu: bool, stages: Stages = silently
) -> Estimate:
    if settings.intervals == "nuts":
        nuts.numpyro()
    optimum, notes = best_fit(scenario, cases, settings, on_cpu, stages)
    profiles, ends, posterior = None, None, None
    if settings.intervals == "profile":
        found = optimum.value
        with stages("Profiling") as progress:
            optimum, profiles, ends = profile(optimum, settings, progress)
        if optimum.value < found:
            notes.append(f"Profiling found a better optimum, by {found - optimum.value:.3g}.")
    _check_possible(optimum)
    normal, random = laplace(optimum), np.random.default_rng(settings.seed)
    spread: Spread = Linearized(optimum, normal, normal.shifts(_NORMAL_DRAWS, random))
    if settings.intervals == "nuts":
        with stages(f"Sampling {nuts.CHAINS} chains") as progress:
            posterior = nuts.sample(optimum, normal, settings.draws, settings.seed, progress)
        spread, ends = Sampled(posterior.outcomes), np.quantile(posterior.w, TAILS, axis=(0, 1))

    parameters = tables.parameter_table(optimum, normal, ends)
    derived = derived_table(optimum, normal, spread)
    missed = missed_series(optimum)
    warnings = [misfit_warning(optimum, missed)] if missed else []
    warnings += _of_the_search(optimum, settings) + findings(optimum, normal)
    draws = None
    if not posterior and (rivals := find_rivals(optimum, normal)):
        others = [tables.parameter_table(*rival, None) for rival in rivals]
        warnings += rival_warning(parameters, others[0])
        parameters = widened(parameters, others)
        spreads = [
            Linearized(*rival, rival.normal.shifts(_NORMAL_DRAWS, random)) for rival in rivals
        ]
        derived = widened(derived, [derived_table(s.optimum, s.normal, s) for s in spreads])
    if posterior:
        draws = tables.draw_table(optimum, posterior)
        parameters, derived = (tables.with_diagnostics(t, draws) for t in (parameters, derived))
        warnings += tables.sampling_warnings(parameters, draws)
    task, method = optimum.task, optimum.task.inputs.method
    names = [unknown.name for unknown in task.unknowns]
    return Estimate(
        loss=float(optimum.outcome.loss),
        converged=optimum.converged,
        describes_data=describes_data(optimum, missed),
        observed={
            c.series: {"of": c.formula.text, "counts": c.counts, "likelihood": c.likelihood}
            for c in task.problem.channels
        },
        search={
            "objective": optimum.value,
            "starts": settings.starts,
            "agreed": optimum.agreeing,
            "failed": optimum.failed,
            "steps_a_day": int(method.steps) if isinstance(method, FixedSteps) else None,
            "bounds": {unknown.name: [unknown.low, unknown.high] for unknown in task.unknowns},
            "priors": {u.name: str(u.prior) for u in task.unknowns if u.prior},
            "on_log_scale": [unknown.name for unknown in task.unknowns if unknown.log],
        },
        parameters=parameters,
        derived=derived,
        fitted=tables.fitted_table(optimum, normal, spread, random),
        covariance=pd.DataFrame(normal.covariance, pd.Index(names, name="parameter"), names),
        profiles=profiles,
        draws=draws,
        notes=notes + _of_the_scatter(optimum, normal, sampled=bool(posterior)),
        warnings=warnings,
    )


def _check_possible(optimum: Optimum) -> None:
    """Constraints are a penalty, which bounds or fixed values can leave no way to avoid."""
    problem, values = optimum.task.problem, optimum.task.values(optimum.w)
    try:
        checked(problem.model, {name: x for name, x in values.items() if problem.in_model(name)})
    except InputError as error:
        raise NoResultError(f"The best fit is one that the model cannot take. {error}") from None


def _of_the_search(optimum: Optimum, settings: Settings) -> list[str]:
    said = []
    if not optimum.converged:
        said.append(
            "The optimizer stopped before it converged, so these values may not be the best. Try "
            "more --starts, the default --optimizer, or fewer free parameters."
        )
    if optimum.agreeing == 1 and settings.starts > 1:
        said.append(
            f"Only one of {settings.starts} starts reached this optimum, so there may be a better "
            "one. Try more --starts."
        )
    return said


def _of_the_scatter(optimum: Optimum, normal: Laplace, sampled: bool) -> list[str]:
    pairs = zip(optimum.task.problem.channels, normal.scatter, strict=True)
    doubted = [
        f"{channel.words} ({excess * run:.3g} times)"
        for channel, (excess, run) in pairs
        if excess * run > 1
    ]
    if not doubted:
        return []
    effect = "NUTS does not allow for that, so its intervals are too narrow"
    return [
        f"Errors are larger or more correlated than the likelihood assumes, which raises the "
        f"variance of {listed(doubted)}. {effect if sampled else 'The intervals allow for that'}."
    ]
