"""A fit on disk. fit.json holds all of it, and the other files are views for people and tools."""

import json
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seirjax.data.cases import Cases
from seirjax.errors import InputError, import_extra
from seirjax.fitting.result import Fit
from seirjax.fitting.settings import Settings
from seirjax.io.files import staged, write_csv, write_figure, write_json
from seirjax.io.sources import scenario_from_table, scenario_to_table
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
# Not every fit writes these, and one left by an earlier fit would pass for this one's.
_OPTIONAL = ("profiles.csv", "profiles.png", "draws.csv", "draws.nc", "pairs.png", "residuals.png")


def save_fit(fit: Fit, folder: str | Path, diagnostics: bool) -> Path:
    with staged(folder) as scratch:
        write_fit(fit, scratch, Path(folder))
        if diagnostics or fit.settings.intervals != "laplace":
            _write_diagnostics(fit, scratch)
        stale = [name for name in _OPTIONAL if not (scratch / name).exists()]
    for name in stale:
        (Path(folder) / name).unlink(missing_ok=True)
    return Path(folder)


def write_fit(fit: Fit, folder: Path, home: Path, brief: bool = False) -> None:
    """The files will end up in `home`. `brief` spares the report its slower checks."""
    from seirjax.fitting.report import write_report
    from seirjax.plots import fit_checks
    from seirjax.plots.fit import fit_figure

    write_json(_to_json(fit), folder / "fit.json")
    write_report(fit, folder, home, brief)
    for name in ("parameters", "derived", "fitted", "profiles", "draws"):
        if (table := getattr(fit, name)) is not None:
            write_csv(table.reset_index(drop=name == "profiles"), folder / f"{name}.csv")
    write_figure(fit_figure(fit), folder / "fit.png")
    if fit.profiles is not None:
        write_figure(fit_checks.profiles_figure(fit), folder / "profiles.png")
    if fit.draws is not None:
        posterior_tree(fit).to_netcdf(folder / "draws.nc", engine="h5netcdf")


def _write_diagnostics(fit: Fit, folder: Path) -> None:
    from seirjax.plots import fit_checks

    write_figure(fit_checks.residuals_figure(fit), folder / "residuals.png")
    if len(fit.covariance) > 1:
        write_figure(fit_checks.pairs_figure(fit), folder / "pairs.png")


def posterior_tree(fit: Fit) -> Any:
    if fit.draws is None:
        raise InputError('This fit has no draws. Fit with intervals="nuts".')
    xarray = import_extra("xarray", "nuts", "Giving draws to ArviZ")
    draws = xarray.Dataset.from_dataframe(fit.draws)
    groups = {"posterior": draws.drop_vars("diverging"), "sample_stats": draws[["diverging"]]}
    return xarray.DataTree.from_dict(groups)


def _to_json(fit: Fit) -> dict[str, Any]:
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


def load_fit(path: str | Path, model: Model | None = None) -> Fit:
    """Open a saved fit, from its folder or its fit.json.

    A `model` is needed only to run a fit again whose rates were Python functions.
    """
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


def _from_json(content: Mapping[str, Any], model: Model | None) -> Fit:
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
    fit = Fit(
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
