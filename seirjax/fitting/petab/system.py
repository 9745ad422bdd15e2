"""A model's equations, written out in its variables, the time, and the tables' numbers."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from seirjax.errors import InputError
from seirjax.fitting.petab.expressions import (
    RELATIONS,
    ROUNDINGS,
    TIME,
    Expression,
    applying,
    as_line,
    names,
    substitute,
)


def of_parameter(name: str) -> str:
    """The name that a row of the parameter table has in a `System`."""
    return f"parameter {name}"


def of_condition(name: str) -> str:
    """The name that a column of the condition table has in a `System`. An empty cell is NaN."""
    return f"condition {name}"


def unsupported(what: str, remedy: str) -> InputError:
    return InputError(f"seirjax does not support {what}. {remedy}")


class Event(NamedTuple):
    """An event, whose assignments are made when the trigger turns from false to true."""

    trigger: Expression
    assignments: tuple[tuple[str, Expression], ...]
    true_before_start: bool
    # Whether its values are from before all the events at that time.
    from_trigger_time: bool


class Equations(NamedTuple):
    """The equations as the model's file has them. `stepwise` variables have no rate."""

    initial: Mapping[str, Expression]
    rules: Mapping[str, Expression]
    rates: Mapping[str, Expression]
    stepwise: tuple[str, ...]
    events: tuple[Event, ...]
    compartments: tuple[str, ...]


class Switch(NamedTuple):
    """A comparison with the time, which has the truth `after` from `time` on."""

    relation: Expression
    time: Expression
    after: Expression


@dataclass(frozen=True)
class System:
    """The equations as the solver takes them, with every rule and default written out.

    Args:
        initial: Each variable's first value. Those with `rates` come first.
        gaps: For each comparison in a trigger that is no switch, the difference of its sides.
    """

    initial: tuple[tuple[str, Expression], ...]
    rates: tuple[tuple[str, Expression], ...]
    events: tuple[Event, ...]
    switches: tuple[Switch, ...]
    gaps: tuple[Expression, ...]

    @property
    def expressions(self) -> list[Expression]:
        assigned = (pair for event in self.events for pair in event.assignments)
        values = [value for _, value in (*self.initial, *self.rates, *assigned)]
        return [*values, *(event.trigger for event in self.events)]

    @property
    def jumps_with_state(self) -> bool:
        """Whether a rate jumps at a time that is not known beforehand."""
        jumps = applying([*RELATIONS, *ROUNDINGS], *(rate for _, rate in self.rates))
        known = {switch.relation for switch in self.switches}
        return not names(*set(jumps) - known).isdisjoint(dict(self.rates))


@dataclass
class Meanings:
    """What each name stands for. A condition comes before the parameter table, and that the model.

    Args:
        columns: The condition table's columns, with whether each has an empty cell.
    """

    equations: Equations
    parameters: Collection[str]
    columns: Mapping[str, bool]
    _found: dict[tuple[str, bool], Expression | None] = field(default_factory=dict)

    @property
    def variables(self) -> list[str]:
        return [*self.equations.rates, *self.equations.stepwise]

    def written_out(self, expression: Expression, at_start: bool = False) -> Expression:
        def meaning(name: str) -> Expression:
            if (key := (name, at_start)) not in self._found:
                self._found[key] = None
                self._found[key] = self._meaning(name, at_start)
            if (found := self._found[key]) is None:
                raise InputError(f"{name} is defined in terms of itself. Mend the SBML model.")
            return found

        return substitute(expression, meaning)

    def _meaning(self, name: str, at_start: bool) -> Expression:
        if name in self.equations.rules:
            return self.written_out(self.equations.rules[name], at_start)
        if not at_start:
            return name if name in (TIME, *self.variables) else self.written_out(name, True)
        if name not in self.columns:
            return self._default(name)
        cell = of_condition(name)
        if not self.columns[name]:
            return cell
        return "piecewise", cell, ("leq", cell, math.inf), self._default(name)

    def _default(self, name: str) -> Expression:
        if name == TIME:
            return 0.0
        if name in self.parameters:
            return of_parameter(name)
        if name not in self.equations.initial:
            raise InputError(
                f"{name} has no value. Give it one in the SBML model, the parameter table or the "
                "condition table."
            )
        return self.written_out(self.equations.initial[name], True)

    def system(self) -> System:
        equations, out = self.equations, self.written_out
        for name in {*self.parameters, *self.columns}.intersection(equations.rules):
            raise InputError(f"A rule of the model sets {name}, so take it out of the tables.")
        for name in equations.compartments:
            is_sized = name in {*equations.initial, *equations.rules, *self.variables}
            if is_sized and not names(out(name)).isdisjoint([TIME, *self.variables]):
                remedy = "Give it a constant size, and write the dilution into the rates."
                raise unsupported(f"the compartment {name}, whose size changes", remedy)
        rates = {name: out(rate) for name, rate in equations.rates.items()}
        # The solver needs one variable with a rate.
        rates = rates or dict.fromkeys(equations.stepwise[:1], 0.0)
        events = tuple(
            event._replace(
                trigger=out(event.trigger),
                assignments=tuple((name, out(value)) for name, value in event.assignments),
            )
            for event in equations.events
        )
        places = {f"the rate of {name}": rate for name, rate in rates.items()}
        places |= {f"the trigger of event {n}": e.trigger for n, e in enumerate(events, 1)}
        switches = {
            switch.relation: switch
            for where, expression in places.items()
            for switch in self._switches(expression, where)
        }
        others = applying(RELATIONS, *(event.trigger for event in events))
        return System(
            tuple((name, out(name, True)) for name in self.variables),
            tuple(rates.items()),
            events,
            tuple(switches.values()),
            tuple(
                ("minus", *relation[1:])
                for relation in others
                if relation not in switches and not names(relation).isdisjoint([TIME, *rates])
            ),
        )

    def _switches(self, expression: Expression, where: str) -> list[Switch]:
        """Find the comparisons with the time, and refuse jumps that a solver could step over."""
        found, remedy = [], "Write each change as a comparison like time >= 30."
        for jump in applying([*RELATIONS, *ROUNDINGS], expression):
            name, used = jump[0], names(jump)
            if TIME not in used:
                continue
            if name in (*ROUNDINGS, "eq", "neq"):
                raise unsupported(f"the function {name} of the time, which is in {where}", remedy)
            if used.isdisjoint(self.variables):
                if not (line := as_line(("minus", *jump[1:]))):
                    what = f"a comparison that is not linear in the time, which is in {where}"
                    raise unsupported(what, remedy)
                slope, first = line
                found.append(Switch(jump, ("divide", ("minus", first), slope), (name, slope, 0.0)))
        return found
