"""Reading an SBML model: its reactions, rules, initial values and events, as expressions."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import libsbml

from seirjax.errors import InputError
from seirjax.fitting.petab.expressions import Expression, substitute
from seirjax.fitting.petab.system import Equations, Event, unsupported
from seirjax.fitting.petab.translate import from_mathml

# libSBML lists the mathematics of Level 3 Version 2 as a package.
_CORE = ("l3v2extendedmath",)
# Their faults change no result.
_UNCHECKED = ("UNITS_CONSISTENCY", "SBO_CONSISTENCY", "MODELING_PRACTICE", "OVERDETERMINED_MODEL")
_SECONDS = {60: "minutes", 3600: "hours", 86400: "days", 604800: "weeks"}


def read_equations(document: Any) -> Equations:
    """Read the equations. A species is a concentration, unless it has only substance units."""
    _check(document)
    reader = _Reader(document.getModel())
    model, initial = reader.model, dict(reader.stated_values())
    rules: dict[str, Expression] = {}
    rates: dict[str, Expression] = {}
    for each in model.getListOfInitialAssignments():
        name = each.getSymbol()
        initial[name] = reader.math(each, f"the initial assignment of {name}")
    for rule in model.getListOfRules():
        name = rule.getVariable()
        (rates if rule.isRate() else rules)[name] = reader.math(rule, f"the rule for {name}")
    rules |= {each.getId(): reader.rate_law(each) for each in model.getListOfReactions()}
    rates |= reader.species_rates()
    events = tuple(reader.event(*each) for each in enumerate(model.getListOfEvents(), 1))
    changing = [
        *(name for event in events for name, _ in event.assignments),
        *(each.getId() for each in model.getListOfSpecies() if not each.getConstant()),
    ]
    return Equations(
        initial,
        rules,
        rates,
        tuple(name for name in dict.fromkeys(changing) if name not in {*rules, *rates}),
        events,
        tuple(dict.fromkeys(each.getCompartment() for each in model.getListOfSpecies())),
    )


def time_unit(model: Any) -> str:
    """Name the unit of time, unless it is SBML's default of seconds, often left in by mistake."""
    definition = model.getUnitDefinition(model.getTimeUnits() or "time")
    if definition is None or definition.getNumUnits() != 1:
        return ""
    unit = definition.getUnit(0)
    return _SECONDS.get(unit.getMultiplier() * 10.0 ** unit.getScale(), "") * unit.isSecond()


def _check(document: Any) -> None:
    for index in range(document.getNumPlugins() if document.getLevel() > 2 else 0):
        name = document.getPlugin(index).getPackageName()
        if name not in _CORE and document.getPackageRequired(name):
            raise unsupported(f"the SBML package {name}", "Export the model as core SBML.")
    if document.getModel() is not None and not document.getNumErrors(libsbml.LIBSBML_SEV_ERROR):
        for what, remedy in _beyond_reach(document.getModel()):
            raise unsupported(what, remedy)
        for category in _UNCHECKED:
            document.setConsistencyChecks(getattr(libsbml, f"LIBSBML_CAT_{category}"), False)
        document.checkConsistency()
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isError() or error.isFatal():
            said = " ".join(error.getMessage().split())
            raise InputError(f"The SBML model is not valid at line {error.getLine()}: {said}")
    if document.getModel() is None:
        raise InputError("The SBML file holds no model.")


def _beyond_reach(model: Any) -> Iterator[tuple[str, str]]:
    if any(rule.isAlgebraic() for rule in model.getListOfRules()):
        yield "algebraic rules in SBML", "Solve each for a variable, as an assignment rule."
    if model.getNumConstraints():
        yield "constraints in SBML", "Remove them, and bound the parameters instead."
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            yield f"fast reactions, such as {reaction.getId()}", "Give it a large rate instead."
    for place, event in enumerate(model.getListOfEvents(), 1):
        if event.isSetDelay():
            yield f"the delay of {_called(place, event)}", "Add it to the time in the trigger."
        if event.isSetPriority():
            remedy = "Remove it: events at one time happen in the order of the file."
            yield f"the priority of {_called(place, event)}", remedy


