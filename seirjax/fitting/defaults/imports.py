"""Imported cases, who infect others but are nobody's local offspring.

They are a flow from outside, at the rate that the data give, into the compartment where a case is
infectious around the time that it is counted. They are as likely to be reported as local cases
are, so R is the local cases for each case of either kind, as in Thompson et al. (2019).
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from seirjax.data.cases import Cases
from seirjax.data.groups import sum_groups
from seirjax.data.roles import IMPORTED, PARTS
from seirjax.errors import InputError
from seirjax.findings import note
from seirjax.fitting.specification import Specification
from seirjax.model import dynamics
from seirjax.model.arrays import Array
from seirjax.model.flow import Flow
from seirjax.model.formulas.formula import Formula
from seirjax.model.formulas.trees import summands
from seirjax.model.model import Model, days_per_unit
from seirjax.model.parameter import held
from seirjax.model.populations import infections
from seirjax.model.scenarios.changes import starting_on
from seirjax.model.scenarios.scenario import Scenario
from seirjax.model.values import resolve
from seirjax.model.varying.schedules import Table
from seirjax.observation.expected import USUAL_DELAY
from seirjax.observation.late_reports import share_reported
from seirjax.observation.observation import named_curve, strata_of
from seirjax.problems.problem import IMPORTS_PER_REPORT, LEAD
from seirjax.problems.settings import Settings
from seirjax.problems.setup import with_origin

_FLOW, _RATE, _SHARE = "importation", "imports", "imports_share"
# The series that the imported cases are a part of, and their term in its curve.
_WHOLE, _COUNTED = PARTS[IMPORTED], f"cumulative({_FLOW})"
# The rate has at most so many pieces, and goes on at its mean over so many last days.
_MOST_PIECES, _RECENT_DAYS = 60, 14
# A day of which less than this is reported so far says too little of its imports.
_LEAST_COMPLETE = 0.5


def with_imports(spec: Specification) -> Specification:
    """Add the data's imported cases to the model, and to what it observes."""
    cases, (scenario, settings) = spec.cases, _without_imports(spec.scenario, spec.settings)
    spec = replace(spec, scenario=scenario, settings=settings)
    model, whole = scenario.model, sum_groups(cases, IMPORTED)
    modelled = {*model.outputs, *settings.observe, *(flow.name for flow in model.flows)}
    if IMPORTED not in whole.table or {IMPORTED, _FLOW} & modelled:
        return spec
    totals = whole.table[IMPORTED].dropna()
    if len(totals) < 2 or totals.iloc[-1] == whole.before.get(IMPORTED, 0):
        return spec
    curve = settings.curve_of(_WHOLE)
    if not (_WHOLE in settings.observe if settings.observe else named_curve(model, curve)):
        unused = "The imported cases are not used, since no cases are fitted."
        return spec.with_findings(note("imports", unused))
    for name in settings.named:
        if name.startswith(f"reporting.{_WHOLE}_"):
            raise _refusal(f"{name} gives one group its own share reported")

    terms = summands(named_curve(model, curve) or curve)
    entry, counted_on_entry = _entry(model, terms)
    # They were infectious before they were reported.
    delay = f"delay.{_WHOLE}"
    earlier = settings.fix.get(delay, USUAL_DELAY if delay in settings.asked else 0.0)
    earlier += 0 if counted_on_entry else _mean_stay(scenario, settings, entry)
    lead = with_origin(settings, cases).fix.get(LEAD, 0.0)
    days, rates = _arrivals(whole, lead)
    unit = days_per_unit(model)
    table = Table(((days + lead - earlier) / unit).tolist(), (rates * unit).tolist(), "hold")
    scenario = _with_flow(scenario, entry, table, cases)
    if counted_on_entry and entry not in terms:
        scenario, settings = _counting(scenario, settings, " + ".join([*terms, _COUNTED]))
    if LEAD in settings.asked:
        if not cases.dated:
            raise _refusal(f"the data have no dates to hold them on while {LEAD} is estimated")
        scenario = starting_on(scenario, cases.table.index[0])
        scenario = replace(scenario, dated=(*scenario.dated, f"{_RATE}.{Table.kind}"))
    said = (
        f"Imported cases enter {entry} and infect others, but do not add to R. After the data "
        f"they go on at {rates[-1]:.3g} a day, their recent mean."
    )
    return replace(spec, scenario=scenario, settings=settings).with_findings(note("imports", said))


