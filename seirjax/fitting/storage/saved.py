"""fit.json, which holds all of a fit: its schema, its migrations, and the reading of versions."""

import datetime
import hashlib
import json
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import msgspec
import numpy as np
import pandas as pd

from seirjax.errors import InputError
from seirjax.findings import UNCODED, Finding, code_of
from seirjax.io.files import write_json
from seirjax.io.scenario_file import scenario_from_table, scenario_to_table
from seirjax.model.entries import plain
from seirjax.model.model import Model
from seirjax.model.scenarios.scenario import Scenario
from seirjax.observation.observation import CUSTOM
from seirjax.problems.settings import Settings

# The `kind` of a PEtab problem's fit.json, which has tables and a version of its own.
PETAB = "petab"

Opened = TypeVar("Opened")
Content: TypeAlias = dict[str, Any]
# The first takes a file's content from version 1 to 2, and so on up to the version that is written.
Migrations: TypeAlias = Sequence[Callable[[Content], Content]]
# A table by column, with null for a missing number.
Columns: TypeAlias = dict[str, list[bool | int | float | str | None]]


class CommonFile(msgspec.Struct):
    """What every saved result of fitting holds. `Settings` checks its own part, and so can grow."""

    format_version: int
    converged: bool
    warnings: list[str]
    notes: list[str]
    warning_codes: list[str]
    note_codes: list[str]
    settings: dict[str, Any]


class OutcomeFile(CommonFile):
    """What the fit.json of every kind of fit holds."""

    loss: float
    model_name: str
    observed: dict[str, dict[str, Any]]
    search: dict[str, Any]
    versions: dict[str, str]
    # These two are for other readers, and are worked out again on opening.
    likelihood: str
    aic: float | None


class Tables(msgspec.Struct):
    parameters: Columns
    derived: Columns
    covariance: Columns
    fitted: Columns
    profiles: Columns | None
    draws: Columns | None
    final_state: Columns | None


class FitFile(OutcomeFile):
    describes_data: bool
    retries: list[Any] | None
    # Null if the model holds Python functions. Its values are then kept apart.
    scenario: dict[str, Any] | None
    scenario_parameters: dict[str, Any]
    data: dict[str, Any]
    tables: Tables


# The fields that a file and its fit hold alike.
_PLAIN = ("loss", "model_name", "observed", "search", "versions")
# The columns of each table's index. That of `fitted` is the data's.
INDEXES = {
    "parameters": ["parameter"],
    "derived": ["quantity"],
    "covariance": ["parameter"],
    "draws": ["chain", "draw"],
    "final_state": ["state"],
}
_NOT_FLOATS = ("parameter", "status", "diverging")
# Stands for a setting that was a user's own object, such as an optax optimizer.
_CUSTOM = "custom"


def with_no_codes(content: Content) -> Content:
    """Migrate a file whose warnings and notes were only text."""
    warnings, notes = ([UNCODED] * len(content[name]) for name in ("warnings", "notes"))
    return content | {"warning_codes": warnings, "note_codes": notes}


def _from_version_1(content: Content) -> Content:
    """Version 1 has no named final state. Its packed `search.last_point` is kept as it is."""
    return content | {"tables": content["tables"] | {"final_state": None}}


def _from_version_2(content: Content) -> Content:
    """Version 2 kept no retries. Roles and a held generation show in how it wrote its names."""
    search, cut = content["search"], {}
    written_as = {
        "initial": r"^initial\.",
        "knot": r"\.drift\d*\.(factor|odds)_",
        "drift-sd": r"\.drift\d*\.sd$",
        "noise": r"^(dispersion|sd|freedom)\.",
        "reporting": r"^(reporting|scale|delay|weekday)\.",
    }
    roles = {n: role for role, x in written_as.items() for n in search["bounds"] if re.search(x, n)}
    narrowed = search["priors"].get("generation_mean", "").endswith(", 0.005)")
    if narrowed and "generation_mean" not in content["settings"]["priors"]:
        cut["generation_mean"] = (search.get("generation") or {}).get("uncertainty", 0.5)
    search = {"roles": roles, "cut": cut} | search
    return with_no_codes(content) | {"search": search, "retries": None}


MIGRATIONS: Migrations = (_from_version_1, _from_version_2)


def write_record(fit: Any, folder: Path) -> None:
    """Write the fit.json of a `Fit`."""
    tables: Any = {
        name: as_columns(getattr(fit, name), INDEXES.get(name, []))
        for name in Tables.__struct_fields__
    }
    file = FitFile(
        **stored_outcome(fit, MIGRATIONS),
        **stored_scenario(fit.given),
        describes_data=fit.describes_data,
        retries=fit.retries,
        data=fit.cases.to_dict(),
        tables=Tables(**tables),
    )
    write_file(file, folder / "fit.json")


