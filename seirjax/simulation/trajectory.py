"""One run of a scenario, checked, as a table with a row a day."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from seirjax.errors import InputError, NoResultError
from seirjax.model.analysis.linearization import infected_slots
from seirjax.model.analysis.reproduction import (
    invasion_growth_of,
    r0_of,
    reproduction_rows,
    strain_rows,
)
from seirjax.model.analysis.strains import strains
from seirjax.model.arrays import Curve, Scalar, Times, Values
from seirjax.model.dynamics import (
    State,
    breaks,
    compartments,
    counter,
    parameters_at,
    read,
    transitions,
)
from seirjax.model.model import Model
from seirjax.model.populations import infections, past_infection
from seirjax.model.scenarios.scenario import Scenario, covariate_notes
from seirjax.model.values import checked, margins
from seirjax.runtime.programs import program
from seirjax.solvers.march import march
from seirjax.solvers.methods import AdaptiveSteps

# A negative number smaller than this share of the population is the solver's rounding.
_ROUNDING = 1e-9
# What R on every day may cost: half a minute of arithmetic, and a few GB of matrices.
_MOST_OPERATIONS, _MOST_ENTRIES = 5e11, 2e8


@dataclass(frozen=True)
class Trajectory:
    """A solved run: a `table` of compartments and derived series, and flows' running `totals`.

    `needs` gives, for each of the model's capacities, the need and what there is on each day.
    """

    table: pd.DataFrame
    totals: pd.DataFrame
    needs: dict[str, tuple[np.ndarray, np.ndarray]]
    r0: float
    growth_rate: float
    notes: tuple[str, ...]


class _Days(NamedTuple):
    """All that is read along a solve."""

    people: State
    totals: State
    rates: State
    outputs: State
    needs: dict[str, list[Curve]]
    reproduction: Curve


def run(scenario: Scenario) -> Trajectory:
    """Solve in float64, refusing a run that is not a sound answer."""
    model, notes = scenario.model, covariate_notes(scenario)
    values = checked(model, scenario.parameters)
    times = np.arange(scenario.days + 1.0)
    daily_r = bool(model.flows and model.infected) and _can_afford_r(model, len(times), notes)
    with jax.enable_x64(True):
        varying = _checked_schedules(model, values, times)
        days, start = _once(_solve, (model, model.stiff, daily_r), values, times)
        _check_rates(days, values["N"])
        if _failure(days) is not None and not model.stiff:
            days, start = _once(_solve, (model, True, daily_r), values, times)
            notes.append("These rates needed an implicit method. `stiff = true` starts with it.")
    _check_rates(days, values["N"])
    _check_people(model, days, values["N"])

    people = {name: np.where(count > 0, count, 0.0) for name, count in days.people.items()}
    columns = people_columns(model, people if model.flows else days.people)
    derived = {name: days.outputs[name] for name in model.outputs}
    totals = {flow.name: days.totals[flow.name] for flow in model.flows}
    if model.flows and model.infected:
        ever = ever_infected(model, columns, totals, values["N"])
        added = {"ever_infected": ever, "new_infections": np.diff(ever, prepend=ever[0])}
        added |= _reproduction_columns(model, days.reproduction.T) if daily_r else {}
        derived |= {name: curve for name, curve in added.items() if name not in derived}
    for name, curve in (derived | varying).items():
        if (finite := np.isfinite(curve)).all():
            columns[name] = curve
        else:
            notes.append(f"{name} is left out, since it is not finite on day {finite.argmin()}.")
    table = pd.DataFrame(columns).rename_axis("day")
    needs = {name: (days.needs[name][0], days.needs[name][1]) for name in model.capacities}
    r0, growth_rate = map(float, start)
    return Trajectory(table, pd.DataFrame(totals), needs, r0, growth_rate, tuple(notes))


def _reproduction_columns(model: Model, rows: np.ndarray) -> dict[str, np.ndarray]:
    names = [f"effective_r_{strain.name}" for strain in strains(model)]
    return {"effective_r": rows[0]} | dict(zip(names, strain_rows(rows).r, strict=True))


def _can_afford_r(model: Model, days: int, notes: list[str]) -> bool:
    strata = len(model.columns) // len(model.compartments)
    states = strata * len(infected_slots(model))
    entries = strata * len({flow.target for flow in infections(model)})
    # A linear solve, and then some sixty squarings of the next-generation matrix.
    operations = days * (3 * states**3 + 120 * entries**3)
    if operations <= _MOST_OPERATIONS and days * states**2 <= _MOST_ENTRIES:
        return True
    notes.append(f"effective_r is left out, since {states:,} infected states make it too costly.")
    return False


def people_columns(model: Model, people: Values) -> dict[str, np.ndarray]:
    """Compartments as results name them: each stratum's part, and then the sums."""
    if not model.strata:
        return {name: people[name] for name in model.compartments}
    parts = (part for name in model.compartments for part in np.moveaxis(people[name], -1, 0))
    sums = {name: people[name].sum(axis=-1) for name in model.compartments}
    return dict(zip(model.columns, parts, strict=True)) | sums


