"""Summaries of a model's own curves: the outputs that need no fit and no rollout.

Users name them, as in `peak.Q`, `final.D`, `I@30` or `R0`, or give a function.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from seirjax.errors import InputError
from seirjax.model.analysis.reproduction import invasion_growth_of, r0_of
from seirjax.model.arrays import Array, Curve, Scalar, Values, namespace
from seirjax.model.dynamics import initial_state, read
from seirjax.model.formulas.formula import Formula, GroupFormula
from seirjax.model.model import Model, main_series
from seirjax.model.populations import infections, past_infection
from seirjax.model.scenarios.changes import dates_as_times
from seirjax.model.scenarios.scenario import Scenario
from seirjax.model.values import checked
from seirjax.solvers.solve import Solution

KINDS = ("peak", "peak_day", "final")


class Tally(NamedTuple):
    """A summary's running value, and the day of that value."""

    value: Scalar
    day: Scalar


@dataclass(frozen=True)
class Summary:
    """A curve's peak, peak day, final value, or value on one day.

    A peak passes over days on which the formula has no value. A curve that rises and then stays
    level to within rounding peaks on the last such day, since the first would be set by rounding.
    """

    kind: str
    formula: Formula
    day: int = 0

    def of(self, curve: Curve) -> Scalar:
        xp = namespace(curve)
        if self.kind in ("final", "day"):
            return curve[-1 if self.kind == "final" else self.day]
        curve = _lowest_for_nan(curve)
        return curve[xp.argmax(curve)] if self.kind == "peak" else peak_day(curve)

    def start(self, first: Scalar) -> Tally:
        peaked = self.kind in ("peak", "peak_day")
        return Tally(_lowest_for_nan(first) if peaked else first, jnp.zeros_like(first))

    def update(self, tally: Tally, day: Scalar, value: Scalar) -> Tally:
        """Add one value to the tally. Both it and `day` are NaN at a time between two days."""
        if self.kind == "final":
            return tally._replace(value=value)
        if self.kind == "day":
            return tally._replace(value=jnp.where(day == self.day, value, tally.value))
        return Tally(
            jnp.where(value > tally.value, value, tally.value),
            jnp.where(_is_top(value, tally.value), day, tally.day),
        )

    @property
    def tallied_as(self) -> "Summary":
        """The summary whose tally this one reads, since a peak and its day share one."""
        return Summary("peak", self.formula) if self.kind == "peak_day" else self

    def result(self, tally: Tally, first: Scalar) -> Scalar:
        if self.kind != "peak_day":
            return tally.value
        return jnp.where(tally.value > _lowest_for_nan(first), tally.day, 0)


def peak_day(curves: Float[Array, "*runs days"]) -> Array:
    """Find the last day on which each curve is at its peak, or day 0 if it never rises."""
    xp, peak = namespace(curves), curves.max(axis=-1, keepdims=True)
    on_top = _is_top(curves, peak) & (peak > curves[..., :1])
    return xp.where(on_top, xp.arange(curves.shape[-1]), 0).max(axis=-1)


def _lowest_for_nan(values: Float[Array, "*days"]) -> Float[Array, "*days"]:
    return namespace(values).where(values == values, values, -float("inf"))


def _is_top(value: Float[Array, "*days"], peak: Scalar) -> Bool[Array, "*days"]:
    rounding = 16 * float(jnp.finfo(value.dtype).eps)
    return value + rounding * abs(value) >= peak


AT_START = {"R0": r0_of, "growth_rate": invasion_growth_of}


@dataclass(frozen=True)
class AtStart:
    """R0 or the growth rate, which follow from the parameters with no solve."""

    name: str

    def of(self, model: Model, values: Values) -> Scalar:
        return AT_START[self.name](model, values)


@dataclass(frozen=True)
class OfSolution:
    """A user's function, from what `solve` returns to one number."""

    function: Callable[[Solution], Scalar]

    def of(self, model: Model, curves: dict[str, Curve]) -> Scalar:
        """Call the function on `curves`, which holds each of `solution_series(model)` by name."""
        series = {name: curves[name] for name in model.outputs}
        for name in model.compartments:
            labels = model.strata.names if model.strata else ()
            parts = [curves[f"{name}_{label}"] for label in labels]
            series[name] = jnp.stack(parts, axis=-1) if parts else curves[name]
        times = jnp.arange(len(curves[model.columns[0]]), dtype=float)
        try:
            value = self.function(Solution(times, series, model))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError(
                "An output function must be written with jax.numpy, with jnp.where in place of "
                "`if` and of masks, since it is compiled and differentiated."
            ) from error
        if not (isinstance(value, jax.Array | float | int) and jnp.shape(value) == ()):
            raise InputError(f"An output function must return one number, not {value!r}.")
        return jnp.asarray(value, float)


