"""The changes that make a scenario of an ensemble, as users write them."""

import operator
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from seirjax.errors import InputError
from seirjax.io.covariate_files import with_files_read
from seirjax.model.formulas.formula import constant
from seirjax.model.model import covariate_parts, parts_of
from seirjax.model.parameter import Parameter
from seirjax.model.scenarios.changes import R0, scaled_by, with_parameters, with_scalings
from seirjax.model.scenarios.policies import with_policies
from seirjax.model.values import checked
from seirjax.projection.ensemble import Ensemble
from seirjax.projection.readings import Wanted, run

_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul}
_POLICY = re.compile(r"\s*\w+\s*\(.*\)\s*", re.DOTALL)
_FORMS = (
    "A change is NAME=VALUE, NAME+=X, NAME-=X, NAME*=X, NAME=FACTOR@DAY, or a policy such as "
    "vaccinate(doses=1000, start=30)."
)


class Policy(NamedTuple):
    """A policy in any form that `simulate` takes, which need not be text."""

    given: Any


class Scaling(NamedTuple):
    """Scalings in any form that `simulate` takes."""

    given: Any


def common_changes(parameters: Any, scale: Any, policy: Any) -> tuple[Any, ...]:
    """Restate the keywords of `simulate` as changes, in the order in which it makes them."""
    if not isinstance(parameters, Mapping | None):
        raise InputError(f"Parameters are names with values, like beta = 0.3, not {parameters!r}.")
    # R0 comes last, since the others may change it.
    values = sorted((parameters or {}).items(), key=lambda pair: pair[0] == R0)
    return (
        *([Policy(policy)] if policy else []),
        *({name: value} for name, value in values),
        *([Scaling(scale)] if scale else []),
    )


def split_changes(text: str) -> list[str]:
    """Split at each comma or semicolon that is in no brackets."""
    parts, depth = [""], 0
    for letter in text:
        depth += (letter in "([") - (letter in ")]")
        if letter in ",;" and not depth:
            parts.append("")
        else:
            parts[-1] += letter
    return [part.strip() for part in parts if part.strip()]


def listed_changes(given: Any) -> list[Any]:
    """Each change by itself, from text, values by name, or a list of those."""
    if isinstance(given, str):
        return list(split_changes(given))
    if isinstance(given, Policy | Scaling):
        return [given]
    if isinstance(given, Mapping):
        return [{name: value} for name, value in given.items()]
    if isinstance(given, list | tuple):
        return [change for each in given for change in listed_changes(each)]
    raise InputError(f"{given!r} is not a change. {_FORMS}")


def spoken_change(change: Any) -> str:
    if isinstance(change, str):
        return change
    if isinstance(change, Policy | Scaling):
        return ", ".join(map(str, change.given if isinstance(change.given, list) else change))
    ((name, value),) = change.items()
    return f"{name}={value if np.ndim(value) == 0 and not hasattr(value, 'items') else '...'}"


def changed(ensemble: Ensemble, changes: Any) -> Ensemble:
    """Make these changes in turn. Call it in 64-bit mode."""
    for change in listed_changes(changes):
        try:
            ensemble = _changed(ensemble, change)
        except InputError as error:
            raise InputError(f"Cannot make the change {spoken_change(change)}. {error}") from None
    return ensemble


def _changed(ensemble: Ensemble, change: Any) -> Ensemble:
    if isinstance(change, Mapping):
        ((name, value),) = change.items()
        if not (isinstance(value, str) and ("@" in value or name[-1:] in _OPERATORS)):
            return _set(ensemble, name, value)
        change = f"{name}={value}"
    if isinstance(change, Scaling):
        return replace(ensemble, scenario=with_scalings(ensemble.scenario, change.given))
    if isinstance(change, Policy) or _POLICY.fullmatch(change):
        policy = change.given if isinstance(change, Policy) else change
        return replace(ensemble, scenario=with_policies(ensemble.scenario, policy))
    name, equals, value = (part.strip() for part in change.partition("="))
    if not (name and equals and value):
        raise InputError(_FORMS)
    model, sign = ensemble.model, ""
    # A stratum's name may itself end in a sign, as in doses_70+.
    known = {*model.elements, *covariate_parts(model), *ensemble.outside}
    if name[-1] in _OPERATORS and name not in known:
        name, sign = name[:-1].strip(), name[-1]
    if "@" in value or (sign == "*" and name in covariate_parts(model)):
        if sign not in ("", "*"):
            raise InputError(f"From a day on, a value is multiplied: write {name}=FACTOR@DAY.")
        return replace(ensemble, scenario=with_scalings(ensemble.scenario, {name: value}))
    if not sign:
        return _set(ensemble, name, value)
    for each in scaled_by(model, name) if sign == "*" else [name]:
        ensemble = _moved(ensemble, each, _OPERATORS[sign], constant(value))
    return ensemble


