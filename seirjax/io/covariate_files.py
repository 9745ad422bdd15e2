"""A model's covariates from tables and files."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from seirjax.data.reading.covariates import read_covariates, unknown_column
from seirjax.data.words import find, listing
from seirjax.errors import InputError
from seirjax.model.formulas.formula import constant
from seirjax.model.model import Model, covariate_parts, days_per_unit


def columns_for(model: Model, name: str, frame: pd.DataFrame) -> pd.Series | pd.DataFrame | None:
    """A covariate's column, or else one for each stratum, as in doses_young and doses_old."""
    headers = list(map(str, frame.columns))
    if len(found := find(name, headers)) > 1:
        raise InputError(f"The covariate {name} could be any of {listing(found)}. Rename one.")
    if found:
        return frame.iloc[:, headers.index(found[0])]
    labels = model.strata.names if model.strata else ()
    parts = [find(f"{name}_{label}", headers)[:1] for label in labels]
    if not any(parts):
        return None
    for label, part in zip(labels, parts, strict=True):
        if not part:
            raise unknown_column(f"{name}_{label}", headers)
    return frame.iloc[:, [headers.index(part[0]) for part in parts]].set_axis(labels, axis=1)


def with_files_read(
    model: Model, given: Any, folder: str | Path = ".", region: str | None = None
) -> Any:
    """Read each covariate that is given as a file or a DataFrame into its values by day."""
    if not isinstance(given, Mapping):
        return given
    given = dict(given)
    for name in (*model.covariates, *covariate_parts(model)):
        table = given.get(name)
        if isinstance(table, str | os.PathLike) and not _is_number(table):
            table = Path(folder) / Path(table).expanduser()
        elif not isinstance(table, pd.DataFrame):
            continue
        frame, unit_stated = read_covariates(table, [name], region)
        if (found := columns_for(model, name, frame)) is None:
            raise unknown_column(name, frame)
        given[name] = found if unit_stated else found.set_axis(found.index * days_per_unit(model))
    return given


def _is_number(text: Any) -> bool:
    try:
        constant(str(text))
    except InputError:
        return False
    return True
