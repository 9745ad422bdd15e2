"""`load_fit`: opening a saved fit of any kind and version."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from seirjax.data.cases import Cases
from seirjax.errors import InputError, check_choice
from seirjax.fitting.petab.result import read_petab_fit
from seirjax.fitting.result import Fit
from seirjax.fitting.specification import Retry
from seirjax.fitting.storage import saved
from seirjax.fitting.summary.tables import COLUMNS
from seirjax.model.model import Model
from seirjax.observation.observation import CUSTOM, as_likelihood


def load_fit(path: str | Path, model: Model | None = None, *, likelihood: Any = None) -> Fit:
    """Open a saved fit, from its folder or its fit.json.

    A `model` is needed only to run a fit again whose rates were Python functions. Likewise a
    `likelihood` gives back a function that it was fitted with, or for each series its own.
    """
    if saved.holds_petab(path):
        return read_petab_fit(path)
    path = saved.fit_file(path)
    several = (path.parent / "regions.csv").is_file()
    remedy = "Name one region's subfolder." if several else "Name the folder of a saved fit."
    fit = saved.read_versioned(path, saved.MIGRATIONS, lambda x: _opened(x, model), remedy)
    return fit if likelihood is None else _with_functions(fit, likelihood)


def _with_functions(fit: Fit, given: Any) -> Fit:
    """Put functions back in the place of the names that a file kept of them."""
    observed, settings = dict(fit.observed), fit.settings
    lost = [name for name, each in observed.items() if each["likelihood"].startswith(CUSTOM)]
    functions = given if isinstance(given, Mapping) else dict.fromkeys(lost or observed, given)
    for series, function in functions.items():
        check_choice("fitted series", series, list(observed))
        kept, own = observed[series]["likelihood"], as_likelihood(function)
        if own != kept:
            raise InputError(f"This fit's likelihood of {series} is {kept}, not {own}.")
        observed[series] = observed[series] | {"likelihood": own}
        if series in settings.noise or settings.likelihood != kept:
            settings = replace(settings, noise={**settings.noise, series: own})
        else:
            settings = replace(settings, likelihood=own)
    return replace(fit, observed=observed, settings=settings)


def _opened(content: dict[str, Any], model: Model | None) -> Fit:
    file = msgspec.convert(content, saved.FitFile)
    cases, given = Cases.from_dict(file.data), saved.opened_scenario(file, model)
    tables: Any = {
        name: saved.as_table(columns, saved.INDEXES.get(name, []))
        for name, columns in msgspec.structs.asdict(file.tables).items()
    }
    tables["fitted"] = tables["fitted"].set_axis(cases.table.index)
    # A tool that sorts the keys must not reorder the columns that are read by position.
    tables["covariance"] = tables["covariance"][list(tables["covariance"].index)]
    if (state := tables["final_state"]) is not None:
        tables["final_state"] = state[["estimate", *state.index]]
    for name in ("parameters", "derived"):
        tables[name] = tables[name][[*COLUMNS, *tables[name].columns.drop(COLUMNS)]]
    fit = Fit(
        **saved.opened_outcome(file),
        **tables,
        given=given,
        cases=cases,
        describes_data=file.describes_data,
        retries=msgspec.convert(file.retries, list[Retry] | None),
    )
    estimates = fit.parameters["estimate"]
    if not np.isfinite(estimates).all() or not set(fit.covariance) <= set(estimates.index):
        raise ValueError("an estimate is missing")
    if given and (lacking := set(given.model.elements) - set(estimates.index)):
        raise ValueError(f"it has no value of {min(lacking)} for the model {given.model.name}")
    # Printing reads most of a fit, and so finds damage that the schema cannot.
    repr(fit)
    return fit
