"""Scenarios by name and in TOML files, and a scenario as the tables of such a file."""

import datetime
import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from seirjax import models
from seirjax.data.tables.decode import as_utf8
from seirjax.data.tables.unpack import read_bytes
from seirjax.errors import InputError, unknown
from seirjax.io.covariate_files import with_files_read
from seirjax.io.files import write_toml
from seirjax.io.model_file import ADDITIONS, model_from_table, model_to_table, with_additions
from seirjax.io.number_files import read_contacts, read_sizes, read_values_by_day
from seirjax.model.entries import entries, expect, plain
from seirjax.model.model import Model, days_per_unit, goes_by_days, interventions
from seirjax.model.scenarios.changes import (
    EPOCH,
    R0,
    as_date,
    dates_as_times,
    has_date,
    starting_on,
    with_parameters,
)
from seirjax.model.scenarios.policies import with_policies
from seirjax.model.scenarios.scenario import Scenario
from seirjax.model.varying.daily import Override

# The second version added policies, and the third overrides and a plan's [projection]. A scenario
# is written in the first that can hold it.
_FIRST_VERSION, _WITH_POLICIES, FORMAT_VERSION = 1, 2, 3

_KEYS: dict[str, type] = {
    "format_version": object,
    "name": str,
    "description": str,
    "model": object,
    "scenario": str,
    "days": object,
    "start": object,
    "dated": list,
    "parameters": dict,
    **ADDITIONS,
    "policies": list,
    # The fit reads these two.
    "data": dict,
    "fit": dict,
    # `project` reads this.
    "projection": dict,
}


def is_built_in(name: str) -> bool:
    return name in models.SCENARIOS or name.partition(":")[0] in models.CATALOGUE


def is_path(text: str) -> bool:
    like_one = text.lower().endswith(".toml") or "/" in text or os.sep in text
    return not is_built_in(text) and (like_one or os.path.exists(text))  # noqa: PTH110


def names_petab(source: Any) -> bool:
    """Whether a SOURCE is the YAML file of a PEtab problem."""
    is_text = isinstance(source, str | os.PathLike)
    return is_text and Path(source).suffix.lower() in (".yaml", ".yml")


def only_for_fit(source: Any) -> InputError:
    return InputError(
        f"{source} is a PEtab problem or its fit, and the one thing that seirjax does with those "
        "is `seirjax fit problem.yaml`. For anything else, write the model as a TOML file."
    )


def names_saved_fit(source: Any) -> bool:
    """Whether a SOURCE is a folder or a fit.json. A built-in name never is."""
    if not isinstance(source, str | os.PathLike) or (
        isinstance(source, str) and is_built_in(source)
    ):
        return False
    path = Path(source).expanduser()
    return path.name == "fit.json" or os.path.isdir(path)  # noqa: PTH112


def open_scenario(
    source: Any, start: datetime.date | None = None, with_data: bool = False
) -> tuple[Scenario, Any]:
    """The scenario of a model, a name or a TOML file, and the R0 that it states, if it does.

    `start` serves a file that has none of its own. `with_data`, its formulas may name columns.
    """
    if names_petab(source):
        raise only_for_fit(source)
    if isinstance(source, str) and not is_path(source):
        if not is_built_in(source):
            known = dict.fromkeys([*models.SCENARIOS, *models.CATALOGUE])
            raise InputError(
                f"{unknown('scenario or model', source, known)} A TOML file or the folder of a "
                "saved fit will also do."
            )
        source = models.SCENARIOS.get(source) or models.named(source)
    if isinstance(source, Model):
        source = Scenario(source, name=source.name)
    if isinstance(source, Scenario):
        return source, None
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A source is a scenario, a model, a fit or a path, not {source!r}.")
    path = Path(source).expanduser()
    table = read_toml(path)
    try:
        scenario = scenario_from_table({"name": path.stem} | table, path.parent, start, with_data)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return scenario, table.get("parameters", {}).get(R0)


def read_toml(path: str | Path) -> dict[str, Any]:
    """A TOML file's tables, with any byte-order mark and line ends."""
    path = Path(path)
    content = read_bytes(path)
    try:
        content, guesses = as_utf8(content, path.name, None)
    except InputError:
        raise InputError(f"{path} is not text, so it is not a TOML file. Check the path.") from None
    # Windows editors still save Western text in cp1252. Any other guess is too unsure to act on.
    if any("cp1252" not in guess for guess in guesses):
        raise InputError(f"{path} is not in UTF-8, as TOML must be. Save it again in UTF-8.")
    try:
        table = tomllib.loads(re.sub(r"\r+\n?", "\n", content.decode()))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f'{path} is not valid TOML: {error}. Text and fractions go in plain quotes, like "1/7".'
        ) from None
    _check_version(table, str(path))
    return table


def _check_version(table: Mapping[str, Any], name: str) -> None:
    version = table.get("format_version", FORMAT_VERSION)
    if str(version) not in map(str, range(_FIRST_VERSION, FORMAT_VERSION + 1)):
        raise InputError(
            f"{name} has format_version {version!r}, and this seirjax reads up to "
            f"{FORMAT_VERSION}. If a newer seirjax wrote it, upgrade."
        )


def scenario_from_table(
    table: Mapping[str, Any],
    folder: str | Path = ".",
    start: datetime.date | None = None,
    with_data: bool = False,
) -> Scenario:
    """The scenario that a file's tables state. Paths in them start from `folder`.

    `start` serves if they have none. If neither has, dates wait for `starting_on`.
    """
    given, folder = entries(table, "the top of the file", _KEYS), Path(folder)
    _check_version(given, "The scenario")
    own_start = as_date(given["start"]) if "start" in given else None
    base = _base(given, folder, own_start or start, with_data)
    start = own_start or base.start or start
    scenario = replace(
        _with_additions(starting_on(base, start or EPOCH), given, folder),
        **{key: given[key] for key in ("days", "name", "description") if key in given},
    )
    scenario = with_policies(scenario, given.get("policies", []))
    parameters = with_files_read(scenario.model, given.get("parameters", {}), folder)
    scenario = with_parameters(scenario, parameters)
    return replace(scenario, start=start, dated=(*scenario.dated, *given.get("dated", ())))


