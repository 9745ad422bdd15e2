"""A projection's outputs: one number from each draw's curves, in NumPy or in JAX."""

import operator
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from seirjax.errors import InputError, unknown
from seirjax.model.arrays import Array, Values, namespace
from seirjax.model.formulas.formula import Formula
from seirjax.model.formulas.scope import Scope
from seirjax.model.model import main_series
from seirjax.model.populations import infections
from seirjax.problems.problem import AT_START
from seirjax.projection import smoothing
from seirjax.projection import summaries as batch
from seirjax.projection.ensemble import Ensemble
from seirjax.projection.readings import Readings, Wanted

Daily = Float[Array, "*draws days"]
Numbers = Float[Array, "*draws"]

REPORTED = "reported."
_R = ("effective_r", "Rt")
_ALIASES = {"final_size": "ever_infected", "deaths": "final.deaths"}
_OF_CAPACITIES = ("days_over", "first_day_over", "peak_need", "peak_use", "capacity")
# These can be taken from a day on, as in peak.H@2020-11-01..
FROM_A_DAY = ("peak", "days_over", "peak_need", "peak_use")
_OVER_PARTS = re.compile(r"(?<![\w.])(sum|mean|P)\s*\(")
_COMPARISONS = {"<=": operator.le, ">=": operator.ge, "<": operator.lt, ">": operator.gt}
_FORMS = (
    "A projection also takes reported.X, days_over.CAPACITY, final_size, formulas of outputs, and "
    'conditions such as "peak.H > 500".'
)


class Runs(NamedTuple):
    """Readings, with what says where things are in them, and each draw's values by name.

    Args:
        sharpness: Makes peaks, counts of days and conditions smooth, for a search.
    """

    readings: Readings
    wanted: Wanted
    window: slice
    values: Values
    sharpness: Array | None = None

    def curve(self, formula: Formula) -> Daily:
        return self.readings.curves[self.wanted.formulas.index(formula)][..., self.window]


@dataclass(frozen=True, eq=False)
class Curve:
    """A value on each of the scenario's days, under the name that the bands give it."""

    name: str
    of: Callable[[Runs], Daily]
    wanted: Wanted = Wanted()  # noqa: RUF009


@dataclass(frozen=True, eq=False)
class Output:
    """One number from each draw.

    Args:
        kind: `amount` if regions' values add up, `day` for one of the scenario's days, `chance`
            for a condition, which is 0 or 1, and otherwise `number`.
        curves: Those that show where it comes from.
        reads: The values that it reads by name.
        parts: The outputs that it is a formula of, as they were written.
    """

    of: Callable[[Runs], Numbers]
    wanted: Wanted = Wanted()  # noqa: RUF009
    kind: str = "number"
    curves: tuple[Curve, ...] = ()
    reads: tuple[str, ...] = ()
    parts: tuple[str, ...] = ()


def _made_of(of: Callable[[Runs], Numbers], parts: list[Output], kind: str = "number") -> Output:
    def joined(field: str) -> tuple[Any, ...]:
        return tuple(dict.fromkeys(x for part in parts for x in getattr(part, field)))

    wanted = Wanted.union(part.wanted for part in parts)
    return Output(of, wanted, kind, joined("curves"), joined("reads"), joined("parts"))


def named_outputs(ensemble: Ensemble, given: Any) -> dict[str, Output]:
    """Parse one output, a list of them, or a mapping that names them."""
    given = _usual(ensemble) if given is None else given
    if isinstance(given, Mapping):
        return {str(name): output_of(ensemble, each) for name, each in given.items()}
    found: dict[str, Output] = {}
    for item in given if isinstance(given, list | tuple) else [given]:
        name = (
            item.strip() if isinstance(item, str) else batch.one_output(ensemble.scenario, item)[0]
        )
        if (
            isinstance(item, str)
            and name not in _ALIASES
            and batch.is_series(ensemble.scenario, name)
        ):
            found |= {
                f"{kind}.{name}": output_of(ensemble, f"{kind}.{name}") for kind in batch.KINDS
            }
        else:
            found[name] = output_of(ensemble, item)
    if not found:
        raise InputError(f"No output is named. {_FORMS}")
    return found