def write_file(file: CommonFile, path: Path) -> None:
    def builtin(value: Any) -> Any:
        return str(value) if isinstance(value, str) else value.tolist()

    write_json(msgspec.to_builtins(file, enc_hook=builtin), path)


def stored_common(result: Any, migrations: Migrations) -> Content:
    """Give the fields of `CommonFile`, from a fit or from what a joint fit's regions share."""
    return {
        "format_version": len(migrations) + 1,
        "converged": result.converged,
        "warnings": list(map(str, result.warnings)),
        "notes": list(map(str, result.notes)),
        "warning_codes": list(map(code_of, result.warnings)),
        "note_codes": list(map(code_of, result.notes)),
        "settings": stored_settings(result.settings),
    }


def opened_common(file: CommonFile) -> Content:
    warnings = zip(file.warnings, file.warning_codes, strict=True)
    notes = zip(file.notes, file.note_codes, strict=True)
    return {
        "converged": file.converged,
        "warnings": [Finding(text, code, "warning") for text, code in warnings],
        "notes": [Finding(text, code, "note") for text, code in notes],
        "settings": Settings().overridden({n: x for n, x in file.settings.items() if x != _CUSTOM}),
    }


def stored_outcome(fit: Any, migrations: Migrations) -> Content:
    names = (*_PLAIN, "likelihood", "aic")
    return stored_common(fit, migrations) | {name: getattr(fit, name) for name in names}


def opened_outcome(file: OutcomeFile) -> Content:
    return opened_common(file) | {name: getattr(file, name) for name in _PLAIN}


def stored_scenario(given: Scenario | None) -> Content:
    return {
        "scenario": scenario_to_table(given) if given else None,
        "scenario_parameters": plain(given.parameters if given else {}),
    }


def opened_scenario(file: Any, model: Model | None) -> Scenario | None:
    """Read a file's scenario. `model` serves if the file could not hold its own."""
    if file.scenario is not None:
        return scenario_from_table(file.scenario)
    return None if model is None else Scenario(model, file.scenario_parameters)


def custom_settings(settings: Settings) -> list[str]:
    """Name the settings that are Python objects, which a file cannot keep."""
    stored = stored_settings(settings).items()
    return [name for name, x in stored if x == _CUSTOM or f'"{CUSTOM}' in json.dumps(x)]


def stored_settings(settings: Settings) -> Content:
    stored = plain({name: getattr(settings, name) for name in Settings.names()})
    for name, value in stored.items():
        try:
            json.dumps(value)
        except TypeError:
            stored[name] = str(value) if isinstance(value, datetime.date) else _CUSTOM
    return stored


def as_columns(table: pd.DataFrame | None, index: list[str]) -> Columns | None:
    if table is None:
        return None
    table = table.rename_axis(index).reset_index() if index else table
    return {
        name: [x if x == x else None for x in column.tolist()] for name, column in table.items()
    }


def as_table(columns: Mapping[str, list] | None, index: list[str]) -> Any:
    if columns is None:
        return None
    kept = (*index, *_NOT_FLOATS)
    table = pd.DataFrame(
        {name: x if name in kept else np.array(x, float) for name, x in columns.items()}
    )
    return table.set_index(index) if index else table


def fit_file(path: str | Path) -> Path:
    path = Path(path).expanduser()
    return path if path.suffix == ".json" and not path.is_dir() else path / "fit.json"


def identity(folder: Path) -> str:
    """Fingerprint the saved fit in a folder, by which its report is known to be its own."""
    return hashlib.sha256((folder / "fit.json").read_bytes()).hexdigest()


class _Kind(msgspec.Struct):
    kind: Any = None


def holds_petab(path: str | Path) -> bool:
    with suppress(OSError, ValueError, RecursionError, msgspec.DecodeError):
        return msgspec.json.decode(fit_file(path).read_bytes(), type=_Kind).kind == PETAB
    return False


def read_versioned(
    path: Path, migrations: Migrations, opened: Callable[[Content], Opened], remedy: str
) -> Opened:
    """Read a JSON file, migrate it, and give it to `opened`. `remedy` is for a missing file."""
    latest = len(migrations) + 1
    try:
        content = json.loads(path.read_bytes(), parse_constant=_refuse)
        version = content["format_version"]
        if type(version) is not int or version < 1:
            raise ValueError(f"its format_version is {version!r}")
        if version <= latest:
            for migrate in migrations[version - 1 :]:
                content = migrate(content)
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
