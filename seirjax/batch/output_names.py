"""Outputs as users name them: `peak.Q`, `final.D`, `I@30`, `R0`, or a function."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from seirjax.batch.outputs import AT_START, Accrued, AtStart, OfSolution, Output, all_series
from seirjax.batch.summaries import KINDS, Summary
from seirjax.errors import InputError
from seirjax.model.changes import dates_as_times
from seirjax.model.dynamics import initial_state, read
from seirjax.model.formula import Formula
from seirjax.model.model import Model
from seirjax.model.populations import infections, past_infection
from seirjax.model.scenario import Scenario
from seirjax.model.values import checked

_EVER = "ever_infected"
_FORMS = (
    "An output is peak.X, peak_day.X, final.X, X@DAY, total.FLOW, attack_rate, R0 or growth_rate, "
    "where X is a compartment, one of the model's outputs, or a formula such as I+Q."
)


def named_outputs(scenario: Scenario, given: Any) -> dict[str, Output]:
    """One output or several, by column. A bare series stands for its three summaries."""
    if given is None:
        given = list(all_series(scenario.model))
    if isinstance(given, Mapping):
        pairs = [(str(name), one_output(scenario, each)[1]) for name, each in given.items()]
    else:
        listed = given if isinstance(given, list | tuple) else [given]
        pairs = [one_output(scenario, each) for item in listed for each in _spelled(scenario, item)]
    outputs = dict(pairs)
    if not outputs:
        raise InputError(f"No output is named. {_FORMS}")
    for name, output in pairs:
        if outputs[name] != output:
            raise InputError(f"Two outputs are called {name}. Name them in a dict.")
    return outputs


def _spelled(scenario: Scenario, given: Any) -> list[Any]:
    bare = isinstance(given, str) and given.strip() in all_series(scenario.model)
    return [f"{kind}.{given.strip()}" for kind in KINDS] if bare else [given]


def one_output(scenario: Scenario, given: Any) -> tuple[str, Output]:
    """An output with its name."""
    if callable(given):
        name = getattr(given, "__name__", "")
        return name if name.isidentifier() else "output", OfSolution(given)
    if not isinstance(given, str):
        raise InputError(f"{given!r} is not an output. {_FORMS}")
    try:
        return given.strip(), _parsed(scenario, given.strip())
    except InputError as error:
        raise InputError(f"Cannot use the output {given!r}. {error}") from None


def _parsed(scenario: Scenario, text: str) -> Output:
    model = scenario.model
    if text in AT_START:
        return AtStart(text)
    if text == "attack_rate":
        return _accrued(model, "final", 0, model.infected, " / N")
    if text == _EVER:
        text = f"final.{_EVER}"
    kind, _, series = text.partition(".")
    day = 0
    if "@" in text:
        series, _, when = text.partition("@")
        kind, day = "day", _day(scenario, when)
    elif kind == "total":
        kind, series = "final", f"cumulative({series})"
    elif kind not in KINDS:
        raise InputError(_FORMS)
    if series.strip() == _EVER and _EVER not in model.outputs and kind != "peak_day":
        return _accrued(model, kind, day, [*model.infected, *past_infection(model)])
    return Summary(kind, series_formula(scenario, series), day)


def _accrued(model: Model, kind: str, day: int, before: Any, per: str = "") -> Accrued:
    if not (model.flows and model.infected and infections(model)):
        raise InputError(f"{model.name} has no flow into an `infected` compartment to count.")
    since = " + ".join(sorted(f"cumulative({flow.name})" for flow in infections(model)))
    start = Summary("day", Formula(f"({' + '.join(before)}){per}"))
    return Accrued(start, Summary(kind, Formula(f"({since}){per}"), day))


def _day(scenario: Scenario, text: str) -> int:
    day = str(dates_as_times(text.strip(), scenario.start))
    if not (day.isdecimal() and int(day) <= scenario.days):
        raise InputError(
            f"After @ comes a whole day from 0 to {scenario.days}, or its date. For a later day, "
            "run for more days."
        )
    return int(day)


def series_formula(scenario: Scenario, text: str) -> Formula:
    """A compartment, one of the model's outputs, or a formula that the model can work out."""
    model, series = scenario.model, all_series(scenario.model)
    if text.strip() in series:
        return series[text.strip()]
    formula = Formula(text)
    if used := sorted(formula.names.intersection(model.outputs)):
        raise InputError(f"In a formula, write {used[0]} out as ({model.outputs[used[0]]}).")
    parameters = [name for each in model.parameters for name in (each.name, *each.elements)]
    known = dict.fromkeys([*series, *parameters, *model.definitions])
    formula.check_names("its formula", known, [flow.name for flow in model.flows])

    def at_start(t: Any, values: Any) -> Any:
        return read(model, [formula], t, initial_state(model, values, formula.counted), values)

    with jax.enable_x64(True):
        jax.eval_shape(at_start, np.float64(0), checked(model, scenario.parameters))
    return formula


def main_series(model: Model) -> str:
    """The one that best shows the course of the epidemic."""
    if "active" not in model.outputs:
        return (model.infected or model.compartments)[-1]
    formula = str(model.outputs["active"]).strip()
    return formula if formula in model.compartments else "active"


def series_in(model: Model, outputs: Mapping[str, Output]) -> dict[str, Formula]:
    """The series that the outputs sum up, by name, or else the main one."""
    known, found = all_series(model), {}
    for name, output in outputs.items():
        if isinstance(output, Summary):
            written = name.partition("@")[0] if output.kind == "day" else name.partition(".")[2]
            found[written if known.get(written) == output.formula else str(output.formula)] = (
                output.formula
            )
    return found or {main_series(model): known[main_series(model)]}
