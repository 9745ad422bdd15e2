"""fit.json, which holds all of a fit."""

import json
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seirjax.data.cases import Cases
from seirjax.errors import InputError
from seirjax.fitting.record import FitRecord
from seirjax.fitting.settings import Settings
from seirjax.io.files import write_json
from seirjax.io.scenario_file import scenario_from_table, scenario_to_table
from seirjax.model.entries import plain
from seirjax.model.model import Model
from seirjax.model.scenario import Scenario

FORMAT_VERSION = 1

_PLAIN: dict[str, type] = {
    "loss": float,
    "converged": bool,
    "describes_data": bool,
    "model_name": str,
    "warnings": list,
    "notes": list,
    "observed": dict,
    "search": dict,
    "versions": dict,
}
# Each table with the columns of its index. That of `fitted` is the data's.
_TABLES = {
    "parameters": ["parameter"],
    "derived": ["quantity"],
    "covariance": ["parameter"],
    "fitted": [],
    "profiles": [],
    "draws": ["chain", "draw"],
}
_NOT_FLOATS = ("parameter", "quantity", "status", "chain", "draw", "diverging")


def write_record(fit: FitRecord, folder: Path) -> None:
    write_json(_to_json(fit), folder / "fit.json")


def _to_json(fit: FitRecord) -> dict[str, Any]:
    settings = {setting.name: getattr(fit.settings, setting.name) for setting in fields(Settings)}
    if not isinstance(settings["optimizer"], str):
        settings["optimizer"] = "custom"
    if not isinstance(settings["origin"], str | int | None):
        settings["origin"] = str(settings["origin"])
    return {
        "format_version": FORMAT_VERSION,
        **{name: getattr(fit, name) for name in _PLAIN},
        "likelihood": fit.likelihood,
        "aic": fit.aic,
        "settings": plain(settings),
        "scenario": fit.given and scenario_to_table(fit.given),
        "scenario_parameters": plain(fit.given.parameters if fit.given else {}),
        "data": fit.cases.to_dict(),
        "tables": {name: _columns(getattr(fit, name), index) for name, index in _TABLES.items()},
    }


def _columns(table: pd.DataFrame | None, index: list[str]) -> dict[str, list[Any]] | None:
    if table is None:
        return None
    table = table.reset_index(drop=not index)
    return {
        name: [x if x == x else None for x in column.tolist()] for name, column in table.items()
    }


def read_record(path: str | Path, model: Model | None = None) -> FitRecord:
    path = Path(path).expanduser()
    path = path if path.suffix == ".json" and not path.is_dir() else path / "fit.json"
    try:
        content = json.loads(path.read_bytes(), parse_constant=_refuse)
        version = content["format_version"]
        if type(version) is int and version > FORMAT_VERSION:
            raise _TooNewError
        if version != FORMAT_VERSION:
            raise ValueError(f"its format_version is {version!r}")
        return _from_json(content, model)
    except _TooNewError:
        raise InputError(
            f"{path} has format_version {version}, and this seirjax reads {FORMAT_VERSION}. "
            "Upgrade seirjax."
        ) from None
    except OSError as error:
        several = (path.parent / "regions.csv").is_file()
        remedy = "Name one region's subfolder." if several else "Name the --out folder of a fit."
        raise InputError(f"No saved fit at {path}: {error.strerror}. {remedy}") from None
    except (ValueError, KeyError, TypeError, AttributeError, IndexError, RecursionError) as error:
        reason = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"The saved fit {path} is damaged: {reason}. Run the fit again.") from None


class _TooNewError(Exception):
    pass


def _refuse(constant: str) -> None:
    raise ValueError(f"it holds {constant}")


def _from_json(content: Mapping[str, Any], model: Model | None) -> FitRecord:
    for name, kind in _PLAIN.items():
        if not isinstance(content[name], int | float if kind is float else kind):
            raise ValueError(f"its {name} is {content[name]!r}")
    cases = Cases.from_dict(content["data"])
    tables: Any = {name: _table(content["tables"][name], index) for name, index in _TABLES.items()}
    tables["fitted"] = tables["fitted"].set_axis(cases.table.index)
    # A tool that sorts the keys must not reorder the columns that are read by position.
    tables["covariance"] = tables["covariance"][list(tables["covariance"].index)]
    for name in ("parameters", "derived"):
        first = ["estimate", "lower", "upper", "status"]
        tables[name] = tables[name][[*first, *tables[name].columns.drop(first)]]
    given = content["scenario"] and scenario_from_table(content["scenario"])
    if given is None and model is not None:
        given = Scenario(model, content["scenario_parameters"])
    settings = dict(content["settings"])
    if settings["optimizer"] == "custom":
        del settings["optimizer"]
    fit = FitRecord(
        **{name: content[name] for name in _PLAIN},
        **tables,
        given=given,
        cases=cases,
        settings=Settings().overridden(settings),
    )
    estimates = fit.parameters["estimate"]
    if not np.isfinite(estimates).all() or not set(fit.covariance) <= set(estimates.index):
        raise ValueError("an estimate is missing")
    if given and (lacking := set(given.model.elements) - set(estimates.index)):
        raise ValueError(f"it has no value of {min(lacking)} for the model {given.model.name}")
    repr(fit)
    return fit


def _table(columns: Mapping[str, list[Any]] | None, index: list[str]) -> pd.DataFrame | None:
    if columns is None:
        return None
    table = pd.DataFrame(
        {name: x if name in _NOT_FLOATS else np.array(x, float) for name, x in columns.items()}
    )
    return table.set_index(index) if index else table
