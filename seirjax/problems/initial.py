"""What the first reports say about the model's initial values."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from seirjax.data.cases import Cases
from seirjax.model.analysis.strains import strains
from seirjax.model.model import Model
from seirjax.model.parameter import Parameter
from seirjax.model.populations import downstream, susceptible
from seirjax.observation import case_counts
from seirjax.observation.observation import Observation
from seirjax.problems.problem import EarlierCases

# The infected are sought within this factor of the size that the first reports suggest.
SEARCH_FACTOR = 100.0
# Roughly how many days of new cases are infected at once.
_DAYS_INFECTED = 10
# One strain among several can be any small part of the infected: this few, under a prior this wide.
_RAREST_STRAIN, _STRAIN_WIDTH = 1e-6, 5.0
# People infected for each one in a series of any other name.
_USUALLY_INFECTED_PER = 10


def from_first_reports(
    model: Model, cases: Cases, observations: Sequence[Observation]
) -> dict[str, float]:
    """Take the first row's count for each compartment or stratum that a series observes alone."""
    cases = cases.with_active()
    first = cases.table.iloc[0].dropna()
    first = first[[cases.series[column].is_count for column in first.index]]
    formulas = dict(model.outputs) | {each.column: each.formula for each in observations}
    parts = {each.column: each.strata for each in observations if each.strata}
    known = {}
    for column, count in first.items():
        name = formulas[column].text.strip() if column in formulas else None
        if name in model.compartments and len(parts.get(column, ())) < 2:
            stratum = [model.strata.names[place] for place in parts.get(column, ())]  # type: ignore[union-attr]
            known["_".join([str(name), *stratum])] = max(float(count), 0.0)
    known |= case_counts.rest_of_cases(model, formulas, first, known)
    stated = {f"initial.{name}" for name in model.initial_formulas}
    return {n: x for n, x in known.items() if model.parameter(f"initial.{n}").name not in stated}


def earlier_cases(
    model: Model, cases: Cases, observations: Sequence[Observation], settled: Collection[str]
) -> tuple[EarlierCases | None, float]:
    """Find the compartment and the number of those who were cases before the window opened.

    `settled` are the compartments whose initial values are decided in some other way. Where
    immunity wanes, nothing tells how many of them still have it.
    """
    rows = [row for row, each in enumerate(observations) if each.series.name == case_counts.CASES]
    if not rows:
        return None, 0.0
    formula = observations[rows[0]].formula
    entered = [flow.target for flow in model.flows if flow.name in formula.counted and flow.target]
    named = [name for name in model.compartments if name in formula.names]
    counted = downstream(model, entered or named)
    settled = {*settled, *model.initial_formulas}
    sinks = [name for name in counted if name not in model.infected]
    if not sinks or sinks[0] in settled or set(counted) & set(susceptible(model)):
        return None, 0.0
    first = cases.table[[observations[row].column for row in rows]].bfill().iloc[0].sum()
    others = tuple(name for name in counted if name != sinks[0])
    return EarlierCases(rows[0], sinks[0], others), float(first)


def infected_size(model: Model, cases: Cases, known: dict[str, float]) -> float:
    """Guess how many are infected on the first day, and at least one."""
    active = model.outputs.get(case_counts.ACTIVE)
    if active and active.text.strip() in known:
        return max(known[active.text.strip()], 1.0)
    counted = {s.name: _USUALLY_INFECTED_PER for s in cases.series.values() if s.is_count}
    for name, factor in (case_counts.INFECTED_PER | counted | case_counts.INFECTED_PER).items():
        parts = [series for series in cases.series.values() if series.name == name]
        counts = cases.table[[part.column for part in parts]].sum(axis=1, min_count=1)
        if counts.count() < 2:
            continue
        days, counts = cases.days[counts.notna()], counts.dropna().to_numpy()
        size = counts[0]
        if parts[0].accumulates:
            # Late in an epidemic a total says little of who is infected now, and its slope does.
            week = min(max(np.searchsorted(days, days[0] + 7), 1), len(days) - 1)
            size = min(size, _DAYS_INFECTED * (counts[week] - size) / (days[week] - days[0]))
            # A total that starts from 0 amid an epidemic leaves out everyone reported before.
            size = max(size, np.min(np.diff(counts[: week + 1]) / np.diff(days[: week + 1])))
        return max(factor * size, 1.0)
    return 1.0


def sought_around(
    start: Parameter, size: float, model: Model, population: float, unknown_size: bool
) -> Parameter:
    """Give an initial value a default of `size` people, and bounds around that."""
    size = min(size, population / 10)
    default = tuple(model.strata.shares * size) if model.strata else size
    most = population if unknown_size else min(size * SEARCH_FACTOR, population)
    least = size / SEARCH_FACTOR * (model.strata.shares.min() if model.strata else 1)
    # Strata that never meet are strains too, but each has this compartment.
    carriers = [start.name.removeprefix("initial.") in each.compartments for each in strains(model)]
    if any(carriers) and not all(carriers):
        least = _RAREST_STRAIN
        start = replace(start, prior=f"lognormal({size:.3g}, {_STRAIN_WIDTH})")
    return replace(start, default=default, bounds=(least, most))