@dataclass(frozen=True)
class Accrued:
    """A cumulative output: its value on day 0, plus a summary of the incidence since."""

    before: Summary
    since: Summary


@dataclass(frozen=True)
class Incidence:
    """A summary of the rise of a cumulative curve over each day. On day 0 that is 0."""

    summary: Summary

    @staticmethod
    def daily(curve: Curve) -> Curve:
        return jnp.diff(curve, prepend=curve[:1])


Output: TypeAlias = Summary | Accrued | Incidence | AtStart | OfSolution


@dataclass(frozen=True)
class Part(Formula):
    """A stratum's compartment, whose name, such as `S_0-4`, may not be one in a formula."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "_evaluate", lambda t, y, p: y[self.text])
        object.__setattr__(self, "names", frozenset({self.text}))
        object.__setattr__(self, "counted", frozenset())

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Part, (self.text,)


@lru_cache(maxsize=4096)
def _named(kind: type[Formula], name: str) -> Formula:
    """Make a compartment's formula once, since every output of a batch looks through them all."""
    return kind(name)


def solution_series(model: Model) -> dict[str, Formula]:
    """The curves that a solution holds: the compartments, then the model's own outputs."""
    kind = Part if model.strata else Formula
    return {name: _named(kind, name) for name in model.columns} | dict(model.outputs)


def all_series(model: Model) -> dict[str, Formula]:
    """The curves of a solution, and each stratified compartment's total."""
    totals = {name: _named(Formula, name) for name in model.compartments}
    return totals | solution_series(model)


def _named_series(scenario: Scenario) -> dict[str, Formula]:
    """The series with a name: the model's, each stratum's outputs, and a fit's observed ones."""
    model, found = scenario.model, {}
    for place, label in enumerate(labels := model.strata.names if model.strata else ()):
        weights = tuple(float(other == place) for other in range(len(labels)))
        for name, formula in model.outputs.items():
            # Within a stratum, a formula cannot name the parts of others.
            if formula.names.isdisjoint(model.columns):
                found[f"{name}_{label}"] = GroupFormula(formula.text, weights)
    fitted = {n: f for n, f in scenario.series.items() if n not in model.compartments}
    return found | all_series(model) | fitted


_EVER = "ever_infected"
_FORMS = (
    "An output is peak.X, peak_day.X, final.X, X@DAY, total.FLOW, attack_rate, R0 or growth_rate, "
    "where X is a compartment, one of the model's outputs, a fitted series, or a formula such as "
    "I+Q. new_X is the daily incidence of a cumulative X or of a flow."
)


def named_outputs(scenario: Scenario, given: Any, parse: Callable[[Any], Any]) -> dict[str, Any]:
    """Parse one output or several, by column. A bare series stands for its three summaries."""
    if given is None:
        given = list(all_series(scenario.model))
    if isinstance(given, Mapping):
        pairs = [(str(name), parse(each)[1]) for name, each in given.items()]
    else:
        listed = given if isinstance(given, list | tuple) else [given]
        pairs = [parse(each) for item in listed for each in _expand_bare_series(scenario, item)]
    outputs = dict(pairs)
    if not outputs:
        raise InputError(f"No output is named. {_FORMS}")
    for name, output in pairs:
        if outputs[name] != output:
            raise InputError(f"Two outputs are called {name}. Name them in a dict.")
    return outputs


def _expand_bare_series(scenario: Scenario, given: Any) -> list[Any]:
    name = given.strip() if isinstance(given, str) else ""
    return [f"{kind}.{name}" for kind in KINDS] if is_series(scenario, name) else [given]


def is_series(scenario: Scenario, name: str) -> bool:
    """Whether this names a curve, and not one number of it."""
    return name in _named_series(scenario) or _cumulative_of(scenario, name) is not None


def one_output(scenario: Scenario, given: Any) -> tuple[str, Output]:
    """Parse one output, and give it with its name."""
    if callable(given):
        name = getattr(given, "__name__", "")
        return name if name.isidentifier() else "output", OfSolution(given)
    if not isinstance(given, str):
        raise InputError(f"{given!r} is not an output. {_FORMS}")
    try:
        return given.strip(), _parse_output(scenario, given.strip())
    except InputError as error:
        raise InputError(f"Cannot use the output {given!r}. {error}") from None


