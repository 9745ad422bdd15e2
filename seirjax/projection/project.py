"""`project`: what if, with the fit's uncertainty."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from seirjax.errors import InputError, NoResultError
from seirjax.findings import worded
from seirjax.fitting.result import Fit
from seirjax.model.arrays import Array
from seirjax.model.scenarios.scenario import Scenario, covariate_notes
from seirjax.projection import checks
from seirjax.projection.changes import common_changes, spoken_change
from seirjax.projection.comparisons import BASELINE, comparisons
from seirjax.projection.ensemble import Ensemble
from seirjax.projection.hubs.scenarios import ScenarioRound
from seirjax.projection.information import Criterion, criterion_of
from seirjax.projection.outputs import Curve, Output, Runs, named_outputs
from seirjax.projection.plan_file import SavedPlan, read_plan
from seirjax.projection.policy import policy_of
from seirjax.projection.readings import Readings, Wanted, run
from seirjax.projection.regions import RegionProjections
from seirjax.projection.result import Projection, bands_of, last_day
from seirjax.projection.sources import Assumptions, Pairing, open_source
from seirjax.runtime.progress import Progress, stage
from seirjax.runtime.regions import for_each_region
from seirjax.runtime.threads import computing_on

# The daily bands come from so many draws, so that memory grows only by the outputs of the rest.
_DRAWS_IN_BANDS = 2048
# The share of a scenario's draws that may have no solution.
_MOST_FAILED = 0.05


def project(
    source: Any,
    compare: Any = None,
    *,
    outputs: Any = None,
    until: Any = None,
    parameters: Mapping[str, Any] | None = None,
    scale: Any = None,
    policy: Any = None,
    vary: Mapping[str, Any] | None = None,
    minimize: str | None = None,
    maximize: str | None = None,
    cost: Mapping[str, float] | None = None,
    draws: int | None = None,
    future: Any = None,
    stochastic: bool = False,
    seed: int | None = None,
    hub: Any = None,
    hub_model: str | None = None,
    hub_target: str | None = None,
    reference_date: Any = None,
    device: str = "auto",
    progress: Progress = None,
) -> Projection | RegionProjections:
    """Run scenarios on the same draws of a fit, and give their differences with 95% intervals.

        result = project(fit, "earlier: beta.step.at -= 7", outputs="reported.deaths")
        result.outcomes

    Args:
        source: A fit or its folder, several regions' fits, a fit file, a scenario, or the
            plan.toml of `optimize`, which brings its own outputs, draws and seed.
        compare: `"NAME: CHANGE, CHANGE"`, a list of those, changes by name, or a TOML file. A
            change is `beta=0.3`, `beta*=0.5`, `beta.step.at-=7`, `beta=0.5@DATE` or a policy.
        outputs: Those of a batch or of `simulate`, `reported.X`, formulas of those, and conditions
            such as `"peak.H > 500"`. Left out, they are the series that were fitted.
        until: The last date or day. Left out, it is that of the last report.
        parameters: Values that all scenarios take, the baseline too.
        scale: Scalings that all scenarios take, as in `simulate`.
        policy: Policies that all scenarios take, as in `simulate`.
        vary: Ranges or distributions for what the fit does not know, as in a batch.
        minimize: The output that ranks the scenarios, for `best` and `information`. Left out, it
            is the first.
        maximize: The same, where more is better.
        cost: Scenarios' costs by name, in the units of that output.
        draws: How many each scenario runs. Left out, it is 1,000.
        future: How a fitted drift goes on after the last report: a `ForecastPolicy`, its name, or
            its numbers by name.
        stochastic: Run a scenario with chance in its flows. A stochastic fit always has that.
        hub: A scenario hub's `tasks.json`, or its folder. The result then has a `submission`.
        hub_model: The `TEAM-MODEL` in that file's name.
        hub_target: The hub's weekly target, if its name does not tell which series it is.
        reference_date: The hub's round, if not the latest that has these scenarios.
        progress: True shows notes and progress bars. A function is given `(done, total)`.
    """
    scenarios, plan = comparisons(compare), read_plan(source)
    criterion = criterion_of(minimize, maximize, cost, scenarios)
    common, usual = common_changes(parameters, scale, policy), plan or SavedPlan("")
    until = usual.until if until is None else until
    draws = usual.draws if draws is None else draws
    seed = usual.seed if seed is None else seed
    outputs = usual.outputs if outputs is None else outputs
    future = policy_of(usual.future if future is None else future)
    for_hub = ScenarioRound.of(hub, hub_model, hub_target, reference_date, list(scenarios), draws)
    until = for_hub.last_date(until) if for_hub else until
    opened = open_source(plan.source if plan else source, device, progress)
    if for_hub:
        for_hub.check(opened)
    with computing_on(device) as on_cpu:
        given = Assumptions(
            common, vary or {}, until, draws, seed, future, stochastic, on_cpu, plan
        )
    job = partial(_of_one, given, scenarios, outputs, criterion, device)
    result: Projection | RegionProjections
    if isinstance(opened, Mapping):
        running: Any = {"cluster": None, "device": device, "progress": progress}
        result = RegionProjections(*for_each_region(job, opened, "Projecting", **running))
    else:
        result = job(opened, progress)
    if not for_hub:
        return result
    with computing_on(device), stage(progress, "Drawing paths for the hub"):
        each = [result] if isinstance(result, Projection) else list(result.results.values())
        file = for_hub.submission(each, seed, on_cpu)
    if isinstance(result, Projection):
        result = replace(result, notes=(*result.notes, *file.notes))
    return replace(result, submission=file)


def _of_one(
    given: Assumptions,
    scenarios: Mapping[str, list[Any]],
    asked: Any,
    criterion: Criterion,
    device: str,
    source: Fit | Scenario,
    progress: Progress = None,
) -> Projection:
    with computing_on(device):
        pairing = Pairing(source, given, progress)
        return projection_of(pairing, scenarios, asked, criterion, progress)


def projection_of(
    pairing: Pairing,
    scenarios: Mapping[str, list[Any]],
    asked: Any,
    criterion: Criterion | None = None,
    progress: Progress = None,
) -> Projection:
    """Run each scenario's changes on the draws of `pairing`. Call it in 64-bit mode."""
    given = pairing.given
    ensembles = {name: _scenario(pairing, name, own) for name, own in scenarios.items()}
    pairing.check_all_varied(list(ensembles.values())[-1])
    if criterion and criterion.output:
        asked = [*([] if asked is None else _listed_outputs(asked))]
        named = any(isinstance(each, Mapping) and criterion.output in each for each in asked)
        asked += [] if named else [{criterion.output: criterion.output}]
    outputs, baseline = _outputs(ensembles, asked), ensembles[BASELINE]
    draws, curves, findings = {}, {}, list(pairing.findings)
    with stage(progress, f"Running {len(ensembles)} scenarios") as report:
        for name, ensemble in ensembles.items():
            draws[name], curves[name], amounts = run_outputs(name, ensemble, outputs[name], given)
            # A plan that changes the past is not meant to follow the reports.
            if name == BASELINE and baseline.fit and not given.plan:
                findings += checks.misses(baseline, amounts)
            report(len(draws), len(ensembles))
    findings += checks.of_scenarios(draws, curves, last_day(baseline))
    if baseline.fit:
        findings += checks.owed_to_priors(baseline.fit, pairing.inputs, _answers(draws))
        now = baseline.scenario.days > baseline.fit.scenario.days and baseline.fit.present
        findings += [now.contradiction] if now and now.contradiction else []
    held = list(checks.held_fixed(baseline, list(given.vary)))
    kinds = {name: each.kind for own in outputs.values() for name, each in own.items()}
    notes = dict.fromkeys(x for each in ensembles.values() for x in covariate_notes(each.scenario))
    earlier = [*given.plan.common, *given.plan.changes] if given.plan else []
    return Projection(
        name=baseline.scenario.name or baseline.model.name,
        changes={name: [*map(spoken_change, own)] for name, own in scenarios.items()},
        common=[*map(spoken_change, [*earlier, *given.changes])],
        draws=draws,
        kinds=kinds,
        inputs=pairing.inputs,
        bands=bands_of(baseline, curves),
        held=held,
        notes=(*worded(findings, "note"), *notes),
        warnings=worded(findings, "warning"),
        ensembles=ensembles,
        criterion=criterion,
    )


