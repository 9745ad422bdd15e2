"""Changing a scenario: values by name, a given R0, scalings, and the date of day 0."""

import datetime
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from seirjax.errors import InputError, unknown
from seirjax.model.analysis.reproduction import transmission_for
from seirjax.model.entries import numbers
from seirjax.model.formulas.formula import Formula, constant
from seirjax.model.initial import as_initial
from seirjax.model.model import Model, Variation, covariate_parts, days_per_unit, parts_of
from seirjax.model.parameter import Parameter
from seirjax.model.scenarios.scenario import Scenario
from seirjax.model.values import flatten, has_values, resolve
from seirjax.model.varying.covariates import as_numbers, evenly, sampled, spliced
from seirjax.model.varying.schedules import Schedule, Step, Table

R0 = "R0"
# Scaling this scales all of the model's parameters of transmission.
TRANSMISSION = "transmission"
# Dates count from here in a scenario that has no `start` yet, as a fit file need not.
EPOCH = datetime.date(1970, 1, 1)
# Text such as 2020-04-01 or 1/4/2020 would otherwise be worked out as arithmetic.
_LIKE_A_DATE = re.compile(r"\s*(\d+([-/.])\d+\2\d+|\d{4}-\d\d?)\s*")


def as_date(given: Any) -> datetime.date:
    if isinstance(given, datetime.date):
        return datetime.date(given.year, given.month, given.day)
    try:
        return datetime.date.fromisoformat(str(given).strip())
    except ValueError:
        raise InputError(f"{given!r} is not a date. Write it like 2020-03-22.") from None


def has_date(value: Any) -> bool:
    """Whether the value is a date, or a list that holds one."""
    if isinstance(value, list | tuple):
        return any(map(has_date, value))
    written = isinstance(value, str) and _LIKE_A_DATE.fullmatch(value)
    return bool(written) or isinstance(value, datetime.date)


