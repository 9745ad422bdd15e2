"""Checking that formulas with arrays in them come to one number, or to one for each stratum."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from seirjax.errors import InputError
from seirjax.model.arrays import PerStratum
from seirjax.model.formulas.formula import Formula, names_read
from seirjax.model.formulas.scope import Scope
from seirjax.model.parameter import Parameter
from seirjax.model.strata import Strata


def check_shapes(
    formulas: Mapping[str, Any],
    definitions: Mapping[str, Any],
    parameters: Sequence[Parameter],
    compartments: Sequence[str],
    numbers: Sequence[str],
    strata: Strata | None,
) -> None:
    """Refuse formulas whose arrays do not come to one number a stratum, by trying them on ones.

    `formulas` are keyed by where they stand. `numbers` are the other names that they may read.
    """
    arrays = {each.name: each.shape for each in parameters if each.shape}
    for where, formula in formulas.items():
        read = names_read([formula], definitions)
        rates = [formula, *(definitions[name] for name in read if name in definitions)]
        if not all(isinstance(rate, Formula) for rate in rates):
            continue
        shapes = [arrays[name] for name in read if name in arrays]
        if not (shapes or any(rate.uses_arrays for rate in rates)):
            continue
        by_stratum: tuple[int, ...] = ()
        if strata:
            # A length that no array has shows up a formula that takes one for the strata. A matrix
            # may be meant for them, as one of contacts is.
            count = len(strata.names)
            longest = max((max(shape) for shape in shapes), default=0)
            by_stratum = (count if (count, count) in shapes else longest + count,)
        values = {name: np.ones(()) for name in numbers if name not in definitions}
        for each in parameters:
            labelled = by_stratum or (len(each.labels),) if each.labels else ()
            values[each.name] = np.ones(each.shape or labelled)
        people = {name: np.ones(by_stratum) for name in compartments}
        lazy: dict[str, Callable[[], PerStratum]] = {}
        totals = dict.fromkeys(people, np.ones(()))
        y = Scope("compartment", people, totals=totals, flows=dict.fromkeys(formula.counted, 1.0))
        p = Scope("parameter", values, lazy=lazy)
        lazy |= {name: partial(rate, np.ones(()), y, p) for name, rate in definitions.items()}
        try:
            with np.errstate(all="ignore"):
                shape = np.shape(formula(np.ones(()), y, p))
        except ValueError as error:
            reason = str(error).strip()
            if reason.startswith("operands"):
                sizes = ", ".join(f"{name} is {arrays[name]}" for name in sorted(read & {*arrays}))
                reason = f"their shapes differ ({sizes})"
            mixed = " With strata, compartments are vectors: use total(X)." if strata else ""
            raise InputError(f"{where} cannot combine its arrays: {reason}.{mixed}") from None
        if shape not in ((), by_stratum):
            raise InputError(
                f"{where} is an array of shape {shape}. Bring it to one number with dot, sum or "
                "spline, or pick an element, as in w[0]."
            )
