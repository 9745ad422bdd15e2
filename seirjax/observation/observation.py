"""How the model explains each column of the data: by which curve, counted how, with what noise."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from seirjax.data.cases import Cases
from seirjax.data.groups import ages_of
from seirjax.data.series import Series
from seirjax.errors import InputError, check_choice, unknown
from seirjax.model.arrays import Array, Values, namespace
from seirjax.model.dynamics import State, read, read_by_stratum
from seirjax.model.formulas.formula import Formula, GroupFormula, names_read
from seirjax.model.model import Model, check_output
from seirjax.model.parameter import Parameter
from seirjax.observation import case_counts
from seirjax.observation.custom_noise import CustomNoise, noise_from
from seirjax.observation.noise import DEFAULT_NOISE, NOISES, Noise

_COUNTS = ("new", "total", "level")
_KEYS = ("of", "counts", "likelihood", "groups", "columns", "delay_stages")
USUAL_DELAY_STAGES, MOST_DELAY_STAGES = 3, 16
CUSTOM = "custom:"


class CustomLikelihood(str):
    """The name of a user's likelihood, which carries its function. A file keeps only the name."""

    custom: CustomNoise


def as_likelihood(given: Any, also: Sequence[str] = ()) -> str:
    """Check a likelihood and give its name. It is one of `NOISES` or `also`, or a function."""
    if isinstance(given, str) and given.startswith(CUSTOM):
        return given
    if not callable(given):
        check_choice("likelihood", given, [*also, *NOISES])
        return given
    custom = CustomNoise.of(given)
    name = CustomLikelihood(CUSTOM + custom.name)
    name.custom = custom
    return name


def noise_named(likelihood: str) -> Noise:
    """Give the noise of a name that `as_likelihood` has checked."""
    if isinstance(likelihood, CustomLikelihood):
        return noise_from(likelihood.custom)
    if likelihood not in NOISES:
        raise InputError(
            f"The likelihood {likelihood} is a Python function, which a saved fit cannot keep. "
            "Open the fit with load_fit(path, likelihood=YOUR_FUNCTION)."
        )
    return NOISES[likelihood]


def _is_loss(likelihood: str) -> bool:
    return likelihood in NOISES and not NOISES[likelihood].is_likelihood


def _suits(likelihood: str, series: Series) -> bool:
    """Whether a likelihood suits a series. A function that a saved fit has lost once did."""
    is_lost = likelihood not in NOISES and not isinstance(likelihood, CustomLikelihood)
    return is_lost or series.kind in noise_named(likelihood).kinds


@dataclass(frozen=True)
class Observation:
    """One column of the data, and what it observes.

    Args:
        formula: The model's curve for it.
        counts: `new` compares the curve's rise over each reporting interval, `total` its rise
            since the first report (the curve itself, if the model starts before the data), and
            `level` the curve itself.
        likelihood: The name of its noise.
        strata: For a group, the places of the model's strata that make it up.
        custom: A user's likelihood, since its name alone must not identify a compiled program.
        delay_stages: The shape of its delay's Erlang distribution, if it has a delay.
    """

    series: Series
    formula: Formula
    counts: str
    likelihood: str
    strata: tuple[int, ...] = ()
    custom: CustomNoise | None = None
    delay_stages: int = USUAL_DELAY_STAGES

    @property
    def column(self) -> str:
        return self.series.column

    @property
    def name(self) -> str:
        """The name of what is compared, as the fitted table has it."""
        return f"new_{self.column}" if self.counts == "new" else self.column

    @property
    def words(self) -> str:
        name, group = case_counts.spoken(self.series.name), self.series.group
        return f"{'new ' * (self.counts == 'new')}{name}{'' if group is None else f' in {group}'}"

    @property
    def noise(self) -> Noise:
        return noise_named(self.likelihood)

    def find(self, stem: str, names: Any, suffix: str = "") -> str | None:
        """Which of `names` is its parameter `stem`: its group's own, or else the series'."""
        choices = (f"{stem}.{owner}{suffix}" for owner in (self.column, self.series.name))
        return next((name for name in choices if name in names), None)

    def spread_name(self, names: Any) -> str | None:
        """Which of `names` sets the spread of its noise."""
        return next((self.find(own.name, names) for own in self.noise.parameters(1.0)), None)

    def owning(self, parameter: Parameter) -> Iterator[Parameter]:
        """The parameter for its series, and one that its group can have in place of that."""
        yield replace(parameter, name=f"{parameter.name}.{self.series.name}")
        if self.series.group is not None:
            yield replace(parameter, name=f"{parameter.name}.{self.column}", fit=False)


