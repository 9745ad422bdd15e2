"""From the values that a user sets to a value for every parameter."""

from collections.abc import Collection, Sequence
from functools import cache, partial

import numpy as np
from jax.typing import DTypeLike

from seirjax.errors import InputError
from seirjax.model.arrays import Scalar, Value, Values, namespace
from seirjax.model.formulas.formula import Formula, names_read
from seirjax.model.formulas.scope import Scope
from seirjax.model.initial import InitialValue, formula_value
from seirjax.model.model import Model, days_per_unit, interventions, parts_of
from seirjax.model.parameter import Parameter
from seirjax.model.varying.covariates import checked_samples, covariate_at

# Sums of initial values and shares may miss their limit by rounding.
_ROUNDING = 1e-12


def resolve(model: Model, settings: Values, dtype: DTypeLike = np.float64) -> dict[str, Value]:
    """Every parameter's value: the defaults, with `settings` laid over them. Pure, so traceable.

    A vector is set whole (`mu`) or by element (`mu_high`). One number for a stratified initial
    value is split by the strata's sizes. The first compartment is what remains of N, except where
    the model or `settings` gives it. An initial value that is a formula follows it unless set.
    A covariate has no default, and is left out until it is set. One stratum's part of it, such as
    `doses_old`, takes a number to hold it at.
    """
    for name in settings:
        model.parameter(name)
    xp = namespace(*settings.values())

    def settled(parameter: Parameter, default: Value) -> Value:
        value = xp.asarray(settings.get(parameter.name, default), dtype)
        if parameter.name in model.covariates:
            samples = _as_samples(model, parameter.name, xp.atleast_1d(value))
            return _with_parts_held(parts_of(model, parameter), samples, settings)
        size = len(parameter.labels)
        if parameter.shape and value.shape == parameter.shape:
            value = value.reshape(size)
        if value.shape not in ((), (size,) if size else ()):
            raise InputError(
                f"{parameter.name} takes {size or 'one'} number{'s' * bool(size)}, not an array of "
                f"shape {value.shape}. For many runs at once, use vmap or simulate_batch."
            )
        if not size:
            return value
        if value.ndim == 0:
            split = model.strata and isinstance(parameter, InitialValue)
            value = value * xp.asarray(model.strata.shares if split else np.ones(size), dtype)  # type: ignore[union-attr]
        if any(name in settings for name in parameter.elements):
            parts = [settings.get(name, value[i]) for i, name in enumerate(parameter.elements)]
            value = xp.stack([xp.asarray(part, dtype) for part in parts])
        return value

    values = {
        name: settled(known, known.default)
        for name, known in model.all_parameters.items()
        if name not in model.covariates or has_values(model, name, settings)
    }
    first, *others = model.compartments

    @cache
    def initial(name: str) -> Value:
        given = model.initial.get(name)
        if f"initial.{name}" in settings:
            return values[f"initial.{name}"]
        if isinstance(given, Formula):
            people = {each: partial(initial, each) for each in model.compartments}
            read = names_read([given], model.definitions) & set(model.covariates)
            # Until data are at hand, a scenario is checked with covariates of 1.
            known = dict.fromkeys(read, xp.ones(1, dtype)) | values
            now = {each: covariate_at(each, known, 0.0, days_per_unit(model)) for each in read}
            now, arrays = model.shaped(values) | now, [p.name for p in model.parameters if p.shape]
            found = formula_value(given, people, now, model.definitions, model.strata, arrays)
        elif name == first and given is None:
            found = values["N"] * (xp.asarray(model.strata.shares, dtype) if model.strata else 1)
            found = found - sum(map(initial, others))
        else:
            return values[f"initial.{name}"]
        return settled(model.parameter(f"initial.{name}"), found)

    return values | {f"initial.{name}": initial(name) for name in model.compartments}


def has_values(model: Model, covariate: str, given: Collection[str]) -> bool:
    """Whether these names set a covariate whole, or set every stratum's part of it."""
    parts = parts_of(model, model.parameter(covariate))
    return covariate in given or (bool(parts) and all(part in given for part in parts))


def _as_samples(model: Model, name: str, value: Value) -> Value:
    strata = (len(model.strata.names),) if model.strata else ()
    if value.shape[1:] not in ((), strata):
        each = ", or a row with one for each stratum" if strata else ""
        raise InputError(
            f"The covariate {name} takes a number for each day{each}, not an array of shape "
            f"{value.shape}."
        )
    return value


