"""The numbers that sum up a run, and what a reader of them should be told."""

import math
from collections.abc import Iterator

import numpy as np

from seirjax.model.model import days_per_unit, interventions
from seirjax.model.populations import past_infection, populations, susceptible
from seirjax.model.scenarios.scenario import Scenario
from seirjax.model.strata import contact_notes
from seirjax.model.values import checked
from seirjax.model.varying.daily import Repeat
from seirjax.simulation.trajectory import Trajectory

Summary = dict[str, float | int | None]

# A growth rate this small is zero but for rounding, and has no doubling time.
_FLAT = 1e-12


def summarize(scenario: Scenario, trajectory: Trajectory) -> Summary:
    """Sum up a run in finite numbers, with None for any that does not exist."""
    model, table = scenario.model, trajectory.table
    r0, growth = (x if math.isfinite(x) else None for x in (trajectory.r0, trajectory.growth_rate))
    summary: Summary = {
        "R0": r0,
        "growth_rate": growth,
        "doubling_time": math.log(2) / growth if growth and growth > _FLAT else None,
        "herd_immunity": None if r0 is None else 1 - 1 / max(r0, 1),
    }
    if "ever_infected" in table and model.flows:
        ever = float(table["ever_infected"].iloc[-1])
        earlier = sum(table[name].iloc[0] for name in past_infection(model))
        population = checked(model, scenario.parameters)["N"]
        summary |= {"ever_infected": ever, "attack_rate": float((ever - earlier) / population)}
    if "deaths" in table:
        summary["deaths"] = float(table["deaths"].iloc[-1])
    for name, (need, supply) in trajectory.needs.items():
        if np.isfinite([need, supply]).all():
            over = need > supply
            summary |= {
                f"capacity.{name}": float(supply[need.argmax()]),
                f"peak_need.{name}": float(need.max()),
                f"days_over.{name}": int(over.sum()),
                f"first_day_over.{name}": int(over.argmax()) if over.any() else None,
            }
    for name, curve in table.items():
        summary |= {
            f"peak.{name}": float(curve.max()),
            f"peak_day.{name}": int(curve.argmax()),
            f"final.{name}": float(curve.iloc[-1]),
        }
    return summary | {f"total.{flow}": float(n.iloc[-1]) for flow, n in trajectory.totals.items()}


def cautions(scenario: Scenario, trajectory: Trajectory) -> Iterator[str]:
    """Notes on what could make a run's summary mislead."""
    model, table = scenario.model, trajectory.table
    values = checked(model, scenario.parameters)
    people = table[list(model.compartments)].iloc[0].sum()
    if len(populations(model)) == 1 and abs(people / values["N"] - 1) > 0.01:
        yield (
            f"The initial values add up to {people:,.0f} people, but N is {values['N']:,.0f}, and "
            f"R0 and the attack rate go by N. Set N and initial.{model.compartments[0]} together."
        )
    yield from contact_notes(model.strata)
    for part in interventions(model):
        if (begins := days_per_unit(model) * values[f"{part.name}.start"]) >= scenario.days:
            yield f"{part.name} starts after the last day. Run for more days."
        elif begins < 0 and part in model.campaigns:
            yield f"{part.name} gives no doses before day 0. State those with {part.name}.already."
        elif part in model.measures and not table[part.tracked[-1]].any():
            yield f"{part.name} never switches on."
    for target, prefix, schedule in model.variations:
        if isinstance(schedule, Repeat):
            continue
        at, start, until = (values.get(f"{prefix}.{name}") for name in ("at", "start", "until"))
        begins = days_per_unit(model) * next(time for time in (at, start, 0) if time is not None)
        if schedule.replaces and target in scenario.parameters:
            yield f"{target} has no effect of its own, since {prefix} replaces it."
        elif begins >= scenario.days:
            yield f"{prefix} comes after the last day, so it has no effect. Run for more days."
        elif until is not None and until <= 0:
            yield f"{prefix} is over by day 0, so it has no effect. Check its days or dates."
        elif begins < 0:
            yield f"{prefix} comes before day 0, so it acts from the start, and R0 includes it."
    if not model.infected:
        yield "The model lists no `infected` compartments, so it has no R0 or growth rate."
        return
    if not model.flows:
        yield "A bare vector field has no flows, so it has no R0 or attack rate."
    elif not math.isfinite(trajectory.r0):
        yield "R0 is not finite: nobody leaves some infected compartment, or a rate is unbounded."
    infected = table[list(model.infected)].sum(axis=1)
    if not infected.any():
        yield f"Nobody is infected. Start an outbreak by setting initial.{model.infected[0]}."
    elif infected.iloc[-1] > infected.iloc[:-1].max() * (1 + 1e-9):
        yield "Infections are still rising on the last day, so the peak is yet to come."
    after = {*model.infected, *past_infection(model)}
    if any(flow.source in after and flow.target in susceptible(model) for flow in model.flows):
        yield "People can be infected again. ever_infected and attack_rate count each infection."