def curves_of(
    model: Model,
    observations: Sequence[Observation],
    times: Float[Array, " times"],
    states: State,
    values: Values,
) -> Float[Array, "rows times"]:
    """Give the curve that each observation observes, along solved states."""

    def at(t: Float[Array, ""], state: State) -> list[Float[Array, ""]]:
        grouped = dict.fromkeys(each.formula for each in observations if each.strata)
        parts = {formula: read_by_stratum(model, formula, t, state, values) for formula in grouped}
        whole = [each.formula for each in observations if not each.strata]
        totals = iter(read(model, whole, t, state, values))
        return [
            (parts[each.formula] * _weights(model, each)).sum() if each.strata else next(totals)
            for each in observations
        ]

    return jnp.stack(jax.vmap(at)(times, states))


def _weights(model: Any, observation: Observation) -> Float[Array, " strata"]:
    """Weigh a group's strata: counts add up, and a proportion is averaged by their sizes."""
    inside = np.isin(np.arange(len(model.strata.names)), observation.strata) * 1.0
    if observation.series.kind != "proportion":
        return inside
    return inside * model.strata.shares / (inside @ model.strata.shares)


def formulas_of(model: Model, observations: Sequence[Observation]) -> dict[str, Formula]:
    """Give the formula of each column, and of each series whose groups are added up."""

    def formula(each: Observation) -> Formula:
        if not each.strata:
            return each.formula
        return GroupFormula(each.formula.text, tuple(_weights(model, each).tolist()))

    found = {}
    for name, alike in groupby(observations, lambda each: each.series.name):
        groups = list(alike)
        if all(each.strata for each in groups):
            strata = tuple({place for each in groups for place in each.strata})
            found[name] = formula(replace(groups[0], strata=strata))
    return found | {each.column: formula(each) for each in observations}


def by_noise(
    observations: Sequence[Observation],
    function: Callable[..., Float[Array, "*rows steps"]],
    log_noise: Float[Array, "rows parameters"],
    *arrays: Float[Array, "rows steps"],
) -> Float[Array, "*rows steps"]:
    """Call `function(noise, *arrays, *its parameters)` on the rows of each noise in turn."""
    xp, parts, first = namespace(log_noise, *arrays), [], 0
    for _, alike in groupby(observations, lambda each: (each.likelihood, each.custom)):
        noise, rows = observations[first].noise, slice(first, first + len(list(alike)))
        own = [xp.exp(log_noise[rows, i, None]) for i in range(len(noise.parameters(1.0)))]
        parts.append(function(noise, *(array[rows] for array in arrays), *own))
        first = rows.stop
    return namespace(*parts).concatenate(parts)


def named_curve(model: Model, name: str) -> Formula | None:
    """The model's output or compartment of this name, or the running total of that flow."""
    if name in model.outputs or name in model.compartments:
        return model.outputs.get(name) or Formula(name)
    if name in {flow.name for flow in model.flows}:
        return Formula(f"cumulative({name})")
    # A header such as current_I names its series in lower case.
    alike = [each for each in model.compartments if each.lower() == name]
    return Formula(alike[0]) if len(alike) == 1 else None