def ever_infected(model: Model, columns: Values, totals: Values, population: float) -> np.ndarray:
    """Count the infected or past it on day 0, and each infection since, along the first axis.

    Infected people who come on top of N have arrived from outside, and are not counted.
    """

    def at_first(names: Iterable[str]) -> Scalar:
        return sum(columns[name][0] for name in names)

    arrived = np.clip(at_first(model.compartments) - population, 0, at_first(model.infected))
    before = at_first(model.infected) - arrived + at_first(past_infection(model))
    since = sum(totals[flow.name] for flow in infections(model))
    return before + since + np.zeros_like(columns[model.compartments[0]])


def _once(function: Callable[..., Any], static: tuple, *arguments: Any) -> Any:
    return jax.device_get(program(function, static, arguments, hot=False)(*arguments))


def _solve(
    model: Model, stiff: bool, daily_r: bool, values: Values, times: Times
) -> tuple[_Days, tuple[Scalar, Scalar]]:
    flows = [flow.name for flow in model.flows]
    has_r = bool(flows and model.infected)

    def on_day(t: Scalar, state: State) -> _Days:
        clipped = jax.tree.map(lambda count: jnp.maximum(count, 0.0), state)
        moves = transitions(model, t, clipped, values) if flows else []
        outputs = read(model, list(model.outputs.values()), t, clipped if flows else state, values)
        return _Days(
            compartments(model, state),
            {flow: jnp.sum(clipped[counter(flow)]) for flow in flows},
            {move.flow.name: jnp.min(move.rate) for move in moves if move.flow},
            dict(zip(model.outputs, outputs, strict=True)),
            {
                name: read(model, pair, t, clipped, values)
                for name, pair in model.capacities.items()
            },
            reproduction_rows(model, t, clipped, values) if daily_r else None,
        )

    states = march(model, values, times, AdaptiveSteps(stiff=stiff), flows)
    start = (
        r0_of(model, values) if has_r else jnp.nan,
        invasion_growth_of(model, values) if model.infected else jnp.nan,
    )
    return jax.vmap(on_day)(times, states), start


def _scheduled(model: Model, values: Values, times: Times) -> tuple[Times, State]:
    """The parameters on each day, and then at each break, which may lie between two days."""
    times = jnp.hstack([times, *breaks(model, values)]).clip(times[0], times[-1])
    return times, jax.vmap(lambda t: parameters_at(model, t, values))(times)


def _checked_schedules(model: Model, values: Values, times: np.ndarray) -> dict[str, np.ndarray]:
    """Each varying parameter by day, refusing a schedule that takes one where it cannot go."""
    if not (model.variations or model.covariates):
        return {}
    when, now = _once(_scheduled, (model,), values, times)
    curves = {}
    varying = [*model.covariates, *(each.target for each in model.variations)]
    for parameter in dict.fromkeys(map(model.parameter, varying)):
        by_element = np.atleast_2d(now[parameter.name].T)
        names = parameter.elements or [parameter.name]
        if model.strata and len(names) < len(by_element):
            names = [f"{parameter.name}_{label}" for label in model.strata.names]
        for name, curve in zip(names, by_element, strict=True):
            for index in (curve.argmin(), curve.argmax()):
                parameter.checked(curve[index], f"On day {when[index]:g}, {name}")
            curves[name] = curve[: times.size]
    arrays = {each.name for each in model.parameters if each.shape}
    columns = {name: x.reshape(when.size, -1) for name, x in now.items() if name not in arrays}
    for message, margin in margins(model, {**values, **columns}).items():
        if np.ndim(margin) == 2 and (broken := (margin < -_ROUNDING).any(axis=1)).any():
            raise InputError(f"On day {when[broken].min():g}, {message}")
    return curves


def _first_day(wrong: Values) -> tuple[int, str] | None:
    """The first day on which any of the named curves is wrong, and that one's name."""
    by_day = {name: days.reshape(len(days), -1).any(axis=1) for name, days in wrong.items()}
    return min(((int(d.argmax()), name) for name, d in by_day.items() if d.any()), default=None)


def _failure(days: _Days) -> tuple[int, str] | None:
    return _first_day({name: ~np.isfinite(count) for name, count in days.people.items()})


def _check_rates(days: _Days, population: float) -> None:
    # In a large population, the first few cases move fewer people than rounding does later.
    most = _ROUNDING * min(population, 1000)
    if found := _first_day({name: rate < -most for name, rate in days.rates.items()}):
        day, flow = found
        raise InputError(
            f"The rate of flow {flow} is negative on day {day} ({days.rates[flow][day]:.3g} people "
            "a day). Check its formula and parameters. A flow that can reverse is two flows."
        )
    if found := _first_day({name: ~np.isfinite(rate[:1]) for name, rate in days.rates.items()}):
        raise InputError(
            f"The rate of flow {found[1]} is not a finite number on day 0. Look in it for a "
            "division by zero, or the logarithm of zero."
        )


def _check_people(model: Model, days: _Days, population: float) -> None:
    negative = _first_day({name: n < -_ROUNDING * population for name, n in days.people.items()})
    if negative and model.flows:
        day, name = negative
        raise InputError(
            f"{name} falls below zero by day {day}: a flow takes people out of it when it is "
            f"empty. Make each such rate fall to zero with {name}, as min(doses, {name}) does."
        )
    if failure := _failure(days):
        raise NoResultError(
            f"The solve of {model.name} failed between days {failure[0] - 1} and {failure[0]}. "
            "Look for a rate that grows without bound there, or that is not a number."
        )
