"""A model's strains: the groups of infected that each sustain themselves, found from its flows.

Variants are strains, and so are strata that never meet. Hosts and their vectors are one strain.
The search reads the model's statement and no values, so a link that could exist is taken to.
"""

import ast
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import lru_cache, partial
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from seirjax.model.arrays import Array
from seirjax.model.flow import Rate
from seirjax.model.formulas.formula import Formula, names_read, syntax_tree
from seirjax.model.formulas.scope import Scope
from seirjax.model.model import Model
from seirjax.model.populations import infections

# Entry [i, j] says whether the infected of j lead to infected of i.
Links = Bool[np.ndarray, "nodes nodes"]


class Strain(NamedTuple):
    """One self-sustaining group of the infected.

    Args:
        places: Its places in the vector of the infected.
        fed_by: The numbers of the strains that lead to it, as by mutation, and its own.
    """

    name: str
    compartments: tuple[str, ...]
    places: Int[np.ndarray, " slots"]
    fed_by: Int[np.ndarray, " strains"]


@lru_cache(maxsize=128)
def strains(model: Model) -> tuple[Strain, ...]:
    """Find the model's strains. A model in which all the infected are one group has none."""
    by_compartment, by_stratum = _compartment_reach(model), _stratum_reach(model)
    entries = {flow.target for flow in infections(model)}
    cycles = [(group, tuple(model.infected[i] for i in group)) for group in _cycles(by_compartment)]
    cycles = [(group, names) for group, names in cycles if entries & set(names)]
    isolated = list(_cycles(by_stratum))
    if len(cycles) * len(isolated) < 2:
        return ()
    labels = _labels([names for _, names in cycles])
    owners, reach, found = _owners(model), lineage(model), []
    for ((group, names), label), strata in product(zip(cycles, labels, strict=True), isolated):
        inside = np.outer(np.isin(owners, group), np.isin(range(len(by_stratum)), strata))
        parts = [label] if len(cycles) > 1 else []
        parts += [model.strata.names[strata[0]]] if model.strata and len(isolated) > 1 else []
        found.append(("_".join(parts), names, np.flatnonzero(inside)))
    firsts = [places[0] for *_, places in found]
    return tuple(
        Strain(*strain, np.flatnonzero(reach[first, firsts]))
        for strain, first in zip(found, firsts, strict=True)
    )


def lineage(model: Model) -> Links:
    """Say which entries of the vector of the infected can descend from which."""
    by_compartment, by_stratum = (
        reach | np.eye(len(reach), dtype=bool)
        for reach in (_compartment_reach(model), _stratum_reach(model))
    )
    return np.kron(by_compartment[np.ix_(_owners(model), _owners(model))], by_stratum)


def strain_specific(model: Model) -> set[str]:
    """Find the names that some strains' infections read and others' do not."""
    read = [
        names_read(
            [flow.rate for flow in infections(model) if flow.target in strain.compartments],
            model.definitions,
        )
        for strain in strains(model)
    ]
    return set.union(*read) - set.intersection(*read) if read else set()


def tell_strains_apart(model: Model, formulas: Iterable[Formula]) -> bool:
    """Say whether any of these outputs follows some of the model's strains and not others."""
    for formula in formulas:
        counted = [flow for flow in model.flows if flow.name in formula.counted]
        inflows = [flow for flow in model.flows if flow.target in formula.names - {*model.infected}]
        seen = {end for flow in (*counted, *inflows) for end in (flow.source, flow.target)}
        seen |= _causes(model, formula).names
        followed = [bool(seen & set(strain.compartments)) for strain in strains(model)]
        if any(followed) and not all(followed):
            return True
    return False


def _owners(model: Model) -> Int[np.ndarray, " slots"]:
    """The number of the infected compartment that each stage belongs to."""
    stages = [model.stages.get(name, 1) for name in model.infected]
    return np.repeat(np.arange(len(stages)), stages)


def _labels(groups: list[tuple[str, ...]]) -> list[str]:
    """Name each group by the ending that its compartments share, or else by its last one."""
    endings = [{name.partition("_")[2] for name in group} for group in groups]
    labels = [min(own) if len(own) == 1 else "" for own in endings]
    distinct = all(labels) and len(set(labels)) == len(labels)
    return labels if distinct else [group[-1] for group in groups]


def _closure(links: Links) -> Links:
    while ((longer := links | (links @ links)) != links).any():
        links = longer
    return links


