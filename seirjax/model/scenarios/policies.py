"""Policies: vaccination, measures at thresholds, and schedules, added to any scenario.

Each adds to the model's statement. Its numbers become parameters, such as `vaccine.doses`.
"""

import datetime
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np

from seirjax.errors import InputError, unknown
from seirjax.model.entries import numbers, plain
from seirjax.model.formulas.formula import Formula
from seirjax.model.formulas.trees import substituted
from seirjax.model.interventions.measure import Measure
from seirjax.model.model import Model, days_per_unit, names_in_use
from seirjax.model.scenarios.changes import TRANSMISSION, as_date, scaled_by, with_parameters
from seirjax.model.scenarios.scenario import Scenario
from seirjax.model.scenarios.vaccination import with_campaign
from seirjax.model.varying.daily import Override, Repeat, Weekly, check_weeks
from seirjax.model.varying.schedules import Schedule

Options = dict[str, Any]

_EXAMPLE = "vaccinate(doses=20000, start=30, efficacy=0.9)"
_YEAR = 365.25
_MONTH_AND_DAY = re.compile(r"\d\d-\d\d")


def with_policies(scenario: Scenario, policies: Any) -> Scenario:
    """Add one policy, or each of a list of them."""
    for policy in policies if isinstance(policies, list | tuple) else [policies]:
        scenario = with_policy(scenario, policy)
    return scenario


def with_policy(scenario: Scenario, policy: str | Mapping[str, Any]) -> Scenario:
    """Add a policy, given as text or as a mapping with its `kind`.

    with_policy(scenario, "vaccinate(doses=20000, start=2021-01-04, order=70+ > 50-69)")
    with_policy(scenario, {"kind": "measure", "watch": "H", "on": 500, "off": 200, "factor": 0.4})
    """
    options = read_policy(policy)
    kind = options.pop("kind")
    add, usual = _KINDS[kind]
    try:
        if not scenario.model.flows:
            raise InputError(f"Policies need flows, and {scenario.model.name} has none.")
        name = _name(scenario.model, options.pop("name", None), usual)
        scenario, values = add(scenario, name, options)
        return with_parameters(scenario, _as_parameters(scenario.model, name, values))
    except InputError as error:
        raise InputError(f"In the policy {kind}: {error}") from None


