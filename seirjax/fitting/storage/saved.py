"""fit.json, which holds all of a fit: its schema, its migrations, and reading and writing it."""

import datetime
import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import msgspec
import numpy as np
import pandas as pd

from seirjax.data.cases import Cases
from seirjax.errors import InputError
from seirjax.fitting.storage.record import FitRecord
from seirjax.io.files import write_json
from seirjax.io.scenario_file import only_for_fit, scenario_from_table, scenario_to_table
from seirjax.model.entries import plain
from seirjax.model.model import Model
from seirjax.model.scenarios.scenario import Scenario
from seirjax.problems.settings import Settings

FORMAT_VERSION = 2
# The `kind` of a PEtab problem's fit.json, which has a schema and a version of its own.
PETAB = "petab"

Opened = TypeVar("Opened")

# A table by column, with null for a missing number.
Columns: TypeAlias = dict[str, list[bool | int | float | str | None]]


class Tables(msgspec.Struct):
    parameters: Columns
    derived: Columns
    covariance: Columns
    fitted: Columns
    profiles: Columns | None
    draws: Columns | None
    final_state: Columns | None


class FitFile(msgspec.Struct):
    """The schema. `Settings`, `Scenario` and `Cases` check their own parts, and so can grow."""

    format_version: int
    loss: float
    converged: bool
    describes_data: bool
    model_name: str
    warnings: list[str]
    notes: list[str]
    observed: dict[str, dict[str, Any]]
    search: dict[str, Any]
    versions: dict[str, str]
    # These two are for other readers, and are worked out again on opening.
    likelihood: str
    aic: float | None
    settings: dict[str, Any]
    # Null if the model holds Python functions. Its values are then kept apart.
    scenario: dict[str, Any] | None
    scenario_parameters: dict[str, Any]
    data: dict[str, Any]
    tables: Tables


# The fields that the file and the record hold alike.
_PLAIN = """
    loss converged describes_data model_name warnings notes observed search versions
""".split()  # noqa: SIM905
# The columns of each table's index. That of `fitted` is the data's.
_INDEX = {
    "parameters": ["parameter"],
    "derived": ["quantity"],
    "covariance": ["parameter"],
    "draws": ["chain", "draw"],
    "final_state": ["state"],
}
_NOT_FLOATS = ("parameter", "status", "diverging")
# Stands for a setting that was a user's own object, such as an optax optimizer.
_CUSTOM = "custom"


def _from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """Version 1 has no named final state. Its packed `search.last_point` is kept as it is."""
    return content | {"format_version": 2, "tables": content["tables"] | {"final_state": None}}


# Each takes the content of its version to the next.
_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {1: _from_version_1}


def write_record(fit: FitRecord, folder: Path) -> None:
    tables = {
        name: as_columns(getattr(fit, name), _INDEX.get(name, []))
        for name in Tables.__struct_fields__
    }
    file = FitFile(
        format_version=FORMAT_VERSION,
        **{name: getattr(fit, name) for name in _PLAIN},
        likelihood=fit.likelihood,
        aic=fit.aic,
        settings=stored_settings(fit.settings),
        scenario=scenario_to_table(fit.given) if fit.given else None,
        scenario_parameters=plain(fit.given.parameters if fit.given else {}),
        data=fit.cases.to_dict(),
        tables=Tables(**tables),  # type: ignore[arg-type]
    )
    write_json(msgspec.to_builtins(file, enc_hook=lambda x: x.tolist()), folder / "fit.json")


def custom_settings(settings: Settings) -> list[str]:
    """The names of the settings that are Python objects, which a file cannot keep."""
    return [name for name, value in stored_settings(settings).items() if value == _CUSTOM]


def stored_settings(settings: Settings) -> dict[str, Any]:
    stored = plain({name: getattr(settings, name) for name in Settings.names()})
    for name, value in stored.items():
        try:
            json.dumps(value)
        except TypeError:
            stored[name] = str(value) if isinstance(value, datetime.date) else _CUSTOM
    return stored


def opened_settings(stored: Mapping[str, Any]) -> Settings:
    return Settings().overridden({name: x for name, x in stored.items() if x != _CUSTOM})


