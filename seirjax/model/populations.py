"""What a model's flows say about who is who: the susceptible, and those past infection."""

from collections.abc import Iterable

from seirjax.model.flow import Flow
from seirjax.model.model import Model


def susceptible(model: Model) -> list[str]:
    """The compartments that infections draw from, or else the first."""
    sources = {flow.source for flow in model.flows if model.is_infection(flow)}
    return [name for name in model.compartments if name in sources] or [model.compartments[0]]


def infections(model: Model) -> list[Flow]:
    """The flows that add to the infected, arrivals from outside included."""
    return [f for f in model.flows if f.target in model.infected and f.source not in model.infected]


def _reached(start: Iterable[str], links: list[tuple[str, str]]) -> set[str]:
    reached = set(start)
    while new := {end for origin, end in links if origin in reached} - reached:
        reached |= new
    return reached


def _links(model: Model) -> list[tuple[str, str]]:
    return [(flow.source, flow.target) for flow in model.flows if flow.source and flow.target]


def downstream(model: Model, start: Iterable[str]) -> list[str]:
    """The compartments in `start`, and all that flows lead to from them."""
    reached = _reached(start, _links(model))
    return [name for name in model.compartments if name in reached]


def populations(model: Model) -> list[list[str]]:
    """The groups of compartments that no flow joins, such as hosts and their vectors."""
    links = _links(model)
    links += [(end, origin) for origin, end in links]
    groups = [_reached([name], links) for name in susceptible(model)]
    ordered = [tuple(name for name in model.compartments if name in group) for group in groups]
    return [list(group) for group in dict.fromkeys(ordered)]


def past_infection(model: Model) -> list[str]:
    """The compartments, other than the infected, that only an infection leads to."""
    links = _links(model)
    spared = _reached(susceptible(model)[:1], [l for l in links if l[1] not in model.infected])
    after = _reached(model.infected, [link for link in links if link[1] not in spared])
    return [name for name in model.compartments if name in after - set(model.infected)]
