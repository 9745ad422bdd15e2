"""Warnings about a rate that was given as a duration, such as gamma = 7 for a stay of 7 days."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from seirjax.model.arrays import Values
from seirjax.model.dynamics import slots, transitions
from seirjax.model.flow import Flow
from seirjax.model.model import Model
from seirjax.model.values import flatten, resolve


def rates_like_durations(model: Model, given: Mapping[str, Any]) -> list[str]:
    """A warning for each rate in `given` that empties a compartment in under a day.

    A rate of 1 or less is let pass, and so is one whose default is that fast too.
    """
    given = {n: x for n, x in given.items() if n in model.elements or n in model.all_parameters}
    given = dict.fromkeys(model.covariates, 1.0) | given
    values, defaults = (flatten(model, resolve(model, each)) for each in (given, {}))
    found, unit = [], model.time_unit
    for name, (parameter, _) in model.elements.items():
        suspect = parameter.kind == "rate" and parameter.name not in model.transmission
        if not (suspect and model.flows and values[name] > 1):
            continue
        if not (name in given or parameter.name in given):
            continue
        without = _exit_rates(model, {**given, name: 0.0})
        usual = _exit_rates(model, {**given, name: defaults[name]})
        for source, rate in _exit_rates(model, given).items():
            own, by_default = (np.max(each - without[source]) for each in (rate, usual[source]))
            if own > 1 >= by_default:
                value = f"{values[name]:g}"
                found.append(
                    f"{name} is a rate: {value} per {unit} is a stay in {source} of "
                    f"{24 / own:.2g} hours. For a stay of {value} {unit}s, give {name}=1/{value}."
                )
                break
    return found


def _exit_rates(model: Model, settings: Values) -> dict[str, np.ndarray]:
    """The rate a day at which a person leaves each compartment, other than by infection."""
    with jax.enable_x64(True):
        values = jax.tree.map(jnp.asarray, resolve(model, settings))
        one = jnp.ones_like(values[f"initial.{model.compartments[0]}"])
        state = {
            slot: one / model.stages.get(name, 1)
            for name in model.compartments
            for slot in slots(model, name)
        }
        rates: dict[str, Any] = defaultdict(float)
        for flow, _, _, rate, _ in transitions(model, 0.0, state, values):
            if isinstance(flow, Flow) and flow.source and not model.is_infection(flow):
                rates[flow.source] += np.asarray(rate)
    return rates
