"""Initial values that follow from other values: formulas, and what remains of N."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from seirjax.errors import InputError
from seirjax.model.arrays import PerStratum, Values, namespace
from seirjax.model.flow import Rate
from seirjax.model.formulas.formula import Formula, constant, names_read
from seirjax.model.formulas.scope import Scope
from seirjax.model.parameter import Parameter
from seirjax.model.strata import Strata


@dataclass(frozen=True)
class InitialValue(Parameter):
    """The people in `compartment` on day 0."""

    compartment: str = ""


def as_initial(compartment: str, given: Any) -> float | Formula:
    """Read an initial value: a number, or a formula, where `I` and `initial.I` are alike."""
    if isinstance(given, str | Formula):
        text = re.sub(r"(?<![\w.])initial\.", "", str(given))
        if (formula := Formula(text)).names or formula.counted:
            return formula
        given = constant(text)
    return Parameter(f"initial.{compartment}", 0, "people").checked(given)


def check_order(
    compartments: Sequence[str], initial: Mapping[str, Any], definitions: Mapping[str, Rate]
) -> None:
    first, *others = compartments
    uses: dict[str, Collection[str]] = {first: others}
    uses |= {name: names_read([given], definitions) for name, given in initial.items()}
    try:
        TopologicalSorter(uses).prepare()
    except CycleError as error:
        circle = error.args[1]
        rest = first in circle and first not in initial
        advice = f" {first} is what remains of N. Write N in its place, or give its value too."
        raise InputError(
            f"Initial values go in a circle: {' -> '.join(circle)}.{advice if rest else ''}"
        ) from None


def formula_value(
    formula: Formula,
    people: Mapping[str, Callable[[], PerStratum]],
    parameters: Values,
    definitions: Mapping[str, Rate],
    strata: Strata | None,
    arrays: Collection[str] = (),
) -> PerStratum:
    """Evaluate an initial value's formula. `people` gives the other initial values on demand.

    With strata it is worked out for the whole population and split by their sizes, as a number is.
    One that reads a parameter which differs by stratum is worked out within each. `arrays` are
    the parameters whose elements are not strata.
    """
    read, everyone = names_read([formula], definitions), parameters["N"]
    totals = {"N": everyone}
    scale: Any = 1.0
    if strata:
        shares = strata.shares.astype(everyone.dtype)
        totals |= {name: people[name]().sum() for name in read if name in people}
        if any(np.ndim(parameters.get(name, 0)) for name in read if name not in arrays):
            parameters = {**parameters, "N": everyone * shares}
        else:
            scale = shares
    y = Scope(
        "compartment",
        {},
        lazy={name: lambda name=name: people[name]() / scale for name in people},
        totals=totals,
    )
    lazy: dict[str, Callable[[], PerStratum]] = {}
    p = Scope("parameter", parameters, lazy=lazy, totals=totals)
    lazy |= {name: partial(rate, 0.0, y, p) for name, rate in definitions.items()}
    with np.errstate(all="ignore"):
        value = formula(0.0, y, p) * scale
    return namespace(value).asarray(value, everyone.dtype)