def _base(
    given: Mapping[str, Any], folder: Path, start: datetime.date | None, with_data: bool
) -> Scenario:
    """What a file builds on: a built-in scenario or model, another file's model, or its own."""
    if "scenario" in given:
        if "model" in given:
            raise InputError("A scenario brings its own model. Give one or the other.")
        if given["scenario"] not in models.SCENARIOS:
            raise unknown("scenario", given["scenario"], models.SCENARIOS)
        return open_scenario(given["scenario"])[0]
    stated = given.get("model", models.DEFAULT if {"data", "fit"} & set(given) else None)
    if isinstance(stated, Mapping):
        model = model_from_table(_with_strata_read(stated, folder) | {"schedules": []}, with_data)
        bare = Scenario(model, name=model.name, start=start or EPOCH)
        schedules = expect(stated.get("schedules", []), list, "In [model], schedules")
        return replace(_with_additions(bare, {"schedules": schedules}, folder), start=start)
    if not isinstance(stated, str):
        raise InputError('It names no model. Add a line like model = "seir", or a [model] table.')
    if stated.lower().endswith(".toml"):
        if not isinstance(read_toml(folder / stated).get("model"), Mapping):
            raise InputError(f"{stated} has no [model] table. Name a file that states a model.")
        return open_scenario(folder / stated, start, with_data)[0]
    model = models.named(stated)
    return Scenario(model, name=model.name)


def _with_additions(scenario: Scenario, table: Mapping[str, Any], folder: Path) -> Scenario:
    """The scenario with the table's strata, stages and schedules, and their files read in."""
    written = [_schedule(entry, folder) for entry in table.get("schedules", ())]
    schedules = dates_as_times(written, scenario.start, days_per_unit(scenario.model))
    loaded = _with_strata_read(table, folder) | {"schedules": schedules}
    model, dated = with_additions(scenario.model, loaded), list(scenario.dated)
    added = model.variations[len(scenario.model.variations) :]
    for entry, (_, prefix, schedule) in zip(written, added, strict=True):
        for key in (key for key, value in entry.items() if has_date(value)):
            own = model.all_parameters.get(f"{prefix}.{key}")
            if own and own.kind == "day":
                dated.append(own.name)
            elif key == "days" and not schedule.in_days:
                dated.append(prefix)
            else:
                raise InputError(f"In a {schedule.kind} schedule, {key} cannot be a date.")
    return replace(scenario, model=model, dated=tuple(dated))


def _with_strata_read(table: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    read = dict(table)
    if isinstance(strata := table.get("strata"), Mapping):
        read["strata"] = _strata(dict(strata), folder)
    if isinstance(movement := table.get("movement"), Mapping):
        read["movement"] = {name: _movement(entry, folder) for name, entry in movement.items()}
    return read


def _movement(entry: Any, folder: Path) -> Any:
    if not (isinstance(entry, Mapping) and isinstance(entry.get("rates"), str)):
        return entry
    return {**entry, "rates": read_contacts(folder / entry["rates"])}


def _strata(strata: dict[str, Any], folder: Path) -> dict[str, Any]:
    if isinstance(strata.get("contacts"), str):
        strata["contacts"] = read_contacts(folder / strata["contacts"])
    sizes, names = strata.get("sizes"), getattr(strata.get("contacts"), "columns", None)
    if isinstance(sizes, str):
        strata["sizes"] = read_sizes(folder / sizes)
    elif isinstance(sizes, list) and names is not None:
        if len(sizes) != len(names):
            raise InputError(
                f"The contact matrix has {len(names)} strata, but there are {len(sizes)} sizes."
            )
        strata["sizes"] = dict(zip(names, sizes, strict=True))
    return strata


def _schedule(entry: Any, folder: Path) -> Any:
    if not (isinstance(entry, Mapping) and isinstance(entry.get("file"), str)):
        return entry
    if {"days", "values"} & set(entry):
        raise InputError("A table takes a file, or days and values, but not both.")
    rest = {key: value for key, value in entry.items() if key != "file"}
    return rest | read_values_by_day(folder / entry["file"])


def write_scenario(scenario: Scenario, path: str | Path) -> None:
    """Write a TOML file that gives this scenario back whole, with its policies."""
    if (table := scenario_to_table(scenario)) is None:
        raise InputError(
            f"{scenario.model.name} holds Python functions, which no file can. Write its rates as "
            "formulas."
        )
    write_toml(table, Path(path))


def scenario_to_table(scenario: Scenario) -> dict[str, Any] | None:
    """The tables that give this scenario back, or None if its model holds Python functions."""
    model = model_to_table(scenario.model)
    if model is None:
        return None
    newer = interventions(scenario.model) or goes_by_days(scenario.model)
    newer = newer or any(each.name for each in scenario.model.variations)
    version = _WITH_POLICIES if newer else _FIRST_VERSION
    if any(isinstance(each.schedule, Override) for each in scenario.model.variations):
        version = FORMAT_VERSION
    return plain(
        {
            "format_version": version,
            "name": scenario.name,
            "description": scenario.description,
            "days": scenario.days,
            "start": scenario.start and as_date(scenario.start).isoformat(),
            "dated": scenario.dated or None,
            "parameters": scenario.parameters,
            "model": model,
        }
    )
