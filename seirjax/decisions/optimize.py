"""`optimize`: the best plan, under the fit's uncertainty."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from seirjax.decisions import remarks
from seirjax.decisions.actions import Actions, actions_of, day_text
from seirjax.decisions.aims import Aim, constraint_of, constraints_of, objective_of, rewritten
from seirjax.decisions.levers import paths_of, ranges_of
from seirjax.decisions.links import Links, linked_levers, links_of, model_constraints
from seirjax.decisions.result import NEAREST, PLAN, SIMPLE_RULE, Plan
from seirjax.decisions.search import Found, Space, search
from seirjax.decisions.simple_rule import Rule, simple_rule
from seirjax.decisions.surface import Surface, with_levers
from seirjax.decisions.verdict import Verdict
from seirjax.errors import InputError
from seirjax.findings import note, worded
from seirjax.fitting.result import Fit
from seirjax.model.scenarios.changes import dates_as_times
from seirjax.model.scenarios.scenario import Scenario
from seirjax.projection.changes import common_changes
from seirjax.projection.comparisons import BASELINE
from seirjax.projection.ensemble import Ensemble
from seirjax.projection.outputs import FROM_A_DAY, named_outputs, output_of, with_atoms
from seirjax.projection.plan_file import read_plan
from seirjax.projection.policy import policy_of
from seirjax.projection.project import projection_of, run_outputs
from seirjax.projection.sources import Assumptions, Pairing, last_day_of, open_source
from seirjax.runtime.progress import Progress, stage
from seirjax.runtime.threads import computing_on

# How far past its last report a fit is planned for, unless the user says.
_DAYS_AHEAD = 182
# Fresh draws that refute a plan join the search, and so many sets of them are tried.
_MOST_CHECKS = 3


def optimize(
    source: Any,
    choose: Any = None,
    *,
    minimize: str | None = None,
    maximize: str | None = None,
    subject_to: Any = None,
    weekly: Any = None,
    tail: float | None = None,
    since: Any = None,
    outputs: Any = None,
    until: Any = None,
    parameters: Mapping[str, Any] | None = None,
    scale: Any = None,
    policy: Any = None,
    vary: Mapping[str, Any] | None = None,
    draws: int = 1000,
    future: Any = None,
    seed: int = 0,
    device: str = "auto",
    progress: Progress = None,
) -> Plan:
    """Find the best plan by gradients, and check it with the exact solver on fresh draws.

        best = optimize(fit, "cut=0:0.9", minimize="cut", subject_to="P(peak.H > 500) <= 0.05")
        best.levers

    If no plan keeps to the constraints, `feasible` is False, `levers` raises `NoResultError`, and
    `nearest` holds what came closest. The arguments that are not listed are those of `project`.

    Args:
        source: A fit or its folder, a fit file, or a scenario.
        choose: `"NAME=LOW:HIGH"`, a list of those, or ranges by name. A name is a parameter, or
            one that `scale`, `policy` or `parameters` uses, as in `scale="beta=1-x@60"`. Failing
            that, `cut`, `begin` and `length` describe a cut in transmission.
        minimize: A formula of outputs and levers. With draws, it is their mean that counts.
        maximize: The same, where more is better.
        subject_to: Such as `"peak.H <= 500"` or `"P(peak.H > 500) <= 0.05"`, or a list of those.
            One may list several limits, as `"peak.H <= 300, 400, 500"` does, for a trade-off.
        weekly: The levers that have a value for each week: `"cut"`, or `"cut=12"` for 12 weeks.
        tail: Take the objective's mean over only this worst share of the draws, such as 0.05.
        since: The date or day from which the plan acts. Left out, it is a fit's last report.
        outputs: What to report beside the aims.
        until: The last date or day. Left out, a fit runs 26 weeks past its last report.
        draws: How many the search uses, and how many fresh ones check it.
    """
    changes, future = common_changes(parameters, scale, policy), policy_of(future)
    texts = [subject_to] if isinstance(subject_to, str) else subject_to or []
    if not (isinstance(texts, list | tuple) and all(isinstance(each, str) for each in texts)):
        raise InputError(f'A constraint is text like "peak.H <= 500", not {subject_to!r}.')
    opened = _opened(source, device, progress)
    first, last = _span(opened, since, until)
    scenario = opened.scenario if isinstance(opened, Fit) else opened
    levers = ranges_of(choose, scenario)
    paths = paths_of(weekly, levers, last - first)
    with computing_on(device) as on_cpu:
        given = Assumptions((), vary or {}, last, draws, seed, future, False, on_cpu)
        if both := levers.keys() & {*given.vary, *(parameters or ())}:
            raise InputError(f"{min(both)} is a lever, so it cannot also be set or varied.")
        # A fit's draws can be dear, so all that was typed is first checked on two.
        pairing = trial = Pairing(
            opened, replace(given, draws=2) if isinstance(opened, Fit) else given
        )
        actions = actions_of(trial.factual, changes, levers, paths, first)
        trial.given = replace(trial.given, changes=tuple(actions.common))
        links = links_of(trial, actions)
        trial.check_all_varied(links.ensemble)
        actions.levers = linked_levers(actions, links)
        known = with_levers(links.ensemble, actions)
        objective = objective_of(known, minimize, maximize, tail)
        own = [constraint_of(known, text) for text in model_constraints(links)]
        problems = [[objective, *each, *own] for each in constraints_of(known, texts)]
        if outputs is not None:
            named_outputs(links.ensemble, outputs)
        if tail and known.count == 1 and not given.vary:
            raise InputError("Nothing is uncertain, so there is no tail. Add --vary, or use a fit.")
        if isinstance(opened, Fit):
            if until is None:
                text = f"The plan runs to {day_text(known, last)}. --until sets another end."
                actions.findings.append(note("horizon", text))
            pairing = Pairing(opened, replace(trial.given, draws=draws), progress)
            links = links_of(pairing, actions)
        return _planned(opened, pairing, actions, links, problems, len(texts), outputs, progress)


def _opened(source: Any, device: str, progress: Progress) -> Fit | Scenario:
    if saved := read_plan(source):
        raise InputError(f"{source} is a finished plan. Start again from {saved.source}.")
    opened = open_source(source, device, progress)
    if isinstance(opened, Mapping):
        raise InputError(
            f"These are the fits of {len(opened)} regions, and a plan is for one. Give that "
            "region's own folder."
        )
    if isinstance(opened, Fit) and opened.settings.stochastic:
        raise InputError(
            "A stochastic fit counts whole people, which have no gradient to follow. Fit without "
            "--stochastic to find a plan, and then test that on this fit with `project`."
        )
    return opened


def _span(source: Fit | Scenario, since: Any, until: Any) -> tuple[int, int]:
    """The scenario's days on which the plan begins and the run ends."""
    is_fit = isinstance(source, Fit)
    scenario = source.scenario if isinstance(source, Fit) else source
    first = scenario.days if is_fit else 0
    if since is not None:
        text = str(dates_as_times(since, scenario.start)).strip().removesuffix(".0")
        if not text.removeprefix("-").isdecimal():
            raise InputError(f"--since takes a date or a whole day, not {since!r}.")
        first = max(int(text), 0)
    ahead = max(first, scenario.days) + _DAYS_AHEAD if is_fit else None
    last = last_day_of(scenario, ahead if until is None else until)
    if last <= first:
        raise InputError(
            f"The plan would begin on day {first} and end on day {last}. Give a later --until, or "
            "an earlier --since."
        )
    return first, last