def _cycles(reach: Links) -> Iterator[tuple[int, ...]]:
    """The groups within which each member leads to every other, and back to itself."""
    mutual = reach & reach.T
    yield from dict.fromkeys(tuple(np.flatnonzero(row).tolist()) for row in mutual if row.any())


@lru_cache(maxsize=128)
def _compartment_reach(model: Model) -> Links:
    infected, new = list(model.infected), infections(model)
    links = np.zeros((len(infected), len(infected)), bool)
    one_entry = len({flow.target for flow in new}) == 1
    for flow in (flow for flow in model.flows if flow.target in infected):
        causes: Collection[str | None]
        if flow not in new:
            causes = {flow.source}
        else:
            causes = set(infected) if one_entry else _causes(model, flow.rate).names
        links[infected.index(str(flow.target))] |= [name in causes for name in infected]
    return _closure(links)


@lru_cache(maxsize=128)
def _stratum_reach(model: Model) -> Links:
    count = len(model.strata.names) if model.strata else 1
    if not (model.strata and model.strata.contacts) or _infects_across_strata(model):
        return np.ones((count, count), bool)
    links = np.array(model.strata.contacts) > 0
    for movement in model.movements:
        if set(movement.compartments) & set(model.infected):
            links |= np.transpose(movement.rates) > 0
    return _closure(links)


def _infects_across_strata(model: Model) -> bool:
    """Whether an infection can pass between strata other than by the contact matrix."""
    rates = [flow.rate for flow in model.flows if flow.target in model.infected]
    read = names_read(rates, model.definitions)
    rates += [rate for name, rate in model.definitions.items() if name in read]
    return any(
        not isinstance(rate, Formula)
        or rate.uses_arrays
        or any(_pools_infected(model, node) for node in ast.walk(syntax_tree(rate)))
        for rate in rates
    )


def _pools_infected(model: Model, node: ast.AST) -> bool:
    match node:
        case ast.Call(ast.Name("_total" | "_sum"), [argument]):
            return bool(_causes_in(model, argument).names)
    return False


class _Causes(NamedTuple):
    """The infected compartments that a quantity comes from, and whether it is 0 without them."""

    names: frozenset[str]
    vanishes: bool


def _causes(model: Model, rate: Rate) -> _Causes:
    if isinstance(rate, Formula):
        return _causes_in(model, syntax_tree(rate))
    return _Causes(frozenset(_read_by(model, rate)) & set(model.infected), False)


def _causes_in(model: Model, node: ast.AST) -> _Causes:
    """Follow a formula's tree. In `S * I1 / (S + I1 + I2)`, I2 only dilutes, and is no cause."""
    match node:
        case ast.Name(prefixed) if prefixed[1:] in model.definitions:
            return _causes(model, model.definitions[prefixed[1:]])
        case ast.Name(prefixed):
            names = frozenset({prefixed[1:]} & set(model.infected))
            return _Causes(names, bool(names))
        case ast.Call(ast.Name("_total" | "_sum"), [argument]) | ast.UnaryOp(operand=argument):
            return _causes_in(model, argument)
    parts = [_causes_in(model, child) for child in ast.iter_child_nodes(node)]
    vanishing: list[_Causes] = []
    match node:
        case ast.BinOp(op=ast.Mult()):
            vanishing = [part for part in parts if part.vanishes]
        case ast.BinOp(op=ast.Div() | ast.Pow()) if parts[0].vanishes:
            vanishing = parts[:1]
        case ast.BinOp(op=ast.Add() | ast.Sub()) if parts[0].vanishes and parts[-1].vanishes:
            vanishing = parts
    return _Causes(frozenset().union(*(part.names for part in vanishing or parts)), bool(vanishing))


def _read_by(model: Model, rate: Callable[..., Array]) -> set[str]:
    """Trace a Python function, and note the compartments that it asks for."""
    read: set[str] = set()
    shape = (len(model.strata.names),) if model.strata else ()

    def compartment(name: str) -> Array:
        read.add(name)
        return jnp.ones(shape)

    def call() -> Array:
        t, lazy = jnp.ones(()), dict[str, Callable[[], Array]]()
        values = {each.name: jnp.asarray(each.default) for each in model.parameters}
        values = model.shaped(values) | dict.fromkeys(model.covariates, t)
        y = Scope("compartment", {}, lazy={n: partial(compartment, n) for n in model.compartments})
        p = Scope("parameter", values, lazy=lazy)
        lazy.update({name: partial(own, t, y, p) for name, own in model.definitions.items()})
        return rate(t, y, p)

    jax.eval_shape(call)
    return read