def dates_as_times(value: Any, start: datetime.date | None, unit: float = 1.0) -> Any:
    """The value with each date in it, however nested, as the time since `start`.

    `unit` is the length of the time unit in days.
    """
    if isinstance(value, Mapping):
        return {key: dates_as_times(part, start, unit) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [dates_as_times(part, start, unit) for part in value]
    if not has_date(value):
        return value
    date = as_date(value)
    if start is None:
        raise _no_start(str(date))
    return _in_units((date - start).days, unit)


def _no_start(what: str) -> InputError:
    return InputError(
        f"{what} is a date, but day 0 has none. Give a day number, or set start to the date "
        "of day 0."
    )


def _in_units(days: float, unit: float) -> float:
    # Rounded down, so that a switch on a date holds on that date.
    time = days / unit
    return math.nextafter(time, -math.inf) if time * unit > days else time


def starting_on(scenario: Scenario, date: datetime.date | str | None) -> Scenario:
    """The scenario with `date` as day 0, and all that was given as a date still on that date.

    Plain numbers go on counting from day 0. A dated table's values are named by their new days.
    With no date the scenario stays as it is, unless its dates then have nothing to count from.
    """
    if date is None:
        if scenario.dated and scenario.start is None:
            raise _no_start(scenario.dated[0])
        return scenario
    model, start = scenario.model, as_date(date)
    shift = (start - as_date(scenario.start or EPOCH)).days
    if not (shift and scenario.dated):
        return replace(scenario, start=start)

    def moved(time: float) -> float:
        unit = days_per_unit(model)
        return _in_units(round(float(time) * unit, 9) - shift, unit)

    # As values, where that is possible, so that the model compiles once for every day 0.
    values = resolve(model, scenario.parameters)
    values |= flatten(model, values)
    parameters = dict(scenario.parameters) | {n: moved(values[n]) for n in dated_times(scenario)}
    variations = []
    renamed: dict[str, str] = {}
    for target, prefix, schedule in model.variations:
        if isinstance(schedule, Table) and prefix in scenario.dated:
            old, schedule = schedule, replace(schedule, days=tuple(map(moved, schedule.days)))
            before, after = (t.parameters(model.parameter(target))[0] for t in (old, schedule))
            pairs = zip(before.elements, after.elements, strict=True)
            renamed |= {f"{prefix}.{was}": f"{prefix}.{now}" for was, now in pairs}
        variations.append(Variation(target, prefix, schedule))
    return replace(
        scenario,
        model=replace(model, variations=tuple(variations)),
        parameters={renamed.get(name, name): value for name, value in parameters.items()},
        start=start,
    )


def dated_times(scenario: Scenario) -> list[str]:
    """The dated parameters, with those of a schedule that is dated as a whole."""
    starts = [f"{name}.start" for name in scenario.model.covariates]
    return [name for name in starts if name in scenario.dated] + [
        name
        for name, (parameter, _) in scenario.model.elements.items()
        if parameter.kind == "day" and {name, name.rpartition(".")[0]} & set(scenario.dated)
    ]


def _with_dated(scenario: Scenario, times: Mapping[str, bool]) -> Scenario:
    """Record for each of these parameters whether it is now a date."""
    model = scenario.model
    tables = [v.prefix for v in model.variations if isinstance(v.schedule, Table)]
    kept = [*(name for name in scenario.dated if name in tables), *dated_times(scenario)]
    dated = dict.fromkeys(kept, True) | dict(times)
    return replace(scenario, dated=tuple(name for name in dated if dated[name]))


def _flat(model: Model, given: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Flatten TOML's nested tables, such as `initial.E`, and vectors given by label."""
    for key, value in given.items():
        name = f"{prefix}{key}"
        if not hasattr(value, "items"):
            yield name, value
            continue
        parts = {str(label): part for label, part in value.items()}
        labels = model.all_parameters[name].labels if name in model.all_parameters else ()
        if labels and set(labels) == set(parts):
            # Whole, since a value for an element would outrank any later one for the vector.
            yield name, [parts[label] for label in labels]
        else:
            yield from _flat(model, parts, name + ("_" if labels else "."))


def with_parameters(scenario: Scenario, given: Mapping[str, Any]) -> Scenario:
    """The scenario with these values. `R0` scales transmission, once the others are set."""
    if not isinstance(given, Mapping):
        raise InputError(f"Parameters are names with values, like beta = 0.3, not {given!r}.")
    measured = [*scenario.model.covariates, *covariate_parts(scenario.model)]
    for name in (name for name in measured if name in given):
        whole = scenario.model.parameter(name).name
        if not has_values(scenario.model, whole, {*scenario.parameters, *given}):
            raise InputError(
                f"{name} is one stratum's, and the others have no values. Set {whole} too."
            )
        scenario = with_covariate(scenario, name, given[name])
    given = {name: value for name, value in given.items() if name not in measured}
    scenario, changes = _with_initial_formulas(scenario, dict(_flat(scenario.model, given)))
    model = scenario.model
    times: dict[str, bool] = {}
    for name, value in changes.items():
        if name == R0.lower() and name not in model.all_parameters:
            raise unknown("parameter", name, [R0])
        if name != R0 and model.parameter(name).kind == "day":
            names = (name,) if name in model.elements else model.parameter(name).elements or (name,)
            parts = value if isinstance(value, list | tuple) else [value] * len(names)
            times |= dict(zip(names, map(has_date, parts), strict=False))
            value = dates_as_times(value, scenario.start, days_per_unit(model))
        changes[name] = numbers(value, name)
    target = None if R0 in model.all_parameters else changes.pop(R0, None)
    # A vector that is set whole replaces its earlier elements too.
    kept = {
        name: value
        for name, value in scenario.parameters.items()
        if model.parameter(name).name not in changes
    }
    scenario = _with_dated(replace(scenario, parameters=kept | changes), times)
    if target is None:
        return scenario
    if len(model.transmission) == 1 and model.transmission[0] in changes:
        raise InputError(f"R0 sets {model.transmission[0]}. Give one or the other.")
    target = Parameter(R0, 0.0, "factor").checked(target)
    return with_parameters(scenario, transmission_for(*_before_policies(scenario), target))


def _before_policies(scenario: Scenario) -> tuple[Model, dict[str, Any]]:
    """The model and its values less the policies' schedules, which a given R0 must not undo."""
    model, given = scenario.model, scenario.parameters
    plain = replace(model, variations=tuple(each for each in model.variations if not each.name))
    return plain, {
        n: x for n, x in given.items() if model.parameter(n).name in plain.all_parameters
    }


def with_covariate(scenario: Scenario, name: str, given: Any) -> Scenario:
    """Set a covariate, or one stratum's part of it, such as `doses_old`.

    It takes a number, a value for each day from day 0, or values by day or by date. The last kind
    leaves the values that the scenario has for earlier days. If day 0 has no date yet, it gets
    their first.
    """
    model = scenario.model
    unit, dated, whole = days_per_unit(model), False, model.parameter(name)
    if hasattr(given, "items"):
        times = list(given.index if hasattr(given, "to_numpy") else given)
        found = given.to_numpy(na_value=np.nan) if hasattr(given, "to_numpy") else given.values()
        samples = as_numbers(name, found if hasattr(found, "shape") else numbers([*found], name))
        if (dated := has_date(times)) and scenario.start is None:
            scenario = starting_on(scenario, min(as_date(t) for t in times if has_date(t)))
        days = np.array([_day(time) for time in dates_as_times(times, scenario.start)])
    else:
        samples = np.atleast_1d(as_numbers(name, numbers(given, name)))
        days = np.arange(len(samples))
    if not (samples.size and np.isfinite(days).all()):
        raise InputError(f"The covariate {name} needs at least one value, each with its day.")
    if name != whole.name or (hasattr(given, "items") and name in scenario.parameters):
        old = sampled(whole.name, {whole.name: 0.0, **scenario.parameters}, unit)
        since = days.min() if hasattr(given, "items") else -np.inf
        if name == whole.name:
            days, samples = spliced(name, old, (days, samples), since)
        else:
            chosen = np.array(parts_of(model, whole)) == name
            days = old[0][:1] if samples.shape == (1,) and since == -np.inf else days
            days, samples = spliced(name, old, (days, samples), since, chosen)
            dated |= f"{whole.name}.start" in scenario.dated
    parameters = {**scenario.parameters, **evenly(whole.name, days, samples, unit)}
    return _with_dated(replace(scenario, parameters=parameters), {f"{whole.name}.start": dated})


def _with_initial_formulas(
    scenario: Scenario, changes: Mapping[str, Any]
) -> tuple[Scenario, dict[str, Any]]:
    """Move initial values that are formulas into the model, and return the other changes."""
    model, formulas = scenario.model, {}
    for name in model.compartments:
        text = changes.get(f"initial.{name}")
        if isinstance(text, str) and isinstance(given := as_initial(name, text), Formula):
            formulas[name] = given
    if not formulas:
        return scenario, dict(changes)
    moved = {f"initial.{name}" for name in formulas}
    kept = {n: x for n, x in scenario.parameters.items() if model.parameter(n).name not in moved}
    model = replace(model, initial={**model.initial, **formulas})
    rest = {name: value for name, value in changes.items() if name not in moved}
    return replace(scenario, model=model, parameters=kept), rest


def scaled_by(model: Model, name: str) -> Sequence[str]:
    """The parameters that scaling `name` scales: itself, or all those of transmission."""
    together = name == TRANSMISSION and name not in model.all_parameters
    return model.transmission if together and model.transmission else [name]


def with_scalings(scenario: Scenario, scale: Any) -> Scenario:
    """The scenario with a schedule for each of `"beta=2/3@30"`, or of `{"beta": "2/3@30"}`."""
    model = scenario.model
    for name, how in _scalings(scale):
        try:
            schedule, dated = (how, []) if isinstance(how, Schedule) else _step(str(how), scenario)
            times = list(scenario.dated)
            for target in scaled_by(model, name):
                model = model.vary(target, schedule)
                times += [f"{model.variations[-1].prefix}.{own}" for own in dated]
            scenario = replace(scenario, model=model, dated=tuple(times))
        except InputError as error:
            several = name == "beta" and len(model.transmission) > 1
            hint = f" To scale all of transmission, write {TRANSMISSION}={how}." if several else ""
            raise InputError(f"Cannot scale {name}={how}: {error}{hint}") from None
    return scenario


def _scalings(scale: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(scale, Mapping):
        for name, how in scale.items():
            yield from ((name, one) for one in (how if isinstance(how, list | tuple) else [how]))
        return
    for text in scale if isinstance(scale, list | tuple) else [scale]:
        name, equals, how = (part.strip() for part in str(text).partition("="))
        if not (name and equals):
            raise InputError(f"A scaling is NAME=FACTOR@DAY, like beta=2/3@30, not {text!r}.")
        yield name, how


def _step(text: str, scenario: Scenario) -> tuple[Step, list[str]]:
    """The step, and which of its times are dates."""
    factor, at, when = text.partition("@")
    days = when.split("..") if at else ["0"]
    if len(days) > 2 or not all(map(str.strip, days)) or "..." in when:
        raise InputError("Write FACTOR@DAY or FACTOR@DAY..DAY, like 2/3@30 or 0.5@30..60.")
    first, *last = map(_day, dates_as_times(days, scenario.start, days_per_unit(scenario.model)))
    dated = [name for name, day in zip(("at", "until"), days, strict=False) if has_date(day)]
    return Step(first, constant(factor), *last), dated


def _day(given: float | str) -> float:
    # Not arithmetic, since 30-60 is meant as a range.
    try:
        return float(given)
    except (TypeError, ValueError):
        raise InputError(
            f"{given!r} is not a day. Write a number, a date like 2020-03-22, or a range like "
            "30..60."
        ) from None
