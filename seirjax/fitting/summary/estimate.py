"""One whole fit, from a scenario, data and settings to tables."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from seirjax.data.cases import Cases
from seirjax.data.timeline import spoken
from seirjax.errors import InputError, NoResultError
from seirjax.fitting.defaults.attempts import Found, best_fit
from seirjax.fitting.defaults.natural_history import (
    NaturalHistory,
    generation_warnings,
    owed_to_the_disease,
)
from seirjax.fitting.diagnostics.identifiability import findings, judged, loose_status
from seirjax.fitting.diagnostics.misfit import (
    describes_data,
    falling_totals,
    misfit_warning,
    missed_series,
)
from seirjax.fitting.summary import stochastic, tables
from seirjax.fitting.summary.derived import derived_table
from seirjax.inference import nuts
from seirjax.inference.posterior import Posterior, Stages, silently
from seirjax.inference.search.mode import Mode
from seirjax.inference.search.search import start_count
from seirjax.inference.stochastic.choices import check_choices
from seirjax.io.readable import listed
from seirjax.model.analysis.units import rates_like_durations
from seirjax.model.scenarios.scenario import Scenario
from seirjax.model.values import checked
from seirjax.model.varying.drift import drifts
from seirjax.observation.late_reports import late_report_warnings
from seirjax.observation.observation import described
from seirjax.problems.settings import Settings
from seirjax.solvers.methods import FixedSteps, diffrax_solver

# A report this many standard deviations off has next to no weight under heavy tails.
_OUTLYING = 5.0
# Bounds for a knot's factor that only plots of pairs consult.
_ANY_FACTOR = [1e-300, 1e300]
_MOST_NAMED = 4


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimate:
    """What a fit found, as plain data. `seirjax.Fit` describes each part."""

    # None once reopened, if the model was written as Python functions.
    given: Scenario | None
    cases: Cases
    settings: Settings
    loss: float
    converged: bool
    describes_data: bool
    observed: dict[str, dict[str, Any]]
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


def find_mode(
    scenario: Scenario, cases: Cases, settings: Settings, on_cpu: bool, stages: Stages = silently
) -> Found:
    check_choices(scenario.model, settings)
    if settings.intervals == "nuts":
        nuts.numpyro()
    if settings.solver is not None:
        diffrax_solver(settings.solver)
    found = best_fit(scenario, cases, settings, on_cpu, stages)
    check_possible(found.mode)
    return found


def estimate(found: Found, posterior: Posterior, cases: Cases, settings: Settings) -> Estimate:
    _, history, notes, warnings, cure = found
    settings = replace(settings, starts=start_count(found.mode.setup, settings))
    mode, setup, others = posterior.mode, posterior.mode.setup, posterior.other_modes

    missed = missed_series(mode)
    warnings += [*rates_like_durations(setup.model, settings.fix), *falling_totals(mode)]
    if missed:
        warnings.append(misfit_warning(mode, missed, cure))
    warnings += late_report_warnings(setup.observations, setup.cases)
    search = _search_record(mode, settings)
    if posterior.sample:
        search["filter"] = stochastic.filter_record(mode, posterior.sample)
        warnings += stochastic.filter_warnings(mode, search["filter"])
    else:
        warnings += _of_drifts(mode, history)
        warnings += search_warnings(mode.converged, mode.agreeing, settings.starts or 1)
        warnings += stochastic.few_counts_warning(mode)
    warnings += findings(mode, posterior.normal, history.defaults)
    parameters, elsewhere = (
        tables.parameter_table(posterior),
        list(map(tables.parameter_table, others)),
    )
    if elsewhere:
        warnings += tables.other_mode_warning(parameters, elsewhere[0], history.defaults)
    parameters = tables.widened(parameters, elsewhere)
    derived = tables.widened(derived_table(posterior), list(map(derived_table, others)))
    draws, fitted = None, tables.fitted_table(posterior)
    if sample := posterior.sample:
        draws = stochastic.draw_table(posterior, sample)
        parameters, derived = (stochastic.with_moments(t, draws) for t in (parameters, derived))
        fitted = stochastic.with_filtered(fitted, posterior, sample)
    if posterior.chains:
        draws = tables.draw_table(mode, posterior.chains)
        parameters, derived = (tables.with_diagnostics(t, draws) for t in (parameters, derived))
        warnings += tables.sampling_warnings(parameters, draws)
    logs = [each.name for each in setup.free if each.log and not each.of_noise]
    parameters = judged(parameters, logs, loose_status(mode))
    derived = judged(
        derived,
        [n for n in derived.index if "_day." not in n and n != "growth_rate"],
        loose_status(mode),
    )
    derived = owed_to_the_disease(history, derived)
    warnings += generation_warnings(history, derived, setup.model)
    return Estimate(
        given=tables.with_its_knots(mode),
        cases=cases,
        settings=settings,
        loss=mode.outcome.loss,
        converged=stochastic.has_converged(search["filter"]) if sample else mode.converged,
        describes_data=describes_data(mode, missed),
        observed=described(setup.observations, setup.model),
        search=search
        | {
            "generation": history.known and history.known._asdict(),
            "missed": [each.words for each in missed],
            "cut": dict(setup.cut),
            "other_optima": [
                {
                    name: other.mode.setup.values(other.mode.w)[name]
                    for name in setup.problem.space.names
                }
                for other in others
            ],
        },
        parameters=parameters,
        derived=derived,
        fitted=fitted,
        covariance=tables.covariance_table(posterior),
        final_state=tables.final_state_table(mode, posterior.normal.covariance),
        profiles=posterior.profiles,
        draws=draws,
        notes=[*notes, *posterior.notes, *_on_the_method(posterior)],
        warnings=warnings,
    )


def _search_record(mode: Mode, settings: Settings) -> dict[str, Any]:
    setup, stepping, knots = mode.setup, mode.setup.problem.stepping, tables.knot_places(mode)
    priors = {each.name: each.prior for each in setup.free if each.prior} | dict(
        setup.derived_priors
    )
    return {
        "objective": mode.value,
        "starts": settings.starts,
        "agreed": min(mode.agreeing, settings.starts or 1),
        "failed": mode.failed,
        "steps_a_day": int(stepping.steps) if isinstance(stepping, FixedSteps) else None,
        "bounds": {each.name: [each.low, each.high] for each in setup.free}
        | dict.fromkeys(knots, _ANY_FACTOR),
        "priors": {
            name: str(prior) for name, prior in priors.items() if name not in setup.fixed_derived
        },
        "on_log_scale": [*(each.name for each in setup.free if each.log), *knots],
    } | ({"iterations": int(mode.descent.iterations)} if mode.descent else {})


def check_possible(mode: Mode) -> None:
    """Constraints are a penalty, which bounds or fixed values can leave no way to avoid."""
    problem = mode.setup.problem
    try:
        checked(problem.model, problem.model_values(mode.w))
    except InputError as error:
        raise NoResultError(f"The best fit is one that the model cannot take. {error}") from None


def search_warnings(converged: bool, agreeing: int, starts: int) -> Iterator[str]:
    if not converged:
        yield (
            "The optimizer stopped before it converged, so these values may not be the best. Try "
            "more --starts, the default --optimizer, or fewer free parameters."
        )
    if agreeing == 1 and starts > 1:
        yield (
            f"Only one of {starts} starts reached this optimum, so there may be a better "
            "one. Try more --starts."
        )


def _of_drifts(mode: Mode, history: NaturalHistory) -> Iterator[str]:
    setup, cases = mode.setup, mode.setup.cases
    if setup.held and not (history.known and set(setup.held) <= set(history.defaults)):
        yield (
            f"Counts cannot tell {listed(setup.held)} from a drift in the growth of the epidemic, "
            f"so the defaults are kept. R depends on them: give your own, as in "
            f"--fix {setup.held[0]}=X, or name the disease with --disease."
        )
    for each, used in zip(
        setup.observations, setup.reports.used if mode.descent else (), strict=False
    ):
        days = np.append(0, setup.grid.days[used])
        if each.series.is_count and cases.days[-1] - days[-1] > 2 * max(
            np.median(np.diff(days[-5:], prepend=0)), 7
        ):
            when = spoken(cases.table.index[np.searchsorted(cases.days, days[-1])])
            yield (
                f"Reports of {each.words} seem to stop after {when}, so from there on they do not "
                "inform the fit. To leave those days out, give --end."
            )


def _on_the_method(posterior: Posterior) -> Iterator[str]:
    mode, setup = posterior.mode, posterior.mode.setup
    if posterior.sample:
        yield from stochastic.notes_on(mode)
    if moving := drifts(setup.model):
        pooled = ", and reports are summed from knot to knot" * setup.pooled
        yield (
            f"The change in {listed([name for name, *_ in moving])} is estimated at a knot every "
            f"{moving[0][2].every} days{pooled}. The tables give the values on day 0, and a factor "
            "for each knot."
        )
    for each, deviances in zip(setup.observations, mode.outcome.deviances, strict=True):
        if setup.has_heavy_tails and (count := np.sum(deviances > _OUTLYING**2)):
            reports = "pooled reports" if setup.pooled else "reports"
            yield f"The fit all but ignores {count} of the {reports} of {each.words}."
    table = setup.cases.with_active().table
    if silent := [each.words for each in setup.observations if not table[each.column].any()]:
        yield (
            f"The reports of {listed(silent)} are zero throughout, and are fitted as that. "
            "If they were not counted, name the other series with --observe."
        )
    if late := [each for each in setup.observations if each.column in setup.cases.completeness]:
        yield (
            f"Of the last day's {late[0].words}, {setup.cases.completeness[late[0].column][0]:.0%} "
            "are reported so far. The fit allows for that, and fitted.csv has the nowcast."
        )
    if setup.problem.structure.solver and not isinstance(setup.problem.stepping, FixedSteps):
        yield "That solver did not get accurate enough, so the default adaptive one was used."
    if setup.cut:
        by_laplace = not posterior.chains and posterior.profiles is None
        cause = "The model misses the data for long stretches, which"
        if moving and all(run == 1 for _, run in posterior.normal.scatter):
            cause = "The prior on the drift"
        yield (
            f"{cause} would pull the generation interval to an implausible value, so its mean is "
            f"held fixed. {'The' if by_laplace else 'Only Laplace'} intervals allow for its "
            "uncertainty."
        )
    doubted = [
        f"{each.words} ({excess * run:.3g} times)"
        for each, (excess, run) in zip(setup.observations, posterior.normal.scatter, strict=True)
        if excess * run > 1
    ]
    if len(doubted) > _MOST_NAMED:
        doubted[_MOST_NAMED - 1 :] = [f"{len(doubted) - _MOST_NAMED + 1} more"]
    if doubted:
        effect = "NUTS does not allow for that, so its intervals are too narrow"
        yield (
            "Errors are larger or more correlated than the likelihood assumes, which raises the "
            f"variance of {listed(doubted)}. "
            f"{effect if posterior.chains else 'The intervals allow for that'}."
        )