def _parse_output(scenario: Scenario, text: str) -> Output:
    model = scenario.model
    if text in AT_START:
        return AtStart(text)
    if text == "attack_rate":
        return _accrued(model, "final", 0, model.infected, " / N")
    if text == _EVER:
        text = f"final.{_EVER}"
    kind, _, series = text.partition(".")
    day = 0
    if "@" in text:
        series, _, when = text.partition("@")
        kind, day = "day", day_of(scenario, when)
    elif kind == "total":
        kind, series = "final", f"cumulative({series})"
    elif kind not in KINDS:
        raise InputError(_FORMS)
    if series.strip() == _EVER and _EVER not in model.outputs and kind != "peak_day":
        return _accrued(model, kind, day, [*model.infected, *past_infection(model)])
    if cumulative := _cumulative_of(scenario, series.strip()):
        return Incidence(Summary(kind, cumulative, day))
    return Summary(kind, series_formula(scenario, series), day)


def _cumulative_of(scenario: Scenario, name: str) -> Formula | None:
    """Find the cumulative curve whose daily rise a name such as `new_admissions` means."""
    model, total = scenario.model, name.removeprefix("new_")
    known = _named_series(scenario) if total != name else {}
    if total == name or name in known or name in model.elements or name in model.definitions:
        return None
    flows = {flow.name: Formula(f"cumulative({flow.name})") for flow in model.flows}
    if total == "infections" and infections(model):
        flows.setdefault(total, _accrued(model, "final", 0, model.infected).since.formula)
    return known.get(total) or flows.get(total)


def _accrued(model: Model, kind: str, day: int, before: Any, per: str = "") -> Accrued:
    if not (model.flows and model.infected and infections(model)):
        raise InputError(f"{model.name} has no flow into an `infected` compartment to count.")
    since = " + ".join(sorted(f"cumulative({flow.name})" for flow in infections(model)))
    start = Summary("day", Formula(f"({' + '.join(before)}){per}"))
    return Accrued(start, Summary(kind, Formula(f"({since}){per}"), day))


def day_of(scenario: Scenario, text: str) -> int:
    day = str(dates_as_times(text.strip(), scenario.start)).removesuffix(".0")
    if not (day.isdecimal() and int(day) <= scenario.days):
        raise InputError(
            f"After @ comes a whole day from 0 to {scenario.days}, or its date. For a later day, "
            "run for more days."
        )
    return int(day)


def series_formula(scenario: Scenario, text: str) -> Formula:
    """Look up a series by name, or parse a formula and check that the model can evaluate it."""
    model, series = scenario.model, _named_series(scenario)
    if text.strip() in series:
        return series[text.strip()]
    formula = Formula(text)
    parameters = [name for each in model.parameters for name in (each.name, *each.elements)]
    own = {*model.compartments, *model.columns, *parameters, *model.definitions}
    for name in sorted(formula.names & series.keys() - (own - model.outputs.keys())):
        if isinstance(series[name], GroupFormula):
            raise InputError(f"{name} is summed over groups, and can only be an output by itself.")
        raise InputError(f"In a formula, write {name} out as ({series[name]}).")
    known = dict.fromkeys([*series, *parameters, *model.definitions])
    formula.check_names("its formula", known, [flow.name for flow in model.flows])

    def at_start(t: Any, values: Any) -> Any:
        return read(model, [formula], t, initial_state(model, values, formula.counted), values)

    with jax.enable_x64(True):
        jax.eval_shape(at_start, np.float64(0), checked(model, scenario.parameters))
    return formula


def series_in(scenario: Scenario, outputs: Mapping[str, Output]) -> dict[str, Formula]:
    """The series that the outputs summarize, by name, or else the model's main series."""
    model, known, found = scenario.model, _named_series(scenario), {}
    for name, output in outputs.items():
        summary = output.summary if isinstance(output, Incidence) else output
        if isinstance(summary, Summary):
            written = name.partition("@")[0] if summary.kind == "day" else name.partition(".")[2]
            names = [written, *known] if isinstance(summary.formula, GroupFormula) else [written]
            names.insert(1, written.removeprefix("new_"))
            alike = (each for each in names if known.get(each) == summary.formula)
            found[next(alike, str(summary.formula))] = summary.formula
    return found or {main_series(model): known[main_series(model)]}