def _usual(ensemble: Ensemble) -> list[str]:
    model = ensemble.model
    series = {each.series.name: each.series for each in ensemble.observations}
    found = [
        f"{'' if each.accumulates else 'peak.'}{REPORTED}{n}"
        for n, each in series.items()
        if each.is_count or not _grouped(ensemble, n)
    ]
    if not found:
        found = [f"peak.{main_series(model)}"]
        found += ["final_size"] if model.flows and infections(model) else []
        found += ["deaths"] if "deaths" in model.outputs else []
    return [*found, *(f"days_over.{name}" for name in model.capacities)]


def output_of(ensemble: Ensemble, given: Any) -> Output:
    """Parse an output, a formula of outputs and parameters, or a condition."""
    if isinstance(given, batch.Output):
        return _of_batch(ensemble, "", given)
    if not isinstance(given, str):
        return _of_batch(ensemble, "", batch.one_output(ensemble.scenario, given)[1])
    text = given.strip()
    return _condition(ensemble, text) or _formula(ensemble, text)


def closing_bracket(text: str, opened: int) -> int:
    """Find the bracket that closes the one at `opened`."""
    depth = 0
    for place in range(opened, len(text)):
        if not (depth := depth + (text[place] == "(") - (text[place] == ")")):
            return place
    raise InputError(f"The brackets do not match in {text[:200]!r}.")


def _condition(ensemble: Ensemble, text: str) -> Output | None:
    if not (sides := sides_of(ensemble, text)):
        return None
    left, right = (_formula(ensemble, side) for side in sides[::2])
    sign = sides[1]

    def holds(runs: Runs) -> Numbers:
        a, b = left.of(runs), right.of(runs)
        if runs.sharpness is not None:
            return smoothing.exceeds(*((a, b) if ">" in sign else (b, a)), runs.sharpness)
        return namespace(a, b).where((a == a) & (b == b), 1.0 * _COMPARISONS[sign](a, b), np.nan)

    return _made_of(holds, [left, right], "chance")


def sides_of(ensemble: Ensemble, text: str) -> tuple[str, str, str] | None:
    """Split a comparison at its sign, which is in no brackets and in no stratum's name."""
    plain = _atoms(ensemble).sub(lambda atom: "x" * len(atom[0]), text)
    signs = [
        sign
        for sign in re.finditer(r"[<>=]=?", plain)
        if plain.count("(", 0, sign.start()) == plain.count(")", 0, sign.start())
    ]
    if not signs:
        return None
    left, right = text[: signs[0].start()].strip(), text[signs[0].end() :].strip()
    if signs[1:] or signs[0][0] not in _COMPARISONS or not (left and right):
        raise InputError(
            f"Cannot use {text!r}. A condition compares two things by <, <=, > or >=, like "
            '"peak.H > 500".'
        )
    return left, signs[0][0], right


def with_atoms(ensemble: Ensemble, text: str, edit: Callable[[str], str]) -> str:
    """Rewrite each output or parameter that a formula names."""
    return _atoms(ensemble).sub(lambda atom: edit(atom[0]), text)


def _is_one(ensemble: Ensemble, text: str) -> bool:
    """Whether this is a single output, though a stratum's name in it has a sign, as `<5` does."""
    return bool(_atoms(ensemble).fullmatch(text))


def _atoms(ensemble: Ensemble) -> re.Pattern[str]:
    """Matches each output or parameter in a formula. A stratum's name may hold any sign."""
    model = ensemble.model
    labels = {
        *(model.strata.names if model.strata else ()),
        *(o.series.group or "" for o in ensemble.observations),
    }
    odd = sorted(
        (label for label in labels if label and not label.isalnum()), key=len, reverse=True
    )
    part = "|".join([*(f"_{re.escape(label)}" for label in odd), r"[\w.]"])
    return re.compile(
        rf"(?<![\w.])[^\W\d](?:{part})*(?:@(?:\d{{4}}-\d\d-\d\d|\d+)(?:\.\.)?)?(?![\w.]*\s*\()"
    )


