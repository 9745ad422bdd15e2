"""A model: the one statement from which everything else is derived, and its checks."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property, partial
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

import numpy as np

from seirjax.errors import InputError, unknown
from seirjax.model.flow import Flow, Rate, as_field, as_rate
from seirjax.model.formulas.formula import RESERVED, Formula, names_read
from seirjax.model.formulas.shapes import check_shapes
from seirjax.model.frozen import Frozen
from seirjax.model.initial import InitialValue, as_initial, check_order, formula_value
from seirjax.model.interventions.campaign import Campaign
from seirjax.model.interventions.measure import Measure
from seirjax.model.movement import Movement
from seirjax.model.parameter import KINDS, Parameter, held, is_array
from seirjax.model.strata import Strata
from seirjax.model.varying.covariates import supplied
from seirjax.model.varying.daily import DailySchedule
from seirjax.model.varying.schedules import Schedule, with_time_unit

DEFAULT_POPULATION = 1e6
_MOST_STAGES = 50
_MOST_MOVES_A_DAY = 24
_IF_A_COLUMN = 'If it is a column of the data, add covariates = ["{name}"] to the model.'
_DAYS_IN = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}


class Variation(NamedTuple):
    """A schedule on the parameter `target`. Its numbers are named `prefix.number`."""

    target: str
    prefix: str
    schedule: Schedule

    @property
    def name(self) -> str | None:
        """The name given to the schedule, or None if it has the usual prefix."""
        return None if "." in self.prefix else self.prefix


@dataclass(frozen=True, repr=False)
class Model:
    """Compartments, and the named flows between them. Models are immutable and hashable.

        Model(
            "sir",
            compartments=["S", "I", "R"],
            flows=[
                Flow("infection", "S", "I", "beta * S * I / N"),
                Flow("recovery", "I", "R", "gamma * I"),
            ],
            parameters={"beta": 0.3, "gamma": 0.1},
            infected=["I"],
        )

    Every model also has the parameters `N` and `initial.X` for each compartment X. The first
    compartment starts as what remains of N, unless its initial value is set.

    Args:
        parameters: `Parameter` objects, or a mapping of names to default rates.
        infected: The compartments that carry the infection on. A flow into them from another
            compartment is a new infection.
        initial: Default initial values: numbers, or formulas of parameters and other initial
            values. Left out, one person is in the first infected compartment.
        covariates: The names of measured curves, such as `mobility`, that formulas read. A fit
            takes their values from the data's columns, and a simulation from its parameters.
        definitions: Named formulas, or functions, that rates can use like parameters.
        outputs: Named formulas that are reported beside the compartments. A fit compares a
            series of case data with the output of its name.
        constraints: Maps a formula that must not be negative to the message that refuses it.
        transmission: The parameters that are scaled together to reach a given R0. Left out, it
            is `beta`.
        capacities: Maps a resource to two formulas, how much is needed and how much there is.
        vector_field: In place of flows, `f(t, y, p)` with `y` an array in the order of the
            compartments. It returns their derivatives. A diffrax `ODETerm` serves too.
        stiff: Solve it with an implicit method.
        time_unit: `hour`, `day`, `week`, `month` or `year` (365.25 days): the unit of its rates,
            its durations, `t` in its formulas and its schedules' numbers. Results count days.
    """

    name: str
    compartments: Sequence[str]
    flows: Sequence[Flow] = ()
    parameters: Any = ()
    _: KW_ONLY
    infected: Sequence[str] = ()
    initial: Mapping[str, Any] = Frozen()
    covariates: Sequence[str] = ()
    definitions: Mapping[str, Any] = Frozen()
    outputs: Mapping[str, Any] = Frozen()
    constraints: Mapping[str, str] = Frozen()
    transmission: Sequence[str] = ()
    capacities: Mapping[str, Any] = Frozen()
    vector_field: Callable[..., Any] | None = None
    stiff: bool = False
    time_unit: str = "day"
    description: str = field(default="", compare=False)
    # Set by `stratify`, `with_stages`, `vary` and `with_movement`.
    strata: Strata | None = None
    stages: Mapping[str, int] = Frozen()
    variations: tuple[Variation, ...] = ()
    movements: tuple[Movement, ...] = ()
    # Set by policies.
    campaigns: Sequence[Campaign] = ()
    measures: Sequence[Measure] = ()

    def __post_init__(self) -> None:
        _check_arguments(self)
        if not isinstance(self.time_unit, str) or self.time_unit not in _DAYS_IN:
            raise unknown("time unit", str(self.time_unit), _DAYS_IN)
        parameters = self.parameters
        if isinstance(parameters, Mapping):
            parameters = [plain_parameter(name, value) for name, value in parameters.items()]
        names = [parameter.name for parameter in parameters]
        if "N" not in names:
            parameters = [*parameters, plain_parameter("N", DEFAULT_POPULATION)]
        initial = {name: as_initial(name, given) for name, given in self.initial.items()}
        capacities = {
            name: tuple(Formula(str(text)) for text in pair)
            for name, pair in self.capacities.items()
        }
        definitions: dict[str, Rate] = {
            name: as_rate(rate, f"Definition {name}") for name, rate in self.definitions.items()
        }
        for name, value in {
            "compartments": tuple(self.compartments),
            "flows": tuple(self.flows),
            "parameters": tuple(parameters),
            "infected": tuple(self.infected),
            "initial": Frozen(initial or dict.fromkeys(self.infected[:1], 1.0)),
            "covariates": tuple(self.covariates),
            "campaigns": tuple(self.campaigns),
            "measures": tuple(self.measures),
            "definitions": Frozen(definitions),
            "outputs": Frozen({name: Formula(str(text)) for name, text in self.outputs.items()}),
            "constraints": Frozen(self.constraints),
            "transmission": tuple(self.transmission or {"beta"}.intersection(names)),
            "capacities": Frozen(capacities),
            "vector_field": self.vector_field and as_field(self.vector_field, self.name),
            "stages": Frozen(self.stages),
        }.items():
            object.__setattr__(self, name, value)
        _validate(self)
        if "N" not in names and self.compartments[0] in initial:
            self._count_people()
        # Building these checks the numbers of each schedule.
        _ = self.all_parameters

    def _count_people(self) -> None:
        """Set N to the sum of the initial values, unless they are stated in terms of it."""
        if {"N", *self.covariates} & names_read(self.initial.values(), self.definitions):
            return
        defaults = self.shaped({each.name: np.asarray(each.default) for each in self.parameters})

        def value(name: str) -> Any:
            given = self.initial.get(name, 0.0)
            if not isinstance(given, Formula):
                return given
            return formula_value(given, people, defaults, self.definitions, None)

        people = {name: partial(value, name) for name in self.compartments}
        everyone = plain_parameter("N", sum(float(np.sum(value(name))) for name in self.initial))
        object.__setattr__(self, "parameters", (*self.parameters[:-1], everyone))

    def __repr__(self) -> str:
        return f"<Model {self.name}: {', '.join(self.compartments)}>"

    @cached_property
    def all_parameters(self) -> Mapping[str, Parameter]:
        """Every parameter: the model's own, its covariates', its schedules' and initial values."""
        found = {parameter.name: parameter for parameter in self.parameters}
        found |= {each.name: each for name in self.covariates for each in supplied(name)}

        def add(prefix: str, numbers: Iterable[Parameter]) -> None:
            named = (replace(own, name=f"{prefix}.{own.name}") for own in numbers)
            found.update({own.name: own for own in named})

        for target, prefix, schedule in self.variations:
            owner = next(p for p in found.values() if target in (p.name, *parts_of(self, p)))
            add(prefix, schedule.parameters(owner))
        for part in interventions(self):
            add(part.name, part.parameters(self.strata))
        for compartment in self.compartments:
            given = self.initial.get(compartment, 0.0)
            follows = isinstance(given, Formula)
            start = InitialValue(
                f"initial.{compartment}",
                0.0 if follows else given,
                "people",
                fit=compartment in self.infected and not follows,
                description=f"people in {compartment} on day 0" + (f": {given}" if follows else ""),
                compartment=compartment,
            )
            if self.strata:
                split = tuple(self.strata.shares * start.default)
                start = replace(start, default=split, labels=self.strata.names)
            found[start.name] = start
        return {name: _with_unit(each, self.time_unit) for name, each in found.items()}

    @cached_property
    def elements(self) -> Mapping[str, tuple[Parameter, int | None]]:
        """Each single number by name, with its parameter and its place in that if a vector."""
        return {
            name: (parameter, index if parameter.labels else None)
            for parameter in self.all_parameters.values()
            for index, name in enumerate(parameter.elements)
        }

    @property
    def initial_formulas(self) -> dict[str, Formula]:
        """The compartments whose initial values are formulas."""
        return {name: given for name, given in self.initial.items() if isinstance(given, Formula)}

    @property
    def columns(self) -> tuple[str, ...]:
        """The compartments as results name them, such as `S_high`."""
        if not self.strata:
            return tuple(self.compartments)
        return tuple(f"{name}_{label}" for name in self.compartments for label in self.strata.names)

    def parameter(self, name: str) -> Parameter:
        """The parameter of this name, or the one that this is an element of."""
        if name in self.elements:
            return self.elements[name][0]
        if name in self.all_parameters:
            return self.all_parameters[name]
        if name in covariate_parts(self):
            return self.all_parameters[covariate_parts(self)[name]]
        known = {**self.all_parameters, **self.elements, **covariate_parts(self)}
        if f"initial.{name}" in known:
            raise InputError(
                f"Unknown parameter {name!r}: it is a compartment. Did you mean 'initial.{name}'?"
            )
        raise unknown(f"parameter of {self.name}", str(name), known)

    def shaped(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Give matrices their shape, as formulas see them. Elsewhere they are flat vectors."""
        matrices = [each for each in self.parameters if len(each.shape) > 1]
        return {**values, **{each.name: values[each.name].reshape(each.shape) for each in matrices}}

    def is_infection(self, flow: Flow) -> bool:
        outside = flow.source is not None and flow.source not in self.infected
        return outside and flow.target in self.infected

    def vary(self, parameter: str, schedule: Schedule, name: str | None = None) -> "Model":
        """Let a parameter, or one stratum's value of it, vary in time. Schedules apply in turn.

        The schedule's numbers become parameters: `beta.step.at`, then `beta.step2.at`. With a
        `name` they are `name.at`, and several parameters can share them.
        """
        if not isinstance(schedule, Schedule):
            raise InputError(f"vary takes a schedule, such as Step(30, 0.5), not {schedule!r}.")
        schedule = with_time_unit(schedule, days_per_unit(self))
        alike = sum(
            earlier.target == parameter and earlier.schedule.kind == schedule.kind
            for earlier in self.variations
        )
        prefix = name or f"{parameter}.{schedule.kind}{alike + 1 if alike else ''}"
        shared = any(each[1:] == (name, schedule) for each in self.variations)
        if name and not shared and (not name.isidentifier() or name in names_in_use(self)):
            raise InputError(
                f"A schedule's name is a word that the model does not use, not {name!r}."
            )
        return replace(self, variations=(*self.variations, Variation(parameter, prefix, schedule)))

    def with_stages(self, **stages: int) -> "Model":
        """Split compartments into stages, so that a stay has an Erlang distribution.

        The mean stay and the share that takes each exit are kept, while infections and background
        flows strike every stage. Results give the sum, and the initial value starts in the first.
        """
        return replace(self, stages={**self.stages, **stages})

    def stratify(
        self,
        sizes: Mapping[str, float],
        *,
        contacts: Any = None,
        parameters: Mapping[str, Any] = Frozen(),
    ) -> "Model":
        """Give each stratum its own copy of every compartment.

        Args:
            sizes: The people in each stratum. N becomes their sum, and setting N keeps the shares.
            contacts: `contacts[i][j]` is how many of stratum j a person of stratum i meets in a
                day. A DataFrame is matched by its labels. Left out, everyone mixes alike.
            parameters: Those that differ by stratum, with their values. In an infection they
                take the value of the stratum that is infected.
        """
        if self.strata:
            raise InputError(f"{self.name} has strata already. Cross the groups into one set.")
        strata = Strata.of(sizes, contacts)
        own = {parameter.name: parameter for parameter in self.parameters}
        for name, given in parameters.items():
            if name not in own or name == "N":
                raise unknown("parameter to set by stratum", name, [n for n in own if n != "N"])
            if own[name].shape:
                raise InputError(f"{name} is an array, which all strata share.")
            if hasattr(given, "items"):
                given = {str(label): value for label, value in given.items()}
                if (label := min(given.keys() - set(strata.names), default=None)) is not None:
                    raise unknown("stratum", label, strata.names)
                given = [given.get(label, own[name].default) for label in strata.names]
            own[name] = replace(own[name], default=given, labels=strata.names)
        own["N"] = replace(own["N"], default=sum(strata.sizes))
        return replace(self, strata=strata, parameters=tuple(own.values()))

    def with_movement(
        self, name: str, rates: Any, compartments: Sequence[str] | None = None
    ) -> "Model":
        """Let people move between strata, as by ageing or travel. They keep their compartment.

        A stratum's N then follows the people who are in it.

        Args:
            name: A parameter of this name multiplies the rates, so that they can be scaled, given
                a schedule or fitted. It is 1, unless the model has such a parameter, covariate or
                definition already.
            rates: `rates[i][j]` is the rate at which a person of stratum i moves to stratum j. It
                is a matrix, a DataFrame, or pairs like `{"north": {"south": 0.01}}`. A plain list
                has the rate from each stratum to the next, as for ageing.
            compartments: Those who move. Left out, all do, even one that holds the dead.
        """
        if not self.strata:
            raise InputError(
                f"Movement is between strata, and {self.name} has none. Add them first."
            )
        who = self.compartments if compartments is None else compartments
        if not (isinstance(who, list | tuple) and who):
            raise InputError(f'Those who move are a list of compartments, like ["S"], not {who!r}.')
        movement = Movement.of(name, rates, who, self.strata.names)
        parameters = self.parameters
        if name not in (*(each.name for each in parameters), *self.covariates, *self.definitions):
            about = "what the rates of movement are multiplied by"
            parameters += (held(name, 1.0, "factor", about),)
        return replace(self, parameters=parameters, movements=(*self.movements, movement))


def days_per_unit(model: Model) -> float:
    """The length of the model's time unit, in days."""
    return _DAYS_IN[model.time_unit]


def interventions(model: Model) -> tuple[Campaign | Measure, ...]:
    """The model's vaccination campaigns, and its measures at thresholds."""
    return *model.campaigns, *model.measures


def goes_by_days(model: Model) -> bool:
    """Whether any of the model's rates holds one value through each whole day."""
    daily = (isinstance(each.schedule, DailySchedule) for each in model.variations)
    return bool(model.campaigns) or any(daily)


def covariate_parts(model: Model) -> dict[str, str]:
    """Map each stratum's part of a covariate, such as `doses_old`, to the covariate."""
    labels = model.strata.names if model.strata else ()
    return {f"{name}_{label}": name for name in model.covariates for label in labels}


def parts_of(model: Model, parameter: Parameter) -> tuple[str, ...]:
    """The names of a parameter's elements, or of each stratum's part of a covariate."""
    parts = (part for part, whole in covariate_parts(model).items() if whole == parameter.name)
    return parameter.elements or tuple(parts)


def main_series(model: Model) -> str:
    """The compartment or output that best shows the course of the epidemic."""
    if "active" not in model.outputs:
        return (model.infected or model.compartments)[-1]
    formula = str(model.outputs["active"]).strip()
    return formula if formula in model.compartments else "active"


def names_in_use(model: Model) -> set[str]:
    """Every name that the model has given to something, and those that are reserved."""
    parts = [*model.flows, *model.movements, *interventions(model)]
    prefixes = [each.prefix for each in model.variations]
    return {
        *_readable(model),
        *model.outputs,
        *prefixes,
        *(p.name for p in parts),
        *RESERVED,
        "initial",
    }


def _readings(model: Model) -> list[str]:
    return [name for part in interventions(model) for name in part.readings]


def _with_unit(parameter: Parameter, time_unit: str) -> Parameter:
    usual = KINDS[parameter.kind].unit
    if time_unit == "day" or parameter.unit != usual:
        return parameter
    return replace(parameter, unit=usual.replace("day", time_unit))


def plain_parameter(name: str, default: Any) -> Parameter:
    """What a name with only a value stands for: a rate, the population, or an array of numbers."""
    if name == "N":
        return held("N", default, "people", "the population")
    return Parameter(name, default, "number" if is_array(default) else "rate")


def _check_arguments(model: Model) -> None:
    """Refuse arguments of the wrong type, which would otherwise fail far from their cause."""
    for name, kind, example in (
        ("compartments", str, 'names, like ["S", "I", "R"]'),
        ("infected", str, 'names, like ["E", "I"]'),
        ("transmission", str, 'names, like ["beta"]'),
        ("covariates", str, 'names, like ["mobility"]'),
        ("flows", Flow, "Flow objects"),
        ("parameters", Parameter, "Parameter objects, or a mapping of names to defaults"),
    ):
        given = getattr(model, name)
        listed = isinstance(given, list | tuple) and all(isinstance(x, kind) for x in given)
        if not (listed or (name == "parameters" and isinstance(given, Mapping))):
            raise InputError(f"A model's {name} must be a list of {example}, not {given!r}.")
    if not model.compartments:
        raise InputError(f"Model {model.name} has no compartments.")
    for name in ("initial", "definitions", "outputs", "constraints", "capacities"):
        if not isinstance(given := getattr(model, name), Mapping):
            raise InputError(f"A model's {name} must be names with values, not {given!r}.")
    for name, pair in model.capacities.items():
        if not (isinstance(pair, list | tuple) and len(pair) == 2):
            raise InputError(f"Capacity {name} takes two formulas: the need, and what there is.")


def _validate(model: Model) -> None:
    _check_names(model)
    _check_structure(model)
    _check_formulas(model)
    _check_mixing(model)
    _check_arrays(model)


def _check_distinct(kind: str, names: Iterable[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"The name {name} is used twice among the {kind}. Rename one.")


def _check_names(model: Model) -> None:
    parameters = [parameter.name for parameter in model.parameters]
    named = [*model.compartments, *parameters, *model.covariates, *model.definitions]
    named += _readings(model)
    flows = [flow.name for flow in model.flows]
    for name in [*named, *model.outputs, *flows, *model.capacities]:
        if not (isinstance(name, str) and name.isidentifier()) or name.startswith("_"):
            raise InputError(f"{name!r} cannot be a name. Use a letter, then letters, digits or _.")
        if name in RESERVED or name in ("day", "date"):
            raise InputError(f"The name {name} is reserved. Choose another.")
    _check_distinct("compartments, parameters, covariates and definitions", named)
    _check_distinct("covariates and outputs", [*model.covariates, *model.outputs])
    _check_distinct("flows and movements", [*flows, *(each.name for each in model.movements)])
    _check_distinct("infected", model.infected)
    columns = model.columns if model.strata else ()
    _check_distinct("compartments and outputs", [*model.compartments, *columns, *model.outputs])
    _check_distinct("parameters", [n for p in model.parameters for n in {p.name, *p.elements}])


def _check_structure(model: Model) -> None:
    if bool(model.flows) == (model.vector_field is not None):
        raise InputError(f"Model {model.name} needs either flows or a vector field.")
    if model.vector_field and (model.strata or model.stages):
        raise InputError(f"Strata and stages need flows, and {model.name} is a bare vector field.")
    ends = [(f"in flow {f.name}", end) for f in model.flows for end in (f.source, f.target)]
    for where, name in [
        *(pair for pair in ends if pair[1] is not None),
        *(("among the infected", name) for name in model.infected),
        *(("among the initial values", name) for name in model.initial),
        *(("among the stages", name) for name in model.stages),
        *((f"in {each.name}", name) for each in model.movements for name in each.compartments),
        *(
            (f"in {c.name}", n)
            for c in model.campaigns
            for pair in c.protects.items()
            for n in pair
        ),
    ]:
        if name not in model.compartments:
            raise unknown(f"compartment {where}:", str(name), model.compartments)
    for name, count in model.stages.items():
        if type(count) is not int or not 1 <= count <= _MOST_STAGES:
            raise InputError(f"{name} can have 1 to {_MOST_STAGES} stages, not {count!r}.")
    for movement in model.movements:
        _check_distinct(f"compartments of {movement.name}", movement.compartments)
        if (fastest := movement.leaving.max() / days_per_unit(model)) > _MOST_MOVES_A_DAY:
            raise InputError(
                f"By {movement.name}, a person would move {fastest:,.0f} times a day. Its rates "
                "are for one person: divide each count by the size of the stratum that they leave."
            )
    variable = [parameter.name for parameter in model.parameters if parameter.name != "N"]
    elements = [name for p in model.parameters if p.labels for name in p.elements]
    varied = [*variable, *elements, *model.covariates, *covariate_parts(model)]
    targets = [each.target for each in model.variations]
    for target in [*targets, *(name for each in model.measures for name in each.targets)]:
        if target not in varied:
            raise unknown("parameter to vary in time", str(target), varied)
    for name in model.transmission:
        if name not in variable:
            raise unknown("parameter of transmission", name, variable)


def _check_formulas(model: Model) -> None:
    constants = [parameter.name for parameter in model.parameters]
    known = [*model.compartments, *constants, *model.covariates, *model.definitions]
    known += _readings(model)
    rates = {f"the rate of flow {flow.name}": flow.rate for flow in model.flows}
    rates |= {f"definition {name}": rate for name, rate in model.definitions.items()}
    rates |= {f"the initial value of {name}": x for name, x in model.initial_formulas.items()}
    for where, rate in rates.items():
        if isinstance(rate, Formula):
            rate.check_names(where, known, advice=_IF_A_COLUMN)
    for name, output in model.outputs.items():
        check_output(model, output, f"output {name}")
    for name, pair in model.capacities.items():
        for formula in pair:
            check_output(model, formula, f"capacity {name}")
    for measure in model.measures:
        check_output(model, measure.watch, f"what {measure.name} watches")
    for text in model.constraints:
        Formula(text).check_names("a constraint", constants)
    uses = {name: getattr(rate, "names", ()) for name, rate in model.definitions.items()}
    try:
        TopologicalSorter(uses).prepare()
    except CycleError as error:
        raise InputError(f"Definitions go in a circle: {' -> '.join(error.args[1])}.") from None
    check_order(model.compartments, model.initial, model.definitions)


def _check_mixing(model: Model) -> None:
    """Refuse an infection that divides by S + I + R, which would cancel the contact matrix."""
    if not (model.strata and model.strata.contacts):
        return
    for flow in filter(model.is_infection, model.flows):
        read: set[str] = set()
        rates = [flow.rate]
        while rates:
            new = set(getattr(rates.pop(), "unsummed", ())) - read
            read |= new
            rates += [model.definitions[name] for name in new if name in model.definitions]
        if read & set(model.compartments) - {flow.source, *model.infected}:
            raise InputError(
                f"Flow {flow.name} reads compartments that are not infected. As a denominator they "
                "would cancel the contact matrix. Divide by N, or write each like total(R), or "
                "list the ones that infect as `infected`."
            )


def check_output(model: Model, output: Formula, where: str) -> None:
    """Refuse an output that reads anything but people, parameters and flows' running totals."""
    output.check_names(where, _readable(model), [flow.name for flow in model.flows])


def _readable(model: Model) -> dict[str, None]:
    constants = [name for p in model.parameters for name in ([p.name] if p.shape else p.elements)]
    named = [*model.covariates, *model.definitions, *_readings(model)]
    return dict.fromkeys([*model.compartments, *model.columns, *constants, *named])


def unknown_names(model: Model, formulas: Iterable[Formula]) -> list[str]:
    """The names in these outputs that mean nothing in the model."""
    known = {*_readable(model), *model.all_parameters, *model.outputs}
    known |= {flow.name for flow in model.flows}
    return sorted({name for formula in formulas for name in formula.names} - known)


def _check_arrays(model: Model) -> None:
    formulas = {f"The rate of flow {flow.name}": flow.rate for flow in model.flows}
    formulas |= {f"The initial value of {name}": x for name, x in model.initial_formulas.items()}
    formulas |= {f"The factor on {each.name}": Formula(each.name) for each in model.movements}
    formulas |= {f"The output {name}": formula for name, formula in model.outputs.items()}
    formulas |= {f"What {each.name} watches": each.watch for each in model.measures}
    check_shapes(
        formulas,
        model.definitions,
        model.parameters,
        [*model.compartments],
        [*model.covariates, *_readable(model)],
        model.strata,
    )