def choose_observations(
    model: Model, cases: Cases, observe: Mapping[str, Any], likelihood: str
) -> tuple[Observation, ...]:
    """Choose the series that `observe` names, or else each that the model has a curve for."""
    table = cases.table
    if not np.nan_to_num(table.to_numpy(float)).any():
        raise InputError(
            f"Every count from {cases.span} is zero, so there is nothing to fit. Choose another "
            "window with --start and --end."
        )
    chosen = observe or {name: {} for name in default_series(model, cases, likelihood)}
    if not chosen:
        names = list(dict.fromkeys(series.name for series in cases.series.values()))
        raise InputError(
            f"The data hold {', '.join(names)}, and {model.name} has no output of such a name. "
            f"Say what a series observes, as in --observe {_example(model, cases, names[0])}."
        )
    found = tuple(
        o for pair in chosen.items() for o in _observations(model, cases, *pair, likelihood)
    )
    if likelihood != "auto" and not any(_suits(likelihood, o.series) for o in found):
        raise _unsuited(likelihood, found[0].series)
    return found


def default_series(model: Model, cases: Cases, likelihood: str) -> list[str]:
    by_totals = _is_loss(likelihood)
    cases = cases.with_active() if by_totals else cases
    blank = np.isnan(cases.table.to_numpy(float)).all(axis=0)
    names = [
        series.name
        for series, empty in zip(cases.series.values(), blank, strict=True)
        if not empty and (series.column in model.outputs or named_curve(model, series.name))
    ]
    return case_counts.counted_once(list(dict.fromkeys(names)), cases, by_totals)


def _example(model: Model, cases: Cases, name: str) -> str:
    series = next(each for each in cases.with_active().series.values() if each.name == name)
    last = model.compartments[-1]
    if series.accumulates:
        flow = next((flow.name for flow in model.flows if flow.target in model.infected), None)
        return f'"{name}=cumulative({flow})"' if flow else f"{name}={last}"
    if series.kind == "proportion":
        return f"{name}={last}/N"
    return f"{name}={model.infected[-1] if model.infected else last}"


def _unsuited(likelihood: str, series: Series) -> InputError:
    suited = [name for name, noise in NOISES.items() if series.kind in noise.kinds]
    return InputError(
        f"The likelihood {likelihood} does not suit {series.name}, whose kind is {series.kind}. "
        f"Choose one of: {', '.join(suited)}."
    )


def _observations(
    model: Model, cases: Cases, name: str, given: Any, likelihood: str
) -> Iterator[Observation]:
    known = cases.with_active().series.values()
    check_choice("series of these data", name, list(dict.fromkeys(each.name for each in known)))
    choices = {"of": given} if isinstance(given, str) else given
    if not isinstance(choices, Mapping):
        raise InputError(f"What {name} observes is a formula or a table, not {given!r}.")
    for key in choices:
        check_choice(f"setting of the series {name}:", key, _KEYS)
    parts = [each for each in known if each.name == name]
    if "columns" in choices:
        if not isinstance(choices["columns"], list | tuple) or not choices["columns"]:
            raise InputError(f"The columns of {name} are a list, not {choices['columns']!r}.")
        for column in choices["columns"]:
            check_choice(f"column of {name}:", column, [each.column for each in parts])
        parts = [each for each in parts if each.column in choices["columns"]]

    kind = parts[0].kind
    if likelihood == "auto" or not _suits(likelihood, parts[0]):
        likelihood = DEFAULT_NOISE[kind]
    likelihood = as_likelihood(choices.get("likelihood", likelihood))
    if not _suits(likelihood, parts[0]):
        raise _unsuited(likelihood, parts[0])
    ways = _COUNTS if parts[0].accumulates else _COUNTS[-1:]
    counts = choices.get("counts", ways[-2:][0] if _is_loss(likelihood) else ways[0])
    check_choice(f"way to count {name}:", counts, ways)

    stages = choices.get("delay_stages", USUAL_DELAY_STAGES)
    if type(stages) is not int or not 1 <= stages <= MOST_DELAY_STAGES:
        raise InputError(f"A delay has 1 to {MOST_DELAY_STAGES} stages, not {stages!r}.")

    text = str(choices.get("of", name))
    for series in parts:
        own = None if series.group is None else model.outputs.get(f"{text}_{series.group}")
        formula = own or named_curve(model, text)
        if formula is None and "of" not in choices:
            raise InputError(
                f"{model.name} has no output named {name}. Say what it observes, as in "
                f"--observe {_example(model, cases, name)}."
            )
        formula = formula or Formula(text)
        check_output(model, formula, f"what {name} observes")
        if (
            kind == "proportion"
            and "/" not in formula.text
            and formula.names <= {*model.compartments, *model.columns}
        ):
            raise InputError(
                f"{name} is a proportion, but {formula} is a number of people. Divide it by N."
            )
        strata = (
            () if own or series.group is None else strata_of(model, series, choices.get("groups"))
        )
        moving = {name for movement in model.movements for name in movement.compartments}
        if strata and series.accumulates and moving & names_read([formula], model.definitions):
            raise InputError(
                f"In one group, {formula} also changes as people move between strata, so it is no "
                f"count of {name}. Count a flow, as in --observe {_example(model, cases, name)}."
            )
        custom = getattr(likelihood, "custom", None)
        yield Observation(series, formula, counts, likelihood, strata, custom, stages)


