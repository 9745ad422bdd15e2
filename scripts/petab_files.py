"""Write small PEtab problems for the tests. Run as a script, it writes data/petab-sars again."""

import re
from pathlib import Path

import libsbml
import pandas as pd

_LISTING = """format_version: 1
parameter_file: parameters.tsv
problems:
- sbml_files: [model.xml]
  condition_files: [conditions.tsv]
  observable_files: [observables.tsv]
  measurement_files: [measurements.tsv]
"""


def sbml(species, parameters, reactions=(), rules=None, rates=None, events=(), name="model"):
    """An SBML document. Formulas are in libSBML's syntax.

    Args:
        species, parameters: Each one's initial value, as a number or a formula.
        reactions: Each one's source, target and rate. None is outside the model.
        rules, rates: Assignment rules and rate rules, by name.
        events: Each one's trigger, and its assignments by name.
    """
    document = libsbml.SBMLDocument(3, 2)
    model, math = document.createModel(name), libsbml.parseL3Formula
    rules, rates = rules or {}, rates or {}

    def filled(element, **attributes):
        for attribute, value in attributes.items():
            getattr(element, f"set{attribute}")(value)
        return element

    filled(model.createCompartment(), Id="place", Size=1.0, Constant=True)
    changing = {*rules, *rates, *(name for _, assigned in events for name in assigned)}
    for symbol, value in (species | dict.fromkeys(rules, 0) | parameters).items():
        number = 0.0 if isinstance(value, str) else float(value)
        if symbol in species:
            one = filled(model.createSpecies(), Id=symbol, Compartment="place", Constant=False)
            filled(one, InitialAmount=number, HasOnlySubstanceUnits=False, BoundaryCondition=False)
        else:
            filled(
                model.createParameter(), Id=symbol, Value=number, Constant=symbol not in changing
            )
        if isinstance(value, str):
            filled(model.createInitialAssignment(), Symbol=symbol, Math=math(value))
    for create, formulas in ((model.createAssignmentRule, rules), (model.createRateRule, rates)):
        for symbol, formula in formulas.items():
            filled(create(), Variable=symbol, Math=math(formula))
    for place, (source, target, rate) in enumerate(reactions, 1):
        reaction = filled(model.createReaction(), Id=f"flow_{place}", Reversible=False)
        for create, symbol in ((reaction.createReactant, source), (reaction.createProduct, target)):
            if symbol:
                filled(create(), Species=symbol, Stoichiometry=1.0, Constant=True)
        for symbol in species:
            if symbol not in (source, target) and symbol in re.findall(r"\w+", rate):
                filled(reaction.createModifier(), Species=symbol)
        filled(reaction.createKineticLaw(), Math=math(rate))
    for trigger, assigned in events:
        event = filled(model.createEvent(), UseValuesFromTriggerTime=True)
        filled(event.createTrigger(), Math=math(trigger), InitialValue=True, Persistent=True)
        for symbol, formula in assigned.items():
            filled(event.createEventAssignment(), Variable=symbol, Math=math(formula))
    return document


def write_problem(folder, document, parameters, observables, measurements, conditions=None):
    """Returns the path of its YAML file.

    Args:
        parameters: By name, a nominal value, or that with two bounds and a scale to estimate it
            on, or those and a mapping of further columns.
        observables: By name, the formula and the noise, or those and a mapping of further columns.
        measurements: Anything that makes a table. With no condition, it is `main`.
        conditions: By name, a mapping of columns.
    """
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)

    def row(columns, given):
        more = given[-1] if isinstance(given[-1], dict) else {}
        return dict(zip(columns, given[: len(given) - bool(more)], strict=False)) | more

    of_parameters = ["nominalValue", "lowerBound", "upperBound", "parameterScale"]
    held = {"lowerBound": None, "upperBound": None, "parameterScale": "lin", "estimate": 0}
    tables = {
        "parameters": [
            {"parameterId": name}
            | (
                row(of_parameters, x) | {"estimate": 1}
                if isinstance(x, tuple)
                else {"nominalValue": x} | held
            )
            for name, x in parameters.items()
        ],
        "observables": [
            {"observableId": name} | row(["observableFormula", "noiseFormula"], given)
            for name, given in observables.items()
        ],
        "conditions": [{"conditionId": n} | x for n, x in (conditions or {"main": {}}).items()],
        "measurements": {"simulationConditionId": "main", **pd.DataFrame(measurements)},
    }
    for name, table in tables.items():
        pd.DataFrame(table).to_csv(folder / f"{name}.tsv", sep="\t", index=False)
    libsbml.writeSBMLToFile(document, str(folder / "model.xml"))
    (folder / "problem.yaml").write_text(_LISTING)
    return folder / "problem.yaml"


def write_example():
    """SARS in Hong Kong, as an SEIR model whose R falls on a day that is estimated."""
    data = Path(__file__).resolve().parents[1] / "data"
    cases = pd.read_csv(data / "sars-hong-kong-2003.csv")
    document = sbml(
        {"S": "N - seeded", "E": "seeded", "I": 0, "R": 0},
        {"N": 6_730_800, "latent": 5, "infectious": 3.4}
        | dict.fromkeys(["R_before", "R_after", "control", "seeded"], 1),
        [
            ("S", "E", "Rt / infectious * S * I / N"),
            ("E", "I", "E / latent"),
            ("I", "R", "I / infectious"),
        ],
        rules={"Rt": "piecewise(R_before, time < control, R_after)"},
        name="SARS_Hong_Kong",
    )
    parameters = {
        "R_before": (2, 0.5, 10, "log10"),
        "R_after": (1, 0.05, 3, "log10"),
        "control": (30, 10, 80, "lin"),
        "seeded": (1, 0.01, 100, "log10"),
        "dispersion": (0.1, 0.001, 10, "log10"),
    }
    # In PEtab 1, a noise formula may not name an observable.
    noise = "sqrt(E / latent + dispersion * (E / latent)^2)"
    observable = "E / latent", noise, {"observableName": "New cases"}
    rows = {"observableId": "cases", "time": cases["day"], "measurement": cases["new_cases"]}
    write_problem(data / "petab-sars", document, parameters, {"cases": observable}, rows)


if __name__ == "__main__":
    write_example()
