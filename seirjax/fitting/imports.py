"""Imported cases, who infect others but are nobody's local offspring."""

import math
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from seirjax.data.cases import Cases
from seirjax.fitting.problem import LEAD
from seirjax.fitting.settings import Settings
from seirjax.model.flow import Flow
from seirjax.model.parameter import Parameter
from seirjax.model.scenario import Scenario
from seirjax.model.schedules import Table
from seirjax.observation import case_counts
from seirjax.observation.observation import named_curve

IMPORTED, _FLOW, _RATE = "imported", "importation", "imports"
_MOST_PIECES, _RECENT_DAYS = 60, 14
_ONE_FLOW = re.compile(r"cumulative\((\w+)\)")


def with_imports(
    scenario: Scenario, cases: Cases, settings: Settings
) -> tuple[Scenario, list[str]]:
    """With the data's imported cases entering where the model counts a case, or else a warning."""
    model = scenario.model
    flows = {flow.name: flow for flow in model.flows}
    arrived = cases.table[IMPORTED].dropna() if IMPORTED in cases.table else pd.Series()
    if len(arrived) < 2 or _FLOW in flows or IMPORTED in {*model.outputs, *settings.observe}:
        return scenario, []
    output = settings.curve_of(case_counts.CASES)
    counted = (
        _ONE_FLOW.fullmatch(str(named_curve(model, output))) if output in model.outputs else None
    )
    target = flows[counted[1]].target if counted else None
    named = {*settings.fix, *settings.asked}
    moved = settings.origin is not None or LEAD in settings.asked or scenario.start is not None
    if target not in model.infected or model.strata or moved or "reporting.cases" in named:
        return scenario, [
            "Imported cases are taken as local here, so R is too high. They are told apart by "
            "seirjax rt, and by a model such as seir with no strata, origin or share reported."
        ]
    # They are infected before they are reported, and the model may start before the data.
    shift = settings.fix.get(LEAD, 0.0) - settings.fix.get("delay.cases", 0.0)
    days, totals = cases.days[cases.table[IMPORTED].notna()], arrived.to_numpy(float)
    ends = np.unique(np.append(days[:: math.ceil(len(days) / _MOST_PIECES)], days[-1]))
    rates = np.diff(np.interp(ends, days, totals)) / np.diff(ends)
    # After the data, they keep to their recent mean.
    recent = min(_RECENT_DAYS, days[-1] - days[0])
    later = (totals[-1] - np.interp(days[-1] - recent, days, totals)) / recent
    table = Table((ends + shift).tolist(), np.append(rates, later).clip(0).tolist(), "hold")
    rate = Parameter(_RATE, 0.0, "factor", fit=False, description="imported cases a day")
    model = replace(
        model,
        flows=(*model.flows, Flow(_FLOW, None, target, _RATE)),
        parameters=(*model.parameters, rate),
        outputs={**model.outputs, output: f"{model.outputs[output]} + cumulative({_FLOW})"},
    )
    return replace(scenario, model=model.vary(_RATE, table)), []