def read_policy(policy: Any) -> Options:
    """A policy as a mapping of its `kind` and its options."""
    if isinstance(policy, str):
        if not (call := re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", policy, re.DOTALL)):
            raise InputError(f"A policy is written like {_EXAMPLE}, not {policy[:200]!r}.")
        policy = _pairs(call[2], "=") | {"kind": call[1]}
    if not (isinstance(policy, Mapping) and isinstance(policy.get("kind"), str)):
        raise InputError(
            f"A policy is text like {_EXAMPLE}, or a table with its kind, not {repr(policy)[:80]}."
        )
    if policy["kind"] not in _KINDS:
        raise unknown("kind of policy", policy["kind"], _KINDS)
    return {str(key): value for key, value in policy.items()}


def _split(text: str) -> Iterator[str]:
    """The parts between commas that stand outside any brackets."""
    depth = begun = 0
    for place, character in enumerate(text):
        depth += (character in "([{") - (character in ")]}")
        if depth < 0:
            break
        if character == "," and not depth:
            yield text[begun:place]
            begun = place + 1
    if depth:
        raise InputError(f"The brackets do not match in {text[:200]!r}.")
    if text[begun:].strip():
        yield text[begun:]


def _pairs(text: str, signs: str) -> Options:
    found: Options = {}
    for part in _split(text):
        key, *value = (each.strip() for each in re.split(f"[{signs}]", part, maxsplit=1))
        if not (key and value and value[0]):
            raise InputError(
                f"A policy's options are NAME=VALUE, not {part.strip()[:80]!r}. Put a list in "
                "square brackets, and write numbers without commas."
            )
        if (key := key.strip("'\"")) in found:
            raise InputError(f"The policy gives {key} twice. Give it once.")
        found[key] = _value(value[0])
    return found


def _value(text: str) -> Any:
    text = text.strip()
    if text.count("[") + text.count("{") > 200:
        raise InputError("A policy's value has too many brackets.")
    if text[:1] + text[-1:] == "[]":
        return [_value(part) for part in _split(text[1:-1])]
    if text[:1] + text[-1:] == "{}":
        return _pairs(text[1:-1], ":=")
    return {"true": True, "false": False}.get(text.lower(), text.strip("'\""))


def _name(model: Model, given: Any, usual: str) -> str:
    taken = names_in_use(model)
    if given is None:
        names = (f"{usual}{number if number > 1 else ''}" for number in count(1))
        return next(name for name in names if name not in taken)
    if not (isinstance(given, str) and given.isidentifier()) or given in taken:
        raise InputError(f"Its name must be a word that the model does not use, not {given!r}.")
    return given


def _as_parameters(model: Model, name: str, values: Options) -> Options:
    """The options that are numbers, under their parameters' names."""
    known = [*model.all_parameters, *model.elements]
    own = [each.removeprefix(f"{name}.") for each in known if each.startswith(f"{name}.")]
    if wrong := [key for key in values if key not in own]:
        wholes = [key for key in own if f"{name}.{key}" in model.all_parameters]
        raise unknown("option", wrong[0], dict.fromkeys([*wholes, *FORM, *own]))
    return {f"{name}.{key}": value for key, value in values.items()}


def _require(options: Options, *keys: str) -> None:
    if missing := [key for key in keys if key not in options]:
        raise InputError(f"It needs {' and '.join(f'{key}=' for key in missing)}.")


def _flag(options: Options, key: str) -> bool:
    if not isinstance(given := options.pop(key, False), bool):
        raise InputError(f"{key} is true or false, not {given!r}.")
    return given


def _words(given: Any) -> list[str]:
    return list(map(str, given)) if isinstance(given, list | tuple) else str(given).split()


def _weeks(options: Options, otherwise: int) -> int:
    if "weeks" not in options:
        return otherwise
    weeks = numbers(options.pop("weeks"), "weeks")
    weeks = int(weeks) if isinstance(weeks, float) and weeks.is_integer() else weeks
    check_weeks(weeks)
    return weeks


def _targets(model: Model, options: Options) -> tuple[str, ...]:
    names = _words(options.pop("scales", TRANSMISSION))
    return tuple(dict.fromkeys(target for name in names for target in scaled_by(model, name)))


def _vaccinate(scenario: Scenario, name: str, options: Options) -> tuple[Scenario, Options]:
    model, groups = scenario.model, scenario.model.strata.names if scenario.model.strata else ()
    doses = options.pop("doses", None)
    doses = dict(doses.items()) if hasattr(doses, "items") else plain(doses)
    own = {key: options.pop(key) for key in list(options) if key.removeprefix("doses_") in groups}
    if own and doses is not None:
        raise InputError("Give the doses whole or by group, and not both.")
    doses = {key.removeprefix("doses_"): value for key, value in own.items()} or doses
    if doses is None and not any(re.match("upfront|already|weeks|doses_", key) for key in options):
        raise InputError("It needs doses= for so many a day, or upfront= for a share on day 0.")
    covariate = doses if isinstance(doses, str) and doses.isidentifier() else ""
    if isinstance(doses, Mapping):
        doses = _in_order_of(groups, doses)
    rows = np.array(0.0 if covariate or doses is None else numbers(doses, "doses"), object)
    by_group = _flag(options, "by_group") or rows.ndim == 2
    weeks = _weeks(options, rows.shape[-1] if rows.ndim else 0)
    if rows.ndim == 2 and rows.shape[1] == weeks == 1:
        weeks = 0
    if by_group and not groups:
        raise InputError(f"Doses by group need strata, and {model.name} has none.")
    if covariate and (weeks or by_group):
        raise InputError(
            f"The covariate {covariate} gives the doses, so leave out weeks and by_group."
        )
    if "order" in options:
        if by_group:
            raise InputError("Doses by group need no order. Give one or the other.")
        options["priority"] = _priorities(groups, options.pop("order"))
    scenario = with_campaign(
        scenario,
        name,
        _words(options.pop("among", ())),
        by_group=by_group,
        weeks=weeks,
        covariate=covariate,
        screened=_flag(options, "screened"),
    )
    if covariate:
        return scenario, options
    shape = tuple(filter(None, [len(groups) if by_group else 0, weeks]))
    try:
        table = rows.astype(float)
        if by_group and model.strata:
            # Doses that are given for all are shared by the groups' sizes.
            table = table if table.ndim == 2 else model.strata.shares[:, None] * table
            table = table if weeks else table[:, 0]
        table = np.broadcast_to(table, shape)
    except (TypeError, ValueError):
        raise InputError(
            "doses is a number a day, a list with one for each week, either of those for each "
            "group, like {young: 100, old: 500}, or the name of a covariate."
        ) from None
    return scenario, {"doses": table.ravel().tolist() if shape else float(table)} | options


def _in_order_of(groups: tuple[str, ...], doses: Mapping[Any, Any]) -> list[list[Any]]:
    """A row for each group, as long as the longest. A group that is left out gets none."""
    if not groups:
        raise InputError("Doses by group need a model with strata.")
    rows = {str(group): np.atleast_1d(np.array(x, object)).tolist() for group, x in doses.items()}
    if wrong := [group for group in rows if group not in groups]:
        raise unknown("stratum", wrong[0], groups)
    longest = max(map(len, rows.values()), default=1)
    return [row * longest if len(row) == 1 else row for row in (rows.get(g, [0]) for g in groups)]


def _priorities(groups: tuple[str, ...], order: Any) -> list[float]:
    """Each group's rank in an order such as `80+ 70-79 > 60-69`. Those left out come last."""
    if not groups:
        raise InputError("An order of priority needs a model with strata.")
    ranks = list(map(_words, order if isinstance(order, list | tuple) else str(order).split(">")))
    named = [group for rank in ranks for group in rank]
    if wrong := [group for group in named if group not in groups]:
        raise unknown("stratum", wrong[0], groups)
    if len(set(named)) < len(named):
        raise InputError("The order names a group twice.")
    places = {group: place for place, rank in enumerate(ranks, 1) for group in rank}
    return [places.get(group, len(ranks) + 1) for group in groups]


def _measure(scenario: Scenario, name: str, options: Options) -> tuple[Scenario, Options]:
    _require(options, "watch", "on", "off", "factor")
    model, text = scenario.model, str(options.pop("watch"))
    outputs = {n: x for n, x in model.outputs.items() if n not in model.definitions}
    watch = substituted(Formula(text), outputs)
    measure = Measure(name, watch, _targets(model, options))
    outputs = {**model.outputs, **{key: Formula(key) for key in measure.tracked}}
    model = replace(model, measures=(*model.measures, measure), outputs=outputs)
    return replace(scenario, model=model), options


def _repeat(scenario: Scenario, name: str, options: Options) -> tuple[Scenario, Options]:
    _require(options, "during", "factor")
    during = options.pop("during")
    spans = during if isinstance(during, list | tuple) else str(during).split()
    spans = [each if isinstance(each, list | tuple) else str(each).split("..") for each in spans]
    if not spans or any(len(span) != 2 for span in spans):
        raise InputError("during takes spans like 07-01..09-01, 2021-07-01..2021-09-01 or 5..7.")
    starts, ends = ([_in_a_year(scenario, span[side]) for span in spans] for side in (0, 1))
    unit = days_per_unit(scenario.model)
    period = numbers(options.pop("period", _YEAR / unit), "period")
    if isinstance(period, int | float) and period * unit < 2:
        raise InputError("Its factor holds for whole days, so the period must be 2 days or more.")
    schedule = Repeat([0.0] * len(spans), [0.0] * len(spans), 1.0, period)
    return _scheduled(scenario, name, schedule, options), {"start": starts, "end": ends} | options


def _in_a_year(scenario: Scenario, time: Any) -> Any:
    """A month and day, such as 07-01, as a date in the year of day 0. Other times stay."""
    if not (isinstance(time, str) and _MONTH_AND_DAY.fullmatch(time.strip())):
        return time
    if scenario.start is None:
        raise InputError(f"{time} is a day of the year, but day 0 has no date. Set start.")
    month, day = map(int, time.split("-"))
    if (month, day) == (2, 29):
        return datetime.date(scenario.start.year, 2, 28) + datetime.timedelta(1)
    return as_date(f"{scenario.start.year:04}-{time.strip()}")


def _weekly(scenario: Scenario, name: str, options: Options) -> tuple[Scenario, Options]:
    factors = plain(options.get("factor"))
    weeks = _weeks(options, len(factors) if isinstance(factors, list) else 0)
    if not weeks:
        raise InputError("It needs weeks=, or factor= with a list that has one for each week.")
    return _scheduled(scenario, name, Weekly([1.0] * weeks), options), options


def _override(scenario: Scenario, name: str, options: Options) -> tuple[Scenario, Options]:
    _require(options, "parameter", "value")
    model, target = scenario.model, str(options.pop("parameter"))
    value, usual = plain(options["value"]), 1.0
    weeks = _weeks(options, len(value) if isinstance(value, list) else 0)
    schedule = Override([usual] * weeks if weeks else usual)
    return replace(scenario, model=model.vary(target, schedule, name)), options


def _scheduled(scenario: Scenario, name: str, schedule: Schedule, options: Options) -> Scenario:
    model = scenario.model
    for target in _targets(model, options):
        model = model.vary(target, schedule, name)
    return replace(scenario, model=model)


# Each kind, with what adds it and returns the options that are numbers, and its usual name.
_KINDS: dict[str, tuple[Callable[[Scenario, str, Options], tuple[Scenario, Options]], str]] = {
    "vaccinate": (_vaccinate, "vaccine"),
    "measure": (_measure, "measure"),
    "repeat": (_repeat, "repeat"),
    "weekly": (_weekly, "weekly"),
    "override": (_override, "override"),
}
# The options that are no numbers.
FORM = (
    *("name", "order", "weeks", "by_group", "screened", "among"),
    *("scales", "watch", "during", "parameter"),
)
