"""What the first reports say about the model's initial values."""

from dataclasses import replace

import numpy as np

from seirjax.data.cases import Cases
from seirjax.model.model import Model
from seirjax.model.parameter import Parameter
from seirjax.observation.observation import Channel

# The infected are sought within this factor of the size that the first reports suggest.
_REACH = 100.0
# People infected for each one in a series: rough, and used only to centre that search.
_INFECTED_PER = {"active": 1, "cases": 1, "hospitalized": 10, "icu": 30, "deaths": 100}
_DAYS_INFECTED = 10


def from_first_reports(
    model: Model, cases: Cases, channels: tuple[Channel, ...]
) -> dict[str, float]:
    """The first row's count for each compartment that a series observes alone.

    If cases are a sum of compartments, those not accounted for go to the first that is left.
    """
    first = cases.with_active().table.iloc[0].dropna()
    formulas = dict(model.outputs) | {channel.series: channel.formula for channel in channels}
    known = {
        formulas[series].text.strip(): max(float(count), 0.0)
        for series, count in first.items()
        if series in formulas and formulas[series].text.strip() in model.compartments
    }
    if "cases" in first and "cases" in formulas:
        parts = [part.strip() for part in formulas["cases"].text.split("+")]
        left = [part for part in parts if part not in known]
        if left and all(
            part in model.compartments and part not in model.infected for part in parts
        ):
            known[left[0]] = max(first["cases"] - sum(known.get(part, 0) for part in parts), 0.0)
    return known


def infected_size(model: Model, cases: Cases, known: dict[str, float]) -> float:
    """Roughly how many are infected on the first day, and at least one."""
    active = model.outputs["active"].text.strip() if "active" in model.outputs else None
    if active in known:
        return max(known[active], 1.0)
    for series, factor in _INFECTED_PER.items():
        counts = cases.table.get(series)
        if counts is None or counts.count() < 2:
            continue
        days, counts = cases.days[counts.notna()], counts.dropna().to_numpy()
        size = counts[0]
        if series in ("cases", "deaths"):
            # Late in an epidemic a total says little of who is infected now, and its slope does.
            week = min(max(np.searchsorted(days, days[0] + 7), 1), len(days) - 1)
            size = min(size, _DAYS_INFECTED * (counts[week] - size) / (days[week] - days[0]))
        return max(factor * size, 1.0)
    return 1.0


def sought_around(start: Parameter, size: float, model: Model, population: float) -> Parameter:
    """An initial value, with a default of `size` people and bounds around that."""
    size = min(size, population / 10)
    default = tuple(model.strata.shares * size) if model.strata else size
    return replace(start, default=default, bounds=(size / _REACH, min(size * _REACH, population)))
