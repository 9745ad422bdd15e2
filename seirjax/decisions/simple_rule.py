"""The simple rule that a plan is set beside: one value for all weeks, and even shares."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seirjax.decisions.levers import Lever
from seirjax.decisions.search import Space
from seirjax.io.readable import listed
from seirjax.projection.changes import about
from seirjax.projection.ensemble import Ensemble

_STARTS = ("at", "start")


class Rule(NamedTuple):
    space: Space
    words: str


def simple_rule(ensemble: Ensemble, levers: Sequence[Lever]) -> Rule | None:
    """Tie levers of one family together, and start at once. A lone lever has no simpler rule."""
    families: dict[str, list[int]] = {}
    for place, lever in enumerate(levers):
        stem = lever.whole if lever.label else lever.name.rpartition("_")[0] or lever.name
        families.setdefault(lever.name if lever.is_time else stem, []).append(place)
    width = np.array([each.high - each.low for each in levers])
    low, origin = np.array([each.low for each in levers]), np.zeros(len(levers))
    columns, words = [], []
    for stem, places in families.items():
        if _is_start(levers[places[0]]) and len(levers) > 1:
            words.append(f"the earliest {stem}")
            continue
        weights = np.array([_weight(ensemble, levers[place]) for place in places])
        # The levers are their weights times one level, as far as every range allows.
        first, last = (low[places] / weights).max(), ((low + width)[places] / weights).min()
        if first >= last:
            columns += list(np.eye(len(levers))[places])
            continue
        origin[places] = (first * weights - low[places]) / width[places]
        columns.append(np.zeros(len(levers)))
        columns[-1][places] = (last - first) * weights / width[places]
        if places[1:]:
            words.append(f"{stem} by group size" if np.ptp(weights) else f"one value of {stem}")
    if not (words and columns):
        return None
    return Rule(Space(origin, np.transpose(columns)), listed(words))


def _is_start(lever: Lever) -> bool:
    """Whether it is the day on which something begins, by what it moves or else by its name."""
    names = [name.rpartition(".")[2] for name in lever.moves]
    if lever.is_time and set(names) & set(_STARTS):
        return True
    return lever.name.rpartition(".")[2].partition("_")[0] in (*_STARTS, "begin")


def _weight(ensemble: Ensemble, lever: Lever) -> float:
    """A group's share of the people if the lever counts people, as doses do, and otherwise 1."""
    strata = ensemble.model.strata
    if not (strata and lever.moves):
        return 1.0
    parameter = about(ensemble, moved := lever.moves[0])
    label = moved.removeprefix(f"{parameter.name}_")
    shares = dict(zip(strata.names, strata.shares, strict=True))
    share = shares.get(label, shares.get(label.rpartition("_")[0]))
    return float(share) if parameter.kind == "people" and share else 1.0
