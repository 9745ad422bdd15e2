"""Reading a PEtab problem of format 1 (Schmiester et al. 2021), and checking it."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import libsbml
import pandas as pd
import petab.v1 as petab
import yaml
from petab.v1.models.sbml_model import SbmlModel

from seirjax.errors import InputError
from seirjax.fitting.petab.columns import BEFORE, CONDITION, OBSERVABLE, OVERRIDES
from seirjax.fitting.petab.expressions import TIME, Expression, names, substitute
from seirjax.fitting.petab.problem import Observable
from seirjax.fitting.petab.sbml import read_equations, time_unit
from seirjax.fitting.petab.system import Equations, Meanings, System, unsupported
from seirjax.fitting.petab.translate import from_formula

_BASES = {"lin": None, "log": math.e, "log10": 10.0}
_TABLES = {
    "condition_files": petab.get_condition_df,
    "measurement_files": petab.get_measurement_df,
    "observable_files": petab.get_observable_df,
    "parameter_file": petab.get_parameter_df,
}
_TOP = ("format_version", "parameter_file", "problems")


class Study(NamedTuple):
    """A PEtab problem as its files state it.

    Args:
        conditions: A number, NaN or the name of a parameter in each cell.
        measurements: With all of PEtab's columns. `overrides` has the numbers and names of each
            row, in the order of its observable's placeholders.
        titles: The names that the tables give to observables and to conditions.
    """

    name: str
    system: System
    observables: dict[str, Observable]
    conditions: pd.DataFrame
    measurements: pd.DataFrame
    parameters: pd.DataFrame
    titles: dict[str, dict[str, str]]
    time_unit: str
    notes: list[str]


def read_study(path: Path) -> Study:
    files = _listed_files(path)
    document = libsbml.readSBMLFromFile(str(files["sbml_files"][0]))
    equations, model = read_equations(document), document.getModel()
    conditions, measurements, observables, parameters = (
        _table(kind, files[kind]) for kind in _TABLES
    )
    _lint(SbmlModel(model, None, document), conditions, measurements, observables, parameters)

    titles = {
        "observables": _titles(observables, "observableName"),
        "conditions": _titles(conditions, "conditionName"),
    }
    measurements = _completed(measurements)
    used = conditions.index.isin([*measurements[CONDITION], *measurements[BEFORE]])
    conditions = conditions[used].drop(columns="conditionName", errors="ignore").map(_cell)
    of_model = {each.getId() for each in model.getListOfParameters()} - set(parameters.index)
    conditions = _with_model_values(conditions, of_model, equations)
    conditions = conditions.dropna(axis="columns", how="all")
    meanings = Meanings(equations, set(parameters.index), conditions.isna().any().to_dict())
    if equations.events and measurements[BEFORE].any():
        remedy = "Write the changes with piecewise, or give the initial values outright."
        raise unsupported("events in a problem with preequilibration", remedy)
    measured = {
        name: _observable(observables.loc[name], meanings)
        for name in measurements[OBSERVABLE].unique()
    }
    measurements["overrides"] = [
        _overrides(row, measured[row[OBSERVABLE]]) for row in measurements.to_dict("records")
    ]
    given = {x for row in (*measurements["overrides"], *conditions.to_numpy()) for x in row}
    for name in sorted(x for x in given - set(parameters.index) if isinstance(x, str)):
        raise InputError(f"{name} is used as a parameter. Add it to the parameter table.")
    notes = ["The figure shows every measurement, and does not follow the visualization table."]
    return Study(
        model.getId() or path.stem,
        meanings.system(),
        measured,
        conditions,
        measurements,
        parameters,
        titles,
        time_unit(model),
        notes if files.get("visualization_files") else [],
    )


@contextmanager
def _reading(what: str) -> Iterator[None]:
    """Turn whatever the `petab` package raises on a faulty file into an `InputError`."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        reason = getattr(error, "strerror", None) or getattr(error, "message", None) or str(error)
        if isinstance(error, KeyError) and " " not in reason:
            reason = f"{reason} is missing"
        raise InputError(f"{what}: {' '.join(reason.split()).rstrip('.')}.") from None


def _listed_files(path: Path) -> dict[str, list[Path]]:
    with _reading(f"Cannot read {path}"):
        listing = yaml.safe_load(path.read_bytes())
    if not isinstance(listing, dict) or "format_version" not in listing:
        raise InputError(f"{path} has no format_version, so it is not a PEtab problem.")
    if (version := str(listing["format_version"])).partition(".")[0] != "1":
        raise unsupported(f"PEtab's format {version}", "Give the problem in format 1.")
    for name in listing.get("extensions") or ():
        raise unsupported(f"the PEtab extension {name}", "Give the problem without it.")
    with _reading(f"{path} is not a valid PEtab problem"):
        petab.validate_yaml_syntax(listing | {"format_version": 1})
        (problem, *others), kinds = listing["problems"], [*_TABLES, "sbml_files"]
    if others or len(problem["sbml_files"]) > 1:
        raise unsupported("a PEtab problem of several models", "Give each a problem of its own.")
    for key in {*listing, *problem} - {*_TOP, *kinds, "visualization_files", "extensions"}:
        if (listing | problem)[key]:
            raise unsupported(f"{key} in {path.name}", "Give the problem without it.")
    files = {}
    for kind, listed in (problem | {"parameter_file": listing["parameter_file"]}).items():
        listed = [listed] if isinstance(listed, str) else listed or []
        files[kind] = [path.parent / str(name) for name in listed]
    for kind in kinds:
        if not files.get(kind):
            raise InputError(f"{path} lists no {kind}. Add them.")
        for missing in (file for file in files[kind] if not file.is_file()):
            raise InputError(f"{path.name} lists {missing}, which is not a file on this machine.")
    return files


