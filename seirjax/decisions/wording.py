"""A plan's answer as sentences."""

import datetime
import math
from collections.abc import Iterator, Sequence
from typing import Any

from seirjax.decisions.aims import Aim
from seirjax.decisions.levers import Lever
from seirjax.decisions.verdict import Verdict
from seirjax.io.readable import listed, readable, rounded, some_of
from seirjax.model.model import days_per_unit
from seirjax.model.scenarios.scenario import Scenario

_MOST_SPOKEN = 6
# What a constraint's gain is told for: this share of a limit, or this much more chance.
_EASED, _POINT = 0.01, 0.01


def date_of(scenario: Scenario, time: float) -> datetime.date | None:
    days = time * days_per_unit(scenario.model)
    if scenario.start is None or abs(days) > 1e5:
        return None
    return scenario.start + datetime.timedelta(math.floor(days + 1e-9))


def _settings(scenario: Scenario, levers: Sequence[Lever], values: Sequence[float]) -> str:
    if len(levers) > _MOST_SPOKEN:
        wholes: dict[str, list[float]] = {}
        for lever, value in zip(levers, values, strict=True):
            wholes.setdefault(lever.whole, []).append(value)
        return some_of(
            [
                f"{len(x)} values of {name}, from {rounded(min(x))} to {rounded(max(x))}"
                if x[1:]
                else f"{name} = {readable(float(x[0]))}"
                for name, x in wholes.items()
            ],
            _MOST_SPOKEN,
        )
    said = []
    for lever, value in zip(levers, values, strict=True):
        date = date_of(scenario, value) if lever.is_time else None
        said.append(f"{lever.name} = {readable(float(value))}" + (f" ({date})" if date else ""))
    return listed(said)


def _amount(aim: Aim, value: float) -> str:
    return f"{value:.1%}" if aim.chance is not None else readable(float(value))


def _subject(aim: Aim, varies: bool) -> str:
    if not varies or aim.text.startswith("P("):
        return aim.text
    return f"the mean of {aim.text}" + (f" in the worst {aim.tail:.0%} of draws" * (aim.tail < 1))


def _measured(aim: Aim, row: Any, count: int) -> str:
    value = _amount(aim, row.value)
    if aim.chance is not None:
        return f"the chance is {value}" + (f" in {count:,} fresh draws" if count > 1 else "")
    return f"{aim.term} is {value}" if ") - (" not in aim.term else f"the sides differ by {value}"


def sentences(
    scenario: Scenario,
    levers: Sequence[Lever],
    best: Verdict,
    rule: Verdict | None,
    rule_words: str,
    baseline: float | None,
) -> Iterator[str]:
    """Say what the plan is, what it achieves, and what holds it back."""
    objective, count = best.aims[0], len(best.fresh[0])
    settings = _settings(scenario, levers, best.found.levers)
    rows = list(zip(best.aims[1:], best.table().iloc[1:].itertuples(), strict=False))
    if not best.feasible:
        yield (
            "No plan is confirmed: the one that the search found fails on fresh draws. More draws "
            "may mend that."
            if best.is_refuted
            else "No feasible plan was found within the levers' ranges."
        )
        yield f"The nearest, which is not a solution, has {settings}."
        for aim, row in rows:
            if not row.holds:
                yield f"It breaks {aim.text}: {_measured(aim, row, count)}.{_reach(best, aim)}"
        return
    others = [] if baseline is None else [f"{readable(baseline)} in the baseline"]
    if rule and rule.feasible:
        others.append(f"{readable(rule.objective)} by the simple rule ({rule_words})")
    varies = count > 1 and best.fresh[0].std() > 1e-9 * abs(best.objective)
    against = f", against {listed(others)}" if others else ""
    achieved = f" With it, {_subject(objective, varies)} is {readable(best.objective)}{against}."
    is_lever = objective.text in (each.name for each in levers) and not others
    yield f"The best plan has {settings}." + ("" if is_lever else achieved)
    if rule and not rule.feasible:
        yield f"No simple rule ({rule_words}) keeps to the constraints."
    for aim, row in rows:
        state = "binds" if row.binds else "does not bind"
        yield f"{aim.text} {state}: {_measured(aim, row, count)}.{_gain(objective, aim, row)}"
    for end, side in (("low", "lower"), ("high", "upper")):
        pairs = zip(levers, best.found.levers, strict=True)
        held = [each.name for each, x in pairs if x == getattr(each, end) and (x or end == "high")]
        if held:
            yield f"{some_of(held)} {'are' if held[1:] else 'is'} at the {side} end of the range."


def _reach(nearest: Verdict, aim: Aim) -> str:
    """Say what level the nearest plan does keep to with the chance that was asked for."""
    values = nearest.fresh[nearest.aims.index(aim)]
    if aim.chance is None or len(values) == 1:
        return ""
    level = aim.limit + aim.sign * aim.excess(values)
    side = "under" if aim.sign > 0 else "over"
    return f" With the chance that was asked for, it keeps {aim.term} {side} {rounded(level)}."


def _gain(objective: Aim, aim: Aim, row: Any) -> str:
    if not row.gain:
        return ""
    step = _POINT if aim.chance is not None else _EASED * abs(aim.limit)
    eased = f"Easing it by {rounded(step)}" if step else "Each unit by which it is eased"
    eased = "One more point of chance" if aim.chance is not None else eased
    way = "lower" if objective.sign > 0 else "raise"
    return f" {eased} would {way} {objective.text} by about {rounded(row.gain * (step or 1))}."