def _planned(
    source: Fit | Scenario,
    pairing: Pairing,
    actions: Actions,
    links: Links,
    problems: list[list[Aim]],
    stated: int,
    outputs: Any,
    progress: Progress,
) -> Plan:
    """Solve for each list of aims, and set the first that is feasible beside its alternatives."""
    given = pairing.given
    known = with_levers(links.ensemble, actions)
    problems = _without_the_past(links.ensemble, given, actions, problems)
    rule, fresh, spent = simple_rule(known, actions.levers), pairing, list[Pairing]()
    for check in range(1, _MOST_CHECKS + 1):
        if known.count > 1 or given.vary:
            fresh = Pairing(source, replace(given, seed=(given.seed + check) % 2**32), progress)
        plans, rules = list[Verdict](), list[Verdict | None]()
        with stage(progress, "Searching") as report:
            for aims in problems:
                surface = Surface(pairing, actions, links, [aim.term for aim in aims], spent)
                verdicts = [
                    Verdict.of(surface, aims, found, fresh, stated)
                    for found in _searched(surface, aims, rule, plans[-1:])
                ]
                # The simple rule is a plan too.
                plans.append(min(verdicts, key=lambda each: each.rank))
                rules.append(verdicts[1] if rule else None)
                report(len(plans), len(problems))
        if check == _MOST_CHECKS or not any(each.is_refuted for each in plans):
            break
        spent.append(fresh)
    if spent:
        text = "Fresh draws broke a limit, so they joined the search, and others checked the plan."
        actions.findings.append(note("searched-again", text))
    place = next((place for place, each in enumerate(plans) if each.feasible), 0)
    best, simplest = plans[place], rules[place]
    shown = {PLAN if best.feasible else NEAREST: best, SIMPLE_RULE: simplest}
    scenarios: dict[str, list[Any]] = {BASELINE: []} | {
        name: actions.changes(actions.numbers(each.found.levers))
        for name, each in shown.items()
        if each
    }
    asked = _outputs(fresh.scenario(), known, actions, best.aims, outputs)
    projection = projection_of(fresh, scenarios, asked, progress=progress)
    findings = [*actions.findings, *remarks.of_plan(actions, links, best, plans)]
    return Plan(
        source=source,
        given=fresh.given,
        outputs=asked,
        actions=actions,
        verdicts=plans,
        best=best,
        rule=simplest,
        rule_words=rule.words if rule else "",
        projection=projection,
        notes=(*worded(findings, "note"), *remarks.kept(projection.notes)),
        warnings=[*worded(findings, "warning"), *remarks.kept(projection.warnings)],
    )