def _called(place: int, event: Any) -> str:
    return f"the event {event.getId() or place}"


def _references(reaction: Any) -> Iterator[tuple[float, Any]]:
    yield from ((-1.0, each) for each in reaction.getListOfReactants())
    yield from ((1.0, each) for each in reaction.getListOfProducts())


class _Reader(NamedTuple):
    model: Any

    def math(self, element: Any, where: str) -> Expression:
        functions = {each.getId(): each for each in self.model.getListOfFunctionDefinitions()}
        return from_mathml(None if element is None else element.getMath(), functions, where)

    def is_amount(self, species: Any) -> bool:
        compartment = self.model.getCompartment(species.getCompartment())
        return species.getHasOnlySubstanceUnits() or compartment.getSpatialDimensionsAsDouble() == 0

    def stated_values(self) -> Iterator[tuple[str, Expression]]:
        model = self.model
        for each in model.getListOfCompartments():
            if each.isSetSize() or model.getLevel() < 3:
                yield each.getId(), each.getSize() if each.isSetSize() else 1.0
        for each in model.getListOfParameters():
            if each.isSetValue():
                yield each.getId(), each.getValue()
        for each in model.getListOfSpecies():
            size, amount = each.getCompartment(), self.is_amount(each)
            if each.isSetInitialAmount():
                value = each.getInitialAmount()
                yield each.getId(), value if amount else ("divide", value, size)
            elif each.isSetInitialConcentration():
                value = each.getInitialConcentration()
                yield each.getId(), ("times", value, size) if amount else value
        for reaction in model.getListOfReactions():
            for _, each in _references(reaction):
                if each.isSetId() and each.isSetStoichiometry():
                    yield each.getId(), each.getStoichiometry()

    def rate_law(self, reaction: Any) -> Expression:
        law = reaction.getKineticLaw()
        rate = self.math(law, f"the kinetic law of {reaction.getId()}")
        local = (law.getParameter(index) for index in range(law.getNumParameters()))
        own = {each.getId(): each.getValue() if each.isSetValue() else None for each in local}
        if lacking := [name for name, value in own.items() if value is None]:
            raise InputError(f"{lacking[0]} of {reaction.getId()} has no value. Give it one.")
        return substitute(rate, lambda name: own.get(name, name))  # type: ignore[arg-type,return-value]

    def stoichiometry(self, reference: Any, reaction: str) -> Expression:
        if reference.isSetStoichiometryMath():
            return self.math(reference.getStoichiometryMath(), f"a stoichiometry of {reaction}")
        if self.model.getLevel() < 3:
            return reference.getStoichiometry() / reference.getDenominator()
        if not (reference.isSetId() or reference.isSetStoichiometry()):
            raise InputError(
                f"{reference.getSpecies()} has no stoichiometry in {reaction}. Give one."
            )
        return reference.getId() or reference.getStoichiometry()

    def species_rates(self) -> dict[str, Expression]:
        terms: dict[str, list[Expression]] = {}
        for reaction in self.model.getListOfReactions():
            for sign, each in _references(reaction):
                count = self.stoichiometry(each, reaction.getId())
                term = reaction.getId() if count == 1.0 else ("times", count, reaction.getId())
                terms.setdefault(each.getSpecies(), []).append(
                    term if sign > 0 else ("minus", term)
                )
        rates: dict[str, Expression] = {}
        for species in self.model.getListOfSpecies():
            if species.getId() in terms and not species.getBoundaryCondition():
                rate: Expression = ("plus", *terms[species.getId()])
                if factor := species.getConversionFactor() or self.model.getConversionFactor():
                    rate = ("times", factor, rate)
                size = species.getCompartment()
                rates[species.getId()] = rate if self.is_amount(species) else ("divide", rate, size)
        return rates

    def event(self, place: int, event: Any) -> Event:
        where, trigger = _called(place, event), event.getTrigger()
        return Event(
            self.math(trigger, f"the trigger of {where}"),
            tuple(
                (each.getVariable(), self.math(each, where))
                for each in event.getListOfEventAssignments()
            ),
            trigger.getInitialValue(),
            event.getUseValuesFromTriggerTime(),
        )
