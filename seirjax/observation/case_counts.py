"""What a fit knows of series by name: cases are active cases plus recoveries plus deaths."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from seirjax.data.cases import Cases
from seirjax.data.roles import CASES, CUMULATIVE, DEATHS
from seirjax.data.series import Series
from seirjax.model.formulas.formula import Formula
from seirjax.model.model import Model

ACTIVE, RECOVERED = "active", "recovered"
TOTALS = frozenset(CUMULATIVE)
# People infected for each one in a series: rough, and used only to centre a search.
INFECTED_PER = {ACTIVE: 1, CASES: 1, "hospitalized": 10, "icu": 30, DEATHS: 100}
REPORTED = TOTALS | set(INFECTED_PER)
# What a forecast gives of those, if either was fitted; and the forecast hubs' names.
FORECAST = (CASES, DEATHS)
HUB_NAMES = {CASES: "case", DEATHS: "death", RECOVERED: "recovery"}
_WORDS = {RECOVERED: "recoveries", ACTIVE: "active cases", "icu": "intensive care"}
TITLES = _WORDS | {"icu": "in intensive care"}
# Nearly everyone has recovered or died within so many days of being reported.
_LONGEST_ILLNESS = 30


def spoken(series: str) -> str:
    return _WORDS.get(series, series)


def heading(name: str, counts: str) -> str:
    """Name a series as it is counted, such as `new cases` or `total deaths`."""
    words = spoken(name).replace("_", " ")
    return words if counts == "level" else f"{counts} {words}"


def counted_once(names: list[str], cases: Cases, by_totals: bool) -> list[str]:
    """Drop from `names` a series that only repeats the other three, or was never reported."""
    names = list(names)
    if not by_totals and RECOVERED in names and recoveries_stand_still(cases):
        names.remove(RECOVERED)
    if {CASES, ACTIVE, RECOVERED} <= set(names):
        if not by_totals:
            names.remove(ACTIVE)
        elif {CASES, ACTIVE, RECOVERED} <= set(cases.table) and not unsplit(cases).any():
            names.remove(CASES)
    return names


def recoveries_stand_still(cases: Cases) -> bool:
    """Whether no recovery follows a month of many cases, so that they were not counted."""
    table = cases.table
    if not {CASES, RECOVERED} <= set(table) or cases.days[-1] < _LONGEST_ILLNESS:
        return False
    ill_long_enough = table[CASES][cases.days <= cases.days[-1] - _LONGEST_ILLNESS].max()
    return table[RECOVERED].nunique() == 1 and ill_long_enough - table[RECOVERED].max() >= 20


def unsplit(cases: Cases) -> np.ndarray:
    """The rows that give cases, but not their split into active and recovered."""
    table = cases.with_active().table
    total, active, recovered = (table[n].to_numpy(float) for n in (CASES, ACTIVE, RECOVERED))
    return ~np.isnan(total) & (~(active >= 0) | np.isnan(recovered))


def implied(curves: Mapping[str, Any]) -> dict[str, Any]:
    """Derive cases or active cases, whichever is missing, from the other three series."""
    if set(curves) >= TOTALS and ACTIVE not in curves:
        return {ACTIVE: curves[CASES] - curves[RECOVERED] - curves[DEATHS]}
    if {ACTIVE, RECOVERED, DEATHS} <= set(curves) and CASES not in curves:
        return {CASES: curves[ACTIVE] + curves[RECOVERED] + curves[DEATHS]}
    return {}


def deciding(fitted: set[str]) -> set[str]:
    """The series that a model must follow. Recoveries are too poorly reported to decide."""
    return fitted & {CASES, ACTIVE} or fitted - {RECOVERED} or fitted


def lateness(series: Series) -> int:
    """Rank a series by how long it lags infection: cases, other events, levels, then outcomes."""
    return {CASES: 0, DEATHS: 3, RECOVERED: 4}.get(series.name, 1 if series.accumulates else 2)


def rest_of_cases(
    model: Model, formulas: Mapping[str, Formula], first: Any, known: Mapping[str, float]
) -> dict[str, float]:
    """Assign the cases not accounted for to the first compartment left in the sum of cases."""
    if CASES not in first or CASES not in formulas:
        return {}
    parts = [part.strip() for part in formulas[CASES].text.split("+")]
    left = [part for part in parts if part not in known]
    if not left or any(part not in model.compartments or part in model.infected for part in parts):
        return {}
    return {left[0]: max(first[CASES] - sum(known.get(part, 0) for part in parts), 0.0)}
