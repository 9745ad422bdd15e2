"""What to fit and how, from a model, a fit file or a saved fit, with the user's choices on top.

Every job that fits starts here, so all of them take the same keywords.
"""

import inspect
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from seirjax import models
from seirjax.data.cases import Cases
from seirjax.data.cleaning.oddities import summarize
from seirjax.data.publishers.examples import EXAMPLES
from seirjax.data.reading.covariates import UnknownColumnError
from seirjax.data.reading.read import read_cases, read_regions
from seirjax.errors import InputError, unknown
from seirjax.findings import shared
from seirjax.fitting.joint.saved import Joint, holds_joint_fit, read_joint
from seirjax.fitting.result import Fit
from seirjax.fitting.specification import Specification
from seirjax.fitting.storage.load import load_fit
from seirjax.fitting.storage.replay import repeating
from seirjax.io.scenario_file import is_path, names_saved_fit, open_scenario, read_toml
from seirjax.keywords import either
from seirjax.model.entries import entries
from seirjax.model.formulas.formula import constant
from seirjax.model.parameter import Parameter
from seirjax.model.scenarios.scenario import Scenario
from seirjax.model.varying.drift import with_drift
from seirjax.problems.covariates import not_a_column
from seirjax.problems.settings import Settings
from seirjax.runtime.progress import Progress, announce

_DATA_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xls", ".ods", ".parquet", ".gz", ".zip")
# The keywords of `read_cases`, with what a file's [data] table may give for each.
READING: dict[str, type] = {
    **dict.fromkeys(inspect.signature(read_cases).parameters, object),
    **dict.fromkeys(["country", "region", "date_order", "decimal", "encoding"], str),
    **dict.fromkeys(["columns", "where"], dict),
}
# Those that still apply to data that are already read.
_CUTTING = {"start", "end", "population"}


def specify(
    source: Any, choices: Mapping[str, Any], cases: Any = None, default: str = models.DEFAULT
) -> Specification:
    """Open a source, and put on it the keywords of `fit`, where None leaves its own."""
    known = [*Settings.names(), *READING, "model", "drift"]
    for name in choices:
        if name not in known:
            raise unknown("setting of a fit", name, known)
    given = {name: value for name, value in choices.items() if value is not None}
    model, drift = given.pop("model", None), given.pop("drift", ())
    reading = {name: given.pop(name) for name in READING if name in given}
    if isinstance(model, str) and not is_path(model) and model not in models.SCENARIOS:
        # For a name that is nothing, this gives the error that lists the models.
        model = models.named(model)
    spec = _open(next(each for each in (source, model, default) if each is not None))
    scenario = spec.scenario if model is None or source is None else _open(model).scenario
    if "population" in reading:
        others = {name: value for name, value in scenario.parameters.items() if name != "N"}
        scenario = replace(scenario, parameters=others)
    spec = replace(
        spec, scenario=_with_drifts(scenario, drift), settings=spec.settings.overridden(given)
    )
    return _with_data(spec, cases, reading)


def cases_for(spec: Specification) -> Cases:
    """Read one region's data, unless they are read already."""
    if spec.cases is not None:
        return spec.cases
    if spec.regions is not None:
        raise InputError("These data hold several regions. Choose one, or use fit_regions.")
    if not spec.reading:
        raise InputError(
            "There are no data to fit. Give --data a file or an example (such as "
            "sars-hong-kong-2003), or give --country to download JHU's series."
        )
    return _read(read_cases, spec, spec.reading)


def regions_for(spec: Specification, progress: Progress) -> Mapping[str, Cases | InputError]:
    """Read every region's data, and announce the notes on them."""
    if spec.regions is not None:
        return spec.regions
    if spec.cases is not None:
        raise InputError("These data are of one region. Give a file of several with --data.")
    regions = _read(read_regions, spec, {n: x for n, x in spec.reading.items() if n != "region"})
    read = {name: cases.notes for name, cases in regions.items() if isinstance(cases, Cases)}
    announce(progress, shared(read))
    return regions


def _read(reader: Callable[..., Any], spec: Specification, reading: Mapping[str, Any]) -> Any:
    """Read the data, with the columns of the covariates that have no values yet."""
    model, given = spec.scenario.model, reading.get("covariates", [])
    known = {*spec.scenario.parameters, *spec.settings.fix}
    names = [name for name in model.covariates if name not in known]
    covariates = [*(given if isinstance(given, list | tuple) else [given]), *names]
    try:
        return reader(**{**reading, "covariates": covariates})
    except UnknownColumnError as error:
        raise (not_a_column(model, error.name, error) if error.name in names else error) from None


def are_regions(cases: Any) -> bool:
    """Tell whether this is what `read_regions` returns."""
    regions = list(cases.values()) if isinstance(cases, Mapping) else []
    return bool(regions) and all(isinstance(region, Cases | InputError) for region in regions)


def data_notes(cases: Cases) -> list[str]:
    """List what to tell of the data before a long job starts."""
    return [*cases.notes, *summarize(cases.oddities)]


