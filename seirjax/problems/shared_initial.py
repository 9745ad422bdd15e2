"""One estimated total for the initial values of strata that the data do not tell apart.

A value for each stratum would be held only by its prior, and would make a fit of many strata slow.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike

from seirjax.model.arrays import Value, Values, namespace
from seirjax.model.formulas.formula import names_read
from seirjax.model.model import Model
from seirjax.model.parameter import Parameter
from seirjax.model.values import resolve
from seirjax.observation.observation import Observation
from seirjax.problems.settings import Settings


class SharedInitial(NamedTuple):
    """The fit's parameter `name` is the sum of the model's parameter `of` over these strata."""

    name: str
    of: str
    strata: tuple[int, ...]


def _alike(model: Model, observations: Sequence[Observation]) -> list[tuple[int, ...]]:
    """Group the strata into sets that every observation either takes in whole or leaves out."""
    assert model.strata
    found = defaultdict(list)
    for place, label in enumerate(model.strata.names):
        own = {f"{name}_{label}" for name in model.compartments}
        seen_by = (
            place in each.strata or bool(own & names_read([each.formula], model.definitions))
            for each in observations
        )
        found[tuple(seen_by)].append(place)
    return list(map(tuple, found.values()))


def with_shared_initial(
    model: Model,
    parameters: Sequence[Parameter],
    observations: Sequence[Observation],
    settings: Settings,
) -> tuple[list[Parameter], Settings, tuple[SharedInitial, ...]]:
    """Put totals in the place of initial values by stratum, unless the user has named those."""
    if not model.strata:
        return list(parameters), settings, ()
    labels, sets = model.strata.names, _alike(model, observations)
    named, found, shared, alone = settings.named, [], [], []
    for each in parameters:
        totals = [
            SharedInitial(
                f"{each.name}.total" + (f"_{labels[strata[0]]}" if sets[1:] else ""),
                each.name,
                strata,
            )
            for strata in sets
            if strata[1:] and each.name.removeprefix("initial.") in model.compartments
        ]
        by_default = each.fit and not named & {each.name, *each.elements}
        if not (totals and (by_default or named & {total.name for total in totals})):
            found.append(each)
            continue
        found.append(replace(each, fit=False))
        shared += totals
        alone += [each.elements[strata[0]] for strata in sets if by_default and not strata[1:]]
        for name, _, strata in totals:
            size = float(np.take(each.default, strata).sum())
            found.append(Parameter(name, size, "people", bounds=each.bounds))
    return found, replace(settings, free=(*settings.free, *alone)), tuple(shared)


def spread(
    model: Model, shared: Sequence[SharedInitial], own: Values, named: Values, dtype: DTypeLike
) -> dict[str, Value]:
    """Split each total into `own`, as the model's values are split, or else by size."""
    assert model.strata
    values, xp = resolve(model, own, dtype), namespace(*named.values())
    for name, of, strata in shared:
        inside = np.isin(np.arange(len(model.strata.names)), strata)
        stated = values[of] * inside
        weights = xp.where(stated.sum() > 0, stated, (model.strata.shares * inside).astype(dtype))
        values[of] = xp.where(inside, named[name] * weights / weights.sum(), values[of])
    wholes = {each.of: values[each.of] for each in shared}
    return {n: x for n, x in own.items() if model.parameter(n).name not in wholes} | wholes
