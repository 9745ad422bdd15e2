"""What levers do: the changes that a plan makes, with blanks where their formulas stand."""

import datetime
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from seirjax.decisions.levers import Lever
from seirjax.errors import InputError
from seirjax.findings import Finding, note
from seirjax.model.arrays import Scalar, Values
from seirjax.model.entries import plain
from seirjax.model.formulas.formula import Formula
from seirjax.model.formulas.scope import Scope
from seirjax.model.formulas.trees import substituted
from seirjax.model.model import covariate_parts, days_per_unit
from seirjax.model.scenarios.changes import TRANSMISSION, dates_as_times
from seirjax.model.scenarios.policies import FORM, read_policy
from seirjax.model.values import has_values
from seirjax.projection.changes import Policy, Scaling, about, changed
from seirjax.projection.ensemble import Ensemble
from seirjax.projection.outputs import elements_of

# A blank holds a lever's name, or a formula of levers.
Blank = str | Formula

# The measure that these levers describe, where the model has no parameters of their names.
_CUT, _BEGIN, _LENGTH = "cut", "begin", "length"
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_WORD = re.compile(r"(?<![\w.])[^\W\d]\w*(?![\w.])")
_MARK = "\0"


class Action(NamedTuple):
    """A change, which `make` writes from a number for each of its blanks."""

    make: Callable[[list[float]], Any]
    blanks: tuple[Blank, ...] = ()


def filled(blank: Blank, levers: Values) -> Scalar:
    if isinstance(blank, str):
        return levers[blank]
    return blank(0.0, Scope("compartment", {}), Scope("lever", levers))


@dataclass
class Actions:
    """The changes of a problem, parted into those that the baseline has too, and the plan's.

    Args:
        since: The scenario's day from which the plan acts, unless a change names its own.
    """

    since: int
    levers: list[Lever] = field(default_factory=list)
    common: list[Any] = field(default_factory=list)
    own: list[Action] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)

    @property
    def blanks(self) -> list[Blank]:
        return [blank for action in self.own for blank in action.blanks]

    def named(self, values: Sequence[float]) -> dict[str, float]:
        return {lever.name: float(x) for lever, x in zip(self.levers, values, strict=True)}

    def numbers(self, values: Sequence[float]) -> list[float]:
        """What these values of the levers put in each blank."""
        named = {name: np.float64(x) for name, x in self.named(values).items()}
        with np.errstate(all="ignore"):
            return [float(filled(blank, named)) for blank in self.blanks]

    def changes(self, numbers: Sequence[float]) -> list[Any]:
        """The plan's changes, with these numbers in the blanks."""
        waiting = map(float, numbers)
        return [each.make([next(waiting) for _ in each.blanks]) for each in self.own]


def actions_of(
    source: Ensemble,
    changes: Sequence[Any],
    levers: Mapping[str, Lever],
    paths: Mapping[str, tuple[str, ...]],
    since: int,
) -> Actions:
    """Work out what each lever does to the source. Call it in 64-bit mode."""
    return _Reader(source, levers, paths, since).read(changes)


def day_text(ensemble: Ensemble, day: int, unit: float = 1.0) -> str:
    """Write one of the scenario's days as a date, or with no dates as a time in `unit`."""
    start = ensemble.scenario.start
    return str(start + datetime.timedelta(day)) if start else f"{day / unit:.17g}"


def _one_by_one(changes: Sequence[Any]) -> Iterator[Any]:
    """Split lists of policies and of scalings, and write each scaling that can be as text."""
    for change in changes:
        if isinstance(change, Policy):
            given = change.given
            yield from map(Policy, given if isinstance(given, list | tuple) else [given])
        elif isinstance(change, Scaling) and isinstance(change.given, Mapping):
            for name, hows in change.given.items():
                for how in hows if isinstance(hows, list | tuple) else [hows]:
                    is_text = isinstance(how, str | int | float)
                    yield Scaling(f"{name}={how}" if is_text else {name: how})
        elif isinstance(change, Scaling):
            given = change.given
            yield from map(Scaling, given if isinstance(given, list | tuple) else [given])
        else:
            yield change


def _written(value: Any) -> str:
    """Write a policy's option as its text form has it."""
    if hasattr(value, "items"):
        return "{" + ", ".join(f"{key}: {_written(x)}" for key, x in value.items()) + "}"
    if isinstance(value := plain(value), list):
        return f"[{', '.join(map(_written, value))}]"
    return str(value)


