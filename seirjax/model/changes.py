"""Changing a scenario as users say it: values by name, a given R0, scalings, dates."""

import datetime
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from seirjax.errors import InputError, unknown
from seirjax.model.entries import numbers
from seirjax.model.formula import constant
from seirjax.model.model import Model
from seirjax.model.parameter import Parameter
from seirjax.model.reproduction import transmission_for
from seirjax.model.scenario import Scenario
from seirjax.model.schedules import Schedule, Step

R0 = "R0"
# Scaling this scales all of the model's parameters of transmission.
TRANSMISSION = "transmission"
# Text such as 2020-04-01 or 1/4/2020 would otherwise be worked out as arithmetic.
_LIKE_A_DATE = re.compile(r"\s*(\d+([-/.])\d+\2\d+|\d{4}-\d\d?)\s*")


def as_date(given: Any) -> datetime.date:
    if isinstance(given, datetime.date):
        return datetime.date(given.year, given.month, given.day)
    try:
        return datetime.date.fromisoformat(str(given).strip())
    except ValueError:
        raise InputError(f"{given!r} is not a date. Write it like 2020-03-22.") from None


def dates_as_days(value: Any, start: datetime.date | None) -> Any:
    """The value with each date in it, however nested, as a number of days since `start`."""
    if isinstance(value, Mapping):
        return {key: dates_as_days(part, start) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [dates_as_days(part, start) for part in value]
    written = isinstance(value, str) and _LIKE_A_DATE.fullmatch(value)
    if not (written or isinstance(value, datetime.date)):
        return value
    date = as_date(value)
    if start is None:
        raise InputError(
            f"{date} is a date, but day 0 has none. Give a day number, or set start to the date "
            "of day 0."
        )
    return (date - start).days


def _flat(model: Model, given: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads `initial.E = 1` as a table within a table, and a vector may be given by label."""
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
    model = scenario.model
    changes = dict(_flat(model, given))
    for name, value in changes.items():
        if name == R0.lower() and name not in model.all_parameters:
            raise unknown("parameter", name, [R0])
        if name != R0 and model.parameter(name).kind == "day":
            value = dates_as_days(value, scenario.start)
        changes[name] = numbers(value, name)
    target = None if R0 in model.all_parameters else changes.pop(R0, None)
    # A vector that is set whole replaces its earlier elements too.
    kept = {
        name: value
        for name, value in scenario.parameters.items()
        if model.parameter(name).name not in changes
    }
    scenario = replace(scenario, parameters=kept | changes)
    if target is None:
        return scenario
    if len(model.transmission) == 1 and model.transmission[0] in changes:
        raise InputError(f"R0 sets {model.transmission[0]}. Give one or the other.")
    target = Parameter(R0, 0.0, "factor").checked(target)
    return with_parameters(scenario, transmission_for(model, scenario.parameters, target))


def with_scalings(scenario: Scenario, scale: Any) -> Scenario:
    """The scenario with a schedule for each of `"beta=2/3@30"`, or of `{"beta": "2/3@30"}`."""
    model = scenario.model
    for name, how in _scalings(scale):
        try:
            schedule = how if isinstance(how, Schedule) else _step(str(how), scenario.start)
            together = name == TRANSMISSION and name not in model.all_parameters
            for target in model.transmission if together and model.transmission else [name]:
                model = model.vary(target, schedule)
            scenario = replace(scenario, model=model)
        except InputError as error:
            several = name == "beta" and len(model.transmission) > 1
            hint = f" To scale all of transmission, write {TRANSMISSION}={how}." * several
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


def _step(text: str, start: datetime.date | None) -> Step:
    factor, at, when = text.partition("@")
    days = when.split("..") if at else ["0"]
    if len(days) > 2 or not all(map(str.strip, days)) or "..." in when:
        raise InputError("Write FACTOR@DAY or FACTOR@DAY..DAY, like 2/3@30 or 0.5@30..60.")
    first, *last = (_day(dates_as_days(day, start)) for day in days)
    return Step(first, constant(factor), *last)


def _day(given: int | str) -> float:
    # Not arithmetic, since 30-60 is meant as a range.
    try:
        return float(given)
    except ValueError:
        raise InputError(
            f"{given!r} is not a day. Write a number, a date like 2020-03-22, or a range like "
            "30..60."
        ) from None