def _refusal(reason: str) -> InputError:
    return InputError(
        f"The imported cases cannot be told from local ones, since {reason}. Use rt, or give the "
        f"model a flow named {_FLOW}. To take them as local, which raises R, read the data with "
        f'--column new_{IMPORTED}="".'
    )


def _entry(model: Model, terms: list[str]) -> tuple[str, bool]:
    """Find where imports enter, and whether that is at the moment when a case is counted."""
    if not model.flows:
        raise _refusal(f"{model.name} has no flows")
    totals = {f"cumulative({flow.name})": flow for flow in model.flows}
    if not set(terms) <= {*totals, *model.compartments}:
        raise _refusal(f"the cases, {' + '.join(terms)}, are no sum of compartments or flows")
    counting = [totals[term] for term in terms if term in totals]
    counting += [f for f in model.flows if f.target in terms and f.source not in (*terms, None)]
    spreading = _spreading(model)
    targets, sources = {f.target for f in counting}, {f.source for f in counting}
    if len(targets) == 1 and targets <= spreading:
        return str(targets.pop()), True
    if len(sources) != 1 or not sources <= spreading:
        raise _refusal(f"in {model.name} a case is not counted at one stage of being infectious")
    source = str(sources.pop())
    if any(f.source == source and f not in counting and not f.background for f in model.flows):
        raise _refusal(f"in {model.name} only some of those who leave {source} are counted")
    return source, False


def _spreading(model: Model) -> set[str]:
    """Find the infected compartments whose people are infectious, or will be."""
    infectious: set[str] = set()
    rates = [flow.rate for flow in infections(model)]
    while rates:
        if not isinstance(rate := rates.pop(), Formula):
            return set(model.infected)
        rates += [model.definitions[name] for name in rate.names & model.definitions.keys()]
        infectious |= rate.names & set(model.infected)
    onward = [(f.source, f.target) for f in model.flows if f.source in model.infected]
    while more := {str(source) for source, target in onward if target in infectious} - infectious:
        infectious |= more
    return infectious


def _mean_stay(scenario: Scenario, settings: Settings, compartment: str) -> float:
    """Work out the days in a compartment, at the values that the fit starts from."""
    model = scenario.model
    fixed = {name: x for name, x in settings.fix.items() if name in model.elements}
    values = resolve(model, {**scenario.parameters, **fixed})
    stages = dynamics.slots(model, compartment)
    state = dynamics.initial_state(model, values)
    state |= {slot: 0 * state[slot] + 1 for slot in stages}
    moves = dynamics.transitions(model, 0.0, state, values)
    leaving = sum(float(np.mean(move.rate)) for move in moves if move.source == stages[-1])
    return len(stages) / leaving if leaving > 0 else 0.0