def about(ensemble: Ensemble, name: str) -> Parameter:
    """What a name that can be changed stands for."""
    model, fit = ensemble.model, ensemble.fit
    if name in ensemble.outside:
        return ensemble.outside[name][1]
    if name == R0 and name not in model.all_parameters:
        return Parameter(R0, 1.0, "factor")
    if name not in scaled_by(model, name):
        raise InputError(f"{name} can only be multiplied: write {name}*=X or {name}=FACTOR@DAY.")
    of_model = {*model.elements, *model.all_parameters, *covariate_parts(model)}
    if fit and name in fit.parameters.index and name not in of_model:
        raise InputError(
            f"{name} is the fit's, and no scenario can change it. A drift can be held, as in "
            "beta.drift.hold=DATE, or shifted, as in beta.drift.shift=-7."
        )
    return model.parameter(name)


def _elements(ensemble: Ensemble, name: str) -> tuple[str, ...]:
    """The single numbers that a name stands for."""
    parameter = about(ensemble, name)
    return parameter.elements if name == parameter.name else (name,)


def _set(ensemble: Ensemble, name: str, value: Any) -> Ensemble:
    parameter, model = about(ensemble, name), ensemble.model
    if name in ensemble.outside or name not in {
        *model.all_parameters,
        *model.elements,
        *covariate_parts(model),
    }:
        number = constant(value) if isinstance(value, str) else value
        return with_draws(ensemble, {name: parameter.checked(number, name)})
    region = ensemble.fit.cases.region if ensemble.fit else None
    scenario = with_parameters(
        ensemble.scenario, with_files_read(model, {name: value}, region=region)
    )
    names = _elements(ensemble, name)
    floating = ensemble.floating - set(names)
    others = {other: x for other, x in ensemble.columns.items() if other not in names}
    found = replace(ensemble, scenario=scenario, columns=others, floating=floating)
    # What was drawn stays a column, so that the scenario runs by the baseline's program.
    drawn = [each for each in names if each in ensemble.columns and each in scenario.parameters]
    return with_draws(found, {each: found.values[each] for each in drawn})


def _moved(ensemble: Ensemble, name: str, move: Any, by: float) -> Ensemble:
    """Apply `move` to each draw's own value."""
    scenario, model = ensemble.scenario, ensemble.model
    if name == R0 and name not in model.all_parameters:
        return with_draws(ensemble, {R0: move(_r0(ensemble), by)})
    names = _elements(ensemble, name)
    if not names or name in covariate_parts(model):
        # A covariate's samples, or their start or step.
        whole = about(ensemble, name)
        old = np.asarray(scenario.parameters.get(whole.name, whole.default), float)
        if name != whole.name:
            parts = parts_of(model, whole)
            old = old.reshape(max(old.shape[:1], default=1), -1) * np.ones(len(parts))
            new = np.where(np.array(parts) == name, move(old, by), old)
        else:
            new = move(old, by)
        return replace(
            ensemble,
            scenario=replace(
                scenario, parameters={**scenario.parameters, whole.name: new.tolist()}
            ),
        )
    new = {each: move(ensemble.values[each], by) for each in names}
    own = {
        n: float(x)
        for n, x in new.items()
        if n not in ensemble.columns and n not in ensemble.outside
    }
    scenario = replace(scenario, parameters={**scenario.parameters, **own})
    return with_draws(
        replace(ensemble, scenario=scenario), {n: x for n, x in new.items() if n not in own}
    )


def with_draws(ensemble: Ensemble, given: Mapping[str, Any]) -> Ensemble:
    """Give these names a value for each draw. `R0` scales each draw's transmission, last."""
    model, columns = ensemble.model, dict[str, Any]()
    given = {name: np.broadcast_to(x, ensemble.count).astype(float) for name, x in given.items()}
    target = None if R0 in model.all_parameters else given.pop(R0, None)
    for name, values in given.items():
        for end in (values.min(), values.max()):
            about(ensemble, name).checked(float(end), f"In some draws, {name}")
        # One number for a stratified initial value is split by the strata's sizes.
        whole = name.startswith("initial.") and model.strata and name in model.all_parameters
        names = _elements(ensemble, name) or (name,)
        shares = model.strata.shares if whole else np.ones(len(names))  # type: ignore[union-attr]
        columns |= {each: share * values for each, share in zip(names, shares, strict=True)}
    ensemble = replace(ensemble, columns={**ensemble.columns, **columns})
    for values in _extremes(ensemble, list(columns)):
        checked(model, {**ensemble.scenario.parameters, **values})
    if target is None:
        return ensemble
    if not model.transmission:
        raise InputError(f"To set R0, {model.name} must list what to scale as `transmission`.")
    factors = target / _r0(ensemble)
    scaled = [each for name in model.transmission for each in model.parameter(name).elements]
    return with_draws(ensemble, {name: ensemble.values[name] * factors for name in scaled})


def _extremes(ensemble: Ensemble, names: list[str]) -> Iterator[dict[str, float]]:
    """The model's values in the draws in which any of these is lowest or highest."""
    own = {n: x for n, x in ensemble.columns.items() if n not in ensemble.outside}
    for row in {pick(ensemble.columns[name]) for name in names for pick in (np.argmin, np.argmax)}:
        yield {name: float(x[row]) for name, x in own.items()}


def _r0(ensemble: Ensemble) -> np.ndarray:
    brief = replace(
        ensemble,
        scenario=replace(ensemble.scenario, days=max(ensemble.first_report, 1)),
        chance=None,
    )
    return run(brief, Wanted(at_start=(R0,)), lambda found, _: found.at_start[R0])