def _scenario(pairing: Pairing, name: str, changes: list[Any]) -> Ensemble:
    try:
        return pairing.scenario(changes)
    except InputError as error:
        raise (
            InputError(f"The scenario {name} cannot run. {error}") if changes else error
        ) from None


def _outputs(ensembles: Mapping[str, Ensemble], asked: Any) -> dict[str, dict[str, Output]]:
    """Each scenario's outputs. One that only a policy has, such as its doses, is 0 without it."""
    if asked is None:
        asked = list(named_outputs(ensembles[BASELINE], None))
    found: dict[str, dict[str, Output]] = {name: {} for name in ensembles}
    for item in _listed_outputs(asked):
        parsed, errors = {}, []
        for name, ensemble in ensembles.items():
            try:
                parsed[name] = named_outputs(ensemble, item)
            except InputError as error:
                errors.append(error)
        if not parsed:
            raise errors[0]
        some = next(iter(parsed.values()))
        if errors and any(each.kind != "amount" for each in some.values()):
            raise InputError(f"{errors[0]} An output must have a meaning in every scenario.")
        nothing = {label: Output(lambda runs: 0.0, kind="amount") for label in some}
        for name, own in found.items():
            own |= parsed.get(name, nothing)
    return found


def _listed_outputs(asked: Any) -> list[Any]:
    if isinstance(asked, Mapping):
        return [{name: each} for name, each in asked.items()] or [asked]
    return list(asked) or [asked] if isinstance(asked, list | tuple) else [asked]


