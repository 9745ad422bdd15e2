"""A key to a model's compartments, worked out from its flows."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from seirjax.model.formulas.formula import Formula
from seirjax.model.formulas.scope import Scope
from seirjax.model.model import Model
from seirjax.model.populations import past_infection


class Entry(NamedTuple):
    name: str
    role: str
    entries: list[str]
    exits: list[str]


def compartment_key(model: Model, estimates: Mapping[str, float]) -> list[Entry]:
    """List each compartment's role and flows. A bare vector field has no key."""
    if not model.flows:
        return []
    infectious = _infectious(model, estimates)
    roles = dict.fromkeys(past_infection(model), "after infection, not infectious")
    roles |= {
        flow.source: "susceptible"
        for flow in model.flows
        if flow.source and model.is_infection(flow)
    }
    roles |= dict.fromkeys(model.infected, "infected, not infectious" if infectious else "infected")
    roles |= dict.fromkeys(infectious, "infectious")
    return [
        Entry(
            name,
            roles.get(name, "not infected" if model.infected else ""),
            [f"{f.name} from {f.source or 'outside'}" for f in model.flows if f.target == name],
            [f"{f.name} to {f.target or 'outside'}" for f in model.flows if f.source == name],
        )
        for name in model.compartments
    ]


def _infectious(model: Model, estimates: Mapping[str, float]) -> list[str]:
    """Find the compartments in which more people mean more infections, if that can be told.

    The rates are evaluated, since a name in a formula may only be part of the population's size.
    """
    rates = [flow.rate for flow in model.flows if model.is_infection(flow)]
    if not all(isinstance(rate, Formula) for rate in (*rates, *model.definitions.values())):
        return []
    values = {
        each.name: np.max([estimates.get(name, each.default) for name in each.elements])
        for each in model.parameters
    }
    for each in (each for each in model.parameters if each.shape):
        values[each.name] = np.reshape([estimates.get(n, 1.0) for n in each.elements], each.shape)
    values |= dict.fromkeys(model.covariates, np.float64(1))
    others = [name for name in model.compartments if name not in model.infected]
    start = dict.fromkeys(model.infected, np.float64(0))
    start |= dict.fromkeys(others, values["N"] / max(len(others), 1))

    def infections(people: Mapping[str, float]) -> float:
        lazy: dict[str, Callable[[], Any]] = {}
        y, p = Scope("compartment", people), Scope("parameter", values, lazy=lazy)
        lazy |= {name: partial(rate, 0.0, y, p) for name, rate in model.definitions.items()}
        return sum(rate(0.0, y, p) for rate in rates)

    with np.errstate(all="ignore"):
        base = infections(start)
        return [n for n in model.infected if infections(start | {n: values["N"] / 1000}) > base]