def _searched(
    surface: Surface, aims: Sequence[Aim], rule: Rule | None, earlier: Sequence[Verdict]
) -> list[Found]:
    """Find the best plan, and then give the best by the simple rule too."""
    simple = [search(surface, aims, rule.space)] if rule else []
    starts = [each.levers for each in (*simple, *(plan.found for plan in earlier))]
    return [search(surface, aims, Space.whole(len(surface.low)), starts), *simple]


def _without_the_past(
    ensemble: Ensemble, given: Assumptions, actions: Actions, problems: list[list[Aim]]
) -> list[list[Aim]]:
    """Count peaks from the plan's start, where an earlier one would hide what the plan does."""
    known = with_levers(ensemble, actions)
    parts = [x for aims in problems for aim in aims for x in output_of(known, aim.term).parts]
    parts = [x for x in parts if x.partition(".")[0] in FROM_A_DAY and "@" not in x]
    if not (actions.since and parts):
        return problems
    outputs = {part: output_of(known, part) for part in parts}
    curves = run_outputs(PLAN, ensemble, outputs, given)[1]
    earlier = set()
    for part, output in outputs.items():
        curve = curves[output.curves[0].name][:, : actions.since + 1]
        if (curve.max(axis=1) > 1.001 * curve[:, -1]).any() or part.startswith("days_over"):
            earlier.add(part)
    earlier |= {part.replace("peak_use", "days_over") for part in earlier}
    day = day_text(known, actions.since)

    def edit(text: str) -> str:
        return with_atoms(known, text, lambda atom: f"{atom}@{day}.." if atom in earlier else atom)

    if earlier:
        text = (
            f"No plan can undo the past, so the aims take peaks and days over capacity from "
            f"{'' if known.scenario.start else 'day '}{day} on."
        )
        actions.findings.append(note("past-left-out", text))
    return [[rewritten(aim, edit) for aim in aims] for aims in problems]


def _outputs(
    baseline: Ensemble, known: Ensemble, actions: Actions, aims: Sequence[Aim], asked: Any
) -> list[Any]:
    """What of the aims means the same in the baseline, and then the outputs that were asked for."""
    levers = {each.name for each in actions.levers}

    def of_aims() -> Iterator[str]:
        for aim in aims:
            for text in (aim.condition if known.count > 1 else "") or aim.term, aim.term:
                for each in (text, *output_of(known, text).parts):
                    output = output_of(known, each)
                    is_shared = output.kind == "amount" or _is_output(baseline, each)
                    if output.parts and is_shared and not levers & set(output.reads):
                        yield each

    if asked is None:
        asked = list(named_outputs(baseline, None))
    more = asked if isinstance(asked, list | tuple) else [asked]
    if isinstance(asked, Mapping):
        more = [{name: each} for name, each in asked.items()]
    own = list(dict.fromkeys(of_aims()))
    return [*own, *(each for each in more if each not in own)]


def _is_output(ensemble: Ensemble, text: str) -> bool:
    try:
        output_of(ensemble, text)
    except InputError:
        return False
    return True