def run_outputs(
    name: str, ensemble: Ensemble, outputs: Mapping[str, Output], given: Assumptions
) -> tuple[pd.DataFrame, dict[str, Array], Array]:
    """One scenario's outputs by draw, and for the first draws its curves and expected reports."""
    shown: dict[str, Curve] = {c.name: c for each in outputs.values() for c in each.curves}
    wanted = Wanted.union(each.wanted for each in outputs.values())

    def reduce(readings: Readings, rows: Array) -> tuple[Any, ...]:
        values = ensemble.values | {n: x[rows] for n, x in ensemble.columns.items()}
        runs, kept = Runs(readings, wanted, ensemble.window, values), rows < _DRAWS_IN_BANDS
        people = sum(x.reshape(len(rows), -1).sum(axis=1) for x in readings.last.people.values())
        solved = np.isfinite(people)
        numbers = [np.where(solved, each.of(runs), np.nan) for each in outputs.values()]
        curves = [each.of(runs)[kept] for each in shown.values()]
        return (
            np.stack(numbers, axis=1),
            solved,
            curves,
            readings.amounts[kept, :, : len(ensemble.days)],
        )

    numbers, solved, curves, amounts = run(ensemble, wanted, reduce, given.on_cpu)
    if solved.mean() < 1 - _MOST_FAILED:
        raise NoResultError(
            f"The scenario {name} cannot run: in {1 - solved.mean():.0%} of the draws a rate "
            "becomes negative, not finite or too fast. Check its changes."
        )
    table = pd.DataFrame(numbers, columns=list(outputs)).rename_axis("draw")
    return table, dict(zip(shown, curves, strict=True)), amounts


def _answers(draws: Mapping[str, pd.DataFrame]) -> dict[str, Array]:
    """The first output's difference in each scenario, or with no scenario its own value."""
    output, base = draws[BASELINE].columns[0], draws[BASELINE].iloc[:, 0].to_numpy()
    with np.errstate(all="ignore"):
        found = {
            f"The difference that {name} makes to {output}": table[output].to_numpy() - base
            for name, table in draws.items()
            if name != BASELINE
        }
    return found or {output: base}
