"""Turning a posterior into a `Fit`: its tables, its findings and the record of its search."""

from dataclasses import replace
from typing import Any

import pandas as pd

from seirjax.findings import Finding, warning, worded
from seirjax.fitting.defaults.natural_history import generation_warnings, owed_to_the_disease
from seirjax.fitting.diagnostics import identifiability, misfit, remarks
from seirjax.fitting.result import Fit
from seirjax.fitting.specification import Specification
from seirjax.fitting.summary import stochastic, tables
from seirjax.fitting.summary.derived import derived_table
from seirjax.inference.posterior import Posterior
from seirjax.inference.search.search import start_count
from seirjax.model.analysis.units import rates_like_durations
from seirjax.observation.late_reports import late_report_warnings
from seirjax.observation.observation import described
from seirjax.problems.setup import Role
from seirjax.solvers.methods import FixedSteps

# Bounds for a knot's factor that only plots of pairs consult.
_ANY_FACTOR = [1e-300, 1e300]


def summarize(spec: Specification, posterior: Posterior) -> Fit:
    """Make the `Fit` of a posterior. Call it while `computing_on` a device."""
    mode, setup, sample = posterior.mode, posterior.mode.setup, posterior.sample
    starts, missed = start_count(setup, spec.settings), misfit.missed_series(mode)
    search = _search_record(spec, posterior, starts)
    search["missed"] = [each.words for each in missed]
    rates = rates_like_durations(setup.model, spec.settings.fix)
    late = late_report_warnings(setup.observations, setup.cases)
    findings = [
        *(warning("rate-like-duration", text) for text in rates),
        *misfit.falling_totals(mode),
        *misfit.misfit_warnings(mode, missed, spec.remedy),
        *spec.findings,
        *late,
        *remarks.on_the_drifts(mode, spec.history),
    ]
    if sample:
        search["filter"] = stochastic.filter_record(mode, sample)
        findings += stochastic.on_the_filter(mode, search["filter"])
    else:
        findings += remarks.on_the_search(mode.converged, mode.agreeing, starts)
        findings += stochastic.few_counts_warning(mode)
    findings += identifiability.findings(mode, posterior.normal, spec.history.defaults)
    results, on_results = _tables(spec, posterior)
    findings += [*on_results, *remarks.on_the_data(mode), *remarks.on_the_method(posterior)]
    return Fit(
        given=tables.with_its_knots(mode),
        cases=spec.cases,
        settings=replace(spec.settings, starts=starts),
        loss=mode.outcome.loss,
        converged=stochastic.has_converged(search["filter"]) if sample else mode.converged,
        describes_data=misfit.describes_data(mode, missed),
        observed=described(setup.observations, setup.model),
        search=search,
        retries=list(spec.retries),
        covariance=tables.covariance_table(posterior),
        final_state=tables.final_state_table(mode, posterior.normal.covariance),
        profiles=posterior.profiles,
        notes=worded(findings, "note"),
        warnings=worded(findings, "warning"),
        _awaits_present=True,
        **results,
    )


def _tables(spec: Specification, posterior: Posterior) -> tuple[dict[str, Any], list[Finding]]:
    """Make the tables of parameters, derived quantities, reports and draws, and judge them."""
    mode, history, others = posterior.mode, spec.history, posterior.other_modes
    parameters, *elsewhere = map(tables.parameter_table, [posterior, *others])
    findings = tables.other_mode_warning(parameters, elsewhere, history.defaults)
    parameters = tables.widened(parameters, elsewhere)
    derived = tables.widened(derived_table(posterior), list(map(derived_table, others)))
    fitted = tables.fitted_table(posterior)
    draws: pd.DataFrame | None = None
    if sample := posterior.sample:
        draws = stochastic.draw_table(posterior, sample)
        parameters, derived = (stochastic.with_moments(t, draws) for t in (parameters, derived))
        fitted = stochastic.with_filtered(fitted, posterior, sample)
    if posterior.chains:
        draws = tables.draw_table(mode, posterior.chains)
        parameters, derived = (tables.with_diagnostics(t, draws) for t in (parameters, derived))
        findings += tables.sampling_warnings(parameters, draws)
    loose = identifiability.loose_status(mode)
    positive = [each.name for each in mode.setup.free if each.log and not each.of_noise]
    parameters = identifiability.judged(parameters, positive, loose)
    positive = [n for n in derived.index if "_day." not in n and not n.startswith("growth_")]
    derived = identifiability.judged(derived, positive, loose)
    derived = owed_to_the_disease(history, derived, mode.setup.cut)
    findings += generation_warnings(history, derived, mode.setup.model)
    results = {"parameters": parameters, "derived": derived, "fitted": fitted, "draws": draws}
    return results, findings


def _search_record(spec: Specification, posterior: Posterior, starts: int) -> dict[str, Any]:
    mode, setup, known = posterior.mode, posterior.mode.setup, spec.history.known
    stepping, knots = setup.problem.stepping, tables.knot_places(mode)
    priors = {each.name: each.prior for each in setup.free if each.prior}
    priors |= {n: x for n, x in setup.derived_priors.items() if n not in setup.fixed_derived}
    optima = (setup.values(other.mode.w) for other in posterior.other_modes)
    return {
        "objective": mode.value,
        "starts": starts,
        "agreed": min(mode.agreeing, starts),
        "failed": mode.failed,
        "steps_a_day": int(stepping.steps) if isinstance(stepping, FixedSteps) else None,
        "bounds": {each.name: [each.low, each.high] for each in setup.free}
        | dict.fromkeys(knots, _ANY_FACTOR),
        "priors": {name: str(prior) for name, prior in priors.items()},
        "cut": dict(setup.cut),
        "on_log_scale": [*(each.name for each in setup.free if each.log), *knots],
        "roles": {
            each.name: str(setup.roles[each.name])
            for each in setup.free
            if each.name in setup.roles
        }
        | dict.fromkeys(knots, str(Role.KNOT)),
        "other_optima": [
            {each.name: values[each.name] for each in setup.free} for values in optima
        ],
        "generation": known and known._asdict(),
    } | ({"iterations": int(mode.descent.iterations)} if mode.descent else {})