def _arrivals(cases: Cases, lead: float) -> tuple[Float[Array, " pieces"], Float[Array, " pieces"]]:
    """Give days since the first row, and the imported cases a day from each of them on."""
    reported = cases.table[IMPORTED].notna()
    days, totals = cases.days[reported], cases.table[IMPORTED][reported].to_numpy(float)
    before = cases.before.get(IMPORTED)
    if before is not None or lead:
        opening = days[0] - cases.interval if before is not None else -lead
        days, totals = np.append(opening, days), np.append(before or 0.0, totals)
    shares = share_reported(cases, IMPORTED, days[1:])
    known = 1 + max(int(np.sum(shares >= _LEAST_COMPLETE)), 1)
    days, totals = days[:known], np.append(0.0, np.cumsum(np.diff(totals) / shares))[:known]
    ends = np.unique(np.append(days[:: math.ceil(len(days) / _MOST_PIECES)], days[-1]))
    rates = np.diff(np.interp(ends, days, totals)) / np.diff(ends)
    recent = min(_RECENT_DAYS, days[-1] - days[0])
    later = (totals[-1] - np.interp(days[-1] - recent, days, totals)) / recent
    # None came before the record began, and before a window they came as at its start.
    earlier = 0.0 if before == 0 or (before is None and lead) else rates[0]
    return np.append(ends[0] - 1, ends), np.hstack([earlier, rates, later]).clip(0)


def _with_flow(scenario: Scenario, entry: str, table: Table, cases: Cases) -> Scenario:
    model = scenario.model
    added = [
        held(_RATE, 0.0, "factor", "imported cases, as reported"),
        held(IMPORTS_PER_REPORT, 1.0, "factor", "1 / share reported"),
    ]
    if model.strata:
        shares, names = tuple(_shares(model, cases).tolist()), model.strata.names
        about = "each stratum's share of the imported cases"
        added.append(held(_SHARE, shares, "share", about, labels=names))
    flow = Flow(_FLOW, None, entry, " * ".join(each.name for each in added))
    model = replace(model, flows=(*model.flows, flow), parameters=(*model.parameters, *added))
    return replace(scenario, model=model.vary(_RATE, table))


def _shares(model: Any, cases: Cases) -> Float[Array, " strata"]:
    """Share the imports among strata by their groups, and within a group by size."""
    counts = np.zeros(len(model.strata.names))
    for column, series in cases.series.items():
        if series.name == IMPORTED:
            inside = list(strata_of(model, series, None) if series.group else range(len(counts)))
            sizes = model.strata.shares[inside]
            arrived = cases.table[column].max() - cases.before.get(column, 0)
            counts[inside] += arrived * sizes / sizes.sum()
    return counts / counts.sum()


def _counting(scenario: Scenario, settings: Settings, text: str) -> tuple[Scenario, Settings]:
    """Make `text` the curve of the cases, in the model if it is an output there."""
    model, curve = scenario.model, settings.curve_of(_WHOLE)
    if curve in model.outputs:
        model = replace(model, outputs={**model.outputs, curve: text})
        return replace(scenario, model=model), settings
    given = settings.observe.get(_WHOLE)
    choices = {**given, "of": text} if isinstance(given, Mapping) else text
    return scenario, replace(settings, observe={**settings.observe, _WHOLE: choices})


def _local(curve: str) -> str:
    terms = summands(curve)
    return " + ".join(term for term in terms if term != _COUNTED) if _COUNTED in terms else curve


def _without_imports(scenario: Scenario, settings: Settings) -> tuple[Scenario, Settings]:
    """Remove a saved fit's imports, which a fit of other data must not see."""
    if IMPORTS_PER_REPORT not in scenario.model.all_parameters:
        return scenario, settings
    if (local := _local(curve := settings.curve_of(_WHOLE))) != curve:
        settings = _counting(scenario, settings, local)[1]
    model, added = scenario.model, (_RATE, IMPORTS_PER_REPORT, _SHARE)
    plain = replace(
        model,
        flows=[flow for flow in model.flows if flow.name != _FLOW],
        parameters=[each for each in model.parameters if each.name not in added],
        outputs={name: _local(str(text)) for name, text in model.outputs.items()},
        variations=tuple(each for each in model.variations if each.target != _RATE),
    )
    kept = {*plain.all_parameters, *plain.elements}
    parameters = {name: x for name, x in scenario.parameters.items() if name in kept}
    dated = tuple(name for name in scenario.dated if not name.startswith(f"{_RATE}."))
    return replace(scenario, model=plain, parameters=parameters, dated=dated), settings
