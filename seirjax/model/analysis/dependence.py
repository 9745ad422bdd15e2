"""Which of a model's parameters a formula's curve depends on, from the statement alone."""

from collections.abc import Iterable

from seirjax.model.flow import Flow
from seirjax.model.formulas.formula import Formula
from seirjax.model.model import Model


def influences(model: Model, formulas: Iterable[Formula]) -> set[str]:
    """Find the parameters that can move any of the formulas' curves.

    Where a Python function hides what it reads, every parameter is taken to.
    Moving people within a sum of compartments, such as Q + R + D, does not move the sum.
    """
    everything = set(model.all_parameters)
    names = {movement.name for movement in model.movements}
    flows: set[Flow] = set()
    summed: set[str] = set()
    for formula in formulas:
        parts = [part.strip() for part in formula.text.split("+")]
        if set(parts) <= set(model.compartments) and len(set(parts)) == len(parts):
            summed |= set(parts)
            flows |= {
                flow for flow in model.flows if (flow.source in parts) != (flow.target in parts)
            }
        else:
            names |= formula.names
            flows |= {flow for flow in model.flows if flow.name in formula.counted}
    if not model.flows or names - {*model.compartments, *everything, *model.definitions}:
        return everything

    while True:
        rates = [
            *(flow.rate for flow in flows),
            *(model.definitions[n] for n in names & set(model.definitions)),
            *(x for name, x in model.initial_formulas.items() if name in names | summed),
        ]
        if not all(isinstance(rate, Formula) for rate in rates):
            return everything
        more = names.union(*(rate.names for rate in rates))  # type: ignore[union-attr]
        moving = flows | {flow for flow in model.flows if {flow.source, flow.target} & more}
        if (more, moving) == (names, flows):
            break
        names, flows = more, moving
    prefixes = tuple(
        f"{p}." for target, p, _ in model.variations if model.parameter(target).name in names
    )
    found = {"N", *names, *(f"initial.{name}" for name in names | summed)}
    return {name for name in everything if name in found or name.startswith(prefixes)}
