"""The values that a forecast gives a covariate after the last report."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from seirjax.data.reading.covariates import read_covariates
from seirjax.data.timeline import spoken, to_days, to_label
from seirjax.errors import InputError, check_choice
from seirjax.fitting.result import Fit
from seirjax.io.covariate_files import columns_for
from seirjax.io.readable import readable
from seirjax.model.model import days_per_unit
from seirjax.model.values import covariates_in
from seirjax.model.varying.covariates import as_numbers, evenly, sampled
from seirjax.model.varying.drift import WEEK
from seirjax.problems.problem import LEAD


def _day_0(fit: Fit) -> float:
    return to_days(fit.cases.table.index)[0] - fit.parameters["estimate"].get(LEAD, 0.0)


def _curve(fit: Fit, name: str) -> pd.DataFrame:
    """A covariate as the fit has it, by the data's days. It has a column a stratum, or one."""
    days, samples = sampled(name, fit.scenario.parameters, days_per_unit(fit.stated.model))
    return pd.DataFrame(samples, np.round(days + _day_0(fit), 6))


def _given(fit: Fit, covariates: Any) -> Iterator[tuple[str, pd.Series | pd.DataFrame]]:
    """Each covariate's values by the data's days."""
    model, cases = fit.stated.model, fit.cases
    tables = list(covariates) if isinstance(covariates, list | tuple) else [covariates]
    if isinstance(covariates, Mapping):
        tables = []
        for name, values in covariates.items():
            check_choice("covariate", name, model.covariates)
            if isinstance(values, pd.Series):
                tables.append(values.rename(name).rename_axis(cases.table.index.name))
            else:
                daily = np.atleast_1d(as_numbers(name, values))
                days = to_days(cases.table.index)[-1] + 1 + np.arange(len(daily))
                yield name, pd.DataFrame(daily, days)
    for table in tables:
        frame, unit_stated = read_covariates(table, model.covariates, cases.region)
        if isinstance(frame.index, pd.DatetimeIndex) != cases.dated:
            kind = "dates" if cases.dated else "day numbers"
            raise InputError(f"The fit's data have {kind}, so its covariates need {kind} too.")
        frame.index = to_days(frame.index) * (1 if unit_stated else days_per_unit(model))
        for name in model.covariates:
            if (found := columns_for(model, name, frame)) is not None:
                yield name, found


def with_future(fit: Fit, covariates: Any) -> Fit:
    """The fit to project, in which these values follow on from those of its last report."""
    if covariates is None:
        return fit
    stated, cases, last = fit.stated, fit.cases, to_days(fit.cases.table.index)[-1]
    if not stated.model.covariates:
        raise InputError(f"{stated.model.name} has no covariates. Leave out --covariates.")
    values = covariates_in(stated.model, fit.scenario.parameters)
    for name, given in _given(fit, covariates):
        future = given[given.index > last].dropna(how="all")
        if future.empty:
            raise InputError(
                f"The values given for {name} stop by the last report, on "
                f"{spoken(cases.table.index[-1])}. Give later ones."
            )
        then = [np.interp(last, old.index, old) for _, old in _curve(fit, name).items()]
        now, later = np.broadcast_arrays(then, pd.DataFrame(future).to_numpy(float))
        samples = np.vstack([now[:1], later])
        days = np.append(last, future.index) - _day_0(fit)
        samples = samples if samples.shape[1] > 1 else samples[:, 0]
        values |= evenly(name, days, samples, days_per_unit(stated.model))
    # As the scenario's own, since the data's values and fixed ones would outrank them.
    dated = tuple(name for name in stated.dated if name not in values)
    fix = {name: value for name, value in fit.settings.fix.items() if name not in values}
    return replace(
        fit,
        given=replace(stated, parameters={**stated.parameters, **values}, dated=dated),
        cases=replace(cases, covariates=None),
        settings=replace(fit.settings, fix=fix),
    )


def assumptions(fit: Fit, weeks: int) -> Iterator[str]:
    """What a forecast takes each covariate to be."""
    last = to_days(fit.cases.table.index)[-1]
    for name in fit.stated.model.covariates:
        curve = _curve(fit, name)
        end, value = curve.index[-1], ", ".join(map(readable, curve.iloc[-1].tolist()))
        until = spoken(to_label(end, fit.cases.dated))
        if end <= last:
            yield (
                f"This assumes that {name} stays at its last value, {value}. To say otherwise, "
                "give --covariates FILE."
            )
        else:
            held = f", and then keeps its last, {value}" * bool(end < last + WEEK * weeks)
            yield f"This assumes that {name} follows its values up to {until}{held}."
