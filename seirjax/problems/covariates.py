"""The data's covariates as the values that a model reads, and what to tell of their gaps."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from seirjax.data.cases import Cases
from seirjax.data.reading.covariates import unknown_column
from seirjax.data.timeline import spoken, to_days, to_label, usual_step
from seirjax.data.words import columns_named
from seirjax.errors import InputError
from seirjax.findings import Finding, note, warning
from seirjax.io.covariate_files import columns_for
from seirjax.model.formulas.formula import Formula
from seirjax.model.model import Model, days_per_unit, unknown_names
from seirjax.model.scenarios.scenario import Scenario
from seirjax.model.varying.covariates import evenly
from seirjax.problems.settings import Settings

# A fit warns if a covariate is held level for more than this share of the window.
_MOST_HELD = 0.1


def not_a_column(model: Model, name: str, error: InputError) -> InputError:
    """Make the error for a covariate that the data lack, which may be a misspelt parameter."""
    remedy = "If it is in a file of its own, give --covariates FILE."
    try:
        replace(model, covariates=tuple(each for each in model.covariates if each != name))
    except InputError as in_formula:
        where = str(in_formula).partition("\nIf it is")[0]
        return InputError(f"{where}\nThe data have no such column either. {error} {remedy}")
    return InputError(f"{model.name} needs the covariate {name}. {error} {remedy}")


def with_what_it_reads(
    scenario: Scenario, cases: Cases, settings: Settings
) -> tuple[Scenario, Cases]:
    """Give the model the columns that `observe` names, and drop those that it does not read."""
    model, frame = scenario.model, cases.covariates
    if frame is not None:
        formulas = [Formula(settings.curve_of(series)) for series in settings.observe]
        named = [name for name in unknown_names(model, formulas) if name in frame]
        model = replace(model, covariates=(*model.covariates, *named)) if named else model
    scenario = replace(scenario, model=model)
    # First, so that an error can list all the columns.
    covariate_values(scenario, cases, settings)
    if frame is not None:
        names = [name for name in model.covariates if name not in settings.fix]
        frame = frame[list({c: None for name in names for c in columns_named(name, frame)})]
        frame = frame.dropna(how="all") if frame.size else None
    return scenario, replace(cases, covariates=frame)


def _in_the_data(
    scenario: Scenario, cases: Cases, fixed: Mapping[str, Any]
) -> Iterator[tuple[str, pd.Series | pd.DataFrame]]:
    """Yield the data's covariates. They outrank the scenario's, but not a fixed value."""
    model, frame = scenario.model, cases.covariates
    for name in (name for name in model.covariates if name not in fixed):
        found = None if frame is None else columns_for(model, name, frame)
        if found is not None and found.notna().any(axis=None):
            yield name, found.dropna(how="all")
        elif found is not None:
            raise InputError(f"The column {name} is empty for {cases.region or 'these data'}.")
        elif name not in scenario.parameters:
            columns = [*cases.table, *(() if frame is None else frame)]
            error = unknown_column(name, columns)
            if name in cases.table or frame is None:
                error = type(error)(
                    f"{name} was not read as a covariate. If the data have that column, read "
                    f"them with --covariates {name}. Their series are {', '.join(cases.table)}."
                )
            raise not_a_column(model, name, error)


def covariate_values(
    scenario: Scenario, cases: Cases, settings: Settings, lead: float = 0.0
) -> dict[str, Any]:
    """Lay out the data's covariates for a model that starts `lead` days before the data."""
    model = scenario.model
    for name in settings.asked & set(model.covariates):
        raise InputError(
            f"{name} is a covariate, which a fit does not estimate. Multiply it by a parameter in "
            "the formula."
        )
    values = {name: settings.fix[name] for name in model.covariates if name in settings.fix}
    for name, found in _in_the_data(scenario, cases, settings.fix):
        days = to_days(found.index) - to_days(cases.table.index)[0] + lead
        values |= evenly(name, days, found.to_numpy(float), days_per_unit(model))
    return values


def covariate_findings(scenario: Scenario, cases: Cases, settings: Settings) -> Iterator[Finding]:
    """Tell where each covariate comes from, and on which days it has no value."""
    first, last = to_days(cases.table.index)[[0, -1]]

    def said(day: float) -> str:
        return spoken(to_label(day, cases.dated))

    measured = dict(_in_the_data(scenario, cases, settings.fix))
    for name in scenario.model.covariates:
        if name not in measured and name not in settings.fix:
            text = f"The covariate {name} has the scenario's values, and not the data's."
            yield note("covariate", text)
    for name, found in measured.items():
        days = to_days(found.index)
        if days[-1] < first or days[0] > last:
            raise InputError(
                f"The covariate {name} runs from {said(days[0])} to {said(days[-1])}, and the "
                f"reports from {cases.span}. Give its values for those days."
            )
        steps = np.diff(days)
        gaps = steps[(days[1:] > first) & (days[:-1] < last) & (steps > 1.2 * usual_step(days))]
        text = f"The covariate {name} is from the data."
        if gaps.size:
            text += (
                f" It has {gaps.size} gap{'s' * (gaps.size > 1)}, filled by straight lines. Two "
                f"values are at most {gaps.max():g} days apart."
            )
        ends = {
            f"before {said(days[0])}": days[0] - first,
            f"after {said(days[-1])}": last - days[-1],
        }
        yield note("covariate", text)
        for when, length in ends.items():
            if length > 0:
                yield (warning if length > _MOST_HELD * (last - first) else note)(
                    "covariate-held",
                    f"The covariate {name} has no value {when}, so for {length:g} days of the fit "
                    "it is held at the nearest.",
                )