def strata_of(model: Model, series: Any, groups: Any) -> tuple[int, ...]:
    """The strata that make up a group: as the user says, or by its name, or by its ages."""
    if not model.strata:
        raise InputError(
            f"{series.name} is split by group, and {model.name} has neither strata nor an output "
            f"{series.column}. Give it strata, or keep one group with --where."
        )
    names, group = model.strata.names, series.group
    if groups is not None and not isinstance(groups, Mapping):
        raise InputError(f"The groups of {series.name} map each group to a list of strata.")
    if groups and group in groups:
        listed = groups[group] if isinstance(groups[group], list | tuple) else [groups[group]]
        for name in listed:
            check_choice(f"stratum in the group {group}:", str(name), names)
        return tuple(sorted({names.index(str(name)) for name in listed}))
    if alike := [i for i, name in enumerate(names) if name.casefold() == group.casefold()]:
        return tuple(alike[:1])
    if ages := ages_of(group):
        spans = dict(enumerate(map(ages_of, names)))
        inside = {i: s for i, s in spans.items() if s and ages[0] <= s[0] and s[1] <= ages[1]}
        ends = sorted(inside.values())
        if ends and (ends[0][0], ends[-1][1]) == ages:
            return tuple(inside)
    raise InputError(
        f"In {series.name}: {unknown('stratum', group, names)} To say which strata make up a "
        f"group, give observe.{series.name}.groups in a fit file or in Python."
    )


def described(observations: Sequence[Observation], model: Model) -> dict[str, dict[str, Any]]:
    """Describe observations as `Fit.observed` holds them and `choose_observations` takes them."""
    found: dict[str, dict[str, Any]] = {}
    for each in observations:
        series, text = each.series, each.formula.text
        if series.group is not None and not each.strata:
            output = next(
                name
                for name, formula in model.outputs.items()
                if formula == each.formula and name.endswith(f"_{series.group}")
            )
            text = output.removesuffix(f"_{series.group}")
        entry: dict[str, Any] = {"of": text, "counts": each.counts, "likelihood": each.likelihood}
        entry = found.setdefault(series.name, entry)
        if each.delay_stages != USUAL_DELAY_STAGES:
            entry["delay_stages"] = each.delay_stages
        if series.group is not None:
            entry.setdefault("columns", []).append(each.column)
        if each.strata and model.strata:
            names = [model.strata.names[place] for place in each.strata]
            if names != [series.group]:
                entry.setdefault("groups", {})[series.group] = names
    return found