def _formula(ensemble: Ensemble, text: str, in_sum: bool = False) -> Output:
    """Arithmetic on outputs and parameters, or failing that one output, such as `peak.I+Q`.

    `in_sum`, values have a last axis, along which a parameter's elements lie.
    """
    text, parts = text.strip(), list[Output]()
    if _is_one(ensemble, text) and not in_sum:
        return _atom(ensemble, text)

    def placed(part: Output) -> str:
        parts.append(part)
        return f"\0{len(parts) - 1}\0"

    def of_atom(name: str) -> str:
        if in_sum and (elements := elements_of(ensemble, name)):
            lengths.add(len(elements))
            return placed(_stacked(elements))
        return placed(widened(_atom(ensemble, name)))

    def widened(part: Output) -> Output:
        def of(runs: Runs) -> Numbers:
            return namespace(value := part.of(runs)).asarray(value)[..., None]

        return replace(part, of=of) if in_sum else part

    rest, lengths = text, set[int]()
    while call := _OVER_PARTS.search(rest):
        end = closing_bracket(rest, call.end() - 1)
        part = _called(ensemble, call[1], rest[call.end() : end])
        if call.start() == 0 and end == len(text) - 1 and not (in_sum or parts):
            return part
        rest = rest[: call.start()] + placed(widened(part)) + rest[end + 1 :]
    try:
        formula = Formula(re.sub(r"\0(\d+)\0", r"part\1", with_atoms(ensemble, rest, of_atom)))
    except InputError as error:
        try:
            return widened(_atom(ensemble, text))
        except InputError:
            raise InputError(
                re.sub(r"'.*part\d.*?':", lambda _: f"{text!r}:", str(error))
            ) from None
    if len(lengths) > 1:
        raise InputError(f"In {text!r}, the parameters have different numbers of elements.")

    def of(runs: Runs) -> Numbers:
        known = {f"part{place}": part.of(runs) for place, part in enumerate(parts)}
        return formula(0.0, Scope("compartment", {}), Scope("parameter", known))

    return _made_of(of, parts)


def _called(ensemble: Ensemble, function: str, text: str) -> Output:
    """`P` of a condition, or the `sum` or `mean` over a parameter's elements."""
    if function == "P":
        if not (condition := _condition(ensemble, text.strip())):
            raise InputError(f"P takes a condition, like P(peak.H > 500), not {text!r}.")
        return condition
    inner = _formula(ensemble, text, in_sum=True)
    if not any(elements_of(ensemble, name) for name in _atoms(ensemble).findall(text)):
        raise InputError(
            f"{function}() goes over a parameter's weeks or groups, and {text!r} has none."
        )
    return replace(inner, of=lambda runs: getattr(inner.of(runs), function)(axis=-1))


def elements_of(ensemble: Ensemble, name: str) -> tuple[str, ...]:
    """The elements of a vector, or one group's or one week's among those by group and week."""
    vectors = [
        *(each for _, each in ensemble.outside.values()),
        *ensemble.model.all_parameters.values(),
    ]
    for each in (each for each in vectors if each.labels):
        if name == each.name:
            return each.elements
        if name not in each.elements and (part := name.removeprefix(f"{each.name}_")) != name:
            pairs = zip(each.elements, each.labels, strict=True)
            if found := [own for own, label in pairs if part in label.rsplit("_", 1)]:
                return tuple(found)
    return ()


def _stacked(names: tuple[str, ...]) -> Output:
    def of(runs: Runs) -> Numbers:
        xp = namespace(*(values := [runs.values[name] for name in names]))
        return xp.stack(xp.broadcast_arrays(*values), axis=-1)

    return Output(of, reads=names)


def _atom(ensemble: Ensemble, text: str) -> Output:
    if elements := elements_of(ensemble, text):
        raise InputError(
            f"{text} has {len(elements)} values. Write sum({text}) or mean({text}), or name one, "
            f"such as {elements[0]}."
        )
    if text in ensemble.values:
        return Output(lambda runs: runs.values[text], reads=(text,))
    return replace(_single(ensemble, text), parts=(text,))


def _single(ensemble: Ensemble, text: str) -> Output:
    model = ensemble.model
    if text.endswith(".."):
        return _from_a_day(ensemble, text)
    text = _ALIASES.get(text, text)
    kind, _, series = text.partition(".")
    if text in (*AT_START, "doubling_time", "herd_immunity"):
        return _at_start(ensemble, text)
    if kind in _OF_CAPACITIES:
        return _of_capacity(ensemble, kind, series)
    day = 0
    if "@" in text:
        series, _, when = text.partition("@")
        kind, day = "day", batch.day_of(ensemble.scenario, when)
    elif text.startswith(REPORTED):
        kind, series = "final", text
    if kind in (*batch.KINDS, "day"):
        if series.startswith(REPORTED):
            return _reported(ensemble, kind, series.removeprefix(REPORTED), day)
        if series in _R and series not in model.outputs:
            _check_has_r(ensemble, text)
            curve = Curve(
                "effective_r",
                lambda runs: runs.readings.reproduction[..., runs.window],
                Wanted(reproduction=True),
            )
            return _summary(kind, curve, day, adds_up=False)
    try:
        return _of_batch(ensemble, series or text, batch.one_output(ensemble.scenario, text)[1])
    except InputError as error:
        raise InputError(
            f"{error} {_FORMS}" if "An output is" in str(error) else str(error)
        ) from None


