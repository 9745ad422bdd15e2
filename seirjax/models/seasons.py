"""What `waves` gains for a disease that returns each year: a season, holidays and depletion.

A disease's entry states each effect as a change in the weekly growth rate, which holds whatever
the length of a generation. The model has them as changes in log R.
"""

import datetime
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from jaxtyping import Float

from seirjax.data.cases import Cases
from seirjax.model.arrays import Array
from seirjax.model.flow import Flow
from seirjax.model.model import Model
from seirjax.model.parameter import Parameter
from seirjax.model.scenarios.changes import starting_on
from seirjax.model.scenarios.scenario import Scenario
from seirjax.model.varying.drift import WEEK

YEAR = 365.25
# The parameters that the data set: the size of a season, and which half of the world it is in.
YEARLY, NORTH, NEW_YEAR = "yearly", "north", "new_year"
# Counts are highest about this many days after New Year in the north.
_MIDWINTER = 20
# How far the counts' first harmonic must lean to the northern winter, or away from it.
_NORTHERN, _SOUTHERN = 0.1, -0.3
_WINTER_MONTHS = (10, 11, 12, 1, 2, 3, 4)
# A year holds at least this many of its highest week.
_WEEKS_OF_A_PEAK = 5


def in_log_r(season: Mapping[str, float], generation: float) -> dict[str, Any]:
    """Convert a disease's seasonal settings to those that every `waves` has, in log R."""
    scaled = {n: round(season[n] * generation / WEEK, 4) for n in ("sd", "pool")}
    return scaled | {"pull": season["pull"], "omega": season["omega"], "towards": "mean"}


@lru_cache(maxsize=32)
def with_seasons(model: Model, season: Mapping[str, float], generation: float) -> Model:
    """Give `waves` a season, holidays, and depletion by the size of a year's epidemic."""

    def fixed(name: str, value: float, kind: str, description: str) -> Parameter:
        return Parameter(name, value, kind, fit=False, description=description)

    def around(day: float) -> str:
        # A bell with an sd of six days, which comes back each year.
        return f"exp(94 * (cos(2 * pi * (t - {NEW_YEAR} - {day}) / {YEAR}) - 1))"

    swing, holiday, saturation = (
        round(season[n] * generation / WEEK, 4) for n in ("swing", "holiday", "saturation")
    )
    cycles = season.get("cycles", 1)
    # Twice a year is the same in both hemispheres.
    side = NORTH if cycles == 1 else f"abs({NORTH})"
    cycle = f"cos({2 * cycles} * pi * (t - {NEW_YEAR} - season_day) / {YEAR})"
    infection = f"beta * calendar * I * (S / N) ** (depletion + saturation * N / {YEARLY})"
    return replace(
        model,
        flows=(Flow("infection", "S", "E", infection), *model.flows[1:]),
        parameters=(
            *model.parameters,
            fixed("season", swing, "factor", "the seasons' swing in log R"),
            fixed("season_day", season["day"], "number", "days from New Year to the highest R"),
            fixed("holiday", holiday, "factor", "the fall in log R after Christmas"),
            fixed("saturation", saturation, "factor", "the fall in log R if a year's are immune"),
            fixed(NORTH, 0.0, "number", "1 in the north, -1 in the south, 0 with no seasons"),
            fixed(NEW_YEAR, 0.0, "day", "a first of January"),
            fixed(YEARLY, 1e15, "people", "the size of a year's epidemic"),
        ),
        definitions={
            **model.definitions,
            "holidays": f"{around(-10)} / 2 - {around(4)}",
            "calendar": f"exp({side} * season * {cycle} + max({NORTH}, 0) * holiday * holidays)",
        },
    )


def has_seasons(model: Model) -> bool:
    return {YEARLY, NORTH, NEW_YEAR} <= set(model.all_parameters)


def learnt_from(scenario: Scenario, cases: Cases, onsets: Float[Array, " days"]) -> Scenario:
    """Set the size of a season, the hemisphere and the calendar from the data."""
    if not has_seasons(scenario.model):
        return scenario
    found = {YEARLY: _yearly(onsets)}
    if cases.dated:
        first = cases.table.index[0]
        scenario = starting_on(scenario, scenario.start or first)
        start: Any = scenario.start
        found[NEW_YEAR] = float((datetime.date(start.year, 1, 1) - start).days)
        found[NORTH] = _hemisphere(onsets, first.day_of_year, cases.table.index[-1].month)
        scenario = replace(scenario, dated=tuple(dict.fromkeys([*scenario.dated, NEW_YEAR])))
    return replace(scenario, parameters={**scenario.parameters, **found})


def _yearly(onsets: Float[Array, " days"]) -> float:
    """The most onsets that any year has held, the one that is under way included."""

    def most(days: int) -> float:
        return float(np.convolve(onsets, np.ones(min(days, len(onsets))), "valid").max())

    # Data of a few months have seen only a part of their season.
    unseen = float(np.clip(np.sqrt(YEAR / len(onsets)), 1, 3))
    return max(unseen * max(most(int(YEAR)), _WEEKS_OF_A_PEAK * most(WEEK)), 20.0)


def _hemisphere(onsets: Float[Array, " days"], first_day: int, last_month: int) -> float:
    """Tell the hemisphere from when the counts peak: 1 is north, -1 south and 0 neither.

    Less than a year cannot tell, and is taken as northern if it ends in the north's season.
    """
    whole = int(len(onsets) // YEAR * YEAR)
    if not whole or not onsets[-whole:].any():
        return float(last_month in _WINTER_MONTHS)
    winter = np.cos(2 * np.pi * (first_day + np.arange(len(onsets)) - _MIDWINTER) / YEAR)
    lean = np.average(winter[-whole:], weights=onsets[-whole:])
    return 1.0 if lean > _NORTHERN else -1.0 if lean < _SOUTHERN else 0.0


def calendar_note(model: Model, values: Mapping[str, float]) -> list[str]:
    """Say what a fit with these values assumes of the time of year."""
    if not has_seasons(model):
        return []
    if values[NORTH] > 0:
        said = "the seasons and winter holidays of the northern hemisphere"
    else:
        said = "the seasons of the southern hemisphere" if values[NORTH] else "no seasons"
    other = f"--fix {NORTH}=1 for the north, or -1 for the south, or 0 for none"
    return [f"Transmission follows {said}. To choose, give {other}."]