class _Reader:
    """Sorts changes as they come. `base` has the common ones, and `whole` the plan's too."""

    def __init__(
        self,
        source: Ensemble,
        levers: Mapping[str, Lever],
        paths: Mapping[str, tuple[str, ...]],
        since: int,
    ) -> None:
        self.source = self.base = self.whole = source
        self.levers, self.paths, self.found = levers, paths, Actions(since)
        self.start = day_text(source, since, days_per_unit(source.model))
        # The levers that changes name, and the blanks of the change that is being read.
        self.named: set[str] = set()
        self.blanks: list[Blank] = []

    def read(self, changes: Sequence[Any]) -> Actions:
        for change in _one_by_one(changes):
            self._sort(self._with_blanks(change))
        if spare := [n for n in self.levers if n not in self.named and not self._is_known(n)]:
            self._add_cut(spare)
        for name, lever in self.levers.items():
            if name in self.named:
                self._add_named(lever)
            else:
                self._add_parameter(lever)
        names = [lever.name for lever in self.found.levers]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"Two levers set {twice[0]}. Choose it once.")
        return self.found

    def _is_known(self, name: str, ensemble: Ensemble | None = None) -> bool:
        try:
            about(ensemble or self.whole, name)
        except InputError:
            return bool(elements_of(ensemble or self.whole, name))
        return True

    def _with_blanks(self, change: Any) -> Any:
        """The change as text with a mark for each blank, or as it is if it cannot be text."""
        if isinstance(change, Policy):
            return self._policy(read_policy(change.given))
        if isinstance(change, Scaling):
            is_text = isinstance(change.given, str) and "=" in change.given
            return self._scaling(*change.given.split("=", 1)) if is_text else change
        ((name, value),) = change.items()
        if not (isinstance(value, str) and self._levers_in(value)):
            return change
        if "@" in value or name.endswith("*"):
            return self._scaling(name.removesuffix("*"), value)
        return self._setting(name, self._marked(value))

    def _policy(self, options: dict[str, Any]) -> str:
        kind = options.pop("kind")
        if self.found.since and kind != "repeat" and "start" not in options:
            options["start"] = self.start
        parts = [
            f"{key}={_written(x if key in FORM and key != 'during' else self._marked(x))}"
            for key, x in options.items()
        ]
        return f"{kind}({', '.join(parts)})"

    def _scaling(self, name: str, how: str) -> str:
        factor, _, when = (part.strip() for part in how.partition("@"))
        when = when or self.start
        if not self._levers_in(factor) & self.paths.keys():
            return f"{name.strip()}={self._marked(factor)}@{self._marked(when)}"
        if ".." in when:
            raise InputError(f"A path ends with its last week, so leave the end out of {when}.")
        return self._policy({"kind": "weekly", "scales": name, "factor": factor, "start": when})

    def _setting(self, name: str, value: Any) -> Any:
        """Give a parameter a value from the plan's start, which is from day 0 if that is all."""
        model = self.whole.model
        own = {n for p in model.parameters if p.name != "N" for n in (p.name, *p.elements)}
        measured = name in {*model.covariates, *covariate_parts(model)}
        if measured and not has_values(model, model.parameter(name).name, self._stated):
            self._sort({model.parameter(name).name: 0.0}, keeping_blanks=True)
        if measured or (name in own and (self.found.since or isinstance(value, list))):
            return f"override(parameter={name}, value={_written(value)}, start={self.start})"
        if isinstance(value, list):
            raise InputError(
                f"{name} cannot change from week to week. For doses, give the policy weeks=."
            )
        self._check_is_ahead(name)
        return f"{name}={value}"

    @property
    def _stated(self) -> Mapping[str, Any]:
        return self.whole.scenario.parameters

    def _check_is_ahead(self, name: str) -> None:
        """Refuse a number of the source that has acted before the plan starts."""
        source, prefix = self.source, name.rpartition(".")[0]
        if not (self.found.since and self._is_known(name, source)):
            return
        unit, begun = days_per_unit(source.model), [0.0]
        for times in (source.values.get(f"{prefix}.{key}") for key in ("at", "start")):
            begun = begun if times is None else [np.min(times) * unit]
        if begun[0] < self.found.since:
            raise InputError(
                f"{name} has acted before {self._spoken_start}, and the past is no lever. To ask "
                "what would have been best, add --since with an earlier date, or 0. For the days "
                "ahead, choose a rate, a new policy's number, or cut."
            )

    @property
    def _spoken_start(self) -> str:
        return self.start if self.source.scenario.start else f"day {self.found.since}"

    def _levers_in(self, text: str) -> set[str]:
        return set(_WORD.findall(text.replace("..", " "))) & self.levers.keys()

    def _marked(self, value: Any) -> Any:
        """Put a mark in the place of each formula of levers. A path's becomes a list of marks."""
        if hasattr(value, "items"):
            return {key: self._marked(part) for key, part in value.items()}
        if isinstance(value, list | tuple):
            return [self._marked(part) for part in value]
        if not (isinstance(value, str) and self._levers_in(value)):
            return value
        if ".." in value:
            return "..".join(_written(self._marked(part)) for part in value.split(".."))
        scenario = self.source.scenario
        unit = days_per_unit(scenario.model)
        text = _DATE.sub(lambda date: f"({dates_as_times(date[0], scenario.start, unit)})", value)
        formula = Formula(text.strip())
        formula.check_names("a formula of levers", self.levers)
        self.named |= formula.names
        paths = {name: self.paths[name] for name in formula.names if name in self.paths}
        if len(set(map(len, paths.values()))) > 1:
            raise InputError(f"In {value!r}, the paths have different numbers of weeks.")
        weeks = [dict(zip(paths, own, strict=True)) for own in zip(*paths.values(), strict=True)]
        for each in [substituted(formula, week) for week in weeks] or [formula]:
            self.blanks.append(each.text if each.names == {each.text} else each)
        return [_MARK] * len(weeks) or _MARK

    def _sort(self, change: Any, keeping_blanks: bool = False) -> None:
        """Give a change to the plan if it has a lever or needs one that has, and else to all."""
        if self.blanks and not keeping_blanks:
            self._add(change)
            return
        whole = changed(self.whole, change)
        chosen = [n for n in self.levers if self._is_known(n, whole) and not self._is_known(n)]
        try:
            base = None if chosen else changed(self.base, change) if self.found.own else whole
        except InputError:
            base = None
        self.whole = whole
        if base:
            self.base = base
            self.found.common.append(change)
        else:
            self.found.own.append(Action(lambda _: change))

    def _add(self, text: str) -> None:
        """Add a change with marks, for the blanks that have gathered."""

        def make(numbers: list[float]) -> str:
            waiting = iter(numbers)
            return re.sub(_MARK, lambda _: repr(next(waiting)), text)

        blanks, self.blanks = tuple(self.blanks), []
        self.found.own.append(Action(make, blanks))
        self.whole = self._tried(self.found.own[-1])

    def _tried(self, action: Action) -> Ensemble:
        """Make the change at some values of the levers that it takes."""
        ranges = {n: each for each in self.levers.values() for n in self._names(each)}
        failures = []
        for shares in trial_points(len(ranges)):
            pairs = zip(ranges.items(), shares, strict=True)
            named = {n: each.low + share * (each.high - each.low) for (n, each), share in pairs}
            try:
                with np.errstate(all="ignore"):
                    numbers = [float(filled(blank, named)) for blank in action.blanks]
                return changed(self.whole, action.make(numbers))
            except InputError as error:
                failures.append(error)
        raise failures[0]

    def _names(self, lever: Lever) -> tuple[str, ...]:
        return self.paths.get(lever.name) or elements_of(self.whole, lever.name) or (lever.name,)

    def _add_cut(self, spare: list[str]) -> None:
        """Take levers that nothing else has as those of a cut in transmission."""
        wrong = [name for name in spare if name not in (_CUT, _BEGIN, _LENGTH)]
        if wrong or _CUT not in spare or not self.whole.model.transmission:
            name = (wrong or spare)[0]
            try:
                about(self.whole, name)
            except InputError as error:
                raise InputError(
                    f"{error} A lever is a parameter, or a name that a change uses, as in "
                    '--scale "beta=1-x@60" or --policy "vaccinate(doses=x)".'
                ) from None
        begin = _BEGIN if _BEGIN in spare else self.start
        when = f"{begin}..{begin}+{_LENGTH}" if _LENGTH in spare else begin
        self._add(self._scaling(TRANSMISSION, f"1-{_CUT}@{when}"))
        since = f"day {_BEGIN}" if _BEGIN in spare else self._spoken_start
        lasting = f"for {_LENGTH} days" if _LENGTH in spare else "on"
        text = (
            f"{self.whole.model.name} has no parameter {_CUT}, so that is the share by which "
            f"transmission is cut from {since} {lasting}."
        )
        self.found.findings.append(note("lever", text))

    def _add_named(self, lever: Lever) -> None:
        if self._is_known(lever.name):
            raise InputError(
                f"{lever.name} is a parameter, and a change uses it as a lever too. Give the "
                "lever in the change another name."
            )
        self.found.levers += lever.parts(self._names(lever), lever.name)

    def _add_parameter(self, lever: Lever) -> None:
        name, names = lever.name, self._names(lever)
        whole = name if name in self.paths else about(self.whole, names[0]).name
        self.found.levers += lever.parts(names, whole)
        if name in self.paths:
            self.blanks += names
            self._add(self._setting(name, [_MARK] * len(names)))
            return
        texts = [self._setting(each, _MARK) for each in names]
        if name == whole and names[1:] and texts[0].startswith(f"{names[0]}="):
            self.found.own.append(Action(lambda numbers: {name: numbers}, names))
            return
        for each, text in zip(names, texts, strict=True):
            self.blanks.append(each)
            self._add(text)


def trial_points(count: int) -> np.ndarray:
    """Places within the levers' ranges, as shares. Some may break an order, such as of two days."""
    random = np.random.default_rng(0)
    spread = [0.05 + 0.9 * random.random((12, count)), 0.001 + 0.05 * random.random((3, count))]
    return np.concatenate([np.full((1, count), 0.5), *spread])