def _with_parts_held(parts: Sequence[str], samples: Value, settings: Values) -> Value:
    """A covariate's samples, with each stratum that `settings` names held at its number."""
    if not settings.keys() & set(parts):
        return samples
    xp = namespace(samples, *settings.values())
    columns = xp.broadcast_to(samples.reshape(len(samples), -1), (len(samples), len(parts))).T
    held = [
        xp.zeros_like(column) + xp.asarray(settings[name], samples.dtype).reshape(())
        if name in settings
        else column
        for name, column in zip(parts, columns, strict=True)
    ]
    return xp.stack(held, axis=1)


def following(model: Model, given: Collection[str]) -> tuple[str, ...]:
    """The initial values that move with other values, when those named in `given` are set.

    They are the formulas, and what remains of N.
    """
    rest = [name for name in model.compartments[:1] if name not in model.initial]
    starts = [model.parameter(f"initial.{name}") for name in (*rest, *model.initial_formulas)]
    return tuple(
        name
        for start in starts
        for name in start.elements
        if name not in given and start.name not in given
    )


def covariates_in(model: Model, settings: Values) -> dict[str, Value]:
    """The part of `settings` that gives the covariates, which `flatten` leaves out."""
    return {name: value for name, value in settings.items() if not model.parameter(name).elements}


def flatten(model: Model, values: Values) -> dict[str, Scalar]:
    """Resolved values as single numbers, with a vector's elements named as in `mu_high`."""
    return {
        name: values[parameter.name] if index is None else values[parameter.name][index]
        for name, (parameter, index) in model.elements.items()
    }


def checked(model: Model, settings: Values) -> dict[str, Value]:
    """Resolve plain numbers, refusing by name any that the model cannot take."""
    if not isinstance(model, Model):
        raise InputError(f"This takes a model, such as seirjax.models.sir(), not {model!r}.")
    plain = {}
    for name, given in settings.items():
        if name in model.covariates:
            plain[name] = checked_samples(name, given)
            continue
        numbers = [
            model.parameter(name).checked(x, name) for x in np.ravel(np.array(given, object))
        ]
        plain[name] = np.reshape(numbers, np.shape(given))
    values = resolve(model, plain)
    if values["N"] <= 0:
        raise InputError("N, the population, must be over 0.")
    lacking = set(model.covariates) - set(values)
    for name, formula in model.initial_formulas.items():
        people = values[f"initial.{name}"]
        if lacking & names_read(model.initial.values(), model.definitions):
            return values
        if not (np.isfinite(people) & (people >= -_ROUNDING * values["N"])).all():
            raise InputError(
                f"initial.{name} is {formula}, which comes to {people.min():g} people. Change the "
                "values that it reads."
            )
        values[f"initial.{name}"] = np.maximum(people, 0)
    first = f"initial.{model.compartments[0]}"
    if (values[first] < -_ROUNDING * values["N"]).any():
        raise InputError(
            f"The initial values add up to more people than there are (N is {values['N']:,.0f}), "
            f"which leaves {first} negative. Lower them, or raise N."
        )
    values[first] = np.maximum(values[first], 0)
    for message, margin in margins(model, values).items():
        if not (margin >= -_ROUNDING).all():
            raise InputError(message)
    return values


def margins(model: Model, values: Values) -> dict[str, Value]:
    """For each constraint, its message and a number that is negative when it is broken."""
    nobody, known = Scope("compartment", {}), Scope("parameter", model.shaped(values))
    with np.errstate(all="ignore"):
        found = {
            message: Formula(text)(0.0, nobody, known) + 0 * values["N"]
            for text, message in model.constraints.items()
        }
    for name, formula in model.initial_formulas.items():
        # Nobody at all is a sound value, so the margin is wide wherever it is not broken.
        share = values[f"initial.{name}"] / values["N"]
        margin = namespace(share).where(share >= -_ROUNDING, 1.0, share)
        found[f"initial.{name} is {formula}, which must not be negative."] = margin
    parts = [(prefix, schedule.ordered) for _, prefix, schedule in model.variations]
    for prefix, pairs in [*parts, *((each.name, each.ordered) for each in interventions(model))]:
        for earlier, later in ([f"{prefix}.{name}" for name in pair] for pair in pairs):
            if later in values:
                wrong = "comes before" if model.parameter(later).kind == "day" else "is below"
                found[f"{later} {wrong} {earlier}."] = values[later] - values[earlier]
    return found