def _from_a_day(ensemble: Ensemble, text: str) -> Output:
    """A peak or a count that leaves out the days before one, such as `peak.H@60..`."""
    name, _, when = text.removesuffix("..").partition("@")
    kind, _, series = name.partition(".")
    if kind not in FROM_A_DAY or not when:
        raise InputError(
            f"Cannot use {text}. Only {', '.join(FROM_A_DAY)} count from a day, as in peak.H@60.."
        )
    first = batch.day_of(ensemble.scenario, when)
    if kind != "peak":
        return _of_capacity(ensemble, kind, series, first)
    whole = _single(ensemble, name)
    return replace(whole, of=lambda runs: _peak(whole.curves[0].of(runs)[..., first:], runs))


def _peak(values: Daily, runs: Runs) -> Numbers:
    values = namespace(values).where(values == values, values, -np.inf)
    return values.max(axis=-1) if runs.sharpness is None else smoothing.peak(values, runs.sharpness)


def _summary(
    kind: str, curve: Curve, day: int, adds_up: bool, shown: Curve | None = None
) -> Output:
    def of(runs: Runs) -> Numbers:
        values = curve.of(runs)
        xp = namespace(values)
        if kind in ("final", "day"):
            return values[..., -1 if kind == "final" else day]
        if kind == "peak":
            return _peak(values, runs)
        if runs.sharpness is not None:
            return smoothing.peak_day(values, runs.sharpness)
        return 1.0 * batch.peak_day(xp.where(values == values, values, -np.inf))

    adds_up &= kind in ("final", "day")
    return Output(
        of,
        curve.wanted,
        "day" if kind == "peak_day" else "amount" if adds_up else "number",
        (shown or curve,),
    )


def _model_curve(name: str, formula: Formula) -> Curve:
    return Curve(name, lambda runs: runs.curve(formula), Wanted((formula,)))


def _rises(curve: Curve, name: str) -> Curve:
    def of(runs: Runs) -> Daily:
        values = curve.of(runs)
        return namespace(values).diff(values, prepend=values[..., :1])

    return Curve(name, of, curve.wanted)


def _of_batch(ensemble: Ensemble, name: str, output: batch.Output) -> Output:
    """Restate one of a batch's outputs."""
    model = ensemble.model
    if isinstance(output, batch.AtStart):
        return _at_start(ensemble, output.name)
    if isinstance(output, batch.OfSolution):
        series = batch.solution_series(model)

        def of(runs: Runs) -> Numbers:
            curves = {own: runs.curve(formula) for own, formula in series.items()}
            one = lambda curves: output.of(model, curves)  # noqa: E731
            return (jax.vmap(one) if curves[model.columns[0]].ndim > 1 else one)(curves)

        return Output(of, Wanted(tuple(series.values())))
    summary: Any = getattr(output, "since", getattr(output, "summary", output))
    curve = _model_curve(name, summary.formula)
    if isinstance(output, batch.Incidence):
        curve = _rises(curve, name)
    elif isinstance(output, batch.Accrued):
        before, since = output.before.formula, summary.formula
        curve = Curve(
            name,
            lambda runs: runs.curve(before)[..., :1] + runs.curve(since),
            Wanted((before, since)),
        )
    return _summary(summary.kind, curve, summary.day, "/" not in summary.formula.text)


def _check_has_r(ensemble: Ensemble, name: str) -> None:
    if not (ensemble.model.flows and infections(ensemble.model)):
        raise InputError(f"{ensemble.model.name} has no flow of infection, and so no {name}.")


