"""How the blanks of a plan's changes reach the values that are solved with.

Changes are text, and cannot be differentiated. But each value follows one blank in a straight
line, which a few trials of the changes reveal.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from seirjax.decisions.actions import Actions, day_text, trial_points
from seirjax.decisions.levers import Lever
from seirjax.errors import InputError
from seirjax.findings import note
from seirjax.model.arrays import Array
from seirjax.model.formulas.formula import Formula
from seirjax.model.model import days_per_unit, interventions
from seirjax.model.values import following
from seirjax.projection.changes import about
from seirjax.projection.ensemble import Ensemble
from seirjax.projection.sources import Pairing

_NUDGE, _STRAIGHT = 1e-4, 1e-5


class Links(NamedTuple):
    """In each draw, each of `names` is its offset plus its slope times one blank.

    Args:
        ensemble: The plan at some values of its levers.
        blanks: For each name, the place of its blank.
    """

    ensemble: Ensemble
    names: tuple[str, ...]
    blanks: tuple[int, ...]
    offsets: Float[Array, "draws names"]
    slopes: Float[Array, "draws names"]


def links_of(pairing: Pairing, actions: Actions) -> Links:
    """Find the links, and refuse ranges whose ends give a value that cannot be."""
    low, high = np.transpose([(each.low, each.high) for each in actions.levers])
    failures = []
    for shares in trial_points(len(low)):
        try:
            links = _traced(
                pairing, actions, np.array(actions.numbers(low + shares * (high - low)))
            )
            break
        except InputError as error:
            failures.append(error)
    else:
        raise failures[0]
    for end in (low, high):
        numbers = np.take(actions.numbers(end), links.blanks)
        for name, x in zip(links.names, (links.offsets + links.slopes * numbers).T, strict=True):
            for value in (x.min(), x.max()):
                where = f"At an end of the levers' ranges, {name}"
                about(links.ensemble, name).checked(round(value, 7) + 0.0, where)
    return links


def _traced(pairing: Pairing, actions: Actions, numbers: Float[Array, " blanks"]) -> Links:
    ensemble = pairing.scenario(actions.changes(numbers))
    derived = set(following(ensemble.model, ensemble.scenario.parameters)) - set(ensemble.columns)
    names = np.array([name for name in ensemble.values if name not in derived])

    def table(own: Ensemble) -> Float[Array, "draws names"]:
        found = np.empty((own.count, len(names)))
        for place, name in enumerate(names):
            found[:, place] = own.values[name]
        return found

    count, before = len(numbers), table(ensemble)
    nudges = _NUDGE * np.maximum(np.abs(numbers), 1e-3)
    # The second trial tells the blanks apart by how far it moves each, and the third checks.
    sizes = [np.ones(count), 1 + np.arange(count) / count, np.cos(np.arange(1.0, count + 1))]
    first, second, third = (
        table(pairing.scenario(actions.changes(numbers + nudges * size))) - before for size in sizes
    )
    moved = np.abs(first).max(axis=0) > 1e-12 * np.abs(before).max(axis=0)
    first, second, third = (x[:, moved] for x in (first, second, third))
    ratios = np.abs(second).sum(axis=0) / np.abs(first).sum(axis=0)
    blanks = np.rint((ratios - 1) * count).astype(int).clip(0, count - 1)
    bent = np.abs(third - first * sizes[2][blanks]) > _STRAIGHT * np.abs(first).max(axis=0)
    if bent.any():
        raise InputError(
            f"Several changes with levers act on {names[moved][bent.any(axis=0)][0]}. Write them "
            "as one, with a formula of the levers."
        )
    slopes = first / nudges[blanks]
    offsets = before[:, moved] - slopes * numbers[blanks]
    return Links(ensemble, tuple(map(str, names[moved])), tuple(blanks.tolist()), offsets, slopes)


def linked_levers(actions: Actions, links: Links) -> list[Lever]:
    """Record what each lever moves. One that is a time may not come before the plan's start."""
    ensemble, blanks, levers = links.ensemble, actions.blanks, []
    first = actions.since / days_per_unit(ensemble.model)
    pairs = [(name, blanks[place]) for name, place in zip(links.names, links.blanks, strict=True)]
    for lever in actions.levers:
        moves = [n for n, blank in pairs if lever.name in getattr(blank, "names", [blank])]
        is_time = any(about(ensemble, n).kind == "day" for n, own in pairs if own == lever.name)
        lever = replace(lever, moves=tuple(moves), is_time=is_time)
        if is_time and actions.since and lever.low < first:
            since = (
                f"{'' if ensemble.scenario.start else 'day '}{day_text(ensemble, actions.since)}"
            )
            if lever.high <= first:
                raise InputError(
                    f"The range of {lever.name} is over by {since}, and the past is no lever. To "
                    "ask what would have been best, add --since with an earlier date, or 0."
                )
            lever = replace(lever, low=first)
            actions.findings.append(note("lever", f"{lever.name} can be no earlier than {since}."))
        levers.append(lever)
    return levers


def model_constraints(links: Links) -> Iterator[str]:
    """The model's own constraints that the levers could break, such as an end before a start."""
    model = links.ensemble.model
    parts = [(prefix, schedule.ordered) for _, prefix, schedule in model.variations]
    for prefix, pairs in [*parts, *((each.name, each.ordered) for each in interventions(model))]:
        for earlier, later in ([f"{prefix}.{name}" for name in pair] for pair in pairs):
            if later in links.ensemble.values and {earlier, later} & set(links.names):
                yield f"{earlier} <= {later}"
    yield from (
        f"{text} >= 0" for text in model.constraints if Formula(text).names & set(links.names)
    )