def _table(kind: str, files: list[Path]) -> pd.DataFrame:
    tables = []
    for file in files:
        with _reading(f"Cannot read {file} as a table with tabs between its columns"):
            table = _TABLES[kind](file)
            # Spreadsheets leave empty rows and columns.
            blank = table.isna().all(axis="columns") & (
                table.index.isna() | (table.index.name is None)
            )
            unnamed = table.columns.str.startswith("Unnamed: ") & table.isna().all()
            tables.append(table.loc[~blank, ~unnamed])
    return pd.concat(tables, ignore_index=kind == "measurement_files")


def _lint(
    model: Any,
    conditions: pd.DataFrame,
    measurements: pd.DataFrame,
    observables: pd.DataFrame,
    parameters: pd.DataFrame,
) -> None:
    with _reading("The observable table is not valid"):
        petab.check_observable_df(observables)
    with _reading("The condition table is not valid"):
        petab.check_condition_df(conditions, model, observables)
    with _reading("The measurement table is not valid"):
        petab.check_measurement_df(measurements, observables)
        petab.assert_measurement_conditions_present_in_condition_table(measurements, conditions)
    with _reading("The parameter table is not valid"):
        petab.check_parameter_df(parameters)
    cells = [*observables.to_numpy().ravel(), *measurements.filter(OVERRIDES).to_numpy().ravel()]
    used = set(re.findall(r"\w+", " ".join(map(str, [*cells, *conditions.to_numpy().ravel()]))))
    for name in parameters.index:
        if name in conditions:
            raise InputError(f"Both the condition and the parameter table set {name}. Keep one.")
        if name not in used and not model.has_entity_with_id(name):
            raise InputError(
                f"The parameter {name} is in neither the model nor another table. Mend its name, "
                "or remove it."
            )
    for name in conditions.index[conditions.index.duplicated()]:
        raise InputError(f"The condition table lists {name} twice. Give it once.")


def _titles(table: pd.DataFrame, column: str) -> dict[str, str]:
    given = table[column].dropna().astype(str) if column in table else {}
    return {name: name for name in table.index} | dict(given)


def _cell(value: Any) -> float | str:
    try:
        return float(value)
    except ValueError:
        return value.strip() or math.nan


def _with_model_values(
    conditions: pd.DataFrame, of_model: set[str], equations: Equations
) -> pd.DataFrame:
    """Replace each cell that names a parameter of the model by its value in that condition."""

    def value(cell: Any, row: pd.Series, through: tuple[str, ...]) -> Any:
        if cell not in of_model:
            return cell
        if cell not in through and pd.notna(row.get(cell)):
            return value(row[cell], row, (*through, cell))
        if cell in through[:-1]:
            raise InputError(f"The condition {row.name} defines {cell} in terms of itself.")
        if cell in equations.rules or not isinstance(equations.initial.get(cell), float):
            what = f"a condition that names {cell}, which the model does not give as a number"
            raise unsupported(what, "Give the number, or a parameter of the parameter table.")
        return equations.initial[cell]

    cells = [
        [value(x, row, (name,)) for name, x in row.items()] for _, row in conditions.iterrows()
    ]
    return pd.DataFrame(cells, conditions.index, conditions.columns, object)


def _completed(measurements: pd.DataFrame) -> pd.DataFrame:
    if measurements.empty:
        raise InputError("The measurement table has no rows, so there is nothing to fit.")
    for column in (BEFORE, *OVERRIDES):
        cells = measurements.get(column, [""] * len(measurements))
        measurements[column] = ["" if pd.isna(cell) else str(cell) for cell in cells]
    times = pd.to_numeric(measurements["time"], errors="coerce").astype(float)
    values = pd.to_numeric(measurements["measurement"], errors="coerce").astype(float)
    for column, faulty, wanted in (
        ("time", ~(times >= 0), "a number from 0 on, or inf"),
        ("measurement", ~(values.abs() < math.inf), "a number"),
    ):
        for row, cell in measurements[column][faulty].items():
            raise InputError(f"The {column} of measurement {row + 1} is {cell}. Give {wanted}.")
    return measurements.assign(time=times, measurement=values)


def _observable(row: pd.Series, meanings: Meanings) -> Observable:
    name, settings, equations = str(row.name), row.dropna(), meanings.equations
    formula, noise = (
        from_formula(row[column], f"the {column} of {name}")
        for column in ("observableFormula", "noiseFormula")
    )
    pattern = rf"(observable|noise)Parameter\d+_{re.escape(name)}"
    placeholders = sorted(each for each in names(formula, noise) if re.fullmatch(pattern, each))
    defined = {*equations.initial, *equations.rules, *meanings.variables}

    def meaning(used: str) -> Expression:
        if used in placeholders:
            return used
        return meanings.written_out(TIME if used == "time" and used not in defined else used)

    value = substitute(formula, meaning)
    if name in defined:
        raise InputError(f"The observable {name} has the name of a part of the model. Rename it.")
    return Observable(
        value,
        substitute(noise, lambda used: value if used == name else meaning(used)),
        tuple(placeholders),
        _BASES[settings.get("observableTransformation") or "lin"],
        settings.get("noiseDistribution") == "laplace",
    )


def _overrides(row: dict[str, Any], observable: Observable) -> tuple[float | str, ...]:
    given = {
        f"{column.removesuffix('s')}{place}_{row[OBSERVABLE]}": _cell(part)
        for column in OVERRIDES
        for place, part in enumerate(row[column].split(";") if row[column] else (), 1)
    }
    for name in observable.placeholders:
        if pd.isna(given.get(name)):
            raise InputError(f"The measurement at time {row['time']:g} gives no value for {name}.")
    return tuple(given[name] for name in observable.placeholders)
