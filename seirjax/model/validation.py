"""The checks that a model's statement holds together."""

from collections import Counter
from collections.abc import Iterable, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import TYPE_CHECKING

from seirjax.errors import InputError, unknown
from seirjax.model.flow import Flow
from seirjax.model.formula import RESERVED, Formula
from seirjax.model.parameter import Parameter

if TYPE_CHECKING:
    from seirjax.model.model import Model

_MOST_STAGES = 50


def check_arguments(model: "Model") -> None:
    """The mistakes of type that would otherwise surface far from their cause."""
    for name, kind, example in (
        ("compartments", str, 'names, like ["S", "I", "R"]'),
        ("infected", str, 'names, like ["E", "I"]'),
        ("transmission", str, 'names, like ["beta"]'),
        ("flows", Flow, "Flow objects"),
        ("parameters", Parameter, "Parameter objects, or a mapping of names to defaults"),
    ):
        given = getattr(model, name)
        listed = isinstance(given, list | tuple) and all(isinstance(x, kind) for x in given)
        if not (listed or (name == "parameters" and isinstance(given, Mapping))):
            raise InputError(f"A model's {name} must be a list of {example}, not {given!r}.")
    if not model.compartments:
        raise InputError(f"Model {model.name} has no compartments.")
    for name in ("initial", "definitions", "outputs", "constraints", "capacities"):
        if not isinstance(given := getattr(model, name), Mapping):
            raise InputError(f"A model's {name} must be names with values, not {given!r}.")
    for name, people in model.initial.items():
        Parameter(f"initial.{name}", people, "people")
    for name, pair in model.capacities.items():
        if not (isinstance(pair, list | tuple) and len(pair) == 2):
            raise InputError(f"Capacity {name} takes two formulas: the need, and what there is.")


def validate(model: "Model") -> None:
    _check_names(model)
    _check_structure(model)
    _check_formulas(model)
    _check_mixing(model)


def _check_distinct(kind: str, names: Iterable[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"The name {name} is used twice among the {kind}. Rename one.")


def _check_names(model: "Model") -> None:
    parameters = [parameter.name for parameter in model.parameters]
    named = [*model.compartments, *parameters, *model.definitions]
    flows = [flow.name for flow in model.flows]
    for name in [*named, *model.outputs, *flows, *model.capacities]:
        if not (isinstance(name, str) and name.isidentifier()) or name.startswith("_"):
            raise InputError(f"{name!r} cannot be a name. Use a letter, then letters, digits or _.")
        if name in RESERVED or name in ("day", "date"):
            raise InputError(f"The name {name} is reserved. Choose another.")
    _check_distinct("compartments, parameters and definitions", named)
    _check_distinct("flows", flows)
    _check_distinct("infected", model.infected)
    columns = model.columns if model.strata else ()
    _check_distinct("compartments and outputs", [*model.compartments, *columns, *model.outputs])
    _check_distinct("parameters", [n for p in model.parameters for n in {p.name, *p.elements}])


def _check_structure(model: "Model") -> None:
    if bool(model.flows) == (model.vector_field is not None):
        raise InputError(f"Model {model.name} needs either flows or a vector field.")
    if model.vector_field and (model.strata or model.stages):
        raise InputError(f"Strata and stages need flows, and {model.name} is a bare vector field.")
    ends = [(f"in flow {f.name}", end) for f in model.flows for end in (f.source, f.target)]
    for where, name in [
        *(pair for pair in ends if pair[1] is not None),
        *(("among the infected", name) for name in model.infected),
        *(("among the initial values", name) for name in model.initial),
        *(("among the stages", name) for name in model.stages),
    ]:
        if name not in model.compartments:
            raise unknown(f"compartment {where}:", str(name), model.compartments)
    for name, count in model.stages.items():
        if type(count) is not int or not 1 <= count <= _MOST_STAGES:
            raise InputError(f"{name} can have 1 to {_MOST_STAGES} stages, not {count!r}.")
    variable = [parameter.name for parameter in model.parameters if parameter.name != "N"]
    elements = [name for p in model.parameters if p.labels for name in p.elements]
    for variation in model.variations:
        if variation.target not in (*variable, *elements):
            raise unknown("parameter to vary in time", str(variation.target), variable + elements)
    for name in model.transmission:
        if name not in variable:
            raise unknown("parameter of transmission", name, variable)
    # Building these checks the initial values and the numbers of each schedule.
    _ = model.all_parameters


def _check_formulas(model: "Model") -> None:
    constants = [parameter.name for parameter in model.parameters]
    known = [*model.compartments, *constants, *model.definitions]
    rates = {f"the rate of flow {flow.name}": flow.rate for flow in model.flows}
    rates |= {f"definition {name}": rate for name, rate in model.definitions.items()}
    for where, rate in rates.items():
        if isinstance(rate, Formula):
            rate.check_names(where, known)
    for name, output in model.outputs.items():
        check_output(model, output, f"output {name}")
    for name, pair in model.capacities.items():
        for formula in pair:
            check_output(model, formula, f"capacity {name}")
    for text in model.constraints:
        Formula(text).check_names("a constraint", constants)
    uses = {name: getattr(rate, "names", ()) for name, rate in model.definitions.items()}
    try:
        TopologicalSorter(uses).prepare()
    except CycleError as error:
        raise InputError(f"Definitions go in a circle: {' -> '.join(error.args[1])}.") from None


def _check_mixing(model: "Model") -> None:
    """In an infection each compartment is weighted by contacts, which S + I + R would cancel."""
    if not (model.strata and model.strata.contacts):
        return
    for flow in filter(model.is_infection, model.flows):
        read: set[str] = set()
        rates = [flow.rate]
        while rates:
            new = set(getattr(rates.pop(), "unsummed", ())) - read
            read |= new
            rates += [model.definitions[name] for name in new if name in model.definitions]
        if read & set(model.compartments) - {flow.source, *model.infected}:
            raise InputError(
                f"Flow {flow.name} reads compartments that are not infected. As a denominator they "
                "would cancel the contact matrix. Divide by N, or write each like total(R), or "
                "list the ones that infect as `infected`."
            )


def check_output(model: "Model", output: Formula, where: str) -> None:
    """Outputs read compartments whole or by stratum, parameters, and flows' running totals."""
    constants = [name for parameter in model.parameters for name in parameter.elements]
    known = dict.fromkeys([*model.compartments, *model.columns, *constants, *model.definitions])
    output.check_names(where, known, [flow.name for flow in model.flows])