def _at_start(ensemble: Ensemble, name: str) -> Output:
    _check_has_r(ensemble, name)
    source = {"doubling_time": "growth_rate", "herd_immunity": "R0"}.get(name, name)

    def of(runs: Runs) -> Numbers:
        x = runs.readings.at_start[source]
        if name == "doubling_time":
            return namespace(x).where(x > 0, np.log(2) / x, np.inf)
        return 1 - 1 / namespace(x).maximum(x, 1) if name == "herd_immunity" else x

    return Output(of, Wanted(at_start=(source,)))


def _of_capacity(ensemble: Ensemble, kind: str, name: str, first: int = 0) -> Output:
    capacities = ensemble.model.capacities
    if name not in capacities:
        raise unknown(f"capacity of {ensemble.model.name}", name, capacities)
    need, supply = (
        _model_curve(f"{part}.{name}", formula)
        for part, formula in zip(("need", "capacity"), capacities[name], strict=True)
    )

    def of(runs: Runs) -> Numbers:
        needed, there = need.of(runs)[..., first:], supply.of(runs)[..., first:]
        xp, over = namespace(needed), needed > there
        if kind == "peak_need":
            return _peak(needed, runs)
        use = needed / xp.maximum(there, 1e-12)
        if kind == "peak_use":
            return _peak(use, runs)
        if kind == "capacity":
            return xp.take_along_axis(there, needed.argmax(axis=-1)[..., None], -1)[..., 0]
        if runs.sharpness is not None:
            smooth = smoothing.days_over if kind == "days_over" else smoothing.first_day_over
            return smooth(use, runs.sharpness)
        if kind == "days_over":
            return 1.0 * over.sum(axis=-1)
        return xp.where(over.any(axis=-1), over.argmax(axis=-1), np.inf)

    own = "day" if kind == "first_day_over" else "number"
    return Output(of, Wanted.union([need.wanted, supply.wanted]), own, (need, supply))


def _grouped(ensemble: Ensemble, series: str) -> bool:
    return sum(each.series.name == series for each in ensemble.observations) > 1


def _rows(ensemble: Ensemble, name: str) -> list[int]:
    """The observations that make up a column of the data, or a series over all its groups."""
    if not ensemble.fit:
        raise InputError(
            f"{REPORTED}{name} needs a fit, which knows what share is reported, and when."
        )
    each = list(enumerate(ensemble.observations))
    rows = [row for row, o in each if o.column == name] or [
        row for row, o in each if o.series.name == name
    ]
    if not rows:
        names = dict.fromkeys(n for _, o in each for n in (o.series.name, o.column))
        raise unknown("series that was fitted", name, names)
    if rows[1:] and not ensemble.observations[rows[0]].series.is_count:
        raise InputError(
            f"The groups of {name} are no counts, and do not add up. Name one of them."
        )
    return rows


def reported_curves(ensemble: Ensemble, name: str) -> tuple[Curve, Curve]:
    """What would be reported of a series: its running total or its level, and each day's report."""
    rows = _rows(ensemble, name)
    first = ensemble.observations[rows[0]]

    def of_rows(runs: Runs) -> Iterator[Daily]:
        for row in rows:
            amounts = runs.readings.amounts[..., row, : runs.window.stop]
            if first.counts != "level":
                opening = ensemble.reports[row].start[:1].sum()
                amounts = namespace(amounts).cumsum(amounts * (ensemble.days > opening), axis=-1)
            yield amounts[..., runs.window]

    whole = Curve(f"{REPORTED}{name}", lambda runs: sum(of_rows(runs)))
    if not first.series.accumulates:
        return whole, whole
    if first.counts == "level":
        return whole, _rises(whole, f"{REPORTED}new_{name}")
    daily = Curve(
        f"{REPORTED}new_{name}",
        lambda runs: runs.readings.amounts[..., rows, runs.window].sum(axis=-2),
    )
    return whole, daily


def _reported(ensemble: Ensemble, kind: str, name: str, day: int) -> Output:
    """A running total has no peak but its end, so its peak is that of a day's reports."""
    columns = {n for each in ensemble.observations for n in (each.column, each.series.name)}
    is_new = name not in columns and name.removeprefix("new_") in columns
    name = name.removeprefix("new_") if is_new else name
    whole, daily = reported_curves(ensemble, name)
    curve = daily if is_new or kind in ("peak", "peak_day") else whole
    is_count = ensemble.observations[_rows(ensemble, name)[0]].series.is_count
    return _summary(kind, curve, day, is_count, daily)