def as_columns(table: pd.DataFrame | None, index: list[str]) -> Columns | None:
    if table is None:
        return None
    table = table.rename_axis(index).reset_index() if index else table
    return {
        name: [x if x == x else None for x in column.tolist()] for name, column in table.items()
    }


def fit_file(path: str | Path) -> Path:
    path = Path(path).expanduser()
    return path if path.suffix == ".json" and not path.is_dir() else path / "fit.json"


class _Kind(msgspec.Struct):
    kind: Any = None


def holds_petab(path: str | Path) -> bool:
    with suppress(OSError, ValueError, RecursionError, msgspec.DecodeError):
        return msgspec.json.decode(fit_file(path).read_bytes(), type=_Kind).kind == PETAB
    return False


def read_record(path: str | Path, model: Model | None = None) -> FitRecord:
    """The fit in a folder or a fit.json of any version. `model` serves if the file has none."""
    if holds_petab(path):
        raise only_for_fit(path)
    path = fit_file(path)
    several = (path.parent / "regions.csv").is_file()
    remedy = "Name one region's subfolder." if several else "Name the folder of a saved fit."

    def opened(content: dict[str, Any]) -> FitRecord:
        return _record(msgspec.convert(content, FitFile), model)

    return read_versioned(path, FORMAT_VERSION, _MIGRATIONS, opened, remedy)


def read_versioned(
    path: Path,
    latest: int,
    migrations: Mapping[int, Callable[[dict[str, Any]], dict[str, Any]]],
    opened: Callable[[dict[str, Any]], Opened],
    remedy: str,
) -> Opened:
    """What `opened` makes of a JSON file's content, once migrated. `remedy` is for no file."""
    try:
        content = json.loads(path.read_bytes(), parse_constant=_refuse)
        version = content["format_version"]
        if type(version) is not int or version < 1:
            raise ValueError(f"its format_version is {version!r}")
        if version <= latest:
            for earlier in range(version, latest):
                content = migrations[earlier](content)
            return opened(content)
    except OSError as error:
        raise InputError(f"No saved fit at {path}: {error.strerror}. {remedy}") from None
    except (
        msgspec.ValidationError,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        RecursionError,
    ) as error:
        reason = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"The saved fit {path} is damaged: {reason}. Run the fit again.") from None
    raise InputError(
        f"{path} has format_version {version}, and this seirjax reads up to {latest}. "
        "Upgrade seirjax."
    )


def _refuse(constant: str) -> None:
    raise ValueError(f"it holds {constant}")


def _record(file: FitFile, model: Model | None) -> FitRecord:
    cases = Cases.from_dict(file.data)
    tables: Any = {
        name: as_table(columns, _INDEX.get(name, []))
        for name, columns in msgspec.structs.asdict(file.tables).items()
    }
    tables["fitted"] = tables["fitted"].set_axis(cases.table.index)
    # A tool that sorts the keys must not reorder the columns that are read by position.
    tables["covariance"] = tables["covariance"][list(tables["covariance"].index)]
    if (state := tables["final_state"]) is not None:
        tables["final_state"] = state[["estimate", *state.index]]
    for name in ("parameters", "derived"):
        first = ["estimate", "lower", "upper", "status"]
        tables[name] = tables[name][[*first, *tables[name].columns.drop(first)]]
    if file.scenario is not None:
        given: Scenario | None = scenario_from_table(file.scenario)
    else:
        given = None if model is None else Scenario(model, file.scenario_parameters)
    fit = FitRecord(
        **{name: getattr(file, name) for name in _PLAIN},
        **tables,
        given=given,
        cases=cases,
        settings=opened_settings(file.settings),
    )
    estimates = fit.parameters["estimate"]
    if not np.isfinite(estimates).all() or not set(fit.covariance) <= set(estimates.index):
        raise ValueError("an estimate is missing")
    if given and (lacking := set(given.model.elements) - set(estimates.index)):
        raise ValueError(f"it has no value of {min(lacking)} for the model {given.model.name}")
    repr(fit)
    return fit


def as_table(columns: Columns | None, index: list[str]) -> pd.DataFrame | None:
    if columns is None:
        return None
    kept = (*index, *_NOT_FLOATS)
    table = pd.DataFrame(
        {name: x if name in kept else np.array(x, float) for name, x in columns.items()}
    )
    return table.set_index(index) if index else table
