"""A model as the nested tables of a TOML or JSON file, and back."""

from collections.abc import Mapping
from dataclasses import MISSING, asdict, fields
from typing import Any

from seirjax.errors import InputError, unknown
from seirjax.model.entries import entries, expect, numbers, plain
from seirjax.model.flow import Flow
from seirjax.model.formulas.formula import RESERVED, Formula, names_read
from seirjax.model.initial import as_initial
from seirjax.model.interventions.campaign import Campaign
from seirjax.model.interventions.measure import Measure
from seirjax.model.model import Model, plain_parameter
from seirjax.model.parameter import Parameter, is_array
from seirjax.model.strata import Strata
from seirjax.model.varying.daily import Override, Repeat, Weekly
from seirjax.model.varying.drift import Drift
from seirjax.model.varying.schedules import Decay, Ramp, Schedule, Seasonal, Step, Table

SCHEDULES: dict[str, type[Schedule]] = {
    schedule.kind: schedule
    for schedule in (Step, Ramp, Decay, Seasonal, Table, Drift, Weekly, Repeat, Override)
}
# What can be added to any finished model.
ADDITIONS: dict[str, type] = {"strata": dict, "movement": dict, "stages": dict, "schedules": list}

_STATEMENT: dict[str, type] = {
    "name": str,
    "description": str,
    "compartments": list,
    "infected": list,
    "transmission": list,
    "stiff": bool,
    "time_unit": str,
    "parameters": dict,
    "initial": dict,
    "covariates": list,
    "flows": dict,
    "definitions": dict,
    "outputs": dict,
    "constraints": dict,
    "capacities": dict,
}
# The parts that policies add, as a saved model states them. Their numbers are its parameters.
_INTERVENTIONS: dict[str, tuple[type, dict[str, type]]] = {
    "campaigns": (
        Campaign,
        {
            "name": str,
            "protects": dict,
            "by_group": bool,
            "weeks": object,
            "covariate": str,
            "screened": bool,
        },
    ),
    "measures": (Measure, {"name": str, "watch": str, "targets": list}),
}
_PARAMETER: dict[str, type] = {
    "default": object,
    "kind": str,
    "bounds": list,
    "prior": str,
    "fit": bool,
    "unit": str,
    "description": str,
    "labels": list,
    "shape": list,
}
_FLOW: dict[str, type] = {"source": str, "target": str, "rate": object, "background": bool}
_MOVEMENT: dict[str, type] = {"rates": object, "compartments": list}
_STRATA: dict[str, type] = {"sizes": dict, "contacts": object, "parameters": dict}


def model_from_table(table: Mapping[str, Any], with_data: bool = False) -> Model:
    """The model that a `[model]` table states. Its keys are the arguments of `Model`.

    `with_data`, a name in a formula that the table does not explain is taken for a covariate.
    """
    keys = _STATEMENT | ADDITIONS | dict.fromkeys(_INTERVENTIONS, list)
    given = entries(table, "[model]", keys, ("compartments", "flows"))
    statement = {"name": "model"} | {key: given[key] for key in _STATEMENT if key in given}
    for key, convert in (("parameters", _parameter), ("flows", _flow)):
        statement[key] = [convert(name, entry) for name, entry in given.get(key, {}).items()]
    for key in ("definitions", "outputs"):
        statement[key] = {name: _formula(text, name) for name, text in given.get(key, {}).items()}
    for message in given.get("constraints", {}).values():
        expect(message, str, "A constraint's message")
    for key, (part, kinds) in _INTERVENTIONS.items():
        required = tuple(each.name for each in fields(part) if each.default is MISSING)
        statement[key] = [part(**entries(x, key, kinds, required)) for x in given.get(key, ())]
    if with_data and (names := _unexplained(statement, given)):
        statement["covariates"] = [*given.get("covariates", ()), *names]
    if "strata" in given and statement["measures"]:
        # A measure may name a stratum, so it cannot wait for the strata to be added.
        strata = entries(
            given.pop("strata"), "[strata]", {"sizes": dict, "contacts": list}, ("sizes",)
        )
        statement["strata"] = Strata.of(**strata)
    return with_additions(Model(**statement), given)  # type: ignore[arg-type]


def _unexplained(statement: Mapping[str, Any], given: Mapping[str, Any]) -> list[str]:
    texts = [*statement["definitions"].values(), *statement["outputs"].values()]
    formulas = [*(flow.rate for flow in statement["flows"]), *map(Formula, texts)]
    formulas += [as_initial(name, text) for name, text in given.get("initial", {}).items()]
    parts = ("compartments", "parameters", "covariates", "definitions", "outputs", "flows")
    known = {"N", "day", "date", *RESERVED, *(str(n) for key in parts for n in given.get(key, ()))}
    elements = {name for parameter in statement["parameters"] for name in parameter.elements}
    known |= {
        name for part in (*statement["campaigns"], *statement["measures"]) for name in part.readings
    }
    return sorted(names_read(formulas, {}) - known - elements)