def _with_drifts(scenario: Scenario, drift: Any) -> Scenario:
    """Let rates drift, given as `"beta"`, `"beta=0.2"`, a list, or names with an sd or None."""
    if isinstance(drift, Mapping):
        drift = [name if sd is None else f"{name}={sd}" for name, sd in drift.items()]
    model = scenario.model
    for text in drift if isinstance(drift, list | tuple) else [drift]:
        name, equals, sd = (part.strip() for part in str(text).partition("="))
        try:
            model = with_drift(model, name, **({"sd": constant(sd)} if equals else {}))
        except InputError as error:
            raise InputError(f"--drift {text}: {error}") from None
    return replace(scenario, model=model)


def _with_data(spec: Specification, cases: Any, reading: dict[str, Any]) -> Specification:
    """Take the user's data, or else the source's own read as the user says."""
    if cases is not None and "data" in reading:
        raise InputError("The data are given twice. Leave out data=.")
    if isinstance(cases, Mapping) and not cases:
        raise InputError("There are no regions to fit.")
    if "country" in reading and "region" not in reading:
        reading["region"] = reading.pop("country")
    to_read = sorted(set(reading) - _CUTTING)
    cases = spec.regions if cases is None and not to_read else cases
    if not (isinstance(cases, Cases) or are_regions(cases)):
        if cases is None and spec.cases is not None and not to_read:
            return replace(spec, cases=_cut(spec.cases, reading))
        given = {} if cases is None else {"data": cases}
        return replace(spec, reading={**spec.reading, **reading, **given}, cases=None, regions=None)
    if to_read:
        raise InputError(f"These data are already read. Give {to_read[0]}= where you read them.")
    if isinstance(cases, Cases):
        return replace(spec, cases=_cut(cases, reading), regions=None)
    regions = {}
    for name, region in cases.items():
        try:
            regions[name] = _cut(region, reading) if isinstance(region, Cases) else region
        except InputError as error:
            regions[name] = error
    return replace(spec, cases=None, regions=regions)


def _cut(cases: Cases, reading: Mapping[str, Any]) -> Cases:
    cases = cases.window(reading.get("start"), reading.get("end"))
    if "population" not in reading:
        return cases
    people = Parameter("population", 0, "people").checked(reading["population"])
    return replace(cases, population=people, reading=cases.reading | {"population": people})


def specify_joint(
    fits: Mapping[str, Fit], reasons: Mapping[str, str], joint: Joint
) -> Specification:
    """State a joint fit again, on the data that it kept."""
    if joint.given is None:
        raise InputError(
            "This fit's model holds Python functions, which a saved fit cannot keep. Open it with "
            "load_joint_fit(path, model=YOUR_MODEL), or write the rates as formulas."
        )
    regions: dict[str, Cases | InputError] = {name: fit.cases for name, fit in fits.items()}
    regions |= {name: InputError(reason) for name, reason in reasons.items()}
    return Specification(joint.given, joint.settings, regions=regions)


def _open(source: Any) -> Specification:
    if isinstance(source, Cases | pd.DataFrame):
        raise InputError('Give the model first and the data second, as in fit("seir", cases).')
    if isinstance(source, str) and source in models.CATALOGUE:
        # A scenario of the same name would bring its own population.
        source = models.named(source)
    if isinstance(source, Specification):
        return source
    if names_saved_fit(source) and holds_joint_fit(source):
        return specify_joint(*read_joint(source))
    if names_saved_fit(source):
        source = load_fit(source)
    if isinstance(source, Fit):
        return repeating(source)
    is_file = isinstance(source, os.PathLike) or (isinstance(source, str) and is_path(source))
    path = Path(source).expanduser() if is_file else None
    if isinstance(source, str | os.PathLike) and (
        Path(source).suffix.lower() in _DATA_SUFFIXES or source in EXAMPLES
    ):
        remedy = either("Write --data before it.", "Give it second, after the model.")
        raise InputError(f"{source} looks like data. {remedy}")
    scenario = open_scenario(getattr(source, "scenario", source), with_data=True)[0]
    if not (path and os.path.isfile(path)):  # noqa: PTH113
        return Specification(scenario, Settings())
    table = read_toml(path)
    try:
        reading = entries(table.get("data", {}), "[data]", READING)
        settings = Settings().overridden(table.get("fit", {}))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if {"country", "region"} <= set(reading):
        raise InputError(f"{path}: give country or region, not both.")
    if "country" in reading:
        reading["region"] = reading.pop("country")
    for key in {"data", "covariates"} & set(reading):
        reading[key] = _beside(reading[key], path.parent)
    return Specification(scenario, settings, reading=reading)


def _beside(data: Any, folder: Path) -> Any:
    """Start a file's paths from its folder. The names of examples and downloads stay."""
    if isinstance(data, Mapping):
        return {role: _beside(part, folder) for role, part in data.items()}
    if isinstance(data, list):
        return [_beside(part, folder) for part in data]
    if not isinstance(data, str):
        raise InputError(f"In [data], data is a path or a list of paths, not {data!r}.")
    role, _, rest = data.partition("=")
    if role.isidentifier() and rest and not os.path.exists(folder / data):  # noqa: PTH110
        return f"{role}={_beside(rest, folder)}"
    is_path = os.path.exists(folder / data) or Path(data).suffix or "/" in data  # noqa: PTH110
    return str(folder / Path(data).expanduser()) if is_path else data
