"""Levers: the numbers that a plan chooses, each within a range."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from seirjax.errors import InputError, check_choice
from seirjax.model.entries import numbers
from seirjax.model.model import days_per_unit
from seirjax.model.parameter import Parameter
from seirjax.model.scenarios.changes import dates_as_times
from seirjax.model.scenarios.scenario import Scenario
from seirjax.model.varying.daily import check_weeks, numbered
from seirjax.model.varying.schedules import WEEK


@dataclass(frozen=True)
class Lever:
    """One number to choose.

    Args:
        whole: The path or the vector that it is part of, or its own name.
        moves: The scenario's values that it sets.
        is_time: Whether it is the time of something, in the model's unit.
    """

    name: str
    low: float
    high: float
    whole: str
    moves: tuple[str, ...] = ()
    is_time: bool = False

    @property
    def label(self) -> str:
        """Its place in the whole, such as `old_3`."""
        return self.name.removeprefix(self.whole).removeprefix("_")

    def parts(self, names: tuple[str, ...], whole: str) -> list["Lever"]:
        return [replace(self, name=name, whole=whole) for name in names]


def ranges_of(choose: Any, scenario: Scenario) -> dict[str, Lever]:
    """Parse `"cut=0:1"`, a list of those, or ranges by name. An end may be a date."""
    if isinstance(choose, Mapping):
        pairs = [(str(name), ends) for name, ends in choose.items()]
    else:
        texts = choose if isinstance(choose, list | tuple) else [choose] * bool(choose)
        pairs = [str(text).partition("=")[::2] for text in texts]
    if not pairs:
        raise InputError("There is nothing to choose. Name a lever, as in --choose cut=0:0.9.")
    found: dict[str, Lever] = {}
    for name, ends in pairs:
        if (name := name.strip()) in found:
            raise InputError(f"--choose names {name} twice. Give it once.")
        found[name] = Lever(name, *_ends(name, ends, scenario), name)
    return found


def _ends(name: str, given: Any, scenario: Scenario) -> tuple[float, float]:
    ends = given.split(":") if isinstance(given, str) else given
    if not (name and isinstance(ends, list | tuple | np.ndarray) and len(ends) == 2):
        raise InputError(
            f"A lever is NAME=LOW:HIGH, like cut=0:0.9, and {name!r} has no such range."
        )
    times = dates_as_times(list(ends), scenario.start, days_per_unit(scenario.model))
    where = f"An end of the range of {name}"
    low, high = (Parameter(name, 0, "number").checked(numbers(x, where), where) for x in times)
    if low >= high:
        raise InputError(f"The range of {name} must rise, not be {low:g} to {high:g}.")
    return low, high


def paths_of(weekly: Any, levers: Mapping[str, Lever], days: int) -> dict[str, tuple[str, ...]]:
    """Name the weeks of each lever that is a path: `"cut"` for all of `days`, or `"cut=12"`."""
    if not isinstance(weekly, Mapping):
        texts = weekly if isinstance(weekly, list | tuple) else [weekly] * bool(weekly)
        weekly = dict(str(text).partition("=")[::2] for text in texts)
    found = {}
    for name, weeks in weekly.items():
        check_choice("lever", name := str(name).strip(), levers)
        weeks = math.ceil(days / WEEK) if weeks in ("", None) else weeks
        check_weeks(weeks := int(weeks) if re.fullmatch(r"\s*\d{1,9}", str(weeks)) else weeks)
        found[name] = tuple(f"{name}_{week}" for week in numbered(weeks))
    return found