def with_additions(model: Model, table: Mapping[str, Any]) -> Model:
    """The model with the strata, movement, stages and schedules that `table` holds."""
    if "strata" in table:
        strata = entries(table["strata"], "[strata]", _STRATA, ("sizes",))
        model = model.stratify(**numbers(strata, "[strata]"))
    for name, entry in table.get("movement", {}).items():
        given = entries(entry, where := f"[movement.{name}]", _MOVEMENT, ("rates",))
        model = model.with_movement(name, numbers(given["rates"], where), given.get("compartments"))
    if "stages" in table:
        model = model.with_stages(**table["stages"])
    for entry in table.get("schedules", ()):
        model = model.vary(*_schedule(entry))
    return model


def _parameter(name: str, entry: Any) -> Parameter:
    where = f"parameter {name}"
    given = entry if isinstance(entry, Mapping) else {"default": entry}
    given = entries(given, where, _PARAMETER, ("default",))
    given |= {key: numbers(given[key], where) for key in ("default", "bounds") if key in given}
    for label in given.get("labels", ()):
        expect(label, str, f"A label of {name}")
    usual: dict[str, Any] = asdict(plain_parameter(name, 0.0)) | {"unit": None}
    if "shape" in given or (is_array(given["default"]) and "labels" not in given):
        usual["kind"] = "number"
    return Parameter(**usual | given)


def _formula(text: Any, name: str) -> str:
    return str(text) if type(text) in (int, float) else expect(text, str, f"The formula of {name}")


def _flow(name: str, entry: Any) -> Flow:
    given = entries(entry, f"flow {name}", _FLOW, ("rate",))
    ends, rate = (given.get("source"), given.get("target")), _formula(given["rate"], name)
    return Flow(name, *ends, rate, background=given.get("background", False))


def _schedule(entry: Any) -> tuple[str, Schedule, str | None]:
    kind = expect(entry, dict, "Each of [[schedules]]").get("kind")
    if kind is None:
        raise InputError(f"A schedule needs a kind: one of {', '.join(SCHEDULES)}.")
    if not isinstance(kind, str) or kind not in SCHEDULES:
        raise unknown("kind of schedule", str(kind), SCHEDULES)
    where, own = f"a {kind} schedule", fields(SCHEDULES[kind])  # type: ignore[arg-type]
    kinds = {field.name: str if field.type is str else object for field in own}
    required = ("parameter", *(field.name for field in own if field.default is MISSING))
    given = entries(entry, where, {"parameter": str, "kind": str, "name": str} | kinds, required)
    arguments = {
        key: given[key] if kinds[key] is str else numbers(given[key], where)
        for key in kinds
        if key in given
    }
    return given["parameter"], SCHEDULES[kind](**arguments), given.get("name")


def _settings(schedule: Any) -> dict[str, Any]:
    """A schedule's arguments, less unset `optional` ones, which earlier releases cannot read."""
    unset = [
        each.name
        for each in fields(schedule)
        if each.metadata.get("optional") and getattr(schedule, each.name) == each.default
    ]
    return {name: value for name, value in asdict(schedule).items() if name not in unset}


def model_to_table(model: Model) -> dict[str, Any] | None:
    """The table that gives this model back, or None if it holds Python functions."""
    rates = [*(flow.rate for flow in model.flows), *model.definitions.values()]
    if (
        model.vector_field
        or not all(isinstance(rate, Formula) for rate in rates)
        or any(SCHEDULES.get(s.kind) is not type(s) for _, _, s in model.variations)
    ):
        return None
    table = {key: getattr(model, key) for key in _STATEMENT}
    table["parameters"] = {
        parameter.name: {
            key: value
            for key in _PARAMETER
            if (value := getattr(parameter, key)) != ()
            and not (key == "labels" and parameter.shape)
        }
        for parameter in model.parameters
    }
    table["flows"] = {
        flow.name: {key: getattr(flow, key) or None for key in _FLOW} | {"rate": str(flow.rate)}
        for flow in model.flows
    }
    for key in ("definitions", "outputs"):
        table[key] = {name: str(formula) for name, formula in table[key].items()}
    table["initial"] = {**model.initial, **{n: str(x) for n, x in model.initial_formulas.items()}}
    table["capacities"] = {name: list(map(str, pair)) for name, pair in model.capacities.items()}
    if model.strata:
        sizes = dict(zip(model.strata.names, model.strata.sizes, strict=True))
        table["strata"] = {"sizes": sizes, "contacts": model.strata.contacts}
    table["movement"] = {
        m.name: {key: getattr(m, key) for key in _MOVEMENT} for m in model.movements
    }
    table["stages"] = model.stages
    if model.time_unit == "day":
        del table["time_unit"]
    table["schedules"] = [
        {"parameter": each.target, "kind": each.schedule.kind, "name": each.name}
        | _settings(each.schedule)
        for each in model.variations
    ]
    for key, (_, kinds) in _INTERVENTIONS.items():
        table[key] = [
            {name: str(x) if isinstance(x := getattr(part, name), Formula) else x for name in kinds}
            for part in getattr(model, key)
        ]
    return plain({key: value for key, value in table.items() if value or key == "name"})
